"""A plan set in larger tables, whose sizes many patterns share, so that they share compiled programs too.

The factor of the real nodes is unchanged, and the loops still run only over it. The padding's nodes are standard
normals in tiles of their own, which as identities are their own factor. Its other entries must be zero.
"""

import dataclasses
import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxcar.arrays import Integers
from jaxcar.sparse.plan import Multipliers, Pins, Plan, Work

LARGEST_PADDED = 60_000
"""Rows or nodes. Beyond it, compiling is a small part of a fit."""
EDGES_PER_AREA = 3.2
"""Room for them. A planar map has under 3, and areas that meet at a corner add a few."""
_SMALL_CLASSES = 16, 68, 132, 200, 300, 372, 468, 592, 736, 912
_STEPS_TO_DOUBLE = 6


def size_class(count: int) -> int:
    """A larger size that similar counts share. From 1,000 on, it is at most an eighth larger.

    The classes lie just above round numbers, where the maps that people make up would straddle a boundary.
    """
    step = 10 * _STEPS_TO_DOUBLE
    size = next((each for each in _SMALL_CLASSES if each > count), 0)
    while size <= count:
        size, step = 8 * round(2 ** (step / _STEPS_TO_DOUBLE) / 8) + 8, step + 1
    return size


def room_for(count: int, usual: float) -> int:
    """Room that ordinary maps of one class stay within. For other graphs it grows by half until it is enough."""
    room = math.ceil(usual)
    while room < count:
        room += room // 2 + 1
    return room


def extended(array: ArrayLike, length: int, fill: Any = 0) -> np.ndarray:
    """Along the first axis. The values of `fill` are taken in turn."""
    array = np.asarray(array)
    longer = np.zeros((length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    if np.any(fill):
        rest = longer[len(array) :]
        rest[:] = np.take(fill, np.arange(len(rest)), 0, mode="wrap") if np.ndim(fill) else fill
    return longer


def can_pad(plan: Plan) -> bool:
    """An accelerator's stages, and dense panels, take their shapes from the pattern itself."""
    return not plan.work.batched and plan.panels is None and plan.size <= LARGEST_PADDED


def pad_matrix(plan: Plan) -> tuple[Plan, np.ndarray]:
    """For a matrix on one map: the plan, padded if it can be, and the values that follow the matrix's own."""
    if not can_pad(plan):
        return plan, np.zeros(0)
    size, real = size_class(plan.size), len(plan.rows)
    added = np.arange(plan.size, size)
    room = room_for(real + len(added) + 1, (1 + EDGES_PER_AREA) * size)
    pattern = np.stack([extended(ends, room, added) for ends in (plan.rows, plan.cols)])
    padded = pad_plan(plan, pattern, np.arange(size) < plan.size, np.arange(room) < real)
    return padded, extended(np.ones(len(added)), room - real)


def pad_plan(
    plan: Plan,
    pattern: Annotated[np.ndarray, "2 entries"],
    real_nodes: Annotated[np.ndarray, "nodes"],
    real_entries: Annotated[np.ndarray, "entries"],
    fields: float = 1,
    crowded: int = 0,
) -> Plan:
    """The plan for a larger pattern, in which two masks mark the nodes and entries of `plan`, in their order.

    The tables get room for this many `fields` on each area of a planar map, and `crowded` nodes linked to all others.
    The last entry that is not real must be zero.
    """
    size, width, work, area = len(real_nodes), plan.width, plan.work, plan.width**2
    dummies, packed = np.flatnonzero(~real_nodes), max(size, 1) / width
    diagonal = room_for(work.diagonal + math.ceil(len(dummies) / width) + 1, 1.27 * packed + 10)
    per_row = (0.5 + 0.7 * fields) * math.log2(2 + size / fields) + crowded / width
    couplings = room_for(len(work.couplings), per_row * packed)
    spare, added = diagonal - 1, diagonal - work.diagonal

    def moved(positions: Integers, unit: int = 1) -> np.ndarray:
        """The tiles off the diagonal now start later."""
        return np.where(positions < work.diagonal * unit, positions, positions + added * unit).astype(np.uint32)

    def on_diagonal(places: np.ndarray) -> np.ndarray:
        return (places * width + places % width).astype(np.uint32)

    def for_sweeps(own: Work, room: int) -> Work:
        table, used = extended(own.couplings, room, spare), np.array(len(own.couplings), np.int32)
        return dataclasses.replace(own, couplings=table, diagonal=diagonal, used=used)

    new_places = np.arange(work.diagonal * width, diagonal * width)
    places = np.zeros(size, np.uint32)
    places[real_nodes], places[dummies] = plan.places, new_places[: len(dummies)]
    renamed = np.r_[np.flatnonzero(real_nodes), size + np.arange(plan.noise_size - plan.size + 1)].astype(np.int32)
    occupants = extended(renamed[plan.occupants].ravel(), diagonal * width, renamed[-1])
    occupants[places[dummies]] = dummies

    rows, cols = pattern.astype(np.int32)
    slots = np.where((rows == cols) & ~real_nodes[rows], on_diagonal(places)[rows], spare * area + 1).astype(np.uint32)
    slots[real_entries] = moved(plan.slots, area)
    ones = on_diagonal(new_places[len(dummies) :])
    constant_slots = np.r_[moved(plan.constant_slots, area), ones]
    constants = room_for(len(constant_slots), diagonal * width + 16)

    updates = extended(work.updates, room_for(len(work.updates), 0.7 * couplings**2 / packed))
    updates[: len(work.updates), :3] = moved(work.updates[:, :3])
    pins, multipliers = plan.pins, plan.multipliers
    if pins:
        room, zero = room_for(len(pins.entries), 64), np.flatnonzero(~real_entries)[-1]
        entries = np.flatnonzero(real_entries).astype(np.int32)[pins.entries]
        pins = Pins(extended(entries, room, zero), extended(pins.owners, room), moved(pins.slots, area))
    if multipliers:
        room = room_for(len(multipliers.tiles), 1.25 * (1 + fields) * packed + 16)
        multipliers = Multipliers(for_sweeps(multipliers.work, room), extended(moved(multipliers.tiles), room, spare))
    return dataclasses.replace(
        plan,
        rows=rows,
        cols=cols,
        places=places,
        occupants=occupants.reshape(-1, width),
        slots=slots,
        constant_slots=extended(constant_slots, constants, ones),
        constants=extended(plan.constants, constants, 1),
        signs=extended(plan.signs, diagonal, 1),
        work=dataclasses.replace(
            for_sweeps(work, couplings),
            stages=extended(work.stages, diagonal, np.asarray(work.stages[-1:])),
            pivots=extended(work.pivots, spare),
            updates=updates,
        ),
        pins=pins,
        multipliers=multipliers,
    )
