"""Parsing what a test is about: linear hypotheses, contrasts of the response, and points on an effect curve.

A linear hypothesis is R b = q, for the named coefficients b. patsy parses it, but a coefficient's name may be any text,
even a numeral. So each name is first replaced by an *alias*: its index between two delimiters, which cannot be confused
with a number or a name.

A contrast of the response y is a vector v, which defines the statistic v'y.

An effect curve compares the linear predictor at several values of one variable with that at a reference value. Each
point is a contrast of the coefficients, given by the difference between the two rows of the design matrix.
"""

import itertools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
lazy import patsy

from selective._checks import check_length, format_name_list, format_suggestion
from selective._data.conversion import as_matrix, convert_labelled, is_columnar, is_vector
from selective._data.dataset import Dataset
from selective._data.formula.terms import Term, collect_column_names, format_factor_label, format_term_label
from selective._data.tables import as_table, check_same_index
from selective._linalg.arrays import FloatArray

_NUMERAL_PATTERN = r"(?:\d++\.?+\d*+|\.\d+)(?:[eE][-+]?\d+)?"
_ALIAS_DELIMITER = "\N{SECTION SIGN}"
_ALIAS_PATTERN = re.compile(rf"{_ALIAS_DELIMITER}(\d+){_ALIAS_DELIMITER}")
# An error message lists at most this many names.
_MAX_NAMES_SHOWN = 20
# The default grid of a curve has this many points. It omits this fraction of the rows in each sparse tail.
_CURVE_POINT_COUNT = 25
_CURVE_TRIM_FRACTION = 0.01


def read_hypotheses(hypotheses: Any, names: list[str]) -> tuple[FloatArray, FloatArray]:
    """Parse `hypotheses`, in any of patsy's notations, into R of shape (k, len(names)) and q of shape (k,)."""
    if not names:
        raise ValueError("The model is empty, so it has no coefficient to test.")
    aliases = {name: f"{_ALIAS_DELIMITER}{index}{_ALIAS_DELIMITER}" for index, name in enumerate(names)}
    patsy_input = _convert_for_patsy(hypotheses, names, aliases)
    try:
        with np.errstate(all="ignore"):  # overflow gives nonfinite coefficients, which are rejected below
            constraint = patsy.DesignInfo(list(aliases.values())).linear_constraint(patsy_input)
    except RecursionError:
        # patsy recurses once for each operator.
        raise ValueError(
            "The hypothesis has too many operators in one equation. Pass its coefficients as a "
            "Series indexed by variable name, or as a matrix."
        ) from None
    except (patsy.PatsyError, OverflowError, TypeError, ValueError) as error:
        message = str(getattr(error, "message", error))
        # The remainder keeps the index in range if the user's own text looks like an alias.
        cause = _ALIAS_PATTERN.sub(lambda alias: names[int(alias[1]) % len(names)], message)
        raise ValueError(
            f"The hypothesis {hypotheses!r} could not be read: {cause}.\n"
            "It must be a string such as 'a - b = 0', or a matrix with a column for each of the "
            f"model's variables: {format_name_list(names, _MAX_NAMES_SHOWN)}."
        ) from error
    if not (np.isfinite(constraint.coefs).all() and np.isfinite(constraint.constants).all()):
        raise ValueError(f"The hypothesis {hypotheses!r} has missing or infinite values.")
    return constraint.coefs, constraint.constants[:, 0]


def _convert_for_patsy(hypotheses: Any, names: list[str], aliases: dict[str, str]) -> Any:
    """Return `hypotheses` with `aliases` in place of names, and labelled values as arrays in the order of `names`."""
    if isinstance(hypotheses, str):
        return _replace_names(hypotheses, aliases)
    if isinstance(hypotheses, Mapping):
        return {aliases.get(str(name), name): value for name, value in hypotheses.items()}
    is_sequence = isinstance(hypotheses, list | tuple) and len(hypotheses) > 0
    if is_sequence and all(isinstance(text, str) for text in hypotheses):
        return [_replace_names(text, aliases) for text in hypotheses]
    if isinstance(hypotheses, tuple) and len(hypotheses) == 2:
        matrix, null_values = hypotheses
        if isinstance(matrix, pd.DataFrame) and isinstance(null_values, pd.Series):
            row_names = list(map(str, matrix.index))
            null_values = _align_to_names(null_values, row_names, "the matrix's rows", require_all=True)
        return _align_to_names(matrix, names), null_values
    return _align_to_names(hypotheses, names)


