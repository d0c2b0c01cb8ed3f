"""The route for any weights, measurement error, missing cells and period effects.

Let O be the precision of a complete panel (see ``waves``), and E the dummies of the missing
cells and period effects. With r the residuals less their GLS regression on E,

    deviance = -log|O| + log|E'OE| + r'Or,

less log|X'X| for the effects' dummies X among the observed cells. This is the restricted
likelihood of Harville (1974); ``gaps`` and ``precision`` compute its parts.
"""

from functools import cached_property

import numpy as np

from sm_spatial.continuous.core.cells import Cells, Precision
from sm_spatial.continuous.core.gaps import GapPrecision, Links
from sm_spatial.continuous.core.likelihood import Periods, SpatialFilter
from sm_spatial.continuous.core.observations import Observations
from sm_spatial.continuous.core.precision import Network, NoisyPrecision
from sm_spatial.continuous.core.system import System
from sm_spatial.continuous.core.waves import Covariance, Slopes, WaveRoute, Waves, Wide
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.typing import FloatArray, IntArray


class SparseRoute(WaveRoute):
    """Sparse factorisations on a full grid of rows. Without weights, some cell is missing."""

    def __init__(
        self,
        data: Observations,
        spectrum: Spectrum | None,
        has_error: bool,
        effects: bool = False,
        groups: IntArray | None = None,
    ) -> None:
        self.wide = Wide.of(data)
        self.cells = Cells(np.isnan(self.wide.endog), effects, groups)
        self.spatial = SpatialFilter(spectrum, 0.0) if spectrum else None
        is_product = len(self.cells.unit) > 0 and not (spectrum and has_error)
        self._links = Links(spectrum, self.cells) if is_product else None
        self._last: Precision | None = None

    @cached_property
    def network(self) -> Network:
        """The pattern of P."""
        assert self.spatial is not None
        return Network(self.spatial.spectrum)

    def _precision(self, cov: Covariance) -> Precision:
        # Parameters of the mean leave every factorisation as it was.
        precision = self._last
        if precision and precision.cov.equals(cov):
            return precision
        precision = self._last = None
        spatial = self.spatial = self.spatial and self.spatial.at(cov.rho)
        if self._links:
            precision = GapPrecision(self._links, self.cells, spatial, cov)
        else:
            assert spatial is not None
            precision = NoisyPrecision(self.network, self.cells, spatial, cov)
        self._last = precision
        return precision

    def release(self) -> None:
        """Free the factors of the last evaluation."""
        self._last = None

    def _evaluate(
        self, cov: Covariance, resid: FloatArray, gradient: bool
    ) -> tuple[float, Slopes | None]:
        precision = self._precision(cov)
        value, slopes = precision.squares(precision.settle(resid), gradient)
        border = precision.border.logdet if self.cells.effects else 0
        return float(precision.logdet + border + value), slopes

    def periods(self, system: System) -> Periods:
        """The common means."""
        _, cov, resid = self.wide.moments(system)
        return self._precision(cov).periods(resid)

    def filled(self, system: System) -> Wide:
        """The data, with each missing cell at its conditional mean, less any period effects."""
        blank = self.wide._replace(endog=np.zeros_like(self.wide.endog))
        _, cov, negated = blank.moments(system)
        resid = self._precision(cov).settle(self.wide.endog + negated)
        return self.wide._replace(endog=resid - negated)

    def smooth(self, system: System, times: FloatArray) -> tuple[FloatArray, ...]:
        """Smoothed deviations from the mean and their variances, as (unit, time, state)."""
        m, _, p = system.shape
        cross = []
        prior = []
        # The map grows with the square of its waves, so take a few times at once.
        for some in np.array_split(times, -(-len(times) // 32)):
            merged, added = self.wide.grid.insert(np.zeros(len(some), dtype=int), some)
            waves = Waves(system, *merged.steps)
            targets = waves.to_states[(m * added[:, None] + np.arange(m)).ravel()]
            seen = np.delete(waves.to_cells.reshape(len(merged), p, -1), added, axis=0)
            weighted = waves.times_noise(targets)
            cross.append(weighted @ seen.reshape(-1, targets.shape[1]).T)
            prior.append((weighted * targets).sum(axis=1))
        _, cov, resid = self.wide.moments(system)
        precision = self._precision(cov)
        moments = precision.condition(
            precision.fill(resid), np.vstack(cross), np.concatenate(prior)
        )
        self.release()
        return tuple(part.reshape(-1, len(times), m) for part in moments)
