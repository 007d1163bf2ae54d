"""The symbolic analysis: index tables that drive the loops of a tiled Cholesky factorisation.

The upper triangle is stored as square tiles: the diagonal ones, a spare, then the others row by row. The work comes in
stages. A stage factors some diagonal tiles, scales the tiles to their right, and subtracts products of pairs of those
from later tiles. On a CPU a stage is one row of tiles, done a tile at a time. On an accelerator it is a whole level of
the tree, done in a few wide chunks; the spare tile pads them.
"""

from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxcar.runtime.backend import accelerator_layout
from jaxcar.runtime.memory import require_memory
from jaxcar.runtime.pytree import pytree, static
from jaxcar.sparse.ordering import constraint_layers, eliminate, pack

_TILE_COPIES = 8
"""Arrays of tiles alive at once, over the threads of a fit."""
_BYTES_PER_UPDATE = 48
_WORK_FOR_WIDE_TILES = 1e10
"""Floating-point operations. Wide tiles do them faster, but in a small factor they are mostly zeros."""
_UPDATES_AT_ONCE = 2**21


@pytree
class Work:
    """The tables that the loops read."""

    stages: Any
    """The first chunk of each stage in the three tables below."""
    pivots: Any
    """Shape (chunks, chunk): diagonal tiles."""
    couplings: Any
    """Shape (chunks, 2, chunk): the row and column of each stored tile off the diagonal."""
    updates: Any
    """Shape (chunks, 4, chunk): the target, the two factors and their row."""
    diagonal: int = static()
    """The number of diagonal tiles, with the spare."""
    batched: bool = static()


