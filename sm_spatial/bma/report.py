"""The summary and the warnings of model averaging."""

from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.bma.candidates import RECOMMENDED
from sm_spatial.bma.core.estimator import Fit
from sm_spatial.bma.spec import Spec
from sm_spatial.inputs.design import Term
from sm_spatial.tools.exceptions import SpecificationWarning, warn
from sm_spatial.tools.tables import Table, format_fixed, interval_labels
from sm_spatial.tools.validation import list_some

# A term with more columns than this, as fixed effects have, is left out of the tables.
_MOST_COLUMNS_SHOWN = 12
# The default filter does no harm with less posterior probability than this.
_NEGLIGIBLE_MASS = 0.01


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
    space = spec.space
    chains = fit.posterior.chains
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
    if spec.absorb and not spec.groups:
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
    if not spec.has_weights:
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


def long_terms(spec: Spec) -> list[Term]:
    """The terms that the tables leave out."""
    return [t for t in spec.design.terms if len(t.columns) > _MOST_COLUMNS_SHOWN]


def notes(spec: Spec, fit: Fit, pip: pd.Series) -> list[str]:
    """The sentences below the tables."""
    notes = ["Means, SDs and credible intervals count an excluded coefficient as zero."]
    for term in long_terms(spec):
        notes.append(
            f"{term.name} has the PIP {pip[term.name]:.3f}; its {len(term.columns)} columns "
            "are in summary_frame()."
        )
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
        if not spec.default_dependence:  # The default has a warning in its place.
            notes.append(
                "Under spatial dependence these intervals are too short; "
                f"pass {RECOMMENDED}."
            )
    if spec.is_parametric:
        notes.append(
            "A coefficient means something else in each form of dependence; an effect does not."
        )
    if spec.absorb:
        notes.append(f"The effects of {', '.join(spec.absorb)} are absorbed.")
    for name, found in zip(spec.weights, spec.selections, strict=False):
        if found is not None and found.n_leading:
            notes.append(
                f"{name}: a sparse eigensolver gave the {found.n_leading} leading vectors; "
                "no others were searched."
            )
    matrices = {name: w for name, w in spec.weights.items() if w is not None}
    islands = [
        f"{len(w.islands)} in {name}" for name, w in matrices.items() if w.islands
    ]
    if islands:
        notes.append(f"Islands, kept as rows of zeros: {', '.join(islands)}.")
    if fit.draws_unused:
        notes.append(
            "All models were enumerated, so draws, burn and chains were not needed."
        )
    return notes


def warn_of_default(spec: Spec, fit: Fit) -> None:
    """Warn of an eigenvector filter that has mass, unless the caller asked for it."""
    mass = fit.posterior.filter_probs[spec.space.n_vectors > 0].sum()
    if spec.default_dependence and mass > _NEGLIGIBLE_MASS:
        warn(
            SpecificationWarning,
            "the default filter, by eigenvectors, gives biased slopes and intervals that are "
            f'too short; pass {RECOMMENDED}, or dependence="eigenvectors" to replicate a study',
        )


def warn_of_exact_fit(terms: tuple[str, ...]) -> None:
    """Warn that the best model, with these terms, leaves no residuals."""
    warn(
        SpecificationWarning,
        f"the response is an exact function of {list_some(terms)}, so the SDs and intervals "
        "mean nothing; remove a term that it was computed from",
    )
