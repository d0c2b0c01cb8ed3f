"""Whether a fitted formula still means on new rows what it meant in the fit."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from sm_spatial.inputs.design import Factor, evaluate_factors
from sm_spatial.inputs.evaluate import Categories, Evaluator
from sm_spatial.inputs.source import Sample
from sm_spatial.inputs.trials import attempt, outside_names
from sm_spatial.tools.exceptions import SpecificationWarning, warn
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import list_some


def check_replay(
    sample: Sample | None, columns: Collection[Any] = (), matrix: Any = None
) -> None:
    """Refuse a formula that has changed, and warn of one that misleads on other rows.

    ``columns`` are those of the new data, and ``matrix`` is the fit's own for ``W()``.
    """
    if sample is None:
        return
    if names := _changed_variables(sample, matrix):
        raise ValueError(
            f"{list_some(names)} no longer gives the values that were fitted: a function "
            "in it, or something that the function reads, has changed since. Restore it, "
            "or fit again"
        )
    if names := sample.whole_column_terms:
        warn(
            SpecificationWarning,
            f"{list_some(names)} depends on the other rows of the data, so on new rows "
            "it is not what was fitted and the result may be wrong; use center() or "
            "standardize(), or compute the column beforehand",
        )
    outside = outside_names(sample.frame, sample.design)
    if names := [name for name in outside if name not in columns]:
        warn(
            SpecificationWarning,
            f"the formula takes rows from {list_some(names)}, outside the data, so the new "
            "rows get the fitted values of that term; make it a column of the data",
        )


def _changed_variables(sample: Sample, matrix: Any) -> list[str]:
    """The variables that no longer have their fitted values on the fitted rows.

    A function is kept as it is, so its source or a value that it reads can have changed.
    """
    design, panel = sample.design, sample.panel
    frame = sample.frame.iloc[np.argsort(panel.order)].set_axis(panel.row_labels)
    scope = design.scope.without_long_doubles()
    evaluator = Evaluator(frame, panel, matrix, scope, None)
    changed = []
    for factor in [*design.responses, *design.factors.values()]:
        if design.formula is None or factor.code.isidentifier():
            continue
        value = attempt(evaluator, factor.code)
        if value is not None and not _is_as_fitted(sample, evaluator, factor, value):
            changed.append(factor.variable)
    if not changed:
        design.scope.update({k: v for k, v in scope.values.items() if k.endswith(")")})
    return list(dict.fromkeys(changed))


def _is_as_fitted(
    sample: Sample, evaluator: Evaluator, factor: Factor, value: Any
) -> bool:
    if not isinstance(value, Categories):
        return _close(value, sample.variables.get(factor.variable, np.empty(0)))
    # Categories are kept only as the columns that they give.
    design, names = sample.design, sample.design.exog_names
    for term in (term for term in design.terms if factor.name in term.factors):
        factors = [design.factors[name] for name in term.factors]
        if all(f is factor or f.code.isidentifier() for f in factors) and not any(
            f.operators.spatial for f in factors
        ):
            values = evaluate_factors(factors, evaluator)[0]
            now = replace(design, terms=[term]).columns(
                values, len(sample.panel), strict=False
            )
            return _close(now, sample.exog[:, [names.index(c) for c in term.columns]])
    return True


def _close(now: FloatArray, then: FloatArray) -> bool:
    floor = 1e-9 * np.fmax.reduce(np.abs(then), axis=0, initial=0)
    return now.shape == then.shape and np.allclose(now, then, 1e-9, floor, True)
