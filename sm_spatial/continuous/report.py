"""The summary's entries, and the warnings about an optimum."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.results import wald_table
from sm_spatial.continuous.core.coordinates import singular_cells
from sm_spatial.continuous.core.estimator import Fit
from sm_spatial.continuous.core.observations import grid_spacing
from sm_spatial.continuous.spec import Spec
from sm_spatial.tools.exceptions import (
    ApproximationWarning,
    BoundaryWarning,
    ConvergenceWarning,
    IdentificationWarning,
    warn,
)
from sm_spatial.tools.tables import Table
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import list_some

_SECTIONS = {
    "Dynamics": ("drift", "intercept", "input", "diffusion"),
    "Start": ("initial_mean", "initial_input", "initial_cov"),
    "Random intercepts": ("random_cov", "random_initial_cov"),
    "Measurement": ("loading", "offset", "error_var"),
    "Spatial dependence": ("rho",),
}
# The fewest units for a sandwich.
_FEW_UNITS = 20


def facts(spec: Spec, fit: Fit, aic: float, bic: float) -> Mapping[str, Any]:
    """The top table."""
    return {
        "No. units": len(spec.keys.entities),
        "No. periods": fit.n_periods,
        "Observed values": fit.n_cells,
        "Weights": "none" if spec.weights is None else spec.weights.scaling,
        "Start": spec.form.initial,
        **({"Period effects": "integrated out"} if spec.form.time_effects else {}),
        **({"Covariance": "robust"} if fit.cov_type == "robust" else {}),
        **({"Rho from": "shocks"} if fit.method == "shocks" else {}),
        "Free parameters": int(spec.free.sum()),
        "Log-likelihood": fit.llf,
        "AIC": aic,
        "BIC": bic,
        "Converged": "yes" if fit.converged else "no",
    }


def tables(spec: Spec, frame: pd.DataFrame, alpha: float) -> list[Table]:
    """A summary frame, in sections."""
    kinds = [parameter.kind for parameter in spec.form.parameters]
    return [
        wald_table(frame[np.isin(kinds, wanted)], alpha, title)
        for title, wanted in _SECTIONS.items()
        if np.isin(kinds, wanted).any()
    ]


def _only_intercepts_singular(spec: Spec, fit: Fit) -> bool:
    """Whether the fit is on a boundary, and would not be without its random intercepts."""
    form = spec.form
    kinds = {form.parameters[i].kind for i in fit.on_boundary}
    if not (form.random and kinds) or kinds & {"diffusion", "error_var"}:
        return False
    if "initial_cov" not in kinds:
        return True
    start = spec.standardizer.system(fit.params).initial_cov[: form.n, : form.n]
    return not singular_cells(start).any()


def notes(spec: Spec, fit: Fit) -> list[str]:
    """The sentences below the tables."""
    form = spec.form
    unit = "unit of the time column" if spec.calendar.kind == "number" else "year"
    source = (
        "from the observed information"
        if fit.cov_type == "observed"
        else "robust, by unit"
    )
    lines = [
        f"drift.a.b is the effect of b on the rate of change of a, per {unit}.",
        f"Standard errors are {source}. The z test of a variance "
        "is only a rough guide, since zero is the edge of its range.",
    ]
    if form.time_effects:
        lines.append(
            "States are deviations from time_effects. The likelihood is the restricted one: "
            "compare it, AIC and BIC only among fits with "
            + ("the same groups." if spec.groups else "period effects.")
        )
    if fit.method == "shocks":
        lines.append(
            "rho is that of the shocks alone, and its standard error allows unequal "
            f"variances. Maximum likelihood, which adds the levels, gives {fit.ml_rho:.3g}."
        )
    if _only_intercepts_singular(spec, fit):
        lines.append(
            "The random intercepts' covariance with each other and with the start is "
            "singular, as is common. Its entries have no standard error; "
            "profile_conf_int() gives intervals that allow for that."
        )
    if spec.fixed:
        lines.append(f"Fixed: {', '.join(spec.fixed)}.")
    if form.initial == "conditional":
        lines.append("The likelihood is conditional on the series' first values.")
    idle = [u for j, u in enumerate(form.inputs) if j not in form.initial_inputs]
    if form.initial == "free" and idle:
        lines.append(
            f"{list_some(idle)} has no variation of its own at the first wave, and so no "
            "effect on the initial mean."
        )
    if np.nanmax(spec.start_times) > 0:
        lines.append("Units enter at different times; each starts at its first row.")
    if form.has_rho:
        lines.append("Covariances are those before the spatial filter.")
    unobserved = len(spec.units) - len(spec.keys.entities)
    if unobserved:
        lines.append(f"{unobserved} unit(s) of the weights are unobserved.")
    return lines


def warn_of_doubts(spec: Spec, fit: Fit, intervals: FloatArray) -> None:
    """The warnings that an optimum calls for; ``intervals`` are in the data's units."""
    form = spec.form
    free = spec.free
    spectrum = spec.spectrum
    names = np.array(form.names)
    system = form.system(fit.params)
    if not fit.converged:
        warn(
            ConvergenceWarning,
            f"the optimiser stopped after {fit.iterations} iterations without reaching "
            "a maximum; raise maxiter, give start_params, or simplify the model",
        )
    units = len(spec.keys.entities)
    count = int(free.sum())
    if spec.group_codes is not None:
        # Each further group's effects use up one unit.
        units -= len(np.unique(spec.group_codes[:units])) - 1
    if fit.cov_type == "robust" and units < max(_FEW_UNITS, count + 1):
        warn(
            ApproximationWarning,
            f"robust standard errors of {count} parameters from {units} units are erratic, "
            "and often too small",
        )
    if fit.on_boundary and not _only_intercepts_singular(spec, fit):
        warn(
            BoundaryWarning,
            "a variance is zero or a covariance matrix is singular at the optimum, so "
            f"{list_some(names[list(fit.on_boundary)])} get no standard error; the others "
            "take that as known, and their Wald intervals may be too narrow; "
            "profile_conf_int() gives intervals that allow for the boundary",
        )
    if spectrum and free[-1] and not spectrum.admits(system.rho * 1.001):
        warn(BoundaryWarning, f"rho = {system.rho:.5g} is at the end of its interval")
    if fit.converged and fit.unidentified.any():
        warn(
            IdentificationWarning,
            f"the likelihood is flat in {list_some(names[fit.unidentified])}, which get no "
            "standard error; the data have too few waves or too little variation for them",
        )
    if len(intervals) and free[: form.n**2].any():
        _warn_of_fast_drift(system.drift[: form.n, : form.n], intervals)
    if fit.fast_period is not None:
        warn(
            IdentificationWarning,
            f"aliasing: a drift that oscillates with period {fit.fast_period:.4g} fits a "
            "little better, and the times are too even to tell it from this slower one",
        )


def _warn_of_fast_drift(drift: FloatArray, intervals: FloatArray) -> None:
    """Warn of a decay or a cycle that the waves are too far apart to follow."""
    roots = np.linalg.eigvals(drift)
    if roots.real.min() * intervals.min() < -6:
        warn(
            IdentificationWarning,
            f"the drift has an eigenvalue of {roots.real.min():.4g}, which dies out between "
            "waves, so any faster rate fits as well; no continuous-time AR(1) gives a zero "
            "or negative autocorrelation",
        )
    spacing = grid_spacing(intervals)
    frequency = np.abs(roots.imag).max()
    if frequency * spacing > 0.8 * np.pi:
        warn(
            IdentificationWarning,
            f"aliasing: the drift oscillates with period {2 * np.pi / frequency:.4g}, and "
            f"waves on a grid of {spacing:.4g} cannot tell periods on either side of "
            f"{2 * spacing:.4g} apart; other drifts fit as well",
        )
