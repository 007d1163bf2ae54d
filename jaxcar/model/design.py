"""The response and the fixed-effect design, checked. No row is ever dropped."""

import numpy as np
import pandas as pd

from jaxcar.errors import InputError, first_few
from jaxcar.model.expressions import TESTED, Use, evaluate
from jaxcar.model.syntax import parse
from jaxcar.model.table import Table
from jaxcar.model.terms import KINDS
from jaxcar.runtime.memory import require_memory

__all__ = ["INTERCEPT", "covariates", "fixed_design", "is_constant", "require_full_rank", "response_values"]

INTERCEPT = "Intercept"
_NUMBER = r"\s*[-+]?[$€£]?(?:\d[\d,. ]*|[.,]\d+)(?:[eE][-+]?\d+)?\s*%?\s*"
_COLLINEAR = 1e-7
"""The share of a column that the earlier ones must leave unexplained."""
_ARITHMETIC = {Use.VALUE, Use.CONDITION}
"""With no other use a column can be floats. Integers overflow silently, and True + True is True."""
_WITHHELD = (
    "If these are counts withheld for being small, make them blank and give jaxcar.fit the limit as censored_below=. "
    "Otherwise correct them or make them blank; for outcomes in words, write a response such as I(y == 'yes')."
)


def fixed_design(formula: str, data: pd.DataFrame) -> tuple[pd.Series, pd.DataFrame]:
    """The response, with NaN for blanks, and the design of a formula without random terms, on the data's index."""
    table = Table(data)
    left, right, calls = parse(formula, KINDS)
    if calls:
        raise InputError(f"This takes covariates only. Remove {calls[0].name} from the formula, or use jaxcar.fit.")
    response, design = response_values(left, table), covariates(right, table)
    if response.isna().all():
        raise InputError(f"The response {response.name!r} is blank in every row. Check the column.")
    require_full_rank(design, response.notna().to_numpy())
    return response.set_axis(data.index), design.set_axis(data.index)


def response_values(text: str, table: Table) -> pd.Series:
    """The left side of a formula, with NaN for blanks."""
    blank, unanswered = np.zeros((2, len(table)), bool)

    def prepare(table: Table, name: str, uses: set[Use]) -> pd.Series:
        values = table.column(name)
        blank[values.isna()] = True
        if uses & TESTED:  # a blank compares as False
            unanswered[values.isna()] = True
        if Use.VALUE in uses or (uses <= _ARITHMETIC and pd.api.types.infer_dtype(values) in ("integer", "boolean")):
            return pd.Series(table.numbers(name, "The formula", _WITHHELD))
        return _plain(values)

    columns = evaluate(f"0 + {text}", table, prepare, blanks=True)
    if columns.shape[1] != 1 or columns.columns[0] == INTERCEPT:
        raise InputError(f"The response {text!r} must be one column of numbers. Put arithmetic in I(), as in I(a / b).")
    response = columns.iloc[:, 0].mask(unanswered)
    table.forbid(
        np.isinf(response) | (response.isna() & ~blank),
        f"The response {response.name!r} is not a finite number",
        "Look for a division by zero, or the log of a number that is not positive.",
    )
    return response


def covariates(text: str, table: Table) -> pd.DataFrame:
    """The columns of the right side of a formula, all finite."""
    design = evaluate(text, table, _covariate)
    for name, values in design.items():
        table.forbid(
            ~np.isfinite(values),
            f"The covariate {name!r} is blank or infinite",
            "Look for a division by zero, or the log of a number that is not positive.",
        )
    return design


