"""Lagrange multiplier tests for a spatial lag and for spatial errors.

Fit y on X by least squares, without the effects. Let e be the residuals, s2 their mean
square, and g the spatial lag of the fitted values, less its projection on X. With e_i unit
i's T residuals, and a_ij = w_ij + w_ji:

    q = sum_t e_t'W e_t,    Q = s2^2 T sum_(i<j) a_ij^2,    h = Q / (Q + L),
    l = sum_i e_i'g_i,      L = s2 g'g.

The four statistics are the squares of q + l, q, l and (1 - h) q - h l, each over its
variance (Anselin, Bera, Florax and Yoon 1996; for panels, Elhorst 2010). As published,
the variances of q and l are Q and L. The clustered form is our own, with its evidence in
docs/studies/likelihood.md. It takes sum_(i<j) (a_ij e_i'e_j)^2 and sum_i (e_i'g_i)^2.
"""

from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse, special

from sm_spatial.inputs.groups import read_time_effects, refuse_group_level_columns
from sm_spatial.inputs.source import Sample, Source, refuse_response_on_right
from sm_spatial.linalg.groups import demean, dummies, group_sums
from sm_spatial.tools.exceptions import SpecificationWarning, units_error, warn
from sm_spatial.tools.typing import FloatArray, IntArray
from sm_spatial.tools.validation import (
    check_bool,
    check_choice,
    check_full_rank,
    list_some,
    show,
)
from sm_spatial.weights.align import align_weights

_MANY_REGRESSORS = 10
_TESTS = ["lag", "error", "robust lag", "robust error"]


def lm_tests(
    formula: str,
    data: Any,
    weights: Any,
    *,
    entity: Any = None,
    time: Any = None,
    entity_effects: bool = False,
    time_effects: Any = False,
    cov_type: Literal["clustered", "unadjusted"] = "clustered",
) -> pd.DataFrame:
    """Test a static regression for a spatial lag and for spatial errors.

    Parameters
    ----------
    formula : str
        The regression, without lags of the response.
    data : DataFrame
        A cross-section, or a balanced panel.
    weights : SpatialWeights
        Matched by id, and used as given.
    entity, time : str, optional
        The keys of the rows; without ``time`` the data are a cross-section.
    entity_effects : bool
        Remove an effect for each unit.
    time_effects : bool or str
        Remove an effect for each period, or for each period and each group of this column.
    cov_type : {"clustered", "unadjusted"}
        "clustered" allows any variances, and any serial correlation within a unit.
        "unadjusted" is the published test, as in R's splm and spdep. It needs iid errors,
        and rejects far too often on regional panels.

    Returns
    -------
    DataFrame
        ``statistic`` and ``pvalue`` (chi-square, 1 df) of the tests "lag" and "error", and
        of "robust lag" and "robust error", which each allow for the other form. Those two
        are NaN where no regressor tells the forms apart.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> states = sms.datasets.load_us_states()
    >>> w = sms.datasets.load_us_states_weights().normalize("row")
    >>> tests = sms.diagnostics.lm_tests(
    ...     "unemp ~ emp", states, w, entity="state", time="year",
    ...     entity_effects=True, time_effects=True,
    ... )
    >>> bool(tests.loc["lag", "pvalue"] < 0.01)
    True
    """
    clustered = (
        check_choice(cov_type, "cov_type", ("clustered", "unadjusted")) == "clustered"
    )
    source = Source.from_formula(formula, data, None, None)
    panel = source.index(entity, time, "either")
    time_effects, groups = read_time_effects(time_effects, source, panel)
    if groups is not None and not clustered:
        raise ValueError(
            "the published tests have no effects by group; use cov_type='clustered'"
        )
    if check_bool(entity_effects, "entity_effects") and len(panel.periods) < 2:
        raise ValueError("entity_effects needs a panel; name its time column")
    matrix = align_weights(weights, panel)._matrix
    has_effects = bool(entity_effects or time_effects)
    sample = source.evaluate(panel, matrix, drop_intercept=has_effects)
    refuse_response_on_right(sample, "the LM tests are for a static regression")
    codes = np.zeros(panel.n_entities, int) if time_effects else None
    if groups is not None:
        refuse_group_level_columns(sample.exog, sample.design.exog_names, panel, groups)
        codes = groups.codes
    statistics = _statistics(sample, matrix, entity_effects, codes, clustered)
    columns = {"statistic": statistics, "pvalue": special.chdtrc(1, statistics)}
    return pd.DataFrame(columns, pd.Index(_TESTS, name="test"))


