"""Results of sampling from the posterior."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.results import PosteriorResults
from sm_spatial.car import plots, report
from sm_spatial.car.core.posterior import PosteriorFit, posterior_moments
from sm_spatial.car.predict import PredictionResults
from sm_spatial.car.spec import Spec
from sm_spatial.tools.records import saveable
from sm_spatial.tools.tables import Table
from sm_spatial.tools.typing import FloatArray, IntArray
from sm_spatial.tools.validation import (
    check_alpha,
    check_names,
    import_optional,
)


@saveable("CARBayesResults")
class CARBayesResults(
    PredictionResults[PosteriorFit], PosteriorResults[Spec, PosteriorFit]
):
    """The posterior of a :class:`CARRandomEffects` model.

    Attributes
    ----------
    params, bse : Series
        Posterior means and standard deviations.
    acceptance_rate : float
        The share of proposals accepted after the burn-in.
    dic, effective_parameters : float
        The deviance information criterion and its penalty, for the likelihood with the
        effects integrated out. The plug-in is the posterior mean of the slopes, of
        atanh(rho), and of the logs of the other parameters.
    sampler : {"bais", "metropolis"}
    priors : dict
        Each prior in words.
    """

    _title = "CAR random effects: posterior"

    @property
    def sampler(self) -> str:
        """The sampler: "bais" or "metropolis"."""
        return self._fit.sampler

    @property
    def priors(self) -> dict[str, str]:
        """Each prior in words."""
        return self._fit.priors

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

    def _moments(
        self, design: FloatArray, cells: IntArray, own: bool
    ) -> tuple[FloatArray, FloatArray]:
        likelihood, flat = self._likelihood, self._fit.flat_draws
        return posterior_moments(likelihood, flat, self.params, design, cells, own)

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

    def to_arviz(self) -> Any:
        """The draws as ArviZ's InferenceData, or as its DataTree from version 1.

        The chains of all ensembles lie along ``chain``. ArviZ takes them to be
        independent, so for BAIS read the effective sample size from ``diagnostics``.
        """
        arviz = import_optional("arviz", "bayes")
        draws = self._fit.draws.reshape(-1, *self._fit.draws.shape[2:])
        # A DataTree reads a slash as a path.
        names = [
            name.replace("/", "\N{DIVISION SLASH}") for name in self._spec.param_names
        ]
        posterior = {name: draws[..., i].copy() for i, name in enumerate(names)}
        if int(arviz.__version__.split(".")[0]) < 1:
            return arviz.from_dict(posterior=posterior)
        return arviz.from_dict({"posterior": posterior})

    def _chosen(self, names: Any) -> dict[str, FloatArray]:
        known = self._spec.param_names
        names = known[self._slopes.size :] if names is None else names
        if not (names := check_names(names, "names", known)):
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
        report.warn_of_posterior(self._spec, self._fit, self.diagnostics)

    def _facts(self) -> Mapping[str, Any]:
        return report.posterior_facts(self._spec, self._fit)

    def _statistics(self) -> Mapping[str, float]:
        return report.counts(self._spec) | {
            "Acceptance rate": self.acceptance_rate,
            "DIC": self.dic,
            "Effective parameters": self.effective_parameters,
        }

    def _tables(self, alpha: float) -> list[Table]:
        frame = self.summary_frame(alpha)
        return [report.posterior_table(self._fit, frame, self.diagnostics, alpha)]

    def _notes(self) -> list[str]:
        return report.posterior_notes(self._spec, self._fit, bool(self.k_constant))
