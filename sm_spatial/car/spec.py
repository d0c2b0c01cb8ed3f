"""The options, and the layers of neighbours lined up with the data."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sm_spatial.base.spec import BaseSpec, shared_fields
from sm_spatial.car.core.likelihood import Likelihood
from sm_spatial.car.core.precision import Precision
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Sample, Source, refuse_response_on_right
from sm_spatial.tools.exceptions import (
    IslandWarning,
    SpecificationWarning,
    units_error,
    warn,
)
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import FloatArray, IntArray, Missing
from sm_spatial.tools.validation import (
    check_choice,
    check_full_rank,
    check_int,
    independent_columns,
    list_some,
    show,
)
from sm_spatial.weights.align import align_weights, order_weights
from sm_spatial.weights.core import SpatialWeights


@saveable("car.spec")
@dataclass(frozen=True, eq=False, kw_only=True)
class Spec(BaseSpec):
    """A CAR model, ready to fit.

    Attributes
    ----------
    weights : list of SpatialWeights
        The layers, in the order of ``regions``.
    lags_in_formula : list of str
        The formula's own terms that lag the response.
    n_observed_regions, n_periods : int
        Those with a complete row.
    """

    weights: list[SpatialWeights]
    lags: int
    structure: str
    lags_in_formula: list[str]
    n_observed_regions: int
    n_periods: int

    @property
    def regions(self) -> pd.Index:
        """The regions of the data, followed by those that only the weights have."""
        return self.weights[0].ids.rename(self.keys.entities.name)

    @property
    def latent(self) -> bool:
        """Whether the effects are constant, and come with noise."""
        return self.structure == "latent"

    @property
    def n_slopes(self) -> int:
        """The lags and the regressors, which lead the parameters."""
        return self.lags + len(self.design.exog_names)

    @property
    def eta_names(self) -> list[str]:
        """One name for each layer after the first."""
        return _eta_names(len(self.weights))

    @cached_property
    def precision(self) -> Precision:
        """The layers' precision, with its symbolic analysis."""
        return Precision([layer._matrix for layer in self.weights])

    def used_periods(self, sample: Sample) -> IntArray:
        """The places, among the panel's periods, of those with a complete row."""
        return np.flatnonzero(np.bincount(sample.panel.period[self.rows]))

    def likelihood(self, sample: Sample) -> Likelihood:
        """The likelihood of the complete rows."""
        panel, rows = sample.panel, self.rows
        period = np.searchsorted(self.used_periods(sample), panel.period[rows])
        return Likelihood(
            self.precision,
            sample.endog[rows, 0],
            with_lags(sample, self.lags)[rows],
            panel.unit[rows],
            None if self.latent else period,
        )


def _eta_names(layers: int) -> list[str]:
    return ["eta"] if layers == 2 else [f"eta{i}" for i in range(2, layers + 1)]


def with_lags(sample: Sample, lags: int) -> FloatArray:
    """The lags of the response, then the regressors."""
    past = [sample.panel.lag(sample.endog, k) for k in range(1, lags + 1)]
    return np.hstack([*past, sample.exog])


def read_spec(
    source: Source,
    weights: Any,
    *,
    entity: Any,
    time: Any,
    lags: int,
    structure: str,
    missing: Missing,
) -> tuple[Sample, Spec]:
    """Check the options and the layers, and evaluate the formula."""
    lags = check_int(lags, "lags")
    latent = check_choice(structure, "structure", ("errors", "latent")) == "latent"
    panel = source.index(entity, time, "either", allow_repeats=True)
    if panel.has_repeats and not latent:
        repeated = panel.entities[np.unique(panel.unit[1:][panel._repeats])]
        raise units_error(
            f"duplicate rows for {panel.describe(int(panel._repeats.argmax()))} "
            f"({len(repeated)} region(s) in all); if the data are a panel, name its time "
            "column, and for several observations of a region pass structure='latent'",
            repeated,
        )
    layers = _align_layers(weights, panel)
    sample = source.evaluate(
        panel, layers[0]._matrix, missing=missing, response_lags=lags
    )
    lags_in_formula = refuse_response_on_right(
        sample,
        "use lags=1 for its past, or DynamicSpatialGMM for a spatial lag",
        allow_lags=True,
    )
    design = with_lags(sample, lags)
    rows = ~(np.isnan(design).any(axis=1) | np.isnan(sample.endog[:, 0]))
    (response,) = sample.design.endog_names
    slopes = [f"L{lag}.{response}" for lag in range(1, lags + 1)]
    slopes += sample.design.exog_names
    variances = ["sigma2", "sigma2_noise"][: 1 + latent]
    names = [*slopes, "rho", *_eta_names(len(layers)), *variances]
    spec = Spec(
        **shared_fields(sample, rows, names),
        weights=layers,
        lags=lags,
        structure=structure,
        lags_in_formula=lags_in_formula,
        n_observed_regions=int(np.count_nonzero(np.bincount(panel.unit[rows]))),
        n_periods=int(np.count_nonzero(np.bincount(panel.period[rows]))),
    )
    if spec.nobs <= len(names):
        raise ValueError(
            f"{spec.nobs} complete row(s) are too few for {len(names)} parameters"
        )
    check_full_rank(design[rows], slopes)
    _warn_of_islands(layers)
    if latent and (lags or lags_in_formula):
        warn(
            SpecificationWarning,
            "a lag of the response is correlated with the constant region effects, so "
            "the estimates are inconsistent in a short panel; structure='errors' "
            "does not have this problem",
        )
    return sample, spec


