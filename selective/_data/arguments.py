"""Validation of the arguments that refer to a dataset's columns or rows, and display labels for its columns.

The arguments about columns (`keep`, `variables`, `terms`, `alpha`) become column indices of the design matrix. Those
about rows (weights, covariances, group labels) become arrays on the rows that the model uses. `xname` and `labels`
become a mapping from names to labels, from which `format_row_labels` builds labels such as "Race: black (vs white)".

A *factor* is a variable or an expression of a formula, a *term* is a product of factors, and each term has one or more
columns. Below, n is the number of rows used and p the number of columns.
"""

import re
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from selective._checks import check_count, format_name_list, format_suggestion
from selective._data.coding import ColumnPart
from selective._data.conversion import as_matrix, convert_labelled
from selective._data.dataset import Dataset
from selective._data.formula.parser import parse_terms
from selective._data.formula.terms import (
    ExpressionFactor,
    Factor,
    Term,
    collect_column_names,
    collect_factors,
    format_factor_label,
    format_term_label,
)
from selective._data.tables import RowMapping, align_numeric_vector, align_vector
from selective._design.rows import TermColumns
from selective._linalg.arrays import FloatArray, IndexArray

# Between these bounds, a weight and its reciprocal are both positive and finite.
_MIN_WEIGHT = 1e-300
_MAX_WEIGHT = 1e300
# A label lists at most this many levels after "vs", and otherwise gives their count.
_MAX_REFERENCE_LEVELS_SHOWN = 3
# An error message lists at most this many row names.
_MAX_ROWS_SHOWN = 20


def format_row_labels(
    row_names: Sequence[str],
    columns: Sequence[int] | None,
    models: Sequence[Container[int]] | None,
    dataset: Dataset,
    new_names: Mapping[str, str],
) -> list[str]:
    """Return a label for each row of a coefficient table, with each dummy's level and reference level.

    Parameters
    ----------
    row_names : sequence of str
        The default name of each row.
    columns : sequence of int or None
        The column of `dataset` for each row; None if the rows are not columns.
    models : sequence of containers of int, or None
        The columns of each row's model. A level whose dummy is not among them is pooled with the reference.
    dataset : Dataset
        Provides the columns' names and coding.
    new_names : mapping
        The user's labels, by name. A row that it names individually gets that label unchanged.
    """
    labels = [new_names.get(row_name, row_name) for row_name in row_names]
    if columns is None or dataset.coding is None:
        return labels
    coding = dataset.coding
    get_parts = cache(coding.get_column_parts)
    columns_by_term = defaultdict(list)
    for column, term in enumerate(coding.terms):
        columns_by_term[term].append(column)
    for index, (row_name, column) in enumerate(zip(row_names, columns, strict=True)):
        parts = get_parts(column)
        # A label that is only inherited from the term's label still ends in the level's suffix.
        suffix = "".join(part.suffix for part in parts)
        has_suffix = bool(suffix) and labels[index].endswith(suffix)
        if row_name != dataset.names[column] or (row_name in new_names and not has_suffix):
            continue
        term_columns = [] if models is None else columns_by_term[coding.terms[column]]
        unselected_parts = [get_parts(j) for j in term_columns if models and j not in models[index]]
        part_labels = [
            _format_part_label(part, _find_pooled_levels(part, parts, unselected_parts), new_names) for part in parts
        ]
        labels[index] = " \N{MULTIPLICATION SIGN} ".join(part_labels)
        term_name = format_term_label(coding.terms[column])
        if len(parts) > 1 and term_name in new_names:
            labels[index] = f"{new_names[term_name]}, {labels[index]}"
        if parts[-1].equation:
            labels[index] += f", {parts[-1].equation}"
    return labels


def _list_factor_names(factor: Factor) -> list[str]:
    """Return the label of `factor`, followed by "group" if it is ``C(group)``."""
    names = [format_factor_label(factor)]
    if isinstance(factor, ExpressionFactor) and factor.categorical_column:
        names.append(factor.categorical_column)
    return names


def _list_level_names(factor: Factor, level: Any) -> list[str]:
    """Return the keys by which `level` of `factor` can be relabelled, its dummy's usual name first."""
    return [f"{name}[{prefix}{level}]" for name in _list_factor_names(factor) for prefix in ("T.", "")]


def get_level_label(factor: Factor, level: Any, new_names: Mapping[str, str]) -> str:
    """Return the label that `new_names` gives to `level`, or else the level as text."""
    for name in _list_level_names(factor, level):
        # A name that is inherited from the term's label still ends in the level.
        if name in new_names and not new_names[name].endswith(f"{level}]"):
            return new_names[name]
    return str(level)


