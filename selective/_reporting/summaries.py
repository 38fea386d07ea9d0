"""The layouts of the printed summaries, each built from DataFrames and strings into a `TextSummary`.

- `build_summary`: a header, any joint tests of terms, a table of coefficients for each kind of test (one-sided and
  two-sided), and numbered notes.
- `build_compact_summary`: each estimate with its confidence interval and p-value, as in a publication.
- `build_bootstrap_summary`: inclusion frequencies, model frequencies and optimism-corrected performance.
- `build_number_summary`: a small frame of numbers, such as a prediction model's equation or its performance.
- `build_winner_summary`: the best of several estimates, corrected for the search.
- `build_report_summary`: a table of risk factors.

`alpha` is one minus the coverage of the intervals. `kept_effects`, if given, is a second table of coefficients, for
the variables that are in every model.
"""

import math
from collections.abc import Callable, Container, Mapping, Sequence
from itertools import zip_longest
from typing import NamedTuple

import pandas as pd

from selective._linalg.arrays import BoolArray
from selective._reporting.formatting import (
    FormattedNumber,
    IndentedLabel,
    choose_decimals,
    format_number,
    format_pvalue,
)
from selective._reporting.report_rows import ReportTable, format_estimate_cell, format_pvalue_cell
from selective._reporting.tables import TextSummary, TextTable

# The left and the right half of the header, each as (label, value) entries.
type Header = Sequence[Sequence[tuple[str, str]]]

_KEPT_EFFECTS_TITLE = "Effects of the Kept Variables"
# A smaller p-value is printed as an inequality.
_MIN_SUMMARY_PVALUE = 1e-300

# The number of models in a bootstrap summary, and the number of characters for each.
_MAX_PRINTED_MODELS = 5
_MAX_MODEL_LABEL_LENGTH = 62


class _ColumnSpec(NamedTuple):
    """A column of the table of coefficients."""

    key: str  # its name in the DataFrame
    heading: tuple[str, str]  # the upper and the lower line
    formatter: Callable[[float], str]


def build_summary(
    title: str,
    header: Header,
    frame: pd.DataFrame,
    is_one_sided: BoolArray,
    alpha: float,
    notes: list[str],
    headings: Mapping[str, str],
    term_tests: pd.DataFrame | None,
    kept_effects: pd.DataFrame | None,
) -> TextSummary:
    """Return the summary of the coefficients in `frame`, and of any joint tests in `term_tests`.

    `is_one_sided` is a mask of the rows of `frame`. `headings` maps the columns "coef" and "z" to their printed
    headings, such as "odds ratio" and "t".
    """
    tables = [_build_header_table(title, header)]
    if term_tests is not None:
        tables.append(_build_term_table(term_tests, "F" if headings["z"] == "t" else "chi2"))
    # `keep` columns have two-sided tests, and each p-value column must say which kind it holds.
    for row_mask, sidedness in ((is_one_sided, "1-sided"), (~is_one_sided, "2-sided")):
        if row_mask.any():
            tables.append(_build_coefficient_table(frame[row_mask], sidedness, alpha, headings))
    if kept_effects is not None:
        tables.append(_build_coefficient_table(kept_effects, "2-sided", alpha, headings))
        tables[-1].title = _KEPT_EFFECTS_TITLE
    return TextSummary(tables, notes)


def _build_header_table(title: str, header: Header) -> TextTable:
    """Return a table of four columns: the labels and values of each half of `header`."""
    # The right-hand values never come from the user, so a leading minus sign needs no escape.
    rows = [
        [_format_header_label(left_label), left_value, _format_header_label(right_label), FormattedNumber(right_value)]
        for (left_label, left_value), (right_label, right_value) in zip_longest(*header, fillvalue=("", ""))
    ]
    return TextTable(rows, title=title, label_columns=(0, 2))


def _format_header_label(text: str) -> str:
    return f"{text}:" if text else ""


def _build_term_table(term_tests: pd.DataFrame, statistic_name: str) -> TextTable:
    """Return the table of `term_tests`, whose statistic has the heading `statistic_name`."""
    rows = []
    for term, statistic, df, pvalue, pvalue_naive in term_tests.itertuples():
        numbers = [str(df), _format_statistic(statistic), *map(_format_summary_pvalue, (pvalue_naive, pvalue))]
        rows.append([term, *map(FormattedNumber, numbers)])
    return TextTable(rows, header=[["Term", "df", statistic_name, "naive p", "selective p"]])


