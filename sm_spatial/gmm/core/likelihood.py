"""The quasi-likelihood of a spatial panel with unit and time effects, and its scores.

There are n units, and T periods with an equation. The coefficients b are gamma, rho and
theta, as far as the model has them, and the slopes. The data lose each unit's mean, pass
through B = I - r M under spatial errors, and lose the time effects by J, of rank m. Then

    v = y - Z b,        q = v'v / (m (T - 1)),
    L = -m (T - 1) / 2 log(v'v) + (T - 1) S[log(1 - rho l)] + F,

where l stands for W, and S[f] = tr(J f(W)). Without F this is the transformed likelihood
of Lee and Yu (2010). Removing a unit's mean ties its lag to its shocks (Nickell 1981), and

    F = S[sum_(h < T) c_h a^h / h],        s = 1 / (1 - rho l),    a = (gamma + theta l) s

cancels that bias in the scores. c_h is the share of the shocks' variance in the first T - h
periods. With one variance, c_h = 1 - h / T, and these are the scores of Yang (2018):

    f1 = sum c_h a^(h-1),    f2 = sum (h - 1) c_h a^(h-2),    d = (s, l s a, l s),
    score = Z'v / q + S[f1 d] - (T - 1) S[l s] e,
    H = (Z'Z - 2 Z'v v'Z / v'v) / q - S[f2 d d' + f1 l s (d e' + e d')] + (T - 1) S[l^2 s^2] e e'.

d is the gradient of a, e marks rho's place, and H is minus the Hessian. The robust scores
are our own, with their evidence in docs/studies/likelihood.md. They estimate c_h from v,
and weigh each unit's term in S by its variance o_i. Their Jacobian is then
A = H - sum_h S[a^(h-1) d] (dc_h / db)'.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sm_spatial.gmm.core.dynamics import Dynamics, LagTerms
from sm_spatial.gmm.core.equations import residuals
from sm_spatial.gmm.core.levels import LevelData
from sm_spatial.gmm.core.traces import TimeEffects, Traces
from sm_spatial.linalg.groups import group_sums
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.typing import AnyArray, FloatArray, IntArray


@dataclass(frozen=True)
class Panel(LevelData):
    """A balanced panel. ``error_spectrum`` is that of M, or None for iid errors."""

    terms: LagTerms
    spectrum: Spectrum
    error_spectrum: Spectrum | None

    @cached_property
    def effects(self) -> TimeEffects:
        """J."""
        return TimeEffects(self.groups, self.spectrum.size)

    @cached_property
    def within(self) -> FloatArray:
        """(units, periods, columns): the data about each unit's mean."""
        data = self.data[self.complete.any(axis=1)].transpose(1, 0, 2)
        return np.ascontiguousarray(data - data.mean(axis=1, keepdims=True))

    @property
    def n_periods(self) -> int:
        """T."""
        return self.within.shape[1]

    @cached_property
    def _unfiltered(self) -> FloatArray:
        return self.effects.remove(self.within)

    @cached_property
    def error_lags(self) -> FloatArray:
        """J M times the data: minus the derivative of :meth:`treated` in r."""
        assert self.error_spectrum is not None
        lagged = self.error_spectrum.matrix @ self.within.reshape(len(self.within), -1)
        return self.effects.remove(lagged.reshape(self.within.shape))

    def treated(self, r: float = 0.0) -> FloatArray:
        """(units, periods, columns): y and Z."""
        return self._unfiltered - r * self.error_lags if r else self._unfiltered


def cross(left: FloatArray, right: FloatArray) -> FloatArray:
    """Sum the products over units and periods, the first two axes."""
    return np.tensordot(left, right, ((0, 1), (0, 1)))


def least_squares_curvature(z: FloatArray, v: FloatArray, q: float) -> FloatArray:
    """The part of H that the residuals give."""
    products = cross(z, v)
    return (cross(z, z) - 2 * np.outer(products, products) / cross(v, v)) / q


def _unmixed(sums: FloatArray, total: Any, count: Any) -> FloatArray:
    """The sums of squares that ``count`` series had before they lost their common mean."""
    return (count * sums - total / (count - 1)) / (count - 2)


def _unit_variances(v: FloatArray, groups: IntArray | None, rank: int) -> FloatArray:
    """o_i, the units' variances over their mean. A negative estimate is kept."""
    sums = (v**2).sum(axis=1)
    variances = sums
    if groups is not None:
        total = group_sums(sums, groups)[groups]
        size = np.bincount(groups)[groups]
        variances = np.where(
            size > 2, _unmixed(sums, total, np.maximum(size, 3)), total
        )
    return variances * rank / sums.sum()


