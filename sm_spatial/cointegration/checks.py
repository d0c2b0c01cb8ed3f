"""The rows of ``checks()``: of the bootstrap test, then of the long-run estimates."""

from functools import partial
from typing import Any

import numpy as np

from sm_spatial.base.checks import Check, Verdict, untested
from sm_spatial.cointegration.core import bootstrap, westerlund
from sm_spatial.cointegration.refusals import westerlund_periods
from sm_spatial.tools.exceptions import StabilityWarning
from sm_spatial.tools.validation import list_some

# The level of the mean test, and those at which each row confirms its rejection.
LEVEL = 0.05
CONFIRMING_LEVELS = {"variance_ratio": 0.05, "four_lags": 0.10}


def rejects(fit: bootstrap.Fit) -> bool:
    """Whether the mean test rejects, so that there is something to confirm."""
    return bool(fit.tests[0, 1] <= LEVEL)


def _measure(name: str, results: Any) -> tuple[float, ...]:
    """Without a rejection the draws wait until ``checks()`` asks for their figures."""
    return results._confirmations[name] if rejects(results._fit) else ()


def _confirmed(
    name: str, results: Any, statistic: float = np.nan, pvalue: float = np.nan
) -> Verdict:
    spec = results._spec
    fit = results._fit
    if not rejects(fit):
        return Verdict(True, statistic, pvalue)
    if np.isnan(pvalue):
        advice = "A regression was singular, in the data or in all the block draws."
        return Verdict(None, statistic, advice=advice)
    too_short = spec.lengths < westerlund_periods(spec, westerlund.Orders(1, 0, 2))
    call = "westerlund(lags=0)" if too_short.any() else "westerlund()"
    # Both rows give the same words, so that they share one warning.
    return Verdict(
        pvalue <= CONFIRMING_LEVELS[name],
        statistic,
        pvalue,
        "The rejection is not confirmed, which may be noise in the errors or a lack of "
        f"power; compare {call}.",
        f"p = {fit.tests[0, 1]:.3f} by the mean test, "
        f"{fit.figures['variance_ratio'][1]:.3f} by the variance ratio and "
        f"{fit.figures['four_lags'][1]:.3f} with {spec.confirming_lags} fixed lag(s)",
    )


def _confirmation(name: str, assumption: str) -> Check:
    rule = partial(_confirmed, name)
    return Check(name, assumption, rule, measure=partial(_measure, name))


TEST_CHECKS = (
    _confirmation("variance_ratio", "the variance ratio confirms a rejection"),
    _confirmation("four_lags", "four fixed lags confirm a rejection"),
    untested(
        "strong_noise",
        "the errors are no random walk with strong noise",
        "A random walk with strong noise, or a response that is stationary by itself, can "
        "still pass; pretest with cips(), and show lag_sensitivity().",
        lambda results: rejects(results._fit),
    ),
)


def _stability(results: Any) -> Verdict:
    ec = results.ec
    unstable = ec.index[(ec <= -2) | (ec >= 0)]
    return Verdict(
        len(unstable) == 0,
        float((1 + ec).abs().max()),
        advice="These units may not return to the long-run relation; test for one with "
        "BootstrapPanelCointegration, and compare a fit without them.",
        figure=f"ec is outside (-2, 0) in unit {list_some(unstable)}",
    )


def _slow_adjustment(advice: str, applies: Any = lambda results: True) -> Check:
    return untested("slow_adjustment", "the response adjusts quickly", advice, applies)


_NOT_SAFE = (
    "When the response adjusts slowly the slopes lean to the short run, and no interval "
    "is safe; report the other estimators beside this one."
)
# The ``method`` of the pooled model's group means.
ERROR_CORRECTION = "Error correction"

POOLED_CHECKS = (
    Check(
        "stability",
        "every unit returns to the relation",
        _stability,
        category=StabilityWarning,
    ),
    _slow_adjustment(_NOT_SAFE, lambda results: results._spec.cce_lags is None),
    _slow_adjustment(
        "With the averages, ec overstates the speed of adjustment, and if that is slow the "
        "slopes still lean to the short run; more lags of the averages do not help.",
        lambda results: results._spec.cce_lags is not None,
    ),
)
GROUP_MEAN_CHECKS = (
    _slow_adjustment(_NOT_SAFE, lambda means: means.method == ERROR_CORRECTION),
    _slow_adjustment(
        "These slopes lean to the short run when the response adjusts slowly; compare "
        "PooledMeanGroup and its bootstrap_conf_int().",
        lambda means: means.method != ERROR_CORRECTION,
    ),
)
FIXED_EFFECTS_CHECKS = (_slow_adjustment(_NOT_SAFE),)
