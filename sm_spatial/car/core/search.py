"""ML and REML by Laplace's likelihood: the search, its edges, covariances and profiles."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sm_spatial.car.core.estimator import (
    LARGEST_RATIO,
    RHO_GAP,
    RIVAL,
    LikelihoodFit,
    Maximum,
)
from sm_spatial.car.core.fields import Field
from sm_spatial.car.core.laplace import Laplace, Mode, Prediction
from sm_spatial.car.core.system import FieldModel, Hyper
from sm_spatial.tools.optimize import Objective, Optimum, evaluate, quasi_newton
from sm_spatial.tools.profile import profile_limit
from sm_spatial.tools.typing import FloatArray

RIGHT_ANGLE, MAX_ITERATIONS = np.pi / 2, 200
# An edge that fits within this of the maximum is the maximum.
TIE = 1e-6
# rho_time stops this far from 1 and -1.
TIME_GAP = 1e-6


def differences(function: Objective, x: FloatArray, steps: FloatArray) -> FloatArray:
    """The Hessian, by central differences of the exact gradient."""
    rows = np.zeros((len(x), len(x)))
    for i, move in enumerate(np.diag(steps)):
        rows[i] = (function(x + move)[1] - function(x - move)[1]) / (2 * steps[i])
    return (rows + rows.T) / 2


def positive_inverse(hessian: FloatArray, floor: float) -> FloatArray:
    """The inverse, with each curvature made positive and at least ``floor``."""
    sizes, axes = np.linalg.eigh(np.nan_to_num(hessian))
    return (axes / np.maximum(np.abs(sizes), floor)) @ axes.T


class Coordinates:
    """Coordinates in which each edge of a range is an ordinary stationary point.

    A bounded parameter is a squared cosine, an eta a squared tangent, and a variance a
    square. The units make the search independent of the scale of weights and response.
    """

    def __init__(self, model: FieldModel) -> None:
        self.model, self.kinds, field = model, model.kinds, model.field
        self.size, self.sigma = len(self.kinds), self.kinds.index("sigma2")
        self.etas = [i for i, kind in enumerate(self.kinds) if kind == "eta"]
        self.ranges = {
            "rho": (0.0 if field.kind == "leroux" else RHO_GAP - 1, 1 - RHO_GAP),
            "rho_time": (TIME_GAP - 1, 1 - TIME_GAP),
            "phi": (0.0, 1.0),
        }
        self._degree = field.space.degrees[0].mean()

    def _read(self, points: Any) -> tuple[Any, Any]:
        """The parameters and sigma with its sign, at one point a row; complex ones too."""
        model, values, ratios = self.model, points**2, 0
        for i, kind in enumerate(self.kinds[: self.sigma]):
            share = np.cos(points[:, i]) ** 2
            if kind == "eta":
                ratio = np.sin(points[:, i]) ** 2 / (share + 1 / LARGEST_RATIO)
                values[:, i] = ratio * model.field.space.eta_units[i - 1]
                ratios = ratios + ratio
            else:
                low, high = self.ranges[kind]
                values[:, i] = low + (high - low) * share
        sigma = points[:, self.sigma] * model.unit
        if model.field.kind == "proper":
            sigma = sigma * np.sqrt(self._degree * (1 + ratios))
        values[:, self.sigma] = sigma**2
        if model.family.dispersion_name:
            values[:, -1] = values[:, -1] * model.unit**2 + model.least_dispersion
        return values, sigma

    def _with_jacobian(
        self, function: Callable[[Any], Any], point: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        # A complex step differentiates these elementary functions exactly.
        values = function(point + 1e-30j * np.eye(self.size))
        return values[0].real, values.imag.T * 1e30

    def params(self, point: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The parameters after the slopes, and their Jacobian."""
        values, jacobian = self._with_jacobian(lambda p: self._read(p)[0], point)
        values[: self.sigma][np.abs(values[: self.sigma]) < 1e-15] = 0
        values[(point == 0) & (np.arange(self.size) >= self.sigma)] = 0
        return values, jacobian

    def hyper(self, point: FloatArray) -> tuple[Hyper, FloatArray]:
        """The point for the likelihood, and the Jacobian of what it differentiates by."""
        field = self.model.field

        def natural(points: Any) -> Any:
            values, sigma = self._read(points)
            angle = points[:, 0] * (field.kind == "bym2")
            loadings = sigma * np.cos(angle), sigma * np.sin(angle)
            return np.column_stack(
                [values[:, : field.n_theta], *loadings, values[:, -1]]
            )

        values, jacobian = self._with_jacobian(natural, point)
        return Hyper(field.at(values[:-3]), *values[-3:]), jacobian

    def of(self, index: int, value: float) -> float:
        """The coordinate of a value; for sigma2, only where there is no eta."""
        kind = self.kinds[index]
        if kind == "eta":
            ratio = value / self.model.field.space.eta_units[index - 1]
            return float(np.arctan(np.sqrt(ratio)))
        if kind in self.ranges:
            low, high = self.ranges[kind]
            return float(
                np.arccos(np.sqrt(np.clip((value - low) / (high - low), 0, 1)))
            )
        proper = kind == "sigma2" and self.model.field.kind == "proper"
        return float(np.sqrt(value / (self._degree if proper else 1)) / self.model.unit)

    def folded(self, point: FloatArray) -> FloatArray:
        """The equivalent point with angles in the first quadrant and positive roots."""
        angles = np.abs((point[: self.sigma] + RIGHT_ANGLE) % np.pi - RIGHT_ANGLE)
        return np.r_[angles, np.abs(point[self.sigma : self.size]), point[self.size :]]

    def start(self, laplace: Laplace) -> FloatArray:
        """Moderate dependence, and the variance that the regression's residuals suggest."""
        angles = {"rho": 0.5, "eta": 0.6, "rho_time": 0.6, "phi": 0.75, "alpha": 0.2}
        point = np.array([angles.get(kind, 0.7) for kind in self.kinds])
        if not self.model.gaussian:
            hyper = replace(self.hyper(point)[0], s=0.0, t=0.0)
            mode = laplace.mode(hyper)
            rows = self.model.family.derivatives(mode.e, hyper.dispersion)
            g, w = map(mode.system.totals, rows[:2])
            point[self.sigma] = np.sqrt(
                np.log1p(max((g @ g - w.sum()) / (w @ w), 0.02))
            )
        return point


