"""The pooled mean group model."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

from sm_spatial.base.model import FromSpec, SpatialModel
from sm_spatial.base.wrapper import SpatialResultsWrapper
from sm_spatial.cointegration.core import pmg
from sm_spatial.cointegration.pmg_results import PooledMeanGroupResults
from sm_spatial.cointegration.pmg_spec import Spec, read_spec
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import EvalEnv, Missing
from sm_spatial.tools.validation import check_disp, check_int


@saveable("PooledMeanGroup")
class PooledMeanGroup(SpatialModel[Spec]):
    r"""Error-correction equations whose units share their long-run slopes.

    .. math::

        \Delta y_{it} = \phi_i (y_{i,t-1} - \theta' x_{it})
        + \sum_{j=1}^{p-1} \lambda_{ij} \Delta y_{i,t-j}
        + \sum_{j=0}^{q-1} \delta_{ij}' \Delta x_{i,t-j} + \mu_i + e_{it}

    Everything but :math:`\theta` differs by unit, the error variance too. The model
    presumes a long-run relation. Its plain intervals are too narrow; see
    ``bootstrap_conf_int`` in the results.

    Parameters
    ----------
    endog, exog : array_like
        The response and the regressors, in levels.
    entity, time : str or array_like, optional
        Each row's unit and period; not needed with an (entity, time) index. Units may
        start and end at different times, but may have no gaps.
    pooled : str or sequence of str, optional
        The terms whose long-run slope is shared; by default all.
    max_lag : int or (int, int)
        The ARDL orders p and q, which count lags of the levels. With p = 0 a unit is
        static, and its :math:`\phi_i` is -1.
    autolag : {None, "bic", "aic"}
        Choose each unit's p, and its q for each regressor, from 0 up to ``max_lag``.
        None uses exactly ``max_lag``. Either way each unit loses as many periods as the
        largest lag allowed.
    trend : {"c", "ct", "n"}
        A constant, a constant and a linear trend, or neither, for each unit.
    time_effects : bool or label
        True subtracts each period's mean across units, but not from a regressor that all
        share. A column of groups, such as countries, subtracts the mean of each group and
        period; groups of one unit are then dropped, with a warning.
    exclude : dict, optional
        Maps a unit to the terms that it leaves out, which may be missing there.
    missing : {"drop", "raise"}
        "drop" lets missing values shorten a unit's run at either end.
    cce_lags : int, optional
        Add each period's averages of the response and the regressors, at lags 0 to this,
        to every unit's short-run terms. That allows for an omitted common trend.

    See Also
    --------
    BootstrapPanelCointegration

    Notes
    -----
    The estimator is that of Pesaran, Shin and Smith (1999). For dummies and other terms
    that should get no changes, pass ``max_lag=(p, 0)``, write the changes that you want as
    ``D(x)`` in the formula, and name the long-run terms in ``pooled``.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> data = sms.datasets.simulate_cointegration(20, 60, loadings=(0, 2), rng=0)
    >>> res = sms.PooledMeanGroup.from_formula(
    ...     "y ~ x1", data, entity="unit", time="time", cce_lags=1
    ... ).fit()
    >>> res.bootstrap_conf_int(reps=99, rng=0).round(1).to_numpy().tolist()
    [[1.0, 1.0]]
    """

    trend = FromSpec()
    time_effects = FromSpec()
    max_lag = FromSpec()
    autolag = FromSpec()
    cce_lags = FromSpec()

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        entity: Any = None,
        time: Any = None,
        pooled: str | Sequence[str] | None = None,
        max_lag: int | tuple[int, int] = 1,
        autolag: Literal["aic", "bic"] | None = None,
        trend: Literal["n", "c", "ct"] = "c",
        time_effects: bool | str = False,
        exclude: Mapping[Any, Any] | None = None,
        missing: Missing = "drop",
        cce_lags: int | None = None,
    ) -> None:
        self._read(read_spec, locals())

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        entity: Any = None,
        time: Any = None,
        pooled: str | Sequence[str] | None = None,
        max_lag: int | tuple[int, int] = 1,
        autolag: Literal["aic", "bic"] | None = None,
        trend: Literal["n", "c", "ct"] = "c",
        time_effects: bool | str = False,
        exclude: Mapping[Any, Any] | None = None,
        subset: Any = None,
        eval_env: EvalEnv = None,
        missing: Missing = "drop",
        cce_lags: int | None = None,
    ) -> Self:
        """Build the model from a formula such as ``"y ~ x1 + x2"``.

        Parameters
        ----------
        formula : str
            The long-run relation, in levels; the model adds lags and differences.
        data : DataFrame or PanelData
        entity, time, pooled, max_lag, autolag, trend, time_effects, exclude, missing, cce_lags
            As in the constructor.
        subset, eval_env : optional
            As in statsmodels. Lags come from within the subset.

        Returns
        -------
        PooledMeanGroup
        """
        return cls._from_formula(locals())

    def fit(
        self, start_params: Any = None, maxiter: int = 500, *, disp: bool = False
    ) -> SpatialResultsWrapper:
        """Maximise the likelihood from several starts, and keep the highest maximum.

        The starts are the mean and the median of the units' own slopes, pooled within
        OLS, and the slopes of units that span their range.

        Parameters
        ----------
        start_params : array_like, dict or Series, optional
            One more start for the pooled slopes.
        maxiter : int
            The most iterations from each start.
        disp : bool
            Accepted for statsmodels' sake, and must be false: a fit prints nothing.

        Returns
        -------
        PooledMeanGroupResults
        """
        check_disp(disp)
        maxiter = check_int(maxiter, "maxiter", 1)
        spec = self._spec
        sample = self._sample
        starts = [] if start_params is None else [spec.read_start(start_params)]
        endog = sample.endog[spec.rows, 0]
        equations = spec.equations(sample)
        n_params = len(spec.param_names)
        fit = pmg.estimate(equations, endog, spec.pooled, starts, maxiter, n_params)
        return PooledMeanGroupResults(self, fit)._published()
