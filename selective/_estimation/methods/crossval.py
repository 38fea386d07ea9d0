"""Selection at a number of steps or a lasso penalty that cross-validation chooses.

The *grid* holds the step counts or penalties, ordered from the smallest model. The *patience* is the number of
consecutive grid values that may fail to improve on the best error before the search stops.

The selection event of the submodel's tests is that cross-validation chooses the same grid value, and that this value
selects the same columns. The tests of effects condition only on a column being selected, at whichever grid value is
chosen.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from selective._checks import check_count, check_option
from selective._data.arguments import read_penalties
from selective._design.design import Design, PenaltyScaling
from selective._estimation.context import FitContext
from selective._estimation.methods.lasso import FixedPenaltyMethod, LassoBackend, make_lasso_backend
from selective._estimation.methods.paths import FixedStepMethod, TracedPath
from selective._estimation.selected_model import SelectionMethod, SelectionOutcome
from selective._linalg.arrays import FloatArray, IndexArray
from selective._messages.selection import format_procedure_name, report_path_warnings
from selective._notes import Note, make_caution, make_detail
from selective._parametric.events import CrossValidatedEvent, RandomizedCVEvent
from selective._progress import DeferredWarning
from selective._solvers.crossval.penalties import PenaltyGrid
from selective._solvers.crossval.rules import AUTOMATIC_PATIENCE, CVRule
from selective._solvers.crossval.steps import StepCountCV
from selective._solvers.crossval.validation import (
    CrossValidation,
    CVInclusionSolver,
    ExclusionSetFunction,
    InclusionSolverFactory,
)
from selective._solvers.inclusion import InclusionSolver
from selective._solvers.lasso import LassoInclusionSolver, compute_lasso_exclusion_sets
from selective._solvers.paths.inclusion import PathInclusionSolver
from selective._solvers.paths.procedures import Procedure
from selective._solvers.paths.solver import solve_path
from selective._warnings import PenaltyWarning, warn

# With more columns than this, most of the time would go to large models that are never chosen.
_MAX_COLUMNS_WITHOUT_PATIENCE = 100
# With fewer rows than this, even the largest models are quick to fit.
_MIN_ROWS_FOR_SPEED_WARNING = 100
# With at most this many clusters, normal tests after cross-validation can be too liberal.
_MAX_CLUSTERS_FOR_CAUTION = 50


@dataclass(frozen=True)
class CVOptions:
    """The options of the rule that chooses a grid value from the held-out errors."""

    one_se: bool  # whether to use the one-standard-error rule
    patience: int | str | None  # a number, "auto", or None to evaluate the whole grid

    @classmethod
    def from_arguments(cls, rule: Any, patience: Any) -> CVOptions:
        """Validate the user's `rule` and `patience`."""
        one_se = check_option("rule", rule, ("min", "1se")) == "1se"
        if isinstance(patience, str):
            check_option("patience", patience, ("auto",), ", None or a whole number")
        elif patience is not None:
            patience = check_count("patience", patience, 1)
        return cls(one_se=one_se, patience=patience)

    def make_rule(self, context: FitContext, has_large_models: bool) -> CVRule:
        """Return the rule for the folds of `context`.

        ``patience="auto"`` stops early only if the grid `has_large_models`, and the fit is randomized or not Gaussian.
        """
        patience = self.patience
        if isinstance(patience, str):
            is_costly = has_large_models and (context.selection_data.holdout_fraction or not context.family.is_linear)
            patience = AUTOMATIC_PATIENCE if is_costly else None
        fold_weights = np.bincount(_get_fold_of_row(context), context.problem.row_weights)
        return CVRule(one_se=self.one_se, patience=patience, fold_weights=fold_weights)


