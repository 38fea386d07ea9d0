"""Subclasses of statsmodels' `SimpleTable` and `Summary` that escape every cell in every output format.

statsmodels writes cells into HTML, LaTeX and CSV unescaped, and column names come from the user. So these subclasses
write each format themselves. Importing this module imports statsmodels, which is slow.
"""

import html
import re
import textwrap
from collections.abc import Sequence
from itertools import takewhile
from numbers import Real
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from selective._checks import check_string
from selective._reporting.formatting import (
    FormattedNumber,
    compute_display_width,
    escape_control_characters,
    escape_latex,
    escape_markdown,
    format_csv,
)

TEXT_WIDTH = 80
# The spaces between the two halves of a summary's header.
_GUTTER_WIDTH = 3

# Inline, since notebooks strip style sheets; and in the text's own colour, for any theme.
_TABLE_STYLE = (
    "border-collapse:collapse;margin:0 0 0.8em;font-variant-numeric:tabular-nums;color:inherit;"
    "border-top:2px solid currentColor;border-bottom:2px solid currentColor"
)
_CAPTION_STYLE = "caption-side:top;text-align:left;font-weight:bold;color:inherit;padding:0.3em 0"
_CELL_STYLE = "padding:0.15em 0.6em;white-space:pre;border:none"
_HEADER_RULE_STYLE = "border-bottom:1px solid currentColor"

# The rule under a pipe table's header needs this many characters in each column.
_MIN_MARKDOWN_WIDTH = 3

# booktabs' rules, or plain ones in a document that does not load it.
_LATEX_RULES = (
    r"\providecommand{\toprule}{\hline}"
    r"\providecommand{\midrule}{\hline}"
    r"\providecommand{\bottomrule}{\hline}"
)
# Small enough for the text width of a standard article.
_LATEX_PREFIX = r"\begin{center}\footnotesize\setlength{\tabcolsep}{3.5pt}"
# Longer names wrap, or the table would run off the page.
_MAX_LATEX_LABEL_LENGTH = 24
# A table of at most this many columns allows names of twice that length.
_MAX_NARROW_TABLE_COLUMNS = 4
# A dense table of more characters than this is set in a smaller font.
_MAX_LATEX_WIDTH = 90


class _CellGrid:
    """A snapshot of a table's `cells`, whose first `header_count` rows are the header, with the columns' widths."""

    def __init__(self, cells: list[list[str]], header_count: int) -> None:
        self.head = cells[:header_count]
        self.body = cells[header_count:]
        self.escaped_rows = [[escape_control_characters(cell) for cell in row] for row in cells]
        columns = zip(*self.escaped_rows, strict=True)
        self.widths = [max(map(compute_display_width, column)) for column in columns]


def _format_cell(cell: object) -> str:
    """Return the text of `cell`, which is a statsmodels ``Cell`` or any value that the user has assigned."""
    data = getattr(cell, "data", cell)
    if isinstance(data, str):
        return data
    return FormattedNumber(data) if isinstance(data, Real) else str(data)


