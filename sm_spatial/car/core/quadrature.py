"""The posterior by EP over the slopes and effects, and by quadrature over the rest.

The few other parameters theta have p(theta | y) ~ p(y | theta) prior(theta), whose first factor
comes from ``core/propagation.py``. A lattice lies at mode + place @ steps, along the axes of
the Hessian of Laplace's posterior. Its weights a_k mix everything else:

    p(x | y) = sum a_k p(x | y, theta_k),
    WAIC = -2 sum over rows of (log E p(y) - Var log p(y))        (Watanabe 2010).

The scheme is that of Rue, Martino and Chopin (2009), with EP in place of their nested Laplace
step. The combination is our own; docs/validation.md sets it against long Markov chains.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from sm_spatial.car.core import loo
from sm_spatial.car.core.coordinates import Coordinates
from sm_spatial.car.core.laplace import Laplace, SlopePrior
from sm_spatial.car.core.lattice import MAX_DIMENSION, Lattice, fill
from sm_spatial.car.core.posterior import PosteriorFit
from sm_spatial.car.core.predictor import FieldModel
from sm_spatial.car.core.priors import Priors
from sm_spatial.car.core.propagation import (
    GRID,
    Approximation,
    Marginals,
    Sites,
    mixture_moments,
    propagate,
    row_marginals,
    sites_at_mode,
    tilted,
)
from sm_spatial.car.core.sampler import diagnose
from sm_spatial.linalg.dummies import as_dense
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.optimize import descend, differences, evaluate
from sm_spatial.tools.parallel import Work, progress_bar
from sm_spatial.tools.records import per_row, saveable
from sm_spatial.tools.typing import FloatArray, IntArray
from sm_spatial.tools.validation import list_some

# The rows' marginals leave out the lightest points, which together hold this share.
NEGLIGIBLE = 2e-4
# A logit beyond this is a correlation of 1 to the arithmetic.
REACH = 18.0
CHUNK = 5000


@saveable("car.quadrature")
@dataclass(frozen=True, eq=False, kw_only=True)
class QuadratureFit(PosteriorFit):
    """Independent draws, and the lattice that they come from.

    Attributes
    ----------
    points, weights : ndarray
        The parameters after the slopes at each point, and its share of the mass.
    point_of_draw : ndarray
    slope_prior : tuple
        The fields of a ``SlopePrior``.
    marginals : Marginals
        Of the fitted rows.
    effects : ndarray
        Each cell's mean over its SD.
    unsettled : float
        The share of the mass at which EP did not converge.
    log_densities : ndarray or None
        Of each fitted row given the others; ``looic`` is -2 times their sum. Results of
        earlier releases have neither.
    default_prior : bool
        Whether sigma2 has its default prior.
    """

    points: FloatArray
    weights: FloatArray
    point_of_draw: IntArray
    slope_prior: tuple[FloatArray, FloatArray]
    waic: float
    waic_penalty: float
    unsettled: float
    marginals: Marginals | None = per_row(default=None)
    effects: FloatArray | None = per_row(default=None)
    log_densities: FloatArray | None = per_row(default=None)
    looic: float | None = None
    default_prior: bool = True


@dataclass(frozen=True)
class Record:
    """What is kept of one point of the lattice."""

    sites: Sites
    slopes: FloatArray
    root: FloatArray
    effects: tuple[FloatArray, FloatArray]
    converged: bool


class Scales:
    """The priors on logit scales, and on the log of each variance's root."""

    def __init__(self, model: FieldModel, priors: Priors) -> None:
        self._priors = list(priors.theta.values())
        self._powers = np.where(
            np.arange(len(self._priors)) < model.kinds.index("sigma2"), 1, 2
        )
        self._correlations = np.isin(model.kinds, ["rho", "rho_time", "phi"])

    def _each(self, method: str, points: FloatArray) -> FloatArray:
        pairs = zip(self._priors, points.T, strict=True)
        return np.column_stack([getattr(prior, method)(x) for prior, x in pairs])

    def values(self, points: FloatArray) -> FloatArray:
        """The parameters at one point a row."""
        return self._each("value", points * self._powers)

    def of(self, values: FloatArray) -> FloatArray:
        """The point of some parameters."""
        point = self._each("coordinate", values[None])[0]
        for i, (prior, value) in enumerate(zip(self._priors, values, strict=True)):
            # Under a vague uniform prior, a variance is a minute share of its range.
            share = (value - prior.low) / (prior.high - prior.low)
            if 0 < share < 0.5:
                point[i] = special.logit(share)
        return point / self._powers

    def log_density(self, points: FloatArray) -> FloatArray:
        """The log prior of one point a row."""
        points = points * self._powers
        inside = (np.abs(points[:, self._correlations]) < REACH).all(axis=1)
        return np.where(inside, self._each("log_density", points).sum(axis=1), -np.inf)


