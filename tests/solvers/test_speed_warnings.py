"""`SpeedWarning` is emitted before a long computation starts."""

import numpy as np
import pandas as pd
import pytest
from helpers import make_correlated_problem

from selective import SelectiveLasso, SelectiveStepwise, SpeedWarning, _progress

# The pytest configuration turns warnings into errors, so each warning aborts its computation.


def test_stepwise_warns_for_many_tests_but_not_for_one(monkeypatch):
    y, X = make_correlated_problem(0, 200, 30)
    results = SelectiveStepwise(y, X).fit()
    monkeypatch.setattr(
        _progress, "LONG_SECONDS", 1.5 * results._selected.selection.inclusion_solver.estimate_seconds_per_line()
    )
    for inference in (results, results.get_effects()):
        with pytest.raises(SpeedWarning, match="name only those that you need"):
            inference.summary()
    assert results.get_effects(results.variables[0]).pvalues.notna().all()


def test_lasso_effects_warn_for_many_columns(monkeypatch):
    monkeypatch.setattr(_progress, "LONG_SECONDS", 1e-3)
    effects = SelectiveLasso(*make_correlated_problem(0, 200, 30)).fit_cv().get_effects()
    with pytest.raises(SpeedWarning, match="tests may take a few minutes"):
        effects.summary()


def test_warning_names_high_cardinality_factor(monkeypatch):
    monkeypatch.setattr("selective._messages.selection.LONG_SECONDS", 1e-3)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.random(400), "x": rng.random(400), "g": np.arange(400) % 100})
    with pytest.raises(SpeedWarning, match=r"'C\(g\)' has 99 of them"):
        SelectiveStepwise.from_formula("y ~ x + C(g)", frame).fit()


def test_likelihood_stepwise_warns_when_starting_from_large_full_model():
    y, X = make_correlated_problem(0, 3000, 120)
    model = SelectiveStepwise(1 * (y > np.median(y)), X, family="binomial")
    with pytest.raises(SpeedWarning, match="start='empty'"):
        model.fit()
    assert len(model.fit(start="empty", steps=1).variables) == 1


def test_cox_with_high_cardinality_factors_warns_before_pilot_fit(monkeypatch):
    monkeypatch.delattr("selective._estimation.likelihood.fit_pilot")
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(200, size=(9000, 2)), columns=["g", "h"])
    frame = frame.assign(time=rng.random(9000), event=rng.random(9000) < 0.7)
    with pytest.raises(SpeedWarning, match="398 columns may take minutes"):
        SelectiveStepwise.from_formula("Surv(time, event) ~ C(g) + C(h)", frame).fit()
