"""The user's priors: which name applies to which parameter, and whether the distribution suits it."""

import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcar.errors import InputError, Option, first_few
from jaxcar.model.latent import Hyperparameter
from jaxcar.model.parameters import Parameter
from jaxcar.model.table import nearest
from jaxcar.priors.defaults import in_float64


class Priors:
    """It notes each name that is asked for, and the prior in force for each parameter."""

    def __init__(self, given: Any) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise InputError(
                f"priors must be a dict from parameter names to NumPyro distributions, not {type(given).__name__}."
            )
        self._given: dict[str, Any] = {str(name): prior for name, prior in (given or {}).items()}
        self._valid: list[str] = []
        self._taken: set[str] = set()
        self.text: dict[str, str] = {}

    def given(self, name: str, group: str | None = None) -> tuple[str, Any] | None:
        """The prior for a parameter, or failing that for its group, with the name under which it was given."""
        if name in self.text:
            raise InputError(f"Two parameters would be called {name!r}. Rename that column, or write I({name}).")
        self.text[name] = ""
        asked = [name] if group is None else [name, group]
        self._valid += asked
        keys = [key for each in asked for key in self._spellings(each)]
        self._taken.update(keys)
        if not keys:
            return None
        from jaxcar.priors.given import checked

        return keys[0], checked(keys[0], self._given[keys[0]])

    def _spellings(self, name: str) -> list[str]:
        if name in self._given:
            return [name]
        # Formulaic respaces an expression, so I(a/b) must find I(a / b).
        return [key for key in self._given if re.search(r"[(\[]", key) and _squeezed(key) == _squeezed(name)][:1]

    def settle(self, parameter: Parameter, name: str, group: str | None = None) -> Hyperparameter:
        found = self.given(name, group)
        typical: Any = parameter.typical
        if found is None:
            prior = parameter.default()
            self.text[name] = repr(prior)
        else:
            from jaxcar.priors.given import as_prior, correlation_prior, describe, require_range

            if np.ndim(typical):
                chosen = correlation_prior(*found, len(typical))
            else:
                chosen, typical = found[1], inside(typical, require_range(*found, parameter.bounds), typical)
            prior, self.text[name] = as_prior(chosen), describe(chosen)
        return Hyperparameter(jax.tree.map(in_float64, prior), np.asarray(typical, np.float64), parameter.key)

    def require_all_used(self) -> None:
        valid = list(dict.fromkeys([*self._valid, "coefficients"]))
        unknown = [name for name in self._given if name not in self._taken and name not in valid]
        if unknown:
            raise InputError(
                Option("priors", text="priors")
                + f" has {first_few(unknown)}, which this model lacks.{nearest(unknown[0], valid)} "
                f"The valid names are {first_few(valid, 100)}."
            )


def _squeezed(name: str) -> str:
    return re.sub(r"[\s`]", "", name)


def inside(value: float, support: tuple[float, float], step: float) -> float:
    """The value if it is clear of the ends of the support, or else a point up to `step` from the nearer end."""
    low, high = support
    step = min(step, (high - low) / 2)
    if value < low + step / 20:
        return max(low + step, np.nextafter(low, high))
    return min(high - step, np.nextafter(high, low)) if value > high - step / 20 else value
