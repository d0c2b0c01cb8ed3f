"""Simulated panels of dependent units, cointegrated or not, after Fachin (2007).

    x[t] = x[t-1] + shock,    error[t] = phi error[t-1] + shock,    y = sum of the x + error.

A unit's shocks have a variance between 0.5 and 1.5, and phi is 1 without cointegration. The
``common`` part, factors times loadings, is added to the shocks or to the levels.
"""

from typing import Any, Literal

import numpy as np
import pandas as pd

from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.parallel import spawn_seeds
from sm_spatial.tools.typing import Seed
from sm_spatial.tools.validation import (
    as_tuple,
    check_bool,
    check_choice,
    check_float,
    check_int,
)

_BURN = 50


def _bounds(value: Any, name: str, limit: float = np.inf) -> tuple[float, float]:
    ends = [check_float(end, name, -limit, limit) for end in as_tuple(value)]
    if len(ends) not in (1, 2) or ends[0] > ends[-1]:
        raise ValueError(
            f"{name} must be a number or a pair (low, high); got {value!r}"
        )
    return ends[0], ends[-1]


def simulate_cointegration(
    n_units: int = 10,
    n_periods: int = 30,
    *,
    cointegrated: float = 1.0,
    n_regressors: int = 1,
    common_regressor: bool = False,
    factors: Literal["shocks", "levels", "shared"] = "shocks",
    loadings: float | tuple[float, float] = (-1.0, 6.0),
    persistence: float | tuple[float, float] = (0.2, 0.4),
    drift: float | tuple[float, float] = 0.0,
    error_drift: float | tuple[float, float] = 0.0,
    error_ar: float = 0.0,
    error_ma: float = 0.0,
    correlation: float = 0.0,
    subunits: int = 1,
    rng: Seed = None,
) -> pd.DataFrame:
    """Simulate the designs of Fachin (2007): y is the sum of the regressors plus an error.

    Regressors are random walks. The error is an autoregression in a cointegrated unit,
    and a random walk otherwise. A pair (low, high) is drawn uniformly for each unit.

    Parameters
    ----------
    n_units, n_periods : int
    cointegrated : float
        The share of the units, from the first on, that are cointegrated.
    n_regressors : int
    common_regressor : bool
        All units share the first unit's first regressor.
    factors : {"shocks", "levels", "shared"}
        How white-noise factors make units dependent. "shocks" adds one to each
        variable's shocks. "levels" adds it to the level, as the paper prints it.
        "shared" adds one factor to all levels and feeds the error back into the
        regressors (the paper's a1 is -0.5), which comes closest to the paper's tables.
    loadings : float or pair
        Of the factors; 0 makes units independent.
    persistence : float or pair
        The error's autoregressive coefficient in a cointegrated unit.
    drift, error_drift : float or pair
        The mean of the regressors' shocks, and of the error's.
    error_ar, error_ma : float
        ARMA(1, 1) coefficients of the error's own shocks.
    correlation : float
        Between the own shocks of the error and of the first regressor.
    subunits : int
        This many consecutive units share their variance, loadings and persistence, as
        parts of one region.
    rng : int or Generator, optional

    Returns
    -------
    DataFrame
        With ``unit``, ``time``, ``y`` and ``x1``, ``x2``, and so on.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> sms.datasets.simulate_cointegration(5, 20, n_regressors=2, rng=0).shape
    (100, 5)
    """
    n = check_int(n_units, "n_units", 1)
    periods = check_int(n_periods, "n_periods", 1)
    k = check_int(n_regressors, "n_regressors", 1)
    parts = check_int(subunits, "subunits", 1)
    share = check_float(cointegrated, "cointegrated", 0, 1, closed=True)
    check_choice(factors, "factors", ("shocks", "levels", "shared"))
    ar = check_float(error_ar, "error_ar", -1, 1)
    ma = check_float(error_ma, "error_ma")
    corr = check_float(correlation, "correlation", -1, 1, closed=True)
    length = periods + _BURN
    require_memory(40.0 * length * n * (k + 1), "the simulated panel")
    random = np.random.default_rng(spawn_seeds(rng, 1)[0])

    def by_unit(bounds: tuple[float, float], *shape: int) -> Any:
        values = random.uniform(*bounds, size=(*shape, -(-n // parts)))
        return values.repeat(parts, axis=-1)[..., :n]

    phi = by_unit(_bounds(persistence, "persistence", 1))
    phi[round(share * n) :] = 1
    # Axes are time, variable and unit; variable 0 is the error.
    shocks = random.standard_normal((length, 1 + k, n)) * np.sqrt(by_unit((0.5, 1.5)))
    own = corr * shocks[:, 1] + np.sqrt(1 - corr**2) * shocks[:, 0]
    own[1:] += ma * own[:-1]
    if ar:
        for t in range(1, length):
            own[t] += ar * own[t - 1]
    shocks[:, 0] = own + by_unit(_bounds(error_drift, "error_drift"))
    shocks[:, 1:] += by_unit(_bounds(drift, "drift"), k)
    common = random.standard_normal((length, 1 if factors == "shared" else 1 + k, 1))
    common = common * by_unit(_bounds(loadings, "loadings"), 1 + k)
    if factors == "shocks":
        shocks += common
    paths = shocks.cumsum(axis=0)
    if share:
        for t in range(1, length):
            paths[t, 0] = phi * paths[t - 1, 0] + shocks[t, 0]
    if factors != "shocks":
        paths += common
    error = paths[_BURN:, :1]
    x = paths[_BURN:, 1:]
    if factors == "shared":
        x = (x - 0.5 * error) / 1.5
    if check_bool(common_regressor, "common_regressor"):
        x[:, 0] = x[:, 0, :1]
    columns = {
        "unit": np.repeat(np.arange(n), periods),
        "time": np.tile(np.arange(1, periods + 1), n),
        "y": (x.sum(axis=1) + error[:, 0]).T.ravel(),
    }
    return pd.DataFrame(columns | {f"x{j + 1}": x[:, j].T.ravel() for j in range(k)})
