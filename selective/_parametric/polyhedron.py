"""The polyhedron ``gamma @ y >= offset``: its constraints, the ratio test, and Gaussian inference given y is in it.

Inference follows the polyhedral lemma (Lee et al., 2016; Tibshirani et al., 2016). For a Gaussian y and a contrast v,
let ``c = cov @ v / (v @ cov @ v)``. Then ``y - c * (v @ y)`` is independent of ``v @ y``. With that part held fixed, y
moves only along c, and the polyhedron confines ``v @ y`` to an interval. So ``v @ y`` has a truncated normal
distribution.

The truncation limits come from a ratio test. A row of gamma has the *slack* ``row @ y - offset`` and, along a
direction, the *slope* ``row @ direction``. The *maximum step* is how far y can move before some slack becomes negative.
Its reciprocal, the *inverse step*, is the largest ``-slope / slack``, or 0 if the step is unbounded.

Only products of gamma with vectors are needed, so a `ConstraintOperator` need not store its rows. `Constraints` stacks
such operators for the selection events, and `Polyhedron` is the public class that validates input and runs the tests.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from selective._checks import check_alpha, check_number, check_option
from selective._distributions.base import TruncationSets
from selective._distributions.truncated import TruncatedNormal
from selective._linalg.arrays import EPS, FloatArray, compute_row_norms, iter_chunks
from selective._warnings import TieWarning, warn

# The number of random vectors from which the row norms of a LinearOperator are estimated.
_NORM_SAMPLE_COUNT = 4
_ALTERNATIVE_SIGNS = {"two-sided": 0.0, "larger": 1.0, "smaller": -1.0}
# Asymmetry and negative eigenvalues of this size, relative to cov's largest entry, are rounding.
_COV_RTOL = 1e-10


class ConstraintBlock(NamedTuple):
    """The product of some rows of gamma with several vectors. The caller may overwrite `values`."""

    values: FloatArray  # (vectors, rows)
    offset: FloatArray | float
    rounding: FloatArray  # the rounding error of values, which it broadcasts against


class ConstraintOperator(ABC):
    """The rows and offsets of ``gamma @ y >= offset``."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The number of rows, and the length of y."""

    @abstractmethod
    def iter_blocks(self, vectors: FloatArray) -> Iterator[ConstraintBlock]:
        """Apply gamma to `vectors`, of shape (vector_count, n), in consecutive blocks of rows to limit memory."""

    def compute_inverse_max_step(self, y: FloatArray, directions: FloatArray, is_fitted: bool) -> FloatArray:
        """Return the inverse steps from `y` along (row 0) and against (row 1) `directions`, of shape (count, n).

        `is_fitted` means that the rows come from a fit to `y`. It is then in the polyhedron by construction, and a
        slack at rounding level is a tie. Otherwise the slack is taken as given, and ValueError is raised if `y` is
        outside. NumPy's floating-point warnings must be disabled.
        """
        inverse_steps = np.zeros((2, len(directions)))
        for values, offset, rounding in self.iter_blocks(np.vstack([y, directions])):
            slack = values[0] - offset
            slack_rounding = rounding[0]
            if not is_fitted and (slack < -slack_rounding).any():
                raise ValueError(
                    "y lies outside the polyhedron, so nothing can be conditioned on it. "
                    "The constraints must read gamma @ y >= offset. A randomized fit's "
                    "polyhedron holds endog_randomized, not endog."
                )
            tie_tolerance = slack_rounding if is_fitted else 0.0
            slack[slack <= tie_tolerance] = 0.0
            np.maximum(inverse_steps, run_ratio_test(slack, values[1:], rounding[1:]), out=inverse_steps)
        return inverse_steps


