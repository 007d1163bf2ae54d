"""Where each latent variable lies in the sparse posterior precision. It is worked out once, in NumPy.

A cell is a combination of one level of each effect. The rows of a cell touch the same few latent nodes, its columns,
and all the fixed effects. An independent effect with one level per cell is eliminated by hand and never enters the
sparse matrix, which it would otherwise double.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxcar import sparse
from jaxcar.model.latent import Effect, LatentModel
from jaxcar.runtime.backend import accelerator_layout
from jaxcar.runtime.memory import require_memory
from jaxcar.runtime.pytree import pytree, static

_BYTES_PER_ENTRY = 160
"""At the peak of the symbolic analysis."""


class Block(NamedTuple):
    """The fields of one precision of one effect."""

    effect: int
    precision: int
    columns: slice
    """Its place among a cell's columns."""


@pytree
class Layout:
    plan: sparse.Plan
    """Its entries are the blocks' priors, each cell's pairs of columns, nodes by fixed effects, and fixed effects."""
    cells: Any
    """The cell of each row."""
    columns: Any
    """Shape (columns, cells): the nodes that each cell touches."""
    level_cells: tuple[Any, ...]
    """For each effect, a cell that holds each level."""
    spans: tuple[tuple[int, int, int, int], ...] = static()
    eliminated: tuple[int, int] | None = static()
    """The effect and precision that are eliminated by hand."""
    fixed: int = static()
    """The number of latent fixed effects. They are the last nodes."""

    @property
    def blocks(self) -> list[Block]:
        return [Block(effect, precision, slice(start, stop)) for effect, precision, start, stop in self.spans]

    @property
    def nodes(self) -> int:
        """The number of nodes, less the fixed effects."""
        return self.plan.size - self.fixed

    @property
    def noise_size(self) -> int:
        return self.plan.size + (self.columns.shape[1] if self.eliminated else 0)


def lay_out(model: LatentModel) -> Layout:
    effects = model.effects
    eliminated = _eliminable(effects)
    cell_levels, cells, level_cells = _cells(effects, len(model.family.response), eliminated)

    columns: list[np.ndarray] = []
    spans, groups, entries = [], [np.zeros(0, int)], []
    nodes = group_count = 0
    for e, effect in enumerate(effects):
        slopes = effect.covariates.shape[1]
        for k, precision in enumerate(effect.precisions):
            if (e, k) == eliminated:
                continue
            spans.append((e, k, len(columns), len(columns) + slopes))
            for _ in range(slopes):
                columns.append(np.where(cell_levels[e] < 0, -1, nodes + cell_levels[e]))
                entries.append(nodes + np.stack([precision.rows, precision.cols]))
                groups.append(np.where(precision.groups < 0, -1, group_count + precision.groups))
                nodes, group_count = nodes + precision.size, group_count + precision.groups.max() + 1

    touched = np.array(columns, int).reshape(len(columns), cell_levels.shape[1])
    # A cell without rows lacks some effects. Their columns repeat a node that it has, so as to link nothing new.
    touched = np.where(touched < 0, touched.max(0, initial=0), touched)
    fixed = len(model.coefficients.prior_mean)
    require_memory(
        fixed * (_BYTES_PER_ENTRY * nodes + 32 * (len(columns) + 2) * len(cells)),
        f"A model with {fixed} coefficients, {nodes} latent variables and {len(cells)} rows",
        "Give a column with many categories an iid(...) term in place of a coefficient for each.",
    )
    left, right = np.triu_indices(len(columns))
    entries.append(np.stack([touched[left].ravel(), touched[right].ravel()]))
    entries.append(np.stack([np.tile(np.arange(nodes), fixed), nodes + np.repeat(np.arange(fixed), nodes)]))
    entries.append(nodes + np.stack(np.triu_indices(fixed)))
    pattern = np.concatenate(entries, 1).astype(np.int32)
    labels = np.concatenate([*groups, np.full(fixed, -1)]).astype(np.int32)
    plan = _analyse(pattern.tobytes(), labels.tobytes(), accelerator_layout())
    return Layout(plan, cells.astype(np.int32), touched.astype(np.int32), level_cells, tuple(spans), eliminated, fixed)


@functools.lru_cache(maxsize=2)
def _analyse(pattern: bytes, groups: bytes, _accelerator: bool) -> sparse.Plan:
    rows, cols = np.frombuffer(pattern, np.int32).reshape(2, -1)
    labels = np.frombuffer(groups, np.int32)
    return sparse.analyse(rows, cols, len(labels), labels)


def _eliminable(effects: tuple[Effect, ...]) -> tuple[int, int] | None:
    """An independent block of one slope whose level settles that of every other effect."""
    for e, effect in enumerate(effects):
        for k, precision in enumerate(effect.precisions):
            diagonal = np.arange(precision.size)
            if (
                effect.covariates.shape[1] == 1
                and not precision.reads
                and np.array_equal(precision.rows, diagonal)
                and np.array_equal(precision.cols, diagonal)
                and precision.groups.max() < 0
                and all(np.array_equal(_level_by(other, effect)[effect.levels], other.levels) for other in effects)
            ):
                return e, k
    return None


def _level_by(effect: Effect, key: Effect) -> np.ndarray:
    """For each level of `key`, the level of `effect` in one of its rows, or -1."""
    levels = np.full(key.precisions[0].size, -1)
    levels[key.levels] = effect.levels
    return levels


def _cells(
    effects: tuple[Effect, ...], rows: int, eliminated: tuple[int, int] | None
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, ...]]:
    """Each cell's level of each effect (or -1), each row's cell, and for each effect a cell for each level."""
    if eliminated:
        host = effects[eliminated[0]]
        cells, levels = np.asarray(host.levels), np.stack([_level_by(effect, host) for effect in effects])
        levels[eliminated[0]] = np.arange(levels.shape[1])
    else:
        cells, first = np.zeros(rows, np.int64), np.zeros(1, int)
        for effect in effects:
            _, first, cells = np.unique(cells * effect.precisions[0].size + effect.levels, True, True)
        levels = np.array([effect.levels[first] for effect in effects], int).reshape(len(effects), len(first))

    level_cells = []
    for e, effect in enumerate(effects):
        cell = np.full(effect.precisions[0].size, -1, np.int32)
        held = np.flatnonzero(levels[e] >= 0)
        cell[levels[e, held]] = held
        absent = np.flatnonzero(cell < 0)
        cell[absent] = levels.shape[1] + np.arange(len(absent))
        levels = np.c_[levels, np.where(np.arange(len(effects))[:, None] == e, absent, -1)]
        level_cells.append(cell)
    return levels, cells, tuple(level_cells)
