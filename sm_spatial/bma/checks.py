"""The rows of ``checks()``: when each applies, what it measures, and its rule."""

from typing import Any

import numpy as np
from scipy import special

from sm_spatial.base.checks import Check, Verdict, group_shocks, untested
from sm_spatial.bma.candidates import RECOMMENDED
from sm_spatial.bma.core import checks as statistics
from sm_spatial.tools.exceptions import MixingWarning
from sm_spatial.tools.validation import show

# The first two rows fail beyond this z, and only if the fault is this large.
LARGEST_Z = 3.5
LARGEST_CORRELATION = 0.15
LARGEST_SD_RATIO = 1.25
LARGEST_INFLATION = 2
LARGEST_CHAIN_GAP = 0.1


def _measure_correlations(results: Any) -> tuple[tuple[float, float], ...]:
    spec = results._spec
    if spec.groupings is None:  # The model was saved by 0.2.
        return ()
    x, y = spec.regression(results._sample)
    arrival = results._sample.panel.order[spec.rows]
    return tuple(statistics.successive_correlations(x, y, spec.groupings, arrival))


def _independent_errors(results: Any, *found: tuple[float, float]) -> Verdict:
    if not found:
        return Verdict(None, advice="The test needs residuals in groups of three rows.")
    failed = [(z, r) for z, r in found if z > LARGEST_Z and r > LARGEST_CORRELATION]
    z, correlation = max(failed or found)
    return Verdict(
        not failed,
        z,
        float(special.ndtr(-z)),
        "The probabilities are too high and the intervals too short; confirm each term by "
        "least squares with the same effects, clustered by unit, or by country if regions "
        "share shocks.",
        f"successive residuals have a correlation of {correlation:.2f}",
    )


def _measure_variances(results: Any) -> tuple[tuple[str, float, float], ...]:
    """The name, the SDs' ratio and the z of each term that is probably in."""
    spec = results._spec
    likely = results._prob_in(True)[results._column_terms] > 0.5
    if not likely.any() or results._fits_exactly:
        return ()
    # A group of one row has no residual.
    rows = np.ones(spec.nobs, bool)
    for codes in spec.groupings or ():
        rows &= np.bincount(codes)[codes] > 1
    x = (
        spec.regression(results._sample)[0]
        .compress(likely, axis=1)
        .compress(rows, axis=0)
    )
    terms = results._column_terms[likely]
    q, z = statistics.variance_ratios(x, results._fit.resid[rows], terms)
    names = [spec.terms[term].name for term in np.unique(terms)]
    return tuple(zip(names, np.sqrt(q).tolist(), z.tolist(), strict=True))


def _equal_variances(results: Any, *found: tuple[str, float, float]) -> Verdict:
    if not found:
        advice = "The test needs residuals, and a term with a probability above 0.5."
        return Verdict(None, advice=advice)
    failed = {t: r for t, r, z in found if r > LARGEST_SD_RATIO and z > LARGEST_Z}
    factors = ", ".join(f"{show(term)} {ratio:.2f}" for term, ratio in failed.items())
    return Verdict(
        not failed,
        max(failed.values() or [ratio for _, ratio, _ in found]),
        advice="Widen the interval of each of these terms by its factor, and trust its "
        f"probability less: {factors}.",
        figure=f"z = {max(z for _, _, z in found):.1f}",
    )


def _fixed_g(results: Any) -> Verdict:
    if results._fits_exactly:
        return Verdict(None, advice="The best model leaves no residuals.")
    left = float(results._unexplained_shares[0])
    inflation = 1 + (1 - left) / ((1 + results._spec.space.g_parameter) * left)
    return Verdict(
        inflation <= LARGEST_INFLATION,
        inflation,
        advice="The fit is too close for this g, so the intervals are too wide and the "
        'probabilities too low; pass g="hyper".',
        figure=f"g multiplies the best model's error variance by {inflation:.3g}",
    )


def _mixing(results: Any) -> Verdict:
    if len(results._fit.posterior.chains) < 2:
        return Verdict(None, advice="One chain cannot disagree; pass chains=4.")
    gaps = results.chain_spread["range"]
    name = gaps.index[gaps.argmax()][1]
    return Verdict(
        bool(gaps.max() <= LARGEST_CHAIN_GAP),
        gaps.max(),
        advice=f"The probability of {show(name)} is not settled; raise draws.",
        figure=f"the chains differ by {gaps.max():.2f}",
    )


def _way_to_absorb(results: Any) -> str:
    if results._spec.is_parametric:
        return 'absorb="country"'
    return f'{RECOMMENDED} and absorb="country"'


def true_matrix(cure: str) -> Check:
    """The row of a fit with weights."""
    return untested(
        "true_matrix",
        "the true matrix is among those given",
        f"Under a wrong matrix the intervals are too short; {cure}.",
        lambda results: getattr(results._spec, "has_weights", True),
    )


CHECKS = (
    Check(
        "independent_errors",
        "errors are independent within the absorbed groups",
        _independent_errors,
        # With weights, the model itself allows neighbouring rows to be correlated.
        lambda results: bool(results._spec.absorb) and not results._spec.has_weights,
        _measure_correlations,
    ),
    Check(
        "equal_variances",
        "the errors have one variance",
        _equal_variances,
        measure=_measure_variances,
    ),
    Check(
        "fixed_g",
        "the fixed g suits the closeness of the fit",
        _fixed_g,
        lambda results: results._spec.space.g_rule == "fixed",
    ),
    Check(
        "mixing",
        "the chains agree",
        _mixing,
        lambda results: results.method == "mc3",
        category=MixingWarning,
        in_tables=True,
    ),
    group_shocks(
        lambda results: results._spec.has_weights and not results._spec.absorb,
        _way_to_absorb,
    ),
    true_matrix("let every plausible matrix compete in weights="),
)
FILTER_CHECKS = (
    group_shocks(lambda results: True, "C(country) in the formula"),
    true_matrix("fit again with other plausible weights, and compare"),
)