class TextTable(SimpleTable):
    """A table of text `rows` below any `header` rows.

    `label_columns` are the indices of the columns that name their rows. They are aligned left, and all others right. If
    `is_dense`, cells contain spaces, so columns are set further apart, and the table may exceed a page's text width.
    """

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        header: Sequence[Sequence[str]] = (),
        title: str = "",
        label_columns: Sequence[int] = (0,),
        is_dense: bool = False,
    ) -> None:
        super().__init__([list(row) for row in [*header, *rows]], title=title)
        for row in self[: len(header)]:
            row.datatype = "header"
        self._label_columns = label_columns
        self._is_dense = is_dense

    @property
    def _grid(self) -> _CellGrid:
        """The current cells, since a user may edit them as in any ``SimpleTable``."""
        width = max(map(len, self), default=0)
        cells = [[*map(_format_cell, row), *[""] * (width - len(row))] for row in self]
        header_rows = takewhile(lambda row: getattr(row, "datatype", "") == "header", self)
        return _CellGrid(cells, header_count=len(list(header_rows)))

    @property
    def min_width(self) -> int:
        """The minimum width of the table as plain text, in characters."""
        widths = self._grid.widths
        return sum(widths) + (2 if self._is_dense else 1) * (len(widths) - 1)

    def as_text(self, width: int = TEXT_WIDTH, **_: Any) -> str:
        """Return aligned text, stretched to ``width``. No cell is truncated."""
        grid = self._grid
        width = max(width, self.min_width)
        spaces = self._compute_column_padding(width, grid.widths)
        rows = [self._format_text_row(row, spaces, grid.widths) for row in grid.escaped_rows]
        if grid.head:
            rows.insert(len(grid.head), "-" * width)
        lines = ["=" * width, *rows, "=" * width]
        if self.title:
            lines.insert(0, escape_control_characters(self.title).center(width).rstrip())
        return "\n".join(lines)

    def _compute_column_padding(self, width: int, widths: list[int]) -> list[int]:
        """Return the number of spaces before each column, so that columns of `widths` fill the total `width`."""
        spare_width = width - sum(widths)
        if len(self._label_columns) == 2 and len(widths) == 4:
            # Two label and value pairs read better with a clear gutter between them.
            gutter = min(_GUTTER_WIDTH, spare_width - 2)  # each pair keeps a space of its own
            left_padding = (spare_width - gutter) // 2
            right_padding = spare_width - gutter - left_padding
            return [0, left_padding, gutter, right_padding]
        boundary_count = max(len(widths) - 1, 1)
        padding, remainder = divmod(spare_width, boundary_count)
        return [0] + [padding] * (boundary_count - remainder) + [padding + 1] * remainder

    def _format_text_row(self, row: Sequence[str], spaces: Sequence[int], widths: list[int]) -> str:
        line = ""
        for column, cell in enumerate(row):
            # str.ljust and str.rjust would miscount wide characters.
            padding = " " * (widths[column] - compute_display_width(cell))
            line += " " * spaces[column]
            line += cell + padding if column in self._label_columns else padding + cell
        return line.rstrip()

    def as_html(self, **_: Any) -> str:
        """Return a table that is styled for light and dark pages alike."""
        lines = [f'<table class="simpletable" style="{_TABLE_STYLE}">']
        if self.title:
            title = html.escape(escape_control_characters(self.title))
            lines.append(f'<caption style="{_CAPTION_STYLE}">{title}</caption>')
        grid = self._grid
        for row, texts in enumerate(grid.escaped_rows):
            cells = (self._format_html_cell(text, row, column, len(grid.head)) for column, text in enumerate(texts))
            lines.append(f'<tr style="background:none">{"".join(cells)}</tr>')
        lines.append("</table>")
        return "\n".join(lines)

    def _format_html_cell(self, text: str, row: int, column: int, header_count: int) -> str:
        in_header = row < header_count
        is_label = column in self._label_columns
        tag = "th" if in_header or is_label else "td"
        alignment = "left" if is_label else "right"
        weight = "bold" if in_header else "normal"
        style = f"{_CELL_STYLE};text-align:{alignment};font-weight:{weight}"
        if row == header_count - 1:
            style += f";{_HEADER_RULE_STYLE}"
        return f'<{tag} style="{style}">{html.escape(text)}</{tag}>'

    def as_markdown(self) -> str:
        """Return a pipe table. That has exactly one header row, so several are joined."""
        grid = self._grid
        if grid.head:
            head = [" ".join(filter(None, cells)) for cells in zip(*grid.head, strict=True)]
        else:
            head = [""] * len(grid.widths)
        rows = [[escape_markdown(cell) for cell in row] for row in [head, *grid.body]]

        padded_columns = []
        for column, cells in enumerate(zip(*rows, strict=True)):
            width = max(_MIN_MARKDOWN_WIDTH, *map(len, cells))
            pad = str.ljust if column in self._label_columns else str.rjust
            padded = [pad(cell, width) for cell in cells]
            # The colon's side of the rule sets the alignment.
            padded.insert(1, pad(":", width, "-"))
            padded_columns.append(padded)
        table = "\n".join(f"| {' | '.join(row)} |" for row in zip(*padded_columns, strict=True))
        if self.title and self.title.strip():
            return f"**{escape_markdown(self.title).strip()}**\n\n{table}"
        return table

    def as_latex_tabular(self, center: bool = True, include_title: bool = True, **_: Any) -> str:
        """Return a LaTeX tabular, with booktabs' rules if the document loads that package."""
        grid = self._grid
        rows = [" & ".join(map(escape_latex, row)) + r" \\" for row in [*grid.head, *grid.body]]
        if grid.head:
            rows.insert(len(grid.head), r"\midrule")
        alignments = ["l" if column in self._label_columns else "r" for column in range(len(grid.widths))]
        has_many_columns = len(grid.widths) > _MAX_NARROW_TABLE_COLUMNS
        max_label_length = _MAX_LATEX_LABEL_LENGTH if has_many_columns else 2 * _MAX_LATEX_LABEL_LENGTH
        if grid.head and grid.widths[0] > max_label_length:
            alignments[0] = r"p{0.19\linewidth}" if has_many_columns else r"p{0.5\linewidth}"
        lines = [r"\begin{tabular}{" + "".join(alignments) + "}", r"\toprule", *rows, r"\bottomrule", r"\end{tabular}"]
        if self._is_dense:
            # The box centres a table that is still too wide, so that it extends equally into both margins.
            size = r"\scriptsize" if self.min_width > _MAX_LATEX_WIDTH else ""
            lines = [rf"\makebox[\linewidth]{{{size}%", *lines[:-1], lines[-1] + "}"]
        lines.insert(0, _LATEX_RULES)
        if self.title and include_title:
            lines.insert(0, rf"\textbf{{{escape_latex(self.title)}}}\par\smallskip")
        if center:
            lines = [_LATEX_PREFIX, *lines, r"\end{center}"]
        return "\n".join(lines)

    def as_csv(self, **_: Any) -> str:
        """Return CSV that a spreadsheet will not evaluate."""
        grid = self._grid
        rows = [*grid.head, *grid.body]
        if self.title:
            rows.insert(0, [self.title])
        return format_csv(rows)


