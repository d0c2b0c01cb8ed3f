"""The posterior over models, by enumeration or by MC3, in short tasks.

A model is a ``mask`` of terms and a filter z. Its ``score`` is the log of its Bayes factor,
from the kernels, plus the log priors of its size and its filter. Enumeration sums exp(score)
over all models, each filter relative to its ``peak`` so that nothing overflows. MC3 (Madigan
and York 1995) counts visits; its second step, between filters, is that of Crespo Cuaresma
and Feldkircher (2009).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sm_spatial.bma.core._rho import RhoWalker
from sm_spatial.bma.core._search import Walker
from sm_spatial.bma.core.space import ModelSpace
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.parallel import Work, map_tasks, progress_bar, spawn_seeds
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import AnyArray, FloatArray, IntArray

N_TOP = 500
N_REPRESENTATIVE = 8192
_TERMS_IN_A_TASK = 16
# A model with a rho takes about 2^3 times the work, so its tasks are shorter.
_RHO_BITS = 3
_MOST_ENUMERATED = 2**22
GOLDEN = 0.6180339887498949


@saveable("bma.models")
@dataclass(frozen=True, eq=False)
class Models:
    """Some models: their terms as rows of 0 and 1, their filters and probabilities."""

    masks: AnyArray
    filters: IntArray
    probs: FloatArray


@saveable("bma.posterior")
@dataclass(frozen=True, eq=False)
class Posterior:
    """Posterior moments on the scale of the model space.

    Attributes
    ----------
    filter_probs : ndarray
    given_filter : ndarray
        For each filter, conditional means: of 1, the shrinkage, the error variance, each
        slope and each term's indicator. Zero for a filter without mass.
    second, sizes : ndarray
        The slopes' second moments, and the distribution of the model size. Under
        parametric filters rho is a last slope, and there is a table given each filter.
    top, top_log_bf
        The best models, and their log Bayes factors.
    representative : Models
        A bounded stand-in for the whole posterior, from which densities are mixed.
    log_evidence : ndarray or None
        For each filter; only enumeration gives it.
    chains : ndarray or None
        For each chain: inclusion probabilities, filter probabilities, and the acceptance
        rates of the two steps.
    pairs : ndarray or None
        The probability that two terms are both in. Version 0.1 did not tally it.
    """

    filter_probs: FloatArray
    given_filter: FloatArray
    second: FloatArray
    sizes: FloatArray
    top: Models
    top_log_bf: FloatArray
    representative: Models
    log_evidence: FloatArray | None = None
    chains: FloatArray | None = None
    pairs: FloatArray | None = None

    @property
    def shrinkage(self) -> FloatArray:
        """E[g / (1 + g)], given each filter."""
        return self.given_filter[:, 1]

    @property
    def error_variance(self) -> FloatArray:
        """The mean of the error variance, given each filter."""
        return self.given_filter[:, 2]

    @property
    def mean_size(self) -> float:
        """The expected number of candidate terms."""
        return float(self.sizes @ np.arange(len(self.sizes)))

    @property
    def slopes(self) -> FloatArray:
        """Mean slopes, given each filter."""
        return self.given_filter[:, 3 : 3 + self.second.shape[-1]]

    @property
    def inclusion(self) -> FloatArray:
        """Inclusion probabilities, given each filter."""
        return self.given_filter[:, 3 + self.second.shape[-1] :]


def walker_on(space: ModelSpace) -> Walker:
    """New scratch space for one task."""
    return Walker(space) if space.dependence is None else RhoWalker(space)


def median_rho(walker: Walker, mask: AnyArray, z: int) -> FloatArray:
    """One model's posterior median of rho, in an array; 0 if it has no rho."""
    if not isinstance(walker, RhoWalker):
        return np.zeros(1)
    return walker.quantiles(mask[None], z, np.ones(1, np.int64), np.full(1, 0.5))


def _extra_bits(space: ModelSpace) -> int:
    return 0 if space.dependence is None else _RHO_BITS


