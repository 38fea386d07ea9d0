"""The results of ``report``: a paper's table of counts, univariable estimates and adjusted effects.

An *effect* is a coefficient of the model with all the candidates, tested conditional on its term being selected. A
variable in a candidate interaction shows its *average effect* instead: the contrast that averages over the variables
it interacts with. A *margin* is a term that an interaction contains.

The table is built in stages, each on first access. A `TermLayout` lists one term's rows, a `TermEntry` adds their
numbers, and `ReportLine` objects are the printed lines. The `ReportTable` of all lines and footnotes is then rendered
as text, HTML, LaTeX or a forest plot.
"""

import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure, SubFigure

from selective._checks import check_alpha, check_count, check_flag, check_string, format_name_list
from selective._data.arguments import read_display_names
from selective._data.formula.terms import ExpressionFactor
from selective._data.problem import DataProblem
from selective._estimation.selected_model import is_margin
from selective._estimation.univariable import UnivariableRegressions, find_fixed_effects
from selective._messages.families import describe_family, describe_outcome
from selective._notes import NoteKind, get_note_texts
from selective._reporting.methods_text import (
    describe_adjustment,
    describe_interactions,
    describe_selection,
    describe_standard_errors,
    format_methods_text,
)
from selective._reporting.notes import describe_sample_size, get_outcome_notes, make_interaction_notes
from selective._reporting.plots import draw_forest
from selective._reporting.report_rows import (
    NOT_ESTIMABLE,
    NOT_SELECTED,
    REFERENCE,
    EstimateCells,
    InteractionRowBuilder,
    LayoutKind,
    ReportLine,
    ReportTable,
    RowSpec,
    TermEntry,
    TermLayout,
    build_report_frame,
    build_term_layout,
    iter_term_lines,
)
from selective._results.base import MAX_DIGITS, BaseResults
from selective._results.effects import AverageEffectRow, EffectContrastResults, EffectResults
lazy from selective._reporting.summaries import build_report_summary
lazy from selective._reporting.tables import TextSummary

# More candidate thresholds of one variable are an error. Two are a usual coding of three ordered groups.
_MAX_THRESHOLD_COUNT = 2
# With more candidate terms, only the selected ones are shown.
_MAX_TERMS = 40
_SELECTION_ADJUSTMENT_NOTE = "The adjusted intervals and p-values allow for the selection."


class PrintedReport(ABC):
    """A table with footnotes, in every output format."""

    @cached_property
    @abstractmethod
    def _summary(self) -> TextSummary:
        """The table to render."""

    def as_text(self) -> str:
        """Return the table as aligned text, as ``str`` does."""
        return self._summary.as_text()

    def as_html(self) -> str:
        """Return the table as HTML."""
        return self._summary.as_html()

    def as_markdown(self) -> str:
        """Return a pipe table, for Quarto, pandoc or GitHub."""
        return self._summary.as_markdown()

    def as_csv(self) -> str:
        """Return the printed text as CSV. `frame` has the numbers."""
        return self._summary.as_csv()

    def as_latex(self, caption: str | None = None, label: str | None = None) -> str:
        """Return the table as LaTeX.

        Parameters
        ----------
        caption, label : str, optional
            Either makes it a float. The caption replaces the title.

        Returns
        -------
        str
        """
        return self._summary.as_latex(caption, label)

    def __str__(self) -> str:
        return self.as_text()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