def _balanced(sample: Sample) -> FloatArray:
    """(units, periods, columns): y and X, in the periods that any unit has."""
    panel = sample.panel
    complete = sample.complete
    counts = np.bincount(panel.unit[complete], minlength=panel.n_entities)
    short = panel.entities[counts < len(np.unique(panel.period[complete]))]
    if len(short):
        raise units_error(
            f"the LM tests need a balanced panel, but {len(short)} unit(s) lack a row, a "
            f"value or a neighbour's value: {list_some(short)}; shorten the sample, or drop "
            "the error's units from the data and, with subset, from the weights",
            short,
        )
    rows = np.hstack([sample.endog, sample.exog])[complete]
    return rows.reshape(panel.n_entities, -1, rows.shape[1])


def _statistics(
    sample: Sample, matrix: Any, by_unit: bool, groups: IntArray | None, clustered: bool
) -> FloatArray:
    def without_effects(values: FloatArray) -> FloatArray:
        if by_unit:
            values = values - values.mean(axis=1, keepdims=True)
        return values if groups is None else demean(values, groups)

    levels = _balanced(sample)
    n_units, n_periods, width = levels.shape
    columns = without_effects(levels).reshape(-1, width)
    names = sample.design.endog_names + sample.design.exog_names
    sizes = np.abs(levels).max(axis=(0, 1))
    for j in np.flatnonzero(np.abs(columns).max(axis=0) <= 1e-12 * sizes):
        raise ValueError(f"{show(names[j])} is zero once the effects are removed")
    check_full_rank(columns[:, 1:], names[1:])
    basis = np.linalg.qr(columns[:, 1:])[0]
    _warn_of_many_regressors(basis, matrix, n_periods)

    def off_regressors(values: FloatArray) -> FloatArray:
        flat = values.ravel()
        return (flat - basis @ (basis.T @ flat)).reshape(n_units, n_periods)

    y = columns[:, 0].reshape(n_units, n_periods)
    e = off_regressors(y)
    if np.abs(e).max() <= 1e-10 * np.abs(y).max():
        raise ValueError(
            "the regressors fit the response exactly, so there is no error"
        )
    lagged = matrix @ (y - e)
    g = off_regressors(without_effects(lagged) if clustered else lagged)
    if np.abs(g).max() <= 1e-10 * np.abs(lagged).max():
        g[:] = 0
    return _four_tests(e, g, matrix, groups, clustered)


def _warn_of_many_regressors(basis: FloatArray, matrix: Any, n_periods: int) -> None:
    """Fitting regressors with the basis B moves the mean of q by -s2 tr(B'W B)."""
    if basis.shape[1] < _MANY_REGRESSORS:
        return
    by_unit = basis.reshape(matrix.shape[0], -1)
    shift = abs(np.vdot(by_unit, matrix @ by_unit))
    std_dev = np.sqrt(n_periods * ((matrix + matrix.T).data ** 2).sum() / 2)
    if shift > std_dev / 2:
        warn(
            SpecificationWarning,
            f"the {basis.shape[1]} regressors alone move the tests by {shift / std_dev:.1f} "
            "standard deviations, so they reject too often; pass dummies of periods or "
            "groups as time_effects, which the clustered tests allow for",
        )


def _four_tests(
    e: FloatArray, g: FloatArray, matrix: Any, groups: IntArray | None, clustered: bool
) -> FloatArray:
    a = sparse.triu(matrix + matrix.T, format="coo")
    if not a.data.any():
        raise ValueError("the weights have no links")
    pair_terms = a.data * sum(column[a.row] * column[a.col] for column in e.T)
    unit_terms = (e * g).sum(axis=1)
    sums = np.array([pair_terms.sum(), unit_terms.sum()])
    s2 = (e**2).mean()
    variances = np.array([s2**2 * e.shape[1] * (a.data @ a.data), s2 * np.vdot(g, g)])
    h = variances[0] / variances.sum()
    if clustered:
        variances = np.array([pair_terms @ pair_terms, unit_terms @ unit_terms])
    if clustered and groups is not None:
        # Residuals that have lost the mean of k units correlate by -1 / (k - 1).
        members = dummies(groups)
        k = np.bincount(groups)
        inside = (members.T @ matrix @ members).diagonal()
        squares = group_sums((e**2).sum(axis=1), groups)
        sums[0] += (inside * squares / np.maximum(k * (k - 1), 1)).sum()
    combinations = np.array([[1, 1], [1, 0], [0, 1], [1 - h, -h]])
    with np.errstate(invalid="ignore"):
        return (combinations @ sums) ** 2 / (combinations**2 @ variances)
