"""ML and REML by Laplace's likelihood: the search, its edges and the covariances.

BFGS maximises L of ``core/laplace.py`` on the coordinates of ``core/coordinates.py``. A
coordinate that fits as well at an edge is held there. Differences of the gradient give the
Hessian H of the others, and with J the parameters' derivatives their covariance is J inv(-H) J'.

REML reports the slopes that maximise the ML objective at the REML variances, since the joint
mode's intercept is biased for small counts. That choice is our own; docs/studies/car.md has
the coverage.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sm_spatial.car.core.coordinates import RIGHT_ANGLE, Coordinates
from sm_spatial.car.core.laplace import Laplace, Mode
from sm_spatial.car.core.maximum import (
    LARGEST_RATIO,
    RESTART_GAP,
    LikelihoodFit,
    Maximum,
    Search,
    without_errors,
)
from sm_spatial.car.core.predictor import FieldModel
from sm_spatial.tools.optimize import (
    Objective,
    Optimum,
    descend,
    differences,
    evaluate,
    positive_inverse,
)
from sm_spatial.tools.typing import FloatArray

MAX_ITERATIONS = 200
# An edge that fits within this of the maximum is the maximum.
TIE = 1e-6


class LaplaceSearch(Search):
    """Maximise over the coordinates and, under ML, over the slopes that follow them.

    Those count standard errors from the joint mode at the start.
    """

    profile_tolerance = 1e-6

    def __init__(self, model: FieldModel, reml: bool, bar: Any = None) -> None:
        self.model = model
        self.reml = reml
        self._bar = bar
        self.coordinates = Coordinates(model)
        self.laplace = Laplace(model, quick=True)
        self.size = self.coordinates.size
        self.start = self.coordinates.start(self.laplace)
        self.laplace.start_at(model.family.guess())
        self._visited: dict[bytes, tuple[float, FloatArray]] = {}
        self.etas = self.coordinates.etas
        self._tolerance = 1e-9 * max(1, model.nobs / 100)
        if not reml:
            mode = self.laplace.mode(self.coordinates.hyper(self.start)[0])
            self._centre = mode.solution.shift
            self._root = np.linalg.cholesky(mode.system.slope_cov)
            self.start = np.r_[self.start, np.zeros(model.n_slopes)]

    def _loss(self, point: FloatArray) -> tuple[float, FloatArray]:
        """Minus the log-likelihood and its gradient, which are kept for a second visit."""
        key = point.round(13).tobytes()
        if key not in self._visited:
            self._visited[key] = self._evaluate(point)
        return self._visited[key]

    def _evaluate(self, point: FloatArray) -> tuple[float, FloatArray]:
        size = self.size
        shift = None if self.reml else self._centre + self._root @ point[size:]
        if self._bar is not None:
            self._bar.update()
        try:
            with np.errstate(all="ignore"):
                hyper, jacobian = self.coordinates.hyper(point[:size])
                value, gradient = self.laplace.evaluate(hyper, shift)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros(len(point))
        if not np.isfinite(value + gradient.sum()):
            return np.inf, np.zeros(len(point))
        own, slopes = np.split(gradient, [len(jacobian)])
        return -value, -np.r_[
            own @ jacobian, slopes if self.reml else slopes @ self._root
        ]

    def _holding(self, point: FloatArray, free: list[int]) -> Objective:
        def loss(x: FloatArray) -> tuple[float, FloatArray]:
            full = point.copy()
            full[free] = x
            value, gradient = self._loss(full)
            return value, gradient[free]

        return loss

    def climb(
        self,
        start: FloatArray,
        fixed: Mapping[int, float],
        inverse: FloatArray | None = None,
    ) -> Optimum:
        """BFGS with some coordinates held; by default from a rough Hessian."""
        point = start.copy()
        point[list(fixed)] = list(fixed.values())
        free = [i for i in range(len(point)) if i not in fixed]
        loss = self._holding(point, free)
        at = evaluate(loss, point[free])
        count = 0
        if np.isfinite(at.value) and free:
            if inverse is None:
                # The slopes count standard errors, so their part starts as the identity.
                own = self.size - len(fixed)
                inverse = np.eye(len(free))
                rows = [
                    loss(at.x + move)[1] - at.gradient for move in inverse[:own] / 1e3
                ]
                rough = 1e3 * np.reshape(rows, (own, len(free)))[:, :own]
                inverse[:own, :own] = positive_inverse((rough + rough.T) / 2, 2.0)
            at, count, _ = descend(loss, at, inverse, MAX_ITERATIONS, self._tolerance)
        point[free] = at.x
        return Optimum(
            self.coordinates.folded(point), -at.value, count < MAX_ITERATIONS
        )

    def restricted(self, start: FloatArray, index: int, coordinate: float) -> Optimum:
        """See :meth:`Search.restricted`."""
        # A search that starts on an edge would stay there.
        own = start[: self.size].copy()
        sigma = self.coordinates.sigma
        own[:sigma] = own[:sigma].clip(0.05, RIGHT_ANGLE - 0.05)
        own[own == 0] = 0.1
        held = {index: coordinate}
        slopes = start[self.size :]
        best = self.climb(np.r_[own, slopes], held)
        others = self._along_ridge(own, index, coordinate)
        if index != sigma and best.point[sigma] < 1e-2:
            # Where sigma is 0 nothing has a gradient, so a search that falls in stays there.
            others.append(self.start[: self.size])
        for other in others:
            found = self.climb(np.r_[other, slopes], held)
            best = found if found.value > best.value + TIE else best
        return best

    def _along_ridge(
        self, own: FloatArray, index: int, coordinate: float
    ) -> list[FloatArray]:
        """A start on the narrow ridge where Leroux's rho falls as the etas rise, if any."""
        etas = self.coordinates.etas
        own = own.copy()
        ahead = etas and index in (0, *etas) and coordinate > own[index]
        if not (ahead and self.model.field.kind == "leroux"):
            return []
        # Both rho and 1 / (1 + eta) are squared cosines, and they shrink together.
        scale = np.hypot(np.cos(coordinate), LARGEST_RATIO**-0.5) / np.cos(own[index])
        others = [0] if index else etas
        own[others] = np.arccos(np.cos(own[others].clip(0.6)) * min(scale, 1))
        return [own]

    def coordinate(self, index: int, value: float) -> float:
        """See :meth:`Search.coordinate`."""
        return self.coordinates.of(index, value)

    def search(self) -> tuple[Optimum, FloatArray]:
        """The maximum, and the log-likelihood with each eta in turn held at zero."""
        best = self.climb(self.start, {})
        sigma = self.coordinates.sigma
        if not np.isfinite(best.value):
            raise ValueError("the likelihood is not finite at the starting values")
        if sigma and best.point[sigma] < 1e-2:
            # Where sigma is 0 the angles have no gradient, so try their other ends.
            for angle in (0.15, RIGHT_ANGLE - 0.3):
                other = self.climb(np.r_[[angle] * sigma, self.start[sigma:]], {})
                best = other if other.value > best.value + TIE else best
        if self.coordinates.kinds[0] == "rho":
            best = self._best_of_both_ends(best)
        nulls = self.without_layers(best.point)
        for null in nulls:
            best = null if null.value > best.value + TIE else best
        return best, np.array([null.value for null in nulls])

    def _best_of_both_ends(self, best: Optimum) -> Optimum:
        """Weak data can have a maximum near either end of rho, so try those that come close."""
        sigma = self.coordinates.sigma
        for angle in (0.1, RIGHT_ANGLE - 0.1):
            if abs(angle - best.point[0]) <= 0.3:
                continue
            start = np.r_[angle, best.point[1:]]
            start[sigma] = max(0.7 * start[sigma], 0.03)
            if -self._loss(start)[0] > best.value - RESTART_GAP:
                other = self.climb(start, {})
                best = other if other.value > best.value + 100 * TIE else best
        return best

    def _edges(self, best: Optimum) -> dict[int, float]:
        """The coordinates that fit as well on an edge, with their places there."""
        coordinates = self.coordinates
        trial = best.point.copy()
        fixed = {}
        sigma = coordinates.sigma
        for i in range(self.size)[::-1]:
            end = RIGHT_ANGLE if i < sigma and trial[i] > RIGHT_ANGLE / 2 else 0.0
            if i in fixed or abs(trial[i] - end) > 0.02:
                continue
            moved = np.where(np.arange(len(trial)) == i, end, trial)
            if -self._loss(moved)[0] < best.value - TIE - 10 * self._tolerance:
                continue
            trial = moved
            fixed[i] = end
            # Without effects no angle has a meaning, and without links no eta.
            if i == sigma:
                fixed |= {j: coordinates.of(j, 0) for j in range(sigma)}
            elif i == 0 and end and self.model.field.kind == "leroux":
                fixed |= dict.fromkeys(coordinates.etas, 0.0)
        return fixed

    def settle(self, best: Optimum) -> tuple[Maximum, FloatArray]:
        """Confirm the maximum by its Hessian, which is of the coordinates off an edge."""
        for attempt in range(4):
            fixed = self._edges(best)
            if fixed:
                best = self.climb(best.point, fixed)
                best.point[list(fixed)] = list(fixed.values())
            point = best.point
            free = [i for i in range(len(point)) if i not in fixed]
            loss = self._holding(point, free)
            steps = 1e-3 * np.abs(point).clip(0.01, 1)
            steps[self.size :] = 1e-2
            hessian = differences(loss, point[free], steps[free])
            gradient = loss(point[free])[1]
            inverse = positive_inverse(hessian, 1e-3)
            sizes, axes = np.linalg.eigh(hessian)
            saddle = bool((sizes < -1e-2).any())
            gain = gradient @ inverse @ gradient / 2
            if attempt == 3 or not (saddle or gain > 100 * self._tolerance):
                break
            start = point.copy()
            if saddle:
                start[free] += 0.1 * axes[:, 0]
            other = self.climb(start, fixed, None if saddle else inverse)
            if other.value <= best.value:
                break
            best = other
        edge = np.isin(np.arange(self.size), list(fixed))
        converged = bool(best.converged and gain < 1e-3 and not saddle)
        return Maximum(point, best.value, converged, edge), hessian

    def estimates(
        self, best: Maximum, hessian: FloatArray
    ) -> tuple[FloatArray, FloatArray, bool]:
        """The parameters, the inverse Hessian in their terms, and whether that exists.

        Under REML the slopes are left at zero.
        """
        model = self.model
        k = self.model.n_slopes
        rest, by_own = self.coordinates.params(best.point[: self.size])
        params = np.r_[np.zeros(k), rest]
        jacobian = np.zeros((k + self.size, len(hessian)))
        count = int((~best.edge).sum())
        jacobian[k:, :count] = by_own[:, ~best.edge]
        if not self.reml:
            params[:k] = model.slopes(
                self._centre + self._root @ best.point[self.size :]
            )
            jacobian[:k, count:] = model.to_slopes @ self._root
        curved = bool((np.linalg.eigvalsh(hessian) > 1e-3).all())
        return params, jacobian @ positive_inverse(hessian, 1e-3) @ jacobian.T, curved

    def value(self, point: FloatArray, index: int) -> float:
        """See :meth:`Search.value`."""
        return float(self.coordinates.params(point[: self.size])[0][index])

    def ends(self, index: int) -> list[tuple[float, float]]:
        """See :meth:`Search.ends`."""
        coordinates = self.coordinates
        far = RIGHT_ANGLE if index < coordinates.sigma else 1e3
        if coordinates.kinds[index] not in coordinates.ranges:
            return [(0.0, 0.0), (far, np.inf)]
        low, high = np.round(coordinates.ranges[coordinates.kinds[index]])
        return [(far, float(low)), (0.0, float(high))]


