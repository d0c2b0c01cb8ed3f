"""Remove an effect for each group and period, and correct the quadratic forms for that.

A cell holds the units of one group that have one equation, with the same later periods.
They share their transformed effect, so P, which subtracts each cell's mean, removes it.
With n the size of a unit's cell, P_ii = 1 - 1/n, and P_ij = -1/n within a cell.

P correlates the residuals f, so f'A f no longer has mean zero. It has if
A* = P (A + diag(d)) P has a zero diagonal. With b = diag(P A P), and B its sum in the cell,

    d = (B / (n (n - 1)) - b) n / (n - 2)    if n > 2,        d = -2 b    otherwise.

Two such forms, k and l, have the covariance 2 sum_ij A*_k,ij A*_l,ij w_ij. Under iid unit
shocks w_ij = 1, and otherwise w_ij = f_i^2 f_j^2 / (P_ii P_jj + 2 P_ij^2).

A* is full within each pair of linked cells, and is never formed. With D the cells'
dummies, A* = A + diag(d) + X D' + D X', where X has a column for each cell.

This is our own method; its evidence is in docs/studies/gmm.md.
"""

from typing import Any

import numpy as np
from scipy import sparse

from sm_spatial.gmm.core.equations import Equation, equal_rows
from sm_spatial.gmm.core.forms import Split, independent_forms
from sm_spatial.gmm.core.stack import Stack
from sm_spatial.linalg.groups import demean, dummies, group_sums
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray


class Cells:
    """P for each equation. A unit that lacks one is alone in its cell, and so drops out.

    Attributes
    ----------
    codes : ndarray
        (equations, units): each unit's cell.
    diagonal : ndarray
        (equations, units): P_ii.
    """

    def __init__(self, labels: IntArray, present: BoolArray) -> None:
        alone = -1 - np.arange(present.shape[1])
        labels = np.where(present, labels, alone)
        self.codes = np.array(
            [np.unique(row, return_inverse=True)[1] for row in labels]
        )
        self.diagonal = np.array([1 - 1 / np.bincount(row)[row] for row in self.codes])

    @classmethod
    def of_deviations(
        cls, groups: IntArray, complete: BoolArray, equations: list[Equation]
    ) -> "Cells":
        """The cells of forward deviations, each of which holds the periods from its date."""
        labels = {len(complete): groups}
        for t in reversed(range(len(complete))):
            split = 2 * labels[t + 1] + complete[t]
            labels[t] = np.unique(split, return_inverse=True)[1]
        return cls(
            np.array([labels[equation.date] for equation in equations]),
            np.array([equation.present for equation in equations]),
        )

    @property
    def n_contrasts(self) -> int:
        """The sum of the traces of P: the equations that the effects leave."""
        return round(self.diagonal.sum())

    def project(self, stack: Stack) -> Stack:
        """P times each block."""
        pairs = zip(stack.blocks, self.codes, strict=True)
        return stack.with_values(
            [demean(block.values, codes) for block, codes in pairs]
        )

    def project_rows(self, rows: FloatArray) -> FloatArray:
        """P times each row of (equations, units)."""
        return np.array([demean(*pair) for pair in zip(rows, self.codes, strict=True)])


