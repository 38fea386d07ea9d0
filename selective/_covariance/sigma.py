"""Estimation of the errors' standard deviation sigma, and a test of the residuals for heteroskedasticity.

The estimate is ``sigma = |residuals| / sqrt(df_resid)`` of a least-squares fit. That fit is the full model, with every
eligible column, if it leaves at least `MIN_DF_RESID` residual degrees of freedom. Otherwise it is a refit on those
columns of a scaled lasso whose t statistics are large.

In a `Design`, X has shape (n, p). The unpenalized columns are projected out of X and y, which leaves a space of
`design.dimension` dimensions, and the eligible columns of X are scaled to unit norm.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
from scipy.linalg import lstsq, qr, solve_triangular
from scipy.linalg.lapack import dpotrs, dpstrf
from scipy.special import ndtri

from selective._checks import PerfectFitError, format_name_list
from selective._design.collinearity import has_more_columns_than_rows
from selective._design.design import Design
from selective._design.rows import TermColumns
from selective._linalg.arrays import FloatArray, IndexArray, compute_row_norms, iter_chunks
from selective._linalg.homotopy import LassoHomotopy
from selective._linalg.qr import ActiveSetQR

# Minimum residual degrees of freedom for the full model to estimate sigma.
MIN_DF_RESID = 10
# X'X resolves a column only if its squared distance from the span of the others exceeds this.
_GRAM_TOLERANCE = 1e-7
# X'X is p by p, so it is formed only with at most this many columns for each dimension.
_MAX_GRAM_COLUMNS_PER_DIMENSION = 2
# QR replaces X'X if more than one column in this many is unresolved.
_MIN_COLUMNS_PER_UNRESOLVED = 8
# If the RSS from X'X is below this fraction of y's sum of squares, a step of iterative refinement follows.
_REFINEMENT_RSS_FRACTION = 1e-4
# In a perfect fit, a coefficient below this fraction of the norm of y is treated as zero.
_COEFFICIENT_RTOL = 1e-7

# Residuals are heteroskedastic if a rank correlation exceeds this minimum, and is significant at this level.
_MIN_RANK_CORRELATION = 0.2
_HETEROSKEDASTICITY_LEVEL = 0.01
# Keeps a constant predictor, which centring turns to 0, from dividing by 0.
_MIN_CENTERED_SQUARED_NORM = 1e-6
# Absolute standardized residuals that agree to this many decimals are tied.
_RANK_TIE_DECIMALS = 9


@dataclass
class ResidualFit:
    """A least-squares fit whose residuals estimate the errors. It derives `df_resid`, and `sigma` (0 if perfect)."""

    design: Design
    columns: IndexArray  # indices of the columns in the fit
    rank: int  # of those columns
    residuals: FloatArray
    is_full_model: bool  # False for the refit of a scaled lasso
    r_factor: FloatArray | None = None  # the columns' triangular factor, if they are independent
    is_nearly_collinear: bool = False  # whether `rank` omits a singular value that is above rounding error

    def __post_init__(self) -> None:
        self.df_resid = self.design.dimension - self.rank
        residual_norm = float(compute_row_norms(self.residuals))
        has_residual = self.df_resid > 0 and residual_norm > self.design.residual_tolerance
        self.sigma = residual_norm / self.df_resid**0.5 if has_residual else 0.0

    def compute_basis_rows(self, rows: IndexArray | slice) -> FloatArray:
        """Return the given `rows` of an orthonormal basis of the fit's span, which includes the unpenalized columns."""
        return np.hstack([self.design.fixed_basis.T[rows], self.design.X[rows] @ self._basis_map])

    @cached_property
    def _basis_map(self) -> FloatArray:
        """The (p, rank) matrix B for which ``X @ B`` is orthonormal: R^-1 in the rows of the fit's columns, else 0."""
        rank = self.rank
        basis_map = np.zeros((self.design.X.shape[1], rank))
        if rank == 0:
            return basis_map
        columns = self.columns
        r_factor = self.r_factor
        if r_factor is None:
            # Pivoting puts independent columns first.
            _, r_factor, pivots = qr(self.design.X[:, columns], overwrite_a=True, mode="raw", pivoting=True)
            columns = columns[pivots[:rank]]
            r_factor = r_factor[:rank, :rank]
        basis_map[columns] = solve_triangular(r_factor, np.eye(rank))
        return basis_map


