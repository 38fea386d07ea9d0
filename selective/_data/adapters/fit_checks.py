"""Checks that another library's estimates are approximately normal, and the errors raised when they are not.

Selection from estimates b and their covariance V assumes ``b ~ N(beta, V)``. That fails if the fit is penalized,
constrained, not converged or rank-deficient, or if an estimate is infinite because of separation. Throughout,
`model_name` is the class name that a message quotes, n is the number of rows and p the number of coefficients.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from selective._checks import format_name_list
from selective._linalg.arrays import BoolArray, FloatArray

_RANK_TOLERANCE = 1e-11  # of singular values, for columns of unit length
# The difference between two rows' log-scale predictors has diverged if its standard error exceeds
# _MAX_STANDARD_ERROR, or if both the difference and its standard error exceed _LARGE_LOG_EFFECT.
_MAX_STANDARD_ERROR = 30.0
_LARGE_LOG_EFFECT = 3.0
# In the second case, the variance must also exceed this divided by n. An optimizer stops at a small mean score, so
# the information at which it stops is proportional to n.
_CONVERGENCE_VARIANCE_SCALE = 1e4
# Without the design, a coefficient has diverged if its effect is large but its z statistic is near 0.
_MIN_DIVERGED_EFFECT = 0.3  # per standard deviation of its column
_MAX_DIVERGED_Z = 0.03


def make_unsupported_error(class_name: str, supported: str) -> TypeError:
    """Return the error for a `class_name` that no adapter reads. `supported` lists the classes that are read."""
    return TypeError(
        f"from_results cannot read a {class_name}. It reads {supported}. For any other model, pass the "
        "estimates and their covariance to from_estimates."
    )


def make_not_fitted_error(class_name: str) -> TypeError:
    """Return the error for an unfitted model of `class_name`, passed instead of its results."""
    return TypeError(f"This {class_name} has not been fitted. Call its fit method, and pass the result.")


def make_penalized_error(model_name: str) -> ValueError:
    """Return the error for a penalized fit, whose estimates are biased."""
    return ValueError(
        f"This {model_name} fit is penalized, so its estimates are biased and its covariance does not "
        "describe them. Fit the full model without a penalty, and select from that."
    )


def make_constrained_error(model_name: str) -> ValueError:
    """Return the error for a fit with constrained coefficients."""
    return ValueError(
        f"This {model_name} fit is constrained, so its covariance is singular. Write the constraints "
        "into the design or an offset, and fit without them."
    )


def make_convergence_error(model_name: str) -> ValueError:
    """Return the error for a fit whose optimizer did not converge."""
    return ValueError(
        f"This {model_name} fit did not converge, so its estimates and covariance cannot be trusted. "
        "Refit it with more iterations, another optimizer or rescaled columns."
    )


def make_covariance_error(model_name: str) -> ValueError:
    """Return the error for a fit without standard errors."""
    return ValueError(
        f"This {model_name} fit has no covariance. Either none was asked for, its Hessian "
        "could not be inverted, or a robust variance came out missing or negative, as with few "
        "clusters in two ways. Refit it so that each coefficient has a standard error."
    )


def make_divergence_error(model_name: str, names: Sequence[str]) -> ValueError:
    """Return the error for the coefficients `names`, whose estimates are infinite."""
    return ValueError(
        f"This {model_name} fit diverged: the data put no bound on {format_name_list(names)}. That is "
        "the mark of separation, as when a level has no events. Merge rare levels or drop those "
        "terms, and refit."
    )


def check_rank(model_name: str, names: Sequence[str], design: FloatArray) -> None:
    """Raise ValueError if `design`, of shape (n, p) with the columns `names`, is rank-deficient.

    A pseudo-inverse would split an effect arbitrarily among the collinear columns.
    """
    if collinear := list(compress(names, _find_unidentified_columns(design))):
        raise ValueError(
            f"The design of this {model_name} fit is rank-deficient, so the coefficients of "
            f"{format_name_list(collinear)} are not identified. Drop a collinear term "
            "or an empty level, and refit."
        )


def _find_unidentified_columns(design: FloatArray) -> BoolArray:
    """Return a mask, of shape (p,), of the columns with a nonzero entry in some null vector of `design`."""
    norms = np.linalg.norm(design, axis=0)
    R = np.linalg.qr(design / np.where(norms > 0, norms, 1.0), mode="r")
    _, singular_values, right_vectors = np.linalg.svd(R)
    null_space = right_vectors[np.count_nonzero(singular_values > _RANK_TOLERANCE) :]
    return np.linalg.norm(null_space, axis=0) > 1e-6


def detect_separation(design: FloatArray, params: FloatArray, cov: FloatArray) -> BoolArray:
    """Detect the coefficients of a log-scale linear predictor that are infinite because of separation.

    Under separation, some rows' predictors diverge, and so do their standard errors. An outlying row has the same
    symptoms, but then the other rows still identify every coefficient.

    Parameters
    ----------
    design : ndarray of shape (n, p)
    params : ndarray of shape (p,)
    cov : ndarray of shape (p, p)
        Model-based covariance of `params`. A sandwich covariance stays small under separation.

    Returns
    -------
    ndarray of bool, of shape (p,)
        True where a coefficient has a large standard error, and only the diverged rows identify it.
    """
    eta = design @ params
    median_row = np.argsort(eta)[len(eta) // 2]
    contrasts = design - design[median_row]
    variances = np.abs(np.sum(contrasts @ cov * contrasts, axis=1))
    is_extreme = np.abs(eta - eta[median_row]) > _LARGE_LOG_EFFECT
    large_variance = max(_LARGE_LOG_EFFECT**2, _CONVERGENCE_VARIANCE_SCALE / len(design))
    is_diverged_row = (variances > _MAX_STANDARD_ERROR**2) | (is_extreme & (variances > large_variance))
    if not is_diverged_row.any():
        return np.zeros(len(params), dtype=bool)
    has_large_error = np.abs(np.diag(cov)) * np.ptp(design, axis=0) ** 2 > _LARGE_LOG_EFFECT**2
    needs_diverged_rows = _find_unidentified_columns(contrasts[~is_diverged_row])
    return has_large_error & needs_diverged_rows & ~_find_unidentified_columns(contrasts)


def detect_divergence(std_devs: FloatArray, params: FloatArray, cov: FloatArray) -> BoolArray:
    """Return a mask of the infinite `params`, for a fit that does not store its design.

    `std_devs`, of shape (p,), has the columns' standard deviations. `cov` is the model-based covariance, (p, p).
    """
    has_large_effect = np.abs(params) * std_devs > _MIN_DIVERGED_EFFECT
    return has_large_effect & (params**2 < _MAX_DIVERGED_Z**2 * np.abs(np.diag(cov)))
