"""The fixed effects and their priors, in coordinates where the posterior is well conditioned.

The default prior is normal, and is stated on what the coefficients add to eta: each orthonormal direction of the
centred covariates gets the same variance (Zellner's g-prior). So no change of units, origin or reference category
alters the fit, even through an interaction or a polynomial.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcar.model.chosen_priors import Priors, inside
from jaxcar.model.design import INTERCEPT
from jaxcar.model.families import Family
from jaxcar.model.latent import Coefficients, Hyperparameter

INTERCEPT_SD, SLOPE_SD = 10.0, 5.0
"""In the family's unit; a slope's is per standard deviation of its covariate."""


@dataclass(frozen=True)
class Guess:
    """The least-squares fit of the family's initial eta."""

    coefficients: np.ndarray
    residual_sd: float

    @classmethod
    def of(cls, design: pd.DataFrame, family: Family) -> "Guess":
        matrix, eta = design.to_numpy()[family.observed], family.initial_eta()[family.observed]
        intercept = np.asarray(design.columns == INTERCEPT)
        means, level = matrix.mean(0) * ~intercept * intercept.any(), eta.mean() * intercept.any()
        centred = matrix - means
        norms = np.linalg.norm(centred, axis=0)
        solution = np.linalg.lstsq(centred / norms, eta - level)[0] / norms
        residual_sd = _root_mean_square(eta - level - centred @ solution)
        return cls(solution + intercept * (level - means @ solution), float(residual_sd))


def build_coefficients(design: pd.DataFrame, family: Family, guess: Guess, priors: Priors) -> Coefficients:
    names, matrix = list(design.columns), design.to_numpy()
    given = [priors.given(name, None if name == INTERCEPT else "coefficients") for name in names]
    if any(given):
        from jaxcar.priors.given import as_prior, coefficient_kind, describe, scalar_support
    kinds = np.array([coefficient_kind(*found) if found else "default" for found in given], str)
    intercept, latent = np.array([name == INTERCEPT for name in names], bool), kinds != "other"

    # An intercept with the user's prior must stay a function of latent coordinates alone, or be a hyperparameter as is.
    centred = ~intercept & (intercept & latent).any()
    if (kinds[intercept] == "normal").any():
        centred &= latent
    means = matrix[family.observed].mean(0) * ~intercept * intercept.any()
    seen, shifts = matrix[family.observed] - means, means * centred
    column_sds = _root_mean_square(seen)

    scaling, joint = np.diag(np.where(latent, 1 / column_sds, 1)), (kinds == "default") & ~intercept
    if joint.any():
        triangle = np.asarray(np.linalg.qr(seen[:, joint] / column_sds[joint], mode="r")) / np.sqrt(len(seen))
        scaling[np.ix_(joint, joint)] = np.linalg.inv(triangle) * np.sign(triangle.diagonal()) / column_sds[joint, None]
    reported = scaling - np.outer(intercept, shifts @ scaling)

    # Each latent coefficient has one statement: `statements[j] @ coordinates` is normal with this mean and sd.
    statements, location, sd = np.eye(len(names)), np.zeros(len(names)), np.full(len(names), SLOPE_SD * family.unit())
    location[intercept], sd[intercept] = family.level(), INTERCEPT_SD * family.unit()
    if not intercept.any():  # the covariates must give the level too, as far as they can
        basis = seen @ scaling[:, joint]
        location[joint] = family.level() * basis.mean(0)
        missed = _root_mean_square(family.level() - basis @ location[joint])
        sd[:] = INTERCEPT_SD * np.hypot(family.unit(), missed)
    for j in np.flatnonzero(kinds == "default").tolist():
        centre, width = scaling[j, joint] @ location[joint], np.linalg.norm(scaling[j, joint] * sd[joint])
        if intercept[j]:
            centre, width = location[j], sd[j]
        note = " at the covariates' means" if intercept[j] and len(names) > 1 else ""
        priors.text[names[j]] = (
            f"Normal(loc={centre if abs(centre) > 1e-9 * width else 0:.3g}, scale={width:.3g}){note}"
        )

    hyperparameters = []
    for j, (name, prior) in ((j, found) for j, found in enumerate(given) if found):
        priors.text[names[j]] = "flat" if kinds[j] == "flat" else describe(prior)
        if kinds[j] == "normal":
            statements[j], location[j], sd[j] = reported[j], prior.loc, prior.scale
        elif kinds[j] == "flat":
            sd[j] = np.inf
        else:
            typical = inside(guess.coefficients[j], scalar_support(name, prior), 0.1 * family.unit() / column_sds[j])
            hyperparameters.append(Hyperparameter(as_prior(prior), np.asarray(typical, float), f"coefficient[{j}]"))

    statements, location, sd = statements[np.ix_(latent, latent)], location[latent], sd[latent]
    proper, order = np.isfinite(sd), np.argsort(~latent, kind="stable")
    root = statements[proper] / sd[proper, None]
    return Coefficients(
        design=(matrix - shifts) @ scaling[:, order],
        prior_mean=np.linalg.solve(statements, location),
        prior_precision=root.T @ root,
        prior_log_det=np.asarray(2 * (_log_volume(statements[proper]) - np.log(sd[proper]).sum())),
        hyperparameters=tuple(hyperparameters),
        reported=reported[:, order],
    )


def _root_mean_square(values: np.ndarray) -> np.ndarray:
    return np.linalg.norm(values, axis=0) / np.sqrt(len(values))


def _log_volume(rows: np.ndarray) -> float:
    """Half the log-determinant of rows @ rows.T."""
    return float(np.log(np.abs(np.asarray(np.linalg.qr(rows.T, mode="r")).diagonal())).sum()) if len(rows) else 0.0
