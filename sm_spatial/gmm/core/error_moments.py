"""The errors' parameters, by the method of moments.

Let w_t be the level residuals about each unit's mean, and <a, b> the mean product of two
such series. Three moments m each have the mean sigma2_v k, where r is the errors' rho:

    moving average     m = (<w, w>, <Mw, Mw>, <w, Mw>)
                       k = (1 + r^2 t1,  t1 - 2 r t3 + r^2 t4,  r^2 t3 - r (t1 + t2))
    autoregression     m = the same of w - r M w,      k = (1, t1, 0)

t1 to t4 are the traces of M'M, MM, M'MM and M'M'MM over the number of units. r minimises
|m - sigma2_v k|^2. The moments are those of Fingleton (2008) and of Kapoor, Kelejian and
Prucha (2007), and assume equal variances.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from sm_spatial.gmm.core.equations import grand_mean
from sm_spatial.gmm.core.errors import Cuts, ErrorKind
from sm_spatial.gmm.core.forms import Split
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.typing import FloatArray


@dataclass(frozen=True)
class ErrorEstimates:
    """The spatial parameter, the two variances, and whether rho is at a bound."""

    rho: float
    sigma2_v: float
    sigma2_mu: float
    at_bound: bool = False


def estimate_errors(
    resid: FloatArray, kind: ErrorKind, spectrum: Spectrum
) -> ErrorEstimates:
    """Match three moments of the within residuals; ``resid`` is (periods, units) or NaN."""
    resid = resid[~np.isnan(resid).all(axis=1)]
    complete = ~np.isnan(resid)
    counts = complete.sum(axis=0)
    n_cells = int(counts.sum())
    means = np.nansum(resid, axis=0) / np.maximum(counts, 1)
    within = np.where(complete, resid - means, 0)
    # inner[a, b] is the mean product of M^a w and M^b w.
    inner = np.zeros((3, 3))
    traces = np.zeros(4)
    for units, rows in Cuts(spectrum, complete).groups:
        cut = spectrum.among(units)
        powers = [within[rows].T]
        for _ in range(2):
            powers.append(cut.product_form @ powers[-1])
        inner += [[np.vdot(a, b) for b in powers] for a in powers]
        traces += len(rows) * _traces(cut.matrix, kind)
    inner /= n_cells - np.count_nonzero(counts)
    traces /= n_cells
    moments = (_sma_moments if kind == "sma" else _sar_moments)(inner, traces)

    def fit(rho: Any) -> tuple[FloatArray, FloatArray]:
        """The squared distance of m from sigma2_v k, and the best sigma2_v."""
        sample, expected = (
            np.array(np.broadcast_arrays(rho, *side)[1:]) for side in moments(rho)
        )
        variance = (sample * expected).sum(axis=0) / (expected**2).sum(axis=0)
        gaps = (sample - variance * expected) / inner[0, 0]
        return (gaps**2).sum(axis=0), variance

    rho, at_bound = _minimise(lambda r: fit(r)[0], spectrum)
    sigma2_v = float(fit(rho)[1])
    sigma2_mu = variance_of_effects(resid, kind, spectrum, rho, sigma2_v)
    return ErrorEstimates(rho, sigma2_v, sigma2_mu, at_bound)


def variance_of_effects(
    resid: FloatArray,
    kind: ErrorKind,
    spectrum: Spectrum | None,
    rho: float,
    sigma2_v: float,
) -> float:
    """The variance of the filtered unit means of ``resid``, less the shocks' part."""
    counts = (~np.isnan(resid)).sum(axis=0)
    seen = counts > 0
    n = np.count_nonzero(seen)
    means = np.nansum(resid, axis=0) / np.maximum(counts, 1)
    if spectrum is None:
        between = means[seen].var() - sigma2_v * (1 / counts[seen]).mean()
        return max(float(between), 0.0)
    matrix = spectrum.among(seen).matrix
    effects = seen * (means - grand_mean(means, counts))
    if kind == "sma":
        between = effects @ effects / (n + rho**2 * (matrix.data**2).sum())
    else:
        between = ((effects - rho * (matrix @ effects)) ** 2).sum() / n
    return max(float(between - sigma2_v * n / counts.sum()), 0.0)


def search_range(spectrum: Spectrum) -> tuple[float, float]:
    """Where a spatial parameter is sought: just inside its bounds, and finite."""
    reach = 1 / spectrum.radius_bound
    low, high = (
        0.999 * (end if np.isfinite(end) else np.sign(end) * reach)
        for end in spectrum.bounds
    )
    return low, high


def _traces(matrix: Any, kind: ErrorKind) -> FloatArray:
    """Those of M'M, MM, M'MM and M'M'MM. An autoregression needs only the first."""
    traces = np.array([(matrix.data**2).sum(), 0, 0, 0])
    if kind == "sma":
        square = Split.square(matrix)
        traces[1:] = square.trace(), square.inner(matrix), square.sum_of_squares()
    return traces


# From rho to m and k.
MomentFunction = Callable[[Any], tuple[list[Any], list[Any]]]


def _sma_moments(inner: FloatArray, traces: FloatArray) -> MomentFunction:
    t1, t2, t3, t4 = traces
    return lambda r: (
        [inner[0, 0], inner[1, 1], inner[0, 1]],
        [1 + r**2 * t1, t1 - 2 * r * t3 + r**2 * t4, r**2 * t3 - r * (t1 + t2)],
    )


def _sar_moments(inner: FloatArray, traces: FloatArray) -> MomentFunction:
    def filtered(a: int, b: int, r: Any) -> Any:
        return (
            inner[a, b]
            - r * (inner[a + 1, b] + inner[a, b + 1])
            + r**2 * inner[a + 1, b + 1]
        )

    return lambda r: (
        [filtered(0, 0, r), filtered(1, 1, r), filtered(0, 1, r)],
        [1, traces[0], 0],
    )


def _minimise(
    objective: Callable[[Any], Any], spectrum: Spectrum
) -> tuple[float, bool]:
    """A grid, since the objective can have two minima, and then a local search."""
    low, high = search_range(spectrum)
    # Each side gets its own points: dense weights put the lower end far out.
    grid = np.r_[np.linspace(low, 0, 1000, endpoint=False), np.linspace(0, high, 1001)]
    best = int(objective(grid).argmin())
    bracket = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = optimize.minimize_scalar(
        objective, bounds=bracket, options={"xatol": 1e-11 * high}
    )
    for end in (low, high):
        if abs(found.x - end) < 1e-6 * abs(end):
            return float(end), True
    return float(found.x), False
