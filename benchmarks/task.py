"""What the runner tells a timed process, and that process's entry point: `python -m benchmarks.task TASK RECORDS`.

A contender yields records. One with `seconds` is a timed run; any other holds facts about the whole job.
"""

import importlib
import json
import os
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Record = dict[str, Any]
ENOUGH_ESS = 1000
"""A whole process is timed until its smallest bulk ESS is this."""


@dataclass(frozen=True)
class Task:
    module: str
    """The file in `contenders` that does the work."""
    map: str
    seeds: int = 3
    chains: int = 4
    draws: int = 1000
    warmup: int | None = None
    budget: float | None = None
    """Seconds after which a seed's chains are stopped, and their draws so far are used."""
    repeat: bool = True
    """Whether a fit is quick enough to run its first seed again, warm."""
    variant: str = ""
    simulated: bool = False
    interaction: str = ""
    """For a panel of areas and years, the term beside `bym2(id) + rw1(year)`."""
    periods: int = 0
    """The years of a simulated panel."""
    mainland: bool = False
    """Whether to keep only the largest component, for a peer whose model needs one."""
    fewer_areas: int = 0
    """How many of the map's last areas to leave out."""
    peer_priors: bool = False
    """Whether a cold fit takes the peers' priors, in place of the defaults."""
    source: str = ""
    """A folder with another version of jaxcar, to run in place of this one."""
    device: str = "cpu"
    data: str = ""
    scratch: str = ""
    first_seed: int = 0
    launched: float = 0.0

    def age(self) -> float:
        """Seconds since just before this process was started."""
        return time.time() - self.launched


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def main(task_json: str, records: str) -> None:
    task = Task(**json.loads(task_json))
    if task.source:
        sys.path.insert(0, task.source)
    for record in importlib.import_module(f"benchmarks.contenders.{task.module}").run(task):
        with Path(records).open("a") as file:
            file.write(json.dumps(record, default=float) + "\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
