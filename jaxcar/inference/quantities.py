"""What a fit reports, as linear functions of the latent variables."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcar.inference.conditional import Latent, Linear, predictor, sum_leading
from jaxcar.inference.hyperparameters import Setting
from jaxcar.inference.layout import Layout
from jaxcar.model.latent import Effect, LatentModel
from jaxcar.sparse.operators import gather


def with_coefficients(effect: Effect, coefficients: Array) -> Array:
    """For each slope, the entry of `coefficients` that it deviates from, or zero."""
    padded = jnp.concatenate([coefficients, jnp.zeros((1, *coefficients.shape[1:]))])
    return padded[np.array(effect.coefficients)]


def named(model: LatentModel, setting: Setting, fixed: Array, effects: list[Array], eta: Array) -> dict[str, Array]:
    """One draw of every quantity, under the keys of `Posterior`."""
    coefficients = model.coefficients.reported @ jnp.concatenate([fixed, setting.coefficients])
    values = {"coefficients": coefficients, "hyperparameters": setting.reported(model), "eta": eta}
    for position, (effect, value) in enumerate(zip(model.effects, effects, strict=True)):
        values[f"effect_{position}"] = value
        if effect.coefficients:
            values[f"total_{position}"] = value + with_coefficients(effect, coefficients)
    return values


def quantities(
    model: LatentModel, layout: Layout, setting: Setting, linear: Linear, latent: Latent
) -> dict[str, Array]:
    effects = []
    for e, cells in enumerate(layout.level_cells):
        fields = {b.precision: gather(latent.nodes, layout.columns[b.columns]) for b in layout.blocks if b.effect == e}
        if layout.eliminated and layout.eliminated[0] == e:
            fields[layout.eliminated[1]] = latent.eliminated[None]
        by_cell = sum(sum_leading(linear.loadings[e][k].T[:, :, None] * field[:, None]) for k, field in fields.items())
        effects.append(gather(jnp.asarray(by_cell), cells).T)
    return named(model, setting, latent.nodes[layout.nodes :], effects, predictor(layout, linear, latent))