def is_quick_to_enumerate(space: ModelSpace) -> bool:
    """Whether there are up to 2^22 models, or 2^19 under parametric filters."""
    work = len(space.gram) * 2 ** (space.n_candidates + _extra_bits(space))
    return bool(work <= _MOST_ENUMERATED)


def _second_moments(
    space: ModelSpace, sums: FloatArray, masses: FloatArray, shares: FloatArray
) -> FloatArray:
    """Pool the tables by ``shares``, unless each filter has columns of its own."""
    if space.dependence is None:
        return np.tensordot(shares, sums, 1)
    return sums / np.where(masses > 0, masses, 1)[:, None, None]


def _conditional(by_filter: FloatArray) -> FloatArray:
    mass = by_filter[:, :1]
    return by_filter / np.where(mass > 0, mass, 1)


def _log_prior(space: ModelSpace, masks: AnyArray) -> FloatArray:
    return space.log_prior[masks[:, space.n_always :].sum(axis=1, dtype=int)]


def _masks(space: ModelSpace, codes: AnyArray) -> AnyArray:
    """Bit i of a code says whether candidate i is in; the higher bits are the filter."""
    masks = np.ones((len(codes), space.n_terms), np.uint8)
    masks[:, space.n_always :] = codes[:, None] >> np.arange(space.n_candidates) & 1
    return masks


def _best(scores: FloatArray, count: int) -> IntArray:
    cut = np.partition(scores, -count)[-count] if len(scores) > count else -np.inf
    found = np.flatnonzero((scores >= cut) & (scores > -np.inf))
    return found[np.argsort(-scores[found], kind="stable")[:count]]


def _enumerate_task(space: ModelSpace, z: int, code: int, count: int) -> Any:
    return walker_on(space).enumerate(_masks(space, np.array([code]))[0], z, count)


def _represent(probs: FloatArray) -> tuple[IntArray, FloatArray]:
    """The heaviest models at their own mass, and a systematic sample of the others."""
    if np.count_nonzero(probs) <= N_REPRESENTATIVE:
        return np.flatnonzero(probs), probs[probs > 0]
    count = N_REPRESENTATIVE // 2
    heavy = _best(probs, count)
    rest = probs.copy()
    rest[heavy] = 0
    np.cumsum(rest, out=rest)
    # A golden-ratio offset in each stratum cannot lock onto the period of a term's bit.
    strata = np.arange(count)
    points = (strata + (0.5 + strata * GOLDEN) % 1) / count * rest[-1]
    light, hits = np.unique(rest.searchsorted(points), return_counts=True)
    return np.r_[heavy, light], np.r_[probs[heavy], hits * rest[-1] / count]


