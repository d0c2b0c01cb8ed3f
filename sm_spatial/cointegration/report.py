"""The summaries' contents and the warnings: of the bootstrap test, then of pooling."""

from typing import Any

import pandas as pd

from sm_spatial.base.hypothesis import HypothesisTest
from sm_spatial.base.results import wald_table
from sm_spatial.cointegration import pmg_spec
from sm_spatial.cointegration.checks import rejects
from sm_spatial.cointegration.core import bootstrap, pmg
from sm_spatial.cointegration.group_mean import (
    DISPERSION_NOTE,
    estimate_tables,
    span_of,
    table_by_unit,
)
from sm_spatial.cointegration.spec import Spec
from sm_spatial.cointegration.units import UnitSpec
from sm_spatial.tools.exceptions import (
    ConvergenceWarning,
    SpecificationWarning,
    warn,
)
from sm_spatial.tools.tables import Table, format_fixed
from sm_spatial.tools.typing import FloatArray

STATISTICS = ["mean", "median"]
# The share of the second level's draws that may fail without a warning.
_MOST_DEGENERATE = 0.05


def _shared_facts(spec: UnitSpec) -> dict[str, Any]:
    terms = {"n": "none", "c": "constant", "ct": "constant, trend"}
    time_effects = "yes" if spec.time_effects else "no"
    return {
        "No. units": len(spec.keys.entities),
        "No. periods": span_of(spec.lengths),
        "Deterministic": terms[spec.trend],
        "Time effects": f"by {spec.groups.name}" if spec.groups else time_effects,
    }


def counts(spec: UnitSpec) -> dict[str, float]:
    """The number of units, and that of periods if all units have as many."""
    figures: dict[str, float] = {"No. units": len(spec.lengths)}
    if spec.lengths.min() == spec.lengths.max():
        figures["No. periods"] = spec.lengths[0]
    return figures


def warn_of_bootstrap(fit: bootstrap.Fit) -> None:
    """Raise the warnings about a new test."""
    if fit.n_degenerate:
        count = f"{fit.n_degenerate} of {fit.reps} draws"
    elif fit.n_degenerate_fdb > _MOST_DEGENERATE * fit.reps:
        count = (
            f"in the fast double bootstrap, {fit.n_degenerate_fdb} of {fit.reps} draws"
        )
    else:
        return
    warn(
        SpecificationWarning,
        f"{count} were degenerate and are left out: a unit's regression was singular, as "
        "when the unit is short, or a dummy resamples to a constant",
    )


def bootstrap_facts(spec: Spec, fit: bootstrap.Fit) -> dict[str, Any]:
    """The entries of the test's top table."""
    chosen = f"{spec.autolag}, at most {spec.max_lag}"
    return _shared_facts(spec) | {
        "ADF lags": f"{spec.max_lag}, fixed" if fit.fixed_lag is None else chosen,
        "Bootstrap": "continuous-path blocks" if fit.scheme == "cbb" else "residual",
        "Block length" if fit.scheme == "cbb" else "Mean block": fit.block_length,
        "No. draws": fit.reps,
        "Degenerate draws": fit.n_degenerate,
        "Bartlett bandwidth": span_of(fit.bandwidths),
    }


def _adf_tests(fit: bootstrap.Fit) -> dict[str, FloatArray]:
    blocks = {"": fit.tests}
    if fit.fixed_lag is not None:
        blocks[f", {fit.fixed_lag} fixed lag(s)"] = fit.fixed_lag_tests
    return {
        f"{name.capitalize()} ADF{label}": row
        for label, block in blocks.items()
        for name, row in zip(STATISTICS, block, strict=True)
    }


def bootstrap_statistics(
    spec: Spec, fit: bootstrap.Fit, test: HypothesisTest
) -> dict[str, float]:
    """The counts, and each test's statistic and simple p-value."""
    figures = counts(spec) | {"No. draws": fit.reps}
    for label, row in _adf_tests(fit).items():
        figures |= {label: row[0], f"{label} p-value": row[1]}
    return figures | {test.name: test.stat, f"{test.name} p-value": test.pval}


def bootstrap_table(fit: bootstrap.Fit, test: HypothesisTest) -> Table:
    """The bootstrap tests, above an asymptotic one."""
    # Enough decimals that the smallest possible p-value does not print as zero.
    decimals = max(3, len(str(fit.reps)))
    width = 5 if fit.has_fdb else 3
    rows = [
        [label, format_fixed(row[0]), *(format_fixed(p, decimals) for p in row[1:])]
        for label, row in _adf_tests(fit).items()
    ]
    shown = [format_fixed(test.stat), format_fixed(test.pval, decimals)]
    rows.append([f"{test.name} (asymptotic)", *shown, "", ""])
    header = ["", "statistic", "p-value", "FDB type 1", "FDB type 2"]
    return Table([row[:width] for row in rows], header[:width], f"H0: {test.null}")


