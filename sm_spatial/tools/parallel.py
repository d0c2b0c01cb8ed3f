"""Seeded work in fixed chunks, so that no result depends on who runs which chunk."""

import sys
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from tqdm import tqdm

from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import Seed
from sm_spatial.tools.validation import check_bool, check_int

T = TypeVar("T")

PATIENCE = 3.0  # Seconds before a bar appears unasked.


def as_generator(rng: Seed) -> np.random.Generator:
    """A generator from any seed. One that is passed in is used, and so advances."""
    if isinstance(rng, np.random.RandomState):
        return np.random.default_rng(int.from_bytes(rng.bytes(32), "little"))
    if isinstance(rng, np.random.Generator | np.random.SeedSequence | None):
        return np.random.default_rng(rng)
    return np.random.default_rng(check_int(rng, "rng"))


class Root(NamedTuple):
    """A seed that has been drawn, so that the same chunks can be run again."""

    entropy: int

    @classmethod
    def draw(cls, rng: Seed) -> "Root":
        """A generator advances; any other seed is unchanged."""
        return cls(int.from_bytes(as_generator(rng).bytes(32), "little"))


class Work(NamedTuple):
    """How to run random work: the ``rng``, ``n_jobs`` and ``progress`` of a public call."""

    rng: Seed | Root
    n_jobs: int | None = 1
    progress: bool | None = False

    def chunks(
        self,
        function: Callable[..., T],
        total: int,
        chunk_size: int,
        args: tuple[Any, ...] = (),
        *,
        label: str,
    ) -> Iterator[T]:
        """See :func:`map_chunks`."""
        options = self._asdict()
        return map_chunks(function, total, chunk_size, args, label=label, **options)


def _root_seed(rng: Seed | Root) -> np.random.SeedSequence:
    root = rng if isinstance(rng, Root) else Root.draw(rng)
    return np.random.SeedSequence(root.entropy)


def spawn_seeds(rng: Seed | Root, count: int) -> list[np.random.SeedSequence]:
    """Derive independent seeds. A generator advances; any other seed is unchanged."""
    require_memory(500.0 * count, f"seeding {count:,} streams of random numbers")
    return _root_seed(rng).spawn(count)


def check_reps(reps: Any) -> int:
    """Return a number of bootstrap draws, unless their results would not fit in memory."""
    reps = check_int(reps, "reps", 1)
    require_memory(160.0 * reps, f"a bootstrap of {reps:,} draws", "lower reps")
    return int(reps)


def progress_bar(total: int, label: str, progress: bool | None) -> tqdm:
    """A bar on standard error, or a silent one. None shows it once the work proves long."""
    if progress is not None:
        return tqdm(
            total=total, desc=label, disable=not check_bool(progress, "progress")
        )
    # A batch job's log should not fill with bars that nobody asked for.
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    return tqdm(total=total, desc=label, disable=not watched, delay=PATIENCE)


def map_tasks(
    function: Callable[..., T], tasks: Iterable[tuple[Any, ...]], n_jobs: int | None
) -> Iterator[T]:
    """Yield ``function(*task)`` for each task, in order, from the active backend.

    A task must not change its arguments: a cluster may run it twice.
    """
    if n_jobs is not None and check_int(n_jobs, "n_jobs", -sys.maxsize) == 0:
        raise ValueError("n_jobs must be positive, or -1 for all cores; got 0")
    calls = (delayed(function)(*task) for task in tasks)
    try:
        # Naming a backend would override the user's parallel_config, Dask included.
        parallel = Parallel(n_jobs=n_jobs, prefer="threads", return_as="generator")
    except ValueError:
        return _in_batches(calls, n_jobs)
    return parallel(calls)


def _in_batches(calls: Iterator[Any], n_jobs: int | None) -> Iterator[Any]:
    """For backends, such as multiprocessing, that return only whole lists."""
    with Parallel(n_jobs=n_jobs, prefer="threads") as parallel:
        while batch := list(islice(calls, 8 * effective_n_jobs(n_jobs))):
            yield from parallel(batch)


def _run_chunk(
    function: Callable[..., T],
    size: int,
    seed: np.random.SeedSequence,
    args: tuple[Any, ...],
) -> T:
    return function(size, np.random.default_rng(seed), *args)


def map_chunks(
    function: Callable[..., T],
    total: int,
    chunk_size: int,
    args: tuple[Any, ...] = (),
    *,
    rng: Seed | Root,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> Iterator[T]:
    """Yield ``function(size, generator, *args)`` over chunks that add up to ``total``.

    ``chunk_size`` may depend on the problem but never on ``n_jobs``. Keep a chunk well
    under a second: Ctrl-C is heard between chunks.
    """
    root, starts = _root_seed(rng), range(0, total, chunk_size)
    tasks = (
        (function, min(chunk_size, total - done), root.spawn(1)[0], args)
        for done in starts
    )
    with progress_bar(total, label, progress) as bar:
        for result, done in zip(
            map_tasks(_run_chunk, tasks, n_jobs), starts, strict=True
        ):
            bar.update(min(chunk_size, total - done))
            yield result
