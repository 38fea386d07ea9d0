"""Cross-validation: `patience`, the one-standard-error rule, splitters, and adaptive truncation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import (
    MODEL_CLASSES,
    compute_contrasts,
    compute_uniformity_pvalue,
    make_correlated_problem,
    parse_column_indices,
    suppress_selective_warnings,
)
from numpy.testing import assert_allclose
from sklearn import model_selection as splitters

from selective import PenaltyWarning, SelectiveFS, SelectiveLAR, SelectiveLasso
from selective._design.design import ReducedData

parametrize_procedure = pytest.mark.parametrize("procedure", MODEL_CLASSES)
RULES = [{"patience": 1}, {"patience": 2}, {"rule": "1se"}, {"rule": "1se", "patience": 2}]


def fit_cv_model(procedure, y, X, **options):
    grid = {"alphas": np.geomspace(1.5, 0.02, 8)} if procedure == "lasso" else {}
    with suppress_selective_warnings():
        return MODEL_CLASSES[procedure](y, X).fit_cv(3, sigma=1, **grid, **options)


def get_selection(results):
    return results.variables, results.step, results.penalty


@parametrize_procedure
def test_rules_match_reference_on_full_curve(procedure):
    for seed in range(6):
        y, X = make_correlated_problem(seed, 30, 9, signal=0.7)
        full_curve = fit_cv_model(procedure, y, X).cv_curve
        for options in RULES:
            mse, best_index, last_index = full_curve.mse.to_numpy(), 0, 0
            while last_index + 1 < len(mse) and last_index - best_index < options.get("patience", 99):
                last_index += 1
                best_index = last_index if mse[last_index] < mse[best_index] * (1 - 1e-10) else best_index
            if "rule" in options:
                best_index = np.flatnonzero(mse <= mse[best_index] + full_curve.std_err.iloc[best_index])[0]
            curve = fit_cv_model(procedure, y, X, **options).cv_curve
            assert_allclose(curve[["mse", "std_err"]], full_curve[["mse", "std_err"]].iloc[: last_index + 1].to_numpy())
            assert list(np.flatnonzero(curve.chosen)) == [best_index]


@parametrize_procedure
@pytest.mark.parametrize("options", RULES)
@pytest.mark.long
def test_truncation_set_matches_refits_along_line(procedure, options):
    endpoint_count = 0
    for seed in (0, 1):
        y, X = make_correlated_problem(seed, 30, 7, correlation=0.3, signal=1.2)
        results = fit_cv_model(procedure, y, X, **options)
        contrasts = compute_contrasts(X, parse_column_indices(results.variables))
        for v, truncation_set in list(zip(contrasts, results._selected.lazy_set.search_remaining(), strict=True))[-2:]:
            endpoints = truncation_set[np.abs(truncation_set) < 1e4]
            for t in np.r_[endpoints - 1e-6, endpoints + 1e-6, np.linspace(-7, 7, 6)]:
                refit = fit_cv_model(procedure, y + t * v / np.linalg.norm(v), X, **options)
                assert (get_selection(refit) == get_selection(results)) == (
                    (truncation_set[:, 0] < t) & (t < truncation_set[:, 1])
                ).any()
            endpoint_count += len(endpoints)
    assert endpoint_count > 1


@pytest.mark.parametrize(("procedure", "options"), [("lar", RULES[0]), ("fs", RULES[3])])
@pytest.mark.long
def test_pvalues_are_uniform_at_the_target(procedure, options):
    X, pvalues = make_correlated_problem(0, 24, 4, correlation=0)[1], []
    mean = 0.8 * X[:, 0] / X[:, 0].std()
    for seed in range(150):
        results = fit_cv_model(procedure, mean + np.random.default_rng(seed).standard_normal(24), X, **options)
        if results.variables:
            target = compute_contrasts(X, parse_column_indices(results.variables))[-1] @ mean
            pvalues.append(results.t_test((np.eye(len(results.variables))[-1], target)).pvalue)
    assert len(pvalues) > 60 and compute_uniformity_pvalue(pvalues) > 0.001


@parametrize_procedure
@pytest.mark.parametrize("options", [{}, {"randomize": True}, {"alternative": "one-sided"}])
@pytest.mark.long
def test_adaptive_truncation_matches_exhaustive_search(procedure, options):
    y, X = make_correlated_problem(1, 200, 6, signal=2)
    lazy, exhaustive = (fit_cv_model(procedure, y, X, **options) for _ in range(2))
    exhaustive._selected.lazy_set.search_remaining()
    assert lazy.summary() and lazy._selected.lazy_set.is_incomplete.any()
    lazy = pickle.loads(pickle.dumps(lazy))
    assert_allclose(lazy.pvalues, exhaustive.pvalues, rtol=1e-7)
    assert_allclose(lazy.conf_int(1e-30), exhaustive.conf_int(1e-30), rtol=1e-7)
    distant_hypothesis = np.eye(len(lazy.variables))[0], lazy.params.iloc[0] + 25 * lazy.bse.iloc[0]
    expected = exhaustive.t_test(distant_hypothesis)
    expected.summary_frame()
    assert_allclose(lazy.t_test(distant_hypothesis).pvalue, expected.pvalue, rtol=1e-7)
    pd.testing.assert_frame_equal(lazy.summary_frame(), exhaustive.summary_frame(), rtol=1e-7)


def test_splitters_and_groups_match_equivalent_fold_labels():
    y, X = make_correlated_problem(0, 60, 4)
    frame = pd.DataFrame(X, columns=list("abcd")).assign(y=y, site=np.arange(60) % 11)
    frame.loc[[3, 30], "a"] = np.nan
    model = SelectiveLAR.from_formula("y ~ . - site", frame)
    for splitter, groups in (
        (splitters.KFold(4, shuffle=True, random_state=1), None),
        (splitters.GroupKFold(3), "site"),
    ):
        pairs, labels = list(splitter.split(frame, groups=groups and frame.site)), np.empty(60)
        for fold, (_, test) in enumerate(pairs):
            labels[test] = fold
        expected = model.fit_cv(labels).summary_frame()
        for folds in (splitter, pairs, iter(pairs)):
            pd.testing.assert_frame_equal(model.fit_cv(folds, groups=groups).summary_frame(), expected)
    fold_indices = model.fit_cv(3, groups=frame.site)._selected.event._validation.folds.fold_of_row
    assert (pd.Series(fold_indices).groupby(frame.dropna().site.to_numpy()).nunique() == 1).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": splitters.ShuffleSplit(20, random_state=0)}, "overlap"),
        ({"folds": splitters.TimeSeriesSplit()}, "leave rows out"),
        ({"folds": splitters.RepeatedKFold(random_state=0)}, "overlap"),
        ({"folds": splitters.StratifiedKFold()}, "reads the response"),
        ({"folds": splitters.GroupKFold()}, "groups"),
        ({"folds": [([20], np.arange(20)), (np.arange(20), np.arange(20, 40))]}, "all the rows outside"),
        ({"folds": [([0], [40])]}, "positions among the 40 rows"),
        ({"folds": np.arange(40) % 4, "groups": np.arange(40) // 4}, "split a group"),
        ({"groups": np.arange(40) % 4}, "more folds .5. than groups"),
        ({"rule": "1sd"}, "Did you mean '1se'"),
        ({"patience": 0}, "at least 1"),
        ({"patience": "none"}, "None or a whole number"),
    ],
)
def test_invalid_options_raise(options, message):
    with pytest.raises(ValueError, match=message):
        SelectiveFS(*make_correlated_problem(0, 40, 3)).fit_cv(**options)


def test_wide_data_default_to_patience_when_randomized_or_non_gaussian():
    y, X = make_correlated_problem(0, 100, 101)
    model = SelectiveLasso(y, X)
    assert len(model.fit_cv(sigma=1).cv_curve) == 26
    for results in (model.fit_cv(sigma=1, randomize=True), SelectiveLasso(y > 3, X, family="binomial").fit_cv()):
        assert list(results.cv_curve.chosen).index(True) == len(results.cv_curve) - 6
    assert len(SelectiveLasso(y, X[:, :100]).fit_cv(sigma=1, randomize=True).cv_curve) == 26
    with pytest.raises(ValueError, match="not available for the steps of a Cox"):
        SelectiveFS(np.exp(y), X[:, :3], family="cox", status=y > 2).fit_cv(rule="1se")


def test_patience_exhausted_at_large_penalties_warns():
    y, X = make_correlated_problem(0, 60, 5)
    for model, alphas in (
        (SelectiveLasso(y, X), np.geomspace(1e3, 0.1, 25)),
        (SelectiveLasso(y, X * [1, 1, 1, 1, 1e6], standardize=False), None),
    ):
        with pytest.warns(PenaltyWarning, match="Patience ran out"):
            model.fit_cv(alphas=alphas, patience=5)


def test_sigma_below_response_rounding_error_is_not_a_tie():
    y, X = make_correlated_problem(0, 30, 3, signal=5)
    assert (SelectiveFS(y, X).fit_cv(3, sigma=1e-30).pvalues == 0).all()


@parametrize_procedure
@pytest.mark.parametrize("row_count", [100, 400])
def test_qr_reduced_folds_add_no_spurious_truncation_limits(monkeypatch, procedure, row_count):
    def compute_limits():
        y, X = make_correlated_problem(0, row_count, 4)
        frame = fit_cv_model(procedure, y, X, rule="1se").summary_frame()
        return frame[["limit_lower", "limit_upper"]].to_numpy()

    compressed = compute_limits()
    monkeypatch.setattr("selective._solvers.crossval.folds.reduce_by_qr", lambda X, y, **_: ReducedData(None, X, y))
    assert_allclose(compressed, compute_limits(), rtol=1e-7)
    assert np.isinf(compressed).any()
