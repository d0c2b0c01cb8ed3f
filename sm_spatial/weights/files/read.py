"""From a file to a matrix and its ids."""

import os
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, Literal, TypeVar, get_args

import numpy as np
import pandas as pd

from sm_spatial.linalg.csr import checked_csr
from sm_spatial.tools.exceptions import WeightsWarning, units_error, warn
from sm_spatial.tools.labels import check_ids, loose_key, match_ids, plain_labels
from sm_spatial.tools.validation import check_bool, check_choice, list_some
from sm_spatial.weights import doubts
from sm_spatial.weights.convert import are_numbered, column_order, edges_to_matrix
from sm_spatial.weights.files import binary, bulk, edges, lists, tables
from sm_spatial.weights.files.text import decode_text, refuse_undecoded

T = TypeVar("T")
FileFormat = Literal["gal", "gwt", "stata", "matrix", "edges"]
Content = tuple[Any, Any]

FORMATS = get_args(FileFormat)
_SUFFIXES = {".gal": "gal", ".gwt": "gwt", ".kwt": "gwt", ".csv": "csv", ".tsv": "csv"}


@dataclass(frozen=True)
class Options:
    """The arguments of :meth:`SpatialWeights.read`."""

    format: str | None
    ids: Any
    symmetric: bool
    source: Any
    target: Any
    weight: Any
    header: bool | None
    decimal: str | None
    encoding: str | None
    sheet: str | int | None

    @property
    def columns(self) -> tuple[Any, Any, Any]:
        """The columns of an edge list, as far as the caller has named them."""
        return self.source, self.target, self.weight

    @property
    def names_columns(self) -> bool:
        """Whether the caller has described an edge list."""
        weight = None if self.weight is False else self.weight
        return any(name is not None for name in (self.source, self.target, weight))

    def refuse(self, what: str, *names: str) -> None:
        """Refuse the options that a format has no use for."""
        given = [n for n in names if getattr(self, n) is not None]
        if given := [n for n in given if not (n == "weight" and self.weight is False)]:
            raise ValueError(f"{what} has no use for {'=, '.join(given)}=")


_COLUMNS = ("source", "target", "weight")


def read_file(
    file: str | os.PathLike[str] | IO[Any], options: Options, build: Callable[..., T]
) -> T:
    """Read a path or an open file, and call ``build(matrix, ids)``."""
    if isinstance(file, str | os.PathLike):
        name, content = Path(file).name, Path(file).read_bytes()
    elif hasattr(file, "read"):
        name, content = Path(str(getattr(file, "name", "the file"))).name, file.read()
    else:
        raise TypeError(
            f"path must be a path or an open file; got {type(file).__name__}"
        )
    check_bool(options.symmetric, "symmetric")
    if options.header is not None:
        check_bool(options.header, "header")
    try:
        check_choice(options.format, "format", (None, *FORMATS))
        check_choice(options.decimal, "decimal", (None, ".", ","))
        if isinstance(content, str):
            options.refuse("a file that is open as text", "encoding")
            content = content.encode("utf-8", "replace")
        matrix, labels = _read(*binary.unpack(content, name), options)
        return build(
            checked_csr(matrix) != 0 if options.weight is False else matrix, labels
        )
    except ValueError as error:
        error.args = (f"cannot read {name}: {error}",)
        raise


def _read(content: bytes, name: str, kind: str | None, options: Options) -> Content:
    if kind not in ("xls", "xlsx"):
        options.refuse("a file that is no workbook", "sheet")
    if kind is None:
        return _read_text(decode_text(content, options.encoding), name, options)
    if options.format in FORMATS[:3] and (options.format, kind) != ("stata", "dta"):
        raise ValueError(f"it is a {kind} file, and not {options.format}")
    options.refuse(f"a {kind} file", "encoding")
    if kind in ("xls", "xlsx"):
        cells = binary.read_workbook(content, kind, options.sheet).to_numpy()
        grid = tables.as_grid([list(map(str, row)) for row in cells])
        return _read_grid(grid, replace(options, decimal=options.decimal or "."))
    if kind in ("dta", "parquet"):
        options.refuse(f"a {kind} file", "decimal", "header")
        return _read_frame(binary.read_frame(content, kind), options)
    options.refuse(f"a {kind} file", *_COLUMNS, "decimal", "header")
    if kind in ("swm", "dbf"):
        return _from_matrix(*binary.read_arcgis(content, kind), options)
    return _from_matrix(binary.read_array(content, kind), None, options)


def _read_text(text: str, name: str, options: Options) -> Content:
    large = len(text) > bulk.LEAST_CHARACTERS
    lines = bulk.first_lines(text)
    if lists.is_matrix_market(lines):
        options.refuse("a Matrix Market file", *_COLUMNS, "decimal", "header")
        return _from_matrix(*lists.read_matrix_market(text.split("\n")), options)
    suffix = Path(name).suffix.lower()
    format = options.format or _SUFFIXES.get(suffix) or lists.guess_format(lines, text)
    if format not in FORMATS[:3]:
        quick = _read_in_bulk(text, options) if large else None
        return quick or _read_grid(tables.split_text(text.split("\n")), options)
    meant = format == "gwt" and options.weight == 2
    options.refuse(
        f"a {format} file", *(("source", "target") if meant else _COLUMNS), "header"
    )
    if format == "gwt":
        found = bulk.read_gwt(text, options.decimal) if large else None
        links, count = found or lists.read_gwt(
            text.split("\n"), options.decimal, options.ids
        )
        guessed = not (meant or lists.is_ours(lines))
        matrix, labels = _from_edges(links, options, guessed)
        if len(labels) != count:
            raise ValueError(
                f"its header claims {count:,} units, but there are {len(labels):,} ids"
            )
        return matrix, labels
    lines = text.split("\n")
    content = (
        lists.read_gal(lines)
        if format == "gal"
        else lists.read_stata(lines, options.decimal)
    )
    if isinstance(content, tuple):
        return _from_matrix(content[0], content[1], options)
    described, neighbours = (
        pd.Index(content[end].dropna().unique()) for end in ("source", "target")
    )
    match_ids(
        neighbours,
        described,
        "the lists of neighbours",
        "the units that the file describes",
    )
    return _from_edges(content, options)


