"""The summaries' entries, and the warnings about a fit."""

from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.hypothesis import HypothesisTest, table_of_tests
from sm_spatial.base.results import wald_table
from sm_spatial.car.core.estimator import LikelihoodFit
from sm_spatial.car.core.posterior import PosteriorFit
from sm_spatial.car.spec import Spec
from sm_spatial.tools.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    IdentificationWarning,
    MixingWarning,
    StabilityWarning,
    warn,
)
from sm_spatial.tools.tables import Table, format_fixed, interval_labels
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import list_some

LEAST_ACCEPTANCE, LEAST_ESS, LARGEST_R_HAT = 0.1, 400, 1.01
_COV_NOTES = {
    "block": "GLS for the slopes, and the observed information for the rest",
    "observed": "the observed information",
    "expected": "the expected information",
}


def counts(spec: Spec) -> dict[str, float]:
    """The numbers of regions and periods."""
    facts: dict[str, float] = {"No. units": spec.n_observed_regions}
    if unobserved := len(spec.regions) - spec.n_observed_regions:
        facts["Unobserved units"] = unobserved
    if spec.keys.calendar is not None:
        facts["No. periods"] = spec.n_periods
    return facts


def _facts(spec: Spec) -> dict[str, Any]:
    facts = {"Structure": spec.structure, **counts(spec)}
    for number, layer in enumerate(spec.weights, 1):
        name = f"Weights, layer {number}" if spec.eta_names else "Weights"
        facts[name] = layer.scaling
    return facts


def _notes(spec: Spec) -> list[str]:
    notes = []
    absent = len(spec.regions) * spec.n_periods - spec.nobs
    if absent and not spec.latent:
        cells = "region(s)" if spec.keys.calendar is None else "region-period(s)"
        notes.append(f"{absent} {cells} without complete data are marginalised out.")
    if spec.eta_names:
        notes.append(
            "eta also lowers the variance of well-linked regions, so a large eta is by "
            "itself no evidence of spillover."
        )
    return notes


def _warn_of_roots(lags: FloatArray) -> None:
    if lags.size and (root := np.abs(np.roots(np.r_[1, -lags])).max()) >= 1:
        warn(
            StabilityWarning,
            f"the lags of the response have a root of modulus {root:.4g}, so the "
            "process is not stable and long forecasts do not settle",
        )


def likelihood_facts(
    spec: Spec, fit: LikelihoodFit, aic: float, bic: float
) -> dict[str, Any]:
    """The top table at a maximum."""
    return _facts(spec) | {
        "Method": fit.method.upper(),
        "Log-likelihood" + " (REML)" * (fit.method == "reml"): format_fixed(fit.llf),
        "AIC": format_fixed(aic),
        "BIC": format_fixed(bic),
    }


def likelihood_tables(
    frame: pd.DataFrame, k: int, tests: list[HypothesisTest], alpha: float
) -> list[Table]:
    """The first ``k`` rows of a summary frame, the rest, and the tests of the layers."""
    # A z test of a variance or an eta has the wrong distribution, so none is shown.
    rest = frame.iloc[k:][["estimate", "std_err", "lower", "upper"]]
    rest.columns = ["coef", "std err", *interval_labels(alpha)]
    tables = [wald_table(frame.iloc[:k], alpha)] if k else []
    tables.append(Table.from_frame(rest, "Covariance parameters"))
    if tests:
        tables.append(table_of_tests(tests, "Tests of the layers"))
    return tables


def likelihood_notes(spec: Spec, fit: LikelihoodFit) -> list[str]:
    """The sentences below the tables at a maximum."""
    notes = _notes(spec)
    dummies = any(factor.levels is not None for factor in spec.terms_of_time)
    if dummies and fit.method == "ml" and not spec.latent:
        notes.append("With period dummies ML understates rho; use fit('reml').")
    return [
        f"Standard errors: {_COV_NOTES[fit.cov_type]}. Intervals are Wald's, and can "
        "leave a parameter's range; those of profile_conf_int() do not.",
        *notes,
    ]


