"""Tables of text: their cells, and the matrix that they may hold."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sm_spatial.tools.labels import check_ids, loose_key
from sm_spatial.tools.typing import FloatArray
from sm_spatial.weights.convert import column_order
from sm_spatial.weights.files.text import is_number, parse_numbers, refuse_undecoded

_SOURCE = re.compile(r"(?i)(source|from|origin|focal|src|orig)([\W_]*(id|code))?|i")
_TARGET = re.compile(
    r"(?i)(target|to|destination|neighbou?r|dst|dest)([\W_]*(id|code))?|j"
)
# A leading apostrophe is how a cell is kept from being run as a formula.
_GUARD = re.compile(r"^'(?=[=+\-@])")
TITLE_ROWS = 10


@dataclass
class Grid:
    """The rows of a table that are not empty, and their line numbers."""

    rows: list[list[str]]
    lines: list[int]
    separator: str = ""

    @property
    def dots_may_group(self) -> bool:
        """Whether 1.250 may be a thousand and a quarter, as it is beside semicolons."""
        return self.separator == ";"

    def skip(self, count: int) -> None:
        """Drop rows from the top."""
        del self.rows[:count], self.lines[:count]


def as_grid(rows: Iterable[list[str]], separator: str = "") -> Grid:
    """Strip the cells, and drop empty rows."""
    grid = Grid([], [], separator)
    for line, row in enumerate(rows, 1):
        if any(
            cells := [_GUARD.sub("", c.strip()) if "'" in c else c.strip() for c in row]
        ):
            grid.rows.append(cells)
            grid.lines.append(line)
    if not grid.rows:
        raise ValueError("it is empty")
    return grid


def split_text(lines: list[str]) -> Grid:
    """Split at the separator that most lines have. Commas come late: they may be decimal."""
    declared = re.fullmatch(r'(?i)"?sep=(.)"?\s*', lines[0])
    lines = [
        "" if line.startswith("# ") else line
        for line in (["", *lines[1:]] if declared else lines)
    ]
    sample = lines[:: 1 + len(lines) // 2000]
    filled = [
        re.sub(r'"[^"]*"', "", line).strip(" ") for line in sample if line.strip()
    ]
    common = [
        mark
        for mark in ";\t|,"
        if 2 * sum(mark in line for line in filled) > len(filled)
    ]
    separator = declared[1] if declared else (common or [" "])[0]
    if separator == " ":
        lines = [line.strip().replace("\t", " ") for line in lines]
    try:
        return as_grid(
            csv.reader(lines, delimiter=separator, skipinitialspace=True),
            separator,
        )
    except (csv.Error, TypeError) as error:
        raise ValueError(f"it is not delimited text: {error}") from error


def trim(grid: Grid) -> None:
    """Drop titles above the table and empty columns, and make the rows equally long."""
    sample = grid.rows[-1000:]
    usual = Counter(sum(map(bool, row)) for row in sample).most_common(1)[0][0]
    titles = 0
    for row in grid.rows[: min(TITLE_ROWS, len(grid.rows) - 1)]:
        if sum(map(bool, row)) >= max(2, usual // 2):
            break
        titles += 1
    named = [i for i, row in enumerate(grid.rows[:TITLE_ROWS]) if named_ends(row)]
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


def find_heading(pattern: re.Pattern[str], row: list[str]) -> int | None:
    """The first cell that is such a heading."""
    return next((j for j, cell in enumerate(row) if pattern.fullmatch(cell)), None)


def named_ends(row: list[str]) -> tuple[int, int] | None:
    """The columns that are headed as an edge list's source and target."""
    source, target = find_heading(_SOURCE, row), find_heading(_TARGET, row)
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
    if named_ends(first) or not all(is_number(cell) or not cell for cell in last[1:]):
        return False
    if width > 3:
        return abs(height - width) <= 1 or width > 5
    labels_match = [row[0] for row in grid.rows[1:]] == first[1:]
    return height == width and (
        labels_match or all(row[i] == "0" for i, row in enumerate(grid.rows))
    )


