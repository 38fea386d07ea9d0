"""Evaluation of a formula on one partition of a Dask frame at a time.

As in patsy, a factor is a column or an expression in the formula. A meta is a value with a factor's type and shape
but no rows, as in Dask.

`RowwiseExpression` checks that each row's value of an expression is independent of the other rows. The code can call
any function, so the check is empirical: a row must have the same value in several subsets of the rows. It runs on
synthetic rows before any data are read, and again on each partition.

`PartitionReader` evaluates the factors and drops the unusable rows. It checks nothing that depends on how the rows
are partitioned: a partition may be empty, lack a level, or have a column that is entirely missing.

`scan_partition` and `merge_scans` are the schema scan, which finds each factor's type and, if categorical, its levels.
"""

import math
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd

from selective._checks import format_name_list
from selective._data.arguments import check_positive
from selective._data.coding import warn_duplicate_levels
from selective._data.columns import (
    CategoricalValues,
    as_categorical_values,
    as_numbers,
    check_factor_values,
    describe_non_numeric,
)
from selective._data.conversion import is_dask
from selective._data.formula.expression import (
    Expression,
    ExpressionValue,
    evaluate_factor,
    find_used_variables,
    is_close,
)
from selective._data.formula.terms import ExpressionFactor, Factor, ValuesByFactor, format_factor_label
from selective._data.formula.values import find_missing_rows, take_rows
from selective._data.tables import Table, as_table, check_finite
from selective._linalg.arrays import BoolArray, FloatArray, IndexArray

_SYNTHETIC_ROW_COUNT = 62
# With fewer rows, a column cannot be distinguished from a constant array in the expression.
_MIN_ROWWISE_CHECK_ROWS = 8
_MAX_ROWWISE_CHECK_ROWS = 500  # the size of the largest subset that is evaluated
# Each level adds a column to the design, and both a row and a column to its triangular QR factor.
_MAX_LEVELS = 20_000
# Two sums of the same numbers agree to well within this relative tolerance.
_CHECKSUM_RTOL = 1e-10


