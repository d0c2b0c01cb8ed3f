"""The error process e = G (mu + v), and its parameters by the method of moments."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import optimize

from sm_spatial.linalg.resolvent import Resolvent
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.typing import FloatArray

ErrorKind = Literal["sma", "sar", "iid"]


class ErrorFilter:
    """G: I - rho M for a moving average, its inverse for an autoregression, or I.

    Arrays have the units on their first axis.
    """

    def __init__(self, kind: ErrorKind, spectrum: Spectrum | None, rho: float) -> None:
        self.kind, self.rho = kind, rho
        self.spectrum: Any = spectrum

    @cached_property
    def _resolvent(self) -> Resolvent:
        return Resolvent(self.spectrum, self.rho)

    def _multiply(self, values: FloatArray, transpose: bool) -> FloatArray:
        matrix = self.spectrum.product_form
        lagged = (matrix.T if transpose else matrix) @ values.reshape(len(values), -1)
        return values - self.rho * lagged.reshape(values.shape)

    def apply(self, values: FloatArray, transpose: bool = False) -> FloatArray:
        """G times values, or its transpose."""
        if self.kind == "iid":
            return values
        if self.kind == "sma":
            return self._multiply(values, transpose)
        return self._resolvent.solve(values, transpose)

    def undo(self, values: FloatArray) -> FloatArray:
        """inv(G) times values."""
        if self.kind == "iid":
            return values
        return (
            self._resolvent.solve(values)
            if self.kind == "sma"
            else self._multiply(values, False)
        )


@dataclass(frozen=True)
class ErrorEstimates:
    """The spatial parameter, the two variances, and whether rho is at a bound."""

    rho: float
    sigma2_v: float
    sigma2_mu: float
    at_bound: bool = False


def estimate_errors(
    resid: FloatArray, kind: ErrorKind, spectrum: Spectrum
) -> ErrorEstimates:
    """Match three moments of the within residuals; ``resid`` is (periods, units)."""
    periods, n = resid.shape
    matrix, unit_means = spectrum.product_form, resid.mean(axis=0)
    powers = [(resid - unit_means).T]
    for _ in range(2):
        powers.append(matrix @ powers[-1])
    # inner[a, b] is the mean product of M^a w and M^b w.
    inner = np.array([[np.vdot(a, b) for b in powers] for a in powers]) / (
        n * (periods - 1)
    )
    t1 = float((spectrum.matrix.data**2).sum())
    moments = (
        _sma_moments(inner, matrix, t1)
        if kind == "sma"
        else _sar_moments(inner, t1 / n)
    )

    def fit(rho: Any) -> tuple[FloatArray, FloatArray]:
        sample, expected = (
            np.array(np.broadcast_arrays(rho, *side)[1:]) for side in moments(rho)
        )
        variance = (sample * expected).sum(axis=0) / (expected**2).sum(axis=0)
        return (((sample - variance * expected) / inner[0, 0]) ** 2).sum(
            axis=0
        ), variance

    rho, at_bound = _minimise(lambda r: fit(r)[0], spectrum)
    sigma2_v = float(fit(rho)[1])
    effects = unit_means - unit_means.mean()
    if kind == "sma":
        between = effects @ effects / (n + rho**2 * t1)
    else:
        between = ((effects - rho * (matrix @ effects)) ** 2).mean()
    return ErrorEstimates(
        rho, sigma2_v, max(float(between) - sigma2_v / periods, 0.0), at_bound
    )


Moments = Callable[[Any], tuple[list[Any], list[Any]]]


def _sma_moments(inner: FloatArray, matrix: Any, t1: float) -> Moments:
    n, square = matrix.shape[0], matrix @ matrix
    t2, t3, t4 = (
        square.diagonal().sum(),
        (matrix * square).sum(),
        (square * square).sum(),
    )
    return lambda r: (
        [inner[0, 0], inner[1, 1], inner[0, 1]],
        [
            1 + r**2 * t1 / n,
            (t1 - 2 * r * t3 + r**2 * t4) / n,
            (r**2 * t3 - r * (t1 + t2)) / n,
        ],
    )


def _sar_moments(inner: FloatArray, mean_square: float) -> Moments:
    def filtered(a: int, b: int, r: Any) -> Any:
        return (
            inner[a, b]
            - r * (inner[a + 1, b] + inner[a, b + 1])
            + r**2 * inner[a + 1, b + 1]
        )

    return lambda r: (
        [filtered(0, 0, r), filtered(1, 1, r), filtered(0, 1, r)],
        [1, mean_square, 0],
    )


def _minimise(
    objective: Callable[[Any], Any], spectrum: Spectrum
) -> tuple[float, bool]:
    """A grid, since the objective can have two minima, and then a local search."""
    reach = 1 / spectrum.radius_bound
    low, high = (
        0.999 * (end if np.isfinite(end) else np.sign(end) * reach)
        for end in spectrum.bounds
    )
    # Each side gets its own points: dense weights put the lower end far out.
    grid = np.r_[np.linspace(low, 0, 1000, endpoint=False), np.linspace(0, high, 1001)]
    best = int(objective(grid).argmin())
    bracket = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = optimize.minimize_scalar(
        objective, bounds=bracket, options={"xatol": 1e-11 * high}
    )
    for end in (low, high):
        if abs(found.x - end) < 1e-6 * abs(end):
            return float(end), True
    return float(found.x), False
