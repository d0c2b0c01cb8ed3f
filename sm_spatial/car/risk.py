"""Relative risks, their intervals and exceedance probabilities."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sm_spatial.car.effects import FitT
from sm_spatial.car.predict import PredictionResults
from sm_spatial.car.spec import with_lags
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.tools.exceptions import SpecificationWarning, warn
from sm_spatial.tools.typing import FloatArray, IntArray
from sm_spatial.tools.validation import check_alpha, check_choice, check_float

COLUMNS = ["estimate", "lower", "upper", "exceedance"]
# A threshold with less than this probability beyond it is far outside an interval.
FAR = 1e-3
_RANGES = {"gaussian": (-np.inf, np.inf), "binomial": (0, 1)}


class RiskResults(PredictionResults[FitT]):
    """Results that give the risk of any row."""

    def _risk(
        self, design: FloatArray, cells: IntArray, level: float, alpha: float
    ) -> FloatArray:
        """Rows of ``COLUMNS``, for a threshold ``level`` on the scale of the link."""
        mean, variance = self._moments(design, cells, own=False)
        sd = np.sqrt(variance)
        reach = special.ndtri(1 - alpha / 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            exceedance = special.ndtr((mean - level) / sd)
        linear = mean + np.outer([0, -reach, reach], sd)
        return np.vstack([self._spec.distribution.inverse_link(linear), exceedance])

    def _threshold(self, threshold: float | None) -> float:
        spec = self._spec
        if threshold is not None:
            limits = _RANGES.get(spec.family, (0, np.inf))
            return check_float(threshold, "threshold", *limits)
        if spec.family == "binomial" or spec.known_variance:
            return self._pooled()
        return 1.0

    def _pooled(self) -> float:
        """The rate, the proportion or the mean of all fitted rows."""
        offset, trials = self._spec.row_sizes()
        sizes = trials if self._spec.family == "binomial" else np.exp(offset)
        return float(self._sample.endog[self._spec.rows].sum() / sizes.sum())

    def _warn_of_default_threshold(self, exceedance: FloatArray) -> None:
        """Warn if the default lies beyond every fitted risk, and far from all intervals."""
        known = exceedance[~np.isnan(exceedance)]
        if not known.size or not (known.max() < FAR or known.min() > 1 - FAR):
            return
        offset, trials = self._spec.row_sizes()
        fitted = self._fit.fitted / (np.exp(offset) * trials)
        threshold = self._threshold(None)
        if self._spec.family == "binomial" or fitted.min() <= threshold <= fitted.max():
            return
        what = "mean" if self._spec.gaussian else "rate"
        warn(
            SpecificationWarning,
            f"the default threshold of {threshold:.4g} lies far outside every interval, so "
            f"exceedance says nothing; the pooled {what} is threshold={self._pooled():.4g}",
        )

    def _risk_rows(
        self, exog: Any, threshold: float | None, alpha: float
    ) -> tuple[PanelIndex, FloatArray]:
        """The rows, and their ``COLUMNS`` in sorted order; NaN without a regressor."""
        level = self._spec.distribution.link(np.array(self._threshold(threshold)))
        if exog is None:
            panel = self._sample.panel
            regressors = with_lags(self._sample, self._spec.lags)
            design = self._spec.with_dummies(panel, regressors)
        else:
            panel, design = self._new_design(exog, keyed=True)
        known = ~np.isnan(design).any(axis=1)
        values = np.full((len(panel), 4), np.nan)
        cells = self._new_cells(panel)[known]
        alpha = check_alpha(alpha)
        if known.any():
            values[known] = self._risk(design[known], cells, float(level), alpha).T
        return panel, values

    def risk(
        self, exog: Any = None, threshold: float | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The inverse link of the regression plus the effect, without offset or exposure.

        With expected counts as the exposure, that is the relative risk; with a population,
        the rate. For a binomial it is the probability, and for a Gaussian response the mean:
        under ``variance``, the small-area estimate.

        Parameters
        ----------
        exog : DataFrame, optional
            Rows with the regressors, the region and the period; unobserved ones too. By
            default, each row of the data that has its regressors, with or without a
            response.
        threshold : float, optional
            For ``exceedance``. By default 1; but the pooled proportion for a binomial, and
            the mean of the direct estimates under ``variance``.
        alpha : float
            The intervals hold ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower``, ``upper`` and ``exceedance``, the probability that the
            risk is above the threshold, under the labels of the rows. After ``fit`` they are
            normal on the scale of the link, and take the variances as known. After
            ``fit_bayes`` the estimate is the posterior mean.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import sm_spatial as sms
        >>> res = sms.CARRandomEffects.from_formula(
        ...     "deaths ~ 1", sms.datasets.load_sids().set_index("id"),
        ...     sms.datasets.load_sids_weights(),
        ...     family=sm.families.Poisson(), exposure="expected", car_type="bym2",
        ... ).fit("reml")
        >>> res.risk().loc[37007].round(1).to_dict()
        {'estimate': 2.3, 'lower': 1.4, 'upper': 3.8, 'exceedance': 1.0}
        """
        panel, values = self._risk_rows(exog, threshold, alpha)
        if threshold is None:
            self._warn_of_default_threshold(values[:, -1])
        rows: Any = np.ones(len(panel), dtype=bool)
        if exog is None:
            rows = ~np.isnan(with_lags(self._sample, self._spec.lags)).any(axis=1)
        return panel.label_rows(values[rows], rows, COLUMNS)

    def plot_risk(
        self,
        geodataframe: Any,
        column: str = "estimate",
        period: Any = None,
        *,
        exog: Any = None,
        threshold: float | None = None,
        alpha: float = 0.05,
        ids: str | None = None,
        cmap: Any = None,
        vmin: float | None = None,
        vmax: float | None = None,
        extent: Any = None,
        ax: Any = None,
    ) -> Any:
        """Draw a column of :meth:`risk` on a map; regions without a response are hatched.

        Parameters
        ----------
        geodataframe : GeoDataFrame
            The regions' shapes.
        column : {"estimate", "lower", "upper", "exceedance"}
        period : label, optional
            For a panel, which period to draw; by default the last.
        exog, threshold, alpha : optional
            As for :meth:`risk`, with one row for a region and period.
        ids, cmap, vmin, vmax, extent, ax : optional
            As for :func:`sm_spatial.plot_map`.

        Returns
        -------
        Figure
        """
        place = COLUMNS.index(check_choice(column, "column", COLUMNS))
        spec = self._spec
        panel, values = self._risk_rows(exog, threshold, alpha)
        if panel.has_repeats:
            raise ValueError(
                "a map needs one row for a region and period; pass those as exog"
            )
        index = panel.entities[panel.unit]
        if panel.calendar is not None:
            index = pd.MultiIndex.from_arrays([index, panel.periods[panel.period]])
        what = {"gaussian": "mean", "binomial": "probability"}.get(spec.family, "risk")
        label = what if place == 0 else f"{what}, {column} {100 * (1 - alpha):g}% limit"
        if column == "exceedance":
            if threshold is None:
                self._warn_of_default_threshold(values[:, -1])
            label = f"P({what} > {self._threshold(threshold):.3g})"
            vmin = vmin or 0
            vmax = 1 if vmax is None else vmax
        return self._map(
            pd.Series(values[:, place], index, name=label),
            np.isin(self._new_cells(panel), spec.row_cells(self._sample)),
            geodataframe,
            period,
            ids=ids,
            cmap=cmap or ("Purples" if column == "exceedance" else None),
            vmin=vmin,
            vmax=vmax,
            extent=extent,
            ax=ax,
        )
