"""Regression with layered conditional autoregressive effects."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from sm_spatial.base.model import SpatialModel
from sm_spatial.base.results import SpatialResultsWrapper
from sm_spatial.car.bayes_results import CARBayesResults
from sm_spatial.car.core.estimator import Estimator
from sm_spatial.car.core.likelihood import Likelihood
from sm_spatial.car.core.posterior import FullPosterior, IntegratedPosterior
from sm_spatial.car.core.precision import Precision
from sm_spatial.car.core.priors import read_priors
from sm_spatial.car.core.sampler import Schedule, run_ensembles
from sm_spatial.car.layers import align_layers, island_doubt
from sm_spatial.car.results import CARRandomEffectsResults
from sm_spatial.inputs.source import Sample, Source, refuse_response_on_right
from sm_spatial.tools.exceptions import IslandWarning, SpecificationWarning
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import EvalEnv, FloatArray, IntArray, Missing, Seed
from sm_spatial.tools.validation import (
    check_bool,
    check_choice,
    check_full_rank,
    check_int,
    list_some,
)


@saveable("CARRandomEffects")
class CARRandomEffects(SpatialModel):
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
        self.lags = check_int(lags, "lags")
        self.structure = check_choice(structure, "structure", ("errors", "latent"))
        source = Source.from_arrays(endog, exog)
        panel = source.index(entity, time, "either", allow_repeats=True)
        if panel.has_repeats and not self._latent:
            raise ValueError(
                f"duplicate rows for {panel.describe(int(panel._repeats.argmax()))}; if "
                "the data are a panel, name its time column, and for several "
                "observations of a region pass structure='latent'"
            )
        self.weights = align_layers(weights, panel)
        sample = source.evaluate(
            panel, self.weights[0]._matrix, missing=missing, response_lags=self.lags
        )
        self._lags_in_formula = refuse_response_on_right(
            sample,
            "use lags=1 for its past, or DynamicSpatialGMM for a spatial lag",
            allow_lags=True,
        )
        design = self._with_lags(sample)
        rows = ~(np.isnan(design).any(axis=1) | np.isnan(sample.endog[:, 0]))
        (response,) = sample.design.endog_names
        slopes = [f"L{lag}.{response}" for lag in range(1, self.lags + 1)]
        slopes += sample.design.exog_names
        variances = ["sigma2", "sigma2_noise"][: 1 + self._latent]
        super().__init__(sample, rows, [*slopes, "rho", *self._eta_names, *variances])
        if self.nobs <= len(self.param_names):
            raise ValueError(
                f"{self.nobs} complete row(s) are too few for {len(self.param_names)} "
                "parameters"
            )
        check_full_rank(design[rows], slopes)
        self._n_slopes = len(slopes)
        self._n_observed_regions = int(np.count_nonzero(np.bincount(panel.unit[rows])))
        self._n_periods = len(self._used_periods)
        if doubt := island_doubt(self.weights):
            self._warn(IslandWarning, doubt)
        if self._latent and (self.lags or self._lags_in_formula):
            self._warn(
                SpecificationWarning,
                "a lag of the response is correlated with the constant region effects, so "
                "the estimates are inconsistent in a short panel; structure='errors' "
                "does not have this problem",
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
        return cls(
            Source.from_formula(formula, data, subset, eval_env),
            None,
            weights,
            entity=entity,
            time=time,
            lags=lags,
            structure=structure,
            missing=missing,
        )

    @property
    def regions(self) -> pd.Index:
        """The regions of the data, followed by those that only the weights have."""
        return self.weights[0].ids.rename(self.entities.name)

    @property
    def _latent(self) -> bool:
        return self.structure == "latent"

    @property
    def _eta_names(self) -> list[str]:
        count = len(self.weights)
        return ["eta"] if count == 2 else [f"eta{i}" for i in range(2, count + 1)]

    def _with_lags(self, sample: Sample) -> FloatArray:
        lags = [sample.panel.lag(sample.endog, k) for k in range(1, self.lags + 1)]
        return np.hstack([*lags, sample.exog])

    @cached_property
    def _used_periods(self) -> IntArray:
        """The places, among the panel's periods, of those with a complete row."""
        return np.flatnonzero(np.bincount(self._sample.panel.period[self._rows]))

    @cached_property
    def _likelihood(self) -> Likelihood:
        sample, rows = self._sample, self._rows
        period = np.searchsorted(self._used_periods, sample.panel.period[rows])
        return Likelihood(
            Precision([layer._matrix for layer in self.weights]),
            sample.endog[rows, 0],
            self._with_lags(sample)[rows],
            sample.panel.unit[rows],
            None if self._latent else period,
        )

    def fit(
        self,
        method: Literal["ml", "reml"] = "ml",
        *,
        cov_type: Literal["block", "observed", "expected"] = "block",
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

        Returns
        -------
        CARRandomEffectsResults
        """
        check_choice(method, "method", ("ml", "reml"))
        check_choice(cov_type, "cov_type", ("block", "observed", "expected"))
        complete = self.nobs == len(self.regions) * self._n_periods
        if cov_type == "expected" and (method != "ml" or self._latent or not complete):
            raise ValueError(
                "cov_type='expected' needs method='ml', structure='errors' and every "
                "region in every period; use 'block' or 'observed'"
            )
        estimator = Estimator(self._likelihood, method == "reml")
        return SpatialResultsWrapper(CARRandomEffectsResults(self, estimator, cov_type))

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

        Returns
        -------
        CARBayesResults
        """
        schedule = Schedule(
            check_choice(sampler, "sampler", ("bais", "metropolis")),
            check_int(ensembles, "ensembles", 1),
            check_int(chains, "chains", 1),
            check_int(draws, "draws", 8),
            check_int(burn, "burn"),
        )
        integrate = check_bool(integrate, "integrate")
        chosen = read_priors(priors, self.param_names, self._n_slopes, self._latent)
        if integrate and (names := chosen.not_conjugate()):
            raise ValueError(
                f"the prior of {list_some(names)} cannot be integrated out; pass "
                "integrate=False, with at least ten chains for each parameter"
            )
        schedule.check(
            self._likelihood.n_theta if integrate else len(self.param_names),
            len(self.param_names),
        )
        target = (
            IntegratedPosterior(self._likelihood, chosen)
            if integrate
            else FullPosterior(self._likelihood, chosen)
        )
        run = run_ensembles(target, schedule, rng, n_jobs, progress)
        return SpatialResultsWrapper(
            CARBayesResults(self, run, sampler, burn, integrate, chosen.describe())
        )
