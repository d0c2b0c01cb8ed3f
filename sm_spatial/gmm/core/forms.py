"""Squares of a weights matrix, and the quadratic forms that are made of them.

A form A is the symmetric part of W, W W, M or M M, with its diagonal zeroed. If the shocks
f_t are uncorrelated across units, whatever their variances, E f_t'A f_t = 0 (Lin and Lee
2010; for dynamic panels, Kuersteiner and Prucha 2020). The sums over t of two forms have

    covariance = 2 sum_ij A_ij B_ij w_ij,        w_ij = (sum_t f_it f_jt)^2.

Under iid unit shocks, w_ij counts the equations that hold both i and j. Residuals that
have lost the mean of their n_t units correlate by -1 / (n_t - 1). So A then gains the
offset c_t I, where c_t is the sum of A over the units present, over n_t (n_t - 1).
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from sm_spatial.linalg.factor import DENSE_SHARE
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import BoolArray, FloatArray
from sm_spatial.tools.validation import independent_columns

# A hub adds more cells to the square than this many for each unit of the map.
_HUB_CELLS = 50
_MOST_HUBS = 30


@dataclass(frozen=True)
class Split:
    """The matrix ``core + left @ right.T``, with a sparse or dense core and thin factors."""

    core: Any
    left: FloatArray
    right: FloatArray

    @classmethod
    def plain(cls, matrix: Any) -> "Split":
        """A matrix without factors."""
        return cls(matrix, *np.empty((2, matrix.shape[0], 0)))

    @classmethod
    def square(cls, matrix: sparse.csr_array) -> "Split":
        """A matrix times itself. The paths through hubs, which would fill it, stay apart."""
        n = matrix.shape[0]
        # The paths of two steps through a unit: its links in, times its links out.
        links_in = np.bincount(matrix.indices, minlength=n).astype(float)
        paths = links_in * np.diff(matrix.indptr)
        hubs = np.flatnonzero(paths > _HUB_CELLS * n)
        hubs = hubs if len(hubs) <= _MOST_HUBS else hubs[:0]
        paths[hubs] = 0
        require_memory(
            48.0 * min(paths.sum(), n**2), f"squaring the weights of {n:,} units"
        )
        if matrix.nnz > DENSE_SHARE * n**2 or paths.sum() > 2 * n**2:
            full = matrix.toarray()
            return cls.plain(full @ full)
        if not hubs.size:
            return cls.plain(matrix @ matrix)
        rest = np.delete(np.arange(n), hubs)
        return cls(
            matrix[:, rest] @ matrix[rest],
            matrix[:, hubs].toarray(),
            matrix[hubs].toarray().T,
        )

    def __matmul__(self, values: FloatArray) -> FloatArray:
        result = self.core @ values
        return (
            result + self.left @ (self.right.T @ values) if self.left.size else result
        )

    @property
    def is_full(self) -> bool:
        """Whether most cells are filled."""
        return isinstance(self.core, np.ndarray) or self.left.size > 0

    def to_sparse(self) -> sparse.csr_array:
        """As one matrix."""
        thin = sparse.csr_array(self.left) @ sparse.csr_array(self.right.T)
        return sparse.csr_array(self.core + thin)

    def trace(self) -> float:
        """The sum of the diagonal."""
        return float(self.core.diagonal().sum() + np.vdot(self.left, self.right))

    def inner(self, matrix: Any) -> float:
        """The sum of the cells' products with another matrix."""
        return float(
            (matrix * self.core).sum() + np.vdot(self.left, matrix @ self.right)
        )

    def sum_of_squares(self) -> float:
        """The same, with itself."""
        thin = np.vdot(self.left.T @ self.left, self.right.T @ self.right)
        return self.inner(self.core) + float(
            np.vdot(self.left, self.core @ self.right) + thin
        )

    def form(self, dense: bool) -> "Split":
        """The symmetric part, with its diagonal zeroed."""
        core = (self.core + self.core.T) / 2
        left, right = self.left, self.right
        diagonal = core.diagonal() + (left * right).sum(axis=1)
        if not dense:
            core = sparse.csr_array(core - sparse.diags_array(diagonal))
            return Split(core, np.hstack([left, right]) / 2, np.hstack([right, left]))
        core = core.toarray() if sparse.issparse(core) else core
        if left.size:
            core += (left @ right.T + right @ left.T) / 2
        np.fill_diagonal(core, 0)
        return Split.plain(core)


