"""What a CAR model knows once its input is read, and the arrays that each route takes."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from sm_spatial.base.spec import BaseSpec
from sm_spatial.car.core.families import FAMILIES, Family, KnownVariance
from sm_spatial.car.core.fields import SCALED, Field
from sm_spatial.car.core.likelihood import Likelihood
from sm_spatial.car.core.precision import PanelPrecision, Precision
from sm_spatial.car.core.predictor import FieldModel
from sm_spatial.car.options import eta_names
from sm_spatial.car.time_effects import UNKNOWN, TimeEffects, row_groups
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Sample
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.records import per_row, saveable
from sm_spatial.tools.typing import FloatArray, IntArray
from sm_spatial.weights.core import SpatialWeights

# From this many, the time effects of groups are quicker in the sparse system.
MANY_DUMMIES = 30


@saveable("car.spec")
@dataclass(frozen=True, eq=False, kw_only=True)
class Spec(BaseSpec):
    """A CAR model, ready to fit.

    Attributes
    ----------
    weights : list of SpatialWeights
        The layers, in the order of ``regions``.
    lags_in_formula : list of str
        The formula's own terms that lag the response.
    n_observed_regions, n_periods : int
        Those with a complete row; under ``ar1``, all periods from the first to the last.
    family, car_type : str
    sizes : ndarray or None
        For counts, each sorted row's offset, with the log of its exposure, over its trials.
    size_columns : dict
        For each of exposure, offset and trials that was given, its column or None.
    lag_weights : SpatialWeights or None
        What ``W()`` uses, if not the first layer.
    binary : bool
        Whether every complete row is one trial of a binomial.
    known_variance : bool
        Whether ``variance`` was given. ``variances`` then has each sorted row's, and
        ``variance_column`` their column, if any.
    dummies : TimeEffects or None
        Those of ``time_effects``. Their coefficients end the slopes.
    """

    weights: list[SpatialWeights]
    lags: int
    structure: str
    lags_in_formula: list[str]
    n_observed_regions: int
    n_periods: int
    family: str = "gaussian"
    car_type: str = "proper"
    ar1: bool = False
    sizes: FloatArray | None = per_row(default=None)
    size_columns: dict[str, Any] = field(default_factory=dict)
    lag_weights: SpatialWeights | None = None
    binary: bool = False
    known_variance: bool = False
    variances: FloatArray | None = per_row(default=None)
    variance_column: Any = None
    dummies: TimeEffects | None = None

    @property
    def time_effects(self) -> bool | str:
        """False, True, or the column of groups."""
        return self.groups.name if self.groups else self.dummies is not None

    @property
    def regions(self) -> pd.Index:
        """The regions of the data, followed by those that only the weights have."""
        return self.weights[0].ids.rename(self.keys.entities.name)

    @property
    def latent(self) -> bool:
        """Whether the effects are constant over a region's rows."""
        return self.structure == "latent"

    @property
    def gaussian(self) -> bool:
        """Whether the response is Gaussian, and no count."""
        return self.family == "gaussian"

    @property
    def distribution(self) -> type[Family]:
        """The class of the family."""
        return FAMILIES[self.family]

    @property
    def on_field(self) -> bool:
        """Whether the model needs a ``FieldModel``, having no concentrated likelihood."""
        return not self.gaussian or self.known_variance or self.car_type in SCALED

    @property
    def independent_rows(self) -> bool:
        """Whether each row has a likelihood given its effect. Gaussian errors have none."""
        return self.latent or self.on_field

    @property
    def one_binary_row(self) -> bool:
        """Whether each effect is seen through a single trial."""
        # Results of earlier releases lack ``binary``.
        no_trials = self.family == "binomial" and "trials" not in self.size_columns
        alone = self.nobs == self.n_observed_regions or not self.latent
        return (self.binary or no_trials) and alone

    @property
    def lag_matrix(self) -> Any:
        """The matrix of ``W()``."""
        if self.car_type == "independent":
            return None
        return (self.lag_weights or self.weights[0])._matrix

    @property
    def n_regressors(self) -> int:
        """The lags and the formula's columns, which lead the parameters."""
        return self.lags + len(self.design.exog_names)

    @property
    def n_slopes(self) -> int:
        """Those, and the time effects that follow them."""
        return self.n_regressors + (self.dummies.count if self.dummies else 0)

    @property
    def eta_names(self) -> list[str]:
        """One name for each layer after the first."""
        return eta_names(len(self.weights))

    @cached_property
    def precision(self) -> Precision:
        """The layers' precision, with its symbolic analysis."""
        return Precision([w._matrix for w in self.weights], self.car_type == "leroux")

    @cached_property
    def cells(self) -> PanelPrecision:
        """The precision of all the effects."""
        return PanelPrecision(
            self.precision, 1 if self.latent else self.n_periods, self.ar1
        )

    @cached_property
    def components(self) -> IntArray:
        """Number the separate parts of the first layer's map; -1 for an island."""
        links = self.weights[0]._matrix
        labels = csgraph.connected_components(links, directed=False)[1]
        linked = np.bincount(labels) > 1
        return np.where(linked, np.cumsum(linked) - 1, -1)[labels]

    def used_periods(self, sample: Sample) -> IntArray:
        """The places, among the panel's periods, of those with a complete row."""
        return np.flatnonzero(np.bincount(sample.panel.period[self.rows]))

    def used_ticks(self, sample: Sample) -> IntArray:
        """The ticks of a panel's periods that have effects."""
        ticks = sample.panel.period_ticks[self.used_periods(sample)]
        return np.arange(ticks[0], ticks[-1] + 1) if self.ar1 else ticks

    def row_periods(self, sample: Sample) -> IntArray:
        """Each complete row's place among the periods that have effects."""
        if self.ar1:
            ticks = sample.panel.tick[self.rows]
            return ticks - ticks.min()
        return np.searchsorted(
            self.used_periods(sample), sample.panel.period[self.rows]
        )

    def row_cells(self, sample: Sample) -> IntArray:
        """Each complete row's cell."""
        unit = sample.panel.unit[self.rows]
        return unit if self.latent else unit * self.n_periods + self.row_periods(sample)

    def row_sizes(self) -> FloatArray:
        """Each complete row's offset over its trials."""
        if self.sizes is None:
            return np.array([np.zeros(self.nobs), np.ones(self.nobs)])
        return self.sizes[:, self.rows]

    def with_dummies(
        self, panel: PanelIndex, design: FloatArray, frame: pd.DataFrame | None = None
    ) -> FloatArray:
        """Add the time effects to the design of any rows; NaN where one is unknown."""
        if self.dummies is None:
            return design
        require_memory(
            16.0 * len(panel) * self.n_slopes,
            f"a design of {len(panel):,} rows and {self.n_slopes:,} columns",
            "pass fewer rows as exog",
        )
        columns = self.dummies.columns_of(panel, row_groups(panel, self.groups, frame))
        design = np.hstack([design, self.dummies.dummies(columns).toarray()])
        design[columns == UNKNOWN] = np.nan
        return design

    def row_design(self, sample: Sample) -> Any:
        """The design of the complete rows; sparse if it has time effects."""
        panel = sample.panel
        design = with_lags(sample, self.lags)[self.rows]
        if self.dummies is None:
            return design
        columns = self.dummies.columns_of(panel, row_groups(panel, self.groups))
        parts = [sparse.csr_array(design), self.dummies.dummies(columns[self.rows])]
        return sparse.csr_array(sparse.hstack(parts))

    def problem(self, sample: Sample) -> "Problem":
        """See :meth:`BaseSpec.problem`."""
        return Problem(self, sample)


