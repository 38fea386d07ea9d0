"""From a table to a model frame: evaluating the response and the factors, and selecting the rows.

A *factor* is a column or an expression, and a *term* is a product of factors. There are two stages:

1. `evaluate_response`, and `evaluate_formula` or `evaluate_columns`, compute values on all rows of the user's subset,
   with missing values still present. Their `table` is the user's table on those rows.
2. `build_model_frame` retains the rows that are complete and have a nonzero weight, like R's ``model.frame``.

A *plain* column is a factor that is a column of the table with a numeric NumPy dtype. Plain columns may be very many,
so they are converted as one block.
"""

import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from selective._checks import format_name_list
from selective._data.columns import (
    CategoricalValues,
    as_numbers,
    get_dtype_epsilon,
    read_predictor,
    read_response,
    restore_sas_zeros,
)
from selective._data.formula.expression import Expression
from selective._data.formula.parser import Formula
from selective._data.formula.terms import (
    ExpressionFactor,
    Factor,
    Term,
    ValuesByFactor,
    collect_factors,
    format_factor_label,
)
from selective._data.formula.values import find_missing_rows
from selective._data.response import (
    OffsetSpec,
    Outcome,
    RawResponse,
    StratumSource,
    SurvivalArguments,
    read_offset,
    read_strata,
)
from selective._data.tables import RowMapping, Table, align_numeric_vector, find_nonfinite_column_sums, resolve_vector
from selective._linalg.arrays import Array, BoolArray, FloatArray
from selective._warnings import DataWarning, warn

type Expressions = Mapping[ExpressionFactor, Expression]

# Dropping more than this fraction of the rows for missing values triggers a warning.
_MAX_DROPPED_FRACTION = 0.1
# The names that pandas and R give to a saved index when they read it back, including the empty name.
_SAVED_INDEX_PATTERN = re.compile(r"Unnamed: \d+(\.\d+)?|index|level_0|\.\.\.1|")
# With fewer rows than this, a real variable could be consecutive integers by chance.
_MIN_ROWS_FOR_INDEX_CHECK = 10


class DatasetOptions(NamedTuple):
    """The options by which a `Source` selects its rows and builds its columns."""

    missing: str  # "drop" or "raise"
    weights: Mapping[str, Any]  # the weight arguments that were given, by name
    offset: Any
    intercept: bool  # whether the columns are coded as for a model with a constant
    whole_terms: bool  # whether a term must span its part of the model with only its margins
    memory_factor: float  # the memory that a fit needs, as a multiple of the design's size


class FactorValues(NamedTuple):
    """The values of a model's factors, on the subset's rows."""

    numeric_names: list[str]  # the names of the plain columns
    numeric_block: FloatArray  # their values, of shape (row_count, len(numeric_names))
    other_values: ValuesByFactor  # the values of all other factors
    missing_masks: dict[str, BoolArray]  # by name, the rows on which a factor is missing
    undefined_counts: dict[str, int]  # by name, the number of those rows whose inputs are not missing
    boolean_factors: set[Factor]  # the factors that are bools, and so become one 0/1 column
    precisions: dict[Factor, float]  # the machine epsilon of columns with less precision than float64


class EvaluatedTerms(NamedTuple):
    """The right-hand side of a model, on the subset's rows."""

    terms: list[Term]
    implicit_columns: set[str]  # the columns that are in the model although the user did not name them
    expressions: Expressions  # for each factor that is not just a column
    factors: FactorValues
    offset: FloatArray | None  # the sum of all offsets
    offset_spec: OffsetSpec  # computes that sum for new data


def evaluate_response(
    formula: Formula, table: Table, rows: RowMapping, scope: Mapping[str, Any], survival: SurvivalArguments
) -> RawResponse:
    """Evaluate the left-hand side and the strata of `formula` on `table`, and attach the `survival` arguments.

    `scope` resolves the names that are not columns.
    """
    name = ", ".join(map(format_factor_label, formula.response))
    columns, sources = zip(
        *(_evaluate_response_column(each, table, rows, scope) for each in formula.response), strict=True
    )
    if formula.response_function and survival.status is not None:
        raise ValueError(f"status= cannot go with {formula.response_function}() in the formula.")
    if formula.response_function == "cbind":
        response = RawResponse(name=f"cbind({name})", values=columns[0], failures=columns[1])
    elif formula.response_function == "Surv":
        *entry, times, status = columns
        if entry and survival.entry is not None:
            raise ValueError("entry= cannot go with Surv(start, stop, event) in the formula.")
        response = RawResponse(
            name=f"Surv({name})",
            values=times,
            status=status,
            status_name=format_factor_label(formula.response[-1]),
            entry=entry[0] if entry else None,
        )
    else:
        response = RawResponse(name=name, values=columns[0])
    roles = {"cbind": ("values", "failures"), "Surv": ("entry", "values", "status")}.get(
        formula.response_function or ""
    )
    response = response._replace(sources=dict(zip((roles or ("values",))[-len(sources) :], sources, strict=True)))
    formula_strata = [
        factor if isinstance(factor, str) else Expression(factor, scope, table, rows) for factor in formula.strata
    ]
    return attach_survival_arguments(response, survival, formula_strata, table, rows)


