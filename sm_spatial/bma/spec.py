"""From options and data to the models that are averaged, with every refusal."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.spec import BaseSpec, shared_fields
from sm_spatial.bma import candidates, columns
from sm_spatial.bma.candidates import EIGENVECTORS, Candidates, FilterOptions
from sm_spatial.bma.core.dependence import FORMS
from sm_spatial.bma.core.eigenvectors import Selection
from sm_spatial.bma.core.estimator import Reduced
from sm_spatial.bma.core.search import admissible_filters
from sm_spatial.bma.core.space import ModelSpace, log_model_prior
from sm_spatial.inputs.design import Design, Term
from sm_spatial.inputs.source import Sample, Source
from sm_spatial.tools.exceptions import SpecificationWarning, warn
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.records import per_row, saveable
from sm_spatial.tools.typing import FloatArray, IntArray, Missing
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


@saveable("bma.spec")
@dataclass(frozen=True, eq=False, kw_only=True)
class Spec(BaseSpec):
    """The checked options, the filters, and the data reduced to cross-products.

    Attributes
    ----------
    weights, lag_weights
        The candidates, cut to the complete rows; and the matrix of ``W()``, if used.
    filter_prior : ndarray
        The prior probability of each filter: a matrix, or a matrix and a form.
    selections : list
        How each matrix's vectors were chosen.
    means, lengths, vectors, loadings, space
        See :class:`Reduced`.
    within : ndarray or None
        The covariates and the response, net of the effects in ``absorb``.
    """

    weights: Candidates
    lag_weights: SpatialWeights | None
    always: tuple[str, ...]
    heredity: bool
    g: str | float
    hyper_a: float
    model_prior: str
    prior_size: float
    exact: bool
    tolerance: float
    filter_prior: FloatArray
    selections: list[Selection | None]
    vectors: list[FloatArray] = per_row()
    loadings: list[FloatArray]
    means: FloatArray
    lengths: FloatArray
    space: ModelSpace
    dependence: tuple[str, ...] = EIGENVECTORS
    absorb: tuple[str, ...] = ()
    within: FloatArray | None = per_row(default=None)

    @property
    def is_parametric(self) -> bool:
        """Whether the filters are I - rho W, and not eigenvectors."""
        return self.space.dependence is not None

    @cached_property
    def filter_labels(self) -> list[tuple[Any, str]]:
        """The name of each filter's matrix, and its form."""
        return _filter_labels(self.weights, self.space)

    @cached_property
    def terms(self) -> list[Term]:
        """The terms in the order of the search."""
        return _search_order(self.design, self.always)[0]

    @cached_property
    def reduced(self) -> Reduced:
        """What the numerics need."""
        places = _search_order(self.design, self.always)[1]
        return Reduced(
            self.space,
            places,
            self.means,
            self.lengths,
            self.vectors,
            self.loadings,
            not self.absorb,
        )


def _filter_labels(weights: Candidates, space: ModelSpace) -> list[tuple[Any, str]]:
    names, lags = list(weights), space.dependence
    if lags is None:
        return [
            (name, "none" if w is None else EIGENVECTORS[0])
            for name, w in weights.items()
        ]
    return [(names[m], form) for m, form in zip(lags.matrices, lags.forms, strict=True)]


