"""Lower bounds on a penalty's validation error, against scikit-learn and the homotopy's exact errors."""

import numpy as np
import pandas as pd
import pytest
from helpers import suppress_selective_warnings
from sklearn.linear_model import LassoLars

from selective import SelectiveLasso
from selective._progress import Progress
from selective._solvers.crossval.penalties import FoldLassoPaths

FOLD_COUNT = 3


def make_degenerate_design(rng, n=90, p=12):
    """Return an X with an outlier, an exact collinearity, one in a single training fold, and a one-row indicator."""
    X = rng.standard_normal((n, p)) + 0.5 * rng.standard_normal((n, 1))
    X[0, 0] = 30
    X[:, 1] = X[:, 2] - X[:, 3]
    X[1:, 4] = X[1:, 5] + X[1:, 6]
    X[:, 7] = np.arange(n) == 2
    return X


def make_fold_paths(X, y, alphas):
    results = SelectiveLasso(y, X).fit_cv(alphas=alphas, folds=np.arange(len(y)) % FOLD_COUNT, sigma=1)
    return results._selection.inclusion_solver._validation._fold_paths


def compute_validation_errors(X, y, alpha):
    errors = []
    for fold in range(FOLD_COUNT):
        is_held_out = np.arange(len(y)) % FOLD_COUNT == fold
        scaled = X / X[~is_held_out].std(axis=0)
        fit = LassoLars(alpha).fit(scaled[~is_held_out], y[~is_held_out])
        errors.append(((y[is_held_out] - fit.predict(scaled[is_held_out])) ** 2).sum())
    return np.array(errors)


@suppress_selective_warnings()
@pytest.mark.parametrize("seed", range(3))
def test_lower_bound_is_below_refit_error_and_tight_for_small_penalty(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((90, 8)) + 0.5 * rng.standard_normal((90, 1))
    y = X[:, 0] + rng.standard_normal(90)
    alphas = [0.3, 0.03, 0.003, 1e-5]
    fold_paths = make_fold_paths(X, y, alphas)
    direction = rng.standard_normal(90) / 10
    direction -= direction.mean()
    splits = fold_paths.folds.split_vectors(direction[None])
    for grid_index, alpha in enumerate(alphas):
        (lower_bounds,) = fold_paths.compute_lower_bounds(grid_index, np.array([[0, -3.0, 5.0]]), splits).T
        for t in (-3, -1, 0, 2, 5):
            assert (lower_bounds <= compute_validation_errors(X, y + t * direction, alpha)).all()
    (lower_bounds,) = fold_paths.compute_lower_bounds(3, np.array([[0, 0.0, 0.0]]), splits).T
    np.testing.assert_allclose(lower_bounds, compute_validation_errors(X, y, alphas[3]), rtol=1e-3)


@suppress_selective_warnings()
@pytest.mark.parametrize("seed", range(3))
def test_lower_bound_is_below_homotopy_error_on_degenerate_design(seed):
    rng = np.random.default_rng(seed)
    X = make_degenerate_design(rng)
    alphas = [0.1, 0.01, 1e-3, 1e-5]
    fold_paths = make_fold_paths(X, X[:, 4] + X[:, 8] + rng.standard_normal(90), alphas)
    directions = X.T - X.mean(axis=0)[:, None]
    splits = fold_paths.folds.split_vectors(directions / np.linalg.norm(directions, axis=1)[:, None])
    t_values = np.linspace(-20, 20, 41)
    search_sets = [np.array([[-21.0, 21.0]])] * len(directions)
    for grid_index in range(len(alphas)):
        for line_index, fold_errors in enumerate(
            fold_paths.compute_line_errors(grid_index, search_sets, splits, Progress(""))
        ):
            points = np.column_stack([np.full(len(t_values), line_index), t_values, t_values])
            lower_bounds = fold_paths.compute_lower_bounds(grid_index, points, splits)
            errors = [
                (fold.get_coefficients(t_values) * np.vander(t_values, 3, True)).sum(axis=1) for fold in fold_errors
            ]
            assert (lower_bounds <= errors).all()
    assert lower_bounds.all()


@suppress_selective_warnings()
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_lower_bounds_prune_lines_without_changing_effects(monkeypatch, family):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 30))
    eta = X[:, :4] @ [0.4, -0.3, 0.2, 0.15]
    outcomes = {
        "gaussian": eta + rng.standard_normal(300),
        "binomial": 1 * (2 * eta + rng.logistic(size=300) > 0),
        "poisson": rng.poisson(np.exp(eta)),
    }
    original_method = FoldLassoPaths.compute_line_errors

    def compute_table_and_line_count():
        searched_sets = []

        def record_line_errors(self, grid_index, search_sets, **options):
            searched_sets.extend(filter(len, search_sets))
            return original_method(self, grid_index, search_sets, **options)

        monkeypatch.setattr(FoldLassoPaths, "compute_line_errors", record_line_errors)
        results = SelectiveLasso(outcomes[family], X, family=family).fit_cv()
        return results.get_effects().summary_frame(), len(searched_sets)

    actual, pruned_line_count = compute_table_and_line_count()
    monkeypatch.setattr(FoldLassoPaths, "_error_bounds", {})
    expected, unpruned_line_count = compute_table_and_line_count()
    pd.testing.assert_frame_equal(actual, expected, rtol=1e-9, atol=0)
    assert pruned_line_count < 0.8 * unpruned_line_count
