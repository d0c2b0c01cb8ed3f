"""Newton's method in a few dimensions, for a function that takes a batch of points.

The function may be -inf, which is how the search learns where Q stops being positive
definite; SciPy's bounded methods need that edge in advance.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sm_spatial.base.typing import FloatArray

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
    axes, (first, second) = np.eye(size), np.triu_indices(size, 1)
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
    bend = (up + down) / step**2
    hessian = np.diag(bend[:size])
    mixed = (bend[size:] - bend[first] - bend[second]) / 2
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
    point, value = starts[values.argmax()], float(values.max())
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
            trial, reached = further, beyond
        while reached <= value and np.abs(step).max() > 1e-9:
            step = step / 3
            trial, reached = move(step)
        if reached <= value:
            return Optimum(point, value, bool(promised < 1e-4))
        point, value = trial, reached
    return Optimum(point, value, False)
