"""The results for one selected model: selective tests of its coefficients, contrasts, terms and predictions.

The targets are the coefficients of the unpenalized regression of E[y] on the selected and kept columns, whether or not
that model is true (Lee, Sun, Sun and Taylor, 2016). All tests condition on one selection event, which ``condition_on``
names. A one-sided test takes its direction from the data, so it also conditions on the coefficient's sign.

`SubmodelResults` has what all selection methods share. `ActiveSetResults` adds the members of a path or a penalty,
and `StepwiseResults` those of stepwise selection by whole terms.
"""

from abc import abstractmethod
from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure, SubFigure

from selective._checks import UnavailableError, format_name_list
from selective._data.conversion import is_dask, make_unsupported_type_error
from selective._data.estimates_source import ExternalFitFamily
from selective._data.hypotheses import contains_name, find_term, raise_if_unselected, read_contrasts, read_hypotheses
from selective._design.estimate import Estimate
from selective._distributions.base import ConditionalDistribution
from selective._estimation.effects import Effects
from selective._estimation.methods.stepwise import StepwiseOutcome
from selective._linalg.arrays import FloatArray, iter_chunks
from selective._messages.families import describe_family
from selective._notes import Note, NoteKind, make_caution, make_definition, make_detail
from selective._parametric.polyhedron import Polyhedron
from selective._reporting.methods_text import describe_standard_errors
from selective._reporting.notes import format_partly_selected_terms, make_joint_test_note
from selective._reporting.plots import draw_cv
from selective._results.base import SummaryMetadata
from selective._results.contrasts import (
    ContrastResults,
    LinearHypotheses,
    PredictionBatch,
    PredictionResults,
    SubmodelContrastResults,
    WaldResults,
    compute_wald_tests,
    tabulate_term_tests,
)
from selective._results.effects import EffectResults
from selective._results.post_selection import PostSelectionMixin
from selective._results.refit import RefitResults
from selective._results.stopping import Selection, select_by_bonferroni
from selective._warnings import suppress_library_warnings

# The most entries of the predictions' contrast vectors that are in memory at a time.
_MAX_BATCH_ELEMENTS = 2**22
_PARTIAL_TERMS_NOTE = (
    "Only some columns of {} were selected. A level without a row is pooled with the reference, "
    "and a part of a spline means nothing by itself. SelectiveStepwise selects whole terms."
)
_KEPT_COLUMNS_NOTE = (
    "The selected model's coefficients of the keep columns are adjusted only for what was "
    "selected, which may leave out confounders. get_effects() has their effects."
)
_ARBITRARY_PATH_NOTE = (
    "Models that separate the outcomes all fit equally well, so the path among them is arbitrary. "
    "start='empty' may find a small model that does not separate."
)
# A kept term with more columns is taken for a set of fixed effects, and gets no table of effects.
_MAX_KEPT_TERM_COLUMNS = 10


