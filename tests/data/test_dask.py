"""Results for a Dask frame match those for the same rows in memory, for any partitioning."""

import itertools
import os
import pickle
import sys
import threading
import time

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.callbacks import Callback
from distributed import Client, LocalCluster
from helpers import compute_uniformity_pvalue, make_ill_conditioned_problem, suppress_selective_warnings
from numpy.testing import assert_allclose

from selective import DataWarning, SelectiveFS, SelectiveLAR, SelectiveLasso, SelectiveStepwise, _progress

FORMULA = "y ~ a * g + b + log(c) + I(b > 0) + C(k)"


@pytest.fixture(autouse=True)
def synchronous_scheduler():
    with dask.config.set(scheduler="synchronous"):
        yield


def make_frame(row_count=300, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((row_count, 3)), columns=["a", "b", "o"])
    frame = frame.assign(
        c=rng.uniform(1, 5, row_count),
        g=rng.choice(["u", "v", "w"], row_count),
        k=rng.integers(3, size=row_count),
        w=rng.integers(0, 20, row_count) / 4,
        fold=rng.choice(list("pqrs"), row_count),
        site=rng.integers(30, size=row_count),
    )
    frame.loc[row_count - 20 :, "g"] = "late"
    noise = rng.standard_normal(row_count) * (1 + frame.a.abs() / 2)
    frame["y"] = frame.a / 2 + frame.b / 4 + (frame.g == "v") + noise
    frame.loc[[3, 4, 50], "b"] = np.nan
    frame.loc[60, "g"] = None
    return frame


def partition_frame(frame, *split_indices):
    bounds = [0, *split_indices, len(frame)]
    partitions = [frame.iloc[start:stop] for start, stop in itertools.pairwise(bounds)]
    return dd.from_delayed([dask.delayed(partition) for partition in partitions], meta=frame[:0])


def assert_same_results(actual, expected, rtol=1e-8):
    assert actual.nobs == expected.nobs
    assert_allclose(actual.sigma, expected.sigma, rtol=rtol)
    frames = [results.summary_frame().iloc[:, :-3] for results in (actual, expected)]
    pd.testing.assert_frame_equal(*frames, rtol=rtol, atol=0)


FITS = {
    "fs": (SelectiveFS, lambda model, **options: model.fit(**options)),
    "lar, aic": (SelectiveLAR, lambda model, **options: model.fit(**options).aic_stop(condition_on="active_set")),
    "lasso, step": (SelectiveLasso, lambda model, **options: model.fit(**options).at_step(4)),
    "elastic net": (SelectiveLasso, lambda model, **options: model.fit_regularized(0.05, L1_wt=0.7, **options)),
    "stepwise": (SelectiveStepwise, lambda model, **options: model.fit(**options)),
    "forward, bic": (SelectiveStepwise, lambda model, **options: model.fit("forward", criterion="bic", **options)),
    "fs, cv": (SelectiveFS, lambda model, **options: model.fit_cv("fold", steps=5, **options)),
    "lasso, cv": (SelectiveLasso, lambda model, **options: model.fit_cv("fold", **options)),
    "lasso, 1se": (SelectiveLasso, lambda model, **options: model.fit_cv("fold", rule="1se", **options)),
    "lar, groups": (SelectiveLAR, lambda model, **options: model.fit_cv(3, groups="site", steps=4, **options)),
}
OPTIONS = {
    "plain": ({}, {}),
    "weighted": ({"weights": "w", "offset": "o", "keep": "log(c)"}, {"use_t": True}),
    "robust": ({"weights": "w", "standardize": False}, {"cov_type": "HC3"}),
}


# Rows are compressed either all together ("lasso, step") or per fold ("fs, cv"). Those two methods
# run with every entry of OPTIONS; each other method runs with one entry, in round-robin order.
CASES = [
    (method, options_name)
    for method_index, method in enumerate(FITS)
    for options_index, options_name in enumerate(OPTIONS)
    if method in ("lasso, step", "fs, cv") or options_index == method_index % len(OPTIONS)
]


def test_default_path_covariance_detects_heteroskedasticity():
    frame = dd.from_pandas(make_frame(2000), 3)
    assert SelectiveFS.from_formula("y ~ a + b + g", frame).fit(1).cov_type == "auto"
    assert SelectiveFS.from_formula("o ~ a + b + c", frame).fit(1).cov_type == "nonrobust"


