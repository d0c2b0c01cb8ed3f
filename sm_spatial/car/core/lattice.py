"""Quadrature on a lattice that grows from the mode, and independent draws from it.

Each point has the weight exp(value), normalised, where value is the log density. The highest
open point gets its neighbours next, until all open points lie DEPTH below the top. The grid
is that of Rue, Martino and Chopin (2009). The draws are our own: within a point's cell, the
log density at the offset j is taken as

    value + sum over the axes of j (slope + curvature j / 2).

docs/validation.md sets them against long Markov chains.
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import TypeVar

import numpy as np
from scipy import special

from sm_spatial.tools.typing import FloatArray, IntArray

T = TypeVar("T")
Place = tuple[int, ...]

# Points this far below the top get no neighbours. With 6, sigma's lower tail is clipped.
DEPTH = 8.0
MAX_DIMENSION = 5
MAX_POINTS = 30_000
CANDIDATES = 8


@dataclass(frozen=True)
class Lattice:
    """Whole-number places, with the log density's value, slope and curvature along each axis."""

    places: FloatArray
    values: FloatArray
    slopes: FloatArray
    curvatures: FloatArray

    @property
    def weights(self) -> FloatArray:
        """Each point's share of the mass."""
        return special.softmax(self.values)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[IntArray, FloatArray]:
        """The points and the places of draws, which are spread over the points' cells.

        Candidates are uniform within a cell, and resampled by the density's parabolas.
        """
        points = rng.choice(len(self.values), CANDIDATES * count, p=self.weights)
        jitter = rng.random((len(points), self.places.shape[1])) - 0.5
        rise = jitter * (self.slopes[points] + self.curvatures[points] * jitter / 2)
        # Systematic resampling seldom takes a candidate twice.
        cumulative = np.cumsum(special.softmax(rise.sum(axis=1)))
        chosen = cumulative[:-1].searchsorted((np.arange(count) + rng.random()) / count)
        chosen = rng.permutation(chosen)
        return points[chosen], self.places[points[chosen]] + jitter[chosen]


def _beside(place: Place, axis: int, step: int) -> Place:
    return (*place[:axis], place[axis] + step, *place[axis + 1 :])


def fill(
    dimension: int, visit: Callable[[FloatArray, list[T]], tuple[float, T]]
) -> tuple[Lattice, list[T]]:
    """Grow a lattice from the origin, best first.

    ``visit`` gives the log density at a place, and a record. It gets the records of the
    known points that lead up to the place in a line, the nearest first, as its start.
    """
    origin = (0,) * dimension
    found = {origin: visit(np.zeros(dimension), [])}
    top = found[origin][0]
    if not np.isfinite(top):
        raise ValueError("the posterior is zero at its mode; check the priors")
    queue = [(-top, origin)]
    while queue and -queue[0][0] > top - DEPTH:
        parent = heapq.heappop(queue)[1]
        for axis, step in product(range(dimension), (-1, 1)):
            place = _beside(parent, axis, step)
            if place in found:
                continue
            behind = found.get(_beside(parent, axis, -step))
            line = [found[parent][1]]
            if behind and np.isfinite(behind[0]):
                line.append(behind[1])
            found[place] = value, _ = visit(np.array(place, float), line)
            heapq.heappush(queue, (-value, place))
            top = max(top, value)
        if len(found) > MAX_POINTS:
            raise ValueError(
                f"the posterior spreads over more than {MAX_POINTS:,} points of the "
                "lattice; give tighter priors, or fit fewer layers"
            )
    known = {place: value for place, (value, _) in found.items() if np.isfinite(value)}
    return _with_parabolas(known, dimension), [found[place][1] for place in known]


def _with_parabolas(known: dict[Place, float], dimension: int) -> Lattice:
    """Fit a parabola along each axis, through a point and its two neighbours."""
    values = np.array(list(known.values()))
    down, up = (
        np.array(
            [
                [known.get(_beside(p, i, step), np.nan) for i in range(dimension)]
                for p in known
            ]
        )
        - values[:, None]
        for step in (-1, 1)
    )
    # At the rim, the one neighbour gives the slope.
    up, down = np.where(np.isnan(up), -down, up), np.where(np.isnan(down), -up, down)
    up, down = np.nan_to_num([up, down]).clip(-8, 8)
    return Lattice(np.array(list(known), float), values, (up - down) / 2, up + down)
