"""Bytes to lines, and text to numbers: the one place where either is interpreted."""

import codecs
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

from sm_spatial.tools.typing import FloatArray

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SPACERS = str.maketrans({"\u2212": "-"} | dict.fromkeys(" '\u2019\u00a0\u202f"))
# GeoBUGS, PDF, XML and JSON, and R's own format.
_NOT_READ = re.compile(r"\s*(list\s*\(|%PDF|<\?xml|\{\s*\"|RD[AX]\d\n)")
_CONTROL = re.compile(r"[\0-\x08\x0e-\x19\x1b-\x1f]")
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")


def _unmarked_encoding(start: bytes) -> str | None:
    """UTF-16 without its mark shows in every other byte being zero."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > max(len(start) // 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decode_text(content: bytes, encoding: str | None) -> str:
    """Decode by the file's own mark, else as UTF-8.

    Bytes of another code page become U+FFFD: they matter only inside an id, where
    :func:`refuse_undecoded` reports them.
    """
    if encoding is None:
        marked = (name for mark, name in _MARKS if content.startswith(mark))
        encoding = next(marked, None) or _unmarked_encoding(content[:1024])
    try:
        start = content[:4096].decode(encoding or "utf-8", "replace").rstrip("\0\x1a")
        if _NOT_READ.match(start) or len(_CONTROL.findall(start)) > len(start) // 100:
            raise ValueError(
                "it is not a format that is read; those are GAL, GWT, KWT, INLA, Matrix "
                "Market, CSV, Stata text, .dta, .mat, .npy, .npz, .xls, .xlsx, .swm, .dbf "
                "and Parquet"
            )
        text = content.decode(encoding or "utf-8", "strict" if encoding else "replace")
    except (UnicodeError, LookupError) as error:
        raise ValueError(
            f"it is not text in the encoding {encoding}: {error}"
        ) from error
    # Invisible marks, and accents typed apart from their letter, would make two ids of one.
    for mark in "\0\x1a\ufeff\u200b":
        text = text.replace(mark, "")
    for end in ("\r\r\n", "\r\n", "\r") if "\r" in text else ():
        text = text.replace(end, "\n")
    return unicodedata.normalize("NFC", text)


def refuse_undecoded(ids: Iterable[str]) -> None:
    """A code page cannot be told from the bytes, and a wrong one changes ids."""
    for label in ids:
        if "\ufffd" in label:
            raise ValueError(
                f"the id {label!r} is not UTF-8; name the file's code page, as in encoding='cp1252'"
            )


def is_number(cell: str) -> bool:
    """Whether a cell is a number under some convention."""
    return _NUMBER.fullmatch(cell.translate(_SPACERS)) is not None


def _grouped(mark: str) -> re.Pattern[str]:
    other = ",.".replace(mark, "")
    return re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")


_GROUPED = {mark: _grouped(mark) for mark in ".,"}


def shown_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, if some cell shows it beyond doubt."""
    for cell in cells:
        if (last := max(cell.rfind("."), cell.rfind(","))) >= 0 and not _GROUPED[
            cell[last]
        ].fullmatch(cell):
            return cell[last]
    return None


def parse_numbers(
    cells: Sequence[str],
    where: Callable[[int], str],
    decimal: str | None,
    dots_may_group: bool = False,
) -> FloatArray:
    """Read weights under one decimal mark for the whole file; ``where`` names a cell."""
    codes, distinct = pd.factorize(np.array(cells, dtype=object))
    texts = [cell.translate(_SPACERS) for cell in distinct]

    def problem(k: int, text: str) -> ValueError:
        return ValueError(
            f"{where(int(np.argmax(codes == k)))}: the weight {distinct[k]!r} {text}"
        )

    if decimal is None:
        decimal = _decimal_mark(texts, dots_may_group, problem)
    group = ",.".replace(decimal, "")
    values = np.empty(len(texts))
    for k, text in enumerate(texts):
        if group in text and _GROUPED[group].fullmatch(text):
            text = text.replace(group, "")
        if not _NUMBER.fullmatch(text) or group in text or text.count(decimal) > 1:
            hint = (
                f" with the decimal mark {decimal!r}"
                if group in text
                else "; write 0 for no link"
            )
            raise problem(k, f"is not a number{hint}")
        values[k] = float(text.replace(",", "."))
    return values[codes]


def _decimal_mark(
    texts: list[str], dots_may_group: bool, problem: Callable[[int, str], ValueError]
) -> str:
    doubtful = None
    for k, text in enumerate(texts):
        last = max(text.rfind("."), text.rfind(","))
        if last < 0:
            continue
        mark = text[last]
        if not _GROUPED[mark].fullmatch(text):
            return mark
        if text.count(mark) > 1:
            return ",.".replace(mark, "")
        if doubtful is None and (mark == "," or dots_may_group):
            doubtful = k
    if doubtful is not None:
        raise problem(
            doubtful, "may have decimals or thousands; pass decimal=',' or decimal='.'"
        )
    return "."
