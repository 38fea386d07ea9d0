"""Dtypes, missing values and operators for the values inside a formula's expression.

A value may be a scalar, a Series, a DataFrame, an array, or `CategoricalValues` for a declared categorical factor.
Its *kind* is NumPy's letter: "b" for bools, "i" for integers, "f" for floats, and "O" for all else. A column's
*native dtype* is a NumPy or pandas dtype of the kind that the user gave it.

Imputed and masked missing values
---------------------------------
``z.fillna(0)`` and ``np.fmax(z, 0)`` *impute* the missing values of z: their result there is intended, and the row
stays in the fit. ``z.between(1, 2)`` and ``np.digitize(z, bins)`` *mask* them: they group a missing value with some
observed ones, and the row must count as missing.

The result's dtype usually distinguishes the two. A function that imputes returns the kind that it was given, and one
that masks does not. `Interpreter` handles the exceptions to this rule.

Operators
---------
The ``apply_*`` functions never mask a missing value. Arithmetic is in float64, since small integers overflow and bools
add as "or". Comparisons and logic use the native dtypes. Logic is three-valued, as in R: ``NA & False`` is False, and
``NA & True`` is missing.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from selective._data.columns import CategoricalValues, as_numbers, convert_arrow_dictionary, get_dtype_epsilon
from selective._linalg.arrays import BoolArray, IndexArray
from selective._warnings import DataWarning, warn

type DtypeKind = Literal["b", "i", "f", "O"]

# Every integer below this in magnitude is exact in float64.
EXACT_INTEGER_LIMIT = 2**53
_INT64_LIMIT = 2.0**63
_KIND_PROMOTION_ORDER = ("b", "i", "f", "O")
_KIND_BY_DTYPE: dict[str, DtypeKind] = {"b": "b", "i": "i", "u": "i", "f": "f"}
_KIND_BY_INFERRED_TYPE = {"boolean": "b", "integer": "i"}  # by the result of pandas' infer_dtype
# pandas' dtypes for the kinds that cannot hold a missing value in NumPy.
_NULLABLE_DTYPES = {"b": "boolean", "i": "Int64"}

# The libraries whose functions follow the dtype rule for missing values.
_KNOWN_LIBRARIES = ("builtins", "math", "numpy", "pandas", "patsy", "scipy", "selective")
_DETECTION_FUNCTIONS = ("isna", "isnull", "notna", "notnull", "isnan", "isfinite", "is_na")
_IMPUTATION_FUNCTIONS = ("fillna", "nan_to_num", "ffill", "bfill")
# These handle missing values explicitly, so they mask none, whatever dtype they return.
MISSING_AWARE_FUNCTIONS = frozenset(_DETECTION_FUNCTIONS + _IMPUTATION_FUNCTIONS)


def get_dtype_kind(value: Any) -> DtypeKind:
    """Return the kind of `value`. That of a DataFrame is the widest among its columns."""
    if isinstance(value, pd.DataFrame):
        kinds = [get_dtype_kind(column) for _, column in value.items()]
        return max(kinds, key=_KIND_PROMOTION_ORDER.index) if kinds else "O"
    if type(value) is bool:
        return "b"
    if type(value) is int:
        return "i"
    dtype = getattr(value, "dtype", None)
    return _KIND_BY_DTYPE.get(getattr(dtype, "kind", ""), "O")


def as_native_dtype(name: str, column: pd.Series) -> pd.Series:
    """Return a copy of `column`, with any library's bools, integers and floats in NumPy's or pandas' dtypes.

    `name` is for error messages.
    """
    column = convert_arrow_dictionary(column)
    numbers = as_numbers(name, column)
    if numbers is None:
        return column.copy()
    kind = column.dtype.kind
    if kind == "O":
        kind = _KIND_BY_INFERRED_TYPE.get(pd.api.types.infer_dtype(column), "f")
    has_missing = np.isnan(numbers).any()
    if kind == "b":
        return column.astype("boolean" if has_missing else bool).copy()
    if kind in ("i", "u") and not (np.abs(numbers) >= _INT64_LIMIT).any():
        return column.astype("Int64" if has_missing else np.int64).copy()
    dtype = np.float32 if get_dtype_epsilon(column.dtype) else float
    return pd.Series(numbers.astype(dtype), column.index, name=column.name)


def as_floats(value: Any) -> Any:
    """Return a numeric `value` in float64, with NaN where it is missing, and any other value unchanged."""
    if isinstance(value, pd.Series):
        numbers = as_numbers(str(value.name), value)
        return value if numbers is None else pd.Series(numbers, value.index, name=value.name)
    if isinstance(value, np.ndarray | np.generic | pd.DataFrame) and get_dtype_kind(value) != "O":
        return value.astype(float)
    return value


def unwrap_to_series(value: Any, index: pd.Index) -> Any:
    """Return `value` as a Series of labels on `index` if it is `CategoricalValues`, and otherwise unchanged."""
    return pd.Series(value.values, index) if isinstance(value, CategoricalValues) else value


def unwrap_to_array(value: Any) -> Any:
    """Return `value` as an array of labels if it is `CategoricalValues`, and otherwise unchanged."""
    return value.values if isinstance(value, CategoricalValues) else value


def find_missing_rows(value: Any) -> BoolArray:
    """Return the mask of the rows of `value` (a vector, a matrix or a factor) that have a missing entry."""
    missing_mask = np.asarray(pd.isna(unwrap_to_array(value)))
    axes_within_row = tuple(range(1, missing_mask.ndim))
    return np.asarray(missing_mask.any(axis=axes_within_row))


def find_incomplete_rows(values: Iterable[Any], row_count: int) -> BoolArray:
    """Return the mask, of length `row_count`, of the rows that are missing in at least one of `values`."""
    missing_mask = np.zeros(row_count, dtype=bool)
    for value in values:
        missing_mask |= find_missing_rows(value)
    return missing_mask


def set_missing(value: Any, missing_mask: BoolArray, index: pd.Index) -> Any:
    """Return `value` with the rows in `missing_mask` set to missing, in a nullable dtype. `index` labels a vector."""
    if not missing_mask.any():
        return value
    if isinstance(value, CategoricalValues):
        return replace(value, values=np.where(missing_mask, np.array(None), value.values))
    if isinstance(value, pd.DataFrame):
        return value.apply(set_missing, args=(missing_mask, index))
    if np.ndim(value) > 1:
        matrix = np.array(value, dtype=float)
        matrix[missing_mask] = np.nan
        return matrix
    column = value if isinstance(value, pd.Series) else pd.Series(value, index)
    dtype = _NULLABLE_DTYPES.get(get_dtype_kind(column), column.dtype)
    return column.astype(dtype).mask(missing_mask)


def take_rows(value: Any, rows: IndexArray | BoolArray) -> Any:
    """Return `value` on `rows`, which are indices or a mask."""
    return value.iloc[rows] if isinstance(value, pd.Series | pd.DataFrame) else value[rows]


def expand_rows(value: Any, row_mask: BoolArray, index: pd.Index) -> Any:
    """Expand `value`, computed on the rows in `row_mask`, to all rows of `index`; the other rows are missing."""
    if row_mask.all():
        return value
    if not row_mask.any():
        return pd.Series(np.nan, index)
    # Each absent row starts as a copy of a neighbour, which works for a value of any type.
    source_indices = np.maximum(row_mask.cumsum() - 1, 0)
    expanded = take_rows(value, source_indices)
    if hasattr(expanded, "index"):
        expanded = expanded.set_axis(index)
    return set_missing(expanded, ~row_mask, index)


class Operand(NamedTuple):
    """The metadata of a value with one entry for each row, used to find the missing values that a result masks."""

    missing_mask: BoolArray  # shape (row_count,)
    kind: DtypeKind | None  # None if no result can count as an imputation, as when the function got filled-in values


def find_masked_missing(result: Any, operands: Sequence[Operand]) -> BoolArray:
    """Return the mask of the rows that are missing in any of `operands` whose kind `result` cannot impute."""
    imputable_kinds = _get_imputable_kinds(result)
    is_masked = np.zeros_like(operands[0].missing_mask)
    for operand in operands:
        if operand.kind not in imputable_kinds:
            is_masked = is_masked | operand.missing_mask
    return is_masked


def _get_imputable_kinds(result: Any) -> tuple[DtypeKind, ...]:
    """Return the kinds of operand whose missing values a function that returns `result` may have imputed."""
    kind = get_dtype_kind(result)
    if kind == "f":
        return ("b", "i", "f")
    if kind == "O":
        return ("O",)
    # NumPy's bools and integers cannot hold a missing value, so their having none proves nothing.
    if isinstance(getattr(result, "dtype", None), np.dtype):
        return ()
    return (kind,)


def is_user_function(function: Any) -> bool:
    """Return whether `function` is a callable from outside the libraries whose handling of missing values is known."""
    module = getattr(function, "__module__", None) or ""
    library = module.partition(".")[0]
    return callable(function) and library not in _KNOWN_LIBRARIES and not isinstance(function, np.ufunc)


def as_nullable(value: Any) -> Any:
    """Return a Series `value` with pandas' NA where it is missing, and any other value unchanged."""
    if not isinstance(value, pd.Series):
        return value
    if get_dtype_kind(value) == "O":
        return value.convert_dtypes()
    return as_floats(value).astype("Float64")


