"""Reading DATA, with counts that an agency has withheld."""

import re
import unicodedata
from argparse import Namespace
from typing import NamedTuple

import pandas as pd

from jaxcar.cli import messages
from jaxcar.cli.columns import Columns, needed_columns
from jaxcar.errors import InputError, first_few
from jaxcar.io import match_columns
from jaxcar.io.files import reading
from jaxcar.io.numbers import is_missing, is_withheld
from jaxcar.io.table import Source, convert, load

_BELOW = re.compile(r"(?i)(?:<|less than|fewer than|under) ?([0-9]+)")
_UP_TO = re.compile(r"(?i)(?:<=|\u2264|[01] ?(?:-|\u2013|to)) ?([0-9]+)")


class Data(NamedTuple):
    table: pd.DataFrame
    columns: Columns
    lines: pd.Index
    """Where each row is in the file: its line, or in a format without lines its number from 1."""


def read_data(options: Namespace) -> Data:
    with reading(options.data) as file:
        layout = options.encoding, options.delimiter, options.header, options.skip, options.sheet, options.layer
        source = load(file, *layout)
    lines = source.body.index if source.cells else pd.RangeIndex(1, len(source.body) + 1)
    columns = needed_columns(options, source.names)
    computed = {*columns.numeric, *columns.times, *columns.covariates}
    # Labels are read as text, or the tracts 101.1 and 101.10 would become one.
    labels = [name for name in columns.keys if name not in computed]
    wanted = None if options.formula is None else [*columns.keys, *columns.covariates]

    with reading(options.data):  # for the file's name on errors
        withheld = _blank_withheld(source, columns.count, lines, options)
        text = [*labels, *_as_spelled(options.text, wanted or [])]
        table = convert(source, wanted, columns.numeric, text, options.missing, options.decimal, options.date_format)
        if len(withheld):
            _check_limits(withheld, table.set_axis(lines), options.censored_below)
            _report(withheld, int(table[columns.count].isna().sum()))
    for name in labels:
        is_area = columns.id is not None and table[name].equals(table[columns.id])
        if not is_area and table[name].astype(str).str.fullmatch("0|[1-9][0-9]{0,14}").all():
            table[name] = table[name].astype("int64")  # so that group 2 comes before group 10
    for name in {*columns.labels, *columns.covariates}.intersection(table) - {columns.id}:
        _warn_of_lookalikes(table[name])
    return Data(table, columns, lines)


def _warn_of_lookalikes(values: pd.Series) -> None:
    if pd.api.types.infer_dtype(values) != "string":
        return
    cells = pd.Index(values.dropna().unique())
    plain = cells.map(lambda cell: " ".join(unicodedata.normalize("NFKC", cell).casefold().rstrip(".").split()))
    if plain.has_duplicates:
        alike = first_few(cells[plain == plain[plain.duplicated()][0]])
        messages.warn(f"Column {values.name!r} has {alike} as separate categories. If they are one, spell it one way.")


def _as_spelled(names: list[str], spellings: list[str]) -> list[str]:
    found = match_columns(names, dict.fromkeys(spellings), required=False)
    return [found.get(name, name) for name in names]


def _blank_withheld(source: Source, name: str | None, lines: pd.Index, options: Namespace) -> pd.Series:
    """Empty the withheld cells of the response alone, since elsewhere "x" may be a category. Return them, by line."""
    if name is None or options.family == "gaussian":
        return pd.Series()
    at = source.names.index(match_columns([name], source.names)[name])
    values = source.body.iloc[:, at]
    if values.dtype.kind in "biufmM":
        return pd.Series()
    cells = values.astype(object).fillna("").astype(str).str.strip().set_axis(lines)
    blanks = {word.strip().lower() for word in options.missing}
    words = [cell for cell in cells.unique() if is_withheld(cell) and not (is_missing(cell) or cell.lower() in blanks)]
    found = cells.isin(words).to_numpy()
    if words and options.censored_below is None:
        limit = next(filter(None, map(_stated_limit, words)), 10)
        raise InputError(
            f"the counts in {name!r} include {first_few(words)} (line {first_few(lines[found], 3)}). If those were "
            f"withheld for being small, they are censored: give the limit, as in --censored-below {limit}. If they "
            f"are simply unknown, --missing {words[0]!r} has them predicted."
        )
    if words:
        source.body.isetitem(at, values.astype(object).mask(found, ""))
    return cells[found]


def _stated_limit(cell: str) -> int | None:
    if match := _BELOW.fullmatch(cell):
        return int(match[1])
    return int(match[1]) + 1 if (match := _UP_TO.fullmatch(cell)) else None


def _check_limits(withheld: pd.Series, table: pd.DataFrame, below: float | str) -> None:
    limits = table.loc[withheld.index, below] if isinstance(below, str) else pd.Series(below, withheld.index)
    if limits.isna().any():
        raise InputError(
            f"the count on line {first_few(limits.index[limits.isna()])} is withheld, but its limit in {below!r} is "
            "blank. Fill it in."
        )
    stated = withheld.map(_stated_limit).astype(float)
    for line in withheld.index[stated.notna() & (stated != -(-limits // 1))][:1]:
        raise InputError(
            f"line {line} has the count {withheld[line]!r}, which means below {stated[line]:g}, but --censored-below "
            f"gives {limits[line]:g}. Correct the limit; if it differs by row, name a column of limits."
        )


def _report(withheld: pd.Series, blank: int) -> None:
    messages.progress(f"{messages.count(len(withheld), 'count')} read as censored: {first_few(withheld.unique())}.")
    if blank > len(withheld):
        messages.warn(
            f"Beside the withheld counts, {messages.count(blank - len(withheld), 'blank count')} will be taken as "
            "censored too. If they are unknown instead, give --censored-below a column that is blank in their rows."
        )
