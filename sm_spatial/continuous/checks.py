"""The rows of ``checks()``."""

from typing import Any

import numpy as np
from scipy import special

from sm_spatial.base.checks import SAVED_WITHOUT, Check, Verdict, group_shocks, untested
from sm_spatial.continuous.core.lasting import lasting_test
from sm_spatial.continuous.core.shocks import shock_rho
from sm_spatial.continuous.core.system import growth_rate
from sm_spatial.continuous.refusals import shocks_fault
from sm_spatial.tools.exceptions import StabilityWarning

_LEVEL = 0.001


def _chi_square(statistic: float, df: int, advice: str) -> Verdict:
    pvalue = float(special.chdtrc(df, statistic))
    figure = f"chi-square {statistic:.2f} on {df} degrees of freedom"
    return Verdict(pvalue >= _LEVEL, statistic, pvalue, advice, figure)


def _is_spatial(results: Any) -> bool:
    return results._spec.spectrum is not None


def _takes_measurement_error(results: Any) -> bool:
    """Whether the same call would accept that option."""
    spec = results._spec
    fit = results._fit
    if _is_spatial(results):
        return not (spec.groups or fit.cov_type == "robust" or fit.method == "shocks")
    n_cells = len(spec.units) * fit.n_periods * len(spec.form.variables)
    has_holes = spec.form.time_effects and fit.n_cells < n_cells
    return not (has_holes and fit.cov_type == "robust")


def _could_use_shocks(results: Any) -> bool:
    spec = results._spec
    fit = results._fit
    fault = shocks_fault(
        spec.form, spec.fixed_values, spec.spectrum, spec.group_codes, fit.n_periods
    )
    return fit.method == "ml" and not fault


def _one_rho(results: Any, rho: float, variance: float) -> Verdict:
    """Hausman's contrast. Its variance is about f times that of the shocks' rho.

    f is the share of a unit's cells that the flat start gives up.
    """
    if np.isnan(rho):
        return Verdict(None, advice="The shocks alone do not determine a rho.")
    form = results._form
    fitted = results._system.rho
    share = form.shape[0] / (form.n * results._fit.n_periods)
    # A gap of half a standard error does no harm, however sure it is.
    statistic = max((fitted - rho) ** 2 / variance - 0.25, 0) / share
    advice = (
        f"rho is {fitted:.3g}, but that of the shocks is {rho:.3g}; refit with "
        'method="shocks".'
    )
    return _chi_square(statistic, 1, advice)


def _is_markov_panel(results: Any) -> bool:
    form = results._form
    return len(results._spec.keys.entities) > 1 and not (form.random or form.noisy)


def _measure_lasting(results: Any) -> tuple[float, int]:
    """At the rho of maximum likelihood, so that both methods give one verdict."""
    fit = results._fit
    rho = results._system.rho if fit.ml_rho is None else fit.ml_rho
    return lasting_test(results._problem, rho)


def _lasting(results: Any, statistic: float, df: int) -> Verdict:
    if np.isnan(statistic):
        advice = (
            "The test needs enough units at three or more even waves; lasting differences "
            "pass for slow adjustment, so compare a fit with random_intercepts."
        )
        return Verdict(None, advice=advice)
    cure = "random_intercepts"
    if _takes_measurement_error(results):
        cure += ", or measurement_error"
    advice = (
        f"Earlier waves still predict the next, which biases the drift; add {cure}."
    )
    return _chi_square(statistic, df, advice)


def _common_cycle(results: Any) -> Verdict:
    if results._fit.cycle is None:
        return SAVED_WITHOUT
    cure = "pass time_effects=True"
    if results._spec.terms_of_time:
        cure += " in place of the terms of time"
    statistic, df = results._fit.cycle
    advice = (
        "From wave to wave all units move together by more than the model allows, and "
        f"such a common cycle passes for spatial dependence; {cure}."
    )
    return _chi_square(statistic, df, advice)


def _has_free_drift(results: Any) -> bool:
    free = results._spec.free[: results._form.n**2]
    return bool(free.any()) and results._fit.n_periods > 1


def _stability(results: Any) -> Verdict:
    rate = growth_rate(results.drift.to_numpy())
    return Verdict(
        rate * results._spec.scaling.time_scale <= 1e-9,
        rate,
        advice="The process is explosive and has no equilibrium; report no long run, or "
        "model the variables' changes in place of their levels.",
        figure=f"the drift has an eigenvalue with real part {rate:.4g}",
    )


def _measurement_error(results: Any) -> Verdict:
    compared = "measurement_error"
    if not _takes_measurement_error(results):
        compared = "every second wave, where noise matters less"
    advice = (
        f"Noise in the data makes the drift look faster; compare a fit with {compared}."
    )
    return Verdict(None, advice=advice)


def _could_use_groups(results: Any) -> bool:
    return _is_spatial(results) and not (results._spec.groups or results._form.noisy)


CHECKS = (
    Check(
        "one_rho",
        "the shocks have the same rho as the levels",
        _one_rho,
        _could_use_shocks,
        lambda results: tuple(shock_rho(results._problem, results._system)),
    ),
    Check(
        "lasting",
        "units have no lasting differences",
        _lasting,
        _is_markov_panel,
        _measure_lasting,
    ),
    Check(
        "common_cycle",
        "no cycle is common to all units",
        _common_cycle,
        lambda results: _is_spatial(results) and not results._form.time_effects,
    ),
    Check(
        "stability",
        "deviations die out",
        _stability,
        _has_free_drift,
        category=StabilityWarning,
    ),
    group_shocks(_could_use_groups),
    Check(
        "measurement_error",
        "the variables are measured without error",
        _measurement_error,
        lambda results: not results._form.noisy,
    ),
    untested(
        "unequal_cycle",
        "the common cycle hits all units alike",
        "A cycle that hits some regions harder passes for spatial dependence; read rho "
        "as an upper limit if neighbours share their industries.",
        lambda results: _is_spatial(results) and results._form.time_effects,
    ),
)
