"""Messages among the processes of `jax.distributed`.

A collective cannot be interrupted, and cannot tell a slow peer from a dead one. So a thread of each process makes them
all, in rounds: at least one a second, whether or not its process has anything to say yet.
"""

import dataclasses
import functools
import io
import pickle
import queue
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcar.errors import InputError

SILENCE_SECONDS = 120.0

_ROUND_SECONDS = 1.0
_BUSY, _READY, _LEAVING = range(3)
_PIECE_BYTES = 2**12, 2**16, 2**19, 2**22
"""Each length is a program to compile."""
_NUMPY_PARTS = {"dtype", "ndarray", "scalar", "_reconstruct", "_frombuffer"}


class Channel:
    def __init__(self) -> None:
        self._outbox: queue.SimpleQueue[tuple[int, bytes]] = queue.SimpleQueue()
        self._inbox: queue.SimpleQueue[list[bytes] | BaseException] = queue.SimpleQueue()
        self._heard: float | None = None
        self._thread = threading.Thread(target=self._serve, name="jaxcar-hosts", daemon=True)
        self._thread.start()

    def gather(self, value: Any) -> list[Any]:
        """Every process's value, in the order of their numbers."""
        self._outbox.put((_READY, pickle.dumps(value)))
        while True:
            try:
                reply = self._inbox.get(timeout=_ROUND_SECONDS)
            except queue.Empty:
                if self._silent():
                    raise _lost(f"no answer for {SILENCE_SECONDS:g} seconds") from None
                continue
            if isinstance(reply, BaseException):
                raise reply
            return [_decode(message) for message in reply]

    def leave(self, reason: BaseException | None) -> None:
        """End the rounds. A process that still waits for this one gets the reason."""
        self._outbox.put((_LEAVING, pickle.dumps((type(reason).__name__, str(reason)))))
        while self._thread.is_alive() and not self._silent():
            self._thread.join(_ROUND_SECONDS)

    def _silent(self) -> bool:
        """Before the first round, a peer may just not have reached the fit."""
        return self._heard is not None and time.monotonic() - self._heard > SILENCE_SECONDS

    def _serve(self) -> None:
        state, message = _BUSY, b""
        try:
            while True:
                if state == _BUSY or not self._outbox.empty():
                    state, message = self._next()
                states, lengths = all_gather(np.array([state, len(message)], np.int64).view(np.uint8)).view(np.int64).T
                self._heard = time.monotonic()
                if (states == _LEAVING).any():
                    first = int(np.argmax(states == _LEAVING))
                    farewells = self._exchange(message, np.where(states == _LEAVING, lengths, 0))
                    self._inbox.put(_departure(first, *_decode(farewells[first])))
                    return
                if (states == _READY).all():
                    self._inbox.put(self._exchange(message, lengths))
                    state, message = _BUSY, b""
        except Exception as error:  # the transport's errors have no one type
            late = "it stopped, or did not reach its first fit within 30 seconds of this one"  # JAX's limit
            lost = _lost(late if self._heard is None else "the connection broke")
            lost.__cause__ = error
            self._inbox.put(lost)

    def _next(self) -> tuple[int, bytes]:
        try:
            return self._outbox.get(timeout=_ROUND_SECONDS)
        except queue.Empty:
            return _BUSY, b""

    def _exchange(self, message: bytes, lengths: np.ndarray) -> list[bytes]:
        size = next((size for size in _PIECE_BYTES if size >= lengths.max()), _PIECE_BYTES[-1])
        pieces: list[list[bytes]] = [[] for _ in lengths]
        for start in range(0, lengths.max(), size):
            rows = all_gather(np.frombuffer(message[start : start + size].ljust(size, b"\0"), np.uint8))
            self._heard = time.monotonic()
            for received, row, length in zip(pieces, rows, lengths, strict=True):
                received.append(row[: max(length - start, 0)].tobytes())
        return [b"".join(received) for received in pieces]


def all_gather(row: np.ndarray) -> np.ndarray:
    """Stack a row of bytes from each process."""
    sharding, replicate = _collective()
    (device,) = sharding.addressable_devices
    shape = sharding.num_devices, len(row)
    rows = jax.make_array_from_single_device_arrays(shape, sharding, [jax.device_put(row[None], device)])
    return np.asarray(replicate(rows).block_until_ready().addressable_data(0))


@functools.cache
def _collective() -> tuple[NamedSharding, Callable[..., jax.Array]]:
    """It runs between CPUs, where the messages are, and where a closed connection is an error and not a wait."""
    try:
        devices = jax.devices("cpu")
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        devices = jax.devices()
    firsts = [next(each for each in devices if each.process_index == k) for k in range(jax.process_count())]
    mesh = Mesh(np.array(firsts), ("hosts",))
    replicate = jax.jit(lambda rows: rows, out_shardings=NamedSharding(mesh, PartitionSpec()))
    return NamedSharding(mesh, PartitionSpec("hosts")), replicate


class _DataOnly(pickle.Unpickler):
    """A message holds arrays and plain records. It cannot name a function to call."""

    def find_class(self, module: str, name: str) -> Any:
        found = getattr(sys.modules.get(module), name, None)
        if module.partition(".")[0] == "numpy" and name in _NUMPY_PARTS:
            return found
        if isinstance(found, type) and (
            (issubclass(found, tuple) and hasattr(found, "_fields"))
            or (module.startswith("jaxcar.inference.") and dataclasses.is_dataclass(found))
        ):
            return found
        raise pickle.UnpicklingError(f"{module}.{name} cannot be sent between hosts.")


def _decode(message: bytes) -> Any:
    return _DataOnly(io.BytesIO(message)).load()


def _lost(how: str) -> ConnectionError:
    return ConnectionError(f"Another process of this fit was lost: {how}. See its log, then start them all again.")


def _departure(process: int, kind: str, message: str) -> BaseException:
    if kind == KeyboardInterrupt.__name__:
        return KeyboardInterrupt()
    if kind == InputError.__name__:
        return InputError(f"In process {process}: {message}")
    reason = "it had no more work" if kind == type(None).__name__ else f"{kind}: {message}"
    return ConnectionError(f"Process {process} left this fit early ({reason}). See its log, then start them all again.")
