"""The refusal of data that cannot determine the model, or that an option cannot take."""

import numpy as np

from sm_spatial.continuous.core.observations import Observations
from sm_spatial.continuous.core.parameters import Form
from sm_spatial.continuous.core.problem import Problem
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Sample
from sm_spatial.linalg.csr import rows_sum_to_one
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.exceptions import TooLargeError, units_error
from sm_spatial.tools.typing import AnyArray, BoolArray, FloatArray, IntArray
from sm_spatial.tools.validation import check_full_rank, show

# With weights and measurement error, an evaluation factors a dense matrix of the missing
# cells, and solves once for each of them over the whole panel.
MOST_MISSING = 3000
MOST_MISSING_BY_CELLS = 1e8
_MEAN_KINDS = ("intercept", "input", "initial_mean", "initial_input", "offset")


def rows_error(
    panel: PanelIndex, rows: IntArray, fault: str, advice: str
) -> ValueError:
    """An error that names the first of some sorted rows, and carries all their units."""
    units = panel.entities[np.unique(panel.unit[rows])]
    return units_error(
        f"{fault} {panel.describe(rows[0])} ({len(units)} unit(s) in all); {advice}",
        units,
    )


def usable_rows(sample: Sample) -> BoolArray:
    """All rows but those before the first response and those that a lag uses up."""
    panel = sample.panel
    blank = np.isnan(sample.endog).all(axis=1)
    no_input = np.isnan(sample.exog)
    rows = panel.period >= panel.period[~blank].min(initial=len(panel.periods))
    if sample.design.uses_time:
        lost = (blank | no_input.any(axis=1)) & sample.frame.notna().all(axis=1).values
        kept = np.cumsum(~lost)
        rows &= kept > (kept - ~lost)[np.searchsorted(panel.unit, panel.unit)]
    for name, column in zip(sample.design.endog_names, sample.endog.T, strict=True):
        if np.isnan(column[rows]).all():
            raise ValueError(f"{show(name)} is missing in every row")
    # From a unit's last response on, its inputs move nothing but forecasts.
    first = np.full(panel.n_entities, len(rows))
    last = np.full(panel.n_entities, len(rows))
    np.minimum.at(first, panel.unit[rows], np.flatnonzero(rows))
    last[panel.unit[~blank]] = 0
    np.maximum.at(last, panel.unit[~blank], np.flatnonzero(~blank))
    no_input[np.arange(len(rows)) >= np.maximum(last, first + 1)[panel.unit]] = False
    if no_input[rows].any():
        holes, columns = np.nonzero(no_input & rows[:, None])
        raise rows_error(
            panel,
            holes,
            f"the input {show(sample.design.exog_names[columns[0]])} is missing for",
            "inputs may not be missing before a unit's last response, or in its first row, "
            "so fill it in, or drop the row to hold the previous value",
        )
    return rows


def check_shared_grid(sample: Sample, rows: BoolArray, option: str) -> None:
    """Under an option that needs a grid, absent rows are missing cells, so they must be few."""
    panel = sample.panel
    periods, counts = np.unique(panel.period[rows], return_counts=True)
    size = panel.n_entities
    rare = (counts < 0.1 * size) | ((counts == 1) & (size > 2))
    if rare.any() or 2 * counts.sum() <= size * len(periods):
        period = periods[counts.argmin()]
        # The rarest time comes first, for the message; then all that most units lack.
        odd = periods[rare] if rare.any() else periods[2 * counts <= size]
        at = [np.flatnonzero(rows & np.isin(panel.period, p)) for p in (period, odd)]
        raise rows_error(
            panel,
            np.concatenate(at),
            f"with {option}, the units must share one grid of times, but only {counts.min()} "
            f"of {size} have the time of",
            f"align the times, fit without {option}, or add the other units' rows with empty "
            "responses",
        )
    late = rows & (panel.period > periods[0])
    late &= ~np.isin(panel.unit, panel.unit[rows & ~late])
    if late.any() and sample.exog.shape[1]:
        raise rows_error(
            panel,
            np.flatnonzero(late),
            f"with {option}, all units start at {show(panel.periods[periods[0]])}, but the "
            "inputs are missing before the first row of",
            "add the earlier rows, with their inputs and empty responses",
        )


