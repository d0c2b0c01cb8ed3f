"""Input that gives a weights matrix, but probably not the one that was meant."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sm_spatial.linalg.csr import checked_csr, entry_rows, row_sums
from sm_spatial.tools.exceptions import WeightsWarning, warn
from sm_spatial.tools.validation import list_some, show

_ROUNDING = 1e-3
_MOST_PATHS = 10**6
_SAMPLED_UNITS = 100
_MISSING_MARKS = frozenset(["NA", "N/A", "#N/A", "<NA>", "NAN", "NULL", "NONE"])
_LETTER_OR_DIGIT = re.compile(r"[^\W_]")


def _is_reordering(labels: pd.Index, other: Any) -> bool:
    """Whether ``other`` holds these labels in another order."""
    with suppress(TypeError, ValueError, pd.errors.InvalidIndexError):
        places = labels.get_indexer(pd.Index(other, tupleize_cols=False))
        in_order = np.arange(len(labels))
        return np.array_equal(np.sort(places), in_order) and (places != in_order).any()
    return False


def warn_of_renaming(
    given: Any, ids: pd.Index, held: Iterable[Any], index: pd.Index | None = None
) -> None:
    """Warn if ids that are laid over the rows by position belong to other rows.

    ``held`` are the labels that the rows already carry, and ``index`` is their frame's.
    """
    held = [pd.Index(labels, tupleize_cols=False) for labels in held]
    if any(ids.equals(labels) for labels in held):
        return
    row_numbers = pd.RangeIndex(len(ids))
    are_numbers = ids.equals(row_numbers) or _is_reordering(row_numbers, ids)
    moved = not are_numbers and any(_is_reordering(ids, labels) for labels in held)
    if isinstance(given, pd.Series) and index is not None:
        moved = moved or _is_reordering(index, given.index)
    if moved:
        warn(
            WeightsWarning,
            "ids= names the rows by position, but it is in another order than their own "
            "labels, so units have changed names; leave ids out or name their column, and "
            "reorder weights with subset(ids)",
        )


def warn_of_unused_values(frame: pd.DataFrame, ends: tuple[Any, Any]) -> None:
    """Warn of an edge list's numbers that were left out of its weights."""
    linked = frame[frame[ends[1]].notna()]
    numbers = linked.drop(columns=list(ends)).select_dtypes(["number", "bool"])
    if len(unused := numbers.columns[numbers.nunique().to_numpy() > 1]):
        warn(
            WeightsWarning,
            f"every row became a link of weight 1, and {list_some(unused)} was not used; pass "
            f"weight={show(unused[0])}, or weight=False for binary links",
        )


def warn_of_false_units(ids: pd.Index, only_targets: Iterable[Any] = ()) -> None:
    """Warn of a dash, or of a missing value's mark that is never a source, among ids."""
    if ids.dtype.kind in "iuf":
        return
    false = [label for label in only_targets if str(label).upper() in _MISSING_MARKS]
    false += [
        label for label in ids.tolist() if not _LETTER_OR_DIGIT.search(str(label))
    ]
    if false:
        warn(
            WeightsWarning,
            f"{list_some(false)} became a unit, but looks like a missing value; leave an "
            "island's target empty and remove other such rows, or list the units in ids=",
        )


def warn_of_margins(matrix: Any, ids: pd.Index) -> None:
    """Warn if the last row and column are the sums of the others."""
    if len(ids) < 4 or not matrix.diagonal()[-1] > 0:
        return
    matrix = checked_csr(matrix)
    for side in (matrix, sparse.csr_array(matrix.T)):
        last = side[:, [-1]].toarray().ravel()
        if not np.allclose(2 * last, row_sums(side), rtol=_ROUNDING, atol=0):
            return
    warn(
        WeightsWarning,
        f"{show(ids[-1])} became a unit, but its row and column are the sums of the others; "
        "remove the table's totals",
    )


def is_table_of_distances(matrix: Any) -> bool:
    """Whether a matrix is full and symmetric, varies much, and obeys the triangle inequality."""
    size = matrix.shape[0]
    count = matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix)
    if size < 3 or count != size * (size - 1):
        return False
    full = np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, float)
    values = full[~np.eye(size, dtype=bool)]
    if not (0 < 3 * values.min() < values.max() < np.inf):
        return False
    if (full > full.T * (1 + _ROUNDING)).any():
        return False
    some = np.unique(np.linspace(0, size - 1, _SAMPLED_UNITS).astype(int))
    d = full[np.ix_(some, some)]
    shortest_detour = (d[:, :, None] + d).min(axis=1)
    return bool((d <= shortest_detour * (1 + _ROUNDING)).all())


def look_like_distances(matrix: sparse.coo_array) -> bool:
    """Whether values vary, agree on mutual links and obey the triangle inequality.

    Inverse distances break that inequality in any triangle with one short side.
    """
    links = checked_csr(matrix)
    values = links.data
    if not values.size or values.min() < 0 or links.diagonal().any():
        return False
    if not np.isfinite(values.max()) or np.ptp(values) <= _ROUNDING * values.max():
        return False
    both = sparse.csr_array(links.maximum(links.T))
    both.sort_indices()
    size, rows = both.shape[0], entry_rows(both)
    keys = rows * size + both.indices
    own = keys.searchsorted(entry_rows(links) * size + links.indices)
    if (both.data[own] > values * (1 + _ROUNDING)).any():
        return False
    # Paths i -> j -> k, from every link or, among many, from an even sample of them.
    onward = np.diff(both.indptr)[both.indices]
    chosen = np.arange(0, both.nnz, 1 + onward.sum() // _MOST_PATHS)
    counts = onward[chosen]
    first = chosen.repeat(counts)
    steps = np.arange(len(first)) - (counts.cumsum() - counts).repeat(counts)
    second = both.indptr[both.indices[first]] + steps
    closing = rows[first] * size + both.indices[second]
    third = np.minimum(keys.searchsorted(closing), both.nnz - 1)
    detour = (both.data[first] / 2 + both.data[second] / 2) * (1 + _ROUNDING)
    return not ((keys[third] == closing) & (both.data[third] / 2 > detour)).any()