class SubmodelResults(RefitResults, PostSelectionMixin):
    """Tests and intervals for all coefficients of one selected model, whichever method selected it.

    The target is the unpenalized fit of E[endog] on the model's columns, also after a penalized
    selection. This is the base class of `ActiveSetResults` and `StepwiseResults`.

    Examples
    --------
    >>> from selective import SelectiveFS
    >>> from selective.datasets import load_prostate
    >>> model = SelectiveFS.from_formula("lpsa ~ .", load_prostate())
    >>> results = model.fit().at_step(2)
    >>> results.summary_frame()[["coef", "pvalue", "ci_lower", "ci_upper"]].round(3)
              coef  pvalue  ci_lower  ci_upper
    lcavol   0.628   0.000     0.481     0.773
    lweight  0.738   0.007     0.189     1.120
    """

    @property
    def step(self) -> int | None:
        """The number of moves that led to the model; None at a penalty."""
        return self._selection.step

    @property
    def penalty(self) -> Any:
        """The ``alpha`` used; infinite for cross-validation's empty model, None on a path."""
        return self._selection.penalty

    def get_prediction(self, exog: Any = None, offset: Any = None) -> PredictionResults:
        """Predict the selected model's mean, with a selective interval at each row.

        The means and intervals are those of the unpenalized refit, ``predict(refit=True)``, also
        after the lasso.

        Parameters
        ----------
        exog, offset
            As for `predict`.

        Returns
        -------
        PredictionResults
        """
        if exog is None:
            self._problem.dataset.require_rows("get_prediction without exog")
        elif is_dask(exog):
            raise make_unsupported_type_error(exog, "exog")
        predicted = self.predict(exog, offset, which="linear", refit=True)
        if exog is None:
            X = self._context.backend.original_problem.restore_columns(self._columns).T
        else:
            X = self._new_data_spec.build_columns(self._new_data_spec.read_rows(exog))
        X = X - self._refit.column_centers
        if self._problem.has_intercept:
            X = np.column_stack([np.ones(len(X)), X])
        linear_predictor = np.array(predicted)

        # A row with a missing value has no prediction, and a row of zeros has no uncertainty.
        testable_rows = np.flatnonzero(np.isfinite(linear_predictor) & X.any(axis=1))
        batches = []
        for batch_slice in iter_chunks(len(testable_rows), len(self._problem.design.y), _MAX_BATCH_ELEMENTS):
            rows = testable_rows[batch_slice]
            batches.append(PredictionBatch(rows=rows, build_results=partial(self._test_predictions, X[rows])))
        labels = predicted.index if isinstance(predicted, pd.Series) else None
        return PredictionResults(linear_predictor, batches, self._context.family, labels, self._general_cautions)

    def bonferroni(self, alpha: float = 0.05) -> Selection:
        """Accept the selected variables with p at most alpha divided by their number.

        Parameters
        ----------
        alpha : float, default 0.05
            The family-wise error rate.

        Returns
        -------
        Selection
            Keep columns are not selected, so they neither count nor appear.
        """
        return select_by_bonferroni(self.pvalues.iloc[: len(self._selection.columns)], alpha, self.step)

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear combinations of the coefficients, two-sided and given the selection.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            A string such as ``"a - b = 0, c = 1"``, a matrix with a column for each variable, or
            a pair of such a matrix and the values under the null. A Series or a DataFrame is
            aligned by its labels. Text and labels may name the ``Intercept`` too. Backticks quote a
            name. A variable named like a number needs them wherever it could be either, and in text
            with backticks a bare numeral is a number.

        Returns
        -------
        ContrastResults
        """
        hypotheses = self._parse_hypotheses(r_matrix)
        contrasts = hypotheses.estimate.combine_linearly(hypotheses.matrix)
        return self._test_contrasts(contrasts, hypotheses.nulls)

    def wald_test(self, r_matrix: Any) -> WaldResults:
        """Test several restrictions at once, given the selection.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As for `t_test`; or the name of a term, to test all its columns in the model.

        Returns
        -------
        WaldResults
        """
        return self._compute_wald_tests([self._parse_hypotheses(r_matrix)], use_f=self.use_t)[0]

    def f_test(self, r_matrix: Any) -> WaldResults:
        """Test several restrictions at once, as `wald_test` does, and report the statistic as F.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As for `wald_test`.

        Returns
        -------
        WaldResults
        """
        return self._compute_wald_tests([self._parse_hypotheses(r_matrix)], use_f=True)[0]

    def wald_test_terms(self) -> pd.DataFrame:
        """Test each term of the model that none of its interactions contains, as R's drop1 does.

        Returns
        -------
        DataFrame
            With columns ``statistic``, ``df``, ``pvalue`` and ``pvalue_naive``.
        """
        return self._attach_cautions(self._term_tests)

    def contrast_test(self, v: ArrayLike) -> ContrastResults:
        """Test ``v @ E[endog] == 0``, two-sided and given the selection.

        Parameters
        ----------
        v : array_like of shape (nobs,) or (contrasts, nobs)
            Taken as given, never centred. It may depend on the response only through the event.

        Returns
        -------
        ContrastResults
        """
        self._require_gaussian("contrast_test")
        self._problem.dataset.require_rows("contrast_test")
        vectors = read_contrasts(v, self._problem.dataset)
        whitened = np.array(self._problem.whitening.apply_inverse_transpose(vectors))
        self._noise.check_contrasts(whitened)
        estimate = Estimate(values=vectors @ self._problem.dataset.y, contrasts=whitened)
        return self._test_contrasts(estimate, np.zeros(len(vectors)))

    def _parse_hypotheses(self, r_matrix: Any) -> LinearHypotheses:
        """Parse `r_matrix` as a term's name, or as restrictions on the slopes and possibly the intercept."""
        dataset = self._problem.dataset
        if isinstance(r_matrix, str) and r_matrix not in self._names:
            term = find_term(r_matrix, dataset, self._columns)
            if term is not None:
                return self._build_term_hypotheses(term)
        try:
            matrix, nulls = read_hypotheses(r_matrix, self._names)
        except ValueError:
            with_intercept = self._parse_intercept_hypotheses(r_matrix)
            if with_intercept is not None:
                return with_intercept
            if contains_name(r_matrix, "Intercept") and not self._problem.has_intercept:
                raise ValueError("The model has no intercept to test.") from None
            # This raises a more helpful error if a candidate that was not selected is named.
            raise_if_unselected(r_matrix, dataset, self._columns)
            raise
        return LinearHypotheses(estimate=self._estimate, matrix=matrix, nulls=nulls)

    def _build_term_hypotheses(self, term: str) -> LinearHypotheses:
        """Return the restrictions that remove `term` from the model."""
        if term not in self._selected.restrictions:
            raise ValueError(
                f"The term {term!r} is a margin of an interaction in the model, so a test of it "
                "would depend on the coding. To test its columns anyway, name them."
            )
        matrix = self._selected.restrictions[term]
        return LinearHypotheses(estimate=self._estimate, matrix=matrix, nulls=np.zeros(len(matrix)))

    def _parse_intercept_hypotheses(self, r_matrix: Any) -> LinearHypotheses | None:
        """Parse `r_matrix` as restrictions that name the intercept; return None if it is not of that form."""
        problem = self._problem
        if not problem.has_intercept:
            return None
        intercept_names = ["Intercept"]
        if problem.intercept_column is not None:
            intercept_names.append(problem.names[problem.intercept_column])
        if "Intercept" not in self._names and contains_name(r_matrix, "Intercept"):
            self._require_means("A test of the intercept")
        for name in intercept_names:
            try:
                if name not in self._names and contains_name(r_matrix, name):
                    estimate = self._refit.with_intercept()
                    matrix, nulls = read_hypotheses(r_matrix, [name, *self._names])
                    return LinearHypotheses(estimate=estimate, matrix=matrix, nulls=nulls)
            except ValueError:
                continue
        return None

    @cached_property
    def _term_tests(self) -> pd.DataFrame:
        terms = list(self._selected.restrictions)
        tests = self._compute_wald_tests([self._build_term_hypotheses(term) for term in terms], use_f=self.use_t)
        return tabulate_term_tests(terms, tests)

    def _compute_wald_tests(self, hypotheses: list[LinearHypotheses], use_f: bool) -> list[WaldResults]:
        """Return the joint test of each of `hypotheses`, with an F statistic if `use_f` and otherwise chi-squared."""
        deviations = [estimate.combine_linearly(matrix, nulls) for estimate, matrix, nulls in hypotheses]
        noises = [self._noise] * len(deviations)
        return compute_wald_tests(deviations, noises, self._selected.event, self._selection_data, use_f)

    def _test_predictions(self, X: FloatArray) -> ContrastResults:
        """Test the linear predictor at each row of `X`: a 1 for any intercept, then the model's centred columns."""
        return self._test_contrasts(self._refit.with_intercept().combine_linearly(X), np.zeros(len(X)))

    def _test_contrasts(self, estimate: Estimate, nulls: FloatArray) -> ContrastResults:
        """Test each contrast of `estimate` against its entry of `nulls`, conditional on the model's selection event."""
        event = self._selected.event
        return SubmodelContrastResults(self._context, self.condition_on, event, estimate, nulls, self._metadata)

    @property
    def _signs(self) -> FloatArray:
        return self._selected.signs

    def _build_distribution(self, condition_on_signs: bool = False) -> ConditionalDistribution:
        uses_directions = condition_on_signs or self.alternative == "one-sided"
        bounds = self._selected.compute_sign_bounds() if uses_directions else None
        return self._build_lazy_distribution(self._selected.lazy_set, bounds)

    @cached_property
    def _sign_conditional_distribution(self) -> ConditionalDistribution:
        if self.alternative == "one-sided":
            return self._distribution
        return self._wrap_degenerate_rows(self._build_distribution(condition_on_signs=True))

    def _build_metadata(self) -> SummaryMetadata:
        selection = self._selection
        family = self._context.family
        entries = [*selection.header_entries, *describe_family(family).describe_fit(self._refit)]
        if self._problem.has_intercept and self._has_means:
            entries.append(("Intercept", f"{self.intercept:.4g}"))
        method = "Firth's penalized likelihood" if self.separated else describe_family(family).estimator
        if selection.columns and isinstance(family, ExternalFitFamily) and family.fitted.is_instrumented:
            target_text = "The coefficients are adjusted for all the candidates, selected or not."
        elif selection.columns:
            target_text = (
                f"The coefficients are those of {method} on the selected variables, and are adjusted for those alone."
            )
        else:
            target_text = "No variable was selected."
        notes = [make_definition(target_text), *self._make_selection_notes(), *selection.all_notes]
        partial_terms = format_partly_selected_terms(self._problem, self._columns, self._columns)
        if partial_terms and not self._problem.whole_terms:
            notes.append(make_caution(_PARTIAL_TERMS_NOTE.format(partial_terms)))
        if self._problem.keep:
            notes.append(make_caution(_KEPT_COLUMNS_NOTE))
        return SummaryMetadata(
            title="Selective Inference for the Selected Model",
            procedure=self._selected.method.title,
            header_entries=entries,
            notes=notes,
        )

    @cached_property
    def _kept_effects(self) -> EffectResults | None:
        dataset = self._problem.dataset
        columns = [j for j in self._problem.keep if len(dataset.get_term(j).columns) <= _MAX_KEPT_TERM_COLUMNS]
        if not columns:
            return None
        selected = self._selected.with_requested_covariance()
        # The summary's notes repeat these warnings.
        with suppress_library_warnings():
            effects = Effects(selected.context, selected.selection, columns, "auto")
            results = EffectResults(selected, effects, "distance")
            results._is_variance_undefined  # noqa: B018  (it warns on first access)
        return results

    def _describe_kept_effects(self, alpha: float) -> list[Note]:
        effects = self._kept_effects
        if effects is None:
            return []
        text = (
            f"The effects of the kept variables are {effects._adjustment.methods_text}. "
            f"{describe_standard_errors(effects._noise)}"
        )
        notes = effects._collect_notes(effects._build_frame(alpha), alpha)
        return [make_definition(text), *(note for note in notes if note.kind is NoteKind.CAUTION)]

    @property
    def _model_columns_by_row(self) -> list[set[int]]:
        return [set(self._columns)] * len(self._columns)

    @abstractmethod
    def _make_selection_notes(self) -> list[Note]:
        """Return the notes on what the tests assume about the selection."""


