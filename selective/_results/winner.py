"""The results of `SelectiveWinner`: the best of several estimates, corrected for the search, and their report."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure, SubFigure
lazy from statsmodels.iolib.summary import Summary

from selective._checks import (
    UnavailableError,
    check_alpha,
    check_count,
    check_flag,
    check_string,
    format_name_list,
    format_suggestion,
)
from selective._estimation.candidates import CandidateEstimates, CandidateSet
from selective._linalg.arrays import FloatArray
from selective._notes import NoteKind, get_note_texts
from selective._parametric.winner import WinnerInference, WinnerRule
from selective._reporting.formatting import choose_decimals, format_number
from selective._reporting.plots import draw_cutpoints
from selective._reporting.report_rows import ReportTable
from selective._reporting.winner import (
    WinnerTable,
    describe_correction,
    describe_global_test,
    describe_near_tie,
    describe_rule,
    describe_unestimable,
    iter_data_sentences,
)
from selective._results.base import MAX_DIGITS
from selective._results.report import PrintedReport
from selective._version import __version__
from selective._warnings import DataWarning, SigmaWarning, get_cluster_count_cautions, warn
lazy from selective._reporting.summaries import build_winner_summary
lazy from selective._reporting.tables import TextSummary

# With more candidates, a report shows only the winners.
_MAX_PRINTED_CANDIDATES = 60
# With fewer events on one side of a winner's comparison, its z is far from normal.
_MIN_EVENT_COUNT = 5
# Only a near tie gives a correction above this fraction of the simultaneous 95% interval's half-width.
_NEAR_TIE_CORRECTION = 0.9
# What an arm's own mean is called, by family.
_MEAN_NAMES = {"gaussian": "mean", "binomial": "probability", "poisson": "rate"}
_ESTIMATE_COLUMNS = ["coef", "ci_lower", "ci_upper"]


class WinnerResults:
    """The best of several candidates, with estimates, intervals and tests that allow for the search.

    There is a row for each winner, best first. Returned by `SelectiveWinner.fit`.

    Attributes
    ----------
    method : str
        That of the fit.

    Examples
    --------
    >>> import pandas as pd
    >>> from selective import SelectiveWinner
    >>> params = pd.Series({"a": 2.6, "b": 2.1, "c": 0.3})
    >>> results = SelectiveWinner.from_estimates(params, pd.Series(1.0, params.index)).fit()
    >>> results.variables, results.params_unbiased.round(1).tolist()
    (['a'], [1.5])
    """

    def __init__(self, candidates: CandidateSet, estimates: CandidateEstimates, rule: WinnerRule, method: str) -> None:
        self.method = method
        self._rule = rule
        self._joint = estimates.joint
        self._inference = WinnerInference(estimates.joint, rule, method)
        self._table = estimates.table
        self._reference, self._reference_estimate = estimates.reference, estimates.reference_estimate
        self._estimable_names = self._table.index[self._table["reason"] == ""]
        self._index = self._estimable_names[self._inference.winners]
        # The results hold text about the data, and none of their rows.
        self._noun, self._arm_labels = candidates.noun, candidates.arm_labels
        self._ratio_name, self._has_null_value = candidates.ratio_name, candidates.has_null_value
        self._family_name = candidates.samples[0].family.name if candidates.samples else ""
        self._data_sentences = [
            *iter_data_sentences(candidates, estimates),
            *get_note_texts(estimates.notes, NoteKind.DEFINITION),
        ]
        self._rule_sentence = describe_rule(candidates, len(self._estimable_names), rule)
        self._global_sentences = []
        if self._has_null_value:
            is_complete = len(self._estimable_names) == len(self._table)
            self._global_sentences.append(describe_global_test(candidates, self.pvalue_global, is_complete=is_complete))

        data_cautions = [
            *describe_unestimable(candidates, self._table["reason"]),
            *get_note_texts(estimates.notes, NoteKind.CAUTION),
        ]
        cluster_cautions = get_cluster_count_cautions(estimates.cluster_count) if estimates.cluster_count else []
        for messages, category in ((data_cautions, DataWarning), (cluster_cautions, SigmaWarning)):
            for message in messages:
                warn(message, category)
        self._cautions = [*data_cautions, *cluster_cautions, *self._describe_few_events()]

    @property
    def variables(self) -> list[str]:
        """The winners' names. It is empty if none passed ``threshold``."""
        return self._index.tolist()

    @property
    def params(self) -> pd.Series:
        """The winners' ordinary estimates, which the search exaggerates."""
        return self._make_series(self._joint.values[self._inference.winners])

    @property
    def bse(self) -> pd.Series:
        """Their ordinary standard errors."""
        return self._make_series(self._joint.errors[self._inference.winners])

    @property
    def params_unbiased(self) -> pd.Series:
        """The corrected estimates, which are about as likely to be too large as too small."""
        return self._make_series(self._corrected_values)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for a true value of 0, which allow for the search and agree with `conf_int`.

        They are NaN for arms without a control, where 0 does not mean no effect.
        """
        return self._make_series(self._mask_pvalues(self._pvalues))

    @property
    def pvalues_naive(self) -> pd.Series:
        """The ordinary two-sided p-values, which ignore the search."""
        return self._make_series(self._mask_pvalues(self._joint.naive_pvalues[self._inference.winners]))

    @property
    def pvalue_global(self) -> float:
        """The p-value of the max-z test that every candidate's true value is 0."""
        if not self._has_null_value:
            raise UnavailableError("pvalue_global needs a control, since an arm's own mean has no null value.")
        return float(self._joint.simultaneous_pvalues.min())

    @property
    def cutpoint(self) -> float:
        """The first winner's cut-point, after ``from_cutpoints``; NaN if none passed ``threshold``."""
        if "cutpoint" not in self._table:
            raise UnavailableError("cutpoint is for SelectiveWinner.from_cutpoints.")
        return float(self._table.loc[self._index[0], "cutpoint"]) if len(self._index) else np.nan

    @property
    def candidates(self) -> pd.DataFrame:
        """All the candidates, with NaN estimates for those that have none, and then a ``reason``.

        The columns are ``n``, ``events``, ``coef``, ``std_err``, the simultaneous 95% ``ci_lower`` and ``ci_upper``,
        their ``pvalue``, and ``selected``. Subgroups add the counts in each arm, and ``pvalue_interaction``, which
        compares a subgroup with the other rows and allows for the search. Cut-points add ``cutpoint`` and the counts
        below it; their ``n`` and ``events`` are those above.
        """
        frame = self._build_candidate_frame(0.05)
        leading = ["n", "events", "coef", "std_err", "ci_lower", "ci_upper", "pvalue", "selected"]
        return frame[[*leading, *frame.columns.difference([*leading, "group", "level"], sort=False)]]

    @property
    def cautions(self) -> list[str]:
        """The notes that bear on whether the numbers can be trusted."""
        return [*self._cautions, *self._describe_near_ties()]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return two-sided intervals for the winners' true values, which allow for the search.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        DataFrame
            The lower ends in column 0, and the upper ends in column 1.
        """
        return pd.DataFrame(self._inference.compute_conf_int(check_alpha(alpha)), self._index)

    def summary_frame(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """Return the summary's table as numbers.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage of the intervals.
        exponentiate : bool, default False
            Give odds, rate or hazard ratios. Standard errors and z stay on the log scale.

        Returns
        -------
        DataFrame
            With columns ``coef_unbiased``, ``coef``, ``std_err``, ``z``, ``pvalue_naive``, ``pvalue``, ``ci_lower``,
            ``ci_upper``, ``naive_lower`` and ``naive_upper``. ``attrs["cautions"]`` has `cautions`.
        """
        is_ratio = bool(self._get_ratio_name(exponentiate))
        limits = self.conf_int(alpha)
        naive_limits = self._joint.compute_conf_int(alpha, is_simultaneous=False)[self._inference.winners]
        frame = pd.DataFrame(
            {
                "coef_unbiased": self.params_unbiased,
                "coef": self.params,
                "std_err": self.bse,
                "z": self.params / self.bse,
                "pvalue_naive": self.pvalues_naive,
                "pvalue": self.pvalues,
                "ci_lower": limits[0],
                "ci_upper": limits[1],
                "naive_lower": naive_limits[:, 0],
                "naive_upper": naive_limits[:, 1],
            }
        )
        if is_ratio:
            columns = frame.filter(regex="coef|lower|upper").columns
            frame[columns] = _exponentiate(frame[columns])
        frame.attrs["cautions"] = self.cautions
        return frame

    def summary(self, alpha: float = 0.05, *, title: str | None = None, exponentiate: bool = False) -> "Summary":
        """Return a table that leads with the corrected estimate, beside the ordinary results.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage of the intervals.
        title : str, optional
        exponentiate : bool, default False
            Give odds, rate or hazard ratios. Standard errors stay on the log scale.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        frame = self.summary_frame(alpha, exponentiate=exponentiate)
        ratio_name = self._get_ratio_name(exponentiate)
        rule = self._rule
        header = [
            [("Candidates", f"{self._noun}s"), ("Selected by", rule.by), ("Method", self.method)],
            [("No. Candidates", str(len(self._estimable_names))), ("No. Selected", str(len(frame)))],
        ]
        if rule.threshold is not None:
            header[0].append(("Threshold", f"p < {rule.threshold:g}"))
        notes = [" ".join(self._data_sentences)] * bool(self._data_sentences)
        notes += [self._describe_selection(), *self._global_sentences]
        if ratio_name:
            notes.append(f"The estimates are {ratio_name}s. Standard errors are on the log scale.")
        elif self._ratio_name:
            notes.append(f"The estimates are logarithms of {self._ratio_name}s.")
        elif not self._has_null_value:
            frame = frame.drop(columns=["pvalue", "pvalue_naive"])
            if self._family_name != "gaussian":
                notes.append(
                    f"The estimates are on the link's scale. report() gives each {_MEAN_NAMES[self._family_name]}."
                )
        title = "The Best of Several" if title is None else check_string("title", title)
        return build_winner_summary(title, header, frame, alpha, ratio_name or "coef", [*notes, *self.cautions])

    def report(
        self,
        alpha: float = 0.05,
        *,
        labels: Mapping[str, str] | None = None,
        title: str = "",
        exponentiate: bool | None = None,
        digits: int = 2,
    ) -> WinnerReport:
        """Return a paper's table: the candidates with their counts, and the winners corrected for the search.

        With over 60 candidates, or for cut-points, only the winners appear.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage of the intervals.
        labels : mapping, optional
            New names for candidates, their variables or the treatment's arms, by their old ones.
        title : str, optional
        exponentiate : bool, optional
            By default the estimates are ratios if the family has them. An arm's own mean is on the response's scale.
        digits : int, default 2
            The decimals. A row with a very short interval gets more.

        Returns
        -------
        WinnerReport
        """
        ratio_name = self._ratio_name if exponentiate is None else self._get_ratio_name(exponentiate)
        template = ReportTable(
            title=check_string("title", title),
            lines=[],
            ratio_name=ratio_name,
            alpha=check_alpha(alpha),
            digits=check_count("digits", digits, 0, MAX_DIGITS),
            notes=[],
            mean_name="" if self._has_null_value else _MEAN_NAMES[self._family_name],
        )
        return WinnerReport(self, template, self._read_labels(labels))

    def plot(self, ax: "Axes | None" = None) -> "Figure | SubFigure":
        """Draw the forest plot of `report`, or for cut-points the effect against the cut-point.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self.report().plot(ax)

    def __repr__(self) -> str:
        return f"<WinnerResults: {format_name_list(self._index) or 'no winner'}>"

    @cached_property
    def _corrected_values(self) -> FloatArray:
        return self._inference.compute_median_unbiased()

    @cached_property
    def _pvalues(self) -> FloatArray:
        return self._inference.compute_pvalues()

    def _mask_pvalues(self, pvalues: FloatArray) -> FloatArray:
        """Return `pvalues`, or NaN if the candidates have no null value."""
        return pvalues if self._has_null_value else np.full(len(pvalues), np.nan)

    def _make_series(self, values: FloatArray) -> pd.Series:
        return pd.Series(values, self._index, copy=True)

    def _get_ratio_name(self, exponentiate: Any) -> str:
        """Return the name of the ratio that `exponentiate` asks for; empty if it is False."""
        if not check_flag("exponentiate", exponentiate):
            return ""
        if self._family_name and not self._ratio_name:
            raise ValueError("exponentiate is for comparisons within one binomial, Poisson or Cox family.")
        return self._ratio_name or "ratio"

    def _build_candidate_frame(self, alpha: float) -> pd.DataFrame:
        """Return `_table` with each candidate's estimate, and its simultaneous interval at level `alpha`."""
        joint = self._joint
        lower, upper = joint.compute_conf_int(alpha, is_simultaneous=True).T
        columns = {"coef": joint.values, "std_err": joint.errors, "ci_lower": lower, "ci_upper": upper}
        estimates = pd.DataFrame(
            columns | {"pvalue": self._mask_pvalues(joint.simultaneous_pvalues)}, self._estimable_names
        )
        return self._table.join(estimates).assign(selected=self._table.index.isin(self._index))

    def _describe_selection(self) -> str:
        """Return the sentences on the search, and on its correction if there is a winner."""
        outcome = describe_correction(self.method) if len(self._index) else "None passed that threshold."
        return f"{self._rule_sentence} {outcome}"

    def _describe_few_events(self) -> list[str]:
        """Return a caution if a winner, or the control, has few events on one side of its comparison."""
        counts = self._table.loc[self._index].filter(regex="^events")
        names = counts.index[counts.min(axis=1) < _MIN_EVENT_COUNT].tolist()
        if self._reference is not None and self._reference["events"] < _MIN_EVENT_COUNT:
            names.append(self._reference["level"])
        text = f"There are under {_MIN_EVENT_COUNT} events in a group of {format_name_list(names)}"
        return [f"{text}, so the normal approximation is rough."] if names else []

    def _describe_near_ties(self) -> list[str]:
        """Return a caution for the winners whose correction is so large that it comes from a near tie."""
        lower, upper = self._joint.compute_conf_int(0.05, is_simultaneous=True)[self._inference.winners].T
        corrections = (self.params_unbiased - self.params).abs()
        names = self._index[corrections > _NEAR_TIE_CORRECTION * (upper - lower) / 2]
        return [describe_near_tie(names, self.method)] if len(names) else []

    def _read_labels(self, labels: Any) -> dict[str, str]:
        """Validate `labels`, whose keys must be candidates, the control, or the variables that define them."""
        if labels is None:
            return {}
        if not isinstance(labels, Mapping | pd.Series):
            raise TypeError("labels must map the names of candidates or variables to their labels.")
        names = [
            *(self._arm_labels or ()),
            *self._table.index,
            *self._table["group"].unique(),
            *([self._reference["level"]] if self._reference else []),
        ]
        for name in labels.keys():  # noqa: SIM118
            if str(name) not in names:
                raise ValueError(
                    f"labels has {name!r}, which is no candidate or variable.{format_suggestion(name, names)}"
                )
        return {str(name): str(label) for name, label in labels.items() if not pd.isna(label)}


