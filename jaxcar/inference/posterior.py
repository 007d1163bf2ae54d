"""What an engine returns.

Quantities are keyed `coefficients` (p,), `hyperparameters` (h,), `eta` (rows,), and for the effect at position k,
`effect_k` (levels, slopes) and, where it names coefficients, `total_k`: the effect plus those coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from jaxcar.inference.marginals import Marginals

SCALARS = ("coefficients", "hyperparameters")


@dataclass(frozen=True)
class Draws:
    """Joint draws of every quantity, each of shape (chain, draw, ...).

    `SCALARS` keep every draw. The others keep draws 0, `thinning`, 2 `thinning`, ..., to bound the memory.
    """

    values: dict[str, np.ndarray]
    thinning: int = 1


@dataclass(frozen=True)
class Posterior:
    method: str
    """`laplace` or `nuts`."""
    marginals: dict[str, Marginals]
    """After NUTS, each is `Sample.of_chains` of the stored draws."""
    eta_hyperparameters: np.ndarray
    """The hyperparameters that go with each source of the scenarios of `eta`: shape (sources, h)."""
    draws: Callable[[], Draws]
    """Laplace draws on the first call only."""
    moments: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    """Running means and standard deviations over all draws, `risk` among them. They supersede the marginals' own."""
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    """After NUTS, shape (chain, draw), under ArviZ's names: `diverging`, `n_steps`, `step_size`, `acceptance_rate`."""
    log_marginal_likelihood: float | None = None
    warnings: tuple[str, ...] = ()
    details: dict[str, str | int | float] = field(default_factory=dict)
    """How the run went: `device`, `seed`, `seconds`, and counts that the engine chooses."""
