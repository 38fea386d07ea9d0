"""A formula on a Dask frame as a data source, compressed by a tall-skinny QR (TSQR) decomposition.

The frame is never collected in memory. Each partition's rows of ``sqrt(weights) * [1, X, y - offset]`` are reduced to
one triangular R factor per cross-validation fold, and the factors are merged in a tree. A row's fold is determined
from its own partition alone.

Each pass over the frame reads only the columns that it needs:

    schema scan   once, and only to find the levels of categorical predictors, or the mean of sampling weights
    group list    for each cross-validation with ``groups``
    compression   once for all fits without folds or ``cov_type``, and again for each fit with either

`Factor` is an expression in the formula, as in patsy; the triangular matrices are always called R factors.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from selective._checks import check_count, format_name_list
from selective._data.assembly import DatasetOptions, format_dropped_rows_messages, replace_declared_factors
from selective._data.coding import DesignSpec, Encoder, build_encoder
from selective._data.columns import get_dtype_epsilon
from selective._data.conversion import get_type_name, is_dask
from selective._data.dataset import Dataset, PartitionModel, RowStore, compute_column_precisions
from selective._data.folds import assign_random_folds
from selective._data.formula.parser import parse_formula
from selective._data.formula.terms import (
    ExpressionFactor,
    Factor,
    ValuesByFactor,
    collect_column_names,
    collect_factors,
    format_factor_label,
)
from selective._data.response import OffsetSpec
from selective._data.streaming.compression import (
    CompressedSource,
    DatasetMetadata,
    FoldOptions,
    RowCounts,
    build_compressed_dataset,
)
from selective._data.streaming.dask_frame import DaskFrame, reduce_partitions
from selective._data.streaming.partitions import (
    PartitionReader,
    PartitionRows,
    PartitionTotals,
    RowwiseExpression,
    build_factor_metas,
    make_synthetic_table,
    merge_scans,
    scan_partition,
)
from selective._data.tables import Table, as_table, check_finite
from selective._design.rows import RowVarianceEstimator
from selective._linalg.arrays import Array, FloatArray, IndexArray, iter_chunks
from selective._linalg.qr import TSQRFactor, compute_tsqr_factor, merge_tsqr_factors
from selective._memory import check_basis_size
from selective._warnings import DataWarning, warn

# Each fold has its own R factor, so memory grows with their number.
_MAX_FOLDS = 1_000
# Up to this many groups are enumerated and split evenly among the folds. More are hashed, which is then balanced too.
_MAX_ENUMERATED_GROUPS = 10_000
# The design is built in blocks of this many elements, since dummy columns can be much larger than their partition.
_MAX_BLOCK_SIZE = 2**20
# A wide design gets larger blocks, with this many rows per column, so that a block's R factor is smaller than it.
_MIN_ROWS_PER_COLUMN = 4
# A fold's R factors are merged whenever it has this many.
_MAX_PENDING_FACTORS = 8
_BOOL_COMPARISON_PATTERN = re.compile(r"_ [=!]= (True|False|TRUE|FALSE)\b")


class FoldAssigner(NamedTuple):
    """A function that gives each row of a partition its fold label, and the columns that it reads."""

    assign_folds: Callable[[PartitionRows, int], Any]  # takes a partition's rows and its index
    columns: list[str]


def _check_fold_options(fold_options: FoldOptions, meta: Table) -> None:
    """Validate `fold_options` against `meta`, the frame's empty table. Arrays cannot be aligned with partitions."""
    folds, groups, _ = fold_options
    if not pd.api.types.is_scalar(folds) or not (groups is None or isinstance(groups, str)):
        invalid_value = groups if pd.api.types.is_scalar(folds) else folds
        raise TypeError(
            "With a Dask frame, folds must be a number or a column's name, and groups a column's "
            f"name; got {get_type_name(invalid_value)}."
        )
    if not isinstance(folds, str):
        check_count("folds", folds, 2, _MAX_FOLDS)
    elif groups is not None:
        raise ValueError("With a Dask frame, name a column in folds or in groups, not in both.")
    for name in (folds, groups):
        if isinstance(name, str):
            meta.get_raw_column(name)


def _check_nonempty_folds(fold_options: FoldOptions, fold_count: int) -> None:
    """Raise ValueError if `fold_count`, the number of nonempty folds, is less than `fold_options` requires."""
    if isinstance(fold_options.folds, str):
        if fold_count < 2:
            raise ValueError("The labels in folds must name at least two folds.")
    elif fold_count < fold_options.folds:
        raise ValueError(
            f"Only {fold_count} of the {fold_options.folds} folds got any rows, since each partition is "
            "split separately. Use fewer folds, or name a column of fold labels."
        )


