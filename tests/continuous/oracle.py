"""statsmodels' Kalman filter on the stacked system, from parameters by name."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import linalg, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother


def exact_step(drift, diffusion, h):
    """F, H and W, each from one matrix exponential."""
    m = len(drift)

    def integral(a):
        block = np.block([[a, np.eye(len(a))], [np.zeros((len(a), 2 * len(a)))]])
        return linalg.expm(block * h)[: len(a), len(a) :]

    both = np.kron(drift, np.eye(m)) + np.kron(np.eye(m), drift)
    noise = (integral(both) @ diffusion.ravel()).reshape(m, m)
    return linalg.expm(drift * h), integral(drift), noise


def matrices(params, states=("y1", "y2"), inputs=("u1", "u2"), stationary=False):
    """Each state gets a random intercept; an absent parameter is zero."""
    n = len(states)

    def block(kind, rows, columns=None):
        names = [[f"{r}.{c}" for c in columns] if columns else [r] for r in rows]
        return np.array(
            [[params.get(f"{kind}.{x}", 0.0) for x in row] for row in names]
        )

    def symmetric(kind):
        upper = block(kind, states, states)
        return upper + np.triu(upper, 1).T

    a, zero, eye = block("drift", states, states), np.zeros((n, n)), np.eye(n)
    b = np.hstack([block("intercept", states), block("input", states, inputs)])
    b0 = np.hstack(
        [block("initial_mean", states), block("initial_input", states, inputs)]
    )
    q, phi, random = map(symmetric, ("diffusion", "initial_cov", "random_cov"))
    cross = block("random_initial_cov", states, states)
    if stationary:
        inverse = np.linalg.inv(a)
        b0, cross = -inverse @ b, -random @ inverse.T
        phi = linalg.solve_continuous_lyapunov(a, -q) + inverse @ random @ inverse.T
    return SimpleNamespace(
        drift=np.block([[a, eye], [zero, zero]]),
        diffusion=linalg.block_diag(q, zero),
        effects=np.vstack([b, 0 * b]),
        start=np.vstack([b0, 0 * b]),
        cov=np.block([[phi, cross.T], [cross, random]]),
        loadings=np.hstack([eye, zero]),
        errors=block("error_var", states).ravel(),
        rho=params.get("rho", 0.0),
        states=list(states),
        inputs=list(inputs),
    )


def stacked(model, data, weights=None, times=(), keep=slice(None)):
    """The filter for all units at once; ``keep`` picks the states that it carries."""
    ids = sorted(set(data.unit)) if weights is None else list(weights.ids)
    size, grid = len(ids), np.union1d(data.time, times)
    rows = pd.MultiIndex.from_product([grid, ids])
    full = data.astype({"time": float}).set_index(["time", "unit"]).reindex(rows)
    u = full[model.inputs].groupby(level=1).ffill().fillna(0).to_numpy()
    u = np.column_stack([np.ones(len(u)), u]).reshape(len(grid), size, -1)
    eye = np.eye(size)
    s = eye if weights is None else eye - model.rho * weights.sparse.toarray()
    spread = np.linalg.inv(s.T @ s)
    k = size * len(model.drift[keep])
    kalman = KalmanSmoother(size * len(model.states), k, k_posdef=k, tolerance=0)
    kalman.bind(
        np.ascontiguousarray(full[model.states].to_numpy().reshape(len(grid), -1))
    )
    steps = [
        exact_step(model.drift, model.diffusion, h)
        for h in np.diff(grid, append=grid[-1] + 1)
    ]
    kalman["design"] = np.kron(eye, model.loadings[:, keep])
    kalman["obs_cov"] = np.kron(eye, np.diag(model.errors))
    kalman["selection"] = np.eye(k)
    kalman["transition"] = np.dstack(
        [np.kron(eye, f[keep][:, keep]) for f, _, _ in steps]
    )
    kalman["state_cov"] = np.dstack(
        [np.kron(spread, w[keep][:, keep]) for *_, w in steps]
    )
    kalman["state_intercept"] = np.column_stack(
        [
            (u[t] @ (h @ model.effects)[keep].T).ravel()
            for t, (_, h, _) in enumerate(steps)
        ]
    )
    kalman.initialize_known(
        (u[0] @ model.start[keep].T).ravel(), np.kron(spread, model.cov[keep][:, keep])
    )
    return kalman


def smoothed(model, data, weights, times):
    """Means and variances as (unit, time, state), the random intercepts last."""
    out = stacked(model, data, weights, times).smooth()
    places = np.searchsorted(np.union1d(data.time, times), times)
    return [
        part[places].reshape(len(places), -1, len(model.drift)).transpose(1, 0, 2)
        for part in (out.smoothed_state.T, out.smoothed_state_cov.diagonal())
    ]


def dense(model, data, weights=None, groups=None):
    """The residuals and covariance of all observed cells, and each one's period dummies.

    ``groups`` has a row of dummies for each unit.
    """
    ids = sorted(set(data.unit)) if weights is None else list(weights.ids)
    grid, m = np.unique(data.time), len(model.drift)
    full = data.set_index(["unit", "time"]).reindex(
        pd.MultiIndex.from_product([ids, grid])
    )
    u = full[model.inputs].groupby(level=0).ffill().fillna(0).to_numpy()
    u = np.column_stack([np.ones(len(u)), u]).reshape(len(ids), len(grid), -1)
    means, cov = [u[:, 0] @ model.start.T], model.cov
    for t, h in enumerate(np.diff(grid)):
        f, integral, noise = exact_step(model.drift, model.diffusion, h)
        means.append(means[-1] @ f.T + u[:, t] @ (integral @ model.effects).T)
        cross = f @ cov[-m:]
        cov = np.block([[cov, cross.T], [cross, cross[:, -m:] @ f.T + noise]])
    loadings, eye = np.kron(np.eye(len(grid)), model.loadings), np.eye(len(ids))
    s = eye if weights is None else eye - model.rho * weights.sparse.toarray()
    cov = np.kron(np.linalg.inv(s.T @ s), loadings @ cov @ loadings.T)
    cov += np.diag(np.tile(model.errors, len(ids) * len(grid)))
    resid = (
        full[model.states].to_numpy().ravel() - (np.hstack(means) @ loadings.T).ravel()
    )
    seen = ~np.isnan(resid)
    groups = np.ones((len(ids), 1)) if groups is None else groups
    dummies = np.kron(groups, np.eye(len(loadings)))
    return resid[seen], cov[np.ix_(seen, seen)], dummies[seen]


def with_period_effects(model, data, weights=None, groups=None):
    """The log density of orthonormal contrasts, the GLS effects, and their Wald statistic."""
    resid, cov, dummies = dense(model, data, weights, groups)
    kept = dummies.any(axis=0)
    contrasts = linalg.null_space(dummies.T)
    loglike = stats.multivariate_normal(cov=contrasts.T @ cov @ contrasts).logpdf(
        resid @ contrasts
    )
    weighted, effects = (
        np.linalg.solve(cov, dummies[:, kept]),
        np.full(len(kept), np.nan),
    )
    effects[kept] = np.linalg.solve(weighted.T @ dummies[:, kept], resid @ weighted)
    return (
        loglike,
        effects.reshape(-1, len(model.states)),
        effects[kept] @ (resid @ weighted),
    )
