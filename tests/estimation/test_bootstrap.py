"""Bootstrap of the selection procedure, checked against R's step() (reference/bootstrap.R)."""

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import load_complete_cases, load_reference, make_likelihood_data, make_likelihood_model
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso
from sklearn.metrics import brier_score_loss, r2_score, roc_auc_score

from selective import DataWarning, SelectiveCustom, SelectiveFS, SelectiveLasso, SelectiveStepwise
from selective._estimation.validation import predict_held_out
from selective._families.concordance import SurvivalTimes, compute_concordance
from selective.datasets import load_birthwt

matplotlib.use("agg")
DATA = make_likelihood_data()


@pytest.mark.slow
@pytest.mark.parametrize("case", load_reference("bootstrap"), ids=lambda case: case["family"])
@pytest.mark.long
def test_inclusion_frequencies_and_optimism_match_r(case):
    model = SelectiveStepwise.from_formula(case["formula"], load_complete_cases(case["data"]), family=case["family"])
    bootstrap_results = model.fit().bootstrap(150, method="optimism")
    performance = bootstrap_results.performance
    assert_allclose(performance["apparent"], pd.Series(case["apparent"])[performance.index], 1e-6)
    assert_allclose(performance.eval("apparent - optimism"), performance["corrected"])
    actual = pd.concat([bootstrap_results.inclusion, performance["optimism"]])
    standard_errors = pd.Series(case["sd"]) * (1 / 150 + 1 / case["replications"]) ** 0.5
    # An inclusion frequency near 1 may have zero standard deviation in R's resamples.
    assert ((actual - pd.Series(case["mean"])).abs() <= 3.5 * standard_errors + 1 / 600).all()


def test_concordance_matches_pairwise_count():
    rng = np.random.default_rng(0)
    entry, strata, scores, weights = rng.integers(1, 5, (4, 80))
    times, is_event = entry + rng.integers(1, 5, 80), rng.random(80) < 0.6
    scores = scores * rng.integers(1, 4, 80)
    survives_longer = (times > times[:, None]) | ((times == times[:, None]) & ~is_event)
    pairs = is_event[:, None] & survives_longer & (entry < times[:, None]) & (strata == strata[:, None])
    pairs = pairs * np.outer(weights, weights)
    expected = (pairs * (1 + np.sign(scores[:, None] - scores)) / 2).sum() / pairs.sum()
    survival_times = SurvivalTimes(times, is_event, entry, strata)
    assert compute_concordance(scores, survival_times, weights) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("family", "metrics"), [("binomial", ["auc", "brier"]), ("poisson", ["r2"]), ("cox", ["concordance"])]
)
def test_tuning_and_screening_are_repeated_per_resample(family, metrics):
    terms = "a + b + c + d + g"
    options = {"terms": terms, "keep": "d"} | ({"ties": "breslow"} if family == "cox" else {})
    for results in (
        make_likelihood_model(family, model_class=SelectiveLasso, **options).fit_cv(3),
        make_likelihood_model(family, model_class=SelectiveStepwise, **options).fit(screen=0.2),
    ):
        bootstrap_results = results.bootstrap(6, method="optimism")
        assert bootstrap_results.performance.index.tolist() == [*metrics, "slope"]
        assert bootstrap_results.inclusion[["a", "d"]].tolist() == [1, 1]
        assert bootstrap_results.models["share"].sum() == pytest.approx(1)
        assert len(bootstrap_results.models) > 1


