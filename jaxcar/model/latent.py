"""The latent Gaussian model: all that the engines know about a fit.

    eta = offset + design @ fixed + sum over effects of (covariates * effect[levels]), summed over touches and slopes

Whatever depends on the data is a leaf, so a refit with new data runs the programs already compiled.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcar.arrays import Floats, Integers
from jaxcar.distributions.precision import Parameters, Precision
from jaxcar.model.families import Family
from jaxcar.priors.defaults import Prior
from jaxcar.runtime.pytree import pytree, static


@pytree
class Hyperparameter:
    """A scalar or a small array. Its range is the support of its prior."""

    prior: Prior
    typical: Annotated[Floats, "..."]
    """A plausible value, inside the support and in the data's units. The search for the mode starts there."""
    key: str = static()
    """Its name in the `parameters` of its owner: `sigma`, `rho`, `sigma[0]`, `corr`."""


@pytree
class Effect:
    """A random effect of shape (levels, slopes): the sum over its precisions of `fields @ loading.T`.

    `fields` has shape (levels, slopes), and its columns are independent draws with that precision. A row may touch
    several levels, as between the knots of a spline. Where each touches one, the arrays leave out that axis.
    """

    precisions: tuple[Precision, ...]
    hyperparameters: tuple[Hyperparameter, ...]
    levels: Annotated[Integers, "rows [touches]"]
    covariates: Annotated[Floats, "rows [touches] slopes"]
    """Ones for an intercept."""
    loadings: Callable[[Parameters], tuple[Array, ...]] = static()
    """One (slopes, slopes) matrix for each precision."""
    coefficients: tuple[int, ...] = static(default=())
    """Where totals are reported: for each slope, the coefficient that it deviates from, or -1 for none."""

    @property
    def size(self) -> int:
        return self.precisions[0].size

    @property
    def slopes(self) -> int:
        return int(self.covariates.shape[-1])

    @property
    def touched(self) -> Annotated[Integers, "touches rows"]:
        return self.levels.reshape(len(self.levels), -1).T


@pytree
class Coefficients:
    """The fixed effects, in centred and scaled coordinates.

    The first columns of `design` have a Gaussian prior and are latent. Each later column has some other prior and is
    treated as a hyperparameter.
    """

    design: Annotated[Floats, "rows coefficients"]
    prior_mean: Annotated[Floats, "fixed"]
    prior_precision: Annotated[Floats, "fixed fixed"]
    """Singular under a flat prior."""
    prior_log_det: Annotated[Floats, ""]
    """The log-determinant of `prior_precision` over the directions where it is proper."""
    hyperparameters: tuple[Hyperparameter, ...]
    reported: Annotated[Floats, "coefficients coefficients"]
    """It turns these coordinates into the coefficients that the user named."""


class Setting(NamedTuple):
    """A value of every hyperparameter, as the parts of the model read it."""

    values: tuple[Array, ...]
    """In the order of `LatentModel.hyperparameters`."""
    effects: tuple[dict[str, Array], ...]
    family: dict[str, Array]
    coefficients: Annotated[Array, "others"]
    """The fixed effects whose priors are not Gaussian."""


class Linear(NamedTuple):
    """The model at one setting: eta is linear in the latent variables, and the fixed effects have a Gaussian prior."""

    offset: Annotated[Floats, "rows"]
    design: Annotated[Floats, "rows fixed"]
    covariates: tuple[Annotated[Floats, "rows [touches] slopes"], ...]
    loadings: tuple[tuple[Annotated[Array, "slopes slopes"], ...], ...]
    prior_mean: Annotated[Floats, "fixed"]
    prior_precision: Annotated[Floats, "fixed fixed"]
    prior_log_det: Annotated[Floats, ""]

    def weights(self, effect: int) -> Annotated[Floats, "touches slopes rows"]:
        """What multiplies an effect's values in each row."""
        covariates = self.covariates[effect]
        return covariates.reshape(len(covariates), -1, covariates.shape[-1]).transpose(1, 2, 0)


@pytree
class LatentModel:
    """The engines read whatever depends on the hyperparameters through these methods, so a front end may override them.

    The fields then give the shapes and the pattern, and values that are typical.
    """

    coefficients: Coefficients
    effects: tuple[Effect, ...]
    family: Family
    family_hyperparameters: tuple[Hyperparameter, ...]

    @property
    def rows(self) -> int:
        return len(self.coefficients.design)

    @property
    def real_rows(self) -> int:
        """Without any padding. Outside `jit` only."""
        return self.rows

    def trim(self, quantities: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Views of a fit's quantities without any padding. They may have leading axes."""
        return dict(quantities)

    @property
    def fixed(self) -> int:
        """The number of fixed effects that are latent."""
        return len(self.coefficients.prior_mean)

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        """Those of each effect, of the family, and last the coefficients that are not latent."""
        return [each for group in (*self._groups(), self.coefficients.hyperparameters) for each in group]

    def _groups(self) -> list[tuple[Hyperparameter, ...]]:
        return [*(effect.hyperparameters for effect in self.effects), self.family_hyperparameters]

    def setting(self, values: Sequence[Array]) -> Setting:
        remaining = iter(values)
        *effects, family = ({each.key: next(remaining) for each in group} for group in self._groups())
        return Setting(tuple(values), tuple(effects), family, jnp.array(list(remaining), float))

    def log_prior(self, values: Sequence[Array]) -> Array:
        densities = (each.prior.log_prob(value).sum() for each, value in zip(self.hyperparameters, values, strict=True))
        return sum(densities, jnp.zeros(()))

    def unit(self, position: int) -> Floats:
        """A change that matters in the hyperparameter at this position, if its support is the whole line."""
        column = self.coefficients.design[:, position - len(self.hyperparameters)]
        return self.family.max_step() / jnp.sqrt(jnp.mean(column**2))

    def linear(self, setting: Setting) -> Linear:
        coefficients, pairs = self.coefficients, zip(self.effects, setting.effects, strict=True)
        return Linear(
            offset=coefficients.design[:, self.fixed :] @ setting.coefficients,
            design=coefficients.design[:, : self.fixed],
            covariates=tuple(effect.covariates for effect in self.effects),
            loadings=tuple(effect.loadings(parameters) for effect, parameters in pairs),
            prior_mean=coefficients.prior_mean,
            prior_precision=coefficients.prior_precision,
            prior_log_det=coefficients.prior_log_det,
        )

    def reported(self, setting: Setting) -> Array:
        """The hyperparameters that a fit reports as such, flat."""
        count = len(self.hyperparameters) - len(self.coefficients.hyperparameters)
        pairs = zip(self.hyperparameters[:count], setting.values, strict=False)
        return jnp.concatenate([jnp.zeros(0), *(each.prior.reported(value) for each, value in pairs)])
