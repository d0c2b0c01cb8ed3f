"""Data that meet and that break each tested row of the cointegration models' ``checks()``."""

import numpy as np

from tests.assumptions import Trial
from tests.cointegration.helpers import coint, from_grids, panel, pmg


def cointegrated(seed, n_periods=50):
    options = {"n_regressors": 1, "loadings": 0, "persistence": (0.6, 0.8)}
    return panel(20, n_periods, seed, **options)


def confirmed(seed):
    return coint(cointegrated(seed), "y ~ x1").fit(199, fdb=False, rng=seed)


def noisy(seed):
    """No cointegration: the error is a random walk whose shocks have an MA of -0.5."""
    data = panel(
        10, 30, seed, n_regressors=1, loadings=0, cointegrated=0, error_ma=-0.5
    )
    return coint(data, "y ~ x1").fit(199, fdb=False, rng=seed)


def compared(seed):
    res = noisy(seed)
    assert res.westerlund(reps=19, rng=seed).notna().all(axis=None)
    return res


def pooled(seed, root, first_unit=0):
    """Ten units whose errors have a root of 0.4, but for the first."""
    x, error = np.random.default_rng(seed).normal(size=(2, 50, 10))
    roots = np.r_[root, np.full(9, 0.4)]
    for t in range(1, 50):
        error[t] += roots * error[t - 1]
    data = from_grids(x.cumsum(axis=0) + error, x.cumsum(axis=0))
    return pmg(data[data.unit >= first_unit], "y ~ x1").fit()


TRIALS = [
    *(
        Trial(
            "cointegration test",
            check,
            confirmed,
            noisy,
            compared,
            "compare westerlund()",
            cured=False,
            design="no cointegration, and a moving average of -0.5 in the error's shocks",
            seed=1,
        )
        for check in ("variance_ratio", "four_lags")
    ),
    Trial(
        "PooledMeanGroup",
        "stability",
        lambda seed: pooled(seed, 0.4),
        lambda seed: pooled(seed, 1.1),
        lambda seed: pooled(seed, 1.1, first_unit=1),
        "a fit without them",
        design="one unit of ten whose error has a root of 1.1",
    ),
]
