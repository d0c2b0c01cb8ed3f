"""Entries for the tables of migrations.py."""

from typing import Any

MODELS: dict[str, tuple[str, str]] = {
    "CARRandomEffects": (
        "car.spec",
        "weights lags structure _lags_in_formula _n_observed_regions _n_periods "
        "_n_slopes>",
    ),
    "CTStateSpace": (
        "continuous.spec",
        "weights _spec>form _scaling _fixed>fixed_values _start_times _used",
    ),
}
RESULTS: dict[str, tuple[str, str]] = {
    "CARRandomEffectsResults": (
        "car.fit",
        "_period_signal _region_effects method cov_type converged _llf _point "
        "_llf_without_layer _n_free>",
    ),
    "CARBayesResults": (
        "car.posterior",
        "_period_signal _region_effects _draws _mixing sampler _burn _integrated priors "
        "acceptance_rate dic effective_parameters",
    ),
    "CTStateSpaceResults": (
        "continuous.fit",
        "_llf _delta_cov _unidentified converged iterations _n_cells _n_periods _n_free>",
    ),
}
OTHERS: dict[str, str] = {}
# By tag: a function that changes a record's attributes in place before they are regrouped.
PREPARE: dict[str, Any] = {}
