"""The outcome of a selection, and the selected model's refit, selection event and linear predictor.

A `SelectionMethod` is a procedure with its options. Run on a `FitContext`, it gives a `SelectionOutcome`: the selected
columns, and the *selection event*, which is the set of responses that would give the same selection. `SelectedModel`
adds the unpenalized refit, the restrictions that test each term, and each coefficient's truncation set. That set is
where the line ``y + t * direction``, along which the coefficient varies, meets the event.

A `LinearPredictor` is the equation by which a selected model predicts: its penalized fit, or its unpenalized refit.

Columns are indices into the design. The *keep columns* are in every model, and follow the selected columns.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from selective._design.collinearity import Aliasing
from selective._design.estimate import Refit
from selective._design.rows import TermColumns
from selective._estimation.backends import SurrogateProblem
from selective._estimation.context import FitContext
from selective._linalg.arrays import FloatArray
from selective._messages.families import HeaderEntries
from selective._messages.selection import warn_of_separation
from selective._notes import Note
from selective._parametric.adaptive_truncation import LazyTruncationSet
from selective._parametric.events import InclusionEvent, IntersectionEvent, PolyhedralEvent, SelectionEvent
from selective._parametric.polyhedron import Constraints, MatrixConstraints
from selective._solvers.inclusion import InclusionSolver

# The values of condition_on that fix the selected set, and not the path to it.
ACTIVE_SET_EVENTS = ("active_set", "active_set+signs")


@dataclass(frozen=True, kw_only=True)
class SelectionOutcome:
    """The result of a selection. `event` and `inclusion_solver` are defined on the problem of `surrogate`."""

    columns: list[int]  # the selected ones, without the keep columns
    surrogate: SurrogateProblem
    event: SelectionEvent  # the responses that give the same selection
    inclusion_solver: InclusionSolver  # where on a line the same method would include a given column
    rule_label: str  # for the summary's "Chosen by"
    is_tuned: bool  # whether the data chose the step or the penalty
    condition_on: str = "active_set"
    step: int | None = None  # None if a penalty defines the model
    signs: FloatArray | None = None  # those that the event fixes; None means the refit's own
    notes: Sequence[Note] = ()
    penalty: FloatArray | float | None = None  # alpha, or one for each reported column
    penalized_coefficients: FloatArray | None = None  # coefficients of the reported columns, in the data's units
    penalized_intercept: float = 0.0  # the intercept that goes with `penalized_coefficients`
    aliased_columns: Sequence[int] = ()  # columns of selected terms that the others span
    cv_curve: pd.DataFrame | None = None  # the cross-validation error of each step count or penalty

    can_randomize: ClassVar[bool] = True  # whether the method accepts ``randomize``

    def check_double_selection(self) -> None:
        """Raise ValueError if the inclusion events need a full model, so that double selection cannot be used."""

    def make_inclusion_event(
        self, inclusion_solver: InclusionSolver, groups_by_line: list[list[list[int]]]
    ) -> SelectionEvent:
        """Return the event that `inclusion_solver` selects some column of each group, for each of `groups_by_line`."""
        return self.surrogate.map_event(InclusionEvent(inclusion_solver, groups_by_line))

    @property
    def all_notes(self) -> list[Note]:
        """The notes of the selection, then those of `surrogate`."""
        return [*self.notes, *self.surrogate.notes]

    @property
    def header_entries(self) -> HeaderEntries:
        """The summary header's entries for the step or the penalty, and for the rule that chose it."""
        if self.step is not None:
            size_entry = "Step", str(self.step)
        elif isinstance(self.penalty, np.ndarray):
            size_entry = "Penalty (alpha)", "by column"
        else:
            size_entry = "Penalty (alpha)", f"{self.penalty:.4g}"
        return [size_entry, ("Chosen by", self.rule_label)]


class SelectionMethod(ABC):
    """A selection procedure with its options, as a frozen dataclass. It holds no data, so it can be rerun on any."""

    @property
    @abstractmethod
    def title(self) -> str:
        """The procedure's name in a summary."""

    @abstractmethod
    def select_model(self, context: FitContext) -> SelectionOutcome:
        """Run the procedure on ``context.selection_data``."""

    @abstractmethod
    def format_methods_text(self, selection: SelectionOutcome) -> str:
        """Return the phrase that completes "The variables were selected by" for `selection`, in a methods section."""


def is_margin(term: TermColumns, terms: Sequence[TermColumns]) -> bool:
    """Return whether `term` is a margin of an interaction among `terms`."""
    return any(term.factors < other.factors for other in terms)


