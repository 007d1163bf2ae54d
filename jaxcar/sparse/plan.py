"""The index tables that drive the loops of a tiled Cholesky factorisation.

The upper triangle is stored as square tiles: the diagonal ones, a spare, then the others row by row. The work comes in
stages. A stage factors some diagonal tiles, scales the tiles to their right, and subtracts products of pairs of those
from later tiles. On a CPU a stage is one row of tiles, done a tile at a time, and the long rows at the top of a large
tree are left to dense panels. On an accelerator a stage is many rows, with one wide chunk of each kind of work, so
that the length of every loop is known when it is compiled. The spare tile pads chunks and panels.
"""

from typing import Annotated

from jaxcar.arrays import Floats, Integers
from jaxcar.runtime.pytree import pytree, static


@pytree
class Work:
    """The tables that the loops read."""

    stages: Annotated[Integers, "stages+1 3"]
    """The first chunk of each stage in the three tables below."""
    pivots: Annotated[Integers, "chunks chunk"]
    """Diagonal tiles."""
    couplings: Annotated[Integers, "chunks 2 chunk"]
    """The row and column of each stored tile off the diagonal."""
    updates: Annotated[Integers, "chunks 4 chunk"]
    """The target, the two factors and their row."""
    diagonal: int = static()
    """The number of diagonal tiles, with the spare."""
    batched: bool = static()
    used: Annotated[Integers, ""] | None = None
    """In a padded plan, how many chunks of couplings are real."""


@pytree
class Panels:
    """Runs of rows of tiles, in the order of elimination. In a run, each row is the parent of the one before."""

    starts: Annotated[Integers, "panels+1 3"]
    """Each panel's first column and first pair in the tables below, and its number of rows."""
    first_rows: Annotated[Integers, "columns"]
    """The first of the panel's rows that has a tile in this column."""
    tiles: Annotated[Integers, "pairs"]
    """The tile in a panel's columns i <= j, at j (j + 1) / 2 + i from its first pair. The spare where there is none."""
    chunk: int = static()
    """The columns that are worked on at once."""
    tallest: int = static()
    longest: int = static()


@pytree
class Pins:
    """Each pin is as stiff as its anchor's diagonal entry, so that it costs no digits at any scale."""

    entries: Annotated[Integers, "entries"]
    """The listed entries on an anchor's diagonal."""
    owners: Annotated[Integers, "entries"]
    slots: Annotated[Integers, "2 pins"]
    """Of the anchor's diagonal, and of the anchor with the pin."""


@pytree
class Multipliers:
    """The part of the factor in the tile columns that hold multipliers."""

    work: Work
    tiles: Annotated[Integers, "couplings"]
    """Where each of its tiles off the diagonal is stored in the factor."""


@pytree
class Plan:
    rows: Annotated[Integers, "entries"]
    cols: Annotated[Integers, "entries"]
    places: Annotated[Integers, "nodes"]
    """Where each node lies in a vector of tiles."""
    occupants: Annotated[Integers, "diagonal width"]
    """The node or pin at each place, and `noise_size` where there is neither."""
    slots: Annotated[Integers, "entries"]
    """Where each entry lies in the flattened tiles."""
    constant_slots: Annotated[Integers, "constants"]
    constants: Annotated[Floats, "constants"]
    """The constraints' weights, and a diagonal of ones for the pins and where a tile is not full."""
    signs: Annotated[Integers, "diagonal width"]
    """The sign of each pivot."""
    work: Work
    panels: Panels | None
    pins: Pins | None
    multipliers: Multipliers | None
    log_det_gram: Annotated[Floats, ""]
    flops: Annotated[Floats, ""]
    """Of one factorisation, weighted as in `Cost`."""

    @property
    def size(self) -> int:
        return int(self.places.shape[0])

    @property
    def noise_size(self) -> int:
        """How many standard normals make a draw."""
        return self.size + (self.pins.slots.shape[1] if self.pins else 0)

    @property
    def width(self) -> int:
        return int(self.signs.shape[1])

    @property
    def tile_count(self) -> int:
        return int(self.work.diagonal + self.work.couplings.size // 2)