def attach_survival_arguments(
    response: RawResponse,
    survival: SurvivalArguments,
    formula_strata: Sequence[StratumSource],
    table: Table | None,
    rows: RowMapping,
) -> RawResponse:
    """Return `response` with the status, entry times and strata from `survival` and `formula_strata`."""
    if survival.status is not None:
        status = resolve_vector("status", survival.status, table, rows)
        response = response._replace(status=status, status_name=str(status.name))
    if survival.entry is not None:
        response = response._replace(entry=resolve_vector("entry", survival.entry, table, rows))
    strata, stratification = read_strata(survival.strata, formula_strata, table, rows)
    return response._replace(strata=strata, stratification=stratification)


def evaluate_formula(
    formula: Formula, table: Table, rows: RowMapping, scope: Mapping[str, Any], offset: Any, status_column: str | None
) -> EvaluatedTerms:
    """Evaluate the right-hand side of `formula` on `table`, and the `offset` argument.

    `scope` resolves the names that are not columns. Terms that contain `status_column` are omitted.
    """
    terms = formula.terms
    if status_column is not None:
        # A status is part of the response, so "." leaves it out.
        terms = [term for term in terms if status_column not in term]
    terms = replace_declared_factors(terms, formula.implicit_columns, table)

    offset_expressions = [Expression(factor, scope, table, rows) for factor in formula.offsets]
    total_offset, offset_spec = read_offset(offset, offset_expressions, table, rows)

    factors = collect_factors(terms)
    expressions = {
        factor: Expression(factor, scope, table, rows) for factor in factors if isinstance(factor, ExpressionFactor)
    }
    return EvaluatedTerms(
        terms=terms,
        implicit_columns=formula.implicit_columns,
        expressions=expressions,
        factors=_evaluate_factors(factors, table, expressions),
        offset=total_offset,
        offset_spec=offset_spec,
    )


def evaluate_columns(table: Table, rows: RowMapping, *, offset: Any) -> EvaluatedTerms:
    """Evaluate `table` without a formula, with each column as a term, and the `offset` argument."""
    total_offset, offset_spec = read_offset(offset, expressions=[], table=None, rows=rows)
    names = table.columns.tolist()
    return EvaluatedTerms(
        terms=[(name,) for name in names],
        implicit_columns=set(names),
        expressions={},
        factors=_evaluate_factors(names, table, expressions={}),
        offset=total_offset,
        offset_spec=offset_spec,
    )


def _read_factor_value(name: str, value: pd.Series | FloatArray | CategoricalValues) -> FloatArray | CategoricalValues:
    """Convert the factor `name` to numbers or categorical values, unless `value` is already one of these."""
    return read_predictor(name, value) if isinstance(value, pd.Series) else value


def _evaluate_response_column(
    factor: Factor, table: Table, rows: RowMapping, scope: Mapping[str, Any]
) -> tuple[pd.Series | Array | CategoricalValues, str | Expression]:
    """Return the values on `table` of `factor`, one column of the response, and its name or its fitted expression.

    Warn if it is undefined on some rows.
    """
    if isinstance(factor, str):
        return table.get_column(factor), factor
    try:
        expression = Expression(factor, scope, table, rows)
        value = expression.value
    except ValueError:
        # A column that is not numeric is the likelier cause, and has the more useful message.
        for column in factor.columns:
            read_response(column, table.get_column(column))
        raise
    if isinstance(value, np.ndarray) and value.size != len(table):
        raise TypeError(f"The response {factor.label!r} must be one numeric column.")
    undefined_counts = _count_undefined_rows(factor.label, find_missing_rows(value), expression)
    if undefined_counts:
        warn(_format_undefined_message(undefined_counts), DataWarning)
    return value.ravel() if isinstance(value, np.ndarray) else value, expression


