"""Posteriors of single quantities: a mass at zero plus a mixture of Student t's.

Take one model, one rho and one shrinkage s = g / (1 + g). With least squares slopes b,
V = inv(D'D) and the response's sum of squares T, a contrast c is Student t with N - 1 degrees
of freedom (Fernandez, Ley and Steel 2001):

    centre = s c'b,        scale^2 = s c'Vc T (1 - s R2) / (N - 1).

The mixture runs over models, over quantiles of rho, and under the hyper-g prior (Liang and
others 2008) over Gauss's nodes for the posterior of s, which is proportional to
(1 - s)^((d + a)/2 - 2) (1 - s R2)^(-(N - 1)/2). The code calls c'Vc ``spread``.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import numpy as np
from scipy import interpolate, optimize, special

from sm_spatial.bma.core._rho import RhoWalker
from sm_spatial.bma.core.search import GOLDEN, N_REPRESENTATIVE, Models, walker_on
from sm_spatial.bma.core.space import ModelSpace
from sm_spatial.tools.typing import AnyArray, FloatArray

_NODES = 5
# So many models times contrasts are projected at once.
_BLOCK = 2**19
# Student's distribution function is tabulated at even values of asinh(t), to 1e-10.
_TABLE_REACH = 10
_TABLE_CELLS = 4096
# Up to so many values, an exact calculation costs less than a table.
_FEW = 200


@lru_cache(16)
def _student_table(df: int) -> FloatArray:
    """For each cell, the four coefficients of a cubic in the place within it."""
    t = np.sinh(np.linspace(-_TABLE_REACH, _TABLE_REACH, _TABLE_CELLS + 1))
    return interpolate.CubicSpline(np.arange(len(t)), special.stdtr(df, t)).c


def student_cdf(df: int, t: FloatArray) -> FloatArray:
    """As SciPy's ``stdtr``, but for many values several times quicker."""
    if len(t) <= _FEW:
        return special.stdtr(df, t)
    place = (np.arcsinh(t) + _TABLE_REACH) * (_TABLE_CELLS / 2 / _TABLE_REACH)
    place = place.clip(0, _TABLE_CELLS - 1)
    cell = place.astype(np.intp)
    place -= cell
    value = np.zeros(len(t))
    for coefficient in _student_table(df):
        value *= place
        value += coefficient[cell]
    return value


@dataclass(frozen=True, eq=False)
class Mixture:
    """Student t components, whose weights sum to one, scaled by ``1 - at_zero``."""

    weights: FloatArray
    centres: FloatArray
    scales: FloatArray
    df: int
    at_zero: float = 0.0

    def _log_terms(self, x: float) -> FloatArray:
        squares = ((x - self.centres) / self.scales) ** 2
        return self._log_heights - (self.df + 1) / 2 * np.log1p(squares / self.df)

    @cached_property
    def _log_heights(self) -> FloatArray:
        norm = np.log(self.df) / 2 + special.betaln(self.df / 2, 0.5)
        return np.log(self.weights) - np.log(self.scales) - norm

    def pdf(self, points: FloatArray) -> FloatArray:
        """The density of the continuous part; it integrates to ``1 - at_zero``."""
        values = [np.exp(self._log_terms(x)).sum() for x in points]
        return (1 - self.at_zero) * np.array(values)

    def conditional_logpdf(self, x: float) -> float:
        """The log density of the continuous part alone, however far out."""
        return float(special.logsumexp(self._log_terms(x)))

    def conditional_cdf(self, x: float) -> float:
        """The distribution function of the continuous part alone."""
        t = (x - self.centres) / self.scales
        return float(self.weights @ student_cdf(self.df, t))

    @cached_property
    def negative_share(self) -> float:
        """How much of the continuous part lies below zero."""
        return self.conditional_cdf(0)

    def conditional_quantile(self, level: float) -> float:
        """A quantile of the continuous part alone."""
        own = self.centres + self.scales * special.stdtrit(self.df, level)
        scale = self.weights @ self.scales

        @cache
        def gap(x: float) -> float:
            return self.conditional_cdf(x) - level

        # It lies among the components' own quantiles, and mostly near their mean.
        low, high = self.weights @ own + np.array([-scale, scale])
        if not gap(low) < 0 < gap(high):
            low, high = own.min() - scale, own.max() + scale
        return optimize.brentq(gap, low, high, xtol=1e-10 * scale)

    def quantile(self, level: float) -> float:
        """A quantile, counting the mass at zero."""
        mass = 1 - self.at_zero
        below = mass * self.negative_share
        if level < below:
            return self.conditional_quantile(level / mass)
        if level <= below + self.at_zero:
            return 0.0
        return self.conditional_quantile((level - self.at_zero) / mass)

    def grid(self, count: int) -> FloatArray:
        """Even points over nearly all of the continuous part."""
        return np.linspace(
            self.conditional_quantile(1e-4), self.conditional_quantile(1 - 1e-4), count
        )