def _variance_shares(v: FloatArray, z: FloatArray) -> tuple[FloatArray, FloatArray]:
    """c_h for h = 1, ..., T - 1 from the periods' variances, and its gradient in b."""
    # The first column holds each period's sum of squares, and the others its gradient.
    sums = np.column_stack([(v**2).sum(axis=0), -2 * np.einsum("it,itk->tk", v, z)])
    running = _unmixed(sums, sums.sum(axis=0), len(sums)).cumsum(axis=0)
    total = running[-1]
    first = running[-2::-1]
    shares = first[:, 0] / total[0]
    return shares, (first[:, 1:] - np.outer(shares, total[1:])) / total[0]


@dataclass(frozen=True)
class Evaluation:
    """The scores at some coefficients, and what their covariance needs.

    Attributes
    ----------
    v : ndarray
        (units, periods).
    score, hessian, jacobian, q
        The score, H, A and q.
    bias_variance : ndarray
        D = S[(f1^2 - f2) d d'], which F adds to the score's variance.
    lag_curvature : float
        S[l^2 s^2].
    """

    params: FloatArray
    v: FloatArray
    q: float
    score: FloatArray
    hessian: FloatArray
    jacobian: FloatArray
    bias_variance: FloatArray
    lag_curvature: float


class Scores:
    """The scores under iid errors. ``effects`` is the J of S and of m."""

    def __init__(self, panel: Panel, effects: TimeEffects) -> None:
        self.panel = panel
        self.effects = effects
        terms = panel.terms
        self._traces = None
        if terms.spatial or terms.spacetime:
            degree = panel.n_periods if terms.lags else 0
            self._traces = Traces(panel.spectrum, effects, degree)

    def _rule(self, rho: float, variances: FloatArray) -> tuple[AnyArray, AnyArray]:
        """The points l and weights of S. Without a spatial term, f does not depend on l."""
        if self._traces is None:
            return np.zeros(1), np.array([variances @ self.effects.diagonal])
        return self._traces.at(rho, variances)

    def at(self, params: FloatArray, adjusted: bool, robust: bool) -> Evaluation:
        """With F if ``adjusted``, and with the variances of v if ``robust``."""
        panel = self.panel
        terms = self.panel.terms
        n_periods = panel.n_periods
        z = panel.treated()[..., 1:]
        v = residuals(panel.treated(), params)
        q = float(cross(v, v)) / (self.effects.rank * (n_periods - 1))
        score = cross(z, v) / q
        hessian = least_squares_curvature(z, v, q)

        variances: FloatArray = np.ones(len(v))
        if robust:
            variances = _unit_variances(v, panel.groups, self.effects.rank)
        dynamics = Dynamics(terms, params, None)
        points, weights = self._rule(dynamics.rho, variances)
        s = 1 / (1 - dynamics.rho * points)
        ls = points * s
        e = np.zeros(len(params))
        if terms.spatial:
            e[terms.lags] = 1
        lag_curvature = float((weights @ ls**2).real)
        score -= (n_periods - 1) * (weights @ ls).real * e
        hessian += (n_periods - 1) * lag_curvature * np.outer(e, e)
        if not (adjusted and terms.lags):
            no_bias = np.zeros_like(hessian)
            return Evaluation(
                params, v, q, score, hessian, hessian, no_bias, lag_curvature
            )

        h = np.arange(1, n_periods)
        c: FloatArray = 1 - h / n_periods
        c_gradient: FloatArray = np.zeros((len(h), len(params)))
        if robust and n_periods > 2:
            c, c_gradient = _variance_shares(v, z)
        a = (dynamics.gamma[0] + dynamics.theta * points) * s
        powers = a ** (h[:, None] - 1)
        f1 = c @ powers
        f2 = (h[:-1] * c[1:]) @ powers[:-1]
        d = np.zeros((len(params), len(points)), a.dtype)
        d[: terms.count] = np.array([s, ls * a, ls])[
            [True, terms.spatial, terms.spacetime]
        ]

        score += (d @ (f1 * weights)).real
        by_rho = np.outer((d @ (f1 * ls * weights)).real, e)
        hessian -= ((d * f2 * weights) @ d.T).real + by_rho + by_rho.T
        jacobian = hessian - ((d * weights) @ powers.T).real @ c_gradient
        bias_variance = ((d * (f1**2 - f2) * weights) @ d.T).real
        return Evaluation(
            params, v, q, score, hessian, jacobian, bias_variance, lag_curvature
        )
