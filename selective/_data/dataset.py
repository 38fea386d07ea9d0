"""`Dataset`: a model's response and design matrix, with their names, their coding and the rows that were used.

A dataset from a Dask frame, from moments or from estimates does not hold the observations. Its `X` and `y` are a
compressed least-squares problem, and its `RowStore` gives whatever access to the original rows there is.
"""

from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from selective._checks import UnavailableError, format_name_list
from selective._data.coding import Coding, DesignSpec
from selective._data.formula.expression import Expression
from selective._data.formula.terms import (
    Factor,
    FormulaTemplate,
    Term,
    format_factor_label,
    format_quoted_label,
    format_term_label,
)
from selective._data.response import OffsetSpec, Outcome, ResponseSpec
from selective._data.tables import PredictionData, RowMapping, Table, as_table
from selective._design.rows import ModelArrays, TermColumns
from selective._linalg.arrays import FloatArray, IndexArray

# Only the columns that are constant on this many leading rows are checked on all rows.
_CONSTANT_SCREEN_ROW_COUNT = 16


class PartitionModel(NamedTuple):
    """A fitted linear predictor, with a slope for each of `columns`. It is small enough to send to every partition."""

    design_spec: DesignSpec
    offset_spec: OffsetSpec
    columns: list[int]
    intercept: float
    slopes: FloatArray

    def predict(self, frame: pd.DataFrame, offset: Any) -> pd.Series:
        """Return the linear predictor on the rows of `frame`. `offset` is the user's argument to `predict`."""
        if len(frame) == 0:
            return pd.Series(index=frame.index, dtype=float)
        table = as_table(frame, "exog")
        new_data = PredictionData(values=table, rows=RowMapping(total_count=len(table)))
        eta = self.intercept + self.design_spec.build_columns(table, self.columns) @ self.slopes
        return pd.Series(eta + self.offset_spec.evaluate_new_data(new_data, offset), index=frame.index)


class RowStore(ABC):
    """Access to the observations of a dataset that does not hold them in memory."""

    reason: str  # why the model has no rows
    has_means: bool = True  # whether the means are known, which an intercept requires
    has_sums_of_squares: bool = True  # False if only Wald statistics are known

    def make_rows_error(self, feature_name: str) -> UnavailableError:
        """Return the error for `feature_name`, which requires the observations."""
        return UnavailableError(f"{feature_name} needs the rows, but {self.reason}.")

    def make_means_error(self, feature_name: str) -> UnavailableError:
        """Return the error for `feature_name`, which requires the means."""
        return UnavailableError(f"{feature_name} needs the means. Pass means= to from_moments.")

    @abstractmethod
    def compute_fitted_values(self, predictor: PartitionModel) -> Any:
        """Return the fitted values of `predictor` on the model's rows, as a lazy series."""

    @abstractmethod
    def compute_residuals(self, predictor: PartitionModel) -> Any:
        """Return the response minus the fitted values of `predictor`, as a lazy series."""


class EmptyRowStore(RowStore):
    """The store of a dataset that was built from summary statistics, and so has no observations."""

    def compute_fitted_values(self, predictor: PartitionModel) -> NoReturn:
        raise self.make_rows_error("fittedvalues")

    def compute_residuals(self, predictor: PartitionModel) -> NoReturn:
        raise self.make_rows_error("resid")


def predict_partitions(predictor: PartitionModel, frame: Any, offset: Any) -> Any:
    """Apply `predictor` to each partition of the Dask `frame`, with a scalar `offset`, and return a Dask series."""
    if offset is not None and not pd.api.types.is_number(offset):
        raise TypeError("With a Dask frame, offset must be one number. Pass 0, and add values afterwards.")
    table = as_table(frame._meta, "exog")
    for name in predictor.design_spec.get_required_variables(predictor.columns):
        table.get_raw_column(name)  # raises for an absent column before any computation
    return frame.map_partitions(_PartitionPredictor(predictor, offset), meta=(None, float))


class _PartitionPredictor:
    """A callable that wraps `predictor`, since Dask would unpack a named tuple among a function's arguments."""

    def __init__(self, predictor: PartitionModel, offset: Any) -> None:
        self._predictor = predictor
        self._offset = offset

    def __call__(self, frame: pd.DataFrame) -> pd.Series:
        return self._predictor.predict(frame, self._offset)


