"""Named warnings, one for each kind of doubt, and how they are raised."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from types import FrameType
from typing import Any

from statsmodels.tools import sm_exceptions

_PACKAGE = str(Path(__file__).parent.parent / "_")[:-1]


class SpatialWarning(sm_exceptions.ModelWarning):
    """Parent of every warning of this package."""


class ApproximationWarning(SpatialWarning):
    """An approximation may be poor for these data."""


class BoundaryWarning(SpatialWarning):
    """An estimate lies on the edge of its range, where Wald inference fails."""


class ConvergenceWarning(SpatialWarning, sm_exceptions.ConvergenceWarning):
    """An optimiser stopped early, or its starts ended at different optima."""


class IdentificationWarning(SpatialWarning):
    """The data barely determine a parameter, or another value fits as well."""


class InstrumentWarning(SpatialWarning):
    """Instruments are weak, or too many for the number of units."""


class IslandWarning(SpatialWarning):
    """Some units have no neighbours and are treated by a convention."""


class MissingDataWarning(SpatialWarning):
    """Missing values changed the sample or the weights."""


class MixingWarning(SpatialWarning):
    """Markov chains disagree or move too slowly to be trusted."""


class SpecificationWarning(SpatialWarning):
    """The method is unreliable for this specification or these data."""


class StabilityWarning(SpatialWarning):
    """The estimates imply an explosive process or an inadmissible spatial lag."""


class WeightsWarning(SpatialWarning):
    """The weights are scaled or labelled in a way that is easy to misread."""


class TooLargeError(MemoryError, ValueError):
    """The work would not fit in this machine's memory and was not started."""


def units_error(message: str, units: Iterable[Any]) -> ValueError:
    """An error about some units or ids, which carries all of them as ``units``."""
    error = ValueError(message)
    vars(error)["units"] = units.tolist() if hasattr(units, "tolist") else list(units)
    return error


@dataclass
class Remarks:
    """What a summary repeats: notes, and each warning's class name and text."""

    notes: list[str] = field(default_factory=list)
    warnings: list[tuple[str, str]] = field(default_factory=list)


_REMARKS: ContextVar[Remarks | None] = ContextVar("remarks", default=None)


@contextmanager
def recording() -> Iterator[Remarks]:
    """Collect the notes and warnings that any code inside raises."""
    token = _REMARKS.set(remarks := Remarks())
    try:
        yield remarks
    finally:
        _REMARKS.reset(token)


def note(message: str) -> None:
    """Tell the summary of the model being built how its input was read."""
    if (remarks := _REMARKS.get()) and message not in remarks.notes:
        remarks.notes.append(message)


def warn(category: type[Warning], message: str) -> None:
    """Raise a warning that points at the user's own line."""
    if remarks := _REMARKS.get():
        if (category.__name__, message) in remarks.warnings:
            return
        remarks.warnings.append((category.__name__, message))
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") in ("functools", "statsmodels.base.wrapper")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
