"""What a geographically weighted regression returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

_HIGH_CONDITION = 30
_HIGH_INFLATION = 10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GWRResult:
    """Local estimates and diagnostics. Tables have a row per data row, on the data's index."""

    formula: str
    family: str
    kernel: str
    adaptive: bool
    spherical: bool
    """Whether distances are great-circle ones, in kilometres."""
    bandwidth: float
    """A number of neighbours if adaptive, else a distance."""
    params: pd.DataFrame
    standard_errors: pd.DataFrame
    fitted: pd.Series
    residuals: pd.Series
    """The response less the fitted value."""
    influence: pd.Series
    """The diagonal of the hat matrix."""
    collinearity: pd.DataFrame
    """Each window's `condition_number`, and `vif[x]`, the variance inflation of each covariate."""
    converged: pd.Series
    deviance: float
    """For the Gaussian family, the residual sum of squares."""
    effective_parameters: float
    aicc: float

    def summary(self) -> pd.DataFrame:
        """The spread of each coefficient over the sites."""
        return self.params.describe().T.drop(columns="count").rename(columns={"std": "sd"})

    def __repr__(self) -> str:
        distances = "great-circle distances in km" if self.spherical else "planar distances"
        width = f"{self.bandwidth:.6g} neighbours" if self.adaptive else f"{self.bandwidth:.6g}"
        conditioned = (self.collinearity["condition_number"] > _HIGH_CONDITION).sum()
        inflated = (self.collinearity.iloc[:, 1:] > _HIGH_INFLATION).any(axis=1).sum()
        lines = [
            f"Geographically weighted regression ({self.family}): {self.formula}",
            f"{len(self.params)} sites, {distances}",
            f"{'Adaptive' if self.adaptive else 'Fixed'} {self.kernel} kernel, bandwidth {width}",
            f"AICc {self.aicc:.3f}, deviance {self.deviance:.6g}, {self.effective_parameters:.2f} effective parameters",
            "",
            self.summary().to_string(float_format="{:.4g}".format),
            "",
            f"Collinearity: {conditioned} sites have a condition number over {_HIGH_CONDITION}, "
            f"{inflated} a variance inflation over {_HIGH_INFLATION}",
        ]
        if not self.converged.all():
            lines.append(f"Warning: {(~self.converged).sum()} local fits did not converge")
        return "\n".join(lines)


def collinearity(information: np.ndarray, triangle: np.ndarray, design: pd.DataFrame) -> pd.DataFrame:
    """Diagnostics of each weighted design, from its triangular factor. `information` is for the orthonormal columns."""
    factors = np.linalg.cholesky(information).mT @ triangle
    factors /= np.linalg.norm(factors, axis=1, keepdims=True)
    # The first row of the factor is what an intercept explains: leaving it out centres the covariates.
    first = int(design.columns[0] == "Intercept")
    inflation = (factors[:, first:] ** 2).sum(axis=1) * (np.linalg.inv(factors) ** 2).sum(axis=2)
    names = ["condition_number", *(f"vif[{name}]" for name in design.columns[first:])]
    return pd.DataFrame(np.c_[np.linalg.cond(factors), inflation[:, first:]], design.index, names)
