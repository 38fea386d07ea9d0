"""The arrays of a model, and how their rows relate to the observations.

`ModelArrays` is all that the mathematical packages know of the data. Its `RowLayout` is the one
interface through which they see either the observations themselves or `CompressedRows`: about
p + 2 rows with the same cross-products, from a Dask frame, from moments or from estimates.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from selective._design.design import ColumnSpreads
from selective._design.whitening import CholeskyWhitening, DiagonalWhitening, Whitening
from selective._linalg.arrays import BoolArray, FloatArray, IndexArray, compute_row_norms
from selective._linalg.qr import TSQRFactor

# A compressed column counts as 0/1 if its mean square equals its mean to this tolerance.
_BINARY_MOMENT_RTOL = 1e-9


class TermColumns(NamedTuple):
    """A model term, such as a factor or an interaction, and the indices of its columns."""

    name: str
    factors: frozenset[Any]  # the variables in the term; those of a margin (a lower-order term) are a subset
    columns: list[int]


@dataclass(kw_only=True)
class OutcomeArrays:
    """A response and the vectors that go with it, each of shape (row_count,)."""

    y: FloatArray
    events: FloatArray | None = None  # for survival times: 1 for an event, 0 for censoring
    trials: FloatArray | None = None  # for successes and failures, their sum
    offset: FloatArray | None = None
    sampling_weights: FloatArray | None = None  # with a mean of 1
    entry: FloatArray | None = None  # for survival times: a row is at risk after this, until y
    strata: IndexArray | None = None  # the index of each row's stratum
    represented_count: int | None = None  # the number of observations, if the rows are compressed

    @property
    def observation_count(self) -> int:
        """The number of rows in the data."""
        return len(self.y) if self.represented_count is None else self.represented_count

    def take_rows(self, rows: BoolArray | IndexArray | None) -> Self:
        """Return a copy on `rows`, a mask or indices, or on all rows if that is None."""
        arrays: dict[str, Any] = {
            name: values.copy() if rows is None else values[rows]
            for name, values in vars(self).items()
            if isinstance(values, np.ndarray)
        }
        return replace(self, **arrays)


class RowLayout:
    """The layout in which each row is one observation."""

    # The number of observations' dimensions that each row represents; None if each is 1.
    dimension_counts: IndexArray | None = None
    is_weighted = False  # whether weights have already been applied to the rows

    def get_constant_column(self, row_count: int) -> FloatArray:
        """Return the intercept's column, before `build_whitening`'s map."""
        return np.ones(row_count)

    def build_whitening(self, outcome: OutcomeArrays, weights_or_cov: FloatArray | None) -> Whitening:
        """Return the map that makes the errors independent and of equal variance.

        `weights_or_cov` has the shape (n,) or (n, n). Trials and sampling weights multiply it.
        """
        for factor in (outcome.trials, outcome.sampling_weights):
            if factor is not None:
                weights_or_cov = factor if weights_or_cov is None else factor * weights_or_cov
        if weights_or_cov is None:
            return Whitening()
        return DiagonalWhitening(weights_or_cov) if weights_or_cov.ndim == 1 else CholeskyWhitening(weights_or_cov)

    def complete_noise(self, noise: FloatArray, sigma: float, rng: np.random.Generator) -> FloatArray:
        """Return `noise`, one whitened draw per row, with the dimensions that the rows omit."""
        return noise

    def measure_columns(self, columns: FloatArray) -> ColumnSpreads:
        """Return the spreads of `columns`, of shape (column_count, row_count)."""
        return ColumnSpreads.from_columns(columns)


class RowVarianceEstimator(NamedTuple):
    """Heteroskedasticity-consistent row variances from the full model, as maps of ``[1, X - origin, y - origin]``.

    A robust test moves y along C v, where C is the diagonal matrix of the rows' variances, and v a combination of the
    full model's columns. So a further pass compresses the rows together with C U, for a basis U of those columns. The
    result then spans every direction in which a test can move y.
    """

    origin: FloatArray
    basis_map: FloatArray  # gives the row of U, which is orthonormal once it is whitened
    residual_map: FloatArray  # gives the row's residual
    leverage_power: float  # each residual is divided by (1 - leverage) to this power
    unit_leverage_tolerance: float  # a leverage this near to 1 leaves a residual that says nothing of the error
    df_resid: int | None  # the residual degrees of freedom, if every variance is to be corrected for them

    def scale_basis(self, values: FloatArray, weights: FloatArray | None) -> FloatArray:
        """Return the rows of C U, before whitening, for the rows `values` of ``[X, y]`` and their `weights`."""
        rows = np.column_stack([np.ones(len(values)), values - self.origin])
        row_weights = 1.0 if weights is None else weights
        basis = rows @ self.basis_map
        one_minus_leverage = 1 - row_weights * compute_row_norms(basis) ** 2
        # A row of leverage 1 shows no variance.
        one_minus_leverage[one_minus_leverage < self.unit_leverage_tolerance] = np.inf
        adjusted_residuals = rows @ self.residual_map / one_minus_leverage**self.leverage_power
        variances = row_weights * adjusted_residuals**2 * np.isfinite(one_minus_leverage)
        return variances[:, None] * basis


class CompressedRows(RowLayout):
    """The layout of stacked triangular factors of the whitened ``[1, X, y]``, one for each fold.

    After each factor comes a complement row of zeros, which represents all the dimensions that are
    orthogonal to the factor's columns. The data have nothing there, but added noise does.

    Parameters
    ----------
    r_factors : sequence of TSQRFactor
        The factors. With `variances`, they have the columns of C U after those of ``[1, X, y]``.
    column_count : int
        The number of columns of X.
    log_weight_sum : float or None
        The sum of the logarithms of the observations' weights; None without weights.
    variances : RowVarianceEstimator or None
        The estimate of C, if the rows were compressed for a robust covariance.
    """

    dimension_counts: IndexArray

    def __init__(
        self,
        r_factors: Sequence[TSQRFactor],
        column_count: int,
        log_weight_sum: float | None,
        variances: RowVarianceEstimator | None = None,
    ) -> None:
        self.r_factors = r_factors
        self.log_weight_sum = log_weight_sum
        self.is_weighted = log_weight_sum is not None
        self.variances = variances
        blocks = [np.pad(r_factor.shift_origin(0.0), [(0, 1), (0, 0)]) for r_factor in r_factors]
        rows = np.vstack(blocks)
        self.constant_column = rows[:, 0].copy()
        self.X = rows[:, 1 : column_count + 1].copy()
        self.y = rows[:, column_count + 1].copy()
        self.extra_columns = rows[:, column_count + 2 :].copy()

        lengths = np.array([len(block) for block in blocks])
        counts = np.array([r_factor.row_count for r_factor in r_factors])
        complement_rows = lengths.cumsum() - 1
        self.observation_count = int(counts.sum())
        self.row_folds = np.arange(len(blocks)).repeat(lengths)
        self.is_complement_row = np.isin(np.arange(len(rows)), complement_rows)
        self.dimension_counts = np.ones(len(rows), dtype=int)
        self.dimension_counts[complement_rows] = counts - (lengths - 1)

    def get_constant_column(self, row_count: int) -> FloatArray:
        return self.constant_column

    def build_whitening(self, outcome: OutcomeArrays, weights_or_cov: FloatArray | None) -> Whitening:
        row_weights = np.zeros(len(self.y))
        row_weights[self.is_complement_row] = [r_factor.total_weight for r_factor in self.r_factors]
        return _PreappliedWhitening(row_weights, self.log_weight_sum or 0.0)

    def complete_noise(self, noise: FloatArray, sigma: float, rng: np.random.Generator) -> FloatArray:
        """Put on each complement row the norm of the noise in the dimensions that it represents.

        Those are orthogonal to every column, so only that norm matters. Its square is chi-squared.
        """
        completed = noise.copy()
        shapes = self.dimension_counts[self.is_complement_row] / 2
        completed[self.is_complement_row] = sigma * np.sqrt(rng.gamma(shapes, 2))
        return completed

    def measure_columns(self, columns: FloatArray) -> ColumnSpreads:
        """Measure `columns` by their weighted moments, which identify only 0/1 columns."""
        total_weight = self.constant_column @ self.constant_column
        means = columns @ self.constant_column / total_weight
        variances = compute_row_norms(columns - np.outer(means, self.constant_column)) ** 2 / total_weight
        n = self.observation_count
        is_binary = np.isclose(variances, means * (1 - means), rtol=_BINARY_MOMENT_RTOL, atol=0)
        return ColumnSpreads(np.sqrt(variances * n / (n - 1)), ranges=np.ones(len(columns)), is_two_valued=is_binary)

    def shift_origin(self, origin: FloatArray) -> FloatArray:
        """Return the rows of ``[1, X - origin, y - origin]``, without cancellation."""
        width = len(origin) + 1
        full_origin = np.pad(origin, (0, self.extra_columns.shape[1]))
        rows = np.zeros((len(self.y), width))
        blocks = [r_factor.shift_origin(full_origin)[:, :width] for r_factor in self.r_factors]
        rows[~self.is_complement_row] = np.vstack(blocks)
        return rows


class _PreappliedWhitening(Whitening):
    """The identity, for rows that were weighted before they were compressed."""

    def __init__(self, row_weights: FloatArray, log_weight_sum: float) -> None:
        self._row_weights = row_weights
        self._log_weight_sum = log_weight_sum

    def compute_log_determinant(self) -> float:
        return self._log_weight_sum / 2

    def get_row_weights(self, n: int) -> FloatArray:
        return self._row_weights


@dataclass(kw_only=True)
class ModelArrays:
    """A response and the candidate columns `X`, of shape (row_count, p). All values are finite."""

    outcome: OutcomeArrays
    X: FloatArray
    names: Sequence[str]
    intercept: bool
    constant_columns: dict[int, float]  # the columns with one value throughout, and that value
    precision: FloatArray | float  # each column's relative rounding, if coarser than float64's
    layout: RowLayout = field(default_factory=RowLayout)

    @property
    def y(self) -> FloatArray:
        """The response's values."""
        return self.outcome.y

    @property
    def nobs(self) -> int | None:
        """The number of observations, if it is known."""
        return self.outcome.observation_count

    @cached_property
    def terms(self) -> list[TermColumns]:
        """The groups of columns that enter a model together. By default each column is one."""
        return [TermColumns(name, frozenset([name]), [j]) for j, name in enumerate(self.names)]

    def get_term(self, column: int) -> TermColumns:
        """Return the term that `column` belongs to."""
        return next(term for term in self.terms if column in term.columns)
