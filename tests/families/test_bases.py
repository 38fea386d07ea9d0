"""Fits with dummy columns in a `SparseBasis` match fits with a dense orthonormal basis."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import suppress_selective_warnings
from numpy.testing import assert_allclose
from scipy import sparse

from selective import SelectiveLasso, SelectiveStepwise
from selective._families import basis as basis_module
from selective._families.basis import DenseBasis, MaskedBasis, SparseBasis
from selective._families.likelihood import Likelihood
from selective._linalg.cholesky import compute_cholesky
from selective._solvers.stepwise import deviances


def make_factor_data(family="binomial", separated=False):
    rng = np.random.default_rng(1)
    n = 1200
    frame = pd.DataFrame(rng.standard_normal((n, 3)), columns=list("abc"))
    sites = rng.integers(0, 40, n)
    frame["site"] = [f"s{site}" for site in sites]
    frame["kind"] = rng.choice([*"uvwx"], n, p=[0.05, 0.85, 0.05, 0.05])
    frame["region"] = np.where(sites < 5, "north", "south")
    eta = 0.5 * frame["a"] + 0.1 * frame["b"] + 0.8 * (frame["kind"] == "w")
    y = rng.poisson(np.exp(eta)) if family == "poisson" else 1 * (eta + rng.logistic(size=n) > 0)
    return frame.assign(y=y * ~(separated & np.isin(sites, [0, 7])))


@pytest.fixture
def sparse_basis_sizes(monkeypatch):
    """Force sparse bases on small data; record the basis size of each information matrix."""
    sizes = []
    compute_information = SparseBasis.compute_information_matrix
    monkeypatch.setattr(basis_module, "_MIN_DENSE_COST", 0)
    monkeypatch.setattr(
        SparseBasis,
        "compute_information_matrix",
        lambda *args: sizes.append(len(args[0])) or compute_information(*args),
    )
    return sizes


@pytest.mark.parametrize("dense_count", [0, 3])
def test_sparse_basis_products_match_dense_products(dense_count):
    rng = np.random.default_rng(0)
    model = SelectiveStepwise.from_formula("y ~ a", make_factor_data(), family="binomial")
    family = model._data.backend.family
    eta = rng.standard_normal(1200)
    information = family.expand_loglike(eta).information
    vectors = rng.standard_normal((12 + dense_count, 1200))
    vectors[:12] *= rng.random((12, 1200)) < 0.15
    vector_mask = rng.random(len(vectors)) < 0.6
    full_basis = SparseBasis(sparse.csr_matrix(vectors[:12]), vectors[12:])
    masked_basis = MaskedBasis(full_basis, vector_mask)
    subset_mask = np.arange(vector_mask.sum()) % 2 == 0
    cases = [
        (full_basis, vectors),
        (full_basis.select_vectors(vector_mask), vectors[vector_mask]),
        (masked_basis, vectors[vector_mask]),
        (masked_basis.select_vectors(subset_mask), vectors[vector_mask][subset_mask]),
    ]
    for actual_basis, dense_vectors in cases:
        coefficients = rng.standard_normal((2, len(dense_vectors)))
        assert_allclose(actual_basis.compute_eta(coefficients), coefficients @ dense_vectors, atol=1e-12)
        assert_allclose(actual_basis.compute_inner_products(eta), dense_vectors @ eta, atol=1e-11)
        information_matrix = information.apply(dense_vectors) @ dense_vectors.T
        assert_allclose(actual_basis.compute_information_matrix(information), information_matrix, atol=1e-11)
        factor = compute_cholesky(information_matrix.copy())
        expected = family.compute_firth_adjustment(eta, np.linalg.solve(factor, dense_vectors))
        for basis in (actual_basis, DenseBasis(dense_vectors)):
            assert_allclose(basis.compute_firth_adjustment(family, eta, factor), expected, atol=1e-14)


@pytest.mark.parametrize("diagonal_size", [0, 150, 240])
def test_cholesky_with_leading_diagonal_block_matches_numpy(diagonal_size):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((800, 240))
    X[:, :diagonal_size] *= (np.arange(800) % 240)[:, None] == np.arange(diagonal_size)
    assert_allclose(compute_cholesky(X.T @ X), np.linalg.cholesky(X.T @ X), atol=1e-11)


@suppress_selective_warnings()
@pytest.mark.parametrize(
    ("family", "separated", "options"),
    [
        ("binomial", True, {}),
        ("binomial", False, {"keep": "c", "weights": 1 + np.arange(1200) % 3}),
        ("poisson", True, {"intercept": False}),
    ],
)
def test_sparse_and_dense_bases_give_equal_results(monkeypatch, sparse_basis_sizes, family, separated, options):
    def compute_tables():
        args = ("y ~ .", make_factor_data(family, separated))
        stepwise = SelectiveStepwise.from_formula(*args, family=family, **options).fit()
        lasso = SelectiveLasso.from_formula(*args, family=family, **options).fit_regularized(0.004)
        frames = [stepwise.moves, stepwise.summary_frame(), lasso.get_effects().summary_frame()]
        return [frame.select_dtypes(float) for frame in frames]

    actual_tables = compute_tables()
    assert len(sparse_basis_sizes) > 10
    monkeypatch.setattr(Likelihood, "build_sparse_basis", lambda *_: None)
    monkeypatch.setattr(Likelihood, "build_full_basis", lambda _: None)
    for actual, expected in zip(actual_tables, compute_tables(), strict=True):
        pd.testing.assert_frame_equal(actual, expected, rtol=1e-6, atol=0)


def compute_path_and_reference_deviances(frame):
    """Return the deviances along a backward stepwise path, and those of statsmodels' refits."""
    moves = SelectiveStepwise.from_formula("y ~ .", frame, family="binomial")
    moves = moves.fit("backward", criterion=25).moves
    terms = list(frame.columns.drop("y"))
    reference_fits = []
    for term in moves["term"]:
        terms.remove(term)
        formula = " + ".join(["y ~ 1", *terms])
        reference_fits.append(sm.GLM.from_formula(formula, frame, family=sm.families.Binomial()).fit())
    assert len(reference_fits) > 2
    return moves["deviance"], [fit.deviance for fit in reference_fits]


