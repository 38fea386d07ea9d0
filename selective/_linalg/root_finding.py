"""Root finding for many equations in one unknown at once.

`find_roots_illinois` refines given brackets without derivatives. `find_sign_changes` first brackets all the roots of
smooth functions by adaptive bisection. `find_roots_halley` inverts decreasing functions from a starting value, by
Halley's method safeguarded by a shrinking bracket.
"""

from collections.abc import Callable

import numpy as np

from selective._linalg.arrays import EPS, FloatArray, IndexArray

type ElementwiseFunction = Callable[[FloatArray], FloatArray]
# Maps the indices of some functions, and a point for each, to their values.
type IndexedFunctions = Callable[[IndexArray, FloatArray], FloatArray]

_MAX_ILLINOIS_ITERATIONS = 200
_MAX_BISECTIONS = 24
# A value this small is rounding, and has no sign.
_SIGN_TOLERANCE = 1e-13

# A good first spacing for differences, as a fraction of the scale on which the function varies.
INITIAL_SPACING = 1e-3
# Later spacings are chosen so that the function falls by this much across the stencil.
_STENCIL_DECREASE = 2e-3
# The relative spacing after a bisection, where nothing is known of the slope.
_FALLBACK_SPACING = 1e-6
_STENCIL = np.array([-1.0, 0.0, 1.0]).reshape(3, 1, 1)

# One more step is taken from a residual this small, and it roughly cubes the error.
_HALLEY_TOLERANCE = 1e-5
# Halley's step is at most twice Newton's.
_MIN_HALLEY_DIVISOR = 0.5
# After this iteration every second step bisects, so that the bracket is sure to shrink.
_MAX_UNGUARDED_ITERATIONS = 6
_MAX_HALLEY_ITERATIONS = 300
# The factor by which the search expands while a bracket has only one finite endpoint.
_BRACKET_EXPANSION = 8


def find_roots_illinois(
    function: ElementwiseFunction, inside: FloatArray, outside: FloatArray, tolerance: float = 1e-12
) -> FloatArray:
    """Find a root of `function` between each entry of `inside`, where it is >= 0, and of `outside`, where it is < 0.

    This is the Illinois method, a secant rule that keeps the bracket. It needs no derivative, so `function` may have
    kinks. It stops once each value, or relative width of a bracket, is at most `tolerance`.
    """
    bracket = np.array([inside, outside])
    values = np.array([function(inside), function(outside)])
    last_side = np.full(inside.shape, -1)
    point = inside
    for _ in range(_MAX_ILLINOIS_ITERATIONS):
        secant = bracket[0] + (bracket[1] - bracket[0]) * values[0] / (values[0] - values[1])
        point = np.where(np.isfinite(values).all(axis=0), secant, bracket.mean(axis=0))
        value = function(point)
        is_closed = np.abs(bracket[1] - bracket[0]) <= tolerance * np.abs(point)
        if not ((np.abs(value) > tolerance) & ~is_closed).any():
            break
        side = np.where(value < 0, 1, 0)
        is_replaced = np.array([side == 0, side == 1])
        # Halve the value at an endpoint that is retained twice in a row, which would otherwise slow convergence.
        values = np.where(is_replaced, value, np.where(side == last_side, values / 2, values))
        bracket = np.where(is_replaced, point, bracket)
        last_side = side
    return point


