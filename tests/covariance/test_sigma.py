"""Validation and estimation of the noise standard deviation `sigma`."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import make_correlated_problem, suppress_selective_warnings
from sklearn.linear_model import Lasso

from selective import SelectiveFS, SelectiveLAR, SigmaWarning


@pytest.mark.parametrize(
    ("sigma", "message"),
    [(0, "positive"), (-1, "positive"), (np.nan, "positive"), ("1", "positive"), (np.eye(30), "cov=")],
)
def test_invalid_sigma_raises(sigma, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SelectiveLAR(*make_correlated_problem(0, 30, 4)).fit(sigma=sigma)


@pytest.mark.usefixtures("model_based_options")
def test_full_model_sigma_uses_rank_for_degrees_of_freedom():
    y, X = make_correlated_problem(4, 70, 20)
    expected = sm.OLS(y, sm.add_constant(X)).fit().scale
    for extra_column_count in (2, 20, 200):
        rank_deficient_X = np.column_stack([X, X @ np.random.default_rng(0).standard_normal((20, extra_column_count))])
        assert SelectiveFS(y, rank_deficient_X).fit(1).scale == pytest.approx(expected)
    ill_conditioned_X = np.column_stack([X[:, :-1], X[:, 0] + 1e-7 * X[:, -1]])
    assert SelectiveFS(y, ill_conditioned_X).fit(1).scale == pytest.approx(expected)
    X = X[:, :6]
    with pytest.warns(SigmaWarning, match="only 10 degrees"):
        SelectiveFS(y[:17], X[:17]).fit()
    with pytest.warns(SigmaWarning, match="scaled lasso"):
        SelectiveFS(y[:16], X[:16]).fit()
    with pytest.raises(ValueError, match="perfectly"):
        SelectiveFS(X[:, 0] - X[:, 3], X).fit()


def test_wide_data_sigma_matches_pruned_scaled_lasso_refit():
    n, p = 60, 150
    y, X = make_correlated_problem(5, n, p, correlation=0.3, signal=2)
    with suppress_selective_warnings():
        results = SelectiveFS(y, X).fit(1)
    normalized_X = (X - X.mean(axis=0)) / X.std(axis=0) / np.sqrt(n)
    sigma = y.std()
    for _ in range(60):
        lasso = Lasso(sigma * np.sqrt(2 * np.log(p)) / n, tol=1e-12).fit(normalized_X, y)
        sigma = np.linalg.norm(y - lasso.predict(normalized_X)) / np.sqrt(n - 1)
    refit = sm.OLS(y, sm.add_constant(X[:, lasso.coef_ != 0])).fit()
    while np.abs(refit.tvalues[1:]).min() < np.sqrt(2 * np.log(p)) + 1:
        min_t_index = 1 + np.abs(refit.tvalues[1:]).argmin()
        refit = sm.OLS(y, np.delete(refit.model.exog, min_t_index, axis=1)).fit()
    assert results.scale == pytest.approx(refit.scale)
    assert "scaled lasso" in str(results.summary())


@pytest.mark.usefixtures("model_based_options")
def test_sigma_warning_threshold_is_30_degrees_of_freedom():
    with pytest.warns(SigmaWarning, match="only 29 degrees"):
        SelectiveFS(*make_correlated_problem(0, 35, 5)).fit()
    assert "30 df" in str(SelectiveFS(*make_correlated_problem(0, 36, 5)).fit().summary())