def _read_in_bulk(text: str, options: Options) -> Content | None:
    header, decimal = options.header, options.decimal
    may_be_matrix = options.format != "edges" and not options.names_columns
    if may_be_matrix and (matrix := bulk.read_matrix(text, header, decimal)):
        return _from_matrix(*matrix, options)
    if options.format == "matrix":
        return None
    found = bulk.read_edges(text, options.columns, header, decimal)
    return found and _from_edges(found[0], options, found[1])


def _read_grid(grid: tables.Grid, options: Options) -> Content:
    tables.trim(grid)
    may_be_matrix = options.format != "edges" and not options.names_columns
    # On a table this narrow, header= and weight=False show that an edge list is meant.
    if len(grid.rows[0]) <= 3 and (
        options.header is not None or options.weight is False
    ):
        may_be_matrix &= not grid.rows[0][0]
    if options.format == "matrix" or (may_be_matrix and tables.is_matrix(grid)):
        options.refuse("a matrix", *_COLUMNS)
        return _from_matrix(
            *tables.read_matrix(grid, options.decimal, options.header), options
        )
    layout = edges.find_layout(grid, options.columns, options.header)
    links, guessed = edges.read_edges(grid, layout, options.decimal, options.symmetric)
    return _from_edges(links, options, guessed)


def _read_frame(frame: pd.DataFrame, options: Options) -> Content:
    """A square of numbers, perhaps after a column of ids; or else an edge list."""
    size, names = len(frame), [str(name) for name in frame.columns]
    if size == 0:
        raise ValueError("it is empty")
    square = frame.iloc[:, -size:]
    is_square = frame.shape[1] - size in (0, 1) and all(
        d.kind in "biuf" for d in square.dtypes
    )
    listed = (
        options.format == "edges" or options.names_columns or tables.named_ends(names)
    )
    if listed or not is_square:
        columns = [_as_text(column) for _, column in frame.items()]
        grid = tables.as_grid([names, *map(list, zip(*columns, strict=True))])
        return _read_grid(grid, replace(options, header=True, decimal="."))
    values, columns = square.to_numpy(float), check_ids(names[-size:])
    if frame.shape[1] == size:
        return _from_matrix(values, None if are_numbered(columns) else columns, options)
    labels = check_ids([label or None for label in _as_text(frame.iloc[:, 0])])
    return _from_matrix(values[:, column_order(labels, columns)], labels, options)


def _as_text(column: pd.Series) -> list[str]:
    known = column.notna().to_numpy()
    cells = np.full(len(column), "", dtype=object)
    cells[known] = plain_labels(column[known]).map(str)
    return cells.tolist()


def _from_edges(
    links: pd.DataFrame, options: Options, guessed: bool = False
) -> Content:
    """``guessed`` says that nothing but their place marks the values as weights."""
    refuse_undecoded(
        [*links["source"].unique(), *filter(pd.notna, links["target"].unique())]
    )
    weight = "weight" if "weight" in links else None
    if weight and options.weight is False:
        # Two units at one place are 0 apart, but an island's own row is no link.
        linked = (links["source"] != links["target"]) | (links["weight"] != 0)
        links = links.assign(weight=linked.astype(float))
    matrix, labels = edges_to_matrix(
        links, "source", "target", weight, options.ids, options.symmetric
    )
    if options.ids is None:
        spellings = defaultdict(list)
        for label in labels:
            spellings[loose_key(label)].append(label)
        for group in spellings.values():
            if len(group) > 1:
                raise units_error(
                    f"the ids {list_some(group)} differ only in letter case or leading zeros; "
                    "spell them alike, or list all units in ids= if they are different units",
                    group,
                )
    if guessed and doubts.look_like_distances(matrix):
        warn(
            WeightsWarning,
            "the file's values look like distances, which would give far neighbours more "
            "weight than near ones; pass weight=False for binary links, or the values' "
            "column, such as weight=2, if they are weights",
        )
    return matrix, labels


def _from_matrix(matrix: Any, labels: Any, options: Options) -> Content:
    refuse_undecoded([] if labels is None else labels)
    if options.symmetric:
        raise ValueError(
            "symmetric=True completes a list of links, and this is a matrix"
        )
    if options.weight is False and not np.isfinite(checked_csr(matrix).data).all():
        raise ValueError("the matrix has missing values; write 0 for no link")
    if options.weight is not False and doubts.is_table_of_distances(matrix):
        warn(
            WeightsWarning,
            "the file's values look like distances, which would give far neighbours more "
            "weight than near ones; invert them, as in d = weights.to_frame() and then "
            "SpatialWeights((1 / d).where(d > 0, 0))",
        )
    if labels is not None:
        doubts.warn_of_margins(matrix, check_ids(labels))
    if labels is not None and options.ids is None:
        doubts.warn_of_false_units(check_ids(labels))
    if options.ids is None or labels is None:
        return matrix, labels if options.ids is None else options.ids
    ids = check_ids(options.ids, matrix.shape[0])
    order = match_ids(ids, check_ids(labels), "ids", "the file")
    return checked_csr(matrix)[order][:, order], ids
