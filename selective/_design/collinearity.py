"""Exact collinearity: which coefficients of a regression are not identified, and which columns are responsible.

A column is aliased if the model's earlier columns span it. It has no coefficient of its own, and could take over a part
of theirs. A collinear set is an aliased column together with the columns that it is a linear combination of. Keep
columns are those that the user forces into every model.

Columns can be dependent for two reasons. Some may really be combinations of others, as a total is of its parts. Or
there may be too few independent rows, which is no fault of any column. Repeated rows, or centring within batches, can
cause that even with fewer columns than rows.

With too few rows, the other columns always span a column, which says nothing about it. But if a few of them do, or the
levels of one factor, then no assumption can separate its effect from theirs. `CandidateSet` searches for those.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import compress

import numpy as np

from selective._design.design import Design
from selective._design.estimate import Estimate, LeastSquaresEstimate
from selective._design.problem import Problem
from selective._linalg.arrays import FloatArray, compute_row_norms
from selective._linalg.qr import ActiveSetQR, ResidualNorms

# An entry of the alias matrix counts as zero up to this many times the aliased column's own tolerance.
_ALIAS_TOLERANCE_FACTOR = 1e3

# The maximum number of columns that forward selection adds in the search for a spanning set.
_MAX_FORWARD_STEPS = 10
# A term with no more columns than this is not tried as a whole, but left to forward selection.
_MAX_SMALL_TERM_SIZE = 3
# Rounding leaves a column this many times its tolerance away from a span that holds it.
_SPAN_TOLERANCE_FACTOR = 10
# A unit column with a smaller coefficient is not part of a linear combination.
_COEFFICIENT_TOLERANCE = 1e-6

# A rank, a rank deficiency or residual degrees of freedom of at most this count as small.
_SMALL_DIMENSION = 10


class Aliasing:
    """The `aliased_columns` of one regression on `design`, as linear combinations of the columns that have `slopes`."""

    def __init__(self, design: Design, aliased_columns: Sequence[int], slopes: Estimate) -> None:
        self.columns = list(aliased_columns)
        self._contrast_norms = slopes.contrast_norms
        self._aliased_norms = design.norms[self.columns]
        self._tolerances = _ALIAS_TOLERANCE_FACTOR * design.tolerances[self.columns]
        # With unit columns and unit contrasts, no units are left.
        fixed_coordinates = design.fixed_X[:, self.columns] / design.norms[self.columns]
        unit_columns = design.X[:, self.columns] + design.fixed_basis.T @ fixed_coordinates
        self._alias_matrix = slopes.contrasts @ unit_columns / slopes.contrast_norms[:, None]

    def find_collinear_sets(self, estimated_columns: Sequence[int]) -> list[set[int]]:
        """Return each aliased column with those of `estimated_columns`, one for each slope, that it depends on."""
        is_involved = (np.abs(self._alias_matrix) > self._tolerances).T
        return [{j, *compress(estimated_columns, mask)} for j, mask in zip(self.columns, is_involved, strict=True)]

    def is_estimable(self, slope_weights: FloatArray, aliased_weights: FloatArray) -> bool:
        """Return whether a linear combination of the coefficients is the same for every least-squares solution.

        The weights on the aliased columns, `aliased_weights`, must equal `slope_weights` times the alias matrix.
        """
        unit_weights = slope_weights * self._contrast_norms
        mismatch = unit_weights @ self._alias_matrix - aliased_weights / self._aliased_norms
        weight_norm = np.abs(unit_weights).sum() + np.abs(aliased_weights / self._aliased_norms).sum()
        return bool((np.abs(mismatch) <= self._tolerances * weight_norm).all())

    def extract_testable_restrictions(self, restrictions: FloatArray, deleted_columns: Sequence[int]) -> FloatArray:
        """Return the testable part of `restrictions`, of shape (count, slope_count), which drop `deleted_columns`.

        What the other aliased columns span stays in the model, so it is not tested. Each is a combination of the
        model's columns, with coefficients B, and the restrictions that remain are the left null space of
        ``restrictions @ B``.
        """
        is_retained = ~np.isin(self.columns, deleted_columns)
        if not is_retained.any() or len(restrictions) == 0:
            return restrictions
        left_vectors, singular_values, _ = np.linalg.svd(restrictions @ self._alias_matrix[:, is_retained])
        rank = np.count_nonzero(singular_values > self._tolerances[is_retained].max())
        return left_vectors.T[rank:] @ (restrictions / self._contrast_norms)


def find_collinear_columns(column: int, collinear_sets: Iterable[set[int]]) -> set[int]:
    """Return the columns connected to `column` through overlapping `collinear_sets`; empty if it is in none.

    The sets depend on the order of the columns, but the connected component does not.
    """
    connected: set[int] = set()
    frontier = {column}
    remaining = list(collinear_sets)
    while frontier:
        adjacent = [members for members in remaining if not members.isdisjoint(frontier)]
        remaining = [members for members in remaining if members.isdisjoint(frontier)]
        frontier = set().union(*adjacent) - connected
        connected |= frontier
    return connected


def _find_small_spanning_set(problem: Problem, column: int) -> list[int]:
    """Return a few columns, or one term's, that span `column` with the keep columns and its own term; usually none."""
    design = problem.build_design_without_keep([column])
    column_term = problem.dataset.get_term(column)
    siblings = [j for j in column_term.columns if j != column and design.is_eligible[j]]
    for term in problem.dataset.terms:
        if len(term.columns) > _MAX_SMALL_TERM_SIZE and term is not column_term:
            span = ActiveSetQR.from_columns(design.X, [*siblings, *term.columns], design.tolerances)
            if _is_in_span(span, design, column):
                return _find_support(span, design, column)
    span = _run_forward_selection(design, column, siblings)
    return _find_support(span, design, column) if _is_in_span(span, design, column) else []


