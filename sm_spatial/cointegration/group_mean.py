"""Coefficients by unit, and their means across units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.results import wald_table
from sm_spatial.cointegration.checks import GROUP_MEAN_CHECKS
from sm_spatial.cointegration.core.series import mean_and_cov
from sm_spatial.cointegration.estimates import Estimates
from sm_spatial.tools.records import saveable
from sm_spatial.tools.tables import Summary, Table, format_value

DISPERSION_NOTE = (
    "Standard errors of means come from the spread of the units' estimates, and assume "
    "independent units."
)
# Above so many units, a summary gives quantiles in place of a row for each.
_MOST_ROWS = 50


def table_by_unit(frame: pd.DataFrame, title: str, attribute: str) -> Table:
    """A row for each unit; or with many, quantiles and the ``attribute`` that holds them."""
    if len(frame) <= _MOST_ROWS:
        return Table.from_frame(frame, title)
    quantiles = frame.select_dtypes("number").quantile([0, 0.25, 0.5, 0.75, 1])
    quantiles.index = ["min", "25%", "median", "75%", "max"]
    return Table.from_frame(quantiles.T, f"{title}: quantiles of {attribute}")


def estimate_tables(params: pd.DataFrame, bse: pd.DataFrame, title: str) -> list[Table]:
    """Estimates with t ratios in brackets, a few terms to a table."""
    if len(params) > _MOST_ROWS:
        return [table_by_unit(params, title, "unit_params")]

    def cell(estimate: float, error: float) -> str:
        if np.isnan(estimate):
            return ""
        ratio = f" [{estimate / error:.2f}]" if error > 0 else ""
        return format_value(estimate) + ratio

    if bse.notna().to_numpy().any():
        title += " [t ratio]"
    cells = np.vectorize(cell, otypes=[object])
    with np.errstate(invalid="ignore", divide="ignore"):
        frame = pd.DataFrame(cells(params, bse), params.index, params.columns)
    return [
        Table.from_frame(
            frame.iloc[:, j : j + 4], f"{title}, continued" if j else title
        )
        for j in range(0, frame.shape[1], 4)
    ]


@saveable("GroupMeanEstimates")
@dataclass(frozen=True, eq=False, repr=False)
class GroupMeanEstimates(Estimates):
    """Coefficients estimated unit by unit, and their means.

    Attributes
    ----------
    method : str
        The estimator's name.
    unit_params, unit_bse : DataFrame
        Units by terms; NaN where a unit leaves a term out.
    bandwidth : Series or None
        Each unit's Bartlett bandwidth, if the estimator has one.
    added_variance : Series or None
        What covariances between units add to the variance of each mean, if they count.
    use_t : bool
        Whether intervals and p-values use Student's t, on one less than the units.
    nobs : int or None
        The rows of the units' regressions; None in files from before version 0.3.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> data = sms.datasets.simulate_cointegration(20, 60, loadings=(0, 2), rng=0)
    >>> means = sms.PooledMeanGroup.from_formula(
    ...     "y ~ x1", data, entity="unit", time="time"
    ... ).fit().mean_group
    >>> round(float(means.params["x1"]), 1)
    1.0
    >>> sms.diagnostics.pesaran_cd(means).pval < 0.01  # The units share shocks.
    True
    """

    method: str
    unit_params: pd.DataFrame
    unit_bse: pd.DataFrame
    bandwidth: pd.Series | None = None
    added_variance: pd.Series | None = None
    use_t: bool = False

    _checks = GROUP_MEAN_CHECKS

    @property
    def params(self) -> pd.Series:
        """Each term's mean over the units that have it."""
        mean = mean_and_cov(self.unit_params.to_numpy())[0]
        # A copy, since maketables renames the index.
        return pd.Series(mean, self.unit_params.columns.copy())

    def cov_params(self) -> pd.DataFrame:
        """Covariance of the means: their spread across units, and ``added_variance``."""
        terms = self.unit_params.columns
        cov = mean_and_cov(self.unit_params.to_numpy())[1]
        if self.added_variance is not None:
            growth = np.sqrt(1 + self.added_variance.to_numpy() / cov.diagonal())
            cov *= np.outer(growth, growth)
        return pd.DataFrame(cov, terms, terms)

    @property
    def _degrees_of_freedom(self) -> Any:
        return self.unit_params.count().to_numpy() - 1 if self.use_t else None

    @property
    def unit_tvalues(self) -> pd.DataFrame:
        """The t ratios, as units by terms."""
        return self.unit_params / self.unit_bse

    @property
    def group_tvalues(self) -> pd.Series:
        """The sum of the units' t ratios over the root of their number.

        It is standard normal if the units are independent and the coefficient is zero
        in every one of them.
        """
        ratios = self.unit_tvalues
        return ratios.sum(min_count=1) / np.sqrt(ratios.count())

    def summary(self, alpha: float = 0.05) -> Summary:
        """Tables of the means and of the units' estimates.

        Parameters
        ----------
        alpha : float
            The intervals cover ``1 - alpha``.

        Returns
        -------
        Summary
        """
        notes = [DISPERSION_NOTE]
        if self.added_variance is not None:
            notes = [
                "Standard errors of means allow for covariances between the units."
            ]
        if self.bandwidth is not None:
            notes.append(f"Bartlett bandwidth: {span_of(self.bandwidth)}.")
        return Summary(self._tables(alpha), notes + self._check_lines())

    def _tables(self, alpha: float) -> list[Table]:
        return [
            wald_table(
                self.summary_frame(alpha),
                alpha,
                f"{self.method}, group means",
                "t" if self.use_t else "z",
            ),
            *estimate_tables(self.unit_params, self.unit_bse, f"{self.method} by unit"),
        ]


def span_of(counts: object) -> str:
    """Spell whole numbers as their one value, or as their range."""
    values = np.asarray(counts)
    low, high = values.min(), values.max()
    return str(low) if low == high else f"{low} to {high}"
