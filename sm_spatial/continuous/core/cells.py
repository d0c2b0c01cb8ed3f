"""Integrate missing cells and period effects out of a complete panel's precision O.

Both are regressors with a flat prior (Harville 1974): a dummy for each missing cell, in E,
and one for each wave and variable, in X. The missing cells add log|E'OE| to the deviance.
The effects then add the log-determinant of the Schur complement

    X'OX - X'OE inv(E'OE) E'OX,

less log|X'X| over the observed cells. In the code E'OX is ``edge``, and X'OX ``corner``.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from sm_spatial.continuous.core.likelihood import Periods
from sm_spatial.continuous.core.system import InadmissibleError
from sm_spatial.continuous.core.waves import Covariance, Slopes
from sm_spatial.linalg.groups import dummies, group_sums
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray


class Cells:
    """The unknowns that are integrated out.

    Effects by group join the missing cells, as the cells of further units whose columns
    in ``design`` are the groups' dummies. Effects common to all units would fill a sparse
    matrix, and form a :class:`Border` instead.

    Attributes
    ----------
    effects : bool
        Whether there is such a border.
    design : sparse array
        The identity, then any groups' dummies.
    unit, cell : ndarray
        Each unknown's column of ``design``, and its wave and variable.
    counts : ndarray
        The observed units in each wave and variable.
    log_counts : float
        log|X'X| for the groups' effects.
    """

    def __init__(
        self, missing: BoolArray, effects: bool, groups: IntArray | None = None
    ) -> None:
        self.missing = unknown = missing
        self.size = len(missing)
        self.effects = effects and groups is None
        self.counts = self.size - missing.sum(axis=0)
        self.design = sparse.eye_array(self.size, format="csc")
        self.log_counts = 0.0
        if groups is not None:
            seen = group_sums(np.where(missing, 0.0, 1.0), groups)
            unknown = np.vstack([missing, seen > 0])
            self.design = sparse.hstack([self.design, dummies(groups)], format="csc")
            self.log_counts = float(np.log(seen[seen > 0]).sum())
        self.unit, self.cell = np.nonzero(unknown)


class Border(NamedTuple):
    """The period effects, once the missing cells are integrated out.

    Attributes
    ----------
    root : ndarray
        A root of their covariance, with a row for each cell; zero for an empty one.
    spread : ndarray
        How the missing cells' conditional means move with each column of ``root``.
    logdet : float
        Their part of the deviance.
    """

    root: FloatArray
    spread: FloatArray
    logdet: float


class Precision(ABC):
    """The inverse covariance O of a complete panel. Residuals are (unit, cell).

    Attributes
    ----------
    logdet : float
        The log-determinant of the observed cells' covariance.
    """

    cells: Cells
    cov: Covariance
    logdet: float

    @abstractmethod
    def weigh(self, resid: FloatArray) -> FloatArray:
        """O times complete residuals."""

    @abstractmethod
    def _solve_missing(self, rhs: FloatArray) -> FloatArray:
        """Solve with O among the missing cells."""

    @abstractmethod
    def _with_constants(self) -> tuple[FloatArray, FloatArray]:
        """O between the missing cells and the period dummies, and among the latter."""

    @abstractmethod
    def squares(self, resid: FloatArray, gradient: bool) -> tuple[float, Slopes | None]:
        """The quadratic form of filled residuals, and the whole deviance's derivatives."""

    @abstractmethod
    def condition(
        self, resid: FloatArray, cross: FloatArray, prior: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Each unit's conditional means and variances of some spatially filtered targets.

        At rho = 0, ``cross`` is their covariance with the cells and ``prior`` their
        variance. The residuals are filled.
        """

    @cached_property
    def border(self) -> Border:
        """See :class:`Border`."""
        edge, corner = self._with_constants()
        kept = self.cells.counts > 0
        solved = self._solve_missing(edge) if len(edge) else edge
        try:
            factor = np.linalg.cholesky((corner - edge.T @ solved)[np.ix_(kept, kept)])
        except np.linalg.LinAlgError as error:
            raise InadmissibleError("the period effects have no variance") from error
        root = np.zeros((len(kept), len(factor)))
        root[kept] = linalg.lapack.dtrtri(factor, lower=True)[0].T
        logdet = np.log(factor.diagonal() ** 2 / self.cells.counts[kept]).sum()
        return Border(root, solved @ root, float(logdet))

    def fill(self, resid: FloatArray) -> FloatArray:
        """Put each missing residual at its conditional mean, and remove any groups' effects."""
        cells = self.cells
        if not len(cells.unit):
            return resid
        places = cells.unit, cells.cell
        resid = np.where(cells.missing, 0, resid)
        totals = cells.design.T @ self.weigh(resid)
        unknowns = np.zeros_like(totals)
        unknowns[places] = self._solve_missing(totals[places])
        return resid - cells.design @ unknowns

    def _effects(self, filled: FloatArray) -> FloatArray:
        """The period effects, in the columns of the border's root."""
        return self.weigh(filled).sum(axis=0) @ self.border.root

    def settle(self, resid: FloatArray) -> FloatArray:
        """Fill the residuals, and take any period effects out of them."""
        resid = self.fill(resid)
        if self.cells.effects:
            effects = self._effects(resid)
            resid = resid - self.border.root @ effects
            resid[self.cells.unit, self.cells.cell] += self.border.spread @ effects
        return resid

    def periods(self, resid: FloatArray) -> Periods:
        """The common means of residuals."""
        effects = self._effects(self.fill(resid))
        means = np.where(self.cells.counts > 0, self.border.root @ effects, np.nan)
        return Periods(means, float(effects @ effects))
