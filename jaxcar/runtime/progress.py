"""Progress bars, on standard error. Work that ends quickly shows none, and does not wait for tqdm's import."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

_DELAY_SECONDS = 2.0
_TERMINAL_SECONDS, _LOG_SECONDS = 0.5, 10.0
"""Between redraws. A log keeps every one."""


@contextmanager
def progress_bar(
    shown: bool, description: str, unit: str, total: int | None = None, done: int = 0
) -> Iterator[Callable[[int], None]]:
    """Gives a function to call, from any thread, with each amount of work done."""
    due, lock, bar = time.monotonic() + _DELAY_SECONDS, threading.Lock(), None

    def advance(amount: int) -> None:
        nonlocal bar, done
        with lock:
            done += amount
            if bar is not None:
                bar.update(amount)
            elif shown and time.monotonic() >= due:
                from tqdm import tqdm

                watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
                pause = _TERMINAL_SECONDS if watched else _LOG_SECONDS
                bar = stack.enter_context(
                    tqdm(desc=description, unit=f" {unit}", total=total, initial=done, mininterval=pause, leave=False)
                )

    with ExitStack() as stack:
        yield advance
