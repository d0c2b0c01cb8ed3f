"""The eigenvector filter on its own, for use in any regression."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from sm_spatial.base.model import FromSpec, SpatialModel
from sm_spatial.base.results import BaseResults
from sm_spatial.base.spec import BaseSpec, shared_fields
from sm_spatial.bma.candidates import (
    cut_weights,
    warn_of_dropped_rows,
    warn_of_leftover,
)
from sm_spatial.bma.checks import FILTER_CHECKS
from sm_spatial.bma.columns import check_design, check_response
from sm_spatial.bma.core.eigenvectors import Eigenbasis, Selection, select_vectors
from sm_spatial.inputs.source import Sample, Source
from sm_spatial.tools.records import per_row, saveable
from sm_spatial.tools.tables import Summary, Table
from sm_spatial.tools.typing import EvalEnv, FloatArray, Missing, Raised
from sm_spatial.tools.validation import (
    check_alpha,
    check_bool,
    check_disp,
    check_float,
    check_full_rank,
    check_int,
)
from sm_spatial.weights.align import align_weights
from sm_spatial.weights.core import SpatialWeights


@saveable("filter.spec")
@dataclass(frozen=True, eq=False, kw_only=True)
class FilterSpec(BaseSpec):
    """The weights, cut to the complete rows."""

    weights: SpatialWeights


@saveable("filter.fit")
@dataclass(frozen=True, eq=False, kw_only=True)
class FilterFit:
    """The chosen vectors, and the search."""

    vectors: FloatArray = per_row()
    selection: Selection
    warnings: Raised = ()


def _projected(sample: Sample) -> FloatArray:
    exog = sample.exog[sample.complete]
    return np.column_stack([np.ones(len(exog)), exog])


def _read_spec(
    source: Source, weights: Any, entity: Any, missing: Missing
) -> tuple[Sample, FilterSpec]:
    panel = source.index(entity, None, "cross-section", allow_repeats=True)
    panel.refuse_repeats("; the filter takes a cross-section, so choose one period")
    aligned = align_weights(weights, panel)
    sample = source.evaluate(
        panel, aligned._matrix, missing=missing, drop_intercept=True
    )
    design = sample.design
    rows = sample.complete
    check_design(sample, "the filter takes the place of a spatial lag")
    check_response(sample.endog[rows, 0], design.endog_names[0])
    check_full_rank(_projected(sample), ["Intercept", *design.exog_names])
    cut = cut_weights(aligned, rows, "weights")
    warn_of_dropped_rows(rows)
    return sample, FilterSpec(**shared_fields(sample, rows, []), weights=cut)


@saveable("EigenvectorFilter")
class EigenvectorFilter(SpatialModel[FilterSpec]):
    """Chooses Moran eigenvectors that remove the spatial correlation of residuals.

    Each step of the search of Tiefelsdorf and Griffith adds the vector that leaves the
    smallest absolute z of Moran's I. The vectors of a repeated eigenvalue enter together.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like, optional
        Regressors to project out of the response and the matrix (the error model). An
        intercept is always projected out.
    weights : SpatialWeights
        Used as given, then symmetrised. Islands stay, as rows of zeros.
    entity : str or array_like, optional
        The units' ids; by default the index.
    missing : {"drop", "raise"}
        Dropping rows cuts the weights and restores their scaling.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> data, weights = sms.datasets.simulate_spatial_bma("knn", rng=0)
    >>> found = sms.EigenvectorFilter.from_formula("y ~ 1", data, weights["knn"]).fit()
    >>> found.stopped_by, len(found.vectors)
    ('tolerance', 255)
    """

    weights = FromSpec()

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        weights: Any = None,
        *,
        entity: Any = None,
        missing: Missing = "drop",
    ) -> None:
        if weights is None:
            raise TypeError("a filter needs weights")
        self._read(_read_spec, locals())

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        weights: Any = None,
        *,
        entity: Any = None,
        subset: Any = None,
        eval_env: EvalEnv = None,
        missing: Missing = "drop",
    ) -> Self:
        """Build the filter from ``"y ~ 1"``, or ``"y ~ x1 + x2"`` for the error model.

        ``subset`` and ``eval_env`` are as in statsmodels; the rest as in the class.
        """
        return cls._from_formula(locals())

    def fit(
        self,
        tolerance: float | None = None,
        *,
        alpha: float | None = None,
        exact: bool = True,
        n_leading: int | None = None,
        disp: bool = False,
    ) -> "EigenvectorFilterResults":
        """Run the search.

        Parameters
        ----------
        tolerance : float, optional
            Stop when the absolute z falls below this (0.1 by default), or has grown.
        alpha : float, optional
            Stop instead when the two-sided p-value reaches this.
        exact : bool
            Score each candidate by its own moments, or else by the current model's.
        n_leading : int, optional
            Search so many leading vectors, from a sparse eigensolver. By default all
            vectors up to 3,000 units, and 200 above.
        disp : False
            Accepted as in statsmodels; nothing is printed.

        Returns
        -------
        EigenvectorFilterResults
        """
        check_disp(disp)
        if tolerance is not None and alpha is not None:
            raise ValueError("give tolerance or alpha, not both")
        vectors, selection = select_vectors(
            self._sample.endog[self._sample.complete, 0],
            Eigenbasis(_projected(self._sample), self._spec.weights._matrix),
            0.1 if tolerance is None else check_float(tolerance, "tolerance", 0),
            None if alpha is None else check_alpha(alpha),
            check_bool(exact, "exact"),
            None if n_leading is None else check_int(n_leading, "n_leading", 1),
        )
        fit = FilterFit(vectors=vectors, selection=selection)
        return EigenvectorFilterResults(self, fit)._checked()


@saveable("EigenvectorFilterResults")
class EigenvectorFilterResults(BaseResults[FilterSpec, FilterFit]):
    """The chosen eigenvectors, and the path that led to them."""

    _checks = FILTER_CHECKS

    def _warn_of_doubts(self) -> None:
        warn_of_leftover(self._fit.selection, "weights")

    @property
    def _names(self) -> list[str]:
        return [f"ev{rank}".replace("-", "_") for rank in self._fit.selection.ranks]

    @property
    def vectors(self) -> pd.DataFrame:
        """Orthonormal columns ``ev<rank>``, in order of choice, under the rows' labels."""
        sample = self._sample
        return sample.panel.label_rows(self._fit.vectors, sample.complete, self._names)

    @property
    def selected(self) -> pd.DataFrame:
        """Each vector's ``rank`` by decreasing eigenvalue, ``eigenvalue`` and ``step``."""
        found = self._fit.selection
        columns = {
            "rank": found.ranks,
            "eigenvalue": found.eigenvalues,
            "step": found.steps,
        }
        return pd.DataFrame(columns, self._names)

    @property
    def path(self) -> pd.DataFrame:
        """``moran_i``, ``statistic`` (z), ``pvalue`` and ``rsquared`` by step, from 0."""
        path = pd.DataFrame(
            self._fit.selection.path, columns=["moran_i", "statistic", "rsquared"]
        )
        path.insert(2, "pvalue", 2 * special.ndtr(-path["statistic"].abs()))
        return path.rename_axis("step")

    @property
    def stopped_by(self) -> str:
        """Why the search ended: "tolerance", "alpha", "growth" or "exhausted"."""
        return self._fit.selection.stopped_by

    def summary(self, *, yname: str | None = None, title: str | None = None) -> Summary:
        """The search, step by step. ``yname`` and ``title`` replace the defaults."""
        found = self._fit.selection
        design = self._spec.design
        facts = {
            "Dep. variable": yname or design.endog_names[0],
            "No. units": self._spec.nobs,
            "Projector": "error model" if design.exog_names else "intercept only",
            "Weights": self._spec.weights.scaling,
            "No. eigenvectors": len(found.ranks),
            "Stopped by": found.stopped_by,
        }
        path = self.path
        added = [" ".join(map(str, found.ranks[found.steps == i])) for i in path.index]
        path.insert(0, "added", added)
        notes = ["The vectors are chosen on the response; p-values ignore that choice."]
        if found.n_leading:
            notes.append(
                f"A sparse eigensolver gave the {found.n_leading} leading vectors; "
                "no others were searched."
            )
        return Summary(
            [
                Table.from_facts(facts, title or "Moran eigenvector filter"),
                Table.from_frame(path),
            ],
            notes + self._remarks(),
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        return f"<EigenvectorFilterResults: {len(self._names)} vectors; see summary()>"
