"""Take a matrix and its ids out of other libraries' objects, without importing them."""

import os
from collections.abc import Collection, Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sm_spatial.inputs.frames import plain_column, to_pandas
from sm_spatial.tools.exceptions import units_error
from sm_spatial.tools.labels import check_ids, find_ids, match_ids, plain_labels
from sm_spatial.tools.typing import FloatArray, IntArray
from sm_spatial.tools.validation import list_some, show
from sm_spatial.weights.doubts import warn_of_false_units

_NUMBERED = r"^([A-Za-z_.]+ ?)(\d+)$"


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
        is_graph = hasattr(obj, "unique_ids")
        return obj.sparse, obj.unique_ids if is_graph else obj.id_order
    if comes_from(obj, "networkx"):
        import networkx

        return networkx.to_scipy_sparse_array(obj, dtype=float), list(obj)
    if isinstance(obj, Mapping):
        return _unpack_neighbours(obj)
    if isinstance(obj, list | tuple) and any(
        isinstance(row, Sized) and len(row) != len(obj) for row in obj
    ):
        raise ValueError(
            "the weights matrix must be square; if these are lists of neighbours, pass a "
            "dict of them by id, such as dict(enumerate(lists))"
        )
    if sparse.issparse(obj) or isinstance(obj, np.ndarray | list | tuple):
        return obj, None
    raise TypeError(
        "weights must be a sparse matrix, an array, a labelled DataFrame, a libpysal W or "
        f"Graph, a networkx graph, or a dict of neighbours; got {type(obj).__name__}"
    )


def _unpack_neighbours(lists: Mapping[Any, Any]) -> tuple[Any, pd.Index]:
    """Each unit's neighbours, as a collection of ids or a dict of weights by id."""
    links: list[tuple[Any, Any, Any]] = []
    for unit, others in lists.items():
        flat = isinstance(others, Collection) and getattr(others, "ndim", 1) == 1
        if isinstance(others, str | pd.Series) or not flat:
            raise TypeError(
                f"the neighbours of {show(unit)} must be a list of ids; got "
                f"{type(others).__name__}"
            )
        weights = others if isinstance(others, Mapping) else dict.fromkeys(others, 1)
        links += [(unit, other, weight) for other, weight in weights.items()]
    edges = pd.DataFrame(links, columns=["source", "target", "weight"], dtype=object)
    return edges_to_matrix(edges, "source", "target", "weight", list(lists), False)


def are_numbered(columns: pd.Index) -> bool:
    """Whether names only count, as V1, V2, ... of R and m1, m2, ... of Stata do."""
    parts = columns.map(str).str.extract(_NUMBERED)
    if parts[0].isna().any() or parts[0].nunique() != 1:
        return False
    numbers = parts[1].map(int).tolist()
    return numbers[0] <= 1 and numbers == list(
        range(numbers[0], numbers[0] + len(numbers))
    )


def has_only_numbered_columns(obj: Any) -> bool:
    """Whether a frame's only labels are names that count its columns."""
    return (
        isinstance(obj, pd.DataFrame)
        and obj.index.equals(pd.RangeIndex(len(obj)))
        and are_numbered(obj.columns)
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
    stems = columns.map(str).str.extract(_NUMBERED)
    if stems[0].notna().all() and stems[0].nunique() == 1:
        by_number = find_ids(rows, pd.Index(stems[1]))
        counted = are_numbered(columns)
        if counted and stems[0][0] != "X" and (places < 0).all():
            return np.arange(len(rows))
        if (by_number >= 0).all():
            return by_number
        # A matrix that was cut in R keeps its columns' old numbers, and counts its rows anew.
        numbers = pd.Index(stems[1].map(int))
        counts_rows = list(rows.map(str)) == [str(i + 1) for i in range(len(rows))]
        is_cut = counts_rows and stems[0][0] == "V" and numbers.is_monotonic_increasing
        if (counted or is_cut) and (places < 0).all():
            return np.arange(len(rows))
    raise units_error(
        f"the rows {list_some(rows[places < 0], 5)} of the weights have no column of the "
        f"same name; the columns begin {list_some(columns[:3])}",
        rows[places < 0],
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
    frame = to_pandas(frame)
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
        only_targets = ends[find_ids(ends, origins) < 0]
        ids = plain_labels([*origins, *only_targets])
        warn_of_false_units(ids, only_targets)
    labels = check_ids(ids)
    rows = match_ids(origins, labels, "the edge list", "ids")[origin[linked]]
    cols = match_ids(ends, labels, "the edge list", "ids")[end]
    values = (
        np.ones(len(rows))
        if weight is None
        else _numbers(frame[weight][linked], show(weight))
    )
    if symmetric:
        rows, cols = np.r_[rows, cols], np.r_[cols, rows]
        values = np.r_[values, values]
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
