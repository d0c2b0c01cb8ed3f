"""The caller's names that a formula uses, kept so that it can be evaluated again."""

import copy
import importlib
import io
import math
import pickle
import sys
from collections import ChainMap
from collections.abc import Collection, Mapping
from contextlib import suppress
from datetime import date
from numbers import Number
from types import CodeType, ModuleType
from typing import Any, ClassVar

import cloudpickle
import pandas as pd
from patsy import EvalEnvironment

from sm_spatial.tools.records import decode, encode, saveable
from sm_spatial.tools.typing import EvalEnv
from sm_spatial.tools.validation import check_int

_PYTHON = "{}.{}".format(*sys.version_info)
_PANDAS_LISTS = pd.Index | pd.api.extensions.ExtensionArray


def capture_namespace(eval_env: EvalEnv, depth: int) -> Mapping[str, Any]:
    """The names that a formula may see; the user's frame is ``depth`` above our caller.

    As in statsmodels, 1 is the frame that called ``from_formula``, 2 its caller, and -1
    is empty.
    """
    if isinstance(eval_env, EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, Mapping):
        return eval_env
    levels = 1 if eval_env is None else check_int(eval_env, "eval_env", -1)
    if levels == -1:
        return {}
    try:
        frame = sys._getframe(depth + max(levels, 1))
    except ValueError:
        raise ValueError(f"eval_env={eval_env} is deeper than the call stack") from None
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def _pack(value: Any) -> tuple[str, Any]:
    """Describe a value as (how to rebuild it, from what)."""
    if isinstance(value, ModuleType):
        return "module", value.__name__
    if type(value) in (pd.DataFrame, pd.Series) or isinstance(value, _PANDAS_LISTS):
        # A pandas pickle may not open under another version of pandas.
        with suppress(TypeError):
            return "plain", pickle.dumps(encode(value), protocol=4)
    try:
        content = cloudpickle.dumps(value, protocol=4)
    except Exception as error:  # Users' objects fail to pickle in any number of ways.
        return "lost", f"it could not be saved ({error})"
    # cloudpickle appears in the stream when it holds bytecode, which only the Python
    # that wrote it can run.
    return (_PYTHON if b"cloudpickle" in content else "pickle"), content


class _DataFinder(cloudpickle.Pickler):
    """Looks through all that saving a value would write, for anything long."""

    def __init__(self, length: int) -> None:
        super().__init__(io.BytesIO(), protocol=4)
        self.length, self.found = length, False

    def persistent_id(self, obj: Any) -> str | None:
        if isinstance(obj, CodeType | ModuleType):
            return "code"
        if not isinstance(obj, type) and isinstance(getattr(obj, "shape", 0), tuple):
            self.found |= math.prod(obj.shape) >= self.length
        elif isinstance(obj, Mapping):
            # cloudpickle describes a function by dicts of its special attributes.
            self.found |= sum(not str(k).startswith("_") for k in obj) >= self.length
        elif isinstance(obj, tuple):
            # Pickle's own argument lists are tuples too, but hold more than values.
            values = all(isinstance(v, Number | str | tuple | date) for v in obj)
            self.found |= values and len(obj) >= self.length
        elif isinstance(obj, Collection) and not isinstance(obj, str | bytes | range):
            self.found |= len(obj) >= self.length
        return "data" if self.found else None


def _holds_data(value: Any, length: int) -> bool:
    finder = _DataFinder(length)
    # What cannot be pickled is never written.
    with suppress(Exception):
        finder.dump(value)
    return finder.found


def _unpack(name: str, kind: str, content: Any) -> Any:
    try:
        if kind == "module":
            return importlib.import_module(content)
        if kind == "plain":
            return decode(pickle.loads(content))
        if kind in ("pickle", _PYTHON):
            return cloudpickle.loads(content)
        reason = content if kind == "lost" else f"it was saved under Python {kind}"
    except Exception as error:  # Another environment can break a pickle in any way.
        reason = f"it cannot be loaded ({error})"
    raise ValueError(
        f"the formula needs {name!r}, but {reason}; pass it with "
        f"sm_spatial.load(path, namespace={{{name!r}: ...}})"
    )


@saveable("scope")
class Scope:
    """Values by name, each saved on its own and loaded on first use.

    So a function that cannot be restored costs only the evaluation of new data.
    """

    _stored: ClassVar[dict[str, str]] = {"packed": "packed"}

    def __init__(self) -> None:
        self.values: dict[str, Any] = {}
        self._packed: dict[str, tuple[str, Any]] = {}

    def _restored(self) -> None:
        self.values, self._packed = {}, vars(self).pop("packed")

    @property
    def packed(self) -> dict[str, tuple[str, Any]]:
        """Every value in its saved form."""
        for name in sorted(self.values.keys() - self._packed.keys()):
            self._packed[name] = _pack(self.values[name])
        return self._packed

    @property
    def names(self) -> set[str]:
        """Those of the values, loaded or not."""
        return self.values.keys() | self._packed.keys()

    def __contains__(self, name: str) -> bool:
        return name in self.values or name in self._packed

    def __getitem__(self, name: str) -> Any:
        if name not in self.values:
            self.values[name] = _unpack(name, *self._packed[name])
        return self.values[name]

    def __setitem__(self, name: str, value: Any) -> None:
        mutable = isinstance(value, list | dict | set) or hasattr(value, "shape")
        keep = isinstance(value, ModuleType) or not mutable
        self.values[name] = value if keep else copy.copy(value)

    def update(self, values: Mapping[str, Any]) -> None:
        """Put values in the place of those held or saved."""
        for name, value in values.items():
            self.values[name] = value
            self._packed.pop(name, None)

    def without_long_doubles(self) -> "Scope":
        """A copy without the state that older files kept of ``center`` and its like.

        Another processor misreads it, so it is better learned again from the fitted rows.
        """
        scope = Scope()
        scope.values, scope._packed = dict(self.values), dict(self._packed)
        for name, (kind, content) in self._packed.items():
            if name.endswith(")") and kind == "pickle" and b"f16" in content:
                scope.values.pop(name, None)
                del scope._packed[name]
        return scope

    def without_data(self, length: int, settings: Collection[str]) -> "Scope":
        """A copy without the values that hold ``length`` items or more, at any depth.

        ``settings`` names those that are known to be no observations.
        """
        scope = Scope()
        scope.values, scope._packed = dict(self.values), dict(self._packed)
        for name in self.names - set(settings):
            try:
                drop = _holds_data(self[name], length)
            except ValueError:
                # It cannot be opened here, so it cannot be shown to be harmless.
                drop = self._packed[name][0] not in ("lost", "module")
            if drop:
                scope.values.pop(name, None)
                scope._packed[name] = (
                    "lost",
                    "it held data, which remove_data() removed",
                )
        return scope
