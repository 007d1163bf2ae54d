"""From a term as it was written to its effect, its labels and the names of its parameters."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro.distributions import Distribution, Normal

from jaxcar.distributions.field import GaussianField
from jaxcar.distributions.independent import IdentityPrecision
from jaxcar.distributions.precision import Parameters
from jaxcar.distributions.temporal import over_time
from jaxcar.errors import InputError, first_few
from jaxcar.graph import Graph
from jaxcar.model.chosen_priors import Priors
from jaxcar.model.description import TermDescription
from jaxcar.model.design import INTERCEPT, covariates, is_constant
from jaxcar.model.latent import Effect, Hyperparameter
from jaxcar.model.levels import Levels, group_levels
from jaxcar.model.parameters import Parameter, dependence_over_time
from jaxcar.model.periods import period_levels
from jaxcar.model.syntax import Call
from jaxcar.model.table import Table, nearest
from jaxcar.model.term import Scales, Structure, Term
from jaxcar.model.terms import find_term
from jaxcar.runtime.memory import require_memory


@dataclasses.dataclass(frozen=True)
class Context:
    table: Table
    graph: Graph | None
    areas: Mapping[str, Levels]
    """The columns that hold the graph's ids."""
    observed: np.ndarray
    coefficients: Sequence[str]
    scales: Scales
    priors: Priors


class Built(NamedTuple):
    effect: Effect
    description: TermDescription
    hyperparameters: list[str]
    periods: Levels | None


def unit_fields(effect: Effect, parameters: Parameters) -> tuple[Distribution, ...]:
    return tuple(
        Normal(jnp.zeros(precision.size), 1.0).to_event(1)
        if isinstance(precision, IdentityPrecision)
        else GaussianField(precision, 1.0, parameters)
        for precision in effect.precisions
    )


def check_call(call: Call) -> dict[str, Any]:
    """The options of a call that is well formed, apart from `time`."""
    term = find_term(call.kind)
    if len(call.columns) > 1 and term.over != "groups":
        raise InputError(f"{call.name} takes a single column. For a field that changes over time, use time=.")
    if call.slopes and term.slopes == "none":
        raise InputError(
            f"{call.name} takes one column, and then only options by name, not {first_few(call.slopes)}. "
            "For slopes that vary use svc(id, x) or iid(g, 1, x); for a field that changes over time, time=."
        )
    if not call.slopes and term.slopes == "required":
        raise InputError(f"{call.name} needs the covariates whose slopes vary, as in {call.name[:-1]}, x).")
    allowed = [*term.options, *["time"] * (term.over == "areas")]
    for name in (name for name in call.options if name not in allowed):
        offer = f"It takes {', '.join(allowed)}" if allowed else "It takes none"
        raise InputError(f"{call.name} has no option {name!r}.{nearest(name, allowed)} {offer}; priors go in priors=.")
    options = {}
    for name, values in term.options.items():
        spellings, given = {str(value): value for value in values}, call.options.get(name, str(values[0]))
        if given not in spellings:
            raise InputError(f"In {call.name}, {name}= must be {' or '.join(map(repr, values))}, not {given}.")
        options[name] = spellings[given]
    return options


def build_effect(call: Call, context: Context) -> Built:
    term, table = find_term(call.kind), context.table
    slopes = _slopes(call, term, context)
    spreads = {name: _spread(values.to_numpy()[context.observed]) for name, values in slopes.items()}
    scales, periods = dataclasses.replace(context.scales, slopes=spreads), None

    domain: Any
    on_map = term.over != "periods" and len(call.columns) == 1 and call.columns[0] in context.areas
    if term.over == "periods":
        periods, domain = period_levels(table, call.columns[0], call.name)
        levels = periods
    else:
        levels = context.areas[call.columns[0]] if on_map else group_levels(table, call.columns, call.name)
        domain = context.graph if term.over == "areas" else len(levels.labels)
    structure = term.structure(domain, scales, **check_call(call))
    if "time" in call.options:
        periods, times = period_levels(table, call.options["time"], f"time= in {call.name}")
        structure = _over_time(structure, times, call.name)
        codes = levels.codes * len(times) + periods.codes
        levels = Levels(codes, pd.MultiIndex.from_product([levels.labels, periods.labels]))

    hyperparameters, names = settle(structure.parameters, f"{call.name}.", context.priors)
    effect = Effect(
        precisions=structure.precisions,
        hyperparameters=hyperparameters,
        levels=levels.codes.astype(np.int32),
        covariates=np.ascontiguousarray(slopes) if spreads else np.ones((len(table), 1)),
        loadings=structure.loadings,
        distributions=unit_fields,
        coefficients=tuple(_position(name, context.coefficients) for name in slopes),
    )
    description = TermDescription(call.name, levels.labels, tuple(slopes) or (INTERCEPT,), term.over == "areas")
    return Built(effect, description, names, periods)


def settle(
    parameters: Sequence[Parameter], prefix: str, priors: Priors
) -> tuple[tuple[Hyperparameter, ...], list[str]]:
    """The parameters with their priors, and the names of the scalars that a fit reports for them."""
    hyperparameters, names = [], []
    for parameter in parameters:
        stem = prefix + parameter.key.partition("[")[0]
        if len(parameter.slopes) == 1:
            names.append(f"{stem}[{parameter.slopes[0]}]")
            hyperparameters.append(priors.settle(parameter, names[-1], stem))
        else:
            names += [f"{stem}[{one},{other}]" for one, other in itertools.combinations(parameter.slopes, 2)] or [stem]
            hyperparameters.append(priors.settle(parameter, stem))
    return tuple(hyperparameters), names


def _over_time(structure: Structure, times: np.ndarray, name: str) -> Structure:
    entries = 3 * len(times) * sum(len(precision.rows) for precision in structure.precisions)
    require_memory(64 * entries, f"{name} over {len(times):,} periods", "Use longer periods, or fewer areas.")
    precisions = tuple(over_time(precision, times) for precision in structure.precisions)
    return Structure(precisions, (*structure.parameters, dependence_over_time("rho_time", times)), structure.loadings)


def _slopes(call: Call, term: Term, context: Context) -> pd.DataFrame:
    """The covariate of each slope, coded as it would be beside an intercept. Empty for a term without slopes."""
    columns = {}
    # lme4's 0 is harmless: here the intercept is left out unless it is listed.
    for text in (text for text in call.slopes if text != "0"):
        design = covariates(text, context.table)
        for name, values in (design if text == "1" else design.drop(columns=INTERCEPT, errors="ignore")).items():
            if name in columns:
                raise InputError(f"{call.name} lists the slope {name!r} twice. Keep one.")
            if name != INTERCEPT and is_constant(values.to_numpy()[context.observed]):
                raise InputError(f"In {call.name}, {name!r} is constant in the rows with a response. Write 1 instead.")
            columns[name] = values
    if call.slopes and not columns:
        raise InputError(f"{call.name} has nothing to vary. List its slopes, with 1 for the intercept.")
    return pd.DataFrame({} if list(columns) == [INTERCEPT] and term.slopes == "optional" else columns)


def _spread(values: np.ndarray) -> tuple[float, float]:
    size = float(np.sqrt(np.mean(values**2)))
    return float(values.std()) or size, size


def _position(slope: str, coefficients: Sequence[str]) -> int:
    """a:b and b:a are one covariate."""
    factors = sorted(slope.split(":"))
    return next((j for j, name in enumerate(coefficients) if sorted(name.split(":")) == factors), -1)
