"""Fixed penalties and cross-validation, against scikit-learn and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import MODEL_CLASSES, make_correlated_problem, make_dataset_model, suppress_selective_warnings
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNet

from selective import PenaltyWarning, SelectiveFS, SelectiveLasso, TieWarning


@pytest.mark.parametrize(("n", "p"), [(50, 8), (25, 150)])
@pytest.mark.parametrize("l1_ratio", [1.0, 0.4])
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("weighted", [False, True])
def test_coefficients_agree_with_scikit_learn(n, p, l1_ratio, standardize, weighted):
    y, X = make_correlated_problem(0, n, p)
    weights = np.random.default_rng(0).uniform(1, 9, n) if weighted else None
    X_centered = X - np.average(X, axis=0, weights=weights)
    sd = np.average(X_centered**2, axis=0, weights=weights) ** 0.5 if standardize else 1.0
    model = SelectiveLasso(y, X, standardize=standardize, weights=weights)
    for alpha in (0.3, 0.03):
        reference_fit = ElasticNet(alpha, l1_ratio=l1_ratio, tol=1e-13, max_iter=10**6)
        reference_fit.fit(X / sd, y, sample_weight=weights)
        results = model.fit_regularized(alpha, L1_wt=l1_ratio, sigma=1)
        assert_allclose(results.params_penalized, reference_fit.coef_ / sd, atol=1e-7)
        assert (results.penalty, results.step) == (alpha, None)


def test_per_column_penalties_agree_with_statsmodels():
    y, X = make_correlated_problem(1, 60, 5)
    alphas = np.array([0.1, 0.0, 0.2, 0.05, 0.3])
    reference_fit = sm.OLS(y, sm.add_constant(X)).fit_regularized(
        alpha=np.r_[0, alphas], L1_wt=0.7, maxiter=5000, cnvrg_tol=1e-13
    )
    model = SelectiveLasso(y, X, standardize=False)
    named_alphas = pd.Series(alphas, model.exog_names)[::-1]
    for alpha_argument in (alphas, named_alphas, named_alphas.to_dict()):
        actual = model.fit_regularized(alpha_argument, L1_wt=0.7).params_penalized
        assert_allclose(actual, reference_fit.params[1:], atol=1e-7)
    kept = SelectiveLasso(y, X, standardize=False, keep="x2").fit_regularized(alphas, L1_wt=0.7)
    assert_allclose(kept.params_penalized, reference_fit.params[1:], atol=1e-7)


def test_dependent_selected_columns_have_coefficients_but_no_tests():
    y, X = make_correlated_problem(2, 10, 40)
    results = SelectiveLasso(y, X).fit_regularized(0.02, L1_wt=0.1, sigma=1)
    assert np.count_nonzero(results.params_penalized) == len(results.variables) > 10
    with pytest.raises(ValueError, match="Raise alpha or L1_wt"):
        results.summary()


@pytest.mark.parametrize("event", ["active_set", "active_set+signs"])
def test_large_penalty_gives_empty_model(event):
    model = make_dataset_model("lasso", "prostate")
    results = model.fit_regularized(50, condition_on=event)
    assert results.variables == results.bonferroni().variables == []
    assert results.conf_int().shape == (0, 2)
    assert not results.params_penalized.any()
    assert_allclose(results.predict(model.exog[:2]), model.endog.mean())
    assert "No variable was selected" in str(results.summary())


@pytest.mark.parametrize("procedure", MODEL_CLASSES)
@pytest.mark.parametrize(
    "options", [{}, {"standardize": False}, {"intercept": False}, {"keep": "x4"}, {"weights": True}]
)
def test_cv_curve_matches_separate_fold_fits(procedure, options):
    y, X = make_correlated_problem(3, 45, 6)
    labels, weights = np.resize(list("abc"), 45), np.ones(45)
    # The last column is constant in the training rows of fold "a".
    X[:, 5] = (labels == "a") * X[:, 5] * (np.arange(45) < 20)
    y += 2 * X[:, 5]
    if "weights" in options:
        weights = np.random.default_rng(0).uniform(1, 9, 45)

    def make_model(rows):
        return MODEL_CLASSES[procedure](y[rows], X[rows], **{**options, "weights": weights[rows]})

    with suppress_selective_warnings():
        results = make_model(slice(None)).fit_cv(labels, sigma=1)
        errors = 0
        for label in "abc":
            is_held_out, fold_model = labels == label, make_model(labels != label)
            if procedure == "lasso":
                grid = results.cv_curve.index
                rows = [fold_model.fit_regularized(a, sigma=1).params_penalized for a in grid]
            else:
                rows = fold_model.fit(sigma=1).coef_path[: len(results.cv_curve)]
            residuals = y - np.array(rows) @ X.T
            if options.get("intercept", True):
                residuals -= np.average(residuals[:, ~is_held_out], 1, weights[~is_held_out])[:, None]
            errors += residuals[:, is_held_out] ** 2 @ weights[is_held_out]
    assert_allclose(results.cv_curve["mse"], errors / weights.sum())
    choice = results.penalty if procedure == "lasso" else results.step
    assert choice == results.cv_curve.index[errors.argmin()] == results.cv_curve["chosen"].idxmax()
    assert results.pvalues.between(0, 1).all()


def test_default_penalty_grid_and_tie_breaking():
    y, X = make_correlated_problem(4, 40, 10, signal=0)
    results = SelectiveLasso(y, X).fit_cv(sigma=2)
    grid = results.cv_curve.index * np.sqrt(40) / 2
    assert_allclose(grid, [np.inf, *np.geomspace(2 * np.sqrt(2 * np.log(20)), 0.01, 25)])
    tied = SelectiveLasso(y, X).fit_cv(alphas=[50, 70, 60], sigma=1)
    assert (tied.penalty, tied.variables) == (70, [])
    with pytest.warns(PenaltyWarning):
        make_dataset_model("lasso", "prostate").fit_cv(alphas=[0.5, 0.3])


def test_default_steps_stop_at_rank_or_before_saturation():
    for procedure, n, p, steps in [("lar", 100, 200, 79), ("fs", 20, 30, 15), ("fs", 100, 9, 9)]:
        model = MODEL_CLASSES[procedure](*make_correlated_problem(0, n, p))
        with suppress_selective_warnings():
            assert model.fit_cv(sigma=1).cv_curve.index[-1] == steps
    with suppress_selective_warnings():
        wide = SelectiveFS(*make_correlated_problem(0, 100, 200)).fit_cv(sigma=1)
    assert 70 < wide.cv_curve.index[-1] < 77


def test_seed_determines_folds():
    model = make_dataset_model("fs", "prostate")
    first, repeated, other = (model.fit_cv(rng=seed).cv_curve for seed in (1, 1, 2))
    assert first.equals(repeated)
    assert not first.equals(other)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.fit_regularized(-0.1), "not negative"),
        (lambda m: m.fit_regularized(np.nan), "not negative"),
        (lambda m: m.fit_regularized([0.1, 0.2]), "each of the 8 columns"),
        (lambda m: m.fit_regularized({"agee": 0.1}), "name each column"),
        (lambda m: m.fit_regularized(0.1, L1_wt=0), r"\(0, 1\]"),
        (lambda m: m.fit_regularized(0.1, condition_on="path"), "'active_set'"),
        (lambda m: m.fit_regularized(0.1).cv_curve, "fit_cv"),
        (lambda m: m.fit_regularized(0.1, condition_on="active_set").polyhedron, "union"),
        (lambda m: m.fit_cv(68), r"more folds \(68\) than rows \(67\)"),
        (lambda m: m.fit_cv(1), "at least 2"),
        (lambda m: m.fit_cv([1] * 67), "two folds"),
        (lambda m: m.fit_cv([1, 2]), "folds has 2 rows"),
        (lambda m: m.fit_cv(alphas=[0.1, -1]), "not negative"),
        (lambda m: m.fit_cv(alphas=[0.1, 0]), "positive"),
        (lambda m: SelectiveFS(m.endog, m.exog, cov=np.eye(67)).fit_cv(), "cov"),
    ],
)
def test_invalid_options_raise(call, message):
    with pytest.raises(ValueError, match=message):
        call(make_dataset_model("lasso", "prostate"))


@pytest.mark.parametrize("step", [2, 3, 4, 5])
def test_penalty_at_knot_warns_of_tie(step):
    model = SelectiveLasso(*make_correlated_problem(3, 40, 8))
    move = model.fit(sigma=1).moves.loc[step]
    results = model.fit_regularized(move.knot / 40**0.5, sigma=1)
    entering = model.exog[:, model.exog_names.index(move.variable)]
    with pytest.warns(TieWarning, match="NaN"):
        assert np.isnan(results.contrast_test(entering).pvalue)


def test_cv_tie_resolves_to_smaller_model_along_line():
    results = SelectiveLasso(*make_correlated_problem(0, 40, 5), keep="x1").fit_cv(alphas=[np.inf, 50])
    assert results.penalty == np.inf
    assert results.pvalues["x1"] == pytest.approx(results.pvalues_naive["x1"], rel=1e-9, abs=0)
