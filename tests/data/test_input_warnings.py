"""Misleading data and formulas emit a warning; oversized formulas raise before they are expanded."""

import itertools
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from helpers import MODEL_CLASSES, make_correlated_problem, suppress_selective_warnings
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

from selective import DataWarning, SelectiveFS, SelectiveLasso


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((90, 3)), columns=["y", "x", "z"])
    frame["f"], frame["h"] = rng.random((2, 90)) < 0.5
    return frame.assign(g=rng.choice(["a", "b", "c"], 90))


def test_boolean_term_warns_only_if_rank_is_lower_than_in_patsy(data):
    terms = ["f", "x", "g", "f:x", "f:h", "f:g", "g:x", "I(x > 0):z", "f*h", "f:g:x", "z"]
    mismatch_count = 0
    for prefix, pair in itertools.product(["", "0 + "], itertools.combinations(terms, 2)):
        formula = prefix + " + ".join(pair)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            exog = SelectiveFS.from_formula(f"y ~ {formula}", data).exog
        exog = exog if prefix else sm.add_constant(exog)
        has_lower_rank = np.linalg.matrix_rank(exog) < np.linalg.matrix_rank(patsy.dmatrix(formula, data))
        assert any("write C(" in str(warning.message) for warning in caught) == has_lower_rank, formula
        mismatch_count += has_lower_rank
    assert 40 < mismatch_count < 100
    for equivalent_data in (data.astype(object), data.convert_dtypes(dtype_backend="pyarrow")):
        with pytest.warns(DataWarning, match=r"write C\(f\); to keep this one, I\(1 \* \(f\)\)"):
            SelectiveFS.from_formula("y ~ f:x", equivalent_data)
    assert SelectiveFS.from_formula("y ~ I(1 * (f)):x", data).exog.shape == (90, 1)


def test_dropping_over_10_percent_of_rows_warns(data):
    incomplete_data = data.assign(z=data.z[9:])
    assert SelectiveFS.from_formula("y ~ .", incomplete_data).fit().nobs == 81
    with pytest.warns(DataWarning, match=r"60 of 90 rows.*'g' \(60\), 'z' \(9\).*None and NA"):
        SelectiveFS.from_formula("y ~ .", incomplete_data.assign(g=data.g[60:]))
    with pytest.warns(DataWarning, match=r"10 of 90 rows.*'x1' \(10\).*has it.$"):
        SelectiveFS(data.y, data.z.where(data.index > 9).to_numpy(), missing="drop")


@pytest.mark.parametrize("pair", [("north", "North "), ("a b", "a\N{NO-BREAK SPACE} b"), ("\xe9", "e\u0301")])
def test_levels_differing_by_case_whitespace_or_normalization_warn(data, pair):
    frame = data.assign(g=np.resize([*pair, "south"], 90))
    for equivalent_data in (frame, frame.astype({"g": "category"})):
        with pytest.warns(DataWarning, match="Levels of 'g' differ only") as caught:
            assert len(SelectiveFS(equivalent_data.y, equivalent_data[["g"]]).exog_names) == 2
        assert all(repr(level) in str(caught[0].message) for level in pair)


@pytest.mark.parametrize("procedure", MODEL_CLASSES)
def test_duplicate_columns_are_detected_at_input_precision(procedure):
    y, X = make_correlated_problem(0, 200, 3)
    X = X.astype(np.float32)
    X = np.column_stack([X, 2.54 * X[:, 0], 1.8 * X[:, 1] + 32, X[:, 0] + X[:, 2]])
    frame = pd.DataFrame(X).add_prefix("v")
    for equivalent_data in (X, frame, frame.astype("Float32"), {k: v.to_numpy() for k, v in frame.items()}):
        with pytest.warns(DataWarning, match="proportional"):
            model = MODEL_CLASSES[procedure](y, equivalent_data)
        assert model.set_aside == model.exog_names[3:5]
        path = model.fit()
        assert path.at_step(len(path.moves)).params.abs().max() < 10
        assert path.sigma == pytest.approx(sm.OLS(y, sm.add_constant(X[:, :3])).fit().scale ** 0.5)
    with suppress_selective_warnings():
        assert len(model.fit_cv().variables) <= 3
    with pytest.raises(ValueError, match="keep column 'x4' is constant or a combination"):
        SelectiveFS(y, X, keep=[0, 3])


