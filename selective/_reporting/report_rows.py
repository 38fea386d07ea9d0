"""The rows of a report, which is a publication's table of risk factors with univariable and adjusted estimates.

A term is one entry of the model formula, and has one or more columns of the design matrix. Its rows are built in three
stages:

1. `build_term_layout` chooses the rows and their labels: one row, or a heading with a row for each level or column.
2. `InteractionRowBuilder` gives each row of an interaction, or of one of its margins (lower-order terms), a contrast
   and a label that states that contrast.
3. `iter_term_lines` fills in the counts and estimates, and `build_report_frame` collects them in a DataFrame.

`labels` always maps names of terms, factors and columns to the user's display labels.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import pandas as pd

from selective._data.arguments import get_level_label
from selective._data.coding import ColumnPart
from selective._data.dataset import Dataset
from selective._data.formula.terms import ExpressionFactor, Factor, format_factor_label
from selective._design.rows import TermColumns
from selective._estimation.context import FitContext
from selective._estimation.interactions import Comparison, Contrast, FactorPart, InteractionContrasts
from selective._estimation.univariable import ObservationCounts, UnivariableFit, count_observations
from selective._reporting.formatting import (
    FormattedNumber,
    choose_decimals,
    compute_printable_ratio,
    format_number,
    format_pvalue,
)

# The values of EstimateCells.remark.
REFERENCE = "reference"
NOT_SELECTED = "not selected"
NOT_ESTIMABLE = "not estimable"

# A term with more columns gets one row. A large kept one is mostly a set of fixed effects.
_MAX_TERM_COLUMNS = 30
_MAX_KEPT_TERM_COLUMNS = 10
_INTERACTION_SEPARATOR = " \N{MULTIPLICATION SIGN} "

# The columns of the DataFrame. Each group of four has the order of the fields of EstimateCells.
_UNIVARIABLE_COLUMNS = ["univariable", "univariable_lower", "univariable_upper", "univariable_pvalue"]
_ADJUSTED_COLUMNS = ["coef", "ci_lower", "ci_upper", "pvalue"]
_FRAME_COLUMNS = ["term", "level", "n", "events", *_UNIVARIABLE_COLUMNS, "selected", *_ADJUSTED_COLUMNS, "term_pvalue"]


class EstimateCells(NamedTuple):
    """An estimate with its confidence interval and p-value. `remark` is printed if the estimate is NaN."""

    estimate: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    pvalue: float = math.nan
    remark: str = ""


class ReportLine(NamedTuple):
    """One printed line of a report. NaN is printed as an empty cell, and `is_level` indents the label."""

    label: str
    is_level: bool
    n: float = math.nan
    events: float = math.nan
    univariable: EstimateCells = EstimateCells()
    adjusted: EstimateCells = EstimateCells()
    is_highlighted: bool = False  # in a forest plot

    @property
    def is_blank(self) -> bool:
        """Whether this is a level without any count, estimate or remark."""
        numbers = [self.n, *self.univariable[:4], *self.adjusted[:4]]
        return self.is_level and all(map(math.isnan, numbers)) and not self.adjusted.remark


class ReportTable(NamedTuple):
    """The contents of a report, for a table or a forest plot."""

    title: str
    lines: Sequence[ReportLine]
    ratio_name: str  # what the estimates are called; empty if they are not exponentiated
    alpha: float
    digits: int
    notes: Sequence[str]
    mean_name: str = ""  # what the estimates are called, if they are means and so have no null value

    @property
    def estimate_name(self) -> str:
        """What one estimate is called."""
        return self.ratio_name or self.mean_name or "estimate"

    @property
    def heading(self) -> str:
        """The heading of a column of estimates."""
        return f"{self.estimate_name.capitalize()} ({100 * (1 - self.alpha):.10g}% CI)"


def format_estimate_cell(cells: EstimateCells, digits: int) -> str:
    """Format `cells` as "estimate (lower to upper)" with at least `digits` decimals, or return its remark."""
    if math.isnan(cells.estimate):
        return cells.remark
    if math.isnan(cells.lower) or math.isnan(cells.upper):
        return FormattedNumber(f"{format_number(cells.estimate, digits)} (no interval)")
    decimals = choose_decimals(cells.upper - cells.lower, digits)
    estimate, lower, upper = (format_number(value, decimals) for value in cells[:3])
    return FormattedNumber(f"{estimate} ({lower} to {upper})")


def format_pvalue_cell(cells: EstimateCells) -> str:
    """Format the p-value of `cells`, or return "" if it is NaN."""
    return "" if math.isnan(cells.pvalue) else FormattedNumber(format_pvalue(cells.pvalue))


class LayoutKind(Enum):
    """How a term is shown."""

    SINGLE = auto()  # one column, in one row
    LEVELS = auto()  # a factor: its joint test, and a row for each level
    COLUMNS = auto()  # its joint test, and a row for each column
    SUBGROUPS = auto()  # an interaction: its joint test, and the effects within each level
    CURVE = auto()  # a spline or a polynomial, whose columns are not interpretable alone: its joint test
    COLLAPSED = auto()  # too many columns to print: its joint test


class RowSpec(NamedTuple):
    """The specification of one row: a level, a column, or an effect within a subgroup."""

    label: str
    column: int | None
    contrast: Contrast | None = None  # reported in place of the column's coefficient
    # For a level or a subgroup: the arguments (dummy_columns, is_present) of count_observations.
    dummies: tuple[list[int], bool] | None = None

    @property
    def is_reference(self) -> bool:
        """Whether this is a reference level."""
        return self.column is None and self.contrast is None


class TermLayout(NamedTuple):
    """One term's part of the table."""

    term: TermColumns
    name: str  # in the DataFrame
    label: str  # as printed
    kind: LayoutKind
    rows: list[RowSpec]
    contrasts: Sequence[Contrast] = ()  # by column, if the term is in an interaction


