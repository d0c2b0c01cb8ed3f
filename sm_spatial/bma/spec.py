"""What a model of averaging knows once its input is read."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from sm_spatial.base.spec import BaseSpec
from sm_spatial.bma.candidates import EIGENVECTORS, Candidates
from sm_spatial.bma.columns import places_of
from sm_spatial.bma.core.eigenvectors import Selection
from sm_spatial.bma.core.estimator import Reduced
from sm_spatial.bma.core.space import ModelSpace
from sm_spatial.inputs.design import Design, Term
from sm_spatial.inputs.source import Sample
from sm_spatial.tools.records import per_row, saveable
from sm_spatial.tools.typing import FloatArray, IntArray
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
    groupings : list of ndarray or None
        The codes of each absorbed column, on the rows in use.
    default_dependence : bool
        Whether the caller left ``dependence`` unset.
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
    groupings: list[IntArray] | None = per_row(default=None)
    default_dependence: bool = False

    @property
    def has_weights(self) -> bool:
        """Whether any candidate is a matrix."""
        return any(w is not None for w in self.weights.values())

    @property
    def is_parametric(self) -> bool:
        """Whether the filters are I - rho W, and not eigenvectors."""
        return self.space.dependence is not None

    @cached_property
    def filter_labels(self) -> list[tuple[Any, str]]:
        """The name of each filter's matrix, and its form."""
        lags = self.space.dependence
        if lags is None:
            return [
                (name, "none" if w is None else EIGENVECTORS[0])
                for name, w in self.weights.items()
            ]
        names = list(self.weights)
        return [
            (names[m], form) for m, form in zip(lags.matrices, lags.forms, strict=True)
        ]

    @cached_property
    def terms(self) -> list[Term]:
        """The terms in the order of the search."""
        return search_order(self.design, self.always)

    @cached_property
    def reduced(self) -> Reduced:
        """What the numerics need."""
        return Reduced(
            self.space,
            places_of(self.design, self.terms),
            self.means,
            self.lengths,
            self.vectors,
            self.loadings,
            not self.absorb,
        )

    def regression(self, sample: Sample) -> tuple[FloatArray, FloatArray]:
        """The covariates and the response on the rows in use, net of absorbed effects."""
        if self.within is not None:
            return self.within[:, :-1], self.within[:, -1]
        return sample.exog.compress(self.rows, axis=0), sample.endog[self.rows, 0]


def search_order(design: Design, always: Sequence[str]) -> list[Term]:
    """The terms, first those that are always in."""
    return sorted(design.terms, key=lambda term: term.name not in always)
