"""What a response family provides."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from jax import Array

from jaxcar.distributions.precision import Parameters


class Family(ABC):
    """A likelihood together with its data.

    Subclasses are pytrees whose fields are arrays or plain values, so `dataclasses.fields` is enough to save one.
    `eta` is on the link scale, without exposure, and has shape (..., rows); parameters broadcast against it.
    """

    name: ClassVar[str]
    parameter_names: ClassVar[tuple[str, ...]] = ()
    ratio_name: ClassVar[str | None] = None
    """What exp(coefficient) is called, where it has a meaning."""

    response: Any
    """Zero where it is blank or censored."""
    observed: Any
    """True where the row adds to the likelihood, as a censored row does."""
    censored: Any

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
