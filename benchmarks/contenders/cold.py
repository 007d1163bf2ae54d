"""One fit as a user's script makes it: from the start of the process to the printed summary. The variant is the method.

Until the clock stops, the process imports only what that script would, and the standard library.
"""

import importlib
from collections.abc import Iterator

from benchmarks.task import ENOUGH_ESS, Record, Task


def run(task: Task) -> Iterator[Record]:
    for name in ("jax", "pandas"):
        importlib.import_module(name)
    imported = task.age()
    import jaxcar as jc
    from benchmarks import maps
    from benchmarks.contenders.common import Stopwatch, fit_summary

    areas, graph = maps.load(task)
    yield {"areas": graph.n, "edges": graph.n_edges}
    arguments = maps.model(task) | {"method": task.variant, "seed": task.first_seed, "device": task.device}
    if task.peer_priors:
        arguments["priors"] = maps.shared_priors(task)
    if task.variant == "nuts":
        arguments |= {"chains": task.chains, "draws": task.draws, "warmup": task.warmup}
    fit_model = jc.fit  # its imports are no part of the fit's own time
    with Stopwatch() as watch:
        fit = fit_model(data=areas, graph=graph, progress=False, **arguments)
        print(fit.summary(), flush=True)
    seconds = task.age()
    record = fit_summary(fit) | {
        "seconds": seconds,
        "beyond_imports_seconds": seconds - imported,
        "seed": task.first_seed,
        "compile_seconds": watch.compile_seconds,
        "details": fit.details,
        "work_seconds": watch.seconds - watch.compile_seconds,
    }
    if record.get("ess", 0) >= ENOUGH_ESS:
        record["enough_ess_seconds"] = seconds
    if task.simulated and not task.periods:
        record["miss_sds"] = max(abs(record["mean"][name] - x) / record["sd"][name] for name, x in maps.NOMINAL.items())
    yield record
