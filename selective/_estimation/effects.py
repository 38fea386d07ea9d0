"""Adjusted effects of selected variables, each with its own selection event.

An *effect* is a variable's coefficient adjusted for all the candidates. An `Adjustment` chooses the regression that
estimates it. Its test conditions only on the event that this variable is selected, and not on the whole selected model.

For each row of a table, the response is varied along the line ``y + t * direction`` that changes that row's estimate
and leaves the nuisance statistics fixed. The truncation set is the set of t at which the event holds. The *keep
columns* are in every model, so their estimates are not truncated.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from selective._checks import check_option
from selective._covariance.noise_model import NoiseModel
from selective._design.collinearity import CandidateSet
from selective._design.estimate import Estimate, RecessionCone
from selective._design.rows import TermColumns
from selective._estimation.adjustment import (
    AdjustedRegression,
    Adjustment,
    DoubleSelection,
    ExtendedSelection,
    FirthAdjustment,
    FullModelAdjustment,
    expand_to_terms,
)
from selective._estimation.context import FitContext
from selective._estimation.selected_model import SelectionOutcome, is_margin
from selective._linalg.arrays import BoolArray, FloatArray
from selective._parametric.adaptive_truncation import LazyTruncationSet
from selective._parametric.events import SelectionEvent
from selective._solvers.inclusion import InclusionSolver

# Groups of columns. The event is that some column of each group is selected.
type ColumnGroups = list[list[int]]


class _EffectTarget(NamedTuple):
    """One row of a table of effects: a scalar estimate, and the column groups that define its selection event."""

    estimate: Estimate
    noise: NoiseModel  # of its regression
    groups: ColumnGroups


class _RowEstimates(Estimate):
    """The estimates of a table's rows; NaN for a row that is not in `targets_by_row`.

    The rows may come from different regressions, so only the diagonal of their covariance is meaningful.
    """

    def __init__(self, targets_by_row: dict[int, _EffectTarget], row_count: int, contrast_length: int) -> None:
        self._targets_by_row = targets_by_row
        self.values = np.full(row_count, np.nan)
        self.contrasts = np.zeros((row_count, contrast_length))
        self._divergence_errors = np.zeros(row_count)
        standard_errors = np.full(row_count, np.nan)
        for row, (effect, noise, _) in targets_by_row.items():
            self.values[row] = effect.values[0]
            self.contrasts[row] = effect.contrasts[0]
            self._divergence_errors[row] = effect.recession_errors[0]
            standard_errors[row] = noise.compute_naive_errors(effect)[0]
        self.refit_cov_root = np.diag(standard_errors)

    @property
    def recession_errors(self) -> FloatArray:
        return self._divergence_errors

    @cached_property
    def recession_cone(self) -> RecessionCone:
        """The side to which each row diverges. It is lazy, since each side takes a search and there may be hundreds."""
        divergence_signs = np.zeros(len(self.values))
        for row, target in self._targets_by_row.items():
            divergence_signs[row] = target.estimate.limit_signs[0]
        return RecessionCone.from_separate_models(self._divergence_errors, divergence_signs)


class EffectTargets:
    """The rows of a table of effects or contrasts, with their estimates and truncation sets.

    Parameters
    ----------
    targets : list of _EffectTarget or None
        One for each row; None for a row that is not estimable.
    contrast_length : int
        The length of the response, and so of each estimate's contrast vector.
    make_event : callable
        Returns the selection event, given the column groups of each row.
    """

    def __init__(
        self,
        targets: list[_EffectTarget | None],
        contrast_length: int,
        make_event: Callable[[list[ColumnGroups]], SelectionEvent],
    ) -> None:
        self.by_row = {row: target for row, target in enumerate(targets) if target is not None}
        self.is_missing = np.array([target is None for target in targets], dtype=bool)
        self._contrast_length = contrast_length
        self._make_event = make_event

    @cached_property
    def lacks_variance(self) -> BoolArray:
        """A mask of the rows that have no robust standard error."""
        lacks_variance = np.zeros(len(self.is_missing), dtype=bool)
        for row, target in self.by_row.items():
            lacks_variance[row] = target.noise.has_unidentified_variance(target.estimate)[0]
        return lacks_variance

    @cached_property
    def estimate(self) -> Estimate:
        """The estimates of all rows; NaN for a missing one."""
        return _RowEstimates(self.by_row, len(self.is_missing), self._contrast_length)

    @cached_property
    def lazy_set(self) -> LazyTruncationSet:
        """The truncation set of each row's estimate, computed on demand."""
        # The line of a row without an estimate is never searched, so its direction is arbitrary.
        directions = np.ones((len(self.is_missing), self._contrast_length))
        step_lengths = np.ones(len(self.is_missing))
        groups_by_line: list[ColumnGroups] = [[] for _ in self.is_missing]
        with np.errstate(all="ignore"):
            for row, target in self.by_row.items():
                directions[[row]], step_lengths[[row]] = target.noise.compute_directions(target.estimate)
                if not self.lacks_variance[row]:
                    groups_by_line[row] = target.groups
            return self._make_event(groups_by_line).make_lazy_set_along(directions, step_lengths)


