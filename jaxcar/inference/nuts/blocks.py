"""How many iterations run at a time. Progress, checkpoints and Ctrl-C all wait for the end of a block."""

from dataclasses import dataclass

import numpy as np

from jaxcar.inference.batches import batch_width, working_bytes
from jaxcar.inference.hyperparameters import dimension
from jaxcar.inference.solvers import Solver
from jaxcar.inference.storage import values_per_draw
from jaxcar.model.latent import LatentModel
from jaxcar.runtime import hosts
from jaxcar.runtime.backend import accelerator_layout

BLOCK_SECONDS = 1.0

_USUAL, _LONGEST = 200, 500
_BLOCKS_IN_LONG_RUN = 40
_VALUES_IN_BLOCK = 800_000
_MULTIPLICATIONS_IN_BLOCK = 2e9
_GROWTH = 4
_VECTORS_IN_TRAJECTORY = 60


@dataclass
class Blocks:
    length: int
    capacity: int
    timed: bool
    width: int = 1
    """The most chains that a device takes at once. On a CPU a thread for each is faster than one program for all."""

    @classmethod
    def by_size(cls, model: LatentModel, solver: Solver, draws: int) -> "Blocks":
        """For the preconditioned sampler, whose cost follows from the model's size.

        It evaluates the density afresh at the start of a block, which rounds differently from the value carried within
        one. The same seed gives the same digits only if the clock has no say in where blocks start.
        """
        affordable = _MULTIPLICATIONS_IN_BLOCK / (solver.multiplications * (dimension(model) // 2 + 1))
        length = int(np.clip(min(affordable, max(_USUAL, draws // _BLOCKS_IN_LONG_RUN)), 2, _capacity(model)))
        return cls(length, _capacity(model), timed=False, width=_width(model, solver))

    @classmethod
    def by_time(cls, model: LatentModel) -> "Blocks":
        """For plain NUTS, where an iteration takes from one step to a thousand, and blocks leave no trace."""
        return cls(1, _capacity(model), timed=True, width=_width(model, None))

    def took(self, iterations: int, seconds: float) -> None:
        if self.timed:
            wanted = min(iterations * BLOCK_SECONDS / max(seconds, 1e-9), _GROWTH * self.length, self.capacity)
            self.length = min(hosts.gather(max(int(wanted), 1)))


def chain_bytes(model: LatentModel, solver: Solver | None) -> int:
    """What one chain adds to a batch, at most: a trajectory, a block of draws with its copy, and a factor."""
    return 8 * values_per_draw(model) * (_VECTORS_IN_TRAJECTORY + 2 * _capacity(model)) + working_bytes(model, solver)


def _width(model: LatentModel, solver: Solver | None) -> int:
    return min(hosts.gather(batch_width(chain_bytes(model, solver)))) if accelerator_layout() else 1


def _capacity(model: LatentModel) -> int:
    return int(np.clip(_VALUES_IN_BLOCK // values_per_draw(model), 2, _LONGEST))
