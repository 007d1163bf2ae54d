"""WinBUGS data for `car.normal`: how many neighbours each area has (num), who they are (adj), and their weights."""

import re
import textwrap

import numpy as np
import pandas as pd
from scipy import sparse

from jaxcar.errors import InputError
from jaxcar.graph.files.nodes import MAX_AREAS, Links

_ASSIGNMENT = r"""(?<![\w.])["']?{}["']?\s*(?:=|<-)\s*(?:(?:c|integer|numeric)\s*\(([^()]*)\)|([\w.:+-]+))"""


def read(text: str, weights: bool | None) -> Links:
    text = re.sub("#.*", "", text)
    counts, neighbours = _vector(text, "num"), _vector(text, "adj")
    if counts is None or neighbours is None:
        raise InputError("a WinBUGS file needs both num = c(...) and adj = c(...). It may be cut short.")
    n = len(counts)
    if n > MAX_AREAS:
        raise InputError(f"num lists {n:,} areas, over the limit of {MAX_AREAS:,}.")
    for name, numbers, low in (("num", counts, 0), ("adj", neighbours, 1)):
        bad = ~((numbers >= low) & (numbers <= n) & (numbers == np.round(numbers)))
        if bad.any():
            raise InputError(f"{name} must hold whole numbers from {low} to {n}, but has {numbers[bad][0]:g}.")
    values = _vector(text, "weights")
    if values is None or weights is False:
        values = np.ones(len(neighbours))
    total = _vector(text, "sumNumNeigh")
    sizes = {"the sum of num": counts.sum(), "the length of weights": len(values)}
    for name, size in (sizes if total is None else {**sizes, "sumNumNeigh": total.sum()}).items():
        if size != len(neighbours):
            raise InputError(f"adj lists {len(neighbours):,} neighbours, but {name} is {size:,.0f}. They must agree.")
    labels = pd.RangeIndex(1, n + 1).astype(str)
    return Links(labels, np.repeat(np.arange(n), counts.astype(int)), neighbours.astype(int) - 1, values, n, False)


def _vector(text: str, name: str) -> np.ndarray | None:
    """A vector as BUGS or R's dput writes it."""
    found = list(re.finditer(_ASSIGNMENT.format(name), text))
    if len(found) > 1:
        raise InputError(f"{name} is given {len(found)} times. Keep one map in a file.")
    if not found:
        return None
    if re.search(r"(?:integer|numeric)\s*\(", found[0][0]):
        return np.zeros(0)
    items = (found[0][2] or found[0][1]).replace(",", " ").split()
    if len(items) == 1 and (run := re.fullmatch("([0-9]{1,5}):([0-9]{1,5})", items[0])):
        step = 1 if int(run[2]) >= int(run[1]) else -1
        return np.arange(int(run[1]), int(run[2]) + step, step, dtype=np.float64)
    try:
        return np.array([float(item.removesuffix("L")) for item in items])
    except ValueError as error:
        raise InputError(f"{name} must be a list of numbers, closed by a bracket: {str(error)[:80]}.") from None


def write(matrix: sparse.csr_array, ids: pd.Index) -> str:
    def number(value: float) -> str:
        mantissa, _, exponent = repr(value).partition("e")  # BUGS wants 1.0E-5, where Python writes 1e-05
        return f"{float(mantissa)}E{int(exponent)}" if exponent and "." not in mantissa else repr(value).upper()

    def vector(name: str, values: np.ndarray) -> str:
        return "\n".join([f"{name} = c(", *textwrap.wrap(", ".join(map(number, values.tolist())), 100), "),\n"])

    vectors = vector("num", np.diff(matrix.indptr)), vector("adj", matrix.indices + 1), vector("weights", matrix.data)
    return f"list(\n{''.join(vectors)}sumNumNeigh = {matrix.nnz})\n"
