"""Maximum likelihood: the confirmed optimum, and its covariance.

The search's best end is finished by Newton steps. With H the Hessian of the deviance by the
optimiser's coordinates, their covariance is 2 inv(H), or White's (1982) inv(H) J inv(H) with
the J of ``robust``. The delta method carries it to the parameters. Under ``"shocks"`` the
search runs again with rho held at the estimate of ``shocks``, whose variance enters with
zeros beside it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sm_spatial.continuous.core.contrasts import Projection
from sm_spatial.continuous.core.likelihood import FilterRoute, Periods
from sm_spatial.continuous.core.problem import Problem
from sm_spatial.continuous.core.robust import score_variance
from sm_spatial.continuous.core.search import End, Objective, Search, Tick, make_tables
from sm_spatial.continuous.core.shocks import shock_rho
from sm_spatial.continuous.core.smoother import expected, mean_states, measure
from sm_spatial.continuous.core.sparse import SparseRoute
from sm_spatial.continuous.core.starts import Starts
from sm_spatial.continuous.core.system import System
from sm_spatial.tools import optimize
from sm_spatial.tools.optimize import Point
from sm_spatial.tools.records import BaseFit, saveable
from sm_spatial.tools.typing import BoolArray, FloatArray

# How far a table's deviance may be from the exact one at the optimum.
_TABLE_ERROR = 1e-5
_RIDGE_ROUNDS = 4
# A fast cycle must lower the deviance by this much: chi-square(1) at 0.001. Nearly even
# times barely tell it from its slow alias, and chance would often prefer it.
_FAST_MARGIN = 10.83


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
        As (wave, variable), or with groups (group, wave, variable); NaN
        where no unit was observed.
    cycle : (float, int) or None
        With weights and without period effects, the statistic for such effects, and its
        degrees of freedom.
    method : {"ml", "shocks"}
    ml_rho : float or None
        Under ``"shocks"``, the rho of maximum likelihood.
    widening : ndarray or None
        For a robust fit, each standard error over the observed one, and at least 1.
    fast_period : float or None
        The period of a fast cycle that fits better, but not clearly so.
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
    method: str = "ml"
    ml_rho: float | None = None
    widening: FloatArray | None = None
    fast_period: float | None = None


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
    at, count, _ = optimize.descend(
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


def _confirm(search: Search, end: End) -> tuple[_Optimum, Periods | None]:
    """Confirm the best end by its Hessian, and a table's by one exact evaluation."""
    problem = search.problem
    maxiter = search.maxiter
    best = _finish(end.objective, end.at, end.iterations, maxiter)
    if end.table and search.tables:
        # Steps are cheap here, so follow a flat ridge to its end, often a boundary.
        for _ in range(_RIDGE_ROUNDS):
            before = best.at.value
            best = _resume(end.objective, best, maxiter, 1e-14)
            if before - best.at.value < 1e-10:
                break
        system = _completed(search, best.at.x)
        value, periods = search.tables.exact(system)
        is_inside = abs(end.table.place(system.rho)) < 0.99
        if is_inside and abs(value - best.at.value) < _TABLE_ERROR:
            return best._replace(at=replace(best.at, value=value)), periods
        best = _resume(search.exact, best, maxiter, 1e-9)
    route = problem.route
    if problem.groups is not None or not (
        problem.spectrum or problem.form.time_effects
    ):
        return best, None
    assert isinstance(route, FilterRoute | SparseRoute)
    return best, route.periods(_completed(search, best.at.x))


def _try_fast_cycles(search: Search, best: End) -> tuple[End, float | None]:
    """The end to keep, and the period of a faster cycle that wins by too little."""
    problem = search.problem
    n = problem.form.n
    starts = Starts(problem.form, problem.centered, problem.spectrum)
    pairs = starts.pairs()
    if pairs is None:
        return best, None
    period = None
    for cycle in pairs.cycles():
        drift = best.system.drift[:n, :n]
        # A hopeless start costs several times the rest of the fit. With more states than
        # the two that turn, its misfit may be due to the others.
        if n == 2 and pairs.misfit(cycle.drift) > pairs.misfit(drift) + _FAST_MARGIN:
            continue
        fast = search.lowest([starts.turning(cycle)])
        if fast is None:
            continue
        gain = best.at.value - fast.at.value
        frequency = np.linalg.eigvals(fast.system.drift).imag.max()
        # The unit of time is the mean interval. The start can also end at the same cycle.
        is_faster = frequency > np.linalg.eigvals(drift).imag.max() + np.pi / 4
        if gain > _FAST_MARGIN:
            best = fast
            period = None
        elif gain > 0 and is_faster:
            period = float(
                2 * np.pi / frequency * problem.standardizer.scaling.time_scale
            )
    return best, period


def _group_effects(problem: Problem, system: System) -> FloatArray:
    """The GLS means of ``centered`` by group, wave and variable; NaN without data."""
    data = problem.centered
    groups = problem.dummies
    size = len(groups.codes)
    mean = measure(system, mean_states(system, data.with_known_inputs()))
    resid = (problem.filled(system).endog - mean).reshape(size, -1)
    filtered = resid - system.rho * (groups.weights @ resid)
    resid -= Projection(groups, system.rho).coefficients(filtered)[groups.codes]
    # Every observed cell of a group now differs from its mean and residual by the effect.
    gaps = (data.endog - mean).reshape(size, -1) - resid
    effects = np.full((len(groups.sizes), gaps.shape[1]), np.nan)
    unit, cell = np.nonzero(~np.isnan(gaps))
    effects[groups.codes[unit], cell] = gaps[unit, cell]
    return effects


