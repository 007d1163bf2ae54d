"""The order of elimination, and its tree.

Each constraint adds a Lagrange multiplier to the matrix, as one more node. The order keeps every pivot from zero even
where the matrix itself is singular, and only the multipliers' pivots are negative.

A connected group that sums to zero, and is in no other constraint, has its multiplier just before its last node. Any
other constraint also gets a *pin*: a free node p, with (x[anchor] + p)^2 added to the quadratic form. That leaves the
law of x alone, and holds the anchor until p is eliminated: after the multiplier, which follows all of its nodes.

The nodes are numbered first, then the pins, then the multipliers.
"""

import functools
from dataclasses import dataclass

import numpy as np
import pymetis
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

_LONG_SEPARATOR = 200
_LARGEST_SUBTREES = 4000


@dataclass(frozen=True)
class Elimination:
    order: np.ndarray
    """The node at each step."""
    parent: list[int]
    """Each step's parent step. The roots have the number of steps."""
    pinned: np.ndarray
    """The anchor of each pin."""
    added: np.ndarray
    """Shape (2, entries): the constraints' entries, then those of the pins with their anchors."""


def eliminate(rows: np.ndarray, cols: np.ndarray, constraints: sp.csr_array, anchors: np.ndarray) -> Elimination:
    """Order the nodes by nested dissection (George 1973), and put the pins and multipliers among them."""
    size = constraints.shape[1]
    off_diagonal = rows != cols
    links = sp.csr_array((np.ones(off_diagonal.sum(), bool), (rows[off_diagonal], cols[off_diagonal])), (size, size))
    links = (links + links.T).tocsr()
    # Nodes that touch much of the graph, as fixed effects do, go last: they would only mislead the dissection.
    crowded = np.diff(links.indptr) > max(16, min(10 * np.sqrt(size), size / 2))
    ordinary = np.flatnonzero(~crowded)
    step = np.argsort(np.r_[ordinary[_dissect(links[ordinary][:, ordinary])], np.flatnonzero(crowded)])

    edges, members = sp.triu(links).tocoo(), constraints.tocoo()
    plain = _plain_groups(edges, members)
    last = np.zeros(len(plain), int)
    np.maximum.at(last, members.row, step[members.col])
    # A pin also waits for others that hold its anchor, such as an area's sum and slope, unless they reach much further.
    pinned, lengths = anchors[~plain], np.diff(constraints.indptr)
    holders = constraints[:, pinned].tocoo()
    near = lengths[holders.row] <= 2 * lengths[~plain][holders.col]
    released = np.maximum(last[~plain], step[pinned])
    np.maximum.at(released, holders.col[near], last[holders.row[near]])

    turn = np.r_[4 * step, 4 * released + 2, 4 * last + np.where(plain, -1, 1)]
    order = np.argsort(turn, kind="stable")
    pins = size + np.arange(len(pinned))
    added = np.array([np.r_[members.col, pinned], np.r_[size + len(pins) + members.row, pins]])
    first, second = np.argsort(order)[np.c_[np.array([edges.row, edges.col]), added]]
    tail = int((turn < 4 * len(ordinary) - 1).sum())
    early, late = np.minimum(first, second), np.maximum(first, second)
    parent = _tree(early, late, tail, len(order))
    separators = _separators(np.array(parent, int), (order < size) & (np.arange(len(order)) < tail))
    if np.bincount(separators, minlength=1).max() >= _LONG_SEPARATOR:
        order = order[_regroup(separators, parent, early, late)]
    return Elimination(order, parent, pinned, added)


def _separators(parent: np.ndarray, movable: np.ndarray) -> np.ndarray:
    """Number the runs of movable steps along which the tree does not branch."""
    steps = np.arange(len(parent))
    continues = (np.roll(parent, 1) == steps) & (np.bincount(parent, minlength=len(steps))[steps] == 1)
    return np.cumsum(~(continues & movable & np.roll(movable, 1)))


