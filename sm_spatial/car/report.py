"""The summaries' entries, and the warnings about a fit."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.hypothesis import HypothesisTest, table_of_tests
from sm_spatial.base.results import wald_table
from sm_spatial.car.core.maximum import LikelihoodFit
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
    SpecificationWarning,
    warn,
)
from sm_spatial.tools.tables import Table, format_fixed, interval_labels
from sm_spatial.tools.validation import list_some

# Below this mean precision of a cell's rows, Laplace's approximation is poor.
LEAST_INFORMATION = 0.5
# A posterior mean that takes more than this share from the far tail is unreliable.
LARGEST_TAIL = 0.05
# A dummy with fewer events than this has a skewed likelihood.
FEW_EVENTS = 5
# A WAIC this far below LOOIC is misleading.
LARGEST_WAIC_GAP = 10
_TYPES = {
    "proper": "proper",
    "leroux": "Leroux",
    "intrinsic": "intrinsic",
    "bym2": "BYM2",
    "independent": "independent",
}
_COV_NOTES = {
    "block": "GLS for the slopes, and the observed information for the rest",
    "observed": "the observed information",
    "expected": "the expected information",
}
_BINARY_NOTE = "One binary row for each effect says little about sigma2."


def counts(spec: Spec) -> dict[str, float]:
    """The numbers of regions and periods."""
    facts: dict[str, float] = {"No. units": spec.n_observed_regions}
    unobserved = len(spec.regions) - spec.n_observed_regions
    if unobserved:
        facts["Unobserved units"] = unobserved
    if spec.keys.calendar is not None:
        facts["No. periods"] = spec.n_periods
    return facts


def _facts(spec: Spec) -> dict[str, Any]:
    facts: dict[str, Any] = {"Structure": spec.structure}
    if spec.ar1:
        facts["Structure"] += ", AR(1)"
    if not spec.gaussian or spec.car_type != "proper":
        facts |= {"Family": spec.distribution.label, "CAR type": _TYPES[spec.car_type]}
    for role, column in spec.size_columns.items():
        facts[role.capitalize()] = "given" if column is None else str(column)
    if spec.known_variance:
        column = spec.variance_column
        facts["Sampling variance"] = "given" if column is None else str(column)
    facts |= counts(spec)
    if spec.dummies:
        facts["Time effects"] = f"by {spec.groups.name}" if spec.groups else "yes"
    if spec.car_type == "independent":
        return facts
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
    if spec.dummies:
        notes.append(
            f"The {spec.dummies.count} time effects are in params, and not shown. An "
            "intercept is the level of the last one."
        )
    if spec.eta_names:
        notes.append(
            "eta also lowers the variance of well-linked regions, so a large eta is by "
            "itself no evidence of spillover."
        )
    return notes


def likelihood_facts(
    spec: Spec, fit: LikelihoodFit, aic: float, bic: float
) -> dict[str, Any]:
    """The top table at a maximum."""
    label = "Log-likelihood (REML)" if fit.method == "reml" else "Log-likelihood"
    return _facts(spec) | {
        "Method": fit.method.upper(),
        label: format_fixed(fit.llf),
        "AIC": format_fixed(aic),
        "BIC": format_fixed(bic),
    }


def likelihood_tables(
    spec: Spec, frame: pd.DataFrame, tests: list[HypothesisTest], alpha: float
) -> list[Table]:
    """A summary frame's regressors, the rest, and the tests of the layers."""
    # A z test of a variance or an eta has the wrong distribution, so none is shown.
    rest = frame.iloc[spec.n_slopes :][["estimate", "std_err", "lower", "upper"]]
    rest.columns = ["coef", "std err", *interval_labels(alpha)]
    slopes = frame.iloc[: spec.n_regressors]
    tables = [wald_table(slopes, alpha)] if len(slopes) else []
    tables.append(Table.from_frame(rest, "Covariance parameters"))
    if tests:
        tables.append(table_of_tests(tests, "Tests of the layers"))
    return tables


def likelihood_notes(spec: Spec, fit: LikelihoodFit) -> list[str]:
    """The sentences below the tables at a maximum."""
    notes = _notes(spec)
    dummies = any(factor.levels is not None for factor in spec.terms_of_time)
    dummies = (dummies or spec.dummies is not None) and not spec.groups
    if spec.one_binary_row:
        notes.append(_BINARY_NOTE)
    if dummies and fit.method == "ml" and not spec.latent:
        notes.append("With period dummies ML understates rho; use fit('reml').")
    if not spec.gaussian:
        notes.append(
            "The likelihood is Laplace's approximation. risk() takes the covariance "
            "parameters as known; fit_bayes() allows for their uncertainty."
        )
    if spec.known_variance:
        notes.append(
            "risk() takes the covariance parameters as known; fit_bayes() allows for "
            "their uncertainty."
        )
    return [
        f"Standard errors: {_COV_NOTES[fit.cov_type]}. Intervals are Wald's, and can "
        "leave a parameter's range; those of profile_conf_int() do not.",
        *notes,
    ]


