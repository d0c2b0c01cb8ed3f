"""Unit-root pretests for each unit and variable of a panel.

The augmented Dickey-Fuller statistic (Said and Dickey 1984) is the t ratio of y[t-1] in

    dy[t] = rho y[t-1] + constant (+ trend) + c_1 dy[t-1] + ... + c_p dy[t-p] + error.

Lags are compared on the rows that ``max_lag`` leaves, and the chosen p is refitted on all
of its own. Critical values and p-values are MacKinnon's, from statsmodels.
"""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import OLS
from statsmodels.tsa.adfvalues import mackinnoncrit, mackinnonp
from statsmodels.tsa.tsatools import lagmat

from sm_spatial.diagnostics.runs import read_series, series_runs
from sm_spatial.tools.typing import EvalEnv, FloatArray
from sm_spatial.tools.validation import (
    check_choice,
    check_full_rank,
    check_int,
    show,
)

_LEVELS = (0.01, 0.05, 0.1)
_T_CRITICAL = 1.6448536269514722  # The normal distribution's two-sided 10% point.


def unit_root_table(
    data: Any,
    variables: str | Sequence[str],
    *,
    entity: Any = None,
    time: Any = None,
    trend: Literal["auto", "c", "ct"] = "auto",
    max_lag: int = 3,
    autolag: Literal["t-stat", "aic", "bic"] | None = "t-stat",
    alpha: float = 0.05,
    eval_env: EvalEnv = None,
) -> pd.DataFrame:
    """Augmented Dickey-Fuller tests by unit and variable, with a choice of trend.

    The table advises: it drops nothing, and no model reads it.

    Parameters
    ----------
    data : DataFrame or PanelData
        Each series needs one unbroken run of periods.
    variables : str or sequence of str
        Column names, or a model's formula, whose response and terms are then tested.
    entity, time : str, optional
        The panel's columns; not needed with an (entity, time) index.
    trend : {"auto", "c", "ct"}
        A constant, a constant and a linear trend, or the trend where it is significant.
    max_lag : int
        The most lagged differences.
    autolag : {"t-stat", "aic", "bic", None}
        How lags are chosen, as in statsmodels' ``adfuller``. None uses ``max_lag``.
    alpha : {0.01, 0.05, 0.1}
        The level of the unit-root tests and of the trend test.
    eval_env : int or dict, optional
        Where a formula finds names, as in statsmodels.

    Returns
    -------
    DataFrame
        Indexed by unit and variable, with ``adf``, ``trend``, ``lags``, ``nobs``,
        ``critical_value`` (for this sample size), ``pvalue`` (asymptotic),
        ``trend_pvalue`` and ``verdict``: "unit root" unless ``adf`` is below the
        critical value, and then "stationary" or "trend stationary".

    Notes
    -----
    "auto" follows the sequence of Ayat and Burridge (2000) as Fachin (2007) applies it,
    with ADF tests and at most a linear trend. The test with a trend comes first. If it
    rejects, the trend is judged by its t ratio there; if not, by the constant in an
    autoregression of the differences. Without a significant trend, the test is redone
    with a constant only.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> data = sms.datasets.simulate_cointegration(2, 200, rng=0).eval("gap = y - x1")
    >>> table = sms.diagnostics.unit_root_table(
    ...     data, ["x1", "gap"], entity="unit", time="time", trend="c"
    ... )
    >>> table.loc[0, "verdict"].to_dict()
    {'x1': 'unit root', 'gap': 'stationary'}
    """
    check_choice(trend, "trend", ("auto", "c", "ct"))
    check_choice(autolag, "autolag", ("t-stat", "aic", "bic", None))
    check_choice(alpha, "alpha", _LEVELS)
    max_lag = check_int(max_lag, "max_lag")
    panel, series = read_series(data, variables, entity, time, eval_env)
    n_deterministic = 1 if trend == "c" else 2
    needed = 2 * max_lag + n_deterministic + 3
    bounds = series_runs(panel, series, needed, f"max_lag={max_lag}")
    rows = {}
    for name, values in series.items():
        runs = np.split(values[~np.isnan(values)], bounds[name][1:-1])
        for unit, run in enumerate(runs):
            where = f"{show(name)} in unit {show(panel.entities[unit])}"
            _check_series(run, max_lag, n_deterministic, where)
            rows[unit, name] = _pretest(run, trend, max_lag, autolag, alpha)
    return pd.DataFrame(
        [rows[unit, name] for unit in range(panel.n_entities) for name in series],
        pd.MultiIndex.from_product(
            [panel.entities, list(series)], names=[panel.entities.name, "variable"]
        ),
    )


