"""Null p-values are uniform. Larger simulations are in docs/studies/calibration.py.

Each simulation takes one p-value per draw, so that the p-values are independent. The uniformity
tests use significance level 0.001, because there are about thirty of them.
"""

import numpy as np
import pytest
from grids import make_pairwise_cases
from helpers import (
    MODEL_CLASSES,
    compute_contrasts,
    compute_uniformity_pvalue,
    make_correlated_problem,
    parse_column_indices,
    suppress_selective_warnings,
)
from scipy.linalg import toeplitz

parametrize_procedure = pytest.mark.parametrize("procedure", MODEL_CLASSES)
N, P = 24, 8
X = make_correlated_problem(0, N, P)[1]
SIGNIFICANCE_LEVEL = 0.001


def simulate_null_pvalues(run_selection, draw_count, cov_root=None):
    """Return the selective and naive p-values of one random variable from each of `draw_count` nonempty selections."""
    rng, pvalues = np.random.default_rng(1), []
    while len(pvalues) < draw_count:
        noise = rng.standard_normal(N)
        with suppress_selective_warnings():
            results = run_selection(noise if cov_root is None else cov_root @ noise)
        if results.variables:
            name = rng.choice(sorted(results.variables))
            pvalues.append((results.pvalues[name], results.pvalues_naive[name]))
    return np.array(pvalues).T


@parametrize_procedure
@pytest.mark.parametrize("alternative", ["one-sided", "two-sided"])
@pytest.mark.long
def test_null_pvalues_are_uniform_at_first_four_steps(procedure, alternative):
    rng = np.random.default_rng(0)
    fits = [
        MODEL_CLASSES[procedure](*make_correlated_problem(rng, N, 30, signal=0)).fit(
            8, sigma=1, alternative=alternative
        )
        for _ in range(600)
    ]
    pvalues = np.array([[fit.pvalues.array[:4], fit.pvalues_naive.array[:4]] for fit in fits])
    for selective, naive in pvalues.T:
        assert compute_uniformity_pvalue(selective) > SIGNIFICANCE_LEVEL
        assert compute_uniformity_pvalue(naive) < 1e-6


@pytest.mark.parametrize(
    ("procedure", "event", "rule"),
    make_pairwise_cases(MODEL_CLASSES, ["path", "active_set", "active_set+signs"], ["step", "aic"]),
)
@pytest.mark.long
def test_null_pvalues_are_uniform_in_selected_model(procedure, event, rule):
    def run_selection(y):
        path = MODEL_CLASSES[procedure](y, X).fit(5, sigma=1)
        return path.aic_stop(condition_on=event) if rule == "aic" else path.at_step(2, condition_on=event)

    selective, naive = simulate_null_pvalues(run_selection, 300)
    assert compute_uniformity_pvalue(selective) > SIGNIFICANCE_LEVEL > compute_uniformity_pvalue(naive)


@pytest.mark.parametrize("event", ["active_set", "active_set+signs"])
@pytest.mark.parametrize("l1_ratio", [1.0, 0.5])
@pytest.mark.long
def test_null_pvalues_are_uniform_at_fixed_penalty(event, l1_ratio):
    def run_selection(y):
        model = MODEL_CLASSES["lasso"](y, X)
        return model.fit_regularized(0.25 / l1_ratio, L1_wt=l1_ratio, sigma=1, condition_on=event)

    selective, naive = simulate_null_pvalues(run_selection, 300)
    assert compute_uniformity_pvalue(selective) > SIGNIFICANCE_LEVEL > compute_uniformity_pvalue(naive)


@parametrize_procedure
@pytest.mark.long
def test_null_pvalues_are_uniform_after_cross_validation(procedure):
    tuning = {"alphas": [np.inf, 0.3, 0.15]} if procedure == "lasso" else {"steps": 2}
    selective, naive = simulate_null_pvalues(lambda y: MODEL_CLASSES[procedure](y, X).fit_cv(3, sigma=1, **tuning), 100)
    assert compute_uniformity_pvalue(selective) > SIGNIFICANCE_LEVEL > compute_uniformity_pvalue(naive)


@pytest.mark.parametrize("option", ["weights", "cov", "keep"])
@pytest.mark.long
def test_null_pvalues_are_uniform_with_weights_cov_and_keep(option):
    weights, cov = np.geomspace(0.05, 20, N), toeplitz(0.8 ** np.arange(N))
    value = {"weights": weights, "cov": cov, "keep": ["x1", "x2"]}[option]
    cov_root = {"weights": np.diag(weights**-0.5), "cov": np.linalg.cholesky(cov)}.get(option)

    def run_selection(noise):
        return MODEL_CLASSES["lar"](noise + 7, X, **{option: value}).fit(2, sigma=1).at_step(2)

    selective, naive = simulate_null_pvalues(run_selection, 1000, cov_root)
    assert compute_uniformity_pvalue(selective) > SIGNIFICANCE_LEVEL > compute_uniformity_pvalue(naive)


@pytest.mark.parametrize("event", ["path", "active_set"])
@pytest.mark.long
def test_intervals_cover_and_estimates_are_median_unbiased_with_signal(event):
    draw_count = 400
    rng, mean, is_covered, is_above_target = np.random.default_rng(2), 0.25 * (X[:, 0] - X[:, 1]), [], []
    for _ in range(draw_count):
        path = MODEL_CLASSES["lar"](mean + rng.standard_normal(N), X).fit(3, sigma=1)
        results = path.at_step(3, condition_on=event)
        target = compute_contrasts(X, parse_column_indices(results.variables))[0] @ mean
        lower, upper = results.conf_int(0.1).iloc[0]
        is_covered.append(lower < target < upper)
        is_above_target.append(results.params_unbiased.iloc[0] > target)
    assert np.mean(is_covered) == pytest.approx(0.9, abs=3.3 * 0.3 / draw_count**0.5)
    assert np.mean(is_above_target) == pytest.approx(0.5, abs=3.3 * 0.5 / draw_count**0.5)


@parametrize_procedure
@pytest.mark.parametrize("stopping_rule", ["step", "aic", "cv"])
@pytest.mark.long
def test_randomized_pvalues_are_uniform_when_noise_shares_seed(procedure, stopping_rule):
    mean, pvalues = 0.2 * (X[:, 0] - X[:, 1]), []
    for seed in range(150):
        model = MODEL_CLASSES[procedure](mean + np.random.default_rng(seed).standard_normal(N), X)
        options = {"sigma": 1, "randomize": True, "rng": seed}
        if stopping_rule == "cv":
            tuning = {"alphas": [np.inf, 0.3, 0.15]} if procedure == "lasso" else {"steps": 2}
            with suppress_selective_warnings():
                results = model.fit_cv(2, **tuning, **options)
        elif stopping_rule == "aic":
            results = model.fit(4, **options).aic_stop(condition_on="active_set+signs")
        elif procedure == "lasso":
            results = model.fit_regularized(0.25, **options)
        else:
            results = model.fit(2, **options).at_step(2)
        if results.variables:
            row = np.argmax(parse_column_indices(results.variables))
            target = compute_contrasts(X, parse_column_indices(results.variables))[row] @ mean
            pvalues.append(results.t_test((np.eye(len(results.variables))[row], target)).pvalue)
    assert compute_uniformity_pvalue(pvalues) > SIGNIFICANCE_LEVEL
