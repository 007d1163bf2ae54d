"""Which columns a command needs, and for what. Only those are read, so a fault in another does no harm."""

from argparse import Namespace
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from jaxcar.errors import InputError, first_few
from jaxcar.io import match_columns, read_table
from jaxcar.model.roles import Roles, formula_columns


@dataclass
class Columns(Roles):
    """Names as the command spells them, which may differ from the header's in letter case and spaces."""

    spatial: bool = False
    groups: list[str] = field(default_factory=list)
    """Those of `--aggregate`."""
    weights: str | pd.Series | None = None

    @property
    def keys(self) -> list[str]:
        """The columns that tell the rows apart, with the id first."""
        return list(dict.fromkeys([*filter(None, [self.id]), *self.times, *self.labels, *self.groups]))

    def as_spelled(self, name: str) -> str:
        """A column that the command names twice keeps its first spelling."""
        known = dict.fromkeys([*self.keys, *self.numeric, *self.covariates])
        return match_columns([name], known, required=False).get(name, name)


def needed_columns(options: Namespace, header: list[str]) -> Columns:
    roles = Roles() if options.formula is None else formula_columns(options.formula, header)
    columns = Columns(**vars(roles), spatial=roles.id is not None)
    sizes = options.exposure, options.trials, options.se, options.censored_below, *(options.censored_between or ())
    columns.numeric += [name for name in sizes if isinstance(name, str)]
    if options.id and columns.id and not match_columns([options.id], [columns.id], required=False):
        raise InputError(f"--id is {options.id!r}, but the formula's areas are in {columns.id!r}. Leave out --id.")
    columns.id = columns.id or options.id or next(iter(match_columns(["id"], header, required=False)), None)

    if options.weights and not options.aggregate:
        raise InputError(f"--weights needs groups of rows to weigh. Add one such as --aggregate {columns.id or 'all'}.")
    for text in options.aggregate:
        whole = match_columns([text], header, required=False)
        names = [text] if whole else [] if text == "all" else [name.strip() for name in text.split(",")]
        columns.groups += [name for name in map(columns.as_spelled, names) if name not in columns.groups]
    if not options.weights:
        return columns
    if match_columns([options.weights], header, required=False) or not Path(options.weights).expanduser().is_file():
        columns.weights = columns.as_spelled(options.weights)
        columns.numeric.append(columns.weights)
    else:
        columns.weights = standard = _standard(options.weights, columns, header)
        columns.labels += [name for name in standard.index.names if name not in columns.keys]
    return columns


def _standard(path: str, columns: Columns, header: list[str]) -> pd.Series:
    """A standard population by stratum. Its last column holds the weights."""
    table = read_table(path)
    *others, last = table.columns
    strata = list(match_columns(others, header, required=False))
    if not strata:
        raise InputError(
            f"{path} has the columns {first_few(table.columns, 20)}. For --weights it needs one or more of DATA's "
            f"columns ({first_few(header, 20)}), and then the weights."
        )
    return table.set_index(strata)[last].rename_axis([columns.as_spelled(name) for name in strata])