def _search_order(design: Design, always: Sequence[str]) -> tuple[list[Term], IntArray]:
    """The terms, first those that are always in, and their columns' places in the design."""
    terms = sorted(design.terms, key=lambda term: term.name not in always)
    names = [name for term in terms for name in term.columns]
    return terms, pd.Index(design.exog_names).get_indexer(names)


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
    dependence: str | Sequence[str],
    absorb: Any,
    progress: bool | None,
) -> tuple[Sample, Spec]:
    """Check the arguments of :class:`SpatialFilterBMA`, and prepare the filters."""
    given = candidates.name_candidates(weights)
    forms = candidates.check_dependence(dependence, given)
    has_theta = forms != EIGENVECTORS and any(FORMS[form][1] for form in forms)
    options = _filter_options(tolerance, exact, n_leading, forms, given)
    sample, cut, lag, groupings = _read_rows(source, given, entity, absorb, missing)
    rows = sample.complete & np.all(
        [codes >= 0 for codes in groupings.values()], axis=0
    )
    columns.check_response(sample.endog[rows, 0], sample.design.endog_names[0])
    sample = columns.without_empty_cells(sample, rows)
    design, y, x = sample.design, sample.endog[rows, 0], sample.exog[rows]
    columns.check_covariates(design, x)
    if has_theta and design.uses_weights:
        raise ValueError(
            f"dependence={list_some(forms)} adds the lag of every covariate; remove W() "
            'from the formula, or keep it with "lag" and "error" alone'
        )
    names = [source.intercept_name] * (not groupings) + design.exog_names
    shared = shared_fields(
        sample, rows, names + [f"W.{name}" for name in design.exog_names] * has_theta
    )
    shared["n_missing"] += int((sample.complete & ~rows).sum())

    always = check_names(always, "always", [term.name for term in design.terms])
    heredity = check_bool(heredity, "heredity")
    prior = candidates.matrix_prior(weights_prior, list(cut))
    g, hyper_a = _check_g(g, hyper_a)
    count = len(design.terms) - len(always)
    prior_size = _check_prior_size(model_prior, prior_size, count)

    # The data are reduced to cross-products, so that N drops out of the search.
    (n, k), within = x.shape, None
    n_tables = (
        2 * len(cut) if forms == EIGENVECTORS else len(cut) * (6 + 5 * len(forms))
    )
    require_memory(
        8.0 * (n_tables + 8) * (k + k * has_theta) ** 2, f"averaging over {k:,} columns"
    )
    table, (terms, places) = np.column_stack([x, y]), _search_order(design, always)
    if groupings:
        kept = {name: codes[rows] for name, codes in groupings.items()}
        within, n = columns.absorbed(
            table, kept, design.exog_names + design.endog_names
        )
    else:
        columns.warn_of_fixed_effects(design, always, x, y)
    table = (table if within is None else within)[:, np.r_[places, k]]
    means = table.mean(axis=0)
    lengths = np.linalg.norm(table - means, axis=0)
    table = (table - means) / lengths
    if forms == EIGENVECTORS:
        vectors, selections = candidates.choose_filters(
            y, cut, given, options, progress
        )
        loadings, lags = [v.T @ table for v in vectors], None
        filtered = (table - v @ c for v, c in zip(vectors, loadings, strict=True))
        gram = np.array([part.T @ part for part in filtered])
    else:
        gram, lags = candidates.parametric_filters(table, cut, forms, progress)
        vectors, loadings, selections = [], [], []
        prior = (prior / np.bincount(lags.matrices))[lags.matrices]
    named: dict[Any, float] = {
        "uip": n,
        "ric": k * k,
        "bric": max(n, k * k),
        "hyper": hyper_a,
        "ebl": 0,
    }
    space = ModelSpace(
        gram,
        np.array([v.shape[1] for v in vectors] or [0] * len(gram), np.int64),
        np.cumsum([0, *(len(term.columns) for term in terms)], dtype=np.int64),
        len(always),
        _needs(terms if heredity else [], len(always)),
        log_model_prior(model_prior, count, prior_size),
        n,
        str(g) if g in ("ebl", "hyper") else "fixed",
        float(named.get(g, g)),
        lags,
    )
    _check_space(space, _filter_labels(cut, space), terms, table)
    return sample, Spec(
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
        within=within,
    )


def _read_rows(
    source: Source, given: dict[Any, Any], entity: Any, absorb: Any, missing: Missing
) -> tuple[Sample, Candidates, SpatialWeights | None, dict[str, IntArray]]:
    """The sample, the matrices cut to its complete rows, that of W(), and the groupings."""
    panel = source.index(entity, None, "cross-section", allow_repeats=True)
    absorbs = absorb is not None and not (
        isinstance(absorb, list | tuple) and not absorb
    )
    filtered = any(w is not None for w in given.values())
    if absorbs and filtered:
        raise ValueError(
            "absorb= needs weights=None: the filters are for a cross-section"
        )
    if not absorbs:
        panel.refuse_repeats(
            "; for a panel with fixed effects pass absorb=[its unit and time columns], "
            "with weights=None"
        )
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
    cut = {
        name: None
        if w is None
        else candidates.cut_weights(w, rows, f"weights {show(name)}")
        for name, w in aligned.items()
    }
    if filtered:
        candidates.warn_of_dropped_rows(rows)
    groupings = (
        columns.read_groupings(source, sample, absorb, missing) if absorbs else {}
    )
    return sample, cut, lag, groupings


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


def _check_space(
    space: ModelSpace,
    labels: list[tuple[Any, str]],
    terms: list[Term],
    table: FloatArray,
) -> None:
    """Tell of filters and terms that are in no model with mass."""
    usable = admissible_filters(space)
    names = [label[0] if space.dependence is None else label for label in labels]
    cause = (
        "the terms that are always in are collinear, with each other or with their lags, "
        "or with the filter leave fewer than 2 degrees of freedom"
    )
    if not usable.size:
        raise ValueError(f"no model can be fitted: {cause}")
    if lost := [name for z, name in enumerate(names) if z not in usable]:
        warn(SpecificationWarning, f"{list_some(lost)} get no mass: {cause}")
    wide = space.n_always or space.starts[-1] > len(terms)
    barred = _barred(space, terms, table.T @ table, 1) if wide else []
    if barred:
        warn(
            SpecificationWarning,
            f"{list_some(barred)} can enter no model, so its zero probability is no "
            "evidence: its columns are collinear, or follow from the terms that are always in",
        )
    with_lags = {labels[z][0]: z for z in usable if space.copies[z] > 1}
    for name, z in with_lags.items():
        if alike := [
            t for t in _barred(space, terms, space.gram[z], 2) if t not in barred
        ]:
            warn(
                SpecificationWarning,
                f"{list_some(alike)} is collinear with its lag under the weights {show(name)}, "
                "so there it can enter only the lag and error forms",
            )


def _barred(
    space: ModelSpace, terms: list[Term], gram: FloatArray, copies: int
) -> list[str]:
    """The candidate terms that are singular beside those that are always in."""
    starts, barred = space.starts, []
    for i, term in enumerate(terms[space.n_always :], space.n_always):
        own = np.r_[: starts[space.n_always], starts[i] : starts[i + 1]]
        own = np.concatenate([own + copy * starts[-1] for copy in range(copies)])
        part = gram[np.ix_(own, own)]
        if part.diagonal().min() < 1e-11 or len(independent_columns(part)) < len(own):
            barred.append(term.name)
    return barred
