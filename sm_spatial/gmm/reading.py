"""From GMM's options and the data to its Spec, with every refusal."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sm_spatial.base.spec import shared_fields
from sm_spatial.gmm import hole_costs, selection
from sm_spatial.gmm.core.equations import Equation, complete_cells, residual_cells
from sm_spatial.gmm.core.instruments import InstrumentSeries
from sm_spatial.gmm.core.problem import Problem, identified_periods
from sm_spatial.gmm.holes import Neighbours, find_holes, require_seen
from sm_spatial.gmm.options import Options
from sm_spatial.gmm.panel import (
    count_periods,
    level_grid,
    neighbours_of,
    read_sample,
    read_weights,
)
from sm_spatial.gmm.regressors import describe_columns
from sm_spatial.gmm.spec import Spec, choose_equations, demeaned_groups
from sm_spatial.inputs.groups import Groups, read_time_effects
from sm_spatial.inputs.source import Sample, Source
from sm_spatial.tools.exceptions import InstrumentWarning, SpecificationWarning, warn
from sm_spatial.tools.typing import FloatArray, Missing
from sm_spatial.tools.validation import list_some, show


def read_spec(
    source: Source,
    *,
    weights: Any,
    error_weights: Any,
    entity: Any,
    time: Any,
    time_effects: Any,
    exogenous: Sequence[str],
    endogenous: Sequence[str],
    instruments: Any,
    missing: Missing,
    **given: Any,
) -> tuple[Sample, Spec, Problem]:
    """Check the model's arguments; ``given`` are the other fields of :class:`Options`."""
    panel, groups = source.index(entity, time), None
    if time_effects is not None:
        time_effects, groups = read_time_effects(time_effects, source, panel)
    options = Options(
        has_weights=weights is not None,
        has_error_weights=error_weights is not None,
        time_effects=time_effects,
        **given,
    )
    terms = options.terms
    weights, error_weights = read_weights(
        weights, error_weights, options.error_kind, panel
    )
    neighbours = neighbours_of(weights, len(panel.periods), options.fill)
    sample = read_sample(source, panel, neighbours, terms, groups, missing)
    data, has_holes = _levels(sample, options, neighbours)
    form = options.equation_form, options.system, options.common_factors
    equations = choose_equations(data, terms, describe_columns(sample)[0], *form)

    # An instrument may not be filled from later periods.
    backward = neighbours_of(
        weights, len(panel.periods), options.fill, look_ahead=False
    )
    as_instruments = sample
    if options.fill and has_holes and sample.design.uses_weights:
        as_instruments = read_sample(source, panel, backward, terms, groups, missing)
    statuses, sources = _instruments(
        source,
        as_instruments,
        options,
        backward,
        exogenous,
        endogenous,
        instruments,
        missing,
    )
    spec = Spec(
        **_layout(sample, options, data, equations, groups),
        weights=weights,
        error_weights=error_weights,
        statuses=statuses,
        sources=sources,
    )
    if spec.n_groups < 2:
        raise ValueError("only one unit has enough periods; GMM needs many units")
    problem = _problem(sample, spec, data, equations)
    if has_holes:
        spec = hole_costs.measured(as_instruments, spec, neighbours, problem)
    _warn_of_idle_instruments(spec, options, problem)
    _warn_of_period_dummies(sample, spec)
    _warn_of_defaults(options, problem)
    return sample, replace(spec, instruments=problem.labels), problem


def _levels(
    sample: Sample, options: Options, neighbours: Neighbours | None
) -> tuple[FloatArray, bool]:
    """The grid of levels, and whether a spatial model has holes in it."""
    panel, variables = sample.panel, describe_columns(sample)[1]
    if options.fill:
        response = {sample.design.endog_names[0]: sample.endog[:, 0]}
        for name, values in (response | variables).items():
            require_seen(panel.to_grid(values), panel.entities, show(name))
    data = level_grid(sample, options.terms, neighbours)
    spatial = options.has_weights or options.has_error_weights
    holes = find_holes(sample, variables) if spatial else {}
    if holes and not options.fill:
        hole_costs.require_droppable(panel, holes, complete_cells(data), options)
    return data, bool(holes)