@pytest.mark.parametrize(("method", "options_name"), CASES)
@pytest.mark.long
def test_fit_methods_match_in_memory_results(method, options_name):
    model_class, fit = FITS[method]
    model_options, fit_options = OPTIONS[options_name]
    if method in ("fs", "lar, aic", "lasso, step"):
        # A path's default cov_type depends on a heteroskedasticity test, which differs on Dask.
        fit_options = {"cov_type": "nonrobust", "use_t": "cov_type" not in fit_options} | fit_options
    # Groups are assigned to folds in order of first appearance, which dropped rows could change.
    frame = make_frame().dropna().query("w > 0") if "groups" in method else make_frame()
    actual, expected = (
        fit(model_class.from_formula(FORMULA, data, **model_options), **fit_options)
        for data in (partition_frame(frame, 0, 3, 5, 6, 140, 140), frame)
    )
    assert_same_results(actual, expected)
    if method == "fs":
        pd.testing.assert_frame_equal(actual.coef_path, expected.coef_path, rtol=1e-8)
        return
    assert_same_results(actual.get_effects(), expected.get_effects())
    for name in ("intercept", "llf", "bic", "rsquared_adj", "df_resid", "ssr"):
        assert_allclose(getattr(actual, name), getattr(expected, name), rtol=1e-10)
    pd.testing.assert_frame_equal(actual.wald_test_terms(), expected.wald_test_terms(), rtol=1e-7)


@pytest.mark.parametrize(
    ("formula", "model_options", "fit_options"),
    [
        *((FORMULA, {}, {"cov_type": cov_type}) for cov_type in ("HC0", "HC1", "HC2")),
        (FORMULA, {"sampling_weights": "w"}, {}),
        ("y ~ 0 + g + a + offset(o / 2)", {"offset": "b"}, {"cov_type": "HC1"}),
        ("y ~ . - fold - site + C(g, Treatment('v'))", {}, {"sigma": 1.0}),
        ("log(c) ~ cut(a, c(-9, 0, 1, 9)) + poly(b, 2, raw=True) + g.str.len()", {}, {"cov_type": "nonrobust"}),
        ("y ~ b.fillna(0) + ifelse(k == 1, 'one', 'other') + g %in% c('u', 'w')", {}, {}),
    ],
)
@pytest.mark.long
def test_formulas_and_covariance_types_match_in_memory_results(formula, model_options, fit_options):
    frame = make_frame()
    actual, expected = (
        SelectiveFS.from_formula(formula, data, **model_options).fit(3, **fit_options).at_step(3)
        for data in (dd.from_pandas(frame, 11), frame)
    )
    assert_same_results(actual, expected)
    pd.testing.assert_series_equal(actual.resid.compute(), expected.resid)
    pd.testing.assert_series_equal(actual.fittedvalues.compute(), expected.fittedvalues)
    assert_allclose(actual.predict(partition_frame(frame, 0, 9)).compute(), expected.predict(frame))
    assert_allclose(actual.get_prediction(frame[:2]).conf_int(), expected.get_prediction(frame[:2]).conf_int())


def test_summary_counts_dropped_rows():
    frame = make_frame()
    dask_frame = dd.from_pandas(frame, 4)
    actual, expected = (
        SelectiveStepwise.from_formula(FORMULA, data, data.a < 2, weights=data.w).fit() for data in (dask_frame, frame)
    )
    assert actual.summary().tables[0].as_text() == expected.summary().tables[0].as_text()
    assert "Rows dropped" in str(actual.summary())
    assert_same_results(pickle.loads(pickle.dumps(actual)), expected)
    with pytest.raises(ValueError, match="partition 0: There are missing values in 'b'"):
        SelectiveFS.from_formula("y ~ b", dask_frame, missing="raise").fit()