def _regroup(separators: np.ndarray, parent: list[int], early: np.ndarray, late: np.ndarray) -> np.ndarray:
    """Reorder each separator so that the steps which one subtree reaches lie side by side, and fewer tiles fill.

    Each subtree, from the largest down, splits the runs of steps that it reaches in part (partition refinement).
    """
    steps, by_early = len(parent), np.argsort(early)
    early, late, first = early[by_early], late[by_early], list(range(steps + 1))
    for step, above in enumerate(parent):
        first[above] = min(first[above], first[step])
    tops = np.flatnonzero(np.diff(separators, append=-1))
    run = np.searchsorted(separators, separators)
    # A run keeps its name when it loses steps. At most `steps` more are made.
    start, length, named = np.arange(2 * steps), np.bincount(run, minlength=2 * steps), steps
    for top in tops[np.argsort(np.array(first)[tops] - tops, kind="stable")[:_LARGEST_SUBTREES]].tolist():
        reached = late[slice(*np.searchsorted(early, [first[top], top + 1]))]
        reached = np.unique(reached[reached > top])
        starts, some, among, counts = np.unique(start[run[reached]], True, True, True)
        old = run[reached[some]]
        rest = length[old] - counts
        follows = starts == np.roll(starts + length[old], 1)
        new = np.where(rest > 0, named + np.cumsum(rest > 0) - 1, old)
        start[old], length[old], named = starts + follows * counts, rest, named + int((rest > 0).sum())
        start[new], length[new], run[reached] = starts + ~follows * rest, counts, new[among]
    earliest = np.arange(steps)
    np.minimum.at(earliest, late, early)
    return np.lexsort((earliest, start[run]))


def _plain_groups(edges: sp.coo_array, members: sp.coo_array) -> np.ndarray:
    """Which constraints need no pin."""
    count, size = members.shape
    group, weight = np.full(size, -1), np.zeros(count)
    group[members.col], weight[members.row] = members.row, members.data
    inside = group[edges.row] == group[edges.col]
    _, piece = connected_components(
        sp.coo_array((edges.data[inside], (edges.row[inside], edges.col[inside])), edges.shape)
    )
    some_piece = np.zeros(count, int)
    some_piece[members.row] = piece[members.col]
    odd = np.bincount(members.col, minlength=size)[members.col] > 1
    odd |= (members.data != weight[members.row]) | (piece[members.col] != some_piece[members.row])
    return (np.bincount(members.row, odd, count) == 0) & (np.bincount(members.row, minlength=count) > 1)


def _dissect(links: sp.csr_array) -> np.ndarray:
    if not links.nnz:
        return np.arange(links.shape[0])
    return _dissect_once(links.indptr.astype(np.int64).tobytes(), links.indices.astype(np.int64).tobytes())


@functools.lru_cache(maxsize=1)
def _dissect_once(starts: bytes, neighbours: bytes) -> np.ndarray:
    """A map's scale factor and then its model ask for the same graph."""
    adjacency = pymetis.CSRAdjacency(*(np.frombuffer(part, np.int64).copy() for part in (starts, neighbours)))
    return np.asarray(pymetis.nested_dissection(adjacency)[0], int)


def _tree(early: np.ndarray, late: np.ndarray, tail: int, steps: int) -> list[int]:
    """Liu's (1986) algorithm before `tail`. From there on the steps form a chain above everything else."""
    keep = late < tail
    # Only the edges that first join two subtrees matter, and those are a minimum spanning forest.
    ends = late[keep].astype(np.int32), early[keep].astype(np.int32)  # older SciPy takes no wider indices
    forest = minimum_spanning_tree(sp.csr_array((late[keep].astype(float), ends), (steps, steps)))
    joins = forest.tocoo()
    early, late = np.minimum(joins.row, joins.col), np.maximum(joins.row, joins.col)
    by_late = np.argsort(late, kind="stable")
    parent = [tail] * tail + list(range(tail + 1, steps + 1))
    ancestor = [-1] * tail
    for node, top in zip(early[by_late].tolist(), late[by_late].tolist(), strict=True):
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
