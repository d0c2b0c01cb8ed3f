"""The results of the continuous-time model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.hypothesis import HypothesisTest, chi2_test
from sm_spatial.base.results import wald_table
from sm_spatial.continuous import plots
from sm_spatial.continuous.core.estimator import Estimate
from sm_spatial.continuous.predict import TrajectoryResults
from sm_spatial.tools.exceptions import ConvergenceWarning, warn
from sm_spatial.tools.records import saveable
from sm_spatial.tools.tables import Table
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import list_some, show

_SECTIONS = {
    "Dynamics": ("drift", "intercept", "input", "diffusion"),
    "Start": ("initial_mean", "initial_input", "initial_cov"),
    "Random intercepts": ("random_cov", "random_initial_cov"),
    "Measurement": ("loading", "offset", "error_var"),
    "Spatial dependence": ("rho",),
}
_VARIANCES = ("diffusion", "initial_cov", "random_cov", "error_var")


class _ResidualLabel(str):
    """A column's name that lets stargazer through.

    It computes ``sum(resid**2)``, which adds up a frame's labels. NaN is the right outcome:
    several variables have no one residual standard error.
    """

    def __radd__(self, other: Any) -> Any:
        return other + str(self) if isinstance(other, str) else np.nan

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)


def _first_difference(ours: Any, theirs: Any) -> str | None:
    """The time or a shared input, if two models of equal size differ in it."""
    if ours._stored_sample is None or theirs._stored_sample is None:
        return None

    def columns(model: Any) -> dict[str, FloatArray]:
        sample, rows = model._sample, model._rows
        time = model._calendar.continuous(sample.panel.periods)[
            sample.panel.period[rows]
        ]
        inputs = zip(
            map(show, sample.design.exog_names), sample.exog[rows].T, strict=True
        )
        return {"time": (time - time.min()) / (np.ptp(time) or 1), **dict(inputs)}

    left, right = columns(ours), columns(theirs)
    return next(
        (
            k
            for k in left
            if k in right and not np.allclose(left[k], right[k], 1e-9, 1e-12)
        ),
        None,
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
        The means given the inputs alone, and the deviations from them.
    nobs : int
        Rows with at least one response.
    converged : bool
    iterations : int
    """

    _title = "Continuous-time state space model"

    def __init__(self, model: Any, estimate: Estimate) -> None:
        free = np.isnan(model._fixed)
        unknown = ~free | estimate.on_boundary | estimate.unidentified
        cov = np.where(unknown | unknown[:, None], np.nan, estimate.cov)
        params, nothing = np.where(free, estimate.params, model._fixed), np.empty(0)
        super().__init__(model, params, cov, nothing, nothing)
        self._delta_cov = estimate.cov
        self._unidentified = estimate.unidentified & ~estimate.on_boundary
        self._llf, self._n_free = model._to_loglike(estimate.deviance), int(free.sum())
        self.df_model, self.df_resid = self._n_free, self.nobs - self._n_free
        self.converged, self.iterations = estimate.converged, estimate.iterations
        data = model._data
        self._n_cells = int(data.observed.sum())
        self._n_periods = len(np.unique(data.time))
        fitted = self._expected(data)[self._answered_rows()]
        resid = model._sample.endog[model._rows] - fitted
        if fitted.shape[1] == 1:
            fitted, resid = fitted[:, 0], resid[:, 0]
        self._fitted, self._resid = fitted, resid

    @property
    def resid(self) -> pd.Series | pd.DataFrame | None:
        """The responses less ``fittedvalues``; they are correlated over time and space."""
        resid = self._label_rows(self._resid)
        if isinstance(resid, pd.DataFrame):
            resid.columns = pd.Index([_ResidualLabel(y) for y in resid], dtype=object)
        return resid

    def _facts(self) -> Mapping[str, Any]:
        model = self.model
        return {
            "No. units": len(model.entities),
            "No. periods": self._n_periods,
            "Observed values": self._n_cells,
            "Weights": "none" if model.weights is None else model.weights.scaling,
            "Start": self._spec.initial,
            "Free parameters": self._n_free,
            "Log-likelihood": self.llf,
            "AIC": self.aic,
            "BIC": self.bic,
            "Converged": "yes" if self.converged else "no",
        }

    def _tables(self, alpha: float) -> list[Table]:
        frame = self.summary_frame(alpha)
        kinds = [parameter.kind for parameter in self._spec.parameters]
        return [
            wald_table(frame[rows], alpha, title)
            for title, wanted in _SECTIONS.items()
            if (rows := np.isin(kinds, wanted)).any()
        ]

    def _notes(self) -> list[str]:
        model, spec = self.model, self._spec
        unit = "unit of the time column" if model._calendar.kind == "number" else "year"
        notes = [
            f"drift.a.b is the effect of b on the rate of change of a, per {unit}.",
            "Standard errors are from the observed information. The z test of a variance "
            "is only a rough guide, since zero is the edge of its range.",
        ]
        if model.fixed:
            notes.append(f"Fixed: {', '.join(model.fixed)}.")
        if spec.initial == "conditional":
            notes.append("The likelihood is conditional on the series' first values.")
        idle = [u for j, u in enumerate(spec.inputs) if j not in spec.initial_inputs]
        if spec.initial == "free" and idle:
            notes.append(
                f"{list_some(idle)} has no variation of its own at the first wave, and so no "
                "effect on the initial mean."
            )
        if np.nanmax(model._start_times) > 0:
            notes.append(
                "Units enter at different times; each starts at its first row."
            )
        if spec.has_rho:
            notes.append("Covariances are those before the spatial filter.")
        if unobserved := len(model._units) - len(model.entities):
            notes.append(f"{unobserved} unit(s) of the weights are unobserved.")
        return notes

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
        self._check_nested(other)
        stat, names = 2 * (self.llf - other.llf), set(other.model.param_names)
        if stat < -1e-4:
            warn(
                ConvergenceWarning,
                "the restricted model fits better, so this fit is no global maximum; refit "
                "with start_params=restricted.params",
            )
        fixed, theirs = self.model.fixed, other.model.fixed
        zeroed = [
            p.name
            for p in self._spec.parameters
            if p.kind in _VARIANCES
            and p.place == p.mirror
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

    def _check_nested(self, other: "CTStateSpaceResults") -> None:
        ours, theirs = self.model, other.model
        if not (
            sorted(self._spec.variables) == sorted(other._spec.variables)
            and (self.nobs, self._n_cells) == (other.nobs, other._n_cells)
            and np.allclose(
                np.sort(ours._scaling.endog_scale),
                np.sort(theirs._scaling.endog_scale),
                1e-10,
                0,
            )
        ):
            raise ValueError("the two models were not fitted to the same observations")
        if name := _first_difference(ours, theirs):
            raise ValueError(
                f"the two models were fitted to different values of {name}"
            )
        if other._n_free >= self._n_free:
            raise ValueError(
                f"restricted has {other._n_free} free parameters and this model has "
                f"{self._n_free}; call compare_lr_test on the larger model"
            )
        if (self._spec.initial == "conditional") != (
            other._spec.initial == "conditional"
        ):
            raise ValueError(
                "only one of the likelihoods is conditional on the first row"
            )
        if np.nanmax(ours._start_times) * np.nanmax(theirs._start_times) == 0 and (
            np.nanmax(ours._start_times) + np.nanmax(theirs._start_times) > 0
        ):
            raise ValueError(
                "the models are not nested: with weights all units start at the first wave, "
                "and without at their own; keep the weights and pass fixed={'rho': 0}"
            )
        if ours._spectrum and theirs._spectrum:
            left, right = ours._spectrum.matrix, theirs._spectrum.matrix
            if left.shape != right.shape or abs(left - right).max() > 1e-12:
                raise ValueError("the models are not nested: their weights differ")
        alias = {p.alias: p.name for p in self._spec.parameters}
        held = {alias.get(k, k): v for k, v in theirs.fixed.items()}
        present = [alias.get(name, name) for name in theirs.param_names]
        extra = [n for n in present if n not in ours.param_names and held.get(n) != 0]
        extra += [
            name
            for name, value in ours.fixed.items()
            if held.get(name, np.nan if name in present else 0) != value
        ]
        if extra:
            raise ValueError(
                f"the models are not nested: this one restricts {list_some(extra)}, and "
                "restricted does not do so in the same way"
            )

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
        return plots.autoregression(self, horizon, alpha, ax)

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
        return plots.cross_lagged(self, horizon, standardized, alpha, ax)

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
        return plots.mean_path(self, horizon, exog, alpha, ax)

    def plot_smoothed(
        self,
        unit: Any = None,
        state: str | None = None,
        until: Any = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Draw a unit's smoothed path beside its data and the means that it reverts to.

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
        return plots.smoothed(self, unit, state, until, alpha, ax)