@dataclass(frozen=True, eq=False)
class Problem:
    """The complete rows as each route takes them, built when first asked for."""

    spec: Spec
    sample: Sample

    @cached_property
    def likelihood(self) -> Likelihood:
        """The Gaussian likelihood, with the slopes and the scale concentrated out."""
        spec = self.spec
        return Likelihood(
            spec.cells,
            self.sample.endog[spec.rows, 0],
            spec.row_design(self.sample),
            self.sample.panel.unit[spec.rows],
            None if spec.latent else spec.row_periods(self.sample),
        )

    @cached_property
    def field_model(self) -> FieldModel:
        """The rows as noisy observations of the effects."""
        spec = self.spec
        endog = self.sample.endog[spec.rows, 0]
        offset, trials = spec.row_sizes()
        family = spec.distribution(endog if spec.gaussian else endog.round(), trials)
        if spec.variances is not None:
            family = KnownVariance(endog, trials, spec.variances[spec.rows])
        n_dummies = spec.n_slopes - spec.n_regressors
        return FieldModel(
            Field(spec.cells, spec.car_type),
            family,
            spec.row_design(self.sample),
            offset,
            spec.row_cells(self.sample),
            n_dummies if n_dummies >= MANY_DUMMIES and spec.groups else 0,
        )


def with_lags(sample: Sample, lags: int) -> FloatArray:
    """The lags of the response, then the regressors."""
    past = [sample.panel.lag(sample.endog, k) for k in range(1, lags + 1)]
    return np.hstack([*past, sample.exog]) if lags else sample.exog
