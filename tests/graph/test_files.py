import re

import numpy as np
import pytest

from jaxcar import Graph, InputError

FUZZ_ROUNDS = 100
FORMATS = ["gal", "gwt", "inla", "winbugs", "edges"]
PATH = Graph.from_edges(["a", "b"], ["b", "c"], ids=list("abcd"))


@pytest.fixture
def read(tmp_path):
    def read(content, ids=None, name="file", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return Graph.read(tmp_path / name, ids, **options)

    return read


@pytest.mark.parametrize(
    ("name", "n", "edges", "islands"),
    [
        ("columbus.gal", 49, 115, []),
        ("NY_nb.gal", 281, 761, []),
        ("ncCR85.gal", 100, 246, []),
        ("ncCC89.gal", 100, 197, ["37055", "37095"]),
        ("baltk4.GWT", 211, 512, []),
        ("juvenile.gwt", 168, 1401, []),
        ("germany.graph", 544, 1416, []),
        ("germany.adjacency", 544, 1416, []),
        ("scotland.graph", 56, 132, []),
        ("zambia.graph", 57, 127, []),
        ("geobugs_scot", 56, 117, ["6", "8", "11"]),
        ("spdep_listw2WB_columbus", 49, 115, []),
    ],
)
def test_files_as_found(shared_data, read, name, n, edges, islands):
    graph = Graph.read(shared_data / "formats" / name)
    assert (graph.n, graph.n_edges, list(graph.islands)) == (n, edges, islands)
    assert graph.is_symmetric == (name not in ("baltk4.GWT", "spdep_listw2WB_columbus"))
    assert read((shared_data / "formats" / name).read_bytes()) == graph


@pytest.mark.parametrize(
    "content",
    [
        "4\n1 1\n2\n2 2\n1 3\n3 1\n2\n4 0\n\n",
        "4\n3 0\n0 1\n1\n1 2\n0 2\n2 1\n1\n",
        "0 4 my map id\nd 0\n\nc 1\nb\nb 2\na c\na 1\nb",
        "4\n4 0\n3 1 2\n2 2 1 3\n1 1 2\n",
        "# a comment\n4 \n0 1 1 \n1 2 0 2\n2 1 1\n3 0\n",
        "0 4 map id\n1 2 5.5\n2 1 5.5\n2 3 0\n3 2 0\n",
        "list(adj = c(2L, 1L, 3L, 2L), # neighbours\n num = c(1, 2, 1, 0))",
        "source,target\na,b\nc,b\n",
        "Borders\n\nTo;km;From\nb;1,5;a\nb;2,5;c\n",
        "a b\nb c\n",
        "left,right\na,b\nb,c\n",
    ],
)
@pytest.mark.parametrize("saved", [str.encode, lambda text: text.replace("\n", "\r\n").encode("utf-16")])
def test_one_map_written_many_ways(read, content, saved):
    assert read(saved(content), list("abcd")) == PATH


def test_numbers_are_ids_or_positions(read):
    gal, inla = "3\n1 1\n2\n2 1\n1\n3 0\n", "3\n1 1 2\n2 1 1\n3 0\n"
    assert list(read(gal, ["03", "01", "02"]).islands) == ["03"]
    assert list(read(gal, [3, 1, 2], match="position").islands) == [2]
    assert list(read(inla, [3, 1, 2], match="id").islands) == [3]
    assert list(read(inla, [0, 1, 2]).islands) == [2]
    assert list(read("3\n0 1 1\n1 1 0\n2 0\n", [1, 2, 3]).islands) == [3]
    for content, ids in [(inla, [3, 1, 2]), (gal, [2, 1, 33])]:
        with pytest.raises(InputError, match=r"match='id'.*match='position'"):
            read(content, ids)


def test_gwt_values_are_distances_unless_said_otherwise(read):
    content = "0 3 map id\n1 2 7.5\n2 1 7.5\n"
    assert list(read(content).edges()[2]) == [1]
    assert list(read(content, weights=True).edges()[2]) == [7.5]
    assert list(read(content).islands) == ["3"]


def test_an_edge_list_keeps_its_first_row_and_its_zeros(read):
    assert list(read("01,02\n03,1\n").ids) == ["01", "02", "03", "1"]
    assert read("source,target\n", ["a"]).n_edges == 0
    assert read("source,target,weight\na,b,2\nb,c,3\nc,d,0\n", weights=False) == PATH


@pytest.mark.parametrize(
    ("content", "ids", "message"),
    [
        ("1000000000\n1 1 2\n2 1 1\n3 0\n", None, "over the limit"),
        ("0 1000000000 map id\n1 2 1.0\n", None, "over the limit"),
        ("1000000000", None, "over the limit"),
        ("0 19000000 map id\n1 2 1.0\n", None, "only 2 are named"),
        ("0 3 map id\na b 1\nb a 1\n", None, "ids="),
        ("3\n1 1\n2\n2 1\n1\n", None, "cut short"),
        ("2\n1 1\n2\n1 1\n2\n", None, "repeated"),
        ("2\n1 1\n5\n2 0\n", None, "lacks: '5'"),
        ("2\n1 1\n1\n2 0\n", None, "own neighbours"),
        ("2\n1 1\n2\n2 1\n1\n", list("abc"), "one id for each node"),
        ("list(num = c(1, 2), adj = c(2, 1))", None, "must agree"),
        ("list(num = c(1, 1), adj = c(2, 3))", None, "from 1 to 2"),
        ("source,target\na,x\n", ["a", "b"], "lacks: 'x'"),
        ("d,e\na,b\n", None, "header or an edge"),
        ("id,cases,expected\na,1,2\n", None, "source and target"),
        ("", None, "empty"),
    ],
)
def test_bad_files(read, content, ids, message):
    with pytest.raises(InputError, match=message):
        read(content, ids)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [("a.gwt", "1 3 1.5\n3 1 1.5\n2 3 1.5\n3 2 1.5\n", "first line.* is a link"), ("a.gal", "\n", "empty")],
)
def test_a_file_without_its_header(read, name, content, message):
    with pytest.raises(InputError, match=message):
        read(content, name=name)


