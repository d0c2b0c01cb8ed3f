"""Integrate missing cells and period effects out of a complete panel's precision.

Both are regressors with a flat prior: a dummy for each missing cell, and one for each
wave and variable. Each block adds its log-determinant to the deviance.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sm_spatial.continuous.core.likelihood import Periods
from sm_spatial.continuous.core.system import InadmissibleError
from sm_spatial.continuous.core.waves import Covariance, Slopes
from sm_spatial.tools.typing import BoolArray, FloatArray


class Cells:
    """Which cells are missing, and whether each wave and variable has a free mean."""

    def __init__(self, missing: BoolArray, effects: bool) -> None:
        self.size, self.effects = len(missing), effects
        self.unit, self.cell = np.nonzero(missing)
        self.counts = self.size - missing.sum(axis=0)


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
        (edge, corner), kept = self._with_constants(), self.cells.counts > 0
        reach = self._solve_missing(edge) if len(edge) else edge
        try:
            factor = np.linalg.cholesky((corner - edge.T @ reach)[np.ix_(kept, kept)])
        except np.linalg.LinAlgError as error:
            raise InadmissibleError("the period effects have no variance") from error
        root = np.zeros((len(kept), len(factor)))
        root[kept] = linalg.lapack.dtrtri(factor, lower=True)[0].T
        logdet = np.log(factor.diagonal() ** 2 / self.cells.counts[kept]).sum()
        return Border(root, reach @ root, float(logdet))

    def fill(self, resid: FloatArray) -> FloatArray:
        """Put each missing residual at its conditional mean."""
        missing = self.cells.unit, self.cells.cell
        if len(missing[0]):
            resid = resid.copy()
            resid[missing] = 0
            resid[missing] = -self._solve_missing(self.weigh(resid)[missing])
        return resid

    def _shocks(self, filled: FloatArray) -> FloatArray:
        """The period effects, in the columns of the border's root."""
        return self.weigh(filled).sum(axis=0) @ self.border.root

    def settle(self, resid: FloatArray) -> FloatArray:
        """Fill the residuals, and take any period effects out of them."""
        resid = self.fill(resid)
        if self.cells.effects:
            shocks = self._shocks(resid)
            resid = resid - self.border.root @ shocks
            resid[self.cells.unit, self.cells.cell] += self.border.spread @ shocks
        return resid

    def periods(self, resid: FloatArray) -> Periods:
        """The common means of residuals."""
        shocks = self._shocks(self.fill(resid))
        means = np.where(self.cells.counts > 0, self.border.root @ shocks, np.nan)
        return Periods(means, float(shocks @ shocks))
