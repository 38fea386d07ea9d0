"""Average and subgroup effects in a model with interactions, as contrasts of the design's columns.

A *factor* is one variable or expression of a formula's term, numeric or categorical. A column is the product of one
`FactorPart` for each of its factors. A `Comparison` takes a difference in some factors, within a subgroup that fixes
the levels of others. A column's weight in its contrast is the product of the differences in its parts, their values in
the subgroup, and the subgroup's weighted mean of the remaining parts' product.

Those means need only inner products of columns, so compressed rows give them too. A vector is *whitened* if it is
multiplied by the square roots of the rows' weights, so that plain inner products are weighted sums.
"""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from selective._data.coding import ColumnPart, Encoder
from selective._data.formula.terms import Factor, Term, collect_column_names, format_factor_label
from selective._data.problem import DataProblem
from selective._linalg.arrays import FloatArray

# Inverses of contrast matrices are rounded to this many decimals, so that zeros are exact.
_DECIMALS = 13
# The relative tolerance of the test that a variable takes only the values 0 and 1.
_BINARY_RTOL = 1e-10
# The name of a reference level that another library's fit does not record.
_UNNAMED_REFERENCE = "reference"


class FactorPart(NamedTuple):
    """One factor's contribution to a column. A numeric factor has only a `suffix`."""

    suffix: str = ""  # follows the factor's label in the column's name, as "[T.b]" does
    values: FloatArray | None = None  # (level_count,): the part's value at each level
    # (level_count,) weights that give this part's coefficient; None unless they sum to 0.
    difference: FloatArray | None = None
    level_index: int | None = None  # if the part is a dummy
    reference_index: int | None = None  # the level without a dummy

    def compute_difference(self, other: FactorPart) -> float:
        """Return the change in `other` over the comparison that this part's coefficient makes."""
        if self.difference is None:
            return float(self.suffix == other.suffix)
        return round(float(self.difference @ other.values), _DECIMALS)

    def get_value(self, level_index: int) -> float:
        """Return the value at a level. For a numeric factor, `level_index` is the value."""
        return float(level_index if self.values is None else self.values[level_index])


class Comparison(NamedTuple):
    """An effect of some factors within a subgroup, averaged over all other factors."""

    differences: Mapping[Factor, FactorPart]
    subgroup: Mapping[Factor, int]  # level indices; 0 or 1 for a 0/1 variable
    equation: str = ""  # the equation's name, in another library's model with several

    @property
    def factors(self) -> set[Factor]:
        """The factors of `differences` and `subgroup`."""
        return {*self.differences, *self.subgroup}


class Contrast(NamedTuple):
    """A comparison with its weights on the design's columns."""

    comparison: Comparison
    weights: FloatArray  # (column_count,); has a NaN if a required column was dropped
    # Level indices at which the other factors are fixed, if their means are unknown.
    baseline: Mapping[Factor, int]