def read_contrasts(v: Any, dataset: Dataset) -> FloatArray:
    """Return the contrasts `v` with shape (contrast_count, n), for the n rows of `dataset`."""
    v = convert_labelled(v, "v")
    vectors = as_matrix(v, "v")
    if np.ndim(v) == 1:
        vectors = vectors.T
    n = len(dataset.y)
    if vectors.shape[1] != n:
        raise ValueError(f"v must have one entry for each of the {n} rows used; got {vectors.shape[1]}.")
    if vectors.dtype != float or not np.isfinite(vectors).all():
        raise ValueError("v must hold finite numbers.")
    rows = dataset.rows
    if isinstance(v, pd.Series | pd.DataFrame) and rows.index is not None:
        has_default_labels = isinstance(v, pd.DataFrame) and isinstance(v.columns, pd.RangeIndex)
        check_same_index("the data", rows.index[rows.used_indices], "v", None if has_default_labels else v.T)
    return vectors


def _align_to_names(
    values: Any, names: list[str], names_description: str = "the model's variables", require_all: bool = False
) -> Any:
    """Return labelled `values` as an array with its last axis in the order of `names`. Other values are unchanged.

    An omitted name counts as 0, unless `require_all` is set. `names_description` describes `names` in error messages.
    """
    if isinstance(values, list) and any(isinstance(row, pd.Series) for row in values):
        return [_align_to_names(row, names) for row in values]
    values = convert_labelled(values, "The hypothesis")
    if is_columnar(values) and not is_vector(values):
        table = as_table(values, "The hypothesis")
        values = table.to_frame(table.columns.tolist())
    if not isinstance(values, pd.Series | pd.DataFrame):
        return values
    index = values.axes[-1]  # a Series' index, or a frame's columns
    labels = list(map(str, index))
    unknown = [label for label in labels if label not in names]
    if unknown == labels and index.equals(pd.RangeIndex(len(names))):
        # These are pandas' default labels, so the values are positional.
        return values.to_numpy()
    min_unique_count = len(names) if require_all else len(labels)
    if unknown or len(set(labels)) < min_unique_count:
        raise ValueError(
            f"The hypothesis has unknown or repeated labels: {format_name_list(unknown or labels)}. "
            f"They must be among {names_description}: {format_name_list(names, _MAX_NAMES_SHOWN)}."
        )
    indices = [names.index(label) for label in labels]
    ordered = np.zeros((*values.shape[:-1], len(names)))
    ordered[..., indices] = values.to_numpy(dtype=float, na_value=np.nan)
    return ordered


def _replace_names(text: str, aliases: dict[str, str]) -> str:
    """Replace the names in `text` by their `aliases`. Raises ValueError if a numeral could be a name or a number."""
    tokens = _tokenize_hypothesis(text, aliases)
    if not tokens:
        raise ValueError(f"The hypothesis {text!r} is empty.")
    uses_backticks = any(token.startswith("`") and len(token) > 1 and token not in aliases for token in tokens)
    output_tokens = []
    for _, group in itertools.groupby(tokens, lambda token: token == ","):
        clause = list(group)
        if not uses_backticks:
            _check_numerals(clause, text, aliases)
        output_tokens += [_replace_token(token, aliases, uses_backticks) for token in clause]
    return " ".join(output_tokens)


def _tokenize_hypothesis(text: str, aliases: dict[str, str]) -> list[str]:
    """Split `text` into quoted names, operators, the names in `aliases`, numerals and single other characters."""
    names = [name for name in aliases if name and not _is_numeral(name)]
    # One name may start with another, so the longest is tried first.
    names.sort(key=len, reverse=True)
    patterns = ["`[^`]*`", r"[-+*/=,()]", *map(re.escape, names), _NUMERAL_PATTERN, r"\S"]
    return re.findall("|".join(patterns), text)


def _is_numeral(text: str) -> bool:
    return re.fullmatch(_NUMERAL_PATTERN, text) is not None


