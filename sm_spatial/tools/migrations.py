"""Rewrite the plain records of older files. Nothing here may know today's classes.

A format version that only adds fields with defaults needs no migration.
"""

from collections.abc import Callable
from typing import Any

from sm_spatial.tools import _v1_a, _v1_b

Record = dict[str, Any]

# Version 1 kept every attribute of a model and of its results. Each list names those that
# become fields of the spec or the fit, without their underscore: "old>new" renames one,
# and "old>" drops one that is now computed.
_EVERY_MODEL = "_design param_names nobs _n_missing _rows _warnings"
_EVERY_RESULT = "params _cov _fitted _resid _warnings nobs> df_model> df_resid>"
_MODELS: dict[str, tuple[str, str]] = {
    "SpatialFilterBMA": (
        "bma.spec",
        "weights _lag_weights always heredity g hyper_a model_prior prior_size exact "
        "tolerance _filter_prior _selections _vectors _loadings _means _lengths _space",
    ),
    "EigenvectorFilter": ("filter.spec", "weights"),
}
_RESULTS: dict[str, tuple[str, str]] = {
    "SpatialFilterBMAResults": (
        "bma.fit",
        "_posterior _draws_unused draws burn _moran method>",
    ),
    "EigenvectorFilterResults": ("filter.fit", "_vectors _selection"),
}
# Records that keep their tag. A list here names only the fields that change.
_OTHERS: dict[str, str] = {
    "design": "row_arrays>",
}
_MODELS |= _v1_a.MODELS | _v1_b.MODELS
_RESULTS |= _v1_a.RESULTS | _v1_b.RESULTS
_OTHERS |= _v1_a.OTHERS | _v1_b.OTHERS
_PREPARE = _v1_a.PREPARE | _v1_b.PREPARE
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
    if tag in _PREPARE:
        _PREPARE[tag](old)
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
        changed = _take(old, _OTHERS.get(tag, ""))
        return _record(tag, **old, **changed)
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
