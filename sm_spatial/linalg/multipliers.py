"""Averages of W^p inv(I - z W), from which every effect is made.

A direct effect is a mean diagonal, and a total effect a mean row sum (LeSage and Pace 2009).
With the eigenvalues l of W, the mean diagonal is the mean of l^p / (1 - z l).

Both classes return, for an array of z, an array (z, 2, powers): the mean diagonal and the
mean row sum, for p = 0, 1, and so on. ``with_slopes`` adds their derivatives in z.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from sm_spatial.linalg.krylov import RowSums
from sm_spatial.linalg.resolvent import ComplexResolvent, Resolvent
from sm_spatial.linalg.spectrum import DENSE_UNITS, Spectrum
from sm_spatial.tools.typing import AnyArray, FloatArray

Solver = Callable[[AnyArray, bool], AnyArray]
# Above this many units, all eigenvalues of a sparse matrix take gigabytes.
_MOST_EIGENVALUES = 10_000
# A complex factorisation with its selected inverse costs about this many real ones.
_COMPLEX_COST = 4


def eigenvalues_pay(spectrum: Spectrum, n_real: int, n_complex: int) -> bool:
    """Whether all eigenvalues cost less than factoring at so many points."""
    n = spectrum.size
    count = n_real + _COMPLEX_COST * n_complex
    if n <= DENSE_UNITS:
        return True
    # Costs are counted in dense inverses.
    decomposition = 1.2 if spectrum.is_real else 4.0
    if spectrum.is_dense:
        return count > decomposition
    factor = min((8000 * spectrum.matrix.nnz + 100 * n**1.5) / n**3, 1)
    return n <= _MOST_EIGENVALUES and count * factor > decomposition


class EigenMultipliers:
    """From the eigenvalues of W, after which each z is cheap. None stands for W = 0."""

    def __init__(self, spectrum: Spectrum | None, powers: int) -> None:
        self.powers = np.arange(powers)
        self._nodes = np.zeros(1) if spectrum is None else spectrum.eigenvalues
        self._rows = None if spectrum is None else RowSums(spectrum, powers)
        self._raised = self._nodes[:, None] ** np.arange(powers + 1) / len(self._nodes)

    def _averages(self, z: AnyArray, slope: int) -> AnyArray:
        parts = []
        for start in range(0, len(z), 256):
            points = z[start : start + 256]
            kernel = 1 / (1 - points[:, None] * self._nodes)
            if slope:
                kernel = kernel**2
            diagonal = kernel @ self._raised[:, self.powers + slope]
            rows = diagonal if self._rows is None else self._rows.at(points, slope)
            parts.append(np.stack([diagonal, rows], axis=1))
        return np.concatenate(parts)

    def values(self, z: AnyArray) -> AnyArray:
        """See the module."""
        return self._averages(z, 0)

    def with_slopes(self, z: AnyArray) -> tuple[AnyArray, AnyArray]:
        """See the module."""
        return self._averages(z, 0), self._averages(z, 1)


class FactorMultipliers:
    """From a factorisation and a selected inverse for each z."""

    def __init__(self, spectrum: Spectrum, powers: int) -> None:
        self.spectrum, self.powers = spectrum, powers

    @cached_property
    def _complex(self) -> ComplexResolvent:
        return ComplexResolvent(self.spectrum)

    def _factor(self, z: complex) -> tuple[AnyArray, Solver]:
        """The diagonals for each power, and a solver."""
        # W^2 inv(A) = (W inv(A) - W) / z, and W has a zero diagonal: nothing cancels.
        z = z or 1e-100
        solve: Solver
        if z.imag == 0:
            resolvent = Resolvent(self.spectrum, z.real)
            diagonals, solve = resolvent.diagonals(), resolvent.solve
        else:
            diagonals, solve = self._complex.at(z)
        return np.array([*diagonals, diagonals[1] / z][: self.powers]), solve

    def _raised(
        self, vector: AnyArray, count: int, transpose: bool = False
    ) -> AnyArray:
        matrix = self.spectrum.product_form
        vectors = [vector]
        while len(vectors) < count:
            vectors.append((matrix.T if transpose else matrix) @ vectors[-1])
        return np.array(vectors)

    def by_unit(self, z: complex) -> AnyArray:
        """(3, powers, units): the diagonals, row sums and column sums themselves."""
        diagonals, solve = self._factor(z)
        ones = np.ones(self.spectrum.size)
        sums = [
            self._raised(solve(ones, flip), self.powers, flip) for flip in (False, True)
        ]
        return np.array([diagonals, *sums])

    def values(self, z: AnyArray) -> AnyArray:
        """See the module."""
        return np.array([self.by_unit(point)[:2].mean(axis=2) for point in z])

    def with_slopes(self, z: AnyArray) -> tuple[AnyArray, AnyArray]:
        """See the module.

        The selected inverse does not give the slope of a diagonal, so exact values are
        differenced, which leaves about nine digits.
        """
        if self.spectrum.is_dense and len(z) == 1 and z[0].imag == 0:
            return self._by_one_inverse(z[0].real)
        steps = np.array([1e-5 * self._distance_to_pole(point) for point in z])
        above, below = self.values(z + steps), self.values(z - steps)
        # A real z stands alone and gets its own value; many complex ones share the cost.
        middle = self.values(z) if len(z) == 1 else (above + below) / 2
        return middle, (above - below) / (2 * steps[:, None, None])

    def _by_one_inverse(self, z: float) -> tuple[FloatArray, FloatArray]:
        """With B = W inv(I - z W), the inverse is I + z B and its slope B + z B B."""
        n, matrix = self.spectrum.size, self.spectrum.matrix.toarray()
        b = Resolvent(self.spectrum, z).solve(matrix)
        pairs = np.einsum("ij,ji", b, b)
        traces = [n + z * b.trace(), b.trace(), np.einsum("ij,ji", matrix, b)]
        slopes = [b.trace() + z * pairs, pairs]
        if self.powers > 2:
            slopes.append(np.einsum("ij,ji", matrix @ b, b))
        sums = 1 + z * b.sum(axis=1)
        rows = [self._raised(v, self.powers).mean(axis=1) for v in (sums, b @ sums)]
        values, changes = (
            np.array([[np.divide(diagonal[: self.powers], n), row]])
            for diagonal, row in zip((traces, slopes), rows, strict=True)
        )
        return values, changes

    def _distance_to_pole(self, z: complex) -> float:
        spectrum = self.spectrum
        reach = 1 / spectrum.radius_bound
        if abs(z) < 0.9 * reach:
            return reach - abs(z)
        if not spectrum.admits(z.real):
            return 1e-2 * reach
        return min(reach, *(abs(z - end) for end in spectrum.bounds))