def warn_of_maximum(spec: Spec, fit: LikelihoodFit) -> None:
    """Warn of unstable lags, of edges, and of a search that found no clear maximum."""
    _warn_of_roots(fit.params[: spec.lags])
    _warn_of_edges(spec, fit)
    if not fit.converged:
        warn(
            ConvergenceWarning,
            "the search stopped before it reached a maximum, as it can when the "
            "effects are too weak to determine rho; see plot_profile()",
        )
    elif not fit.curved:
        warn(
            IdentificationWarning,
            "the likelihood is flat in some direction, so rho and the variances have "
            "no standard errors; see plot_profile()",
        )


def _warn_of_edges(spec: Spec, fit: LikelihoodFit) -> None:
    point = fit.point
    if spec.latent and len(point) - 1 in fit.edges and point[-1] == 0:
        warn(
            BoundaryWarning,
            "sigma2 is 0: the data show no region effects beyond what the regressors "
            "explain, so rho and any eta are not identified and are shown as 0",
        )
        return
    texts = ["rho is at its limit of 1, where the effects absorb the intercept"]
    for name, place in zip(spec.eta_names, point[1:], strict=False):
        texts.append(
            f"{name} is 0"
            if place == 0
            else f"{name} runs to infinity, and sigma2 with it: the first layer adds "
            "nothing, so put the other first"
        )
    texts.append("sigma2_noise runs to 0, so structure='errors' fits as well")
    for index in fit.edges:
        warn(
            BoundaryWarning,
            f"{texts[index]}; it has no standard error, and the others hold it fixed",
        )


def posterior_facts(spec: Spec, fit: PosteriorFit) -> dict[str, Any]:
    """The top table of a posterior."""
    ensembles, chains, draws, _ = fit.draws.shape
    return _facts(spec) | {
        "Sampler": "BAIS" if fit.sampler == "bais" else "Metropolis",
        "Ensembles x chains": f"{ensembles} x {chains}",
        "Burn-in + draws": f"{fit.burn} + {draws}",
        "Acceptance rate": format_fixed(fit.acceptance_rate),
        "DIC": format_fixed(fit.dic, 1),
        "Effective parameters": format_fixed(fit.effective_parameters, 1),
    }


def posterior_table(
    fit: PosteriorFit, frame: pd.DataFrame, mixing: pd.DataFrame, alpha: float
) -> Table:
    """A summary frame, with the medians and the diagnostics."""
    low, high = interval_labels(alpha)
    shown = {
        "mean": frame["estimate"],
        "sd": frame["std_err"],
        "median": np.median(fit.flat_draws, axis=0),
        low: frame["lower"],
        high: frame["upper"],
        "ESS": mixing["ess"].map("{:.0f}".format),
        "R-hat": mixing["r_hat"].map(format_fixed),
    }
    return Table.from_frame(pd.DataFrame(shown).rename_axis(None))


def posterior_notes(spec: Spec, fit: PosteriorFit, has_intercept: bool) -> list[str]:
    """The sentences below the table of a posterior."""
    stated = [f"{k}: {v}" for k, v in fit.priors.items() if v != "flat"]
    notes = [f"Priors. {'; '.join(stated)}; flat for any other."]
    if spec.eta_names:
        notes.append(
            "Under its default prior eta may have no posterior mean, nor sigma2 with "
            "it; quote the median and the interval."
        )
    if has_intercept:
        notes.append(
            "If the posterior of rho reaches 1, the intercept may have no posterior "
            "variance; quote its interval."
        )
    return notes + _notes(spec)


def warn_of_posterior(spec: Spec, fit: PosteriorFit, table: pd.DataFrame) -> None:
    """Warn of unstable lags, and of poor mixing by the ``table`` of diagnostics."""
    _warn_of_roots(fit.params[: spec.lags])
    faults = []
    if fit.acceptance_rate < LEAST_ACCEPTANCE:
        faults.append(f"only {fit.acceptance_rate:.1%} of proposals were accepted")
    if len(names := table.index[table["r_hat"] > LARGEST_R_HAT]):
        faults.append(f"R-hat is above {LARGEST_R_HAT} for {list_some(names, 5)}")
    if len(names := table.index[table["ess"] < LEAST_ESS]):
        faults.append(
            f"the effective sample size is below {LEAST_ESS} for {list_some(names, 5)}"
        )
    if faults:
        advice = "" if fit.integrated else ", with ten chains for each parameter"
        warn(
            MixingWarning,
            f"the chains mix poorly: {'; '.join(faults)}; raise chains, draws and "
            f"burn{advice}",
        )
