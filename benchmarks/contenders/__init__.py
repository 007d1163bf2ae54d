"""Each module is the program of one timed process. Its `run(task)` yields records: see `benchmarks.task`."""