def independent_forms(noise: FloatArray) -> list[int]:
    """The forms that the earlier ones do not explain."""
    kept = independent_columns(noise)
    if not kept:
        raise ValueError(
            "no two linked units share a period, or the time effects absorb all their "
            "links, so there are no quadratic moments"
        )
    return kept


class Forms:
    """Independent symmetric matrices A with zero diagonals, so that E f'A f = 0.

    Parameters
    ----------
    matrices : list of csr_array
        Each gives two forms: its own, and its square's.
    present : ndarray of bool
        (equations, units): the rows that exist.
    demeaned : bool
        Whether the residuals have lost their period's mean.

    Attributes
    ----------
    noise : ndarray
        The covariance of the forms' sums over equations, under iid unit shocks.
    """

    def __init__(
        self, matrices: list[sparse.csr_array], present: BoolArray, demeaned: bool
    ) -> None:
        parts = [part for m in matrices for part in (Split.plain(m), Split.square(m))]
        self._dense = any(isinstance(part.core, np.ndarray) for part in parts)
        if self._dense:
            n = present.shape[1]
            require_memory(
                64.0 * n**2, f"quadratic moments on {n:,} units with dense weights"
            )
        self._forms = [part.form(self._dense) for part in parts]
        self._kept = list(range(len(parts)))
        rows = present.astype(float)
        noise = self.covariance(rows, power=1)
        self._kept = independent_forms(noise)
        self.noise = noise[np.ix_(self._kept, self._kept)]
        self._offsets = np.zeros((len(self._kept), 1, len(rows)))
        if demeaned:
            count = rows.sum(axis=1)
            sums = (self.apply(rows) * rows.T).sum(axis=1, keepdims=True)
            self._offsets = sums / np.maximum(count * (count - 1), 1)

    def apply(self, rows: FloatArray) -> FloatArray:
        """(forms, units, equations): each form, with its offset, times each row."""
        columns = np.ascontiguousarray(rows.T)
        result = np.empty((len(self._kept), *columns.shape))
        for formed, k, offset in zip(result, self._kept, self._offsets, strict=True):
            formed[:] = self._forms[k] @ columns
            if offset.any():
                formed += offset * columns
        return result

    def covariance(self, rows: FloatArray, power: int = 2) -> FloatArray:
        """Twice the sum of A_ij B_ij w_ij, where w = (rows' rows) ** power, for all pairs."""
        forms = [self._forms[k] for k in self._kept]
        if self._dense:
            weights = (rows.T @ rows) ** power
            weighted = (form.core * weights for form in forms)
            return 2 * np.array([[np.vdot(a, b.core) for b in forms] for a in weighted])
        i, j = sparse.triu(sum(abs(form.core) for form in forms)).nonzero()
        # Only the upper triangle is held, so a cell off the diagonal counts twice.
        weights = sum(row[i] * row[j] for row in rows) ** power * np.where(i == j, 1, 2)
        thin = np.array([(form.left[i] * form.right[j]).sum(axis=1) for form in forms])
        whole = thin + [np.asarray(form.core[i, j]).ravel() for form in forms]
        total = (whole * weights) @ whole.T - (thin * weights) @ thin.T

        def pooled(vector: FloatArray) -> FloatArray:
            return rows @ vector if power == 1 else (rows * vector) @ rows.T

        # The factors' part runs over all pairs of units, but w separates too.
        for (k, a), (m, b) in product(enumerate(forms), repeat=2):
            for p, q in product(range(a.left.shape[1]), range(b.left.shape[1])):
                total[k, m] += np.vdot(
                    pooled(a.left[:, p] * b.left[:, q]),
                    pooled(a.right[:, p] * b.right[:, q]),
                )
        return 2 * total
