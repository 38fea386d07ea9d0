"""Strata, ties, start-stop rows and sampling weights against R's output, from survival.R."""

import numpy as np
import pytest
from helpers import load_complete_cases, load_reference, parse_term_factors, suppress_selective_warnings
from numpy.testing import assert_allclose

from selective import DataWarning, SelectiveLasso, SelectiveStepwise


def load_data_with_weights(name):
    data = load_complete_cases(name)
    return data.assign(
        frequency=1 + data.row % 3, sampling=np.exp(np.sin(data.row)), shift=np.cos(data.row) / 4, odd=data.row % 2
    )


@pytest.mark.parametrize("case", load_reference("coxph"))
@pytest.mark.slow
@pytest.mark.usefixtures("model_based_options")
def test_full_model_matches_coxph(case):
    data = load_data_with_weights(case["data"])
    weights = {"frequency": {"weights": "frequency"}, "sampling": {"sampling_weights": 1000 * data.sampling}}.get(
        case["variant"], {}
    )
    model = SelectiveStepwise.from_formula(case["formula"], data, ties=case["ties"], **weights)
    results = model.fit(steps=0)
    assert_allclose(results.params, case["params"], rtol=1e-7)
    assert results.llf == pytest.approx(case["llf"], rel=1e-10)
    assert_allclose(results.resid[:3], case["resid"], rtol=1e-6, atol=1e-12)
    curves = results.predict_survival(data.iloc[[0, 39, 98]], case["times"])
    assert_allclose(curves.T, case["curves"], rtol=1e-7)
    assert_allclose(results.predict_survival(times=case["times"])[[0, 39, 98]], curves)
    if case["variant"] != "sampling":
        assert_allclose(results.bse, case["bse"], rtol=1e-7)
    # R's robust standard errors never treat weights as frequency weights.
    if case["variant"] != "frequency":
        with suppress_selective_warnings():
            robust = model.fit(steps=0, cov_type="HC0")
        assert_allclose(robust.bse, case["robust"], rtol=1e-7)


@pytest.mark.parametrize("case", load_reference("step_survival"))
@pytest.mark.slow
def test_cox_moves_match_r_step(case):
    model = SelectiveStepwise.from_formula(case["formula"], load_complete_cases(case["data"]), ties=case["ties"])
    moves = model.fit(start=case["start"]).moves
    expected = [({"+": "add", "-": "drop"}[move[0]], parse_term_factors(move[1:])) for move in case["moves"]]
    assert list(zip(moves.action, map(parse_term_factors, moves.term), strict=True)) == expected
    assert_allclose(moves.criterion, case["aic"], rtol=1e-8)


@pytest.mark.parametrize("case", load_reference("glmnet_survival"))
def test_cox_lasso_matches_glmnet(case):
    data = load_data_with_weights(case["data"])
    # Integer weights count as repeated rows here but not in cv.glmnet, so make them non-integer.
    scale = 1.5 if case["weighted"] else 1
    weights = scale * data.frequency if case["weighted"] else None
    with suppress_selective_warnings():
        model = SelectiveLasso.from_formula(case["formula"], data, weights=weights)
    penalized = model.fit_regularized(case["alphas"][2]).params_penalized
    assert_allclose(penalized, case["penalized"], rtol=1e-5, atol=1e-9)
    with suppress_selective_warnings():
        results = model.fit_cv(data.row % 3, alphas=case["alphas"])
    assert results.penalty == pytest.approx(case["min"], rel=1e-10)
    assert_allclose(scale * results.cv_curve.deviance, case["deviance"], rtol=1e-5)


@pytest.mark.parametrize("case", load_reference("sampling_weights"))
def test_sampling_weights_match_r_sandwich(case):
    data = load_data_with_weights(case["data"])
    model = SelectiveStepwise.from_formula(case["formula"], data, family=case["family"], sampling_weights="sampling")
    default_results = model.fit(steps=0)
    assert default_results.cov_type == "HC3"
    assert_allclose(default_results.params, case["params"], rtol=1e-7)
    for cov_type, expected in case["bse"].items():
        assert_allclose(model.fit(steps=0, cov_type=cov_type).bse, expected, rtol=1e-6)


@pytest.mark.parametrize("case", load_reference("sampling_weights")[0:3:2])
def test_non_integer_weights_warn_and_match_sampling_weights(case):
    data = load_data_with_weights(case["data"])
    with pytest.warns(DataWarning, match="sampling_weights"):
        model = SelectiveStepwise.from_formula(
            case["formula"], data, family=case["family"], weights=5000 * data.sampling
        )
    actual = model.fit(steps=0, cov_type="HC3").bse
    assert_allclose(actual, case["bse"]["HC3"], rtol=1e-6)
