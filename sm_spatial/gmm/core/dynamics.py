"""The recursion, and its paths at the estimates or at drawn parameters.

y_t = rho W y_t + sum gamma_l y_(t-l) + theta W y_(t-1) + drive_t
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import linalg as sparse_linalg

from sm_spatial.gmm.core.equations import grand_mean, residuals
from sm_spatial.gmm.core.errors import ErrorFilter, ErrorKind
from sm_spatial.linalg.resolvent import Resolvent
from sm_spatial.linalg.spectrum import DENSE_UNITS, Spectrum, start_vector
from sm_spatial.tools.exceptions import StabilityWarning, warn
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import AnyArray, FloatArray, IntArray


@saveable("gmm.lag_terms")
@dataclass(frozen=True)
class LagTerms:
    """Which lags of the response the model has. They come first among the parameters."""

    lags: int
    spatial: bool
    spacetime: bool

    @property
    def count(self) -> int:
        """The number of these parameters."""
        return self.lags + self.spatial + self.spacetime

    @property
    def depth(self) -> int:
        """How many periods the recursion looks back."""
        return max(self.lags, int(self.spacetime))

    def names(self, response: str) -> list[str]:
        """The parameters' names."""
        names = [f"L{lag}.{response}" for lag in range(1, self.lags + 1)]
        return (
            names
            + [f"W.{response}"] * self.spatial
            + [f"W.L1.{response}"] * self.spacetime
        )


class Dynamics:
    """The recursion at one set of parameters; ``spectrum`` is None without weights."""

    def __init__(
        self, terms: LagTerms, params: FloatArray, spectrum: Spectrum | None
    ) -> None:
        self.gamma = np.zeros(max(terms.lags, 1))
        self.gamma[: terms.lags] = params[: terms.lags]
        self.rho = float(params[terms.lags]) if terms.spatial else 0.0
        self.theta = float(params[terms.count - 1]) if terms.spacetime else 0.0
        self.spectrum = spectrum if terms.spatial or terms.spacetime else None

    @property
    def is_admissible(self) -> bool:
        """Whether rho lies in the interval around 0 where I - rho W is invertible."""
        return self.spectrum is None or self.spectrum.admits(self.rho)

    @property
    def is_stable(self) -> bool:
        """Whether rho is admissible and every root is inside the unit circle."""
        return self.is_admissible and (self._root_bound() < 1 or self.max_root() < 1)

    def _roots(self, eigenvalues: AnyArray) -> FloatArray:
        """The largest root that each eigenvalue of W gives rise to."""
        lags = len(self.gamma)
        top = np.tile(self.gamma, (len(eigenvalues), 1)).astype(eigenvalues.dtype)
        top[:, 0] += self.theta * eigenvalues
        top /= (1 - self.rho * eigenvalues)[:, None]
        if lags == 1:
            return np.abs(top[:, 0])
        companion = np.tile(np.eye(lags, k=-1, dtype=top.dtype), (len(top), 1, 1))
        companion[:, 0] = top
        return np.abs(np.linalg.eigvals(companion)).max(axis=1)

    def _root_bound(self) -> float:
        """An upper limit of the roots that needs no eigenvalue of W, or infinity."""
        if self.spectrum is None:
            return float(self._roots(np.zeros(1))[0])
        radius = self.spectrum.radius_bound
        if abs(self.rho) * radius >= 1 or len(self.gamma) > 1:
            return np.inf
        # The root is a Moebius map of the eigenvalue: over a disc, it peaks on the axis.
        return float(self._roots(np.array([-radius, radius])).max())

    def max_root(self) -> float:
        """The largest modulus among the roots of the recursion."""
        spectrum = self.spectrum
        if spectrum is None:
            return self._root_bound()
        if spectrum.size <= DENSE_UNITS:
            return float(self._roots(spectrum.eigenvalues).max())
        if spectrum.is_real and self.is_admissible and len(self.gamma) <= 2:
            # With at most two lags, the root peaks at an end of a real spectrum.
            return float(
                self._roots(np.array([spectrum.smallest, spectrum.largest])).max()
            )
        perron = (
            self._roots(np.array([spectrum.largest]))[0]
            if spectrum.is_nonnegative
            else 0
        )
        if perron >= self._root_bound() * (1 - 1e-12):
            return float(perron)
        return float(max(perron, self._iterated_root(spectrum)))

    def _iterated_root(self, spectrum: Spectrum) -> float:
        lags, resolvent = len(self.gamma), Resolvent(spectrum, self.rho)

        def advance(state: FloatArray) -> FloatArray:
            history = state.reshape(lags, -1)
            return np.vstack(
                [history[1:], resolvent.solve(self._carried(history))]
            ).ravel()

        size = lags * spectrum.size
        operator = sparse_linalg.LinearOperator((size, size), advance, dtype=float)
        try:
            roots = sparse_linalg.eigs(
                operator,
                2,
                v0=start_vector(size),
                ncv=40,
                tol=1e-8,
                maxiter=500,
                return_eigenvectors=False,
            )
        except sparse_linalg.ArpackError:
            roots = self._roots(spectrum.eigenvalues)
        return float(np.abs(roots).max())

    def _carried(self, history: FloatArray) -> FloatArray:
        carried = self.gamma[::-1] @ history[-len(self.gamma) :]
        if self.spectrum is not None and self.theta:
            carried += self.theta * (self.spectrum.product_form @ history[-1])
        return carried

    def path(self, history: FloatArray, drive: FloatArray) -> FloatArray:
        """Run on from the last rows of ``history``, with one factorisation in all."""
        lags = len(self.gamma)
        resolvent = (
            Resolvent(self.spectrum, self.rho) if self.spectrum and self.rho else None
        )
        values = np.vstack([history[-lags:], drive])
        for t in range(lags, len(values)):
            values[t] += self._carried(values[:t])
            if resolvent is not None:
                values[t] = resolvent.solve(values[t])
        return values[lags:]

    def steady_state(self, drive: FloatArray) -> FloatArray:
        """The fixed point under a constant drive."""
        own = 1 - self.gamma.sum()
        if self.spectrum is None:
            return drive / own
        return Resolvent(self.spectrum, (self.rho + self.theta) / own).solve(
            drive / own
        )


class ParameterSampler:
    """The estimates' asymptotic normal distribution."""

    def __init__(self, params: FloatArray, cov: FloatArray) -> None:
        scale = np.sqrt(cov.diagonal())
        values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
        self.params = params
        # The symmetric root is unique, so draws do not hang on the eigenvectors' signs.
        self.root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T * scale

    def draw(self, size: int, rng: np.random.Generator) -> FloatArray:
        """One set of parameters a row."""
        return self.params + rng.standard_normal((size, len(self.params))) @ self.root


def usable_draws(draws: FloatArray, what: str) -> FloatArray:
    """Leave out the draws that are all NaN, and warn if that is more than 1 in 20."""
    usable = ~np.isnan(draws.reshape(len(draws), -1)).all(axis=1)
    lost = len(draws) - int(usable.sum())
    if lost > 0.05 * len(draws):
        warn(
            StabilityWarning,
            f"{lost} of {len(draws)} parameter draws were inadmissible or unstable, so they "
            f"have no {what}; the intervals rest on the others and understate the doubt",
        )
    return draws[usable] if lost else draws


def spread(draws: FloatArray, alpha: float) -> FloatArray:
    """The standard deviation and the two percentile limits, over the first axis."""
    if len(draws) < 2:
        return np.full((3, *draws.shape[1:]), np.nan)
    return np.array(
        [
            draws.std(axis=0, ddof=1),
            *np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0),
        ]
    )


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
