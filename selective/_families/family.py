"""The interface of a family, the part that likelihood families share, and the Gaussian family.

An instance belongs to one outcome of n rows with its weights, and works on arrays alone. The linear predictor `eta` has
shape (n,), and includes any offset.

The scores are the gradient of the log-likelihood with respect to eta, and the information I is minus its Hessian. I has
shape (n, n) and is never formed: an `InformationOperator` applies it to vectors, which are the rows of a matrix.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from selective._covariance.noise_model import NoiseModel
from selective._covariance.sandwich import SandwichRoot
from selective._covariance.sigma import ResidualFit
from selective._design.rows import OutcomeArrays
from selective._design.whitening import Whitening
from selective._linalg.arrays import BoolArray, FloatArray, IndexArray, iter_chunks
from selective._memory import GAUSSIAN_MEMORY_FACTOR

# A Gram matrix is accumulated over chunks of rows, with this many entries but at least this many rows.
_GRAM_CHUNK_SIZE = 2**17
_MIN_CHUNK_ROWS = 1024

# A number within this relative distance of an integer is treated as an integer.
_INTEGER_RTOL = 1e-9


class InformationOperator(ABC):
    """Products with the information I. The argument `vectors` is a matrix V of shape (k, n)."""

    @abstractmethod
    def apply(self, vectors: FloatArray) -> FloatArray:
        """Return ``vectors @ I``. A single vector of shape (n,) is accepted too."""

    @abstractmethod
    def compute_gram(self, vectors: FloatArray) -> FloatArray:
        """Return ``V I V'``: the (k, k) information matrix of the coefficients of `vectors`."""

    @abstractmethod
    def compute_gram_diagonal(self, vectors: FloatArray) -> FloatArray:
        """Return the diagonal of ``V I V'`` for `vectors`, without forming the matrix."""

    def pad_rows(self, row_count: int, row_indices: IndexArray) -> InformationOperator:
        """Embed I at `row_indices` in an information on `row_count` rows that is zero elsewhere."""
        return PaddedInformation(self, row_indices)


class QuadraticExpansion(NamedTuple):
    """The first two derivatives of a log-likelihood with respect to the linear predictor."""

    information: InformationOperator
    scores: FloatArray  # the gradient, with an entry for each row


