"""The response of a model, with its survival times, strata and offset, for training data and for new data.

`RawResponse` holds the columns as the user gave them, and `Outcome` the numeric arrays that a family makes of them.

Times are numbers or timedeltas, and timedeltas are converted to days. A stratum of a Cox model is a combination of the
values of one or more columns. Its *code* is its index from 0, stored as a float so that NaN can mark a missing value.
The offset is the sum of the `offset` argument and of every ``offset()`` in the formula.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from selective._checks import check_length, check_number, format_name_list
from selective._data.columns import (
    CategoricalValues,
    as_numbers,
    convert_arrow_dictionary,
    make_non_numeric_error,
    read_response,
)
from selective._data.conversion import as_series, convert_labelled
from selective._data.formula.expression import Evaluable, Expression
from selective._data.tables import (
    PredictionData,
    RowMapping,
    Table,
    align_numeric_vector,
    align_vector,
    check_finite,
    resolve_vector,
)
from selective._design.rows import OutcomeArrays
from selective._linalg.arrays import Array, BoolArray, FloatArray
from selective._warnings import DataWarning, warn

# The name of a column, or an expression in the formula's strata().
type StratumSource = str | Expression


class Stratification(NamedTuple):
    """The definition of a model's strata, which assigns new data to them."""

    sources: Sequence[StratumSource]  # empty if the user passed values, which new data then need too
    levels: list[tuple[Any, ...]]  # each stratum's values

    def encode_new_data(self, new_data: PredictionData, strata: Any, training_codes: FloatArray) -> FloatArray:
        """Return the stratum code of each row of `new_data`, which must occur in `training_codes`.

        `strata` is the user's argument for the new rows, or None.
        """
        stratum_codes, levels = _factorize_columns(self._read_new_columns(new_data, strata))
        code_by_level = {self.levels[code]: code for code in np.unique(training_codes).astype(int).tolist()}
        unknown_levels = [level[0] if len(level) == 1 else level for level in levels if level not in code_by_level]
        if unknown_levels:
            raise ValueError(
                f"The model has no rows in the stratum {format_name_list(unknown_levels)}, and so no baseline "
                "hazard for it."
            )
        is_observed = ~np.isnan(stratum_codes)
        recoded = np.array([code_by_level[level] for level in levels], dtype=float)
        stratum_codes[is_observed] = recoded[stratum_codes[is_observed].astype(int)]
        return stratum_codes

    def _read_new_columns(self, new_data: PredictionData, strata: Any) -> list[Any]:
        if strata is not None:
            if self.sources:
                raise ValueError("The model's strata are columns, so put them in exog.")
            if np.ndim(strata) == 0:
                return [pd.Series([strata] * new_data.rows.total_count)]
            return [align_vector("strata", strata, new_data.rows)]
        if not self.sources:
            raise ValueError("The model was fitted with strata, so pass strata= for the new rows.")
        table = new_data.table
        if table is None:
            raise TypeError("The model's strata are columns, so new data must be a DataFrame.")
        return [
            table.get_column(source) if isinstance(source, str) else source.evaluate(table) for source in self.sources
        ]


def read_strata(
    strata: Any, formula_strata: Sequence[StratumSource], table: Table | None, rows: RowMapping
) -> tuple[FloatArray, Stratification] | tuple[None, None]:
    """Return the stratum codes of the subset's rows and their definition, from `strata` or `formula_strata`."""
    if strata is not None and formula_strata:
        raise ValueError("strata= cannot go with strata() in the formula.")
    if strata is None and not formula_strata:
        return None, None
    arguments = formula_strata or [strata]
    columns = [
        argument.value if isinstance(argument, Expression) else resolve_vector("strata", argument, table, rows)
        for argument in arguments
    ]
    stratum_codes, levels = _factorize_columns(columns)
    sources = [argument for argument in arguments if isinstance(argument, str | Expression)]
    return stratum_codes, Stratification(sources=sources, levels=levels)


def _factorize_columns(columns: list[Any]) -> tuple[FloatArray, list[tuple[Any, ...]]]:
    """Return a code for each row's combination of `columns` (NaN if any is missing), and each code's values."""
    factorized = [pd.factorize(_convert_to_series(column)) for column in columns]
    codes = np.array([column_codes for column_codes, _ in factorized])
    is_observed = codes.min(axis=0) >= 0
    combined_codes = np.zeros(np.count_nonzero(is_observed), dtype=np.int64)
    for column_codes, uniques in factorized:
        combined_codes = pd.factorize(combined_codes * len(uniques) + column_codes[is_observed])[0]

    stratum_codes = np.full(len(is_observed), np.nan)
    stratum_codes[is_observed] = combined_codes
    first_rows = np.flatnonzero(is_observed)[np.unique(combined_codes, return_index=True)[1]]
    values = [uniques[column_codes[first_rows]].tolist() for column_codes, uniques in factorized]
    return stratum_codes, list(zip(*values, strict=True))


