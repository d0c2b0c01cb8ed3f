"""The two optimisers, for smooth functions that are infinite outside an unknown region.

That is how a search learns where a matrix stops being positive definite. SciPy's bounded
methods need the edge in advance, and its line searches give up at an infinite value.
``descend`` and ``finish`` minimise with an exact gradient; ``maximize`` is Newton's
method in a few dimensions, on values that come in batches.

BFGS steps by -B g, for the gradient g and an inverse Hessian B. After a move s that changes
the gradient by y, with r = 1 / (s'y),

    B <- (I - r s y') B (I - r y s') + r s s'.

Newton's method takes the Hessian's eigenvalues by their size, so that it leaves a saddle.
Source: Nocedal and Wright (2006), chapters 3 and 6.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sm_spatial.tools.typing import FloatArray

Objective = Callable[[FloatArray], tuple[float, FloatArray]]

# Eigenvalues of the equilibrated Hessian below this are zero, to the differences' accuracy.
FLAT = 1e-8


@dataclass(frozen=True)
class Point:
    """A place, with the function's value and gradient."""

    x: FloatArray
    value: float
    gradient: FloatArray


def evaluate(function: Objective, x: FloatArray) -> Point:
    """The function at ``x``."""
    return Point(x, *function(x))


def _line_search(function: Objective, at: Point, step: FloatArray) -> Point | None:
    """A point that meets the weak Wolfe conditions, or at least a lower one."""
    slope = at.gradient @ step
    low = 0.0
    high = np.inf
    best = None
    length = min(1.0, max(1.0, np.abs(at.x).max()) / np.abs(step).max())
    for _ in range(30):
        trial = evaluate(function, at.x + length * step)
        if trial.value < at.value + 1e-4 * length * slope:
            low = length
            best = trial
            if trial.gradient @ step >= 0.9 * slope:
                break
            length = min(4 * length, (low + high) / 2)
        elif best is None:
            high = length
            excess = trial.value - at.value - length * slope
            if -length * slope < 1e-15 * abs(at.value):
                break
            length *= min(max(-length * slope / (2 * excess), 0.1), 0.5)
        else:
            break
    return best


def descend(
    function: Objective,
    at: Point,
    inverse: FloatArray,
    maxiter: int,
    tolerance: float,
    stop: Callable[[FloatArray], bool] | None = None,
) -> tuple[Point, int, FloatArray]:
    """BFGS from a guess at the inverse Hessian, until it foresees a gain below tolerance.

    It ends early at a place where ``stop`` is true. Returns the point, the iterations, and
    the inverse Hessian with which a search can go on.
    """
    for iteration in range(maxiter):
        step = -inverse @ at.gradient
        if not -(at.gradient @ step) > 2 * tolerance or (stop and stop(at.x)):
            return at, iteration, inverse
        new = _line_search(function, at, step)
        if new is None:
            return at, iteration, inverse
        moved = new.x - at.x
        change = new.gradient - at.gradient
        curvature = moved @ change
        at = new
        if curvature > 0:
            mapped = inverse @ change
            half = (1 + change @ mapped / curvature) / 2 * moved - mapped
            update = moved[:, None] * (half / curvature)
            inverse = inverse + update + update.T
    return at, maxiter, inverse


def hessian(function: Objective, at: Point) -> FloatArray:
    """Central differences of the exact gradient, with shorter steps beside an edge."""
    rows = np.zeros((len(at.x), len(at.x)))
    for i, direction in enumerate(np.eye(len(at.x))):
        for step in max(abs(at.x[i]), 0.1) * np.array([1e-5, 1e-7, 1e-9]):
            (up, above), (down, below) = (
                function(at.x + side * direction) for side in (step, -step)
            )
            if np.isfinite(up + down):
                rows[i] = (above - below) / (2 * step)
                break
    return (rows + rows.T) / 2


def differences(function: Objective, x: FloatArray, steps: FloatArray) -> FloatArray:
    """The Hessian, by central differences of the exact gradient with given steps."""
    rows = np.zeros((len(x), len(x)))
    for i, move in enumerate(np.diag(steps)):
        rows[i] = (function(x + move)[1] - function(x - move)[1]) / (2 * steps[i])
    return (rows + rows.T) / 2


def positive_inverse(hessian: FloatArray, floor: float) -> FloatArray:
    """The inverse, with each curvature made positive and at least ``floor``."""
    sizes, axes = np.linalg.eigh(np.nan_to_num(hessian))
    return (axes / np.maximum(np.abs(sizes), floor)) @ axes.T


class Curvature:
    """A Hessian's eigendecomposition, after scaling its diagonal to one."""

    def __init__(self, matrix: FloatArray) -> None:
        diagonal = np.abs(matrix.diagonal())
        floor = 1e-5 * np.median(diagonal) if diagonal.size else 0
        scale = 1 / np.sqrt(np.maximum(diagonal, floor) + 1e-200)
        self.sizes, vectors = np.linalg.eigh(scale[:, None] * matrix * scale)
        self.vectors = scale[:, None] * vectors

    def metric(self, floor: float = FLAT) -> FloatArray:
        """A positive definite stand-in for the inverse."""
        return (self.vectors / np.maximum(np.abs(self.sizes), floor)) @ self.vectors.T

    @property
    def inverse(self) -> FloatArray:
        """The inverse within the directions that curve upwards."""
        curved = self.sizes > FLAT
        vectors = self.vectors[:, curved]
        return (vectors / self.sizes[curved]) @ vectors.T

    @property
    def flat_directions(self) -> FloatArray:
        """The other directions, as columns of length one."""
        flat = self.vectors[:, self.sizes <= FLAT]
        return flat / np.linalg.norm(flat, axis=0)


