"""Gaussian regression with CAR or SAR errors, and the lag model, by maximum likelihood."""

from jaxcar.explore.regression.fit import spatial_regression
from jaxcar.explore.regression.result import SpatialRegressionResult

__all__ = ["SpatialRegressionResult", "spatial_regression"]
