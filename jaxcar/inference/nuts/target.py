"""The exact posterior, in coordinates where the Laplace approximation is white noise.

Fix Gaussian sites for each theta. The posterior is then the Gaussian model's, times the remainder: likelihood over
sites. Write a draw from the Gaussian model as mean + root z. Then

    p(theta, z) = p(theta) evidence(theta) N(z; 0, I) remainder(eta(theta, z))

has the exact posterior as its image, whatever the sites are. Good sites only make the remainder flat. A root
that is only approximate leaves its excess in the remainder too. Fixing z while theta moves is the whitened
parametrisation of Murray and Adams (2010).
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxcar.inference.hyperparameters import constrain
from jaxcar.inference.latent import Latent, linear_part, log_prior
from jaxcar.inference.nuts.preconditioner import Preconditioner
from jaxcar.inference.sites import Quadratic, unpack
from jaxcar.inference.solvers.base import Solver
from jaxcar.model.latent import LatentModel, Linear, Setting
from jaxcar.runtime.pytree import pytree, static

_COSTLY_WORK = 5
"""For each row."""


class Conditional(NamedTuple):
    """The Gaussian model's posterior given theta."""

    theta: Array
    setting: Setting
    root: Any
    """Whatever else the target needs in order to weigh a noise."""
    mean: Latent
    site: Quadratic
    """Centred on eta's mean."""
    log_density: Array
    workspace: Any = ()
    """Too large to copy: each proposal overwrites it, and `Target.refill` puts it back after a refusal."""


@pytree
class Target:
    """Each theta costs one factorisation."""

    model: LatentModel
    solver: Solver
    preconditioner: Preconditioner
    moves: int = static()
    """Of theta in each iteration."""

    guided: ClassVar[bool] = False
    """Whether trajectories follow `guide`. Theta is then so cheap to move that it may pay to leap across the field."""

    @classmethod
    def of(cls, model: LatentModel, solver: Solver, preconditioner: Preconditioner) -> "Target":
        # Further moves of theta give less than the first, and pay only if they cost no more than the field's.
        size, costly = len(preconditioner.centre), solver.work > 1000 + _COSTLY_WORK * model.real_rows
        return cls(model, solver, preconditioner, size // (5 if costly else 2) + 1)

    def gaussian_model(self, theta: Array) -> tuple[Setting, Linear, Quadratic, Array]:
        """And the terms of the log density that depend on theta alone."""
        model, (setting, log_hyperprior) = self.model, constrain(self.model, theta)
        site = unpack(model.family, setting.family, self.preconditioner.sites_at(theta))
        return setting, model.linear(setting), site, log_hyperprior + model.family.log_constant(setting.family).sum()

    def workspace(self) -> Any:
        return ()

    def refill(self, workspace: Any, theta: Array, needed: Array | bool = True) -> Any:
        return workspace

    def condition(self, theta: Array, workspace: Any) -> Conditional:
        model, solver, (setting, linear, site, constant) = self.model, self.solver, self.gaussian_model(theta)
        factor = solver.factor(model, setting, site.weight)
        mean = solver.mean(factor, linear, site)
        return Conditional(
            theta=theta,
            setting=setting,
            root=solver.root(factor),
            mean=mean,
            site=site.about(linear_part(model, linear, mean) + linear.offset),
            log_density=constant + log_prior(model, setting, linear, mean) - solver.log_det(factor) / 2,
        )

    def log_remainder(self, given: Conditional, noise: Array) -> tuple[Array, Latent]:
        """And the latent variables that this noise stands for."""
        deviation = self.solver.deviation(given.root, noise)
        return self.beyond_sites(given, deviation.eta) - deviation.excess, given.mean.plus(deviation.latent)

    def beyond_sites(self, given: Conditional, deviation: Array) -> Array:
        eta = given.site.centre + deviation
        return (self.model.family.log_kernel(eta, given.setting.family) - given.site(eta)).sum()

    def guide(self, given: Conditional) -> Callable[[Array], Array]:
        """A log remainder that may be only approximate, and cheaper."""
        return lambda noise: self.log_remainder(given, noise)[0]
