"""Evaluation of one expression of a formula, on the training rows and on new data.

An *input* is a column of the data, or a variable in the caller's scope with one value for each row. `Interpreter`
runs the code. `Expression` supplies the inputs, and ensures that a value on new data has the same meaning as in the
fit. Prediction raises ValueError in two cases:

- The expression takes per-row values from the caller's scope, and the new data do not supply them.
- A row's value depends on the other rows, as in ``x.rank()``, other than through the statistics (``x.mean()``) and
  stateful transforms (``poly(x, 2)``) that `TransformState` stores.

In both cases the training data themselves are recognized, and get their values from the fit.

An `Expression` keeps its training inputs, and refits its transforms after unpickling. A *detached* one has only the
fitted transforms and the inputs' dtypes.
"""

import ast
import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
lazy import cloudpickle

from selective._checks import format_name_list
from selective._data.columns import CategoricalValues, needs_raw_columns, read_predictor
from selective._data.conversion import as_series, convert_labelled, is_columnar, is_vector
from selective._data.formula.functions import get_builtin_scope
from selective._data.formula.interpreter import Interpreter, TransformState
from selective._data.formula.terms import ExpressionFactor, Factor, format_placeholder
from selective._data.formula.translation import parse_source
from selective._data.formula.values import (
    EXACT_INTEGER_LIMIT,
    as_floats,
    as_native_dtype,
    expand_rows,
    find_incomplete_rows,
    find_missing_rows,
    get_dtype_kind,
    take_rows,
)
from selective._data.tables import RowMapping, Table, check_same_index
from selective._linalg.arrays import Array, BoolArray, FloatArray, IndexArray

# The relative difference that is attributed to rounding error, as from summing rows in another order.
_EQUALITY_RTOL = 1e-12

type InputValue = pd.Series | pd.DataFrame | Array
# One column, a matrix of shape (row_count, column_count), or a declared categorical factor.
type ExpressionValue = pd.Series | FloatArray | CategoricalValues


@dataclass(frozen=True)
class ExpressionInputs:
    """All the inputs of an expression, on one set of rows."""

    index: pd.Index  # the row labels
    by_name: dict[str, InputValue]  # by their names in the expression's Python source

    def select_rows(self, rows: IndexArray | BoolArray) -> ExpressionInputs:
        """Return the inputs on `rows`, which are indices or a mask."""
        by_name = {name: take_rows(value, rows) for name, value in self.by_name.items()}
        return ExpressionInputs(index=self.index[rows], by_name=by_name)

    def concatenate_rows(self, other: ExpressionInputs) -> ExpressionInputs:
        """Return these rows followed by those of `other`, with a range index if any label is duplicated."""
        index = self.index.append(other.index)
        if not index.is_unique:
            index = pd.RangeIndex(len(index))
        by_name: dict[str, InputValue] = {}
        for name, value in self.by_name.items():
            parts = [value, other.by_name[name]]
            if isinstance(value, np.ndarray):
                by_name[name] = np.concatenate(parts)
            else:
                by_name[name] = pd.concat(parts).set_axis(index)
        return ExpressionInputs(index=index, by_name=by_name)

    def locate_rows(self, other: ExpressionInputs) -> IndexArray | None:
        """Return the indices of the rows of `other` among these rows, or None unless all labels and values match."""
        if self.index.equals(other.index):
            row_indices = np.arange(len(self.index))
        elif self.index.is_unique and other.index.isin(self.index).all():
            row_indices = self.index.get_indexer(other.index)
        else:
            return None
        for name, value in self.by_name.items():
            if not is_close(take_rows(value, row_indices), other.by_name[name]):
                return None
        return row_indices


def convert_variable_to_input(name: str, value: Any, rows: RowMapping) -> InputValue | None:
    """Return a copy of the caller's variable `value` on the subset of `rows`, or None if it is a constant.

    It is an input if its length is that of the whole data or of the subset. `name` is for error messages.
    """
    if hasattr(type(value), "shape") and not isinstance(value, np.ndarray):
        value = convert_labelled(value, f"The formula's variable {name!r}")
    if is_columnar(value) and is_vector(value) and hasattr(value, "to_numpy"):
        value = as_series(value).to_numpy()
    if not isinstance(value, pd.Series | pd.DataFrame | np.ndarray | list):
        return None
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return None

    subset = np.arange(rows.total_count) if rows.subset_indices is None else rows.subset_indices
    if len(value) == rows.total_count:
        row_indices = subset
    elif len(value) == len(subset):
        row_indices = np.arange(len(subset))
    else:
        return None
    if isinstance(value, list):
        value = np.asarray(value)
    return take_rows(value, row_indices)


