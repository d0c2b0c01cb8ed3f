"""The saved-results file: a pickle of one call, ``sm_spatial.restore(version, state)``."""

import os
import pickle
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from sm_spatial.tools.records import decode, encode

FORMAT_VERSION = 1

# MIGRATIONS[v] rewrites a state of version v as one of version v + 1.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {}


def restore(version: int, state: Any) -> Any:
    """Rebuild a saved object. Pickle calls this; use :func:`load` instead.

    Parameters
    ----------
    version : int
        The format version that ``state`` was written in.
    state : dict
        Plain containers and arrays.

    Returns
    -------
    object
        The results, model or weights.
    """
    if version > FORMAT_VERSION:
        raise ValueError(
            f"this file has format version {version}, and this sm_spatial reads up to "
            f"{FORMAT_VERSION}; upgrade sm_spatial"
        )
    for step in range(version, FORMAT_VERSION):
        state = MIGRATIONS[step](state)
    return decode(state)


# Files name the function by its public path, so this module is free to move.
restore.__module__ = "sm_spatial"


class Versioned:
    """Mixin that sends pickle, ``copy`` and ``save`` through the versioned format."""

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (FORMAT_VERSION, encode(self))


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of ``path`` only once it is whole."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: no folder {target.parent}")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def save(obj: Any, fname: str | os.PathLike[str] | IO[bytes]) -> None:
    """Write an object to a path or an open binary file."""
    content = pickle.dumps(obj, protocol=4)
    if isinstance(fname, str | os.PathLike):
        with replacing(fname) as file:
            file.write(content)
    else:
        fname.write(content)


def load(
    fname: str | os.PathLike[str] | IO[bytes],
    *,
    namespace: Mapping[str, Any] | None = None,
) -> Any:
    """Open saved results.

    The file is a pickle, and loading one can run code: open only files that you trust.
    ``statsmodels.api.load`` and ``pickle.load`` open it too.

    Parameters
    ----------
    fname : path or binary file
        What ``results.save`` wrote.
    namespace : mapping, optional
        Functions that the formula calls, by name, in place of the saved ones. Only
        needed to evaluate new data when a function of your own was saved under another
        version of Python, or could not be saved.

    Returns
    -------
    results
        As they were saved.
    """
    try:
        if isinstance(fname, str | os.PathLike):
            results = pickle.loads(Path(fname).read_bytes())
        else:
            results = pickle.load(fname)
    except (pickle.UnpicklingError, EOFError) as error:
        raise ValueError(f"{fname} is cut short or is not saved results") from error
    if namespace:
        results.model._design.scope.values.update(namespace)
    return results