class MatrixConstraints(ConstraintOperator):
    """Constraints whose `gamma` is a dense matrix, a sparse matrix or a linear operator."""

    def __init__(
        self, gamma: FloatArray | sparse.csr_matrix | LinearOperator, offset: FloatArray | float = 0.0
    ) -> None:
        self._gamma = gamma
        self._offset = offset

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of gamma."""
        row_count, n = self._gamma.shape
        return int(row_count), int(n)

    def iter_blocks(self, vectors: FloatArray) -> Iterator[ConstraintBlock]:
        """Apply all rows in one block."""
        # A product's rounding error is proportional to the sum of its terms' magnitudes.
        if isinstance(self._gamma, np.ndarray) or sparse.issparse(self._gamma):
            magnitudes = (abs(self._gamma) @ np.abs(vectors.T)).T
        else:
            magnitudes = compute_row_norms(vectors)[:, None] * self._operator_row_norms
        # A copy, since an operator may return its argument or its own storage.
        values = np.array(self._gamma @ vectors.T, dtype=float).T
        if not np.isfinite(values).all():
            raise ValueError("gamma gave a missing or infinite value; its rows must be finite.")
        relative_error = EPS * (16 + self.shape[1] ** 0.5)
        yield ConstraintBlock(values=values, offset=self._offset, rounding=relative_error * magnitudes)

    @cached_property
    def _operator_row_norms(self) -> FloatArray:
        """Monte Carlo estimates of the row norms of gamma, used only for the rounding level.

        For a standard normal z, ``(row @ z)**2`` has the mean ``|row|**2``.
        """
        samples = np.random.default_rng(0).standard_normal((self.shape[1], _NORM_SAMPLE_COUNT))
        return compute_row_norms(np.asarray(self._gamma @ samples, dtype=float)) / _NORM_SAMPLE_COUNT**0.5


class TransformedConstraints(ConstraintOperator):
    """The constraints of `operator` on ``transform(y)``, for a linear `transform` such as whitening."""

    def __init__(self, operator: ConstraintOperator, transform: Callable[[FloatArray], FloatArray]) -> None:
        self._operator = operator
        self._transform = transform

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the underlying rows, since the transform preserves the dimension."""
        return self._operator.shape

    def iter_blocks(self, vectors: FloatArray) -> Iterator[ConstraintBlock]:
        """Map the vectors, then apply the underlying rows."""
        return self._operator.iter_blocks(self._transform(vectors))


def run_ratio_test(slack: FloatArray, slopes: FloatArray, rounding: FloatArray | float) -> FloatArray:
    """Return the inverse maximum steps for increasing t (index 0) and decreasing t (index 1).

    A constraint ``slack + t * slope >= 0`` becomes binding at ``t = -slack / slope``. So the inverse step is the
    largest ``-slope / slack`` for increasing t, and the largest ``slope / slack`` for decreasing t; 0 means no limit.
    The reciprocals are the distances from the estimate to the truncation limits of the polyhedral lemma (Lee et al.,
    2016; Tibshirani et al., 2016). NumPy's floating-point warnings must be disabled.

    Parameters
    ----------
    slack : ndarray, broadcastable to `slopes`
        Nonnegative.
    slopes : ndarray of shape (..., row_count)
        Overwritten.
    rounding : float or ndarray, broadcastable to `slopes`
        A slope of at most this magnitude counts as 0.

    Returns
    -------
    ndarray of shape (2, ...)
    """
    slopes *= np.abs(slopes) > rounding
    slopes /= slack
    # A row with zero slope and zero slack gives NaN, which fmin and fmax ignore.
    min_ratios = np.fmin.reduce(slopes, axis=-1, initial=0.0)
    max_ratios = np.fmax.reduce(slopes, axis=-1, initial=0.0)
    return np.abs((min_ratios, max_ratios))


