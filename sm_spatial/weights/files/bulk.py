"""Large text files: the layout is settled on the first rows, and pandas converts the rest.

Each function gives None on any doubt. The reader that goes cell by cell then decides, and
names the line of a fault.
"""

import io
import re
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.tools.typing import FloatArray
from sm_spatial.weights.files import edges, lists, tables
from sm_spatial.weights.files.text import is_number, parse_numbers, shown_mark

LEAST_CHARACTERS = 200_000


def first_lines(text: str, count: int = 300) -> list[str]:
    """Some lines from the top, without copying the rest."""
    return [match[0] for match in islice(re.finditer("(?m)^.*", text), count)]


def _parse(text: str, separator: str, skip: int, **options: Any) -> pd.DataFrame | None:
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
        # Only this option gave exact numbers then.
        options["float_precision"] = "round_trip"
    try:
        return pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            skiprows=skip,
            keep_default_na=False,
            skipinitialspace=True,
            low_memory=False,
            **options,
        )
    except (ValueError, OverflowError):
        return None


def _mark(
    text: str, grid: tables.Grid, cells: list[str], decimal: str | None
) -> str | None:
    mark = decimal or shown_mark(cells)
    if mark is None and not (grid.dots_may_group and "." in text):
        return "."
    return None if mark == grid.separator else mark


def _links(
    text: str,
    grid: tables.Grid,
    places: tuple[int, int, int | None],
    decimal: str | None,
) -> pd.DataFrame | None:
    """The columns of sources, targets and weights, from the grid's first row onwards."""
    source, target, weight = places
    types: dict[int, Any] = dict.fromkeys(range(len(grid.rows[0])), "category")
    cells = [] if weight is None else [row[weight] for row in grid.rows]
    if (mark := _mark(text, grid, cells, decimal)) is None:
        return None
    blank = {} if weight is None else {weight: [""]}
    types |= dict.fromkeys(blank, float)
    # A last row of text keeps pandas from reading the ids as numbers.
    text += "\n" + grid.separator.join("0" if j == weight else "x" for j in types)
    table = _parse(
        text,
        grid.separator,
        grid.lines[0] - 1,
        dtype=types,
        na_values=blank,
        decimal=mark,
    )
    if table is None or table.shape[1] != len(types):
        return None
    table = table.iloc[:-1]
    sources, targets = (set(table[j].unique()) for j in (source, target))
    plain = all(
        isinstance(label, str)
        and label == label.strip()
        and label[:1] not in ("'", "#")
        for label in sources | targets
    )
    # Otherwise the cells may be lists of neighbours, or the columns wrongly guessed.
    usual = "" not in sources and len(sources) < len(table)
    if not (plain and usual and 2 * len(targets - sources) <= len(targets)):
        return None
    lone = (table[target] == "").to_numpy()
    if not all(label.isalnum() for label in table[source][lone]):
        return None
    labels = sorted((sources | targets) - {""})
    ends = {"source": source, "target": target}
    links = pd.DataFrame(
        {k: table[j].cat.set_categories(labels) for k, j in ends.items()}
    )
    if weight is None:
        return links
    values = table[weight].to_numpy()
    if not np.isfinite(values[~lone]).all() or np.nan_to_num(values[lone]).any():
        return None
    return links.assign(weight=np.nan_to_num(values))


def read_gwt(text: str, decimal: str | None) -> tuple[pd.DataFrame, int] | None:
    """As :func:`lists.read_gwt`, for a file that names all its units."""
    count, body = lists.split_header(first_lines(text))
    if not body or '"' in text or any(len(words) != 3 for _, words in body):
        return None
    grid = tables.Grid([words for _, words in body], [line for line, _ in body], " ")
    links = _links(text, grid, (0, 1, 2), decimal)
    if links is None or links["target"].hasnans or links["source"].nunique() != count:
        return None
    return links, count


def read_edges(
    text: str, columns: tuple[Any, Any, Any], header: bool | None, decimal: str | None
) -> tuple[pd.DataFrame, bool] | None:
    """As :func:`edges.read_edges`."""
    try:
        grid = tables.split_text(first_lines(text))
        width = len(grid.rows[-1])
        tables.trim(grid)
        layout = edges.find_layout(grid, columns, header)
        weight, unmarked = layout.weight(grid.rows)
    except ValueError:
        return None
    if (
        len(layout.top) != width
        or not all(layout.top[1:])
        or len(grid.rows) < 100
        or width > 20
    ):
        return None
    links = _links(text, grid, (layout.source, layout.target, weight), decimal)
    heading = layout.top[layout.source]
    if links is None or (layout.header and heading in links["source"].unique()):
        return None
    # A title or a header is told from a link only by the whole list.
    if grid.lines[0] > 1 + layout.header and layout.guessed:
        return None
    if layout.guessed and layout.header and heading in links["target"].unique():
        return None
    return links, unmarked


def read_matrix(
    text: str, header: bool | None, decimal: str | None
) -> tuple[FloatArray, pd.Index | None] | None:
    """As :func:`tables.read_matrix`."""
    try:
        grid = tables.split_text(first_lines(text, 3))
    except ValueError:
        return None
    top, width = grid.rows[0], len(grid.rows[0])
    if (
        width < 50
        or grid.lines != [1, 2, 3]
        or {len(row) for row in grid.rows} != {width}
    ):
        return None
    if (
        header is None
        and is_number(top[0])
        and len(set(top[1:])) == width - 1
        and all(map(str.isdigit, top[1:]))
    ):
        return None
    if (
        mark := _mark(text, grid, grid.rows[1][1:] + grid.rows[2][1:], decimal)
    ) is None:
        return None
    types = {0: object} | dict.fromkeys(range(1, width), float)
    table = _parse(text, grid.separator, 1, dtype=types, decimal=mark)
    if table is None or table.shape[1] != width:
        return None
    rows = [top, *tables.as_grid([cell] for cell in table[0]).rows]
    if len(rows) != len(table) + 1:
        return None
    values = table.iloc[:, 1:].to_numpy(float)
    try:
        above, beside = tables.matrix_margins(rows, header)
        if not beside:
            values = np.column_stack(
                [parse_numbers([r[0] for r in rows[1:]], str, mark), values]
            )
        if not above:
            values = np.vstack([parse_numbers(top[beside:], str, mark), values])
    except ValueError:
        return None
    return (
        tables.label_matrix(values, rows, above, beside)
        if np.isfinite(values).all()
        else None
    )
