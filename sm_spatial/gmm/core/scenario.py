"""Paths of the response under given weights and regressors, on plain arrays."""

from dataclasses import dataclass

import numpy as np

from sm_spatial.gmm.core.draws import ParameterSampler
from sm_spatial.gmm.core.dynamics import Dynamics, LagTerms
from sm_spatial.gmm.core.errors import ErrorFilter, ErrorKind
from sm_spatial.gmm.core.estimator import residuals
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.typing import FloatArray, IntArray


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
    """

    unit_means: FloatArray
    counts: IntArray
    last: FloatArray
    error_kind: ErrorKind
    error_spectrum: Spectrum | None
    error_rho: float
    sigma2_v: float
    sigma2_mu: float

    def errors(self) -> ErrorFilter:
        """The errors' spatial filter."""
        return ErrorFilter(self.error_kind, self.error_spectrum, self.error_rho)

    def split(
        self, params: FloatArray, errors: ErrorFilter, rescale: bool
    ) -> tuple[float, FloatArray]:
        """The mean level residual, and each unit's mean residual about it."""
        means = residuals(self.unit_means, params)
        constant = float(np.nansum(means * self.counts) / self.counts.sum())
        effects = means - constant
        if rescale:
            effects *= np.sqrt(self.sigma2_mu / np.nanvar(errors.undo(effects), ddof=1))
        return constant, effects

    def intercepts(
        self, params: FloatArray, errors: ErrorFilter, rescale: bool
    ) -> FloatArray:
        """Each unit's intercept after the sample."""
        constant, effects = self.split(params, errors, rescale)
        return constant + effects + self.last @ params[len(params) - len(self.last) :]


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

    def dynamics(self, params: FloatArray) -> list[Dynamics]:
        """The recursion in each world."""
        return [Dynamics(self.terms, params, world.spectrum) for world in self.worlds]

    def run(
        self,
        params: FloatArray,
        errors: ErrorFilter,
        limit: bool,
        noise: FloatArray | None = None,
    ) -> FloatArray:
        """(steps + 1, units): the path, then its limit if asked for, else NaN."""
        intercepts = self.levels.intercepts(params, errors, self.rescale)
        shocks = np.zeros((self.steps + 1, 1)) if noise is None else noise
        result = np.zeros((self.steps + 1, len(intercepts)))
        for sign, world, dynamics in zip(
            (1, -1), self.worlds, self.dynamics(params), strict=False
        ):
            slopes = params[self.terms.count :][: world.exog.shape[2]]
            if self.steps:
                drive = world.exog[: self.steps] @ slopes + intercepts + shocks[:-1]
                result[:-1] += sign * dynamics.path(self.history, drive)
            drive = world.exog[-1] @ slopes + intercepts + shocks[-1]
            result[-1] += sign * dynamics.steady_state(drive) if limit else np.nan
        return result


def path_draws(
    size: int,
    rng: np.random.Generator,
    scenario: Scenario,
    sampler: ParameterSampler,
    units: IntArray,
) -> FloatArray:
    """Paths at drawn parameters, NaN where none exists. A forecast gets shocks too.

    The unit effects are computed anew for each draw, since they move with the slopes.
    """
    levels, errors = scenario.levels, scenario.levels.errors()
    paths = np.full((size, scenario.steps + 1, len(units)), np.nan)
    for i, params in enumerate(sampler.draw(size, rng)):
        dynamics, noise = scenario.dynamics(params), None
        if not all(world.is_admissible for world in dynamics):
            continue
        if len(dynamics) == 1:
            shocks = np.sqrt(levels.sigma2_v) * rng.standard_normal(
                (len(levels.counts), scenario.steps + 1)
            )
            # A unit's estimated effect holds the mean of its past shocks; that error lasts.
            shocks[:, -1] /= np.sqrt(np.maximum(levels.counts, 1))
            shocks[:, :-1] += shocks[:, -1:]
            noise = errors.apply(shocks).T
        stable = all(world.is_stable for world in dynamics)
        paths[i] = scenario.run(params, errors, stable, noise)[:, units]
    return paths
