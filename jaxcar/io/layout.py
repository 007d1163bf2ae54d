"""Finding the table among the rows of a file: under its title, above its totals and footnotes."""

import re
import warnings
from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxcar.errors import InputError
from jaxcar.io.cells import Cells
from jaxcar.io.names import clean_name
from jaxcar.io.numbers import is_missing, is_number, is_withheld

_SAMPLE = 1000  # rows that show what the body of a table looks like
_LABEL = re.compile(
    r"(?i)(?:(?:data )?sources?|(?:foot)?notes?|quelle|fuente|fonte|bron|notas?|exported|generated)\s*:"
)
_MARK = re.compile(r"---|```|[#*†]+ |©|\(\d+ rows?( affected)?\)")
_REMARK = re.compile(rf"{_MARK.pattern}|[^:]*: |(?:\S+ +){{5}}")
_TOTAL = re.compile(
    r"(?i)(?:(?:grand )?totals?|total general|totale|totaal|sum|summe|(?:ins)?gesamt|итого|合計|合计):?"
)


def arrange(cells: Cells, header: int | None = None, skip: Collection[int] = ()) -> tuple[pd.DataFrame, list[str]]:
    """The body of the table as text, indexed by line and with columns by position; and each column's name."""
    rows, lines = cells.rows, cells.lines
    if skip:
        kept = [at for at, line in enumerate(lines) if line not in skip]
        rows, lines = [rows[at] for at in kept], [lines[at] for at in kept]
    if not rows:
        raise InputError("the file is empty. Export it again.")
    if header is not None and header not in lines:
        raise InputError(f"header={header!r} is not a line with anything on it. Lines count from 1.")
    top = _find_header(rows[:_SAMPLE], lines) if header is None else lines.index(header)
    heading, rows, lines = rows[top], rows[top + 1 :], lines[top + 1 :]
    end = _find_end(rows, lines, heading)
    kept = [at for at in range(end) if rows[at] != heading]  # files joined end to end repeat their header
    rows, lines = [rows[at] for at in kept], [lines[at] for at in kept]
    if not rows:
        raise InputError(f"there is a header ({_quote(heading)}) but no rows of data. Export the table again.")
    _check_widths(rows, lines, heading, cells.delimiter)

    width = len(heading)
    rows = [row if len(row) == width else (row + [""] * width)[:width] for row in rows]
    body = pd.DataFrame(rows, index=lines, dtype=str)
    names = [clean_name(heading[at]) for at in body]
    body = body[[at for at in body if names[at] or (body[at].str.strip() != "").any()]]
    return body, [names[at] or f"column {at + 1}" for at in body]


def _filled(row: list[str]) -> dict[int, str]:
    return {at: cell.strip() for at, cell in enumerate(row) if cell.strip()}


def _quote(row: list[str]) -> str:
    return repr(", ".join(row)[:80])


