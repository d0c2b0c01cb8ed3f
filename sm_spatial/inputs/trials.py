"""Terms that a formula allows and a model must not take at face value."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.inputs.design import Design
from sm_spatial.inputs.evaluate import Categories, Evaluator, Operators
from sm_spatial.inputs.panel import PanelIndex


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
    try:
        with warnings.catch_warnings(action="ignore"):
            value = evaluator.evaluate(code)
    except Exception:
        return None
    if isinstance(value, Categories):
        return pd.DataFrame(pd.Series(value.levels, dtype=object).reindex(value.codes))
    return pd.DataFrame(value)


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


def _agree(left: pd.DataFrame, right: pd.DataFrame) -> bool:
    if left.shape != right.shape:
        # A function that cannot keep its columns on a few rows tells nothing.
        return True
    if (left.dtypes == "object").any() or (right.dtypes == "object").any():
        return left.to_numpy(str).tolist() == right.to_numpy(str).tolist()
    return bool(np.allclose(left, right, rtol=1e-9, atol=1e-12, equal_nan=True))
