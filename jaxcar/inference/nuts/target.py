"""The exact posterior, in coordinates where the Laplace approximation is white noise.

Fix Gaussian sites for each theta. The posterior is then the Gaussian model's, times the remainder: likelihood over
sites. Write a draw from the Gaussian model as mean + root z. Then

    p(theta, z) = p(theta) evidence(theta) N(z; 0, I) remainder(eta(theta, z))

has the exact posterior as its image, whatever the sites are. Good sites only make the remainder flat.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcar.inference.conditional import Conditional, Latent, condition, predictor
from jaxcar.inference.hyperparameters import Setting, constrain
from jaxcar.inference.layout import Layout
from jaxcar.inference.mixture import Mixture
from jaxcar.inference.quantities import quantities
from jaxcar.inference.sites import Quadratic, unpack
from jaxcar.model.latent import LatentModel
from jaxcar.runtime.pytree import pytree
from jaxcar.sparse.root import Root


@pytree
class Preconditioner:
    proposal: Mixture
    centre: Any
    scales: Any
    """The posterior's standard deviations in theta."""
    sites: Any
    slopes: Any
    """How the sites change with each coordinate of theta, per standard deviation."""

    @classmethod
    def blank(cls) -> "Preconditioner":
        """Its structure, for a checkpoint to fill."""
        return cls(Mixture.of(np.ones(1), np.zeros((1, 0)), np.zeros((1, 0, 0))), centre=0, scales=0, sites=0, slopes=0)

    def sites_at(self, theta: Array) -> Array:
        distance = jnp.clip((theta - self.centre) / self.scales, -3, 3)
        return self.sites + jnp.tensordot(distance, self.slopes, 1)


class Frame(NamedTuple):
    """All that depends on theta alone. It costs one factorisation."""

    theta: Array
    setting: Setting
    conditional: Conditional
    forbidden: Array
    mean: Latent
    site: Quadratic
    """Centred on eta's mean."""
    log_density: Array


@pytree
class Target:
    model: LatentModel
    layout: Layout
    preconditioner: Preconditioner

    @jax.jit
    def frame(self, theta: Array) -> Frame:
        model, layout = self.model, self.layout
        setting, log_prior = constrain(model, theta)
        site = unpack(model.family, setting.family, self.preconditioner.sites_at(theta))
        conditional = condition(model, layout, setting, site.weight)
        mean = conditional.mean(model, layout, site)
        return Frame(
            theta=theta,
            setting=setting,
            conditional=conditional,
            forbidden=conditional.factor(layout).root().forbidden,
            mean=mean,
            site=site.about(predictor(layout, conditional.linear, mean)),
            log_density=log_prior
            + conditional.log_volume(model, layout, mean)
            + model.family.log_constant(setting.family).sum(),
        )

    def _deviation(self, frame: Frame, noise: Array) -> tuple[Array, Array]:
        nodes, independent = jnp.split(noise, [self.layout.plan.size])
        root = Root(self.layout.plan, frame.conditional.tiles, frame.forbidden)
        return root(nodes), independent * lax.rsqrt(frame.conditional.pivots)

    def log_remainder(self, frame: Frame, noise: Array) -> Array:
        eta = frame.site.centre + frame.conditional.spread(self.layout, *self._deviation(frame, noise))
        return (self.model.family.log_kernel(eta, frame.setting.family) - frame.site(eta)).sum()

    def quantities(self, frame: Frame, noise: Array) -> dict[str, Array]:
        deviation = frame.conditional.latent(self.layout, *self._deviation(frame, noise))
        latent = Latent(*map(jnp.add, frame.mean, deviation))
        return quantities(self.model, self.layout, frame.setting, frame.conditional.linear, latent)
