"""Tests for dependence between units: Moran's I and Pesaran's CD.

linalg/moran.py defines the first. With r_ij the correlation of two units over their T_ij
common periods, CD = sum(sqrt(T_ij) r_ij) / sqrt(pairs) is standard normal under independence
(Pesaran 2004).
"""

from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from sm_spatial.base.hypothesis import HypothesisTest, normal_test
from sm_spatial.base.wrapper import SpatialResultsWrapper
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Source
from sm_spatial.linalg.moran import moran_moments
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray
from sm_spatial.tools.validation import check_bool, check_choice, show
from sm_spatial.weights.align import align_weights

_BLOCK = 2**16


def _read(values: Any, entity: Any, time: Any) -> tuple[PanelIndex, FloatArray]:
    """The index of a series or of a fit's residuals, and its values on the sorted rows."""
    if not isinstance(values, SpatialResultsWrapper):
        if not isinstance(values, pd.Series | pd.DataFrame):
            # statsmodels and linearmodels each have their name for the residuals.
            values = getattr(values, "resid", getattr(values, "resids", values))
        source = Source.from_arrays(values, None)
        panel = source.index(entity, time, "either")
        return panel, source.evaluate(panel).endog[:, 0]
    if entity is not None or time is not None:
        raise ValueError("fitted results know their own entity and time; pass neither")
    panel, resid = values._sample.panel, values._fit.resid
    if resid.size != len(resid) or panel.has_repeats:
        raise ValueError(
            "these results have several residuals a unit and period; pass one series of them"
        )
    column = np.full(len(panel), np.nan)
    column[values._spec.rows] = resid.ravel()
    return panel, column


def moran(
    values: Any,
    weights: Any,
    *,
    entity: Any = None,
    time: Any = None,
    randomization: bool = True,
    alternative: Literal["two-sided", "greater", "less"] = "two-sided",
) -> pd.DataFrame:
    """Moran's I in each period, with a normal test of no spatial correlation.

    Parameters
    ----------
    values : results, Series or array
        A fit from this package, statsmodels or linearmodels, whose residuals are tested,
        or a series indexed by unit or by (unit, period).
    weights : SpatialWeights
        Used as given. Units without a value in a period are left out of it, and the
        others' weights are not rescaled.
    entity, time : array_like, optional
        The keys of a series that is not indexed by them.
    randomization : bool
        Take the variance over permutations of the values, or else under normality.
    alternative : {"two-sided", "greater", "less"}
        "greater" is positive correlation.

    Returns
    -------
    DataFrame
        One row a period: ``moran_i``, ``expected``, ``variance``, ``statistic`` (z),
        ``pvalue`` and ``nobs``.

    Notes
    -----
    The moments are those of an observed variable, as in spdep's ``moran.test`` with
    ``adjust.n = FALSE``. For residuals they ignore the estimation of the parameters.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> states = sms.datasets.load_us_states().set_index(["state", "year"])
    >>> w = sms.datasets.load_us_states_weights().normalize("row")
    >>> bool(sms.diagnostics.moran(states.unemp, w).pvalue[1986] < 0.01)
    True
    """
    check_choice(alternative, "alternative", ("two-sided", "greater", "less"))
    check_bool(randomization, "randomization")
    panel, column = _read(values, entity, time)
    is_fit = hasattr(values, "params") and not isinstance(
        values, pd.Series | pd.DataFrame
    )
    matrix = align_weights(weights, panel, allow_unobserved=is_fit)._matrix
    observed = ~np.isnan(column)
    periods = np.unique(panel.period[observed])
    rows = []
    for period in periods:
        here = observed & (panel.period == period)
        units = panel.unit[here]
        links = matrix[units][:, units]
        if len(units) < 4 or links.sum() == 0 or np.ptp(column[here]) == 0:
            where = ""
            if panel.calendar is not None:
                where = f" in period {show(panel.periods[period])}"
            raise ValueError(
                f"Moran's I needs four units, a link and values that vary{where}"
            )
        rows.append((*moran_moments(column[here], links, randomization), len(units)))
    table = pd.DataFrame(
        rows, panel.periods[periods], ["moran_i", "expected", "variance", "nobs"]
    )
    z = (table["moran_i"] - table["expected"]) / np.sqrt(table["variance"])
    tails = {"greater": special.ndtr(-z), "less": special.ndtr(z)}
    tails["two-sided"] = 2 * special.ndtr(-np.abs(z))
    table.insert(3, "statistic", z)
    table.insert(4, "pvalue", tails[alternative])
    return table