def enumerate_models(
    space: ModelSpace, filter_prior: FloatArray, work: Work
) -> Posterior:
    """The exact posterior."""
    n_filters = len(space.gram)
    free = space.n_candidates
    require_memory(
        32.0 * n_filters * 2.0 ** min(free, 900),
        f"enumerating {n_filters} x 2^{free} models",
        'use method="mc3"',
    )
    count = min(free, _TERMS_IN_A_TASK - _extra_bits(space))
    tasks = [
        (space, z, code, count)
        for z in range(n_filters)
        for code in range(0, 2**free, 2**count)
    ]
    scores = np.empty((n_filters, 2**free))
    peaks = np.full(n_filters, -np.inf)
    totals: list[Any] = [None] * n_filters
    with progress_bar(scores.size, "models", work.progress) as bar:
        done = map_tasks(_enumerate_task, tasks, work.n_jobs)
        for (_, z, code, _), (part, peak, sums) in zip(tasks, done, strict=True):
            scores[z, code : code + len(part)] = part
            if totals[z] is None:
                totals[z] = sums
                peaks[z] = peak
            elif peak > -np.inf:
                high = max(peak, peaks[z])
                old, new = np.exp(peaks[z] - high), np.exp(peak - high)
                totals[z] = [
                    old * a + new * b for a, b in zip(totals[z], sums, strict=True)
                ]
                peaks[z] = high
            bar.update(len(part))
    tallies, second, sizes, pairs = map(np.array, zip(*totals, strict=True))
    by_filter = np.array([tallies[z, z] for z in range(n_filters)])
    with np.errstate(divide="ignore"):
        log_evidence = peaks + np.log(by_filter[:, 0])
    log_filter_prior = np.log(filter_prior)
    log_total = np.logaddexp.reduce(log_evidence + log_filter_prior)
    shares = np.exp(peaks + log_filter_prior - log_total)
    scores += (log_filter_prior - log_total)[:, None]
    flat = scores.ravel()
    best = _best(flat, N_TOP)
    top = Models(_masks(space, best), best >> free, np.exp(flat[best]))
    log_bf = flat[best] + log_total - log_filter_prior[top.filters]
    chosen, probs = _represent(np.exp(flat, out=flat))
    return Posterior(
        shares * by_filter[:, 0],
        _conditional(by_filter),
        _second_moments(space, second[:, 0], by_filter[:, 0], shares),
        shares @ sizes,
        top,
        log_bf - _log_prior(space, top.masks),
        Models(_masks(space, chosen), chosen >> free, probs),
        log_evidence=log_evidence,
        pairs=np.tensordot(shares, pairs, 1),
    )


def admissible_filters(space: ModelSpace) -> IntArray:
    """The filters under which the smallest model can be fitted."""
    walker = walker_on(space)
    empty = np.zeros(space.n_terms, np.uint8)
    return np.flatnonzero(
        [walker.is_admissible(empty, z) for z in range(len(space.gram))]
    )


