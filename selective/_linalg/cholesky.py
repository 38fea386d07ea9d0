"""Cholesky solvers for the positive semi-definite systems of Newton's method.

A singular matrix is damped: a small multiple of the identity is added to it. A large matrix whose leading block is
diagonal is factored by blocks, through the Schur complement.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from selective._linalg.arrays import FloatArray

# This fraction of the mean diagonal entry is added to the diagonal, so that a singular system has a solution.
_RELATIVE_DAMPING = 1e-14
# Above this size, it pays to look for a leading block that is diagonal.
_BLOCK_FACTOR_THRESHOLD = 200


def compute_cholesky(matrix: FloatArray) -> FloatArray:
    """Return the lower triangular L with ``L L' == matrix``, or raise LinAlgError. `matrix` may be overwritten."""
    if len(matrix) == 0:
        return matrix
    if len(matrix) > _BLOCK_FACTOR_THRESHOLD:
        diagonal_size = _count_leading_diagonal(matrix)
        if diagonal_size > len(matrix) / 2:
            return _factor_by_blocks(matrix, diagonal_size)
    # The transpose is the same matrix, and is in LAPACK's order.
    factor, info = dpotrf(matrix.T, lower=True, overwrite_a=True)
    if info:
        raise np.linalg.LinAlgError(f"The matrix is not positive definite: pivot {info} of {len(matrix)} failed.")
    return np.asarray(factor)


def _count_leading_diagonal(matrix: FloatArray) -> int:
    """Return the size of the largest leading block of `matrix` that is diagonal and positive."""
    starts_on_diagonal = (matrix != 0).argmax(axis=1) == np.arange(len(matrix))
    return int(np.logical_and.accumulate(starts_on_diagonal & (matrix.diagonal() > 0)).sum())


def _factor_by_blocks(matrix: FloatArray, diagonal_size: int) -> FloatArray:
    """Overwrite `matrix`, whose leading block of size `diagonal_size` is diagonal, with its Cholesky factor."""
    factor = matrix.T
    sqrt_diagonal = np.sqrt(factor.diagonal()[:diagonal_size])
    lower_block = factor[diagonal_size:, :diagonal_size]
    lower_block /= sqrt_diagonal
    trailing_block = factor[diagonal_size:, diagonal_size:]
    trailing_block[:] = compute_cholesky(trailing_block - lower_block @ lower_block.T)
    factor[:diagonal_size, diagonal_size:] = 0.0
    factor[np.diag_indices(diagonal_size)] = sqrt_diagonal
    return factor


def compute_damped_cholesky(matrix: FloatArray) -> FloatArray:
    """Return the lower Cholesky factor of ``matrix + damping * I``, raising the damping until that exists."""
    size = len(matrix)
    damping = _RELATIVE_DAMPING * max(matrix.trace() / max(size, 1), 1e-250)
    while np.isfinite(damping):
        damped = matrix.copy()
        damped.flat[:: size + 1] += damping
        try:
            return compute_cholesky(damped)
        except np.linalg.LinAlgError:
            damping *= 100
    raise ArithmeticError(f"The information matrix is not finite: size={size}, trace={matrix.trace():g}.")


def solve_cholesky(factor: FloatArray, rhs: FloatArray) -> FloatArray:
    """Solve ``factor @ factor.T @ x == rhs`` for x, where `factor` is lower triangular."""
    return np.asarray(dpotrs(factor, rhs, lower=True)[0]) if len(factor) else rhs


def solve_damped(matrix: FloatArray, rhs: FloatArray) -> FloatArray:
    """Solve ``matrix @ x == rhs`` with damping. Along the null space of `matrix`, x can be very large."""
    return solve_cholesky(compute_damped_cholesky(matrix), rhs)
