"""The mean, variance and third cumulant of every reported quantity, at fixed hyperparameters.

To first order, a quantity t has third cumulant sum over rows of k3(eta) (cov(t, eta) / var(eta))^3. A coefficient
gets the whole sum. An effect or a predictor gets the rows whose covariance with it is known: those of its own level.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcar.inference.conditional import Conditional, Covariance, Latent, sum_leading
from jaxcar.inference.hyperparameters import Setting
from jaxcar.inference.laplace.matching import Tilted
from jaxcar.inference.layout import Layout
from jaxcar.inference.quantities import quantities, with_coefficients
from jaxcar.model.latent import LatentModel
from jaxcar.sparse.operators import gather, segment_sum


class Spread(NamedTuple):
    """The variance of each row's eta, and its covariance with the variables of its cell."""

    variance: Array
    with_nodes: Array
    with_eliminated: Array


def cumulants(
    model: LatentModel,
    layout: Layout,
    setting: Setting,
    conditional: Conditional,
    selected: Covariance,
    spread: Spread,
    mean: Latent,
    tilted: Tilted,
) -> dict[str, Array]:
    means = quantities(model, layout, setting, conditional.linear, mean)
    sd, count = jnp.sqrt(spread.variance), len(layout.columns)
    reported = model.coefficients.reported[:, : layout.fixed]

    def third(covariances: Array) -> Array:
        return tilted.skew * (covariances / sd) ** 3

    def of_effect(e: int, fixed: Array) -> tuple[Array, Array]:
        """For the effect plus a combination of fixed effects. Both have shape (levels, slopes)."""
        loadings, cells = conditional.linear.loadings[e], layout.level_cells[e]
        parts = [
            loadings[block.precision] if block.effect == e else jnp.zeros((len(fixed), count))[:, block.columns]
            for block in layout.blocks
        ]
        hosts = layout.eliminated is not None and layout.eliminated[0] == e

        def of_slope(weights: Array, on_eliminated: Array) -> tuple[Array, Array]:
            design = jnp.broadcast_to(weights[:, None], (len(weights), len(cells)))
            variance, covariances = jnp.zeros(len(cells)), sum_leading(weights[:, None] * spread.with_nodes)
            if hosts:
                design -= on_eliminated * gather(conditional.coupling, cells)
                variance = on_eliminated**2 / gather(conditional.pivots, cells)
                covariances += on_eliminated * spread.with_eliminated
            variance += sum_leading(design * selected.times(design, cells))
            return variance, segment_sum(third(covariances), model.effects[e].levels, len(cells))

        on_eliminated = loadings[layout.eliminated[1]][:, 0] if layout.eliminated and hosts else jnp.zeros(len(fixed))
        return jax.vmap(of_slope, out_axes=1)(jnp.concatenate([*parts, fixed], 1), on_eliminated)

    # Two rows of a cell share about the smallest variance in it.
    cells = layout.columns.shape[1]
    shared = gather(jnp.full(cells, jnp.inf).at[layout.cells].min(spread.variance), layout.cells)
    others = gather(segment_sum(third(shared), layout.cells, cells), layout.cells) - third(shared)
    means["eta"] = tilted.mean
    higher = {
        "eta": (tilted.variance, third(spread.variance) + others),
        "coefficients": (
            ((reported @ selected.fixed) * reported).sum(1),
            third(reported @ spread.with_nodes[count:]).sum(1),
        ),
    }
    for e, effect in enumerate(model.effects):
        higher[f"effect_{e}"] = of_effect(e, jnp.zeros((effect.covariates.shape[1], layout.fixed)))
        if effect.coefficients:
            higher[f"total_{e}"] = of_effect(e, with_coefficients(effect, reported))
    return {name: jnp.stack([means[name], *values]) for name, values in higher.items()}