class ReportResults(PrintedReport):
    """A paper's table: counts, univariable estimates, and effects that allow for the selection.

    Print it, show it in a notebook, or convert it. Returned by ``report``.

    Attributes
    ----------
    effects : EffectResults
        The effects behind the adjusted columns, for contrasts, curves and q-values.

    Examples
    --------
    >>> from selective import SelectiveStepwise
    >>> from selective.datasets import load_birthwt
    >>> model = SelectiveStepwise.from_formula("low ~ . - bwt", load_birthwt(), family="binomial")
    >>> frame = model.fit().report().frame
    >>> frame.loc[frame["term"] == "race", ["level", "n", "events", "coef"]].round(2)
       level     n  events  coef
    2  white  96.0    23.0  1.00
    3  black  26.0    11.0  3.57
    4  other  67.0    25.0  2.41
    """

    def __init__(
        self,
        effects: EffectResults,
        alpha: float,
        labels: Mapping[str, str] | None,
        title: str,
        exponentiate: bool | None,
        univariable: bool,
        digits: int,
    ) -> None:
        self.effects = effects
        self._context = effects._selected.context
        self._alpha = check_alpha(alpha)
        self._title = check_string("title", title)
        self._digits = check_count("digits", digits, 0, MAX_DIGITS)
        has_ratio = describe_family(self._context.family).ratio is not None
        self._ratio_name = effects._get_ratio_name(has_ratio if exponentiate is None else exponentiate)
        problem = self._context.problem
        _check_thresholds(problem)
        if labels is not None and not isinstance(labels, Mapping | pd.Series):
            raise TypeError("labels must map the names of variables or terms to their labels.")
        self._labels = read_display_names(labels, list(problem.names), problem.dataset, "labels")

        terms = problem.non_intercept_terms
        self._shows_all_terms = len(terms) <= _MAX_TERMS and len(problem.names) < (problem.dataset.nobs or np.inf)
        effect_columns = set(effects._columns)
        # A margin of a selected interaction has an average effect, selected or not.
        column_terms = problem.dataset.column_terms
        interactions = {frozenset(column_terms[j]) for j in effect_columns if len(column_terms[j]) > 1}
        selected_terms = {
            term.name
            for term in terms
            if not effect_columns.isdisjoint(term.columns) or any(term.factors < factors for factors in interactions)
        }
        terms = [term for term in terms if self._shows_all_terms or term.name in selected_terms]
        terms.sort(key=lambda term: set(problem.keep).isdisjoint(term.columns))
        row_builder = InteractionRowBuilder(effects._interactions, problem.dataset, self._labels, problem.keep)
        self._layouts = []
        for term in terms:
            layout = build_term_layout(term, problem.dataset, self._labels, term.columns[0] in problem.keep)
            self._layouts.append(row_builder.add_contrasts(layout) if term.name in selected_terms else layout)
        self._fixed_effects = find_fixed_effects(self._context)
        is_requested = check_flag("univariable", univariable)
        self._has_univariable = is_requested and self._shows_all_terms and UnivariableRegressions.can_fit(self._context)

    @property
    def frame(self) -> pd.DataFrame:
        """The printed rows as numbers, with a row for each level of a factor.

        The columns are ``term``, ``level``, ``n``, ``events``, ``univariable``,
        ``univariable_lower``, ``univariable_upper``, ``univariable_pvalue``, ``selected``,
        ``coef``, ``ci_lower``, ``ci_upper``, ``pvalue`` and ``term_pvalue``. Estimates are ratios
        if the printed ones are. A kept term counts as selected. ``attrs["cautions"]`` has the
        notes that bear on the numbers.
        """
        frame = build_report_frame(self._entries, self._lines, bool(self._ratio_name))
        frame.attrs["cautions"] = self.cautions
        return frame

    @property
    def cautions(self) -> list[str]:
        """The footnotes that bear on whether the numbers can be trusted."""
        displayed, *hidden = self._effect_subsets
        notes = list(displayed._collect_notes(displayed._build_frame(self._alpha), self._alpha))
        for subset in hidden:
            # No coefficient or standard error of these columns is shown.
            omitted = [*subset._collinearity_notes, *make_interaction_notes(subset._problem, subset._columns)]
            notes += [note for note in subset._metadata.notes if note not in omitted]
        if self._averages is not None:
            notes += self._averages._collect_notes(self._averages._build_frame(self._alpha), self._alpha)
        cautions = list(dict.fromkeys(get_note_texts(notes, NoteKind.CAUTION)))
        separating_terms = [
            entry.layout.term.name for entry in self._entries if entry.univariable and entry.univariable.is_separated
        ]
        if separating_terms:
            cautions.append(
                f"Alone, {format_name_list(separating_terms)} can predict some outcomes perfectly. Those "
                "univariable estimates are by Firth's penalized likelihood, with open intervals."
            )
        return list(map(self._apply_labels, cautions))

    def plot(self, ax: "Axes | None" = None) -> "Figure | SubFigure":
        """Draw a forest plot of the adjusted estimates, with the table's rows.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        notes = [" ".join(map(self._apply_labels, [*self._data_notes, _SELECTION_ADJUSTMENT_NOTE]))]
        return draw_forest(self._table, ax, [*notes, *self.cautions])

    def methods(self) -> str:
        """Return a paragraph for the methods section, true of this fit, with the works to cite.

        Returns
        -------
        str
        """
        effects = self.effects
        univariable = [entry.univariable for entry in self._entries if entry.univariable]
        paragraph = format_methods_text(
            effects._selected, effects._effects, self._alpha, univariable, self._layouts, self._univariable_model
        )
        return self._apply_labels(paragraph)

    @cached_property
    def _summary(self) -> TextSummary:
        return build_report_summary(self._table)

    @cached_property
    def _table(self) -> ReportTable:
        return ReportTable(
            title=self._title,
            lines=[line for lines in self._lines for line in lines if not line.is_blank]
            or [ReportLine("No variable was selected", False)],
            ratio_name=self._ratio_name,
            alpha=self._alpha,
            digits=self._digits,
            notes=[*map(self._apply_labels, self._iter_footnotes()), *self.cautions],
        )

    @cached_property
    def _lines(self) -> list[list[ReportLine]]:
        """The printed lines of each of `_entries`."""
        return [list(iter_term_lines(entry, self._context, bool(self._ratio_name))) for entry in self._entries]

    @cached_property
    def _effect_subsets(self) -> list[EffectResults]:
        """The effects whose coefficients are printed, and then any others, which only supply joint tests."""
        effects = self.effects
        hidden_columns = {
            column
            for layout in self._layouts
            if layout.kind is LayoutKind.COLLAPSED or layout.contrasts
            for column in layout.term.columns
        }
        if hidden_columns.isdisjoint(effects._columns):
            return [effects]
        return [
            effects._restrict_to_columns([j for j in effects._columns if j not in hidden_columns]),
            effects._restrict_to_columns([j for j in effects._columns if j in hidden_columns]),
        ]

    @cached_property
    def _average_rows(self) -> dict[tuple[str, int], AverageEffectRow]:
        """The average effects whose selection event occurred, keyed by term name and row index."""
        effects = self.effects
        rows = {}
        for layout in self._layouts:
            for index, row in enumerate(layout.rows):
                if row.contrast is None:
                    continue
                columns = effects._interactions.find_columns(row.contrast.comparison.factors)
                columns = effects._effects.find_event_columns(columns, row.contrast.weights)
                if not set(columns).isdisjoint(effects._selected.columns):
                    name = ": ".join(filter(None, [layout.label, row.label]))
                    rows[layout.term.name, index] = AverageEffectRow(name, row.contrast, columns)
        return rows

    @cached_property
    def _averages(self) -> EffectContrastResults | None:
        """The tests of `_average_rows`; None if there are no such rows."""
        rows = list(self._average_rows.values())
        return self.effects._test_averages(rows) if rows else None

    def _test_margin(self, layout: TermLayout, cells: list[EstimateCells]) -> float:
        """Return the joint p-value of the average effects in `layout`, whose rows have `cells`; NaN if it has none."""
        effects = self.effects
        contrasts = layout.contrasts
        if len(contrasts) == 1 and layout.kind is not LayoutKind.SUBGROUPS and cells:
            return cells[-1].pvalue
        columns = effects._interactions.find_columns(contrasts[0].comparison.factors)
        is_testable = len(contrasts) < (effects._noise.cluster_count or np.inf)
        # A contrast with a baseline holds at fixed levels of other factors, which the term's heading does not state.
        if not is_testable or any(contrast.baseline for contrast in contrasts):
            return np.nan
        matrix = np.array([contrast.weights for contrast in contrasts])
        groups = [sorted({*columns, *layout.term.columns})]
        test = effects._test_jointly(matrix, groups, np.zeros(len(matrix)))
        return np.nan if test is None else test.pvalue

    @cached_property
    def _entries(self) -> list[TermEntry]:
        """The estimates, joint p-value and univariable fit of each of `_layouts`."""
        effects = self.effects
        displayed = self._effect_subsets[0]
        cells_by_column = dict(zip(displayed._columns, _list_cells(displayed, self._alpha), strict=True))
        averages = [] if self._averages is None else _list_cells(self._averages, self._alpha)
        cells_by_row = dict(zip(self._average_rows, averages, strict=True))
        pvalues = {
            name: pvalue
            for subset in self._effect_subsets
            for name, pvalue in subset._testable_term_tests["pvalue"].items()
        }
        univariable = UnivariableRegressions(self._context, self._fixed_effects) if self._has_univariable else None
        is_eligible = self._context.problem.design.is_eligible

        def get_cells(term_name: str, index: int, row: RowSpec, is_selected: bool) -> EstimateCells:
            if row.contrast is not None:
                return cells_by_row.get((term_name, index), EstimateCells(remark=NOT_SELECTED))
            if row.column is None:
                return EstimateCells(remark=REFERENCE)
            remark = NOT_ESTIMABLE if is_selected and not is_eligible[row.column] else NOT_SELECTED
            return cells_by_column.get(row.column, EstimateCells(remark=remark))

        entries = []
        for layout in self._layouts:
            term = layout.term
            is_selected = bool(layout.contrasts) or not set(term.columns).isdisjoint(effects._columns)
            cells = [get_cells(term.name, index, row, is_selected) for index, row in enumerate(layout.rows)]
            pvalue = pvalues.get(term.name, np.nan)
            if layout.contrasts and is_margin(term, self._context.problem.dataset.terms):
                pvalue = self._test_margin(layout, cells)
            univariable_fit = None
            if univariable is not None and self._has_univariable_effect(layout):
                univariable_fit = univariable.fit_term(term.columns, self._alpha)
            entries.append(TermEntry(layout, is_selected, pvalue, cells, univariable_fit))
        return entries

    @property
    def _univariable_model(self) -> str:
        """The phrase for a univariable model's other terms: "alone", or one that names the fixed effects."""
        if not self._fixed_effects:
            return "alone"
        names = " and ".join(repr(term.name) for term in self._fixed_effects)
        return f"with only the fixed effects of {names}"

    @property
    def _data_notes(self) -> list[str]:
        """The sentences on the outcome and the sample size."""
        return [*get_outcome_notes(self._context), *describe_sample_size(self._context)]

    def _iter_footnotes(self) -> Iterator[str]:
        effects = self.effects
        context = self._context
        if self._data_notes:
            yield " ".join(self._data_notes)
        selection_text = describe_selection(effects._selected)
        if not effects._selected.selection.columns:
            selection_text += " No variable was selected."
        elif not self._shows_all_terms:
            selection_text += " Only the selected ones are shown."
        yield " ".join([selection_text, *get_note_texts(effects._selected.selection.notes, NoteKind.DEFINITION)])
        if effects._columns:
            yield " ".join([describe_adjustment(effects._effects), _SELECTION_ADJUSTMENT_NOTE, *self._iter_row_notes()])
        if self._has_univariable:
            model = f"a model of that term {self._univariable_model}"
            yield f"Each univariable estimate is from {model}, with Wald's test."
        family = describe_family(context.family)
        if not self._ratio_name and family.ratio:
            yield f"The estimates are logarithms of {family.ratio}s."
        if context.problem.error_structure == "weighted" and context.family.is_linear:
            yield "The fits are weighted."
        yield describe_standard_errors(effects._noise)
        if context.selection_data.holdout_fraction:
            yield f"The selection saw the data with noise added (seed {context.selection_data.rng})."
        definitions = get_note_texts([*family.notes, *context.problem.notes], NoteKind.DEFINITION)
        if len(context.backend.list_row_sources(context.noise)) > 1:
            definitions.append("The counts are means over the imputations.")
        if definitions:
            yield " ".join(definitions)

    def _iter_row_notes(self) -> Iterator[str]:
        """Yield the sentences that explain special rows, such as joint tests, interactions and nonlinear terms."""
        entries = [entry for entry in self._entries if entry.selected]
        shapes = {entry.layout.kind for entry in entries if len(entry.layout.term.columns) > 1}
        if shapes:
            yield "The p-value beside a term of several columns tests them all."
        joint_contrasts = [entry.layout.contrasts for entry in entries if len(entry.layout.contrasts) > 1]
        if any(contrast.comparison.subgroup for contrasts in joint_contrasts for contrast in contrasts):
            yield "For an interaction without its margins, it tests that they are 0, not equal."
        if any(cells.remark == NOT_SELECTED for entry in entries for cells in entry.effects):
            yield "Only the selected levels have estimates, each allowing for that choice."
        yield from describe_interactions(self._layouts)
        if LayoutKind.CURVE in shapes:
            yield "A nonlinear term has no single estimate."
        displayed = self._effect_subsets[0]
        term_tests = [subset._testable_term_tests for subset in self._effect_subsets]
        pvalue_pairs = [(displayed.pvalues, displayed.pvalues_naive)]
        if self._averages is not None:
            pvalue_pairs.append((self._averages.pvalues, self._averages.pvalues_naive))
        pvalue_pairs += [(tests["pvalue"], tests["pvalue_naive"]) for tests in term_tests]
        if any(_is_pvalue_inflated(*pair).any() for pair in pvalue_pairs):
            yield "A term that was only just selected can have a large p-value."

    @cached_property
    def _display_labels(self) -> dict[str, str]:
        """The table's label for each term and column, keyed by its name."""
        names = self._context.problem.names
        labels = dict(self._labels)
        for layout in self._layouts:
            labels[layout.term.name] = layout.label
            for row in layout.rows:
                if layout.kind is not LayoutKind.SINGLE and row.column is not None:
                    labels[names[row.column]] = f"{layout.label}: {row.label}"
        return labels

    def _apply_labels(self, text: str) -> str:
        """Replace the quoted names and the response's name in `text` by the table's labels, without quotes."""
        for name, label in self._display_labels.items():
            text = text.replace(repr(name), label)
        outcome = self._context.problem.dataset.outcome
        if outcome.name in self._labels:
            labelled = replace(outcome, name=self._labels[outcome.name])
            for prefix in ("The outcome is ", "We modelled "):
                text = text.replace(prefix + describe_outcome(outcome), prefix + describe_outcome(labelled))
        return text

    def _has_univariable_effect(self, layout: TermLayout) -> bool:
        """Return whether the term of `layout` is interpretable alone. A square beside its variable is not."""
        if len(layout.term.factors) > 1 or layout.kind is LayoutKind.COLLAPSED:
            return False
        if layout.term in self._fixed_effects:
            return False
        (factor,) = layout.term.factors
        names = self._context.problem.names
        return isinstance(factor, str) or set(factor.columns).isdisjoint(names)


