"""Every count argument has an upper limit, which is validated before any computation."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, make_likelihood_data
from numpy.testing import assert_allclose
from sklearn.model_selection import LeavePOut

from selective import SelectiveFS, SelectiveLAR, SelectiveLasso, SelectiveStepwise

DATA = make_likelihood_data(n=80)
OVERSIZED_COUNT = 10**30
OVERSIZED_RANGE = range(10**12)


def make_model(formula="d ~ a + b", model_class=SelectiveFS):
    return model_class.from_formula(formula, DATA)


def fit_stepwise(formula="d ~ a + b", **options):
    return make_model(formula, SelectiveStepwise).fit(**options)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("replications", lambda: fit_stepwise().bootstrap(10**9)),
        ("n_jobs", lambda: fit_stepwise().bootstrap(2, n_jobs=10**6)),
        ("draws", lambda: make_model().fit().max_t_test(10**9)),
        ("rises", lambda: make_model().fit().aic_stop(rises=OVERSIZED_COUNT)),
        ("steps", lambda: make_model().fit(OVERSIZED_COUNT)),
        ("steps", lambda: fit_stepwise(steps=OVERSIZED_COUNT)),
        ("patience", lambda: make_model().fit_cv(patience=OVERSIZED_COUNT)),
        ("folds", lambda: make_model().fit_cv(folds=10**9)),
        ("folds", lambda: make_model().fit_cv(folds=LeavePOut(20))),
        ("folds", lambda: make_model().fit_cv(folds=itertools.repeat(([0], [1])))),
        ("alphas", lambda: make_model(model_class=SelectiveLasso).fit_cv(alphas=OVERSIZED_RANGE)),
        ("times", lambda: fit_stepwise("Surv(time, event) ~ a").predict_survival(DATA, OVERSIZED_RANGE)),
        ("nobs", lambda: SelectiveFS.from_moments("d ~ a", DATA[["d", "a"]].cov(), nobs=OVERSIZED_COUNT)),
        ("eval_env", lambda: SelectiveFS.from_formula("d ~ a", DATA, eval_env=OVERSIZED_COUNT)),
        ("degree", lambda: make_model("d ~ poly(a, 1001, raw=True)")),
        ("degree", lambda: make_model("d ~ bs(a, None, None, 1e9)")),
        ("df", lambda: make_model("d ~ ns(a, df=1e9)")),
        ("df", lambda: make_model("d ~ cr(a, 5000)")),
        ("knots", lambda: make_model("d ~ bs(a, knots=np.linspace(0, 1, 5000))")),
        ("breaks", lambda: make_model("d ~ cut(a, 5000)")),
        ("breaks", lambda: make_model("d ~ cut(a, np.linspace(0, 1, 5000))")),
    ],
)
def test_count_above_limit_raises(name, call):
    with pytest.raises(ValueError, match=rf"{name} must (be|have) at most 1"):
        call()


def test_integer_beyond_float_range_raises():
    with pytest.raises(ValueError, match="sigma must be"):
        make_model().fit(sigma=10**400)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [(" + ".join(["a"] * 3000), "too many operators"), ({"a": 10**400}, "could not be read")],
    ids=["long sum", "integer overflow"],
)
def test_oversized_hypothesis_raises(hypothesis, message):
    results = fit_stepwise(direction="backward", steps=0)
    with pytest.raises(ValueError, match=message):
        results.t_test(hypothesis)
    assert np.isfinite(results.t_test(pd.Series({"a": 3000})).pvalues).all()


def test_long_numeral_is_tokenized_in_linear_time():
    # Quadratic backtracking takes minutes on this input.
    with pytest.raises(ValueError, match=r"no column|not a valid"):
        make_model(f"d ~ I({'9' * 100_000}x)")


def test_documented_csv_export_escapes_spreadsheet_formulas(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page_text = (ROOT / "docs" / "data.md").read_text("utf-8")
    example_code = re.search(r"```python\n(import csv.*?)```", page_text, re.DOTALL)[1]
    frame = DATA[["d", "a", "b", "c"]].set_axis(["d", "=1+1", "@b", "-c"], axis=1)
    namespace = {"SelectiveLAR": SelectiveLAR, "formula": "d ~ .", "df": frame}
    exec(example_code, namespace)
    saved_table = pd.read_csv("results.csv")
    assert {"'=1+1", "'@b", "'-c"} <= set(saved_table.to_numpy().ravel())
    assert_allclose(saved_table["coef"], namespace["table"]["coef"])