def _convert_to_series(value: pd.Series | Array | CategoricalValues) -> pd.Series:
    if isinstance(value, CategoricalValues):
        return pd.Series(value.values)
    if isinstance(value, np.ndarray):
        if value.size != len(value):
            raise TypeError("Each argument of strata() must be one column.")
        return pd.Series(value.ravel())
    return convert_arrow_dictionary(value)


class SurvivalArguments(NamedTuple):
    """The user's arguments for a survival response. Each is a vector, a column's name, or None."""

    status: Any
    entry: Any
    strata: Any


class RawResponse(NamedTuple):
    """The columns of a response, before a family converts them. Any of them may be `CategoricalValues`."""

    name: str
    values: Any
    status: Any = None  # with survival times, which of them are events
    failures: Any = None  # with R's cbind, beside the successes
    entry: Any = None  # with survival times, when each row enters the risk set
    strata: FloatArray | None = None  # each row's stratum code
    stratification: Stratification | None = None
    status_name: str = ""
    # With a subset, returns the status on all rows, which can distinguish 0/1 from 1/2 coding. Otherwise returns None.
    get_full_status: Callable[[], Any] = lambda: None
    # The formula's column or expression for each of the fields above that it has.
    sources: Mapping[str, str | Expression] = {}


class ResponseSpec(NamedTuple):
    """The definition of a model's response and weights, which reads them from new data."""

    name: str
    sources: Mapping[str, str | Expression]  # by the field of `RawResponse`, or the name of the weights' argument
    event_label: str
    error_message: str  # why new data cannot supply them; empty if they can

    @classmethod
    def from_response(cls, response: RawResponse, event_label: str, arguments: Mapping[str, Any]) -> ResponseSpec:
        """Return the definition of `response`. `arguments` has the model's per-row arguments by name."""
        sources = dict(response.sources or {"values": response.name})
        message = ""
        for name, argument in arguments.items():
            if argument is not None and not isinstance(argument, str):
                message = f"Its {name} came as values. Fit it with a formula, and pass a column's name as {name}."
            elif argument is not None and name not in ("strata", "offset"):
                sources[name] = argument
        return cls(response.name, sources, event_label, message)


@dataclass(kw_only=True)
class Outcome(OutcomeArrays):
    """A response's arrays, with NaN for missing values, and its labels."""

    name: str
    event_label: str = ""  # the value that counts as an event
    is_in_days: bool = False  # whether the times came as timedeltas
    stratification: Stratification | None = None

    def get_missing_masks(self) -> dict[str, BoolArray]:
        """Return the masks of missing rows for the response, the strata and the offset, by name."""
        missing_masks = {self.name: np.isnan(self.y)}
        for values in (self.events, self.entry):
            if values is not None:
                missing_masks[self.name] |= np.isnan(values)
        if self.strata is not None:
            missing_masks["the strata"] = np.isnan(self.strata)
        if self.offset is not None:
            missing_masks["the offset"] = np.isnan(self.offset)
        return missing_masks

    def take_rows(self, rows: Array | None) -> Self:
        """Return a copy on `rows` (a mask, indices, or None for all). Raises ValueError for infinite values there."""
        subset = super().take_rows(rows)
        for name, values in ((self.name, subset.y), ("entry", subset.entry), ("the offset", subset.offset)):
            if values is not None and not np.isfinite(values).all():
                check_finite(values[:, None], [name])
        return subset


def read_numeric_response(name: str, values: Any) -> FloatArray:
    """Convert `values`, a column of the response `name`, to floats."""
    if isinstance(values, CategoricalValues):
        raise make_non_numeric_error(name, values.values[~values.get_missing_mask()], is_categorical=True)
    if isinstance(values, np.ndarray) and values.dtype == float:
        return values
    return read_response(name, as_series(values))


def make_response_error(outcome: Outcome, reason: str) -> ValueError:
    """Return the error for an `outcome` that its family cannot fit. `reason` completes "The response y ..."."""
    return ValueError(f"The response {outcome.name!r} {reason}.")


def is_duration(values: Any) -> bool:
    """Return whether the column `values` holds timedeltas."""
    return _has_dtype(values, "m", ("timedelta", "timedelta64"))


