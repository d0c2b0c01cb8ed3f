"""From options and data to the models that are averaged, with every refusal."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.spec import BaseSpec, shared_fields
from sm_spatial.bma.core.eigenvectors import Selection, select_vectors
from sm_spatial.bma.core.estimator import Reduced
from sm_spatial.bma.core.search import admissible_filters
from sm_spatial.bma.core.space import ModelSpace, log_model_prior
from sm_spatial.inputs.design import Design, Term
from sm_spatial.inputs.source import Sample, Source, refuse_response_on_right
from sm_spatial.tools.exceptions import MissingDataWarning, SpecificationWarning, warn
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.records import per_row, saveable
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
from sm_spatial.weights.align import align_weights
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
        The prior probability of each candidate matrix.
    selections : list
        How each matrix's vectors were chosen.
    means, lengths, vectors, loadings, space
        See :class:`Reduced`.
    """

    weights: dict[Any, SpatialWeights | None]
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

    @cached_property
    def terms(self) -> list[Term]:
        """The terms in the order of the search."""
        return _search_order(self.design, self.always)[0]

    @cached_property
    def reduced(self) -> Reduced:
        """What the numerics need."""
        columns = _search_order(self.design, self.always)[1]
        return Reduced(
            self.space, columns, self.means, self.lengths, self.vectors, self.loadings
        )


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
) -> tuple[Sample, Spec]:
    """Check the arguments of :class:`SpatialFilterBMA`, and choose the filters."""
    panel = source.index(entity, None, "cross-section")
    aligned = {
        name: None
        if w is None
        else align_weights(w, panel, name=f"weights {show(name)}")
        for name, w in _candidates(weights).items()
    }
    # W() in a formula has a meaning only when there is one matrix.
    lag = next(iter(aligned.values())) if len(aligned) == 1 else None
    sample = source.evaluate(
        panel,
        None if lag is None else lag._matrix,
        missing=missing,
        drop_intercept=True,
    )
    design, rows = sample.design, sample.complete
    _check_sample(sample)
    y, x = sample.endog[rows, 0], sample.exog[rows]
    shared = shared_fields(sample, rows, [source.intercept_name, *design.exog_names])
    cut = {
        name: None if w is None else cut_weights(w, rows, f"weights {show(name)}")
        for name, w in aligned.items()
    }
    if any(w is not None for w in cut.values()):
        warn_of_dropped_rows(rows)

    always = check_names(always, "always", [term.name for term in design.terms])
    heredity, exact = check_bool(heredity, "heredity"), check_bool(exact, "exact")
    filter_prior = _filter_prior(weights_prior, list(cut))
    g, hyper_a = _check_g(g, hyper_a)
    count = len(design.terms) - len(always)
    prior_size = _check_prior_size(model_prior, prior_size, count)
    tolerance = check_float(tolerance, "tolerance", 0)
    vectors, selections = _choose_filters(y, cut, tolerance, exact, n_leading)

    # The data are reduced to cross-products, so that N drops out of the search.
    n, k = x.shape
    require_memory(8.0 * (2 * len(cut) + 8) * k * k, f"averaging over {k:,} columns")
    terms, columns = _search_order(design, always)
    table = np.column_stack([x[:, columns], y])
    means = table.mean(axis=0)
    lengths = np.linalg.norm(table - means, axis=0)
    table = (table - means) / lengths
    loadings = [v.T @ table for v in vectors]
    filtered = (table - v @ c for v, c in zip(vectors, loadings, strict=True))
    named: dict[Any, float] = {
        "uip": n,
        "ric": k * k,
        "bric": max(n, k * k),
        "hyper": hyper_a,
        "ebl": 0,
    }
    space = ModelSpace(
        np.array([part.T @ part for part in filtered]),
        np.array([v.shape[1] for v in vectors], np.int64),
        np.cumsum([0, *(len(term.columns) for term in terms)], dtype=np.int64),
        len(always),
        _needs(terms if heredity else [], len(always)),
        log_model_prior(model_prior, count, prior_size),
        n,
        str(g) if g in ("ebl", "hyper") else "fixed",
        float(named.get(g, g)),
    )
    _check_space(space, list(cut), terms, table)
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
        exact=exact,
        tolerance=tolerance,
        filter_prior=filter_prior,
        selections=selections,
        vectors=vectors,
        loadings=loadings,
        means=means,
        lengths=lengths,
        space=space,
    )


def _check_sample(sample: Sample) -> None:
    design, rows = sample.design, sample.complete
    refuse_response_on_right(sample, "the filter takes the place of a spatial lag")
    if design.formula is not None and not design.has_intercept:
        raise ValueError("every model has an intercept; do not remove it")
    if not design.terms:
        raise ValueError(
            "there are no covariates; for a filter alone use EigenvectorFilter"
        )
    check_response(sample.endog[rows, 0], design.endog_names[0])
    x = sample.exog[rows]
    constant = np.ptp(x, axis=0) <= 1e-13 * np.abs(x).max(axis=0)
    if constant.any():
        names = list_some(np.array(design.exog_names)[constant])
        raise ValueError(f"these columns are constant: {names}; remove them")


