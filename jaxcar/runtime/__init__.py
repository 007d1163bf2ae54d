"""How programs run: precision, compilation, devices and progress."""
