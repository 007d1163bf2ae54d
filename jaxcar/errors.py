"""The error and the warning that users see, and the parts of their messages that are data.

A message is ordinary text. Where it names an option or some rows, it is joined with `+` from an `Option` or `Rows`:

    InputError(f"{name} is blank in " + Rows(labels) + ". Give " + Option("censored_below", 10) + ".", column=name)

Python users read `censored_below=10` and the rows' labels; the command line shows `--censored-below 10` and the lines
of the file. An f-string keeps only the text.
"""

from collections.abc import Callable, Hashable, Iterable
from itertools import islice
from typing import Any, Self


def first_few(items: Iterable[object], limit: int = 5) -> str:
    """The first items of a collection, for a message."""
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in islice(items, limit + 1)]
    return ", ".join(shown[:limit]) + (", ..." if len(shown) > limit else "")


class Message(str):
    """Text that remembers the parts that it was joined from."""

    _parts: tuple[str, ...] = ()

    def __add__(self, other: str) -> "Message":
        return _join(self, other)

    def __radd__(self, other: str) -> "Message":
        return _join(other, self)

    def __reduce__(self) -> tuple[Any, ...]:
        return str.__new__, (type(self), str(self)), self.__dict__


def _join(left: str, right: str) -> Message:
    joined = Message("".join([left, right]))
    joined._parts = (*parts(left), *parts(right))
    return joined


def parts(message: str) -> tuple[str, ...]:
    """The plain text, options and rows of a message, in order."""
    return getattr(message, "_parts", ()) or (message,)


def reword(message: str, word: Callable[[str], str]) -> str:
    """A message with `word` applied to each of its parts."""
    reworded = ""
    for part in parts(message):
        reworded = reworded + word(part)
    return reworded


class Option(Message):
    """A keyword argument, as `name=` or `name=value`. `text` is for one that Python spells another way."""

    name: str
    value: Any

    def __new__(cls, name: str, value: Any = None, *, text: str | None = None) -> Self:
        option = super().__new__(cls, text or f"{name}={'' if value is None else repr(value)}")
        option.name, option.value = name, value
        return option


class Rows(Message):
    """Rows by their labels in the table's index, as "row 3" or "12 rows: 3, 4, ..."."""

    labels: list[Hashable]
    noun: str

    def __new__(cls, labels: Iterable[Hashable], noun: str = "row") -> Self:
        listed = list(labels)
        text = f"{noun}{'s' * (len(listed) > 1)} {first_few(listed)}"
        if len(listed) > 1 and (noun == "row" or len(listed) > 5):
            text = f"{len(listed):,} {noun}s: {first_few(listed)}"
        rows = super().__new__(cls, text)
        rows.labels, rows.noun = listed, noun
        return rows


class InputError(ValueError):
    """The data, graph or options cannot be used. The message names the cause and the remedy.

    Attributes:
        column: the column at fault, or None.
        rows: the index labels of all the rows at fault, so that `data.loc[error.rows]` shows them; from `read_table`,
            the lines of the file. Empty if the fault is not in particular rows.
        option: the name of the first argument that the message names, or None.
    """

    def __init__(self, *args: object, column: Hashable | None = None) -> None:
        super().__init__(*args)
        self.column = column

    @property
    def message(self) -> str:
        """As `str(error)`, but with its parts, for passing on inside another message."""
        return message_of(self)

    @property
    def rows(self) -> list[Hashable]:
        return next((part.labels for part in parts(self.message) if isinstance(part, Rows)), [])

    @property
    def option(self) -> str | None:
        return next((part.name for part in parts(self.message) if isinstance(part, Option)), None)


class FitWarning(UserWarning):
    """A result was computed, but should not be trusted as it stands."""


class DeviceMemoryError(MemoryError):
    """XLA could not allocate. Unlike Python's own error, this has a message for users."""


def message_of(error: BaseException | str) -> str:
    """The message of an error or a warning, with its parts."""
    text = error.args[0] if isinstance(error, BaseException) and len(error.args) == 1 else error
    return text if isinstance(text, str) else str(error)
