"""Cointegrating regressions by unit: OLS, FM-OLS, DOLS, CCE, and Phillips-Ouliaris tests.

Arrays lead with an axis of units that have the same shape. Coefficients come in the
order deterministic terms, regressors.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from sm_spatial.cointegration.core.series import Batch, UnitSeries, deterministic_terms
from sm_spatial.tools.typing import FloatArray, IntArray

Estimates = tuple[FloatArray, FloatArray]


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


def _autocovariances(h: FloatArray, bandwidth: int) -> tuple[FloatArray, FloatArray]:
    """The uncentred covariance, and the Bartlett sum of those of h_t with h_(t-j)."""
    past = np.zeros_like(h)
    for j in range(1, bandwidth + 1):
        past[:, j:] += (1 - j / (bandwidth + 1)) * h[:, :-j]
    scaled = h.swapaxes(1, 2) / h.shape[1]
    return scaled @ h, scaled @ past


def _standard_errors(variance: FloatArray, inverse: FloatArray) -> FloatArray:
    return np.sqrt(variance[:, None] * inverse.diagonal(axis1=1, axis2=2))


def ols(batch: Batch, n_deterministic: int, bandwidth: int) -> Estimates:
    """Static OLS. It has no valid standard errors with integrated regressors."""
    params = least_squares(_design(batch.x, n_deterministic), batch.y)[0]
    return params, np.full_like(params, np.nan)


def fmols(batch: Batch, n_deterministic: int, bandwidth: int) -> Estimates:
    """Fully modified OLS, with standard errors."""
    z, x = _design(batch.x, n_deterministic), batch.x
    resid = least_squares(z, batch.y)[1]
    if n_deterministic == 2:
        basis = np.linalg.qr(z[0, :, :2])[0]
        x = x - basis @ (basis.T @ x)
    dx = np.diff(x, axis=1)
    now, lagged = _autocovariances(np.dstack([resid[:, 1:], dx]), bandwidth)
    one_sided = now + lagged
    omega = one_sided + lagged.swapaxes(1, 2)
    loading = np.linalg.solve(omega[:, 1:, 1:], omega[:, 1:, :1])
    bias = one_sided[:, :1, 1:] - loading.swapaxes(1, 2) @ one_sided[:, 1:, 1:]
    params, _, inverse = least_squares(
        z[:, 1:], batch.y[:, 1:] - (dx @ loading)[..., 0]
    )
    params -= dx.shape[1] * (bias @ inverse[:, n_deterministic:])[:, 0]
    variance = omega[:, 0, 0] - (omega[:, :1, 1:] @ loading)[:, 0, 0]
    return params, _standard_errors(variance, inverse)


def dols_design(
    x: FloatArray, n_deterministic: int, leads: int, lags: int
) -> tuple[FloatArray, slice]:
    """The levels with lagged, current and led differences, and the rows that have all."""
    dx, rows = np.diff(x, axis=1), slice(1 + lags, x.shape[1] - leads)
    count = rows.stop - rows.start
    shifted = [dx[:, j : j + count] for j in range(lags + leads + 1)]
    return np.dstack([_design(x, n_deterministic)[:, rows], *shifted]), rows


def dols(
    batch: Batch, n_deterministic: int, bandwidth: int, leads: int, lags: int
) -> Estimates:
    """Dynamic OLS, with standard errors from the residuals' long-run variance."""
    z, rows = dols_design(batch.x, n_deterministic, leads, lags)
    params, resid, inverse = least_squares(z, batch.y[:, rows])
    now, lagged = _autocovariances(resid[..., None], bandwidth)
    bse = _standard_errors((now + 2 * lagged)[:, 0, 0], inverse)
    kept = n_deterministic + batch.x.shape[2]
    return params[:, :kept], bse[:, :kept]


def levels_design(
    data: UnitSeries, batch: Batch, averages: FloatArray | None
) -> FloatArray:
    """The regression in levels, followed by any ``averages``, which are periods by series."""
    z = _design(batch.x, data.n_deterministic)
    return z if averages is None else np.dstack([z, averages[_periods(data, batch)]])


def _periods(data: UnitSeries, batch: Batch) -> IntArray:
    return data.first[batch.units, None] + np.arange(batch.y.shape[1])


def cce(data: UnitSeries, averages: FloatArray) -> FloatArray:
    """Pesaran's common correlated effects slopes, as units by regressors."""
    params, fixed = np.full(data.uses.shape, np.nan), data.n_deterministic
    for batch in data.batches:
        found = least_squares(levels_design(data, batch, averages), batch.y)[0]
        params[np.ix_(batch.units, batch.regressors)] = found[
            :, fixed : fixed + batch.x.shape[2]
        ]
    return params


def between_units(data: UnitSeries, averages: FloatArray | None) -> FloatArray:
    """What covariances between units add to the variance of each mean coefficient.

    A unit's OLS error is a weighted sum of its residuals. Those are whitened by an AR(1),
    so that only shocks of the same period are taken to be correlated across units.
    """
    fixed, width = data.n_deterministic, data.n_deterministic + data.uses.shape[1]
    sums, squares, count = (
        np.zeros((data.n_periods, width)),
        np.zeros(width),
        np.zeros(width),
    )
    for batch in data.batches:
        z, terms = (
            levels_design(data, batch, averages),
            np.r_[:fixed, fixed + batch.regressors],
        )
        _, e, inverse = least_squares(z, batch.y)
        length, weights = e.shape[1], z @ inverse[..., : len(terms)]
        rho = (e[:, 1:] * e[:, :-1]).sum(axis=1) / (e[:, :-1] ** 2).sum(axis=1)
        # The estimate of rho is too small in short series.
        rho = np.clip(rho + 2 * (1 + 3 * rho) / length, -0.97, 0.97)[:, None]
        for t in range(length - 2, -1, -1):
            weights[:, t] += rho * weights[:, t + 1]
        parts = weights * (e - rho * np.pad(e[:, :-1], ((0, 0), (1, 0))))[..., None]
        np.add.at(sums, (_periods(data, batch)[..., None], terms), parts)
        squares[terms] += (parts**2).sum(axis=(0, 1))
        count[terms] += len(e)
    return np.maximum((sums**2).sum(axis=0) - squares, 0) / np.maximum(
        count * (count - 1), 1
    )


def by_unit(
    estimator: Callable[..., Estimates],
    data: UnitSeries,
    bandwidths: IntArray,
    *options: Any,
) -> Estimates:
    """Estimates and standard errors as units by terms; NaN where a term is left out."""
    fixed = data.n_deterministic
    params, bse = np.full((2, len(data), fixed + data.uses.shape[1]), np.nan)
    for batch in data.batches:
        cells = np.ix_(batch.units, [*range(fixed), *(fixed + batch.regressors)])
        bandwidth = int(bandwidths[batch.units[0]])
        params[cells], bse[cells] = estimator(batch, fixed, bandwidth, *options)
    return params, bse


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
        squares = (e[:, :-1] ** 2).sum(axis=1)
        rho = (e[:, 1:] * e[:, :-1]).sum(axis=1) / squares
        shocks = e[:, 1:] - rho[:, None] * e[:, :-1]
        now, lagged = (
            (length - 1) * part[:, 0, 0]
            for part in _autocovariances(
                shocks[..., None], int(bandwidths[batch.units[0]])
            )
        )
        z = rho - 1 - lagged / squares
        statistics[0, batch.units] = length * z
        statistics[1, batch.units] = z * np.sqrt(squares * length / (now + 2 * lagged))
    return statistics
