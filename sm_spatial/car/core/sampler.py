"""The Bayesian adaptive independence sampler (BAIS), and random-walk Metropolis.

BAIS is due to Keith, Kroese and Sofronov (2008), and is written here from its account
in Tani and Manuguerra (2013). The chains of an ensemble are read as a normal sample;
a mean and a covariance are drawn from their posterior, and give every chain a proposal.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from sm_spatial.car.core._sweep import accept
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.parallel import map_tasks, progress_bar, spawn_seeds
from sm_spatial.tools.typing import BoolArray, FloatArray, Seed

# Sweeps between reports of progress. It fixes the seeds, so it never varies.
SEGMENT = 50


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
    records, moves = np.empty((schedule.chains, sweeps, state.records.shape[1])), 0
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
    target: Target, schedule: Schedule, rng: Seed, n_jobs: int | None, progress: bool
) -> Run:
    """Run independent ensembles, and keep what follows the burn-in."""
    segments = [
        (min(SEGMENT, total - done), keep)
        for total, keep in ((schedule.burn, False), (schedule.draws, True))
        for done in range(0, total, SEGMENT)
    ]
    seeds = iter(spawn_seeds(rng, len(segments) * schedule.ensembles))
    states: list[Ensemble | None] = [None] * schedule.ensembles
    kept, moves = [], 0
    with progress_bar(schedule.burn + schedule.draws, "Sweeps", progress) as bar:
        for sweeps, keep in segments:
            tasks = [(target, schedule, s, sweeps, next(seeds)) for s in states]
            done = list(map_tasks(_advance, tasks, n_jobs))
            states = [state for state, _, _ in done]
            if keep:
                kept.append(np.array([records for _, records, _ in done]))
                moves += sum(count for _, _, count in done)
            bar.update(sweeps)
    records = np.concatenate(kept, axis=2)
    return Run(records, moves / records[..., 0].size)
