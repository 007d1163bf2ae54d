"""Which level of an effect each row belongs to: areas and groups. Levels never depend on the order of the rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcar.errors import InputError
from jaxcar.graph import Graph
from jaxcar.graph.ids import as_index, match, spell
from jaxcar.model.table import Table


class Levels(NamedTuple):
    codes: np.ndarray
    """Each row's position in `labels`."""
    labels: pd.Index

    def by_row(self) -> pd.Index:
        return self.labels.take(self.codes)


def area_levels(table: Table, column: str, graph: Graph, user: str) -> Levels:
    """All of the graph's areas, with rows or without."""
    return Levels(graph.locate(table.complete(column, user), column), graph.ids.rename(column))


def group_levels(table: Table, columns: Sequence[str], user: str) -> Levels:
    """The values of one column, or the combinations of several that occur."""
    codes, labels = _sorted_levels(table.complete(columns[0], user))
    for column in columns[1:]:
        inner = _sorted_levels(table.complete(column, user))
        pairs, codes = np.unique(codes * len(inner.labels) + inner.codes, return_inverse=True)
        left, right = np.divmod(pairs, len(inner.labels))
        labels = spell(labels).take(left) + ":" + spell(inner.labels).take(right)
    if len(labels) < 2:
        raise InputError(f"{user} has only one group, {labels[0]!r}. Take the term out of the formula.")
    return Levels(codes, labels.rename(":".join(columns)))


def _sorted_levels(values: pd.Series) -> Levels:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return Levels(values.cat.codes.to_numpy(np.intp), values.cat.categories)
    codes, labels = as_index(values, f"Column {values.name!r}").factorize()
    if labels.dtype.kind == "O" and labels.inferred_type.startswith(("string", "mixed")):
        labels = spell(labels)  # as for areas, a stray space or 1 beside "1" makes no new group
    merged, labels = labels.factorize(sort=True)
    return Levels(merged[codes], labels)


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