@pytest.mark.parametrize("split_indices", [(), (1, 2, 9), tuple(range(1, 30))], ids=len)
def test_ill_conditioned_columns_match_in_memory_results(split_indices):
    y, X = make_ill_conditioned_problem(0)
    well_conditioned = np.random.default_rng(0).standard_normal((30, 3))
    for columns, response in ((X, y), (well_conditioned + 1e6, well_conditioned[:, 0] + y + 1e6)):
        frame = pd.DataFrame(columns).add_prefix("x").assign(y=response, fold=np.arange(30) % 3)
        for fit in (lambda model: model.fit(sigma=1), lambda model: model.fit_cv("fold", sigma=1)):
            actual, expected = (
                fit(SelectiveFS.from_formula("y ~ . - fold", data))
                for data in (partition_frame(frame, *split_indices), frame)
            )
            assert_allclose(actual.params, expected.params, rtol=1e-8)
            assert_allclose(actual.bse, expected.bse, rtol=1e-8)
            assert_allclose(actual.pvalues, expected.pvalues, atol=1e-8)


def test_constant_and_dependent_columns_match_in_memory_results():
    frame = make_frame().assign(one=2.0, flat=0.1, twice=lambda d: 2 * d.a, total=lambda d: d.a + d.c)
    results = []
    for data in (dd.from_pandas(frame, 5), frame):
        with pytest.warns(DataWarning) as caught:
            model = SelectiveLasso.from_formula("y ~ 0 + a + c + one + flat + twice + total", data)
            results.append(model.fit_cv("fold", cov_type="HC1"))
        assert model.set_aside == ["flat", "twice"] and len(caught) == 2
    assert_same_results(*results)


@pytest.mark.usefixtures("model_based_options")
def test_wide_design_matches_in_memory_results():
    frame = pd.DataFrame(np.random.default_rng(0).standard_normal((20, 31))).add_prefix("x")
    with suppress_selective_warnings():
        actual, expected = (
            SelectiveLasso.from_formula("x0 ~ .", data).fit(6) for data in (dd.from_pandas(frame, 3), frame)
        )
    assert_same_results(actual, expected)


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC1"}], ids=str)
@pytest.mark.long
def test_randomized_null_pvalues_are_uniform(options):
    rng = np.random.default_rng(0)
    pvalues = []
    variance_ratios = []
    for seed in range(150):
        frame = pd.DataFrame(rng.standard_normal((200, 6))).add_prefix("x")
        model = SelectiveFS.from_formula("x0 ~ .", dd.from_pandas(frame, 1))
        results = model.fit(1, randomize=0.5, rng=seed, **options)
        pvalues.append(results.pvalues.item())
        variance_ratios.append(results.moves.rss.item() / results.sigma**2 / 200)
    assert compute_uniformity_pvalue(pvalues) > 0.01
    # The selection response must include the added noise in all 200 dimensions, doubling the variance.
    assert abs(np.mean(variance_ratios) - 2) < 0.1


def test_random_folds_are_seeded_and_group_folds_ignore_partitioning(monkeypatch):
    frame = make_frame(2000)
    model = SelectiveLAR.from_formula("y ~ a + b", dd.from_pandas(frame, 3))
    curves = [model.fit_cv(rng=seed).cv_curve for seed in (0, 0, 1)]
    assert curves[0].equals(curves[1]) and not curves[0].equals(curves[2])
    monkeypatch.setattr("selective._data.streaming.dask_source._MAX_ENUMERATED_GROUPS", 5)
    hashed_group_curves = [
        SelectiveLAR.from_formula("y ~ a + b", data).fit_cv(3, groups="site").cv_curve
        for data in (dd.from_pandas(frame, 3), partition_frame(frame[::-1].astype({"site": float}), 7))
    ]
    pd.testing.assert_frame_equal(*hashed_group_curves, rtol=1e-9)


def subtract_first(x):
    return x - x.iloc[0]


