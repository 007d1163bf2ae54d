"""Which level of an effect each row belongs to: areas and groups. Levels never depend on the order of the rows."""

import unicodedata
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from jaxcar.errors import FitWarning, InputError, first_few
from jaxcar.graph import Graph
from jaxcar.graph.ids import as_index, match, spell
from jaxcar.model.table import Table

T = TypeVar("T")


class Levels(NamedTuple):
    codes: np.ndarray
    """Each row's position in `labels`."""
    labels: pd.Index

    def by_row(self) -> pd.Index:
        return self.labels.take(self.codes)


_READ: WeakKeyDictionary[Table, dict[tuple[str, str], Any]] = WeakKeyDictionary()


def _once(table: Table, key: tuple[str, str], read: Callable[[], T]) -> T:
    """Several terms may read a column, and any warning about it should come once."""
    known = _READ.setdefault(table, {})
    if key not in known:
        known[key] = read()
    return known[key]


def area_levels(table: Table, column: str, graph: Graph, user: str) -> Levels:
    """All of the graph's areas, with rows or without."""
    try:
        codes = _once(table, ("areas", column), lambda: graph.locate(table.complete(column, user), column))
    except InputError as error:
        error.column = column
        raise
    return Levels(codes, graph.ids.rename(column))


def tidy_column(table: Table, column: str, user: str = "The formula") -> pd.Series:
    """A column without blanks, after `tidy`."""
    return _once(table, ("labels", column), lambda: tidy(table.complete(column, user)))


def plain_text(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip())


def tidy(values: pd.Series) -> pd.Series:
    """The one rule for labels: spaces at the ends, the encoding of an accent, and 1 beside "1" make no new level."""
    categorical = isinstance(values.dtype, pd.CategoricalDtype)
    if values.dtype.kind not in "OU" or isinstance(values.dtype, pd.PeriodDtype | pd.IntervalDtype):
        return values
    codes, distinct = (values.cat.codes.to_numpy(), values.cat.categories) if categorical else pd.factorize(values)
    if not distinct.inferred_type.startswith(("string", "mixed")):
        return values
    given, spelled = distinct.to_numpy(object), spell(distinct).str.normalize("NFC")
    merged = spelled.duplicated(keep=False)
    if merged.any():
        twins = ", ".join(map(repr, given[spelled == spelled[merged][0]]))
        _warn(f"Column {values.name!r} has {twins}, which are taken as one level. If they differ, rename one.")
    loose = spelled.unique().str.normalize("NFKC").str.casefold().str.rstrip(".").str.split().map(" ".join)
    if (alike := loose.duplicated(keep=False)).any():
        twins = first_few(spelled.unique()[loose == loose[alike][0]])
        _warn(f"Column {values.name!r} has {twins}, which are taken as different levels. If not, spell them alike.")
    labels = np.where(merged | [isinstance(each, str) for each in given], spelled.to_numpy(object), given)
    if (labels == given).all():
        return values
    if not categorical:
        return pd.Series(np.r_[labels, np.nan][codes], name=values.name).infer_objects()
    recoded, categories = pd.factorize(labels)
    return pd.Series(
        pd.Categorical.from_codes(np.r_[recoded, -1][codes], categories, values.cat.ordered), name=values.name
    )


def _warn(message: str) -> None:
    warnings.warn(message, FitWarning, stacklevel=3)


def find(known: pd.Index, wanted: pd.Index, column: str) -> np.ndarray:
    """The position of each distinct label, or -1. Across types they match as ids do: 1 finds "01"."""
    found = known.get_indexer(wanted)
    if (found < 0).any() and known.inferred_type != wanted.inferred_type:
        found[found < 0] = match(known, wanted[found < 0], f"Column {column!r}", "the fit")
    return found


def sorted_levels(table: Table, column: str, user: str) -> Levels:
    """The values of a column, or all its categories."""
    values = tidy_column(table, column, user)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return Levels(values.cat.codes.to_numpy(np.intp), values.cat.categories.rename(column))
    codes, labels = as_index(values, f"Column {column!r}").factorize()
    merged, labels = (spell(labels) if labels.inferred_type.startswith("mixed") else labels).factorize(sort=True)
    return Levels(merged[codes], labels.rename(column))


