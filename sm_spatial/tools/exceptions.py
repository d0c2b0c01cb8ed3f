"""Named warnings, one for each kind of doubt, and how they are raised."""

import sys
import warnings
from pathlib import Path
from types import FrameType

from statsmodels.tools import sm_exceptions

_PACKAGE = str(Path(__file__).parent.parent / "_")[:-1]


class SpatialWarning(sm_exceptions.ModelWarning):
    """Parent of every warning of this package."""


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


def warn(category: type[Warning], message: str) -> None:
    """Raise a warning that points at the user's own line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") in ("functools", "statsmodels.base.wrapper")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
