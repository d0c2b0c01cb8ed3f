"""Refuse data that cannot determine the model, and describe doubtful optima."""

from collections.abc import Iterator

import numpy as np

from sm_spatial.continuous.core.estimator import Estimate
from sm_spatial.continuous.core.observations import Observations
from sm_spatial.continuous.core.parameters import Scaling, Specification
from sm_spatial.inputs.source import Sample
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    IdentificationWarning,
    StabilityWarning,
)
from sm_spatial.tools.typing import BoolArray, FloatArray
from sm_spatial.tools.validation import check_full_rank, list_some, show

_MEAN_KINDS = ("intercept", "input", "initial_mean", "initial_input", "offset")


def usable_rows(sample: Sample) -> BoolArray:
    """All rows but those before the first response and those that a lag uses up."""
    panel, blank = sample.panel, np.isnan(sample.endog).all(axis=1)
    no_input = np.isnan(sample.exog)
    rows = panel.period >= panel.period[~blank].min(initial=len(panel.periods))
    if sample.design.uses_time:
        lost = (blank | no_input.any(axis=1)) & sample.frame.notna().all(axis=1).values
        kept = np.cumsum(~lost)
        rows &= kept > (kept - ~lost)[np.searchsorted(panel.unit, panel.unit)]
    for name, column in zip(sample.design.endog_names, sample.endog.T, strict=True):
        if np.isnan(column[rows]).all():
            raise ValueError(f"{show(name)} is missing in every row")
    if no_input[rows].any():
        row, column = np.argwhere(no_input & rows[:, None])[0]
        raise ValueError(
            f"the input {show(sample.design.exog_names[column])} is missing for "
            f"{panel.describe(row)}; inputs may not be missing, so fill it in, or drop the "
            "row to hold the previous value"
        )
    return rows


def check_shared_grid(sample: Sample, rows: BoolArray) -> None:
    """Under weights, absent rows are missing cells, so most units must have most times."""
    panel = sample.panel
    periods, counts = np.unique(panel.period[rows], return_counts=True)
    size = panel.n_entities
    rare = (counts < 0.1 * size) | ((counts == 1) & (size > 2))
    if rare.any() or 2 * counts.sum() <= size * len(periods):
        period = periods[counts.argmin()]
        row = int(np.argmax(rows & (panel.period == period)))
        raise ValueError(
            f"with weights, the units must share one grid of times, but only {counts.min()} "
            f"of {size} have the time of {panel.describe(row)}; align the times, fit "
            "without weights, or add the other units' rows with empty responses"
        )
    late = rows & (panel.period > periods[0])
    late &= ~np.isin(panel.unit, panel.unit[rows & ~late])
    if late.any() and sample.exog.shape[1]:
        raise ValueError(
            f"with weights, all units start at {show(panel.periods[periods[0]])}, but the "
            f"inputs are missing before the first row of {panel.describe(int(late.argmax()))}"
            "; add the earlier rows, with their inputs and empty responses"
        )


def check_estimable(
    spec: Specification, data: Observations, scaling: Scaling, free: BoolArray
) -> None:
    """Raise unless the data have the waves, units and variation that are asked of them."""
    kinds = np.array([parameter.kind for parameter in spec.parameters])[free]
    seen = data.take(np.flatnonzero(data.observed.any(axis=1)))
    for name, column in zip(spec.variables, data.endog.T, strict=True):
        if free.any() and np.nanmin(column) == np.nanmax(column) and len(seen) > 1:
            raise ValueError(f"{show(name)} is constant")
    _check_waves(spec, data, kinds, int(seen.wave.max()) + 1)
    if (kinds == "input").sum() == spec.n * len(spec.inputs) > 0:
        used = data.drive[~data.is_first | (spec.initial == "stationary")]
        if (kinds == "intercept").sum() < spec.n:
            # Without an intercept the inputs' means count, so undo the centring.
            used = (used + scaling.exog_center / scaling.exog_scale)[:, 1:]
        names = ["the constant", *spec.inputs][-used.shape[1] :]
        check_full_rank(used, names, "(a unit's last input has no effect on the data)")
    if (kinds == "initial_cov").sum() == spec.n * (spec.n + 1) // 2:
        _check_first_wave(spec, data)


