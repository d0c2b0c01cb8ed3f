"""Line weights up with a model's data, by id."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.tools.exceptions import WeightsWarning, note, units_error, warn
from sm_spatial.tools.labels import find_ids, loose_key, match_ids, plain_labels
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
    units = panel.entities
    weights = _without_stray_ids(SpatialWeights(weights), units)
    appearance = panel.units_in_order_of_appearance()
    in_order = bool((np.diff(appearance) > 0).all())
    advice, has_ids = "", weights._ids is not None
    if not has_ids:
        _check_count(weights, len(units), name)
        if panel.calendar is not None and not in_order:
            raise ValueError(
                f"the {name} have no ids, and the panel's units do not appear in sorted "
                "order, so the order of the matrix is unknown; pass "
                "SpatialWeights(matrix, ids=...)"
            )
        shuffled = not in_order and units[appearance].equals(panel.row_labels)
        if shuffled and units.equals(pd.RangeIndex(len(units))):
            warn(
                WeightsWarning,
                f"the {name} have no ids and were matched to the rows by position, but the "
                "data's index shows that the rows were reordered; pass "
                "SpatialWeights(matrix, ids=...) to say which row is which unit",
            )
        named = panel.calendar is not None or _are_names(units)
        weights = _by_position(weights, units[appearance], name, named)
    elif panel.calendar is None and _may_be_off_by_one(units, weights.ids):
        advice = (
            f"; the data's index may count rows from 0 while the {name} count from 1, so "
            "name the column of ids with entity="
        )
    aligned = order_weights(weights, units, name, allow_unobserved, advice)
    if not has_ids:
        aligned._match = "position"
    elif not in_order:
        # A matrix without ids would follow the rows, and not the sorted units.
        as_rows = (np.diff(find_ids(units[appearance], weights.ids)) > 0).all()
        aligned._match = "" if as_rows else "reordered"
    if advice:
        warn(WeightsWarning, f"the index was matched to the ids 1..{weights.n}{advice}")
    if weights._ids_may_be_positions and not in_order:
        warn(
            WeightsWarning,
            f"the {name} have the ids 0..{weights.n - 1}, which libpysal gives to rows by "
            "default, and were matched to the data's ids, not to its row order; pass "
            "SpatialWeights(w, ids=...) to say which is meant",
        )
    return aligned


def _are_names(units: pd.Index) -> bool:
    """Whether ids are more than what is left of a frame's row numbers."""
    return units.name is not None or units.dtype.kind not in "iu"


def _may_be_off_by_one(units: pd.Index, ids: pd.Index) -> bool:
    if _are_names(units) or units[0] < 0 or units[-1] >= len(ids):
        return False
    return set(map(loose_key, ids)) == set(range(1, len(ids) + 1))


def _without_stray_ids(weights: SpatialWeights, units: pd.Index) -> SpatialWeights:
    """Column names such as m1, m2, ... are no ids, unless the data use them too."""
    if weights._origin == "columns" and (find_ids(units, weights.ids) < 0).all():
        return SpatialWeights(weights._matrix)
    return weights


def _by_position(
    weights: SpatialWeights, units: pd.Index, name: str, named: bool
) -> SpatialWeights:
    note(f"The {name} have no ids, and were matched by position.")
    if named and weights._origin == "frame":
        warn(
            WeightsWarning,
            f"the {name} were built from a frame without ids, and were matched by position "
            f"to {list_some(units, 3)}; that is right only if the frame has this order, "
            "so build them with ids=",
        )
    return SpatialWeights(weights, units)


def order_weights(
    weights: SpatialWeights,
    units: pd.Index,
    name: str = "weights",
    allow_unobserved: bool = False,
    advice: str = "",
) -> SpatialWeights:
    """Order weights as ``units``. Weights without ids are taken to be in that order."""
    weights = _without_stray_ids(weights, units)
    has_ids = weights._ids is not None
    if not has_ids:
        _check_count(weights, len(units), name)
        counted = units.name is None and units.equals(pd.RangeIndex(len(units)))
        weights = _by_position(weights, units, name, not counted)
    ids = weights.ids
    own = ids[weights._matrix.diagonal() != 0]
    if len(own):
        raise units_error(
            f"the {name} link {list_some(own, 5)} to themselves; the diagonal must be "
            "zero, so pass weights.without_self_links()",
            own,
        )
    rows = find_ids(units, ids)
    unobserved = np.setdiff1d(np.arange(weights.n), rows)
    refused = ""
    if unobserved.size and not allow_unobserved:
        refused = (
            f"{unobserved.size} id(s) in the {name} are not in the data: "
            f"{list_some(ids[unobserved], 20)}"
        )
    if (rows < 0).any():
        also = f"; and {refused}" if refused else ""
        # This raises, and lists the data's ids that have no partner.
        match_ids(units, ids, "the data", f"the {name}", also + advice)
    if refused:
        raise units_error(
            f"{refused}; cut the weights with weights.subset(ids), and normalise them "
            f"again if you need to{advice}",
            ids[unobserved],
        )
    if unobserved.size:
        unobserved = unobserved[ids[unobserved].map(str).argsort()]
        rows, units = np.r_[rows, unobserved], plain_labels([*units, *ids[unobserved]])
    if np.array_equal(rows, np.arange(weights.n)):
        aligned = SpatialWeights(weights, units)
        aligned._match = "" if has_ids else "position"
    else:
        aligned = SpatialWeights(weights._matrix[rows][:, rows], units)
        aligned._match = "reordered"
    return aligned


def warn_of_mixed_orders(aligned: Iterable[SpatialWeights | None]) -> None:
    """Warn of a matrix without ids beside labelled weights that came in another order.

    It was probably computed from those, and so is in their order and not the data's.
    """
    matches = {weights._match for weights in aligned if weights is not None}
    if matches >= {"position", "reordered"}:
        warn(
            WeightsWarning,
            "a matrix without ids was taken in the order of the data's units, but the model's "
            "labelled weights came in another order; if it follows those, pass "
            "SpatialWeights(matrix, ids=weights.ids)",
        )


def _check_count(weights: SpatialWeights, count: int, name: str) -> None:
    if weights.n != count:
        raise ValueError(
            f"the {name} have {weights.n} units and no ids, and the data have {count}; pass "
            "SpatialWeights(matrix, ids=...), and cut it with subset if you need to"
        )


def scaling_doubt(weights: SpatialWeights, name: str = "weights") -> str | None:
    """The text of a WeightsWarning when the spectral radius is not 1."""
    rounded = weights._is_row_standardized and not weights.islands
    if rounded or abs(weights.spectral_radius - 1) < 1e-4:
        return None
    return (
        f"the {name} have spectral radius {weights.spectral_radius:.4g}, not 1, and are used "
        'as given; for the usual scale pass weights.normalize("row") or '
        'weights.normalize("spectral")'
    )
