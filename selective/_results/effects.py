"""The results of ``get_effects``: selective inference on full-model coefficients, and on contrasts of them.

A variable's *effect* is its coefficient in the regression of E[y] on all candidate predictors. That target does not
depend on the selected model, so its test conditions only on the variable, or its term, being selected (Liu, Markovic
and Tibshirani). Each row therefore has its own selection event. For a contrast the event is given by *column groups*:
at least one column of each group is selected. Kept columns are in every model, and need no conditioning.

All tests are two-sided. With ``tails="equal"`` the p-value is twice the smaller tail of the truncated distribution.
With ``tails="distance"`` it is the probability of an estimate at least as far from the null value, so each interval
contains its estimate.

An *average effect* is the contrast for a change in one variable, averaged over the variables that it interacts with.
Below, ``column_count`` is the number of columns of the design.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure, SubFigure

from selective._checks import UnavailableError, check_alpha, check_string, format_name_list, format_suggestion
from selective._covariance.noise_model import NoiseModel
from selective._data.formula.terms import ExpressionFactor, Factor, collect_column_names, format_factor_label
from selective._data.hypotheses import CurveContrasts, find_term, raise_if_unselected, read_curve, read_hypotheses
from selective._design.estimate import Estimate
from selective._design.rows import TermColumns
from selective._distributions.base import ConditionalDistribution, TruncatedDistribution
from selective._distributions.wrappers import (
    InfiniteEstimateDistribution,
    MaskedDistribution,
    SymmetricInfiniteEstimateDistribution,
)
from selective._estimation.adjustment import Adjustment
from selective._estimation.effects import ColumnGroups, Effects, EffectTargets
from selective._estimation.interactions import Comparison, Contrast, InteractionContrasts
from selective._estimation.selected_model import SelectedModel
from selective._estimation.subjects import find_subjects
from selective._linalg.arrays import BoolArray, FloatArray
from selective._messages.families import describe_family
from selective._messages.selection import warn_of_separation
from selective._notes import Note, make_caution, make_definition, make_detail
from selective._parametric.adaptive_truncation import make_adaptive_symmetric_test
from selective._reporting.notes import (
    IntervalAdvice,
    get_outcome_notes,
    make_collinearity_notes,
    make_interaction_notes,
    make_joint_test_note,
    make_partial_factor_notes,
    make_separated_control_notes,
    make_shared_variable_notes,
    make_unidentified_notes,
)
from selective._reporting.plots import draw_curve
from selective._results.base import BaseResults, SummaryMetadata
from selective._results.contrasts import ContrastResults, WaldResults, compute_wald_tests, tabulate_term_tests
from selective._results.stopping import Selection, compute_bh_qvalues, select_by_bonferroni
from selective._warnings import DataWarning, suppress_library_warnings, warn

TAILS = ("equal", "distance")
_DISTANCE_TAILS_NOTE = (
    "The tests order the outcomes by their distance from the null value, so each interval holds its estimate."
)


class BaseEffectResults(BaseResults):
    """Two-sided tests of rows that each have their own selection event.

    A row without an estimate, such as a collinear column, is computed with the placeholder estimate 0 and standard
    error 1, and then masked with NaN.
    """

    _targets: EffectTargets
    _adjustment: Adjustment  # how the other candidates are adjusted for: the full model or double selection
    _tails: str  # one of TAILS
    _interval_alternatives = ("two-sided",)
    _interval_advice = IntervalAdvice("tails='distance' in get_effects gives intervals that hold their estimate.")

    @property
    def _estimate(self) -> Estimate:
        return self._targets.estimate

    def _find_undefined_variances(self) -> BoolArray:
        return self._targets.lacks_variance

    @cached_property
    def _test_estimates(self) -> FloatArray:
        return np.where(self._targets.is_missing, 0.0, self._estimate.values)

    @cached_property
    def _test_standard_errors(self) -> FloatArray:
        return np.where(self._targets.is_missing, 1.0, self._unmasked_standard_errors)

    def _build_distribution(self) -> ConditionalDistribution:
        lazy_set = self._targets.lazy_set
        lazy_set.defer_search(self._estimate.is_undetermined)
        if self._tails == "equal":
            return self._build_lazy_distribution(lazy_set)
        build_distribution = partial(self._build_bounded_distribution, None)
        return make_adaptive_symmetric_test(lazy_set, self._standardized_nulls, build_distribution)

    def _build_bounded_distribution(
        self, bounds: FloatArray | None, truncation_sets: list[FloatArray]
    ) -> TruncatedDistribution:
        standardized_zeros = -(self._test_estimates + self._randomization_shifts) / self._test_standard_errors
        restricted = map(self._adjustment.restrict_truncation_set, truncation_sets, standardized_zeros, strict=True)
        return super()._build_bounded_distribution(bounds, list(restricted))

    def _wrap_infinite_estimates(self, distribution: ConditionalDistribution) -> InfiniteEstimateDistribution:
        if self._tails == "equal":
            return super()._wrap_infinite_estimates(distribution)
        estimate = self._estimate
        return SymmetricInfiniteEstimateDistribution(
            distribution, estimate.is_divergent, estimate.limit_signs, self._test_estimates
        )

    def _wrap_degenerate_rows(self, distribution: ConditionalDistribution) -> ConditionalDistribution:
        return MaskedDistribution(super()._wrap_degenerate_rows(distribution), self._targets.is_missing)


class EffectContrastResults(BaseEffectResults, ContrastResults):
    """The contrasts `targets` of the effects in `parent`, each conditional on the selection of its variables."""

    def __init__(
        self,
        parent: EffectResults,
        targets: EffectTargets,
        nulls: FloatArray,
        parent_metadata: SummaryMetadata,
        names: Sequence[str],
        notes: Sequence[Note],
    ) -> None:
        self._targets = targets
        self._adjustment = parent._adjustment
        self._tails = parent._tails
        self._interval_advice = parent._interval_advice
        ContrastResults.__init__(self, parent._context, "variable", nulls, parent_metadata, names, notes)
        if targets.is_missing.any():
            row_names = format_name_list(compress(self._names, targets.is_missing))
            text = f"The contrasts {row_names} are NaN, since they involve columns that are collinear."
            warn(text, DataWarning)
            self._parent_metadata = parent_metadata._replace(notes=[make_caution(text), *parent_metadata.notes])


class AverageEffectRow(NamedTuple):
    """An average effect, which is reported and tested conditional on any of `event_columns` being selected."""

    name: str
    contrast: Contrast
    event_columns: list[int]


class EffectResults(BaseEffectResults):
    """Two-sided tests and intervals for selected variables, adjusted for all the candidates.

    A row's target is its coefficient in the fit of E[endog] on every candidate. Its test is
    conditional only on that variable being selected. Returned by ``get_effects``.

    Attributes
    ----------
    method : str
        "full", "firth", "extended_selection" or "double_selection".

    Examples
    --------
    >>> from selective import SelectiveLasso
    >>> from selective.datasets import load_prostate
    >>> model = SelectiveLasso.from_formula("lpsa ~ .", load_prostate())
    >>> effects = model.fit_regularized(alpha=0.3).get_effects()
    >>> effects.summary_frame()[["coef", "pvalue", "ci_lower", "ci_upper"]].round(3)
              coef  pvalue  ci_lower  ci_upper
    lcavol   0.577   0.000     0.344     0.810
    lweight  0.614   0.096    -0.191     1.165
    svi      0.737   0.431    -0.773     1.333
    """

    _columns: list[int]
    _missing_member_hints: ClassVar[Mapping[str, str]] = {
        "predict": "Effects do not predict. Call predict on the results that gave get_effects."
    }

    def __init__(self, selected: SelectedModel, effects: Effects, tails: str) -> None:
        condition_on = "term" if effects.whole_terms else "variable"
        super().__init__(selected.context._replace(noise=effects.noise), condition_on, "two-sided")
        self.method = effects.adjustment.method
        self._selected = selected
        self._selection = selected.selection
        self._effects = effects
        self._columns = effects.columns
        self._names = [self._problem.names[column] for column in effects.columns]
        self._targets = effects.targets
        self._adjustment = effects.adjustment
        self._tails = tails
        self._interval_advice = self._interval_advice._replace(can_randomize=selected.selection.can_randomize)
        self._unidentified_notes = make_unidentified_notes(self._problem, effects.collinear_columns)
        for note in self._unidentified_notes:
            warn(note.text, DataWarning)
        warn_of_separation(self.separated)

    @property
    def variables(self) -> list[str]:
        """The names of the rows."""
        return list(self._names)

    @property
    def controls(self) -> dict[str, list[str]]:
        """For each row, the other columns of the regression that gave it.

        That is all candidates for ``"full"``. Double selection may add principal components.
        """
        names = self._problem.names
        controls = {}
        for column, regression in zip(self._columns, self._effects.regressions, strict=True):
            control_columns = sorted({*regression.columns, *regression.indirect_controls} - {column})
            controls[names[column]] = [names[j] for j in control_columns if j < len(names)]
        return controls

    @property
    def qvalues(self) -> pd.Series:
        """Benjamini and Hochberg's adjusted p-values, over the selected rows and not the kept."""
        return compute_bh_qvalues(self._selected_pvalues)

    def bonferroni(self, alpha: float = 0.05) -> Selection:
        """Accept the selected rows with p at most alpha divided by their number.

        Parameters
        ----------
        alpha : float, default 0.05
            The family-wise error rate.

        Returns
        -------
        Selection
            Keep columns are not selected, so they neither count nor appear.
        """
        return select_by_bonferroni(self._selected_pvalues, alpha, self._selection.step)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of `params`, not adjusted for selection.

        Returns
        -------
        DataFrame
            With ``bse**2`` on its diagonal.
        """
        return self._make_cov_frame(self._effects.compute_cov_root())

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear combinations of the effects, given that each variable in one is selected.

        With double selection, each combination has one regression for all its variables.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            A string such as ``"a - b = 0, c = 1"``, or a matrix with a column for each row, as
            for `SubmodelResults.t_test`.

        Returns
        -------
        ContrastResults
        """
        matrix, nulls = self._parse_hypotheses(r_matrix)
        groups = [self._effects.get_column_groups(np.flatnonzero(row).tolist()) for row in matrix]
        return self._test_contrasts(matrix, groups, nulls)

    def wald_test(self, r_matrix: Any) -> WaldResults:
        """Test several restrictions at once, given that each variable in them is selected.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As for `t_test`; or the name of a term, for its row of `wald_test_terms`.

        Returns
        -------
        WaldResults
        """
        if isinstance(r_matrix, str) and r_matrix not in self._names:
            term = find_term(r_matrix, self._problem.dataset, self._columns)
            if term in self._term_tests.index:
                statistic, df, pvalue, pvalue_naive = self._term_tests.loc[term]
                return WaldResults(statistic, int(df), pvalue, pvalue_naive)
        matrix, nulls = self._parse_hypotheses(r_matrix)
        groups = self._effects.get_column_groups(np.flatnonzero(matrix.any(axis=0)).tolist())
        test = self._test_jointly(matrix, groups, nulls)
        if test is None:
            raise ValueError("The hypothesis involves collinear columns, so it has no test.")
        return test

    def get_average_effect(self, variable: str, by: str | None = None) -> ContrastResults:
        """Test a variable's effect, averaged over the variables that it interacts with.

        The effect is on the linear predictor of the model with all the candidates. The average is
        over the sample's rows, with their weights, and treats their values as fixed. A test is
        conditional on the variable being selected, alone or in an interaction. With `by`, it is
        conditional on the interaction with `by` being selected, if it was.

        Parameters
        ----------
        variable : str
            A variable or an expression of the formula. A factor has a row for each level, against
            the reference.
        by : str, optional
            A factor or a 0/1 variable of the formula. Each of its levels has its own rows, which
            average over that subgroup.

        Returns
        -------
        ContrastResults

        Examples
        --------
        >>> from selective import SelectiveStepwise
        >>> from selective.datasets import load_birthwt
        >>> formula = "bwt ~ smoke * (age + race)"
        >>> model = SelectiveStepwise.from_formula(formula, load_birthwt(), keep="smoke")
        >>> model.fit().get_effects().get_average_effect("smoke").params.round().to_dict()
        {'smoke': -375.0}
        """
        selected_columns = set(self._selected.columns)
        rows, notes = _list_average_rows(variable, by, self._interactions, self._effects, selected_columns)
        columns = {column for row in rows for column in np.flatnonzero(row.contrast.weights)}
        shared_notes = make_shared_variable_notes(self._problem, sorted(columns))
        return self._test_averages(rows, [*notes, *shared_notes])

    @cached_property
    def _interactions(self) -> InteractionContrasts:
        """The builder of average-effect contrasts. A start-stop row counts as its fraction of a subject's follow-up."""
        subjects = find_subjects(self._selected.context)
        row_fractions = 1.0 if subjects is None else subjects.follow_up_fractions
        return InteractionContrasts(self._context.backend.original_problem, row_fractions)

    def _test_averages(self, rows: list[AverageEffectRow], notes: Sequence[Note] = ()) -> EffectContrastResults:
        """Test that each average effect in `rows` is 0. `notes` describe them in the summary."""
        matrix = np.array([row.contrast.weights for row in rows])
        groups = [[row.event_columns] for row in rows]
        return self._test_contrasts(matrix, groups, np.zeros(len(rows)), [row.name for row in rows], notes)

    def _test_jointly(self, matrix: FloatArray, groups: ColumnGroups, nulls: FloatArray) -> WaldResults | None:
        """Test ``matrix @ coefficients == nulls``, given that a column of each of `groups` is selected.

        `matrix` has shape (restriction_count, column_count). The result is None if the restrictions are not identified.
        """
        combination = self._effects.estimate_contrasts(matrix)
        if combination is None:
            return None
        estimate, noise = combination
        deviation = estimate.combine_linearly(np.eye(len(nulls)), nulls)
        event = self._effects.make_inclusion_event([groups])
        test = compute_wald_tests([deviation], [noise], event, self._selection_data, use_f=self.use_t)[0]
        if self._tails == "distance" and test.df == 1:
            contrast = self._test_contrasts(matrix, [groups], nulls)
            return replace(test, pvalue=contrast.pvalues.iloc[0], pvalue_naive=contrast.pvalues_naive.iloc[0])
        return test

    def get_curve(
        self, variable: str, at: Any = None, reference: Any = None, *, alpha: float = 0.05, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Return a variable's effect at some values, against a reference value.

        The effect goes through all the candidates that are made of that variable alone, such as a
        spline, a polynomial or a log. It is averaged over their interactions, as in
        `get_average_effect`. The intervals are pointwise, and conditional on any of those columns
        being selected.

        Parameters
        ----------
        variable : str
            A column of the data.
        at : array_like, optional
            By default 25 values from its 1st to its 99th percentile, or all if it has no more.
        reference : scalar, optional
            By default its median, or a factor's first level.
        alpha : float, default 0.05
            One minus the coverage of the intervals.
        exponentiate : bool, default False
            Give odds, rate or hazard ratios.

        Returns
        -------
        DataFrame
            By value: ``coef``, ``ci_lower`` and ``ci_upper``. ``attrs`` has the ``reference``, and
            the ``cautions``.

        Examples
        --------
        >>> from selective import SelectiveStepwise
        >>> from selective.datasets import load_prostate
        >>> model = SelectiveStepwise.from_formula("lpsa ~ poly(lcavol, 2) + age", load_prostate())
        >>> model.fit().get_effects().get_curve("lcavol", at=[0, 3], reference=1).round(2)
                coef  ci_lower  ci_upper
        lcavol
        0      -0.71     -1.01     -0.42
        3       1.40      0.88      1.93
        """
        alpha = check_alpha(alpha)
        is_ratio = bool(self._get_ratio_name(exponentiate))
        points, is_averaged = self._read_curve(variable, at, reference)
        is_nonzero = points.contrasts.any(axis=1)
        contrast_count = int(is_nonzero.sum())
        groups = [[points.columns]] * contrast_count
        names = [f"{variable} = {value}" for value in points.at[is_nonzero]] if is_averaged else []
        contrasts = self._test_contrasts(points.contrasts[is_nonzero], groups, np.zeros(contrast_count), names)
        values = np.zeros((len(points.at), 3))
        values[is_nonzero] = np.column_stack([contrasts.effect, contrasts.conf_int(alpha)])
        with np.errstate(over="ignore"):
            values = np.exp(values) if is_ratio else values
        curve = pd.DataFrame(values, index=points.at, columns=["coef", "ci_lower", "ci_upper"])
        curve.attrs = {"reference": points.reference, "cautions": contrasts._general_cautions}
        return curve

    def plot_curve(
        self,
        variable: str,
        at: Any = None,
        reference: Any = None,
        *,
        alpha: float = 0.05,
        exponentiate: bool | None = None,
        xname: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure | SubFigure":
        """Draw `get_curve`, with its intervals as a band.

        Parameters
        ----------
        variable, at, reference, alpha
            As for `get_curve`.
        exponentiate : bool, optional
            By default ratios are drawn wherever the link is known to give them.
        xname : str, optional
            In place of the variable's name.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if exponentiate is None:
            exponentiate = describe_family(self._context.family).ratio is not None
        curve = self.get_curve(variable, at, reference, alpha=alpha, exponentiate=exponentiate)
        name = variable if xname is None else check_string("xname", xname)
        notes = [*get_outcome_notes(self._context), *curve.attrs["cautions"]]
        return draw_curve(curve, name, alpha, self._get_ratio_name(exponentiate), ax, notes)

    def wald_test_terms(self) -> pd.DataFrame:
        """Test that each term of the rows has no effect, given that any column of it is selected.

        A test is of all the term's columns, selected or not. There is none for a term that a
        candidate interaction contains, or that the other candidates span.

        Returns
        -------
        DataFrame
            With columns ``statistic``, ``df``, ``pvalue`` and ``pvalue_naive``.
        """
        return self._attach_cautions(self._term_tests)

    @cached_property
    def _term_tests(self) -> pd.DataFrame:
        return self._test_terms(self._effects.term_contrasts)

    @property
    def _testable_term_tests(self) -> pd.DataFrame:
        """The tests of the terms that have fewer restrictions than there are clusters."""
        restriction_limit = self._noise.cluster_count or np.inf
        deviations = self._effects.term_contrasts
        testable = [(term, d, noise) for term, d, noise in deviations if len(d.values) < restriction_limit]
        return self._term_tests if len(testable) == len(deviations) else self._test_terms(testable)

    def _restrict_to_columns(self, columns: list[int]) -> EffectResults:
        """Return the results for `columns`, a subset of the rows' columns that makes up whole terms."""
        with suppress_library_warnings():
            effects = Effects(
                self._selected.context, self._selection, columns, self.method, self._effects.whole_terms, self._effects
            )
            return EffectResults(self._selected, effects, self._tails)

    def _test_terms(self, deviations: list[tuple[TermColumns, Estimate, NoiseModel]]) -> pd.DataFrame:
        """Return a frame of the joint test of each (term, estimate of its restrictions, noise model) in `deviations`.

        With ``tails="distance"``, a term of one column gets its coefficient's test.
        """
        names = [term.name for term, _, _ in deviations]
        joint = [(term, d, noise) for term, d, noise in deviations if self._tails == "equal" or len(term.columns) > 1]
        event = self._effects.make_inclusion_event([[term.columns] for term, _, _ in joint])
        noises = [noise for _, _, noise in joint]
        tests = compute_wald_tests([d for _, d, _ in joint], noises, event, self._selection_data, use_f=self.use_t)
        tests_by_name = {term.name: test for (term, _, _), test in zip(joint, tests, strict=True)}
        if len(tests_by_name) < len(names):
            row_statistics = zip(self._z_scores, self.pvalues, self.pvalues_naive, strict=True)
            statistics_by_column = dict(zip(self._columns, row_statistics, strict=True))
            for term, _, _ in deviations:
                if term.name not in tests_by_name:
                    z, pvalue, pvalue_naive = statistics_by_column[term.columns[0]]
                    tests_by_name[term.name] = WaldResults(z**2, 1, pvalue, pvalue_naive)
        return tabulate_term_tests(names, [tests_by_name[name] for name in names])

    @property
    def _selected_pvalues(self) -> pd.Series:
        """The p-values of the rows that are not kept columns."""
        return self.pvalues[~np.isin(self._columns, self._problem.keep)]

    def _parse_hypotheses(self, r_matrix: Any) -> tuple[FloatArray, FloatArray]:
        """Parse `r_matrix` into a matrix of shape (restriction_count, column_count) and the null values."""
        try:
            row_matrix, nulls = read_hypotheses(r_matrix, self._names)
        except ValueError:
            raise_if_unselected(r_matrix, self._problem.dataset, self._columns)
            raise
        if not row_matrix.any(axis=1).all():
            raise ValueError("A contrast is zero, so there is nothing to test.")
        matrix = np.zeros((len(row_matrix), len(self._problem.names)))
        matrix[:, self._columns] = row_matrix
        return matrix, nulls

    def _read_curve(self, variable: Any, at: Any, reference: Any) -> tuple[CurveContrasts, bool]:
        """Return the contrasts of ``get_curve(variable, at, reference)``, and whether they are average effects."""
        problem = self._context.backend.original_problem
        points = read_curve(variable, at, reference, problem.dataset, problem.row_level_problem.dataset)
        matrix = self._interactions.compute_curve_matrix(variable, points.columns)
        if matrix is not None:
            terms = problem.dataset.column_terms
            columns = [column for column, term in enumerate(terms) if variable in collect_column_names(*term)]
            changes = points.contrasts[:, points.columns] @ matrix
            changes[~points.contrasts.any(axis=1)] = 0.0
            points = points._replace(columns=columns, contrasts=changes)
        if set(points.columns).isdisjoint(self._columns):
            raise ValueError(f"{variable!r} was not selected, or is not among these effects, so it has no curve.")
        return points, matrix is not None

    def _test_contrasts(
        self,
        matrix: FloatArray,
        groups: list[ColumnGroups],
        nulls: FloatArray,
        names: Sequence[str] = (),
        contrast_notes: Sequence[Note] = (),
    ) -> EffectContrastResults:
        """Test each row of ``matrix @ coefficients == nulls`` separately.

        Parameters
        ----------
        matrix : ndarray of shape (contrast_count, column_count)
        groups : list of ColumnGroups
            Each contrast's selection event.
        nulls : ndarray of shape (contrast_count,)
        names, contrast_notes : sequence, optional
            The row labels and the notes of average effects. Other contrasts have none.
        """
        targets = self._effects.make_contrast_targets(matrix, groups)
        # Notes on single coefficients do not apply to a contrast, which has its own check for collinearity.
        row_specific_notes = [*self._unidentified_notes, *make_shared_variable_notes(self._problem, self._columns)]
        if names:
            row_specific_notes += [*make_interaction_notes(self._problem, self._columns), *self._collinearity_notes]
        notes = [note for note in self._metadata.notes if note not in row_specific_notes]
        metadata = self._metadata._replace(notes=notes)
        return EffectContrastResults(self, targets, nulls, metadata, names, contrast_notes)

    def _get_summary_term_tests(self) -> pd.DataFrame | None:
        """Return the terms' tests if conditioning is by term, some test is joint, and there are enough clusters."""
        if not (self._problem.whole_terms or self._effects.whole_terms):
            return None
        max_restrictions = max((len(deviation.values) for _, deviation, _ in self._effects.term_contrasts), default=0)
        is_testable = max_restrictions < (self._noise.cluster_count or np.inf)
        return self._term_tests if max_restrictions > 1 and is_testable else None

    @cached_property
    def _collinearity_notes(self) -> list[Note]:
        return make_collinearity_notes(self._problem, self._columns, self._effects.contrast_norms)

    def _build_metadata(self) -> SummaryMetadata:
        problem = self._problem
        notes = [
            *self._iter_method_notes(),
            *self._unidentified_notes,
            *make_separated_control_notes(problem, self._effects.separated_controls),
            *make_partial_factor_notes(problem, self._columns, [*self._selection.columns, *self._columns]),
            *make_interaction_notes(problem, self._columns),
            *make_shared_variable_notes(problem, self._columns),
            *self._collinearity_notes,
            *self._selection.all_notes,
        ]
        return SummaryMetadata(
            title="Selective Inference for Effects",
            procedure=self._selected.method.title,
            header_entries=[*self._selection.header_entries, ("Adjusted by", self._effects.adjustment.title)],
            notes=notes,
        )

    def _iter_method_notes(self) -> Iterator[Note]:
        if not self._columns:
            yield make_definition("No variable was selected.")
            return
        yield from self._effects.adjustment.make_notes()
        if not set(self._columns).isdisjoint(self._selection.columns):
            yield from self._iter_conditioning_notes()
        if not set(self._columns).isdisjoint(self._problem.keep):
            yield make_detail(
                "A keep column is in every model, so its test and interval need no correction, and "
                "do not depend on what was selected."
            )
        if self._tails == "distance":
            yield make_detail(_DISTANCE_TAILS_NOTE)
        elif self._get_summary_term_tests() is not None:
            yield make_joint_test_note(self._noise)

    def _iter_conditioning_notes(self) -> Iterator[Note]:
        selection = self._selection
        unit = "term" if self._problem.whole_terms or self._effects.whole_terms else "variable"
        note = f"Each test is conditional only on its {unit} being selected."
        if not selection.is_tuned:
            tuning = "penalty" if selection.step is None else "step"
            note += f" It assumes that the {tuning} was fixed without seeing the response."
        if self._context.fold_seed is not None and not self._selection_data.holdout_fraction:
            note += (
                f" The folds are random (rng={self._context.fold_seed}), so another seed or order of "
                "rows may select others."
            )
        yield make_definition(note)
        if self._effects.inclusion_solver.is_approximate:
            yield make_caution(
                "With so many columns, the tests' condition is approximate: the selection is rerun "
                "as if only the tested variable could enter or leave."
            )


def _list_average_rows(
    variable: Any, by: Any, interactions: InteractionContrasts, effects: Effects, selected_columns: set[int]
) -> tuple[list[AverageEffectRow], list[Note]]:
    """Return the rows of ``get_average_effect(variable, by)``, and the notes on them.

    `selected_columns` includes the kept columns. A subgroup's row is conditional on the interaction of `variable` and
    `by` if that was selected, and otherwise on any column that involves `variable`.
    """
    factor = _find_factor("variable", variable, interactions)
    subgroups = _read_subgroups(by, factor, interactions)
    rows = []
    is_interaction_unselected = False
    for subgroup_name, subgroup in subgroups.items():
        for differences, _, equation in interactions.list_comparisons(factor):
            contrast = interactions.compute_contrast(Comparison(differences, subgroup, equation))
            if contrast.baseline:
                raise UnavailableError(
                    f"The average effect of {variable!r} needs the means of "
                    f"{format_name_list(map(format_factor_label, contrast.baseline))}, which this model does not hold. "
                    "Build it by from_formula on a frame in memory, or use t_test for the effect "
                    "at given values."
                )
            interaction_columns = interactions.find_columns([factor, *subgroup])
            event_columns = effects.find_event_columns(interaction_columns, contrast.weights)
            if selected_columns.isdisjoint(event_columns):
                is_interaction_unselected |= bool(subgroup and interaction_columns)
                variable_columns = interactions.find_columns([factor])
                event_columns = effects.find_event_columns(variable_columns, contrast.weights)
            if not selected_columns.isdisjoint(event_columns):
                name = format_factor_label(factor) + differences[factor].suffix
                name = " | ".join(filter(None, [name, subgroup_name, equation]))
                rows.append(AverageEffectRow(name, contrast, event_columns))
    if not rows:
        raise ValueError(
            f"{variable!r} was not selected, alone or in an interaction, so it has no test here. "
            "To test a variable whatever is selected, name it in keep= beforehand."
        )
    population = "the sample's" if by is None else "the subgroup's"
    notes = [
        make_definition(
            f"Each row is the effect of {variable!r} on the linear predictor, averaged over "
            f"{population} values of the variables that it interacts with."
        )
    ]
    if is_interaction_unselected:
        notes.append(
            make_caution(
                f"The interaction of {variable!r} and {by!r} was not selected, and the intervals "
                "do not allow for that. For subgroups planned beforehand, name it in keep=."
            )
        )
    return rows, notes


def _read_subgroups(by: Any, factor: Factor, interactions: InteractionContrasts) -> dict[str, dict[Factor, int]]:
    """Return the `Comparison.subgroup` of each level of `by`, keyed by its label. `by` must differ from `factor`."""
    if by is None:
        return {"": {}}
    by_factor = _find_factor("by", by, interactions)
    if by_factor == factor:
        raise ValueError(f"by must differ from variable; both are {by!r}.")
    levels = interactions.get_subgroup_levels(by_factor)
    if levels is None:
        raise ValueError(
            f"by must be a factor or a 0/1 variable, and {by!r} is not known to be either. Write "
            f"C({by}) in the formula, or use t_test for the effect at given values."
        )
    return {f"{by} = {level}": {by_factor: index} for index, level in enumerate(levels)}


def _find_factor(argument: str, name: Any, interactions: InteractionContrasts) -> Factor:
    """Return the factor called `name`; ``group`` also finds ``C(group)``. Errors name the parameter `argument`."""
    factors = interactions.factors
    factors_by_variable = {
        factor.categorical_column: factor
        for factor in factors
        if isinstance(factor, ExpressionFactor) and factor.categorical_column
    }
    factors_by_name = factors_by_variable | {format_factor_label(factor): factor for factor in factors}
    if not isinstance(name, str) or name not in factors_by_name:
        suggestion = format_suggestion(name, list(factors_by_name))
        raise ValueError(
            f"{argument} must be one of the model's variables, as the formula spells it; got "
            f"{name!r}.{suggestion} They are {format_name_list(map(format_factor_label, factors))}."
        )
    return factors_by_name[name]