class Effects:
    """The adjusted effects of some columns of a selected model, one row for each.

    Parameters
    ----------
    context, selection
        The fit, and the outcome of its selection.
    columns : list of int
        The design columns whose effects are estimated.
    method : str
        The user's ``method`` argument: ``"auto"``, or the `method` of an `Adjustment`.
    whole_terms : bool
        Give a row to every column of the terms of `columns`, and condition on the selection of any column of its term.
    parent : Effects, optional
        Effects that include these rows, and whose regressions are reused.
    """

    adjustment: Adjustment
    regressions: list[AdjustedRegression]

    def __init__(
        self,
        context: FitContext,
        selection: SelectionOutcome,
        columns: list[int],
        method: str,
        whole_terms: bool = False,
        parent: Effects | None = None,
    ) -> None:
        self._problem = context.problem
        self._selection = selection
        self.whole_terms = whole_terms
        self.columns = expand_to_terms(self._problem, columns) if whole_terms else columns
        self.adjustment = _choose_adjustment(context, method) if parent is None else parent.adjustment
        if isinstance(self.adjustment, DoubleSelection):
            selection.check_double_selection()
        if parent is None:
            self.regressions = self.adjustment.fit_column_regressions(self.columns)
        else:
            regression_by_column = dict(zip(parent.columns, parent.regressions, strict=True))
            self.regressions = [regression_by_column[column] for column in self.columns]
        self.noise = self.adjustment.get_noise(self.regressions) if columns else context.noise

        # For each column whose effect is not identified, the columns in its linear dependence.
        self.collinear_columns: dict[int, set[int]] = {}
        targets: list[_EffectTarget | None] = []
        for column, regression in zip(self.columns, self.regressions, strict=True):
            collinear_columns = self.adjustment.find_collinear_columns(column, regression)
            if collinear_columns:
                self.collinear_columns[column] = collinear_columns
                targets.append(None)
            else:
                groups = self.get_column_groups([column])
                targets.append(_EffectTarget(regression.estimate_effect(column), regression.noise, groups))
        self.targets = EffectTargets(targets, len(self._problem.design.y), self.make_inclusion_event)

    @cached_property
    def inclusion_solver(self) -> InclusionSolver:
        """The solver that finds where on a line a column is selected."""
        return self.adjustment.choose_inclusion_solver(self._selection.inclusion_solver)

    def get_column_groups(self, columns: list[int]) -> ColumnGroups:
        """Return the groups of the event that all of `columns` are selected: single columns, or their whole terms."""
        if not (self.whole_terms or self._problem.whole_terms):
            return [[column] for column in columns]
        terms = [self._problem.dataset.get_term(column) for column in columns]
        return list({term.name: term.columns for term in terms}.values())

    def find_event_columns(self, columns: list[int], weights: FloatArray) -> list[int]:
        """Return the columns on whose selection the test of a contrast conditions.

        If whole terms are selected, these are the terms of `columns`. Otherwise they are those of `columns` with a
        nonzero entry in `weights`, of shape (column_count,), or all of `columns` if none has one.
        """
        if self.whole_terms or self._problem.whole_terms:
            return [column for group in self.get_column_groups(columns) for column in group]
        return [column for column in columns if weights[column]] or columns

    def make_inclusion_event(self, groups_by_line: list[ColumnGroups]) -> SelectionEvent:
        """Return the event, for each line, that some column of each of its groups in `groups_by_line` is selected.

        A group with a keep column is always selected, and is omitted.
        """
        keep = set(self._problem.keep)
        candidate_groups = [list(filter(keep.isdisjoint, groups)) for groups in groups_by_line]
        return self._selection.make_inclusion_event(self.inclusion_solver, candidate_groups)

    def estimate_contrasts(self, matrix: FloatArray) -> tuple[Estimate, NoiseModel] | None:
        """Return ``matrix @ effects`` and its regression's error model, or None unless every row is estimable.

        `matrix` has shape (contrast_count, column_count), with one column for each column of the design.
        """
        involved_columns = np.flatnonzero(matrix.any(axis=0)).tolist()
        if not involved_columns or np.isnan(matrix).any() or not self.adjustment.can_test_jointly(involved_columns):
            return None
        regression = self.adjustment.fit_joint_regression(involved_columns)
        estimate = regression.estimate_contrasts(matrix)
        return None if estimate is None else (estimate, regression.noise)

    def make_contrast_targets(self, matrix: FloatArray, groups_by_row: list[ColumnGroups]) -> EffectTargets:
        """Return a table row for each contrast in `matrix`, with its selection event from `groups_by_row`.

        `matrix` has shape (contrast_count, column_count). A row that has a NaN is not estimable.
        """
        targets: list[_EffectTarget | None] = []
        for weights, groups in zip(matrix, groups_by_row, strict=True):
            estimate_and_noise = self.estimate_contrasts(weights[None])
            targets.append(None if estimate_and_noise is None else _EffectTarget(*estimate_and_noise, groups))
        return EffectTargets(targets, len(self._problem.design.y), self.make_inclusion_event)

    @property
    def separated_controls(self) -> list[int]:
        """The columns that diverge in any row's regression, and have no row themselves."""
        separated_columns = set().union(*(regression.separated_columns for regression in self.regressions))
        return sorted(separated_columns.difference(self.columns))

    @property
    def contrast_norms(self) -> FloatArray:
        """The norm of each row's contrast in its own regression; 0 if it has no finite effect."""
        norms = np.zeros(len(self.columns))
        for row in self.targets.by_row:
            regression = self.regressions[row]
            norms[row] = regression.slopes.contrast_norms[regression.columns.index(self.columns[row])]
        return np.where(self.targets.estimate.is_divergent, 0.0, norms)

    @cached_property
    def term_contrasts(self) -> list[tuple[TermColumns, Estimate, NoiseModel]]:
        """Each testable term, with the contrasts that are 0 under its null hypothesis, and their error model."""
        terms = self._problem.dataset.terms
        term_contrasts = []
        for term in terms:
            if set(term.columns).isdisjoint(self.columns) or is_margin(term, terms):
                continue
            if not self.adjustment.can_test_jointly(term.columns):
                continue
            regression = self.adjustment.fit_joint_regression(term.columns)
            estimate = regression.estimate_term_contrasts(term)
            if estimate is not None:
                term_contrasts.append((term, estimate, regression.noise))
        return term_contrasts

    def compute_cov_root(self) -> FloatArray:
        """Return a matrix R, with one row for each of `columns`, such that ``R @ R.T`` is the effects' covariance."""
        estimate = self.targets.estimate
        standard_errors = self.noise.compute_naive_errors(estimate)
        if len(set(map(id, self.regressions))) == 1:
            regression = self.regressions[0]
            root = regression.noise.compute_naive_cov_root(regression.slopes)
            root_by_column = dict(zip(regression.columns, root, strict=True))
            root = np.array([root_by_column.get(column, root[0]) for column in self.columns])
        else:
            # Estimates from different regressions are correlated through the same response.
            root = self.noise.compute_cov_root(Estimate(estimate.values, estimate.contrasts))
        with np.errstate(all="ignore"):
            return np.asarray(root * (standard_errors / np.linalg.norm(root, axis=1))[:, None])


def _choose_adjustment(context: FitContext, method: str) -> Adjustment:
    """Return the adjustment named by `method`.

    ``"auto"`` takes the first that applies to `context` of the full model, Firth's full model and extended selection.
    """
    candidates = CandidateSet(context.problem)
    full_models = {model.method: model(context, candidates) for model in (FullModelAdjustment, FirthAdjustment)}
    selection_classes = {cls.method: cls for cls in (DoubleSelection, ExtendedSelection)}
    check_option("method", method, ("auto", *full_models, *selection_classes))
    if method in full_models:
        full_models[method].check_identifiable()
        return full_models[method]
    for model in full_models.values():
        if method == "auto" and model.is_applicable:
            return model
    context.problem.dataset.require_rows("Double selection")
    return selection_classes.get(method, ExtendedSelection)(context, candidates, is_fallback=method == "auto")
