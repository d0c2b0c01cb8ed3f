"""Results of a spatial panel that was fitted by quasi-likelihood."""

from functools import cached_property
from typing import Any

import numpy as np

from sm_spatial.base.results import LikelihoodResults
from sm_spatial.gmm import ml_checks
from sm_spatial.gmm.core.likelihood_fit import Correction, Fit
from sm_spatial.gmm.core.score_tests import ScoreTests
from sm_spatial.gmm.ml_spec import Spec
from sm_spatial.gmm.panel_results import PanelResults
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.tools.records import saveable
from sm_spatial.tools.tables import Table
from sm_spatial.tools.typing import FloatArray


@saveable("SpatialPanelMLResults")
class SpatialPanelMLResults(PanelResults[Spec, Fit], LikelihoodResults[Spec, Fit]):
    """What :meth:`SpatialPanelML.fit` returns.

    ``resid`` is net of the unit and time effects, and ``fittedvalues`` is the response less
    that, given the neighbours' response. ``error_params["sigma2_v"]`` is the shocks' variance.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> states = sms.datasets.load_us_states()
    >>> w = sms.datasets.load_us_states_weights().normalize("row")
    >>> res = sms.SpatialPanelML.from_formula(
    ...     "unemp ~ emp", states, w, entity="state", time="year", lags=0
    ... ).fit("exact")
    >>> res.correction, res.nobs
    ('exact', 816)
    """

    _title = "Spatial panel quasi-likelihood"
    _checks = ml_checks.CHECKS

    @property
    def correction(self) -> Correction:
        """The one that was used: "large-t" where the one asked for had no root."""
        return self._fit.correction

    @property
    def cov_type(self) -> str:
        """As given to ``fit``."""
        return self._fit.cov_type

    @cached_property
    def df_model(self) -> float:
        """The number of coefficients."""
        return len(self.params)

    @property
    def llf(self) -> float:
        """The log-likelihood, where the estimates maximise one.

        Under ``correction=None`` it is that of all rows. For a static "exact" fit it is
        that of the data without the effects, so compare only fits with the same effects.
        """
        if np.isnan(self._fit.llf):
            raise AttributeError(
                "these estimates maximise no likelihood; correction=None does, and so does a "
                'static fit with correction="exact" whose weights have equal row sums and '
                "link no two groups"
            )
        return self._fit.llf

    @property
    def _n_free(self) -> int:
        spec, effects = self._spec, self._fit.group_effects
        count = len(self.params) + (2 if spec.errors == "sar" else 1)
        if self.correction is None:
            count += spec.n_groups + (0 if effects is None else effects[1:].size)
        return count

    @cached_property
    def _score_tests(self) -> ScoreTests:
        assert self._fit.jacobian is not None
        return ScoreTests(self._problem, self.params, self._fit.jacobian)

    def _fitted_grid(self, data: FloatArray, panel: PanelIndex) -> FloatArray:
        effects = self._fit.unit_intercepts + self._group_effects(panel)
        return data[..., 1:] @ self.params + effects

    def _warn_of_doubts(self) -> None:
        ml_checks.warn_of_doubts(self._spec, self._fit)

    def _statistics(self) -> dict[str, float]:
        spec = self._spec
        figures: dict[str, float] = {
            "No. units": spec.n_groups,
            "No. periods": spec.n_periods,
        }
        if spec.lag_terms.lags:
            figures["Largest root"] = self.max_root
        if not np.isnan(self._fit.llf):
            figures |= {"Log-likelihood": self.llf, "AIC": self.aic, "BIC": self.bic}
        return figures

    def _facts(self) -> dict[str, Any]:
        by_period = self._spec.time_effects
        effects = "unit and period" if by_period else "unit"
        if isinstance(by_period, str):
            effects = "unit, group by period"
        return {
            **self._statistics(),
            "Effects": effects,
            "Correction": self.correction or "none",
            "Covariance": self.cov_type,
            **self._weights_facts(),
        }

    def _tables(self, alpha: float) -> list[Table]:
        return [
            *super()._tables(alpha),
            self._error_table(),
            *self._effect_tables(alpha),
        ]

    def _notes(self) -> list[str]:
        spec, fit, notes = self._spec, self._fit, super()._notes()
        if spec.lag_terms.lags and fit.correction is None:
            notes.append(
                'Uncorrected, the time lag is too low; correction="robust" cures that.'
            )
        if spec.lag_terms.lags and fit.has_root and not ml_checks.is_tested(spec, fit):
            notes.append(
                'The tests of the shocks need correction="robust" or "exact", and five periods.'
            )
        return notes
