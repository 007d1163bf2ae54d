"""A model and its solver in padded tables. The pattern is analysed unpadded, so the factor is the same."""

from typing import Annotated

import numpy as np

from jaxcar.arrays import Booleans, Floats
from jaxcar.inference.solvers.base import Solver
from jaxcar.inference.solvers.direct import DirectSolver
from jaxcar.inference.solvers.layout import Block, list_entries
from jaxcar.model.latent import LatentModel
from jaxcar.model.padding import PaddedModel, added_levels
from jaxcar.runtime.pytree import pytree
from jaxcar.sparse.padding import LARGEST_PADDED, can_pad, extended, pad_plan, size_class


@pytree
class PaddedSolver(DirectSolver):
    noise_mask: Annotated[Booleans, "noise_size"]
    real_work: Annotated[Floats, ""]
    real_multiplications: Annotated[Floats, ""]

    @property
    def real_noise(self) -> Booleans:
        return self.noise_mask

    @property
    def work(self) -> float:
        return float(self.real_work)

    @property
    def multiplications(self) -> float:
        return float(self.real_multiplications)

    @property
    def blocks_stored(self) -> int:
        """That of a typical map of the class, since all of them get one program."""
        return len(self.cells) + self.plan.tile_count // 2


def pad(model: LatentModel, solver: Solver) -> tuple[LatentModel, Solver]:
    """Both as they are, where padding is not possible or would not pay."""
    # A subclass of the model may compute its design, at the size that it was made for.
    if type(model) is not LatentModel or type(solver) is not DirectSolver:
        return model, solver
    if model.rows > LARGEST_PADDED or not can_pad(solver.plan):
        return model, solver
    padded = PaddedModel.of(model)
    return padded, _padded_solver(padded, solver)


def _cell_room(model: PaddedModel, count: int) -> int:
    """The size of the rows or of an effect if one is near enough, since a class of its own is one more to miss."""
    sizes = model.rows, *(effect.size for effect in model.effects)
    return min((size for size in sizes if count < size <= 2 * size_class(count)), default=size_class(count))


def _padded_solver(model: PaddedModel, solver: DirectSolver) -> PaddedSolver:
    cells = _cell_room(model, solver.cell_count)
    blocks: list[Block] = []
    real_nodes, real_entries, columns, nodes = [], [], np.zeros((len(solver.columns), cells), np.int32), 0
    for block in solver.blocks:
        precision = model.effects[block.effect].precisions[block.precision]
        size = precision.size
        blocks.append(block._replace(levels=size, first_node=nodes))
        real_nodes += [np.arange(size) < block.levels] * block.slopes
        real_entries += [precision.rows < block.levels] * block.slopes
        nodes += block.slopes * size
    real = np.concatenate([*real_nodes, np.ones(solver.fixed, bool)])

    renamed = np.flatnonzero(real)
    for block, before in zip(blocks, solver.blocks, strict=True):
        for k in range(block.touches * block.slopes):
            added = block.first_node + k % block.slopes * block.levels + added_levels(before.levels, block.levels)
            columns[block.first_column + k] = extended(renamed[solver.columns[block.first_column + k]], cells, added)
    real_cells, count = np.arange(cells) < solver.cell_count, len(columns)
    real_entries += [real_cells] * (count * (count + 1) // 2) + [real[:nodes]] * solver.fixed
    real_entries.append(np.ones(solver.fixed * (solver.fixed + 1) // 2, bool))

    pattern = list_entries(model, blocks, columns)
    fields = nodes / max(block.levels for block in blocks) if blocks else 1
    plan = pad_plan(solver.plan, pattern, real, np.concatenate(real_entries), fields, solver.fixed)
    added, eliminated = np.flatnonzero(~real_cells), solver.eliminated
    tables = {
        "plan": plan,
        "cells": extended(solver.cells, model.rows, added),
        "columns": columns,
        "level_cells": tuple(
            extended(own, effect.size, added) for own, effect in zip(solver.level_cells, model.effects, strict=True)
        ),
        "blocks": tuple(blocks),
        "eliminated": eliminated and eliminated._replace(levels=model.effects[eliminated.effect].size),
        "noise_mask": np.r_[extended(real, plan.noise_size, 1), real_cells[: cells if eliminated else 0]],
        "real_work": np.array(solver.work, float),
        "real_multiplications": np.array(solver.multiplications, float),
    }
    return PaddedSolver(**{name: value for name, value in vars(solver).items() if name != "_class"} | tables)
