"""A hash of all that decides what a function traces to, the same in every process, and found without tracing it.

It takes in the arguments' structure, and follows every name from there and from the function: through jaxcar's code as
it now is in memory, to the constants that it reads, as far as the libraries, which are known by their versions.
Anything else, such as a user's function or class, has no fingerprint.
"""

import enum
import functools
import hashlib
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from importlib import import_module
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, NoneType
from typing import Any

import jax
import numpy as np
from jax.custom_batching import custom_vmap

from jaxcar.runtime.lazy import without_collection

_PACKAGE = Path(__file__).parents[1]
_VERSIONED = ("jax", "jaxlib", "numpy", "numpyro", "scipy")
_LIBRARIES = {*_VERSIONED, "formulaic", "pandas", "pymetis", "tqdm", *sys.stdlib_module_names} - {"unittest"}
_READ = ("jaxcar", "numpyro")
"""The packages whose classes are read member by member: NumPyro keeps settings in its own."""
_PLAIN = {id(kind) for kind in (NoneType, bool, int, float, complex, str, bytes, range, slice)}
_BOOKKEEPING = {"__doc__", "__annotations__", "__dataclass_fields__", "__orig_bases__", "__slotnames__", "_abc_impl"}


class History:
    """What each of jaxcar's names first stood for.

    Once one has been replaced, JAX may hold traces of either version, so this process gives no more fingerprints.
    """

    def __init__(self) -> None:
        self.first: dict[tuple[object, str], object] = {}
        self.rewritten = False

    def note(self, owner: object, name: str, value: object) -> None:
        if self.first.setdefault((owner, name), value) is not value:
            self.rewritten = True


history = History()


@without_collection()
def fingerprint(function: Callable[..., Any], arguments: Any) -> str | None:
    leaves, structure = jax.tree.flatten(arguments)
    reader = _Reader()
    try:
        described = reader.value(function), reader.structure(structure), reader.definitions()
    except (RecursionError, ValueError):  # an object that holds itself, or a closure with an empty cell
        return None
    if reader.unknown or history.rewritten:
        return None
    types = [(repr(jax.typeof(leaf)), _placement(leaf)) for leaf in leaves]
    versions = [import_module(name).__version__ for name in _VERSIONED if name in reader.packages]
    environment = sorted(item for item in os.environ.items() if item[0].startswith("JAXCAR_"))
    settings = sorted(jax.config.values.items()), [item for item in environment if item[0] != "JAXCAR_CACHE"]
    return hashlib.sha256(repr((described, types, sys.version, versions, settings, _source())).encode()).hexdigest()


def _placement(leaf: Any) -> str | None:
    return repr(leaf.sharding) if isinstance(leaf, jax.Array) and leaf.committed else None


@functools.cache
def _source() -> str:
    """For the code that no name leads to, as when a function imports it."""
    hashed = hashlib.sha256()
    for path in sorted(filter(Path.is_file, _PACKAGE.rglob("*.py"))):
        hashed.update(hashlib.sha256(path.read_bytes()).digest())
    return hashed.hexdigest()


