"""What the tests run in other processes. Each scene notes what it saw in a file, in a folder of its own."""

import os
import pickle
import signal
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np

from jaxcar.runtime import hosts
from jaxcar.runtime.workers import Workers


def note(folder, **seen):
    for name, value in seen.items():
        Path(folder, f"{name}.pickle").write_bytes(pickle.dumps(value))


def noted(folder, name):
    return pickle.loads(Path(folder, f"{name}.pickle").read_bytes())


def failure(call, *arguments, **options):
    try:
        call(*arguments, **options)
    except BaseException as error:
        return error
    return None


def watch(owner, name, observe):
    """Collect `observe(*arguments)` at each call."""
    original, seen = getattr(owner, name), []

    def watched(*arguments):
        seen.append(observe(*arguments))
        return original(*arguments)

    setattr(owner, name, watched)
    return seen


def fit_then_lose_a_peer(folder, address, process):
    from jaxcar.inference.laplace import points
    from jaxcar.inference.nuts.chains import Chains
    from tests.devices import tiny

    process, hosts.HEARTBEAT_SECONDS = int(process), 20
    hosts.join(address, 2, process)
    thetas = watch(points, "settle", lambda problem, theta, *_: float(theta[0]))
    laplace = tiny.fit()
    note(folder, thetas=thetas, device=laplace.details["device"])
    if process:  # alone, so that a draw that talked to the other process would fail
        laplace.draws("eta")
    seeds = watch(sys.modules[Chains.__module__], "advance_chains", lambda *a: tuple(a[3][0]) if a[4].count else None)
    nuts = tiny.fit(checkpoint=Path(folder, "whole.npz"), **tiny.NUTS)
    note(folder, laplace=tiny.numbers(laplace), nuts=tiny.numbers(nuts), seeds=set(seeds) - {None})
    note(
        folder,
        other_seed=failure(tiny.fit, seed=process),
        other_data=failure(tiny.fit, tiny.table().assign(E=20.0 + process)),
        one_bad_table=failure(tiny.fit, exposure="missing" if process else "E"),
        refused=failure(tiny.fit, checkpoint=Path(folder, "whole.npz"), seed=1, **tiny.NUTS),
    )
    if process:
        watch(Chains, "_commit", lambda self, *_: self.kept and os.kill(os.getpid(), signal.SIGKILL))
    note(folder, lost=failure(tiny.fit, checkpoint=Path(folder, "cut.npz"), **tiny.NUTS))


def resume_under_plain_jax(folder, address, process):
    from jaxcar.inference.nuts.chains import Chains
    from tests.devices import tiny

    jax.distributed.initialize(
        address, 2, int(process), cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    starts = watch(Chains, "_commit", lambda self, *_: self.done)
    resumed = tiny.fit(checkpoint=Path(folder, "cut.npz"), **tiny.NUTS)
    note(folder, resumed=tiny.numbers(resumed), resumed_at=starts[0])


@dataclass(frozen=True)
class Parcel:
    values: np.ndarray
    named: dict
    number: float
    flag: bool


def parcel(_, item):
    return Parcel(np.arange(1 + 10**6 * item), {"half": np.float32(item / 2)}, -np.inf if item else 0.5, item == 1)


def lose_a_process(folder, address, process, victim, fate):
    process, hosts.HEARTBEAT_SECONDS = int(process), 10
    signal.signal(signal.SIGINT, signal.default_int_handler)
    hosts.join(address, 2, process)
    doomed, workers = process == int(victim), Workers((), jax.local_devices())
    if doomed and fate == "exit":
        return

    def talk():
        with hosts.together():
            if doomed and fate == "SIGINT":
                time.sleep(1.5 * hosts.HEARTBEAT_SECONDS)  # slow is not lost
            note(folder, gathered=[vars(each) for each in workers.map_over_hosts(parcel, range(3))])
            hosts.gather(None)
            if doomed:
                time.sleep(0.5)
                signal.raise_signal(getattr(signal, fate))
            hosts.gather(None)

    note(folder, lost=failure(talk))
    note(folder, alone=len(workers.map_over_hosts(parcel, range(2))))


def fit_on_every_device(folder):
    from jaxcar.inference.laplace import draws, leave_out, points
    from jaxcar.inference.nuts import chains
    from jaxcar.model import recipe
    from jaxcar.results import likelihood
    from jaxcar.runtime.backend import default_device
    from tests.devices import tiny

    def holder(tree):
        (device,) = {device.id for leaf in jax.tree.leaves(tree) for device in leaf.devices()}
        return device

    with_points = watch(points, "step", lambda model, *_: holder(model))
    with_chains = watch(chains, "advance_chains", lambda _, shared, *rest: holder(shared) if rest[2].count else None)
    laplace, nuts = tiny.fit(), tiny.fit(**tiny.NUTS)
    note(folder, laplace=tiny.numbers(laplace), nuts=tiny.numbers(nuts), device=nuts.details["device"])
    note(folder, with_points=set(with_points), with_chains=set(with_chains) - {None})
    with_points.clear()
    chosen = tiny.fit(device="cpu:1")
    note(folder, chosen=set(with_points))

    def here(*_):
        return default_device().id

    rows = tiny.table().assign(year=[1, 2, 3] * 4)
    timed = tiny.fit(rows, "y ~ rw1(year)", device="cpu:1")
    later = {
        "cross-validation": (leave_out, "score", chosen.cross_validate),
        "criteria": (likelihood, "_evaluate", chosen.criteria),
        "residuals": (type(chosen._parts.family), "variance", chosen.residuals),
        "predictions": (recipe, "draw_new_levels", lambda: timed.predict(rows.assign(year=5))),
        "draws": (draws, "draw", lambda: tiny.fit(device="cpu:1").draws("eta")),
    }
    seen = {}
    for name, (owner, function, call) in later.items():
        devices = watch(owner, function, here)
        call()
        seen[name] = set(devices)
    note(folder, later=seen)


def fit_without_unstable_options(folder):
    """To this XLA a name with a suffix is what the name itself will be to one that has dropped it."""
    from jaxcar.runtime import programs
    from jaxcar.sparse import tiles
    from tests.devices import tiny

    def dropped(options):
        return {f"{name}_dropped": value for name, value in options.items()}

    def mark(value, **attributes):
        marked.append(attributes)
        return set_xla_metadata(value, **dropped(attributes))

    def known_options(options):
        known.update(found := probe(dropped(options)))
        return found

    marked, known, set_xla_metadata, probe = [], {}, tiles.set_xla_metadata, programs.known_options
    tiles.set_xla_metadata, programs.known_options = mark, known_options
    note(folder, laplace=tiny.numbers(tiny.fit()), marked=marked, known=known)


def priors():
    import numpyro.distributions as dist

    import jaxcar as jc

    truncated = dist.TruncatedNormal(0.5, 2.0, low=0.01, high=9.0)
    return {"icar(id).sigma": jc.priors.on_variance(truncated), "Intercept": dist.Normal(0.0, 3.0)}


def stop_or_resume(folder):
    """The first process is stopped among its draws. The second resumes."""
    from jaxcar.inference.nuts.chains import Chains
    from tests.devices import tiny

    path = Path(folder, "run.npz")
    first = not path.exists()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    starts = watch(Chains, "_commit", lambda self, *_: self.done)
    if first:
        watch(Chains, "_commit", lambda self, *_: self.kept and signal.raise_signal(signal.SIGINT))
    result = tiny.fit(checkpoint=path, priors=priors(), **tiny.NUTS)
    note(folder, started_at=starts[0], kept=result.draws("Intercept").shape[1])


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