class Constraints:
    """The inequalities ``gamma @ y >= offset``, as the stacked rows of several `operators`."""

    def __init__(self, *operators: ConstraintOperator) -> None:
        self._operators = operators

    @property
    def row_count(self) -> int:
        """The number of inequalities."""
        return sum(operator.shape[0] for operator in self._operators)

    @property
    def dimension(self) -> int:
        """The length of y."""
        return self._operators[0].shape[1]

    def __and__(self, other: Constraints) -> Constraints:
        return Constraints(*self._operators, *other._operators)

    def iter_blocks(self, vectors: FloatArray) -> Iterator[ConstraintBlock]:
        """Apply all rows to each row of ``vectors``, a block at a time."""
        for operator in self._operators:
            yield from operator.iter_blocks(vectors)

    def compose_with(self, transform: Callable[[FloatArray], FloatArray]) -> Constraints:
        """Return the constraints on y under which ``transform(y)`` satisfies these, for a linear `transform`."""
        return Constraints(*(TransformedConstraints(operator, transform) for operator in self._operators))

    def compute_max_step(self, y: FloatArray, directions: FloatArray, *, is_fitted: bool) -> FloatArray:
        """Return how far `y` can move along (row 0) and against (row 1) `directions`, of shape (count, n).

        `is_fitted` means that the constraints come from a fit to `y`, so that a slack at rounding level is a tie.
        """
        with np.errstate(all="ignore"):
            inverse_steps = [each.compute_inverse_max_step(y, directions, is_fitted) for each in self._operators]
            return 1 / np.max(inverse_steps, axis=0)

    def intersect_line(self, y: FloatArray, direction: FloatArray) -> FloatArray:
        """Return the interval set of t at which ``y + t * direction`` satisfies the constraints; `y` need not."""
        low, high = -np.inf, np.inf
        for values, offset, rounding in self.iter_blocks(np.array([y, direction])):
            slack = values[0] - offset
            slopes = values[1] * (np.abs(values[1]) > rounding[1])
            if (slack[slopes == 0] < 0).any():
                return np.empty((0, 2))
            low = (-slack[slopes > 0] / slopes[slopes > 0]).max(initial=low)
            high = (-slack[slopes < 0] / slopes[slopes < 0]).min(initial=high)
        return np.array([[low, high]]) if low < high else np.empty((0, 2))