def apply_arithmetic(operation: Callable[..., Any], *operands: Any) -> Any:
    """Apply `operation` to `operands` in float64, but return integers for integer operands where that is exact.

    The result may be used as labels or indices, as in ``C(k + 1)`` or ``table[k + 1]``.
    """
    result = operation(*map(as_floats, operands))
    has_integer_operands = all(get_dtype_kind(operand) in ("b", "i") for operand in operands)
    if has_integer_operands and operation is not operator.truediv and get_dtype_kind(result) == "f":
        return _as_integers_if_exact(result)
    return result


def _as_integers_if_exact(floats: Any) -> Any:
    """Return `floats` in an integer dtype if that loses nothing, and otherwise unchanged."""
    values = np.asarray(floats)
    # Both tests are false for NaN.
    is_too_large = np.abs(values) >= EXACT_INTEGER_LIMIT
    is_fractional = values % 1 > 0
    if (is_too_large | is_fractional).any():
        return floats
    if not np.isnan(values).any():
        return floats.astype(np.int64)
    return floats.astype("Int64") if isinstance(floats, pd.Series) else floats


def apply_comparison(operation: Callable[..., Any], left: Any, right: Any, index: pd.Index) -> Any:
    """Apply the comparison `operation`, with a missing result wherever `left` or `right` is missing."""
    result = operation(left, right)
    if np.ndim(result) == 0:
        return result
    missing_mask = np.zeros(len(result), dtype=bool)
    for operand in (left, right):
        if np.shape(operand)[:1] == missing_mask.shape:
            missing_mask |= find_missing_rows(operand)
    return set_missing(result, missing_mask, index)


