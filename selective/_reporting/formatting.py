"""Escaping of text for LaTeX, Markdown and CSV, and formatting of numbers for publication.

Column names and labels come from the user, so no output format may interpret them as markup.
"""

import csv
import io
import math
import re
import sys
import unicodedata
from collections.abc import Sequence

_LATEX_ESCAPES = {
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r'\texttt{"}',
    "`": r"\textasciigrave{}",
    # After a line break, these would be read as its arguments.
    "[": "{[}",
    "*": "{*}",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    # pdfLaTeX knows few of Unicode's spaces.
    **dict.fromkeys("\u1680\u2000\u2001\u2002\u2003\u2004\u2005\u2008\u205f\u3000", " "),
    **dict.fromkeys("\xa0\u2007", "~"),
    **dict.fromkeys("\u2006\u2009\u200a\u202f", r"\,"),
    **dict.fromkeys("\xad\u200c\u200d\u200e\u200f", "{}"),
}
# The soft hyphen, the joiners that Persian and emoji need, and the left-to-right and right-to-left marks.
_ZERO_WIDTH_CHARACTERS = "\xad\u200c\u200d\u200e\u200f"
# Spreadsheets evaluate a cell that starts like this, even in quotes.
_SPREADSHEET_FORMULA_PREFIXES = ("=", "+", "-", "@")
_MARKDOWN_SPECIAL = re.compile(
    r"""
    [][\\`*_{}<>#|$~^&@!"']  # markup, and quotes that would be curled
    | -(?=-)                 # would become a dash
    | \.(?=\.)               # would become an ellipsis
    | :(?=\S)                # could start an emoji or a link
    """,
    re.VERBOSE,
)

# A smaller p-value is printed as an inequality.
_MIN_PRINTED_PVALUE = 0.001
_MAX_DECIMALS = 8
# From this magnitude on, a number is written in scientific notation.
_MIN_SCIENTIFIC_MAGNITUDE = 1e7
_MAX_LOGARITHM = math.log(sys.float_info.max)


class FormattedNumber(str):
    """A formatted number: unlike a name, it may start with a minus sign in CSV."""

    __slots__ = ()


class IndentedLabel(str):
    """A row label that is nested under the previous heading. It starts with two spaces."""

    __slots__ = ()


def escape_control_characters(text: str) -> str:
    """Replace the control characters in `text`, such as line breaks, by escape sequences, to keep table rows intact."""
    if text.isprintable():
        return text
    return "".join(c if _is_displayable(c) else c.encode("unicode_escape").decode() for c in text)


def _is_displayable(character: str) -> bool:
    """Return whether `character` needs no escape. `str.isprintable` alone rejects all spaces but U+0020."""
    is_space = unicodedata.category(character) == "Zs"
    return character.isprintable() or is_space or character in _ZERO_WIDTH_CHARACTERS


def compute_display_width(text: str) -> int:
    """Return the width of `text` in terminal cells: two for a wide character, none for a combining one."""
    wide_count = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    zero_width_count = sum(unicodedata.combining(c) > 0 or c in _ZERO_WIDTH_CHARACTERS for c in text)
    return len(text) + wide_count - zero_width_count


def escape_latex(text: str) -> str:
    """Escape `text` for LaTeX. A `FormattedNumber` gets a mathematical minus sign."""
    if isinstance(text, FormattedNumber):
        return re.sub("(^|[ (])-", r"\1$-$", text).replace("<", "$<$")
    if isinstance(text, IndentedLabel):
        return r"\quad " + escape_latex(text[2:])
    escaped = "".join(_LATEX_ESCAPES.get(c, c) for c in escape_control_characters(text))
    # LaTeX would join a run of hyphens into a dash.
    return re.sub("-(?=-)", "-{}", escaped)


def format_csv(rows: Sequence[Sequence[str]]) -> str:
    """Return `rows` as CSV in which a spreadsheet evaluates no cell as a formula."""
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    for row in rows:
        writer.writerow(map(_escape_csv_cell, row))
    return output.getvalue().rstrip("\n")


def _escape_csv_cell(cell: str) -> str:
    if not isinstance(cell, FormattedNumber) and cell.lstrip().startswith(_SPREADSHEET_FORMULA_PREFIXES):
        return "'" + escape_control_characters(cell)
    return escape_control_characters(cell)


def escape_markdown(text: str) -> str:
    """Escape everything in `text` that CommonMark, pandoc or Quarto could interpret as markup or smart punctuation."""
    if isinstance(text, IndentedLabel):
        return "&emsp;" + escape_markdown(text[2:])
    return _MARKDOWN_SPECIAL.sub(r"\\\g<0>", escape_control_characters(text))


class _ExtremeRatio(float):
    """A ratio that overflows or underflows a float, and is printed from its logarithm."""

    logarithm: float

    def __format__(self, format_spec: str) -> str:
        exponent, fraction = divmod(self.logarithm / math.log(10), 1)
        mantissa, _, carry = f"{10**fraction:.1e}".partition("e")
        return f"{mantissa}e{exponent + int(carry):+.0f}"


def compute_printable_ratio(logarithm: float) -> float:
    """Return ``exp(logarithm)``, as a float that prints as inf or 0 only if `logarithm` is infinite."""
    if not math.isfinite(logarithm) or abs(logarithm) < _MAX_LOGARITHM:
        return math.exp(logarithm)
    ratio = _ExtremeRatio(math.inf if logarithm > 0 else 0.0)
    ratio.logarithm = logarithm
    return ratio


def choose_decimals(interval_length: float, min_decimals: int) -> int:
    """Return the number of decimals, at least `min_decimals`, that shows two digits of `interval_length`."""
    if not 0 < interval_length < math.inf:
        return min_decimals
    return max(min_decimals, min(1 - math.floor(math.log10(interval_length)), _MAX_DECIMALS))


def format_number(value: float, decimals: int) -> str:
    """Format `value` with `decimals` decimals, unless it would round to 0 or needs scientific notation."""
    if isinstance(value, _ExtremeRatio):
        return f"{value}"
    if value == 0 and decimals >= _MAX_DECIMALS:
        return "0"
    fixed_point = f"{value:.{decimals}f}"
    if value != 0 and float(fixed_point) == 0:
        # Rounding must not hide the sign of a confidence limit.
        required_decimals = -math.floor(math.log10(abs(value)))
        return f"{value:.{required_decimals}f}" if 4 < required_decimals <= _MAX_DECIMALS else f"{value:.1g}"
    return f"{value:.2g}" if abs(value) >= _MIN_SCIENTIFIC_MAGNITUDE else fixed_point


def format_pvalue(value: float) -> str:
    """Format the p-value `value` with three decimals, or as "<0.001"."""
    return f"<{_MIN_PRINTED_PVALUE}" if value < _MIN_PRINTED_PVALUE else f"{value:.3f}"