def build_term_layout(term: TermColumns, dataset: Dataset, labels: Mapping[str, str], is_kept: bool) -> TermLayout:
    """Return the rows and labels of `term`. If it `is_kept` in every model, it is collapsed at fewer columns."""
    kind, rows = _choose_layout(term, dataset, labels, _MAX_KEPT_TERM_COLUMNS if is_kept else _MAX_TERM_COLUMNS)
    display_label = labels.get(term.name)
    name = term.name if display_label is None else display_label
    if display_label is None:
        factors = dataset.column_terms[term.columns[0]]
        if frozenset(factors) != term.factors:
            factors = (term.name,)  # the user has grouped its columns
        factor_labels = [get_factor_label(factor, labels, kind) for factor in factors]
        display_label = _INTERACTION_SEPARATOR.join(factor_labels)
    return TermLayout(term, name, display_label, kind, rows)


def get_factor_label(factor: Factor, labels: Mapping[str, str], kind: LayoutKind) -> str:
    """Return the display label of `factor` in a term whose layout is of this `kind`."""
    if format_factor_label(factor) in labels or not isinstance(factor, ExpressionFactor):
        return labels.get(format_factor_label(factor), format_factor_label(factor))
    if factor.categorical_column or (kind is LayoutKind.CURVE and len(factor.columns) == 1):
        return labels.get(factor.columns[0], factor.columns[0])
    # Substitute each column's label into the expression, as for x in log(x).
    text = factor.label
    for column in set(factor.columns).intersection(labels):
        text = labels[column].join(re.split(rf"(?<![\w.]){re.escape(column)}(?![\w.(])", text))
    return text


def _choose_layout(
    term: TermColumns, dataset: Dataset, labels: Mapping[str, str], max_columns: int
) -> tuple[LayoutKind, list[RowSpec]]:
    """Return the layout kind and the rows of `term`, which is collapsed if it has more than `max_columns` columns."""
    columns = term.columns
    coding = dataset.coding
    if len(columns) > max_columns:
        return LayoutKind.COLLAPSED, []
    parts = [] if coding is None else [coding.get_column_parts(column) for column in columns]
    has_one_equation = not any(column_parts[-1].equation for column_parts in parts)
    all_parts = [part for column_parts in parts for part in column_parts]
    is_factor = bool(parts) and all(len(each) == 1 and each[0].level is not None for each in parts)
    if is_factor and has_one_equation and len({part.factor for part in all_parts}) == 1:
        return LayoutKind.LEVELS, _list_level_rows(term, dataset, labels)
    if len(columns) == 1 and all(part.level is None for part in all_parts):
        return LayoutKind.SINGLE, [RowSpec("", columns[0])]
    is_basis = any(re.fullmatch(r"\[\d+\]", part.suffix) and part.level is None for part in all_parts)
    if is_basis:
        return LayoutKind.CURVE, []
    names = [labels.get(dataset.names[column], dataset.names[column]) for column in columns]
    if parts:
        names = [_format_column_label(column_parts, term, labels) for column_parts in parts]
        for index, column in enumerate(columns):
            if len(parts[index]) > 1:
                names[index] = labels.get(dataset.names[column], names[index])
    return LayoutKind.COLUMNS, list(map(RowSpec, names, columns, strict=True))


