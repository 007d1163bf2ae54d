"""PyMC's model sampled by nutpie: non-centred, with a zero-sum transform and an edge list, and no derived fields.

Over time, the walks are written in their eigenvectors, which makes their coordinates independent.

One long run also gives the time of a whole process that stops at ESS 1,000. That is the imports, the compilation from
empty caches and the warm-up, as measured, and the time of the draws multiplied by 1,000 over their ESS. The run's time
is split between warm-up and draws by their counts of gradients. Reading the data and summarising are not charged.
"""

import time
from collections.abc import Iterator

import numpy as np
import nutpie
import pymc as pm
from pymc.distributions.transforms import ZeroSumTransform

from benchmarks.task import ENOUGH_ESS, Record, Task, core_count

_NAMES = {"intercept": "Intercept", "sigma": "bym2(id).sigma", "phi": "bym2(id).phi"}
_OVER_TIME = {"trend_sigma": "rw1(year).sigma", "interaction_sigma": "icar(id):rw1(year).sigma"}


def bym2(
    count: np.ndarray,
    exposure: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    scale_factor: np.ndarray,
    walk: np.ndarray | None,
) -> pm.Model:
    """With the root of a walk's covariance, also a trend and an interaction of type IV."""
    with pm.Model() as model:
        intercept = pm.Flat("intercept", initval=np.log(count.sum() / exposure.sum()))
        sigma, phi = pm.HalfNormal("sigma", 1.0), pm.Beta("phi", 0.5, 0.5)
        # ZeroSumNormal's coordinates, without the normal density that it would add to the intrinsic one.
        spatial = pm.Flat("spatial", shape=len(count), default_transform=ZeroSumTransform([-1]))
        pm.Potential("intrinsic", -pm.math.sum((spatial[source] - spatial[target]) ** 2) / 2)
        independent = pm.Normal("independent", shape=len(count))
        eta = intercept + sigma * (pm.math.sqrt(phi / scale_factor) * spatial + pm.math.sqrt(1 - phi) * independent)
        if walk is not None:
            trend = pm.HalfNormal("trend_sigma", 1.0) * pm.Normal("trend", shape=walk.shape[1])
            modes = pm.Flat("modes", shape=(walk.shape[1], len(count)), default_transform=ZeroSumTransform([-1]))
            pm.Potential("interaction", -pm.math.sum((modes[:, source] - modes[:, target]) ** 2) / 2)
            scale = pm.HalfNormal("interaction_sigma", 1.0) / np.sqrt(scale_factor)
            eta = eta[:, None] + (trend + scale * modes.T) @ walk.T
        pm.Potential("poisson", pm.math.sum(count * eta - exposure * pm.math.exp(eta)))
    return model


def run(task: Task) -> Iterator[Record]:
    imported = task.age()  # what jaxcar imports and computes to prepare the input is not the peer's cost
    from benchmarks.contenders.common import chain_summary
    from benchmarks.maps import plain_arrays, walk_root

    arrays = plain_arrays(task)
    names, walk = (_NAMES | _OVER_TIME, walk_root(arrays["count"].shape[1])) if task.interaction else (_NAMES, None)
    began = time.perf_counter()
    compiled = nutpie.compile_pymc_model(bym2(**arrays, walk=walk), var_names=list(names))
    compile_seconds = time.perf_counter() - began

    for seed in range(task.seeds):
        began = time.perf_counter()
        sampler = nutpie.sample(
            compiled,
            chains=task.chains,
            draws=task.draws,
            tune=task.warmup,
            seed=seed + 1,
            cores=task.chains if task.budget else min(task.chains, core_count()),  # a stop must find every chain begun
            save_warmup=True,
            progress_bar=False,
            blocking=False,
        )
        try:
            trace = sampler.wait(timeout=task.budget)
        except TimeoutError:
            trace = sampler.abort()
        seconds = time.perf_counter() - began
        draws = np.stack([trace.posterior[name].to_numpy() for name in names], 2)
        kept = np.isfinite(draws).all((0, 2))  # stopped chains are cut to the shortest
        warmup_steps, steps = np.nansum(trace.warmup_sample_stats["n_steps"]), trace.sample_stats["n_steps"].to_numpy()
        del sampler, trace
        if not seed:
            yield {"compile_seconds": compile_seconds, "cold_seconds": imported + compile_seconds + seconds}
        record = chain_summary(draws[:, kept], list(names.values())) | {"seed": seed, "seconds": seconds}
        step_seconds = seconds / (warmup_steps + np.nansum(steps))
        record["warmup_seconds"] = step_seconds * warmup_steps
        draw_seconds = step_seconds * steps[:, kept].sum() * ENOUGH_ESS / max(record["ess"], 1)
        yield record | {"enough_ess_seconds": imported + compile_seconds + record["warmup_seconds"] + draw_seconds}
