"""`CVExclusionSearch` on a batch of lines, against pointwise evaluation of `CVRule`."""

from functools import partial

import numpy as np
import pytest

from selective._linalg.envelopes import PiecewiseQuadratic, replace_on_intervals
from selective._solvers.crossval.branch_and_bound import CVExclusionSearch, get_trivial_bounds
from selective._solvers.crossval.rules import CVRule

LINE_COUNT = 4
GRID_SIZE = 7
FOLD_COUNT = 3


def make_random_error(rng):
    segment_count = rng.integers(1, 5)
    intercept, slope = rng.standard_normal((2, segment_count))
    coefficients = np.column_stack([1 + intercept**2, 2 * intercept * slope, slope**2])
    return PiecewiseQuadratic(np.sort(rng.uniform(-3, 3, segment_count)), coefficients)


def make_random_exclusion_set(rng):
    endpoints = np.sort(rng.choice([-np.inf, *np.arange(-4.0, 5.0), np.inf], 4, replace=False))
    return endpoints.reshape(2, 2)[: rng.integers(0, 3)]


def compute_lower_bounds(line_errors, intervals):
    """Return the sum over folds of the minimum error on each of `intervals`, minus 1e-9."""
    lower_bounds = np.full(len(intervals), -1e-9)
    for row, (line_index, low, high) in enumerate(intervals):
        for starts, coefficients in line_errors[int(line_index)]:
            lows = np.maximum(np.r_[-np.inf, starts[1:]], low)
            highs = np.minimum(np.r_[starts[1:], np.inf], high)
            c, b, a = coefficients.T
            t = np.clip(-b / (2 * a), lows, highs)
            lower_bounds[row] += (c + b * t + a * t * t)[lows < highs].min()
    return lower_bounds


def restrict_errors(line_errors, requested_sets):
    """Return errors that are zero outside `requested_sets`, so that using them there changes the result."""
    zero = PiecewiseQuadratic(np.zeros(1), np.zeros((1, 3)))
    return [
        [replace_on_intervals(zero, fold, interval_set) for fold in fold_errors]
        for fold_errors, interval_set in zip(line_errors, requested_sets, strict=True)
    ]


def contains_point(interval_set, t):
    return ((interval_set[:, 0] < t) & (t < interval_set[:, 1])).any()


@pytest.mark.parametrize(("patience", "patience_from"), [(None, 0), (1, 0), (2, 3)])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("compute_bounds", [compute_lower_bounds, get_trivial_bounds])
def test_cv_exclusion_set_matches_pointwise_rule(compute_bounds, seed, patience, patience_from):
    rng = np.random.default_rng(seed)
    rule = CVRule(False, patience, np.ones(FOLD_COUNT), patience_from)
    exclusion_sets = [[make_random_exclusion_set(rng) for _ in range(GRID_SIZE)] for _ in range(LINE_COUNT)]
    exclusion_sets[1] = [np.empty((0, 2))] * GRID_SIZE
    errors = [
        [[make_random_error(rng) for _ in range(FOLD_COUNT)] for _ in range(LINE_COUNT)] for _ in range(GRID_SIZE)
    ]
    errors[3] = errors[2]  # a tie resolves to the lower grid index
    search = CVExclusionSearch(rule, exclusion_sets)
    for line_errors in errors:
        if not search.is_finished:
            search.add_candidate(partial(restrict_errors, line_errors), partial(compute_bounds, line_errors))

    observed_memberships = set()
    for line_index, cv_exclusion_set in enumerate(search.exclusion_sets):
        for t in rng.uniform(-6, 6, 60):
            errors_at_t = [
                [fold.get_coefficients(t) @ [1, t, t * t] for fold in line_errors[line_index]] for line_errors in errors
            ]
            best_index = rule.select_index(np.transpose(errors_at_t))
            assert contains_point(cv_exclusion_set, t) == contains_point(exclusion_sets[line_index][best_index], t)
            observed_memberships.add(contains_point(cv_exclusion_set, t))
    assert observed_memberships == {True, False}
