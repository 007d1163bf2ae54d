"""Where each latent variable lies in the one sparse matrix of the direct solver. It is worked out once, in NumPy.

The rows of a cell touch the same few nodes, its columns, and all the fixed effects. An independent effect with one
level for each cell is eliminated by hand and never enters the sparse matrix, which it would otherwise double.
"""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np

from jaxcar import sparse
from jaxcar.arrays import Integers
from jaxcar.inference.solvers.cells import find_cells, settles
from jaxcar.model.latent import Effect, LatentModel
from jaxcar.runtime.memory import require_memory
from jaxcar.runtime.pytree import pytree, static

Pattern = tuple[np.ndarray, np.ndarray, int, sparse.Constraints]
"""What `sparse.analyse` takes."""

_BYTES_PER_ENTRY = 160
"""At the peak of the symbolic analysis."""


class Block(NamedTuple):
    """The fields of one precision of one effect."""

    effect: int
    precision: int
    touches: int
    slopes: int
    levels: int
    first_column: int
    """Its columns run over touches and then slopes."""
    first_node: int
    """The eliminated block has none, and -1 here."""

    def columns(self, touch: int) -> slice:
        start = self.first_column + touch * self.slopes
        return slice(start, start + self.slopes)


@pytree
class Layout:
    plan: sparse.Plan
    """Its entries are the blocks' priors, each cell's pairs of columns, nodes by fixed effects, and fixed effects."""
    cells: Annotated[Integers, "rows"]
    columns: Annotated[Integers, "columns cells"]
    """The nodes that each cell touches."""
    level_cells: tuple[Annotated[Integers, "levels"], ...]
    blocks: tuple[Block, ...] = static()
    eliminated: Block | None = static()
    fixed: int = static()
    """The number of latent fixed effects. They are the last nodes."""

    @property
    def nodes(self) -> int:
        """The number of nodes, less the fixed effects."""
        return self.plan.size - self.fixed

    @property
    def cell_count(self) -> int:
        return int(self.columns.shape[1])


def lay_out(model: LatentModel) -> tuple[Pattern, dict[str, Any]]:
    """The matrix's pattern, and all of a `Layout` but the plan for it."""
    effects, fixed = model.effects, model.fixed
    eliminated = _eliminable(effects)
    cells = find_cells(effects, model.rows, eliminated.effect if eliminated else None)

    columns: list[np.ndarray] = []
    blocks, precisions, nodes = [], [], 0
    for e, (effect, levels) in enumerate(zip(effects, cells.levels, strict=True)):
        for k, precision in enumerate(effect.precisions):
            if eliminated and (e, k) == eliminated[:2]:
                continue
            blocks.append(Block(e, k, len(levels), effect.slopes, effect.size, len(columns), nodes))
            starts = nodes + effect.size * np.arange(effect.slopes)
            columns += [np.where(touch < 0, -1, start + touch) for touch in levels for start in starts]
            require_memory(
                _BYTES_PER_ENTRY * effect.slopes * precision.entry_count,
                f"Factoring a field of {effect.slopes * effect.size:,} values",
                "Use longer periods, fewer slopes or fewer areas.",
            )
            precisions += [precision] * effect.slopes
            nodes += effect.slopes * effect.size

    touched = np.array(columns, int).reshape(len(columns), cells.levels[0].shape[1] if effects else 1)
    # A cell without rows lacks some effects. Their columns repeat a node that it has, so as to link nothing new.
    touched = np.where(touched < 0, touched.max(0, initial=0), touched)
    require_memory(
        fixed * (_BYTES_PER_ENTRY * nodes + 32 * (len(columns) + 2) * model.rows),
        f"A model with {fixed} coefficients, {nodes} latent variables and {model.rows} rows",
        "Give a column with many categories an iid(...) term in place of a coefficient for each.",
    )
    constraints = sparse.Constraints.stack([p.constraints for p in precisions], [p.size for p in precisions])
    rows, cols = list_entries(model, blocks, touched)
    tables = {"cells": cells.of_rows, "columns": touched.astype(np.int32), "level_cells": cells.of_levels}
    shapes = {"blocks": tuple(blocks), "eliminated": eliminated, "fixed": fixed}
    return (rows, cols, nodes + fixed, constraints), tables | shapes


def list_entries(
    model: LatentModel, blocks: Sequence[Block], columns: np.ndarray
) -> Annotated[np.ndarray, "2 entries"]:
    """The rows and columns of the plan's entries."""
    entries, nodes, fixed = [], 0, model.fixed
    for block in blocks:
        precision = model.effects[block.effect].precisions[block.precision]
        pattern = np.stack([precision.rows, precision.cols])
        entries += [start + pattern for start in nodes + block.levels * np.arange(block.slopes)]
        nodes += block.slopes * block.levels
    left, right = np.triu_indices(len(columns))
    entries.append(np.stack([columns[left].ravel(), columns[right].ravel()]))
    entries.append(np.stack([np.tile(np.arange(nodes), fixed), nodes + np.repeat(np.arange(fixed), nodes)]))
    entries.append(nodes + np.stack(np.triu_indices(fixed)))
    return np.concatenate(entries, 1)


def _eliminable(effects: tuple[Effect, ...]) -> Block | None:
    """An independent block of one slope whose level settles that of every other effect."""
    for e, effect in enumerate(effects):
        for k, precision in enumerate(effect.precisions):
            if (
                effect.slopes == 1
                and precision.is_diagonal
                and not precision.reads
                and all(settles(effect, other) for other in effects)
            ):
                return Block(e, k, 1, 1, effect.size, -1, -1)
    return None
