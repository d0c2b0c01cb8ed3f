"""The rows of ``checks()``: when each applies, what it measures, and its rule."""

from typing import Any

import numpy as np
from scipy import special

from sm_spatial.base.checks import Check, Verdict, group_shocks
from sm_spatial.car.core import checks as statistics
from sm_spatial.car.core.fields import SCALED
from sm_spatial.car.core.quadrature import QuadratureFit
from sm_spatial.car.spec import Spec
from sm_spatial.tools.exceptions import (
    IdentificationWarning,
    MixingWarning,
    StabilityWarning,
)
from sm_spatial.tools.validation import list_some

# Overdispersion and serial correlation fail beyond this z, and only if they are this large.
LARGEST_Z = 3.5
LARGEST_DISPERSION = 1.2
LARGEST_CORRELATION = 0.1
# A component's level fails beyond this z, and below this p-value times their number.
LARGEST_LEVEL_Z = 3.0
LEAST_LEVEL_PVALUE = 0.01
LEAST_EVENTS = 200
LEAST_ACCEPTANCE = 0.1
LEAST_ESS = 400
LARGEST_R_HAT = 1.01


def _has_rows_that_share_an_effect(results: Any) -> bool:
    spec = results._spec
    several = spec.latent and spec.nobs > spec.n_observed_regions
    return several and spec.family in ("poisson", "binomial") and not spec.binary


def _measure_overdispersion(results: Any) -> tuple[float, float, bool]:
    panel = results._sample.panel
    is_panel = results._spec.n_periods > 1 and not panel.has_repeats
    return *statistics.overdispersion(results._joint_mode), is_panel


def _overdispersion(results: Any, z: float, ratio: float, is_panel: bool) -> Verdict:
    if results._spec.family == "poisson":
        cure = "use family=NegativeBinomial()"
    elif is_panel:
        cure = 'structure="errors", car_type="leroux", ar1=True helps, but only in part'
    else:
        cure = (
            "add what sets a region's rows apart to the formula, or for rare events use "
            "family=NegativeBinomial() with the trials as exposure"
        )
    return Verdict(
        not (z > LARGEST_Z and ratio > LARGEST_DISPERSION),
        z,
        float(special.ndtr(-z)),
        f"The intervals are too short; {cure}.",
        f"z = {z:.1f}, with {ratio:.2f} times the variance expected",
    )


def _has_constrained_components(results: Any) -> bool:
    spec = results._spec
    return not spec.gaussian and spec.car_type in SCALED and spec.components.max() > 0


def _measure_levels(results: Any) -> tuple[float, ...]:
    scores = statistics.component_scores(results._joint_mode, results._spec.components)
    return tuple(scores.tolist())


def _component_levels(results: Any, *scores: float) -> Verdict:
    spec = results._spec
    z = np.abs(scores)
    tested = ~np.isnan(z)
    if not tested.any():
        return Verdict(True)
    pvalues = np.minimum(2 * special.ndtr(-z) * len(z), 1)
    failed = (z > LARGEST_LEVEL_Z) & (pvalues < LEAST_LEVEL_PVALUE)
    # The mainland keeps the intercept. If it alone stands out, the others all differ from it.
    others = np.arange(len(z)) != np.bincount(spec.components + 1)[1:].argmax()
    named = np.flatnonzero(others & (failed if failed[others].any() else tested))
    regions = " | ".join(list_some(spec.regions[spec.components == c]) for c in named)
    return Verdict(
        not failed.any(),
        float(z[tested].max()),
        float(pvalues[tested].min()),
        "These regions are held at the common level; add a dummy for them, one for each "
        f"component: {regions}.",
    )


def _rests_on_the_default_prior(results: Any) -> bool:
    fit = results._fit
    counts = not results._spec.gaussian
    return counts and isinstance(fit, QuadratureFit) and fit.default_prior


def _measure_events(results: Any) -> tuple[float]:
    family = results._problem.field_model.family
    e = family.link(results._fit.fitted / family.trials)
    return (float(family.derivatives(e, results.params[-1])[1].sum()),)


def _enough_events(results: Any, information: float) -> Verdict:
    binary = results._spec.one_binary_row
    figure = f"the information of {information:.0f} events, below {LEAST_EVENTS}"
    return Verdict(
        information >= LEAST_EVENTS and not binary,
        information,
        advice="The prior sets the intervals' width; compare with "
        'priors={"sigma2": ("pc", 1, 0.5)}.',
        figure="one binary row for each effect" if binary else figure,
    )