def warn_of_maximum(spec: Spec, fit: LikelihoodFit) -> None:
    """Warn of edges, of a biased method, and of a search that found no clear maximum."""
    _warn_of_edges(spec, fit)
    first = spec.param_names[spec.n_slopes]
    if spec.groups and fit.method == "ml":
        warn(
            SpecificationWarning,
            f"with an effect for each group and period, ML understates {first}; use "
            "fit('reml')",
        )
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
    names = spec.param_names[spec.n_slopes :]
    values = fit.params[spec.n_slopes :]
    edges = list(fit.edges)
    sigma = names.index("sigma2")
    if sigma in edges and values[sigma] == 0:
        text = "sigma2 is 0: the data show no region effects beyond what the regressors explain"
        if names[0] == "rho":
            text += ", so rho, rho_time" if spec.ar1 else ", so rho"
            text += " and any eta are not identified "
            text += "and are shown as 0"
        elif names[0] == "phi":
            text += ", so phi is not identified and is shown as 0"
        warn(BoundaryWarning, text)
        edges = [i for i in edges if i > sigma]
    for index in edges:
        # The Gaussian search's last coordinate is the ratio of sigma2 to the noise.
        if index == sigma:
            index += 1
        warn(
            BoundaryWarning,
            f"{_edge_text(names[index], values[index], fit.centred)}; it has no standard "
            "error, and the others hold it fixed",
        )


def warn_of_few_events(spec: Spec, sample: Sample) -> None:
    """Warn of dummies whose rows, or whose reference category's, hold very few events."""
    if spec.gaussian:
        return
    events = [sample.endog[spec.rows, 0]]
    if spec.family == "binomial":
        events.append(spec.row_sizes()[1] - events[0])
    rare = []
    for term in spec.design.terms:
        places = [spec.design.exog_names.index(name) for name in term.columns]
        columns = sample.exog[:, places][spec.rows]
        if not (term.factors and ((columns == 0) | (columns == 1)).all()):
            continue
        categories = np.column_stack([columns, ~columns.any(axis=1)])
        few = (np.array(events) @ categories).min(axis=0) < FEW_EVENTS
        few &= categories.any(axis=0)
        rare += term.columns if few[-1] else list(compress(term.columns, few))
    if rare:
        warn(
            ApproximationWarning,
            f"the slope of {list_some(rare)} rests on fewer than {FEW_EVENTS} events, so "
            "its interval should be skewed and is not; merge the rare category into another",
        )


def warn_of_far_tails(spec: Spec, rows: Marginals) -> None:
    """Warn of posterior means that depend on where the tail is cut, as under a log link."""
    if spec.gaussian or spec.family == "binomial":
        return
    count = int((rows.in_far_tail(spec.distribution) > LARGEST_TAIL).sum())
    if count:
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
        if fit.looic is not None:
            run["LOOIC"] = format_fixed(fit.looic, 2)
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
    spec: Spec,
    fit: PosteriorFit,
    frame: pd.DataFrame,
    mixing: pd.DataFrame,
    alpha: float,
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
    time_effects = frame.index[spec.n_regressors : spec.n_slopes]
    return Table.from_frame(pd.DataFrame(shown).drop(time_effects).rename_axis(None))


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
    if isinstance(fit, QuadratureFit):
        notes += _quadrature_notes(spec, fit)
    return notes + _notes(spec)


def _quadrature_notes(spec: Spec, fit: QuadratureFit) -> list[str]:
    notes = []
    if spec.one_binary_row and "enough_events" not in (fit.figures or {}):
        notes.append(_BINARY_NOTE)
    if fit.looic is None:
        return notes
    if np.isnan(fit.looic):
        notes.append("A row alone determines a slope, so there is no LOOIC; see loo().")
    elif fit.waic < fit.looic - LARGEST_WAIC_GAP:
        notes.append(
            "WAIC is far below LOOIC, as when each row has its own effect; compare models "
            "by looic."
        )
    if spec.nobs > spec.n_observed_regions:
        notes.append("LOOIC leaves out a row at a time, and not a region.")
    return notes


def warn_of_posterior(fit: PosteriorFit) -> None:
    """Warn if expectation propagation did not converge."""
    if isinstance(fit, QuadratureFit) and fit.unsettled > 0.01:
        warn(
            ConvergenceWarning,
            f"expectation propagation did not settle on {fit.unsettled:.0%} of the "
            "posterior; give sigma2 a tighter prior, or the slopes normal priors",
        )
