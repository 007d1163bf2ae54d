"""The user's table: finding columns, reading numbers from them, and naming rows in an error. It is never changed."""

import difflib
import unicodedata
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcar.errors import InputError, Rows, first_few


def nearest(word: str, choices: Iterable[str]) -> str:
    """A suggestion to put in a message, or nothing."""
    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word.casefold(), folded, 1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def _spelling(name: Hashable) -> str:
    # Python normalises the names in an expression, and accents have more than one encoding.
    return unicodedata.normalize("NFKC", str(name))


class Table:
    def __init__(self, data: Any, id_column: str = "id") -> None:
        if not isinstance(data, pd.DataFrame):
            raise InputError(
                f"data must be a pandas DataFrame or a GeoDataFrame, not {type(data).__name__}. "
                "Convert it with pandas.DataFrame(...), or read a file with jaxcar.read_table."
            )
        if not len(data):
            raise InputError("The data has no rows. Check any filter or merge that made it.")
        self.data, self.id_column = data, id_column
        self.names = [*data.columns, *(name for name in data.index.names if name is not None)]
        self._read: dict[Hashable, pd.Series] = {}

    def __len__(self) -> int:
        return len(self.data)

    def __contains__(self, name: Hashable) -> bool:
        return self.label(name) is not None

    def label(self, name: Hashable) -> Hashable | None:
        """The table's own name for a column or a level of its index."""
        if name in self.names:
            return name
        return next((label for label in self.names if _spelling(label) == _spelling(name)), None)

    def column(self, name: Hashable, user: str = "The formula") -> pd.Series:
        """The values, indexed by position, with blank text made missing."""
        if name not in self._read:
            self._read[name] = self._column(name, user)
        return self._read[name]

    def _column(self, name: Hashable, user: str) -> pd.Series:
        label = self.label(name)
        if label is None:
            names = [str(each) for each in self.names]
            hint = " In a formula, put a name with spaces in `backticks`." * any(" " in each for each in names)
            raise InputError(
                user + f" names the column {name!r}, which the data lacks.{nearest(str(name), names)} "
                f"The columns are {first_few(names, 20)}.{hint}",
                column=name,
            )
        found = self.data[label] if label in self.data.columns else self.data.index.get_level_values(label)
        if found.ndim > 1:
            raise InputError(f"The data has several columns named {name!r}. Rename all but one.", column=name)
        values = pd.Series(found.array, name=name)
        if values.dtype.name == "geometry":
            raise InputError(
                user + f" names {name!r}, which holds geometry. Use a column of ids or numbers.", column=name
            )
        if values.dtype.kind in "biufcmM" or isinstance(values.dtype, pd.PeriodDtype):
            return values
        try:
            distinct = values.unique()
        except (TypeError, NotImplementedError):
            raise InputError(
                f"Column {name!r} holds lists or the like. Give each row a single value.", column=name
            ) from None
        empty = [each for each in np.asarray(distinct, object) if isinstance(each, str) and not each.strip()]
        return values.mask(values.isin(empty)) if empty else values

    def complete(self, name: Hashable, user: str = "The formula") -> pd.Series:
        """A column that may have no blanks."""
        values = self.column(name, user)
        self.forbid(
            values.isna(), f"Column {name!r} is blank", "Fill it in, or remove those rows: none is dropped.", name
        )
        return values

    def numbers(self, name: Hashable, user: str, remedy: str) -> np.ndarray:
        """A column in float64, with NaN for blanks. The remedy is for text."""
        return as_numbers(self.column(name, user), f"Column {name!r}", remedy, partial(self.forbid, column=name))

    def forbid(self, rows: Any, fault: str, remedy: str, column: Hashable | None = None) -> None:
        """Raise if any row has the fault. `rows` is a mask."""
        if np.any(rows):
            raise InputError(fault + " in " + self.place(rows) + ". " + remedy, column=column)

    def place(self, rows: Any) -> str:
        """The rows of a mask for a message, the first few by their labels and ids."""
        found = np.flatnonzero(rows)
        place: str = Rows(self.data.index[found])
        label = self.label(self.id_column)
        if label is not None and label in self.data.columns and self.data[label].ndim == 1:
            ids = self.data[label].iloc[found[:6]]
            place += f" ({label} {first_few(ids)})" if ids.notna().any() else ""
        return place


def as_numbers(values: pd.Series, what: str, remedy: str, forbid: Callable[[Any, str, str], None]) -> np.ndarray:
    """Finite numbers in float64, with NaN for blanks. `forbid` names the faulty rows, as `Table.forbid` does."""
    if values.dtype.kind in "cmM" or isinstance(values.dtype, pd.PeriodDtype):
        raise InputError(f"{what} holds {values.dtype} values. Convert them to real numbers.")
    if values.dtype.kind in "biuf":
        numbers = values.to_numpy(np.float64, na_value=np.nan, copy=True)
    else:
        codes, distinct = pd.factorize(values)
        numbers = np.array([*map(_number, distinct), np.nan])[codes]
        text = np.isnan(numbers) & (codes >= 0)
        forbid(text, f"{what} has text such as {first_few(values[text].unique(), 3)}", remedy)
    forbid(np.isinf(numbers), f"{what} is infinite", "Correct those values.")
    return numbers


def _number(value: Any) -> float:
    try:
        return np.nan if isinstance(value, str) and "_" in value else float(value)
    except (TypeError, ValueError):
        return np.nan
