"""The summaries' entries, and the warnings about a fit."""

from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.hypothesis import HypothesisTest, table_of_tests
from sm_spatial.base.results import wald_table
from sm_spatial.car.core.effects import Fit
from sm_spatial.car.core.estimator import LikelihoodFit
from sm_spatial.car.core.posterior import PosteriorFit
from sm_spatial.car.core.propagation import Marginals
from sm_spatial.car.core.quadrature import QuadratureFit
from sm_spatial.car.spec import Spec
from sm_spatial.inputs.source import Sample
from sm_spatial.tools.exceptions import (
    ApproximationWarning,
    BoundaryWarning,
    ConvergenceWarning,
    IdentificationWarning,
    MixingWarning,
    SpecificationWarning,
    StabilityWarning,
    warn,
)
from sm_spatial.tools.tables import Table, format_fixed, interval_labels
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import list_some

LEAST_ACCEPTANCE, LEAST_ESS, LARGEST_R_HAT = 0.1, 400, 1.01
# Below this mean precision of a cell's rows, Laplace's approximation is poor.
LEAST_INFORMATION = 0.5
# A posterior mean that takes more than this share from the far tail is unreliable.
LARGEST_TAIL = 0.05
# Serial correlation is reported from this size, if it is this many standard errors.
LEAST_CORRELATION, LEAST_SCORE = 0.1, 3.5
_TYPES = {
    "proper": "proper",
    "leroux": "Leroux",
    "intrinsic": "intrinsic",
    "bym2": "BYM2",
}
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
    facts: dict[str, Any] = {"Structure": spec.structure + ", AR(1)" * spec.ar1}
    if not spec.gaussian or spec.car_type != "proper":
        facts |= {"Family": spec.distribution.label, "CAR type": _TYPES[spec.car_type]}
    for role, column in spec.size_columns.items():
        facts[role.capitalize()] = "given" if column is None else str(column)
    facts |= counts(spec)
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
    binary = spec.family == "binomial" and "trials" not in spec.size_columns
    if binary and (spec.nobs == spec.n_observed_regions or not spec.latent):
        notes.append("One binary row for each effect says little about sigma2.")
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
    if not spec.gaussian:
        notes.append(
            "The likelihood is Laplace's approximation. risk() takes the covariance "
            "parameters as known; fit_bayes() allows for their uncertainty."
        )
    return [
        f"Standard errors: {_COV_NOTES[fit.cov_type]}. Intervals are Wald's, and can "
        "leave a parameter's range; those of profile_conf_int() do not.",
        *notes,
    ]


def warn_of_maximum(spec: Spec, fit: LikelihoodFit) -> None:
    """Warn of unstable lags, of edges, and of a search that found no clear maximum."""
    _warn_of_roots(fit.params[: spec.lags])
    _warn_of_edges(spec, fit)
    first = spec.param_names[spec.n_slopes]
    if not spec.gaussian and fit.information < LEAST_INFORMATION:
        warn(
            ApproximationWarning,
            f"the data are sparse: an effect's rows carry the information of "
            f"{fit.information:.2g} events on average, so Laplace's approximation "
            "understates sigma2 and the intervals are too narrow; use fit_bayes()",
        )
    if not fit.converged:
        warn(
            ConvergenceWarning,
            "the search stopped before it reached a maximum, as it can when the "
            f"effects are too weak to determine {first}; see plot_profile()",
        )
    elif not fit.curved:
        warn(
            IdentificationWarning,
            f"the likelihood is flat in some direction, so {first} and the variances have "
            "no standard errors; see plot_profile()",
        )


def _edge_text(name: str, value: float, centred: bool) -> str:
    if name == "rho" and centred:
        return (
            "rho is at its limit of 1, so the effects are intrinsic and are given as "
            "summing to zero in each component"
        )
    if name == "rho" and value > 0:
        return "rho is at its limit of 1, where the effects absorb the intercept"
    if name == "rho_time" and value > 0:
        return "rho_time is at its limit of 1, so structure='latent' fits as well"
    if name == "sigma2_noise":
        return "sigma2_noise runs to 0, so structure='errors' fits as well"
    if name.startswith("eta") and value > 0:
        return (
            f"{name} runs to infinity, and sigma2 with it: the first layer adds nothing, so "
            "put the other first"
        )
    meanings = {
        ("phi", 0): ": the effects show no spatial pattern",
        ("phi", 1): ", so car_type='intrinsic' fits as well",
        ("alpha", 0): ", so the Poisson family fits as well",
    }
    return f"{name} is {round(value)}{meanings.get((name, round(value)), '')}"


