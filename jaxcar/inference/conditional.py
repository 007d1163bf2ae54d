"""The Gaussian posterior of the latent variables, given the hyperparameters and Gaussian sites.

Arrays put rows and cells last. A cell's local variables are its columns, the fixed effects, and then the eliminated
variable if there is one. That variable is v = v' - coupling . x, where v' is independent of the rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcar import sparse
from jaxcar.inference.hyperparameters import Setting
from jaxcar.inference.layout import Layout
from jaxcar.inference.sites import Quadratic
from jaxcar.model.latent import LatentModel
from jaxcar.runtime.pytree import pytree
from jaxcar.sparse.operators import gather, segment_sum


class Latent(NamedTuple):
    nodes: Array
    """The fields, and then the fixed effects."""
    eliminated: Array


@pytree
class Linear:
    """The model at one setting of the hyperparameters: a sparse Gaussian prior, and eta linear in the latents."""

    loadings: tuple[tuple[Array, ...], ...]
    offset: Array
    design: Array
    """Shape (columns + fixed, rows)."""
    scale: Array
    """What multiplies the eliminated variable in each row."""
    prior: Array
    """The first entries of the plan."""
    eliminated_prior: Array
    prior_log_det: Array


def linearise(model: LatentModel, layout: Layout, setting: Setting) -> Linear:
    effects, design = model.effects, model.coefficients.design
    loadings = tuple(effect.loadings(values) for effect, values in zip(effects, setting.effects, strict=True))
    log_det = model.coefficients.prior_log_det

    def block(e: int, k: int) -> tuple[Array, Array]:
        nonlocal log_det
        loading, precision = loadings[e][k], effects[e].precisions[k]
        log_det += len(loading) * precision.log_det(setting.effects[e])
        covariates = sum_leading(loading[:, :, None] * effects[e].covariates.T[:, None])
        return covariates, jnp.tile(precision.values(setting.effects[e]), len(loading))

    blocks = [block(each.effect, each.precision) for each in layout.blocks]
    scale, eliminated_prior = jnp.zeros((1, 0)), jnp.zeros(0)
    if layout.eliminated:
        scale, eliminated_prior = block(*layout.eliminated)
        spare_cells = layout.columns.shape[1] - len(eliminated_prior)
        eliminated_prior = jnp.pad(eliminated_prior, (0, spare_cells), constant_values=1)
    return Linear(
        loadings=loadings,
        offset=design[:, layout.fixed :] @ setting.coefficients,
        design=jnp.concatenate([*(covariates for covariates, _ in blocks), design[:, : layout.fixed].T]),
        scale=scale[0],
        prior=jnp.concatenate([jnp.zeros(0), *(values for _, values in blocks)]),
        eliminated_prior=eliminated_prior,
        prior_log_det=log_det,
    )


def local(layout: Layout, nodes: Array) -> Array:
    """Each cell's columns and the fixed effects: shape (columns + fixed, cells)."""
    fixed = jnp.broadcast_to(nodes[layout.nodes :, None], (layout.fixed, layout.columns.shape[1]))
    return jnp.concatenate([gather(nodes, layout.columns), fixed]) if len(layout.columns) else fixed


def _times(layout: Layout, design: Array, nodes: Array, cells: Array | None) -> Array:
    """A design over rows, or over cells, times the nodes."""
    product = jnp.zeros(design.shape[1])
    for row, column in zip(design, layout.columns, strict=False):
        values = gather(nodes, column)
        product += row * (values if cells is None else gather(values, cells))
    fixed, coefficients = design[len(layout.columns) :], nodes[layout.nodes :]
    return product + (fixed[0] * coefficients[0] if layout.fixed == 1 else coefficients @ fixed)


def predictor(layout: Layout, linear: Linear, latent: Latent) -> Array:
    eta = linear.offset + _times(layout, linear.design, latent.nodes, layout.cells)
    return eta + linear.scale * gather(latent.eliminated, layout.cells) if layout.eliminated else eta


def prior_products(layout: Layout, linear: Linear, nodes: Array) -> Array:
    """What each entry of the prior multiplies in x'Qx."""
    rows, cols = layout.plan.rows[: len(linear.prior)], layout.plan.cols[: len(linear.prior)]
    return jnp.where(rows == cols, 1, 2) * gather(nodes, rows) * gather(nodes, cols) if len(rows) else jnp.zeros(0)


