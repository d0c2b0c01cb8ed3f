"""The error process e = G (mu + v), and its parameters by the method of moments."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import optimize

from sm_spatial.gmm.core.equations import grand_mean
from sm_spatial.gmm.core.forms import Split
from sm_spatial.gmm.core.stack import Stack
from sm_spatial.linalg.resolvent import Resolvent
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import BoolArray, FloatArray

ErrorKind = Literal["sma", "sar", "iid"]


class ErrorFilter:
    """G: I - rho M for a moving average, its inverse for an autoregression, or I.

    Arrays have the units on their first axis.
    """

    def __init__(self, kind: ErrorKind, spectrum: Spectrum | None, rho: float) -> None:
        self.kind, self.rho = kind, rho
        self.spectrum: Any = spectrum

    @cached_property
    def _resolvent(self) -> Resolvent:
        return Resolvent(self.spectrum, self.rho)

    def _lag(self, columns: FloatArray, transpose: bool = False) -> FloatArray:
        matrix = self.spectrum.product_form
        return (matrix.T if transpose else matrix) @ columns

    def _solve(self, values: FloatArray, transpose: bool = False) -> FloatArray:
        return self._resolvent.solve(values, transpose)

    def slope(self, values: FloatArray) -> FloatArray:
        """The derivative of inv(G) u in rho; ``values`` is inv(G) u for "sma", else u."""
        lagged = self._lag(values)
        return self.undo(lagged) if self.kind == "sma" else -lagged

    def _multiply(self, values: FloatArray, transpose: bool) -> FloatArray:
        lagged = self._lag(values.reshape(len(values), -1), transpose)
        return values - self.rho * lagged.reshape(values.shape)

    def apply(self, values: FloatArray, transpose: bool = False) -> FloatArray:
        """G times values, or its transpose."""
        if self.kind == "iid":
            return values
        if self.kind == "sma":
            return self._multiply(values, transpose)
        return self._solve(values, transpose)

    def undo(self, values: FloatArray) -> FloatArray:
        """inv(G) times values."""
        if self.kind == "iid":
            return values
        return (
            self._solve(values) if self.kind == "sma" else self._multiply(values, False)
        )


class _SharedInverse:
    """inv(I - rho M), and its columns for the units that ``absent`` marks."""

    def __init__(self, spectrum: Spectrum, rho: float, absent: BoolArray) -> None:
        self.spectrum, self.rho, self._absent = spectrum, rho, absent
        self._columns: dict[bool, FloatArray] = {}

    @cached_property
    def resolvent(self) -> Resolvent:
        return Resolvent(self.spectrum, self.rho)

    def columns(self, units: BoolArray, transpose: bool) -> FloatArray:
        if transpose not in self._columns:
            rhs = np.arange(len(units))[:, None] == np.flatnonzero(self._absent)
            self._columns[transpose] = self.resolvent.solve(1.0 * rhs, transpose)
        return self._columns[transpose][:, units[self._absent]]


class _PartFilter(ErrorFilter):
    """G among some units, from the whole of a dense M: all parts share one factor.

    Arrays are (units, columns), and zero for the absent units.
    """

    def __init__(
        self, kind: ErrorKind, inverse: _SharedInverse, absent: BoolArray
    ) -> None:
        super().__init__(kind, inverse.spectrum, inverse.rho)
        self._inverse, self._absent = inverse, absent

    def _lag(self, columns: FloatArray, transpose: bool = False) -> FloatArray:
        return super()._lag(columns, transpose) * ~self._absent[:, None]

    def _solve(self, values: FloatArray, transpose: bool = False) -> FloatArray:
        absent, solved = self._absent, self._inverse.resolvent.solve(values, transpose)
        if absent.any():
            # Push on the absent units until they are at zero, and so pass nothing on.
            columns = self._inverse.columns(absent, transpose)
            solved -= columns @ np.linalg.solve(columns[absent], solved[absent])
            solved[absent] = 0
        return solved


class Cuts:
    """M among the units of each row of ``present``; ``spectrum`` is None for iid errors.

    Attributes
    ----------
    groups : list
        Each distinct row of ``present``, with the rows that equal it.
    """

    def __init__(self, spectrum: Spectrum | None, present: BoolArray) -> None:
        groups: dict[bytes, list[int]] = {}
        for i, row in enumerate(present):
            groups.setdefault(row.tobytes(), []).append(i)
        self.groups = [(present[rows[0]], rows) for rows in groups.values()]
        self._spectrum, self._absent = spectrum, np.asarray(~present.all(axis=0))

    @cached_property
    def _parts(self) -> list[Spectrum]:
        assert self._spectrum is not None
        require_memory(
            80.0 * (len(self.groups) - 1) * self._spectrum.matrix.nnz,
            f"cutting the error weights to {len(self.groups):,} patterns of holes",
            "use sparser error_weights, or errors='iid'",
        )
        return [self._spectrum.among(units) for units, _ in self.groups]

    def filters(self, kind: ErrorKind, rho: float) -> list[ErrorFilter]:
        """G for each group; none for iid errors."""
        spectrum = self._spectrum
        if spectrum is None:
            return []
        if not (spectrum.is_dense and len(self.groups) > 1):
            return [ErrorFilter(kind, part, rho) for part in self._parts]
        inverse = _SharedInverse(spectrum, rho, self._absent)
        return [_PartFilter(kind, inverse, ~units) for units, _ in self.groups]


class PanelFilter:
    """G for each equation, on the units that have it."""

    def __init__(self, kind: ErrorKind, cuts: Cuts, rho: float) -> None:
        groups = (rows for _, rows in cuts.groups)
        self._filters = list(zip(cuts.filters(kind, rho), groups, strict=False))

    def _each(
        self, stack: Stack, method: Callable[[ErrorFilter, FloatArray], FloatArray]
    ) -> Stack:
        values = [block.values for block in stack.blocks]
        for errors, rows in self._filters:
            ends = np.cumsum([values[i].shape[1] for i in rows])
            result = method(errors, np.hstack([values[i] for i in rows]))
            for i, end in zip(rows, ends, strict=True):
                values[i] = result[:, end - values[i].shape[1] : end]
        return stack.with_values(values)

    def undo(self, stack: Stack) -> Stack:
        """inv(G) times each block."""
        return self._each(stack, ErrorFilter.undo)

    def transposed(self, stack: Stack) -> Stack:
        """G' times each block."""
        return self._each(stack, lambda errors, values: errors.apply(values, True))

    def slope(self, rows: FloatArray) -> FloatArray:
        """:meth:`ErrorFilter.slope` of (equations, units)."""
        result = np.empty_like(rows)
        for errors, own in self._filters:
            result[own] = errors.slope(rows[own].T).T
        return result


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
    counts, n_cells = complete.sum(axis=0), int(complete.sum())
    means = np.nansum(resid, axis=0) / np.maximum(counts, 1)
    within = np.where(complete, resid - means, 0)
    # inner[a, b] is the mean product of M^a w and M^b w.
    inner, traces = np.zeros((3, 3)), np.zeros(4)
    for units, rows in Cuts(spectrum, complete).groups:
        cut, powers = spectrum.among(units), [within[rows].T]
        for _ in range(2):
            powers.append(cut.product_form @ powers[-1])
        inner += [[np.vdot(a, b) for b in powers] for a in powers]
        traces += len(rows) * _traces(cut.matrix, kind)
    inner /= n_cells - np.count_nonzero(counts)
    traces /= n_cells
    moments = (
        _sma_moments(inner, *traces)
        if kind == "sma"
        else _sar_moments(inner, traces[0])
    )

    def fit(rho: Any) -> tuple[FloatArray, FloatArray]:
        sample, expected = (
            np.array(np.broadcast_arrays(rho, *side)[1:]) for side in moments(rho)
        )
        variance = (sample * expected).sum(axis=0) / (expected**2).sum(axis=0)
        return (((sample - variance * expected) / inner[0, 0]) ** 2).sum(
            axis=0
        ), variance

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
    seen, n = counts > 0, np.count_nonzero(counts)
    means = np.nansum(resid, axis=0) / np.maximum(counts, 1)
    if spectrum is None:
        between = means[seen].var() - sigma2_v * (1 / counts[seen]).mean()
        return max(float(between), 0.0)
    matrix, effects = (
        spectrum.among(seen).matrix,
        seen * (means - grand_mean(means, counts)),
    )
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


Moments = Callable[[Any], tuple[list[Any], list[Any]]]


def _sma_moments(
    inner: FloatArray, t1: float, t2: float, t3: float, t4: float
) -> Moments:
    return lambda r: (
        [inner[0, 0], inner[1, 1], inner[0, 1]],
        [1 + r**2 * t1, t1 - 2 * r * t3 + r**2 * t4, r**2 * t3 - r * (t1 + t2)],
    )


def _sar_moments(inner: FloatArray, mean_square: float) -> Moments:
    def filtered(a: int, b: int, r: Any) -> Any:
        return (
            inner[a, b]
            - r * (inner[a + 1, b] + inner[a, b + 1])
            + r**2 * inner[a + 1, b + 1]
        )

    return lambda r: (
        [filtered(0, 0, r), filtered(1, 1, r), filtered(0, 1, r)],
        [1, mean_square, 0],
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