def _format_column_label(parts: list[ColumnPart], term: TermColumns, labels: Mapping[str, str]) -> str:
    """Label a column by those of its `parts` that distinguish it within `term`, whose heading has the rest."""
    part_labels = [
        get_factor_label(part.factor, labels, LayoutKind.COLUMNS) + part.suffix
        if part.level is None
        else get_level_label(part.factor, part.level, labels)
        for part in parts
    ]
    equation = parts[-1].equation
    if equation and len(parts) == 1 and not parts[0].suffix and parts[0].factor in term.factors:
        return equation
    return _INTERACTION_SEPARATOR.join(part_labels) + (f", {equation}" if equation else "")


def _list_level_rows(term: TermColumns, dataset: Dataset, labels: Mapping[str, str]) -> list[RowSpec]:
    """Return the rows of the categorical `term`: its reference level, if any, and then one for each column."""
    assert dataset.coding is not None
    rows: list[RowSpec] = []
    for column in term.columns:
        part = dataset.coding.get_column_parts(column)[0]
        if part.reference is not None and not rows:
            text = get_level_label(part.factor, part.reference, labels)
            rows.append(RowSpec(text, None, dummies=(term.columns, False)))
        user_label = labels.get(dataset.names[column])
        # A column that has only inherited its term's label still ends in the level.
        has_column_label = user_label is not None and not user_label.endswith(part.suffix)
        text = str(user_label) if has_column_label else get_level_label(part.factor, part.level, labels)
        rows.append(RowSpec(text, column, dummies=([column], True)))
    return rows