def _find_support(span: ActiveSetQR, design: Design, column: int) -> list[int]:
    """Return the active columns of `span` that have a nonzero coefficient in the regression of `column` on them."""
    coefficients = span.solve_triangular(span.basis @ design.X[:, column])
    return list(compress(span.active, np.abs(coefficients) > _COEFFICIENT_TOLERANCE))


def _run_forward_selection(design: Design, column: int, siblings: list[int]) -> ActiveSetQR:
    """Regress `column` on `siblings`, the other columns of its term, and then add columns by forward selection."""
    step_count = min(_MAX_FORWARD_STEPS, (design.dimension - len(siblings)) // 4)
    span = ActiveSetQR(design.X, len(siblings) + max(step_count, 0))
    is_eligible = design.is_eligible.copy()
    is_eligible[column] = False
    distances = ResidualNorms(is_eligible, design.tolerances, design.dimension)
    correlations = design.X[:, column] @ design.X

    def add_column(other: int) -> None:
        if span.add_column(other, tolerance=design.tolerances[other]):
            q_dot_X = span.basis[-1] @ design.X
            distances.update_after_add(span, q_dot_X)
            correlations[:] -= q_dot_X[column] * q_dot_X

    for sibling in siblings:
        add_column(sibling)
    for _ in range(step_count):
        residual_norms = np.where(distances.norms > 0, distances.norms, np.inf)
        if _is_in_span(span, design, column) or np.isinf(residual_norms).all():
            break
        add_column(int((np.abs(correlations) / residual_norms).argmax()))
    return span


def _is_in_span(span: ActiveSetQR, design: Design, column: int) -> bool:
    """Return whether the active columns of `span` span `column` of `design`, to within rounding."""
    vector = design.X[:, column]
    distance = compute_row_norms(vector - (span.basis @ vector) @ span.basis)
    return bool(distance <= _SPAN_TOLERANCE_FACTOR * design.tolerances[[column, *span.active]].max())


class CandidateSet:
    """The rank and the collinear sets of all the columns of `problem` that are eligible for selection."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.columns: list[int] = np.flatnonzero(problem.design.is_eligible).tolist()
        self._spanning_sets: dict[int, list[int]] = {}

    @cached_property
    def independent_columns(self) -> list[int]:
        """The columns that the earlier ones do not span."""
        design = self._problem.design
        return ActiveSetQR.from_columns(design.X, self.columns, design.tolerances, design.dimension).active

    @property
    def df_resid(self) -> int:
        """The full model's residual degrees of freedom."""
        return self._problem.design.dimension - len(self.independent_columns)

    @property
    def is_underdetermined(self) -> bool:
        """Whether there are more columns than independent rows."""
        return len(self.columns) > self._problem.design.dimension or self.is_fully_aliased

    @cached_property
    def is_fully_aliased(self) -> bool:
        """Whether there are so few independent rows that the full model identifies no column's coefficient.

        Proportions that add up to one are all dependent too, but they lose only one dimension, and leave many residual
        degrees of freedom.
        """
        rank = len(self.independent_columns)
        has_too_few_rows = len(self.columns) - rank > _SMALL_DIMENSION or self.df_resid <= _SMALL_DIMENSION
        if rank <= _SMALL_DIMENSION or rank == len(self.columns):
            return False
        if not (has_too_few_rows or has_more_columns_than_rows(self._problem.design)):
            return False
        return set().union(*self._collinear_sets).issuperset(self.columns)

    def find_collinear_sets(self, column: int) -> list[set[int]]:
        """Return the collinear sets that decide whether `column`, which may be a keep column, is identified."""
        if not self.is_underdetermined:
            return self._collinear_sets
        if column not in self._spanning_sets:
            self._spanning_sets[column] = _find_small_spanning_set(self._problem, column)
        return [{column, *self._spanning_sets[column]}] if self._spanning_sets[column] else []

    @cached_property
    def _collinear_sets(self) -> list[set[int]]:
        problem = self._problem
        aliased = np.setdiff1d(self.columns, self.independent_columns).astype(int).tolist()
        if not aliased:
            return []
        aliasing = Aliasing(problem.design, aliased, LeastSquaresEstimate(problem, self.independent_columns))
        return aliasing.find_collinear_sets([*self.independent_columns, *problem.keep])


def has_more_columns_than_rows(design: Design) -> bool:
    """Return whether the eligible columns of `design` outnumber its dimension, counting repeated rows only once."""
    column_count = int(design.is_eligible.sum())
    if column_count > design.dimension:
        return True
    # Rows that differ anywhere differ in a combination with irregular weights.
    hash_vector = np.sin(np.arange(1, design.X.shape[1] + 1))
    fingerprints = np.sort(design.X @ hash_vector + design.y / design.y_norm)
    duplicate_row_count = np.count_nonzero(np.diff(fingerprints) <= design.rounding_level)
    return bool(column_count > design.dimension - duplicate_row_count)