class WinnerReport(PrintedReport):
    """A paper's table of the best of several. Print it, show it in a notebook, or convert it.

    Returned by `WinnerResults.report`.
    """

    def __init__(self, results: WinnerResults, template: ReportTable, labels: dict[str, str]) -> None:
        self._results = results
        self._template = template
        self._labels = labels
        self._is_cutpoint_search = "cutpoint" in results._table
        self._shows_candidates = not self._is_cutpoint_search and len(results._table) <= _MAX_PRINTED_CANDIDATES

    @property
    def frame(self) -> pd.DataFrame:
        """The printed rows as numbers.

        The columns are ``section``, ``group``, ``level``, the counts, ``coef``, ``ci_lower``, ``ci_upper``, ``pvalue``,
        and for subgroups ``pvalue_interaction``. In the section "candidates" the estimates are ordinary and the
        intervals simultaneous. In "selected" both are corrected. "reference" has the control or the overall effect.
        """
        frame = self._frame.copy()
        frame.attrs["cautions"] = self.cautions
        return frame

    @property
    def cautions(self) -> list[str]:
        """The footnotes that bear on whether the numbers can be trusted."""
        return self._results.cautions

    def plot(self, ax: "Axes | None" = None) -> "Figure | SubFigure":
        """Draw the table as a forest plot, or for cut-points the effect against the cut-point.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        results = self._results
        notes = [" ".join([results._rule_sentence, *results._global_sentences]), *self.cautions]
        if not self._is_cutpoint_search:
            return self._winner_table.draw_forest(ax, [*self._interval_notes, *notes])
        curve = self._convert_estimates(results._build_candidate_frame(self._template.alpha)).set_index("cutpoint")
        winners = self._frame[self._frame["section"] == "selected"].set_index(
            results._table["cutpoint"][results._index]
        )
        variable = results._table["group"].iloc[0]
        name = self._labels.get(variable, variable)
        return draw_cutpoints(curve[_ESTIMATE_COLUMNS], winners[_ESTIMATE_COLUMNS], name, self._template, ax, notes)

    def methods(self) -> str:
        """Return a paragraph for the methods section, true of this fit, with the works to cite.

        Returns
        -------
        str
        """
        results = self._results
        sentences = [*results._data_sentences, results._describe_selection(), *self._interval_notes]
        if results._has_null_value:
            sentences.append("The global test refers the largest absolute z to its joint normal distribution.")
        sentences += self.cautions
        return " ".join(
            [*sentences, f"The inference is approximate. We used the Python package selective {__version__}."]
        )

    @cached_property
    def _summary(self) -> TextSummary:
        return self._winner_table.build_summary()

    @cached_property
    def _winner_table(self) -> WinnerTable:
        results = self._results
        notes = [" ".join(results._data_sentences)] * bool(results._data_sentences)
        notes += [results._describe_selection(), *self._interval_notes, *self._describe_uncorrected()]
        if results._ratio_name and not self._template.ratio_name:
            notes.append(f"The estimates are logarithms of {results._ratio_name}s.")
        notes += [*results._global_sentences, *self.cautions]
        frame = self._frame
        if self._is_cutpoint_search:
            # Each winner's reference belongs under the same heading.
            frame = frame.assign(group=frame["group"].where(frame["section"] != "reference", None))
        arm_labels = [self._labels.get(label, label) for label in results._arm_labels or ()]
        return WinnerTable(frame, self._template._replace(notes=notes), arm_labels)

    @property
    def _interval_notes(self) -> list[str]:
        """The sentences on the intervals and tests of the candidates' rows."""
        if not self._shows_candidates:
            return []
        tests = " and p-values" if self._results._has_null_value else ""
        text = f"Each candidate has its ordinary estimate, with intervals{tests} that hold for all at once (max-z)."
        if self._results._arm_labels:
            text += (
                " The interaction test compares a subgroup with the other rows, and allows for testing them all."
                " The overall effect has an ordinary interval."
            )
        return [text]

    def _describe_uncorrected(self) -> list[str]:
        """Return a sentence with the winners' ordinary estimates, unless the table has them."""
        if self._shows_candidates or not len(self._results._index):
            return []
        frame = self._convert_estimates(self._results.summary_frame(self._template.alpha))
        estimates = [
            format_number(row.coef, choose_decimals(row.ci_upper - row.ci_lower, self._template.digits))
            for row in frame.itertuples()
        ]
        return [f"Without the correction, the {self._template.estimate_name} would be {', '.join(estimates)}."]

    @cached_property
    def _frame(self) -> pd.DataFrame:
        results, alpha = self._results, self._template.alpha
        candidates = results._build_candidate_frame(alpha)
        candidates["group"] = [self._labels.get(name, name) for name in candidates["group"]]
        candidates["level"] = [
            self._labels.get(*pair) for pair in zip(candidates.index, candidates["level"], strict=True)
        ]
        rows: list[dict[str, Any]] = []
        if results._reference is not None:
            row = {**results._reference, "section": "reference"}
            row |= {name: self._labels.get(row[name], row[name]) for name in ("group", "level")}
            if (overall := results._reference_estimate) is not None:
                lower, upper = overall.compute_conf_int(alpha, is_simultaneous=False)[0]
                row |= {
                    "coef": overall.values[0],
                    "ci_lower": lower,
                    "ci_upper": upper,
                    "pvalue": overall.naive_pvalues[0],
                }
            rows.append(row)
        if self._shows_candidates:
            rows += candidates.assign(section="candidates").to_dict("records")
        corrected = results.summary_frame(alpha).assign(coef=results.params_unbiased)[[*_ESTIMATE_COLUMNS, "pvalue"]]
        for name, estimate in corrected.iterrows():
            row = {**candidates.loc[name], **estimate, "section": "selected"}
            if self._is_cutpoint_search:
                cutpoint = results._table.loc[name, "level"]
                counts = {"n": row["n_below"], "events": row["events_below"]}
                rows.append(
                    {"section": "reference", "group": row["group"], "level": f"{row['group']} <= {cutpoint}", **counts}
                )
                row["level"] = self._labels.get(name, f"{row['group']} > {cutpoint}")
            elif results._arm_labels:
                row["level"] = f"{row['group']}: {row['level']}"
            rows.append(row)
        counts_by_arm = list(candidates.filter(regex="_(treated|control)$"))
        tests = ["pvalue", *candidates.filter(["pvalue_interaction"])]
        columns = ["section", "group", "level", "n", "events", *counts_by_arm, *_ESTIMATE_COLUMNS, *tests]
        frame = pd.DataFrame(rows, columns=columns).astype(dict.fromkeys(columns[3:], float))
        return self._convert_estimates(frame)

    def _convert_estimates(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return `frame` with its estimates and intervals on the printed scale."""
        mean_name = self._template.mean_name
        transform: Callable[[pd.DataFrame], pd.DataFrame] = expit if mean_name == "probability" else _exponentiate
        if not self._template.ratio_name and mean_name in ("", "mean"):
            return frame
        return frame.assign(**transform(frame[_ESTIMATE_COLUMNS]))


def _exponentiate(frame: pd.DataFrame) -> pd.DataFrame:
    with np.errstate(over="ignore"):
        return np.exp(frame)
