"""Direct, indirect and total effects of a permanent change in a regressor.

With the lag operator replaced by a number u, the response to variable x is

    R(u) = inv(a(u) I - b(u) W) sum_p n_p(u) W^p,
    a = 1 - sum gamma_l u^l,   b = rho + theta u,

where n_p collects the coefficients of the terms W^p x. R(0) is the short-run effect and
R(1) the long-run one. The effect after h periods is the coefficient of u^h in
R(u) / (1 - u), which a discrete Fourier transform on a small circle recovers.

The direct effect is the mean diagonal of that matrix, the total effect its mean row sum,
and the indirect effect the gap (LeSage and Pace 2009; over time, Debarsy, Ertur and LeSage
2012). The route by the transform is our own, and the tests hold it to dense recursions.
"""

from dataclasses import dataclass

import numpy as np

from sm_spatial.gmm.core.draws import ParameterSampler
from sm_spatial.gmm.core.dynamics import Dynamics, LagTerms
from sm_spatial.linalg.multipliers import (
    EigenMultipliers,
    FactorMultipliers,
    eigenvalues_pay,
)
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import AnyArray, BoolArray, FloatArray

Multipliers = EigenMultipliers | FactorMultipliers


@dataclass(frozen=True)
class Contour:
    """Points u and weights, whose weighted sum of R(u) has the effect as its real part."""

    points: AnyArray
    weights: AnyArray

    @classmethod
    def at(cls, horizon: float, root: float, memory: int) -> "Contour":
        """For a horizon, the largest root, and the longest lag of a regressor."""
        faded = (
            root < 1
            and horizon > memory + 10
            and root ** (horizon - memory - 10) < 1e-18
        )
        if horizon in (0, np.inf) or faded:
            return cls(np.array([float(horizon > 0)]), np.ones(1))
        # Later periods alias in at 1e-13, and rounding grows by at most 1e13 ** (1 / 4).
        count = 4 * (int(horizon) + 1)
        require_memory(500.0 * count, f"a horizon of {horizon:,} periods", "use 'long'")
        radius = 1e-13 ** (1 / count) / max(root, 1.0)
        # Conjugate points give conjugate values, so the upper half serves.
        points = radius * np.exp(2j * np.pi * (np.arange(count // 2) + 0.5) / count)
        return cls(points, 2 / count * points ** -float(horizon) / (1 - points))


class Effects:
    """The effects of each variable, as functions of the parameters.

    Parameters
    ----------
    terms : LagTerms
    variables : list of int
        For each regressor, the variable that it is a term of.
    operators : list of tuple
        For each regressor, how often that variable is lagged in space, lagged in time
        and differenced.
    spectrum : Spectrum or None
    """

    def __init__(
        self,
        terms: LagTerms,
        variables: list[int],
        operators: list[tuple[int, int, int]],
        spectrum: Spectrum | None,
    ) -> None:
        self.terms = terms
        self.operators = operators
        self.spectrum = spectrum
        self.membership = np.eye(max(variables, default=-1) + 1)[variables].T
        self.power = np.array([power for power, _, _ in operators], dtype=int)
        self.n_powers = int(self.power.max(initial=0)) + 1
        self.slopes = slice(terms.count, terms.count + len(operators))
        if self.n_powers > 3:
            raise ValueError(
                "effects are not available with W applied three times or more"
            )

    def multipliers(self, horizon: float, sets: int) -> Multipliers:
        """The cheaper route to a horizon's effects at so many sets of parameters."""
        real = horizon in (0, np.inf)
        points = (sets, 0) if real else (0, sets * 2 * (int(horizon) + 1))
        if self.spectrum is None or eigenvalues_pay(self.spectrum, *points):
            return EigenMultipliers(self.spectrum, self.n_powers)
        return FactorMultipliers(self.spectrum, self.n_powers)

    def dynamics(self, params: FloatArray, multipliers: Multipliers) -> Dynamics:
        """The recursion, which uses the eigenvalues if the multipliers have them."""
        known = isinstance(multipliers, EigenMultipliers)
        return Dynamics(self.terms, params, self.spectrum, known)

    def _expand(
        self, params: FloatArray, horizon: float, multipliers: Multipliers
    ) -> tuple[AnyArray, AnyArray, AnyArray, AnyArray]:
        """At each point: u, a(u), z = b / a, and each regressor's weight in the sum."""
        dynamics = self.dynamics(params, multipliers)
        root = dynamics.max_root() if 0 < horizon < np.inf else 1.0
        memory = max((lag + d for _, lag, d in self.operators), default=0)
        rule = Contour.at(horizon, root, memory)
        u = rule.points
        own = 1 - (u[:, None] ** np.arange(1, len(dynamics.gamma) + 1)) @ dynamics.gamma
        timing = np.array([u**lag * (1 - u) ** d for _, lag, d in self.operators])
        weights = timing.reshape(-1, len(u)).T * (rule.weights / own)[:, None]
        return u, own, (dynamics.rho + dynamics.theta * u) / own, weights

    def _collect(self, averages: AnyArray, weights: AnyArray) -> FloatArray:
        """(direct, indirect, total) by regressor, for a coefficient of 1."""
        direct, total = np.einsum(
            "zek,zk->ek", averages[:, :, self.power], weights
        ).real
        return np.array([direct, total - direct, total])

    def _by_variable(self, values: FloatArray, params: FloatArray) -> FloatArray:
        return (self.membership @ (values * params[self.slopes]).T).ravel()

    def values(
        self, params: FloatArray, horizon: float, multipliers: Multipliers
    ) -> FloatArray:
        """Direct, indirect and total effects of the first variable, then of the next."""
        _, _, z, weights = self._expand(params, horizon, multipliers)
        values = self._by_variable(
            self._collect(multipliers.values(z), weights), params
        )
        return np.where(self.always_zero(horizon), 0.0, values)

    def with_gradient(
        self, params: FloatArray, horizon: float
    ) -> tuple[FloatArray, FloatArray]:
        """The same, and their derivatives in the parameters."""
        multipliers = self.multipliers(horizon, 1)
        u, own, z, weights = self._expand(params, horizon, multipliers)
        averages, slopes = multipliers.with_slopes(z)
        per_unit = self._collect(averages, weights)
        # The derivatives of R(u) in a(u), less its sign, and in b(u).
        by_own = (averages + z[:, None, None] * slopes, weights / own[:, None])
        by_neighbours = (slopes, weights / own[:, None])
        parts = [(by_own, lag) for lag in range(1, self.terms.lags + 1)]
        if self.terms.spatial:
            parts.append((by_neighbours, 0))
        if self.terms.spacetime:
            parts.append((by_neighbours, 1))
        gradient = np.zeros((3 * len(self.membership), len(params)))
        for j, ((values, scaled), lag) in enumerate(parts):
            change = self._collect(values, scaled * (u**lag)[:, None])
            gradient[:, j] = self._by_variable(change, params)
        spread = self.membership[:, None, :] * per_unit
        gradient[:, self.slopes] = spread.reshape(len(gradient), len(self.operators))
        values = self._by_variable(per_unit, params)
        zero = self.always_zero(horizon)
        values[zero] = gradient[zero] = 0
        return values, gradient

    @property
    def _lasting(self) -> BoolArray:
        """The regressors that stay changed, which a difference does not."""
        return np.array([not differences for _, _, differences in self.operators], bool)

    def always_zero(self, horizon: float) -> BoolArray:
        """The effects that are 0 whatever the parameters. Rounding must not pass for one."""
        terms = self.terms
        _, lag, difference = np.reshape(self.operators, (-1, 3)).T
        age = horizon - lag
        acts = age >= 0
        if horizon == np.inf:
            acts = self._lasting
        elif not terms.depth:
            # Nothing carries a difference's effect on.
            acts &= (difference == 0) | (age < difference)
        spills = terms.spatial | (terms.spacetime & (age > 0))
        # Without feedback, x moves only its own unit, and W x only the others.
        direct = spills | (self.power != 1)
        indirect = spills | (self.power > 0)
        reach = np.array([direct & acts, indirect & acts, acts])
        return (self.membership @ reach.T).ravel() == 0

    def divergent(self, params: FloatArray) -> FloatArray:
        """The long run of an unstable recursion: infinite, with its coefficients' sign."""
        largest = 0.0 if self.spectrum is None else self.spectrum.largest
        slopes = self.membership @ (
            self._lasting * largest**self.power * params[self.slopes]
        )
        return np.copysign(np.inf, slopes).repeat(3)

    def by_unit(
        self, params: FloatArray, horizon: float, spectrum: Spectrum
    ) -> FloatArray:
        """(3, variables, units): each effect matrix's diagonal, row sums, column sums."""
        multipliers = FactorMultipliers(spectrum, self.n_powers)
        _, _, z, weights = self._expand(params, horizon, multipliers)
        total = np.zeros((3, len(self.membership), spectrum.size))
        for point, weight in zip(z, weights, strict=True):
            loading = self.membership * (weight * params[self.slopes])
            total += (loading @ multipliers.by_unit(point)[:, self.power]).real
        return total


def effect_draws(
    size: int,
    rng: np.random.Generator,
    effects: Effects,
    multipliers: Multipliers,
    sampler: ParameterSampler,
    horizon: float,
    unbounded: bool,
) -> FloatArray:
    """Effects at drawn parameters. Those that do not exist are NaN, or ``unbounded``."""
    values = np.full((size, 3 * len(effects.membership)), np.nan)
    for i, params in enumerate(sampler.draw(size, rng)):
        dynamics = effects.dynamics(params, multipliers)
        if dynamics.is_stable if horizon == np.inf else dynamics.is_admissible:
            values[i] = effects.values(params, horizon, multipliers)
        elif unbounded:
            values[i] = effects.divergent(params)
    if unbounded:
        values[:, effects.always_zero(horizon)] = 0
    return values
