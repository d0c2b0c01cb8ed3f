"""The system of ``core/system.py`` for many dummies, which join its sparse matrix.

In the border, m dummies would cost m solves for every factorisation. Here z = (u, v, d)
holds their coefficients d too, and a row's x is B shift + Z z with Z = [s A, t A, D]:

    H = diag(Q + E E', I, P) + Z'wZ,    F = [Z'wB, C, E],    U = inv(H) F,
    S = diag(B'wB + P_B, 0, I) - F'U,   Var(z) = inv(H) + U inv(S) U'.

P and P_B are the prior precisions of d and of the other slopes. Every covariance that the
likelihood needs lies on the pattern of H, so its selected inverse suffices. The arrangement
is our own; the tests hold it to the bordered system.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from sm_spatial.car.core.predictor import FieldModel, Hyper
from sm_spatial.car.core.system import BorderedSystem, Solution, System
from sm_spatial.tools.typing import FloatArray, IntArray

# Columns of the covariance are found this many at a time.
BLOCK = 32


def free_system(
    model: FieldModel, hyper: Hyper, w: FloatArray, penalty: FloatArray
) -> System:
    """The system with the slopes free, under a prior of precision ``penalty``."""
    if model.n_dummies:
        return DummySystem(model, hyper, w, penalty)
    return BorderedSystem(model, hyper, w, model.basis, penalty)


class DummySystem(System):
    """The factored system, in the order of the model's ``layout``."""

    def __init__(
        self, model: FieldModel, hyper: Hyper, w: FloatArray, penalty: FloatArray
    ) -> None:
        self.model = model
        self.hyper = hyper
        self.w = w
        self._layout = layout = model.layout
        self._k = k = model.n_slopes - model.n_dummies
        n_cells, n_parts = layout.cell_nodes.shape
        self._cell_loadings = np.array([hyper.s, hyper.t])[:n_parts]
        self._loadings = np.empty(layout.row_nodes.shape)
        self._loadings[:, :-1] = self._cell_loadings
        self._loadings[:, -1] = np.where(layout.has_dummy, model.unit, 0)
        starts = (n_parts + 1) * np.arange(model.nobs + 1)
        parts = self._loadings.ravel(), layout.row_nodes.ravel(), starts
        self._z = sparse.csr_array(parts, (model.nobs, layout.size))

        pattern = layout.pattern
        products = np.einsum("i,ia,ib->iab", w, self._loadings, self._loadings)
        values = np.zeros(pattern.n_values)
        values += np.bincount(layout.row_places.ravel(), products.ravel(), len(values))
        values[layout.field_places] += hyper.prior.pinned
        values[pattern.diagonal[n_cells : layout.first_dummy]] += 1
        values[pattern.diagonal[layout.first_dummy :]] += penalty.diagonal()[k:]
        self._factor = pattern.factor(values)

        weighted = w[:, None] * model.dense_basis
        constraints = np.pad(hyper.prior.border, ((0, layout.size - n_cells), (0, 0)))
        self._border = np.hstack([self._z.T @ weighted, constraints])
        width = self._border.shape[1]
        self._solved = self._factor.solve(self._border) if width else self._border
        schur = -self._border.T @ self._solved
        schur[:k, :k] += model.dense_basis.T @ weighted + penalty[:k, :k]
        pins = np.arange((width + k) // 2, width)
        schur[pins, pins] += 1
        self._inverse = np.linalg.inv(schur)
        self.logdet = self._factor.logdet + float(np.linalg.slogdet(schur)[1])

    def solve(self, h: FloatArray, slope_h: FloatArray | float = 0.0) -> Solution:
        """See :meth:`System.solve`."""
        k = self._k
        first = self._layout.first_dummy
        basis = self.model.dense_basis
        slope_h = np.broadcast_to(slope_h, self.model.n_slopes)
        totals = self._z.T @ h
        totals[first:] += slope_h[k:]
        z = self._factor.solve(totals)
        right = -z @ self._border
        right[:k] += h @ basis + slope_h[:k]
        border = self._inverse @ right
        z -= self._solved @ border
        u, *rest = z[self._layout.cell_nodes.T]
        v = rest[0] if rest else np.zeros(len(u))
        effect = self.hyper.s * u + self.hyper.t * v
        shift = np.r_[border[:k], z[first:]]
        return Solution(u, v, shift, effect, basis @ border[:k] + self._z @ z)

    def _slope_columns(self) -> Iterator[tuple[IntArray, FloatArray, FloatArray]]:
        """Blocks of slopes, with their covariances with the border's slopes and with z."""
        k = self._k
        inverse = self._inverse
        yield np.arange(k), inverse[:k, :k], -self._solved @ inverse[:, :k]
        first = self._layout.first_dummy
        size = self._layout.size
        for start in range(first, size, BLOCK):
            nodes = np.arange(start, min(start + BLOCK, size))
            through = inverse @ self._solved[nodes].T
            with_z = self._factor.solve(np.eye(size, len(nodes), -start))
            with_z += self._solved @ through
            yield nodes - first + k, -through[:k], with_z

    @cached_property
    def slope_cov(self) -> FloatArray:
        """See :meth:`System.slope_cov`."""
        first = self._layout.first_dummy
        cov = np.hstack(
            [np.vstack([a, z[first:]]) for _, a, z in self._slope_columns()]
        )
        return (cov + cov.T) / 2

    @cached_property
    def _row_parts(self) -> tuple[FloatArray, FloatArray]:
        """Each row's covariances with its nodes under H alone, and its Z U - (B, 0)."""
        inverse = self._factor.selected_inverse[self._layout.row_places]
        loadings = self._z @ self._solved
        loadings[:, : self._k] -= self.model.dense_basis
        return np.einsum("iab,ib->ia", inverse, self._loadings), loadings

    def row_variances(self) -> FloatArray:
        """See :meth:`System.row_variances`."""
        with_nodes, loadings = self._row_parts
        variance = np.einsum("ia,ia->i", with_nodes, self._loadings)
        return variance + np.einsum("ij,ij->i", loadings @ self._inverse, loadings)

    def weighted_covariances(self) -> tuple[float, float]:
        """See :meth:`System.weighted_covariances`."""
        with_nodes, loadings = self._row_parts
        through = self.w[:, None] * loadings @ self._inverse
        sums = np.zeros(2)
        for part, nodes in enumerate(self._layout.row_nodes.T[:-1]):
            sums[part] = self.w @ with_nodes[:, part]
            sums[part] += (through * self._solved[nodes]).sum()
        return sums[0], sums[1]

    def trace(self, values: FloatArray, matrix: sparse.csr_array) -> float:
        """See :meth:`System.trace`."""
        inverse = self._factor.selected_inverse[self._layout.field_places]
        solved = self._solved[: self.model.field.size]
        inner = solved.T @ (matrix @ solved)
        return float(values @ inverse + (self._inverse * inner).sum())

    def _variances(
        self, design: FloatArray, cells: IntArray, decay: FloatArray
    ) -> FloatArray:
        own = self._cell_loadings
        nodes = self._layout.cell_nodes[cells]
        inverse = self._factor.selected_inverse[self._layout.cell_places[cells]]
        loadings = own @ self._solved[nodes]
        of_effects = inverse @ own @ own
        of_effects += np.einsum("ij,ij->i", loadings @ self._inverse, loadings)
        total = decay**2 * of_effects
        if not design.any():
            return total
        basis = sparse.csr_array(design) @ sparse.csr_array(self.model.to_slopes)
        for slopes, _, with_z in self._slope_columns():
            with_slopes = basis @ self.slope_cov[:, slopes]
            with_effects = decay[:, None] * (own @ with_z[nodes])
            block = basis[:, slopes].toarray()
            total += (block * (with_slopes + 2 * with_effects)).sum(axis=1)
        return total
