"""Hyperparameters before their priors are settled, and the default priors that only a formula needs."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Annotated

import numpy as np

from jaxcar.arrays import Floats
from jaxcar.priors.defaults import PenalisedScale, Prior, UnitUniform


@dataclass(frozen=True)
class Parameter:
    key: str
    """Its name in the `parameters` of its owner."""
    default: Callable[[], Prior]
    """Called only if the user gives no prior, since some take work."""
    typical: float | Annotated[Floats, "slopes slopes"]
    bounds: tuple[float, float] = (0.0, math.inf)
    slopes: tuple[str, ...] = ()
    """The one slope that a scale belongs to, or all those of a correlation matrix."""

    @property
    def stem(self) -> str:
        return self.key.partition("[")[0]

    def names(self, prefix: str) -> list[str]:
        """Those of the scalars that a fit reports for it."""
        if len(self.slopes) == 1:
            return [f"{prefix}{self.stem}[{self.slopes[0]}]"]
        pairs = itertools.combinations(self.slopes, 2)
        return [f"{prefix}{self.stem}[{one},{other}]" for one, other in pairs] or [prefix + self.stem]

    def from_reported(self, draws: Mapping[str, np.ndarray], prefix: str) -> np.ndarray:
        """Its draws, from those of the reported scalars."""
        values = np.stack([np.asarray(draws[name], float) for name in self.names(prefix)], -1)
        if len(self.slopes) < 2:
            return values[..., 0]
        upper = np.zeros((len(values), len(self.slopes), len(self.slopes)))
        upper[:, *np.triu_indices(len(self.slopes), 1)] = values
        # Any root serves for drawing, and this one exists even if rounding has made the matrix singular.
        variances, axes = np.linalg.eigh(upper + upper.swapaxes(1, 2) + np.eye(len(self.slopes)))
        return axes * np.sqrt(variances.clip(0))[:, None]


def scale(key: str, upper: float, typical: float, slopes: tuple[str, ...] = ()) -> Parameter:
    return Parameter(key, partial(PenalisedScale.of, upper), typical, slopes=slopes)


def dependence(key: str = "rho", *, signed: bool) -> Parameter:
    """Uniform on (0, 1) by default. If it is `signed`, a user's prior may reach down to -1."""
    return Parameter(key, UnitUniform, 0.6, (-1.0 if signed else 0.0, 1.0))


def dependence_over_time(key: str, times: np.ndarray) -> Parameter:
    # A negative number has only whole powers.
    return dependence(key, signed=not (np.diff(times) % 1).any())


def correlation(slopes: tuple[str, ...]) -> Parameter:
    def default() -> Prior:
        from jaxcar.priors.given import CorrelationFactor, as_prior

        return as_prior(CorrelationFactor(len(slopes), 2.0))

    return Parameter("corr", default, np.eye(len(slopes)), (-1.0, 1.0), slopes)