def fit_residual_model(design: Design, terms: Sequence[TermColumns]) -> ResidualFit:
    """Return the fit to `design` that estimates sigma: the full model if possible, else the refit of a scaled lasso.

    If the fit is perfect, raise a ValueError that names the responsible `terms`.
    """
    fit = fit_full_model(design)
    # Repeated rows, or centring within batches, leave wide data degrees of freedom with no noise.
    if fit is None or (fit.sigma == 0 and has_more_columns_than_rows(design)):
        fit = refit_scaled_lasso(design)
    if fit.sigma == 0:
        raise _make_perfect_fit_error(fit, terms)
    return fit


def _make_perfect_fit_error(fit: ResidualFit, terms: Sequence[TermColumns]) -> ValueError:
    """Return the error for a `fit` with zero residuals, naming a few of `terms` that reproduce the response."""
    design = fit.design
    columns = ActiveSetQR.from_columns(design.X, sorted(fit.columns.tolist()), design.tolerances).active
    slopes = np.linalg.lstsq(design.X[:, columns], design.y, rcond=None)[0]
    support = set(compress(columns, np.abs(slopes) > _COEFFICIENT_RTOL * design.y_norm))
    names = [term.name for term in terms if not support.isdisjoint(term.columns)]
    return PerfectFitError(
        "The predictors fit the response perfectly, so sigma cannot be estimated. It is a "
        f"combination of {format_name_list(names)}: leave one of those out. If the fit is meant, pass "
        "sigma=."
    )


def fit_full_model(design: Design) -> ResidualFit | None:
    """Fit all eligible columns of `design`; return None if that leaves under `MIN_DF_RESID` degrees of freedom."""
    dimension = design.dimension
    max_rank = dimension - MIN_DF_RESID
    if max_rank < 0:
        return None
    eligible_columns = np.flatnonzero(design.is_eligible)
    # A square submatrix of a wide X usually suffices to show that the rank is too high.
    if len(eligible_columns) > dimension:
        independent_columns, _, _ = _compute_pivoted_cholesky(design.X[:, eligible_columns[:dimension]])
        if len(independent_columns) > max_rank:
            return None

    fit = _fit_by_gram(design) if design.X.shape[1] <= _MAX_GRAM_COLUMNS_PER_DIMENSION * dimension else None
    if fit is None:
        return _fit_by_qr(design, eligible_columns, max_rank)
    return fit if fit.rank <= max_rank else None


def _fit_by_qr(design: Design, eligible_columns: IndexArray, max_rank: int) -> ResidualFit | None:
    """Fit the full model by pivoted QR, slower than X'X but rank-revealing; None if the rank exceeds `max_rank`."""
    coefficients, rank = _solve_least_squares(design, rcond=float(design.tolerances[eligible_columns].max()))
    if rank > max_rank:
        return None
    is_nearly_collinear = False
    if rank < len(eligible_columns):
        _, rank_above_rounding = _solve_least_squares(design, rcond=design.rounding_bounds[eligible_columns].max())
        is_nearly_collinear = rank_above_rounding > rank
    residuals = design.y - design.X @ coefficients
    return ResidualFit(
        design, eligible_columns, rank, residuals, is_full_model=True, is_nearly_collinear=is_nearly_collinear
    )


def _solve_least_squares(design: Design, rcond: float) -> tuple[FloatArray, int]:
    """Return the coefficients and the rank of `design`, ignoring singular values below `rcond` times the largest."""
    coefficients, _, rank, _ = lstsq(design.X, design.y, cond=rcond, check_finite=False, lapack_driver="gelsy")
    return coefficients, rank


