"""Checks of arguments, with errors that name the cause."""

import importlib
from collections.abc import Hashable, Iterable, Sequence
from numbers import Integral, Real
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

from sm_spatial.tools.typing import FloatArray

T = TypeVar("T")
# Beyond this size, or below its reciprocal, sums of squares cannot be computed.
LARGEST = 1e150


def list_some(items: Iterable[Any], limit: int = 10) -> str:
    """Join the first few items for a message, and count the rest."""
    items = list(items)
    shown = ", ".join(show(item) for item in items[:limit])
    return shown + (f" and {len(items) - limit} more" if len(items) > limit else "")


def show(label: Any) -> str:
    """Spell a label for a message: text in quotes, anything else as it prints."""
    if isinstance(label, str):
        return repr(str(label) if len(label) < 200 else f"{label[:60]}...")
    return str(label).removesuffix(" 00:00:00")


def check_choice(value: T, name: str, choices: Sequence[Any]) -> T:
    """Return ``value`` if it is one of ``choices``."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Hashable)
        or value not in choices
    ):
        raise ValueError(f"{name} must be one of {list_some(choices)}; got {value!r}")
    return value


def check_bool(value: Any, name: str) -> bool:
    """Return ``value`` if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def check_disp(disp: Any) -> None:
    """Accept statsmodels' ``disp=0``. No fit prints, so a true value cannot be met."""
    if disp:
        raise ValueError(
            "disp must be false: a fit prints nothing; print its summary(), or pass "
            "progress=True where a call takes it"
        )


def check_int(value: Any, name: str, minimum: int = 0) -> int:
    """Return ``value`` if it is an integer of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer; got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {value}")
    return int(value)


def check_float(
    value: Any,
    name: str,
    low: float = -np.inf,
    high: float = np.inf,
    *,
    closed: bool = False,
) -> float:
    """Return ``value`` if it is a finite number between ``low`` and ``high``."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number; got {value!r}")
    number = float(value)
    inside = low <= number <= high if closed else low < number < high
    if not (inside and np.isfinite(number)):
        left, right = "[]" if closed else "()"
        raise ValueError(
            f"{name} must be a finite number in {left}{low:g}, {high:g}{right}; "
            f"got {value}"
        )
    return number


def check_alpha(alpha: Any) -> float:
    """Return a significance level."""
    return check_float(alpha, "alpha", 0, 1)


def as_tuple(value: Any) -> tuple[Any, ...]:
    """Read one label or several as a tuple; text is one label, not its letters."""
    if value is None:
        return ()
    if isinstance(value, str) or not isinstance(value, Iterable):
        return (value,)
    return tuple(value)


def check_names(value: Any, name: str, known: Iterable[str]) -> tuple[str, ...]:
    """Return one name or several as a tuple, each of them among ``known``."""
    names, known = as_tuple(value), list(known)
    unknown = [item for item in names if item not in known]
    if unknown:
        raise ValueError(
            f"{name} names {list_some(unknown)}, which the model does not have; "
            f"choose from {list_some(known, 30) or 'nothing'}"
        )
    return tuple(dict.fromkeys(names))


def independent_columns(gram: FloatArray, tolerance: float = 1e-11) -> list[int]:
    """List the columns that earlier ones do not explain, from their cross-products.

    The test is on the share of a column left unexplained, so it is free of units.
    """
    size = len(gram)
    factor = np.zeros((size, size))
    kept: list[int] = []
    for j in range(size):
        rank = len(kept)
        rest = gram[j:, j] - factor[j:, :rank] @ factor[j, :rank]
        if rest[0] > tolerance * gram[j, j] > 0:
            factor[j:, rank] = rest / np.sqrt(rest[0])
            kept.append(j)
    return kept


def check_full_rank(exog: FloatArray, names: Sequence[str], where: str = "") -> None:
    """Refuse a design in which a column is zero or a combination of earlier ones."""
    scale = np.linalg.norm(exog, axis=0)
    left = np.zeros(len(names))
    if len(names):
        triangle = np.linalg.qr(exog / np.where(scale > 0, scale, 1), mode="r")
        diagonal = np.diagonal(triangle)
        left[: len(diagonal)] = np.abs(diagonal)
    redundant = [name for name, size in zip(names, left, strict=True) if size < 1e-9]
    if redundant:
        raise ValueError(
            f"{show(redundant[0])} is constant or collinear with the other "
            f"regressors{' ' + where if where else ''}; remove it"
        )


def import_optional(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}; install it with "
            f'pip install "sm_spatial[{extra}]" (in a clone: pip install ".[{extra}]")'
        ) from error
