"""The batched homotopy's sweep and orthogonal updates, against the lasso's KKT conditions."""

import numpy as np
import pytest

from selective._linalg.homotopy import LassoHomotopy
from selective._solvers import homotopy_batched
from selective._solvers.homotopy_batched import (
    HomotopyProblem,
    ValidationDesign,
    concatenate_segments,
    iter_homotopy_segments,
)

RAY_COUNT = 4


def make_problem(rng, n, p, penalty=0.3, perturbation=None):
    X = rng.standard_normal((n, p)) + rng.standard_normal((n, 1))
    if perturbation is not None:
        X[:, 1] = X[:, 0] + perturbation * rng.standard_normal(n)
    X /= np.linalg.norm(X, axis=0)
    y = rng.standard_normal(n)
    solver = LassoHomotopy(X, np.full(p, penalty), np.full(p, 1e-9), n)
    solver.advance_to_end(np.zeros(n), y)
    directions = rng.standard_normal((RAY_COUNT, n)) / n**0.5
    return HomotopyProblem(solver, y, directions)


def compute_verified_solution(X, y, penalty, signs):
    """Return the lasso coefficients for `signs`, asserting that they satisfy the KKT conditions."""
    inverse = np.linalg.pinv(X[:, signs != 0])
    coefficients = np.zeros(len(signs))
    coefficients[signs != 0] = inverse @ (y - penalty * signs[signs != 0] @ inverse)
    assert (np.sign(coefficients) == signs).all()
    assert (np.abs((y - X @ coefficients) @ X[:, signs == 0]) < penalty).all()
    return coefficients


def assert_segments_solve_lasso(problems, t_ends, t_starts):
    """Assert that the segments partition each ray's range and give the lasso solution at their midpoints."""
    t_current = t_starts.copy()
    for segments in concatenate_segments(iter_homotopy_segments(problems, t_ends, t_starts)):
        for row, (ray, start, end, signs) in enumerate(zip(*segments[:4], strict=True)):
            assert start == pytest.approx(t_current[ray], abs=1e-12)
            t_current[ray] = end
            if end - start < 1e-9:  # the same breakpoint, up to rounding error
                continue
            solver, y, directions = problems[ray // RAY_COUNT]
            response = y + (start + end) / 2 * directions[ray % RAY_COUNT]
            coefficients = compute_verified_solution(solver.X, response, solver.penalties[0], signs)
            validation_X = np.random.default_rng(row).standard_normal((3, len(signs)))
            (fit,), (slope,) = segments.predict_lines([row], ValidationDesign(validation_X))
            midpoint_prediction = fit + (start + end) / 2 * slope
            np.testing.assert_allclose(midpoint_prediction, validation_X @ coefficients, rtol=1e-6)
    np.testing.assert_allclose(t_current, t_ends)


@pytest.fixture
def orthogonal_batches(monkeypatch):
    """The direction batches for which an `OrthogonalUpdater` was constructed."""
    batches = []
    updater_class = homotopy_batched.OrthogonalUpdater
    monkeypatch.setattr(
        homotopy_batched, "OrthogonalUpdater", lambda batch: batches.append(batch) or updater_class(batch)
    )
    return batches


@pytest.mark.parametrize(("n", "p", "orthogonal_batch_count"), [(30, 8, 0), (10, 14, 0), (6, 20, 2)])
@pytest.mark.parametrize("t_start", [0.0, 3.0])
def test_homotopy_solves_multiple_problems_in_one_call(orthogonal_batches, n, p, orthogonal_batch_count, t_start):
    rng = np.random.default_rng(0)
    problems = [make_problem(rng, n, p), make_problem(rng, n + 1, p, penalty=0.1)]
    assert_segments_solve_lasso(problems, rng.uniform(4, 12, 2 * RAY_COUNT), np.full(2 * RAY_COUNT, t_start))
    assert len(orthogonal_batches) == orthogonal_batch_count


def test_homotopy_uses_orthogonal_updates_when_ill_conditioned(orthogonal_batches):
    rng = np.random.default_rng(0)
    problem = make_problem(rng, 20, 5, penalty=0.01, perturbation=1e-3)
    assert not problem.solver.signs[:2].all()
    assert_segments_solve_lasso([problem], np.full(RAY_COUNT, 400.0), np.zeros(RAY_COUNT))
    assert len(orthogonal_batches) == 1


def test_homotopy_is_correct_with_small_batches(monkeypatch):
    monkeypatch.setattr(homotopy_batched, "_MAX_BATCH_ELEMENTS", 120)
    rng = np.random.default_rng(1)
    problems = [make_problem(rng, 30, 8) for _ in range(3)]
    assert_segments_solve_lasso(problems, np.full(3 * RAY_COUNT, 6.0), np.zeros(3 * RAY_COUNT))


@pytest.mark.parametrize("row_count", [5, 8, 10])
@pytest.mark.parametrize("transform", [np.triu, np.array])
@pytest.mark.parametrize("used_column_count", [0, 3, 8])
def test_validation_design_predicts_from_active_coefficients(row_count, transform, used_column_count):
    rng = np.random.default_rng(0)
    X = transform(rng.standard_normal((row_count, 8)))
    coefficients = rng.standard_normal((6, 8))
    active = (rng.random((6, 8)) < 0.7) & (np.arange(8) < used_column_count)
    expected = np.einsum("ij,kj,kj->ki", X, coefficients, active)
    np.testing.assert_allclose(ValidationDesign(X).predict_batch(coefficients, active), expected, atol=1e-13)
