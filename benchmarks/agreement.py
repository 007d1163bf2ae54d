"""Whether two contenders computed the same thing. Times are compared only if they did."""

import math
from statistics import fmean

from benchmarks.task import Record

STANDARD_ERRORS = 4.0
"""Between samplers' means, pooled over seeds."""
MODE_SDS = 0.5
"""Between our posterior means and TMB's estimates, which are modes for sigma and phi."""
RELATIVE = 1e-5
"""Between log-determinants, densities and gradients."""


def agreement(ours: list[Record], theirs: list[Record]) -> tuple[bool, str]:
    """The verdict on two lists of runs, and their largest difference."""
    if "values" in ours[0]:
        pairs = [
            pair
            for our_run, their_run in zip(ours, theirs, strict=False)
            for pair in zip(our_run["values"], their_run["values"], strict=True)
        ]
        gaps = [abs(our - their) / max(abs(their), 1) for our, their in pairs]
        return all(gap < RELATIVE for gap in gaps), f"values within {max(gaps):.0e}"

    gap = {name: abs(_pooled(ours, "mean", name) - _pooled(theirs, "mean", name)) for name in ours[0]["mean"]}
    in_sds = {name: gap[name] / _pooled(ours, "sd", name) for name in gap}
    text = f"means within {max(in_sds.values()):.2f} sd"
    if "ess_bulk" not in theirs[0]:
        return all(each < MODE_SDS for each in in_sds.values()), text
    in_errors = [gap[name] / math.hypot(_error(ours, name), _error(theirs, name)) for name in gap]
    return all(each < STANDARD_ERRORS for each in in_errors), f"{text} ({max(in_errors):.1f} standard errors)"


def _pooled(runs: list[Record], key: str, name: str) -> float:
    return fmean(run[key][name] for run in runs)


def _error(runs: list[Record], name: str) -> float:
    return math.sqrt(sum(run["sd"][name] ** 2 / max(run["ess_bulk"][name], 1) for run in runs)) / len(runs)
