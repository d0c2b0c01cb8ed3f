"""Model averaging over covariates and spatial filters."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from sm_spatial.base.model import SpatialModel
from sm_spatial.base.results import SpatialResultsWrapper
from sm_spatial.bma.core.eigenvectors import select_vectors
from sm_spatial.bma.core.search import (
    admissible_filters,
    enumerate_models,
    sample_models,
)
from sm_spatial.bma.core.space import ModelSpace, log_model_prior
from sm_spatial.bma.filter import check_response, leftover_doubt
from sm_spatial.bma.links import cut_weights, dropped_message
from sm_spatial.bma.results import SpatialFilterBMAResults
from sm_spatial.inputs.design import Term
from sm_spatial.inputs.source import Source, refuse_response_on_right
from sm_spatial.tools.exceptions import MissingDataWarning, SpecificationWarning
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import EvalEnv, FloatArray, IntArray, Missing, Seed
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

_QUICK_ENUMERATION = 2**22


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


@saveable("SpatialFilterBMA")
class SpatialFilterBMA(SpatialModel):
    """Bayesian model averaging over covariates and spatial weights matrices.

    A model is ``y = a + X_S b + E_z c + error``: a subset S of the terms, and the Moran
    eigenvectors that filter y under matrix z. ``b`` and ``c`` share Zellner's g-prior.

    Parameters
    ----------
    endog, exog : array_like
        The response and the covariates of a cross-section. There is always an intercept.
    weights : dict, SpatialWeights or None
        Candidate matrices by name, used as given. None is the candidate "no filter".
    entity : str or array_like, optional
        The units' ids; by default the index.
    g : {"bric", "uip", "ric", "ebl", "hyper"} or float
        max(N, K^2), N, K^2, local empirical Bayes, the hyper-g prior, or g itself. Here
        K counts the columns of the covariates.
    hyper_a : float
        The parameter of the hyper-g prior, above 2.
    model_prior : {"beta-binomial", "binomial", "uniform"}
        The prior over subsets of the candidate terms.
    prior_size : float, optional
        The expected number of candidate terms; by default half of them.
    always : sequence of str
        Terms that are in every model.
    tolerance : float
        A filter is complete when the absolute z of Moran's I falls below this.
    weights_prior : mapping, optional
        Relative prior probabilities of the matrices, by name; by default equal.
    heredity : bool
        Let an interaction enter only with its lower-order terms in the formula.
    exact, n_leading
        As in :meth:`EigenvectorFilter.fit`.
    missing : {"drop", "raise"}
        Dropping rows cuts the weights and restores their scaling.

    References
    ----------
    Crespo Cuaresma, J. and M. Feldkircher (2009). Spatial filtering, model uncertainty
    and the speed of income convergence in Europe. University of Innsbruck, Working Papers
    in Economics and Statistics 2009-17.
    """

    _data_attributes = ("_vectors",)

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        weights: Any = None,
        *,
        entity: Any = None,
        g: str | float = "bric",
        hyper_a: float = 3,
        model_prior: str = "beta-binomial",
        prior_size: float | None = None,
        always: Sequence[str] = (),
        tolerance: float = 0.1,
        weights_prior: Mapping[Any, float] | None = None,
        heredity: bool = False,
        exact: bool = True,
        n_leading: int | None = None,
        missing: Missing = "drop",
    ) -> None:
        source = Source.from_arrays(endog, exog)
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
        refuse_response_on_right(sample, "the filter takes the place of a spatial lag")
        design, rows = sample.design, sample.complete
        if design.formula is not None and not design.has_intercept:
            raise ValueError("every model has an intercept; do not remove it")
        if not design.terms:
            raise ValueError(
                "there are no covariates; for a filter alone use EigenvectorFilter"
            )
        super().__init__(sample, rows, [source.intercept_name, *design.exog_names])
        self._lag_weights = lag if design.uses_weights else None
        y, x = sample.endog[rows, 0], sample.exog[rows]
        check_response(y, design.endog_names[0])
        constant = np.ptp(x, axis=0) <= 1e-13 * np.abs(x).max(axis=0)
        if constant.any():
            names = list_some(np.array(design.exog_names)[constant])
            raise ValueError(f"these columns are constant: {names}; remove them")
        self.weights = {
            name: None if w is None else cut_weights(w, rows, f"weights {show(name)}")
            for name, w in aligned.items()
        }
        if not rows.all() and any(w is not None for w in aligned.values()):
            self._warn(MissingDataWarning, dropped_message(rows))

        self.always = check_names(
            always, "always", [term.name for term in design.terms]
        )
        self.heredity = check_bool(heredity, "heredity")
        self._filter_prior = _filter_prior(weights_prior, list(aligned))
        self._set_priors(g, hyper_a, model_prior, prior_size)
        self.exact = check_bool(exact, "exact")
        self.tolerance = check_float(tolerance, "tolerance", 0)
        tuned = (self.tolerance, self.exact, n_leading) != (0.1, True, None)
        if tuned and all(w is None for w in aligned.values()):
            self._warn(
                SpecificationWarning,
                "tolerance, exact and n_leading have no use without weights",
            )
        self._choose_filters(
            y, None if n_leading is None else check_int(n_leading, "n_leading", 1)
        )
        self._reduce(y, x)
        if barred := self._singular_terms(x):
            self._warn(
                SpecificationWarning,
                f"{list_some(barred)} can enter no model, so its zero probability is no "
                "evidence: its columns are collinear, as an empty cell makes them, or "
                "follow from the terms that are always in",
            )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        weights: Any = None,
        *,
        entity: Any = None,
        g: str | float = "bric",
        hyper_a: float = 3,
        model_prior: str = "beta-binomial",
        prior_size: float | None = None,
        always: Sequence[str] = (),
        tolerance: float = 0.1,
        weights_prior: Mapping[Any, float] | None = None,
        heredity: bool = False,
        exact: bool = True,
        n_leading: int | None = None,
        subset: Any = None,
        eval_env: EvalEnv = None,
        missing: Missing = "drop",
    ) -> Self:
        """Build the model from a formula; the columns of one term enter together.

        ``subset`` and ``eval_env`` are as in statsmodels; the rest as in the class.
        """
        source = Source.from_formula(formula, data, subset, eval_env)
        return cls(
            source,
            None,
            weights,
            entity=entity,
            g=g,
            hyper_a=hyper_a,
            model_prior=model_prior,
            prior_size=prior_size,
            always=always,
            tolerance=tolerance,
            weights_prior=weights_prior,
            heredity=heredity,
            exact=exact,
            n_leading=n_leading,
            missing=missing,
        )

    def _set_priors(
        self, g: str | float, hyper_a: float, model_prior: str, prior_size: float | None
    ) -> None:
        self.g: str | float = (
            check_choice(g, "g", ("uip", "ric", "bric", "ebl", "hyper"))
            if isinstance(g, str)
            else check_float(g, "g", 0)
        )
        self.hyper_a = check_float(hyper_a, "hyper_a", 2)
        if self.hyper_a != 3 and g != "hyper":
            raise ValueError('hyper_a applies only with g="hyper"')
        self.model_prior = check_choice(
            model_prior, "model_prior", ("uniform", "binomial", "beta-binomial")
        )
        count = len(self._design.terms) - len(self.always)
        self.prior_size = (
            count / 2
            if prior_size is None
            else check_float(prior_size, "prior_size", 0, count)
        )
        if model_prior == "uniform" and self.prior_size != count / 2:
            raise ValueError(
                f"the uniform prior expects {count / 2:g} terms; "
                'for another prior_size use model_prior="binomial"'
            )

    def _choose_filters(self, y: FloatArray, n_leading: int | None) -> None:
        self._vectors: Any = []
        self._selections: list[Any] = []
        for name, w in self.weights.items():
            vectors: FloatArray = np.empty((len(y), 0))
            selection = None
            if w is not None:
                vectors, selection = select_vectors(
                    y,
                    np.ones((len(y), 1)),
                    w._matrix,
                    self.tolerance,
                    exact=self.exact,
                    n_leading=n_leading,
                )
                if doubt := leftover_doubt(selection, f"weights {show(name)}"):
                    self._warn(SpecificationWarning, doubt)
            self._vectors.append(vectors)
            self._selections.append(selection)

    @property
    def _terms(self) -> list[Term]:
        """The terms in the order of the search: those that are always in come first."""
        return sorted(self._design.terms, key=lambda term: term.name not in self.always)

    @cached_property
    def _columns(self) -> IntArray:
        """For each column of the search, its place in the design."""
        names = [name for term in self._terms for name in term.columns]
        return pd.Index(self._design.exog_names).get_indexer(names)

    def _singular_terms(self, x: FloatArray) -> list[str]:
        """The candidates that are singular beside the terms that are always in."""
        centred = x[:, self._columns] - x.mean(axis=0)[self._columns]
        starts, first = self._space.starts, len(self.always)
        barred = []
        for i, term in enumerate(self._terms[first:], first):
            if not first and len(term.columns) == 1:
                continue
            part = centred[:, np.r_[: starts[first], starts[i] : starts[i + 1]]]
            if len(independent_columns(part.T @ part)) < part.shape[1]:
                barred.append(term.name)
        return barred

    def _reduce(self, y: FloatArray, x: FloatArray) -> None:
        """Reduce the data to cross-products, so that N drops out of the search."""
        n, k = x.shape
        require_memory(
            8.0 * (2 * len(self.weights) + 8) * k * k, f"averaging over {k:,} columns"
        )
        table = np.column_stack([x[:, self._columns], y])
        self._means = table.mean(axis=0)
        self._lengths = np.linalg.norm(table - self._means, axis=0)
        table = (table - self._means) / self._lengths
        self._loadings = [vectors.T @ table for vectors in self._vectors]
        filtered = (
            table - v @ c for v, c in zip(self._vectors, self._loadings, strict=True)
        )
        named: dict[Any, float] = {
            "uip": n,
            "ric": k * k,
            "bric": max(n, k * k),
            "hyper": self.hyper_a,
            "ebl": 0,
        }
        terms, n_always = self._terms, len(self.always)
        self._space = ModelSpace(
            np.array([part.T @ part for part in filtered]),
            np.array([vectors.shape[1] for vectors in self._vectors], np.int64),
            np.cumsum([0, *(len(term.columns) for term in terms)], dtype=np.int64),
            n_always,
            _needs(terms if self.heredity else [], n_always),
            log_model_prior(self.model_prior, len(terms) - n_always, self.prior_size),
            n,
            str(self.g) if self.g in ("ebl", "hyper") else "fixed",
            float(named.get(self.g, self.g)),
        )
        usable = admissible_filters(self._space)
        cause = (
            "the terms that are always in are collinear, or with the filter leave "
            "fewer than 2 degrees of freedom"
        )
        if not usable.size:
            raise ValueError(f"no model can be fitted: {cause}")
        if lost := [name for z, name in enumerate(self.weights) if z not in usable]:
            self._warn(SpecificationWarning, f"{list_some(lost)} get no mass: {cause}")

    def fit(
        self,
        method: Literal["auto", "enumerate", "mc3"] = "auto",
        draws: int | None = None,
        burn: int | None = None,
        chains: int | None = None,
        *,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> SpatialResultsWrapper:
        """Compute the posterior.

        Parameters
        ----------
        method : {"auto", "enumerate", "mc3"}
            "auto" enumerates up to 2^22 models, and samples above that.
        draws, burn, chains : int, optional
            For MC3: iterations kept in each chain (1,000,000), iterations discarded before
            them (a tenth of ``draws``), and the number of chains (4).
        rng : int or Generator, optional
            One seed gives the same result for any ``n_jobs``.
        n_jobs : int, optional
            Workers for chains, or for blocks of an enumeration.
        progress : bool
            Show a progress bar.

        Returns
        -------
        SpatialFilterBMAResults
        """
        check_choice(method, "method", ("auto", "enumerate", "mc3"))
        if self._stored_sample is None:
            raise ValueError("this needs the data, which remove_data() has removed")
        tuned = (draws, burn, chains) != (None, None, None)
        if tuned and method == "enumerate":
            raise ValueError(
                'draws, burn and chains do not apply to method="enumerate"'
            )
        draws = 1_000_000 if draws is None else check_int(draws, "draws", 1)
        burn = draws // 10 if burn is None else check_int(burn, "burn")
        chains = 4 if chains is None else check_int(chains, "chains", 1)
        space = self._space
        quick = len(space.gram) * 2**space.n_candidates <= _QUICK_ENUMERATION
        if method == "enumerate" or (method == "auto" and quick):
            posterior = enumerate_models(space, self._filter_prior, n_jobs, progress)
            results = SpatialFilterBMAResults(self, posterior, None, None, tuned)
        else:
            posterior = sample_models(
                space, self._filter_prior, draws, burn, chains, rng, n_jobs, progress
            )
            results = SpatialFilterBMAResults(self, posterior, draws, burn, False)
        return SpatialResultsWrapper(results)