def _build_fold_assigner(fold_options: FoldOptions, frame: DaskFrame) -> FoldAssigner:
    """Return the `FoldAssigner` for `fold_options`. With `groups`, this reads that column of `frame`."""
    folds, groups, seed = fold_options
    if isinstance(folds, str):
        return FoldAssigner(assign_folds=partial(_read_label_column, "folds", folds), columns=[folds])
    if frame.is_shuffled:
        warn(
            "The Dask frame has been shuffled, merged or sorted, so its rows may come in another "
            "order each time, and the same seed then gives other folds. Name a column of fold "
            "labels in folds, or persist the frame.",
            DataWarning,
        )
    if groups is None:
        return FoldAssigner(assign_folds=partial(_assign_folds_randomly, folds, seed), columns=[])
    group_frame = frame.select_columns([groups])
    group_labels = reduce_partitions(group_frame, _list_partition_groups, _merge_group_lists, "Listing the groups")
    if len(group_labels) > _MAX_ENUMERATED_GROUPS:
        return FoldAssigner(assign_folds=partial(_assign_folds_by_hash, groups, folds, seed), columns=[groups])
    group_codes = np.arange(len(group_labels))
    group_folds = assign_random_folds(folds, len(group_labels), group_codes if group_labels else None, seed)
    fold_by_group = dict(zip(group_labels, group_folds.tolist(), strict=True))
    return FoldAssigner(assign_folds=partial(_assign_folds_by_lookup, groups, fold_by_group), columns=[groups])


def _read_label_column(argument: str, name: str, rows: PartitionRows, partition_index: int) -> pd.Series:
    labels = rows.get_column(name)
    if labels.isna().any():
        raise ValueError(f"The labels in {argument} have missing values; every row needs one.")
    return labels


def _assign_folds_randomly(fold_count: int, seed: int, rows: PartitionRows, partition_index: int) -> IndexArray:
    rng = np.random.default_rng([seed, partition_index])
    # With partitions of equal size, the offset continues the previous partition's round-robin assignment.
    row_count = len(rows.y)
    return rng.permutation((partition_index * row_count + np.arange(row_count)) % fold_count)


def _assign_folds_by_lookup(
    name: str, fold_by_group: dict[Any, int], rows: PartitionRows, partition_index: int
) -> IndexArray:
    codes, groups = pd.factorize(_read_label_column("groups", name, rows, partition_index))
    return np.array([fold_by_group[group] for group in groups])[codes]


def _assign_folds_by_hash(
    name: str, fold_count: int, seed: int, rows: PartitionRows, partition_index: int
) -> IndexArray:
    labels = _read_label_column("groups", name, rows, partition_index)
    # A missing value turns a partition's integers into floats, so all numbers are hashed as floats.
    is_numeric = labels.dtype.kind in "biuf"
    hashes = pd.util.hash_array(labels.to_numpy(dtype=float if is_numeric else object))
    salt = np.random.default_rng(seed).integers(2**63, dtype=np.uint64)
    return pd.util.hash_array(hashes ^ salt) % np.uint64(fold_count)


def _list_partition_groups(frame: pd.DataFrame, partition_index: int) -> list[Any]:
    """Return the distinct labels in the first column of `frame`, at most ``_MAX_ENUMERATED_GROUPS + 1``."""
    table = as_table(frame, "data")
    return table.get_column(table.columns[0]).dropna().unique()[: _MAX_ENUMERATED_GROUPS + 1].tolist()


def _merge_group_lists(lists: Sequence[list[Any]]) -> list[Any]:
    uniques = dict.fromkeys(group for groups in lists for group in groups)
    return list(uniques)[: _MAX_ENUMERATED_GROUPS + 1]


class FoldFactors(NamedTuple):
    """The R factors and row totals of one or more partitions."""

    r_factors: dict[Any, TSQRFactor]  # by the fold's label
    totals: PartitionTotals


