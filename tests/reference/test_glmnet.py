"""GLM and Cox fits against the stored output of R's glmnet, glm and coxph."""

import numpy as np
import pytest
from helpers import load_complete_cases, load_reference, suppress_selective_warnings
from numpy.testing import assert_allclose

from selective import SelectiveLasso
from selective.datasets import load_pbc

RESPONSES = {"binomial": "status == 2", "poisson": "I(round(ast / 40))", "cox": "Surv(ceil(time / 365), status == 2)"}
TERMS = "age + log(bili) + albumin + edema + stage + trt + spiders + alk.phos"


@pytest.mark.parametrize("case", load_reference("families"))
@pytest.mark.usefixtures("model_based_options")
def test_penalized_fit_and_refit_match_r(case):
    data, family, has_weights_and_offset = load_pbc(), case["family"], case["extras"]
    model = SelectiveLasso.from_formula(
        f"{RESPONSES[family]} ~ {TERMS}" + " + offset(log(protime / 10))" * has_weights_and_offset,
        data,
        family=family,
        weights=1 + data.id % 3 if has_weights_and_offset else None,
        standardize=case["standardize"],
    )
    results = model.fit_regularized(case["alpha"], L1_wt=case["share"])
    assert_allclose(results.params_penalized, case["penalized"], rtol=1e-5, atol=1e-9)
    has_intercept = family != "cox"
    assert_allclose([results.intercept] * has_intercept + [*results.params], [*case["params"].values()], rtol=1e-6)
    assert_allclose(results.bse, case["bse"][has_intercept:], rtol=1e-6)
    assert results._refit.llf == pytest.approx(case["llf"], rel=1e-9)
    assert results.resid.iloc[0] == pytest.approx(case["resid"], rel=1e-6)
    assert np.isfinite(results.conf_int()).all(axis=None)
    if family == "poisson" or (has_intercept and not has_weights_and_offset):
        robust = model.fit_regularized(case["alpha"], L1_wt=case["share"], cov_type="HC3")
        assert_allclose(robust.bse, case["hc3"][1:], rtol=1e-6)


@pytest.mark.parametrize("case", load_reference("cv_glmnet"))
@pytest.mark.parametrize("rule", ["min", "1se"])
@pytest.mark.slow
@pytest.mark.usefixtures("model_based_options")
def test_cross_validation_matches_glmnet(case, rule):
    data = load_complete_cases(case["data"])
    variant = case["variant"]
    model = SelectiveLasso.from_formula(
        case["formula"],
        data,
        family=case["family"],
        weights=1 + data.row % 3 if variant == "weights" else None,
        offset=np.cos(data.row) / 4 if variant == "offset" else None,
    )
    groups = data.row // 7 if variant == "groups" else None
    folds = (data.row if groups is None else groups) % 5
    with suppress_selective_warnings():
        results = model.fit_cv(folds, groups=groups, alphas=case["alphas"], rule=rule)
    assert results.penalty == pytest.approx(case[rule], rel=1e-10)
    curve = results.cv_curve
    # With tied times, glmnet 4.1's Cox fits terminate before the Breslow likelihood converges.
    tolerance = 1e-3 if case["family"] == "cox" else 1e-5
    assert_allclose(curve.deviance, case["deviance"], rtol=tolerance)
    assert_allclose(curve.std_err, case["std_err"], rtol=10 * tolerance)
