"""The posterior: a target for the samplers on unconstrained coordinates, and its draws.

The symbols are those of ``core/likelihood.py``. With flat slopes and an inverse gamma (a, b)
prior of the scale, both integrate out (Berger, De Oliveira and Sanso 2001):

    p(theta | y) ~ prior(theta) |V|^(-1/2) |X' inv(V) X|^(-1/2) rate^(-shape),
    shape = a + (n - k) / 2,    rate = b + SS / 2.

Given theta the scale is rate / Gamma(shape), and the slopes are normal around GLS. Each point's
record holds all parameters, followed by their deviance. DIC is the mean deviance plus its
excess over the deviance at the mean (Spiegelhalter, Best, Carlin and van der Linde 2002).
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sm_spatial.car.core.effects import Fit, cell_moments, predicted_fields
from sm_spatial.car.core.estimator import GaussianSearch
from sm_spatial.car.core.likelihood import Evaluation, Likelihood
from sm_spatial.car.core.priors import Prior, Priors
from sm_spatial.car.core.sampler import Schedule, diagnose, run_ensembles
from sm_spatial.tools.optimize import derivatives, maximize
from sm_spatial.tools.parallel import Work
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import FloatArray, IntArray
from sm_spatial.tools.validation import list_some

# The effects cost a factorisation a draw, so they are averaged over this many.
EFFECT_DRAWS = 500


def _normal_approximation(
    target: "IntegratedPosterior | FullPosterior", starts: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The mode, and a root of the covariance that its curvature implies."""
    mode = maximize(target.log_density, starts)
    if not np.isfinite(mode.value):
        raise ValueError(
            "the posterior is zero at every starting value; check the priors"
        )
    hessian = derivatives(target.log_density, mode.point, mode.value)[1]
    curvature, axes = np.linalg.eigh(-np.nan_to_num(hessian))
    return mode.point, axes / np.sqrt(np.maximum(curvature, 0.25))


def _near_mode(
    likelihood: Likelihood, rho: Prior, mode: FloatArray, root: FloatArray
) -> Likelihood:
    """The likelihood with log|Q| interpolated wherever the chains are likely to go."""
    reach = 10 * np.linalg.norm(root[0])
    return likelihood.interpolated(*rho.value(mode[0] + np.array([-reach, reach])))


