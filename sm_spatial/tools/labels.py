"""Check ids, and match one list of them to another."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.tools.exceptions import units_error
from sm_spatial.tools.typing import IntArray
from sm_spatial.tools.validation import list_some

_INTEGER = re.compile(r"([-+]?\d+)(\.0*)?")
# R writes the id 100000 as 1e+05.
_EXPONENT = re.compile(r"\d(\.\d+)?[eE]\+\d\d?")


def check_ids(ids: Any, size: int | None = None) -> pd.Index:
    """Return ids as a plain index, none missing and none repeated."""
    if isinstance(ids, str) or not hasattr(ids, "__iter__"):
        raise TypeError(f"ids must be a sequence of labels; got {ids!r}")
    labels = plain_labels(ids)
    if size is not None and len(labels) != size:
        raise ValueError(f"there are {len(labels)} ids for {size} units")
    if labels.hasnans:
        raise ValueError(
            "an id is missing (if it is the text NA, read the file with "
            "keep_default_na=False)"
        )
    if labels.has_duplicates:
        repeated = labels[labels.duplicated()].unique()
        raise units_error(f"ids are repeated: {list_some(repeated)}", repeated)
    return labels


def _trimmed(label: Any) -> str:
    return str(label).strip()


def loose_key(label: Any) -> Any:
    """What is left of an id without padding, leading zeros and letter case."""
    text = unicodedata.normalize("NFKC", _trimmed(label))
    number = _INTEGER.fullmatch(text)
    if not number and _EXPONENT.fullmatch(text) and float(text).is_integer():
        return int(float(text))
    return int(number[1]) if number else text.casefold()


def find_ids(wanted: pd.Index, known: pd.Index) -> IntArray:
    """The place of each wanted id among the known ones, or -1.

    Equal ids meet first. The rest meet by their spelling, so that "04001" finds 4001,
    but only where each has one possible partner.
    """
    places = known.get_indexer(wanted)
    spellings: tuple[Callable[[Any], Any], ...] = (_trimmed, loose_key)
    for key in spellings:
        open_places = np.flatnonzero(places < 0)
        if open_places.size == 0:
            break
        candidates: dict[Any, list[int]] = {}
        for place, label in enumerate(known):
            candidates.setdefault(key(label), []).append(place)
        taken = set(places.tolist())
        for i, label in zip(open_places, wanted[open_places], strict=True):
            found = candidates.get(key(label), [])
            if len(found) > 1 or taken.intersection(found):
                rivals = (
                    known[found]
                    if len(found) > 1
                    else [*wanted[places == found[0]], label]
                )
                raise units_error(
                    f"the ids {list_some(rivals)} are ambiguous; spell them alike on both sides",
                    rivals,
                )
            if found:
                places[i] = found[0]
                taken.add(found[0])
    return places


def match_ids(
    wanted: pd.Index, known: pd.Index, wanted_in: str, known_in: str, advice: str = ""
) -> IntArray:
    """As :func:`find_ids`, but ids without a partner are an error that lists them."""
    places = find_ids(wanted, known)
    if (places < 0).any():
        raise units_error(
            f"{(places < 0).sum()} id(s) in {wanted_in} are not in {known_in}: "
            f"{list_some(wanted[places < 0], 20)} (ids in {known_in} look like "
            f"{list_some(known[:3])}){advice}",
            wanted[places < 0],
        )
    return places


def plain_labels(values: Any) -> pd.Index:
    """Labels without their container's dtype; whole floats become integers."""
    if isinstance(values, np.ndarray | pd.Index) and values.dtype == np.int64:
        return pd.Index(np.array(values))
    items = values.tolist() if hasattr(values, "tolist") else list(values)
    labels = pd.Index(items, tupleize_cols=False)
    if (
        labels.dtype.kind == "f"
        and (np.isfinite(labels) & (labels == np.round(labels))).all()
    ):
        return labels.astype(np.int64)
    return labels


def sort_order(labels: pd.Index) -> IntArray:
    """The order that sorts labels; as text if they are of mixed kinds."""
    try:
        return labels.argsort()
    except TypeError:
        return labels.map(str).argsort()
