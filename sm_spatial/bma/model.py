"""Model averaging over covariates and spatial filters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

from sm_spatial.base.model import FromSpec, SpatialModel
from sm_spatial.base.wrapper import SpatialResultsWrapper
from sm_spatial.bma.core.estimator import estimate
from sm_spatial.bma.core.search import (
    enumerate_models,
    is_quick_to_enumerate,
    sample_models,
)
from sm_spatial.bma.read import read_spec
from sm_spatial.bma.results import SpatialFilterBMAResults
from sm_spatial.bma.spec import Spec
from sm_spatial.tools.exceptions import TooLargeError
from sm_spatial.tools.parallel import Work
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import EvalEnv, Missing, Seed
from sm_spatial.tools.validation import check_choice, check_disp, check_int

_MOST_CHAINS = 10_000


@saveable("SpatialFilterBMA")
class SpatialFilterBMA(SpatialModel[Spec]):
    """Bayesian model averaging over covariates, weights matrices and forms of dependence.

    A model is a subset of the terms, with Zellner's g-prior, and a filter of the response:
    ``I - rho W`` in one of five forms, with rho integrated out, or Moran eigenvectors.

    Parameters
    ----------
    endog, exog : array_like
        The response and the covariates of a cross-section. There is always an intercept.
    weights : dict, SpatialWeights or None
        Candidate matrices by name, used as given. None is the candidate "no filter".
    entity : str or array_like, optional
        The units' ids; by default the index.
    g : {"bric", "uip", "ric", "ebl", "hyper"} or float
        max(N, K^2), N, K^2, local empirical Bayes, the hyper-g prior, or g itself. Here
        K counts the columns of the covariates.
    hyper_a : float
        The parameter of the hyper-g prior, above 2.
    model_prior : {"beta-binomial", "binomial", "uniform"}
        The prior over subsets of the candidate terms.
    prior_size : float, optional
        The expected number of candidate terms; by default half of them.
    always : sequence of str
        Terms that are in every model.
    tolerance : float
        A filter is complete when the absolute z of Moran's I falls below this.
    weights_prior : mapping, optional
        Relative prior probabilities of the matrices, by name; by default equal.
    heredity : bool
        Let an interaction enter only with its lower-order terms in the formula.
    exact, n_leading
        As in :meth:`EigenvectorFilter.fit`.
    missing : {"drop", "raise"}
        Dropping rows cuts the weights and restores their scaling.
    dependence : str or sequence of str, optional
        "lag", "error", "durbin", "slx" or "durbin-error", or several that compete. The
        default, "eigenvectors", is the filter of Crespo Cuaresma and Feldkircher. Its
        intervals are too short under spatial dependence, so it warns unless it is named.
    absorb : str, sequence of str or DataFrame, optional
        Columns whose fixed effects are projected out. With weights it takes one column of
        a cross-section, such as the country, and needs ``dependence``.
    progress : bool or None
        Show a progress bar while the filters are prepared.
        None waits three seconds, and needs a terminal or a notebook.

    References
    ----------
    LeSage, J. P. and O. Parent (2007). Bayesian model averaging for spatial econometric
    models. Geographical Analysis 39, 241-267.

    Crespo Cuaresma, J. and M. Feldkircher (2009). Spatial filtering, model uncertainty
    and the speed of income convergence in Europe. University of Innsbruck, Working Papers
    in Economics and Statistics 2009-17.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> data, weights = sms.datasets.simulate_spatial_bma("knn", rng=0)
    >>> res = sms.SpatialFilterBMA.from_formula(
    ...     "y ~ x1 + x2 + x4 + x10", data, weights, dependence=["lag", "error"]
    ... ).fit()
    >>> res.filters["prob"].idxmax()
    ('knn', 'lag')
    >>> res.pip[res.pip > 0.5].index.tolist()
    ['x1', 'x4', 'x10']
    """

    weights = FromSpec()
    always = FromSpec()
    heredity = FromSpec()
    g = FromSpec()
    hyper_a = FromSpec()
    model_prior = FromSpec()
    prior_size = FromSpec()
    exact = FromSpec()
    tolerance = FromSpec()
    dependence = FromSpec()
    absorb = FromSpec()

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        weights: Any = None,
        *,
        entity: Any = None,
        g: str | float = "bric",
        hyper_a: float = 3,
        model_prior: str = "beta-binomial",
        prior_size: float | None = None,
        always: Sequence[str] = (),
        tolerance: float = 0.1,
        weights_prior: Mapping[Any, float] | None = None,
        heredity: bool = False,
        exact: bool = True,
        n_leading: int | None = None,
        missing: Missing = "drop",
        dependence: str | Sequence[str] | None = None,
        absorb: Any = None,
        progress: bool | None = None,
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
        g: str | float = "bric",
        hyper_a: float = 3,
        model_prior: str = "beta-binomial",
        prior_size: float | None = None,
        always: Sequence[str] = (),
        tolerance: float = 0.1,
        weights_prior: Mapping[Any, float] | None = None,
        heredity: bool = False,
        exact: bool = True,
        n_leading: int | None = None,
        subset: Any = None,
        eval_env: EvalEnv = None,
        missing: Missing = "drop",
        dependence: str | Sequence[str] | None = None,
        absorb: Any = None,
        progress: bool | None = None,
    ) -> Self:
        """Build the model from a formula; the columns of one term enter together.

        ``subset`` and ``eval_env`` are as in statsmodels; the rest as in the class.
        """
        return cls._from_formula(locals())

    def fit(
        self,
        method: Literal["auto", "enumerate", "mc3"] = "auto",
        draws: int | None = None,
        burn: int | None = None,
        chains: int | None = None,
        *,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = False,
        disp: bool = False,
    ) -> SpatialResultsWrapper:
        """Compute the posterior.

        Parameters
        ----------
        method : {"auto", "enumerate", "mc3"}
            "auto" enumerates up to 2^22 models (2^19 with ``dependence``), and samples
            above that.
        draws, burn, chains : int, optional
            For MC3: iterations kept in each chain (1,000,000), iterations discarded before
            them (a tenth of ``draws``), and the number of chains (4).
        rng : int or Generator, optional
            One seed gives the same result for any ``n_jobs``.
        n_jobs : int, optional
            Workers for chains, or for blocks of an enumeration.
        progress : bool or None
            Show a progress bar.
            None waits three seconds, and needs a terminal or a notebook.
        disp : False
            Accepted as in statsmodels; nothing is printed.

        Returns
        -------
        SpatialFilterBMAResults

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data, _ = sms.datasets.simulate_spatial_bma(rho=0, rng=0)
        >>> model = sms.SpatialFilterBMA.from_formula("y ~ x1 + x2 + x4", data)
        >>> model.fit("mc3", draws=10_000, rng=0).top_models(1)["terms"].tolist()
        [('x1', 'x4')]
        """
        check_choice(method, "method", ("auto", "enumerate", "mc3"))
        check_disp(disp)
        sample = self._sample
        spec = self._spec
        tuned = (draws, burn, chains) != (None, None, None)
        if tuned and method == "enumerate":
            raise ValueError(
                'draws, burn and chains do not apply to method="enumerate"'
            )
        draws = 1_000_000 if draws is None else check_int(draws, "draws", 1)
        burn = draws // 10 if burn is None else check_int(burn, "burn")
        chains = 4 if chains is None else check_int(chains, "chains", 1)
        if chains > _MOST_CHAINS:
            raise TooLargeError(
                f"chains must be at most {_MOST_CHAINS:,}; got {chains:,}; raise draws instead"
            )
        space = spec.space
        work = Work(rng, n_jobs, progress)
        if method == "enumerate" or (method == "auto" and is_quick_to_enumerate(space)):
            posterior = enumerate_models(space, spec.filter_prior, work)
            draws = burn = None
        else:
            posterior = sample_models(
                space, spec.filter_prior, draws, burn, chains, work
            )
        x, y = spec.regression(sample)
        absorbed = sample.endog[spec.rows, 0] - y
        matrices = [None if w is None else w._matrix for w in spec.weights.values()]
        groups = spec.groups.codes if spec.groups else None
        fit = estimate(spec.reduced, posterior, y, x, matrices, groups)
        fit = replace(
            fit,
            fitted=fit.fitted + absorbed,
            draws=draws,
            burn=burn,
            draws_unused=tuned and draws is None,
        )
        return SpatialFilterBMAResults(self, fit)._published()
