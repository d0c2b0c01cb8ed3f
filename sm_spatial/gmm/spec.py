"""From the options and the data to a Spec, and from that to the estimator's arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from sm_spatial.base.spec import BaseSpec, shared_fields
from sm_spatial.gmm import selection
from sm_spatial.gmm.core import problem
from sm_spatial.gmm.core.dynamics import Dynamics, LagTerms
from sm_spatial.gmm.core.equations import Equation, complete_cells, residual_cells
from sm_spatial.gmm.core.errors import ErrorKind
from sm_spatial.gmm.core.instruments import Instrument, InstrumentSeries
from sm_spatial.gmm.core.problem import Problem
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Sample, Source, refuse_response_on_right
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.exceptions import (
    InstrumentWarning,
    SpecificationWarning,
    WeightsWarning,
    units_error,
    warn,
)
from sm_spatial.tools.records import per_row, saveable
from sm_spatial.tools.typing import BoolArray, FloatArray, Missing
from sm_spatial.tools.validation import (
    check_bool,
    check_choice,
    check_int,
    list_some,
    show,
)
from sm_spatial.weights.align import align_weights, scaling_doubt
from sm_spatial.weights.core import SpatialWeights


@saveable("gmm.spec")
@dataclass(frozen=True, eq=False, kw_only=True)
class Spec(BaseSpec):
    """The options, the aligned weights and the instruments.

    Attributes
    ----------
    statuses : dict
        The names of the regressors by status, and of the external instruments.
    sources, instruments : list
        The series that lend instruments, and the independent columns that they give.
    level_periods, dummy_periods : Index
        The periods with a level equation, and those with a dummy.
    n_groups, n_periods : int
        The units with an equation, and the periods with a response.
    """

    lag_terms: LagTerms
    weights: SpatialWeights | None
    errors: ErrorKind
    error_weights: SpatialWeights | None
    time_effects: bool
    instrument_lags: int | None
    collapse: bool
    transform: str
    system: bool
    has_intercept: bool
    regressors: list[selection.Regressor]
    statuses: dict[str, list[str]]
    sources: list[InstrumentSeries] = per_row()
    instruments: list[Instrument]
    level_periods: pd.Index
    dummy_periods: pd.Index
    n_groups: int
    n_periods: int

    @property
    def spectrum(self) -> Spectrum | None:
        """That of W."""
        return None if self.weights is None else self.weights._spectrum

    @property
    def error_spectrum(self) -> Spectrum | None:
        """That of M."""
        return None if self.error_weights is None else self.error_weights._spectrum

    @property
    def matrix(self) -> Any:
        """W in the form that multiplies fastest, or None."""
        return None if self.spectrum is None else self.spectrum.product_form

    @property
    def variables(self) -> list[str]:
        """What the regressors are terms of."""
        return list(dict.fromkeys(regressor.variable for regressor in self.regressors))

    def dynamics(self, params: FloatArray) -> Dynamics:
        """The recursion at these parameters."""
        return Dynamics(self.lag_terms, params, self.spectrum)

    def deterministic(self, panel: PanelIndex) -> FloatArray:
        """The intercept and the period dummies, on a panel's calendar."""
        dummies = np.zeros((panel.n_ticks, len(self.dummy_periods)))
        if dummies.size:
            place = self.dummy_periods.get_indexer(
                panel.labels_at(np.arange(panel.n_ticks))
            )
            dummies[place >= 0, place[place >= 0]] = 1
        return np.hstack([np.ones((panel.n_ticks, int(self.has_intercept))), dummies])


