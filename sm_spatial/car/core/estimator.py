"""ML and REML for a Gaussian response: the search, its edges and the covariances.

Newton's method maximises the concentrated likelihood l(theta) of ``core/likelihood.py`` from a
grid of starts. With J the derivative of all parameters along theta, and n_f the degrees of
freedom, the inverse of the full Hessian is

    diag(scale inv(X' inv(V) X), 0, 2 scale^2 / n_f) + J inv(-d2l/dtheta2) J'.

A prediction x'beta + m has the variance scale v + (x - M) Var(beta) (x - M)'. Here m and v are
the effect's conditional mean and variance, and M is m with X in place of the errors
(Henderson 1975). The model is that of Tani and Manuguerra (2013).
"""

from collections.abc import Mapping
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from sm_spatial.car.core.effects import cell_moments, predicted_fields
from sm_spatial.car.core.likelihood import Likelihood
from sm_spatial.car.core.maximum import (
    LARGEST_RATIO,
    RESTART_GAP,
    RHO_GAP,
    LikelihoodFit,
    Maximum,
    Search,
    without_errors,
)
from sm_spatial.car.core.structures import PeriodErrors
from sm_spatial.tools.optimize import Optimum, derivatives, maximize
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray

# An edge that fits within this of the maximum is the maximum.
TIE = 1e-7


