"""Regression with layered conditional autoregressive effects."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from sm_spatial.base.model import FromSpec, SpatialModel
from sm_spatial.base.wrapper import SpatialResultsWrapper
from sm_spatial.car.bayes_results import CARBayesResults
from sm_spatial.car.core.estimator import estimate
from sm_spatial.car.core.laplace import Laplace
from sm_spatial.car.core.posterior import PosteriorFit, sample_posterior
from sm_spatial.car.core.priors import read_field_priors, read_priors
from sm_spatial.car.core.quadrature import integrate_posterior
from sm_spatial.car.core.sampler import Schedule
from sm_spatial.car.core.search import completed, estimate_field
from sm_spatial.car.read import read_spec
from sm_spatial.car.results import CARRandomEffectsResults
from sm_spatial.car.spec import Spec
from sm_spatial.tools.parallel import Work, progress_bar
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import EvalEnv, Missing, Seed
from sm_spatial.tools.validation import (
    check_bool,
    check_choice,
    check_disp,
    check_int,
    list_some,
)

QUADRATURE_DRAWS = 20_000


class _Count(int):
    """A default that can be told from the same number given by the caller."""


class _Choice(str):
    """A default that can be told from the same text given by the caller."""


@saveable("CARRandomEffects")
class CARRandomEffects(SpatialModel[Spec]):
    """A linear or count model with conditional autoregressive (CAR) effects.

    By default the effects have precision ``(D - rho W) / sigma2``, where
    ``W = W_a + eta W_f`` and ``D`` holds the row sums of ``W``.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like, optional
        The regressors, with a column of ones for an intercept.
    weights : SpatialWeights or list of them
        Symmetric and non-negative; row-standardised contiguity is read as its binary
        links. Each layer after the first is multiplied by its own eta. Ids without data
        are unobserved regions. ``W()`` in a formula uses the first layer as it is given.
        With ``variance`` they may be left out, for independent effects.
    entity, time : label or array_like, optional
        Each row's region and period. A cross-section has no ``time``.
    lags : int
        How many lags of the response to add, named ``L1.y`` and so on.
    structure : {"errors", "latent"}
        CAR errors that are drawn anew each period, or constant CAR region effects plus
        independent noise. The latter allows several rows a region and period. Counts
        have no noise term.
    family : statsmodels family, optional
        ``Poisson()``, ``Binomial()`` or ``NegativeBinomial()``, with the default link. The
        last one's ``alpha`` is always estimated. By default the response is Gaussian.
    exposure, offset, trials : label or array_like, optional
        For counts: a size that multiplies the mean, a term added to the linear
        predictor, and the binomial's number of trials, which is 1 by default.
    variance : label or array_like, optional
        The known sampling variance of each Gaussian row, which is the square of its
        standard error. It gives the small-area model of Fay and Herriot (1979).
    car_type : {"proper", "leroux", "intrinsic", "bym2"}
        Leroux's precision is ``rho (D - W) + (1 - rho) I``. The intrinsic field sums to
        zero in each component, and is scaled to a typical variance of ``sigma2``. BYM2
        gives it the share ``phi`` of ``sigma2``, and the rest to independent effects.
        These two take one layer, and need ``structure="latent"`` for a panel, or for a
        Gaussian response without ``variance``.
    ar1 : bool
        Let the errors follow a stationary AR(1) in time, with coefficient ``rho_time``.
    time_effects : bool or label
        True gives each period a dummy. A column of groups, such as countries, gives one to
        each group and period. They follow the regressors in ``params``.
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

    Fay, R. E. and Herriot, R. A. (1979), Journal of the American Statistical Association
    74, 269-277.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import sm_spatial as sms
    >>> model = sms.CARRandomEffects.from_formula(
    ...     "deaths ~ nonwhite", sms.datasets.load_sids(),
    ...     sms.datasets.load_sids_weights(), entity="id",
    ...     family=sm.families.Poisson(), exposure="expected", car_type="intrinsic",
    ... )
    >>> res = model.fit("reml")
    >>> res.params.round(1).to_dict()
    {'Intercept': -0.7, 'nonwhite': 2.0, 'sigma2': 0.1}
    >>> posterior = model.fit_bayes(rng=0)
    >>> posterior.sampler, round(float(posterior.params["nonwhite"]))
    ('quadrature', 2)
    """

    weights = FromSpec()
    regions = FromSpec()
    lags = FromSpec()
    structure = FromSpec()
    car_type = FromSpec()
    ar1 = FromSpec()
    time_effects = FromSpec()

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
        family: Any = None,
        exposure: Any = None,
        offset: Any = None,
        trials: Any = None,
        variance: Any = None,
        car_type: Literal["proper", "leroux", "intrinsic", "bym2"] = "proper",
        ar1: bool = False,
        time_effects: bool | str = False,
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
        lags: int = 0,
        structure: Literal["errors", "latent"] = "errors",
        family: Any = None,
        exposure: Any = None,
        offset: Any = None,
        trials: Any = None,
        variance: Any = None,
        car_type: Literal["proper", "leroux", "intrinsic", "bym2"] = "proper",
        ar1: bool = False,
        time_effects: bool | str = False,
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
        weights, entity, time, lags, structure, family, exposure, offset, trials
            See :class:`CARRandomEffects`.
        variance, car_type, ar1, time_effects, missing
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

    def fit(
        self,
        method: str = _Choice("ml"),
        *,
        cov_type: Literal["block", "observed", "expected"] = "block",
        progress: bool | None = None,
        disp: bool = False,
    ) -> SpatialResultsWrapper:
        """Maximise the likelihood.

        Parameters
        ----------
        method : {"ml", "reml"}
            The full or the restricted likelihood; for counts, by Laplace's approximation.
            The default is "ml", or "reml" if ``time_effects`` names a column.
        cov_type : {"block", "observed", "expected"}
            "block" gives the slopes their GLS covariance, and the other parameters
            theirs from the observed information. "observed" inverts the whole Hessian.
            "expected" is Fisher's information, for ML with Gaussian CAR errors, no
            ``ar1`` and no missing region-period. For counts and for intrinsic and BYM2
            effects, "observed" needs ML.
        progress : bool or None
            Count the evaluations of the likelihood on standard error.
            None waits three seconds, and needs a terminal or a notebook.
        disp : bool
            Must be false; accepted as in statsmodels.

        Returns
        -------
        CARRandomEffectsResults

        Examples
        --------
        >>> import sm_spatial as sms
        >>> res = sms.CARRandomEffects.from_formula(
        ...     "D(unemp) ~ D(emp)", sms.datasets.load_us_states(divisions=True),
        ...     sms.datasets.load_us_states_weights(),
        ...     entity="state", time="year", time_effects="division",
        ... ).fit()
        >>> res.method
        'reml'
        """
        check_disp(disp)
        spec = self._spec
        if isinstance(method, _Choice):
            method = "reml" if spec.groups else "ml"
        check_choice(method, "method", ("ml", "reml"))
        check_choice(cov_type, "cov_type", ("block", "observed", "expected"))
        _check_cov_type(spec, method, cov_type)
        with progress_bar(0, "Likelihoods", progress) as bar:
            if spec.on_field:
                fit = estimate_field(
                    self._problem.field_model, method, cov_type, spec.latent, bar
                )
            else:
                fit = estimate(self._problem.likelihood, method, cov_type, bar)
                if spec.latent and 0 in fit.edges and fit.point[0] < 0:
                    fit = completed(
                        Laplace(self._problem.field_model),
                        fit,
                        latent=True,
                        at_one=True,
                    )
        return CARRandomEffectsResults(self, fit)._published()

    def fit_bayes(
        self,
        chains: int = _Count(50),
        draws: int = _Count(1000),
        burn: int = _Count(200),
        sampler: str = _Choice("bais"),
        *,
        ensembles: int = _Count(2),
        priors: Mapping[str, Any] | None = None,
        integrate: bool = True,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = False,
        disp: bool = False,
    ) -> SpatialResultsWrapper:
        """Draw from the posterior.

        Counts, known variances, and intrinsic and BYM2 effects use quadrature. Its draws
        are independent, 20,000 by default, and it takes no ``chains``, ``burn``,
        ``ensembles`` or ``integrate``.

        Parameters
        ----------
        chains : int
            The chains of one ensemble. Under BAIS they share a proposal, and should
            number ten times the sampled parameters or more.
        draws, burn : int
            The sweeps that each chain keeps, and those that it discards first.
        sampler : {"bais", "metropolis", "quadrature"}
            The Bayesian adaptive independence sampler, random-walk Metropolis, or
            expectation propagation with quadrature. A Gaussian response takes the last
            with ``structure="latent"`` or ``variance`` only.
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

            Quadrature takes priors on the parameters themselves, and only normal ones on
            slopes. ``("pc", U, p)`` is a penalised-complexity prior: the root of a variance
            or of ``alpha`` exceeds U, or ``phi`` is below U, with probability p. That is
            the default for variances and ``alpha``, with p = 0.01 and U = 1, times the
            root of the mean row sum for a proper field and 3 SDs of a Gaussian response.
            ``phi`` and ``rho_time`` are uniform.
        integrate : bool
            Integrate the slopes and the scale out, and draw them exactly afterwards.
            That needs flat slopes, and the default or an ``invgamma`` for the scale.
        rng : int or Generator, optional
        n_jobs : int, optional
            Workers, each with an ensemble. The draws do not depend on it.
        progress : bool or None
            Show a progress bar.
            None waits three seconds, and needs a terminal or a notebook.
        disp : bool
            Must be false; accepted as in statsmodels.

        Returns
        -------
        CARBayesResults

        Examples
        --------
        Small-area estimates of a death rate, from direct ones with known variances:

        >>> import sm_spatial as sms
        >>> sids = sms.datasets.load_sids().eval("rate = 1000 * deaths / births")
        >>> res = sms.CARRandomEffects.from_formula(
        ...     "rate ~ nonwhite", sids, entity="id", variance=2000 / sids["births"]
        ... ).fit_bayes(rng=0)
        >>> list(res.params.index)
        ['Intercept', 'nonwhite', 'sigma2']
        """
        check_disp(disp)
        spec = self._spec
        integrate = check_bool(integrate, "integrate")
        if isinstance(sampler, _Choice):
            sampler = "quadrature" if spec.on_field else "bais"
        check_choice(sampler, "sampler", ("bais", "metropolis", "quadrature"))
        work = Work(rng, n_jobs, progress)
        fit: PosteriorFit
        if sampler == "quadrature":
            options = {"chains": chains, "burn": burn, "ensembles": ensembles}
            _check_quadrature(spec, options, integrate)
            count = QUADRATURE_DRAWS if isinstance(draws, _Count) else draws
            count = check_int(count, "draws", 8)
            model = self._problem.field_model
            chosen = read_field_priors(priors, spec.param_names, model)
            fit = integrate_posterior(model, chosen, count, spec.latent, work)
        elif spec.on_field:
            raise ValueError(
                f"sampler={sampler!r} needs a Gaussian response without variance=, and "
                "car_type='proper' or 'leroux'; use sampler='quadrature'"
            )
        else:
            schedule = Schedule(
                sampler,
                check_int(ensembles, "ensembles", 1),
                check_int(chains, "chains", 1),
                check_int(draws, "draws", 8),
                check_int(burn, "burn"),
            )
            chosen = read_priors(
                priors, spec.param_names, spec.n_slopes, spec.latent, spec.car_type
            )
            fit = sample_posterior(
                self._problem.likelihood, chosen, schedule, integrate, work
            )
        return CARBayesResults(self, fit)._published()


def _check_cov_type(spec: Spec, method: str, cov_type: str) -> None:
    complete = spec.nobs == len(spec.regions) * spec.n_periods
    plain = complete and not (spec.latent or spec.on_field or spec.ar1)
    if cov_type == "expected" and not (method == "ml" and plain):
        raise ValueError(
            "cov_type='expected' needs method='ml', a Gaussian response, "
            "structure='errors' without ar1 or variance, and every region in every period; use "
            "'block' or 'observed'"
        )
    if cov_type == "observed" and method == "reml" and spec.on_field:
        raise ValueError(
            "for counts, known variances and intrinsic or BYM2 effects, "
            "cov_type='observed' needs "
            "method='ml'; use 'block'"
        )


def _check_quadrature(spec: Spec, options: dict[str, int], integrate: bool) -> None:
    chain_options = [name for name, v in options.items() if not isinstance(v, _Count)]
    if not integrate:
        chain_options.append("integrate")
    if chain_options:
        raise ValueError(
            f"sampler='quadrature' runs no chains, so leave out {list_some(chain_options)}; "
            "draws= is the number of its independent draws"
        )
    if not spec.independent_rows:
        raise ValueError(
            "sampler='quadrature' needs counts or structure='latent'; for Gaussian errors "
            "use 'bais', which is exact"
        )
