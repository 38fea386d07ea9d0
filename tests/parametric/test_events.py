"""Truncation sets from parametric programming, against refits of the selection along each line."""

from itertools import product

import numpy as np
import pytest
from grids import make_pairwise_cases
from helpers import (
    MODEL_CLASSES,
    compute_contrasts,
    get_signed_moves,
    make_correlated_problem,
    make_ill_conditioned_problem,
    parse_column_indices,
    suppress_selective_warnings,
)

from selective import SelectiveLasso

parametrize_procedure = pytest.mark.parametrize("procedure", MODEL_CLASSES)
SHAPES = [(24, 6), (12, 16)]
EVENTS = ["active_set", "active_set+signs"]


def assert_truncation_sets_match_refits(run_selection, get_outcome, y, X, intercept=True, line_count=3):
    """Assert that the last `line_count` truncation sets match refits by `run_selection`.

    The refits are on a grid, at large abs(t), and on both sides of every endpoint. Return the
    maximum number of intervals in a truncation set.
    """
    with suppress_selective_warnings():
        results = run_selection(y)
        observed, max_interval_count = get_outcome(results), 0
        contrasts = compute_contrasts(X, parse_column_indices(results.variables), intercept)
        for v, truncation_set in list(zip(contrasts, results._selected.lazy_set.search_remaining(), strict=True))[
            -line_count:
        ]:
            endpoints = truncation_set[np.isfinite(truncation_set)]
            near_endpoints = np.outer(endpoints, [1 - 1e-6, 1 + 1e-6]).ravel()
            for t in np.r_[np.linspace(-9, 9, 24), -2e3, -40, 40, 2e3, near_endpoints]:
                is_inside = ((truncation_set[:, 0] < t) & (t < truncation_set[:, 1])).any()
                shifted_y = y + t * results.sigma * v / np.linalg.norm(v)
                assert (get_outcome(run_selection(shifted_y)) == observed) == is_inside, (t, truncation_set)
            max_interval_count = max(max_interval_count, len(truncation_set))
    return max_interval_count


def get_selection(results):
    return results.step, results.penalty, results.variables


@parametrize_procedure
@pytest.mark.parametrize(("shape", "event", "rule"), make_pairwise_cases(SHAPES, EVENTS, ["step", "aic"]))
@pytest.mark.long
def test_active_set_truncation_matches_refits(procedure, shape, event, rule):
    max_interval_count = 0
    for seed in range(4):
        y, X = make_correlated_problem(seed, *shape, correlation=0.85)
        options = {"intercept": seed != 1, "standardize": seed != 2}
        step = min(shape[1] - 2, 4 + 2 * seed)

        def run_selection(response, X=X, options=options, step=step, seed=seed):
            path = MODEL_CLASSES[procedure](response, X, **options).fit(step, sigma=0.8)
            if rule == "aic":
                results = path.aic_stop(rises=1 + seed % 2, condition_on=event)
            else:
                results = path.at_step(step, condition_on=event)
            results.entries = {name: sign for _, name, sign in get_signed_moves(path)[: results.step]}
            return results

        def get_outcome(results):
            if "signs" not in event:
                return get_selection(results)
            signs = np.sign(results.params) if procedure == "fs" else results.entries
            return get_selection(results), [signs[name] for name in results.variables]

        max_interval_count = max(
            max_interval_count, assert_truncation_sets_match_refits(run_selection, get_outcome, y, X, seed != 1)
        )
    assert max_interval_count > 1 or "signs" in event


@pytest.mark.long
def test_active_set_truncation_matches_refits_after_deletions():
    case_count = 0
    for seed in range(14):
        y, X = make_correlated_problem(seed, 14, 10, correlation=0.9)
        actions = list(SelectiveLasso(y, X).fit(sigma=1).moves["action"])
        if "drop" in actions[:-2]:
            step, case_count = actions.index("drop") + 2, case_count + 1

            def run_selection(response, X=X, step=step):
                path = SelectiveLasso(response, X).fit(step, sigma=1)
                return path.at_step(len(path.moves), condition_on="active_set")

            assert_truncation_sets_match_refits(run_selection, lambda results: results.variables, y, X, line_count=2)
    assert case_count >= 5


