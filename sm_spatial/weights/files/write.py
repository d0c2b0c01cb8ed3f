"""From a matrix and its ids to a file that reads back the same."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from scipy import sparse

from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.saving import replacing
from sm_spatial.tools.tables import csv_lines
from sm_spatial.tools.validation import check_choice, list_some
from sm_spatial.weights.files.lists import OUR_MARK
from sm_spatial.weights.files.read import FORMATS

_SUFFIXES = {
    ".gal": "gal",
    ".gwt": "gwt",
    ".kwt": "gwt",
    ".txt": "stata",
    ".csv": "edges",
}


def write_file(
    path: Path, format: str | None, matrix: sparse.csr_array, ids: pd.Index
) -> None:
    """See :meth:`SpatialWeights.write`."""
    format = check_choice(
        format or _SUFFIXES.get(path.suffix.lower(), path.suffix), "format", FORMATS
    )
    names = [str(label) for label in ids]
    spaced = format in FORMATS[:3]
    bad = [
        n
        for n in names
        if len(n.split() if spaced else n.splitlines()) != 1 or n != n.strip()
    ]
    if bad or len(set(names)) < len(names):
        raise ValueError(
            f"the {format} format cannot hold the ids {list_some(bad or ids)} as distinct words"
        )
    if format == "gal" and (matrix.data != 1).any():
        raise ValueError(
            "a GAL file holds no weights; write binary weights, or a .gwt or .csv file"
        )
    if not spaced:
        names = [csv_lines([[name]]).removesuffix("\n") for name in names]
    rows = _rows(format, matrix, names)
    text = "".join((" " if spaced else ",").join(row) + "\n" for row in rows)
    with replacing(path) as file:
        file.write(text.encode("utf-8"))


def _number(value: float) -> str:
    return repr(value).removesuffix(".0")


def _rows(
    format: str, matrix: sparse.csr_array, names: list[str]
) -> Iterator[list[str]]:
    if format in ("stata", "matrix"):
        require_memory(
            80.0 * len(names) ** 2,
            f"writing a full matrix of {len(names):,} units",
            "write an edge list",
        )
        yield [str(len(names))] if format == "stata" else ["", *names]
        for name, row in zip(names, matrix.toarray(), strict=True):
            yield [name, *map(_number, row.tolist())]
        return
    yield (
        ["source", "target", "weight"]
        if format == "edges"
        else ["0", str(len(names)), OUR_MARK, "id"]
    )
    for i, name in enumerate(names):
        span = slice(matrix.indptr[i], matrix.indptr[i + 1])
        neighbours = [names[j] for j in matrix.indices[span]]
        if format == "gal":
            yield from ([name, str(len(neighbours))], neighbours)
        elif neighbours:
            for other, value in zip(
                neighbours, matrix.data[span].tolist(), strict=True
            ):
                yield [name, other, _number(value)]
        else:
            # An island must be named somewhere.
            yield [name, "", ""] if format == "edges" else [name, name, "0"]
