"""Response families, one a file."""

from jaxcar.model.families.base import Family
from jaxcar.model.families.binomial import Binomial
from jaxcar.model.families.gaussian import Gaussian
from jaxcar.model.families.negative_binomial import NegativeBinomial
from jaxcar.model.families.poisson import Poisson

FAMILIES: dict[str, type[Family]] = {
    "poisson": Poisson,
    "binomial": Binomial,
    "negative_binomial": NegativeBinomial,
    "gaussian": Gaussian,
}

__all__ = ["FAMILIES", "Binomial", "Family", "Gaussian", "NegativeBinomial", "Poisson"]
