"""A unit's waves as one vector of cells, for the routes that cannot use the filter.

With P = S'S and S = I - rho W, the units' stacked cells have the covariance
inv(P) (x) K + I (x) Theta, where (x) is the Kronecker product, K is the signal's covariance
and Theta the measurement errors'. This is the model of Oud, Folmer, Patuelli and Nijkamp,
written for all waves at once. If C maps each step's input and noise to the cells,
then K = C diag(noise covariances) C', and the mean is C times what the inputs add.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sm_spatial.continuous.core.likelihood import Evaluation
from sm_spatial.continuous.core.observations import Observations
from sm_spatial.continuous.core.system import InadmissibleError, Steps, System
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import FloatArray, IntArray


class Waves:
    """The states of all waves as a linear map of each step's input and noise.

    Attributes
    ----------
    to_states : ndarray
        The map, from (wave, state) to (wave, state).
    to_cells : ndarray
        C: the same map to (wave, observed variable).
    """

    def __init__(
        self, system: System, intervals: FloatArray, step_of: IntArray
    ) -> None:
        self._steps = Steps(system, intervals)
        self._step_of = step_of
        transition, self._effects, self._noise = self._steps.split(
            self._steps.table[step_of]
        )
        count = len(step_of)
        m = system.shape[0]
        to_states = np.eye(count * m).reshape(count, m, -1)
        for t in range(1, count):
            to_states[t] += transition[t] @ to_states[t - 1]
        self.to_states = to_states.reshape(count * m, -1)
        self.to_cells = (system.loadings @ to_states).reshape(-1, count * m)

    def times_noise(self, matrix: FloatArray) -> FloatArray:
        """A matrix times the block-diagonal covariance of the steps' noise."""
        blocks = matrix.reshape(len(matrix), len(self._noise), -1).transpose(1, 0, 2)
        return (blocks @ self._noise).transpose(1, 0, 2).reshape(matrix.shape)

    def input_terms(self, drive: FloatArray) -> FloatArray:
        """What the inputs, as (wave, unit, input), add to each unit's states."""
        added = drive @ self._effects.transpose(0, 2, 1)
        return added.transpose(1, 0, 2).reshape(drive.shape[1], -1)

    def pull_back(
        self, drive: FloatArray, by_cov: FloatArray, by_mean: FloatArray
    ) -> System:
        """Turn derivatives by the cells' covariance and means into a gradient."""
        count, m = self._noise.shape[:2]
        wave = np.arange(count)
        to_cells = self.to_cells
        by_map = 2 * by_cov @ self.times_noise(to_cells) + by_mean.T @ self.input_terms(
            drive
        )
        by_states = by_map @ self.to_states.T
        by_waves = np.zeros((count, self._steps.table.shape[1]))
        by_transition, by_effects, by_noise = self._steps.split(by_waves)
        blocks = (count, m, count, m)
        by_transition[1:] = (to_cells.T @ by_states).reshape(blocks)[
            wave[1:], :, wave[:-1]
        ]
        by_effects[:] = (to_cells.T @ by_mean.T).reshape(count, m, -1) @ drive
        by_noise[:] = (to_cells.T @ by_cov @ to_cells).reshape(blocks)[wave, :, wave]
        by_table = np.zeros_like(self._steps.table)
        np.add.at(by_table, self._step_of, by_waves)
        gradient = self._steps.pull_back(by_table)
        gradient.loadings[:] = np.einsum(
            "tjts->js", by_states.reshape(count, -1, count, m)
        )
        gradient.offsets[:] = (drive[0, :, 0] @ by_mean).reshape(count, -1).sum(axis=0)
        return gradient


