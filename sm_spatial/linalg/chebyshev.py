"""Interpolate a log-determinant, or a function like it, by a Chebyshev series.

Such a function is singular at the ends of rho's interval, so a series in rho converges
slowly. In u = log((rho - low) / (high - rho)) / 2 the ends lie at infinity, and with real
eigenvalues the other singularities lie pi / 2 off the axis, so it converges geometrically:

    f(rho) = sum_k terms[k] T_k(place),  place = (u - start) / half - 1,

for the Chebyshev polynomials T_k. The terms are a cosine transform of f at the nodes. The
change of variable is our own; docs/technical/logdet.md gives its error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft, special

from sm_spatial.tools.typing import FloatArray


def nodes(count: int, *, lobatto: bool = False) -> FloatArray:
    """Chebyshev nodes, falling from 1 to -1. Only Lobatto's include the ends."""
    steps = np.arange(count)
    return np.cos(np.pi * (steps / (count - 1) if lobatto else (steps + 0.5) / count))


def coefficients(
    values: FloatArray, axis: int = 0, *, lobatto: bool = False
) -> FloatArray:
    """The series through values at :func:`nodes`, along one axis."""
    count = values.shape[axis]
    intervals = count - 1 if lobatto else count
    series = fft.dct(values, 1 if lobatto else 2, axis=axis) / intervals
    np.moveaxis(series, axis, 0)[[0, -1] if lobatto else 0] /= 2
    return series


@dataclass(frozen=True)
class Window:
    """A range of u, from ``start`` to ``stop``, for rho between ``low`` and ``high``."""

    low: float
    high: float
    start: float
    stop: float

    @classmethod
    def over(cls, bounds: tuple[float, float], first: float, last: float) -> "Window":
        """The window from one rho to another, both strictly inside finite ``bounds``."""
        whole = cls(*bounds, -1, 1)
        return cls(*bounds, float(whole.to_u(first)), float(whole.to_u(last)))

    def to_u(self, rho: Any) -> Any:
        """Transform rho. On (-1, 1) this is its inverse hyperbolic tangent."""
        return np.log((rho - self.low) / (self.high - rho)) / 2

    def to_rho(self, u: Any) -> Any:
        """Undo :meth:`to_u`."""
        return self.low + (self.high - self.low) * special.expit(2 * u)

    @property
    def half(self) -> float:
        """Half of the width in u."""
        return (self.stop - self.start) / 2

    def place(self, rho: Any) -> Any:
        """The series' argument, which runs from -1 to 1 over the window."""
        return (self.to_u(rho) - self.start) / self.half - 1

    def slope(self, rho: Any) -> Any:
        """The derivative of :meth:`place`."""
        return (1 / (rho - self.low) + 1 / (self.high - rho)) / (2 * self.half)

    def nodes(self, count: int, *, lobatto: bool = False) -> FloatArray:
        """The values of rho at the nodes."""
        return self.to_rho(self.start + self.half * (1 + nodes(count, lobatto=lobatto)))

    def covers(self, rho: Any) -> Any:
        """Whether rho lies in the window. A series is worthless outside it."""
        return (self.to_rho(self.start) <= rho) & (rho <= self.to_rho(self.stop))

    def decay(self, real: bool = True) -> float:
        """The log of the factor by which each further node cuts the error.

        Complex eigenvalues halve the distance to the singularities, provided that the
        bounds are the reciprocals of the spectral radius.
        """
        return float(np.arcsinh(np.pi / (2 if real else 4) / self.half))


@dataclass(frozen=True, eq=False)
class Series:
    """A function of rho on a window. Its values may be arrays, on axes before rho's."""

    window: Window
    terms: FloatArray

    @classmethod
    def through(
        cls, function: Callable[[float], Any], window: Window, count: int
    ) -> "Series":
        """Interpolate at ``count`` nodes."""
        values = np.array([function(rho) for rho in window.nodes(count)])
        return cls(window, coefficients(values))

    def extended(self, function: Callable[[float], float], count: int) -> "Series":
        """A series of :meth:`through` with up to ``count`` further nodes, between its own."""
        own = len(self.terms)
        window = self.window
        multiples = np.unique(np.round(np.arccos(nodes(count)) * own / np.pi))
        angles = multiples * np.pi / own
        rho = window.to_rho(window.start + window.half * (1 + np.cos(angles)))
        places = np.r_[nodes(own), np.cos(angles)]
        values = np.r_[
            chebyshev.chebval(nodes(own), self.terms), list(map(function, rho))
        ]
        return Series(window, chebyshev.chebfit(places, values, len(places) - 1))

    def __call__(self, rho: Any) -> Any:
        """The function's value."""
        return chebyshev.chebval(self.window.place(rho), self.terms)

    def derivative(self, rho: Any) -> Any:
        """The derivative with respect to rho."""
        terms = chebyshev.chebder(self.terms)
        return chebyshev.chebval(self.window.place(rho), terms) * self.window.slope(rho)

    def error(self, real: bool = True) -> float:
        """An estimate of the largest error, from the last terms and their decay."""
        rate = np.exp(self.window.decay(real))
        last = np.abs(self.terms[:-4:-1]).reshape(3, -1).max(axis=1)
        return float(2 * (last / rate ** np.arange(3)).max() / (rate - 1))
