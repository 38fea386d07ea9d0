"""Running a user-defined selector, and converting its output to a mask of selected columns.

A selector is a function ``(X, y)`` or a scikit-learn-style estimator. Inference reruns it on many responses, so it must
be deterministic and keep no state: an estimator is seeded once, and cloned for each run. The selection of a fitted
estimator is found by tracing each input column through the steps of its pipeline.
"""

import copy
import inspect
import warnings
from collections.abc import Iterator, Mapping, Set
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from selective._checks import format_name_list, format_suggestion
from selective._data.conversion import as_matrix, get_library_name, get_type_name
from selective._data.dataset import Dataset
from selective._linalg.arrays import Array, BoolArray, IndexArray

# Parameter values with which a meta-estimator does not refit the estimator that it wraps.
_PREFIT_PARAMETERS = {"prefit": True, "cv": "prefit", "fit_base_estimators": False}
# The source index of an output column that is constant, such as a bias column.
_NO_INPUT_COLUMN = -1
_CALLABLE_HINT = "a function (X, y) that fits it and returns the names of the selected columns"


def clone_estimator(estimator: Any) -> Any:
    """Return a copy of `estimator` that shares no state with it."""
    if hasattr(estimator, "__sklearn_clone__"):
        return estimator.__sklearn_clone__()
    return copy.deepcopy(estimator)


def make_seeded_clone(estimator: Any) -> Any:
    """Return a clone of `estimator` with ``random_state=0`` wherever it was None, at any depth.

    Raises ValueError if any component of the clone would not be refitted.
    """
    clone = clone_estimator(estimator)
    components = list(_iter_components(clone, set()))
    # A frozen component is shared with the user's estimator, so check before assigning a seed.
    for component in components:
        _check_is_refitted(component)
    for component in components:
        if getattr(component, "random_state", 0) is None:
            component.random_state = 0
        if _has_unset_seed(getattr(component, "score_func", None)):
            component.score_func = partial(component.score_func, random_state=0)
    return clone


def _iter_components(value: Any, visited_ids: set[int]) -> Iterator[Any]:
    """Yield every estimator and splitter in `value`, including those in parameter grids."""
    if id(value) in visited_ids or isinstance(value, type) or inspect.ismodule(value):
        return
    visited_ids.add(id(value))
    children: list[Any] = []
    if hasattr(value, "fit") or hasattr(value, "get_n_splits"):
        yield value
        children = list(getattr(value, "__dict__", {}).values())
    elif isinstance(value, Mapping):
        children = list(value.values())
    elif isinstance(value, list | tuple):
        children = list(value)
    for child in children:
        yield from _iter_components(child, visited_ids)


def _check_is_refitted(component: Any) -> None:
    """Raise ValueError if `component` is prefit, frozen or warm-started, so that `fit` would reuse an earlier fit."""
    attributes = getattr(component, "__dict__", {})
    causes = [
        f"has {name}={value!r}"
        for name, value in _PREFIT_PARAMETERS.items()
        if isinstance(attributes.get(name), type(value)) and attributes[name] == value
    ]
    if attributes.get("warm_start") and "n_features_in_" in attributes:
        causes.append("is fitted and has warm_start=True")
    if clone_estimator(component) is component:
        causes.append("is frozen")
    if causes:
        raise ValueError(
            f"The selector's {type(component).__name__} {causes[0]}, so it is not refitted to "
            "other responses, and the p-values would ignore its selection. Pass the unfitted "
            "estimator instead. If it was fitted to independent data, its columns need no "
            "correction: pass them as keep, or fit them with statsmodels."
        )


def _has_unset_seed(function: Any) -> bool:
    """Return whether `function`, such as ``mutual_info_regression``, has ``random_state=None``."""
    if not (inspect.isfunction(function) or isinstance(function, partial)):
        return False
    parameter = inspect.signature(function).parameters.get("random_state")
    return parameter is not None and parameter.default is None


def find_selected_columns(estimator: Any, X: pd.DataFrame) -> IndexArray:
    """Return the indices of the columns of `X` that pass every step of the fitted `estimator`."""
    *transformers, final_step = _flatten_steps(estimator) or [estimator]
    input_indices = np.arange(X.shape[1])
    data = X.copy()  # a step with copy=False transforms in place
    for step in transformers:
        # A resampler has no transform, and changes only the rows.
        if hasattr(step, "transform"):
            input_indices = np.append(input_indices, _NO_INPUT_COLUMN)[_find_input_indices(step, data)]
            data = step.transform(data)

    if hasattr(final_step, "coef_") and not hasattr(final_step, "get_support"):
        input_indices = input_indices[np.reshape(final_step.coef_, (-1, len(input_indices))).any(axis=0)]
    elif hasattr(final_step, "get_support") or hasattr(final_step, "transform"):
        input_indices = np.append(input_indices, _NO_INPUT_COLUMN)[_find_input_indices(final_step, data)]
    elif not any(map(_can_select, _iter_components(transformers, set()))):
        raise TypeError(
            f"A {type(final_step).__name__} has no get_support, coef_ or transform, so its "
            "selection is unknown. If it has feature_importances_, wrap it in scikit-learn's "
            f"SelectFromModel or RFE. Otherwise pass {_CALLABLE_HINT}."
        )
    return np.unique(input_indices[input_indices != _NO_INPUT_COLUMN])


