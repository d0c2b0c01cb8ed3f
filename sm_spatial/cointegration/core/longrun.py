"""Cointegrating regressions by unit: OLS, FM-OLS, DOLS, CCE, and Phillips-Ouliaris tests.

A unit has y = z b + e over T periods, where z holds the deterministic terms and then the
regressors x, whose changes are dx. Arrays lead with an axis of units of the same shape.

FM-OLS (Phillips and Hansen 1990). For h = (e, dx), with e from OLS, ``one_sided`` is
C_0 + L and ``omega`` is C_0 + L + L', as in :func:`bartlett_sums`. On periods 2 to T,

    loading = inv(omega_xx) omega_xe,    bias = one_sided_ex - loading' one_sided_xx,
    b = inv(z'z) (z'(y - dx loading) - (T - 1) (0, bias)'),
    cov(b) = (omega_ee - omega_ex loading) inv(z'z).

DOLS (Stock and Watson 1993) adds leads and lags of dx to z; cov(b) is inv(z'z) times the
residuals' long-run variance. CCE (Pesaran 2006) adds each period's averages of y and x.

Phillips and Ouliaris (1990). With rho the slope of e[t] on e[t-1], u its residuals,
q = sum e[t-1]^2, and s = (T - 1) L of u:

    Z_alpha = T (rho - 1 - s / q),    Z_t = (rho - 1 - s / q) sqrt(q T / (u'u + 2 s)).

:func:`between_units` is our own; see docs/studies/cointegration.md.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sm_spatial.cointegration.core.series import Batch, UnitSeries, deterministic_terms
from sm_spatial.linalg.timeseries import bartlett_sums, long_run_variance
from sm_spatial.tools.typing import FloatArray, IntArray


class Estimates(NamedTuple):
    """Coefficients and standard errors by unit, and residuals with NaN on lost rows."""

    params: FloatArray
    bse: FloatArray
    resid: FloatArray


def default_bandwidth(lengths: IntArray) -> IntArray:
    """Newey and West's rule of thumb for Bartlett weights."""
    return (4 * (lengths / 100) ** (2 / 9)).astype(np.int64)