def read_times(name: str, values: Any) -> FloatArray:
    """Convert the times `values` of the column `name` to floats, in days if they are timedeltas."""
    if _has_dtype(values, "M", ("date", "datetime", "datetime64")):
        raise TypeError(
            f"{name!r} holds dates, but a time must be measured from an origin. Subtract that, as "
            "in Surv(end - diagnosis, event)."
        )
    if not is_duration(values):
        return read_numeric_response(name, values)
    days = pd.to_timedelta(as_series(values)) / pd.Timedelta(days=1)
    return days.to_numpy(dtype=float, na_value=np.nan)


def _has_dtype(values: Any, dtype_kind: str, inferred_types: tuple[str, ...]) -> bool:
    """Return whether `values` has the NumPy `dtype_kind`, or pandas infers one of `inferred_types` for it."""
    if isinstance(values, CategoricalValues):
        return False
    column = as_series(values)
    return column.dtype.kind == dtype_kind or pd.api.types.infer_dtype(column) in inferred_types


class OffsetSpec(NamedTuple):
    """The definition of a model's offset, which computes it for new data."""

    expressions: Sequence[Evaluable]
    column: str | None = None  # if the argument was a column's name
    needs_values: bool = False  # whether the argument was values, which the user has to pass again

    @property
    def uses_columns(self) -> bool:
        """Whether any component of the offset is computed from the columns of new data."""
        return bool(self.expressions) or self.column is not None

    def evaluate_new_data(self, new_data: PredictionData, offset: Any) -> FloatArray | float:
        """Return the offset of each row of `new_data`, or a scalar for all of them.

        `offset` replaces the model's `offset` argument, or the formula's offsets if the model had no such argument.
        """
        has_argument = self.needs_values or self.column is not None
        if offset is not None and not has_argument:
            if not self.expressions:
                raise ValueError("The model was fitted without an offset, so predict takes none.")
            return _read_new_offset(offset, new_data)

        total: FloatArray | float = 0.0
        if offset is not None:
            total = _read_new_offset(offset, new_data)
        elif self.needs_values or (self.uses_columns and new_data.table is None):
            raise ValueError("The model was fitted with an offset, so pass offset= for the new rows.")
        elif self.column is not None and new_data.table is not None:
            total = _convert_offset(new_data.table.get_column(self.column))
        for expression in self.expressions:
            if new_data.table is None:
                raise TypeError("The formula has an offset, so new data must be a DataFrame.")
            total = total + _convert_offset(expression.evaluate(new_data.table))
        return total


def read_offset(
    offset: Any, expressions: list[Expression], table: Table | None, rows: RowMapping
) -> tuple[FloatArray | None, OffsetSpec]:
    """Return the sum of `offset` and `expressions` on the subset's rows (None without either), and its definition."""
    components = [expression.value for expression in expressions]
    if offset is not None:
        components.append(resolve_vector("offset", offset, table, rows))
    total = None
    if components:
        total = np.sum([_convert_offset(component) for component in components], axis=0)
    if isinstance(offset, str):
        return total, OffsetSpec(expressions=expressions, column=offset)
    return total, OffsetSpec(expressions=expressions, needs_values=offset is not None)


def _read_new_offset(offset: Any, new_data: PredictionData) -> FloatArray | float:
    if isinstance(offset, str) and new_data.table is not None:
        return _convert_offset(new_data.table.get_column(offset))
    if np.ndim(convert_labelled(offset, "offset")) == 0:
        return check_number("offset", offset)
    return align_numeric_vector("offset", offset, new_data.rows)


def _convert_offset(value: Any) -> FloatArray:
    numbers = as_numbers("offset", value) if isinstance(value, pd.Series) else None
    if numbers is None:
        raise TypeError("An offset must be one column of numbers.")
    return numbers


def read_prediction_times(times: Any, is_in_days: bool, max_time: float) -> pd.Series:
    """Return the user's `times` as numbers, indexed by themselves, and warn if any exceeds the follow-up `max_time`.

    `is_in_days` says whether the model's times came as timedeltas.
    """
    check_length("times", times)
    labels = as_series([times] if np.ndim(times) == 0 else times)
    if is_duration(labels) and not is_in_days:
        raise TypeError("The model's times are numbers, so times must be numbers in the same unit.")
    numbers = read_times("times", labels)
    if np.isnan(numbers).any():
        raise ValueError("times has missing values.")
    if (numbers > max_time).any():
        warn(
            f"Nobody was followed beyond {max_time:g}{' days' if is_in_days else ''}. After that "
            "the curves only repeat their last value.",
            DataWarning,
        )
    return pd.Series(numbers, pd.Index(labels))