class _Reader:
    """Turns objects into nested plain data. A function or class becomes a number, and is described once, later."""

    def __init__(self) -> None:
        self.packages = {"jax", "jaxlib", "numpy", "scipy"}
        self.unknown: list[object] = []
        self._numbers: dict[int, int] = {}
        self._met: list[type | FunctionType] = []

    def structure(self, tree: Any) -> Any:
        if (node := tree.node_data()) is None:
            return "leaf"
        kind, static = node
        # NumPyro takes the order of a distribution's fields from a set, so it changes with the hash seed.
        ordered = hasattr(kind, "gather_pytree_data_fields")
        order = ordered and (kind.gather_pytree_data_fields(), kind.gather_pytree_aux_fields())
        return self.value(kind), self.value(static), order, [self.structure(child) for child in tree.children()]

    def value(self, value: Any, in_code: bool = False) -> Any:
        """What jaxcar's code names, `in_code`, may also be a library's object, such as a ufunc or a lock."""
        kind = type(value)
        if id(kind) in _PLAIN:
            return repr(value)
        if kind is FunctionType or isinstance(value, type):
            if id(value) not in self._numbers:
                self._numbers[id(value)] = len(self._met)
                self._met.append(value)
            return self._numbers[id(value)]
        if isinstance(value, set | frozenset):
            return "set", [self.value(each, in_code) for each in sorted(value, key=repr)]
        return self.value(kind), [self.value(part, in_code) for part in self._parts(value, in_code)]

    def _parts(self, value: Any, in_code: bool) -> Any:
        match value:
            case tuple() | list():
                return value
            case Mapping():
                return sorted(value.items(), key=lambda item: repr(item[0]))
            case np.ndarray() | np.generic() if value.dtype != object:
                return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest()
            case np.dtype() | enum.Enum():
                return [repr(value)]
            case ModuleType():
                return [value.__name__]
            case functools.partial():
                return value.func, value.args, value.keywords
            case MethodType():
                return value.__func__, value.__self__
            case property():
                return [value.fget]
            case functools.cached_property():
                return [value.func]
            case jax.custom_jvp() | jax.custom_vjp() | custom_vmap():
                return [vars(value).get(name) for name in ("fun", "jvp", "fwd", "bwd", "vmap_rule")]
        if hasattr(value, "__wrapped__"):  # by `jit`, `classmethod` or a cache
            return [value.__wrapped__]
        if _package(type(value).__module__) in _READ and hasattr(value, "__dict__"):
            return sorted(vars(value).items())
        if in_code and not isinstance(value, jax.Array):
            return [name if isinstance(name := getattr(value, "__name__", None), str) else None]
        self.unknown.append(value)
        return []

    def definitions(self) -> list[Any]:
        # The list grows as it is read.
        return [self._class(each) if isinstance(each, type) else self._function(each) for each in self._met]

    def _class(self, kind: type) -> Any:
        name = kind.__module__, kind.__qualname__
        # A program within a program is only its function. Its class would lead back here.
        if self._home(kind.__module__) not in _READ or kind.__module__ == "jaxcar.runtime.programs":
            return name
        members = sorted(item for item in vars(kind).items() if item[0] not in _BOOKKEEPING)
        for key, member in members:
            history.note(kind, key, member)
        return name, self.value(kind.__bases__), [(key, self.value(member, True)) for key, member in members]

    def _function(self, function: FunctionType) -> Any:
        # A wrapper takes the `__module__` of what it wraps, but keeps its own globals.
        module, code = function.__globals__.get("__name__", ""), function.__code__
        if module.startswith("namedtuple_") or (code.co_filename == "<string>" and _package(module) == "jaxcar"):
            return code.co_name, code.co_varnames, self.value(function.__defaults__, True)  # written for a record
        enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
        if self._home(module) != "jaxcar":
            if code.co_qualname != code.co_name and not hasattr(function, "__wrapped__"):
                return module, code.co_qualname, self.value(enclosed, True)
            return module, code.co_qualname, self.value(getattr(function, "__wrapped__", None), True)
        text, names = _read_code(code)
        self.packages.update(map(_package, names))  # it may import one
        read = [(name, self.value(each, True)) for name, each in _named(function.__globals__, names)]
        defaults = self.value((function.__defaults__, function.__kwdefaults__), True)
        return module, text, read, defaults, self.value(enclosed)

    def _home(self, module: str) -> str:
        package = _package(module)
        if package != "jaxcar" and package not in _LIBRARIES and not package.startswith("_cython"):
            self.unknown.append(module)
        self.packages.add(package)
        return package


def _package(module: str) -> str:
    return module.partition(".")[0]


def _named(namespace: Mapping[str, Any], names: tuple[str, ...], outermost: bool = True) -> Iterator[tuple[str, Any]]:
    """What these names may stand for: globals, and the attributes of those that are jaxcar's modules."""
    for name in names:
        if name not in namespace:
            continue
        value = namespace[name]
        if isinstance(value, ModuleType) and not outermost:  # which submodules a package has varies with the imports
            continue
        history.note(namespace["__name__"], name, value)
        if name.isupper() or not isinstance(value, dict | list | set):  # any other container is a cache of results
            yield name, value
        if isinstance(value, ModuleType) and _package(value.__name__) == "jaxcar":
            yield from _named(vars(value), names, False)


@functools.cache
def _read_code(code: CodeType) -> tuple[str, tuple[str, ...]]:
    """A hash of the instructions, and the names that they use, with those of inner functions."""
    names, constants = list(code.co_names), []
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            constant, inner = _read_code(constant)
            names += inner
        constants.append(sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant)
    text = repr((code.co_code, code.co_exceptiontable, code.co_names, code.co_varnames, constants))
    return hashlib.sha256(text.encode()).hexdigest(), tuple(dict.fromkeys(names))