@dataclass(kw_only=True)
class Dataset(ModelArrays):
    """A response and the candidate columns, with no missing values, and the metadata to interpret them."""

    outcome: Outcome
    rows: RowMapping
    offset_spec: OffsetSpec
    # The remaining fields keep their defaults for an array of floats.
    coding: Coding | None = None
    design_spec: DesignSpec | None = None  # builds the columns for new data
    response_spec: ResponseSpec | None = None  # reads the response of new data
    template: FormulaTemplate | None = None  # if the model came from a formula
    table: Table | None = None  # all rows and columns, for options that name one
    frame_labels: list[Any] = field(default_factory=list)  # a frame's column labels, as the user has them
    row_store: RowStore | None = None  # set if X and y are compressed, and not the observations

    def __post_init__(self) -> None:
        if self.X.shape[1] == 0:
            raise ValueError("There are no predictors to select from.")
        if self.coding is not None and len(set(self.names)) < len(self.names):
            duplicates = [name for name, count in Counter(self.names).items() if count > 1]
            raise ValueError(f"Several columns of the design are named {format_name_list(duplicates)}.")

    def __getstate__(self) -> dict[str, Any]:
        # Columns that the model does not use may be large, private or impossible to pickle.
        return {**vars(self), "table": None}

    @property
    def response_name(self) -> str:
        """The response's name."""
        return self.outcome.name

    def require_rows(self, feature_name: str) -> None:
        """Raise UnavailableError for `feature_name` if `X` and `y` are compressed."""
        if self.row_store is not None:
            raise self.row_store.make_rows_error(feature_name)

    @property
    def has_sums_of_squares(self) -> bool:
        """Whether the sums of squares of `X` and `y` equal the data's. Otherwise only Wald statistics are known."""
        return self.row_store is None or self.row_store.has_sums_of_squares

    def require_sums_of_squares(self, feature_name: str) -> None:
        """Raise UnavailableError for `feature_name`, a measure of fit, if the data's sums of squares are unknown."""
        if not self.has_sums_of_squares:
            self.require_rows(feature_name)

    @property
    def nobs(self) -> int | None:
        """The number of observations, if it is known."""
        return self.outcome.observation_count if self.has_sums_of_squares else self.rows.total_count or None

    def format_formula(self, columns: Collection[int]) -> str | None:
        """Return the formula with the terms of `columns`; None if the model has no formula."""
        if self.template is None or self.coding is None:
            return None
        # The labels from another library's fit are already in that library's formula syntax.
        format_factor = format_factor_label if self.design_spec is None else format_quoted_label
        terms = dict.fromkeys(self.coding.terms[column] for column in sorted(columns))
        return self.template.format_formula([":".join(map(format_factor, term)) for term in terms])

    def take_rows(self, rows: IndexArray) -> Dataset:
        """Return the dataset on the indices `rows`, which may repeat, with the same columns and terms."""
        self.require_rows("Selecting again on other rows")
        outcome = self.outcome.take_rows(rows)
        if outcome.sampling_weights is not None:
            outcome.sampling_weights /= np.average(outcome.sampling_weights, weights=outcome.trials)
        X = self.X[rows]
        resample = replace(
            self,
            outcome=outcome,
            X=X,
            rows=RowMapping(total_count=len(X)),
            constant_columns=find_constant_columns(X),
            table=None,
            frame_labels=[],
        )
        resample.terms = self.terms
        return resample

    def get_variable_values(self, variable: str) -> pd.Series | None:
        """Return the data's column `variable` on the rows used; None if the dataset does not hold it."""
        if self.row_store is not None:
            return None
        if variable in self.names:
            return pd.Series(self.X[:, list(self.names).index(variable)])
        expressions = () if self.design_spec is None else self.design_spec.expressions.values()
        for expression in expressions:
            if isinstance(expression, Expression) and variable in expression.factor.columns:
                values = expression.get_training_column(variable)
                return values if self.rows.is_used is None else values[self.rows.is_used]
        return None

    @property
    def column_terms(self) -> list[Term]:
        """The term of each column, as a tuple of factors."""
        return [(name,) for name in self.names] if self.coding is None else self.coding.terms

    @cached_property
    def terms(self) -> list[TermColumns]:
        """The terms in the formula's order; each column of an array is one."""
        columns_by_term = defaultdict(list)
        for column, term in enumerate(self.column_terms):
            columns_by_term[term].append(column)
        return [
            TermColumns(name=format_term_label(term), factors=frozenset(term), columns=columns)
            for term, columns in columns_by_term.items()
        ]


def find_constant_columns(X: FloatArray) -> dict[int, float]:
    """Return the value of each constant column of `X`, by column index."""
    if len(X) == 0:
        return {}
    is_constant_in_head = (X[1:_CONSTANT_SCREEN_ROW_COUNT] == X[0]).all(axis=0)
    screened_columns = is_constant_in_head.nonzero()[0].tolist()
    return {j: float(X[0, j]) for j in screened_columns if (X[:, j] == X[0, j]).all()}


def compute_column_precisions(column_terms: list[Term], precisions: Mapping[Factor, float]) -> FloatArray | float:
    """Return for each of `column_terms` the largest machine epsilon of its factors; 0.0 if `precisions` is empty."""
    if not precisions:
        return 0.0
    return np.array([max(precisions.get(factor, 0.0) for factor in term) for term in column_terms])