@pytest.mark.parametrize(
    ("formula", "options", "fit", "message"),
    [
        ("k ~ a", {"family": "poisson"}, None, "Only the Gaussian"),
        ("Surv(c, k == 1) ~ a", {}, None, "Only the Gaussian"),
        ("y ~ a", {"cov": np.ones(300)}, None, "cov cannot"),
        ("y ~ a", {"weights": np.ones(300)}, None, "column's name or a Dask series"),
        ("y ~ a", {"subset": [1, 2]}, None, "lazy mask"),
        ("y ~ nope", {}, None, "no column 'nope'"),
        ("y ~ relevel(g, 'v')", {}, None, "Treatment"),
        *(
            (f"y ~ {term}", {}, None, "depends on the other rows")
            for term in (
                *("I(a - a.mean())", "center(a)", "scale(k)", "poly(a, 2)", "bs(a, df=4)"),
                *("a.rank()", "a.shift()", "b.ffill()", "a.cumsum()", "cut(a, 3)", "subtract_first(a)"),
                *("as.numeric(factor(g))", "a.groupby(g).transform('mean')", "I(a > a.median())"),
            )
        ),
        (
            "y ~ a",
            {},
            lambda model: model.fit_regularized(1, cov_type="cluster", cov_kwds={"groups": "site"}),
            "cluster",
        ),
        ("y ~ a", {}, lambda model: model.fit(cov_type="HC9"), "cov_type must be"),
        ("y ~ a", {}, lambda model: model.fit_cv(np.arange(300) % 3), "a number or a column's name"),
        ("y ~ a", {}, lambda model: model.fit_cv("nope"), "no column 'nope'"),
    ],
)
def test_invalid_arguments_raise_before_any_task_runs(formula, options, fit, message):
    dask_frame = dd.from_pandas(make_frame(), 3)
    tasks = []
    with Callback(pretask=lambda key, *_: tasks.append(key)):
        with pytest.raises((ValueError, TypeError), match=message):
            fit(SelectiveLasso.from_formula(formula, dask_frame, **options))
        assert tasks == []
        SelectiveLasso.from_formula("y ~ a", dask_frame).fit()
    assert tasks


def test_cross_row_dependence_detected_in_partition_data_raises():
    model = SelectiveFS.from_formula(
        "y ~ fold.map({'p': 1, 'q': 2, 'r': 3, 's': 4}).cumsum()", dd.from_pandas(make_frame(), 3)
    )
    with pytest.raises(ValueError, match="depends on the other rows"):
        model.fit()


def clip_outliers(x):
    return x.clip(upper=x.mean() + 4 * x.std())


def test_data_dependent_clipping_and_category_codes_raise():
    frame = make_frame(4000)
    frame.loc[7, "a"] = 50
    dask_frame = dd.from_pandas(frame, 2).astype({"g": "category"})
    for term in ("clip_outliers(a)", "as.numeric(g)", "g.cat.codes"):
        for data in (dask_frame, dask_frame.categorize("g")):
            with pytest.raises(ValueError, match="depends on the other rows"):
                SelectiveFS.from_formula(f"y ~ {term}", data).fit()


def test_level_order_is_preserved_when_partition_omits_a_level(tmp_path):
    frame = make_frame().assign(g=lambda d: pd.Categorical(d.g, ["w", "late", "u", "v"], ordered=True))
    for index, partition in enumerate((frame[:200], frame[200:])):
        trimmed_partition = partition.assign(g=partition.g.cat.remove_unused_categories())
        trimmed_partition.to_parquet(tmp_path / f"{index}.parquet")
    actual, expected = (
        SelectiveFS.from_formula("y ~ C(g, Poly)", data).fit() for data in (dd.read_parquet(tmp_path), frame)
    )
    assert_same_results(actual, expected)


def test_data_modified_between_passes_raises(tmp_path):
    write_partitions(make_frame(), tmp_path, 2)
    model = SelectiveFS.from_formula("y ~ a + b", dd.read_parquet(tmp_path))
    model.fit()
    write_partitions(make_frame().assign(y=lambda d: d.y * 1.01), tmp_path, 2)
    with pytest.raises(ValueError, match="data have changed"):
        model.fit(cov_type="HC3")


def test_every_fold_must_be_nonempty():
    model = SelectiveFS.from_formula("y ~ a", dd.from_pandas(make_frame(), 10))
    assert "60-fold" in str(model.fit_cv(60).summary())
    with pytest.raises(ValueError, match="Only 300 of the 400 folds"):
        model.fit_cv(400)


def test_members_that_require_in_memory_rows_raise():
    model = SelectiveFS.from_formula("y ~ a + b", dd.from_pandas(make_frame(), 3))
    results = model.fit(randomize=True).at_step(2)
    for call in (
        lambda: model.exog,
        lambda: results.polyhedron,
        lambda: results.endog_randomized,
        lambda: results.contrast_test(np.ones(297)),
        lambda: results.get_effects(method="double_selection"),
        results.get_prediction,
    ):
        with pytest.raises(ValueError, match="needs the rows, but those of a Dask frame"):
            call()


