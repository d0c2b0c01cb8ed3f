"""Maximum likelihood: the search, and the covariance from the observed information."""

from dataclasses import dataclass

import numpy as np

from sm_spatial.continuous.core.coordinates import Coordinates
from sm_spatial.continuous.core.likelihood import Evaluation, Route
from sm_spatial.continuous.core.parameters import Specification
from sm_spatial.continuous.core.system import InadmissibleError, System, growth_rate
from sm_spatial.tools import optimize
from sm_spatial.tools.optimize import Point
from sm_spatial.tools.typing import BoolArray, FloatArray


def deviance(
    route: Route, spec: Specification, system: System, gradient: bool
) -> Evaluation:
    """Complete a system's start and evaluate it; the gradient allows for that start."""
    if not np.abs(system.values).max() < 1e100:
        raise InadmissibleError("a parameter is infinite")
    with np.errstate(all="ignore"):
        start = spec.complete(system)
        value, slopes = route(system, gradient)
        if not np.isfinite(value + (slopes.values.sum() if slopes else 0)):
            raise InadmissibleError("the likelihood overflows")
        if start and slopes:
            start.pull_back(slopes)
    return value, slopes


@dataclass(frozen=True)
class Objective:
    """The deviance and its gradient in the optimiser's coordinates."""

    route: Route
    coordinates: Coordinates

    def __call__(self, x: FloatArray) -> tuple[float, FloatArray]:
        """Infinity where the model does not exist."""
        try:
            system, roots = self.coordinates.decode(x)
            value, slopes = deviance(self.route, self.coordinates.spec, system, True)
        except InadmissibleError:
            return np.inf, np.zeros(len(x))
        assert slopes is not None
        return value, self.coordinates.pull_back(roots, slopes.values)


@dataclass(frozen=True)
class Estimate:
    """The optimum, with parameters in the data's units.

    ``cov`` holds what lies on the boundary there, and leaves out the flat directions.
    """

    params: FloatArray
    cov: FloatArray
    deviance: float
    on_boundary: BoolArray
    unidentified: BoolArray
    converged: bool
    iterations: int


def _admissible(objective: Objective, start: System) -> Point | None:
    """The start; fixed values may first need it damped, or its covariances cleared."""
    n = objective.coordinates.spec.n
    for damping in (0, 0.1, 1, 10):
        system = start.copy()
        if damping:
            rate = max(growth_rate(system.drift[:n, :n]), 0) + damping
            system.drift[range(n), range(n)] -= rate
            for cov in (system.diffusion, system.initial_cov):
                cov *= np.eye(len(cov))
        at = optimize.evaluate(objective, objective.coordinates.encode(system))
        if np.isfinite(at.value):
            return at
    return None


def _descend(
    objective: Objective, guide: Objective, at: Point, maxiter: int
) -> tuple[Point, int]:
    """BFGS, scaled by the curvature of the guide."""
    if not len(at.x):
        return at, 0
    slopes, steps = guide(at.x)[1], 1e-6 * np.eye(len(at.x))
    diagonal = 1e6 * np.abs(
        [guide(at.x + step)[1][i] - slopes[i] for i, step in enumerate(steps)]
    )
    usual = max(float(np.median(diagonal)), 1.0)
    # The guide may know nothing of a parameter, as of rho.
    diagonal = np.where(diagonal == 0, 4 * usual, np.maximum(diagonal, 0.05 * usual))
    return optimize.quasi_newton(objective, at, np.diag(1 / diagonal), maxiter, 1e-9)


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


def maximize(
    objective: Objective,
    guide: Objective,
    starts: list[System],
    spacing: float,
    maxiter: int,
) -> Estimate:
    """Search from each start and confirm the best.

    ``guide`` is the objective or a cheap likeness of it. ``spacing`` divides every
    interval, or is 0.
    """
    coordinates = objective.coordinates
    points = [at for start in starts if (at := _admissible(objective, start))]
    if not points:
        raise InadmissibleError("no start is admissible")
    ends = [_descend(objective, guide, at, maxiter) for at in points]
    lowest = min(at.value for at, _ in ends)
    # Among equals the first wins, so that rounding does not choose.
    best, iterations = next(end for end in ends if end[0].value < lowest + 1e-5)
    alias = _slowest_alias(coordinates.decode(best.x)[0], coordinates.spec.n, spacing)
    if alias and (at := _admissible(objective, alias)):
        other, count = _descend(objective, guide, at, maxiter)
        if other.value < best.value + 1e-4:
            best, iterations = other, count
    best, curvature, more, converged = optimize.finish(
        objective, best, maxiter - iterations
    )

    jacobian = coordinates.jacobian(best.x)
    lengths = np.maximum(np.linalg.norm(jacobian, axis=1), 1e-3)
    drifts = np.abs(jacobian @ curvature.flat_directions).max(axis=1, initial=0)
    standardizer = coordinates.standardizer
    jacobian = standardizer.param_units[:, None] * jacobian
    cov = 2 * jacobian @ curvature.inverse @ jacobian.T
    return Estimate(
        standardizer.params(coordinates.decode(best.x)[0]),
        (cov + cov.T) / 2,
        best.value,
        coordinates.on_boundary(best.x),
        drifts > 1e-3 * lengths,
        converged,
        iterations + more,
    )
