"""Selection on a fit that has a robust covariance or instruments."""

import linearmodels as lm
import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from fitted_models import get_full_table, simulate_data
from numpy.testing import assert_allclose
from statsmodels.stats.sandwich_covariance import S_hac_simple

from selective import SelectiveFS, SelectiveLasso, SelectiveStepwise

DATA = simulate_data()
PANEL = DATA.set_index(["group", "period"])
RIGHT_SIDE = "x + z + w + treated + time"
CLUSTER_OPTIONS = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.group}}
HAC_OPTIONS = {"cov_type": "HAC", "cov_kwds": {"maxlags": 7}}
OLS_MODEL = smf.ols(f"y ~ {RIGHT_SIDE}", DATA)


def build_gee():
    return smf.gee(f"y ~ {RIGHT_SIDE}", "group", DATA, cov_struct=sm.cov_struct.Exchangeable())


@pytest.mark.parametrize(
    ("fit_model", "robust_options", "nonrobust_options"),
    [
        (OLS_MODEL.fit, HAC_OPTIONS, {}),
        (OLS_MODEL.fit, CLUSTER_OPTIONS, {}),
        (smf.logit(f"binary ~ {RIGHT_SIDE}", DATA).fit, CLUSTER_OPTIONS, {}),
        (smf.glm(f"y ~ {RIGHT_SIDE}", DATA).fit, {"cov_type": "HC0"}, {}),
        (lambda **options: build_gee().fit(**options), {}, {"cov_type": "naive"}),
        (smf.phreg("time ~ x + z + w", DATA).fit, {"groups": DATA.group}, {}),
        (
            lm.PanelOLS.from_formula(f"y ~ {RIGHT_SIDE} + EntityEffects", PANEL).fit,
            {"cov_type": "clustered", "cluster_entity": True},
            {},
        ),
        (lm.IV2SLS.from_formula("y ~ 1 + x + z + time + [treated ~ w]", DATA).fit, {}, {"cov_type": "unadjusted"}),
        (lambda vcov: pf.feols(f"y ~ {RIGHT_SIDE} | group", DATA, vcov), {"vcov": "hetero"}, {"vcov": "iid"}),
    ],
)
def test_criterion_selection_uses_model_based_covariance(fit_model, robust_options, nonrobust_options):
    actual = SelectiveStepwise.from_results(fit_model(**robust_options)).fit(criterion="bic")
    expected = SelectiveStepwise.from_results(fit_model(**nonrobust_options)).fit(criterion="bic")
    assert len(expected.moves) > 1
    pd.testing.assert_frame_equal(actual.moves, expected.moves, rtol=1e-6)


def test_selected_model_matches_refit_with_projected_robust_covariance():
    fit = OLS_MODEL.fit(cov_type="HC1")
    results = SelectiveStepwise.from_results(fit).fit(criterion="bic")
    refit = smf.ols(results.formula, DATA).fit()
    assert_allclose(results.params, refit.params[results.variables])
    projection = np.linalg.pinv(refit.model.exog) @ OLS_MODEL.exog
    expected = np.sqrt(np.diag(projection @ fit.cov_params().to_numpy() @ projection.T))
    assert_allclose(results.bse, expected[1:])
    assert "model-based Wald statistics" in results.report().methods()


@pytest.mark.parametrize("maxlags", [0, 7, None])
def test_hac_covariance_uses_the_leave_one_out_influences(maxlags):
    residuals = OLS_MODEL.fit().get_influence().resid_press
    influences = np.linalg.pinv(OLS_MODEL.exog).T * residuals[:, None]
    table = get_full_table(OLS_MODEL.fit(cov_type="HAC", cov_kwds={"maxlags": maxlags}))
    assert_allclose(table.std_err, np.sqrt(S_hac_simple(influences, maxlags).diagonal())[1:])


