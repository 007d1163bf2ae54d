"""The engines' large programs: compiled once however many threads ask, and remembered on disk."""

import contextlib
import functools
import hashlib
import math
import operator
import os
import pickle
import platform
import threading
from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, TypeVar

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from jaxcar.runtime import cache
from jaxcar.runtime.backend import default_device
from jaxcar.runtime.fingerprint import fingerprint
from jaxcar.runtime.lazy import without_collection

Result = TypeVar("Result")

_REMEMBERED = 24
_NUMBERS = {bool, int, float, complex}
_SHAPE = operator.attrgetter("shape", "dtype")
# XLA's library kernels and threads suit large arrays. On ours they cost more than plain loops, and take the core that
# another chain or point is using.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_use_fusion_emitters": False,  # where XLA still has the older emitters, they compile faster
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# A long sum is split into three kernels, which pays only on a large map.
_SMALL_MAP_OPTIONS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter"}
_SMALL_MAP_ELEMENTS = 2**16
_LONGEST_WAIT = 3.0

_tracing = threading.Lock()


class Program(Generic[Result]):
    """Like `jax.jit`, for a function whose arguments are all pytrees of arrays.

    `effort` gives a CPU's optimisation level from the arguments' shapes. Level 1 compiles in a fifth less time than
    XLA's own 3, and runs nearly as fast. Level 0 compiles in half the time, and suits only the smallest arrays.
    `donate` names an argument whose memory the results may take.
    """

    def __init__(
        self, function: Callable[..., Result], effort: Callable[..., int] = lambda *_: 1, donate: str | None = None
    ) -> None:
        functools.update_wrapper(self, function)
        self._function, self._effort, self._donate = function, effort, donate
        # Unused arguments stay, or two programs that read different ones could have the same text.
        self._jitted = jax.jit(function, keep_unused=True, donate_argnames=donate)
        self._compiled: OrderedDict[Any, Callable[..., Result]] = OrderedDict()
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        if any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, leaves))):
            return self._jitted(*arguments)
        device = default_device()
        shapes = [type(leaf) if type(leaf) in _NUMBERS else _SHAPE(leaf) for leaf in leaves]
        signature = device, jax.enable_x64.value, structure, *shapes
        with self._lock:
            if (executable := self._compiled.get(signature)) is None:
                executable = self._compiled[signature] = self._compile(arguments, device)
                if len(self._compiled) > _REMEMBERED:
                    self._compiled.popitem(last=False)
        return executable(*arguments)

    def _compile(self, arguments: tuple[Any, ...], device: jax.Device) -> Callable[..., Result]:
        """A program is stored under a hash of its text. A note under its fingerprint leads there without tracing."""
        options = self._options(arguments) if device.platform == "cpu" else {}
        if (folder := cache.cache_folder()) is None:
            return self._lower(arguments).compile(known_options(options))
        versions = jax.__version__, jaxlib.__version__, device.client.platform_version
        target = versions, device.id, device.device_kind, _processor(), os.environ.get("XLA_FLAGS"), options
        shortcut = (found := fingerprint(self._function, arguments)) and _hash(target, self._donate, found)
        inputs = jax.tree.structure((arguments, {}))

        def load(key: str, outputs: Any) -> Callable[..., Result] | None:
            if stored := cache.read(folder, key):
                with contextlib.suppress(Exception):  # whatever is wrong with it, compiling mends
                    trees = inputs, outputs
                    loaded = serialize_executable.deserialize_and_load(stored, *trees, device.client, [device])
                    return _Unproven(loaded, lambda *given: trace(given, reuse=False))
            return None

        def trace(given: tuple[Any, ...], *, reuse: bool) -> Callable[..., Result]:
            lowered = self._lower(given)
            key = _hash(target, text := lowered.as_text())
            # JAX loads libraries such as LAPACK as it lowers a call to them. Without that, the call would crash.
            if shortcut and "custom_call" not in text:
                _write_note(folder, shortcut, key, lowered.out_tree)
            if reuse and (loaded := load(key, lowered.out_tree)):
                return loaded
            compiled = lowered.compile(known_options(options))
            with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):  # not every backend
                cache.write(folder, key, serialize_executable.serialize(compiled)[0])
            return compiled

        note = _read_note(folder, shortcut) if shortcut else None
        return (note and load(*note)) or trace(arguments, reuse=True)

    def _lower(self, arguments: tuple[Any, ...]) -> jax.stages.Lowered:
        """Threads take turns, so that one program compiles while the next is traced. None waits for long."""
        in_turn = _tracing.acquire(timeout=_LONGEST_WAIT)
        try:
            with without_collection():
                return self._jitted.lower(*arguments)
        finally:
            if in_turn:
                _tracing.release()

    def _options(self, arguments: tuple[Any, ...]) -> dict[str, Any]:
        small = max(math.prod(np.shape(each)) for each in jax.tree.leaves(arguments)) < _SMALL_MAP_ELEMENTS
        level = self._effort(*arguments)
        effort = {"xla_backend_optimization_level": level, "xla_llvm_disable_expensive_passes": level < 2}
        return _CPU_OPTIONS | effort | (_SMALL_MAP_OPTIONS if small else {})


def _hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _write_note(folder: Path, shortcut: str, key: str, outputs: Any) -> None:
    """With the structure of the results, which otherwise only tracing would give."""
    with contextlib.suppress(Exception):  # not every structure can be pickled
        note = pickle.dumps((key, outputs.unflatten([0] * outputs.num_leaves)))
        if jax.tree.structure(pickle.loads(note)[1]) == outputs:
            cache.write(folder, shortcut, note)


def _read_note(folder: Path, shortcut: str) -> tuple[str, Any] | None:
    if note := cache.read(folder, shortcut):
        with contextlib.suppress(Exception):
            key, results = pickle.loads(note)
            return key, jax.tree.structure(results)
    return None


class _Unproven(Generic[Result]):
    """A program from the disk, which may load and yet not run: one that came from JAX's own cache lacks its code."""

    def __init__(self, loaded: jax.stages.Compiled, replace: Callable[..., Callable[..., Result]]) -> None:
        self._executable: Any = loaded
        self._replace: Callable[..., Callable[..., Result]] | None = replace
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Result:
        with self._lock:
            if replace := self._replace:
                # A run that fails has still used up the arguments that were donated to it.
                spare = jax.tree.map(
                    lambda each, about: jax.device_put(each, may_alias=False) if about.donated else each,
                    arguments,
                    self._executable.args_info[0],
                )
                try:
                    result, self._replace = jax.block_until_ready(self._executable(*spare)), None
                    return result
                except (jax.errors.JaxRuntimeError, ValueError):
                    self._executable, self._replace = replace(*arguments), None
        return self._executable(*arguments)


def known_options(options: dict[str, Any]) -> dict[str, Any]:
    """XLA's options are not a stable interface, so a compiler goes without any that it does not know."""
    return {name: value for name, value in options.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


@functools.cache
def _processor() -> str:
    """A home folder may be shared by machines with different instruction sets."""
    with contextlib.suppress(OSError, StopIteration):
        return next(
            line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith(("flags", "Features"))
        )
    return f"{platform.machine()} {platform.node()}"
