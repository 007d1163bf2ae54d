"""The table, the graph and the polygons of a command, with each area's id spelled one way in all three."""

from argparse import Namespace
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxcar.cli import messages
from jaxcar.cli.columns import Columns
from jaxcar.cli.neighbours import complete_graph, open_graph
from jaxcar.cli.rows import leave_out
from jaxcar.cli.table import open_data, read_columns
from jaxcar.errors import InputError, Option, Rows, first_few
from jaxcar.graph import Graph
from jaxcar.graph.ids import locate, match, respell, spell
from jaxcar.io import match_columns
from jaxcar.io.files import reading
from jaxcar.io.table import Source, convert, load


@dataclass
class Inputs:
    table: pd.DataFrame
    """Without geometry. It is empty if the command has no DATA."""
    columns: Columns
    graph: Graph | None
    shapes: Any
    """A GeoSeries by id, or None."""
    source: Source | None = None
    censoring: dict[str, Any] = field(default_factory=dict)
    """The option of `fit` for censored counts."""
    map_names: pd.Series | None = None

    def names(self) -> pd.Series | None:
        """The areas' names, from DATA or else from the map."""
        own = (
            None if self.source is None or self.columns.id is None else _names(self.source, self.table[self.columns.id])
        )
        return self.map_names if own is None else own

    def other_columns(self) -> pd.DataFrame:
        """The columns of DATA that the command does not name, as text."""
        source, others = self.source, pd.DataFrame(index=self.table.index)
        if source is not None:
            used = match_columns(self.table, source.names, required=False).values()
            for name, (_, values) in zip(source.names, source.body.items(), strict=True):
                if name not in (*used, *self.table) and source.names.count(name) == 1 and values.dtype != "geometry":
                    others[name] = source.text(name).to_numpy()
        return others


def _names(source: Source, ids: pd.Series) -> pd.Series | None:
    """By id, if the file has a column called "name" that goes with the ids."""
    if [each.lower() for each in source.names].count("name") != 1:
        return None
    names = pd.DataFrame({"id": ids, "name": source.text("name").to_numpy()}).drop_duplicates().set_index("id")["name"]
    return names if names.index.is_unique else None


def read_inputs(options: Namespace) -> Inputs:
    if not options.data:
        shapes = _read_map(options, options.id)[0] if options.map else None
        graph, _, shapes = _neighbours(options, None, shapes, Columns())
        return Inputs(pd.DataFrame(), Columns(), graph, _on_graph(shapes, graph, "id"))
    source, columns = open_data(options)
    own = getattr(source.body, "active_geometry_name", None)
    if columns.id is None and (options.graph or options.map):
        raise InputError(f"{options.data} has no column 'id'. Name its column of area ids with --id.")
    rows, required = None, columns.spatial or bool(options.graph or options.map)
    if columns.id is not None and (required or (own and (source.text(columns.id) != "").all())):
        rows = row_ids(source, columns.id, options)

    shapes, names = None, None
    if options.map:
        shapes, names = _read_map(options, columns.id)
    elif own and rows is not None:
        shapes = _own_shapes(source.body.geometry.set_axis(rows.rename(columns.id))[rows != ""], columns, options)
    elif own:
        messages.warn("No column gives each row's area, so the polygons are not used. Name one with --id.")
    graph, rows, shapes = _neighbours(options, rows, shapes, columns)
    if options.drop_unmatched:
        if graph is None or rows is None:
            raise InputError("--drop-unmatched needs areas to match. Give --graph FILE or --map POLYGONS.")
        source, rows = drop_unmatched(source, rows, graph, columns, options)

    areas = None
    if graph is not None and rows is not None:
        where = "the graph" if options.graph else "the map"
        areas = graph.ids[locate(graph.ids, rows, f"Column {columns.id!r}", where)]
    table, censoring = read_columns(source, columns, options)
    messages.use_lines(source.lines)
    if areas is not None:
        if columns.id not in (*columns.covariates, *columns.times):
            table[columns.id] = areas
        if not columns.spatial and "id" not in table:
            table["id"] = areas  # which is where a model without a spatial term looks for its areas
    return Inputs(table, columns, graph, _on_graph(shapes, graph, columns.id or "id"), source, censoring, names)


def row_ids(source: Source, name: str, options: Namespace) -> pd.Index:
    """Each row's id as text. A blank one is "", which only `--drop-unmatched` allows."""
    with reading(options.data):
        ids = convert(source, [name], [], [name], options.missing)[name]
        if ids.isna().any() and not options.drop_unmatched:
            raise InputError(
                f"column {name!r} is blank on "
                + Rows(source.lines[ids.isna()], source.lines.name)
                + ". Give each row its area, or "
                + Option("drop_unmatched", True, text="remove those rows")
                + ".",
                column=name,
            )
    return spell(pd.Index(ids.fillna(""), dtype=str)).rename(None)


