"""What likelihood and Bayesian results share: effects, residuals and predictions."""

from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from sm_spatial.base.plotting import plot_map
from sm_spatial.base.results import SpatialResults, wald_frame
from sm_spatial.car import predict as prediction
from sm_spatial.tools.exceptions import StabilityWarning
from sm_spatial.tools.typing import FloatArray, IntArray
from sm_spatial.tools.validation import check_choice, list_some, show


class EffectResults(SpatialResults):
    """Results that can predict CAR effects. A subclass supplies ``_moments``."""

    _data_attributes = ("_period_signal",)
    # The predicted effect of each cell. A region's is kept without the data.
    _period_signal: Any = None
    _region_effects: Any = None

    def _moments(
        self, design: FloatArray, cells: IntArray, own: bool
    ) -> tuple[FloatArray, FloatArray]:
        """The mean and variance of ``design @ slopes`` plus the effects of ``cells``.

        See :func:`prediction.cell_moments` for ``cells`` and ``own``.
        """
        raise NotImplementedError

    def _cell_moments(self, own: bool) -> tuple[FloatArray, FloatArray]:
        cells = np.arange(self.model._likelihood.structure.n_cells)
        return self._moments(np.zeros((1, self.model._n_slopes)), cells, own)

    def _finish(self) -> None:
        """Predict the effects, and with them the fitted values."""
        likelihood = self.model._likelihood
        signal, variance = self._cell_moments(own=False)
        if self.model._latent:
            self._region_effects = np.array([signal, np.sqrt(variance)])
        else:
            self._period_signal = signal
        self._fitted = (
            likelihood.exog @ self._slopes + signal[likelihood.structure.cells]
        )
        self._resid = likelihood.endog - self._fitted
        lags = self.params[: self.model.lags]
        if lags.size and (root := np.abs(np.roots(np.r_[1, -lags])).max()) >= 1:
            self._warn(
                StabilityWarning,
                f"the lags of the response have a root of modulus {root:.4g}, so the "
                "process is not stable and long forecasts do not settle",
            )

    @property
    def _slopes(self) -> FloatArray:
        return self.params[: self.model._n_slopes]

    @property
    def resid_conditional(self) -> pd.Series | None:
        """The response less the regression and the predicted effect; same as ``resid``.

        A CAR error is predicted from the other regions of its period.
        """
        return self.resid

    @property
    def resid_marginal(self) -> pd.Series | None:
        """The response less the regression alone."""
        if self._resid is None:
            return None
        model = self.model
        fitted = model._with_lags(model._sample) @ self._slopes
        return self._label_rows((model._sample.endog[:, 0] - fitted)[model._rows])

    @cached_property
    def _effect_moments(self) -> FloatArray:
        if self.model._latent:
            return self._region_effects
        mean, variance = self._cell_moments(own=True)
        return np.array([mean, np.sqrt(variance)])

    @property
    def random_effects(self) -> pd.DataFrame:
        """The CAR effects, in the columns ``estimate`` and ``std_err``.

        The rows are all regions, unobserved ones too, or (region, period) for the
        errors of a panel. The standard errors allow for the uncertainty of the slopes.
        """
        model, (estimate, std_err) = self.model, self._effect_moments
        index = model.regions
        if not model._latent and model._calendar is not None:
            periods = model._sample.panel.periods[model._used_periods]
            index = pd.MultiIndex.from_product([index, periods])
        return pd.DataFrame(
            {"estimate": estimate, "std_err": std_err}, index, copy=True
        )

    def _signal(self, cells: IntArray) -> FloatArray:
        signal = self._region_effects[0] if self.model._latent else self._period_signal
        return np.where(cells < 0, 0, signal[np.maximum(cells, 0)])

    def predict(
        self, exog: Any = None, kind: Literal["conditional", "marginal"] = "conditional"
    ) -> pd.Series:
        """Predict the response, also for unobserved regions and region-periods.

        Parameters
        ----------
        exog : DataFrame, optional
            Rows with the regressors, the region and the period. Lags of the response
            come from these rows, or else from the fitted data. By default the fitted
            rows.
        kind : {"conditional", "marginal"}
            With the predicted effect, or the regression alone. A CAR error is predicted
            from the other regions in the fitted data of its period; in any other period
            it is zero.

        Returns
        -------
        Series
            Under the labels of the rows; NaN where a regressor or a lag is missing.
        """
        marginal = check_choice(kind, "kind", ("conditional", "marginal")) == "marginal"
        if exog is None:
            if not marginal:
                return self.fittedvalues
            return self._label_rows(self.model._likelihood.exog @ self._slopes)
        panel, design = prediction.new_design(self.model, exog, keyed=not marginal)
        mean = design @ self._slopes
        if not marginal:
            cells = prediction.new_cells(self.model, panel)
            mean = mean + self._signal(cells)
        return panel.label_rows(mean)

    def prediction_frame(self, exog: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Conditional predictions of the response, with prediction intervals.

        Parameters
        ----------
        exog : DataFrame, optional
            As for :meth:`predict`.
        alpha : float
            The normal intervals cover ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``lower`` and ``upper``. The error includes the
            slopes, the effect and any noise.
        """
        label: Any
        if exog is None:
            likelihood, label = self.model._likelihood, self._label_rows
            design, cells = likelihood.exog, likelihood.structure.cells
        else:
            panel, design = prediction.new_design(self.model, exog, keyed=True)
            cells, label = prediction.new_cells(self.model, panel), panel.label_rows
        _, variance = self._moments(design, cells, own=False)
        noise = self.params[-1] if self.model._latent else 0
        mean = label(design @ self._slopes + self._signal(cells))
        std_err = label(np.sqrt(variance + noise))
        return wald_frame(mean, std_err, alpha, mean.index).drop(columns="pvalue")

    def forecast(self, steps: int, exog: Any = None) -> pd.DataFrame:
        """Forecast the response, feeding each period into the lags of the next.

        Parameters
        ----------
        steps : int
            The periods after the last one of the data.
        exog : DataFrame, optional
            The regressors of those periods, with their region and period. By default
            they stay at their last values.

        Returns
        -------
        DataFrame
            Periods by regions, at ``params``, with any unobserved region that ``exog``
            has. A missing starting value is replaced by its prediction; a region with
            neither is NaN, with a warning.
        """
        return prediction.forecast(self.model, self._slopes, self._signal, steps, exog)

    def plot_random_effects(
        self,
        geodataframe: Any,
        period: Any = None,
        *,
        ids: str | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw the effects on a map.

        Parameters
        ----------
        geodataframe : GeoDataFrame
            The regions' shapes.
        period : label, optional
            For the errors of a panel, which period to draw; by default the last.
        ids : str, optional
            The column of ids, as for :func:`sm_spatial.plot_map`.
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        effects, label = self.random_effects["estimate"], "CAR effect"
        if isinstance(effects.index, pd.MultiIndex):
            periods = effects.index.unique(1)
            wanted = periods[-1:]
            if period is not None:
                wanted = self.model._calendar.read(pd.Index([period]), "period")
            if wanted[0] not in periods:
                raise ValueError(
                    f"period {show(period)} has no effects; choose from "
                    f"{list_some(periods, 30)}"
                )
            effects = effects[effects.index.get_level_values(1) == wanted[0]]
            effects, label = effects.droplevel(1), f"{label}, {show(wanted[0])}"
        elif period is not None:
            raise ValueError("these effects do not vary by period; leave period out")
        return plot_map(effects, geodataframe, ids=ids, label=label, ax=ax)

    def _shared_facts(self) -> dict[str, Any]:
        model = self.model
        facts = {"Structure": model.structure, "No. units": model._n_observed_regions}
        if unobserved := len(model.regions) - model._n_observed_regions:
            facts["Unobserved units"] = unobserved
        if model._calendar is not None:
            facts["No. periods"] = model._n_periods
        for number, layer in enumerate(model.weights, 1):
            name = f"Weights, layer {number}" if model._eta_names else "Weights"
            facts[name] = layer.scaling
        return facts

    def _shared_notes(self) -> list[str]:
        model, notes = self.model, []
        absent = len(model.regions) * model._n_periods - self.nobs
        if absent and not model._latent:
            cells = "region(s)" if model._calendar is None else "region-period(s)"
            notes.append(
                f"{absent} {cells} without complete data are marginalised out."
            )
        if model._eta_names:
            notes.append(
                "eta also lowers the variance of well-linked regions, so a large eta is by "
                "itself no evidence of spillover."
            )
        return notes