@pytest.mark.parametrize(("degree", "sigma"), [(5, None), (6, None), (6, 1), (8, None), (8, 1)])
def test_ill_conditioned_raw_powers_warn_and_suggest_poly(degree, sigma):
    year = np.resize(np.arange(1950, 2020), 140)
    y = np.sin(year / 8) + 0.3 * np.random.default_rng(0).standard_normal(140)
    frame = pd.DataFrame({"y": y, "year": year})
    powers = " + ".join(f"I(year^{k})" for k in range(1, degree + 1))
    with pytest.warns(DataWarning, match=r"nearly dependent.*poly\(x, degree\)"):
        text = str(SelectiveFS.from_formula(f"y ~ {powers}", frame).fit(sigma=sigma).summary())
    assert text.count("poly(") == 1
    expected = sm.OLS(y, np.vander((year - 1985) / 35, degree + 1)).fit().scale
    actual = SelectiveFS.from_formula(f"y ~ poly(year, {degree})", frame).fit().scale
    assert actual == pytest.approx(expected)


def test_rows_with_zero_weight_are_dropped(data):
    weights = np.resize([1.0, 0.0, 2.0], 90)
    frame = data.assign(w=weights, g=data.g.where(weights > 0, "unused"), z=data.z[2:])
    positive_weight_frame = frame[weights > 0]
    for folds in (np.arange(90) % 4, (np.arange(90) % 4)[2:]):
        actual, expected = (
            SelectiveFS.from_formula("y ~ poly(x, 2) + z + g", table, weights="w", keep="g").fit_cv(labels)
            for table, labels in ((frame, folds), (positive_weight_frame, (np.arange(90) % 4)[weights > 0]))
        )
        pd.testing.assert_frame_equal(actual.summary_frame(), expected.summary_frame())
    assert "29 rows with a weight of zero" in str(actual.summary())
    assert "2 rows with missing" in str(actual.summary())
    y, X = make_correlated_problem(0, 90, 3)
    results = SelectiveFS(y, X, weights=weights).fit().at_step(3, condition_on="active_set")
    assert_allclose(results.params, sm.WLS(y, sm.add_constant(X), weights).fit().params[1:])
    assert results.nobs == 60
    with pytest.raises(ValueError, match="all zero"):
        SelectiveFS(y, X, weights=0 * weights)


def test_summary_col_accepts_empty_model():
    path = SelectiveFS(*make_correlated_problem(0, 50, 3)).fit()
    for models in ([path.at_step(0), path.at_step(1)], [path.at_step(1), path.at_step(0)]):
        assert f"{path.params.iloc[0]:.4f}" in str(summary_col(models, stars=True))


COLUMN_NAMES = [f"v{j}" for j in range(22)]


@pytest.mark.parametrize(
    "terms",
    [
        "C(a):C(b)",
        "C(a + 1) * C(b + 1)",
        "bs(v0, df=200000)",
        "cr(v0, 2 * 100000)",
        "ns(v0, 200000)",
        "poly(v0, 200000, raw=TRUE)",
        "bs(v0, df=3000):bs(v1, df=3000)",
        "*".join(COLUMN_NAMES),
        "(" * 21 + COLUMN_NAMES[0] + "".join(f" * {v})" for v in COLUMN_NAMES[1:]) + " - v0",
        ":".join(f"(v{j} + I(v{j}^2))" for j in range(22)),
        "*".join(f"C(g{j})" for j in range(16)),
        ":".join(f"C(v{j} > 0)" for j in range(22)),
    ],
    ids=lambda terms: terms[:25],
)
def test_oversized_formula_raises_within_time_and_memory_limits(terms):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((4000, 23)), columns=[*COLUMN_NAMES, "y"])
    frame = frame.assign(a=np.arange(4000), b=rng.permutation(4000))
    frame = frame.assign(**{f"g{j}": rng.integers(3, size=4000) for j in range(16)})
    tracemalloc.start()
    start = time.process_time()
    try:
        with pytest.raises(ValueError, match=r"too large|at most 1,000"):
            SelectiveFS.from_formula(f"y ~ {terms}", frame)
        assert time.process_time() - start < 2
        assert tracemalloc.get_traced_memory()[1] < 5e8
    finally:
        tracemalloc.stop()


def test_penalties_with_integer_labels_are_aligned():
    y, X = make_correlated_problem(0, 50, 3)
    model, alphas = SelectiveLasso(y, pd.DataFrame(X)), pd.Series([0.1, 9, 0.2])
    assert model.fit_regularized(alphas[[1, 0, 2]]).variables == ["0", "2"]


def test_missing_values_are_dropped_when_response_and_column_share_a_name():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((40, 2)), pd.Series(rng.standard_normal(40), name="x1")
    X[0, 0] = y[1] = np.nan
    assert len(SelectiveFS(y, X, missing="drop").endog) == 38
