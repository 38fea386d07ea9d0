"""Truncated distributions with an estimated sigma, against mpmath and statsmodels."""

import mpmath
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import make_correlated_problem
from numpy.testing import assert_allclose

from selective import SelectiveFS, SelectiveLAR
from selective._distributions.base import TruncationSets
from selective._distributions.truncated import make_distribution

INF = np.inf
TRUNCATION_SETS = [
    [(-1e-9, 2e-9)],
    [(-0.1, 0.3)],
    [(-0.2, INF)],
    [(-INF, -4.5), (-0.5, INF)],
    [(-30, -9), (-3, -2.99), (-0.01, 0.4), (2, 2.001), (7, 400)],
]


def make_student_distribution(t, truncation_set, df, holdout_fraction=0.0, offset=0.3):
    truncation = TruncationSets.from_intervals([np.array(truncation_set, dtype=float)])
    return make_distribution(np.array([t]), np.ones(1), truncation, df, np.array([offset]), holdout_fraction)


def compute_beta_tails(t, truncation_set, df):
    """Return the upper and lower tail areas, using that `t / sqrt(df + t**2)` has a symmetric beta distribution."""
    if t < 0:
        return compute_beta_tails(-t, [(-high, -low) for low, high in truncation_set], df)[::-1]
    with mpmath.workdps(150):
        radius, half_df = mpmath.sqrt(df + mpmath.mpf(t) ** 2), mpmath.mpf(df) / 2

        def compute_survival(s):
            x = min(max((1 - (t + mpmath.mpf(s)) / radius) / 2, 0), 1)
            return mpmath.betainc(half_df, half_df, 0, x, regularized=True)

        upper = sum(compute_survival(max(low, 0)) - compute_survival(high) for low, high in truncation_set if high > 0)
        lower = sum(compute_survival(low) - compute_survival(min(high, 0)) for low, high in truncation_set if low < 0)
        return float(upper / (upper + lower)), float(lower / (upper + lower))


def compute_randomized_tails(t, truncation_set, df, holdout_fraction, offset=0.3):
    with mpmath.workdps(25):
        radius, noise_sd = mpmath.sqrt(df + t**2), mpmath.sqrt(holdout_fraction / (1 - holdout_fraction))

        def compute_density(x):
            endpoints = [[(t + offset + end - x) / noise_sd for end in interval] for interval in truncation_set]
            endpoints = [(-b, -a) if a + b > 0 else (a, b) for a, b in endpoints]
            weight = sum(mpmath.ncdf(b) - mpmath.ncdf(a) for a, b in endpoints)
            return (1 - (x / radius) ** 2) ** (df / 2 - 1) * weight

        upper, lower = (
            abs(
                mpmath.quad(
                    compute_density,
                    [t + (end - t) * (k / 24) ** 2 for k in range(25)],
                    method="gauss-legendre",
                    maxdegree=3,
                )
            )
            for end in (radius, -radius)
        )
        return float(upper / (upper + lower)), float(lower / (upper + lower))


@pytest.mark.parametrize("df", [10, 11, 57, 1000])
def test_truncated_tails_and_intervals_match_mpmath(df):
    for truncation_set in TRUNCATION_SETS:
        for t in (-2.0, 0.0, 0.7, 5.0, 18.0):
            distribution = make_student_distribution(t, truncation_set, df)
            expected = compute_beta_tails(t, truncation_set, df)
            assert_allclose(
                [distribution.compute_pvalues(1.0)[0], distribution.compute_pvalues(-1.0)[0]], expected, rtol=1e-7
            )
        lower, upper = distribution.compute_conf_int(0.1)[0]
        if df < 1000 or abs(lower) < 30:
            assert compute_beta_tails(t - lower, truncation_set, df)[0] == pytest.approx(0.05, rel=1e-6)
            assert compute_beta_tails(t - upper, truncation_set, df)[1] == pytest.approx(0.05, rel=1e-6)


