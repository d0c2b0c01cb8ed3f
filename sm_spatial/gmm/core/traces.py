"""Traces of functions of W, without its eigenvectors.

The likelihood's scores need S[f] = sum_i o_i (J f(W))_ii, for unit weights o_i, the
projection J that removes the time effects, and functions f that are polynomials in
g = l / (1 - p l) when rho = p. Here l stands for W. By Cauchy's formula, on a circle in g
around the spectrum, whose ends are g0 and g1, with P points and j the imaginary unit:

    u_k = (g1 - g0) / 2 exp((12 + j pi (k + 1/2)) / P),     g_k = (g0 + g1) / 2 + u_k,
    z_k = p + 1 / g_k,      l_k = 1 / z_k,      t_k = diag(J W inv(I - z_k W)),
    S[f] = Re sum_k f(l_k) u_k / (P g_k) sum_i o_i (J_ii + t_ki / g_k).

Each t_k takes one sparse factorisation and its selected inverse. This is our own method;
the tests hold it to dense eigenvectors.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from sm_spatial.linalg.groups import demean, unit_dummies
from sm_spatial.linalg.resolvent import ComplexResolvent, Resolvent
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.typing import AnyArray, FloatArray, IntArray

_FEWEST_POINTS = 17
_GROUPS_AT_ONCE = 25


class TimeEffects:
    """J = I - QQ', where Q holds the groups' dummies at length one; I without groups."""

    def __init__(self, groups: IntArray | None, n_units: int) -> None:
        self.groups = groups
        self.q_matrix: Any = sparse.csc_array((n_units, 0))
        self.diagonal = np.ones(n_units)
        if groups is not None:
            self.q_matrix = sparse.csc_array(unit_dummies(groups))
            self.diagonal = 1 - 1 / np.bincount(groups)[groups]
        self.rank = n_units - self.q_matrix.shape[1]

    def remove(self, values: FloatArray) -> FloatArray:
        """J times values, which have the units on their first axis."""
        return values if self.groups is None else demean(values, self.groups)

    def closes(self, matrix: sparse.csr_array) -> bool:
        """Whether J W Q = 0: W turns time effects into time effects."""
        q_matrix = self.q_matrix
        lagged = matrix @ q_matrix
        left = lagged - q_matrix @ (q_matrix.T @ lagged)
        return bool(
            np.abs(left.data).max(initial=0) <= 1e-9 * np.abs(matrix.data).max()
        )

    def eigenvalues_between(self, matrix: sparse.csr_array) -> AnyArray:
        """Those of Q'W Q, the weights between the groups' means."""
        return np.linalg.eigvals((self.q_matrix.T @ matrix @ self.q_matrix).toarray())

    def own_part(self, times: Callable[[FloatArray], AnyArray]) -> AnyArray:
        """diag(A QQ'), for the matrix A by which ``times`` multiplies columns."""
        total: AnyArray = np.zeros(len(self.diagonal))
        for start in range(0, self.q_matrix.shape[1], _GROUPS_AT_ONCE):
            columns = self.q_matrix[:, start : start + _GROUPS_AT_ONCE].toarray()
            total = total + np.einsum("ik,ik->i", columns, times(columns))
        return total


def rho_bounds(spectrum: Spectrum) -> tuple[float, float]:
    """The interval of rho in which the circle holds the whole spectrum."""
    lowest = spectrum.smallest if spectrum.is_real else -spectrum.radius
    return 1 / lowest, 1 / spectrum.radius


class Traces:
    """The points l_k and their weights in S, for rho near the last one asked for."""

    def __init__(
        self, spectrum: Spectrum, effects: TimeEffects, n_periods: int
    ) -> None:
        self._spectrum = spectrum
        self._effects = effects
        self._n_periods = n_periods
        self._resolvent = ComplexResolvent(spectrum)
        self._centre = np.nan
        self._reach = 0.0

    def at(self, rho: float, unit_weights: FloatArray) -> tuple[AnyArray, AnyArray]:
        """The points and the weights w_k, so that S[f] = Re sum_k w_k f(l_k)."""
        if not abs(rho - self._centre) <= self._reach:
            self._tabulate(rho)
        return self._points, self._table @ unit_weights

    def _tabulate(self, p: float) -> None:
        count = max(self._n_periods, _FEWEST_POINTS)
        ends = 1 / np.array(rho_bounds(self._spectrum))
        g0, g1 = ends / (1 - p * ends)
        # A wider circle fails on long panels, whose polynomials grow fast on it.
        u = (g1 - g0) / 2 * np.exp((12 + 1j * np.pi * (np.arange(count) + 0.5)) / count)
        g = (g0 + g1) / 2 + u
        z = p + 1 / g
        t = np.array([self._diagonal(point) for point in z])
        share = (u / (count * g))[:, None]
        self._table = share * (self._effects.diagonal + t / g[:, None])
        self._points = 1 / z
        self._centre = p
        self._reach = 1.5 / max(self._n_periods, 8) / np.abs(g).max()

    def _diagonal(self, z: complex) -> AnyArray:
        """diag(J W inv(I - z W))."""
        diagonals, solve = self._resolvent.at(z)
        transposed = self._spectrum.product_form.T
        return diagonals[1] - self._effects.own_part(
            lambda q: solve(transposed @ q, True)
        )


class ScoreForm:
    """K = J W inv(I - rho W) J, the matrix of the quadratic form in rho's score."""

    def __init__(self, spectrum: Spectrum, effects: TimeEffects, rho: float) -> None:
        self._matrix = spectrum.product_form
        self._effects = effects
        self._resolvent = Resolvent(spectrum, rho)

    def _plain(self, values: FloatArray, transpose: bool = False) -> FloatArray:
        matrix = self._matrix.T if transpose else self._matrix
        return matrix @ self._resolvent.solve(values, transpose)

    def times(self, values: FloatArray, transpose: bool = False) -> FloatArray:
        """K, or its transpose, times (units, columns)."""
        remove = self._effects.remove
        return remove(self._plain(remove(values), transpose))

    def diagonal(self) -> FloatArray:
        """With G = W inv(I - rho W): diag(G) - diag(G'QQ') - diag(J G QQ')."""
        effects = self._effects
        both = effects.own_part(
            lambda q: self._plain(q, transpose=True) + effects.remove(self._plain(q))
        )
        return self._resolvent.diagonals()[1] - both
