"""The summary's contents, and the warnings about a fit."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pandas as pd

from sm_spatial.base.hypothesis import HypothesisTest
from sm_spatial.base.results import wald_table
from sm_spatial.gmm.core.dynamics import Dynamics
from sm_spatial.gmm.core.fit import Fit
from sm_spatial.gmm.spec import Spec
from sm_spatial.tools.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    IdentificationWarning,
    InstrumentWarning,
    SpecificationWarning,
    StabilityWarning,
    warn,
)
from sm_spatial.tools.tables import Table

Run = Literal["short", "long"]
_WEAK_F = 10
_MANY_INSTRUMENTS = 0.75
_INSEPARABLE = 0.9
_FEW_PERIODS = 5
_ERRORS = {
    "sma": "spatial moving average",
    "sar": "spatial autoregressive",
    "iid": "iid",
}


def stability_doubt(dynamics: Dynamics, long_run: bool = True) -> str | None:
    """What is wrong with a recursion, in words that fit into a warning."""
    if dynamics.spectrum is not None and not dynamics.is_admissible:
        low, high = dynamics.spectrum.bounds
        return (
            f"the spatial lag coefficient {dynamics.rho:.4g} is inadmissible: it lies outside "
            f"({low:.4g}, {high:.4g}), where I - rho W is invertible"
        )
    if long_run and not dynamics.is_stable:
        return f"the model is unstable: its largest root is {dynamics.max_root():.4g}, not below 1"
    return None


def warn_of_doubts(spec: Spec, fit: Fit, hansen: Callable[[], HypothesisTest]) -> None:
    """Raise the warnings about a new fit."""
    dynamics = spec.dynamics(fit.params)
    if doubt := stability_doubt(dynamics):
        cure = "" if dynamics.is_admissible else "; moments='quadratic' keeps it inside"
        warn(
            StabilityWarning,
            f"{doubt}; long-run effects and forecasts mean little{cure}",
        )
    if fit.strength < _WEAK_F:
        warn(
            InstrumentWarning,
            f"the instruments are weak for the spatial lag (F = {fit.strength:.1f}, below "
            f"{_WEAK_F}), so its estimate may be biased and its interval too short"
            "; moments='quadratic' does not rest on them alone",
        )
    count = sum(label.group != "deterministic" for label in spec.instruments)
    if spec.is_quadratic:
        _warn_of_quadratic_fit(spec, fit, hansen())
    elif count > _MANY_INSTRUMENTS * spec.n_groups:
        warn(
            InstrumentWarning,
            f"{count} instruments are many for {spec.n_groups} units, "
            "which biases the estimates and weakens Hansen's test; use collapse=True or "
            "fewer instrument_lags",
        )
    if spec.system and not spec.has_intercept and hansen().pval < 0.01:
        warn(
            InstrumentWarning,
            "Hansen's test rejects, and the level equations have no intercept, which "
            "biases the estimates when the data trend or an exogenous regressor has a "
            "mean; pass system_constant=True",
        )
    if fit.error_rho_at_bound:
        warn(
            BoundaryWarning,
            f"the errors' spatial parameter is at its bound, {fit.error_rho:.4g}; "
            "try the other error process, or time effects",
        )


def _warn_of_quadratic_fit(spec: Spec, fit: Fit, hansen: HypothesisTest) -> None:
    if not fit.converged:
        warn(
            ConvergenceWarning,
            "the search did not settle, so the estimates may not minimise the criterion",
        )
    if fit.rho_at_bound:
        warn(
            BoundaryWarning,
            f"the spatial lag is at its bound, {fit.params[spec.lag_terms.lags]:.4g}, where "
            "its interval fails; try time_effects or common_factors",
        )
    advice = "pass error_weights that differ from the weights"
    if spec.errors == "sar" and _same_links(spec):
        warn(
            IdentificationWarning,
            "autoregressive errors on the spatial lag's own weights can change places "
            f"with that lag, so the intervals of both are too short; {advice}",
        )
    elif abs(fit.rho_correlation) > _INSEPARABLE:
        warn(
            IdentificationWarning,
            "the estimates of the spatial lag and of the errors' rho correlate at "
            f"{fit.rho_correlation:.2f}, so the data barely tell them apart; {advice}",
        )
    if hansen.pval < 0.05:
        warn(
            SpecificationWarning,
            f"Hansen's test rejects (p = {hansen.pval:.2g}). Quadratic moments rely on the "
            "errors' model, so the spatial lag may be biased; try other errors or "
            "error_weights, more lags, time_effects or common_factors",
        )


def _same_links(spec: Spec) -> bool:
    """Whether M is W, or a multiple of it."""
    assert spec.spectrum is not None and spec.error_spectrum is not None
    w, m = (s.matrix / s.radius_bound for s in (spec.spectrum, spec.error_spectrum))
    return bool(abs(w - m).max() <= 1e-10)


def shares(spec: Spec) -> dict[str, float]:
    """What the holes cost, for a model that fills them or has lost equations."""
    if spec.holes == "fill":
        return {"Filled share": spec.filled_share}
    return {"Equations lost": spec.lost_share} if spec.lost_share else {}


def facts(spec: Spec, fit: Fit, max_root: float) -> dict[str, Any]:
    """The entries of the top table."""
    method = "system" if spec.system else "difference"
    robust = "Windmeijer" if fit.steps == 2 else "robust"
    shown = {
        "No. units": spec.n_groups,
        "No. periods": spec.n_periods,
        "No. instruments": f"{len(fit.moments)}{' (collapsed)' if spec.collapse else ''}",
        "Largest root": max_root,
        "Estimator": f"{'two' if fit.steps == 2 else 'one'}-step {method} GMM",
        "Transform": "first differences"
        if spec.transform == "difference"
        else "orthogonal deviations",
        "Covariance": robust if fit.cov_type == "robust" else "uncorrected",
        "Errors": _ERRORS[spec.errors],
    }
    if spec.weights is not None:
        shown["Weights"] = spec.weights.scaling
    if spec.error_weights is not None:
        shown["Error weights"] = spec.error_weights.scaling
    if spec.is_quadratic:
        shown["No. instruments"] = f"{len(fit.moments)} and {fit.n_forms} forms"
        shown |= {"Estimator": "quadratic GMM", "Covariance": "robust"}
    elif spec.lag_terms.spatial:
        shown["Spatial lag F"] = f"{fit.strength:.1f}"
    if spec.common_factors:
        shown["Transform"] = "common factors removed"
    if spec.spectrum is not None and (
        islands := (np.diff(spec.spectrum.matrix.indptr) == 0).sum()
    ):
        shown["No. islands"] = int(islands)
    return shown | shares(spec)


def error_table(
    spec: Spec, error_params: pd.Series, error_bse: pd.Series, constant: float
) -> Table:
    """The errors' parameters and the constant, where they exist."""
    shown = {} if spec.errors == "iid" else {"rho": error_params["rho"]}
    shown["std err of rho"] = error_bse["rho"]
    shown |= {**error_params.drop("rho"), "constant": constant}
    shown = {name: value for name, value in shown.items() if not np.isnan(value)}
    return Table(
        [list(shown.values())], list(shown), "Error parameters and constant", ()
    )


