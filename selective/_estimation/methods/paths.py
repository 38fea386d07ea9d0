"""Selection of one step of a path (forward stepwise, LAR or the lasso): a fixed step, or one that a criterion picks.

A *move* adds a column to the active set or deletes one, and step k is the model after k moves. ``condition_on`` names
the selection event. ``"active_set"`` and ``"active_set+signs"`` fix the model at the step, whatever the order of entry.
The other values fix the whole sequence of moves, which is a polyhedron (Tibshirani, Taylor, Lockhart and Tibshirani
2016).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from selective._checks import parse_criterion
from selective._data.families import check_criterion
from selective._estimation.backends import SurrogateProblem
from selective._estimation.context import FitContext
from selective._estimation.selected_model import ACTIVE_SET_EVENTS, SelectionMethod, SelectionOutcome
from selective._messages.selection import format_procedure_name, report_path_warnings, warn_of_separation
from selective._notes import Note
from selective._parametric.active_set_events import PathActiveSetEvent
from selective._parametric.events import PolyhedralEvent, SelectionEvent
from selective._parametric.path_constraints import build_aic_constraints, build_path_constraints
from selective._solvers.paths.inclusion import PathInclusionSolver
from selective._solvers.paths.procedures import Procedure
from selective._solvers.paths.solver import AicRule, EntryEstimates, Path, solve_path_within_memory


class TracedPath(NamedTuple):
    """A solved `path`, with the problem that it was solved on. Several models may be selected from it."""

    surrogate: SurrogateProblem
    path: Path
    notes: list[Note]

    def estimate_entries(self, context: FitContext) -> EntryEstimates:
        """Estimate each entering column's coefficient, in the model that it has just entered."""
        entries = context.backend.estimate_entries(self.path, context.noise)
        warn_of_separation([context.problem.names[column] for column in entries.separated])
        return entries


def fit_path(context: FitContext, procedure: Procedure, max_steps: int | None) -> TracedPath:
    """Solve the path of `procedure` on `context` for `max_steps` moves; if None, for as many as fit in memory."""
    surrogate = context.backend.make_surrogate(context.selection_data)
    problem = surrogate.problem
    penalty_factors, storage_per_step = problem.scaling.penalty_factors, context.family.memory_factor_per_step
    path = solve_path_within_memory(problem.design, procedure, penalty_factors, max_steps, storage_per_step)
    return TracedPath(surrogate, path, report_path_warnings(path, problem.names))


@dataclass(frozen=True)
class FixedStepMethod(SelectionMethod):
    """The model after `step` moves of `procedure`, where `step` was fixed in advance."""

    procedure: Procedure
    step: int
    condition_on: str

    @property
    def title(self) -> str:
        return self.procedure.title

    def format_methods_text(self, selection: SelectionOutcome) -> str:
        name = format_procedure_name(self.procedure)
        return f"{name}, with the number of steps fixed in advance at {self.step}"

    def select_model(self, context: FitContext) -> SelectionOutcome:
        traced_path = fit_path(context, self.procedure, self.step)
        return replace(self, step=len(traced_path.path.moves)).select_on_path(context, traced_path)

    def select_on_path(self, context: FitContext, traced_path: TracedPath) -> SelectionOutcome:
        """Select the model at `step` of `traced_path`. `context` is unused, but the criterion's method needs it."""
        return _make_step_selection(traced_path, self.step, None, self.condition_on, traced_path.notes)


@dataclass(frozen=True)
class InformationCriterionMethod(SelectionMethod):
    """The model before the first `rises` consecutive increases of `criterion`, among at most `max_steps` moves."""

    procedure: Procedure
    max_steps: int | None
    criterion: str | float  # "aic", "bic", or the penalty for each degree of freedom
    rises: int
    condition_on: str

    @property
    def title(self) -> str:
        return self.procedure.title

    def format_methods_text(self, selection: SelectionOutcome) -> str:
        stopping_text = "first rose" if self.rises == 1 else f"rose {self.rises} times in a row"
        name = format_procedure_name(self.procedure)
        return f"{name}, which stopped where the criterion ({selection.rule_label}) {stopping_text}"

    def select_model(self, context: FitContext) -> SelectionOutcome:
        return self.select_on_path(context, fit_path(context, self.procedure, self.max_steps))

    def select_on_path(self, context: FitContext, traced_path: TracedPath) -> SelectionOutcome:
        """Select the step of `traced_path` at which the criterion stops, with the sigma of `context`."""
        penalty, criterion_name = parse_criterion("penalty", self.criterion, context.family.bic_sample_size)
        rule = AicRule(threshold=context.selection_data.sigma * penalty**0.5, rises=self.rises, name=criterion_name)
        step, _ = rule.select_step(traced_path.path)
        notes = [*traced_path.notes, *check_criterion(context.family, context.problem.dataset.outcome)]
        return _make_step_selection(traced_path, step, rule, self.condition_on, notes)


def _make_step_selection(
    traced_path: TracedPath, step: int, rule: AicRule | None, condition_on: str, notes: list[Note]
) -> SelectionOutcome:
    """Return the model at `step` of `traced_path`, with the event that `condition_on` names.

    `rule` is the stopping rule that chose `step`, or None if it was fixed in advance.
    """
    path = traced_path.path
    entry_signs = path.get_active_signs(step)
    columns = list(entry_signs)
    signs = None
    event: SelectionEvent
    if condition_on in ACTIVE_SET_EVENTS:
        # The order of entry is not part of this event, so the rows do not show it.
        columns.sort()
        # Without shrinkage, the signs to condition on are the refit's, which `SelectedModel` adds.
        fix_entry_signs = condition_on == "active_set+signs" and path.procedure.has_shrinkage
        if fix_entry_signs:
            signs = np.array([entry_signs[column] for column in columns])
        event = PathActiveSetEvent(path, step, fix_entry_signs, rule)
    else:
        fix_inactive = condition_on == "path+inactive"
        if rule is None:
            constraints = build_path_constraints(path, step, fix_inactive)
        else:
            constraints = build_aic_constraints(rule, path, fix_inactive)
        event = PolyhedralEvent(path.design, constraints)
    max_steps = step if rule is None else path.max_moves
    return SelectionOutcome(
        columns=columns,
        surrogate=traced_path.surrogate,
        event=event,
        inclusion_solver=PathInclusionSolver(path.design, path.procedure, path.penalties, max_steps, rule),
        rule_label="fixed step" if rule is None else rule.name,
        is_tuned=rule is not None,
        condition_on=condition_on,
        step=step,
        signs=signs,
        notes=notes,
    )
