from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcar as jc
from jaxcar.cli.arguments import parse_arguments
from jaxcar.cli.inputs import read_inputs
from jaxcar.cli.messages import render
from jaxcar.errors import Option


def read(*options, data="cases.csv", formula="cases ~ x + icar(id)"):
    return read_inputs(parse_arguments(["check", data, "--formula", formula, "--exposure", "expected", *options]))


def links(graph):
    source, target, _ = graph.edges()
    return {frozenset(pair) for pair in zip(graph.ids[source], graph.ids[target], strict=True)}


def with_counts(files, *cells):
    files.table.assign(cases=[*cells, *files.table["cases"][len(cells) :]]).to_csv("cases.csv", index=False)


SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "title and empty rows": lambda text: ("Cases by area\n\n" + text.replace("\n", "\n\n")).encode(),
    "capitals and spaces": lambda text: text.upper().replace(",", " , ").encode(),
    "zeros lost": lambda text: text.replace("\n0", "\n").encode(),
    "code page in another column": lambda text: text.replace("\n", ",Évry\n").encode("cp1252"),
}


@pytest.mark.parametrize("kind", SAVED)
def test_a_table_as_people_save_it(files, kind):
    Path("cases.csv").write_bytes(SAVED[kind](Path("cases.csv").read_text()))
    pd.testing.assert_frame_equal(read("--map", "map.gpkg").table, files.table, check_like=True, check_dtype=False)


def test_columns_are_found_throughout_the_formula(files):
    extra = {"Median Income": 1.5, "YEAR": 2020, "Tract": ["1.1", "1.10"] * 5, "Ward": [2, 10] * 5, "Type": "a"}
    files.table.assign(**extra, note=["1", "#DIV/0!"] * 5).to_excel("cases.xlsx", index=False)
    formula = "Cases ~ np.log(`median income`) + C(type) + svc(id, I(X**2), time=year) + iid(tract:ward)"
    inputs = read("--map", "map.gpkg", data="cases.xlsx", formula=formula)
    assert set(inputs.table) == {"id", "Cases", "expected", "median income", "type", "X", "year", "tract", "ward"}
    assert inputs.columns.keys == ["id", "year", "tract", "ward"]
    assert list(inputs.table["tract"][:2]) == ["1.1", "1.10"]
    assert list(inputs.table["ward"][:2]) == [2, 10]


@pytest.mark.parametrize("word", ["Suppressed", "<10", "*", "1-9", "x"])
def test_withheld_counts(files, jaxcar, word):
    files.table["group"] = ["x", "y"] * 5
    with_counts(files, word)
    run = jaxcar(*files.fit)
    assert run.status == 2
    assert f"{word!r} (line 2)" in run.err
    assert "--censored-below 10" in run.err
    table = read("--censored-below", "10", formula="cases ~ group").table
    np.testing.assert_array_equal(table["cases"], [np.nan, *files.table["cases"][1:]])
    assert list(table["group"]) == ["x", "y"] * 5


def test_withheld_counts_in_a_typed_file(files):
    files.table.assign(cases=["<5", *map(str, range(9))]).to_parquet("cases.parquet")
    table = read("--censored-below", "5", data="cases.parquet", formula="cases ~ 1").table
    np.testing.assert_array_equal(table["cases"], [np.nan, *range(9)])


def test_doubts_about_censoring_are_raised(files, jaxcar):
    check = ["check", "cases.csv", "--formula", "cases ~ 1", "--censored-below", 10]
    for cells, status, words in [
        (["<20"], 2, "means below 20"),
        (["<=10"], 2, "means below 11"),
        (["*", "twelve"], 2, "'twelve'"),
        (["*", ""], 0, "1 blank count will be taken as censored too"),
    ]:
        with_counts(files, *cells)
        run = jaxcar(*check)
        assert (run.status, words in run.err) == (status, True), run.err


@pytest.mark.parametrize(("options", "origin"), [([], "the table"), (["--map", "map.gpkg"], "the map")])
def test_an_edge_list_gets_its_islands_and_says_so(files, jaxcar, options, origin):
    run = jaxcar("check", "cases.csv", "--graph", "edges.csv", *options)
    assert f"1 area of {origin}, taken as islands: '0110'" in run.err
    facts = [" ".join(line.split()) for line in run.out.splitlines()]
    assert {"edges 20", "components 2, of size 9, 1", "cases numbers from 19 to 66, sum 400"} <= set(facts)


