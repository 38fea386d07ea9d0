"""Reading one column as numbers or as a categorical factor, with checks for import errors.

Normalization removes those artifacts of Stata, SPSS and SAS files whose meaning is certain. These programs have no
missing string, and store a blank instead. SAS's text arrives as bytes, Stata's missing values can arrive as objects,
and pandas decodes the zeros of a SAS transport file wrongly. `DataQualityChecker` warns of the artifacts that only
the user can judge.

Parse diagnostics detect a file that was read with the wrong options, from a column's values or from the column
names. The main risk is text: one stray "?" turns a numeric column into strings, which would become a factor with a
level for each value, and give plausible but meaningless results. The ``describe_*`` and ``suggest_*`` functions
return part of an error message, or "" if nothing looks wrong.
"""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from selective._checks import format_name_list
from selective._data.conversion import convert_arrow_array
from selective._linalg.arrays import Array, BoolArray, FloatArray, IndexArray

# The value that pandas decodes from a zero in IBM's floating-point format: about 5.4e-79.
_SAS_ZERO = 2.0**-260
# Results of pandas' infer_dtype for which each value is normalized separately.
_MIXED_TYPES = ("bytes", "mixed", "mixed-integer")
# Matches source code that has a blank string or a bytes literal, or decodes bytes.
_RAW_TEXT_PATTERN = re.compile(r"""(?<!\\)(['"])\s*\1|\bb['"]|\bdecode\b""")

# A number as a spreadsheet may show it: with quotes, a bound, a currency, separators or a percent.
_NUMBER_PATTERN = re.compile(
    r"""[\s'"=(<>~]* [-+\u2212\u2013]? \s* [$\u00a3\u00a5\u20ac]? \s* [-\u2212]?
        [.,]? \d [\d\s.,'\u2019_]* ([eEdD][-+\u2212]?\d+)?
        \s* [%$\u00a3\u00a5\u20ac*-]? [\s'")]*""",
    re.VERBOSE,
)
# "5 mg" and "10 mg" are levels of a factor, but a dozen or more such values are measurements.
_QUANTITY_PATTERN = re.compile(r"\s*[-+]?\d[\d.,]*\s*[^\W\d][^\s\d]{0,7}\d?\s*")
_MAX_LEVELS_WITH_UNITS = 11
# "<=20", "20-50", "3+", "(20, 50)" and the like name ranges of a number.
_RANGE_PATTERN = re.compile(
    r"""\s* ([<>\u2264\u2265] | under | over | below | above | (less|more)\ than | up\ to) \D* \d.*
        | .*\d \s* (\+ | (or|and)\ (more|less|fewer|over|under|above|below|older)) \s*
        | .*\d \s* (-|\u2013|to) \s* \D? \d.*
        | \( .*\d,\ .* \)""",
    re.VERBOSE | re.IGNORECASE,
)
_MAX_RANGE_LEVELS = 25  # more distinct values than this are measurements, even if some look like ranges
# Beside ranges there may be a few whole numbers, as in "0", "1", "2" and ">2".
_MAX_NUMBERS_AMONG_RANGES = 6
_DATE_PATTERN = re.compile(
    r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)"
    r"|\d\d?[- ][A-Za-z]{3}[- ]\d{2,4})([ T]\d\d?:\d\d.*)?\s*"
)
_TEMPORAL_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period)
# Text is an identifier if more than this fraction of its values differ, unless they are only a few.
_MAX_DISTINCT_FRACTION = 0.8
_MAX_UNCHECKED_LEVELS = 4
# Matches a column name that looks like a data value.
_DATA_VALUE_PATTERN = re.compile(r"-?[\d.,]+|True|False")

_NUMERIC_TYPES = (Real, Decimal, np.bool_)
_FLOAT64_BYTES = 8