@pytest.mark.parametrize(("df", "holdout_fraction"), [(10, 0.25), (11, 0.01), (60, 0.9)])
@pytest.mark.slow
def test_randomized_tails_and_intervals_match_quadrature(df, holdout_fraction):
    for t, truncation_set in zip([1.0, -2.0, 6.0, 2.5, 3.0], TRUNCATION_SETS, strict=True):
        distribution = make_student_distribution(t, truncation_set, df, holdout_fraction)
        expected = compute_randomized_tails(t, truncation_set, df, holdout_fraction)
        assert_allclose(
            [distribution.compute_pvalues(1.0)[0], distribution.compute_pvalues(-1.0)[0]], expected, rtol=1e-6
        )
        lower, upper = distribution.compute_conf_int(0.1).T
        assert_allclose(
            [distribution.compute_pvalues(1.0, lower), distribution.compute_pvalues(-1.0, upper)], 0.05, rtol=1e-7
        )


@pytest.mark.parametrize("holdout_fraction", [0.0, 0.25])
def test_large_df_converges_to_normal_distribution(holdout_fraction):
    for truncation_set in TRUNCATION_SETS:
        actual, expected = (
            make_student_distribution(3.0, truncation_set, 10**10, holdout_fraction),
            make_student_distribution(3.0, truncation_set, None, holdout_fraction),
        )
        assert_allclose(actual.compute_conf_int(0.05), expected.compute_conf_int(0.05), rtol=1e-6)


@pytest.mark.parametrize("randomize", [False, True])
@pytest.mark.parametrize(("n", "signal"), [(15, 1.0), (16, 300.0), (400, 1.0)])
@pytest.mark.usefixtures("model_based_options")
def test_untruncated_inference_matches_weighted_least_squares(n, signal, randomize):
    y, X = make_correlated_problem(0, n, 4, signal=signal)
    weights = np.linspace(0.5, 2, n)
    path = SelectiveFS(y, X, weights=weights, keep="x4").fit(use_t=True, randomize=randomize)
    results = path.at_step(3, condition_on="active_set")
    table, wls = results.summary_frame(0.1), sm.WLS(y, sm.add_constant(X), weights).fit()
    for column in ("pvalue", "pvalue_naive"):
        assert_allclose(table[column], wls.pvalues[1:], rtol=1e-8)
    for interval_columns in (["ci_lower", "ci_upper"], ["naive_lower", "naive_upper"]):
        assert_allclose(table[interval_columns], wls.conf_int(0.1)[1:], rtol=1e-8)
    expected = wls.t_test("x1 - x2 = 1").pvalue
    assert results.t_test("x1 - x2 = 1").pvalue == pytest.approx(expected, rel=1e-8, abs=0)
    assert results.use_t and "allowed for (t)" in str(results.summary())


@pytest.mark.usefixtures("model_based_options")
def test_use_t_rejects_unsupported_options():
    y, X = make_correlated_problem(0, 30, 25)
    with pytest.raises(ValueError, match="use_t needs sigma from the full model"):
        SelectiveFS(y, X).fit(use_t=True)
    model = SelectiveLAR(y, X[:, :4])
    for options, message in [({"sigma": 1}, "a given sigma"), ({"cov_type": "HC3"}, "'HC3'")]:
        with pytest.raises(ValueError, match=f"use_t .* cannot go with .*{message}"):
            model.fit(use_t=True, **options)
    with pytest.raises(TypeError, match="use_t must be True or False"):
        model.fit(use_t="no")
    path = model.fit(use_t=True)
    with pytest.raises(ValueError, match="no t form"):
        path.spacing_test()
    with pytest.raises(ValueError, match="combination of the full model's columns"):
        path.at_step(2).contrast_test(X[:, 5])
    assert 0 < path.at_step(2).contrast_test(X[:, 3] - X[:, 3].mean() + 0.01).pvalue < 1
    assert str(model.fit(0, use_t=True, randomize=True).summary())
