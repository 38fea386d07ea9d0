"""The sweep operator gives the same truncation sets as a factorization of each model."""

import numpy as np
import pandas as pd
import pytest
from helpers import suppress_selective_warnings
from numpy.testing import assert_allclose

from selective import SelectiveStepwise
from selective._solvers.stepwise import solver, sweeps
from selective._solvers.stepwise.scope import find_collinearity

FORMULAS = {
    "plain": "a + b + c + d + C(g) + h",
    "interactions": "a * C(g) + b + c * h + d",
    "aliased": "a + b + c + total + d + C(g) + coarse + h",
    "nearly aliased": "a + b + c + rounded + d + C(g) + coarse + h",
}


def make_data(family):
    rng = np.random.default_rng(3)
    n = 150
    frame = pd.DataFrame(rng.standard_normal((n, 4)), columns=list("abcd"))
    frame = frame.assign(g=rng.integers(0, 4, n), h=rng.choice(["u", "v"], n))
    frame = frame.assign(total=frame.b + frame.c, coarse=1.0 * (frame.g > 1))
    frame["rounded"] = frame.total.round(4)
    eta = 0.4 * frame.a + 0.25 * frame.b + 0.5 * (frame.g == 1) + 0.15 * frame.d
    y = eta + rng.standard_normal(n) if family == "gaussian" else rng.poisson(np.exp(eta))
    return frame.assign(y=y)


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("plain", "gaussian", {}),
        ("plain", "poisson", {"direction": "backward"}),
        ("interactions", "gaussian", {"p_enter": 0.1, "p_remove": 0.15}),
        ("aliased", "gaussian", {"sigma": 1, "start": "full"}),
        ("aliased", "gaussian", {"direction": "forward"}),
        ("nearly aliased", "gaussian", {}),
        ("nearly aliased", "poisson", {"start": "empty"}),
    ],
)
def test_sweep_operator_does_not_change_results(monkeypatch, formula, family, options):
    def compute_table_values(min_columns):
        monkeypatch.setattr(sweeps, "_MIN_COLUMNS", min_columns)
        monkeypatch.setattr(solver, "_MIN_MODELS_TO_SWEEP", 1)
        with suppress_selective_warnings():
            model = SelectiveStepwise.from_formula(f"y ~ {FORMULAS[formula]}", make_data(family), family=family)
            results = model.fit(**options)
            frames = results.summary_frame(), results.get_effects().summary_frame()
        return np.concatenate([frame.select_dtypes(float).to_numpy().ravel() for frame in frames])

    calls = []
    compute_changes = sweeps.SweepOperator.compute_changes
    monkeypatch.setattr(sweeps.SweepOperator, "compute_changes", lambda *a: calls.append(1) or compute_changes(*a))
    expected = compute_table_values(min_columns=1000)
    assert not calls
    assert_allclose(compute_table_values(min_columns=1), expected, rtol=1e-7)
    assert calls


@pytest.mark.parametrize(
    ("perturbation", "dependent_columns", "collinear_terms"),
    [(1.0, [], []), (1e-4, [], [0, 2]), (0.0, [0, 1, 4], [0, 2]), (1e-8, None, None)],
)
def test_find_collinearity_locates_terms_unless_within_rounding_error(perturbation, dependent_columns, collinear_terms):
    X = np.random.default_rng(0).standard_normal((40, 8))
    X[:, 4] = X[:, 0] + X[:, 1] + perturbation * X[:, 4]
    collinearity = find_collinearity(X / np.linalg.norm(X, axis=0), np.arange(8) // 2, tolerance=1e-9)
    if dependent_columns is None:
        assert collinearity is None
    else:
        assert [np.flatnonzero(mask).tolist() for mask in collinearity] == [dependent_columns, collinear_terms]