class GaussianSearch(Search):
    """Maximise the concentrated likelihood over rho, each eta, and rho_time or the ratio g.

    The coordinates are log(1 - rho), atanh(rho_time), and t with ratio = unit * sinh(t)^2.
    A ratio of zero is then an ordinary stationary point, and a large one is on a log scale.
    The units make the search independent of how the weights are scaled.
    """

    def __init__(self, likelihood: Likelihood, reml: bool, bar: Any = None) -> None:
        self.likelihood = likelihood
        self.reml = reml
        self._bar = bar
        self.size = likelihood.n_theta
        self._latent = likelihood.structure.latent
        self._etas = slice(1, likelihood.precision.n_layers)
        self.etas = list(range(self.size)[self._etas])
        reach = np.full(self.size - 1, np.arcsinh(np.sqrt(LARGEST_RATIO)))
        self.lower = np.r_[np.log(RHO_GAP), -reach]
        self._leroux = likelihood.precision.leroux
        self._ar1 = likelihood.ar1
        self.upper = np.r_[0 if self._leroux else np.log(LARGEST_RATIO), reach]
        self._ratios = slice(1, self.size - 1 if self._ar1 else self.size)

    def thetas(self, points: FloatArray) -> FloatArray:
        """The parameters at one point a row."""
        precision = self.likelihood.precision
        thetas = np.sinh(points) ** 2
        thetas[:, 0] = 0 - np.expm1(points[:, 0])
        thetas[:, self._etas] *= precision.eta_units
        if self._ar1:
            thetas[:, -1] = np.tanh(points[:, -1])
        if self._latent:
            # At g's unit, the effects vary about as much as the noise in a region's mean.
            degrees = (
                precision.degrees[0] + thetas[:, self._etas] @ precision.degrees[1:]
            )
            if self._leroux:
                degrees = 1 + thetas[:, :1].clip(0) * (degrees - 1)
            thetas[:, -1] *= precision.size / self.likelihood.nobs
            thetas[:, -1] /= (1 / degrees).mean(axis=1)
        return thetas

    def coordinate(self, index: int, value: float) -> float:
        """The coordinate of a value of rho, of an eta or of rho_time."""
        if self._ar1 and index == self.size - 1:
            return float(np.arctanh(value))
        if index == 0:
            return float(np.log1p(-value))
        unit = self.likelihood.precision.eta_units[index - 1]
        return float(np.arcsinh(np.sqrt(value / unit)))

    def _llf(self, points: FloatArray) -> FloatArray:
        if self._bar is not None:
            self._bar.update(len(points))
        return self.likelihood.concentrated(self.thetas(points), self.reml)

    def grid(self) -> FloatArray:
        """Starts: rho by g or rho_time, with the etas alike or one of them ahead."""
        count = self.likelihood.precision.n_layers - 1
        etas = {(level,) * count for level in (0.25, 0.9, 2.2)}
        etas |= {tuple(row) for row in 0.25 + 1.95 * np.eye(count)}
        rhos = np.log1p(-np.array([-1.25, -0.5, 0.3, 0.8, 0.98]))
        if self._leroux:
            rhos = np.log1p(-np.array([0.02, 0.3, 0.8, 0.98]))
        ratios = [(0.15,), (0.8,), (2.5,)] if self._latent or self._ar1 else [()]
        return np.array(
            [(r, *e, *g) for r, e, g in product(rhos, sorted(etas), ratios)]
        )

    def climb(
        self, starts: FloatArray, fixed: Mapping[int, float], log_rho: bool = False
    ) -> Optimum:
        """Maximise from the best start, with some coordinates held.

        With ``log_rho``, the starts and the search have log(rho) as their first coordinate.
        """
        free = [i for i in range(self.size) if i not in fixed]
        lower, upper = self.lower.copy(), self.upper.copy()
        if log_rho:
            lower[0] = 2 * np.log(RHO_GAP)
            upper[0] = np.log(0.9)

        def complete(points: FloatArray) -> FloatArray:
            full = np.empty((len(points), self.size))
            full[:, free] = points
            full[:, list(fixed)] = list(fixed.values())
            if log_rho:
                full[:, 0] = np.log1p(-np.exp(full[:, 0]))
            return full

        distinct = list(dict.fromkeys(map(tuple, starts[:, free])))
        found = maximize(
            lambda points: self._llf(complete(points)),
            np.array(distinct).reshape(len(distinct), len(free)),
            lower[free],
            upper[free],
        )
        point = complete(found.point[None])[0]
        point[self._ratios] = np.abs(point[self._ratios])
        return Optimum(point, found.value, found.converged)

    def restricted(self, start: FloatArray, index: int, coordinate: float) -> Optimum:
        """The maximum with one coordinate held, from a known point or the grid."""
        starts = np.vstack([start, self.grid()])
        best = self.climb(starts, {index: coordinate})
        if self._leroux and index in self.etas and coordinate > 1:
            # The likelihood has a narrow ridge along which rho falls as eta rises.
            rho = -np.expm1(starts[:, 0]).clip(max=-0.02)
            starts[:, 0] = np.log(rho) - 2 * np.log(np.cosh(coordinate))
            other = self.climb(starts, {index: coordinate}, log_rho=True)
            best = other if other.value > best.value else best
        return best

    def search(self) -> tuple[Maximum, FloatArray]:
        """The maximum, and the log-likelihood with each eta in turn held at zero."""
        grid = self.grid()
        values = self._llf(grid)
        climbed = {int(values.argmax())}
        best = self.climb(grid[list(climbed)], {})
        # Weak data can have several maxima, so climb from each level that comes close.
        for column in grid.T:
            for level in np.unique(column):
                start = int(np.where(column == level, values, -np.inf).argmax())
                if start not in climbed and values[start] > best.value - RESTART_GAP:
                    climbed.add(start)
                    other = self.climb(grid[[start]], {})
                    best = other if other.value > best.value + TIE else best
        if not np.isfinite(best.value):
            raise ValueError("the likelihood is not finite at any starting value")
        nulls = self.without_layers(best.point)
        for null in nulls:
            if null.value > best.value + TIE:
                best = self.climb(null.point[None], {})
        return self._settle(best), np.array([null.value for null in nulls])

    def _settle(self, best: Optimum) -> Maximum:
        """Move to the edge each coordinate that fits as well there."""
        fixed: dict[int, float] = {}
        ratios = range(self.size)[self._ratios][::-1]
        edges = [(i, end) for i in ratios for end in (0, self.upper[i])]
        edges.append((0, self.lower[0]))
        if self._leroux:
            edges.append((0, 0.0))
        for index, end in edges:
            trial = best.point.copy()
            trial[index] = end
            if index in fixed or self._llf(trial[None])[0] < best.value - TIE:
                continue
            fixed[index] = end
            if self._latent and index == self.size - 1 and end == 0:
                # Without effects, rho and eta have no meaning.
                fixed = dict.fromkeys(range(self.size), 0.0)
            elif index == 0 and end == 0:
                # Nor has an eta without links.
                fixed |= dict.fromkeys(self.etas, 0.0)
            best = self.climb(trial[None], fixed)
        edge = np.isin(np.arange(self.size), list(fixed))
        # Two etas can run off together, and neither alone reaches its edge.
        edge[1:] |= np.sinh(best.point[1:]) ** 2 > LARGEST_RATIO / 1e3
        return Maximum(best.point, best.value, best.converged, edge)

    def estimates(
        self, fit: Maximum, cov_type: str
    ) -> tuple[FloatArray, FloatArray, bool]:
        """The parameters, their covariance, and whether the likelihood is curved.

        The inverse of the full Hessian is the covariance given theta, plus that of
        theta carried along the concentrated estimates. Edges are held fixed.
        """
        k = self.likelihood.n_slopes
        free = ~fit.edge
        axes = np.eye(self.size)[free]
        _, hessian, step = derivatives(
            lambda moves: self._llf(fit.point + moves @ axes),
            np.zeros(len(axes)),
            fit.llf,
        )
        points = fit.point + step * np.vstack([np.zeros(self.size), axes, -axes])
        rows, slope_cov = self.likelihood.estimates(self.thetas(points), self.reml)
        params = rows[0]
        up, down = rows[1:].reshape(2, len(axes), len(params))
        jacobian = (up - down).T / (2 * step)
        if cov_type != "observed":
            jacobian[:k] = 0
        # A curvature this small is rounding: it means a standard error of 100 in logs.
        flat = 1e-4 + 1e-8 * abs(fit.llf)
        curved = bool(
            np.isfinite(hessian).all() and (np.linalg.eigvalsh(-hessian) > flat).all()
        )
        cov = np.zeros((len(params),) * 2)
        cov[:k, :k] = slope_cov
        sigma2 = -2 if self._latent else -1
        variances = slice(sigma2, None)
        count = self.likelihood.degrees_of_freedom(self.reml)
        cov[variances, variances] = (
            2 / count * np.outer(params[variances], params[variances])
        )
        unknown = np.r_[np.zeros(k, bool), fit.edge, False]
        if not curved:
            unknown[k:] = True
        elif cov_type == "expected":
            cov[k:, k:] = self._expected_cov(params[k:], ~unknown[k:])
        else:
            cov += jacobian @ np.linalg.solve(-hessian, jacobian.T)
        if self._latent and fit.edge[-1] and fit.point[-1] > 0:
            # It is the noise that has vanished, not the effects.
            unknown[-2:] = not curved, True
        if (fit.edge & (fit.point > 0))[self._etas].any():
            unknown[sigma2] = True
        return params, without_errors((cov + cov.T) / 2, unknown), curved

    def _expected_cov(self, params: FloatArray, free: BoolArray) -> FloatArray:
        structure = self.likelihood.structure
        scale = params[-1]
        assert isinstance(structure, PeriodErrors)
        first, second = structure.precision.information(params[:-1])
        # In terms of log(scale), so that the units of the response do not matter.
        information = np.block(
            [[second, -first[:, None]], [-first, structure.precision.size]]
        )
        cov = np.zeros_like(information)
        chosen = np.ix_(free, free)
        cov[chosen] = np.linalg.inv(structure.n_periods / 2 * information[chosen])
        units = np.r_[np.ones(len(first)), scale]
        return cov * np.outer(units, units)

    def value(self, point: FloatArray, index: int) -> float:
        """See :meth:`Search.value`."""
        return float(self.thetas(point[None])[0, index])

    def ends(self, index: int) -> list[tuple[float, float]]:
        """See :meth:`Search.ends`."""
        if index == 0:
            least = 0.0 if self._leroux else -np.inf
            return [(self.upper[0], least), (self.lower[0], 1.0)]
        if self._ar1 and index == self.size - 1:
            return [(self.lower[-1], -1.0), (self.upper[-1], 1.0)]
        return [(0.0, 0.0), (self.upper[index], np.inf)]


