"""The exact likelihood by the Kalman filter, and what all routes to it share.

A route is called with a system, and returns the deviance (-2 log-likelihood, without
its constant) and, on request, its gradient. A name ``by_x`` is the derivative by x.

Let X have a row for each of N units, with its q cells and its inputs, and S = I - rho W.
Without measurement error the rows of S X are independent (Oud, Folmer, Patuelli and
Nijkamp), so

    deviance = the filter's deviance of the rows of S X - 2 q log|S|.

Period effects are integrated out, as in Patterson and Thompson (1971). With e = S 1, the
rows lose their regression on e and count as N - 1 units, and q log(e'e / N) is added.
"""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from sm_spatial.continuous.core._kernel import Filter
from sm_spatial.continuous.core.observations import Batches, Observations
from sm_spatial.continuous.core.system import InadmissibleError, Steps, System
from sm_spatial.linalg.resolvent import Resolvent
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.typing import FloatArray

Evaluation = tuple[float, System | None]


class Route(Protocol):
    """A way to compute the deviance."""

    def __call__(self, system: System, gradient: bool = False) -> Evaluation:
        """The deviance, and its gradient or None."""


class Periods(NamedTuple):
    """What all units share, beyond the system's means.

    Attributes
    ----------
    means : ndarray
        The generalised least squares mean of each wave and variable; NaN if it is empty.
    statistic : float
        How much those means lower the deviance.
    """

    means: FloatArray
    statistic: float


class SpatialFilter:
    """S = I - rho W."""

    def __init__(self, spectrum: Spectrum, rho: float) -> None:
        if not spectrum.admits(rho):
            raise InadmissibleError("rho is outside its interval")
        self.spectrum = spectrum
        self.rho = rho

    def at(self, rho: float) -> "SpatialFilter":
        """The filter at ``rho``; this one, with its factor, if rho has not moved."""
        return self if rho == self.rho else SpatialFilter(self.spectrum, rho)

    @cached_property
    def resolvent(self) -> Resolvent:
        """S, factored."""
        return Resolvent(self.spectrum, self.rho)

    @property
    def _by_eigenvalues(self) -> bool:
        return self.spectrum.is_dense and self.spectrum.has_eigenvalues

    @property
    def logdet(self) -> float:
        """log|S|."""
        if self._by_eigenvalues:
            return float(np.log(np.abs(1 - self.rho * self.spectrum.eigenvalues)).sum())
        return self.resolvent.logdet

    @cached_property
    def logdet_slope(self) -> float:
        """The derivative of log|S| by rho."""
        if self._by_eigenvalues:
            roots = self.spectrum.eigenvalues
            return -float((roots / (1 - self.rho * roots)).sum().real)
        return -float(self.spillover_diagonal.sum())

    @cached_property
    def spillover_diagonal(self) -> FloatArray:
        """The diagonal of G = W inv(S)."""
        return self.resolvent.diagonals()[1]


def filter_columns(data: Observations) -> FloatArray:
    """The rows that the filter reads; it skips the missing cells."""
    return np.nan_to_num(np.hstack([data.endog, data.drive]))


def spatial_lag(spectrum: Spectrum, columns: FloatArray) -> FloatArray:
    """W times the rows of a full grid."""
    return (spectrum.matrix @ columns.reshape(spectrum.size, -1)).reshape(columns.shape)


def run_filter(
    kalman: Filter, steps: Steps, system: System, columns: FloatArray, gradient: bool
) -> tuple[float, System | None, FloatArray]:
    """The deviance, and its derivatives by the system and by the columns."""
    value, slopes = kalman.run(steps.table, system.measurement, columns, gradient)
    if value == np.inf:
        raise InadmissibleError("an observation has no variance, or an infinite one")
    if not gradient:
        return value, None, np.empty(0)
    by_system = steps.pull_back(slopes[0])
    by_system.measurement[:] = slopes[1]
    return value, by_system, slopes[2]