def _build_coefficient_table(
    frame: pd.DataFrame, sidedness: str, alpha: float, headings: Mapping[str, str]
) -> TextTable:
    """Return the table of the coefficients in `frame`, whose p-values are headed by `sidedness`, such as "2-sided"."""
    # A heading such as "odds ratio" takes both lines.
    coef_upper, _, coef_lower = headings["coef"].rpartition(" ")
    column_specs = [
        _ColumnSpec(key="step", heading=("", "step"), formatter=str),
        _ColumnSpec(key="coef", heading=(coef_upper, coef_lower), formatter=_format_estimate),
        _ColumnSpec(key="std_err", heading=("", "std err"), formatter=_format_estimate),
        _ColumnSpec(key="z", heading=("", headings["z"]), formatter=_format_statistic),
        _ColumnSpec(key="pvalue_naive", heading=("naive p", sidedness), formatter=_format_summary_pvalue),
        _ColumnSpec(key="pvalue", heading=("selective p", sidedness), formatter=_format_summary_pvalue),
        _ColumnSpec(key="ci_lower", heading=("selective", f"[{alpha / 2:.10g}"), formatter=_format_estimate),
        _ColumnSpec(key="ci_upper", heading=("", f"{1 - alpha / 2:.10g}]"), formatter=_format_estimate),
        _ColumnSpec(key="fmi", heading=("", "fmi"), formatter="{:.2f}".format),
    ]
    return _tabulate_columns(frame, column_specs)


def build_winner_summary(
    title: str, header: Header, frame: pd.DataFrame, alpha: float, heading: str, notes: Sequence[str]
) -> TextSummary:
    """Return the summary of the winners in `frame`, whose estimates are called `heading`, corrected results first."""
    column_specs = [
        _ColumnSpec(key="coef_unbiased", heading=("corrected", heading), formatter=_format_estimate),
        _ColumnSpec(key="ci_lower", heading=("", f"[{alpha / 2:.10g}"), formatter=_format_estimate),
        _ColumnSpec(key="ci_upper", heading=("", f"{1 - alpha / 2:.10g}]"), formatter=_format_estimate),
        _ColumnSpec(key="pvalue", heading=("selective", "p"), formatter=_format_summary_pvalue),
        _ColumnSpec(key="coef", heading=("naive", heading), formatter=_format_estimate),
        _ColumnSpec(key="std_err", heading=("", "std err"), formatter=_format_estimate),
        _ColumnSpec(key="pvalue_naive", heading=("naive", "p"), formatter=_format_summary_pvalue),
    ]
    tables = [_tabulate_columns(frame, column_specs)] if len(frame) else []
    return TextSummary([_build_header_table(title, header), *tables], notes)


def _tabulate_columns(frame: pd.DataFrame, column_specs: Sequence[_ColumnSpec]) -> TextTable:
    """Return the table of those of `column_specs` that `frame` has, with a row for each of its rows."""
    columns = [column for column in column_specs if column.key in frame]
    header = [["", *(column.heading[line] for column in columns)] for line in (0, 1)]
    rows = [[name] for name in frame.index]
    for column in columns:
        for row, value in zip(rows, frame[column.key], strict=True):
            row.append(FormattedNumber(column.formatter(value)))
    return TextTable(rows, header)


def _format_estimate(value: float) -> str:
    """Format `value` with at least three significant digits, in about eight characters."""
    if value == 0:
        return f"{value:g}".removeprefix("-")
    if not math.isfinite(value):
        return f"{value:g}"
    magnitude = abs(value)
    if magnitude < 0.001 or magnitude >= 1e6:
        return _strip_exponent_padding(f"{value:.2e}")
    if magnitude < 0.01:
        return f"{value:.5f}"
    # Four decimals below 10, and one fewer for each further digit before the point.
    decimals = min(max(4 - int(math.log10(magnitude)), 0), 4)
    return f"{value:.{decimals}f}"


def _format_statistic(value: float) -> str:
    return f"{value:.2f}" if abs(value) < 1e3 else _format_estimate(value)


def _format_summary_pvalue(value: float) -> str:
    if value < _MIN_SUMMARY_PVALUE:
        return f"<{_MIN_SUMMARY_PVALUE:g}"
    if value < 0.001:
        return _strip_exponent_padding(f"{value:.1e}")
    return f"{value:.3f}"


def _strip_exponent_padding(text: str) -> str:
    """Drop an exponent's plus sign and leading zero: 1.2e+07 becomes 1.2e7."""
    return text.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")


def build_compact_summary(
    title: str,
    frame: pd.DataFrame,
    alpha: float,
    heading: str,
    digits: int,
    notes: Sequence[str],
    kept_effects: pd.DataFrame | None,
) -> TextSummary:
    """Return the tables of `frame` and any `kept_effects`, with at least `digits` decimals, headed by `heading`."""
    tables = [_build_compact_table(title, frame, alpha, heading, digits)]
    if kept_effects is not None:
        tables.append(_build_compact_table(_KEPT_EFFECTS_TITLE, kept_effects, alpha, heading, digits))
    return TextSummary(tables, notes)


