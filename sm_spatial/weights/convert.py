"""Take a matrix and its ids out of other libraries' objects, without importing them."""

import os
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sm_spatial.inputs.frames import plain_column
from sm_spatial.tools.labels import check_ids, find_ids, match_ids, plain_labels
from sm_spatial.tools.typing import FloatArray, IntArray
from sm_spatial.tools.validation import list_some, show


def comes_from(obj: Any, package: str) -> bool:
    """Whether an object's class, or one of its parents, belongs to a package."""
    return any(cls.__module__.partition(".")[0] == package for cls in type(obj).__mro__)


def unpack(obj: Any) -> tuple[Any, Any]:
    """The matrix of a weights-like object, and its ids or None."""
    if isinstance(obj, str | os.PathLike):
        raise TypeError(f"to read a file, use SpatialWeights.read({str(obj)!r})")
    if comes_from(obj, "geopandas"):
        raise TypeError(
            "to find the neighbours of shapes, use SpatialWeights.contiguity"
        )
    if isinstance(obj, pd.DataFrame):
        return _unpack_frame(obj)
    if comes_from(obj, "libpysal"):
        return obj.sparse, obj.unique_ids if hasattr(
            obj, "unique_ids"
        ) else obj.id_order
    if comes_from(obj, "networkx"):
        import networkx

        return networkx.to_scipy_sparse_array(obj, dtype=float), list(obj)
    if sparse.issparse(obj) or isinstance(obj, np.ndarray | list | tuple):
        return obj, None
    raise TypeError(
        "weights must be a sparse matrix, an array, a labelled DataFrame, a libpysal W or "
        f"Graph, or a networkx graph; got {type(obj).__name__}"
    )


def _unpack_frame(frame: pd.DataFrame) -> tuple[FloatArray, pd.Index | None]:
    size = len(frame)
    if frame.shape[1] != size:
        raise ValueError(
            f"a weights frame must be square; got shape {frame.shape}. If a column holds "
            "the ids, make it the index; for an edge list use SpatialWeights.from_edges"
        )
    values = np.empty((size, size))
    for j, (name, column) in enumerate(frame.items()):
        values[:, j] = _numbers(column, f"column {show(name)} of the weights")
    rows, columns = (
        None
        if isinstance(axis, pd.RangeIndex) and axis.equals(pd.RangeIndex(size))
        else check_ids(axis)
        for axis in (frame.index, frame.columns)
    )
    if rows is None or columns is None:
        return values, columns if rows is None else rows
    return values[:, column_order(rows, columns)], rows


def column_order(rows: pd.Index, columns: pd.Index) -> IntArray:
    """The column of each row's unit: by label, or by position under labels like V1."""
    places = find_ids(rows, columns)
    if (places >= 0).all():
        return places
    # R and Stata put a letter before a numeric name, or just number the columns.
    stems = columns.map(str).str.extract(r"^([A-Za-z_.]+ ?)(\d+)$")
    if stems[0].notna().all() and stems[0].nunique() == 1:
        by_number = find_ids(rows, pd.Index(stems[1]))
        counted = (np.diff(stems[1].astype(int)) == 1).all() and int(stems[1][0]) <= 1
        if counted and stems[0][0] != "X" and (places < 0).all():
            return np.arange(len(rows))
        if (by_number >= 0).all():
            return by_number
        if counted and (places < 0).all():
            return np.arange(len(rows))
    raise ValueError(
        f"the rows {list_some(rows[places < 0], 5)} of the weights have no column of the "
        f"same name; the columns begin {list_some(columns[:3])}"
    )


def _numbers(column: pd.Series, name: str) -> FloatArray:
    plain = plain_column(column)
    if plain.dtype.kind not in "biuf":
        text = plain[pd.to_numeric(plain, errors="coerce").isna() & plain.notna()]
        raise TypeError(
            f"{name} must hold numbers; got {list_some([*text, *plain][:1])}"
        )
    return plain.to_numpy(float)


def edges_to_matrix(
    frame: pd.DataFrame,
    source: str,
    target: str,
    weight: str | None,
    ids: Any,
    symmetric: bool,
) -> tuple[sparse.coo_array, pd.Index]:
    """The matrix and ids of an edge list. A row without a target names an island."""
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"the edge list must be a DataFrame; got {type(frame).__name__}"
        )
    for name in (source, target, weight):
        if name is not None and name not in frame.columns:
            raise ValueError(
                f"the edge list has no column {show(name)}; it has {list_some(frame.columns)}"
            )
    if frame[source].isna().any():
        check_ids([None])
    linked = frame[target].notna().to_numpy()
    origin, origins = pd.factorize(frame[source])
    end, ends = pd.factorize(frame[target][linked])
    origins, ends = plain_labels(origins), plain_labels(ends)
    if ids is None:
        ids = plain_labels([*origins, *ends[find_ids(ends, origins) < 0]])
    labels = check_ids(ids)
    rows = match_ids(origins, labels, "the edge list", "ids")[origin[linked]]
    cols = match_ids(ends, labels, "the edge list", "ids")[end]
    values = (
        np.ones(len(rows))
        if weight is None
        else _numbers(frame[weight][linked], show(weight))
    )
    if symmetric:
        rows, cols, values = np.r_[rows, cols], np.r_[cols, rows], np.r_[values, values]
    return links_to_matrix(rows, cols, values, labels), labels


def links_to_matrix(
    rows: IntArray, cols: IntArray, values: FloatArray, ids: pd.Index
) -> sparse.coo_array:
    """One cell a link. A link may be listed again, but only with the same weight."""
    _, first, group = np.unique(
        rows * np.int64(len(ids)) + cols, return_index=True, return_inverse=True
    )
    clash = ~np.isclose(
        values, values[first][group], rtol=1e-12, atol=0, equal_nan=True
    )
    if clash.any():
        i = int(clash.argmax())
        raise ValueError(
            f"the link from {show(ids[rows[i]])} to {show(ids[cols[i]])} is given twice, "
            f"with weights {values[first][group][i]:g} and {values[i]:g}"
        )
    return sparse.coo_array(
        (values[first], (rows[first], cols[first])), shape=(len(ids), len(ids))
    )
