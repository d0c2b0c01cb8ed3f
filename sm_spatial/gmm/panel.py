"""What the two estimators of the spatial panel know alike, once the input is read."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from sm_spatial.base.spec import BaseSpec
from sm_spatial.gmm.core import levels
from sm_spatial.gmm.core.dynamics import Dynamics, LagTerms
from sm_spatial.gmm.core.errors import ErrorKind
from sm_spatial.gmm.core.fit import PanelFit
from sm_spatial.gmm.holes import Neighbours, operate
from sm_spatial.gmm.regressors import Regressor, describe_columns
from sm_spatial.inputs.groups import Groups, refuse_group_level_columns
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Sample, Source, refuse_response_on_right
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.exceptions import WeightsWarning, warn
from sm_spatial.tools.typing import FloatArray, Missing
from sm_spatial.weights.align import align_weights, scaling_doubt, warn_of_mixed_orders
from sm_spatial.weights.core import SpatialWeights


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelSpec(BaseSpec):
    """The terms, the aligned weights and the errors' process.

    Attributes
    ----------
    level_periods : Index
        The periods with a level equation.
    n_groups, n_periods : int
        The units with an equation, and the periods with a response.
    """

    lag_terms: LagTerms
    weights: SpatialWeights | None
    errors: ErrorKind
    error_weights: SpatialWeights | None
    time_effects: bool | str
    regressors: list[Regressor]
    level_periods: pd.Index
    n_groups: int
    n_periods: int

    @property
    def has_levels(self) -> bool:
        """Whether the effects that the fit removes can be recovered."""
        return True

    @property
    def fills_holes(self) -> bool:
        """Whether spatial lags use filled values."""
        return False

    @property
    def spectrum(self) -> Spectrum | None:
        """That of W."""
        return None if self.weights is None else self.weights._spectrum

    @property
    def error_spectrum(self) -> Spectrum | None:
        """That of M."""
        return None if self.error_weights is None else self.error_weights._spectrum

    @property
    def links_units(self) -> bool:
        """Whether a unit's path depends on other units' data."""
        terms = self.lag_terms
        return terms.spatial or terms.spacetime or self.design.uses_weights

    @property
    def is_static(self) -> bool:
        """Whether a change has all its effect at once."""
        timed = [
            r for r in self.regressors if r.operators.lag or r.operators.difference
        ]
        return not (self.lag_terms.depth or timed)

    @property
    def variables(self) -> list[str]:
        """What the regressors are terms of."""
        return list(dict.fromkeys(regressor.variable for regressor in self.regressors))

    def neighbours(self, n_periods: int) -> Neighbours | None:
        """W with the model's rule for holes, for data of so many periods."""
        return neighbours_of(self.weights, n_periods, self.fills_holes)

    def dynamics(self, params: FloatArray) -> Dynamics:
        """The recursion at these parameters."""
        return Dynamics(self.lag_terms, params, self.spectrum)

    def level_data(self, sample: Sample) -> FloatArray:
        """:func:`level_grid` of a sample, under the model's own weights."""
        neighbours = self.neighbours(len(sample.panel.periods))
        return level_grid(sample, self.lag_terms, neighbours)


PanelSpecT = TypeVar("PanelSpecT", bound=PanelSpec)
PanelFitT = TypeVar("PanelFitT", bound=PanelFit)


def read_weights(
    weights: Any, error_weights: Any, errors: ErrorKind, panel: PanelIndex
) -> tuple[SpatialWeights | None, SpatialWeights | None]:
    """W and M in the order of the units. Spatial errors take W unless they have an M."""
    weights = _aligned(weights, panel, "weights")
    if error_weights is None:
        return weights, None if errors == "iid" else weights
    error_weights = _aligned(error_weights, panel, "error weights")
    warn_of_mixed_orders([weights, error_weights])
    return weights, error_weights


def _aligned(weights: Any, panel: PanelIndex, name: str) -> SpatialWeights | None:
    if weights is None:
        return None
    aligned = align_weights(weights, panel, name=name)
    if aligned.n_links == 0:
        raise ValueError(f"the {name} have no links")
    if doubt := scaling_doubt(aligned, name):
        warn(WeightsWarning, doubt)
    return aligned


def neighbours_of(
    weights: SpatialWeights | None, n_periods: int, fill: bool, look_ahead: bool = True
) -> Neighbours | None:
    """Aligned weights as an operator on series with holes."""
    if weights is None:
        return None
    return Neighbours(weights._spectrum, weights.ids, n_periods, fill, look_ahead)


def read_sample(
    source: Source,
    panel: PanelIndex,
    neighbours: Neighbours | None,
    terms: LagTerms,
    groups: Groups | None,
    missing: Missing,
) -> Sample:
    """Evaluate the formula, which may hold neither the response nor what groups absorb."""
    if terms.lags > len(panel.periods):
        raise ValueError(
            f"too few periods: lags={terms.lags}, and the data have {len(panel.periods)}"
        )
    sample = source.evaluate(
        panel,
        neighbours,
        missing=missing,
        drop_intercept=True,
        response_lags=terms.depth,
    )
    refuse_response_on_right(
        sample,
        "its lags enter through the keywords lags, spatial_lag and spacetime_lag",
    )
    if groups is not None:
        design = sample.design
        refuse_group_level_columns(sample.endog, design.endog_names, panel, groups)
        refuse_group_level_columns(sample.exog, design.exog_names, panel, groups)
    return sample


def level_grid(
    sample: Sample, terms: LagTerms, neighbours: Neighbours | None
) -> FloatArray:
    """A sample's response, its lags and its regressors, on the calendar."""
    panel = sample.panel
    y = panel.to_grid(sample.endog[:, 0])
    exog = panel.to_grid(sample.exog)
    lagged = None
    if neighbours is not None and (terms.spatial or terms.spacetime):
        lagged = neighbours.lag(y)
    if sample.design.uses_weights and len(panel) < y.shape[1] * len(panel.periods):
        # A formula forgets W x where a unit has no row, though L() or W() may need it.
        regressors, variables = describe_columns(sample)
        for j, regressor in enumerate(regressors):
            if regressor.operators.spatial:
                grid = panel.to_grid(variables[regressor.variable])
                exog[..., j] = operate(grid, regressor.operators, neighbours)
    return levels.level_grid(y, exog, terms, lagged)


def count_periods(data: FloatArray) -> int:
    """The periods in which some unit has the response."""
    return int((~np.isnan(data[..., 0])).any(axis=1).sum())
