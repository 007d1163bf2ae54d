"""The order of elimination, and its tree.

Each sum-to-zero group adds a Lagrange multiplier to the matrix, as one more node. It is eliminated just before the
last node of its group, so no pivot is zero even where the matrix itself is singular, and only the multipliers' pivots
are negative.
"""

from dataclasses import dataclass

import numpy as np
import pymetis
import scipy.sparse as sp


@dataclass(frozen=True)
class Elimination:
    order: np.ndarray
    """The node at each step."""
    parent: list[int]
    """Each step's parent step. The roots have the number of steps."""


def eliminate(rows: np.ndarray, cols: np.ndarray, groups: np.ndarray) -> Elimination:
    """Order the nodes by nested dissection. The multiplier of group g is node `len(groups) + g`."""
    size = len(groups)
    off_diagonal = rows != cols
    links = sp.csr_array((np.ones(off_diagonal.sum(), bool), (rows[off_diagonal], cols[off_diagonal])), (size, size))
    links = (links + links.T).tocsr()
    # Nodes that touch much of the graph, as fixed effects do, go last: they would only mislead the dissection.
    crowded = np.diff(links.indptr) > max(16, min(10 * np.sqrt(size), size / 2))
    ordinary = np.flatnonzero(~crowded)
    order = np.r_[ordinary[_dissect(links[ordinary][:, ordinary])], np.flatnonzero(crowded)]

    step = np.argsort(order)
    members = np.flatnonzero(groups >= 0)
    last_step = np.zeros(groups.max(initial=-1) + 1, int)
    np.maximum.at(last_step, groups[members], step[members])
    order = np.argsort(np.r_[step, last_step - 0.5])
    step = np.argsort(order)
    tail = len(ordinary) + int((last_step < len(ordinary)).sum())

    edges = sp.triu(links).tocoo()
    first, second = step[np.r_[edges.row, members]], step[np.r_[edges.col, size + groups[members]]]
    return Elimination(order, _tree(np.minimum(first, second), np.maximum(first, second), tail, len(order)))


def _dissect(links: sp.csr_array) -> np.ndarray:
    if not links.nnz:
        return np.arange(links.shape[0])
    return np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(links.indptr, links.indices))[0], int)


def _tree(early: np.ndarray, late: np.ndarray, tail: int, steps: int) -> list[int]:
    """Liu's algorithm before `tail`. From there on the steps form a chain above everything else."""
    keep = late < tail
    by_late = np.argsort(late[keep], kind="stable")
    parent = [tail] * tail + list(range(tail + 1, steps + 1))
    ancestor = [-1] * tail
    for node, top in zip(early[keep][by_late].tolist(), late[keep][by_late].tolist(), strict=True):
        while node != top:
            above = ancestor[node]
            ancestor[node] = top
            if above < 0:
                parent[node] = top
                break
            node = above
    return parent


def pack(elimination: Elimination, width: int) -> np.ndarray:
    """Pack the tree into tiles from the leaves up. Returns each node's place: tile * width + position in the tile."""
    steps = len(elimination.parent)
    waiting: dict[int, list[list[int]]] = {}
    tiles: list[list[int]] = []

    def merge(step: int) -> list[int]:
        merged: list[int] = []
        for part in sorted(waiting.pop(step, ()), key=len):
            if len(merged) + len(part) > width:
                tiles.append(merged)
                merged = []
            merged += part
        return merged

    for step, parent in enumerate(elimination.parent):
        part = merge(step)
        if len(part) == width:
            tiles.append(part)
            part = []
        part.append(step)
        waiting.setdefault(parent, []).append(part)
    tiles.append(merge(steps))

    place = [0] * steps
    for tile, part in enumerate(tiles):
        for position, step in enumerate(sorted(part), tile * width):
            place[step] = position
    return np.array(place, int)[np.argsort(elimination.order)]


def constraint_layers(elimination: Elimination, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Sort the groups into layers, such that the multipliers of one layer have disjoint subtrees.

    Returns each group's layer and, for each layer and node, the group whose multiplier is above the node (the number
    of groups where there is none). Separate components share a layer, so that thousands cost no more than one.
    """
    order, parent = elimination.order.tolist(), elimination.parent
    count = len(order) - size
    if not count:
        return np.zeros(0, int), np.zeros((0, size), int)
    nearest = [count] * (len(order) + 1)
    for step in reversed(range(len(order))):
        up = parent[step]
        nearest[step] = order[up] - size if up < len(order) and order[up] >= size else nearest[up]
    above = np.array(nearest[:-1])[np.argsort(elimination.order)]
    next_above = np.r_[above[size:], count]
    layer = np.zeros(count + 1, int)
    for group in elimination.order[elimination.order >= size] - size:
        layer[next_above[group]] = max(layer[next_above[group]], layer[group] + 1)

    owners = np.full((layer[count], size), count)
    current = above[:size]
    while (nodes := np.flatnonzero(current < count)).size:
        owners[layer[current[nodes]], nodes] = current[nodes]
        current = next_above[current]
    return layer[:count], owners