def cast_to_training_dtype(column: pd.Series, training_input: InputValue) -> InputValue:
    """Cast `column`, from new data, to the dtype of `training_input` if that is lossless.

    One missing value turns a column of integers into floats, and ``k.astype(str)`` would then give "1.0" where the fit
    had "1".
    """
    kind = get_dtype_kind(training_input)
    dtype = getattr(training_input, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype) and column.dropna().isin(dtype.categories).all():
        column = column.astype(object).astype(dtype)
    elif kind != "O" and get_dtype_kind(column) not in ("O", kind):
        # Both are numeric, but of different kinds.
        floats = as_floats(column)
        observed = floats.dropna()
        if kind == "f":
            column = floats
        elif kind == "b" and observed.isin([0, 1]).all():
            column = as_native_dtype("", floats.astype("boolean"))
        elif kind == "i" and ((observed % 1 == 0) & (observed.abs() < EXACT_INTEGER_LIMIT)).all():
            column = as_native_dtype("", floats.astype("Int64"))
    if isinstance(training_input, np.ndarray):
        return np.asarray(as_floats(column) if column.hasnans else column)
    return column


def is_close(first: InputValue | CategoricalValues, second: InputValue | CategoricalValues) -> bool:
    """Return whether `first` and `second` are missing in the same entries, and otherwise equal up to rounding."""
    first, second = _as_array(first), _as_array(second)
    if first.shape != second.shape:
        return False
    missing_mask = pd.isna(first)
    if (missing_mask != pd.isna(second)).any():
        return False
    first, second = first[~missing_mask], second[~missing_mask]
    if first.dtype == float and second.dtype == float:
        # A value near zero, as after centring, has a rounding error relative to the column's typical magnitude.
        magnitudes = np.abs(first[np.isfinite(first)])
        mean_magnitude = magnitudes.mean() if len(magnitudes) > 0 else 0
        return bool(np.allclose(first, second, rtol=_EQUALITY_RTOL, atol=_EQUALITY_RTOL * mean_magnitude))
    return bool((first.astype(object) == second.astype(object)).all())


def _as_array(value: InputValue | CategoricalValues) -> Array:
    return value.values if isinstance(value, CategoricalValues) else np.asarray(as_floats(value))


def compute_column_hashes(table: Table, names: Sequence[str]) -> dict[str, bytes]:
    """Return a digest of the values and row labels of each of the columns `names`, to recognize `table` later."""
    digests = {}
    table.collect_columns(names)
    for name in names:
        column = table.get_raw_column(name)
        if get_dtype_kind(column) == "O":
            column = column.astype(object).map(str)  # cells such as lists cannot be hashed
        row_hashes = pd.util.hash_pandas_object(column).to_numpy()
        digests[name] = hashlib.sha256(row_hashes.tobytes()).digest()
    return digests


class Evaluable(Protocol):
    """The interface of an expression that prediction needs."""

    def evaluate(self, table: Table) -> ExpressionValue:
        """Return the expression's value on the new data in `table`."""


def evaluate_factor(factor: Factor, table: Table, expressions: Mapping[ExpressionFactor, Evaluable]) -> ExpressionValue:
    """Return the value of `factor` on `table`: a column, or the result of its entry in `expressions`."""
    if isinstance(factor, str):
        return table.get_column(factor)
    return expressions[factor].evaluate(table)


class _TrainingResult(NamedTuple):
    """The outcome of running an expression on the training rows."""

    tree: ast.expr  # `state` is keyed by the identity of this tree's nodes
    state: TransformState
    value: ExpressionValue  # on all the training rows, missing on any that were not evaluated


