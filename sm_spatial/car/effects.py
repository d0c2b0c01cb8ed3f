"""What likelihood and Bayesian results share: effects and residuals."""

from functools import cached_property
from typing import Any, TypeVar

import pandas as pd

from sm_spatial.base.plotting import plot_map
from sm_spatial.base.results import SpatialResults
from sm_spatial.car.core.effects import Fit, all_effects
from sm_spatial.car.core.likelihood import Likelihood
from sm_spatial.car.spec import Spec, with_lags
from sm_spatial.tools.typing import FloatArray, IntArray
from sm_spatial.tools.validation import list_some, show

FitT = TypeVar("FitT", bound=Fit)


class EffectResults(SpatialResults[Spec, FitT]):
    """Results that can predict CAR effects. A subclass supplies ``_moments``."""

    def _moments(
        self, design: FloatArray, cells: IntArray, own: bool
    ) -> tuple[FloatArray, FloatArray]:
        """The fit's ``Moments``."""
        raise NotImplementedError

    @cached_property
    def _likelihood(self) -> Likelihood:
        return self._spec.likelihood(self._sample)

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
        sample, spec = self._sample, self._spec
        fitted = with_lags(sample, spec.lags) @ self._slopes
        return self._label_rows((sample.endog[:, 0] - fitted)[spec.rows])

    @cached_property
    def _effect_moments(self) -> FloatArray:
        if self._fit.region_effects is not None:
            return self._fit.region_effects
        return all_effects(self._likelihood, self._moments, own=True)

    @property
    def random_effects(self) -> pd.DataFrame:
        """The CAR effects, in the columns ``estimate`` and ``std_err``.

        The rows are all regions, unobserved ones too, or (region, period) for the
        errors of a panel. The standard errors allow for the uncertainty of the slopes.
        """
        spec, (estimate, std_err) = self._spec, self._effect_moments
        index = spec.regions
        if not spec.latent and spec.keys.calendar is not None:
            periods = self._sample.panel.periods[spec.used_periods(self._sample)]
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
        calendar = self._spec.keys.calendar
        if calendar is not None and not self._spec.latent:
            periods = effects.index.unique(1)
            wanted = periods[-1:]
            if period is not None:
                wanted = calendar.read(pd.Index([period]), "period")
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
