"""The joint posterior of eta in any rows: those of the fitted table, or of a new one."""

import warnings
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Annotated

import numpy as np
import pandas as pd
from scipy import sparse

from jaxcar.errors import FitWarning, InputError
from jaxcar.inference.marginals import Sample
from jaxcar.inference.posterior import SCALARS
from jaxcar.model.families import FAMILIES
from jaxcar.model.recipe import Recipe, Rows, TermRows
from jaxcar.model.table import Table
from jaxcar.results import tables
from jaxcar.results.draws import kept_hyperparameters, named_draws
from jaxcar.results.parts import Parts


class Predictor(ABC):
    parts: Parts
    twins: Annotated[np.ndarray, "rows"]
    """For each row, a fitted row with the same eta, whose marginal posterior is known without draws; or -1."""

    @abstractmethod
    def eta(self, rows: np.ndarray) -> Annotated[np.ndarray, "rows draws"]: ...

    @cached_property
    def hyperparameters(self) -> Annotated[np.ndarray, "draws hyperparameters"]:
        return Sample.of_chains(kept_hyperparameters(self.parts)).values

    def unit_means(self, rows: np.ndarray, eta: np.ndarray) -> Annotated[np.ndarray, "rows draws"]:
        """The mean response for a unit of exposure."""
        parameters = self.parts.family_parameters(self.hyperparameters)
        return self.parts.family.for_rows(np.ones(len(rows))).mean(eta.T, parameters).T

    def _draws(self, key: str) -> tuple[Annotated[np.ndarray, "draws values"], Annotated[np.ndarray, "values"]]:
        """A quantity's draws, and what moves their mean to the posterior's own, which has less Monte Carlo error."""
        draws, posterior = self.parts.draws, self.parts.posterior
        values = Sample.of_chains(draws.values[key][:, :: draws.thinning if key in SCALARS else 1]).values
        values = values.reshape(len(values), -1)
        return values, tables.moments(posterior.marginals[key], posterior.moments.get(key))[0] - values.mean(0)


class FittedRows(Predictor):
    def __init__(self, parts: Parts) -> None:
        self.parts, self.twins = parts, np.arange(len(parts.description.index))

    @cached_property
    def _eta(self) -> tuple[np.ndarray, np.ndarray]:
        return self._draws("eta")

    def eta(self, rows: np.ndarray) -> np.ndarray:
        values, shift = self._eta
        return np.add(values.take(rows, 1).T, shift[rows, None], order="C")

    def unit_means(self, rows: np.ndarray, eta: np.ndarray) -> np.ndarray:
        if self.parts.family.name in FAMILIES:
            return super().unit_means(rows, eta)
        if not self.parts.has_likelihood and "fitted" not in self.parts.posterior.derived:
            return np.full_like(eta, np.nan)
        risk = self.parts.family.inverse_link
        return self._own_means.take(rows, 1).T + risk(eta) - risk(self._eta[0].take(rows, 1).T)

    @cached_property
    def _own_means(self) -> np.ndarray:
        """At the draws as they are. A user's own likelihood takes all its rows at once."""
        size = self.parts.family.size()
        return Sample.of_chains(named_draws(self.parts, "rows.fitted")).values / np.where(size > 0, size, 1)


class NewRows(Predictor):
    def __init__(self, parts: Parts, data: pd.DataFrame) -> None:
        recipe, graph = require_recipe(parts), parts.description.graph
        self.parts, self._rows = parts, recipe.rows(data, graph)
        self._designs = _designs(parts, self._rows)
        self.twins = np.full(len(data), -1)
        if parts.data is not None and all(name in Table(parts.data) for name in recipe.reads):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)  # they were given with the fit
                fitted = _fingerprints(recipe.rows(parts.data, graph))
            known, first = np.unique(fitted, return_index=True)
            own = _fingerprints(self._rows)
            places = np.searchsorted(known, own).clip(max=len(known) - 1)
            self.twins = np.where(known[places] == own, first[places], -1)

    @cached_property
    def _blocks(self) -> list[tuple[sparse.csr_array, np.ndarray, np.ndarray]]:
        """Pieces of the design, each with the draws that it multiplies and their shift."""
        blocks = [(self._designs[0], *self._draws("coefficients"))]
        hyperparameters = dict(zip(self.parts.description.hyperparameters, self.hyperparameters.T, strict=True))
        for position, (term, design) in enumerate(zip(self._rows.terms, self._designs[1:], strict=True)):
            values, shift = self._draws(f"effect_{position}")
            blocks.append((design[:, : len(shift)], values, shift))
            if term.new:
                effect = (values + shift).reshape(len(values), -1, term.covariates.shape[1])
                # Streams of their own keep these independent of the fit's draws, and of each other.
                seed = np.random.SeedSequence(int(self.parts.posterior.details.get("seed", 0)), spawn_key=(7, position))
                with self.parts.on_device():
                    new = term.draw_new(effect, hyperparameters, int(seed.generate_state(1)[0]))
                new = new.reshape(len(values), -1)
                blocks.append((design[:, len(shift) :], new, np.zeros(new.shape[1])))
        return blocks

    def eta(self, rows: np.ndarray) -> np.ndarray:
        total = np.zeros((len(rows), len(self.hyperparameters)))
        for design, values, shift in self._blocks:
            own = design[rows]
            used = np.unique(own.indices)
            total += own[:, used] @ np.add(values.take(used, 1).T, shift[used, None], order="C")
        return total


def require_recipe(parts: Parts) -> Recipe:
    if parts.family.name not in FAMILIES:
        raise InputError(
            "A fit of a NumPyro function has no formula to apply to a table. Give eta entries for the new rows, mask "
            "their observations, fit again and read fitted(). To compare fitted rows, use draws('risk')."
        )
    if parts.description.recipe is None:
        raise InputError(
            "This fit was saved by an earlier jaxcar, without what prediction needs. It needs a refit: fit the formula "
            "again, and save that."
        )
    return parts.description.recipe


def _designs(parts: Parts, rows: Rows) -> list[sparse.csr_array]:
    """What multiplies the coefficients, and then each effect by level and slope, with any new levels last."""

    def of_term(term: TermRows, levels: int) -> sparse.csr_array:
        count, slopes = term.covariates.shape
        values = term.weights[:, :, None] * term.covariates[:, None]
        columns = term.levels[:, :, None].astype(np.int64) * slopes + np.arange(slopes)
        starts = np.arange(count + 1) * values[0].size
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), (count, (levels + term.new) * slopes))

    levels = [len(term.levels) for term in parts.description.terms]
    return [sparse.csr_array(rows.design.astype(float)), *map(of_term, rows.terms, levels)]


def _fingerprints(rows: Rows) -> np.ndarray:
    """A hash of each row's design."""
    columns = [rows.design.astype(float)]
    for term in rows.terms:
        columns += [term.levels, term.weights, term.covariates]
    return pd.util.hash_pandas_object(pd.DataFrame(np.hstack(columns)), index=False).to_numpy()
