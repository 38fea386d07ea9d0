"""Checks for data that can be fitted, but probably do not mean what the user intends.

Coded values
------------
`DataQualityChecker` warns of blank strings, of *sentinels* (missing-value codes, such as 999 among ages), and of
numeric columns that a file's value labels have made categorical.

Boolean factors
---------------
Here a bool b in a formula is one 0/1 column, whereas in R and statsmodels it is a factor of two levels. There the
term ``b:x`` also spans ``x``, and ``b`` alone spans the constant. `warn_boolean_coding` warns of the difference,
unless another term spans that part anyway, so that the models agree.

Rows of totals
--------------
`check_no_totals_row` detects a spreadsheet's row of column sums or means among the observations. A candidate row is
scored by a rough likelihood ratio of "summary" against "observation". Each column in which it equals the other rows'
sum or mean contributes the inverse of the probability of such a coincidence. So one full-precision match outweighs
many matches of small integers. docs/studies/totals.py measures the false positives on real data sets.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from selective._checks import format_name_list
from selective._data.assembly import EvaluatedTerms, ModelFrame
from selective._data.columns import as_numbers, is_blank, needs_raw_columns
from selective._data.dataset import Dataset
from selective._data.formula.terms import Factor, Term, collect_column_names, format_factor_label, format_term_label
from selective._data.tables import RowMapping, Table
from selective._linalg.arrays import BoolArray, FloatArray, IndexArray
from selective._warnings import DataWarning, warn

# The codes that questionnaires use for no answer, by their number of digits: -1 to -9 and 7 to 9,
# then 77, 88, 97, 98, 99 and 99.9 with either sign, and so on.
_SENTINEL_GROUPS = [list(range(1, 10))] + [
    [nines * 7 / 9, nines * 8 / 9, nines - 2, nines - 1, nines, nines + 0.9]
    for nines in (10.0**digits - 1 for digits in range(2, 9))
]
_SENTINELS = np.concatenate(_SENTINEL_GROUPS)
# A sentinel lies beyond the regular values by more than this multiple of their range; less if it is repeated.
_MIN_SENTINEL_DISTANCE = 3
_MIN_REPEATED_SENTINEL_DISTANCE = 0.5
_MIN_POSITIVE_SENTINEL = 7  # 1 to 6 are ordinary answers
_MIN_REGULAR_VALUES = 10  # fewer give no reliable range
_MAX_REPORTED_COLUMNS = 10  # in one warning
_NUMERAL_PATTERN = re.compile(r"(?<![\w.])\d+\.?\d*")

_MAX_SCREENED_COLUMNS = 8  # only the first columns are searched for totals and their labels
_MIN_OBSERVATIONS = 5  # below this many other rows, a match is no evidence
_MAX_FOOTER_ROWS = 4  # such as the sum, the mean, the minimum and the maximum
_DECIMAL_UNITS = 10.0 ** -np.arange(8)
_FLOAT32_RTOL = 2e-7  # the finest relative resolution assumed, since a file may store float32

_MIN_LIKELIHOOD_RATIO = 1e6  # at which a row is rejected as a summary
# The probabilities that a summary row's cell is one given statistic, and that it is none of them.
_MATCH_PROBABILITY = 0.45
_MISMATCH_PROBABILITY = 0.1
# Likelihood ratios of a value over three times any other, and of a unique label such as "Total".
_OUTLIER_RATIO = 1e2
_LABEL_RATIO = 1e5
_SUMMARY_LABEL_PATTERN = re.compile(
    r"\W*((grand|sub|column)\W?)?(totals?|sums?|means?|averages?|avg|all|overall)\W*", re.IGNORECASE
)


class DataQualityChecker:
    """Warnings about the columns of `table` that a model reads.

    Those are the columns of the terms in `evaluation`, and of `other_factors` such as the response. `formula` is the
    formula's text, or "" if there is none.
    """

    def __init__(self, table: Table, evaluation: EvaluatedTerms, other_factors: list[Factor], formula: str) -> None:
        self._table = table
        self._evaluation = evaluation
        self._formula = formula
        # Plain columns may be very many, and are screened as a block.
        self._factors = [*evaluation.factors.other_values, *other_factors]

    def warn_blank_strings(self, rows: RowMapping) -> None:
        """Warn that blank text on the used `rows` counts as missing, since a blank can also mean "no"."""
        normalized_factors = [
            factor for factor in self._factors if isinstance(factor, str) or not needs_raw_columns(factor.source)
        ]
        counts = {
            name: _count_blanks(self._table.get_raw_column(name).iloc[rows.used_indices])
            for name in sorted(collect_column_names(*normalized_factors))
        }
        descriptions = [f"{name!r} ({count:,} of its rows)" for name, count in counts.items() if count]
        if descriptions:
            warn(
                "Blank text counts as missing, as in Stata, SPSS and SAS, in "
                f"{', '.join(descriptions[:_MAX_REPORTED_COLUMNS])}. If it is a level, give it a name, as with "
                ".replace('', 'none').",
                DataWarning,
            )

    def warn_coded_values(self, sample: ModelFrame) -> None:
        """Warn of sentinels, and of numbers that value labels made categorical, on the rows of `sample`."""
        factors = self._evaluation.factors
        row_mask = sample.rows.is_used
        sentinels = _find_sentinels(factors.numeric_names, factors.numeric_block, row_mask)
        if not self._formula:
            sentinels |= _find_sentinels([sample.outcome.name], sample.outcome.y[:, None])
        undeclared_factors = [
            factor for factor in self._factors if isinstance(factor, str) or not factor.categorical_column
        ]
        labelled_descriptions = []
        for name in sorted(collect_column_names(*undeclared_factors)):
            column = self._table.get_column(name).iloc[sample.rows.used_indices]
            if name in factors.other_values:
                has_value_labels = name in self._table.value_labelled_columns
                labelled_descriptions += _describe_labelled_numbers(name, column, has_value_labels)
            if column.dtype.kind in "iuf":
                sentinels |= _find_sentinels([name], column.to_numpy(float, na_value=np.nan)[:, None])
        _warn_labelled_numbers(labelled_descriptions)

        # A formula that contains the sentinel presumably handles it.
        formula_numbers = {float(numeral) for numeral in _NUMERAL_PATTERN.findall(self._formula)}
        descriptions = [
            f"{name!r} ({', '.join(f'{sentinel:.10g}' for sentinel in values)})"
            for name, values in sentinels.items()
            if not formula_numbers.issuperset(map(abs, values))
        ]
        if descriptions:
            warn(
                "A value far from all others looks like a code for a missing answer, but counts as "
                f"a number, in {', '.join(descriptions[:_MAX_REPORTED_COLUMNS])}. If it is one, replace it "
                "with NaN.",
                DataWarning,
            )


def _find_sentinels(
    names: Sequence[str], block: FloatArray, row_mask: BoolArray | None = None
) -> dict[str, list[float]]:
    """Return the sentinels in each column of `block` that has any, keyed by `names`.

    `block` has the shape (row_count, len(names)). Only the rows in `row_mask` count, by default all.
    """
    sentinels: dict[str, list[float]] = {}
    if block.size == 0:
        return sentinels
    for sign, reduction in ((1, np.fmax), (-1, np.fmin)):
        for column in np.flatnonzero(np.isin(sign * reduction.reduce(block), _SENTINELS)).tolist():
            values = block[:, column] if row_mask is None else block[row_mask, column]
            column_sentinels = _find_upper_sentinels(sign * values[~np.isnan(values)], is_negated=sign < 0)
            if len(column_sentinels):
                sentinels.setdefault(names[column], []).extend((sign * column_sentinels).tolist())
    return sentinels


def _find_upper_sentinels(signed_values: FloatArray, is_negated: bool) -> FloatArray:
    """Return the distinct largest `signed_values`, if they are sentinels of one digit count and far above the others.

    `is_negated` says that `signed_values` is the negated column, so that its negative sentinels are found.
    """
    maximum = signed_values.max(initial=0)
    group = next((group for group in _SENTINEL_GROUPS if maximum in group), [])
    if not is_negated:
        group = [sentinel for sentinel in group if sentinel >= _MIN_POSITIVE_SENTINEL]
    is_sentinel = np.isin(signed_values, group)
    sentinels = signed_values[is_sentinel]
    regular_values = signed_values[~is_sentinel]
    if len(sentinels) == 0 or len(regular_values) < _MIN_REGULAR_VALUES or np.ptp(regular_values) == 0:
        return sentinels[:0]

    distance = (sentinels.min() - regular_values.max()) / np.ptp(regular_values)
    is_single_digit = maximum < 10
    is_repeated = len(sentinels) > 1
    if is_negated and regular_values.max() <= 0:
        # They are the only negative values. A -1 is no surprise beside 0 and 1, though.
        is_outlying = maximum >= _MIN_POSITIVE_SENTINEL or (is_repeated and regular_values.max() < -1)
    elif is_single_digit:
        is_outlying = is_repeated and distance > _MIN_SENTINEL_DISTANCE
    else:
        is_outlying = distance > (_MIN_REPEATED_SENTINEL_DISTANCE if is_repeated else _MIN_SENTINEL_DISTANCE)
    return np.unique(sentinels) if is_outlying else sentinels[:0]


def _count_blanks(column: pd.Series) -> int:
    if column.dtype.kind not in "OUS":
        return 0
    try:
        counts = column.value_counts(sort=False)
    except TypeError, NotImplementedError:  # it holds containers
        return 0
    return int(sum(count for value, count in counts.items() if is_blank(value)))


def _describe_labelled_numbers(name: str, column: pd.Series, has_value_labels: bool) -> list[str]:
    """Return a description of `column`, in a list, if it is categorical only because some numbers have value labels.

    ``read_stata`` makes such a column ordered, and ``read_spss`` lists it in its metadata (`has_value_labels`). The
    list is empty for any other column.
    """
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return []
    levels = column.cat.remove_unused_categories().cat.categories.tolist()
    text_levels = [level for level in levels if not isinstance(level, Real)]
    numeric_count = len(levels) - len(text_levels)
    if numeric_count < 2 or len(levels) == 2:
        return []
    if text_levels or has_value_labels or column.cat.ordered:
        suffix = f", beside {format_name_list(text_levels, 3)}" if text_levels else ""
        return [f"{name!r} is categorical with {numeric_count:,} numbers as levels{suffix}"]
    return []


def _warn_labelled_numbers(descriptions: list[str]) -> None:
    if descriptions:
        warn(
            f"Column {'; '.join(descriptions[:_MAX_REPORTED_COLUMNS])}, so each gets a dummy. One value "
            "label does that in read_stata and read_spss. For numbers, use "
            "pandas.to_numeric(column.astype(object), errors='coerce'), or read with "
            "convert_categoricals=False and set any missing codes to NaN. If a factor is meant, "
            "write C() around it, or give its levels names.",
            DataWarning,
        )


def warn_boolean_coding(evaluation: EvaluatedTerms, categorical: Container[Factor], dataset: Dataset) -> None:
    """Warn of the first term in `evaluation` that spans less than it would if its bool were in `categorical`."""
    boolean_factors = evaluation.factors.boolean_factors
    if not boolean_factors:
        return

    # The categorical parts of the model's terms, by their numeric parts.
    spanned: defaultdict[frozenset[Factor], list[frozenset[Factor]]] = defaultdict(list)
    if dataset.intercept or any(dataset.constant_columns.values()):
        spanned[frozenset()].append(frozenset())
    for term in evaluation.terms:
        numeric_part, categorical_part = _split_term(term, categorical)
        spanned[numeric_part].append(categorical_part)

    for term in evaluation.terms:
        numeric_part, categorical_part = _split_term(term, categorical)
        for factor in sorted(numeric_part & boolean_factors, key=format_factor_label):
            # A term also spans those with the same numeric part and fewer categorical factors.
            without_bool = spanned[numeric_part - {factor}]
            if not any(categorical_part <= other for other in without_bool):
                warn(_format_boolean_warning(format_factor_label(factor), term), DataWarning)
                return


def _split_term(term: Term, categorical: Container[Factor]) -> tuple[frozenset[Factor], frozenset[Factor]]:
    """Return the factors of `term` that are not in `categorical`, and those that are."""
    numeric_part = frozenset(factor for factor in term if factor not in categorical)
    return numeric_part, frozenset(term) - numeric_part


def _format_boolean_warning(name: str, term: Term) -> str:
    condition = name[len("I(") : -1] if name.startswith("I(") else name
    return (
        f"{name!r} is one 0/1 column here, so the term {format_term_label(term)!r} fits another model "
        "than in R or statsmodels, where a bool is a factor. For their model, write "
        f"C({condition}); to keep this one, I(1 * ({condition}))."
    )


class _SummaryCandidate(NamedTuple):
    """A row that may summarize the first `stop` rows, other than itself."""

    row: int
    stop: int


def iter_numeric_columns(table: Table, names: Iterable[str]) -> Iterator[tuple[str, FloatArray]]:
    """Yield the name and the values of each of the columns `names` that is numeric."""
    for name in names:
        column = table.get_raw_column(name)
        if column.dtype.kind in "iuf" or column.dtype == object:
            values = as_numbers(name, column)
            if values is not None:
                yield name, values


def check_no_totals_row(
    columns: Iterable[tuple[str, FloatArray]],
    table: Table | None,
    index: pd.Index | None,
    subset: IndexArray | None = None,
) -> None:
    """Raise ValueError if a row in `subset` holds the other rows' sums or means.

    `columns` has the model's numeric columns on all rows, with the response first. Row labels such
    as "Total" are looked up in `index` and `table`.
    """
    if table is not None and not table.may_have_totals:
        return
    named_columns = list(itertools.islice(columns, _MAX_SCREENED_COLUMNS))
    if not named_columns or len(named_columns[0][1]) <= _MIN_OBSERVATIONS:
        return
    names, arrays = zip(*named_columns, strict=True)
    values = np.array(arrays)  # (columns, rows)
    with np.errstate(all="ignore"):
        for row, ratio, is_match in _score_candidates(values):
            if ratio * _LABEL_RATIO < _MIN_LIKELIHOOD_RATIO:
                continue
            if subset is not None and row not in subset:
                continue
            label = _find_summary_label(row, table, index)
            if label or ratio >= _MIN_LIKELIHOOD_RATIO:
                matched = list(itertools.compress(names, is_match))
                raise ValueError(_format_totals_error(row, index, label, matched))


def _score_candidates(values: FloatArray) -> Iterator[tuple[int, float, BoolArray]]:
    """Yield the index, the likelihood ratio and the mask of matching columns of each plausible summary row.

    `values` has the shape (column_count, row_count), with the response first.
    """
    row_count = values.shape[1]
    is_finite = np.isfinite(values)
    filled = values if is_finite.all() else np.where(is_finite, values, 0.0)
    sums = filled.sum(axis=1)

    # A footer is followed only by blank rows and notes. In sorted data, a row of sums is anywhere.
    end = row_count - int(is_finite.any(axis=0)[::-1].argmax())
    stops = range(end - 1, max(end - _MAX_FOOTER_ROWS, _MIN_OBSERVATIONS) - 1, -1)
    candidates = [_SummaryCandidate(row, stop) for stop in stops for row in range(stop, end)]
    nearest_rows = np.abs(filled[:2] - sums[:2, None] / 2).argmin(axis=1).tolist()
    candidates += [_SummaryCandidate(row, end) for row in sorted({0, *nearest_rows} - {end - 1})]

    # Screen all candidates at once; each array has the shape (columns, candidates).
    rows, stop_indices = np.array(candidates).T
    start = stop_indices.min()
    is_excluded = np.arange(start, row_count)[:, None] >= stop_indices
    is_inside = rows < stop_indices
    other_sums = sums[:, None] - filled[:, start:] @ is_excluded - filled[:, rows] * is_inside
    other_counts = is_finite.sum(axis=1)[:, None] - is_finite[:, rows] * is_inside
    other_counts -= is_finite[:, start:].astype(int) @ is_excluded
    cells = values[:, rows]
    resolutions = _compute_resolutions(cells)
    # Beside subtotals, the grand total is half the sum of the other rows.
    sum_errors = np.minimum(np.abs(cells - other_sums), np.abs(cells - other_sums / 2))
    mean_errors = np.abs(cells - other_sums / other_counts)
    # A sheet sums the unrounded values, and exports the rounded ones.
    sum_tolerances = np.where(resolutions == 1, 0.5, resolutions * np.sqrt(other_counts))
    is_sum = (sum_errors < sum_tolerances) & (cells != 0)
    is_mean = mean_errors <= 0.51 * resolutions
    # An imputed row or a design's centre point has the predictors' means, but not the response's.
    is_match = is_sum | is_mean
    has_majority = 2 * is_match.sum(axis=0) > np.isfinite(cells).sum(axis=0)
    is_mean &= is_match[0] & has_majority & (~is_inside | (rows == 0))
    # The last row may be a stale total, which only its size and its label identify.
    body = filled[:, : end - 1]
    largest = np.maximum(body.max(axis=1, initial=0), -body.min(axis=1, initial=0))
    is_last_outlier = (np.abs(cells[:, 0]) > 3 * largest).any()
    # A value that an observation has too is no evidence, which rules out most discrete columns.
    is_match = is_sum | is_mean
    for column in np.flatnonzero(is_match.any(axis=1)):
        matches = np.flatnonzero(is_match[column])
        is_equal = values[column, : start + 1] == cells[column, matches, None]
        is_match[column, matches] = is_equal.sum(axis=1) == (rows[matches] <= start)
    is_plausible = is_match.any(axis=0)
    is_plausible[0] |= is_last_outlier

    errors = np.maximum(resolutions, 2 * np.where(is_sum, sum_errors, mean_errors))
    for candidate_index in np.flatnonzero(is_plausible):
        row, stop = candidates[candidate_index]
        other_rows = np.ma.masked_invalid(values[:, np.flatnonzero(np.arange(stop) != row)])
        ratios, is_outlier = _score_cells(
            cells[:, candidate_index],
            other_rows,
            is_sum[:, candidate_index],
            is_mean[:, candidate_index],
            errors[:, candidate_index],
        )
        ratio = float(ratios.prod())
        if is_outlier:
            ratio = max(ratio, 1) * _OUTLIER_RATIO
        elif 0 < row < stop:
            ratio /= stop  # the row was found by a search
        yield row, ratio, ratios > 1


def _compute_resolutions(cells: FloatArray) -> FloatArray:
    """Return the unit of the last decimal digit of each of `cells`, from 1 down to float32's precision."""
    multiples = cells[..., None] / _DECIMAL_UNITS
    is_multiple = np.abs(multiples - multiples.round()) <= 1e-12 * np.abs(multiples)
    units = (is_multiple * _DECIMAL_UNITS).max(axis=-1)
    return np.maximum(units, _FLOAT32_RTOL * np.abs(cells))


