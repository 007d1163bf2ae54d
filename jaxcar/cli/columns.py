"""Which columns a command needs, and for what. Only those are read, so a fault in another does no harm."""

from argparse import Namespace
from dataclasses import dataclass, field

import pandas as pd

from jaxcar.errors import InputError
from jaxcar.io import match_columns
from jaxcar.model.expressions import Use, column_uses, read_formula
from jaxcar.model.syntax import parse, unquote
from jaxcar.model.table import Table
from jaxcar.model.terms import KINDS, find_term


@dataclass
class Columns:
    """Names as the command spells them, which may differ from the header's in letter case and spaces."""

    id: str | None = None
    spatial: bool = False
    count: str | None = None
    """The response, if it is a plain column."""
    numeric: list[str] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    """Areas and groups."""
    times: list[str] = field(default_factory=list)
    covariates: list[str] = field(default_factory=list)

    @property
    def keys(self) -> list[str]:
        """The columns that tell the rows apart, with the id first."""
        return list(dict.fromkeys([*filter(None, [self.id]), *self.times, *self.labels]))


def needed_columns(options: Namespace, header: list[str]) -> Columns:
    columns = Columns() if options.formula is None else _in_formula(options.formula, header)
    sizes = options.exposure, options.trials, options.censored_below
    columns.numeric += [name for name in sizes if isinstance(name, str)]
    if options.id and columns.id and not match_columns([options.id], [columns.id], required=False):
        raise InputError(f"--id is {options.id!r}, but the formula's areas are in {columns.id!r}. Leave out --id.")
    columns.id = columns.id or options.id or next(iter(match_columns(["id"], header, required=False)), None)
    return columns


def _in_formula(formula: str, header: list[str]) -> Columns:
    left, right, calls = parse(formula, KINDS)
    response = _names(left, header)
    columns = Columns(
        count=unquote(left) if unquote(left) in response else None,
        numeric=[name for name, uses in response.items() if Use.VALUE in uses],
        covariates=[*response, *_names(right, header)],
    )
    for call in calls:
        over = find_term(call.kind).over
        (columns.labels if over in ("areas", "groups") else columns.times).extend(call.columns)
        if over == "areas" and not columns.spatial:
            columns.id, columns.spatial = call.columns[0], True
        if "time" in call.options:
            columns.times.append(call.options["time"])
        columns.covariates += [name for slope in call.slopes for name in _names(slope, header)]
    return columns


def _names(text: str, header: list[str]) -> dict[str, set[Use]]:
    # The header decides whether a name such as `type` or `scale` is a column or a function.
    return column_uses(read_formula(text), Table(pd.DataFrame(index=[0], columns=[*header, *map(str.lower, header)])))
