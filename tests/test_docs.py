"""Run every example, and every Python block of the README, the docs and the docstrings."""

import doctest
import importlib
import pkgutil
import re
import runpy

import pytest

import sm_spatial
from tests.support import ROOT, quiet

BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if BLOCK.search(page.read_text(encoding="utf-8"))
]
EXAMPLES = sorted((ROOT / "docs" / "examples").glob("*.py"))


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks(page):
    text, names = page.read_text(encoding="utf-8"), {}
    with quiet():
        for block in BLOCK.finditer(text):
            padding = "\n" * text.count("\n", 0, block.start(1))
            exec(compile(padding + block[1], str(page), "exec"), names)
    assert "sms" in names


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.name)
def test_examples(script, tmp_path, capsys):
    with quiet():
        runpy.run_path(str(script), run_name="__main__")
    assert "No. observations" in capsys.readouterr().out
    assert script.stem == "quickstart" or list(tmp_path.glob("*.png"))


def test_docstrings():
    modules = pkgutil.walk_packages(sm_spatial.__path__, "sm_spatial.")
    outcomes = [
        doctest.testmod(importlib.import_module(module.name)) for module in modules
    ]
    assert sum(outcome.attempted for outcome in outcomes) > 0
    assert sum(outcome.failed for outcome in outcomes) == 0