def _build_compact_table(title: str, frame: pd.DataFrame, alpha: float, heading: str, digits: int) -> TextTable:
    values = frame[["coef", "ci_lower", "ci_upper", "pvalue"]]
    rows = []
    for name, estimate, lower, upper, pvalue in values.itertuples():
        decimals = choose_decimals(upper - lower, digits)
        interval = f"{format_number(lower, decimals)} to {format_number(upper, decimals)}"
        cells = [format_number(estimate, decimals), interval, format_pvalue(pvalue)]
        cells = ["NaN" if "nan" in cell else cell for cell in cells]
        rows.append([name, *map(FormattedNumber, cells)])
    header = ["Variable", heading, f"{100 * (1 - alpha):.10g}% CI", "p"]
    return TextTable(rows, header=[header], title=title)


def build_bootstrap_summary(
    inclusion: pd.Series,
    selected: Container[str],
    models: pd.DataFrame,
    performance: pd.DataFrame,
    notes: Sequence[str],
) -> TextSummary:
    """Return tables of the terms' `inclusion` frequencies, the most frequent `models`, and the `performance`.

    `selected` has the terms that were selected on the original data.
    """
    term_rows = [
        [term, _format_flag(term in selected), FormattedNumber(f"{frequency:.2f}")]
        for term, frequency in inclusion.items()
    ]
    model_rows = [
        [_format_model_label(terms), _format_flag(is_selected), FormattedNumber(f"{frequency:.3f}")]
        for terms, frequency, is_selected in models.head(_MAX_PRINTED_MODELS).itertuples(index=False)
    ]
    metric_rows = [
        [metric, *(FormattedNumber(f"{value:.3f}") for value in values)] for metric, *values in performance.itertuples()
    ]
    tables = [
        TextTable(term_rows, [["Term", "Selected", "Share"]], title="Bootstrap of the Selection"),
        TextTable(model_rows, [["Model", "Selected", "Share"]]),
        TextTable(metric_rows, [["Measure", "Apparent", "Optimism", "Corrected"]]),
    ]
    return TextSummary(tables, notes)


def build_number_summary(title: str, frame: pd.DataFrame, number_format: str, notes: Sequence[str]) -> TextSummary:
    """Return `frame` as one table under its index's name and its columns, with each number in `number_format`."""
    rows = [
        [str(label), *(FormattedNumber("" if math.isnan(value) else format(value, number_format)) for value in values)]
        for label, *values in frame.itertuples()
    ]
    return TextSummary([TextTable(rows, [[frame.index.name, *frame.columns]], title=title)], notes)


def _format_flag(flag: bool) -> str:
    return "yes" if flag else ""


def _format_model_label(terms: Sequence[str]) -> str:
    """Join `terms` by " + ", truncated to `_MAX_MODEL_LABEL_LENGTH` characters."""
    text = " + ".join(terms) or "(none)"
    if len(text) <= _MAX_MODEL_LABEL_LENGTH:
        return text
    suffix = f"... ({len(terms)} terms)"
    return text[: _MAX_MODEL_LABEL_LENGTH - len(suffix)] + suffix


def build_report_summary(table: ReportTable) -> TextSummary:
    """Return the summary of the report `table`, omitting the count and univariable columns that would be empty."""
    lines = table.lines
    labels = [IndentedLabel(f"  {line.label}") if line.is_level else line.label for line in lines]
    columns = [["", "Variable", *labels]]
    for heading, counts in (("n", [each.n for each in lines]), ("Events", [each.events for each in lines])):
        if not all(map(math.isnan, counts)):
            columns.append(["", heading, *map(_format_count_cell, counts)])
    column_groups = {"Adjusted": [line.adjusted for line in lines]}
    univariable = [line.univariable for line in lines]
    if any(not math.isnan(cells.estimate) or not math.isnan(cells.pvalue) for cells in univariable):
        column_groups = {"Univariable": univariable, **column_groups}
    for heading, estimates in column_groups.items():
        columns.append([heading, table.heading, *(format_estimate_cell(each, table.digits) for each in estimates)])
        columns.append(["", "p", *map(format_pvalue_cell, estimates)])
    group_header, column_header, *rows = zip(*columns, strict=True)
    header = [group_header, column_header] if len(column_groups) > 1 else [column_header]
    return TextSummary([TextTable(rows, header=header, title=table.title, is_dense=True)], table.notes)


def _format_count_cell(value: float) -> str:
    return "" if math.isnan(value) else FormattedNumber(f"{value:,.0f}")