@dataclass(frozen=True)
class StepCVMethod(SelectionMethod):
    """The number of steps of `procedure` that cross-validation chooses, up to `max_steps` if that is given."""

    procedure: Procedure
    max_steps: int | None
    cv_options: CVOptions

    @property
    def title(self) -> str:
        return self.procedure.title

    def format_methods_text(self, selection: SelectionOutcome) -> str:
        name = format_procedure_name(self.procedure)
        return f"{name}, with the number of steps {_format_cv_rule(selection)}"

    def select_model(self, context: FitContext) -> SelectionOutcome:
        if self.cv_options.one_se and not context.family.supports_one_se_steps:
            raise ValueError(
                "rule='1se' is not available for the steps of a Cox model, whose held-out errors "
                "have no usable standard error. SelectiveLasso has it."
            )
        has_large_models = self.max_steps is None and _has_many_columns(context)
        rule = self.cv_options.make_rule(context, has_large_models)
        surrogate = context.backend.make_surrogate(context.selection_data)
        problem = surrogate.problem
        folds = context.backend.make_folds(problem, _get_fold_of_row(context))
        validation = StepCountCV(folds, rule, self.procedure, self.max_steps)

        penalty_factors = problem.scaling.penalty_factors
        path = solve_path(problem.design, self.procedure, penalty_factors, validation.selected_index)
        traced_path = TracedPath(surrogate, path, report_path_warnings(path, problem.names))
        method = FixedStepMethod(self.procedure, validation.selected_index, "active_set")
        selection = method.select_on_path(context, traced_path)
        labels = pd.RangeIndex(validation.grid_size, name="step")
        make_solver = partial(_make_step_solver, self.procedure, penalty_factors)
        return _condition_on_cv(context, selection, validation, labels, make_solver, has_large_models)


@dataclass(frozen=True)
class LassoCVMethod(SelectionMethod):
    """The lasso at the penalty that cross-validation chooses from the decreasing `alphas`, or from a default grid."""

    alphas: tuple[float, ...] | None
    cv_options: CVOptions

    @property
    def title(self) -> str:
        return "Lasso"

    def format_methods_text(self, selection: SelectionOutcome) -> str:
        return f"the lasso, with the penalty {_format_cv_rule(selection)}"

    def select_model(self, context: FitContext) -> SelectionOutcome:
        lasso = make_lasso_backend(context)
        grid = lasso.make_default_grid() if self.alphas is None else PenaltyGrid(np.array(self.alphas))
        has_large_models = self.alphas is None and _has_many_columns(context)
        rule = self.cv_options.make_rule(context, has_large_models)
        rule = rule._replace(patience_start=grid.patience_start)
        validation, surrogate = lasso.run_cross_validation(_get_fold_of_row(context), rule, grid.alphas)

        selection = FixedPenaltyMethod(float(grid.alphas[validation.selected_index])).select_on_surrogate(surrogate)
        selection = replace(selection, notes=_report_grid_warnings(lasso, grid.alphas, validation))
        labels = pd.Index(grid.alphas, name="alpha")
        scaling = surrogate.problem.scaling
        make_solver = partial(_make_penalty_solver, scaling, grid.alphas)
        find_exclusions = partial(compute_lasso_exclusion_sets, scaling, grid.alphas[: validation.grid_size])
        return _condition_on_cv(context, selection, validation, labels, make_solver, has_large_models, find_exclusions)


def parse_alphas(alphas: Any) -> tuple[float, ...] | None:
    """Validate the user's `alphas`, and return the distinct values in decreasing order; None for None."""
    if alphas is None:
        return None
    descending_alphas = np.unique(read_penalties("alphas", alphas, allow_infinite=True))[::-1]
    if descending_alphas[-1] == 0:
        raise ValueError("alphas must be positive; got 0.")
    return tuple(descending_alphas.tolist())


def _format_cv_rule(selection: SelectionOutcome) -> str:
    """Return the `rule_label` of `selection` as a phrase for a methods section."""
    rule_label = selection.rule_label.replace(" CV", " cross-validation")
    return "chosen by " + rule_label.replace(", 1se", " and the one-standard-error rule")


def _get_fold_of_row(context: FitContext) -> IndexArray:
    """Return the fold indices of `context`, which must have been prepared with folds."""
    assert context.fold_of_row is not None
    return context.fold_of_row


def _make_step_solver(procedure: Procedure, penalties: FloatArray, design: Design, step: int) -> InclusionSolver:
    """Return the inclusion solver on `design` for `step` steps. Unlike a lambda, its partial can be pickled."""
    return PathInclusionSolver(design, procedure, penalties, step)


def _make_penalty_solver(
    scaling: PenaltyScaling, alphas: FloatArray, design: Design, grid_index: int
) -> InclusionSolver:
    """Return the lasso's inclusion solver on `design` at ``alphas[grid_index]``."""
    return LassoInclusionSolver(design, scaling, alphas[grid_index])


def _has_many_columns(context: FitContext) -> bool:
    """Return whether `context` has so many columns that the largest models would take most of the time."""
    design = context.problem.design
    eligible_count = int(design.is_eligible.sum())
    # For a likelihood, nearly saturated models are never chosen, and are the slowest to fit.
    return eligible_count > _MAX_COLUMNS_WITHOUT_PATIENCE or (
        not context.family.is_linear and eligible_count >= design.dimension
    )


