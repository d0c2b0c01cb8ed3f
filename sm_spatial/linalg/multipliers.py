"""Averages of W^p inv(I - z W), from which every effect is made.

Both classes return, for an array of z, an array (z, 2, powers): the mean diagonal and the
mean row sum, for p = 0, 1, and so on. ``with_slopes`` adds their derivatives in z.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg

from sm_spatial.linalg.resolvent import ComplexResolvent, Resolvent
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.typing import AnyArray

Solver = Callable[[AnyArray, bool], AnyArray]


class DenseMultipliers:
    """From one decomposition of W, after which each z is cheap. None stands for W = 0."""

    def __init__(self, spectrum: Spectrum | None, powers: int) -> None:
        self.powers = np.arange(powers)
        self._triangle = None
        if spectrum is None:
            self._nodes, self._row_weights = np.zeros(1), np.ones(1)
        elif spectrum.scale is not None:
            self._nodes, vectors = linalg.eigh(spectrum.working.toarray())
            left, right = (1 / spectrum.scale) @ vectors, spectrum.scale @ vectors
            self._row_weights = left * right / spectrum.size
        else:
            # Eigenvectors of a non-normal matrix may be nearly parallel; Schur's are not.
            self._triangle, vectors = linalg.schur(spectrum.matrix.toarray(), "complex")
            self._nodes = self._triangle.diagonal()
            self._row_weights = vectors.sum(axis=0) / np.sqrt(spectrum.size)

    def _averages(self, z: AnyArray, slope: int) -> AnyArray:
        raised = self._nodes[:, None] ** (self.powers + slope)
        kernel = (1 - z[:, None] * self._nodes) ** -(1.0 + slope)
        if self._triangle is None:
            rows = (kernel * self._row_weights) @ raised
        else:
            rows = np.array(
                [self._row_sums(self._triangle, point, slope) for point in z]
            )
        return np.stack([kernel @ raised / len(self._nodes), rows], axis=1)

    def _row_sums(self, triangle: AnyArray, z: complex, slope: int) -> list[AnyArray]:
        shifted = -z * triangle
        shifted[np.diag_indices_from(shifted)] += 1
        vector, sums = self._row_weights.conj(), []
        for _ in range(1 + slope):
            vector = linalg.solve_triangular(shifted, vector, check_finite=False)
        for _ in range(len(self.powers) + slope):
            sums.append(self._row_weights @ vector)
            vector = triangle @ vector
        return sums[slope:]

    def values(self, z: AnyArray) -> AnyArray:
        """See the module."""
        return self._averages(z, 0)

    def with_slopes(self, z: AnyArray) -> tuple[AnyArray, AnyArray]:
        """See the module."""
        return self._averages(z, 0), self._averages(z, 1)


class SparseMultipliers:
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
        matrix, vectors = self.spectrum.product_form, [vector]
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
        steps = np.array([1e-5 * self._distance_to_pole(point) for point in z])
        above, below = self.values(z + steps), self.values(z - steps)
        # A real z stands alone and gets its own value; many complex ones share the cost.
        middle = self.values(z) if len(z) == 1 else (above + below) / 2
        return middle, (above - below) / (2 * steps[:, None, None])

    def _distance_to_pole(self, z: complex) -> float:
        spectrum = self.spectrum
        reach = 1 / spectrum.radius_bound
        if abs(z) < 0.9 * reach:
            return reach - abs(z)
        if not spectrum.admits(z.real):
            return 1e-2 * reach
        return min(reach, *(abs(z - end) for end in spectrum.bounds))
