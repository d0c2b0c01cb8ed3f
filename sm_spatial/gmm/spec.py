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
from sm_spatial.gmm.core.equations import (
    Equation,
    complete_cells,
    differences,
    factor_deviations,
    residual_cells,
)
from sm_spatial.gmm.core.errors import ErrorKind
from sm_spatial.gmm.core.instruments import Instrument, InstrumentSeries
from sm_spatial.gmm.core.problem import Problem
from sm_spatial.gmm.holes import (
    MUCH_FILLED,
    Neighbours,
    filled_share,
    find_holes,
    imbalance_error,
    lagged_filled_share,
    operate,
    require_seen,
)
from sm_spatial.gmm.options import check_factors, check_holes, check_moments, error_kind
from sm_spatial.inputs.evaluate import Operators
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Sample, Source, refuse_response_on_right
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.exceptions import (
    InstrumentWarning,
    MissingDataWarning,
    SpecificationWarning,
    WeightsWarning,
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

_MOST_POWERS = 100
_MUCH_LOST = 0.5
_FILL = "pass holes='fill', which approximates the missing neighbours"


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
    filled_share, lost_share : float
        What a spatial model's holes cost: the share of the weights that falls on filled
        values, or the share of a complete panel's equations that is dropped.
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
    moments: str = "linear"
    common_factors: bool = False
    holes: str = "drop"
    filled_share: float = 0.0
    lost_share: float = 0.0

    @property
    def spectrum(self) -> Spectrum | None:
        """That of W."""
        return None if self.weights is None else self.weights._spectrum

    @property
    def error_spectrum(self) -> Spectrum | None:
        """That of M."""
        return None if self.error_weights is None else self.error_weights._spectrum

    @property
    def is_quadratic(self) -> bool:
        """Whether the moments include quadratic ones."""
        return self.moments == "quadratic"

    @property
    def links_units(self) -> bool:
        """Whether a unit's path depends on other units' data."""
        terms = self.lag_terms
        return terms.spatial or terms.spacetime or self.design.uses_weights

    def neighbours(self, n_periods: int) -> Neighbours | None:
        """W with the model's rule for holes, for data of so many periods."""
        return neighbours_of(self.weights, n_periods, self.holes == "fill")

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
    moments: str,
    common_factors: bool,
    holes: str,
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
    errors = error_kind(errors, weights, error_weights, system)
    if spatial_instruments is None:
        spatial_instruments = int(terms.spatial or terms.spacetime)
    elif check_int(spatial_instruments, "spatial_instruments") and weights is None:
        raise ValueError("spatial_instruments needs weights")
    check_choice(exogenous_instruments, "exogenous_instruments", ("own", "all"))

    if spatial_instruments > _MOST_POWERS:
        raise ValueError(
            f"spatial_instruments must be at most {_MOST_POWERS}; got {spatial_instruments}. "
            "It is the highest power of W, and powers above 2 or 3 add little"
        )
    linear_options = {
        "system": system,
        "gmm_instruments": gmm_instruments is not None,
        "instrument_lags": instrument_lags != 3,
        "collapse": not collapse,
        "exogenous_instruments": exogenous_instruments != "own",
    }
    quadratic = check_moments(moments, terms, linear_options)
    common_factors = check_factors(common_factors, quadratic, time_effects)
    fill = check_holes(holes, weights, system, common_factors)
    transform = "fod" if quadratic else transform

    panel = source.index(entity, time)
    if terms.lags > len(panel.periods):
        raise ValueError(
            f"too few periods: lags={terms.lags}, and the data have {len(panel.periods)}"
        )
    weights = _align(weights, panel, "weights")
    error_weights = _align(error_weights, panel, "error weights")
    if error_weights is None and errors != "iid":
        error_weights = weights

    def evaluate(look_ahead: bool) -> tuple[Neighbours | None, Sample]:
        matrix = neighbours_of(weights, len(panel.periods), fill, look_ahead)
        return matrix, source.evaluate(
            panel,
            matrix,
            missing=missing,
            drop_intercept=True,
            response_lags=terms.depth,
        )

    neighbours, sample = evaluate(True)
    refuse_response_on_right(
        sample,
        "its lags enter through the keywords lags, spatial_lag and spacetime_lag",
    )
    regressors, variables = selection.describe_columns(sample)
    (response,) = sample.design.endog_names
    if fill:
        for name, values in ({response: sample.endog[:, 0]} | variables).items():
            require_seen(panel.to_grid(values), panel.entities, show(name))
    data = level_grid(sample, terms, neighbours)
    complete = complete_cells(data)
    spatial = weights is not None or error_weights is not None
    found = find_holes(sample, variables) if spatial else {}
    if found and not fill:
        _allow_holes(panel, found, complete, errors, weights, system, common_factors)
    equations = _equations(data, terms, regressors, transform, system, common_factors)

    lender = neighbours_of(weights, len(panel.periods), fill, False)
    if fill and found and sample.design.uses_weights:
        variables = selection.describe_columns(evaluate(False)[1])[1]
    ranges = selection.check_lag_ranges(gmm_instruments)
    listed = selection.SourceList(lender, spatial_instruments, instrument_lags, ranges)
    first_lags = selection.first_lags(sample, regressors, exogenous, endogenous)
    statuses = selection.statuses_of(regressors, first_lags)
    columns = listed, sample, terms, regressors, variables
    if not quadratic:
        selection.list_own(*columns, first_lags, exogenous_instruments == "all")
    external = selection.list_external(
        listed, source, sample, variables, instruments, missing
    )
    sources = (
        selection.list_current(*columns, statuses, equations, common_factors)
        if quadratic
        else list(listed)
    )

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
    rows = residual_cells(complete, equations, common_factors)[panel.tick, panel.unit]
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
        sources=sources,
        instruments=[],
        level_periods=panel.labels_at(np.flatnonzero(complete.any(axis=1))),
        dummy_periods=dummy_periods,
        n_groups=int(np.any(own, axis=0).sum()),
        n_periods=int((~np.isnan(data[..., 0])).any(axis=1).sum()),
        moments=moments,
        common_factors=common_factors,
        holes=holes,
    )
    if spec.n_groups < 2:
        raise ValueError("only one unit has enough periods; GMM needs many units")
    if found:
        spec = _with_cost_of_holes(sample, spec, neighbours, variables, complete)
    labels = _build_problem(sample, spec, data, equations).labels
    groups = {label.group for label in labels}
    if idle := [name for name in [*external, *ranges] if name not in groups]:
        warn(
            InstrumentWarning,
            f"{list_some(idle)} adds no instrument: it does not vary over time, its "
            "lags lie before the sample, or the other instruments explain it",
        )
    _warn_of_period_dummies(sample, spec)
    return sample, replace(spec, instruments=labels)


