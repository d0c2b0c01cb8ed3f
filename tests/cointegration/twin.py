"""The kernel in plain NumPy, batched over draws."""

import numpy as np


def regress(z, y):
    """Coefficients, residuals and inv(Z'Z) for each draw."""
    inverse = np.linalg.inv(z.swapaxes(1, 2) @ z)
    coef = inverse @ (z.swapaxes(1, 2) @ y[..., None])
    return coef[..., 0], y - (z @ coef)[..., 0], inverse


def residuals(y, x, n_deterministic):
    basis = np.linalg.qr(np.vander(np.arange(y.shape[1]), n_deterministic, True))[0]
    x = np.broadcast_to(x - basis @ (basis.T @ x), (len(y), *x.shape[1:]))
    return regress(x, y - (y @ basis) @ basis.T)[1]


def adf_regression(e, lags, skip):
    """All t ratios and the residual sum of squares, without the first ``skip`` rows."""
    d = np.diff(e)
    n = d.shape[1]
    columns = [e[:, skip:n], *(d[:, skip - j : n - j] for j in range(1, lags + 1))]
    coef, resid, inverse = regress(
        np.stack(columns, axis=1).swapaxes(1, 2), d[:, skip:]
    )
    rss = np.einsum("ij,ij->i", resid, resid)
    variance = rss[:, None] / (n - skip - lags - 1) * inverse.diagonal(0, 1, 2)
    return coef / np.sqrt(variance), rss


def adf(e, max_lag, autolag):
    lags = np.full(len(e), 0 if autolag else max_lag)
    if autolag == "t-stat":
        for p in range(1, max_lag + 1):
            lags[abs(adf_regression(e, p, max_lag)[0][:, -1]) >= 1.6448536269514722] = p
    elif autolag:
        rows = e.shape[1] - 1 - max_lag
        penalty = 2 if autolag == "aic" else np.log(rows)
        scores = [
            rows * np.log(adf_regression(e, p, max_lag)[1]) + penalty * p
            for p in range(max_lag + 1)
        ]
        lags = np.argmin(scores, axis=0)
    statistics = np.empty(len(e))
    for p in np.unique(lags):
        statistics[lags == p] = adf_regression(e[lags == p], p, p)[0][:, 0]
    return statistics


def walk(origin, steps, index):
    """Paths from the origin, with the steps of each draw taken at its indices."""
    taken = steps[np.arange(len(steps))[:, None], index]
    origin = np.broadcast_to(origin, taken[:, :1].shape)
    return np.concatenate([origin, taken], axis=1).cumsum(axis=1)


def variance_ratio(e):
    return (e.cumsum(axis=1) ** 2).sum(axis=1) / (e.shape[1] ** 2 * (e**2).sum(axis=1))


def unit_statistics(data, indices, max_lag, autolag):
    return resampled(data, indices, lambda e: adf(e, max_lag, autolag))


def resampled(data, indices, statistic):
    """(levels, draws, units), with each pseudo-panel built in full."""
    levels, sequences, draws, _ = indices.shape
    out, fixed = np.empty((levels, draws, len(data))), data.n_deterministic
    for i, first in enumerate(data.first):
        values = data.unit(i)[None]
        y, x, n = (
            values[..., 0],
            values[..., 1:][..., data.uses[i]],
            values.shape[1] - 1,
        )
        own = (
            indices
            if (data.lengths == data.n_periods).all()
            else (indices[..., first : first + n] - first) % n
        )
        for level, index in enumerate(own):
            if sequences == 2:
                y = walk(y[:, :1], np.diff(y), index[0])
                x = walk(x[:, :1], np.diff(x, axis=1), index[1])
            else:
                e = residuals(y, x, fixed)
                rho = (e[:, 1:] * e[:, :-1]).sum(axis=1) / (e[:, :-1] ** 2).sum(axis=1)
                v = e[:, 1:] - rho[:, None] * e[:, :-1]
                y = y - e + walk(0.0, v - v.mean(axis=1, keepdims=True), index[0])
            out[level, :, i] = statistic(residuals(y, x, fixed))
    return out
