"""Forecasts and counterfactuals, at the estimates or at drawn parameters.

From the last observed period, a path follows the recursion of dynamics.py under

    drive_t = X_t beta + constant + unit effect + the last period's time effect.

That is the predictor of Baltagi, Fingleton and Pirotte (2014). A counterfactual is the path
under other weights less the path under the fitted ones, with all else held (Fingleton
2019). A group's time effect is G times its mean of inv(G) (residual less unit effect).
"""

from dataclasses import dataclass

import numpy as np

from sm_spatial.gmm.core.draws import ParameterSampler
from sm_spatial.gmm.core.dynamics import Dynamics, LagTerms
from sm_spatial.gmm.core.equations import grand_mean, residuals
from sm_spatial.gmm.core.errors import ErrorFilter, ErrorKind
from sm_spatial.gmm.core.levels import means_by_group
from sm_spatial.linalg.resolvent import NearbyResolvents
from sm_spatial.linalg.spectrum import DENSE_UNITS, Spectrum
from sm_spatial.tools.typing import FloatArray, IntArray

# Below this many draws, the two inverses of a Shortcut cost more than they save.
_FEW_DRAWS = 10


@dataclass(frozen=True)
class Levels:
    """What differencing removed, as a function of the parameters.

    Attributes
    ----------
    unit_means : ndarray
        (units, 1 + K): each unit's mean of the response and the regressors.
    counts : ndarray
        The periods behind each mean.
    last : ndarray
        The intercept and period dummies of the last period, which stay in force.
    groups, last_deviations : ndarray or None
        Each unit's group, and its last data about its means, if groups have time effects.
    """

    unit_means: FloatArray
    counts: IntArray
    last: FloatArray
    error_kind: ErrorKind
    error_spectrum: Spectrum | None
    error_rho: float
    sigma2_v: float
    sigma2_mu: float
    groups: IntArray | None = None
    last_deviations: FloatArray | None = None

    def errors(self) -> ErrorFilter:
        """The errors' spatial filter."""
        return ErrorFilter(self.error_kind, self.error_spectrum, self.error_rho)

    def split(
        self, params: FloatArray, errors: ErrorFilter, rescale: bool
    ) -> tuple[float, FloatArray]:
        """The mean level residual, and each unit's mean residual about it."""
        means = residuals(self.unit_means, params)
        constant = grand_mean(means, self.counts)
        effects = means - constant
        if rescale:
            effects *= np.sqrt(self.sigma2_mu / np.nanvar(errors.undo(effects), ddof=1))
        return constant, effects

    def intercepts(
        self, params: FloatArray, errors: ErrorFilter, rescale: bool
    ) -> FloatArray:
        """Each unit's intercept after the sample."""
        constant, effects = self.split(params, errors, rescale)
        common = self.last @ params[len(params) - len(self.last) :]
        return constant + effects + common + self._group_effects(params, errors)

    def _group_effects(
        self, params: FloatArray, errors: ErrorFilter
    ) -> FloatArray | float:
        if self.groups is None or self.last_deviations is None:
            return 0.0
        gaps = residuals(self.last_deviations, params)
        shocks = np.where(np.isnan(gaps), np.nan, errors.undo(np.nan_to_num(gaps)))
        return errors.apply(means_by_group(shocks[None], self.groups)[0, self.groups])


@dataclass(frozen=True)
class World:
    """One set of weights, and the regressors under them: (periods, units, columns)."""

    spectrum: Spectrum | None
    exog: FloatArray


@dataclass(frozen=True)
class Scenario:
    """A forecast in one world, or the gap between two.

    Attributes
    ----------
    history : ndarray
        The last observed periods of the response.
    steps : int
        The length of the path. The last period of ``exog`` holds in the long run.
    worlds : list of World
        One; or the changed world and then its baseline.
    """

    terms: LagTerms
    levels: Levels
    history: FloatArray
    steps: int
    worlds: list[World]
    rescale: bool

    def dynamics(self, params: FloatArray, many: bool = False) -> list[Dynamics]:
        """The recursion in each world; ``many`` says that this is one draw of many."""
        return [
            Dynamics(self.terms, params, w.spectrum, many and _is_costly(w.spectrum))
            for w in self.worlds
        ]

    def drives(
        self, params: FloatArray, errors: ErrorFilter, noise: FloatArray | float = 0.0
    ) -> FloatArray:
        """(worlds, steps + 1, units): what drives each period, and then the limit."""
        intercepts = self.levels.intercepts(params, errors, self.rescale)
        periods = [*range(self.steps), -1]
        slopes = params[self.terms.count :][: self.worlds[0].exog.shape[2]]
        fitted = np.array([(world.exog @ slopes)[periods] for world in self.worlds])
        return fitted + intercepts + noise

    def run(self, params: FloatArray, errors: ErrorFilter, limit: bool) -> FloatArray:
        """(steps + 1, units): the path, then its limit if asked for, else NaN."""
        return self.driven(self.dynamics(params), self.drives(params, errors), limit)

    def driven(
        self, worlds: list[Dynamics], drives: FloatArray, limit: bool
    ) -> FloatArray:
        """:meth:`run`, from :meth:`dynamics` and :meth:`drives`."""
        result = np.zeros(drives.shape[1:])
        for sign, dynamics, drive in zip((1, -1), worlds, drives, strict=False):
            if self.steps:
                result[:-1] += sign * dynamics.path(self.history, drive[:-1])
            result[-1] += sign * dynamics.steady_state(drive[-1]) if limit else np.nan
        return result