@dataclass(frozen=True)
class PartitionCompressor:
    """Computes a partition's R factor of ``[1, X, y - offset]`` for each fold.

    With `variances`, the columns C U are appended for a sandwich covariance. C is the diagonal matrix of the rows'
    estimated variances, and U is a basis of the full model's columns.
    """

    reader: PartitionReader
    encoder: Encoder
    fold_assigner: FoldAssigner | None
    variances: RowVarianceEstimator | None

    def __call__(self, frame: pd.DataFrame, partition_index: int) -> FoldFactors:
        rows = self.reader.read_rows(frame)
        if len(rows.y) == 0:
            return FoldFactors(r_factors={}, totals=rows.totals)
        encoded_values = self.encoder.encode_values(rows.values)
        response = rows.y - rows.offset
        pending: dict[Any, list[TSQRFactor]] = defaultdict(list)
        for fold, block in self._iter_blocks(rows, partition_index):
            block_values = {factor: encoded[block] for factor, encoded in encoded_values.items()}
            values = self._build_block(block_values, response[block])
            weights = None if rows.weights is None else rows.weights[block]
            if self.variances is not None:
                values = np.hstack([values, self.variances.scale_basis(values, weights)])
            pending[fold].append(compute_tsqr_factor(values, weights))
            if len(pending[fold]) == _MAX_PENDING_FACTORS:
                pending[fold] = [merge_tsqr_factors(pending[fold])]
        return FoldFactors({fold: merge_tsqr_factors(parts) for fold, parts in pending.items()}, rows.totals)

    def _iter_blocks(self, rows: PartitionRows, partition_index: int) -> Iterator[tuple[Any, IndexArray | slice]]:
        """Yield a fold label and an indexer into `rows`, for each block of rows of one fold."""
        column_count = len(self.encoder.names) + 2
        block_size = max(_MAX_BLOCK_SIZE, _MIN_ROWS_PER_COLUMN * column_count**2)
        if self.fold_assigner is None:
            yield from ((0, block) for block in iter_chunks(len(rows.y), column_count, block_size))
            return
        codes, folds = pd.factorize(self.fold_assigner.assign_folds(rows, partition_index))
        _check_max_folds(len(folds))
        for code, fold in enumerate(folds.tolist()):
            fold_rows = np.flatnonzero(codes == code)
            yield from ((fold, fold_rows[block]) for block in iter_chunks(len(fold_rows), column_count, block_size))

    def _build_block(self, encoded_values: dict[Any, Array], response: FloatArray) -> FloatArray:
        """Return ``[X, response]``, of shape (row_count, column_count + 1), with X built from `encoded_values`."""
        values = np.empty((len(response), len(self.encoder.names) + 1), order="F")
        self.encoder.fill_matrix(values[:, :-1], encoded_values)
        check_finite(values[:, :-1], self.encoder.names)
        values[:, -1] = response
        return values


def _merge_fold_factors(parts: Sequence[FoldFactors]) -> FoldFactors:
    """Merge the R factors of `parts` fold by fold, and sum their totals."""
    by_fold = defaultdict(list)
    for part in parts:
        for fold, r_factor in part.r_factors.items():
            by_fold[fold].append(r_factor)
    _check_max_folds(len(by_fold))
    return FoldFactors(
        r_factors={fold: merge_tsqr_factors(r_factors) for fold, r_factors in by_fold.items()},
        totals=PartitionTotals.from_partitions([part.totals for part in parts]),
    )


def _check_max_folds(fold_count: int) -> None:
    if fold_count > _MAX_FOLDS:
        raise ValueError(
            f"The column in folds has over {_MAX_FOLDS:,} labels. To keep each label's rows in one "
            "fold, name it in groups."
        )


