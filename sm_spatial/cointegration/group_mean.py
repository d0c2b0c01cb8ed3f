"""Coefficients by unit, and their means across units."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sm_spatial.base.results import wald_frame, wald_table
from sm_spatial.cointegration.core.series import mean_and_cov
from sm_spatial.tools.records import saveable
from sm_spatial.tools.saving import Versioned
from sm_spatial.tools.tables import Summary, Table, format_value

DISPERSION_NOTE = (
    "Standard errors of means come from the spread of the units' estimates, and assume "
    "independent units."
)


def unit_table(params: pd.DataFrame, bse: pd.DataFrame, title: str) -> list[Table]:
    """Estimates with t ratios in brackets, a few terms to a table."""

    def cell(estimate: float, error: float) -> str:
        if np.isnan(estimate):
            return ""
        return format_value(estimate) + (f" [{estimate / error:.2f}]" * bool(error > 0))

    cells = np.vectorize(cell, otypes=[object])
    with np.errstate(invalid="ignore", divide="ignore"):
        frame = pd.DataFrame(cells(params, bse), params.index, params.columns)
    return [
        Table.from_frame(frame.iloc[:, j : j + 4], title + ", continued" * bool(j))
        for j in range(0, frame.shape[1], 4)
    ]


@saveable("GroupMeanEstimates")
@dataclass(frozen=True, eq=False, repr=False)
class GroupMeanEstimates(Versioned):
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
    """

    method: str
    unit_params: pd.DataFrame
    unit_bse: pd.DataFrame
    bandwidth: pd.Series | None = None
    added_variance: pd.Series | None = None
    use_t: bool = False

    @property
    def params(self) -> pd.Series:
        """Each term's mean over the units that have it."""
        mean = mean_and_cov(self.unit_params.to_numpy())[0]
        return pd.Series(mean, self.unit_params.columns)

    def cov_params(self) -> pd.DataFrame:
        """Covariance of the means: their spread across units, and ``added_variance``."""
        terms, cov = (
            self.unit_params.columns,
            mean_and_cov(self.unit_params.to_numpy())[1],
        )
        if self.added_variance is not None:
            growth = np.sqrt(1 + self.added_variance.to_numpy() / cov.diagonal())
            cov *= np.outer(growth, growth)
        return pd.DataFrame(cov, terms, terms)

    @property
    def bse(self) -> pd.Series:
        """Standard errors of the means."""
        return pd.Series(np.sqrt(np.diag(self.cov_params())), self.unit_params.columns)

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

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The means as a tidy frame.

        Parameters
        ----------
        alpha : float
            The intervals cover ``1 - alpha``.

        Returns
        -------
        DataFrame
            With ``estimate``, ``std_err``, ``pvalue``, ``lower`` and ``upper``.
        """
        df = self.unit_params.count().to_numpy() - 1 if self.use_t else None
        return wald_frame(self.params, self.bse, alpha, self.unit_params.columns, df)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Lower and upper limits of the ``1 - alpha`` intervals, in columns 0 and 1."""
        return self.summary_frame(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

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
        return Summary(self._tables(alpha), notes)

    def _tables(self, alpha: float) -> list[Table]:
        title = f"{self.method} by unit"
        if self.unit_bse.notna().to_numpy().any():
            title += " [t ratio]"
        return [
            wald_table(
                self.summary_frame(alpha),
                alpha,
                f"{self.method}, group means",
                "t" if self.use_t else "z",
            ),
            *unit_table(self.unit_params, self.unit_bse, title),
        ]

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def span_of(counts: object) -> str:
    """Spell whole numbers as their one value, or as their range."""
    values = np.asarray(counts)
    low, high = values.min(), values.max()
    return str(low) if low == high else f"{low} to {high}"
