"""The model's options."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.spec import BaseSpec, shared_fields
from sm_spatial.continuous.core.observations import Observations
from sm_spatial.continuous.core.parameters import Form, Scaling, Standardizer
from sm_spatial.continuous.core.problem import Problem
from sm_spatial.continuous.core.system import System
from sm_spatial.continuous.refusals import (
    check_shared_grid,
    check_time_effects,
    usable_rows,
)
from sm_spatial.inputs.calendar import Calendar
from sm_spatial.inputs.design import Design
from sm_spatial.inputs.groups import (
    Groups,
    read_time_effects,
    refuse_group_level_columns,
)
from sm_spatial.inputs.source import Sample, Source, refuse_response_on_right
from sm_spatial.linalg.groups import demean
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.exceptions import WeightsWarning, warn
from sm_spatial.tools.records import per_row, saveable
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray, Missing
from sm_spatial.tools.validation import (
    as_tuple,
    check_choice,
    check_float,
    check_names,
    independent_columns,
    list_some,
    show,
)
from sm_spatial.weights.align import align_weights, scaling_doubt
from sm_spatial.weights.core import SpatialWeights


@saveable("continuous.spec")
@dataclass(frozen=True, eq=False, kw_only=True)
class Spec(BaseSpec):
    """A continuous-time model, ready to fit.

    Attributes
    ----------
    fixed_values : ndarray
        In the order of the parameters, with NaN for the free ones.
    start_times : ndarray
        When each of ``units`` starts, standardised.
    used : ndarray of bool
        The sorted rows that the filter reads; some hold only inputs.
    waves : Index or None
        With period effects, their times.
    """

    weights: SpatialWeights | None
    form: Form
    scaling: Scaling
    fixed_values: FloatArray
    start_times: FloatArray
    used: BoolArray = per_row()
    waves: pd.Index | None = None

    @property
    def states(self) -> list[str]:
        """The states' names."""
        return list(self.form.states)

    @property
    def time_effects(self) -> bool | str:
        """The option: False, True, or the name of the column of groups."""
        return self.groups.name if self.groups else self.form.time_effects

    @property
    def group_codes(self) -> IntArray | None:
        """Each of ``units``' group, if there are two or more groups."""
        return _group_codes(self.groups, len(self.units))

    @property
    def fixed(self) -> dict[str, float]:
        """Every parameter that is not estimated, with its value."""
        return pd.Series(self.fixed_values, self.param_names).dropna().to_dict()

    @property
    def free(self) -> BoolArray:
        """Which parameters are estimated."""
        return np.isnan(self.fixed_values)

    @property
    def units(self) -> pd.Index:
        """The units of the data, then the unobserved ones."""
        ids = self.keys.entities if self.weights is None else self.weights.ids
        return ids.rename(self.keys.names[0] or "entity")

    @property
    def calendar(self) -> Calendar:
        """The kind of times, which every such model has."""
        assert self.keys.calendar is not None
        return self.keys.calendar

    @property
    def spectrum(self) -> Spectrum | None:
        """The weights, unless the units are independent."""
        if self.weights is None or self.fixed_values[-1] == 0:
            return None
        return self.weights._spectrum

    @cached_property
    def standardizer(self) -> Standardizer:
        """The map from parameters to the standardised system."""
        return Standardizer(self.form, self.scaling)

    def standard_times(self, labels: pd.Index) -> FloatArray:
        """Values of the time column, on the standardised scale."""
        if labels.dtype.kind in "iuf":
            return self.scaling.time(labels.to_numpy(float))
        return self.scaling.time(self.calendar.continuous(labels))

    def problem(self, sample: Sample) -> Problem:
        """The likelihood of the usable rows."""
        on_grid = self.weights is not None or self.form.time_effects
        size = len(self.units) if on_grid else 0
        plain = plain_rows(sample, self.used)
        return Problem(
            self.standardizer,
            self.fixed_values,
            plain,
            size,
            self.spectrum,
            self.group_codes,
        )

    def read_params(self, params: Any) -> System:
        """The standardised system at all parameters, given in order or by name."""
        if isinstance(params, Mapping | pd.Series):
            values = read_values(self.form, params, "params")
            values = np.where(np.isnan(values), self.fixed_values, values)
        else:
            values = np.asarray(params, dtype=float)
        if values.shape != self.fixed_values.shape:
            raise ValueError(
                f"params must have {len(self.fixed_values)} values; got shape {values.shape}"
            )
        names = np.array(self.param_names)
        fixed = ~self.free
        finite = np.isfinite(values)
        if not finite.all():
            raise ValueError(
                f"params has no finite value for {list_some(names[~finite])}"
            )
        moved = fixed & ~np.isclose(values, self.fixed_values, 1e-12, 0)
        if moved.any():
            raise ValueError(
                f"params changes {list_some(names[moved])}, which is fixed"
            )
        return self.standardizer.system(values)