def normalize_column(column: pd.Series) -> pd.Series:
    """Return `column` with SAS's zeros restored, bytes decoded and blanks missing; the same object if unchanged."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _normalize_categorical(column)
    if dtype.kind == "f":
        is_zero = column.to_numpy(dtype=float, na_value=np.nan) == _SAS_ZERO
        return column.mask(is_zero, 0.0) if is_zero.any() else column
    if dtype.kind not in "OUS":
        return column
    inferred_type = "bytes" if dtype.kind == "S" else pd.api.types.infer_dtype(column)
    if inferred_type in _MIXED_TYPES:
        values = np.fromiter(map(_normalize_value, column), dtype=object)
        return pd.Series(values, column.index, dtype=object, name=column.name)
    if inferred_type != "string":
        return column
    blanks = [text for text in column.unique() if is_blank(text)]
    return column.mask(column.isin(blanks)) if blanks else column


def restore_sas_zeros(numbers: FloatArray) -> FloatArray:
    """Return `numbers` with the zeros of a SAS transport file restored; the same object if there are none."""
    is_zero = numbers == _SAS_ZERO
    return np.where(is_zero, 0.0, numbers) if is_zero.any() else numbers


def is_blank(value: Any) -> bool:
    """Return whether `value` is a string or bytes that is empty or all white space."""
    return isinstance(value, str | bytes) and not value.strip()


def needs_raw_columns(source: str) -> bool:
    """Return whether the expression `source` expects unnormalized columns, as ``g == ""`` does."""
    return _RAW_TEXT_PATTERN.search(source) is not None


def _normalize_categorical(column: pd.Series) -> pd.Series:
    """Normalize the categories of `column`, merging any that become equal and dropping any that become missing."""
    raw_levels = column.cat.categories.tolist()
    normalized_levels = [_normalize_value(level) for level in raw_levels]
    if all(after is before for before, after in zip(raw_levels, normalized_levels, strict=True)):
        return column
    level_codes, levels = pd.factorize(np.fromiter(normalized_levels, dtype=object))
    # A missing value has the code -1, which selects the appended entry.
    codes = np.append(level_codes, -1)[column.cat.codes]
    factor = pd.Categorical.from_codes(codes, levels, ordered=column.cat.ordered)
    return pd.Series(factor, column.index, name=column.name)


def _normalize_value(value: Any) -> Any:
    if is_blank(value) or type(value).__name__ == "StataMissingValue":
        return None
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return value.decode("latin-1")
    if isinstance(value, float) and value == _SAS_ZERO:
        return 0.0
    return value


def describe_invalid_factor(values: Array, counts: IndexArray | None = None) -> str:
    """Return why the non-numeric `values`, none of them missing, are probably not a factor; otherwise "".

    `counts` has the number of rows that each of `values` represents, by default 1.
    """
    try:
        distinct = pd.unique(values)
        set(distinct)  # fails for what cannot be hashed
    except TypeError:
        return "holds lists or other containers, not single values."
    temporal_count = sum(map(_is_temporal, distinct))
    if temporal_count > len(distinct) / 2:
        return "holds dates or times. Convert it to a number, such as days since a start."
    if reason := _describe_numeric_text(values, counts):
        return reason
    row_count = len(values) if counts is None else int(counts.sum())
    if len(distinct) > max(_MAX_DISTINCT_FRACTION * row_count, _MAX_UNCHECKED_LEVELS):
        return (
            f"is text with {len(distinct):,} different values in {row_count:,} rows, like an "
            "identifier, so nearly every row would get a dummy of its own."
        )
    return ""


def describe_non_numeric(values: Array) -> str:
    """Describe the `values`, none of them missing, of a column that should be numeric but is not."""
    examples = format_name_list(dict.fromkeys(map(str, values[:5])))
    return _describe_numeric_text(values) or f"holds text or categories, such as {examples}."


def _is_temporal(value: object) -> bool:
    if isinstance(value, str):
        return bool(_DATE_PATTERN.fullmatch(value))
    return isinstance(value, _TEMPORAL_TYPES)


def _describe_numeric_text(values: Array, frequencies: IndexArray | None = None) -> str:
    """Return a diagnosis if most distinct `values`, or most rows, are text that looks like numbers; otherwise "".

    `frequencies` has the number of rows that each of `values` represents, by default 1.
    """
    if len(values) == 0:
        return ""
    row_texts = pd.Index([str(value) for value in values], dtype=object)
    rows_by_value = pd.Series(1 if frequencies is None else frequencies, row_texts)
    counts = rows_by_value.groupby(level=0, sort=False).sum()
    texts = counts.index
    is_number_like = np.array([bool(_NUMBER_PATTERN.fullmatch(text)) for text in texts])
    if _has_range_labels(texts, texts[is_number_like]):
        return ""
    numeric_row_count = counts[is_number_like].sum()
    numeric_text_count = is_number_like.sum()
    quantity_count = sum(bool(_QUANTITY_PATTERN.fullmatch(text)) for text in texts)
    if quantity_count > _MAX_LEVELS_WITH_UNITS:
        numeric_text_count += quantity_count
    if numeric_text_count <= len(texts) / 2 and numeric_row_count <= counts.sum() / 2:
        return ""

    # The best examples are those that kept the column from being read as numbers.
    unparsable = texts[np.isnan(pd.to_numeric(texts, errors="coerce").to_numpy())]
    invalid_texts = [*texts[~is_number_like], *unparsable]
    examples = list(dict.fromkeys(invalid_texts or texts))[:3]
    return (
        f"is text that is mostly numbers, with values such as {format_name_list(examples)}. "
        "Read the file with the right decimal=, thousands= or na_values=, or convert the column "
        "with pandas.to_numeric."
    )


def _has_range_labels(texts: pd.Index, number_like: pd.Index) -> bool:
    """Return whether the distinct `texts` label ranges, as opposed to measurements censored at a limit.

    `number_like` is the subset of `texts` that look like numbers.
    """
    if len(texts) > _MAX_RANGE_LEVELS or not any(_RANGE_PATTERN.fullmatch(text) for text in texts):
        return False
    plain_numbers = [text for text in number_like if not _RANGE_PATTERN.fullmatch(text)]
    return len(plain_numbers) <= _MAX_NUMBERS_AMONG_RANGES and all(text.strip().isdigit() for text in plain_numbers)


def suggest_read_options(columns: Sequence[str]) -> str:
    """Return a sentence on the ``read_csv`` options to change, if the names `columns` show a parse error."""
    if not columns:
        return ""
    for separator in (";", "\t", "|", ","):
        if len(columns) <= 2 and any(name.count(separator) > 1 for name in columns):
            decimal = " (often with decimal=',')" if separator == ";" else ""
            return f" The file seems to need sep={separator!r}{decimal} in read_csv."
    if columns[0].lower().startswith("sep="):
        return " The first line names the separator: pass it as sep=, with skiprows=1."
    unnamed_count = sum(name.startswith("Unnamed: ") for name in columns)
    if unnamed_count >= len(columns) / 2:
        return " Is there a title above the header? Skip it with skiprows= in read_csv."
    if len(columns) == 1:
        return " With one column only, check sep= and skiprows= (for a title) in read_csv."
    if any(name != name.strip() for name in columns):
        return " Some names have spaces around them; remove those with df.rename(columns=str.strip)."
    if all(_DATA_VALUE_PATTERN.fullmatch(name) for name in columns):
        return " The names look like data: check header= and skiprows= in read_csv."
    return ""


@dataclass
class CategoricalValues:
    """The values of a categorical factor, with None for a missing value, and the coding that the user requested."""

    values: Array  # shape (row_count,), of dtype object
    order: list[Any] | None = None  # the order of the levels; unobserved ones are dropped
    levels: list[Any] | None = None  # exactly these levels, observed or not; overrides `order`
    contrast: Any = None  # anything that patsy accepts as a contrast

    def __getitem__(self, rows: IndexArray | BoolArray | slice) -> CategoricalValues:
        return replace(self, values=self.values[rows])

    def __len__(self) -> int:
        return len(self.values)

    def get_missing_mask(self) -> BoolArray:
        """Return the mask of the missing rows."""
        return np.asarray(pd.isna(self.values))

    def get_levels(self) -> list[Any]:
        """Return the levels, of which the first is the usual reference."""
        if self.levels is not None:
            return self.levels
        observed = set(self.values.tolist())
        if self.order is not None:
            return [level for level in self.order if level in observed]
        try:
            return sorted(observed)
        except TypeError:
            # Levels of different types cannot be compared.
            return sorted(observed, key=lambda level: (type(level).__name__, str(level)))


def convert_arrow_dictionary(column: pd.Series) -> pd.Series:
    """Return an Arrow dictionary `column` as a pandas categorical, and any other column unchanged."""
    arrow_type = getattr(column.dtype, "pyarrow_dtype", None)
    if not hasattr(arrow_type, "index_type"):  # only dictionary types have one
        return column
    categorical = convert_arrow_array(column.array.__arrow_array__())
    return categorical.set_axis(column.index).rename(column.name)


def get_dtype_epsilon(dtype: Any) -> float:
    """Return the machine epsilon of `dtype` if it is a float narrower than float64, and otherwise 0."""
    is_float = getattr(dtype, "kind", "") == "f"
    if is_float and getattr(dtype, "itemsize", _FLOAT64_BYTES) < _FLOAT64_BYTES:
        return float(np.finfo(f"f{dtype.itemsize}").eps)
    return 0.0


def as_categorical_values(column: pd.Series) -> CategoricalValues:
    """Return `column`, of any dtype, as a categorical factor."""
    column = convert_arrow_dictionary(column)
    values = np.array(column.astype(object), dtype=object)
    values[np.asarray(column.isna())] = None
    if isinstance(column.dtype, pd.CategoricalDtype):
        return CategoricalValues(values=values, order=column.cat.categories.tolist())
    # A missing value turns integers into floats, which should not rename the levels.
    observed = (value for value in values if value is not None)
    if all(isinstance(value, float) and value.is_integer() for value in observed):
        values[:] = [None if value is None else int(value) for value in values]
    return CategoricalValues(values=values)


def as_numbers(name: str, column: pd.Series) -> FloatArray | None:
    """Return `column` as floats, with NaN where it is missing, or None if it is not numeric. `name` is for errors."""
    if isinstance(convert_arrow_dictionary(column).dtype, pd.CategoricalDtype):
        return None
    if column.dtype.kind == "c":
        raise TypeError(f"Column {name!r} holds complex numbers; only real ones can be used.")
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    is_observed = ~np.asarray(column.isna())
    values = np.asarray(column.astype(object))[is_observed]
    for value in values:
        # NumPy registers its time differences as integers.
        if not isinstance(value, _NUMERIC_TYPES) or isinstance(value, np.timedelta64):
            return None
    numbers = np.full(len(column), np.nan)
    try:
        numbers[is_observed] = values.astype(float)
    except OverflowError:
        raise ValueError(f"Column {name!r} has numbers too large for a float.") from None
    return numbers


def read_predictor(name: str, column: pd.Series) -> FloatArray | CategoricalValues:
    """Return the predictor `column` as floats or as a factor; raise ValueError, with `name`, if it looks misparsed."""
    numbers = as_numbers(name, column)
    if numbers is not None:
        return numbers
    categorical = as_categorical_values(column)
    if categorical.order is None:  # otherwise the user declared it categorical
        check_factor_values(name, categorical.values[~categorical.get_missing_mask()])
    return categorical


def check_factor_values(name: str, values: Array, counts: IndexArray | None = None) -> None:
    """Raise ValueError if the `values` of column `name` are probably not a factor. `counts` has their frequencies."""
    if reason := describe_invalid_factor(values, counts):
        quoted = name if name.isidentifier() else f"`{name}`"
        raise ValueError(
            f"Column {name!r} {reason} To leave it out, write - {quoted} in the formula. "
            f"If it is meant as a factor, write C({quoted}) or use .astype('category')."
        )


def read_response(name: str, column: pd.Series) -> FloatArray:
    """Return the response `column` as floats; raise TypeError, with `name`, if it is not numeric."""
    numbers = as_numbers(name, column)
    if numbers is not None:
        return numbers
    values = np.asarray(column.dropna().astype(object))
    raise make_non_numeric_error(name, values, isinstance(convert_arrow_dictionary(column).dtype, pd.CategoricalDtype))


def make_non_numeric_error(name: str, values: Array, is_categorical: bool) -> TypeError:
    """Return the error for the non-numeric response `name`, given its non-missing `values`."""
    levels = sorted({str(value): value for value in values}.values(), key=str)
    prefix = f"The response {name!r} must be numeric, but it"
    if len(levels) == 2:
        return TypeError(
            f"{prefix} has the two labels {format_name_list(levels)}. For logistic regression, pass family='binomial'."
        )
    if not is_categorical and describe_invalid_factor(values):
        return TypeError(f"{prefix} {describe_non_numeric(values)}")
    return TypeError(
        f"{prefix} holds text or categories, such as {format_name_list(levels[:5])}. To compare one with "
        "the others, name it, as in I(y == 'a') ~ ., with family='binomial'. To model them all, "
        "pass statsmodels' mnlogit or OrderedModel to from_results. If they are numbers, "
        "convert them with pandas.to_numeric."
    )
