"""Datasets that replace n observations of p predictors by about p + 2 compressed rows.

Least squares depends on the data only through the cross products of ``Z = sqrt(weights) * [1, X, y]``. So any R with
``R'R = Z'Z``, such as the triangular factor of Z's QR decomposition (`TSQRFactor`), can replace the rows.
Cross-validation needs one such R factor for each fold. A `CompressedSource` computes the factors without holding the
rows in memory, and `build_compressed_dataset` stacks them.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from selective._data.assembly import DatasetOptions
from selective._data.coding import Coding, DesignSpec
from selective._data.dataset import Dataset, RowStore
from selective._data.formula.parser import Formula
from selective._data.response import OffsetSpec, Outcome
from selective._data.streaming.partitions import make_changed_data_error
from selective._data.tables import RowMapping
from selective._design.rows import CompressedRows, RowVarianceEstimator
from selective._linalg.arrays import FloatArray, compute_row_norms
from selective._linalg.qr import TSQRFactor, merge_tsqr_factors
from selective._notes import Note

# The column norms from two passes over the same rows agree to well within this relative tolerance.
_COLUMN_NORM_RTOL = 1e-7


@dataclass(frozen=True, kw_only=True)
class RowCounts(RowMapping):
    """A `RowMapping` that has the numbers of excluded rows, but not their indices."""

    dropped_count: int = 0
    zero_weight_count: int = 0


class DatasetMetadata(NamedTuple):
    """The fields of a compressed `Dataset` that its R factors do not determine."""

    response_name: str
    design_spec: DesignSpec | None
    coding: Coding
    intercept: bool
    rows: RowCounts
    row_store: RowStore
    offset_spec: OffsetSpec = OffsetSpec(expressions=())
    precision: FloatArray | float = 0.0  # the machine epsilon of each column's original dtype
    weights_argument: str = ""  # "weights" or "sampling_weights", if there are any
    log_weight_sum: float = 0.0  # the sum of the weights' logarithms


def build_compressed_dataset(
    r_factors: Sequence[TSQRFactor], metadata: DatasetMetadata, variances: RowVarianceEstimator | None = None
) -> Dataset:
    """Stack `r_factors`, one for each fold, into a dataset with the layout `CompressedRows`.

    The dataset's X and y are whitened, and any offset has been subtracted from y. `variances` is given if the factors
    include its extra columns for a sandwich covariance.
    """
    names = metadata.coding.names
    log_weight_sum = metadata.log_weight_sum if metadata.weights_argument else None
    layout = CompressedRows(r_factors, len(names), log_weight_sum, variances)
    merged = merge_tsqr_factors(r_factors)
    has_offset = metadata.offset_spec.uses_columns or metadata.offset_spec.needs_values
    is_sampled = metadata.weights_argument == "sampling_weights"
    outcome = Outcome(
        name=metadata.response_name,
        y=layout.y,
        offset=np.zeros(len(layout.y)) if has_offset else None,
        sampling_weights=np.ones(len(layout.y)) if is_sampled else None,
        represented_count=merged.row_count,
    )
    return Dataset(
        outcome=outcome,
        X=layout.X,
        names=names,
        rows=metadata.rows,
        intercept=metadata.intercept,
        constant_columns={j: merged.origin[j] for j in range(len(names)) if not merged.R[:, j + 1].any()},
        offset_spec=metadata.offset_spec,
        precision=metadata.precision,
        coding=metadata.coding,
        design_spec=metadata.design_spec,
        row_store=metadata.row_store,
        layout=layout,
    )


def get_compressed_rows(dataset: Dataset) -> CompressedRows:
    """Return the layout of a `dataset` from `build_compressed_dataset`."""
    assert isinstance(dataset.layout, CompressedRows)
    return dataset.layout


def merge_folds(dataset: Dataset) -> Dataset:
    """Return the compressed `dataset` with its folds' R factors merged into one."""
    by_fold = get_compressed_rows(dataset)
    layout = CompressedRows([merge_tsqr_factors(by_fold.r_factors)], len(dataset.names), by_fold.log_weight_sum)
    outcome = replace(dataset.outcome.take_rows(np.arange(len(layout.y))), y=layout.y)
    return replace(dataset, outcome=outcome, X=layout.X, layout=layout)


def check_same_data(first: Dataset, second: Dataset) -> None:
    """Raise ValueError if the compressed datasets `first` and `second` differ in row count or column norms."""
    layouts = get_compressed_rows(first), get_compressed_rows(second)
    origin = layouts[0].r_factors[0].origin[: len(first.names) + 1]
    norms = [compute_row_norms(layout.shift_origin(origin).T) for layout in layouts]
    same_count = first.outcome.observation_count == second.outcome.observation_count
    if not (same_count and np.allclose(norms[0], norms[1], rtol=_COLUMN_NORM_RTOL, atol=0)):
        raise make_changed_data_error()


class FoldOptions(NamedTuple):
    """The arguments of ``fit_cv`` that assign rows to folds."""

    folds: Any
    groups: Any
    seed: int


class CompressedSource(ABC):
    """A source of R factors. It validates its arguments eagerly, and reads its data only in `build_dataset`."""

    description: str  # what the data are, for messages
    formula: str
    parsed_formula: Formula

    @abstractmethod
    def set_options(self, dataset_options: DatasetOptions) -> None:
        """Store `dataset_options`, or raise an error for those that this source does not support."""

    @abstractmethod
    def check_fit_options(self, robust: bool, folds: FoldOptions | None) -> None:
        """Raise an error if this source does not support `folds`, or a sandwich covariance if `robust`."""

    @abstractmethod
    def build_dataset(self, folds: FoldOptions | None = None, variances: RowVarianceEstimator | None = None) -> Dataset:
        """Compress the data, to one R factor per fold if `folds` is given.

        With `variances`, the factors include the extra columns that a sandwich covariance needs.
        """

    @property
    def notes(self) -> Sequence[Note]:
        """Notes on the data, for every summary."""
        return ()
