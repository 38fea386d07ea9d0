"""The HC0 to HC3 covariances for data whose rows are compressed to triangular QR factors, as a Dask frame's are.

Let C be the diagonal matrix of the rows' estimated variances, and U an orthonormal basis of the full model. A second
pass over the data compresses D = C U along with ``[1, X, y]``. For any contrast v in the span of U,
``D (U'D)^-1 D' v = C v``. So the standard errors, and the directions C v along which the selective tests move y, are
exactly those of the uncompressed rows.
"""

import numpy as np

from selective._covariance.sandwich import LEVERAGE_POWERS, UNIT_LEVERAGE_TOLERANCE, SandwichRoot
from selective._covariance.sigma import MIN_DF_RESID, ResidualFit
from selective._design.rows import CompressedRows, RowVarianceEstimator
from selective._linalg.arrays import compute_row_norms

# Singular values, and eigenvalues of U'D, below this fraction of the largest are treated as zero.
_RANK_RTOL = 1e-13


def build_row_variances(layout: CompressedRows, fit: ResidualFit, cov_type: str) -> RowVarianceEstimator:
    """Build the estimator of C for the second pass, from the full model's `fit` to the compressed rows of `layout`.

    It expresses U and the residuals as linear maps of ``[1, X, y]``, which apply to any uncompressed row.
    """
    if not fit.is_full_model:
        raise ValueError(
            f"On a Dask frame, cov_type={cov_type!r} needs a full model that leaves at least "
            f"{MIN_DF_RESID} degrees of freedom. So few rows fit in memory: call .compute()."
        )
    origin = layout.r_factors[0].origin
    rows = layout.shift_origin(origin)
    columns = rows[:, :-1]
    y = rows[:, -1]
    norms = compute_row_norms(columns.T)
    norms[norms == 0] = 1.0
    targets = np.column_stack([fit.compute_basis_rows(slice(None)), y - fit.residuals])
    coefficients = np.linalg.lstsq(columns / norms, targets, rcond=_RANK_RTOL)[0] / norms[:, None]
    return RowVarianceEstimator(
        origin=origin,
        basis_map=np.pad(coefficients[:, :-1], [(0, 1), (0, 0)]),
        residual_map=np.r_[-coefficients[:, -1], 1.0],
        leverage_power=LEVERAGE_POWERS[cov_type],
        unit_leverage_tolerance=UNIT_LEVERAGE_TOLERANCE,
        df_resid=fit.df_resid if cov_type == "HC1" else None,
    )


def compute_compressed_sandwich_root(layout: CompressedRows) -> SandwichRoot:
    """Return the covariance root ``(U'D)^(-1/2) D'``, for a `layout` that was compressed together with D."""
    variances = layout.variances
    assert variances is not None
    U = layout.shift_origin(variances.origin) @ variances.basis_map
    D = layout.extra_columns
    meat = U.T @ D
    eigenvalues, eigenvectors = np.linalg.eigh((meat + meat.T) / 2)
    is_positive = eigenvalues > _RANK_RTOL * eigenvalues[-1]
    score_matrix = (D @ eigenvectors[:, is_positive] / np.sqrt(eigenvalues[is_positive])).T
    # Rows of leverage 1 lie in the span of U and have zero estimated variance, so they are the null space of U'D.
    unit_leverage_directions = (U @ eigenvectors[:, ~is_positive]).T
    if variances.df_resid is not None:
        score_matrix *= ((layout.observation_count - len(unit_leverage_directions)) / variances.df_resid) ** 0.5
    return SandwichRoot(score_matrix, unit_leverage_directions)
