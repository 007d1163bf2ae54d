"""Time, read from a column: each row's period, and how far apart the periods lie."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxcar.errors import InputError, first_few
from jaxcar.model.levels import Levels
from jaxcar.model.table import Table

_TEXT: dict[str, Callable[[pd.Index], pd.Index]] = {
    r"-?\d+(?:\.\d+)?": pd.to_numeric,
    r"\d{4}-\d\d": lambda text: pd.PeriodIndex(text, freq="M"),
    r"\d{4}-?Q[1-4]": lambda text: pd.PeriodIndex(text, freq="Q"),
    r"\d{4}-\d\d-\d\d(?:[T ][\d:.]+)?": lambda text: pd.to_datetime(text, format="ISO8601"),
}
"""The spellings that can mean only one thing."""
_TIMES = ("integer", "floating", "datetime64", "timedelta64", "period")


def period_levels(table: Table, column: str, user: str) -> tuple[Levels, np.ndarray]:
    """The periods in order, and their times in units of one period. Missing whole periods are filled in."""
    values = table.complete(column, user)
    if isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered:
        codes, labels = values.cat.codes.to_numpy(np.intp), values.cat.categories
        if not (labels.inferred_type in _TIMES and labels.is_monotonic_increasing):
            _require_several(labels, column, user)
            return Levels(codes, labels.rename(column)), np.arange(len(labels), dtype=float)
    else:
        codes, distinct = pd.factorize(values)
        merged, labels = _as_times(pd.Index(list(distinct)), column, user).factorize(sort=True)
        codes = merged[codes]
    _require_several(labels, column, user)
    if labels.dtype.kind == "f":
        table.forbid(np.isinf(labels)[codes], f"Column {column!r} is infinite", "Correct those values.")
    _refuse_packed_dates(labels, column)

    ticks, label_at = _ticks(labels)
    step = _common_step(ticks)
    if step is None:
        return Levels(codes, labels.rename(column)), ticks / np.median(np.diff(ticks))
    times = np.round(ticks / step).astype(np.int64)
    if len(times) < times[-1] + 1 <= _most_periods(len(times)):
        absent = np.setdiff1d(np.arange(times[-1]), times) * step
        labels = labels.append(label_at(absent if ticks.dtype.kind == "f" else absent.round().astype(np.int64)))
        labels = labels.sort_values()
        codes, times = times[codes], np.arange(len(labels))
    return Levels(codes, labels.rename(column)), times.astype(float)


def _require_several(labels: pd.Index, column: str, user: str) -> None:
    if len(labels) < 2:
        raise InputError(
            f"{user} needs several periods, and {column!r} is always {labels[0]}. Use a term without time."
        )


def _as_times(distinct: pd.Index, column: str, user: str) -> pd.Index:
    kind = distinct.inferred_type
    try:
        if kind in _TIMES:
            return distinct
        if kind in ("date", "datetime"):
            return pd.to_datetime(distinct)
        if kind in ("decimal", "mixed-integer-float"):
            return distinct.astype(float)
        text = distinct.astype(str).str.strip()
        for pattern, convert in _TEXT.items():
            if text.str.fullmatch(pattern).all():
                return convert(text)
    except ValueError:  # such as the season 2012-13
        pass
    raise InputError(
        f"{user} needs periods that can be ordered, and column {column!r} has {first_few(distinct)}. Convert it to "
        "numbers or dates, or state the order with pandas.Categorical(..., categories=[...], ordered=True)."
    )


def _refuse_packed_dates(labels: pd.Index, column: str) -> None:
    """As numbers, 202012 and 202101 lie 89 periods apart."""
    if labels.dtype.kind not in "iuf" or not 1e5 < labels[0] < labels[-1] < 1e8 or np.any(labels % 1):
        return
    text = labels.astype(np.int64).astype(str)
    if text.str.fullmatch(r"(?:19|20)\d\d[0-5]\d(?:[0-3]\d)?").all() and text[0][:-2] != text[-1][:-2]:
        raise InputError(
            f"Column {column!r} seems to pack dates into numbers, such as {text[0]} and {text[-1]}, so the gaps "
            "between them would be wrong. Convert it with pandas.to_datetime, or count the periods from 1."
        )


def _ticks(labels: pd.Index) -> tuple[np.ndarray, Callable[[np.ndarray], pd.Index]]:
    """Each label's distance from the first, and the labels at other distances."""
    first = labels[0]
    if isinstance(labels, pd.PeriodIndex):
        return labels.asi8 - first.ordinal, lambda at: pd.PeriodIndex.from_ordinals(first.ordinal + at, freq=first.freq)
    if isinstance(labels, pd.DatetimeIndex):
        # On the wall clock, where a day across a change of the clocks is still one day.
        wall = labels.tz_localize(None)
        daily = (wall - wall.normalize()).nunique() == 1

        def dates(values: object) -> pd.Index:
            return pd.DatetimeIndex(values).as_unit(labels.unit).tz_localize(labels.tz, True, "shift_forward")

        if daily and (wall.is_month_end.all() or wall.day.nunique() == 1):
            months = (12 * wall.year + wall.month).to_numpy(np.int64)
            offset = pd.offsets.MonthEnd() if wall.is_month_end.all() else pd.DateOffset(months=1)
            return months - months[0], lambda ticks: dates([wall[0] + offset * int(tick) for tick in ticks])
        if daily:
            return (wall - wall[0]).days.to_numpy(np.int64), lambda ticks: dates(wall[0] + pd.to_timedelta(ticks, "D"))
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
        return labels.asi8 - labels.asi8[0], lambda ticks: first + pd.to_timedelta(ticks, labels.unit)
    if labels.dtype.kind == "f":
        return (labels - first).to_numpy(np.float64), lambda ticks: pd.Index((first + ticks).round(10), labels.dtype)
    return (labels - first).to_numpy(np.int64), lambda ticks: pd.Index(first + ticks, labels.dtype)


def _common_step(ticks: np.ndarray) -> float | None:
    """The smallest gap, or a half, third or quarter of it, if every gap is a whole number of those."""
    gaps = np.diff(ticks)
    for parts in range(1, 5):
        steps = gaps / gaps.min() * parts
        whole = np.round(steps)
        if np.abs(steps - whole).max() < 1e-3 and (parts == 1 or whole.sum() < _most_periods(len(ticks))):
            return float(ticks[-1] / whole.sum())
    return None


def _most_periods(count: int) -> int:
    """Beyond this, filling the gaps would mostly add work. The priors allow for gaps either way."""
    return max(3 * count, 30)