def _score_cells(
    cells: FloatArray, other_rows: Any, is_sum: BoolArray, is_mean: BoolArray, errors: FloatArray
) -> tuple[FloatArray, bool]:
    """Return the likelihood ratio of each of a candidate row's `cells`, and whether any cell is an outlier.

    `other_rows` is a masked array of shape (column_count, other_row_count). The other arguments have the shape
    (column_count,): `is_sum` and `is_mean` mark the cells that match that statistic of `other_rows`, and `errors` has
    the width of each match.
    """
    low, high, deviations = (
        reduction(axis=1).filled(np.nan) for reduction in (other_rows.min, other_rows.max, other_rows.std)
    )
    largest = np.maximum(-low, high)
    magnitudes = np.abs(cells)
    # These match by construction: a doubling sequence, a symmetric grid, and a repeated value.
    is_doubling = (low * high >= 0) & (magnitudes <= 2 * largest)
    is_midrange = np.abs(cells - (low + high) / 2) <= 1e-9 * (high - low)
    is_repeated = (other_rows == cells[:, None]).filled(False).any(axis=1)
    is_uninformative = is_repeated | np.where(is_sum, is_doubling, is_midrange)

    scales = np.where(is_sum, np.maximum(magnitudes, deviations), deviations)
    ratios = np.where(is_uninformative, 1.0, np.fmax(_MATCH_PROBABILITY * scales / errors, 1.0))
    ratios = np.where(is_sum | is_mean, ratios, _MISMATCH_PROBABILITY)
    return np.where(np.isnan(cells), 1.0, ratios), bool((magnitudes > 3 * largest).any())


