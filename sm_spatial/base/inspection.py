"""Terms that a formula allows and a model must not take at face value."""

import warnings
from contextlib import suppress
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


def _values(sample: Sample, code: str, rows: Any) -> pd.DataFrame:
    frame = sample.frame.iloc[rows]
    panel = PanelIndex.build(pd.RangeIndex(len(frame)), None, frame.index)
    value = _WithoutOperators(frame, panel, None, sample.design.scope, None).evaluate(
        code
    )
    if isinstance(value, Categories):
        return pd.DataFrame(pd.Series(value.levels, dtype=object).reindex(value.codes))
    return pd.DataFrame(value)


def whole_column_terms(sample: Sample) -> list[str]:
    """Variables such as ``I(x - x.mean())``, whose value in a row depends on other rows.

    They are found by trial, since a user's function can hide anything.
    """
    size, found = len(sample.frame), []
    scattered = np.random.default_rng(0).permutation(size)[:7]
    codes = {f.code: f.variable for f in sample.design.factors.values()}
    for code, variable in codes.items():
        if code.isidentifier() or sample.design.formula is None:
            continue
        for rows in (scattered, slice(2), slice(-2, None)):
            # Code that cannot run on a few rows tells nothing.
            with warnings.catch_warnings(action="ignore"), suppress(Exception):
                whole = _values(sample, code, slice(None)).iloc[rows]
                part = _values(sample, code, rows)
                if not _agree(whole, part):
                    found.append(variable)
                    break
    return found


def _agree(left: pd.DataFrame, right: pd.DataFrame) -> bool:
    if (left.dtypes == "object").any():
        return left.to_numpy(str).tolist() == right.to_numpy(str).tolist()
    return bool(np.allclose(left, right, rtol=1e-9, atol=1e-12, equal_nan=True))
