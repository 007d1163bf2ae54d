"""Reading DATA: first its cells and the choice of rows, then the columns that the command needs."""

from argparse import Namespace
from dataclasses import replace

import pandas as pd

from jaxcar.cli import messages
from jaxcar.cli.columns import Columns, needed_columns
from jaxcar.cli.rows import choose_rows
from jaxcar.cli.withheld import Marks, censoring_options
from jaxcar.errors import first_few
from jaxcar.io.files import reading
from jaxcar.io.table import Source, convert, load
from jaxcar.model.levels import tidy
from jaxcar.model.marks import Censoring


def open_data(options: Namespace) -> tuple[Source, Columns]:
    with reading(options.data) as file:
        layout = options.encoding, options.delimiter, options.header, options.skip, options.sheet, options.layer
        source = load(file, *layout)
    if options.formula is None:  # every column is shown, so each needs a name of its own
        names = source.names
        names = [f"{name} (column {at})" if names.count(name) > 1 else name for at, name in enumerate(names, 1)]
        source = replace(source, names=names)
    columns = needed_columns(options, source.names)
    with reading(options.data):  # for the file's name on errors
        return choose_rows(source, columns.count, options), columns


def read_columns(source: Source, columns: Columns, options: Namespace) -> tuple[pd.DataFrame, Censoring]:
    """The table without geometry, and the option for its censored counts."""
    computed = {*columns.numeric, *columns.times, *columns.covariates}
    # Labels are read as text, or the tracts 101.1 and 101.10 would become one.
    labels = [name for name in columns.keys if name not in computed]
    wanted = None if options.formula is None else [*columns.keys, *columns.covariates]
    text = [*labels, *map(columns.as_spelled, options.text)]
    censoring = censoring_options(options)

    with reading(options.data):
        counts = columns.count is not None and options.family != "gaussian"
        marks = Marks.find(source, columns.count, options) if counts and columns.count else None
        plain = source if marks is None else marks.blanked(source)
        table = convert(
            plain, wanted, columns.numeric, text, options.missing, options.decimal, options.date_format, options.zero
        )
        if geometry := getattr(table, "active_geometry_name", None):
            table = pd.DataFrame(table.drop(columns=geometry))
        if options.zero:
            _report_zeros(source, table, options.zero)
        if marks is not None:
            censoring = marks.censoring(table, options)
    for name in labels:
        is_area = columns.id is not None and table[name].equals(table[columns.id])
        if not is_area and table[name].astype(str).str.fullmatch("0|[1-9][0-9]{0,14}").all():
            table[name] = table[name].astype("int64")  # so that group 2 comes before group 10
    for name in {*columns.labels, *columns.covariates}.intersection(table) - {columns.id}:
        tidy(table[name])  # for its warnings, which a check without a model would miss
    return table, censoring


def _report_zeros(source: Source, table: pd.DataFrame, words: list[str]) -> None:
    folded, numbers = [word.strip().lower() for word in words], table.select_dtypes("number")
    found = pd.DataFrame({name: source.text(name).str.lower().isin(folded) for name in numbers}, dtype=bool)
    if not found.any(axis=None):
        messages.warn(f"--zero names {first_few(words)}, which no column of numbers holds.")
        return
    rows = messages.count(found.any(axis=1).sum(), "row")
    messages.note(f"--zero read {first_few(words)} as 0 cases in {rows}, in {first_few(found.columns[found.any()])}.")
