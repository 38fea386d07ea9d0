"""R-style formulas, compared with patsy and with manually constructed design matrices."""

import pickle
import time

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from helpers import MODEL_CLASSES
from numpy.testing import assert_allclose

from selective import DataWarning, SelectiveFS, SelectiveLAR


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(1, 3, (80, 4)), columns=["y", "a", "b", "c"])
    return frame.assign(y=frame.y + frame.a + np.log(frame.b))


@pytest.fixture
def mixed_data(data):
    rng = np.random.default_rng(1)
    frame = data.assign(g=rng.choice(["u", "v", "w"], 80), k=rng.integers(3, 6, 80))
    return frame.assign(y=frame.y + 2 * (frame.g == "v"), h=rng.choice(["p", "q"], 80))


def get_exog_names(formula, frame, **options):
    return SelectiveLAR.from_formula(formula, frame, **options).exog_names


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ .", "a b c"),
        ("log(y) ~ .", "a b c"),
        ("np.log(y / a) ~ .", "b c"),
        ("y~.-a-b", "c"),
        ("y ~ . + I(a**2)", "a b c I(a**2)"),
        ("y ~ . - 1", "a b c"),
        ("y ~ .:a", "a b:a c:a"),
        ("y ~ . * a", "a b c b:a c:a"),
        ("y ~ (.)**2", "a b c a:b a:c b:c"),
        ("y ~ .^2 - c:a", "a b c a:b b:c"),
        ("y ~ (. - c)^5", "a b a:b"),
        ("y ~ I(a * 0.5) + I(b * .5) + np.log(c)", "I(a*0.5) I(b*.5) np.log(c)"),
        ("y ~ I(a + len('.'))", "I(a+len('.'))"),
        ("y ~ `a` + Q('b') +\n a", "a b"),
    ],
)
def test_formula_expands_to_expected_terms(data, formula, expected):
    assert [name.replace(" ", "") for name in get_exog_names(formula, data)] == expected.split()


@pytest.mark.parametrize(
    "terms",
    [
        "a + g",
        "g - 1 + a",
        "a * g",
        "a:g + b",
        "g * h",
        "g:h + a",
        "0 + g:h",
        "g / a + h:b:c",
        "(a + g + h)**2",
        "C(k) + C(g, Treatment('v'))",
        "C(k, Sum) * a + C(h, levels=['q', 'p'])",
        "bs(a, df=4) + center(b):g + standardize(c)",
        "cr(a, df=3, constraints='center'):h + I(b // 2)",
        "a + b - 1 + 1",
    ],
)
def test_columns_and_names_match_patsy(mixed_data, terms):
    model = SelectiveLAR.from_formula(f"y ~ {terms}", mixed_data)
    expected = patsy.dmatrix(terms, mixed_data, return_type="dataframe")
    assert model._original_problem.has_intercept == ("Intercept" in expected)
    expected = expected.drop(columns="Intercept", errors="ignore")
    assert sorted(model.exog_names) == sorted(expected.columns)
    assert_allclose(model.exog, expected[model.exog_names], atol=1e-12)


def test_non_identifier_and_reserved_column_names_are_preserved(data):
    rng = np.random.default_rng(2)
    labels = ["my var", "Sepal.Length", 'say "hi"', "it's", "âge", "class", "C", 3, "a`b", "np", "I"]
    frame = pd.DataFrame(rng.uniform(1, 2, (80, len(labels))), columns=labels)
    frame["log y"], frame["g"] = data.y, ["u", "v"] * 40
    results = SelectiveLAR.from_formula("`log y` ~ . - g", frame).fit()
    array_results = SelectiveLAR(data.y.to_numpy(), frame[labels].to_numpy()).fit()
    assert set(results.params.index) == set(map(str, labels))
    assert_allclose(results.pvalues, array_results.pvalues)

    formula = "Q('log y') ~ log(`my var`) + np.log(Sepal.Length) + I(class^2) + C + C(g) + `3`:âge"
    model = SelectiveLAR.from_formula(formula, frame)
    expected_names = ["log(my var)", "np.log(Sepal.Length)", "I(class ** 2)", "C", "C(g)[T.v]", "3:âge"]
    assert model.exog_names == expected_names
    assert_allclose(model.exog[:, 2], frame["class"] ** 2)


def test_integer_and_boolean_arithmetic_does_not_overflow(data):
    frame = data.assign(k=np.arange(40, 120, dtype=np.int8), u=data.a > 2, v=data.b > 2)
    model = SelectiveLAR.from_formula("y ~ I(k^2) + I(u + v)", frame)
    assert_allclose(model.exog.T, [np.arange(40, 120) ** 2, frame.u * 1 + frame.v * 1])


def test_rows_are_dropped_only_for_missing_values_in_model_terms(data):
    incomplete_data = data.assign(c=data.c.where(data.index > 9), b=data.b.where(data.index != 20))
    assert SelectiveLAR.from_formula("y ~ . - c", incomplete_data).fit().nobs == 79
    with pytest.warns(DataWarning, match="10 of 80 rows"):
        assert SelectiveLAR.from_formula("y ~ a + I(c > 2)", incomplete_data).fit().nobs == 70
    assert SelectiveLAR.from_formula("y ~ a + I(c.fillna(0))", incomplete_data).fit().nobs == 80
    with pytest.warns(DataWarning, match="11 of 80 rows"):
        centred = SelectiveLAR.from_formula("y ~ center(c) + b", incomplete_data)
    assert centred.exog[:, 0].mean() == pytest.approx(0, abs=1e-12)
    with pytest.warns(DataWarning, match="undefined on|rows are dropped"):
        assert SelectiveLAR.from_formula("y ~ log(a - 2)", data).fit().nobs == (data.a > 2).sum()


