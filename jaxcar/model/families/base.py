"""What a response family provides."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from jax import Array

from jaxcar.distributions.precision import Parameters
from jaxcar.model.parameters import Parameter


class Family(ABC):
    """A likelihood together with its data.

    Subclasses are pytrees whose fields are arrays or plain values, so `dataclasses.fields` is enough to save one.
    `eta` is on the link scale, without exposure, and has shape (..., rows); parameters broadcast against it.
    """

    name: ClassVar[str]
    parameter_names: ClassVar[tuple[str, ...]] = ()
    ratio_name: ClassVar[str | None] = None
    """What exp(coefficient) is called, where it has a meaning."""
    size_option: ClassVar[str | None] = None
    """The option of `fit` that gives each row's size, in a family of counts: `exposure` or `trials`."""
    scale_bound: ClassVar[float] = 1.0
    """By default, a scale exceeds this many of `unit()` with probability 0.01."""

    response: Any
    """Zero where it is blank or censored."""
    observed: Any
    """True where the row adds to the likelihood, as a censored row does."""
    censored: Any

    @classmethod
    @abstractmethod
    def of(cls, response: Any, size: Any = None, limits: Any = None) -> Self:
        """From checked data, with NaN for a blank. A blank response is censored where it has a limit."""

    @abstractmethod
    def log_kernel(self, eta: Array, parameters: Parameters) -> Array:
        """The part of each row's log-likelihood that varies with eta: concave, and zero in a row not observed."""

    @abstractmethod
    def log_constant(self, parameters: Parameters) -> Array:
        """The rest of each row's log-likelihood."""

    @abstractmethod
    def initial_eta(self) -> np.ndarray:
        """A finite guess for each row, near the peak of its likelihood."""

    @abstractmethod
    def max_step(self) -> float:
        """How far eta can move before a quadratic expansion of the log-likelihood is useless."""

    @staticmethod
    @abstractmethod
    def inverse_link(eta: Any) -> Any:
        """The risk. It returns a NumPy array for a NumPy array, and also works under `jit`."""

    @staticmethod
    @abstractmethod
    def link(risk: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def size(self) -> np.ndarray:
        """What multiplies the risk to give the mean response: exposure, trials or one. NaN where it is blank."""

    @abstractmethod
    def sample(self, generator: np.random.Generator, eta: np.ndarray, parameters: Parameters) -> np.ndarray:
        """New responses, as floats: NaN where the size is blank."""

    def log_likelihood(self, eta: Array, parameters: Parameters) -> Array:
        return self.log_kernel(eta, parameters) + self.log_constant(parameters)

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
