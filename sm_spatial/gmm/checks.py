"""The assumptions that a GMM fit tests, and the warnings about its computation.

Advice never names an option that is already set, or one that the model would refuse.
"""

from typing import Any

import numpy as np

from sm_spatial.base.checks import Check, Verdict, group_shocks, untested
from sm_spatial.gmm.core.fit import Fit
from sm_spatial.gmm.spec import Spec
from sm_spatial.gmm.stability import stability_check
from sm_spatial.tools.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    IdentificationWarning,
    InstrumentWarning,
    warn,
)

_WEAK_F = 10
_MANY_INSTRUMENTS = 0.75
_INSEPARABLE = 0.9
_FEW_PERIODS = 5
_HIGH_RHO = 0.8
_BY_COUNTRY = 'time_effects="country"'


def _takes_quadratic(spec: Spec) -> bool:
    """Whether a linear fit's other options would go with quadratic moments."""
    refused = spec.is_quadratic or spec.system or spec.has_linear_options
    return spec.lag_terms.spatial and not refused


def _takes_likelihood(spec: Spec) -> bool:
    has_holes = spec.filled_share or spec.lost_share
    refused = has_holes or spec.lag_terms.lags > 1 or spec.statuses["endogenous"]
    return spec.weights is not None and not refused


def _call_by_country(spec: Spec) -> str:
    """The call with effects by group, or nothing if the model's options allow none."""
    if spec.is_quadratic and not spec.common_factors:
        return _BY_COUNTRY
    if _takes_quadratic(spec):
        return f"moments='quadratic' and {_BY_COUNTRY}"
    return f"SpatialPanelML({_BY_COUNTRY})" if _takes_likelihood(spec) else ""


def _changes_for_groups(res: Any) -> str:
    """That call, or else what must go to make room for it."""
    spec = res._spec
    if spec.common_factors:
        return _call_by_country(spec) or f"{_BY_COUNTRY} in place of common_factors"
    return _call_by_country(spec) or (
        f"a spatial lag, moments='quadratic' and {_BY_COUNTRY}, without the options of "
        "linear moments"
    )


def _high_lag_advice(spec: Spec) -> str:
    """Why a spatial lag is so high, and what to fit instead."""
    calls = [] if spec.groups else [_call_by_country(spec)]
    if _takes_likelihood(spec) and "SpatialPanelML" not in "".join(calls):
        calls.append("SpatialPanelML")
    tries = ", or ".join(filter(None, calls))
    cause = (
        "shocks shared by groups of units, such as countries, pass for a spatial lag"
    )
    return f"{cause}, so try {tries}" if tries else cause


def _can_be_unstable(spec: Spec) -> bool:
    terms = spec.lag_terms
    return terms.depth > 0 or (terms.spatial and not spec.is_quadratic)


def _stability_cure(res: Any) -> str:
    spec, dynamics = res._spec, res._spec.dynamics(res.params)
    if spec.spectrum is not None and dynamics.rho * spec.spectrum.radius > _HIGH_RHO:
        return _high_lag_advice(spec)
    if not dynamics.is_admissible and _takes_quadratic(spec):
        return "moments='quadratic' keeps it inside"
    return "model the response's changes, with D(y)"


def _model_options(spec: Spec) -> str:
    """What else could make the moments valid."""
    options = ["more lags"]
    if spec.statuses["exogenous"] or spec.statuses["predetermined"]:
        options.append("listing a regressor as endogenous")
    if not (spec.time_effects or spec.common_factors):
        options.append("time_effects=True")
    elif spec.is_quadratic and not (spec.groups or spec.common_factors):
        options.append(_BY_COUNTRY)
    return ", or ".join(options)


def _lacks_intercept(res: Any) -> bool:
    return res._spec.system and not res._spec.has_intercept


def _test_verdict(test: Any, level: float, advice: str) -> Verdict:
    if np.isnan(test.pval):
        return Verdict(None, advice=test.note or "The moments' covariance is singular.")
    return Verdict(test.pval >= level, test.stat, test.pval, advice)


def _hansen(res: Any) -> Verdict:
    spec = res._spec
    if spec.is_quadratic:
        return _test_verdict(
            res.hansen,
            0.05,
            "Hansen's test rejects, and quadratic moments rely on the errors' model, so the "
            f"spatial lag may be biased; try other errors, or {_model_options(spec)}.",
        )
    advice = f"so the estimates may be biased; try {_model_options(spec)}."
    if _lacks_intercept(res):
        advice = (
            "and the level equations have no intercept, which biases the estimates when the "
            "data trend or an exogenous regressor has a mean; pass system_constant=True."
        )
    return _test_verdict(res.hansen, 0.01, f"Hansen's test rejects, {advice}")


def _serial_correlation(res: Any) -> Verdict:
    return _test_verdict(
        res.ar_test(2),
        0.01,
        "The AR(2) test rejects, so the response's lags are no valid instruments and the "
        f"estimates may be biased; try {_model_options(res._spec)}.",
    )


