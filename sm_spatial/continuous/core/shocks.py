"""Rho from the shocks alone, by an equation that allows unequal variances.

A flat prior on the start and the random intercepts removes the first wave and all that
lasts. Let S = I - rho W, G = W inv(S), and z = J S X, where X has a row for each unit and
J removes any period effects (see ``contrasts``). With a_i half the derivative of unit i's
deviance by z_i, n_i its observed cells and h the diagonal of J, rho solves

    m(rho) = score - sum_i d_i (a_i'z_i - n_i h_i) = 0.

For complete data that is the sum of a_i'(A z)_i for A = G - diag(d). The d gives J A J a
zero diagonal, or nearly, so m has mean zero whatever each unit's variance is, as do the
moments of Lin and Lee (2010). With s_i = a_i'(J (A + A') z)_i, m has the variance
sum_i (s_i - mean s)^2 / 2. The estimator is our own; see docs/studies/continuous.md.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from sm_spatial.continuous.core._kernel import Filter
from sm_spatial.continuous.core.contrasts import Projection
from sm_spatial.continuous.core.likelihood import (
    ConditionalRoute,
    filter_columns,
    run_filter,
)
from sm_spatial.continuous.core.problem import Problem
from sm_spatial.continuous.core.system import InadmissibleError, Steps, System
from sm_spatial.tools.typing import FloatArray

# The variance of a flat start, for standardised data.
_FLAT = 1e6
# In units of the largest rho: the first step, and one after which the error, about its
# square, no longer matters.
_FIRST_STEP = 0.01
_LAST_STEP = 1e-3
_MAXITER = 40


class ShockEquation:
    """m at one system, which has its start filled in. ``value`` is m itself."""

    def __init__(self, problem: Problem, system: System) -> None:
        route = problem.route
        assert not isinstance(route, ConditionalRoute)
        if problem.form.time_effects:
            system = system.without_constant()
        gradient = route(system, True)[1]
        assert gradient is not None
        assert route.spatial is not None
        self._spatial = route.spatial
        self._projection = None
        if problem.form.time_effects:
            self._projection = Projection(problem.dummies, system.rho)

        spectrum = self._spatial.spectrum
        columns = filter_columns(problem.filled(system)).reshape(spectrum.size, -1)
        self._z = self._project(columns - system.rho * (spectrum.matrix @ columns))
        self._a = _half_gradient(problem, system, self._z)
        counts = problem.data.observed.reshape(spectrum.size, -1).sum(axis=1)
        if self._projection:
            counts = counts * self._projection.diagonal
        squares = np.einsum("ij,ij->i", self._a, self._z)
        self.value = float(-gradient.rho / 2 - self._d @ (squares - counts))

    def _project(self, rows: FloatArray) -> FloatArray:
        return self._projection(rows) if self._projection else rows

    @cached_property
    def _d(self) -> FloatArray:
        projection = self._projection
        if projection is None:
            return self._spatial.spillover_diagonal
        # This d solves diag(J diag(d) J) = b if J demeans within groups of n units.
        b = projection.spillover_diagonal(self._spatial)
        codes = projection.groups.codes
        n = projection.groups.sizes[codes]
        totals = np.bincount(codes, b)[codes]
        with np.errstate(divide="ignore", invalid="ignore"):
            d = np.where(n > 2, (b - totals / (n * (n - 1))) * n / (n - 2), 2 * b)
        # J does so only nearly. The constant keeps m exact under equal variances.
        h = projection.diagonal
        return d + (b.sum() - d @ h) / h.sum()

    def variance(self) -> float:
        """The variance of m; NaN if the groups leave too few units."""
        z = self._z
        weights = self._spatial.spectrum.matrix
        solve = self._spatial.resolvent.solve
        both_ways = weights @ solve(z) + solve(weights.T @ z, transpose=True)
        paired = self._project(both_ways - 2 * self._d[:, None] * z)
        s = np.einsum("ij,ij->i", self._a, paired)
        n_groups = len(self._projection.groups.sizes) if self._projection else 1
        free = len(s) - n_groups - 1
        if free < 1:
            return np.nan
        return float(len(s) / free * ((s - s.mean()) ** 2).sum() / 2)


def _half_gradient(problem: Problem, system: System, z: FloatArray) -> FloatArray:
    """Every a_i, from one pass of the filter."""
    size = len(z)
    n_waves = len(problem.data) // size
    intervals, step_of = problem.data.steps
    observed = np.ones((n_waves, system.shape[2]), dtype=bool)
    kalman = Filter([n_waves], [size], [size], step_of[:n_waves], observed)
    by_wave = np.ascontiguousarray(z.reshape(size, n_waves, -1).transpose(1, 0, 2))
    columns = by_wave.reshape(size * n_waves, -1)
    slopes = run_filter(kalman, Steps(system, intervals), system, columns, True)[2]
    return slopes.reshape(by_wave.shape).transpose(1, 0, 2).reshape(z.shape) / 2


class ShockRho(NamedTuple):
    """The root of m and its variance; both are NaN if there is none."""

    rho: float = np.nan
    variance: float = np.nan


def _last_slope(x: list[float], y: list[float]) -> float:
    """The slope at the last of two or three points, of the polynomial through them."""
    chords = np.diff(y) / np.diff(x)
    if len(x) == 2:
        return chords[0]
    return chords[1] + (chords[1] - chords[0]) * (x[2] - x[1]) / (x[2] - x[0])


def _solve(problem: Problem, flat: System) -> ShockRho:
    """Newton's method, with the slope of a parabola through the last three points."""
    spectrum = problem.spectrum
    assert spectrum is not None
    scale = problem.standardizer.scaling.rho_scale
    rhos = [flat.rho]
    values = [ShockEquation(problem, flat).value]
    step = np.copysign(_FIRST_STEP * scale, values[0])
    while len(rhos) < _MAXITER and np.isfinite(values[-1]):
        while not spectrum.admits(rhos[-1] + step):
            step /= 2
        if abs(step) < 1e-9 * scale:
            break
        flat.values[-1] = rhos[-1] + step
        equation = ShockEquation(problem, flat)
        rhos.append(flat.rho)
        values.append(equation.value)
        slope = _last_slope(rhos[-3:], values[-3:])
        if not slope < 0:
            # m falls through its root. Where it does not fall, follow its sign.
            step = np.copysign(0.1 * scale, equation.value)
            continue
        step = -equation.value / slope
        if len(rhos) == 2:
            # The parabola needs a third point apart from these.
            step = np.copysign(max(abs(step), _LAST_STEP * scale), step)
        elif abs(step) < _LAST_STEP * scale and spectrum.admits(flat.rho + step):
            variance = equation.variance() / slope**2
            if variance > 0:
                return ShockRho(float(flat.rho + step), float(variance))
            break
    return ShockRho()


def shock_rho(problem: Problem, fitted: System) -> ShockRho:
    """Solve m = 0 from a fitted system, which has its start filled in."""
    flat = fitted.copy()
    flat.initial_cov += _FLAT * np.eye(len(flat.initial_cov))
    try:
        with np.errstate(all="ignore"):
            return _solve(problem, flat)
    except InadmissibleError:
        return ShockRho()
    finally:
        problem.release()
