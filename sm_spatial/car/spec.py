"""The options, their refusals, and the arrays that each route takes."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.spec import BaseSpec, shared_fields
from sm_spatial.car import counts
from sm_spatial.car.core.families import FAMILIES, Family
from sm_spatial.car.core.fields import SCALED, Field
from sm_spatial.car.core.likelihood import Likelihood
from sm_spatial.car.core.precision import PanelPrecision, Precision
from sm_spatial.car.core.system import FieldModel
from sm_spatial.car.layers import align_layers, warn_of_islands
from sm_spatial.inputs.source import Sample, Source, refuse_response_on_right
from sm_spatial.tools.exceptions import (
    SpecificationWarning,
    units_error,
    warn,
)
from sm_spatial.tools.records import per_row, saveable
from sm_spatial.tools.typing import FloatArray, IntArray, Missing
from sm_spatial.tools.validation import (
    check_bool,
    check_choice,
    check_full_rank,
    check_int,
)
from sm_spatial.weights.core import SpatialWeights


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

    @property
    def regions(self) -> pd.Index:
        """The regions of the data, followed by those that only the weights have."""
        return self.weights[0].ids.rename(self.keys.entities.name)

    @property
    def latent(self) -> bool:
        """Whether the effects are constant; a Gaussian response then has noise too."""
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
        return not self.gaussian or self.car_type in SCALED

    @property
    def lag_matrix(self) -> Any:
        """The matrix of ``W()``."""
        return (self.lag_weights or self.weights[0])._matrix

    @property
    def n_slopes(self) -> int:
        """The lags and the regressors, which lead the parameters."""
        return self.lags + len(self.design.exog_names)

    @property
    def eta_names(self) -> list[str]:
        """One name for each layer after the first."""
        return _eta_names(len(self.weights))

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
            return (ticks := sample.panel.tick[self.rows]) - ticks.min()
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

    def likelihood(self, sample: Sample) -> Likelihood:
        """The Gaussian likelihood of the complete rows."""
        return Likelihood(
            self.cells,
            sample.endog[self.rows, 0],
            with_lags(sample, self.lags)[self.rows],
            sample.panel.unit[self.rows],
            None if self.latent else self.row_periods(sample),
        )

    def field_model(self, sample: Sample) -> FieldModel:
        """The complete rows as noisy observations of the effects."""
        endog, (offset, trials) = sample.endog[self.rows, 0], self.row_sizes()
        return FieldModel(
            Field(self.cells, self.car_type),
            self.distribution(endog if self.gaussian else endog.round(), trials),
            with_lags(sample, self.lags)[self.rows],
            offset,
            self.row_cells(sample),
        )


def _eta_names(layers: int) -> list[str]:
    return ["eta"] if layers == 2 else [f"eta{i}" for i in range(2, layers + 1)]


def with_lags(sample: Sample, lags: int) -> FloatArray:
    """The lags of the response, then the regressors."""
    past = [sample.panel.lag(sample.endog, k) for k in range(1, lags + 1)]
    return np.hstack([*past, sample.exog]) if lags else sample.exog


def read_spec(
    source: Source,
    weights: Any,
    *,
    entity: Any,
    time: Any,
    lags: int,
    structure: str,
    family: Any,
    exposure: Any,
    offset: Any,
    trials: Any,
    car_type: str,
    ar1: bool,
    missing: Missing,
) -> tuple[Sample, Spec]:
    """Check the options and the layers, and evaluate the formula."""
    lags = check_int(lags, "lags")
    latent = check_choice(structure, "structure", ("errors", "latent")) == "latent"
    check_choice(car_type, "car_type", ("proper", "leroux", *SCALED))
    family, ar1 = counts.read_family(family), check_bool(ar1, "ar1")
    given = counts.given_sizes(family, exposure=exposure, offset=offset, trials=trials)
    if lags and family != "gaussian":
        raise ValueError(
            "lags is for a Gaussian response: a past count in a log link explodes; pass "
            "ar1=True, or put L(np.log1p(y)) into the formula"
        )
    panel = source.index(entity, time, "either", allow_repeats=True)
    if panel.has_repeats and not latent:
        repeated = panel.entities[np.unique(panel.unit[1:][panel._repeats])]
        raise units_error(
            f"duplicate rows for {panel.describe(int(panel._repeats.argmax()))} "
            f"({len(repeated)} region(s) in all); if the data are a panel, name its time "
            "column, and for several observations of a region pass structure='latent'",
            repeated,
        )
    layers, lag_weights = align_layers(weights, panel)
    sample = source.evaluate(
        panel, (lag_weights or layers[0])._matrix, missing=missing, response_lags=lags
    )
    lags_in_formula = refuse_response_on_right(
        sample,
        "use lags=1 for its past, or DynamicSpatialGMM for a spatial lag",
        allow_lags=True,
    )
    design = with_lags(sample, lags)
    rows = ~(np.isnan(design).any(axis=1) | np.isnan(sample.endog[:, 0]))
    n_missing, sizes = sample.n_missing, None
    if family != "gaussian":
        sizes = counts.read_sizes(source, panel, given, rows, missing)
        absent = rows & np.isnan(sizes).any(axis=0)
        rows, n_missing = rows & ~absent, n_missing + int(absent.sum())
    (response,) = sample.design.endog_names
    slopes = [f"L{lag}.{response}" for lag in range(1, lags + 1)]
    slopes += sample.design.exog_names
    names = [*slopes, *_own_names(family, car_type, len(layers), ar1, latent)]
    if rows.sum() <= len(names):
        raise ValueError(
            f"{rows.sum()} complete row(s) are too few for {len(names)} parameters"
        )
    n_periods = int(np.count_nonzero(np.bincount(panel.period[rows])))
    if ar1:
        _check_ar1(latent, n_periods, car_type)
        n_periods = int(np.ptp(panel.tick[rows])) + 1
    fields = shared_fields(sample, rows, names)
    fields["n_missing"] = n_missing
    spec = Spec(
        **fields,
        weights=layers,
        lags=lags,
        structure=structure,
        lags_in_formula=lags_in_formula,
        n_observed_regions=int(np.count_nonzero(np.bincount(panel.unit[rows]))),
        n_periods=n_periods,
        family=family,
        car_type=car_type,
        ar1=ar1,
        sizes=sizes,
        size_columns=counts.column_names(given),
        lag_weights=lag_weights,
    )
    if car_type in SCALED:
        _check_scaled(spec)
    check_full_rank(design[rows], slopes)
    if sizes is not None:
        endog, most = sample.endog[:, 0], sizes[1] if family == "binomial" else None
        counts.check_counts(panel, response, endog, most, rows)
        counts.refuse_separation(
            panel, pd.DataFrame(design, columns=slopes), endog.round(), most, rows
        )
    warn_of_islands(layers, car_type == "proper")
    if ar1 and (lags or lags_in_formula):
        warn(
            SpecificationWarning,
            "with ar1=True a lag of the response is correlated with the first period's "
            "effect, so the estimates are inconsistent in a short panel; use one of the two",
        )
    if latent and (lags or lags_in_formula):
        warn(
            SpecificationWarning,
            "a lag of the response is correlated with the constant region effects, so "
            "the estimates are inconsistent in a short panel; structure='errors' "
            "does not have this problem",
        )
    return sample, spec


def _own_names(
    family: str, car_type: str, layers: int, ar1: bool, latent: bool
) -> list[str]:
    """The parameters after the slopes."""
    names = [] if car_type in SCALED else ["rho", *_eta_names(layers)]
    names += ["rho_time"] * ar1 + ["phi"] * (car_type == "bym2") + ["sigma2"]
    names += ["alpha"] * (family == "negativebinomial")
    return names + ["sigma2_noise"] * (family == "gaussian" and latent)


def _check_ar1(latent: bool, n_periods: int, car_type: str) -> None:
    if car_type in SCALED:
        raise ValueError(
            f"ar1=True needs car_type='proper' or 'leroux'; {car_type!r} effects are "
            "constant over time"
        )
    if latent:
        raise ValueError(
            "ar1=True needs structure='errors'; latent effects are constant over time"
        )
    if n_periods < 2:
        raise ValueError(
            "ar1=True needs a panel of two periods or more; name its time column"
        )


def _check_scaled(spec: Spec) -> None:
    option = f"car_type={spec.car_type!r}"
    if spec.eta_names:
        raise ValueError(
            f"{option} takes one layer of weights; for several, use 'leroux' or 'proper'"
        )
    if not spec.latent and (spec.gaussian or spec.n_periods > 1):
        raise ValueError(
            f"{option} needs structure='latent' for "
            f"{'a Gaussian response' if spec.gaussian else 'a panel'}; for "
            "structure='errors' use car_type='leroux'"
        )
    if (
        spec.gaussian
        and spec.car_type == "bym2"
        and spec.nobs == spec.n_observed_regions
    ):
        raise ValueError(
            f"with one Gaussian row a region, the independent part of {option} cannot be "
            "told from the noise; car_type='intrinsic' is the same model"
        )