def _has_numbers_as_labels(rows: list[list[str]]) -> bool:
    """Whether the first row repeats the first column as ids, and not as symmetric values."""
    above, beside = (
        [loose_key(cell) for cell in cells]
        for cells in (rows[0][1:], [r[0] for r in rows[1:]])
    )
    if not (
        len(set(above)) == len(above) > 2
        and set(above) == set(beside)
        and all(isinstance(label, int) for label in above)
    ):
        return False
    body = np.array([row[1:] for row in rows[1:]])
    values = [loose_key(cell) for cell in np.unique(body)]
    # Whole distances or flows, with the corner on their diagonal, would look the same.
    like_values = (
        above == beside
        and loose_key(rows[0][0]) == loose_key(rows[1][1])
        and (body == body.T).all()
        and all(isinstance(value, int) for value in values)
        and max(values) > 1
    )
    along_a_line = rows[0][:-1] == rows[1][1:]
    return not like_values or (
        len(above) > 4 and above == sorted(above) and not along_a_line
    )


def _share_numbered_labels(rows: list[list[str]]) -> bool:
    """Whether the first row and column each list the same whole numbers once, but for one."""
    sides = rows[0][1:], [row[0] for row in rows[1:]]
    if not all(cell.isdigit() for side in sides for cell in side):
        return False
    fewer, more = sorted(({int(cell) for cell in side} for side in sides), key=len)
    are_distinct = len(fewer) + len(more) == sum(map(len, sides))
    return are_distinct and len(fewer) > 2 and fewer < more


def matrix_margins(rows: list[list[str]], header: bool | None) -> tuple[bool, bool]:
    """Whether a matrix has labels above it, and whether beside it."""
    height, width = len(rows), len(rows[0])
    both = height == width and (
        not is_number(rows[0][0]) or _has_numbers_as_labels(rows)
        if header is None
        else header
    )
    above, beside = both or height == width + 1, both or width == height + 1
    # With labels on both sides, one row or column too few must not pass for labels on one.
    is_text = not (is_number(rows[0][-1]) or is_number(rows[-1][0]))
    labelled_twice = not rows[0][0] or is_text or _share_numbered_labels(rows)
    if abs(height - width) > 1 or (height != width and labelled_twice):
        raise ValueError(
            f"a matrix must be square; the table has {height} rows and {width} columns"
        )
    if header not in (None, above):
        raise ValueError(
            f"with header={header}, {height} rows and {width} columns are no square matrix"
        )
    return above, beside


def read_matrix(
    grid: Grid, decimal: str | None, header: bool | None
) -> tuple[FloatArray, pd.Index | None]:
    """A square of numbers, with labels above it, beside it, both or neither."""
    rows = grid.rows
    above, beside = matrix_margins(rows, header)
    size = len(rows) - above
    cells = [cell for row in rows[above:] for cell in row[beside:]]
    # Beside a written 0, an empty cell may be a missing value.
    if (
        (above or beside)
        and "" in cells
        and all(c.strip("-+0.,") for c in set(cells) - {""})
    ):
        cells = [cell or "0" for cell in cells]
    values = parse_numbers(
        cells,
        lambda k: (
            f"line {grid.lines[above + k // size]}, column {beside + k % size + 1}"
        ),
        decimal,
        grid.dots_may_group,
    ).reshape(size, size)
    return label_matrix(values, rows, above, beside)


def label_matrix(
    values: FloatArray, rows: list[list[str]], above: bool, beside: bool
) -> tuple[FloatArray, pd.Index | None]:
    """Take the ids from the first row and column, and put the columns in the rows' order."""
    size, both = len(values), above and beside
    row_ids = [row[0] for row in rows[above:]] if beside else []
    column_ids = rows[0][beside:] if above else []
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
