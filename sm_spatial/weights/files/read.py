"""From a path to a matrix and its ids."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import pandas as pd

from sm_spatial.tools.labels import check_ids, loose_key, match_ids
from sm_spatial.tools.validation import check_bool, check_choice, list_some
from sm_spatial.weights.convert import edges_to_matrix
from sm_spatial.weights.files import lists, tables
from sm_spatial.weights.files.text import decode_lines, refuse_undecoded

FORMATS = ("gal", "gwt", "stata", "matrix", "edges")
_SUFFIXES = {".gal": "gal", ".gwt": "gwt", ".kwt": "gwt", ".csv": "csv", ".tsv": "csv"}
_WORKBOOKS = (".xlsx", ".xlsm")


def read_file(
    path: Path,
    format: str | None,
    ids: Any,
    symmetric: bool,
    columns: tuple[Any, Any, Any],
    header: bool | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | int | None,
) -> tuple[Any, Any]:
    """See :meth:`SpatialWeights.read`."""
    check_choice(format, "format", (None, *FORMATS))
    check_choice(decimal, "decimal", (None, ".", ","))
    edge_options = any(c is not None for c in columns) or header is not None
    if header is not None:
        check_bool(header, "header")
    if path.suffix.lower() in _WORKBOOKS:
        if encoding is not None or format in FORMATS[:3]:
            raise ValueError(
                "a workbook holds a matrix or an edge list, and has no encoding"
            )
        grid, decimal = tables.split_workbook(path, sheet), decimal or "."
    else:
        if sheet is not None:
            raise ValueError("sheet= is for .xlsx workbooks")
        lines = decode_lines(path.read_bytes(), encoding)
        format = (
            format or _SUFFIXES.get(path.suffix.lower()) or lists.guess_format(lines)
        )
        if format in FORMATS[:3]:
            if edge_options:
                raise ValueError(
                    f"source, target, weight and header are for edge lists, not {format}"
                )
            return _read_counted(lines, format, ids, symmetric, decimal)
        grid = tables.split_text(lines)
    tables.trim(grid)
    if format == "matrix" or (
        format != "edges" and not edge_options and tables.is_matrix(grid)
    ):
        if edge_options:
            raise ValueError(
                "source, target, weight and header are for edge lists, not a matrix"
            )
        return _from_matrix(*tables.read_matrix(grid, decimal), ids, symmetric)
    return _from_edges(
        tables.read_edges(grid, columns, header, decimal), ids, symmetric
    )


def _read_counted(
    lines: list[str], format: str, ids: Any, symmetric: bool, decimal: str | None
) -> tuple[Any, Any]:
    if format == "gwt":
        edges, count = lists.read_gwt(lines, decimal, ids)
        matrix, labels = _from_edges(edges, ids, symmetric)
        if len(labels) != count:
            raise ValueError(
                f"its header claims {count:,} units, but there are {len(labels):,} ids"
            )
        return matrix, labels
    content = (
        lists.read_gal(lines) if format == "gal" else lists.read_stata(lines, decimal)
    )
    if isinstance(content, tuple):
        return _from_matrix(content[0], content[1], ids, symmetric)
    described, neighbours = (
        pd.Index(content[end].dropna().unique()) for end in ("source", "target")
    )
    match_ids(
        neighbours,
        described,
        "the lists of neighbours",
        "the units that the file describes",
    )
    return _from_edges(content, ids, symmetric)


def _from_edges(edges: pd.DataFrame, ids: Any, symmetric: bool) -> tuple[Any, pd.Index]:
    refuse_undecoded(edges[["source", "target"]].stack().dropna().unique())
    weight = "weight" if "weight" in edges else None
    matrix, labels = edges_to_matrix(edges, "source", "target", weight, ids, symmetric)
    if ids is None:
        spellings = defaultdict(list)
        for label in labels:
            spellings[loose_key(label)].append(label)
        for group in spellings.values():
            if len(group) > 1:
                raise ValueError(
                    f"the ids {list_some(group)} differ only in letter case or leading zeros; "
                    "spell them alike, or list all units in ids= if they are different units"
                )
    return matrix, labels


def _from_matrix(
    matrix: Any, labels: Any, ids: Any, symmetric: bool
) -> tuple[Any, Any]:
    refuse_undecoded([] if labels is None else labels)
    if symmetric:
        raise ValueError(
            "symmetric=True completes a list of links, and this is a matrix"
        )
    if ids is None or labels is None:
        return matrix, labels if ids is None else ids
    ids = check_ids(ids, len(matrix))
    order = match_ids(ids, check_ids(labels), "ids", "the file")
    return matrix[order][:, order], ids
