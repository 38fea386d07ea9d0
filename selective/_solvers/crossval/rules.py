"""The rule by which cross-validation chooses a grid point, at one response and along a line of responses.

A grid point is one penalty or step count, indexed from the smallest model. The best grid point has the minimum total
validation error. With early stopping, the search ends once `patience` consecutive grid points fail to improve on it.
The selected grid point is the best or, by the one-standard-error rule (Breiman, Friedman, Olshen and Stone, 1984), the
first within one standard error (SE) of the best.

`CVRule` selects at one response. `CVEnvelope` selects for every t on a line ``y + t * direction``. There each error is
piecewise quadratic in t, so each grid point is selected on an interval set: an array of disjoint (low, high) rows. A
grid point's improvement set is where its error is below all earlier ones. It is the best on the part of that set that
lies in no later improvement set.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from selective._linalg.arrays import FloatArray, IndexArray
from selective._linalg.envelopes import (
    TIE_RTOL,
    PiecewiseQuadratic,
    compute_squared_quadratics,
    find_nonnegative_intervals,
    find_smaller_intervals,
    replace_on_intervals,
    subtract_quadratics,
    sum_piecewise,
)
from selective._linalg.interval_sets import compute_union, intersect_sets, merge_intervals, subtract_sets

# The default `patience` where large models are expensive to fit.
AUTOMATIC_PATIENCE = 5
# Errors that differ by this fraction tie. Along a line the tolerance applies to the sum of two errors.
_TIE_RTOL = 2 * TIE_RTOL
# The interval set without intervals.
_EMPTY_SET = np.empty((0, 2))


class GridSearchResult(NamedTuple):
    """The result of searching the grid in order for the minimum error."""

    best_index: int
    early_stop_count: int | None  # the number of grid points evaluated, if the search stopped early


class CVRule(NamedTuple):
    """The settings that choose a grid point from the validation errors. A tie goes to the smaller model.

    Arguments named `errors` hold validation sums of squares or deviances, with shape (fold_count, grid_size). A
    randomized deviance can be negative.
    """

    one_se: bool  # whether to apply the one-standard-error rule
    patience: int | None  # stop after this many consecutive grid points fail to improve on the best
    fold_weights: FloatArray  # (fold_count,): the total weight of each fold's validation rows
    patience_start: int = 0  # failures up to this grid index do not count

    def find_minimum(self, errors: FloatArray) -> GridSearchResult:
        """Find the grid point with the minimum total of `errors`, among those reached before early stopping."""
        totals = errors.sum(axis=0)
        if self.patience is None:
            is_tied = totals <= totals.min() + _TIE_RTOL * abs(totals.min())
            return GridSearchResult(best_index=int(is_tied.argmax()), early_stop_count=None)
        best_index = 0
        for grid_index, error in enumerate(totals):
            if error + _TIE_RTOL * abs(error) < totals[best_index]:
                best_index = grid_index
            elif grid_index == self.get_stop_index(best_index, self.patience):
                return GridSearchResult(best_index=best_index, early_stop_count=grid_index + 1)
        return GridSearchResult(best_index=best_index, early_stop_count=None)

    def compute_cv_curve(self, errors: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each grid point's mean of `errors`, and its standard error over the folds.

        With K folds, whose errors are ``e[k]`` and whose weights ``w[k]`` add up to W::

            mse = sum(e[k]) / W
            se^2 = sum(w[k] * (e[k] / w[k] - mse)^2) / (W * (K - 1))
        """
        weights = self.fold_weights[:, None]
        total_weight = self.fold_weights.sum()
        mse = errors.sum(axis=0) / total_weight
        # Relative to the mse, since the square of an error could overflow.
        with np.errstate(all="ignore"):
            relative_mses = np.where((mse != 0) & (weights > 0), errors / weights / mse, 1.0)
        relative_variance = (weights * (relative_mses - 1) ** 2).sum(axis=0) / total_weight
        return mse, np.abs(mse) * np.sqrt(relative_variance / (len(weights) - 1))

    def select_index(self, errors: FloatArray) -> int:
        """Return the best grid index for `errors` or, with `one_se`, the first within one standard error of it."""
        best_index = self.find_minimum(errors).best_index
        if not self.one_se:
            return best_index
        mse, standard_errors = self.compute_cv_curve(errors)
        within_one_se = mse <= mse[best_index] + standard_errors[best_index]
        return int(within_one_se.argmax())

    def get_stop_index(self, best_index: IndexArray | int, patience: int) -> IndexArray | np.intp:
        """Return the last grid index that is evaluated with `patience` if nothing improves on `best_index`."""
        return np.maximum(best_index, self.patience_start) + patience