def _shrinkage_rule(
    space: ModelSpace, rss: FloatArray, dimension: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Nodes and weights for s = g / (1 + g), one row a model."""
    n = space.nobs
    if space.g_rule != "hyper":
        g = np.full(len(rss), space.g_parameter)
        if space.g_rule == "ebl":
            f = (1 - rss) * (n - 1 - dimension) / (np.maximum(dimension, 1) * rss)
            g = np.maximum(f - 1, 0)
        return (g / (1 + g))[:, None], np.ones((len(rss), 1))
    rule = np.empty((len(rss), 2, _NODES))
    for d in np.unique(dimension):
        rows = dimension == d
        log_rss = np.log(rss[rows])
        count = 4 + int(200 * np.ptp(log_rss))
        if rows.sum() <= max(count, _FEW) or np.ptp(log_rss) < 1e-9:
            rule[rows] = _gauss_rule(space, rss[rows], d)
            continue
        # The values of rho repeat a model thousands of times, and the rule is smooth.
        knots = np.linspace(log_rss.min(), log_rss.max(), count)
        exact = _gauss_rule(space, np.exp(knots), d)
        rule[rows] = interpolate.CubicSpline(knots, exact)(log_rss)
    return 1 - rule[:, 0].clip(0, 1), rule[:, 1].clip(0, 1)


def _gauss_rule(space: ModelSpace, rss: FloatArray, dimension: float) -> FloatArray:
    """Nodes and weights for the posterior of 1 - s, from a fine grid in log g.

    Lanczos's recurrence gives the Jacobi matrix. Its eigenvalues are the nodes, and the
    squares of its eigenvectors' first entries are the weights.
    """
    log_g = np.arange(-20, 45, 0.1)
    rest = special.expit(-log_g)
    shape = (dimension + space.g_parameter) / 2 - 1
    left = rss[:, None] + rest * (1 - rss[:, None])
    log_mass = shape * np.log(rest) + special.log_expit(log_g)
    log_mass = log_mass - (space.nobs - 1) / 2 * np.log(left)
    current = np.sqrt(special.softmax(log_mass, axis=1))
    previous = np.zeros_like(current)
    norm = np.zeros(len(rss))
    jacobi = np.zeros((len(rss), _NODES + 1, _NODES + 1))
    for i in range(_NODES):
        mean = current**2 @ rest
        following = (rest - mean[:, None]) * current - norm[:, None] * previous
        norm = np.linalg.norm(following, axis=1)
        jacobi[:, i, i] = mean
        jacobi[:, i + 1, i] = norm
        previous = current
        current = following / np.maximum(norm, 1e-300)[:, None]
    nodes, vectors = np.linalg.eigh(jacobi[:, :-1, :-1])
    return np.stack([nodes, vectors[:, 0] ** 2], axis=1)


def _with_rho(space: ModelSpace, models: Models) -> tuple[Models, FloatArray]:
    """Repeat each model at quantiles of its rho, the more often the heavier it is."""
    if space.dependence is None:
        return models, np.zeros(len(models.probs))
    order = np.argsort(models.filters, kind="stable")
    order = order[models.probs[order] > 1e-16]
    masks = models.masks[order]
    filters = models.filters[order]
    probs = models.probs[order]
    counts = np.ceil(N_REPRESENTATIVE * probs).astype(np.int64)
    counts[~space.has_rho[filters]] = 1
    offsets = (0.5 + GOLDEN * np.arange(len(probs))) % 1
    walker = RhoWalker(space)
    rho = [
        walker.quantiles(
            masks[filters == z], z, counts[filters == z], offsets[filters == z]
        )
        for z in np.unique(filters)
    ]
    parts: list[Any] = [
        part.repeat(counts, axis=0) for part in (masks, filters, probs / counts)
    ]
    return Models(*parts), np.concatenate(rho)


class Mixer:
    """Mixes the posterior of a linear combination over a set of models.

    Attributes
    ----------
    models, rho
        Given one of these models and its value of rho, the slopes are Student t.
    groups : dict
        For each filter, its places among the models.
    """

    def __init__(self, space: ModelSpace, models: Models) -> None:
        self.space = space
        self.models, self.rho = _with_rho(space, models)
        filters = self.models.filters
        self.groups = {int(z): np.flatnonzero(filters == z) for z in np.unique(filters)}
        nothing = np.zeros((0, space.gram.shape[1] - 1))
        rss, dimension, total = self._project(lambda z: nothing, 0)[2]
        self.shrinkage, weights = _shrinkage_rule(space, rss, dimension)
        self.weights = weights * self.models.probs[:, None]
        left = 1 - self.shrinkage * (1 - rss[:, None])
        self.variance = total[:, None] * left / (space.nobs - 1)

    def _project(
        self, contrasts: Callable[[int], FloatArray], count: int
    ) -> list[FloatArray]:
        walker = walker_on(self.space)
        models = self.models
        out: list[FloatArray] = [
            np.empty((rows, len(self.rho))) for rows in (count, count, 3)
        ]
        for z, rows in self.groups.items():
            centre, spread, out[2][:, rows] = walker.project(
                models.masks[rows],
                self.rho[rows],
                z,
                np.ascontiguousarray(contrasts(z)),
            )
            out[0][:, rows] = centre.T
            out[1][:, rows] = spread.T
        return out

    def project(
        self, contrasts: Callable[..., FloatArray], count: int
    ) -> Iterator[tuple[FloatArray, FloatArray]]:
        """Yield c'b and c'Vc in every model, for each of ``count`` contrasts c.

        ``contrasts(z, part)`` gives some of them, as rows, under filter z.
        """
        step = max(_BLOCK // len(self.rho), 1)
        for start in range(0, count, step):
            part = slice(start, min(start + step, count))
            centre, spread, _ = self._project(
                partial(contrasts, part=part), part.stop - start
            )
            yield from zip(centre, spread, strict=True)

    def mix(
        self,
        centre: FloatArray,
        spread: FloatArray,
        shift: Any = 0.0,
        noise: Any = 0.0,
    ) -> Mixture:
        """The posterior of a projected quantity plus ``shift``, which is not shrunk.

        Its variance gains ``noise`` times the error variance.
        """
        noise = np.reshape(noise, (-1, 1))
        squares = self.variance * (self.shrinkage * spread[:, None] + noise)
        centres = self.shrinkage * centre[:, None] + np.reshape(shift, (-1, 1))
        keep = (squares > 0) & (self.weights > 0)
        df = self.space.nobs - 1
        if not keep.any():
            return Mixture(np.ones(1), np.zeros(1), np.ones(1), df, 1.0)
        weights = self.weights[keep]
        at_zero = float(self.weights[~keep].sum())
        return Mixture(
            weights / weights.sum(), centres[keep], np.sqrt(squares[keep]), df, at_zero
        )

    def holds(self, term: int, filters: AnyArray) -> AnyArray:
        """Which models hold a term, under one of the marked filters."""
        return filters[self.models.filters] & (self.models.masks[:, term] > 0)

    def reweighted(self, mixture: Mixture, included: AnyArray, prob: float) -> Mixture:
        """Take the mass at zero from the whole posterior, and not from these models.

        ``included`` marks the models that hold the quantity; all such have the probability
        ``prob``. Empirical Bayes can set g to 0, which puts it at zero even in those.
        """
        if not included.any():
            return mixture
        held = self.models.probs @ included
        nonzero = self.weights[(self.shrinkage > 0) & included[:, None]].sum()
        mass = prob * min(nonzero / held, 1)
        return replace(mixture, at_zero=0.0 if mass > 1 - 1e-13 else float(1 - mass))
