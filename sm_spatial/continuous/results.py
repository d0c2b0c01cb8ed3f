"""The results of the continuous-time model."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.hypothesis import HypothesisTest, chi2_test
from sm_spatial.continuous import plots, report
from sm_spatial.continuous.checks import CHECKS
from sm_spatial.continuous.core.estimator import estimate
from sm_spatial.continuous.core.profile import Profile
from sm_spatial.continuous.core.system import growth_rate
from sm_spatial.continuous.nesting import check_nested
from sm_spatial.continuous.predict import CURVE_POINTS, TrajectoryResults
from sm_spatial.tools.exceptions import ConvergenceWarning, warn
from sm_spatial.tools.parallel import progress_bar
from sm_spatial.tools.profile import profile_frame
from sm_spatial.tools.records import saveable
from sm_spatial.tools.tables import Table
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import (
    as_tuple,
    check_float,
    check_names,
    list_some,
)


@saveable("CTStateSpaceResults")
class CTStateSpaceResults(TrajectoryResults):
    """A fitted :class:`CTStateSpace`.

    Attributes
    ----------
    params, bse : Series
        Named ``kind.row.column``: ``drift.y1.y2`` is the effect of y2 on y1. A parameter
        that is fixed, on the boundary or not identified has no standard error.
    fittedvalues, resid : Series or DataFrame
        The means given the inputs alone, with any period effects, and the deviations from
        them, which are correlated over time and space.
    nobs : int
        Rows with at least one response.
    converged : bool
    iterations : int

    Examples
    --------
    >>> import sm_spatial as sms
    >>> data, w = sms.datasets.simulate_continuous_panel(100, rng=0)
    >>> res = sms.CTStateSpace.from_formula(
    ...     "y1 + y2 ~ u1", data, w, entity="unit", time="time", random_intercepts="y2"
    ... ).fit()
    >>> bool(res.checks().loc["stability", "passed"])
    True
    """

    _title = "Continuous-time state space model"
    _checks = CHECKS

    @property
    def llf(self) -> float:
        """The exact log-likelihood; with period effects, the restricted one."""
        return self._fit.llf

    @property
    def converged(self) -> bool:
        """Whether the search reached a maximum."""
        return self._fit.converged

    @property
    def iterations(self) -> int:
        """The iterations from the best start."""
        return self._fit.iterations

    @property
    def _n_free(self) -> int:
        return int(self._spec.free.sum())

    @cached_property
    def df_model(self) -> float:
        """The number of free parameters."""
        return self._n_free

    @cached_property
    def df_resid(self) -> float:
        """The observations less the free parameters."""
        return self.nobs - self._n_free

    @property
    def cov_type(self) -> str:
        """Where the standard errors come from: ``"observed"`` or ``"robust"``."""
        return self._fit.cov_type

    @property
    def method(self) -> str:
        """Where rho comes from: ``"ml"`` or ``"shocks"``."""
        return self._fit.method

    def _warn_of_doubts(self) -> None:
        intervals = self._problem.data.steps[0] * self._spec.scaling.time_scale
        report.warn_of_doubts(self._spec, self._fit, intervals)

    def _facts(self) -> Mapping[str, Any]:
        return report.facts(self._spec, self._fit, self.aic, self.bic)

    def _statistics(self) -> Mapping[str, float]:
        return {k: v for k, v in self._facts().items() if not isinstance(v, str)}

    def _tables(self, alpha: float) -> list[Table]:
        return report.tables(self._spec, self.summary_frame(alpha), alpha)

    def _notes(self) -> list[str]:
        return report.notes(self._spec, self._fit)

    def _profiled(self, params: Any) -> dict[str, int]:
        """The names and places of the parameters that are asked for."""
        parameters = list(enumerate(self._form.parameters))
        free = self._spec.free
        if params is None:
            return {
                p.name: i
                for i, p in parameters
                if free[i] and (p.is_variance or p.kind in ("drift", "rho"))
            }
        alias = {p.alias: p.name for _, p in parameters}
        given = [alias.get(name, name) for name in as_tuple(params)]
        names = check_names(given, "params", self._form.names)
        if not names:
            raise ValueError("params is empty")
        fixed = [name for name in names if name in self._spec.fixed]
        if fixed:
            raise ValueError(f"{list_some(fixed)} is fixed, and so has no interval")
        return {name: self._form.names.index(name) for name in names}

    def _widening(self) -> FloatArray:
        """How much wider than the likelihood's each parameter's interval is."""
        fit = self._fit
        if fit.cov_type == "robust" and fit.widening is None:
            # Results of version 0.2.0 did not keep it.
            start = self._spec.standardizer.system(self.params)
            fit = estimate(self._problem, [start], 1000, "robust", "ml", lambda: None)
        return np.ones(len(self.params)) if fit.widening is None else fit.widening

    def profile_conf_int(
        self, alpha: float = 0.05, params: Any = None, *, progress: bool | None = None
    ) -> pd.DataFrame:
        """Profile-likelihood intervals, which also exist on a boundary.

        In short panels they cover far better than Wald intervals. Those of a robust fit
        are widened as far as the sandwich widens its standard errors. Under
        ``method="shocks"`` rho is held, and its own interval is Wald's. Each limit costs
        a few refits.

        Parameters
        ----------
        alpha : float
            The intervals cover ``1 - alpha``.
        params : str or sequence of str, optional
            Any free parameters; by default the drifts, the variances and rho.
        progress : bool or None
            Show a bar.
            None waits three seconds, and needs a terminal or a notebook.

        Returns
        -------
        DataFrame
            Limits in columns 0 and 1, as from ``conf_int``. A limit that the data do not
            set is the end of the range: 0 for a variance, the end of its interval for rho,
            and otherwise infinite.

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data, w = sms.datasets.simulate_continuous_panel(100, rng=0)
        >>> res = sms.CTStateSpace.from_formula(
        ...     "y1 + y2 ~ u1", data, w, entity="unit", time="time", random_intercepts="y2"
        ... ).fit()
        >>> low, high = res.profile_conf_int(params="rho").loc["rho"]
        >>> bool(low < res.params["rho"] < high)
        True
        """
        places = self._profiled(params)
        fixed = self._spec.fixed_values.copy()
        if self.method == "shocks":
            fixed[-1] = self.params[-1]
        profile = Profile(self._problem, self.params, self.llf, fixed, alpha)
        widening = self._widening()
        limits = {}
        with progress_bar(len(places), "Intervals", progress) as bar:
            for name, i in places.items():
                if np.isnan(fixed[i]):
                    limits[name] = profile.interval(i, self.bse[i], widening[i])
                else:
                    limits[name] = tuple(self.conf_int(alpha)[i])
                bar.update()
        self._problem.release()
        if profile.highest > self.llf + 1e-3:
            warn(
                ConvergenceWarning,
                f"a profile reached a log-likelihood of {profile.highest:.3f}, above this "
                f"fit's {self.llf:.3f}, so the fit is no global maximum and the intervals are "
                "too wide; refit with other start_params",
            )
        doubtful = [name for name, i in places.items() if i in profile.doubtful]
        if doubtful:
            warn(
                ConvergenceWarning,
                f"the profile of {list_some(doubtful)} jumps at a limit, where the refits "
                "fail or find several maxima, so the interval may be too short; the data "
                "say little about it",
            )
        return profile_frame(limits)

    def compare_lr_test(self, restricted: Any) -> HypothesisTest:
        """Test a special case of this model, fitted to the same data.

        Parameters
        ----------
        restricted : CTStateSpaceResults
            With parameters fixed, or without some inputs, the weights, measurement errors
            or random intercepts, or with a stationary start.

        Returns
        -------
        HypothesisTest
            Chi-squared. Where a variance is restricted to zero the p-value is too large,
            and ``note`` says so.
        """
        other = getattr(restricted, "_results", restricted)
        if not isinstance(other, CTStateSpaceResults):
            raise TypeError(
                f"restricted must be a fitted CTStateSpace; got {type(other).__name__}"
            )
        check_nested(self, other)
        stat = 2 * (self.llf - other.llf)
        names = set(other._spec.param_names)
        if stat < -1e-4:
            warn(
                ConvergenceWarning,
                "the restricted model fits better, so this fit is no global maximum; refit "
                "with start_params=restricted.params",
            )
        fixed = self._spec.fixed
        theirs = other._spec.fixed
        zeroed = [
            p.name
            for p in self._form.parameters
            if p.is_variance
            and p.name not in fixed
            and (
                theirs.get(p.name) == 0
                or (p.name not in names and p.kind != "initial_cov")
            )
        ]
        note = f"{list_some(zeroed)} = 0 is on the boundary, so the p-value is conservative."
        return chi2_test(
            "Likelihood-ratio test",
            "the restricted model holds",
            stat if stat < -1e-4 else max(stat, 0.0),
            self._n_free - other._n_free,
            note if zeroed else "",
        )

    def _plotted_times(self, horizon: float | None) -> FloatArray:
        if horizon is None:
            interval = self._spec.scaling.time_scale
            rate = -growth_rate(self.drift.to_numpy())
            horizon = min(4 / rate, 50 * interval) if self.is_stable else 5 * interval
        return np.linspace(0, check_float(horizon, "horizon", 0), CURVE_POINTS)

    def plot_autoregression(
        self, horizon: float | None = None, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Draw each state's response to its own impulse.

        Parameters
        ----------
        horizon : float, optional
            The longest time since the impulse; by default until most of it has gone.
        alpha : float
            The bands cover ``1 - alpha`` at each time.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        responses = self.impulse_responses(self._plotted_times(horizon), alpha=alpha)
        return plots.autoregression(self._spec, responses, alpha, ax)

    def plot_cross_lagged(
        self,
        horizon: float | None = None,
        standardized: bool = True,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Draw each state's response to the others, with the peaks marked.

        Parameters
        ----------
        horizon, alpha, ax
            As in :meth:`plot_autoregression`.
        standardized : bool
            As in :meth:`discretize`.

        Returns
        -------
        Figure
        """
        if self._form.n < 2:
            raise ValueError("cross-lagged responses need two or more states")
        times = self._plotted_times(horizon)
        responses = self.impulse_responses(times, standardized, alpha)
        peaks = self.peaks(standardized)
        return plots.cross_lagged(self._spec, responses, peaks, standardized, alpha, ax)

    def plot_mean_path(
        self,
        horizon: float | None = None,
        exog: Any = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Draw the states' means from the first wave on, and their equilibria.

        Parameters
        ----------
        horizon, alpha, ax
            As in :meth:`plot_autoregression`.
        exog : mapping, optional
            As in :meth:`mean_path`.

        Returns
        -------
        Figure
        """
        means = self.mean_path(self._plotted_times(horizon), exog, alpha)
        limits = self.mean_path(np.inf, exog)["estimate"] if self.is_stable else None
        return plots.mean_path(self._spec, means, limits, alpha, ax)

    def plot_smoothed(
        self,
        unit: Any = None,
        state: str | None = None,
        until: Any = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Draw a unit's smoothed path beside its data and the means that it reverts to.

        Any period effects are subtracted from the data.

        Parameters
        ----------
        unit : label
            Not needed for a single series.
        state : str, optional
            By default the first.
        until : label, optional
            The last time; by default a third of the unit's span after its last row.
        alpha, ax
            As in :meth:`plot_autoregression`.

        Returns
        -------
        Figure
        """
        paths = self._unit_paths(unit, state, until, alpha)
        return plots.smoothed(self._spec, *paths, alpha, ax)
