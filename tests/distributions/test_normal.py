"""Truncated normal tail areas and confidence intervals, against mpmath."""

import numpy as np
import pytest
from helpers import compute_reference_tails

from selective import Polyhedron
from selective._distributions.base import TruncationSets
from selective._distributions.truncated import TruncatedNormal


def make_truncated_normal(observed, intervals):
    truncation_set = np.array(intervals, dtype=float) - observed
    return TruncatedNormal(np.array([observed]), np.ones(1), TruncationSets.from_intervals([truncation_set]))


def make_random_truncation_set(rng):
    """Return a union of intervals of widely varying lengths, one of which contains 0."""
    sides = []
    for _ in range(2):
        endpoints = np.cumsum(10 ** rng.uniform(-7, 2, 2 * rng.integers(3) + 1))
        endpoints[-1] = np.inf if rng.random() < 0.3 else endpoints[-1]
        sides.append(endpoints)
    return np.r_[-sides[0][::-1], sides[1]].reshape(-1, 2)


@pytest.mark.parametrize("z", [0, 0.3, -2, 7, -36, 1e3, -1e5, 1e8, -1e8])
@pytest.mark.parametrize("width", [1e-10, 1e-8, 1e-6, 5e-5, 1e-4, 1e-2, 1, 30, np.inf])
def test_tail_areas_match_mpmath(z, width):
    for fraction in (0.5, 0.01, 0.9):
        lower_distance, upper_distance = fraction * min(width, 3 / max(abs(z), 1e-3)), (1 - fraction) * width
        for low, high in ((-lower_distance, upper_distance), (-upper_distance, lower_distance)):
            distribution = make_truncated_normal(0.0, [(low, high)])
            larger, smaller = compute_reference_tails(0.0, [(low, high)], mean=-z)
            assert distribution.compute_pvalues(1.0, -z)[0] == pytest.approx(larger, rel=1e-9, abs=1e-300)
            assert distribution.compute_pvalues(-1.0, -z)[0] == pytest.approx(smaller, rel=1e-9, abs=1e-300)


def test_polyhedron_pvalue_is_accurate_in_extreme_tail():
    low, y, high = 1e8, 1e8 + 2**-26, 1e8 + 2**-22
    pvalue = Polyhedron([[1], [-1]], [low, -high]).pvalue([y], [1], alternative="larger")
    assert pvalue == pytest.approx(compute_reference_tails(y, [(low, high)])[0], rel=1e-9)
    assert pvalue == pytest.approx(0.225, abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_inference_on_interval_unions_matches_mpmath(seed):
    rng = np.random.default_rng(seed)
    truncation_sets = [make_random_truncation_set(rng) for _ in range(40)]
    distribution = TruncatedNormal(np.zeros(40), np.ones(40), TruncationSets.from_intervals(truncation_sets))
    nulls = rng.standard_normal(40) * 10 ** rng.uniform(-1, 2, 40)
    alpha = [0.5, 0.1, 1e-3, 1e-9][seed]
    actual = (
        distribution.compute_pvalues(1.0, nulls),
        distribution.compute_conf_int(alpha),
        distribution.compute_median_unbiased(),
    )
    for truncation_set, null, pvalue, (lower, upper), median in zip(truncation_sets, nulls, *actual, strict=True):
        assert pvalue == pytest.approx(compute_reference_tails(0, truncation_set, null)[0], rel=1e-9, abs=1e-300)
        assert compute_reference_tails(0, truncation_set, lower)[0] == pytest.approx(alpha / 2, rel=1e-7)
        assert compute_reference_tails(0, truncation_set, upper)[1] == pytest.approx(alpha / 2, rel=1e-7)
        assert compute_reference_tails(0, truncation_set, median)[0] == pytest.approx(0.5, abs=1e-8)


def test_interval_endpoints_converge_at_all_scales():
    widths = 10.0 ** np.r_[-200, -50, -12:4, 50, 200]
    limit_distances = np.array(np.meshgrid(*2 * [np.r_[widths, np.inf]])).reshape(2, -1)
    distribution = TruncatedNormal(
        np.zeros(limit_distances.shape[1]),
        np.ones(limit_distances.shape[1]),
        TruncationSets(limit_distances[..., None]),
    )
    lower, upper = distribution.compute_conf_int(0.1).T
    np.testing.assert_allclose(distribution.compute_pvalues(1.0, lower), 0.05, atol=1e-9)
    np.testing.assert_allclose(distribution.compute_pvalues(-1.0, upper), 0.05, atol=1e-9)


def test_untruncated_interval_matches_normal_interval():
    endpoints = make_truncated_normal(2.0, [(-np.inf, np.inf)]).compute_conf_int(0.05)[0]
    np.testing.assert_allclose(endpoints, [2 - 1.959963984540054, 2 + 1.959963984540054], rtol=1e-11)


@pytest.mark.parametrize("intervals", [[(1, 1)], [(1, 2)], [(0, 1), (3, 4)]])
def test_observation_at_truncation_limit_gives_nan(intervals):
    distribution = make_truncated_normal(1.0, intervals)
    assert np.isnan(
        [
            *distribution.compute_pvalues(1.0),
            *distribution.compute_conf_int(0.1)[0],
            *distribution.compute_median_unbiased(),
        ]
    ).all()