@parametrize_procedure
@pytest.mark.long
def test_active_set_truncation_matches_refits_with_collinear_columns(procedure):
    for seed in range(4):
        y, X = make_correlated_problem(seed, 20, 5)
        X = np.insert(X, [0, 5], np.column_stack([X[:, 0] + X[:, 1], X[:, 2] - X[:, 3]]), axis=1)

        def run_selection(response, X=X):
            return MODEL_CLASSES[procedure](response, X).fit(4, sigma=1).at_step(4, condition_on="active_set")

        assert_truncation_sets_match_refits(run_selection, get_selection, y, X)


def test_active_set_truncation_matches_refits_after_deletion_when_ill_conditioned():
    y, X = make_ill_conditioned_problem(161)

    def run_selection(response):
        path = SelectiveLasso(response, X, standardize=False).fit(4, sigma=1)
        return path.at_step(4, condition_on="active_set")

    assert len(run_selection(y).variables) == 2
    assert run_selection(y).pvalues.notna().all()
    assert_truncation_sets_match_refits(run_selection, get_selection, y, X)


@pytest.mark.parametrize(("shape", "l1_ratio", "event"), make_pairwise_cases(SHAPES, [1.0, 0.6], EVENTS))
@pytest.mark.long
def test_fixed_penalty_truncation_matches_refits(shape, l1_ratio, event):
    n, p = shape
    for seed in range(4):
        y, X = make_correlated_problem(seed, n, p)
        alpha = 0.15 if seed < 2 else np.r_[0, np.random.default_rng(seed).uniform(0.1, 0.4, p - 1)]

        def run_selection(response, X=X, alpha=alpha, seed=seed):
            model = SelectiveLasso(response, X, standardize=bool(seed % 2))
            return model.fit_regularized(alpha, L1_wt=l1_ratio, sigma=1, condition_on=event)

        def get_outcome(results):
            signs = np.sign(results.params_penalized)
            return list(signs if "signs" in event else signs != 0)

        assert_truncation_sets_match_refits(run_selection, get_outcome, y, X)


@parametrize_procedure
@pytest.mark.long
def test_cross_validation_truncation_matches_refits(procedure):
    max_interval_count = 0
    for seed, (n, p) in product(range(3), [(45, 5), (12, 16)]):
        y, X = make_correlated_problem(seed, n, p, correlation=0.4, signal=1.5)
        options = {"intercept": seed != 1, "standardize": seed != 2}
        tuning = {"alphas": [np.inf, *np.geomspace(2, 0.02, 7)]} if procedure == "lasso" else {}

        def run_selection(response, X=X, options=options, tuning=tuning):
            return MODEL_CLASSES[procedure](response, X, **options).fit_cv(3, sigma=1, **tuning)

        max_interval_count = max(
            max_interval_count, assert_truncation_sets_match_refits(run_selection, get_selection, y, X, seed != 1, 2)
        )
    assert max_interval_count > 1


@pytest.mark.parametrize("procedure", MODEL_CLASSES)
def test_envelope_screening_does_not_change_truncation_sets(procedure, monkeypatch):
    y, X = make_correlated_problem(0, 30, 40)
    truncation_sets = []
    for threshold in (0, np.inf):
        monkeypatch.setattr("selective._linalg.envelopes._MIN_LINES_TO_SCREEN", threshold)
        with suppress_selective_warnings():
            path = MODEL_CLASSES[procedure](y.round(), (X.mean(axis=0) < X) * 1.0).fit(6, sigma=1)
            truncation_sets.append(path.aic_stop(condition_on="active_set")._selected.lazy_set.search_remaining())
    assert len(truncation_sets[0]) > 1
    for screened, unscreened in zip(*truncation_sets, strict=True):
        np.testing.assert_allclose(screened, unscreened, rtol=1e-12)
