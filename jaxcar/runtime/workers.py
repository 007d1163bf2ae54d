"""Independent tasks, shared among cores, devices and hosts."""

import os
import queue
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

import jax

from jaxcar.errors import InputError
from jaxcar.runtime import hosts

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")

_MAX_THREADS = 8


@contextmanager
def float64_on(device: jax.Device) -> Iterator[None]:
    """The settings that a fit runs under. They are local to the thread."""
    with jax.enable_x64(True), jax.default_device(device):
        yield


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers(Generic[Shared]):
    """Each device holds a copy of what the tasks share. No result depends on which worker made it."""

    def __init__(self, shared: Shared, devices: Sequence[jax.Device]) -> None:
        with jax.enable_x64(True):
            copies = [(device, jax.device_put(shared, device)) for device in devices]
        # A compiled loop keeps to one core, so a CPU device takes a thread for each.
        one_cpu = len(devices) == 1 and devices[0].platform == "cpu"
        self._seats = copies * min(core_count(), _MAX_THREADS) if one_cpu else copies

    def __len__(self) -> int:
        return len(self._seats)

    def run(self, task: Callable[[Shared], Result]) -> Result:
        device, shared = self._seats[0]
        with float64_on(device):
            return task(shared)

    def spread(self, task: Callable[[Shared, Item], Result], items: Sequence[Item]) -> list[Result]:
        """`map` over every host. All of them must make the same call, and all get every result."""
        processes = hosts.count()
        # A lone item is worked by all, so that none waits while another compiles. The main process's result counts.
        mine = items if len(items) == 1 else items[hosts.index() :: processes]
        totals, shares = zip(*hosts.gather((len(items), self.map(task, mine))), strict=True)
        if len(set(totals)) > 1:
            raise InputError("The hosts fell out of step. Use one kind of processor and the same libraries on all.")
        return [shares[position % processes][position // processes] for position in range(len(items))]

    def map(self, task: Callable[[Shared, Item], Result], items: Sequence[Item]) -> list[Result]:
        """In this process alone."""
        if len(items) <= 1 or len(self) == 1:
            return [self.run(lambda shared, item=item: task(shared, item)) for item in items]  # type: ignore[misc]
        free: queue.SimpleQueue[tuple[Any, Shared]] = queue.SimpleQueue()
        for seat in self._seats:
            free.put(seat)

        def seated(item: Item) -> Result:
            device, shared = seat = free.get()
            try:
                with float64_on(device):
                    return task(shared, item)
            finally:
                free.put(seat)

        with ThreadPoolExecutor(len(self)) as pool:
            return list(pool.map(seated, items))
