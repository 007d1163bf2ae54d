"""Area ids: checking them, and matching two spellings of the same id."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxcar.errors import FitWarning, InputError, Option, first_few

IDS = Option("ids")
"""The list of all areas, in a message."""

_CODES = (  # first or last in a label such as "17001 Alder" or "Alder (17001)"
    r"^[(\[]?(\S+?)[)\]]?[:,;]?\s",
    r"\s[(\[]?(\S+?)[)\]]?$",
    r"^([0-9A-Za-z]+)[^0-9A-Za-z.]",
    r"[^0-9A-Za-z.]([0-9A-Za-z]+)[)\]]?$",
)


def as_index(ids: Any, what: str) -> pd.Index:
    """Ids as a plain, unnamed index with no blanks. `what` names their origin in an error."""
    if not pd.api.types.is_list_like(ids, allow_sets=False) or getattr(ids, "ndim", 1) != 1:
        raise InputError(f"{what} must be a one-dimensional list of ids, not {type(ids).__name__}.")
    if isinstance(ids, pd.MultiIndex):
        ids = ids.to_flat_index()
    index = pd.Index(ids if hasattr(ids, "dtype") else list(ids), tupleize_cols=False, copy=True).rename(None)
    blank = index.isna()
    if not blank.any():
        if isinstance(index, pd.CategoricalIndex):
            index = index.categories.take(index.codes)
        if index.dtype.kind in "iuf" and not isinstance(index.dtype, np.dtype):
            index = pd.Index(index.to_numpy())
        index = index.infer_objects()
        if index.dtype.kind not in "iuf":
            blank = np.asarray(spell(index) == "")
    if blank.any():
        rows = first_few(np.flatnonzero(blank))
        raise InputError(f"{what} has blank ids, at positions {rows} (from 0). Give each an id, or remove those rows.")
    if index.dtype.kind == "f":
        inexact = np.abs(index.to_numpy()) >= 2.0 ** (np.finfo(index.dtype).nmant + 1)
        if inexact.any():
            raise InputError(
                f"{what} holds ids as floating-point numbers too long to be exact: {first_few(index[inexact])}. "
                "Read the ids as text."
            )
    return index


def distinct_ids(ids: Any, what: str = "ids") -> pd.Index:
    """The ids of a graph: one for each area."""
    index = as_index(ids, what)
    repeated = (index if index.dtype.kind in "iuf" else spell(index)).duplicated()
    if repeated.any():
        raise InputError(
            f"{what} has repeated ids: {first_few(index[repeated].unique())}. Each area of a graph needs its own id."
        )
    return index


def spell(ids: pd.Index) -> pd.Index:
    """Ids as text, without stray spaces, and with 1001.0 written 1001."""
    if ids.dtype.kind in "iu":
        return ids.astype(str)
    if pd.api.types.is_string_dtype(ids):
        return ids.astype(str).str.strip()
    return pd.Index([_spell_one(value) for value in (ids.to_numpy() if ids.dtype.kind == "f" else ids)], dtype=str)


def _spell_one(value: object) -> str:
    if isinstance(value, float | np.floating):
        return np.format_float_positional(value, trim="-")
    return str(value).strip()


def loosen(text: pd.Index) -> pd.Index:
    """What is left of each id after a trip through a number. Accents take one Unicode form."""
    number = text.str.fullmatch(r"[0-9]+(?:\.[0-9]*)?")
    digits = text.str.lstrip("0")
    fraction = digits.str.contains(".", regex=False)
    if fraction.any():
        digits = digits.where(~fraction, digits.str.rstrip("0").str.rstrip("."))
    if not number.all():
        text = text.str.normalize("NFC")
    return text.where(~number, digits.where(digits != "", "0"))


def locate(
    known: pd.Index, ids: Any, what: str, where: str = "the graph", *, decorated: bool = False, final: bool = False
) -> np.ndarray:
    """The position of each of `ids` among the distinct ids `known`.

    If `decorated`, either side may have a prefix or a name with its codes, and a warning says so. If `final`, no area
    can be added.
    """
    codes, wanted = as_index(ids, what).factorize()
    found = match(known, respell(wanted, known, what, where) if decorated else wanted, what, where)
    if (found < 0).any():
        missing = wanted[found < 0]
        add = "add the areas (an edge list leaves out islands: list them with " + Option("islands", text="ids=") + ")."
        raise InputError(
            f"{what} has {len(missing):,} id{'s' * (len(missing) > 1)} that "
            + where
            + f" lacks: {first_few(missing)}. The ids in "
            + where
            + f" look like {first_few(known, 3)}. Correct the ids, "
            + ("remove those rows" if where is IDS else Option("drop_unmatched", True, text="remove those rows"))
            + ", or "
            + ("fit again with a graph that has them." if final else add)
        )
    return found[codes]


def respell(ids: pd.Index, known: pd.Index, what: str, where: str = "the graph") -> pd.Index:
    """The ids, spelled as in `known` where only the codes within them match. A warning says so."""
    codes, wanted = ids.factorize()
    plain = match(known, wanted, what, where)
    found = _match_codes(known, wanted, plain)
    by_code = found != plain
    if not by_code.any():
        return ids
    warnings.warn(
        f"{what} was matched to {where} by the codes within {by_code.sum():,} ids, one to one: "
        f"{first_few(wanted[by_code][:1])} is {first_few(known[found[by_code][:1]])}.",
        FitWarning,
        stacklevel=4,
    )
    return spell(wanted).where(~by_code, spell(known)[found])[codes].rename(ids.name)


def match(
    known: pd.Index, wanted: pd.Index, what: str, where: str = "the graph", *, decorated: bool = False
) -> np.ndarray:
    """As `locate` for distinct ids, with -1 for those that are absent. An ambiguous match is an error."""
    if decorated:
        return _match_codes(known, wanted, match(known, wanted, what, where))
    if known.dtype.kind in "iuf" and known.dtype == wanted.dtype:
        return known.get_indexer(wanted)
    known_text, wanted_text = spell(known), spell(wanted)
    found = known_text.get_indexer(wanted_text)
    # A number has lost any leading zeros, so its plain spelling is no better a match than a padded one.
    doubtful = (found < 0) | _is_number(wanted)
    if not doubtful.any():
        return found

    keys, wanted_keys = loosen(known_text), loosen(wanted_text[doubtful])
    shared = keys.duplicated(keep=False)
    if shared.any() and (ambiguous := wanted_keys.isin(keys[shared])).any():
        first = np.argmax(ambiguous)
        raise InputError(
            f"{what} has the id {first_few([wanted[doubtful][first]])}, which could be any of "
            f"{first_few(known[keys == wanted_keys[first]])} in " + where + ". Read the ids as text, spelled as there."
        )
    found[doubtful] = np.append(np.flatnonzero(~shared), -1)[keys[~shared].get_indexer(wanted_keys)]

    crowded = (found >= 0) & pd.Index(found).duplicated(keep=False)
    if crowded.any():
        spellings = pd.DataFrame({"area": found[crowded], "text": wanted_text[crowded].str.removesuffix(".0")})
        areas = spellings.drop_duplicates()["area"]
        if areas.duplicated().any():
            area = areas[areas.duplicated()].iloc[0]
            raise InputError(
                f"{what} has the ids {first_few(wanted[found == area])}, which all match "
                f"{first_few([known[area]])} in " + where + ". If they are one area, spell it one way; "
                "if not, each of them must be there, as text."
            )
    return found


def _match_codes(known: pd.Index, wanted: pd.Index, found: np.ndarray) -> np.ndarray:
    """Complete a match that mostly failed, by one way of taking the codes out of the ids of one side."""
    if (found >= 0).sum() >= min(len(known), len(wanted)) / 2:
        return found
    free, lost = np.setdiff1d(np.arange(len(known)), found), np.flatnonzero(found < 0)
    sides = spell(known[free]), spell(wanted[lost])
    for side in (1, 0):
        bare = loosen(sides[1 - side])
        # Nodes that are merely numbered may be positions, so "Ward 3" need not be node 3.
        if not bare.is_unique or bare.isin(pd.RangeIndex(len(bare) + 1).astype(str)).all():
            continue
        for codes in _codes(sides[side]):
            place = bare.get_indexer(loosen(codes))
            hits = np.flatnonzero(place >= 0)
            if len(hits) > min(len(free), len(lost)) / 2 and len(np.unique(place[hits])) == len(hits):
                found = found.copy()
                found[lost[hits if side else place[hits]]] = free[place[hits] if side else hits]
                return found
    return found


def _codes(ids: pd.Index) -> Iterator[pd.Index]:
    """Ways to shorten each id: to what follows a common prefix, or to a code with a digit in it beside a name."""
    typical = ids[len(ids) // 2]
    for prefix in (typical[: each.end()] for each in re.finditer(r"\D(?=.*\d)", typical[:40])):
        if (shared := ids.str.startswith(prefix)).mean() > 0.5:
            yield ids.str.removeprefix(prefix).where(shared, "")
    for pattern in _CODES:
        if (code := re.search(pattern, typical)) and re.search(r"\d", code[1]):
            yield ids.str.extract(pattern, expand=False).fillna("")


def _is_number(ids: pd.Index) -> np.ndarray:
    if ids.dtype == object and not pd.api.types.is_string_dtype(ids):
        return np.array([not isinstance(value, str) for value in ids], dtype=bool)
    return np.full(len(ids), ids.dtype.kind in "iuf")
