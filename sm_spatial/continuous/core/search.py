"""Minimise the deviance by BFGS: on tables where they serve, and else on the exact route.

Each start is descended with exact gradients, from a diagonal first Hessian.
A table holds only a window of rho, so the descent stops at its edge and goes
on with a new one. On a grid of spacing h, eigenvalues of the drift that differ by
2 pi i / h give the same transition, and the slowest of these aliases is kept.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sm_spatial.continuous.core.coordinates import Coordinates
from sm_spatial.continuous.core.likelihood import Route
from sm_spatial.continuous.core.observations import grid_spacing
from sm_spatial.continuous.core.problem import Problem, deviance
from sm_spatial.continuous.core.sparse import SparseRoute
from sm_spatial.continuous.core.system import InadmissibleError, System, growth_rate
from sm_spatial.continuous.core.table import (
    AT_ONE_RHO,
    COARSE,
    FINE,
    Resolution,
    TableRoute,
    Tables,
)
from sm_spatial.tools import optimize
from sm_spatial.tools.optimize import Point
from sm_spatial.tools.typing import FloatArray

Tick = Callable[[], object]

# With fewer units, an exact evaluation costs little more than a table's.
TABLE_UNITS = 100
# With a larger share of cells missing, filled data say little about the optimum.
_MOST_FILLED = 0.2
# How often one descent may move its table before it takes the exact route.
_MOVES = 15


def _silent() -> None:
    """Count nothing."""


@dataclass(frozen=True)
class Objective:
    """The deviance and its gradient in the optimiser's coordinates."""

    route: Route
    coordinates: Coordinates
    tick: Tick = _silent

    def __call__(self, x: FloatArray) -> tuple[float, FloatArray]:
        """Infinity where the model does not exist."""
        self.tick()
        try:
            system, roots = self.coordinates.decode(x)
            value, slopes = deviance(self.route, self.coordinates.form, system, True)
        except InadmissibleError:
            return np.inf, np.zeros(len(x))
        assert slopes is not None
        return value, self.coordinates.pull_back(roots, slopes.values)


@dataclass(frozen=True)
class End:
    """Where a descent stopped, on which route, and with what inverse Hessian."""

    objective: Objective
    at: Point
    iterations: int
    inverse: FloatArray

    @property
    def system(self) -> System:
        """The system there, without a stationary start filled in."""
        return self.objective.coordinates.decode(self.at.x)[0]

    @property
    def table(self) -> TableRoute | None:
        """The route, unless it is exact."""
        route = self.objective.route
        return route if isinstance(route, TableRoute) else None


def make_tables(
    problem: Problem, fill_at: System | None = None, tick: Tick = _silent
) -> Tables | None:
    """Tables, where they pay. Missing cells need a system to fill them."""
    route = problem.route
    spectrum = problem.spectrum
    if not (spectrum and problem.has_error and spectrum.size >= TABLE_UNITS):
        return None
    assert isinstance(route, SparseRoute)
    wide = route.wide
    missing = len(route.cells.unit)
    if missing:
        if fill_at is None or missing > _MOST_FILLED * wide.endog.size:
            return None
        coordinates = Coordinates(problem.standardizer, problem.fixed)
        try:
            system = coordinates.decode(coordinates.encode(fill_at))[0]
            problem.form.complete(system)
            wide = route.filled(system)
        except InadmissibleError:
            return None
    return Tables(wide, route.network, route.cells.effects, tick)


def _slowest_alias(system: System, n: int, spacing: float) -> System | None:
    """The system with its oscillations below the grid's limit, if they are above it."""
    roots, vectors = np.linalg.eig(system.drift[:n, :n])
    turns = np.round(roots.imag * spacing / (2 * np.pi))
    if not turns.any():
        return None
    folded = system.copy()
    roots = roots - 2j * np.pi * turns / spacing
    folded.drift[:n, :n] = ((vectors * roots) @ np.linalg.pinv(vectors)).real
    return folded


