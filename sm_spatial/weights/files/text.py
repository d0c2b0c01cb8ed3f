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
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")


def decode_lines(content: bytes, encoding: str | None) -> list[str]:
    """Decode by the file's own mark, else as UTF-8.

    Bytes of another code page become U+FFFD: they matter only inside an id, where
    :func:`refuse_undecoded` reports them.
    """
    if content.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is compressed or a workbook; unpack it, or name it .xlsx")
    if encoding is None:
        encoding = next(
            (name for mark, name in _MARKS if content.startswith(mark)), None
        )
    if encoding is None and b"\0" in content[:64]:
        encoding = (
            "utf-16-be"
            if content[:64:2].count(0) > content[1:64:2].count(0)
            else "utf-16-le"
        )
    try:
        text = content.decode(encoding or "utf-8", "strict" if encoding else "replace")
    except (UnicodeError, LookupError) as error:
        raise ValueError(
            f"it is not text in the encoding {encoding}: {error}"
        ) from error
    # Invisible marks, and accents typed apart from their letter, would make two ids of one.
    text = unicodedata.normalize("NFC", re.sub("[\0\x1a\ufeff\u200b]", "", text))
    return re.split(r"\r*\n|\r", text)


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