def _slope_prior(model: FieldModel, priors: Priors) -> SlopePrior:
    given = list(priors.slopes.values())
    others = [k for k, v in priors.slopes.items() if v and v.dist.name != "norm"]
    if others:
        raise ValueError(
            f"the prior of {list_some(others)} must be scipy.stats.norm: quadrature takes "
            "only flat and normal priors on the slopes"
        )
    precision = np.array([1 / prior.var() if prior else 0.0 for prior in given])
    mean = np.array([prior.mean() if prior else 0.0 for prior in given])
    weighted = model.to_slopes.T * precision
    return SlopePrior(weighted @ model.to_slopes, weighted @ (mean - model.base))


def _mode_and_steps(laplace: Laplace, scales: Scales) -> tuple[FloatArray, FloatArray]:
    """The mode of Laplace's posterior, and the lattice's steps as rows."""
    model = laplace.model
    count = laplace.model.field.n_theta
    coordinates = Coordinates(model)
    size = coordinates.size
    sigma = coordinates.sigma
    moves = 1e-5 * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])

    def loss(x: FloatArray) -> tuple[float, FloatArray]:
        values = scales.values(x + moves)
        prior = scales.log_density(x + moves)
        if not np.isfinite(prior).all():
            return np.inf, np.zeros(size)
        try:
            value, gradient = laplace.evaluate(model.hyper(values[0]))
        except np.linalg.LinAlgError:
            return np.inf, np.zeros(size)
        # By the chain rule: difference what the gradient is in, weighted by the gradient.
        phi = values[:, 0] if model.field.kind == "bym2" else 1
        s, t = np.sqrt(values[:, sigma] * phi), np.sqrt(values[:, sigma] * (1 - phi))
        linear = np.column_stack([values[:, :count], s, t, values[:, -1]]) @ gradient
        up, down = (linear + prior)[1:].reshape(2, size)
        return -value - prior[0], (down - up) / 2e-5

    start = evaluate(loss, scales.of(coordinates.params(coordinates.start(laplace))[0]))
    if not np.isfinite(start.value):
        raise ValueError(
            "the posterior is zero at the starting values; check the priors"
        )
    guess = np.eye(size) / max(1, np.abs(start.gradient).max())
    mode = descend(loss, start, guess, 100, 1e-5)[0].x
    curvature, axes = np.linalg.eigh(differences(loss, mode, np.full(size, 1e-3)))
    steps = (1.0 if size < 3 else 1.5) / np.sqrt(np.maximum(curvature, 0.5))
    return mode, (axes * steps).T


def _record(model: FieldModel, found: Approximation) -> Record:
    system = found.system
    slopes = model.slopes(found.solution.shift)
    nothing = np.zeros((1, model.n_slopes))
    cells = np.arange(model.field.size)
    return Record(
        found.sites,
        slopes,
        model.to_slopes @ np.linalg.cholesky(system.slope_cov),
        system.moments(slopes, found.solution.effect, nothing, cells),
        found.converged,
    )


def _explore(
    model: FieldModel, scales: Scales, prior: SlopePrior, progress: bool | None
) -> tuple[Lattice, list[Record], FloatArray, FloatArray]:
    """The lattice with its records, and its origin and steps."""
    laplace = Laplace(model, prior)
    mode, steps = _mode_and_steps(laplace, scales)
    size = 8.0 * (12 * model.nobs + 4 * model.field.size + model.n_slopes**2)
    expected = (20, 150, 300, 1000, 5000)[len(mode) - 1]
    require_memory(
        size * expected + 4000.0 * model.nobs,
        f"the posterior of {model.nobs:,} rows",
        "use fit('reml')",
    )

    def visit(place: FloatArray, line: list[Any]) -> tuple[float, Record | None]:
        bar.update()
        point = (mode + place @ steps)[None]
        density = scales.log_density(point)[0]
        if not np.isfinite(density):
            return -np.inf, None
        try:
            hyper = model.hyper(scales.values(point)[0])
            found = None
            if line:
                found = propagate(model, hyper, prior, *_continued(line))
            if found is None or not found.converged:
                found = propagate(model, hyper, prior, *sites_at_mode(laplace, hyper))
            return found.log_evidence + density, _record(model, found)
        except np.linalg.LinAlgError:
            return -np.inf, None

    with progress_bar(0, "Lattice points", progress) as bar, np.errstate(all="ignore"):
        lattice, records = fill(len(mode), visit)
    return lattice, [record for record in records if record], mode, steps