def _group_codes(groups: Groups | None, n_units: int) -> IntArray | None:
    """One group needs no codes. Unobserved units form a last group, which has no data."""
    if groups is None or len(groups.labels) == 1:
        return None
    unobserved = np.full(n_units - len(groups.codes), len(groups.labels))
    return np.concatenate([groups.codes, unobserved])


def plain_rows(sample: Sample, rows: BoolArray) -> Observations:
    """Some sorted rows, in the data's units."""
    panel = sample.panel
    assert panel.calendar is not None
    time = panel.calendar.continuous(panel.periods)[panel.period]
    exog = np.column_stack([np.ones(len(panel)), sample.exog])
    return Observations(panel.unit, time, sample.endog, exog).take(rows)


def read_spec(
    source: Source,
    weights: Any,
    *,
    entity: Any,
    time: Any,
    time_effects: Any,
    fixed: Any,
    missing: Missing,
    **options: Any,
) -> tuple[Sample, Spec]:
    """Evaluate the formula and check the options; the rest are those of ``_read_form``."""
    if (
        entity is None
        and time is None
        and isinstance(source.frame.index, pd.RangeIndex)
    ):
        raise ValueError(
            "give each row's time with time=, which is all that a single series needs; "
            "name a panel's columns with entity= and time=, or give the data an "
            "(entity, time) MultiIndex"
        )
    panel = source.index(entity, time, allow_single_series=True)
    if weights is not None:
        weights = align_weights(weights, panel, allow_unobserved=True)
    sample = source.evaluate(
        panel,
        None if weights is None else weights._matrix,
        missing=missing,
        drop_intercept=True,
        several_responses=True,
        response_lags=None,
    )
    refuse_response_on_right(
        sample, "the drift carries its past, and weights= its spatial dependence"
    )
    used = usable_rows(sample)
    data = plain_rows(sample, used)
    effects, groups = read_time_effects(time_effects, source, panel)
    codes = _group_codes(groups, panel.n_entities)
    form = _read_form(
        sample.design,
        data,
        codes,
        has_rho=weights is not None,
        time_effects=effects is not False,
        **options,
    )
    waves = None
    if form.time_effects:
        if weights is None:
            check_shared_grid(sample, used, "time_effects")
        waves = _read_waves(sample, used, form, groups)
    answered = ~np.isnan(sample.endog).all(axis=1)
    shared = shared_fields(sample, used & answered, form.names)
    values = _read_fixed(form, fixed)
    rho_scale = 1.0
    if weights is not None:
        rho_scale = _check_weights(weights, sample, used, values[-1])
        if groups and values[-1] != 0 and form.system(values).error_var.any():
            raise ValueError(
                "time_effects by group cannot take both weights and measurement error; "
                "drop one of them, or pass time_effects=True"
            )
    scaling = Scaling.of(data, rho_scale, form.time_effects, codes)
    if weights is None and not form.time_effects:
        start_times = scaling.time(data.time_at(data.is_first, panel.n_entities))
    else:
        start_times = np.zeros(panel.n_entities if weights is None else weights.n)
    if form.initial == "conditional":
        _center_start_on_data(form, data.endog, values)
    return sample, Spec(
        **shared,
        weights=weights,
        form=form,
        scaling=scaling,
        fixed_values=values,
        start_times=start_times,
        used=used,
        waves=waves,
        groups=groups,
    )


