"""The error and the warning that users see."""

from collections.abc import Iterable
from itertools import islice


class InputError(ValueError):
    """The data, graph or options cannot be used. The message names the cause and the remedy."""


class FitWarning(UserWarning):
    """A result was computed, but should not be trusted as it stands."""


def first_few(items: Iterable[object], limit: int = 5) -> str:
    """The first items of a collection, for a message."""
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in islice(items, limit + 1)]
    return ", ".join(shown[:limit]) + (", ..." if len(shown) > limit else "")
