"""The lasso on a small quadratic objective, by a warm-started active-set method.

It solves the subproblem of a proximal Newton step, whose outer iteration corrects the rounding error that comes from
working with cross-products. The scheme is that of Lawson and Hanson (1974) for nonnegative least squares, with sign
constraints instead of nonnegativity.
"""

import numpy as np

from selective._linalg.arrays import FloatArray
from selective._linalg.cholesky import solve_damped

# A column enters only if its absolute gradient exceeds its penalty by this relative amount, which allows for rounding.
_KKT_RTOL = 1e-12
_MAX_ITERATIONS = 100


def solve_quadratic_lasso(
    information_matrix: FloatArray, gradient: FloatArray, start: FloatArray, penalties: FloatArray
) -> FloatArray:
    """Return the b that maximizes ``g'd - d'H d / 2 - penalties @ |b|``, where ``d = b - start``.

    H is `information_matrix`, of shape (p, p), and g is `gradient`, the gradient of the smooth part at `start`. Its
    gradient at b is ``g - H d``.
    """
    coefficients = start.copy()
    current_gradient = gradient.copy()
    is_unpenalized = penalties == 0
    signs = np.where(is_unpenalized, 0.0, np.sign(start))
    for iteration in range(_MAX_ITERATIONS):
        is_entering = (signs == 0) & ~is_unpenalized & (np.abs(current_gradient) > penalties * (1 + _KKT_RTOL))
        if iteration > 0 and not is_entering.any():
            break
        signs[is_entering] = np.sign(current_gradient[is_entering])

        # Step toward the optimum for these signs. A coefficient that reaches 0 first leaves the active set.
        is_optimal = False
        while not is_optimal and (is_unpenalized.any() or signs.any()):
            active = np.flatnonzero(is_unpenalized | (signs != 0))
            rows = information_matrix[active]
            step = solve_damped(rows[:, active], current_gradient[active] - (penalties * signs)[active])
            changes_sign = signs[active] * (coefficients[active] + step) < 0
            step_limits = -coefficients[active[changes_sign]] / step[changes_sign]
            step_length = step_limits.min(initial=1.0)
            coefficients[active] += step_length * step
            current_gradient -= step_length * step @ rows
            leaving = active[changes_sign][step_limits <= step_length]
            coefficients[leaving] = 0.0
            signs[leaving] = 0.0
            is_optimal = len(leaving) == 0
    return coefficients
