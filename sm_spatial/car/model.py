"""Regression with layered conditional autoregressive effects."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Literal, Self

from sm_spatial.base.model import FromSpec, SpatialModel
from sm_spatial.base.wrapper import SpatialResultsWrapper
from sm_spatial.car.bayes_results import CARBayesResults
from sm_spatial.car.core.estimator import estimate
from sm_spatial.car.core.likelihood import Likelihood
from sm_spatial.car.core.posterior import sample_posterior
from sm_spatial.car.core.priors import read_priors
from sm_spatial.car.core.sampler import Schedule
from sm_spatial.car.results import CARRandomEffectsResults
from sm_spatial.car.spec import Spec, read_spec
from sm_spatial.inputs.source import Source
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import EvalEnv, Missing, Seed
from sm_spatial.tools.validation import (
    check_bool,
    check_choice,
    check_disp,
    check_int,
)


@saveable("CARRandomEffects")
class CARRandomEffects(SpatialModel[Spec]):
    """A linear model with conditional autoregressive (CAR) effects.

    The effects have precision ``(D - rho W) / sigma2``, where ``W = W_a + eta W_f`` and
    ``D`` holds the row sums of ``W``.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like, optional
        The regressors, with a column of ones for an intercept.
    weights : SpatialWeights or list of them
        Symmetric, non-negative and not row-standardised. Each layer after the first is
        multiplied by its own eta. Ids without data are unobserved regions. ``W()`` in a
        formula uses the first layer as it is given.
    entity, time : label or array_like, optional
        Each row's region and period. A cross-section has no ``time``.
    lags : int
        How many lags of the response to add, named ``L1.y`` and so on.
    structure : {"errors", "latent"}
        CAR errors that are drawn anew each period, or constant CAR region effects plus
        independent noise. The latter allows several rows a region and period.
    missing : {"drop", "raise"}
        Whether rows with missing values are marginalised out or refused.

    Attributes
    ----------
    weights : list of SpatialWeights
        The layers, in the order of ``regions``.
    regions : Index
        The regions of the data, followed by those that only the weights have.

    References
    ----------
    Tani, M. and Manuguerra, M. (2013), IZA Discussion Paper 7292, section 4.
    """

    weights = FromSpec()
    regions = FromSpec()
    lags = FromSpec()
    structure = FromSpec()

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        weights: Any = None,
        *,
        entity: Any = None,
        time: Any = None,
        lags: int = 0,
        structure: Literal["errors", "latent"] = "errors",
        missing: Missing = "drop",
    ) -> None:
        super().__init__(
            read_spec,
            Source.from_arrays(endog, exog),
            weights,
            entity=entity,
            time=time,
            lags=lags,
            structure=structure,
            missing=missing,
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
        lags: int = 0,
        structure: Literal["errors", "latent"] = "errors",
        subset: Any = None,
        eval_env: EvalEnv = None,
        missing: Missing = "drop",
    ) -> Self:
        """Build the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x1 + L(x2) + C(year)"``.
        data : DataFrame or PanelData
        weights, entity, time, lags, structure, missing
            See :class:`CARRandomEffects`.
        subset : array_like, optional
            A mask or labels of the rows to use.
        eval_env : int or mapping, optional
            Where the formula's other names are looked up.

        Returns
        -------
        CARRandomEffects
        """
        return cls._from_formula(locals())

    @cached_property
    def _likelihood(self) -> Likelihood:
        return self._spec.likelihood(self._sample)

    def fit(
        self,
        method: Literal["ml", "reml"] = "ml",
        *,
        cov_type: Literal["block", "observed", "expected"] = "block",
        disp: bool = False,
    ) -> SpatialResultsWrapper:
        """Maximise the likelihood.

        Parameters
        ----------
        method : {"ml", "reml"}
            The full or the restricted likelihood.
        cov_type : {"block", "observed", "expected"}
            "block" gives the slopes their GLS covariance, and the other parameters
            theirs from the observed information. "observed" inverts the whole Hessian.
            "expected" is Fisher's information, for ML with CAR errors and no missing
            region-period.
        disp : bool
            Must be false; accepted as in statsmodels.

        Returns
        -------
        CARRandomEffectsResults
        """
        check_disp(disp)
        check_choice(method, "method", ("ml", "reml"))
        check_choice(cov_type, "cov_type", ("block", "observed", "expected"))
        spec = self._spec
        complete = spec.nobs == len(spec.regions) * spec.n_periods
        if cov_type == "expected" and (method != "ml" or spec.latent or not complete):
            raise ValueError(
                "cov_type='expected' needs method='ml', structure='errors' and every "
                "region in every period; use 'block' or 'observed'"
            )
        fit = estimate(self._likelihood, method, cov_type)
        return CARRandomEffectsResults(self, fit)._published()

    def fit_bayes(
        self,
        chains: int = 50,
        draws: int = 1000,
        burn: int = 200,
        sampler: Literal["bais", "metropolis"] = "bais",
        *,
        ensembles: int = 2,
        priors: Mapping[str, Any] | None = None,
        integrate: bool = True,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool = False,
        disp: bool = False,
    ) -> SpatialResultsWrapper:
        """Sample from the posterior.

        Parameters
        ----------
        chains : int
            The chains of one ensemble. Under BAIS they share a proposal, and should
            number ten times the sampled parameters or more.
        draws, burn : int
            The sweeps that each chain keeps, and those that it discards first.
        sampler : {"bais", "metropolis"}
            The Bayesian adaptive independence sampler, or random-walk Metropolis.
        ensembles : int
            Independent sets of ``chains``, which R-hat compares. The results hold
            ``ensembles * chains * draws`` draws.
        priors : dict, optional
            Frozen ``scipy.stats`` distributions by name: ``rho``, each eta,
            ``variance_ratio`` (``sigma2 / sigma2_noise``, latent only), the scale
            (``sigma2``, or ``sigma2_noise`` if latent) and any slope. A pair
            ``(low, high)`` is a uniform prior. By default rho is uniform on (-1, 1),
            ``x / (1 + x)`` is uniform for each eta and the ratio, the slopes are flat
            and the log of the scale is flat.
        integrate : bool
            Integrate the slopes and the scale out, and draw them exactly afterwards.
            That needs flat slopes, and the default or an ``invgamma`` for the scale.
        rng : int or Generator, optional
        n_jobs : int, optional
            Workers, each with an ensemble. The draws do not depend on it.
        progress : bool
            Show a progress bar.
        disp : bool
            Must be false; accepted as in statsmodels.

        Returns
        -------
        CARBayesResults
        """
        check_disp(disp)
        schedule = Schedule(
            check_choice(sampler, "sampler", ("bais", "metropolis")),
            check_int(ensembles, "ensembles", 1),
            check_int(chains, "chains", 1),
            check_int(draws, "draws", 8),
            check_int(burn, "burn"),
        )
        integrate, spec = check_bool(integrate, "integrate"), self._spec
        chosen = read_priors(priors, spec.param_names, spec.n_slopes, spec.latent)
        fit = sample_posterior(
            self._likelihood, chosen, schedule, integrate, rng, n_jobs, progress
        )
        return CARBayesResults(self, fit)._published()