def _warn_of_edges(spec: Spec, fit: LikelihoodFit) -> None:
    names, values = spec.param_names[spec.n_slopes :], fit.params[spec.n_slopes :]
    edges, sigma = list(fit.edges), names.index("sigma2")
    if sigma in edges and values[sigma] == 0:
        text = "sigma2 is 0: the data show no region effects beyond what the regressors explain"
        if names[0] == "rho":
            text += f", so rho{', rho_time' * spec.ar1} and any eta are not identified "
            text += "and are shown as 0"
        elif names[0] == "phi":
            text += ", so phi is not identified and is shown as 0"
        warn(BoundaryWarning, text)
        edges = [i for i in edges if i > sigma]
    for index in edges:
        # The Gaussian search's last coordinate is the ratio of sigma2 to the noise.
        index += index == sigma
        warn(
            BoundaryWarning,
            f"{_edge_text(names[index], values[index], fit.centred)}; it has no standard "
            "error, and the others hold it fixed",
        )


def warn_of_serial_correlation(spec: Spec, sample: Sample, fit: Fit) -> None:
    """Warn if what the model takes as new in each period follows from the period before.

    Each row's residual is set against the region's previous error. For CAR errors that
    residual is the part that the other regions do not predict, so the products have a mean
    of zero, and their sum of squares overstates the variance.
    """
    panel = sample.panel
    if spec.ar1 or spec.n_periods < 3 or panel.has_repeats:
        return
    now = past = fit.resid
    if not spec.gaussian:
        now = past = fit.resid / np.sqrt(fit.fitted)
    if not spec.latent:
        past = fit.signal(spec.row_cells(sample)) + fit.resid * spec.gaussian
    unit, period = panel.unit[spec.rows], panel.period[spec.rows]
    later = 1 + np.flatnonzero((np.diff(unit) == 0) & (np.diff(period) == 1))
    products, size = now[later] * past[later - 1], now[later] @ past[later]
    total = products.sum()
    if (
        total
        > max(LEAST_SCORE * np.sqrt(products @ products), LEAST_CORRELATION * size)
        > 0
    ):
        warn(
            SpecificationWarning,
            f"the residuals are serially correlated (about {min(total / size, 1):.2f} from "
            "one period to the next), so the intervals may be too narrow; pass ar1=True"
            + ", with structure='errors'"
            * spec.latent,
        )


def warn_of_far_tails(spec: Spec, rows: Marginals) -> None:
    """Warn of posterior means that depend on where the tail is cut, as under a log link."""
    if spec.gaussian or spec.family == "binomial":
        return
    if count := int((rows.in_far_tail(spec.distribution) > LARGEST_TAIL).sum()):
        warn(
            ApproximationWarning,
            f"the posterior mean of {count} row(s) rests on the far tail and may not exist, "
            "as for a new period when rho may be 1; quote their intervals, and not the "
            "estimate",
        )


def posterior_figures(fit: PosteriorFit) -> dict[str, float]:
    """The criteria of a posterior."""
    if isinstance(fit, QuadratureFit):
        return {"WAIC": fit.waic, "WAIC penalty": fit.waic_penalty}
    return {
        "Acceptance rate": fit.acceptance_rate,
        "DIC": fit.dic,
        "Effective parameters": fit.effective_parameters,
    }


def posterior_facts(spec: Spec, fit: PosteriorFit) -> dict[str, Any]:
    """The top table of a posterior."""
    ensembles, chains, draws, _ = fit.draws.shape
    if isinstance(fit, QuadratureFit):
        run = {
            "Sampler": "quadrature",
            "Lattice points": len(fit.weights),
            "Draws": draws,
        }
    else:
        run = {
            "Sampler": "BAIS" if fit.sampler == "bais" else "Metropolis",
            "Ensembles x chains": f"{ensembles} x {chains}",
            "Burn-in + draws": f"{fit.burn} + {draws}",
        }
    digits = 2 if isinstance(fit, QuadratureFit) else 1
    figures = {
        name: format_fixed(value, 3 if name == "Acceptance rate" else digits)
        for name, value in posterior_figures(fit).items()
    }
    return _facts(spec) | run | figures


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
    }
    if not isinstance(fit, QuadratureFit):
        shown["ESS"] = mixing["ess"].map("{:.0f}".format)
        shown["R-hat"] = mixing["r_hat"].map(format_fixed)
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
    if has_intercept and "rho" in spec.param_names[spec.n_slopes :]:
        notes.append(
            "If the posterior of rho reaches 1, the intercept may have no posterior "
            "variance; quote its interval."
        )
    return notes + _notes(spec)


def warn_of_posterior(spec: Spec, fit: PosteriorFit, table: pd.DataFrame) -> None:
    """Warn of unstable lags, and of poor mixing by the ``table`` of diagnostics."""
    _warn_of_roots(fit.params[: spec.lags])
    if isinstance(fit, QuadratureFit):
        if fit.unsettled > 0.01:
            warn(
                ConvergenceWarning,
                f"expectation propagation did not settle on {fit.unsettled:.0%} of the "
                "posterior; give sigma2 a tighter prior, or the slopes normal priors",
            )
        return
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
