"""The continuous-time state space model."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from sm_spatial.base.model import FromSpec, SpatialModel
from sm_spatial.base.wrapper import SpatialResultsWrapper
from sm_spatial.continuous.core.estimator import estimate
from sm_spatial.continuous.core.problem import deviance
from sm_spatial.continuous.core.system import InadmissibleError
from sm_spatial.continuous.refusals import (
    check_estimable,
    check_missing_cells,
    check_robust,
    check_shocks,
)
from sm_spatial.continuous.results import CTStateSpaceResults
from sm_spatial.continuous.spec import Spec, read_spec, read_values
from sm_spatial.tools.parallel import progress_bar
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import EvalEnv, FloatArray, Missing
from sm_spatial.tools.validation import check_choice, check_disp, check_int


@saveable("CTStateSpace")
class CTStateSpace(SpatialModel[Spec]):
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
        The inputs, each held until the unit's next row. The constant is implied.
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
    time_effects : bool or str
        Give each wave and variable a free mean, so that a cycle common to all units does
        not pass for spatial dependence. A column of groups, such as countries, gives each
        group its own. The means are integrated out of the likelihood, and replace the
        intercepts, initial means and offsets. The units must share a grid of times.
    fixed : mapping, optional
        Values of parameters, by their names in ``param_names``.
    missing : {"drop", "raise"}
        Whether responses may be missing. Inputs may only from a unit's last response on.

    Attributes
    ----------
    states, param_names : list of str
    fixed : dict
        Every parameter that is not estimated.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> states = sms.datasets.load_us_states()
    >>> w = sms.datasets.load_us_states_weights().normalize("row")
    >>> res = sms.CTStateSpace.from_formula(
    ...     "unemp ~ 1", states, w, entity="state", time="year",
    ...     time_effects=True, random_intercepts=["unemp"],
    ... ).fit(method="shocks", cov_type="robust")
    >>> bool(res.conf_int().loc["rho", 0] > 0)
    True
    """

    weights = FromSpec()
    states = FromSpec()
    fixed = FromSpec()
    time_effects = FromSpec()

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
        time_effects: Any = False,
        fixed: Mapping[str, float] | None = None,
        missing: Missing = "drop",
    ) -> None:
        self._read(read_spec, locals())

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
        time_effects: Any = False,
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
        indicators, initial, time_effects, fixed, missing
            See the class.
        subset, eval_env
            As in statsmodels.

        Returns
        -------
        CTStateSpace
        """
        return cls._from_formula(locals())

    def loglike(self, params: Any) -> float:
        """The exact log-likelihood; with period effects, the restricted one.

        Parameters
        ----------
        params : array_like or mapping
            In the order of ``param_names``, or by name.

        Returns
        -------
        float
            Minus infinity where the parameters give the data no density.
        """
        system = self._spec.read_params(params)
        problem = self._problem
        try:
            value, _ = deviance(problem.route, problem.form, system, False)
        except InadmissibleError:
            return -np.inf
        return problem.to_loglike(value)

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
        system = self._spec.read_params(params)
        problem = self._problem
        try:
            _, slopes = deviance(problem.route, problem.form, system, True)
        except InadmissibleError as error:
            raise ValueError(f"there is no likelihood at params: {error}") from None
        assert slopes is not None
        score = -problem.standardizer.score(slopes) / 2
        return np.where(self._spec.free, score, np.nan)

    def fit(
        self,
        start_params: Any = None,
        maxiter: int = 1000,
        *,
        method: Literal["ml", "shocks"] = "ml",
        cov_type: Literal["observed", "robust"] = "observed",
        progress: bool | None = None,
        disp: bool = False,
    ) -> SpatialResultsWrapper:
        """Maximise the likelihood.

        Parameters
        ----------
        start_params : array_like or mapping, optional
            All parameters, or some by name. By default the search runs from up to three
            starts that come from the data's moments, and the best end is kept. Under
            uneven times one more looks for a fast cycle.
        maxiter : int
            The most quasi-Newton iterations from one start.
        method : {"ml", "shocks"}
            The likelihood's rho mixes the clustering of the first wave and of the random
            intercepts with that of the shocks. ``"shocks"`` takes rho from the shocks
            alone, allowing unequal variances, and maximises over the other parameters.
            It needs weights, and all that the sandwich needs.
        cov_type : {"observed", "robust"}
            The inverse observed information, or a sandwich that allows shocks with heavy
            tails and variances that differ over units. With weights the sandwich needs a
            model without measurement error, and under ``time_effects=True``
            row-standardised weights.
        progress : bool or None
            Count the evaluations and factorisations on standard error.
            None waits three seconds, and needs a terminal or a notebook.
        disp : bool
            Must be false; accepted as in statsmodels.

        Returns
        -------
        CTStateSpaceResults

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data, w = sms.datasets.simulate_continuous_panel(100, rng=0)
        >>> model = sms.CTStateSpace.from_formula(
        ...     "y1 + y2 ~ u1", data, w, entity="unit", time="time", random_intercepts="y2"
        ... )
        >>> model.fit(method="shocks", cov_type="robust").drift.shape
        (2, 2)
        """
        check_disp(disp)
        maxiter = check_int(maxiter, "maxiter", 1)
        spec = self._spec
        problem = self._problem
        check_estimable(problem)
        check_missing_cells(problem)
        if check_choice(method, "method", ("ml", "shocks")) == "shocks":
            check_shocks(problem)
        if check_choice(cov_type, "cov_type", ("observed", "robust")) == "robust":
            check_robust(problem)
        try:
            if start_params is None:
                starts = None
            elif isinstance(start_params, Mapping | pd.Series):
                starts = problem.starts(
                    read_values(spec.form, start_params, "start_params")
                )
            else:
                starts = [spec.read_params(start_params)]
            with progress_bar(0, "Likelihoods", progress) as bar:
                fit = estimate(problem, starts, maxiter, cov_type, method, bar.update)
        except InadmissibleError:
            raise ValueError(
                "the data have no density at the start: fixed or start_params must leave "
                "every observation some variance, the covariance matrices positive "
                "semidefinite, rho in its interval and, for a stationary start, the drift stable"
            ) from None
        return CTStateSpaceResults(self, fit)._published()