def write_partitions(frame, directory, partition_count):
    for index, row_indices in enumerate(np.array_split(np.arange(len(frame)), partition_count)):
        frame.iloc[row_indices].to_parquet(directory / f"part{index}.parquet")


def test_error_names_the_invalid_partition(tmp_path):
    frame = make_frame()
    write_partitions(frame, tmp_path, 3)
    model = SelectiveFS.from_formula(FORMULA, dd.read_parquet(tmp_path))
    (tmp_path / "part2.parquet").write_bytes(b"PAR1 and no more")
    with pytest.raises(ValueError, match=r"could not read partition 2.*(?i:parquet)"):
        model.fit()

    for invalid_partition, message in (
        (frame.assign(a="?"), r"partition 1: 'a' is numeric.*text.*'\?'"),
        (frame.assign(g=1.5), "'g' holds text in partition 0, but numbers in partition 1"),
        (frame.assign(c=0.0), r"partition 1: There are infinite values in 'log\(c\)'"),
        (frame.assign(w=-1.0), "partition 1: weights must be positive"),
    ):
        with dask.config.set({"dataframe.convert-string": False}):
            partitions = [dask.delayed(frame), dask.delayed(invalid_partition)]
            dask_frame = dd.from_delayed(partitions, meta=frame[:0], verify_meta=False)
            with pytest.raises((TypeError, ValueError), match=message):
                SelectiveFS.from_formula(FORMULA, dask_frame, weights="w").fit()


@pytest.fixture
def progress_output(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_DELAY_SECONDS", 0)
    monkeypatch.setattr(_progress, "_enabled", True)
    monkeypatch.delenv("SELECTIVE_PROGRESS", raising=False)
    monkeypatch.setattr(type(sys.stderr), "isatty", lambda stream: True)
    return lambda: capsys.readouterr().err


def test_long_passes_show_progress(progress_output):
    with dask.config.set(scheduler="threads"):
        SelectiveFS.from_formula("y ~ a", dd.from_pandas(make_frame(), 7)).fit()
    assert "Compressing partitions" in progress_output()


def record_and_delay_partition(partition, directory):
    (directory / f"{os.getpid()}-{time.monotonic_ns()}").touch()
    time.sleep(0.15)
    return partition


@pytest.mark.long
def test_results_are_unchanged_after_worker_failure(tmp_path, progress_output):
    frame = make_frame(1200)
    data_directory, marker_directory = tmp_path / "data", tmp_path / "marks"
    data_directory.mkdir(), marker_directory.mkdir()
    write_partitions(frame, data_directory, 12)
    formula = "y ~ a + b + log(c)"
    expected = SelectiveLasso.from_formula(formula, frame).fit_cv("fold")
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
        dask.config.set(scheduler=client),
    ):
        dask_frame = dd.read_parquet(data_directory)
        factor_results = SelectiveStepwise.from_formula(FORMULA, dask_frame).fit(cov_type="HC3")
        assert_same_results(factor_results, SelectiveStepwise.from_formula(FORMULA, frame).fit(cov_type="HC3"))
        assert "Finding levels" in progress_output()

        worker_pid = client.run(os.getpid)[cluster.workers[0].worker_address]

        def stop_worker():
            deadline = time.monotonic() + 60
            while len(list(marker_directory.glob(f"{worker_pid}-*"))) < 2 and time.monotonic() < deadline:
                time.sleep(0.01)
            # Closing the worker discards its results, unlike retiring it. Killing it would trigger
            # a restart, during which some versions of Dask cannot close the cluster.
            cluster.sync(cluster.workers[0].close)

        stop_thread = threading.Thread(target=stop_worker)
        stop_thread.start()
        delayed_frame = dask_frame.map_partitions(record_and_delay_partition, marker_directory, meta=dask_frame._meta)
        actual = SelectiveLasso.from_formula(formula, delayed_frame).fit_cv("fold")
        stop_thread.join()
    assert len(list(marker_directory.iterdir())) > 12, "no partition was read twice"
    assert_same_results(actual, expected)