class ActiveSetResults(SubmodelResults):
    """The `SubmodelResults` of the active set of forward stepwise, LAR or the lasso, at one step or penalty.

    They add `polyhedron`, `params_penalized`, `cv_curve` and `plot_cv`. Returned by ``at_step``,
    ``aic_stop``, ``fit_regularized`` and ``fit_cv``.

    Examples
    --------
    >>> from selective import SelectiveFS
    >>> from selective.datasets import load_prostate
    >>> model = SelectiveFS.from_formula("lpsa ~ .", load_prostate())
    >>> results = model.fit().at_step(2)
    >>> results.variables, bool(results.polyhedron.contains(model.endog))
    (['lcavol', 'lweight'], True)
    """

    @property
    def polyhedron(self) -> Polyhedron:
        """The event, where it is a single polyhedron, in the space of the response."""
        self._require_gaussian("polyhedron")
        self._problem.dataset.require_rows("polyhedron")
        if self._selected.event.constraints is None:
            raise UnavailableError(
                "This event is a union of polyhedra, not a single one. Only the path events, and "
                "'active_set+signs' at a fixed penalty, have a polyhedron."
            )
        return Polyhedron(self._selected.event.constraints.compose_with(self._problem.whitening.apply))

    @property
    def params_penalized(self) -> pd.Series:
        """The penalized coefficients of all columns, in the data's units."""
        if self._selection.penalized_coefficients is None:
            raise UnavailableError(
                "params_penalized comes from SelectiveLasso's fit_regularized and fit_cv. For a path, see coef_path."
            )
        names = [self._problem.names[column] for column in self._problem.reported_columns]
        return pd.Series(self._selection.penalized_coefficients, index=names, copy=True)

    @property
    def cv_curve(self) -> pd.DataFrame:
        """By step or penalty: the held-out ``mse``, its ``std_err`` over folds, and ``chosen``.

        The lasso of a likelihood has the mean held-out ``deviance`` in place of ``mse``.
        """
        if self._selection.cv_curve is None:
            raise UnavailableError("Only the results of fit_cv have a cross-validation curve.")
        return self._selection.cv_curve.copy()

    def plot_cv(self, ax: "Axes | None" = None) -> "Figure | SubFigure":
        """Draw `cv_curve`, and mark the choice.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return draw_cv(self.cv_curve, ax)

    def _make_selection_notes(self) -> list[Note]:
        selection = self._selection
        tuning = "penalty" if selection.step is None else "step"
        if selection.is_tuned:
            note = f"The tests are also conditional on the choice of the {tuning}."
            return [make_detail(f"{note} As t tests they are approximate." if self.use_t else note)]
        if selection.columns:
            return [make_definition(f"The tests assume that the {tuning} was fixed without seeing the response.")]
        return []


class StepwiseResults(SubmodelResults):
    """Tests of the coefficients and the terms that stepwise selection ends with.

    They are `SubmodelResults`, conditional on the final set of terms. Returned by ``SelectiveStepwise.fit``.

    Examples
    --------
    >>> from selective import SelectiveStepwise
    >>> from selective.datasets import load_birthwt
    >>> results = SelectiveStepwise.from_formula("bwt ~ . - low", load_birthwt()).fit()
    >>> results.moves[["action", "term", "df"]]
         action term  df
    step
    1      drop  ftv   1
    2      drop  age   1
    3      drop  ptl   1
    """

    _selection: StepwiseOutcome

    @property
    def terms(self) -> list[str]:
        """The names of the model's terms, those of ``keep`` included, in the formula's order."""
        model_columns = {*self._columns, *self._selection.aliased_columns}
        terms = self._problem.dataset.terms
        return [term.name for term in terms if model_columns.intersection(term.columns)]

    @property
    def moves(self) -> pd.DataFrame:
        """Each step's ``action``, ``term``, ``df``, and then its ``criterion`` and ``deviance``.

        They are R's, so the Gaussian deviance is the residual sum of squares. With ``p_enter`` or
        ``p_remove`` the criterion is AIC, and there are also the move's own ``statistic`` and
        ``pvalue``, which do not allow for the selection.
        """
        moves = self._selection.path.moves
        terms = self._selection.rule.scope.terms
        columns = {
            "action": ["add" if move.is_addition else "drop" for move in moves],
            "term": [terms[move.term].name for move in moves],
            "df": np.array([move.df for move in moves], dtype=int),
            "criterion": np.array([move.criterion for move in moves]),
            "deviance": np.array([move.deviance for move in moves]),
        }
        if self._selection.levels.has_step_levels:
            columns["statistic"] = np.array([move.statistic for move in moves])
            columns["pvalue"] = np.array([move.pvalue for move in moves])
        return pd.DataFrame(columns, index=pd.RangeIndex(1, len(moves) + 1, name="step"))

    @property
    def screened(self) -> list[str]:
        """The terms that ``screen`` left out, in the formula's order."""
        terms = self._selection.rule.scope.terms
        excluded_terms = {term.name for term in compress(terms, ~self._selection.path.candidates)}
        return [term.name for term in self._problem.dataset.terms if term.name in excluded_terms]

    def _get_summary_term_tests(self) -> pd.DataFrame | None:
        return self._term_tests if self._has_multicolumn_term and not self._untestable_terms else None

    @property
    def _has_multicolumn_term(self) -> bool:
        model_columns = set(self._columns)
        terms = self._problem.dataset.terms
        return any(len(model_columns.intersection(term.columns)) > 1 for term in terms)

    @property
    def _untestable_terms(self) -> list[str]:
        """The terms that have at least as many restrictions as there are clusters, and so no joint test."""
        cluster_count = self._noise.cluster_count
        if cluster_count is None:
            return []
        return [name for name, matrix in self._selected.restrictions.items() if len(matrix) >= cluster_count]

    def _make_selection_notes(self) -> list[Note]:
        start = "full" if self._selection.rule.from_full else "empty"
        path = self._selection.path
        final_criterion = path.moves[-1].criterion if path.moves else path.start_criterion
        criterion = "AIC" if self._selection.levels.has_step_levels else "the criterion"
        path_text = (
            f"From the {start} model, {criterion} went from {path.start_criterion:.2f} to {final_criterion:.2f}. The "
            "tests are conditional on the final terms, and allow for every path to them."
        )
        notes = [make_detail(path_text)]
        if self.screened:
            notes.append(make_detail(f"The screen left out {format_name_list(self.screened)}."))
        if self._selection.rule.from_full and 2 * len(self.separated) > len(self._names):
            notes.append(make_caution(_ARBITRARY_PATH_NOTE))
        untestable = format_name_list(self._untestable_terms)
        if untestable:
            notes.append(make_detail(f"There are too few clusters for a joint test of {untestable}."))
        elif self._has_multicolumn_term:
            notes.append(make_joint_test_note(self._noise))
        return notes