class SelectedModel:
    """The `selection` that `method` made on `context`. `columns` has the selected columns, then the keep columns."""

    def __init__(self, context: FitContext, method: SelectionMethod, selection: SelectionOutcome) -> None:
        self.context = context
        self.method = method
        self.selection = selection
        self.columns = [*selection.columns, *context.problem.keep]

    @classmethod
    def from_method(cls, method: SelectionMethod, context: FitContext) -> SelectedModel:
        """Run `method` on `context`."""
        return cls(context, method, method.select_model(context))

    def with_requested_covariance(self) -> SelectedModel:
        """Return the same selection with the error model that the fit's options specify, which the effects use."""
        context = self.context.with_requested_covariance()
        return self if context is self.context else SelectedModel(context, self.method, self.selection)

    @cached_property
    def refit(self) -> Refit:
        """The unpenalized fit of `columns`. It warns of separation."""
        refit = self.context.backend.refit_model(self.selection.columns, self.context.noise)
        names = self.context.problem.names
        warn_of_separation([names[j] for j in compress(self.columns, refit.slopes.is_divergent)])
        return refit

    @cached_property
    def restrictions(self) -> dict[str, FloatArray]:
        """By term, the matrix R such that ``R @ slopes = 0`` deletes it.

        R has shape (restriction_count, len(columns)). Margins of the model's interactions, and terms that the other
        columns span, are omitted.
        """
        problem, aliased_columns = self.context.problem, self.selection.aliased_columns
        model_columns = {*self.columns, *aliased_columns}
        terms = [term for term in problem.dataset.terms if model_columns.intersection(term.columns)]
        aliasing = Aliasing(problem.design, aliased_columns, self.refit.slopes)
        restrictions = {}
        for term in terms:
            if is_margin(term, terms):
                continue
            matrix = np.eye(len(self.columns))[np.isin(self.columns, term.columns)]
            matrix = aliasing.extract_testable_restrictions(matrix, term.columns)
            if len(matrix):
                restrictions[term.name] = matrix
        return restrictions

    @cached_property
    def signs(self) -> FloatArray:
        """The sign of each of `columns` on the response that selection used; 0 for a keep column."""
        selected_rows = slice(len(self.selection.columns))
        signs = np.zeros(len(self.columns))
        if self.selection.signs is None:
            signs[selected_rows] = np.where(self._selection_estimates[selected_rows] < 0, -1, 1)
        else:
            signs[selected_rows] = self.selection.signs
        return signs

    @cached_property
    def event(self) -> SelectionEvent:
        """The selection event on the tests' problem, with the refit's signs if `condition_on` needs them added."""
        selection = self.selection
        event = selection.surrogate.map_event(selection.event)
        if selection.condition_on != "active_set+signs" or selection.signs is not None:
            return event
        signed_contrasts = self.signs[:, None] * self.refit.slopes.contrasts
        constraints = Constraints(MatrixConstraints(signed_contrasts[: len(selection.columns)]))
        return IntersectionEvent(event, PolyhedralEvent(self.context.selection_data.problem.design, constraints))

    @cached_property
    def lazy_set(self) -> LazyTruncationSet:
        """The truncation set of each coefficient of the refit given `event`, computed on demand."""
        return self.event.make_lazy_set(self.refit.slopes, self.context.noise)

    def compute_sign_bounds(self) -> FloatArray | None:
        """Return the range of shifts, in standard errors, over which each estimate keeps its sign.

        The result has shape (len(columns), 2). A one-sided test whose direction comes from the data must condition on
        it. It is None if `event` already fixes the signs.
        """
        if self.selection.signs is not None:
            return None
        noise = self.context.noise
        shifts_to_zero = -self._selection_estimates / noise.compute_standard_errors(self.refit.slopes)
        tolerance = self.context.problem.design.y_rounding_level / noise.sigma
        shifts_to_zero[np.abs(shifts_to_zero) <= tolerance] = 0.0
        lower = np.where(self.signs > 0, shifts_to_zero, -np.inf)
        upper = np.where(self.signs < 0, shifts_to_zero, np.inf)
        return np.column_stack([lower, upper])

    @cached_property
    def _selection_estimates(self) -> FloatArray:
        """The refit's slopes on the response that selection used; for a likelihood, to first order."""
        slopes = self.refit.slopes
        if slopes.refit_cov_root is None:
            return slopes.values + self.context.selection_data.compute_noise_shifts(slopes)
        return slopes.apply_contrasts(self.context.selection_data.problem.design.unprojected_y)


class LinearPredictor(NamedTuple):
    """The linear predictor ``intercept + (X[:, columns] - center) @ slopes``, without an offset."""

    columns: list[int]
    intercept: float
    slopes: FloatArray
    center: FloatArray | float = 0.0  # the column means, in a family without an intercept (Cox)
    is_penalized: bool = False
    is_firth: bool = False  # whether separation replaced maximum likelihood by Firth's method

    def evaluate_at(self, values: FloatArray) -> FloatArray:
        """Return the linear predictor at `values`, of shape (row_count, len(columns))."""
        return self.intercept + (values - self.center) @ self.slopes


def get_penalized_predictor(selected: SelectedModel) -> LinearPredictor | None:
    """Return the solution of the lasso or elastic net; None if `selected` has no penalty.

    This does not need the refit, which is undefined for linearly dependent columns.
    """
    selection = selected.selection
    if selection.penalized_coefficients is None:
        return None
    problem = selected.context.backend.original_problem
    columns = selected.columns
    slopes = selection.penalized_coefficients[np.searchsorted(problem.reported_columns, columns)]
    predictor = LinearPredictor(columns, selection.penalized_intercept, slopes, is_penalized=True)
    if selected.context.family.is_shift_invariant:
        column_means = problem.restore_columns(columns) @ problem.row_weights / problem.scaling.total_weight
        return predictor._replace(center=column_means)
    return predictor


def fit_unpenalized_predictor(selected: SelectedModel) -> tuple[LinearPredictor, bool]:
    """Return the unpenalized refit of `selected`, and whether separation made it Firth's."""
    intercept, slopes, is_separated = selected.context.backend.fit_coefficients(selected.selection.columns)
    return LinearPredictor(selected.columns, intercept, slopes), is_separated