def read_spec(
    source: Source,
    weights: Any,
    *,
    entity: Any,
    time: Any,
    lags: int,
    spatial_lag: bool,
    spacetime_lag: bool,
    errors: ErrorKind | None,
    error_weights: Any,
    exogenous: Sequence[str],
    endogenous: Sequence[str],
    time_effects: bool,
    instrument_lags: int | None,
    collapse: bool,
    transform: str,
    system: bool,
    system_constant: bool,
    spatial_instruments: int | None,
    exogenous_instruments: str,
    instruments: Any,
    gmm_instruments: Any,
    missing: Missing,
) -> tuple[Sample, Spec]:
    """Check the model's arguments, and refuse what cannot be estimated."""
    terms = LagTerms(
        check_int(lags, "lags"),
        check_bool(spatial_lag, "spatial_lag") and weights is not None,
        check_bool(spacetime_lag, "spacetime_lag") and weights is not None,
    )
    time_effects = check_bool(time_effects, "time_effects")
    collapse, system = check_bool(collapse, "collapse"), check_bool(system, "system")
    check_choice(transform, "transform", ("difference", "fod"))
    if check_bool(system_constant, "system_constant") and not system:
        raise ValueError(
            "system_constant needs system=True; differences remove a constant"
        )
    has_intercept = system and (bool(system_constant) or time_effects)
    if instrument_lags is not None:
        instrument_lags = check_int(instrument_lags, "instrument_lags", 1)
    errors = _error_kind(errors, weights, error_weights, system)
    if spatial_instruments is None:
        spatial_instruments = int(terms.spatial or terms.spacetime)
    elif check_int(spatial_instruments, "spatial_instruments") and weights is None:
        raise ValueError("spatial_instruments needs weights")
    check_choice(exogenous_instruments, "exogenous_instruments", ("own", "all"))

    panel = source.index(entity, time)
    weights = _align(weights, panel, "weights")
    error_weights = _align(error_weights, panel, "error weights")
    if error_weights is None and errors != "iid":
        error_weights = weights
    matrix = None if weights is None else weights._spectrum.product_form
    sample = source.evaluate(
        panel, matrix, missing=missing, drop_intercept=True, response_lags=terms.depth
    )
    refuse_response_on_right(
        sample,
        "its lags enter through the keywords lags, spatial_lag and spacetime_lag",
    )
    regressors, variables = selection.describe_columns(sample)
    (response,) = sample.design.endog_names
    if weights is not None or error_weights is not None:
        _require_balance(sample, variables)

    ranges = selection.check_lag_ranges(gmm_instruments)
    listed = selection.SourceList(matrix, spatial_instruments, instrument_lags, ranges)
    all_periods = exogenous_instruments == "all"
    statuses = selection.list_own(
        listed, sample, terms, regressors, variables, exogenous, endogenous, all_periods
    )
    external = selection.list_external(
        listed, source, sample, variables, instruments, missing
    )

    data = level_grid(sample, terms, matrix)
    complete = complete_cells(data)
    equations = problem.choose_equations(complete, transform, system)
    dummy_periods = panel.labels_at(
        problem.identified_periods(complete, equations)
        if time_effects
        else np.empty(0, int)
    )
    names = terms.names(response) + sample.design.exog_names
    names += ["Intercept"] * has_intercept
    names += [f"{panel.periods.name or 'time'}.{t}" for t in dummy_periods.astype(str)]
    if not names:
        raise ValueError("the model has no coefficients; add a lag or a regressor")
    rows = residual_cells(complete, system)[panel.tick, panel.unit]
    own = [e.present for e in equations if e.in_levels == system]
    spec = Spec(
        **shared_fields(sample, rows, names, int(np.sum(own))),
        lag_terms=terms,
        weights=weights,
        errors=errors,
        error_weights=error_weights,
        time_effects=time_effects,
        instrument_lags=instrument_lags,
        collapse=collapse,
        transform=transform,
        system=system,
        has_intercept=has_intercept,
        regressors=regressors,
        statuses=statuses | {"external instruments": external},
        sources=list(listed),
        instruments=[],
        level_periods=panel.labels_at(np.flatnonzero(complete.any(axis=1))),
        dummy_periods=dummy_periods,
        n_groups=int(np.any(own, axis=0).sum()),
        n_periods=int((~np.isnan(data[..., 0])).any(axis=1).sum()),
    )
    if spec.n_groups < 2:
        raise ValueError("only one unit has enough periods; GMM needs many units")
    columns = _build_problem(sample, spec, data, equations).instruments
    groups = {column.group for column in columns}
    if idle := [name for name in [*external, *ranges] if name not in groups]:
        warn(
            InstrumentWarning,
            f"{list_some(idle)} adds no instrument: it does not vary over time, its "
            "lags lie before the sample, or the other instruments explain it",
        )
    _warn_of_period_dummies(sample, spec)
    return sample, replace(spec, instruments=columns)


def level_grid(sample: Sample, terms: LagTerms, matrix: Any) -> FloatArray:
    """A sample's response, its lags and its regressors, on the calendar."""
    to_grid = sample.panel.to_grid
    return problem.level_grid(
        to_grid(sample.endog[:, 0]), to_grid(sample.exog), terms, matrix
    )


# A problem is costly to build, and read_spec has had to build it.
# It lives as long as its sample, which belongs to one spec.
_PROBLEMS: WeakKeyDictionary[Sample, Problem] = WeakKeyDictionary()


