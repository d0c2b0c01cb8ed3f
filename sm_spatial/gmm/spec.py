"""GMM's Spec, and the way from it to the estimator's arrays."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sm_spatial.gmm.core import problem
from sm_spatial.gmm.core.dynamics import LagTerms
from sm_spatial.gmm.core.equations import Equation, complete_cells, factor_deviations
from sm_spatial.gmm.core.instruments import Instrument, InstrumentSeries, expanded
from sm_spatial.gmm.core.levels import LevelData
from sm_spatial.gmm.core.problem import Problem
from sm_spatial.gmm.panel import PanelSpec, neighbours_of
from sm_spatial.gmm.regressors import Regressor
from sm_spatial.inputs.groups import Groups
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Sample
from sm_spatial.tools.records import per_row, saveable
from sm_spatial.tools.typing import FloatArray, IntArray


@saveable("gmm.spec")
@dataclass(frozen=True, eq=False, kw_only=True)
class Spec(PanelSpec):
    """GMM's options and instruments.

    Attributes
    ----------
    statuses : dict
        The names of the regressors by status, and of the external instruments.
    sources, instruments : list
        The series that supply instruments, and the independent columns that they give.
    dummy_periods : Index
        The periods with a dummy.
    filled_share, lost_share : float
        What a spatial model's holes cost: the share of the weights that falls on filled
        values, or the share of a complete panel's equations that is dropped.
    has_linear_options : bool
        Whether an option is set that quadratic moments would refuse.
    spatial_order : int
        The highest power of W on the instruments.
    """

    instrument_lags: int | None
    collapse: bool
    transform: str
    system: bool
    has_intercept: bool
    statuses: dict[str, list[str]]
    sources: list[InstrumentSeries] = per_row()
    instruments: list[Instrument]
    dummy_periods: pd.Index
    moments: str = "linear"
    common_factors: bool = False
    holes: str = "drop"
    filled_share: float = 0.0
    lost_share: float = 0.0
    has_linear_options: bool = False
    spatial_order: int = 1

    @property
    def has_levels(self) -> bool:
        """Whether the effects that the transform removes can be recovered."""
        return not self.common_factors

    @property
    def fills_holes(self) -> bool:
        """Whether spatial lags use filled values."""
        return self.holes == "fill"

    @property
    def is_quadratic(self) -> bool:
        """Whether the moments include quadratic ones."""
        return self.moments == "quadratic"

    @property
    def errors_share_weights(self) -> bool:
        """Whether M is W, or a multiple of it."""
        if self.spectrum is None or self.error_spectrum is None:
            return False
        w, m = (s.matrix / s.radius_bound for s in (self.spectrum, self.error_spectrum))
        return bool(abs(w - m).max() <= 1e-10)

    def deterministic(self, panel: PanelIndex) -> FloatArray:
        """The intercept and the period dummies, on a panel's calendar."""
        dummies = np.zeros((panel.n_ticks, len(self.dummy_periods)))
        if dummies.size:
            periods = panel.labels_at(np.arange(panel.n_ticks))
            place = self.dummy_periods.get_indexer(periods)
            dummies[place >= 0, place[place >= 0]] = 1
        return np.hstack([np.ones((panel.n_ticks, int(self.has_intercept))), dummies])

    def problem(self, sample: Sample) -> Problem:
        """The estimator's arrays."""
        data = self.level_data(sample)
        form = self.transform, self.system, self.common_factors
        equations = choose_equations(data, self.lag_terms, self.regressors, *form)
        return self.problem_from(sample.panel, data, equations)

    def problem_from(
        self, panel: PanelIndex, data: FloatArray, equations: list[Equation]
    ) -> Problem:
        """The same, from its first two parts."""
        levels = LevelData(
            data,
            self.deterministic(panel),
            complete_cells(data),
            self.has_intercept,
            demeaned_groups(self.groups),
        )
        return problem.build_problem(
            levels,
            self.param_names,
            self.lag_terms,
            equations,
            self._current_series(panel, equations)
            if self.is_quadratic
            else self.sources,
            self.collapse,
            self.common_factors,
        )

    def _current_series(
        self, panel: PanelIndex, equations: list[Equation]
    ) -> list[InstrumentSeries]:
        """The instruments of quadratic moments, which are too large to keep twice."""
        backward = neighbours_of(
            self.weights, len(panel.periods), self.fills_holes, False
        )
        assert backward is not None
        groups, found = demeaned_groups(self.groups), []
        for source in self.sources:
            powers = [
                power
                for power in range(self.spatial_order + 1)
                if not power
                or "W." * power + source.name not in self.statuses["endogenous"]
            ]
            found += expanded(
                source, equations, groups, backward.lag, powers, self.common_factors
            )
        return found


def demeaned_groups(groups: Groups | None) -> IntArray | None:
    """Each unit's group. One group is ``time_effects=True``, whose effects are dummies."""
    return groups.codes if groups is not None and len(groups.labels) > 1 else None


def choose_equations(
    data: FloatArray,
    terms: LagTerms,
    regressors: list[Regressor],
    transform: str,
    system: bool,
    common_factors: bool,
) -> list[Equation]:
    """The estimating equations for a grid of levels."""
    complete = complete_cells(data)
    equations = problem.choose_equations(complete, transform, system)
    if not common_factors:
        return equations
    # A spatial lag that all units share is a factor too, and is refused as one.
    shared = problem.shared_columns(data[..., 1 + terms.count :], complete)
    own = [j for j, r in enumerate(regressors) if shared[j] or not r.operators.spatial]
    proxies = [*range(1 + terms.lags), *(1 + terms.count + j for j in own)]
    return factor_deviations(complete, data[..., proxies])
