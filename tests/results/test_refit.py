"""The refit's statistics, its predictions with intervals, and tests of its intercept."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import make_correlated_problem, parse_column_indices
from numpy.testing import assert_allclose

from selective import SelectiveFS, SelectiveLAR, SelectiveLasso
from selective.datasets import load_birthwt, load_pbc

BIRTHWT = load_birthwt().assign(w=lambda d: 1 + d.age % 3)


def fit_all_steps(formula, data=BIRTHWT, fit_options=None, **options):
    path = SelectiveFS.from_formula(formula, data, **options).fit(**fit_options or {})
    return path.at_step(len(path.moves), condition_on="active_set")


@pytest.mark.parametrize("terms", ["race + lwt", "0 + race + lwt", "0 + age + lwt"])
@pytest.mark.parametrize("weights", [None, BIRTHWT.w])
def test_least_squares_agrees_with_statsmodels(terms, weights):
    results = fit_all_steps(f"bwt ~ {terms}", fit_options={"use_t": True}, weights=weights, keep="lwt")
    expected = smf.wls(f"bwt ~ {terms}", BIRTHWT, weights=1.0 if weights is None else weights).fit()
    for name in ("df_model", "df_resid", "llf", "aic", "bic", "rsquared", "rsquared_adj", "ssr"):
        assert getattr(results, name) == pytest.approx(getattr(expected, name), rel=1e-10), name
    names = results.variables
    assert_allclose(results.cov_params(), expected.cov_params().loc[names, names], atol=1e-8)
    actual = results.get_prediction(BIRTHWT[:7]).summary_frame(0.1)
    assert_allclose(actual, expected.get_prediction(BIRTHWT[:7], weights=1).summary_frame(0.1)[list(actual)])


def test_likelihood_with_cov_matches_gls():
    (y, X), cov = (make_correlated_problem(0, 30, 3), 0.5 ** np.abs(np.subtract.outer(*[np.arange(30)] * 2)))
    results = SelectiveFS(y, X, cov=cov).fit(sigma=1).at_step(3)
    expected = sm.GLS(y, sm.add_constant(X), cov).fit()
    assert_allclose([results.llf, results.rsquared_adj], [expected.llf, expected.rsquared_adj])


@pytest.mark.parametrize("terms", ["race + lwt", "0 + race + lwt"])
@pytest.mark.parametrize(("family", "response"), [("Binomial", "low"), ("Poisson", "ftv")])
@pytest.mark.usefixtures("model_based_options")
def test_likelihoods_agree_with_statsmodels(terms, family, response):
    glm_family, weights = getattr(sm.families, family)(), BIRTHWT.w if family == "Poisson" else None
    results = fit_all_steps(f"{response} ~ {terms}", family=glm_family, weights=weights)
    expected = smf.glm(f"{response} ~ {terms}", BIRTHWT, family=glm_family, freq_weights=weights).fit(tol=1e-13)
    for name in ("df_model", "df_resid", "llf", "aic"):
        assert getattr(results, name) == pytest.approx(getattr(expected, name), rel=1e-10), name
    assert results.bic == pytest.approx(expected.bic_llf)
    names = results.variables
    assert_allclose(results.cov_params(), expected.cov_params().loc[names, names], rtol=1e-6)
    actual, expected_frame = (fit.get_prediction(BIRTHWT[:7]).summary_frame() for fit in (results, expected))
    assert_allclose(actual[["mean", "mean_se"]], expected_frame[["mean", "mean_se"]], rtol=1e-6)
    assert actual["mean"].between(actual.mean_ci_lower, actual.mean_ci_upper).all()


def test_prediction_matches_contrast_test():
    y, X = make_correlated_problem(1, 50, 6)
    results = SelectiveLasso(y, X).fit_regularized(0.2, randomize=True)
    new_rows = np.vstack([X[:3], np.full(6, np.nan)])
    actual = pickle.loads(pickle.dumps(results.get_prediction(new_rows))).summary_frame(0.1)
    design = sm.add_constant(X[:, parse_column_indices(results.variables)])
    expected = results.contrast_test(design[:3] @ np.linalg.pinv(design)).summary_frame(0.1)
    assert_allclose(actual[:3], expected[["coef", "std_err", "ci_lower", "ci_upper"]])
    assert actual.iloc[3].isna().all()
    assert_allclose(results.get_prediction().conf_int(0.1)[:3], actual.iloc[:3, 2:])


def test_cox_model_has_no_intercept_and_predicts_hazard_ratios():
    data = load_pbc()
    results = fit_all_steps("Surv(time, status == 2) ~ age", data)
    assert (results.df_model, results.bic) == (1, pytest.approx(np.log(125) - 2 * results.llf))
    actual = results.get_prediction(data[:1].assign(age=data.age.mean() + 1)).conf_int()
    assert_allclose(actual, np.exp(results.conf_int()))
    with pytest.raises(ValueError, match="no intercept"):
        results.t_test("Intercept = 0")


def test_hypotheses_accept_intercept():
    results = fit_all_steps("bwt ~ race + lwt", fit_options={"use_t": True})
    expected = smf.ols("bwt ~ race + lwt", BIRTHWT).fit()
    for hypothesis in ("Intercept = 2000", "Intercept + 120 * lwt = 3000"):
        assert results.t_test(hypothesis).pvalue == pytest.approx(expected.t_test(hypothesis).pvalue)
    hypothesis = "Intercept = 2500, lwt = 4"
    assert results.f_test(hypothesis).pvalue == pytest.approx(expected.f_test(hypothesis).pvalue)
    assert_allclose(results.t_test(pd.DataFrame(np.eye(4), columns=expected.params.index)).effect, expected.params)
    y, X = make_correlated_problem(0, 40, 3)
    empty_results = SelectiveLAR(y, sm.add_constant(X)).fit().at_step(0)
    assert_allclose([empty_results.t_test(name).effect[0] for name in ("const", "Intercept")], y.mean())
