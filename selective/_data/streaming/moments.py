"""A covariance or correlation matrix as a data source.

Least squares depends on the data only through the cross products of ``[1, X, y]``. For the sample covariance S of n
rows of ``[X, y]``, any A with ``A'A = (n - 1) S`` has the cross products of the centred data. So the row
``sqrt(n) * [1, means]`` stacked on ``[0, A]`` can replace the n rows.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from selective._checks import check_count, format_name_list
from selective._data.assembly import DatasetOptions
from selective._data.coding import DesignSpec, build_encoder
from selective._data.columns import get_dtype_epsilon
from selective._data.conversion import convert_labelled, get_type_name
from selective._data.dataset import Dataset, EmptyRowStore
from selective._data.formula.parser import parse_formula
from selective._data.formula.terms import ValuesByFactor, format_factor_label, format_term_label
from selective._data.streaming.compression import (
    CompressedSource,
    DatasetMetadata,
    FoldOptions,
    RowCounts,
    build_compressed_dataset,
)
from selective._data.tables import as_table
from selective._design.rows import RowVarianceEstimator
from selective._linalg.arrays import EPS, FloatArray
from selective._linalg.qr import TSQRFactor
from selective._notes import Note, make_definition
from selective._warnings import DataWarning, warn

# On the scale of correlations, how far a matrix may be from symmetric or from a unit diagonal.
_CORRELATION_TOLERANCE = 1e-8
# An eigenvalue counts as 0 up to this multiple of the machine epsilon times the largest eigenvalue.
_RANK_TOLERANCE_FACTOR = 64
# Sums of many rows, as in a database, have larger rounding errors, so eigenvalues down to minus this are accepted.
_NEGATIVE_EIGENVALUE_TOLERANCE = 1e-10
_INVALID_MOMENTS_PREFIX = "No data could have given these moments"


class MomentSource(CompressedSource):
    """The data of `formula`, given as the covariance or correlation matrix `moments` of `nobs` rows.

    `means` has the variables' means by name, or is None if they are unknown.
    """

    description = "moments"

    def __init__(self, formula: Any, moments: Any, nobs: Any, means: Any) -> None:
        self.formula = formula
        matrix = _read_square_frame(moments)
        parsed = self.parsed_formula = parse_formula(formula, as_table(matrix[:0], "moments"), scope={})
        self._check_untransformed_terms()
        self._names = [*map(format_term_label, parsed.terms), format_factor_label(parsed.response[0])]
        self._nobs = read_nobs(nobs)

        submatrix = matrix.loc[self._names, self._names]
        covariance = _read_symmetric_matrix(submatrix)
        epsilon = max(EPS, *map(get_dtype_epsilon, submatrix.dtypes))
        self._centered_rows = _factor_covariance(covariance, self._names, self._nobs, epsilon)
        self._means = None if means is None else _read_means(means, self._names)
        self._is_correlation = bool(np.allclose(covariance.diagonal(), 1, 0, _CORRELATION_TOLERANCE))
        if self._is_correlation and self._means is not None and np.abs(self._means).max() > 1e-6:
            warn(
                "moments is a correlation matrix, so the means and any new rows must be in "
                "standard deviations too. For the data's own units, pass the covariance: "
                "corr * numpy.outer(sd, sd).",
                DataWarning,
            )

    def set_options(self, dataset_options: DatasetOptions) -> None:
        for name, value in {**dataset_options.weights, "offset": dataset_options.offset}.items():
            if value is not None:
                raise ValueError(f"{name} needs the rows, which moments do not have.")
        if not dataset_options.intercept and self._means is None:
            raise ValueError("A model without an intercept needs means=, since it is not centred.")
        self._dataset_options = dataset_options

    def check_fit_options(self, robust: bool, folds: FoldOptions | None) -> None:
        if folds is not None:
            raise ValueError(
                "fit_cv needs rows to hold out, which moments do not have. Choose the size by "
                "aic_stop, SelectiveStepwise or fit_regularized."
            )
        if robust:
            raise ValueError("cov_type needs each row's residual, which moments do not have.")

    def build_dataset(self, folds: FoldOptions | None = None, variances: RowVarianceEstimator | None = None) -> Dataset:
        R = np.pad(self._centered_rows, [(1, 0), (1, 0)])
        R[0, 0] = self._nobs**0.5
        origin = np.zeros(len(self._names)) if self._means is None else self._means
        metas: ValuesByFactor = dict.fromkeys(self._names[:-1], np.empty(0))
        encoder = build_encoder(self.parsed_formula.terms, metas, len(R), self._dataset_options)
        metadata = DatasetMetadata(
            response_name=self._names[-1],
            design_spec=DesignSpec(expressions={}, encoder=encoder),
            coding=encoder,
            intercept=self._dataset_options.intercept,
            rows=RowCounts(total_count=self._nobs),
            row_store=_MomentStore(has_means=self._means is not None),
        )
        r_factor = TSQRFactor(R=R, origin=origin, row_count=self._nobs, total_weight=float(self._nobs))
        return build_compressed_dataset([r_factor], metadata)

    @property
    def notes(self) -> Sequence[Note]:
        if self._is_correlation:
            return [make_definition("The fit is from a correlation matrix, so all units are standard deviations.")]
        return [make_definition("The fit is from a covariance matrix.")]

    def _check_untransformed_terms(self) -> None:
        """Raise ValueError unless the formula has predictors, and its terms and response are all column names."""
        parsed = self.parsed_formula
        other_factors = [*parsed.response, *parsed.offsets, *parsed.strata]
        for term in [*parsed.terms, *((factor,) for factor in other_factors)]:
            if len(term) > 1 or not isinstance(term[0], str):
                raise ValueError(
                    f"The moments of {format_term_label(term)!r} do not follow from those of the columns. "
                    "The formula may have only plain names and '.'; make any other term a column "
                    "before the matrix is computed."
                )
        if not parsed.terms:
            raise ValueError("The formula leaves no predictors.")


class _MomentStore(EmptyRowStore):
    reason = "the model was fitted from moments"

    def __init__(self, has_means: bool) -> None:
        self.has_means = has_means


def _read_square_frame(moments: Any) -> pd.DataFrame:
    """Return `moments` as a frame with string labels, which must be the same set on its rows and columns."""
    moments = convert_labelled(moments, "moments")
    if not isinstance(moments, pd.DataFrame):
        raise TypeError(
            "moments must be a pandas DataFrame with the variables' names on its rows and columns, "
            f"as df.cov() gives; got {get_type_name(moments)}."
        )
    names = as_table(moments, "moments").columns
    labels = moments.index.map(str)
    if sorted(labels) != sorted(names):
        raise ValueError(
            f"moments must have the same names on its rows and columns; got {format_name_list(labels, 4)} "
            f"and {format_name_list(names, 4)}. Read a saved matrix with index_col=0."
        )
    return moments.set_axis(labels).set_axis(names, axis="columns")


def convert_to_floats(argument: str, values: pd.Series | pd.DataFrame) -> FloatArray:
    """Return a copy of `values` as floats, with NaN for missing values. `argument` names them in errors."""
    try:
        return np.array(values.to_numpy(dtype=float, na_value=np.nan))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{argument} must hold only numbers: {error}.") from None


def read_nobs(nobs: Any) -> int:
    """Validate `nobs`, an integer of at least 2. An integral float is accepted."""
    if isinstance(nobs, float) and nobs.is_integer():
        nobs = int(nobs)
    return check_count("nobs", nobs, 2)


def _read_symmetric_matrix(moments: pd.DataFrame) -> FloatArray:
    """Validate `moments` and return it as a symmetric array. One triangle may be NaN, as in a published table."""
    matrix = convert_to_floats("moments", moments)
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    missing_variances = moments.index[np.isnan(matrix.diagonal())]
    if len(missing_variances):
        raise ValueError(
            f"moments has no variance for {format_name_list(missing_variances)}. A correlation matrix needs ones on "
            "its diagonal, and no constant column."
        )
    nonfinite_entries = np.argwhere(~np.isfinite(matrix))
    if len(nonfinite_entries):
        raise ValueError(f"moments has no finite value for {format_name_list(moments.index[nonfinite_entries[0]])}.")
    negative_variances = moments.index[matrix.diagonal() < 0]
    if len(negative_variances):
        raise ValueError(
            f"{_INVALID_MOMENTS_PREFIX}: the variance of {format_name_list(negative_variances)} is negative."
        )
    std_devs = np.sqrt(matrix.diagonal())
    asymmetric_entries = np.argwhere(np.abs(matrix - matrix.T) > _CORRELATION_TOLERANCE * np.outer(std_devs, std_devs))
    if len(asymmetric_entries):
        pair = format_name_list(moments.index[asymmetric_entries[0]])
        raise ValueError(
            f"{_INVALID_MOMENTS_PREFIX}: they are not symmetric, as in the entries for {pair}. A triangle that "
            "is left out must be NaN."
        )
    return (matrix + matrix.T) / 2


def _factor_covariance(covariance: FloatArray, names: list[str], nobs: int, epsilon: float) -> FloatArray:
    """Return A, of shape (rank, len(names)), with ``A'A = (nobs - 1) * covariance``.

    An eigendecomposition is used because, unlike a Cholesky decomposition, it distinguishes a singular matrix from an
    indefinite one. `epsilon` is the machine epsilon of the matrix's original dtype.
    """
    std_devs = np.sqrt(covariance.diagonal())
    scales = np.where(std_devs > 0, std_devs, 1.0)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    rank_tolerance = _RANK_TOLERANCE_FACTOR * epsilon * eigenvalues[-1]
    if eigenvalues[0] < -max(rank_tolerance, _NEGATIVE_EIGENVALUE_TOLERANCE):
        loadings = np.abs(eigenvectors[:, 0])
        dependent_names = [names[j] for j in np.argsort(-loadings) if loadings[j] > loadings.max() / 4]
        raise ValueError(
            f"{_INVALID_MOMENTS_PREFIX}: they are not positive semidefinite, so that a combination of "
            f"{format_name_list(dependent_names)} would have a negative variance. Pairwise deletion, as df.cov() "
            "does with missing values, mixed sources and rounding can all cause that. Compute the matrix "
            "from one set of complete rows."
        )
    is_positive = eigenvalues > rank_tolerance
    rank = np.count_nonzero(is_positive)
    if rank >= nobs:
        raise ValueError(
            f"{_INVALID_MOMENTS_PREFIX}: they have rank {rank:,}, which takes at least {rank + 1:,} rows, but "
            f"nobs is {nobs:,}."
        )
    return np.sqrt((nobs - 1) * eigenvalues[is_positive, None]) * eigenvectors.T[is_positive] * std_devs


def _read_means(means: Any, names: list[str]) -> FloatArray:
    """Return the entries `names` of `means`, a Series or mapping, as finite floats."""
    if not isinstance(means, pd.Series | Mapping):
        raise TypeError(f"means must be a Series or a dict by name, as df.mean() gives; got {get_type_name(means)}.")
    by_name = {str(name): value for name, value in means.items()}
    values = pd.to_numeric(pd.Series([by_name.get(name) for name in names]), errors="coerce")
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    if missing_names := [name for name, value in zip(names, numbers, strict=True) if not np.isfinite(value)]:
        raise ValueError(f"means has no finite number for {format_name_list(missing_names)}.")
    return numbers
