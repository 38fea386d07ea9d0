"""Maximum likelihood by Newton's method, with detection of separation and Firth's estimate as the fallback.

A fit is represented by its linear predictor `eta` on all n rows, without the offset. The gain of a step is
``step @ gradient``, the squared Newton decrement. It is negligible below the objective's `gain_tolerance`.

**The objective** is a log-likelihood, of all rows or of a training fold, plus an optional tilt ``tilt @ eta``. A tilt
is added to the rows' scores, and represents a change in the data: with a canonical link, it is added to
``weights * y``. The noise of ``randomize`` is a tilt. So is minus a fit's scores, which replaces the response by its
fitted means.

**Separation.** The objective is concave, but it may keep increasing as some coefficients go to infinity (Albert and
Anderson 1984). Each Newton step then moves eta by about 1 on the nearest separated rows, and gains a constant fraction
of the distance to the supremum, so the value still converges. Once the rest of the fit has converged, such steps are
lengthened. In the limit, the separated rows lose all their information. The directions in which none remains are the
recession directions: a combination of coefficients has a finite limit if and only if none of them changes it.

**Firth's estimate** exists under separation. It maximizes ``loglike + log(det(information)) / 2`` (Firth 1993; Heinze
and Schemper 2001 for Cox's model, and 2002 for separation in logistic regression). Fisher scoring alone converges
slowly, since the information omits the penalty's curvature. So the last few steps correct it, as in limited-memory
BFGS (Nocedal 1980).
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from selective._families.basis import Basis
from selective._families.family import LikelihoodFamily, QuadraticExpansion
from selective._linalg.arrays import FloatArray, IndexArray, compute_row_norms
from selective._linalg.cholesky import compute_cholesky, compute_damped_cholesky, solve_cholesky

# `gain_tolerance`, as a fraction of the data's total information.
_GAIN_RTOL = 1e-12

# Newton's method has converged when a step changes no entry of eta by this much.
ETA_TOLERANCE = 1e-7
# Iteration limit of Newton's method.
MAX_NEWTON_ITERATIONS = 200
# Far from the maximum a Newton step can be huge, so a step in eta is limited to max|eta| plus this.
_MAX_ETA_INCREASE = 10.0
# Backtracking fails at this fraction of the initial step size.
_MIN_STEP_FRACTION = 1e-9
# A step must achieve this fraction of the increase that its slope predicts (Armijo 1966). Otherwise a rare level's
# coefficient can oscillate between extremes indefinitely, offset by small increases on the other rows.
_ARMIJO_CONSTANT = 0.01
# A step may lower the objective by this fraction, to allow for rounding error.
_OBJECTIVE_RTOL = 1e-11
# A step indicates separation if it changes eta by this much, yet its gain is below this multiple of `gain_tolerance`.
_MIN_DIVERGENT_ETA_STEP = 0.5
_MAX_DIVERGENT_GAIN_RATIO = 1e9
# A fit has stalled if it stops with a gain above this multiple of `gain_tolerance`.
_MIN_STALLED_GAIN_RATIO = 1e6
# Chord steps continue if the first gain is below this multiple of `gain_tolerance`, and each later one is below this
# fraction of the previous. Separated rows that have yet to diverge would give a larger fraction.
_MAX_CHORD_INITIAL_GAIN_RATIO = 1e8
_MAX_CHORD_CONTRACTION = 0.1
# Chord steps have converged when the gain is below this fraction of `gain_tolerance`.
_CHORD_CONVERGED_GAIN_RATIO = 0.3

# Iteration limit of Firth's method, and the number of secant pairs that it stores.
_MAX_FIRTH_ITERATIONS = 500
_LBFGS_HISTORY_SIZE = 10
# Firth's method has converged when a step's squared length, in standard errors, is below this.
_FIRTH_GAIN_TOLERANCE = 1e-17

# A recession direction retains less than this fraction of the information that it has at Firth's fit.
_RECESSION_INFORMATION_RTOL = 1e-4
# A row is not separated if the recession directions change its margin by less than this fraction of the largest change.
_SEPARATION_MARGIN_RTOL = 1e-4


class Objective:
    """The log-likelihood of `family` on all rows, plus ``tilt @ eta`` if `tilt`, of shape (n,), is given."""

    def __init__(self, family: LikelihoodFamily, tilt: FloatArray | None = None) -> None:
        self.family = family
        self.tilt = tilt
        offset = family.outcome.offset
        self.offset = np.zeros(len(family.y)) if offset is None else offset
        self.gain_tolerance = _GAIN_RTOL * family.information_scale

    def compute_value(self, eta: FloatArray) -> float:
        """Return the objective at `eta`, up to a constant."""
        with np.errstate(all="ignore"):
            loglike = self.family.compute_loglike(eta + self.offset)
        return loglike if self.tilt is None else loglike + float(self.tilt @ eta)

    def compute_expansion(self, eta: FloatArray) -> QuadraticExpansion:
        """Return the information and the scores at `eta`."""
        with np.errstate(all="ignore"):
            information, scores = self.family.expand_loglike(eta + self.offset)
        return QuadraticExpansion(information, scores if self.tilt is None else scores + self.tilt)


class TrainingObjective(Objective):
    """The objective of the rows with the indices `training_rows`. `family` and `tilt` cover only those rows.

    `eta` still covers all rows, so that the folds share one copy of the columns.
    """

    def __init__(self, family: LikelihoodFamily, tilt: FloatArray | None, training_rows: IndexArray) -> None:
        super().__init__(family, tilt)
        self.training_rows = training_rows

    def compute_value(self, eta: FloatArray) -> float:
        return super().compute_value(eta[self.training_rows])

    def compute_expansion(self, eta: FloatArray) -> QuadraticExpansion:
        information, training_scores = super().compute_expansion(eta[self.training_rows])
        scores = np.zeros(len(eta))
        scores[self.training_rows] = training_scores
        return QuadraticExpansion(information.pad_rows(len(eta), self.training_rows), scores)


class NewtonResult(NamedTuple):
    """The last iterate of Newton's method."""

    eta: FloatArray
    converged: bool  # False if eta was still changing when the objective stopped increasing
    stalled: bool = False  # whether it stopped far below the supremum


