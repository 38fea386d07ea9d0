"""`from_results` on pyfixest results."""

import re

import pyfixest as pf
import pytest
from fitted_models import (
    assert_description,
    assert_same_inference,
    get_candidate_names,
    get_full_table,
    get_term_coefficients,
    select_formula_by_bic,
    simulate_data,
)
from numpy.testing import assert_allclose

from selective import SelectiveStepwise
from selective._data.adapters.registry import read_results

DATA = simulate_data()


def fit_logit(formula, data, **options):
    return pf.feglm(formula, data, family="logit", **options)


def fit_gaussian(formula, data, **options):
    return pf.feglm(formula, data, family="gaussian", **options)


@pytest.mark.parametrize(
    ("fit_model", "formula", "vcov"),
    [
        (pf.feols, "y ~ x + z + C(f)", "iid"),
        (pf.feols, "y ~ x + z + C(f) | group", "hetero"),
        (pf.feols, "y ~ x + z + i(f) | group + period", "iid"),
        (pf.feols, "y ~ x + z + C(f) + [treated ~ w] | group", {"CRV1": "group"}),
        (pf.feols, "y ~ x + z + C(f) + [treated ~ w]", "iid"),
        (pf.fepois, "visits ~ x + z + i(f) | group", "hetero"),
        (fit_logit, "binary ~ x + z + C(f)", "hetero"),
        (fit_gaussian, "y ~ x + z + C(f) | group", "hetero"),
    ],
)
def test_fit_matches_library_inference(fit_model, formula, vcov):
    fit = fit_model(formula, DATA, vcov=vcov)
    assert_same_inference(fit, "z", fit.tidy().drop(columns="t value").loc["z"])
    assert get_candidate_names(fit) == [name for name in fit.coef().index if name != "Intercept"]
    counts = {"Observations": fit.sample_info.n_obs}
    if fit.model.has_fixef:
        counts["Groups"] = " by ".join(map(str, fit.fixef_counts.n_levels_by_fe))
    if isinstance(vcov, dict):
        counts["Clusters"] = fit.variance_covariance.G[0]
    ratio_name = {pf.fepois: "rate ratio", fit_logit: "odds ratio"}.get(fit_model)
    assert_description(fit, counts, None if ratio_name else fit.variance_covariance.df_t, ratio_name)
    terms = get_term_coefficients(fit)
    assert len(terms.get("C(f)") or terms["i(f)"]) == 2
    assert read_results(fit).template.format_formula(list(terms)) == formula


@pytest.mark.parametrize(("fit_model", "response"), [(pf.feols, "y"), (pf.fepois, "visits")])
def test_fit_with_few_clusters_uses_jackknife_covariance(fit_model, response):
    formula, rows = f"{response} ~ x + z | group", DATA[:60]
    fit = fit_model(formula, rows, vcov={"CRV1": "group"})
    table = get_full_table(fit)
    assert_allclose(table.std_err, fit_model(formula, rows, vcov={"CRV3": "group"}).se())
    assert_allclose(table.df, 5)
    assert fit.variance_covariance.spec.vcov_type_detail == "CRV1"


@pytest.mark.parametrize("right_side", ["single", "x + single", "x + z + single"])
def test_coefficient_identified_by_single_cluster_raises(right_side):
    rows = DATA[:40].assign(single=1.0 * (DATA.index[:40] < 3))
    fit = pf.feols(f"y ~ {right_side} | group", rows, vcov={"CRV1": "group"})
    with pytest.raises(ValueError, match="rests on a single cluster"):
        SelectiveStepwise.from_results(fit)


def test_two_way_clustering_df_uses_smaller_cluster_count():
    fit = pf.feols("y ~ w + z", DATA, vcov={"CRV1": "group + period"})
    assert_same_inference(fit, "z", fit.tidy().drop(columns="t value").loc["z"])
    assert_description(fit, {"Observations": 300, "Clusters": "30 by 10"}, 9, None)


def test_selected_formula_can_be_refitted():
    fit = pf.feols("y ~ x + z + i(f, ref='c') | group", DATA, lean=True)
    assert list(pf.feols(select_formula_by_bic(fit), DATA).coef().index) == ["x", "f::a", "f::b"]


def test_dropped_column_is_reported_in_summary():
    with pytest.warns(UserWarning, match="collinear"):
        fit = pf.feols("y ~ x + twice + z", DATA.assign(twice=2 * DATA.x))
    assert "dropped 'twice'" in str(SelectiveStepwise.from_results(fit).fit().summary())


def test_separation_error_names_the_coefficient():
    fit = pf.fepois("inflated ~ x + rare | period", DATA, vcov="hetero")
    with pytest.raises(ValueError, match=r"no bound on 'rare'\."):
        SelectiveStepwise.from_results(fit)


@pytest.mark.parametrize("options", [{"lean": True}, {"store_data": False}])
def test_glm_without_stored_data_raises(options):
    fit = pf.fepois("inflated ~ x + rare | period", DATA, vcov="hetero", **options)
    with pytest.raises(ValueError, match="cannot be checked for separation"):
        SelectiveStepwise.from_results(fit)


def test_poisson_model_of_a_binary_response_has_risk_ratios():
    assert read_results(pf.fepois("binary ~ x + z", DATA, vcov="hetero")).ratio_name == "risk ratio"


def test_indicators_are_reported_against_their_reference():
    fit = pf.feols("y ~ x + i(f, ref='c') | group", DATA)
    report = str(SelectiveStepwise.from_results(fit).fit().report())
    assert re.search(r"\n +c .*[Rr]ef", report), report
    assert select_formula_by_bic(fit, nuisance="f") == "y ~ x + i(f, ref='c') | group"


def test_formula_keeps_a_dropped_intercept():
    assert select_formula_by_bic(pf.feols("y ~ x + z", DATA, drop_intercept=True)) == "y ~ x - 1"


def test_terms_are_recovered_when_data_has_missing_values():
    data = DATA.assign(x=DATA.x.mask(DATA.w > 1.5))
    fit = pf.fepois("visits ~ x + log(time) + i(f, w)", data, weights="time")
    assert list(get_term_coefficients(fit)) == ["x", "log(time)", "i(f, w)"]


def test_model_with_only_fixed_effects_raises():
    with pytest.raises(ValueError, match="no regressors"):
        SelectiveStepwise.from_results(pf.feols("y ~ 1 | group", DATA))


@pytest.mark.parametrize(
    "formula", ["y ~ x - 1", "y ~ 0 + x + [treated ~ w + {z ** 2}]", "y ~ x | group:f + period[z]"]
)
def test_formula_template_reproduces_fit(formula):
    fit = pf.feols(formula, DATA, fixef_rm="none")
    full_formula = read_results(fit).template.format_formula(list(get_term_coefficients(fit)))
    assert pf.feols(full_formula, DATA, fixef_rm="none").coef().equals(fit.coef())


def test_multiple_estimation_results_raise():
    with pytest.raises(TypeError, match="fetch_model"):
        SelectiveStepwise.from_results(pf.feols("y ~ sw(x, z)", DATA))