class Search:
    """Maximise over the coordinates and, under ML, over the slopes that follow them.

    Those count standard errors from the joint mode at the start.
    """

    def __init__(self, model: FieldModel, reml: bool, bar: Any = None) -> None:
        self.model, self.reml, self._bar = model, reml, bar
        self.coordinates, self.laplace = Coordinates(model), Laplace(model)
        self.size, self.start = (
            self.coordinates.size,
            self.coordinates.start(self.laplace),
        )
        self._tolerance = 1e-9 * max(1, model.nobs / 100)
        if not reml:
            mode = self.laplace.mode(self.coordinates.hyper(self.start)[0])
            self._centre = mode.solution.shift
            self._root = np.linalg.cholesky(mode.system.slope_cov)
            self.start = np.r_[self.start, np.zeros(model.n_slopes)]

    def _loss(self, point: FloatArray) -> tuple[float, FloatArray]:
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
        at, count = evaluate(loss, point[free]), 0
        if np.isfinite(at.value) and free:
            if inverse is None:
                own, inverse = self.size - len(fixed), np.eye(len(free))
                rows = [
                    loss(at.x + move)[1] - at.gradient for move in inverse[:own] / 1e3
                ]
                rough = 1e3 * np.reshape(rows, (own, len(free)))[:, :own]
                inverse[:own, :own] = positive_inverse((rough + rough.T) / 2, 2.0)
            at, count = quasi_newton(loss, at, inverse, MAX_ITERATIONS, self._tolerance)
        point[free] = at.x
        return Optimum(
            self.coordinates.folded(point), -at.value, count < MAX_ITERATIONS
        )

    def restricted(self, start: FloatArray, index: int, coordinate: float) -> Optimum:
        """The maximum with one coordinate held."""
        # A search that starts on an edge would stay there.
        own, sigma = start[: self.size].copy(), self.coordinates.sigma
        own[:sigma] = own[:sigma].clip(0.05, RIGHT_ANGLE - 0.05)
        own[own == 0] = 0.1
        held, slopes = {index: coordinate}, start[self.size :]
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
        etas, own = self.coordinates.etas, own.copy()
        ahead = etas and index in (0, *etas) and coordinate > own[index]
        if not (ahead and self.model.field.kind == "leroux"):
            return []
        # Both rho and 1 / (1 + eta) are squared cosines, and they shrink together.
        scale = np.hypot(np.cos(coordinate), LARGEST_RATIO**-0.5) / np.cos(own[index])
        others = [0] if index else etas
        own[others] = np.arccos(np.cos(own[others].clip(0.6)) * min(scale, 1))
        return [own]

    def coordinate(self, index: int, value: float) -> float:
        """The coordinate of a parameter's value."""
        return self.coordinates.of(index, value)

    def search(self) -> tuple[Optimum, FloatArray]:
        """The maximum, and the log-likelihood with each eta in turn held at zero."""
        best, sigma = self.climb(self.start, {}), self.coordinates.sigma
        if not np.isfinite(best.value):
            raise ValueError("the likelihood is not finite at the starting values")
        if sigma and best.point[sigma] < 1e-2:
            # Where sigma is 0 the angles have no gradient, so try their other ends.
            for angle in (0.15, RIGHT_ANGLE - 0.3):
                other = self.climb(np.r_[[angle] * sigma, self.start[sigma:]], {})
                best = other if other.value > best.value + TIE else best
        if self.coordinates.kinds[0] == "rho":
            best = self._best_of_both_ends(best)
        nulls = [self.restricted(best.point, i, 0) for i in self.coordinates.etas]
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
            if -self._loss(start)[0] > best.value - RIVAL:
                other = self.climb(start, {})
                best = other if other.value > best.value + 100 * TIE else best
        return best

    def _edges(self, best: Optimum) -> dict[int, float]:
        """The coordinates that fit as well on an edge, with their places there."""
        coordinates, trial, fixed = self.coordinates, best.point.copy(), {}
        sigma = coordinates.sigma
        for i in range(self.size)[::-1]:
            end = RIGHT_ANGLE if i < sigma and trial[i] > RIGHT_ANGLE / 2 else 0.0
            if i in fixed or abs(trial[i] - end) > 0.02:
                continue
            moved = np.where(np.arange(len(trial)) == i, end, trial)
            if -self._loss(moved)[0] < best.value - TIE - 10 * self._tolerance:
                continue
            trial, fixed[i] = moved, end
            # Without effects no angle has a meaning, and without links no eta.
            if i == sigma:
                fixed |= {j: coordinates.of(j, 0) for j in range(sigma)}
            elif i == 0 and end and self.model.field.kind == "leroux":
                fixed |= dict.fromkeys(coordinates.etas, 0.0)
        return fixed

    def settle(self, best: Optimum) -> tuple[Maximum, FloatArray]:
        """Confirm the maximum by its Hessian, which is of the coordinates off an edge."""
        for attempt in range(4):
            if fixed := self._edges(best):
                best = self.climb(best.point, fixed)
                best.point[list(fixed)] = list(fixed.values())
            point = best.point
            free = [i for i in range(len(point)) if i not in fixed]
            loss = self._holding(point, free)
            steps = 1e-3 * np.abs(point).clip(0.01, 1)
            steps[self.size :] = 1e-2
            hessian = differences(loss, point[free], steps[free])
            gradient, inverse = loss(point[free])[1], positive_inverse(hessian, 1e-3)
            sizes, axes = np.linalg.eigh(hessian)
            saddle = bool((sizes < -1e-2).any())
            gain = gradient @ inverse @ gradient / 2
            if attempt == 3 or not (saddle or gain > 100 * self._tolerance):
                break
            start = point.copy()
            start[free] += 0.1 * saddle * axes[:, 0]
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
        model, k = self.model, self.model.n_slopes
        rest, by_own = self.coordinates.params(best.point[: self.size])
        params, jacobian = (
            np.r_[np.zeros(k), rest],
            np.zeros((k + self.size, len(hessian))),
        )
        count = int((~best.edge).sum())
        jacobian[k:, :count] = by_own[:, ~best.edge]
        if not self.reml:
            params[:k] = model.slopes(
                self._centre + self._root @ best.point[self.size :]
            )
            jacobian[:k, count:] = model.to_slopes @ self._root
        curved = bool((np.linalg.eigvalsh(hessian) > 1e-3).all())
        return params, jacobian @ positive_inverse(hessian, 1e-3) @ jacobian.T, curved

    def profile_interval(
        self, point: FloatArray, index: int, cutoff: float
    ) -> tuple[float, float]:
        """The values of a parameter around ``point`` whose profile exceeds ``cutoff``."""
        coordinates, limits = self.coordinates, []
        bounds = np.round(coordinates.ranges.get(coordinates.kinds[index], (np.inf, 0)))
        ends = (0.0, RIGHT_ANGLE if index < coordinates.sigma else 1e3)
        if np.isinf(bounds[0]):
            bounds = np.array([np.inf, 0])
        for end, beyond in zip(ends, bounds[::-1], strict=True):
            place = profile_limit(
                lambda at: self.restricted(point, index, at).value,
                cutoff,
                point[index],
                end,
                tolerance=1e-6,
            )
            found = np.where(
                np.arange(self.size) == index, place or 0, point[: self.size]
            )
            limits.append(
                beyond if place is None else coordinates.params(found)[0][index]
            )
        return float(min(limits)), float(max(limits))


