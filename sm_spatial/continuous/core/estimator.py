"""Maximum likelihood: starts, the search, and the observed information."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sm_spatial.continuous.core.coordinates import Coordinates
from sm_spatial.continuous.core.likelihood import (
    ConditionalRoute,
    Evaluation,
    IndependentRoute,
    Route,
    SparseRoute,
    choose_route,
)
from sm_spatial.continuous.core.observations import Observations, grid_spacing
from sm_spatial.continuous.core.parameters import Form, Standardizer
from sm_spatial.continuous.core.smoother import expected
from sm_spatial.continuous.core.system import (
    InadmissibleError,
    System,
    discretize,
    growth_rate,
)
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools import optimize
from sm_spatial.tools.optimize import Point
from sm_spatial.tools.records import BaseFit, saveable
from sm_spatial.tools.typing import BoolArray, FloatArray


def deviance(route: Route, form: Form, system: System, gradient: bool) -> Evaluation:
    """Complete a system's start and evaluate it; the gradient allows for that start."""
    if not np.abs(system.values).max() < 1e100:
        raise InadmissibleError("a parameter is infinite")
    with np.errstate(all="ignore"):
        start = form.complete(system)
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
            value, slopes = deviance(self.route, self.coordinates.form, system, True)
        except InadmissibleError:
            return np.inf, np.zeros(len(x))
        assert slopes is not None
        return value, self.coordinates.pull_back(roots, slopes.values)


@saveable("continuous.fit")
@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(BaseFit):
    """The optimum, with parameters in the data's units.

    Attributes
    ----------
    delta_cov : ndarray
        The covariance with the boundary held, and the flat directions left out.
    unidentified : ndarray of bool
        The parameters, off the boundary, in which the likelihood is flat.
    on_boundary : tuple of int
        For the warning, the places of those on it.
    n_cells, n_periods : int
        The observed values, and the distinct times.
    """

    llf: float
    delta_cov: FloatArray
    unidentified: BoolArray
    on_boundary: tuple[int, ...] = ()
    converged: bool
    iterations: int
    n_cells: int
    n_periods: int


class Problem:
    """The usable rows, and their likelihood.

    Parameters
    ----------
    standardizer, fixed
        As for :class:`Coordinates`.
    plain : Observations
        In the data's units. ``given`` is the same, standardised.
    grid_size : int
        The units of the weights, to which ``data`` fills ``given`` out; or 0.
    spectrum : Spectrum or None
        The weights, unless the units are independent.
    """

    def __init__(
        self,
        standardizer: Standardizer,
        fixed: FloatArray,
        plain: Observations,
        grid_size: int,
        spectrum: Spectrum | None,
    ) -> None:
        self.standardizer, self.form = standardizer, standardizer.form
        self.fixed, self.plain, self.spectrum = fixed, plain, spectrum
        self.given = standardizer.scaling.apply(plain)
        self.data = self.given.on_grid(grid_size) if grid_size else self.given

    @cached_property
    def _head(self) -> int:
        """How many leading rows the likelihood is conditional on."""
        if self.form.initial != "conditional":
            return 0
        return int(self.data.observed[:, self.form.markers].argmax(axis=0).max()) + 1

    @cached_property
    def route(self) -> Route:
        """The cheapest way to the deviance."""
        if self._head:
            return ConditionalRoute(self.data, self._head)
        has_error = bool(self.form.system(self.fixed).error_var.any())
        return choose_route(self.data, self.spectrum, has_error)

    def to_loglike(self, deviance: float) -> float:
        """Add the constant and the Jacobian of the standardisation."""
        counts = self.data.observed[self._head :].sum(axis=0)
        scale = self.standardizer.scaling.endog_scale
        return float(-(deviance + counts @ np.log(2 * np.pi * scale**2)) / 2)

    def starts(self, given: FloatArray | None) -> list[System]:
        """Every default start, or the first with the values of ``given`` that are not NaN."""
        starts = Starts(self.form, self.data, self.spectrum).all()
        if given is None:
            return starts
        rest = self.standardizer.params(starts[0])
        return [self.standardizer.system(np.where(np.isnan(given), rest, given))]


def _mean(values: FloatArray, default: float = 0.0) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if known.size else default


