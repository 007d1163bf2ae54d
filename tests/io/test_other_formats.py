import gzip
import json
import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pytest
from shapely import box

from jaxcar import InputError, read_table

TABLE = pd.DataFrame({"id": ["01001", "01003"], "name": ["Añasco", "Bibb"], "cases": [3, 1500], "x": [1.125, np.nan]})
MAP = gpd.GeoDataFrame(TABLE, geometry=[box(0, 0, 1, 1), box(1, 0, 2, 1)], crs=4326)


def save(path):
    if path.suffix == ".xlsx":
        TABLE.to_excel(path, index=False)
    elif path.suffix == ".parquet":
        MAP.to_parquet(path)
    else:
        MAP.to_file(path)
    return path


def assert_is_the_table(table):
    pd.testing.assert_frame_equal(pd.DataFrame(table[TABLE.columns]).astype({"cases": "int64"}), TABLE)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(path)
    return book


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "gpkg", "geojson", "shp"])
@pytest.mark.parametrize("zipped", [False, True])
def test_each_format(tmp_path, suffix, zipped):
    path = save(tmp_path / f"areas.{suffix}")
    if zipped:
        parts, path = list(tmp_path.iterdir()), tmp_path / "download.zip"
        with zipfile.ZipFile(path, "w") as archive:
            for part in parts:
                archive.write(part, f"folder/{part.name}")
                archive.writestr(f"__MACOSX/._{part.name}", "junk")
    assert_is_the_table(read_table(path))
    if suffix != "xlsx":
        chosen = read_table(path, columns=["ID"])
        assert list(chosen.columns) == ["ID", "geometry"]
        assert chosen.crs.is_geographic
        assert chosen.geometry.geom_equals(MAP.geometry).all()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "gpkg", "geojson"])
@pytest.mark.parametrize("share", [0, 0.01, 0.5])
def test_files_cut_short(tmp_path, suffix, share):
    path = save(tmp_path / f"areas.{suffix}")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="Export it again"):
        read_table(path)


def test_gzip_and_plain_parquet(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(TABLE.to_csv(index=False).encode()))
    TABLE.astype({"cases": str}).set_index("id").to_parquet(tmp_path / "a.parquet")
    assert_is_the_table(read_table(tmp_path / "a.csv.gz"))
    assert_is_the_table(read_table(tmp_path / "a.parquet"))


def test_a_worksheet_as_people_lay_it_out(tmp_path):
    rows = [
        ["Report"],
        [],
        [None, *TABLE],
        [None, 1001, "Añasco ", 3, 1.125],
        [None, 1003, "Bibb", "1500"],
        [],
        ["Source: us"],
    ]
    book = workbook(tmp_path / "a.xlsx", Notes=[["Read me"], ["id", "county"], ["x", "a share"]], Data=rows)
    book["Data"]["B4"].number_format = book["Data"]["B5"].number_format = "00000"
    book.save(tmp_path / "a.xlsx")
    assert_is_the_table(read_table(tmp_path / "a.xlsx"))
    book.copy_worksheet(book["Data"])
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="sheet= from 'Notes', 'Data', 'Data Copy'"):
        read_table(tmp_path / "a.xlsx")
    assert_is_the_table(read_table(tmp_path / "a.xlsx", sheet="data", decimal=","))


@pytest.mark.parametrize(
    ("cell", "message"), [("=1+1", "'B3' hold formulas"), ("#DIV/0!", "#DIV/0!"), ("*", "censored")]
)
def test_cells_without_a_number_are_not_read_as_blank(tmp_path, cell, message):
    workbook(tmp_path / "a.xlsx", Data=[["id", "y"], ["a", 1], ["b", cell]])
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "a.xlsx", numeric=["y"])


def test_an_old_workbook(tmp_path):
    # Written with xlwt. Sheets: notes, a hidden copy, and TABLE under a title, with ids as numbers in the format 00000.
    path = Path(__file__).with_name("areas.xls")
    table = read_table(path, missing=["#DIV/0!"])
    assert_is_the_table(table)
    assert table["day"].tolist() == [pd.Timestamp(2020, 2, 1), pd.Timestamp(2020, 3, 4)]
    assert table["urban"].tolist() == [True, False]
    with pytest.raises(InputError, match=r"'x' holds '#DIV/0!' \(line 5"):
        read_table(path, numeric=["x"])
    (tmp_path / "cut.xls").write_bytes(path.read_bytes()[:1500])
    with pytest.raises(InputError, match="Export it again"):
        read_table(tmp_path / "cut.xls")


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "gpkg", "shp"])
def test_a_code_for_blank_matches_stored_numbers(tmp_path, suffix):
    table = read_table(save(tmp_path / f"areas.{suffix}"), missing=["Suppressed", "1500", "1.125"])
    np.testing.assert_array_equal(table[["cases", "x"]], [[3, np.nan], [np.nan, np.nan]])


def test_layers(tmp_path):
    MAP.to_file(tmp_path / "a.gpkg", layer="counties")
    MAP[:1].to_file(tmp_path / "a.gpkg", layer="states")
    with pytest.raises(InputError, match="layer= from 'counties', 'states'"):
        read_table(tmp_path / "a.gpkg")
    assert_is_the_table(read_table(tmp_path / "a.gpkg", layer="counties"))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1250"])
def test_a_shapefile_that_has_lost_its_parts(tmp_path, encoding):
    path = tmp_path / "a.shp"
    MAP.assign(name="Plzeň").to_file(path, encoding=encoding)
    assert read_table(path)["name"][0] == "Plzeň"
    path.with_suffix(".cpg").unlink()
    if encoding != "utf-8":
        with pytest.raises(InputError, match="encoding="):
            read_table(path)
    assert read_table(path, encoding=None if encoding == "utf-8" else encoding)["name"][0] == "Plzeň"
    path.with_suffix(".dbf").unlink()
    with pytest.raises(InputError, match=r"\.dbf file is missing"):
        read_table(path)


def test_a_geojson_features_own_id(tmp_path):
    (tmp_path / "a.json").write_text(json.dumps(json.loads(MAP.set_index("id").to_json())), encoding="utf-16")
    assert_is_the_table(read_table(tmp_path / "a.json"))


def test_paths_and_sizes(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="no such file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="folder"):
        read_table(tmp_path)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", "id,y\n" + "a,1\n" * 10_000)
    monkeypatch.setattr("jaxcar.io.files.MAX_BYTES", 10_000)
    with pytest.raises(InputError, match="over the limit"):
        read_table(tmp_path / "a.zip")
