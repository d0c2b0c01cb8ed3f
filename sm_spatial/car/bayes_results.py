"""Results of sampling from the posterior."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sm_spatial.base.results import PosteriorResults
from sm_spatial.car import plots
from sm_spatial.car.core.mixing import diagnose
from sm_spatial.car.core.sampler import Run
from sm_spatial.car.effects import EffectResults
from sm_spatial.car.predict import cell_moments
from sm_spatial.tools.exceptions import MixingWarning
from sm_spatial.tools.records import saveable
from sm_spatial.tools.tables import Table, format_fixed, interval_labels
from sm_spatial.tools.typing import FloatArray, IntArray
from sm_spatial.tools.validation import (
    check_alpha,
    check_names,
    import_optional,
    list_some,
)

if TYPE_CHECKING:
    from sm_spatial.car.model import CARRandomEffects

# The effects cost a factorisation a draw, so they are averaged over this many.
EFFECT_DRAWS = 500
LEAST_ACCEPTANCE, LEAST_ESS, LARGEST_R_HAT = 0.1, 400, 1.01


@saveable("CARBayesResults")
class CARBayesResults(EffectResults, PosteriorResults):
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

    def __init__(
        self,
        model: "CARRandomEffects",
        run: Run,
        sampler: str,
        burn: int,
        integrated: bool,
        priors: dict[str, str],
    ) -> None:
        self._draws = np.ascontiguousarray(run.records[..., :-1])
        flat = self._flat_draws
        super().__init__(
            model, flat.mean(axis=0), np.cov(flat.T), np.empty(0), np.empty(0)
        )
        self.sampler, self.priors = sampler, priors
        self.acceptance_rate = run.acceptance_rate
        self._burn, self._integrated = burn, integrated
        self._mixing = diagnose(self._draws)
        mean_deviance = float(run.records[..., -1].mean())
        self.effective_parameters = mean_deviance - self._plug_in_deviance()
        self.dic = mean_deviance + self.effective_parameters
        self._finish()
        self._report_mixing()

    @property
    def _flat_draws(self) -> FloatArray:
        return self._draws.reshape(-1, self._draws.shape[-1])

    def _plug_in_deviance(self) -> float:
        likelihood, rest = (
            self.model._likelihood,
            self._flat_draws[:, self._slopes.size :],
        )
        rho = np.tanh(np.arctanh(rest[:, 0].clip(-1 + 1e-15, 1 - 1e-15)).mean())
        centre = np.r_[self._slopes, rho, np.exp(np.log(rest[:, 1:]).mean(axis=0))]
        slopes, thetas, scale = likelihood.split(centre[None])
        return float(likelihood.deviance(likelihood.evaluate(thetas), slopes, scale)[0])

    def _report_mixing(self) -> None:
        table, faults = self.diagnostics, []
        if self.acceptance_rate < LEAST_ACCEPTANCE:
            faults.append(f"only {self.acceptance_rate:.1%} of proposals were accepted")
        if len(names := table.index[table["r_hat"] > LARGEST_R_HAT]):
            faults.append(f"R-hat is above {LARGEST_R_HAT} for {list_some(names, 5)}")
        if len(names := table.index[table["ess"] < LEAST_ESS]):
            faults.append(
                f"the effective sample size is below {LEAST_ESS} for {list_some(names, 5)}"
            )
        if faults:
            advice = "" if self._integrated else ", with ten chains for each parameter"
            self._warn(
                MixingWarning,
                f"the chains mix poorly: {'; '.join(faults)}; raise chains, draws and "
                f"burn{advice}",
            )

    def _moments(
        self, design: FloatArray, cells: IntArray, own: bool
    ) -> tuple[FloatArray, FloatArray]:
        likelihood, flat = self.model._likelihood, self._flat_draws
        count = min(EFFECT_DRAWS, len(flat))
        chosen = flat[np.linspace(0, len(flat) - 1, count).astype(int)]
        slopes, thetas, scales = likelihood.split(chosen)
        # Centred on the mean of all draws, what is linear in the slopes comes out exact.
        slopes = slopes + self._slopes - slopes.mean(axis=0)
        mean, squares, within = np.zeros((3, len(cells)))
        for i, (slope, theta, scale) in enumerate(
            zip(slopes, thetas, scales, strict=True)
        ):
            errors = (likelihood.endog - likelihood.exog @ slope)[:, None]
            effect, variance = cell_moments(
                likelihood.structure, theta, errors, cells, own
            )
            change = design @ slope + effect[:, 0] - mean
            mean += change / (i + 1)
            squares += change**2 * i / (i + 1)
            within += scale * variance
        return mean, (squares + within) / count

    @property
    def draws(self) -> pd.DataFrame:
        """One column a parameter, indexed by (ensemble, chain, draw)."""
        index = pd.MultiIndex.from_product(
            [range(n) for n in self._draws.shape[:3]],
            names=["ensemble", "chain", "draw"],
        )
        return pd.DataFrame(self._flat_draws, index, self.model.param_names, copy=True)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """For each parameter, ``mcse`` (of its mean), ``ess`` and ``r_hat``.

        The effective sample size comes from the ensembles' means in each sweep, which
        allows for the coupling of their chains. R-hat compares the halves of all
        ensembles. Both are computed on normal scores.
        """
        columns = ["mcse", "ess", "r_hat"]
        return pd.DataFrame(self._mixing, self.model.param_names, columns, copy=True)

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        """Equal-tailed credible intervals that hold ``1 - alpha``."""
        tail = check_alpha(alpha) / 2
        return np.quantile(self._flat_draws, [tail, 1 - tail], axis=0).T

    def to_arviz(self) -> Any:
        """The draws as ArviZ's InferenceData, or as its DataTree from version 1.

        The chains of all ensembles lie along ``chain``. ArviZ takes them to be
        independent, so for BAIS read the effective sample size from ``diagnostics``.
        """
        arviz = import_optional("arviz", "bayes")
        draws = self._draws.reshape(-1, *self._draws.shape[2:])
        # A DataTree reads a slash as a path.
        names = [
            name.replace("/", "\N{DIVISION SLASH}") for name in self.model.param_names
        ]
        posterior = {name: draws[..., i].copy() for i, name in enumerate(names)}
        if int(arviz.__version__.split(".")[0]) < 1:
            return arviz.from_dict(posterior=posterior)
        return arviz.from_dict({"posterior": posterior})

    def _chosen(self, names: Any) -> dict[str, FloatArray]:
        known = self.model.param_names
        names = known[self._slopes.size :] if names is None else names
        if not (names := check_names(names, "names", known)):
            raise ValueError("names is empty; name at least one parameter")
        return {name: self._draws[..., known.index(name)] for name in names}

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

    def _facts(self) -> Mapping[str, Any]:
        ensembles, chains, draws, _ = self._draws.shape
        return self._shared_facts() | {
            "Sampler": "BAIS" if self.sampler == "bais" else "Metropolis",
            "Ensembles x chains": f"{ensembles} x {chains}",
            "Burn-in + draws": f"{self._burn} + {draws}",
            "Acceptance rate": format_fixed(self.acceptance_rate),
            "DIC": format_fixed(self.dic, 1),
            "Effective parameters": format_fixed(self.effective_parameters, 1),
        }

    def _tables(self, alpha: float) -> list[Table]:
        (low, high), limits = interval_labels(alpha), self.conf_int(alpha)
        mixing = self.diagnostics
        shown = {
            "mean": self.params,
            "sd": self.bse,
            "median": np.median(self._flat_draws, axis=0),
            low: limits[:, 0],
            high: limits[:, 1],
            "ESS": mixing["ess"].map("{:.0f}".format),
            "R-hat": mixing["r_hat"].map(format_fixed),
        }
        return [Table.from_frame(pd.DataFrame(shown))]

    def _notes(self) -> list[str]:
        model = self.model
        stated = [f"{k}: {v}" for k, v in self.priors.items() if v != "flat"]
        notes = [f"Priors. {'; '.join(stated)}; flat for any other."]
        if model._eta_names:
            notes.append(
                "Under its default prior eta may have no posterior mean, nor sigma2 with "
                "it; quote the median and the interval."
            )
        if model.k_constant:
            notes.append(
                "If the posterior of rho reaches 1, the intercept may have no posterior "
                "variance; quote its interval."
            )
        return notes + self._shared_notes()
