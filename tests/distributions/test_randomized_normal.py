"""`RandomizedNormal`, the distribution of an estimate after randomized selection, against 30-digit quadrature."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from selective._distributions.base import TruncationSets
from selective._distributions.truncated import RandomizedNormal

INF = np.inf
HOLDOUT_FRACTIONS = [0.01, 0.25, 0.9]
TRUNCATION_SETS = {
    "point": [(0, 0)],
    "tiny_interval": [(-1e-9, 2e-9)],
    "short_interval": [(-0.1, 0.3)],
    "half_line": [(-0.2, INF)],
    "two_intervals": [(-INF, -4.5), (-0.5, INF)],
    "many_intervals": [(-30, -9), (-3, -2.99), (-1.5, -1), (-0.01, 0.4), (2, 2.001), (7, 400)],
}


def make_randomized_normal(t, selection_estimate, truncation_set, holdout_fraction):
    truncation = TruncationSets.from_intervals([np.array(truncation_set, dtype=float)])
    return RandomizedNormal(np.array([t]), np.ones(1), truncation, np.array([selection_estimate - t]), holdout_fraction)


def compute_quadrature_tails(t, selection_estimate, truncation_set, holdout_fraction):
    """Return the upper and lower tail areas by quadrature over the unrandomized estimate.

    The library integrates over the randomized estimate, so this computation is independent of it.
    """
    with mpmath.workdps(30):
        t, selection_estimate, holdout_fraction = map(mpmath.mpf, (t, selection_estimate, holdout_fraction))
        noise_sd = mpmath.sqrt(holdout_fraction / (1 - holdout_fraction))

        def compute_mass(low, high, side):
            def compute_density(x):
                a, b = (low - x) / noise_sd, (high - x) / noise_sd
                if b - a < 1e-8:
                    return mpmath.npdf(x) * mpmath.npdf((a + b) / 2)
                a, b = (-b, -a) if a + b > 0 else (a, b)
                return mpmath.npdf(x) * (mpmath.ncdf(b) - mpmath.ncdf(a))

            # The density is log-concave, with its mode near this point.
            mode = (1 - holdout_fraction) * min(max(low, 0), high)
            rate = max(side * (t - mode) / holdout_fraction, 0) + 1 / mpmath.sqrt(holdout_fraction)
            breakpoints = [t + side * 3**k / rate for k in range(-1, 9)]
            for center in {mode, low, high} - {INF, -INF}:
                breakpoints += [center + k * mpmath.sqrt(holdout_fraction) for k in (-8, -3, 0, 3, 8)]
            breakpoints += [mode + k for k in (-12, -6, -2, 2, 6, 12)]
            breakpoints = sorted([t, *(x for x in breakpoints if side * (x - t) > 0)])
            max_density = max(map(compute_density, breakpoints))
            scaled = mpmath.quad(
                lambda x: compute_density(x) / max_density, breakpoints, method="gauss-legendre", maxdegree=3
            )
            return max_density * scaled

        above, below = (
            sum(compute_mass(selection_estimate + a, selection_estimate + b, s) for a, b in truncation_set)
            for s in (1, -1)
        )
        return float(above / (above + below)), float(below / (above + below))


@pytest.mark.parametrize(
    ("t", "selection_estimate", "truncation_set", "pvalue", "conf_int"),
    [
        (2.5, 3.0, [(-INF, -5), (-1, INF)], 0.067219303, [-0.09800447, 3.8548088]),
        (1.8, 2.3, [(-0.1, 0.3)], 0.48594316, [-3.1744859, 3.3114264]),
    ],
)
def test_pvalue_and_interval_match_reference_values(t, selection_estimate, truncation_set, pvalue, conf_int):
    distribution = make_randomized_normal(t, selection_estimate, truncation_set, 0.25)
    assert distribution.compute_pvalues(1.0)[0] == pytest.approx(pvalue, rel=1e-7)
    assert_allclose(distribution.compute_conf_int(0.1)[0], conf_int, rtol=1e-7)


@pytest.mark.parametrize("set_name", TRUNCATION_SETS)
@pytest.mark.parametrize("holdout_fraction", HOLDOUT_FRACTIONS)
@pytest.mark.slow
def test_tail_areas_match_quadrature(set_name, holdout_fraction):
    # (selection_estimate, z_score), with z_score in conditional standard deviations of the estimate.
    cases = [(2.0, 0.3), (1000.0, -1.0), (1000.0, 21.0), (-3.0, -21.0)]
    # Alternate the cases, so that each is paired with every truncation set and holdout fraction.
    case_offset = list(TRUNCATION_SETS).index(set_name) + HOLDOUT_FRACTIONS.index(holdout_fraction)
    for selection_estimate, z_score in cases[case_offset % 2 :: 2]:
        t = (1 - holdout_fraction) * selection_estimate + z_score * holdout_fraction**0.5
        distribution = make_randomized_normal(t, selection_estimate, TRUNCATION_SETS[set_name], holdout_fraction)
        actual = distribution.compute_pvalues(1.0)[0], distribution.compute_pvalues(-1.0)[0]
        assert_allclose(
            actual,
            compute_quadrature_tails(t, selection_estimate, TRUNCATION_SETS[set_name], holdout_fraction),
            rtol=1e-7,
            atol=1e-300,
        )


@pytest.mark.parametrize("holdout_fraction", [1e-8, 0.01, 0.25, 0.9, 0.9999])
@pytest.mark.slow
def test_intervals_invert_test_and_have_bounded_length(holdout_fraction):
    rng, truncation_sets = np.random.default_rng(0), []
    for _ in range(300):
        scale = 10.0 ** rng.uniform(-6, 3, size=(2, 2 * rng.integers(1, 5) - 1))
        below, above = scale.cumsum(axis=1)
        endpoints = np.r_[-below[::-1], above]
        endpoints[[0, -1]] *= rng.choice([1, INF], 2)
        truncation_sets.append(endpoints.reshape(-1, 2))
    offsets = rng.standard_normal(300) * (holdout_fraction / (1 - holdout_fraction)) ** 0.5 * rng.choice([1, 30], 300)
    distribution = RandomizedNormal(
        np.zeros(300), np.ones(300), TruncationSets.from_intervals(truncation_sets), offsets, holdout_fraction
    )
    for alpha in (1e-12, 0.05, 0.9):
        lower, upper = distribution.compute_conf_int(alpha).T
        assert_allclose(
            [distribution.compute_pvalues(1.0, lower), distribution.compute_pvalues(-1.0, upper)], alpha / 2, rtol=1e-6
        )
        ratios = (upper - lower) / (2 * stats.norm.isf(alpha / 2))
        assert 0 < ratios.min() <= ratios.max() < (1 + 1e-6) / holdout_fraction**0.5


def test_untruncated_pvalue_matches_naive_pvalue():
    for t in (-30.0, -1.0, 0.0, 4.0):
        distribution = make_randomized_normal(t, t + 0.4, [(-INF, INF)], 0.25)
        assert distribution.compute_pvalues(-1.0)[0] == pytest.approx(stats.norm.cdf(t), rel=1e-8, abs=0)
    assert make_randomized_normal(1e200, 1e200, TRUNCATION_SETS["half_line"], 0.25).compute_pvalues(0.0)[0] == 0
