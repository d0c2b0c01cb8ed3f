import csv
import io

import numpy as np
import pytest
from statsmodels.iolib.table import SimpleTable

from sm_spatial.tools.tables import Summary, Table, format_value
from tests.base.toy import Toy, states


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.5, "0.5000"),
        (-1.23456e-7, "-1.235e-07"),
        (3e12, "3.000e+12"),
        (np.int64(7), "7"),
        (np.nan, "n/a"),
    ],
)
def test_small_numbers_are_not_shown_as_zero(value, text):
    assert format_value(value) == text


def test_csv_keeps_text_as_text_and_numbers_as_numbers():
    names = ["L(y, 1)", '"q"', "=1+1", "-x", "@a", "+b"]
    summary = Summary([Table([[name, -1.5] for name in names], ["", "=h"])], ["=note"])
    rows = [row for row in csv.reader(io.StringIO(summary.as_csv())) if row]
    assert [row[0] for row in rows] == [
        "",
        "L(y, 1)",
        '"q"',
        "'=1+1",
        "'-x",
        "'@a",
        "'+b",
        "'=note",
    ]
    assert [row[1] for row in rows[:3]] == ["'=h", "-1.5000", "-1.5000"]


def test_notes_and_titles_are_escaped_too():
    summary = Summary([Table([["[a]~{b}\\", 1]], title="<i>&")])
    summary.add_extra_txt(["5% <b>_"])
    assert r"{[}a{]}\textasciitilde{}\{b\}\textbackslash{} & 1" in summary.as_latex()
    assert r"5\% \textless{}b\textgreater{}\_" in summary.as_latex()
    assert "<caption>&lt;i&gt;&amp;</caption>" in summary.tables[0].as_html()
    assert "<p>5% &lt;b&gt;_</p>" in summary.as_html()


def test_long_and_wide_names_are_whole_and_aligned():
    lines = Summary([Table([["x" * 90, 1], ["東京", 2]])]).as_text().splitlines()
    assert lines[1] == "x" * 90 + "  1"
    assert lines[2] == "東京" + " " * 88 + "2"


def test_edits_to_the_tables_show_in_every_format():
    summary = Toy.from_formula("y ~ q + k", states()).fit().summary()
    summary.tables[1][3][0].data = "out<put"
    summary.tables[1][3][1].data = 1.23456
    summary.tables[1].pop(2)
    summary.tables.append(SimpleTable([[0.25]], ["a<b"], ["row"], title="Mine"))
    for text in (
        summary.as_text(),
        summary.as_html(),
        summary.as_latex(),
        summary.as_csv(),
    ):
        assert "Intercept" not in text
        assert all(part in text for part in ("out", "1.2346", "Mine", "0.25", "row"))
    assert "out&lt;put" in summary.as_html()
    assert "a&lt;b" in summary.as_html()
