"""Results by maximum likelihood and REML."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from sm_spatial.base.hypothesis import HypothesisTest, table_of_tests
from sm_spatial.base.results import LikelihoodResults, wald_table
from sm_spatial.car import plots
from sm_spatial.car.core.estimator import Estimator
from sm_spatial.car.effects import EffectResults
from sm_spatial.car.predict import cell_moments
from sm_spatial.tools.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    IdentificationWarning,
)
from sm_spatial.tools.records import saveable
from sm_spatial.tools.tables import Table, format_fixed, interval_labels
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray
from sm_spatial.tools.validation import check_alpha, check_choice, check_float

if TYPE_CHECKING:
    from sm_spatial.car.model import CARRandomEffects

_COV_NOTES = {
    "block": "GLS for the slopes, and the observed information for the rest",
    "observed": "the observed information",
    "expected": "the expected information",
}


@saveable("CARRandomEffectsResults")
class CARRandomEffectsResults(EffectResults, LikelihoodResults):
    """A :class:`CARRandomEffects` model at the maximum of its likelihood.

    Attributes
    ----------
    params : Series
        The slopes, ``rho``, each eta, ``sigma2`` and, if latent, ``sigma2_noise``.
    method : {"ml", "reml"}
        Under REML, ``llf``, ``aic`` and ``bic`` compare only models that have the same
        regressors.
    cov_type : str
    converged : bool
    """

    _title = "CAR random effects"

    def __init__(
        self, model: "CARRandomEffects", estimator: Estimator, cov_type: str
    ) -> None:
        fit, self._llf_without_layer = estimator.fit()
        params, cov, curved = estimator.estimates(fit, cov_type)
        super().__init__(model, params, cov, np.empty(0), np.empty(0))
        self.method = "reml" if estimator.reml else "ml"
        self.cov_type, self.converged = cov_type, fit.converged
        self._llf, self._n_free = fit.llf, len(params)
        self._point = fit.point
        self._finish()
        self._report_edges(fit.edge)
        if not fit.converged:
            self._warn(
                ConvergenceWarning,
                "the search stopped before it reached a maximum, as it can when the "
                "effects are too weak to determine rho; see plot_profile()",
            )
        elif not curved:
            self._warn(
                IdentificationWarning,
                "the likelihood is flat in some direction, so rho and the variances have "
                "no standard errors; see plot_profile()",
            )

    def _report_edges(self, edge: BoolArray) -> None:
        model, point = self.model, self._point
        if model._latent and edge[-1] and point[-1] == 0:
            self._warn(
                BoundaryWarning,
                "sigma2 is 0: the data show no region effects beyond what the regressors "
                "explain, so rho and any eta are not identified and are shown as 0",
            )
            return
        texts = ["rho is at its limit of 1, where the effects absorb the intercept"]
        for name, place in zip(model._eta_names, point[1:], strict=False):
            texts.append(
                f"{name} is 0"
                if place == 0
                else f"{name} runs to infinity, and sigma2 with it: the first layer adds "
                "nothing, so put the other first"
            )
        texts.append("sigma2_noise runs to 0, so structure='errors' fits as well")
        for index in np.flatnonzero(edge):
            self._warn(
                BoundaryWarning,
                f"{texts[index]}; it has no standard error, and the others hold it fixed",
            )

    @property
    def _estimator(self) -> Estimator:
        return Estimator(self.model._likelihood, self.method == "reml")

    def _moments(
        self, design: FloatArray, cells: IntArray, own: bool
    ) -> tuple[FloatArray, FloatArray]:
        likelihood, k = self.model._likelihood, self.model._n_slopes
        _, (theta,), (scale,) = likelihood.split(self.params[None])
        errors = likelihood.endog - likelihood.exog @ self._slopes
        columns = np.column_stack([likelihood.exog, errors])
        mean, variance = cell_moments(likelihood.structure, theta, columns, cells, own)
        loading = design - mean[:, :k]
        from_slopes = ((loading @ self._cov[:k, :k]) * loading).sum(axis=1)
        return (
            design @ self._slopes + mean[:, k],
            scale * variance + np.maximum(from_slopes, 0),
        )

    def lr_test(self, name: str = "eta") -> HypothesisTest:
        """Test that a layer's eta is zero, by the likelihood ratio.

        Zero is the edge of eta's range, so the statistic is 0 with probability one half
        and otherwise chi-squared with one degree of freedom.

        Parameters
        ----------
        name : str
            Which eta, if there are more than two layers.

        Returns
        -------
        HypothesisTest
        """
        names = self.model._eta_names
        if not names:
            raise ValueError(
                "the model has one layer and no eta; pass weights=[W_a, W_f]"
            )
        index = names.index(check_choice(name, "name", names))
        stat = float(2 * (self.llf - self._llf_without_layer[index]))
        pval = float(special.chdtrc(1, stat) / 2) if stat > 0 else 1.0
        note = ""
        if len(names) > 1:
            note = "The distribution assumes that every other eta is above 0."
        return HypothesisTest(
            "Likelihood ratio", f"{name} = 0", stat, pval, 1, "chibar2(01)", note
        )

    @property
    def _profiled(self) -> list[str]:
        return ["rho", *self.model._eta_names]

    def profile(self, name: str, values: Any) -> pd.Series:
        """The log-likelihood with one parameter held and all others at their best.

        Parameters
        ----------
        name : str
            ``rho`` or an eta.
        values : array_like
            Below 1 for rho, and 0 or more for an eta.

        Returns
        -------
        Series
            By value; -inf where rho is too negative for the model to exist.
        """
        index = self._profiled.index(check_choice(name, "name", self._profiled))
        estimator, values = self._estimator, np.ravel(values).tolist()
        for value in values:
            check_float(
                value, name, *((0, np.inf) if index else (-np.inf, 1)), closed=index > 0
            )
        found = [
            estimator.restricted(
                self._point, index, estimator.coordinate(index, v)
            ).value
            for v in values
        ]
        return pd.Series(found, pd.Index(values, float, name=name), float, "llf")

    def _profile_limits(self, index: int, alpha: float) -> tuple[float, float]:
        cutoff = self.llf - special.chdtri(1, check_alpha(alpha)) / 2
        return self._estimator.profile_interval(self._point, index, cutoff)

    def profile_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Profile-likelihood intervals for rho and each eta.

        Parameters
        ----------
        alpha : float
            The intervals cover ``1 - alpha``.

        Returns
        -------
        DataFrame
            Limits in columns 0 and 1, as from ``conf_int``. A limit that the data do not
            set is the end of the range: 1 for rho, and 0 or infinity for an eta.
        """
        limits = [self._profile_limits(i, alpha) for i in range(len(self._profiled))]
        return pd.DataFrame(limits, self._profiled)

    def plot_profile(
        self, name: str = "rho", alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Draw the profile likelihood of rho or an eta, with its interval.

        Parameters
        ----------
        name : str
        alpha : float
            The marked interval covers ``1 - alpha``.
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        index = self._profiled.index(check_choice(name, "name", self._profiled))
        estimate = self.params[self.model._n_slopes + index]
        interval = self._profile_limits(index, alpha)
        low, high = self._profile_limits(index, alpha / 50)
        if np.isinf(high):
            unit = self.model._likelihood.precision.eta_units[index - 1]
            high = 10 * max(unit, interval[0], min(estimate, 10 * unit))
        if index == 0:
            low, high = low if np.isfinite(low) else -1, min(high, 1 - 1e-8)
        profile = self.profile(name, np.linspace(low, high, 61)) - self.llf
        return plots.profile(profile, estimate, interval, alpha, ax)

    def _facts(self) -> Mapping[str, Any]:
        name = "Log-likelihood" + " (REML)" * (self.method == "reml")
        return self._shared_facts() | {
            "Method": self.method.upper(),
            name: format_fixed(self.llf),
            "AIC": format_fixed(self.aic),
            "BIC": format_fixed(self.bic),
        }

    def _tables(self, alpha: float) -> list[Table]:
        frame, k = self.summary_frame(alpha), self.model._n_slopes
        # A z test of a variance or an eta has the wrong distribution, so none is shown.
        rest = frame.iloc[k:][["estimate", "std_err", "lower", "upper"]]
        rest.columns = ["coef", "std err", *interval_labels(alpha)]
        tables = [wald_table(frame.iloc[:k], alpha)] if k else []
        tables.append(Table.from_frame(rest, "Covariance parameters"))
        if tests := [self.lr_test(name) for name in self.model._eta_names]:
            tables.append(table_of_tests(tests, "Tests of the layers"))
        return tables

    def _notes(self) -> list[str]:
        model, notes = self.model, self._shared_notes()
        dummies = any(factor.levels is not None for factor in model._terms_of_time)
        if dummies and self.method == "ml" and not model._latent:
            notes.append("With period dummies ML understates rho; use fit('reml').")
        return [
            f"Standard errors: {_COV_NOTES[self.cov_type]}. Intervals are Wald's, and can "
            "leave a parameter's range; those of profile_conf_int() do not.",
            *notes,
        ]
