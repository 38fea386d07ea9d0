"""The model options `weights`, `cov`, `keep`, `subset` and `intercept`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import MODEL_CLASSES, make_correlated_problem
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm, toeplitz

from selective import SelectiveFS, SelectiveLAR
from selective.datasets import load_prostate

ROW_COUNT = 40
WEIGHTS = np.random.default_rng(0).uniform(0.2, 5, ROW_COUNT)
COV = toeplitz(0.6 ** np.arange(ROW_COUNT)) * np.outer(WEIGHTS, WEIGHTS) ** 0.25
ERROR_STRUCTURES = {
    "plain": ({}, np.eye(ROW_COUNT)),
    "weights": ({"weights": WEIGHTS}, np.diag(1 / WEIGHTS)),
    "variances": ({"cov": WEIGHTS}, np.diag(WEIGHTS)),
    "cov": ({"cov": COV}, COV),
}
parametrize_error_structure = pytest.mark.parametrize("error_structure", ERROR_STRUCTURES)
parametrize_keep = pytest.mark.parametrize("keep", [[], ["x7", "x6"]])


@pytest.mark.parametrize("procedure", MODEL_CLASSES)
@parametrize_error_structure
@parametrize_keep
def test_results_match_explicitly_whitened_and_projected_data(procedure, error_structure, keep):
    y, X = make_correlated_problem(0, ROW_COUNT, 7)
    options, cov = ERROR_STRUCTURES[error_structure]
    whitening, candidate_count = np.linalg.inv(sqrtm(cov).real), 7 - len(keep)
    fixed = whitening @ np.column_stack([np.ones(ROW_COUNT), X[:, candidate_count:]])
    transform = (np.eye(ROW_COUNT) - fixed @ np.linalg.pinv(fixed)) @ whitening
    actual = MODEL_CLASSES[procedure](y, X, keep=keep, **options).fit(sigma=1.2)
    expected = MODEL_CLASSES[procedure](transform @ y, transform @ X[:, :candidate_count], intercept=False).fit(
        sigma=1.2
    )

    pd.testing.assert_frame_equal(actual.summary_frame(), expected.summary_frame(), atol=1e-9)
    for event in ("path", "active_set"):
        tables = (results.at_step(3, condition_on=event).summary_frame() for results in (actual, expected))
        pd.testing.assert_frame_equal(next(tables)[:3], next(tables), atol=1e-9)
    gamma = actual.polyhedron.to_dense()[0]
    assert_allclose(gamma, expected.polyhedron.to_dense()[0] @ transform, atol=1e-9)


@parametrize_error_structure
@parametrize_keep
@pytest.mark.parametrize("intercept", [True, False])
def test_full_model_matches_statsmodels_gls(error_structure, keep, intercept):
    y, X = make_correlated_problem(1, ROW_COUNT, 7)
    options, cov = ERROR_STRUCTURES[error_structure]
    path = SelectiveLAR(y, X, keep=keep, intercept=intercept, **options).fit()
    results = path.at_step(7 - len(keep))
    frame = pd.DataFrame(X, columns=path.model.exog_names)
    gls = sm.GLS(y, sm.add_constant(frame) if intercept else frame, sigma=cov).fit()

    assert results.variables[7 - len(keep) :] == keep
    assert_allclose(results.params, gls.params[results.variables])
    assert_allclose(results.bse, gls.bse[results.variables])
    assert_allclose(path.coef_path.iloc[-1], gls.params[frame.columns])
    assert_allclose(results.intercept, gls.params.get("const", 0.0))
    assert_allclose([results.scale, results.rsquared], [gls.scale, gls.rsquared])
    assert_allclose([results.resid, results.predict(X)], [gls.resid, gls.fittedvalues])


@parametrize_error_structure
def test_kept_columns_get_two_sided_selective_tests(error_structure):
    y, X = make_correlated_problem(2, ROW_COUNT, 7)
    options, cov = ERROR_STRUCTURES[error_structure]
    results = SelectiveFS(y, X, keep=6, **options).fit(sigma=1).at_step(2)
    selected_design = np.column_stack([np.ones(ROW_COUNT), X[:, [int(v[1:]) - 1 for v in results.variables]]])
    weighted = np.linalg.solve(cov, selected_design)
    v = np.linalg.solve(selected_design.T @ weighted, weighted.T)[-1]
    assert results.pvalues["x7"] == pytest.approx(results.polyhedron.pvalue(y, v, cov))
    assert results.contrast_test(v).pvalue == pytest.approx(results.pvalues["x7"])
    assert results.pvalues["x7"] != pytest.approx(results.pvalues_naive["x7"])
    assert "x7" not in results.bonferroni(0.999).variables


@pytest.mark.parametrize("keep", ["C(gleason)", "gleason", ["C( gleason )"]])
def test_keep_accepts_formula_term(keep):
    model = SelectiveFS.from_formula("lpsa ~ age + C(gleason) + lcp", load_prostate(), keep=keep)
    assert model.fit().at_step(0).variables == [f"C(gleason)[T.{level}]" for level in (7, 8, 9)]


@pytest.mark.parametrize("intercept", [True, False])
def test_constant_column_is_treated_as_intercept(intercept):
    y, X = make_correlated_problem(3, ROW_COUNT, 5)
    results = SelectiveLAR(y, sm.add_constant(X), intercept=intercept).fit()
    expected = SelectiveLAR(y, X).fit()
    pd.testing.assert_frame_equal(results.summary_frame(), expected.summary_frame())
    pd.testing.assert_frame_equal(results.coef_path, expected.coef_path)
    assert_allclose(results.at_step(2).predict(sm.add_constant(X)), expected.at_step(2).predict())
    assert "'const' is the intercept" in str(results.summary())


def test_weights_and_cov_align_with_subset_and_dropped_rows():
    frame = load_prostate().set_axis([f"p{i}" for i in range(67)])
    frame.loc["p20", "age"] = np.nan
    weights = pd.Series(np.linspace(1, 3, 67), frame.index)
    mask = frame.lweight > 3.2
    is_used = (mask & frame.age.notna()).to_numpy()
    expected = SelectiveLAR.from_formula("lpsa ~ .", frame[is_used], weights=weights[is_used]).fit()
    for subset, options in [
        (mask, {"weights": weights}),
        (mask.to_numpy(), {"weights": weights[mask].tolist()}),
        (frame.index[mask], {"cov": np.diag(1 / weights)}),
    ]:
        results = SelectiveLAR.from_formula("lpsa ~ .", frame, subset, **options).fit()
        assert_allclose(results.pvalues, expected.pvalues)
        assert list(results.at_step(1).resid.index) == list(frame.index[is_used])
    named_weights_model = SelectiveLAR.from_formula("lpsa ~ . - w", frame.assign(w=weights), mask, weights="w")
    assert_allclose(named_weights_model.fit().pvalues, expected.pvalues)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": np.r_[np.nan, np.ones(66)]}, "weights must be positive"),
        ({"weights": -np.ones(67)}, "weights must be positive"),
        ({"weights": np.ones(5)}, "weights has 5 rows"),
        ({"weights": 2.0}, "one entry for each row"),
        ({"weights": ["a"] * 67}, "weights must be numbers"),
        ({"weights": pd.Series(1.0, range(1, 68))}, "indexes of the data and weights"),
        ({"weights": np.ones(67), "cov": np.eye(67)}, "not both"),
        ({"cov": np.ones((67, 67))}, "not positive definite"),
        ({"cov": -np.eye(67)}, "not positive definite"),
        ({"cov": np.tril(np.ones((67, 67)))}, "not symmetric"),
        ({"cov": np.eye(5)}, "cov has 5 rows"),
        ({"keep": "agee"}, "Did you mean 'age'"),
        ({"keep": [8]}, "from 0 to 7"),
        ({"keep": load_prostate().columns[:8]}, "No column is left"),
        ({"subset": [True, False]}, "subset has 2 rows"),
        ({"subset": [3, 99]}, "not in the index: 99"),
        ({"subset": np.zeros(67, dtype=bool)}, "no rows"),
        ({"subset": "age > 60"}, "mask"),
        ({"missing": "none"}, "'raise', 'drop'"),
        ({"standardize": "no"}, "True or False"),
        ({"standardise": True}, "standardise"),
    ],
)
def test_invalid_model_options_raise(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SelectiveLAR.from_formula("lpsa ~ .", load_prostate(), **options)
