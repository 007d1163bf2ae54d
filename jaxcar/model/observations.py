"""The response with its exposure, trials and censoring, checked and handed to a family."""

from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxcar.errors import InputError, first_few
from jaxcar.model.design import is_constant
from jaxcar.model.families import FAMILIES, Family
from jaxcar.model.table import Table, nearest

LARGEST_LIMIT = 10_000
"""A censored row costs as much as one row for each count below its limit."""


def family_class(name: Any) -> type[Family]:
    if not isinstance(name, str) or name not in FAMILIES:
        raise InputError(f"family is {name!r}.{nearest(str(name), FAMILIES)} Choose one of {first_few(FAMILIES, 20)}.")
    return FAMILIES[name]


def observe(kind: type[Family], response: pd.Series, table: Table, sizes: dict[str, Any], below: Any) -> Family:
    """`sizes` holds the options `exposure` and `trials`, and `below` is `censored_below`."""
    what, values = f"The response {response.name!r}", response.to_numpy()
    for option, column in sizes.items():
        if column is not None and option != kind.size_option:
            takers = " or ".join(repr(name) for name, each in FAMILIES.items() if each.size_option == option)
            remedy = f"Give it as {kind.size_option}=" if kind.size_option else "Leave it out"
            raise InputError(f"The {kind.name} family takes no {option}. {remedy}, or use the family {takers}.")
    if np.isnan(values).all() and below is None:
        raise InputError(f"{what} is blank in every row, so there is nothing to fit. Check the column.")
    if kind.size_option is None:
        if below is not None:
            raise InputError(f"censored_below is for counts, and the {kind.name} family takes none. Leave it out.")
        if is_constant(values[~np.isnan(values)]):
            raise InputError(f"{what} is constant, so there is nothing to fit. Check the column.")
        return kind.of(values)

    remedy = f"Use the counts themselves, not rates or shares, and give {kind.size_option}=; or use family='gaussian'."
    table.forbid(values < 0, f"{what} is negative", "If that is a code for a missing count, make it blank.")
    counts = _whole(values, table, what, remedy)
    size = _size(kind.size_option, sizes[kind.size_option], counts, table, what)
    family = kind.of(counts, size, _limits(below, counts, table))
    if not family.observed.any():
        raise InputError(f"{what} has no row with a count and positive {kind.size_option}, so there is nothing to fit.")
    return family


def _whole(values: np.ndarray, table: Table, what: str, remedy: str) -> np.ndarray:
    # A count that was computed, as a rate times a population, may be off in its last digits.
    whole = np.round(values)
    table.forbid(np.abs(values - whole) > 1e-12 * np.maximum(whole, 1), f"{what} is not a whole number", remedy)
    return whole


def _numbers(option: str, column: Any, table: Table) -> np.ndarray:
    if not isinstance(column, Hashable) or (not isinstance(column, str) and column not in table):
        raise InputError(f"{option} must be the name of a column, not {type(column).__name__}. Add it to the data.")
    return table.numbers(column, f"{option}=", "Correct those, or make them and their responses blank.")


def _size(option: str, column: Any, counts: np.ndarray, table: Table, what: str) -> np.ndarray | None:
    if column is None:
        if option == "trials":
            table.forbid(counts > 1, f"{what} is above 1", "Name the column that it is out of with trials=.")
        return None
    size, name = _numbers(option, column, table), f"The {option} column {column!r}"
    table.forbid(size < 0, f"{name} is negative", f"Give the {option} as such, not a log or a code for missing.")
    table.forbid(
        np.isnan(size) & ~np.isnan(counts),
        f"{name} is blank beside a count",
        "Fill it in, or make the response blank to have the row predicted.",
    )
    if option == "trials":
        size = _whole(size, table, name, "Give the number of trials; for expected counts, use family='poisson'.")
        table.forbid(counts > size, f"{what} is above its trials {column!r}", "Correct the count or the trials.")
    table.forbid(
        (size == 0) & (counts > 0),
        f"{name} is zero beside a positive count",
        "Correct it, or make the response blank to have the row predicted.",
    )
    return size


def _limits(below: Any, counts: np.ndarray, table: Table) -> np.ndarray | None:
    if below is None:
        return None
    rule = f"must be above 0 and at most {LARGEST_LIMIT:,}"
    if isinstance(below, Real):
        if isinstance(below, bool) or not 0 < float(below) <= LARGEST_LIMIT:
            raise InputError(f"censored_below {rule}, not {below}. If counts under 10 are withheld, give 10.")
        return np.full(len(counts), float(below))
    limits = _numbers("censored_below", below, table)
    table.forbid(
        np.isnan(counts) & ((limits <= 0) | (limits > LARGEST_LIMIT)),
        f"The censored_below column {below!r} is out of range",
        f"A limit {rule}. Make it blank where a count is simply unknown.",
    )
    return limits
