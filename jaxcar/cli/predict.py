"""`jaxcar predict`: a saved fit's answers for another table."""

from argparse import Namespace
from pathlib import Path

import pandas as pd

from jaxcar.cli import messages
from jaxcar.cli.inputs import drop_unmatched, row_ids
from jaxcar.cli.outputs import FIT, aggregated, with_keys
from jaxcar.cli.table import open_data, read_columns
from jaxcar.errors import InputError
from jaxcar.graph.ids import locate, respell
from jaxcar.io import write_csv
from jaxcar.io.write import csv_text
from jaxcar.model.syntax import split_formula
from jaxcar.model.terms import KINDS
from jaxcar.results import load


def run(options: Namespace) -> None:
    path = Path(options.fit).expanduser()
    path = path / FIT if path.is_dir() else path
    if options.out and options.out.resolve() in (path.resolve(), Path(options.data).expanduser().resolve()):
        raise InputError(f"The result would take the place of the input {options.out}. Choose another --out.")
    fit = load(path)
    options.formula = None  # a NumPyro function has none, as the fit will say
    if "~" in fit.formula:  # new rows need no response
        options.formula = fit.formula.replace(split_formula(fit.formula, KINDS)[0], "0 ", 1)
    source, columns = open_data(options)
    # Whether an answer can do without the exposure or trials is for the fit to say.
    columns.numeric += [name for name in fit.columns.values() if source.has(name)]

    areas = None
    if fit.graph is not None and columns.id is not None:
        rows = respell(row_ids(source, columns.id, options), fit.graph.ids, f"Column {columns.id!r}", "the fit's graph")
        if options.drop_unmatched:
            source, rows = drop_unmatched(source, rows, fit.graph, columns, options)
        areas = fit.graph.ids[locate(fit.graph.ids, rows, f"Column {columns.id!r}", "the fit's graph", final=True)]
    table, _ = read_columns(source, columns, options)
    messages.use_lines(source.lines)
    if areas is not None and columns.id not in (*columns.covariates, *columns.times):
        table[columns.id] = areas

    if options.aggregate:
        result: pd.DataFrame = aggregated(fit, columns, options.threshold, table).reset_index()
    else:
        result = with_keys(fit.predict(table, options.threshold), table, columns)
    if options.out is None:
        messages.show(csv_text(result).removesuffix("\n"))
        return
    try:
        write_csv(result, options.out)
    except OSError as error:
        raise InputError(f"Cannot write {options.out}: {error.strerror}. Choose another --out.") from None
    messages.progress(f"Wrote {messages.count(len(result), 'row')} to {options.out}.")
