"""An edge list in a table: its header, and the columns of ids and weights."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.tools.labels import loose_key
from sm_spatial.tools.validation import list_some
from sm_spatial.weights.files.tables import TITLE_ROWS, Grid, find_heading, named_ends
from sm_spatial.weights.files.text import is_number, parse_numbers

_WEIGHT = re.compile(r"(?i)weights?|w|wij")
_LIKE_A_HEADING = re.compile(
    r"(?i)(^|[\W_])(id|v|x|col)\d?$|code|name|neigh|region|state|country|fips|node|unit"
)
# Ids may hold spaces, so those separate them only if nothing else does.
_BETWEEN_IDS = re.compile(r"[,;|\[\](){}]"), re.compile(r"[\s,;|\[\](){}]")


@dataclass(frozen=True)
class Layout:
    """An edge list's headings or numbered columns, and the places of its ids."""

    top: list[str]
    header: bool
    source: int
    target: int
    guessed: bool
    asked_weight: Any
    asked_source: bool

    def weight(self, rows: list[list[str]]) -> tuple[int | None, bool]:
        """The column of weights, and whether only its place marks it as that."""
        if self.asked_weight is not None:
            return self.asked_weight if self.asked_weight is not False else None, False
        sample = list(islice((row for row in rows if row[self.target]), 100))
        found = _weight_column(
            sample, self.top, {self.source, self.target}, self.guessed
        )
        unnamed = found is not None and not re.search(
            "(?i)weight|^w(ij)?$", self.top[found]
        )
        return found, unnamed


def find_layout(
    grid: Grid, columns: tuple[Any, Any, Any], header: bool | None
) -> Layout:
    """Find the columns, and drop the header from the grid.

    ``columns`` holds the caller's source, target and weight, or None.
    """
    wanted = [name for name in columns if isinstance(name, str)]
    if wanted:
        tops = [
            i
            for i, row in enumerate(grid.rows[:TITLE_ROWS])
            if _fold(wanted[0]) in map(_fold, row)
        ]
        grid.skip(tops[0] if tops else 0)
    top = grid.rows[0]
    source, target, weight = (_position(name, top) for name in columns)
    named = named_ends(top)
    if (
        not named
        and source is target is None
        and len(top) == 2
        and find_heading(_WEIGHT, top) == 1
    ):
        raise ValueError(
            f"it has the columns {list_some(top)}; an edge list needs two of ids"
        )
    if source is None:
        source = named[0] if named else int(not top[0] and len(top) > 2)
    if target is None:
        target = named[1] if named else _partner(grid, source)
    if source == target:
        raise ValueError("source and target must be different columns")
    if header is None:
        header = bool(wanted or named) or _find_header(grid, source, target)
    top = grid.rows[0] if header else [str(j) for j in range(len(top))]
    grid.skip(int(header))
    if not grid.rows:
        raise ValueError("it has a header and no rows")
    guessed = not named and columns[0] is columns[1] is None
    asked_weight = False if columns[2] is False else weight
    return Layout(
        top, header, source, target, guessed, asked_weight, columns[0] is not None
    )


def read_edges(
    grid: Grid, layout: Layout, decimal: str | None, symmetric: bool
) -> tuple[pd.DataFrame, bool]:
    """The links, and whether only their place marks the values as weights."""
    top, header = layout.top, layout.header
    source, target = layout.source, layout.target
    if layout.asked_source:
        # The US Census Bureau names a county only beside its first neighbour.
        for above, row in pairwise(grid.rows):
            row[source] = row[source] or above[source]
    sources, targets = ([row[j] for row in grid.rows] for j in (source, target))
    if (lists := _lists_of_neighbours(sources, targets)) is not None:
        return lists, False
    if layout.guessed:
        _refuse_wrong_ends(grid, top, source, target, symmetric)
    linked = [i for i, cell in enumerate(targets) if cell]
    weight, unmarked = layout.weight(grid.rows)
    unnamed = [j for j in range(max(source, target) + 1, len(top)) if not top[j]]
    for line, row in zip(grid.lines, grid.rows, strict=True):
        if not row[source]:
            raise ValueError(f"line {line}: the link has no source")
        if header and row == top:
            raise ValueError(f"line {line}: the header is repeated")
        if header and unnamed and any(row[j] for j in unnamed):
            raise ValueError(
                f"line {line}: there are more cells than the header has names"
            )
        if weight is not None and not row[target] and row[weight].strip("0.,"):
            raise ValueError(f"line {line}: {row[source]!r} has a weight but no target")
    ends = {"source": sources, "target": [cell or None for cell in targets]}
    edges = pd.DataFrame(ends, dtype=object)
    if weight is None:
        return edges, False
    values = np.zeros(len(edges))
    values[linked] = parse_numbers(
        [grid.rows[i][weight] for i in linked],
        lambda k: f"line {grid.lines[linked[k]]}",
        decimal,
        grid.dots_may_group,
    )
    return edges.assign(weight=values), unmarked


