"""Sources of in-memory data: arrays or frames, a formula with a table, and a formula with imputed tables.

Every model is built in three steps. `Source.read_response` returns the raw response, the family converts that to an
`Outcome`, and `Source.build_dataset` selects the rows and builds the design matrix. The stages for a table are:

    parse_formula       Formula          the terms
    evaluate_formula    EvaluatedTerms   each factor's values, on the subset's rows
    build_model_frame   ModelFrame       those values on the complete rows with nonzero weight
    encode_factors      X and Encoder    numeric columns with names

A frame without a formula starts at `evaluate_columns`, with each column as a term. An array of floats needs no
evaluation or encoding, so only its rows are selected.

Imputed frames are stacked, and the formula is evaluated once. So knots, centres and levels are the same in every frame,
and do not depend on the frames' order.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from selective._checks import check_flag, format_name_list
from selective._data.assembly import (
    DatasetOptions,
    EvaluatedTerms,
    MissingValuesError,
    attach_survival_arguments,
    build_model_frame,
    evaluate_columns,
    evaluate_formula,
    evaluate_response,
    select_rows,
    warn_dropped_rows,
)
from selective._data.coding import DesignSpec, encode_factors
from selective._data.columns import (
    as_numbers,
    get_dtype_epsilon,
    normalize_column,
    restore_sas_zeros,
    suggest_read_options,
)
from selective._data.conversion import as_matrix, as_series, convert_labelled, get_type_name, is_dask, is_vector
from selective._data.dataset import Dataset, compute_column_precisions, find_constant_columns
from selective._data.formula.expression import Expression
from selective._data.formula.parser import parse_formula
from selective._data.formula.terms import collect_column_names, collect_factors
from selective._data.quality import DataQualityChecker, check_no_totals_row, iter_numeric_columns, warn_boolean_coding
from selective._data.response import Outcome, RawResponse, SurvivalArguments, read_offset
from selective._data.tables import (
    RowMapping,
    Table,
    as_table,
    check_finite,
    check_same_index,
    find_nonfinite_column_sums,
    get_pandas_index,
    is_table,
    resolve_subset,
)
from selective._linalg.arrays import FloatArray, IndexArray
from selective._memory import check_design_size
from selective._warnings import suppress_library_warnings


class Source(ABC):
    """The user's data, in one of the forms that a model takes."""

    formula: str | None = None
    scope: Mapping[str, Any] = {}  # resolves the names in a term of `keep` that are not columns

    @abstractmethod
    def has_intercept(self, intercept: Any) -> bool:
        """Return whether the model has an intercept, given the user's `intercept` argument."""

    def resolve_argument(self, argument: Any) -> Any:
        """Return the column that `argument` names, if this source allows column names, or else `argument`."""
        return argument

    @abstractmethod
    def read_response(self, survival: SurvivalArguments) -> RawResponse:
        """Return the left-hand side of the model, with the status, entry times and strata in `survival`."""

    @abstractmethod
    def build_dataset(self, outcome: Outcome, dataset_options: DatasetOptions) -> Dataset:
        """Select the rows by `outcome` and `dataset_options`, and build the candidate columns on them."""


def _build_table_dataset(
    table: Table,
    rows: RowMapping,
    evaluated: EvaluatedTerms,
    outcome: Outcome,
    options: DatasetOptions,
    quality_checker: DataQualityChecker,
) -> Dataset:
    """Select among `rows`, and encode the terms in `evaluated`. `table` is the user's table, with all its rows."""
    quality_checker.warn_blank_strings(rows)
    model_frame = build_model_frame(evaluated, outcome, rows, options)
    X, encoder = encode_factors(model_frame, options)
    quality_checker.warn_coded_values(model_frame)
    check_finite(X, encoder.names)
    return Dataset(
        outcome=model_frame.outcome,
        X=X,
        names=encoder.names,
        rows=model_frame.rows,
        intercept=options.intercept,
        constant_columns=find_constant_columns(X),
        offset_spec=evaluated.offset_spec,
        precision=compute_column_precisions(encoder.terms, evaluated.factors.precisions),
        coding=encoder,
        design_spec=DesignSpec(expressions=evaluated.expressions, encoder=encoder),
        table=table,
    )