def test_pvalues_select_by_the_robust_wald_test():
    fit = OLS_MODEL.fit(cov_type="HC1", use_t=False)
    results = SelectiveStepwise.from_results(fit).fit(p_remove=0.05)
    expected = SelectiveStepwise.from_estimates(fit.params, fit.cov_params()).fit(p_remove=0.05)
    pd.testing.assert_frame_equal(results.moves, expected.moves)
    assert_allclose(results.pvalues, expected.pvalues)
    assert "robust Wald statistics" in results.report().methods()


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("argument", ["var_weights", "freq_weights", "endog"])
def test_selection_is_invariant_to_scale_of_weights_and_response(argument):
    def select_variables(scale):
        arguments = {"endog": DATA.visits, argument: scale * DATA.time}
        exog = sm.add_constant(DATA[["x", "z", "w", "treated"]])
        fit = sm.GLM(exog=exog, family=sm.families.Poisson(), **arguments).fit(**CLUSTER_OPTIONS)
        return SelectiveStepwise.from_results(fit).fit().moves

    pd.testing.assert_frame_equal(select_variables(1000.5), select_variables(1), rtol=1e-4)


def test_selection_on_imputations_uses_model_based_covariance():
    frames = [DATA.assign(z=DATA.z.mask(DATA.period == 0, DATA.w * shift)) for shift in (-1, 0, 1)]
    model = SelectiveStepwise.from_imputations(f"y ~ {RIGHT_SIDE}", frames)
    fits = [smf.ols(f"y ~ {RIGHT_SIDE}", frame).fit(**CLUSTER_OPTIONS) for frame in frames]
    for options in ({}, {"p_remove": 0.05}):
        actual = model.fit(**CLUSTER_OPTIONS, **options)
        expected = SelectiveStepwise.from_results(fits).fit(**options)
        pd.testing.assert_frame_equal(actual.moves, expected.moves)
        assert_allclose(actual.bse, expected.bse)
    pd.testing.assert_frame_equal(model.fit(**CLUSTER_OPTIONS).moves, model.fit().moves)


def test_randomization_is_invariant_to_column_order():
    fits = [OLS_MODEL.fit(**HAC_OPTIONS), smf.ols("y ~ time + treated + w + z + x", DATA).fit(**HAC_OPTIONS)]
    original_results, reordered_results = (SelectiveStepwise.from_results(fit).fit(randomize=True) for fit in fits)
    assert_allclose(original_results.pvalues.sort_index(), reordered_results.pvalues.sort_index(), rtol=1e-6)


IV_FORMULA = "y ~ 1 + x + z + time + [treated ~ w]"


@pytest.mark.parametrize("cov_type", ["robust", "unadjusted"])
@pytest.mark.parametrize(
    ("model_class", "select_variables"),
    [
        (SelectiveStepwise, lambda model: model.fit(criterion="bic")),
        (SelectiveStepwise, lambda model: model.fit(p_remove=0.01)),
        (SelectiveLasso, lambda model: model.fit_regularized(3)),
        (SelectiveFS, lambda model: model.fit(2)),
    ],
)
def test_instrumented_selection_reports_full_model_estimates(model_class, select_variables, cov_type):
    fit = lm.IV2SLS.from_formula(IV_FORMULA, DATA).fit(cov_type=cov_type)
    results = select_variables(model_class.from_results(fit, keep="treated"))
    names = results.params.index
    assert 0 < len(names) < 4
    assert_allclose(results.params, fit.params[names])
    assert_allclose(results.bse, fit.std_errors[names])
    assert "the full model's" in " ".join(str(results.summary()).split())


def test_only_instrumented_fits_report_full_model_estimates():
    fit = pf.feols(IV_FORMULA, DATA)
    results = SelectiveStepwise.from_results(fit, keep="treated").fit(criterion="bic")
    assert_allclose(results.bse, fit.se()[results.params.index])
    fit = lm.IV2SLS.from_formula("y ~ 1 + x + z + w", DATA).fit()
    results = SelectiveStepwise.from_results(fit).fit(criterion="bic")
    assert_allclose(results.params, smf.ols(results.formula, DATA).fit().params[1:])
