"""Keeping draws within bounds: running moments of all of them, and every so many of the large ones."""

import math
from collections.abc import Callable

import numpy as np

from jaxcar.inference.posterior import SCALARS, Draws
from jaxcar.model.latent import LatentModel
from jaxcar.runtime.memory import memory_limit

_DRAW_BYTES = 1.1e9
_FEWEST_KEPT = 100


def values_per_draw(model: LatentModel) -> int:
    effects = sum(e.precisions[0].size * e.covariates.shape[1] * (1 + bool(e.coefficients)) for e in model.effects)
    return len(model.family.response) + effects


def thinning_for(model: LatentModel, chains: int, draws: int) -> int:
    affordable = min(_DRAW_BYTES, memory_limit() / 8) / (8 * values_per_draw(model))
    per_chain = max(int(affordable / chains), math.ceil(_FEWEST_KEPT / chains))
    return math.ceil(draws / per_chain)


class DrawStore:
    """Takes the draws of each chain in order, a block at a time. Threads may fill different chains at once."""

    def __init__(
        self, chains: int, draws: int, thinning: int, inverse_link: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self.chains, self.draws, self.thinning, self._inverse_link = chains, draws, thinning, inverse_link
        self.values: dict[str, np.ndarray] = {}
        self.sums: dict[str, np.ndarray] = {}
        """Only where draws are thinned: each chain's first draw, and sums of the differences from it and of squares."""

    def allocate(self, shapes: dict[str, tuple[int, ...]]) -> None:
        for name, shape in shapes.items():
            self.values[name] = np.zeros((self.chains, math.ceil(self.draws / self.stride(name)), *shape))
            if self.stride(name) > 1:
                self.sums[name] = np.zeros((self.chains, 3, *shape))
        if "eta" in self.sums:
            self.sums["risk"] = np.zeros_like(self.sums["eta"])

    def stride(self, name: str) -> int:
        return 1 if name in SCALARS else self.thinning

    def add(self, chain: int, start: int, block: dict[str, np.ndarray]) -> None:
        for name, values in block.items():
            stride = self.stride(name)
            kept, first = values[-start % stride :: stride], math.ceil(start / stride)
            self.values[name][chain, first : first + len(kept)] = kept
        for name, sums in self.sums.items():
            values = self._inverse_link(block["eta"]) if name == "risk" else block[name]
            if start == 0:
                sums[chain, 0] = values[0]
            for difference in values - sums[chain, 0]:  # one by one, so that the blocks' lengths leave no trace
                sums[chain, 1] += difference
                sums[chain, 2] += difference**2

    def stored(self, count: int) -> Draws:
        """The first `count` draws of each chain."""
        values = {name: array[:, : math.ceil(count / self.stride(name))] for name, array in self.values.items()}
        return Draws({name: np.ascontiguousarray(array) for name, array in values.items()}, self.thinning)

    def moments(self, count: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        moments = {}
        for name, sums in self.sums.items():
            shift = sums[:, 1] / count
            means = sums[:, 0] + shift
            moments[name] = means.mean(0), np.sqrt(np.maximum(sums[:, 2] / count - shift**2, 0).mean(0) + means.var(0))
        return moments
