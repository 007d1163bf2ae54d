"""Priors from text such as `bym2(id).phi=Beta(0.5, 0.5)`. The text is parsed, and never run."""

import ast
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from numpyro import distributions
from numpyro.distributions import Distribution, constraints

from jaxcar import priors
from jaxcar.errors import InputError
from jaxcar.graph import Graph
from jaxcar.model.table import nearest

_NUMPYRO = (
    *("Normal", "StudentT", "Cauchy", "Laplace", "Logistic", "Uniform", "Beta", "Kumaraswamy", "LKJ", "LKJCholesky"),
    *("HalfNormal", "HalfCauchy", "Exponential", "Gamma", "InverseGamma", "LogNormal", "LogUniform", "Weibull", "Chi2"),
    *("TruncatedNormal", "TruncatedCauchy", "TruncatedDistribution", "ImproperUniform"),
)
_NAMES = (*_NUMPYRO, *priors.__all__)
_WRAPPERS = ("on_precision", "on_variance", "TruncatedDistribution")
_SUPPORTS = {"real": constraints.real, "positive": constraints.positive}
_LONGEST = 500


def parse_priors(texts: Sequence[str], graph: Graph | None) -> dict[str, Distribution]:
    found = {}
    for text in texts:
        try:
            name, call = _split(text)
            if name in found:
                raise InputError(f"{name!r} has a prior already. Keep one.")
            with jax.enable_x64(True):
                found[name] = _distribution(call, graph)
        except InputError as error:
            raise InputError(f"--prior {text!r}: {error}") from None
    return found


def _split(text: str) -> tuple[str, ast.expr]:
    """Either side may hold = too, as in `I(x == 1)=Normal(scale=2)`."""
    for at in (at for at, character in enumerate(text) if character == "=" and len(text) - at < _LONGEST):
        try:
            call = ast.parse(text[at + 1 :].strip(), mode="eval").body
        except (SyntaxError, ValueError, MemoryError, RecursionError):
            continue
        if text[:at].strip():
            return text[:at].strip(), call
    raise InputError("write a parameter's name, = and a distribution, as in 'Intercept=Normal(0, 10)'.")


def _distribution(node: ast.expr, graph: Graph | None) -> Distribution:
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name), args=given, keywords=keywords):
            pass
        case _:
            raise InputError(f"{ast.unparse(node)} is not a distribution such as Normal(0, 10).")
    if name not in _NAMES:
        raise InputError(f"{name} is not known.{nearest(name, _NAMES)} Choose from {', '.join(_NAMES)}.")
    if name == "ImproperUniform":
        if keywords or len(given) != 1 or ast.unparse(given[0]) not in _SUPPORTS:
            raise InputError("write ImproperUniform(real) or ImproperUniform(positive).")
        return distributions.ImproperUniform(_SUPPORTS[ast.unparse(given[0])], (), ())

    values: list[Any] = []
    if name == "pc_mixing":
        if graph is None:
            raise InputError("pc_mixing needs the areas' neighbours. Give --graph or --map.")
        values = [graph]
    elif name in _WRAPPERS and given:
        values, given = [_distribution(given[0], graph)], given[1:]
    values += map(_number, given)
    named = {str(keyword.arg): _number(keyword.value) for keyword in keywords}
    if name.startswith("LKJ"):
        values[:1] = map(_dimension, values[:1])
        named |= {"dimension": _dimension(named["dimension"])} if "dimension" in named else {}
    return _make(name, values, named)


def _make(name: str, values: list[Any], named: dict[str, Any]) -> Distribution:
    make: Callable[..., Distribution] = getattr(distributions if name in _NUMPYRO else priors, name)
    try:
        return make(*values, **named, **({"validate_args": True} if name in _NUMPYRO else {}))
    except (TypeError, ValueError, AssertionError, AttributeError) as error:
        signature = inspect.signature(make.__init__ if isinstance(make, type) else make)  # type: ignore[misc]
        takes = [
            each for each in signature.parameters if each not in ("self", "graph", "validate_args", "sample_method")
        ]
        raise InputError(f"{str(error).rstrip('.')}. Write {name}({', '.join(takes)}).") from None


def _dimension(value: float) -> int:
    if value != int(value) or not 2 <= value <= 100:
        raise InputError("LKJ takes the number of correlated slopes first, as in LKJ(2, 1.5).")
    return int(value)


def _number(node: ast.expr) -> float:
    value = math.nan
    match node:
        case ast.Constant(value=int() | float() as constant) if abs(constant) < 1e300:
            value = float(constant)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            value = _number(operand) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left=left, op=ast.Div(), right=right) if divisor := _number(right):
            value = _number(left) / divisor
    if not math.isfinite(value):
        raise InputError(f"{ast.unparse(node)} is not a number such as 0.5, 1e-3 or 2/3.")
    return value
