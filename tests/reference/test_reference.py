"""Results against the paper's Table 1, a dense high-precision implementation, and the R package."""

import numpy as np
import pytest
from helpers import DATASETS, load_reference, make_dataset_model
from numpy.testing import assert_allclose

parametrize_dataset = pytest.mark.parametrize("name", DATASETS)
parametrize_procedure = pytest.mark.parametrize("procedure", ["fs", "lar", "lasso"])


def assert_matches_dense(results, expected):
    assert [label.removesuffix(" (2)") for label in results.params.index] == expected["variables"]
    assert_allclose(results.params, expected["params"], rtol=1e-6)
    assert_allclose(results.pvalues, expected["pvalues"], rtol=1e-6)
    assert_allclose(results.conf_int(alpha=0.1), expected["conf_int_90"], rtol=1e-6)


def assert_matches_r(results, expected):
    assert sorted(results.pvalues.index) == sorted(expected["variables"])
    assert_allclose(results.pvalues[expected["variables"]], expected["pvalues"], atol=1e-3)


def test_forward_stepwise_matches_paper_table_1():
    table = make_dataset_model("fs", "prostate").fit(condition_on="path+inactive").compare_tests()
    assert " ".join(table.index) == "lcavol lweight svi lbph pgg45 lcp age gleason"
    assert_allclose(table["naive"], [0, 0, 0.019, 0.021, 0.113, 0.041, 0.070, 0.442], atol=1e-3)
    expected = [0, 0.027, 0.184, 0.172, 0.453, 0.703, 0.144, 0.800]
    assert_allclose(table["selective"], expected, atol=1e-3)


def test_lar_matches_paper_table_1():
    results = make_dataset_model("lar", "prostate").fit(condition_on="path+inactive")
    table = results.compare_tests()
    assert " ".join(table.index) == "lcavol lweight svi lbph pgg45 age lcp gleason"
    for column, expected in {
        "covariance": [0, 0.047, 0.170, 0.930, 0.352, 0.653, 0.046, 0.979],
        "spacing": [0, 0.052, 0.137, 0.918, 0.016, 0.586, 0.060, 0.858],
        "selective": [0, 0.052, 0.058, 0.918, 0.023, 0.365, 0.800, 0.933],
    }.items():
        assert_allclose(table[column], expected, atol=1e-3)
    assert results.forward_stop(0.1).step == 3
    assert results.aic_stop().step == 4


@parametrize_dataset
@parametrize_procedure
@pytest.mark.usefixtures("model_based_options")
def test_path_matches_dense_reference(procedure, name):
    expected, model = load_reference(name)["dense"][procedure], make_dataset_model(procedure, name)
    results = model.fit()
    moves = results.moves["action"].map({"add": "+", "drop": "-"}) + results.moves["variable"]
    assert list(moves) == expected["moves"]
    assert_matches_dense(results, expected["path"])
    if procedure != "lasso":
        assert_matches_dense(model.fit(condition_on="path+inactive"), expected["path+inactive"])


@parametrize_dataset
@parametrize_procedure
@pytest.mark.usefixtures("model_based_options")
def test_at_step_matches_dense_reference(procedure, name):
    expected, results = load_reference(name)["dense"][procedure], make_dataset_model(procedure, name).fit()
    assert_matches_dense(results.at_step(5), expected["path_at_k"])
    assert_matches_dense(results.at_step(5, condition_on="active_set"), expected["active_set_at_k"])


@parametrize_dataset
@pytest.mark.usefixtures("model_based_options")
def test_spacing_test_matches_dense_reference(name):
    expected = load_reference(name)["dense"]["lar"]["spacing"]
    assert_allclose(make_dataset_model("lar", name).fit().spacing_test(), expected, rtol=1e-6)


@parametrize_dataset
@pytest.mark.usefixtures("model_based_options")
def test_fixed_penalty_matches_dense_reference_and_r(name):
    expected, model = load_reference(name), make_dataset_model("lasso", name)
    alpha = expected["r_package"]["lasso_alpha"]
    unsigned = model.fit_regularized(alpha, condition_on="active_set")
    assert_matches_dense(unsigned, expected["dense"]["lasso"]["active_set_fixed"])
    assert_matches_r(model.fit_regularized(alpha), expected["r_package"]["lasso_fixed"])


@parametrize_dataset
@pytest.mark.usefixtures("model_based_options")
def test_forward_stepwise_matches_r(name):
    expected, results = load_reference(name)["r_package"], make_dataset_model("fs", name).fit()
    assert results.sigma == pytest.approx(expected["sigma"], rel=1e-8)
    assert_matches_r(results, expected["fs"])
    assert_matches_r(results.at_step(expected["k"]), expected["fs_at_k"])
    assert results.forward_stop(0.1).step == expected["fs"]["stop"]


@parametrize_dataset
@pytest.mark.usefixtures("model_based_options")
def test_lar_matches_r(name):
    expected = load_reference(name)["r_package"]
    results = make_dataset_model("lar", name).fit(condition_on="path+inactive")
    assert_allclose(results.moves["knot"], expected["knots"], rtol=1e-8)
    assert_matches_r(results, expected["lar"])
    assert_matches_r(results.at_step(expected["k"]), expected["lar_at_k"])
    assert_matches_r(results.aic_stop(), expected["lar_aic"])
    assert results.aic_stop().step == expected["lar_aic"]["stop"]
    assert results.forward_stop(0.1).step == expected["lar"]["stop"]
    conservative = results.spacing_test(conservative=True)
    assert_allclose(conservative, expected["lar"]["conservative_spacing"], atol=1e-3)
    assert_allclose(results.covariance_test(), expected["lar"]["covariance"], atol=1e-3)


def test_reentering_variable_gets_distinct_label():
    results = make_dataset_model("lasso", "diabetes").fit()
    assert results.params.index[-1] == "s3 (2)"
    assert np.sign(results.params["s3"]) == -np.sign(results.params["s3 (2)"])
    assert list(results.moves["sign"].iloc[-2:]) == [-1, 1]