def _lists_of_neighbours(sources: list[str], targets: list[str]) -> pd.DataFrame | None:
    """The links, if each unit has one row with all its neighbours in one cell."""
    if len(set(sources)) < len(sources):
        return None
    known = set(map(loose_key, sources))
    if all(loose_key(cell) in known for cell in targets if cell):
        return None
    for pattern in _BETWEEN_IDS:
        lists = [[n.strip(" '\"") for n in pattern.split(cell)] for cell in targets]
        if all(loose_key(n) in known for names in lists for n in names if n):
            pairs = [
                (s, n or None) for s, ns in zip(sources, lists, strict=True) for n in ns
            ]
            return pd.DataFrame(pairs, columns=["source", "target"], dtype=object)
    return None


def _refuse_wrong_ends(
    grid: Grid, header: list[str], source: int, target: int, symmetric: bool
) -> None:
    """Refuse a guess of the two columns of ids that the links themselves speak against."""
    sources, targets = _ids(grid.rows, source), _ids(grid.rows, target)
    size, cause = len(grid.rows), ""
    if size > 3 and sources in ({*range(size)}, {*range(1, size + 1)}):
        rest = [j for j in range(len(header)) if j not in (source, target)]
        others = (_ids(grid.rows, j) for j in rest if not _WEIGHT.fullmatch(header[j]))
        if any(
            len(ids) > 1 and 2 * len(ids & (sources | targets)) > len(ids)
            for ids in others
        ):
            cause = "the sources would only count the rows"
    if 2 * len(targets - sources) > len(targets) > 1 and size > 3 and not symmetric:
        cause = "most targets would never be sources"
    if cause:
        raise ValueError(
            f"with the columns {list_some([header[source], header[target]])} as ids, {cause}; "
            "pass source= and target=, by name or position"
        )


def _ids(rows: list[list[str]], column: int) -> set[Any]:
    return set(map(loose_key, {row[column] for row in rows} - {""}))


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
    later = range(source + 1, len(grid.rows[0]))
    if len(later) in (1, 2):
        return later[0]
    ids = _ids(grid.rows, source)
    for j in later:
        others = _ids(grid.rows[1:], j)
        if 2 * len(others & ids) > len(others):
            return j
    raise ValueError(
        f"cannot tell which of {list_some(grid.rows[0])} hold ids; pass source= and target="
    )


def _find_header(grid: Grid, source: int, target: int) -> bool:
    """Whether the table has a header, skipping any title above it.

    A heading names no unit, so it occurs once; but so may the two ends of a lone link.
    """
    counts: Counter[Any] = Counter()
    for cell, count in Counter(
        r[j] for j in (source, target) for r in grid.rows
    ).items():
        counts[loose_key(cell)] += count
    lone = 0
    while lone < len(grid.rows) and all(
        counts[loose_key(grid.rows[lone][j])] == 1 or not grid.rows[lone][j]
        for j in (source, target)
    ):
        lone += 1
    last = next((row for row in reversed(grid.rows) if row[target]), grid.rows[-1])
    for i in reversed(range(min(lone, TITLE_ROWS))):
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
    rows: list[list[str]], header: list[str], ends: set[int], guessed: bool
) -> int | None:
    named = find_heading(_WEIGHT, header)
    if named is not None and named not in ends:
        return named
    rest = [j for j in range(len(header)) if j not in ends and header[j]]
    numeric = [j for j in rest if any(is_number(row[j]) for row in rows)]
    if len(numeric) > 1 and guessed:
        raise ValueError(
            f"cannot tell which of {list_some(header)} hold the ids and the weights; pass "
            "source= and target=, and weight= or weight=False if numbers remain. A matrix "
            "must be square, with its ids first"
        )
    if len(numeric) > 1 or (numeric and numeric[0] < min(ends)):
        raise ValueError(
            f"cannot tell whether {list_some(header[j] for j in numeric)} holds the weights; pass "
            "weight=, or weight=False for none. A matrix must be square, with its ids first"
        )
    return numeric[0] if numeric else None
