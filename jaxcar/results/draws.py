"""Joint draws by name, and draws of new responses."""

import numpy as np

from jaxcar.errors import InputError, first_few
from jaxcar.results.parts import Parts, has_slopes

_ROW_QUANTITIES = ("eta", "risk", "fitted")


def named_draws(parts: Parts, name: str) -> np.ndarray:
    """A new array of shape (chain, draw, ...)."""
    if name in parts.parameters:
        return parts.parameter_draws()[..., parts.parameters.index(name)].copy()
    # The prefix reaches the rows of a fit that has a covariate called "risk".
    quantity = str(name).removeprefix("rows.")
    if quantity in _ROW_QUANTITIES:
        eta = parts.draws.values["eta"]
        if quantity == "eta":
            return eta.copy()
        if quantity == "risk":
            return np.array(parts.family.inverse_link(eta))
        if "fitted" in parts.posterior.derived:
            return parts.posterior.derived["fitted"].copy()
        if parts.family.proportional:
            return parts.family.inverse_link(eta) * np.asarray(parts.family.size())
        with parts.on_device():
            return parts.family.mean(eta, parts.family_parameters(kept_hyperparameters(parts)))

    stem = str(name).removesuffix(".total")
    if parts.matching_terms(stem):
        position, term = parts.term(stem)
        key = f"{'effect' if stem == name else 'total'}_{position}"
        if key in parts.posterior.marginals:
            values = parts.draws.values[key]
            return (values if has_slopes(term) else values[..., 0]).copy()
    known = [*_ROW_QUANTITIES, *(term.name for term in parts.description.terms), *parts.parameters]
    raise InputError(f"This fit has no draws of {name!r}. Choose from {first_few(known, 40)}.")


def kept_hyperparameters(parts: Parts) -> np.ndarray:
    """Those that go with the stored draws of eta."""
    return parts.draws.values["hyperparameters"][:, :: parts.draws.thinning]


def generator_for(seed: int) -> np.random.Generator:
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed is {seed!r}. Give a whole number, 0 or more.")
    return np.random.default_rng(seed)


def posterior_predictive(parts: Parts, seed: int) -> np.ndarray:
    generator, eta = generator_for(seed), parts.draws.values["eta"]
    responses = np.empty(eta.shape)
    with parts.on_device():
        for chain, hyperparameters in enumerate(kept_hyperparameters(parts)):
            responses[chain] = parts.family.sample(generator, eta[chain], parts.family_parameters(hyperparameters))
    return responses
