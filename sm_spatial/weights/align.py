"""Line weights up with a model's data, by id."""

from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.tools.exceptions import WeightsWarning, warn
from sm_spatial.tools.labels import match_ids, plain_labels
from sm_spatial.tools.validation import list_some
from sm_spatial.weights.core import SpatialWeights


def align_weights(
    weights: Any,
    panel: PanelIndex,
    *,
    name: str = "weights",
    allow_unobserved: bool = False,
) -> SpatialWeights:
    """Order weights as ``panel.entities``, under the data's own ids.

    With ``allow_unobserved``, units that only the weights have come last, sorted.
    """
    weights = SpatialWeights(weights)
    appearance = panel.units_in_order_of_appearance()
    in_order = bool((np.diff(appearance) > 0).all())
    if weights._ids is None:
        _check_count(weights, panel.n_entities, name)
        if panel.calendar is not None and not in_order:
            raise ValueError(
                f"the {name} have no ids, and the panel's units do not appear in sorted "
                "order, so the order of the matrix is unknown; pass "
                "SpatialWeights(matrix, ids=...)"
            )
        weights = SpatialWeights(weights, panel.entities[appearance])
    aligned = order_weights(weights, panel.entities, name, allow_unobserved)
    if weights._ids_may_be_positions and not in_order:
        warn(
            WeightsWarning,
            f"the {name} have the ids 0..{weights.n - 1}, which libpysal gives to rows by "
            "default, and were matched to the data's ids, not to its row order; pass "
            "SpatialWeights(w, ids=...) to say which is meant",
        )
    return aligned


def order_weights(
    weights: SpatialWeights,
    units: pd.Index,
    name: str = "weights",
    allow_unobserved: bool = False,
) -> SpatialWeights:
    """Order weights as ``units``. Weights without ids are taken to be in that order."""
    if weights._ids is None:
        _check_count(weights, len(units), name)
        weights = SpatialWeights(weights, units)
    ids = weights.ids
    own = ids[weights._matrix.diagonal() != 0]
    if len(own):
        raise ValueError(
            f"the {name} link {list_some(own, 5)} to themselves; the diagonal must be "
            "zero, so pass weights.without_self_links()"
        )
    rows = match_ids(units, ids, "the data", f"the {name}")
    unobserved = np.setdiff1d(np.arange(weights.n), rows)
    if unobserved.size:
        if not allow_unobserved:
            raise ValueError(
                f"{unobserved.size} id(s) in the {name} are not in the data: "
                f"{list_some(ids[unobserved], 20)}; cut the weights with "
                "weights.subset(ids), and normalise them again if you need to"
            )
        unobserved = unobserved[ids[unobserved].map(str).argsort()]
        rows, units = np.r_[rows, unobserved], plain_labels([*units, *ids[unobserved]])
    if np.array_equal(rows, np.arange(weights.n)):
        return SpatialWeights(weights, units)
    return SpatialWeights(weights._matrix[rows][:, rows], units)


def _check_count(weights: SpatialWeights, count: int, name: str) -> None:
    if weights.n != count:
        raise ValueError(
            f"the {name} have {weights.n} units and no ids, and the data have {count}; pass "
            "SpatialWeights(matrix, ids=...), and cut it with subset if you need to"
        )


def scaling_doubt(weights: SpatialWeights, name: str = "weights") -> str | None:
    """The text of a WeightsWarning when the spectral radius is not 1."""
    if abs(weights.spectral_radius - 1) < 1e-4:
        return None
    return (
        f"the {name} have spectral radius {weights.spectral_radius:.4g}, not 1, and are used "
        'as given; for the usual scale pass weights.normalize("row") or '
        'weights.normalize("spectral")'
    )