def check_response(y: FloatArray, name: str) -> None:
    """Refuse a response that is too short or does not vary."""
    if len(y) < 5:
        raise ValueError(f"at least 5 complete rows are needed; got {len(y)}")
    if np.ptp(y) <= 1e-13 * np.abs(y).max():
        raise ValueError(f"the response {show(name)} is constant")


def _candidates(weights: Any) -> dict[Any, Any]:
    if isinstance(weights, Mapping):
        if not weights:
            raise ValueError("weights is empty; pass None for no filter")
        return dict(weights)
    if isinstance(weights, list | tuple) and not all(
        isinstance(row, list | tuple) for row in weights
    ):
        raise TypeError("name the candidate matrices: weights={'queen': W1, 'knn': W2}")
    return {"none" if weights is None else "W": weights}


def _filter_prior(given: Any, names: list[Any]) -> FloatArray:
    if given is None:
        return np.full(len(names), 1 / len(names))
    if not isinstance(given, Mapping | pd.Series):
        raise TypeError(
            "weights_prior must map each matrix's name to a positive number"
        )
    if set(given.keys()) != set(names):
        raise ValueError(
            f"weights_prior must name exactly {list_some(names, 30)}; "
            f"got {list_some(given.keys(), 30)}"
        )
    prior = np.array(
        [check_float(given[name], f"weights_prior[{name!r}]", 0) for name in names]
    )
    return prior / prior.sum()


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


def cut_weights(weights: SpatialWeights, rows: BoolArray, name: str) -> SpatialWeights:
    """Keep some units, and scale the weights as they were scaled before."""
    cut = weights if rows.all() else weights.subset(weights.ids[rows])
    if not cut._matrix.sum() > 0:
        raise ValueError(
            f"the {name} have no links among the complete rows, or no positive sum"
        )
    if rows.all():
        return cut
    if weights._is_row_standardized:
        return cut.normalize("row")
    if weights.scaling != "binary" and np.isclose(
        weights.spectral_radius, 1, atol=1e-4
    ):
        return cut.normalize("spectral")
    return cut


def warn_of_dropped_rows(rows: BoolArray) -> None:
    """The warning that goes with :func:`cut_weights`."""
    if not rows.all():
        warn(
            MissingDataWarning,
            f"{(~rows).sum()} row(s) with missing values were dropped; the weights were cut to "
            "the other units and their scaling was restored",
        )


def _choose_filters(
    y: FloatArray,
    weights: dict[Any, SpatialWeights | None],
    tolerance: float,
    exact: bool,
    n_leading: int | None,
) -> tuple[list[FloatArray], list[Selection | None]]:
    tuned = (tolerance, exact, n_leading) != (0.1, True, None)
    if tuned and all(w is None for w in weights.values()):
        warn(
            SpecificationWarning,
            "tolerance, exact and n_leading have no use without weights",
        )
    n_leading = None if n_leading is None else check_int(n_leading, "n_leading", 1)
    vectors: list[FloatArray] = [np.empty((len(y), 0))] * len(weights)
    selections: list[Selection | None] = [None] * len(weights)
    for z, (name, w) in enumerate(weights.items()):
        if w is not None:
            vectors[z], found = select_vectors(
                y, np.ones((len(y), 1)), w._matrix, tolerance, None, exact, n_leading
            )
            selections[z] = found
            warn_of_leftover(found, f"weights {show(name)}")
    return vectors, selections


def warn_of_leftover(selection: Selection, name: str) -> None:
    """Warn when a search ended with significant correlation."""
    z = selection.path[-1, 1]
    if abs(z) >= 1.96 and selection.stopped_by not in ("tolerance", "alpha"):
        advice = "; raise n_leading" if selection.n_leading else ""
        warn(
            SpecificationWarning,
            f"the filter of the {name} leaves spatial correlation (z = {z:.2f}){advice}",
        )


def _check_space(
    space: ModelSpace, names: list[Any], terms: list[Term], table: FloatArray
) -> None:
    """Tell of matrices and terms that are in no model with mass."""
    usable = admissible_filters(space)
    cause = (
        "the terms that are always in are collinear, or with the filter leave "
        "fewer than 2 degrees of freedom"
    )
    if not usable.size:
        raise ValueError(f"no model can be fitted: {cause}")
    if lost := [name for z, name in enumerate(names) if z not in usable]:
        warn(SpecificationWarning, f"{list_some(lost)} get no mass: {cause}")
    starts, first, barred = space.starts, space.n_always, []
    for i, term in enumerate(terms[first:], first):
        if first or len(term.columns) > 1:
            part = table[:, np.r_[: starts[first], starts[i] : starts[i + 1]]]
            if len(independent_columns(part.T @ part)) < part.shape[1]:
                barred.append(term.name)
    if barred:
        warn(
            SpecificationWarning,
            f"{list_some(barred)} can enter no model, so its zero probability is no "
            "evidence: its columns are collinear, as an empty cell makes them, or "
            "follow from the terms that are always in",
        )
