"""Results by maximum likelihood and REML."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sm_spatial.base.hypothesis import HypothesisTest
from sm_spatial.base.results import LikelihoodResults
from sm_spatial.car import plots, report
from sm_spatial.car.core.estimator import Estimator, LikelihoodFit, plug_in_moments
from sm_spatial.car.predict import PredictionResults
from sm_spatial.car.spec import Spec
from sm_spatial.tools.profile import profile_cutoff, profile_frame
from sm_spatial.tools.records import saveable
from sm_spatial.tools.tables import Table
from sm_spatial.tools.typing import FloatArray, IntArray
from sm_spatial.tools.validation import check_choice, check_float


@saveable("CARRandomEffectsResults")
class CARRandomEffectsResults(
    PredictionResults[LikelihoodFit], LikelihoodResults[Spec, LikelihoodFit]
):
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

    @property
    def method(self) -> str:
        """The likelihood that was maximised: "ml" or "reml"."""
        return self._fit.method

    @property
    def cov_type(self) -> str:
        """The kind of standard errors."""
        return self._fit.cov_type

    @property
    def converged(self) -> bool:
        """Whether the search reached a maximum."""
        return self._fit.converged

    @property
    def llf(self) -> float:
        """The log-likelihood, full or restricted."""
        return self._fit.llf

    @property
    def _n_free(self) -> int:
        return len(self.params)

    @property
    def _estimator(self) -> Estimator:
        return Estimator(self._likelihood, self.method == "reml")

    def _moments(
        self, design: FloatArray, cells: IntArray, own: bool
    ) -> tuple[FloatArray, FloatArray]:
        cov = self._fit.cov
        return plug_in_moments(self._likelihood, self.params, cov, design, cells, own)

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
        names = self._spec.eta_names
        if not names:
            raise ValueError(
                "the model has one layer and no eta; pass weights=[W_a, W_f]"
            )
        index = names.index(check_choice(name, "name", names))
        stat = float(2 * (self.llf - self._fit.llf_without_layer[index]))
        pval = float(special.chdtrc(1, stat) / 2) if stat > 0 else 1.0
        note = ""
        if len(names) > 1:
            note = "The distribution assumes that every other eta is above 0."
        return HypothesisTest(
            "Likelihood ratio", f"{name} = 0", stat, pval, 1, "chibar2(01)", note
        )

    @property
    def _profiled(self) -> list[str]:
        return ["rho", *self._spec.eta_names]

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
                self._fit.point, index, estimator.coordinate(index, v)
            ).value
            for v in values
        ]
        return pd.Series(found, pd.Index(values, float, name=name), float, "llf")

    def _profile_limits(self, index: int, alpha: float) -> tuple[float, float]:
        cutoff = profile_cutoff(self.llf, alpha)
        return self._estimator.profile_interval(self._fit.point, index, cutoff)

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
        return profile_frame(
            {n: self._profile_limits(i, alpha) for i, n in enumerate(self._profiled)}
        )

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
        estimate = self.params[self._spec.n_slopes + index]
        interval = self._profile_limits(index, alpha)
        low, high = self._profile_limits(index, alpha / 50)
        if np.isinf(high):
            unit = self._spec.precision.eta_units[index - 1]
            high = 10 * max(unit, interval[0], min(estimate, 10 * unit))
        if index == 0:
            low, high = low if np.isfinite(low) else -1, min(high, 1 - 1e-8)
        profile = self.profile(name, np.linspace(low, high, 61)) - self.llf
        return plots.profile(profile, estimate, interval, alpha, ax)

    def _warn_of_doubts(self) -> None:
        report.warn_of_maximum(self._spec, self._fit)

    def _facts(self) -> Mapping[str, Any]:
        return report.likelihood_facts(self._spec, self._fit, self.aic, self.bic)

    def _statistics(self) -> Mapping[str, float]:
        tests = {
            f"LR p-value, {name} = 0": self.lr_test(name).pval
            for name in self._spec.eta_names
        }
        criteria = {"Log-likelihood": self.llf, "AIC": self.aic, "BIC": self.bic}
        return report.counts(self._spec) | criteria | tests

    def _tables(self, alpha: float) -> list[Table]:
        frame, spec = self.summary_frame(alpha), self._spec
        tests = [self.lr_test(name) for name in spec.eta_names]
        return report.likelihood_tables(frame, spec.n_slopes, tests, alpha)

    def _notes(self) -> list[str]:
        return report.likelihood_notes(self._spec, self._fit)
