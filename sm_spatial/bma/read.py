"""From options and data to the models that are averaged, with every refusal."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.spec import SharedFields, shared_fields
from sm_spatial.bma import candidates, columns
from sm_spatial.bma.candidates import EIGENVECTORS, Candidates, FilterOptions
from sm_spatial.bma.core.dependence import FORMS
from sm_spatial.bma.core.search import admissible_filters
from sm_spatial.bma.core.space import ModelSpace, log_model_prior
from sm_spatial.bma.spec import Spec, search_order
from sm_spatial.inputs.design import Term
from sm_spatial.inputs.groups import Groups
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Sample, Source
from sm_spatial.tools.exceptions import SpecificationWarning, warn
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray, Missing
from sm_spatial.tools.validation import (
    check_bool,
    check_choice,
    check_float,
    check_int,
    check_names,
    independent_columns,
    list_some,
    show,
)
from sm_spatial.weights.align import align_weights, warn_of_mixed_orders
from sm_spatial.weights.core import SpatialWeights


def read_spec(
    source: Source,
    weights: Any,
    *,
    entity: Any,
    g: str | float,
    hyper_a: float,
    model_prior: str,
    prior_size: float | None,
    always: Sequence[str],
    tolerance: float,
    weights_prior: Mapping[Any, float] | None,
    heredity: bool,
    exact: bool,
    n_leading: int | None,
    missing: Missing,
    dependence: str | Sequence[str] | None,
    absorb: Any,
    progress: bool | None,
) -> tuple[Sample, Spec]:
    """Check the arguments of :class:`SpatialFilterBMA`, and prepare the filters."""
    given = candidates.name_candidates(weights)
    forms = candidates.check_dependence(dependence, given)
    options = _filter_options(tolerance, exact, n_leading, forms, given)
    heredity = check_bool(heredity, "heredity")
    g, hyper_a = _check_g(g, hyper_a)
    prior = candidates.matrix_prior(weights_prior, list(given))

    panel = source.index(entity, None, "cross-section", allow_repeats=True)
    groupings = columns.read_groupings(source, panel, absorb, missing)
    _check_layout(panel, list(groupings), given, forms)
    sample, rows, cut, lag = _read_rows(source, panel, given, groupings, missing)
    design = sample.design
    shared = _shared_fields(source, sample, rows, forms, len(cut), bool(groupings))

    always = check_names(always, "always", [term.name for term in design.terms])
    terms = search_order(design, always)
    n_candidates = len(terms) - len(always)
    prior_size = _check_prior_size(model_prior, prior_size, n_candidates)

    table = np.column_stack([sample.exog[rows], sample.endog[rows]])
    table, nobs, codes = columns.absorbed(table, rows, groupings, design)
    groups = _groups(groupings, codes) if forms != EIGENVECTORS else None
    in_order = table[:, [*columns.places_of(design, terms), -1]]
    scaled, means, lengths = _standardise(in_order)

    # The data are reduced to cross-products, so that N drops out of the search.
    lags = None
    if forms == EIGENVECTORS:
        vectors, selections = candidates.choose_filters(
            table[:, -1], cut, given, options, progress
        )
        loadings: list[FloatArray] = [v.T @ scaled for v in vectors]
        filtered = (scaled - v @ c for v, c in zip(vectors, loadings, strict=True))
        gram = np.array([part.T @ part for part in filtered])
    else:
        gram, lags = candidates.parametric_filters(scaled, cut, forms, groups, progress)
        vectors, loadings, selections = [], [], []
        prior = (prior / np.bincount(lags.matrices))[lags.matrices]
    space = ModelSpace(
        gram,
        np.array([v.shape[1] for v in vectors] or [0] * len(gram), np.int64),
        np.cumsum([0, *(len(term.columns) for term in terms)], dtype=np.int64),
        len(always),
        _needs(terms if heredity else [], len(always)),
        log_model_prior(model_prior, n_candidates, prior_size),
        nobs,
        *_g_rule(g, hyper_a, nobs, len(design.exog_names)),
        lags,
    )
    spec = Spec(
        **shared,
        weights=cut,
        lag_weights=lag if design.uses_weights else None,
        always=always,
        heredity=heredity,
        g=g,
        hyper_a=hyper_a,
        model_prior=model_prior,
        prior_size=prior_size,
        exact=options.exact,
        tolerance=options.tolerance,
        filter_prior=prior,
        selections=selections,
        vectors=vectors,
        loadings=loadings,
        means=means,
        lengths=lengths,
        space=space,
        dependence=forms,
        absorb=tuple(groupings),
        within=table if groupings else None,
        groupings=codes,
        groups=groups,
        default_dependence=dependence is None,
    )
    _check_space(spec, scaled.T @ scaled)
    if not groupings:
        columns.warn_of_fixed_effects(
            design, always, table, any(space.has_rho), _cure(spec)
        )
    return sample, spec


def _cure(spec: Spec) -> str:
    """How to absorb dummies that are always in."""
    cure = "take them out of the formula and pass absorb= with their column"
    if spec.has_weights and not spec.is_parametric:
        return f"{cure}, and {candidates.RECOMMENDED}"
    return cure


def _check_layout(
    panel: PanelIndex, absorb: list[str], given: dict[Any, Any], forms: tuple[str, ...]
) -> None:
    """Weights need a cross-section, with at most one absorbed column."""
    if all(w is None for w in given.values()):
        if not absorb:
            panel.refuse_repeats(
                "; for a panel pass absorb=[its unit and time columns]"
            )
        return
    for_panels = (
        "for a panel with weights use DynamicSpatialGMM, or pass weights=None and "
        "absorb=[its unit and time columns]"
    )
    panel.refuse_repeats(f"; {for_panels}")
    if len(absorb) > 1:
        raise ValueError(
            f"beside weights, absorb= takes one column of a cross-section, not "
            f"{list_some(absorb)}; {for_panels}"
        )
    if absorb and forms == EIGENVECTORS:
        raise ValueError(
            "eigenvectors take no absorbed effects: absorb= needs weights=None, or in a "
            f"cross-section {candidates.RECOMMENDED}"
        )


def _read_rows(
    source: Source,
    panel: PanelIndex,
    given: dict[Any, Any],
    groupings: dict[str, IntArray],
    missing: Missing,
) -> tuple[Sample, BoolArray, Candidates, SpatialWeights | None]:
    """The sample, its rows in use, the matrices cut to those, and the matrix of W()."""
    aligned = {
        name: None
        if w is None
        else align_weights(w, panel, name=f"weights {show(name)}")
        for name, w in given.items()
    }
    warn_of_mixed_orders(aligned.values())
    # W() in a formula has a meaning only when there is one matrix.
    lag = next(iter(aligned.values())) if len(aligned) == 1 else None
    sample = source.evaluate(
        panel,
        None if lag is None else lag._matrix,
        missing=missing,
        drop_intercept=True,
    )
    columns.check_design(
        sample, 'the filter takes the place of a spatial lag; see dependence="lag"'
    )
    rows = sample.complete
    for codes in groupings.values():
        rows = rows & (codes >= 0)
    cut = {
        name: None
        if w is None
        else candidates.cut_weights(w, rows, f"weights {show(name)}")
        for name, w in aligned.items()
    }
    if any(w is not None for w in cut.values()):
        candidates.warn_of_dropped_rows(rows)
    columns.check_response(sample.endog[rows, 0], sample.design.endog_names[0])
    sample = columns.without_empty_cells(sample, rows)
    columns.check_covariates(sample.design, sample.exog[rows])
    return sample, rows, cut, lag


def _shared_fields(
    source: Source,
    sample: Sample,
    rows: BoolArray,
    forms: tuple[str, ...],
    n_matrices: int,
    absorbs: bool,
) -> SharedFields:
    """Name the parameters, unless their cross-products would not fit in memory."""
    design = sample.design
    names = design.exog_names
    if forms != EIGENVECTORS and any(FORMS[form].has_theta for form in forms):
        if design.uses_weights:
            raise ValueError(
                f"dependence={list_some(forms)} adds the lag of every covariate; remove W() "
                'from the formula, or keep it with "lag" and "error" alone'
            )
        names = [*names, *(f"W.{name}" for name in names)]
    n_tables = 8 + n_matrices * (2 if forms == EIGENVECTORS else 6 + 5 * len(forms))
    task = f"averaging over {len(design.exog_names):,} columns"
    require_memory(8.0 * n_tables * len(names) ** 2, task)
    shared = shared_fields(
        sample, rows, names if absorbs else [source.intercept_name, *names]
    )
    shared["n_missing"] += int((sample.complete & ~rows).sum())
    return shared


def _groups(groupings: dict[str, IntArray], codes: list[IntArray]) -> Groups | None:
    """The one grouping beside weights, on the rows in use. Its labels are never shown."""
    if not groupings:
        return None
    (name,) = groupings
    return Groups(pd.RangeIndex(codes[0].max() + 1, name=name), codes[0])


def _standardise(table: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The columns centred and of length one, and their means and lengths."""
    means = table.mean(axis=0)
    lengths = np.linalg.norm(table - means, axis=0)
    return (table - means) / lengths, means, lengths


