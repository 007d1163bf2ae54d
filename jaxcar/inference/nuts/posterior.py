"""From chains to a posterior, with the warnings that they call for."""

from collections.abc import Sequence

import numpy as np

from jaxcar.errors import Option
from jaxcar.inference.diagnostics import convergence
from jaxcar.inference.identity import Identity
from jaxcar.inference.laplace.approximate import SOLVER_FAILED
from jaxcar.inference.laplace.deferred import Laplace
from jaxcar.inference.marginals import Sample
from jaxcar.inference.nuts import plain, preconditioned
from jaxcar.inference.nuts.blocks import Blocks
from jaxcar.inference.nuts.chains import Chains
from jaxcar.inference.nuts.checkpoint import Checkpoint
from jaxcar.inference.nuts.interpolated import InterpolatedTarget
from jaxcar.inference.nuts.preparation import prepare_target
from jaxcar.inference.options import Options
from jaxcar.inference.posterior import SCALARS, Posterior
from jaxcar.inference.solvers import choose_solver
from jaxcar.inference.solvers.padding import pad
from jaxcar.model.latent import LatentModel

_WORST_R_HAT = 1.01
_FEWEST_EFFECTIVE_DRAWS = 400
_DRAWS, _WARMUP = Option("draws", text="draws"), Option("warmup", text="warmup")


def fit_nuts(
    model: LatentModel, options: Options, precondition: bool, names: Sequence[str], identity: Identity
) -> Posterior:
    """`names` are those of the coefficients and hyperparameters."""
    warmup = (preconditioned if precondition else plain).DEFAULT_WARMUP if options.warmup is None else options.warmup
    iterations = options.chains * (warmup + options.draws)
    solver = choose_solver(model, options.solver, iterations) if precondition else None
    details = {
        "sampler": "preconditioned" if solver else "plain",
        "solver": solver.name if solver else "none",
        "warmup": warmup,
    }
    problem, checkpoint, preconditioner = solver and pad(model, solver), None, None
    if options.checkpoint:
        sizes = {"sizes of the sampler's state": problem and (problem[0].rows, problem[1].noise_size)}
        checkpoint = Checkpoint(options.checkpoint, identity | {k: str(each) for k, each in (details | sizes).items()})
    if problem:
        blocks = Blocks.by_size(*problem, options.draws)
        target = prepare_target(problem, options, iterations, blocks, checkpoint)
        sampler, preconditioner = preconditioned.preconditioned_sampler(target), target.preconditioner
        details["factor"] = "interpolated" if isinstance(target, InterpolatedTarget) else "true"
    else:
        sampler, blocks = plain.plain_sampler(model, warmup), Blocks.by_time(model)
    chains = Chains(model, sampler, options, warmup, blocks, checkpoint)
    chains.run(preconditioner)

    draws = chains.store.stored(chains.kept)
    statistics = {name: values[:, : chains.kept] for name, values in chains.statistics.items()}
    warnings = _warnings(np.concatenate([draws.values[name] for name in SCALARS], 2), names, statistics["diverging"])
    if preconditioner and np.isinf(preconditioner.solver_error):
        warnings.append(SOLVER_FAILED)
    interrupted = chains.kept < options.draws
    if interrupted:
        warnings.insert(0, f"Sampling was interrupted: each chain has {chains.kept} of its {options.draws} draws.")
    return Posterior(
        method="nuts",
        marginals={name: Sample.of_chains(values) for name, values in draws.values.items()},
        eta_hyperparameters=Sample.of_chains(draws.values["hyperparameters"][:, :: draws.thinning]).values,
        draws=draws,
        laplace=Laplace(model, options),
        moments=chains.store.moments(chains.kept),
        sample_stats=statistics,
        warnings=tuple(warnings),
        details=details | {"interrupted": int(interrupted)},
    )


def _warnings(draws: np.ndarray, names: Sequence[str], diverging: np.ndarray) -> list[str]:
    warnings: list[str] = []
    figures = convergence(draws)
    r_hat = np.nan_to_num(figures["r_hat"], nan=np.inf, posinf=np.inf)
    effective = np.nan_to_num(np.minimum(figures["ess_bulk"], figures["ess_tail"]))
    if r_hat.max(initial=0) > _WORST_R_HAT:
        warnings.append(
            f"The chains disagree: R-hat is {r_hat.max():.3f} for {names[r_hat.argmax()]}, and should be under "
            f"{_WORST_R_HAT}. Raise " + _DRAWS + " and " + _WARMUP + "."
        )
    if effective.min(initial=np.inf) < _FEWEST_EFFECTIVE_DRAWS:
        warnings.append(
            f"The effective sample size (ESS) is only {effective.min():.0f} for {names[effective.argmin()]}, and "
            f"should be over {_FEWEST_EFFECTIVE_DRAWS}. Raise " + _DRAWS + "."
        )
    if diverging.any():
        where = ""
        if names:
            apart = np.abs(draws[diverging].mean(0) - draws.mean((0, 1))) / np.maximum(draws.std((0, 1)), 1e-300)
            where = f", most unusually in {names[apart.argmax()]}"
        warnings.append(
            f"There were {diverging.sum()} divergences in {diverging.size} draws{where}, so part of the posterior may "
            "be missed. Raise " + _WARMUP + ", or use more informative priors."
        )
    return warnings
