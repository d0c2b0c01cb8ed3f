"""Laplace's approximation to the likelihood, with its exact gradient.

Newton's method finds the mode of the rows' log-likelihoods l plus the log prior of (u, v),
each step being one solve of ``core/system.py``. There, with that system's ``logdet``,

    L = sum l - (u'Q u + v'v) / 2 + (log|Q| - logdet) / 2.

ML holds the slopes; REML frees them too, and adds (k / 2) log(2 pi). The rows have the score g,
the information w and the variance ``variance``. Since logdet moves with the mode, let
q = -(dw/de) variance / 2, let ``moved`` solve the system for q, and p = g + q - w moved.x. Then

    dL/dshift = basis' p,
    dL/dtheta = tr(inv(Q) Q') / 2 - tr(Var(u) Q') / 2 - (u / 2 + moved.u)' Q' u,
    dL/ds = p'u + g'moved.u - sum w Cov(e, u),    and likewise for t with v,
    dL/ddispersion = sum(dl - variance dw / 2 + moved.x dg),

with Q' = dQ/dtheta, and u taken in each row's cell. Sources: Breslow and Clayton (1993) for the
approximation; Kristensen, Nielsen, Berg, Skaug and Bell (2016) for its gradient.
"""

from dataclasses import dataclass

import numpy as np

from sm_spatial.car.core.dummy_system import free_system
from sm_spatial.car.core.predictor import FieldModel, Hyper
from sm_spatial.car.core.system import BorderedSystem, Solution, System
from sm_spatial.tools.typing import FloatArray

# Newton's method stops at a step of this size, and takes one below SAFE unchecked.
TOLERANCE = 1e-6
QUICK_TOLERANCE = 1e-4
SAFE = 1e-2
MAX_STEPS = 100
# The most solves with an old factor that are spent to save a factorisation.
MAX_CHORDS = 4


class ModeError(np.linalg.LinAlgError):
    """Newton's method found no mode of the effects."""


@dataclass(frozen=True)
class SlopePrior:
    """A normal prior on the basis's slopes, as its precision and that times its mean."""

    precision: FloatArray
    weighted_mean: FloatArray

    @classmethod
    def flat(cls, count: int) -> "SlopePrior":
        """No prior at all."""
        return cls(np.zeros((count, count)), np.zeros(count))

    def log_density(self, shift: FloatArray) -> float:
        """Up to a constant."""
        return float(shift @ (self.weighted_mean - self.precision @ shift / 2))


@dataclass(frozen=True, eq=False)
class Mode:
    """The mode, with the system at ``around``, from which it is one tiny step."""

    system: System
    solution: Solution
    offset: FloatArray
    around: FloatArray

    @property
    def e(self) -> FloatArray:
        """The linear predictor."""
        return self.offset + self.solution.x


