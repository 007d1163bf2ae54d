"""TMB's Laplace approximation at the mode, with its bias correction. A fit includes taping the model."""

import hashlib
import json
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.task import Record, Task

_HERE = Path(__file__).parent


def build(scratch: str) -> tuple[Path, Record]:
    """The library, compiled once for each source and version of TMB, and the time that took."""
    versions = 'cat("TMB", format(packageVersion("TMB")), "on R", format(getRversion()))'
    version = subprocess.check_output(["Rscript", "-e", versions], text=True)
    source = _HERE / "bym2.cpp"
    folder = Path(scratch) / f"tmb-{hashlib.sha256(source.read_bytes() + version.encode()).hexdigest()[:12]}"
    note = folder / "built.json"
    if not note.exists():
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, folder)
        began = time.perf_counter()
        subprocess.run(
            ["Rscript", "-e", 'TMB::compile("bym2.cpp", "-O2 -g0", framework="TMBad")'], cwd=folder, check=True
        )
        note.write_text(json.dumps({"compile_seconds": time.perf_counter() - began, "version": version}))
    return folder / "bym2", json.loads(note.read_text())


def run(task: Task) -> Iterator[Record]:
    from benchmarks.maps import plain_arrays

    library, facts = build(task.scratch)
    yield facts
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder) / "data.json"
        data.write_text(json.dumps({name: values.tolist() for name, values in plain_arrays(task).items()}))
        command = ["Rscript", str(_HERE / "bym2.R"), str(library), str(data), str(task.seeds + 1)]
        lines = subprocess.check_output(command, text=True).splitlines()
    # The first fit loads R's packages, so only the later ones are warm.
    yield from [json.loads(line) for line in lines if line.startswith("{")][1:]
