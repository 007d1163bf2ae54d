"""GAL, INLA and GWT files: a header that counts the areas, then their neighbours."""

import re

import numpy as np
import pandas as pd
from scipy import sparse

from jaxcar.errors import InputError, first_few
from jaxcar.graph.files.nodes import Links, whole_number
from jaxcar.graph.ids import locate, spell
from jaxcar.io.numbers import is_number

_WEIGHTS = "jaxcar_weights"  # in a GWT header, where the map's name goes: the values are weights, not distances


def read_gal(text: str, weights: bool | None) -> Links:
    header, body = _header(text)
    return _records(body.split(), _count(header), has_ids=True)


def read_inla(text: str, weights: bool | None) -> Links:
    words = re.sub("#.*", "", text).split(maxsplit=1) or [""]
    n = whole_number(words[0], "the header's count of areas")
    return _records("".join(words[1:]).split(), n, has_ids=False)


def read_gwt(text: str, weights: bool | None) -> Links:
    header, body = _header(text)
    if len(header) == 3 and is_number(header[2]):
        raise InputError(f"the first line, {' '.join(header)[:60]!r}, is a link. Put the number of areas above it.")
    n = _count(header)
    for line in body.split("\n"):
        if len(line.split()) not in (0, 3):
            raise InputError(f"each line of a GWT file holds two ids and a value, but one is {line[:60]!r}.")
    words = np.array(body.split(), dtype=object).reshape(-1, 3)
    try:
        values = words[:, 2].astype(np.float64)
    except ValueError as error:
        raise InputError(f"the third field of a GWT line must be a number: {error}.") from None
    codes, labels = pd.factorize(words[:, :2].T.ravel())
    if len(labels) > n:
        raise InputError(f"the header counts {n:,} areas, but {len(labels):,} are named. Correct the header.")
    rows, cols = codes.reshape(2, -1)
    if not (_WEIGHTS in header if weights is None else weights):
        # Two places may be no distance apart. An area that is no distance from itself only marks an island.
        linked = (values > 0) | ((values == 0) & (rows != cols) & (_WEIGHTS not in header))
        values = np.where(linked & np.isfinite(values), 1.0, values)
    return Links(pd.Index(labels, dtype=str), rows, cols, values, n, has_ids=True)


def _header(text: str) -> tuple[list[str], str]:
    """The fields of the first line that is no comment, and the rest of the file."""
    line, _, body = re.sub(r"\A(?:\s*+#.*+)*+\s*", "", text).partition("\n")
    return line.split() or [""], body


def _count(header: list[str]) -> int:
    """The header is the count alone, or a flag, the count, the map's name and its id column."""
    return whole_number(header[min(1, len(header) - 1)], "the header's count of areas")


def _records(words: list[str], n: int, has_ids: bool) -> Links:
    """GAL and INLA differ only in their line breaks: each area has its label, a count, and that many labels."""
    labels: list[str] = []
    counts, neighbours, at = [], [], 0
    while at < len(words):
        label = words[at][:40]
        if len(labels) == n:
            raise InputError(f"the header counts {n:,} areas, but more follow, from {label!r}. A count may be wrong.")
        count = whole_number("".join(words[at + 1 : at + 2]), f"the number of neighbours of {label!r}")
        if at + 2 + count > len(words):
            raise InputError(f"the file ends among the {count} neighbours of {label!r}. It may be cut short.")
        labels.append(words[at])
        counts.append(count)
        neighbours += words[at + 2 : at + 2 + count]
        at += 2 + count
    if len(labels) < n:
        raise InputError(f"the header counts {n:,} areas, but only {len(labels):,} follow. It may be cut short.")
    index = pd.Index(labels, dtype=str)
    if index.has_duplicates:
        raise InputError(f"these ids are repeated: {first_few(index[index.duplicated()])}. List each area once.")
    cols = locate(index, pd.Index(neighbours, dtype=str), "a list of neighbours", "the file's list of areas")
    return Links(index, np.repeat(np.arange(n), counts), cols, np.ones(len(cols)), n, has_ids)


def write_gal(matrix: sparse.csr_array, ids: pd.Index) -> str:
    return f"0 {len(ids)} jaxcar id\n" + _write_records(matrix, _labels(ids, "GAL"), "GAL", "\n")


def write_inla(matrix: sparse.csr_array, ids: pd.Index) -> str:
    labels = np.arange(1, len(ids) + 1).astype(str).astype(object)
    return f"{len(ids)}\n" + _write_records(matrix, labels, "INLA", " ").replace(" \n", "\n")


def write_gwt(matrix: sparse.csr_array, ids: pd.Index) -> str:
    labels, entries = _labels(ids, "GWT"), matrix.tocoo()
    # An area without links is listed as its own neighbour with weight 0, as libpysal does, or its id would be lost.
    alone = np.flatnonzero(np.diff(matrix.indptr) == 0)
    rows, cols = np.append(entries.row, alone), np.append(entries.col, alone)
    order = np.argsort(rows, kind="stable")
    values = np.append(entries.data, np.zeros(len(alone)))[order].tolist()
    lines = map("{} {} {!r}\n".format, labels[rows[order]], labels[cols[order]], values)
    return f"0 {len(ids)} {_WEIGHTS} id\n" + "".join(lines)


def _write_records(matrix: sparse.csr_array, labels: np.ndarray, format: str, separator: str) -> str:
    if (matrix.data != 1).any():
        raise InputError(
            f"A {format} file cannot hold weights. Write GWT, WinBUGS or CSV, or drop the weights with "
            "graph.symmetrize(binary=True)."
        )
    neighbours, starts = labels[matrix.indices].tolist(), matrix.indptr.tolist()
    return "".join(
        f"{label} {end - start}{separator}{' '.join(neighbours[start:end])}\n"
        for label, start, end in zip(labels, starts, starts[1:], strict=False)
    )


def _labels(ids: pd.Index, format: str) -> np.ndarray:
    labels = spell(ids).to_numpy(object)
    if spaced := [label for label in labels if len(label.split()) != 1]:
        raise InputError(f"A {format} file cannot hold ids with spaces: {first_few(spaced)}. Write a CSV instead.")
    return labels
