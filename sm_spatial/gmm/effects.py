"""The results' methods for direct, indirect and total effects."""

from collections.abc import Sequence
from dataclasses import astuple
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from sm_spatial.base.results import SpatialResults, wald_frame
from sm_spatial.gmm import plots
from sm_spatial.gmm.core.draws import (
    ParameterSampler,
    spread,
    unbounded_spread,
    usable_draws,
)
from sm_spatial.gmm.core.effects import Effects, effect_draws
from sm_spatial.gmm.panel import PanelFitT, PanelSpecT
from sm_spatial.gmm.stability import stability_doubt
from sm_spatial.tools.exceptions import StabilityWarning, warn
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.parallel import Work
from sm_spatial.tools.typing import FloatArray, Seed
from sm_spatial.tools.validation import (
    as_tuple,
    check_alpha,
    check_bool,
    check_choice,
    check_int,
)

Horizon = int | Literal["short", "long"]
KINDS = ("direct", "indirect", "total")
# The chunks fix the random numbers, so this limit is part of what a seed means.
_UNITS_FOR_CHUNKS = 2500


class Impacts(SpatialResults[PanelSpecT, PanelFitT]):
    """Effects in a spatial panel."""

    @cached_property
    def _effects(self) -> Effects:
        spec = self._spec
        variables = spec.variables
        return Effects(
            spec.lag_terms,
            [variables.index(regressor.variable) for regressor in spec.regressors],
            [astuple(regressor.operators) for regressor in spec.regressors],
            spec.spectrum,
        )

    @cached_property
    def _delta_cache(self) -> dict[float, tuple[FloatArray, FloatArray]]:
        return {}

    def _periods_ahead(self, horizon: Horizon) -> float:
        """Read a horizon, and warn if the effects at it are mere arithmetic."""
        if isinstance(horizon, str):
            check_choice(horizon, "horizon", ("short", "long"))
            periods = np.inf if horizon == "long" else 0
        else:
            periods = check_int(horizon, "horizon")
        dynamics = self._spec.dynamics(self.params)
        if doubt := stability_doubt(dynamics, long_run=periods > 0):
            warn(StabilityWarning, f"{doubt}; these effects are arithmetic only")
        return periods

    def effects(
        self,
        horizon: Horizon = "long",
        *,
        alpha: float = 0.05,
        draws: int | None = None,
        unbounded: bool = False,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = False,
    ) -> pd.DataFrame:
        """Average effects on y of a permanent rise of one in each variable.

        The direct effect is that on the unit where the variable rises, with feedback. The
        total effect is that on a unit when it rises everywhere. The indirect effect is the
        gap. All terms of a variable (``x``, ``L1.x``, ``D.x``, ``W.x``) move together; any
        other column, such as a square or an interaction, counts as a variable of its own.

        Parameters
        ----------
        horizon : "short", "long" or int
            In the period of the change, in the limit, or that many periods after the
            change, so that 0 is "short".
        alpha : float
            The intervals cover ``1 - alpha``.
        draws : int, optional
            Take errors, p-values and percentile intervals from this many parameter draws.
            By default they come from the delta method. Prefer draws for the long run: it
            divides by a number that is near 0 when y is persistent, and the delta method's
            symmetric interval then misses on one side.
        unbounded : bool
            With ``draws`` and the long run, count an unstable or inadmissible draw as an
            infinite effect. Otherwise it is left out, which gives a finite limit where the
            data set none. ``std_err`` is infinite if a limit is.
        rng, n_jobs, progress
            With ``draws``: the seed, the number of workers, and whether to show a bar.

        Returns
        -------
        DataFrame
            Indexed by term and by "direct", "indirect" or "total", with ``estimate``,
            ``std_err``, ``pvalue``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data, w, m = sms.datasets.simulate_dynamic_panel(rng=0)
        >>> res = sms.DynamicSpatialGMM.from_formula(
        ...     "y ~ x1 + x2", data, w, entity="unit", time="period",
        ...     error_weights=m, moments="quadratic", time_effects=False,
        ... ).fit()
        >>> effects = res.effects("long", draws=200, unbounded=True, rng=0)
        >>> effects.loc["x1", "estimate"].round(1).to_dict()
        {'direct': 1.7, 'indirect': 0.8, 'total': 2.5}
        """
        if check_bool(unbounded, "unbounded") and (draws is None or horizon != "long"):
            raise ValueError("unbounded=True needs draws and the horizon 'long'")
        alpha, periods = check_alpha(alpha), self._periods_ahead(horizon)
        index = pd.MultiIndex.from_product(
            [self._spec.variables, KINDS], names=["term", "effect"]
        )
        if draws is None:
            if rng is not None or n_jobs is not None or progress:
                raise ValueError(
                    "rng, n_jobs and progress are for simulated errors; pass draws too"
                )
        elif check_int(draws, "draws", 2) and len(index):
            work = Work(rng, n_jobs, progress)
            columns = self._simulated_effects(
                periods, alpha, int(draws), unbounded, work
            )
            return pd.DataFrame(columns, index)
        if periods not in self._delta_cache:
            values, gradient = self._effects.with_gradient(self.params, periods)
            variance = np.einsum("ij,jk,ik->i", gradient, self._fit.cov, gradient)
            self._delta_cache[periods] = values, np.sqrt(np.maximum(variance, 0))
        return wald_frame(*self._delta_cache[periods], alpha, index)

    def _simulated_effects(
        self, periods: float, alpha: float, draws: int, unbounded: bool, work: Work
    ) -> dict[str, FloatArray]:
        effects, spectrum = self._effects, self._spec.spectrum
        require_memory(
            96.0 * draws * len(self._spec.variables),
            f"keeping {draws:,} draws of the effects",
            "ask for fewer draws",
        )
        multipliers = effects.multipliers(periods, draws)
        estimate = effects.values(self.params, periods, multipliers)
        sampler = ParameterSampler(self.params, self._fit.cov)
        chunks = work.chunks(
            effect_draws,
            draws,
            100 if spectrum is None or spectrum.size <= _UNITS_FOR_CHUNKS else 1,
            (effects, multipliers, sampler, periods, unbounded),
            label="effects",
        )
        advice = "; unbounded=True counts them as infinite" if periods == np.inf else ""
        values = usable_draws(np.concatenate(list(chunks)), "effects", advice)
        summarise = unbounded_spread if unbounded else spread
        std_err, lower, upper = summarise(values, alpha)
        tail = np.minimum((values <= 0).sum(axis=0), (values >= 0).sum(axis=0))
        pvalue = np.where(
            std_err > 0, np.minimum(2 * (tail + 1) / (len(values) + 1), 1), np.nan
        )
        columns = {"estimate": estimate, "std_err": std_err, "pvalue": pvalue}
        return columns | {"lower": lower, "upper": upper}

    def effects_by_unit(self, horizon: Horizon = "long") -> pd.DataFrame:
        """Each unit's own effects, whose means over units are those of :meth:`effects`.

        Parameters
        ----------
        horizon : "short", "long" or int
            As in :meth:`effects`.

        Returns
        -------
        DataFrame
            Indexed by term and unit. ``direct`` is the effect of the unit's own variable on
            it, ``indirect`` that of a rise in all other units, ``total`` their sum, and
            ``outgoing`` the sum of its own variable's effects on all others.
        """
        spectrum = self._spec.spectrum
        if spectrum is None:
            raise ValueError(
                "without weights every unit has the same effects; see effects()"
            )
        parts = self._effects.by_unit(
            self.params, self._periods_ahead(horizon), spectrum
        )
        direct, total, outgoing = parts.reshape(3, -1)
        entities = self._spec.keys.entities
        index = pd.MultiIndex.from_product(
            [self._spec.variables, entities], names=["term", entities.name]
        )
        columns = {"direct": direct, "indirect": total - direct, "total": total}
        return pd.DataFrame(columns | {"outgoing": outgoing - direct}, index)

    def plot_effects(
        self,
        horizons: Horizon | Sequence[Horizon] = ("short", "long"),
        *,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Draw the effects with their intervals. Needs the ``plot`` extra.

        Parameters
        ----------
        horizons : sequence
            Each as in :meth:`effects`.
        alpha : float
            The intervals cover ``1 - alpha``.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        if not (self._spec.variables and as_tuple(horizons)):
            raise ValueError(
                "there is nothing to draw without a regressor and a horizon"
            )
        frames = {}
        for horizon in as_tuple(horizons):
            label = (
                f"{horizon} run"
                if isinstance(horizon, str)
                else f"after {horizon} period(s)"
            )
            frames["at once" if self._spec.is_static else label] = self.effects(
                horizon, alpha=alpha
            )
        return plots.plot_effects(frames, self._spec.design.endog_names[0], alpha, ax)
