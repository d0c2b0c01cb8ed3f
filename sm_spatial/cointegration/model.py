"""The bootstrap test of no cointegration in a panel of dependent units."""

from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np

from sm_spatial.base.results import SpatialResultsWrapper
from sm_spatial.cointegration.core import bootstrap, longrun
from sm_spatial.cointegration.core.series import deterministic_terms
from sm_spatial.cointegration.results import BootstrapPanelCointegrationResults
from sm_spatial.cointegration.unit_model import UnitModel
from sm_spatial.inputs.source import Source
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import EvalEnv, IntArray, Missing, Seed
from sm_spatial.tools.validation import (
    check_bool,
    check_choice,
    check_int,
    list_some,
)


@saveable("BootstrapPanelCointegration")
class BootstrapPanelCointegration(UnitModel):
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
    time_effects : bool
        Subtract each period's mean across units. A regressor that is common to all
        units is left as it is.
    exclude : dict, optional
        Maps a unit to the terms that it leaves out, which may be missing there.
    missing : {"drop", "raise"}
        "drop" lets missing values shorten a unit's run at either end.

    See Also
    --------
    PooledMeanGroup, sm_spatial.diagnostics.unit_root_table

    Notes
    -----
    The test rejects far too often when the errors have a negative moving-average root.
    Compare ``tests`` with ``fixed_lag_tests`` in the results.

    References
    ----------
    Fachin, S. (2007). Long-run trends in internal migrations in Italy: a study in panel
    cointegration with dependent units.
    """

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
        time_effects: bool = False,
        exclude: Mapping[Any, Any] | None = None,
        missing: Missing = "drop",
    ) -> None:
        self.max_lag = check_int(max_lag, "max_lag")
        self.autolag = check_choice(autolag, "autolag", bootstrap.LAG_RULES)
        source = Source.from_arrays(endog, exog)
        sample = self._read(source, entity, time, trend, time_effects, exclude, missing)
        names = self._deterministic_names + sample.design.exog_names
        super().__init__(sample, self._complete, names)
        self._check_units()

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
        time_effects: bool = False,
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
        return cls(
            Source.from_formula(formula, data, subset, eval_env),
            entity=entity,
            time=time,
            trend=trend,
            max_lag=max_lag,
            autolag=autolag,
            time_effects=time_effects,
            exclude=exclude,
            missing=missing,
        )

    def _check_units(self) -> None:
        # Always with a constant: FM-OLS needs the regressors' differences to have full
        # rank, on the rows after the first.
        fixed = max(self._series.n_deterministic, 1)
        needed = np.maximum(2 * self.max_lag + 3, self._uses.sum(axis=1) + fixed + 3)
        self._require_periods(needed, f"the test with max_lag={self.max_lag}")
        names = np.array(self._design.exog_names, dtype=object)
        for unit, uses in enumerate(self._uses):
            values = self._series.unit(unit)[1:]
            terms = deterministic_terms(np.arange(len(values)), fixed)
            exog = np.hstack([terms, values[:, 1:][:, uses]])
            self._check_regression(
                unit, exog, [""] * fixed + [*names[uses]], values[:, 0]
            )

    def _bandwidths(self, bandwidth: int | None) -> IntArray:
        if bandwidth is None:
            return longrun.default_bandwidth(self._lengths)
        bandwidths = np.full(len(self._lengths), check_int(bandwidth, "bandwidth"))
        self._require_periods(bandwidths + 2, f"bandwidth={bandwidth}")
        return bandwidths

    def _block_length(self, block_length: int | None, scheme: str) -> int:
        n_periods = self._series.n_periods
        if block_length is None:
            return bootstrap.default_block_length(scheme, n_periods)
        if check_int(block_length, "block_length", 1) > n_periods - 2:
            raise ValueError(
                f"block_length must be at most {n_periods - 2} with {n_periods} periods, "
                f"or nothing is left to resample; got {block_length}"
            )
        return int(block_length)

    def _fixed_lag(self, fixed_lag: int | None) -> int | None:
        if self.autolag is None or self.max_lag == 0:
            if fixed_lag is not None:
                raise ValueError(
                    "fixed_lag checks lags that were chosen from the data, but this "
                    f"model fixes them at {self.max_lag}"
                )
            return None
        if fixed_lag is None:
            return min(2, self.max_lag)
        if check_int(fixed_lag, "fixed_lag") > self.max_lag:
            raise ValueError(
                f"fixed_lag must be at most max_lag={self.max_lag}; got {fixed_lag}"
            )
        return int(fixed_lag)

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
        progress: bool = False,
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
            every unit: by default 2, or ``max_lag`` if that is less.
        rng : int or Generator, optional
            One seed gives the same result for any ``n_jobs``.
        n_jobs : int, optional
            Workers of joblib; -1 uses all cores.
        progress : bool
            Show a progress bar.

        Returns
        -------
        BootstrapPanelCointegrationResults
        """
        reps, fdb = check_int(reps, "reps", 1), check_bool(fdb, "fdb")
        check_choice(scheme, "scheme", ("cbb", "residual"))
        require_memory(160.0 * reps, f"a bootstrap of {reps:,} draws", "lower reps")
        block_length = self._block_length(block_length, scheme)
        bandwidths, fixed_lag = self._bandwidths(bandwidth), self._fixed_lag(fixed_lag)
        problem = bootstrap.Problem.build(
            self._series,
            self.max_lag,
            self.autolag,
            self.max_lag if fixed_lag is None else fixed_lag,
        )
        adf, lags = problem.observed()
        singular = np.isnan(adf).any(axis=0)
        if singular.any():
            raise ValueError(
                "the ADF regression is singular or an exact fit in unit "
                f"{list_some(self.entities[singular])}: the residuals follow their own "
                "past exactly"
            )
        draws = bootstrap.draw_statistics(
            problem,
            reps,
            scheme,
            block_length,
            fdb,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )
        if np.isnan(draws[0, 0]).all():
            raise ValueError(
                "every bootstrap draw was degenerate: a regressor that seldom changes, "
                "such as a dummy, resamples to a constant; try scheme='residual'"
            )
        return SpatialResultsWrapper(
            BootstrapPanelCointegrationResults(
                self, adf, lags, draws, scheme, block_length, fixed_lag, bandwidths
            )
        )
