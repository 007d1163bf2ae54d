"""Single labels as JSON. Text, whole numbers, finite floats, booleans and None are themselves; the rest [kind, ...]."""

import datetime
import math
import uuid
import warnings
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd


def encode(value: Any) -> Any:
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Timestamp(value) if isinstance(value, np.datetime64) else pd.Timedelta(value)
    elif isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if value is pd.NA or value is pd.NaT:
        return ["missing" if value is pd.NA else "missing_time"]
    for kind, (cls, parts, _) in _KINDS.items():
        if isinstance(value, cls):
            return [kind, *parts(value)]
    warnings.warn(f"Labels of type {type(value).__name__} are saved as text, and will load as text.", stacklevel=2)
    return str(value)


def decode(stored: Any) -> Any:
    if not isinstance(stored, list):
        return stored
    kind, *parts = stored
    if kind in ("missing", "missing_time"):
        return pd.NA if kind == "missing" else pd.NaT
    return _KINDS[kind][2](*parts)


def zone_name(zone: datetime.tzinfo | None) -> str | None:
    """A time zone that has no name becomes UTC, which keeps the instants."""
    if zone is None:
        return None
    try:
        pd.Timestamp(0, tz=str(zone))
    except (LookupError, ValueError):
        return "UTC"
    return str(zone)


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


# For each kind, its type, its parts, and the way back. A subclass comes before its parent.
_KINDS: dict[str, tuple[type, Callable[[Any], list[Any]], Callable[..., Any]]] = {
    "float": (float, lambda value: [repr(value)], float),
    "complex": (complex, lambda value: [repr(value)], complex),
    "decimal": (Decimal, lambda value: [str(value)], Decimal),
    "bytes": (bytes, lambda value: [value.hex()], bytes.fromhex),
    "uuid": (uuid.UUID, lambda value: [str(value)], uuid.UUID),
    "tuple": (tuple, lambda value: list(map(encode, value)), lambda *parts: tuple(map(decode, parts))),
    "timestamp": (pd.Timestamp, lambda value: [value.isoformat(), zone_name(value.tzinfo)], _timestamp),
    "datetime": (datetime.datetime, lambda value: [value.isoformat()], datetime.datetime.fromisoformat),
    "date": (datetime.date, lambda value: [value.isoformat()], datetime.date.fromisoformat),
    "time": (datetime.time, lambda value: [value.isoformat()], datetime.time.fromisoformat),
    "nanoseconds": (datetime.timedelta, lambda value: [pd.Timedelta(value).value], pd.Timedelta),
    "period": (
        pd.Period,
        lambda value: [value.ordinal, value.freqstr],
        lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    ),
    "interval": (
        pd.Interval,
        lambda value: [encode(value.left), encode(value.right), value.closed],
        lambda left, right, closed: pd.Interval(decode(left), decode(right), closed),
    ),
}
