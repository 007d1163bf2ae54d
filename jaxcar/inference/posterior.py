"""What an engine returns.

Quantities are keyed `coefficients` (p,), `hyperparameters` (h,), `eta` (rows,), and for the effect at position k,
`effect_k` (levels, slopes) and, where it names coefficients, `total_k`: the effect plus those coefficients.
"""

import contextlib
import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from jaxcar.errors import InputError
from jaxcar.inference.marginals import Marginals

if TYPE_CHECKING:
    import jax

    from jaxcar.inference.laplace.deferred import Laplace

SCALARS = ("coefficients", "hyperparameters")


@dataclass(frozen=True)
class Draws:
    """Joint draws of every quantity, each of shape (chain, draw, ...).

    `SCALARS` keep every draw. The others keep draws 0, `thinning`, 2 `thinning`, ..., to bound the memory.
    """

    values: dict[str, Annotated[np.ndarray, "chain draw ..."]]
    thinning: int = 1


@dataclass(frozen=True)
class LeftOut:
    """The prediction of each observed row by a fit that lacks it."""

    log_score: Annotated[np.ndarray, "observed"]
    pit_lower: Annotated[np.ndarray, "observed"]
    """The probability of less than was seen. `pit_upper` is that of no more."""
    pit_upper: Annotated[np.ndarray, "observed"]
    eta_mean: Annotated[np.ndarray, "observed"]
    eta_sd: Annotated[np.ndarray, "observed"]
    failed: Annotated[np.ndarray, "observed"]
    warnings: tuple[str, ...] = ()
    """Those of the Laplace approximation."""


@dataclass(frozen=True)
class Posterior:
    method: str
    """`laplace` or `nuts`."""
    marginals: dict[str, Marginals]
    """After NUTS, each is `Sample.of_chains` of the stored draws."""
    eta_hyperparameters: Annotated[np.ndarray, "sources hyperparameters"]
    """The hyperparameters that go with each source of the scenarios of `eta`."""
    draws: Draws | Callable[[], Draws] | None
    """Laplace draws on the first call only. None if the fit was saved without them."""
    moments: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    """Running means and standard deviations over all draws, `risk` among them. They supersede the marginals' own."""
    sample_stats: dict[str, Annotated[np.ndarray, "chain draw"]] = field(default_factory=dict)
    """After NUTS, under ArviZ's names: `diverging`, `n_steps`, `step_size`, `acceptance_rate`, `energy`."""
    log_marginal_likelihood: float | None = None
    warnings: tuple[str, ...] = ()
    details: dict[str, str | int | float] = field(default_factory=dict)
    """How the run went: `device`, `seed`, `seconds`, and counts that the engine chooses."""
    laplace: "Laplace | None" = None
    """What cross-validation works from, after either method. A file does not hold it."""
    left_out: LeftOut | None = None
    """What stays of it in a file: the scores of single rows."""
    derived: dict[str, np.ndarray] = field(default_factory=dict)
    """What was worked out from a user's own likelihood, which a file cannot hold."""
    device: "jax.Device | None" = None
    """Where the fit ran, and so where later work runs. A fit that was saved or pickled uses JAX's default."""

    def __getstate__(self) -> dict[str, Any]:
        """A model that holds a local function cannot be pickled, so its draws go in its place."""
        if _can_pickle((self.laplace, self.draws)):
            return vars(self) | {"device": None}
        draws = self.draws() if callable(self.draws) else self.draws
        return vars(self) | {"draws": draws, "laplace": None, "device": None, "left_out": self.row_scores()}

    def row_scores(self) -> LeftOut | None:
        """None without a Laplace approximation, as when NUTS ran on a model that is too large for one."""
        with contextlib.suppress(InputError):
            return self.left_out if self.laplace is None else self.laplace.left_out
        return None


def _can_pickle(value: object) -> bool:
    try:
        pickle.dumps(value, 5, buffer_callback=lambda _: False)  # arrays are passed over, not copied
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True