def _find_pooled_levels(
    part: ColumnPart, parts: list[ColumnPart], unselected_parts: list[list[ColumnPart]]
) -> list[Any]:
    """Return the levels of `part`'s factor that are pooled with its reference level.

    `parts` describes one column, and each entry of `unselected_parts` a column of the same term that is not in the
    model. The level of such a column is pooled if the column agrees with `parts` in every other factor.
    """
    index = parts.index(part)
    other_parts = parts[:index] + parts[index + 1 :]
    return [
        other[index].level
        for other in unselected_parts
        if other[:index] + other[index + 1 :] == other_parts and other[-1].equation == parts[-1].equation
    ]


def _format_part_label(part: ColumnPart, pooled_levels: list[Any], new_names: Mapping[str, str]) -> str:
    """Format `part` as "factor: level (vs reference or `pooled_levels`)", with the labels in `new_names`."""
    factor_names = _list_factor_names(part.factor)
    name = new_names.get(factor_names[0], factor_names[-1])
    if part.level is None:
        return name + part.suffix
    level = get_level_label(part.factor, part.level, new_names)
    if part.reference is None:
        return f"{name}: {level}"
    reference = get_level_label(part.factor, part.reference, new_names)
    if len(pooled_levels) < _MAX_REFERENCE_LEVELS_SHOWN:
        pooled_labels = [get_level_label(part.factor, pooled_level, new_names) for pooled_level in pooled_levels]
        reference_text = " or ".join([reference, *pooled_labels])
    else:
        reference_text = f"{reference} and {len(pooled_levels)} other levels"
    return f"{name}: {level} (vs {reference_text})"


def read_keep(keep: Any, dataset: Dataset, scope: Mapping[str, Any], argument: str = "keep") -> list[int]:
    """Return the distinct indices of the columns of `dataset` that `keep` names, in its order.

    `keep` is one or more indices, names or formula terms. `scope` resolves the names in a term that are not columns.
    `argument` is the argument's name in error messages.
    """
    if keep is None:
        return []
    items = keep if _is_collection(keep) else [keep]
    columns = [column for item in items for column in _resolve_columns(item, dataset, scope, argument)]
    return list(dict.fromkeys(columns))


def read_variables(variables: Any, dataset: Dataset, model_columns: list[int]) -> list[int]:
    """Return those of `model_columns` that the column or term names in `variables` refer to; all of them for None."""
    if variables is None:
        return model_columns
    columns = []
    for item in variables if _is_collection(variables) else [variables]:
        if not isinstance(item, str) and not (isinstance(item, Integral) and item in dataset.frame_labels):
            raise TypeError(f"variables must hold names of columns or terms; got {item!r}.")
        matched_columns = [j for j in _resolve_columns(item, dataset, {}, "variables") if j in model_columns]
        if not matched_columns:
            selected_list = format_name_list([dataset.names[column] for column in model_columns]) or "none"
            raise ValueError(
                f"{item!r} was not selected, so it has no test here. The model's variables are: "
                f"{selected_list}. To test a variable whatever is selected, name it in keep= beforehand."
            )
        columns += matched_columns
    return list(dict.fromkeys(columns))


def read_terms(terms: Any, dataset: Dataset) -> list[TermColumns]:
    """Return the terms of `dataset` regrouped by `terms`, a mapping from term names to columns.

    A column that `terms` does not mention stays in its original term.
    """
    if not isinstance(terms, Mapping):
        raise TypeError(f"terms must map each term's name to its columns; got {type(terms).__name__}.")
    new_terms: dict[int, str] = {}  # by column, the name of its term
    for name, items in terms.items():
        columns = read_keep(items, dataset, scope={}, argument=f"the term {name!r}")
        if not columns:
            raise ValueError(f"The term {name!r} has no columns.")
        overlap = [column for column in columns if column in new_terms]
        if overlap:
            raise ValueError(
                f"The terms {new_terms[overlap[0]]!r} and {name!r} overlap, in "
                f"{format_name_list(dataset.names[j] for j in overlap)}. A column can be in only one."
            )
        new_terms.update(dict.fromkeys(columns, str(name)))

    old_terms = {column: term.name for term in dataset.terms for column in term.columns if column not in new_terms}
    name_conflicts = set(old_terms.values()) & set(new_terms.values())
    if name_conflicts:
        raise ValueError(
            f"The term {format_name_list(sorted(name_conflicts))} has the name of a column that is not in it."
        )

    columns_by_name = defaultdict(list)
    for column, name in sorted((old_terms | new_terms).items()):
        columns_by_name[name].append(column)
    # For a dataset of estimates, `terms` is the only way to group a factor's columns, so interactions are preserved.
    term_by_name = {dataset.names[j]: name for j, name in (old_terms | new_terms).items()}
    column_terms = dataset.column_terms

    def get_term_factors(name: str, columns: list[int]) -> frozenset[Factor]:
        if dataset.has_sums_of_squares:
            return frozenset([name])
        factor_labels = {format_factor_label(factor) for column in columns for factor in column_terms[column]}
        factors = frozenset(term_by_name.get(factor_label, factor_label) for factor_label in factor_labels)
        is_interaction = all(len(column_terms[column]) > 1 for column in columns)
        return factors if is_interaction else frozenset([name])

    return [
        TermColumns(name=name, factors=get_term_factors(name, columns), columns=columns)
        for name, columns in columns_by_name.items()
    ]