def group_labels(table: Table, columns: Sequence[str], user: str) -> pd.Index:
    """The values of one column, or a MultiIndex of the combinations of several that occur."""
    parts = [sorted_levels(table, column, user) for column in columns]
    labels = parts[0].labels
    if len(parts) > 1:
        codes = pd.DataFrame(np.stack([each.codes for each in parts], 1)).drop_duplicates().to_numpy()
        labels = pd.MultiIndex([each.labels for each in parts], codes[np.lexsort(codes.T[::-1])].T, names=columns)
    if len(labels) < 2:
        raise InputError(
            f"{user} has only one group, {joined(labels)[0]!r}. Take the term out of the formula.", column=columns[0]
        )
    return labels


def joined(labels: pd.Index) -> pd.Index:
    """Combinations as text: `north:urban`."""
    if labels.nlevels == 1:
        return labels
    first, *others = (spell(labels.get_level_values(level)) for level in range(labels.nlevels))
    return first.str.cat(others, ":").rename(":".join(labels.names))


def locate_groups(labels: pd.Index, table: Table, user: str) -> np.ndarray:
    """Each row's position among the labels. New groups are numbered after them."""
    levels, codes = labels.levels if isinstance(labels, pd.MultiIndex) else [labels], []
    for known, column in zip(levels, labels.names, strict=True):
        rows, distinct = sorted_levels(table, column, user)
        codes.append(number_new(find(known, distinct, column)[rows], rows, len(known))[0])
    if not isinstance(labels, pd.MultiIndex):
        return codes[0]
    cells = pd.MultiIndex.from_arrays(codes)
    found = pd.MultiIndex.from_arrays(labels.codes).get_indexer(cells)
    return number_new(found, cells.factorize(sort=True)[0] if (found < 0).any() else found, len(labels))[0]


def number_new(found: np.ndarray, keys: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Positions with each -1 replaced, counting from `size` in the order of the keys; and those distinct keys."""
    new, order = np.unique(keys[found < 0], return_inverse=True)
    positions = found.copy()
    positions[found < 0] = size + order
    return positions, new


def find_areas(table: Table, graph: Graph | None, columns: Sequence[str]) -> dict[str, Levels]:
    """The first of these columns that holds the ids of areas, if any does."""
    mistaken = []
    for column in columns:
        if column not in table or list(table.data.columns).count(column) > 1:
            continue
        values = table.column(column)
        if values.isna().any():
            continue
        codes, ids = as_index(values, f"Column {column!r}").factorize()
        if graph is None:
            if _go_with_polygons(table, codes, column):
                return {column: Levels(codes, ids.rename(column))}
        elif (share := _share_in_graph(ids, graph, column)) == 1:
            return {column: area_levels(table, column, graph, "The formula")}
        elif share > 0.5:
            mistaken.append(column)
    if graph is not None and mistaken:
        graph.locate(table.column(mistaken[0]), mistaken[0])  # raises, naming the ids that the graph lacks
    return {}


def _share_in_graph(ids: pd.Index, graph: Graph, column: str) -> float:
    matched = match(graph.ids, ids, f"Column {column!r}") >= 0
    # Age groups 1 to 5 are not areas 1 to 5: small numbers count only if they cover most of the map.
    small = bool((pd.to_numeric(spell(ids), errors="coerce") <= 2 * graph.n).all())
    return 0.0 if column != "id" and small and matched.sum() <= graph.n / 2 else float(matched.mean())


def _go_with_polygons(table: Table, codes: np.ndarray, column: str) -> bool:
    """Whether each value has a single shape. Without shapes, only the name "id" says that a column holds areas."""
    if not has_geometry(table):
        return column == "id"
    if codes.max() + 1 == len(codes):
        return True
    bounds = table.data.geometry.bounds.assign(code=codes).dropna().drop_duplicates()
    return bool(bounds["code"].is_unique)


def has_geometry(table: Table) -> bool:
    return getattr(type(table.data), "active_geometry_name", None) is not None and bool(table.data.active_geometry_name)
