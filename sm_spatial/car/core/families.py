"""The distribution of a row given its linear predictor e.

With l the log-likelihood, the score is g = dl/de and the information w = -dg/de:

    Poisson             mu = exp(e)      g = y - mu                w = mu
    binomial            p = expit(e)     g = y - n p               w = n p (1 - p)
    negative binomial   mu = exp(e)      g = (y - mu) / d          w = mu (1 + alpha y) / d^2
    Gaussian            mu = e           g = (y - e) / noise       w = 1 / noise

where n is the trials and d = 1 + alpha mu (McCullagh and Nelder 1989). Rows lie on the last
axis of ``e``. ``dispersion`` is alpha or the Gaussian's noise; the other families ignore it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from sm_spatial.tools.typing import FloatArray

Triple = tuple[FloatArray, FloatArray, FloatArray]
_LEGENDRE = np.polynomial.legendre.leggauss(96)


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """Responses, with the binomial's trials; for the others those are 1."""

    endog: FloatArray
    trials: FloatArray
    label: ClassVar[str]
    dispersion_name: ClassVar[str | None] = None

    @staticmethod
    def inverse_link(e: FloatArray) -> FloatArray:
        """The mean of one trial."""
        return np.exp(np.minimum(e, 300))

    @staticmethod
    def link(mean: FloatArray) -> FloatArray:
        """Undo :meth:`inverse_link`."""
        return np.log(mean)

    def take(self, rows: Any) -> Self:
        """Some rows."""
        if isinstance(rows, slice) and rows == slice(None):
            return self
        return type(self)(*(getattr(self, f.name)[rows] for f in fields(self)))

    def guess(self) -> FloatArray:
        """A finite linear predictor near each response."""
        return np.log(self.endog + 0.5)

    @abstractmethod
    def loglike(self, e: FloatArray, dispersion: float) -> FloatArray:
        """Each row's log-likelihood l, with all its constants."""

    @abstractmethod
    def derivatives(self, e: FloatArray, dispersion: float) -> Triple:
        """The score g = dl/de, the precision w = -dg/de, and dw/de."""

    def by_dispersion(self, e: FloatArray, dispersion: float) -> Triple:
        """The derivatives of l, g and w with respect to the dispersion."""
        return 0 * e, 0 * e, 0 * e

    def variance(self, mean: FloatArray, dispersion: float) -> FloatArray:
        """The variance of a response whose trials have this mean."""
        return mean

    def cdf(self, e: FloatArray, dispersion: float) -> FloatArray:
        """The probability of at most ``endog``, for counts."""
        return special.pdtr(self.endog, self.inverse_link(e))

    def cdf_width(self, dispersion: float) -> FloatArray:
        """:meth:`cdf` is a survival function in e; this is the SD that goes with it."""
        return np.sqrt(special.polygamma(1, self.endog + 1))

    @cached_property
    def _log_factorial(self) -> FloatArray:
        return special.gammaln(self.endog + 1)


class Poisson(Family):
    """Counts with the mean exp(e)."""

    label = "Poisson"

    def loglike(self, e: FloatArray, dispersion: float) -> FloatArray:
        """See :meth:`Family.loglike`."""
        return self.endog * e - self.inverse_link(e) - self._log_factorial

    def derivatives(self, e: FloatArray, dispersion: float) -> Triple:
        """See :meth:`Family.derivatives`."""
        mean = self.inverse_link(e)
        return self.endog - mean, mean, mean