class Wide(NamedTuple):
    """A full grid of rows, with one row a unit, or a linear combination of units.

    Attributes
    ----------
    grid : Observations
        The first unit's rows, for their times.
    endog : ndarray
        As (unit, cell); NaN where missing.
    drive : ndarray
        As (wave, unit, input).
    """

    grid: Observations
    endog: FloatArray
    drive: FloatArray

    @classmethod
    def of(cls, data: Observations) -> "Wide":
        """Spread rows that fill a grid."""
        size = int(data.is_first.sum())
        count = len(data) // size
        require_memory(
            100.0 * (data.endog.size / size) ** 2, f"the covariance of {count:,} waves"
        )
        drive = np.nan_to_num(data.drive).reshape(size, count, -1).transpose(1, 0, 2)
        return cls(
            data.take(slice(count)),
            data.endog.reshape(size, -1),
            np.ascontiguousarray(drive),
        )

    def moments(self, system: System) -> tuple[Waves, "Covariance", FloatArray]:
        """The waves' map, the covariance and the residuals under a system."""
        waves = Waves(system, *self.grid.steps)
        count = len(self.grid)
        signal = waves.times_noise(waves.to_cells) @ waves.to_cells.T
        if not np.isfinite(signal).all():
            raise InadmissibleError("an observation has an infinite variance")
        mean = waves.input_terms(self.drive) @ waves.to_cells.T
        if system.offsets.any():
            mean += np.outer(self.drive[0, :, 0], np.tile(system.offsets, count))
        cov = Covariance(signal, np.tile(system.error_var, count), system.rho)
        return waves, cov, self.endog - mean


class Covariance(NamedTuple):
    """K, the diagonal of Theta, and rho; or the derivatives by them."""

    signal: FloatArray
    error_var: FloatArray
    rho: float

    @property
    def total(self) -> FloatArray:
        """K + Theta."""
        return self.signal + np.diag(self.error_var)

    def equals(self, other: "Covariance") -> bool:
        """Whether every number is the same."""
        return (
            self.rho == other.rho
            and np.array_equal(self.signal, other.signal)
            and np.array_equal(self.error_var, other.error_var)
        )

    def rotation(self) -> tuple[FloatArray, FloatArray, float]:
        """The s and V of V'(K + Theta)V = I and V'Theta V = diag(s); and log|K + Theta|."""
        total = self.total
        try:
            # Rotating by Theta gets the small noise shares, and the zeros, accurately.
            shares, basis = linalg.eigh(
                np.diag(self.error_var), total, check_finite=False
            )
        except np.linalg.LinAlgError as error:
            raise InadmissibleError("the covariance is singular") from error
        return shares, basis, float(np.linalg.slogdet(total)[1])

    @classmethod
    def unrotated(
        cls,
        basis: FloatArray,
        by_signal: FloatArray,
        by_error: FloatArray,
        by_rho: float,
    ) -> "Covariance":
        """Derivatives, from those by V'KV and V'Theta V."""
        by_variances = (basis @ by_error * basis).sum(axis=1)
        return cls(basis @ by_signal @ basis.T, by_variances, float(by_rho))


# The derivatives of the deviance by the covariance and by the residuals.
Slopes = tuple[Covariance, FloatArray]


class WaveRoute(ABC):
    """A route from the cells' covariance and residuals."""

    wide: Wide

    @abstractmethod
    def _evaluate(
        self, cov: Covariance, resid: FloatArray, gradient: bool
    ) -> tuple[float, Slopes | None]:
        """The deviance, and its derivatives or None."""

    def __call__(self, system: System, gradient: bool = False) -> Evaluation:
        """See :class:`Route`."""
        waves, cov, resid = self.wide.moments(system)
        value, slopes = self._evaluate(cov, resid, gradient)
        if slopes is None:
            return value, None
        by_cov, by_resid = slopes
        by_signal = (by_cov.signal + by_cov.signal.T) / 2
        by_system = waves.pull_back(self.wide.drive, by_signal, -by_resid)
        by_system.error_var[:] = by_cov.error_var.reshape(-1, system.shape[2]).sum(
            axis=0
        )
        by_system.values[-1] = by_cov.rho
        return value, by_system
