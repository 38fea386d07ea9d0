"""The default covariance and t tests, against statsmodels, R and simulation."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import make_likelihood_data, suppress_selective_warnings
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import linalg, stats

from selective import SelectiveFS, SelectiveLAR, SelectiveLasso, SelectiveStepwise
from selective.datasets import load_prostate

FORMULA = "y ~ noisy + rare + a + b"
TERMS = ["noisy", "rare", "a", "b"]


def make_frame(seed=0, row_count=200, noise_ratio=3):
    """Return data with noise SD `noise_ratio` where `noisy` is 1, 0.1 where `rare` is 1, else 1."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((row_count, 3)), columns=["a", "b", "unused"])
    frame["noisy"] = 1.0 * (frame.index < row_count // 5)
    frame["rare"] = 1.0 * (frame.index >= row_count - 3)
    deviations = np.select([frame.noisy == 1, frame.rare == 1], [noise_ratio, 0.1], 1.0)
    frame["y"] = frame.a + deviations * rng.standard_normal(row_count)
    frame["visits"] = rng.poisson(rng.gamma(1, np.exp(1 + frame.a / 3)))
    return frame


def get_full_effects(model, **options):
    return model.fit("backward", steps=0, **options).get_effects()


def compute_larger_errors(frame):
    full = smf.ols(FORMULA, frame).fit()
    return np.maximum(full.bse, full.HC3_se)[TERMS], full


@pytest.mark.parametrize("source", ["pandas", "dask", "results", "imputations"])
def test_standard_error_is_maximum_of_model_based_and_hc3(source):
    frame = make_frame()
    expected, full = compute_larger_errors(frame)
    assert full.HC3_se["noisy"] > full.bse["noisy"] and full.HC3_se["rare"] < full.bse["rare"]
    with suppress_selective_warnings():
        model = {
            "pandas": lambda: SelectiveStepwise.from_formula(FORMULA, frame),
            "dask": lambda: SelectiveStepwise.from_formula(FORMULA, dd.from_pandas(frame, 3)),
            "results": lambda: SelectiveStepwise.from_results(full),
            "imputations": lambda: SelectiveStepwise.from_imputations(FORMULA, [frame, frame]),
        }[source]()
        effects = get_full_effects(model)
        model_based = get_full_effects(model, cov_type="nonrobust")
    assert effects.cov_type == "auto" and effects.use_t
    assert_allclose(effects.bse[TERMS], expected, rtol=1e-8)
    assert_allclose(np.diag(effects.cov_params()), effects.bse**2, rtol=1e-10)
    assert_allclose(model_based.bse[TERMS], full.bse[TERMS], rtol=1e-8)


def test_kept_column_has_t_interval_with_the_larger_error():
    frame = make_frame()
    errors, full = compute_larger_errors(frame)
    effects = SelectiveStepwise.from_formula(FORMULA, frame, keep="noisy").fit().get_effects()
    margin = stats.t.isf(0.025, full.df_resid) * errors["noisy"]
    assert_allclose(effects.conf_int().loc["noisy"], full.params["noisy"] + [-margin, margin])


def test_row_of_leverage_one_has_the_model_variance():
    frame = make_frame().assign(rare=lambda rows: 1.0 * (rows.index == 199))
    effects = get_full_effects(SelectiveStepwise.from_formula(FORMULA, frame))
    assert effects.bse["rare"] >= smf.ols(FORMULA, frame).fit().bse["rare"]
    assert effects.summary_frame()[["pvalue", "ci_lower", "ci_upper"]].notna().all(axis=None)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_joint_statistic_clips_generalized_eigenvalues_at_one(family):
    frame = make_frame()
    if family == "poisson":
        frame["rare"] = 1.0 * (frame.index >= 160)  # no row then has a high leverage
    formula = FORMULA if family == "gaussian" else FORMULA.replace("y ~", "visits ~")
    full = smf.glm(formula, frame, family=getattr(sm.families, family.title())()).fit(tol=1e-13)
    leverages = full.get_influence().hat_matrix_diag
    model_cov = full.cov_params()
    influences = (full.model.score_obs(full.params, full.scale) / (1 - leverages)[:, None]) @ model_cov
    tested = ["noisy", "rare"]
    hc3_cov = influences[tested].T @ influences[tested]
    ratios, vectors = linalg.eigh(hc3_cov, model_cov.loc[tested, tested])
    expected = ((full.params[tested] @ vectors) ** 2 / np.maximum(ratios, 1)).sum()

    effects = get_full_effects(SelectiveStepwise.from_formula(formula, frame, family=family))
    statistic = effects.wald_test("noisy = 0, rare = 0").statistic
    assert statistic * (2 if effects.use_t else 1) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "expected"),
    [
        ("y ~ a + b", {"family": "binomial"}, "nonrobust"),
        ("cbind(count, 30 - count) ~ a + b", {"family": "binomial"}, "auto"),
        ("count ~ a + b", {"family": "poisson"}, "auto"),
        ("y ~ a + b", {"family": "poisson"}, "HC3"),
        ("count ~ a + b", {"family": "poisson", "weights": "exposure"}, "HC3"),
        ("count ~ a + b", {"weights": "exposure"}, "auto"),
        ("count ~ a + b", {"sampling_weights": "exposure"}, "HC3"),
        ("count ~ a + b", {"cov": np.eye(150)}, "nonrobust"),
        ("Surv(time, event) ~ a + b", {}, "auto"),
    ],
)
def test_default_cov_type_by_family(formula, options, expected):
    with suppress_selective_warnings():
        model = SelectiveStepwise.from_formula(formula, make_likelihood_data(), **options)
    effects = get_full_effects(model)
    assert effects.cov_type == expected
    if expected == "auto":
        candidates = [get_full_effects(model, cov_type=name).bse for name in ("nonrobust", "HC3")]
        assert_allclose(effects.bse, np.maximum(*candidates), rtol=1e-10)
    for table in (effects.summary(), effects.summary_table(), model.fit().report()):
        assert ("model-based." if expected == "nonrobust" else "HC3") in str(table)