class DaskSource(CompressedSource):
    """The data of `formula` on the rows of the Dask `frame` where `subset` is true.

    `scope` has the caller's variables, for the formula's expressions. The formula's ``.`` excludes `reserved_columns`.
    """

    description = "a Dask frame"

    def __init__(
        self, formula: Any, frame: Any, subset: Any, scope: Mapping[str, Any], reserved_columns: Collection[str]
    ) -> None:
        if not isinstance(frame._meta, pd.DataFrame):
            raise TypeError(f"data must be a frame of pandas' partitions; got {get_type_name(frame)}.")
        if subset is not None and not (is_dask(subset) and subset.dtype.kind == "b"):
            raise TypeError("With a Dask frame, subset must be a lazy mask such as df['age'] > 50.")
        self.formula = formula
        self._frame = DaskFrame(frame, subset)
        self._meta = as_table(frame._meta, "data")
        parsed = self.parsed_formula = parse_formula(formula, self._meta, scope, reserved_columns)
        if not parsed.terms:
            raise ValueError("The formula leaves no predictors.")
        self._terms = replace_declared_factors(parsed.terms, parsed.implicit_columns, self._meta)

        all_factors = [*collect_factors(self._terms), *parsed.response, *parsed.offsets]
        expression_factors = [factor for factor in all_factors if isinstance(factor, ExpressionFactor)]
        self._expressions = {factor: RowwiseExpression(factor, scope) for factor in expression_factors}
        self._frame.used_columns += sorted(collect_column_names(*all_factors))
        self._scan_totals: PartitionTotals | None = None
        self._numeric_metas = self._infer_numeric_metas(all_factors)
        self._warn_bools_as_text(expression_factors)

    def set_options(self, dataset_options: DatasetOptions) -> None:
        # Only names are kept, since a Dask series would bring its whole frame into a pickle.
        offset = dataset_options.offset
        self._offset_column = offset if isinstance(offset, str) else None
        self._has_offset_values = is_dask(offset)
        self._dataset_options = dataset_options._replace(weights={}, offset=None)
        offsets: list[Factor] = list(self.parsed_formula.offsets)
        if offset is not None:
            offsets.append(self._register_column("offset", offset))
        weights_argument, weights = next(iter(dataset_options.weights.items()), ("", None))
        self._base_reader = PartitionReader(
            response=self.parsed_formula.response[0],
            factors=collect_factors(self._terms),
            offsets=offsets,
            expressions=self._expressions,
            numeric_factors=frozenset(self._numeric_metas),
            missing=dataset_options.missing,
            weights_argument=weights_argument,
            weights_column=None if weights is None else self._register_column(weights_argument, weights),
        )

    def check_fit_options(self, robust: bool, folds: FoldOptions | None) -> None:
        if folds is not None:
            _check_fold_options(folds, self._meta)

    def build_dataset(self, folds: FoldOptions | None = None, variances: RowVarianceEstimator | None = None) -> Dataset:
        reader, encoder = self._reader_and_encoder
        fold_assigner = None if folds is None else _build_fold_assigner(folds, self._frame)
        fold_columns = fold_assigner.columns if fold_assigner else []
        frame = self._frame.select_columns([*self._frame.used_columns, *fold_columns])
        compressor = PartitionCompressor(reader, encoder, fold_assigner, variances)
        r_factors, totals = reduce_partitions(frame, compressor, _merge_fold_factors, "Compressing partitions")
        if self._scan_totals is not None:
            self._scan_totals.check_same_data(totals)
        _check_rows_remain(totals)
        if folds is not None:
            _check_nonempty_folds(folds, len(r_factors))
        if variances is None:
            for message in format_dropped_rows_messages(totals.missing_counts, totals.dropped_count, totals.row_count):
                warn(message, DataWarning)
        return build_compressed_dataset(list(r_factors.values()), self._build_metadata(totals), variances)

    def _infer_numeric_metas(self, factors: Sequence[Factor]) -> ValuesByFactor:
        """Return a zero-row array for each of `factors` that the frame's dtypes show to be numeric.

        Expressions are evaluated on synthetic rows, which raises ValueError for one that depends on other rows.
        """
        used_columns = self._frame.used_columns
        numeric_columns = {name for name in used_columns if self._meta.get_raw_column(name).dtype.kind in "biuf"}
        metas: ValuesByFactor = {factor: np.empty(0) for factor in factors if factor in numeric_columns}
        for factor, expression in self._expressions.items():
            value = expression.try_evaluate(make_synthetic_table(self._meta, factor.columns))
            is_numeric = getattr(getattr(value, "dtype", None), "kind", "O") in "biuf"
            if is_numeric and numeric_columns.issuperset(factor.columns) and not np.all(pd.isna(value)):
                metas[factor] = np.empty((0, *np.asarray(value).shape[1:]))
        return metas

    def _register_column(self, argument: str, value: Any) -> str:
        """Add `value`, a column name or Dask series passed as `argument`, to the used columns. Return its name."""
        if isinstance(value, str):
            self._meta.get_raw_column(value)
            name = value
        elif is_dask(value) and value.ndim == 1:
            name = f"<{argument}>"
            self._frame.add_column(name, value)
        else:
            raise TypeError(
                f"With a Dask frame, {argument} must be a column's name or a Dask series; got {get_type_name(value)}."
            )
        self._frame.used_columns.append(name)
        return name

    def _warn_bools_as_text(self, expression_factors: Sequence[ExpressionFactor]) -> None:
        """Warn if `expression_factors` compare text with a bool. Dask converts bools with missing values to text."""
        comparisons = [factor for factor in expression_factors if _BOOL_COMPARISON_PATTERN.search(factor.source)]
        text_columns = [
            name
            for name in sorted(collect_column_names(*comparisons))
            if isinstance(self._meta.get_raw_column(name).dtype, pd.StringDtype)
        ]
        if text_columns:
            warn(
                f"The Dask frame holds {format_name_list(text_columns)} as text, which never equals True or False. "
                "Dask does that to bools with missing values. Compare with 'True', or convert with "
                ".astype('boolean') before making the Dask frame.",
                DataWarning,
            )

    @cached_property
    def _reader_and_encoder(self) -> tuple[PartitionReader, Encoder]:
        """The partition reader and the design's encoder. The first access runs the schema scan, if one is needed."""
        reader = self._base_reader
        has_sampling_weights = reader.weights_argument == "sampling_weights"
        metas = self._numeric_metas
        if has_sampling_weights or not metas.keys() >= set(reader.factors):
            frame = self._frame.select_columns(self._frame.used_columns)
            scan = reduce_partitions(frame, partial(scan_partition, reader), merge_scans, "Finding levels")
            totals = self._scan_totals = scan.totals
            _check_rows_remain(totals)
            metas = build_factor_metas(scan)
            if has_sampling_weights:
                used_count = totals.row_count - totals.dropped_count - totals.zero_weight_count
                reader = replace(reader, mean_weight=totals.weight_sum / used_count)
        encoder = build_encoder(self._terms, metas, 0, self._dataset_options)
        check_basis_size(len(encoder.names), 0)
        return reader, encoder

    def _build_metadata(self, totals: PartitionTotals) -> DatasetMetadata:
        reader, encoder = self._reader_and_encoder
        names = [factor for factor in reader.factors if isinstance(factor, str)]
        precisions: dict[Factor, float] = {
            name: get_dtype_epsilon(self._meta.get_raw_column(name).dtype) for name in names
        }
        return DatasetMetadata(
            response_name=format_factor_label(reader.response),
            design_spec=DesignSpec(expressions=self._expressions, encoder=encoder),
            coding=encoder,
            intercept=self._dataset_options.intercept,
            offset_spec=OffsetSpec(
                expressions=[self._expressions[factor] for factor in self.parsed_formula.offsets],
                column=self._offset_column,
                needs_values=self._has_offset_values,
            ),
            precision=compute_column_precisions(encoder.terms, precisions),
            rows=RowCounts(
                total_count=totals.row_count,
                dropped_count=totals.dropped_count,
                zero_weight_count=totals.zero_weight_count,
            ),
            row_store=_DaskRowStore(self._frame, reader),
            weights_argument=reader.weights_argument,
            log_weight_sum=totals.log_weight_sum,
        )