def _time_effects(
    problem: Problem, system: System, periods: Periods | None
) -> FloatArray:
    """The effects in the data's units, as (group, wave, variable)."""
    data = problem.data
    means = periods.means if periods else _group_effects(problem, system)
    leaders = np.unique(problem.codes, return_index=True)[1]
    shape = len(problem.codes), -1, data.endog.shape[1]
    removed = data.wave_means(data.endog, problem.groups).reshape(shape)[leaders]
    effects = means.reshape(removed.shape) + removed
    return effects * problem.standardizer.scaling.endog_scale


class _Covariance(NamedTuple):
    """That of the parameters, with the boundary held; and those that it says nothing of."""

    matrix: FloatArray
    on_boundary: BoolArray
    flat: BoolArray
    widening: FloatArray | None


def _covariance(search: Search, best: _Optimum, cov_type: str) -> _Covariance:
    """By the delta method, from the optimiser's coordinates."""
    coordinates = search.coordinates
    x = best.at.x
    jacobian = coordinates.jacobian(x)
    lengths = np.maximum(np.linalg.norm(jacobian, axis=1), 1e-3)
    moves = np.abs(jacobian @ best.curvature.flat_directions).max(axis=1, initial=0)
    flat = moves > 1e-3 * lengths
    on_boundary = coordinates.on_boundary(x)

    jacobian = coordinates.standardizer.param_units[:, None] * jacobian
    bread = jacobian @ best.curvature.inverse
    # The information is half the Hessian of the deviance.
    cov = 2 * bread @ jacobian.T
    widening = None
    if cov_type == "robust":
        observed = cov.diagonal()
        cov = bread @ score_variance(search.problem, coordinates, x) @ bread.T
        known = (observed > 0) & ~(on_boundary | flat)
        widening = np.ones(len(cov))
        widening[known] = np.sqrt(np.fmax(cov.diagonal()[known] / observed[known], 1))
    return _Covariance((cov + cov.T) / 2, on_boundary, flat, widening)


def _record(
    search: Search, best: _Optimum, periods: Periods | None, cov_type: str
) -> Fit:
    """The optimum in the data's units, with its covariance, effects and residuals."""
    problem = search.problem
    standardizer = problem.standardizer
    data = problem.data
    is_free = search.coordinates.is_free
    cov = _covariance(search, best, cov_type)
    unknown = ~is_free | cov.on_boundary | cov.flat

    found = standardizer.params(search.coordinates.decode(best.at.x)[0])
    params = np.where(is_free, found, search.fixed)
    system = standardizer.completed(params)
    fitted = expected(system, standardizer.scaling, data)
    effects = cycle = None
    if problem.form.time_effects:
        effects = _time_effects(problem, system, periods)
        fitted += effects[problem.codes[data.unit], data.wave]
        if problem.groups is None:
            effects = effects[0]
    elif periods:
        cycle = periods.statistic, int(np.isfinite(periods.means).sum())
    fitted = fitted[data.answered]
    resid = problem.plain.endog[problem.plain.answered] - fitted
    if fitted.shape[1] == 1:
        fitted, resid = fitted[:, 0], resid[:, 0]
    return Fit(
        params=params,
        cov=np.where(unknown | unknown[:, None], np.nan, cov.matrix),
        fitted=fitted,
        resid=resid,
        llf=problem.to_loglike(best.at.value),
        delta_cov=cov.matrix,
        unidentified=cov.flat & ~cov.on_boundary,
        on_boundary=tuple(np.flatnonzero(cov.on_boundary).tolist()),
        converged=best.converged,
        iterations=best.iterations,
        n_cells=int(data.observed.sum()),
        n_periods=len(np.unique(data.time)),
        cov_type=cov_type,
        time_effects=effects,
        cycle=cycle,
        widening=cov.widening,
    )


def _refit_at_shock_rho(first: Search, end: End, cov_type: str) -> Fit:
    """Take rho from the shocks, and maximise over the other parameters.

    The first end only supplies the drift and the variances, so it needs no Hessian.
    """
    problem = first.problem
    system = _completed(first, end.at.x)
    rho, variance = shock_rho(problem, system)
    if np.isnan(rho):
        raise ValueError(
            "method='shocks' finds no rho within its interval: the shocks are too few, or "
            "all units share them; pass time_effects, or use method='ml'"
        )
    fixed = np.append(problem.fixed[:-1], rho)
    search = Search(problem, fixed, None, first.maxiter, first.exact.tick)
    fit = _record(search, *_confirm(search, search.best([system])), cov_type)
    delta_cov = fit.delta_cov.copy()
    delta_cov[-1, -1] = variance
    unknown = np.append(np.isnan(fit.cov.diagonal()[:-1]), False)
    return replace(
        fit,
        cov=np.where(unknown | unknown[:, None], np.nan, delta_cov),
        delta_cov=delta_cov,
        converged=end.iterations < first.maxiter and fit.converged,
        iterations=end.iterations + fit.iterations,
        method="shocks",
        ml_rho=system.rho,
    )


def estimate(
    problem: Problem,
    starts: list[System] | None,
    maxiter: int,
    cov_type: str,
    method: str,
    tick: Tick,
) -> Fit:
    """Search from these starts, or from the default ones; call ``tick`` at each evaluation."""
    chosen = starts or problem.starts(None)
    try:
        tables = make_tables(problem, chosen[0], tick)
        search = Search(problem, problem.fixed, tables, maxiter, tick)
        end = search.best(chosen)
        fast_period = None
        if starts is None and problem.may_cycle_fast:
            end, fast_period = _try_fast_cycles(search, end)
        if method == "shocks":
            fit = _refit_at_shock_rho(search, end, cov_type)
        else:
            fit = _record(search, *_confirm(search, end), cov_type)
    finally:
        problem.release()
    return replace(fit, fast_period=fast_period)
