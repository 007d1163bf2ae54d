"""How much memory a fit may plan to use."""

import contextlib
import os
from pathlib import Path

from jaxcar.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_BYTES = 16e9


def memory_limit() -> float:
    """Bytes: `JAXCAR_MEMORY_GB` if it is set, else the smaller of the machine's memory and the container's."""
    if chosen := os.environ.get("JAXCAR_MEMORY_GB"):
        try:
            return float(chosen) * 1e9
        except ValueError:
            raise InputError(f"JAXCAR_MEMORY_GB is {chosen!r}. Set it to a number of gigabytes, or unset it.") from None
    limits = []
    with contextlib.suppress(AttributeError, OSError, ValueError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return float(min(limits, default=_ASSUMED_BYTES))


def require_memory(needed: float, what: str, remedy: str) -> None:
    limit = memory_limit()
    if needed > limit:
        raise InputError(
            f"{what} needs at least {needed / 1e9:.3g} GB of memory, and the limit here is {limit / 1e9:.3g} GB. "
            f"{remedy} If there is more memory than that, set JAXCAR_MEMORY_GB."
        )