def test_cox_defaults_to_efron_ties():
    frame = make_likelihood_data()
    expected = smf.phreg("time ~ a + b", frame, status=frame.event, ties="efron").fit().params
    effects = get_full_effects(SelectiveStepwise.from_formula("Surv(time, event) ~ a + b", frame))
    assert_allclose(effects.params, expected, rtol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_clusters_default_to_t_tests(family):
    model = SelectiveStepwise.from_formula("count ~ a + b", make_likelihood_data(), family=family)
    clusters = {"groups": np.arange(150) % 25}
    effects = get_full_effects(model, cov_type="cluster", cov_kwds=clusters)
    assert_allclose(effects.pvalues_naive, 2 * stats.t.sf(effects.tvalues.abs(), 24))


def test_path_defaults_to_nonrobust_z_tests_and_effects_to_robust_t_tests():
    model = SelectiveLAR.from_formula("lpsa ~ .", load_prostate())
    path = model.fit()
    assert (path.cov_type, path.use_t) == ("nonrobust", False)
    assert_frame_equal(path.summary_frame(), model.fit(sigma=path.sigma).summary_frame())
    full = sm.OLS(model.endog, sm.add_constant(model.exog)).fit()
    expected = pd.Series(np.maximum(full.bse, full.HC3_se)[1:], model.exog_names)
    effects = path.at_step(3).get_effects()
    assert effects.use_t
    assert_allclose(effects.bse, expected[effects.variables])


@pytest.mark.parametrize("frame", [make_frame(), make_frame(row_count=30, noise_ratio=1)])
def test_path_uses_robust_t_tests_for_heteroskedastic_or_small_data(frame):
    model = SelectiveLAR.from_formula(FORMULA, frame)
    path = model.fit()
    assert (path.cov_type, path.use_t) == ("auto", True)
    with pytest.raises(ValueError, match="cov_type='nonrobust' and use_t=False"):
        path.spacing_test()


def test_summaries_show_the_effect_of_a_kept_variable():
    frame = make_frame().assign(a=lambda rows: rows.a + rows.b)
    results = SelectiveFS.from_formula(FORMULA, frame, keep="b").fit(1).at_step(0)
    effect = smf.ols(FORMULA, frame).fit().params["b"]
    assert results.params["b"] == pytest.approx(smf.ols("y ~ b", frame).fit().params["b"])
    assert results.summary().tables[-1][2][1].data == f"{effect:.4f}"
    paper_table = str(results.summary_table())
    assert f"{effect:.2f}" in paper_table and f" {results.params['b']:.2f} " not in paper_table


@pytest.mark.parametrize("randomize", [False, True])
def test_results_are_invariant_to_scaling_and_column_order(randomize):
    frame = make_frame()
    pvalues = [
        SelectiveLasso.from_formula(formula, data)
        .fit_regularized(0.02, randomize=randomize)
        .get_effects()
        .pvalues.sort_index()
        for formula, data in [(FORMULA, frame), ("y ~ b + a + rare + noisy", frame.assign(a=1e6 * frame.a + 5))]
    ]
    assert_allclose(*pvalues, rtol=1e-6)


@pytest.mark.parametrize("randomize", [False, True])
@pytest.mark.slow
def test_type_one_error_is_controlled_under_heteroskedasticity(randomize):
    pvalues = {"auto": [], "nonrobust": []}
    for seed in range(100):
        frame = make_frame(seed)
        model = SelectiveLasso(frame.y, frame[TERMS].to_numpy())
        for cov_type, values in pvalues.items():
            options = {"cov_type": cov_type, "randomize": randomize, "rng": seed}
            results = model.fit_regularized(0.05, **options)
            if "x1" in results.variables:
                values.append(results.get_effects("x1").pvalues["x1"])
    tests = {
        cov_type: stats.binomtest(sum(p <= 0.05 for p in values), len(values), 0.05, "greater")
        for cov_type, values in pvalues.items()
    }
    assert tests["auto"].pvalue > 0.01 > tests["nonrobust"].pvalue


@pytest.mark.parametrize("row_count", [1, 3])
def test_rare_level_of_overdispersed_counts_has_at_least_the_quasi_poisson_error(row_count):
    frame = make_frame().assign(rare=lambda rows: 1.0 * (rows.index >= 200 - row_count))
    frame.loc[frame.rare == 1, ["visits", "a"]] = [9, 0.0]
    quasi = smf.glm("visits ~ rare + a", frame, family=sm.families.Poisson()).fit(scale="X2")
    model = SelectiveStepwise.from_formula("visits ~ rare + a", frame, family="poisson")
    assert get_full_effects(model).bse["rare"] == pytest.approx(quasi.bse["rare"], rel=0.05)
    fitted = SelectiveStepwise.from_results(quasi.model.fit())
    assert_allclose(get_full_effects(fitted).bse, get_full_effects(model).bse, rtol=1e-5)


def test_singleton_level_keeps_model_variance_when_another_level_is_separated():
    frame = make_likelihood_data()
    frame.loc[frame.index[frame.event & (frame.time == 3)][0], "g"] = "x"
    frame.loc[frame.index[~frame.event & (frame.time > 3)][:2], "g"] = "z"
    model = SelectiveStepwise.from_formula("Surv(time, event) ~ a + g", frame)
    with suppress_selective_warnings():
        errors = [get_full_effects(model, cov_type=name).bse for name in ("auto", "nonrobust")]
    assert errors[0]["g[T.x]"] == pytest.approx(errors[1]["g[T.x]"], rel=0.2)


def test_many_columns_use_model_based_direction_with_larger_standard_error():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 60))
    model = SelectiveLasso(0.5 * X[:, 0] + (1 + np.abs(X[:, 0])) * rng.standard_normal(300), X)
    effect = model.fit_regularized(0.2, use_t=False).get_effects("x1")
    full = sm.OLS(model.endog, sm.add_constant(X)).fit()
    assert effect.bse["x1"] == pytest.approx(full.HC3_se[1])
    sigma = full.scale**0.5 * full.HC3_se[1] / full.bse[1]
    expected = model.fit_regularized(0.2, sigma=sigma).get_effects("x1")
    assert_allclose(effect.conf_int(), expected.conf_int(), rtol=1e-7)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
@pytest.mark.parametrize("cov_type", ["auto", "HC3", "cluster"])
def test_robust_tests_do_not_depend_on_extreme_units(cov_type, scale):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 2))
    y = X[:, 0] + rng.normal(size=30)
    options = {"cov_type": cov_type, "cov_kwds": {"groups": np.arange(30) // 2} if cov_type == "cluster" else None}
    with suppress_selective_warnings():
        expected, actual = (SelectiveFS(y * each, X / each).fit(**options).at_step(2) for each in (1, scale))
        assert_allclose(actual.bse / scale / scale, expected.bse)
        assert_allclose(actual.pvalues, expected.pvalues)
