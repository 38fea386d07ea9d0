"""Joint tests, against mpmath, statsmodels and simulation."""

import mpmath
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import compute_uniformity_pvalue, make_correlated_problem
from scipy import integrate, stats

from selective import SelectiveFS, SelectiveLAR, SelectiveLasso
from selective._distributions.chi import NormDistribution
from selective.datasets import load_birthwt

INF = np.inf
TRUNCATION_SETS = [[(-INF, INF)], [(-1e-9, 2e-9)], [(-0.3, INF)], [(-INF, -1), (-0.01, 0.2), (0.5, 0.6), (3, 40)]]


def compute_survival(distribution, observed, norm):
    squared_norm, half_dimension = norm**2, mpmath.mpf(distribution.dimension) / 2
    if norm == INF:
        return 0
    if distribution.cluster_count:
        x = (distribution.cluster_count - 1) / (distribution.cluster_count - 1 + squared_norm)
        return mpmath.betainc(distribution.cluster_count / 2 - half_dimension, half_dimension, 0, x, regularized=True)
    if distribution.df is None:
        return mpmath.gammainc(half_dimension, squared_norm / 2, regularized=True)
    x = max(1 - squared_norm / (distribution.df + observed**2), 0)
    return mpmath.betainc(distribution.df / 2, half_dimension, 0, x, regularized=True)


@pytest.mark.parametrize("dimension", [1, 2, 7, 30])
@pytest.mark.parametrize("distribution_options", [{}, {"df": 11}, {"df": 300}, {"cluster_count": 31}])
@pytest.mark.long
def test_truncated_pvalues_match_mpmath(dimension, distribution_options):
    distribution = NormDistribution(dimension, **distribution_options)
    for norm in (0.01, 1.5, 6.0, 21.0, 1e4 if distribution_options else 25.0):
        for truncation_set in TRUNCATION_SETS:
            with mpmath.workdps(150):
                r = mpmath.mpf(norm)
                survival_values = [
                    [compute_survival(distribution, r, max(r + e, 0)) for e in (a, max(a, 0), max(b, 0), b)]
                    for a, b in truncation_set
                ]
                expected = sum(e[1] - e[2] for e in survival_values) / sum(e[0] - e[3] for e in survival_values)
            with np.errstate(all="ignore"):
                actual = distribution.compute_truncated_pvalue(norm, np.array(truncation_set))
            assert actual == pytest.approx(float(expected), rel=1e-7, abs=1e-300)
        with np.errstate(all="ignore"):
            untruncated_pvalue = distribution.compute_truncated_pvalue(norm, np.array(TRUNCATION_SETS[0]))
        assert distribution.compute_naive_pvalue(norm) == pytest.approx(untruncated_pvalue, rel=1e-7, abs=1e-300)


@pytest.mark.parametrize(("dimension", "holdout_fraction"), [(1, 0.25), (2, 0.02), (6, 0.25), (20, 0.9)])
@pytest.mark.long
def test_randomized_pvalues_match_quadrature(dimension, holdout_fraction):
    """Given the randomized norm, `norm**2 / holdout_fraction` is noncentral chi-squared."""
    distribution, selection_scale = NormDistribution(dimension), (1 - holdout_fraction) ** 0.5

    def compute_conditional_tail(r):
        return stats.ncx2.sf(
            norm**2 / holdout_fraction, dimension, (selection_scale * selection_scale * r) ** 2 / holdout_fraction
        )

    for norm, selection_norm in ((2.0, 2.2), (7.0, 6.5)):
        for truncation_set in [[(0, 0)], *TRUNCATION_SETS]:
            intervals = (selection_norm + np.array(truncation_set)).clip(0, 25 / selection_scale)
            expected = compute_conditional_tail(selection_norm)
            if truncation_set != [(0, 0)]:
                numerator, denominator = (
                    sum(integrate.quad(integrand, *interval, epsabs=0, epsrel=1e-9)[0] for interval in intervals)
                    for integrand in (
                        lambda r: stats.chi.pdf(selection_scale * r, dimension) * compute_conditional_tail(r),
                        lambda r: stats.chi.pdf(selection_scale * r, dimension),
                    )
                )
                expected = numerator / denominator
            with np.errstate(all="ignore"):
                actual = distribution.compute_randomized_pvalue(
                    norm, selection_norm, np.array(truncation_set, dtype=float), holdout_fraction
                )
            assert actual == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("options", [{"use_t": True}, {"cov_type": "HC3"}, {"use_t": True, "randomize": True}])
def test_untruncated_joint_tests_match_statsmodels(options):
    y, X = make_correlated_problem(0, 50, 4, signal=0.3)
    results = SelectiveFS(y, X).fit(**options).at_step(4, condition_on="active_set")
    ols = sm.OLS(y, sm.add_constant(X)).fit(cov_type=options.get("cov_type", "nonrobust"))
    hypothesis = "x1 = 0.1, x2 = x3, x4 = 0"
    test, expected = results.wald_test(hypothesis), ols.wald_test(hypothesis, scalar=True)
    assert (test.statistic, test.df) == (pytest.approx(expected.statistic), 3)
    assert [test.pvalue, test.pvalue_naive] == pytest.approx([expected.pvalue] * 2, rel=1e-7)
    assert results.f_test(hypothesis).statistic == pytest.approx(ols.f_test(hypothesis).statistic)


@pytest.mark.long
def test_single_restriction_matches_sign_conditioned_pvalue():
    X, pvalues = make_correlated_problem(0, 25, 8)[1], []
    for seed in range(250):
        y = np.random.default_rng(seed).standard_normal(25)
        results = SelectiveLAR(y, X).fit(2, sigma=1).at_step(2, condition_on="active_set", alternative="one-sided")
        pvalues.append(results.wald_test([1, 0]).pvalue)
        assert pvalues[-1] == pytest.approx(results.pvalues.iloc[0], rel=1e-7)
    assert compute_uniformity_pvalue(pvalues) > 0.001


def test_lasso_selected_dummies_are_tested_jointly():
    model = SelectiveLasso.from_formula("bwt ~ race + smoke * ui + lwt", load_birthwt())
    for results in (model.fit_regularized(5), model.fit_cv(alphas=[5], randomize=True)):
        table = results.wald_test_terms()
        assert dict(table.df) == {"race": 2, "smoke:ui": 1, "lwt": 1}
        expected = results.wald_test("race[T.black] = 0, race[T.other] = 0")
        assert table.pvalue["race"] == pytest.approx(expected.pvalue)


def test_invalid_restrictions_raise():
    y, X = make_correlated_problem(0, 200, 20)
    path = SelectiveFS(y, X).fit(cov_type="cluster", cov_kwds={"groups": np.arange(200) % 20})
    results = path.at_step(20)
    with pytest.raises(ValueError, match="20 restrictions needs more clusters"):
        results.wald_test(np.eye(20))
    with pytest.raises(ValueError, match="linearly dependent"):
        results.wald_test("x1 = 0, x2 = 0, x1 = x2")
    assert results.wald_test((np.eye(20)[:2], results.params[:2].to_numpy())).pvalue == 1
