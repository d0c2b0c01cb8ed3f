"""The normal distribution of slopes and effects, given a precision w for each row.

A row's x is B shift + s u + t v in its cell, where B is the basis. Let W hold the cells' totals
of w (``_weight``), and G those of w B (``_crossed``). BYM2's v is eliminated cell by cell, with
kappa = 1 / (1 + t^2 W). That leaves one sparse matrix for u, and a small dense border:

    H = Q + E E' + diag(s^2 W kappa),        F = [s kappa G, C, E],        U = inv(H) F,
    S = diag(B'wB + penalty - t^2 G' kappa G, 0, I) - F'U.

C holds the components' indicators, whose multipliers make u sum to zero, and the columns E take
the pins out again, so no jitter is needed. F, U and inv(S) are ``_border``, ``_solved`` and
``_inverse``. The slopes' covariance is the first block of inv(S), and

    Var(u) = inv(H) + U inv(S) U',        logdet = log|H| + log|det S| - sum log kappa.

Constraints by a Schur complement are in Rue and Held (2005), chapter 2. The pins are our own;
the tests hold them to dense algebra.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sm_spatial.car.core.effects import nearest_cells
from sm_spatial.car.core.predictor import FieldModel, Hyper
from sm_spatial.tools.typing import FloatArray, IntArray


@dataclass(frozen=True)
class Solution:
    """u, v and the free slopes, with the cells' effects and the rows' x = e - offset."""

    u: FloatArray
    v: FloatArray
    shift: FloatArray
    effect: FloatArray
    x: FloatArray


class System(ABC):
    """The normal distribution of slopes and effects, for rows of precision ``w``.

    ``logdet`` is that of its precision, within the constraints.
    """

    model: FieldModel
    hyper: Hyper
    w: FloatArray
    logdet: float

    def totals(self, values: FloatArray) -> FloatArray:
        """Sum rows by cell."""
        return np.asarray(
            np.bincount(self.model.cells, values, self.model.field.size), float
        )

    @property
    @abstractmethod
    def slope_cov(self) -> FloatArray:
        """The covariance of the basis's slopes."""

    @abstractmethod
    def solve(self, h: FloatArray, slope_h: FloatArray | float = 0.0) -> Solution:
        """The mean when the log density gains h'x from the rows, and slope_h'shift."""

    @abstractmethod
    def row_variances(self) -> FloatArray:
        """The variance of each row's linear predictor."""

    @abstractmethod
    def trace(self, values: FloatArray, matrix: sparse.csr_array) -> float:
        """tr(Var(u) M), for M as its values on the pattern and as a matrix."""

    @abstractmethod
    def weighted_covariances(self) -> tuple[float, float]:
        """The sums over rows of w Cov(e, u) and of w Cov(e, v), each in its own cell."""

    @abstractmethod
    def _variances(
        self, design: FloatArray, cells: IntArray, decay: FloatArray
    ) -> FloatArray:
        """The variance of design @ slopes plus ``decay`` times the cells' effects."""

    def moments(
        self,
        slopes: FloatArray,
        effect: FloatArray,
        design: FloatArray,
        cells: IntArray,
    ) -> tuple[FloatArray, FloatArray]:
        """``Moments`` around a mean; the cells are coded as for ``nearest_cells``."""
        prior = self.hyper.prior
        near, decay = nearest_cells(prior.field.cells, prior.theta, cells)
        total = self._variances(design, near, decay)
        outside = cells < 0
        if outside.any():
            # Beyond the data, an AR(1) adds the variance of the shocks since its end.
            fresh = prior.variances()[near[outside] // prior.field.cells.n_periods]
            total[outside] += (1 - decay[outside] ** 2) * self.hyper.s**2 * fresh
        return design @ slopes + decay * effect[near], np.maximum(total, 0)


class BorderedSystem(System):
    """The system with all slopes in its border. ``basis`` has no columns if they are held.

    ``penalty`` is the precision of a normal prior on the slopes.
    """

    def __init__(
        self,
        model: FieldModel,
        hyper: Hyper,
        w: FloatArray,
        basis: FloatArray,
        penalty: FloatArray | float = 0.0,
    ) -> None:
        self.model = model
        self.hyper = hyper
        self.w = w
        self.basis = basis
        prior = hyper.prior
        pattern = model.field.pattern
        s = hyper.s
        t = hyper.t
        self.k = k = basis.shape[1]
        self._weight = self.totals(w)
        self._kappa = 1 / (1 + t**2 * self._weight)
        values = prior.pinned.copy()
        values[pattern.diagonal] += s**2 * self._weight * self._kappa
        self.factor = pattern.factor(values)
        weighted = w[:, None] * basis
        self._crossed = model.by_cell @ weighted if k else np.empty((pattern.size, 0))
        self._shrunk = self._crossed * self._kappa[:, None]
        self._border = np.hstack([s * self._shrunk, prior.border])
        width = self._border.shape[1]
        self._solved = self.factor.solve(self._border) if width else self._border
        schur = -self._border.T @ self._solved
        schur[:k, :k] += basis.T @ weighted + penalty
        if t:
            schur[:k, :k] -= t**2 * self._crossed.T @ self._shrunk
        pins = np.arange((width + k) // 2, width)
        schur[pins, pins] += 1
        self._inverse = np.linalg.inv(schur)
        self.logdet = self.factor.logdet + float(np.linalg.slogdet(schur)[1])
        if t:
            self.logdet -= np.log(self._kappa).sum()

    @property
    def slope_cov(self) -> FloatArray:
        """See :meth:`System.slope_cov`."""
        block = self._inverse[: self.k, : self.k]
        return (block + block.T) / 2

    def solve(self, h: FloatArray, slope_h: FloatArray | float = 0.0) -> Solution:
        """See :meth:`System.solve`."""
        s = self.hyper.s
        t = self.hyper.t
        k = self.k
        total = self.totals(h)
        u = self.factor.solve(s * total * self._kappa)
        right = -u @ self._border
        right[:k] += h @ self.basis + slope_h - t**2 * (total @ self._shrunk)
        border = self._inverse @ right
        u -= self._solved @ border
        shift = border[:k]
        v = t * self._kappa * (total - self._crossed @ shift - s * self._weight * u)
        effect = s * u + t * v
        return Solution(
            u, v, shift, effect, self.basis @ shift + effect[self.model.cells]
        )

    @cached_property
    def _cell_parts(self) -> tuple[FloatArray, FloatArray]:
        """Each effect's variance under H alone, and its loadings on the border."""
        through = self.hyper.s * self._kappa
        t = self.hyper.t
        loadings = through[:, None] * self._solved
        loadings[:, : self.k] += t**2 * self._shrunk
        variance = through**2 * self.factor.inverse_diagonal() + t**2 * self._kappa
        return variance, loadings

    def _through_border(self, loadings: FloatArray, basis: FloatArray) -> FloatArray:
        loadings[:, : self.k] -= basis
        return np.einsum("ij,ij->i", loadings @ self._inverse, loadings)

    def row_variances(self) -> FloatArray:
        """See :meth:`System.row_variances`."""
        variance, loadings = self._cell_parts
        cells = self.model.cells
        return variance[cells] + self._through_border(
            loadings.take(cells, 0), self.basis
        )

    def _variances(
        self, design: FloatArray, cells: IntArray, decay: FloatArray
    ) -> FloatArray:
        variance, loadings = self._cell_parts
        return decay**2 * variance[cells] + self._through_border(
            decay[:, None] * loadings[cells], design @ self.model.to_slopes
        )

    def trace(self, values: FloatArray, matrix: sparse.csr_array) -> float:
        """See :meth:`System.trace`."""
        inner = self._solved.T @ (matrix @ self._solved)
        return self.factor.trace(values) + float((self._inverse * inner).sum())

    def weighted_covariances(self) -> tuple[float, float]:
        """See :meth:`System.weighted_covariances`."""
        s = self.hyper.s
        t = self.hyper.t
        k = self.k
        weight = self._weight
        loadings = weight[:, None] * self._cell_parts[1]
        loadings[:, :k] -= self._crossed
        loadings = loadings @ self._inverse
        shrunk_weight = weight * self._kappa
        with_u = s * shrunk_weight * self.factor.inverse_diagonal()
        with_u += np.einsum("ij,ij->i", loadings, self._solved)
        # v = t kappa (total - crossed shift - s W u), so its covariance follows from u's.
        with_slopes = (loadings[:, :k] * self._shrunk).sum()
        with_v = shrunk_weight.sum() - s * shrunk_weight @ with_u + with_slopes
        return float(with_u.sum()), float(t * with_v)
