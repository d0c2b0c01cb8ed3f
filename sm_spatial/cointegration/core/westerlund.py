"""Westerlund's (2007) error-correction tests, with the conventions of Stata's xtwest."""

from dataclasses import dataclass

import numpy as np

from sm_spatial.cointegration.core import wild
from sm_spatial.cointegration.core.longrun import least_squares
from sm_spatial.cointegration.core.series import UnitSeries, deterministic_terms
from sm_spatial.tools.parallel import map_chunks
from sm_spatial.tools.typing import FloatArray, IntArray, Seed

NAMES = ("Gt", "Ga", "Pt", "Pa")


@dataclass(frozen=True)
class Orders:
    """The lags and leads of the differences, and the Bartlett bandwidth."""

    lags: int
    leads: int
    bandwidth: int


def _own_terms(y: FloatArray, lags: int) -> FloatArray:
    """On a new axis before time: the lagged level, the lagged changes, and the change."""
    dy, count = np.diff(y), y.shape[-1] - 1 - lags
    lagged = [dy[..., lags - j : lags - j + count] for j in range(1, lags + 1)]
    return np.stack([y[..., lags:-1], *lagged, dy[..., lags:]], axis=-2)


def regression(
    values: FloatArray, n_deterministic: int, orders: Orders
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """A unit's terms: deterministic and lagged x; changes of x; and those in y.

    Only the changes of x stop short of the last ``leads`` periods.
    """
    x, lags = values[:, 1:], orders.lags
    dx, count = np.diff(x, axis=0), len(x) - 1 - lags - orders.leads
    fixed = deterministic_terms(np.arange(len(x) - 1 - lags), n_deterministic)
    changes = np.hstack([dx[j : j + count] for j in range(lags + orders.leads + 1)])
    return np.hstack([fixed, x[lags:-1]]), changes, _own_terms(values[:, 0], lags).T


def _long_run_variance(series: FloatArray, bandwidth: int) -> FloatArray:
    total = np.einsum("dt,dt->d", series, series)
    for j in range(1, bandwidth + 1):
        products = np.einsum("dt,dt->d", series[:, j:], series[:, :-j])
        total += 2 * (1 - j / (bandwidth + 1)) * products
    return total / series.shape[1]


class Unit:
    """One unit, with all that involves only its regressors worked out once."""

    def __init__(
        self, values: FloatArray, first: int, n_deterministic: int, orders: Orders
    ) -> None:
        if n_deterministic:
            values = values - values[0]
        self.y, self.orders, self.has_trend = values[:, 0], orders, n_deterministic == 2
        self.levels, changes, own = regression(values, n_deterministic, orders)
        n = len(changes)
        self.basis, triangle = np.linalg.qr(np.hstack([self.levels[:n], changes]))
        self.to_levels = np.linalg.inv(triangle)[: self.levels.shape[1]].T
        self.df = n - len(triangle) - 1 - orders.lags
        self.periods = slice(first + 1 + orders.lags, first + 1 + orders.lags + n)
        null = np.column_stack([own[:n, 1:-1], changes, np.ones(n)])
        params, self.shocks, _ = least_squares(null, own[:n, -1])
        self.ar, self.drift = params[: orders.lags], params[-1] * (not self.has_trend)

    def redrawn(self, signs: FloatArray) -> FloatArray:
        """Responses without error correction, one for each row of sign changes."""
        moves = np.zeros((len(signs), len(self.y)))
        start, changes = 1 + self.orders.lags, signs[:, self.periods] * self.shocks
        moves[:, start : start + len(self.shocks)] = wild.propagate(
            changes - self.drift, self.ar
        )
        return self.y + moves.cumsum(axis=1)

    def terms(self, y: FloatArray) -> FloatArray:
        """For each row of responses, this unit's part in five sums over the units."""
        own, n = _own_terms(y, self.orders.lags), len(self.basis)
        fitted = own[..., :n].reshape(-1, n)
        loadings = fitted @ self.basis
        purged = (fitted - loadings @ self.basis.T).reshape(len(y), -1, n)
        gram = np.einsum("dit,djt->dij", purged, purged)
        inverse = np.linalg.inv(gram[:, :-1, :-1])
        params = np.einsum("dij,dj->di", inverse, gram[:, -1, :-1])
        weights = np.column_stack([-params, np.ones(len(y))])
        rss = np.einsum("di,di->d", weights, gram[:, -1])

        along = np.einsum(
            "di,dik->dk", weights, loadings.reshape(len(y), len(weights.T), -1)
        )
        shocks = (
            np.einsum("di,dit->dt", weights, own)
            - along @ self.to_levels @ self.levels.T
        )
        dy = np.diff(y)
        if self.has_trend:
            dy -= dy.mean(axis=1, keepdims=True)
        top, bottom = (
            _long_run_variance(v, self.orders.bandwidth) for v in (shocks, dy)
        )
        alpha, q, ratio = params[:, 0], 1 / inverse[:, 0, 0], np.sqrt(top / bottom)
        t = alpha * np.sqrt(q * self.df / rss)
        return np.array(
            [t, self.df * alpha / ratio, alpha * q / ratio, q, rss / ratio**2]
        )


def _statistics(units: list[Unit], signs: FloatArray | None) -> FloatArray:
    """Draws by the four statistics; without signs, those of the data."""
    with np.errstate(invalid="ignore", divide="ignore"):
        parts = [
            u.terms(u.y[None] if signs is None else u.redrawn(signs)) for u in units
        ]
        gt, ga, weighted, q, rss = np.sum(parts, axis=0)
        count, alpha, df = (
            len(units),
            weighted / q,
            np.mean([unit.df for unit in units]),
        )
        pt = alpha / np.sqrt(rss / count / (df * q))
    return np.column_stack([gt / count, ga / count, pt, df * alpha])


def _draw_chunk(
    draws: int, rng: np.random.Generator, units: list[Unit], periods: int
) -> FloatArray:
    return _statistics(units, wild.sign_changes(rng, draws, periods))


def run_test(
    data: UnitSeries,
    orders: Orders,
    reps: int,
    *,
    rng: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> tuple[FloatArray, IntArray, int]:
    """The statistics, how many draws lie at or below each, and how many draws count."""
    units = [
        Unit(data.used(i), int(first), data.n_deterministic, orders)
        for i, first in enumerate(data.first)
    ]
    (observed,), below, valid = _statistics(units, None), np.zeros(4, np.int64), 0
    for draws in map_chunks(
        _draw_chunk,
        reps,
        wild.chunk_size(len(data.values), 256),
        (units, data.n_periods),
        rng=rng,
        n_jobs=n_jobs,
        progress=progress,
        label="Westerlund",
    ):
        draws = draws[np.isfinite(draws).all(axis=1)]
        below, valid = below + (draws <= observed).sum(axis=0), valid + len(draws)
    return observed, below, valid