class InteractionRowBuilder:
    """Adds contrasts from `interactions` to layouts. `keep` has the indices of the columns that are in every model."""

    def __init__(
        self, interactions: InteractionContrasts, dataset: Dataset, labels: Mapping[str, str], keep: list[int]
    ) -> None:
        self._interactions = interactions
        self._dataset = dataset
        self._labels = labels
        self._keep = keep

    def add_contrasts(self, layout: TermLayout) -> TermLayout:
        """Return `layout` with a contrast for each row, if its term is in an interaction."""
        interactions = self._interactions
        columns = layout.term.columns
        if layout.kind is LayoutKind.COLLAPSED or not any(map(interactions.is_interacting, columns)):
            return layout
        comparisons = {j: each for j in columns if (each := interactions.get_comparison(j))}
        if len(comparisons) < len(columns):
            return layout
        contrasts = {j: interactions.compute_contrast(each) for j, each in comparisons.items()}
        layout = layout._replace(contrasts=list(contrasts.values()))
        if layout.kind is LayoutKind.CURVE:
            return layout
        by = self._choose_subgroup_factor(list(comparisons.values()))
        if by is not None:
            return layout._replace(kind=LayoutKind.SUBGROUPS, rows=self._list_subgroup_rows(comparisons, by))
        rows = []
        for row in layout.rows:
            if row.column is not None:
                contrast = contrasts[row.column]
                if len(contrast.comparison.factors) > 1 and layout.kind is not LayoutKind.SINGLE:
                    name = self._dataset.names[row.column]
                    row = row._replace(label=self._format_comparison(contrast.comparison, name))
                row = self._add_baseline(row._replace(contrast=contrast))
            rows.append(row)
        return layout._replace(rows=rows)

    def _choose_subgroup_factor(self, comparisons: list[Comparison]) -> Factor | None:
        """Return the factor that defines the subgroups: the last discrete one of `comparisons`, preferably not kept.

        Return None if there is no such interaction, or if the coefficients are already effects within levels.
        """
        factors = list(comparisons[0].differences)
        if len(factors) < 2 or any(each.subgroup or list(each.differences) != factors for each in comparisons):
            return None
        terms = self._dataset.column_terms
        kept_terms = {terms[column] for column in self._keep}
        discrete_factors = [each for each in factors if self._interactions.get_subgroup_levels(each)]
        return min(reversed(discrete_factors), key=lambda factor: (factor,) in kept_terms, default=None)

    def _list_subgroup_rows(self, comparisons: Mapping[int, Comparison], by: Factor) -> list[RowSpec]:
        """Return a row for each effect of the term's other factors within each level of `by`."""
        interactions = self._interactions
        levels = interactions.get_subgroup_levels(by) or []
        is_numeric = interactions.get_levels(by) is None
        rows = {}
        for index, level in enumerate(levels):
            for column, (parts, _, equation) in comparisons.items():
                differences = {factor: part for factor, part in parts.items() if factor != by}
                suffixes = {factor: part.suffix for factor, part in differences.items()}
                name = ":".join(format_factor_label(factor) + suffixes.get(factor, f"[T.{level}]") for factor in parts)
                if (name, equation) in rows:
                    continue
                comparison = Comparison(differences, {by: index}, equation)
                text = self._format_comparison(comparison, name)
                # The label of a 0/1 variable's column is its whole term's if that has no other.
                column_name = self._dataset.names[column]
                if is_numeric and index and len(comparisons) > 1:
                    text = self._format_comparison(comparison, column_name)
                contrast = interactions.compute_contrast(comparison)
                row = RowSpec(text, None, contrast, self._find_dummies(by, index))
                rows[name, equation] = self._add_baseline(row)
        # Without its margin, a slope is 0 by construction where a 0/1 factor is 0.
        return [row for row in rows.values() if row.contrast and row.contrast.weights.any()]

    def _find_dummies(self, by: Factor, index: int) -> tuple[list[int], bool] | None:
        """Return (dummy_columns, is_present) for counting level `index` of `by`, or None if no dummies identify it."""
        interactions = self._interactions
        terms = self._dataset.column_terms
        columns = [j for j in interactions.find_columns([by]) if terms[j] == (by,)]
        if columns and interactions.get_levels(by) is None:
            return columns, bool(index)
        for column in columns:
            part = interactions.get_parts(column)[by]
            if part.level_index == index:
                return [column], True
            if part.reference_index == index:
                return columns, False
        return None

    def _add_baseline(self, row: RowSpec) -> RowSpec:
        """Append to the label of `row` any values at which its contrast fixes the other factors."""
        if row.contrast is None or not row.contrast.baseline:
            return row
        baseline = row.contrast.baseline.items()
        text = "at " + ", ".join(self._format_level(*each, " = ") for each in baseline)
        return row._replace(label=f"{row.label}, {text}" if row.label else text)

    def _format_comparison(self, comparison: Comparison, column_name: str) -> str:
        """Return text such as "m vs f, in stage III", or the user's label for `column_name`."""
        if column_name in self._labels:
            return self._labels[column_name]
        phrases = [_INTERACTION_SEPARATOR.join(self._format_part(*each) for each in comparison.differences.items())]
        if comparison.subgroup:
            levels = (self._format_level(*each, " ") for each in comparison.subgroup.items())
            phrases.append("in " + " and ".join(levels))
        return ", ".join(filter(None, [*phrases, comparison.equation]))

    def _format_part(self, factor: Factor, part: FactorPart) -> str:
        """Return "level vs reference" for a categorical `part` of `factor`, and otherwise the factor's label."""
        name = get_factor_label(factor, self._labels, LayoutKind.COLUMNS)
        levels = self._interactions.get_levels(factor)
        if levels is None or part.level_index is None or part.reference_index is None:
            return name + part.suffix
        pair = levels[part.level_index], levels[part.reference_index]
        text = " vs ".join(get_level_label(factor, level, self._labels) for level in pair)
        return text if isinstance(pair[0], str) else f"{name} {text}"

    def _format_level(self, factor: Factor, index: int, separator: str) -> str:
        """Join the labels of `factor` and of its level `index`: by `separator` for a string level, else by " = "."""
        levels = self._interactions.get_levels(factor)
        level = index if levels is None else levels[index]
        name = get_factor_label(factor, self._labels, LayoutKind.COLUMNS)
        separator = separator if isinstance(level, str) else " = "
        return name + separator + get_level_label(factor, level, self._labels)


