"""The layers of neighbours, checked and lined up with the data."""

from typing import Any

import numpy as np
from scipy import sparse

from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.linalg.csr import entry_rows
from sm_spatial.tools.exceptions import IslandWarning, WeightsWarning, units_error, warn
from sm_spatial.tools.validation import independent_columns, list_some, show
from sm_spatial.weights.align import align_weights, order_weights, warn_of_mixed_orders
from sm_spatial.weights.core import SpatialWeights


def align_layers(
    weights: Any, panel: PanelIndex
) -> tuple[list[SpatialWeights], SpatialWeights | None]:
    """One or several layers in one order: the data's regions, then unobserved ones.

    The second result is the first layer as it was given, if it had to be changed.
    """
    if weights is None or (isinstance(weights, list | tuple) and not weights):
        raise ValueError(
            "a CAR model needs weights: pass weights=W, or weights=[W_a, W_f] for layers; "
            "only a model with variance= can do without"
        )
    several = isinstance(weights, list | tuple) and not _is_row(weights[0])
    given = list(weights) if several else [weights]
    layers: list[SpatialWeights] = []
    first = None
    as_aligned = []
    for number, item in enumerate(given, 1):
        name = f"weights of layer {number}" if len(given) > 1 else "weights"
        aligned = align_weights(item, panel, name=name, allow_unobserved=True)
        as_aligned.append(aligned)
        layer = _binary_links(aligned, name) or aligned
        if not layers and layer is not aligned:
            first = aligned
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
    warn_of_mixed_orders(as_aligned)
    if len(layers) > 1:
        _check_distinct([layer._matrix for layer in layers])
    return layers, first


def without_links(panel: PanelIndex) -> SpatialWeights:
    """A map on which every region is an island, so that the effects are independent."""
    return SpatialWeights(sparse.csr_array((panel.n_entities,) * 2), panel.entities)


def _binary_links(layer: SpatialWeights, name: str) -> SpatialWeights | None:
    """The symmetric binary links that were row-standardised, if that is what these are."""
    if layer.is_symmetric or not layer._is_row_standardized:
        return None
    matrix = layer._matrix
    firsts = matrix.data[matrix.indptr[entry_rows(matrix)]]
    binary = layer._derive(sparse.csr_array(matrix > 0, dtype=float))
    if not (binary.is_symmetric and np.allclose(matrix.data, firsts, 1e-6, 0)):
        return None
    warn(
        WeightsWarning,
        f"the {name} are row-standardised; the effects use the binary links that they came "
        "from, since the model divides by the row sums itself",
    )
    return binary


def _is_row(item: Any) -> bool:
    """Whether a list's first item is a row of numbers, and not itself a matrix."""
    return isinstance(item, list | tuple | np.ndarray) and np.ndim(item) == 1


def _check_layer(layer: SpatialWeights, name: str) -> None:
    matrix = layer._matrix
    ids = layer.ids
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


def warn_of_islands(layers: list[SpatialWeights], proper: bool) -> None:
    """Name the regions without neighbours, and the convention that they get."""
    islands = layers[0].islands
    if not islands:
        return
    where = caveat = ""
    rule = "1, which makes it independent with variance sigma2"
    if len(layers) > 1:
        where = " in the first layer"
        rule = "1 plus eta times its row sum in each other layer"
    if proper or len(layers) > 1:
        caveat = ", a convention that depends on the weights' scale"
    warn(
        IslandWarning,
        f"{len(islands)} region(s) have no neighbours{where}: {list_some(islands, 30)}; "
        f"each gets a row sum of {rule}{caveat}",
    )
