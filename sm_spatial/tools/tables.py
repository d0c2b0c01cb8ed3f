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
from statsmodels.iolib import summary2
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
        cells = [*([] if header is None else [header]), *rows]
        super().__init__([list(map(format_value, row)) for row in cells], title=title)
        self.text_columns = tuple(text_columns)
        if header is not None:
            self[0].datatype = "header"

    def _cells(self) -> list[list[str]]:
        """The cells as they are now: users edit, add and drop them."""
        rows = [[format_value(cell.data) for cell in row] for row in self]
        width = max(map(len, rows), default=0)
        return [row + [""] * (width - len(row)) for row in rows]

    @property
    def head(self) -> list[list[str]]:
        """The row of headings, if there is one."""
        return self._cells()[:1] if self and self[0].datatype == "header" else []

    @property
    def body(self) -> list[list[str]]:
        """The other rows."""
        return self._cells()[len(self.head) :]

    @classmethod
    def like(cls, table: SimpleTable) -> "Table":
        """Show any table of statsmodels, with the same escaping."""
        if isinstance(table, cls):
            return table
        formats = table.output_formats["txt"]
        rows = [[c.format(0, "txt", **formats).strip() for c in row] for row in table]
        header = rows.pop(0) if rows and table[0].datatype == "header" else None
        return cls(rows, header, table.title or "")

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
        return [max(map(_width, column)) for column in zip(*self._cells(), strict=True)]

    def natural_width(self) -> int:
        """The fewest characters that show every cell."""
        widths = self._column_widths()
        return max(sum(widths) + 2 * (len(widths) - 1), _width(self.title))

    def as_text(self, width: int = 0) -> str:
        """Plain text, stretched to ``width``."""
        width = max(width, self.natural_width())
        widths = self._column_widths()
        spare = width - sum(widths) - 2 * (len(widths) - 1)
        stretch = [j for j in range(len(widths)) if j not in self.text_columns]
        stretch = stretch or [0][: len(widths)]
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
        lines = [
            '<table class="simpletable" style="border-collapse: collapse; margin-bottom: 1em; '
            'border-top: 2px solid; border-bottom: 2px solid">'
        ]
        if self.title:
            lines.append(f"<caption>{html.escape(self.title)}</caption>")
        n_head = len(self.head)
        for i, row in enumerate(self._cells()):
            cells = []
            for j, cell in enumerate(row):
                left = j in self.text_columns
                tag = "th" if left or i < n_head else "td"
                rule = "; border-bottom: 1px solid" * (i < n_head)
                side = "left" if left else "right"
                style = f'style="text-align: {side}; padding: 0.15em 0.6em{rule}"'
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
        return csv_lines(([[self.title]] if self.title else []) + self._cells())


class Summary(sm_summary.Summary):
    """The tables of a fit, with its notes and warnings below them."""

    def __init__(self, tables: Sequence[Table], notes: Sequence[str] = ()) -> None:
        super().__init__()
        self.tables = list(tables)
        self.extra_txt = "\n".join(notes) or None

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add notes below those already there."""
        self.extra_txt = "\n".join([*self._notes(), *etext])

    def _tables(self) -> list[Table]:
        return [Table.like(table) for table in self.tables]

    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def as_text(self) -> str:
        """Plain text."""
        tables = self._tables()
        width = max([_MIN_WIDTH, *(table.natural_width() for table in tables)])
        rule, text = "=" * width, ""
        for table in tables:
            if text:
                text += f"\n{rule}\n\n" if table.title else "\n"
            text += table.as_text(width)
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
        return "\n".join([table.as_html() for table in self._tables()] + notes)

    def as_latex(self) -> str:
        """LaTeX; it needs the booktabs package."""
        notes = [rf"\noindent {note.translate(_LATEX)}" for note in self._notes()]
        return "\n\n".join(
            [table.as_latex_tabular() for table in self._tables()] + notes
        )

    def as_csv(self) -> str:
        """CSV, with an empty line between tables."""
        notes = csv_lines([note] for note in self._notes())
        return "\n".join([*(table.as_csv() for table in self._tables()), notes])

    def __repr__(self) -> str:
        return self.as_text()


class FrameSummary(summary2.Summary):
    """statsmodels' second kind of summary, whose tables are frames; it prints as ours."""

    @classmethod
    def of(
        cls, summary: Summary, estimates: pd.DataFrame, float_format: str
    ) -> "FrameSummary":
        """Convert a summary, with the estimates as numbers in the second table."""
        top, *others = summary.tables
        new = cls()
        new.add_title(top.title)
        new.add_df(pd.DataFrame(top.body), index=False, header=False)
        new.add_df(estimates, float_format=float_format)
        for table in others:
            # A table of estimates has no title, or has the same rows.
            if table.title and [row[0] for row in table.body] != list(estimates.index):
                new.add_df(pd.DataFrame(table.body, columns=table.head[0]), index=False)
                new.settings[-1]["title"] = table.title
        for note in summary._notes():
            new.add_text(note)
        return new

    def _printable(self) -> Summary:
        tables: list[Table] = []
        for frame, shown in zip(self.tables, self.settings, strict=True):
            cells = frame.map(
                lambda v, f=shown["float_format"]: f % v if isinstance(v, float) else v
            )
            title = shown.get("title", "" if tables else self.title or "")
            if shown["index"]:
                tables.append(Table.from_frame(cells, title))
            else:
                header = list(frame.columns) if shown["header"] else None
                tables.append(
                    Table(cells.to_numpy(), header, title, (0,) if header else (0, 2))
                )
        return Summary(tables, self.extra_txt)

    def as_text(self) -> str:
        """Plain text."""
        return self._printable().as_text()

    def as_html(self) -> str:
        """HTML, as a notebook shows it."""
        return self._printable().as_html()

    def as_latex(self, label: str = "") -> str:
        """LaTeX; it needs the booktabs package."""
        return self._printable().as_latex() + f"\n\\label{{{label}}}" * bool(label)
