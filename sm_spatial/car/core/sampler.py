"""The Bayesian adaptive independence sampler (BAIS), and random-walk Metropolis.

BAIS is due to Keith, Kroese and Sofronov (2008), and is written here from its account
in Tani and Manuguerra (2013). The chains of an ensemble are read as a normal sample;
a mean and a covariance are drawn from their posterior, and give every chain a proposal.
With M chains of mean m and scatter matrix C, and the target f,

    Sigma ~ InverseWishart(M - 1, C),    mu ~ N(m, Sigma / M),    y ~ N(mu, Sigma),

and a chain moves from x to y with the probability min(1, f(y) / f(x) (|C_y| / |C|)^((M-1)/2)).

The diagnostics take values as (ensemble, chain, sweep). Since chains share their
proposals, an ensemble, and never a chain, counts as one replicate. They follow
Geyer (1992), and Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021).
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import fft, special
from scipy.linalg import lapack

from sm_spatial.car.core._sweep import accept
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.parallel import Work, map_tasks, progress_bar, spawn_seeds
from sm_spatial.tools.typing import BoolArray, FloatArray

# Sweeps between reports of progress. It fixes the seeds, so it never varies.
SEGMENT = 50
# A burn-in this long takes hours, and is a slip of the finger.
LONGEST_BURN = 10**7


class Target(Protocol):
    """A density on the real line in each coordinate, with its mode and rough spread."""

    mode: FloatArray
    root: FloatArray

    def __call__(
        self, points: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        """The log density of each point, and the row to keep if a chain is there."""


@dataclass(frozen=True)
class Schedule:
    """How much to sample, and how."""

    sampler: str
    ensembles: int
    chains: int
    draws: int
    burn: int

    def check(self, dimension: int, width: int) -> None:
        """Refuse too few chains for ``dimension``, or too many draws of ``width``."""
        if self.sampler == "bais" and self.chains <= dimension:
            raise ValueError(
                f"BAIS needs more chains than the {dimension} sampled parameter(s), and "
                f"mixes well from about {10 * dimension}; got chains={self.chains}"
            )
        if self.burn > LONGEST_BURN:
            raise ValueError(
                f"burn={self.burn:,} is more than the limit of {LONGEST_BURN:,} sweeps; the "
                "chains start around the mode, so a few hundred suffice"
            )
        count = self.ensembles * self.chains * self.draws
        require_memory(32.0 * count * (width + 1), f"keeping {count:,} draws")


@dataclass(frozen=True)
class Ensemble:
    """Where the chains are: one row each."""

    points: FloatArray
    density: FloatArray
    records: FloatArray


@dataclass(frozen=True)
class Run:
    """The records by (ensemble, chain, sweep), and the share of moves accepted."""

    records: FloatArray
    acceptance_rate: float


def _bais_sweep(
    target: Target, state: Ensemble, rng: np.random.Generator
) -> tuple[Ensemble, BoolArray]:
    chains, size = state.points.shape
    mean = state.points.mean(axis=0)
    # The sweep is affine invariant, so it runs where the scatter matrix is I.
    centred = state.points - mean
    root = np.linalg.cholesky(centred.T @ centred)
    current, proposed = np.ones((2, chains, size + 1))
    current[:, 1:] = centred @ lapack.dtrtri(root, lower=True)[0].T
    # Bartlett: with B B' ~ Wishart(M - 1, I), z inv(B) has the inverse as covariance.
    bartlett = rng.standard_normal((size, size))
    bartlett.flat[:: size + 1] = np.sqrt(rng.chisquare(chains - 1 - np.arange(size)))
    bartlett *= np.tri(size)
    shocks = rng.standard_normal((chains + 1, size))
    shocks = shocks[1:] + shocks[0] / np.sqrt(chains)
    proposed[:, 1:] = shocks @ lapack.dtrtri(bartlett, lower=True)[0]
    points = mean + proposed[:, 1:] @ root.T
    offer = Ensemble(points, *target(points, rng))
    inverse = np.eye(size + 1)
    inverse[0, 0] = 1 / chains
    return offer, accept(current, proposed, inverse, _margins(offer, state, rng))


def _metropolis_sweep(
    target: Target, state: Ensemble, rng: np.random.Generator
) -> tuple[Ensemble, BoolArray]:
    steps = rng.standard_normal(state.points.shape) @ target.root.T
    points = state.points + 2.38 / np.sqrt(len(target.mode)) * steps
    offer = Ensemble(points, *target(points, rng))
    return offer, _margins(offer, state, rng) > 0


def _margins(offer: Ensemble, state: Ensemble, rng: np.random.Generator) -> FloatArray:
    return offer.density - state.density + rng.standard_exponential(len(state.density))


def _start(target: Target, chains: int, rng: np.random.Generator) -> Ensemble:
    """Chains scattered around the mode; one without density is drawn in."""
    offsets = rng.standard_normal((chains, len(target.mode))) @ target.root.T
    for _ in range(60):
        points = target.mode + offsets
        state = Ensemble(points, *target(points, rng))
        outside = ~np.isfinite(state.density)
        if not outside.any():
            return state
        offsets[outside] /= 2
    raise ValueError("the posterior is zero around its mode; check the priors")


def _advance(
    target: Target,
    schedule: Schedule,
    state: Ensemble | None,
    sweeps: int,
    seed: np.random.SeedSequence,
) -> tuple[Ensemble, FloatArray, int]:
    """Run an ensemble on: its last state, its records, and the count of its moves."""
    rng = np.random.default_rng(seed)
    sweep = _bais_sweep if schedule.sampler == "bais" else _metropolis_sweep
    state = state or _start(target, schedule.chains, rng)
    records = np.empty((schedule.chains, sweeps, state.records.shape[1]))
    moves = 0
    for i in range(sweeps):
        offer, moved = sweep(target, state, rng)
        state = Ensemble(
            np.where(moved[:, None], offer.points, state.points),
            np.where(moved, offer.density, state.density),
            np.where(moved[:, None], offer.records, state.records),
        )
        records[:, i] = state.records
        moves += int(np.count_nonzero(moved))
    return state, records, moves


def run_ensembles(
    target: Target,
    schedule: Schedule,
    work: Work,
) -> Run:
    """Run independent ensembles, and keep what follows the burn-in."""
    segments = [
        (min(SEGMENT, total - done), keep)
        for total, keep in ((schedule.burn, False), (schedule.draws, True))
        for done in range(0, total, SEGMENT)
    ]
    rng: Any = work.rng
    seeds = iter(spawn_seeds(rng, len(segments) * schedule.ensembles))
    states: list[Ensemble | None] = [None] * schedule.ensembles
    kept = []
    moves = 0
    with progress_bar(schedule.burn + schedule.draws, "Sweeps", work.progress) as bar:
        for sweeps, keep in segments:
            tasks = [(target, schedule, s, sweeps, next(seeds)) for s in states]
            done = list(map_tasks(_advance, tasks, work.n_jobs))
            states = [state for state, _, _ in done]
            if keep:
                kept.append(np.array([records for _, records, _ in done]))
                moves += sum(count for _, _, count in done)
            bar.update(sweeps)
    records = np.concatenate(kept, axis=2)
    return Run(records, moves / records[..., 0].size)


def _halves(values: FloatArray) -> FloatArray:
    """Each ensemble as two, so that a drift shows as a disagreement."""
    half = values.shape[-1] // 2
    return np.concatenate([values[..., :half], values[..., -half:]])


def effective_size(values: FloatArray) -> float:
    """The variance of a draw over that of the grand mean, from the sweep means.

    The autocovariances are summed by Geyer's initial monotone sequence.
    """
    means = _halves(values.mean(axis=1))
    length = means.shape[1]
    centred = means - means.mean(axis=1, keepdims=True)
    power = np.abs(fft.rfft(centred, 2 * length)) ** 2
    covariance = fft.irfft(power)[:, :length].mean(axis=0) / length
    # Disagreement between the replicates is correlation at every lag.
    within = covariance[0] / (length - 1)
    covariance = covariance + means.mean(axis=1).var(ddof=1) - within
    pairs = covariance[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    pairs = np.minimum.accumulate(np.maximum(pairs, 0))
    long_run = max(2 * pairs.sum() - covariance[0], covariance[0])
    spread = values.var()
    # Chains that never move have constant sweep means, yet are worth one draw each.
    moves = np.count_nonzero(np.diff(values)) + values[..., 0].size
    if not long_run > 0:
        return float(moves if spread > 0 else 1)
    return float(min(spread * means.size / long_run, moves))


def _r_hat(values: FloatArray) -> float:
    halves = _halves(values)
    within = halves.var(axis=(1, 2)).mean()
    between = halves.mean(axis=(1, 2)).var(ddof=1)
    return float(np.sqrt(1 + between / within)) if within > 0 else np.inf


def diagnose(values: FloatArray) -> FloatArray:
    """Rows of (Monte Carlo error of the mean, effective size, R-hat) by last axis.

    The last two are of normal scores, since a posterior may have no mean. R-hat is the
    larger of those for location and for spread.
    """
    count = values[..., 0].size
    table = special.ndtri((np.arange(count) + 0.5) / count)
    rows = []
    for column in np.moveaxis(values, -1, 0):
        column = np.ascontiguousarray(column)
        _, inverse, ties = np.unique(column, return_inverse=True, return_counts=True)
        middle = np.cumsum(ties) - 1 - ties // 2
        scores = table[middle][inverse].reshape(column.shape)
        error = column.std() / np.sqrt(effective_size(column))
        r_hat = max(_r_hat(scores), _r_hat(np.abs(scores)))
        rows.append((error, effective_size(scores), r_hat))
    return np.array(rows)
