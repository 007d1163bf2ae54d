"""The direct solver: one sparse Cholesky factor of the whole precision.

Arrays put rows and cells last. A cell's variables x are its columns and then the fixed effects. The eliminated
variable, if there is one, is v = v' - coupling . x, where v' is independent of the rest.
"""

import dataclasses
from typing import Annotated, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcar import sparse
from jaxcar.arrays import Integers
from jaxcar.inference.latent import Latent, combine, sum_leading
from jaxcar.inference.solvers.base import Covariance, Deviation, EffectCovariance, Solver
from jaxcar.inference.solvers.layout import Block, Layout, lay_out
from jaxcar.model.latent import LatentModel, Linear, Setting
from jaxcar.runtime.memory import memory_limit
from jaxcar.runtime.pytree import pytree
from jaxcar.sparse.operators import gather, segment_sum

FLOPS_IN_WORK = 3500
"""The operations of a factorisation that, with their share of the selected inverse, make a unit of `Solver.work`."""


class Substitution(NamedTuple):
    """The rows in terms of x and v'."""

    design: Annotated[Array, "columns+fixed rows"]
    scale: Annotated[Array, "rows"]
    """What multiplies v'."""
    coupling: Annotated[Array, "columns+fixed cells"]
    pivots: Annotated[Array, "cells"]
    """The precision of v'."""


class _Factor(NamedTuple):
    rows: Substitution
    loadings: tuple[tuple[Array, ...], ...]
    cholesky: sparse.Factor


class _Selected(NamedTuple):
    prior: Annotated[Array, "entries"]
    """The covariance at the entries of the fields' priors."""
    fixed: Annotated[Array, "fixed fixed"]
    eta_with_cell: Annotated[Array, "columns+fixed rows"]
    eta_with_eliminated: Annotated[Array, "rows"]


