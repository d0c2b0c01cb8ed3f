"""Which holes GMM can leave out, and what filling or dropping them costs."""

from dataclasses import replace

import numpy as np

from sm_spatial.gmm.core.equations import complete_cells, differences
from sm_spatial.gmm.core.problem import Problem, choose_equations
from sm_spatial.gmm.holes import (
    MUCH_FILLED,
    Neighbours,
    filled_share,
    imbalance_error,
    lagged_filled_share,
    operate,
)
from sm_spatial.gmm.options import Options
from sm_spatial.gmm.regressors import describe_columns
from sm_spatial.gmm.spec import Spec
from sm_spatial.inputs.evaluate import Operators
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Sample
from sm_spatial.tools.exceptions import MissingDataWarning, warn
from sm_spatial.tools.typing import BoolArray, FloatArray

Series = list[tuple[FloatArray, Operators]]
_MUCH_LOST = 0.5
_FILL = "pass holes='fill', which approximates the missing neighbours"


def require_droppable(
    panel: PanelIndex,
    holes: dict[str, BoolArray],
    complete: BoolArray,
    options: Options,
) -> None:
    """Refuse the holes that dropping equations cannot deal with."""
    ways = [_FILL] if options.has_weights and not options.system else []
    if options.common_factors:
        ways = ["use time_effects=True and holes='fill' in its place"]
        raise imbalance_error(panel, holes, "common_factors needs", ways)
    if not differences(complete):
        who = "every equation has a hole or a neighbour with one, so holes='drop' needs"
        raise imbalance_error(panel, holes, who, ways)
    if options.error_kind != "iid":
        ways += [
            "pass errors='iid', under which holes='drop' leaves out the equations they touch"
        ]
        raise imbalance_error(panel, holes, "spatial errors need", ways)


def measured(
    sample: Sample, spec: Spec, neighbours: Neighbours | None, problem: Problem
) -> Spec:
    """The spec with the shares that are filled and lost. Warn if either is much."""
    variables = describe_columns(sample)[1]
    series = [
        (sample.panel.to_grid(variables[r.variable]), r.operators)
        for r in spec.regressors
    ]
    if neighbours is not None and neighbours.fill:
        share = _filled(sample.panel, spec, neighbours, problem, series)
        spec = replace(spec, filled_share=share)
    if not spec.fills_holes or problem.cells is not None:
        spec = replace(spec, lost_share=_lost(spec, problem, series))
    return spec


def _filled(
    panel: PanelIndex,
    spec: Spec,
    neighbours: Neighbours,
    problem: Problem,
    series: Series,
) -> float:
    y = problem.data[..., 0]
    share = filled_share(neighbours, panel, spec.lag_terms, y, problem.complete)
    if spec.lag_terms.spacetime:
        series = [(y, Operators(spatial=1, lag=1)), *series]
    worst, where = share, ""
    if share <= MUCH_FILLED:
        worst = lagged_filled_share(neighbours, series, problem.complete)
        where = " in the terms with a time lag"
    if worst > MUCH_FILLED:
        warn(
            MissingDataWarning,
            f"{worst:.1%} of the spatial weight{where} falls on filled values; above "
            f"{MUCH_FILLED:.0%} that biases the spatial parameters, so compare with "
            "holes='drop' and errors='iid' if the weights are sparse",
        )
    return share


def _lost(spec: Spec, problem: Problem, series: Series) -> float:
    y = problem.data[..., 0]
    lags = [(y, Operators(lag=lag)) for lag in range(spec.lag_terms.depth + 1)]
    # One unit that has each series whenever any unit has it stands for a complete panel.
    ideal = [
        operate(np.fmax.reduce(grid, axis=1)[:, None], operators, None)
        for grid, operators in lags + series
    ]
    complete = complete_cells(np.dstack(ideal))
    equations = choose_equations(complete, spec.transform, spec.system)
    n_equations = sum(equation.in_levels == spec.system for equation in equations)
    n_units, kept = y.shape[1], spec.nobs
    cause = "each also removes its neighbours'"
    if problem.cells is not None and spec.groups is not None:
        # Each group's effect takes one equation a period.
        n_units -= len(spec.groups.labels)
        kept = problem.cells.n_contrasts
        cause = "only units of a group with the same later periods can be compared"
    share = 1 - kept / (n_units * n_equations)
    if share > _MUCH_LOST:
        cure = "drop the units with scattered holes" if spec.fills_holes else _FILL
        warn(
            MissingDataWarning,
            f"holes cost {share:.0%} of the equations, since {cause}; to keep more, {cure}",
        )
    return share
