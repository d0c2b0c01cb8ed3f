"""Drifts that turn faster than once in two intervals, which only uneven times identify.

If A = -decay I + w R with R^2 = -I, then expm(A h) is proportional to
cos(w h) I + sin(w h) R. So for each frequency w, the regression of a row on the last one
times cos(w h) and sin(w h) estimates R by the sine's slopes. That regression fits about
as well at every w, so the drifts are ranked by their own one-step errors. The scan is our
own; see docs/studies/continuous.md.
"""

from typing import NamedTuple

import numpy as np

from sm_spatial.tools.typing import AnyArray, FloatArray

# Per median interval: the frequencies, in three bands of aliases, and the decay.
_BANDS = [np.pi * np.arange(16 * band, 16 * band + 17) / 16 for band in (1, 2, 3)]
_DECAY = 0.3


class Cycle(NamedTuple):
    """A drift, and the diffusion that its one-step errors suggest."""

    drift: FloatArray
    diffusion: FloatArray


class Pairs(NamedTuple):
    """Centred states, those of each one's last row, and the intervals between them."""

    now: FloatArray
    last: FloatArray
    gaps: FloatArray

    def _predicted(self, roots: AnyArray, vectors: AnyArray) -> AnyArray:
        """expm(A h) times the last states, for a stack of eigenvalues and eigenvectors."""
        coordinates = self.last @ np.linalg.pinv(vectors).swapaxes(1, 2)
        moved = coordinates * np.exp(self.gaps[:, None] * roots[:, None])
        return (moved @ vectors.swapaxes(1, 2)).real

    def misfit(self, drift: FloatArray) -> float:
        """The deviance of the states' regression on a drift's predictions.

        The regression forgives a start's errors in the decay and the phase.
        """
        roots, vectors = np.linalg.eig(drift[None])
        predicted = self._predicted(roots, vectors)[0]
        errors = self.now - predicted @ np.linalg.lstsq(predicted, self.now, None)[0]
        return float(len(errors) * np.linalg.slogdet(errors.T @ errors)[1])

    def _best_cycle(self, frequencies: FloatArray, usual: float) -> Cycle | None:
        n = self.now.shape[1]
        angles = np.outer(frequencies, self.gaps)[..., None]
        factors = [np.sin(angles), np.cos(angles)]
        if n > 2:
            # The other states need not turn.
            factors.append(np.ones_like(angles))
        regressors = np.dstack([self.last * factor for factor in factors])
        transposed = regressors.swapaxes(1, 2)
        slopes = np.linalg.pinv(transposed @ regressors) @ (transposed @ self.now)
        roots, vectors = np.linalg.eig(slopes[:, :n].swapaxes(1, 2))
        turns = roots.imag.any(axis=1)
        if not turns.any():
            return None
        speeds = roots.imag[turns]
        speeds = speeds * (frequencies[turns] / speeds.max(axis=1))[:, None]
        roots = 1j * speeds - _DECAY / usual
        vectors = vectors[turns]
        errors = self.now - self._predicted(roots, vectors)
        covariances = errors.swapaxes(1, 2) @ errors / len(self.now)
        best = np.linalg.slogdet(covariances)[1].argmin()
        drift = (vectors[best] * roots[best]) @ np.linalg.pinv(vectors[best])
        return Cycle(drift.real, covariances[best] / usual)

    def cycles(self) -> list[Cycle]:
        """The best predictor in each band, the slowest first."""
        usual = float(np.median(self.gaps))
        found = [self._best_cycle(band / usual, usual) for band in _BANDS]
        return [cycle for cycle in found if cycle]
