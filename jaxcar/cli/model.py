"""From the command's options to the model's."""

from argparse import Namespace
from typing import Any

import jax

from jaxcar.cli.inputs import Inputs
from jaxcar.cli.priors import parse_priors
from jaxcar.model.build import build_model
from jaxcar.model.description import Description
from jaxcar.model.latent import LatentModel


def model_options(options: Namespace, inputs: Inputs) -> dict[str, Any]:
    names = "family", "exposure", "trials", "censored_below"
    return {name: getattr(options, name) for name in names} | {"priors": parse_priors(options.prior, inputs.graph)}


def try_model(options: Namespace, inputs: Inputs) -> tuple[LatentModel, Description]:
    """Build the model without fitting it. An error names the rows by their lines in the file."""
    table = inputs.table.set_axis(inputs.lines.rename(None))
    with jax.enable_x64(True):
        return build_model(options.formula, table, inputs.graph, **model_options(options, inputs))