class IntegratedPosterior:
    """The posterior of theta alone. The scale and the slopes are then drawn exactly."""

    def __init__(self, likelihood: Likelihood, priors: Priors) -> None:
        self._likelihood = likelihood
        self._priors = list(priors.theta.values())
        shape, self._rate = priors.inverse_gamma or (0.0, 0.0)
        self._shape = shape + likelihood.degrees_of_freedom(reml=True) / 2
        search = GaussianSearch(likelihood, reml=True)
        grid = search.thetas(search.grid())
        starts = [prior.coordinate(grid[:, i]) for i, prior in enumerate(self._priors)]
        self.mode, self.root = _normal_approximation(self, np.column_stack(starts))
        self._likelihood = _near_mode(likelihood, self._priors[0], self.mode, self.root)

    def prior(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Theta at each point, and the log prior density of the point."""
        thetas = np.empty_like(points)
        density = np.zeros(len(points))
        for i, prior in enumerate(self._priors):
            thetas[:, i] = prior.value(points[:, i])
            density += prior.log_density(points[:, i])
        return thetas, density

    def _evaluate(
        self, points: FloatArray
    ) -> tuple[FloatArray, FloatArray, Evaluation]:
        thetas, density = self.prior(points)
        at = self._likelihood.evaluate(thetas)
        density += (at.logdet - at.design_logdet) / 2
        density -= self._shape * np.log(self._rate + at.residual_sum / 2)
        return np.where(at.valid, density, -np.inf), thetas, at

    def log_density(self, points: FloatArray) -> FloatArray:
        """The log posterior of each point, up to a constant."""
        return self._evaluate(points)[0]

    def __call__(
        self, points: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        """The log posterior and the record of each point."""
        likelihood = self._likelihood
        density, thetas, at = self._evaluate(points)
        gammas = rng.standard_gamma(self._shape, len(points))
        scale = (self._rate + at.residual_sum / 2) / gammas
        shocks = rng.standard_normal((len(points), likelihood.n_slopes))
        slopes = likelihood.slopes(at, np.sqrt(scale)[:, None] * shocks)
        deviance = likelihood.deviance(at, slopes, scale)
        return density, np.column_stack(
            [likelihood.join(slopes, thetas, scale), deviance]
        )


class FullPosterior:
    """The posterior of theta, the scale and the slopes together.

    The slopes' coordinates count GLS standard errors from the flat-prior estimate.
    """

    def __init__(self, likelihood: Likelihood, priors: Priors) -> None:
        self._likelihood = likelihood
        self._priors = priors
        self._flat = IntegratedPosterior(likelihood, replace(priors, scale=None))
        self._scale = priors.scale or Prior(0, np.inf)
        at = likelihood.evaluate(self._flat.prior(self._flat.mode[None])[0])
        scale = at.residual_sum / likelihood.degrees_of_freedom(reml=True)
        self._centre = likelihood.slopes(at)[0]
        self._spread = np.sqrt(scale[0]) * likelihood.slope_root(at)
        start = np.r_[self._flat.mode, self._scale.coordinate(scale), 0 * self._centre]
        self.mode, self.root = _normal_approximation(self, start[None])
        rho = priors.theta["rho"]
        self._likelihood = _near_mode(likelihood, rho, self.mode, self.root)

    def log_density(self, points: FloatArray) -> FloatArray:
        """The log posterior of each point, up to a constant."""
        return self(points)[0]

    def __call__(
        self, points: FloatArray, rng: np.random.Generator | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """The log posterior and the record of each point."""
        likelihood = self._likelihood
        size = self._likelihood.n_theta
        thetas, density = self._flat.prior(points[:, :size])
        scale = self._scale.value(np.maximum(points[:, size], -200))
        slopes = self._centre + points[:, size + 1 :] @ self._spread.T
        if self._priors.scale is not None:
            density += self._scale.log_density(points[:, size])
        for prior, column in zip(self._priors.slopes.values(), slopes.T, strict=True):
            if prior is not None:
                density += prior.logpdf(column)
        at = likelihood.evaluate(thetas)
        deviance = likelihood.deviance(at, slopes, scale)
        return (
            np.where(at.valid, density - deviance / 2, -np.inf),
            np.column_stack([likelihood.join(slopes, thetas, scale), deviance]),
        )


@saveable("car.posterior")
@dataclass(frozen=True, eq=False, kw_only=True)
class PosteriorFit(Fit):
    """The draws by (ensemble, chain, sweep); ``mixing`` is what ``diagnose`` made of them."""

    draws: FloatArray
    mixing: FloatArray
    sampler: str
    burn: int
    integrated: bool
    priors: dict[str, str]
    acceptance_rate: float
    dic: float
    effective_parameters: float

    @property
    def flat_draws(self) -> FloatArray:
        """One row a draw."""
        return self.draws.reshape(-1, self.draws.shape[-1])


def posterior_moments(
    likelihood: Likelihood,
    flat: FloatArray,
    params: FloatArray,
    design: FloatArray,
    cells: IntArray,
    own: bool,
) -> tuple[FloatArray, FloatArray]:
    """``Moments`` over the draws in ``flat``, whose mean is ``params``."""
    count = min(EFFECT_DRAWS, len(flat))
    chosen = flat[np.linspace(0, len(flat) - 1, count).astype(int)]
    slopes, thetas, scales = likelihood.split(chosen)
    # Centred on the mean of all draws, what is linear in the slopes comes out exact.
    slopes = slopes + params[: likelihood.n_slopes] - slopes.mean(axis=0)
    mean, squares, within = np.zeros((3, len(cells)))
    for i, (slope, theta, scale) in enumerate(zip(slopes, thetas, scales, strict=True)):
        errors = (likelihood.endog - likelihood.exog @ slope)[:, None]
        effect, variance = cell_moments(likelihood.structure, theta, errors, cells, own)
        change = design @ slope + effect[:, 0] - mean
        mean += change / (i + 1)
        squares += change**2 * i / (i + 1)
        within += scale * variance
    return mean, (squares + within) / count


def latent_loglike(
    likelihood: Likelihood, flat: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """The rows' log-likelihoods for each draw, with each region's effect drawn given it."""
    structure = likelihood.structure
    result = np.empty((len(flat), likelihood.nobs))
    for row, slopes, theta, scale in zip(result, *likelihood.split(flat), strict=True):
        errors = likelihood.endog - likelihood.exog @ slopes
        mean, variance = structure.signal(theta, errors[:, None])
        effects = mean[:, 0] + np.sqrt(scale * variance) * rng.standard_normal(
            len(mean)
        )
        squares = (errors - effects[structure.cells]) ** 2 / scale
        row[:] = -(squares + np.log(2 * np.pi * scale)) / 2
    return result


def _plug_in_deviance(
    likelihood: Likelihood, flat: FloatArray, params: FloatArray
) -> float:
    k = likelihood.n_slopes
    centre = params.copy()
    correlations = [k, len(params) - 2] if likelihood.ar1 else [k]
    for i in range(k, len(params)):
        if i in correlations:
            centre[i] = np.tanh(
                np.arctanh(flat[:, i].clip(-1 + 1e-15, 1 - 1e-15)).mean()
            )
        else:
            centre[i] = np.exp(np.log(flat[:, i]).mean())
    slopes, thetas, scale = likelihood.split(centre[None])
    return float(likelihood.deviance(likelihood.evaluate(thetas), slopes, scale)[0])


def sample_posterior(
    likelihood: Likelihood,
    priors: Priors,
    schedule: Schedule,
    integrate: bool,
    work: Work,
) -> PosteriorFit:
    """Run the chains, and summarise their draws."""
    names = priors.not_conjugate()
    if integrate and names:
        raise ValueError(
            f"the prior of {list_some(names)} cannot be integrated out; pass "
            "integrate=False, with at least ten chains for each parameter"
        )
    width = likelihood.n_slopes + likelihood.n_theta + 1
    schedule.check(likelihood.n_theta if integrate else width, width)
    target = (
        IntegratedPosterior(likelihood, priors)
        if integrate
        else FullPosterior(likelihood, priors)
    )
    run = run_ensembles(target, schedule, work)
    draws = np.ascontiguousarray(run.records[..., :-1])
    flat = draws.reshape(-1, width)
    params = flat.mean(axis=0)
    mean_deviance = float(run.records[..., -1].mean())
    penalty = mean_deviance - _plug_in_deviance(likelihood, flat, params)
    moments = partial(posterior_moments, likelihood, flat, params)
    return PosteriorFit(
        params=params,
        cov=np.cov(flat.T),
        draws=draws,
        mixing=diagnose(draws),
        sampler=schedule.sampler,
        burn=schedule.burn,
        integrated=integrate,
        priors=priors.describe(),
        acceptance_rate=run.acceptance_rate,
        dic=mean_deviance + penalty,
        effective_parameters=penalty,
        **predicted_fields(likelihood, params, moments),
    )