class TextSummary(Summary):
    """Tables, and numbered notes below them.

    As with any statsmodels summary, a user may append plain ``SimpleTable`` objects to ``tables``
    and replace ``extra_txt``, so every format allows for both.
    """

    def __init__(self, tables: list[TextTable], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables = tables
        numbered = [f"[{number}] {escape_control_characters(note)}" for number, note in enumerate(notes, start=1)]
        self.extra_txt = "\n".join(numbered)

    @property
    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def as_text(self) -> str:
        """Return the tables at one common width, and the notes wrapped below them."""
        width = max([TEXT_WIDTH, *(getattr(table, "min_width", 0) for table in self.tables)])
        tables = "\n".join(
            table.as_text(width) if isinstance(table, TextTable) else table.as_text() for table in self.tables
        )
        # Neighbouring tables share a rule.
        rule = "=" * width
        tables = tables.replace(f"{rule}\n{rule}", rule)
        wrapper = textwrap.TextWrapper(
            width=TEXT_WIDTH, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
        )
        return "\n".join([tables, *map(wrapper.fill, self._notes)])

    def as_html(self) -> str:
        """Return the tables and a paragraph of notes, in one ``div``."""
        notes = "<br/>\n".join(map(html.escape, self._notes))
        lines = [
            # These classes keep MathJax from reading a pair of dollar signs as mathematics.
            '<div class="tex2jax_ignore mathjax_ignore">',
            *(table.as_html() for table in self.tables),
            f'<p style="font-size:90%;max-width:50em">{notes}</p>',
            "</div>",
        ]
        return "\n".join(lines)

    def as_markdown(self) -> str:
        """Return pipe tables and notes, for Quarto, pandoc or GitHub."""
        tables = [table.as_markdown() if isinstance(table, TextTable) else table.as_html() for table in self.tables]
        return "\n\n".join([*tables, *map(escape_markdown, self._notes)]) + "\n"

    def as_latex(self, caption: str | None = None, label: str | None = None) -> str:
        """Return LaTeX. A caption, which replaces the title, or a label makes it a float."""
        is_float = caption is not None or label is not None
        lines = [
            table.as_latex_tabular(include_title=not is_float)
            if isinstance(table, TextTable)
            else table.as_latex_tabular()
            for table in self.tables
        ]
        lines += [rf"{{\footnotesize\noindent {escape_latex(note)}\par}}" for note in self._notes]
        if is_float:
            caption_line = self._format_latex_caption(caption, label)
            lines = [r"\begin{table}[htbp]", caption_line, *lines, r"\end{table}"]
        return "\n".join(lines)

    def _format_latex_caption(self, caption: str | None, label: str | None) -> str:
        """Return the LaTeX commands for `caption`, by default the first table's title, and for any `label`."""
        title = self.tables[0].title or ""
        text = title if caption is None else check_string("caption", caption)
        line = rf"\caption{{{escape_latex(text)}}}"
        if label is None:
            return line
        # A label cannot be escaped, since the user's references must match it.
        if not re.fullmatch(r"[\w:./+-]+", check_string("label", label)):
            raise ValueError(f"label may hold only letters, digits and _ : . / + -; got {label!r}.")
        return line + rf"\label{{{label}}}"

    def as_csv(self) -> str:
        """Return the tables one below another, and a row for each note."""
        tables = [table.as_csv() for table in self.tables]
        notes = format_csv([[note] for note in self._notes])
        return "\n".join([*tables, notes]) + "\n"
