"""Summary tables as text, HTML, LaTeX and CSV, with users' names kept as text."""

import csv
import html
import io
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary as sm_summary
from statsmodels.iolib.table import SimpleTable

_MIN_WIDTH = 78
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*(e[-+]?\d+)?|inf)")
_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # At the start of a row, LaTeX would read these as an argument of the line break.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)


def format_value(value: Any) -> str:
    """Spell a cell: four decimals, or four significant digits outside that range."""
    if value is None:
        return ""
    if isinstance(value, Integral | np.bool_) or not isinstance(value, Real):
        return " ".join(str(value).removesuffix(" 00:00:00").splitlines())
    number = float(value)
    if np.isnan(number):
        return "n/a"
    return (
        f"{number:.4f}" if number == 0 or 1e-3 <= abs(number) < 1e7 else f"{number:.3e}"
    )


def format_fixed(value: float, decimals: int = 3) -> str:
    """Spell a test statistic or a probability."""
    return "n/a" if np.isnan(value) else f"{value:.{decimals}f}"


def interval_labels(alpha: float) -> list[str]:
    """Headers of an interval's two columns, as statsmodels writes them."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + wide - sum(bool(unicodedata.combining(char)) for char in text)


def csv_lines(rows: Iterable[Sequence[str]]) -> str:
    """Quoted CSV in which text stays text."""

    def as_text(cell: str) -> str:
        # A spreadsheet would run these as formulas.
        risky = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith("\t")
        return "'" + cell if risky and not _NUMBER.fullmatch(cell) else cell

    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([map(as_text, row) for row in rows])
    return out.getvalue()


class Table(SimpleTable):
    """One table of a summary. Nothing is truncated, and every format is escaped.

    Parameters
    ----------
    rows : sequence of sequences
        Cells; numbers go through :func:`format_value`.
    header : sequence of str, optional
    title : str
    text_columns : sequence of int
        The columns that are aligned left.
    """

    def __init__(
        self,
        rows: Iterable[Sequence[Any]],
        header: Sequence[Any] | None = None,
        title: str = "",
        text_columns: Sequence[int] = (0,),
    ) -> None:
        self.head = [] if header is None else [[format_value(cell) for cell in header]]
        self.body = [[format_value(cell) for cell in row] for row in rows]
        self.text_columns = tuple(text_columns)
        super().__init__(self.head + self.body, title=title)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, title: str = "") -> "Table":
        """Show a frame, with its index in the first columns."""
        depth = frame.index.nlevels
        rows = [
            [*map(str, label if depth > 1 else [label]), *cells]
            for label, *cells in frame.itertuples(name=None)
        ]
        return cls(rows, [*[""] * depth, *frame.columns], title, range(depth))

    @classmethod
    def from_facts(cls, facts: Mapping[str, Any], title: str = "") -> "Table":
        """Show labelled values in two columns, the first half on the left."""
        pairs = [[f"{label}:", value] for label, value in facts.items()]
        half = (len(pairs) + 1) // 2
        right = [*pairs[half:], ["", ""]]
        rows = [pairs[i] + right[i] for i in range(half)]
        return cls(rows, None, title, (0, 2))

    def _column_widths(self) -> list[int]:
        return [
            max(map(_width, column))
            for column in zip(*self.head, *self.body, strict=True)
        ]

    def natural_width(self) -> int:
        """The fewest characters that show every cell."""
        widths = self._column_widths()
        return max(sum(widths) + 2 * (len(widths) - 1), _width(self.title))

    def as_text(self, width: int = 0) -> str:
        """Plain text, stretched to ``width``."""
        width = max(width, self.natural_width())
        widths = self._column_widths()
        spare = width - sum(widths) - 2 * (len(widths) - 1)
        stretch = [j for j in range(len(widths)) if j not in self.text_columns] or [0]
        for k, j in enumerate(stretch):
            widths[j] += spare // len(stretch) + (k < spare % len(stretch))

        def line(row: list[str]) -> str:
            pads = [
                " " * (size - _width(cell))
                for cell, size in zip(row, widths, strict=True)
            ]
            return "  ".join(
                cell + pad if j in self.text_columns else pad + cell
                for j, (cell, pad) in enumerate(zip(row, pads, strict=True))
            ).rstrip()

        lines = [self.title.center(width).rstrip()] if self.title else []
        lines.append("=" * width)
        if self.head:
            lines += [line(self.head[0]), "-" * width]
        return "\n".join(lines + [line(row) for row in self.body])

    def as_html(self) -> str:
        """An HTML table."""
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{html.escape(self.title)}</caption>")
        for i, row in enumerate(self.head + self.body):
            cells = []
            for j, cell in enumerate(row):
                left = j in self.text_columns
                tag = "th" if left or i < len(self.head) else "td"
                style = f'style="text-align: {"left" if left else "right"}"'
                cells.append(f"<{tag} {style}>{html.escape(cell)}</{tag}>")
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True) -> str:
        """A LaTeX ``tabular``; it needs the booktabs package."""

        def line(row: list[str]) -> str:
            return " & ".join(cell.translate(_LATEX) for cell in row) + r" \\"

        count = len(self._column_widths())
        align = "".join("l" if j in self.text_columns else "r" for j in range(count))
        lines = [rf"\begin{{tabular}}{{{align}}}"]
        if self.title:
            title = self.title.translate(_LATEX)
            lines.append(rf"\multicolumn{{{count}}}{{c}}{{\textbf{{{title}}}}} \\")
        lines.append(r"\toprule")
        if self.head:
            lines += [line(self.head[0]), r"\midrule"]
        lines += [*map(line, self.body), r"\bottomrule", r"\end{tabular}"]
        return "\n".join(
            [r"\begin{center}", *lines, r"\end{center}"] if center else lines
        )

    def as_csv(self) -> str:
        """Quoted CSV. Text that a spreadsheet would run gets a leading apostrophe."""
        return csv_lines(([[self.title]] if self.title else []) + self.head + self.body)


class Summary(sm_summary.Summary):
    """The tables of a fit, with its notes and warnings below them."""

    def __init__(self, tables: Sequence[Table], notes: Sequence[str] = ()) -> None:
        super().__init__()
        self.tables = list(tables)
        self.extra_txt = "\n".join(notes) or None

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add notes below those already there."""
        self.extra_txt = "\n".join([*self._notes(), *etext])

    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def as_text(self) -> str:
        """Plain text."""
        width = max(_MIN_WIDTH, *(table.natural_width() for table in self.tables))
        rule = "=" * width
        text = self.tables[0].as_text(width)
        for table in self.tables[1:]:
            text += (f"\n{rule}\n\n" if table.title else "\n") + table.as_text(width)
        notes = [
            textwrap.fill(
                note,
                width,
                subsequent_indent="  ",
                break_long_words=False,
                break_on_hyphens=False,
            )
            for note in self._notes()
        ]
        return "\n".join([text, rule, *notes])

    def as_html(self) -> str:
        """HTML, as a notebook shows it."""
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes()]
        return "\n".join([table.as_html() for table in self.tables] + notes)

    def as_latex(self) -> str:
        """LaTeX; it needs the booktabs package."""
        notes = [rf"\noindent {note.translate(_LATEX)}" for note in self._notes()]
        return "\n\n".join([table.as_latex_tabular() for table in self.tables] + notes)

    def as_csv(self) -> str:
        """CSV, with an empty line between tables."""
        notes = csv_lines([note] for note in self._notes())
        return "\n".join([*(table.as_csv() for table in self.tables), notes])

    def __repr__(self) -> str:
        return self.as_text()
