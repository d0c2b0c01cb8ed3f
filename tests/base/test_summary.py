import csv
import io

import numpy as np
import pytest

from sm_spatial.tools.tables import Summary, Table, format_value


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