def _report_grid_warnings(lasso: LassoBackend, alphas: FloatArray, validation: CrossValidation) -> list[Note]:
    """Warn if `validation` may have stopped before the best of `alphas`, and return the warning as a note."""
    last_alpha = alphas[validation.errors.shape[1] - 1]
    has_stopped_early = validation.errors.shape[1] < validation.grid_size
    if len(alphas) > 1 and validation.selected_index == len(alphas) - 1:
        text = (
            f"Cross-validation chose the smallest penalty offered, {alphas[-1]:.3g}; a smaller one "
            "might predict better. The tests remain valid."
        )
    elif has_stopped_early and last_alpha > lasso.compute_noise_alpha():
        text = (
            f"Patience ran out at alpha={last_alpha:.3g}, which is too large for most columns to "
            "enter. Give smaller alphas, or patience=None. The tests remain valid."
        )
    else:
        return []
    warn(text, PenaltyWarning)
    return [make_detail(text)]


def _condition_on_cv(
    context: FitContext,
    selection: SelectionOutcome,
    validation: CrossValidation,
    labels: pd.Index,
    make_solver: InclusionSolverFactory,
    has_large_models: bool,
    find_exclusion_sets: ExclusionSetFunction | None = None,
) -> SelectionOutcome:
    """Return `selection` with an event and an inclusion solver that account for cross-validation.

    Parameters
    ----------
    context, selection, validation
        The fit, its selection at the chosen grid value, and the cross-validation that chose that value.
    labels : pandas.Index
        The grid values, as the index of the error curve.
    make_solver : callable
        Returns the inclusion solver for a design and a grid index.
    has_large_models : bool
        Whether most of the time would go to large models that are never chosen.
    find_exclusion_sets : callable, optional
        Returns, for all grid values at once, where on each line no target column is selected.
    """
    rule = validation.rule
    mean_errors, standard_errors = rule.compute_cv_curve(validation.errors)
    is_chosen = np.arange(len(mean_errors)) == validation.selected_index
    curve_columns = {validation.error_name: mean_errors, "std_err": standard_errors, "chosen": is_chosen}
    cv_curve = pd.DataFrame(curve_columns, index=labels[: len(mean_errors)])

    rule_label = f"{len(rule.fold_weights)}-fold CV"
    if rule.one_se:
        rule_label += ", 1se"
    if rule.patience:
        rule_label += f", patience {rule.patience}"
    searches_large_models = has_large_models and rule.patience is None
    speed_warning = _make_speed_warning(context.problem.design) if searches_large_models else DeferredWarning()
    event_class = RandomizedCVEvent if context.selection_data.holdout_fraction else CrossValidatedEvent
    design = selection.inclusion_solver.design
    solver = CVInclusionSolver(
        design, validation, make_solver, searches_large_models, speed_warning, find_exclusion_sets
    )
    return replace(
        selection,
        event=event_class(selection.event, validation, speed_warning),
        inclusion_solver=solver,
        rule_label=rule_label,
        is_tuned=True,
        cv_curve=cv_curve,
        notes=[*selection.notes, *_make_cluster_notes(context)],
    )


def _make_cluster_notes(context: FitContext) -> list[Note]:
    """Return a caution if `context` has normal tests on few clusters ("Fixed effects" in docs/evidence/errors.md)."""
    cluster_count = context.noise.cluster_count
    if cluster_count is None or cluster_count > _MAX_CLUSTERS_FOR_CAUTION or context.noise.df:
        return []
    text = (
        f"After cross-validation with {cluster_count} clusters, the tests reject a little too often if "
        "the clusters differ much in variance. The default, use_t=True, allows for that."
    )
    return [make_caution(text)]


def _make_speed_warning(design: Design) -> DeferredWarning:
    """Return the warning to emit if the tests on `design` prove slow; an empty one if it has few rows."""
    if design.observation_count < _MIN_ROWS_FOR_SPEED_WARNING:
        return DeferredWarning()
    return DeferredWarning(
        f"Tests after cross-validation over all model sizes, on {design.observation_count:,} rows and "
        f"{design.is_eligible.sum():,} columns, may take minutes or more. They are much faster with "
        "randomize=True, with patience=5, or with steps= (alphas= for the lasso)."
    )