class Binomial(Family):
    """Successes among trials, with the log odds e."""

    label = "binomial"

    @staticmethod
    def inverse_link(e: FloatArray) -> FloatArray:
        """See :meth:`Family.inverse_link`."""
        return special.expit(e)

    @staticmethod
    def link(mean: FloatArray) -> FloatArray:
        """See :meth:`Family.link`."""
        return special.logit(mean)

    def guess(self) -> FloatArray:
        """See :meth:`Family.guess`."""
        return special.logit((self.endog + 0.5) / (self.trials + 1))

    @cached_property
    def _log_choices(self) -> FloatArray:
        failures = self.trials - self.endog
        return -np.log1p(self.trials) - special.betaln(self.endog + 1, failures + 1)

    def loglike(self, e: FloatArray, dispersion: float) -> FloatArray:
        """See :meth:`Family.loglike`."""
        softplus = np.maximum(e, 0) + np.log1p(np.exp(-np.abs(e)))
        return self.endog * e - self.trials * softplus + self._log_choices

    def derivatives(self, e: FloatArray, dispersion: float) -> Triple:
        """See :meth:`Family.derivatives`."""
        success, failure = special.expit(e), special.expit(-e)
        w = self.trials * success * failure
        return self.endog - self.trials * success, w, w * (failure - success)

    def variance(self, mean: FloatArray, dispersion: float) -> FloatArray:
        """See :meth:`Family.variance`."""
        return self.trials * mean * (1 - mean)

    def cdf(self, e: FloatArray, dispersion: float) -> FloatArray:
        """See :meth:`Family.cdf`."""
        failures = np.maximum(self.trials - self.endog, 1)
        below = special.betainc(failures, self.endog + 1, special.expit(-e))
        return np.where(self.endog < self.trials, below, 1.0)

    def cdf_width(self, dispersion: float) -> FloatArray:
        """See :meth:`Family.cdf_width`."""
        failures = np.maximum(self.trials - self.endog, 1)
        return np.sqrt(special.polygamma(1, [self.endog + 1, failures]).sum(axis=0))


class NegativeBinomial(Family):
    """Counts with the mean mu = exp(e) and the variance mu + alpha mu^2."""

    label = "negative binomial"
    dispersion_name = "alpha"

    def _rising(self, alpha: float) -> tuple[FloatArray, FloatArray]:
        """The sum of log(1 + j alpha) over j below y, and its derivative.

        Near the Poisson limit the gamma functions cancel, so Stirling's series serves.
        """
        y = self.endog
        r = 1 / alpha
        top = y + r
        if r < 50:
            value = special.gammaln(top) - special.gammaln(r) - y * np.log(r)
            return value, -(r**2) * (special.digamma(top) - special.digamma(r) - y / r)
        value = (top - 0.5) * np.log1p(y / r) - y
        value += (1 / top - 1 / r) / 12 - (top**-3 - r**-3) / 360
        slope = np.log1p(y / r) - y / r + y / (2 * r * top)
        slope += (r**-2 - top**-2) / 12 + (top**-4 - r**-4) / 120
        return value, -(r**2) * slope

    def loglike(self, e: FloatArray, dispersion: float) -> FloatArray:
        """See :meth:`Family.loglike`."""
        y = self.endog
        spread = np.log1p(dispersion * self.inverse_link(e))
        constant = self._rising(dispersion)[0] - self._log_factorial
        return y * e - (y + 1 / dispersion) * spread + constant

    def derivatives(self, e: FloatArray, dispersion: float) -> Triple:
        """See :meth:`Family.derivatives`."""
        mean = self.inverse_link(e)
        share = 1 / (1 + dispersion * mean)
        w = mean * share**2 * (1 + dispersion * self.endog)
        return (self.endog - mean) * share, w, w * (2 * share - 1)

    def by_dispersion(self, e: FloatArray, dispersion: float) -> Triple:
        """See :meth:`Family.by_dispersion`."""
        y = self.endog
        alpha = dispersion
        mean = self.inverse_link(e)
        g, w, _ = self.derivatives(e, alpha)
        shrunk = mean / (1 + alpha * mean)
        dl = (np.log1p(alpha * mean) / alpha - shrunk) / alpha - y * shrunk
        dw = w * (y / (1 + alpha * y) - 2 * shrunk)
        return dl + self._rising(alpha)[1], -shrunk * g, dw

    def variance(self, mean: FloatArray, dispersion: float) -> FloatArray:
        """See :meth:`Family.variance`."""
        return mean + dispersion * mean**2

    def cdf(self, e: FloatArray, dispersion: float) -> FloatArray:
        """See :meth:`Family.cdf`."""
        if dispersion < 1e-9:
            return super().cdf(e, dispersion)
        share = 1 / (1 + dispersion * self.inverse_link(e))
        return special.betainc(1 / dispersion, self.endog + 1, share)

    def cdf_width(self, dispersion: float) -> FloatArray:
        """See :meth:`Family.cdf_width`."""
        mixing = special.polygamma(1, 1 / max(dispersion, 1e-30))
        return np.sqrt(super().cdf_width(dispersion) ** 2 + mixing)