def _instruments(
    source: Source,
    sample: Sample,
    options: Options,
    neighbours: Neighbours | None,
    exogenous: Sequence[str],
    endogenous: Sequence[str],
    instruments: Any,
    missing: Missing,
) -> tuple[dict[str, list[str]], list[InstrumentSeries]]:
    """The regressors by status, and the series that supply instruments."""
    regressors, variables = describe_columns(sample)
    ranges = selection.check_lag_ranges(options.gmm_instruments)
    listed = selection.SourceList(
        neighbours, options.spatial_order, options.instrument_lags, ranges
    )
    first_lags = selection.first_lags(sample, regressors, exogenous, endogenous)
    statuses = selection.statuses_of(regressors, first_lags)
    if not options.is_quadratic:
        all_periods = options.exogenous_instruments == "all"
        selection.list_own(listed, sample, options.terms, first_lags, all_periods)
    statuses["external instruments"] = selection.list_external(
        listed, source, sample, variables, instruments, missing
    )
    if not options.is_quadratic:
        return statuses, list(listed)
    return statuses, selection.list_current(listed, sample, options.terms, statuses)


def _layout(
    sample: Sample,
    options: Options,
    data: FloatArray,
    equations: list[Equation],
    groups: Groups | None,
) -> dict[str, Any]:
    """The spec's fields that follow from the options and the equations."""
    panel, complete = sample.panel, complete_cells(data)
    dummy_ticks = np.empty(0, int)
    if options.time_effects and demeaned_groups(groups) is None:
        dummy_ticks = identified_periods(complete, equations)
    dummy_periods = panel.labels_at(dummy_ticks)
    names = options.terms.names(sample.design.endog_names[0]) + sample.design.exog_names
    if options.has_intercept:
        names.append("Intercept")
    names += [f"{panel.periods.name or 'time'}.{t}" for t in dummy_periods.astype(str)]
    if not names:
        raise ValueError("the model has no coefficients; add a lag or a regressor")
    cells = residual_cells(complete, equations, options.common_factors)
    counted = [e.present for e in equations if e.in_levels == options.system]
    depth = options.instrument_lags
    return dict(
        shared_fields(
            sample, cells[panel.tick, panel.unit], names, int(np.sum(counted))
        ),
        groups=groups,
        lag_terms=options.terms,
        errors=options.error_kind,
        time_effects=options.time_effects or False,
        instrument_lags=None if depth is None else int(depth),
        collapse=bool(options.collapse),
        transform=options.equation_form,
        system=bool(options.system),
        has_intercept=options.has_intercept,
        regressors=describe_columns(sample)[0],
        instruments=[],
        level_periods=panel.labels_at(np.flatnonzero(complete.any(axis=1))),
        dummy_periods=dummy_periods,
        n_groups=int(np.any(counted, axis=0).sum()),
        n_periods=count_periods(data),
        moments=options.moments,
        spatial_order=options.spatial_order,
        common_factors=bool(options.common_factors),
        holes=options.holes,
        has_linear_options=any(options.linear_options.values()),
    )


def _problem(
    sample: Sample, spec: Spec, data: FloatArray, equations: list[Equation]
) -> Problem:
    """Build the arrays. Where dummies by group and period fail, name the option for them."""
    try:
        return spec.problem_from(sample.panel, data, equations)
    except ValueError as error:
        factors, of_time = spec.design.factors, {f.name for f in spec.terms_of_time}
        crossed = [
            term
            for term in spec.design.terms
            if of_time & set(term.factors)
            and sum(factors[name].levels is not None for name in term.factors) > 1
        ]
        if crossed and spec.groups is None:
            error.args = (
                f"{error}. For an effect in each group and period, leave out "
                f'{show(crossed[0].name)} and pass time_effects="country", or your own '
                "column of groups, with moments='quadratic'",
            )
        raise


def _warn_of_idle_instruments(spec: Spec, options: Options, problem: Problem) -> None:
    used = {label.group for label in problem.labels}
    named = [*spec.statuses["external instruments"], *(options.gmm_instruments or ())]
    if idle := [name for name in named if name not in used]:
        warn(
            InstrumentWarning,
            f"{list_some(idle)} adds no instrument: it does not vary over time, its "
            "lags lie before the sample, or the other instruments explain it",
        )


def _warn_of_defaults(options: Options, problem: Problem) -> None:
    """Warn of two released defaults that mislead, unless they were chosen by name."""
    terms = options.terms
    if (
        terms.spatial
        and options.time_effects is None
        and not problem.has_period_effects
    ):
        warn(
            SpecificationWarning,
            "without time effects, a cycle that all units share passes for a spatial lag; "
            "pass time_effects=True, or time_effects=False if there is no such cycle",
        )
    if terms.spacetime and options.spacetime_lag is None and not terms.lags:
        warn(
            SpecificationWarning,
            "lags=0 leaves in the neighbours' time lag of the response; pass "
            "spacetime_lag=False for a static model, or spacetime_lag=True to keep it",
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
