"""Westerlund's (2007) error-correction tests, with the conventions of Stata's xtwest.

Each unit regresses dy[t] on the deterministic terms and x[t-1] (``levels``), on leads and
lags of dx (``changes``), and on y[t-1] and lags of dy (``own``). Let ``alpha`` be the slope
of y[t-1], 1 / ``q`` its entry of inv(Z'Z), and ``df`` the residual degrees of freedom. Let u
be dy less all fitted terms but those in dx, and ``ratio`` the root of u's long-run variance
over that of dy. With sums and means over the units,

    Gt = mean of alpha's t ratios,      Ga = mean(df alpha / ratio),
    A = sum(alpha q / ratio) / sum(q),  Pa = mean(df) A,
    Pt = A / sqrt(mean(RSS / ratio^2) / (mean(df) sum(q))).

The p-values are our own (docs/studies/cointegration.md). A draw of ``wild.py`` rebuilds dy
from its regression on a constant and the differences alone, and keeps that constant only
if the model has a trend. The regressors stay, so each unit's are factorised once.
"""

from dataclasses import dataclass

import numpy as np

from sm_spatial.cointegration.core import wild
from sm_spatial.cointegration.core.longrun import least_squares
from sm_spatial.cointegration.core.series import UnitSeries, deterministic_terms
from sm_spatial.linalg.timeseries import adf_terms, long_run_variance
from sm_spatial.tools.parallel import Work
from sm_spatial.tools.typing import FloatArray, IntArray

NAMES = ("Gt", "Ga", "Pt", "Pa")


@dataclass(frozen=True)
class Orders:
    """The lags and leads of the differences, and the Bartlett bandwidth."""

    lags: int
    leads: int
    bandwidth: int


def _own_terms(y: FloatArray, lags: int) -> FloatArray:
    """On a new axis before time: the lagged level, the lagged changes, and the change."""
    level, lagged, change = adf_terms(y, lags)
    return np.stack([level, *lagged, change], axis=-2)


def regression(
    values: FloatArray, n_deterministic: int, orders: Orders
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """A unit's terms: deterministic and lagged x; changes of x; and those in y.

    Only the changes of x stop short of the last ``leads`` periods.
    """
    x = values[:, 1:]
    lags = orders.lags
    dx = np.diff(x, axis=0)
    count = len(dx) - lags - orders.leads
    fixed = deterministic_terms(np.arange(len(x) - 1 - lags), n_deterministic)
    changes = np.hstack([dx[j : j + count] for j in range(lags + orders.leads + 1)])
    return np.hstack([fixed, x[lags:-1]]), changes, _own_terms(values[:, 0], lags).T


class Unit:
    """One unit, with all that involves only its regressors worked out once."""

    def __init__(
        self, values: FloatArray, first: int, n_deterministic: int, orders: Orders
    ) -> None:
        if n_deterministic:
            values = values - values[0]
        self.y = values[:, 0]
        self.orders = orders
        self.has_trend = n_deterministic == 2
        self.levels, changes, own = regression(values, n_deterministic, orders)
        n = len(changes)
        self.basis, triangle = np.linalg.qr(np.hstack([self.levels[:n], changes]))
        self.to_levels = np.linalg.inv(triangle)[: self.levels.shape[1]].T
        self.df = n - len(triangle) - 1 - orders.lags
        self.periods = slice(first + 1 + orders.lags, first + 1 + orders.lags + n)
        null = np.column_stack([own[:n, 1:-1], changes, np.ones(n)])
        params, self.shocks, _ = least_squares(null, own[:n, -1])
        self.ar = params[: orders.lags]
        self.removed_drift = 0.0 if self.has_trend else params[-1]

    def redrawn(self, signs: FloatArray) -> FloatArray:
        """Responses without error correction, one for each row of sign changes."""
        moves = np.zeros((len(signs), len(self.y)))
        start = 1 + self.orders.lags
        changes = signs[:, self.periods] * self.shocks
        moves[:, start : start + len(self.shocks)] = wild.propagate(
            changes - self.removed_drift, self.ar
        )
        return self.y + moves.cumsum(axis=1)

    def terms(self, y: FloatArray) -> FloatArray:
        """For each row of responses, this unit's part in five sums over the units."""
        own = _own_terms(y, self.orders.lags)
        n = len(self.basis)
        # By Frisch-Waugh, purge the terms in y of the others, and regress among them.
        stacked = own[..., :n].reshape(-1, n)
        loadings = stacked @ self.basis
        purged = (stacked - loadings @ self.basis.T).reshape(len(y), -1, n)
        gram = np.einsum("dit,djt->dij", purged, purged)
        inverse = np.linalg.inv(gram[:, :-1, :-1])
        params = np.einsum("dij,dj->di", inverse, gram[:, -1, :-1])
        weights = np.column_stack([-params, np.ones(len(y))])
        rss = np.einsum("di,di->d", weights, gram[:, -1])

        # u is dy less its own fitted terms, less the fitted levels; it has the last rows too.
        loadings = loadings.reshape(*weights.shape, -1)
        level_params = np.einsum("di,dik->dk", weights, loadings) @ self.to_levels
        u = np.einsum("di,dit->dt", weights, own) - level_params @ self.levels.T
        dy = np.diff(y)
        if self.has_trend:
            dy -= dy.mean(axis=1, keepdims=True)
        bandwidth = self.orders.bandwidth
        ratio = np.sqrt(
            long_run_variance(u, bandwidth) / long_run_variance(dy, bandwidth)
        )
        alpha = params[:, 0]
        q = 1 / inverse[:, 0, 0]
        t = alpha * np.sqrt(q * self.df / rss)
        return np.array(
            [t, self.df * alpha / ratio, alpha * q / ratio, q, rss / ratio**2]
        )


def _statistics(units: list[Unit], signs: FloatArray | None) -> FloatArray:
    """Draws by the four statistics; without signs, those of the data."""
    count = len(units)
    df = np.mean([unit.df for unit in units])
    with np.errstate(invalid="ignore", divide="ignore"):
        parts = [
            u.terms(u.y[None] if signs is None else u.redrawn(signs)) for u in units
        ]
        gt, ga, weighted, q, rss = np.sum(parts, axis=0)
        alpha = weighted / q
        pt = alpha / np.sqrt(rss / count / (df * q))
    return np.column_stack([gt / count, ga / count, pt, df * alpha])


def _draw_chunk(
    draws: int, rng: np.random.Generator, units: list[Unit], periods: int
) -> FloatArray:
    return _statistics(units, wild.sign_changes(rng, draws, periods))


def run_test(
    data: UnitSeries, orders: Orders, reps: int, work: Work
) -> tuple[FloatArray, IntArray, int]:
    """The statistics, how many draws lie at or below each, and how many draws count."""
    units = [
        Unit(data.used(i), int(first), data.n_deterministic, orders)
        for i, first in enumerate(data.first)
    ]
    (observed,) = _statistics(units, None)
    below = np.zeros(len(NAMES), np.int64)
    valid = 0
    size = wild.chunk_size(len(data.values), 256)
    arguments = (units, data.n_periods)
    for draws in work.chunks(_draw_chunk, reps, size, arguments, label="Westerlund"):
        draws = draws[np.isfinite(draws).all(axis=1)]
        below += (draws <= observed).sum(axis=0)
        valid += len(draws)
    return observed, below, valid
