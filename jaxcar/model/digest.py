"""A hash of what the user gave: tables, graphs, priors and model functions.

Nothing that was computed from them goes in, because its last digits vary with the machine and the number of threads.
"""

import dis
import functools
import hashlib
import inspect
import numbers
import re
import sys
import unicodedata
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType

import jax
import numpy as np
import pandas as pd

from jaxcar.graph import Graph

_LIBRARIES = {"jax", "jaxcar", "jaxlib", "numpy", "numpyro", "pandas", "scipy", *sys.stdlib_module_names}
"""Their functions are known by name. Any other function is known by its code, and by what that refers to."""


def digest(value: object) -> str:
    hashed = hashlib.sha256()
    for piece in _pieces(value, ()):
        hashed.update(len(piece).to_bytes(8) + piece)
    return hashed.hexdigest()


def named_columns(data: pd.DataFrame, *mentions: object) -> list[pd.Series]:
    """The columns and index levels whose names occur in a formula or an option: all that the model can have read."""
    text = unicodedata.normalize("NFKC", " ".join(map(str, ["id", *jax.tree.leaves(mentions)])))
    levels = [data.index.get_level_values(k).to_series() for k, name in enumerate(data.index.names) if name is not None]
    everything = re.search(r"(?<![\w.])\.(?![\w.])", text)  # a formula's dot stands for the other columns
    named = [
        column
        for column in (*(column for _, column in data.items()), *levels)
        if everything or re.search(rf"(?<!\w){re.escape(unicodedata.normalize('NFKC', str(column.name)))}(?!\w)", text)
    ]
    return sorted((column.reset_index(drop=True) for column in named), key=lambda column: str(column.name))


def _pieces(value: object, within: tuple[int, ...]) -> Iterator[bytes]:
    if id(value) in within:
        return
    label, parts = _content(value)
    yield f"{label} {len(parts)}".encode(errors="surrogatepass")
    for part in parts:
        yield from [part] if isinstance(part, bytes) else _pieces(part, (*within, id(value)))


def _content(value: object) -> tuple[str, list[object]]:
    """A label, and the parts that remain to be hashed."""
    import numpyro  # noqa: F401  (first: see jaxcar.runtime.lazy)
    from numpyro.distributions import Distribution
    from numpyro.distributions.constraints import Constraint
    from numpyro.distributions.transforms import Transform
    from numpyro.distributions.util import lazy_property

    from jaxcar.distributions.stable import StableDistribution

    kind = type(value).__name__
    match value:
        case None | str() | bytes() | int():
            return repr(value), []
        case jax.Array() if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return "key", [jax.random.key_data(value)]
        case float() | np.generic() | np.ndarray() | jax.Array():
            array = np.asarray(value)
            content = array.ravel().tolist() if array.dtype == object else [array.tobytes()]
            return f"{array.dtype} {array.shape}", content
        case Graph():
            return f"graph {hash(value)}", []
        case pd.DataFrame():
            return "table", [column for _, column in value.items()]
        case pd.Series():
            return "column", [value.name, value.index.to_flat_index().array, value.array]
        case pd.Index() | pd.api.extensions.ExtensionArray():
            return "values", _cells(value)
        case Mapping():
            return "mapping", [item for pair in sorted(value.items(), key=lambda pair: repr(pair[0])) for item in pair]
        case list() | tuple():
            return "sequence", list(value)
        case set() | frozenset():  # their order follows the hash seed
            return "set", [*sorted(map(digest, value))]
        case StableDistribution() if any(value._arguments):
            return kind, [value._arguments]
        case Distribution():
            fields = {*value.gather_pytree_data_fields(), *value.gather_pytree_aux_fields()} - {"_validate_args"}
            given = [name for name in fields if not isinstance(getattr(type(value), name, None), lazy_property)]
            return kind, [{name: vars(value).get(name) for name in given}]
        case Transform() | Constraint() if hasattr(value, "tree_flatten"):  # a transform remembers its inverse
            return kind, [value.tree_flatten()]
        case functools.partial():
            return kind, [value.func, value.args, value.keywords]
        case MethodType():
            return kind, [value.__func__, value.__self__]
        case CodeType():
            return kind, [value.co_code, value.co_names, value.co_consts]
        case ModuleType() | type() | np.ufunc() | numbers.Number():
            return getattr(value, "__name__", repr(value)), []
        case FunctionType():
            return _function(value)
    if isinstance(function := inspect.unwrap(value) if callable(value) else None, FunctionType):  # such as by `jit`
        return _function(function)
    if hasattr(value, "tocoo"):  # SciPy's sparse arrays note what they have found out about themselves
        matrix = value.tocoo()
        return "sparse", [matrix.shape, matrix.coords, matrix.data]
    if hasattr(value, "__dict__"):
        return kind, [vars(value), getattr(type(value), "__call__", None)]  # noqa: B004
    return re.sub(r"0x\w+", "", repr(value)), []


def _cells(values: pd.Index | pd.api.extensions.ExtensionArray) -> list[object]:
    if isinstance(values.dtype, pd.CategoricalDtype):  # the first category is the reference
        return [values.dtype.categories, pd.Categorical(values).codes]
    array = np.asarray(values)
    if array.dtype.kind == "f":  # a NaN has many bit patterns
        return [np.where(np.isnan(array), np.nan, array)]
    return [array if array.dtype != object else "\0".join(map(repr, array))]


def _function(function: FunctionType) -> tuple[str, list[object]]:
    if str(function.__module__).partition(".")[0] in _LIBRARIES:
        return function.__qualname__, []
    names, closure = set(_names(function.__code__)), inspect.getclosurevars(function).nonlocals
    outside = {name: function.__globals__[name] for name in names & function.__globals__.keys()}
    return "function", [function.__code__, function.__defaults__, function.__kwdefaults__, closure, outside]


def _names(code: CodeType) -> Iterator[str]:
    """The global names that it reads, in its inner functions too."""
    yield from (each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