def _is_collection(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def _resolve_columns(item: Any, dataset: Dataset, scope: Mapping[str, Any], argument: str) -> list[int]:
    """Return the column indices for `item`: an index, a column name, a term name or a formula fragment.

    `scope` resolves the names in a fragment that are not columns. `argument` is the argument's name in error messages.
    """
    names = dataset.names
    if isinstance(item, bool | np.bool_) or not isinstance(item, str | Integral):
        raise TypeError(f"{argument} must hold column names, terms or positions; got {item!r}.")
    # An integer is a column index, unless the user's frame has it as a column's label.
    if not isinstance(item, str) and item not in dataset.frame_labels:
        return [check_count(f"A position in {argument}", item, 0, len(names) - 1)]

    text = item if isinstance(item, str) else str(item)
    # In a fit with several equations, a term has the name of its coefficient in the first.
    may_be_term = not dataset.has_sums_of_squares and any(term.name == text for term in dataset.terms)
    if text in names and not may_be_term:
        return [names.index(text)]
    for term in dataset.terms:
        if term.name == text:
            return term.columns
    if dataset.coding is not None:
        columns = _resolve_formula_columns(text, dataset.coding.terms, scope)
        if columns:
            return columns
    raise ValueError(
        f"{argument} names {text!r}, which is not a column or term of the model."
        f"{format_suggestion(text, names)} The columns are {format_name_list(names)}."
    )


def _resolve_formula_columns(text: str, column_terms: list[Term], scope: Mapping[str, Any]) -> list[int]:
    """Return the column indices of the terms in the formula fragment `text`, or [] if they are not in the model.

    `column_terms` has the term of each column. The spelling and the order of the factors in `text` may differ.
    """
    factors = set(collect_factors(column_terms))
    table_columns = collect_column_names(*factors)
    requested_terms = [{factor} for factor in factors if text in _list_factor_names(factor)]
    if not requested_terms:
        try:
            requested_terms = [set(term) for term in parse_terms(text, table_columns, scope)]
        except ValueError:
            return []

    columns_by_term = [
        [column for column, term in enumerate(column_terms) if set(term) == requested_factors]
        for requested_factors in requested_terms
    ]
    # Each term must be in the model, unless `text` is a column's name, which refers to those that are.
    if not all(columns_by_term) and text not in table_columns:
        return []
    return [column for columns in columns_by_term for column in columns]


def read_weights_or_cov(weights: Any, cov: Any, rows: RowMapping) -> FloatArray | None:
    """Return weights of shape (n,), or a covariance matrix of shape (n, n), on the used `rows`.

    A vector of variances in `cov` is returned as weights. The result is None if `weights` and `cov` are both None.
    """
    if weights is not None and cov is not None:
        raise ValueError("Give weights or cov, not both; weights w mean cov = diag(1 / w).")
    if weights is not None:
        return _read_positive_vector("weights", weights, rows)
    if cov is None:
        return None
    cov = convert_labelled(cov, "cov")
    matrix = as_matrix(cov, "cov")
    if np.ndim(cov) == 1:
        return 1 / _read_positive_vector("cov", cov, rows)
    if matrix.dtype != float or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            "cov must be a square matrix of numbers, or a vector of variances; got shape "
            f"{matrix.shape} of {matrix.dtype}."
        )
    has_row_labels = isinstance(cov, pd.DataFrame) and cov.index.equals(cov.columns)
    used_rows = rows.locate_used_rows("cov", cov if has_row_labels else None, len(matrix))
    matrix = matrix[np.ix_(used_rows, used_rows)]
    if not np.isfinite(matrix).all():
        raise ValueError("cov has missing or infinite values.")
    return matrix


