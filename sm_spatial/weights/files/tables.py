"""Delimited text and workbooks that hold a matrix or an edge list."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from sm_spatial.tools.labels import check_ids, loose_key
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import import_optional, list_some
from sm_spatial.weights.convert import column_order
from sm_spatial.weights.files.text import is_number, parse_numbers, refuse_undecoded

_SOURCE = re.compile(r"(?i)(source|from|origin|focal|src|orig)([\W_]*(id|code))?|i")
_TARGET = re.compile(
    r"(?i)(target|to|destination|neighbou?r|dst|dest)([\W_]*(id|code))?|j"
)
_WEIGHT = re.compile(r"(?i)weights?|w|wij")
_LIKE_A_HEADING = re.compile(
    r"(?i)(^|[\W_])(id|v|x|col)\d?$|code|name|neigh|region|state|country|fips|node|unit"
)
_TITLE_ROWS = 10


@dataclass
class Grid:
    """The rows of a table that are not empty, and their line numbers."""

    rows: list[list[str]]
    lines: list[int]
    dots_may_group: bool = False

    def skip(self, count: int) -> None:
        """Drop rows from the top."""
        del self.rows[:count], self.lines[:count]


def _clean(cell: str) -> str:
    # A leading apostrophe is how a cell is kept from being run as a formula.
    return re.sub(r"^'(?=[=+\-@])", "", cell.strip())


def _grid(rows: Any, dots_may_group: bool = False) -> Grid:
    cleaned = ((i, [_clean(cell) for cell in row]) for i, row in enumerate(rows, 1))
    kept = [(i, row) for i, row in cleaned if any(row)]
    if not kept:
        raise ValueError("it is empty")
    return Grid([row for _, row in kept], [i for i, _ in kept], dots_may_group)


def split_text(lines: list[str]) -> Grid:
    """Split at the separator that most lines have. Commas come late: they may be decimal."""
    declared = re.fullmatch(r'(?i)"?sep=(.)"?\s*', lines[0])
    lines = [
        "" if line.startswith("# ") else line
        for line in (["", *lines[1:]] if declared else lines)
    ]
    filled = [re.sub(r'"[^"]*"', "", line).strip(" ") for line in lines if line.strip()]
    common = [
        mark
        for mark in ";\t|,"
        if 2 * sum(mark in line for line in filled) > len(filled)
    ]
    separator = declared[1] if declared else (common or [" "])[0]
    if separator == " ":
        lines = [line.strip().replace("\t", " ") for line in lines]
    try:
        return _grid(
            csv.reader(lines, delimiter=separator, skipinitialspace=True),
            separator == ";",
        )
    except csv.Error as error:
        raise ValueError(f"it is not delimited text: {error}") from error


def split_workbook(path: Path, sheet: str | int | None) -> Grid:
    """Read a sheet's cells as text, so that the id NA and leading zeros survive."""
    import_optional("openpyxl", "excel")
    sheets = pd.read_excel(
        path,
        sheet_name=None if sheet is None else [sheet],
        header=None,
        dtype=object,
        na_filter=False,
    )
    sheets = {name: frame for name, frame in sheets.items() if frame.size}
    if len(sheets) != 1:
        raise ValueError(
            f"it has the sheets {list_some(sheets)}; choose one with sheet="
            if sheets
            else "it is empty"
        )
    (frame,) = sheets.values()
    return _grid([[str(cell) for cell in row] for row in frame.to_numpy()])


