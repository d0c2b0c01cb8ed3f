"""Integrate an effect for each group and wave out of complete data.

D holds the k groups' dummies, S = I - rho W and U = S D. The restricted likelihood
(Patterson and Thompson 1971) sees the data X, one row a unit, only through

    z = J S X,    J = I - U inv(U'U) U',

as N - k independent rows. Each of a unit's q cells adds log|U'U| - log|D'D| - 2 log|S| to
the deviance. U'U is a sparse quadratic in rho, and J is never formed. Its use with
spatial weights is our own; see docs/studies/continuous.md.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from sm_spatial.continuous.core._kernel import Filter
from sm_spatial.continuous.core.likelihood import (
    Evaluation,
    SpatialFilter,
    filter_columns,
    run_filter,
)
from sm_spatial.continuous.core.observations import Observations
from sm_spatial.continuous.core.system import InadmissibleError, Steps, System
from sm_spatial.linalg.csr import row_sums
from sm_spatial.linalg.factor import analyze
from sm_spatial.linalg.groups import demean, dummies
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.typing import FloatArray, IntArray

# Columns of inv(U'U) are taken so many at a time, so that no array is N by k.
_BLOCK = 64


def _at(terms: FloatArray, rho: float) -> FloatArray:
    """A'S'SB, from A'B, A'(W + W')B and A'W'WB."""
    return terms[0] - rho * terms[1] + rho**2 * terms[2]


def _slope_at(terms: FloatArray, rho: float) -> FloatArray:
    """The derivative of :func:`_at` by rho."""
    return 2 * rho * terms[2] - terms[1]


def _cross_products(a: Any, lagged_a: Any, b: Any, lagged_b: Any) -> list[Any]:
    """The terms of :func:`_at`."""
    return [a.T @ b, a.T @ lagged_b + lagged_a.T @ b, lagged_a.T @ lagged_b]


class GroupDummies:
    """D, W D, and the terms of U'U on their common pattern."""

    def __init__(self, spectrum: Spectrum | None, codes: IntArray) -> None:
        size = len(codes)
        self.codes = codes
        self.sizes = np.bincount(codes)
        self.weights = spectrum.matrix if spectrum else sparse.csr_array((size, size))
        self.own = dummies(codes)
        self.lagged = self.weights @ self.own
        terms = _cross_products(self.own, self.lagged, self.own, self.lagged)
        self.pattern = analyze(*terms, symmetric=True)
        self.terms = np.array([self.pattern.values_of(term) for term in terms])


class Projection:
    """J at one rho. ``filtered`` is U, and ``factor`` the Cholesky factor of U'U."""

    def __init__(self, groups: GroupDummies, rho: float) -> None:
        self.groups = groups
        self.rho = rho
        try:
            self.factor = groups.pattern.factor(_at(groups.terms, rho))
        except np.linalg.LinAlgError as error:
            raise InadmissibleError("the period effects have no variance") from error

    @cached_property
    def filtered(self) -> Any:
        """See the class."""
        return self.groups.own - self.rho * self.groups.lagged

    def coefficients(self, rows: FloatArray) -> FloatArray:
        """The regression on U. For rows S X, these are the groups' GLS means of X."""
        return self.factor.solve(self.filtered.T @ rows)

    def __call__(self, rows: FloatArray) -> FloatArray:
        """J times a matrix with a row for each unit."""
        return rows - self.filtered @ self.coefficients(rows)

    def _blocks(self) -> Iterator[tuple[Any, FloatArray]]:
        """Some columns of U, and the same columns of inv(U'U)."""
        count = len(self.groups.sizes)
        for start in range(0, count, _BLOCK):
            chosen = np.eye(count, min(_BLOCK, count - start), -start)
            yield self.filtered[:, start : start + _BLOCK], self.factor.solve(chosen)

    @cached_property
    def diagonal(self) -> FloatArray:
        """The diagonal h of J."""
        return 1 - sum(
            row_sums(columns.multiply(self.filtered @ inverse))
            for columns, inverse in self._blocks()
        )

    def spillover_diagonal(self, spatial: SpatialFilter) -> FloatArray:
        """The diagonal of J G J, for G = W inv(S).

        With H = I - J it is that of G - J G H - H G, and G U = W D needs no solve.
        """
        groups = self.groups
        diagonal = spatial.spillover_diagonal.copy()
        for columns, inverse in self._blocks():
            right = self(groups.lagged @ inverse)
            lagged = groups.weights.T @ (self.filtered @ inverse)
            left = spatial.resolvent.solve(lagged, transpose=True)
            diagonal -= row_sums(columns.multiply(right + left))
        return diagonal


class GroupRoute:
    """The Kalman filter on a few rows that have the cross-products of z.

    Let X, less its groups' means, be B R with orthonormal B. Then z'z = R'MR for the
    small M = B'S'JSB. With M = L L' the filter reads L'R, so that N enters an
    evaluation only through log|S|.
    """

    def __init__(
        self, data: Observations, spectrum: Spectrum | None, groups: GroupDummies
    ) -> None:
        size = len(groups.codes)
        self._groups = groups
        self._n_waves = len(data) // size
        self._n_cells = data.endog.size // size
        self._intervals, step_of = data.steps
        self.spatial = SpatialFilter(spectrum, 0.0) if spectrum else None

        columns = demean(filter_columns(data).reshape(size, -1), groups.codes)
        basis, triangle, _ = linalg.qr(columns, mode="economic", pivoting=True)
        lengths = np.abs(triangle.diagonal())
        basis = basis[:, lengths >= 1e-12 * lengths[0]]
        lagged = groups.weights @ basis
        self._coordinates = basis.T @ columns
        self._squares = np.array(_cross_products(basis, lagged, basis, lagged))
        self._mixed = np.array(
            _cross_products(groups.own, groups.lagged, basis, lagged)
        )
        first = slice(self._n_waves)
        self._kalman = Filter(
            [self._n_waves],
            [basis.shape[1]],
            [size - len(groups.sizes)],
            step_of[first],
            data.observed[first],
        )

    def _by_wave(self, rows: FloatArray) -> FloatArray:
        """Rows of all waves side by side, in the filter's order."""
        stacked = rows.reshape(len(rows), self._n_waves, -1).transpose(1, 0, 2)
        return np.ascontiguousarray(stacked).reshape(len(rows) * self._n_waves, -1)

    def __call__(self, system: System, gradient: bool = False) -> Evaluation:
        """See :class:`Route`."""
        rho = system.rho
        groups = self._groups
        spatial = self.spatial = self.spatial and self.spatial.at(rho)
        factor = Projection(groups, rho).factor
        mixed = _at(self._mixed, rho)
        means = factor.solve(mixed)
        try:
            root = np.linalg.cholesky(_at(self._squares, rho) - mixed.T @ means)
        except np.linalg.LinAlgError as error:
            raise InadmissibleError("the contrasts have no variance") from error
        columns = self._by_wave(root.T @ self._coordinates)
        steps = Steps(system, self._intervals)
        value, by_system, by_columns = run_filter(
            self._kalman, steps, system, columns, gradient
        )
        if not spatial:
            return value, by_system

        logdet = factor.logdet - np.log(groups.sizes).sum() - 2 * spatial.logdet
        if by_system:
            # With dM for M's derivative, inv(L) dM R / 2 moves the cross-products alike.
            group_slope = _slope_at(groups.terms, rho)
            cross = _slope_at(self._mixed, rho).T @ means
            slope = _slope_at(self._squares, rho) - cross - cross.T
            slope += means.T @ (groups.pattern.matrix_of(group_slope) @ means)
            moved = np.linalg.solve(root, slope @ self._coordinates) / 2
            logdet_slope = factor.trace(group_slope) - 2 * spatial.logdet_slope
            by_system.values[-1] = (
                np.vdot(by_columns, self._by_wave(moved)) + self._n_cells * logdet_slope
            )
        return value + self._n_cells * logdet, by_system
