"""Refuse work that would not fit in memory, before it starts."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from sm_spatial.tools.exceptions import TooLargeError

_SHARE = 0.8
_OWN_GROUPS, _GROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _cgroup_limits() -> Iterator[float]:
    """The limits of this process's control groups and their parents, as Slurm sets them."""
    try:
        entries = [line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in entries:
        if not controllers:
            root, name = _GROUP_ROOT, "memory.max"
        elif "memory" in controllers.split(","):
            root, name = _GROUP_ROOT / "memory", "memory.limit_in_bytes"
        else:
            continue
        own = PurePosixPath(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):
                yield float((root / folder / name).read_text())


def _ulimit_room() -> Iterator[float]:
    """What is left under ``ulimit -v`` and ``-d``, which count libraries and stacks too."""
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in (
            (psutil.RLIMIT_AS, used.vms),
            (psutil.RLIMIT_DATA, used.data),
        ):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield max(limit - taken, 0)


def memory_limit() -> tuple[float, str]:
    """The bytes that this process may use, and the words for what sets them."""
    return min(
        [
            (float(psutil.virtual_memory().total), "this machine has"),
            *((size, "this job's cgroup allows") for size in _cgroup_limits()),
            *((size, "ulimit leaves this process") for size in _ulimit_room()),
        ]
    )


def require_memory(n_bytes: float, what: str, advice: str = "") -> None:
    """Refuse work that needs more than 80% of the memory that this process may use."""
    if n_bytes <= 2**26:
        return
    limit, cause = memory_limit()
    if n_bytes > _SHARE * limit:
        raise TooLargeError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB of memory, and {cause} "
            f"{limit / 1e9:,.1f} GB{'; ' + advice if advice else ''}"
        )