class InteractionContrasts:
    """The factors of each column of `problem`, and the contrasts of comparisons among them.

    `row_fractions`, a scalar or of shape (row_count,), multiplies the rows' weights in every mean. With imputations, it
    has the rows of one frame.
    """

    def __init__(self, problem: DataProblem, row_fractions: FloatArray | float = 1.0) -> None:
        self._problem = problem
        self._row_fractions = row_fractions
        self._coding = problem.dataset.coding
        self._terms = problem.dataset.column_terms
        self._columns_by_factor: dict[Factor, list[int]] = defaultdict(list)
        for column, term in enumerate(self._terms):
            for factor in term:
                self._columns_by_factor[factor].append(column)
        self._parts: dict[int, dict[Factor, FactorPart]] = {}
        self._inferred_levels: dict[Factor, list[Any]] = {}
        self._margins: dict[Any, tuple[list[int], FloatArray, FloatArray]] = {}

    @property
    def factors(self) -> list[Factor]:
        """The factors of all columns."""
        return list(self._columns_by_factor)

    def find_columns(self, factors: Collection[Factor]) -> list[int]:
        """Return the columns of the terms that contain all of `factors`."""
        first_factor, *other_factors = factors
        columns = self._columns_by_factor[first_factor]
        return [j for j in columns if all(factor in self._terms[j] for factor in other_factors)]

    def is_interacting(self, column: int) -> bool:
        """Return whether the term of `column` is an interaction, or a margin of one."""
        containing_columns = self.find_columns(self._terms[column])
        return any(len(self._terms[j]) > 1 for j in containing_columns)

    def get_levels(self, factor: Factor) -> list[Any] | None:
        """Return the levels of a categorical factor; None for a numeric one."""
        if isinstance(self._coding, Encoder):
            return self._coding.levels.get(factor)
        if factor not in self._inferred_levels:
            self._inferred_levels[factor] = self._infer_levels(factor)
        return self._inferred_levels[factor] or None

    def get_subgroup_levels(self, factor: Factor) -> list[Any] | None:
        """Return the levels of a categorical factor or a 0/1 variable; None for any other."""
        levels = self.get_levels(factor)
        values = None if levels else self._evaluate_product({factor: FactorPart()})
        if values is None:
            return levels
        # x (1 - x) sums to 0 for a 0/1 variable, and is negative for any other integers.
        return [0, 1] if abs(values @ (self._whitened_ones - values)) < _BINARY_RTOL * (values @ values) else None

    def get_parts(self, column: int) -> dict[Factor, FactorPart]:
        """Return the parts whose product is `column`."""
        if column not in self._parts:
            coded_parts = self._read_parts(column)
            self._parts[column] = {factor: self._build_part(column, part) for factor, part in coded_parts.items()}
        return self._parts[column]

    def get_comparison(self, column: int) -> Comparison | None:
        """Return the comparison that a column's coefficient makes within its own term.

        It is None for a level's own intercept or slope under a full coding other than dummies.
        """
        parts = self.get_parts(column)
        differences, subgroup = {}, {}
        for factor in self._terms[column]:
            part = parts.get(factor)
            if part is None:
                subgroup[factor] = self._get_reference_index(factor)
            elif part.values is None or part.difference is not None:
                differences[factor] = part
            elif part.level_index is not None:
                subgroup[factor] = part.level_index
            else:
                return None
        equation = self._get_equation(column)
        return Comparison(differences, subgroup, equation) if differences else None

    def list_comparisons(self, factor: Factor) -> list[Comparison]:
        """Return the effects of `factor`: its slopes, or each level against the reference."""
        columns = self._columns_by_factor[factor]
        levels = self.get_levels(factor)
        if levels is None:
            suffixes = dict.fromkeys(self.get_parts(j)[factor].suffix for j in columns)
            parts = [FactorPart(suffix) for suffix in suffixes]
        else:
            reference_index = self._get_reference_index(factor)
            parts = [
                _build_dummy_part(f"[T.{level}]", len(levels), index, reference_index)
                for index, level in enumerate(levels)
                if index != reference_index
            ]
        equations = dict.fromkeys(map(self._get_equation, columns))
        return [Comparison({factor: part}, {}, equation) for equation in equations for part in parts]

    def compute_contrast(self, comparison: Comparison) -> Contrast:
        """Return the contrast that averages `comparison` over its subgroup's rows."""
        differences, subgroup, equation = comparison
        weights = np.zeros(len(self._terms))
        remainders = {}
        for column in self.find_columns(differences):
            parts = self.get_parts(column)
            if self._get_equation(column) != equation or not differences.keys() <= parts.keys():
                continue
            changes = [part.compute_difference(parts[factor]) for factor, part in differences.items()]
            subgroup_values = [parts[factor].get_value(index) for factor, index in subgroup.items() if factor in parts]
            weights[column] = math.prod([*changes, *subgroup_values])
            remainder = {factor: part for factor, part in parts.items() if factor not in comparison.factors}
            if weights[column] and remainder:
                remainders[column] = remainder

        baseline = {}
        means = self._compute_means(list(remainders.values()), subgroup)
        if means is None:
            factors = dict.fromkeys(factor for parts in remainders.values() for factor in parts)
            baseline = {factor: self._get_reference_index(factor) for factor in factors}
            means = [
                math.prod(part.get_value(baseline[factor]) for factor, part in parts.items())
                for parts in remainders.values()
            ]
        weights[list(remainders)] *= means
        is_dropped = ~self._problem.design.is_eligible
        is_dropped[self._problem.keep] = False
        weights[is_dropped & (weights != 0)] = np.nan
        return Contrast(comparison, weights, baseline)

    def compute_curve_matrix(self, variable: str, columns: list[int]) -> FloatArray | None:
        """Return the averaged contrast of each of `columns`, which are functions of `variable` alone.

        The result has shape (len(columns), column_count). It is None unless `columns` are in an interaction, and every
        other column that involves `variable` is one of them times other variables whose means are known.
        """
        factors = {factor for factor in self.factors if variable in collect_column_names(factor)}
        terms = {self._terms[j] for factor in factors for j in self._columns_by_factor[factor]}
        if (
            not any(map(self.is_interacting, columns))
            or any(len(factors.intersection(term)) > 1 for term in terms)
            or any((factor,) not in terms for factor in factors)
        ):
            return None
        comparisons = filter(None, map(self.get_comparison, columns))
        rows = [contrast.weights for contrast in map(self.compute_contrast, comparisons) if not contrast.baseline]
        return np.array(rows) if len(rows) == len(columns) else None

    def _compute_means(
        self, products: list[dict[Factor, FactorPart]], subgroup: Mapping[Factor, int]
    ) -> list[float] | None:
        """Return the weighted mean of each of `products` in `subgroup`; None if one is unknown."""
        if not products:
            return []
        indicator = self._evaluate_indicator(subgroup)
        if indicator is None:
            return None
        means = []
        for parts in products:
            values = self._evaluate_product(parts)
            if values is None:
                return None
            with np.errstate(invalid="ignore"):
                means.append(float(indicator @ values / (indicator @ indicator)))
        return means

    def _evaluate_indicator(self, subgroup: Mapping[Factor, int]) -> FloatArray | None:
        """Return the whitened indicator of `subgroup`. A 0/1 variable must be its only factor."""
        parts = {}
        for factor, index in subgroup.items():
            levels = self.get_levels(factor)
            if levels is None:
                values = self._evaluate_product({factor: FactorPart()})
                return values if index or values is None else self._whitened_ones - values
            parts[factor] = _build_dummy_part("", len(levels), index, None)
        return self._evaluate_product(parts)

    def _evaluate_product(self, parts: Mapping[Factor, FactorPart]) -> FloatArray | None:
        """Return the whitened product of `parts`, of shape (row_count,); None if it is unknown."""
        dataset = self._problem.row_level_problem.dataset
        if dataset.row_store is not None and not dataset.row_store.has_means:
            return None
        stored_values = dataset.coding.stored_values if isinstance(dataset.coding, Encoder) else {}
        if parts.keys() <= stored_values.keys():
            product = self._whitened_ones
            for factor, part in parts.items():
                values = stored_values[factor]
                if part.values is not None:
                    values = part.values[values]
                elif values.ndim == 2:
                    if not part.suffix:
                        return None
                    values = values[:, int(part.suffix.strip("[]"))]
                product = product * values
            return product

        columns, cell_matrix, pseudoinverse = self._get_margins(parts)
        cell_values = self._tabulate_cells(parts, parts)
        coefficients = (pseudoinverse @ cell_values).round(_DECIMALS)
        if not np.allclose(cell_matrix @ coefficients, cell_values):
            return None
        nonzero_indices = np.flatnonzero(coefficients[1:])
        values = dataset.X[:, np.array(columns, dtype=np.intp)[nonzero_indices]] @ coefficients[1:][nonzero_indices]
        if dataset.row_store is None:
            values = values * self._whitened_ones
        return np.asarray(values + coefficients[0] * self._whitened_ones)

    def _get_margins(self, parts: Mapping[Factor, FactorPart]) -> tuple[list[int], FloatArray, FloatArray]:
        """Return the design columns that may span the product of `parts`.

        Returns
        -------
        columns : list of int
            The columns whose factors are among those of `parts`, with the same numeric parts.
        cell_matrix : ndarray of shape (cell_count, 1 + len(columns))
            The values of the constant and of `columns` in each combination of the categorical factors' levels.
        pseudoinverse : ndarray of shape (1 + len(columns), cell_count)
            The pseudoinverse of `cell_matrix`.
        """
        numeric_suffixes = _get_numeric_suffixes(parts)
        key = tuple(parts), tuple(numeric_suffixes.items())
        if key not in self._margins:
            columns = [
                j
                for j in sorted({j for factor in parts for j in self._columns_by_factor[factor]})
                if self.get_parts(j).keys() <= parts.keys()
                and _get_numeric_suffixes(self.get_parts(j)) == numeric_suffixes
            ]
            constant = self._tabulate_cells({}, parts) * (not numeric_suffixes)
            cell_values = [self._tabulate_cells(self.get_parts(j), parts) for j in columns]
            cell_matrix = np.column_stack([constant, *cell_values])
            self._margins[key] = columns, cell_matrix, np.linalg.pinv(cell_matrix)
        return self._margins[key]

    @staticmethod
    def _tabulate_cells(parts: Mapping[Factor, FactorPart], grid: Mapping[Factor, FactorPart]) -> FloatArray:
        """Return the product of `parts` in each cell of the categorical factors of `grid`."""
        by_factor = [
            parts[factor].values if factor in parts else np.ones(len(part.values))
            for factor, part in grid.items()
            if part.values is not None
        ]
        return np.asarray(reduce(np.kron, by_factor, np.ones(1)))

    @cached_property
    def _whitened_ones(self) -> FloatArray:
        """The constant column, whitened by the roots of the rows' weights."""
        problem = self._problem.row_level_problem
        if problem.dataset.row_store is not None:
            return problem.constant_column
        is_correlated = problem.error_structure == "correlated"
        row_fractions = np.resize(self._row_fractions, len(problem.constant_column))  # imputed frames are stacked
        return problem.constant_column if is_correlated else np.sqrt(problem.row_weights * row_fractions)

    def _get_reference_index(self, factor: Factor) -> int:
        """Return the index of the reference level of `factor`, or else 0."""
        parts = (self.get_parts(j).get(factor, FactorPart()) for j in self._columns_by_factor[factor])
        return next((part.reference_index for part in parts if part.reference_index is not None), 0)

    def _get_equation(self, column: int) -> str:
        """Return the name of the equation of `column`; empty unless another library's model has several."""
        if self._coding is None or isinstance(self._coding, Encoder):
            return ""
        return self._coding.get_column_parts(column)[-1].equation

    def _infer_levels(self, factor: Factor) -> list[Any]:
        """Return the levels of `factor` from the names of another library's dummies, with any reference level first."""
        parts = [self._read_parts(j).get(factor) for j in self._columns_by_factor[factor]]
        dummies = [part for part in parts if part is not None and part.level is not None]
        references = [part.reference for part in dummies if part.reference is not None]
        levels = list(dict.fromkeys([*references, *(part.level for part in dummies)]))
        non_reference_levels = {part.level for part in dummies if part.suffix.startswith("[T.")}
        if non_reference_levels and non_reference_levels.issuperset(levels):
            levels.append(_UNNAMED_REFERENCE)
        return sorted(levels, key=non_reference_levels.__contains__)

    def _read_parts(self, column: int) -> dict[Factor, ColumnPart]:
        """Return the coding's parts of `column`, by factor."""
        term = self._terms[column]
        if self._coding is None:
            return {factor: ColumnPart(factor, "") for factor in term}
        parts = self._coding.get_column_parts(column)
        if any(part.factor not in term for part in parts):
            parts = _split_column_name(self._problem.names[column], term)
        return {part.factor: part for part in parts}

    def _build_part(self, column: int, part: ColumnPart) -> FactorPart:
        """Convert the coding's `part` of `column` to a `FactorPart`, which has a value for each level."""
        levels = self.get_levels(part.factor)
        if levels is not None and part.level is not None:
            reference_index = None if part.reference is None else levels.index(part.reference)
            if reference_index is None and part.suffix.startswith("[T."):
                reference_index = 0
            return _build_dummy_part(part.suffix, len(levels), levels.index(part.level), reference_index)
        if levels is None:
            return FactorPart(part.suffix)
        if not isinstance(self._coding, Encoder):
            # The values of another library's contrast are unknown.
            return FactorPart(part.suffix, np.full(len(levels), np.nan))
        matrix, index = self._coding.get_contrast(column, part.factor)
        difference = None
        if matrix.shape[1] < len(levels):
            difference = np.linalg.pinv(matrix - matrix.mean(axis=0))[index]
        return FactorPart(part.suffix, matrix[:, index], difference)


