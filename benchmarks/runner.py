"""Running jobs one after another, and keeping each result as it arrives."""

import compileall
import contextlib
import dataclasses
import datetime
import importlib.metadata
import importlib.util
import json
import math
import platform
import shutil
import subprocess
import sysconfig
import tempfile
import time
import warnings
from pathlib import Path

import psutil

import jaxcar
from benchmarks.maps import simulated_folder
from benchmarks.measures import Job
from benchmarks.process import launch
from benchmarks.targets import figure_of
from benchmarks.task import Record, Task, core_count

_PACKAGES = ("jax", "numpyro", "numpy", "pymc", "nutpie", "sparsax")
_SIMULATION_LIMIT = 300
_FOLDERS = "data", "scratch", "source"
_ATTEMPTS = 3
_FEWEST_DRAWS = 100


def write_bytecode(baseline: Path | None) -> None:
    """pip writes it, but a checkout and some installers do not: its compilation would be timed with the imports."""
    folders = [sysconfig.get_path("purelib"), Path(jaxcar.__file__).parent, Path(__file__).parent, baseline]
    with warnings.catch_warnings(action="ignore"):
        for folder in filter(None, folders):
            compileall.compile_dir(folder, quiet=2)


def read_results(path: Path) -> dict[str, dict[str, Record]]:
    """Entries by measure and then by contender."""
    return json.loads(path.read_text()) if path.exists() else {}


def run_job(measure: str, contender: str, job: Job, path: Path, deadline: float) -> Record:
    """Replace one entry of the results. The deadline is on the clock of `time.monotonic`."""
    job = _paced(job, read_results(path).get(measure, {}).get(job.paced_by, {}))
    settings = {key: value for key, value in dataclasses.asdict(job.task).items() if key not in _FOLDERS}
    entry: Record = {"status": "unfinished", "settings": settings, "runs": [], "warnings": []}
    entry |= {"machine": _machine(job.task.device), "date": datetime.date.today().isoformat()}

    def save() -> None:
        results = read_results(path)
        results.setdefault(measure, {})[contender] = entry
        draft = path.with_name(path.name + ".new")
        draft.write_text(json.dumps(results, indent=1) + "\n")
        draft.replace(path)

    def receive(record: Record) -> None:
        if "seconds" in record:
            entry["runs"].append(record)
        else:
            entry.update(record)
        save()

    def start(task: Task, limit: float, cache: str, timed: bool = True) -> bool:
        outcome = launch(task, min(limit, deadline - time.monotonic()), cache, receive if timed else lambda _: None)
        if timed:
            outcome["peak_gb"] = max(outcome["peak_gb"], entry.get("peak_gb", 0))
            outcome["warnings"] = list(dict.fromkeys(entry["warnings"] + outcome["warnings"]))
            entry.update(outcome)
        elif outcome["status"] != "done":
            entry.update(status=outcome["status"], reason=f"in preparation: {outcome['reason']}")
        return outcome["status"] == "done"

    def simulated(task: Task) -> bool:
        """Write the task's counts if it needs any, and say whether they are there."""
        if not task.simulated or simulated_folder(task).exists():
            return True
        return start(dataclasses.replace(task, module="simulate"), _SIMULATION_LIMIT, "off", timed=False)

    def start_cold(task: Task, folder: Path) -> bool:
        """Each process finds the cache as it was before any of them."""
        for _ in range(_ATTEMPTS):
            shutil.rmtree(folder / "cache", ignore_errors=True)
            if (folder / "filled").exists():
                shutil.copytree(folder / "filled", folder / "cache")
            if not start(task, 2 * job.limit, str(folder / "cache")):
                return False
            if not 0 < (reached := entry["runs"][-1].get("ess", math.inf)) < job.least_ess:
                return True
            entry.setdefault("too_short", []).append(entry["runs"].pop())
            task = dataclasses.replace(task, draws=math.ceil(1.3 * task.draws * job.least_ess / reached))
        entry.update(status="failed", reason=f"ESS reached only {reached:.0f}")
        return False

    task = job.task
    if reason := "no --baseline was given" if job.baseline and not task.source else _missing(task):
        entry.update(status="skipped", reason=reason)
    elif not simulated(task):
        pass
    elif task.module != "cold":
        start(task, job.limit * (task.seeds + 1), "off")
    else:
        with tempfile.TemporaryDirectory() as name:
            folder, ready = Path(name), True
            if job.filled_by is not None:
                filler = dataclasses.replace(task, first_seed=task.seeds, **job.filled_by)
                if ready := start(filler, 2 * job.limit, str(folder / "cache"), timed=False):
                    shutil.copytree(folder / "cache", folder / "filled")
            for seed in range(task.seeds):
                ready = ready and start_cold(dataclasses.replace(task, first_seed=seed), folder)
    save()
    return entry


def _paced(job: Job, pilot: Record) -> Job:
    """With the draws that the pilot needed for the job's ESS, and a fifth more, since a short run's ESS varies."""
    if not (ess := figure_of(pilot, "ess")):
        return job
    run = pilot["runs"][0]
    draws = math.ceil(1.2 * job.least_ess / ess * run["chains"] * run["draws"] / job.task.chains)
    return dataclasses.replace(job, task=dataclasses.replace(job.task, draws=max(draws, _FEWEST_DRAWS)))


def _missing(task: Task) -> str:
    source = "england_wales_oa" if task.map == "england_wales_part" else task.map
    if not source.startswith("lattice_") and not (Path(task.data) / source).is_dir():
        return f"the data folder has no {source}"
    packages = ["pymc", "nutpie"] if task.module == "pymc_nutpie" else ["sparsax"] if task.variant == "cholmod" else []
    if absent := [name for name in packages if importlib.util.find_spec(name) is None]:
        return f"not installed: {', '.join(absent)}"
    if task.module == "tmb":
        check = 'stopifnot(nzchar(sapply(c("TMB", "jsonlite"), function(name) system.file(package = name))))'
        if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", check], capture_output=True).returncode:
            return "not installed: R with TMB and jsonlite"
    return ""


def _machine(device: str) -> Record:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith("model name")).partition(":")[2].strip()
    hardware = f"{processor}, {core_count()} cores, {psutil.virtual_memory().total / 1e9:.0f} GB, {platform.system()}"
    if device == "gpu" and shutil.which("nvidia-smi"):
        query = subprocess.run(["nvidia-smi", "--query-gpu=name", "--format=csv,noheader"], capture_output=True)
        hardware += ", " + ", ".join(query.stdout.decode().splitlines())
    versions = {"Python": platform.python_version(), "jaxcar": jaxcar.__version__}
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return {"hardware": hardware, "device": device, "versions": versions}
