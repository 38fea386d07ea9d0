"""HC3, HAC and cluster-jackknife (CR3) covariances of another library's fit, from its weighted least-squares form.

With the whitened design ``X = Q R`` and leverage-adjusted residuals e, the influence of a row or a cluster on the
estimates is ``inv(R) Q' e``, summed over its rows. The covariance is the sum of the influences' outer products. The
residuals vanish along a direction of leverage 1, so the model-based variance is assumed there.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from selective._covariance.sandwich import (
    MAX_ASSUMED_CLUSTER_FRACTION,
    UNIT_LEVERAGE_TOLERANCE,
    compute_hc_deviations,
    compute_jackknife_residuals,
    estimate_overdispersion,
)
from selective._linalg.arrays import FloatArray, IndexArray, compute_row_norms


class WorkingRows(NamedTuple):
    """A fit as least squares: information ``design.T @ design``, score ``design.T @ residuals``."""

    design: FloatArray  # (row_count, parameter_count), whitened
    residuals: FloatArray  # (row_count,), whitened
    scale: float  # the variance of a whitened error under the model
    clusters: IndexArray | None = None  # (row_count,) labels
    frequencies: FloatArray | float = 1.0  # the number of observations that each row replicates
    lag_weights: FloatArray | None = None  # of a HAC covariance: its kernel at the lags 1, 2, ...


def compute_hc3_cov(rows: WorkingRows, basis: FloatArray, contrasts: FloatArray) -> FloatArray:
    """Return the HC3 covariance, plus the influences' autocovariances weighted by any `rows.lag_weights`.

    `basis` is Q and `contrasts` is ``Q inv(R)'``. Both have shape (row_count, parameter_count).
    """
    leverages = compute_row_norms(basis) ** 2 / rows.frequencies
    dispersion = None
    if rows.lag_weights is None:
        # If `rows.scale` was itself estimated from the residuals, this finds no overdispersion.
        df_resid = max(np.broadcast_to(rows.frequencies, len(basis)).sum() - basis.shape[1], 1)
        dispersion = estimate_overdispersion(rows.residuals / rows.scale**0.5, df_resid)
    residuals = rows.residuals / np.sqrt(rows.frequencies)
    influences = contrasts * compute_hc_deviations(residuals, leverages, "HC3", dispersion, rows.scale)[:, None]
    # An assumed standard deviation has no sign, so it adds to no autocovariance.
    assumed = rows.scale**0.5 * contrasts[1 - leverages < UNIT_LEVERAGE_TOLERANCE]
    cov = np.asarray(influences.T @ influences + assumed.T @ assumed)
    for lag, weight in enumerate(() if rows.lag_weights is None else rows.lag_weights, 1):
        autocovariance = influences[lag:].T @ influences[:-lag]
        cov += weight * (autocovariance + autocovariance.T)
    return cov


def compute_jackknife_cov(rows: WorkingRows, basis: FloatArray, contrasts: FloatArray) -> FloatArray:
    """Return the CR3 covariance for `rows.clusters`. A variance is NaN if too much of it is assumed.

    `basis` is Q and `contrasts` is ``Q inv(R)'``. Both have shape (row_count, parameter_count).
    """
    _, clusters = np.unique(np.asarray(rows.clusters), return_inverse=True)
    residuals, directions = compute_jackknife_residuals(basis.__getitem__, basis.shape[1], rows.residuals, clusters)
    influences = sparse.csr_matrix((residuals, (clusters, np.arange(len(clusters))))) @ contrasts
    assumed = rows.scale**0.5 * (directions @ contrasts)
    cov = np.asarray(influences.T @ influences + assumed.T @ assumed)
    is_unidentified = compute_row_norms(assumed.T) ** 2 > MAX_ASSUMED_CLUSTER_FRACTION * cov.diagonal()
    cov[is_unidentified, is_unidentified] = np.nan
    return cov
