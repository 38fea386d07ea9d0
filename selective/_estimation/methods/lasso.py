"""Selection by the lasso or the elastic net at a fixed penalty, for any family.

The selection event fixes the active set, and optionally its signs (Lee, Sun, Sun and Taylor 2016). It is defined on a
`SurrogateProblem`: a least-squares problem with the same penalized solution. For Gaussian errors that is the data's own
problem. For a likelihood it is the *working problem*, or quadratic approximation, at the penalized maximum.

`LassoBackend` hides that difference from `FixedPenaltyMethod` and from cross-validation.
"""

from dataclasses import dataclass

import numpy as np

from selective._design.problem import Problem
from selective._estimation.backends import SurrogateProblem
from selective._estimation.context import FitContext
from selective._estimation.likelihood import LikelihoodBackend
from selective._estimation.selected_model import SelectionMethod, SelectionOutcome
from selective._linalg.arrays import FloatArray, IndexArray
from selective._linalg.qr import DependentColumnError
from selective._notes import make_caution, make_detail
from selective._parametric.active_set_events import LassoActiveSetEvent, make_signed_active_set_event
from selective._solvers.crossval.penalties import (
    DevianceCV,
    FoldLassoPaths,
    PenaltyCV,
    PenaltyGrid,
    ValidationDeviances,
    compute_noise_alpha,
    evaluate_penalty_grid,
    extend_grid,
    make_default_alphas,
    validate_by_squared_error,
)
from selective._solvers.crossval.rules import CVRule
from selective._solvers.lasso import LassoInclusionSolver, Penalty, solve_elastic_net
from selective._solvers.proximal_newton import NoSolutionError, solve_penalized_likelihood
from selective._warnings import PenaltyWarning, warn

_UNBOUNDED_NOTE = (
    "With the added noise, the penalized likelihood has no maximum at so small a penalty. The "
    "selection was made on its least-squares approximation instead. The tests remain valid."
)
_OUT_OF_RANGE_NOTE = (
    "The outcome is predicted so well that the penalized likelihood cannot be maximized at so "
    "small a penalty. The selection was made on its least-squares approximation instead."
)


class LassoBackend:
    """The least-squares lasso on ``context.selection_data``. A subclass replaces its loss by a likelihood."""

    def __init__(self, context: FitContext) -> None:
        self._context = context
        self._selection_data = context.selection_data

    def make_penalty_surrogate(self, alpha: FloatArray | float, l1_ratio: float) -> SurrogateProblem:
        """Return a least-squares problem that has the same solution at the penalty given by `alpha` and `l1_ratio`."""
        return SurrogateProblem(self._selection_data.problem)

    def make_default_grid(self) -> PenaltyGrid:
        """Return the penalties that cross-validation compares by default."""
        problem = self._context.problem
        return PenaltyGrid(make_default_alphas(problem.design, problem.scaling, self._selection_data.sigma))

    def compute_noise_alpha(self) -> float:
        """Return the approximate penalty at which a column without an effect enters by chance."""
        problem = self._context.problem
        return compute_noise_alpha(problem.design, problem.scaling, self._selection_data.sigma)

    def run_cross_validation(
        self, fold_of_row: IndexArray, rule: CVRule, alphas: FloatArray
    ) -> tuple[PenaltyCV, SurrogateProblem]:
        """Choose among `alphas` by `rule`, on the folds `fold_of_row` of shape (row_count,).

        Returns the cross-validation, and the surrogate problem at the chosen penalty.
        """
        folds = self._context.backend.make_folds(self._selection_data.problem, fold_of_row)
        return validate_by_squared_error(folds, rule, alphas), SurrogateProblem(self._selection_data.problem)