def _flatten_steps(estimator: Any) -> list[Any]:
    """Return the steps of `estimator` and its nested pipelines, with each search replaced by its best estimator."""
    if estimator is None or isinstance(estimator, str):  # "passthrough"
        return []
    for attribute in ("best_estimator_", "regressor_"):
        if hasattr(estimator, attribute):
            return _flatten_steps(getattr(estimator, attribute))
    if hasattr(estimator, "named_steps"):
        return [step for _, child in estimator.steps for step in _flatten_steps(child)]
    return [estimator]


def _can_select(component: Any) -> bool:
    """Return whether `component` may be a selector. All of scikit-learn's have ``get_support``."""
    is_third_party = hasattr(component, "transform") and get_library_name(component) != "sklearn"
    return is_third_party or hasattr(component, "get_support")


def _find_input_indices(step: Any, data: Any) -> IndexArray:
    """Return the index of the column of `data` for each output column of the fitted transformer `step`."""
    indices = np.arange(np.shape(data)[1])
    if hasattr(step, "get_support"):
        return np.asarray(indices[step.get_support()])
    if any(base.__name__ == "OneToOneFeatureMixin" for base in type(step).__mro__):
        return indices
    return _infer_input_indices(step, data)


def _infer_input_indices(step: Any, data: Any) -> IndexArray:
    """Infer the input column of each output of `step`, by transforming 2 log2(p) + 2 synthetic rows.

    `data` has p columns. Row b has the maximum of each input column whose index has bit b set, and the minimum of the
    others. An output that depends on one input then takes two values, which encode that input's index in binary. The
    complementary rows expose an output that depends on several inputs. A constant output gets `_NO_INPUT_COLUMN`.
    """
    matrix = as_matrix(data, "X").astype(float, copy=False)
    column_count = matrix.shape[1]
    bit_values = 2 ** np.arange(column_count.bit_length())
    bits = (np.arange(column_count) & bit_values[:, None]) > 0
    patterns = np.vstack([np.ones(column_count, dtype=bool), bits])
    patterns = np.vstack([patterns, ~patterns])
    rows = np.where(patterns, matrix.max(axis=0), matrix.min(axis=0))
    synthetic_data = pd.DataFrame(rows, columns=data.columns) if hasattr(data, "columns") else rows

    outputs = as_matrix(step.transform(synthetic_data), "The transformed X").astype(float)
    at_maximum, at_minimum = outputs[0], outputs[len(patterns) // 2]
    tolerance = 1e-9 * np.abs(at_maximum - at_minimum)
    is_maximum = np.abs(outputs - at_maximum) <= tolerance
    input_indices = (bit_values @ is_maximum[1 : len(bit_values) + 1]).clip(max=column_count - 1)
    expected = np.where(patterns[:, input_indices], at_maximum, at_minimum)
    is_valid = (np.abs(outputs - expected) <= tolerance).all(axis=0)

    is_constant = at_maximum == at_minimum
    if is_constant.any():
        # A spline's inner basis functions vanish at both extremes without being constant.
        transformed = as_matrix(step.transform(data), "The transformed X")
        is_valid &= ~is_constant | (transformed == transformed[0]).all(axis=0)
    if not is_valid.all():
        raise TypeError(
            f"The selector's {type(step).__name__} makes new columns, so its choice is not among "
            f"the candidates. Make such columns in the formula, or pass {_CALLABLE_HINT}."
        )
    return np.where(is_constant, _NO_INPUT_COLUMN, input_indices)


def check_selector(selector: Any) -> Any:
    """Validate `selector`, and return it. An estimator is cloned and seeded, which isolates it from later changes."""
    if isinstance(selector, type) or not (hasattr(selector, "fit") or callable(selector)):
        actual_type = f"the class {selector.__name__}" if isinstance(selector, type) else get_type_name(selector)
        raise TypeError(
            "selector must be a scikit-learn selector or pipeline, an estimator whose nonzero coef_ are its choice, "
            f"or a function (X, y) that returns names, positions or a mask; got {actual_type}."
        )
    return make_seeded_clone(selector) if hasattr(selector, "fit") else selector


class BoundSelector:
    """`selector` bound to the columns of `dataset`. Each run gets its own copies of the estimator and the data."""

    def __init__(self, selector: Any, dataset: Dataset) -> None:
        self._selector = selector
        self._X = dataset.X.copy()
        self._names = list(dataset.names)
        self._terms = {term.name: term.columns for term in dataset.terms}
        self._response_name = dataset.response_name

    def __call__(self, y: Array) -> BoolArray:
        """Return the mask of shape (p,) of the columns that are selected for the response `y`, of shape (n,)."""
        X = pd.DataFrame(self._X.copy(), columns=self._names)
        X.attrs["terms"] = _SharedTermMap(
            {name: [self._names[j] for j in columns] for name, columns in self._terms.items()}
        )
        response = pd.Series(y.copy(), name=self._response_name)
        try:
            if hasattr(self._selector, "fit"):
                output = clone_estimator(self._selector)
                output.fit(X, response)
            else:
                output = self._selector(X, response)
        except Exception as error:
            raise ValueError(
                f"The selector raised {type(error).__name__}: {error}\nIt is run on the data, and "
                "then on many responses near the observed one, so it must cope with all of them. "
                "A classifier needs family='binomial'."
            ) from error
        if hasattr(output, "fit"):
            # The selector may have modified X.
            output = find_selected_columns(output, pd.DataFrame(self._X, columns=self._names))
        return self._convert_to_mask(output)

    def run_without_warnings(self, y: Array) -> BoolArray:
        """Return the selection mask for `y`, suppressing the warnings that the selector's first run has shown."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return self(y)

    def _select_true_keys(self, items: list[tuple[Any, Any]]) -> list[Any]:
        """Return the keys in `items` whose value is True. Every key must be a column or a term."""
        for key, value in items:
            if not isinstance(value, bool | np.bool_):
                raise TypeError(
                    f"The selector's mapping or Series must hold bools; got {value!r} for {key!r}. "
                    "For coefficients, return coef != 0. To select every key, return a list."
                )
        self._convert_to_mask([key for key, _ in items])
        return [key for key, value in items if value]

    def _convert_to_mask(self, output: Any) -> BoolArray:
        """Convert the selector's `output` (names, indices, a mask, a mapping or a frame) to a mask of shape (p,)."""
        column_count = len(self._names)
        if isinstance(output, pd.DataFrame):
            output = output.columns
        if isinstance(output, Mapping) or (isinstance(output, pd.Series) and _is_keyed_by_column(output)):
            output = self._select_true_keys(list(output.items()))
        if isinstance(output, Set):
            output = list(output)
        values = np.atleast_1d(np.asarray(output, dtype=object)).ravel().tolist()
        mask = np.zeros(column_count, dtype=bool)
        if values and all(isinstance(value, bool | np.bool_) for value in values):
            if len(values) != column_count:
                raise ValueError(f"The selector's mask has {len(values)} entries for {column_count} columns.")
            return np.array(values, dtype=bool)
        if all(isinstance(value, int | np.integer) for value in values):
            is_integer_mask = len(values) == column_count > 2 and set(values) <= {0, 1}
            if is_integer_mask or not all(0 <= value < column_count for value in values):
                raise ValueError(
                    f"The selector's positions must be distinct, from 0 to {column_count - 1}; got "
                    f"{format_name_list(values)}. A mask must hold bools."
                )
            mask[values] = True
            return mask
        if not all(isinstance(value, str) for value in values):
            raise TypeError(
                f"The selector must return names, positions or a mask; got {get_type_name(output)} "
                f"with {format_name_list(values, 3)}. For coefficients, return coef != 0."
            )
        indices_by_name = {name: [index] for index, name in enumerate(self._names)}
        for name in values:
            if name not in indices_by_name and name not in self._terms:
                raise ValueError(
                    f"The selector returned the unknown name {name!r}.{format_suggestion(name, indices_by_name)} "
                    f"The columns are {format_name_list(indices_by_name)}."
                )
            mask[indices_by_name.get(name) or self._terms[name]] = True
        return mask


class _SharedTermMap(dict[str, list[str]]):
    """Column names by term, which `deepcopy` does not copy: pandas deep-copies `attrs` in every operation."""

    def __deepcopy__(self, memo: Any) -> _SharedTermMap:
        return self


def _is_keyed_by_column(output: pd.Series) -> bool:
    """Return whether the index of `output`, rather than its values, identifies the columns."""
    inferred_type = pd.api.types.infer_dtype(output)
    if inferred_type == "boolean":
        return not output.index.equals(pd.RangeIndex(len(output)))
    return inferred_type != "string" and pd.api.types.infer_dtype(output.index) == "string"
