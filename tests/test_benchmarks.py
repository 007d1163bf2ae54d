"""The benchmark command's arithmetic, and that its timed process is a user's."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks import runner
from benchmarks.measures import MEASURES
from benchmarks.targets import HEADLINE, TARGETS, judge


def entry(mean=0.0, **figures):
    run = {"mean": {"x": mean}, "sd": {"x": 1.0}, "ess_bulk": {"x": 1e3}, "ess": 1e3, "seconds": 1.0} | figures
    return {"status": "done", "runs": [run]}


def target(measure, figure):
    return next(each for each in HEADLINE if (each.measure, each.figure) == (measure, figure))


def test_each_row_of_the_report_has_its_jobs():
    for each in TARGETS:
        assert {each.ours, each.peer or each.ours} <= set(MEASURES[each.measure])


@pytest.mark.parametrize(("ours", "met"), [(2.0, True), (3.0, False)])
def test_a_share_is_our_time_over_the_baselines(ours, met):
    entries = {"jaxcar": entry(beyond_imports_seconds=ours), "baseline": entry(beyond_imports_seconds=10.0)}
    row = judge(target("similar_nuts", "beyond_imports_seconds"), entries)
    assert (row.ratio, row.met) == (ours / 10, met)


@pytest.mark.parametrize(("mean", "ratio"), [(0.1, 12), (0.3, None)])
def test_there_is_a_ratio_only_where_the_results_agree(mean, ratio):
    entries = {"cold": entry(enough_ess_seconds=10.0), "nutpie": entry(mean, enough_ess_seconds=120.0)}
    assert judge(target("nuts_spain", "enough_ess_seconds"), entries).ratio == ratio


def test_no_timed_process_finds_what_an_earlier_one_cached(tmp_path, monkeypatch):
    found = []

    def launch(task, limit, cache, receive):
        Path(cache).mkdir(exist_ok=True)
        found.append([path.name for path in Path(cache).iterdir()])
        (Path(cache) / f"without {task.fewer_areas}").touch()
        receive({"seconds": 1.0})
        return {"status": "done", "peak_gb": 0, "warnings": []}

    monkeypatch.setattr(runner, "launch", launch)
    monkeypatch.setattr(runner, "_missing", lambda task: "")
    for measure in ("small_laplace", "similar_laplace"):
        runner.run_job(measure, "jaxcar", MEASURES[measure]["jaxcar"], tmp_path / "results.json", float("inf"))
    assert found == [[]] * 4 + [["without 3"]] * 3


def test_a_cold_run_is_paced_by_the_long_one_and_must_reach_its_ess(tmp_path, monkeypatch):
    def launch(task, limit, cache, receive):
        receive({"seconds": 1.0, "draws": task.draws, "ess": 1.3 * task.draws})
        return {"status": "done", "peak_gb": 0, "warnings": []}

    monkeypatch.setattr(runner, "launch", launch)
    monkeypatch.setattr(runner, "_missing", lambda task: "")
    path = tmp_path / "results.json"
    path.write_text(json.dumps({"nuts_nyc": {"jaxcar": entry(ess=5000.0, chains=4, draws=2500)}}))
    result = runner.run_job("nuts_nyc", "cold", MEASURES["nuts_nyc"]["cold"], path, float("inf"))
    assert [run["draws"] for run in result["too_short"]] == [600] * 3
    assert len(result["runs"]) == 3
    assert all(run["ess"] >= 1000 for run in result["runs"])


def test_the_timed_process_imports_no_package_that_a_script_would_not():
    script = """
import sys, jax, pandas, jaxcar
before = set(sys.modules)
import benchmarks.task, benchmarks.maps, benchmarks.contenders.cold, benchmarks.contenders.common
print(*{name.partition(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)
"""
    added = subprocess.check_output([sys.executable, "-c", script], cwd=Path(__file__).parents[1], text=True)
    assert added.split() == ["benchmarks"]
