"""The tables, sentences and plots of `SelectiveWinner`.

A report is built from a frame with one row for each printed line. Its columns are ``section`` ("reference",
"candidates" or "selected"), ``group``, ``level``, the counts, ``coef``, ``ci_lower``, ``ci_upper``, ``pvalue``, and for
subgroups ``pvalue_interaction``. `arm_labels` names the treated and the control rows, if the counts are by arm.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure, SubFigure

from selective._checks import format_name_list
from selective._estimation.candidates import CandidateEstimates, CandidateSet
from selective._messages.families import describe_family, describe_outcome
from selective._notes import format_count
from selective._parametric.winner import WinnerRule
from selective._reporting.formatting import FormattedNumber, IndentedLabel, format_pvalue
from selective._reporting.plots import draw_forest
from selective._reporting.report_rows import (
    NOT_ESTIMABLE,
    REFERENCE,
    EstimateCells,
    ReportLine,
    ReportTable,
    format_estimate_cell,
    format_pvalue_cell,
)
lazy from selective._reporting.tables import TextSummary, TextTable

_CRITERIA = {"largest": "largest estimate", "smallest": "smallest estimate", "significance": "largest absolute z"}
_STANDARD_ERRORS = {
    "auto": "the larger of the model-based and the robust ones (HC3)",
    "nonrobust": "model-based",
    "cluster": "robust, by the cluster jackknife",
}
_METHOD_PHRASES = {
    "hybrid": "the hybrid method of Andrews, Kitagawa and McCloskey (2024)",
    "conditional": "conditioning on the selection (Lee, Sun, Sun and Taylor 2016)",
    "simultaneous": "simultaneous inference on all the candidates",
}
_COVERAGE_NOTES = {
    "hybrid": "The coverage holds on average over which candidate wins, and not for each winner.",
    "conditional": "The coverage holds for each winner, so a close race can give a very long interval.",
    "simultaneous": "The intervals cover all the candidates at once. The corrected estimate is the hybrid method's.",
}
_SELECTED_HEADING = "Selected, corrected for the search"


def describe_rule(candidates: CandidateSet, count: int, rule: WinnerRule) -> str:
    """Return a sentence on how `rule` chose among `count` of `candidates`."""
    best = "the one" if rule.k == 1 else f"the {rule.k}"
    threshold = "" if rule.threshold is None else f", to report if its ordinary p-value was below {rule.threshold:g}"
    return f"Among {format_count(count, candidates.noun)}, we selected {best} with the {_CRITERIA[rule.by]}{threshold}."


def describe_correction(method: str) -> str:
    """Return sentences on the correction for the search by `method`."""
    return f"The corrected results allow for that search, by {_METHOD_PHRASES[method]}. {_COVERAGE_NOTES[method]}"


def describe_global_test(candidates: CandidateSet, pvalue: float, *, is_complete: bool) -> str:
    """Return a sentence on the global test of `candidates`, which gave `pvalue`. `is_complete` if all competed."""
    text = format_pvalue(pvalue)
    relation = f"< {text[1:]}" if text.startswith("<") else f"= {text}"
    scope = "" if is_complete else " It omits those that did not compete."
    return f"The max-z test that no {candidates.noun} has any effect gives p {relation}.{scope}"


def describe_near_tie(names: Iterable[str], method: str) -> str:
    """Return a caution that the winners `names`, corrected by `method`, were only just selected."""
    text = (
        f"The selection of {format_name_list(names)} was a near tie. The correction is then extreme, and can even "
        "reverse the sign: that is no evidence of an opposite effect."
    )
    if method == "simultaneous":
        return text
    return f"{text} The interval can be shifted as far. Report the simultaneous interval beside it."


def iter_data_sentences(candidates: CandidateSet, estimates: CandidateEstimates) -> Iterator[str]:
    """Yield sentences on the models and rows of `candidates`, and on the standard errors of `estimates`."""
    samples = candidates.samples
    if len(samples) == 1:
        yield from describe_family(samples[0].family).format_methods_sentences()
        if dropped_count := samples[0].dataset.rows.dropped_count:
            yield f"We left out {format_count(dropped_count, 'row')} with missing values."
    elif samples:
        sentences = (text for each in samples for text in describe_family(each.family).format_methods_sentences())
        distinct = list(dict.fromkeys(sentences))
        outcomes = format_name_list(dict.fromkeys(describe_outcome(each.dataset.outcome) for each in samples))
        yield from distinct if len(distinct) <= 3 else [f"The outcomes are {outcomes}."]
    if candidates.definition:
        yield candidates.definition
    if estimates.cov_types:
        kinds = " or ".join(_STANDARD_ERRORS.get(each, f"robust ({each})") for each in estimates.cov_types)
        clusters = f", with t tests on {estimates.cluster_count:,} clusters" if estimates.cluster_count else ""
        yield f"The standard errors are {kinds}{clusters}."


def describe_unestimable(candidates: CandidateSet, reasons: pd.Series) -> list[str]:
    """Return a sentence for each distinct entry of `reasons`, which say by name why `candidates` have no estimate."""
    return [
        f"The {candidates.noun} {format_name_list(group.index)} did not compete, since {reason}."
        for reason, group in reasons[reasons != ""].groupby(reasons, sort=False)
    ]


class WinnerTable:
    """The lines of the report `frame`, whose estimates are on the printed scale, as a table or a forest plot.

    `template` has the title, heading, digits and notes.
    """

    def __init__(self, frame: pd.DataFrame, template: ReportTable, arm_labels: Sequence[str]) -> None:
        lines = []
        rows: list[dict[str, float]] = []
        heading = ""
        for row in frame.to_dict("records"):
            row_heading = _SELECTED_HEADING if row["section"] == "selected" or pd.isna(row["group"]) else row["group"]
            if row_heading and row_heading != heading:
                lines.append(ReportLine(row_heading, False))
                rows.append({})
            heading = row_heading
            remark = REFERENCE if row["section"] == "reference" else NOT_ESTIMABLE
            cells = EstimateCells(
                row["coef"], row["ci_lower"], row["ci_upper"], row["pvalue"], remark if math.isnan(row["coef"]) else ""
            )
            lines.append(
                ReportLine(row["level"], bool(heading), adjusted=cells, is_highlighted=row["section"] == "selected")
            )
            rows.append(row)
        self._table = template._replace(lines=lines or [ReportLine("No candidate was selected", False)])
        rows = rows or [{}]

        has_events = bool(frame["events"].notna().any())
        suffixes = dict(zip(arm_labels, ("_treated", "_control"), strict=True)) if arm_labels else {"": ""}
        self._count_columns = {
            f"{label}{label and '\n'}{'Events / n' if has_events else 'n'}": [
                _format_counts(row, suffix) for row in rows
            ]
            for label, suffix in suffixes.items()
            if frame["n"].notna().any()
        }
        self._pvalue_columns = {"p": [format_pvalue_cell(line.adjusted) for line in self._table.lines]}
        if "pvalue_interaction" in frame:
            pvalues = [EstimateCells(pvalue=row.get("pvalue_interaction", np.nan)) for row in rows]
            self._pvalue_columns["Interaction\np"] = list(map(format_pvalue_cell, pvalues))
        self._pvalue_columns = {name: cells for name, cells in self._pvalue_columns.items() if any(cells)}

    def build_summary(self) -> TextSummary:
        """Return the table with its footnotes."""
        table = self._table
        columns = {
            "": [IndentedLabel(f"  {line.label}") if line.is_level else line.label for line in table.lines],
            **self._count_columns,
            table.heading: [format_estimate_cell(line.adjusted, table.digits) for line in table.lines],
            **self._pvalue_columns,
        }
        upper, lower = zip(*(name.rpartition("\n")[::2] for name in columns), strict=True)
        header = [upper, lower] if any(upper) else [lower]
        rows = list(zip(*columns.values(), strict=True))
        return TextSummary([TextTable(rows, header=header, title=table.title, is_dense=True)], table.notes)

    def draw_forest(self, ax: Axes | None, notes: Sequence[str]) -> Figure | SubFigure:
        """Draw the table as a forest plot on `ax`, with `notes` below it."""
        return draw_forest(self._table, ax, notes, self._count_columns, self._pvalue_columns)


def _format_counts(row: dict[str, float], suffix: str) -> str:
    """Return "events / n", or n alone, from the entries of `row` that end in `suffix`."""
    counts = [row.get(name + suffix, np.nan) for name in ("events", "n")]
    return FormattedNumber(" / ".join(f"{count:,.0f}" for count in counts if not math.isnan(count)))