def _is_costly(spectrum: Spectrum | None) -> bool:
    return spectrum is not None and spectrum.size > DENSE_UNITS and spectrum.is_dense


class Shortcut:
    """Run many draws together on dense weights, from inverses at the estimates."""

    def __init__(self, scenario: Scenario, params: FloatArray) -> None:
        self._history = scenario.history
        self._worlds = [
            (
                d.spectrum.product_form,
                NearbyResolvents(d.spectrum, d.rho),
                NearbyResolvents(d.spectrum, d.lasting_rho),
            )
            for d in scenario.dynamics(params)
            if d.spectrum is not None
        ]

    @classmethod
    def if_it_pays(
        cls, scenario: Scenario, params: FloatArray, draws: int
    ) -> "Shortcut | None":
        """None where a factorisation for each draw is quicker, as on a long path."""
        pays = scenario.terms.spatial and draws >= _FEW_DRAWS
        pays = pays and 25 * scenario.steps <= scenario.history.shape[1]
        worlds = scenario.dynamics(params)
        if pays and all(_is_costly(d.spectrum) and d.is_stable for d in worlds):
            return cls(scenario, params)
        return None

    def run(self, draws: list[Dynamics], drives: FloatArray) -> FloatArray:
        """:meth:`Scenario.driven` for each draw; NaN where the iteration fails."""
        rho, theta, lasting, gamma = (
            np.array([getattr(draw, name) for draw in draws])
            for name in ("rho", "theta", "lasting_rho", "gamma")
        )
        result = np.zeros((len(draws), *drives.shape[2:]))
        for sign, (matrix, now, later), drive in zip(
            (1, -1), self._worlds, drives.transpose(1, 2, 0, 3), strict=False
        ):
            past = [np.broadcast_to(row, drive[0].shape) for row in self._history]
            for t, push in enumerate(drive[:-1]):
                rhs = push + theta[:, None] * (past[-1] @ matrix.T)
                for weight, values in zip(gamma.T, past[::-1], strict=False):
                    rhs += weight[:, None] * values
                past.append(now.solve(rho, rhs, past[-1]))
                result[:, t] += sign * past[-1]
            rhs = drive[-1] / (1 - gamma.sum(axis=1, keepdims=True))
            result[:, -1] += sign * later.solve(lasting, rhs, past[-1])
        return result


def _noise(
    scenario: Scenario, errors: ErrorFilter, rng: np.random.Generator
) -> FloatArray:
    levels = scenario.levels
    shocks = np.sqrt(levels.sigma2_v) * rng.standard_normal(
        (len(levels.counts), scenario.steps + 1)
    )
    # A unit's estimated effect holds the mean of its past shocks; that error lasts.
    shocks[:, -1] /= np.sqrt(np.maximum(levels.counts, 1))
    shocks[:, :-1] += shocks[:, -1:]
    return errors.apply(shocks).T


def path_draws(
    size: int,
    rng: np.random.Generator,
    scenario: Scenario,
    sampler: ParameterSampler,
    units: IntArray,
    shortcut: Shortcut | None,
) -> FloatArray:
    """Paths at drawn parameters, NaN where none exists. A forecast gets shocks too.

    The unit effects are computed anew for each draw, since they move with the slopes.
    """
    errors = scenario.levels.errors()
    worlds = {}
    drives = []
    for i, params in enumerate(sampler.draw(size, rng)):
        dynamics = scenario.dynamics(params, many=True)
        if all(world.is_admissible for world in dynamics):
            noise = _noise(scenario, errors, rng) if len(dynamics) == 1 else 0.0
            worlds[i] = dynamics
            drives.append(scenario.drives(params, errors, noise))
    paths = np.full((size, scenario.steps + 1, len(units)), np.nan)
    quick = None
    if shortcut is not None and worlds:
        quick = shortcut.run([first for first, *_ in worlds.values()], np.array(drives))
    for k, (i, dynamics) in enumerate(worlds.items()):
        stable = all(world.is_stable for world in dynamics)
        wanted = slice(scenario.steps + 1 if stable else scenario.steps)
        if quick is not None and not np.isnan(quick[k, wanted]).any():
            paths[i, wanted] = quick[k, wanted][:, units]
        else:
            paths[i] = scenario.driven(dynamics, drives[k], stable)[:, units]
    return paths
