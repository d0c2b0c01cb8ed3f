"""Expectation propagation (EP): the posterior of slopes and effects given the rest.

Each row's likelihood is replaced by a normal *site* exp(h x - w x^2 / 2), chosen so that
the row's x has the same mean and variance as with its true likelihood.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

from sm_spatial.car.core.families import Family
from sm_spatial.car.core.laplace import Laplace, SlopePrior
from sm_spatial.car.core.system import FieldModel, Hyper, Solution, System
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import FloatArray, IntArray

# EP stops when no mean or SD would move by this many SDs.
TOLERANCE, MAX_SWEEPS = 0.002, 60
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_POWERS = _WEIGHTS / _WEIGHTS.sum() * _NODES ** np.arange(3)[:, None]
# Where a row's marginal is held, in its SDs.
GRID = np.linspace(-7, 7, 57)


@dataclass(frozen=True)
class Sites:
    """The sites, and the normal mean and variance of each row's x that they give."""

    h: FloatArray
    w: FloatArray
    mean: FloatArray
    variance: FloatArray
    dispersion: float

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


def propagate(
    model: FieldModel, hyper: Hyper, prior: SlopePrior, h: FloatArray, w: FloatArray
) -> Approximation:
    """Update all sites together, from a start, until they settle."""
    family, dispersion = model.family, hyper.dispersion
    if model.gaussian:
        h, w, _ = family.derivatives(model.offset, dispersion)
    for sweep in range(MAX_SWEEPS):
        system = System(model, hyper, w, model.basis, prior.precision)
        solution, variance = system.solve(h, prior.pull), system.row_variances()
        mean, sd = solution.x, np.sqrt(variance)
        sites, e = Sites(h, w, mean, variance, dispersion), model.offset + mean
        # The ratio of likelihood to site, relative to its value at the mean.
        centre = family.loglike(e, dispersion)
        log_ratio = centre - mean * (h - w * mean / 2)
        if converged := model.gaussian:
            break
        gap = _NODES[:, None] * sd
        ratio = family.loglike(e + gap, dispersion)
        ratio -= gap * (h - w * mean - gap * (w / 2))
        ratio -= (top := ratio.max(axis=0))
        total, first, second = _POWERS @ np.exp(ratio, out=ratio)
        log_ratio += np.log(total) + top - centre
        move = first / total
        spread = np.maximum(second / total - move**2, 0.01)
        change = max(np.abs(move).max(), np.abs(spread - 1).max() / 2)
        if converged := bool(change < TOLERANCE):
            break
        share = 1.0 if sweep < 8 else 0.5
        dw = np.maximum((1 / spread - 1) / variance, -0.9 * w)
        # This h gives the tilted mean, also where w was kept positive.
        dh = dw * mean + (dw + 1 / variance) * move * sd
        h, w = h + share * dh, w + share * dw
    twice = sites.h @ mean + prior.pull @ solution.shift + hyper.prior.logdet
    evidence = log_ratio.sum() + (twice - system.logdet) / 2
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
        scores, wanted = self._probits(), special.ndtri(level)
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


def row_marginals(
    model: FieldModel, weights: FloatArray, parts: list[Sites]
) -> tuple[Marginals, FloatArray]:
    """Mix the rows' tilted distributions over the lattice.

    The array has, by row: log E p(y), and the mean and the variance of log p(y).
    """
    means, variances = np.array([(p.mean, p.variance) for p in parts]).swapaxes(0, 1)
    mean, variance = mixture_moments(weights, means, variances)
    x = mean + GRID[:, None] * np.sqrt(variance)
    mass, sums = np.zeros_like(x), np.zeros((3, len(mean)))
    pairs = list(zip(weights, parts, strict=True))
    # Points that share a likelihood share its evaluation.
    groups: Iterable[list[tuple[float, Sites]]] = (
        ([pair] for pair in pairs) if model.family.dispersion_name else [pairs]
    )
    for group in groups:
        loglike = model.family.loglike(model.offset + x, group[0][1].dispersion)
        own = sum(weight * tilted(sites, x, loglike) for weight, sites in group)
        mass += own
        sums += (own * np.array([np.exp(loglike), loglike, loglike**2])).sum(axis=1)
    pointwise = np.array([np.log(sums[0]), sums[1], sums[2] - sums[1] ** 2])
    return Marginals(mean + model.exog @ model.base, np.sqrt(variance), mass), pointwise
