"""How much memory a fit may plan to use."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import jax

from jaxcar.errors import DeviceMemoryError, InputError, Option
from jaxcar.runtime.backend import default_device

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_BYTES = 16e9


def memory_limit() -> float:
    """Bytes: `JAXCAR_MEMORY_GB` if it is set, else the least of the machine's, the container's and the device's."""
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
    on_host = min(limits, default=_ASSUMED_BYTES)
    return float(min(on_host, (default_device().memory_stats() or {}).get("bytes_limit") or on_host))


def require_memory(needed: float, what: str, remedy: str) -> None:
    limit = memory_limit()
    if needed > limit:
        raise InputError(
            f"{what} needs at least {needed / 1e9:.3g} GB of memory, and the limit here is {limit / 1e9:.3g} GB. "
            + remedy
            + _use_the_host(default_device())
            + " If there is more memory than that, set JAXCAR_MEMORY_GB."
        )


@contextlib.contextmanager
def explain_out_of_memory(device: jax.Device) -> Iterator[None]:
    """Turn XLA's failure to allocate into a `MemoryError`."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "RESOURCE_EXHAUSTED" not in str(error) and "Out of memory" not in str(error):
            raise
        smaller_batches = " A lower JAXCAR_MEMORY_GB makes the batches smaller." * (device.platform != "cpu")
        raise DeviceMemoryError(
            f"The {device.platform.upper()} ran out of memory. Close what else uses it, or use fewer chains or a "
            "smaller model." + smaller_batches + _use_the_host(device)
        ) from error


def _use_the_host(device: jax.Device) -> str:
    return "" if device.platform == "cpu" else " For the host's memory, use " + Option("device", "cpu") + "."
