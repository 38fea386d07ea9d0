"""The public `Polyhedron` class with user-supplied constraint matrices."""

import pickle

import numpy as np
import pytest
from helpers import compute_reference_tails
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from selective import Polyhedron, TieWarning

MATRIX_FORMATS = {
    "dense": lambda gamma: gamma,
    "list": lambda gamma: gamma.tolist(),
    "sparse": sparse.coo_matrix,
    "operator": lambda gamma: LinearOperator(gamma.shape, matvec=lambda v: gamma @ v),
}


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    gamma, y, v = rng.standard_normal((12, 5)), rng.standard_normal(5), rng.standard_normal(5)
    root = rng.standard_normal((5, 5))
    return gamma, gamma @ y - rng.uniform(0.1, 2, 12), y, v, root @ root.T


@pytest.mark.parametrize("matrix_format", MATRIX_FORMATS)
@pytest.mark.parametrize("cov_format", ["number", "vector", "matrix"])
def test_limits_pvalues_and_intervals_match_reference(problem, matrix_format, cov_format):
    gamma, offset, y, v, matrix = problem
    cov = {"number": 2.5, "vector": np.diag(matrix), "matrix": matrix}[cov_format]
    cov_matrix = matrix if cov_format == "matrix" else np.eye(5) * cov
    event = Polyhedron(MATRIX_FORMATS[matrix_format](gamma), offset)
    limits, sd = event.limits(y, v, cov), np.sqrt(v @ cov_matrix @ v)

    for limit, signed_epsilon in zip(limits, (-1e-7, 1e-7), strict=True):
        for shift, is_inside in ((-signed_epsilon, True), (signed_epsilon, False)):
            shifted_y = y + (limit + shift - v @ y) * (cov_matrix @ v) / sd**2
            assert (gamma @ shifted_y >= offset).all() == is_inside == event.contains(shifted_y)

    larger, smaller = compute_reference_tails(v @ y, [limits], 0.4, sd)
    expected = {"larger": larger, "smaller": smaller, "two-sided": 2 * min(larger, smaller)}
    for alternative, value in expected.items():
        assert event.pvalue(y, v, cov, null=0.4, alternative=alternative) == pytest.approx(value)

    lower, upper = event.conf_int(y, v, cov, alpha=0.2)
    assert compute_reference_tails(v @ y, [limits], lower, sd)[0] == pytest.approx(0.1, abs=1e-9)
    assert compute_reference_tails(v @ y, [limits], upper, sd)[1] == pytest.approx(0.1, abs=1e-9)
    assert_allclose(event.conf_int(y, v, cov, alpha=0.1, alternative="larger"), [lower, np.inf])
    assert_allclose(event.conf_int(y, v, cov, alpha=0.1, alternative="smaller"), [-np.inf, upper])


@pytest.mark.parametrize("matrix_format", MATRIX_FORMATS)
def test_intersection_stacks_constraints(problem, matrix_format):
    gamma, offset, y, v, _ = problem
    intersection = Polyhedron(MATRIX_FORMATS[matrix_format](gamma[:5]), offset[:5]) & Polyhedron(gamma[5:], offset[5:])
    assert intersection.shape == (12, 5)
    assert_allclose(intersection.to_dense()[0], gamma)
    assert_allclose(intersection.to_dense()[1], offset)
    assert_allclose(intersection.limits(y, v), Polyhedron(gamma, offset).limits(y, v))


def test_numerically_orthogonal_constraints_give_infinite_limits():
    assert Polyhedron([[0.1, 0.2, -0.3]]).limits([1, 1, 0], [1, 1, 1]) == (-np.inf, np.inf)
    assert Polyhedron(np.empty((0, 2))).limits([1, 2], [1, 0]) == (-np.inf, np.inf)


def test_constraint_matrix_is_copied_and_picklable(problem):
    gamma, offset, y, v, _ = problem
    event = Polyhedron(gamma, offset)
    expected = event.limits(y, v)
    gamma[:] = 0
    assert pickle.loads(pickle.dumps(event)).limits(y, v) == expected


def test_single_point_polyhedron_gives_nan():
    with pytest.warns(TieWarning):
        assert np.isnan(Polyhedron([[1], [-1]], [1, -1]).pvalue([1], [1]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda event: event.limits([-1, 0], [1, 0]), "outside"),
        (lambda event: event.limits([1, 0, 0], [1, 0]), "length 2"),
        (lambda event: event.limits([1, np.nan], [1, 0]), "y has missing"),
        (lambda event: event.limits([1, 1], [0, 0]), "variance"),
        (lambda event: event.limits([1, 1], [1, 0], [1, -1]), "negative"),
        (lambda event: event.limits([1, 1], [1, 0], [[1, 2], [2, 1]]), "semi-definite"),
        (lambda event: event.limits([1, 1], [1, 0], np.eye(3)), "2 by 2"),
        (lambda event: event.pvalue([1, 1], [1, 0], alternative="greater"), "'larger'"),
        (lambda event: event.conf_int([1, 1], [1, 0], alpha=1), "between 0 and 1"),
        (lambda event: event & Polyhedron(np.eye(3)), "same y"),
        (lambda event: Polyhedron(np.eye(2), [1, 2, 3]), "2 rows"),
        (lambda event: Polyhedron([[np.inf]]), "finite"),
    ],
)
def test_invalid_arguments_raise(call, message):
    with pytest.raises(ValueError, match=message):
        call(Polyhedron(np.eye(2)))