def _unbiased_slopes(laplace: Laplace, mode: Mode) -> FloatArray:
    """The slopes that maximise the ML objective; those of the joint mode are biased."""
    model = laplace.model
    hyper = mode.system.hyper
    centre = mode.solution.shift
    if model.gaussian or not model.n_slopes:
        return model.slopes(centre)
    # A first step is at most one unit long, and the bias can be several standard errors.
    reach = 30.0
    root = reach * np.linalg.cholesky(mode.system.slope_cov)

    def loss(x: FloatArray) -> tuple[float, FloatArray]:
        value, gradient = laplace.evaluate(hyper, centre + root @ x)
        return -value, -gradient[-len(x) :] @ root

    start = evaluate(loss, 0 * centre)
    inverse = np.eye(len(centre)) / reach**2
    found = descend(loss, start, inverse, MAX_ITERATIONS, 1e-6)[0]
    # That guess is nearly the inverse Hessian, so one more step needs no evaluation.
    return model.slopes(centre + root @ (found.x - inverse @ found.gradient))


def completed(
    laplace: Laplace, fit: LikelihoodFit, latent: bool, at_one: bool
) -> LikelihoodFit:
    """Add to a fit its REML slopes, the slopes' covariance and the effects.

    At rho = 1 the regressors carry each component's level, and the effects sum to zero.
    """
    model = laplace.model
    k = model.n_slopes
    params = fit.params.copy()
    cov = fit.cov.copy()
    centred = False
    if at_one:
        limit = model.at_limit()
        parts = limit.hyper(params[k:]).prior.components
        assert parts is not None
        levels = parts.indicators[model.cells]
        centred = np.allclose(model.exog @ model.least_squares(levels), levels)
        if centred:
            model = limit
            laplace = Laplace(limit)
    joint = laplace.mode(model.hyper(params[k:]))
    if fit.method == "reml":
        params[:k] = _unbiased_slopes(laplace, joint)
    system = joint.system
    shift = np.linalg.solve(model.to_slopes, params[:k] - model.base)
    effect = laplace.mode(system.hyper, shift).solution.effect
    if fit.cov_type == "block" or centred or not fit.curved:
        cov[:k] *= 0
        cov[:, :k] *= 0
        cov[:k, :k] = model.to_slopes @ system.slope_cov @ model.to_slopes.T
    regions = None
    if latent:
        cells = np.arange(len(effect))
        variance = system.moments(params[:k], effect, np.zeros((1, k)), cells)[1]
        regions = np.array([effect, np.sqrt(variance)])
    e = model.user_offset + model.exog @ params[:k] + effect[model.cells]
    fitted = model.family.trials * model.family.inverse_link(e)
    return replace(
        fit,
        params=params,
        cov=(cov + cov.T) / 2,
        fitted=fitted,
        resid=model.family.endog - fitted,
        period_signal=None if latent else effect,
        region_effects=regions,
        centred=centred,
        joint_mode=joint.e,
        information=float(system.w.sum() / len(np.unique(model.cells))),
    )


def estimate_field(
    model: FieldModel, method: str, cov_type: str, latent: bool, bar: Any
) -> LikelihoodFit:
    """Maximise the full or the restricted likelihood, and predict the effects."""
    search = LaplaceSearch(model, method == "reml", bar)
    found, nulls = search.search()
    best, hessian = search.settle(found)
    params, cov, curved = search.estimates(best, hessian)
    etas = search.coordinates.etas
    sigma = search.coordinates.sigma
    unknown = best.edge | (not curved)
    unknown[sigma] |= (best.point[etas] == RIGHT_ANGLE).any()
    fit = LikelihoodFit(
        params=params,
        cov=without_errors(cov, unknown),
        fitted=np.empty(0),
        resid=np.empty(0),
        method=method,
        cov_type=cov_type,
        curved=curved,
        **search.fields(best, nulls),
    )
    at_one = method == "reml" and model.kinds[0] == "rho" and best.point[0] == 0
    return completed(search.laplace, fit, latent, at_one)
