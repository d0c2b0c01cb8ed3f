"""The summary and the warnings of model averaging."""

from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.bma.core.estimator import Fit
from sm_spatial.bma.spec import Spec
from sm_spatial.tools.exceptions import MixingWarning, warn
from sm_spatial.tools.tables import Table, format_fixed, interval_labels
from sm_spatial.tools.validation import show

_LARGEST_CHAIN_GAP = 0.1


def statistics(spec: Spec, fit: Fit) -> dict[str, float]:
    """The headline figures."""
    return {
        "Candidate terms": spec.space.n_candidates,
        "Candidate matrices": len(spec.weights),
        "Posterior size": fit.posterior.mean_size,
        "Best model's prob.": fit.posterior.top.probs[0],
    }


def facts(spec: Spec, fit: Fit) -> dict[str, Any]:
    """The summary's top table."""
    space, chains = spec.space, fit.posterior.chains
    g = f"{spec.g}, " if isinstance(spec.g, str) else ""
    g += f"{'a' if spec.g == 'hyper' else 'g'} = {space.g_parameter:.6g}"
    facts = {
        "Candidate terms": space.n_candidates,
        "Candidate matrices": len(spec.weights),
        "Method": "enumeration" if chains is None else "MC3",
        "g-prior": "local empirical Bayes" if spec.g == "ebl" else g,
        "Model prior": spec.model_prior,
        "Prior size": f"{spec.prior_size:.4g}",
        "Posterior size": f"{fit.posterior.mean_size:.2f}",
        "Best model's prob.": fit.posterior.top.probs[0],
    }
    if spec.absorb:
        facts["Absorbed effects"] = spec.nobs - space.nobs + 1
    if chains is not None:
        facts["Chains x draws"] = f"{len(chains)} x {fit.draws:,}"
        facts["Burn-in"] = f"{fit.burn:,}"
        facts["Acceptance (terms)"] = format_fixed(chains[:, -2].mean())
        facts["Largest chain gap"] = format_fixed(
            np.ptp(chains[:, :-2], axis=0).max() if len(chains) > 1 else np.nan
        )
    return facts


def coefficients(frame: pd.DataFrame, alpha: float) -> Table:
    """The table of a ``summary_frame``."""
    low, high = interval_labels(alpha)
    shown = {
        "PIP": frame["pip"].map(format_fixed),
        "mean": frame["estimate"],
        "SD": frame["std_err"],
        low: frame["lower"],
        high: frame["upper"],
        "mean if in": frame["conditional_estimate"],
        "P(+) if in": frame["positive_if_included"].map(format_fixed),
    }
    return Table.from_frame(pd.DataFrame(shown))


def effects(frame: pd.DataFrame, alpha: float) -> Table:
    """The table of ``effects``."""
    names = dict(zip(("lower", "upper"), interval_labels(alpha), strict=True))
    return Table.from_frame(frame.rename(columns=names), "Effects")


def filters(spec: Spec, frame: pd.DataFrame, moran: pd.DataFrame) -> list[Table]:
    """The table of the filters, if there are any."""
    if all(w is None for w in spec.weights.values()):
        return []
    if spec.is_parametric:
        scalings = {k: "" if w is None else w.scaling for k, w in spec.weights.items()}
        table = frame.map(format_fixed).rename(
            columns={"prob": "posterior", "rho_sd": "SD"}
        )
        table.insert(0, "Weights", [scalings[name] for name, _ in spec.filter_labels])
        return [Table.from_frame(table, "Matrices and forms of dependence")]
    shown = {
        "Weights": [
            "no filter" if w is None else w.scaling for w in spec.weights.values()
        ],
        "prior": frame["prior"].map(format_fixed),
        "posterior": frame["prob"].map(format_fixed),
        "vectors": frame["n_eigenvectors"],
        "adj. R2": frame["rsquared_adj"].map(format_fixed),
        "resid. Moran": moran["moran_i"].map(format_fixed),
    }
    return [Table.from_frame(pd.DataFrame(shown), "Spatial filters")]


def notes(spec: Spec, fit: Fit) -> list[str]:
    """The sentences below the tables."""
    notes = ["Means, SDs and credible intervals count an excluded coefficient as zero."]
    if spec.always:
        notes.append(
            f"Always in, and not counted in the sizes: {', '.join(spec.always)}."
        )
    if spec.heredity:
        notes.append(
            "Interactions need their lower-order terms; the prior size is before that rule."
        )
    if spec.space.n_vectors.any():
        notes.append(
            "Filters are chosen on the response: they tend to shrink the slopes, and the "
            "matrices' probabilities are fragile."
        )
        notes.append(
            "Under spatial dependence these intervals are too short; pass "
            'dependence=["lag", "error", "durbin"].'
        )
    if spec.is_parametric:
        notes.append(
            "A coefficient means something else in each form of dependence; an effect does not."
        )
    if spec.absorb:
        notes.append(
            f"The effects of {', '.join(spec.absorb)} are absorbed. The errors are taken to "
            "be independent, within a unit too."
        )
    for (name, w), found in zip_longest(spec.weights.items(), spec.selections):
        if found is not None and found.n_leading:
            notes.append(
                f"{name}: a sparse eigensolver gave the {found.n_leading} leading vectors; "
                "no others were searched."
            )
        if w is not None and w.islands:
            notes.append(f"{name}: {len(w.islands)} island(s), kept as rows of zeros.")
    if fit.draws_unused:
        notes.append(
            "All models were enumerated, so draws, burn and chains were not needed."
        )
    return notes


def warn_of_mixing(spread: pd.DataFrame | None) -> None:
    """Warn if the chains of a ``chain_spread`` disagree."""
    if spread is not None and (gap := spread["range"]).max() > _LARGEST_CHAIN_GAP:
        warn(
            MixingWarning,
            f"the chains differ by {gap.max():.2f} in the probability of "
            f"{show(gap.index[gap.argmax()][1])}; raise draws",
        )
