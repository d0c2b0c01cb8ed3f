"""Formats that start with a count of units: GAL, INLA, GWT, Stata, Matrix Market."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.tools.exceptions import WeightsWarning, warn
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.validation import list_some
from sm_spatial.weights.convert import links_to_matrix
from sm_spatial.weights.files.text import parse_numbers

# A line's number in the file, and its words.
Line = tuple[int, list[str]]
_HEADER = re.compile(
    r"0 (\d{1,18})(?: \D.*| \S+ \S+)?|1 (\d{1,18}) (?:\D\S* \S+|\S+ \D\S*)|(\d{1,18})"
)
# The map's name in the headers that we write.
OUR_MARK = "sm_spatial"
_TITLE_LINES = 10


def _words(lines: list[str]) -> list[Line]:
    return [(i, words) for i, line in enumerate(lines, 1) if (words := line.split())]


def _count(words: list[str]) -> int | None:
    found = _HEADER.fullmatch(" ".join(words))
    return int(found[1] or found[2] or found[3]) if found else None


def split_header(lines: list[str]) -> tuple[int, list[Line]]:
    """The count of units, and the lines after it. A title may come first."""
    body = _words(lines)
    for i, (_, words) in enumerate(body[:_TITLE_LINES]):
        if count := _count(words):
            return count, body[i + 1 :]
        if words[0].isdigit() and all(word[0].isdigit() for word in words):
            break
    raise ValueError(
        "it has no header with the number of units, such as '48' or '0 48 map id'"
    )


def is_ours(lines: list[str]) -> bool:
    """Whether this package wrote the file, so that its values are weights."""
    return lines[0].split()[2:3] == [OUR_MARK]


def _is_inla(body: list[Line]) -> bool:
    """Whether each line is an id, a count and the neighbours, with ids from 0 or 1."""
    ids = {words[0] for _, words in body}
    return all(words[1:2] == [str(len(words) - 2)] for _, words in body) and any(
        ids == set(map(str, range(first, first + len(body)))) for first in (0, 1)
    )


def guess_format(lines: list[str], text: str) -> str:
    """Tell the formats apart by their first lines; anything else is a table."""
    top = _words(lines[:200])
    while top and not top[0][1][0][0].isdigit() and len(top[0][1]) != len(top[-1][1]):
        if re.search("[,;\t|]", lines[top.pop(0)[0] - 1]):
            return "csv"
    if len(top) < 2 or not _count(top[0][1]) or len(top[0][1]) == len(top[1][1]) > 1:
        return "csv"
    # Only a header that is a bare count needs the other lines.
    count, body = split_header(text.split("\n") if len(top[0][1]) == 1 else lines)
    if len(body) == count and len(top[0][1]) == 1:
        return "gal" if _is_inla(body) else "stata"
    return "gal" if len(body[0][1]) == 2 else "gwt" if len(body[0][1]) == 3 else "stata"


def _claims(count: int, found: int) -> str:
    return f"its header claims {count:,} units, but it describes {found:,}"


def _neighbour_edges(
    records: list[tuple[int, str, list[str]]], count: int
) -> pd.DataFrame:
    """Edges from (line, id, neighbours), with a row for each unit so that order is kept."""
    if len(records) != count:
        raise ValueError(_claims(count, len(records)))
    seen: set[str] = set()
    for number, unit, _ in records:
        if unit in seen:
            raise ValueError(f"line {number}: unit {unit!r} is described twice")
        seen.add(unit)
    pairs = [
        (unit, other or None) for _, unit, others in records for other in others or [""]
    ]
    return pd.DataFrame(pairs, columns=["source", "target"], dtype=object)


def read_gal(lines: list[str]) -> pd.DataFrame:
    """Each unit has "id count", and then its neighbours: in INLA's files on that line."""
    count, body = split_header(lines)
    records, rest = [], iter(body)
    for number, words in rest:
        if len(words) < 2 or not words[1].isdecimal() or len(words[1]) > 18:
            raise ValueError(
                f"line {number}: expected an id and a count; got {' '.join(words[:6])!r}"
            )
        neighbours = words[2:]
        while len(neighbours) < int(words[1]) and (line := next(rest, None)):
            neighbours += line[1]
        if len(neighbours) != int(words[1]):
            raise ValueError(
                f"line {number}: unit {words[0]!r} does not list {words[1]} neighbours"
            )
        records.append((number, words[0], neighbours))
    return _neighbour_edges(records, count)