def _regression(
    series: FloatArray, lags: int, n_deterministic: int
) -> tuple[FloatArray, FloatArray]:
    """The differences, and their regressors: level, constant, any trend, lags."""
    lagged = lagmat(np.diff(series), lags, trim="both", original="in")
    deterministic = np.vander(np.arange(len(lagged)), n_deterministic, increasing=True)
    level = series[lags:-1] - series.mean()
    exog = np.column_stack([level, deterministic, lagged[:, 1:]])
    # Unit columns keep the pseudo-inverse accurate; t ratios do not change.
    norms = np.linalg.norm(exog, axis=0)
    return lagged[:, 0], exog / np.where(norms > 0, norms, 1)


def _check_series(
    series: FloatArray, max_lag: int, n_deterministic: int, where: str
) -> None:
    change, exog = _regression(series, max_lag, n_deterministic)
    try:
        check_full_rank(np.column_stack([exog, change]), [""] * (exog.shape[1] + 1))
    except ValueError:
        raise ValueError(
            f"{where} is constant or follows its own past exactly, so it has no "
            "unit-root test"
        ) from None


def _adf(
    series: FloatArray, trend: str, max_lag: int, autolag: str | None
) -> tuple[Any, int]:
    """The ADF regression and its lags. ``adfuller`` changes its return type by version."""
    lags = max_lag
    fixed = 1 + len(trend)  # The level, then a term for each letter of "c" or "ct".
    if autolag is not None:
        change, exog = _regression(series, max_lag, len(trend))
        fits = [OLS(change, exog[:, : fixed + p]).fit() for p in range(max_lag + 1)]
        if autolag == "t-stat":
            while lags and abs(fits[lags].tvalues[-1]) < _T_CRITICAL:
                lags -= 1
        else:
            lags = int(np.argmin([getattr(fit, autolag) for fit in fits]))
    return OLS(*_regression(series, lags, len(trend))).fit(), lags


def _pretest(
    series: FloatArray, trend: str, max_lag: int, autolag: str | None, alpha: float
) -> dict[str, Any]:
    def critical_value(fit: Any, trend: str) -> float:
        return float(mackinnoncrit(1, trend, fit.nobs)[_LEVELS.index(alpha)])

    chosen = "c" if trend == "c" else "ct"
    fit, lags = _adf(series, chosen, max_lag, autolag)
    trend_pvalue = np.nan
    if chosen == "ct" and fit.tvalues[0] < critical_value(fit, chosen):
        trend_pvalue = fit.pvalues[2]
    elif chosen == "ct":
        # Under a unit root, a trend in the level is a constant in the difference.
        change, exog = _regression(series, lags, 1)
        trend_pvalue = OLS(change, exog[:, 1:]).fit().pvalues[0]
    if trend == "auto" and trend_pvalue > alpha:
        chosen = "c"
        fit, lags = _adf(series, chosen, max_lag, autolag)
    statistic = fit.tvalues[0]
    critical = critical_value(fit, chosen)
    stationary = "stationary" if chosen == "c" else "trend stationary"
    return {
        "adf": statistic,
        "trend": chosen,
        "lags": lags,
        "nobs": int(fit.nobs),
        "critical_value": critical,
        "pvalue": mackinnonp(statistic, chosen),
        "trend_pvalue": trend_pvalue,
        "verdict": stationary if statistic < critical else "unit root",
    }
