"""Turn objects into plain containers and arrays, and back.

The plain form holds no import path, and no pandas or SciPy object, whose pickles change
between versions. An object of ours is a record: its tag, and its fields by name. Only
tags and field names are part of the saved format.
"""

import dataclasses
import datetime
import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from functools import cached_property
from typing import Any, TypeVar
from uuid import UUID

import numpy as np
import pandas as pd
from scipy import sparse

from sm_spatial.tools.typing import FloatArray, Raised

T = TypeVar("T")
Parts = tuple[str, dict[str, Any]]

CLASSES: dict[str, type] = {}
_TAGS: dict[type, str] = {}
_SCALARS = (bool | int | float | complex | str | bytes | None | Decimal | UUID) | (
    datetime.date | datetime.timedelta
)


def saveable(tag: str) -> Callable[[type[T]], type[T]]:
    """Let instances of a class be saved, under a tag that must never change.

    A dataclass is saved as its fields; one that an older file lacks takes its default.
    Any other class maps the names of its fields to its attributes in ``_stored``, and
    rebuilds those that ``_unsaved`` lists in ``_restored()``.
    """

    def register(cls: type[T]) -> type[T]:
        if tag in CLASSES and CLASSES[tag].__module__ != cls.__module__:
            raise ValueError(f"the tag {tag!r} is taken")
        CLASSES[tag], _TAGS[cls] = cls, tag
        return cls

    return register


def per_row(**options: Any) -> Any:
    """Mark a field that holds observations. ``remove_data`` sets it to None."""
    return dataclasses.field(metadata={"per_row": True}, **options)


def without_rows(record: Any) -> Any:
    """A copy without the ``per_row`` fields, its own and those of the records in it."""
    if type(record) in (list, tuple):
        return type(record)(map(without_rows, record))
    if not (type(record) in _TAGS and dataclasses.is_dataclass(type(record))):
        return record
    changes = {
        f.name: None if f.metadata else without_rows(getattr(record, f.name))
        for f in dataclasses.fields(record)
    }
    return dataclasses.replace(record, **changes)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class BaseFit:
    """What every estimator returns. Each model's ``Fit`` adds its own fields.

    Attributes
    ----------
    params, cov : ndarray
        In the order of the spec's ``param_names``. A parameter without a standard error
        has NaN in its row and column of ``cov``.
    fitted, resid : ndarray
        On the spec's ``rows``, in sorted order.
    warnings : tuple
        The class name and text of each warning about the computation.
    figures : dict
        What each check measured, by its name.
    """

    params: FloatArray
    cov: FloatArray
    fitted: FloatArray = per_row()
    resid: FloatArray = per_row()
    warnings: Raised = ()
    figures: dict[str, tuple[Any, ...]] | None = None


def saved_class(obj: Any) -> Any:
    """The class of ours that an object is saved as: its own or a parent. Else None."""
    return next((cls for cls in type(obj).__mro__ if cls in _TAGS), None)


def stored_names(cls: Any) -> dict[str, str]:
    """For each field of a saveable class, the attribute that holds it."""
    if dataclasses.is_dataclass(cls):
        return {f.name: f.name for f in dataclasses.fields(cls)}
    return cls._stored


def added_attributes(obj: Any) -> dict[str, Any]:
    """The attributes that a user or a user's subclass gave to an object of ours."""
    cls = saved_class(obj)
    ours = {*stored_names(cls).values(), *getattr(cls, "_unsaved", ())}
    return {
        name: value
        for name, value in vars(obj).items()
        if name not in ours
        and not isinstance(getattr(type(obj), name, None), cached_property)
    }


def rebuilt(obj: T, **changes: Any) -> T:
    """Copy an object without its cached values, with some attributes replaced."""
    names = stored_names(saved_class(obj)).values()
    stored = {name: getattr(obj, name) for name in names}
    return _assemble(type(obj), added_attributes(obj) | stored | changes)


def _assemble(cls: Any, attributes: dict[str, Any]) -> Any:
    obj = object.__new__(cls)
    vars(obj).update(attributes)
    if hasattr(obj, "_restored"):
        obj._restored()
    return obj


def encode(value: Any) -> Any:
    """Reduce a value to scalars, lists, arrays, and dicts that name their ``type``.

    An object that occurs twice, or a matrix equal to another, gives one shared dict.
    """
    # Each entry keeps its object alive, so that no other can take its id.
    seen: dict[Any, tuple[Any, Any]] = {}

    def reduce(value: Any) -> Any:
        if value is pd.NA or value is pd.NaT:
            return None
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, _SCALARS) and not isinstance(value, pd.Timestamp):
            return value
        if isinstance(value, list):
            return [reduce(item) for item in value]
        if type(value) is tuple:
            return tuple(reduce(item) for item in value)
        if isinstance(value, np.ndarray) and value.dtype != object:
            return np.asarray(value, order="C")
        key = _fingerprint(value) if sparse.issparse(value) else id(value)
        if key not in seen:
            tag, fields = _record(value)
            plain = {name: reduce(item) for name, item in fields.items()}
            seen[key] = value, {"type": tag, "fields": plain}
        return seen[key][1]

    return reduce(value)