@pytest.mark.filterwarnings("ignore:The selector chooses the same columns")
def test_resamples_and_folds_keep_clusters_intact():
    recorded_rows = []

    def record_rows(X, y):
        recorded_rows.append(X["row"].to_numpy().astype(int))
        return ["a"]

    data = DATA.assign(row=DATA.index.to_numpy()[::-1])
    model = SelectiveCustom.from_formula("exposure ~ a + row", data, selector=record_rows)
    model.fit(cov_type="cluster", cov_kwds={"groups": data.row // 5}).bootstrap(3)
    for rows in recorded_rows[-13:-10]:
        row_counts = np.bincount(rows, minlength=150).reshape(30, 5)
        assert (row_counts == row_counts[:, :1]).all()
        assert row_counts.max() > 1
    is_held_out = np.array([np.bincount(rows, minlength=150) == 0 for rows in recorded_rows[-10:]])
    assert (is_held_out.sum(axis=0) == 1).all()
    assert (np.ptp(1 * is_held_out.reshape(10, 30, 5), axis=2) == 0).all()


def test_cv_on_resamples_does_not_select_noise_through_duplicate_rows():
    rng = np.random.default_rng(0)
    results = SelectiveFS(rng.standard_normal(60), rng.standard_normal((60, 25))).fit_cv(steps=20)
    assert results.bootstrap(15).inclusion.mean() < 0.15


def test_rare_levels_succeed_and_failed_resamples_warn_once():
    model = SelectiveStepwise.from_formula("bwt ~ C(ftv) + C(ptl) + lwt", load_birthwt(), keep="ptl")
    assert model.fit().bootstrap(15).replications == 15

    two_events = DATA.assign(y=1 * (DATA.index < 2))
    results = make_likelihood_model("binomial", two_events, model_class=SelectiveStepwise).fit("forward")
    with pytest.warns(DataWarning, match="of 30 resamples failed.*one class only") as caught:
        bootstrap_results = results.bootstrap(30)
    assert len(caught) == 1
    assert bootstrap_results.replications + sum(bootstrap_results.failures.values()) == 30
    assert "failed" in str(bootstrap_results.summary())
    figure = bootstrap_results.plot()
    assert "failed" in figure.axes[0].texts[0].get_text()
    plt.close(figure)


def test_bootstrap_raises_for_missing_rows_invalid_n_jobs_or_mutated_data():
    with pytest.raises(ValueError, match="bootstrap needs the rows"):
        SelectiveStepwise.from_estimates({"a": 3.0}, [[1.0]]).fit().bootstrap()
    X = DATA[["a", "b"]].to_numpy(copy=True)
    results = SelectiveStepwise(DATA.exposure.to_numpy(), X).fit()
    with pytest.raises(ValueError, match="n_jobs"):
        results.bootstrap(n_jobs=0)
    X *= 2
    with pytest.raises(ValueError, match="changed since the fit"):
        results.bootstrap()


@pytest.mark.parametrize("response", ["y", "cbind(yes, no)"])
def test_frequency_weights_are_resampled_as_individual_observations(response):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.integers(2, size=(400, 3)), columns=list("abc"))
    rows["y"] = 1 * (rows.a - rows.b + rng.logistic(size=400) > 0)
    counted = rows.value_counts().rename("n").reset_index()
    grouped = rows.groupby(list("abc")).y.agg(yes="sum", no=lambda y: (1 - y).sum()).reset_index()
    table, options = (counted, {"weights": "n"}) if response == "y" else (grouped, {})

    def compute_optimism(response, data, **options):
        formula = f"{response} ~ a + b + c"
        model = SelectiveStepwise.from_formula(formula, data, family="binomial", **options)
        return model.fit().bootstrap(40, method="optimism").performance["optimism"]

    # Four standard errors of the difference. Resampling aggregated rows gives 10 times that.
    difference = compute_optimism(response, table, **options) - compute_optimism("y", rows)
    assert (difference.abs() < [0.022, 0.007, 0.14]).all()


def test_separated_resamples_are_counted_in_warning():
    rng = np.random.default_rng(1)
    x = np.linspace(-3, 3, 24)
    y = 1 * (x > 0)
    y[[10, 13]] = [1, 0]
    results = SelectiveStepwise(y, np.c_[x, rng.standard_normal(24)], family="binomial").fit()
    with pytest.warns(DataWarning, match="of 20 resamples the model predicts some outcomes"):
        bootstrap_results = results.bootstrap(20, method="optimism")
    assert bootstrap_results.performance.notna().all(axis=None)
    assert "Firth" in str(bootstrap_results.summary())


def get_held_out(results, fold_count=10):
    """Return the first repeat of the cross-validation in ``results.bootstrap(rng=0)``."""
    return predict_held_out(results._selected, fold_count, 1, np.random.default_rng(0), 1).repeats[0]


def test_cross_validated_r2_matches_scikit_learn():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 80))
    y = X[:, :3].sum(axis=1) + rng.normal(size=50)
    results = SelectiveLasso(y, X, standardize=False).fit_regularized(0.3, sigma=1)
    held_out = get_held_out(results)
    folds = held_out.fold_indices[np.argsort(held_out.sample.rows)]
    lasso = Lasso(0.3, tol=1e-12)
    expected = np.empty(50)
    for fold in range(10):
        is_test = folds == fold
        expected[is_test] = lasso.fit(X[~is_test], y[~is_test]).predict(X[is_test])
    actual = results.bootstrap(1).performance.loc["r2"]
    assert actual["corrected"] == pytest.approx(r2_score(y, expected))
    assert actual["apparent"] == pytest.approx(lasso.fit(X, y).score(X, y))


