"""Where the search starts."""

import numpy as np

from sm_spatial.continuous.core.observations import Observations
from sm_spatial.continuous.core.parameters import Form
from sm_spatial.continuous.core.system import System, discretize
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.typing import FloatArray

# The frequencies that are tried for a fast cycle, and its decay, per median interval.
_FREQUENCIES = np.pi * np.arange(16, 65) / 16
_DECAY = 0.3
# So many pairs of rows are enough to rank those frequencies.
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


def _cycle(
    now: FloatArray, last: FloatArray, gaps: FloatArray, frequency: float, decay: float
) -> tuple[FloatArray, FloatArray] | None:
    """A drift that turns at this frequency, and the covariance of its one-step errors.

    If A = -decay I + frequency R with R^2 = -I, then expm(A h) is proportional to
    cos(frequency h) I + sin(frequency h) R. So the slopes on the sine estimate R.
    """
    n = now.shape[1]
    angles = frequency * gaps[:, None]
    regressors = [last * np.sin(angles), last * np.cos(angles)]
    if n > 2:
        regressors.append(last)
    slopes = np.linalg.lstsq(np.hstack(regressors), now, rcond=None)[0]
    roots, vectors = np.linalg.eig(slopes[:n].T)
    if not roots.imag.any():
        return None
    roots = 1j * frequency * roots.imag / roots.imag.max() - decay
    inverse = np.linalg.pinv(vectors)
    predicted = (last @ inverse.T * np.exp(np.outer(gaps, roots))) @ vectors.T
    errors = now - predicted.real
    return ((vectors * roots) @ inverse).real, errors.T @ errors / len(errors)


class Starts:
    """A few systems from the moments of the data. The unit of time is about one interval."""

    def __init__(
        self, form: Form, data: Observations, spectrum: Spectrum | None
    ) -> None:
        self._form, self._data = form, data
        self._centered = _wave_centered(data)
        self._later = np.flatnonzero(~data.is_first)
        self._rho = 0.0
        if spectrum is not None:
            wide = np.nan_to_num(self._centered).reshape(spectrum.size, -1)
            reach = 0.8 / spectrum.radius_bound
            slope = _slope(wide, spectrum.matrix @ wide, 0)
            self._rho = float(np.clip(slope / 2, -reach, reach))

    def separate(self, error_share: float = 0.25, lasting: float = 0.0) -> System:
        """Each state as its own AR(1).

        ``error_share`` of its innovations is measurement error, and ``lasting`` of its
        persistence is put down to a random intercept.
        """
        form, data, later = self._form, self._data, self._later
        system = form.system(np.zeros(len(form.names)))
        system.values[-1] = self._rho
        for i, marker in enumerate(form.markers):
            y, centered = data.endog[:, marker], self._centered[:, marker]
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
                j, share = form.n + form.random.index(i), max(lasting, 0.25)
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
        form, data, later, n = self._form, self._data, self._later, self._form.n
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

    def fast_cycle(self) -> System | None:
        """Of the cycles that last from half an interval to two, the best predictor."""
        form = self._form
        n = form.n
        y = self._centered[:, form.markers]
        later = self._later
        later = later[~np.isnan(y[later] + y[later - 1]).any(axis=1)]
        if len(later) < 4 * n:
            return None
        later = later[:: 1 + len(later) // _MOST_PAIRS]
        gaps = self._data.time[later] - self._data.time[later - 1]
        usual = float(np.median(gaps))
        cycles = [
            _cycle(y[later], y[later - 1], gaps, frequency, _DECAY / usual)
            for frequency in _FREQUENCIES / usual
        ]
        found = [cycle for cycle in cycles if cycle]
        if not found:
            return None
        # The regressions' own fit is flat in the frequency, so it cannot rank them.
        drift, errors = min(found, key=lambda cycle: np.linalg.slogdet(cycle[1])[1])
        system = self.separate(error_share=0.1)
        system.drift[:n, :n] = drift
        system.effects[:n] = 0
        system.diffusion[:n, :n] = errors / usual
        return system

    def all(self) -> list[System]:
        """Every start, the most dependable first."""
        starts = [self.separate(), self.joint()]
        if self._form.random or self._form.noisy:
            starts.append(self.separate(error_share=0.6, lasting=0.7))
        return [start for start in starts if start]
