"""What the engines need of the Gaussian posterior of the latent variables, given hyperparameters and sites.

Its precision is Q + A' W A on the subspace that the constraints allow: the prior's, plus the design's with the sites'
weights. A solver holds the tables that follow from the pattern. What follows from the values, a factor or a root, is a
pytree of the solver's own that the engines only pass back.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcar.arrays import Booleans, Integers
from jaxcar.inference.latent import Latent
from jaxcar.inference.sites import Quadratic
from jaxcar.model.latent import LatentModel, Linear, Setting


class EffectCovariance(NamedTuple):
    variance: Annotated[Array, "slopes levels"]
    with_eta: Annotated[Array, "touches slopes rows"]
    """Of each row's eta with the levels that it touches."""
    with_fixed: Annotated[Array, "slopes fixed levels"] | None
    """Only for an effect whose totals are reported."""


class Covariance(NamedTuple):
    eta: Annotated[Array, "rows"]
    fixed: Annotated[Array, "fixed fixed"]
    fixed_with_eta: Annotated[Array, "fixed rows"]
    effects: tuple[EffectCovariance, ...]
    selected: Any
    """What `Solver.trace` reads."""
    log_det_correction: Array | float = 0.0
    """The precision's log-determinant less the factor's."""
    sd_error: Array | float = 0.0
    """The largest relative error in the sd of eta, among the rows that were checked. Infinite if solves failed."""
    selected_error: Any = None
    """A sample of the error in `selected`, if it has any."""
    workspace: Any = ()


class Deviation(NamedTuple):
    """A root times white noise."""

    latent: Latent
    eta: Annotated[Array, "rows"]
    excess: Array | float = 0.0
    """Half the quadratic form in `latent` of the precision less the factored matrix, which may only approximate it."""


class Solver(ABC):
    name: ClassVar[str]

    if TYPE_CHECKING:  # a solver may have each as a field or as a property

        @property
        def cells(self) -> Annotated[Integers, "rows"]:
            """Rows of one cell touch the same levels of every effect."""

        @property
        def cell_count(self) -> int: ...

        @property
        def noise_size(self) -> int: ...

        @property
        def work(self) -> float:
            """The cost of a step, in about that of a row. It follows from sizes, and never from the machine."""

        @property
        def multiplications(self) -> float:
            """In one factorisation."""

        @property
        def blocks_stored(self) -> int:
            """The rows, and the tiles or areas of the factor. A program for few is not worth optimising."""

    @abstractmethod
    def factor(self, model: LatentModel, setting: Setting, weights: Array) -> Any: ...

    @abstractmethod
    def log_det(self, factor: Any) -> Array:
        """In an orthonormal basis of the subspace. It goes with `root`."""

    @abstractmethod
    def solve(self, factor: Any, on_rows: Array, on_fixed: Array) -> Latent:
        """The covariance times the sum of A' `on_rows` and `on_fixed`."""

    @abstractmethod
    def covariance(self, model: LatentModel, factor: Any) -> Covariance: ...

    @abstractmethod
    def trace(self, model: LatentModel, setting: Setting, weights: Array, selected: Any) -> Array:
        """A function of the setting with the gradient of trace(covariance x precision), the covariance held fixed."""

    @abstractmethod
    def root(self, factor: Any) -> Any: ...

    @abstractmethod
    def deviation(self, root: Any, noise: Annotated[Array, "noise_size"]) -> Deviation:
        """Linear in the noise, and continuous in the setting."""

    @property
    def draw_size(self) -> int:
        return self.noise_size

    @property
    def real_noise(self) -> Annotated[Booleans, "draw_size"]:
        """False where the noise moves only padding."""
        return np.ones(self.draw_size, bool)

    def draw(self, model: LatentModel, setting: Setting, factor: Any, noise: Annotated[Array, "draws size"]) -> Latent:
        """Exact draws about zero, along a first axis."""
        root = self.root(factor)
        return lax.map(lambda each: self.deviation(root, each).latent, noise)

    def fixed_covariance(self, model: LatentModel, factor: Any) -> Annotated[Array, "fixed fixed"]:
        return self.covariance(model, factor).fixed

    def workspace(self) -> Any:
        """Memory that a step may overwrite, shaped like `Covariance.workspace`. Fresh memory is slow to touch."""
        return ()

    def mean(self, factor: Any, linear: Linear, sites: Quadratic) -> Latent:
        """The sites must have the weights that were factored."""
        return self.solve(factor, sites.slope_at(linear.offset), jnp.matmul(linear.prior_precision, linear.prior_mean))
