"""Run every example, and every Python block of the README, the docs and the docstrings."""

import doctest
import importlib
import pkgutil
import re
import runpy
import zipfile

import pytest
from matplotlib import pyplot

import sm_spatial
from tests.pages import BLOCK, run
from tests.support import NUMBER, ROOT, quiet, same_figure

FIRST_READ = ("quickstart", "tutorial")
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if BLOCK.search(page.read_text(encoding="utf-8"))
]
EXAMPLES = [
    pytest.param(script, marks=() if script.stem in FIRST_READ else pytest.mark.slow)
    for script in sorted((ROOT / "docs" / "examples").glob("*.py"))
]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def words(text):
    """What is left without the decimals, the rules and the spacing."""
    return re.sub(r"[-=]{4,}", "", NUMBER.sub("#", text)).split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_code_blocks_print_what_the_page_shows(page):
    for block, printed in run(page):
        if (shown := block[2]) is not None:
            assert words(printed) == words(shown)
            for now, then in zip(*map(NUMBER.findall, (printed, shown)), strict=True):
                assert same_figure(now, then, 1e-3)


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.name)
def test_examples(script, tmp_path, capsys):
    pyplot.close("all")
    with quiet():
        runpy.run_path(str(script), run_name="__main__")
    assert "No. observations" in capsys.readouterr().out

    assert script.stem == "quickstart" or pyplot.get_fignums()


@pytest.mark.slow
def test_docstrings():
    modules = pkgutil.walk_packages(sm_spatial.__path__, "sm_spatial.")
    outcomes = [
        doctest.testmod(importlib.import_module(module.name)) for module in modules
    ]
    assert sum(outcome.attempted for outcome in outcomes) > 0
    assert sum(outcome.failed for outcome in outcomes) == 0


def test_the_table_for_the_paper_holds_estimates_and_tests(tmp_path):
    names = {}
    for block in list(BLOCK.finditer((ROOT / "docs/results.md").read_text("utf-8")))[
        :2
    ]:
        exec(block[1], names)
    with zipfile.ZipFile(tmp_path / "table.docx") as document:
        word = document.read("word/document.xml").decode()
    res = names["res"]
    estimates = [
        names["within"].params["q"],
        res.params["q"],
        *res.effects("short").estimate,
    ]
    figures = [f"{estimate:.3f}" for estimate in estimates]
    figures += [f"{res.max_root:.2f}", "indirect effect of q"]
    rows = names["table"].df.droplevel(0)
    assert (rows.loc[["State effects", "Year effects"]] == "yes").all(axis=None)
    assert not {"state", "year"} & set(rows.index)
    for text in (word, (tmp_path / "table.tex").read_text()):
        assert [figure for figure in figures if figure not in text] == []
