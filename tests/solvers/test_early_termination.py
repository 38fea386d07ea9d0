"""Deferred searches, restricted search domains and cycle detection do not change results."""

import numpy as np
import pandas as pd
import pytest
from helpers import make_correlated_problem, suppress_selective_warnings
from numpy.testing import assert_allclose

from selective import SelectiveLasso, SelectiveStepwise
from selective._parametric.adaptive_truncation import LazyTruncationSet
from selective._solvers import controls
from selective._solvers.lasso import LassoSolution, Penalty


def fit_with_unidentified_levels():
    """Fit a model where the reference level and one other have no events, so their contrast is unidentified."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((300, 2)), columns=list("ab"))
    frame["g"] = rng.choice([*"pqrs"], 300, p=[0.1, 0.1, 0.4, 0.4])
    frame["y"] = (frame["g"] > "q") & (0.5 * frame["a"] + rng.logistic(size=300) > 0)
    return SelectiveStepwise.from_formula("y ~ .", frame, family="binomial").fit()


@suppress_selective_warnings()
def test_deferred_and_restricted_searches_do_not_change_tables(monkeypatch):
    def compute_tables():
        results = fit_with_unidentified_levels()
        return [results.report().frame, results.get_effects().summary_frame()]

    masks = []
    defer_search = LazyTruncationSet.defer_search
    monkeypatch.setattr(LazyTruncationSet, "defer_search", lambda *args: masks.append(args[1]) or defer_search(*args))
    actual_tables = compute_tables()
    assert any(mask.any() for mask in masks)
    monkeypatch.setattr(LazyTruncationSet, "defer_search", lambda *_: None)
    monkeypatch.setattr(LazyTruncationSet, "restrict_search_domain", lambda *_: None)
    for actual, expected in zip(actual_tables, compute_tables(), strict=True):
        pd.testing.assert_frame_equal(actual, expected, rtol=1e-7, atol=0)


@pytest.mark.parametrize(("prefix_length", "period"), [(0, 1), (2, 1), (0, 2), (1, 2), (3, 4), (20, 1)])
def test_plugin_lasso_cycle_detection_matches_full_iteration(monkeypatch, prefix_length, period):
    def get_next_column(column):
        return column + 1 if column + 1 < prefix_length + period else prefix_length

    def make_solution(column):
        coefficients = 1.0 * (np.arange(30) == column)
        return LassoSolution(problem.design, penalty, coefficients)

    problem = SelectiveLasso(*make_correlated_problem(0, 60, 30)).fit(1, sigma=1)._problem
    penalty = Penalty(np.ones(30), np.zeros(30))
    columns = controls.ControlColumns(problem.design, None, np.ones(60), shared=False)
    lasso = controls.PluginLasso(problem, [29], columns, is_guarded=False)
    monkeypatch.setattr(lasso, "_solve_lasso", lambda *args: make_solution(get_next_column(args[-1].argmax())))
    expected_column = 0
    for _ in range(controls._MAX_ITERATIONS - 1):
        expected_column = get_next_column(expected_column)
    assert_allclose(lasso._iterate_loadings(columns, make_solution(0)), [expected_column])
