"""The saved-results file: a pickle of one call, ``sm_spatial.restore(version, state)``.

The state is the pickled plain record with its SHA-256 digest. A user's subclass and added
attributes follow the call, as the ordinary state of a pickle.
"""

import hashlib
import io
import os
import pickle
import shutil
import stat
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, TypeAlias

from sm_spatial.tools import records
from sm_spatial.tools.migrations import MIGRATIONS

FORMAT_VERSION = 3

File: TypeAlias = str | os.PathLike[str] | IO[bytes]


class _Refused(ValueError):
    """A file that is ours, and that cannot be opened for a known cause."""


def _checksum(version: int, content: bytes) -> str:
    return f"{version}:{hashlib.sha256(content).hexdigest()}"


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
        raise _Refused(
            f"this file has format version {version}, and this sm_spatial reads up to "
            f"{FORMAT_VERSION}; upgrade sm_spatial"
        )
    if version != 1 or "type" not in state:
        if state.get("checksum") != _checksum(version, state.get("content", b"")):
            raise _Refused("this file is damaged: it does not match its checksum")
        state = pickle.loads(state["content"])
    for step in range(version, FORMAT_VERSION):
        if step in MIGRATIONS:
            state = MIGRATIONS[step](state)
    return records.decode(state)


# Files name the function by its public path, so this module is free to move.
restore.__module__ = "sm_spatial"


class Versioned:
    """Mixin that sends pickle, ``copy`` and ``save`` through the versioned format."""

    def __reduce__(self) -> tuple[Any, ...]:
        content = pickle.dumps(records.encode(self), protocol=4)
        state = {"content": content, "checksum": _checksum(FORMAT_VERSION, content)}
        additions = {}
        for path, part in _public_parts(self).items():
            subclass = None if type(part) is records.saved_class(part) else type(part)
            if (added := records.added_attributes(part)) or subclass:
                additions[path] = subclass, added
        return restore, (FORMAT_VERSION, state), additions or None

    def __setstate__(self, additions: dict[str, tuple[Any, dict[str, Any]]]) -> None:
        parts = _public_parts(self)
        for path, (subclass, added) in additions.items():
            if subclass is not None:
                object.__setattr__(parts[path], "__class__", subclass)
            vars(parts[path]).update(added)


def _public_parts(obj: Versioned, path: str = "") -> dict[str, Versioned]:
    """An object, its results and their model, by the fields that lead to each."""
    parts = {path: obj}
    for field, name in records.stored_names(records.saved_class(obj)).items():
        if isinstance(inner := vars(obj).get(name), Versioned):
            parts |= _public_parts(inner, f"{path}/{field}")
    return parts


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of ``path`` only once it is whole."""
    target = Path(path)
    if target.exists() and not target.is_file():
        # A pipe or a device has no content to protect, and must stay what it is.
        with target.open("wb") as file:
            yield file
        return
    target = target.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: no folder {target.parent}")
    # Renaming needs no right to the file itself, and the superuser has every right.
    writable = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
    if target.exists() and not (
        target.stat().st_mode & writable and os.access(target, os.W_OK)
    ):
        raise PermissionError(f"cannot write {path}: the file is write-protected")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        if error.filename == str(draft):
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        if draft.exists():
            draft.unlink()


def save(obj: Any, fname: File) -> None:
    """Write an object to a path or an open binary file."""
    content = pickle.dumps(obj, protocol=4)
    if isinstance(fname, str | os.PathLike):
        with replacing(fname) as file:
            file.write(content)
    else:
        fname.write(content)


class _Reader(pickle.Unpickler):
    """Notes whether a pickle holds anything of ours."""

    is_ours = False

    def find_class(self, module: str, name: str) -> Any:
        self.is_ours |= (module, name) == ("sm_spatial", "restore")
        try:
            return super().find_class(module, name)
        except (ImportError, AttributeError) as error:
            if not self.is_ours:
                raise
            raise _Refused(
                f"this file needs {module}.{name}, a subclass or an added attribute that "
                "was saved with it; define or import that first"
            ) from error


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
        Functions and values that the formula uses, by name, in place of the saved ones.
        Only needed to evaluate new data when one of your own could not be saved, was
        saved under another version of Python, or held data that ``remove_data`` removed.

    Returns
    -------
    results
        As they were saved.
    """
    is_path = isinstance(fname, str | os.PathLike)
    reader = _Reader(io.BytesIO(Path(fname).read_bytes()) if is_path else fname)  # type: ignore[arg-type]
    try:
        results = reader.load()
    except _Refused:
        raise
    except Exception as error:  # Bytes that are no pickle fail in any number of ways.
        if not reader.is_ours:
            raise ValueError(f"{fname} is cut short or is not saved results") from error
        raise ValueError(f"{fname} is cut short or damaged") from error
    if not reader.is_ours:
        raise ValueError(
            f"{fname} is not saved results: it holds a {type(results).__name__}"
        )
    if namespace:
        getattr(results, "model", results)._spec.design.scope.update(namespace)
    return results