def _covariate(table: Table, name: str, uses: set[Use]) -> pd.Series:
    if name == INTERCEPT:
        raise InputError("A covariate cannot be called 'Intercept'. Rename the column; for the intercept, write 1.")
    values = table.complete(name)
    kind = pd.api.types.infer_dtype(values)
    if kind in ("floating", "integer", "mixed-integer-float", "decimal"):
        numbers = pd.Series(table.numbers(name, "The formula", "Correct it."))
        # Integers name categories better.
        return numbers if kind != "integer" or uses <= _ARITHMETIC else values.astype(np.int64)
    if kind == "boolean":
        return values.astype(float if uses <= _ARITHMETIC else bool)
    if Use.VALUE in uses and kind != "categorical":
        _require_categories(table, name, values, kind)
    if uses & {Use.VALUE, Use.CATEGORY}:
        count = values.nunique()
        if count < 2:
            raise InputError(
                f"Column {name!r} is constant, always {first_few(values[:1])}. Take it out of the formula."
            )
        if Use.VALUE in uses:
            remedy = f"Use iid({name}) for an effect with that many levels."
            require_memory(48 * count * len(table), f"A coefficient for each of {count:,} values of {name!r}", remedy)
    return _plain(values)


def _plain(values: pd.Series) -> pd.Series:
    """Without the extension types that formulaic does not know, or categories that would give a column of zeros."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    if values.dtype.kind in "mM" or isinstance(values.dtype, np.dtype | pd.PeriodDtype):
        return values
    return pd.Series(values.to_numpy(object, na_value=np.nan), dtype=object).infer_objects()


def _require_categories(table: Table, name: str, values: pd.Series, kind: str) -> None:
    """Only text that is plainly not numbers becomes categories without being asked."""
    if kind not in ("string", "mixed", "mixed-integer"):
        raise InputError(f"Column {name!r} holds {kind} values. Convert it to numbers, or write C({name}).")
    codes, distinct = pd.factorize(values)
    numeric = np.asarray(distinct.astype(str).str.fullmatch(_NUMBER), bool)
    if numeric.mean() >= 0.5 or numeric[codes].mean() > 0.5:
        remedy = f"Convert the column to numbers; or, if its values are categories, write C({name})."
        fault = f"Column {name!r} is mostly numbers, but has text such as {first_few(distinct[~numeric], 3)}"
        table.forbid(~numeric[codes], fault, f"Correct those, or remove those rows. {remedy}")
        raise InputError(f"Column {name!r} holds numbers as text, such as {first_few(distinct, 3)}. {remedy}")


def is_constant(values: np.ndarray) -> bool:
    return bool(np.ptp(values) <= 1e-14 * np.abs(values).max())


def require_full_rank(design: pd.DataFrame, observed: np.ndarray) -> None:
    """Each coefficient must be told apart from the others by the rows that are observed."""
    rows = "" if observed.all() else " in the rows with a response"
    if observed.sum() < design.shape[1]:
        raise InputError(
            f"The formula has {design.shape[1]:,} coefficients, but only {observed.sum():,} rows have a response. "
            "Use fewer covariates, or iid(...) for a column with many categories."
        )
    names = design.columns.drop(INTERCEPT, errors="ignore")
    matrix, centred = design[names].to_numpy()[observed], INTERCEPT in design
    for name, values in zip(names, matrix.T, strict=True):
        if is_constant(values) and (centred or not values[0]):
            raise InputError(
                f"The covariate {name!r} is constant{rows}, always {values[0]:g}, so it has no effect to estimate. "
                "Take it out of the formula, or merge that category with another."
            )
    if names.empty:
        return
    matrix = matrix - matrix.mean(0) * centred
    triangle = np.asarray(np.linalg.qr(matrix / np.linalg.norm(matrix, axis=0), mode="r"))
    for last in np.flatnonzero(np.abs(triangle.diagonal()) < _COLLINEAR)[:1]:
        weights = np.abs(np.linalg.solve(triangle[:last, :last], triangle[:last, last]))
        partners = first_few(names[:last][weights > 1e-5 * weights.max()])
        raise InputError(
            f"The covariate {names[last]!r} is collinear with {partners}{rows}, so their effects cannot be told "
            "apart. Take one of them out of the formula."
        )
