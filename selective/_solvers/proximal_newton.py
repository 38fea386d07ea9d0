"""The lasso and the elastic net for a likelihood, by the proximal Newton method.

The solver maximizes ``objective(eta) - l1 @ |b| - ridge @ b^2 / 2``, where the linear predictor eta is ``X b`` plus a
combination of the fixed (unpenalized) columns. The objective is a log-likelihood, plus ``tilt @ eta`` if it has a tilt.

Each step solves the lasso on the objective's quadratic expansion at the current fit (Friedman, Hastie and Tibshirani
2010). So the solution also solves the penalized weighted least-squares problem of its own working response.
Convergence is measured by the squared Newton decrement ``step' H step``, with H the information matrix plus the ridge.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from selective._families.family import InformationOperator
from selective._families.likelihood import Likelihood
from selective._families.newton import MAX_NEWTON_ITERATIONS, Objective, compute_initial_step_size, search_backtracking
from selective._linalg.arrays import FloatArray, IndexArray
from selective._solvers.lasso import Penalty
from selective._solvers.quadratic_lasso import solve_quadratic_lasso

# A working set has the active columns and up to this many KKT violators, or as many as are active if that is more.
_MIN_WORKING_SET_GROWTH = 64
# A tilted fit whose linear predictor exceeds this in absolute value is diverging.
_MAX_ABS_ETA = 1e4
# A row's information changes by at most about this fraction if its linear predictor moves this far.
_MAX_ETA_DRIFT = 0.2
# So a step that changes no linear predictor by more than this cannot overshoot, and needs no line search.
_MAX_UNDAMPED_STEP = 0.1
# The decrement that may remain after the last chord step, as a fraction of the objective's gain tolerance.
_CHORD_RTOL = 1e-5
# Chord steps are used if the information matrix takes more multiplications than this, and has few enough columns.
_MIN_CHORD_FLOPS = 2e7
_MAX_CHORD_COLUMNS = 256


class NoSolutionError(ArithmeticError):
    """The penalized objective is unbounded, as it can be with a tilt, or has no maximum within floating point."""


class _Derivatives(NamedTuple):
    """The first and second derivatives of the objective at one fit."""

    information: InformationOperator
    fixed_gradient: FloatArray  # with respect to the coefficients of the fixed basis
    column_gradient: FloatArray  # (p,): with respect to those of the penalized columns


class _QuadraticModel(NamedTuple):
    """The quadratic expansion, restricted to the fixed basis followed by the working set."""

    information_matrix: FloatArray
    compute_eta_change: Callable[[FloatArray], FloatArray]  # maps a step in those coefficients to a step in eta


class ProximalNewtonSolver:
    """Maximizes the penalized `objective` at successive penalties, warm-started from the null fit of `likelihood`.

    `columns`, of shape (p, n), holds the unit-norm penalized columns as rows, and may be shared among solvers.
    `fixed_basis` has rows that span the unpenalized columns. `objective` may be that of a training fold. If unpenalized
    columns separate the outcomes, their coefficients are left where the objective stops increasing.
    """

    def __init__(
        self, likelihood: Likelihood, objective: Objective, columns: FloatArray, fixed_basis: FloatArray
    ) -> None:
        self._objective = objective
        self._fixed_basis = fixed_basis
        self._columns = columns
        self.eta = likelihood.null_eta
        self.coefficients = np.zeros(len(columns))
        self._is_at_null = False  # whether eta is this objective's null fit; a fold's differs from null_eta

    def solve(self, penalty: Penalty) -> None:
        """Update `coefficients` and `eta` to the solution at `penalty`, or raise `NoSolutionError`."""
        last_decrement = self._take_initial_step(penalty)
        for _ in range(MAX_NEWTON_ITERATIONS):
            decrement = self._take_step(penalty, self._compute_derivatives())
            if self._has_converged(decrement, convergence_rate=decrement / last_decrement):
                return
            last_decrement = decrement
            if self._objective.tilt is not None and np.abs(self.eta).max() > _MAX_ABS_ETA:
                break
        raise NoSolutionError(f"Proximal Newton did not converge: {decrement=:g}, max |eta|={abs(self.eta).max():g}.")

    def _take_initial_step(self, penalty: Penalty) -> float:
        """Take an approximate first step at `penalty` if one is cheap. Return its squared decrement, or else inf."""
        return np.inf

    def _compute_derivatives(self) -> _Derivatives:
        information, scores = self._objective.compute_expansion(self.eta)
        return _Derivatives(information, self._fixed_basis @ scores, self._columns @ scores)

    def _has_converged(self, decrement: float, convergence_rate: float) -> bool:
        return decrement < self._objective.gain_tolerance

    def _take_step(self, penalty: Penalty, derivatives: _Derivatives) -> float:
        """Step toward the maximum of the expansion from `derivatives` and `penalty`; return the squared decrement."""
        smooth_gradient = derivatives.column_gradient - penalty.ridge * self.coefficients
        working_set = self._select_working_set(smooth_gradient, penalty)
        # The null fit must stay bitwise constant, so that all penalties with an empty model tie exactly.
        if len(working_set) == 0 and (self._is_at_null or len(self._fixed_basis) == 0):
            return 0.0
        information_matrix, compute_eta_change = self._build_quadratic_model(derivatives.information, working_set)

        # The fixed columns come first. They have no penalty, so their start can count as zero.
        zeros = np.zeros(len(self._fixed_basis))
        hessian = information_matrix + np.diag(np.r_[zeros, penalty.ridge[working_set]])
        gradient = np.r_[derivatives.fixed_gradient, smooth_gradient[working_set]]
        start = np.r_[zeros, self.coefficients[working_set]]
        step = solve_quadratic_lasso(hessian, gradient, start, np.r_[zeros, penalty.l1[working_set]]) - start
        decrement = float(step @ hessian @ step)

        change = np.zeros(len(self.coefficients))
        change[working_set] = step[len(zeros) :]
        eta_change = compute_eta_change(step)
        step_size = 1.0
        if np.abs(eta_change).max() > _MAX_UNDAMPED_STEP:
            evaluate = partial(self._evaluate_step, penalty, eta_change, change)
            max_step_size = compute_initial_step_size(self.eta, eta_change)
            step_size = search_backtracking(evaluate, evaluate(0.0), decrement, max_step_size).step_size
        if step_size == 0 and decrement >= self._objective.gain_tolerance:
            raise NoSolutionError(f"The proximal Newton line search found no ascent step at {decrement=:g}.")
        self.eta = self.eta + step_size * eta_change
        self.coefficients = self.coefficients + step_size * change
        self._is_at_null = len(working_set) == 0 and decrement < self._objective.gain_tolerance
        return decrement

    def _build_quadratic_model(self, information: InformationOperator, working_set: IndexArray) -> _QuadraticModel:
        # Stack the fixed basis and the working set with a single copy.
        fixed_count = len(self._fixed_basis)
        basis = np.empty((fixed_count + len(working_set), self._columns.shape[1]))
        basis[:fixed_count] = self._fixed_basis
        self._columns.take(working_set, axis=0, out=basis[fixed_count:], mode="clip")
        return _QuadraticModel(information.compute_gram(basis), partial(np.matmul, basis.T))

    def _select_working_set(self, smooth_gradient: FloatArray, penalty: Penalty) -> IndexArray:
        """Return the active columns, then those whose absolute `smooth_gradient` most exceeds ``penalty.l1``."""
        kkt_violations = np.abs(smooth_gradient) - penalty.l1
        active = np.flatnonzero(self.coefficients)
        violators = np.flatnonzero((kkt_violations > 0) & (self.coefficients == 0))
        violators = violators[np.argsort(-kkt_violations[violators])]
        return np.concatenate([active, violators[: max(_MIN_WORKING_SET_GROWTH, len(active))]])

    def _evaluate_step(self, penalty: Penalty, eta_change: FloatArray, change: FloatArray, step_size: float) -> float:
        """Return the penalized objective at `step_size` along `change` in the coefficients and `eta_change` in eta."""
        coefficients = self.coefficients + step_size * change
        active = coefficients != 0
        magnitudes = np.abs(coefficients[active])
        penalty_value = magnitudes @ (penalty.l1[active] + penalty.ridge[active] * magnitudes / 2)
        return self._objective.compute_value(self.eta + step_size * eta_change) - float(penalty_value)


class _ProximalChordSolver(ProximalNewtonSolver):
    """A proximal chord method for tall data, whose information matrix dominates the cost and changes slowly.

    The matrix is computed for all columns, and reused until eta has drifted by `_MAX_ETA_DRIFT`. Convergence is judged
    with the current gradient, so the solution is that of the proximal Newton method.
    """

    _information_matrix: FloatArray
    _information_eta: FloatArray | float = np.inf
    _last_derivatives: _Derivatives | None = None

    def _take_initial_step(self, penalty: Penalty) -> float:
        """Reuse the last derivatives, which are nearly current because the last step was negligible."""
        if self._last_derivatives is None:
            return np.inf
        return self._take_step(penalty, self._last_derivatives) or np.inf

    def _compute_derivatives(self) -> _Derivatives:
        self._last_derivatives = super()._compute_derivatives()
        return self._last_derivatives

    def _has_converged(self, decrement: float, convergence_rate: float) -> bool:
        """Require also a small predicted next decrement, since chord steps converge only linearly."""
        remaining_decrement = decrement * convergence_rate
        is_close = remaining_decrement < _CHORD_RTOL * self._objective.gain_tolerance
        return is_close and super()._has_converged(decrement, convergence_rate)

    def _build_quadratic_model(self, information: InformationOperator, working_set: IndexArray) -> _QuadraticModel:
        if np.abs(self.eta - self._information_eta).max() > _MAX_ETA_DRIFT:
            self._information_matrix = self._compute_full_information(information)
            self._information_eta = self.eta
        fixed_count = len(self._fixed_basis)
        indices = np.r_[np.arange(fixed_count), fixed_count + working_set]
        information_matrix = self._information_matrix[np.ix_(indices, indices)]
        return _QuadraticModel(information_matrix, partial(self._compute_eta_change, working_set))

    def _compute_full_information(self, information: InformationOperator) -> FloatArray:
        """Return the matrix of `information` for the fixed basis and all columns, without copying the columns."""
        weighted = information.apply(self._fixed_basis)
        cross_block = weighted @ self._columns.T
        column_block = information.compute_gram(self._columns)
        return np.block([[weighted @ self._fixed_basis.T, cross_block], [cross_block.T, column_block]])

    def _compute_eta_change(self, working_set: IndexArray, step: FloatArray) -> FloatArray:
        fixed_step, column_step = np.split(step, [len(self._fixed_basis)])
        change = np.zeros(len(self._columns))
        change[working_set] = column_step
        return fixed_step @ self._fixed_basis + change @ self._columns


def make_grid_solver(
    likelihood: Likelihood, objective: Objective, columns: FloatArray, fixed_basis: FloatArray
) -> ProximalNewtonSolver:
    """Return the faster solver for a grid of penalties, given the shape (p, n) of `columns`: chord or Newton."""
    column_count, row_count = columns.shape
    is_tall = column_count <= _MAX_CHORD_COLUMNS and row_count * column_count**2 > _MIN_CHORD_FLOPS
    solver_class = _ProximalChordSolver if is_tall else ProximalNewtonSolver
    return solver_class(likelihood, objective, columns, fixed_basis)


def solve_penalized_likelihood(
    likelihood: Likelihood, alpha: FloatArray | float, l1_share: float
) -> ProximalNewtonSolver:
    """Return a solver at the solution for all rows of `likelihood`, with the user's `alpha` and `l1_share`."""
    problem = likelihood.problem
    columns = likelihood.compute_unit_columns()
    solver = ProximalNewtonSolver(likelihood, likelihood.objective, columns, likelihood.fixed_basis)
    solver.solve(Penalty.from_alpha(problem.design, problem.scaling, alpha, l1_share))
    return solver
