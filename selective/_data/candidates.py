"""Reading what distinguishes the candidates of `SelectiveWinner`: arms, subgroups, a treatment, or cut-points."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from selective._checks import check_number, check_string, format_name_list
from selective._data.arguments import read_keep
from selective._data.columns import CategoricalValues, as_categorical_values
from selective._data.dataset import Dataset
from selective._data.formula.expression import Expression
from selective._data.formula.terms import collect_column_names
from selective._data.formula.translation import parse_factor
from selective._linalg.arrays import BoolArray, FloatArray, IndexArray

# A variable with more distinct values is probably continuous, or an identifier.
MAX_SUBGROUP_LEVEL_COUNT = 50
MAX_ARM_COUNT = 1000
# Cut-points are compared with each other, so there must be two.
_MIN_DISTINCT_VALUE_COUNT = 3


class Grouping(NamedTuple):
    """A partition of a dataset's rows."""

    codes: IndexArray  # (row_count,): each row's index in `levels`; -1 if it is missing
    levels: list[Any]


class Treatment(NamedTuple):
    """A two-valued column of a dataset."""

    column: int
    is_treated: BoolArray  # (row_count,)
    labels: tuple[str, str]  # of the treated rows, and of the others


def read_grouping(argument: str, text: Any, dataset: Dataset, scope: Mapping[str, Any], max_count: int) -> Grouping:
    """Evaluate `text`, a column's name or an expression, on the rows of `dataset`, with at most `max_count` levels.

    `argument` is its name in error messages, and `scope` resolves the names that are not columns.
    """
    table, rows = dataset.table, dataset.rows
    assert table is not None
    factor = parse_factor(check_string(argument, text), list(table.columns), scope)
    table = table if rows.subset_indices is None else table.take_rows(rows.subset_indices)
    values = table.get_column(factor) if isinstance(factor, str) else Expression(factor, scope, table, rows).value
    order = None
    if isinstance(values, CategoricalValues):
        values, order = values.values, values.get_levels()
    if np.size(values) != len(table):
        raise ValueError(f"{argument}={text!r} must give one value for each row.")
    column = values if isinstance(values, pd.Series) else pd.Series(np.ravel(values))
    codes, uniques = pd.factorize(column if rows.is_used is None else column[rows.is_used])
    if not 2 <= len(uniques) <= max_count:
        hint = f" To group its values, write a comparison or cut({text}, [...])." if len(uniques) > 1 else ""
        raise ValueError(
            f"{argument}={text!r} must have 2 to {max_count:,} distinct values on the rows used; "
            f"it has {len(uniques):,}.{hint}"
        )
    observed = as_categorical_values(pd.Series(uniques))
    levels = observed.get_levels() if order is None else [level for level in order if level in observed.values]
    ranks = np.array([*map(levels.index, observed.values), -1])
    is_condition = not isinstance(factor, str) and order is None and levels == [0, 1]
    return Grouping(ranks[codes], ["no", "yes"] if is_condition else levels)


def find_term_columns(argument: str, text: Any, dataset: Dataset, scope: Mapping[str, Any]) -> list[int]:
    """Return the columns of the term `text` of `dataset`, whose variables must be in no other term."""
    columns = read_keep(check_string(argument, text), dataset, scope, argument)
    term = dataset.get_term(columns[0])
    variables = collect_column_names(*term.factors)
    others = [each.name for each in dataset.terms if each != term and variables & collect_column_names(*each.factors)]
    if others:
        raise ValueError(
            f"{argument}={text!r} must be in one term of the formula, but it is also in {format_name_list(others)}. "
            "Its effect would then depend on that term."
        )
    return term.columns


def read_treatment(text: Any, dataset: Dataset, scope: Mapping[str, Any]) -> Treatment:
    """Return the term `text` of `dataset`, which must have two values. The higher or later one is the treated."""
    columns = find_term_columns("treatment", text, dataset, scope)
    values = np.unique(dataset.X[:, columns[0]])
    value_count = len(values) if len(columns) == 1 else len(columns) + 1
    if value_count != 2:
        raise ValueError(
            f"treatment={text!r} must have two values; it has {value_count:,}. Compare two with subset=, or write "
            "a comparison such as I(dose > 0) in the formula and as the treatment."
        )
    assert dataset.coding is not None
    part = dataset.coding.get_column_parts(columns[0])[0]
    labels = (f"{text} = {values[1]:g}", f"{text} = {values[0]:g}")
    if part.level is not None and part.reference is not None:
        labels = (f"{text} = {part.level}", f"{text} = {part.reference}")
    return Treatment(columns[0], dataset.X[:, columns[0]] == values[1], labels)


def read_numeric_column(argument: str, text: Any, dataset: Dataset, scope: Mapping[str, Any]) -> int:
    """Return the index of the column `text` of `dataset`, which must have enough distinct values to cut."""
    columns = find_term_columns(argument, text, dataset, scope)
    if len(columns) > 1:
        raise ValueError(f"{argument}={text!r} must be one numeric column. For a factor's levels, use from_arms.")
    distinct_count = len(np.unique(dataset.X[:, columns[0]]))
    if distinct_count < _MIN_DISTINCT_VALUE_COUNT:
        raise ValueError(
            f"{argument}={text!r} has too few distinct values to search for a cut-point: {distinct_count}, and it "
            f"needs {_MIN_DISTINCT_VALUE_COUNT}."
        )
    return columns[0]


def read_cutpoints(cutpoints: Any) -> FloatArray:
    """Return the user's `cutpoints` in increasing order."""
    if np.ndim(cutpoints) != 1 or len(cutpoints) == 0:
        raise TypeError(f"cutpoints must be a list of numbers; got {cutpoints!r}.")
    values = np.sort([check_number("Each of cutpoints", value) for value in cutpoints])
    if (np.diff(values) == 0).any():
        raise ValueError(f"cutpoints has {values[1:][np.diff(values) == 0][0]:g} more than once.")
    return values
