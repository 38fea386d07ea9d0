"""Parsing of hypotheses: each label maps to the coefficient of that name."""

import numpy as np
import pandas as pd
import pytest
from helpers import make_correlated_problem
from numpy.testing import assert_allclose

from selective import SelectiveFS, SelectiveStepwise


def fit_with_column_names(names):
    y, X = make_correlated_problem(0, 50, 3)
    path = SelectiveFS(y, pd.DataFrame(X, columns=names)).fit()
    return path.at_step(3, condition_on="active_set")


@pytest.mark.parametrize(
    ("names", "hypothesis", "matrix", "null_values"),
    [
        ("abc", pd.Series({"c": 1, "a": 2, "b": 0}), [[2, 0, 1]], 0),
        ("abc", pd.Series({"b": 1}), [[0, 1, 0]], 0),
        ("abc", pd.Series([0, 1, 3]), [[0, 1, 3]], 0),
        ("abc", pd.DataFrame({"c": [1, 0], "a": [0, 1]}), [[0, 0, 1], [1, 0, 0]], 0),
        ("abc", [pd.Series({"c": 1}), pd.Series({"a": 1})], [[0, 0, 1], [1, 0, 0]], 0),
        ("abc", (pd.Series({"c": 1, "b": 0, "a": 0}), 2), [[0, 0, 1]], 2),
        (
            "abc",
            (pd.DataFrame({"c": [1, 0], "a": [0, 1]}, ["p", "q"]), pd.Series({"q": 1, "p": 2})),
            [[0, 0, 1], [1, 0, 0]],
            [2, 1],
        ),
        ("abc", {"b": 1.5}, [[0, 1, 0]], 1.5),
        ("abc", ["`a` = 1", "b = c"], [[1, 0, 0], [0, 1, -1]], [1, 0]),
        ([2, 0, 1], pd.Series([1, 0, 0]), [[0, 1, 0]], 0),
        ([0, 1, "x"], "`1` = 0", [[0, 1, 0]], 0),
        ([0, 1, "x"], "`1` = `0` + 1, x = 0", [[-1, 1, 0], [0, 0, 1]], [1, 0]),
        ([0, 1, "x"], "x = 10.5", [[0, 0, 1]], 10.5),
        ([0, 1, "x"], "1", [[0, 1, 0]], 0),
        ([2019, 2020, "x"], "2020 = 0", [[0, 1, 0]], 0),
        ([2019, 2020, "x"], "2020 - 2019 = 1", [[-1, 1, 0]], 1),
        (["a b", "g[T.1]", "I(a, 2)"], "a b + g[T.1] = 2 * I(a, 2)", [[1, 1, -2]], 0),
    ],
)
def test_hypothesis_parses_to_matrix_and_null_values(names, hypothesis, matrix, null_values):
    results = fit_with_column_names(list(names))
    test = results.t_test(hypothesis)
    assert_allclose(test.effect, matrix @ results.params.to_numpy())
    assert_allclose(test.tvalues * test.sd, test.effect - null_values)


@pytest.mark.parametrize(
    ("names", "hypothesis", "message"),
    [
        ("abc", pd.Series({"a": 1, "b": 0, "d": 0}), "unknown or repeated labels: 'd'"),
        ("abc", pd.Series([1, 1, 0], ["a", "a", "b"]), "unknown or repeated"),
        ([1, 2, 3], pd.Series([1, 0, 0]), "unknown or repeated labels: '0'"),
        ("abc", "`d` = 0", "`d` is not among"),
        ([0, 1, "x"], "1 = 0", "could be a variable or a number.*`1` = 0"),
        ([0, 1, "x"], "x = 0", "backticks"),
        ([0, 1, "x"], ["x - 1"], "backticks"),
    ],
)
def test_invalid_hypothesis_raises(names, hypothesis, message):
    with pytest.raises(ValueError, match=message):
        fit_with_column_names(list(names)).t_test(hypothesis)


def test_contrast_with_mismatched_row_labels_raises():
    v = pd.DataFrame(np.eye(2, 50), columns=np.arange(50)[::-1].tolist())
    with pytest.raises(ValueError, match="indexes of the data and v disagree"):
        fit_with_column_names(list("abc")).contrast_test(v)


@pytest.mark.parametrize("term", ["single", "group"])
def test_one_column_term_is_tested_by_its_name(term):
    y, X = make_correlated_problem(0, 50, 3)
    if term == "single":
        model = SelectiveStepwise(y, X, terms={"pair": [0, 1], "single": [2]})
        column_name = "x3"
    else:
        data = pd.DataFrame({"y": y, "x": X[:, 0], "group": np.where(X[:, 1] > 0, "b", "a")})
        model = SelectiveStepwise.from_formula("y ~ x + group", data)
        column_name = "group[T.b]"
    results = model.fit("backward", steps=0)
    assert term in results.terms
    for tested in (results, results.get_effects()):
        actual, expected = tested.wald_test(term), tested.wald_test(column_name)
        assert_allclose([actual.statistic, actual.pvalue], [expected.statistic, expected.pvalue])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("hypothesis", ["1e308 * 1e308 * a = 0", "a / 1e-320 = 0", "1e308 * a + 1e308 * a = 0"])
def test_overflow_raises_without_a_warning(hypothesis):
    with pytest.raises(ValueError, match="has missing or infinite values"):
        fit_with_column_names(list("abc")).t_test(hypothesis)