class ArraySource(Source):
    """A response `endog` and a matrix or frame of predictors `exog`. An array of floats is not copied."""

    def __init__(self, endog: Any, exog: Any) -> None:
        endog = convert_labelled(endog, "endog")
        exog = convert_labelled(exog, "exog")
        self._y, self._response_name = _read_endog(endog)
        self._exog = exog
        self._X = as_table(exog, "exog") if is_table(exog) else as_matrix(exog, "exog")
        if len(self._y) != len(self._X):
            raise ValueError(
                f"endog has {len(self._y)} rows and exog has {len(self._X)}; they must have the "
                "same number. The response comes first: Model(y, X)."
            )
        index = get_pandas_index(exog)
        check_same_index("exog", index, "endog", endog)
        if index is None:
            index = get_pandas_index(endog)
        self._rows = RowMapping(total_count=len(self._y), index=index)
        table = self._X if isinstance(self._X, Table) else None
        check_no_totals_row(self._iter_numeric_columns(), table, index)

    def _iter_numeric_columns(self) -> Iterator[tuple[str, FloatArray]]:
        """Yield the name and the values of the response and of each predictor, if numeric."""
        y = self._y
        response = y if y.dtype == np.float64 else as_numbers(self._response_name, as_series(y))
        if response is not None:
            yield self._response_name, np.asarray(response)
        X = self._X
        if isinstance(X, Table):
            X.collect_columns(X.columns)
            yield from iter_numeric_columns(X, X.columns)
        elif X.dtype == float:
            yield from zip(_make_default_names(X.shape[1]), X.T, strict=True)

    def has_intercept(self, intercept: Any) -> bool:
        return check_flag("intercept", intercept)

    def read_response(self, survival: SurvivalArguments) -> RawResponse:
        response = RawResponse(name=self._response_name, values=self._y)
        return attach_survival_arguments(response, survival, formula_strata=[], table=None, rows=self._rows)

    def build_dataset(self, outcome: Outcome, dataset_options: DatasetOptions) -> Dataset:
        X = self._X
        column_count = len(X.columns) if isinstance(X, Table) else X.shape[1]
        check_design_size(column_count, len(X), dataset_options.memory_factor)
        if not isinstance(X, Table):
            if X.dtype == float:
                return self._build_from_array(X, outcome, dataset_options)
            X = as_table(pd.DataFrame(X, columns=_make_default_names(column_count)), "exog")
        evaluated = evaluate_columns(X, self._rows, offset=dataset_options.offset)
        quality_checker = DataQualityChecker(X, evaluated, other_factors=[], formula="")
        dataset = _build_table_dataset(X, self._rows, evaluated, outcome, dataset_options, quality_checker)
        if isinstance(self._exog, pd.DataFrame):
            dataset.frame_labels = self._exog.columns.tolist()
        return dataset

    def _build_from_array(self, X: FloatArray, outcome: Outcome, dataset_options: DatasetOptions) -> Dataset:
        offset, offset_spec = read_offset(dataset_options.offset, expressions=[], table=None, rows=self._rows)
        if offset is not None:
            outcome = replace(outcome, offset=offset)

        # The names and the missing values are determined on all rows.
        constants = find_constant_columns(X)
        intercept_index = next((column for column, value in constants.items() if value == 1), None)
        names = _make_default_names(X.shape[1], intercept_index)
        nonfinite_columns = find_nonfinite_column_sums(X)
        missing_masks = outcome.get_missing_masks()
        for column in nonfinite_columns:
            # A column may have the response's name.
            missing_masks[names[column]] = np.isnan(X[:, column]) | missing_masks.get(names[column], False)

        rows = select_rows(self._rows, missing_masks, dataset_options)
        warn_dropped_rows(missing_masks, rows.is_complete)
        outcome = outcome.take_rows(rows.is_used)
        if rows.is_used is not None:
            X = X[rows.is_used]
            constants = find_constant_columns(X)

        if len(nonfinite_columns):
            check_finite(X, names)
        return Dataset(
            outcome=outcome,
            X=X,
            names=names,
            rows=rows,
            intercept=dataset_options.intercept,
            constant_columns=constants,
            offset_spec=offset_spec,
            precision=get_dtype_epsilon(getattr(self._exog, "dtype", None)),
        )


@lru_cache(maxsize=8)
def _make_default_names(column_count: int, intercept_index: int | None = None) -> tuple[str, ...]:
    """Name `column_count` columns as statsmodels does: x1, x2, ..., and const for that at `intercept_index`."""
    numbered_count = column_count if intercept_index is None else column_count - 1
    names = [f"x{number}" for number in range(1, numbered_count + 1)]
    if intercept_index is not None:
        names.insert(intercept_index, "const")
    return tuple(names)


