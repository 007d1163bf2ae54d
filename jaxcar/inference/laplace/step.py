"""One pass of the Laplace approximation at fixed hyperparameters. It is the only large program that a fit compiles."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcar import sparse
from jaxcar.inference.conditional import (
    Conditional,
    Covariance,
    Latent,
    condition,
    covariance,
    linearise,
    local,
    predictor,
    prior_products,
    sum_leading,
)
from jaxcar.inference.hyperparameters import Setting, constrain
from jaxcar.inference.laplace.cumulants import Spread, cumulants
from jaxcar.inference.laplace.matching import SCORES, Tilted, tilt
from jaxcar.inference.layout import Layout
from jaxcar.inference.sites import Quadratic, unpack
from jaxcar.model.latent import LatentModel
from jaxcar.runtime.programs import Program
from jaxcar.sparse.operators import gather

_MAX_SOLVES = 4
_LITTLE_WORK, _MUCH_WORK = 500, 100_000
"""Rows and tiles."""

Workspace = tuple[Array, Array]
"""The tiles of the factor and of its inverse. A step overwrites the last one's, since fresh memory is slow to touch."""


def new_workspace(layout: Layout) -> Workspace:
    shape = layout.plan.tile_count, layout.plan.width, layout.plan.width
    return jax.device_put((np.zeros(shape), np.zeros(shape)), may_alias=False)


class Step(NamedTuple):
    log_density: Array
    """The log of p(y, theta)."""
    gradient: Array
    mismatch: Array
    """How far the sites are from their fixed point, in units of log density."""
    sites: Array
    """The next sites."""
    cumulants: dict[str, Array]
    """The mean, variance and third cumulant of each quantity, stacked."""
    hyperparameters: Array
    workspace: Workspace


class _Refinement(NamedTuple):
    solves: Array
    site: Quadratic
    mean: Latent
    tilted: Tilted
    decrement: Array


def _effort(model: LatentModel, layout: Layout, theta: Array, *_: object) -> int:
    """A small grid on a small map is done long before optimising would pay."""
    work = len(model.family.response) + layout.plan.tile_count
    return 0 if len(theta) <= 2 and work < _LITTLE_WORK else 1 if work < _MUCH_WORK else 3


@functools.partial(Program, effort=_effort, donate="workspace")
def step(
    model: LatentModel, layout: Layout, theta: Array, sites: Array, tolerance: Array, workspace: Workspace
) -> Step:
    (setting, log_prior), to_theta = jax.vjp(lambda at: constrain(model, at), theta)
    site = unpack(model.family, setting.family, sites)
    conditional = condition(model, layout, setting, site.weight)
    inverse = sparse.inverse_tiles(layout.plan, conditional.tiles)
    selected = covariance(layout, conditional, inverse)
    spread = _spread(layout, conditional, selected)
    _, site, mean, tilted, decrement = _refine(model, layout, setting, conditional, site, spread.variance, tolerance)

    log_density = (
        log_prior
        + conditional.log_volume(model, layout, mean)
        + (tilted.log_evidence + model.family.log_constant(setting.family)).sum()
    )
    score = jax.grad(_expected_log_joint)(setting, model, layout, site, mean, tilted, selected, spread)
    change = tilted.site.weight - site.weight
    unmatched = change**2 * spread.variance / (tilted.site.weight + site.weight + 1e-9 / spread.variance)
    return Step(
        log_density=log_density,
        gradient=to_theta((score, jnp.ones(())))[0],
        mismatch=decrement + (unmatched / 2 + tilted.far).sum(),
        sites=tilted.corrections,
        cumulants=cumulants(model, layout, setting, conditional, selected, spread, mean, tilted),
        hyperparameters=setting.reported(model),
        workspace=(conditional.tiles, inverse),
    )


def _spread(layout: Layout, conditional: Conditional, selected: Covariance) -> Spread:
    with_nodes = selected.times(conditional.design, layout.cells)
    variance, with_independent = sum_leading(with_nodes * conditional.design), jnp.zeros(0)
    with_eliminated = with_independent
    if layout.eliminated:
        with_independent = conditional.linear.scale / gather(conditional.pivots, layout.cells)
        variance += conditional.linear.scale * with_independent
        with_eliminated = with_independent - sum_leading(with_nodes * gather(conditional.coupling, layout.cells))
    return Spread(jnp.maximum(variance, 1e-60), with_nodes, with_eliminated)


def _refine(
    model: LatentModel,
    layout: Layout,
    setting: Setting,
    conditional: Conditional,
    site: Quadratic,
    variance: Array,
    tolerance: Array,
) -> _Refinement:
    """Move the sites' slopes towards their fixed point, with the factor at hand. A solve costs a tenth of a factor."""

    def solve(last: _Refinement) -> _Refinement:
        site = last.tilted.site._replace(weight=last.site.weight)
        mean = conditional.mean(model, layout, site)
        eta = predictor(layout, conditional.linear, mean)
        tilted = tilt(model.family, setting.family, site, eta, variance)
        pull = tilted.site.slope - site.slope_at(tilted.site.centre)
        # An upper bound on what the next solve would gain, since no site can move eta by more than pull / weight.
        decrement = (pull**2 / (site.weight + tilted.site.weight + 1e-9 / variance)).sum()
        return _Refinement(last.solves + 1, site.about(eta), mean, tilted, decrement)

    def worthwhile(last: _Refinement) -> Array:
        drift = (jnp.abs(last.tilted.site.weight - last.site.weight) * variance).sum()
        close = ~last.tilted.far.any() & (drift < 0.25 * (last.site.weight * variance).sum())
        return (last.solves == 0) | ((last.solves < _MAX_SOLVES) & close & (last.decrement > tolerance / 4))

    rows = jnp.zeros_like(variance)
    tilted = Tilted(rows, jnp.zeros((len(SCORES), len(rows))), rows, rows, rows, site, jnp.stack(site), rows > 0)
    mean = Latent(jnp.zeros(layout.plan.size), jnp.zeros_like(conditional.pivots))
    return lax.while_loop(worthwhile, solve, _Refinement(jnp.zeros((), int), site, mean, tilted, jnp.zeros(())))


def _expected_log_joint(
    setting: Setting,
    model: LatentModel,
    layout: Layout,
    site: Quadratic,
    mean: Latent,
    tilted: Tilted,
    selected: Covariance,
    spread: Spread,
) -> Array:
    """A function whose gradient is that of the evidence, by Fisher's identity. The sites are stationary, so fixed."""
    linear, family = linearise(model, layout, setting), model.family
    nodes = gather(local(layout, mean.nodes), layout.cells)
    value = (linear.design * (site.slope * nodes - site.weight * spread.with_nodes)).sum()
    value += (tilted.site.slope * linear.offset).sum()
    if layout.eliminated:
        eliminated = gather(mean.eliminated, layout.cells)
        value += (linear.scale * (site.slope * eliminated - site.weight * spread.with_eliminated)).sum()

    entries = slice(len(linear.prior))
    counts = jnp.where(layout.plan.rows[entries] == layout.plan.cols[entries], 1, 2)
    second_moments = prior_products(layout, linear, mean.nodes) + counts * selected.prior
    value += (linear.prior_log_det - (linear.prior * second_moments).sum()) / 2

    eta = site.centre + jnp.sqrt(spread.variance) * SCORES[:, None]
    weights = tilted.weights / tilted.weights.sum(0)
    log_kernel = family.log_kernel(jnp.where(weights > 0, eta, site.centre), setting.family)
    return value + (weights * log_kernel).sum() + family.log_constant(setting.family).sum()
