"""From the command's options to the model's."""

from argparse import Namespace
from typing import Any

from jaxcar.cli.inputs import Inputs
from jaxcar.cli.priors import parse_priors
from jaxcar.errors import Option
from jaxcar.model.meaning import refuse_totals
from jaxcar.model.table import Table
from jaxcar.results.groups import given_weights


def model_options(options: Namespace, inputs: Inputs) -> dict[str, Any]:
    given = {name: getattr(options, name) for name in ("family", "exposure", "trials", "se")}
    limits = dict.fromkeys(["censored_below", "censored_between"]) | inputs.censoring
    return given | limits | {"priors": parse_priors(options.prior, inputs.graph)}


def check_rows(options: Namespace, inputs: Inputs) -> None:
    """The checks that the model cannot make: they need columns that it is not given, or does not use."""
    columns = inputs.columns
    table = Table(inputs.table.join(inputs.other_columns()), columns.id or "id")
    if columns.count is not None and options.family != "gaussian" and len(table.names) > inputs.table.shape[1]:
        sizes = {"exposure": options.exposure, "trials": options.trials}
        refuse_totals(table, table.column(columns.count).astype(float), **sizes, **inputs.censoring)
    for name in columns.groups:
        table.complete(name, Option("aggregate"))
    if columns.weights is not None:
        given_weights(table, columns.weights)
