"""Cloning the user's estimator, and mapping its selection to the candidate columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestRegressor, StackingRegressor
from sklearn.feature_selection import SelectFromModel, SelectKBest, f_regression, mutual_info_regression
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Lasso, LassoCV
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import (
    FunctionTransformer,
    MinMaxScaler,
    PolynomialFeatures,
    SplineTransformer,
    StandardScaler,
)

from selective import DataWarning, SelectiveCustom
from selective._data.arguments_selector import make_seeded_clone
from selective.datasets import load_prostate

X = load_prostate().drop(columns="lpsa")
Y = load_prostate().lpsa
TOP_TWO_SELECTOR = SelectKBest(f_regression, k=2)
FROZEN_SELECTOR = FrozenEstimator(SelectKBest(f_regression, k=2).fit(X, Y))
FITTED_LASSO = Lasso(0.1).fit(X, Y)


class TransformOnlySelector:
    """A selector with mlxtend's interface: `fit` and `transform`, without `get_support`."""

    def fit(self, X, y):
        self.indices_ = np.argsort(f_regression(X, y)[0])[-2:]
        return self

    def transform(self, X):
        return np.asarray(X)[:, self.indices_]


class MetaEstimator:
    """A meta-estimator without get_params."""

    def __init__(self, estimator):
        self.estimator = estimator

    def fit(self, X, y):
        self.get_support = self.estimator.fit(X, y).get_support
        return self


def make_column_scaler(*names, **options):
    return make_column_transformer((StandardScaler(), list(names)), **options)


@pytest.mark.parametrize(
    "selector",
    [
        lambda X, y: {name: X[name].corr(y) > 0.55 for name in X},
        lambda X, y: (X.corrwith(y) > 0.55).astype("boolean")[::-1],
        lambda X, y: (X.corrwith(y) > 0.55).astype(object).sort_index(),
        TransformOnlySelector(),
        make_pipeline(StandardScaler(), TransformOnlySelector(), RandomForestRegressor(1)),
        make_pipeline(make_column_scaler("svi", "age", remainder="passthrough"), TOP_TWO_SELECTOR),
        make_pipeline(make_column_scaler("pgg45", "svi", "lcavol"), make_column_scaler(2, 0, 1), TOP_TWO_SELECTOR),
        make_pipeline(FunctionTransformer(lambda X: X / 2), TOP_TWO_SELECTOR, MinMaxScaler()),
        make_pipeline(make_pipeline(StandardScaler(), TOP_TWO_SELECTOR), make_pipeline(Lasso(0.01))),
        make_pipeline(PolynomialFeatures(1), "passthrough", TOP_TWO_SELECTOR),
        make_column_transformer((TOP_TWO_SELECTOR, list(X)[::-1])),
        make_union(SelectKBest(f_regression, k=1), TOP_TWO_SELECTOR),
    ],
)
def test_selection_is_mapped_to_the_candidates(selector):
    assert SelectiveCustom(Y, X, selector).fit().variables == ["lcavol", "svi"]


@pytest.mark.parametrize(
    ("selector", "message"),
    [
        (FROZEN_SELECTOR, "FrozenEstimator is frozen"),
        (make_pipeline(make_pipeline(FROZEN_SELECTOR), Lasso()), "is frozen"),
        (make_column_transformer((FROZEN_SELECTOR, list(X))), "is frozen"),
        (SelectFromModel(FrozenEstimator(FITTED_LASSO)), "is frozen"),
        (GridSearchCV(make_pipeline(TOP_TWO_SELECTOR, Lasso()), {"selectkbest": [FROZEN_SELECTOR]}), "is frozen"),
        (MetaEstimator(FROZEN_SELECTOR), "is frozen"),
        (make_pipeline(SelectFromModel(FITTED_LASSO, prefit=True)), "prefit=True"),
        (StackingRegressor([("lasso", FITTED_LASSO)], cv="prefit"), "cv='prefit'"),
        (MetaEstimator(Lasso(warm_start=True).fit(X, Y)), "warm_start=True"),
        (lambda X, y: {"lcavol": 0.5, "age": 0.0}, "must hold bools"),
        (lambda X, y: X.corrwith(y).rank().astype(int) - 1, "must hold bools"),
        (lambda X, y: {"lcavol": True, "aeg": False}, "unknown name 'aeg'"),
        (make_pipeline(make_column_transformer((PCA(), ["age", "lcp"])), Lasso()), "new columns"),
        (make_pipeline(PolynomialFeatures(interaction_only=True), TOP_TWO_SELECTOR), "new columns"),
        (make_pipeline(SplineTransformer(n_knots=8), TOP_TWO_SELECTOR), "new columns"),
        (make_pipeline(make_column_scaler("age"), RandomForestRegressor(1)), "SelectFromModel"),
    ],
)
def test_invalid_estimator_or_mapping_raises(selector, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SelectiveCustom(Y, X, selector).fit()


def test_estimator_that_ignores_the_response_warns():
    class PretrainedSelector(TransformOnlySelector):
        def fit(self, X, y):
            return super().fit(X, Y)

    with pytest.warns(DataWarning, match="when the response is shuffled"):
        SelectiveCustom(Y, X, PretrainedSelector()).fit()


def make_random_pipeline(seed):
    forest = RandomForestRegressor(2, max_depth=3, random_state=seed)
    lasso = LassoCV(alphas=5, cv=KFold(2, shuffle=True, random_state=seed))
    return make_pipeline(make_pipeline(SelectFromModel(forest, threshold="median")), lasso)


def test_clone_is_seeded_at_any_depth():
    unseeded = make_random_pipeline(None)
    actual = make_seeded_clone(unseeded).fit(X, Y)
    assert_array_equal(actual[-1].mse_path_, make_random_pipeline(0).fit(X, Y)[-1].mse_path_)
    assert unseeded[0][0].estimator.random_state is unseeded[-1].cv.random_state is None
    assert make_seeded_clone(make_random_pipeline(7))[-1].cv.random_state == 7


def test_random_score_function_is_seeded():
    scores = make_seeded_clone(SelectKBest(mutual_info_regression, k=2)).fit(X, Y).scores_
    assert_array_equal(scores, mutual_info_regression(X, Y, random_state=0))


def test_mapping_accepts_term_name():
    frame = X.assign(lpsa=Y, grade=pd.cut(X.lcavol, 3, labels=["low", "mid", "top"]))

    def select_grade(X, y):
        return pd.Series({"grade": X["grade[T.top]"].corr(y) > 0.4, "age": False})

    model = SelectiveCustom.from_formula("lpsa ~ age + grade", frame, selector=select_grade)
    assert model.fit().variables == ["grade[T.mid]", "grade[T.top]"]
