"""What the results of both estimators of the spatial panel offer alike."""

from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from sm_spatial.base.results import wald_table
from sm_spatial.gmm.effects import Impacts
from sm_spatial.gmm.forecasts import Forecasting
from sm_spatial.gmm.holes import MUCH_FILLED, Neighbours, filled_share
from sm_spatial.gmm.panel import PanelFitT, PanelSpecT, level_grid
from sm_spatial.inputs.frames import find_column
from sm_spatial.inputs.history import JoinedRows, warn_of_new_periods
from sm_spatial.inputs.newdata import read_frame
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.tools.exceptions import MissingDataWarning, warn
from sm_spatial.tools.tables import Table
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import check_bool, show

_ERRORS = {
    "sma": "spatial moving average",
    "sar": "spatial autoregressive",
    "iid": "iid",
}


class PanelResults(Impacts[PanelSpecT, PanelFitT], Forecasting[PanelSpecT, PanelFitT]):
    """The errors, the effects in levels, predictions, and the summary's common parts."""

    @property
    def constant(self) -> float:
        """The mean residual in levels, plus any intercept; NaN under common factors."""
        return self._fit.constant

    def unit_effects(self, *, rescale: bool = False) -> pd.DataFrame:
        r"""The units' lasting departures from :attr:`constant`.

        Parameters
        ----------
        rescale : bool
            Scale :math:`\mu` to the variance ``sigma2_mu``, as Fingleton (2019) does.

        Returns
        -------
        DataFrame
            By unit: ``effect``, the mean level residual about the constant, which estimates
            :math:`G \mu`, and ``mu``, the same without the spatial filter.
        """
        errors = self._levels.errors()
        rescale = check_bool(rescale, "rescale")
        _, effects = self._levels.split(self.params, errors, rescale)
        columns = {"effect": effects, "mu": errors.undo(effects)}
        return pd.DataFrame(columns, self._spec.keys.entities)

    @property
    def resid_level(self) -> pd.Series:
        """Residuals in levels, net of the constant and the unit and time effects."""
        self._require_levels()
        panel, levels = self._sample.panel, self._problem
        grid, _ = levels.net_of_groups(levels.within_residuals(self.params))
        resid = grid[panel.tick, panel.unit]
        return panel.label_rows(resid[~np.isnan(resid)], ~np.isnan(resid))

    @property
    def error_params(self) -> pd.Series:
        """``rho``, ``sigma2_v`` and ``sigma2_mu`` of the errors; see :attr:`error_bse`."""
        fit = self._fit
        return pd.Series(
            {"rho": fit.error_rho, "sigma2_v": fit.sigma2_v, "sigma2_mu": fit.sigma2_mu}
        )

    @property
    def error_bse(self) -> pd.Series:
        """Standard errors of :attr:`error_params`; only ``rho`` can have one."""
        known = pd.Series({"rho": self._fit.error_rho_bse})
        return known.reindex(self.error_params.index)

    @cached_property
    def max_root(self) -> float:
        """The largest modulus among the roots of the dynamics; stable below 1."""
        return self._spec.dynamics(self.params).max_root()

    def predict(self, exog: Any = None) -> pd.Series:
        """Fitted values on other data, given their lags and neighbours.

        Lags and neighbours that the new rows lack come from the fitted data, unless those
        were removed.

        Parameters
        ----------
        exog : DataFrame, optional
            The keys, the regressors and the response. To look past the last observed
            response, use :meth:`forecast`.

        Returns
        -------
        Series
            Under the rows' labels; NaN where a lag or a neighbour is absent and, under
            ``time_effects``, in periods outside the fit.
        """
        if exog is None:
            return self.fittedvalues
        self._require_levels()
        spec, rows = self._spec, self._join_panel(exog)
        panel = rows.panel
        neighbours = spec.neighbours(len(panel.periods))
        sample = rows.evaluate(spec.design, neighbours, response=True)
        data = level_grid(sample, spec.lag_terms, neighbours)
        self._warn_of_filling(rows, neighbours, data[..., 0])
        fitted = self._fitted_grid(data, panel)[panel.tick, panel.unit][rows.is_new]

        late = rows.new.periods[rows.new.periods > spec.level_periods[-1]]
        if spec.time_effects and len(late):
            warn_of_new_periods(late, "time_effects", "; use forecast(steps, exog)")
        elif spec.weights is not None and spec.links_units:
            rows.warn_of_blanks(fitted, spec.weights._matrix)
        else:
            rows.warn_of_blanks(fitted)
        return rows.new.label_rows(fitted)

    def _join_panel(self, exog: Any) -> JoinedRows:
        spec, fitted = self._spec, self._sample_if_kept
        frame = read_frame(exog, spec.design)
        response = spec.design.responses[0]
        if response.code.isidentifier() and find_column(frame, response.code) is None:
            raise ValueError(
                f"predict needs the response {show(response.name)} for its lags; to look past "
                "the sample, use forecast(steps, exog)"
            )
        units = None if spec.weights is None else spec.keys.entities
        own = None if fitted is None else spec.neighbours(len(fitted.panel.periods))
        return self._join_new(frame, units, own, lags=True, later=spec.fills_holes)

    def _warn_of_filling(
        self, rows: JoinedRows, neighbours: Neighbours | None, y: FloatArray
    ) -> None:
        if neighbours is None or not neighbours.fill:
            return
        asked = rows.panel.to_grid(rows.is_new.astype(float)) == 1
        share = filled_share(neighbours, rows.panel, self._spec.lag_terms, y, asked)
        if share > MUCH_FILLED:
            warn(
                MissingDataWarning,
                f"{share:.0%} of the new rows' spatial weight falls on filled values, "
                "so the predictions are rough; pass their neighbours' rows too",
            )

    def _fitted_grid(self, data: FloatArray, panel: PanelIndex) -> FloatArray:
        """(periods, units): the fitted values for a grid of levels on this calendar."""
        raise NotImplementedError

    def _level_places(self, panel: PanelIndex) -> Any:
        """For each tick of a panel, its place among the fitted periods, or -1."""
        periods = panel.labels_at(np.arange(panel.n_ticks))
        return self._spec.level_periods.get_indexer(periods)

    def _group_effects(self, panel: PanelIndex) -> FloatArray | float:
        """(periods, units): the means that the residuals lost; NaN outside the fit."""
        effects, groups = self._fit.group_effects, self._spec.groups
        if effects is None:
            return 0.0
        places = self._level_places(panel)
        grid = np.where(places[:, None] >= 0, effects[places], np.nan)
        return grid if groups is None else grid[:, groups.codes]

    def _weights_facts(self) -> dict[str, Any]:
        """The top table's entries on the errors and the weights."""
        spec = self._spec
        facts: dict[str, Any] = {"Errors": _ERRORS[spec.errors]}
        if spec.weights is not None:
            facts["Weights"] = spec.weights.scaling
        if spec.error_weights is not None:
            facts["Error weights"] = spec.error_weights.scaling
        if spec.weights is not None and (islands := len(spec.weights.islands)):
            facts["No. islands"] = islands
        return facts

    def _error_table(self) -> Table:
        """The errors' parameters and the constant, where they exist."""
        params = self.error_params
        shown = {} if self._spec.errors == "iid" else {"rho": params["rho"]}
        shown["std err of rho"] = self.error_bse["rho"]
        shown |= {**params.drop("rho"), "constant": self.constant}
        shown = {name: value for name, value in shown.items() if not np.isnan(value)}
        title = "Error parameters and constant"
        return Table([list(shown.values())], list(shown), title, ())

    def _effect_tables(self, alpha: float) -> list[Table]:
        """One table for each horizon whose effects say more than the coefficients."""
        spec = self._spec
        if not spec.variables or self._why_no_effects():
            return []
        titles: dict[Literal["short", "long"], str] = {}
        if spec.weights is not None:
            titles["short"] = "Effects" if spec.is_static else "Short-run effects"
        if spec.dynamics(self.params).is_stable and not (spec.is_static and titles):
            titles["long"] = "Long-run effects"
        tables = []
        for horizon, title in titles.items():
            frame = self.effects(horizon, alpha=alpha)
            if spec.weights is None:
                frame = frame.xs("total", level="effect")
            tables.append(wald_table(frame, alpha, title))
        return tables

    def _why_no_effects(self) -> str:
        spec = self._spec
        if not spec.dynamics(self.params).is_admissible:
            return "Effects are not shown, as the spatial lag is inadmissible."
        if any(regressor.operators.spatial > 2 for regressor in spec.regressors):
            return "Effects are not available with W applied three times or more."
        return ""

    def _notes(self) -> list[str]:
        spec, notes = self._spec, []
        if spec.errors == "sma":
            notes.append(
                "Errors are (I - rho M)(mu + v): a negative rho is positive dependence."
            )
        if spec.errors == "sar":
            notes.append("Errors are inv(I - rho M)(mu + v).")
        if why := self._why_no_effects():
            notes.append(why)
        elif not spec.dynamics(self.params).is_stable:
            notes.append("Long-run effects are not shown, as the model is unstable.")
        return notes
