"""Tell files by their first bytes, and hand each binary format to a library that reads it."""

import bz2
import gzip
import io
import lzma
import re
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import scipy.io
from scipy import sparse

from sm_spatial.tools.exceptions import TooLargeError
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.validation import import_optional, list_some

_PACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_SIGNATURES = {
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "mat": rb"MATLAB \d\.\d MAT-file",
    "npy": rb"\x93NUMPY",
    "xls": rb"\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1",
    "dbf": rb"\x03.[\x01-\x0c][\x01-\x1f].{8}\0\0",
    # A line of text, the number of units, and whether the rows are standardised.
    "swm": rb"[ -~]+;[ -~]+\n...\0[\0\x01]\0\0\0",
}


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one short error."""
    try:
        yield
    except (ImportError, TooLargeError):
        raise
    except BaseException as error:
        # A library written in Rust panics with an error that is no Exception.
        if not (
            isinstance(error, Exception) or type(error).__name__ == "PanicException"
        ):
            raise
        cause = ascii(str(error))[1:-1][:150] or type(error).__name__
        raise ValueError(f"it is a damaged or unusual {kind} file ({cause})") from error


def _members(archive: zipfile.ZipFile) -> list[str]:
    names = archive.namelist()
    return [n for n in names if not re.search(r"/$|^__MACOSX|\.DS_Store$", n)]


def _inflate(stream: IO[bytes]) -> bytes:
    parts: list[bytes] = []
    while part := stream.read(2**24):
        parts.append(part)
        require_memory(10.0 * 2**24 * len(parts), "unpacking and reading the file")
    return b"".join(parts)


def unpack(content: bytes, name: str) -> tuple[bytes, str, str | None]:
    """The content and name without any compression, and the binary format or None."""
    for mark, opener in _PACKERS.items():
        if content.startswith(mark):
            with reading("compressed"):
                content = _inflate(opener(io.BytesIO(content)))
            name = re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)
    if content.startswith(b"PK\x03\x04"):
        with reading("zip"), zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = _members(archive)
            if len(names) == 1 and not names[0].endswith(".npy"):
                content, name = _inflate(archive.open(names[0])), names[0]
    if content.startswith(b"PK\x03\x04"):
        with reading("zip"):
            names = _members(zipfile.ZipFile(io.BytesIO(content)))
        if "xl/workbook.xml" in names:
            return content, name, "xlsx"
        if names and all(member.endswith(".npy") for member in names):
            return content, name, "npz"
        raise ValueError(
            f"it packs {list_some(names, 4)}; unpack the one with the weights"
        )
    found = (k for k, mark in _SIGNATURES.items() if re.match(mark, content, re.DOTALL))
    # MATLAB's oldest files have no mark.
    old_matlab = name.lower().endswith(".mat") and b"\0\0\0" in content[:20]
    return content, name, next(found, "mat" if old_matlab else None)


def read_workbook(content: bytes, kind: str, sheet: str | int | None) -> pd.DataFrame:
    """One sheet's cells as they are, so that the id NA and leading zeros survive."""
    import_optional("openpyxl" if kind == "xlsx" else "python_calamine", "excel")
    with reading(kind):
        book = pd.ExcelFile(
            io.BytesIO(content), "openpyxl" if kind == "xlsx" else "calamine"
        )
    if sheet is not None and sheet not in [
        *book.sheet_names,
        *range(len(book.sheet_names)),
    ]:
        raise ValueError(
            f"it has no sheet {sheet!r}, but {list_some(book.sheet_names)}"
        )
    with reading(kind), book:
        wanted = None if sheet is None else [sheet]
        sheets = pd.read_excel(book, wanted, header=None, dtype=object, na_filter=False)
    sheets = {name: frame for name, frame in sheets.items() if frame.size}
    if len(sheets) != 1:
        raise ValueError(
            f"it has the sheets {list_some(sheets)}; choose one with sheet="
            if sheets
            else "it is empty"
        )
    return sheets.popitem()[1]


def read_frame(content: bytes, kind: str) -> pd.DataFrame:
    """A table with named columns, from Stata or Parquet."""
    if kind == "parquet":
        import_optional("pyarrow", "geo")
    with reading(kind):
        if kind == "dta":
            return pd.read_stata(io.BytesIO(content), convert_categoricals=False)
        frame = pd.read_parquet(io.BytesIO(content))
        return frame if isinstance(frame.index, pd.RangeIndex) else frame.reset_index()


def read_array(content: bytes, kind: str) -> Any:
    """The one square matrix in a file of MATLAB, NumPy or SciPy."""
    if content.startswith(b"MATLAB 7.3"):
        raise ValueError("it is in MATLAB's HDF5 format; save it with the option -v7")
    with reading(kind):
        file = io.BytesIO(content)
        if kind == "mat":
            arrays = scipy.io.loadmat(file)
        elif kind == "npy":
            arrays = {"array": np.load(file)}
        elif "format" in (arrays := dict(np.load(file))):
            arrays = {"matrix": sparse.load_npz(io.BytesIO(content))}
    shapes: dict[str, Any] = {
        name: getattr(array, "shape", ()) for name, array in arrays.items()
    }
    square = [
        name
        for name, shape in shapes.items()
        if len(shape) == 2
        and shape[0] == shape[1] > 1
        and arrays[name].dtype.kind in "biuf"
    ]
    if len(square) > 1:
        raise ValueError(
            f"it holds the square matrices {list_some(square)}; load it yourself, and pass "
            "one to SpatialWeights"
        )
    if not square:
        found = [f"{name} {shape}" for name, shape in shapes.items() if shape]
        raise ValueError(
            f"it holds no square matrix of numbers, but {list_some(found, 4) or 'nothing'}"
        )
    return arrays[square[0]]


def read_arcgis(content: bytes, kind: str) -> tuple[Any, list[str]]:
    """The matrix and ids of a .swm file, or of the table that ArcGIS exports from one."""
    libpysal = import_optional("libpysal", "geo")
    with tempfile.TemporaryDirectory() as folder, reading(f"ArcGIS weights ({kind})"):
        path = Path(folder, f"weights.{kind}")
        path.write_bytes(content)
        # libpysal warns of islands, which show in our own repr.
        with warnings.catch_warnings(action="ignore"):
            file = libpysal.io.open(
                str(path), "r", "arcgis_dbf" if kind == "dbf" else None
            )
            try:
                weights = file.read()
            finally:
                file.close()
        return weights.sparse, [str(label) for label in weights.id_order]
