"""Dask and lazy polars frames: row alignment, column pruning, and the contents of pickles."""

import pickle

import dask.dataframe as dd
import numpy as np
import polars as pl
import pytest
from helpers import make_likelihood_data, suppress_selective_warnings
from numpy.testing import assert_allclose

from selective import DataWarning, SelectiveFS, SelectiveStepwise

UNUSED_COLUMN_VALUE = "not for sharing"


def make_frame():
    return make_likelihood_data().assign(note=UNUSED_COLUMN_VALUE, large=lambda d: d.c > 0.5, fold=np.arange(150) % 3)


def fit_params(frame, formula="a ~ b + g", **options):
    return SelectiveStepwise.from_formula(formula, frame, **options).fit(steps=0).params


@pytest.mark.parametrize(("argument", "column"), [("weights", "exposure"), ("offset", "c"), ("subset", "large")])
def test_series_from_another_frame_must_have_the_same_index(argument, column, tmp_path):
    frame = make_frame()
    expected = fit_params(frame, **{argument: frame[column]})
    for partition_count in (3, 4):
        series = dd.from_pandas(frame[column], partition_count)
        assert_allclose(fit_params(dd.from_pandas(frame, 3), **{argument: series}), expected)

    # With write_index=False, the index restarts at 0 in each partition.
    dd.from_pandas(frame, 3).to_parquet(tmp_path, write_index=False)
    parquet_frame = dd.read_parquet(tmp_path)
    assert_allclose(fit_params(parquet_frame, **{argument: parquet_frame[column]}), expected)
    for partition_count in (3, 4):
        with pytest.raises(ValueError, match=f"indexes of the data and of {argument} disagree"):
            fit_params(parquet_frame, **{argument: dd.from_pandas(frame[column], partition_count)})


@pytest.mark.parametrize(
    "transform", [lambda partition: partition[::2], lambda partition: partition.assign(a=partition.a + 1)]
)
def test_frame_modified_after_schema_scan_raises(transform):
    calls = []

    def transform_after_first_pass(partition):
        calls.append(0)
        return partition if len(calls) <= 3 else transform(partition)

    frame = dd.from_pandas(make_frame(), 3)
    with pytest.raises(ValueError, match="data have changed"):
        fit_params(frame.map_partitions(transform_after_first_pass, meta=frame._meta))


def test_random_folds_of_shuffled_frame_warn():
    model = SelectiveFS.from_formula("a ~ b + c", dd.from_pandas(make_frame(), 3).shuffle("g"))
    with pytest.warns(DataWarning, match="shuffled.*column of fold labels"):
        model.fit_cv()
    expected = SelectiveFS.from_formula("a ~ b + c", make_frame()).fit_cv("fold").cv_curve
    assert_allclose(model.fit_cv("fold").cv_curve.mse, expected.mse)


def test_booleans_converted_to_strings_by_dask_warn():
    frame = make_frame().assign(f=lambda d: d.large.astype(object).mask(d.index % 50 == 0, None))
    with pytest.warns(DataWarning, match="holds 'f' as text"):
        SelectiveFS.from_formula("a ~ I(f == True) + b", dd.from_pandas(frame, 3))


def test_pickle_omits_unused_columns_and_supports_residuals():
    frame = dd.from_pandas(make_frame(), 3)
    model = SelectiveStepwise.from_formula("a ~ b + g", frame, weights=frame.exposure)
    results = model.fit(steps=0)
    pickled = pickle.dumps(results)
    assert UNUSED_COLUMN_VALUE.encode() not in pickled
    assert_allclose(pickle.loads(pickled).resid.compute(), results.resid.compute())
    with pytest.raises(ValueError, match="only its own columns"):
        pickle.loads(pickle.dumps(SelectiveFS.from_formula("a ~ b + c", frame))).fit_cv("fold")


def test_pickle_omits_task_graph_that_depends_on_unused_columns():
    frame = dd.from_pandas(make_frame(), 3).map_partitions(
        lambda partition: partition.assign(b=partition.note.str.len() * partition.b)
    )
    results = SelectiveStepwise.from_formula("a ~ b", frame).fit(steps=0)
    pickled = pickle.dumps(results)
    assert UNUSED_COLUMN_VALUE.encode() not in pickled
    assert pickle.loads(pickled).pvalues.equals(results.pvalues)
    with pytest.raises(ValueError, match="left out of the pickle"):
        pickle.loads(pickled).resid  # noqa: B018


@pytest.mark.parametrize("formula", ["a ~ log(exposure) + g", "a ~ . - note - large - fold"])
def test_lazy_polars_frame_evaluates_only_used_columns(formula):
    frame = make_frame()
    # Evaluating the cast of "note" to Float64 would raise.
    lazy_frame = pl.from_pandas(frame).lazy().with_columns(pl.col("note").cast(pl.Float64))
    with suppress_selective_warnings():
        actual, expected = (
            SelectiveFS.from_formula(formula, data, weights="exposure").fit_cv("fold", steps=3)
            for data in (lazy_frame, frame)
        )
    assert_allclose(actual.cv_curve.mse, expected.cv_curve.mse)
    assert_allclose(actual.predict(lazy_frame), expected.predict(frame))


def test_nondeterministic_lazy_query_raises_on_second_evaluation():
    lazy_frame = pl.from_pandas(make_frame()).lazy().map_batches(lambda rows: rows.sample(fraction=1, shuffle=True))
    model = SelectiveFS.from_formula("a ~ b + log(exposure)", lazy_frame)
    expected = SelectiveFS.from_formula("a ~ b + log(exposure)", make_frame()).fit().params
    assert_allclose(model.fit().params, expected)
    with pytest.raises(ValueError, match="other rows when it was run again for 'fold'"):
        model.fit_cv("fold")