@suppress_selective_warnings()
def test_path_deviances_with_collinear_dummies_match_statsmodels(sparse_basis_sizes):
    assert_allclose(*compute_path_and_reference_deviances(make_factor_data()), rtol=1e-10)
    assert sparse_basis_sizes


@suppress_selective_warnings()
def test_column_collinear_up_to_float32_rounding_is_not_fitted():
    frame = make_factor_data()[["a", "b", "c", "y"]].astype(np.float32)
    frame["total"] = frame["a"] + frame["b"]
    results = SelectiveStepwise.from_formula("y ~ .", frame, family="binomial").fit("backward")
    float64_frame = frame.astype(float)
    expected = sm.GLM.from_formula("y ~ a + b + c", float64_frame, family=sm.families.Binomial()).fit()
    assert results._selection.path.start_criterion == pytest.approx(expected.aic, rel=1e-8)


@suppress_selective_warnings()
def test_diverged_warm_start_is_discarded(monkeypatch):
    def fit_moves():
        frame = make_factor_data(separated=True)
        model = SelectiveStepwise.from_formula("y ~ .", frame, family="binomial")
        return model.fit("backward", criterion=0.5).moves

    expected = fit_moves()
    project_warm_start = deviances.project_warm_start
    is_separated = make_factor_data()["site"].eq("s7").to_numpy()

    def project_diverged_start(likelihood, basis, initial_etas, gram):
        """Add 1e13 times a recession direction to `eta`, so the unseparated rows lose precision."""
        start = project_warm_start(likelihood, basis, initial_etas, gram)
        if start.eta[is_separated].max() > -10:
            return start
        rows = basis.compute_eta(np.eye(len(basis)))
        recession_direction = basis.compute_eta(np.linalg.lstsq(rows.T, -1.0 * is_separated, rcond=None)[0])
        return start._replace(eta=start.eta + 1e13 * recession_direction)

    monkeypatch.setattr(Likelihood, "build_full_basis", lambda _: None)
    monkeypatch.setattr(deviances, "project_warm_start", project_diverged_start)
    assert len(expected) > 0
    pd.testing.assert_frame_equal(fit_moves(), expected, rtol=1e-9)