def _split_column_name(name: str, term: Term) -> list[ColumnPart]:
    """Split the name of another library's column that has only some factors of `term`.

    A name of any other form counts as a product of numeric parts that no other column has.
    """
    pattern = "".join(rf"(?:{re.escape(format_factor_label(term_factor))}(\[.*?\]|):)?" for term_factor in term)
    match = re.fullmatch(pattern, f"{name}:")
    suffixes = [f"[{name}]"] * len(term) if match is None else match.groups()
    return [
        ColumnPart(factor, suffix, level=suffix[3:-1] if suffix.startswith("[T.") else None)
        for factor, suffix in zip(term, suffixes, strict=True)
        if suffix is not None
    ]


def _build_dummy_part(suffix: str, level_count: int, index: int, reference_index: int | None) -> FactorPart:
    """Return the dummy of level `index` among `level_count`, compared with `reference_index` if that is given."""
    indices = np.arange(level_count)
    values = (indices == index).astype(float)
    difference = None if reference_index is None else values - (indices == reference_index)
    return FactorPart(suffix, values, difference, index, reference_index)


def _get_numeric_suffixes(parts: Mapping[Factor, FactorPart]) -> dict[Factor, str]:
    """Return the suffix of each numeric factor among `parts`."""
    return {factor: part.suffix for factor, part in parts.items() if part.values is None}
