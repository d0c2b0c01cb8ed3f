"""The mean row sum of W^p inv(I - z W) at many z, without a factorisation for each.

Arnoldi's process gives an orthonormal basis V of 1, W 1, W^2 1 and so on, in which
W V = V H + (a last column, the leak). Then inv(I - z W) 1 is close to V inv(I - z H) V'1,
for every z at once, and the leak bounds the error. If all rows sum to c, the answer is
c^p / (1 - z c). Source: Saad (2003), the full orthogonalisation method.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from sm_spatial.linalg.csr import row_sums
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.typing import AnyArray

# Each z takes the first of these that is accurate, whatever other z were asked before.
_DIMENSIONS = (32, 64, 128, 256, 512)


@dataclass(frozen=True)
class _Projection:
    """W on the Krylov space of the vector of ones, in a basis that makes it triangular.

    ``start`` holds the ones, ``readings`` the means of W^p times each basis vector, and
    ``leak`` what W carries out of the space.
    """

    triangle: AnyArray
    start: AnyArray
    readings: AnyArray
    leak: AnyArray

    @classmethod
    def of(cls, spectrum: Spectrum, dimension: int, powers: int) -> "_Projection":
        n = spectrum.size
        matrix = spectrum.product_form
        basis = np.zeros((dimension + 1, n))
        hessenberg = np.zeros((dimension + 1, dimension))
        basis[0] = n**-0.5
        for j in range(dimension):
            vector = matrix @ basis[j]
            for _ in range(2):  # A second pass restores orthogonality lost to rounding.
                overlap = basis[: j + 1] @ vector
                vector -= overlap @ basis[: j + 1]
                hessenberg[: j + 1, j] += overlap
            length = np.linalg.norm(vector)
            if length <= 1e-15 * spectrum.radius_bound or j + 1 == n:
                break
            hessenberg[j + 1, j] = length
            basis[j + 1] = vector / length
        size = j + 1
        means = [basis[0]]
        for _ in range(powers):
            means.append(matrix.T @ means[-1])
        # Eigenvectors of a non-normal matrix may be nearly parallel; Schur's are not.
        triangle, vectors = linalg.schur(hessenberg[:size, :size], "complex")
        return cls(
            triangle,
            vectors[0].conj(),
            means @ basis[:size].T @ vectors,
            hessenberg[size, j] * vectors[-1],
        )

    def at(self, z: complex, slope: int) -> AnyArray | None:
        """The sums or their slopes; None if the space is too small for this z."""
        shifted = -z * self.triangle
        shifted.flat[:: len(shifted) + 1] += 1
        vector = self.start
        for _ in range(1 + slope):
            vector, singular = linalg.lapack.ztrtrs(shifted, vector)
            if singular or abs(z * (self.leak @ vector)) > 1e-14 * np.abs(vector).max():
                return None
        return (self.readings @ vector)[slope:][: len(self.readings) - 1]


class RowSums:
    """Equal row sums give a closed form. Otherwise one Krylov space serves every z."""

    def __init__(self, spectrum: Spectrum, powers: int) -> None:
        self.spectrum, self.powers = spectrum, powers
        self._linked = float((row_sums(spectrum.matrix) != 0).mean())
        self._projections: dict[int, _Projection] = {}

    def at(self, z: AnyArray, slope: int) -> AnyArray:
        """(z, powers): the mean row sums, or with ``slope`` their derivatives in z."""
        common = self.spectrum.common_row_sum
        if common is None:
            return np.array([self._projected(point, slope) for point in z])
        powers = np.arange(self.powers) + slope
        linked = common**powers / (1 - z[:, None] * common) ** (1 + slope)
        return self._linked * linked + (1 - self._linked) * (powers == 0)

    def _projected(self, z: complex, slope: int) -> AnyArray:
        for dimension in _DIMENSIONS:
            if dimension not in self._projections:
                self._projections[dimension] = _Projection.of(
                    self.spectrum, dimension, self.powers
                )
            sums = self._projections[dimension].at(z, slope)
            if sums is not None:
                return sums
        return self._factored(z, slope)

    def _factored(self, z: complex, slope: int) -> AnyArray:
        n, matrix = self.spectrum.size, self.spectrum.matrix
        lu = splu(sparse.csc_matrix(sparse.eye_array(n) - complex(z) * matrix))
        vector = lu.solve(np.ones(n, complex))
        sums = []
        if slope:
            vector = matrix @ lu.solve(vector)
        for _ in range(self.powers):
            sums.append(vector.mean())
            vector = matrix @ vector
        return np.array(sums)
