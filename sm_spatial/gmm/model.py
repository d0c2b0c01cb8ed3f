"""The dynamic spatial panel model."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np

from sm_spatial.base.model import SpatialModel
from sm_spatial.base.results import SpatialResultsWrapper
from sm_spatial.gmm import regressors, selection
from sm_spatial.gmm.core import estimator, problem
from sm_spatial.gmm.core.dynamics import LagTerms
from sm_spatial.gmm.core.equations import Equation
from sm_spatial.gmm.core.errors import ErrorKind
from sm_spatial.gmm.results import DynamicSpatialGMMResults
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Sample, Source, refuse_response_on_right
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.exceptions import InstrumentWarning, WeightsWarning
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import BoolArray, EvalEnv, FloatArray, Missing
from sm_spatial.tools.validation import check_bool, check_choice, check_int, list_some
from sm_spatial.weights.align import align_weights, scaling_doubt
from sm_spatial.weights.core import SpatialWeights

LagRanges = Mapping[str, tuple[int, int | None]]


@saveable("DynamicSpatialGMM")
class DynamicSpatialGMM(SpatialModel):
    r"""A dynamic spatial panel with unit effects, estimated by GMM.

    .. math::

        y_t = c + \gamma y_{t-1} + \rho W y_t + \theta W y_{t-1} + X_t \beta
              + G (\mu + v_t)

    :math:`G` is :math:`I - \rho_e M` for moving average errors, its inverse for
    autoregressive ones, or :math:`I`. Without weights this is the Arellano-Bond model.

    Parameters
    ----------
    endog, exog : array_like
        The response and the regressors, one row a unit and period. See
        :meth:`from_formula` for the usual way in.
    weights : SpatialWeights, optional
        :math:`W`. It needs a balanced panel.
    entity, time : str or array_like, optional
        The keys of the rows; by default an (entity, time) MultiIndex.
    lags : int
        Time lags of the response: ``L1.y``, ``L2.y`` and so on.
    spatial_lag, spacetime_lag : bool
        With weights, whether to include ``W.y`` and ``W.L1.y``.
    errors : {"sma", "sar", "iid"}, optional
        By default "sma" with weights and "iid" without. Under "sma" a *negative*
        :math:`\rho_e` is positive dependence.
    error_weights : SpatialWeights, optional
        :math:`M`; by default :math:`W`.
    exogenous, endogenous : sequence of str
        Regressors are predetermined unless listed. A variable's name covers all its
        terms (``x``, ``L1.x``, ``W.x``, ``I(x**2)``); a term's name covers that term. An
        interaction is endogenous if one part is, and exogenous if all are.
    time_effects : bool
        Add period dummies, as regressors and instruments.
    instrument_lags : int or None
        How many lags of each variable are instruments; None takes all.
    collapse : bool
        One column for each variable and lag, or also for each period.
    transform : {"difference", "fod"}
        Remove the unit effects by first differences or forward orthogonal deviations.
    system : bool
        Add the level equations. With weights it needs ``errors="iid"``.
    system_constant : bool
        Give the level equations an intercept, as they always have with time effects.
        Without one they are valid only if the constant is zero or their instruments
        have mean zero.
    spatial_instruments : int, optional
        The highest power of :math:`W` applied to the instruments: by default 1 when the
        model has a spatial lag of y, else 0.
    exogenous_instruments : {"own", "all"}
        An exogenous regressor instruments itself, or lends its level in every period to
        every equation.
    instruments : str, sequence of str, DataFrame or array, optional
        External instruments, transformed like the regressors: formula terms, or values
        on the rows of the data.
    gmm_instruments : dict, optional
        ``{name: (first, last)}``: use those lags of a variable's level, where ``last``
        may be None. It overrides the lags of a variable in the model, or adds another.
    missing : {"drop", "raise"}
        Whether a missing value is a gap or an error.

    References
    ----------
    Fingleton, B. (2019). Italexit, is it another Brexit?
    """

    _data_attributes = ("_sources",)

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        weights: Any = None,
        *,
        entity: Any = None,
        time: Any = None,
        lags: int = 1,
        spatial_lag: bool = True,
        spacetime_lag: bool = True,
        errors: ErrorKind | None = None,
        error_weights: Any = None,
        exogenous: Sequence[str] = (),
        endogenous: Sequence[str] = (),
        time_effects: bool = False,
        instrument_lags: int | None = 3,
        collapse: bool = True,
        transform: Literal["difference", "fod"] = "difference",
        system: bool = False,
        system_constant: bool = False,
        spatial_instruments: int | None = None,
        exogenous_instruments: Literal["own", "all"] = "own",
        instruments: Any = None,
        gmm_instruments: LagRanges | None = None,
        missing: Missing = "drop",
    ) -> None:
        self._lag_terms = LagTerms(
            check_int(lags, "lags"),
            check_bool(spatial_lag, "spatial_lag") and weights is not None,
            check_bool(spacetime_lag, "spacetime_lag") and weights is not None,
        )
        self.time_effects = check_bool(time_effects, "time_effects")
        self.collapse = check_bool(collapse, "collapse")
        self.transform = check_choice(transform, "transform", ("difference", "fod"))
        self.system = check_bool(system, "system")
        if check_bool(system_constant, "system_constant") and not system:
            raise ValueError(
                "system_constant needs system=True; differences remove a constant"
            )
        self._has_intercept = system and (system_constant or time_effects)
        self.instrument_lags = (
            None
            if instrument_lags is None
            else check_int(instrument_lags, "instrument_lags", 1)
        )
        self.errors = _error_kind(errors, weights, error_weights, system)

        source = Source.from_arrays(endog, exog)
        panel = source.index(entity, time)
        self.weights = self._align(weights, panel, "weights")
        self.error_weights = self._align(error_weights, panel, "error weights")
        if self.error_weights is None and self.errors != "iid":
            self.error_weights = self.weights
        sample = source.evaluate(
            panel,
            self._matrix,
            missing=missing,
            drop_intercept=True,
            response_lags=self._lag_terms.depth,
        )
        refuse_response_on_right(
            sample,
            "its lags enter through the keywords lags, spatial_lag and spacetime_lag",
        )
        self._regressors, variables = regressors.describe_columns(sample)
        (response,) = sample.design.endog_names
        if self.weights is not None or self.error_weights is not None:
            problem.require_balance(panel, {response: sample.endog[:, 0], **variables})

        listed = regressors.SourceList(
            self._matrix,
            self._spatial_order(spatial_instruments),
            self.instrument_lags,
            regressors.check_lag_ranges(gmm_instruments),
        )
        all_periods = (
            check_choice(exogenous_instruments, "exogenous_instruments", ("own", "all"))
            == "all"
        )
        self._statuses = selection.list_own(
            listed,
            sample,
            self._lag_terms,
            self._regressors,
            variables,
            exogenous,
            endogenous,
            all_periods,
        )
        self._statuses["external instruments"] = selection.list_external(
            listed, source, sample, variables, instruments, missing
        )
        self._sources: Any = list(listed)
        self._finish(sample)
        asked = [*self._statuses["external instruments"], *listed.ranges]
        groups = {instrument.group for instrument in self._instruments}
        if idle := [name for name in asked if name not in groups]:
            self._warn(
                InstrumentWarning,
                f"{list_some(idle)} adds no instrument: it does not vary over time, its "
                "lags lie before the sample, or the other instruments explain it",
            )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        weights: Any = None,
        *,
        entity: Any = None,
        time: Any = None,
        lags: int = 1,
        spatial_lag: bool = True,
        spacetime_lag: bool = True,
        errors: ErrorKind | None = None,
        error_weights: Any = None,
        exogenous: Sequence[str] = (),
        endogenous: Sequence[str] = (),
        time_effects: bool = False,
        instrument_lags: int | None = 3,
        collapse: bool = True,
        transform: Literal["difference", "fod"] = "difference",
        system: bool = False,
        system_constant: bool = False,
        spatial_instruments: int | None = None,
        exogenous_instruments: Literal["own", "all"] = "own",
        instruments: Any = None,
        gmm_instruments: LagRanges | None = None,
        subset: Any = None,
        eval_env: EvalEnv = None,
        missing: Missing = "drop",
    ) -> "DynamicSpatialGMM":
        """Build the model from a formula. The other options are those of the class.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x1 + L(x1) + W(x2)"``. Leave the lags of y to the keywords.
        data : DataFrame or PanelData
            One row a unit and period, in any order.
        weights : SpatialWeights, optional
            Matched to the data by id.
        subset, eval_env
            As in statsmodels.

        Returns
        -------
        DynamicSpatialGMM
        """
        return cls(
            Source.from_formula(formula, data, subset, eval_env),
            None,
            weights,
            entity=entity,
            time=time,
            lags=lags,
            spatial_lag=spatial_lag,
            spacetime_lag=spacetime_lag,
            errors=errors,
            error_weights=error_weights,
            exogenous=exogenous,
            endogenous=endogenous,
            time_effects=time_effects,
            instrument_lags=instrument_lags,
            collapse=collapse,
            transform=transform,
            system=system,
            system_constant=system_constant,
            spatial_instruments=spatial_instruments,
            exogenous_instruments=exogenous_instruments,
            instruments=instruments,
            gmm_instruments=gmm_instruments,
            missing=missing,
        )

    @property
    def _matrix(self) -> Any:
        return None if self.weights is None else self.weights._spectrum.product_form

    @property
    def _spectrum(self) -> Spectrum | None:
        return None if self.weights is None else self.weights._spectrum

    @property
    def _error_spectrum(self) -> Spectrum | None:
        return None if self.error_weights is None else self.error_weights._spectrum

    def _align(
        self, weights: Any, panel: PanelIndex, name: str
    ) -> SpatialWeights | None:
        if weights is None:
            return None
        aligned = align_weights(weights, panel, name=name)
        if aligned.n_links == 0:
            raise ValueError(f"the {name} have no links")
        if doubt := scaling_doubt(aligned, name):
            self._warn(WeightsWarning, doubt)
        return aligned

    def _spatial_order(self, requested: int | None) -> int:
        if requested is None:
            return int(self._lag_terms.spatial or self._lag_terms.spacetime)
        if check_int(requested, "spatial_instruments") and self.weights is None:
            raise ValueError("spatial_instruments needs weights")
        return requested

    def _equations(
        self, sample: Sample
    ) -> tuple[FloatArray, BoolArray, list[Equation]]:
        """The data in levels, their complete cells, and the equations that those allow."""
        data = problem.level_grid(sample, self._lag_terms, self._matrix)
        complete = np.asarray(~np.isnan(data).any(axis=2))
        return (
            data,
            complete,
            problem.choose_equations(complete, self.transform, self.system),
        )

    def _finish(self, sample: Sample) -> None:
        """Settle the equations and the parameters' names."""
        panel = sample.panel
        data, complete, equations = self._equations(sample)
        self._level_periods = panel.labels_at(np.flatnonzero(complete.any(axis=1)))
        self._dummy_ticks = (
            problem.identified_periods(complete, equations)
            if self.time_effects
            else np.empty(0, int)
        )
        self._dummy_periods = panel.labels_at(self._dummy_ticks)
        names = (
            self._lag_terms.names(*sample.design.endog_names) + sample.design.exog_names
        )
        names += ["Intercept"] * self._has_intercept
        names += [
            f"{panel.periods.name or 'time'}.{label}"
            for label in self._dummy_periods.astype(str)
        ]
        if not names:
            raise ValueError("the model has no coefficients; add a lag or a regressor")
        rows = complete[panel.tick, panel.unit]
        if not self.system:
            rows &= (panel.tick > 0) & complete[panel.tick - 1, panel.unit]
        super().__init__(sample, rows, names)
        own = [e.present for e in equations if e.in_levels == self.system]
        self.nobs = int(np.sum(own))
        self.n_groups = int(np.any(own, axis=0).sum())
        if self.n_groups < 2:
            raise ValueError("only one unit has enough periods; GMM needs many units")
        self._n_periods = int((~np.isnan(data[..., 0])).any(axis=1).sum())
        self._problem, self._instruments = problem.build_problem(
            data,
            names,
            self._deterministic(panel),
            equations,
            self._sources,
            self.collapse,
        )

    def _deterministic(self, panel: PanelIndex) -> FloatArray:
        """The intercept and the period dummies, on a panel's calendar."""
        dummies = np.zeros((panel.n_ticks, len(self._dummy_periods)))
        if dummies.size:
            place = self._dummy_periods.get_indexer(
                panel.labels_at(np.arange(panel.n_ticks))
            )
            dummies[place >= 0, place[place >= 0]] = 1
        return np.hstack([np.ones((panel.n_ticks, int(self._has_intercept))), dummies])

    @cached_property
    def _problem(self) -> estimator.Problem:
        """The estimator's arrays; rebuilt here after loading."""
        sample = self._sample
        data, _, equations = self._equations(sample)
        return problem.build_problem(
            data,
            self.param_names,
            self._deterministic(sample.panel),
            equations,
            self._sources,
            self.collapse,
        )[0]

    def fit(
        self, steps: int = 2, cov_type: Literal["robust", "uncorrected"] = "robust"
    ) -> SpatialResultsWrapper:
        """Estimate the model.

        Parameters
        ----------
        steps : {1, 2}
            One-step GMM, or two-step with the efficient weight.
        cov_type : {"robust", "uncorrected"}
            "robust" allows any variance and serial pattern within a unit, and after two
            steps includes Windmeijer's correction. "uncorrected" assumes iid shocks after
            one step; after two it is far too small when instruments are many.

        Returns
        -------
        DynamicSpatialGMMResults
        """
        check_choice(check_int(steps, "steps"), "steps", (1, 2))
        robust = (
            check_choice(cov_type, "cov_type", ("robust", "uncorrected")) == "robust"
        )
        if self.system and steps == 1 and not robust:
            raise ValueError(
                "one-step system GMM has no uncorrected covariance, as its weight ignores the "
                "unit effects; use cov_type='robust'"
            )
        try:
            estimates = estimator.estimate(
                self._problem, self.errors, self._error_spectrum, steps, robust
            )
        except np.linalg.LinAlgError as error:
            raise ValueError(
                f"{error}; use other instrument_lags, or remove a nearly collinear regressor"
            ) from error
        return SpatialResultsWrapper(
            DynamicSpatialGMMResults(self, estimates, steps, cov_type)
        )


def _error_kind(
    errors: ErrorKind | None, weights: Any, error_weights: Any, system: bool
) -> ErrorKind:
    spatial = weights is not None or error_weights is not None
    kind = check_choice(errors, "errors", (None, "sma", "sar", "iid")) or (
        "sma" if spatial else "iid"
    )
    if kind != "iid" and not spatial:
        raise ValueError(f"errors={kind!r} needs weights or error_weights")
    if kind == "iid" and error_weights is not None:
        raise ValueError("error_weights has no use with errors='iid'")
    if kind != "iid" and system:
        raise ValueError(
            f"system GMM is not derived for errors={kind!r}; pass errors='iid' or system=False"
        )
    return kind
