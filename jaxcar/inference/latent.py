"""Values of the latent variables, and what follows from them whatever the solver: eta, the prior, the quantities."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcar.arrays import Floats
from jaxcar.model.latent import Effect, LatentModel, Linear, Setting
from jaxcar.sparse.operators import gather


class Latent(NamedTuple):
    fields: tuple[tuple[Annotated[Array, "slopes levels"], ...], ...]
    """For each effect and each of its precisions, at unit scale."""
    fixed: Annotated[Array, "fixed"]

    def plus(self, other: "Latent") -> "Latent":
        return jax.tree.map(jnp.add, self, other)


def sum_leading(terms: Array) -> Array:
    """A sum over a short first axis. Written out, it fuses with its neighbours."""
    return sum(terms[1:], terms[0]) if 0 < len(terms) <= 6 else terms.sum(0)


def combine(design: Floats, coefficients: Array) -> Array:
    """A design of shape (columns, rows) times its coefficients."""
    return coefficients[0] * design[0] if len(design) == 1 else coefficients @ design


def effect_values(linear: Linear, latent: Latent) -> list[Annotated[Array, "slopes levels"]]:
    values = []
    for loadings, fields in zip(linear.loadings, latent.fields, strict=True):
        parts = [sum_leading(loading.T[:, :, None] * x[:, None]) for loading, x in zip(loadings, fields, strict=True)]
        values.append(sum(parts[1:], parts[0]))
    return values


def linear_part(model: LatentModel, linear: Linear, latent: Latent) -> Annotated[Array, "rows"]:
    """Eta less the offset."""
    eta = combine(linear.design.T, latent.fixed)
    for position, (effect, values) in enumerate(zip(model.effects, effect_values(linear, latent), strict=True)):
        for levels, weights in zip(effect.touched, linear.weights(position), strict=True):
            eta += sum_leading(weights * gather(values, levels))
    return eta


def prior_energy(model: LatentModel, setting: Setting, linear: Linear, latent: Latent) -> Array:
    """Minus the log prior density, less its normalising constant."""
    distance = latent.fixed - linear.prior_mean
    total = distance @ linear.prior_precision @ distance
    for effect, parameters, fields in zip(model.effects, setting.effects, latent.fields, strict=True):
        for precision, field in zip(effect.precisions, fields, strict=True):
            total += precision.quadratic(field[0] if len(field) == 1 else field, parameters).sum()
    return total / 2


def prior_log_det(model: LatentModel, setting: Setting, linear: Linear) -> Array:
    log_det = linear.prior_log_det
    for effect, parameters in zip(model.effects, setting.effects, strict=True):
        log_det += effect.slopes * sum(precision.log_det(parameters) for precision in effect.precisions)
    return jnp.asarray(log_det)


def log_prior(model: LatentModel, setting: Setting, linear: Linear, latent: Latent) -> Array:
    """Without the powers of 2 pi, which the posterior's normalising constant cancels."""
    return prior_log_det(model, setting, linear) / 2 - prior_energy(model, setting, linear, latent)


def with_coefficients(effect: Effect, coefficients: Array) -> Array:
    """For each slope, the entry of `coefficients` that it deviates from, or zero."""
    padded = jnp.concatenate([coefficients, jnp.zeros((1, *coefficients.shape[1:]))])
    return padded[np.array(effect.coefficients)]


def quantities(model: LatentModel, setting: Setting, latent: Latent) -> dict[str, Array]:
    """All that a fit reports, under the keys of `Posterior`."""
    linear = model.linear(setting)
    coefficients = jnp.matmul(model.coefficients.reported, jnp.concatenate([latent.fixed, setting.coefficients]))
    eta = linear_part(model, linear, latent) + linear.offset
    values = {"coefficients": coefficients, "hyperparameters": model.reported(setting), "eta": eta}
    for position, (effect, value) in enumerate(zip(model.effects, effect_values(linear, latent), strict=True)):
        values[f"effect_{position}"] = value.T
        if effect.coefficients:
            values[f"total_{position}"] = value.T + with_coefficients(effect, coefficients)
    return values