def _find_header(rows: list[list[str]], lines: list[int]) -> int:
    """The first row to name every column that is usually filled. A column of row labels needs no name."""
    filled = [_filled(row) for row in rows]
    widest = max(map(len, filled))
    body = [row for row in filled if len(row) > 1 or widest == 1]
    usual = {at for at in set().union(*body) if sum(at in row for row in body) > len(body) / 2}
    numeric = {at for at in usual if sum(is_number(row.get(at, "")) for row in body) >= len(body) / 2}
    needed = usual - {min(usual, default=0)}

    def is_words(at: int) -> bool:
        """Whether a row has words where the numbers belong."""
        if at >= len(rows) or any(map(is_number, filled[at].values())):
            return False
        labelled = min(usual, default=0) in filled[at]
        cells = [filled[at][column] for column in numeric & filled[at].keys()]
        return any(not (labelled and (is_missing(cell) or is_withheld(cell))) for cell in cells)

    named = [at for at, row in enumerate(filled) if needed <= row.keys() and len(row) >= min(widest, 2)]
    top = named[0] if named else 0
    # In a narrow table, a title with a comma in it has as many fields as the header.
    while is_words(top + 1) and top + 1 in named and (lines[top + 1] > lines[top] + 1 or _is_note(rows[top], 99)):
        top += 1

    numbers = [cell for cell in filled[top].values() if is_number(cell) and not re.fullmatch(r"(19|20)\d\d", cell)]
    if numbers or (len(filled[top]) > 1 and all(map(is_number, filled[top].values()))):
        if top and is_words(top - 1):
            return top - 1  # a header with a gap in it, or too short for its rows, which is reported later
        raise InputError(
            f"line {lines[top]} ({_quote(rows[top])}) should be the header, but holds numbers. "
            "Add a row of column names, or give the header's line number with header=."
        )
    if is_words(top + 1):
        raise InputError(
            f"line {lines[top + 1]} ({_quote(rows[top + 1])}) has text where numbers belong, like a row of units or "
            f"a second header. Pass skip=[{lines[top + 1]}] to leave it out, header={lines[top + 1]} if it holds the "
            f"column names, or header={lines[top]} if it is data."
        )
    return top


def _is_note(row: list[str], width: int, after_gap: bool = False) -> bool:
    cells = list(_filled(row).values())
    if _LABEL.match(cells[0]):
        return True
    if width == 1:
        return cells[0] == "```"
    if len(cells) == 1 and (after_gap or len(row) == 1) and " " in cells[0]:
        return len(row) == 1 or cells[0].count(" ") > 2 or bool(_REMARK.match(cells[0]))
    return (len(cells) == 1 or len(row) < width) and bool(_REMARK.match(cells[0]))


def _find_end(rows: list[list[str]], lines: list[int], heading: list[str]) -> int:
    """The number of rows above the footnotes and the total. An id with nothing beside it is still data."""
    end, width = len(rows), len(_filled(heading))
    for at in range(len(rows) - 1, 0, -1):
        cells = list(_filled(rows[at]).values())
        if _is_note(rows[at], width, lines[at] > lines[at - 1] + 1):
            end = at
        elif len(cells) > 1 or is_number(cells[0]):
            break
    if end < len(rows) and lines[end] == lines[end - 1] + 1:
        # Straight under the data, plain words could also be an area's long name with nothing beside it.
        first = next(iter(_filled(rows[end]).values()))
        if not (_LABEL.match(first) or _MARK.match(first)):
            warnings.warn(
                f"Line {lines[end]} ({first[:80]!r}) was taken for a footnote, and left out. If it is data, move it "
                f"above the last full row; if not, skip=[{lines[end]}] confirms it.",
                stacklevel=5,
            )
    if end > 1 and width > 1:
        column, label = next(iter(_filled(rows[end - 1]).items()))
        if _TOTAL.fullmatch(label) and sum(row[column : column + 1] == [rows[end - 1][column]] for row in rows) == 1:
            end -= 1
            warnings.warn(f"Line {lines[end]} ({_quote(rows[end])}) is a total, and was left out.", stacklevel=5)
    return end


def _check_widths(rows: list[list[str]], lines: list[int], heading: list[str], delimiter: str | None) -> None:
    """A row with a field too many or too few has its values under the wrong names."""
    widths = np.fromiter(map(len, rows), int, len(rows))
    short, long = widths <= max(_filled(heading)), widths > len(heading)
    if long.all() and widths.min() == widths.max():  # a delimiter at the end of each row
        long = np.array([bool("".join(row[len(heading) :]).strip()) for row in rows])
    if (short | long).any():
        at = int(np.argmax(short | long))
        cause = "The file may be cut short" if short[at] else f"A value with {delimiter!r} in it needs quotation marks"
        raise InputError(
            f"line {lines[at]} ({_quote(rows[at])}) has {widths[at]} fields, but the header has {len(heading)}. "
            f"{cause}. Mend the line, leave it out with skip=[{lines[at]}], or set delimiter= or header=."
        )
