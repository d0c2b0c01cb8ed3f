"""From a start to a root of the scores, in the notation of likelihood.py.

The start maximises L without F: given rho and r, the rest is least squares (Anselin 1988;
Elhorst 2003), and S[log(1 - rho l)] = log|I - rho W| - log|I - rho Q'W Q|. With F, L has no
global maximum, so the estimate is the root that Newton's steps reach from that start.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from sm_spatial.gmm.core.likelihood import Evaluation, Panel, Scores, cross
from sm_spatial.gmm.core.traces import TimeEffects, rho_bounds
from sm_spatial.linalg.resolvent import Resolvent
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.typing import FloatArray

_MOST_STEPS = 60
_LONGEST_STEP = 0.1
_SETTLED = 1e-9
_GRID_POINTS = 9


def search_limits(spectrum: Spectrum) -> FloatArray:
    """Where a spatial parameter is sought: just inside its bounds."""
    return 0.999 * np.array(rho_bounds(spectrum))


def log_jacobian(spectrum: Spectrum, effects: TimeEffects) -> Callable[[float], float]:
    """S[log(1 - rho l)], as a function of rho."""
    between = effects.eigenvalues_between(spectrum.matrix)

    def at(rho: float) -> float:
        return Resolvent(spectrum, rho).logdet - np.log(np.abs(1 - rho * between)).sum()

    return at


def _maximum(function: Callable[[float], float], limits: FloatArray) -> float:
    """The best point between two limits, or the limit itself if it is that near."""
    found = optimize.minimize_scalar(
        lambda x: -function(x), bounds=limits, options={"xatol": 1e-9 * np.ptp(limits)}
    )
    near = limits[np.abs(limits - found.x) < 1e-6 * np.ptp(limits)]
    return float(near[0] if len(near) else found.x)


class Peak(NamedTuple):
    """A local maximum: its height, b and r."""

    value: float
    params: FloatArray
    r: float


class Concentrated:
    """L without F, over T - 1, as a function of the spatial parameters alone."""

    def __init__(self, panel: Panel, effects: TimeEffects) -> None:
        self._panel = panel
        self._effects = effects
        self._of_lag = log_jacobian(panel.spectrum, effects)

    def given_errors(self, r: float) -> tuple[float, FloatArray]:
        """The maximum over b, without the errors' log-determinant, and that b."""
        panel = self._panel
        terms = self._panel.terms
        data = panel.treated(r)
        columns = data.reshape(-1, data.shape[2])
        # Regress y and W y on the rest; v is then the first residual less rho times the second.
        ends = [0, 1 + terms.lags] if terms.spatial else [0]
        others = np.delete(columns, ends, axis=1)
        lengths = np.linalg.norm(others, axis=0)
        slopes = np.linalg.lstsq(others / lengths, columns[:, ends], rcond=None)[0]
        slopes /= lengths[:, None]
        resid = (columns[:, ends] - others @ slopes).reshape(*data.shape[:2], -1)
        squares = cross(resid, resid)
        half_rank = self._effects.rank / 2
        if not terms.spatial:
            return -half_rank * np.log(squares[0, 0]), slopes[:, 0]

        def profile(rho: float) -> float:
            total = squares[0, 0] - 2 * rho * squares[0, 1] + rho**2 * squares[1, 1]
            return -half_rank * np.log(
                max(total, 1e-30 * squares[0, 0])
            ) + self._of_lag(rho)

        rho = _maximum(profile, search_limits(panel.spectrum))
        return profile(rho), np.insert(slopes @ [1, -rho], terms.lags, rho)

    def peaks(self) -> list[Peak]:
        """The local maxima, the highest first. rho and r can trade places, which gives two."""
        panel = self._panel
        spectrum = panel.error_spectrum
        if spectrum is None:
            return [Peak(*self.given_errors(0.0), 0.0)]
        of_errors = log_jacobian(spectrum, self._effects)
        low, high = search_limits(spectrum)
        grid = np.linspace(low, high, _GRID_POINTS + 2)

        def profile(r: float) -> float:
            return self.given_errors(r)[0] + of_errors(r)

        def climb(start: float) -> Peak:
            """Move a window of two grid steps uphill, until the maximum is inside it."""
            for _ in grid:
                window = np.clip(start + (grid[:3] - grid[1])[[0, 2]], low, high)
                start = _maximum(profile, window)
                if start not in window or start in (low, high):
                    break
            value, params = self.given_errors(start)
            return Peak(value + of_errors(start), params, start)

        heights = np.r_[-np.inf, [profile(r) for r in grid[1:-1]], -np.inf]
        is_top = (heights[1:-1] >= heights[:-2]) & (heights[1:-1] > heights[2:])
        found = [climb(r) for r in grid[1:-1][is_top]]
        if panel.terms.spatial and len(found) == 1:
            # A narrow peak can fall between the grid's points, so try r at rho's value.
            scale = panel.spectrum.radius / spectrum.radius
            mirrored = climb(np.clip(scale * found[0].params[0], low, high))
            if abs(mirrored.r - found[0].r) > 1e-3 * (high - low):
                found.append(mirrored)
        # Among equals the first wins, so that rounding does not choose.
        return sorted(found, key=lambda peak: -round(peak.value, 8))


def find_root(
    scores: Scores, start: FloatArray, adjusted: bool, robust: bool
) -> Evaluation | None:
    """The scores at their root; None if the steps leave the region where one is stable."""
    terms = scores.panel.terms
    params = start
    low, high = rho_bounds(scores.panel.spectrum) if terms.spatial else (0, 0)
    for _ in range(_MOST_STEPS):
        if terms.spatial and not low < params[terms.lags] < high:
            return None
        point = scores.at(params, adjusted, robust)
        scale = np.sqrt(np.abs(point.jacobian.diagonal()))
        scaled = point.jacobian / np.outer(scale, scale)
        if not np.isfinite(scaled).all() or np.linalg.eigvals(scaled).real.min() <= 0:
            return None
        step = np.linalg.solve(scaled, point.score / scale) / scale
        move = np.abs(step[: terms.count]).max(initial=0)
        if move < _SETTLED:
            return point
        params = params + step * min(1, _LONGEST_STEP / move)
    return None
