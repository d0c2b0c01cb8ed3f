"""Functions of the drift: responses, their peaks and their half-lives."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from sm_spatial.continuous.core.system import System, discretize, is_stable
from sm_spatial.tools.typing import FloatArray


def responses(system: System, n: int, times: FloatArray) -> tuple[FloatArray, ...]:
    """expm(A t), and the responses to a unit step in the constant and in each input.

    An infinite time gives the limit, or NaN if the drift is not stable.
    """
    endless = np.isinf(times)
    transition, effects, _ = discretize(system, np.where(endless, 0, times))
    transition, effects = transition[:, :n, :n], effects[:, :n]
    if endless.any():
        drift = system.drift[:n, :n]
        transition[endless] = effects[endless] = np.nan
        if is_stable(drift):
            transition[endless] = 0
            effects[endless] = -np.linalg.solve(drift, system.effects[:n])
    return transition, effects


def _search_times(drift: FloatArray) -> FloatArray:
    """Times from well below the fastest time scale to well beyond the slowest."""
    roots = np.linalg.eigvals(drift)
    fastest = max(np.abs(roots).max(), 1e-6)
    end = 30 / max(np.abs(roots.real).min(), 1e-6 * fastest)
    if roots.real.max() > 0:
        end = min(end, 30 / roots.real.max())
    early = np.linspace(0, min(end, 60 / fastest), 600)
    return np.unique(np.r_[early, np.geomspace(1e-4 / fastest, end, 1500)])


def _root(
    system: System,
    n: int,
    function: Callable[[FloatArray], float],
    bracket: FloatArray,
) -> float:
    """The time in a bracket at which a function of expm(A t) changes sign."""
    return optimize.brentq(
        lambda t: function(responses(system, n, np.array([t]))[0][0]),
        bracket[0],
        bracket[-1],
        xtol=1e-14,
    )


def half_lives(system: System, n: int) -> FloatArray:
    """When each state's response to itself first falls to a half; infinity if never."""
    times = _search_times(system.drift[:n, :n])
    curves, found = responses(system, n, times)[0], np.full(n, np.inf)
    for i in range(n):
        if below := int(np.argmax(curves[:, i, i] <= 0.5)):
            found[i] = _root(
                system,
                n,
                lambda f, i=i: f[i, i] - 0.5,  # type: ignore[misc]
                times[below - 1 : below + 1],
            )
    return found


def peak_times(system: System, n: int) -> FloatArray:
    """When each cross-lagged response is largest in size; NaN if it has no peak."""
    drift = system.drift[:n, :n]
    times = _search_times(drift)
    curves, found = responses(system, n, times)[0], np.full((n, n), np.nan)
    slopes = drift @ curves
    for i, j in np.argwhere(~np.eye(n, dtype=bool)):
        sizes = np.abs(curves[:, i, j])
        top = int(sizes.argmax())
        # A response that is zero, or still growing or level at the end, has no peak.
        if (
            sizes[-1] < sizes[top] * (1 - 1e-9)
            and slopes[top - 1, i, j] * slopes[top + 1, i, j] < 0
        ):
            found[i, j] = _root(
                system,
                n,
                lambda f, i=i, j=j: drift[i] @ f[:, j],  # type: ignore[misc]
                times[top - 1 : top + 2],
            )
    return found