def bootstrap_notes(
    spec: Spec, fit: bootstrap.Fit, pedroni: HypothesisTest
) -> list[str]:
    """The sentences below the test's tables."""
    notes = ["Bootstrap p-values are (r + 1) / (B + 1)."]
    if not rejects(fit):
        notes[0] += (
            " The test has little power when the response adjusts slowly; compare "
            "westerlund(). Without a rejection the checks have nothing to confirm."
        )
    else:
        notes[0] += (
            " A rejection says that many units are cointegrated, not that all are."
        )
        if fit.figures and spec.confirming_lags < 4:
            notes.append(
                f"A unit is short, so four_lags has {spec.confirming_lags} lag(s)."
            )
    if fit.fixed_lag is not None:
        notes.append(
            "Chosen lags make the test reject too often; see lag_sensitivity()."
        )
    if fit.n_degenerate_fdb > fit.n_degenerate:
        notes.append(
            f"The fast double bootstrap leaves out {fit.n_degenerate_fdb} draw(s)."
        )
    advised = "PooledMeanGroup"
    if not spec.time_effects and len(spec.lengths) >= 3:
        advised += '(cce_lags=1), with long_run("cce", "dependent") beside it'
    return [
        *notes,
        f"Pedroni's test is for comparison only. {pedroni.note}",
        f"The estimates presume cointegration. {DISPERSION_NOTE} The slopes lean to the "
        "short run when the response adjusts slowly; report bootstrap_conf_int() and "
        f"mean_group of {advised}.",
    ]


def warn_of_pmg(fit: pmg.Fit) -> None:
    """Raise the warnings about a new pooled mean group fit."""
    if not fit.converged:
        warn(
            ConvergenceWarning,
            "no start reached a maximum of the likelihood; raise maxiter, or test "
            "whether there is a long-run relation at all",
        )
    elif fit.highest > fit.llf + 1e-6:
        warn(
            ConvergenceWarning,
            f"a start that did not converge reached a higher likelihood ({fit.highest:.3f}) "
            "than these estimates; raise maxiter",
        )
    if len(fit.maxima) > 1:
        warn(
            ConvergenceWarning,
            f"the starts ended at {len(fit.maxima)} maxima of the likelihood. The "
            f"highest ({fit.llf:.3f}) is reported, and the next is "
            f"{fit.maxima[1, -2]:.3f}; see the results' maxima",
        )


def pmg_facts(spec: pmg_spec.Spec) -> dict[str, Any]:
    """The entries of the top table that describe the model."""
    rule = f"{spec.autolag}, at most " if spec.autolag else ""
    averages = {} if spec.cce_lags is None else {"Lags of averages": spec.cce_lags}
    return _shared_facts(spec) | {"ARDL orders": f"{rule}{spec.max_lag}"} | averages


def _unpooled(spec: pmg_spec.Spec) -> list[str]:
    return [name for name in spec.design.exog_names if name not in spec.pooled_names]


def pmg_estimates(
    spec: pmg_spec.Spec, frame: pd.DataFrame, mean_group: pd.DataFrame, alpha: float
) -> list[Table]:
    """The long and the short run, from the summary frames of both estimators."""
    slopes = spec.design.exog_names
    parts = {
        "Long run, pooled": frame.loc[spec.pooled_names],
        "Long run, means across units": frame.loc[_unpooled(spec)],
        "Short run, means across units": frame.drop(slopes),
        "Long run, mean group estimator": mean_group.loc[slopes],
    }
    return [
        wald_table(part, alpha, title) for title, part in parts.items() if len(part)
    ]


def pmg_units(spec: pmg_spec.Spec, fit: pmg.Fit, units: pd.DataFrame) -> list[Table]:
    """Each unit's adjustment and own slopes, and its fit."""
    shown = ["ec", *_unpooled(spec)]
    params, bse = (spec.by_unit(v)[shown] for v in (fit.unit_params, fit.unit_bse))
    if spec.autolag:
        units = units.assign(orders=[" ".join(map(str, row)) for row in spec.orders])
    return [
        *estimate_tables(params, bse, "By unit"),
        table_by_unit(units, "Fit by unit", "units"),
    ]


def pmg_notes(spec: pmg_spec.Spec, hausman: HypothesisTest) -> list[str]:
    """The sentences below the pooled mean group tables."""
    cure = "bootstrap_conf_int()"
    if spec.cce_lags is None and not spec.time_effects and len(spec.lengths) >= 3:
        cure += ", and cce_lags=1 if the units share an omitted trend"
    notes = [
        "The model presumes a long-run relation: the p-value of ec is no test of "
        "cointegration, for which see BootstrapPanelCointegration.",
        f"{DISPERSION_NOTE} The pooled slopes' intervals are too narrow even then; use {cure}.",
        hausman.note,
    ]
    return [note for note in notes if note]