def neighbours_of(
    weights: SpatialWeights | None, n_periods: int, fill: bool, look_ahead: bool = True
) -> Neighbours | None:
    """Aligned weights as an operator on series with holes."""
    if weights is None:
        return None
    return Neighbours(weights._spectrum, weights.ids, n_periods, fill, look_ahead)


def level_grid(
    sample: Sample, terms: LagTerms, neighbours: Neighbours | None
) -> FloatArray:
    """A sample's response, its lags and its regressors, on the calendar."""
    panel, lagged = sample.panel, None
    y, exog = panel.to_grid(sample.endog[:, 0]), panel.to_grid(sample.exog)
    if neighbours is not None and (terms.spatial or terms.spacetime):
        lagged = neighbours.lag(y)
    if sample.design.uses_weights and len(panel) < y.shape[1] * len(panel.periods):
        # A formula forgets W x where a unit has no row, though L() or W() may need it.
        regressors, variables = selection.describe_columns(sample)
        for j, regressor in enumerate(regressors):
            if regressor.operators.spatial:
                grid = panel.to_grid(variables[regressor.variable])
                exog[..., j] = operate(grid, regressor.operators, neighbours)
    return problem.level_grid(y, exog, terms, lagged)


def _equations(
    data: FloatArray,
    terms: LagTerms,
    regressors: list[selection.Regressor],
    transform: str,
    system: bool,
    common_factors: bool,
) -> list[Equation]:
    complete = complete_cells(data)
    equations = problem.choose_equations(complete, transform, system)
    if not common_factors:
        return equations
    # A spatial lag that all units share is a factor too, and is refused as one.
    columns = data[complete.all(axis=1), :, 1 + terms.count :]
    spread = np.ptp(columns, axis=1).max(axis=0)
    shared = spread <= 1e-12 * np.abs(columns).max(axis=(0, 1))
    own = [j for j, r in enumerate(regressors) if shared[j] or not r.operators.spatial]
    proxies = [*range(1 + terms.lags), *(1 + terms.count + j for j in own)]
    return factor_deviations(complete, data[..., proxies])


