"""Running a command, and turning the ways in which it can end into an exit status."""

import importlib
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from jaxcar.cli import messages
from jaxcar.cli.arguments import parse_arguments
from jaxcar.errors import DeviceMemoryError, FitWarning, InputError

BAD_INPUT = 2


def main(arguments: Sequence[str] | None = None) -> int:
    options = parse_arguments(sys.argv[1:] if arguments is None else arguments)
    if getattr(options, "no_cache", False):
        os.environ["JAXCAR_CACHE"] = "off"
    with _signals() as received, warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = lambda message, *_, **__: messages.warn(messages.render(message))
        try:
            # Only now, so that --help and a mistyped option wait for no heavy import.
            importlib.import_module(f"jaxcar.cli.{options.command}").run(options)
        except KeyboardInterrupt as stop:
            messages.tell(" ".join(["interrupted.", *getattr(stop, "__notes__", [])]))
            return 128 + (received[0] if received else signal.SIGINT)
        except (InputError, OSError, DeviceMemoryError) as error:
            messages.tell(" ".join([f"error: {messages.render(error)}", *getattr(error, "__notes__", [])]))
            return BAD_INPUT if isinstance(error, InputError) else 1
        except MemoryError:
            messages.tell("error: out of memory. Give the run more, or ask for fewer draws.")
            return 1
        finally:
            messages.reset()
    return 0


@contextmanager
def _signals() -> Iterator[list[int]]:
    """Make SIGTERM, which stops a container, act as Ctrl-C does, and note that it came."""
    received: list[int] = []

    def stop(number: int, _: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    if threading.current_thread() is not threading.main_thread():
        yield received
        return
    earlier = signal.signal(signal.SIGTERM, stop)
    try:
        yield received
    finally:
        signal.signal(signal.SIGTERM, earlier)
