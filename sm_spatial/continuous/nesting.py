"""Refuse a likelihood-ratio test unless one fit is a special case of the other."""

from typing import Any

import numpy as np

from sm_spatial.continuous.spec import Spec, plain_rows
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import list_some, show


def check_nested(full: Any, restricted: Any) -> None:
    """Raise unless these two results' likelihoods can be compared."""
    if "shocks" in (full.method, restricted.method):
        raise ValueError(
            "a fit with method='shocks' is not at the likelihood's maximum, so it has no "
            "likelihood-ratio test; use wald_test, or compare fits with method='ml'"
        )
    _check_same_effects(full._spec, restricted._spec)
    _check_same_data(full, restricted)
    if restricted._n_free >= full._n_free:
        raise ValueError(
            f"restricted has {restricted._n_free} free parameters and this model has "
            f"{full._n_free}; call compare_lr_test on the larger model"
        )
    _check_same_start(full._spec, restricted._spec)
    _check_restrictions(full._spec, restricted._spec)


def _partition(spec: Spec) -> list[int]:
    """For each observed unit, the first unit of its group."""
    if spec.groups is None:
        return [0] * len(spec.keys.entities)
    codes = spec.groups.codes
    return np.unique(codes, return_index=True)[1][codes].tolist()


def _check_same_effects(ours: Spec, theirs: Spec) -> None:
    if ours.form.time_effects != theirs.form.time_effects:
        raise ValueError(
            "only one of the models has time_effects, whose likelihood is that of "
            "contrasts between units and cannot be compared with the other's"
        )
    if (ours.groups or theirs.groups) and _partition(ours) != _partition(theirs):
        raise ValueError(
            "the models' time_effects have different groups, so their likelihoods are "
            "those of different contrasts and cannot be compared"
        )


def _time_and_inputs(results: Any) -> dict[str, FloatArray]:
    """The fitted rows' times, from 0 to 1, and inputs; nothing without the data."""
    if results._fit.resid is None:
        return {}
    rows = plain_rows(results._sample, results._spec.rows)
    time = (rows.time - rows.time.min()) / (np.ptp(rows.time) or 1)
    inputs = zip(map(show, results._form.inputs), rows.exog.T[1:], strict=True)
    return {"time": time, **dict(inputs)}


def _check_same_data(full: Any, restricted: Any) -> None:
    scales = [np.sort(res._spec.scaling.endog_scale) for res in (full, restricted)]
    if not (
        sorted(full._form.variables) == sorted(restricted._form.variables)
        and full.nobs == restricted.nobs
        and full._fit.n_cells == restricted._fit.n_cells
        and np.allclose(scales[0], scales[1], 1e-10, 0)
    ):
        raise ValueError("the two models were not fitted to the same observations")
    theirs = _time_and_inputs(restricted)
    for name, values in _time_and_inputs(full).items():
        if name in theirs and not np.allclose(values, theirs[name], 1e-9, 1e-12, True):
            raise ValueError(
                f"the two models were fitted to different values of {name}"
            )


def _check_same_start(ours: Spec, theirs: Spec) -> None:
    if (ours.form.initial == "conditional") != (theirs.form.initial == "conditional"):
        raise ValueError("only one of the likelihoods is conditional on the first row")
    if (np.nanmax(ours.start_times) > 0) != (np.nanmax(theirs.start_times) > 0):
        raise ValueError(
            "the models are not nested: with weights all units start at the first wave, "
            "and without at their own; keep the weights and pass fixed={'rho': 0}"
        )


def _check_restrictions(ours: Spec, theirs: Spec) -> None:
    """Whatever the full model lacks or fixes, the restricted one must too."""
    if ours.spectrum and theirs.spectrum:
        left, right = ours.spectrum.matrix, theirs.spectrum.matrix
        if left.shape != right.shape or abs(left - right).max() > 1e-12:
            raise ValueError("the models are not nested: their weights differ")
    alias = {p.alias: p.name for p in ours.form.parameters}
    held = {alias.get(k, k): v for k, v in theirs.fixed.items()}
    present = [alias.get(name, name) for name in theirs.param_names]
    extra = [n for n in present if n not in ours.param_names and held.get(n) != 0]
    extra += [
        name
        for name, value in ours.fixed.items()
        if held.get(name, np.nan if name in present else 0) != value
    ]
    if extra:
        raise ValueError(
            f"the models are not nested: this one restricts {list_some(extra)}, and "
            "restricted does not do so in the same way"
        )