def read_sampling_weights(sampling_weights: Any, trials: Any, dataset: Dataset) -> FloatArray:
    """Return `sampling_weights` on the rows of `dataset`, scaled to a mean of 1.

    The mean is weighted by the outcome's trials and by `trials`, the user's `weights` argument, if there are any.
    """
    values = _read_positive_vector("sampling_weights", sampling_weights, dataset.rows)
    counts = np.ones(len(values)) if dataset.outcome.trials is None else dataset.outcome.trials
    if trials is not None:
        counts = counts * _read_positive_vector("weights", trials, dataset.rows)
    return values / np.average(values, weights=counts)


def _read_positive_vector(name: str, values: Any, rows: RowMapping) -> FloatArray:
    return check_positive(name, align_numeric_vector(name, values, rows))


def check_positive(name: str, values: FloatArray) -> FloatArray:
    """Return `values`, the weights or variances in the argument `name`; raise unless all are positive and finite."""
    is_invalid = ~((values > _MIN_WEIGHT) & (values < _MAX_WEIGHT))  # True for NaN
    if is_invalid.any():
        raise ValueError(
            f"{name} must be positive and finite, but {np.count_nonzero(is_invalid):,} of them are not, "
            f"such as {values[is_invalid][0]:g}. To leave rows out, use subset or weights of 0."
        )
    return values


def read_group_codes(name: str, labels: Any, dataset: Dataset) -> IndexArray:
    """Return codes 0, 1, ... of shape (n,) for `labels`, a vector or a column's name in the argument `name`."""
    labels = convert_labelled(labels, name)
    if isinstance(labels, str):
        if dataset.table is None:
            raise ValueError(
                f"{name} can name a column only if the data are a table, and the model has not "
                "been pickled; pass the labels."
            )
        labels = dataset.table.get_column(labels).array
    elif isinstance(labels, pd.DataFrame) and labels.shape[1] == 1:
        labels = labels.iloc[:, 0]
    elif _is_two_way(labels, len(dataset.y)):
        raise ValueError(
            f"{name} must be a vector, or one column's name. For two ways, fit the model with "
            "statsmodels or pyfixest, and pass it to from_results."
        )
    codes, uniques = pd.factorize(align_vector(name, labels, dataset.rows))
    if (codes < 0).any():
        raise ValueError(f"The labels in {name} have missing values; every row needs one.")
    if len(uniques) < 2:
        raise ValueError(f"The labels in {name} must name at least two {name}.")
    return codes


def _is_two_way(labels: Any, row_count: int) -> bool:
    """Return whether `labels` is a matrix, or the names of two columns, as for two-way clustering."""
    if np.ndim(labels) == 2:
        return True
    is_pair = isinstance(labels, list) and len(labels) == 2
    return is_pair and row_count > 2 and isinstance(labels[0], str)


def read_penalties(name: str, values: Any, allow_infinite: bool = False) -> FloatArray:
    """Return `values`, the argument `name`, as a 0-d or 1-d array of non-negative penalties."""
    penalties = np.asarray(values)
    if penalties.dtype.kind not in "iuf" or penalties.ndim > 1 or penalties.size == 0:
        raise TypeError(f"{name} must be a number or a vector of numbers; got {values!r}.")
    penalties = penalties.astype(float)
    is_invalid = np.isnan(penalties) | (penalties < 0)
    if not allow_infinite:
        is_invalid |= np.isinf(penalties)
    if is_invalid.any():
        raise ValueError(f"{name} is a penalty, and must be finite and not negative; got {penalties[is_invalid][0]:g}.")
    return penalties


def read_column_penalties(alpha: Any, names: list[str], reported_columns: list[int]) -> FloatArray:
    """Return penalties of shape (p,) for the columns `names`, from a scalar, a vector or a mapping `alpha`.

    `alpha` needs to cover only `reported_columns`, which exclude an intercept column.
    """
    alpha = convert_labelled(alpha, "alpha")
    if _is_keyed_by_name(alpha, names):
        penalty_by_name = {str(name): value for name, value in alpha.items()}
        unknown = penalty_by_name.keys() - set(names)
        omitted = {names[column] for column in reported_columns} - penalty_by_name.keys()
        if unknown or omitted:
            invalid_names = sorted(unknown | omitted)
            raise ValueError(f"alpha must name each column once; see {format_name_list(invalid_names)}.")
        alpha = [penalty_by_name[names[column]] for column in reported_columns]
    penalties = read_penalties("alpha", alpha, allow_infinite=True)
    if penalties.ndim == 0 or len(penalties) == len(names):
        return np.broadcast_to(penalties, len(names))
    if len(penalties) != len(reported_columns):
        raise ValueError(
            f"alpha must be one penalty, or one for each of the {len(reported_columns)} columns; got {len(penalties)}."
        )
    column_penalties = np.zeros(len(names))
    column_penalties[reported_columns] = penalties
    return column_penalties