def pesaran_cd(values: Any, *, entity: Any = None, time: Any = None) -> HypothesisTest:
    """Pesaran's CD test of no correlation between units; it needs no weights.

    Parameters
    ----------
    values : results, Series or array
        As in :func:`moran`.
    entity, time : array_like, optional
        The keys of a series that is not indexed by them.

    Returns
    -------
    HypothesisTest
        Each pair of units is correlated over the periods that both have. Pairs with
        fewer than two, or without variation in them, are left out and counted in the note.

    Notes
    -----
    After time effects the residuals sum to zero in each period, which pushes the
    statistic below zero even when the errors are independent.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> states = sms.datasets.load_us_states().set_index(["state", "year"])
    >>> sms.diagnostics.pesaran_cd(states.unemp).pval < 0.01
    True
    """
    panel, column = _read(values, entity, time)
    if len(panel.periods) < 2:
        raise ValueError("the CD test needs a panel with several periods")
    grid = np.full((panel.n_entities, len(panel.periods)), np.nan)
    grid[panel.unit, panel.period] = column
    total, pairs = _sum_of_correlations(grid)
    if pairs == 0:
        raise ValueError("no two units vary over two common periods")
    lost = panel.n_entities * (panel.n_entities - 1) // 2 - pairs
    note = (
        f"{lost} pair(s) of units have no correlation and are left out." if lost else ""
    )
    return normal_test(
        "Pesaran CD", "units are uncorrelated", total / np.sqrt(pairs), note
    )


def _sum_of_correlations(grid: FloatArray) -> tuple[float, int]:
    """The sum of sqrt(T_ij) r_ij over pairs of rows, and the number of pairs."""
    patterns, group = np.unique(~np.isnan(grid), axis=0, return_inverse=True)
    # A pair of patterns costs about as much as 40 x 40 pairs of units.
    if 40 * len(patterns) > len(grid):
        return _sum_by_products(grid)
    return _sum_by_patterns(grid, patterns, group)


def _sum_by_products(grid: FloatArray) -> tuple[float, int]:
    """From each pair's counts, sums and squares, in blocks of rows."""
    grid = grid[np.fmax.reduce(grid, axis=1) > np.fmin.reduce(grid, axis=1)]
    seen = 1.0 - np.isnan(grid)
    values = np.nan_to_num(grid - np.nanmean(grid, axis=1, keepdims=True))
    squares = values**2
    total, pairs = 0.0, 0
    step = max(_BLOCK // max(len(grid), 1), 1)
    for start in range(0, len(grid), step):
        own, rest = slice(start, start + step), slice(0, start + step)
        count = np.tril(seen[own] @ seen[rest].T, start - 1)
        usable = count > 1
        weight = 1 / np.maximum(count, 1)
        left, right = values[own] @ seen[rest].T, seen[own] @ values[rest].T
        sizes = squares[own] @ seen[rest].T, seen[own] @ squares[rest].T
        spreads = sizes[0] - left**2 * weight, sizes[1] - right**2 * weight
        # Where the common periods barely vary, these differences have no digits left.
        clear = usable & (spreads[0] > 1e-5 * sizes[0]) & (spreads[1] > 1e-5 * sizes[1])
        cross = values[own] @ values[rest].T - left * right * weight
        scale = np.sqrt(np.abs(spreads[0])) * np.sqrt(np.abs(spreads[1]) * weight)
        total += (cross[clear] / scale[clear]).sum()
        pairs += int(clear.sum())
        first, second = np.nonzero(usable & ~clear)
        for at in range(0, len(first), 1024):
            part = slice(at, at + 1024)
            terms = _paired(grid[start + first[part]], grid[second[part]])
            total += terms.sum()
            pairs += len(terms)
    return total, pairs


def _paired(first: FloatArray, second: FloatArray) -> FloatArray:
    """sqrt(T) r of each row with its partner, where both vary."""
    gaps = np.isnan(first) | np.isnan(second)
    both = np.where(gaps, np.nan, [first, second])
    both = both[:, (np.nanmax(both, axis=2) > np.nanmin(both, axis=2)).all(axis=0)]
    count = np.isfinite(both[0]).sum(axis=1)
    both = np.nan_to_num(both - np.nanmean(both, axis=2, keepdims=True))
    both /= np.linalg.norm(both, axis=2, keepdims=True)
    return np.sqrt(count) * (both[0] * both[1]).sum(axis=1)


def _sum_by_patterns(
    grid: FloatArray, patterns: BoolArray, group: IntArray
) -> tuple[float, int]:
    """Within two groups of units that share their periods, a product of sums."""
    members = [grid[group.ravel() == g] for g in range(len(patterns))]
    total, pairs = 0.0, 0
    for g, pattern in enumerate(patterns):
        for h in range(g + 1):
            common = pattern & patterns[h]
            if common.sum() < 2:
                continue
            left, n = _unit_vectors(members[g][:, common])
            right, m = _unit_vectors(members[h][:, common])
            # Within a group the product counts each pair twice, and each unit with itself.
            correlations = (left @ right - n) / 2 if g == h else left @ right
            total += np.sqrt(common.sum()) * correlations
            pairs += n * (n - 1) // 2 if g == h else n * m
    return total, pairs


def _unit_vectors(block: FloatArray) -> tuple[FloatArray, int]:
    """The sum of the rows that vary, centred and of length one, and their number."""
    block = block[np.ptp(block, axis=1) > 0]
    block = block - block.mean(axis=1, keepdims=True)
    block = block / np.linalg.norm(block, axis=1, keepdims=True)
    return block.sum(axis=0), len(block)
