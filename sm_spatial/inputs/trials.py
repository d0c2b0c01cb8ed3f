"""Terms that a formula allows and a model must not take at face value."""

import re
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.inputs.design import Design, Factor, Values, is_observed
from sm_spatial.inputs.evaluate import Categories, Evaluator, Operators
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.scope import Scope
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray

_MINDS_MISSING = re.compile(r"\b(isna|notna|isnull|notnull|isnan|isfinite)\b")


class _WithoutOperators(Evaluator):
    """L, D and W read other rows by design, so here they do nothing."""

    def apply(self, operators: Operators, value: Any) -> Any:
        return value


def _values(
    frame: pd.DataFrame, design: Design, code: str, rows: Any
) -> pd.DataFrame | None:
    """Some code's value on these rows alone, or None if it cannot run on them."""
    frame = frame.iloc[rows]
    panel = PanelIndex.build(pd.RangeIndex(len(frame)), None, frame.index)
    evaluator = _WithoutOperators(frame, panel, None, design.scope, None)
    value = attempt(evaluator, code)
    return None if value is None else _as_frame(value)


def attempt(evaluator: Evaluator, code: str) -> FloatArray | Categories | None:
    """Some code's value, or None if it cannot run."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return evaluator.evaluate(code)
    except Exception:
        return None


def _as_frame(
    value: FloatArray | Categories, groups_only: bool = False
) -> pd.DataFrame:
    if not isinstance(value, Categories):
        return pd.DataFrame(value)
    if groups_only:
        return pd.DataFrame(pd.factorize(value.codes)[0])
    return pd.DataFrame(pd.Series(value.levels, dtype=object).reindex(value.codes))


def _reads_other_rows(frame: pd.DataFrame, design: Design, code: str) -> bool:
    whole = _values(frame, design, code, slice(None))
    if whole is None:
        return False
    scattered = np.random.default_rng(0).permutation(len(whole))[:7]
    for rows in (scattered, slice(2), slice(-2, None)):
        part = _values(frame, design, code, rows)
        if part is not None and not _agree(whole.iloc[rows], part):
            return True
    return False


def whole_column_terms(frame: pd.DataFrame, design: Design) -> list[str]:
    """Variables such as ``I(x - x.mean())``, whose value in a row depends on other rows.

    They are found by trial, since a user's function can hide anything.
    """
    if design.formula is None:
        return []
    codes = {f.code: f.variable for f in design.factors.values()}
    return [
        variable
        for code, variable in codes.items()
        if not code.isidentifier() and _reads_other_rows(frame, design, code)
    ]


def outside_names(frame: pd.DataFrame, design: Design) -> list[str]:
    """The caller's arrays and frames from which a term takes its rows by position.

    A Series is matched by its labels, and so is safe.
    """
    scope, rows = design.scope, np.arange(len(frame))

    def has_rows(name: str) -> bool:
        with suppress(ValueError):  # It could not be saved, which its use will say.
            value = scope[name]
            moves = _shuffled(value, rows) is not value
            return moves and not isinstance(value, pd.Series)
        return False

    found: dict[str, None] = {}
    for factor in design.factors.values():
        names = sorted(filter(has_rows, factor.columns_among(scope.names)))
        if names and _values(frame, design, factor.code, slice(2)) is None:
            found |= dict.fromkeys(names)
    return list(found)


def _agree(left: pd.DataFrame, right: pd.DataFrame) -> bool:
    if left.shape != right.shape:
        # A function that cannot keep its columns on a few rows tells nothing.
        return True
    if (left.dtypes == "object").any() or (right.dtypes == "object").any():
        return left.to_numpy(str).tolist() == right.to_numpy(str).tolist()
    return bool(np.allclose(left, right, rtol=1e-9, atol=1e-12, equal_nan=True))


def order_dependent_terms(
    evaluator: Evaluator, factors: list[Factor], variables: Values
) -> list[str]:
    """Variables such as ``x.shift(1)``, whose values change when the rows are shuffled."""
    codes = {f.code: f.variable for f in factors if not f.code.isidentifier()}
    if not codes:
        return []
    frame, panel = evaluator.frame, evaluator.panel
    shuffle = np.random.default_rng(0).permutation(len(frame))
    scope = Scope()
    scope.values = {k: _shuffled(v, shuffle) for k, v in evaluator.scope.values.items()}
    moved = [k for k, v in evaluator.scope.values.items() if scope.values[k] is not v]
    columns = {name: column.array for name, column in evaluator.columns.items()}
    trial = Evaluator(
        pd.DataFrame(columns, frame.index).iloc[shuffle],
        replace(panel, order=np.argsort(shuffle)[panel.order]),
        evaluator.matrix,
        scope,
        None,
    )
    reading = {f.code for f in factors if f.columns_among([*columns, *moved])}
    return [
        variable
        for code, variable in codes.items()
        if code in reading
        and (value := attempt(trial, code)) is not None
        and not _agree(_as_frame(variables[variable], True), _as_frame(value, True))
    ]


def _shuffled(value: Any, order: IntArray) -> Any:
    """The caller's own arrays of rows move with the rows."""
    if isinstance(value, dict):
        items = {key: _shuffled(item, order) for key, item in value.items()}
        return value if all(items[key] is value[key] for key in value) else items
    if isinstance(value, list) and len(value) == len(order):
        return [value[i] for i in order]
    if (
        isinstance(shape := getattr(value, "shape", 0), tuple)
        and shape[:1] == order.shape
    ):
        with suppress(Exception):
            return value.iloc[order] if hasattr(value, "iloc") else value[order]
    return value


def comparisons_of_missing(
    evaluator: Evaluator, factors: list[Factor], used: BoolArray
) -> dict[str, int]:
    """Terms such as ``I(L(x) > 0)``, with the rows in which they turn NaN into a flag."""
    counts = {}
    for factor in factors:
        rows = evaluator.compared_missing.get(factor.code)
        if rows is not None and not _MINDS_MISSING.search(factor.code):
            # Under W() even a row that is dropped reaches its neighbours.
            if not factor.operators.spatial:
                marks = np.where(rows, np.nan, 0.0)[:, None]
                rows = ~is_observed(evaluator.apply(factor.operators, marks)) & used
            if rows.any():
                counts[factor.name] = int(rows.sum())
    return counts