def _fingerprint(matrix: Any) -> tuple[Any, ...]:
    csr, digest = sparse.csr_array(matrix), hashlib.sha256()
    for part in (csr.data, csr.indices, csr.indptr):
        digest.update(np.ascontiguousarray(part).data)
    return csr.shape, csr.dtype, digest.digest()


def _parts(tag: str, /, **fields: Any) -> Parts:
    return tag, fields


def _record(value: Any) -> Parts:
    if cls := saved_class(value):
        names = stored_names(cls)
        return _TAGS[cls], {name: getattr(value, names[name]) for name in names}
    if isinstance(value, pd.Timestamp | pd.Period | pd.Interval):
        return _parts("label", index=pd.Index([value]))
    if isinstance(value, np.ndarray):
        return _parts("objects", items=value.ravel().tolist(), shape=value.shape)
    if isinstance(value, dict):
        return _parts("dict", keys=list(value), values=list(value.values()))
    if sparse.issparse(value):
        csr = sparse.csr_array(value)
        return _parts("csr", parts=(csr.data, csr.indices, csr.indptr), shape=csr.shape)
    return _pandas_record(value)


def _pandas_record(value: Any) -> Parts:
    if isinstance(value, pd.DataFrame):
        data = [_plain_values(column) for _, column in value.items()]
        return _parts("frame", data=data, index=value.index, columns=value.columns)
    if isinstance(value, pd.Series):
        data = _plain_values(value)
        return _parts("series", data=data, index=value.index, name=value.name)
    if isinstance(value, pd.Categorical):
        return _parts(
            "categorical",
            codes=value.codes,
            categories=value.categories,
            ordered=value.ordered,
        )
    if isinstance(value, pd.MultiIndex):
        return _parts(
            "multiindex",
            levels=list(value.levels),
            codes=[np.asarray(codes) for codes in value.codes],
            names=list(value.names),
        )
    if isinstance(value, pd.PeriodIndex):
        return _parts(
            "periods", ordinals=value.asi8, freq=value.freqstr, name=value.name
        )
    if isinstance(value, pd.IntervalIndex):
        return _parts(
            "intervals",
            left=value.left,
            right=value.right,
            closed=value.closed,
            name=value.name,
        )
    if isinstance(value, pd.DatetimeIndex) and value.tz is not None:
        return _parts("zoned", utc=value.tz_convert(None), zone=str(value.tz))
    if isinstance(value, pd.Index):
        return _parts("index", data=_plain_values(value), name=value.name)
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _parts("array", index=pd.Index(value))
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


def _zoned(utc: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    """The same instants, in the zone whose text was saved, or else its offset or UTC."""
    instants = utc.tz_localize("UTC")
    guesses: list[Any] = [zone, *re.findall(r"zoneinfo/(.+)'\)", zone)]
    for kind, count in re.findall(r"(tzoffset|FixedOffset)\(.*?(-?\d+)\)$", zone):
        seconds = int(count) * (1 if kind == "tzoffset" else 60)
        guesses.append(datetime.timezone(datetime.timedelta(seconds=seconds)))
    for guess in guesses:
        with suppress(KeyError, ValueError, OSError):
            return instants.tz_convert(guess)
    return instants


_BUILDERS: dict[str, Callable[..., Any]] = {
    "objects": _objects,
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "csr": lambda parts, shape: sparse.csr_array(parts, shape=shape),
    "label": lambda index: index[0],
    "array": lambda index: index.array,
    "frame": _frame,
    "series": pd.Series,
    "categorical": pd.Categorical.from_codes,
    "multiindex": pd.MultiIndex,
    "periods": pd.PeriodIndex.from_ordinals,
    "intervals": pd.IntervalIndex.from_arrays,
    "zoned": _zoned,
    "index": lambda data, name: pd.Index(data, name=name, tupleize_cols=False),
}


def decode(value: Any) -> Any:
    """Rebuild what :func:`encode` reduced."""
    seen: dict[int, Any] = {}

    def build(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(build, value))
        if not isinstance(value, dict):
            return value
        if id(value) not in seen:
            fields = {name: build(item) for name, item in value["fields"].items()}
            seen[id(value)] = obj = _instance(value["type"], fields)
            # Only a migration lists these: what users had added to an older object.
            for name, item in value.get("attributes", {}).items():
                vars(obj)[name] = build(item)
        return seen[id(value)]

    return build(value)


def _instance(tag: str, fields: dict[str, Any]) -> Any:
    if tag in _BUILDERS:
        return _BUILDERS[tag](**fields)
    cls: Any = CLASSES[tag]
    if hasattr(cls, "_stored"):
        return _assemble(cls, {cls._stored[name]: v for name, v in fields.items()})
    return cls(**fields)
