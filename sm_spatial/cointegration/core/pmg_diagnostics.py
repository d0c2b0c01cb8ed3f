"""Specification tests of one unit's error-correction equation, by statsmodels."""

import warnings

import numpy as np
from statsmodels.regression.linear_model import OLS
from statsmodels.stats.diagnostic import acorr_breusch_godfrey, het_breuschpagan
from statsmodels.stats.stattools import jarque_bera

from sm_spatial.tools.typing import FloatArray

TESTS = ("serial_correlation", "functional_form", "normality", "heteroskedasticity")


def residual_tests(
    y: FloatArray, z: FloatArray, change: FloatArray, lags: int
) -> list[float]:
    """The statistic and the p-value of each of ``TESTS``; NaN where rows are too few.

    ``y`` on ``z`` is the unit's regression given the pooled slopes, and ``change`` is
    the difference of the response, whose fitted square the second and last tests use.
    """
    rows, spare = len(y), len(y) - z.shape[1]
    if z.shape[1] == 0:
        return [np.nan] * 4 + [*jarque_bera(y)[:2]] + [np.nan] * 2
    # An orthonormal basis gives the same tests, whatever the regressors' units.
    basis = np.linalg.qr(z)[0]
    fit = OLS(y / y.std(), basis).fit()
    squares = (change / y.std() - fit.resid) ** 2
    squares /= squares.mean()
    serial = form = (np.nan, np.nan)
    if spare > lags + 1:
        with warnings.catch_warnings():
            # statsmodels is moving to a named tuple, which begins with the same two items.
            warnings.filterwarnings("ignore", "acorr_breusch_godfrey", FutureWarning)
            serial = tuple(acorr_breusch_godfrey(fit, nlags=lags))[:2]
    if spare > 1:
        wider = OLS(fit.model.endog, np.column_stack([basis, squares])).fit()
        form = wider.compare_lm_test(fit)[:2]
    variance = het_breuschpagan(fit.resid, np.column_stack([np.ones(rows), squares]))
    return [*serial, *form, *jarque_bera(fit.resid)[:2], *variance[:2]]
