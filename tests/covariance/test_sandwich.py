"""Robust and clustered standard errors, and the summary note on heteroskedasticity."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import (
    MODEL_CLASSES,
    compute_contrasts,
    make_correlated_problem,
    parse_column_indices,
    suppress_selective_warnings,
)
from numpy.testing import assert_allclose

from selective import SelectiveFS, SelectiveLAR, SelectiveLasso, SigmaWarning

ROW_COUNT = 90
GROUPS = np.r_[np.arange(60) % 20, np.full(15, 20), 21 + np.arange(15)]
WEIGHTS = np.geomspace(0.3, 3, ROW_COUNT)


def make_cluster_options(groups=GROUPS):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


def fit_all_steps(y, X, fit_options, **model_options):
    path = SelectiveFS(y, X, **model_options).fit(**fit_options)
    return path.at_step(len(path.moves), condition_on="active_set")


def compute_jackknife_covariance(y, X):
    design, residuals = sm.add_constant(X), np.empty(len(y))
    for group in np.unique(GROUPS):
        is_held_out = group == GROUPS
        coefficients = np.linalg.lstsq(design[~is_held_out], y[~is_held_out], rcond=None)[0]
        residuals[is_held_out] = y[is_held_out] - design[is_held_out] @ coefficients
    return np.outer(residuals, residuals) * (GROUPS[:, None] == GROUPS)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3"])
@pytest.mark.parametrize("weights", [None, WEIGHTS])
def test_standard_errors_agree_with_statsmodels(cov_type, weights):
    y, X = make_correlated_problem(0, ROW_COUNT, 5)
    results = fit_all_steps(y, X, {"cov_type": cov_type}, weights=weights, keep="x5")
    expected = sm.WLS(y, sm.add_constant(X), 1.0 if weights is None else weights).fit(cov_type=cov_type)
    assert_allclose(results.bse, expected.bse[1:])
    assert_allclose([results.pvalues, results.pvalues_naive], [expected.pvalues[1:]] * 2)
    assert_allclose(results.t_test("x1 = x5").sd, expected.t_test("x1 = x5").sd[0])
    assert results.cov_type == cov_type and "asymptotic" in str(results.summary())


@pytest.mark.parametrize("collinear", [False, True])
def test_cluster_standard_errors_match_jackknife(collinear):
    y, X = make_correlated_problem(1, ROW_COUNT, 4)
    sqrt_weights, design = WEIGHTS**0.5, sm.add_constant(X)
    fits = [
        np.linalg.lstsq((design.T * sqrt_weights).T[rows], (y * sqrt_weights)[rows], rcond=None)[0][1:]
        for rows in [slice(None), *(group != GROUPS for group in range(36))]
    ]
    candidate_X = np.column_stack([X, X[:, 0] + X[:, 1]]) if collinear else X
    alphas = [0, 0, 0, 0, np.inf][: candidate_X.shape[1]]
    results = SelectiveLasso(y, candidate_X, weights=WEIGHTS).fit_regularized(alphas, **make_cluster_options())
    assert_allclose(results.bse, np.linalg.norm(np.array(fits[1:]) - fits[0], axis=0))


@pytest.mark.parametrize("procedure", MODEL_CLASSES)
@pytest.mark.parametrize("randomize", [False, True])
def test_truncation_limits_match_polyhedron_under_full_covariance(procedure, randomize):
    y, X = make_correlated_problem(5, ROW_COUNT, 7, correlation=0.95)
    cov, model = compute_jackknife_covariance(y, X), MODEL_CLASSES[procedure](y, X)
    for event in ["path"] if procedure == "lasso" else ["path", "path+inactive"]:
        options = {"condition_on": event, "randomize": randomize, **make_cluster_options()}
        path = pickle.loads(pickle.dumps(model.fit(**options)))
        selection_y = path.endog_randomized if randomize else y
        for row in path.summary_frame().itertuples():
            submodel = path.at_step(row.step)
            contrast = compute_contrasts(X, parse_column_indices(submodel.variables))[-1]
            limits = submodel.polyhedron.limits(selection_y, contrast, cov)
            assert_allclose([row.limit_lower, row.limit_upper], limits, rtol=1e-6, atol=1e-10)
            assert row.std_err == pytest.approx((contrast @ cov @ contrast) ** 0.5)
            assert submodel.pvalues.iloc[-1] == pytest.approx(row.pvalue, rel=1e-6)


@pytest.mark.parametrize("procedure", MODEL_CLASSES)
@pytest.mark.parametrize("use_cv", [False, True])
def test_truncation_set_matches_reselection_along_covariance_direction(procedure, use_cv):
    y, X = make_correlated_problem(2, ROW_COUNT, 6, signal=0.4)
    folds, cov = GROUPS % 3, compute_jackknife_covariance(y, X)

    def select_model(y, **options):
        model = MODEL_CLASSES[procedure](y, X)
        if not use_cv:
            return model.fit(2, **options).at_step(2, condition_on="active_set")
        cv_options = {"alphas": [1, 0.2, 0.1, 0.01]} if procedure == "lasso" else {}
        with suppress_selective_warnings():
            return model.fit_cv(folds, **cv_options, **options)

    results = select_model(y, **make_cluster_options())
    contrast = compute_contrasts(X, parse_column_indices(results.variables))[0]
    direction, truncation_set = (
        cov @ contrast / (contrast @ cov @ contrast) ** 0.5,
        results._selected.lazy_set.search_remaining()[0],
    )
    endpoints = truncation_set[np.isfinite(truncation_set)]
    assert len(endpoints)
    for t in np.r_[endpoints - 1e-6, endpoints + 1e-6, np.linspace(-6, 6, 13)]:
        reselected = select_model(y + t * direction)
        is_same_selection = (reselected.variables, reselected.step, reselected.penalty) == (
            results.variables,
            results.step,
            results.penalty,
        )
        assert is_same_selection == ((truncation_set[:, 0] < t) & (t < truncation_set[:, 1])).any()


def test_added_noise_is_residuals_times_one_draw_per_cluster():
    y, X = make_correlated_problem(3, ROW_COUNT, 3)
    added_noise = SelectiveFS(y, X).fit(randomize=0.5, **make_cluster_options()).endog_randomized - y
    cov = compute_jackknife_covariance(y, X)
    factors = pd.Series(added_noise**2 / np.diag(cov)).groupby(GROUPS)
    assert_allclose(factors.min(), factors.max())
    assert 0.4 < factors.min().mean() < 2


def test_named_groups_align_with_rows_and_folds_keep_clusters_intact():
    y, X = make_correlated_problem(4, ROW_COUNT, 3)
    frame = pd.DataFrame(X, columns=["a", "b", "c"]).assign(y=y, firm=[f"f{g}" for g in GROUPS])
    frame.loc[[2, 7], ["a", "firm"]] = None
    model = SelectiveLAR.from_formula("y ~ . - firm", frame, subset=frame.index > 0)
    complete_rows = frame[1:].dropna()
    expected = SelectiveLAR(complete_rows.y, complete_rows[["a", "b", "c"]]).fit_cv(
        **make_cluster_options(complete_rows.firm)
    )
    results = model.fit_cv(**make_cluster_options("firm"))
    pd.testing.assert_frame_equal(results.summary_frame(), expected.summary_frame())
    assert "cluster, 36 groups" in str(results.summary())
    assert (
        pd.Series(results._selected.event._validation.folds.fold_of_row).groupby(complete_rows.firm.array).nunique()
        == 1
    ).all()
    with pytest.raises(ValueError, match="folds split a cluster"):
        model.fit_cv(np.arange(ROW_COUNT) % 7, **make_cluster_options("firm"))
    with pytest.raises(ValueError, match="no column 'frim'"):
        model.fit(**make_cluster_options("frim"))


def test_wide_data_use_the_pruned_refit():
    y, X = make_correlated_problem(0, ROW_COUNT, 200, correlation=0, signal=4)
    with pytest.warns(SigmaWarning, match="covariance is estimated from a scaled lasso"):
        results = SelectiveFS(y, X).fit(3, cov_type="HC3").at_step(3, condition_on="active_set")
    assert results.variables == ["x1", "x2", "x3"]
    assert_allclose(results.bse, sm.OLS(y, sm.add_constant(X[:, :3])).fit(cov_type="HC3").bse[1:])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (make_cluster_options(np.zeros(ROW_COUNT)), "at least two groups"),
        (make_cluster_options(np.where(GROUPS == 3, np.nan, GROUPS)), "missing values"),
        (make_cluster_options(GROUPS[1:]), "groups has 89 rows"),
        (make_cluster_options("firm"), "only if the data are a table"),
        (make_cluster_options(np.column_stack([GROUPS] * 2)), "must be a vector"),
        ({"cov_type": "hc3"}, "Did you mean 'HC3'"),
        ({"cov_type": "cluster"}, "needs cov_kwds"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": GROUPS, "df": 1}}, "no other key"),
        ({"cov_type": "cluster", "cov_kwds": GROUPS}, "must be a dict"),
        ({"cov_kwds": {"groups": GROUPS}}, "goes with cov_type='cluster'"),
        ({"cov_type": "HC1", "sigma": 1}, "cannot go with sigma="),
    ],
)
def test_invalid_covariance_options_raise(options, message):
    y, X = make_correlated_problem(0, ROW_COUNT, 3)
    with pytest.raises((ValueError, TypeError), match=message):
        SelectiveFS(y, X).fit(**options)


def test_few_clusters_warn_and_unsupported_robust_options_raise():
    y, X = make_correlated_problem(0, ROW_COUNT, 3)
    with pytest.warns(SigmaWarning, match="only 19 clusters"):
        SelectiveFS(y, X).fit(**make_cluster_options(np.arange(ROW_COUNT) % 19))
    with pytest.raises(ValueError, match="no robust form"):
        SelectiveFS(y, X).fit(**make_cluster_options(np.arange(ROW_COUNT) % 20)).max_t_test()
    with pytest.raises(ValueError, match="cannot go with cov="):
        SelectiveFS(y, X, cov=np.eye(ROW_COUNT)).fit(cov_type="HC3")


@pytest.mark.usefixtures("model_based_options")
def test_summary_notes_heteroskedasticity():
    rng = np.random.default_rng(0)

    def has_variance_note(y, X, **options):
        return "unequal variances" in str(SelectiveFS(y, X, **options).fit(1).summary())

    for _ in range(10):
        X, errors = rng.lognormal(size=(500, 5)), rng.standard_normal(500)
        assert has_variance_note(X[:, 0] ** 0.5 * errors, X)
        assert has_variance_note(X[:, 0] ** 0.5 * errors, X, keep=0)
        assert not has_variance_note(X[:, 0] ** 0.5 * errors, X, weights=1 / X[:, 0])
        assert not has_variance_note(rng.standard_t(3, 500), X)


def test_contrast_confined_to_one_cluster_raises():
    results = fit_all_steps(*make_correlated_problem(0, ROW_COUNT, 3), make_cluster_options())
    with pytest.raises(ValueError, match="single row or cluster"):
        results.contrast_test(1.0 * (GROUPS == 20))
    assert 0 < results.contrast_test(GROUPS % 2 - 0.5).pvalue < 1


def test_pickle_excludes_unused_columns():
    y, X = make_correlated_problem(0, ROW_COUNT, 3)
    frame = pd.DataFrame({"y": y, "x": X[:, 0], "name": "private", "odd": [lambda: 1] * ROW_COUNT})
    assert b"private" not in pickle.dumps(SelectiveFS.from_formula("y ~ x", frame).fit())