def _continued(line: list[Record]) -> tuple[FloatArray, FloatArray]:
    """The sites of the nearest point, moved on as they moved from the one before it."""
    near, far = line[0].sites, line[-1].sites
    growth = (near.w / far.w).clip(0.5, 2)
    # At the mean, h - w x is the row's score, which changes more gently than h.
    score, before = (sites.h - sites.w * sites.mean for sites in (near, far))
    w = near.w * growth
    return 2 * score - before + w * (2 * near.mean - far.mean), w


def _draw(
    count: int,
    rng: np.random.Generator,
    lattice: Lattice,
    means: FloatArray,
    roots: FloatArray,
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Each draw's point, place and slopes, which are normal given the point."""
    points, places = lattice.draw(count, rng)
    slopes = rng.standard_normal((count, means.shape[1]))
    order = np.argsort(points, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(points[order])) + 1):
        slopes[rows] = means[points[rows[0]]] + slopes[rows] @ roots[points[rows[0]]].T
    return points, places, slopes


def _heaviest(weights: FloatArray) -> tuple[IntArray, FloatArray]:
    """The points that matter, in the lattice's order, and their weights."""
    order = np.argsort(weights)
    kept = np.sort(order[np.cumsum(weights[order]) > NEGLIGIBLE])
    return kept, weights[kept] / weights[kept].sum()


def integrate_posterior(
    model: FieldModel,
    priors: Priors,
    count: int,
    latent: bool,
    work: Work,
) -> QuadratureFit:
    """Fill the lattice, draw from it, and mix the rows' marginals over it."""
    if len(priors.theta) > MAX_DIMENSION:
        raise ValueError(
            f"sampler='quadrature' takes at most {MAX_DIMENSION} parameters besides the "
            f"slopes, and the model has {list_some(priors.theta)}; leave out a layer, or "
            "use fit('reml')"
        )
    width = model.n_slopes + len(priors.theta)
    require_memory(32.0 * count * (width + 4), f"keeping {count:,} draws")
    scales = Scales(model, priors)
    prior = _slope_prior(model, priors)
    lattice, records, mode, steps = _explore(model, scales, prior, work.progress)
    means = np.array([record.slopes for record in records])
    roots = np.array([record.root for record in records])
    chunks = work.chunks(_draw, count, CHUNK, (lattice, means, roots), label="Draws")
    points, places, slopes = map(np.concatenate, zip(*chunks, strict=True))
    flat = np.hstack([slopes, scales.values(mode + places @ steps)])
    params = flat.mean(axis=0)
    return QuadratureFit(
        params=params,
        cov=np.atleast_2d(np.cov(flat.T)),
        draws=flat[None, None],
        mixing=diagnose(flat[None, None]),
        sampler="quadrature",
        burn=0,
        integrated=True,
        priors=priors.describe(),
        default_prior="sigma2" not in priors.given,
        acceptance_rate=np.nan,
        points=scales.values(mode + lattice.places @ steps),
        weights=lattice.weights,
        point_of_draw=points,
        slope_prior=(prior.precision, prior.weighted_mean),
        unsettled=float(lattice.weights @ [not r.converged for r in records]),
        **_mixed_fields(model, lattice, records, params, latent),
    )


def _mixed_fields(
    model: FieldModel,
    lattice: Lattice,
    records: list[Record],
    params: FloatArray,
    latent: bool,
) -> dict[str, Any]:
    """The fields of the fit that are mixtures over the lattice, and need no draws."""
    kept, weights = _heaviest(lattice.weights)
    marginals, (log_mean, mean_log, spread) = row_marginals(
        model, weights, [records[i].sites for i in kept]
    )
    effect, variance = mixture_moments(
        weights, *np.array([records[i].effects for i in kept]).swapaxes(0, 1)
    )
    effects = np.array([effect, np.sqrt(variance)])
    family = model.family
    fitted = family.trials * marginals.expectation(type(family), model.user_offset)
    if model.gaussian:
        # As for the chains, so that predictions need only the slopes and the effects.
        fitted = model.exog @ params[: model.n_slopes] + effect[model.cells]
    plug_in = family.loglike(model.user_offset + marginals.mean, params[-1]).sum()
    penalty = float(2 * (plug_in - mean_log.sum()))
    log_densities = loo.log_densities(lattice.weights, [r.sites for r in records])
    return {
        "fitted": fitted,
        "resid": family.endog - fitted,
        "period_signal": None if latent else effect,
        "region_effects": effects if latent else None,
        "effects": None if latent else effects,
        "marginals": marginals,
        "dic": float(penalty - 2 * mean_log.sum()),
        "effective_parameters": penalty,
        "waic": float(2 * (spread - log_mean).sum()),
        "waic_penalty": float(spread.sum()),
        "log_densities": log_densities,
        "looic": float(-2 * log_densities.sum()),
    }