def _variance(values: FloatArray, default: float) -> float:
    variance = _mean((values - _mean(values)) ** 2)
    return variance if variance > 1e-10 else default


def _slope(y: FloatArray, x: FloatArray, default: float) -> float:
    """The regression through the origin, on the rows that have both."""
    square = _mean(x * x + 0 * y)
    return _mean(x * y) / square if square > 0 else default


def _wave_centered(data: Observations) -> FloatArray:
    """Responses less their mean at each time, where enough units share that time."""
    wave = np.unique(data.time, return_inverse=True)[1]
    centered = data.endog.copy()
    for column, seen in zip(centered.T, data.observed.T, strict=True):
        counts = np.bincount(wave, seen)
        sums = np.bincount(wave, np.nan_to_num(column))
        column -= np.where(counts >= 5, sums / np.maximum(counts, 1), 0)[wave]
    return centered


class Starts:
    """A few systems from the moments of the data. The unit of time is about one interval."""

    def __init__(
        self, form: Form, data: Observations, spectrum: Spectrum | None
    ) -> None:
        self._form, self._data = form, data
        self._centered = _wave_centered(data)
        self._later = np.flatnonzero(~data.is_first)
        self._rho = 0.0
        if spectrum is not None:
            wide = np.nan_to_num(self._centered).reshape(spectrum.size, -1)
            reach = 0.8 / spectrum.radius_bound
            slope = _slope(wide, spectrum.matrix @ wide, 0)
            self._rho = float(np.clip(slope / 2, -reach, reach))

    def separate(self, error_share: float = 0.25, lasting: float = 0.0) -> System:
        """Each state as its own AR(1).

        ``error_share`` of its innovations is measurement error, and ``lasting`` of its
        persistence is put down to a random intercept.
        """
        form, data, later = self._form, self._data, self._later
        system = form.system(np.zeros(len(form.names)))
        system.values[-1] = self._rho
        for i, marker in enumerate(form.markers):
            y, centered = data.endog[:, marker], self._centered[:, marker]
            r = float(
                np.clip(_slope(centered[later], centered[later - 1], 0.5), 0.1, 0.99)
            )
            innovation = _variance(centered[later] - r * centered[later - 1], 1 - r * r)
            first = _variance(y[data.is_first], 1.0)
            if i in form.random:
                r *= 1 - lasting
            rate = system.drift[i, i] = np.log(r)
            system.effects[i, 0] = _mean(y[later] - r * y[later - 1]) * rate / (r - 1)
            system.diffusion[i, i] = innovation * 2 * rate / (r * r - 1)
            system.initial_effects[i, 0] = _mean(y[data.is_first])
            system.initial_cov[i, i] = first
            system.error_var[marker] = error_share * min(innovation, first)
            if i in form.random:
                j, share = form.n + form.random.index(i), max(lasting, 0.25)
                system.initial_cov[j, j] = rate**2 * share * first
                system.initial_cov[[i, j], [j, i]] = -rate * lasting * first
        for j, i in enumerate(form.state_of):
            if j not in form.markers:
                slope = _slope(data.endog[:, j], data.endog[:, form.markers[i]], 1.0)
                system.loadings[j, i] = slope
                system.error_var[j] = max(1 - slope**2, 0.02)
        return system

    def joint(self) -> System | None:
        """The logarithm of a VAR(1) on the usual interval; this one sees oscillations."""
        form, data, later, n = self._form, self._data, self._later, self._form.n
        y = data.endog[:, form.markers]
        left, right = y[later], np.hstack([y[later - 1], data.drive[later]])
        gaps = data.time[later] - data.time[later - 1]
        rows = ~np.isnan(left.sum(axis=1) + right.sum(axis=1))
        if not rows.any():
            return None
        usual = np.sort(gaps[rows])[(rows.sum() - 1) // 2]
        rows &= np.abs(gaps / usual - 1) < 0.3
        if rows.sum() < right.shape[1] + n + 2:
            return None
        slopes = np.linalg.lstsq(right[rows], left[rows], rcond=None)[0].T
        roots, vectors = np.linalg.eig(slopes[:, :n])
        if np.linalg.cond(vectors) > 1e6:
            return None
        roots = np.where((roots.imag == 0) & (roots.real < 0.05), 0.05, roots)
        system = self.separate(error_share=0.1)
        logarithm = (vectors * np.log(roots + 0j)) @ np.linalg.inv(vectors)
        system.drift[:n, :n] = logarithm.real / usual
        # What a unit of each input and of diffusion amounts to over the interval.
        probe = System((n, n, 1))
        probe.drift[:] = system.drift[:n, :n]
        probe.effects[:] = probe.diffusion[:] = np.eye(n)
        _, integral, noise = (part[0] for part in discretize(probe, np.array([usual])))
        system.effects[:n] = np.linalg.lstsq(integral, slopes[:, n:], rcond=None)[0]
        resid = (left[rows] - right[rows] @ slopes.T) / np.sqrt(noise.diagonal())
        system.diffusion[:n, :n] = resid.T @ resid / rows.sum()
        return system

    def all(self) -> list[System]:
        """Every start, the most dependable first."""
        starts = [self.separate(), self.joint()]
        if self._form.random or self._form.noisy:
            starts.append(self.separate(error_share=0.6, lasting=0.7))
        return [start for start in starts if start]


def _admissible(objective: Objective, start: System) -> Point | None:
    """The start; fixed values may first need it damped, or its covariances cleared."""
    n = objective.coordinates.form.n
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


def estimate(problem: Problem, starts: list[System], maxiter: int) -> Fit:
    """Search from each start and confirm the best."""
    standardizer, route, data = problem.standardizer, problem.route, problem.data
    coordinates = Coordinates(standardizer, problem.fixed)
    objective, spacing = Objective(route, coordinates), grid_spacing(data.steps[0])
    # A cheap likeness of the objective scales the search.
    likeness = route if problem.spectrum is None else IndependentRoute(data)
    guide = Objective(likeness, coordinates)
    points = [at for start in starts if (at := _admissible(objective, start))]
    if not points:
        raise InadmissibleError("no start is admissible")
    ends = [_descend(objective, guide, at, maxiter) for at in points]
    lowest = min(at.value for at, _ in ends)
    # Among equals the first wins, so that rounding does not choose.
    best, iterations = next(end for end in ends if end[0].value < lowest + 1e-5)
    alias = _slowest_alias(coordinates.decode(best.x)[0], coordinates.form.n, spacing)
    if alias and (at := _admissible(objective, alias)):
        other, count = _descend(objective, guide, at, maxiter)
        if other.value < best.value + 1e-4:
            best, iterations = other, count
    best, curvature, more, converged = optimize.finish(
        objective, best, maxiter - iterations
    )
    if isinstance(route, SparseRoute):
        route.release()

    jacobian = coordinates.jacobian(best.x)
    lengths = np.maximum(np.linalg.norm(jacobian, axis=1), 1e-3)
    drifts = np.abs(jacobian @ curvature.flat_directions).max(axis=1, initial=0)
    jacobian = standardizer.param_units[:, None] * jacobian
    cov = 2 * jacobian @ curvature.inverse @ jacobian.T
    cov = (cov + cov.T) / 2
    on_boundary, flat = coordinates.on_boundary(best.x), drifts > 1e-3 * lengths
    unknown = ~coordinates.is_free | on_boundary | flat

    found = standardizer.params(coordinates.decode(best.x)[0])
    params = np.where(coordinates.is_free, found, problem.fixed)
    system = standardizer.completed(params)
    fitted = expected(system, standardizer.scaling, data)[data.answered]
    resid = problem.plain.endog[problem.plain.answered] - fitted
    if fitted.shape[1] == 1:
        fitted, resid = fitted[:, 0], resid[:, 0]
    return Fit(
        params=params,
        cov=np.where(unknown | unknown[:, None], np.nan, cov),
        fitted=fitted,
        resid=resid,
        llf=problem.to_loglike(best.value),
        delta_cov=cov,
        unidentified=flat & ~on_boundary,
        on_boundary=tuple(np.flatnonzero(on_boundary).tolist()),
        converged=converged,
        iterations=iterations + more,
        n_cells=int(data.observed.sum()),
        n_periods=len(np.unique(data.time)),
    )