class _LikelihoodLassoBackend(LassoBackend):
    """The penalized likelihood selects. The working problem at its solution gives how the selection varies with y."""

    def __init__(self, context: FitContext, backend: LikelihoodBackend) -> None:
        super().__init__(context)
        self._backend = backend
        self._likelihood = backend.make_selection_likelihood(context.selection_data)

    def make_penalty_surrogate(self, alpha: FloatArray | float, l1_ratio: float) -> SurrogateProblem:
        try:
            solution = solve_penalized_likelihood(self._likelihood, alpha, l1_ratio)
        except NoSolutionError:
            return self._make_fallback_surrogate()
        problem = self._likelihood.build_working_problem(solution.eta)
        direction_map = self._backend.make_direction_map(problem)
        return SurrogateProblem(problem, direction_map, signs=np.sign(solution.coefficients))

    def make_default_grid(self) -> PenaltyGrid:
        """Scale the penalties by the standard deviations of the null model's scores."""
        null_problem = self._backend.null_problem
        alphas = make_default_alphas(null_problem.design, null_problem.scaling, self._selection_data.sigma)
        return extend_grid(alphas, null_problem.design, null_problem.scaling)

    def compute_noise_alpha(self) -> float:
        null_problem = self._backend.null_problem
        return compute_noise_alpha(null_problem.design, null_problem.scaling, self._selection_data.sigma)

    def run_cross_validation(
        self, fold_of_row: IndexArray, rule: CVRule, alphas: FloatArray
    ) -> tuple[PenaltyCV, SurrogateProblem]:
        deviances = ValidationDeviances(self._likelihood, fold_of_row, alphas)
        deviance_rule = rule._replace(fold_weights=deviances.fold_weights)
        comparison = evaluate_penalty_grid(deviance_rule, len(alphas), deviances.get_deviances)
        if comparison.grid_size == 0:
            surrogate = self._make_fallback_surrogate()
            folds = self._backend.make_folds(surrogate.problem, fold_of_row)
            return validate_by_squared_error(folds, rule, alphas), surrogate
        surrogate = self.make_penalty_surrogate(alphas[deviance_rule.select_index(comparison.errors)], 1.0)
        fold_lassos = FoldLassoPaths(self._backend.make_folds(surrogate.problem, fold_of_row), alphas)
        return DevianceCV(fold_lassos, deviance_rule, comparison, deviances), surrogate

    def _make_fallback_surrogate(self) -> SurrogateProblem:
        """Return the family's default surrogate with a note, for a penalty at which no maximum was found."""
        surrogate = self._backend.make_surrogate(self._selection_data)
        if self._selection_data.added_noise is not None:
            return surrogate._replace(notes=[make_detail(_UNBOUNDED_NOTE)])
        warn(_OUT_OF_RANGE_NOTE, PenaltyWarning)
        return surrogate._replace(notes=[make_caution(_OUT_OF_RANGE_NOTE)])


def make_lasso_backend(context: FitContext) -> LassoBackend:
    """Return the lasso for the family of `context`."""
    if isinstance(context.backend, LikelihoodBackend):
        return _LikelihoodLassoBackend(context, context.backend)
    return LassoBackend(context)


@dataclass(frozen=True)
class FixedPenaltyMethod(SelectionMethod):
    """The lasso, or the elastic net if `l1_ratio` is below 1, at the penalty `alpha`."""

    alpha: FloatArray | float  # one for all columns, or one for each
    l1_ratio: float = 1.0
    condition_on: str = "active_set"

    @property
    def title(self) -> str:
        return "Lasso" if self.l1_ratio == 1 else "Elastic net"

    def format_methods_text(self, selection: SelectionOutcome) -> str:
        penalty_text = "penalties" if isinstance(self.alpha, np.ndarray) else f"a penalty of {self.alpha:.3g}"
        l1_ratio_text = "" if self.l1_ratio == 1 else f" (the lasso's share {self.l1_ratio:g})"
        return f"the {self.title.lower()}{l1_ratio_text}, with {penalty_text} fixed in advance"

    def select_model(self, context: FitContext) -> SelectionOutcome:
        return self.select_on_surrogate(make_lasso_backend(context).make_penalty_surrogate(self.alpha, self.l1_ratio))

    def select_on_surrogate(self, surrogate: SurrogateProblem) -> SelectionOutcome:
        """Solve the penalized least-squares problem of `surrogate`, and return its active set with the event."""
        problem = surrogate.problem
        design = problem.design
        alpha = self.alpha
        penalty = Penalty.from_alpha(design, problem.scaling, alpha, self.l1_ratio)
        try:
            solution = solve_elastic_net(design, penalty, surrogate.signs)
        except DependentColumnError:
            raise ValueError(
                "The columns whose alpha is 0 are linearly dependent, so the fit is not unique. "
                "Give them a positive penalty."
            ) from None
        conditions_on_signs = self.condition_on == "active_set+signs"
        return SelectionOutcome(
            columns=solution.active.tolist(),
            surrogate=surrogate,
            event=make_signed_active_set_event(solution) if conditions_on_signs else LassoActiveSetEvent(solution),
            inclusion_solver=LassoInclusionSolver(design, problem.scaling, alpha, self.l1_ratio),
            rule_label="fixed penalty" if self.l1_ratio == 1 else f"fixed, L1_wt {self.l1_ratio:g}",
            is_tuned=False,
            condition_on=self.condition_on,
            signs=np.sign(solution.coefficients[solution.active]) if conditions_on_signs else None,
            penalty=alpha[problem.reported_columns] if isinstance(alpha, np.ndarray) else alpha,
            penalized_coefficients=problem.convert_to_data_units(solution.coefficients),
            penalized_intercept=_compute_intercept(problem, solution.coefficients),
        )


def _compute_intercept(problem: Problem, coefficients: FloatArray) -> float:
    """Return the intercept of `problem`, given the `coefficients` of its unit-norm columns; 0 without one."""
    if not problem.has_intercept:
        return 0.0
    design = problem.design
    residual_coordinates = design.fixed_y - design.fixed_X @ (coefficients / design.norms)
    return float(design.solve_fixed_coefficients(residual_coordinates)[0])