def _read_endog(endog: Any) -> tuple[pd.Series | FloatArray, str]:
    """Return the response `endog` as one column, and its name."""
    if isinstance(endog, pd.Series | pd.Categorical):
        name = getattr(endog, "name", None)
        return normalize_column(as_series(endog)), "y" if name is None else str(name)
    table = as_table(endog, "endog") if is_table(endog) else as_matrix(endog, "endog")
    column_count = len(table.columns) if isinstance(table, Table) else table.shape[1]
    if column_count != 1:
        raise ValueError(
            f"endog must be one column; got {column_count}. The response comes first: "
            "Model(y, X). Give trials as weights, and a survival time's events as status."
        )
    if not isinstance(table, Table):
        column = table[:, 0]
        return restore_sas_zeros(column) if column.dtype == float else column, "y"
    name = table.columns[0]
    # as_table gives a predictor's name to a column that has none.
    is_unnamed = is_vector(endog) and not getattr(endog, "name", None)
    return table.get_column(name), "y" if is_unnamed else name


class FormulaSource(Source):
    """A `formula` on the rows `subset` of `table`. `scope` resolves the names that are not columns.

    ``.`` excludes `reserved_columns`. `argument_columns` has the columns that other arguments name, which a lazy table
    collects in the same pass as the formula's.
    """

    def __init__(
        self,
        formula: Any,
        table: Table,
        subset: Any,
        scope: Mapping[str, Any],
        reserved_columns: set[str],
        argument_columns: set[str],
    ) -> None:
        self.formula = formula
        self.scope = scope
        self._table = table
        if table.uncollected_columns:
            table.collect_columns(_find_formula_variables(formula, table, scope, reserved_columns) | argument_columns)
        subset_indices = resolve_subset(subset, table.index)
        self._rows = RowMapping(total_count=len(table), index=table.index, subset_indices=subset_indices)
        self._subset_table = table if subset_indices is None else table.take_rows(subset_indices)
        self._status_column: str | None = None

        self._parsed_formula = parse_formula(formula, self._subset_table, scope, reserved_columns)
        if not self._parsed_formula.terms:
            hint = suggest_read_options(list(table.columns))
            raise ValueError("The formula leaves no predictors." + hint)
        self._check_no_totals_row(table, subset_indices)

    def _check_no_totals_row(self, table: Table, subset: IndexArray | None) -> None:
        factors = itertools.chain(self._parsed_formula.response, *self._parsed_formula.terms)
        names = dict.fromkeys(name for factor in factors for name in sorted(collect_column_names(factor)))
        check_no_totals_row(iter_numeric_columns(table, names), table, table.index, subset)

    def has_intercept(self, intercept: Any) -> bool:
        return self._parsed_formula.has_intercept(intercept)

    def resolve_argument(self, argument: Any) -> Any:
        return self._table.get_column(argument) if isinstance(argument, str) else argument

    def read_response(self, survival: SurvivalArguments) -> RawResponse:
        # `build_dataset` must exclude this column, and does not receive `survival`.
        self._status_column = survival.status if isinstance(survival.status, str) else None
        response = evaluate_response(self._parsed_formula, self._subset_table, self._rows, self.scope, survival)
        if self._rows.subset_indices is None:
            return response
        return response._replace(get_full_status=partial(self._evaluate_full_status, survival.status))

    def _evaluate_full_status(self, status: Any) -> Any:
        """Evaluate the formula's status, or `status`, on all rows; None if that fails outside the subset."""
        rows = replace(self._rows, subset_indices=None)
        survival = SurvivalArguments(status=status, entry=None, strata=None)
        try:
            with suppress_library_warnings():
                return evaluate_response(self._parsed_formula, self._table, rows, self.scope, survival).status
        except TypeError, ValueError:
            return None

    def build_dataset(self, outcome: Outcome, dataset_options: DatasetOptions) -> Dataset:
        parsed = self._parsed_formula
        evaluated = evaluate_formula(
            parsed, self._subset_table, self._rows, self.scope, dataset_options.offset, self._status_column
        )
        other_factors = [*parsed.response, *parsed.offsets]
        quality_checker = DataQualityChecker(self._table, evaluated, other_factors, str(self.formula))
        dataset = _build_table_dataset(self._table, self._rows, evaluated, outcome, dataset_options, quality_checker)
        dataset.template = parsed.make_template(dataset_options.intercept)
        assert dataset.design_spec is not None
        warn_boolean_coding(evaluated, dataset.design_spec.encoder.levels, dataset)
        return dataset


def _find_formula_variables(
    formula: Any, table: Table, scope: Mapping[str, Any], reserved_columns: set[str]
) -> set[str]:
    """Return the columns of `table` that `formula` reads, using only their names and none of their values."""
    empty_table = as_table(pd.DataFrame(columns=table.columns, dtype=float), "data")
    with suppress_library_warnings():
        parsed = parse_formula(formula, empty_table, scope, reserved_columns)
    return collect_column_names(*collect_factors(parsed.terms), *parsed.response, *parsed.offsets, *parsed.strata)


