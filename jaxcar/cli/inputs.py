"""The table, the graph and the polygons of a command, with each area's id spelled one way in all three."""

from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxcar.cli import messages
from jaxcar.cli.columns import Columns
from jaxcar.cli.neighbours import read_graph
from jaxcar.cli.table import read_data
from jaxcar.errors import InputError, first_few
from jaxcar.graph import Graph
from jaxcar.graph.ids import as_index, locate, match, spell
from jaxcar.io import match_columns
from jaxcar.io.files import reading
from jaxcar.io.table import convert, load


@dataclass
class Inputs:
    table: pd.DataFrame
    """Without geometry. It is empty if the command has no DATA."""
    columns: Columns
    lines: pd.Index
    graph: Graph | None
    shapes: Any
    """A GeoSeries by id, or None."""


def read_inputs(options: Namespace) -> Inputs:
    table, columns, lines = read_data(options) if options.data else (pd.DataFrame(), Columns(), pd.Index([]))
    own = getattr(table, "active_geometry_name", None)
    if options.data and columns.id is None and (options.graph or options.map):
        raise InputError(f"{options.data} has no column 'id'. Name its column of area ids with --id.")
    rows = None if columns.id is None else _row_ids(table[columns.id].set_axis(lines), columns, options)

    shapes = None
    if options.map:
        shapes = _read_map(options, columns.id or options.id)
    elif own and rows is not None:
        shapes = _own_shapes(table.geometry.set_axis(rows.rename(columns.id)), columns, options)
    elif own:
        messages.warn("No column gives each row's area, so the polygons are not used. Name one with --id.")
    table = pd.DataFrame(table.drop(columns=own)) if own else table

    graph = None
    if options.graph:
        graph = read_graph(options, rows, shapes)
    elif shapes is not None:
        graph = Graph.from_geodataframe(shapes, None, contiguity=options.contiguity, tolerance=options.tolerance)
    elif columns.spatial:
        raise InputError("The formula has a spatial term, which needs neighbours. Give --graph FILE or --map POLYGONS.")
    if graph is None:
        return Inputs(table, columns, lines, None, None)

    if options.symmetrize:
        graph = graph.symmetrize(mutual=options.symmetrize == "mutual", binary=options.symmetrize == "binary")
    graph = _with_zeros(_with_zeros(graph, None if shapes is None else shapes.index), rows)
    if rows is not None:
        where = "the graph" if options.graph else "the map"
        areas = graph.ids[locate(graph.ids, rows, f"Column {columns.id!r}", where)]
        if columns.id not in (*columns.covariates, *columns.times):
            table[columns.id] = areas
        if not columns.spatial and "id" not in table:
            table["id"] = areas  # which is where a model without a spatial term looks for its areas
    if shapes is not None:
        shapes = _on_graph(shapes, graph, columns.id or "id")
    return Inputs(table, columns, lines, graph, shapes)


def _row_ids(ids: pd.Series, columns: Columns, options: Namespace) -> pd.Index | None:
    if not ids.isna().any():
        return spell(as_index(ids, f"Column {columns.id!r}"))
    if columns.spatial or options.graph or options.map:
        raise InputError(
            f"{options.data}: column {columns.id!r} is blank on line {first_few(ids.index[ids.isna()])}. "
            "Give each row its area, or remove those rows."
        )
    return None


def _read_map(options: Namespace, column: str | None) -> Any:
    with messages.about("map", "layer|encoding"), reading(options.map) as file:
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
        return _by_id(convert(source, [name], [], [name], []).set_index(name).geometry)


def _own_shapes(shapes: Any, columns: Columns, options: Namespace) -> Any:
    """The polygons in DATA. Unless the neighbours depend on them, a fit can do without."""
    if columns.spatial and not options.graph:
        return _by_id(shapes)
    try:
        return _by_id(shapes[np.asarray(shapes.notna() & ~shapes.is_empty)])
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


def _on_graph(shapes: Any, graph: Graph, name: str) -> Any:
    found = match(graph.ids, shapes.index, "The map")
    if (found < 0).all():
        raise InputError(
            f"The map's ids ({first_few(shapes.index, 3)}) are not the graph's ({first_few(graph.ids, 3)}). "
            "Name the map's column of area ids with --map-id."
        )
    if len(unmapped := graph.ids.delete(found[found >= 0])):
        messages.warn(f"These areas have no polygon, so the maps leave them out: {first_few(unmapped)}.")
    return shapes.set_axis(shapes.index.where(found < 0, graph.ids[found]).rename(name))
