import itertools
import json
import os
from pathlib import Path

import pytest

from jaxcar import InputError
from jaxcar.cli.folder import Folder

OLD = {"summary.csv": b"old", "fitted.csv": b"old", "map-risk.png": b"old"}
NEW = {"summary.csv": b"new", "fitted.csv": b"new", "ratios.csv": b"new"}


class Killed(BaseException):
    pass


def publish(path, files):
    folder = Folder(path)
    with folder.opened(), folder.new_result({}) as draft:
        for name, content in files.items():
            (draft / name).write_bytes(content)


def results(path):
    return {file.name: file.read_bytes() for file in path.iterdir() if "jaxcar" not in file.name}


def stop_at(patch, step, stop):
    """Raise at this change to the disk. A killed process makes no later change either."""
    steps = itertools.count()

    def guarded(change):
        def call(*arguments, **options):
            now = next(steps)
            if now == step or (now > step and stop is Killed):
                raise stop
            return change(*arguments, **options)

        return call

    for name in ("rename", "unlink", "rmdir"):
        patch.setattr(Path, name, guarded(getattr(Path, name)))


@pytest.mark.parametrize("stop", [Killed, KeyboardInterrupt])
def test_results_never_mix_wherever_a_run_stops(tmp_path, monkeypatch, stop):
    outcomes = []
    for step in range(16):
        out = tmp_path / str(step)
        publish(out, OLD)
        with monkeypatch.context() as patch:
            stop_at(patch, step, stop)
            try:
                publish(out, NEW)
                break
            except stop:
                pass
        left = results(out)
        assert len(set(left.values())) <= 1
        assert left in (OLD, NEW) or (stop is Killed and "summary.csv" not in left)
        with Folder(out).opened():
            outcomes.append(results(out))
    else:
        pytest.fail("the last steps were never tried")
    assert outcomes == [OLD] * 2 + [NEW] * (len(outcomes) - 2)


def test_the_users_files_are_kept(tmp_path):
    (tmp_path / "summary.csv").write_bytes(b"mine")
    (tmp_path / "notes.txt").write_bytes(b"notes")
    publish(tmp_path, OLD)
    (tmp_path / "map-risk.png").write_bytes(b"edited")
    publish(tmp_path, NEW)
    mine = {"summary.kept-1.csv": b"mine", "notes.txt": b"notes", "map-risk.kept-1.png": b"edited"}
    assert results(tmp_path) == NEW | mine


def test_a_record_reaches_no_file_outside_the_folder(tmp_path):
    out = tmp_path / "out"
    publish(out, OLD)
    (tmp_path / "other").write_bytes(b"old")
    record = json.loads((out / "jaxcar.json").read_text())
    record["files"]["../other"] = record["files"]["summary.csv"]
    (out / "jaxcar.json").write_text(json.dumps(record))
    publish(out, NEW)
    assert sorted(os.listdir(tmp_path)) == ["other", "out"]


def test_two_runs_cannot_share_a_folder(tmp_path):
    with Folder(tmp_path).opened():
        for _ in range(2):  # a refused run leaves the lock in force
            with pytest.raises(InputError, match="Another run"):
                publish(tmp_path, NEW)