def _common_to_units(
    data: Observations, values: FloatArray, groups: IntArray | None = None
) -> BoolArray:
    """Which columns are, at each time, the same for all units, or within each group."""
    spread = np.nan_to_num(np.abs(values - data.wave_means(values, groups))).max(axis=0)
    return spread <= 1e-12 * np.nan_to_num(np.abs(values)).max(axis=0)


def check_time_effects(form: Form, data: Observations, groups: IntArray | None) -> None:
    """Raise if the period effects leave nothing of a variable."""
    units = "all units" if groups is None else "all units of a group"
    for j in np.flatnonzero(_common_to_units(data, data.endog, groups)):
        raise ValueError(
            f"{show(form.variables[j])} is the same for {units} at each time, so "
            "time_effects leaves nothing of it"
        )
    for j in np.flatnonzero(_common_to_units(data, data.exog[:, 1:])):
        raise ValueError(
            f"the input {show(form.inputs[j])} varies only over time, so time_effects=True "
            "absorbs it; remove it"
        )


def _spatial_fault(
    form: Form, fixed: FloatArray, spectrum: Spectrum, groups: IntArray | None
) -> str:
    """What a model with weights lacks for its filtered rows to count as units."""
    if form.system(fixed).error_var.any():
        return "a model with weights to have no measurement error"
    if form.time_effects and groups is None and not rows_sum_to_one(spectrum.matrix):
        return "row-standardised weights under time_effects"
    return ""


def check_robust(problem: Problem) -> None:
    """Raise unless the data split into units with scores of their own."""
    data = problem.data
    form = problem.form
    fault = ""
    if len(np.unique(data.unit[data.answered])) == 1:
        fault = "several units, and the data are a single series"
    elif problem.groups is not None and len(problem.groups) < problem.groups.max() + 3:
        fault = "at least two more units than groups"
    elif problem.spectrum:
        fault = _spatial_fault(form, problem.fixed, problem.spectrum, problem.groups)
    elif form.time_effects and problem.has_error and not data.observed.all():
        fault = (
            "a model with time_effects and missing cells to have no measurement error"
        )
    if fault:
        raise ValueError(f"cov_type='robust' needs {fault}; use cov_type='observed'")


def shocks_fault(
    form: Form,
    fixed: FloatArray,
    spectrum: Spectrum | None,
    groups: IntArray | None,
    n_waves: int,
) -> str:
    """What ``method="shocks"`` needs and this model lacks; empty if nothing."""
    if not form.has_rho:
        return "weights"
    if spectrum is None or not np.isnan(fixed[-1]):
        return "a rho that is not fixed"
    if n_waves < 2:
        return "two waves"
    if form.random and n_waves < 3:
        return "three waves with random intercepts, which use up the shocks of two"
    return _spatial_fault(form, fixed, spectrum, groups)


def check_shocks(problem: Problem) -> None:
    """Raise unless the shocks can give a rho of their own."""
    data = problem.data
    n_waves = len(np.unique(data.time[data.answered]))
    fault = shocks_fault(
        problem.form, problem.fixed, problem.spectrum, problem.groups, n_waves
    )
    if fault:
        raise ValueError(f"method='shocks' needs {fault}; use method='ml'")


def check_missing_cells(problem: Problem) -> None:
    """Refuse a search that would take hours."""
    observed = problem.data.observed
    count = int((~observed).sum())
    limit = min(MOST_MISSING, int(MOST_MISSING_BY_CELLS / observed.size))
    if problem.spectrum and problem.has_error and count > limit:
        raise TooLargeError(
            "with weights and measurement error, the time of a fit is cubic in the missing "
            f"cells; the data have {count:,}, and the limit for a panel of this size is "
            f"{limit:,}. Drop measurement_error, the emptiest waves, or the unobserved units "
            "of the weights"
        )