class DiagonalInformation(InformationOperator):
    """The information of independent rows, ``diag(diagonal)``."""

    def __init__(self, diagonal: FloatArray) -> None:
        self._diagonal = diagonal

    def apply(self, vectors: FloatArray) -> FloatArray:
        return vectors * self._diagonal

    def compute_gram(self, vectors: FloatArray) -> FloatArray:
        sqrt_diagonal = np.sqrt(self._diagonal)
        gram = np.zeros((len(vectors), len(vectors)))
        # A chunk's whitened copy stays in the cache.
        row_size = min(len(vectors), _GRAM_CHUNK_SIZE // _MIN_CHUNK_ROWS)
        for rows in iter_chunks(len(sqrt_diagonal), row_size, _GRAM_CHUNK_SIZE):
            whitened = vectors[:, rows] * sqrt_diagonal[rows]
            gram += whitened @ whitened.T
        return gram

    def pad_rows(self, row_count: int, row_indices: IndexArray) -> InformationOperator:
        diagonal = np.zeros(row_count)
        diagonal[row_indices] = self._diagonal
        return DiagonalInformation(diagonal)

    def compute_gram_diagonal(self, vectors: FloatArray) -> FloatArray:
        return np.einsum("ij,ij,j->i", vectors, vectors, self._diagonal)


class PaddedInformation(InformationOperator):
    """`information` applied to the entries at `row_indices`, in that order. Any other entries have zero information."""

    def __init__(self, information: InformationOperator, row_indices: IndexArray) -> None:
        self._information = information
        self._row_indices = row_indices

    def apply(self, vectors: FloatArray) -> FloatArray:
        product = np.zeros(vectors.shape)
        product[..., self._row_indices] = self._information.apply(vectors.take(self._row_indices, axis=-1))
        return product

    def compute_gram(self, vectors: FloatArray) -> FloatArray:
        return self._information.compute_gram(vectors.take(self._row_indices, axis=-1))

    def compute_gram_diagonal(self, vectors: FloatArray) -> FloatArray:
        batches = iter_chunks(len(vectors), len(self._row_indices))
        restricted = (vectors[batch].take(self._row_indices, axis=-1) for batch in batches)
        return np.concatenate([np.empty(0), *map(self._information.compute_gram_diagonal, restricted)])


class Family(ABC):
    """The distribution of a response, bound to one `outcome` and its `weights`, of shape (n,)."""

    name: ClassVar[str]  # the value of ``family=``
    link: ClassVar[str | None] = None  # in lower case, if statsmodels has the family too
    # Whether estimates are linear in the response itself, so that selection events are sets of responses.
    is_linear: ClassVar[bool]
    # Whether a shift of the linear predictor changes nothing, so that there is no intercept.
    is_shift_invariant: ClassVar[bool] = False
    # Whether ``weights`` are numbers of trials, which are part of the response.
    weights_are_trials: ClassVar[bool] = False
    # Whether `clip_eta` bounds the validation deviance of a diverging fit.
    clips_predictions: ClassVar[bool] = False
    # Whether the validation errors of a path's steps have a usable standard error, for the one-standard-error rule.
    supports_one_se_steps: ClassVar[bool] = True
    # The memory that the tests of one step of a path take, in floats per row.
    memory_factor_per_step: ClassVar[float] = 16.0

    def __init__(self, outcome: OutcomeArrays, weights: FloatArray) -> None:
        self.outcome = outcome
        self.y = outcome.y
        self.weights = weights  # the product of the frequencies, trials and sampling weights
        # The user's ``weights`` and any trials, without the sampling weights.
        sampling_weights = outcome.sampling_weights
        self.frequency_weights = weights if sampling_weights is None else weights / sampling_weights

    @classmethod
    def compute_block_ids(cls, outcome: OutcomeArrays) -> IndexArray | None:
        """Label the blocks of rows of `outcome` within which a shift of eta changes nothing; None if there are none."""
        return None

    @classmethod
    def get_memory_factor(cls, outcome: OutcomeArrays) -> float:
        """Return the peak memory of a default fit to `outcome`, as a multiple of the design's size."""
        return 9.0

    @staticmethod
    @abstractmethod
    def compute_mean(eta: FloatArray) -> FloatArray:
        """Return the mean of the response at `eta`: the inverse of the link."""

    @abstractmethod
    def compute_mean_derivative(self, eta: FloatArray) -> FloatArray:
        """Return the derivative of `compute_mean` at `eta`."""

    @abstractmethod
    def compute_metrics(self, eta: FloatArray) -> dict[str, float]:
        """Return named measures of how well `eta` predicts the outcome."""

    @property
    def observation_count(self) -> float:
        """The number of observations, from which residual degrees of freedom are counted."""
        return self.outcome.observation_count

    @property
    def row_multiplicities(self) -> FloatArray:
        """The number of observations with identical predictors that each row represents."""
        return np.ones(len(self.y))

    @property
    def stratification_labels(self) -> BoolArray | None:
        """A bool for each row, by which folds may be stratified; None if they may not be."""
        return None

    @property
    def bic_sample_size(self) -> float:
        """The n of BIC's penalty, log(n); NaN if it is not known."""
        return self.observation_count

    @property
    def row_event_counts(self) -> FloatArray | None:
        """Each row's number of events, without sampling weights; None if there are no events."""
        return None

    @property
    def event_count(self) -> float | None:
        """The sum of `row_event_counts`."""
        return None if self.row_event_counts is None else float(self.row_event_counts.sum())

    @property
    def allows_saturated_model(self) -> bool:
        """Whether a model with as many coefficients as rows is of any use."""
        return False


class Gaussian(Family):
    """A numeric response with Gaussian errors of variance ``sigma**2 / weights``, fitted by least squares."""

    name = "gaussian"
    link = "identity"
    is_linear = True
    memory_factor_per_step = 3.0

    @classmethod
    def get_memory_factor(cls, outcome: OutcomeArrays) -> float:
        return GAUSSIAN_MEMORY_FACTOR

    @staticmethod
    def compute_mean(eta: FloatArray) -> FloatArray:
        return eta.copy()

    def compute_mean_derivative(self, eta: FloatArray) -> FloatArray:
        return np.ones_like(eta)

    def compute_metrics(self, eta: FloatArray) -> dict[str, float]:
        y = self.y if self.outcome.offset is None else self.y - self.outcome.offset
        total_sum_of_squares = self.weights @ (y - np.average(y, weights=self.weights)) ** 2
        return {"r2": float(1 - self.weights @ (self.y - eta) ** 2 / total_sum_of_squares)}


class WorkingFit(NamedTuple):
    """A likelihood fit in weighted least-squares form, from which robust covariances are estimated."""

    eta: FloatArray  # with any offset
    whitening: Whitening  # M, with M'M the information at eta
    pearson_fit: ResidualFit  # the columns M X, with the Pearson residuals
    get_unweighted_fit: Callable[[], ResidualFit]  # the same model's columns without the working weights


class LikelihoodFamily(Family):
    """A family whose variances follow from its means, and which is fitted by maximum likelihood.

    The inverse link defaults to the exponential.
    """

    is_linear = False

    @abstractmethod
    def compute_loglike(self, eta: FloatArray) -> float:
        """Return the log-likelihood at `eta`, without the term from `compute_loglike_constant`."""

    def compute_loglike_constant(self) -> float:
        """Return the part of the log-likelihood that no coefficient changes."""
        return 0.0

    @abstractmethod
    def expand_loglike(self, eta: FloatArray) -> QuadraticExpansion:
        """Return the information and the scores at `eta`."""

    @abstractmethod
    def factor_information(
        self, eta: FloatArray, spanning_sets: Sequence[FloatArray], min_scale_ratio: float
    ) -> Whitening:
        """Return a map M for which M'M is the information at `eta`, at least on the rows of `spanning_sets`.

        Each of `spanning_sets` has shape (vector_count, n). The scale factor of each entry is clipped from below at
        `min_scale_ratio` times their root mean square.
        """

    @abstractmethod
    def compute_sandwich_root(self, fit: WorkingFit, cov_type: str, clusters: IndexArray | None) -> SandwichRoot:
        """Return the root of the robust covariance `cov_type` of the working response of `fit`, by any `clusters`."""

    @property
    def default_cov_type(self) -> str:
        """The covariance to which ``cov_type="auto"`` resolves, if the weights are integers."""
        return "auto"

    def estimate_overdispersion(self, fit: WorkingFit) -> float | None:
        """Return the factor by which the variances at `fit` exceed the model's; None unless it is significant."""
        return None

    def has_sandwich_bias(self, fit: WorkingFit, noise: NoiseModel) -> bool:
        """Return whether the robust covariance `noise` is known to be too small at `fit`."""
        return False

    @abstractmethod
    def compute_residuals(self, eta: FloatArray) -> FloatArray:
        """Return the residuals at `eta` that results report."""

    @abstractmethod
    def compute_firth_adjustment(self, eta: FloatArray, basis: FloatArray) -> FloatArray:
        """Return the gradient of Firth's penalty, ``log(det(basis @ I @ basis.T)) / 2``, with respect to `eta`.

        The rows of `basis`, of shape (k, n), must be orthonormal in the information I at `eta`.
        """

    @abstractmethod
    def compute_separation_margins(self, eta_directions: FloatArray) -> FloatArray:
        """Return linear functions of each row of `eta_directions`, in shape (direction_count, margin_count).

        The likelihood increases indefinitely along a direction only if all its margins are non-negative.
        """

    @abstractmethod
    def compute_saturated_loglike(self) -> float:
        """Return the supremum of `compute_loglike` over all linear predictors."""

    @abstractmethod
    def compute_deviance(self, eta: FloatArray) -> float:
        """Return the deviance at `eta` as R's ``step`` reports it: -2 times the log-likelihood, plus a constant."""

    @abstractmethod
    def compute_validation_deviance(
        self, eta: FloatArray, validation_mask: BoolArray, training_family: LikelihoodFamily
    ) -> float:
        """Return glmnet's cross-validation deviance for the rows in `validation_mask`.

        `eta` covers all rows, and was fitted to the other rows, whose family is `training_family`.
        """

    @property
    def validation_weights(self) -> FloatArray:
        """Each row's contribution to the denominator of a mean validation deviance."""
        return self.weights

    def clip_eta(self, eta: FloatArray) -> FloatArray:
        """Clip `eta` to the range in which validation rows are scored."""
        return eta

    def select_rows(self, row_mask: BoolArray) -> LikelihoodFamily:
        """Return this family restricted to the rows in `row_mask`."""
        return type(self)(self.outcome.take_rows(row_mask), self.weights[row_mask])

    @property
    @abstractmethod
    def effective_event_count(self) -> float:
        """The number of events for the events-per-variable rule, which limits the number of coefficients."""

    @abstractmethod
    def estimate_dispersion(self, eta: FloatArray, coefficient_count: int) -> float:
        """Return the multiplier of the variance function, for a fit `eta` with `coefficient_count` coefficients."""

    @property
    def information_scale(self) -> float:
        """The order of magnitude of the rows' total information, as a scale for tolerances."""
        return float(self.weights.sum())

    def compute_initial_intercept(self, offset: FloatArray) -> float:
        """Return a starting value of the intercept for Newton's method, given the rows' `offset`."""
        return 0.0

    @staticmethod
    def compute_mean(eta: FloatArray) -> FloatArray:
        return np.exp(eta)

    def compute_mean_derivative(self, eta: FloatArray) -> FloatArray:
        return np.exp(eta)

    @property
    def row_multiplicities(self) -> FloatArray:
        return self.frequency_weights if is_integer_valued(self.frequency_weights) else super().row_multiplicities

    @property
    def stratification_labels(self) -> BoolArray:
        median = np.median(self.y)
        return np.asarray(self.y > median if median < self.y.max() else self.y == median)

    @property
    def sandwich_frequencies(self) -> FloatArray | None:
        """The number of independent observations in each row, for a robust covariance; None if each is one."""
        are_frequencies = is_integer_valued(self.frequency_weights) and not self.weights_are_trials
        return self.frequency_weights if are_frequencies else None

    @property
    def observation_count(self) -> float:
        return len(self.y) if self.weights_are_trials else float(self.frequency_weights.sum())


def is_integer_valued(values: FloatArray) -> bool:
    """Return whether all `values` are non-negative integers, up to rounding."""
    return bool((np.abs(values - values.round()) <= _INTEGER_RTOL * values).all())
