"""Posteriors of single quantities: a mass at zero plus a mixture of Student t's."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from sm_spatial.bma.core._search import Walker
from sm_spatial.bma.core.search import Models
from sm_spatial.bma.core.space import ModelSpace
from sm_spatial.tools.typing import FloatArray

_NODES = 5


@dataclass(frozen=True, eq=False)
class Mixture:
    """Student t components, whose weights sum to one, scaled by ``1 - at_zero``."""

    weights: FloatArray
    centres: FloatArray
    scales: FloatArray
    df: int
    at_zero: float = 0.0

    def pdf(self, points: FloatArray) -> FloatArray:
        """The density of the continuous part; it integrates to ``1 - at_zero``."""
        df = self.df
        heights = self.weights / self.scales / (np.sqrt(df) * special.beta(df / 2, 0.5))
        values = [
            heights
            @ (1 + ((x - self.centres) / self.scales) ** 2 / df) ** (-(df + 1) / 2)
            for x in points
        ]
        return (1 - self.at_zero) * np.array(values)

    def conditional_cdf(self, x: float) -> float:
        """The distribution function of the continuous part alone."""
        return float(
            self.weights @ special.stdtr(self.df, (x - self.centres) / self.scales)
        )

    def conditional_quantile(self, level: float) -> float:
        """A quantile of the continuous part alone."""
        own = self.centres + self.scales * special.stdtrit(self.df, level)
        scale = self.weights @ self.scales
        return optimize.brentq(
            lambda x: self.conditional_cdf(x) - level,
            own.min() - scale,
            own.max() + scale,
            xtol=1e-12 * scale,
        )

    def quantile(self, level: float) -> float:
        """A quantile, counting the mass at zero."""
        mass = 1 - self.at_zero
        below = mass * self.conditional_cdf(0)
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


class Mixer:
    """Mixes the posterior of a linear combination over a set of models."""

    def __init__(self, space: ModelSpace, models: Models) -> None:
        self.space, self.models = space, models
        self.groups = {
            int(z): np.flatnonzero(models.filters == z)
            for z in np.unique(models.filters)
        }
        nothing = np.zeros((len(space.gram), space.gram.shape[1] - 1))
        _, _, rss, dimension = self._project(nothing)
        self.shrinkage, weights = _shrinkage_rule(space, rss, dimension)
        self.weights = weights * models.probs[:, None]
        self.variance = (1 - self.shrinkage * (1 - rss[:, None])) / (space.nobs - 1)

    def _project(self, contrasts: FloatArray) -> FloatArray:
        walker, out = Walker(self.space), np.empty((4, len(self.models.probs)))
        for z, rows in self.groups.items():
            parts = walker.project(
                self.models.masks[rows], z, np.ascontiguousarray(contrasts[z : z + 1])
            )
            out[:, rows] = [part.ravel() for part in parts]
        return out

    def components(
        self,
        contrasts: FloatArray,
        offset: FloatArray | None = None,
        leverage: FloatArray | None = None,
        noise: float = 0.0,
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Weights, centres and scales of the components that are not a point.

        Under filter z the quantity is ``contrasts[z] @ slopes``, plus a part of the filter
        with least-squares value ``offset[z]`` and ``leverage[z]``, plus ``noise`` times
        the error variance.
        """
        centre, spread, _, _ = self._project(contrasts)
        if offset is not None and leverage is not None:
            centre = centre + offset[self.models.filters]
            spread = spread + leverage[self.models.filters]
        squares = self.variance * (self.shrinkage * spread[:, None] + noise)
        keep = (squares > 0) & (self.weights > 0)
        return (
            self.weights[keep],
            (self.shrinkage * centre[:, None])[keep],
            np.sqrt(squares[keep]),
        )
