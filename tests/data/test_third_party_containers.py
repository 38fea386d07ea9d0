"""Third-party containers are read with their labels, or raise a TypeError that names their type."""

import collections
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from helpers import make_likelihood_data
from numpy.testing import assert_allclose
from scipy import sparse

from selective import SelectiveFS, SelectiveLasso

FRAME = make_likelihood_data()[["a", "b", "c", "exposure", "g"]]
X = FRAME[["b", "c"]]


@pytest.fixture(scope="module")
def results():
    return SelectiveFS(FRAME.a, X).fit().at_step(2)


class UnsupportedFrame:
    """A labelled frame of an unsupported type that implements `__array__`, as most frames do."""

    columns = ("c", "b")

    def __array__(self, *_, **__):
        return X[["c", "b"]].to_numpy()

    def __len__(self):
        return len(X)


def test_unsupported_labelled_container_raises_for_every_argument(results):
    model = SelectiveLasso(FRAME.a, X)
    for container, type_name in (
        (UnsupportedFrame(), "test_third_party_containers.UnsupportedFrame"),
        (dd.from_pandas(FRAME.exposure, 2), r"dask.*\.Series"),
    ):
        for call in (
            lambda value: SelectiveFS(value, X),
            lambda value: SelectiveFS(FRAME.a, value),
            lambda value: SelectiveFS(FRAME.a, {"x": value}),
            lambda value: SelectiveFS.from_formula("a ~ b", FRAME, subset=value),
            *(
                lambda value, option=option: SelectiveFS(FRAME.a, X, **{option: value})
                for option in ("weights", "sampling_weights", "cov", "offset", "status", "strata")
            ),
            lambda value: model.fit_cv(value),
            lambda value: model.fit_cv(groups=value),
            lambda value: model.fit_regularized(value),
            lambda value: model.fit(cov_type="cluster", cov_kwds={"groups": value}),
            results.contrast_test,
            results.t_test,
            results.get_prediction,
        ):
            with pytest.raises(TypeError, match=type_name):
                call(container)


def test_labelled_rows_are_matched_by_name(results):
    swapped = X[["c", "b"]][:3]
    Row = collections.namedtuple("Row", ["c", "b"])
    for new_data in (
        patsy.dmatrix("c + b", swapped),
        [row for _, row in swapped.iterrows()],
        swapped.to_dict("records"),
        [Row(*row) for row in swapped.to_numpy()],
        pa.RecordBatch.from_pandas(swapped),
    ):
        assert_allclose(results.predict(new_data), results.fittedvalues[:3])
    weights = pl.DataFrame({"c": [1.0], "b": [-2.0]})
    assert_allclose(results.t_test(weights).effect, results.params.c - 2 * results.params.b)


def test_patsy_matrices_keep_column_names():
    actual = SelectiveFS(*patsy.dmatrices("a ~ g + b", FRAME))
    assert actual.endog_names == "a"
    expected = SelectiveFS.from_formula("a ~ g + b", FRAME)
    pd.testing.assert_series_equal(actual.fit().pvalues, expected.fit().pvalues)


@pytest.mark.parametrize("sparse_class", [sparse.csr_matrix, sparse.csc_array, sparse.dok_matrix])
def test_sparse_matrices_match_dense(sparse_class):
    dense = X.to_numpy().clip(1) - 1
    actual = SelectiveFS(FRAME.a, sparse_class(dense)).fit().at_step(2)
    expected = SelectiveFS(FRAME.a, dense).fit().at_step(2)
    assert_allclose(actual.pvalues, expected.pvalues)
    assert_allclose(actual.predict(sparse_class(dense)), expected.fittedvalues)


def test_reference_level_is_independent_of_row_order():
    for rows in (FRAME.sort_values("g"), FRAME.sort_values("g", ascending=False)):
        table = pa.table({"a": rows.a, "g": pa.array(rows.g.tolist()).dictionary_encode()})
        from_polars = pl.from_pandas(rows).cast({"g": pl.Categorical})
        for data in (table, table.to_pandas(types_mapper=pd.ArrowDtype), from_polars, from_polars.to_arrow()):
            assert SelectiveFS.from_formula("a ~ g", data).exog_names == ["g[T.v]", "g[T.w]"]


def test_arrow_table_preserves_pandas_index_and_level_order():
    frame = FRAME.assign(g=pd.Categorical(FRAME.g, ["w", "u", "v"])).set_axis(FRAME.c.rename("id"))
    actual = SelectiveFS.from_formula("a ~ .", pa.Table.from_pandas(frame)).fit().at_step(5)
    expected = SelectiveFS.from_formula("a ~ .", frame).fit().at_step(5)
    pd.testing.assert_series_equal(actual.params, expected.params)
    pd.testing.assert_series_equal(actual.fittedvalues, expected.fittedvalues)


def test_unused_columns_are_not_read():
    data = pl.from_pandas(FRAME).with_columns(
        s=pl.struct("a", "b"),
        pair=pl.concat_list("a", "b").list.to_array(2),
        wide=pl.col("c").mul(100).cast(pl.Int128),
        price=pl.Series([Decimal(k) / 4 for k in range(len(FRAME))]),
    )
    expected = SelectiveFS(FRAME.a, X).fit().at_step(2)
    union = pa.UnionArray.from_sparse(pa.array([0] * len(X), pa.int8()), [pa.array(X.b)])
    for table in (data, data.lazy(), pa.Table.from_pandas(FRAME).append_column("u", union)):
        actual = SelectiveFS.from_formula("a ~ b + c", table, subset=FRAME.a < 9).fit().at_step(2)
        assert_allclose(actual.predict(table), expected.fittedvalues)
    model = SelectiveFS.from_formula("a ~ wide + price", data)
    assert_allclose(model.exog.T, [data["wide"].to_list(), np.arange(len(X)) / 4])
    for name in ("s", "pair"):
        with pytest.raises(ValueError, match=f"'{name}' holds lists or other containers"):
            SelectiveFS.from_formula(f"a ~ {name}", data)


@pytest.mark.parametrize("make_array", [pa.array, lambda y: pa.chunked_array([y]), pl.Series])
def test_null_in_response_is_a_missing_value(make_array):
    y = make_array([None, *FRAME.a[1:]])
    with pytest.raises(ValueError, match="missing values in 'y'"):
        SelectiveFS(y, X.to_numpy())
    assert_allclose(SelectiveFS(y, X.to_numpy(), missing="drop").endog, FRAME.a[1:])
