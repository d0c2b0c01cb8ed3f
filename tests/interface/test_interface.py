"""No public name or argument of any release is removed or narrowed.

The attributes of instances are held by the saved files' records.
"""

import json

import pytest

from tests.interface.record import FOLDER, interface, signature

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


# None lets a model see that the option was left unset, and warn. It fits as these do.
UNSET = {
    "time_effects": "False",
    "spacetime_lag": "True",
    "dependence": "'eigenvectors'",
}


def breaks(old, new):
    """The ways in which a call of the old signature could fail or change."""
    by_name = {name: (i, kind, default) for i, (name, kind, default) in enumerate(new)}
    for i, (name, kind, default) in enumerate(old):
        if name not in by_name:
            yield f"{name} is gone"
            continue
        place, new_kind, new_default = by_name.pop(name)
        if kind in POSITIONAL and (place != i or new_kind not in POSITIONAL):
            yield f"{name} has lost its position"
        if new_kind == "POSITIONAL_ONLY" != kind:
            yield f"{name} is no longer a keyword"
        if new_default == "None" and UNSET.get(name) == default:
            continue
        if default is not None and new_default != default:
            yield f"{name} has another default"
    for name, (_, kind, default) in by_name.items():
        if default is None and not kind.startswith("VAR_"):
            yield f"{name} is new and required"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.json")), ids=lambda p: p.stem)
def test_released_programs_keep_working(path):
    released, now = json.loads(path.read_text()), interface()
    assert not released.keys() - now.keys()
    found = {
        name: list(breaks(old, now[name])) for name, old in released.items() if old
    }
    assert not {name: faults for name, faults in found.items() if faults}


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda a, b=1, d=0, *, c=2: 0, None),
        (lambda a, b=1: 0, "c is gone"),
        (lambda a, *, b=1, c=2: 0, "b has lost its position"),
        (lambda a, /, b=1, *, c=2: 0, "a is no longer a keyword"),
        (lambda a, b=3, *, c=2: 0, "b has another default"),
        (lambda a, b=1, *, c=2, d: 0, "d is new and required"),
    ],
)
def test_each_kind_of_narrowing_is_seen(changed, fault):
    found = list(breaks(signature(lambda a, b=1, *, c=2: 0), signature(changed)))
    assert found == ([fault] if fault else [])