def replace_declared_factors(terms: list[Term], implicit_columns: set[str], table: Table) -> list[Term]:
    """Return `terms` with each non-numeric column that ``.`` added replaced by ``C(name)``, if a term has that.

    `implicit_columns` has the columns of `table` that ``.`` added. Terms that become duplicates are merged.
    """
    declared_factors: dict[Factor, Factor] = {}
    expression_factors = [factor for term in terms for factor in term if isinstance(factor, ExpressionFactor)]
    for expression_factor in expression_factors:
        name = expression_factor.categorical_column
        if name is not None and name in implicit_columns and _is_not_numeric(name, table.get_column(name)):
            declared_factors[name] = expression_factor
    if not declared_factors:
        return terms

    unique_terms: dict[frozenset[Factor], Term] = {}
    for term in terms:
        replaced = tuple(dict.fromkeys(declared_factors.get(factor, factor) for factor in term))
        unique_terms[frozenset(replaced)] = replaced
    return list(unique_terms.values())


def _is_not_numeric(name: str, column: pd.Series) -> bool:
    # For a Dask frame, `column` is empty and only its dtype is known.
    return as_numbers(name, column) is None if len(column) else column.dtype.kind not in "biuf"


def _evaluate_factors(factors: list[Factor], table: Table, expressions: Expressions) -> FactorValues:
    """Read `factors` from `table` or from `expressions`, and find their missing values."""
    frame = table.to_frame([factor for factor in factors if isinstance(factor, str)])
    dtypes = dict(zip(frame.columns, frame.dtypes, strict=True))
    numeric_indices = {
        name: index
        for index, (name, dtype) in enumerate(dtypes.items())
        if isinstance(dtype, np.dtype) and dtype.kind in "biuf"
    }
    numeric_names = [name for name in factors if isinstance(name, str) and name in numeric_indices]
    numeric_block = frame.iloc[:, [numeric_indices[name] for name in numeric_names]].to_numpy(dtype=float)
    numeric_block = restore_sas_zeros(numeric_block)
    boolean_factors: set[Factor] = {name for name in numeric_names if dtypes[name].kind == "b"}

    other_values: ValuesByFactor = {}
    missing_masks: dict[str, BoolArray] = {}
    undefined_counts: dict[str, int] = {}
    for factor in factors:
        if isinstance(factor, str) and factor in numeric_indices:
            continue
        name = format_factor_label(factor)
        raw_value = table.get_column(factor) if isinstance(factor, str) else expressions[factor].value
        value = _read_factor_value(name, raw_value)
        other_values[factor] = value
        missing_masks[name] = find_missing_rows(value)
        is_numeric_column = isinstance(raw_value, pd.Series) and not isinstance(value, CategoricalValues)
        if is_numeric_column and pd.api.types.infer_dtype(raw_value) == "boolean":
            boolean_factors.add(factor)
        # A factor that is missing on every row gets an error later, in place of this warning.
        if isinstance(factor, ExpressionFactor) and factor.columns and not missing_masks[name].all():
            undefined_counts |= _count_undefined_rows(name, missing_masks[name], expressions[factor])

    for column in find_nonfinite_column_sums(numeric_block):
        missing_masks[numeric_names[column]] = np.isnan(numeric_block[:, column])
    return FactorValues(
        numeric_names=numeric_names,
        numeric_block=numeric_block,
        other_values=other_values,
        missing_masks=missing_masks,
        undefined_counts=undefined_counts,
        boolean_factors=boolean_factors,
        precisions=_find_low_precision_columns(dtypes),
    )


def _find_low_precision_columns(dtypes: Mapping[str, Any]) -> dict[Factor, float]:
    """Return the machine epsilon of each column in `dtypes` whose floats have less precision than float64."""
    by_dtype = {dtype: get_dtype_epsilon(dtype) for dtype in set(dtypes.values()) if dtype.kind == "f"}
    if not any(by_dtype.values()):
        return {}
    return {name: by_dtype[dtype] for name, dtype in dtypes.items() if by_dtype.get(dtype)}


def _count_undefined_rows(name: str, missing_mask: BoolArray, expression: Expression) -> dict[str, int]:
    """Return {`name`: count} of the rows in `missing_mask` on which `expression` has no missing input; {} if none.

    An example is log(-1).
    """
    count = int(np.count_nonzero(missing_mask & ~expression.find_missing_inputs()))
    return {name: count} if count else {}


