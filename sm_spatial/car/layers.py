"""Check the layers of neighbours, and line them up with the data."""

from typing import Any

import numpy as np
from scipy import sparse

from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.tools.validation import independent_columns, list_some, show
from sm_spatial.weights.align import align_weights, order_weights
from sm_spatial.weights.core import SpatialWeights


def align_layers(weights: Any, panel: PanelIndex) -> list[SpatialWeights]:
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
                raise ValueError(
                    f"layers 1 and {number} differ in the regions {list_some(odd)}; give "
                    "every layer the same ids, as with from_edges(..., ids=...)"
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
        raise ValueError(
            f"the {name} are negative between {show(ids[i])} and {show(ids[j])}; a CAR "
            "model needs weights of zero or more, so pass binary links or flows"
        )
    if layer.is_symmetric:
        return
    if layer._is_row_standardized:
        raise ValueError(
            f"the {name} are row-standardised, and so not symmetric; pass the symmetric "
            "weights as they were before normalising, such as binary contiguity: the "
            "model divides by the row sums itself"
        )
    i, j = _largest_cell(matrix - matrix.T)
    raise ValueError(
        f"the {name} are not symmetric: {show(ids[i])} gives {show(ids[j])} the weight "
        f"{matrix[i, j]:g} and gets {matrix[j, i]:g}; pass symmetric weights, such as "
        "SpatialWeights(w.sparse + w.sparse.T, ids=w.ids)"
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


def island_doubt(layers: list[SpatialWeights]) -> str | None:
    """The text of an IslandWarning, if the first layer has islands."""
    islands = layers[0].islands
    if not islands:
        return None
    where, rule = (
        (" in the first layer", "1 plus eta times its row sum in each other layer")
        if len(layers) > 1
        else ("", "1, which makes it independent with variance sigma2")
    )
    return (
        f"{len(islands)} region(s) have no neighbours{where}: {list_some(islands, 30)}; "
        f"each gets a row sum of {rule}, a convention that depends on the weights' scale"
    )