class Polyhedron:
    """The set of y with ``gamma @ y >= offset``, and Gaussian inference given that y is in it.

    Parameters
    ----------
    gamma : array_like, sparse matrix or LinearOperator of shape (constraints, n)
        One row for each constraint. An operator needs only ``matvec``.
    offset : float or array_like of shape (constraints,), default 0
        The right-hand side.

    Examples
    --------
    The first of three independent observations was picked for being the largest:

    >>> event = Polyhedron([[1, -1, 0], [1, 0, -1]])
    >>> y, v = [2.0, 1.5, -0.3], [1, 0, 0]
    >>> event.limits(y, v)
    (1.5, inf)
    >>> round(event.pvalue(y, v, alternative="larger"), 3)
    0.341
    """

    def __init__(self, gamma: Any, offset: ArrayLike = 0.0) -> None:
        self._constraints = gamma if isinstance(gamma, Constraints) else _validate_constraints(gamma, offset)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of constraints, and the length of y."""
        return self._constraints.row_count, self._dimension

    def __repr__(self) -> str:
        row_count, n = self.shape
        return f"<Polyhedron: {row_count:,} constraints on {n:,} observations>"

    def __and__(self, other: Polyhedron) -> Polyhedron:
        if not isinstance(other, Polyhedron):
            return NotImplemented
        if other._dimension != self._dimension:
            raise ValueError(
                f"Polyhedra on {self._dimension} and {other._dimension} observations cannot be "
                "intersected; both must constrain the same y."
            )
        return Polyhedron(self._constraints & other._constraints)

    def contains(self, y: ArrayLike) -> bool:
        """Say whether y meets every constraint, up to rounding.

        Parameters
        ----------
        y : array_like of shape (n,)

        Returns
        -------
        bool
        """
        blocks = self._constraints.iter_blocks(self._validate_vector("y", y)[None])
        return all((values - offset >= -rounding).all() for values, offset, rounding in blocks)

    def to_dense(self) -> tuple[FloatArray, FloatArray]:
        """Build the constraints explicitly, which can take a great deal of memory.

        Returns
        -------
        gamma : ndarray of shape (constraints, n)
        offset : ndarray of shape (constraints,)
        """
        row_count, n = self.shape
        gamma = np.empty((row_count, n))
        offsets = np.empty(row_count)
        # Applying the rows to a unit vector gives a column of gamma.
        for columns in iter_chunks(n, n):
            unit_vectors = np.eye(columns.stop - columns.start, n, k=columns.start)
            first_row = 0
            for block in self._constraints.iter_blocks(unit_vectors):
                rows = slice(first_row, first_row + block.values.shape[1])
                gamma[rows, columns] = block.values.T
                offsets[rows] = block.offset
                first_row = rows.stop
        return gamma, offsets

    def limits(self, y: ArrayLike, v: ArrayLike, cov: ArrayLike = 1.0) -> tuple[float, float]:
        """Find the range of ``v @ y`` in the polyhedron, given the part of y independent of it.

        Parameters
        ----------
        y : array_like of shape (n,)
            The observation. It must lie in the polyhedron.
        v : array_like of shape (n,)
            The contrast.
        cov : float or array_like, default 1
            The covariance of y: one variance, a vector of them, or a matrix.

        Returns
        -------
        lower, upper : float
        """
        observed, sd, max_steps = self._compute_truncation(y, v, cov)
        above, below = max_steps[:, 0]
        return float(observed - sd * below), float(observed + sd * above)

    def pvalue(
        self, y: ArrayLike, v: ArrayLike, cov: ArrayLike = 1.0, *, null: float = 0.0, alternative: str = "two-sided"
    ) -> float:
        """Test ``v @ E[y] == null``, given that y lies in the polyhedron.

        Parameters
        ----------
        y, v, cov
            As in `limits`.
        null : float, default 0
            The value under the null hypothesis.
        alternative : {"two-sided", "larger", "smaller"}

        Returns
        -------
        float
            NaN, with a warning, if ``v @ y`` sits on a truncation limit.
        """
        direction = _parse_alternative(alternative)
        distribution = self._make_distribution(y, v, cov)
        pvalues = distribution.compute_pvalues(direction, check_number("null", null))
        return float(pvalues[0])

    def conf_int(
        self, y: ArrayLike, v: ArrayLike, cov: ArrayLike = 1.0, *, alpha: float = 0.05, alternative: str = "two-sided"
    ) -> tuple[float, float]:
        """Give a confidence interval for ``v @ E[y]``, given that y lies in the polyhedron.

        Parameters
        ----------
        y, v, cov
            As in `limits`.
        alpha : float, default 0.05
            One minus the coverage.
        alternative : {"two-sided", "larger", "smaller"}
            "larger" gives a lower bound only, and "smaller" an upper bound.

        Returns
        -------
        lower, upper : float
        """
        direction = _parse_alternative(alternative)
        distribution = self._make_distribution(y, v, cov)
        lower, upper = distribution.compute_conf_int(check_alpha(alpha), np.array([direction]))[0]
        return float(lower), float(upper)

    @property
    def _dimension(self) -> int:
        return self._constraints.dimension

    def _compute_truncation(self, y: ArrayLike, v: ArrayLike, cov: ArrayLike) -> tuple[float, float, FloatArray]:
        """Validate the arguments, and intersect the polyhedron with the line through `y` along ``cov @ v``.

        Returns
        -------
        observed : float
            ``v @ y``.
        sd : float
            Its standard deviation before selection.
        max_steps : ndarray of shape (2, 1)
            How far it can increase and decrease, in standard deviations.
        """
        point = self._validate_vector("y", y)
        contrast = self._validate_vector("v", v)
        with np.errstate(all="ignore"):
            covariance = _compute_contrast_covariance(contrast, cov)
            variance = float(contrast @ covariance)
        if not 0 < variance < np.inf:
            raise ValueError(
                f"v @ y must have a positive, finite variance; got {variance:g}. Is v zero, or cov singular along it?"
            )
        sd = variance**0.5
        # One unit along this direction raises v @ y by one standard deviation.
        direction = covariance / sd
        max_steps = self._constraints.compute_max_step(point, direction[None], is_fitted=False)
        return float(contrast @ point), sd, max_steps

    def _make_distribution(self, y: ArrayLike, v: ArrayLike, cov: ArrayLike) -> TruncatedNormal:
        """Return the distribution of ``v @ y`` given the polyhedron, and warn if it equals a truncation limit."""
        observed, sd, max_steps = self._compute_truncation(y, v, cov)
        distribution = TruncatedNormal(np.array([observed]), np.array([sd]), TruncationSets(max_steps[..., None]))
        if distribution.is_at_truncation_limit[0]:
            warn("v @ y sits exactly on a truncation limit, so the result is NaN.", TieWarning)
        return distribution

    def _validate_vector(self, name: str, values: ArrayLike) -> FloatArray:
        """Return the argument `name` as a finite float vector of length n."""
        vector = _as_finite_array(name, values)
        if vector.shape != (self._dimension,):
            raise ValueError(f"{name} must be a vector of length {self._dimension}; got shape {vector.shape}.")
        return vector


def _parse_alternative(alternative: str) -> float:
    """Return the sign of a one-sided `alternative`, or 0 for a two-sided one."""
    return _ALTERNATIVE_SIGNS[check_option("alternative", alternative, tuple(_ALTERNATIVE_SIGNS))]


def _validate_constraints(gamma: Any, offset: ArrayLike) -> Constraints:
    """Validate and copy the user's `gamma` and `offset`."""
    if sparse.issparse(gamma):
        gamma = sparse.csr_matrix(gamma, copy=True)
        gamma.data = _as_finite_array("gamma", gamma.data)
    elif not isinstance(gamma, LinearOperator):
        gamma = np.atleast_2d(_as_finite_array("gamma", gamma))
        if gamma.ndim != 2:
            raise ValueError(f"gamma must be a matrix; got shape {gamma.shape}.")
    offsets = _as_finite_array("offset", offset)
    if offsets.shape not in ((), (gamma.shape[0],)):
        raise ValueError(
            f"offset must be a number or have one entry for each of gamma's {gamma.shape[0]} rows; "
            f"got shape {offsets.shape}."
        )
    return Constraints(MatrixConstraints(gamma, offsets))


def _as_finite_array(name: str, values: ArrayLike) -> FloatArray:
    """Return a float copy of `values`; raise an error that names the argument `name` unless all are real and finite."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("got complex ones")
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold real numbers: {error}.") from error
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has missing or infinite values; all must be finite.")
    return array


def _compute_contrast_covariance(contrast: FloatArray, cov: ArrayLike) -> FloatArray:
    """Validate `cov`, and return ``cov @ contrast``: the covariance of y with ``contrast @ y``, of shape (n,)."""
    matrix = _as_finite_array("cov", cov)
    n = len(contrast)
    if matrix.shape in ((), (n,)):
        if (matrix < 0).any():
            raise ValueError("cov holds variances, which cannot be negative.")
        return matrix * contrast
    if matrix.shape != (n, n):
        raise ValueError(f"cov must be one variance, {n} variances or a {n} by {n} matrix; got shape {matrix.shape}.")
    tolerance = _COV_RTOL * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > tolerance or np.linalg.eigvalsh(matrix)[0] < -tolerance:
        raise ValueError("cov must be symmetric and positive semi-definite.")
    return matrix @ contrast