class LineSearchResult(NamedTuple):
    """The accepted multiple of a step, and the objective's value there."""

    step_size: float  # 0 if the line search failed
    value: float


def maximize_by_newton(
    objective: Objective, basis: Basis, initial_eta: FloatArray, tolerance: float = ETA_TOLERANCE
) -> NewtonResult:
    """Maximize `objective` over `initial_eta` plus the span of `basis`, until a step in eta is below `tolerance`."""
    if len(basis) == 0:
        return NewtonResult(initial_eta, converged=True)
    eta = initial_eta
    value = objective.compute_value(eta)
    previous_gain = np.inf
    for _ in range(MAX_NEWTON_ITERATIONS):
        information, scores = objective.compute_expansion(eta)
        gradient = basis.compute_inner_products(scores)
        # A step of negligible gain changes the information only on separated rows, so the factor is reused.
        if previous_gain >= objective.gain_tolerance:
            cholesky_factor = compute_damped_cholesky(basis.compute_information_matrix(information))
        step = solve_cholesky(cholesky_factor, gradient)
        eta_step = basis.compute_eta(step)
        step_norm = np.abs(eta_step).max()
        if step_norm < tolerance:
            return NewtonResult(eta + eta_step, converged=True)

        # Near a maximum, a step of negligible gain is followed by one within the tolerance.
        gain = float(step @ gradient)
        if max(gain, previous_gain) < objective.gain_tolerance:
            break
        evaluate_step = _restrict_to_line(objective, eta, eta_step)
        step_size, value = search_backtracking(evaluate_step, value, gain, compute_initial_step_size(eta, eta_step))
        if step_size == 0:
            break
        gain_ratio = gain / objective.gain_tolerance
        if step_size == 1 and 1 < gain_ratio < _MAX_DIVERGENT_GAIN_RATIO and step_norm > _MIN_DIVERGENT_ETA_STEP:
            # Beyond this, rounding would erase the separated rows' information, and the fit would seem to converge.
            max_step_size = min(1 + np.log(gain_ratio), _compute_max_eta_step(eta) / step_norm)
            step_size, value = _extend_step(evaluate_step, value, max_step_size)
        eta = eta + step_size * eta_step
        previous_gain = gain
    return NewtonResult(eta, converged=False, stalled=gain > _MIN_STALLED_GAIN_RATIO * objective.gain_tolerance)


def maximize_by_chord_steps(
    objective: Objective, basis: Basis, initial_eta: FloatArray, information_matrix: FloatArray
) -> FloatArray | None:
    """Maximize `objective` over `initial_eta` plus the span of `basis`, using `information_matrix` for every step.

    Return the maximizing eta, or None unless convergence is fast.
    """
    cholesky_factor = compute_damped_cholesky(information_matrix)
    eta = initial_eta
    max_gain = _MAX_CHORD_INITIAL_GAIN_RATIO * objective.gain_tolerance
    while True:
        # A poor start may overflow. Its gain is then NaN, or infinite with either sign.
        with np.errstate(all="ignore"):
            gradient = basis.compute_inner_products(objective.compute_expansion(eta).scores)
            step = solve_cholesky(cholesky_factor, gradient)
            gain = abs(float(step @ gradient))
        if gain < _CHORD_CONVERGED_GAIN_RATIO * objective.gain_tolerance:
            return eta
        if not gain < max_gain:
            return None
        eta = eta + basis.compute_eta(step)
        max_gain = _MAX_CHORD_CONTRACTION * gain


