"""The assumptions that a quasi-likelihood fit tests, and the warnings about its search."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sm_spatial.base.checks import Check, Verdict, group_shocks, untested
from sm_spatial.gmm.core.likelihood_fit import Fit
from sm_spatial.gmm.ml_spec import Spec
from sm_spatial.gmm.stability import stability_check
from sm_spatial.tools.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    IdentificationWarning,
    SpecificationWarning,
    warn,
)
from sm_spatial.tools.validation import show

_LEVEL = 0.01
_FEWEST_EQUATIONS = 4
_FEW_PERIODS = 5
_LOUD = 2


def _gmm(spec: Spec) -> str:
    """The GMM call that takes this model's groups."""
    call = 'DynamicSpatialGMM with moments="quadratic"'
    return call if spec.lag_terms.spatial else f"{call}, spatial_lag=True"


def _by_factors(spec: Spec) -> str:
    call = f'use {_gmm(spec)}, errors="iid" and common_factors=True'
    return f"{call} in place of time_effects" if spec.time_effects else call


def is_tested(spec: Spec, fit: Fit) -> bool:
    """Whether the fit is a root of the adjusted scores, with enough periods to test."""
    return fit.jacobian is not None and len(spec.level_periods) >= _FEWEST_EQUATIONS


def _loud_ends(spec: Spec, fit: Fit) -> str:
    """The advice on a first or last period whose shocks are far larger than the others."""
    squares, periods = fit.period_squares, spec.level_periods
    is_loud = squares > _LOUD * (squares.sum() - squares) / (len(squares) - 1)
    words = ""
    if is_loud[0]:
        words += (
            f"the first period, {show(periods[0])}, has very large shocks, so start the data "
            "there, where it serves only as a lag; otherwise "
        )
    if is_loud[-1]:
        words += (
            f"the last period, {show(periods[-1])}, has very large shocks, so end the data "
            "before it; otherwise "
        )
    return words


def _score_test(
    name: str,
    assumption: str,
    advice: Callable[[Spec], str],
    applies: Callable[[Spec], Any],
) -> Check:
    def rule(res: Any, statistic: float, pvalue: float) -> Verdict:
        if np.isnan(pvalue):
            return Verdict(None, advice="The moments do not vary.")
        words = _loud_ends(res._spec, res._fit) + advice(res._spec)
        if res.correction == "exact":
            words = f'fit with correction="robust"; if the row fails there too, {words}'
        sentence = f"{words[0].upper()}{words[1:]}."
        return Verdict(pvalue >= _LEVEL, statistic, pvalue, sentence)

    return Check(
        name,
        assumption,
        rule,
        lambda res: is_tested(res._spec, res._fit) and bool(applies(res._spec)),
        lambda res: getattr(res._score_tests, name)(),
    )


def _high_lag_cure(spec: Spec) -> str:
    if spec.groups:
        return "model the response's changes, with D(y)"
    return (
        "shocks shared by groups of units, such as countries, pass for a spatial lag, so try "
        'time_effects="country", or model the response\'s changes, with D(y)'
    )


def _call_by_country(res: Any) -> str:
    """Spatial errors would refuse a map that links the groups."""
    call = 'time_effects="country"'
    return call if res._spec.errors == "iid" else f'errors="iid" and {call}'


CHECKS = (
    _score_test(
        "serial_correlation",
        "shocks are uncorrelated over time",
        lambda spec: (
            f"the time lag is biased: fit {_gmm(spec)}, lags=2 and lagged regressors"
        ),
        lambda spec: True,
    ),
    _score_test(
        "exogeneity",
        "regressors do not respond to past shocks",
        lambda spec: f"the regressors respond to past shocks: use {_gmm(spec)}",
        lambda spec: spec.regressors,
    ),
    _score_test(
        "unequal_cycle",
        "all units follow the cycle alike",
        lambda spec: f"units follow the cycle unequally: {_by_factors(spec)}",
        lambda spec: spec.time_effects,
    ),
    stability_check(
        lambda res: res._spec.lag_terms.lags > 0, lambda res: _high_lag_cure(res._spec)
    ),
    group_shocks(lambda res: res._spec.groups is None, _call_by_country),
    untested(
        "error_model",
        "shocks are uncorrelated across units",
        "The spatial lag takes up any spatial correlation of the shocks; compare with "
        'DynamicSpatialGMM(moments="quadratic"), which has spatial errors.',
        lambda res: res._spec.lag_terms.spatial and res._spec.errors == "iid",
    ),
)


def warn_of_doubts(spec: Spec, fit: Fit) -> None:
    """Warn of a missing root, a bound, a second maximum, or a dynamic panel that is too short."""
    if not fit.has_root and spec.lag_terms.lags:
        warn(
            ConvergenceWarning,
            'the adjusted scores have no root, so this fit uses correction="large-t", its '
            f"lags may be far off either way, and no assumption was tested: "
            f"{_loud_ends(spec, fit)}units may follow the cycle unequally, so {_by_factors(spec)}",
        )
    elif not fit.has_root:
        warn(
            ConvergenceWarning,
            'the scores have no root, so this fit uses correction="large-t", which takes one '
            "variance for all units, and its spatial lag may be far off",
        )
    elif not fit.converged and not fit.rho_at_bound:
        warn(
            ConvergenceWarning,
            "the search did not settle, so the estimates are no root of the scores",
        )
    if fit.rho_at_bound:
        warn(
            BoundaryWarning,
            f"the spatial lag is at its bound, {fit.params[spec.lag_terms.lags]:.4g}, where "
            f"its interval fails; {_high_lag_cure(spec)}",
        )
    if fit.error_rho_at_bound:
        warn(
            BoundaryWarning,
            f"the errors' spatial parameter is at its bound, {fit.error_rho:.4g}, where its "
            "interval fails",
        )
    if fit.second_r is not None:
        warn(
            IdentificationWarning,
            f"another maximum, with the errors' rho at {fit.second_r:.2f} and not "
            f"{fit.error_rho:.2f}, fits about as well, and the intervals leave it out; the "
            "spatial lag and the errors can trade places, so keep only one of them, or pass "
            "error_weights that differ more from the weights",
        )
    if spec.lag_terms.lags and spec.n_periods <= _FEW_PERIODS:
        warn(
            SpecificationWarning,
            f"with only {spec.n_periods} periods the time lag can be far too low; use a "
            "longer panel",
        )