def _g_rule(g: str | float, hyper_a: float, nobs: int, k: int) -> tuple[str, float]:
    """The ``g_rule`` and ``g_parameter`` of the model space."""
    if g == "hyper":
        return "hyper", hyper_a
    if g == "ebl":
        return "ebl", 0.0
    named: dict[Any, float] = {"uip": nobs, "ric": k * k, "bric": max(nobs, k * k)}
    return "fixed", float(named.get(g, g))


def _filter_options(
    tolerance: float,
    exact: bool,
    n_leading: int | None,
    forms: tuple[str, ...],
    weights: dict[Any, Any],
) -> FilterOptions:
    options = FilterOptions(
        check_float(tolerance, "tolerance", 0),
        check_bool(exact, "exact"),
        None if n_leading is None else check_int(n_leading, "n_leading", 1),
    )
    if options != FilterOptions():
        if forms != EIGENVECTORS:
            raise ValueError(
                'tolerance, exact and n_leading apply only to dependence="eigenvectors"'
            )
        if all(w is None for w in weights.values()):
            warn(
                SpecificationWarning,
                "tolerance, exact and n_leading have no use without weights",
            )
    return options


def _needs(terms: list[Term], n_always: int) -> IntArray:
    """Pairs of an interaction and a lower-order term of it."""
    factors = [set(term.factors) for term in terms]
    pairs = [
        (i, j)
        for i, child in enumerate(factors)
        if len(child) > 1
        for j in range(n_always, len(terms))
        if factors[j] < child
    ]
    for i, j in pairs:
        if i < n_always:
            raise ValueError(
                f"{show(terms[i].name)} is always in, so with heredity "
                f"{show(terms[j].name)} must be too"
            )
    return np.array(pairs, np.int64).reshape(-1, 2)


