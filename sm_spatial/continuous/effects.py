"""The part of the results that follows from the parameters alone."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.results import LikelihoodResults, interval_frame, wald_frame
from sm_spatial.continuous.core.estimator import Fit
from sm_spatial.continuous.core.parameters import Form
from sm_spatial.continuous.core.system import (
    InadmissibleError,
    System,
    discretize,
    half_lives,
    is_stable,
    peak_times,
    responses,
    stationary_cov,
)
from sm_spatial.continuous.spec import Spec
from sm_spatial.tools.exceptions import SpecificationWarning, StabilityWarning, warn
from sm_spatial.tools.records import saveable
from sm_spatial.tools.saving import Versioned
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import check_bool, check_float, check_names, list_some


@saveable("DiscreteModel")
@dataclass(frozen=True, eq=False)
class DiscreteModel(Versioned):
    """The exact model over one interval.

    ``x(t + dt) = transition x(t) + intercept + input_effects u(t) + noise``.

    Attributes
    ----------
    dt : float
    transition : DataFrame
        The effect of each column's state on each row's.
    intercept : Series
    input_effects : DataFrame
    noise_cov : DataFrame
        Before the spatial filter.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> data, w = sms.datasets.simulate_continuous_panel(100, rng=0)
    >>> res = sms.CTStateSpace.from_formula(
    ...     "y1 + y2 ~ u1", data, w, entity="unit", time="time", random_intercepts="y2"
    ... ).fit()
    >>> res.discretize(0.5).dt
    0.5
    """

    dt: float
    transition: pd.DataFrame
    intercept: pd.Series
    input_effects: pd.DataFrame
    noise_cov: pd.DataFrame


def _read_spans(times: Any) -> FloatArray:
    spans = np.atleast_1d(times)
    if spans.dtype.kind not in "iuf" or spans.ndim != 1:
        raise TypeError(
            f"times must be lengths of time, as numbers (years for dates); got {times!r}"
        )
    if not (spans.size and (spans >= 0).all()):
        raise ValueError(f"times must be zero or positive; got [{list_some(spans)}]")
    return spans.astype(float)


class ResponseResults(LikelihoodResults[Spec, Fit]):
    """The matrices, and the functions of time that they imply."""

    @property
    def _form(self) -> Form:
        return self._spec.form

    @cached_property
    def _system(self) -> System:
        """The standardised system."""
        return self._spec.standardizer.completed(self.params)

    @cached_property
    def _natural(self) -> System:
        """The system in the data's units."""
        system = self._form.system(self.params)
        if self._form.initial == "stationary":
            system.start[:] = self._spec.standardizer.uncentered(self._system).start
        elif self._form.initial == "conditional":
            system.initial_cov[:] = np.nan
        return system

    def _by_state(self, values: FloatArray, columns: Any = None) -> Any:
        states = self._form.states
        if values.ndim == 1:
            return pd.Series(values[: len(states)], states, name=columns, copy=True)
        columns = states if columns is None else columns
        return pd.DataFrame(
            values[: len(states), : len(columns)], states, columns, copy=True
        )

    @property
    def drift(self) -> pd.DataFrame:
        """A: the effect of each column's state on the rate of change of each row's."""
        return self._by_state(self._natural.drift)

    @property
    def diffusion_cov(self) -> pd.DataFrame:
        """GG': the shocks' covariance per unit of time, before the spatial filter."""
        return self._by_state(self._natural.diffusion)

    @property
    def input_effects(self) -> pd.DataFrame:
        """B: the effect of each input on each state's rate of change."""
        return self._by_state(self._natural.effects[:, 1:], self._form.inputs)

    @property
    def intercept(self) -> pd.Series:
        """The intercept b of each state's rate of change."""
        return self._by_state(self._natural.effects[:, 0], "intercept")

    @property
    def initial_mean(self) -> pd.Series:
        """The states' mean at the start, with all inputs at zero."""
        return self._by_state(self._natural.initial_effects[:, 0], "initial_mean")

    @property
    def initial_cov(self) -> pd.DataFrame:
        """The states' covariance at the start; NaN if the fit conditions on the start."""
        return self._by_state(self._natural.initial_cov)

    @property
    def loadings(self) -> pd.DataFrame:
        """L: one row an observed variable, one column a state."""
        values = self._natural.loadings[:, : self._form.n]
        return pd.DataFrame(values, self._form.variables, self._form.states, copy=True)

    @property
    def is_stable(self) -> bool:
        """Whether every eigenvalue of the drift has a negative real part."""
        return is_stable(self._system.drift[: self._form.n, : self._form.n])

    @property
    def equilibrium(self) -> pd.Series:
        """Where the mean settles with all inputs at zero; NaN if it never does."""
        level = self._mean_at(self._system, self._spans(np.inf), self._inputs(None))
        return self._by_state(level[0], "equilibrium")

    def _spans(self, times: Any) -> FloatArray:
        spans = _read_spans(times)
        if np.isinf(spans).any() and not self.is_stable:
            warn(StabilityWarning, "the drift is not stable, so there is no long run")
        return spans / self._spec.scaling.time_scale

    def _state_units(self, system: System, standardized: bool) -> FloatArray:
        """What turns a standardised state into the data's units, or into SDs."""
        n = self._form.n
        if not check_bool(standardized, "standardized"):
            return self._spec.standardizer.state_scale[:n]
        variances = system.initial_cov.diagonal()[:n]
        if self._form.initial == "conditional":
            if not self.is_stable:
                raise ValueError(
                    "a single series needs a stable drift to be standardised"
                )
            variances = stationary_cov(system.drift, system.diffusion).diagonal()
        if system is self._system and not variances.min() > 1e-11:
            raise ValueError(
                f"{self._form.states[variances.argmin()]!r} has no initial variance, so "
                "there is no standard deviation to standardise by"
            )
        return 1 / np.sqrt(variances)

    def _std_err(self, function: Callable[[System], FloatArray]) -> FloatArray:
        """Standard errors of a function of the system, by the delta method."""
        value = function(self._system).ravel()
        standardizer = self._spec.standardizer
        cov = self._fit.delta_cov
        flat = self._fit.unidentified
        sd = np.sqrt(np.maximum(cov.diagonal(), 0))
        units = standardizer.param_units
        system_at = standardizer.completed
        steps = np.where(flat, 1e-6 * units, 1e-5 * np.minimum(sd, units))
        jacobian = np.zeros((len(value), len(sd)))
        # Central differences, with steps far inside each parameter's uncertainty.
        for i in np.flatnonzero(steps > 1e-13 * units):
            move = np.zeros(len(sd))
            move[i] = steps[i]
            try:
                up, down = (function(system_at(self.params + m)) for m in (move, -move))
                jacobian[:, i] = (up - down).ravel() / (2 * steps[i])
            except InadmissibleError:
                jacobian[:, i] = np.nan
        variance = ((jacobian @ cov) * jacobian).sum(axis=1)
        # A value that moves with an unidentified parameter has no standard error.
        moves = np.abs(jacobian * steps)[:, flat].sum(axis=1)
        unknown = (moves > 1e-13 * np.abs(value)) | ~np.isfinite(value)
        return np.where(unknown, np.nan, np.sqrt(np.maximum(variance, 0)))

    def _estimates(
        self, function: Callable[[System], FloatArray], alpha: float, **levels: Any
    ) -> pd.DataFrame:
        index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
        with np.errstate(invalid="ignore", over="ignore"):
            estimate = function(self._system).ravel()
            std_err = self._std_err(function)
            frame = wald_frame(estimate, std_err, alpha, index)
        frame.loc[std_err == 0, "pvalue"] = np.nan
        return frame

    def discretize(self, dt: float = 1.0, standardized: bool = False) -> DiscreteModel:
        """The discrete-time model that holds exactly over an interval.

        Parameters
        ----------
        dt : float
            Its length, in the unit of the time column; years for dates. ``np.inf`` gives
            the stationary moments of a stable drift, given any random intercepts.
        standardized : bool
            Count each state in its standard deviation at the start, given the inputs and
            before the spatial filter. A single series uses its stationary one. Inputs keep
            their units.

        Returns
        -------
        DiscreteModel

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data, w = sms.datasets.simulate_continuous_panel(100, rng=0)
        >>> res = sms.CTStateSpace.from_formula(
        ...     "y1 + y2 ~ u1", data, w, entity="unit", time="time", random_intercepts="y2"
        ... ).fit()
        >>> res.discretize(2).transition.shape
        (2, 2)
        """
        endless = isinstance(dt, float | np.floating) and dt == np.inf
        dt = np.inf if endless else check_float(dt, "dt", 0, closed=True)
        if endless and not self.is_stable:
            raise ValueError(
                "the drift is not stable, so there are no stationary moments"
            )
        system = self._system
        n = self._form.n
        span = self._spans(dt)
        scaling = self._spec.scaling
        standardizer = self._spec.standardizer
        transition, effects = (part[0] for part in responses(system, n, span))
        if endless:
            noise = stationary_cov(system.drift[:n, :n], system.diffusion[:n, :n])
        else:
            noise = discretize(system, span)[2][0, :n, :n]
        if not all(np.isfinite(part).all() for part in (transition, effects, noise)):
            raise ValueError(
                f"the process is explosive, and overflows over dt = {dt:g}"
            )
        center = (standardizer.state_center / standardizer.state_scale)[:n]
        intercept = effects @ self._inputs(None) + center - transition @ center
        units = self._state_units(self._system, standardized)
        inputs = np.outer(units, 1 / scaling.exog_scale) * effects
        return DiscreteModel(
            dt,
            self._by_state(np.outer(units, 1 / units) * transition),
            self._by_state(units * intercept, "intercept"),
            self._by_state(inputs[:, 1:], self._form.inputs),
            self._by_state(np.outer(units, units) * noise),
        )

    def _impulse(
        self, system: System, spans: FloatArray, standardized: bool
    ) -> FloatArray:
        units = self._state_units(system, standardized)
        return responses(system, len(units), spans)[0] * np.outer(units, 1 / units)

    def impulse_responses(
        self, times: Any, standardized: bool = False, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The auto- and cross-lagged response functions, ``expm(A t)``.

        Parameters
        ----------
        times : float or sequence of float
            Times since the impulse.
        standardized : bool
            As in :meth:`discretize`.
        alpha : float
            The pointwise delta-method intervals cover ``1 - alpha``.

        Returns
        -------
        DataFrame
            By ``time``, ``response`` and ``impulse``: ``estimate``, ``std_err``,
            ``pvalue``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data, w = sms.datasets.simulate_continuous_panel(100, rng=0)
        >>> res = sms.CTStateSpace.from_formula(
        ...     "y1 + y2 ~ u1", data, w, entity="unit", time="time", random_intercepts="y2"
        ... ).fit()
        >>> res.impulse_responses([0.5, 1, 2]).index.names
        FrozenList(['time', 'response', 'impulse'])
        """
        spans = self._spans(times)
        states = self._form.states
        return self._estimates(
            lambda system: self._impulse(system, spans, standardized),
            alpha,
            time=_read_spans(times),
            response=states,
            impulse=states,
        )

    def input_responses(
        self, times: Any, standardized: bool = False, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The states' responses to a lasting rise of one in each input.

        Parameters
        ----------
        times : float or sequence of float
            Times since the rise. ``np.inf`` gives the long-run effect.
        standardized, alpha
            As in :meth:`impulse_responses`.

        Returns
        -------
        DataFrame
            By ``time``, ``response`` and ``input``, with the same columns.

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data, w = sms.datasets.simulate_continuous_panel(100, rng=0)
        >>> res = sms.CTStateSpace.from_formula(
        ...     "y1 + y2 ~ u1", data, w, entity="unit", time="time", random_intercepts="y2"
        ... ).fit()
        >>> res.input_responses([1, float("inf")]).shape
        (4, 5)
        """
        spans = self._spans(times)
        form = self._form
        if not form.inputs:
            raise ValueError("the model has no inputs")

        def effects(system: System) -> FloatArray:
            units = self._state_units(system, standardized)
            scale = np.outer(units, 1 / self._spec.scaling.exog_scale)
            return (responses(system, form.n, spans)[1] * scale)[..., 1:]

        return self._estimates(
            effects,
            alpha,
            time=_read_spans(times),
            response=form.states,
            input=form.inputs,
        )

    def _inputs(self, exog: Any) -> FloatArray:
        """The standardised constant and inputs; those not given are zero."""
        if not isinstance(exog, Mapping | pd.Series | None):
            raise TypeError(f"exog must map inputs to their values; got {exog!r}")
        given = {} if exog is None else dict(exog)
        inputs = self._form.inputs
        check_names(list(given), "exog", inputs)
        values = [check_float(given.get(u, 0), f"exog[{u!r}]") for u in inputs]
        return self._spec.scaling.exog(np.array([1.0, *values]))

    def _mean_at(
        self, system: System, spans: FloatArray, inputs: FloatArray
    ) -> FloatArray:
        n = self._form.n
        standardizer = self._spec.standardizer
        transition, effects = responses(system, n, spans)
        slopes = transition @ system.initial_effects[:n] + effects
        center = standardizer.state_center[:n]
        scale = standardizer.state_scale[:n]
        mean = center + scale * (slopes @ inputs)
        # Without an intercept, as under period effects, inputs at zero give a mean of
        # zero. Undoing their centring leaves rounding, which must not get a p-value.
        terms = np.abs(center) + scale * (np.abs(slopes) @ np.abs(inputs))
        return np.where(np.abs(mean) < 1e-12 * terms, 0.0, mean)

    def mean_path(
        self, times: Any, exog: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The states' mean over time, under constant inputs and without any period effects.

        Parameters
        ----------
        times : float or sequence of float
            Times since the first wave. ``np.inf`` gives the equilibrium.
        exog : mapping, optional
            The inputs' values, by column of the design; zero by default.
        alpha : float
            The pointwise delta-method intervals cover ``1 - alpha``.

        Returns
        -------
        DataFrame
            By ``time`` and ``variable``, with the columns of :meth:`impulse_responses`.
        """
        spans = self._spans(times)
        inputs = self._inputs(exog)
        given = _read_spans(times)
        scaling = self._spec.scaling
        origin = scaling.time_origin
        near = 100 * scaling.time_scale
        if origin > near and (np.abs(given - origin) < near).all():
            warn(
                SpecificationWarning,
                f"times count from the first wave, but look like dates; subtract {origin:g}",
            )
        return self._estimates(
            lambda system: self._mean_at(system, spans, inputs),
            alpha,
            time=given,
            variable=self._form.states,
        )

    def half_lives(self, alpha: float = 0.05) -> pd.DataFrame:
        """When each state's response to its own impulse first falls to a half.

        Parameters
        ----------
        alpha : float
            The intervals cover ``1 - alpha``; they are symmetric in the logarithm.

        Returns
        -------
        DataFrame
            By state: ``estimate`` (infinite if never), ``std_err``, ``lower``, ``upper``.

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data, w = sms.datasets.simulate_continuous_panel(100, rng=0)
        >>> res = sms.CTStateSpace.from_formula(
        ...     "y1 + y2 ~ u1", data, w, entity="unit", time="time", random_intercepts="y2"
        ... ).fit()
        >>> list(res.half_lives().index)
        ['y1', 'y2']
        """
        n = self._form.n
        times = half_lives(self._system, n)
        i = np.arange(n)
        index = pd.Index(self._form.states, name="variable")
        return self._crossings(times, (i, i), 0, alpha, index)

    def peaks(self, standardized: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """When each cross-lagged response is largest in size, and its value then.

        Parameters
        ----------
        standardized : bool
            As in :meth:`discretize`; it changes only the heights.
        alpha : float
            The times' intervals cover ``1 - alpha``; they are symmetric in the logarithm.

        Returns
        -------
        DataFrame
            By ``response`` and ``impulse``: the time as ``estimate``, ``std_err``,
            ``lower`` and ``upper``, then ``height``. NaN where there is no peak.
        """
        n = self._form.n
        states = np.array(self._form.states)
        i, j = np.nonzero(~np.eye(n, dtype=bool))
        times = peak_times(self._system, n)[i, j]
        index = pd.MultiIndex.from_arrays(
            [states[i], states[j]], names=["response", "impulse"]
        )
        curves = self._impulse(self._system, np.nan_to_num(times), standardized)
        heights = np.where(np.isnan(times), np.nan, curves[np.arange(len(i)), i, j])
        return self._crossings(times, (i, j), 1, alpha, index).assign(height=heights)

    def _crossings(
        self, times: FloatArray, cells: Any, order: int, alpha: float, index: pd.Index
    ) -> pd.DataFrame:
        """Intervals for the times at which a derivative of expm(A t) crosses a level."""
        n = self._form.n
        found = np.isfinite(times)

        def derivative(system: System, order: int = order) -> FloatArray:
            curves = responses(system, n, np.where(found, times, 0))[0]
            power = np.linalg.matrix_power(system.drift[:n, :n], order)
            return (power @ curves)[np.arange(len(times)), *cells]

        # The implicit function theorem: the level's error over the curve's slope.
        slopes = np.where(found, np.abs(derivative(self._system, order + 1)), np.nan)
        std_err = self._std_err(derivative) / slopes
        scale = self._spec.scaling.time_scale
        frame = interval_frame(np.log(times * scale), std_err / times, alpha, index)
        with np.errstate(over="ignore"):
            frame = np.exp(frame)
        return frame.assign(std_err=std_err * scale)
