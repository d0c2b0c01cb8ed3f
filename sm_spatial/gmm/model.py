"""The dynamic spatial panel model."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np

from sm_spatial.base.model import FromSpec, SpatialModel
from sm_spatial.base.wrapper import SpatialResultsWrapper
from sm_spatial.gmm.core import estimator, quadratic
from sm_spatial.gmm.core.errors import ErrorKind
from sm_spatial.gmm.options import refuse_linear_options
from sm_spatial.gmm.reading import read_spec
from sm_spatial.gmm.results import DynamicSpatialGMMResults
from sm_spatial.gmm.spec import Spec
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import EvalEnv, Missing
from sm_spatial.tools.validation import check_bool, check_choice, check_disp, check_int

LagRanges = Mapping[str, tuple[int, int | None]]


@saveable("DynamicSpatialGMM")
class DynamicSpatialGMM(SpatialModel[Spec]):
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
        :math:`W`. See ``holes`` if the panel is not balanced.
    entity, time : str or array_like, optional
        The keys of the rows; by default an (entity, time) MultiIndex.
    lags : int
        Time lags of the response: ``L1.y``, ``L2.y`` and so on.
    spatial_lag, spacetime_lag : bool
        With weights, whether to include ``W.y`` and ``W.L1.y``; by default both. For a
        static model pass ``lags=0`` and ``spacetime_lag=False``.
    errors : {"sma", "sar", "iid"}, optional
        By default "sma" with weights and "iid" without. Under "sma" a *negative*
        :math:`\rho_e` is positive dependence.
    error_weights : SpatialWeights, optional
        :math:`M`; by default :math:`W`.
    exogenous, endogenous : sequence of str
        Regressors are predetermined unless listed. A variable's name covers all its
        terms (``x``, ``L1.x``, ``W.x``, ``I(x**2)``); a term's name covers that term. An
        interaction is endogenous if one part is, and exogenous if all are.
    time_effects : bool or str, optional
        True adds period dummies, as regressors and instruments. With quadratic moments, a
        column such as "country" gives each group an effect in each period; those are not
        among the parameters. Left unset it is False, but a model with a spatial lag warns.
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
        An exogenous regressor instruments itself, or gives its level in every period to
        every equation.
    instruments : str, sequence of str, DataFrame or array, optional
        External instruments, transformed like the regressors: formula terms, or values
        on the rows of the data.
    gmm_instruments : dict, optional
        ``{name: (first, last)}``: use those lags of a variable's level, where ``last``
        may be None. It overrides the lags of a variable in the model, or adds another.
    moments : {"linear", "quadratic"}
        "linear" uses lagged levels as instruments, as the paper does; they are often
        weak for :math:`\rho`. "quadratic" adds that the shocks are uncorrelated across
        units, which is far more precise but relies on ``errors`` being right. It always
        uses orthogonal deviations and its own instruments, so it refuses ``system``,
        ``instrument_lags``, ``collapse``, ``exogenous_instruments`` and
        ``gmm_instruments``.
    common_factors : bool
        With quadratic moments, remove shocks that hit all units by unequal amounts. The
        means of y, its lags and the regressors stand for them, and each costs a period.
        Such a fit has effects, but no unit effects or forecasts.
    holes : {"drop", "fill"}
        With weights, what to do where some units lack a period. "drop" leaves out the
        equations of those units and their neighbours; it is consistent, and needs iid
        errors. "fill" approximates the missing values inside spatial lags, under any
        weights and errors.
    missing : {"drop", "raise"}
        Whether a missing value is a gap or an error.

    References
    ----------
    Fingleton (2019); Arellano and Bond (1991); Kuersteiner and Prucha (2020).

    Examples
    --------
    >>> import sm_spatial as sms
    >>> data, w, m = sms.datasets.simulate_dynamic_panel(rng=0)
    >>> model = sms.DynamicSpatialGMM.from_formula(
    ...     "y ~ x1 + x2", data, w, entity="unit", time="period",
    ...     error_weights=m, moments="quadratic", time_effects=False,
    ... )
    >>> model.fit().params.round(1).tolist()
    [0.4, 0.3, -0.1, 1.0, 0.5]
    """

    weights = FromSpec()
    errors = FromSpec()
    error_weights = FromSpec()
    time_effects = FromSpec()
    instrument_lags = FromSpec()
    collapse = FromSpec()
    transform = FromSpec()
    system = FromSpec()
    moments = FromSpec()
    common_factors = FromSpec()
    holes = FromSpec()
    n_groups = FromSpec()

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
        spacetime_lag: bool | None = None,
        errors: ErrorKind | None = None,
        error_weights: Any = None,
        exogenous: Sequence[str] = (),
        endogenous: Sequence[str] = (),
        time_effects: Any = None,
        instrument_lags: int | None = 3,
        collapse: bool = True,
        transform: Literal["difference", "fod"] = "difference",
        system: bool = False,
        system_constant: bool = False,
        spatial_instruments: int | None = None,
        exogenous_instruments: Literal["own", "all"] = "own",
        instruments: Any = None,
        gmm_instruments: LagRanges | None = None,
        moments: Literal["linear", "quadratic"] = "linear",
        common_factors: bool = False,
        holes: Literal["drop", "fill"] = "drop",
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
        lags: int = 1,
        spatial_lag: bool = True,
        spacetime_lag: bool | None = None,
        errors: ErrorKind | None = None,
        error_weights: Any = None,
        exogenous: Sequence[str] = (),
        endogenous: Sequence[str] = (),
        time_effects: Any = None,
        instrument_lags: int | None = 3,
        collapse: bool = True,
        transform: Literal["difference", "fod"] = "difference",
        system: bool = False,
        system_constant: bool = False,
        spatial_instruments: int | None = None,
        exogenous_instruments: Literal["own", "all"] = "own",
        instruments: Any = None,
        gmm_instruments: LagRanges | None = None,
        moments: Literal["linear", "quadratic"] = "linear",
        common_factors: bool = False,
        holes: Literal["drop", "fill"] = "drop",
        subset: Any = None,
        eval_env: EvalEnv = None,
        missing: Missing = "drop",
    ) -> Self:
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
        return cls._from_formula(locals())

    def fit(
        self,
        steps: int = 2,
        cov_type: Literal["robust", "uncorrected"] = "robust",
        *,
        progress: bool | None = None,
        disp: bool = False,
    ) -> SpatialResultsWrapper:
        """Estimate the model.

        Parameters
        ----------
        steps : {1, 2}
            One-step GMM, or two-step with the efficient weight. Quadratic moments take
            neither this option nor the next.
        cov_type : {"robust", "uncorrected"}
            "robust" allows any variance and serial pattern within a unit, and after two
            steps includes Windmeijer's correction. "uncorrected" assumes iid shocks after
            one step; after two it is far too small when instruments are many.
        progress : bool or None
            Show a bar while quadratic moments are minimised. Linear ones need no search.
            None waits three seconds, and needs a terminal or a notebook.
        disp : bool
            Accepted for statsmodels' sake, and must be false: a fit prints nothing.

        Returns
        -------
        DynamicSpatialGMMResults

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data, w, m = sms.datasets.simulate_dynamic_panel(rng=0)
        >>> model = sms.DynamicSpatialGMM.from_formula(
        ...     "y ~ x1 + x2", data, w, entity="unit", time="period",
        ...     error_weights=m, moments="quadratic", time_effects=False,
        ... )
        >>> model.fit().params.index.tolist()
        ['L1.y', 'W.y', 'W.L1.y', 'x1', 'x2']
        """
        check_disp(disp)
        check_choice(check_int(steps, "steps"), "steps", (1, 2))
        check_choice(cov_type, "cov_type", ("robust", "uncorrected"))
        spec = self._spec
        if spec.system and steps == 1 and cov_type != "robust":
            raise ValueError(
                "one-step system GMM has no uncorrected covariance, as its weight ignores the "
                "unit effects; use cov_type='robust'"
            )
        asked = progress is not None and check_bool(progress, "progress")
        if asked and not spec.is_quadratic:
            raise ValueError(
                "progress is for moments='quadratic'; this fit has no search"
            )
        problem = self._problem
        errors = spec.errors, spec.error_spectrum
        try:
            if spec.is_quadratic and spec.spectrum is not None:
                refuse_linear_options(
                    {"steps": steps != 2, "cov_type": cov_type != "robust"}
                )
                fit = quadratic.estimate(problem, spec.spectrum, *errors, progress)
            else:
                fit = estimator.estimate(problem, *errors, steps, cov_type)
        except np.linalg.LinAlgError as error:
            option = "spatial_instruments" if spec.is_quadratic else "instrument_lags"
            raise ValueError(
                f"{error}; use other {option}, or remove a nearly collinear regressor"
            ) from error
        return DynamicSpatialGMMResults(self, fit)._published()
