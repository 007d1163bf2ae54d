"""What a likelihood provides to the engines and the results, and what a formula's family adds."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from jax import Array

from jaxcar.arrays import Booleans, Floats
from jaxcar.distributions.precision import Parameters
from jaxcar.model.families.links import IDENTITY, Link
from jaxcar.model.parameters import Parameter
from jaxcar.sparse.padding import extended


class Family(ABC):
    """A likelihood together with its data: each row's response depends on its own eta and on the parameters.

    Subclasses are pytrees. `eta` is on the link scale, without exposure, and has shape (..., rows); parameters
    broadcast against it. The log-likelihood is written in JAX, and the engines differentiate it. The mean, variance,
    distribution function and sampler take and give NumPy arrays, with NaN where a row's size is blank.
    """

    name: ClassVar[str]
    link_function: ClassVar[Link] = IDENTITY
    options: ClassVar[tuple[str, ...]] = ()
    """The options of `fit` that it takes."""
    size_option: ClassVar[str | None] = None
    """The one of those that gives each row's size, in a family of counts: `exposure` or `trials`."""
    scale_bound: ClassVar[float] = 1.0
    """By default, a scale exceeds this many of `unit()` with probability 0.01."""
    log_concave: ClassVar[bool] = True
    """In eta. If not, some sites may be clipped, and Laplace checks how much that matters."""
    proportional: ClassVar[bool] = True
    """Whether the mean is `size()` times the risk."""
    discrete: ClassVar[bool] = False
    has_likelihood: ClassVar[bool] = True
    """False where only the data and the link are known, as for a hand-written model that was saved."""

    response: Annotated[Floats, "rows"]
    """Zero where it is blank or censored."""
    observed: Annotated[Booleans, "rows"]
    """True where the row adds to the likelihood, as a censored row does."""
    censored: Annotated[Booleans, "rows"]

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return ()

    @abstractmethod
    def log_kernel(self, eta: Array, parameters: Parameters) -> Array:
        """The part of each row's log-likelihood that varies with eta: zero in a row not observed."""

    @abstractmethod
    def log_constant(self, parameters: Parameters) -> Array:
        """The rest of each row's log-likelihood."""

    @abstractmethod
    def initial_eta(self) -> np.ndarray:
        """A finite guess for each row, near the peak of its likelihood."""

    @abstractmethod
    def max_step(self) -> float | Floats:
        """How far eta can move before a quadratic expansion of the log-likelihood is useless."""

    def max_steps(self) -> float | Floats:
        """The same for each row, where rows differ in their kind of response."""
        return self.max_step()

    @abstractmethod
    def size(self) -> np.ndarray:
        """Each row's exposure or trials, or one. NaN where it is blank."""

    def mean(self, eta: np.ndarray, parameters: Parameters) -> np.ndarray:
        return self.size() * self.inverse_link(eta)

    @abstractmethod
    def variance(self, eta: np.ndarray, parameters: Parameters) -> np.ndarray: ...

    @abstractmethod
    def cdf(self, values: np.ndarray, eta: np.ndarray, parameters: Parameters) -> np.ndarray:
        """The probability that each row's response is at most its entry of `values`."""

    @abstractmethod
    def sample(self, generator: np.random.Generator, eta: np.ndarray, parameters: Parameters) -> np.ndarray:
        """New responses, as floats."""

    @abstractmethod
    def stored(self) -> dict[str, np.ndarray]:
        """Its data, under names that a saved fit keeps for good."""

    @classmethod
    @abstractmethod
    def restore(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        """From what `stored` gave."""

    @classmethod
    def of(cls, response: Any, size: Any = None, limits: Any = None) -> Self:
        """From checked data, with NaN for a blank. A blank count is censored where it has a limit to lie below."""
        return cls.restore({"response": response, "size": size, "censored_below": limits})

    def for_rows(self, size: np.ndarray) -> Self:
        """The same family on new rows, whose responses are blank."""
        return self.of(np.full(len(size), np.nan), size)

    def without(self, rows: np.ndarray) -> Self:
        """With the responses in this mask made blank. No shape changes, so no program is compiled again."""
        blank = ("response", "censored_below")
        return self.restore({k: np.where(rows, np.nan, v) if k in blank else v for k, v in self.stored().items()})

    def with_blank_rows(self, rows: int) -> Self:
        """Padded to this many rows."""
        return self.restore({name: extended(values, rows, np.nan) for name, values in self.stored().items()})

    @property
    def ratio_name(self) -> str | None:
        """What exp(coefficient) is called, where it has a meaning."""
        return self.link_function.ratio_name

    @classmethod
    def inverse_link(cls, eta: Any) -> Any:
        """The risk. It returns a NumPy array for a NumPy array, and also works under `jit`."""
        return cls.link_function.inverse(eta)

    @classmethod
    def link(cls, risk: np.ndarray) -> np.ndarray:
        return cls.link_function.forward(risk)

    def log_likelihood(self, eta: Array, parameters: Parameters) -> Array:
        return self.log_kernel(eta, parameters) + self.log_constant(parameters)

    def known_response(self) -> np.ndarray:
        """NaN where it is blank or censored, or says nothing, as with no exposure."""
        return np.where(np.asarray(self.observed) & ~np.asarray(self.censored), self.response, np.nan)

    def censored_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that each censored count can be, and NaN in the other rows."""
        return np.full(len(self.response), np.nan), np.full(len(self.response), np.nan)

    def pit_range(self, eta: np.ndarray, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities of less than was seen, and of no more. A randomised PIT is uniform between them."""
        least, most = (np.where(self.censored, end, self.known_response()) for end in self.censored_range())
        upper = self.cdf(most, eta, parameters)
        return self.cdf(least - 1, eta, parameters) if self.discrete else upper, upper

    def level(self) -> float:
        """The eta of all the rows pooled."""
        return float(self.initial_eta()[self.observed].mean())

    def unit(self) -> float:
        """The unit of eta, in which the default priors are stated."""
        return 1.0

    def typical_scale(self, residual_sd: float) -> float:
        """A plausible scale for an effect, given how far `initial_eta` lies from its least-squares fit."""
        return 0.4

    def parameters(self, typical_scale: float) -> tuple[Parameter, ...]:
        """One for each of `parameter_names`."""
        return ()