def _leave_saddle(function: Objective, at: Point, curvature: Curvature) -> Point | None:
    if curvature.sizes[0] < -100 * FLAT:
        for length in (10, -10, 1, -1, 0.1, -0.1):
            trial = evaluate(function, at.x + length * curvature.vectors[:, 0])
            if trial.value < at.value - 1e-7:
                return trial
    return None


def _polish(function: Objective, at: Point, inverse: FloatArray) -> Point:
    """Newton steps, judged by the gradient, which still resolves what the value cannot."""
    for _ in range(6):
        step = -inverse @ at.gradient
        gain = -(at.gradient @ step)
        if gain < 1e-18:
            break
        trial = evaluate(function, at.x + step)
        if not (
            trial.value < at.value + 1e-7
            and trial.gradient @ inverse @ trial.gradient < gain
        ):
            break
        at = trial
    return at


def finish(
    function: Objective, at: Point, maxiter: int
) -> tuple[Point, Curvature, int, bool]:
    """Confirm a minimum of a deviance by its Hessian, and go on if it is none.

    Returns the point, its curvature, the further iterations and whether it is a minimum.
    """
    used = 0
    rounds = 0
    while True:
        curvature = Curvature(hessian(function, at))
        rounds = rounds + 1
        if not len(at.x):
            return at, curvature, used, True
        lower = _leave_saddle(function, at, curvature)
        metric = curvature.metric()
        gain = at.gradient @ metric @ at.gradient / 2
        if lower is None and gain < 1e-6:
            return _polish(function, at, curvature.inverse), curvature, used, True
        if used < maxiter and rounds <= 6:
            new, count, _ = descend(function, lower or at, metric, maxiter - used, 1e-9)
            if new is not at:
                at = new
                used = used + count
                continue
        return at, curvature, used, bool(lower is None and gain < 1e-4)


Batched = Callable[[FloatArray], FloatArray]

STEP = 1e-3
MAX_ITERATIONS = 100


@dataclass(frozen=True)
class Optimum:
    """Where a search ended."""

    point: FloatArray
    value: float
    converged: bool


def derivatives(
    function: Batched, point: FloatArray, value: float
) -> tuple[FloatArray, FloatArray, float]:
    """The gradient and Hessian by central differences, and the step that was used."""
    size = len(point)
    axes = np.eye(size)
    first, second = np.triu_indices(size, 1)
    offsets = np.vstack([axes, axes[first] + axes[second]])
    step = STEP
    for _ in range(8):
        values = function(point + step * np.vstack([offsets, -offsets])) - value
        if np.isfinite(values).all():
            break
        # Beside a wall, the function bends on the scale of the distance to it.
        step /= 30
    else:
        return np.full(size, np.nan), np.full((size, size), np.nan), step
    up, down = values.reshape(2, -1)
    second_differences = (up + down) / step**2
    hessian = np.diag(second_differences[:size])
    mixed = (
        second_differences[size:]
        - second_differences[first]
        - second_differences[second]
    ) / 2
    hessian[first, second] = hessian[second, first] = mixed
    return (up - down)[:size] / (2 * step), hessian, step


def maximize(
    function: Batched,
    starts: FloatArray,
    lower: FloatArray | float = -np.inf,
    upper: FloatArray | float = np.inf,
) -> Optimum:
    """Climb from the best of ``starts``, within bounds."""
    values = function(starts)
    point = starts[values.argmax()]
    value = float(values.max())
    if not (point.size and np.isfinite(value)):
        return Optimum(point, value, bool(np.isfinite(value)))

    def move(step: FloatArray) -> tuple[FloatArray, float]:
        trial = np.clip(point + step, lower, upper)
        return trial, float(function(trial[None])[0])

    for _ in range(MAX_ITERATIONS):
        gradient, hessian, _ = derivatives(function, point, value)
        if np.isnan(gradient).any():
            break
        free = np.where(gradient > 0, point < upper, point > lower)
        curvature, axes = np.linalg.eigh(-hessian[np.ix_(free, free)])
        slope = gradient[free] @ axes
        lengths = slope / np.maximum(np.abs(curvature), 1e-9)
        # On a saddle the slope vanishes, but a step along it still gains.
        saddle = (curvature < -1e-3) & (np.abs(lengths) < 0.05)
        lengths[saddle] = np.copysign(0.05, slope[saddle])
        step = np.zeros_like(point)
        step[free] = axes @ np.clip(lengths, -1.5, 1.5)
        promised = gradient @ step / 2
        trial, reached = move(step)
        rounding = 1e-8 + 1e-14 * abs(value)
        if promised < rounding and reached < value + 10 * rounding:
            if reached > value - rounding:
                return Optimum(trial, reached, True)
            return Optimum(point, value, True)
        # A gain well above the promise means a flat tail: go on while it lasts.
        while reached - value > 1.2 * promised:
            step = 2 * step
            further, beyond = move(step)
            if beyond <= reached:
                break
            trial = further
            reached = beyond
        while reached <= value and np.abs(step).max() > 1e-9:
            step = step / 3
            trial, reached = move(step)
        if reached <= value:
            return Optimum(point, value, bool(promised < 1e-4))
        point = trial
        value = reached
    return Optimum(point, value, False)