class RowwiseExpression:
    """The stateless expression `code`, with the variables of `scope` that it uses. It can be sent to workers."""

    def __init__(self, code: ExpressionFactor, scope: Mapping[str, Any]) -> None:
        self.code = code
        self._variables = find_used_variables(code, scope)
        for name, variable in self._variables.items():
            if is_dask(variable):
                raise ValueError(f"The formula's {name!r} must be made a column of the Dask frame.")
        if re.search(r"\.index\b", code.source):
            raise ValueError(f"{code.label!r} uses the index, which may restart in each partition.")
        if "relevel(" in code.source:
            raise ValueError(
                f"{code.label!r} needs all levels in every partition. With a Dask frame, write "
                "C(name, Treatment(level))."
            )

    def __getstate__(self) -> dict[str, Any]:
        return {"code": self.code, "variables": cloudpickle.dumps(self._variables)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.code = state["code"]
        self._variables = cloudpickle.loads(state["variables"])

    def evaluate(self, table: Table) -> ExpressionValue:
        """Return the value on `table`. Raise ValueError if a row's value depends on the other rows."""
        return self._get_checked_value(self._build_expression(table), table)

    def try_evaluate(self, synthetic_table: Table) -> ExpressionValue | None:
        """Return the value on `synthetic_table`, or None if its values are invalid for the expression.

        Raise ValueError if a row's value depends on the other rows.
        """
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # warnings would be about the synthetic values
            try:
                expression = self._build_expression(synthetic_table)
            except ValueError:
                return None
            return self._get_checked_value(expression, synthetic_table)

    def _build_expression(self, table: Table) -> Expression:
        return Expression(self.code, self._variables, table, rows=None)

    def _get_checked_value(self, expression: Expression, table: Table) -> ExpressionValue:
        if len(table) >= _MIN_ROWWISE_CHECK_ROWS and not self._is_rowwise(expression, table):
            raise ValueError(
                f"A row's value of {self.code.label!r} depends on the other rows, which a "
                "partition does not have. Compute what it needs with Dask first, and write that "
                "into the formula: a mean, breaks, a spline's knots and both its bounds, or a map "
                "from levels to numbers. poly needs raw=True."
            )
        return expression.value

    def _is_rowwise(self, expression: Expression, table: Table) -> bool:
        """Return whether `expression`, evaluated on `table`, gives the same values on subsets of the rows."""
        state = expression.transform_state
        if state.statistics:
            return False
        if not (state.may_depend_on_other_rows or state.transforms or state.has_external_rows):
            return True
        names = self.code.columns
        for rows in _iter_row_subsets(table, names, expression.find_missing_inputs()):
            try:
                subset_value = self._build_expression(_extract_rows(table, names, rows)).value
            except ValueError:
                return False
            if not is_close(take_rows(expression.value, rows), subset_value):
                return False
        return True


def _extract_rows(table: Table, names: Sequence[str], rows: IndexArray) -> Table:
    """Return `rows` of the columns `names` of `table`, without unused categories, as a partition could have them."""
    columns = {}
    for name in names:
        column = table.get_raw_column(name).iloc[rows]
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        columns[name] = (column.cat.remove_unused_categories() if is_categorical else column).array
    return as_table(pd.DataFrame(columns, index=table.index[rows]), "data")


def _iter_row_subsets(table: Table, names: Sequence[str], missing_mask: BoolArray) -> Iterator[IndexArray]:
    """Yield the row indices of the subsets of `table` on which an expression of the columns `names` is checked.

    They are a random sample, up to three pairs of complete rows, a pair with one row from `missing_mask`, and each
    numeric column's maximum and minimum.
    """
    sample_size = min(len(missing_mask) // 2, _MAX_ROWWISE_CHECK_ROWS)
    shuffled = np.random.default_rng(0).choice(len(missing_mask), sample_size, replace=False)
    yield shuffled
    complete_rows = shuffled[~missing_mask[shuffled]]
    for start in range(0, min(len(complete_rows) - 1, 6), 2):
        yield complete_rows[start : start + 2]
    if len(complete_rows) == 0:
        return
    if missing_mask.any():
        yield np.array([np.flatnonzero(missing_mask)[-1], complete_rows[0]])
    # Winsorizing changes only the extreme rows.
    for column in map(table.get_column, names):
        if column.dtype.kind in "iuf":
            yield np.array([column.argmax(), column.argmin()])


def make_synthetic_table(meta: Table, names: Sequence[str]) -> Table:
    """Return random columns `names`, with ties and missing values, of the dtypes of the empty table `meta`."""
    rng = np.random.default_rng(0)
    columns = {name: _make_synthetic_column(meta.get_raw_column(name).dtype, rng) for name in names}
    return as_table(pd.DataFrame(columns, index=range(_SYNTHETIC_ROW_COUNT)), "data")


def _make_synthetic_column(dtype: Any, rng: np.random.Generator) -> pd.Series:
    numbers = pd.Series(rng.choice(rng.uniform(1, 99, _SYNTHETIC_ROW_COUNT // 2), _SYNTHETIC_ROW_COUNT))
    if dtype.kind == "b":
        return numbers > 50
    if dtype.kind in "iu":
        return numbers.astype(int)
    numbers = numbers.mask(numbers.index % 9 == 4)
    if dtype.kind == "f":
        return numbers
    if dtype.kind in "mM":
        durations = pd.to_timedelta(numbers, unit="D")
        return durations if dtype.kind == "m" else pd.Timestamp(2000, 1, 1) + durations
    levels = list("abcdef")
    if isinstance(dtype, pd.CategoricalDtype) and len(dtype.categories) > 1:
        codes = (numbers.fillna(0) % len(dtype.categories)).astype(int)
        return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype))
    texts = numbers.map(lambda number: levels[int(number) % len(levels)], na_action="ignore")
    return texts.astype("category") if isinstance(dtype, pd.CategoricalDtype) else texts


def make_changed_data_error() -> ValueError:
    """Return the error for data that differ between two passes."""
    return ValueError(
        "The data have changed since the model first read them. Build the model again; if the "
        "frame is random or its files are being written, persist or copy it first."
    )


class PartitionTotals(NamedTuple):
    """The row counts and sums of one or more partitions."""

    row_count: int
    dropped_count: int  # of rows with missing values
    zero_weight_count: int
    missing_counts: Counter[str]  # by factor
    weight_sum: float  # over the used rows
    log_weight_sum: float  # the sum of the weights' logarithms
    checksum: float  # the sum of the response's absolute values

    @classmethod
    def from_partitions(cls, partition_totals: Sequence[PartitionTotals]) -> PartitionTotals:
        """Sum `partition_totals` field by field."""
        return cls(
            row_count=sum(totals.row_count for totals in partition_totals),
            dropped_count=sum(totals.dropped_count for totals in partition_totals),
            zero_weight_count=sum(totals.zero_weight_count for totals in partition_totals),
            missing_counts=sum((totals.missing_counts for totals in partition_totals), Counter()),
            weight_sum=sum(totals.weight_sum for totals in partition_totals),
            log_weight_sum=sum(totals.log_weight_sum for totals in partition_totals),
            checksum=sum(totals.checksum for totals in partition_totals),
        )

    def check_same_data(self, other: PartitionTotals) -> None:
        """Raise ValueError if `other`, from another pass, has different counts or a different checksum."""
        has_same_counts = (self.row_count, self.missing_counts) == (other.row_count, other.missing_counts)
        if not (has_same_counts and math.isclose(self.checksum, other.checksum, rel_tol=_CHECKSUM_RTOL)):
            raise make_changed_data_error()


class PartitionRows(NamedTuple):
    """The used rows of a partition: those with no missing value and a nonzero weight."""

    table: Table  # the whole partition
    row_indexer: BoolArray | slice  # the used rows of `table`
    values: ValuesByFactor
    y: FloatArray
    offset: FloatArray | float
    weights: FloatArray | None
    totals: PartitionTotals

    def get_column(self, name: str) -> pd.Series:
        """Return the used rows of the column `name`."""
        return self.table.get_column(name).iloc[self.row_indexer]


@dataclass(frozen=True)
class PartitionReader:
    """Reads a model's response, factors, offsets and weights from a partition. It is sent to every worker."""

    response: Factor
    factors: Sequence[Factor]
    offsets: Sequence[Factor]
    expressions: Mapping[ExpressionFactor, RowwiseExpression]
    numeric_factors: frozenset[Factor]  # those that the frame's dtypes show to be numeric
    missing: str  # "drop" or "raise"
    weights_argument: str  # the name of the argument that gave weights, if any
    weights_column: str | None
    mean_weight: float = 1.0  # the divisor that normalizes sampling weights

    def read_rows(self, frame: pd.DataFrame) -> PartitionRows:
        """Evaluate the factors on the partition `frame`, and drop the rows with missing values or zero weight."""
        table = as_table(frame, "data")
        values = {factor: self._evaluate_factor(factor, table) for factor in self.factors}
        y = self._evaluate_numeric(self.response, table)
        offsets = {factor: self._evaluate_numeric(factor, table) for factor in self.offsets}

        missing_masks = {
            format_factor_label(factor): find_missing_rows(value) for factor, value in {**values, **offsets}.items()
        }
        missing_masks[format_factor_label(self.response)] = np.isnan(y)
        missing_masks = {name: mask for name, mask in missing_masks.items() if mask.any()}
        if missing_masks and self.missing == "raise":
            raise ValueError(
                f"There are missing values in {format_name_list(missing_masks)}. Fill them in, or pass "
                "missing='drop' to leave those rows out."
            )
        is_complete = ~np.logical_or.reduce([np.zeros(len(table), dtype=bool), *missing_masks.values()])

        is_used = is_complete
        weights = None
        if self.weights_column is not None:
            all_weights = self._evaluate_numeric(self.weights_column, table)
            is_used = is_complete & (all_weights != 0)
            weights = check_positive(self.weights_argument, all_weights[is_used]) / self.mean_weight
        used_count = int(np.count_nonzero(is_used))
        complete_count = int(np.count_nonzero(is_complete))
        totals = PartitionTotals(
            row_count=len(table),
            dropped_count=len(table) - complete_count,
            zero_weight_count=complete_count - used_count,
            missing_counts=Counter({name: np.count_nonzero(mask) for name, mask in missing_masks.items()}),
            weight_sum=float(used_count if weights is None else weights.sum()),
            log_weight_sum=0.0 if weights is None else float(np.log(weights).sum()),
            checksum=float(np.abs(y[is_used]).sum()),
        )

        row_indexer = slice(None) if is_used.all() else is_used
        for factor, numbers in {self.response: y, **offsets}.items():
            check_finite(numbers[row_indexer, None], [format_factor_label(factor)])
        return PartitionRows(
            table=table,
            row_indexer=row_indexer,
            values={factor: value[row_indexer] for factor, value in values.items()},
            y=y[row_indexer],
            offset=sum((numbers[row_indexer] for numbers in offsets.values()), 0.0),
            weights=weights,
            totals=totals,
        )

    def _evaluate_factor(self, factor: Factor, table: Table) -> FloatArray | CategoricalValues:
        if len(table) == 0:
            return np.empty(0)
        name = format_factor_label(factor)
        value = evaluate_factor(factor, table, self.expressions)
        if not isinstance(value, pd.Series):
            return value
        numbers = as_numbers(name, value)
        if numbers is not None:
            return numbers
        if factor in self.numeric_factors:
            raise TypeError(f"{name!r} is numeric in the frame's types, but here it {_describe_non_numeric(value)}")
        return as_categorical_values(value)

    def _evaluate_numeric(self, factor: Factor, table: Table) -> FloatArray:
        value = self._evaluate_factor(factor, table)
        if isinstance(value, CategoricalValues):
            description = _describe_non_numeric(pd.Series(value.values))
            raise TypeError(f"{format_factor_label(factor)!r} must be numeric, but it {description}")
        if value.size != len(table):
            raise TypeError(f"{format_factor_label(factor)!r} must be one numeric column.")
        return value.ravel()


def _describe_non_numeric(column: pd.Series) -> str:
    return describe_non_numeric(np.asarray(column.dropna().astype(object)))


class FactorSchema(NamedTuple):
    """The type and levels of one factor, in the partitions scanned so far."""

    meta: FloatArray | CategoricalValues  # without rows
    level_counts: Counter[Any]  # of the rows with each level
    partition_index: int  # of the first partition with a used row
    level_orders: list[list[Any] | None]  # the distinct orders that partitions gave the levels


class SchemaScan(NamedTuple):
    """The result of scanning one or more partitions. `schemas` is empty if they have no used row."""

    schemas: dict[Factor, FactorSchema]
    totals: PartitionTotals


def scan_partition(reader: PartitionReader, frame: pd.DataFrame, partition_index: int) -> SchemaScan:
    """Return the schema of each of `reader.factors` in the partition `frame`."""
    rows = reader.read_rows(frame)
    schemas = {}
    if len(rows.y):
        for factor, value in rows.values.items():
            counts = _count_levels(factor, value) if isinstance(value, CategoricalValues) else Counter()
            meta = value[np.empty(0, dtype=int)]
            schemas[factor] = FactorSchema(meta, counts, partition_index, level_orders=[getattr(value, "order", None)])
    return SchemaScan(schemas=schemas, totals=rows.totals)


def merge_scans(scans: Sequence[SchemaScan]) -> SchemaScan:
    """Merge `scans`. Raise TypeError if a factor's type differs between them."""
    schemas: dict[Factor, FactorSchema] = {}
    for scan in scans:
        for factor, schema in scan.schemas.items():
            previous = schemas.get(factor)
            schemas[factor] = schema if previous is None else _merge_schemas(factor, previous, schema)
    return SchemaScan(schemas=schemas, totals=PartitionTotals.from_partitions([scan.totals for scan in scans]))


def build_factor_metas(scan: SchemaScan) -> ValuesByFactor:
    """Return the values from which each factor of `scan` is encoded, as it would be for an in-memory frame.

    A numeric factor gets a zero-row array, and a categorical factor gets one row for each level.
    """
    metas: ValuesByFactor = {}
    for factor, schema in scan.schemas.items():
        meta = schema.meta
        if not isinstance(meta, CategoricalValues):
            metas[factor] = meta
            continue
        label = format_factor_label(factor)
        uniques = np.fromiter(schema.level_counts, dtype=object)
        is_declared = isinstance(factor, ExpressionFactor) and factor.source.startswith(("C(", "factor("))
        if meta.order is None and not is_declared:
            check_factor_values(label, uniques, np.fromiter(schema.level_counts.values(), dtype=int))
        if meta.order is None and any(isinstance(level, float) for level in uniques):
            # A partition that has only whole numbers gave them as integers.
            uniques[:] = [float(value) if isinstance(value, int) else value for value in uniques]
        order = _find_common_order(schema.level_orders)
        labels = CategoricalValues(uniques, order=order, levels=meta.levels, contrast=meta.contrast)
        warn_duplicate_levels(label, labels.get_levels(), schema.level_counts)
        metas[factor] = labels
    return metas


def _count_levels(factor: Factor, labels: CategoricalValues) -> Counter[Any]:
    try:
        counts = Counter(labels.values.tolist())
    except TypeError:
        raise ValueError(f"{format_factor_label(factor)!r} holds lists or other containers.") from None
    return _check_level_count(factor, counts)


def _check_level_count(factor: Factor, counts: Counter[Any]) -> Counter[Any]:
    if len(counts) > _MAX_LEVELS:
        raise ValueError(
            f"{format_factor_label(factor)!r} has over {_MAX_LEVELS:,} different values that are not numbers, "
            f"such as {next(iter(counts))!r}, which is too many for a factor. Convert it to "
            "numbers, or leave it out."
        )
    return counts


def _merge_schemas(factor: Factor, first: FactorSchema, second: FactorSchema) -> FactorSchema:
    if _describe_schema(first) != _describe_schema(second):
        raise TypeError(
            f"{format_factor_label(factor)!r} holds {_describe_schema(first)} in partition {first.partition_index}, "
            f"but {_describe_schema(second)} in partition {second.partition_index}. Give it one type."
        )
    orders = [*first.level_orders, *(order for order in second.level_orders if order not in first.level_orders)]
    counts = _check_level_count(factor, first.level_counts + second.level_counts)
    return first._replace(level_counts=counts, level_orders=orders)


def _find_common_order(orders: list[list[Any] | None]) -> list[Any] | None:
    """Return the longest of `orders` if all the others are subsequences of it; else None."""
    explicit_orders = [order for order in orders if order is not None]
    if len(explicit_orders) < len(orders):
        return None
    longest = max(explicit_orders, key=len)
    for order in explicit_orders:
        level_set = set(order)
        if order != [level for level in longest if level in level_set]:
            return None
    return longest


def _describe_schema(schema: FactorSchema) -> str:
    if isinstance(schema.meta, CategoricalValues):
        is_text = any(isinstance(level, str) for level in schema.level_counts)
        return "text" if is_text else "categories that are not text"
    shape = schema.meta.shape
    return "numbers" if len(shape) == 1 else f"{shape[1]} columns of numbers"