def _read_waves(
    sample: Sample, used: BoolArray, form: Form, groups: Groups | None
) -> pd.Index:
    """Check that period effects leave something of the data, and return their times."""
    panel = sample.panel
    if panel.n_entities == 1:
        raise ValueError("time_effects needs several units; the data have one")
    if groups:
        inputs = np.where(used[:, None], sample.exog, np.nan)
        refuse_group_level_columns(inputs, form.inputs, panel, groups)
    check_time_effects(form, plain_rows(sample, used), groups.codes if groups else None)
    return panel.periods[np.unique(panel.period[used])]


def _check_weights(
    weights: SpatialWeights, sample: Sample, rows: BoolArray, rho: float
) -> float:
    """Check the weights against the data, and return the size of a large rho."""
    if weights.n_links == 0 or sample.panel.n_entities == 1:
        raise ValueError("rho needs weights with links, and several observed units")
    check_shared_grid(sample, rows, "weights")
    spectrum = weights._spectrum
    if not (np.isnan(rho) or spectrum.admits(rho)):
        raise ValueError(
            f"rho is fixed at {rho:g}, outside its interval "
            "({:.6g}, {:.6g})".format(*spectrum.bounds)
        )
    doubt = scaling_doubt(weights)
    if doubt:
        warn(WeightsWarning, doubt)
    return 1 / (spectrum.radius or spectrum.radius_bound)


def _center_start_on_data(form: Form, endog: FloatArray, fixed: FloatArray) -> None:
    """Put a single series' diffuse start at its first values."""
    for state, marker in zip(form.states, form.markers, strict=True):
        i = form.names.index(f"initial_mean.{state}")
        if not np.isnan(fixed[i]):
            raise ValueError(
                "a single series with a free start is conditioned on its first row, so "
                f"{form.names[i]!r} cannot be fixed"
            )
        fixed[i] = endog[~np.isnan(endog[:, marker]), marker][0]


def _read_states(variables: list[str], indicators: Any) -> dict[str, list[int]]:
    """Each state's variables, marker first; states follow the order of the formula."""
    if not isinstance(indicators, Mapping | None):
        raise TypeError(
            "indicators must map each latent state to its columns, as in "
            f"{{'activity': ['gdp', 'jobs']}}; got {indicators!r}"
        )
    states: dict[str, list[int]] = {}
    taken: set[str] = set()
    for state, columns in (indicators or {}).items():
        if not isinstance(state, str):
            raise TypeError(f"a state's name must be text; got {state!r}")
        names = check_names(columns, f"indicators[{state!r}]", variables)
        if not names:
            raise ValueError(f"the state {show(state)} has no indicator")
        twice = taken.intersection(names)
        if twice:
            raise ValueError(
                f"{list_some(sorted(twice))} indicates more than one state"
            )
        if state in variables and state not in names:
            raise ValueError(
                f"the state {show(state)} is named like a variable that does not measure it"
            )
        taken.update(names)
        states[state] = [variables.index(name) for name in names]
    states |= {name: [j] for j, name in enumerate(variables) if name not in taken}
    return dict(sorted(states.items(), key=lambda item: min(item[1])))