def _check_inputs(problem: Problem, has_intercepts: bool) -> None:
    form = problem.form
    data = problem.given
    scaling = problem.standardizer.scaling
    if form.time_effects:
        data = problem.data
    rows = ~data.is_first | (form.initial == "stationary")
    rows &= ~np.isnan(data.drive).any(axis=1)
    used = data.drive[rows]
    if form.time_effects:
        driven = data.take(rows)
        varies = ~_common_to_units(driven, used, problem.groups)
        used = ((used - driven.wave_means(used, problem.groups)) * varies)[:, 1:]
    elif not has_intercepts:
        # Without an intercept the inputs' means count, so undo the centring.
        used = (used + scaling.exog_center / scaling.exog_scale)[:, 1:]
    names = ["the constant", *form.inputs][-used.shape[1] :]
    try:
        check_full_rank(used, names, "(a unit's last input has no effect on the data)")
    except ValueError as error:
        plain = problem.plain
        inputs = plain.exog[:, 1:]
        common = _common_to_units(plain, inputs) & (np.nanstd(inputs, axis=0) > 0)
        names = [show(name) for name in np.array(form.inputs)[common]]
        culprit = next(filter(str(error).startswith, names), None)
        if culprit is None or 2 * len(np.unique(plain.time)) > len(plain):
            raise
        raise ValueError(
            f"{culprit} varies only over time, and the waves cannot tell it from the other "
            "inputs and the constant; for a free mean in each period, drop the terms of "
            "time and pass time_effects=True"
        ) from None


def check_estimable(problem: Problem) -> None:
    """Raise unless the data have the waves, units and variation that are asked of them."""
    form = problem.form
    data = problem.given
    free = np.isnan(problem.fixed)
    kinds = np.array([parameter.kind for parameter in form.parameters])[free]
    seen = data.take(data.answered)
    for name, column in zip(form.variables, data.endog.T, strict=True):
        if free.any() and np.nanmin(column) == np.nanmax(column) and len(seen) > 1:
            raise ValueError(f"{show(name)} is constant")
    _check_waves(problem, kinds, int(seen.wave.max()) + 1)
    if (kinds == "input").sum() == form.n * len(form.inputs) > 0:
        _check_inputs(problem, (kinds == "intercept").sum() == form.n)
    if (kinds == "initial_cov").sum() == form.n * (form.n + 1) // 2:
        _check_first_wave(form, data, problem.groups)


def _check_waves(problem: Problem, kinds: AnyArray, longest: int) -> None:
    """Count the means and covariances of the waves against the parameters."""
    form = problem.form
    data = problem.given
    elapsed = (data.time - data.time[data.first_row])[data.answered]
    waves = len(np.unique(np.round(elapsed, 9)))
    p = len(form.variables)
    in_mean = int(np.isin(kinds, _MEAN_KINDS).sum())
    in_cov = len(kinds) - in_mean - int((kinds == "rho").sum())
    absorbed = p * waves if form.time_effects else 0
    means = p * (waves + len(form.inputs) * (1 + waves * (waves - 1) // 2))
    moments = waves * p * (waves * p + 1) // 2
    if form.initial != "stationary":
        moments += max(means - absorbed - in_mean, 0)
    if in_cov > moments or (longest < 2 and "drift" in kinds):
        raise ValueError(
            f"too few waves: units have at most {longest}, which cannot determine "
            f"{len(kinds)} free parameters; add waves, fix parameters, or drop measurement "
            "errors or random intercepts"
        )
    cells = int(data.observed.sum())
    if cells - problem.n_effects.sum() <= len(kinds):
        effects = " and the period effects" if form.time_effects else ""
        raise ValueError(
            f"too few waves or units: {cells} observed values cannot determine "
            f"{len(kinds)} free parameters{effects}"
        )


def _check_first_wave(form: Form, data: Observations, groups: IntArray | None) -> None:
    """A singular first wave would make the likelihood unbounded."""
    first = data.take(data.is_first)
    advice = "pass initial='stationary', or fix the initial_cov parameters"
    n_means = 1 if groups is None else len(np.unique(groups[first.unit]))
    needed = n_means + len(form.initial_inputs) + form.n
    if len(first) < needed:
        raise ValueError(
            f"a free start needs at least {needed} units, and the data have {len(first)}; "
            + advice
        )
    if groups is None:
        spread = first.endog - np.fmin.reduce(first.endog)
    else:
        spread = np.abs(first.endog - first.wave_means(first.endog, groups))
    units = "all units" if groups is None else "all units of a group"
    for j in form.markers:
        if first.observed[:, j].sum() > 1 and np.nanmax(spread[:, j]) < 1e-12:
            raise ValueError(
                f"{show(form.variables[j])} is the same for {units} at the first wave, as "
                "an index is in its base year, so a free start has no variance; drop that wave"
            )
