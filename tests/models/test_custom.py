"""SelectiveCustom: effects after a user-defined selector."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import (
    load_documented_selectors,
    make_correlated_problem,
    make_likelihood_data,
    suppress_selective_warnings,
)
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestRegressor
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import Lasso
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from selective import DataWarning, SelectiveCustom, SelectiveLasso, SelectiveStepwise
from selective._estimation.methods.custom import make_response_generator
from selective._parametric.grid_search import GridPoint, GridSearchEvent
from selective.datasets import load_birthwt, load_prostate

PROSTATE = load_prostate()
DATA = make_likelihood_data(n=300)


def select_top_two(X, y):
    return X.corrwith(y).abs().nlargest(2).index


def make_prostate_model(selector, **options):
    return SelectiveCustom.from_formula("lpsa ~ .", PROSTATE, selector=selector, **options)


@pytest.mark.long
@pytest.mark.parametrize("cov_options", [{"sigma": 1}, {"cov_type": "HC3"}])
@pytest.mark.parametrize("procedure", ["lasso", "stepwise"])
def test_wrapped_builtin_procedure_matches_exact_inference(procedure, cov_options):
    y, X = make_correlated_problem(3, 60, 6, signal=0.4)
    selector_calls = []

    def fit_procedure(X, y, **cov_options):
        if procedure == "lasso":
            return SelectiveLasso(y, X, keep="x6").fit_regularized(0.08, **cov_options)
        return SelectiveStepwise(y, X, keep="x6").fit(**{"use_t": False, **cov_options})

    def select_and_count(X, y):
        selector_calls.append(1)
        return fit_procedure(X, y, **{key: cov_options[key] for key in cov_options if key == "sigma"}).variables

    expected = fit_procedure(X, y, **cov_options).get_effects()
    actual = SelectiveCustom(y, X, select_and_count, keep="x6").fit(**cov_options)
    assert actual.variables == expected.variables
    assert_allclose(actual.pvalues, expected.pvalues, rtol=0.05, atol=0.005)
    assert_allclose(actual.conf_int(), expected.conf_int(), atol=0.1 * expected.bse.max())
    assert len(selector_calls) <= 60 * (len(expected.variables) - 1)
    assert "grid search" in str(actual.summary())


@pytest.mark.parametrize(
    "selector",
    [
        lambda X, y: ["lcavol", "svi"],
        lambda X, y: np.array([4, 0]),
        lambda X, y: X.columns.isin(["lcavol", "svi"]),
        lambda X, y: pd.Series({"svi": True, "age": False, "lcavol": True}),
        lambda X, y: X[["svi", "lcavol"]],
        SelectKBest(f_regression, k=2),
        make_pipeline(StandardScaler(), SelectKBest(f_regression, k=2), RandomForestRegressor(1)),
        make_pipeline(SelectKBest(f_regression, k=2), StandardScaler(), Lasso(0.01)),
        GridSearchCV(make_pipeline(SelectKBest(f_regression), Lasso(0.01)), {"selectkbest__k": [2]}),
    ],
)
@pytest.mark.filterwarnings("ignore:The selector chooses the same columns")
def test_selector_output_types_map_to_variables(selector):
    assert make_prostate_model(selector).fit().variables == ["lcavol", "svi"]


@pytest.mark.filterwarnings("ignore:The selector chooses the same columns")
def test_constant_selector_gives_naive_pvalues():
    model = SelectiveCustom.from_formula("exposure ~ a + g", DATA, selector=lambda X, y: "g")
    results = model.fit()
    assert results.variables == ["g[T.v]", "g[T.w]"]
    assert_allclose(results.pvalues, results.pvalues_naive)


@pytest.mark.parametrize("name", ["elastic_net", "adaptive_lasso", "elimination", "four_most_important"])
def test_documented_recipes_select_strong_predictor(name):
    results = make_prostate_model(load_documented_selectors()[name], keep="age").fit()
    assert "lcavol" in results.variables
    assert results.get_effects("age").pvalues["age"] == pytest.approx(results.pvalues_naive["age"])


@pytest.mark.parametrize("alpha", [0.01, 0.08, 1.0])
def test_group_lasso_recipe_satisfies_kkt_conditions(alpha):
    birthwt = load_birthwt()
    y = birthwt.bwt / 1000
    X = pd.get_dummies(birthwt[["age", "lwt", "race", "smoke", "ftv"]], drop_first=True, dtype=float)
    terms = {term: list(X.filter(like=term)) for term in ("age", "lwt", "race", "smoke", "ftv")}
    X.attrs["terms"] = terms
    fitted = load_documented_selectors()["fit_group_lasso"](X, y, alpha)
    residual = y - y.mean() - sum(fitted.values())
    for term, names in terms.items():
        columns = (X[names] - X[names].mean()).to_numpy()
        projector = columns @ np.linalg.pinv(columns)
        assert_allclose(projector @ fitted[term], fitted[term], atol=1e-12)
        subgradient = projector @ residual / (alpha * np.sqrt(len(y) * len(names)))
        if fitted[term].any():
            assert_allclose(subgradient, fitted[term] / np.linalg.norm(fitted[term]), atol=1e-6)
        else:
            assert np.linalg.norm(subgradient) <= 1


def test_group_lasso_recipe_selects_whole_terms():
    birthwt = load_birthwt().assign(kilograms=lambda frame: frame.bwt / 1000)
    selector = load_documented_selectors()["select_by_group_lasso"]
    formula = "kilograms ~ age + race + smoke + ui + ftv"
    results = SelectiveCustom.from_formula(formula, birthwt, selector=selector).fit()
    assert results.variables == ["race[T.black]", "race[T.other]", "smoke", "ui"]
    assert results.pvalues["ui"] < 0.01
    assert results.pvalues["smoke"] > results.pvalues_naive["smoke"]


@pytest.mark.parametrize("t", [-2.5, 2.5])
@pytest.mark.parametrize("response_type", ["binary", "counts", "overdispersed"])
def test_discrete_responses_shift_estimate_by_t_and_preserve_dispersion(response_type, t):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1000, 3))
    means = np.exp(1 + 0.1 * X[:, 0])
    y, family, glm_family, cov_type = {
        "binary": (1 * (rng.random(1000) < means / 8), "binomial", sm.families.Binomial(), None),
        "counts": (rng.poisson(means), "poisson", sm.families.Poisson(), None),
        "overdispersed": (rng.poisson(rng.gamma(means / 6, 6)), "poisson", sm.families.Poisson(), "HC3"),
    }[response_type]
    model = SelectiveCustom(y, X, select_top_two, family=family, keep="x1")
    results = model.fit(cov_type=cov_type or "nonrobust")
    target = results._targets.by_row[results.variables.index("x1")]
    (direction,), (unit,) = target.noise.compute_directions(target.estimate)
    generator = make_response_generator(results._context)
    assert_allclose(generator.compute_response(GridPoint(direction, 0.0)), y, rtol=0)

    observed = sm.GLM(y, sm.add_constant(X), glm_family).fit()
    for draw_index in range(3):
        response = generator.compute_response(GridPoint(direction, t * unit, draw_index))
        assert_allclose(response, response.round().clip(0, 1 if response_type == "binary" else None))
        shifted = sm.GLM(response, observed.model.exog, glm_family).fit()
        shift = (shifted.params[1] - observed.params[1]) / results.bse["x1"]
        assert shift == pytest.approx(t, rel=0.1)
        assert shifted.pearson_chi2 == pytest.approx(observed.pearson_chi2, rel=0.1)


def test_random_grid_search_weights_density_by_selection_probability():
    null_value = -2.5
    rng = np.random.default_rng(0)

    def get_probability(t):
        return stats.norm.cdf(abs(t - null_value), loc=1.6, scale=0.3)

    def run_selector(grid_points, bypass_cache):
        positions = np.array([point.t for point in grid_points])
        return list((rng.random(len(grid_points)) < get_probability(positions))[:, None])

    line_count = 60
    event = GridSearchEvent(None, run_selector, [[[0]]] * line_count, is_random=True)
    lazy_set = event.make_lazy_set_along(np.ones((line_count, 1)), np.ones(line_count))
    lazy_set.start_search(np.full(line_count, null_value))
    probabilities = [
        np.diff(stats.norm.cdf(truncation_set, loc=null_value)).sum() for truncation_set in lazy_set.confirmed_intervals
    ]
    expected, _ = integrate.quad(lambda t: get_probability(t) * stats.norm.pdf(t, null_value), -10, 5)
    assert np.mean(probabilities) == pytest.approx(expected, rel=0.05)
    assert np.std(probabilities) < 0.15 * expected


def fit_low_birth_weight(birthwt, seed, selector_calls):
    def select_lwt_if_correlated(X, y):
        selector_calls.append(1)
        return ["lwt"] * int(abs(np.corrcoef(X["lwt"], y)[0, 1]) > 0.15)

    model = SelectiveCustom.from_formula("low ~ . - bwt", birthwt, selector=select_lwt_if_correlated, family="binomial")
    return model.fit(rng=seed).get_effects(tails="equal")


def test_binary_pvalue_is_stable_across_seeds_and_row_orders():
    birthwt, selector_calls = load_birthwt(), []
    pvalues = [fit_low_birth_weight(birthwt, seed, selector_calls).pvalues["lwt"] for seed in range(6)]
    # Baseline with one random draw per line: standard deviation 0.27 over seeds, 38 selector calls.
    assert np.std(pvalues, ddof=1) < 0.27 / 3
    assert len(selector_calls) <= 6 * 4 * 38
    transformed = fit_low_birth_weight(birthwt[::-1].assign(lwt=birthwt.lwt * 0.45), 0, selector_calls)
    assert transformed.pvalues["lwt"] == pytest.approx(pvalues[0], rel=1e-6)


def test_binary_contrasts_and_joint_tests_use_the_same_weights():
    effects = fit_low_birth_weight(load_birthwt(), 0, [])
    assert effects.t_test("lwt = 0").pvalues.iloc[0] == pytest.approx(effects.pvalues["lwt"])
    # A joint test also conditions on the sign of the estimate, which is negative.
    z = effects.tvalues["lwt"]
    truncation_set = z + effects._targets.lazy_set.confirmed_intervals[0]
    tail, total = (np.diff(stats.norm.cdf(np.minimum(truncation_set, limit))).sum() for limit in (z, 0))
    assert effects.wald_test("lwt = 0").pvalue == pytest.approx(tail / total, abs=0.1)


def test_wide_data_supports_report_bootstrap_and_pickle():
    y, X = make_correlated_problem(0, 50, 120, correlation=0.1, signal=4)
    with suppress_selective_warnings():
        results = SelectiveCustom(y, X, SelectKBest(f_regression, k=2)).fit()
    assert results.method == "extended_selection"
    report = results.report()
    assert (report.frame["pvalue"] < 0.01).all()
    assert "SelectKBest" in report.methods()
    assert "grid search" in " ".join(report.cautions)
    assert results.bootstrap(10).inclusion["x1"] > 0.8
    assert_allclose(pickle.loads(pickle.dumps(results)).pvalues, results.pvalues)


def test_mutating_selector_leaves_data_and_results_unchanged():
    def select_and_mutate_inputs(X, y):
        selected = select_top_two(X, y)
        X.iloc[:] = 0.0
        X.attrs["terms"].clear()
        y.iloc[:] = 0.0
        return selected

    original = PROSTATE.copy()
    assert_allclose(
        make_prostate_model(select_and_mutate_inputs).fit().pvalues, make_prostate_model(select_top_two).fit().pvalues
    )
    pd.testing.assert_frame_equal(PROSTATE, original)


def test_keyboard_interrupt_propagates_from_selector():
    interrupt_requests = []

    def select_or_interrupt(X, y):
        if interrupt_requests:
            raise KeyboardInterrupt
        return select_top_two(X, y)

    results = make_prostate_model(select_or_interrupt).fit()
    interrupt_requests.append(True)
    for call in (results.summary, results.bootstrap):
        with pytest.raises(KeyboardInterrupt):
            call()


@pytest.mark.parametrize(
    ("selector", "message"),
    [
        (lambda X, y: np.random.default_rng().random(8) < 0.5, "random state"),
        (lambda X, y: 1 / 0, "raised ZeroDivisionError"),
        (lambda X, y: ["lcavl"], "unknown name 'lcavl'. Did you mean 'lcavol'"),
        (lambda X, y: [8], "from 0 to 7"),
        (lambda X, y: np.arange(8) % 2, "mask must hold bools"),
        (lambda X, y: [True, False], "2 entries for 8"),
        (lambda X, y: np.ones(8), "coef != 0"),
        (lambda X, y: None, "names, positions or a mask"),
        (RandomForestRegressor(1), "SelectFromModel"),
        (make_pipeline(PCA(), Lasso()), "PCA makes new columns"),
        (Lasso, "the class Lasso"),
        ("lasso", "selector must be"),
    ],
)
def test_invalid_selector_raises(selector, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make_prostate_model(selector).fit()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(time, event) ~ a + b", {}, "no Cox model.*censoring"),
        ("y ~ a + b", {"family": "binomial", "weights": np.full(300, 2)}, "one observation"),
        ("y ~ a + b", {"standardize": False}, "StandardScaler"),
        ("y ~ (a + b + c + d + g) ** 5", {"family": "binomial", "subset": DATA.index < 80}, "few events"),
    ],
)
def test_unsupported_model_raises(formula, options, message):
    with pytest.raises((TypeError, ValueError), match=message), suppress_selective_warnings():
        SelectiveCustom.from_formula(formula, DATA, selector=select_top_two, **options).fit()


@pytest.mark.long
@pytest.mark.parametrize("backend", ["loky", "dask"])
def test_parallel_results_match_serial(backend):
    def compute_statistics(n_jobs):
        results = make_prostate_model(SelectKBest(f_regression, k=3)).fit(n_jobs=n_jobs)
        return [*results.pvalues, *results.bootstrap(6, n_jobs=n_jobs).performance["optimism"]]

    if backend == "loky":
        actual = compute_statistics(2)
    else:
        from distributed import Client, LocalCluster

        options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
            with joblib.parallel_config(backend="dask"):
                actual = compute_statistics(-1)
            assert cluster.scheduler.n_tasks > 0
    assert_allclose(actual, compute_statistics(1), rtol=1e-12)


def test_classification_selector_on_numeric_response_raises():
    rounded = PROSTATE.assign(lpsa=PROSTATE.lpsa.round(0))
    model = SelectiveCustom.from_formula("lpsa ~ .", rounded, selector=SelectKBest(k=3))
    with pytest.raises(ValueError, match=r"slightest change.*f_regression"):
        model.fit().summary()


def test_selector_that_ignores_response_warns():
    model = SelectiveCustom.from_formula("lpsa ~ .", PROSTATE, selector=lambda X, y: select_top_two(X, PROSTATE.lpsa))
    with pytest.warns(DataWarning, match="when the response is shuffled"):
        results = model.fit()
    assert "shuffled" in str(results.report())


def test_use_t_matches_ols_and_near_tie_caution_omits_randomize():
    model = SelectiveCustom.from_formula("lpsa ~ .", PROSTATE, selector=select_top_two)
    results = model.fit(cov_type="nonrobust", use_t=True)
    ols_results = smf.ols("lpsa ~ " + " + ".join(PROSTATE.columns.drop("lpsa")), PROSTATE).fit()
    naive_pvalues = results.summary_frame()["pvalue_naive"]
    assert_allclose(naive_pvalues, ols_results.pvalues[naive_pvalues.index])

    X = np.linalg.qr(np.c_[np.ones(40), np.random.default_rng(0).standard_normal((40, 3))])[0][:, 1:]
    y = X @ [3.001, 3.0, 0.0]
    results = SelectiveCustom(y, X, lambda X, y: [np.argmax(y @ X)]).fit(sigma=1)
    near_tie = results.get_effects(tails="equal")
    assert "near tie" in " ".join(near_tie.cautions)
    assert "randomize" not in str(near_tie.summary())