def _find_summary_label(row: int, table: Table | None, index: pd.Index | None) -> str | None:
    """Return a label such as "Total" that occurs in `row` and in no other row of its column."""
    label_columns = [] if index is None else [pd.Series(index.get_level_values(0))]
    if table is not None:
        names = [name for name in table.columns[:_MAX_SCREENED_COLUMNS] if name not in table.uncollected_columns]
        label_columns += map(table.get_raw_column, names)
    for column in label_columns:
        cell = column.iloc[row]
        if isinstance(cell, str) and _SUMMARY_LABEL_PATTERN.fullmatch(cell) and (column == cell).sum() == 1:
            return cell
    return None


def _format_totals_error(row: int, index: pd.Index | None, label: str | None, names: list[str]) -> str:
    """Return the message for the summary `row`, with its `label` and the columns `names` in which it matches."""
    causes = [f"is labelled {label!r}"] if label else []
    if names:
        causes.append(f"holds the other rows' sum or mean in {format_name_list(names)}")
    index_label = row if index is None else index[[row]].tolist()[0]
    location = "" if index_label == row else f" (index {index_label!r})"
    return (
        f"The row at position {row}{location} looks like a row of totals: it "
        f"{' and '.join(causes)}. Remove it and any other summary rows, as with "
        f"df.drop(index={index_label!r}) or read_excel's skipfooter. If it is an observation, pass "
        "the data or exog as a pandas DataFrame with df.attrs['has_totals'] = False."
    )