@pytest.mark.parametrize("options", [[], ["--map", "map.gpkg"], ["--islands", "0110"]])
@pytest.mark.parametrize("file", ["cases.csv", "edges.csv"])
@pytest.mark.parametrize("periods", [1, 2])
def test_a_misspelt_id_is_never_an_island(files, jaxcar, options, file, periods):
    pd.concat([files.table] * periods).to_csv("cases.csv", index=False)
    text = Path(file).read_text()
    Path(file).write_text(text.replace("0105", "01O5", 1 if file == "cases.csv" else -1))
    run = jaxcar("check", "cases.csv", "--graph", "edges.csv", *options)
    assert run.status == 2
    assert "01O5" in run.err or "0105" in run.err


def test_a_file_that_lists_every_area_gets_no_islands(files):
    jc.Graph.from_geodataframe(files.shapes[:9]).write("nine.gal")
    with pytest.raises(jc.InputError, match="lacks: '0110'"):
        read("--graph", "nine.gal")
    assert list(read("--graph", "nine.gal", "--islands", "0110").graph.islands) == ["0110"]


def test_numbered_nodes_never_follow_the_rows_unasked(files):
    graph = jc.Graph.from_geodataframe(files.shapes)
    graph.write("areas.graph")
    with pytest.raises(jc.InputError, match="--graph-match position"):
        read("--graph", "areas.graph")
    assert read("--graph", "areas.graph", "--graph-match", "position").graph == graph
    files.table[::-1].to_csv("cases.csv", index=False)
    assert read("--graph", "areas.graph", "--map", "map.gpkg").graph == graph
    files.shapes.iloc[[0, 8, 2, 6, 9, 3, 5, 1, 7, 4]].to_file("shuffled.gpkg")
    with pytest.raises(jc.InputError, match="another order"):
        read("--graph", "areas.graph", "--map", "shuffled.gpkg")


@pytest.mark.parametrize("name", ["areas.gal", "areas.gwt", "areas.csv"])
def test_a_graph_may_have_areas_without_rows(files, name):
    graph = jc.Graph.from_geodataframe(files.shapes[:9])
    graph.write(name)
    files.shapes.merge(files.table)[2:9].to_file("data.gpkg")
    assert links(read("--graph", name, data="data.gpkg").graph) == links(graph)


def test_polygons_in_the_data_or_under_another_id(files):
    graph = jc.Graph.from_geodataframe(files.shapes)
    files.shapes.merge(files.table).to_file("data.geojson")
    assert read(data="data.geojson").graph == graph
    files.shapes.rename(columns={"id": "GEOID"}).to_file("other.gpkg")
    with pytest.raises(jc.InputError, match="--map-id"):
        read("--map", "other.gpkg")
    assert read("--map", "other.gpkg", "--map-id", "geoid").graph == graph
    assert read("--map", "map.gpkg", "--contiguity", "rook").graph.n_edges == 12


def test_check_tries_the_model(files, jaxcar):
    Path("edges.csv").write_text(Path("edges.csv").read_text() + "0101,0102\n")  # one pair both ways: the rest are not
    check = ["check", "cases.csv", *files.model, "--graph", "edges.csv"]
    assert "--symmetrize binary" in jaxcar(*check).err
    run = jaxcar(*check, "--symmetrize", "binary", "--prior", "icar(id).sigma=HalfNormal(2)")
    assert run.status == 0
    assert "HalfNormal(scale=2)" in run.out


@pytest.mark.parametrize(("other", "warned"), [("NORTH", True), ("North.", True), ("South", False)])
def test_categories_that_look_alike_are_pointed_out(files, jaxcar, other, warned):
    files.table.assign(region=["North", other] * 5).to_csv("cases.csv", index=False)
    assert ("different levels" in jaxcar("check", "cases.csv", "--formula", "cases ~ region").err) == warned


def test_messages_name_flags():
    message = "Pass " + Option("decimal", ",") + " or " + Option("skip", [2, 3]) + " for the column 'seed=1'."
    assert render(jc.InputError(message)) == "Pass --decimal ',' or --skip 2 --skip 3 for the column 'seed=1'."
    assert (
        render(Option("precondition", False) + ", " + Option("censored_between", (1, 9)))
        == "--no-precondition, --censored-between 1 9"
    )
    assert render(Option("restart", True, text="Delete it") + " to start again.") == "Pass --restart to start again."