class Laplace:
    """Integrate the effects out, and the slopes too unless they are given.

    Each search for the mode starts from the last one. A ``quick`` one saves factorisations,
    by chord steps and a wider tolerance. The posterior does without: its seeded draws move
    with the last digits of its mode.
    """

    def __init__(
        self, model: FieldModel, prior: SlopePrior | None = None, quick: bool = False
    ) -> None:
        self.model = model
        self.prior = prior or SlopePrior.flat(model.n_slopes)
        zeros = np.zeros(model.field.size)
        self._last = Solution(zeros, zeros, np.zeros(model.n_slopes), zeros, zeros[:0])
        self._e = model.offset
        self._mode: Mode | None = None
        self._quick = quick and not model.gaussian
        # Chords reach new parameters only if Q has none. Without them, a wide tolerance
        # would blur the differences of the gradient.
        wide = quick and not model.field.n_theta
        self._tolerance = QUICK_TOLERANCE if wide else TOLERANCE

    def start_at(self, e: FloatArray) -> None:
        """Let the next search start from a linear predictor that is near the mode."""
        self._e = e
        self._mode = None

    def _joint(self, hyper: Hyper, offset: FloatArray, at: Solution) -> float:
        rows = self.model.family.loglike(offset + at.x, hyper.dispersion).sum()
        value = rows - (at.u @ (hyper.prior.matrix @ at.u) + at.v @ at.v) / 2
        return float(value + (self.prior.log_density(at.shift) if at.shift.size else 0))

    def mode(self, hyper: Hyper, shift: FloatArray | None = None) -> Mode:
        """The mode of the effects at the basis's slopes ``shift``, or of both."""
        model = self.model
        last = self._last
        basis = model.basis
        offset = model.offset
        prior = self.prior
        if shift is not None:
            offset = offset + basis @ shift
            basis = np.empty((model.nobs, 0))
            prior = SlopePrior.flat(0)
        # The last linear predictor is the better guess, but only this point has a value.
        effect = hyper.s * last.u + hyper.t * last.v
        slopes = last.shift[: basis.shape[1]]
        here = Solution(
            last.u, last.v, slopes, effect, basis @ slopes + effect[model.cells]
        )
        x = self._e - offset
        # A first step may be all that a difference of gradients has to see.
        tolerance = 1e-9 if self._quick else 1e-11
        if self._mode is not None and self._is_near(self._mode, hyper, len(slopes)):
            old = self._mode
            x = self._chords(old.system, old.solution, hyper, offset, prior)
            tolerance = self._tolerance
        for count in range(MAX_STEPS):
            g, w, _ = model.family.derivatives(offset + x, hyper.dispersion)
            if shift is None:
                system = free_system(model, hyper, w, prior.precision)
            else:
                system = BorderedSystem(model, hyper, w, basis)
            new = system.solve(g + w * x, prior.weighted_mean)
            step = np.abs(new.x - x).max()
            if model.gaussian or step < tolerance:
                self._last = Solution(
                    new.u, new.v, new.shift if shift is None else shift, effect, x
                )
                self._e = offset + new.x
                self._mode = Mode(system, new, offset, x)
                return self._mode
            if not np.isfinite(step):
                break
            if step > SAFE:
                new = self._shortened(hyper, offset, here, new, 30 if count else 1)
            here = new
            x = new.x
            tolerance = self._tolerance
            if self._quick and SAFE < step < 0.5:
                x = self._chords(system, new, hyper, offset, prior)
        unknowns = "effects and slopes" if shift is None else "effects"
        raise ModeError(
            f"the mode of the {unknowns} was not found; check the "
            "offset and the regressors for extreme values"
        )

    def _is_near(self, old: Mode, hyper: Hyper, n_free: int) -> bool:
        """Whether a mode's system has the same Q and free slopes, and similar loadings."""
        then = old.system.hyper
        same = then.prior is hyper.prior and len(old.solution.shift) == n_free
        pairs = [(hyper.s, then.s), (hyper.t, then.t)]
        similar = all(abs(now**2 - was**2) <= 0.6 * was**2 for now, was in pairs)
        return self._quick and same and similar

    def _chords(
        self,
        system: System,
        at: Solution,
        hyper: Hyper,
        offset: FloatArray,
        prior: SlopePrior,
    ) -> FloatArray:
        """Approach the mode's x by the chord method, which keeps an old system's factor.

        At a mode, s u is s^2 inv(Q) times the cells' scores, and t v is t^2 times them. So
        new loadings are the old ones with an offset ``extra``.
        """
        model = self.model
        old = system.hyper
        by_u = hyper.s**2 / old.s - old.s if old.s else 0.0
        by_v = hyper.t**2 / old.t - old.t if old.t else 0.0
        x = at.x
        steps = [1.0]
        for _ in range(MAX_CHORDS):
            extra = (by_u * at.u + by_v * at.v)[model.cells]
            g = model.family.derivatives(offset + x, hyper.dispersion)[0]
            at = system.solve(g + system.w * (x - extra), prior.weighted_mean)
            step = np.abs(at.x + extra - x).max()
            if not step < steps[-1]:
                break
            x = at.x + extra
            steps.append(step)
            if step < max(min(0.05 * steps[1], 10 * QUICK_TOLERANCE), TOLERANCE):
                break
        return x

    def _shortened(
        self, hyper: Hyper, offset: FloatArray, old: Solution, new: Solution, tries: int
    ) -> Solution:
        """Halve a step until it gains; stay put if it never does."""
        value = self._joint(hyper, offset, old)
        for _ in range(tries):
            if self._joint(hyper, offset, new) >= value - 1e-9 * abs(value):
                return new
            pairs = zip(vars(old).values(), vars(new).values(), strict=True)
            new = Solution(*((a + b) / 2 for a, b in pairs))
        return old

    def evaluate(
        self, hyper: Hyper, shift: FloatArray | None = None
    ) -> tuple[float, FloatArray]:
        """The log-likelihood, and its gradient in theta, s, t, the dispersion and ``shift``."""
        model = self.model
        prior = hyper.prior
        mode = self.mode(hyper, shift)
        system = mode.system
        at = mode.solution
        g, w, w_slope = model.family.derivatives(mode.e, hyper.dispersion)
        variance = system.row_variances()
        # The log-determinant moves with the mode: q is its slope, and `moved` the response.
        q = -w_slope * variance / 2
        moved = system.solve(q)
        p = g + q - w * moved.x
        value = self._joint(hyper, mode.offset, at) + q @ (at.x - mode.around)
        value += (prior.logdet - system.logdet) / 2
        if shift is None:
            value += model.n_slopes * np.log(2 * np.pi) / 2 + model.log_units

        by_theta = np.zeros(model.field.n_theta)
        if by_theta.size and prior.components is None:
            by_theta = prior.logdet_gradient() / 2
            for i, values in enumerate(model.field.derivatives(prior.theta)):
                matrix = model.field.pattern.matrix_of(values)
                by_theta[i] -= system.trace(values, matrix) / 2
                by_theta[i] -= (at.u / 2 + moved.u) @ (matrix @ at.u)
        with_u, with_v = system.weighted_covariances()
        cell_p = system.totals(p)
        cell_g = system.totals(g)
        by_s = cell_p @ at.u + cell_g @ moved.u - with_u
        by_t = cell_p @ at.v + cell_g @ moved.v - with_v
        dl, dg, dw = model.family.by_dispersion(mode.e, hyper.dispersion)
        by_dispersion = dl.sum() - variance @ dw / 2 + moved.x @ dg
        by_slopes = p[:0] if shift is None else p @ model.basis
        return float(value), np.hstack([by_theta, by_s, by_t, by_dispersion, by_slopes])
