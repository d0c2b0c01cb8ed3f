"""Pesaran's (2007) CIPS test of a unit root in a panel of dependent units.

Each unit regresses dy[t] on its ``own`` terms, y[t-1] and lags of dy, and on the ``shared``
ones: the deterministic terms, and the period averages of dy[t] and of the own terms. The
statistic is the mean t ratio of y[t-1]. The p-value is simulated from Gaussian walks on the
data's own spans, each with a shock of its own and a common one, both of variance 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from sm_spatial.diagnostics.runs import read_series, series_runs
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.linalg.timeseries import adf_terms
from sm_spatial.tools.exceptions import units_error
from sm_spatial.tools.parallel import Root, Work, check_reps
from sm_spatial.tools.typing import EvalEnv, FloatArray, IntArray, Seed
from sm_spatial.tools.validation import check_choice, check_int, list_some, show

_TRENDS = ("n", "c", "ct")
_CHUNK_CELLS = 100_000


def cips(
    data: Any,
    variables: str | Sequence[str],
    *,
    entity: Any = None,
    time: Any = None,
    lags: int = 1,
    trend: Literal["n", "c", "ct"] = "c",
    reps: int = 999,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    eval_env: EvalEnv = None,
) -> pd.DataFrame:
    """Pesaran's CIPS test that every unit has a unit root, allowing for a common shock.

    Each unit's ADF regression also holds the period averages of all its terms. The
    statistic is the mean t ratio of the lagged level, untruncated.

    Parameters
    ----------
    data : DataFrame or PanelData
        Each series needs one unbroken run of periods; the runs may differ.
    variables : str or sequence of str
        Column names, or a model's formula, whose response and terms are then tested.
    entity, time : str, optional
        The panel's columns; not needed with an (entity, time) index.
    lags : int
        The lagged differences; 0 is allowed.
    trend : {"c", "ct", "n"}
        A constant, a constant and a linear trend, or neither.
    reps : int
        Panels of Gaussian random walks, on the data's own runs, that give the p-value.
    rng : int or Generator, optional
        One seed gives the same result for any ``n_jobs``.
    n_jobs : int, optional
        Workers of joblib; -1 uses all cores.
    progress : bool or None
        Show a progress bar.
        None waits three seconds, and needs a terminal or a notebook.
    eval_env : int or dict, optional
        Where a formula finds names, as in statsmodels.

    Returns
    -------
    DataFrame
        ``statistic`` and ``pvalue`` for each variable. A rejection says that many units
        are stationary, not that all are.

    Notes
    -----
    The test rejects far too often when the changes have a negative moving-average root.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> data = sms.datasets.simulate_cointegration(rng=0).eval("gap = y - x1")
    >>> table = sms.diagnostics.cips(
    ...     data, ["x1", "gap"], entity="unit", time="time", reps=199, rng=0
    ... )
    >>> (table["pvalue"] < 0.05).to_dict()
    {'x1': False, 'gap': True}
    """
    lags = check_int(lags, "lags")
    reps = check_reps(reps)
    fixed = _TRENDS.index(check_choice(trend, "trend", _TRENDS))
    panel, series = read_series(data, variables, entity, time, eval_env)
    needed = 3 * lags + fixed + 5
    bounds = series_runs(panel, series, needed, f"the test with lags={lags}")
    tests = {
        name: _observe(panel, values, bounds[name], name, lags, fixed)
        for name, values in series.items()
    }
    work = Work(Root.draw(rng), n_jobs, progress)
    rows = []
    for name, (runs, statistic) in tests.items():
        size = max(_CHUNK_CELLS // (runs.shape[0] * runs.shape[1]), 1)
        chunks = work.chunks(_draw_chunk, reps, size, (runs,), label=name)
        below = sum(np.count_nonzero(draws <= statistic) for draws in chunks)
        rows.append((statistic, (1 + below) / (1 + reps)))
    return pd.DataFrame(
        rows, pd.Index(list(tests), name="variable"), ["statistic", "pvalue"]
    )


@dataclass(frozen=True, eq=False)
class _Runs:
    """The units of each run, by its first period and the one after its last."""

    members: dict[tuple[int, int], IntArray]
    shape: tuple[int, int]
    lags: int
    n_deterministic: int

    def _own_terms(self, levels: FloatArray) -> FloatArray:
        """On a new last axis: the lagged changes, the lagged level, and the change."""
        level, lagged, change = adf_terms(levels, self.lags)
        return np.stack([*lagged, level, change], axis=-1)

    def t_ratios(self, levels: FloatArray) -> FloatArray:
        """Draws by units, from draws by units by periods; NaN where singular."""
        own = {
            run: self._own_terms(levels[:, units, slice(*run)])
            for run, units in self.members.items()
        }
        rows = {run: slice(run[0] + self.lags + 1, run[1]) for run in own}
        sums = np.zeros((len(levels), self.shape[1], self.lags + 2))
        counts = np.zeros((self.shape[1], 1))
        for run, terms in own.items():
            sums[:, rows[run]] += terms.sum(axis=1)
            counts[rows[run]] += terms.shape[1]
        ratios = np.empty(levels.shape[:2])
        for run, terms in own.items():
            n = terms.shape[2]
            fixed = np.vander(np.arange(n), self.n_deterministic, increasing=True)
            averages = sums[:, rows[run]] / counts[rows[run]]
            shared = np.dstack([np.tile(fixed, (len(levels), 1, 1)), averages])[:, None]
            basis, triangle = np.linalg.qr(shared)
            purged = terms - basis @ (basis.swapaxes(2, 3) @ terms)
            # The last column of r holds the level's scaled slope, then the root of the RSS.
            r: Any = np.linalg.qr(purged, mode="r")
            regular = _has_full_rank(r, terms) & _has_full_rank(triangle, shared)
            df = n - shared.shape[3] - self.lags - 1
            error = np.where(regular, np.abs(r[..., -1, -1]), np.nan) / np.sqrt(df)
            slope = r[..., -2, -1] * np.sign(r[..., -2, -2])
            ratios[:, self.members[run]] = slope / error
        return ratios


def _has_full_rank(triangle: FloatArray, columns: FloatArray) -> Any:
    left = np.abs(triangle.diagonal(axis1=2, axis2=3))
    lengths = np.sqrt(np.einsum("...ti,...ti->...i", columns, columns))
    return (left > 1e-9 * lengths).all(axis=2)


def _observe(
    panel: PanelIndex,
    values: FloatArray,
    bounds: IntArray,
    name: str,
    lags: int,
    fixed: int,
) -> tuple[_Runs, float]:
    """One series' runs and statistic, or a refusal."""
    seen = ~np.isnan(values)
    lengths = np.diff(bounds)
    levels = np.full((panel.n_entities, len(panel.periods)), np.nan)
    levels[panel.unit, panel.period] = values
    spread = np.fmax.reduce(levels) - np.fmin.reduce(levels)
    if np.nanmax(spread) <= 1e-12 * np.nanmax(np.abs(levels)):
        raise ValueError(
            f"{show(name)} does not differ between units, so its average explains it; test "
            "it as one series, with unit_root_table"
        )
    means = np.nanmean(levels[:, ~np.isnan(spread)], axis=0)
    if np.ptp(means) <= 1e-12 * np.nanmax(np.abs(levels)):
        raise ValueError(
            f"{show(name)} has the same average in every period, as a share or a deviation "
            "from the mean has, and the test needs that average to move; test the series "
            "that it was made from"
        )
    first = panel.period[seen][bounds[:-1]]
    spans, group = np.unique(np.c_[first, first + lengths], axis=0, return_inverse=True)
    members: dict[tuple[int, int], IntArray] = {
        (start, stop): np.flatnonzero(group.ravel() == g)
        for g, (start, stop) in enumerate(spans)
    }
    runs = _Runs(members, (panel.n_entities, len(panel.periods)), lags, fixed)
    (ratios,) = runs.t_ratios(levels[None])
    singular = panel.entities[np.isnan(ratios)]
    if len(singular):
        raise units_error(
            f"{show(name)} is constant, or follows its own past or the averages exactly, in "
            f"unit {list_some(singular)}, so it has no unit-root test",
            singular,
        )
    return runs, float(ratios.mean())


def _draw_chunk(draws: int, rng: np.random.Generator, runs: _Runs) -> FloatArray:
    shocks = rng.standard_normal((draws, 1 + runs.shape[0], runs.shape[1]))
    return runs.t_ratios((shocks[:, 1:] + shocks[:, :1]).cumsum(axis=2)).mean(axis=1)
