"""`from_results` on statsmodels results."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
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
from statsmodels.discrete.conditional_models import ConditionalLogit, ConditionalPoisson
from statsmodels.discrete.truncated_model import HurdleCountModel, TruncatedLFNegativeBinomialP, TruncatedLFPoisson
from statsmodels.genmod.cov_struct import Exchangeable
from statsmodels.imputation import mice
from statsmodels.miscmodels.ordinal_model import OrderedModel

from selective import SelectiveStepwise
from selective._data.adapters.registry import read_results

# statsmodels warns of overflow in intermediate iterations, and of the invalid fits tested here.
pytestmark = pytest.mark.filterwarnings("ignore")

DATA = simulate_data()
RIGHT_SIDE = " ~ x + z + f"
COLUMNS = ["f[T.b]", "f[T.c]", "x", "z"]
X = sm.add_constant(DATA[["x", "z"]])
CLUSTER_OPTIONS = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.group}}
FIT_OPTIONS = {"disp": 0, "maxiter": 300}
BINOMIAL = sm.families.Binomial()


def make_model(model_class, response, data=DATA, **options):
    return model_class.from_formula(response + RIGHT_SIDE, data=data, **options)


def fit_conditional_model(model_class, response):
    return model_class.from_formula(f"{response} ~ 0 + x + z", DATA, groups=np.arange(300) // 4).fit()


POSITIVE_COUNT_DATA = DATA[DATA.visits > 0]
LOG_LINK = sm.families.links.Log()
FITS = {
    "ols": (lambda: make_model(sm.OLS, "y").fit(), None),
    "wls": (lambda: make_model(sm.WLS, "y", weights=DATA.time + 1).fit(cov_type="HC3"), None),
    "gls": (lambda: make_model(sm.GLS, "y", sigma=DATA.time + 1).fit(), None),
    "hac": (lambda: make_model(sm.OLS, "y").fit(cov_type="HAC", cov_kwds={"maxlags": 3}), None),
    "clusters": (lambda: make_model(sm.OLS, "y").fit(**CLUSTER_OPTIONS, use_t=True), None),
    "robustcov": (lambda: make_model(sm.OLS, "y").fit().get_robustcov_results("cluster", groups=DATA.group), None),
    "rlm": (lambda: make_model(sm.RLM, "y").fit(), None),
    "quantile": (lambda: make_model(sm.QuantReg, "y").fit(0.3), None),
    "binomial": (lambda: make_model(sm.GLM, "binary", family=BINOMIAL).fit(**CLUSTER_OPTIONS), "odds ratio"),
    "gamma": (lambda: make_model(sm.GLM, "time", family=sm.families.Gamma(LOG_LINK)).fit(), "mean ratio"),
    "quasi": (
        lambda: make_model(sm.GLM, "visits", family=sm.families.Poisson()).fit(scale="X2", use_t=True),
        "rate ratio",
    ),
    "logit": (lambda: make_model(sm.Logit, "binary").fit(**FIT_OPTIONS), "odds ratio"),
    "probit": (lambda: make_model(sm.Probit, "binary").fit(**FIT_OPTIONS), None),
    "poisson": (lambda: make_model(sm.Poisson, "visits").fit(**FIT_OPTIONS, cov_type="HC0"), "rate ratio"),
    "nb": (lambda: make_model(sm.NegativeBinomial, "visits").fit(**FIT_OPTIONS), "rate ratio"),
    "nbp": (lambda: make_model(sm.NegativeBinomialP, "visits").fit(**FIT_OPTIONS), "rate ratio"),
    "generalized": (lambda: make_model(sm.GeneralizedPoisson, "visits").fit(**FIT_OPTIONS), "rate ratio"),
    "zip": (lambda: make_model(sm.ZeroInflatedPoisson, "inflated").fit(**FIT_OPTIONS), "rate ratio"),
    "zinb": (lambda: make_model(sm.ZeroInflatedNegativeBinomialP, "inflated").fit(**FIT_OPTIONS), "rate ratio"),
    "truncated": (
        lambda: make_model(TruncatedLFPoisson, "visits", POSITIVE_COUNT_DATA).fit(**FIT_OPTIONS),
        "rate ratio",
    ),
    "truncated nb": (
        lambda: make_model(TruncatedLFNegativeBinomialP, "visits", POSITIVE_COUNT_DATA).fit(**FIT_OPTIONS),
        "rate ratio",
    ),
    "ordered": (
        lambda: make_model(OrderedModel, "grade", distr="logit").fit(method="bfgs", **FIT_OPTIONS),
        "odds ratio",
    ),
    "mixed": (lambda: make_model(sm.MixedLM, "y", groups="group").fit(), None),
    "gee": (lambda: make_model(sm.GEE, "binary", groups="group", family=BINOMIAL).fit(), "odds ratio"),
    "gee naive": (lambda: make_model(sm.GEE, "y", groups="group").fit(cov_type="naive"), None),
    "cox": (lambda: make_model(sm.PHReg, "time", status="event").fit(), "hazard ratio"),
    "cox clusters": (lambda: make_model(sm.PHReg, "time").fit(groups=DATA.group), "hazard ratio"),
}
# Fits whose standard errors and degrees of freedom are tested in test_recomputed_covariance.py.
RECOMPUTED_FIT_NAMES = ("hac", "clusters", "robustcov", "binomial", "mixed", "gee", "gee naive", "cox clusters")


def get_library_inference(fit, index):
    statistics = [fit.params, fit.bse, fit.pvalues]
    interval = np.asarray(fit.conf_int()).reshape(-1, 2)[index]
    return [*(np.asarray(statistic).ravel(order="F")[index] for statistic in statistics), *interval]


def assert_matches_library_summary(fit, ratio_name):
    """Assert that the reported counts and degrees of freedom match `fit.summary()`.

    Some differences are deliberate. Clustered fits use a t distribution with the cluster count
    minus 1 degrees of freedom, and HAC fits use the kernel's equivalent degrees of freedom. MixedLM
    uses Satterthwaite's, which test_recomputed_covariance.py compares with R. As in R, the
    observation count includes the rows that PHReg omits as censored before the first event.
    """
    patterns = {
        "Observations": r"No\. Observations|Sample size",
        "Groups": r"No\. [Gg]roups",
        "Clusters": r"No\. clusters|Num groups",
        "Events": r"Num\. events",
    }
    summary = str(fit.summary())
    counts = {
        label: int(match[1])
        for label, pattern in patterns.items()
        if (match := re.search(rf"(?:{pattern}): +(\d+)", summary))
    }
    if isinstance(fit.model, sm.PHReg):
        counts["Observations"] = len(fit.model.endog)
    if getattr(fit, "cov_type", "").startswith("cluster"):
        counts["Clusters"] = len(set(fit.cov_kwds["groups"]))
    expected_df = fit.df_resid if fit.use_t else None
    if "Clusters" in counts:
        expected_df = counts["Clusters"] - 1
    if getattr(fit, "cov_type", "") == "HAC":
        expected_df = 300 / 2.75  # the sum of the squared Bartlett weights over the lags -3 to 3
    if isinstance(fit.model, sm.MixedLM):
        expected_df = np.median(read_results(fit).df[1 : fit.model.k_fe])
    assert_description(fit, counts, expected_df, ratio_name)


@pytest.mark.parametrize("name", FITS)
def test_formula_fit_matches_library_inference(name):
    make_fit, ratio_name = FITS[name]
    fit = make_fit()
    if name in RECOMPUTED_FIT_NAMES:
        assert_allclose(get_full_table(fit).coef["z"], np.asarray(fit.params)[fit.model.exog_names.index("z")])
    else:
        assert_same_inference(fit, "z", get_library_inference(fit, fit.model.exog_names.index("z")))
    assert sorted(get_candidate_names(fit)) == COLUMNS
    assert get_term_coefficients(fit) == {"f": COLUMNS[:2], "x": ["x"], "z": ["z"]}
    assert_matches_library_summary(fit, ratio_name)
    record = read_results(fit)
    assert record.template.format_formula(["f", "x"]).endswith(" ~ f + x")


@pytest.mark.parametrize(("model_class", "response"), [(ConditionalLogit, "binary"), (ConditionalPoisson, "visits")])
def test_conditional_models_match_library_inference(model_class, response):
    fit = fit_conditional_model(model_class, response)
    assert_same_inference(fit, "z", get_library_inference(fit, 1))
    assert select_formula_by_bic(fit) == f"{response} ~ 0 + x"
    assert_matches_library_summary(fit, "odds ratio" if response == "binary" else "rate ratio")


@pytest.mark.parametrize("model_class", [ConditionalLogit, ConditionalPoisson])
def test_column_constant_within_groups_raises(model_class):
    rows = DATA[:60]
    exog = rows[["x"]].assign(size=np.sqrt(rows.group + 0.1))
    fit = model_class(rows.binary, exog, groups=rows.group).fit()
    with pytest.raises(ValueError, match="coefficients of 'size' are not identified"):
        SelectiveStepwise.from_results(fit)


@pytest.mark.parametrize(
    ("model_class", "options", "heading"),
    [
        (sm.GLM, {"family": sm.families.Poisson()}, "Risk ratio"),
        (sm.GEE, {"family": sm.families.Poisson(), "groups": "group"}, "Risk ratio"),
        (sm.Poisson, {}, "Risk ratio"),
        (sm.Poisson, {"exposure": DATA.time + 1}, "Rate ratio"),
    ],
)
def test_poisson_ratio_heading_for_binary_response(model_class, options, heading):
    results = SelectiveStepwise.from_results(make_model(model_class, "binary", **options).fit()).fit(steps=0)
    assert heading in str(results.report())


@pytest.mark.parametrize("cov_type", ["cluster-crv3", "cluster-jk"])
def test_library_jackknife_is_clustered(cov_type):
    fit = make_model(sm.OLS, "y").fit(cov_type=cov_type, cov_kwds={"groups": DATA.period})
    assert_matches_library_summary(fit, None)
    assert read_results(fit).df_resid == 9


@pytest.mark.parametrize(
    ("make_fit", "footnote", "methods"),
    [
        (FITS["mixed"][0], "n = 300; groups = 30.", "on 300 rows from 30 groups"),
        (
            lambda: make_model(sm.GEE, "y", groups="group", cov_struct=Exchangeable()).fit(),
            "n = 300; clusters = 30; correlation = exchangeable.",
            "exchangeable working correlation) of y on 300 rows from 30 clusters",
        ),
        (
            lambda: smf.ols("y ~ x + w", DATA).fit(
                cov_type="cluster", cov_kwds={"groups": DATA[["group", "period"]].to_numpy()}
            ),
            "n = 300; clusters = 30 by 10.",
            "from 30 by 10 clusters",
        ),
        (
            lambda: make_model(sm.GLM, "binary", family=BINOMIAL, freq_weights=[2] * 300).fit(),
            "n = 600; rows = 300.",
            "on 600 observations in 300 rows",
        ),
    ],
)
def test_report_states_row_and_group_counts(make_fit, footnote, methods):
    report = SelectiveStepwise.from_results(make_fit()).fit().report()
    assert footnote in " ".join(str(report).split())
    assert methods in report.methods()


def fit_with_level_order(levels):
    data = DATA.assign(sick=pd.Categorical(np.array(["no", "yes"])[DATA.binary], levels))
    return make_model(sm.GLM, "sick", data, family=BINOMIAL).fit()


def fit_with_link(link):
    return make_model(sm.GLM, "binary", family=sm.families.Binomial(link())).fit()


@pytest.mark.parametrize(
    ("make_fit", "arguments", "message"),
    [
        (make_model(sm.QuantReg, "y").fit, (0.1, 0.9), "'quantile 0.9' and 'quantile 0.1'"),
        (fit_with_link, (sm.families.links.Probit, sm.families.links.CLogLog), "cloglog link"),
        (fit_with_level_order, (["no", "yes"], ["yes", "no"]), "in event: 'yes' and 'no'"),
        (lambda name: make_model(sm.OLS, "y").fit(cov_type=name), ("HC1", "nonrobust"), "covariance"),
    ],
)
def test_pooling_different_models_raises(make_fit, arguments, message):
    with pytest.raises(ValueError, match=f"not of one model.*{message}"):
        SelectiveStepwise.from_results(list(map(make_fit, arguments)))


def test_mice_with_different_knots_raises():
    imputer = mice.MICEData(DATA[["y", "x", "z"]].assign(z=DATA.z.mask(DATA.w > 0)))
    fit = mice.MICE("y ~ x + bs(z, df=6)", sm.OLS, imputer, n_skip=0).fit(0, 3)
    with pytest.raises(ValueError, match=r"code 'bs\(z, df=6\)' differently"):
        SelectiveStepwise.from_results(fit)


def test_constant_column_is_not_a_candidate():
    fit = sm.OLS(DATA.y, DATA[["x", "z"]].assign(two=2.0)).fit()
    assert get_candidate_names(fit) == ["x", "z"]
    array_fit = sm.Logit(DATA.binary.to_numpy(), X.to_numpy()).fit(**FIT_OPTIONS)
    assert_same_inference(array_fit, "x2", get_library_inference(array_fit, 2))
    assert read_results(array_fit).template is None


def test_multinomial_term_spans_all_equations():
    fit = make_model(sm.MNLogit, "grade").fit(**FIT_OPTIONS)
    assert get_term_coefficients(fit)["z"] == ["z (grade=2)", "z (grade=3)"]
    assert len(get_term_coefficients(fit)["f"]) == 4
    assert_same_inference(fit, "z (grade=3)", get_library_inference(fit, 9), keep="z")
    assert_matches_library_summary(fit, "relative risk ratio")
    assert "the reference, grade=1" in read_results(fit).notes[0].text
    string_response_fit = sm.MNLogit(DATA.f, X).fit(**FIT_OPTIONS)
    assert get_term_coefficients(string_response_fit)["x"] == ["x (f=b)", "x (f=c)"]


def test_inflation_column_is_grouped_with_matching_term():
    inflation = sm.add_constant(DATA[["z", "w"]])
    fit = make_model(sm.ZeroInflatedPoisson, "inflated", exog_infl=inflation).fit(**FIT_OPTIONS)
    assert get_term_coefficients(fit)["z"] == ["inflate_z", "z"]
    assert_same_inference(fit, "inflate_z", get_library_inference(fit, 1), keep=["inflate_z", "z"])
    record = read_results(fit)
    assert record.template.format_formula(["x", "inflate_w"]) == "inflated ~ x"
    assert record.ratio_name == "ratio"


def test_numbered_inflation_columns_are_matched_by_their_values():
    arrays = DATA.inflated.to_numpy(), X.to_numpy(), X[["const", "z"]].to_numpy()
    fit = sm.ZeroInflatedPoisson(*arrays).fit(**FIT_OPTIONS)
    assert get_term_coefficients(fit) == {"x1": ["x1"], "x2": ["inflate_x1", "x2"]}


@pytest.mark.parametrize("dist", ["poisson", "negbin"])
def test_hurdle_term_spans_both_equations(dist):
    fit = HurdleCountModel(DATA.inflated, X, dist=dist).fit(**FIT_OPTIONS)
    assert get_term_coefficients(fit) == {"x": ["zm_x", "x"], "z": ["zm_z", "z"]}
    assert_same_inference(fit, "z", get_library_inference(fit, 5), keep=["zm_z", "z"])
    assert_matches_library_summary(fit, "ratio")


@pytest.mark.parametrize("model_class", [sm.tsa.ARIMA, sm.tsa.SARIMAX])
def test_time_series_candidates_are_exogenous_regressors(model_class):
    time_series_model = model_class(DATA.y[:100], DATA[["x", "z"]][:100], order=(1, 0, 0), trend="ct")
    fit = time_series_model.fit() if model_class is sm.tsa.ARIMA else time_series_model.fit(**FIT_OPTIONS)
    assert get_candidate_names(fit) == ["x", "z"]
    assert_same_inference(fit, "z", get_library_inference(fit, 3))
    assert_matches_library_summary(fit, None)
    assert read_results(fit).cov_type == ""


def test_mice_results_match_pooled_list_of_fits():
    incomplete_data = DATA[["y", "x", "z"]].assign(z=DATA.z.mask(DATA.w > 1))
    fit = mice.MICE("y ~ x + z", sm.OLS, mice.MICEData(incomplete_data), n_skip=0).fit(1, 4)
    table = get_full_table(fit)
    assert_allclose(table.coef, fit.params[1:])
    assert table.equals(get_full_table(fit.model.results_list))
    # statsmodels' MICE uses z tests; from_results uses Barnard-Rubin degrees of freedom.
    assert (table.df < fit.model.results_list[0].df_resid).all()
    assert SelectiveStepwise.from_results(fit).fit().nobs == len(incomplete_data)
    with pytest.raises(ValueError, match="pooled already"):
        SelectiveStepwise.from_results([fit, fit])


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
@pytest.mark.parametrize("suffix", ["", " - 1"])
def test_formula_template_reproduces_fit_with_either_engine(engine, suffix):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(statsmodels.formula.options, "formula_engine", engine)
        fit = smf.ols("y ~ C(f) * x + np.log(time) + I(z ** 2)" + suffix, DATA).fit()
        record = read_results(fit)
        refit = smf.ols(record.template.format_formula(list(get_term_coefficients(fit))), DATA).fit()
    assert_allclose(refit.params[fit.params.index], fit.params)
    assert len(get_term_coefficients(fit)["C(f):x"]) == 2
    assert record.factor_infos["C(f)"][:2] == (("f",), ("a", "b", "c"))
    assert record.factor_infos["np.log(time)"][:2] == (("time",), ())


def test_selected_formula_can_be_refitted():
    formula = select_formula_by_bic(make_model(sm.OLS, "y").fit())
    assert list(smf.ols(formula, DATA).fit().params.index) == ["Intercept", *COLUMNS[:3]]


@pytest.mark.parametrize(("values", "event"), [(["no", "yes"], "no"), ([False, True], "False")])
def test_binomial_formula_uses_first_level_as_event(values, event):
    data = DATA.assign(sick=np.array(values)[DATA.binary])
    record = read_results(make_model(sm.GLM, "sick", data, family=BINOMIAL).fit())
    assert (record.response_name, record.event_label) == ("sick", event)
    assert record.params[3] < 0  # coefficient of x, which increases the probability of the second level


@pytest.mark.parametrize(
    ("name", "expected_df"),
    [
        ("ols", 295),
        ("logit", 295),
        ("clusters", 29),
        ("binomial", 29),
        ("gee", 29),
        ("cox clusters", 29),
        ("cox", DATA.event.sum() - 4),
    ],
)
def test_df_resid_for_pooling_matches_expected(name, expected_df):
    assert read_results(FITS[name][0]()).df_resid == expected_df


def make_separated_model(model_class, response, **options):
    return model_class.from_formula(f"{response} ~ x + rare", data=DATA, **options)


SEPARATED_FITS = {
    "logit": lambda: make_separated_model(sm.Logit, "binary").fit(disp=0),
    "bfgs": lambda: make_separated_model(sm.Logit, "binary").fit(method="bfgs", **FIT_OPTIONS),
    "probit": lambda: make_separated_model(sm.Probit, "binary").fit(method="bfgs", **FIT_OPTIONS),
    "sandwich": lambda: make_separated_model(sm.GLM, "binary", family=BINOMIAL).fit(**CLUSTER_OPTIONS),
    "poisson": lambda: make_separated_model(sm.GLM, "inflated", family=sm.families.Poisson()).fit(),
    "nb": lambda: make_separated_model(sm.NegativeBinomial, "inflated").fit(**FIT_OPTIONS),
    "multinomial": lambda: make_separated_model(sm.MNLogit, "grade").fit(method="bfgs", **FIT_OPTIONS),
    "cox": lambda: make_separated_model(sm.PHReg, "time", status="event").fit(method="bfgs"),
    "tiny units": lambda: smf.glm("binary ~ x + I(rare * 1e6)", DATA, family=BINOMIAL).fit(),
    "reference": lambda: smf.glm("binary ~ x + I(1 - rare)", DATA, family=BINOMIAL).fit(),
}


@pytest.mark.parametrize("name", SEPARATED_FITS)
def test_separation_error_names_the_coefficient(name):
    with pytest.raises(ValueError, match=r"diverged: the data put no bound on '[^']*rare[^']*'\. "):
        SelectiveStepwise.from_results(SEPARATED_FITS[name]())


def test_complete_separation_raises():
    fit = sm.GLM((DATA.x > 0).astype(float), X, family=BINOMIAL).fit()
    with pytest.raises(ValueError, match=r"diverged.*'x'"):
        SelectiveStepwise.from_results(fit)


@pytest.mark.parametrize(
    "right_side", ["I(x * 1e-6) + I(z * 1e6)", "I(x + 2000) + I((x + 2000) ** 2)", "outlying + z", "strong + z"]
)
def test_ill_scaled_columns_are_not_flagged_as_separation(right_side):
    outlying = DATA.x.mask(DATA.index == DATA.binary.idxmax(), 1e4)
    data = DATA.assign(outlying=outlying, strong=4 * DATA.binary + DATA.w)
    fit = smf.glm(f"binary ~ {right_side}", data, family=BINOMIAL).fit()
    assert len(get_term_coefficients(fit)) == 2


def test_small_response_scale_is_not_flagged_as_separation():
    fit = smf.glm("I(time * 1e-7) ~ x + z", DATA, family=sm.families.Poisson()).fit(cov_type="HC0")
    assert get_candidate_names(fit) == ["x", "z"]


def fit_and_remove_data():
    fit = make_model(sm.OLS, "y").fit()
    fit.remove_data()
    return fit


def make_sarimax_model():
    return sm.tsa.SARIMAX(DATA.y[:60], X[:60], order=(0, 0, 0))


ARRAYS = [part.to_numpy()[:40] for part in (DATA.y, X, DATA.group)]
INVALID_FITS = [
    ("penalized", lambda: make_model(sm.OLS, "y").fit_regularized(alpha=0.1)),
    ("penalized", lambda: make_model(sm.OLS, "y").fit_regularized(alpha=0.1, refit=True)),
    ("penalized", lambda: make_model(sm.Logit, "binary").fit_regularized(alpha=1, disp=0)),
    ("penalized", lambda: make_model(sm.GEE, "y", groups="group").fit_regularized(0.01)),
    ("penalized", lambda: sm.MixedLM(*ARRAYS).fit_regularized()),
    ("penalized", lambda: sm.GLMGam(DATA.y, X, sm.gam.BSplines(DATA[["w"]], [5], [3]), alpha=1).fit()),
    ("constrained", lambda: make_model(sm.GLM, "y").fit_constrained("x = z")),
    ("constrained", lambda: make_sarimax_model().fit_constrained({"z": 0}, disp=0)),
    ("did not converge", lambda: make_model(sm.Logit, "binary").fit(disp=0, maxiter=1)),
    ("did not converge", lambda: make_model(sm.GLM, "binary", family=BINOMIAL).fit(maxiter=1)),
    ("did not converge", lambda: make_model(sm.PHReg, "time").fit(method="bfgs", maxiter=1)),
    ("did not converge", lambda: make_model(sm.MixedLM, "y", groups="period").fit(maxiter=0)),
    ("no covariance", lambda: make_sarimax_model().fit(disp=0, cov_type="none")),
    ("no covariance", lambda: make_model(sm.Logit, "binary").fit(method="bfgs", skip_hessian=True)),
    (r"of 'x', 'I\(2 \* x\)' are not", lambda: smf.ols("y ~ x + z + I(2 * x)", DATA).fit()),
    ("no regression coefficients", lambda: sm.tsa.SARIMAX(DATA.y[:60]).fit(disp=0)),
    ("data were removed", fit_and_remove_data),
]


@pytest.mark.parametrize(("message", "make_fit"), INVALID_FITS)
def test_invalid_fit_error_names_the_cause(message, make_fit):
    fit = make_fit()
    with pytest.raises(ValueError, match=message):
        SelectiveStepwise.from_results(fit)


@pytest.mark.parametrize(
    ("message", "make_fit"),
    [
        ("has not been fitted", lambda: make_model(sm.OLS, "y")),
        ("RecursiveLS.*from_estimates", lambda: sm.RecursiveLS(DATA.y, X).fit()),
        ("OrdinalGEE", lambda: sm.OrdinalGEE(DATA.grade, DATA[["x"]], DATA.group).fit()),
        ("lifelines.*from_estimates", lambda: pd.Series([1.0])),
        ("another library's", lambda: SelectiveStepwise(DATA.y, DATA[["x", "z"]]).fit()),
    ],
)
def test_unsupported_results_type_raises(message, make_fit):
    fit = make_fit()
    with pytest.raises(TypeError, match=message):
        SelectiveStepwise.from_results(fit)
