"""Whole terms, contrasts, curves and q-values of effects."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import compute_reference_tails, make_correlated_problem, make_likelihood_data, suppress_selective_warnings
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

from selective import DataWarning, SelectiveFS, SelectiveLasso, SelectiveStepwise
from selective.datasets import load_birthwt, load_prostate

BIRTHWT = load_birthwt()
TERMS = "age + lwt + race + smoke + ptl + ht"


@pytest.mark.parametrize("tails", ["equal", "distance"])
@pytest.mark.parametrize(("response", "family", "fit"), [("bwt", "gaussian", smf.ols), ("low", "binomial", smf.logit)])
@pytest.mark.usefixtures("model_based_options")
def test_contrasts_of_kept_terms_match_statsmodels(response, family, fit, tails):
    formula = f"{response} ~ {TERMS}"
    full = fit(formula, BIRTHWT).fit(disp=0)
    model = SelectiveStepwise.from_formula(formula, BIRTHWT, family=family, keep=["race", "age"])
    effects = model.fit().get_effects(tails=tails)
    hypothesis = "race[T.black] - race[T.other] = 0, 10 * age = 0.5"
    actual, expected = effects.t_test(hypothesis), full.t_test(hypothesis)
    assert_allclose([actual.effect, actual.sd, actual.pvalue], [expected.effect, expected.sd, expected.pvalue], 1e-6)
    assert_allclose(actual.conf_int(), expected.conf_int(), rtol=1e-6)
    expected_joint_pvalue = full.wald_test(hypothesis, scalar=True).pvalue
    assert effects.wald_test(hypothesis).pvalue == pytest.approx(expected_joint_pvalue, rel=1e-6)
    rows = effects.variables
    assert_allclose(effects.cov_params(), full.cov_params().loc[rows, rows], rtol=1e-6)


def test_contrast_conditions_on_selection_of_each_variable():
    # Increasing a - b by t adds t / 2 to a and -t / 2 to b. Selection requires |z| > sqrt(2) for both.
    results = SelectiveStepwise.from_estimates({"a": 3.0, "b": 2.0}, np.eye(2)).fit()
    sqrt_2 = 2**0.5
    intervals = [(-np.inf, -5 - 2 * sqrt_2), (-5 + 2 * sqrt_2, 5 - 2 * sqrt_2), (5 + 2 * sqrt_2, np.inf)]
    tail = compute_reference_tails(1.0, intervals, sd=sqrt_2)
    assert results.get_effects().t_test("a = b").pvalue == pytest.approx(2 * float(tail[0]))


@pytest.mark.parametrize("method", ["full", "double_selection"])
def test_identity_contrasts_match_effects(method):
    results = SelectiveLasso.from_formula("lpsa ~ .", load_prostate()).fit_regularized(0.1)
    effects = results.get_effects(method=method)
    contrasts = effects.t_test(np.eye(len(effects.variables)))
    assert_allclose(contrasts.pvalues, effects.pvalues, rtol=1e-7)
    assert_allclose(np.diag(effects.cov_params()), effects.bse**2)
    with pytest.raises(ValueError, match="'gleason', which was not selected"):
        effects.t_test("gleason = 0")


def test_whole_terms_conditions_every_level_on_term_selection():
    data = make_likelihood_data().assign(y=lambda frame: frame.exposure + 0.3 * (frame.g == "w"))
    model = SelectiveFS.from_formula("y ~ g + c + d", data)
    results = model.fit(sigma=0.6).at_step(1)
    assert results.variables == ["g[T.w]"]
    effects = results.get_effects(whole_terms=True)
    assert effects.variables == ["g[T.v]", "g[T.w]"]
    assert "Only some" not in str(effects.summary())

    # Rerun the selection on a fine grid along the contrast direction of g[T.v].
    X = np.column_stack([np.ones(len(data)), model.exog])
    contrast = np.linalg.pinv(X)[1 + model.exog_names.index("g[T.v]")]
    direction = contrast / np.linalg.norm(contrast)
    z = effects.tvalues["g[T.v]"]
    grid = np.arange(-7, 7, 0.004)
    centred = X[:, 1:] - X[:, 1:].mean(axis=0)
    responses = data.y.to_numpy() + 0.6 * np.outer(grid - z, direction)
    first_selected = np.abs(responses @ (centred / np.linalg.norm(centred, axis=0))).argmax(axis=1)
    densities = np.exp(-(grid**2) / 2) * np.char.startswith(model.exog_names, "g")[first_selected]
    tail = densities[grid > z].sum() / densities.sum()
    assert effects.pvalues["g[T.v]"] == pytest.approx(2 * min(tail, 1 - tail), abs=0.005)


def test_curve_is_invariant_to_spline_basis():
    curves = []
    for term in ("cr(lwt, df=4)", "cr(lwt, df=3, constraints='center')"):
        with suppress_selective_warnings():
            results = SelectiveStepwise.from_formula(f"bwt ~ {term} + smoke", BIRTHWT).fit()
            curves.append(results.get_effects(whole_terms=True).get_curve("lwt", [100, 121, 180]))
    assert_allclose(*curves, rtol=1e-6)
    assert curves[0].loc[121].tolist() == [0, 0, 0]


def test_factor_curve_accepts_any_reference_level():
    model = SelectiveStepwise.from_formula(f"low ~ {TERMS}", BIRTHWT, family="binomial")
    effects = model.fit().get_effects()
    curve = effects.get_curve("race", reference="other", exponentiate=True)
    assert curve.index.tolist() == ["white", "black", "other"]
    interval = effects.conf_int().loc["race[T.other]"]
    assert_allclose(curve.loc["white", ["ci_upper", "ci_lower"]], np.exp(-interval), rtol=1e-6)
    with pytest.raises(ValueError, match="'age' was not selected"):
        effects.get_curve("age")
    with pytest.raises(ValueError, match="Did you mean 'race'"):
        effects.get_curve("Race")


def test_contrast_of_collinear_columns_is_nan_unless_estimable():
    data = BIRTHWT.assign(total=BIRTHWT.age + BIRTHWT.lwt)
    model = SelectiveStepwise.from_formula("bwt ~ age + lwt + total + ui", data)
    with suppress_selective_warnings():
        effects = model.fit(steps=0).get_effects(whole_terms=True)
    with pytest.warns(DataWarning, match="'c0' are NaN"):
        contrasts = effects.t_test("age = 0, age - lwt = 0")
    expected = smf.ols("bwt ~ age + lwt + ui", data).fit().params @ np.array([0, 1, -1, 0])
    assert_allclose(contrasts.effect, [np.nan, expected])


def test_qvalues_and_bonferroni_exclude_kept_variables():
    y, X = make_correlated_problem(0, 100, 12, signal=0.5)
    effects = SelectiveLasso(y, pd.DataFrame(X).add_prefix("x"), keep="x5").fit_regularized(0.03)
    effects = effects.get_effects()
    pvalues = effects.pvalues.drop("x5")
    assert_allclose(effects.qvalues[pvalues.index], multipletests(pvalues, method="fdr_bh")[1])
    assert "x5" not in effects.qvalues
    is_rejected = multipletests(pvalues, 0.1, "bonferroni")[0]
    assert is_rejected.any()
    assert effects.bonferroni(0.1).variables == pvalues.index[is_rejected].tolist()
