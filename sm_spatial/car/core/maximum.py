"""What the two searches for a maximum share: its record, its edges and its profiles.

``GaussianSearch`` has a concentrated likelihood and no gradient. ``LaplaceSearch`` has an
exact gradient. A profile interval holds the values of one parameter at which the highest
log-likelihood over the others is within half a chi-squared quantile of the maximum.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from sm_spatial.car.core.effects import Fit
from sm_spatial.tools.optimize import Optimum
from sm_spatial.tools.profile import profile_limit
from sm_spatial.tools.records import per_row, saveable
from sm_spatial.tools.typing import BoolArray, FloatArray

# rho stops this far below 1, and a ratio at this multiple of its natural unit.
RHO_GAP = 1e-8
LARGEST_RATIO = 1e8
# A start within this of the maximum may lead to a higher one.
RESTART_GAP = 8.0


@dataclass(frozen=True)
class Maximum:
    """A maximum in the search's coordinates; ``edge`` marks those on a boundary."""

    point: FloatArray
    llf: float
    converged: bool
    edge: BoolArray


@saveable("car.fit")
@dataclass(frozen=True, eq=False, kw_only=True)
class LikelihoodFit(Fit):
    """The estimates at the maximum.

    Attributes
    ----------
    point : ndarray
        The maximum in the search's coordinates.
    llf_without_layer : ndarray
        The log-likelihood with each eta in turn held at zero.
    edges, curved
        For the warnings: the coordinates on a boundary, and whether no direction is flat.
    centred : bool
        Whether rho is 1, and the effects are those of the intrinsic model.
    information : float
        For counts, the mean precision that an observed cell's rows give its effect.
    joint_mode : ndarray or None
        Under Laplace's likelihood, the rows' linear predictor with the slopes free too.
    """

    method: str
    cov_type: str
    converged: bool
    llf: float
    point: FloatArray
    llf_without_layer: FloatArray
    edges: tuple[int, ...] = ()
    curved: bool = True
    centred: bool = False
    information: float = np.inf
    joint_mode: FloatArray | None = per_row(default=None)


class Search(ABC):
    """A likelihood on coordinates, of which those at ``etas`` are 0 without their layer."""

    etas: list[int]
    profile_tolerance = 1e-8

    @abstractmethod
    def coordinate(self, index: int, value: float) -> float:
        """The coordinate of a parameter's value."""

    @abstractmethod
    def value(self, point: FloatArray, index: int) -> float:
        """A parameter's value at a point."""

    @abstractmethod
    def ends(self, index: int) -> list[tuple[float, float]]:
        """The coordinate and the value at the lower end of a range, and at the upper."""

    @abstractmethod
    def restricted(self, start: FloatArray, index: int, coordinate: float) -> Optimum:
        """The maximum with one coordinate held."""

    def without_layers(self, start: FloatArray) -> list[Optimum]:
        """The maximum with each eta in turn held at zero."""
        return [self.restricted(start, index, 0) for index in self.etas]

    def profile_interval(
        self, point: FloatArray, index: int, cutoff: float
    ) -> tuple[float, float]:
        """The values of a parameter around ``point`` whose profile exceeds ``cutoff``."""

        def limit(end: float, value_at_end: float) -> float:
            place = profile_limit(
                lambda at: self.restricted(point, index, at).value,
                cutoff,
                point[index],
                end,
                tolerance=self.profile_tolerance,
            )
            if place is None:
                return value_at_end
            found = point.copy()
            found[index] = place
            return self.value(found, index)

        lower, upper = self.ends(index)
        return limit(*lower), limit(*upper)

    def fields(self, best: Maximum, nulls: FloatArray) -> dict[str, Any]:
        """Those of a :class:`LikelihoodFit`; ``nulls`` are the maxima without each layer."""
        at_zero = best.point[self.etas] == 0
        return {
            "converged": best.converged,
            "llf": best.llf,
            "point": best.point,
            "llf_without_layer": np.where(at_zero, best.llf, nulls.clip(max=best.llf)),
            "edges": tuple(np.flatnonzero(best.edge).tolist()),
        }


def without_errors(cov: FloatArray, unknown: BoolArray) -> FloatArray:
    """Set to NaN the rows and columns that ``unknown`` marks among the last parameters."""
    places = len(cov) - len(unknown) + np.flatnonzero(unknown)
    cov[places] = cov[:, places] = np.nan
    return cov