def _check_waves(
    spec: Specification, data: Observations, kinds: FloatArray, longest: int
) -> None:
    """Count the means and covariances of the waves against the parameters."""
    elapsed = (data.time - data.time[data.first_row])[data.observed.any(axis=1)]
    waves, p = len(np.unique(np.round(elapsed, 9))), len(spec.variables)
    in_mean = int(np.isin(kinds, _MEAN_KINDS).sum())
    in_cov = len(kinds) - in_mean - int((kinds == "rho").sum())
    means = p * (waves + len(spec.inputs) * (1 + waves * (waves - 1) // 2))
    moments = waves * p * (waves * p + 1) // 2
    if spec.initial != "stationary":
        moments += max(means - in_mean, 0)
    if in_cov > moments or (longest < 2 and "drift" in kinds):
        raise ValueError(
            f"too few waves: units have at most {longest}, which cannot determine "
            f"{len(kinds)} free parameters; add waves, fix parameters, or drop measurement "
            "errors or random intercepts"
        )
    if (cells := int(data.observed.sum())) <= len(kinds):
        raise ValueError(
            f"too few waves or units: {cells} observed values cannot determine "
            f"{len(kinds)} free parameters"
        )


def _check_first_wave(spec: Specification, data: Observations) -> None:
    """A singular first wave would make the likelihood unbounded."""
    first = data.take(data.is_first)
    advice = "pass initial='stationary', or fix the initial_cov parameters"
    needed = 1 + len(spec.initial_inputs) + spec.n
    if len(first) < needed:
        raise ValueError(
            f"a free start needs at least {needed} units, and the data have {len(first)}; "
            + advice
        )
    for j in spec.markers:
        values = first.endog[first.observed[:, j], j]
        if len(values) > 1 and np.ptp(values) < 1e-12:
            raise ValueError(
                f"{show(spec.variables[j])} is the same for all units at the first wave, as "
                "an index is in its base year, so a free start has no variance; drop that wave"
            )


def grid_spacing(intervals: FloatArray) -> float:
    """The longest step that divides every interval, or 0 if there is no plain one."""
    for parts in range(1, 13) if len(intervals) else ():
        counts = intervals * parts / intervals.min()
        if np.abs(counts - np.round(counts)).max() < 0.01:
            return float(intervals.min() / parts)
    return 0.0


def doubts(
    spec: Specification,
    estimate: Estimate,
    intervals: FloatArray,
    free: BoolArray,
    spectrum: Spectrum | None,
) -> Iterator[tuple[type[Warning], str]]:
    """The warnings that an optimum calls for; ``intervals`` are in the data's units."""
    names, system = np.array(spec.names), spec.system(estimate.params)
    if not estimate.converged:
        yield (
            ConvergenceWarning,
            f"the optimiser stopped after {estimate.iterations} iterations without reaching "
            "a maximum; raise maxiter, give start_params, or simplify the model",
        )
    if estimate.on_boundary.any():
        yield (
            BoundaryWarning,
            "a variance is zero or a covariance matrix is singular at the optimum, so "
            f"{list_some(names[estimate.on_boundary])} get no standard error; the others "
            "take that as known, and their Wald intervals may be too narrow",
        )
    if spectrum and free[-1] and not spectrum.admits(system.rho * 1.001):
        yield BoundaryWarning, f"rho = {system.rho:.5g} is at the end of its interval"
    if (
        estimate.converged
        and (flat := estimate.unidentified & ~estimate.on_boundary).any()
    ):
        yield (
            IdentificationWarning,
            f"the likelihood is flat in {list_some(names[flat])}, which get no standard "
            "error; the data have too few waves or too little variation for them",
        )
    if not (len(intervals) and free[: spec.n**2].any()):
        return
    roots = np.linalg.eigvals(system.drift[: spec.n, : spec.n])
    if roots.real.max() * intervals.mean() > 1e-9:
        yield (
            StabilityWarning,
            f"the drift has an eigenvalue with real part {roots.real.max():.4g}, so the "
            "process is explosive and has no equilibrium",
        )
    if roots.real.min() * intervals.min() < -6:
        yield (
            IdentificationWarning,
            f"the drift has an eigenvalue of {roots.real.min():.4g}, which dies out between "
            "waves, so any faster rate fits as well; no continuous-time AR(1) gives a zero "
            "or negative autocorrelation",
        )
    spacing, frequency = grid_spacing(intervals), np.abs(roots.imag).max()
    if frequency * spacing > 0.8 * np.pi:
        yield (
            IdentificationWarning,
            f"aliasing: the drift oscillates with period {2 * np.pi / frequency:.4g}, and "
            f"waves on a grid of {spacing:.4g} cannot tell periods on either side of "
            f"{2 * spacing:.4g} apart; other drifts fit as well",
        )