def trim(grid: Grid) -> None:
    """Drop titles above the table and empty columns, and make the rows equally long."""
    sample = grid.rows[-1000:]
    usual = Counter(sum(map(bool, row)) for row in sample).most_common(1)[0][0]
    titles = 0
    for row in grid.rows[: min(_TITLE_ROWS, len(grid.rows) - 1)]:
        if sum(map(bool, row)) >= max(2, usual // 2):
            break
        titles += 1
    named = [i for i, row in enumerate(grid.rows[:_TITLE_ROWS]) if _named_ends(row)]
    # Without a header, a first row such as "AK," is an island and no title.
    while (
        titles
        and not named
        and usual <= 3
        and _is_island(grid.rows[titles - 1], grid.rows[titles:])
    ):
        titles -= 1
    grid.skip(named[0] if named else titles)
    width = max(map(len, grid.rows))
    if _has_bare_row_names(grid.rows, width):
        grid.rows[0].insert(0, "")  # R leaves out the cell above the row names.
    used = [
        j for j in range(width) if any(j < len(row) and row[j] for row in grid.rows)
    ]
    if len(used) < 2:
        raise ValueError("it has one column; a matrix or an edge list needs more")
    for i, row in enumerate(grid.rows):
        if len(row) <= used[1] and not (row[0].isalnum() and len(used) <= 3):
            raise ValueError(
                f"line {grid.lines[i]}: {row[0]!r} is not a row of the table; remove it"
            )
        if len(row) != width or len(used) != width:
            grid.rows[i] = [row[j] if j < len(row) else "" for j in used]


def _has_bare_row_names(rows: list[list[str]], width: int) -> bool:
    body = rows[1:]
    if len(rows[0]) != width - 1 or not all(
        len(row) == width and row[-1] for row in body
    ):
        return False
    names = [row[0] for row in body]
    return len(rows) == width or names == [str(i + 1) for i in range(len(body))]


def _is_island(row: list[str], below: list[list[str]]) -> bool:
    return (
        len(row) > 1
        and bool(row[0])
        and len(row[0]) <= max(len(r[0]) for r in below)
        and " " not in row[0]
    )


def _find(pattern: re.Pattern[str], row: list[str]) -> int | None:
    return next((j for j, cell in enumerate(row) if pattern.fullmatch(cell)), None)


def _named_ends(row: list[str]) -> tuple[int, int] | None:
    source, target = _find(_SOURCE, row), _find(_TARGET, row)
    # A matrix may have units called TO or I, but an edge list has few columns.
    return (
        None if source is None or target is None or len(row) > 8 else (source, target)
    )


def is_matrix(grid: Grid) -> bool:
    """Whether the table is a matrix, with or without labels, and no edge list."""
    first, last = grid.rows[0], grid.rows[-1]
    height, width = len(grid.rows), len(first)
    if not first[0] and height == width:
        return True
    if _named_ends(first) or not all(is_number(cell) or not cell for cell in last[1:]):
        return False
    if width > 3:
        return abs(height - width) <= 1 or width > 5
    labels_match = [row[0] for row in grid.rows[1:]] == first[1:]
    return height == width and (
        labels_match or all(row[i] == "0" for i, row in enumerate(grid.rows))
    )


def read_matrix(grid: Grid, decimal: str | None) -> tuple[FloatArray, pd.Index | None]:
    """A square of numbers, with labels above it, beside it, both or neither."""
    rows = grid.rows
    height, width = len(rows), len(rows[0])
    both = height == width and not is_number(rows[0][0])
    above, beside = both or height == width + 1, both or width == height + 1
    # With labels on both sides, one row or column too few must not pass for labels on one.
    labelled_twice = not rows[0][0] or not (
        is_number(rows[0][-1]) or is_number(rows[-1][0])
    )
    if abs(height - width) > 1 or (height != width and labelled_twice):
        raise ValueError(
            f"a matrix must be square; the table has {height} rows and {width} columns"
        )
    size = height - above
    values = parse_numbers(
        [cell for row in rows[above:] for cell in row[beside:]],
        lambda k: (
            f"line {grid.lines[above + k // size]}, column {beside + k % size + 1}"
        ),
        decimal,
        grid.dots_may_group,
    ).reshape(size, size)
    row_ids, column_ids = (
        [row[0] for row in rows[above:]] * beside,
        rows[0][beside:] * above,
    )
    refuse_undecoded(row_ids + column_ids)
    if "" in row_ids + column_ids:
        raise ValueError("a row or column of the matrix has no label")
    if both:
        values = values[:, column_order(check_ids(row_ids), check_ids(column_ids))]
    numbered = [f"v{j + 1}" for j in range(size)] == [
        label.lower() for label in column_ids
    ]
    labels = row_ids or ([] if numbered else column_ids)
    return values, check_ids(labels) if labels else None


def read_edges(
    grid: Grid, columns: tuple[Any, Any, Any], header: bool | None, decimal: str | None
) -> pd.DataFrame:
    """An edge list; ``columns`` holds the caller's source, target and weight, or None."""
    wanted = [name for name in columns if isinstance(name, str)]
    if wanted:
        tops = [
            i
            for i, row in enumerate(grid.rows[:_TITLE_ROWS])
            if _fold(wanted[0]) in map(_fold, row)
        ]
        grid.skip(tops[0] if tops else 0)
    top = grid.rows[0]
    source, target, weight = (_position(name, top) for name in columns)
    named = _named_ends(top)
    if (
        not named
        and source is target is None
        and len(top) == 2
        and _find(_WEIGHT, top) == 1
    ):
        raise ValueError(
            f"it has the columns {list_some(top)}; an edge list needs two of ids"
        )
    if source is None:
        source = named[0] if named else int(not top[0] and len(top) > 2)
    if target is None:
        target = named[1] if named else _partner(grid, source)
    if header is None:
        header = bool(wanted or named) or _find_header(grid, source, target)
    top = grid.rows[0] if header else [str(j) for j in range(len(top))]
    grid.skip(int(header))
    if not grid.rows:
        raise ValueError("it has a header and no rows")
    linked = [i for i, row in enumerate(grid.rows) if row[target]]
    if columns[2] is None:
        weight = _weight_column([grid.rows[i] for i in linked], top, {source, target})
    unnamed = [j for j in range(max(source, target) + 1, len(top)) if not top[j]]
    for line, row in zip(grid.lines, grid.rows, strict=True):
        if not row[source] or (header and row == top):
            raise ValueError(
                f"line {line}: "
                + (
                    "the header is repeated"
                    if row[source]
                    else "the link has no source"
                )
            )
        if header and any(row[j] for j in unnamed):
            raise ValueError(
                f"line {line}: there are more cells than the header has names"
            )
    edges = pd.DataFrame(
        [(r[source], r[target] or None) for r in grid.rows],
        columns=["source", "target"],
        dtype=object,
    )
    if weight is not None:
        for line, row in zip(grid.lines, grid.rows, strict=True):
            if not row[target] and row[weight].strip("0.,"):
                raise ValueError(
                    f"line {line}: {row[source]!r} has a weight but no target"
                )
        edges["weight"] = 0.0
        edges.loc[linked, "weight"] = parse_numbers(
            [grid.rows[i][weight] for i in linked],
            lambda k: f"line {grid.lines[linked[k]]}",
            decimal,
            grid.dots_may_group,
        )
    return edges


def _fold(name: str) -> str:
    return name.strip().casefold()


def _position(name: Any, header: list[str]) -> int | None:
    if name is None or name is False:
        return None
    if isinstance(name, str) and _fold(name) in map(_fold, header):
        return [_fold(cell) for cell in header].index(_fold(name))
    if type(name) is int and 0 <= name < len(header):
        return name
    raise ValueError(f"it has no column {name!r}; its first row is {list_some(header)}")


def _partner(grid: Grid, source: int) -> int:
    """The first later column that mostly holds ids of the source column."""
    ids = {loose_key(row[source]) for row in grid.rows}
    later = range(source + 1, len(grid.rows[0]))
    for j in later:
        others = {loose_key(row[j]) for row in grid.rows[1:] if row[j]}
        if len(later) <= 2 or 2 * len(others & ids) > len(others):
            return j
    raise ValueError(
        f"cannot tell which of {list_some(grid.rows[0])} hold ids; pass source= and target="
    )


def _find_header(grid: Grid, source: int, target: int) -> bool:
    """Whether the table has a header, skipping any title above it.

    A heading names no unit, so it occurs once; but so may the two ends of a lone link.
    """
    counts = Counter(loose_key(row[j]) for row in grid.rows for j in (source, target))
    lone = 0
    while lone < len(grid.rows) and all(
        counts[loose_key(grid.rows[lone][j])] == 1 or not grid.rows[lone][j]
        for j in (source, target)
    ):
        lone += 1
    last = next((row for row in reversed(grid.rows) if row[target]), grid.rows[-1])
    for i in reversed(range(min(lone, _TITLE_ROWS))):
        row = grid.rows[i]
        text_above_numbers = any(
            a and is_number(b) and not is_number(a)
            for a, b in zip(row, last, strict=True)
        )
        if row[target] and (
            text_above_numbers
            or all(_LIKE_A_HEADING.search(row[j]) for j in (source, target))
        ):
            grid.skip(i)
            return True
    first = grid.rows[0]
    if (
        lone == 0
        or not first[target]
        or is_number(first[source])
        or any(map(is_number, first[2:]))
    ):
        return False
    pairs = {(row[source], row[target]) for row in grid.rows[1:] if row[target]}
    if lone == 1 and pairs and all((b, a) in pairs for a, b in pairs):
        return True
    raise ValueError(
        f"line {grid.lines[0]}: cannot tell whether {list_some(first)} is a header or a link; pass "
        "header=True or header=False"
    )


def _weight_column(
    rows: list[list[str]], header: list[str], ends: set[int]
) -> int | None:
    named = _find(_WEIGHT, header)
    if named is not None and named not in ends:
        return named
    rest = [j for j in range(len(header)) if j not in ends and header[j]]
    numeric = [j for j in rest if any(is_number(row[j]) for row in rows[:100])]
    if len(numeric) > 1 or (numeric and numeric[0] < min(ends)):
        raise ValueError(
            f"cannot tell whether {list_some(header[j] for j in numeric)} holds the weights; pass "
            "weight=, or weight=False for none. A matrix must be square, with its ids first"
        )
    return numeric[0] if numeric else None
