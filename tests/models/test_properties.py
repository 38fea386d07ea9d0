"""Property tests: every input gives valid results or an error that the package raises explicitly."""

import traceback
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import MODEL_CLASSES, suppress_selective_warnings
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import selective

DETERMINISTIC_SETTINGS = settings(
    derandomize=True, deadline=20_000, database=None, suppress_health_check=list(HealthCheck)
)
scales = st.sampled_from([1e-100, 1e-30, 1e-3, 1.0, 1.0, 1.0, 1e5, 1e30, 1e100])
names = st.text(max_size=6) | st.sampled_from(["C", "I", "Q", "class", "3", ".", "a b", "np", "const"])
COLUMN_TYPES = ["float"] * 4 + ["binary", "count", "copy", "sum", "constant", "text", "nullable", "missing"]


VALID_RESULT_NOBS = []


@pytest.fixture(autouse=True)
def valid_result_minimum():
    """Fail unless the test produced more than 100 valid results, so that always raising cannot pass."""
    VALID_RESULT_NOBS.clear()
    yield
    assert len(VALID_RESULT_NOBS) > 100


def is_raised_by_package(error):
    """Return whether the innermost traceback frame of `error` is a ``raise`` statement in the package."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    is_in_package = Path(selective.__file__).parent in Path(frame.filename).parents
    return is_in_package and frame.line.startswith("raise ")


def make_column(column_type, rng, row_count, scale, previous_columns):
    numeric_columns = [column for column in previous_columns if column.dtype == float] or [np.zeros(row_count)]
    return {
        "float": lambda: rng.standard_normal(row_count) * scale,
        "binary": lambda: rng.random(row_count) < 0.5,
        "count": lambda: rng.integers(3, size=row_count),
        "copy": lambda: numeric_columns[-1] * -3.0,
        "sum": lambda: numeric_columns[0] + numeric_columns[-1],
        "constant": lambda: np.full(row_count, scale),
        "text": lambda: rng.choice(["u", "v", "w", None], row_count, p=[0.4, 0.3, 0.25, 0.05]),
        "nullable": lambda: pd.array(rng.choice([1, 2, 5, None], row_count, p=[0.4, 0.3, 0.25, 0.05]), "Int64"),
        "missing": lambda: np.where(rng.random(row_count) < 0.1, np.nan, rng.standard_normal(row_count)),
    }[column_type]()


@st.composite
def draw_problem(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    row_count, columns = draw(st.sampled_from([0, 1, 2, 3, 4, 6, 8, 8, 12, 12, 20, 20, 45])), []
    labels = draw(st.lists(names, min_size=1, max_size=9, unique=True))
    for _ in labels:
        columns.append(make_column(draw(st.sampled_from(COLUMN_TYPES)), rng, row_count, draw(scales), columns))
    scale = draw(scales)
    column_type = draw(st.sampled_from(["float", "float", "float", "binary", "count", "sum", "missing"]))
    y = make_column(column_type, rng, row_count, scale, columns)
    frame = pd.DataFrame({**dict(zip(labels, columns, strict=True)), "response": y})
    options = {
        "intercept": draw(st.booleans()),
        "standardize": draw(st.booleans()),
        "keep": draw(st.sampled_from([None, None, None, labels[:1]])),
        "weights": draw(st.sampled_from([None, None, rng.uniform(0.5, 2, row_count)])),
    }
    return frame, options, draw(st.sampled_from([None, scale, scale, 1.0]))


def assert_valid(results):
    table = results.summary_frame()
    assert np.isfinite(table[["coef", "std_err"]]).all(axis=None)
    tested_rows = table[table["pvalue"].notna()]
    assert tested_rows["pvalue"].between(0, 1).all()
    assert (tested_rows["ci_lower"] <= tested_rows["ci_upper"]).all()
    assert tested_rows["coef"].between(tested_rows["limit_lower"], tested_rows["limit_upper"]).all()
    assert len(tested_rows) == len(table) or "exact tie" in " ".join(str(results.summary()).split())
    assert results.summary().as_latex()


def assert_valid_or_rejected(frame, iter_results):
    original = frame.copy(deep=True)
    try:
        with suppress_selective_warnings():
            for results in iter_results():
                assert_valid(results)
                VALID_RESULT_NOBS.append(results.nobs)
    except (ValueError, TypeError) as error:
        if not is_raised_by_package(error):
            raise
    pd.testing.assert_frame_equal(frame, original)


@settings(DETERMINISTIC_SETTINGS, max_examples=400)
@given(draw_problem(), st.sampled_from(list(MODEL_CLASSES)), st.integers(0, 5))
@pytest.mark.long
def test_arbitrary_frame_gives_valid_results_or_package_error(problem, procedure, variant):
    frame, options, sigma = problem

    def iter_results():
        model = MODEL_CLASSES[procedure].from_formula("response ~ .", frame, **options)
        path = model.fit(sigma=sigma)
        yield path
        step = min(3, len(path.moves))
        if variant == 0:
            path.compare_tests()
            yield path.at_step(len(path.moves))
        elif variant == 1:
            yield path.at_step(step, condition_on="active_set")
        elif variant == 2:
            yield path.aic_stop()
            yield path.aic_stop(condition_on="active_set+signs")
        elif variant == 3:
            yield model.fit_cv(3, sigma=sigma)
        elif procedure == "lasso":
            alpha = 0.1 * np.abs(model.endog).max()
            yield model.fit_regularized(alpha, sigma=sigma, L1_wt=1 if variant == 4 else 0.5)
            yield model.fit_regularized(alpha, sigma=sigma, condition_on="active_set")
        else:
            yield model.fit(sigma=sigma, condition_on="path+inactive")

    assert_valid_or_rejected(frame, iter_results)


ATOMS = [".", ".", "a", "b", "g", "`c d`", "Q('c d')", "C(g)", "log(b)", "I(a^2)", "1", "0", "y"]
SYNTAX_TOKENS = [*"~+-*/:^()[]`'\",.= 2", "**", "C(", "I(", "np.", "log(", "center(", "zz", "\\", "é", "#"]
well_formed_terms = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", " + ", " - ", ":", " * ", "/"]), inner).map("".join),
        inner.map("({})".format),
        inner.map("({})^2".format),
    ),
    max_leaves=6,
)
token_sequences = st.lists(st.sampled_from(ATOMS + SYNTAX_TOKENS), max_size=8).map("".join)
# Most random formulas are invalid, so the first branch generates only well-formed ones.
formulas = well_formed_terms.map("y ~ {}".format) | st.tuples(
    st.sampled_from(["y ~ ", "y ~ ", "y ~ ", "log(b) ~", "g ~", ""]), well_formed_terms | token_sequences
).map("".join)


@settings(DETERMINISTIC_SETTINGS, max_examples=900)
@given(formulas)
def test_arbitrary_formula_gives_valid_results_or_package_error(formula):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(1, 2, (30, 4)), columns=["y", "a", "b", "c d"])
    frame["g"] = np.resize(["u", "v", "w"], 30)

    def iter_results():
        path = MODEL_CLASSES["lar"].from_formula(formula, frame, eval_env={}).fit(3, sigma=1)
        submodel = path.at_step(len(path.moves))
        fitted_values = submodel.fittedvalues
        np.testing.assert_allclose(submodel.predict(frame)[fitted_values.index], fitted_values, atol=1e-9)
        yield path

    assert_valid_or_rejected(frame, iter_results)
