"""The exact likelihood, by the cheapest route that the data and the weights allow.

A route is called with a system, and returns the deviance (-2 log-likelihood, without
its constant) and, on request, its gradient.
"""

from typing import Protocol

import numpy as np

from sm_spatial.continuous.core._kernel import Filter
from sm_spatial.continuous.core.observations import Groups, Observations
from sm_spatial.continuous.core.precision import SpatialFilter
from sm_spatial.continuous.core.system import InadmissibleError, Steps, System
from sm_spatial.continuous.core.waves import SparseRoute
from sm_spatial.linalg.csr import is_symmetric
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.typing import FloatArray

# Up to here, one dense eigendecomposition costs less than a fit's sparse factorisations.
ROTATED_UNITS = 2000

Evaluation = tuple[float, System | None]


class Route(Protocol):
    """A way to compute the deviance."""

    def __call__(self, system: System, gradient: bool = False) -> Evaluation:
        """The deviance, and its gradient or None."""


def filter_columns(data: Observations) -> FloatArray:
    """The rows that the filter reads; it skips the missing cells."""
    return np.nan_to_num(np.hstack([data.endog, data.drive]))


def _run(
    kalman: Filter,
    intervals: FloatArray,
    system: System,
    columns: FloatArray,
    scales: FloatArray,
    gradient: bool,
) -> tuple[float, System | None, tuple[FloatArray, ...]]:
    """The deviance, and its derivatives by the system, the columns and the scales."""
    steps = Steps(system, intervals)
    value, slopes = kalman.run(
        steps.table, system.measurement, columns, scales, gradient
    )
    if value == np.inf:
        raise InadmissibleError("an observation has no variance, or an infinite one")
    if not gradient:
        return value, None, ()
    by_system = steps.pull_back(slopes[0])
    by_system.measurement[:] = slopes[1]
    return value, by_system, slopes[2:]


class IndependentRoute:
    """Independent units, each with its own times and missing cells."""

    def __init__(self, data: Observations) -> None:
        groups = Groups(data)
        self._intervals, self._scales = groups.intervals, np.ones(len(groups.sizes))
        self._kalman, self._columns = groups.compress(filter_columns(data))

    def __call__(self, system: System, gradient: bool = False) -> Evaluation:
        """See :class:`Route`."""
        return _run(
            self._kalman, self._intervals, system, self._columns, self._scales, gradient
        )[:2]


class ConditionalRoute:
    """A single series, given its first ``head`` rows."""

    def __init__(self, data: Observations, head: int) -> None:
        self._whole = IndependentRoute(data)
        self._head = IndependentRoute(data.take(slice(head)))

    def __call__(self, system: System, gradient: bool = False) -> Evaluation:
        """See :class:`Route`."""
        whole, by_whole = self._whole(system, gradient)
        head, by_head = self._head(system, gradient)
        if by_whole and by_head:
            by_whole.values -= by_head.values
        return whole - head, by_whole


class FilteredRoute:
    """Complete data without measurement error: the rows of (I - rho W) y are independent."""

    def __init__(self, data: Observations, spectrum: Spectrum) -> None:
        groups, own = Groups(data), filter_columns(data)
        lagged = (spectrum.matrix @ own.reshape(spectrum.size, -1)).reshape(own.shape)
        self._kalman, both = groups.compress(np.hstack([own, lagged]))
        self._own, self._lagged = map(np.ascontiguousarray, np.hsplit(both, 2))
        self._intervals, self._cells = groups.intervals, data.endog.size / spectrum.size
        self._spatial = SpatialFilter(spectrum, 0.0)

    def __call__(self, system: System, gradient: bool = False) -> Evaluation:
        """See :class:`Route`."""
        spatial = self._spatial = self._spatial.at(system.rho)
        columns = self._own - system.rho * self._lagged
        value, by_system, rest = _run(
            self._kalman, self._intervals, system, columns, np.ones(1), gradient
        )
        if by_system:
            by_system.values[-1] = (
                -np.vdot(rest[0], self._lagged) - 2 * self._cells * spatial.logdet_slope
            )
        return value - 2 * self._cells * spatial.logdet, by_system


class RotatedRoute:
    """Complete data and symmetric weights, whose eigenvectors decouple the units.

    Rotated unit i has its process variances divided by (1 - rho c_i)^2, for the
    eigenvalue c_i, and its measurement error unchanged.
    """

    def __init__(self, data: Observations, spectrum: Spectrum) -> None:
        self._eigenvalues, vectors = np.linalg.eigh(spectrum.matrix.toarray())
        groups, own = Groups(data, share=False), filter_columns(data)
        rotated = (vectors.T @ own.reshape(spectrum.size, -1)).reshape(own.shape)
        self._kalman, self._columns = groups.arrange(rotated)
        self._intervals = groups.intervals

    def __call__(self, system: System, gradient: bool = False) -> Evaluation:
        """See :class:`Route`."""
        roots = 1 - system.rho * self._eigenvalues
        if not roots.min() > 1e-13:
            raise InadmissibleError("rho is outside its interval")
        value, by_system, rest = _run(
            self._kalman, self._intervals, system, self._columns, roots**-2, gradient
        )
        if by_system:
            by_system.values[-1] = 2 * rest[1] @ (self._eigenvalues / roots**3)
        return value, by_system


def choose_route(
    data: Observations, spectrum: Spectrum | None, has_error: bool
) -> Route:
    """The cheapest exact route. With weights, the data must lie on a full grid."""
    if spectrum is None:
        return IndependentRoute(data)
    if data.observed.all():
        if not has_error:
            return FilteredRoute(data, spectrum)
        if spectrum.size <= ROTATED_UNITS and is_symmetric(spectrum.matrix):
            return RotatedRoute(data, spectrum)
    return SparseRoute(data, spectrum)