def apply_logical(operation: Callable[..., Any], left: Any, right: Any, index: pd.Index) -> Any:
    """Apply `operation`, "and" or "or", elementwise. If `left` and `right` are integers it is bitwise, as in Python."""
    if get_dtype_kind(left) == "i" and get_dtype_kind(right) == "i":
        # k & 1 is surely meant bit by bit, and on zeros and ones the two readings agree.
        both_columns = np.ndim(left) > 0 and np.ndim(right) > 0
        if both_columns and max(np.abs(left).max(), np.abs(right).max()) > 1:
            _warn_bitwise_operator()
        return operation(left, right)
    return operation(_as_condition(left, index), _as_condition(right, index))


def apply_not(value: Any, index: pd.Index) -> Any:
    """Return the elementwise logical negation of `value`."""
    if np.ndim(value) == 0:
        return not value
    return ~_as_condition(value, index)


def apply_invert(value: Any, index: pd.Index) -> Any:
    """Apply ``~`` to `value`: bitwise on integers, as in Python, and as "not" on anything else."""
    if get_dtype_kind(value) == "i":
        _warn_bitwise_operator()
        return ~value
    return apply_not(value, index)


def _as_condition(value: Any, index: pd.Index) -> Any:
    """Return `value` as bools. As in R, a number is true unless it is 0."""
    if np.ndim(value) == 0:
        return bool(value)
    if get_dtype_kind(value) == "b":
        return value
    numbers = as_floats(value)
    if get_dtype_kind(numbers) != "f":
        raise TypeError("a condition must hold bools or numbers, not text")
    return apply_comparison(operator.ne, numbers, 0, index)


def _warn_bitwise_operator() -> None:
    """Warn that a logical operator on integers has Python's bitwise meaning, not R's."""
    warn(
        "On integers, &, | and ~ work bit by bit, as in Python. For R's reading, compare first, "
        "as in a != 0 & b != 0, and negate with !.",
        DataWarning,
    )
