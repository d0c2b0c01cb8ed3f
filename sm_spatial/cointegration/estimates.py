"""What the further estimates of a fit share, so that table tools and diagnostics take them."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.checks import Checked
from sm_spatial.base.results import wald_frame, wald_table
from sm_spatial.cointegration.checks import FIXED_EFFECTS_CHECKS
from sm_spatial.tools.records import saveable
from sm_spatial.tools.saving import Versioned
from sm_spatial.tools.tables import Summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates(Versioned, Checked):
    """Coefficients with Wald inference. A subclass has ``params``, ``cov_params``, ``summary``."""

    nobs: int | None = None
    _response: str = "y"
    _resid: pd.Series | None = None

    @property
    def params(self) -> pd.Series:
        """The coefficients."""
        raise NotImplementedError

    def cov_params(self) -> pd.DataFrame:
        """The covariance of ``params``."""
        raise NotImplementedError

    def summary(self, alpha: float = 0.05) -> Summary:
        """Tables of the estimates, whose intervals cover ``1 - alpha``."""
        raise NotImplementedError

    @property
    def _degrees_of_freedom(self) -> Any:
        """Those of Student's t for each term, or None for the normal distribution."""
        return None

    @property
    def bse(self) -> pd.Series:
        """Standard errors of ``params``."""
        return pd.Series(np.sqrt(np.diag(self.cov_params())), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """``params`` over ``bse``."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of ``tvalues``."""
        return self.summary_frame()["pvalue"].rename(None)

    @property
    def resid(self) -> pd.Series:
        """Residuals by unit and period; ``pesaran_cd`` and ``moran`` test them."""
        if self._resid is None:
            raise ValueError(
                "these estimates have no residuals: their fit's data were removed, or it was "
                "saved before version 0.3; fit again"
            )
        return self._resid.copy()

    @property
    def model(self) -> SimpleNamespace:
        """The ``endog_names`` and ``exog_names``, where table tools look for them."""
        names = list(self.params.index)
        return SimpleNamespace(endog_names=self._response, exog_names=names)

    @property
    def fit_statistics(self) -> pd.Series:
        """Headline figures, for the foot of a table."""
        figures = {"No. observations": self.nobs}
        return pd.Series(figures, dtype=float, name="fit_statistics")

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates as a tidy frame.

        Parameters
        ----------
        alpha : float
            The intervals cover ``1 - alpha``.

        Returns
        -------
        DataFrame
            With ``estimate``, ``std_err``, ``pvalue``, ``lower`` and ``upper``.
        """
        params = self.params
        return wald_frame(
            params, self.bse, alpha, params.index, self._degrees_of_freedom
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Lower and upper limits of the ``1 - alpha`` intervals, in columns 0 and 1."""
        return self.summary_frame(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


@saveable("FixedEffectsEstimates")
@dataclass(frozen=True, eq=False, repr=False)
class FixedEffectsEstimates(Estimates):
    """Dynamic fixed effects: one error-correction equation for all units."""

    _params: pd.Series
    _cov: pd.DataFrame

    _checks = FIXED_EFFECTS_CHECKS

    @property
    def params(self) -> pd.Series:
        """The long-run slopes, ``ec`` and the coefficients of the changes."""
        return pd.Series(self._params.to_numpy(copy=True), self._params.index.copy())

    def cov_params(self) -> pd.DataFrame:
        """The covariance of ``params``, clustered by unit."""
        return self._cov.copy()

    def summary(self, alpha: float = 0.05) -> Summary:
        """A table of the estimates, whose intervals cover ``1 - alpha``."""
        table = wald_table(self.summary_frame(alpha), alpha, "Dynamic fixed effects")
        note = (
            "These estimates are for comparison: they are inconsistent when the units' "
            "dynamics differ. Standard errors are clustered by unit."
        )
        return Summary([table], [note, *self._check_lines()])