class Search:
    """The deviance with some parameters fixed.

    Parameters
    ----------
    fixed : ndarray
        As for :class:`Coordinates`.
    tables : Tables or None
        Of the data, or of a copy with its holes filled.
    maxiter : int
        The most iterations from one start.
    tick : callable
        Called at each evaluation.
    tolerance : float
        A descent ends when it foresees a smaller gain.
    """

    def __init__(
        self,
        problem: Problem,
        fixed: FloatArray,
        tables: Tables | None,
        maxiter: int,
        tick: Tick = _silent,
        tolerance: float = 1e-9,
    ) -> None:
        self.problem = problem
        self.tables = tables
        self.fixed = fixed
        self.maxiter = maxiter
        self._tolerance = tolerance
        self.coordinates = Coordinates(problem.standardizer, fixed)
        self.exact = Objective(problem.route, self.coordinates, tick)
        spectrum = problem.spectrum
        if (
            spectrum
            and spectrum.is_dense
            and self.coordinates.is_free[-1]
            and not tables
        ):
            # They cost as much as a few factorisations, and make each later log|S| free.
            _ = spectrum.eigenvalues

    def _objective(
        self, x: FloatArray, resolution: Resolution | None, shift: float
    ) -> Objective:
        """On a table of the resolution around x, if there is one; else the exact one."""
        if not (self.tables and resolution):
            return self.exact
        if not self.coordinates.is_free[-1]:
            resolution = AT_ONE_RHO
            shift = 0
        table = self.tables.around(self.coordinates.rho(x), resolution, shift)
        return replace(self.exact, route=table) if table else self.exact

    def _first_inverse(self, x: FloatArray) -> FloatArray:
        """A first inverse Hessian, from the curvature of the preconditioner."""
        if not len(x):
            return np.empty((0, 0))
        cheap = Objective(self.problem.preconditioner, self.coordinates)
        slopes = cheap(x)[1]
        steps = 1e-6 * np.eye(len(x))
        moved = np.array([cheap(x + step)[1][i] for i, step in enumerate(steps)])
        diagonal = 1e6 * np.abs(moved - slopes)
        usual = max(float(np.median(diagonal)), 1.0)
        # It leaves out the weights, and so has no curvature in rho.
        diagonal = np.where(
            diagonal == 0, 4 * usual, np.maximum(diagonal, 0.05 * usual)
        )
        return np.diag(1 / diagonal)

    def admissible(self, start: System, resolution: Resolution | None) -> End | None:
        """The start; fixed values may first need it damped, or its covariances cleared."""
        n = self.problem.form.n
        scale = self.problem.standardizer.scaling.rho_scale
        # The moments understate rho.
        shift = float(np.clip(start.rho / scale, -1, 1)) if resolution is COARSE else 0
        for damping in (0, 0.1, 1, 10):
            system = start.copy()
            if damping:
                rate = max(growth_rate(system.drift[:n, :n]), 0) + damping
                system.drift[range(n), range(n)] -= rate
                for cov in (system.diffusion, system.initial_cov):
                    cov *= np.eye(len(cov))
            x = self.coordinates.encode(system)
            objective = self._objective(x, resolution, shift)
            at = optimize.evaluate(objective, x)
            if np.isfinite(at.value):
                return End(objective, at, 0, np.empty((0, 0)))
        return None

    def descend(self, end: End, resolution: Resolution | None) -> End:
        """Go on by BFGS, moving the table whenever rho runs into its edge."""
        rho = self.coordinates.rho
        at = end.at
        used = end.iterations
        shift = 0.0
        objective = end.objective
        inverse = end.inverse
        if len(inverse) != len(at.x):
            inverse = self._first_inverse(at.x)
        for move in range(_MOVES + 1):
            before = objective.route
            objective = self._objective(
                at.x, resolution if move < _MOVES else None, shift
            )
            route = objective.route
            if route is not before:
                at = optimize.evaluate(objective, at.x)
            place = route.place if isinstance(route, TableRoute) else lambda rho: 0.0
            at, count, inverse = optimize.descend(
                objective,
                at,
                inverse,
                self.maxiter - used,
                self._tolerance,
                lambda x, place=place: abs(place(rho(x))) > 0.99,  # type: ignore[misc]
            )
            used = used + count
            shift = place(rho(at.x))
            if abs(shift) < 0.9:
                break
        return End(objective, at, used, inverse)

    def _refine(self, end: End) -> End:
        """Go on from a coarse table: on a fine one, or exactly if the cells were filled."""
        if not end.table:
            return end
        if self.problem.data.observed.all():
            return self.descend(end, FINE)
        # Encoding again leaves the boundary, to which filled cells pull the variances.
        x = self.coordinates.encode(end.system)
        hessian = optimize.hessian(end.objective, optimize.evaluate(end.objective, x))
        inverse = optimize.Curvature(hessian).metric(1e-4)
        at = optimize.evaluate(self.exact, x)
        return self.descend(End(self.exact, at, end.iterations, inverse), None)

    def lowest(self, starts: list[System]) -> End | None:
        """The lowest end from the admissible starts, if there are any."""
        begun = [self.admissible(start, COARSE) for start in starts]
        ends = [self.descend(end, COARSE) for end in begun if end]
        if self.tables and ends:
            # A coarse table cannot rank optima that lie close in value.
            margin = 1 + 1e-4 * self.problem.data.endog.size
            worst = min(end.at.value for end in ends) + margin
            distinct: list[End] = []
            for end in ends:
                if (end.at.value < worst or not end.table) and all(
                    abs(end.at.value - other.at.value) > 1e-5 for other in distinct
                ):
                    distinct.append(end)
            ends = [self._refine(end) for end in distinct]
        lowest = min((end.at.value for end in ends), default=np.inf)
        # Among equals the first wins, so that rounding does not choose.
        return next((end for end in ends if end.at.value < lowest + 1e-5), None)

    def best(self, starts: list[System]) -> End:
        """The lowest end from the starts; of equivalent oscillations, the slowest."""
        best = self.lowest(starts)
        if best is None:
            raise InadmissibleError("no start is admissible")
        spacing = grid_spacing(self.problem.data.steps[0])
        alias = _slowest_alias(best.system, self.problem.form.n, spacing)
        other = alias and self.lowest([alias])
        return other if other and other.at.value < best.at.value + 1e-4 else best
