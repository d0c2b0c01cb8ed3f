"""Posteriors of single quantities: a mass at zero plus a mixture of Student t's."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import optimize, special

from sm_spatial.bma.core._rho import RhoWalker
from sm_spatial.bma.core.search import GOLDEN, N_REPRESENTATIVE, Models, walker_on
from sm_spatial.bma.core.space import ModelSpace
from sm_spatial.tools.typing import AnyArray, FloatArray

_NODES = 5
# So many models times contrasts are projected at once.
_BLOCK = 2**19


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
        return float(
            self.weights @ special.stdtr(self.df, (x - self.centres) / self.scales)
        )

    @cached_property
    def negative_share(self) -> float:
        """How much of the continuous part lies below zero."""
        return self.conditional_cdf(0)

    def _rough_cdf(self, x: float) -> float:
        """By Wallace's normal approximation, which is several times quicker."""
        t = (x - self.centres) / self.scales
        z = np.copysign(np.sqrt((self.df - 0.5) * np.log1p(t * t / self.df)), t)
        return float(self.weights @ special.ndtr(z))

    def conditional_quantile(self, level: float) -> float:
        """A quantile of the continuous part alone."""
        own = self.centres + self.scales * special.stdtrit(self.df, level)
        scale = self.weights @ self.scales
        ends = own.min() - scale, own.max() + scale

        def solve(cdf: Callable[[float], float], tolerance: float) -> float:
            return optimize.brentq(
                lambda x: cdf(x) - level, *ends, xtol=tolerance * scale
            )

        if len(own) > 200 and self._rough_cdf(ends[0]) < level < self._rough_cdf(
            ends[1]
        ):
            x = solve(self._rough_cdf, 1e-6)
            for _ in range(3):
                error = self.conditional_cdf(x) - level
                step = error / max(
                    np.exp(self._log_terms(x)).sum(), 1e-6 * abs(error) / scale, 1e-300
                )
                x -= step
                # Newton's method leaves about the square of its last step.
                if abs(step) < 1e-5 * scale and abs(error) < 1e-5 * min(
                    level, 1 - level
                ):
                    return x
        return solve(self.conditional_cdf, 1e-12)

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
    # Gauss's rule for each model's own posterior of 1 - s, from a fine grid in log g.
    log_g = np.arange(-20, 45, 0.1)
    rest = special.expit(-log_g)
    shape = (dimension[:, None] + space.g_parameter) / 2 - 1
    log_mass = shape * np.log(rest) + special.log_expit(log_g)
    log_mass -= (n - 1) / 2 * np.log(rss[:, None] + rest * (1 - rss[:, None]))
    current = np.sqrt(special.softmax(log_mass, axis=1))
    previous, link = np.zeros_like(current), np.zeros(len(rss))
    jacobi = np.zeros((len(rss), _NODES + 1, _NODES + 1))
    for i in range(_NODES):
        jacobi[:, i, i] = mean = current**2 @ rest
        following = (rest - mean[:, None]) * current - link[:, None] * previous
        jacobi[:, i + 1, i] = link = np.linalg.norm(following, axis=1)
        previous, current = current, following / np.maximum(link, 1e-300)[:, None]
    nodes, vectors = np.linalg.eigh(jacobi[:, :-1, :-1])
    return 1 - np.clip(nodes, 0, 1), vectors[:, 0] ** 2


def _with_rho(space: ModelSpace, models: Models) -> tuple[Models, FloatArray]:
    """Repeat each model at quantiles of its rho, the more often the heavier it is."""
    if space.dependence is None:
        return models, np.zeros(len(models.probs))
    order = np.argsort(models.filters, kind="stable")
    order = order[models.probs[order] > 1e-16]
    masks, filters, probs = (
        models.masks[order],
        models.filters[order],
        models.probs[order],
    )
    counts = np.ceil(N_REPRESENTATIVE * probs).astype(np.int64)
    counts[~space.has_rho[filters]] = 1
    offsets, walker = (0.5 + GOLDEN * np.arange(len(probs))) % 1, RhoWalker(space)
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
        walker, models = walker_on(self.space), self.models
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
            out[0][:, rows], out[1][:, rows] = centre.T, spread.T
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
        noise: float = 0.0,
    ) -> Mixture:
        """The posterior of a projected quantity plus ``shift``, which is not shrunk.

        Its variance gains ``noise`` times the error variance.
        """
        squares = self.variance * (self.shrinkage * spread[:, None] + noise)
        centres = self.shrinkage * centre[:, None] + np.reshape(shift, (-1, 1))
        keep, df = (squares > 0) & (self.weights > 0), self.space.nobs - 1
        if not keep.any():
            return Mixture(np.ones(1), np.zeros(1), np.ones(1), df, 1.0)
        weights = self.weights[keep]
        at_zero = float(self.weights[~keep].sum())
        return Mixture(
            weights / weights.sum(), centres[keep], np.sqrt(squares[keep]), df, at_zero
        )

    def reweighted(self, mixture: Mixture, included: AnyArray, prob: float) -> Mixture:
        """Take the mass at zero from the whole posterior, and not from these models.

        ``included`` marks the models that hold the quantity; all such have the probability
        ``prob``. Empirical Bayes can set g to 0, which puts it at zero even in those.
        """
        if not included.any():
            return mixture
        held = self.models.probs @ included
        mass = prob * min(
            self.weights[(self.shrinkage > 0) & included[:, None]].sum() / held, 1
        )
        return replace(mixture, at_zero=0.0 if mass > 1 - 1e-13 else float(1 - mass))
