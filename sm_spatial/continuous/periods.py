"""The fitted period effects, at any unit and time."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from sm_spatial.continuous.core import smoother
from sm_spatial.continuous.core.estimator import Fit
from sm_spatial.continuous.core.observations import Observations
from sm_spatial.continuous.core.problem import Problem
from sm_spatial.continuous.spec import Spec
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray

# Standardised times that are closer than this are the same.
_SAME_TIME = 1e-9


class PeriodEffects:
    """Those of one fit; zero if it has none.

    ``problem`` is called only where the data are needed, since they may have been removed.
    """

    def __init__(self, spec: Spec, fit: Fit, problem: Callable[[], Problem]) -> None:
        self._spec = spec
        self._fit = fit
        self._problem = problem
        self._n_variables = len(spec.form.variables)

    @property
    def _by_group(self) -> FloatArray:
        """As (group, wave, variable)."""
        effects = self._fit.time_effects
        assert effects is not None
        return effects.reshape(-1, *effects.shape[-2:])

    def frame(self) -> pd.DataFrame:
        """By wave, or by group and wave."""
        spec = self._spec
        if spec.waves is None:
            raise AttributeError(
                "the model has no period effects; pass time_effects=True"
            )
        index = spec.waves.rename(spec.keys.names[1] or "time")
        if spec.groups:
            index = pd.MultiIndex.from_product([spec.groups.labels, index])
        values = self._by_group.reshape(-1, self._n_variables)[: len(index)]
        return pd.DataFrame(values, index, spec.form.variables, copy=True)

    def are_unfitted(self, times: FloatArray) -> BoolArray:
        """Which standardised times would need an effect that was not estimated."""
        if self._spec.waves is None:
            return np.zeros(len(times), dtype=bool)
        waves = self._spec.standard_times(self._spec.waves)
        last = np.searchsorted(waves, times + _SAME_TIME) - 1
        return np.abs(waves[last] - times) >= _SAME_TIME

    def at(
        self,
        unit: IntArray,
        times: FloatArray,
        hold: bool = False,
        starts: FloatArray | float = 0.0,
    ) -> FloatArray:
        """The effects of some units at standardised times. Off the waves, the last holds.

        With ``hold`` it also stands in for one that is unknown at a wave. ``starts`` says
        when each unit began.
        """
        values = np.zeros((len(times), self._n_variables))
        if self._spec.waves is None:
            return values
        codes = self._spec.group_codes
        groups = np.zeros_like(unit) if codes is None else codes[unit]
        starts = np.broadcast_to(starts, len(times))
        for group in np.unique(groups):
            rows = groups == group
            values[rows] = self._of_group(group, times[rows], hold, starts[rows])
        return values

    def _of_group(
        self, group: int, times: FloatArray, hold: bool, starts: FloatArray
    ) -> FloatArray:
        spec = self._spec
        assert spec.waves is not None
        effects = self._by_group[group]
        known = ~np.isnan(effects).all(axis=1)
        if not known.any():
            return np.full((len(times), self._n_variables), np.nan)
        effects = effects[known]
        waves = spec.standard_times(spec.waves)[known]
        wave = np.searchsorted(waves, times + _SAME_TIME) - 1
        at_wave = (np.abs(waves[wave] - times) < _SAME_TIME) & (not hold)
        seen = np.where(np.isnan(effects), 0, np.arange(len(waves))[:, None])
        last_seen = np.maximum.accumulate(seen)[wave]
        source = np.where(at_wave[:, None], wave[:, None], last_seen)
        values = np.take_along_axis(effects, source, axis=0)
        values[wave < 0] = np.nan
        # An effect also offsets the path that the inputs' mere origin gives all units.
        # That path moves on where the effect does not, so it must be taken out anew.
        moved = (wave >= 0) & (~at_wave | (starts != 0))
        if moved.any() and spec.form.inputs:
            path = self._baseline(group, np.r_[waves, (times - starts)[moved]])
            values[moved] += np.take_along_axis(path, source[moved], axis=0)
            values[moved] -= path[len(waves) :]
        return values

    def _baseline(self, group: int, ages: FloatArray) -> FloatArray:
        """The means of a unit that keeps its group's first average inputs, by its age."""
        problem = self._problem()
        given = problem.given
        first = given.is_first & (problem.codes[given.unit] == group)
        inputs = given.exog[first].mean(axis=0)
        times, place = np.unique(np.r_[0, ages], return_inverse=True)
        blank = np.full((len(times), self._n_variables), np.nan)
        unit = np.zeros(len(times), dtype=np.int64)
        rows = Observations(unit, times, blank, np.tile(inputs, (len(times), 1)))
        system = self._spec.standardizer.completed(self._fit.params)
        return smoother.expected(system, self._spec.scaling, rows)[place[1:]]
