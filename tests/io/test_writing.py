import csv
import errno
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jaxcar import InputError, read_table
from jaxcar.io import atomic_path, write_csv


def test_text_is_never_a_formula_and_reads_back(tmp_path):
    ids = ["=1+1", "+a", "-a", "@SUM(A1)", "'=a", "'s-Gravenhage", "01001", "-3", "NA", "a,b", "Côte", "a\r=b"]
    table = pd.DataFrame({"id": ids, "=x": np.random.default_rng(0).normal(size=len(ids))})
    write_csv(table.astype({"id": "category"}), tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["id", "'=x"]
    assert [row[0] for row in rows] == [f"'{id}" for id in ids[:5]] + ids[5:]
    assert [float(row[1]) for row in rows] == table["=x"].tolist()
    pd.testing.assert_frame_equal(read_table(tmp_path / "a.csv"), table, check_exact=True)
    assert pd.read_csv(tmp_path / "a.csv", dtype=str, keep_default_na=False)["id"].tolist()[5:] == ids[5:]


def test_the_index_is_guarded_too(tmp_path):
    write_csv(pd.DataFrame({"mean": [-1.5]}, pd.Index(["=a"], name="parameter")), tmp_path / "a.csv", index=True)
    assert (tmp_path / "a.csv").read_bytes() == b"parameter,mean\r\n'=a,-1.5\r\n"


@pytest.fixture
def earlier(tmp_path):
    (tmp_path / "result.csv").write_text("earlier")
    return tmp_path / "result.csv"


def test_a_file_changes_only_at_the_end(earlier):
    earlier.chmod(0o640)
    with atomic_path(earlier) as temporary:
        temporary.write_text("later")
        assert (temporary.name, earlier.read_text()) == (earlier.name, "earlier")
    assert (earlier.read_text(), earlier.stat().st_mode & 0o777) == ("later", 0o640)
    assert list(earlier.parent.iterdir()) == [earlier]


@pytest.mark.parametrize("step", ["pathlib.Path.write_bytes", "os.fsync", "os.replace"])
def test_a_full_disk_loses_nothing(earlier, monkeypatch, step):
    def full(*arguments):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(step, full)
    with pytest.raises(OSError, match="space"):
        write_csv(pd.DataFrame({"x": [1]}), earlier)
    assert earlier.read_text() == "earlier"
    assert list(earlier.parent.iterdir()) == [earlier]


def test_a_process_that_dies_while_writing_loses_nothing(earlier):
    script = "import os, sys, jaxcar.io\nwith jaxcar.io.atomic_path(sys.argv[1]) as p: p.write_text('x'); os._exit(9)"
    assert subprocess.run([sys.executable, "-c", script, earlier], check=False).returncode == 9
    assert earlier.read_text() == "earlier"


@pytest.mark.parametrize(("name", "message"), [("absent/a.csv", "does not exist"), (".", "is a folder")])
def test_places_that_cannot_be_written(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        write_csv(pd.DataFrame({"x": [1]}), tmp_path / name)
