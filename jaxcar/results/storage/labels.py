"""Any pandas index as JSON, and back."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from jaxcar.results.storage.values import decode, encode, zone_name


def encode_index(index: pd.Index | None) -> dict[str, Any] | None:
    return None if index is None else {"names": [encode(name) for name in index.names], **_content(index)}


def decode_index(stored: dict[str, Any] | None) -> Any:
    return None if stored is None else _index(stored).set_names([decode(name) for name in stored["names"]])


def _content(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        return {"kind": "range", "start": index.start, "stop": index.stop, "step": index.step}
    if isinstance(index, pd.MultiIndex):
        codes = [each.tolist() for each in index.codes]
        return {"kind": "multiple", "levels": list(map(encode_index, index.levels)), "codes": codes}
    if isinstance(index, pd.CategoricalIndex):
        categories, codes = encode_index(index.categories), index.codes.tolist()
        return {"kind": "categorical", "categories": categories, "codes": codes, "ordered": bool(index.ordered)}
    if isinstance(index, pd.IntervalIndex):
        ends = {"left": encode_index(index.left), "right": encode_index(index.right)}
        return {"kind": "interval", "closed": index.closed, **ends}
    if isinstance(index, pd.PeriodIndex):
        return {"kind": "period", "ordinals": index.asi8.tolist(), "frequency": index.freqstr}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        ticks = {"ticks": index.asi8.tolist(), "unit": index.unit, "frequency": index.freqstr}
        if isinstance(index, pd.TimedeltaIndex):
            return {"kind": "duration", **ticks}
        return {"kind": "datetime", "zone": zone_name(index.tz), **ticks}
    return {"kind": "plain", "type": str(index.dtype), "values": [encode(value) for value in index.tolist()]}


def _index(stored: dict[str, Any]) -> pd.Index:
    match stored["kind"]:
        case "range":
            return pd.RangeIndex(stored["start"], stored["stop"], stored["step"])
        case "multiple":
            return pd.MultiIndex(list(map(decode_index, stored["levels"])), stored["codes"])
        case "categorical":
            categories = decode_index(stored["categories"])
            return pd.CategoricalIndex(pd.Categorical.from_codes(stored["codes"], categories, stored["ordered"]))
        case "interval":
            left, right = decode_index(stored["left"]), decode_index(stored["right"])
            return pd.IntervalIndex.from_arrays(left, right, stored["closed"])
        case "period":
            return pd.PeriodIndex.from_ordinals(np.array(stored["ordinals"], np.int64), freq=stored["frequency"])
        case "datetime" | "duration":
            return _times(stored)
        case "plain":
            values = np.fromiter(map(decode, stored["values"]), object, len(stored["values"]))
            index = pd.Index(values, dtype=object, tupleize_cols=False)
            # The values matter more than a type that this version of pandas cannot make from its name.
            with contextlib.suppress(TypeError, ValueError, NotImplementedError):
                index = index.astype(stored["type"])
            return index
    raise KeyError(stored["kind"])


def _times(stored: dict[str, Any]) -> pd.Index:
    code = "M8" if stored["kind"] == "datetime" else "m8"
    index = pd.Index(np.array(stored["ticks"], np.int64).view(f"{code}[{stored['unit']}]"))
    if stored.get("zone") is not None:
        index = index.tz_localize("UTC").tz_convert(stored["zone"])
    with contextlib.suppress(ValueError):  # pandas renames its frequencies from time to time
        index = type(index)(index, freq=stored["frequency"])
    return index
