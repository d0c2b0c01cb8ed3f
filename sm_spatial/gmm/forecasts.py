"""The results' methods for periods past the sample."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from sm_spatial.base.results import SpatialResults
from sm_spatial.gmm.core.draws import ParameterSampler, spread, usable_draws
from sm_spatial.gmm.core.filling import filled
from sm_spatial.gmm.core.scenario import Levels, Scenario, Shortcut, World, path_draws
from sm_spatial.gmm.history import (
    filled_at_end,
    filled_regressors,
    origin_of,
)
from sm_spatial.gmm.panel import PanelFitT, PanelSpecT, neighbours_of
from sm_spatial.gmm.paths import SimulatedPaths
from sm_spatial.gmm.stability import stability_doubt
from sm_spatial.inputs.newdata import (
    Future,
    NewRows,
)
from sm_spatial.tools.exceptions import (
    MissingDataWarning,
    StabilityWarning,
    units_error,
    warn,
)
from sm_spatial.tools.labels import match_ids, plain_labels
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.parallel import Work
from sm_spatial.tools.typing import BoolArray, FloatArray, Seed
from sm_spatial.tools.validation import (
    as_tuple,
    check_alpha,
    check_bool,
    check_int,
    list_some,
    show,
)
from sm_spatial.weights.align import order_weights, warn_of_mixed_orders
from sm_spatial.weights.core import SpatialWeights


class Forecasting(SpatialResults[PanelSpecT, PanelFitT]):
    """Forecasts and counterfactuals of a spatial panel."""

    def _require_levels(self) -> None:
        if not self._spec.has_levels:
            raise ValueError(
                "common_factors=True removes the unit effects and the factors without "
                "estimating them, so such a fit has no levels: no unit effects, predictions "
                "on new data, forecasts or counterfactuals; use time_effects=True for those"
            )

    @cached_property
    def _levels(self) -> Levels:
        self._require_levels()
        spec = self._spec
        fit = self._fit
        problem = self._problem
        unknown = spec.keys.entities[problem.counts == 0]
        if len(unknown) and (spec.links_units or spec.errors != "iid"):
            cure = "" if spec.fills_holes else "; fit with holes='fill'"
            raise units_error(
                f"unit {list_some(unknown)} has no period with the response, its lags and "
                "all regressors, so its unit effect is unknown, and with it the paths of "
                f"the other units{cure}",
                unknown,
            )
        return Levels(
            problem.unit_means,
            problem.counts,
            problem.deterministic[-1],
            spec.errors,
            spec.error_spectrum,
            fit.error_rho,
            fit.sigma2_v,
            fit.sigma2_mu,
            problem.groups,
        )

    @cached_property
    def _origin(self) -> int:
        return origin_of(self._spec, self._problem.complete)

    def _scenario(
        self,
        steps: int,
        exog: Any,
        rescale: bool,
        weights: list[SpatialWeights | None],
        response: bool = False,
    ) -> tuple[Scenario, pd.Index, FloatArray]:
        """Set up ``steps`` periods in each world; 0 takes all that ``exog`` has."""
        spec = self._spec
        problem = self._problem
        levels = self._levels
        terms = spec.lag_terms
        origin = self._origin
        fill = spec.fills_holes
        levels = replace(
            levels,
            unit_means=levels.unit_means + problem.jumps[origin],
            last=problem.deterministic[origin],
            last_deviations=problem.last_deviations(origin),
        )
        observed = problem.data[: origin + 1, :, 0]
        observed = filled(observed) if fill else observed
        history = (
            observed[-terms.depth :] if terms.depth else np.zeros_like(observed[-1:])
        )
        active = ~np.isnan(history).any(axis=0) & (levels.counts > 0)
        rows = None if exog is None else NewRows.read(self._sample, exog)
        given = steps or (0 if rows is None else max(int(rows.tick.max()) - origin, 1))
        # After the last change, lagged regressors need some periods to settle.
        settling = origin + 1 if spec.design.uses_time else 0
        future = Future(
            self._sample,
            origin,
            given,
            max(given + settling, 1),
            rows,
            active,
            response,
        )
        worlds: list[World] = []
        for matrix in weights:
            if not worlds or spec.design.uses_weights:
                endog, columns = self._future_columns(future, matrix, held=rows is None)
            worlds.append(World(None if matrix is None else matrix._spectrum, columns))
        self._report_start(active & ~np.isnan(columns).any(axis=(0, 2)))
        length = given if response else steps
        scenario = Scenario(
            terms, levels, history, length, worlds, check_bool(rescale, "rescale")
        )
        for dynamics, which in zip(
            scenario.dynamics(self.params), weights, strict=True
        ):
            if doubt := stability_doubt(dynamics):
                where = "" if which is spec.weights else "under the given weights "
                warn(
                    StabilityWarning,
                    f"{where}{doubt}; its paths do not settle and mean little",
                )
        return scenario, future.periods[:length], endog[:length]

    def _future_columns(
        self, future: Future, weights: SpatialWeights | None, held: bool
    ) -> tuple[FloatArray, FloatArray]:
        """The future response and regressors, with ``W()`` under these weights."""
        spec = self._spec
        origin = self._origin
        n_periods = origin + 1 + len(future.periods)
        neighbours = neighbours_of(weights, n_periods, spec.fills_holes)
        if neighbours is None or not neighbours.fill:
            return future.evaluate(neighbours)
        unfilled = replace(neighbours, fill=False)
        mend = partial(
            filled_regressors, spec=spec, origin=origin, neighbours=unfilled, held=held
        )
        return future.evaluate(neighbours, mend)

    def _report_start(self, active: BoolArray) -> None:
        """Say what the start of the paths leaves out, or stands in for."""
        spec = self._spec
        origin = self._origin
        entities = self._spec.keys.entities
        last = show(self._sample.panel.labels_at(np.array([origin]))[0])
        lacking = (
            f"{list_some(entities[~active])} lack data at the end of the sample, {last}"
        )
        if spec.links_units and not active.all():
            raise units_error(
                f"{lacking}, and all other paths depend on theirs", entities[~active]
            )
        if not np.isnan(self._problem.data[origin + 1 :, :, 0]).all():
            warn(
                MissingDataWarning,
                f"paths start after {last}, the last period with all lags and regressors; "
                "later values of the response are not used",
            )
        if not active.all():
            warn(MissingDataWarning, f"{lacking}, so their forecasts are NaN")
        if spec.fills_holes:
            guessed = entities[filled_at_end(spec, self._sample, origin)]
            if len(guessed):
                warn(
                    MissingDataWarning,
                    f"the paths start from filled values for {len(guessed)} unit(s), "
                    f"{list_some(guessed)}, which lack data at the end of the sample, {last}",
                )

    def _run(self, scenario: Scenario, periods: pd.Index) -> pd.DataFrame | pd.Series:
        values = scenario.run(
            self.params, scenario.levels.errors(), limit=not scenario.steps
        )
        if scenario.steps:
            return pd.DataFrame(values[:-1], periods, self._spec.keys.entities)
        return pd.Series(values[-1], self._spec.keys.entities, name="long run")

    def _worlds(self, weights: Any, baseline: Any) -> list[SpatialWeights | None]:
        spec = self._spec
        if not spec.links_units:
            raise ValueError(
                "a counterfactual needs a model with a spatial lag or a W() term"
            )
        units = spec.keys.entities
        changed = order_weights(SpatialWeights(weights), units, "new weights")
        if baseline is not None:
            baseline = order_weights(
                SpatialWeights(baseline), units, "baseline weights"
            )
        warn_of_mixed_orders([spec.weights, changed, baseline])
        return [changed, spec.weights if baseline is None else baseline]

    def forecast(
        self, steps: int, exog: Any = None, *, rescale: bool = False
    ) -> pd.DataFrame:
        """Forecast every unit from the last observed period.

        Parameters
        ----------
        steps : int
            Periods ahead.
        exog : DataFrame, optional
            The regressors' raw columns and the keys, for every unit in each of those
            periods; rows of other periods are not used. By default the columns stay at
            their last values. So does a time effect.
        rescale : bool
            Scale the unit effects to the variance ``sigma2_mu``, as Fingleton (2019) does.

        Returns
        -------
        DataFrame
            Periods by units. :meth:`get_forecast` adds intervals.

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data, w, _ = sms.datasets.simulate_dynamic_panel(errors="iid", rng=0)
        >>> res = sms.DynamicSpatialGMM.from_formula(
        ...     "y ~ x1 + x2", data, w, entity="unit", time="period",
        ...     errors="iid", moments="quadratic", time_effects=False,
        ... ).fit()
        >>> res.forecast(2).index.tolist()
        [11, 12]
        """
        steps = check_int(steps, "steps", 1)
        return self._run(
            *self._scenario(steps, exog, rescale, [self._spec.weights])[:2]
        )

    def steady_state(self, exog: Any = None, *, rescale: bool = False) -> pd.Series:
        """The level that the forecasts settle at.

        Parameters
        ----------
        exog : DataFrame, optional
            As in :meth:`forecast`; the regressors stay at its last period's values.
        rescale : bool
            As in :meth:`forecast`.

        Returns
        -------
        Series
            By unit.
        """
        self._refuse_trend()
        return self._run(*self._scenario(0, exog, rescale, [self._spec.weights])[:2])

    def _refuse_trend(self) -> None:
        if self._spec.terms_of_time:
            raise ValueError(
                "the formula has a trend in time, so the paths have no limit"
            )

    def forecast_rmse(self, data: Any, *, rescale: bool = False) -> pd.Series:
        """Score the forecasts on periods that were held back from the fit.

        Parameters
        ----------
        data : DataFrame
            The response, the regressors and the keys in the periods after the sample.
            Rows of earlier periods are not used, so the whole data set will do.
        rescale : bool
            As in :meth:`forecast`.

        Returns
        -------
        Series
            The root mean squared error over units, by period. Forecasts use the true
            regressors but never a held-back response. Rank models by its mean.
        """
        if data is None:
            raise TypeError("data must hold the periods that were held back")
        scenario, periods, actual = self._scenario(
            0, data, rescale, [self._spec.weights], response=True
        )
        forecasts = self._run(scenario, periods)
        errors = forecasts - actual[..., 0]
        if unscored := int((errors.isna() & forecasts.notna()).to_numpy().sum()):
            warn(
                MissingDataWarning,
                f"the response is missing in {unscored} held-back row(s), which are not scored",
            )
        return ((errors**2).mean(axis=1) ** 0.5).rename("rmse")

    def counterfactual(
        self,
        weights: Any,
        steps: int | Literal["long"],
        exog: Any = None,
        *,
        baseline: Any = None,
        rescale: bool = False,
    ) -> pd.DataFrame | pd.Series:
        """The path under new weights minus the path under the fitted ones.

        The parameters, the unit effects and the last observed period are held fixed.
        Weakening a link removes part of the neighbour's *level*, so the result depends on
        the units of y: a logarithm of thousands gives another answer than one of persons.

        Parameters
        ----------
        weights : SpatialWeights
            On the scale of the fitted weights, as ``scale_links`` leaves them. Normalising
            them again would undo part or all of the change.
        steps : int or "long"
            Periods ahead, or the limit.
        exog : DataFrame, optional
            As in :meth:`forecast`. ``W()`` terms follow each set of weights.
        baseline : SpatialWeights, optional
            Compare with these, such as a later year's, and not with the fitted weights.
        rescale : bool
            As in :meth:`forecast`.

        Returns
        -------
        DataFrame or Series
            Periods by units, or by unit for "long". :meth:`get_counterfactual` adds
            intervals.

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data, w, _ = sms.datasets.simulate_dynamic_panel(errors="iid", rng=0)
        >>> res = sms.DynamicSpatialGMM.from_formula(
        ...     "y ~ x1 + x2", data, w, entity="unit", time="period",
        ...     errors="iid", moments="quadratic", time_effects=False,
        ... ).fit()
        >>> weaker = w.scale_links(range(17), 0.9)
        >>> print(res.counterfactual(weaker, "long").min().round(1))
        -0.1
        """
        if steps == "long":
            self._refuse_trend()
        count = 0 if steps == "long" else check_int(steps, "steps", 1)
        return self._run(
            *self._scenario(count, exog, rescale, self._worlds(weights, baseline))[:2]
        )

    def get_forecast(
        self,
        steps: int,
        exog: Any = None,
        *,
        rescale: bool = False,
        units: Any = None,
        alpha: float = 0.05,
        draws: int = 1000,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = False,
    ) -> SimulatedPaths:
        """Forecast with simulated prediction intervals.

        Each draw has its own parameters, error in the unit effects, and normal future
        shocks. Future regressors and time effects are taken as known.

        Parameters
        ----------
        steps, exog, rescale
            As in :meth:`forecast`.
        units : sequence, optional
            Keep only these units' draws, to save memory.
        alpha : float
            The intervals cover ``1 - alpha``.
        draws : int
            The number of simulated paths.
        rng, n_jobs, progress
            The seed, the number of workers, and whether to show a progress bar.

        Returns
        -------
        SimulatedPaths
            ``long_run`` is the steady state, whose interval has no future shocks.
        """
        scenario, periods, _ = self._scenario(
            check_int(steps, "steps", 1), exog, rescale, [self._spec.weights]
        )
        return self._simulate(
            scenario, periods, units, alpha, draws, Work(rng, n_jobs, progress)
        )

    def get_counterfactual(
        self,
        weights: Any,
        steps: int,
        exog: Any = None,
        *,
        baseline: Any = None,
        rescale: bool = False,
        units: Any = None,
        alpha: float = 0.05,
        draws: int = 1000,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = False,
    ) -> SimulatedPaths:
        """A counterfactual and its limit, with intervals from parameter draws.

        Parameters
        ----------
        weights, steps, exog, baseline, rescale
            As in :meth:`counterfactual`.
        units, alpha, draws, rng, n_jobs, progress
            As in :meth:`get_forecast`.

        Returns
        -------
        SimulatedPaths
        """
        worlds = self._worlds(weights, baseline)
        scenario, periods, _ = self._scenario(
            check_int(steps, "steps", 1), exog, rescale, worlds
        )
        return self._simulate(
            scenario, periods, units, alpha, draws, Work(rng, n_jobs, progress)
        )

    def _simulate(
        self,
        scenario: Scenario,
        periods: pd.Index,
        units: Any,
        alpha: float,
        draws: int,
        work: Work,
    ) -> SimulatedPaths:
        alpha = check_alpha(alpha)
        draws = check_int(draws, "draws", 2)
        spec = self._spec
        entities = self._spec.keys.entities
        wanted = entities if units is None else plain_labels(as_tuple(units))
        kept = match_ids(wanted, entities, "units", "the model")
        require_memory(
            24.0 * draws * (scenario.steps + 1) * len(kept),
            f"keeping {draws:,} paths of {scenario.steps} periods for {len(kept):,} units",
            "ask for fewer draws, or name some units",
        )
        chunks = work.chunks(
            path_draws,
            draws,
            int(np.clip(1e6 // (len(entities) * (scenario.steps + 20)), 1, 100)),
            (
                scenario,
                ParameterSampler(self.params, self._fit.cov),
                kept,
                Shortcut.if_it_pays(scenario, self.params, draws),
            ),
            label="paths",
        )
        simulated = np.concatenate(list(chunks))
        settles = not spec.terms_of_time and all(
            d.is_stable for d in scenario.dynamics(self.params)
        )
        point = scenario.run(self.params, scenario.levels.errors(), settles)[:, kept]
        paths = usable_draws(simulated[:, :-1], "path")
        limits = (
            usable_draws(simulated[:, -1], "long run") if settles else simulated[:0, -1]
        )
        labels = entities[kept]
        (response,) = spec.design.endog_names
        frames = [
            pd.DataFrame(v, periods, labels)
            for v in (point[:-1], *spread(paths, alpha))
        ]
        long_run = pd.DataFrame(
            np.transpose([point[-1], *spread(limits, alpha)]),
            labels,
            ["estimate", "std_err", "lower", "upper"],
        )
        observed = None
        label = f"Change in {response}"
        if len(scenario.worlds) == 1:
            past = self._sample.panel.labels_at(np.arange(self._origin + 1))
            observed = pd.DataFrame(
                self._problem.data[: len(past), kept, 0], past, labels
            )
            label = f"Forecast of {response}"
        estimate, std_err, lower, upper = frames
        return SimulatedPaths(
            estimate,
            std_err,
            lower,
            upper,
            long_run,
            alpha,
            len(paths),
            len(limits),
            observed,
            label,
        )