def _check_numerals(clause: list[str], text: str, aliases: dict[str, str]) -> None:
    """Raise ValueError if a name in `clause`, the tokens of one equation of `text`, could also be a number."""
    variables = [token for token in clause if token in aliases]
    numerals = [token for token in variables if _is_numeral(token)]
    # An equation needs a variable, so a single candidate is one.
    if not numerals or len(variables) == 1:
        return
    # Numerals alone, all on the left and none a multiplier, can only be names.
    right_side = clause[clause.index("=") :] if "=" in clause else []
    all_on_left = set(numerals).isdisjoint(right_side)
    has_multiplier = "*" in clause or "/" in clause
    if numerals == variables and all_on_left and not has_multiplier:
        return
    raise ValueError(
        f"In the hypothesis {text!r}, {format_name_list(dict.fromkeys(numerals))} could be a variable or "
        f"a number. Put backticks around the variables, as in '`{variables[0]}` = 0'; a bare "
        "numeral is then a number."
    )


def _replace_token(token: str, aliases: dict[str, str], uses_backticks: bool) -> str:
    """Return the alias of a name `token`, or else `token`. With `uses_backticks`, a bare numeral is a number."""
    if token in aliases:
        is_number = uses_backticks and _is_numeral(token)
        return token if is_number else aliases[token]
    if not token.startswith("`"):
        return token
    name = token[1:-1]
    if name not in aliases:
        raise ValueError(
            f"The hypothesis could not be read: {token} is not among the model's variables: "
            f"{format_name_list(aliases, _MAX_NAMES_SHOWN)}."
        )
    return aliases[name]


def raise_if_unselected(hypotheses: Any, dataset: Dataset, columns: list[int]) -> None:
    """Raise ValueError if `hypotheses`, which failed to parse, name a column or term that is not among `columns`."""
    if isinstance(hypotheses, pd.Series | pd.DataFrame):
        text = ", ".join(map(str, hypotheses.axes[-1]))
    elif isinstance(hypotheses, str):
        text = hypotheses
    else:
        return

    # Blank out the selected names, since an unselected one may be a part of one of them.
    selected = [dataset.names[column] for column in columns]
    for name in sorted(selected, key=len, reverse=True):
        text = re.sub(rf"(?<![\w.:]){re.escape(name)}(?![\w.:\[])", " ", text)

    unselected = [term.name for term in dataset.terms if set(term.columns).isdisjoint(columns)]
    unselected += [name for column, name in enumerate(dataset.names) if column not in columns]
    for name in sorted(unselected, key=len, reverse=True):
        word_pattern = rf"(?<![\w.]){re.escape(name)}(?![\w.])"
        if not _is_numeral(name) and re.search(word_pattern, text):
            raise ValueError(
                f"The hypothesis names {name!r}, which was not selected, so it has no coefficient "
                f"to test. The model's variables are {format_name_list(selected, _MAX_NAMES_SHOWN)}."
            ) from None


def find_term(text: str, dataset: Dataset, columns: list[int]) -> str | None:
    """Return the name of the term of `dataset` that `text` names, in any spacing and order of factors, or None.

    The term must have a column among the selected `columns`. A term of one factor and one column with that column's
    name does not count, since it is parsed as a coefficient.
    """
    requested_factors = _normalize_factor_names(text)
    for term in dataset.terms:
        if _normalize_factor_names(term.name) != requested_factors:
            continue
        is_selected = not set(term.columns).isdisjoint(columns)
        is_coefficient = len(term.factors) <= 1 and [dataset.names[j] for j in term.columns] == [term.name]
        if is_selected and not is_coefficient:
            return term.name
    return None


def _normalize_factor_names(term_name: str) -> list[str]:
    """Return the sorted factor names in `term_name`, without spaces and backticks, and with ** for ^."""
    unspaced = "".join(term_name.split())
    normalized = unspaced.replace("`", "").replace("^", "**")
    return sorted(normalized.split(":"))


def contains_name(hypotheses: Any, name: str) -> bool:
    """Return whether `name` occurs in the text or the labels of `hypotheses`."""
    if isinstance(hypotheses, pd.Series | pd.DataFrame):
        return name in hypotheses.axes[-1]
    if isinstance(hypotheses, list | tuple):
        return any(contains_name(part, name) for part in hypotheses)
    return isinstance(hypotheses, str | Mapping) and name in hypotheses


class CurveContrasts(NamedTuple):
    """The values `at` of a variable, each with its row of the design matrix minus the row at `reference`."""

    at: pd.Index
    reference: Any
    columns: list[int]  # the columns that depend only on the variable
    contrasts: FloatArray  # of shape (len(at), p), and zero outside `columns`