def _strength(res: Any) -> Verdict:
    spec, strength = res._spec, res.strength
    if np.isnan(strength):
        return Verdict(None, advice="There are too few equations for a first stage.")
    cure = "use fewer instruments"
    if _takes_quadratic(spec):
        cure = "moments='quadratic' does not rest on them alone"
    elif _takes_likelihood(spec):
        cure = "SpatialPanelML needs no instruments"
    return Verdict(
        strength >= _WEAK_F,
        strength,
        advice="The instruments are weak for the spatial lag, so its estimate may be "
        f"biased and its interval too short; {cure}.",
        figure=f"F = {strength:.1f}, below {_WEAK_F}",
    )


def _count(res: Any) -> Verdict:
    spec = res._spec
    count = sum(label.group != "deterministic" for label in spec.instruments)
    cures = [] if spec.collapse else ["collapse=True"]
    if spec.instrument_lags != 1:
        cures.append("fewer instrument_lags")
    return Verdict(
        count <= _MANY_INSTRUMENTS * spec.n_groups,
        count,
        advice="The instruments are many for the units, which biases the estimates and "
        f"weakens Hansen's test; use {' or '.join(cures) or 'fewer regressors'}.",
        figure=f"{count} instruments for {spec.n_groups} units",
    )


def _lag_apart_from_errors(res: Any) -> Verdict:
    spec, correlation = res._spec, res._fit.rho_correlation
    other = "error_weights that differ more from the weights"
    if spec.errors_share_weights:
        other = "error_weights that differ from the weights"
    cure = (
        f'pass {other}, or report errors="iid" beside this fit, though its lag takes up '
        "any dependence of the errors."
    )
    trouble = "The data barely tell the spatial lag from the errors' rho"
    passed = not abs(correlation) > _INSEPARABLE
    if spec.errors == "sar" and spec.errors_share_weights:
        passed = False
        trouble = (
            "Autoregressive errors on the spatial lag's own weights can change places with "
            "that lag, so the intervals of both are too short"
        )
    figure = f"their estimates correlate at {correlation:.2f}"
    return Verdict(passed, correlation, advice=f"{trouble}; {cure}", figure=figure)


CHECKS = (
    Check(
        "hansen",
        "the instruments and moments are valid",
        _hansen,
        lambda res: not _lacks_intercept(res),
        in_tables=True,
    ),
    Check(
        "hansen",
        "the instruments and moments are valid",
        _hansen,
        _lacks_intercept,
        category=InstrumentWarning,
        in_tables=True,
    ),
    Check(
        "serial_correlation",
        "shocks are uncorrelated over time",
        _serial_correlation,
        in_tables=True,
    ),
    Check(
        "instrument_strength",
        "the instruments predict the spatial lag",
        _strength,
        lambda res: res._spec.lag_terms.spatial and not res._spec.is_quadratic,
        category=InstrumentWarning,
        in_tables=True,
    ),
    Check(
        "instrument_count",
        "the instruments are few for the units",
        _count,
        lambda res: not res._spec.is_quadratic,
        category=InstrumentWarning,
        in_tables=True,
    ),
    Check(
        "lag_apart_from_errors",
        "the spatial lag differs from the errors' dependence",
        _lag_apart_from_errors,
        lambda res: res._spec.is_quadratic and res._spec.errors != "iid",
        category=IdentificationWarning,
    ),
    stability_check(lambda res: _can_be_unstable(res._spec), _stability_cure),
    group_shocks(
        lambda res: res._spec.weights is not None and res._spec.groups is None,
        _changes_for_groups,
    ),
    untested(
        "dense_weights",
        "each unit has few neighbours",
        "With dense weights the spatial lag's standard error tends to be too small; "
        "compare with sparser weights.",
        lambda res: res._spec.is_quadratic and res._spec.spectrum.is_dense,
    ),
    untested(
        "few_periods",
        "there are more than five periods",
        "With so few periods the time lag of a persistent response is biased downwards, "
        "and the intervals tend to be too short; use a longer panel.",
        lambda res: res._spec.is_quadratic and res._spec.n_periods <= _FEW_PERIODS,
    ),
)


def warn_of_doubts(spec: Spec, fit: Fit) -> None:
    """Warn of a search that did not settle, or that ended at a bound."""
    if not fit.converged:
        warn(
            ConvergenceWarning,
            "the search did not settle, so the estimates may not minimise the criterion",
        )
    if fit.rho_at_bound:
        warn(
            BoundaryWarning,
            f"the spatial lag is at its bound, {fit.params[spec.lag_terms.lags]:.4g}, where "
            f"its interval fails; {_high_lag_advice(spec)}",
        )
    if fit.error_rho_at_bound:
        has_effects = spec.time_effects or spec.common_factors
        warn(
            BoundaryWarning,
            f"the errors' spatial parameter is at its bound, {fit.error_rho:.4g}; try the "
            f"other error process{'' if has_effects else ', or time_effects=True'}",
        )
