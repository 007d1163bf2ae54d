"""The sites that are hyperparameters: their coordinates, their joint prior, and where the search starts.

The engines get each site's unconstrained coordinates, so its support may depend on other sites. Those of a bounded site
go as their exponentials, since the engines then allow for the long tails of a log or a logit.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcar.errors import InputError
from jaxcar.handwritten.expression import Expression, Symbol
from jaxcar.handwritten.observations import entry_names, likelihood_parameters
from jaxcar.handwritten.roles import SMALL, Values, likelihood_reads
from jaxcar.handwritten.search import find_fall, find_peak
from jaxcar.handwritten.trace import OutsideClassError, Trace
from jaxcar.model.latent import Hyperparameter
from jaxcar.priors.defaults import Positive, Real

_PLAUSIBLE = 12.0
"""A start may have this much less log prior density than the mode: enough for 1 under the vaguest gamma priors."""


class Hyperpriors:
    def __init__(self, trace: Trace, names: Sequence[str]) -> None:
        self._trace, sites = trace, trace.result
        self.sites = {name: sites.unknown[name] for name in names}
        self.shapes = {name: trace.shape(site.free) for name, site in self.sites.items()}
        self.start = {name: np.zeros(shape) for name, shape in self.shapes.items()}
        self._widths = {name: np.ones(shape) for name, shape in self.shapes.items()}

        last = likelihood_parameters(trace)
        derived = {
            name: symbol
            for name, symbol in sites.deterministic.items()
            if (reads := trace.reads(symbol, sites.free)) and reads <= set(names)
            if math.prod(trace.shape(symbol)) <= SMALL
        }
        first = {name: site.value for name, site in self.sites.items() if name not in last}
        self._reported = first | derived | {name: self.sites[name].value for name in last}
        self._probe = Expression.of(self._each_given, self.start, self.start).run
        self._find_start()
        # An entry that never changes, as above the diagonal of a Cholesky factor, is not a parameter.
        generator = np.random.default_rng(0)
        values = [self.values_at(self.near_start(generator)) for _ in range(2)]
        self._kept = {name: np.ravel(values[0][name] != values[1][name]) | (name in last) for name in self._reported}

    def given(self, free: Mapping[str, Array | np.ndarray]) -> dict[Symbol, Array | np.ndarray]:
        return {self.sites[name].free: value for name, value in free.items()}

    def _each_given(self, free: Values, trial: Values) -> tuple[dict[str, Any], ...]:
        """What is reported; each site's value and log density at its trial alone; and each Gaussian's least scale."""
        evaluate, each = self._trace.evaluate, {}
        for name, site in self.sites.items():
            each[name] = evaluate([site.value, site.log_density], self.given(free | {name: trial[name]}))
        firsts = {name: s.gaussian.scales[0] for name, s in self._trace.result.unknown.items() if s.gaussian}
        reported, scales = evaluate((self._reported, firsts), self.given(free))
        return reported, each, {name: scale.diagonal(0, 1, 2).min(initial=0) for name, scale in scales.items()}

    def values_at(self, free: Values) -> Values:
        return self._probe(free, free)[0]

    def trial_values(self) -> list[Values]:
        """What is reported, at a typical point and then at random ones."""
        generator = np.random.default_rng(2)
        # The mode of an unbounded site is often zero, where whatever it multiplies is lost.
        shifts = {name: site.unbounded * np.minimum(self._widths[name], 1) / 2 for name, site in self.sites.items()}
        typical = {name: np.asarray(self.start[name] + shift) for name, shift in shifts.items()}
        return [self.values_at(free) for free in (typical, *(self.near_start(generator, k) for k in (0.5, 2)))]

    def require_positive_scales(self, names: Sequence[str]) -> None:
        """NumPyro rejects a negative scale, whereas the engines would take it for a change of the field's sign."""
        generator = np.random.default_rng(3)
        for free in (self.near_start(generator, 1) for _ in range(32)):
            least = self._probe(free, free)[2]
            for name in (name for name in names if least[name] < 0):
                raise OutsideClassError(
                    f"The scale of {name!r} is negative at values that the priors allow. Give it a positive prior, "
                    "such as HalfNormal."
                )

    def near_start(self, generator: np.random.Generator, scale: float = 0.5) -> Values:
        noise = {name: scale * generator.normal(size=shape) for name, shape in self.shapes.items()}
        return {name: np.asarray(self.start[name] + np.minimum(self._widths[name], 1) * noise[name]) for name in noise}

    def _find_start(self) -> None:
        """An unbounded site starts at its prior's mode, and a bounded one at 1 or in the middle, if plausible.

        The mode of a vague prior on a precision would be a start with no field at all, and often a local maximum.
        """
        shape = self._trace.shape
        names = [name for name, s in self.sites.items() if shape(s.log_density) == self.shapes[name] == s.shape]  # type: ignore[arg-type]
        sizes = [self.sites[name].size for name in names]

        def split(flat: np.ndarray) -> Values:
            parts = zip(names, np.split(flat, np.cumsum(sizes)), strict=False)
            return {name: part.reshape(self.shapes[name]) for name, part in parts}

        def lines(which: int) -> Callable[[np.ndarray], np.ndarray]:
            def function(flat: np.ndarray) -> np.ndarray:
                results = self._probe(self.start, self.start | split(flat))[1]
                return np.concatenate([results[name][which].ravel() for name in names])

            return function

        value, density = lines(0), lines(1)
        unbounded = np.repeat([self.sites[name].unbounded for name in names], sizes)
        free = self._trace.result.free
        nested = any(self._trace.reads(self.sites[name].log_density, free) - {name} for name in names)
        for _ in range(bool(names) + nested):
            peak, top = find_peak(density, sum(sizes))
            preferred = np.zeros(sum(sizes))
            if (wide := ~unbounded & (value(preferred) > 2) & (value(preferred - 30) < 1)).any():
                preferred = np.where(wide, find_peak(lambda at: -np.abs(value(at) - 1), sum(sizes))[0], 0)
            preferred = np.clip(preferred, *find_fall(density, peak, top, _PLAUSIBLE))
            if unbounded.any():
                low, high = find_fall(density, peak, top, 0.5)
                self._widths |= split(np.where(unbounded, (high - low) / 2, 1))
            self.start = self.start | split(np.where(unbounded, peak, preferred))
        for name, (_, log_density) in self._probe(self.start, self.start)[1].items():
            if not np.isfinite(log_density).all():
                raise InputError(
                    f"The prior of {name!r}, {self.sites[name].prior}, is not finite. Check its arguments."
                )

    def units(self, eta: Callable[[Values], np.ndarray], steps: np.ndarray) -> Values:
        """For each unbounded entry, a change that matters to eta or to the prior."""
        units, here = {name: np.ones(shape) for name, shape in self.shapes.items()}, eta(self.start)
        for name, index in ((n, i) for n, site in self.sites.items() if site.unbounded for i in np.ndindex(site.shape)):
            change = np.zeros(self.shapes[name])
            change[index] = 0.01
            near, far = ((eta(self.start | {name: self.start[name] + k * change}) - here) / steps for k in (1, 2))
            slope = float(np.sqrt(np.mean(np.nan_to_num(near) ** 2))) / 0.01
            linear = slope > 0 and np.abs(far - 2 * near).max() < 1e-6 * slope
            units[name][index] = min(float(self._widths[name][index]), 1 / (slope if linear else max(slope, 1)))
        return units

    def for_engines(self, units: Values) -> tuple[Hyperparameter, ...]:
        # The mode itself may be a saddle, as zero is for a field's loading.
        return tuple(
            Hyperparameter(Real(), np.asarray(self.start[name] + units[name] / 2), name)
            if site.unbounded
            else Hyperparameter(Positive(), np.asarray(np.exp(self.start[name])), name)
            for name, site in self.sites.items()
        )

    def from_engines(self, values: Sequence[Array]) -> dict[str, Array]:
        pairs = zip(self.sites.items(), values, strict=True)
        return {name: value if site.unbounded else jnp.log(value) for (name, site), value in pairs}

    def to_engines(self, free: Values) -> list[np.ndarray]:
        return [free[name] if site.unbounded else np.asarray(np.exp(free[name])) for name, site in self.sites.items()]

    def log_prior(self, free: Mapping[str, Array]) -> Array:
        """Of what the engines get, with the observed sites that read only hyperparameters."""
        sites, reads = self._trace.result, likelihood_reads(self._trace)
        symbols = [site.log_density for site in self.sites.values()]
        symbols += [site.log_prob for name, site in sites.observed.items() if "eta" not in reads[name]]
        terms = self._trace.evaluate(symbols, self.given(free))
        terms += [-free[name] for name, site in self.sites.items() if not site.unbounded]
        return sum((term.sum() for term in terms), jnp.zeros(()))

    def values(self, free: Mapping[str, Array]) -> dict[str, Array]:
        return self._trace.evaluate(self._reported, self.given(free))

    @property
    def names(self) -> tuple[str, ...]:
        """Of the scalars that a fit reports. The likelihood's come last."""
        named = ((entry_names(name, self._trace.shape(s)), self._kept[name]) for name, s in self._reported.items())
        return tuple(name for names, kept in named for name, keep in zip(names, kept, strict=True) if keep)

    def reported(self, free: Mapping[str, Array]) -> Array:
        values = self.values(free)
        parts = (
            values[name].ravel() if kept.all() else values[name].ravel()[kept] for name, kept in self._kept.items()
        )
        return jnp.concatenate([jnp.zeros(0), *parts])
