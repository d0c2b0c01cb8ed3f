"""Where the search starts: systems from the moments of the standardised data.

A state with the lag-one slope r and the innovation variance s has, over one interval, the
drift a = log r and the diffusion 2 a s / (r^2 - 1). Several states have as their drift the
matrix logarithm of a VAR(1). That sees no cycle shorter than two intervals; uneven times
identify one, and ``cycles`` scans for it. Rho starts at half the slope of the data on
their spatial lag. These rules are our own; see docs/technical/continuous.md.
"""

import numpy as np

from sm_spatial.continuous.core.cycles import Cycle, Pairs
from sm_spatial.continuous.core.observations import Observations
from sm_spatial.continuous.core.parameters import Form
from sm_spatial.continuous.core.system import System, discretize
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.typing import FloatArray

# So many pairs of rows are enough to rank fast cycles.
_MOST_PAIRS = 4000


def _mean(values: FloatArray, default: float = 0.0) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if known.size else default


def _variance(values: FloatArray, default: float) -> float:
    variance = _mean((values - _mean(values)) ** 2)
    return variance if variance > 1e-10 else default


def _slope(y: FloatArray, x: FloatArray, default: float) -> float:
    """The regression through the origin, on the rows that have both."""
    square = _mean(x * x + 0 * y)
    return _mean(x * y) / square if square > 0 else default


def _wave_centered(data: Observations) -> FloatArray:
    """Responses less their mean at each time, where enough units share that time."""
    wave = np.unique(data.time, return_inverse=True)[1]
    centered = data.endog.copy()
    for column, seen in zip(centered.T, data.observed.T, strict=True):
        counts = np.bincount(wave, seen)
        sums = np.bincount(wave, np.nan_to_num(column))
        column -= np.where(counts >= 5, sums / np.maximum(counts, 1), 0)[wave]
    return centered


class Starts:
    """A few systems from the moments of the data. The unit of time is about one interval."""

    def __init__(
        self, form: Form, data: Observations, spectrum: Spectrum | None
    ) -> None:
        self._form = form
        self._data = data
        self._centered = _wave_centered(data)
        self._later = np.flatnonzero(~data.is_first)
        self._rho = 0.0
        if spectrum is not None:
            wide = np.nan_to_num(self._centered).reshape(spectrum.size, -1)
            limit = 0.8 / spectrum.radius_bound
            slope = _slope(wide, spectrum.matrix @ wide, 0)
            self._rho = float(np.clip(slope / 2, -limit, limit))

    def separate(self, error_share: float = 0.25, lasting: float = 0.0) -> System:
        """Each state as its own AR(1).

        ``error_share`` of its innovations is measurement error, and ``lasting`` of its
        persistence is put down to a random intercept.
        """
        form = self._form
        data = self._data
        later = self._later
        system = form.system(np.zeros(len(form.names)))
        system.values[-1] = self._rho
        for i, marker in enumerate(form.markers):
            y = data.endog[:, marker]
            centered = self._centered[:, marker]
            r = float(
                np.clip(_slope(centered[later], centered[later - 1], 0.5), 0.1, 0.99)
            )
            innovation = _variance(centered[later] - r * centered[later - 1], 1 - r * r)
            first = _variance(y[data.is_first], 1.0)
            if i in form.random:
                r *= 1 - lasting
            rate = system.drift[i, i] = np.log(r)
            system.effects[i, 0] = _mean(y[later] - r * y[later - 1]) * rate / (r - 1)
            system.diffusion[i, i] = innovation * 2 * rate / (r * r - 1)
            system.initial_effects[i, 0] = _mean(y[data.is_first])
            system.initial_cov[i, i] = first
            system.error_var[marker] = error_share * min(innovation, first)
            if i in form.random:
                j = form.n + form.random.index(i)
                share = max(lasting, 0.25)
                system.initial_cov[j, j] = rate**2 * share * first
                system.initial_cov[[i, j], [j, i]] = -rate * lasting * first
        for j, i in enumerate(form.state_of):
            if j not in form.markers:
                slope = _slope(data.endog[:, j], data.endog[:, form.markers[i]], 1.0)
                system.loadings[j, i] = slope
                system.error_var[j] = max(1 - slope**2, 0.02)
        return system

    def joint(self) -> System | None:
        """The logarithm of a VAR(1) on the usual interval; this one sees oscillations."""
        form = self._form
        data = self._data
        later = self._later
        n = self._form.n
        y = data.endog[:, form.markers]
        left, right = y[later], np.hstack([y[later - 1], data.drive[later]])
        gaps = data.time[later] - data.time[later - 1]
        rows = ~np.isnan(left.sum(axis=1) + right.sum(axis=1))
        if not rows.any():
            return None
        usual = np.sort(gaps[rows])[(rows.sum() - 1) // 2]
        rows &= np.abs(gaps / usual - 1) < 0.3
        if rows.sum() < right.shape[1] + n + 2:
            return None
        slopes = np.linalg.lstsq(right[rows], left[rows], rcond=None)[0].T
        roots, vectors = np.linalg.eig(slopes[:, :n])
        if np.linalg.cond(vectors) > 1e6:
            return None
        roots = np.where((roots.imag == 0) & (roots.real < 0.05), 0.05, roots)
        system = self.separate(error_share=0.1)
        logarithm = (vectors * np.log(roots + 0j)) @ np.linalg.inv(vectors)
        system.drift[:n, :n] = logarithm.real / usual
        # What a unit of each input and of diffusion amounts to over the interval.
        probe = System((n, n, 1))
        probe.drift[:] = system.drift[:n, :n]
        probe.effects[:] = probe.diffusion[:] = np.eye(n)
        _, integral, noise = (part[0] for part in discretize(probe, np.array([usual])))
        system.effects[:n] = np.linalg.lstsq(integral, slopes[:, n:], rcond=None)[0]
        resid = (left[rows] - right[rows] @ slopes.T) / np.sqrt(noise.diagonal())
        system.diffusion[:n, :n] = resid.T @ resid / rows.sum()
        return system

    def pairs(self) -> Pairs | None:
        """Successive rows without a hole; None if they are too few to show a cycle."""
        y = self._centered[:, self._form.markers]
        later = self._later
        later = later[~np.isnan(y[later] + y[later - 1]).any(axis=1)]
        if len(later) < 5 * self._form.n:
            return None
        later = later[:: 1 + len(later) // _MOST_PAIRS]
        time = self._data.time
        return Pairs(y[later], y[later - 1], time[later] - time[later - 1])

    def turning(self, cycle: Cycle) -> System:
        """The start with a fast cycle."""
        n = self._form.n
        system = self.separate(error_share=0.1)
        system.drift[:n, :n] = cycle.drift
        system.effects[:n] = 0
        system.diffusion[:n, :n] = cycle.diffusion
        return system

    def all(self) -> list[System]:
        """Every start, the most dependable first."""
        starts = [self.separate(), self.joint()]
        if self._form.random or self._form.noisy:
            starts.append(self.separate(error_share=0.6, lasting=0.7))
        return [start for start in starts if start]
