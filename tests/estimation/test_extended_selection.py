"""Effects of variables with many weak confounders, where the full model cannot be fitted."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import lars_path

from selective import SelectiveFS, SelectiveLasso

pytestmark = pytest.mark.filterwarnings("ignore::selective.SigmaWarning")

FAMILIES = ["gaussian", "binomial", "poisson", "cox"]


def draw_confounded(family="gaussian", seed=0, shape=(100, 201)):
    """Return y, X and the model's options. The first column has 10 confounders and no effect."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=shape)
    confounder = X[:, 1:11].sum(axis=1) / np.sqrt(10)
    X[:, 0] += confounder
    responses = {
        "gaussian": confounder + rng.normal(size=len(X)),
        "binomial": confounder + rng.logistic(size=len(X)) > 0,
        "poisson": rng.poisson(np.exp((1 + confounder) / 2)),
        "cox": rng.exponential(np.exp(-confounder)),
    }
    status = {"status": rng.random(len(X)) < 0.8} if family == "cox" else {}
    return responses[family], X, {"family": family, **status}


def get_kept_effect(y, X, options, name="x1", **fit_options):
    model = SelectiveLasso(y, X, keep=name, **options)
    return model.fit_regularized(100.0, **fit_options).get_effects(name)


def trace_lasso(X, response, max_count):
    """Return the active set and the GCV error of each segment of scikit-learn's lasso path."""
    X = stats.zscore(X)
    response = response - response.mean()
    coefficients = lars_path(X, response, method="lasso", max_iter=90)[2].T
    dimension = len(X) - 1
    fits = [([], response @ response / dimension)]
    for start, end in pairwise(coefficients):
        active = np.flatnonzero(np.abs(start + end) > 1e-12).tolist()
        if len(active) > max_count:
            return fits
        rss = np.sum((response - X @ end) ** 2)
        fits.append((active, rss * dimension / (dimension - len(active)) ** 2))
    raise AssertionError("max_iter is too small")


def test_kept_effect_matches_scikit_learn_and_statsmodels():
    y, X, options = draw_confounded()
    treatment, candidates = X[:, 0], X[:, 1:]
    entry_order = dict.fromkeys(j for fit in trace_lasso(candidates, treatment, 32) for j in fit[0])

    def fit_ols(controls):
        return sm.OLS(y, sm.add_constant(np.column_stack([treatment, candidates[:, controls]]))).fit()

    treatment_controls = list(entry_order)[:32]
    adjusted_response = y - fit_ols(treatment_controls).params[1] * treatment
    response_controls, variance = min(trace_lasso(candidates, adjusted_response, 34), key=lambda fit: fit[1])
    controls = sorted({*treatment_controls, *response_controls})
    expected = fit_ols(controls)
    estimate = expected.params[1]
    standard_error = expected.bse[1] * np.sqrt(variance / expected.scale)

    effect = get_kept_effect(y, X, options, cov_type="nonrobust")
    assert variance > expected.scale
    assert effect.method == "extended_selection"
    assert effect.controls["x1"] == [f"x{j + 2}" for j in controls]
    assert_allclose([effect.params.item(), effect.bse.item()], [estimate, standard_error])
    assert_allclose(effect.conf_int().loc["x1"], stats.t.interval(0.95, 49, estimate, standard_error))
    assert_allclose(get_kept_effect(y, X, options, sigma=0.5).bse, standard_error)


@pytest.mark.parametrize("family", FAMILIES)
def test_kept_null_treatment_has_controlled_rejection_rate(family):
    """At level 0.10, four or more of 10 rejections have probability 0.013."""
    effects = [get_kept_effect(*draw_confounded(family, seed)) for seed in range(10)]
    assert sum(effect.pvalues.item() < 0.05 for effect in effects) <= 3


def test_only_predictable_selected_column_gets_extended_controls():
    y, X, _ = draw_confounded()
    results = SelectiveFS(y + X[:, 50], X).fit(2, cov_type="nonrobust").at_step(2)
    actual = results.get_effects(["x1", "x51"])
    double_selection = results.get_effects(["x1", "x51"], method="double_selection")
    assert double_selection.pvalues["x1"] < 0.05 < actual.pvalues["x1"]
    assert actual.params["x51"] == double_selection.params["x51"]
    assert actual.bse["x51"] == double_selection.bse["x51"]


@pytest.mark.parametrize("family", FAMILIES)
def test_effect_is_invariant_to_scaling_and_permutation(family):
    y, X, options = draw_confounded(family, shape=(60, 90))
    rng = np.random.default_rng(1)
    row_arguments = {"weights": rng.integers(1, 3, 60)}
    if family == "cox":
        row_arguments |= {"status": options.pop("status"), "strata": np.arange(60) % 2}
    frame = pd.DataFrame(X).add_prefix("x")

    def get_table(frame, rows):
        arguments = options | {name: values[rows] for name, values in row_arguments.items()}
        clusters = {"cov_type": "cluster", "cov_kwds": {"groups": rows // 2}}
        effect = get_kept_effect(y[rows], frame.to_numpy()[rows], arguments, **clusters)
        return effect.summary_frame().to_numpy(float)

    rescaled = frame * np.r_[1, 10 ** rng.uniform(-3, 3, 89)] + 5
    shuffled = rescaled.iloc[:, np.r_[0, 1 + rng.permutation(89)]]
    assert_allclose(get_table(shuffled, rng.permutation(60)), get_table(frame, np.arange(60)), 1e-5)


@pytest.mark.parametrize("family", ["poisson", "cox"])
def test_frequency_weights_equal_repeated_rows(family):
    y, X, options = draw_confounded(family, shape=(50, 80))
    counts = 1 + np.arange(50) % 3
    rows = np.repeat(np.arange(50), counts)
    status = {"status": options["status"][rows]} if family == "cox" else {}
    ties = {"ties": "breslow"} if family == "cox" else {}
    actual = get_kept_effect(y, X, options | ties | {"weights": counts})
    expected = get_kept_effect(y[rows], X[rows], options | ties | status)
    assert_allclose([actual.params, actual.bse], [expected.params, expected.bse], 1e-5)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_kept_factor_has_contrasts_and_a_joint_test(family):
    y, X, _ = draw_confounded(family)
    frame = pd.DataFrame(X[:, 1:]).add_prefix("x")
    frame = frame.assign(y=y, arm=pd.qcut(X[:, 0], 3, labels=list("abc")).astype(str))
    model = SelectiveLasso.from_formula("y ~ .", frame, keep="arm", family=family)
    effects = model.fit_regularized(100.0).get_effects("arm")
    contrast = effects.t_test("arm[T.c] - arm[T.b] = 0")
    assert_allclose(contrast.summary_frame()["coef"], np.diff(effects.params))
    tests = effects.wald_test_terms()
    assert tests.df["arm"] == 2
    assert tests.pvalue["arm"] > 0.05
