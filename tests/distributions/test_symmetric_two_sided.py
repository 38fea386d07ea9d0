"""`SymmetricTwoSidedTest` (``tails="distance"``): p-values against mpmath, and confidence intervals."""

from itertools import pairwise

import mpmath
import numpy as np
import pytest
from helpers import compute_uniformity_pvalue
from numpy.testing import assert_allclose

from selective import SelectiveLasso, SelectiveStepwise
from selective._distributions.base import TruncationSets
from selective._distributions.truncated import make_distribution
from selective._distributions.wrappers import SymmetricTwoSidedTest

INF = np.inf
# Truncation sets, in standard errors from the estimate used for selection.
TRUNCATION_SETS = [
    [(-INF, INF)],
    [(-INF, -3.1), (-0.02, INF)],
    [(-0.3, 0.2)],
    [(-INF, -9.0), (-5.0, -4.5), (-1.0, 0.4), (2.0, INF)],
]
DISTRIBUTION_PARAMETERS = [(None, 0.0), (12.0, 0.0), (3.5, 0.0), (None, 0.25), (30.0, 0.25)]
OFFSET = 0.4


def make_symmetric_test(observed, df, holdout_fraction, truncation_sets=TRUNCATION_SETS):
    set_count = len(truncation_sets)
    truncation = TruncationSets.from_intervals(
        [np.array(truncation_set, dtype=float) for truncation_set in truncation_sets]
    )
    df = None if df is None else np.full(set_count, df)
    offsets = np.full(set_count, OFFSET if holdout_fraction else 0.0)
    distribution = make_distribution(
        np.full(set_count, observed), np.ones(set_count), truncation, df, offsets, holdout_fraction
    )
    return SymmetricTwoSidedTest(distribution)


def compute_reference_pvalue(z, truncation_set, df, holdout_fraction):
    """Compute the p-value by quadrature over the shift s from an estimate `z` standard errors above its mean."""
    radius = mpmath.sqrt(df + z**2) if df else abs(z) + 12

    def compute_density(s):
        base = max(1 - s * (2 * z + s) / df, 0) ** (df / 2 - 1) if df else mpmath.exp(-s * (2 * z + s) / 2)
        if not holdout_fraction:
            return base * any(low < s < high for low, high in truncation_set)
        tau = (holdout_fraction / (1 - holdout_fraction)) ** 0.5
        return base * sum(
            mpmath.ncdf((OFFSET + high - s) / tau) - mpmath.ncdf((OFFSET + low - s) / tau)
            for low, high in truncation_set
        )

    breakpoints = {0, -2 * z, -z, -z - radius, -z + radius, *np.ravel(truncation_set)}
    breakpoints = sorted(point for point in breakpoints if -z - radius <= point <= -z + radius)
    interval_integrals = {(a + b) / 2: mpmath.quad(compute_density, [a, b]) for a, b in pairwise(breakpoints)}
    tail_mass = sum(mass for s, mass in interval_integrals.items() if abs(z + s) > abs(z))
    return float(tail_mass / sum(interval_integrals.values()))


@pytest.mark.parametrize("z", [0.4, -2.2, 5.0])
@pytest.mark.parametrize(("df", "holdout_fraction"), DISTRIBUTION_PARAMETERS)
def test_pvalues_match_mpmath(z, df, holdout_fraction):
    expected = [compute_reference_pvalue(z, truncation_set, df, holdout_fraction) for truncation_set in TRUNCATION_SETS]
    assert_allclose(make_symmetric_test(z, df, holdout_fraction).compute_pvalues(0.0), expected, rtol=1e-6)


@pytest.mark.parametrize(("df", "holdout_fraction"), DISTRIBUTION_PARAMETERS)
def test_interval_is_convex_hull_of_accepted_means(df, holdout_fraction):
    rng = np.random.default_rng(0)
    endpoint_distances = np.cumsum(rng.exponential([0.3, 3, 0.5, 3], (12, 4)), axis=1)
    truncation_sets = TRUNCATION_SETS + [[(-INF, -d), (-c, -b), (-a, INF)] for a, b, c, d in endpoint_distances]
    distribution = make_symmetric_test(1.5, df, holdout_fraction, truncation_sets)
    lower, upper = distribution.compute_conf_int(0.1).T
    assert ((lower < 1.5) & (upper > 1.5)).all()
    assert_allclose(
        [distribution.compute_pvalues(0.0, lower), distribution.compute_pvalues(0.0, upper)], 0.1, rtol=1e-6
    )
    for distance in np.geomspace(1e-3, 30, 25):
        assert (distribution.compute_pvalues(0.0, lower - distance) < 0.1).all()
        assert (distribution.compute_pvalues(0.0, upper + distance) < 0.1).all()


@pytest.mark.slow
@pytest.mark.parametrize("randomize", [False, True])
@pytest.mark.long
def test_null_pvalues_are_uniform_given_a_whole_term(randomize):
    rng = np.random.default_rng(0)
    X = {"g": rng.choice(list("abc"), 40), "x": rng.standard_normal(40)}
    pvalues = []
    while len(pvalues) < 150:
        model = SelectiveLasso.from_formula("y ~ g + x", {**X, "y": rng.standard_normal(40)})
        results = model.fit_regularized(0.2, sigma=1, randomize=randomize, rng=len(pvalues))
        effects = results.get_effects(whole_terms=True, tails="distance")
        if "g[T.c]" in effects.variables:
            pvalues.append([effects.pvalues["g[T.c]"], effects.pvalues_naive["g[T.c]"]])
    selective, naive = np.transpose(pvalues)
    assert compute_uniformity_pvalue(selective) > 0.001 > compute_uniformity_pvalue(naive)


@pytest.mark.usefixtures("model_based_options")
def test_interval_contains_estimate_near_selection_threshold():
    model = SelectiveStepwise.from_estimates({"a": 1.42, "b": 5.0}, np.eye(2))
    equal_tailed = model.fit().get_effects()
    assert equal_tailed.conf_int().loc["a", 1] < 1.42
    assert "tails='distance'" in " ".join(equal_tailed.cautions)
    effects = model.fit().get_effects(tails="distance")
    low, high = effects.conf_int().loc["a"]
    assert low < 1.42 < high
    # AIC selects a variable when |z| > sqrt(2).
    expected = mpmath.ncdf(-1.42) / mpmath.ncdf(-(2**0.5))
    assert effects.pvalues["a"] == pytest.approx(float(expected))
    assert_allclose(effects.wald_test_terms()["pvalue"], effects.pvalues)
    assert effects.wald_test("a = 0").pvalue == pytest.approx(effects.pvalues["a"])
