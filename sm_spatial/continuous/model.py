"""The continuous-time state space model."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from sm_spatial.base.model import SpatialModel
from sm_spatial.base.results import SpatialResultsWrapper
from sm_spatial.continuous import checks, options
from sm_spatial.continuous.core import estimator
from sm_spatial.continuous.core.coordinates import Coordinates
from sm_spatial.continuous.core.likelihood import (
    ConditionalRoute,
    IndependentRoute,
    Route,
    choose_route,
)
from sm_spatial.continuous.core.observations import Observations
from sm_spatial.continuous.core.parameters import Scaling, Standardizer
from sm_spatial.continuous.core.starts import Starts
from sm_spatial.continuous.core.system import InadmissibleError, System
from sm_spatial.continuous.core.waves import SparseRoute
from sm_spatial.continuous.results import CTStateSpaceResults
from sm_spatial.inputs.source import Sample, Source, refuse_response_on_right
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.exceptions import WeightsWarning
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import BoolArray, EvalEnv, FloatArray, Missing
from sm_spatial.tools.validation import check_int, list_some
from sm_spatial.weights.align import align_weights, scaling_doubt
from sm_spatial.weights.core import SpatialWeights


def _plain_rows(sample: Sample, rows: BoolArray) -> Observations:
    panel = sample.panel
    assert panel.calendar is not None
    time = panel.calendar.continuous(panel.periods)[panel.period]
    exog = np.column_stack([np.ones(len(panel)), sample.exog])
    return Observations(panel.unit, time, sample.endog, exog).take(rows)


@saveable("CTStateSpace")
class CTStateSpace(SpatialModel):
    r"""A linear stochastic differential equation for a panel, with spatial errors.

    The states of unit i, and what is observed of them at each wave, follow

    .. math::

        dx_i = (A x_i + b + B u_i + \kappa_i)\,dt + dz_i, \qquad y_i = L x_i + d + v_i.

    Across units, the shocks dz, the initial deviations and the random intercepts pass
    through :math:`(I - \rho W)^{-1}`; the measurement errors v do not. The model is that of
    Oud, Folmer, Patuelli and Nijkamp, fitted by its exact Gaussian likelihood.

    Parameters
    ----------
    endog : array_like
        One column for each observed variable. Missing cells are integrated out.
    exog : array_like, optional
        The inputs, each held until the unit's next row. There is always an intercept.
    weights : SpatialWeights, optional
        Adds ``rho``. The units must then share a grid of times, and ids that only the
        weights have are unobserved regions.
    entity, time : array_like or str, optional
        Each row's unit and time. Times may be unevenly spaced; dates count in years.
        Without ``entity`` or a MultiIndex, the data are a single series.
    measurement_error : sequence of str
        The variables that are measured with error.
    random_intercepts : sequence of str
        The states whose intercept varies over units.
    indicators : mapping, optional
        Each latent state's variables, of which the first has loading 1 and offset 0. All
        of them have measurement error, unless ``measurement_error`` names some. Any other
        variable is a state of its own.
    initial : {"free", "stationary"}
        A free mean and covariance at the first wave, or those that a stable process
        settles at. A single series with a free start is conditioned on its first row.
    fixed : mapping, optional
        Values of parameters, by their names in ``param_names``.
    missing : {"drop", "raise"}
        Whether responses may be missing. Inputs never may.

    Attributes
    ----------
    states, param_names : list of str
    fixed : dict
        Every parameter that is not estimated.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> data, w = sms.datasets.simulate_continuous_panel(100, rng=0)
    >>> model = sms.CTStateSpace.from_formula(
    ...     "y1 + y2 ~ u1", data, w, entity="unit", time="time"
    ... )
    >>> model.fit().drift.shape
    (2, 2)
    """

    _data_attributes = ("_used",)

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        weights: Any = None,
        *,
        entity: Any = None,
        time: Any = None,
        measurement_error: Sequence[str] = (),
        random_intercepts: Sequence[str] = (),
        indicators: Mapping[str, Sequence[str]] | None = None,
        initial: Literal["free", "stationary"] = "free",
        fixed: Mapping[str, float] | None = None,
        missing: Missing = "drop",
    ) -> None:
        source = Source.from_arrays(endog, exog)
        panel = source.index(entity, time, allow_single_series=True)
        self.weights: SpatialWeights | None = None
        if weights is not None:
            self.weights = align_weights(weights, panel, allow_unobserved=True)
        sample = source.evaluate(
            panel,
            None if self.weights is None else self.weights._matrix,
            missing=missing,
            drop_intercept=True,
            several_responses=True,
            response_lags=None,
        )
        refuse_response_on_right(
            sample, "the drift carries its past, and weights= its spatial dependence"
        )
        self._used = checks.usable_rows(sample)
        data, design = _plain_rows(sample, self._used), sample.design
        self._spec = options.specify(
            design.endog_names,
            design.exog_names,
            data,
            measurement_error=measurement_error,
            random_intercepts=random_intercepts,
            indicators=indicators,
            initial=initial,
            has_intercept=design.has_intercept or design.formula is None,
            has_rho=weights is not None,
        )
        answered = ~np.isnan(sample.endog).all(axis=1)
        super().__init__(sample, self._used & answered, self._spec.names)
        self._fixed = options.read_fixed(self._spec, fixed)
        self._scaling = Scaling.of(data, self._check_weights(sample))
        self._start_times = self._data.time_at(self._data.is_first, len(self._units))
        if self._spec.initial == "conditional":
            self._center_start_on_data()

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        weights: Any = None,
        *,
        entity: Any = None,
        time: Any = None,
        measurement_error: Sequence[str] = (),
        random_intercepts: Sequence[str] = (),
        indicators: Mapping[str, Sequence[str]] | None = None,
        initial: Literal["free", "stationary"] = "free",
        fixed: Mapping[str, float] | None = None,
        subset: Any = None,
        eval_env: EvalEnv = None,
        missing: Missing = "drop",
    ) -> Self:
        """Build the model from a formula such as ``"y1 + y2 ~ u1 + u2"``.

        Parameters
        ----------
        formula : str
            The observed variables, then the inputs. ``"y1 + y2 ~ 1"`` has no inputs.
        data : DataFrame
            One row for each unit and time.
        weights, entity, time, measurement_error, random_intercepts
            See the class.
        indicators, initial, fixed, missing
            See the class.
        subset, eval_env
            As in statsmodels.

        Returns
        -------
        CTStateSpace
        """
        return cls(
            Source.from_formula(formula, data, subset, eval_env),
            None,
            weights,
            entity=entity,
            time=time,
            measurement_error=measurement_error,
            random_intercepts=random_intercepts,
            indicators=indicators,
            initial=initial,
            fixed=fixed,
            missing=missing,
        )

    def _check_weights(self, sample: Sample) -> float:
        """Check the weights against the data, and return the size of a large rho."""
        if self.weights is None:
            return 1.0
        if self.weights.n_links == 0 or len(self.entities) == 1:
            raise ValueError("rho needs weights with links, and several observed units")
        checks.check_shared_grid(sample, self._used)
        spectrum, rho = self.weights._spectrum, self._fixed[-1]
        if not (np.isnan(rho) or spectrum.admits(rho)):
            raise ValueError(
                f"rho is fixed at {rho:g}, outside its interval "
                "({:.6g}, {:.6g})".format(*spectrum.bounds)
            )
        if doubt := scaling_doubt(self.weights):
            self._warn(WeightsWarning, doubt)
        return 1 / (spectrum.radius or spectrum.radius_bound)

    def _center_start_on_data(self) -> None:
        """Put a single series' diffuse start at its first values."""
        spec, endog = self._spec, self._sample.endog[self._used]
        for state, marker in zip(spec.states, spec.markers, strict=True):
            i = spec.names.index(f"initial_mean.{state}")
            if not np.isnan(self._fixed[i]):
                raise ValueError(
                    "a single series with a free start is conditioned on its first row, so "
                    f"{spec.names[i]!r} cannot be fixed"
                )
            self._fixed[i] = endog[~np.isnan(endog[:, marker]), marker][0]

    @property
    def states(self) -> list[str]:
        """The states' names."""
        return list(self._spec.states)

    @property
    def fixed(self) -> dict[str, float]:
        """Every parameter that is not estimated, with its value."""
        return pd.Series(self._fixed, self.param_names).dropna().to_dict()

    @property
    def _units(self) -> pd.Index:
        """The units of the data, then the unobserved ones."""
        ids = self.entities if self.weights is None else self.weights.ids
        return ids.rename(self._key_names[0] or "entity")

    @property
    def _spectrum(self) -> Spectrum | None:
        """The weights, unless the units are independent."""
        if self.weights is None or self._fixed[-1] == 0:
            return None
        return self.weights._spectrum

    @cached_property
    def _standardizer(self) -> Standardizer:
        return Standardizer(self._spec, self._scaling)

    @cached_property
    def _given(self) -> Observations:
        """The usable rows, standardised."""
        return self._scaling.apply(_plain_rows(self._sample, self._used))

    @cached_property
    def _data(self) -> Observations:
        """The same; with weights, filled out to the grid."""
        if self.weights is None:
            return self._given
        return self._given.on_grid(self.weights.n)

    @cached_property
    def _head(self) -> int:
        """How many leading rows the likelihood is conditional on."""
        if self._spec.initial != "conditional":
            return 0
        return int(self._data.observed[:, self._spec.markers].argmax(axis=0).max()) + 1

    @cached_property
    def _route(self) -> Route:
        if self._head:
            return ConditionalRoute(self._data, self._head)
        has_error = bool(self._spec.system(self._fixed).error_var.any())
        return choose_route(self._data, self._spectrum, has_error)

    def _to_loglike(self, deviance: float) -> float:
        """Add the constant and the Jacobian of the standardisation."""
        counts = self._data.observed[self._head :].sum(axis=0)
        constant = counts @ np.log(2 * np.pi * self._scaling.endog_scale**2)
        return float(-(deviance + constant) / 2)

    def _read_params(self, params: Any) -> System:
        if isinstance(params, Mapping | pd.Series):
            values = options.read_values(self._spec, params, "params")
            values = np.where(np.isnan(values), self._fixed, values)
        else:
            values = np.asarray(params, dtype=float)
        if values.shape != self._fixed.shape:
            raise ValueError(
                f"params must have {len(self._fixed)} values; got shape {values.shape}"
            )
        names, fixed = np.array(self.param_names), ~np.isnan(self._fixed)
        if not (finite := np.isfinite(values)).all():
            raise ValueError(
                f"params has no finite value for {list_some(names[~finite])}"
            )
        if (moved := fixed & ~np.isclose(values, self._fixed, 1e-12, 0)).any():
            raise ValueError(
                f"params changes {list_some(names[moved])}, which is fixed"
            )
        return self._standardizer.system(values)

    def loglike(self, params: Any) -> float:
        """The exact log-likelihood.

        Parameters
        ----------
        params : array_like or mapping
            In the order of ``param_names``, or by name.

        Returns
        -------
        float
            Minus infinity where the parameters give the data no density.
        """
        system = self._read_params(params)
        try:
            value, _ = estimator.deviance(self._route, self._spec, system, False)
        except InadmissibleError:
            return -np.inf
        return self._to_loglike(value)

    def score(self, params: Any) -> FloatArray:
        """The exact gradient of :meth:`loglike`.

        Parameters
        ----------
        params : array_like or mapping
            In the order of ``param_names``, or by name.

        Returns
        -------
        ndarray
            NaN for a fixed parameter.
        """
        system = self._read_params(params)
        try:
            _, slopes = estimator.deviance(self._route, self._spec, system, True)
        except InadmissibleError as error:
            raise ValueError(f"there is no likelihood at params: {error}") from None
        assert slopes is not None
        score = -self._standardizer.score(slopes) / 2
        return np.where(np.isnan(self._fixed), score, np.nan)

    def _starts(self, start_params: Any) -> list[System]:
        starts = Starts(self._spec, self._data, self._spectrum).all()
        if start_params is None:
            return starts
        if not isinstance(start_params, Mapping | pd.Series):
            return [self._read_params(start_params)]
        given = options.read_values(self._spec, start_params, "start_params")
        rest = self._standardizer.params(starts[0])
        return [self._standardizer.system(np.where(np.isnan(given), rest, given))]

    def fit(
        self, start_params: Any = None, maxiter: int = 1000
    ) -> SpatialResultsWrapper:
        """Maximise the likelihood.

        Parameters
        ----------
        start_params : array_like or mapping, optional
            All parameters, or some by name. By default the search runs from up to three
            starts that come from the data's moments, and the best end is kept.
        maxiter : int
            The most quasi-Newton iterations from one start.

        Returns
        -------
        CTStateSpaceResults
            With standard errors from the observed information.
        """
        maxiter, free = check_int(maxiter, "maxiter", 1), np.isnan(self._fixed)
        checks.check_estimable(self._spec, self._given, self._scaling, free)
        coordinates = Coordinates(self._standardizer, self._fixed)
        route, intervals = self._route, self._data.steps[0]
        likeness = route if self._spectrum is None else IndependentRoute(self._data)
        try:
            estimate = estimator.maximize(
                estimator.Objective(route, coordinates),
                estimator.Objective(likeness, coordinates),
                self._starts(start_params),
                checks.grid_spacing(intervals),
                maxiter,
            )
        except InadmissibleError:
            raise ValueError(
                "the data have no density at the start: fixed or start_params must leave "
                "every observation some variance, the covariance matrices positive "
                "semidefinite, rho in its interval and, for a stationary start, the drift stable"
            ) from None
        if isinstance(route, SparseRoute):
            route.release()
        results = CTStateSpaceResults(self, estimate)
        for category, text in checks.doubts(
            self._spec,
            estimate,
            intervals * self._scaling.time_scale,
            free,
            self._spectrum,
        ):
            results._warn(category, text)
        return SpatialResultsWrapper(results)