def compute_initial_step_size(eta: FloatArray, eta_step: FloatArray) -> float:
    """Return the multiple of `eta_step` to try first: 1, unless the step exceeds ``max|eta| + _MAX_ETA_INCREASE``."""
    max_eta_step = _compute_max_eta_step(eta)
    return float(max_eta_step / max(np.abs(eta_step).max(), max_eta_step))


def search_backtracking(
    evaluate_step: Callable[[float], float], value: float, slope: float, step_size: float
) -> LineSearchResult:
    """Halve `step_size` until Armijo's condition holds.

    `evaluate_step` maps a step size to the objective. `value` and `slope` are its value and derivative at 0.
    """
    min_step_size = _MIN_STEP_FRACTION * step_size
    while step_size > min_step_size:
        trial_value = evaluate_step(step_size)
        if trial_value >= value + _ARMIJO_CONSTANT * step_size * slope - _OBJECTIVE_RTOL * abs(value):
            return LineSearchResult(step_size, trial_value)
        step_size /= 2
    return LineSearchResult(0.0, value)


def _extend_step(evaluate_step: Callable[[float], float], value: float, max_step_size: float) -> LineSearchResult:
    """Double the step size from 1, where `evaluate_step` is `value`, while that increases, up to `max_step_size`."""
    best = LineSearchResult(1.0, value)
    while best.step_size < max_step_size:
        step_size = min(2 * best.step_size, max_step_size)
        trial_value = evaluate_step(step_size)
        if not trial_value > best.value:
            break
        best = LineSearchResult(step_size, trial_value)
    return best


def _compute_max_eta_step(eta: FloatArray) -> float:
    return float(_MAX_ETA_INCREASE + np.abs(eta).max())


def _restrict_to_line(
    objective: Objective | _FirthObjective, eta: FloatArray, eta_step: FloatArray
) -> Callable[[float], float]:
    """Return the map from a step size to the value of `objective` at ``eta + step_size * eta_step``."""
    return lambda step_size: objective.compute_value(eta + step_size * eta_step)


class _SecantPair(NamedTuple):
    """A step in the coefficients, and the decrease in the gradient over that step."""

    step: FloatArray
    gradient_decrease: FloatArray


def maximize_firth(objective: Objective, basis: Basis, initial_eta: FloatArray) -> FloatArray:
    """Return the eta that maximizes `objective` plus Firth's penalty, over `initial_eta` plus the span of `basis`."""
    eta = initial_eta
    firth_objective = _FirthObjective(objective, basis)
    value = firth_objective.compute_value(eta)
    gradient, cholesky_factor = firth_objective.compute_derivatives(eta)
    secants: deque[_SecantPair] = deque(maxlen=_LBFGS_HISTORY_SIZE)
    for _ in range(_MAX_FIRTH_ITERATIONS):
        step = _compute_lbfgs_step(gradient, cholesky_factor, secants)
        gain = float(step @ gradient)
        if gain < _FIRTH_GAIN_TOLERANCE:
            break
        eta_step = basis.compute_eta(step)
        evaluate_step = _restrict_to_line(firth_objective, eta, eta_step)
        step_size, value = search_backtracking(evaluate_step, value, gain, compute_initial_step_size(eta, eta_step))
        if step_size == 0:
            break
        eta = eta + step_size * eta_step
        new_gradient, cholesky_factor = firth_objective.compute_derivatives(eta)
        secant = _SecantPair(step=step_size * step, gradient_decrease=gradient - new_gradient)
        # The penalty is not concave everywhere, and where it is not, a secant would mislead.
        if secant.step @ secant.gradient_decrease > 0:
            secants.append(secant)
        else:
            secants.clear()
        gradient = new_gradient
    return eta


