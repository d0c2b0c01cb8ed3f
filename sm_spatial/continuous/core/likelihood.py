"""The exact likelihood, by the cheapest route that the data and the weights allow.

A route is called with a system, and returns the deviance (-2 log-likelihood, without
its constant) and, on request, its gradient.
"""

from typing import Protocol

import numpy as np

from sm_spatial.continuous.core._kernel import Filter
from sm_spatial.continuous.core.observations import Groups, Observations
from sm_spatial.continuous.core.precision import Network, Precision, SpatialFilter
from sm_spatial.continuous.core.system import InadmissibleError, Steps, System
from sm_spatial.linalg.csr import is_symmetric
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import FloatArray, IntArray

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


class Waves:
    """The states of all waves as a linear map of each step's input and noise.

    Attributes
    ----------
    reach : ndarray
        The map, from (wave, state) to (wave, state).
    seen : ndarray
        The same map to (wave, observed variable).
    """

    def __init__(
        self, system: System, intervals: FloatArray, step_of: IntArray
    ) -> None:
        self._steps, self._step_of = Steps(system, intervals), step_of
        transition, self._effects, self._noise = self._steps.split(
            self._steps.table[step_of]
        )
        count, m = len(step_of), system.shape[0]
        reach = np.eye(count * m).reshape(count, m, -1)
        for t in range(1, count):
            reach[t] += transition[t] @ reach[t - 1]
        self.reach = reach.reshape(count * m, -1)
        self.seen = (system.loadings @ reach).reshape(-1, count * m)

    def times_noise(self, matrix: FloatArray) -> FloatArray:
        """A matrix times the block-diagonal covariance of the steps' noise."""
        blocks = matrix.reshape(len(matrix), len(self._noise), -1).transpose(1, 0, 2)
        return (blocks @ self._noise).transpose(1, 0, 2).reshape(matrix.shape)

    def pushes(self, drive: FloatArray) -> FloatArray:
        """What the inputs, as (wave, unit, input), add to each unit's states."""
        added = drive @ self._effects.transpose(0, 2, 1)
        return added.transpose(1, 0, 2).reshape(drive.shape[1], -1)

    def pull_back(
        self, drive: FloatArray, by_cov: FloatArray, by_mean: FloatArray
    ) -> System:
        """Turn derivatives by the cells' covariance and means into a gradient."""
        count, m = self._noise.shape[:2]
        wave, seen = np.arange(count), self.seen
        by_seen = 2 * by_cov @ self.times_noise(seen) + by_mean.T @ self.pushes(drive)
        by_states = by_seen @ self.reach.T
        by_waves = np.zeros((count, self._steps.table.shape[1]))
        by_transition, by_effects, by_noise = self._steps.split(by_waves)
        blocks = (count, m, count, m)
        by_transition[1:] = (seen.T @ by_states).reshape(blocks)[wave[1:], :, wave[:-1]]
        by_effects[:] = (seen.T @ by_mean.T).reshape(count, m, -1) @ drive
        by_noise[:] = (seen.T @ by_cov @ seen).reshape(blocks)[wave, :, wave]
        by_table = np.zeros_like(self._steps.table)
        np.add.at(by_table, self._step_of, by_waves)
        gradient = self._steps.pull_back(by_table)
        gradient.loadings[:] = np.einsum(
            "tjts->js", by_states.reshape(count, -1, count, m)
        )
        gradient.offsets[:] = by_mean.sum(axis=0).reshape(count, -1).sum(axis=0)
        return gradient


class SparseRoute:
    """Any weights, measurement error and missing cells, on a full grid of rows."""

    def __init__(self, data: Observations, spectrum: Spectrum) -> None:
        size = spectrum.size
        count = len(data) // size
        self._endog = data.endog.reshape(size, -1)
        require_memory(
            100.0 * self._endog.shape[1] ** 2,
            f"the covariance of {count:,} waves under weights",
        )
        drive = np.nan_to_num(data.drive).reshape(size, count, -1)
        self._drive = np.ascontiguousarray(drive.transpose(1, 0, 2))
        self._grid = data.take(slice(count))
        self._network = Network(spectrum, np.isnan(self._endog))
        self._spatial = SpatialFilter(spectrum, 0.0)
        self._last: Precision | None = None

    def _prepare(self, system: System) -> tuple[Waves, Precision, FloatArray]:
        waves, count = Waves(system, *self._grid.steps), len(self._grid)
        spatial = self._spatial = self._spatial.at(system.rho)
        signal = waves.times_noise(waves.seen) @ waves.seen.T
        error_var = np.tile(system.error_var, count)
        # Parameters of the mean leave every factorisation as it was.
        precision = self._last
        if not (
            precision
            and precision.spatial is spatial
            and np.array_equal(precision.signal, signal)
            and np.array_equal(precision.error_var, error_var)
        ):
            precision = self._last = None
            precision = Precision(self._network, spatial, signal, error_var)
            self._last = precision
        mean = waves.pushes(self._drive) @ waves.seen.T + np.tile(system.offsets, count)
        return waves, precision, self._endog - mean

    def release(self) -> None:
        """Free the factors of the last evaluation."""
        self._last = None

    def __call__(self, system: System, gradient: bool = False) -> Evaluation:
        """See :class:`Route`."""
        waves, precision, resid = self._prepare(system)
        rotated = precision.rotate(resid)
        solved, weighted, by_rho = precision.solve(rotated)
        value = float(precision.logdet + np.vdot(rotated, weighted))
        if not gradient:
            return value, None
        basis, solved, weighted = precision.basis, solved[..., 0], weighted[..., 0]
        by_signal, by_error, logdet_by_rho = precision.logdet_slopes
        by_cov = basis @ (by_signal - weighted @ solved.T) @ basis.T
        by_error = basis @ (by_error - weighted @ weighted.T) @ basis.T
        by_system = waves.pull_back(
            self._drive, (by_cov + by_cov.T) / 2, -2 * weighted.T @ basis.T
        )
        by_system.error_var[:] = (
            by_error.diagonal().reshape(len(self._grid), -1).sum(axis=0)
        )
        by_system.values[-1] = by_rho + logdet_by_rho
        return value, by_system

    def smooth(self, system: System, times: FloatArray) -> tuple[FloatArray, ...]:
        """Smoothed deviations from the mean and their variances, as (unit, time, state)."""
        m, _, p = system.shape
        cross, prior = [], []
        # The map grows with the square of its waves, so take a few times at once.
        for some in np.array_split(times, -(-len(times) // 32)):
            merged, added = self._grid.insert(np.zeros(len(some), dtype=int), some)
            waves = Waves(system, *merged.steps)
            targets = waves.reach[(m * added[:, None] + np.arange(m)).ravel()]
            seen = np.delete(waves.seen.reshape(len(merged), p, -1), added, axis=0)
            weighted = waves.times_noise(targets)
            cross.append(weighted @ seen.reshape(-1, targets.shape[1]).T)
            prior.append((weighted * targets).sum(axis=1))
        _, precision, resid = self._prepare(system)
        moments = precision.condition(resid, np.vstack(cross), np.concatenate(prior))
        self.release()
        return tuple(part.reshape(-1, len(times), m) for part in moments)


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
