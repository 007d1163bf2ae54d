"""Numbers as people write them, and the words that stand in for them."""

import re
import string

import numpy as np
import pandas as pd

from jaxcar.errors import InputError, first_few

_SPACES = " '\u00a0\u202f\u2009\u2019"  # all of them group thousands somewhere
_PLAIN = str.maketrans("\u2212\uff0d\uff0e\uff0c" + "".join(map(chr, range(0xFF10, 0xFF1A))), "--.," + string.digits)
_MISSING = {"", ".", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "<na>", "\\n"}
_WITHHELD = re.compile(
    r"(?i)(?:[<\u2264]=?|less than|fewer than|under) ?[0-9.,]+|[01] ?(?:-|\u2013|to) ?[0-9]{1,2}"
    r"|[*\u2020#~^:\u2026\u2013\u2014-]+|\.\.+|[\[(]?(?:[cdsx]|n\.?p\.?|low)[\])]?"
    r"|.*(?:suppress|withh[eo]ld|censor|redact|mask|confidential|disclos|secret).*"
)


def _pattern(decimal: str) -> str:
    mark, group = re.escape(decimal), re.escape("," if decimal == "." else ".")
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:(?:{group}[0-9]{{3}})+|(?:[{_SPACES}][0-9]{{3}})+)"
    if decimal == ".":
        whole += r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"  # lakhs and crores
    return rf"[+-]?(?:(?:(?:{whole})(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][+-]?[0-9]+)?|[iI]nf|[iI]nfinity|INF)"


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}
_NUMBER = re.compile("|".join(_PATTERNS.values()))


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell if cell.isascii() else cell.translate(_PLAIN)) is not None


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def is_withheld(cell: str) -> bool:
    return _WITHHELD.fullmatch(cell) is not None


def readings(cells: pd.Index) -> dict[str, np.ndarray]:
    """The values of some cells under each decimal mark by which all of them are numbers."""
    if not all(map(is_number, cells[:20])):
        return {}
    if cells.str.fullmatch("-?[0-9]{1,18}").all():
        return dict.fromkeys(".,", cells.to_numpy(object).astype(np.int64))
    if not "".join(cells.tolist()).isascii():
        cells = cells.str.translate(_PLAIN)
    found = {}
    for decimal, pattern in _PATTERNS.items():
        if cells.str.fullmatch(f"(?:{pattern})").all():
            grouping = f"[{_SPACES}{',' if decimal == '.' else '.'}]"
            digits = cells.str.replace(grouping, "", regex=True).str.replace(decimal, ".", regex=False)
            whole = digits.str.fullmatch("[+-]?[0-9]{1,18}").all()
            found[decimal] = digits.to_numpy(object).astype(np.int64 if whole else np.float64)
    return found


def check_numbers(values: pd.Series, name: str, *, required: bool = False) -> None:
    """Refuse a column of numbers that a few words, such as "Suppressed" or "<10", have turned into text.

    Call it on each column that a model would otherwise take as categories; not on ids. Numeric columns, real
    categories and a `category` dtype pass. If numbers are `required`, any word is refused.
    """
    if not (values.dtype == object or isinstance(values.dtype, pd.StringDtype)):
        return
    counts = values.dropna().astype(str).str.strip().value_counts(sort=False)
    counts = counts[np.array([not is_missing(cell) for cell in counts.index], dtype=bool)]
    number = np.array([is_number(cell) for cell in counts.index], dtype=bool)
    words = counts.index[~number]
    withheld = [word for word in words if is_withheld(word)]
    mostly_numbers = number.any() and (len(withheld) == len(words) or counts[number].sum() >= counts.sum() / 2)
    amounts = len(words) > 0 and all(is_number(word.strip("%$€£¥ \u00a0")) for word in words)
    if not (required or mostly_numbers or amounts):
        return

    def place(cells: list[str]) -> str:
        rows = values.index[values.astype(str).str.strip().isin(cells)]
        return f"{first_few(cells)} ({values.index.name or 'row'} {first_few(rows, 3)})"

    categories = "" if required else " If the values are categories, list the column in text= or make it categorical."
    if withheld:
        raise InputError(
            f"Column {name!r} holds {place(withheld)} where numbers belong. If these are counts withheld for being "
            f"small, they are censored: read them as blank with missing=[{first_few(withheld)}], and give the limit "
            f"as censored_below.{categories}"
        )
    if len(words):
        raise InputError(
            f"Column {name!r} holds {place(list(words))} where numbers belong. Write plain numbers, without units or "
            f"signs such as % and $, or read these as blank with missing=.{categories}"
        )
    if len(counts) and not readings(counts.index):
        raise InputError(
            f"Column {name!r} mixes decimal points and decimal commas: "
            f"{first_few(next(c for c in counts.index if not re.fullmatch(p, c)) for p in _PATTERNS.values())}. "
            f"Write its numbers one way.{categories}"
        )
