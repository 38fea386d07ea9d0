"""Encoding terms as columns of the design matrix, identically for training data and new data.

A *term* is a product of factors, and its *margins* are the terms with one factor removed. A numeric factor contributes
its own columns, and a categorical factor those of its contrast matrix, which has a row for each level. A *subterm*
consists of all the products of one column from each factor. A term is one subterm, or several if some of its margins
are not in the model. `build_contrasts` determines the subterms and their contrasts.

`warn_duplicate_levels` detects levels of a factor that are probably two spellings of one level.
"""

import itertools
import math
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from selective._checks import format_name_list
from selective._data.assembly import DatasetOptions, ModelFrame
from selective._data.columns import CategoricalValues, as_categorical_values, as_numbers
from selective._data.formula.contrasts import Contrast, FactorLevels, build_contrasts
from selective._data.formula.expression import Evaluable, detach_expression, evaluate_factor
from selective._data.formula.terms import (
    ExpressionFactor,
    Factor,
    Term,
    ValuesByFactor,
    collect_column_names,
    format_factor_label,
)
from selective._data.tables import Table
from selective._linalg.arrays import Array, FloatArray
from selective._memory import check_basis_size, check_design_size
from selective._warnings import DataWarning, warn

# The level index of a missing value.
_MISSING_CODE = -1
# A warning lists at most this many groups of levels.
_MAX_EXAMPLES = 5
# A level needs this many rows before a level with a single row is reported as a typo for it.
_MIN_COMMON_LEVEL_COUNT = 5
# Shorter words, as in "type a" and "stage ii", differ by one letter on purpose.
_MIN_TYPO_WORD_LENGTH = 4


def warn_duplicate_levels(name: str, levels: list[Any], level_counts: Counter[Any]) -> None:
    """Warn of `levels` of the factor `name` that differ only in case, spaces or encoding, or that look like typos.

    `level_counts` has the number of rows of each level.
    """
    counts = {level: level_counts[level] for level in levels if isinstance(level, str)}
    levels_by_key = defaultdict(list)
    for level in counts:
        levels_by_key[_normalize_level(level)].append(level)
    duplicates = [format_name_list(group) for group in levels_by_key.values() if len(group) > 1]
    if duplicates:
        warn(
            f"Levels of {name!r} differ only in case, spaces or encoding, but get dummies of "
            f"their own: {'; '.join(duplicates[:_MAX_EXAMPLES])}. If they mean the same, use "
            ".str.strip().str.lower().",
            DataWarning,
        )

    singleton_levels = [group[0] for group in levels_by_key.values() if len(group) == 1 and counts[group[0]] == 1]
    typos = _describe_typos(
        singleton_levels, [level for level, count in counts.items() if count >= _MIN_COMMON_LEVEL_COUNT]
    )
    if typos:
        warn(
            f"A level of {name!r} has a single row and looks like a slip for another, but gets a "
            f"dummy of its own: {'; '.join(typos[:_MAX_EXAMPLES])}. If so, correct it.",
            DataWarning,
        )