def _start(space: ModelSpace, rng: np.random.Generator) -> tuple[AnyArray, int]:
    """A random model with mass, so that chains which agree have come from afar."""
    z = int(rng.choice(admissible_filters(space)))
    walker = walker_on(space)
    mask = np.zeros(space.n_terms, np.uint8)
    size = rng.integers(min(space.n_candidates, space.nobs // 4, 100) + 1)
    for term in space.n_always + rng.permutation(space.n_candidates)[:size]:
        mask[term] = 1
        mask[term] = walker.is_admissible(mask, z)
    return mask, z


def _distinct(
    masks: AnyArray, filters: IntArray, weights: AnyArray
) -> tuple[IntArray, FloatArray]:
    """Where each distinct model first occurs, and its total weight."""
    keys = np.hstack([np.packbits(masks, axis=1), filters[:, None].view(np.uint8)])
    _, first, group = np.unique(
        keys.view(f"V{keys.shape[1]}").ravel(), return_index=True, return_inverse=True
    )
    return first, np.bincount(group, weights).astype(float)


def _top_visited(
    masks: AnyArray, filters: IntArray, scores: FloatArray, visits: AnyArray
) -> list[AnyArray]:
    """The masks, filters, scores and total visits of the best distinct models."""
    first, totals = _distinct(masks, filters, visits)
    best = _best(scores[first], N_TOP)
    return [masks[first[best]], filters[first[best]], scores[first[best]], totals[best]]


def _chain_task(
    space: ModelSpace,
    log_filter_prior: FloatArray,
    state: tuple[AnyArray, int] | None,
    seed: np.random.SeedSequence,
    draws: int,
    kept: IntArray,
    cut: float,
) -> Any:
    """Advance a chain. ``kept`` are draws to return; no model below ``cut`` can be a best one."""
    rng = np.random.default_rng(seed)
    mask, z = _start(space, rng) if state is None else state
    (masks, filters, scores, stays), accepted, sums = walker_on(space).sample(
        mask, z, rng.random((draws, 4)), log_filter_prior
    )
    scores += log_filter_prior[filters]
    # A model's score differs in its last digits from one visit to the next.
    good = scores >= cut - 1e-6
    best = _top_visited(masks[good], filters[good], scores[good], stays[good])
    at = stays.cumsum().searchsorted(kept, side="right")
    state = masks[-1].copy(), int(filters[-1])
    return state, accepted, sums, best, (masks[at], filters[at])


def _segment(space: ModelSpace, states: list[Any], past: int) -> int:
    """So many iterations that Ctrl-C is prompt, and a task's set-up is repaid."""
    most = min(2**24 // space.n_terms, 2**16)
    if space.dependence is None:
        width = min(space.gram.shape[1] - 1, space.nobs)
        return int(max(min(2**31 // (width + 1) ** 2.5, most), 500))
    # The largest models would cost too much to allow for, so go by the present ones.
    widths = [state[0] @ np.diff(space.starts) for state in states if state is not None]
    width = 10 + max(widths, default=0) * space.copies.max()
    return int(max(min(2**26 // width**2.5, most, past), 64))


def sample_models(
    space: ModelSpace,
    filter_prior: FloatArray,
    draws: int,
    burn: int,
    chains: int,
    work: Work,
) -> Posterior:
    """The posterior by visit frequencies. Chains advance together, a segment at a time."""
    log_filter_prior = np.log(filter_prior)
    n_columns = space.gram.shape[1] - 1
    n_moments = n_columns if space.dependence is None else n_columns + 1
    n_tallies = 3 + n_moments + space.n_terms
    require_memory(24.0 * chains * len(space.gram) * n_tallies, f"{chains:,} chains")
    seeds = spawn_seeds(work.rng, chains)
    n_kept = min(draws, max(N_REPRESENTATIVE // chains, 1))
    kept = (np.arange(n_kept) * (draws / n_kept)).astype(np.int64)
    states: list[Any] = [None] * chains
    by_filter = np.zeros((chains, len(space.gram), n_tallies))
    totals: list[Any] = [0, 0, 0]
    accepted = np.zeros((chains, 2))
    best: list[AnyArray] = []
    thinned = []
    cut = -np.inf
    done = -burn  # Iterations of the burn-in count as negative.
    with progress_bar(chains * (burn + draws), "draws", work.progress) as bar:
        while done < draws:
            segment = _segment(space, states, burn + done)
            size = min(segment, -done if done < 0 else draws - done)
            here = kept[(kept >= done) & (kept < done + size)] - done
            floor = np.inf if done < 0 else cut
            tasks = [
                (space, log_filter_prior, state, seed.spawn(1)[0], size, here, floor)
                for state, seed in zip(states, seeds, strict=True)
            ]
            for chain, result in enumerate(map_tasks(_chain_task, tasks, work.n_jobs)):
                states[chain], moves, sums, found, sampled = result
                bar.update(size)
                if done < 0:
                    continue
                by_filter[chain] += sums[0]
                totals = [a + b for a, b in zip(totals, sums[1:], strict=True)]
                accepted[chain] += moves
                if here.size:
                    thinned.append(sampled)
                if best:
                    found = _top_visited(
                        *map(np.concatenate, zip(best, found, strict=True))
                    )
                best = found
                if len(best[2]) == N_TOP:
                    cut = best[2][-1]
            done += size
    total = chains * draws
    masks, filters = map(np.concatenate, zip(*thinned, strict=True))
    first, hits = _distinct(masks, filters, np.ones(len(masks)))
    top_masks, top_filters, top_scores, top_visits = best
    top = Models(top_masks, top_filters, top_visits / total)
    inclusion = by_filter[:, :, 3 + n_moments :].sum(axis=1)
    second, sizes, pairs = totals
    visits = by_filter[:, :, 0].sum(axis=0)
    return Posterior(
        visits / total,
        _conditional(by_filter.sum(axis=0)),
        _second_moments(space, second, visits, np.array([1 / total])),
        sizes / total,
        top,
        top_scores - _log_prior(space, top.masks) - log_filter_prior[top.filters],
        Models(masks[first], filters[first], hits / len(masks)),
        chains=np.hstack([inclusion, by_filter[:, :, 0], accepted]) / draws,
        pairs=pairs / total,
    )
