"""The eigenvector filter on its own, for use in any regression."""

import os
from typing import IO, Any, Self

import numpy as np
import pandas as pd
from scipy import special

from sm_spatial.bma.core.eigenvectors import Selection, select_vectors
from sm_spatial.bma.links import cut_weights, dropped_message
from sm_spatial.inputs.source import Source
from sm_spatial.tools.exceptions import MissingDataWarning, SpecificationWarning
from sm_spatial.tools.records import saveable
from sm_spatial.tools.saving import Versioned, save
from sm_spatial.tools.tables import Summary, Table
from sm_spatial.tools.typing import EvalEnv, FloatArray, Missing
from sm_spatial.tools.validation import (
    check_alpha,
    check_bool,
    check_float,
    check_full_rank,
    check_int,
    show,
)
from sm_spatial.weights.align import align_weights


def check_response(y: FloatArray, name: str) -> None:
    """Refuse a response that is too short or does not vary."""
    if len(y) < 5:
        raise ValueError(f"at least 5 complete rows are needed; got {len(y)}")
    if np.ptp(y) <= 1e-13 * np.abs(y).max():
        raise ValueError(f"the response {show(name)} is constant")


def leftover_doubt(selection: Selection, name: str) -> str | None:
    """The text of a warning when a search ended with significant correlation."""
    z = selection.path[-1, 1]
    if abs(z) < 1.96 or selection.stopped_by in ("tolerance", "alpha"):
        return None
    advice = "; raise n_leading" if selection.n_leading else ""
    return f"the filter of the {name} leaves spatial correlation (z = {z:.2f}){advice}"


@saveable("EigenvectorFilter")
class EigenvectorFilter(Versioned):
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
    """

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
        source = Source.from_arrays(endog, exog)
        panel = source.index(entity, None, "cross-section")
        aligned = align_weights(weights, panel)
        self._sample = sample = source.evaluate(
            panel, aligned._matrix, missing=missing, drop_intercept=True
        )
        rows = sample.complete
        if sample.design.formula is not None and not sample.design.has_intercept:
            raise ValueError("the filter always has an intercept; do not remove it")
        check_response(sample.endog[rows, 0], sample.design.endog_names[0])
        check_full_rank(self._design, ["Intercept", *sample.design.exog_names])
        self.weights = cut_weights(aligned, rows, "weights")
        if not rows.all():
            self._warn(MissingDataWarning, dropped_message(rows))

    @property
    def _design(self) -> FloatArray:
        exog = self._sample.exog[self._sample.complete]
        return np.column_stack([np.ones(len(exog)), exog])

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
        source = Source.from_formula(formula, data, subset, eval_env)
        return cls(source, None, weights, entity=entity, missing=missing)

    def fit(
        self,
        tolerance: float | None = None,
        *,
        alpha: float | None = None,
        exact: bool = True,
        n_leading: int | None = None,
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

        Returns
        -------
        EigenvectorFilterResults
        """
        if tolerance is not None and alpha is not None:
            raise ValueError("give tolerance or alpha, not both")
        vectors, selection = select_vectors(
            self._sample.endog[self._sample.complete, 0],
            self._design,
            self.weights._matrix,
            0.1 if tolerance is None else check_float(tolerance, "tolerance", 0),
            None if alpha is None else check_alpha(alpha),
            check_bool(exact, "exact"),
            None if n_leading is None else check_int(n_leading, "n_leading", 1),
        )
        return EigenvectorFilterResults(self, vectors, selection)


@saveable("EigenvectorFilterResults")
class EigenvectorFilterResults(Versioned):
    """The chosen eigenvectors, and the path that led to them."""

    def __init__(
        self, model: EigenvectorFilter, vectors: FloatArray, selection: Selection
    ) -> None:
        self.model, self._vectors, self._selection = model, vectors, selection
        self._warnings = model._warnings
        if doubt := leftover_doubt(selection, "weights"):
            self._warn(SpecificationWarning, doubt)

    @property
    def _names(self) -> list[str]:
        return [f"ev{rank}".replace("-", "_") for rank in self._selection.ranks]

    @property
    def vectors(self) -> pd.DataFrame:
        """Orthonormal columns ``ev<rank>``, in order of choice, under the rows' labels."""
        sample = self.model._sample
        return sample.panel.label_rows(self._vectors, sample.complete, self._names)

    @property
    def selected(self) -> pd.DataFrame:
        """Each vector's ``rank`` by decreasing eigenvalue, ``eigenvalue`` and ``step``."""
        found = self._selection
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
            self._selection.path, columns=["moran_i", "statistic", "rsquared"]
        )
        path.insert(2, "pvalue", 2 * special.ndtr(-path["statistic"].abs()))
        return path.rename_axis("step")

    @property
    def stopped_by(self) -> str:
        """Why the search ended: "tolerance", "alpha", "growth" or "exhausted"."""
        return self._selection.stopped_by

    def summary(self) -> Summary:
        """The search, step by step."""
        found, design = self._selection, self.model._sample.design
        facts = {
            "Dep. variable": design.endog_names[0],
            "No. units": len(self._vectors),
            "Projector": "error model" if design.exog_names else "intercept only",
            "Weights": self.model.weights.scaling,
            "No. eigenvectors": len(found.ranks),
            "Stopped by": found.stopped_by,
        }
        path = self.path
        path.insert(
            0,
            "added",
            [" ".join(map(str, found.ranks[found.steps == i])) for i in path.index],
        )
        notes = ["The vectors are chosen on the response; p-values ignore that choice."]
        if found.n_leading:
            notes.append(
                f"A sparse eigensolver gave the {found.n_leading} leading vectors; "
                "no others were searched."
            )
        return Summary(
            [
                Table.from_facts(facts, "Moran eigenvector filter"),
                Table.from_frame(path),
            ],
            notes + [f"{name}: {text}" for name, text in self._warnings],
        )

    def save(self, fname: str | os.PathLike[str] | IO[bytes]) -> None:
        """Save the results; open them again with :func:`sm_spatial.load`.

        Parameters
        ----------
        fname : path or binary file
            An existing file is replaced only once the new one is whole.
        """
        save(self, fname)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        return f"<EigenvectorFilterResults: {len(self._names)} vectors; see summary()>"
