"""Summaries of the parameters, the rows and the effects, in NumPy alone: nothing compiles on the way to them."""

import dataclasses
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxcar.errors import InputError, Option
from jaxcar.inference.diagnostics import convergence
from jaxcar.inference.marginals import Marginals, Transform
from jaxcar.inference.posterior import SCALARS
from jaxcar.model.families import Family
from jaxcar.results.parts import Parts, has_slopes, level_columns, slope_axis

COLUMNS = ("mean", "sd", "q2.5", "q50", "q97.5")
LEVELS = (0.025, 0.5, 0.975)
_PIECE_ELEMENTS = 2**19

Moments = tuple[np.ndarray, np.ndarray]


def _pieces(marginals: Any) -> Iterator[Marginals]:
    """The marginals of a few elements at a time: quantiles and tails make several copies of what they are given."""
    arrays = {field.name: getattr(marginals, field.name) for field in dataclasses.fields(marginals)}
    arrays = {name: array for name, array in arrays.items() if array.ndim > 1}
    first = next(iter(arrays.values()))
    step = max(_PIECE_ELEMENTS // max(first[:, :1].size, 1), 1)
    for start in range(0, first.shape[1], step):
        yield dataclasses.replace(marginals, **{name: array[:, start : start + step] for name, array in arrays.items()})


def _by_piece(marginals: Marginals, count: int, work: Callable[[Marginals], Any]) -> np.ndarray:
    """Shape (count, elements), where `work` gives `count` figures for each element."""
    return np.concatenate([np.zeros((count, 0)), *(np.reshape(work(p), (count, -1)) for p in _pieces(marginals))], 1)


def moments(marginals: Marginals, known: Moments | None = None, transform: Transform | None = None) -> np.ndarray:
    """The means and standard deviations, flat. Those `known` from all the draws beat those of the draws kept."""
    if known is not None:
        return np.reshape(known, (2, -1))
    return _by_piece(marginals, 2, lambda piece: piece.moments(transform))


def describe(
    marginals: Marginals, known: Moments | None = None, transform: Transform | None = None, prefix: str = ""
) -> dict[str, np.ndarray]:
    """The summary columns of some quantities, or of an increasing function of them."""
    quantiles = _by_piece(marginals, len(LEVELS), lambda piece: piece.quantile(LEVELS))
    figures = [*moments(marginals, known, transform), *(quantiles if transform is None else transform(quantiles))]
    return {prefix + name: figure for name, figure in zip(COLUMNS, figures, strict=True)}


def tail(marginals: Marginals, threshold: float) -> np.ndarray:
    return _by_piece(marginals, 1, lambda piece: piece.tail(threshold))[0]


def summary(parts: Parts) -> pd.DataFrame:
    each = [describe(parts.posterior.marginals[key], parts.posterior.moments.get(key)) for key in SCALARS]
    columns = {name: np.concatenate([part[name] for part in each]) for name in COLUMNS}
    if parts.has_chains:
        diagnostics = convergence(parts.parameter_draws())
        columns |= {name: diagnostics[name] for name in ("ess_bulk", "ess_tail", "r_hat")}
    return pd.DataFrame(columns, pd.Index(parts.parameters, name="parameter"))


def ratios(parts: Parts) -> pd.DataFrame:
    if parts.family.ratio_name is None:
        raise InputError(f"The coefficients of a {parts.family.name} fit are differences, not ratios. Use summary().")
    with np.errstate(over="ignore", invalid="ignore"):  # a covariate in tiny units has a ratio beyond any float
        columns = describe(parts.posterior.marginals["coefficients"], transform=np.exp)
    table = pd.DataFrame(columns, pd.Index(parts.description.coefficients, name="parameter"))
    return table.fillna(np.inf).rename_axis(columns=parts.family.ratio_name)


def fitted(parts: Parts) -> pd.DataFrame:
    eta, known = parts.posterior.marginals["eta"], parts.posterior.moments
    columns = dict(zip(("eta_mean", "eta_sd"), moments(eta, known.get("eta")), strict=True))
    columns |= describe(eta, known.get("risk"), parts.family.inverse_link, "risk_")
    family = parts.family
    columns["fitted_mean"] = (
        columns["risk_mean"] * family.size() if family.proportional else mean_response(parts, family)
    )
    return pd.DataFrame(columns, parts.description.index)


def mean_response(parts: Parts, family: Family) -> np.ndarray:
    """The posterior mean of each row's expected response."""
    if not parts.has_likelihood:
        return parts.posterior.derived.get("fitted_mean", np.full(len(parts.description.index), np.nan))
    total, hyperparameters = np.zeros(len(parts.description.index)), parts.posterior.eta_hyperparameters
    for weights, eta, sources in parts.posterior.marginals["eta"].scenarios():
        with parts.on_device():
            total += weights @ family.mean(eta, parts.family_parameters(hyperparameters[sources]))
    return total


def on_link_scale(family: Family | type[Family], risk: Any) -> float:
    option = Option("threshold", text="threshold")
    if isinstance(risk, bool) or not isinstance(risk, Real):
        raise InputError(option + f" must be one number, on the scale of the risk, not {type(risk).__name__}.")
    with np.errstate(divide="ignore", invalid="ignore"):
        eta = float(family.link(np.asarray(float(risk))))
    if np.isnan(eta):
        raise InputError(
            option + f" is {risk}, which no risk of a {family.name} fit can be. "
            "Give it on the scale of risk_mean: a relative risk, a rate or a probability."
        )
    return eta


def effects(parts: Parts, position: int) -> pd.DataFrame:
    term, posterior = parts.description.terms[position], parts.posterior
    effect, total = f"effect_{position}", f"total_{position}"
    columns = describe(posterior.marginals[effect], posterior.moments.get(effect))
    if total in posterior.marginals:
        columns |= describe(posterior.marginals[total], posterior.moments.get(total), prefix="total_")
        columns["prob_positive"] = tail(posterior.marginals[total], 0.0)
    if not has_slopes(term):
        return pd.DataFrame(columns, term.levels)
    slopes = pd.Index(term.slopes * len(term.levels), name=slope_axis(term))
    levels = [column.repeat(len(term.slopes)) for column in level_columns(term)]
    return pd.DataFrame(columns, pd.MultiIndex.from_arrays([*levels, slopes]))