def drop_unmatched(
    source: Source, rows: pd.Index, graph: Graph, columns: Columns, options: Namespace
) -> tuple[Source, pd.Index]:
    codes, ids = rows.factorize()
    absent = match(graph.ids, ids, f"Column {columns.id!r}") < 0
    if absent.all():
        raise InputError(
            f"No id in column {columns.id!r} ({first_few(ids, 3)}) is among the areas ({first_few(graph.ids, 3)}). "
            "Check that both files use the same codes."
        )
    cause = "--drop-unmatched" + f" (for {first_few(ids[absent], 10)})" * bool(absent.any())
    return leave_out(source, absent[codes], cause, columns.count, options), rows[~absent[codes]]


def _neighbours(
    options: Namespace, rows: pd.Index | None, shapes: Any, columns: Columns
) -> tuple[Graph | None, pd.Index | None, Any]:
    """The graph; and the rows' ids and the polygons, without any prefix or name that keeps them from matching it."""
    what = f"Column {columns.id!r}"
    if rows is not None and options.map:
        rows = respell(rows, shapes.index, what, "the map")
    if options.graph:
        graph = open_graph(options, rows, shapes)
        rows = None if rows is None else respell(rows, graph.ids, what)
        shapes = None if shapes is None else shapes.set_axis(respell(shapes.index, graph.ids, "The map"))
        graph = complete_graph(graph, options, rows, shapes)
    elif shapes is not None:
        graph = Graph.from_geodataframe(shapes, None, contiguity=options.contiguity, tolerance=options.tolerance)
    elif columns.spatial:
        raise InputError("The formula has a spatial term, which needs neighbours. Give --graph FILE or --map POLYGONS.")
    else:
        return None, rows, None
    if options.symmetrize:
        graph = graph.symmetrize(mutual=options.symmetrize == "mutual", binary=options.symmetrize == "binary")
    return _with_zeros(_with_zeros(graph, None if shapes is None else shapes.index), rows), rows, shapes


def _read_map(options: Namespace, column: str | None) -> tuple[Any, pd.Series | None]:
    """The polygons, and any names of the areas."""
    with messages.about("map", "layer", "encoding"), reading(options.map) as file:
        source = load(file, options.map_encoding, layer=options.map_layer)
        if getattr(source.body, "active_geometry_name", None) is None:
            raise InputError("this has no polygons. Give a GeoPackage, GeoJSON or shapefile; or neighbours as --graph.")
        names = [options.map_id] if options.map_id else [column or "id", "id"]
        name = next(iter(match_columns(names, source.names, required=False)), None)
        if name is None:
            raise InputError(
                f"there is no column {names[0]!r}. Name the map's column of area ids with --map-id: "
                f"it has {first_few(source.names, 30)}."
            )
        table = convert(source, [name], [], [name], [])
        return _by_id(table.set_index(name).geometry), _names(source, table[name])


def _own_shapes(shapes: Any, columns: Columns, options: Namespace) -> Any:
    """The polygons in DATA. Unless the neighbours depend on them, a fit can do without."""
    drawn = shapes[np.asarray(shapes.notna() & ~shapes.is_empty)]
    if columns.spatial and not options.graph:
        return _by_id(drawn if options.drop_unmatched else shapes)
    try:
        return _by_id(drawn)
    except InputError as error:
        messages.warn(f"The geometry in {options.data} is not used. {error}")
        return None


def _by_id(shapes: Any) -> Any:
    from jaxcar.graph.polygons import area_polygons

    ids, polygons = area_polygons(shapes, shapes.index.name)
    return type(shapes)(polygons, spell(ids), crs=shapes.crs)


def _with_zeros(graph: Graph, other: pd.Index | None) -> Graph:
    """If one file has lost an id's leading zeros and another has kept them, the results keep them."""
    if other is None or (padded := other[other.str.fullmatch("0[0-9]+")].unique()).empty:
        return graph
    found, ids = match(graph.ids, padded, "The table or map"), graph.ids.to_numpy(object, copy=True)
    longer = (found >= 0) & (padded.str.len() > graph.ids.str.len()[found])
    ids[found[longer]] = padded[longer]
    return Graph.from_sparse(graph.to_sparse(), ids) if longer.any() else graph


def _on_graph(shapes: Any, graph: Graph | None, name: str) -> Any:
    if shapes is None or graph is None:
        return None
    found = match(graph.ids, shapes.index, "The map")
    if (found < 0).all():
        raise InputError(
            f"The map's ids ({first_few(shapes.index, 3)}) are not the graph's ({first_few(graph.ids, 3)}). "
            "Name the map's column of area ids with --map-id."
        )
    if len(unmapped := graph.ids.delete(found[found >= 0])):
        messages.warn(f"These areas have no polygon, so the maps leave them out: {first_few(unmapped)}.")
    return shapes.set_axis(shapes.index.where(found < 0, graph.ids[found]).rename(name))