def _is_keyed_by_name(alpha: Any, names: list[str]) -> bool:
    """Return whether `alpha` is keyed by column name. Integer labels count only if all are among `names`."""
    if isinstance(alpha, pd.Series):
        has_integer_labels = alpha.index.dtype.kind in "iu"
        return not has_integer_labels or set(map(str, alpha.index)) <= set(names)
    return isinstance(alpha, Mapping)


def read_display_names(xname: Any, row_names: list[str], dataset: Dataset, argument: str = "xname") -> dict[str, str]:
    """Return the user's labels `xname` as a mapping from names to labels.

    `xname` has a label for each of `row_names`, or is a mapping, which may also name unselected columns, terms, factors
    and levels of `dataset`. Missing labels are skipped. `argument` is "xname" or "labels".
    """
    if xname is None:
        return {}
    if isinstance(xname, Mapping | pd.Series):
        name_mapping = {str(old): str(new) for old, new in xname.items() if not _is_missing(new)}
        return _expand_name_mapping(name_mapping, row_names, dataset, argument)
    names = list(xname) if _is_collection(xname) else None
    if names is None or len(names) != len(row_names):
        raise ValueError(
            f"xname must be a mapping, or a name for each of the {len(row_names)} rows: "
            f"{format_name_list(row_names, _MAX_ROWS_SHOWN)}."
        )
    return {old: str(new) for old, new in zip(row_names, names, strict=True) if not _is_missing(new)}


def _is_missing(value: Any) -> bool:
    return bool(pd.api.types.is_scalar(value) and pd.isna(value))


def _list_reference_names(dataset: Dataset) -> set[str]:
    """Return the keys for the factor levels in `dataset`, and its column names with one dummy set to the reference."""
    if dataset.coding is None:
        return set()
    names: set[str] = set()
    for parts in map(dataset.coding.get_column_parts, range(len(dataset.names))):
        part_names = [format_factor_label(part.factor) + part.suffix for part in parts]
        for index, part in enumerate(parts):
            if part.reference is not None:
                references = _list_level_names(part.factor, part.reference)
                names.update(references, _list_level_names(part.factor, part.level))
                names.add(":".join([*part_names[:index], references[0], *part_names[index + 1 :]]))
    return names


def _expand_name_mapping(
    name_mapping: dict[str, str], row_names: list[str], dataset: Dataset, argument: str
) -> dict[str, str]:
    """Validate the keys of `name_mapping`, and add the labels that `row_names` inherit from their terms."""
    # C(group) can also be referred to as "group".
    factors = {factor for term in dataset.terms for factor in term.factors}
    expressions = [factor for factor in factors if isinstance(factor, ExpressionFactor)]
    variable_by_label = {factor.label: factor.categorical_column for factor in expressions}
    name_mapping = {
        name: name_mapping[column] for name, column in variable_by_label.items() if column in name_mapping
    } | name_mapping
    valid_names = [*row_names, *dataset.names, *(term.name for term in dataset.terms)]
    valid_names += [*map(format_factor_label, factors), *filter(None, variable_by_label.values())]
    if argument == "labels":
        valid_names += [dataset.response_name, *collect_column_names(*factors)]
    unknown_names = sorted(name_mapping.keys() - set(valid_names))
    if unknown_names:
        unknown_names = sorted(set(unknown_names) - _list_reference_names(dataset))
    if unknown_names:
        raise ValueError(
            f"{argument} has {format_name_list(unknown_names)}, which the model has not."
            + format_suggestion(unknown_names[0], valid_names)
        )
    # A term's label applies to its columns, as in "group[T.b]", and a variable's to its re-entries, as in "age (2)".
    derived_names = {}
    for old, new in name_mapping.items():
        for row_name in (row_name for row_name in row_names if row_name.startswith(old)):
            match = re.fullmatch(rf"{re.escape(old)}(?P<suffix>\[[^:]*\]| \(\d+\))", row_name)
            if match:
                derived_names[row_name] = new + match["suffix"]
    for term in dataset.terms:
        if argument == "xname" and term.name in name_mapping and len(term.factors) > 1 and dataset.coding:
            for column in term.columns:
                suffix = "".join(part.suffix for part in dataset.coding.get_column_parts(column))
                derived_names[dataset.names[column]] = name_mapping[term.name] + suffix
    return derived_names | name_mapping