class FilterRoute:
    """The rows of (I - rho W) y, where they are independent.

    Without weights, each unit may have its own times and missing cells. Weights need
    complete data without measurement error, and period effects need complete data.
    """

    def __init__(
        self,
        data: Observations,
        spectrum: Spectrum | None = None,
        effects: bool = False,
    ) -> None:
        batches = Batches(data)
        own = filter_columns(data)
        self._intervals = batches.intervals
        self._effects = effects
        self._size = int(batches.sizes.sum())
        self._p = data.endog.shape[1]
        self._step_of = data.steps[1][: batches.waves[0]]
        self.spatial = SpatialFilter(spectrum, 0.0) if spectrum else None
        lost = 1 if effects else 0
        if spectrum:
            both = np.hstack([own, spatial_lag(spectrum, own)])
            self._kalman, both = batches.compress(both, lost)
            self._own, self._lagged = map(np.ascontiguousarray, np.hsplit(both, 2))
        else:
            self._kalman, self._own = batches.compress(own, lost)

    def _columns(self, rho: float) -> FloatArray:
        """S X, compressed."""
        return self._own - rho * self._lagged if self.spatial else self._own

    def _ones(self, columns: FloatArray) -> FloatArray:
        """e: the constant, as S and the compression have left it."""
        return columns[: len(columns) // len(self._step_of), self._p]

    def _common(self, columns: FloatArray) -> FloatArray:
        """Each wave's regression on the constant, as (wave, column)."""
        ones = self._ones(columns)
        return ones @ columns.reshape(len(self._step_of), len(ones), -1) / (ones @ ones)

    def __call__(self, system: System, gradient: bool = False) -> Evaluation:
        """See :class:`Route`."""
        spatial = self.spatial = self.spatial and self.spatial.at(system.rho)
        columns = self._columns(system.rho)
        n_cells = len(self._step_of) * self._p
        logdet = -2 * n_cells * spatial.logdet if spatial else 0.0
        if self._effects:
            ones = self._ones(columns)
            common = self._common(columns)[:, None]
            columns = columns - (ones[:, None] * common).reshape(columns.shape)
            logdet += n_cells * np.log(ones @ ones / self._size)
        value, by_system, by_columns = run_filter(
            self._kalman, Steps(system, self._intervals), system, columns, gradient
        )
        if by_system and spatial:
            by_rho = (
                -np.vdot(by_columns, self._lagged) - 2 * n_cells * spatial.logdet_slope
            )
            if self._effects:
                # e moves with rho too, in the regression and in log(e'e).
                lagged = self._ones(self._lagged)
                by_rho += np.vdot(by_columns, lagged[:, None] * common)
                by_rho -= 2 * n_cells * (ones @ lagged) / (ones @ ones)
            by_system.values[-1] = by_rho
        return value + logdet, by_system

    def periods(self, system: System) -> Periods:
        """The common means of complete data."""
        columns = self._columns(system.rho)
        count = len(self._step_of)
        ones = self._ones(columns)
        common = self._common(columns)
        arguments = Steps(system, self._intervals).table, system.measurement, common
        # A group that stands for no unit has only its sum of squares.
        seen, unseen = (
            Filter([count], [1], [0], self._step_of, np.full((count, self._p), flag))
            for flag in (True, False)
        )
        states = unseen.run(*arguments, smooth=True)[1][0]
        means = common[:, : self._p] - states @ system.loadings.T - system.offsets
        return Periods(means.ravel(), float(ones @ ones) * seen.run(*arguments)[0])


class ConditionalRoute:
    """A single series, given its first ``head`` rows."""

    def __init__(self, data: Observations, head: int) -> None:
        self._whole = FilterRoute(data)
        self._head = FilterRoute(data.take(slice(head)))

    def __call__(self, system: System, gradient: bool = False) -> Evaluation:
        """See :class:`Route`."""
        whole, by_whole = self._whole(system, gradient)
        head, by_head = self._head(system, gradient)
        if by_whole and by_head:
            by_whole.values -= by_head.values
        return whole - head, by_whole