class _FirthObjective:
    """`objective` plus Firth's penalty for `basis`. The value and derivatives at one eta share a Cholesky factor."""

    def __init__(self, objective: Objective, basis: Basis) -> None:
        self._objective = objective
        self._basis = basis
        self._cached_factorization: tuple[FloatArray, FloatArray] | None = None  # the last eta, and its factor

    def compute_value(self, eta: FloatArray) -> float:
        loglike = self._objective.compute_value(eta)
        if not np.isfinite(loglike):
            return -np.inf
        try:
            return loglike + float(np.log(self._factor_information(eta).diagonal()).sum())
        except np.linalg.LinAlgError:
            return -np.inf

    def compute_derivatives(self, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the coefficients' penalized gradient at `eta`, and the Cholesky factor of their information."""
        objective = self._objective
        cholesky_factor = self._factor_information(eta)
        adjustment = self._basis.compute_firth_adjustment(objective.family, eta + objective.offset, cholesky_factor)
        scores = objective.compute_expansion(eta).scores
        return self._basis.compute_inner_products(scores + adjustment), cholesky_factor

    def _factor_information(self, eta: FloatArray) -> FloatArray:
        """Return the lower Cholesky factor of the coefficients' information matrix at `eta`."""
        if self._cached_factorization is None or not np.array_equal(eta, self._cached_factorization[0]):
            information = self._objective.compute_expansion(eta).information
            self._cached_factorization = (eta, compute_cholesky(self._basis.compute_information_matrix(information)))
        return self._cached_factorization[1]


def _compute_lbfgs_step(gradient: FloatArray, cholesky_factor: FloatArray, secants: deque[_SecantPair]) -> FloatArray:
    """Apply the L-BFGS two-loop recursion over `secants` to `gradient`, with `cholesky_factor` as initial Hessian."""
    direction = gradient
    weights = []
    for step, gradient_decrease in reversed(secants):
        weights.append(step @ direction / (step @ gradient_decrease))
        direction = direction - weights[-1] * gradient_decrease
    direction = solve_cholesky(cholesky_factor, direction)
    for (step, gradient_decrease), weight in zip(secants, reversed(weights), strict=True):
        direction = direction + (weight - gradient_decrease @ direction / (step @ gradient_decrease)) * step
    return direction


class RecessionDirections(NamedTuple):
    """The r directions in which a maximum-likelihood fit diverges, and the cone of their combinations that do."""

    directions: FloatArray  # (r, n): changes in eta, orthonormal in the information at Firth's fit
    interior_direction: FloatArray  # (r,): the combination along which Newton's method diverged
    constraint_normals: FloatArray  # unit rows; the likelihood increases indefinitely along c if all are positive on c


class LikelihoodFit(NamedTuple):
    """A maximum-likelihood fit, or Firth's. If `recession` is not None, it is always Firth's."""

    eta: FloatArray
    recession: RecessionDirections | None = None
    is_firth: bool = False


def fit_with_firth_fallback(
    objective: Objective,
    basis: Basis,
    initial_eta: FloatArray,
    firth_initial_eta: FloatArray,
    tolerance: float = ETA_TOLERANCE,
) -> LikelihoodFit:
    """Maximize `objective` over the span of `basis`; under separation, return Firth's fit and the recession directions.

    Newton's method runs from `initial_eta` to `tolerance`. Firth's objective may have several local maxima, so it has
    its own start, `firth_initial_eta`, which must not depend on a warm start.
    """
    newton_eta, converged, _ = maximize_by_newton(objective, basis, initial_eta, tolerance)
    if converged:
        return LikelihoodFit(newton_eta)
    firth_eta = maximize_firth(objective, basis, firth_initial_eta)
    firth_information = objective.compute_expansion(firth_eta).information
    newton_information = objective.compute_expansion(newton_eta).information
    eigenvalues, eigenvectors = eigh(
        basis.compute_information_matrix(newton_information), basis.compute_information_matrix(firth_information)
    )
    directions = basis.compute_eta(eigenvectors.T[eigenvalues < _RECESSION_INFORMATION_RTOL])

    if len(directions) == 0:
        if _is_stationary(objective, basis, newton_eta):
            # Only rounding kept the steps above the tolerance.
            return LikelihoodFit(newton_eta)
        # The fit left the floating-point range first, so the only known direction is the one that it took.
        directions = newton_eta[None] / np.sqrt(firth_information.compute_gram_diagonal(newton_eta[None]))
        recession = RecessionDirections(directions, interior_direction=np.ones(1), constraint_normals=np.eye(1))
        return LikelihoodFit(firth_eta, recession, is_firth=True)
    interior_direction = directions @ firth_information.apply(newton_eta - firth_eta)
    margins = objective.family.compute_separation_margins(directions).T
    margin_norms = compute_row_norms(margins)
    is_separated = margin_norms > _SEPARATION_MARGIN_RTOL * margin_norms.max()
    constraint_normals = np.unique(margins[is_separated] / margin_norms[is_separated, None], axis=0)
    recession = RecessionDirections(directions, interior_direction, constraint_normals)
    return LikelihoodFit(firth_eta, recession, is_firth=True)


def _is_stationary(objective: Objective, basis: Basis, eta: FloatArray) -> bool:
    """Return whether the gradient of `objective` at `eta` is negligible. `basis` must be well conditioned."""
    gradient = basis.compute_inner_products(objective.compute_expansion(eta).scores)
    return bool(gradient @ gradient < objective.gain_tolerance)