class Gaussian(Family):
    """The linear predictor plus noise. Laplace's approximation is then exact."""

    label = "Gaussian"
    dispersion_name: ClassVar[str | None] = "sigma2_noise"

    def noise(self, dispersion: float) -> FloatArray:
        """Each row's variance around e."""
        return np.full(len(self.endog), dispersion)

    @staticmethod
    def inverse_link(e: FloatArray) -> FloatArray:
        """See :meth:`Family.inverse_link`."""
        return e

    @staticmethod
    def link(mean: FloatArray) -> FloatArray:
        """See :meth:`Family.link`."""
        return mean

    def guess(self) -> FloatArray:
        """See :meth:`Family.guess`."""
        return self.endog

    def loglike(self, e: FloatArray, dispersion: float) -> FloatArray:
        """See :meth:`Family.loglike`."""
        noise = self.noise(dispersion)
        return -((self.endog - e) ** 2 / noise + np.log(2 * np.pi * noise)) / 2

    def derivatives(self, e: FloatArray, dispersion: float) -> Triple:
        """See :meth:`Family.derivatives`."""
        noise = self.noise(dispersion)
        return (self.endog - e) / noise, 1 / noise, 0 * e

    def by_dispersion(self, e: FloatArray, dispersion: float) -> Triple:
        """See :meth:`Family.by_dispersion`."""
        g, w, _ = self.derivatives(e, dispersion)
        return (g**2 - w) / 2, -g * w, -(w**2)


@dataclass(frozen=True, eq=False)
class KnownVariance(Gaussian):
    """Direct estimates with their sampling variances (Fay and Herriot 1979)."""

    sampling_variances: FloatArray
    dispersion_name = None

    def noise(self, dispersion: float) -> FloatArray:
        """See :meth:`Gaussian.noise`."""
        return self.sampling_variances

    def by_dispersion(self, e: FloatArray, dispersion: float) -> Triple:
        """See :meth:`Family.by_dispersion`."""
        return 0 * e, 0 * e, 0 * e


FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "poisson": Poisson,
    "binomial": Binomial,
    "negativebinomial": NegativeBinomial,
}


def mixed_cdf(
    family: Family, mean: FloatArray, sd: FloatArray, dispersion: float
) -> FloatArray:
    """The probability of at most ``endog``, for a normal e.

    For large counts the cdf falls from 1 to 0 within a sliver of e's range, so the nodes
    are spent on that sliver, and the normal's mass below it is added.
    """
    sd = np.maximum(sd, 1e-12)
    centre = family.guess() - mean
    reach = 12 * family.cdf_width(dispersion)
    low, high = (np.array([centre - reach, centre + reach]) / sd).clip(-7, 7)
    nodes, weights = _LEGENDRE
    z = low + np.outer(nodes + 1, high - low) / 2
    values = family.cdf(mean + sd * z, dispersion) * np.exp(-(z**2) / 2)
    inside = weights @ values * (high - low) / np.sqrt(8 * np.pi)
    return special.ndtr(low) + inside


def predictive_counts(
    kind: type[Family],
    trials: FloatArray,
    mean: FloatArray,
    variance: FloatArray,
    dispersion: float,
    alpha: float,
) -> FloatArray:
    """Rows of the SD and the equal-tailed limits of counts whose e is normal."""
    nodes = np.linspace(-6, 6, 121)
    weights = special.softmax(-(nodes**2) / 2)
    result = np.full((3, len(mean)), np.nan)
    finite = np.isfinite(mean + variance + trials)
    result[:, finite & (trials == 0)] = 0
    known = np.flatnonzero(finite & (trials > 0))
    for rows in np.array_split(known, len(known) // 4096 + 1):
        size = trials[rows]
        sd = np.sqrt(variance[rows])
        each = kind.inverse_link(mean[rows] + np.outer(nodes, sd))
        centre = weights @ each * size
        within = kind(size, size).variance(each, dispersion)
        result[0, rows] = spread = np.sqrt(
            weights @ (within + (each * size - centre) ** 2)
        )
        for place, level in enumerate((alpha / 2, 1 - alpha / 2), 1):
            # Chebyshev's inequality brackets the quantile, and bisection finds it.
            reach = spread * np.sqrt(2 / alpha)
            low = np.maximum(np.floor(centre - reach), 0) - 1
            high = np.minimum(np.ceil(centre + reach), 2.0**52)
            if kind is Binomial:
                high = np.minimum(high, size)
            while (high - low > 1).any():
                middle = np.ceil((low + high) / 2)
                share = mixed_cdf(kind(middle, size), mean[rows], sd, dispersion)
                above = (share >= level) | (middle == high)
                low, high = np.where(above, low, middle), np.where(above, middle, high)
            result[place, rows] = high
    return result
