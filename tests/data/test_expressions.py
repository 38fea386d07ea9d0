"""Expressions in formulas: dtypes, missing values, and evaluation on new data."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import suppress_selective_warnings
from numpy.testing import assert_allclose

from selective import DataWarning, SelectiveFS

ROW_COUNT = 60


def make_frame(seed=0, has_missing=False):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(1, 1, (ROW_COUNT, 3)), columns=["y", "x", "z"])
    frame["f"], frame["h"] = rng.random((2, ROW_COUNT)) < 0.5
    frame["k"], frame["g"] = rng.integers(0, 4, ROW_COUNT), rng.choice(["a", "b", "c"], ROW_COUNT)
    if has_missing:
        frame.loc[[3, 10, 11, 40], "z"] = np.nan
        frame.loc[[5, 20], "g"] = None
    return frame


def impute_median(values):
    return values.fillna(values.median())


def flag_missing(values):
    return values.isna()


def clip_negative_values(values):
    return np.where(values > 0, values, 0.0)


def apply_threshold(values):
    return (values > 1) * 1.0


def subtract_mean(values):
    return values - values.mean()


def fit_full_model(term, frame, **options):
    with suppress_selective_warnings():
        model = SelectiveFS.from_formula(f"y ~ {term}", frame, **options)
        path = model.fit(sigma=1)
        return path.at_step(len(path.moves))


def evaluate_term(term, frame):
    """Return the first design column of `term` for all rows of `frame`, with NaN in dropped rows."""
    results = fit_full_model(term, frame)
    return pd.Series(results.model.exog[:, 0], results.resid.index).reindex(frame.index)


@pytest.mark.parametrize(
    "term",
    [
        "z.shift()",
        "z.combine_first(x)",
        "z.rolling(3, min_periods=1).mean()",
        "np.fmax(z, 0)",
        "z.interpolate()",
        "z.groupby(k).transform('mean')",
        "z.groupby(k).transform(lambda s: s.fillna(s.mean()))",
        "z.apply(lambda v: 0 if np.isnan(v) else v)",
        "np.where(x > 1, x, z)",
        "np.where(np.isnan(z), 0, z)",
        "np.nanmax(np.column_stack([x, z]), axis=1)",
        "z.where(z > 1).fillna(0)",
        "impute_median(z)",
        "flag_missing(z)",
        "(g.fillna('None') == 'None')",
        "(z.notna() & (z > 1))",
    ],
)
def test_row_is_kept_when_expression_handles_missing_input(term):
    frame = make_frame(has_missing=True)
    expected = np.asarray(eval(term, {**globals(), **frame}), dtype=float)
    assert np.isfinite(expected[(frame.z if "z" in term else frame.g).isna()]).any()
    assert_allclose(evaluate_term(f"I({term})", frame), expected)


@pytest.mark.parametrize(
    "term",
    [
        "x.fillna(0) + (z < 1)",
        "x.fillna(0) * z.gt(1)",
        "x.isna() + z.between(0, 1)",
        "(z > 1).astype(int)",
        "z.round().isin([1, 2])",
        "np.where(z > 1, x, 0.0)",
        "np.select([z > 2, z > 1], [2.0, 1.0])",
        "np.digitize(z, [0, 1])",
        "np.logical_and(z > 1, x > -9)",
        "x.where(z > 1, 0)",
        "z.apply(lambda v: 1.0 if v > 1 else 0.0)",
        "[max(0.5, v) for v in z]",
        "clip_negative_values(z)",
        "apply_threshold(z)",
        "~(z > 1)",
        "x.fillna(0) + (g == 'a')",
        "g.str.contains('a').astype(float)",
        "g.astype(str) == 'a'",
        "g.astype('category').cat.codes",
        "pd.get_dummies(g)['a']",
    ],
)
def test_missing_input_propagates_through_comparisons(term):
    frame = make_frame(has_missing=True)
    missing_mask = (frame.z if "z" in term else frame.g).isna()
    actual = evaluate_term(f"I({term})", frame)
    assert list(actual.isna()) == list(missing_mask)
    assert_allclose(actual.dropna(), np.asarray(eval(term, {**globals(), **frame[~missing_mask]}), float))


CONVERSIONS = {
    "plain": lambda frame: frame,
    "small": lambda frame: frame.astype({"k": "uint8"}),
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: frame.astype(object),
    "categorical": lambda frame: frame.astype({"g": "category"}),
}


@pytest.mark.parametrize("conversion", CONVERSIONS)
def test_methods_and_logic_use_original_dtypes_and_arithmetic_uses_floats(conversion):
    frame = make_frame()
    cases = {
        "I(k.astype(str) == '1')": frame.k == 1,
        "I((k + 1).astype(str) == '2')": frame.k == 1,
        "I(f.astype(str) == 'True')": frame.f,
        "I(f | h)": frame.f | frame.h,
        "I(~f)": ~frame.f,
        "I(f & ~h)": frame.f & ~frame.h,
        "I(k & 1)": frame.k % 2,
        "I(f + h)": 1 * frame.f + frame.h,
        "I((x > 1) + (z > 1))": 1 * (frame.x > 1) + (frame.z > 1),
        "I(f - h)": 1 * frame.f - frame.h,
        "f.add(h)": 1 * frame.f + frame.h,
        "I(-k)": -frame.k,
        "I(k ** 50)": frame.k**50.0,
        "I((k + 1) ** -1)": 1 / (frame.k + 1),
        "k.pow(9)": frame.k**9,
        "np.power(k, 50)": frame.k**50.0,
        "k.sub(2)": frame.k - 2,
        "k.clip(0.5, 2.5)": frame.k.clip(0.5, 2.5),
        "np.invert(f)": ~frame.f,
        "x.where(f, 0)": frame.x * frame.f,
        "I(np.array([5, 1, 7, 2, 0])[k + 1])": np.array([1, 7, 2, 0])[frame.k],
        "g %in% c('a', 'c')": frame.g != "b",
        "I(k + 1 %in% c(1, 2))": frame.k + 1,
        "!(x > 1)": frame.x <= 1,
    }
    for term, expected in cases.items():
        assert_allclose(evaluate_term(term, CONVERSIONS[conversion](frame)), expected, err_msg=term)


def test_term_names_preserve_source_text():
    terms = ["I(!f)", "!h", "I(x > 0 & z > 0)", "g %in% c('a', 'b')", "as.numeric(k)"]
    assert fit_full_model(" + ".join(terms), make_frame()).model.exog_names == terms


def test_columns_and_variables_shadow_r_builtins():
    frame = make_frame().assign(TRUE=lambda d: d.x, cut=lambda d: d.z, c=lambda d: d.k)
    model = fit_full_model("I(2 * TRUE) + cut + I(c + 1) + poly(x, 2)", frame, eval_env={"poly": pow}).model
    assert_allclose(model.exog.T, [2 * frame.x, frame.z, frame.k + 1, frame.x**2])
    with pytest.raises(ValueError, match="no column 'cut'"):
        fit_full_model("I(x * cut)", make_frame())


def test_stateful_transforms_are_fitted_on_retained_rows():
    frame, terms = make_frame(has_missing=True), "z + poly(x, 2) + ns(x, 3) + cut(x, 3) + center(x.rank())"
    assert_allclose(fit_full_model(terms, frame).model.exog, fit_full_model(terms, frame[frame.z.notna()]).model.exog)
    lagged = frame.x.shift()
    assert_allclose(evaluate_term("center(x.shift())", frame), lagged - lagged.mean())


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x - x.mean())", lambda train, new_data: new_data.x - train.x.mean()),
        ("I(x / np.std(x))", lambda train, new_data: new_data.x / train.x.std(ddof=0)),
        ("I(x - x.sum() / len(x))", lambda train, new_data: new_data.x - train.x.mean()),
        ("I(x > x[f].median())", lambda train, new_data: new_data.x > train.x[train.f].median()),
        ("np.digitize(x, np.quantile(x, [0.5]))", lambda train, new_data: new_data.x >= train.x.median()),
        ("g.map(x.groupby(g).mean())", lambda train, new_data: new_data.g.map(train.x.groupby(train.g).mean())),
        ("clip_negative_values(x)", lambda train, new_data: new_data.x.clip(0)),
        ("I(k.astype(str) == '1')", lambda train, new_data: new_data.k == 1),
    ],
)
def test_predict_reuses_training_statistics(term, expected):
    train, new_data = make_frame(), make_frame(1)[:7].astype({"k": float})
    results = pickle.loads(pickle.dumps(fit_full_model(term, train)))
    assert_allclose(results.predict(new_data), results.intercept + results.params.iloc[0] * expected(train, new_data))


@pytest.mark.parametrize(
    "term", ["x.rank()", "x.cumsum()", "x.shift()", "subtract_mean(x)", "pd.qcut(x, 3)", "I(x / len(x))"]
)
def test_cross_row_expression_predicts_only_training_rows(term):
    frame = make_frame(has_missing=True)
    results = fit_full_model(f"{term} + center(z)", frame)
    assert_allclose(results.predict(frame).dropna(), results.fittedvalues)
    assert_allclose(results.predict(frame[20:25]), results.fittedvalues.loc[20:24])
    for new_data in (make_frame(1), frame[20:25].reset_index(drop=True)):
        with pytest.raises(ValueError, match=r"depends on the other rows.*center\(\), scale\(\)"):
            results.predict(new_data)


@pytest.mark.parametrize("term", ["u", "log(u) + x", "I(x * u)", "center(u)", "v", "container['u']"])
def test_caller_scope_arrays_are_not_reused_for_new_rows(term):
    frame, u = make_frame(), np.random.default_rng(5).uniform(1, 2, ROW_COUNT)
    frame.loc[7, "y"] = np.nan
    results = fit_full_model(term, frame, eval_env={"u": u, "v": pd.Series(u), "container": {"u": u}})
    assert_allclose(results.predict(frame).drop(7), results.fittedvalues)
    with pytest.raises(ValueError, match="from outside the data"):
        results.predict(make_frame(1))
    if "container" not in term:
        new_data = frame.assign(u=u, v=u)[:7][::-1]
        assert_allclose(results.predict(new_data), results.fittedvalues[:7][::-1])


NUMERIC_OPERANDS = ["x", "z", "k", "f", "u", "as.numeric(factor(g))"]
WRAPPERS = """I({a} - {a}.mean()); I({a} / np.std({b})); I({a}).rank(); I({a}).shift()
I({a}).cumsum()
I({a}).cummax(); center({a}); scale({a}); subtract_mean({a}); impute_median({a}); np.fmax({a}, {b}); I({a} * {b})
I({a} > np.median({b})); ifelse({a} > 0.5 & {b} < 2, {a}, 0); pmin({a}, {b}); I({a}).fillna(0)
I({a}).groupby(g).transform('max'); I({a} / max({a})); I({a}).astype(str).str.len(); apply_threshold({a})
I({a}).rolling(2, min_periods=1).sum(); I({a}).duplicated(); np.argsort({a}); I(!{a})"""
OUTER_WRAPPERS = ["{}"] * 5 + ["poly({}, 2)", "ns({}, 2)", "cut({}, 2)", "pd.cut({}, 2)", "{}:g", "C({} > 1)"]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_predict_on_training_rows_returns_fitted_values_or_raises(seed):
    rng, prediction_count = np.random.default_rng(seed), 0
    wrappers = WRAPPERS.replace("\n", "; ").split("; ")
    for _ in range(60):
        term = rng.choice(NUMERIC_OPERANDS)
        for _ in range(rng.integers(1, 3)):
            term = rng.choice(wrappers).format(a=term, b=rng.choice(NUMERIC_OPERANDS))
        term = rng.choice(OUTER_WRAPPERS).format(term) + rng.choice(["", " + z"])
        frame = CONVERSIONS[rng.choice(list(CONVERSIONS))](make_frame(rng, has_missing=rng.random() < 0.5))
        namespace = {**globals(), "u": pd.Series(rng.random(ROW_COUNT))}
        try:
            results = fit_full_model(term, frame, eval_env=namespace)
        except ValueError:
            continue
        fitted = results.fittedvalues
        assert_allclose(results.predict(frame)[fitted.index], fitted, atol=1e-9, err_msg=term)
        for size in (1, 5, len(fitted)):
            row_labels = rng.permutation(fitted.index)[:size]
            try:
                actual = results.predict(frame.loc[row_labels].set_axis(np.arange(len(row_labels)) + 100))
            except ValueError:
                continue
            assert_allclose(actual, fitted[row_labels], atol=1e-9, err_msg=term)
            prediction_count += 1
    assert prediction_count > 45


def test_arrow_categoricals_are_factors():
    frame = make_frame()[["y", "k", "g"]].assign(k=lambda d: pd.Categorical(d.k, [3, 1, 0, 2], True))
    frame["g"] = pd.Categorical(frame.g, ["c", "a", "b"], ordered=True)
    frame.to_feather(buffer := io.BytesIO())
    arrow_frame = pd.read_feather(buffer, dtype_backend="pyarrow")
    for term in (".", "C(k) + as.numeric(g)"):
        actual, expected = fit_full_model(term, arrow_frame), fit_full_model(term, frame)
        pd.testing.assert_series_equal(actual.params, expected.params)
        assert_allclose(actual.predict(arrow_frame[:9]), expected.fittedvalues[:9])
    assert SelectiveFS(arrow_frame.y, arrow_frame[["k"]]).exog_names == ["k[T.1]", "k[T.0]", "k[T.2]"]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("poly(k, 4)", "less than the number of different values"),
        ("poly(x, z, degree=2)", "one variable and a degree"),
        ("poly(x, 1.5)", "degree must be a whole number"),
        ("as.numeric(g)", "no numerals"),
        ("I(x / sd(x))", r"x.std\(\)"),
        ("poly(g, 2)", "one column of numbers"),
        ("ns(k, 20)", "smaller df"),
        ("ns(x, df=5, knots=1)", "only one of them"),
        ("cut(x, c(0, 1, 1))", "must all differ"),
        ("cut(x, c(0, 1, 2), labels=c('a'))", "2 intervals, but 1 labels"),
        ("relevel(g, 'd')", "one of the levels"),
        ("relevel(k, 1)", "a position or a level"),
        ("I(!g)", "not text"),
    ],
)
def test_invalid_expression_raises(term, message):
    with pytest.raises(ValueError, match=message):
        fit_full_model(term, make_frame())


@pytest.mark.parametrize("term", ["I(k | (k + 1))", "I(~k)"])
def test_bitwise_operator_on_integers_warns(term):
    with pytest.warns(DataWarning, match="bit by bit"):
        SelectiveFS.from_formula(f"y ~ {term}", make_frame())


def test_float32_is_compared_in_single_precision():
    frame = make_frame().assign(a=lambda d: np.float32(d.k / 10))
    for term in ("I(a == 0.1)", "I(a %in% c(0.1))"):
        assert_allclose(evaluate_term(term, frame), frame.k == 1)
