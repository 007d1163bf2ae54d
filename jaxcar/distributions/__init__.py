"""Spatial priors as NumPyro distributions. Values are in the order of `graph.ids`."""

from typing import TYPE_CHECKING

from jaxcar.runtime.lazy import numpyro_names

if TYPE_CHECKING:
    from jaxcar.distributions.bym import BYM
    from jaxcar.distributions.bym2 import BYM2
    from jaxcar.distributions.field import ICAR
    from jaxcar.distributions.mcar import MCAR
    from jaxcar.distributions.proper import CAR, SAR, Leroux

__all__ = ["BYM", "BYM2", "CAR", "ICAR", "MCAR", "SAR", "Leroux"]

__getattr__ = numpyro_names(
    __name__,
    {
        "BYM": "bym",
        "BYM2": "bym2",
        "CAR": "proper",
        "ICAR": "field",
        "MCAR": "mcar",
        "SAR": "proper",
        "Leroux": "proper",
    },
)


def __dir__() -> list[str]:
    return __all__