# A problem is costly to build, and read_spec has had to build it.
# It lives as long as its sample, which belongs to one spec.
_PROBLEMS: WeakKeyDictionary[Sample, Problem] = WeakKeyDictionary()


def problem_of(sample: Sample, spec: Spec) -> Problem:
    """The estimator's arrays, which a model and all its results share."""
    if sample in _PROBLEMS:
        return _PROBLEMS[sample]
    data = level_grid(
        sample, spec.lag_terms, spec.neighbours(len(sample.panel.periods))
    )
    equations = _equations(
        data,
        spec.lag_terms,
        spec.regressors,
        spec.transform,
        spec.system,
        spec.common_factors,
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
        spec.common_factors,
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


def _allow_holes(
    panel: PanelIndex,
    holes: dict[str, BoolArray],
    complete: BoolArray,
    errors: ErrorKind,
    weights: SpatialWeights | None,
    system: bool,
    common_factors: bool,
) -> None:
    """Refuse the holes that dropping equations cannot deal with."""
    survives = bool(differences(complete))
    ways = [_FILL] * (weights is not None and not system)
    if common_factors:
        ways = ["use time_effects=True and holes='fill' in its place"]
        raise imbalance_error(panel, holes, "common_factors needs", ways)
    if not survives:
        who = "every equation has a hole or a neighbour with one, so holes='drop' needs"
        raise imbalance_error(panel, holes, who, ways)
    if errors != "iid":
        ways += [
            "pass errors='iid', under which holes='drop' leaves out the equations they touch"
        ]
        raise imbalance_error(panel, holes, "spatial errors need", ways)


def _with_cost_of_holes(
    sample: Sample,
    spec: Spec,
    neighbours: Neighbours | None,
    variables: dict[str, FloatArray],
    complete: BoolArray,
) -> Spec:
    """Measure what is filled or lost, and warn if it is much."""
    panel, terms = sample.panel, spec.lag_terms
    y = panel.to_grid(sample.endog[:, 0])
    if neighbours is not None and neighbours.fill:
        share = filled_share(neighbours, panel, terms, y, complete)
        series = [(y, Operators(spatial=1, lag=1))] * terms.spacetime
        series += [
            (panel.to_grid(variables[r.variable]), r.operators) for r in spec.regressors
        ]
        worst, where = share, ""
        if share <= MUCH_FILLED:
            worst = lagged_filled_share(neighbours, series, complete)
            where = " in the terms with a time lag"
        if worst > MUCH_FILLED:
            warn(
                MissingDataWarning,
                f"{worst:.1%} of the spatial weight{where} falls on filled values; above "
                f"{MUCH_FILLED:.0%} that biases the spatial parameters, so compare with "
                "holes='drop' and errors='iid' if the weights are sparse",
            )
        return replace(spec, filled_share=share)
    # One unit that has each series whenever any unit has it stands for a complete panel.
    series = [(y, Operators(lag=lag)) for lag in range(terms.depth + 1)]
    series += [
        (panel.to_grid(variables[r.variable]), r.operators) for r in spec.regressors
    ]
    ideal = [operate(np.fmax.reduce(v, axis=1)[:, None], o, None) for v, o in series]
    equations = problem.choose_equations(
        complete_cells(np.dstack(ideal)), spec.transform, spec.system
    )
    possible = panel.n_entities * sum(e.in_levels == spec.system for e in equations)
    share = 1 - spec.nobs / possible
    if share > _MUCH_LOST:
        warn(
            MissingDataWarning,
            f"holes cost {share:.0%} of the equations, since each also removes its "
            f"neighbours'; to keep more, {_FILL}",
        )
    return replace(spec, lost_share=share)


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