def _check_g(g: str | float, hyper_a: float) -> tuple[str | float, float]:
    if isinstance(g, str):
        check_choice(g, "g", ("uip", "ric", "bric", "ebl", "hyper"))
    else:
        g = check_float(g, "g", 0)
    hyper_a = check_float(hyper_a, "hyper_a", 2)
    if hyper_a != 3 and g != "hyper":
        raise ValueError('hyper_a applies only with g="hyper"')
    return g, hyper_a


def _check_prior_size(model_prior: str, size: float | None, count: int) -> float:
    check_choice(model_prior, "model_prior", ("uniform", "binomial", "beta-binomial"))
    size = count / 2 if size is None else check_float(size, "prior_size", 0, count)
    if model_prior == "uniform" and size != count / 2:
        raise ValueError(
            f"the uniform prior expects {count / 2:g} terms; "
            'for another prior_size use model_prior="binomial"'
        )
    return size


def _check_space(spec: Spec, gram: FloatArray) -> None:
    """Tell of filters and terms that are in no model with mass."""
    space = spec.space
    labels = spec.filter_labels
    usable = admissible_filters(space)
    cause = (
        "the terms that are always in are collinear, with each other or with their lags, "
        "or with the filter leave fewer than 2 degrees of freedom"
    )
    if not usable.size:
        raise ValueError(f"no model can be fitted: {cause}")
    names = labels if spec.is_parametric else list(spec.weights)
    lost = [name for z, name in enumerate(names) if z not in usable]
    if lost:
        warn(SpecificationWarning, f"{list_some(lost)} get no mass: {cause}")
    # One column alone is never singular.
    can_be_singular = space.n_always or space.starts[-1] > space.n_terms
    barred = _barred(space, spec.terms, gram, 1) if can_be_singular else []
    if barred:
        warn(
            SpecificationWarning,
            f"{list_some(barred)} can enter no model, so its zero probability is no "
            "evidence: its columns are collinear, or follow from the terms that are always in",
        )
    with_lags = {labels[z][0]: z for z in usable if space.copies[z] > 1}
    alike = {
        name: [
            t for t in _barred(space, spec.terms, space.gram[z], 2) if t not in barred
        ]
        for name, z in with_lags.items()
    }
    matrices = [name for name, terms in alike.items() if terms]
    if matrices:
        terms = dict.fromkeys(term for name in matrices for term in alike[name])
        warn(
            SpecificationWarning,
            f"{list_some(terms)} is collinear with its lag under the weights "
            f"{list_some(matrices, 20)}, so there it can enter only the lag and error forms",
        )


def _barred(
    space: ModelSpace, terms: list[Term], gram: FloatArray, copies: int
) -> list[str]:
    """The candidate terms that are singular beside those that are always in."""
    starts = space.starts
    barred = []
    for i, term in enumerate(terms[space.n_always :], space.n_always):
        own = np.r_[: starts[space.n_always], starts[i] : starts[i + 1]]
        own = np.concatenate([own + copy * starts[-1] for copy in range(copies)])
        part = gram[np.ix_(own, own)]
        if part.diagonal().min() < 1e-11 or len(independent_columns(part)) < len(own):
            barred.append(term.name)
    return barred
