"""Deviances from the accelerated neighbor fits on a stepwise path match statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import suppress_selective_warnings
from sklearn.datasets import load_breast_cancer

from selective import SelectiveStepwise
from selective._families import batched_newton, newton


@suppress_selective_warnings()
def test_overshooting_neighbor_does_not_stop_other_fits_early():
    """From the null fit, the first Newton step for `outbreak` overshoots by about 60."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal(1000)
    frame = pd.DataFrame({"x": x, "outbreak": 1 * (np.arange(1000) == 0)})
    frame["y"] = np.r_[120, rng.poisson(np.exp(x[1:]))]
    moves = SelectiveStepwise.from_formula("y ~ .", frame, family="poisson").fit("forward").moves
    expected = sm.GLM.from_formula("y ~ x", frame, family=sm.families.Poisson()).fit(tol=1e-12)
    assert moves["term"].iloc[0] == "x"
    assert moves["deviance"].iloc[0] == pytest.approx(expected.deviance, rel=1e-10)


@pytest.mark.parametrize("magnitude", [400.0, 800.0])
def test_chord_steps_return_none_when_start_overflows(magnitude):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((50, 4)), columns=list("abcd"))
    frame["y"] = rng.poisson(3, 50)
    model = SelectiveStepwise.from_formula("y ~ .", frame, family="poisson")
    likelihood = model._data.backend.likelihood
    basis = likelihood.choose_basis(likelihood.build_span([0, 1, 2, 3]))
    information_matrix = basis.compute_information_matrix(
        likelihood.objective.compute_expansion(likelihood.null_eta).information
    )
    for direction in basis.compute_eta(rng.standard_normal((20, len(basis)))):
        start = magnitude * direction / np.abs(direction).max() + magnitude / 2
        assert newton.maximize_by_chord_steps(likelihood.objective, basis, start, information_matrix) is None


@suppress_selective_warnings()
def test_diverged_chord_fit_is_discarded(monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((300, 4)), columns=list("abcd"))
    frame["separated"] = 1 * (np.arange(300) < 30)
    frame["y"] = (1 - frame["separated"]) * (frame["a"] + rng.logistic(size=300) > 0)
    fit_models = batched_newton._ChordSolver.fit_models
    corrupted_etas = []

    def fit_diverged_models(self, masks, initial_etas):
        """Simulate a step of 1e15 along a recession direction, with its loss of precision in `eta`."""
        divergence = 1e15 * frame["separated"].to_numpy()
        etas = fit_models(self, masks, initial_etas)
        corrupted_etas.extend(eta for eta in etas if eta is not None)
        return [None if eta is None else (eta + 1e15) - (1e15 + divergence) for eta in etas]

    monkeypatch.setattr(batched_newton, "_MAX_STACKED_COST", 0)
    monkeypatch.setattr(batched_newton._ChordSolver, "fit_models", fit_diverged_models)
    moves = SelectiveStepwise.from_formula("y ~ .", frame, family="binomial").fit().moves
    assert corrupted_etas
    formula = " + ".join(["y ~ 1", *set("abcd").difference(moves["term"])])
    expected = sm.GLM.from_formula(formula, frame[30:], family=sm.families.Binomial()).fit(tol=1e-12)
    assert moves["deviance"].iloc[-1] == pytest.approx(expected.deviance, rel=1e-10)


@suppress_selective_warnings()
@pytest.mark.parametrize(("column_count", "is_separated"), [(30, True), (5, False)])
def test_report_warns_of_complete_separation_on_path(column_count, is_separated):
    X, y = load_breast_cancer(return_X_y=True)
    results = SelectiveStepwise(y, X[:, :column_count], family="binomial").fit()
    assert (results.moves["deviance"] == 0).any() == is_separated
    cautions = " ".join(results.report().cautions)
    assert ("predicts every outcome perfectly" in cautions) == is_separated
