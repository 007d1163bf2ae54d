"""Time jaxcar beside its peers, on the same models, priors and cores.

    python -m benchmarks --data FOLDER --out results.json       # every measure
    python -m benchmarks headline --baseline FOLDER             # those of the first rows of the report
    python -m benchmarks nuts_nyc 'cholesky_*'                  # some measures
    python -m benchmarks nuts_spain:nutpie --seeds 1            # one contender
    python -m benchmarks --report results.json --plot speed.png

The peers are the `benchmarks` extra, and R with TMB and jsonlite; a missing one is skipped. Each contender runs in a
process of its own, and replaces only its own entry in the results. A failure is recorded, and the rest go on.
Linux and macOS only.

A cold process starts with empty caches. The time to ESS 1,000 is, for jaxcar, that of a cold process that reached it,
with as many draws as the long run (`:jaxcar`) suggests. For nutpie it is that of its long run, cold, with the time of
the draws after warm-up scaled to an ESS of exactly 1,000.
"""

import argparse
import dataclasses
import fnmatch
import math
import os
import signal
import sys
import time
from pathlib import Path

from benchmarks import report
from benchmarks.measures import MEASURES, Job, shrink
from benchmarks.runner import read_results, run_job, write_bytecode
from benchmarks.targets import HEADLINE


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    listing = "\n".join(f"  {measure:24}{' '.join(jobs)}" for measure, jobs in MEASURES.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog=f"measures and their contenders:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    data = os.environ.get("JAXCAR_TEST_DATA", Path(__file__).resolve().parents[2] / "shared" / "data")
    scratch = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxcar-benchmarks"
    add = parser.add_argument
    add("measures", nargs="*", metavar="MEASURE[:CONTENDER]", help="wildcards are allowed; by default, all")
    add("--data", type=Path, default=data, help="a folder for each map (default: JAXCAR_TEST_DATA or ../shared/data)")
    add("--out", type=Path, help="the results to create or update (default: results.json, or quick.json with --quick)")
    add("--device", choices=("cpu", "gpu"), default="cpu", help="for jaxcar and NumPyro; other peers use the CPU")
    add("--seeds", type=_positive, help="default: 3, or 1 for the lattice")
    for name in ("chains", "draws", "warmup"):
        add(f"--{name}", type=_positive, help="for every sampler named, in place of the measure's own")
    add("--budget", type=_positive, help="seconds for each seed of a slow peer, whose draws so far are then used")
    add("--limit", type=_positive, help="a process is stopped after this many seconds times (its seeds + 1)")
    add("--minutes", type=float, default=math.inf, help="stop everything after this long")
    add("--baseline", type=Path, help="a folder with an earlier jaxcar's source, for the measures of change")
    add("--scratch", type=Path, default=scratch, help="keeps simulated counts and TMB's library (default: %(default)s)")
    add("--quick", action="store_true", help="only check that the jobs run: the smallest map, one seed, few draws")
    add("--report", type=Path, metavar="RESULTS", help="run nothing: print the tables and draw the plot")
    add("--plot", type=Path, help="the report's PNG file (default: beside the results)")
    return parser


def _adjusted(job: Job, options: argparse.Namespace) -> Job:
    job = shrink(job) if options.quick else job
    given = {name: value for name in ("seeds", "chains", "draws", "warmup") if (value := getattr(options, name))}
    limit = options.limit or job.limit
    if options.budget and job.task.budget:
        given["budget"], limit = options.budget, max(limit, 1.2 * options.budget)
    folders = {"data": str(options.data.resolve()), "scratch": str(options.scratch.resolve())}
    if job.baseline and options.baseline:
        folders["source"] = str(options.baseline.resolve())
    task = dataclasses.replace(job.task, device=options.device, **folders, **given)
    return dataclasses.replace(job, task=task, limit=limit)


def main() -> int:
    parser = _parser()
    options = parser.parse_intermixed_args()
    if options.report:
        if not (results := read_results(options.report)):
            parser.error(f"{options.report} holds no results")
        print(report.markdown(results))
        if not report.plot(results, options.plot or options.report.with_suffix(".png")):
            print("No plot was drawn: there is no ratio to a peer.", file=sys.stderr)
        return 0

    jobs = {f"{measure}:{name}": job for measure, named in MEASURES.items() for name, job in named.items()}
    chosen: dict[str, Job] = {}
    headline = [f"{target.measure}:{name}" for target in HEADLINE for name in (target.ours, target.peer) if name]
    patterns = [each for given in options.measures for each in (headline if given == "headline" else [given])]
    for pattern in patterns or ["*"]:
        if not (found := fnmatch.filter(jobs, pattern if ":" in pattern else f"{pattern}:*")):
            parser.error(f"nothing is called {pattern}: --help lists the measures")
        chosen |= {key: _adjusted(jobs[key], options) for key in found}
    if not options.data.is_dir():
        parser.error(f"there is no folder {options.data}: give --data")
    options.out = options.out or Path("quick.json" if options.quick else "results.json")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    if not options.quick:
        write_bytecode(options.baseline)

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the running contender is stopped too
    deadline, complete = time.monotonic() + 60 * options.minutes, True
    for key, job in chosen.items():
        if (began := time.monotonic()) >= deadline:
            print(f"{key}: not run, for lack of time", file=sys.stderr)
            complete = False
            continue
        measure, contender = key.split(":")
        entry = run_job(measure, contender, job, options.out, deadline)
        print(f"{key}: {entry['status']} in {time.monotonic() - began:.0f} s", entry.get("reason", ""), file=sys.stderr)
        complete &= entry["status"] in ("done", "skipped")
    print(report.markdown(read_results(options.out)))
    return 0 if complete else 1


if __name__ == "__main__":
    sys.exit(main())