def _fit_by_gram(design: Design) -> ResidualFit | None:
    """Fit the full model of `design` by the normal equations ``X'X b = X'y``; None if they cannot determine the rank.

    An eligible column that the pivoted Cholesky factorization omits is unresolved: X'X cannot tell whether it lies in
    the span of the others or only near it. So it is regressed on them along with y, and its residual decides.
    """
    X = design.X
    p = X.shape[1]
    independent_columns, r_factor, remaining_columns = _compute_pivoted_cholesky(X)
    unresolved = remaining_columns[design.is_eligible[remaining_columns]]
    if len(unresolved) > p // _MIN_COLUMNS_PER_UNRESOLVED:
        return None

    residuals = np.vstack([design.y, X.T[unresolved]])
    y_residuals = residuals[0]  # a view, which follows the updates below
    coefficients = np.zeros((len(residuals), p))
    # The second iteration is iterative refinement, which matters only for a tiny residual.
    for _ in range(2):
        products = (residuals @ X)[:, independent_columns]
        solution, _ = dpotrs(r_factor, products.T)
        coefficients[:, independent_columns] = solution.T
        residuals -= coefficients @ X.T
        if len(unresolved) == 0 and y_residuals @ y_residuals > _REFINEMENT_RSS_FRACTION * design.y_norm**2:
            break
    if len(unresolved) and (compute_row_norms(residuals[1:]) > design.tolerances[unresolved]).any():
        return None
    rank = len(independent_columns)
    return ResidualFit(design, independent_columns, rank, y_residuals, is_full_model=True, r_factor=r_factor)


def _compute_pivoted_cholesky(X: FloatArray) -> tuple[IndexArray, FloatArray, IndexArray]:
    """Factor ``X'X`` with pivoting, until no column of `X` is clearly independent of those already chosen.

    Returns
    -------
    independent_columns : ndarray of shape (rank,)
        In pivot order: each is the farthest from the span of the earlier ones.
    r_factor : ndarray of shape (rank, rank)
        Its upper triangle is R, with R'R the Gram matrix of those columns.
    remaining_columns : ndarray of shape (p - rank,)
    """
    r_factor, pivots, rank, _ = dpstrf(X.T @ X, tol=_GRAM_TOLERANCE, overwrite_a=True)
    order = pivots - 1  # LAPACK counts from 1
    return order[:rank], r_factor[:rank, :rank], order[rank:]


def refit_scaled_lasso(design: Design) -> ResidualFit:
    """Fit a sparse model to `design`, to estimate sigma without a full model; see ``docs/studies/sigma.py``.

    The scaled lasso's own residual is too large when there is signal. That of a refit on its columns is too small
    when one of them is noise, which is exactly when a test is near rejecting. So the refit keeps only the columns
    whose |t| is well above ``sqrt(2 log p)``, about the largest among p noise columns.
    """
    penalty_level = design.universal_threshold
    _, columns = solve_scaled_lasso(design, penalty_level)
    return refit_with_backward_elimination(design, columns, threshold=penalty_level + 1)


def solve_scaled_lasso(design: Design, penalty_level: float) -> tuple[float, list[int]]:
    """Find the lasso on `design` whose penalty is `penalty_level` times its own root mean squared residual.

    This is the scaled lasso of Sun and Zhang (2012). With u = y / |y|, the lasso of ``t * u`` at `penalty_level` is a
    multiple of the lasso of y at ``penalty_level * |y| / t``. So the solution is at the t where the residual of
    ``t * u`` has a mean square of 1. On one segment of the homotopy in t, that residual is the shrinkage plus t times
    the least-squares residual of u, and the two are orthogonal::

        |shrinkage|^2 + t^2 |least-squares residual|^2 = dimension.

    Returns the root mean square ``|y| / t``, or 0 if the fit becomes perfect first, and the active columns.
    """
    penalties = np.full(len(design.norms), penalty_level)
    solver = LassoHomotopy(design.X, penalties, design.tolerances, design.dimension)
    unit_y = design.y / design.y_norm
    for segment in solver.iter_segments(np.zeros_like(unit_y), unit_y, np.inf):
        shrinkage_norm, residual_norm = compute_row_norms(segment.residual)
        if residual_norm * design.y_norm <= design.residual_tolerance:
            break
        t = max(design.dimension - shrinkage_norm**2, 0.0) ** 0.5 / residual_norm
        if t <= segment.end:
            return float(design.y_norm / t), segment.active.tolist()
    return 0.0, segment.active.tolist()


