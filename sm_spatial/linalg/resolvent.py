"""Work with inv(I - rho W), the spatial multiplier, without forming it.

If W = inv(D) S D for a symmetric S, then inv(I - rho W) = inv(D) inv(I - rho S) D: the
determinant and the diagonals are those of S, which Cholesky's method factors (Ord 1975).
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sm_spatial.linalg.csr import row_sums
from sm_spatial.linalg.factor import Factor, Pattern, PivotError, analyze
from sm_spatial.linalg.spectrum import Spectrum, start_vector
from sm_spatial.tools.typing import AnyArray, FloatArray


class Resolvent:
    """I - rho W, factored once.

    The package's own kernel serves wherever it is stable. Elsewhere, outside the
    interval too, SciPy's pivoted LU takes over, so check the interval first if it
    matters.
    """

    def __init__(self, spectrum: Spectrum, rho: float) -> None:
        self.spectrum, self.rho = spectrum, rho
        self._factor = self._unpivoted()
        if self._factor is None:
            matrix = sparse.csc_matrix(
                sparse.eye_array(spectrum.size) - rho * spectrum.matrix
            )
            try:
                self._pivoted = splu(matrix)
            except RuntimeError as error:
                raise ValueError(f"I - rho W is singular at rho = {rho:.6g}") from error

    def _unpivoted(self) -> Factor | None:
        spectrum = self.spectrum
        try:
            factor = spectrum.pattern.factor(spectrum.shifted(self.rho))
        except PivotError:
            return None
        if is_stable_unpivoted(spectrum, self.rho):
            return factor
        rhs = start_vector(spectrum.size)
        x = factor.solve(rhs)
        error = np.abs(x - self.rho * (spectrum.matrix @ x) - rhs).max()
        return factor if error <= 1e-13 * np.abs(x).max() else None

    @property
    def logdet(self) -> float:
        """The logarithm of the absolute determinant."""
        if self._factor is None:
            return float(np.log(np.abs(self._pivoted.U.diagonal())).sum())
        return self._factor.logdet

    def solve(self, rhs: FloatArray, transpose: bool = False) -> FloatArray:
        """Solve with I - rho W or its transpose; units are on the first axis."""
        if self._factor is None:
            columns = np.reshape(rhs, (len(rhs), -1))
            solution = self._pivoted.solve(columns, "T" if transpose else "N")
            return solution.reshape(rhs.shape)
        if self.spectrum.scale is None:
            return self._factor.solve(rhs, transpose)
        scale = 1 / self.spectrum.scale if transpose else self.spectrum.scale
        scale = scale.reshape(-1, *[1] * (rhs.ndim - 1))
        return self._factor.solve(rhs * scale) / scale

    def diagonals(self) -> FloatArray:
        """Two rows: the diagonals of inv(I - rho W) and of W inv(I - rho W)."""
        if self._factor is None:
            return _diagonals_by_columns(self.spectrum.matrix, self.solve)
        inverse = self.spectrum.pattern.matrix_of(self._factor.selected_inverse)
        return _diagonals(self.spectrum.working, inverse)


class NearbyResolvents:
    """Solve with I - rho W for many rho near ``centre``, by products with one inverse.

    For a dense W, whose factorisation costs as much as hundreds of such products. With
    K = inv(I - centre W) W, the solution is the fixed point of x = b + K (centre b + gap x),
    where gap = rho - centre.
    """

    def __init__(self, spectrum: Spectrum, centre: float) -> None:
        self.centre = centre
        self._kernel = Resolvent(spectrum, centre).solve(spectrum.matrix.toarray()).T

    def solve(self, rho: FloatArray, rhs: FloatArray, guess: FloatArray) -> FloatArray:
        """One row of ``rhs`` for each rho. A row that does not settle quickly is NaN."""
        result = np.full(rhs.shape, np.nan)
        rows = np.flatnonzero(np.isfinite(rhs).all(axis=1))
        x = guess[rows]
        before = np.full(len(rows), np.inf)
        for step in range(80):
            if not rows.size:
                break
            b = rhs[rows]
            gap = rho[rows, None] - self.centre
            new = b + (self.centre * b + gap * x) @ self._kernel
            change = np.abs(new - x).max(axis=1)
            done = change <= 1e-14 * np.abs(new).max(axis=1)
            result[rows[done]] = new[done]
            going = ~done & ((change < 0.8 * before) | (step < 4))
            rows = rows[going]
            x = new[going]
            before = change[going]
        return result


def is_stable_unpivoted(spectrum: Spectrum, rho: float) -> bool:
    """Whether positive pivots alone show that an unpivoted factor is accurate."""
    if spectrum.is_real or abs(rho) * spectrum.radius_bound < 1:
        return True
    return spectrum.is_nonnegative and abs(rho) * spectrum.radius < 1


def _diagonals(matrix: sparse.csr_array, inverse: AnyArray) -> FloatArray:
    return np.array(
        [inverse.diagonal(), row_sums(sparse.csr_array(matrix.multiply(inverse.T)))]
    )


def _diagonals_by_columns(
    matrix: sparse.csr_array, solve: Callable[[FloatArray], AnyArray]
) -> AnyArray:
    size = matrix.shape[0]
    parts = []
    for start in range(0, size, 128):
        columns = solve(np.eye(size, min(128, size - start), -start))
        own = slice(start, start + 128)
        parts.append(
            [columns[own].diagonal().copy(), (matrix[own] @ columns).diagonal().copy()]
        )
    return np.concatenate(parts, axis=1)


class ComplexResolvent:
    """The diagonals of :class:`Resolvent` at complex z, on the real kernel.

    Each complex entry a + ib becomes the block [[a, -b], [b, a]]. No pivoting is needed
    while the real part of z is inside the interval and W is similar to a symmetric
    matrix, or while the diagonal dominates.
    """

    def __init__(self, spectrum: Spectrum) -> None:
        self.spectrum = spectrum

    @cached_property
    def _blocks(self) -> tuple[Pattern, FloatArray, FloatArray]:
        working = self.spectrum.working
        cells = abs(working) + sparse.eye_array(self.spectrum.size)
        pattern = analyze(sparse.kron(cells, np.ones((2, 2))), symmetric=False)
        real, imaginary = (
            pattern.values_of(sparse.kron(working, block))
            for block in (np.eye(2), np.array([[0.0, -1.0], [1.0, 0.0]]))
        )
        return pattern, real, imaginary

    def _is_stable(self, z: complex) -> bool:
        if self.spectrum.is_real:
            return self.spectrum.admits(z.real)
        return is_stable_unpivoted(self.spectrum, abs(z))

    def at(self, z: complex) -> tuple[AnyArray, Callable[[AnyArray, bool], AnyArray]]:
        """The two diagonals, and a function that solves with I - z W or its transpose."""
        spectrum = self.spectrum
        if spectrum.is_dense:
            matrix = spectrum.matrix.toarray()
            inverse = np.linalg.inv(np.eye(spectrum.size) - z * matrix)
            lagged = np.einsum("ij,ji->i", matrix, inverse)
            diagonals = np.array([inverse.diagonal(), lagged])
            return diagonals, lambda rhs, flip: (inverse.T if flip else inverse) @ rhs
        if not self._is_stable(z):
            lu = splu(
                sparse.csc_matrix(sparse.eye_array(spectrum.size) - z * spectrum.matrix)
            )

            def pivoted(rhs: AnyArray, transpose: bool = False) -> AnyArray:
                return lu.solve(rhs.astype(complex), "T" if transpose else "N")

            return _diagonals_by_columns(spectrum.matrix, pivoted), pivoted
        pattern, real, imaginary = self._blocks
        factor = pattern.factor(pattern.identity - z.real * real - z.imag * imaginary)
        blocks = pattern.matrix_of(factor.selected_inverse)[:, ::2]

        def solve(rhs: AnyArray, transpose: bool = False) -> AnyArray:
            scale = np.ones(spectrum.size) if spectrum.scale is None else spectrum.scale
            scale = 1 / scale if transpose else scale
            columns = rhs.reshape(len(rhs), -1) * scale[:, None]
            # The transposed real matrix stands for the conjugate transpose.
            sign = -1 if transpose else 1
            stacked = np.stack([columns.real, sign * columns.imag], axis=1)
            x = factor.solve(stacked.reshape(2 * len(rhs), -1), transpose)
            solution = (x[::2] + sign * 1j * x[1::2]) / scale[:, None]
            return solution.reshape(rhs.shape)

        return _diagonals(spectrum.working, blocks[::2] + 1j * blocks[1::2]), solve