def _unbiased_slopes(laplace: Laplace, mode: Mode) -> FloatArray:
    """The slopes that maximise the ML objective; those of the joint mode are biased."""
    model, hyper, centre = laplace.model, mode.system.hyper, mode.solution.shift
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
    found = quasi_newton(loss, start, inverse, MAX_ITERATIONS, 1e-6)[0]
    # That guess is nearly the inverse Hessian, so one more step needs no evaluation.
    return model.slopes(centre + root @ (found.x - inverse @ found.gradient))


def at_limit(model: FieldModel) -> FieldModel:
    """The intrinsic model that a proper or Leroux one becomes at rho = 1."""
    field = Field(model.field.cells, model.field.kind, at_limit=True)
    return FieldModel(field, model.family, model.exog, model.user_offset, model.cells)


def completed(
    laplace: Laplace, fit: LikelihoodFit, latent: bool, at_one: bool
) -> LikelihoodFit:
    """Add to a fit its REML slopes, the slopes' covariance and the effects.

    At rho = 1 the regressors carry each component's level, and the effects sum to zero.
    """
    model = laplace.model
    k, params, cov, centred = model.n_slopes, fit.params.copy(), fit.cov.copy(), False
    if at_one:
        limit = at_limit(model)
        parts = limit.hyper(params[k:]).prior.components
        assert parts is not None
        levels = parts.indicators[model.cells]
        spanned = model.basis @ (model.basis.T @ levels) / (model.nobs * model.unit**2)
        if centred := np.allclose(spanned, levels):
            model, laplace = limit, Laplace(limit)
    joint = laplace.mode(model.hyper(params[k:]))
    if fit.method == "reml":
        params[:k] = _unbiased_slopes(laplace, joint)
    prediction = Prediction(laplace, params, joint)
    system, effect = prediction.system, prediction.effect
    if fit.cov_type == "block" or centred or not fit.curved:
        cov[:k] *= 0
        cov[:, :k] *= 0
        cov[:k, :k] = model.to_slopes @ system.slope_cov @ model.to_slopes.T
    regions = None
    if latent:
        variance = prediction.moments(np.zeros((1, k)), np.arange(len(effect)))[1]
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
        information=float(system.w.sum() / len(np.unique(model.cells))),
    )


