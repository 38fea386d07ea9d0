"""Chord steps, warm starts and interpolated deviance corrections, against unoptimized computations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import make_correlated_problem, simulate_outcome, suppress_selective_warnings
from numpy.testing import assert_allclose

from selective import SelectiveLasso, SelectiveStepwise
from selective._families import batched_newton
from selective._families.likelihood import Likelihood
from selective._solvers.lasso import Penalty, solve_elastic_net, solve_lasso_warm_started
from selective._solvers.stepwise.likelihood import DevianceCorrections


@pytest.mark.parametrize("seed", range(4))
def test_deviance_correction_is_mean_of_nearest_models(seed):
    rng = np.random.default_rng(seed)
    fitted_masks = np.unique(rng.random((25, 7)) < 0.4, axis=0)
    values = rng.standard_normal(len(fitted_masks))
    separation_flags = rng.random(len(fitted_masks)) < 0.4
    corrections = DevianceCorrections(7)
    corrections.add_models(fitted_masks[:10], values[:10], separation_flags[:10])
    corrections.add_models(fitted_masks[5:], values[5:], separation_flags[5:])

    models = np.vstack([fitted_masks[:3], rng.random((20, 7)) < 0.6])
    for model, *actual in zip(models, *corrections.interpolate_corrections(models), strict=True):
        neighbors = np.vstack([model, model ^ np.eye(7, dtype=bool)])
        for neighbor, correction, is_separated in zip(neighbors, *actual, strict=True):
            distances = (fitted_masks != neighbor).sum(axis=1)
            is_nearest = distances == distances.min()
            assert is_separated == separation_flags[is_nearest].all()
            assert correction == pytest.approx(values[is_nearest & (is_separated | ~separation_flags)].mean())


@pytest.mark.parametrize("family", ["binomial", "poisson", "cox"])
@pytest.mark.parametrize("options", [{}, {"p_enter": 0.1, "p_remove": 0.15, "test": "wald"}])
def test_chord_steps_match_newton_selection_and_pvalues(family, options, monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((2000, 8))).add_prefix("x")
    frame["g"] = rng.choice([*"abcd"], 2000, p=[0.5, 0.3, 0.18, 0.02])
    eta = frame["x0"] + 0.1 * frame["x1"] + 0.05 * frame["x2"] + 0.5 * (frame["g"] == "d")
    frame["y"], formula = simulate_outcome(eta, family, rng)
    model = SelectiveStepwise.from_formula(formula, frame, family=family)

    fits = []
    fit_models = batched_newton._ChordSolver.fit_models
    monkeypatch.setattr(
        batched_newton._ChordSolver, "fit_models", lambda *args: fits.extend(e := fit_models(*args)) or e
    )
    chord_results = model.fit(**options)
    assert sum(eta is not None for eta in fits) > 0
    monkeypatch.setattr(Likelihood, "build_full_basis", lambda _: None)
    newton_results = model.fit(**options)
    pd.testing.assert_frame_equal(chord_results.moves, newton_results.moves, rtol=1e-7)
    assert_allclose(chord_results.get_effects().pvalues, newton_results.get_effects().pvalues, rtol=1e-7)
    if family == "poisson" and not options:
        dummies = pd.get_dummies(frame, drop_first=True, dtype=float).drop(columns="y")
        selected_names = [name.replace("[T.", "_").rstrip("]") for name in chord_results.variables]
        reference_fit = sm.GLM(frame["y"], sm.add_constant(dummies[selected_names]), sm.families.Poisson()).fit()
        assert chord_results.moves["criterion"].iloc[-1] == pytest.approx(reference_fit.aic, rel=1e-11)


def make_separated_model():
    """Return a logistic model where count and premium separate the same rows, and total is x0 + x1."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((1500, 10))).add_prefix("x")
    has_policy = np.arange(1500) < 30
    frame["count"] = has_policy * rng.integers(1, 3, 1500)
    frame["premium"] = has_policy * rng.integers(1, 9, 1500)
    frame["total"] = frame["x0"] + frame["x1"]
    eta = frame.iloc[:, :10] @ np.linspace(0.2, 0.0, 10)
    frame["y"] = ~has_policy & (eta + rng.logistic(size=1500) > 0)
    return SelectiveStepwise.from_formula("y ~ .", frame, family="binomial")


@suppress_selective_warnings()
def test_chord_steps_match_newton_under_separation_and_collinearity(monkeypatch):
    fits = []
    fit_models = batched_newton._ChordSolver.fit_models
    monkeypatch.setattr(
        batched_newton._ChordSolver, "fit_models", lambda *args: fits.extend(e := fit_models(*args)) or e
    )
    chord_results = make_separated_model().fit()
    assert np.mean([eta is not None for eta in fits]) > 0.5
    monkeypatch.setattr(Likelihood, "build_full_basis", lambda _: None)
    pd.testing.assert_frame_equal(chord_results.moves, make_separated_model().fit().moves, rtol=1e-9)


@suppress_selective_warnings()
def test_tie_under_separation_keeps_other_pvalues():
    results = make_separated_model().fit()
    assert "Exact ties" in str(results.summary())
    unseparated_names = [name for name in results.variables if name.startswith("x")]
    assert len(unseparated_names) > 3
    assert results.pvalues[unseparated_names].notna().all()
    assert results.get_effects(["x2", "x3", "x4"]).pvalues.notna().all()


@pytest.mark.parametrize(("n", "p"), [(60, 20), (20, 100)])
def test_warm_start_does_not_change_lasso_solution(n, p):
    design = SelectiveLasso(*make_correlated_problem(0, n, p)).fit(1, sigma=1)._problem.design
    rng = np.random.default_rng(0)
    coefficients = np.zeros(p)
    for penalty_fraction in (0.5, 0.02, 0.3, 2.0, 0.1):
        l1 = penalty_fraction * np.abs(design.y @ design.X).max() * rng.uniform(0.7, 1.0, p)
        coefficients = solve_lasso_warm_started(design, l1, coefficients).coefficients
        cold_start = solve_elastic_net(design, Penalty(l1, np.zeros(p)))
        assert_allclose(coefficients, cold_start.coefficients, rtol=1e-9)