class TermEntry(NamedTuple):
    """The layout and the results of one term. Estimates are on the scale of the linear predictor."""

    layout: TermLayout
    selected: bool
    pvalue: float  # of its selective joint test
    effects: list[EstimateCells]  # by row of the layout
    univariable: UnivariableFit | None


def iter_term_lines(entry: TermEntry, context: FitContext, is_ratio: bool) -> Iterator[ReportLine]:
    """Yield the lines of `entry`, with counts from `context`, and with estimates exponentiated if `is_ratio`."""
    layout = entry.layout
    total_counts = count_observations(context)
    if layout.kind is LayoutKind.SINGLE:
        label = ", ".join(filter(None, [layout.label, layout.rows[0].label]))
        yield _build_line(entry, 0, total_counts, is_ratio)._replace(label=label)
        return
    heading = ReportLine(layout.label, is_level=False)
    remark = "" if entry.selected else NOT_SELECTED
    if not layout.rows:
        term_description = "nonlinear" if layout.kind is LayoutKind.CURVE else f"{len(layout.term.columns)} columns"
        remark = remark or term_description
        heading = heading._replace(n=total_counts.n, events=total_counts.events)
        if entry.univariable is not None:
            heading = heading._replace(
                univariable=EstimateCells(pvalue=entry.univariable.pvalue, remark=term_description)
            )
    # With one column, that row has the same test.
    has_joint_test = len(layout.term.columns) > 1 or layout.kind is LayoutKind.SUBGROUPS
    pvalue = entry.pvalue if has_joint_test else np.nan
    yield heading._replace(adjusted=EstimateCells(pvalue=pvalue, remark=remark))
    for index, row in enumerate(layout.rows):
        if layout.kind is LayoutKind.COLUMNS and not entry.selected and entry.univariable is None:
            continue
        counts = ObservationCounts() if row.dummies is None else count_observations(context, *row.dummies)
        line = _build_line(entry, index, counts, is_ratio)
        yield line._replace(is_level=True, adjusted=line.adjusted if entry.selected else EstimateCells())


def _build_line(entry: TermEntry, row_index: int, counts: ObservationCounts, is_ratio: bool) -> ReportLine:
    """Return the line of row `row_index` of `entry`, with estimates exponentiated if `is_ratio`."""
    row = entry.layout.rows[row_index]
    adjusted = entry.effects[row_index]
    univariable = EstimateCells()
    if entry.univariable is not None:
        if row.is_reference:
            univariable = EstimateCells(remark=REFERENCE)
        elif row.column in entry.univariable.by_column:
            univariable = EstimateCells(*entry.univariable.by_column[row.column].tolist())
    if is_ratio:
        univariable, adjusted = (_convert_cells_to_ratios(univariable), _convert_cells_to_ratios(adjusted))
    return ReportLine(row.label, False, counts.n, counts.events, univariable, adjusted)


def _convert_cells_to_ratios(cells: EstimateCells) -> EstimateCells:
    estimate, lower, upper = map(compute_printable_ratio, cells[:3])
    return cells._replace(estimate=estimate, lower=lower, upper=upper)


def build_report_frame(entries: list[TermEntry], lines: list[list[ReportLine]], is_ratio: bool) -> pd.DataFrame:
    """Return a DataFrame of `lines`, which has a list for each of `entries`.

    A heading above other lines has no row of its own; its p-value is their ``term_pvalue``. A reference level has the
    estimate 1 if `is_ratio`, and otherwise 0.
    """
    records = []
    for entry, (heading, *rows) in zip(entries, lines, strict=True):
        is_single = entry.layout.kind is LayoutKind.SINGLE
        level = entry.layout.rows[0].label if is_single else ""
        for line in rows or [heading._replace(label=level)]:
            univariable, adjusted = (
                cells._replace(estimate=float(is_ratio)) if cells.remark == REFERENCE else cells
                for cells in (line.univariable, line.adjusted)
            )
            is_selected = entry.selected and adjusted.remark != NOT_SELECTED
            leading_cells = entry.layout.name, line.label, line.n, line.events
            records.append((*leading_cells, *univariable[:4], is_selected, *adjusted[:4], entry.pvalue))
    dtypes = dict.fromkeys(_FRAME_COLUMNS[2:], float) | {"selected": bool}
    return pd.DataFrame(records, columns=_FRAME_COLUMNS).astype(dtypes)