def _read_noisy(
    variables: list[str], states: dict[str, list[int]], measurement_error: Any
) -> list[int]:
    named = check_names(measurement_error, "measurement_error", variables)
    noisy = {variables.index(name) for name in named}
    for state, columns in states.items():
        exact = [j for j in columns if j not in noisy]
        if len(exact) == len(columns) > 1:
            noisy.update(columns)
        elif len(exact) > 1:
            raise ValueError(
                f"{list_some(variables[j] for j in exact)} cannot all measure {show(state)} "
                "exactly; leave at most one of them out of measurement_error"
            )
    return sorted(noisy)


def _read_form(
    design: Design,
    data: Observations,
    groups: IntArray | None,
    *,
    measurement_error: Any,
    random_intercepts: Any,
    indicators: Any,
    initial: Any,
    has_rho: bool,
    time_effects: bool,
) -> Form:
    """Check the options, and settle what the first wave can tell."""
    variables = design.endog_names
    states = _read_states(variables, indicators)
    state_of = {j: i for i, columns in enumerate(states.values()) for j in columns}
    owner = {variables[j]: i for j, i in state_of.items()}
    owner |= {state: i for i, state in enumerate(states)}
    random = check_names(as_tuple(random_intercepts), "random_intercepts", owner)
    check_choice(initial, "initial", ("free", "stationary"))
    first = data.exog[data.is_first]
    if len(first) == 1:
        if random:
            raise ValueError("random intercepts need several units; the data have one")
        initial = "conditional" if initial == "free" else initial
    # An input that is the same for all units at the start cannot shift their start.
    differences: FloatArray = first[:, 1:] - first[0, 1:]
    if groups is not None:
        differences = demean(differences, groups[data.unit[data.is_first]])
    differences[np.abs(differences) < 1e-12 * np.abs(first[:, 1:]).max(axis=0)] = 0
    return Form(
        variables,
        list(states),
        design.exog_names,
        [state_of[j] for j in range(len(variables))],
        [columns[0] for columns in states.values()],
        _read_noisy(variables, states, measurement_error),
        sorted({owner[name] for name in random}),
        independent_columns(differences.T @ differences),
        initial,
        (design.has_intercept or design.formula is None) and not time_effects,
        has_rho,
        time_effects,
    )


def read_values(form: Form, given: Any, role: str) -> FloatArray:
    """Values by parameter name, in the order of ``params``, with NaN for the rest."""
    if not isinstance(given, Mapping | pd.Series | None):
        raise TypeError(f"{role} must map parameter names to values; got {given!r}")
    place = {p.alias: i for i, p in enumerate(form.parameters)}
    place |= {name: i for i, name in enumerate(form.names)}
    values = np.full(len(form.names), np.nan)
    for name, value in () if given is None else given.items():
        if name not in place:
            raise ValueError(
                f"{role} names {show(name)}, which the model does not have; its parameters "
                f"are {list_some(form.names, 60)}"
            )
        i = place[name]
        number = check_float(value, f"{role}[{name!r}]")
        parameter = form.parameters[i]
        if values[i] != number and not np.isnan(values[i]):
            raise ValueError(f"{role} gives {show(parameter.name)} two values")
        if parameter.is_variance and number < 0:
            raise ValueError(f"{show(name)} is a variance; {role} sets it to {value}")
        values[i] = number
    return values


def _read_fixed(form: Form, given: Any) -> FloatArray:
    """The fixed values. A variance of zero takes its covariances with it."""
    system = form.system(form.with_zero_covariances(read_values(form, given, "fixed")))
    for cov in (system.diffusion, system.initial_cov):
        zero = cov.diagonal() == 0
        variances = np.outer(cov.diagonal(), cov.diagonal())
        tied = (zero | zero[:, None]) & (cov != 0)
        if form.initial == "stationary" and cov is system.initial_cov:
            tied[: form.n] = tied[:, : form.n] = False
        if (tied | (cov**2 > variances * (1 + 1e-12))).any():
            raise ValueError(
                "fixed sets a covariance larger than its variances allow, so the matrix "
                "would not be positive semidefinite"
            )
    return system.values[form.places]
