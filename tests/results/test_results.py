"""Stopping rules, submodels, contrasts and the other tests of a path."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import (
    MODEL_CLASSES,
    compute_contrasts,
    compute_reference_tails,
    make_correlated_problem,
    make_dataset_model,
    parse_column_indices,
)
from numpy.testing import assert_allclose
from scipy import stats

from selective import ActiveSetResults, SelectiveFS, SelectiveLAR, SelectiveStepwise, SubmodelResults, forward_stop

parametrize_procedure = pytest.mark.parametrize("procedure", MODEL_CLASSES)


def test_forward_stop_and_bonferroni_select_expected_steps():
    assert forward_stop([0.3, 0.001, 0.001, 0.001, 0.9], alpha=0.1) == 4
    assert forward_stop([0.5, 1.0]) == forward_stop([]) == 0
    results = make_dataset_model("lar", "prostate").fit()
    assert repr(results.forward_stop()) == "Selection(variables=['lcavol', 'lweight', 'svi'], step=3)"
    assert results.bonferroni().variables == ["lcavol"]
    assert results.bonferroni(0.45).step == 2
    # At step 5, the p-values of lweight and pgg45 are below 0.05 but above 0.05 / 5.
    fixed = results.at_step(5, condition_on="path+inactive")
    assert (fixed.pvalues[["lweight", "pgg45"]] < 0.05).all()
    assert (fixed.bonferroni().variables, fixed.bonferroni().step) == ([], 5)
    assert fixed.bonferroni(0.1).variables == ["lweight"]


def test_selection_step_counts_moves_not_rows():
    results = make_dataset_model("lasso", "diabetes").fit()
    selection = results.forward_stop(0.99)
    assert (len(results.pvalues), selection.step) == (11, 12)
    assert selection.variables == results.at_step(12).variables
    assert selection.variables[-1] == "s3"


@parametrize_procedure
@pytest.mark.slow
def test_aic_stop_polyhedron_matches_rerun(procedure):
    stop_types = set()
    for seed in range(60):
        y, X = make_correlated_problem(seed, 15, 4, correlation=0.8, signal=seed % 3)
        path, rises = MODEL_CLASSES[procedure](y, X).fit(sigma=1), 1 + seed % 2

        def compute_aic_event(path, y, rises=rises):
            is_increase = np.diff(np.r_[((y - y.mean()) ** 2).sum(), path.moves["aic"]]) > 0
            run_starts = [k for k in range(len(is_increase) - rises + 1) if is_increase[k : k + rises].all()]
            step_count = run_starts[0] + rises if run_starts else len(is_increase)
            moves = path.moves[["variable", "sign"]][:step_count].to_numpy().tolist()
            return run_starts[0] if run_starts else len(is_increase), list(is_increase[:step_count]), moves

        results = path.aic_stop(rises=rises)
        assert results.step == compute_aic_event(path, y)[0]
        assert results.polyhedron.contains(y)
        stop_types.add("last" if results.step == len(path.moves) else min(results.step, 1))
        for perturbed in y + 0.2 * np.random.default_rng(seed).standard_normal((3, 15)):
            is_same_event = compute_aic_event(
                MODEL_CLASSES[procedure](perturbed, X).fit(sigma=1), perturbed
            ) == compute_aic_event(path, y)
            assert results.polyhedron.contains(perturbed) == is_same_event
    assert stop_types == {0, 1, "last"}


@parametrize_procedure
@pytest.mark.parametrize("event", ["path", "active_set", "active_set+signs"])
def test_conf_int_inverts_pvalues(procedure, event):
    path = make_dataset_model(procedure, "prostate").fit()
    one_sided, two_sided = (
        path.at_step(4, condition_on=event, alternative=alternative) for alternative in ("one-sided", "two-sided")
    )
    for name in one_sided.variables:
        bound = one_sided.conf_int(one_sided.pvalues[name], alternative="one-sided").loc[name]
        assert_allclose(bound, [0, np.inf], atol=1e-8)
        assert_allclose(two_sided.conf_int(two_sided.pvalues[name]).loc[name].abs().min(), 0, atol=1e-8)
    pd.testing.assert_frame_equal(*(results.conf_int(alternative="one-sided") for results in (one_sided, two_sided)))
    assert_allclose(two_sided.pvalues_naive, 2 * one_sided.pvalues_naive)
    assert path.at_step(4, condition_on=event).alternative[:3] == ("two" if event == "active_set" else "one")


@pytest.mark.usefixtures("model_based_options")
def test_params_unbiased_is_median_unbiased():
    results = make_dataset_model("lar", "diabetes").fit()
    for row, mean in zip(results.summary_frame().itertuples(), results.params_unbiased, strict=True):
        limits = [(row.limit_lower, row.limit_upper)]
        assert compute_reference_tails(row.coef, limits, mean, row.std_err)[0] == pytest.approx(0.5, abs=1e-8)


@pytest.mark.parametrize("event", ["path", "active_set"])
def test_t_test_matches_contrast_test(event):
    y, X = make_correlated_problem(0, 40, 6)
    results = SelectiveFS(y, X).fit(sigma=1).at_step(3, condition_on=event, alternative="two-sided")
    first, second, _ = results.variables
    rows = compute_contrasts(X, parse_column_indices(results.variables))
    assert_allclose(results.t_test(np.eye(3)).pvalue, results.pvalues)
    assert_allclose(results.contrast_test(rows).conf_int(), results.conf_int())

    difference = results.t_test(f"`{first}` - {second} = 0")
    assert_allclose(difference.effect, [(rows[0] - rows[1]) @ y])
    assert difference.pvalue == pytest.approx(results.contrast_test(rows[0] - rows[1]).pvalue)
    lower = difference.conf_int(0.1).iloc[0, 0]
    assert results.t_test(([1, -1, 0], lower)).pvalue == pytest.approx(0.1)
    assert "c0 = 0" in str(difference.summary())

    # The mean is independent of the selection, and centering must not remove it from the contrast.
    mean = results.contrast_test(np.full(40, 1 / 40))
    assert_allclose(mean.conf_int().iloc[0], stats.norm.interval(0.95, y.mean(), 40**-0.5))


@pytest.mark.usefixtures("model_based_options")
def test_spacing_pvalues_and_conf_int_agree():
    model = make_dataset_model("lar", "diabetes")
    full_path, short_path, two_sided = model.fit(), model.fit(4), model.fit(alternative="two-sided")
    pd.testing.assert_frame_equal(short_path.compare_tests(), full_path.compare_tests()[:4])
    exact = full_path.spacing_test()
    assert (full_path.spacing_test(conservative=True) >= exact * (1 - 1e-9)).all()
    assert_allclose(two_sided.spacing_test(), 2 * np.minimum(exact, 1 - exact))
    assert_allclose(two_sided.spacing_test(conservative=True), full_path.spacing_test(conservative=True))
    for name, pvalue in two_sided.spacing_test()[2:].items():
        assert two_sided.spacing_conf_int(pvalue).loc[name].abs().min() == pytest.approx(0, abs=1e-6)


def test_max_t_matches_closed_form_on_orthogonal_columns():
    rng = np.random.default_rng(0)
    X = np.linalg.qr(rng.standard_normal((30, 6)))[0]
    results = SelectiveFS(rng.standard_normal(30), X, intercept=False).fit(sigma=1)
    expected = 1 - (1 - 2 * results.pvalues_naive) ** np.arange(6, 0, -1)
    assert_allclose(results.max_t_test(draws=40_000), expected, atol=4 * 0.5 / 40_000**0.5)
    assert results.max_t_test().equals(results.compare_tests()["max_t"].rename(None))


@parametrize_procedure
@pytest.mark.slow
def test_results_survive_pickle_round_trip(procedure):
    model = make_dataset_model(procedure, "prostate", weights=np.linspace(1, 2, 67))
    path = model.fit()
    all_results = [path, path.aic_stop(), path.at_step(3, condition_on="active_set+signs"), model.fit_cv()]
    for results in (*all_results, path.at_step(2).t_test("lcavol = 1")):
        unevaluated = pickle.loads(pickle.dumps(results))
        expected = str(results.summary())
        assert str(unevaluated.summary()) == str(pickle.loads(pickle.dumps(results)).summary()) == expected
    assert pickle.loads(pickle.dumps(path.polyhedron)).contains(model.endog)


def test_mutating_returned_values_leaves_results_unchanged():
    results = SelectiveLAR(*make_correlated_problem(0, 40, 4)).fit()
    expected = results.summary_frame()
    for returned in (results.params, results.bse, results.pvalues, results.conf_int()):
        returned.iloc[:] = 0.0
        returned.index.name = "changed"
    pd.testing.assert_frame_equal(results.summary_frame(), expected)


@pytest.mark.parametrize(
    ("procedure", "call", "message"),
    [
        ("lar", lambda results: results.at_step(9), "from 0 to 8"),
        ("lar", lambda results: results.at_step(-1), "from 0 to 8"),
        ("lar", lambda results: results.at_step(2.5), "whole number"),
        ("lar", lambda results: results.model.fit(-1), "at least 0"),
        ("lar", lambda results: results.conf_int(0), "between 0 and 1"),
        ("lar", lambda results: results.summary(alpha=95), "between 0 and 1"),
        ("lar", lambda results: results.forward_stop(1), "between 0 and 1"),
        ("lar", lambda results: results.at_step(0).bonferroni(2), "between 0 and 1"),
        ("lar", lambda results: results.conf_int(alternative="larger"), "'one-sided', 'two-sided'"),
        ("lar", lambda results: results.model.fit(alternative="two_sided"), "Did you mean 'two-sided'"),
        ("lar", lambda results: results.model.fit(condition_on="active_set"), "at_step"),
        ("lar", lambda results: results.at_step(2, condition_on="activeset"), "Did you mean 'active_set'"),
        ("lar", lambda results: results.aic_stop(penalty=-1), "not negative"),
        ("lar", lambda results: results.aic_stop(rises=0), "at least 1"),
        ("lar", lambda results: results.max_t_test(), "it has pvalues, spacing_test, covariance_test"),
        ("fs", lambda results: results.spacing_test(), "it has pvalues, max_t_test"),
        ("fs", lambda results: results.max_t_test(draws=0), "at least 1"),
        ("lasso", lambda results: results.covariance_test(), "SelectiveLAR"),
        ("lasso", lambda results: results.model.fit(condition_on="path+inactive"), "one of 'path' for"),
        ("lar", lambda results: results.at_step(2).t_test("age = 0"), "'lcavol', 'lweight'"),
        ("lar", lambda results: results.at_step(2).t_test([[1, 2, 3]]), "a column for each"),
        ("lar", lambda results: results.at_step(2).contrast_test(np.zeros(67)), "zero"),
        ("lar", lambda results: results.at_step(2).contrast_test([1, 2]), "67 rows"),
        ("lar", lambda results: results.at_step(2).predict(np.ones((2, 3))), "8 columns"),
        ("lar", lambda results: forward_stop([0.1, np.nan]), "from 0 to 1"),
    ],
)
def test_invalid_arguments_raise(procedure, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(make_dataset_model(procedure, "prostate").fit())


@pytest.mark.parametrize(
    ("get_results", "name", "hint"),
    [
        (lambda path: path, "get_effects", r"at_step\(3\)\.get_effects"),
        (lambda path: path, "report", r"aic_stop\(\)\.report"),
        (lambda path: path.at_step(2).get_effects(), "predict", "gave get_effects"),
    ],
)
def test_missing_member_raises_with_hint(get_results, name, hint):
    results = get_results(make_dataset_model("lar", "prostate").fit())
    assert name not in dir(results)
    assert not hasattr(results, name)
    with pytest.raises(ValueError, match=hint):
        getattr(results, name)


def test_getattr_preserves_other_attribute_errors():
    results = make_dataset_model("lar", "prostate").fit().at_step(2)
    with pytest.raises(ValueError, match="Only the results of fit_cv"):
        _ = results.cv_curve
    with pytest.raises(AttributeError, match="has no attribute 'pvaluez'"):
        _ = results.pvaluez


def test_paths_and_penalties_return_active_set_results():
    lar, lasso = make_dataset_model("lar", "prostate"), make_dataset_model("lasso", "prostate")
    path = lar.fit()
    for results in (path.at_step(2), path.aic_stop(), lar.fit_cv(steps=2), lasso.fit_cv(), lasso.fit_regularized(0.2)):
        assert type(results) is ActiveSetResults
        assert isinstance(results, SubmodelResults)


def test_stepwise_results_are_submodel_results_without_active_set_members():
    results = SelectiveStepwise(*make_correlated_problem(0, 40, 4)).fit()
    assert isinstance(results, SubmodelResults)
    assert {"polyhedron", "params_penalized", "cv_curve", "plot_cv"}.isdisjoint(dir(results))


def test_forward_stop_accepts_mean_equal_to_alpha():
    assert forward_stop([0.25], alpha=-np.log1p(-0.25)) == 1