@pytree
class DirectSolver(Layout, Solver):
    name: ClassVar[str] = "direct"

    @classmethod
    def of(cls, model: LatentModel) -> "DirectSolver":
        pattern, tables = lay_out(model)
        return cls(sparse.analyse(*pattern), **tables)

    @staticmethod
    def predicted_work(model: LatentModel) -> float:
        """Without building the factor's tables."""
        cost = sparse.predicted_cost(*lay_out(model)[0])
        return model.rows + cost.flops / FLOPS_IN_WORK if cost.bytes < memory_limit() else np.inf

    @property
    def noise_size(self) -> int:
        return self.plan.noise_size + (self.cell_count if self.eliminated else 0)

    @property
    def work(self) -> float:
        on_a_map = self.nodes**1.15 * np.sqrt(len(self.columns)) / 4
        return 1000 + len(self.cells) + max(on_a_map, float(self.plan.flops) / FLOPS_IN_WORK)

    @property
    def multiplications(self) -> float:
        return float(self.plan.flops) / 2 + self.plan.tile_count * self.plan.width**3

    @property
    def blocks_stored(self) -> int:
        return len(self.cells) + self.plan.tile_count

    def workspace(self) -> tuple[Array, Array]:
        shape = self.plan.tile_count, self.plan.width, self.plan.width
        return jax.device_put((np.zeros(shape), np.zeros(shape)), may_alias=False)

    def _design(self, linear: Linear) -> tuple[Array, Array]:
        """What multiplies a cell's x in each row, and what multiplies v."""

        def columns(block: Block) -> list[Array]:
            loading = linear.loadings[block.effect][block.precision]
            return [sum_leading(loading[:, :, None] * touch[:, None]) for touch in linear.weights(block.effect)]

        design = jnp.concatenate([*(each for block in self.blocks for each in columns(block)), linear.design.T])
        return design, columns(self.eliminated)[0][0] if self.eliminated else jnp.zeros(0)

    def _prior(self, model: LatentModel, setting: Setting, blocks: tuple[Block, ...]) -> Array:
        values = (
            jnp.tile(model.effects[b.effect].precisions[b.precision].values(setting.effects[b.effect]), b.slopes)
            for b in blocks
        )
        return jnp.concatenate([jnp.zeros(0), *values])

    def _own_prior(self, model: LatentModel, setting: Setting, eliminated: Block) -> Annotated[Array, "cells"]:
        values = self._prior(model, setting, (eliminated,))
        return jnp.pad(values, (0, self.cell_count - len(values)), constant_values=1)

    def substitute(self, model: LatentModel, setting: Setting, linear: Linear, weights: Array) -> Substitution:
        (design, scale), cells = self._design(linear), self.cell_count
        if not self.eliminated:
            return Substitution(design, scale, jnp.zeros((len(design), 0)), jnp.zeros(0))
        pivots = self._own_prior(model, setting, self.eliminated) + segment_sum(weights * scale**2, self.cells, cells)
        coupling = segment_sum(weights * scale * design, self.cells, cells) / pivots
        # A sum of squares, unlike the usual Schur complement, loses no digits to a huge weight.
        return Substitution(design - scale * gather(coupling, self.cells), scale, coupling, pivots)

    def factor(self, model: LatentModel, setting: Setting, weights: Array) -> _Factor:
        linear, (count, cells) = model.linear(setting), self.columns.shape
        rows = self.substitute(model, setting, linear, weights)

        def products(design: Array, weights: Array) -> list[Array]:
            weighted = design * weights
            pairs = [weighted[k] * design[k:count] for k in range(count)]
            return [
                jnp.concatenate(pairs) if count else design[:0],
                weighted[count:, None] * design[:count],
                weighted[count:] @ design[count:].T,
            ]

        pairs, mixed, fixed = products(rows.design, weights)
        pairs, mixed = segment_sum(pairs, self.cells, cells), segment_sum(mixed, self.cells, cells)
        if self.eliminated:
            own = products(rows.coupling, self._own_prior(model, setting, self.eliminated))
            pairs, mixed, fixed = map(jnp.add, (pairs, mixed, fixed), own)
        if any(block.touches > 1 for block in self.blocks):
            # Two touches of one level meet on the diagonal, where an entry counts once.
            left, right = np.triu_indices(count)
            pairs *= 1 + (left != right)[:, None] * (self.columns[left] == self.columns[right])
        mixed = segment_sum(mixed, self.columns, self.nodes) if count else mixed
        fixed = (fixed + linear.prior_precision)[np.triu_indices(self.fixed)]
        values = jnp.concatenate([self._prior(model, setting, self.blocks), pairs.ravel(), mixed.ravel(), fixed])
        return _Factor(rows, linear.loadings, sparse.cholesky(self.plan, values))

    def log_det(self, factor: _Factor) -> Array:
        return factor.cholesky.log_det() + jnp.log(factor.rows.pivots).sum()

    def _times(self, design: Array, nodes: Array, cells: Integers | None) -> Array:
        """A design over rows, or over cells, times the nodes."""
        product = combine(design[len(self.columns) :], nodes[self.nodes :])
        for row, column in zip(design, self.columns, strict=False):
            values = gather(nodes, column)
            product += row * (values if cells is None else gather(values, cells))
        return product

    def _latent(self, rows: Substitution, nodes: Array, independent: Array) -> Latent:
        """From x and v'."""
        fields = {b[:2]: nodes[b.first_node :][: b.slopes * b.levels].reshape(b.slopes, -1) for b in self.blocks}
        if block := self.eliminated:
            fields[block[:2]] = (independent - self._times(rows.coupling, nodes, None))[None, : block.levels]
        effects = range(len(self.level_cells))
        by_effect = tuple(tuple(fields[key] for key in sorted(fields) if key[0] == e) for e in effects)
        return Latent(by_effect, nodes[self.nodes :])

    def solve(self, factor: _Factor, on_rows: Array, on_fixed: Array) -> Latent:
        return self.complete(factor.rows, self.solve_nodes(factor, on_rows, on_fixed), on_rows)

    def solve_nodes(self, factor: _Factor, on_rows: Array, on_fixed: Array) -> Array:
        """The x of `solve`."""
        rows, (count, cells), fields = factor.rows, self.columns.shape, jnp.zeros(0)
        if count:
            fields = segment_sum(
                segment_sum(rows.design[:count] * on_rows, self.cells, cells), self.columns, self.nodes
            )
        return factor.cholesky.solve(jnp.concatenate([fields, rows.design[count:] @ on_rows + on_fixed]))

    def complete(self, rows: Substitution, nodes: Array, on_rows: Array) -> Latent:
        """The rest of `solve`, which needs no factor."""
        pull = segment_sum(rows.scale * on_rows, self.cells, self.cell_count) if self.eliminated else rows.pivots
        return self._latent(rows, nodes, pull / rows.pivots)

    def root(self, factor: _Factor) -> tuple[Substitution, Any]:
        # A sampler copies its root at every move, and need not copy the plan.
        return factor.rows, dataclasses.replace(factor.cholesky.root(), plan=None)  # type: ignore[arg-type]

    def deviation(self, root: tuple[Substitution, Any], noise: Array) -> Deviation:
        for_nodes, for_cells = jnp.split(noise, [self.plan.noise_size])
        return self.spread(root[0], dataclasses.replace(root[1], plan=self.plan)(for_nodes), for_cells)

    def spread(self, rows: Substitution, nodes: Array, for_cells: Array) -> Deviation:
        """From a deviation of x, and the white noise of v'."""
        independent, eta = for_cells * lax.rsqrt(rows.pivots), self._times(rows.design, nodes, self.cells)
        if self.eliminated:
            eta += rows.scale * gather(independent, self.cells)
        return Deviation(self._latent(rows, nodes, independent), eta)

    def covariance(self, model: LatentModel, factor: _Factor) -> Covariance:
        rows, (count, cells) = factor.rows, self.columns.shape
        inverse = sparse.inverse_tiles(self.plan, factor.cholesky.tiles)
        sizes = [count * (count + 1) // 2 * cells, self.fixed * self.nodes, self.fixed * (self.fixed + 1) // 2]
        starts = len(self.plan.rows) - np.cumsum(sizes[::-1])[::-1]
        prior, pairs, mixed, fixed = jnp.split(sparse.select(self.plan, inverse), starts)
        pairs, fixed = _symmetric(pairs.reshape(-1, cells), count), _symmetric(fixed, self.fixed)
        mixed = mixed.reshape(self.fixed, self.nodes)
        mixed = gather(mixed, self.columns) if count else jnp.zeros((self.fixed, 0, cells))

        def with_cell(design: Array, cells: Integers) -> Array:
            """The covariance of a combination of a cell's x with each of those x."""
            own_pairs, own_mixed = gather(pairs, cells), gather(mixed, cells)
            with_columns = _contract(own_pairs, design[:count]) + _contract(own_mixed, design[count:])
            with_fixed = _contract(own_mixed.swapaxes(0, 1), design[:count]) + fixed @ design[count:]
            return jnp.concatenate([with_columns, with_fixed])

        eta_with_cell = with_cell(rows.design, self.cells)
        variance, eta_with_eliminated = sum_leading(eta_with_cell * rows.design), jnp.zeros(0)
        if self.eliminated:
            with_independent = rows.scale / gather(rows.pivots, self.cells)
            variance += rows.scale * with_independent
            eta_with_eliminated = with_independent - sum_leading(eta_with_cell * gather(rows.coupling, self.cells))

        def of_effect(e: int) -> EffectCovariance:
            effect, loadings, cells = model.effects[e], factor.loadings[e], self.level_cells[e]
            hosts = self.eliminated is not None and self.eliminated.effect == e
            on_eliminated = loadings[self.eliminated.precision][:, 0] if self.eliminated and hosts else None

            def on_cell(touch: int) -> Annotated[Array, "slopes columns+fixed"]:
                weights = jnp.zeros((effect.slopes, len(rows.design)))
                for block in (block for block in self.blocks if block.effect == e):
                    weights = weights.at[:, block.columns(touch)].set(loadings[block.precision])
                return weights

            def of_slope(weights: Array, on_eliminated: Array | None) -> tuple[Array, Array]:
                design, variance = jnp.broadcast_to(weights[:, None], (len(weights), len(cells))), jnp.zeros(())
                if on_eliminated is not None:
                    design -= on_eliminated * gather(rows.coupling, cells)
                    variance = on_eliminated**2 / gather(rows.pivots, cells)
                covariances = with_cell(design, cells)
                return variance + sum_leading(design * covariances), covariances[count:]

            touches = jnp.stack([on_cell(touch) for touch in range(len(effect.touched))])
            variance, with_fixed = jax.vmap(of_slope)(touches[0], on_eliminated)
            with_eta = _contract(touches.transpose(2, 0, 1)[..., None], eta_with_cell[:, None])
            if on_eliminated is not None:
                with_eta += on_eliminated[:, None] * eta_with_eliminated
            return EffectCovariance(variance, with_eta, with_fixed if effect.coefficients else None)

        return Covariance(
            eta=variance,
            fixed=fixed,
            fixed_with_eta=eta_with_cell[count:],
            effects=tuple(map(of_effect, range(len(model.effects)))),
            selected=_Selected(prior, fixed, eta_with_cell, eta_with_eliminated),
            workspace=(factor.cholesky.tiles, inverse),
        )

    def trace(self, model: LatentModel, setting: Setting, weights: Array, selected: _Selected) -> Array:
        linear, entries = model.linear(setting), slice(len(selected.prior))
        design, scale = self._design(linear)
        data = (design * (weights * selected.eta_with_cell)).sum()
        if self.eliminated:
            data += (scale * weights * selected.eta_with_eliminated).sum()
        counts = jnp.where(self.plan.rows[entries] == self.plan.cols[entries], 1, 2)
        prior = (self._prior(model, setting, self.blocks) * counts * selected.prior).sum()
        return 2 * data + prior + (linear.prior_precision * selected.fixed).sum()


def _contract(blocks: Array, vectors: Array) -> Array:
    return sum_leading(blocks * vectors[:, None])


def _symmetric(triangle: Array, size: int) -> Array:
    position = np.zeros((size, size), int)
    position[np.triu_indices(size)] = np.arange(len(triangle))
    return triangle[np.maximum(position, position.T)] if size else jnp.zeros((0, 0, *triangle.shape[1:]))
