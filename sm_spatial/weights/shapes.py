"""Contiguity of polygons."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sm_spatial.tools.exceptions import WeightsWarning, units_error, warn
from sm_spatial.tools.validation import (
    check_choice,
    check_float,
    import_optional,
    list_some,
    show,
)
from sm_spatial.weights.builders import frame_ids
from sm_spatial.weights.convert import comes_from


def touching(
    geodataframe: Any, kind: str, ids: Any, snap: float | None
) -> tuple[sparse.csr_array, pd.Index | None]:
    """Link shapes that share a vertex (queen) or an edge (rook), in row order."""
    check_choice(kind, "kind", ("queen", "rook"))
    if not comes_from(geodataframe, "geopandas"):
        raise TypeError(
            f"contiguity needs a GeoDataFrame; got {type(geodataframe).__name__}"
        )
    ids, shapes = frame_ids(geodataframe, ids), geodataframe.geometry
    labels = shapes.index if ids is None else ids
    bad = (
        ~shapes.geom_type.isin(["Polygon", "MultiPolygon"]) | shapes.is_empty
    ).to_numpy()
    if bad.any():
        raise units_error(
            f"contiguity needs polygons; see the rows {list_some(labels[bad])}",
            labels[bad],
        )
    shapes = shapes.reset_index(drop=True)
    links = _sharing_vertices(shapes, kind == "rook")
    if snap is not None:
        near = _near(shapes, check_float(snap, "snap", 0, closed=True), kind == "rook")
        return (links + near) != 0, ids
    queen = links if kind == "queen" else _sharing_vertices(shapes, False)
    rows, cols = (_near(shapes, 0, False) > queen).nonzero()
    if rows.size:
        warn(
            WeightsWarning,
            f"{rows.size // 2} pair(s) of shapes, such as {show(labels[rows[0]])} and "
            f"{show(labels[cols[0]])}, touch or overlap without a shared vertex, and were "
            "not linked; pass snap=0 to link them, or a distance to bridge slivers too",
        )
    return links, ids


def _sharing_vertices(shapes: Any, rook: bool) -> sparse.csr_array:
    graph = import_optional("libpysal.graph", "geo").Graph
    with warnings.catch_warnings():
        # Islands show in our own repr, and in the models that they affect.
        warnings.filterwarnings("ignore", "The weights matrix is not fully connected")
        return sparse.csr_array(graph.build_contiguity(shapes, rook=rook).sparse)


def _near(shapes: Any, reach: float, rook: bool) -> sparse.csr_array:
    shapely = import_optional("shapely", "geo")
    parts = shapely.make_valid(shapes.to_numpy()) if rook else shapes.to_numpy()
    test = (
        {"predicate": "dwithin", "distance": reach}
        if reach
        else {"predicate": "intersects"}
    )
    rows, cols = shapely.STRtree(parts).query(parts, **test)
    keep = rows != cols
    if rook:
        # At a corner the border runs beside the other shape for twice the reach.
        wider = shapely.buffer(parts, reach) if reach else parts
        borders = shapely.boundary(shapes.to_numpy())
        beside = shapely.intersection(borders[rows[keep]], wider[cols[keep]])
        keep[keep] = shapely.length(beside) > 3 * reach
    size = len(parts)
    near = sparse.csr_array(
        (np.ones(keep.sum()), (rows[keep], cols[keep])), (size, size)
    )
    return ((near + near.T) != 0).astype(float)
