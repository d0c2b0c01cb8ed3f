"""The spatial panel with fixed effects, by quasi-maximum likelihood."""

from typing import Any, Literal, Self

from sm_spatial.base.model import FromSpec, SpatialModel
from sm_spatial.base.wrapper import SpatialResultsWrapper
from sm_spatial.gmm.core.likelihood_fit import Correction, estimate
from sm_spatial.gmm.ml_results import SpatialPanelMLResults
from sm_spatial.gmm.ml_spec import Spec, read_spec
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import EvalEnv, Missing
from sm_spatial.tools.validation import check_choice, check_disp


@saveable("SpatialPanelML")
class SpatialPanelML(SpatialModel[Spec]):
    r"""A static or dynamic spatial panel with fixed effects, by quasi-maximum likelihood.

    .. math::

        y_t = \gamma y_{t-1} + \rho W y_t + \theta W y_{t-1} + X_t \beta + \mu + \alpha_t + v_t

    It is the estimator of Stata's ``xsmle`` and R's ``splm``. The regressors must be
    strictly exogenous, and the panel balanced.

    Parameters
    ----------
    endog, exog : array_like
        The response and the regressors, one row a unit and period. See
        :meth:`from_formula` for the usual way in.
    weights : SpatialWeights
        :math:`W`.
    entity, time : str or array_like, optional
        The keys of the rows; by default an (entity, time) MultiIndex.
    lags : {1, 0}
        0 is the static model, which has neither ``L1.y`` nor ``W.L1.y``.
    spatial_lag, spacetime_lag : bool
        Whether to include ``W.y``, and in a dynamic model ``W.L1.y``.
    errors : {"iid", "sar"}
        "sar" gives a static model the errors :math:`(I - \rho_e M)^{-1} v_t`. With time
        effects it needs weights whose rows have equal sums, and that link no two groups.
    error_weights : SpatialWeights, optional
        :math:`M`; by default :math:`W`.
    time_effects : bool or str
        An effect for each period, or for each period and each group of this column, such
        as "country". The effects are not among the parameters.
    missing : {"drop", "raise"}
        Whether a missing value is an error even in a period that all units lack.

    References
    ----------
    Lee and Yu (2010); Yu, de Jong and Lee (2008); Yang (2018).

    Examples
    --------
    >>> import sm_spatial as sms
    >>> states = sms.datasets.load_us_states()
    >>> w = sms.datasets.load_us_states_weights().normalize("row")
    >>> model = sms.SpatialPanelML.from_formula(
    ...     "unemp ~ emp + W(emp)", states, w, entity="state", time="year", lags=0
    ... )
    >>> model.fit().params.index.tolist()
    ['W.unemp', 'emp', 'W.emp']
    """

    weights = FromSpec()
    errors = FromSpec()
    error_weights = FromSpec()
    time_effects = FromSpec()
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
        spacetime_lag: bool = True,
        errors: Literal["iid", "sar"] = "iid",
        error_weights: Any = None,
        time_effects: Any = True,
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
        spacetime_lag: bool = True,
        errors: Literal["iid", "sar"] = "iid",
        error_weights: Any = None,
        time_effects: Any = True,
        subset: Any = None,
        eval_env: EvalEnv = None,
        missing: Missing = "drop",
    ) -> Self:
        """Build the model from a formula. The other options are those of the class.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x + W(x)"``, the Durbin model. Leave the lags of y to the keywords.
        data : DataFrame or PanelData
            One row a unit and period, in any order.
        weights : SpatialWeights
            Matched to the data by id.
        subset, eval_env
            As in statsmodels.

        Returns
        -------
        SpatialPanelML
        """
        return cls._from_formula(locals())

    def fit(
        self,
        correction: Correction = "robust",
        cov_type: Literal["robust", "classical"] = "robust",
        *,
        disp: bool = False,
    ) -> SpatialResultsWrapper:
        """Estimate the model.

        Parameters
        ----------
        correction : {"robust", "exact", "large-t", None}
            What is done about the bias that the fixed effects cause. "exact" removes it
            for shocks of one variance (Yang 2018), and "robust" for variances that differ
            by unit and by period. "large-t" removes its part of order 1 / T (Yu, de Jong
            and Lee 2008), and None leaves it. In a static model "exact" and "large-t" are
            both the transformation of Lee and Yu (2010), as is "robust" under spatial errors.
        cov_type : {"robust", "classical"}
            "robust" allows unequal variances and, in a static model, any serial
            correlation. Published tables use "classical".
        disp : bool
            Accepted for statsmodels' sake, and must be false: a fit prints nothing.

        Returns
        -------
        SpatialPanelMLResults

        Examples
        --------
        >>> import sm_spatial as sms
        >>> states = sms.datasets.load_us_states()
        >>> w = sms.datasets.load_us_states_weights().normalize("row")
        >>> model = sms.SpatialPanelML.from_formula(
        ...     "unemp ~ emp", states, w, entity="state", time="year", lags=0
        ... )
        >>> model.fit("exact", "classical").aic > 0
        True
        """
        check_disp(disp)
        check_choice(correction, "correction", ("robust", "exact", "large-t", None))
        check_choice(cov_type, "cov_type", ("robust", "classical"))
        fit = estimate(self._problem, correction, cov_type)
        return SpatialPanelMLResults(self, fit)._published()
