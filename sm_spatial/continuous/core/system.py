"""The matrices of the model, its exact discrete form, and the responses that follow.

The states follow dx = (A x + B u) dt + dz, where dz has the covariance Q dt, and a wave
shows y = L x + d + v, where v has the diagonal covariance Theta. In the code A is ``drift``,
B ``effects``, Q ``diffusion``, L ``loadings``, d ``offsets`` and Theta ``error_var``. Over an
interval h with constant inputs, the exact discrete model (Oud and Jansen 2000) is

    x(t + h) = F x(t) + H B u(t) + w,    F = expm(A h),    H = int_0^h expm(A s) ds,

with Var w = int_0^h expm(A s) Q expm(A's) ds. A stationary start has the mean -inv(A) B u
and the covariance P of A P + P A' + Q = 0. Each ``pull_back`` is a step of reverse-mode
differentiation: it turns derivatives by a result into derivatives by what made it.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize

from sm_spatial.continuous.core._kernel import Discretization
from sm_spatial.tools.typing import FloatArray


class InadmissibleError(ArithmeticError):
    """The parameters give the data no density."""


class System:
    """Every matrix of the model, as views of one vector. A gradient has the same form.

    The random intercepts are further states, which are constant and drive their own
    equations. The first input is the constant.

    Parameters
    ----------
    shape : (int, int, int)
        The numbers of states, inputs and observed variables.
    values : ndarray, optional
        Zeros by default.
    """

    def __init__(
        self, shape: tuple[int, int, int], values: FloatArray | None = None
    ) -> None:
        m, k, p = self.shape = shape
        step = m * (2 * m + k)
        start = step + m * (k + m)
        self.values = np.zeros(start + p * (m + 2) + 1) if values is None else values
        self.dynamics = self.values[:step]
        self.start = self.values[step:start]
        self.measurement = self.values[start:-1]
        self.drift = self.dynamics[: m * m].reshape(m, m)
        self.effects = self.dynamics[m * m : -m * m].reshape(m, k)
        self.diffusion = self.dynamics[-m * m :].reshape(m, m)
        self.initial_effects = self.start[: m * k].reshape(m, k)
        self.initial_cov = self.start[m * k :].reshape(m, m)
        self.loadings = self.measurement[: p * m].reshape(p, m)
        self.offsets = self.measurement[p * m : -p]
        self.error_var = self.measurement[-p:]

    @property
    def rho(self) -> float:
        """The spatial parameter."""
        return float(self.values[-1])

    def copy(self) -> "System":
        """The same matrices in new memory."""
        return System(self.shape, self.values.copy())

    def without_constant(self) -> "System":
        """A copy without intercepts, initial means and offsets, as period effects leave it."""
        system = self.copy()
        system.effects[:, 0] = 0
        system.initial_effects[:, 0] = 0
        system.offsets[:] = 0
        return system


class Steps:
    """The start, as step 0, and then the exact discrete model over each interval."""

    def __init__(self, system: System, intervals: FloatArray) -> None:
        m, k, _ = self._shape = system.shape
        self._kernel = Discretization(
            system.drift, system.effects, system.diffusion, intervals
        )
        self.table = np.zeros((1 + len(intervals), m * (2 * m + k)))
        self.table[0, m * m :] = system.start
        self._kernel.fill(self.table[1:])

    def split(self, table: FloatArray | None = None) -> tuple[FloatArray, ...]:
        """Views of the transitions, input effects and noise covariances in a table."""
        m, k, _ = self._shape
        table = self.table if table is None else table
        return (
            table[:, : m * m].reshape(-1, m, m),
            table[:, m * m : -m * m].reshape(-1, m, k),
            table[:, -m * m :].reshape(-1, m, m),
        )

    def pull_back(self, by_table: FloatArray) -> System:
        """Turn derivatives by the table into derivatives by the system."""
        gradient = System(self._shape)
        gradient.dynamics[:] = self._kernel.pull_back(by_table[1:])
        gradient.start[:] = by_table[0, self._shape[0] ** 2 :]
        return gradient


def discretize(system: System, intervals: FloatArray) -> tuple[FloatArray, ...]:
    """The transition, input effects and noise covariance over each interval."""
    steps = Steps(system, np.ascontiguousarray(intervals, dtype=float))
    return steps.split(steps.table[1:])


def growth_rate(drift: FloatArray) -> float:
    """The largest real part of an eigenvalue: negative for a stable drift."""
    return float(np.linalg.eigvals(drift).real.max())


def is_stable(drift: FloatArray) -> bool:
    """Whether every deviation dies out, beyond the doubt that rounding leaves."""
    return growth_rate(drift) < -1e-12 * np.abs(drift).max()


def stationary_cov(drift: FloatArray, diffusion: FloatArray) -> FloatArray:
    """The P of A P + P A' + Q = 0."""
    solution = linalg.solve_continuous_lyapunov(drift, -diffusion)
    return (solution + solution.T) / 2


class StationaryStart:
    """Overwrite the start of the first ``n`` states with their stationary distribution."""

    def __init__(self, system: System, n: int) -> None:
        self._system = system
        self._n = n
        drift = system.drift[:n, :n]
        cov = system.initial_cov
        if not is_stable(drift):
            raise InadmissibleError("a stationary start needs a stable drift")
        self._inverse = np.linalg.inv(drift)
        self._levels = -self._inverse @ system.drift[:n, n:]
        self._within = stationary_cov(drift, system.diffusion[:n, :n])
        system.initial_effects[:n] = -self._inverse @ system.effects[:n]
        cov[:n, n:] = self._levels @ cov[n:, n:]
        cov[n:, :n] = cov[:n, n:].T
        cov[:n, :n] = self._within + cov[:n, n:] @ self._levels.T

    def pull_back(self, gradient: System) -> None:
        """Move the derivatives by the start on to the matrices that determine it."""
        system = self._system
        n = self._n
        levels = self._levels
        by_cov = (gradient.initial_cov + gradient.initial_cov.T) / 2
        by_effects = -self._inverse.T @ gradient.initial_effects[:n]
        by_diffusion = stationary_cov(system.drift[:n, :n].T, by_cov[:n, :n])
        by_levels = 2 * by_cov[:n] @ system.initial_cov[:, n:]
        gradient.effects[:n] += by_effects
        gradient.diffusion[:n, :n] += by_diffusion
        gradient.drift[:n, :n] += (
            by_effects @ system.initial_effects[:n].T
            + 2 * by_diffusion @ self._within
            - self._inverse.T @ by_levels @ levels.T
        )
        reach = np.vstack([levels, np.eye(levels.shape[1])])
        gradient.start[:] = 0
        gradient.initial_cov[n:, n:] = reach.T @ by_cov @ reach


def responses(system: System, n: int, times: FloatArray) -> tuple[FloatArray, ...]:
    """expm(A t), and the responses to a unit step in the constant and in each input.

    An infinite time gives the limit, or NaN if the drift is not stable.
    """
    endless = np.isinf(times)
    transition, effects, _ = discretize(system, np.where(endless, 0, times))
    transition = transition[:, :n, :n]
    effects = effects[:, :n]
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
    curves = responses(system, n, times)[0]
    found = np.full(n, np.inf)
    for i in range(n):
        below = int(np.argmax(curves[:, i, i] <= 0.5))
        if below > 0:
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
    curves = responses(system, n, times)[0]
    found = np.full((n, n), np.nan)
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
