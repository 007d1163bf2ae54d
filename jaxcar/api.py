"""`fit` and `fit_model`: from a formula or a function to a model, through an engine, to a `Fit`."""

import dataclasses
import numbers
import os
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcar.errors import FitWarning, InputError, Option
from jaxcar.graph import Graph
from jaxcar.inference.identity import Identity, identify
from jaxcar.inference.laplace.posterior import fit_laplace
from jaxcar.inference.options import Options
from jaxcar.inference.posterior import Posterior
from jaxcar.model.build import build_model
from jaxcar.model.description import Description
from jaxcar.model.digest import named_columns
from jaxcar.model.latent import LatentModel
from jaxcar.results import Fit
from jaxcar.results.methods import MethodComparison
from jaxcar.runtime import hosts
from jaxcar.runtime.devices import choose_devices, describe
from jaxcar.runtime.workers import float64_on


def fit(
    formula: str,
    data: pd.DataFrame,
    graph: Graph | None = None,
    *,
    family: str,
    exposure: str | None = None,
    trials: str | None = None,
    se: str | None = None,
    censored_below: float | str | None = None,
    censored_between: tuple[float | str, float | str] | None = None,
    priors: Mapping[str, Any] | None = None,
    method: str = "laplace",
    solver: str = "auto",
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    precondition: bool = True,
    seed: int = 0,
    progress: bool = True,
    device: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Fit:
    """Fit a Bayesian model of areal data.

    Args:
        formula: formulaic's, with terms such as `bym2(id)`, `iid(group)`, `svc(id, x)` and `rw1(year)`.
        data: a table with any number of rows for each area. A row with a blank response is predicted.
        graph: the areas' neighbours. With a GeoDataFrame it defaults to the polygons' contiguity.
        family: `poisson`, `binomial`, `negative_binomial`, `beta_binomial`, `zero_inflated_poisson`,
            `zero_inflated_negative_binomial` or `gaussian`.
        exposure: the column of expected counts or populations, not their logarithm.
        trials: the column of binomial trials.
        se: for the Gaussian family, the column of known standard errors, as of survey estimates.
        censored_below: blank counts are known to lie below this number, or below the numbers in this column.
        censored_between: blank counts are known to lie in this closed range. Either end may name a column.
        priors: NumPyro distributions, by parameter name.
        method: `laplace` is fast and approximate; `nuts` is exact.
        solver: `direct` or `separable`, for a product of terms. By default, the one with the lower predicted cost.
        chains: the number of NUTS chains. After Laplace, `Fit.draws` has this shape too.
        draws: the draws kept from each chain.
        warmup: the iterations that tune each chain: by default 200, or 1000 without preconditioning.
        precondition: False runs NumPyro's NUTS on the same density, without the Laplace approximation.
        seed: the same seed gives the same numbers.
        progress: whether long work shows a progress bar, on standard error.
        device: `cpu`, `gpu`, or one of several, such as `gpu:1`. By default, JAX's choice.
        checkpoint: a file in which NUTS saves its progress, and from which the same call resumes.

    Returns:
        A `Fit`, with the posterior's tables, maps and draws.

    Raises:
        InputError: if the data, graph or options cannot be used.

    Warns:
        FitWarning: if the result should not be trusted.

    Example:
        fit = jc.fit("deaths ~ poverty + bym2(id)", data, graph, family="poisson", exposure="expected")
    """
    started = time.perf_counter()
    options = _options(method, solver, chains, draws, warmup, seed, progress, device, checkpoint)
    given: dict[str, Any] = {"family": family, "exposure": exposure, "trials": trials, "se": se}
    given |= {"censored_below": censored_below, "censored_between": censored_between}
    with float64_on(options.devices[0]), hosts.together():
        model, description = build_model(formula, data, graph, priors=priors, **given)
        given |= {"data": named_columns(data, formula, given), "graph": description.graph, "priors": priors or {}}
        identity = identify(options, formula=formula, method=method, precondition=bool(precondition), **given)
        names = description.coefficients + description.hyperparameters
        posterior = _infer(model, options, method, bool(precondition), names, identity)
    return Fit(description, model.family, _finish(posterior, options, started), _geometry(data, description), data)


def fit_model(
    model: Callable[..., Any],
    arguments: Mapping[str, Any] | None = None,
    *,
    method: str = "laplace",
    solver: str = "auto",
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    precondition: bool = True,
    seed: int = 0,
    progress: bool = True,
    device: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Fit:
    """Fit your own NumPyro model with the engines of `fit`, and print which sites were taken as latent.

    A site is latent if it is a `Normal` or one of jaxcar's distributions, and eta is linear in it. The others are
    hyperparameters. Each observation may depend on its own entry of eta, and on hyperparameters.

    Args:
        model: a NumPyro function, with a deterministic site called `eta` that has an entry for each observation.
        arguments: its keyword arguments.
        method: `laplace` is fast and approximate; `nuts` is exact.
        solver: as in `fit`. A function has no product of terms, so `auto` is `direct`.
        chains: the number of NUTS chains. After Laplace, `Fit.draws` has this shape too.
        draws: the draws kept from each chain.
        warmup: the iterations that tune each chain: by default 200, or 1000 for NumPyro's NUTS.
        precondition: False runs NumPyro's NUTS on the same density, without the Laplace approximation.
        seed: the same seed gives the same numbers.
        progress: whether long work shows a progress bar.
        device: `cpu`, `gpu`, or one of several, such as `gpu:1`.
        checkpoint: a file in which NUTS saves its progress.

    Returns:
        A `Fit`. `summary` has the hyperparameters and small sites, `effects` takes the name of a latent site, and
        `fitted` has a row for each entry of eta.

    Raises:
        InputError: under Laplace, if the model is outside that class. The message names the site and the reason.

    Warns:
        FitWarning: under NUTS, if it is outside that class, and NumPyro's own sampler runs instead. Also as `fit` does.

    Example:
        def model(graph, expected, y):
            field = numpyro.sample("field", ICAR(graph, numpyro.sample("sigma", dist.HalfNormal(1))))
            eta = numpyro.deterministic("eta", numpyro.sample("level", dist.Normal(0, 5)) + field)
            numpyro.sample("y", dist.Poisson(expected * jnp.exp(eta)), obs=y)

        jc.fit_model(model, {"graph": graph, "expected": expected, "y": y}).effects("field")
    """
    from jaxcar.handwritten import labels, report
    from jaxcar.handwritten.model import analyse
    from jaxcar.handwritten.trace import OutsideClassError, trace_model

    started, arguments = time.perf_counter(), {} if arguments is None else arguments
    options = _options(method, solver, chains, draws, warmup, seed, progress, device, checkpoint)
    with float64_on(options.devices[0]), hosts.together():
        trace, graphs = trace_model(model, arguments), labels.find_graphs(model, arguments)
        identity = identify(options, model=model, arguments=arguments, method=method, precondition=bool(precondition))
        try:
            analysis = analyse(trace, [graph.n for graph in graphs])
        except OutsideClassError as error:
            reason = f"This is not a latent Gaussian model. {error}"
            if method == "laplace":
                remedy = " Rewrite it, or use " + Option("method", "nuts") + ", which then runs NumPyro's own sampler."
                raise InputError(reason + remedy) from None
            analysis = None
        if analysis is None:
            from jaxcar.handwritten.fallback import fit_with_numpyro

            warnings.warn(reason + " NumPyro's own NUTS runs instead, and may be slow.", FitWarning, stacklevel=2)
            description, family, posterior = fit_with_numpyro(model, arguments, trace, graphs, options)
            details = {"outside_class": reason}
        else:
            details = report.announcement(trace, analysis)
            if hosts.is_main():
                print(f"Latent sites: {details['latent']}. Hyperparameters: {details['hyperparameters']}.")
            description, sources = report.describe_sites(model, trace, analysis, graphs)
            names = analysis.design.coefficients + analysis.hyperparameters
            posterior = report.select(
                _infer(analysis.model, options, method, bool(precondition), names, identity), sources
            )
            family = analysis.likelihood.resized(posterior.marginals["hyperparameters"])
    posterior = _finish(dataclasses.replace(posterior, details=posterior.details | details), options, started)
    return Fit(description, family, posterior, None, labels.table_of(arguments, len(description.index)))


def compare_methods(formula: str, data: pd.DataFrame, graph: Graph | None = None, **options: Any) -> MethodComparison:
    """Fit one model by Laplace and by NUTS, and give their differences in posterior standard deviations.

    A first call's times include compilation, and NUTS reuses the program that Laplace compiled.

    Args:
        formula: as in `fit`.
        data: a table with any number of rows for each area.
        graph: the areas' neighbours. With a GeoDataFrame it defaults to the polygons' contiguity.
        options: those of `fit`, without `method`. `family` is required.

    Returns:
        A `MethodComparison`, which holds both fits and prints their differences.

    Example:
        print(jc.compare_methods("deaths ~ bym2(id)", data, graph, family="poisson", exposure="expected"))
    """
    if "method" in options:
        raise InputError("compare_methods fits by both methods. Leave method out.")
    laplace = fit(
        formula, data, graph, method="laplace", **{key: options[key] for key in options if key != "checkpoint"}
    )
    return MethodComparison(laplace, fit(formula, data, graph, method="nuts", **options))


def _options(
    method: str,
    solver: str,
    chains: int,
    draws: int,
    warmup: int | None,
    seed: int,
    progress: bool,
    device: str | None,
    checkpoint: str | os.PathLike[str] | None,
) -> Options:
    if method not in ("laplace", "nuts"):
        raise InputError(Option("method", method) + " is not known. Use 'laplace' or 'nuts'.")
    if solver not in ("auto", "direct", "separable"):
        raise InputError(Option("solver", solver) + " is not known. Use 'auto', 'direct' or 'separable'.")
    if checkpoint is not None and method != "nuts":
        remedy = "Use " + Option("method", "nuts") + ", or leave " + Option("checkpoint", text="checkpoint") + " out."
        raise InputError("Only NUTS writes checkpoints. " + remedy)
    return Options(
        chains=_whole_number("chains", chains, 1),
        draws=_whole_number("draws", draws, 1),
        warmup=None if warmup is None else _whole_number("warmup", warmup, 0),
        seed=_whole_number("seed", seed, 0),
        progress=bool(progress) and hosts.is_main(),
        devices=choose_devices(device),
        checkpoint=None if checkpoint is None else Path(checkpoint),
        solver=solver,
    )


def _infer(
    model: LatentModel, options: Options, method: str, precondition: bool, names: Sequence[str], identity: Identity
) -> Posterior:
    if method == "laplace":
        return fit_laplace(model, options)
    from jaxcar.inference.nuts.posterior import fit_nuts

    return fit_nuts(model, options, precondition, names, identity)


def _finish(posterior: Posterior, options: Options, started: float) -> Posterior:
    """Note how the run went, and raise its warnings at the user's call."""
    details: dict[str, Any] = {
        "device": describe(options.devices),
        "seed": options.seed,
        "seconds": time.perf_counter() - started,
    }
    for warning in posterior.warnings:
        warnings.warn(warning, FitWarning, stacklevel=3)
    return dataclasses.replace(posterior, details=details | posterior.details, device=options.devices[0])


def _whole_number(name: str, value: Any, smallest: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < smallest:
        raise InputError(Option(name, value) + f" cannot be used. Give a whole number, {smallest} or more.")
    return int(value)


def _geometry(data: pd.DataFrame, description: Description) -> Any:
    """Each area's polygon, if the data has them."""
    if description.areas is None or getattr(data, "active_geometry_name", None) not in data.columns:
        return None
    shapes = data.geometry.set_axis(description.areas)
    shapes = shapes[~shapes.isna()]
    return shapes[~shapes.index.duplicated()]
