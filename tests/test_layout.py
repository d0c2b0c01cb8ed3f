"""The rules of docs/architecture.md."""

import ast
import inspect
from functools import cache
from graphlib import TopologicalSorter

import pytest

import sm_spatial as sms
from sm_spatial.base.model import SpatialModel
from sm_spatial.tools.saving import FORMAT_VERSION
from tests.saved.write import saved_fields
from tests.support import ROOT

SOURCE = ROOT / "sm_spatial"
MODELS = ("gmm", "bma", "continuous", "cointegration", "car")
LAYERS = ("tools", "linalg", "inputs", "weights", "base", "diagnostics")
RANK = {name: i for i, name in enumerate(LAYERS)} | dict.fromkeys(MODELS, len(LAYERS))
RANK["datasets"] = len(LAYERS) + 1
FILES = {
    ".".join(path.relative_to(SOURCE).with_suffix("").parts): path
    for pattern in ("*/**/*.py", "*/**/*.pyi")
    for path in SOURCE.glob(pattern)
}
MODEL_CLASSES = [
    cls
    for cls in vars(sms).values()
    if inspect.isclass(cls) and issubclass(cls, SpatialModel)
]


@cache
def nodes(module):
    return list(ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))))


@cache
def imports(module):
    """Our modules, and others' top packages, wherever the statement stands."""
    ours, others = set(), set()
    for node in nodes(module):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{module} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                top, _, path = (prefix + alias.name).partition(".")
                parent = path.rpartition(".")[0]
                if top == "sm_spatial":
                    places = (path, parent, f"{parent}.__init__")
                    ours.add(next(name for name in places if name in FILES))
                else:
                    others.add(top)
    return ours, others


def package(module):
    return module.partition(".")[0]


def test_imports_follow_the_tree():
    wrong = [
        (module, other)
        for module in FILES
        for other in imports(module)[0]
        if package(other) != package(module)
        and RANK[package(other)] >= RANK[package(module)]
    ]
    assert not wrong


def test_no_modules_import_each_other():
    graph = {module: imports(module)[0] for module in FILES}
    assert set(TopologicalSorter(graph).static_order()) == set(FILES)


def test_numerics_know_only_arrays():
    cores = [m for m in FILES if m.split(".")[1] == "core" and package(m) in MODELS]
    assert {package(module) for module in cores} == set(MODELS)
    for module in [*cores, *(m for m in FILES if package(m) == "linalg")]:
        ours, others = imports(module)
        allowed = ("tools.", "linalg.", f"{package(module)}.core.")
        assert not [other for other in ours if not other.startswith(allowed)], module
        assert not others & {"pandas", "patsy"}, module


def test_results_read_records_and_not_the_model():
    for module in (m for m in FILES if package(m) in MODELS):
        if not module.endswith(("model", "__init__", "filter")):
            assert not [m for m in imports(module)[0] if m.endswith("model")], module
        private = [
            node.attr
            for node in nodes(module)
            if isinstance(node, ast.Attribute)
            and node.attr.startswith("_")
            and ast.unparse(node.value).split(".")[-1] == "model"
        ]
        assert not private, module


def test_saved_fields_are_those_of_the_format():
    """To change them, raise FORMAT_VERSION and run python -m tests.saved.write."""
    listed = ROOT / "tests" / "saved" / f"v{FORMAT_VERSION}" / "fields.txt"
    assert saved_fields().splitlines() == listed.read_text().splitlines()


@pytest.mark.parametrize("cls", MODEL_CLASSES)
def test_from_formula_takes_the_constructors_options(cls):
    own = inspect.signature(cls).parameters
    other = inspect.signature(cls.from_formula).parameters
    extra = ("formula", "data", "subset", "eval_env")
    assert list(own.values())[2:] == [p for p in other.values() if p.name not in extra]
    assert "return cls._from_formula(locals())" in inspect.getsource(cls.from_formula)