@pytree
class Conditional:
    linear: Linear
    design: Array
    """The design of x once v' stands in for v."""
    coupling: Array
    pivots: Array
    """The precision of v'."""
    values: Array
    tiles: Array

    def factor(self, layout: Layout) -> sparse.Factor:
        return sparse.Factor(layout.plan, self.values, self.tiles)

    def latent(self, layout: Layout, nodes: Array, independent: Array) -> Latent:
        """From x and v'."""
        return Latent(
            nodes, independent - _times(layout, self.coupling, nodes, None) if layout.eliminated else independent
        )

    def spread(self, layout: Layout, nodes: Array, independent: Array) -> Array:
        """The change in eta that goes with x and v'."""
        change = _times(layout, self.design, nodes, layout.cells)
        return change + self.linear.scale * gather(independent, layout.cells) if layout.eliminated else change

    def mean(self, model: LatentModel, layout: Layout, sites: Quadratic) -> Latent:
        """The sites must have the weights that were factored."""
        pull, count, cells = sites.slope_at(self.linear.offset), len(layout.columns), layout.columns.shape[1]
        fixed = self.design[count:] @ pull + model.coefficients.prior_precision @ model.coefficients.prior_mean
        fields = jnp.zeros(0)
        if count:
            fields = segment_sum(
                segment_sum(self.design[:count] * pull, layout.cells, cells), layout.columns, layout.nodes
            )
        independent = self.pivots
        if layout.eliminated:
            independent = segment_sum(self.linear.scale * pull, layout.cells, cells) / self.pivots
        return self.latent(layout, self.factor(layout).solve(jnp.concatenate([fields, fixed])), independent)

    def log_volume(self, model: LatentModel, layout: Layout, mean: Latent) -> Array:
        """The log of the prior over this posterior, at its mean. With the sites' values there, it is the evidence."""
        linear, distance = self.linear, mean.nodes[layout.nodes :] - model.coefficients.prior_mean
        quadratic = (
            (linear.prior * prior_products(layout, linear, mean.nodes)).sum()
            + (linear.eliminated_prior * mean.eliminated**2).sum()
            + distance @ model.coefficients.prior_precision @ distance
        )
        return (linear.prior_log_det - self.factor(layout).log_det() - jnp.log(self.pivots).sum() - quadratic) / 2


def condition(model: LatentModel, layout: Layout, setting: Setting, weights: Array) -> Conditional:
    linear = linearise(model, layout, setting)
    (count, cells), design = layout.columns.shape, linear.design
    coupling, pivots = jnp.zeros((len(design), 0)), jnp.zeros(0)
    if layout.eliminated:
        pivots = linear.eliminated_prior + segment_sum(weights * linear.scale**2, layout.cells, cells)
        coupling = segment_sum(weights * linear.scale * design, layout.cells, cells) / pivots
        # A sum of squares, unlike the usual Schur complement, loses no digits to a huge weight.
        design = design - linear.scale * gather(coupling, layout.cells)

    def products(design: Array, weights: Array) -> list[Array]:
        weighted = design * weights
        pairs = [weighted[k] * design[k:count] for k in range(count)]
        return [
            jnp.concatenate(pairs) if count else design[:0],
            weighted[count:, None] * design[:count],
            weighted[count:] @ design[count:].T,
        ]

    pairs, mixed, fixed = products(design, weights)
    pairs, mixed = segment_sum(pairs, layout.cells, cells), segment_sum(mixed, layout.cells, cells)
    if layout.eliminated:
        pairs, mixed, fixed = map(jnp.add, (pairs, mixed, fixed), products(coupling, linear.eliminated_prior))
    mixed = segment_sum(mixed, layout.columns, layout.nodes) if count else mixed
    fixed = (fixed + model.coefficients.prior_precision)[np.triu_indices(layout.fixed)]
    values = jnp.concatenate([linear.prior, pairs.ravel(), mixed.ravel(), fixed])
    return Conditional(linear, design, coupling, pivots, values, sparse.cholesky(layout.plan, values).tiles)


class Covariance(NamedTuple):
    """The part of the posterior covariance that lies in the pattern."""

    prior: Array
    pairs: Array
    """Shape (columns, columns, cells)."""
    mixed: Array
    """Shape (fixed, columns, cells)."""
    fixed: Array

    def times(self, design: Array, cells: Array) -> Array:
        """The covariance of each combination of a cell's x with each of those x."""
        count = len(self.pairs)
        pairs, mixed = gather(self.pairs, cells), gather(self.mixed, cells)
        with_columns = _contract(pairs, design[:count]) + _contract(mixed, design[count:])
        with_fixed = _contract(mixed.swapaxes(0, 1), design[:count]) + self.fixed @ design[count:]
        return jnp.concatenate([with_columns, with_fixed])


def _contract(blocks: Array, vectors: Array) -> Array:
    return sum_leading(blocks * vectors[:, None])


def sum_leading(terms: Array) -> Array:
    """A sum over a short first axis. Written out, it fuses with its neighbours."""
    return sum(terms[1:], terms[0]) if 0 < len(terms) <= 6 else terms.sum(0)


def covariance(layout: Layout, conditional: Conditional, inverse_tiles: Array) -> Covariance:
    (count, cells), fixed = layout.columns.shape, layout.fixed
    sizes = [len(conditional.linear.prior), count * (count + 1) // 2 * cells, fixed * layout.nodes]
    prior, pairs, mixed, corner = jnp.split(sparse.select(layout.plan, inverse_tiles), np.cumsum(sizes))
    mixed = gather(mixed.reshape(fixed, layout.nodes), layout.columns) if count else jnp.zeros((fixed, 0, cells))
    return Covariance(prior, _symmetric(pairs.reshape(-1, cells), count), mixed, _symmetric(corner, fixed))


def _symmetric(triangle: Array, size: int) -> Array:
    position = np.zeros((size, size), int)
    position[np.triu_indices(size)] = np.arange(len(triangle))
    return triangle[np.maximum(position, position.T)] if size else jnp.zeros((0, 0, *triangle.shape[1:]))