class ImputedSource(FormulaSource):
    """A `formula` on the stack of `frames`, one for each imputation, with the rows `subset` of each.

    The other parameters are those of `FormulaSource`.
    """

    def __init__(
        self,
        formula: Any,
        frames: Any,
        subset: Any,
        scope: Mapping[str, Any],
        reserved_columns: set[str],
        argument_columns: set[str],
    ) -> None:
        tables = _read_imputed_tables(frames)
        self.imputation_count = len(tables)
        self._first_table = tables[0]
        self.frame_rows = RowMapping(total_count=len(self._first_table), index=self._first_table.index)
        names = self._first_table.columns.tolist()
        stacked = pd.concat([table.to_frame(names)[names] for table in tables], ignore_index=True)
        subset_indices = resolve_subset(subset, self._first_table.index)
        if subset_indices is not None:
            subset = (subset_indices + len(self._first_table) * np.arange(self.imputation_count)[:, None]).ravel()
        super().__init__(formula, as_table(stacked, "frames"), subset, scope, reserved_columns, argument_columns)

    def _check_no_totals_row(self, table: Table, subset: IndexArray | None) -> None:
        # A row of totals summarizes its own frame, not the stack.
        super()._check_no_totals_row(self._first_table, subset)

    def build_dataset(self, outcome: Outcome, dataset_options: DatasetOptions) -> Dataset:
        try:
            dataset = super().build_dataset(outcome, dataset_options)
        except MissingValuesError as error:
            raise ValueError(
                f"The imputed frames still have missing values in {error.columns}. Impute those "
                "too, or pass missing='drop' to leave such rows out."
            ) from None
        self._check_rowwise_terms(dataset)
        return dataset

    def split_row_indices(self, dataset: Dataset) -> list[IndexArray]:
        """Return the indices of each frame's rows in the stacked `dataset`. All frames must use the same rows."""
        frame_indices, local_rows = np.divmod(dataset.rows.used_indices, len(self._first_table))
        rows_by_frame = [np.flatnonzero(frame_indices == frame_index) for frame_index in range(self.imputation_count)]
        expected_rows = local_rows[rows_by_frame[0]]
        for frame_number, rows in enumerate(rows_by_frame, 1):
            if not np.array_equal(local_rows[rows], expected_rows):
                raise ValueError(
                    f"Frame {frame_number} and the first would use different rows, since their missing "
                    "values or their weights of 0 differ. Every imputation needs the same rows."
                )
        return rows_by_frame

    def _check_rowwise_terms(self, dataset: Dataset) -> None:
        """Raise ValueError if a term of `dataset`, such as a lag or a rank, would mix rows of different frames."""
        assert dataset.design_spec is not None
        for factor, expression in dataset.design_spec.expressions.items():
            if isinstance(expression, Expression) and expression.depends_on_other_rows:
                raise ValueError(
                    f"The value of {factor.label!r} in one row depends on other rows, so it cannot "
                    "be computed across imputations. Make it a column of each frame."
                )


def _read_imputed_tables(frames: Any) -> list[Table]:
    """Return `frames` as tables, after checking that they have the same rows, columns and types."""
    if is_table(frames) or is_dask(frames) or not isinstance(frames, Iterable):
        raise TypeError(
            f"frames must be a list of completed frames; got {get_type_name(frames)}. Split a long "
            "frame with [frame for _, frame in long.groupby('.imp')]."
        )
    tables = [as_table(frame, "Each of frames") for frame in frames]
    if len(tables) < 2:
        raise ValueError(f"frames must hold at least two imputations, and 20 are better; got {len(tables)}.")
    first = tables[0]
    for frame_number, table in enumerate(tables[1:], 2):
        prefix = f"The imputed frames differ: frame {frame_number} and the first have"
        if len(table) != len(first):
            raise ValueError(f"{prefix} {len(table):,} and {len(first):,} rows.")
        unshared_columns = first.columns.symmetric_difference(table.columns)
        if len(unshared_columns):
            raise ValueError(f"{prefix} other columns. Only one has {format_name_list(unshared_columns)}.")
        is_reordered = table.index.isin(first.index).all() and not table.index.equals(first.index)
        if is_reordered:
            raise ValueError(f"{prefix} their rows in different orders. Sort them alike.")
        mismatched_columns = [
            name for name in first.columns if _get_type_signature(table, name) != _get_type_signature(first, name)
        ]
        if mismatched_columns:
            raise ValueError(f"{prefix} other types or categories in {format_name_list(mismatched_columns)}.")
    return tables


def _get_type_signature(table: Table, name: str) -> Any:
    """Return the categories of column `name` of `table`, or whether it is numeric. Stacked frames must agree in it."""
    column = table.get_column(name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.dtype.categories.tolist()
    if column.dtype == object:
        return as_numbers(name, column) is not None
    return column.dtype.kind in "biuf"
