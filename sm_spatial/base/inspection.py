"""Terms that a formula allows and a model must not take at face value."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.factors import Categories, Evaluator, Operators
from sm_spatial.base.panel import PanelIndex
from sm_spatial.base.sample import Sample
from sm_spatial.base.validation import show


def refuse_response_on_right(
    sample: Sample, advice: str, *, allow_lags: bool = False
) -> list[str]:
    """Refuse a regressor that is computed from a response; return the lags allowed."""
    columns, lags = list(sample.frame), []
    for response in sample.design.responses:
        needed = response.columns_among(columns)
        for factor in sample.design.factors.values():
            if factor.variable == response.variable:
                lagged = factor.operators.lag > response.operators.lag
            elif needed and needed <= factor.columns_among(columns):
                lagged = factor.operators.lag > 0 or "L(" in factor.code
            else:
                continue
            if not (lagged and allow_lags):
                raise ValueError(
                    f"{show(factor.name)} puts the {'current ' * allow_lags}response on "
                    f"the right of the formula; {advice}"
                )
            lags.append(factor.name)
    return lags


class _WithoutOperators(Evaluator):
    """L, D and W read other rows by design, so here they do nothing."""

    def apply(self, operators: Operators, value: Any) -> Any:
        return value


def _values(sample: Sample, code: str, rows: Any) -> pd.DataFrame | None:
    """Some code's value on these rows alone, or None if it cannot run on them."""
    frame = sample.frame.iloc[rows]
    panel = PanelIndex.build(pd.RangeIndex(len(frame)), None, frame.index)
    evaluator = _WithoutOperators(frame, panel, None, sample.design.scope, None)
    try:
        with warnings.catch_warnings(action="ignore"):
            value = evaluator.evaluate(code)
    except Exception:
        return None
    if isinstance(value, Categories):
        return pd.DataFrame(pd.Series(value.levels, dtype=object).reindex(value.codes))
    return pd.DataFrame(value)


def _reads_other_rows(sample: Sample, code: str) -> bool:
    whole = _values(sample, code, slice(None))
    if whole is None:
        return False
    scattered = np.random.default_rng(0).permutation(len(whole))[:7]
    for rows in (scattered, slice(2), slice(-2, None)):
        part = _values(sample, code, rows)
        if part is not None and not _agree(whole.iloc[rows], part):
            return True
    return False


def whole_column_terms(sample: Sample) -> list[str]:
    """Variables such as ``I(x - x.mean())``, whose value in a row depends on other rows.

    They are found by trial, since a user's function can hide anything.
    """
    if sample.design.formula is None:
        return []
    codes = {f.code: f.variable for f in sample.design.factors.values()}
    return [
        variable
        for code, variable in codes.items()
        if not code.isidentifier() and _reads_other_rows(sample, code)
    ]


def _agree(left: pd.DataFrame, right: pd.DataFrame) -> bool:
    if left.shape != right.shape:
        # A function that cannot keep its columns on a few rows tells nothing.
        return True
    if (left.dtypes == "object").any() or (right.dtypes == "object").any():
        return left.to_numpy(str).tolist() == right.to_numpy(str).tolist()
    return bool(np.allclose(left, right, rtol=1e-9, atol=1e-12, equal_nan=True))
