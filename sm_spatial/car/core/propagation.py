"""Expectation propagation (EP): the posterior of slopes and effects given the rest.

Each row's likelihood is replaced by a normal *site* exp(h x - w x^2 / 2), where x = e - offset.
One sweep updates all sites together (Minka 2001):

1. The sites give each row's x a mean m and a variance v, through ``core/system.py``.
2. With r = likelihood / site, the *tilted* distribution is N(m, v) r. Quadrature gives E r,
   its mean m + move sqrt(v), and its variance spread v.
3. w gains (1 / spread - 1) / v, and h as much as makes the mean the tilted one.

At the fixed point, up to a constant,

    log p(y | the rest) = sum log E r + (h'm + log|Q| - logdet) / 2.

A row's marginal is the mixture of its tilted distributions over the lattice.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from sm_spatial.car.core.dummy_system import free_system
from sm_spatial.car.core.families import Family
from sm_spatial.car.core.laplace import Laplace, SlopePrior
from sm_spatial.car.core.predictor import FieldModel, Hyper
from sm_spatial.car.core.system import Solution, System
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import FloatArray, IntArray

# EP stops when no mean or SD would move by this many SDs.
TOLERANCE = 0.002
MAX_SWEEPS = 60
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_POWERS = _WEIGHTS / _WEIGHTS.sum() * _NODES ** np.arange(3)[:, None]
# Above this SD, the bend of a count's likelihood falls between Gauss-Hermite nodes. Such rows
# get evenly spaced nodes, this far apart on the scale of the link.
LARGE_SD = 1.5
SPACING = 0.9
MOST_NODES = 2001
# Where a row's marginal is held, in its SDs.
GRID = np.linspace(-7, 7, 57)


@dataclass(frozen=True)
class Sites:
    """The sites, and the normal mean and variance of each row's x that they give.

    ``log_ratio`` is log E r, where r is the row's likelihood over its site, and the site
    is scaled to 1 at the mean.
    """

    h: FloatArray
    w: FloatArray
    mean: FloatArray
    variance: FloatArray
    dispersion: float
    log_ratio: FloatArray | float = 0.0

    def log_cavity(self, x: FloatArray) -> FloatArray:
        """The log density of x without the row's own site, up to a constant."""
        gap = x - self.mean
        return gap * (
            gap * ((self.w - 1 / self.variance) / 2) + self.w * self.mean - self.h
        )


@dataclass(frozen=True, eq=False)
class Approximation:
    """EP's fixed point, with log p(y) given the other parameters, up to a constant."""

    sites: Sites
    system: System
    solution: Solution
    log_evidence: float
    converged: bool


def sites_at_mode(laplace: Laplace, hyper: Hyper) -> tuple[FloatArray, FloatArray]:
    """The h and w of Laplace's approximation."""
    mode = laplace.mode(hyper)
    g, w, _ = laplace.model.family.derivatives(mode.e, hyper.dispersion)
    return g + w * mode.solution.x, w


def _rules(sd: FloatArray) -> Iterator[tuple[Any, FloatArray, FloatArray]]:
    """Rows, with standard normal nodes and the weights of their first three moments."""
    wide = sd > LARGE_SD
    if not wide.any():
        yield slice(None), _NODES, _POWERS
        return
    yield ~wide, _NODES, _POWERS
    nodes = np.linspace(-9, 9, int(min(18 * sd[wide].max() / SPACING, MOST_NODES)) + 1)
    yield wide, nodes, special.softmax(-(nodes**2) / 2) * nodes ** np.arange(3)[:, None]


def _tilted_moments(family: Family, e: FloatArray, sites: Sites) -> FloatArray:
    """By row: log E r, and the mean and variance under r, in the row's SDs.

    r is the likelihood over the site, the latter relative to its value at the mean.
    """
    sd = np.sqrt(sites.variance)
    score = sites.h - sites.w * sites.mean
    result = np.empty((3, len(e)))
    for rows, nodes, powers in _rules(sd):
        gap = nodes[:, None] * sd[rows]
        ratio = family.take(rows).loglike(e[rows] + gap, sites.dispersion)
        ratio -= gap * (score[rows] - gap * (sites.w[rows] / 2))
        top = ratio.max(axis=0)
        ratio -= top
        total, first, second = powers @ np.exp(ratio, out=ratio)
        move = first / total
        result[:, rows] = np.log(total) + top, move, second / total - move**2
    return result