def _check_rows_remain(totals: PartitionTotals) -> None:
    if totals.row_count == 0:
        raise ValueError("There are no rows to fit: the data, or the subset, is empty.")
    if totals.dropped_count == totals.row_count:
        column_list = format_name_list(name for name, _ in totals.missing_counts.most_common())
        raise ValueError(f"No rows are left: each has a missing value. The columns with the most are {column_list}.")
    if totals.dropped_count + totals.zero_weight_count == totals.row_count:
        raise ValueError("The weights are all zero, so no row is left.")


class _DaskRowStore(RowStore):
    """Gives fitted values and residuals as lazy Dask series."""

    reason = "those of a Dask frame are never gathered"

    def __init__(self, frame: DaskFrame, reader: PartitionReader) -> None:
        self._frame = frame
        self._reader = reader

    def compute_fitted_values(self, predictor: PartitionModel) -> Any:
        return self._map_partitions(predictor, returns_residuals=False)

    def compute_residuals(self, predictor: PartitionModel) -> Any:
        return self._map_partitions(predictor, returns_residuals=True)

    def _map_partitions(self, predictor: PartitionModel, returns_residuals: bool) -> Any:
        frame = self._frame.select_columns(self._frame.used_columns)
        return frame.map_partitions(_PartitionEvaluator(self._reader, predictor, returns_residuals), meta=(None, float))


@dataclass(frozen=True)
class _PartitionEvaluator:
    """Computes the fitted values of `predictor` on a partition, or its residuals if `returns_residuals`."""

    reader: PartitionReader
    predictor: PartitionModel
    returns_residuals: bool

    def __call__(self, frame: pd.DataFrame) -> pd.Series:
        rows = self.reader.read_rows(frame)
        index = frame.index[rows.row_indexer]
        if len(index) == 0:
            return pd.Series(index=index, dtype=float)
        X = self.predictor.design_spec.encoder.build_columns(rows.values, self.predictor.columns, len(index))
        fitted = self.predictor.intercept + X @ self.predictor.slopes + rows.offset
        return pd.Series(rows.y - fitted if self.returns_residuals else fitted, index=index)
