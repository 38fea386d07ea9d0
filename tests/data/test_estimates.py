"""Models built from estimates and their covariance, and from multiply imputed data frames."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import MODEL_CLASSES, make_likelihood_data, make_likelihood_model, suppress_selective_warnings
from numpy.testing import assert_allclose
from scipy import stats

from selective import (
    DataWarning,
    SelectiveFS,
    SelectiveLAR,
    SelectiveLasso,
    SelectiveStepwise,
    SeparationWarning,
    SigmaWarning,
)
from selective.datasets import load_birthwt, load_prostate

PROSTATE = load_prostate()
OLS = smf.ols("lpsa ~ " + " + ".join(PROSTATE.columns.drop("lpsa")), PROSTATE).fit()
PARAMS, COV, SIGMA = OLS.params, OLS.cov_params(), OLS.scale**0.5
INFERENCE_COLUMNS = ["coef", "std_err", "pvalue", "ci_lower", "ci_upper"]
FIT_METHODS = {
    "path": (SelectiveLAR, lambda model, **options: model.fit(4, **options)),
    "step": (SelectiveFS, lambda model, **options: model.fit(**options).at_step(3)),
    "aic": (SelectiveLasso, lambda model, **options: model.fit(**options).aic_stop()),
    "bic": (SelectiveStepwise, lambda model, **options: model.fit(criterion="bic", **options)),
}


def assert_results_close(actual, expected, rtol=1e-6):
    expected_table = expected.summary_frame()[INFERENCE_COLUMNS]
    assert sorted(actual.params.index) == sorted(expected_table.index)
    assert_allclose(actual.summary_frame().loc[expected_table.index, INFERENCE_COLUMNS], expected_table, rtol=rtol)


@pytest.mark.parametrize("keep", [None, "age"])
@pytest.mark.parametrize("fit_method", FIT_METHODS)
def test_ols_estimates_match_row_level_results(fit_method, keep):
    model_class, fit = FIT_METHODS[fit_method]
    actual = fit(model_class.from_estimates(PARAMS, COV, nobs=len(PROSTATE), keep=keep))
    expected = fit(model_class.from_formula("lpsa ~ .", PROSTATE, keep=keep), sigma=SIGMA)
    assert_results_close(actual, expected)
    if fit_method != "path":
        assert_results_close(actual.get_effects(), expected.get_effects())


def test_lasso_penalty_is_on_z_score_scale():
    model = SelectiveLasso.from_estimates({"a": 2.1, "b": -19.0, "c": -3.0}, np.diag([1, 100, 1]))
    assert model.fit_regularized(2.0).params_penalized.to_dict() == pytest.approx({"a": 0.1, "b": 0.0, "c": -1.0})


@pytest.mark.parametrize("df", [1, 2.5, 4, 7.5, 60, np.arange(1.5, 10), None])
def test_kept_estimate_has_unadjusted_t_test(df):
    kept = ["lcavol", "age", "pgg45"]
    results = SelectiveStepwise.from_estimates(PARAMS, COV, df=df, keep=kept).fit()
    table = results.get_effects(kept).summary_frame()
    degrees_of_freedom = pd.Series(np.inf if df is None else df, PARAMS.index)[kept]
    assert_allclose(table["pvalue"], 2 * stats.t.sf(abs(OLS.tvalues[kept]), degrees_of_freedom), rtol=1e-6)
    margin = stats.t.isf(0.025, degrees_of_freedom) * OLS.bse[kept]
    assert_allclose(table["ci_upper"], PARAMS[kept] + margin, rtol=1e-6)
    assert_allclose(table["naive_lower"], PARAMS[kept] - margin, rtol=1e-6)


@pytest.mark.parametrize("model_class", [*MODEL_CLASSES.values(), SelectiveStepwise])
def test_randomized_results_are_invariant_to_order_and_scale(model_class):
    scales = pd.Series(np.geomspace(1e-4, 1e4, len(PARAMS)), PARAMS.index)
    transformed = (PARAMS * scales)[::-1], COV * np.outer(scales, scales)
    expected, actual = (
        model_class.from_estimates(*arguments, df=30).fit(randomize=True, rng=3).pvalues
        for arguments in [(PARAMS, COV), transformed]
    )
    assert_allclose(actual[expected.index], expected, rtol=1e-6)


def test_triangular_covariance_is_accepted_and_not_mutated():
    lower = COV.where(np.tri(len(COV), dtype=bool))
    original = lower.copy()
    assert_results_close(
        SelectiveStepwise.from_estimates(PARAMS.to_frame(), lower).fit(),
        SelectiveStepwise.from_estimates(PARAMS, COV).fit(),
    )
    pd.testing.assert_frame_equal(lower, original)


def test_summary_omits_row_level_statistics():
    results = SelectiveStepwise.from_estimates(PARAMS, COV, df=88).fit()
    text = " ".join(str(results.summary()).split())
    assert "Wald's approximation" in text
    assert "Df of t tests: 88" in text
    for word in ("Observations", "R-squared", "Sigma", "Intercept", "perfect"):
        assert word not in text + str(SelectiveLAR.from_estimates(PARAMS, COV).fit().summary())
    assert results.nobs is None
    assert results.formula is None
    assert "n =" not in str(results.summary_table(exponentiate=True))
    assert_results_close(pickle.loads(pickle.dumps(results)), results)


@pytest.mark.parametrize(
    "member", ["resid", "fittedvalues", "rsquared", "rsquared_adj", "ssr", "aic", "llf", "intercept"]
)
def test_row_level_attribute_raises(member):
    with pytest.raises(ValueError, match=r"needs the rows.*refit"):
        getattr(SelectiveStepwise.from_estimates(PARAMS, COV).fit(), member)


def make_cov_with_entry(row, column, value):
    cov = COV.copy()
    cov.loc[row, column] = value
    return cov


SINGULAR_COV = np.ones((2, 2))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (({"a": 1, "b": 2}, SINGULAR_COV), {}, "singular: a combination of '[ab]', '[ab]'"),
        (({"a": 1, "b": 2}, 2 * SINGULAR_COV - np.eye(2)), {}, "not positive definite"),
        ((PARAMS, None), {}, "covariance is missing"),
        ((PARAMS, OLS.bse), {}, "whole covariance"),
        ((PARAMS, make_cov_with_entry("age", "age", np.nan)), {}, "no positive variance, for 'age'"),
        ((PARAMS, make_cov_with_entry("age", "svi", 1.0)), {}, "not symmetric"),
        ((PARAMS.rename({"age": "Age"}), COV), {}, "disagree. Only params has 'Age'"),
        ((PARAMS.mask(PARAMS.index == "svi"), COV), {}, "no finite estimate for 'svi'"),
        ((PARAMS.to_numpy(), COV), {}, "labelled"),
        ((PARAMS, COV), {"df": [3, 4]}, "df must be"),
        ((PARAMS, COV), {"df": 0}, "df must be"),
        ((PARAMS, COV), {"nuisance": "agee"}, "Did you mean 'age'"),
        ((PARAMS, COV), {"family": "binomial"}, "'family' cannot go with estimates"),
    ],
)
def test_invalid_estimates_raise(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SelectiveStepwise.from_estimates(*arguments, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.fit_cv(), "hold out"),
        (lambda model: model.fit(sigma=1), "sigma cannot go"),
        (lambda model: model.fit(cov_type="HC3"), "cov_type cannot go"),
        (lambda model: model.fit(use_t=True), "needs degrees of freedom"),
        (lambda model: model.fit().aic_stop("bic"), "nobs="),
        (lambda model: model.fit().at_step(2).predict(PROSTATE), "refit"),
        (lambda model: model.fit().at_step(2).get_effects(method="double_selection"), "rows"),
    ],
)
def test_unsupported_option_raises(call, message):
    with pytest.raises(ValueError, match=message):
        call(SelectiveLasso.from_estimates(PARAMS, COV))


# Imputations

DATA = make_likelihood_data(n=200)


def make_imputations(imputation_count=10, missing_fraction=0.15):
    rng = np.random.default_rng(1)
    is_missing = rng.random(len(DATA)) < missing_fraction
    return [DATA.assign(a=DATA.a.mask(is_missing, rng.normal(1, 1, len(DATA)))) for _ in range(imputation_count)]


@pytest.mark.parametrize("standardize", [True, False])
def test_lasso_on_identical_imputations_matches_single_frame(standardize):
    options = {"standardize": standardize, "keep": "svi"}
    with pytest.warns(DataWarning, match="same estimates"):
        model = SelectiveLasso.from_imputations("lpsa ~ .", [PROSTATE] * 3, **options)
        actual = model.fit_regularized(0.1, L1_wt=0.8)
    single_frame_model = SelectiveLasso.from_formula("lpsa ~ .", PROSTATE, **options)
    assert_allclose(actual.params_penalized, single_frame_model.fit_regularized(0.1, L1_wt=0.8).params_penalized)


@pytest.mark.parametrize(
    ("family", "options", "cov_options"),
    [
        ("poisson", {"offset": np.log(DATA.exposure)}, {"cov_type": "HC1"}),
        ("binomial", {"sampling_weights": "exposure", "subset": DATA.d > 0}, {}),
        ("cox", {"strata": DATA.g, "ties": "efron"}, {"cov_type": "nonrobust"}),
        ("binomial", {}, {"cov_type": "cluster", "cov_kwds": {"groups": DATA.index // 5}}),
    ],
)
def test_options_apply_to_each_imputation(family, options, cov_options):
    frames = make_imputations(4)
    imputation_results = [
        make_likelihood_model(family, frame, model_class=SelectiveStepwise, **options).fit(steps=0, **cov_options)
        for frame in frames
    ]
    estimates = np.array([results.params for results in imputation_results])
    within_variance = np.mean([results.bse**2 for results in imputation_results], axis=0)
    with suppress_selective_warnings():
        formula = imputation_results[0].model.formula
        model = SelectiveStepwise.from_imputations(formula, frames, family=family, **options)
        pooled = model.fit(steps=0, **cov_options)
    assert_allclose(pooled.params, estimates.mean(axis=0), rtol=1e-6)
    assert_allclose(pooled.bse**2, within_variance + 1.25 * estimates.var(axis=0, ddof=1), rtol=1e-6)
    assert pooled.nobs == imputation_results[0].nobs


def test_spline_results_are_invariant_to_imputation_order():
    frames = make_imputations(20, missing_fraction=0.05)
    forward_results, reversed_results = (
        SelectiveStepwise.from_imputations("count ~ ns(a, df=3) + b + c + g", ordered_frames).fit()
        for ordered_frames in (frames, frames[::-1])
    )
    assert_results_close(forward_results, reversed_results)
    assert forward_results.terms[0] == "ns(a, df=3)"


def test_summary_shows_imputation_count_and_missing_information():
    frames = [frame.assign(secret="private") for frame in make_imputations()]
    results = SelectiveStepwise.from_imputations("y ~ a + b + c", frames, family="binomial").fit()
    effects = results.get_effects()
    text = " ".join(str(effects.summary(exponentiate=True)).split())
    for part in ("Imputations: 10", "fmi", "odds", "No. Observations: 200", "Rubin"):
        assert part in text
    fractions = effects.summary_frame()["fmi"]
    assert fractions["a"] > 3 * fractions["b"]
    assert b"private" not in pickle.dumps(results)


def test_unpickled_imputation_model_accepts_cluster_labels():
    frames = [frame.assign(secret="private") for frame in make_imputations()]
    model = SelectiveStepwise.from_imputations("y ~ a + b + c", frames, family="binomial")
    options = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(len(DATA)) // 4}}
    serialized = pickle.dumps(model)
    assert b"private" not in serialized
    assert_results_close(pickle.loads(serialized).fit(**options), model.fit(**options))


def test_too_few_imputations_warn_and_add_caution():
    model = SelectiveStepwise.from_imputations("count ~ a + b", make_imputations(3, missing_fraction=0.7))
    with pytest.warns(SigmaWarning, match="3 imputations are too few.*'a'"):
        results = model.fit()
    assert "too few" in str(results.get_effects().summary_table())


def test_separation_in_imputed_frame_warns():
    frames = [frame.assign(e=(frame.y == 1) & (frame.b > 2)) for frame in make_imputations()]
    model = SelectiveStepwise.from_imputations("y ~ a + b + e", frames, family="binomial")
    with pytest.warns(SeparationWarning, match="'e'"):
        assert model.fit().cautions


@pytest.mark.parametrize(
    ("transform", "formula", "message"),
    [
        (lambda frame: frame[1:], "count ~ a + b", "frame 2 and the first have 199 and 200 rows"),
        (lambda frame: frame.drop(columns="d"), "count ~ a + b", "Only one has 'd'"),
        (lambda frame: frame[::-1], "count ~ a + b", "different orders"),
        (lambda frame: frame.astype({"b": str}), "count ~ a + b", "types or categories in 'b'"),
        (lambda frame: frame.mask(frame == frame.b[0]), "count ~ a + b", "still have missing.*'b'"),
        (lambda frame: frame.replace("w", "v"), "count ~ a + g", "In frame 2.*'g"),
        (lambda frame: frame, "count ~ a + b + I(a + b) + c", "'a', 'b', 'I\\(a \\+ b\\)' cannot"),
        (lambda frame: frame, "count ~ a + b.rank()", "depends on other rows"),
    ],
)
def test_invalid_imputations_raise(transform, formula, message):
    first, second = make_imputations(2)
    with pytest.raises(ValueError, match=message):
        SelectiveStepwise.from_imputations(formula, [first, transform(second)])


@pytest.mark.parametrize(("frames", "message"), [(DATA, "list of completed"), ([DATA], "two")])
def test_single_imputation_raises(frames, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SelectiveStepwise.from_imputations("count ~ a + b", frames)


def test_dropped_rows_warning_suggests_from_imputations():
    with pytest.warns(DataWarning, match="from_imputations"):
        SelectiveFS.from_formula("count ~ a + b", DATA.assign(a=DATA.a.where(DATA.c > 1)))


# The formula of a selected model


def test_selected_formula_refits_in_statsmodels():
    data = load_birthwt().rename(columns={"lwt": "mother's weight"})
    results = SelectiveStepwise.from_formula("bwt ~ . - low + smoke:ht", data).fit()
    refit = smf.ols(results.formula, data).fit()
    assert_allclose(sorted(refit.params.drop("Intercept")), sorted(results.params))


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("count ~ a + poly(b, 2) + c + offset(log(exposure)) - 1", "poisson"),
        ("Surv(time, event) ~ a * b + c + strata(g)", "cox"),
        ("exposure ~ c + d", "gaussian"),
    ],
)
def test_selected_formula_omits_only_dropped_terms(formula, family):
    results = SelectiveStepwise.from_formula(formula, DATA, family=family).fit(criterion="bic")
    if not results.terms:
        assert results.formula == "exposure ~ 1"
        return
    refit = SelectiveStepwise.from_formula(results.formula, DATA, family=family).fit(steps=0)
    assert refit.terms == results.terms
    assert refit.llf == pytest.approx(results.llf)


def test_pooled_fits_require_identical_term_coding():
    frames = make_imputations(3, missing_fraction=0.02)
    same_coding_fits = [smf.ols("count ~ cr(b, df=3, constraints='center') + a", frame).fit() for frame in frames]
    assert SelectiveStepwise.from_results(same_coding_fits).fit().terms
    different_coding_fits = [smf.ols("count ~ center(a) * b", frame).fit() for frame in frames]
    with pytest.raises(ValueError, match=r"code 'center\(a\)' differently"):
        SelectiveStepwise.from_results(different_coding_fits)


def test_keep_applies_to_all_multinomial_equations():
    fit = smf.mnlogit("level ~ a + b + c", DATA.assign(level=DATA.g.factorize()[0])).fit(disp=0)
    assert len(SelectiveStepwise.from_results(fit, keep="c").fit().get_effects("c").params) == 2
    with pytest.raises(ValueError, match="No column is left"):
        SelectiveStepwise.from_results(fit, keep=["a", "b", "c"])


@pytest.mark.parametrize("is_grouped", [False, True])
def test_interaction_margins_are_inferred_from_estimate_names(is_grouped):
    params = {"g2": 0.1, "g3": 0.1, "x": 0.1, "z": 0.1, "g2:x": 9.0, "g3:x": 9.0}
    terms = {"g": ["g2", "g3"], "g:x": ["g2:x", "g3:x"]} if is_grouped else None
    results = SelectiveStepwise.from_estimates(params, np.eye(6), terms=terms).fit()
    assert results.variables == ["g2", "g3", "x", "g2:x", "g3:x"]


def test_report_of_cluster_robust_fit_describes_covariance():
    data = DATA.assign(rare=1 * (DATA.index < 2))
    cov_options = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.index % 12}}
    fit = smf.poisson("count ~ a + rare + g", data, exposure=data.exposure).fit(disp=0, **cov_options)
    report = SelectiveStepwise.from_results(fit, nuisance="g").fit().report()
    assert "Fewer than 3 rows have rare" in report.cautions[0]
    assert "cluster jackknife, 12 groups" in " ".join(str(report).split())
    assert "also adjusted for 'g'" in " ".join(str(report).split())
    assert "Poisson regression (Poisson, with an exposure)" in report.methods()