@pytest.mark.parametrize("cluster_size", [1, 5])
def test_cross_validated_auc_compares_pairs_within_folds(cluster_size):
    clusters = np.arange(150) // cluster_size
    options = {"cov_type": "cluster", "cov_kwds": {"groups": clusters}} if cluster_size > 1 else {}
    results = make_likelihood_model("binomial", model_class=SelectiveLasso).fit_regularized(0.03, **options)
    held_out = get_held_out(results)
    y, clusters = DATA.y.to_numpy()[held_out.sample.rows], clusters[held_out.sample.rows]
    is_pair = y[:, None] > y
    is_concordant = held_out.linear_predictor[:, None] > held_out.linear_predictor
    same_fold = held_out.fold_indices[:, None] == held_out.fold_indices
    same_cluster = clusters[:, None] == clusters
    between = is_concordant[is_pair & same_fold & ~same_cluster].mean()
    expected = np.where(same_cluster, is_concordant, between)[is_pair].mean()

    actual = results.bootstrap(1).performance
    assert actual.loc["auc", "corrected"] == pytest.approx(expected)
    assert actual.loc["auc", "apparent"] == pytest.approx(roc_auc_score(DATA.y, results.predict()))
    brier = brier_score_loss(y, 1 / (1 + np.exp(-held_out.linear_predictor)))
    assert actual.loc["brier", "corrected"] == pytest.approx(brier)


@pytest.mark.parametrize(("family", "metric"), [("binomial", "auc"), ("cox", "concordance")])
def test_empty_model_has_cross_validated_concordance_of_one_half(family, metric):
    results = make_likelihood_model(family, model_class=SelectiveLasso).fit_regularized(10)
    corrected = results.bootstrap(1).performance["corrected"]
    assert corrected[metric] == 0.5
    assert np.isnan(corrected["slope"])


def test_corrected_auc_of_wide_noise_is_near_one_half():
    rng = np.random.default_rng(0)
    aucs = []
    for _ in range(8):
        y, X = rng.integers(2, size=60), rng.normal(size=(60, 300))
        results = SelectiveLasso(y, X, family="binomial").fit_regularized(0.11)
        aucs.append(results.bootstrap(1).performance.loc["auc", "corrected"])
    # Three standard errors of the mean. Harrell's optimism gives about 0.83.
    assert np.mean(aucs) == pytest.approx(0.5, abs=0.13)


@pytest.mark.parametrize("response", ["y", "cbind(y, 3 - y)"])
def test_folds_partition_frequency_weighted_observations(response):
    frame = DATA.assign(n=1 + DATA.index % 4)
    model = SelectiveLasso.from_formula(f"{response} ~ a + b", frame, family="binomial", weights="n")
    results = model.fit_regularized(0.01)
    rows, (counts, y) = get_held_out(results).sample
    trial_count = 1 if response == "y" else 3
    assert len(rows) > len(frame)
    assert_allclose(np.bincount(rows, counts), trial_count * frame.n)
    assert_allclose(np.bincount(rows, counts * y), frame.y * frame.n)
    assert results.bootstrap(1).performance.loc["auc", "optimism"] == pytest.approx(0, abs=0.06)
