"""The pooled mean group model."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from sm_spatial.base.results import SpatialResultsWrapper
from sm_spatial.cointegration.core import pmg
from sm_spatial.cointegration.core.series import deterministic_terms
from sm_spatial.cointegration.pmg_results import PooledMeanGroupResults
from sm_spatial.cointegration.unit_model import UnitModel, columns_of
from sm_spatial.inputs.source import Sample, Source
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import EvalEnv, FloatArray, IntArray, Missing
from sm_spatial.tools.validation import as_tuple, check_choice, check_int, list_some

_MOST_CANDIDATES = 100_000


@saveable("PooledMeanGroup")
class PooledMeanGroup(UnitModel):
    r"""Error-correction equations whose units share their long-run slopes.

    .. math::

        \Delta y_{it} = \phi_i (y_{i,t-1} - \theta' x_{it})
        + \sum_{j=1}^{p-1} \lambda_{ij} \Delta y_{i,t-j}
        + \sum_{j=0}^{q-1} \delta_{ij}' \Delta x_{i,t-j} + \mu_i + e_{it}

    Everything but :math:`\theta` differs by unit, the error variance too. The model
    presumes a long-run relation and independent units.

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
    time_effects : bool
        Subtract each period's mean across units. A regressor that is common to all
        units is left as it is.
    exclude : dict, optional
        Maps a unit to the terms that it leaves out, which may be missing there.
    missing : {"drop", "raise"}
        "drop" lets missing values shorten a unit's run at either end.

    See Also
    --------
    BootstrapPanelCointegration

    Notes
    -----
    The estimator is that of Pesaran, Shin and Smith (1999).
    """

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
        time_effects: bool = False,
        exclude: Mapping[Any, Any] | None = None,
        missing: Missing = "drop",
    ) -> None:
        limits = [check_int(lag, "max_lag") for lag in as_tuple(max_lag)]
        if len(limits) not in (1, 2):
            raise ValueError(
                f"max_lag must be one order or a pair (p, q); got {max_lag}"
            )
        self.max_lag = (limits[0], limits[-1])
        self.autolag = check_choice(autolag, "autolag", (None, "aic", "bic"))
        source = Source.from_arrays(endog, exog)
        sample = self._read(source, entity, time, trend, time_effects, exclude, missing)
        if len(self.entities) < 2:
            raise ValueError("pooling needs at least two units")
        regressors = sample.design.exog_names
        self._pooled = columns_of(
            regressors if pooled is None else pooled, "pooled", sample
        )
        if not self._pooled.any():
            raise ValueError(
                "pooled is empty; for the mean group estimator, see the results' mean_group"
            )
        # The orders decide which parameters there are, so they cannot wait for fit().
        self._orders = np.tile(self._largest_orders(), (len(self.entities), 1))
        self._orders[:, 1:] *= self._uses
        self._check_units()
        if autolag is not None:
            self._orders = self._select_orders(autolag)
        names = [*regressors, "ec", *self._short_run_names()]
        super().__init__(sample, self._usable_rows(), names)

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
            The long-run relation, in levels; the model adds lags and differences.
        data : DataFrame or PanelData
        entity, time, pooled, max_lag, autolag, trend, time_effects, exclude, missing
            As in the constructor.
        subset, eval_env : optional
            As in statsmodels. Lags come from within the subset.

        Returns
        -------
        PooledMeanGroup
        """
        return cls(
            Source.from_formula(formula, data, subset, eval_env),
            entity=entity,
            time=time,
            pooled=pooled,
            max_lag=max_lag,
            autolag=autolag,
            trend=trend,
            time_effects=time_effects,
            exclude=exclude,
            missing=missing,
        )

    def _largest_orders(self) -> IntArray:
        return np.repeat(self.max_lag, [1, self._uses.shape[1]])

    @property
    def _lost(self) -> int:
        return max(1, *self.max_lag)

    def _usable_rows(self) -> Any:
        return self._complete & (self._ages(self._sample.panel) >= self._lost)

    @property
    def _terms(self) -> list[tuple[int, int]]:
        return pmg.short_run_terms(self._orders.max(axis=0))

    def _short_run_names(self) -> list[str]:
        variables = self._design.endog_names + self._design.exog_names
        names = [f"L{lag}." * bool(lag) + f"D.{variables[v]}" for v, lag in self._terms]
        return names + self._deterministic_names

    def _columns(self, sample: Sample) -> tuple[FloatArray, ...]:
        """On every row: the response, its lag, the regressors and the short-run terms."""
        panel, values = sample.panel, self._adjusted(sample)
        lagged = panel.lag(values)
        changes = values - lagged
        terms = [
            panel.lag(changes[:, v], lag) if lag else changes[:, v]
            for v, lag in self._terms
        ]
        fixed = deterministic_terms(self._ages(panel), len(self._deterministic_names))
        return (
            values[:, 0],
            lagged[:, 0],
            values[:, 1:],
            np.column_stack([*terms, fixed]),
        )

    def _build_equations(self) -> list[pmg.Equation]:
        rows, fixed = self._usable_rows(), len(self._deterministic_names)
        cuts, terms = np.cumsum(self._lengths - self._lost)[:-1], self._terms
        parts = [np.split(part[rows], cuts) for part in self._columns(self._sample)]
        return [
            pmg.Equation(
                y - lag,
                lag,
                x,
                w,
                uses,
                pmg.terms_kept(terms, orders, fixed),
                not orders[0],
            )
            for y, lag, x, w, uses, orders in zip(
                *parts, self._uses, self._orders, strict=True
            )
        ]

    @cached_property
    def _equations(self) -> list[pmg.Equation]:
        return self._build_equations()

    def _check_units(self) -> None:
        fixed = len(self._deterministic_names)
        count = self._orders.sum(axis=1) + self._uses.sum(axis=1) + fixed
        self._require_periods(
            count + self._lost + 1, f"an ARDL model of orders {self.max_lag}"
        )
        short_run = np.array(self._short_run_names(), dtype=object)
        levels = np.array(self._design.exog_names, dtype=object)
        lag_name = f"L1.{self._design.endog_names[0]}"
        for unit, eq in enumerate(self._build_equations()):
            # Deterministic terms go first, so that the blame falls on a regressor.
            w, names = eq.w[:, eq.kept][:, ::-1], short_run[eq.kept][::-1]
            columns = [w[:, :fixed], eq.x[:, eq.uses], w[:, fixed:]]
            labels = [*names[:fixed], *levels[eq.uses], *names[fixed:]]
            y = eq.dy + eq.y_lag
            self._check_regression(
                unit, np.hstack(columns[:2]), labels[: fixed + eq.uses.sum()], y
            )
            if not eq.static:
                columns.append(eq.y_lag[:, None])
                labels.append(lag_name)
            self._check_regression(unit, np.hstack(columns), labels, y)

    def _select_orders(self, criterion: str) -> IntArray:
        largest, fixed = self._orders.max(axis=0), len(self._deterministic_names)
        count = np.prod(largest + 1.0)
        if count > _MOST_CANDIDATES:
            raise ValueError(
                f"autolag would compare {count:,.0f} models for each unit; lower max_lag "
                "or pass autolag=None"
            )
        return np.array(
            [
                pmg.select_orders(eq, largest, fixed, criterion)
                for eq in self._build_equations()
            ]
        )

    def _read_start(self, start: Any) -> FloatArray:
        names = list(np.array(self._design.exog_names, dtype=object)[self._pooled])
        if isinstance(start, Mapping | pd.Series):
            start = [start.get(name, np.nan) for name in names]
        values = np.atleast_1d(np.asarray(start, dtype=float))
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise ValueError(
                f"start_params must hold a finite value for each of {list_some(names)}"
            )
        return values

    def fit(
        self, start_params: Any = None, maxiter: int = 500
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

        Returns
        -------
        PooledMeanGroupResults
        """
        maxiter = check_int(maxiter, "maxiter", 1)
        extra = [] if start_params is None else [self._read_start(start_params)]
        nothing = (np.zeros_like(self._pooled), np.empty(0), np.empty((0, 0)))
        separate = [pmg.unit_estimates(eq, *nothing)[:2] for eq in self._equations]
        params, bse = np.array(separate).swapaxes(0, 1)
        likelihood = pmg.Likelihood(self._equations, self._pooled)
        starts = pmg.starting_values(
            likelihood, params[:, np.flatnonzero(self._pooled)]
        )
        ends = [likelihood.climb(start, maxiter) for start in starts + extra]
        return SpatialResultsWrapper(
            PooledMeanGroupResults(self, likelihood, ends, params, bse)
        )