def horizons(spec: Spec, fit: Fit) -> list[Run]:
    """Those whose effects exist and say more than the coefficients."""
    dynamics = spec.dynamics(fit.params)
    if not spec.variables or _effects_note(spec, dynamics):
        return []
    shown: dict[Run, bool] = {
        "short": spec.weights is not None,
        "long": dynamics.is_stable,
    }
    return [horizon for horizon in shown if shown[horizon]]


def effect_tables(
    spec: Spec, effects: dict[Run, pd.DataFrame], alpha: float
) -> list[Table]:
    """One table a horizon; without weights, of the total effects alone."""
    if spec.weights is None:
        effects = {h: frame.xs("total", level="effect") for h, frame in effects.items()}
    return [
        wald_table(frame, alpha, f"{h.title()}-run effects")
        for h, frame in effects.items()
    ]


def _effects_note(spec: Spec, dynamics: Dynamics) -> str:
    if not dynamics.is_admissible:
        return "Effects are not shown, as the spatial lag is inadmissible."
    if any(regressor.operators.spatial > 2 for regressor in spec.regressors):
        return "Effects are not available with W applied three times or more."
    return ""


def notes(spec: Spec, fit: Fit, tests: list[HypothesisTest]) -> list[str]:
    """The sentences below the tables."""
    dynamics = spec.dynamics(fit.params)
    lines = [
        f"{status.capitalize()}: {', '.join(names)}."
        for status, names in spec.statuses.items()
        if names
    ]
    if spec.system and not spec.has_intercept:
        lines.append(
            "The level equations have no intercept; system_constant=True adds one."
        )
    if spec.errors == "sma":
        lines.append(
            "Errors are (I - rho M)(mu + v): a negative rho is positive dependence."
        )
    if spec.errors == "sar":
        lines.append("Errors are inv(I - rho M)(mu + v).")
    if fit.cov_type == "uncorrected" and fit.steps == 2:
        lines.append(
            "Uncorrected two-step standard errors are too small in finite samples."
        )
    if note := _effects_note(spec, dynamics):
        lines.append(note)
    elif not dynamics.is_stable:
        lines.append("Long-run effects are not shown, as the model is unstable.")
    lines += dict.fromkeys(test.note for test in tests if test.note)
    if spec.holes == "fill" and spec.filled_share:
        lines.append(
            "Spatial lags use filled values, so the estimates are approximate."
        )
    if spec.lag_terms.spatial and not spec.is_quadratic:
        lines.append(
            "Linear moments often bias the spatial lag; moments='quadratic' is more reliable."
        )
    if spec.is_quadratic and spec.spectrum is not None and spec.spectrum.is_dense:
        lines.append(
            "With dense weights the spatial lag's standard error tends to be too small, "
            "and no test shows it."
        )
    if spec.is_quadratic and spec.n_periods <= _FEW_PERIODS:
        lines.append(
            "With so few periods the time lag of a persistent response is biased "
            "downwards, and the intervals tend to be too short."
        )
    return lines