def _measure_serial_correlation(results: Any) -> tuple[float, float]:
    spec = results._spec
    fit = results._fit
    panel = results._sample.panel
    if spec.n_periods < 3 or panel.has_repeats:
        return np.nan, np.nan
    resid = fit.resid if spec.gaussian else fit.resid / np.sqrt(fit.fitted)
    errors = resid
    if not spec.latent:
        errors = fit.signal(spec.row_cells(results._sample))
        if spec.gaussian:
            errors = errors + fit.resid
    unit = panel.unit[spec.rows]
    return statistics.serial_correlation(resid, errors, unit, panel.period[spec.rows])


def _call_with_ar1(spec: Spec) -> str:
    """All that must change for ``ar1=True`` to run."""
    call = "ar1=True"
    if spec.latent:
        call += ", with structure='errors'"
    if spec.car_type == "independent":
        call += " and weights"
    elif spec.car_type in SCALED:
        call += " and car_type='leroux'"
    if spec.lags or spec.lags_in_formula:
        call += ", in place of the response's lags"
    return call


def _serial_correlation(results: Any, z: float, correlation: float) -> Verdict:
    if np.isnan(z):
        advice = "The test needs three periods, and one row for a region and period."
        return Verdict(None, advice=advice)
    return Verdict(
        not (z > LARGEST_Z and correlation > LARGEST_CORRELATION),
        z,
        float(special.ndtr(-z)),
        "The residuals are serially correlated, so the intervals may be too narrow; pass "
        f"{_call_with_ar1(results._spec)}.",
        f"about {correlation:.2f} from one period to the next",
    )


def _mixing(results: Any) -> Verdict:
    fit = results._fit
    table = results.diagnostics
    unequal = table.index[table["r_hat"] > LARGEST_R_HAT]
    slow = table.index[table["ess"] < LEAST_ESS]
    faults = []
    if fit.acceptance_rate < LEAST_ACCEPTANCE:
        faults.append(f"only {fit.acceptance_rate:.1%} of proposals were accepted")
    if len(unequal):
        faults.append(f"R-hat is above {LARGEST_R_HAT} for {list_some(unequal, 5)}")
    if len(slow):
        faults.append(
            f"the effective sample size is below {LEAST_ESS} for {list_some(slow, 5)}"
        )
    more = "" if fit.integrated else ", with ten chains for each parameter"
    return Verdict(
        not faults,
        float(table["r_hat"].max()),
        advice=f"The chains mix poorly; raise chains, draws and burn{more}.",
        figure="; ".join(faults),
    )


def _stability(results: Any) -> Verdict:
    lags = results.params[: results._spec.lags]
    root = float(np.abs(np.roots(np.r_[1, -lags])).max())
    return Verdict(
        root < 1,
        root,
        advice="The process is not stable and long forecasts do not settle; model the "
        "change, D(y), in place of the level.",
        figure=f"the lags of the response have a root of modulus {root:.4g}",
    )


def _lacks_groups(results: Any, in_panel: bool) -> bool:
    spec = results._spec
    spatial = spec.car_type != "independent"
    return spatial and not spec.groups and in_panel == (spec.keys.calendar is not None)


CHECKS = (
    Check(
        "overdispersion",
        "a region's counts vary only by chance",
        _overdispersion,
        _has_rows_that_share_an_effect,
        _measure_overdispersion,
    ),
    Check(
        "component_levels",
        "separate parts of the map share one level",
        _component_levels,
        _has_constrained_components,
        _measure_levels,
    ),
    Check(
        "enough_events",
        "the events outweigh the default prior",
        _enough_events,
        _rests_on_the_default_prior,
        _measure_events,
        IdentificationWarning,
    ),
    Check(
        "serial_correlation",
        "shocks are uncorrelated over time",
        _serial_correlation,
        lambda results: results._spec.n_periods > 1 and not results._spec.ar1,
        _measure_serial_correlation,
    ),
    Check(
        "mixing",
        "the chains have mixed",
        _mixing,
        lambda results: getattr(results, "sampler", "") in ("bais", "metropolis"),
        category=MixingWarning,
    ),
    Check(
        "stability",
        "the lags of the response are stable",
        _stability,
        lambda results: results._spec.lags > 0,
        category=StabilityWarning,
    ),
    group_shocks(lambda results: _lacks_groups(results, in_panel=True)),
    group_shocks(
        lambda results: _lacks_groups(results, in_panel=False),
        "C(country) in the formula",
    ),
)
