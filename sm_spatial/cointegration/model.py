"""The bootstrap test of no cointegration in a panel of dependent units."""

from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np

from sm_spatial.base.model import FromSpec, SpatialModel
from sm_spatial.base.wrapper import SpatialResultsWrapper
from sm_spatial.cointegration.core import bootstrap
from sm_spatial.cointegration.core.bootstrap import FIXED_LAG
from sm_spatial.cointegration.results import BootstrapPanelCointegrationResults
from sm_spatial.cointegration.spec import Spec, read_block_length, read_spec
from sm_spatial.tools.exceptions import units_error
from sm_spatial.tools.parallel import Root, Work, check_reps
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import EvalEnv, Missing, Seed
from sm_spatial.tools.validation import (
    check_bool,
    check_choice,
    check_disp,
    list_some,
)


@saveable("BootstrapPanelCointegration")
class BootstrapPanelCointegration(SpatialModel[Spec]):
    r"""Test for cointegration in a panel whose units may depend on each other.

    Each unit has its own regression, :math:`y_{it} = a_i + b_i' x_{it} + e_{it}`. The
    statistics are the mean and the median of the ADF statistics of the residuals, and
    the null is that no unit is cointegrated. All units are resampled together, which
    keeps their dependence.

    Parameters
    ----------
    endog, exog : array_like
        The response and the regressors. ``trend`` supplies the constant, so a column of
        ones is optional.
    entity, time : str or array_like, optional
        Each row's unit and period; not needed with an (entity, time) index. Units may
        start and end at different times, but may have no gaps.
    trend : {"c", "ct", "n"}
        A constant, a constant and a linear trend, or neither.
    max_lag : int
        The most lagged differences in an ADF regression.
    autolag : {"t-stat", "aic", "bic", None}
        How each unit's lag is chosen, in the data and in every draw. None uses exactly
        ``max_lag``.
    time_effects : bool or label
        True subtracts each period's mean across units, but not from a regressor that all
        share. A column of groups, such as countries, subtracts the mean of each group and
        period; groups of one unit are then dropped, with a warning.
    exclude : dict, optional
        Maps a unit to the terms that it leaves out, which may be missing there.
    missing : {"drop", "raise"}
        "drop" lets missing values shorten a unit's run at either end.

    See Also
    --------
    PooledMeanGroup, sm_spatial.diagnostics.unit_root_table

    Notes
    -----
    The test rejects far too often when the errors are a random walk with noise. So a
    rejection is checked by two other tests, and warns if they do not confirm it; see
    ``checks`` in the results.

    References
    ----------
    Fachin, S. (2007). Long-run trends in internal migrations in Italy: a study in panel
    cointegration with dependent units.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> data = sms.datasets.simulate_cointegration(20, 60, loadings=(0, 2), rng=0)
    >>> res = sms.BootstrapPanelCointegration.from_formula(
    ...     "y ~ x1", data, entity="unit", time="time"
    ... ).fit(199, rng=0)
    >>> res.tests["pvalue"].to_dict()
    {'mean': 0.005, 'median': 0.005}
    """

    trend = FromSpec()
    time_effects = FromSpec()
    max_lag = FromSpec()
    autolag = FromSpec()

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        entity: Any = None,
        time: Any = None,
        trend: Literal["n", "c", "ct"] = "c",
        max_lag: int = 3,
        autolag: Literal["t-stat", "aic", "bic"] | None = "t-stat",
        time_effects: bool | str = False,
        exclude: Mapping[Any, Any] | None = None,
        missing: Missing = "drop",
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
        trend: Literal["n", "c", "ct"] = "c",
        max_lag: int = 3,
        autolag: Literal["t-stat", "aic", "bic"] | None = "t-stat",
        time_effects: bool | str = False,
        exclude: Mapping[Any, Any] | None = None,
        subset: Any = None,
        eval_env: EvalEnv = None,
        missing: Missing = "drop",
    ) -> Self:
        """Build the model from a formula such as ``"y ~ x1 + x2"``.

        Parameters
        ----------
        formula : str
            The long-run relation, in levels.
        data : DataFrame or PanelData
        entity, time, trend, max_lag, autolag, time_effects, exclude, missing
            As in the constructor.
        subset, eval_env : optional
            As in statsmodels.

        Returns
        -------
        BootstrapPanelCointegration
        """
        return cls._from_formula(locals())

    def fit(
        self,
        reps: int = 999,
        scheme: Literal["cbb", "residual"] = "cbb",
        block_length: int | None = None,
        fdb: bool = True,
        bandwidth: int | None = None,
        *,
        fixed_lag: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = False,
        disp: bool = False,
    ) -> SpatialResultsWrapper:
        """Run the bootstrap test, and estimate each unit's relation by FM-OLS.

        Parameters
        ----------
        reps : int
            The number of bootstrap draws.
        scheme : {"cbb", "residual"}
            The continuous-path block bootstrap of the differences, or a stationary
            bootstrap of the residuals' shocks, which has more power and worse size.
        block_length : int, optional
            By default a tenth of the periods, and at least 2. For "residual" it is the
            mean length, by default 1.75 times the cube root of the periods.
        fdb : bool
            Add the fast double bootstrap, which doubles the time.
        bandwidth : int, optional
            Lags in the Bartlett weights of FM-OLS and Z_alpha. By default each unit has
            ``floor(4 (T / 100) ** (2 / 9))``.
        fixed_lag : int, optional
            When lags are chosen from the data, the test is also run with this many in
            every unit: by default 2, or ``max_lag`` if that is less. It may exceed
            ``max_lag``.
        rng : int or Generator, optional
            One seed gives the same result for any ``n_jobs``.
        n_jobs : int, optional
            Workers of joblib; -1 uses all cores.
        progress : bool or None
            Show a progress bar.
            None waits three seconds, and needs a terminal or a notebook.
        disp : bool
            Accepted for statsmodels' sake, and must be false: a fit prints nothing.

        Returns
        -------
        BootstrapPanelCointegrationResults
        """
        check_disp(disp)
        reps = check_reps(reps)
        fdb = check_bool(fdb, "fdb")
        check_choice(scheme, "scheme", ("cbb", "residual"))
        spec = self._spec
        sample = self._sample
        series = spec.series(sample)
        block_length = read_block_length(block_length, scheme, series.n_periods)
        bandwidths = spec.bandwidths(bandwidth)
        fixed_lag = spec.fixed_lag(fixed_lag)
        lag = spec.max_lag if fixed_lag is None else fixed_lag
        problem = bootstrap.Problem.build(
            series, spec.max_lag, spec.autolag, min(lag, spec.max_lag)
        )
        adf, lags = problem.observed()
        # The kernel reaches a fixed lag on its way down from max_lag; a higher one runs apart.
        longer = None
        if lag > spec.max_lag:
            longer = bootstrap.Problem.build(series, lag, None, lag)
            adf[FIXED_LAG] = longer.observed()[0][FIXED_LAG]
        singular = spec.keys.entities[np.isnan(adf).any(axis=0)]
        if len(singular):
            raise units_error(
                f"the ADF regression is singular or an exact fit in unit "
                f"{list_some(singular)}: the residuals of {len(singular)} unit(s) "
                "follow their own past exactly",
                singular,
            )
        root = Root.draw(rng)
        work = Work(root, n_jobs, progress)
        how = (reps, scheme, block_length, fdb, work)
        draws = bootstrap.draw_statistics(problem, *how)
        if longer is not None:
            draws[:, FIXED_LAG] = bootstrap.draw_statistics(longer, *how)[:, FIXED_LAG]
        if np.isnan(draws[0, 0]).all():
            raise ValueError(
                "every bootstrap draw was degenerate: a regressor that seldom changes, "
                "such as a dummy, resamples to a constant; try scheme='residual'"
            )
        fit = bootstrap.estimate(
            series,
            sample.endog[spec.rows, 0],
            spec.means_of(sample.panel, spec.rows)[:, 0],
            (adf, lags),
            draws,
            scheme=scheme,
            block_length=block_length,
            fixed_lag=fixed_lag,
            bandwidths=bandwidths,
            entropy=root.entropy,
        )
        results = BootstrapPanelCointegrationResults(self, fit)
        results._work = work
        return results._published()
