"""Selection on a randomized response, tested through the public API."""

import pickle
import subprocess
import sys
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import (
    MODEL_CLASSES,
    ROOT,
    compute_contrasts,
    make_correlated_problem,
    make_dataset_model,
    parse_column_indices,
    suppress_selective_warnings,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.linalg import toeplitz

from selective import SelectiveFS, SelectiveLAR, SelectiveLasso

parametrize_procedure = pytest.mark.parametrize("procedure", MODEL_CLASSES)
ROW_COUNT = 40
OPTIONS = {
    "plain": {},
    "keep": {"keep": ["x2"]},
    "weights": {"weights": np.geomspace(0.2, 5, ROW_COUNT)},
    "cov": {"cov": toeplitz(0.5 ** np.arange(ROW_COUNT))},
}


def iter_results(model, **options):
    path = model.fit(5, **options)
    yield path
    for event in ("path", "active_set", "active_set+signs"):
        yield path.at_step(3, condition_on=event)
        yield path.aic_stop(condition_on=event)
    if isinstance(model, SelectiveLasso):
        yield model.fit_regularized(0.1, **options)
        yield model.fit_regularized(0.2, L1_wt=0.5, condition_on="active_set", **options)
    if model._original_problem.error_structure != "correlated":
        yield model.fit_cv(3, **options)


@parametrize_procedure
@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.long
def test_selection_uses_randomized_response_and_estimation_uses_original(procedure, option):
    y, X = make_correlated_problem(1, ROW_COUNT, 6)
    original_y, model = y.copy(), MODEL_CLASSES[procedure](y, X, **OPTIONS[option])
    with suppress_selective_warnings():
        randomized_results = list(iter_results(model, sigma=1.2, randomize=0.36, rng=5))
        randomized_y = randomized_results[0].endog_randomized
        reference_model = MODEL_CLASSES[procedure](randomized_y, X, **OPTIONS[option])
        reference_results = list(iter_results(reference_model, sigma=1.5, rng=5))
    assert_array_equal(y, original_y)
    assert randomized_results[0].polyhedron.contains(randomized_y)
    pd.testing.assert_frame_equal(randomized_results[0].moves, reference_results[0].moves)
    pd.testing.assert_frame_equal(randomized_results[0].coef_path, reference_results[0].coef_path)
    cov = OPTIONS[option].get("cov", np.diag(1 / OPTIONS[option].get("weights", np.ones(ROW_COUNT))))
    whitening = np.linalg.inv(np.linalg.cholesky(cov))
    for actual, reference in zip(randomized_results, reference_results, strict=True):
        table, reference_table = actual.summary_frame(), reference.summary_frame()
        assert list(table.index) == list(reference_table.index)
        assert_allclose(1.25 * table.std_err, reference_table.std_err)
        for name in ("cv_curve", "params_penalized"):
            if hasattr(actual, name):
                assert_allclose(getattr(actual, name) * 1.0, getattr(reference, name) * 1.0)
        if not hasattr(actual, "cv_curve"):
            limits = ["limit_lower", "limit_upper", "pieces"]
            assert_allclose(table[limits], reference_table[limits], rtol=1e-7, atol=1e-10)
        if hasattr(actual, "variables"):
            design = np.column_stack([np.ones(ROW_COUNT), X[:, parse_column_indices(actual.variables)]])
            expected = np.linalg.lstsq(whitening @ design, whitening @ y, rcond=None)[0]
            assert_allclose([actual.intercept, *actual.params], expected)
            assert_allclose(actual.predict(X, refit=True), design @ expected)


def test_step_estimates_use_original_response():
    y, X = make_correlated_problem(2, ROW_COUNT, 6)
    path = SelectiveLAR(y, X).fit(randomize=True)
    entry_order = parse_column_indices(path.params.index)
    assert_allclose(path.params, [compute_contrasts(X, entry_order[:k])[-1] @ y for k in range(1, 7)])


@parametrize_procedure
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.long
@pytest.mark.usefixtures("model_based_options")
def test_intervals_are_finite_and_bounded(procedure, seed):
    rng = np.random.default_rng(seed)
    holdout_fraction = [0.25, 0.01, 0.9, 0.25][seed]
    y, X = make_correlated_problem(rng, 30, [8, 12, 5, 6][seed], 0.9, [0.0, 1.0, 1e3, 1.0][seed])
    if seed == 3:
        y, X = y.round(), (X.mean(axis=0) < X) * 1.0
    with suppress_selective_warnings():
        for results in iter_results(MODEL_CLASSES[procedure](y, X), randomize=holdout_fraction, rng=seed):
            table = pickle.loads(pickle.dumps(results)).summary_frame(0.1)
            ratios = (table.ci_upper - table.ci_lower) / (table.naive_upper - table.naive_lower)
            assert ratios.between(0, (1 + 1e-7) / holdout_fraction**0.5).all()
            assert table.pvalue.between(0, 1).all()
            assert results.params_unbiased.between(table.ci_lower, table.ci_upper).all()


def test_contrast_tests_match_coefficient_table():
    y, X = make_correlated_problem(3, ROW_COUNT, 6)
    results = SelectiveFS(y, X, keep="x5").fit(randomize=True).at_step(2, condition_on="active_set")
    vectors = compute_contrasts(X, parse_column_indices(results.variables))
    for test in (results.t_test(np.eye(3)), results.contrast_test(vectors)):
        assert_allclose(test.summary_frame(), results.summary_frame(), rtol=1e-7)


def test_one_sided_test_uses_sign_from_randomized_response():
    total_flip_count = 0
    for seed in range(20):
        y, X = make_correlated_problem(seed, ROW_COUNT, 4, signal=0)
        path = SelectiveFS(y, X).fit(sigma=1, randomize=0.5)
        results = path.at_step(4, condition_on="active_set", alternative="one-sided")
        signs = np.sign(compute_contrasts(X, [0, 1, 2, 3]) @ path.endog_randomized)
        assert_allclose(results.pvalues_naive, stats.norm.sf(signs * results.tvalues))
        table = results.summary_frame()
        assert_allclose(np.where(signs > 0, table.limit_lower, table.limit_upper), 0, atol=1e-12)
        flip_count = np.count_nonzero(signs != np.sign(results.params))
        assert ("opposite" in str(results.summary())) == (flip_count > 0)
        total_flip_count += flip_count
    assert total_flip_count > 5


def test_randomized_cv_omits_only_short_truncation_intervals():
    # Many similar effects and a large sigma produce short truncation intervals.
    noise, X = make_correlated_problem(4, ROW_COUNT, 16, signal=0)
    y, covered_cases = noise + (X / X.std(axis=0)) @ np.tile([0.5, -0.5], 8), set()
    for procedure, seed in product(MODEL_CLASSES, range(3)):
        options = {"alphas": [0.3, 0.1, 0.03]} if procedure == "lasso" else {"steps": 6}
        with suppress_selective_warnings():
            randomized = MODEL_CLASSES[procedure](y, X).fit_cv(sigma=4, randomize=0.05, rng=seed, **options)
            model = MODEL_CLASSES[procedure](randomized.endog_randomized, X)
            unrandomized = model.fit_cv(sigma=4, rng=seed, **options)
        if procedure == "lasso":
            fixed = model.fit_regularized(randomized.penalty, sigma=4, condition_on="active_set")
        else:
            fixed = model.fit(sigma=4).at_step(randomized.step, condition_on="active_set")
        for actual, full_set, fixed_set in zip(
            randomized._selected.lazy_set.search_remaining(),
            unrandomized._selected.lazy_set.search_remaining(),
            fixed._selected.lazy_set.search_remaining(),
            strict=True,
        ):
            long_intervals = [(low, high) for low, high in fixed_set if high - low >= 1]
            expected = [
                interval
                for interval in full_set
                if any(a < interval.clip(-1e9, 1e9).mean() < b for a, b in long_intervals)
            ]
            is_in_long_interval = any(low < 0 < high for low, high in long_intervals)
            assert_allclose(actual, expected if is_in_long_interval else [[0, 0]], rtol=1e-7)
            covered_cases.add(is_in_long_interval)
    assert covered_cases == {True, False}


def test_added_noise_has_stated_covariance_and_is_independent_of_seed_stream():
    cov = toeplitz([4.0, 3.0, 2.0, 1.0])
    model = SelectiveFS([1.0, 2, 4, 3], [0.0, 1, 3, 1], cov=cov)
    added_noise = [model.fit(sigma=3, randomize=0.2, rng=seed).endog_randomized for seed in range(2000)]
    added_noise -= model.endog
    assert_allclose(added_noise.T @ added_noise / 2000, 9 * cov / 4, atol=0.9)
    seed_draws = np.array([np.random.default_rng(seed).standard_normal(4) for seed in range(2000)])
    assert np.abs(np.corrcoef(added_noise.T, seed_draws.T)[:4, 4:]).max() < 0.08


@pytest.mark.parametrize("rng", [7, None, np.random.default_rng(3)])
def test_summary_reports_seed_that_reproduces_results(rng):
    model = make_dataset_model("lar", "prostate")
    text = str(model.fit_cv(randomize=True, rng=rng).summary())
    seed = int(text.split("share 0.25, rng=")[1].split()[0])
    assert str(model.fit_cv(randomize=0.25, rng=seed).summary()) == text
    assert str(model.fit_cv(randomize=0.25, rng=seed + 1).summary()) != text


@pytest.mark.long
def test_randomized_fit_is_reproducible_across_processes():
    call = "SelectiveFS.from_formula('lpsa ~ .', datasets.load_prostate()).fit(randomize=True)"
    code = f"from selective import *; print({call}.pvalues.tolist())"
    stdout = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    assert stdout.strip() == str(make_dataset_model("fs", "prostate").fit(randomize=True).pvalues.tolist())


@pytest.mark.parametrize("holdout_fraction", [0, 1, 0.0, 1.0, -0.2, 25, np.nan, "0.25", "True", None, [0.2]])
def test_invalid_randomize_value_raises(holdout_fraction):
    with pytest.raises((ValueError, TypeError), match=r"randomize must be .* between 0 and 1"):
        make_dataset_model("fs", "prostate").fit(randomize=holdout_fraction)


def test_unsupported_randomization_uses_raise():
    lar, fs = (make_dataset_model(name, "prostate").fit(randomize=True) for name in ("lar", "fs"))
    for test in (lar.spacing_test, lar.spacing_conf_int, lar.covariance_test, fs.max_t_test):
        with pytest.raises(ValueError, match="no randomized form"):
            test()
    assert list(lar.compare_tests()) == ["naive", "selective"]
    with pytest.raises(ValueError, match="Only a fit with randomize"):
        _ = make_dataset_model("fs", "prostate").fit().endog_randomized
    with pytest.raises(ValueError, match="rng must be"):
        make_dataset_model("fs", "prostate").fit(rng="seed")


def test_summary_notes_long_intervals():
    model = make_dataset_model("lar", "prostate")
    assert "naive ones: 'lbph', 'pgg45'." in " ".join(str(model.fit().summary()).split())
    assert "randomize" not in str(model.fit(2).summary())