class CVEnvelope:
    """The lower envelope of the CV error on one line, built by adding the grid points in order.

    `search_set` is the interval set on which `rule` needs the next grid point. It shrinks with early stopping.
    """

    def __init__(self, rule: CVRule, search_set: FloatArray) -> None:
        self._rule = rule
        self.search_set = search_set
        self._errors: list[list[PiecewiseQuadratic]] = []  # by grid point and fold
        self._totals: list[PiecewiseQuadratic] = []  # by grid point, summed over the folds
        self._improvement_sets: list[FloatArray] = []
        self._envelope: PiecewiseQuadratic | None = None

    def add_candidate(self, fold_errors: list[PiecewiseQuadratic]) -> None:
        """Add the next grid point, whose `fold_errors` must be valid on `search_set`."""
        error = sum_piecewise(fold_errors)
        if self._envelope is None:
            improvement_set = self.search_set
            self._envelope = error
        else:
            improvement_set = _find_smaller_set(error, self._envelope, self.search_set, wins_ties=False)
            if len(improvement_set):
                self._envelope = replace_on_intervals(self._envelope, error, improvement_set)
        self._errors.append(fold_errors)
        self._totals.append(error)
        self._improvement_sets.append(improvement_set)

        patience = self._rule.patience
        if patience is not None and len(self._improvement_sets) > self._rule.get_stop_index(0, patience):
            self.search_set = merge_intervals(np.concatenate(self._improvement_sets[-patience:]))

    def partition_by_selection(self, get_fixed_se: Callable[[int], float | None]) -> dict[int, FloatArray]:
        """Return the nonempty interval sets on which each grid index is selected.

        `get_fixed_se` returns a grid point's standard error if that is constant along the line, and otherwise None.
        """
        minimum_sets = self._partition_by_minimum()
        if not self._rule.one_se:
            return minimum_sets
        partition: dict[int, FloatArray] = {}
        for best_index, remaining_set in minimum_sets.items():
            for grid_index in range(best_index + 1):
                one_se_set = remaining_set
                if grid_index < best_index:
                    one_se_set = self._find_one_se_set(grid_index, best_index, get_fixed_se(best_index), remaining_set)
                if len(one_se_set):
                    partition[grid_index] = compute_union(partition.get(grid_index, _EMPTY_SET), one_se_set)
                    remaining_set = subtract_sets(remaining_set, one_se_set)
                if len(remaining_set) == 0:
                    break
        return partition

    def _partition_by_minimum(self) -> dict[int, FloatArray]:
        """Return the nonempty interval sets on which each grid index is the best."""
        minimum_sets = {}
        assigned_set = _EMPTY_SET
        for grid_index, improvement_set in reversed(list(enumerate(self._improvement_sets))):
            minimum_set = subtract_sets(improvement_set, assigned_set)
            if len(minimum_set):
                minimum_sets[grid_index] = minimum_set
                assigned_set = compute_union(assigned_set, improvement_set)
        return minimum_sets

    def _find_one_se_set(
        self, grid_index: int, best_index: int, fixed_se: float | None, search_set: FloatArray
    ) -> FloatArray:
        """Return the part of `search_set` on which `grid_index` is within one SE of `best_index`, the best there.

        `fixed_se` is that SE if it is constant along the line. Otherwise the condition is
        ``se^2 - (other_mse - mse)^2 >= 0``, since other_mse, of `grid_index`, is never the smaller. The best's mse and
        se are as in `CVRule.compute_cv_curve`. That is a quartic in t between the errors' breakpoints.
        """
        fold_weights = self._rule.fold_weights
        total_weight = fold_weights.sum()
        other_total, best_total = self._totals[grid_index], self._totals[best_index]
        if fixed_se is not None:
            margin = np.array([fixed_se * total_weight, 0.0, 0.0])
            bound = best_total._replace(coefficients=best_total.coefficients + margin)
            return _find_smaller_set(other_total, bound, search_set, wins_ties=True)

        fold_errors = self._errors[best_index]
        fold_starts = [error.starts for error in fold_errors]
        breakpoints = np.unique(np.concatenate([search_set.ravel(), other_total.starts, *fold_starts]))
        segments = intersect_sets(np.column_stack([breakpoints[:-1], breakpoints[1:]]), search_set)
        starts = segments[:, 0]

        errors = np.array([error.get_coefficients(starts) for error in fold_errors])  # (fold_count, segment_count, 3)
        mse = errors.sum(axis=0) / total_weight
        deviations = subtract_quadratics(errors / fold_weights[:, None, None], mse)
        variance_weights = fold_weights / total_weight / (len(fold_errors) - 1)
        squared_se = np.tensordot(variance_weights, compute_squared_quadratics(deviations), 1)
        excess = subtract_quadratics(other_total.get_coefficients(starts) / total_weight, mse)
        return find_nonnegative_intervals(squared_se - compute_squared_quadratics(excess), segments)


def _find_smaller_set(
    error: PiecewiseQuadratic, other_error: PiecewiseQuadratic, search_set: FloatArray, *, wins_ties: bool
) -> FloatArray:
    """Return the part of `search_set` on which `error` is below `other_error`, or equal to it if `wins_ties`."""
    return intersect_sets(search_set, merge_intervals(find_smaller_intervals(error, other_error, wins_ties)))