def propagate(
    model: FieldModel, hyper: Hyper, prior: SlopePrior, h: FloatArray, w: FloatArray
) -> Approximation:
    """Update all sites together, from a start, until they settle."""
    family = model.family
    dispersion = hyper.dispersion
    if model.gaussian:
        h, w, _ = family.derivatives(model.offset, dispersion)
    for sweep in range(MAX_SWEEPS):
        system = free_system(model, hyper, w, prior.precision)
        solution = system.solve(h, prior.weighted_mean)
        variance = system.row_variances()
        mean = solution.x
        sd = np.sqrt(variance)
        sites = Sites(h, w, mean, variance, dispersion)
        e = model.offset + mean
        converged = model.gaussian
        if converged:
            log_ratio = family.loglike(e, dispersion)
            break
        log_ratio, move, spread = _tilted_moments(family, e, sites)
        spread = np.maximum(spread, 0.01)
        change = max(np.abs(move).max(), np.abs(spread - 1).max() / 2)
        converged = bool(change < TOLERANCE)
        if converged:
            break
        share = 1.0 if sweep < 8 else 0.5
        dw = np.maximum((1 / spread - 1) / variance, -0.9 * w)
        # This h gives the tilted mean, also where w was kept positive.
        dh = dw * mean + (dw + 1 / variance) * move * sd
        h = h + share * dh
        w = w + share * dw
    twice = sites.h @ mean + prior.weighted_mean @ solution.shift + hyper.prior.logdet
    log_site = mean * (sites.h - sites.w * mean / 2)
    evidence = (log_ratio - log_site).sum() + (twice - system.logdet) / 2
    sites = replace(sites, log_ratio=log_ratio)
    return Approximation(sites, system, solution, float(evidence), converged)


def tilted(sites: Sites, x: FloatArray, loglike: FloatArray) -> FloatArray:
    """The probabilities on a grid of x, by row, under the true likelihood."""
    mass = sites.log_cavity(x)
    mass += loglike
    mass -= mass.max(axis=0)
    np.exp(mass, out=mass)
    mass /= mass.sum(axis=0)
    return mass


