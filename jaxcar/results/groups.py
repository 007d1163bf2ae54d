"""Groups of rows, and the weights of the rows in them."""

import warnings
from collections.abc import Hashable, Sequence
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from jaxcar.errors import FitWarning, InputError, Option, first_few
from jaxcar.model.levels import area_levels, find, sorted_levels
from jaxcar.model.table import Table, as_numbers
from jaxcar.results.parts import Parts

Columns = Hashable | Sequence[Hashable] | None
Weights: TypeAlias = Hashable | pd.Series | None
BY = Option("aggregate", text="by=")
_BY_STRATUM = "a Series whose index is named after the strata's column, as in standard.set_index('age')['people']"


def column_names(by: Columns, option: Option) -> list[Hashable]:
    names = [] if by is None else list(by) if isinstance(by, list | tuple | pd.Index) else [by]
    if not all(isinstance(name, Hashable) and not callable(name) for name in names) or len(set(names)) < len(names):
        raise InputError(option + " takes the name of a column, or a list of different ones. Add it to the data.")
    return names


def as_table(parts: Parts, data: pd.DataFrame) -> Table:
    areas = parts.description.areas
    return Table(data, "id" if areas is None else areas.name or "id")


def group_rows(parts: Parts, data: pd.DataFrame, by: Columns, option: Option = BY) -> tuple[np.ndarray, pd.Index]:
    """Each row's group, and the groups in order. Areas are spelt as in the graph, so that they match the map."""
    table, graph, areas = as_table(parts, data), parts.description.graph, parts.description.areas
    keys = []
    for name in cast(list[str], column_names(by, option)):  # any label serves
        if graph is not None and areas is not None and name == areas.name:
            keys.append(area_levels(table, name, graph, option))
        else:
            keys.append(sorted_levels(table, name, option))
    if not keys:
        return np.zeros(len(table), int), pd.Index(["all"])
    codes = np.zeros(len(table), np.int64)
    for key in keys:
        _, first, codes = np.unique(codes * len(key.labels) + key.codes, return_index=True, return_inverse=True)
    labels = [key.labels[key.codes[first]] for key in keys]
    return codes, labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels)


def sizes(parts: Parts, data: pd.DataFrame | None, remedy: str) -> np.ndarray:
    """The exposure or trials of each row, or ones. None stands for the fitted table."""
    if data is None:
        return np.asarray(parts.family.size(), float)
    option, recipe = parts.family.size_option, parts.description.recipe
    if recipe is None or option not in recipe.columns:
        return np.ones(len(data))
    if (column := recipe.columns[option]) not in as_table(parts, data):
        raise InputError(f"The data lacks the {option} column {column!r}. " + remedy, column=column)
    return np.asarray(recipe.numbers(data, option))


def row_weights(parts: Parts, data: pd.DataFrame | None, weights: Weights) -> np.ndarray:
    table = as_table(parts, parts.table() if data is None else data)
    if weights is not None:
        return given_weights(table, weights)
    remedy = "Name a column of " + Option("weights") + ", such as a standard population."
    what = f"The {parts.family.size_option or 'exposure'}, which weights the rows,"
    return _checked(table, sizes(parts, data, remedy), what, None)


def warn_of_lacking_strata(
    parts: Parts, data: pd.DataFrame, by: Columns, weights: Weights, counted: np.ndarray
) -> None:
    """A group without a row for a stratum is averaged over the others, and is then not comparable with the rest."""
    if not isinstance(weights, pd.Series) or set(weight_columns(weights)) & set(column_names(by, BY)):
        return
    (groups, labels), (strata, names) = (group_rows(parts, data, each) for each in (by, weight_columns(weights)))
    present = np.unique(groups[counted] * len(names) + strata[counted]) // len(names)
    lacking = labels[np.bincount(present, minlength=len(labels)) < len(np.unique(strata[counted]))]
    if len(lacking):
        warnings.warn(
            f"Some strata have no row in {first_few(lacking)}, so those rates are of the other strata only. "
            "Give data= a row for every group and stratum.",
            FitWarning,
            stacklevel=4,
        )


def weight_columns(weights: Weights) -> list[Hashable]:
    """The column that holds the weights, or those of the strata that they go by."""
    if isinstance(weights, pd.Series) and None not in weights.index.names:
        return list(weights.index.names)
    if isinstance(weights, Hashable) and not isinstance(weights, tuple):
        return [weights]
    raise InputError(Option("weights") + f" takes the name of one column, or {_BY_STRATUM}.")


def given_weights(table: Table, weights: Weights) -> np.ndarray:
    option, names = Option("weights"), weight_columns(weights)
    if isinstance(weights, pd.Series):
        return _checked(table, _by_stratum(table, weights), "The stratum's weight", None)
    if names[0] not in table:
        raise InputError(
            option + f" names the column {weights!r}, which the data lacks. The columns are "
            f"{first_few(table.names, 20)}. A fit does not see columns added after it: give {_BY_STRATUM}.",
            column=names[0],
        )
    return _checked(table, table.numbers(names[0], option, "Correct those."), f"The weight {weights!r}", names[0])


def _by_stratum(table: Table, weights: pd.Series) -> np.ndarray:
    option, standard = Option("weights"), Table(weights.index.to_frame(index=False), "id")
    names, listed, wanted = cast(list[str], weights.index.names), [], []
    for name in names:
        known, rows = sorted_levels(standard, name, option), sorted_levels(table, name, option)
        listed.append(known.codes)
        wanted.append(find(known.labels, rows.labels, name)[rows.codes])
    strata = pd.MultiIndex.from_arrays(listed)
    if strata.has_duplicates:
        twice = weights.index[strata.duplicated()].unique()
        raise InputError(option + f" lists {first_few(twice)} more than once. Give each stratum one weight.")
    found = strata.get_indexer(pd.MultiIndex.from_arrays(wanted))
    if (found < 0).any():
        lacking = pd.MultiIndex.from_arrays([table.column(name)[found < 0] for name in names]).unique()
        raise InputError(
            option + f" has no weight for {first_few(lacking if len(names) > 1 else lacking.get_level_values(0))}. "
            f"It lists {first_few(weights.index)}. Spell the strata as the data does, with 0 to leave one out."
        )
    if len(unused := weights.index.delete(found)) and (weights[unused] != 0).any():
        message = f"The weights of {first_few(unused)} go with no row, so the rates are of the other strata only."
        warnings.warn(message, FitWarning, stacklevel=6)
    return as_numbers(pd.Series(weights.array[found]), "The stratum's weight", "Give numbers.", table.forbid)


def _checked(table: Table, weights: np.ndarray, what: str, column: Hashable | None) -> np.ndarray:
    table.forbid(np.isnan(weights), f"{what} is blank", "Fill it in, with 0 to leave a row out.", column)
    table.forbid(weights < 0, f"{what} is negative", "For a difference between rows, use contrast.", column)
    return weights
