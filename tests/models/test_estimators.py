"""The scikit-learn estimators."""

import numpy as np
import pytest
from helpers import suppress_selective_warnings
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from selective import SelectiveLasso
from selective.datasets import load_prostate
from selective.estimators import SelectiveClassifier, SelectiveRegressor

X = load_prostate().drop(columns="lpsa").astype(float)
Y = load_prostate()["lpsa"]


@parametrize_with_checks([SelectiveRegressor(), SelectiveClassifier()])
def test_estimators_pass_the_checks_of_scikit_learn(estimator, check):
    with suppress_selective_warnings():
        check(estimator)


def test_regressor_is_the_model():
    estimator = SelectiveRegressor(keep=["age"]).fit(X, Y)
    expected = SelectiveLasso(Y, X, keep=["age"]).fit_cv()
    assert_allclose(estimator.predict(X), expected.predict(X))
    assert set(estimator.get_feature_names_out()) == set(expected.variables)
    assert_allclose(estimator.results_.pvalues, expected.pvalues)


@pytest.mark.parametrize(
    ("estimator", "y", "min_score"),
    [(SelectiveRegressor(), Y, 0.5), (SelectiveClassifier(), np.where(Y.median() < Y, "high", "low"), 0.75)],
)
def test_estimators_run_in_a_grid_search(estimator, y, min_score):
    grid = {f"{type(estimator).__name__.lower()}__procedure": ["lasso", "stepwise", "lar", "fs"]}
    search = GridSearchCV(make_pipeline(StandardScaler(), estimator), grid, cv=2, error_score="raise")
    order = np.random.default_rng(0).permutation(len(X))
    with suppress_selective_warnings():
        assert search.fit(X.iloc[order], np.asarray(y)[order]).score(X, y) > min_score
