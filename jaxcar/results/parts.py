"""What a fit is made of, and the lookups that every result needs."""

import re
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcar.errors import InputError, Option, first_few
from jaxcar.inference.posterior import Draws, Posterior
from jaxcar.model.description import Description, TermDescription
from jaxcar.model.families import Family
from jaxcar.runtime.backend import default_device
from jaxcar.runtime.workers import float64_on

if TYPE_CHECKING:
    from geopandas import GeoSeries


@dataclass(frozen=True, eq=False)
class Parts:
    description: Description
    family: Family
    posterior: Posterior
    geometry: "GeoSeries | None"
    data: pd.DataFrame | None = None
    """The fitted table, without its polygons."""

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.description.coefficients + self.description.hyperparameters

    @property
    def has_chains(self) -> bool:
        """Whether the draws are Markov chains. If not, they are independent, and cost time on first use."""
        return bool(self.posterior.sample_stats)

    @property
    def has_likelihood(self) -> bool:
        return self.family.has_likelihood

    @property
    def draws_at_hand(self) -> bool:
        return self.has_chains or "draws" in vars(self)

    @cached_property
    def draws(self) -> Draws:
        draws = self.posterior.draws
        if draws is None:
            raise InputError(
                "This needs joint draws, and the fit was saved with " + Option("draws", False) + ". Fit again and save "
                "it with its draws. DIC and WAIC need none: criteria(loo=False)."
            )
        return draws if isinstance(draws, Draws) else draws()

    def on_device(self) -> AbstractContextManager[None]:
        """The settings that the fit ran under, for whatever may call JAX. A user's own likelihood always does."""
        return float64_on(self.posterior.device or default_device())

    def parameter_draws(self) -> np.ndarray:
        """Shape (chain, draw, parameter)."""
        return np.concatenate([self.draws.values["coefficients"], self.draws.values["hyperparameters"]], -1)

    @cached_property
    def response(self) -> np.ndarray:
        """NaN where it is blank or censored, or says nothing, as with no exposure."""
        return np.asarray(self.family.known_response(), float)

    @property
    def observed_index(self) -> pd.Index:
        return self.description.index[np.asarray(self.family.observed)]

    def table(self) -> pd.DataFrame:
        """The fitted table. A fit without it still knows each row's area and period."""
        if self.data is not None:
            return self.data
        labels = {"id": self.description.areas, "period": self.description.periods}
        columns = {each.name or name: each for name, each in labels.items() if each is not None}
        return pd.DataFrame(columns, self.description.index)

    def family_parameters(self, hyperparameters: np.ndarray) -> dict[str, np.ndarray]:
        """From shape (..., h), the family's own, shaped to broadcast against (..., rows)."""
        names = self.family.parameter_names
        first = hyperparameters.shape[-1] - len(names)
        return {name: hyperparameters[..., first + k, None] for k, name in enumerate(names)}

    def typical_hyperparameters(self) -> np.ndarray:
        """The medians: a dispersion's mean can be infinite."""
        if not self.description.hyperparameters:
            return np.zeros(0)
        return self.posterior.marginals["hyperparameters"].quantile([0.5])[0]

    def matching_terms(self, text: object) -> list[int]:
        """The terms that go by this name: `bym2(id)`, `bym2(id, scale=False)` as in the formula, or `bym2`.

        Each side of a product may be spelt in any of these ways, and the sides may come in either order.
        """
        if not isinstance(text, str):
            return []
        names, formula = [_bare(term.name) for term in self.description.terms], _bare(self.description.formula)
        if _bare(text) in names:
            return [names.index(_bare(text))]

        def spells(wanted: str, name: str) -> bool:
            in_full = wanted.endswith(")") and wanted in formula and wanted.startswith(name.removesuffix(")") + ",")
            return in_full or wanted in (name, name.partition("(")[0])

        wanted = _margins(_bare(text))
        return [
            k
            for k, sides in enumerate(map(_margins, names))
            if len(sides) == len(wanted) and any(all(map(spells, order, sides)) for order in (wanted, wanted[::-1]))
        ]

    def term(self, text: object) -> tuple[int, TermDescription]:
        terms, found = self.description.terms, self.matching_terms(text)
        if len(found) > 1:
            raise InputError(f"{text!r} could be any of {first_few(terms[k].name for k in found)}. Name one in full.")
        if not found:
            known = f"Its terms are {first_few((term.name for term in terms), 20)}." if terms else "It has no effects."
            raise InputError(f"This fit has no term {text!r}. {known}")
        return found[0], terms[found[0]]


def has_slopes(term: TermDescription) -> bool:
    return term.slopes != ("Intercept",)


def level_columns(term: TermDescription) -> list[pd.Index]:
    """The labels of a term's levels: one index, or one for each margin of a product or of `time=`."""
    return [term.levels.get_level_values(k) for k in range(term.levels.nlevels)]


def slope_axis(term: TermDescription) -> str:
    """What a term's slopes are called: with `by=` they are the levels of that column."""
    return term.by or "slope"


def without_shapes(data: pd.DataFrame) -> pd.DataFrame:
    """A copy, so that later changes to the user's table do not reach the fit."""
    return pd.DataFrame(data.loc[:, [dtype.name != "geometry" for dtype in data.dtypes]]).copy()


def _margins(text: str) -> list[str]:
    """The two sides of a product of terms, or the one term."""
    depth = 0
    for position, character in enumerate(text):
        depth += (character == "(") - (character == ")")
        if character == ":" and not depth:
            return [text[:position], text[position + 1 :]]
    return [text]


def _bare(text: str) -> str:
    return re.sub(r"[\s`]", "", text)