def mixture_moments(
    weights: FloatArray, means: FloatArray, variances: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The mean and variance of mixtures whose parts lie on the first axis."""
    mean = weights @ means
    return mean, weights @ (variances + (means - mean) ** 2)


@saveable("car.marginals")
@dataclass(frozen=True, eq=False)
class Marginals:
    """The distribution of each row's regression plus effect, as mass on ``GRID``."""

    mean: FloatArray
    sd: FloatArray
    mass: FloatArray

    @classmethod
    def of_normals(
        cls, weights: FloatArray, means: FloatArray, variances: FloatArray
    ) -> "Marginals":
        """Mixtures of normal distributions."""
        mean, variance = mixture_moments(weights, means, variances)
        x = mean + GRID[:, None] * np.sqrt(variance)
        mass = np.zeros_like(x)
        for weight, centre, spread in zip(weights, means, variances, strict=True):
            mass += weight * special.softmax(
                -((x - centre) ** 2) / (2 * spread), axis=0
            )
        return cls(mean, np.sqrt(variance), mass)

    def take(self, rows: IntArray) -> "Marginals":
        """Some rows."""
        return Marginals(self.mean[rows], self.sd[rows], self.mass[:, rows])

    def expectation(
        self, family: type[Family], offset: FloatArray | float
    ) -> FloatArray:
        """The mean of the inverse link."""
        values = family.inverse_link(offset + self.mean + GRID[:, None] * self.sd)
        return np.einsum("ij,ij->j", self.mass, values)

    def in_far_tail(self, family: type[Family]) -> FloatArray:
        """The share of :meth:`expectation` that comes from over five SDs above the mean."""
        terms = self.mass * family.inverse_link(self.mean + GRID[:, None] * self.sd)
        return terms[GRID > 5].sum(axis=0) / terms.sum(axis=0)

    def _probits(self) -> FloatArray:
        """The distribution function as normal scores, in which it is nearly straight."""
        # The trapezoid rule, with its end correction.
        cdf = (
            self.mass.cumsum(axis=0)
            - self.mass / 2
            - np.gradient(self.mass, axis=0) / 12
        )
        return special.ndtri(np.maximum.accumulate(cdf.clip(1e-14, 1 - 1e-14)))

    def quantile(self, level: float) -> FloatArray:
        """The point below which each row has this share."""
        scores = self._probits()
        wanted = special.ndtri(level)
        below = ((scores < wanted).sum(axis=0) - 1).clip(0, len(GRID) - 2)
        low, high = np.take_along_axis(scores, np.array([below, below + 1]), 0)
        part = ((wanted - low) / np.maximum(high - low, 1e-12)).clip(0, 1)
        return self.mean + self.sd * (GRID[below] + part * (GRID[1] - GRID[0]))

    def exceedance(self, threshold: float) -> FloatArray:
        """The probability of lying above a point."""
        place = np.interp((threshold - self.mean) / self.sd, GRID, np.arange(len(GRID)))
        below = np.minimum(place.astype(int), len(GRID) - 2)
        low, high = np.take_along_axis(self._probits(), np.array([below, below + 1]), 0)
        return special.ndtr(-low - (place - below) * (high - low))


def _pointwise(mass: FloatArray, loglike: FloatArray) -> FloatArray:
    """By row: log E p(y), and the mean and the variance of log p(y), on a grid."""
    mean = np.einsum("ij,ij->j", mass, loglike)
    gaps = loglike - mean
    variance = np.einsum("ij,ij,ij->j", mass, gaps, gaps)
    # An outlier's probability is too small for a float, but not that relative to its mean.
    ratio = np.einsum("ij,ij->j", mass, np.exp(np.minimum(gaps, 700)))
    return np.array([mean + np.log(ratio), mean, variance])


def row_marginals(
    model: FieldModel, weights: FloatArray, parts: list[Sites]
) -> tuple[Marginals, FloatArray]:
    """Mix the rows' tilted distributions over the lattice.

    The array has, by row: log E p(y), and the mean and the variance of log p(y).
    """
    means, variances = np.array([(p.mean, p.variance) for p in parts]).swapaxes(0, 1)
    mean, variance = mixture_moments(weights, means, variances)
    x = mean + GRID[:, None] * np.sqrt(variance)
    family = model.family
    pairs = list(zip(weights, parts, strict=True))
    if family.dispersion_name:
        mass = np.zeros_like(x)
        terms = []
        for weight, sites in pairs:
            loglike = family.loglike(model.offset + x, sites.dispersion)
            mass += weight * tilted(sites, x, loglike)
            # At a small dispersion the likelihood is narrower than the shared grid's step.
            own = sites.mean + GRID[:, None] * np.sqrt(sites.variance)
            loglike = family.loglike(model.offset + own, sites.dispersion)
            terms.append(_pointwise(tilted(sites, own, loglike), loglike))
        logs, centres, spreads = np.swapaxes(terms, 0, 1)
        log_mean = special.logsumexp(logs + np.log(weights)[:, None], axis=0)
        pointwise = np.array([log_mean, *mixture_moments(weights, centres, spreads)])
    else:
        loglike = family.loglike(model.offset + x, 0.0)
        mass = np.zeros_like(x)
        for weight, sites in pairs:
            mass += weight * tilted(sites, x, loglike)
        pointwise = _pointwise(mass, loglike)
    return Marginals(mean + model.exog @ model.base, np.sqrt(variance), mass), pointwise