@pytree
class Plan:
    rows: Any
    cols: Any
    places: Any
    """Where each node lies in a vector of tiles."""
    slots: Any
    """Where each entry lies in the flattened tiles."""
    constant_slots: Any
    """Slots that hold one: the constraints' coefficients, and the diagonal where a tile is not full."""
    signs: Any
    """The sign of each pivot: shape (diagonal tiles, width)."""
    work: Work
    node_layers: Any
    """The layer of each node's group, or -1."""
    owners: Any
    group_count: int = static()
    log_group_sizes: Any

    @property
    def size(self) -> int:
        return int(self.places.shape[0])

    @property
    def width(self) -> int:
        return int(self.signs.shape[1])

    @property
    def tile_count(self) -> int:
        return int(self.work.diagonal + self.work.couplings.size // 2)


def analyse(rows: Any, cols: Any, size: int, groups: Any = None) -> Plan:
    """Plan the factorisation of symmetric matrices with entries at (rows, cols): one triangle, and repeats add up.

    `groups` gives each node's sum-to-zero group, or -1.
    """
    rows, cols = np.asarray(rows, np.int64), np.asarray(cols, np.int64)
    groups = np.full(size, -1) if groups is None else np.asarray(groups, np.int64)
    members = np.flatnonzero(groups >= 0)
    elimination = eliminate(rows, cols, groups)
    linked = np.r_[rows, members], np.r_[cols, size + groups[members]]
    batched = accelerator_layout()
    for width in (16, 8) if batched else (8, 4):
        place = pack(elimination, width)
        spare = int(place.max(initial=0)) // width + 1
        early, late = np.minimum(*(place[end] for end in linked)), np.maximum(*(place[end] for end in linked))
        counts, columns, levels = _fill(early // width, late // width, spare, width)
        if (counts**2).sum() * width**3 > _WORK_FOR_WIDE_TILES:
            break
    schedule = _Schedule(counts, columns, levels if batched else np.arange(spare), batched)

    slots = (schedule.tile_at(early // width, late // width) * width + early % width) * width + late % width
    unused = np.setdiff1d(np.arange((spare + 1) * width), place, assume_unique=True)
    signs = np.ones((spare + 1) * width, np.int8)
    signs[place[size:]] = -1
    layers, owners = constraint_layers(elimination, size)
    index = np.uint32 if (spare + 1 + schedule.couplings.size // 2) * width**2 < 2**32 else np.uint64
    return Plan(
        rows=rows.astype(np.int32),
        cols=cols.astype(np.int32),
        places=place[:size].astype(np.uint32),
        slots=slots[: len(rows)].astype(index),
        constant_slots=np.r_[slots[len(rows) :], unused * width + unused % width].astype(index),
        signs=signs.reshape(-1, width),
        work=Work(schedule.stages, schedule.pivots, schedule.couplings, schedule.updates(), spare + 1, batched),
        node_layers=np.r_[layers, -1][groups].astype(np.int32),
        owners=owners.astype(np.int32),
        group_count=len(layers),
        log_group_sizes=np.log(np.bincount(groups[members])).sum(),
    )


def _fill(rows: np.ndarray, cols: np.ndarray, tiles: int, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The factor's tiles right of the diagonal: their number in each row, their columns, and each row's level."""
    off = rows != cols
    pattern = sp.csr_array((np.ones(off.sum(), bool), (rows[off], cols[off])), (tiles, tiles))
    starts, indices = pattern.indptr.tolist(), pattern.indices.tolist()
    inherited: dict[int, set[int]] = {}
    structure, levels = [], [0] * tiles
    needed, checked = 0, 1e6
    for row in range(tiles):
        right = sorted(inherited.pop(row, set()).union(indices[starts[row] : starts[row + 1]]))
        structure.append(right)
        if right:
            inherited.setdefault(right[0], set()).update(right[1:])
            levels[right[0]] = max(levels[right[0]], levels[row] + 1)
        needed += _bytes(len(right), width)
        # The columns of a row form a dense block that is still to be factored, so a hopeless matrix shows early.
        ahead = len(right) * _bytes(len(right), width) // 3
        if needed + ahead > checked:
            checked = 1.05 * (needed + ahead)
            require_memory(
                needed + ahead,
                "Factoring this model's precision matrix",
                "Use a graph with fewer and more local neighbours (contiguity, or a few nearest neighbours), "
                "or fewer periods, slopes or crossed groups.",
            )
    counts = np.fromiter(map(len, structure), int, tiles)
    return counts, np.fromiter(chain.from_iterable(structure), int, counts.sum()), np.array(levels)


def _bytes(couplings: int, width: int) -> int:
    return (couplings + 1) * width**2 * 8 * _TILE_COPIES + couplings * (couplings + 1) // 2 * _BYTES_PER_UPDATE


class _Schedule:
    """Lays the three kinds of work out in chunks, stage by stage."""

    def __init__(self, counts: np.ndarray, columns: np.ndarray, stage: np.ndarray, batched: bool) -> None:
        self.spare = spare = len(counts)
        self.columns, self.counts = columns, counts
        self.rows = np.repeat(np.arange(spare), counts)
        self.keys = np.r_[self.rows * spare + columns, spare**2]

        pivot_starts, pivot_chunk, pivot_stages = _lay_out(np.ones(spare, int), stage, batched)
        self.pivots = np.full((pivot_stages[-1], pivot_chunk), spare, np.uint32)
        self.pivots.flat[pivot_starts] = np.arange(spare)

        starts, chunk, coupling_stages = _lay_out(counts, stage, batched)
        self.within_row = _ranges(counts)
        stored = starts[self.rows] + self.within_row
        self.tiles = np.r_[spare + 1 + stored, spare]
        self.couplings = np.full((max(coupling_stages[-1], 1), 2, chunk), spare, np.uint32)
        self.couplings[stored // chunk, :, stored % chunk] = np.c_[self.rows, columns]

        self.update_starts, self.update_chunk, update_stages = _lay_out(counts * (counts + 1) // 2, stage, batched)
        self.stages = np.c_[pivot_stages, coupling_stages, update_stages].astype(np.uint32)

    def tile_at(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return np.where(rows == cols, rows, self.tiles[np.searchsorted(self.keys, rows * self.spare + cols)])

    def updates(self) -> np.ndarray:
        """Each tile pairs with itself and with those to its right."""
        chunk = self.update_chunk
        table = np.full((max(self.stages[-1, 2], 1), 4, chunk), self.spare, np.uint32)
        count, position = self.counts[self.rows], self.within_row
        partners = count - position
        offsets = self.update_starts[self.rows] + position * count - position * (position - 1) // 2
        for block in np.array_split(np.arange(len(partners)), partners.sum() // _UPDATES_AT_ONCE + 1):
            left, ahead = np.repeat(block, partners[block]), _ranges(partners[block])
            right, at = left + ahead, offsets[left] + ahead
            target = self.tile_at(self.columns[left], self.columns[right])
            table[at // chunk, :, at % chunk] = np.c_[target, self.tiles[left], self.tiles[right], self.rows[left]]
        return table


def _lay_out(items: np.ndarray, stage: np.ndarray, batched: bool) -> tuple[np.ndarray, int, np.ndarray]:
    """Where each row's items start, the chunk size, and each stage's first chunk.

    A chunk of the average stage's size bounds both the padding and the number of chunks by a factor of two.
    """
    per_stage = np.bincount(stage, items).astype(int)
    chunk = max(int(np.ceil(per_stage.mean())), 1) if batched else 1
    first_chunks = np.r_[0, np.cumsum(-(-per_stage // chunk))]
    order = np.argsort(stage, kind="stable")
    before = np.empty_like(items)
    before[order] = np.cumsum(items[order]) - items[order]
    return before + (first_chunks[:-1] * chunk - np.cumsum(per_stage) + per_stage)[stage], chunk, first_chunks


def _ranges(counts: np.ndarray) -> np.ndarray:
    """0, 1, ..., count - 1 for each count in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
