"""Predictions, against the fitted values and glmnet (reference/glmnet_predictions.R)."""

import numpy as np
import pytest
from grids import make_pairwise_cases
from helpers import load_complete_cases, load_reference, make_likelihood_data
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNet

from selective import SelectiveFS, SelectiveLasso, SelectiveStepwise

RESPONSES = {"gaussian": "d", "binomial": "y", "poisson": "count", "cox": "Surv(time, event)"}
OFFSET_TERMS = ["", " + offset(log(exposure))", " + offset(log(exposure)) + offset(c / 9)"]


@pytest.mark.parametrize("family", RESPONSES)
@pytest.mark.slow
def test_predictions_on_training_rows_match_fitted_values(family):
    rng = np.random.default_rng(0)
    frame = make_likelihood_data().assign(o=rng.normal(size=150) / 3, w=rng.integers(0, 4, 150))
    frame.loc[3, "a"] = np.nan
    model_options = [{}, {"weights": "w"}, {"sampling_weights": "w"}, {"keep": "g"}, {"intercept": False}]
    for offsets, offset_argument, options in make_pairwise_cases(OFFSET_TERMS, [None, "o", frame.o], model_options):
        formula = f"{RESPONSES[family]} ~ center(a) + b + g{offsets}"
        subset = frame.index >= rng.integers(3)
        model = SelectiveFS.from_formula(formula, frame, subset, family=family, offset=offset_argument, **options)
        results = model.fit(2).at_step(2)
        fitted = results.fittedvalues
        rows = frame.loc[fitted.index]
        predict_option_sets = [{}]
        if offset_argument is not None:
            predict_option_sets = [
                {"offset": rows.o},
                {"offset": "o"},
                *([{}] if isinstance(offset_argument, str) else []),
            ]
        for predict_options in predict_option_sets:
            assert_allclose(results.predict(rows, **predict_options), fitted)
            assert_allclose(results.get_prediction(rows, **predict_options).predicted_mean, fitted)
            if family == "cox":
                curves = results.predict_survival(rows, 3, **predict_options)
                assert_allclose(curves, results.predict_survival(times=3))


def test_predict_offset_overrides_formula_offset_when_model_has_no_offset_argument():
    frame = make_likelihood_data()
    model = SelectiveFS.from_formula("count ~ a + offset(log(exposure))", frame, family="poisson")
    results = model.fit().at_step(1)
    assert_allclose(results.predict(frame, offset=0), results.fittedvalues / frame.exposure)
    assert_allclose(results.predict(frame.iloc[4]), results.fittedvalues[4])


@pytest.mark.parametrize(
    "case", load_reference("glmnet_predictions"), ids=lambda case: f"{case['family']}-{case['variant']}"
)
def test_lasso_predictions_match_glmnet(case):
    frame = load_complete_cases(case["data"])
    frame = frame.assign(w=1 + frame.row % 3, o=np.cos(frame.row) / 4)
    options = {
        "plain": {},
        "weights": {"weights": "w"},
        "offset": {"offset": "o"},
        "keep": {"keep": "age", "standardize": False},
    }[case["variant"]]
    if case["family"] == "cox":
        options["ties"] = "breslow"
    model = SelectiveLasso.from_formula(case["formula"], frame, family=case["family"], **options)
    results = model.fit_regularized(case["alpha"])
    assert_allclose(results.predict(which="linear")[:5], case["linear"], rtol=1e-6, atol=1e-6)
    assert_allclose(results.predict(frame), results.predict())
    if case["family"] == "cox":
        assert_allclose(results.predict_survival(frame[:5], 100).iloc[0], case["survival"], 1e-5)


@pytest.mark.parametrize("family", RESPONSES)
def test_refit_option_selects_the_unpenalized_fit(family):
    frame = make_likelihood_data()
    formula = f"{RESPONSES[family]} ~ a + b + c"
    model = SelectiveLasso.from_formula(formula, frame, family=family, keep="b")
    results = model.fit_cv(3, alphas=[0.02])
    assert_allclose(results.predict(), model.fit_regularized(0.02).predict(refit=False))
    assert not np.allclose(results.predict(), results.fittedvalues)

    unpenalized = SelectiveStepwise.from_formula(results.formula, frame, family=family)
    expected = unpenalized.fit("backward", steps=0)
    assert_allclose(results.predict(frame, refit=True), expected.predict(frame, refit=True))
    assert_allclose(results.fittedvalues, expected.predict())
    assert_allclose(results.get_prediction(frame).predicted_mean, expected.predict())
    if family == "cox":
        assert_allclose(results.predict_survival(refit=True), expected.predict_survival())
    with pytest.raises(ValueError, match="refit=False needs a penalized fit"):
        expected.predict(refit=False)


def test_elastic_net_predicts_with_more_selected_columns_than_rows():
    rng = np.random.default_rng(0)
    X, y = 3 + rng.normal(size=(20, 60)), rng.normal(size=20)
    results = SelectiveLasso(y, X, standardize=False).fit_regularized(0.1, L1_wt=0.1, sigma=1)
    assert len(results.variables) > 20
    expected = ElasticNet(0.1, l1_ratio=0.1, tol=1e-12, max_iter=10**5).fit(X, y)
    assert_allclose(results.predict(X + 1), expected.predict(X + 1), atol=1e-8)


def test_penalized_predictions_from_dask_match_pandas():
    dask_dataframe = pytest.importorskip("dask.dataframe")
    frame = make_likelihood_data()
    partitioned = dask_dataframe.from_pandas(frame, npartitions=2)
    actual, expected = (
        SelectiveLasso.from_formula("d ~ a + b + c", data, keep="c").fit_regularized(0.01)
        for data in (partitioned, frame)
    )
    for predictions in (actual.predict(), actual.predict(partitioned)):
        assert_allclose(predictions.compute(), expected.predict())
    assert_allclose(actual.fittedvalues.compute(), expected.fittedvalues)
