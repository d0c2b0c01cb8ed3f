"""The caller's names that a formula uses, kept so that it can be evaluated again."""

import copy
import importlib
import sys
from collections import ChainMap
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import cloudpickle
from patsy import EvalEnvironment

from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import EvalEnv
from sm_spatial.tools.validation import check_int

_PYTHON = "{}.{}".format(*sys.version_info)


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
    try:
        content = cloudpickle.dumps(value, protocol=4)
    except Exception as error:  # Users' objects fail to pickle in any number of ways.
        return "lost", f"it could not be saved ({error})"
    # cloudpickle appears in the stream when it holds bytecode, which only the Python
    # that wrote it can run.
    return (_PYTHON if b"cloudpickle" in content else "pickle"), content


def _unpack(name: str, kind: str, content: Any) -> Any:
    try:
        if kind == "module":
            return importlib.import_module(content)
        if kind in ("pickle", _PYTHON):
            return cloudpickle.loads(content)
        reason = content if kind == "lost" else f"it was saved under Python {kind}"
    except (ImportError, AttributeError) as error:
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

    _unsaved = ("values",)

    def __init__(self) -> None:
        self.values: dict[str, Any] = {}
        self.packed: dict[str, tuple[str, Any]] = {}

    def _restored(self) -> None:
        self.values = {}

    def _before_saving(self) -> None:
        for name in self.values.keys() - self.packed.keys():
            self.packed[name] = _pack(self.values[name])

    def __contains__(self, name: str) -> bool:
        return name in self.values or name in self.packed

    def __getitem__(self, name: str) -> Any:
        if name not in self.values:
            self.values[name] = _unpack(name, *self.packed[name])
        return self.values[name]

    def __setitem__(self, name: str, value: Any) -> None:
        mutable = isinstance(value, list | dict | set) or hasattr(value, "shape")
        keep = isinstance(value, ModuleType) or not mutable
        self.values[name] = value if keep else copy.copy(value)

    def without(self, names: list[str]) -> "Scope":
        """A copy that lacks some names."""
        scope = Scope()
        scope.values = {k: v for k, v in self.values.items() if k not in names}
        scope.packed = {k: v for k, v in self.packed.items() if k not in names}
        return scope