class _Corrected:
    """The matrices A* under one division of the units into cells."""

    def __init__(self, forms: list[Any], cell: IntArray) -> None:
        self.cell = cell
        self.sizes = np.bincount(cell)
        d_matrix = dummies(cell)
        average = d_matrix @ sparse.diags_array(1 / self.sizes)
        # P removes a unit that is alone, so its links are dropped to keep X small.
        kept = sparse.diags_array((self.sizes[cell] > 1).astype(float))
        forms = [kept @ form @ kept for form in forms]
        self.offsets = np.array([self._offset(form, average) for form in forms])
        pairs = zip(forms, self.offsets, strict=True)
        shifted = [form + sparse.diags_array(offset) for form, offset in pairs]
        row_means = [form @ average for form in shifted]
        x_matrices = [d_matrix @ (average.T @ means) / 2 - means for means in row_means]

        links = sum(map(abs, forms)) + kept
        self.links = i, j = links.nonzero()
        self.low_rank = _entries(x_matrices, i, cell[j]) + _entries(
            x_matrices, j, cell[i]
        )
        self.whole = self.low_rank + _entries(shifted, i, j)
        self.blocks = (d_matrix @ (d_matrix.T @ links @ d_matrix)).nonzero()
        self.x = _entries(x_matrices, *self.blocks)

    def _offset(self, form: Any, average: Any) -> FloatArray:
        """d, for a form with a zero diagonal."""
        cell = self.cell
        n = self.sizes[self.cell]
        # The mean of a unit's row within its own cell.
        own = (form @ average).multiply(dummies(cell)).sum(axis=1)
        b = group_sums(own, cell)[cell] / n - 2 * own
        share = group_sums(b, cell)[cell] / np.maximum(n * (n - 1), 1)
        return np.where(n > 2, (share - b) * n / np.maximum(n - 2, 1), -2 * b)

    def _weight(self, first: IntArray, second: IntArray, robust: bool) -> FloatArray:
        """1, or 1 / (P_ii P_jj + 2 P_ij^2) for two units of these cells."""
        if not robust:
            return np.ones(len(first))
        n, m = self.sizes[first], self.sizes[second]
        moment = (1 - 1 / n) * (1 - 1 / m) + 2 * (first == second) / n**2
        return 1 / moment

    def covariance(self, squares: FloatArray, robust: bool) -> FloatArray:
        """The forms' covariance, summed over the columns of (units, equations)."""
        cell = self.cell
        (i, j) = self.links
        # On the links, A* takes the place of its part X D' + D X'.
        w = sum(column[i] * column[j] for column in squares.T)
        w = w * self._weight(cell[i], cell[j], robust)
        total = (self.whole * w) @ self.whole.T - (self.low_rank * w) @ self.low_rank.T

        # That part on all pairs of units: first X D' with itself,
        unit, other = self.blocks
        w = squares[unit] * self._weight(cell[unit], other, robust)[:, None]
        in_cells = group_sums(squares, cell)
        total += 2 * (self.x * (w * in_cells[other]).sum(axis=1)) @ self.x.T

        # and then with D X', which meets each pair of cells the other way round.
        n_cells = len(self.sizes)
        keys, pair = np.unique(cell[unit] * n_cells + other, return_inverse=True)
        mirror = keys.searchsorted(keys % n_cells * n_cells + keys // n_cells)
        left = np.array([group_sums(x[:, None] * w, pair) for x in self.x])
        right = np.array([group_sums(x[:, None] * squares[unit], pair) for x in self.x])
        total += 2 * np.einsum("kpt,lpt->kl", left, right[:, mirror])
        return 2 * total


def _entries(matrices: list[Any], rows: IntArray, columns: IntArray) -> FloatArray:
    if not len(rows):
        return np.empty((len(matrices), 0))
    return np.array([sparse.csr_array(m)[rows, columns].ravel() for m in matrices])


class CellForms:
    """:class:`Forms` for residuals that have lost their cells' means."""

    def __init__(self, matrices: list[sparse.csr_array], cells: Cells) -> None:
        parts = [part for m in matrices for part in (Split.plain(m), Split.square(m))]
        n_equations, n = cells.codes.shape
        divisions = equal_rows(cells.codes)
        n_links = sum(n**2 if part.is_full else part.core.nnz for part in parts)
        require_memory(
            (100.0 + 40 * len(divisions)) * n_links,
            f"quadratic moments with effects by group on {n:,} units",
            "use sparser weights",
        )
        self._forms = [part.form(dense=False).to_sparse() for part in parts]
        self._parts = [
            (_Corrected(self._forms, cells.codes[rows[0]]), rows) for rows in divisions
        ]
        ones = np.ones((n, 1))
        noise = np.sum(
            [len(rows) * part.covariance(ones, False) for part, rows in self._parts],
            axis=0,
        )
        # Equal links among all of a cell's units leave only rounding error.
        sizes = np.array([(form.data**2).sum() for form in self._forms])
        is_left = noise.diagonal() > 1e-10 * sizes
        self._kept = independent_forms(noise * np.outer(is_left, is_left))
        self.noise = noise[np.ix_(self._kept, self._kept)]
        self._offsets = np.empty((len(self._kept), n, n_equations))
        for part, rows in self._parts:
            self._offsets[..., rows] = part.offsets[self._kept, :, None]

    def apply(self, rows: FloatArray) -> FloatArray:
        """(forms, units, equations): each A + diag(d) times each row."""
        columns = np.ascontiguousarray(rows.T)
        result = np.array([self._forms[k] @ columns for k in self._kept])
        return result + self._offsets * columns

    def covariance(self, shocks: FloatArray) -> FloatArray:
        """That of the forms' sums, under any variances of (equations, units)."""
        squares = shocks.T**2
        parts = [part.covariance(squares[:, rows], True) for part, rows in self._parts]
        total = np.sum(parts, axis=0)
        return total[np.ix_(self._kept, self._kept)]