def _list_cells(results: BaseResults, alpha: float) -> list[EstimateCells]:
    """Return the estimate, the ``1 - alpha`` interval and the p-value of each row of `results`."""
    rows = results._build_frame(alpha)[["coef", "ci_lower", "ci_upper", "pvalue"]].to_numpy().tolist()
    return [EstimateCells(remark=NOT_ESTIMABLE) if np.isnan(row[0]) else EstimateCells(*row) for row in rows]


def _is_pvalue_inflated(pvalues: pd.Series, naive: pd.Series) -> pd.Series:
    """Return a mask of the selective `pvalues` that exceed the `naive` ones by enough to need a footnote."""
    return (pvalues > np.maximum(0.5, 2 * naive)) | (pvalues > np.maximum(0.1, 20 * naive))


def _check_thresholds(problem: DataProblem) -> None:
    """Raise ValueError if `problem` has over `_MAX_THRESHOLD_COUNT` thresholds of one variable that are not kept."""
    keep = set(problem.keep)
    thresholds: dict[str, set[str]] = defaultdict(set)
    for term in problem.dataset.terms:
        for factor in () if keep.issuperset(term.columns) else term.factors:
            if isinstance(factor, ExpressionFactor) and _is_threshold(factor):
                thresholds[factor.columns[0]].add(factor.label)
    for variable, labels in thresholds.items():
        if len(labels) > _MAX_THRESHOLD_COUNT:
            raise ValueError(
                f"The candidates have {len(labels)} thresholds of {variable!r}: "
                f"{format_name_list(sorted(labels), 3)}. report() adjusts each for all the others, which "
                "compares only adjacent intervals and hides the variable's effect. For the "
                "best threshold's own effect, allowing for the search, use "
                "SelectiveWinner.from_cutpoints. For report(), put one threshold, "
                f"cut({variable}, [...]) or ns({variable}, df=3) in the formula."
            )


def _is_threshold(factor: ExpressionFactor) -> bool:
    """Return whether `factor` uses one variable once, in one inequality. A hinge uses it twice."""
    if len(factor.columns) != 1:
        return False
    occurrences = re.findall(rf"(?<![\w.]){re.escape(factor.columns[0])}(?![\w(])", factor.label)
    operators = re.findall("[<>]", factor.label.replace(factor.columns[0], ""))
    return len(occurrences) == len(operators) == 1
