"""Results of sampling from the posterior."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.results import PosteriorResults
from sm_spatial.car import plots, report
from sm_spatial.car.core.posterior import (
    PosteriorFit,
    latent_loglike,
    posterior_moments,
)
from sm_spatial.car.core.propagation import Marginals
from sm_spatial.car.core.quadrature import (
    QuadratureFit,
    leave_one_out,
    marginals_of,
    pointwise_loglike,
)
from sm_spatial.car.risk import RiskResults
from sm_spatial.car.spec import Spec
from sm_spatial.tools.exceptions import IdentificationWarning, warn
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.parallel import as_generator
from sm_spatial.tools.records import saveable
from sm_spatial.tools.tables import Table
from sm_spatial.tools.typing import FloatArray, IntArray, Seed
from sm_spatial.tools.validation import (
    check_alpha,
    check_bool,
    check_names,
    import_optional,
    list_some,
)

# The pointwise log-likelihood is thinned to this many numbers, or to this many draws.
MOST_NUMBERS = 2 * 10**7
LEAST_DRAWS = 1000
_NO_POINTWISE = (
    "with Gaussian CAR errors the rows are not independent given the parameters, so "
    "there is no pointwise log-likelihood; compare models by dic"
)


def _arviz_names(names: list[str]) -> list[str]:
    """Names that ArviZ keeps. A DataTree reads a slash as a path."""
    result = []
    for name in names:
        if name in ("chain", "draw"):
            while name in names:
                name += "_"
        result.append(name.replace("/", "\N{DIVISION SLASH}"))
    return result


@saveable("CARBayesResults")
class CARBayesResults(RiskResults[PosteriorFit], PosteriorResults[Spec, PosteriorFit]):
    """The posterior of a :class:`CARRandomEffects` model.

    Attributes
    ----------
    params, bse : Series
        Posterior means and standard deviations.
    acceptance_rate : float
        The share of proposals accepted after the burn-in; NaN under quadrature.
    dic, effective_parameters : float
        The deviance information criterion and its penalty, for the likelihood with the
        effects integrated out. The plug-in is the posterior mean of the slopes, of
        atanh(rho), and of the logs of the other parameters. Under quadrature it is for the
        likelihood given the effects, at the mean of the linear predictor.
    looic, waic : float
        Under quadrature, the leave-one-out criterion and Watanabe's, on the scale of the
        deviance. Compare models by ``looic``.
    sampler : {"bais", "metropolis", "quadrature"}
    priors : dict
        Each prior in words.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> data, layers = sms.datasets.simulate_car(60, 4, eta=None, rng=0)
    >>> res = sms.CARRandomEffects.from_formula(
    ...     "y ~ x1 + x2", data, layers, entity="unit", time="time"
    ... ).fit_bayes(draws=100, burn=50, rng=0)
    >>> res.draws.shape, bool(res.checks().loc["mixing", "passed"])
    ((10000, 5), True)
    """

    _title = "CAR random effects: posterior"

    @property
    def sampler(self) -> str:
        """The sampler: "bais", "metropolis" or "quadrature"."""
        return self._fit.sampler

    @property
    def priors(self) -> dict[str, str]:
        """Each prior in words."""
        return dict(self._fit.priors)

    @property
    def acceptance_rate(self) -> float:
        """The share of proposals accepted after the burn-in."""
        return self._fit.acceptance_rate

    @property
    def dic(self) -> float:
        """The deviance information criterion."""
        return self._fit.dic

    @property
    def effective_parameters(self) -> float:
        """The penalty of ``dic``."""
        return self._fit.effective_parameters

    @property
    def waic(self) -> float:
        """Watanabe's information criterion, on the scale of the deviance."""
        return self._quadrature("waic", AttributeError).waic

    @property
    def looic(self) -> float:
        """Minus twice the sum of ``log_density`` in :meth:`loo`; lower is better."""
        looic = self._quadrature("looic", AttributeError).looic
        if looic is None:
            return float(-2 * self.loo()["log_density"].sum(skipna=False))
        return looic

    def _quadrature(self, wanted: str, error: type[Exception]) -> QuadratureFit:
        """The fit, or an error for what chains do not give."""
        if isinstance(self._fit, QuadratureFit):
            return self._fit
        advice = "pass sampler='quadrature', or call arviz.loo on to_arviz()"
        raise error(
            f"chains give no {wanted}; {advice}" if self._spec.latent else _NO_POINTWISE
        )

    def loo(self) -> pd.DataFrame:
        """How well the other rows predict each row. It needs quadrature, and no new fit.

        It leaves out one row, so in a panel the region's other rows still help.

        Returns
        -------
        DataFrame
            Under the labels of the fitted rows: ``log_density``, the log of the response's
            predictive density, and ``pit``, the predictive probability of a lower one, with
            half that of an equal count. A ``pit`` near 0 or 1 marks an outlier. Both are NaN,
            with a warning, for a row that alone determines a slope.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import sm_spatial as sms
        >>> res = sms.CARRandomEffects.from_formula(
        ...     "deaths ~ nonwhite", sms.datasets.load_sids().set_index("id"),
        ...     sms.datasets.load_sids_weights(),
        ...     family=sm.families.Poisson(), exposure="expected", car_type="intrinsic",
        ... ).fit_bayes(rng=0)
        >>> int(res.loo()["pit"].idxmax())
        37007
        """
        fit = self._quadrature("loo()", ValueError)
        values = leave_one_out(self._field_model, fit)
        label = self._sample.panel.label_rows
        frame = label(values, self._spec.rows, ["log_density", "pit"])
        alone = frame.index[frame["log_density"].isna()]
        if len(alone):
            warn(
                IdentificationWarning,
                f"row(s) {list_some(alone)} alone determine a slope, so the other rows "
                "cannot predict them, and their scores and looic are NaN",
            )
        return frame

    def _marginals(self, design: FloatArray, cells: IntArray) -> Marginals | None:
        """The rows' whole distributions, which only quadrature has."""
        if not isinstance(self._fit, QuadratureFit):
            return None
        design = np.broadcast_to(design, (len(cells), self._spec.n_slopes))
        return marginals_of(self._field_model, self._fit, design, cells)

    def _moments(
        self, design: FloatArray, cells: IntArray, own: bool
    ) -> tuple[FloatArray, FloatArray]:
        found = self._marginals(design, cells)
        if found:
            return found.mean, found.sd**2
        likelihood = self._problem.likelihood
        flat = self._fit.flat_draws
        return posterior_moments(likelihood, flat, self.params, design, cells, own)

    @cached_property
    def _effect_moments(self) -> FloatArray:
        if isinstance(self._fit, QuadratureFit) and self._fit.effects is not None:
            return self._fit.effects
        return super()._effect_moments

    def _expected(
        self, design: FloatArray, cells: IntArray, sizes: FloatArray
    ) -> FloatArray:
        found = None if self._spec.gaussian else self._marginals(design, cells)
        if found:
            report.warn_of_far_tails(self._spec, found)
            return sizes[1] * found.expectation(self._spec.distribution, sizes[0])
        return super()._expected(design, cells, sizes)

    def _risk(
        self, design: FloatArray, cells: IntArray, level: float, alpha: float
    ) -> FloatArray:
        found = self._marginals(design, cells)
        if found is None:
            return super()._risk(design, cells, level, alpha)
        report.warn_of_far_tails(self._spec, found)
        family = self._spec.distribution
        tails = (alpha / 2, 1 - alpha / 2)
        limits = [family.inverse_link(found.quantile(tail)) for tail in tails]
        return np.array(
            [found.expectation(family, 0), *limits, found.exceedance(level)]
        )

    @property
    def draws(self) -> pd.DataFrame:
        """One column a parameter, indexed by (ensemble, chain, draw)."""
        index = pd.MultiIndex.from_product(
            [range(n) for n in self._fit.draws.shape[:3]],
            names=["ensemble", "chain", "draw"],
        )
        return pd.DataFrame(
            self._fit.flat_draws, index, self._spec.param_names, copy=True
        )

    @property
    def diagnostics(self) -> pd.DataFrame:
        """For each parameter, ``mcse`` (of its mean), ``ess`` and ``r_hat``.

        The effective sample size comes from the ensembles' means in each sweep, which
        allows for the coupling of their chains. R-hat compares the halves of all
        ensembles. Both are computed on normal scores.
        """
        columns = ["mcse", "ess", "r_hat"]
        return pd.DataFrame(
            self._fit.mixing, self._spec.param_names, columns, copy=True
        )

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        """Equal-tailed credible intervals that hold ``1 - alpha``."""
        tail = check_alpha(alpha) / 2
        return np.quantile(self._fit.flat_draws, [tail, 1 - tail], axis=0).T

    def _pointwise(self, rng: Seed) -> tuple[FloatArray, IntArray]:
        """The rows' log-likelihoods by (chain, draw, row), and which draws those are."""
        fit = self._fit
        spec = self._spec
        order = self._sample.panel.order
        chains = fit.draws.reshape(-1, *fit.draws.shape[2:])
        most = max(MOST_NUMBERS // max(spec.nobs, len(spec.regions)), LEAST_DRAWS)
        kept = np.arange(0, chains.shape[1], -(-len(fit.flat_draws) // most))
        count = len(chains) * len(kept)
        require_memory(16.0 * count * spec.nobs, "the pointwise log-likelihood")
        if isinstance(fit, QuadratureFit):
            values = pointwise_loglike(self._field_model, fit, kept, as_generator(rng))
        else:
            flat = chains[:, kept].reshape(count, -1)
            values = latent_loglike(self._problem.likelihood, flat, as_generator(rng))
        values = values[:, np.argsort(order[spec.rows])]
        return values.reshape(len(chains), len(kept), -1), kept

    def to_arviz(self, *, log_likelihood: bool | None = None, rng: Seed = 0) -> Any:
        """The draws as ArviZ's InferenceData, or as its DataTree from version 1.

        The chains of all ensembles lie along ``chain``. ArviZ takes them to be
        independent, so for BAIS read the effective sample size from ``diagnostics``.
        A name that ArviZ keeps for a dimension, ``chain`` or ``draw``, gains an underscore.

        Parameters
        ----------
        log_likelihood : bool, optional
            Add each row's log-likelihood given its effect, for ``arviz.loo``, in the order
            of ``resid``. By default it is added where it exists: with the data, for counts,
            known variances and latent effects. Beyond 20 million numbers its draws are thinned.
        rng : int or Generator
            For the effects, which are drawn row by row. So the values serve pointwise
            criteria, but their sum over rows is no draw of the whole log-likelihood.

        Returns
        -------
        InferenceData or DataTree
        """
        arviz = import_optional("arviz", "bayes")
        spec = self._spec
        exists = spec.independent_rows
        if log_likelihood is None:
            log_likelihood = exists and self._fit.resid is not None
        if check_bool(log_likelihood, "log_likelihood") and not exists:
            raise ValueError(_NO_POINTWISE)
        draws = self._fit.draws.reshape(-1, *self._fit.draws.shape[2:])
        (response,) = _arviz_names(spec.design.endog_names)
        names = _arviz_names(spec.param_names)
        groups = {
            "posterior": {name: draws[..., i].copy() for i, name in enumerate(names)}
        }
        if log_likelihood:
            values, kept = self._pointwise(rng)
            groups["log_likelihood"] = {response: values}
        old = int(arviz.__version__.split(".")[0]) < 1
        data = arviz.from_dict(**groups) if old else arviz.from_dict(groups)
        if log_likelihood:
            data["log_likelihood"].coords["draw"] = kept
        elif not exists:
            data["posterior"].attrs["log_likelihood"] = _NO_POINTWISE
        return data

    def _chosen(self, names: Any) -> dict[str, FloatArray]:
        known = self._spec.param_names
        names = known[self._slopes.size :] if names is None else names
        names = check_names(names, "names", known)
        if not names:
            raise ValueError("names is empty; name at least one parameter")
        return {name: self._fit.draws[..., known.index(name)] for name in names}

    def plot_trace(self, names: Any = None, ax: Any = None) -> Any:
        """Draw each ensemble's median by sweep, and the middle 90% of its chains.

        Parameters
        ----------
        names : str or list of str, optional
            One panel each; by default the parameters after the slopes.
        ax : Axes, optional
            For a single name.

        Returns
        -------
        Figure
        """
        if self.sampler == "quadrature":
            raise ValueError(
                "the draws of quadrature are independent and have no trace; see "
                "plot_posterior()"
            )
        return plots.traces(self._chosen(names), ax)

    def plot_posterior(
        self, names: Any = None, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Draw histograms of the draws, with their medians and credible intervals.

        Parameters
        ----------
        names : str or list of str, optional
            One panel each; by default the parameters after the slopes.
        alpha : float
            The intervals hold ``1 - alpha``.
        ax : Axes, optional
            For a single name.

        Returns
        -------
        Figure
        """
        return plots.posteriors(self._chosen(names), check_alpha(alpha), ax)

    def _warn_of_doubts(self) -> None:
        report.warn_of_posterior(self._fit)
        report.warn_of_few_events(self._spec, self._sample)

    def _facts(self) -> Mapping[str, Any]:
        return report.posterior_facts(self._spec, self._fit)

    def _statistics(self) -> Mapping[str, float]:
        return report.counts(self._spec) | report.posterior_figures(self._fit)

    def _tables(self, alpha: float) -> list[Table]:
        frame = self.summary_frame(alpha)
        mixing = self.diagnostics
        return [report.posterior_table(self._spec, self._fit, frame, mixing, alpha)]

    def _notes(self) -> list[str]:
        return report.posterior_notes(self._spec, self._fit, bool(self.k_constant))