def least_squares(
    z: FloatArray, y: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Coefficients, residuals and inv(Z'Z), by QR; leading axes are a batch."""
    q, r = np.linalg.qr(z)
    inverse = np.linalg.inv(r)
    rotated = q.swapaxes(-1, -2) @ y[..., None]
    resid = y - (q @ rotated)[..., 0]
    return (inverse @ rotated)[..., 0], resid, inverse @ inverse.swapaxes(-1, -2)


def _design(x: FloatArray, n_deterministic: int) -> FloatArray:
    terms = deterministic_terms(np.arange(x.shape[1]), n_deterministic)
    return np.concatenate([np.broadcast_to(terms, (len(x), *terms.shape)), x], axis=2)


def _autoregression(e: FloatArray) -> FloatArray:
    """Each row's slope on its own lag."""
    return (e[:, 1:] * e[:, :-1]).sum(axis=1) / (e[:, :-1] ** 2).sum(axis=1)


def _standard_errors(variance: FloatArray, inverse: FloatArray) -> FloatArray:
    return np.sqrt(variance[:, None] * inverse.diagonal(axis1=1, axis2=2))


def ols(batch: Batch, n_deterministic: int, bandwidth: int) -> Estimates:
    """Static OLS. It has no valid standard errors with integrated regressors."""
    params, resid, _ = least_squares(_design(batch.x, n_deterministic), batch.y)
    return Estimates(params, np.full_like(params, np.nan), resid)


def fmols(batch: Batch, n_deterministic: int, bandwidth: int) -> Estimates:
    """Fully modified OLS, with standard errors."""
    x = batch.x
    z = _design(x, n_deterministic)
    resid = least_squares(z, batch.y)[1]
    if n_deterministic == 2:
        # The changes of the detrended regressors.
        basis = np.linalg.qr(z[0, :, :2])[0]
        x = x - basis @ (basis.T @ x)
    dx = np.diff(x, axis=1)
    now, lagged = bartlett_sums(np.dstack([resid[:, 1:], dx]), bandwidth)
    one_sided = now + lagged
    omega = one_sided + lagged.swapaxes(1, 2)
    loading = np.linalg.solve(omega[:, 1:, 1:], omega[:, 1:, :1])
    bias = one_sided[:, :1, 1:] - loading.swapaxes(1, 2) @ one_sided[:, 1:, 1:]
    params, _, inverse = least_squares(
        z[:, 1:], batch.y[:, 1:] - (dx @ loading)[..., 0]
    )
    params -= dx.shape[1] * (bias @ inverse[:, n_deterministic:])[:, 0]
    variance = omega[:, 0, 0] - (omega[:, :1, 1:] @ loading)[:, 0, 0]
    resid = batch.y - (z @ params[..., None])[..., 0]
    return Estimates(params, _standard_errors(variance, inverse), resid)


def dols_design(
    x: FloatArray, n_deterministic: int, leads: int, lags: int
) -> tuple[FloatArray, slice]:
    """The levels with lagged, current and led differences, and the rows that have all."""
    dx = np.diff(x, axis=1)
    rows = slice(1 + lags, x.shape[1] - leads)
    count = rows.stop - rows.start
    shifted = [dx[:, j : j + count] for j in range(lags + leads + 1)]
    return np.dstack([_design(x, n_deterministic)[:, rows], *shifted]), rows


def dols(
    batch: Batch, n_deterministic: int, bandwidth: int, leads: int, lags: int
) -> Estimates:
    """Dynamic OLS, with standard errors from the residuals' long-run variance."""
    z, rows = dols_design(batch.x, n_deterministic, leads, lags)
    params, resid, inverse = least_squares(z, batch.y[:, rows])
    bse = _standard_errors(long_run_variance(resid, bandwidth), inverse)
    resid = np.pad(resid, ((0, 0), (1 + lags, leads)), constant_values=np.nan)
    kept = n_deterministic + batch.x.shape[2]
    return Estimates(params[:, :kept], bse[:, :kept], resid)


def levels_design(
    data: UnitSeries, batch: Batch, averages: FloatArray | None
) -> FloatArray:
    """The regression in levels, followed by any ``averages``, which are periods by series."""
    z = _design(batch.x, data.n_deterministic)
    return z if averages is None else np.dstack([z, averages[_periods(data, batch)]])


def _periods(data: UnitSeries, batch: Batch) -> IntArray:
    return data.first[batch.units, None] + np.arange(batch.y.shape[1])


def cce(data: UnitSeries, averages: FloatArray) -> Estimates:
    """Common correlated effects: the slopes as units by regressors, without errors."""
    params = np.full(data.uses.shape, np.nan)
    resid = np.empty(len(data.values))
    for batch in data.batches:
        z = levels_design(data, batch, averages)
        found, resid[batch.rows], _ = least_squares(z, batch.y)
        slopes = found[:, data.n_deterministic :][:, : len(batch.regressors)]
        params[np.ix_(batch.units, batch.regressors)] = slopes
    return Estimates(params, np.full_like(params, np.nan), resid)


def between_units(data: UnitSeries, averages: FloatArray | None) -> FloatArray:
    """What covariances between units add to the variance of each mean coefficient.

    A unit's OLS error is sum_t k[t] e[t], with k a column of z inv(z'z). If e is an AR(1),
    that is a sum of ``parts`` g[t] = c[t] (e[t] - rho e[t-1]), with c[t] = k[t] + rho c[t+1].
    Only parts of one period are taken to be correlated across units, which adds

        max(0, sum_t (sum_i g)^2 - sum g^2) / (N (N - 1)).
    """
    fixed = data.n_deterministic
    width = fixed + data.uses.shape[1]
    sums = np.zeros((data.n_periods, width))
    squares = np.zeros(width)
    count = np.zeros(width)
    for batch in data.batches:
        z = levels_design(data, batch, averages)
        terms = np.r_[:fixed, fixed + batch.regressors]
        _, e, inverse = least_squares(z, batch.y)
        length = e.shape[1]
        rho = _autoregression(e)
        # The estimate of rho is too small in short series.
        rho = np.clip(rho + 2 * (1 + 3 * rho) / length, -0.97, 0.97)[:, None]
        weights = z @ inverse[..., : len(terms)]
        for t in range(length - 2, -1, -1):
            weights[:, t] += rho * weights[:, t + 1]
        shocks = e - rho * np.pad(e[:, :-1], ((0, 0), (1, 0)))
        parts = weights * shocks[..., None]
        np.add.at(sums, (_periods(data, batch)[..., None], terms), parts)
        squares[terms] += (parts**2).sum(axis=(0, 1))
        count[terms] += len(e)
    products = (sums**2).sum(axis=0) - squares
    return np.maximum(products, 0) / np.maximum(count * (count - 1), 1)


def by_unit(
    estimator: Callable[..., Estimates],
    data: UnitSeries,
    bandwidths: IntArray,
    *options: Any,
) -> Estimates:
    """Units by terms, NaN where a term is left out; and residuals on the data's rows."""
    fixed = data.n_deterministic
    params, bse = np.full((2, len(data), fixed + data.uses.shape[1]), np.nan)
    resid = np.empty(len(data.values))
    for batch in data.batches:
        cells = np.ix_(batch.units, [*range(fixed), *(fixed + batch.regressors)])
        found = estimator(batch, fixed, int(bandwidths[batch.units[0]]), *options)
        params[cells] = found.params
        bse[cells] = found.bse
        resid[batch.rows] = found.resid
    return Estimates(params, bse, resid)


def relation(params: FloatArray, ages: IntArray, x: FloatArray) -> FloatArray:
    """Each row's long-run level, given that row's coefficients from :func:`by_unit`."""
    terms = deterministic_terms(ages, params.shape[1] - x.shape[1])
    return np.einsum("ij,ij->i", np.hstack([terms, x]), np.nan_to_num(params))


def phillips_ouliaris(data: UnitSeries, bandwidths: IntArray) -> FloatArray:
    """Z_alpha and Z_t of each unit's OLS residuals, in two rows."""
    statistics = np.empty((2, len(data)))
    for batch in data.batches:
        e = least_squares(_design(batch.x, data.n_deterministic), batch.y)[1]
        length = e.shape[1]
        q = (e[:, :-1] ** 2).sum(axis=1)
        rho = _autoregression(e)
        u = e[:, 1:] - rho[:, None] * e[:, :-1]
        now, lagged = bartlett_sums(u[..., None], int(bandwidths[batch.units[0]]))
        squares = (length - 1) * now[:, 0, 0]
        s = (length - 1) * lagged[:, 0, 0]
        corrected = rho - 1 - s / q
        statistics[0, batch.units] = length * corrected
        statistics[1, batch.units] = corrected * np.sqrt(q * length / (squares + 2 * s))
    return statistics
