"""Running one task in a process of its own, within limits of time and memory."""

import contextlib
import dataclasses
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import psutil

from benchmarks.task import Record, Task

_MEMORY_SHARE = 0.9


def launch(task: Task, limit: float, cache: str, receive: Callable[[Record], None]) -> Record:
    """Pass on each record as it arrives. Return the `status`, `peak_gb`, any `warnings`, and a failure's `reason`.

    `cache` is jaxcar's. PyTensor's and numba's are always empty.
    """
    environment = os.environ | {"JAXCAR_CACHE": cache} | ({"JAX_PLATFORMS": "cpu"} if task.device == "cpu" else {})
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    room = _MEMORY_SHARE * psutil.virtual_memory().available
    with (
        tempfile.NamedTemporaryFile("r") as records,
        tempfile.TemporaryFile("w+", errors="replace") as log,
        tempfile.TemporaryDirectory() as empty,
    ):
        flags = [environment.get("PYTENSOR_FLAGS"), f"base_compiledir={empty}/pytensor"]
        environment |= {"PYTENSOR_FLAGS": ",".join(filter(None, flags)), "NUMBA_CACHE_DIR": f"{empty}/numba"}
        task = dataclasses.replace(task, launched=time.time())
        child = subprocess.Popen(
            [sys.executable, "-m", "benchmarks.task", json.dumps(dataclasses.asdict(task)), records.name],
            cwd=Path(__file__).parents[1],
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=log,
            start_new_session=True,
        )
        watched, stopped, unread, ended = psutil.Process(child.pid), "", "", 0
        try:
            while not ended:
                time.sleep(0.2)
                ended, status, usage = os.wait4(child.pid, os.WNOHANG)
                *lines, unread = (unread + records.read()).split("\n")
                for line in lines:
                    receive(json.loads(line))
                if not ended and not stopped and (stopped := _excess(watched, task, limit, room)):
                    os.killpg(child.pid, signal.SIGKILL)
        finally:
            if not ended:
                os.killpg(child.pid, signal.SIGKILL)
                child.wait()
        child.returncode = os.waitstatus_to_exitcode(status)
        log.seek(0)
        messages = [line.strip() for line in log if line.strip()]

    outcome: Record = {
        "status": "stopped" if stopped else "failed" if child.returncode else "done",
        "peak_gb": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
        "warnings": [line.partition("FitWarning: ")[2] for line in messages if "FitWarning: " in line],
    }
    if outcome["status"] == "failed":
        print(*messages[-25:], sep="\n", file=sys.stderr)
        outcome["reason"] = messages[-1] if messages and child.returncode > 0 else f"exit status {child.returncode}"
    elif stopped:
        outcome["reason"] = stopped
    return outcome


def _excess(process: psutil.Process, task: Task, limit: float, room: float) -> str:
    if task.age() > limit:
        return f"unfinished after {limit:.0f} s"
    with contextlib.suppress(psutil.Error):
        if process.memory_info().rss > room:
            return f"over {room / 1e9:.1f} GB after {task.age():.0f} s"
    return ""
