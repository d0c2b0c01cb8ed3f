"""Rewrite the plain records of older files. Nothing here may know today's classes.

A format version that only adds fields with defaults needs no migration.
"""

from collections.abc import Callable
from typing import Any

Record = dict[str, Any]

# Version 1 kept every attribute of a model and of its results. Each list names those that
# become fields of the spec or the fit, without their underscore: "old>new" renames one,
# and "old>" drops one that is now computed.
_EVERY_MODEL = "_design param_names nobs _n_missing _rows _warnings"
_EVERY_RESULT = "params _cov _fitted _resid _warnings nobs> df_model> df_resid>"
_UNIT_MODEL = (
    "trend time_effects max_lag autolag _deterministic_names _uses _lengths "
    "_first_ticks _period_means _complete>"
)
_MODELS: dict[str, tuple[str, str]] = {
    "SpatialFilterBMA": (
        "bma.spec",
        "weights _lag_weights always heredity g hyper_a model_prior prior_size exact "
        "tolerance _filter_prior _selections _vectors _loadings _means _lengths _space",
    ),
    "DynamicSpatialGMM": (
        "gmm.spec",
        "_lag_terms weights errors error_weights time_effects instrument_lags collapse "
        "transform system _has_intercept _regressors _statuses _sources _instruments "
        "_level_periods _dummy_periods n_groups _n_periods _dummy_ticks>",
    ),
    "BootstrapPanelCointegration": ("cointegration.spec", _UNIT_MODEL),
    "PooledMeanGroup": ("pmg.spec", f"{_UNIT_MODEL} _pooled _orders"),
    "CARRandomEffects": (
        "car.spec",
        "weights lags structure _lags_in_formula _n_observed_regions _n_periods "
        "_n_slopes>",
    ),
    "CTStateSpace": (
        "continuous.spec",
        "weights _spec>form _scaling _fixed>fixed_values _start_times _used",
    ),
    "EigenvectorFilter": ("filter.spec", "weights"),
}
_RESULTS: dict[str, tuple[str, str]] = {
    "SpatialFilterBMAResults": (
        "bma.fit",
        "_posterior _draws_unused draws burn _moran method>",
    ),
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
    "EigenvectorFilterResults": ("filter.fit", "_vectors _selection"),
}
_RENAMED = {
    "SpatialWeights": "_matrix _ids _ids_may_be_positions",
    "SpatialResultsWrapper": "_results",
}


def _record(tag: str, /, **fields: Any) -> Record:
    return {"type": tag, "fields": fields}


def _take(attributes: dict[str, Any], names: str) -> dict[str, Any]:
    """Remove the listed attributes, and return them under their new names."""
    taken = {}
    for entry in names.split():
        old, arrow, new = entry.partition(">")
        if old in attributes:
            taken[new if arrow else old.lstrip("_")] = attributes.pop(old)
    taken.pop("", None)
    return taken


def _filter_attributes(old: dict[str, Any]) -> dict[str, Any]:
    """What the other models kept, and the filter read from its sample."""
    sample = old.pop("_sample")
    fields = sample["fields"]
    panel = fields["panel"]["fields"]
    values = fields["endog"].sum(axis=1) + fields["exog"].sum(axis=1)
    rows = values == values
    return {
        "_stored_sample": sample,
        "_design": fields["design"],
        "_n_missing": fields["n_missing"],
        "_rows": rows,
        "nobs": int(rows.sum()),
        "param_names": [],
        "entities": panel["entities"],
        "_key_names": (panel["entities"]["fields"].get("name"), None),
        "_calendar": None,
    }


def _regroup(tag: str, old: dict[str, Any]) -> Record:
    """One record of version 1, whose own fields are already of version 2."""
    if tag == "EigenvectorFilter":
        old |= _filter_attributes(old)
    if tag == "DynamicSpatialGMMResults":
        old |= old.pop("_estimates")["fields"]
    if tag in _MODELS:
        spec_tag, names = _MODELS[tag]
        sample = old.pop("_stored_sample")
        keys = _record("keys", **_take(old, "entities _key_names>names _calendar"))
        spec = _take(old, f"{_EVERY_MODEL} {names}")
        if sample is not None:
            spec["design"] = sample["fields"]["design"]
        new = _record(tag, sample=sample, spec=_record(spec_tag, keys=keys, **spec))
    elif tag in _RESULTS:
        fit_tag, names = _RESULTS[tag]
        fit = _record(fit_tag, **_take(old, f"{_EVERY_RESULT} {names}"))
        new = _record(tag, model=old.pop("model"), fit=fit)
    elif tag in _RENAMED:
        new = _record(tag, **_take(old, _RENAMED[tag]))
    else:
        if tag == "design":
            del old["row_arrays"]
        return _record(tag, **old)
    # What is left, a user had added.
    return new | {"attributes": old}


def _from_version_1(state: Any) -> Any:
    if isinstance(state, list | tuple):
        return type(state)(map(_from_version_1, state))
    if not isinstance(state, dict):
        return state
    fields = {name: _from_version_1(value) for name, value in state["fields"].items()}
    return _regroup(state["type"], fields)


# MIGRATIONS[v] rewrites a state of version v as one of version v + 1.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: _from_version_1}
