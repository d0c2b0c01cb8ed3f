"""Turn objects into plain containers and arrays, and back.

The plain form holds no import path, and no pandas or SciPy object, whose pickles
change between versions. An object of ours is stored under a tag, with its attributes
by name, so tags and attribute names are part of the saved format.
"""

import datetime
from collections.abc import Callable
from decimal import Decimal
from functools import cached_property
from typing import Any, TypeVar
from uuid import UUID

import numpy as np
import pandas as pd
from scipy import sparse

T = TypeVar("T")

_CLASSES: dict[str, type] = {}
_TAGS: dict[type, str] = {}
_SCALARS = (bool | int | float | complex | str | bytes | None | Decimal | UUID) | (
    datetime.date | datetime.timedelta
)


def saveable(tag: str) -> Callable[[type[T]], type[T]]:
    """Let instances of a class be saved, under a tag that must never change.

    Attributes are saved by name, apart from the values of ``cached_property`` and those
    listed in ``_unsaved``. The hooks ``_before_saving()`` and ``_restored()`` are
    called if they exist.
    """

    def register(cls: type[T]) -> type[T]:
        if tag in _CLASSES and _CLASSES[tag].__module__ != cls.__module__:
            raise ValueError(f"the tag {tag!r} is taken")
        _CLASSES[tag], _TAGS[cls] = cls, tag
        return cls

    return register


def saved_attributes(obj: Any) -> dict[str, Any]:
    """The attributes of an object, without those that can be rebuilt."""
    return {
        name: value
        for name, value in vars(obj).items()
        if name not in getattr(obj, "_unsaved", ())
        and not isinstance(getattr(type(obj), name, None), cached_property)
    }


def shallow_copy(obj: T) -> T:
    """Copy an object without its cached values; ``copy.copy`` would save and load."""
    twin = object.__new__(type(obj))
    vars(twin).update(saved_attributes(obj))
    if hasattr(twin, "_restored"):
        twin._restored()
    return twin


def encode(value: Any) -> Any:
    """Reduce a value to scalars, lists, arrays, and dicts that name their ``type``."""
    if type(value) in _TAGS:
        if hasattr(value, "_before_saving"):
            value._before_saving()
        return _record(_TAGS[type(value)], **saved_attributes(value))
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, pd.Timestamp | pd.Period | pd.Interval):
        return _record("label", index=pd.Index([value]))
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, _SCALARS):
        return value
    if isinstance(value, np.ndarray):
        if value.dtype != object:
            return np.array(value, order="C")
        return _record("objects", items=value.ravel().tolist(), shape=value.shape)
    if isinstance(value, list):
        return [encode(item) for item in value]
    if type(value) is tuple:
        return tuple(encode(item) for item in value)
    if isinstance(value, dict):
        return _record("dict", keys=list(value), values=list(value.values()))
    if sparse.issparse(value):
        csr = sparse.csr_array(value)
        return _record(
            "csr", parts=(csr.data, csr.indices, csr.indptr), shape=csr.shape
        )
    return _encode_pandas(value)


def _record(tag: str, /, **fields: Any) -> dict[str, Any]:
    return {"type": tag, "fields": {name: encode(v) for name, v in fields.items()}}


def _encode_pandas(value: Any) -> dict[str, Any]:
    if isinstance(value, pd.DataFrame):
        data = [_plain_values(column) for _, column in value.items()]
        return _record("frame", data=data, index=value.index, columns=value.columns)
    if isinstance(value, pd.Series):
        data = _plain_values(value)
        return _record("series", data=data, index=value.index, name=value.name)
    if isinstance(value, pd.Categorical):
        return _record(
            "categorical",
            codes=value.codes,
            categories=value.categories,
            ordered=value.ordered,
        )
    if isinstance(value, pd.MultiIndex):
        return _record(
            "multiindex",
            levels=list(value.levels),
            codes=[np.asarray(codes) for codes in value.codes],
            names=list(value.names),
        )
    if isinstance(value, pd.PeriodIndex):
        return _record(
            "periods", ordinals=value.asi8, freq=value.freqstr, name=value.name
        )
    if isinstance(value, pd.IntervalIndex):
        return _record(
            "intervals",
            left=value.left,
            right=value.right,
            closed=value.closed,
            name=value.name,
        )
    if isinstance(value, pd.DatetimeIndex) and value.tz is not None:
        return _record("zoned", utc=value.tz_convert(None), zone=str(value.tz))
    if isinstance(value, pd.Index):
        return _record("index", data=_plain_values(value), name=value.name)
    raise TypeError(f"cannot save an object of type {type(value).__name__}")


def _plain_values(column: pd.Series | pd.Index) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    if isinstance(column.dtype, pd.PeriodDtype | pd.DatetimeTZDtype | pd.IntervalDtype):
        return pd.Index(column)
    return np.asarray(column)


def _objects(items: list[Any], shape: tuple[int, ...]) -> Any:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _frame(data: list[Any], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(data)), index=pd.RangeIndex(len(index)))
    return frame.set_axis(index).set_axis(columns, axis=1)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "objects": _objects,
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "csr": lambda parts, shape: sparse.csr_array(parts, shape=shape),
    "label": lambda index: index[0],
    "frame": _frame,
    "series": pd.Series,
    "categorical": pd.Categorical.from_codes,
    "multiindex": pd.MultiIndex,
    "periods": pd.PeriodIndex.from_ordinals,
    "intervals": pd.IntervalIndex.from_arrays,
    "zoned": lambda utc, zone: utc.tz_localize("UTC").tz_convert(zone),
    "index": lambda data, name: pd.Index(data, name=name, tupleize_cols=False),
}


def decode(value: Any) -> Any:
    """Rebuild what :func:`encode` reduced."""
    if isinstance(value, list | tuple):
        return type(value)(decode(item) for item in value)
    if not isinstance(value, dict):
        return value
    tag = value["type"]
    fields = {name: decode(item) for name, item in value["fields"].items()}
    if tag in _BUILDERS:
        return _BUILDERS[tag](**fields)
    obj: Any = object.__new__(_CLASSES[tag])
    vars(obj).update(fields)
    if hasattr(obj, "_restored"):
        obj._restored()
    return obj