def find_sign_changes(
    functions: IndexedFunctions, function_indices: IndexArray, low: FloatArray, high: FloatArray
) -> tuple[IndexArray, FloatArray]:
    """Find all sign changes of the `functions` with `function_indices`, each smooth on its finite (`low`, `high`).

    An interval is bisected until the second difference is too small to hide a pair of roots: relative to the function's
    smallest magnitude if it keeps its sign, and otherwise relative to its change across the interval.

    Returns
    -------
    function_indices, roots : ndarray of shape (root_count,)
        The function that changes sign, and the point at which it does.
    """
    at_low, at_high = functions(function_indices, low), functions(function_indices, high)
    brackets = [(function_indices[:0], low[:0], high[:0])]
    for depth in range(_MAX_BISECTIONS + 1):
        if len(function_indices) == 0:
            break
        middle = (low + high) / 2
        at_middle = functions(function_indices, middle)
        magnitudes = np.abs([at_low, at_middle, at_high])
        second_difference = np.abs(at_low - 2 * at_middle + at_high)
        changes_sign = (at_low < 0) != (at_high < 0)
        is_monotone = 4 * second_difference < np.abs(at_high - at_low)
        is_bounded_from_zero = ((at_middle < 0) == (at_low < 0)) & (second_difference < magnitudes.min(axis=0))
        is_resolved = is_monotone | (is_bounded_from_zero & ~changes_sign) | (depth == _MAX_BISECTIONS)
        has_sign = magnitudes.max(axis=0) > _SIGN_TOLERANCE

        is_bracket = is_resolved & changes_sign & has_sign
        inside, outside = np.where(at_low < 0, [high, low], [low, high])
        brackets.append((function_indices[is_bracket], inside[is_bracket], outside[is_bracket]))
        needs_bisection = ~is_resolved & has_sign
        function_indices = np.tile(function_indices[needs_bisection], 2)
        low = np.r_[low[needs_bisection], middle[needs_bisection]]
        high = np.r_[middle[needs_bisection], high[needs_bisection]]
        at_low = np.r_[at_low[needs_bisection], at_middle[needs_bisection]]
        at_high = np.r_[at_middle[needs_bisection], at_high[needs_bisection]]
    function_indices, inside, outside = map(np.concatenate, zip(*brackets, strict=True))
    if len(function_indices) == 0:
        return function_indices, inside
    return function_indices, find_roots_illinois(lambda points: functions(function_indices, points), inside, outside)


def find_roots_halley(
    decreasing_function: ElementwiseFunction, target: FloatArray, guess: FloatArray, spacing: FloatArray
) -> FloatArray:
    """Solve ``decreasing_function(x) == target`` from `guess`. Arrays have the shape (row_count, test_count).

    With f the function minus its target, Halley's method goes from x to

        x + newton / (1 + newton f'' / (2 f')),    newton = -f / f'.

    Derivatives come from central differences, first over `spacing`, because the exact ones cancel badly at large |x|.
    A step that would leave the bracket is replaced by bisection. `decreasing_function` must accept any number of rows.
    """
    x = guess
    low = np.full_like(x, -np.inf)
    high = np.full_like(x, np.inf)
    for iteration in range(_MAX_HALLEY_ITERATIONS):
        points = x + _STENCIL * spacing
        f_left, f_center, f_right = decreasing_function(points.reshape(-1, x.shape[1])).reshape(points.shape)
        residual = f_center - target
        decrease = f_left - f_right
        newton_step = 2 * residual / decrease  # in spacings
        curvature_term = newton_step * (f_left + f_right - 2 * f_center) / decrease
        proposal = x + spacing * newton_step / np.maximum(1 - curvature_term, _MIN_HALLEY_DIVISOR)

        converged = np.abs(residual) < _HALLEY_TOLERANCE
        # The first spacing is a guess, so the first derivatives may be rough.
        can_stop = iteration > 0
        if can_stop and converged.all():
            return np.where(np.isfinite(proposal), proposal, x)

        np.copyto(low, x, where=residual > 0)
        np.copyto(high, x, where=residual < 0)
        spacing = _STENCIL_DECREASE * spacing / decrease
        is_accepted = (proposal >= low) & (proposal <= high) & (spacing > 0) & (spacing < np.inf)
        if iteration > _MAX_UNGUARDED_ITERATIONS and iteration % 2 == 1:
            is_accepted &= converged
        if not is_accepted.all():
            fallback = np.where(converged, x, _bisect_brackets(low, high))
            proposal = np.where(is_accepted, proposal, fallback)
            spacing = np.where(is_accepted, spacing, _FALLBACK_SPACING * (np.abs(proposal) + 1))
            bracket_closed = high - low <= 4 * EPS * np.abs(x)
            if can_stop and (converged | bracket_closed).all():
                return proposal
        x = proposal
    raise ArithmeticError(
        f"The search for a confidence limit did not converge in {_MAX_HALLEY_ITERATIONS} iterations: "
        f"the largest residual is {np.abs(residual).max():g}."
    )


def _bisect_brackets(low: FloatArray, high: FloatArray) -> FloatArray:
    """Return a point inside each bracket (`low`, `high`): halfway in magnitude, or well beyond its finite endpoint."""
    is_wide = high - low > np.minimum(np.abs(low), np.abs(high))
    # arcsinh acts as a logarithm that passes through zero.
    middle_magnitude = np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2)
    middle = np.where(is_wide, middle_magnitude, (low + high) / 2)
    middle = np.where(high == np.inf, low + _BRACKET_EXPANSION * (np.abs(low) + 1), middle)
    return np.where(low == -np.inf, high - _BRACKET_EXPANSION * (np.abs(high) + 1), middle)
