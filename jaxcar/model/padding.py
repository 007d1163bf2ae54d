"""A model with rows and levels added up to a size class, so that similar tables and maps share compiled programs.

An added row has no likelihood and touches nothing. An added level is an independent standard normal.
"""

import dataclasses
from collections.abc import Mapping
from typing import Annotated

import jax.numpy as jnp
import numpy as np

from jaxcar.arrays import Floats, Integers
from jaxcar.model.latent import Effect, LatentModel, Linear, Setting
from jaxcar.runtime.pytree import pytree
from jaxcar.sparse.padding import extended, size_class


@pytree
class PaddedModel(LatentModel):
    real_sizes: Annotated[Integers, "1+effects"]
    """The rows, and each effect's levels."""
    resting: Annotated[Floats, "rows"]
    """An offset that keeps each added row where its site starts, so that no search sees it move."""

    @classmethod
    def of(cls, model: LatentModel) -> "PaddedModel":
        rows = size_class(model.rows)
        family = model.family.with_blank_rows(rows)
        return cls(
            coefficients=dataclasses.replace(model.coefficients, design=extended(model.coefficients.design, rows)),
            effects=tuple(_padded(effect, rows) for effect in model.effects),
            family=family,
            family_hyperparameters=model.family_hyperparameters,
            real_sizes=np.array([model.rows, *(effect.size for effect in model.effects)]),
            resting=np.where(np.arange(rows) < model.rows, 0, family.initial_eta()),
        )

    @property
    def real_rows(self) -> int:
        return int(self.real_sizes[0])

    def trim(self, quantities: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        rows, *levels = np.asarray(self.real_sizes).tolist()
        kept = {f"{kind}_{e}": np.s_[..., :size, :] for e, size in enumerate(levels) for kind in ("effect", "total")}
        return {
            name: each[..., :rows] if name == "eta" else each[kept.get(name, ...)] for name, each in quantities.items()
        }

    def unit(self, position: int) -> Floats:
        return super().unit(position) * jnp.sqrt(self.real_sizes[0] / self.rows)

    def linear(self, setting: Setting) -> Linear:
        linear = super().linear(setting)
        return linear._replace(offset=linear.offset + self.resting)


def added_levels(real: int, size: int) -> np.ndarray:
    """What added rows and cells point at, with a weight of zero. Sums into one place would wait for each other."""
    return np.arange(real if size > real else 0, size)


def _padded(effect: Effect, rows: int) -> Effect:
    """The levels stay as they are if a precision cannot grow, as over periods, whose number no map changes."""
    grown = tuple(filter(None, (precision.padded(size_class(effect.size)) for precision in effect.precisions)))
    precisions = grown if len(grown) == len(effect.precisions) else effect.precisions
    levels = added_levels(effect.size, precisions[0].size).reshape(-1, *(1,) * (effect.levels.ndim - 1))
    return dataclasses.replace(
        effect,
        precisions=precisions,
        levels=extended(effect.levels, rows, levels),
        covariates=extended(effect.covariates, rows),
    )
