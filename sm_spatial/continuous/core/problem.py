"""The usable rows, and the route to their likelihood.

All routes are exact. ``likelihood`` serves independent units and complete spatial data
without measurement error; ``contrasts`` the same with effects by group; and ``sparse``
holes or measurement error that tie the units together.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sm_spatial.continuous.core.contrasts import GroupDummies, GroupRoute
from sm_spatial.continuous.core.likelihood import (
    ConditionalRoute,
    Evaluation,
    FilterRoute,
    Route,
)
from sm_spatial.continuous.core.observations import Observations, grid_spacing
from sm_spatial.continuous.core.parameters import Form, Standardizer
from sm_spatial.continuous.core.sparse import SparseRoute
from sm_spatial.continuous.core.starts import Starts
from sm_spatial.continuous.core.system import InadmissibleError, System
from sm_spatial.linalg.groups import group_sums
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.typing import FloatArray, IntArray


def deviance(route: Route, form: Form, system: System, gradient: bool) -> Evaluation:
    """Complete a system's start and evaluate it; the gradient allows for that start."""
    if not np.abs(system.values).max() < 1e100:
        raise InadmissibleError("a parameter is infinite")
    with np.errstate(all="ignore"):
        start = form.complete(system)
        if form.time_effects:
            # The effects absorb the constant. An input far from zero makes it huge, and
            # would carry its rounding into the value and the other derivatives.
            value, slopes = route(system.without_constant(), gradient)
            slopes = slopes and slopes.without_constant()
        else:
            value, slopes = route(system, gradient)
        if not np.isfinite(value + (slopes.values.sum() if slopes else 0)):
            raise InadmissibleError("the likelihood overflows")
        if start and slopes:
            start.pull_back(slopes)
    return value, slopes


class Problem:
    """The usable rows, and their likelihood.

    Parameters
    ----------
    standardizer, fixed
        As for :class:`Coordinates`.
    plain : Observations
        In the data's units. ``given`` is the same, standardised.
    grid_size : int
        The units that share a grid, to which ``data`` fills ``given`` out; or 0.
    spectrum : Spectrum or None
        The weights, unless the units are independent.
    groups : ndarray or None
        Each unit's group, if two or more groups have period effects of their own.
    """

    def __init__(
        self,
        standardizer: Standardizer,
        fixed: FloatArray,
        plain: Observations,
        grid_size: int,
        spectrum: Spectrum | None,
        groups: IntArray | None = None,
    ) -> None:
        self.groups = groups
        self.standardizer = standardizer
        self.form = standardizer.form
        self.fixed = fixed
        self.plain = plain
        self.spectrum = spectrum
        self.given = standardizer.scaling.apply(plain)
        self.data = self.given.on_grid(grid_size) if grid_size else self.given
        self.has_error = bool(self.form.system(fixed).error_var.any())

    @cached_property
    def _head(self) -> int:
        """How many leading rows the likelihood is conditional on."""
        if self.form.initial != "conditional":
            return 0
        return int(self.data.observed[:, self.form.markers].argmax(axis=0).max()) + 1

    @cached_property
    def centered(self) -> Observations:
        """The rows that the routes read: with period effects, less each wave's means."""
        data = self.data
        if not self.form.time_effects:
            return data
        return replace(
            data, endog=data.endog - data.wave_means(data.endog, self.groups)
        )

    @cached_property
    def codes(self) -> IntArray:
        """Each unit's group; without groups, all units form one."""
        if self.groups is None:
            return np.zeros(self.data.is_first.sum(), dtype=np.int64)
        return self.groups

    @cached_property
    def dummies(self) -> GroupDummies:
        """Those of the period effects."""
        return GroupDummies(self.spectrum, self.codes)

    @cached_property
    def n_effects(self) -> IntArray:
        """For each variable, the period effects that have data."""
        observed = self.data.observed
        if not self.form.time_effects:
            return np.zeros(observed.shape[1], dtype=np.int64)
        by_unit = observed.reshape(len(self.codes), -1, observed.shape[1])
        return (group_sums(by_unit.astype(float), self.codes) > 0).sum(axis=(0, 1))

    @cached_property
    def route(self) -> FilterRoute | GroupRoute | ConditionalRoute | SparseRoute:
        """The cheapest exact way to one deviance."""
        data = self.centered
        spectrum = self.spectrum
        effects = self.form.time_effects
        if self._head:
            return ConditionalRoute(data, self._head)
        has_gaps = not data.observed.all()
        if (spectrum and self.has_error) or (has_gaps and (spectrum or effects)):
            return SparseRoute(data, spectrum, self.has_error, effects, self.groups)
        if self.groups is not None:
            return GroupRoute(data, spectrum, self.dummies)
        return FilterRoute(data, spectrum, effects)

    def filled(self, system: System) -> Observations:
        """``centered``, with the holes that tie units together at their conditional means."""
        data = self.centered
        if not isinstance(self.route, SparseRoute):
            return data
        endog = self.route.filled(system).endog
        return replace(data, endog=endog.reshape(data.endog.shape))

    @cached_property
    def preconditioner(self) -> Route:
        """A cheap approximation of the route, whose curvature scales the search."""
        data = self.centered
        if self.form.time_effects:
            return FilterRoute(
                replace(data, exog=data.exog - data.wave_means(data.exog, self.groups))
            )
        return FilterRoute(data) if self.spectrum else self.route

    def release(self) -> None:
        """Free the factors of the last evaluation."""
        if isinstance(self.route, SparseRoute):
            self.route.release()

    @cached_property
    def _constant(self) -> float:
        counts = self.data.observed[self._head :].sum(axis=0) - self.n_effects
        return counts @ np.log(2 * np.pi * self.standardizer.scaling.endog_scale**2)

    def to_loglike(self, deviance: float) -> float:
        """Add the constant and the Jacobian of the standardisation."""
        return float(-(deviance + self._constant) / 2)

    def starts(self, given: FloatArray | None) -> list[System]:
        """Every default start, or the first with the values of ``given`` that are not NaN."""
        starts = Starts(self.form, self.centered, self.spectrum).all()
        if given is None:
            return starts
        rest = self.standardizer.params(starts[0])
        return [self.standardizer.system(np.where(np.isnan(given), rest, given))]

    @property
    def may_cycle_fast(self) -> bool:
        """Whether the model allows a cycle under two intervals, and the times can show it."""
        n = self.form.n
        intervals = self.data.steps[0]
        has_free_drift = n > 1 and np.isnan(self.fixed[: n * n]).any()
        return bool(has_free_drift and len(intervals) and not grid_spacing(intervals))