class Expression:
    """An `ExpressionFactor` bound to the caller's variables and fitted to the training data.

    Parameters
    ----------
    factor
        The code, and the columns that it reads.
    scope
        The caller's variables, by name.
    table
        The training rows.
    rows
        The mapping from all the user's rows to those of `table`. None if `table` is only one partition of the data;
        every variable in `scope` is then a constant.
    """

    def __init__(
        self, factor: ExpressionFactor, scope: Mapping[str, Any], table: Table, rows: RowMapping | None
    ) -> None:
        self.factor = factor
        self._is_detached = False

        # The caller's variables are inputs if they have a value for each row, and else constants.
        self._constants: dict[str, Any] = {}
        external_inputs: dict[str, InputValue] = {}
        for name, variable in find_used_variables(factor, scope).items():
            input_value = None if rows is None else convert_variable_to_input(name, variable, rows)
            if input_value is None:
                self._constants[name] = variable
            else:
                external_inputs[name] = input_value
        for name, input_value in external_inputs.items():
            check_same_index("the data", table.index, repr(name), input_value)
        self._external_input_names = list(external_inputs)
        self._training_inputs = ExpressionInputs(table.index, {**self._read_columns(table), **external_inputs})

        # Masks of the training rows: those that the code runs on, and those of them that transforms are fitted to.
        self._evaluation_mask: BoolArray = np.ones(len(table), dtype=bool)
        self._fit_mask = self._evaluation_mask

        self._column_hashes: dict[str, bytes] = {}
        if external_inputs or self.transform_state.has_external_rows:
            collected_names = [name for name in table.columns if name not in table.uncollected_columns]
            self._column_hashes = compute_column_hashes(table, collected_names)

    def __getstate__(self) -> dict[str, Any]:
        # The standard pickler takes neither modules nor nested functions.
        state = {**vars(self), "_constants": cloudpickle.dumps(self._constants)}
        training = state.pop("_training", None)
        return {**state, "_training": cloudpickle.dumps(training)} if self._is_detached else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._constants = cloudpickle.loads(state["_constants"])
        if self._is_detached:
            vars(self)["_training"] = cloudpickle.loads(state["_training"])

    def detach_rows(self) -> Expression:
        """Return a copy without the training rows. Raise ValueError if new rows could not be evaluated then."""
        tree, state, _ = self._training
        if state.has_external_rows or not self._is_rowwise:
            raise ValueError(
                f"A row's value of {self.factor.label!r} depends on other rows, or on values outside the data. "
                "Compute it as a column of the data, and fit again."
            )
        # Slices of length 0 would be views, so the rows are taken by index.
        no_rows = np.zeros(0, dtype=np.intp)
        inputs = self._training_inputs.select_rows(no_rows)
        index = pd.RangeIndex(0)
        by_name = {name: x if isinstance(x, np.ndarray) else x.set_axis(index) for name, x in inputs.by_name.items()}
        detached = object.__new__(Expression)
        vars(detached).update(
            vars(self),
            _is_detached=True,
            _training_inputs=ExpressionInputs(index, by_name),
            _training=_TrainingResult(tree, state, np.zeros(0)),
            _evaluation_mask=no_rows > 0,
            _fit_mask=no_rows > 0,
            _column_hashes={},
        )
        return detached

    @property
    def _is_rowwise(self) -> bool:
        """Whether half of the training rows get the same values alone as they do beside the others."""
        if not self.transform_state.may_depend_on_other_rows:
            return True
        rows = np.flatnonzero(self._evaluation_mask)
        inputs = self._training_inputs.select_rows(np.random.default_rng(0).permutation(rows)[: len(rows) // 2 + 1])
        return self._is_permutation_equivariant(inputs, self._run_fitted(inputs))

    @property
    def value(self) -> ExpressionValue:
        """The value on the training rows."""
        return self._training.value

    @property
    def transform_state(self) -> TransformState:
        """The statistics, fitted transforms and dependency flags recorded on the training rows."""
        return self._training.state

    @property
    def is_stateful(self) -> bool:
        """Whether the code has a stateful transform, such as ``poly``, whose parameters come from the training rows."""
        return bool(self.transform_state.transforms)

    @property
    def depends_on_other_rows(self) -> bool:
        """Whether a row's value depends on the other rows, other than through `transform_state`."""
        if not self.transform_state.may_depend_on_other_rows:
            return False
        inputs = self._training_inputs.select_rows(self._evaluation_mask)
        return not self._is_permutation_equivariant(inputs, take_rows(self.value, self._evaluation_mask))

    def get_training_column(self, name: str) -> pd.Series:
        """Return the training values of the column `name`, which must be one that the code reads."""
        return pd.Series(self._training_inputs.by_name[format_placeholder(self.factor.columns.index(name))])

    def find_missing_inputs(self) -> BoolArray:
        """Return the mask of the training rows on which any input is missing."""
        inputs = self._training_inputs
        return find_incomplete_rows(inputs.by_name.values(), len(inputs.index))

    def fit_transforms(self, fit_mask: BoolArray) -> None:
        """Refit the stateful transforms to the training rows in `fit_mask` alone."""
        self._fit_mask = self._evaluation_mask = fit_mask
        vars(self).pop("_training", None)  # invalidate the cache
        if find_missing_rows(self.value)[fit_mask].any():
            # A lag needs the rows that were dropped.
            self._evaluation_mask = np.ones_like(fit_mask)
            del self._training

    def evaluate(self, table: Table) -> ExpressionValue:
        """Return the value on the new data in `table`; raise ValueError if its meaning would differ from the fit's."""
        state = self.transform_state
        missing_names = [name for name in self._external_input_names if name not in table.columns]
        if missing_names or state.has_external_rows:
            if self._is_training_table(table):
                return self.value
            message = f"{self.factor.label!r} takes values for the training rows from outside the data. "
            if missing_names:
                message += f"The new data need a column {format_name_list(missing_names)}."
            else:
                message += "To predict, put those values in a column, and fit again."
            raise ValueError(message)

        new_inputs = self._read_new_inputs(table)
        if state.may_depend_on_other_rows and not self._is_detached:
            return self._lookup_or_run(new_inputs)
        return self._run_fitted(new_inputs)

    def _is_training_table(self, table: Table) -> bool:
        """Return whether `table` shares columns with the training table, and all of those are unchanged."""
        shared_names = [name for name in table.columns if name in self._column_hashes]
        digests = compute_column_hashes(table, shared_names)
        return bool(shared_names) and digests.items() <= self._column_hashes.items()

    def _read_new_inputs(self, table: Table) -> ExpressionInputs:
        """Read the inputs from the new data in `table`, where the caller's per-row variables must be columns too."""
        columns = self._read_columns(table)
        for name in self._external_input_names:
            columns[name] = as_native_dtype(name, table.get_column(name))
        training_inputs = self._training_inputs.by_name
        by_name = {name: cast_to_training_dtype(columns[name], training_inputs[name]) for name in columns}
        return ExpressionInputs(index=table.index, by_name=by_name)

    def _lookup_or_run(self, new_inputs: ExpressionInputs) -> ExpressionValue:
        """Evaluate code that may depend on other rows. If `new_inputs` are training rows, look up their values."""
        row_indices = self._training_inputs.locate_rows(new_inputs)
        if row_indices is None:
            return self._run_if_rows_are_independent(new_inputs)
        training_value = take_rows(self.value, row_indices)
        if self._evaluation_mask[row_indices].all():
            return training_value
        # Some of these rows were dropped from the fit. They stay missing unless the rows are independent.
        try:
            return self._run_if_rows_are_independent(new_inputs)
        except ValueError:
            return training_value

    def _run_if_rows_are_independent(self, new_inputs: ExpressionInputs) -> ExpressionValue:
        """Return the value on `new_inputs`; raise ValueError if a row's value depends on the other rows."""
        value = self._run_fitted(new_inputs)
        if not self._is_permutation_equivariant(new_inputs, value):
            raise ValueError(
                f"A row's value of {self.factor.label!r} depends on the other rows, so it cannot be "
                "computed for new data. Use center(), scale() or poly(), which remember the "
                "training rows, or compute it as a column of the data."
            )
        return value

    def _is_permutation_equivariant(self, new_inputs: ExpressionInputs, new_value: ExpressionValue) -> bool:
        """Return whether every row keeps its value when `new_inputs` and the training rows are pooled and shuffled.

        `new_value` is the value on `new_inputs` alone. Pooling exposes a dependence on the set of rows, as in a rank.
        Shuffling exposes one on their order, as in a lag.
        """
        training_value = take_rows(self.value, self._evaluation_mask)
        training_inputs = self._training_inputs.select_rows(self._evaluation_mask)
        pooled = training_inputs.concatenate_rows(new_inputs)
        permutation = np.random.default_rng(0).permutation(len(pooled.index))
        training_indices, new_indices = np.split(np.argsort(permutation), [len(training_inputs.index)])
        try:
            shuffled_value = self._run_fitted(pooled.select_rows(permutation))
            if not is_close(training_value, take_rows(shuffled_value, training_indices)):
                return False
            return is_close(new_value, take_rows(shuffled_value, new_indices))
        except ValueError:
            return False

    def _run_fitted(self, inputs: ExpressionInputs) -> ExpressionValue:
        """Return the value on `inputs`, with the statistics and transforms of the training rows."""
        return self._run_interpreter(self._training.tree, self._training.state, inputs)

    @cached_property
    def _training(self) -> _TrainingResult:
        """The result of running the code on the training rows, which fits its transforms."""
        tree = parse_source(self.factor.source)
        state = TransformState()
        row_mask = self._evaluation_mask
        inputs = self._training_inputs if row_mask.all() else self._training_inputs.select_rows(row_mask)
        try:
            value = self._run_interpreter(tree, state, inputs, fit_mask=self._fit_mask[row_mask])
        except ValueError:
            # A wrongly parsed column is the likelier cause, and read_predictor raises the more useful error.
            for column_index, name in enumerate(self.factor.columns):
                if name != self.factor.categorical_column:
                    read_predictor(name, inputs.by_name[format_placeholder(column_index)])
            raise
        return _TrainingResult(tree, state, expand_rows(value, row_mask, self._training_inputs.index))

    def _run_interpreter(
        self, tree: ast.expr, state: TransformState, inputs: ExpressionInputs, fit_mask: BoolArray | None = None
    ) -> ExpressionValue:
        """Evaluate `tree` on `inputs`, and check that the result has one entry for each row.

        In training, `fit_mask` has the rows that transforms are fitted to, and `state` is filled in. On new data,
        `fit_mask` is None and `state` supplies the fitted values.
        """
        label = self.factor.label
        index = inputs.index
        interpreter = Interpreter(inputs.by_name, {**get_builtin_scope(), **self._constants}, index, state, fit_mask)
        with _wrap_errors(label):
            value = interpreter.evaluate(tree)
            shape = (len(value),) if isinstance(value, CategoricalValues) else np.shape(value)

        is_matrix = len(shape) == 2 and shape[-1] > 0
        if not (len(shape) == 1 or is_matrix) or shape[0] != len(index):
            raise ValueError(
                f"{label!r} in the formula must give one value for each of the {len(index)} rows, "
                f"but gives {type(value).__name__} of shape {shape}."
            )
        check_same_index("the data", index, repr(label), value)
        if isinstance(value, CategoricalValues):
            return value
        with _wrap_errors(label):
            if is_matrix:
                return np.asarray(as_floats(value)).astype(float, casting="same_kind")
            return as_series(value).set_axis(index)

    def _read_columns(self, table: Table) -> dict[str, pd.Series]:
        """Return copies of the columns of `table` that the code reads, keyed by their placeholders in its source."""
        columns = {}
        get_column = table.get_raw_column if needs_raw_columns(self.factor.source) else table.get_column
        for index, name in enumerate(self.factor.columns):
            column = get_column(name)
            is_categorical = name == self.factor.categorical_column  # its labels must stay as they are
            columns[format_placeholder(index)] = column.copy() if is_categorical else as_native_dtype(name, column)
        return columns


def detach_expression[T](source: T) -> T | Expression:
    """Return `source` without its training rows if it is an `Expression`, and otherwise unchanged."""
    return source.detach_rows() if isinstance(source, Expression) else source


def find_used_variables(factor: ExpressionFactor, scope: Mapping[str, Any]) -> dict[str, Any]:
    """Return the variables of `scope` that the source of `factor` refers to."""
    nodes = list(ast.walk(parse_source(factor.source)))
    names = [node.id for node in nodes if isinstance(node, ast.Name)]
    called_names = {node.func.id for node in nodes if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)}
    variables = {}
    for name in names:
        if name not in scope:
            continue
        # A caller's matrix named I must not shadow the function. C is the built-in one even if the caller has
        # imported patsy's.
        shadows_function = name in called_names and (name == "C" or not callable(scope[name]))
        if not shadows_function:
            variables[name] = scope[name]
    return variables


@contextmanager
def _wrap_errors(label: str) -> Iterator[None]:
    """Turn any error into a ValueError that names the expression `label`, and silence NumPy's warnings."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:
        cause = error.__cause__ or error
        raise ValueError(f"{label!r} in the formula failed with {type(cause).__name__}: {cause}") from error