def _align_layers(weights: Any, panel: PanelIndex) -> list[SpatialWeights]:
    """One or several layers in one order: the data's regions, then unobserved ones."""
    if weights is None or (isinstance(weights, list | tuple) and not weights):
        raise ValueError(
            "a CAR model needs weights: pass weights=W, or weights=[W_a, W_f] for layers"
        )
    several = isinstance(weights, list | tuple) and not _is_row(weights[0])
    given = list(weights) if several else [weights]
    layers: list[SpatialWeights] = []
    for number, item in enumerate(given, 1):
        name = f"weights of layer {number}" if len(given) > 1 else "weights"
        layer = align_weights(item, panel, name=name, allow_unobserved=True)
        _check_layer(layer, name)
        if layers and not layer.ids.equals(layers[0].ids):
            if layer.n != layers[0].n:
                odd = layer.ids.symmetric_difference(layers[0].ids, sort=False)
                raise units_error(
                    f"layers 1 and {number} differ in the regions {list_some(odd)}; give "
                    f"every layer the same ids, these {len(odd)} too, as with "
                    "from_edges(..., ids=...)",
                    odd,
                )
            layer = order_weights(layer, layers[0].ids, name)
        layers.append(layer)
    if len(layers) > 1:
        _check_distinct([layer._matrix for layer in layers])
    return layers


def _is_row(item: Any) -> bool:
    """Whether a list's first item is a row of numbers, and not itself a matrix."""
    return isinstance(item, list | tuple | np.ndarray) and np.ndim(item) == 1


def _check_layer(layer: SpatialWeights, name: str) -> None:
    matrix, ids = layer._matrix, layer.ids
    if not layer.n_links:
        raise ValueError(f"the {name} have no links; pass weights that link regions")
    if matrix.data.min() < 0:
        i, j = _largest_cell(-matrix)
        units = ids[np.union1d(*(matrix < 0).nonzero())]
        raise units_error(
            f"the {name} are negative between {show(ids[i])} and {show(ids[j])} "
            f"({len(units)} regions in all); a CAR model needs weights of zero or more, so "
            "pass binary links or flows",
            units,
        )
    if layer.is_symmetric:
        return
    if layer._is_row_standardized:
        raise ValueError(
            f"the {name} are row-standardised, and so not symmetric; pass the symmetric "
            "weights as they were before normalising, such as binary contiguity: the "
            "model divides by the row sums itself"
        )
    gaps = matrix - matrix.T
    i, j = _largest_cell(gaps)
    units = ids[np.unique((abs(gaps) > 1e-12 * matrix.data.max()).nonzero()[0])]
    raise units_error(
        f"the {name} are not symmetric: {show(ids[i])} gives {show(ids[j])} the weight "
        f"{matrix[i, j]:g} and gets {matrix[j, i]:g} ({len(units)} regions in all); pass "
        "symmetric weights, such as SpatialWeights(w.sparse + w.sparse.T, ids=w.ids)",
        units,
    )


def _largest_cell(matrix: Any) -> tuple[int, int]:
    cells = sparse.coo_array(matrix)
    place = cells.data.argmax()
    return cells.row[place], cells.col[place]


def _check_distinct(matrices: list[Any]) -> None:
    gram = np.array([[a.multiply(b).sum() for a in matrices] for b in matrices])
    redundant = sorted(set(range(len(gram))) - set(independent_columns(gram)))
    if redundant:
        raise ValueError(
            f"layer {redundant[0] + 1} is proportional to an earlier layer, or a "
            "combination of earlier ones, so its eta cannot be told from sigma2; leave "
            "it out, or pass a layer with other links"
        )


def _warn_of_islands(layers: list[SpatialWeights]) -> None:
    islands = layers[0].islands
    if not islands:
        return
    where, rule = (
        (" in the first layer", "1 plus eta times its row sum in each other layer")
        if len(layers) > 1
        else ("", "1, which makes it independent with variance sigma2")
    )
    warn(
        IslandWarning,
        f"{len(islands)} region(s) have no neighbours{where}: {list_some(islands, 30)}; "
        f"each gets a row sum of {rule}, a convention that depends on the weights' scale",
    )
