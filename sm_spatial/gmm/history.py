"""Where paths start in the fitted data, and what stands in for its holes there."""

import numpy as np

from sm_spatial.gmm.core.filling import filled, holes_of
from sm_spatial.gmm.holes import Neighbours, operate
from sm_spatial.gmm.panel import PanelSpec
from sm_spatial.gmm.regressors import describe_columns
from sm_spatial.inputs.source import Sample
from sm_spatial.tools.typing import BoolArray, FloatArray


def origin_of(spec: PanelSpec, complete: BoolArray) -> int:
    """The tick that paths start from. Linked units that are not filled must all have it."""
    need_all = spec.links_units and not spec.fills_holes
    usable = complete.all(axis=1) if need_all else complete.any(axis=1)
    if not usable.any():
        raise ValueError(
            "paths need a period in which every unit has the response, its lags and all "
            "regressors, and there is none; fit with holes='fill'"
        )
    return int(np.flatnonzero(usable)[-1])


def filled_at_end(spec: PanelSpec, sample: Sample, origin: int) -> BoolArray:
    """The units with a hole among the past values that a path reads."""
    to_grid, variables = sample.panel.to_grid, describe_columns(sample)[1]
    series = [(sample.endog[:, 0], spec.lag_terms.depth)]
    series += [
        (variables[r.variable], max(r.operators.lag + r.operators.difference, 1))
        for r in spec.regressors
    ]
    holes = [holes_of(to_grid(v))[origin + 1 - n : origin + 1] for v, n in series]
    return np.asarray(np.vstack(holes).any(axis=0))


def filled_regressors(
    sample: Sample, spec: PanelSpec, origin: int, neighbours: Neighbours, held: bool
) -> FloatArray:
    """The regressors of past and future, with the holes up to ``origin`` filled.

    A future that is ``held`` stays at the filled value, and not at the last one seen.
    """
    timed = {factor.name for factor in spec.terms_of_time}
    trends = {term.name for term in spec.design.terms if timed & set(term.factors)}
    regressors, variables = describe_columns(sample)
    columns = np.empty((sample.panel.n_ticks, neighbours.shape[0], len(regressors)))
    for j, regressor in enumerate(regressors):
        grid = sample.panel.to_grid(variables[regressor.variable])
        stale = holes_of(grid)[origin]
        grid[: origin + 1] = filled(grid[: origin + 1])
        if held and regressor.term not in trends:
            grid[origin + 1 :, stale] = grid[origin, stale]
        columns[..., j] = operate(grid, regressor.operators, neighbours)
    return columns
