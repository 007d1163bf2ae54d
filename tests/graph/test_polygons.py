import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from shapely import Point, Polygon, box

from jaxcar import Graph, InputError, datasets


def areas(*shapes, crs=None):
    return gpd.GeoDataFrame({"id": list("abcdefghijklmnop")[: len(shapes)]}, geometry=list(shapes), crs=crs)


def pairs(graph):
    source, target, _ = graph.edges()
    return {"".join(sorted(pair)) for pair in zip(graph.ids[source], graph.ids[target], strict=True)}


@pytest.mark.parametrize("gap", [0, 1e-9, -1e-9])
@pytest.mark.parametrize(("size", "origin", "crs"), [(1, 0, None), (0.002, 51, 4326), (1000, 5e5, 32630)])
def test_a_grid_with_hairline_gaps_or_overlaps(gap, size, origin, crs):
    corners = [(origin + i * size, origin + j * size) for i in range(3) for j in range(3)]
    grid = areas(*(box(x, y, x + size - gap, y + size - gap) for x, y in corners), crs=crs)
    assert Graph.from_geodataframe(grid).n_edges == 20
    assert Graph.from_geodataframe(grid, contiguity="rook").n_edges == 12
    assert not shapely.is_prepared(grid.geometry.to_numpy()).any()


@pytest.mark.parametrize("contiguity", ["queen", "rook"])
def test_sides_without_a_common_vertex_and_invalid_polygons(contiguity):
    bow_tie = Polygon([(-1, 0.2), (0, 0.8), (0, 0.2), (-1, 0.8)])
    shapes = areas(box(0, 0, 1, 1), box(1, 0.3, 2, 1.4), bow_tie, box(2.01, 0, 3, 1))
    assert pairs(Graph.from_geodataframe(shapes, contiguity=contiguity)) == {"ab", "ac"}
    assert pairs(Graph.from_geodataframe(shapes, contiguity=contiguity, tolerance=0.02)) == {"ab", "ac", "bd"}


def test_an_enclave_is_a_neighbour_only_if_it_fills_its_hole():
    ring = box(0, 0, 5, 5).difference(box(1, 1, 2, 2)).difference(box(3, 3, 4, 4))
    assert pairs(Graph.from_geodataframe(areas(ring, box(1, 1, 2, 2), box(3.2, 3.2, 3.8, 3.8)))) == {"ab"}


def test_a_panel_repeats_its_polygons():
    shapes = areas(box(0, 0, 1, 1), box(1, 0, 2, 1))
    panel = pd.concat([shapes, shapes[::-1], areas(None)])
    assert (
        Graph.from_geodataframe(panel)
        == Graph.from_geodataframe(shapes.set_index("id"))
        == Graph.from_edges(["a"], ["b"])
    )
    with pytest.raises(InputError, match="repeated ids with different polygons: 'a'"):
        Graph.from_geodataframe(pd.concat([shapes, areas(box(5, 5, 6, 6))]))


@pytest.mark.parametrize(("shape", "message"), [(None, "missing"), (Polygon(), "empty"), (Point(0, 0), "points")])
def test_geometry_that_is_no_polygon(shape, message):
    with pytest.raises(InputError, match=f"{message}.*'b'"):
        Graph.from_geodataframe(areas(box(0, 0, 1, 1), shape))


def test_islands_link_to_the_nearest_border_not_the_nearest_centre():
    shapes = areas(box(0, 0, 100, 1), box(97, 1, 99, 2), box(101, -1, 102, 0))
    assert pairs(Graph.from_geodataframe(shapes).link_islands(shapes[::-1])) == {"ab", "ac"}


@pytest.mark.parametrize("near", [Point(-179.5, 70), Point(177.5, 70)])
def test_longitude_wraps_and_shrinks_towards_the_pole(near):
    shapes = areas(Point(179.5, 70), Point(179.5, 69.1), near, crs=4326)
    assert pairs(Graph.from_edges(["b"], ["c"], ids=list("abc")).link_islands(shapes)) == {"bc", "ac"}


@pytest.mark.parametrize(
    ("name", "n", "edges"), [("nc_sids", 100, 245), ("columbus", 49, 118), ("georgia", 159, 431), ("tokyo", 262, 695)]
)
def test_built_in_maps(name, n, edges):
    table = datasets.load(name)
    graph = Graph.from_geodataframe(table)
    assert name in datasets.names()
    assert pd.api.types.is_string_dtype(table["id"])
    assert (graph.n, graph.n_edges, graph.n_components) == (n, edges, 1)
    assert Graph.from_geodataframe(table.sample(frac=1, random_state=0)).subgraph(graph.ids) == graph


def test_built_in_totals_are_the_published_ones():
    assert datasets.load("nc_sids")[["BIR74", "SID74"]].sum().tolist() == [329962, 667]
    assert datasets.load("tokyo")["db2564"].sum() == 46163
    with pytest.raises(InputError, match="nc_sids"):
        datasets.load("sids")


def test_rook_agrees_with_libpysal_on_a_snapped_map():
    import libpysal

    table = datasets.load("georgia").set_index("id")
    peer = Graph.from_libpysal(libpysal.graph.Graph.build_contiguity(table, rook=True))
    assert Graph.from_geodataframe(table, contiguity="rook") == peer.subgraph(table.index)


@pytest.mark.parametrize("name", ["tokyo", "spain", "nyc", "nyc_children", "us_counties", "houston", "glasgow"])
def test_real_maps_give_their_published_edges(shared_data, name):
    table = gpd.read_file(shared_data / name / "areas.gpkg")
    graph = Graph.from_geodataframe(table)
    published = Graph.read(shared_data / name / "edges.csv", ids=table["id"])
    np.testing.assert_array_equal(graph.edges(), published.edges())
