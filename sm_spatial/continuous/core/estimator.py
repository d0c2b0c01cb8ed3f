"""Maximum likelihood: the confirmed optimum, and its covariance."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sm_spatial.continuous.core.likelihood import ConditionalRoute, Periods
from sm_spatial.continuous.core.problem import Problem
from sm_spatial.continuous.core.robust import score_variance
from sm_spatial.continuous.core.search import Objective, Search, Tick, make_tables
from sm_spatial.continuous.core.smoother import expected
from sm_spatial.continuous.core.system import System
from sm_spatial.tools import optimize
from sm_spatial.tools.optimize import Point
from sm_spatial.tools.records import BaseFit, saveable
from sm_spatial.tools.typing import BoolArray, FloatArray

# How far a table's deviance may be from the exact one at the optimum.
_TABLE_ERROR = 1e-5
_RIDGE_ROUNDS = 4


@saveable("continuous.fit")
@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(BaseFit):
    """The optimum, with parameters in the data's units.

    Attributes
    ----------
    delta_cov : ndarray
        The covariance with the boundary held, and the flat directions left out.
    unidentified : ndarray of bool
        The parameters, off the boundary, in which the likelihood is flat.
    on_boundary : tuple of int
        For the warning, the places of those on it.
    n_cells, n_periods : int
        The observed values, and the distinct times.
    time_effects : ndarray or None
        As (wave, variable); NaN where no unit was observed.
    cycle : (float, int) or None
        With weights and without period effects, the statistic for such effects, and its
        degrees of freedom.
    """

    llf: float
    delta_cov: FloatArray
    unidentified: BoolArray
    on_boundary: tuple[int, ...] = ()
    converged: bool
    iterations: int
    n_cells: int
    n_periods: int
    cov_type: str = "observed"
    time_effects: FloatArray | None = None
    cycle: tuple[float, int] | None = None


class _Optimum(NamedTuple):
    at: Point
    curvature: optimize.Curvature
    iterations: int
    converged: bool


def _finish(objective: Objective, at: Point, used: int, maxiter: int) -> _Optimum:
    at, curvature, more, converged = optimize.finish(objective, at, maxiter - used)
    return _Optimum(at, curvature, used + more, converged)


def _resume(objective: Objective, old: _Optimum, maxiter: int, gain: float) -> _Optimum:
    """Descend from an optimum with its curvature until ``gain`` is left, and finish anew."""
    at, count = optimize.quasi_newton(
        objective,
        optimize.evaluate(objective, old.at.x),
        old.curvature.metric(),
        maxiter - old.iterations,
        gain,
    )
    return _finish(objective, at, old.iterations + count, maxiter)


def _completed(search: Search, x: FloatArray) -> System:
    system = search.coordinates.decode(x)[0]
    search.problem.form.complete(system)
    return system


def _optimum(search: Search, starts: list[System]) -> tuple[_Optimum, Periods | None]:
    """Confirm the best end by its Hessian, and a table's by one exact evaluation."""
    end, problem, maxiter = search.best(starts), search.problem, search.maxiter
    best = _finish(end.objective, end.at, end.iterations, maxiter)
    if end.table and search.tables:
        # Steps are cheap here, so follow a flat ridge to its end, often a boundary.
        for _ in range(_RIDGE_ROUNDS):
            before, best = best.at.value, _resume(end.objective, best, maxiter, 1e-14)
            if before - best.at.value < 1e-10:
                break
        system = _completed(search, best.at.x)
        value, periods = search.tables.exact(system)
        is_inside = abs(end.table.place(system.rho)) < 0.99
        if is_inside and abs(value - best.at.value) < _TABLE_ERROR:
            return best._replace(at=replace(best.at, value=value)), periods
        best = _resume(search.exact, best, maxiter, 1e-9)
    if not (problem.spectrum or problem.form.time_effects):
        return best, None
    assert not isinstance(problem.route, ConditionalRoute)
    return best, problem.route.periods(_completed(search, best.at.x))


def estimate(
    problem: Problem, starts: list[System], maxiter: int, cov_type: str, tick: Tick
) -> Fit:
    """Search from each start and confirm the best; ``tick`` is called at each evaluation."""
    standardizer, data = problem.standardizer, problem.data
    tables = make_tables(problem, starts[0], tick)
    search = Search(problem, problem.fixed, tables, maxiter, tick)
    try:
        best, periods = _optimum(search, starts)
    finally:
        problem.release()

    coordinates, x = search.coordinates, best.at.x
    jacobian = coordinates.jacobian(x)
    lengths = np.maximum(np.linalg.norm(jacobian, axis=1), 1e-3)
    drifts = np.abs(jacobian @ best.curvature.flat_directions).max(axis=1, initial=0)
    jacobian = standardizer.param_units[:, None] * jacobian
    bread = jacobian @ best.curvature.inverse
    if cov_type == "robust":
        cov = bread @ score_variance(problem, coordinates, x) @ bread.T
    else:
        cov = 2 * bread @ jacobian.T
    cov = (cov + cov.T) / 2
    on_boundary, flat = coordinates.on_boundary(x), drifts > 1e-3 * lengths
    unknown = ~coordinates.is_free | on_boundary | flat

    found = standardizer.params(coordinates.decode(x)[0])
    params = np.where(coordinates.is_free, found, problem.fixed)
    fitted = expected(standardizer.completed(params), standardizer.scaling, data)
    effects = cycle = None
    if periods and problem.form.time_effects:
        effects = periods.means.reshape(-1, fitted.shape[1])
        effects = effects + data.wave_means(data.endog)[: len(effects)]
        effects = effects * standardizer.scaling.endog_scale
        fitted += effects[data.wave]
    elif periods:
        cycle = periods.statistic, int(np.isfinite(periods.means).sum())
    fitted = fitted[data.answered]
    resid = problem.plain.endog[problem.plain.answered] - fitted
    if fitted.shape[1] == 1:
        fitted, resid = fitted[:, 0], resid[:, 0]
    return Fit(
        params=params,
        cov=np.where(unknown | unknown[:, None], np.nan, cov),
        fitted=fitted,
        resid=resid,
        llf=problem.to_loglike(best.at.value),
        delta_cov=cov,
        unidentified=flat & ~on_boundary,
        on_boundary=tuple(np.flatnonzero(on_boundary).tolist()),
        converged=best.converged,
        iterations=best.iterations,
        n_cells=int(data.observed.sum()),
        n_periods=len(np.unique(data.time)),
        cov_type=cov_type,
        time_effects=effects,
        cycle=cycle,
    )