def random_graph(rng, weighted):
    n = int(rng.integers(1, 12))
    matrix = (rng.random((n, n)) < rng.choice([0, 0.1, 0.5])) * (1 - np.eye(n))
    if weighted and rng.random() < 0.7:
        matrix *= 10.0 ** rng.normal(0, 5, (n, n)).round(rng.integers(0, 3))
    if rng.random() < 0.6:
        matrix = np.maximum(matrix, matrix.T)
    pool = ["01001", "1001", "2", "04", "NA", "C\u00f4te", "=a", "a,b", "-3", "x;y", "33", "E02"]
    return Graph.from_sparse(matrix, rng.permutation(pool)[:n])


@pytest.mark.parametrize("format", FORMATS)
def test_round_trip(tmp_path, format):
    rng = np.random.default_rng(0)
    for _ in range(30):
        graph = random_graph(rng, weighted=format not in ("gal", "inla"))
        graph.write(tmp_path / "graph", format=format)
        numbered = format in ("inla", "winbugs")
        assert Graph.read(tmp_path / "graph", graph.ids, match="position" if numbered else None) == graph
        bare = Graph.read(tmp_path / "graph")
        assert bare.n == graph.n
        assert (Graph.from_sparse(bare.to_sparse(), graph.ids) if numbered else bare.subgraph(graph.ids)) == graph


@pytest.mark.filterwarnings("ignore:The weights matrix is not fully connected")
def test_libpysal_reads_our_gal(tmp_path):
    import libpysal

    PATH.write(tmp_path / "map.gal")
    assert Graph.from_libpysal(libpysal.io.open(str(tmp_path / "map.gal")).read()) == PATH


def test_a_format_that_would_lose_something_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot hold weights"):
        Graph.from_edges(["a"], ["b"], weights=[2]).write(tmp_path / "map.gal")
    with pytest.raises(InputError, match="spaces"):
        Graph.from_edges(["New York"], ["b"]).write(tmp_path / "map.gwt")
    with pytest.raises(InputError, match="format="):
        PATH.write(tmp_path / "map")
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("format", FORMATS)
def test_damaged_files_raise_only_input_error(tmp_path, read, format):
    rng = np.random.default_rng(1)
    junk = [
        b"",
        b"0",
        b"-1",
        b"1e999",
        b"nan",
        b"9" * 30,
        b"\xff",
        b"\0",
        b'"',
        b"\n",
        b",",
        b")",
        b"#",
        "\u00b2".encode(),
    ]
    refused = 0
    for _ in range(FUZZ_ROUNDS):
        graph = random_graph(rng, weighted=format not in ("gal", "inla"))
        graph.write(tmp_path / "graph", format=format)
        parts = re.split(rb"([\s,()]+)", (tmp_path / "graph").read_bytes())
        for at in rng.integers(len(parts), size=rng.integers(1, 4)):
            parts[at] = junk[rng.integers(len(junk))]
        content = b"".join(parts[: None if rng.random() < 0.8 else rng.integers(len(parts))])
        try:
            read(content, graph.ids if rng.random() < 0.5 else None, format=format if rng.random() < 0.5 else None)
        except InputError:
            refused += 1
    assert refused > FUZZ_ROUNDS / 3
