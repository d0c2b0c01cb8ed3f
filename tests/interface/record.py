"""The public names and signatures. To record a release: python -m tests.interface.record."""

import dataclasses
import inspect
import json
from pathlib import Path

import sm_spatial as sms

FOLDER = Path(__file__).parent
MODULES = (sms, sms.formula, sms.datasets, sms.diagnostics)


def signature(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def _is_ours(cls, name):
    owner = next(base for base in cls.__mro__ if name in vars(base))
    return owner.__module__.startswith("sm_spatial")


def _members(cls):
    for name in dir(cls):
        if (name[0] != "_" or name == "__call__") and _is_ours(cls, name):
            value = getattr(cls, name)
            yield name, signature(value) if callable(value) else None
    if dataclasses.is_dataclass(cls):
        yield from ((f.name, None) for f in dataclasses.fields(cls) if f.name[0] != "_")


def interface():
    """Each public name, with its arguments if it is a call that users make."""
    found = {}
    for module in MODULES:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = None
            if inspect.isclass(value) and issubclass(value, BaseException):
                parents = [c for c in value.__mro__[1:] if c is not object]
                found |= {f"{path} is a {c.__name__}": None for c in parents}
                continue
            if inspect.isclass(value):
                found |= {f"{path}.{k}": v for k, v in _members(value)}
            # Results come from fit; their constructors take private records.
            if callable(value) and not name.endswith("Results"):
                found[path] = signature(value)
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in interface().items()]
    with (FOLDER / f"{sms.__version__}.json").open("x") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
