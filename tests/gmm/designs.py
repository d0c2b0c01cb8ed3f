"""Maps, and panels drawn on them, for the simulations, the benchmarks and some tests."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial.distance import cdist

import sm_spatial as sms
from tests.support import delaunay, nearest

BURN_IN = 50


def flows(points, sizes):
    """Dense asymmetric weights: size over squared distance."""
    distances = cdist(points, points)
    np.fill_diagonal(distances, np.inf)
    return sms.SpatialWeights(sizes / distances**2, ids=range(len(points)))


def trade(n, scaling="row"):
    rng = np.random.default_rng(0)
    return flows(rng.random((n, 2)), rng.lognormal(size=(n, n))).normalize(scaling)


@cache
def maps(name):
    """W and M."""
    shape = (7, 7) if name == "small" else (15, 17)
    _, rook, queen = sms.datasets.simulate_dynamic_panel(shape, 1, rng=0)
    rng, n = np.random.default_rng(0), rook.n
    if name == "dense lattice":
        points = np.indices(shape).reshape(2, n).T
        return flows(points, rng.lognormal(size=n)).normalize("row"), queen
    if name == "nearest":
        return nearest(n, 4).normalize("row"), delaunay(n).normalize("row")
    if name in ("trade", "far trade"):
        spread, decay = (0.7, 1.5) if name == "trade" else (1.0, 1.0)
        points, mass = rng.random((n, 2)), rng.lognormal(0, spread, n)
        gravity = np.outer(mass, mass) * rng.lognormal(0, 0.5, (n, n))
        gravity /= (cdist(points, points) + 0.05) ** decay
        np.fill_diagonal(gravity, 0)
        w = sms.SpatialWeights(gravity, ids=range(n)).normalize("spectral")
        return w, delaunay(n).normalize("row")
    return rook, queen if name == "lattice" else rook


@dataclass(frozen=True)
class Design:
    """The process of ``simulate_dynamic_panel``, with the departures that studies need."""

    coefficients: tuple = (0.4, 0.3, -0.1, 1.0, 0.5)
    errors: str = "sma"
    error_rho: float = -0.4
    sigma2_mu: float = 1.0
    sigma2_v: float = 1.0
    exog_sd: tuple = (1.0, 1.0)
    map: str = "lattice"
    periods: int = 10
    uneven: bool = False
    cycle: bool = False
    serial: float = 0.0
    holes: float = 0.0
    feedback: float = 0.25
    simultaneity: float = 0.0
    cycle_size: float = 1.0

    def but(self, **changes):
        return replace(self, **changes)

    def _shocks(self, rng, t, n):
        if not self.uneven:
            return rng.standard_normal(n)
        early = t < BURN_IN + self.periods / 2
        variance = np.linspace(0.2, 1.8, n) * (1.4 if early else 0.6)
        return rng.standard_t(6, n) * np.sqrt(variance / 1.5)

    def _cycle(self, rng, w, total):
        """A common factor times y's loadings, and times x's."""
        loadings = _solver(w, 0.8)(rng.standard_normal((w.n, 2)))
        loadings = 1 + 0.5 * (loadings - loadings.mean(axis=0)) / loadings.std(axis=0)
        factor = np.zeros(total)
        for t in range(total):
            factor[t] = 0.5 * factor[t - 1] + 0.75**0.5 * rng.standard_normal()
        return self.cycle_size * np.outer(factor, loadings[:, 0]), np.outer(
            factor, loadings.mean(axis=1)
        )

    def draw(self, seed, weights=None):
        w, m = weights or maps(self.map)
        gamma, rho, theta, *beta = self.coefficients
        rng, n, total = np.random.default_rng(seed), w.n, BURN_IN + self.periods
        lag, error_lag, solve = w.sparse, m.sparse, _solver(w, rho)
        spread = _solver(m, self.error_rho) if self.errors == "sar" else None
        mu, sd = self.sigma2_mu**0.5 * rng.standard_normal(n), self.sigma2_v**0.5
        in_y, in_x = (
            self._cycle(rng, w, total) if self.cycle else np.zeros((2, total, 1))
        )
        y, v, own, rows = np.zeros(n), np.zeros(n), np.zeros((n, len(beta))), []
        for t in range(total):
            own = (
                0.6 * own
                + self.feedback * v[:, None]
                + self.exog_sd * rng.standard_normal(own.shape)
            )
            v = self.serial * v + sd * self._shocks(rng, t, n)
            x = own + np.outer(in_x[t], self.exog_sd) + self.simultaneity * v[:, None]
            e = mu + v
            e = spread(e) if spread else e - self.error_rho * (error_lag @ e)
            y = solve(1 + gamma * y + theta * (lag @ y) + x @ beta + e + sd * in_y[t])
            if t >= BURN_IN:
                rows.append(np.column_stack([y, x]))
        names = ["y", *(f"x{k + 1}" for k in range(len(beta)))]
        period, unit = np.indices((self.periods, n)).reshape(2, -1)
        data = pd.DataFrame(np.vstack(rows), columns=names).assign(
            unit=unit, period=period + 1
        )
        return data[rng.random(len(data)) >= self.holes]


def _solver(weights, rho):
    return splu(
        sparse.csc_matrix(sparse.eye_array(weights.n) - rho * weights.sparse)
    ).solve


MILD = Design()
# What the likelihood assumes, on 49 units.
SMALL = Design(errors="iid", error_rho=0.0, map="small", feedback=0.0)
PAPER = Design((0.65, 0.54, -0.40, 0.13, 0.03), "sma", -0.8, 0.075, 0.0003, (0.05, 0.1))
STATES = PAPER.but(
    coefficients=(0.85, 0.3, -0.25, 0.13, 0.03),
    error_rho=-0.4,
    map="small",
    periods=30,
    uneven=True,
)