def problem_of(sample: Sample, spec: Spec) -> Problem:
    """The estimator's arrays, which a model and all its results share."""
    if sample in _PROBLEMS:
        return _PROBLEMS[sample]
    data = level_grid(sample, spec.lag_terms, spec.matrix)
    equations = problem.choose_equations(
        complete_cells(data), spec.transform, spec.system
    )
    return _build_problem(sample, spec, data, equations)


def _build_problem(
    sample: Sample, spec: Spec, data: FloatArray, equations: list[Equation]
) -> Problem:
    _PROBLEMS[sample] = problem.build_problem(
        data,
        spec.param_names,
        spec.lag_terms,
        spec.deterministic(sample.panel),
        spec.has_intercept,
        equations,
        spec.sources,
        spec.collapse,
    )
    return _PROBLEMS[sample]


def _align(weights: Any, panel: PanelIndex, name: str) -> SpatialWeights | None:
    if weights is None:
        return None
    aligned = align_weights(weights, panel, name=name)
    if aligned.n_links == 0:
        raise ValueError(f"the {name} have no links")
    if doubt := scaling_doubt(aligned, name):
        warn(WeightsWarning, doubt)
    return aligned


def _error_kind(
    errors: ErrorKind | None, weights: Any, error_weights: Any, system: bool
) -> ErrorKind:
    spatial = weights is not None or error_weights is not None
    kind = check_choice(errors, "errors", (None, "sma", "sar", "iid")) or (
        "sma" if spatial else "iid"
    )
    if kind != "iid" and not spatial:
        raise ValueError(f"errors={kind!r} needs weights or error_weights")
    if kind == "iid" and error_weights is not None:
        raise ValueError("error_weights has no use with errors='iid'")
    if kind != "iid" and system:
        raise ValueError(
            f"system GMM is not derived for errors={kind!r}; pass errors='iid' or system=False"
        )
    return kind


def _holes(panel: PanelIndex, series: dict[str, FloatArray]) -> dict[str, BoolArray]:
    """The (period, unit) cells where a series is missing, and other units have it."""
    holes = {}
    for name, values in series.items():
        absent = np.isnan(panel.to_grid(values))
        partial = absent & ~absent.all(axis=1, keepdims=True)
        if partial.any():
            holes[name] = partial
    return holes


def _require_balance(sample: Sample, variables: dict[str, FloatArray]) -> None:
    """In each period, a series must be there for all units or for none."""
    panel, design = sample.panel, sample.design
    response = {design.endog_names[0]: sample.endog[:, 0]}
    holes = _holes(panel, response | variables)
    if not holes:
        return
    if design.uses_weights or design.uses_time:
        # Blame the cells that lack data, not the neighbours and later periods they spoil.
        plain = {f.variable for f in design.factors.values() if f.variable == f.code}
        causes = {k: v.sum(axis=1) for k, v in sample.variables.items() if k in plain}
        raw = {k: np.where(v.isna(), np.nan, 0) for k, v in sample.frame.items()}
        holes = _holes(panel, response | causes | raw) or holes
    name, first = next(iter(holes.items()))
    tick, unit = np.argwhere(first)[0]
    cells = np.any(list(holes.values()), axis=0)
    units = panel.entities[cells.any(axis=0)]
    periods = panel.labels_at(np.flatnonzero(cells.any(axis=1)))
    raise units_error(
        f"spatial terms need a balanced panel, but {show(name)} is missing for unit "
        f"{show(panel.entities[unit])} in period {show(panel.labels_at(np.array([tick]))[0])}. "
        f"In all, {len(units)} unit(s) have holes ({list_some(units)}), in "
        f"{len(periods)} period(s) ({list_some(periods)}); fill the holes, shorten the "
        "sample, or drop the error's units from the data and, with subset, from the "
        "weights",
        units,
    )


def _warn_of_period_dummies(sample: Sample, spec: Spec) -> None:
    """Warn of categories of time alone, whose lags serve as their instruments."""
    of_time = {
        factor.name: factor
        for factor in spec.terms_of_time
        if factor.columns_among(sample.frame.columns) <= {spec.keys.names[1]}
    }
    dummies = [
        term.name
        for term in spec.design.terms
        if set(term.factors) <= set(of_time)
        and any(of_time[name].levels is not None for name in term.factors)
        and set(term.columns) & set(spec.statuses["predetermined"])
    ]
    if dummies:
        warn(
            SpecificationWarning,
            f"the period dummies {list_some(dummies)} count as predetermined, so their "
            "lags instrument them; pass time_effects=True in their place, or list them "
            "as exogenous",
        )
