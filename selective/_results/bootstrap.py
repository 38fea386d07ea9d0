"""The results of repeating a whole selection on bootstrap resamples.

They are the inclusion frequencies of the terms and of the models, and the predictive performance corrected for
optimism: the excess of the apparent performance, on the training data, over that on new data.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure, SubFigure
lazy from statsmodels.iolib.summary import Summary

from selective._estimation.selected_model import SelectedModel
from selective._estimation.validation import BootstrapRun, get_sampling_units
from selective._notes import format_count
from selective._reporting.plots import draw_inclusion
from selective._warnings import DataWarning, warn
lazy from selective._reporting.summaries import build_bootstrap_summary

_MAX_MODELS = 10  # the rows of `BootstrapResults.models`
# A summary or a plot has the selected terms, and the most frequent others up to this many in all.
_MAX_DISPLAYED_TERMS = 30
# Separation in a smaller fraction of the resamples hardly changes the mean optimism, and gets no caution.
_MAX_SEPARATED_FRACTION = 0.1


class BootstrapResults:
    """How stable a selection is, and how well its model predicts. Returned by ``bootstrap``.

    Attributes
    ----------
    replications : int
        The number of resamples that did not fail. All shares are of those.
    failures : dict
        For each error message, the number of resamples that it stopped.

    References
    ----------
    Harrell, Lee and Mark (1996), for the correction of optimism.

    Examples
    --------
    >>> from selective import SelectiveStepwise
    >>> from selective.datasets import load_prostate
    >>> results = SelectiveStepwise.from_formula("lpsa ~ .", load_prostate()).fit()
    >>> print(results.bootstrap(20).inclusion["lcavol"])
    1.0
    """

    def __init__(self, selected: SelectedModel, bootstrap: BootstrapRun) -> None:
        messages = [replicate.error_message for replicate in bootstrap.replicates if replicate.error_message]
        self.failures = dict(Counter(messages).most_common())
        replicates = [replicate for replicate in bootstrap.replicates if not replicate.error_message]
        self.replications = len(replicates)
        context = selected.context
        problem = context.problem
        terms = problem.non_intercept_terms
        term_by_column = {column: term.name for term in terms for column in term.columns}

        def get_model_terms(columns: tuple[int, ...]) -> tuple[str, ...]:
            return tuple(dict.fromkeys(term_by_column[j] for j in sorted([*columns, *problem.keep])))

        self._terms = [term.name for term in terms]
        self._selected_terms = get_model_terms((*selected.selection.columns, *selected.selection.aliased_columns))
        self._model_counts = Counter(get_model_terms(replicate.columns) for replicate in replicates)
        self._apparent = pd.Series(bootstrap.apparent)
        self._corrected = pd.DataFrame(bootstrap.corrected, columns=self._apparent.index).mean()
        if not selected.columns:
            self._corrected["slope"] = np.nan
        self._cross_validation = bootstrap.cross_validation
        self._is_penalized = selected.selection.penalized_coefficients is not None
        self._sampling_unit_name = get_sampling_units(context).name
        self._may_repeat_subjects = problem.dataset.outcome.entry is not None and self._sampling_unit_name == "rows"
        self._separated_count = sum(replicate.is_separated for replicate in replicates)
        for caution in self.cautions:
            warn(caution, DataWarning)

    @property
    def inclusion(self) -> pd.Series:
        """The share of resamples that select each term, or any column of it."""
        counts: Counter[str] = Counter()
        for model, count in self._model_counts.items():
            counts.update(dict.fromkeys(model, count))
        frequencies = [counts[term] / self.replications for term in self._terms]
        return pd.Series(frequencies, index=pd.Index(self._terms, name="term"), name="inclusion")

    @property
    def models(self) -> pd.DataFrame:
        """The ten commonest sets of ``terms``, each one's ``share``, and which was ``selected``."""
        rows = [
            (terms, count / self.replications, terms == self._selected_terms)
            for terms, count in self._model_counts.most_common(_MAX_MODELS)
        ]
        return pd.DataFrame(rows, columns=["terms", "share", "selected"])

    @property
    def performance(self) -> pd.DataFrame:
        """By measure: the ``apparent`` value, its ``optimism``, and the ``corrected`` value.

        The corrected value estimates the performance on new data, and is the apparent value less
        the optimism. By default it comes from cross-validation.

        The measures are ``r2`` (for counts, of the deviance), ``auc`` and ``brier``, or
        ``concordance``; and the calibration ``slope``, of which an empty model has none.
        """
        apparent, corrected = self._apparent, self._corrected
        frame = pd.DataFrame({"apparent": apparent, "optimism": apparent - corrected, "corrected": corrected})
        frame.attrs["cautions"] = self.cautions
        return frame

    @property
    def cautions(self) -> list[str]:
        """The notes that bear on whether these numbers can be trusted."""
        return list(self._iter_cautions())

    def summary(self) -> "Summary":
        """Return the shares of the terms and of the models, and the performance.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With the same formats as any other summary.
        """
        selected_frequency = self._model_counts[self._selected_terms] / self.replications
        model_count = len(self._model_counts)
        models = "one model" if model_count == 1 else f"{model_count:,} different models"
        notes = [
            f"The whole selection was repeated on {format_count(self.replications, 'resample')} of the "
            f"{self._sampling_unit_name}. They gave {models}, and the selected one in {selected_frequency:.0%}.",
            self._describe_performance(),
            *self._describe_hidden_terms(),
            *self.cautions,
        ]
        return build_bootstrap_summary(
            self._displayed_frequencies, self._selected_terms, self.models, self.performance, notes
        )

    def plot(self, ax: "Axes | None" = None) -> "Figure | SubFigure":
        """Draw each term's share of the resamples.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        notes = [*self._describe_hidden_terms(), *self.cautions]
        return draw_inclusion(self._displayed_frequencies, self._selected_terms, self.replications, ax, notes)

    def __repr__(self) -> str:
        return f"<BootstrapResults: {format_count(self.replications, 'resample')}>"

    @property
    def _displayed_frequencies(self) -> pd.Series:
        """The inclusion frequencies of the selected terms and of the most frequent others, in descending order."""
        frequencies = self.inclusion.sort_values(ascending=False, kind="stable")
        is_selected = frequencies.index.isin(self._selected_terms)
        max_unselected = max(_MAX_DISPLAYED_TERMS - len(self._selected_terms), 0)
        return frequencies[is_selected | (np.cumsum(~is_selected) <= max_unselected)]

    def _describe_performance(self) -> str:
        validation = self._cross_validation
        predictor = "the selected terms' unpenalized refit"
        if validation is None:
            method = "Harrell's bootstrap of the optimism"
        else:
            method = validation.describe_method()
            if self._is_penalized:
                predictor = "the penalized fit"
        return f"The performance is that of {predictor}. The corrected value estimates it on new data, by {method}."

    def _describe_hidden_terms(self) -> list[str]:
        hidden_count = len(self._terms) - len(self._displayed_frequencies)
        return [f"Not shown: {format_count(hidden_count, 'less frequent term')}."] if hidden_count else []

    def _iter_cautions(self) -> Iterator[str]:
        if self.failures:
            failure_count = sum(self.failures.values())
            yield (
                f"{failure_count:,} of {failure_count + self.replications:,} resamples failed and are left out, "
                f"most often with: {next(iter(self.failures))}"
            )
        if self._cross_validation is not None:
            yield from self._cross_validation.describe_failures()
        if self._may_repeat_subjects:
            yield "Single rows were drawn. If a subject has several, cluster by subject."
        if self._separated_count > _MAX_SEPARATED_FRACTION * self.replications:
            yield (
                f"In {self._separated_count:,} of {self.replications:,} resamples the model predicts "
                "some outcomes perfectly, so it was fitted by Firth's method, which shrinks. A "
                "plain maximum likelihood fit would overfit more than the corrected values show."
            )
