"""Entries for the tables of migrations.py."""

from typing import Any

MODELS: dict[str, tuple[str, str]] = {
    "DynamicSpatialGMM": (
        "gmm.spec",
        "_lag_terms weights errors error_weights time_effects instrument_lags collapse "
        "transform system _has_intercept _regressors _statuses _sources _instruments "
        "_level_periods _dummy_periods n_groups _n_periods _dummy_ticks>",
    ),
}
RESULTS: dict[str, tuple[str, str]] = {
    "DynamicSpatialGMMResults": (
        "gmm.fit",
        "steps _cov_type strength constant error_rho sigma2_v sigma2_mu moments "
        "error_rho_at_bound moment_cov sargan ar_stats cov> cov_type> n_instruments>",
    ),
}
OTHERS: dict[str, str] = {}
# By tag: a function that changes a record's attributes in place before they are regrouped.
PREPARE: dict[str, Any] = {
    "DynamicSpatialGMMResults": lambda old: old.update(old.pop("_estimates")["fields"]),
}
