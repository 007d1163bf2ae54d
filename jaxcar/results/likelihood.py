"""The log-likelihood of each row, at many values of eta."""

import jax
import numpy as np
from jax import Array

from jaxcar.distributions.precision import Parameters
from jaxcar.model.families import Family
from jaxcar.results.draws import kept_hyperparameters
from jaxcar.results.parts import Parts

_BLOCK = 16


@jax.jit
def _evaluate(family: Family, eta: Array, parameters: Parameters) -> Array:
    return family.log_likelihood(eta, parameters)


def log_likelihood(parts: Parts, eta: np.ndarray, hyperparameters: np.ndarray) -> np.ndarray:
    """From shapes (k, rows) and (k, h), shape (k, observed rows)."""
    observed = np.flatnonzero(np.asarray(parts.family.observed))
    result = np.empty((len(eta), len(observed)))
    with parts.on_device():
        for start in range(0, len(eta), _BLOCK):
            # Blocks of one length need one program.
            block = np.arange(start, start + _BLOCK).clip(max=len(eta) - 1)
            values = _evaluate(parts.family, eta[block], parts.family_parameters(hyperparameters[block]))
            result[start : start + _BLOCK] = np.asarray(values)[: len(eta) - start, observed]
    return result


def at_draws(parts: Parts) -> np.ndarray:
    """Shape (chain, draw, observed rows): no larger than the stored draws of eta."""
    eta = parts.draws.values["eta"]
    if "log_likelihood" in parts.posterior.derived:
        return parts.posterior.derived["log_likelihood"].copy()
    chains, length, rows = eta.shape
    hyperparameters = kept_hyperparameters(parts)
    flat = hyperparameters.reshape(chains * length, hyperparameters.shape[-1])
    values = log_likelihood(parts, eta.reshape(chains * length, rows), flat)
    return values.reshape(chains, length, values.shape[1])