def _revisit(
    model: FieldModel, fit: QuadratureFit, points: IntArray
) -> Iterator[Approximation]:
    """Run EP again at some points, whose sites are too many to keep."""
    prior = SlopePrior(*fit.slope_prior)
    laplace = Laplace(model, prior)
    for values in fit.points[points]:
        hyper = model.hyper(values)
        yield propagate(model, hyper, prior, *sites_at_mode(laplace, hyper))


def leave_one_out(model: FieldModel, fit: QuadratureFit) -> FloatArray:
    """The columns log density and pit of each fitted row, given the other rows."""
    everywhere = np.arange(len(fit.weights))
    points = [found.sites for found in _revisit(model, fit, everywhere)]
    log_densities = fit.log_densities
    if log_densities is None:
        log_densities = loo.log_densities(fit.weights, points)
    return np.column_stack([log_densities, loo.pits(model, fit.weights, points)])


def marginals_of(
    model: FieldModel, fit: QuadratureFit, design: FloatArray, cells: IntArray
) -> Marginals:
    """The marginals of any rows. One that repeats a fitted row gets that row's."""
    assert fit.marginals is not None
    exog = as_dense(model.exog)
    rows = np.column_stack([np.r_[model.cells, cells], np.vstack([exog, design])])
    # Replayed transforms may differ in the last digits.
    scale = np.r_[1, np.abs(exog).max(axis=0)]
    _, first, groups = np.unique(
        np.nan_to_num(rows / scale, nan=np.inf).round(11) + 0.0,
        return_index=True,
        return_inverse=True,
        axis=0,
    )
    twins = first[groups.ravel()[model.nobs :]]
    known = ~np.isnan(design).any(axis=1)
    new = known & (twins >= model.nobs)
    result = fit.marginals.take(np.where(twins < model.nobs, twins, 0))
    result.mean[~known] = np.nan
    if not new.any():
        return result
    kept, weights = _heaviest(fit.weights)
    require_memory(40.0 * len(kept) * new.sum(), f"the posterior of {new.sum():,} rows")
    parts = [
        found.system.moments(
            model.slopes(found.solution.shift),
            found.solution.effect,
            design[new],
            cells[new],
        )
        for found in _revisit(model, fit, kept)
    ]
    fresh = Marginals.of_normals(weights, *np.array(parts).swapaxes(0, 1))
    result.mean[new] = fresh.mean
    result.sd[new] = fresh.sd
    result.mass[:, new] = fresh.mass
    return result


def pointwise_loglike(
    model: FieldModel, fit: QuadratureFit, chosen: IntArray, rng: np.random.Generator
) -> FloatArray:
    """The rows' log-likelihoods for some draws, each row drawn from its own marginal."""
    points = fit.point_of_draw[chosen]
    rows = np.arange(model.nobs)
    result = np.empty((len(points), model.nobs))
    distinct = np.unique(points)
    # A finer grid, so that uniform jitter within its steps adds no variance to speak of.
    grid = np.linspace(GRID[0], GRID[-1], 4 * len(GRID))
    for point, found in zip(distinct, _revisit(model, fit, distinct), strict=True):
        sites = found.sites
        own = points == point
        sd = np.sqrt(sites.variance)
        x = sites.mean + grid[:, None] * sd
        mass = tilted(
            sites, x, model.family.loglike(model.offset + x, sites.dispersion)
        )
        # With its number added to each row's distribution function, one search serves all.
        stacked_cdfs = (mass.cumsum(axis=0).clip(max=1) + rows).T.ravel()
        uniform, jitter = rng.random((2, int(own.sum()), model.nobs))
        steps = (
            stacked_cdfs.searchsorted(uniform + rows) - len(grid) * rows + jitter - 0.5
        )
        e = model.offset + sites.mean + sd * (grid[0] + steps * (grid[1] - grid[0]))
        result[own] = model.family.loglike(e, sites.dispersion)
    return result
