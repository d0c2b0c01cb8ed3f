"""The summary's entries, and the warnings about an optimum."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sm_spatial.base.results import wald_table
from sm_spatial.continuous.core.estimator import Fit
from sm_spatial.continuous.core.observations import grid_spacing
from sm_spatial.continuous.spec import Spec
from sm_spatial.tools.exceptions import (
    ApproximationWarning,
    BoundaryWarning,
    ConvergenceWarning,
    IdentificationWarning,
    SpecificationWarning,
    StabilityWarning,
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
# The level of the check for a common cycle, and the fewest units for a sandwich.
_CYCLE_LEVEL, _FEW_UNITS = 0.001, 20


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
        wald_table(frame[rows], alpha, title)
        for title, wanted in _SECTIONS.items()
        if (rows := np.isin(kinds, wanted)).any()
    ]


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
            "compare it, AIC and BIC only among fits with period effects."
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
    if unobserved := len(spec.units) - len(spec.keys.entities):
        lines.append(f"{unobserved} unit(s) of the weights are unobserved.")
    return lines


def warn_of_doubts(spec: Spec, fit: Fit, intervals: FloatArray) -> None:
    """The warnings that an optimum calls for; ``intervals`` are in the data's units."""
    form, free, spectrum = spec.form, spec.free, spec.spectrum
    names, system = np.array(form.names), form.system(fit.params)
    if not fit.converged:
        warn(
            ConvergenceWarning,
            f"the optimiser stopped after {fit.iterations} iterations without reaching "
            "a maximum; raise maxiter, give start_params, or simplify the model",
        )
    if fit.cycle and special.chdtrc(fit.cycle[1], fit.cycle[0]) < _CYCLE_LEVEL:
        warn(
            SpecificationWarning,
            "all units move together from wave to wave by more than the model allows "
            f"(chi-square {fit.cycle[0]:.2f} on {fit.cycle[1]} degrees of freedom), and such a "
            "common cycle passes for spatial dependence; pass time_effects=True",
        )
    units, count = len(spec.keys.entities), int(free.sum())
    if fit.cov_type == "robust" and units < max(_FEW_UNITS, count + 1):
        warn(
            ApproximationWarning,
            f"robust standard errors of {count} parameters from {units} units are erratic, "
            "and often too small",
        )
    if fit.on_boundary:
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
    if not (len(intervals) and free[: form.n**2].any()):
        return
    roots = np.linalg.eigvals(system.drift[: form.n, : form.n])
    if roots.real.max() * intervals.mean() > 1e-9:
        warn(
            StabilityWarning,
            f"the drift has an eigenvalue with real part {roots.real.max():.4g}, so the "
            "process is explosive and has no equilibrium",
        )
    if roots.real.min() * intervals.min() < -6:
        warn(
            IdentificationWarning,
            f"the drift has an eigenvalue of {roots.real.min():.4g}, which dies out between "
            "waves, so any faster rate fits as well; no continuous-time AR(1) gives a zero "
            "or negative autocorrelation",
        )
    spacing, frequency = grid_spacing(intervals), np.abs(roots.imag).max()
    if frequency * spacing > 0.8 * np.pi:
        warn(
            IdentificationWarning,
            f"aliasing: the drift oscillates with period {2 * np.pi / frequency:.4g}, and "
            f"waves on a grid of {spacing:.4g} cannot tell periods on either side of "
            f"{2 * spacing:.4g} apart; other drifts fit as well",
        )