def plug_in_moments(
    likelihood: Likelihood,
    params: FloatArray,
    cov: FloatArray | None,
    design: FloatArray,
    cells: IntArray,
    own: bool,
) -> tuple[FloatArray, FloatArray]:
    """``Moments`` at the estimates, with the uncertainty of the slopes if ``cov`` is given."""
    k = likelihood.n_slopes
    (slopes,), (theta,), (scale,) = likelihood.split(params[None])
    errors = likelihood.endog - likelihood.exog @ slopes
    if cov is None:
        mean, variance = cell_moments(
            likelihood.structure, theta, errors[:, None], cells, own
        )
        return design @ slopes + mean[:, 0], scale * variance
    columns: Any
    if sparse.issparse(likelihood.exog):
        parts = [likelihood.exog, sparse.csr_array(errors[:, None])]
        columns = sparse.csr_array(sparse.hstack(parts))
    else:
        columns = np.column_stack([likelihood.exog, errors])
    mean, variance = cell_moments(likelihood.structure, theta, columns, cells, own)
    loading = design - mean[:, :k]
    from_slopes = np.einsum("ij,ij->i", loading @ cov[:k, :k], loading)
    return design @ slopes + mean[:, k], scale * variance + np.maximum(from_slopes, 0)


def estimate(
    likelihood: Likelihood, method: str, cov_type: str, bar: Any = None
) -> LikelihoodFit:
    """Maximise the full or the restricted likelihood, and predict the effects."""
    search = GaussianSearch(likelihood, method == "reml", bar)
    best, nulls = search.search()
    params, cov, curved = search.estimates(best, cov_type)
    # Only latent effects are kept with their errors, which are costly with many slopes.
    known = cov if likelihood.structure.latent else None
    moments = partial(plug_in_moments, likelihood, params, known)
    return LikelihoodFit(
        params=params,
        cov=cov,
        method=method,
        cov_type=cov_type,
        curved=curved,
        **search.fields(best, nulls),
        **predicted_fields(likelihood, params, moments),
    )
