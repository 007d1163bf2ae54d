"""The `jaxcar` command: arguments in, files out."""

from jaxcar.cli.entry import main

__all__ = ["main"]