def test_predictor_derived_from_response_warns(data):
    with pytest.warns(DataWarning, match="response's own column"):
        get_exog_names("log(y) ~ a + I(y > 4)", data)
    assert get_exog_names("I(y - a) ~ a + b", data) == ["a", "b"]


def test_formula_resolves_variables_in_caller_scope(data):
    extra, C = data.a.to_numpy() ** 3, "not a function"  # noqa: F841

    def halve_values(values):
        return values / 2

    def make_model_in_nested_scope():
        return SelectiveLAR.from_formula("y ~ halve_values(b)", data, eval_env=1)

    model = SelectiveLAR.from_formula("y ~ extra + halve_values(b) + C(a > 2)", data, data.c > 1.5)
    assert_allclose(model.exog[:, :2], np.column_stack([extra, halve_values(data.b)])[data.c > 1.5])
    with pytest.raises(ValueError, match="no column 'extra'"):
        SelectiveLAR.from_formula("y ~ . - extra", data)
    assert make_model_in_nested_scope().exog_names == ["halve_values(b)"]
    assert get_exog_names("y ~ f(a)", data, eval_env={"f": np.sqrt}) == ["f(a)"]


def test_formula_supports_50000_columns_and_rejects_their_interactions():
    X = np.random.default_rng(0).standard_normal((30, 50_001))
    frame = pd.DataFrame(X[:, 1:], columns=[f"x{j}" for j in range(1, 50_001)]).assign(y=X[:, 0])
    results = SelectiveFS.from_formula("y ~ .", frame).fit(3, sigma=1)
    pd.testing.assert_series_equal(results.pvalues, SelectiveFS(X[:, 0], X[:, 1:]).fit(3, sigma=1).pvalues)
    assert len(get_exog_names("y ~ . + I(x1**2) - x2", frame)) == 50_000
    assert len(get_exog_names("y ~ " + " + ".join(frame.columns[:3000]), frame)) == 3000

    for formula in ("y ~ .^2", "y ~ .:.", "y ~ . * .", "y ~ (.)**40"):
        start = time.perf_counter()
        with pytest.raises(ValueError, match="limit is 1,000,000 columns"):
            get_exog_names(formula, frame)
        assert time.perf_counter() - start < 5


@pytest.mark.parametrize("procedure", MODEL_CLASSES)
def test_predict_matches_ols_before_and_after_pickling(mixed_data, procedure):
    def square_values(values):
        return values**2

    terms = "g + np.log(b) + center(a) + square_values(c)"
    model = MODEL_CLASSES[procedure].from_formula(f"y ~ {terms}", mixed_data[:60])
    submodel, new_data = model.fit().at_step(3), mixed_data[60:].drop(columns="y")
    train_design = patsy.dmatrix(terms, mixed_data[:60], return_type="dataframe")
    (test_design,) = patsy.build_design_matrices([train_design.design_info], new_data, return_type="dataframe")
    selected_columns = ["Intercept", *submodel.variables]
    assert {"g[T.v]", "center(a)"} <= set(selected_columns)
    ols = sm.OLS(mixed_data.y[:60], train_design[selected_columns]).fit()

    for results in (submodel, pickle.loads(pickle.dumps(submodel))):
        pd.testing.assert_series_equal(results.predict(new_data), ols.predict(test_design[selected_columns]))
        pd.testing.assert_series_equal(results.predict(new_data[-1:]), ols.predict(test_design[selected_columns][-1:]))
        assert_allclose(results.predict(mixed_data[:60]), ols.fittedvalues)
        assert_allclose(results.pvalues, submodel.pvalues)
    assert_allclose(pickle.loads(pickle.dumps(model)).fit().pvalues, model.fit().pvalues)

    incomplete_data = new_data.assign(
        a=new_data.a.where(new_data.index != 61), g=new_data.g.where(new_data.index != 63)
    )
    assert list(new_data.index[submodel.predict(incomplete_data).isna()]) == [61, 63]
    with pytest.raises(ValueError, match="'z', which is not among its levels"):
        submodel.predict(new_data.assign(g="z"))
    with pytest.raises(ValueError, match="no column 'a'"):
        submodel.predict(new_data.drop(columns="a"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ aa", "no column 'aa'. Did you mean 'a'"),
        ("y ~ . - B", "no column 'B'. Did you mean 'b'"),
        ("yy ~ .", "no column 'yy'"),
        ("y ~ log(ccc)", "no column 'ccc'"),
        ("y ~ lgo(a)", "function 'lgo' is unknown"),
        ("y ~ `no such`", "no column 'no such'"),
        ("y ~ a b", "backticks"),
        ("y ~ a > 2", r"I\(\)"),
        ("y ~ a^2", r"I\(a\*\*2\)"),
        ("y ~ (a + b)**0.5", "whole number"),
        ("y ~ (a + b", "Unexpected"),
        ("y ~ log(a", "never closed"),
        ("y ~ a +", "ends where"),
        ("y ~ 1", "no predictors"),
        ("y ~ a + y", "also among"),
        ("log(b) ~ .:log(b)", "also among"),
        ("a + b", "response ~ terms"),
        ("~ a", "response ~ terms"),
        ("y ~ log(a - a)", "infinite"),
        ("y ~ I(2)", "one value for each"),
        ("y ~ a.nothing()", "AttributeError"),
    ],
)
def test_invalid_formula_raises(data, formula, message):
    with pytest.raises(ValueError, match=message):
        get_exog_names(formula, data)