def refit_with_backward_elimination(design: Design, columns: list[int], threshold: float) -> ResidualFit:
    """Fit `columns` of `design`, and repeatedly drop the one with the smallest |t| until all reach `threshold`.

    With the active columns equal to QR, ``b = R^-1 Q' y`` and ``t[j] = b[j] / (sigma |R^-1[j]|)``.
    """
    span = ActiveSetQR.from_columns(design.X, columns)
    while True:
        active = np.array(span.active, dtype=np.intp)
        coordinates = span.basis @ design.y
        residuals = design.y - coordinates @ span.basis
        fit = ResidualFit(design, active, len(active), residuals, is_full_model=False)
        inverse = span.invert_factor()
        # Sigma may be 0, so it multiplies the threshold instead of dividing these.
        t_times_sigma = np.abs(inverse @ coordinates) / compute_row_norms(inverse)
        if t_times_sigma.min(initial=np.inf) >= threshold * fit.sigma:
            return fit
        span.drop_column(span.active[t_times_sigma.argmin()])


def is_heteroskedastic(fit: ResidualFit) -> bool:
    """Return whether the absolute residuals of `fit` are strongly and significantly correlated with some predictor.

    Under equal variances, each of the m correlations is about N(0, 1 / (n - 1)). Bonferroni's critical value is
    then ``Phi^-1(1 - _HETEROSKEDASTICITY_LEVEL / (2 m)) / sqrt(n - 1)``.
    """
    n = len(fit.residuals)
    correlations = _compute_rank_correlations(fit)
    critical_value = -ndtri(_HETEROSKEDASTICITY_LEVEL / 2 / correlations.size) / (n - 1) ** 0.5
    return bool(np.abs(correlations).max() > max(_MIN_RANK_CORRELATION, critical_value))


def _compute_rank_correlations(fit: ResidualFit) -> FloatArray:
    """Correlate the ranks of the absolute residuals of `fit` with each predictor, and with its absolute value.

    The predictors are the columns, the basis of the unpenalized columns, and the fitted values. Ranks keep heavy tails
    from counting as unequal variances. The result has shape (2, predictor_count).
    """
    design = fit.design
    n, p = design.X.shape
    # Values that are equal up to rounding get their midrank. Otherwise the ranks would depend on the row order.
    absolute_residuals = np.round(np.abs(fit.residuals) / fit.sigma, _RANK_TIE_DECIMALS)
    _, inverse_indices, counts = np.unique(absolute_residuals, return_inverse=True, return_counts=True)
    centered_ranks = (counts.cumsum() - counts / 2)[inverse_indices] - n / 2
    unit_ranks = centered_ranks / max(compute_row_norms(centered_ranks), 1.0)
    unit_constant = np.full(n, n**-0.5)
    test_vectors = np.array([unit_ranks, unit_constant])

    fitted = design.y - fit.residuals
    unit_fitted = fitted / max(compute_row_norms(fitted), design.residual_tolerance)
    other_predictors = np.vstack([design.fixed_basis, unit_fitted]).T

    # Axes: signed or absolute predictor, test vector, predictor.
    products = np.zeros((2, 2, p + other_predictors.shape[1]))
    for rows in iter_chunks(n, p):
        block = np.hstack([design.X[rows], other_predictors[rows]])
        products[0] += test_vectors[:, rows] @ block
        products[1] += test_vectors[:, rows] @ np.abs(block)
    rank_products = products[:, 0]
    constant_products = products[:, 1]

    # The predictors have unit length, so this is their squared length after centring.
    centered_squared_norms = 1 - constant_products**2
    return rank_products / np.sqrt(np.maximum(centered_squared_norms, _MIN_CENTERED_SQUARED_NORM))