def read_curve(variable: Any, at: Any, reference: Any, dataset: Dataset, row_dataset: Dataset) -> CurveContrasts:
    """Convert the arguments `variable`, `at` and `reference` of `get_curve` to contrasts of the columns of `dataset`.

    `row_dataset` provides the variable's observed values for the defaults. It differs from `dataset` for estimates that
    are pooled over imputations.
    """
    terms = dataset.column_terms
    columns = _find_variable_columns(variable, terms)
    values = row_dataset.get_variable_values(variable)
    levels = _get_variable_levels(terms[columns[0]], variable, dataset)
    if levels is not None:
        at = levels if at is None else at
        reference = levels[0] if reference is None else reference
    elif at is None or reference is None:
        if values is None:
            raise ValueError(f"The model does not hold the values of {variable!r}, so give at= and reference=.")
        at = _make_default_grid(values) if at is None else at
        reference = float(values.median()) if reference is None else reference

    check_length("at", at)
    points = pd.Index(np.atleast_1d(at), name=variable)
    if len(points) == 0 or np.ndim(reference) > 0:
        raise ValueError("at must hold one or more values, and reference must be one value.")
    X = _evaluate_columns_at(pd.Series([*points, reference], name=variable), columns, terms, dataset)
    if not np.isfinite(X).all():
        undefined = pd.Series([*points, reference])[~np.isfinite(X).all(axis=1)]
        raise ValueError(f"The terms of {variable!r} are undefined at {format_name_list(undefined)}.")
    contrasts = np.zeros((len(points), len(terms)))
    contrasts[:, columns] = X[:-1] - X[-1]
    return CurveContrasts(at=points, reference=reference, columns=columns, contrasts=contrasts)


def _find_variable_columns(variable: Any, terms: list[Term]) -> list[int]:
    """Return the indices of the columns that depend only on `variable`. `terms` has the term of each column."""
    variables = sorted(collect_column_names(*(factor for term in terms for factor in term)))
    if not isinstance(variable, str) or variable not in variables:
        raise ValueError(
            f"variable must be a column of the data that the model uses; got {variable!r}."
            + format_suggestion(variable, variables)
        )
    for term in terms:
        for factor in term:
            if collect_column_names(factor) > {variable}:
                raise ValueError(
                    f"{format_factor_label(factor)!r} is made of {variable!r} and other variables, so there is "
                    "no one curve. Use t_test for a contrast."
                )
    columns = [j for j, term in enumerate(terms) if collect_column_names(*term) == {variable}]
    if not columns:
        raise ValueError(f"{variable!r} occurs only in interactions. Use t_test for a contrast.")
    return columns


def _get_variable_levels(term: Term, variable: str, dataset: Dataset) -> list[Any] | None:
    """Return the levels of `variable` if it is the untransformed categorical factor of `term`, or else None."""
    factor = term[0]
    is_untransformed = factor == variable if isinstance(factor, str) else factor.categorical_column == variable
    if dataset.design_spec is None or not is_untransformed:
        return None
    levels = dataset.design_spec.encoder.levels.get(factor)
    return None if levels is None else list(levels)


def _make_default_grid(values: pd.Series) -> FloatArray:
    """Return the distinct `values` if they are few, or else an evenly spaced grid between two extreme quantiles."""
    if values.dtype.kind not in "biuf":
        raise ValueError("The variable is not numeric, so give at= and reference=.")
    numbers = values.to_numpy(dtype=float)
    uniques = np.unique(numbers)
    if len(uniques) <= _CURVE_POINT_COUNT:
        return uniques
    low, high = np.quantile(numbers, [_CURVE_TRIM_FRACTION, 1 - _CURVE_TRIM_FRACTION])
    return np.linspace(low, high, _CURVE_POINT_COUNT)


def _evaluate_columns_at(values: pd.Series, columns: list[int], terms: list[Term], dataset: Dataset) -> FloatArray:
    """Return the design's `columns` at the variable's `values`, with shape (len(values), len(columns))."""
    if dataset.design_spec is not None:
        try:
            return dataset.design_spec.build_columns(as_table(values.to_frame(), "at"), columns)
        except ValueError as error:
            if "outermost knots" not in str(error):
                raise
            raise ValueError(
                f"A bs() spline is defined only within the range of {values.name!r} in the data. "
                "Keep at and reference within that, or use ns()."
            ) from None
    if [dataset.names[column] for column in columns] != [values.name]:
        term_list = format_name_list(dict.fromkeys(format_term_label(terms[column]) for column in columns))
        raise ValueError(
            f"The columns of {term_list} were made by another library, so their values at other points "
            "are not known. Use t_test with the differences of those columns."
        )
    return values.to_numpy(dtype=float)[:, None]