def _format_undefined_message(counts: Mapping[str, int]) -> str:
    """Format a warning from `counts`, the number of undefined rows by expression, with the largest count first."""
    top_name, *other_names = sorted(counts, key=lambda name: -counts[name])
    message = f"{top_name!r} is undefined on {counts[top_name]:,} rows, which count as missing."
    return f"{message} The same goes for some rows of {format_name_list(other_names, 3)}." if other_names else message


class MissingValuesError(ValueError):
    """There are missing values under ``missing="raise"``. `columns` is the formatted list of their columns."""

    def __init__(self, message: str, columns: str = "") -> None:
        super().__init__(message)
        self.columns = columns


class ModelFrame(NamedTuple):
    """The outcome and the factors' values, on the rows that the model uses."""

    rows: RowMapping
    outcome: Outcome
    terms: list[Term]
    values: ValuesByFactor  # of every factor
    X: FloatArray | None  # the whole design, if every term is a plain column and so needs no coding


def build_model_frame(
    evaluated: EvaluatedTerms, outcome: Outcome, rows: RowMapping, options: DatasetOptions
) -> ModelFrame:
    """Restrict `evaluated` and `outcome` to those of `rows` that are complete and have a nonzero weight."""
    factors = evaluated.factors
    if evaluated.offset is not None:
        outcome = replace(outcome, offset=evaluated.offset)
    missing_masks = dict(factors.missing_masks)
    for name, mask in outcome.get_missing_masks().items():
        # A predictor may have the response's name.
        missing_masks[name] = mask | missing_masks.get(name, False)

    rows = select_rows(rows, missing_masks, options)
    _warn_saved_index(evaluated)
    text_factors = _find_text_factors(factors.other_values)
    warn_dropped_rows(missing_masks, rows.is_complete, text_factors, factors.undefined_counts)

    outcome = outcome.take_rows(rows.is_used)
    if rows.is_used is None:
        numeric_block = factors.numeric_block
        values = dict(factors.other_values)
    else:
        numeric_block = factors.numeric_block[rows.is_used]
        values = _take_other_values(evaluated, rows.is_used)
    values.update(zip(factors.numeric_names, numeric_block.T, strict=True))
    is_all_numeric = not factors.other_values and all(len(term) == 1 for term in evaluated.terms)
    return ModelFrame(rows, outcome, evaluated.terms, values, X=numeric_block if is_all_numeric else None)


def select_rows(rows: RowMapping, missing_masks: Mapping[str, BoolArray], options: DatasetOptions) -> RowMapping:
    """Return `rows` without those in any of `missing_masks`, and those with a zero in `options.weights`."""
    weights = options.weights
    row_count = rows.total_count if rows.subset_indices is None else len(rows.subset_indices)
    is_complete = _find_complete_rows(missing_masks, row_count, options.missing)
    if is_complete is not None:
        rows = replace(rows, is_complete=is_complete, is_used=is_complete)
    if not weights:
        return rows

    # One entry for each complete row.
    has_weight = np.all([align_numeric_vector(name, weights[name], rows) != 0 for name in weights], axis=0)
    if not has_weight.any():
        raise ValueError("The weights are all zero, so no row is left.")
    if has_weight.all():
        return rows
    if is_complete is None:
        return replace(rows, is_used=has_weight)
    is_used = is_complete.copy()
    is_used[is_complete] = has_weight
    return replace(rows, is_used=is_used)


def _find_complete_rows(missing_masks: Mapping[str, BoolArray], row_count: int, missing: str) -> BoolArray | None:
    """Return the mask of shape (row_count,) of the rows in none of `missing_masks`; None if that is all rows."""
    if row_count == 0:
        raise ValueError("There are no rows to fit: the data, or the subset, is empty.")
    missing_masks = {name: mask for name, mask in missing_masks.items() if mask.any()}
    if not missing_masks:
        return None
    empty_columns = [name for name, mask in missing_masks.items() if mask.all()]
    if empty_columns:
        raise ValueError(
            f"Every value is missing in {format_name_list(empty_columns)}. Leave it out. If the file's lines end "
            "in a separator, read it with index_col=False and drop the empty last column."
        )
    is_complete = ~np.logical_or.reduce(list(missing_masks.values()))
    column_list = format_name_list(sorted(missing_masks, key=lambda name: -np.count_nonzero(missing_masks[name])))
    if missing == "raise":
        raise MissingValuesError(
            f"There are missing values in {column_list}, on {np.count_nonzero(~is_complete):,} of "
            f"{row_count:,} rows. Pass missing='drop' to leave those rows out, or impute several "
            "times and use from_imputations, in a model that has it.",
            columns=column_list,
        )
    if not is_complete.any():
        raise ValueError(f"No rows are left: each has a missing value. The columns with the most are {column_list}.")
    return is_complete