def estimate_field(
    model: FieldModel, method: str, cov_type: str, latent: bool, bar: Any
) -> LikelihoodFit:
    """Maximise the full or the restricted likelihood, and predict the effects."""
    search = Search(model, method == "reml", bar)
    found, nulls = search.search()
    best, hessian = search.settle(found)
    params, cov, curved = search.estimates(best, hessian)
    etas, sigma = search.coordinates.etas, search.coordinates.sigma
    unknown = best.edge | (not curved)
    unknown[sigma] |= (best.point[etas] == RIGHT_ANGLE).any()
    unknown = np.r_[np.zeros(model.n_slopes, bool), unknown]
    cov[unknown] = cov[:, unknown] = np.nan
    fit = LikelihoodFit(
        params=params,
        cov=cov,
        fitted=np.empty(0),
        resid=np.empty(0),
        method=method,
        cov_type=cov_type,
        converged=best.converged,
        llf=best.llf,
        point=best.point,
        llf_without_layer=np.where(
            best.point[etas] == 0, best.llf, nulls.clip(max=best.llf)
        ),
        edges=tuple(np.flatnonzero(best.edge).tolist()),
        curved=curved,
    )
    at_one = method == "reml" and model.kinds[0] == "rho" and best.point[0] == 0
    return completed(search.laplace, fit, latent, at_one)
