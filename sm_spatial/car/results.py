"""Results by maximum likelihood and REML."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sm_spatial.base.hypothesis import HypothesisTest
from sm_spatial.base.results import LikelihoodResults
from sm_spatial.car import plots, report
from sm_spatial.car.core.estimator import GaussianSearch, plug_in_moments
from sm_spatial.car.core.maximum import LikelihoodFit, Search
from sm_spatial.car.core.predictor import FieldModel
from sm_spatial.car.core.search import LaplaceSearch
from sm_spatial.car.risk import RiskResults
from sm_spatial.car.spec import Spec
from sm_spatial.tools.profile import profile_cutoff, profile_frame
from sm_spatial.tools.records import saveable
from sm_spatial.tools.tables import Table
from sm_spatial.tools.typing import FloatArray, IntArray
from sm_spatial.tools.validation import check_choice, check_float


@saveable("CARRandomEffectsResults")
class CARRandomEffectsResults(
    RiskResults[LikelihoodFit], LikelihoodResults[Spec, LikelihoodFit]
):
    """A :class:`CARRandomEffects` model at the maximum of its likelihood.

    Attributes
    ----------
    params : Series
        The slopes and any time effects, then those that apply of ``rho``, each eta,
        ``rho_time``, ``phi``, ``sigma2``, ``alpha`` and ``sigma2_noise``.
    method : {"ml", "reml"}
        Under REML, ``llf``, ``aic`` and ``bic`` compare only models that have the same
        regressors.
    cov_type : str
    converged : bool

    Examples
    --------
    >>> import sm_spatial as sms
    >>> data, layers = sms.datasets.simulate_car(80, 8, rho=0.8, rng=0)
    >>> res = sms.CARRandomEffects.from_formula(
    ...     "y ~ x1 + x2", data, layers, entity="unit", time="time"
    ... ).fit("reml")
    >>> list(res.profile_conf_int().index), res.lr_test("eta").pval < 0.05
    (['rho', 'eta'], True)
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
    def _search(self) -> Search:
        if self._spec.on_field:
            return LaplaceSearch(self._problem.field_model, self.method == "reml")
        return GaussianSearch(self._problem.likelihood, self.method == "reml")

    @cached_property
    def _field_model(self) -> FieldModel:
        model = self._problem.field_model
        return model.at_limit() if self._fit.centred else model

    def _moments(
        self, design: FloatArray, cells: IntArray, own: bool
    ) -> tuple[FloatArray, FloatArray]:
        if self._spec.on_field or self._fit.centred:
            # The effects are those at the reported slopes, and their variances the joint ones.
            effect = self._fit.signal(np.arange(self._field_model.field.size))
            return self._joint_mode.system.moments(self._slopes, effect, design, cells)
        cov = self._fit.cov
        return plug_in_moments(
            self._problem.likelihood, self.params, cov, design, cells, own
        )

    def _range(self, name: str) -> tuple[float, float]:
        if name == "rho":
            least = -1 if self._spec.on_field else -np.inf
            return 0 if self._spec.car_type == "leroux" else least, 1
        return {"rho_time": (-1, 1), "phi": (0, 1)}.get(name, (0, np.inf))

    def lr_test(self, name: str = "eta") -> HypothesisTest:
        """Test that a parameter of the effects is zero, by the likelihood ratio.

        The statistic is chi-squared with one degree of freedom for a proper field's ``rho``
        and for ``rho_time``. For the others zero is the edge of the range, so it is 0 with
        probability one half and otherwise chi-squared.

        Parameters
        ----------
        name : str
            ``rho``, an eta, ``rho_time``, ``phi`` or ``alpha``; or the ``sigma2`` of
            intrinsic or independent effects.

        Returns
        -------
        HypothesisTest
        """
        spec = self._spec
        etas = self._spec.eta_names
        names = [n for n in self._profiled if not n.startswith("sigma2")]
        if spec.car_type in ("intrinsic", "independent"):
            names.append("sigma2")
        if name == "eta" and not etas:
            raise ValueError(
                "the model has one layer and no eta; pass weights=[W_a, W_f], or test "
                f"another parameter, as in lr_test({names[0]!r})"
            )
        if check_choice(name, "name", names) in etas:
            null = self._fit.llf_without_layer[etas.index(name)]
        elif self.params[spec.param_names.index(name)] == 0:
            null = self.llf
        else:
            null = min(self.profile(name, 0).iloc[0], self.llf)
        stat = float(2 * (self.llf - null))
        edge = self._range(name)[0] == 0
        pval = float(special.chdtrc(1, stat) / (2 if edge else 1)) if stat > 0 else 1.0
        note = ""
        if name in etas and len(etas) > 1:
            note = "The distribution assumes that every other eta is above 0."
        elif name == "rho" and edge and etas:
            note = "At rho = 0 no eta has a meaning, so the p-value is too small."
        distribution = "chibar2(01)" if edge else "chi2(1)"
        return HypothesisTest(
            "Likelihood ratio", f"{name} = 0", stat, pval, 1, distribution, note
        )

    @property
    def _profiled(self) -> dict[str, int]:
        """The parameters that are coordinates of the search, with their places."""
        spec = self._spec
        variances = spec.on_field and not spec.eta_names
        return {
            name: i
            for i, name in enumerate(spec.param_names[spec.n_slopes :])
            if variances or not name.startswith("sigma2")
        }

    def _place(self, name: str) -> int:
        return self._profiled[check_choice(name, "name", list(self._profiled))]

    def profile(self, name: str, values: Any) -> pd.Series:
        """The log-likelihood with one parameter held and all others at their best.

        Parameters
        ----------
        name : str
            One of the rows of :meth:`profile_conf_int`.
        values : array_like
            Within the parameter's range; below 1 for a correlation.

        Returns
        -------
        Series
            By value; -inf where rho is too negative for the model to exist.
        """
        index = self._place(name)
        search = self._search
        values = np.ravel(values).tolist()
        low, high = self._range(name)
        for value in values:
            closed = name == "phi" or value == low == 0
            check_float(value, name, low, high, closed=closed)
        found = [
            search.restricted(self._fit.point, index, search.coordinate(index, v)).value
            for v in values
        ]
        return pd.Series(found, pd.Index(values, float, name=name), float, "llf")

    def _profile_limits(self, index: int, alpha: float) -> tuple[float, float]:
        cutoff = profile_cutoff(self.llf, alpha)
        return self._search.profile_interval(self._fit.point, index, cutoff)

    def profile_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Profile-likelihood intervals for rho, each eta, rho_time, phi and alpha.

        For counts, and for intrinsic and BYM2 effects, the variances have them too unless
        there are several layers.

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
            {name: self._profile_limits(i, alpha) for name, i in self._profiled.items()}
        )

    def plot_profile(
        self, name: str = "rho", alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Draw a parameter's profile likelihood, with its interval.

        Parameters
        ----------
        name : str
            One of the rows of :meth:`profile_conf_int`.
        alpha : float
            The marked interval covers ``1 - alpha``.
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        index = self._place(name)
        estimate = self.params[self._spec.n_slopes + index]
        interval = self._profile_limits(index, alpha)
        low, high = self._profile_limits(index, alpha / 50)
        if np.isinf(high):
            unit = estimate or 1.0
            if name in self._spec.eta_names:
                unit = self._spec.precision.eta_units[index - 1]
            high = 10 * max(unit, interval[0], min(estimate, 10 * unit))
        if name.startswith("rho"):
            if low == -1:
                low += 1e-8
            elif np.isinf(low):
                low = -1
            high = min(high, 1 - 1e-8)
        profile = self.profile(name, np.linspace(low, high, 61)) - self.llf
        return plots.profile(profile, estimate, interval, alpha, ax)

    def _warn_of_doubts(self) -> None:
        report.warn_of_maximum(self._spec, self._fit)
        report.warn_of_few_events(self._spec, self._sample)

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
        frame = self.summary_frame(alpha)
        spec = self._spec
        tests = [self.lr_test(name) for name in spec.eta_names]
        return report.likelihood_tables(spec, frame, tests, alpha)

    def _notes(self) -> list[str]:
        return report.likelihood_notes(self._spec, self._fit)