def _normalize_level(level: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", level).casefold().split())


def _describe_typos(singleton_levels: list[str], common_levels: list[str]) -> list[str]:
    """Describe each of `singleton_levels` that is similar to exactly one of `common_levels`.

    Strings are similar if deleting at most one character from each makes them equal. That covers an insertion, a
    deletion, a substitution and a transposition. A level that is similar to several others belongs to a series.
    """
    if not singleton_levels:
        return []
    levels_by_variant = defaultdict(set)
    for level in common_levels:
        for variant in _generate_deletion_variants(_normalize_level(level)):
            levels_by_variant[variant].add(level)
    typos = []
    for level in singleton_levels:
        variants = _generate_deletion_variants(_normalize_level(level))
        matches = {other for variant in variants for other in levels_by_variant.get(variant, ())}
        if not matches and level.isalpha() and len(level) == 1:
            matches = {other for other in common_levels if _is_abbreviation(level, other)}
        elif len(matches) == 1 and _is_intended_difference(level, *matches):
            continue
        if len(matches) == 1:
            typos.append(f"{level!r} for {matches.pop()!r}")
    return typos


def _generate_deletion_variants(text: str) -> Iterable[str]:
    return {text, *(text[:index] + text[index + 1 :] for index in range(len(text)))}


def _is_abbreviation(letter: str, word: str) -> bool:
    """Return whether `letter` abbreviates `word`, as "M" does "male"."""
    return len(word) > 2 and word[1:].islower() and word[0].lower() == letter.lower()


def _is_intended_difference(first: str, second: str) -> bool:
    """Return whether `first` and `second` differ in an initial, a number, a capital, a sign or a short word."""
    first_word, second_word = _remove_shared_words(first, second)
    if first_word[:1].lower() != second_word[:1].lower():  # as in "typical" and "atypical"
        return True
    changed_characters = set(Counter(first_word) - Counter(second_word))
    changed_characters |= set(Counter(second_word) - Counter(first_word))
    if any(character.isdigit() for character in first_word + second_word) or changed_characters & set("+<>="):
        return True
    if not changed_characters:  # two letters are swapped
        return len(first_word) < 3 or first_word.isupper()
    has_letter_suffix = any(word[-1:].isupper() and not word.isupper() for word in (first, second))
    return has_letter_suffix or max(len(first_word), len(second_word)) < _MIN_TYPO_WORD_LENGTH


def _remove_shared_words(first: str, second: str) -> tuple[str, str]:
    """Return `first` and `second` without the words that occur in both."""
    first_words = first.replace("_", " ").split()
    second_words = second.replace("_", " ").split()
    return (
        " ".join(word for word in first_words if word not in second_words),
        " ".join(word for word in second_words if word not in first_words),
    )


class _FactorCoding(NamedTuple):
    """The columns that one factor contributes to a subterm."""

    factor: Factor
    suffixes: Sequence[str]  # what follows the factor's name in the name of each of its columns
    contrast: FloatArray | None  # of shape (level_count, len(suffixes)); None for a numeric factor


class _Subterm(NamedTuple):
    """The columns that are all the products of one column from each of `codings`."""

    term: Term
    codings: list[_FactorCoding]
    column_count: int


class ColumnPart(NamedTuple):
    """What one factor contributes to a column."""

    factor: Factor
    suffix: str
    level: Any = None  # if it is one level's dummy
    reference: Any = None  # the level without a dummy, if there is one
    equation: str = ""  # if the model has several, the one that the column belongs to


class Coding(Protocol):
    """The name, the term and the factors of each column of a design matrix."""

    names: list[str]
    terms: list[Term]  # by column

    def get_column_parts(self, column: int) -> list[ColumnPart]:
        """Return the contribution of each factor to the column with index `column`."""


class Encoder:
    """The map from factor values to the columns of `subterms`. `levels` has each categorical factor's levels."""

    def __init__(self, subterms: list[_Subterm], levels: FactorLevels) -> None:
        column_counts = [subterm.column_count for subterm in subterms]
        self._subterms = subterms
        self._start_columns = np.cumsum([0, *column_counts])  # each subterm's first column
        self._subterm_indices = np.repeat(np.arange(len(subterms)), column_counts).tolist()  # by column
        self.levels = levels
        self.names = [name for subterm in subterms for name in _make_column_names(subterm)]
        self.terms = [subterms[subterm_index].term for subterm_index in self._subterm_indices]  # by column
        # `encode_values` on the training rows, for the factors of interactions that lack a margin.
        self.stored_values: dict[Factor, Array] = {}

    def encode_values(self, values: ValuesByFactor) -> dict[Factor, Array]:
        """Return `values` with each categorical factor as indices into its levels. Numeric factors are unchanged."""
        return {factor: self._encode_value(factor, value) for factor, value in values.items()}

    def fill_matrix(self, X: FloatArray, encoded_values: Mapping[Factor, Array]) -> None:
        """Write the design into `X`, of shape (row_count, p), from `encoded_values`, the result of `encode_values`."""
        for subterm, start in zip(self._subterms, self._start_columns[:-1], strict=True):
            X[:, start : start + subterm.column_count] = _build_subterm_columns(subterm, encoded_values)

    def build_columns(self, values: ValuesByFactor, columns: Sequence[int], row_count: int) -> FloatArray:
        """Return `columns` from their factors' `values`, with shape (row_count, len(columns)) and NaN where missing."""
        X = np.empty((row_count, len(columns)))
        encoded_values = self.encode_values(values)
        for index, column in enumerate(columns):
            subterm_index = self._subterm_indices[column]
            subterm_columns = _build_subterm_columns(self._subterms[subterm_index], encoded_values)
            X[:, index] = subterm_columns[:, column - self._start_columns[subterm_index]]
        return X

    def get_factors(self, columns: Sequence[int]) -> list[Factor]:
        """Return the distinct factors of the columns with indices `columns`."""
        subterms = (self._subterms[self._subterm_indices[column]] for column in columns)
        return list(dict.fromkeys(coding.factor for subterm in subterms for coding in subterm.codings))

    def restrict_to_columns(self, columns: Sequence[int]) -> tuple[Encoder, list[int]]:
        """Return an encoder of only the subterms of `columns`, and the indices of `columns` in it."""
        subterm_indices = sorted({self._subterm_indices[column] for column in columns})
        levels = {factor: self.levels[factor] for factor in self.get_factors(columns) if factor in self.levels}
        encoder = Encoder([self._subterms[index] for index in subterm_indices], levels)
        return encoder, [encoder.names.index(self.names[column]) for column in columns]

    def get_column_parts(self, column: int) -> list[ColumnPart]:
        """Return the contribution of each factor to the column with index `column`."""
        subterm_index = self._subterm_indices[column]
        flat_index = column - self._start_columns[subterm_index]
        parts = []
        for coding in self._subterms[subterm_index].codings:
            flat_index, suffix_index = divmod(flat_index, len(coding.suffixes))
            part = ColumnPart(factor=coding.factor, suffix=coding.suffixes[suffix_index])
            if coding.contrast is not None and _is_dummy_coding(coding.contrast):
                levels = self.levels[coding.factor]
                reference_indices = np.flatnonzero(~coding.contrast.any(axis=1))
                part = part._replace(
                    level=levels[coding.contrast[:, suffix_index].argmax()],
                    reference=levels[reference_indices[0]] if len(reference_indices) == 1 else None,
                )
            parts.append(part)
        return parts

    def get_contrast(self, column: int, factor: Factor) -> tuple[FloatArray, int]:
        """Return the contrast matrix of the categorical `factor` in `column`, and the index of its column there."""
        codings = self._subterms[self._subterm_indices[column]].codings
        by_factor = zip(codings, self.get_column_parts(column), strict=True)
        coding, part = next(pair for pair in by_factor if pair[0].factor == factor)
        assert coding.contrast is not None
        return coding.contrast, list(coding.suffixes).index(part.suffix)

    def _encode_value(self, factor: Factor, value: FloatArray | CategoricalValues) -> Array:
        """Return a numeric `value` unchanged, and a categorical one as indices into the levels of `factor`."""
        if not isinstance(value, CategoricalValues):
            return value
        levels = self.levels[factor]
        code_by_level = {level: code for code, level in enumerate(levels)}
        code_by_level.setdefault(None, _MISSING_CODE)
        try:
            return np.array([code_by_level[level] for level in value.values], dtype=np.intp)
        except KeyError as error:
            raise ValueError(
                f"{format_factor_label(factor)!r} has the value {error.args[0]!r}, which is not among its "
                f"levels in the model: {format_name_list(levels)}."
            ) from None


def _is_dummy_coding(contrast: FloatArray) -> bool:
    return bool(np.isin(contrast, (0, 1)).all() and (contrast.sum(axis=0) == 1).all())


def encode_factors(model_frame: ModelFrame, dataset_options: DatasetOptions) -> tuple[FloatArray, Encoder]:
    """Return the design matrix of `model_frame`, of shape (row_count, p), and the encoder that built it."""
    row_count = len(model_frame.outcome.y)
    encoder = build_encoder(model_frame.terms, model_frame.values, row_count, dataset_options)
    for factor, value in model_frame.values.items():
        if isinstance(value, CategoricalValues):
            counts = Counter(value.values.tolist())
            warn_duplicate_levels(format_factor_label(factor), encoder.levels[factor], counts)
    X = model_frame.X
    if X is None:
        X = np.empty((row_count, len(encoder.names)), order="F")
        encoder.fill_matrix(X, encoder.encode_values(model_frame.values))
    for factor in _find_factors_without_margins(model_frame.terms):
        encoded_values = encoder.encode_values({factor: model_frame.values[factor]})
        encoder.stored_values[factor] = encoded_values[factor].copy()
    return X, encoder


def _find_factors_without_margins(terms: list[Term]) -> set[Factor]:
    """Return the factors of the interactions that lack a margin among `terms`."""
    interactions = [frozenset(term) for term in terms if len(term) > 1]
    term_set = set(map(frozenset, terms)) if interactions else set()
    incomplete = [term for term in interactions if any(term - {factor} not in term_set for factor in term)]
    return set().union(*incomplete)


def build_encoder(
    terms: list[Term], values: ValuesByFactor, row_count: int, dataset_options: DatasetOptions
) -> Encoder:
    """Choose the contrasts of `terms`, and check that a design with `row_count` rows fits in memory.

    Only the levels and the column counts of `values` are used.
    """
    categorical = {factor: value for factor, value in values.items() if isinstance(value, CategoricalValues)}
    levels = {factor: labels.get_levels() for factor, labels in categorical.items()}
    contrasts = {}
    if categorical:
        _check_level_counts(terms, levels, row_count)
        contrasts = build_contrasts(
            terms, categorical, levels, intercept=dataset_options.intercept, whole_terms=dataset_options.whole_terms
        )

    subterms = []
    for term in terms:
        term_contrasts = contrasts.get(term, [dict.fromkeys(term)])
        subterms += [_build_subterm(term, by_factor, values) for by_factor in term_contrasts]
    check_design_size(sum(subterm.column_count for subterm in subterms), row_count, dataset_options.memory_factor)
    return Encoder(subterms, levels)


def _check_level_counts(terms: list[Term], levels: FactorLevels, row_count: int) -> None:
    """Raise if `terms` on `row_count` rows are certain to exceed memory, before patsy spends long on their `levels`.

    A term whose factors have k_1, ..., k_m levels adds at least (k_1 - 1) ... (k_m - 1) columns.
    With its margins it spans k_1 ... k_m columns, of which one may be the intercept.
    """
    for factor_levels in levels.values():
        check_basis_size(len(factor_levels), row_count)
    level_counts = [[len(levels[factor]) for factor in term if factor in levels] for term in terms]
    max_cell_count = max(math.prod(counts) for counts in level_counts)
    check_design_size(max_cell_count - 1, row_count)
    min_column_count = sum(math.prod(count - 1 for count in counts) for counts in level_counts)
    check_design_size(min_column_count, row_count)


def _build_subterm(term: Term, contrasts: Mapping[Factor, Contrast | None], values: ValuesByFactor) -> _Subterm:
    """Return the subterm of `term` with `contrasts`, which has None for each numeric factor."""
    codings = []
    column_count = 1
    for factor, contrast in contrasts.items():
        if contrast is None:
            codings.append(_FactorCoding(factor, _make_numeric_suffixes(np.asarray(values[factor])), None))
        else:
            codings.append(_FactorCoding(factor, contrast.suffixes, contrast.matrix))
        column_count *= len(codings[-1].suffixes)
    return _Subterm(term=term, codings=codings, column_count=column_count)


def _make_numeric_suffixes(value: FloatArray) -> Sequence[str]:
    """Return the suffixes "[0]", "[1]", ... if `value` is a matrix, such as a spline basis, or "" for a vector."""
    return ("",) if value.ndim == 1 else [f"[{column}]" for column in range(value.shape[1])]


def _make_column_names(subterm: _Subterm) -> list[str]:
    """Name the columns of `subterm`. The leftmost factor varies fastest, as in patsy and R."""
    by_factor = [
        [format_factor_label(coding.factor) + suffix for suffix in coding.suffixes] for coding in subterm.codings
    ]
    if len(by_factor) == 1:
        return by_factor[0]
    # In itertools.product it is the rightmost that varies fastest.
    return [":".join(reversed(parts)) for parts in itertools.product(*reversed(by_factor))]


def _build_subterm_columns(subterm: _Subterm, encoded_values: Mapping[Factor, Array]) -> FloatArray:
    """Return the row-wise Kronecker product of the factors of `subterm`, of shape (row_count, column_count)."""
    product = _build_factor_columns(subterm.codings[0], encoded_values)
    for coding in subterm.codings[1:]:
        columns = _build_factor_columns(coding, encoded_values)
        with np.errstate(all="ignore"):
            pairs = columns[:, :, None] * product[:, None, :]
        product = pairs.reshape(len(pairs), columns.shape[1] * product.shape[1])
    return product


def _build_factor_columns(coding: _FactorCoding, encoded_values: Mapping[Factor, Array]) -> FloatArray:
    """Return the columns of the factor in `coding`, of shape (row_count, len(coding.suffixes))."""
    value = encoded_values[coding.factor]
    if coding.contrast is not None:
        is_missing = value == _MISSING_CODE
        return np.where(is_missing[:, None], np.nan, coding.contrast[value])
    if value.ndim == 1:
        # A transform of several columns returns one column of NaN if every row is missing.
        return np.broadcast_to(value[:, None], (len(value), len(coding.suffixes)))
    return value


class DesignSpec(NamedTuple):
    """The state from the training data that builds the design's columns for new data."""

    expressions: Mapping[ExpressionFactor, Evaluable]
    encoder: Encoder

    def build_columns(self, table: Table, columns: Sequence[int]) -> FloatArray:
        """Return `columns` for the rows of `table`, with shape (len(table), len(columns)) and NaN where missing."""
        factors = self.encoder.get_factors(columns)
        table.collect_columns(collect_column_names(*factors))
        values = {factor: self._evaluate_factor(factor, table) for factor in factors}
        return self.encoder.build_columns(values, columns, len(table))

    def detach_columns(self, columns: Sequence[int]) -> tuple[DesignSpec, list[int]]:
        """Return the specification of `columns` alone, without any training row, and their indices in it."""
        factors = [factor for factor in self.encoder.get_factors(columns) if isinstance(factor, ExpressionFactor)]
        encoder, new_columns = self.encoder.restrict_to_columns(columns)
        return DesignSpec({each: detach_expression(self.expressions[each]) for each in factors}, encoder), new_columns

    def get_required_variables(self, columns: Sequence[int]) -> set[str]:
        """Return the names of the table columns that the design's `columns` are computed from."""
        return collect_column_names(*self.encoder.get_factors(columns))

    def _evaluate_factor(self, factor: Factor, table: Table) -> FloatArray | CategoricalValues:
        """Evaluate `factor` on `table`, as numeric or categorical according to its type in the training data."""
        value = evaluate_factor(factor, table, self.expressions)
        if not isinstance(value, pd.Series):
            return value
        if factor in self.encoder.levels:
            return as_categorical_values(value)
        name = format_factor_label(factor)
        numbers = as_numbers(name, value)
        if numbers is None:
            raise TypeError(f"{name!r} was numeric in the fit, but is not in the new data.")
        return numbers
