"""The covariances and degrees of freedom that from_results computes for a statsmodels fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from fitted_models import compute_jackknife_errors, get_full_table, simulate_data
from helpers import load_reference
from numpy.testing import assert_allclose
from statsmodels.regression.mixed_linear_model import MixedLMParams

from selective import SelectiveStepwise
from selective._data.adapters.registry import read_results, recompute_covariance
from selective._data.estimates_source import EstimatesSource

pytestmark = pytest.mark.filterwarnings("ignore")  # statsmodels' convergence warnings

DATA = simulate_data(100).assign(copies=np.arange(100) % 3 + 1)
CLUSTER_OPTIONS = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.group}}
POISSON, BINOMIAL = sm.families.Poisson(), sm.families.Binomial()
[REFERENCE] = load_reference("fitted")
SITES = pd.DataFrame(REFERENCE["frame"])


def get_hc3_cov(fit):
    return recompute_covariance(read_results(fit)).hc3_cov


@pytest.mark.parametrize("weights", [1.0, DATA.time + 1], ids=["equal", "unequal"])
def test_linear_hc3_matches_statsmodels(weights):
    fit = smf.wls("y ~ x + f", DATA, weights=weights).fit()
    assert_allclose(get_hc3_cov(fit), fit.cov_HC3)


@pytest.mark.parametrize(("formula", "family"), [("visits ~ x + f", POISSON), ("visits + copies ~ x + f", BINOMIAL)])
def test_glm_hc3_matches_its_last_iteration(formula, family):
    fit = smf.glm(formula, DATA, family=family).fit(tol=1e-13, attach_wls=True)
    assert_allclose(get_hc3_cov(fit), fit.results_wls.cov_HC3, rtol=1e-5)


def test_poisson_hc3_matches_glm():
    fit = smf.poisson("visits ~ x", DATA, exposure=DATA.copies).fit(disp=0)
    expected = smf.glm("visits ~ x", DATA, family=POISSON, exposure=DATA.copies).fit()
    assert_allclose(get_hc3_cov(fit), get_hc3_cov(expected), rtol=1e-6)


def test_frequency_weights_replicate_rows():
    fit = smf.glm("visits ~ x", DATA, family=POISSON, freq_weights=DATA.copies).fit()
    expected = smf.glm("visits ~ x", DATA.loc[DATA.index.repeat(DATA.copies)], family=POISSON).fit()
    assert_allclose(get_hc3_cov(fit), get_hc3_cov(expected), rtol=1e-6)


def test_row_of_leverage_one_has_model_variance():
    fit = smf.ols("y ~ single", DATA.assign(single=1 * (DATA.index == 0))).fit()
    mean_variance = smf.ols("y ~ 1", DATA[1:]).fit().cov_HC3[0, 0]
    assert_allclose(get_hc3_cov(fit)[1, 1], fit.scale + mean_variance)


def test_robust_and_binary_fits_have_no_hc3():
    assert get_hc3_cov(smf.ols("y ~ x", DATA).fit(cov_type="HC1")) is None
    assert get_hc3_cov(smf.logit("binary ~ x", DATA).fit(disp=0)) is None
    assert get_hc3_cov(smf.glm("binary ~ x", DATA, family=BINOMIAL).fit()) is None


def test_hc3_is_subset_aligned_and_pooled():
    fits = [
        smf.ols("y ~ x + z + w", DATA).fit(),
        smf.ols("y ~ w + z + x", DATA.assign(z=DATA.z + 0.01 * DATA.time)).fit(),
    ]
    source = EstimatesSource([recompute_covariance(read_results(fit)) for fit in fits], "w")
    within_cov = (fits[0].cov_HC3[1:3, 1:3] + fits[1].cov_HC3[3:1:-1, 3:1:-1]) / 2
    between_cov = np.cov([fit.params[["x", "z"]] for fit in fits], rowvar=False)
    assert_allclose(source.estimates.fitted.hc3_cov, within_cov + 1.5 * between_cov)
    assert source.estimates.fitted.working_rows is None


@pytest.mark.parametrize("cov_type", ["cluster", "cluster-crv3", "cluster-jk"])
def test_linear_jackknife_matches_refits(cov_type):
    def build_model(rows):
        return smf.wls("y ~ x + z", rows, weights=rows.copies)

    fit = build_model(DATA).fit(**CLUSTER_OPTIONS | {"cov_type": cov_type})
    expected = compute_jackknife_errors(lambda rows: build_model(rows).fit().params, DATA)
    table = get_full_table(fit)
    assert_allclose(table.std_err, expected[table.index])
    assert_allclose(table.df, 9)
    perturbed_fit = build_model(DATA.assign(z=DATA.z + 0.01 * DATA.w)).fit(**CLUSTER_OPTIONS | {"cov_type": cov_type})
    assert (get_full_table([fit, perturbed_fit]).df <= 9).all()


def test_cluster_fixed_effects_must_be_nuisance():
    fit = smf.ols("y ~ x + z + C(group)", DATA).fit(**CLUSTER_OPTIONS)
    with pytest.raises(ValueError, match="rests on a single cluster"):
        SelectiveStepwise.from_results(fit)
    expected = compute_jackknife_errors(
        lambda rows: smf.ols("y ~ x + z + C(group)", rows).fit().params[["x", "z"]], DATA
    )
    assert_allclose(get_full_table(fit, nuisance="group").std_err, expected)


@pytest.mark.parametrize(
    ("fit_model", "response", "family"), [(smf.logit, "binary", BINOMIAL), (smf.poisson, "visits", POISSON)]
)
def test_likelihood_jackknife_matches_bias_reduced_gee(fit_model, response, family):
    formula = f"{response} ~ x + z"
    expected = smf.gee(formula, "group", DATA, family=family).fit(cov_type="bias_reduced").bse
    for model in (fit_model(formula, DATA), smf.glm(formula, DATA, family=family)):
        assert_allclose(get_full_table(model.fit(**CLUSTER_OPTIONS)).std_err, expected[1:], rtol=1e-5)


@pytest.mark.parametrize("structure", [sm.cov_struct.Exchangeable, sm.cov_struct.Independence])
def test_gee_jackknife_matches_bias_reduced_gee(structure):
    def build_model():
        options = {"family": POISSON, "cov_struct": structure(), "offset": DATA.w / 5}
        return smf.gee("visits ~ x + z", "group", DATA, **options)

    table = get_full_table(build_model().fit())
    assert_allclose(table.std_err, build_model().fit(cov_type="bias_reduced").bse[1:], rtol=1e-6)
    assert_allclose(table.df, 9)


def test_cox_and_two_way_clustered_fits_keep_covariance_and_use_t():
    two_way_cov_kwds = {"groups": DATA[["group", "period"]].to_numpy()}
    fits = [
        smf.phreg("time ~ x", DATA).fit(groups=DATA.group),
        smf.ols("y ~ x", DATA).fit(cov_type="cluster", cov_kwds=two_way_cov_kwds),
    ]
    for fit in fits:
        assert_allclose(get_full_table(fit).loc["x", ["std_err", "df"]], [np.array(fit.bse)[-1], 9])
        assert "only 10 clusters" in str(SelectiveStepwise.from_results(fit).fit().summary())


def fit_mixed_model(name, **fit_options):
    options = {
        "slope": {"re_formula": "dose"},
        "independent": {"re_formula": "dose"},
        "nested": {"re_formula": "1", "vc_formula": {"ward": "0 + C(ward)"}},
    }.get(name, {})
    if name == "independent":
        fit_options["free"] = MixedLMParams.from_components(np.ones(3), np.eye(2))
    formula = "y ~ arm + visit" if name == "balanced" else "y ~ arm + dose"
    rows = SITES if name == "balanced" else SITES[SITES.is_observed == 1]
    return smf.mixedlm(formula, rows, groups="site", **options).fit(**fit_options)


@pytest.mark.parametrize("case", REFERENCE["cases"], ids=lambda case: case["name"])
def test_mixed_model_matches_r(case):
    table = get_full_table(fit_mixed_model(case["name"]))
    assert_allclose(table.std_err, case["bse"], rtol=1e-3)
    assert_allclose(table.df, case["kenward_roger"], rtol=1e-3)
    # lmerTest uses the observed information, which equals the expected information only if balanced.
    assert_allclose(table.df, case["satterthwaite"], rtol=1e-3 if case["name"] == "balanced" else 0.1)


def test_maximum_likelihood_fit_uses_reml_variance():
    table = get_full_table(fit_mixed_model("balanced", reml=False, method="nm", xtol=1e-7, ftol=1e-12))
    assert_allclose(table.std_err, REFERENCE["cases"][0]["bse"], rtol=1e-3)


def test_pooled_mixed_models_keep_per_coefficient_df():
    frames = [SITES.assign(y=SITES.y + shift * SITES.dose) for shift in (0, 0.01)]
    fits = [smf.mixedlm("y ~ arm + visit", frame, groups="site").fit() for frame in frames]
    degrees_of_freedom = get_full_table(fits).df
    assert degrees_of_freedom["arm"] < 6 and 80 < degrees_of_freedom["visit"] < 87
    assert "8 groups" in SelectiveStepwise.from_results(fits).fit().report().methods()
