"""Blocked QR factorizations and chord steps for designs with many rows, against direct computations."""

import numpy as np
import pandas as pd
import pytest
from helpers import simulate_outcome

from selective import SelectiveLasso
from selective._design.design import reduce_by_qr
from selective._linalg.qr import ActiveSetQR
from selective._solvers import proximal_newton


def make_design(perturbation):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((20_000, 8))
    X[:, 5] = X[:, 2] + perturbation * X[:, 5]
    return X * np.geomspace(1e-6, 1e6, 8)


@pytest.mark.parametrize("perturbation", [1.0, 1e-3, 1e-6, 0.0])
def test_qr_basis_is_orthonormal_and_spans_columns(perturbation):
    X = make_design(perturbation)
    X /= np.linalg.norm(X, axis=0)
    qr = ActiveSetQR.from_columns(X, range(8), np.full(8, 1e-9))
    assert qr.active == [column for column in range(8) if perturbation or column != 5]
    np.testing.assert_allclose(qr.basis @ qr.basis.T, np.eye(len(qr.active)), atol=1e-13)
    orthonormal_basis, coordinates, _ = reduce_by_qr(X[:, :7], X[:, 7])
    np.testing.assert_allclose(orthonormal_basis @ coordinates, X[:, :7], atol=1e-14)


def test_qr_drops_column_within_tolerance():
    X = make_design(1e-3)
    X /= np.linalg.norm(X, axis=0)
    assert 5 not in ActiveSetQR.from_columns(X, range(8), np.full(8, 1e-2)).active


@pytest.mark.parametrize("family", ["binomial", "poisson", "cox"])
def test_chord_steps_match_newton_deviances(family, monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((1500, 8))).add_prefix("x")
    frame["rare"] = 1.0 * (np.arange(1500) < 25)
    eta = frame["x0"] + 0.1 * frame["x1"] + frame["rare"]
    frame["y"], formula = simulate_outcome(eta, family, rng)
    model = SelectiveLasso.from_formula(formula, frame, family=family)
    newton_results = model.fit_cv()
    monkeypatch.setattr(proximal_newton, "_MIN_CHORD_FLOPS", 0)
    chord_results = model.fit_cv()
    assert not chord_results.cv_curve.equals(newton_results.cv_curve)
    np.testing.assert_allclose(chord_results.cv_curve["deviance"], newton_results.cv_curve["deviance"], rtol=1e-8)
    np.testing.assert_allclose(chord_results.get_effects().pvalues, newton_results.get_effects().pvalues, rtol=1e-6)


@pytest.mark.parametrize("perturbation", [1.0, 1e-7])
def test_blocked_qr_drops_dependent_columns_and_stays_orthonormal(perturbation):
    X = np.random.default_rng(0).standard_normal((150, 120))
    # Linear dependencies on an earlier block, and within a block.
    X[:, 70] = X[:, 3] - X[:, 40]
    X[:, 100] = X[:, 98] + X[:, 5]
    X[:, 75] = X[:, 73] + X[:, 1] + perturbation * X[:, 75]
    qr = ActiveSetQR.from_columns(X, range(120), np.full(120, 1e-10))
    assert qr.active == [column for column in range(120) if column not in (70, 100)]
    np.testing.assert_allclose(qr.basis @ qr.basis.T, np.eye(118), atol=1e-14)
    np.testing.assert_allclose(qr.solve_triangular(X[:, qr.active].T, transpose=True), qr.basis, atol=1e-6)
    residuals = X - qr.basis.T @ (qr.basis @ X)
    np.testing.assert_allclose(residuals, 0.0, atol=1e-13)
