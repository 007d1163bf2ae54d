"""Priors for scales and for BYM2's mixing parameter, as NumPyro distributions."""

from typing import TYPE_CHECKING

from jaxcar.runtime.lazy import numpyro_names

if TYPE_CHECKING:
    from jaxcar.priors.mixing import pc_mixing
    from jaxcar.priors.scale import on_precision, on_variance, pc_scale

__all__ = ["on_precision", "on_variance", "pc_mixing", "pc_scale"]

__getattr__ = numpyro_names(
    __name__, {"on_precision": "scale", "on_variance": "scale", "pc_mixing": "mixing", "pc_scale": "scale"}
)


def __dir__() -> list[str]:
    return __all__
