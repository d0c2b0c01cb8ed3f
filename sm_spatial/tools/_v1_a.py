"""Entries for the tables of migrations.py."""

from typing import Any

_UNIT_MODEL = (
    "trend time_effects max_lag autolag _deterministic_names _uses _lengths "
    "_first_ticks _period_means _complete>"
)
MODELS: dict[str, tuple[str, str]] = {
    "DynamicSpatialGMM": (
        "gmm.spec",
        "_lag_terms weights errors error_weights time_effects instrument_lags collapse "
        "transform system _has_intercept _regressors _statuses _sources _instruments "
        "_level_periods _dummy_periods n_groups _n_periods _dummy_ticks>",
    ),
    "BootstrapPanelCointegration": ("cointegration.spec", _UNIT_MODEL),
    "PooledMeanGroup": ("pmg.spec", f"{_UNIT_MODEL} _pooled _orders"),
}
RESULTS: dict[str, tuple[str, str]] = {
    "DynamicSpatialGMMResults": (
        "gmm.fit",
        "steps _cov_type strength constant error_rho sigma2_v sigma2_mu moments "
        "error_rho_at_bound moment_cov sargan ar_stats cov> cov_type> n_instruments>",
    ),
    "BootstrapPanelCointegrationResults": (
        "cointegration.fit",
        "_unit_params _unit_bse _adf _lags _z_alpha _z_t _bandwidths _tests _draws "
        "_fixed_lag_tests scheme block_length fixed_lag _has_fdb reps n_degenerate "
        "n_degenerate_fdb",
    ),
    "PooledMeanGroupResults": (
        "pmg.fit",
        "_llf converged _maxima _unit_params _unit_bse _separate_params _separate_bse "
        "_rss _change_variance _n_own _n_free>",
    ),
}
OTHERS: dict[str, str] = {}
# By tag: a function that changes a record's attributes in place before they are regrouped.
PREPARE: dict[str, Any] = {
    "DynamicSpatialGMMResults": lambda old: old.update(old.pop("_estimates")["fields"]),
}
