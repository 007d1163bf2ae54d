"""One fit over several processes, each of which makes the same call."""

import socket
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import jax
import numpy as np

from jaxcar.errors import InputError
from jaxcar.runtime.channel import Channel, all_gather

Value = TypeVar("Value")

JOIN_SECONDS = 300

_channel: ContextVar[Channel | None] = ContextVar("channel", default=None)


def join(coordinator: str, processes: int, process_id: int) -> None:
    """Connect this process to the others, before anything uses JAX. Process 0 listens at `coordinator`."""
    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise InputError(f"The coordinator {coordinator!r} is no address. Give process 0's, such as node1:7700.")
    if not 0 <= process_id < processes:
        raise InputError(
            f"There is no process {process_id} among {processes}. Number the processes from 0, each differently."
        )
    if processes == 1:
        return
    loopback = host in ("localhost", "127.0.0.1")
    # JAX meets both of these failures by aborting.
    if process_id == 0:
        _require_free(host if loopback else "", int(port))
    else:
        _wait_for(host.strip("[]"), int(port))
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        cluster_detection_method="deactivate",
        initialization_timeout=JOIN_SECONDS,
        coordinator_bind_address=coordinator if loopback else None,
    )
    # The first collective connects the processes to one another, and then the coordinator's work is done. Left
    # running, it would answer a lost peer by aborting the survivors, before they could save or explain.
    all_gather(np.zeros(16, np.uint8))
    jax.distributed.shutdown()


def _require_free(host: str, port: int) -> None:
    try:
        socket.create_server((host, port)).close()
    except OSError as error:
        raise InputError(f"Process 0 cannot listen on port {port}: {error.strerror}. Choose another port.") from None


def _wait_for(host: str, port: int) -> None:
    deadline = time.monotonic() + JOIN_SECONDS
    while True:
        try:
            return socket.create_connection((host, port), timeout=5).close()
        except OSError as error:
            if time.monotonic() > deadline:
                raise ConnectionError(
                    f"The coordinator {host}:{port} did not answer in {JOIN_SECONDS} seconds ({error}). "
                    "Check that process 0 runs there, and that the port is open."
                ) from None
            time.sleep(0.2)


def is_main() -> bool:
    """Whether this is the process that writes and shows progress."""
    return index() == 0


def index() -> int:
    return jax.process_index()


def count() -> int:
    return jax.process_count()


@contextmanager
def together() -> Iterator[None]:
    """The span in which processes may talk. An error that ends it in one process is raised in the others too."""
    if count() == 1:
        yield
        return
    token = _channel.set(Channel())
    try:
        yield
    except BaseException as error:
        leave(error)
        raise
    else:
        leave(None)
    finally:
        _channel.reset(token)


def leave(reason: BaseException | None) -> None:
    if channel := _channel.get():
        channel.leave(reason)


def gather(value: Value) -> list[Value]:
    """Every process's value: NumPy arrays, in plain containers. Raises `ConnectionError` if a process is lost."""
    if count() == 1:
        return [value]
    channel = _channel.get()
    assert channel is not None, "processes talk only inside `together`"
    return channel.gather(value)


def from_main(compute: Callable[[], Value]) -> Value:
    """What the main process computes, in every process."""
    return gather(compute() if is_main() else None)[0]  # type: ignore[return-value]


def require_same(settings: Mapping[str, object]) -> None:
    first, *others = gather({name: repr(value) for name, value in settings.items()})
    for process, other in enumerate(others, 1):
        if differing := [name for name in first if first[name] != other.get(name)]:
            raise InputError(
                f"Processes 0 and {process} differ in: {', '.join(differing)}. Give every process the same data, "
                "graph and options, and the same version of jaxcar."
            )