def read_gwt(
    lines: list[str], decimal: str | None, ids: Any
) -> tuple[pd.DataFrame, int]:
    """Each line is "id neighbour weight". Returns the edges and the claimed count."""
    count, body = split_header(lines)
    for number, words in body:
        if len(words) != 3:
            raise ValueError(
                f"line {number}: expected two ids and a weight; got {' '.join(words[:6])!r}"
            )
    source, target, values = ([words[j] for _, words in body] for j in range(3))
    edges = pd.DataFrame({"source": source, "target": target}, dtype=object)
    edges["weight"] = parse_numbers(values, _line_of(body, 1), decimal)
    named = {*source, *target}
    if ids is not None or len(named) >= count:
        return edges, count
    # The format has no line for an island. Only ids that count from 1 reveal its name.
    counted = {str(i + 1) for i in range(count)} if count <= 2 * len(named) else set()
    if not named or not named < counted:
        raise ValueError(
            f"{_claims(count, len(named))}; if the rest are islands, list all units in ids="
        )
    islands = sorted(counted - named, key=int)
    warn(
        WeightsWarning,
        f"the file has no line for {list_some(islands)}, which are taken to be islands",
    )
    return pd.concat(
        [edges, pd.DataFrame({"source": islands, "weight": 0.0})], ignore_index=True
    ), count


def read_stata(
    lines: list[str], decimal: str | None
) -> pd.DataFrame | tuple[Any, list[str] | None]:
    """A line a unit: an id and its neighbours, an id and a full row, or a full row alone."""
    count, body = split_header(lines)
    if len(body) != count:
        raise ValueError(_claims(count, len(body)))
    firsts = [words[0] for _, words in body]
    lengths = {len(words) for _, words in body}
    everyone = lengths == {count} and all(
        len(set(w)) == count and set(w) == set(firsts) for _, w in body
    )
    repeats = any(len(set(words[1:])) < len(words) - 1 for _, words in body)
    if everyone or not (
        lengths in ({count}, {count + 1}) or (repeats and max(lengths) >= count)
    ):
        return _neighbour_edges(
            [(number, words[0], words[1:]) for number, words in body], count
        )
    width = count + (len(body[0][1]) > count)
    for number, words in body:
        if len(words) != width:
            raise ValueError(
                f"line {number}: expected {width} entries; got {len(words)}"
            )
    cells = [cell for _, words in body for cell in words[-count:]]
    matrix = np.reshape(
        parse_numbers(cells, _line_of(body, count), decimal), (count, count)
    )
    return matrix, firsts if width > count else None


def is_matrix_market(lines: list[str]) -> bool:
    """Whether the file starts with that format's banner."""
    first = next((line for line in lines if line.strip()), "")
    return first.strip().lower().startswith("%%matrixmarket")


def read_matrix_market(lines: list[str]) -> tuple[Any, list[str]]:
    """Entries by coordinates or by columns, of a general or symmetric matrix."""
    (_, banner), *rest = _words(lines)
    kinds = " ".join(banner[1:]).lower()
    found = re.fullmatch(
        r"matrix (coordinate|array) (real|integer|pattern) (general|symmetric)", kinds
    )
    if not found:
        raise ValueError(
            "its matrix must be general or symmetric, and real, integer or pattern; "
            f"got {kinds[:80]!r}"
        )
    body = [line for line in rest if not line[1][0].startswith("%")]
    sizes = body.pop(0)[1] if body else []
    dense, mirrored = found[1] == "array", found[3] == "symmetric"
    if len(sizes) != 3 - dense or not all(re.fullmatch(r"\d{1,18}", s) for s in sizes):
        raise ValueError("it has no line with the numbers of rows, columns and entries")
    size, width = int(sizes[0]), 1 if dense else 2 + (found[2] != "pattern")
    if size != int(sizes[1]):
        raise ValueError(f"a matrix must be square; this is {size} by {sizes[1]}")
    full = size * (size + 1) // 2 if mirrored else size**2
    if len(body) != (count := full if dense else int(sizes[2])):
        raise ValueError(f"it claims {count:,} entries, but has {len(body):,}")
    require_memory(200.0 * size, f"a matrix of {size:,} units")
    for number, words in body:
        if len(words) != width:
            raise ValueError(
                f"line {number}: expected {width} numbers; got {len(words)}"
            )
    cells = [cell for _, words in body for cell in words]
    table = parse_numbers(cells, _line_of(body, width), ".").reshape(-1, width)
    if dense:
        cols, rows = (
            np.triu_indices(size) if mirrored else np.divmod(np.arange(full), size)
        )
    else:
        places = table[:, :2]
        if (
            bad := ((places < 1) | (places > size) | (places != np.floor(places))).any(
                axis=1
            )
        ).any():
            raise ValueError(
                f"line {body[bad.argmax()][0]}: units count from 1 to {size}"
            )
        rows, cols = places.T.astype(np.int64) - 1
    values = np.ones(len(table)) if width == 2 else table[:, -1]
    if mirrored:
        rows, cols, values = np.r_[rows, cols], np.r_[cols, rows], np.r_[values, values]
    ids = [str(i + 1) for i in range(size)]
    return links_to_matrix(rows, cols, values, pd.Index(ids)), ids


def _line_of(body: list[Line], per_line: int) -> Callable[[int], str]:
    return lambda cell: f"line {body[cell // per_line][0]}"
