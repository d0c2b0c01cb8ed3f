"""What likelihood and Bayesian results share: effects and residuals."""

from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from sm_spatial.base.plotting import plot_map
from sm_spatial.base.results import SpatialResults
from sm_spatial.car.checks import CHECKS
from sm_spatial.car.core.effects import Fit
from sm_spatial.car.core.laplace import Laplace, Mode
from sm_spatial.car.core.predictor import FieldModel
from sm_spatial.car.spec import Spec
from sm_spatial.tools.typing import FloatArray, IntArray
from sm_spatial.tools.validation import list_some, show

FitT = TypeVar("FitT", bound=Fit)


class EffectResults(SpatialResults[Spec, FitT]):
    """Results that can predict CAR effects. A subclass supplies ``_moments``."""

    _checks = CHECKS

    def _moments(
        self, design: FloatArray, cells: IntArray, own: bool
    ) -> tuple[FloatArray, FloatArray]:
        """The fit's ``Moments``."""
        raise NotImplementedError

    @property
    def _field_model(self) -> FieldModel:
        """The model whose effects are reported."""
        return self._problem.field_model

    @cached_property
    def _joint_mode(self) -> Mode:
        """The mode of the slopes and effects, with the other parameters at ``params``."""
        model = self._field_model
        laplace = Laplace(model, quick=True)
        start = getattr(self._fit, "joint_mode", None)
        if start is None:
            start = model.user_offset + model.exog @ self._slopes
            start += self._fit.signal(model.cells)
        laplace.start_at(start)
        return laplace.mode(model.hyper(self.params[model.n_slopes :]))

    def _response(self, linear: FloatArray, sizes: FloatArray) -> FloatArray:
        """The mean response at a linear predictor; ``sizes`` are offsets over trials."""
        return sizes[1] * self._spec.distribution.inverse_link(linear + sizes[0])

    @property
    def _slopes(self) -> FloatArray:
        return self.params[: self._spec.n_slopes]

    @property
    def resid_conditional(self) -> pd.Series | None:
        """The response less the regression and the predicted effect; same as ``resid``.

        A CAR error is predicted from the other regions of its period.
        """
        return self.resid

    @property
    def resid_marginal(self) -> pd.Series | None:
        """The response less the regression alone."""
        if self._fit.resid is None:
            return None
        sample = self._sample
        spec = self._spec
        linear = spec.row_design(sample) @ self._slopes
        fitted = self._response(linear, spec.row_sizes())
        return self._label_rows(sample.endog[spec.rows, 0] - fitted)

    @cached_property
    def _effect_moments(self) -> FloatArray:
        if self._fit.region_effects is not None:
            return self._fit.region_effects
        cells = np.arange(len(self._spec.regions) * self._spec.n_periods)
        mean, variance = self._moments(np.zeros((1, self._spec.n_slopes)), cells, True)
        return np.array([mean, np.sqrt(variance)])

    @property
    def random_effects(self) -> pd.DataFrame:
        """The CAR effects, in the columns ``estimate`` and ``std_err``.

        The rows are all regions, unobserved ones too, or (region, period) for the
        errors of a panel. The standard errors allow for the uncertainty of the slopes.
        """
        spec = self._spec
        estimate, std_err = self._effect_moments
        index = spec.regions
        if not spec.latent and spec.keys.calendar is not None:
            panel = self._sample.panel
            periods = panel.periods[spec.used_periods(self._sample)]
            if spec.ar1:
                periods = panel.labels_at(spec.used_ticks(self._sample))
            index = pd.MultiIndex.from_product([index, periods])
        return pd.DataFrame(
            {"estimate": estimate, "std_err": std_err}, index, copy=True
        )

    def plot_random_effects(
        self,
        geodataframe: Any,
        period: Any = None,
        *,
        ids: str | None = None,
        cmap: Any = None,
        vmin: float | None = None,
        vmax: float | None = None,
        extent: Any = None,
        ax: Any = None,
    ) -> Any:
        """Draw the effects on a map; those of regions without data are hatched.

        Parameters
        ----------
        geodataframe : GeoDataFrame
            The regions' shapes.
        period : label, optional
            For the errors of a panel, which period to draw; by default the last.
        ids, cmap, vmin, vmax, extent, ax : optional
            As for :func:`sm_spatial.plot_map`.

        Returns
        -------
        Figure
        """
        effects = self.random_effects["estimate"].rename("CAR effect")
        observed = np.arange(len(effects)) < len(self._spec.keys.entities)
        if self._fit.resid is not None:
            observed = np.isin(
                np.arange(len(effects)), self._spec.row_cells(self._sample)
            )
        options = {"cmap": cmap, "vmin": vmin, "vmax": vmax, "extent": extent}
        return self._map(
            effects, observed, geodataframe, period, ids=ids, ax=ax, **options
        )

    def _map(
        self, values: pd.Series, observed: Any, shapes: Any, period: Any, **options: Any
    ) -> Any:
        """Draw values by region, or one period of those by region and period."""
        label = values.name
        calendar = self._spec.keys.calendar
        if calendar is not None and values.index.nlevels > self._spec.regions.nlevels:
            periods = values.index.unique(-1).sort_values()
            wanted = periods[-1:]
            if period is not None:
                wanted = calendar.read(pd.Index([period]), "period")
            if wanted[0] not in periods:
                raise ValueError(
                    f"period {show(period)} has no effects; choose from "
                    f"{list_some(periods, 30)}"
                )
            chosen = values.index.get_level_values(-1) == wanted[0]
            values = values[chosen].droplevel(-1)
            observed = observed[chosen]
            label = f"{label}, {show(wanted[0])}"
        elif period is not None:
            raise ValueError("these effects do not vary by period; leave period out")
        return plot_map(
            values, shapes, label=label, predicted=values.index[~observed], **options
        )
