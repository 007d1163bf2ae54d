"""What a maximum-likelihood spatial regression returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

TITLES = {"car": "Regression with CAR errors", "sar": "Regression with SAR errors", "lag": "Spatial lag regression"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SpatialRegressionResult:
    """Estimates, their standard errors, and the comparison with least squares: the same model at rho = 0."""

    formula: str
    kind: str
    params: pd.Series
    standard_errors: pd.Series
    rho: float
    rho_standard_error: float
    rho_bounds: tuple[float, float]
    sigma2: float
    log_likelihood: float
    ols_log_likelihood: float
    fitted: pd.Series
    """Each row's prediction from the covariates and its neighbours' responses, on the data's index."""
    residuals: pd.Series
    _notes: tuple[str, ...]

    @property
    def aic(self) -> float:
        return 2 * (len(self.params) + 2) - 2 * self.log_likelihood

    @property
    def ols_aic(self) -> float:
        return 2 * (len(self.params) + 1) - 2 * self.ols_log_likelihood

    @property
    def lr_statistic(self) -> float:
        """The likelihood-ratio statistic for rho = 0."""
        return max(2 * (self.log_likelihood - self.ols_log_likelihood), 0.0)

    @property
    def lr_p_value(self) -> float:
        return float(chdtrc(1, self.lr_statistic))

    def summary(self) -> pd.DataFrame:
        """The coefficients and rho, with standard errors and Wald tests."""
        estimates = np.r_[self.params, self.rho]
        errors = np.r_[self.standard_errors, self.rho_standard_error]
        z = estimates / errors
        columns = {"estimate": estimates, "standard_error": errors, "z": z, "p_value": 2 * ndtr(-np.abs(z))}
        return pd.DataFrame(columns, [*self.params.index, "rho"])

    def __repr__(self) -> str:
        lines = [
            f"{TITLES[self.kind]}, by maximum likelihood: {self.formula}",
            *self._notes,
            "",
            self.summary().to_string(float_format="{:.5g}".format),
            "",
            f"sigma2 {self.sigma2:.5g}; rho may range from {self.rho_bounds[0]:.5g} to {self.rho_bounds[1]:.5g}",
            f"Log-likelihood {self.log_likelihood:.4f}, AIC {self.aic:.2f}",
            f"Least squares: log-likelihood {self.ols_log_likelihood:.4f}, AIC {self.ols_aic:.2f}",
            f"Likelihood-ratio test of rho = 0: {self.lr_statistic:.4g}, p = {self.lr_p_value:.3g}",
        ]
        return "\n".join(lines)