def _take_other_values(evaluated: EvaluatedTerms, is_used: BoolArray) -> ValuesByFactor:
    """Return the factors of `evaluated` that are not plain columns, on the rows in the mask `is_used`."""
    values = dict(evaluated.factors.other_values)
    for factor, expression in evaluated.expressions.items():
        if expression.is_stateful:
            # A mean or a spline's knots must come from the rows that the model uses.
            expression.fit_transforms(is_used)
            values[factor] = _read_factor_value(factor.label, expression.value)
    return {factor: value[is_used] for factor, value in values.items()}


def _warn_saved_index(evaluated: EvaluatedTerms) -> None:
    """Warn if a column of `evaluated` that the user did not name looks like a saved row index."""
    factors = evaluated.factors
    values = dict(factors.other_values)
    values.update(zip(factors.numeric_names, factors.numeric_block.T, strict=True))
    index_columns = [
        factor
        for factor, value in values.items()
        if factor in evaluated.implicit_columns
        and isinstance(value, np.ndarray)
        and _is_saved_index(format_factor_label(factor), value)
    ]
    if index_columns:
        warn(
            f"Column {format_name_list(index_columns)} looks like row numbers, but competes as a predictor. "
            "Leave it out, or read the file with index_col=0. If it is meant, name it in a "
            "formula.",
            DataWarning,
        )


def _is_saved_index(name: str, values: FloatArray) -> bool:
    if _SAVED_INDEX_PATTERN.fullmatch(name):
        return True
    if len(values) < _MIN_ROWS_FOR_INDEX_CHECK or values.item(0) not in (0, 1):
        return False
    return bool((np.diff(values) == 1).all())


def _find_text_factors(values: ValuesByFactor) -> set[str]:
    """Return the names of the categorical factors in `values` whose levels are a column's untransformed values."""
    return {
        format_factor_label(factor)
        for factor, value in values.items()
        if isinstance(value, CategoricalValues) and (isinstance(factor, str) or factor.categorical_column)
    }


def warn_dropped_rows(
    missing_masks: Mapping[str, BoolArray],
    is_complete: BoolArray | None,
    text_factors: Container[str] = (),
    undefined_counts: Mapping[str, int] | None = None,
) -> None:
    """Warn once if `is_complete` excludes many rows, or if `undefined_counts` reports an undefined expression.

    `missing_masks` has the missing rows by column name. `text_factors` names the columns that hold text.
    """
    if is_complete is None:
        return
    missing_counts = {name: int(mask.sum()) for name, mask in missing_masks.items() if mask.any()}
    dropped_count = int(np.count_nonzero(~is_complete))
    messages = [_format_undefined_message(undefined_counts)] if undefined_counts else []
    messages += format_dropped_rows_messages(missing_counts, dropped_count, len(is_complete), text_factors)
    if messages:
        warn(" ".join(messages), DataWarning)


def format_dropped_rows_messages(
    missing_counts: Mapping[str, int], dropped_count: int, row_count: int, text_factors: Container[str] = ()
) -> list[str]:
    """Return a list with one warning if `dropped_count` is a large fraction of `row_count`, and otherwise [].

    The warning names the three largest of `missing_counts`. If one is among `text_factors`, it adds a hint on read_csv.
    """
    if dropped_count <= _MAX_DROPPED_FRACTION * row_count:
        return []
    top_columns = sorted(missing_counts, key=lambda name: -missing_counts[name])[:3]
    column_list = ", ".join(f"{name!r} ({missing_counts[name]:,})" for name in top_columns)
    message = (
        f"{dropped_count:,} of {row_count:,} rows are dropped for missing values, most of them in "
        f"{column_list}. Leave such a column out, or impute several times and call from_imputations, in a model "
        "that has it."
    )
    if any(name in text_factors for name in top_columns):
        message += (
            " read_csv reads the texts None and NA as missing values; if they are levels, read with "
            "keep_default_na=False, na_values=''."
        )
    return [message]
