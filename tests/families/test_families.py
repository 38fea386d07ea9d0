"""Logistic, Poisson and Cox models: response encodings, results and input validation."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import MODEL_CLASSES, RESPONSES, make_likelihood_data, make_likelihood_model, suppress_selective_warnings
from numpy.testing import assert_allclose

from selective import DataWarning, SelectiveFS, SelectiveLasso, SelectiveStepwise
from selective._estimation.backends import SurrogateProblem
from selective._estimation.methods.lasso import FixedPenaltyMethod, make_lasso_backend
from selective.datasets import load_birthwt, load_pbc

ROW_COUNT = 150
parametrize_family = pytest.mark.parametrize("family", RESPONSES)


def fit_statsmodels(family, frame, terms):
    if family == "cox":
        return smf.phreg(f"time ~ {terms}", frame, status=frame.event.to_numpy()).fit(tol=1e-12)
    statsmodels_family = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}[family]
    return smf.glm(f"{RESPONSES[family]} ~ {terms}", frame, family=statsmodels_family).fit(tol=1e-13)


@parametrize_family
@pytest.mark.parametrize("procedure", MODEL_CLASSES)
@pytest.mark.usefixtures("model_based_options")
def test_step_estimates_match_statsmodels_refits(family, procedure):
    frame = make_likelihood_data()
    path = make_likelihood_model(family, model_class=MODEL_CLASSES[procedure], keep="d").fit(
        randomize=procedure == "lar"
    )
    entry_order = list(path.params.index)
    for step in range(1, 4):
        expected = fit_statsmodels(family, frame, " + ".join(["d", *entry_order[:step]]))
        actual = path.params.iloc[step - 1], path.bse.iloc[step - 1]
        assert_allclose(actual, [np.asarray(expected.params)[-1], np.asarray(expected.bse)[-1]], rtol=1e-6)
        assert path.at_step(step).pvalues.iloc[-2] == pytest.approx(path.pvalues.iloc[step - 1], rel=1e-6)


@pytest.mark.usefixtures("model_based_options")
def test_cox_whitening_reproduces_information_and_score():
    frame, beta = make_likelihood_data(), np.array([0.3, -0.2, 0.1, 0.0])
    model, X = make_likelihood_model("cox"), frame[list("abcd")].to_numpy()
    family = model._data.backend.family
    whitening, scores = (family.factor_information(X @ beta, [X.T], 0), family.expand_loglike(X @ beta).scores)
    whitened, expected = whitening.apply(X.T), sm.PHReg(frame.time, X, frame.event)
    assert_allclose(whitened @ whitened.T, -expected.hessian(beta))
    assert_allclose(whitened @ whitening.apply_inverse_transpose(scores), expected.score(beta))
    assert_allclose(whitening.apply_transpose(whitening.apply_inverse_transpose(scores)), scores, atol=1e-12)


@parametrize_family
@pytest.mark.usefixtures("model_based_options")
def test_lasso_truncation_set_matches_reselection_with_perturbed_scores(family):
    """Re-solve the lasso's working problem 1e-6 to either side of each truncation limit."""
    model = make_likelihood_model(family, model_class=SelectiveLasso)
    results, X = model.fit_regularized(0.05, condition_on="active_set"), model.exog
    pilot = results._problem
    working = make_lasso_backend(results._context).make_penalty_surrogate(0.05, 1.0).problem
    direction = results._estimate.contrasts[0] / results._estimate.contrast_norms[0]
    pilot_design, working_design = (
        problem.whitening.apply(np.vstack([X.T, np.ones(ROW_COUNT)])) for problem in (pilot, working)
    )
    working_direction = np.linalg.lstsq(working_design, pilot_design @ direction, rcond=1e-10)[0]
    truncation_set = results._selected.lazy_set.search_remaining()[0]
    endpoints = truncation_set[np.isfinite(truncation_set)]
    assert len(endpoints)
    for t in np.r_[endpoints - 1e-6, endpoints + 1e-6]:
        columns = (
            FixedPenaltyMethod(0.05)
            .select_on_surrogate(SurrogateProblem(working.add_to_response(t * working_direction)))
            .columns
        )
        assert (columns == results._columns) == ((truncation_set[:, 0] < t) & (t < truncation_set[:, 1])).any()


def test_binary_response_encodings_are_equivalent():
    frame = make_likelihood_data()
    expected = make_likelihood_model("binomial").fit().summary_frame()
    encodings = {
        "True": frame.y == 1,
        "'yes'": frame.y.map({0: "no", 1: "yes"}),
        "'ill'": pd.Categorical.from_codes(frame.y, ["well", "ill"]),
        "2": frame.y + 1,
    }
    for label, y in encodings.items():
        for model in (
            make_likelihood_model("binomial", frame.assign(y=y)),
            SelectiveFS(y, frame[list("abcd")], family=sm.families.Binomial()),
        ):
            pd.testing.assert_frame_equal(model.fit().summary_frame(), expected)
        text = " ".join(str(model.fit().summary()).split())
        assert f"Event: {label}" in text and f"No. Events: {frame.y.sum()}" in text
        assert "asymptotic" in text


@pytest.mark.usefixtures("model_based_options")
def test_grouped_binomial_counts_equal_individual_rows():
    births = load_birthwt()
    grouped = births.groupby(["race", "smoke", "ui"], observed=True).low.agg(["sum", "size"]).reset_index()
    grouped = grouped.set_axis(["race", "smoke", "ui", "s", "n"], axis=1)
    expected = SelectiveFS.from_formula("low ~ race + smoke + ui", births, family="binomial").fit()
    for formula, weights in (("cbind(s, n - s) ~ .", None), ("I(s / n) ~ .", "n")):
        model = SelectiveFS.from_formula(formula, grouped, family="binomial", weights=weights)
        assert_allclose(model.fit().summary_frame(), expected.summary_frame(), rtol=1e-6, atol=1e-9)


def test_survival_response_specifications_are_equivalent():
    frame = make_likelihood_data()[["time", "event", *"abcd"]]
    expected = make_likelihood_model("cox").fit().summary_frame()
    for model in (
        SelectiveFS.from_formula("Surv(time, event + 1) ~ .", frame),
        SelectiveFS.from_formula("Surv(event=event, time=time) ~ . - 1", frame),
        SelectiveFS.from_formula("time ~ .", frame, family="cox", status="event"),
        SelectiveFS(frame.time, frame[list("abcd")], family="cox", status=frame.event),
    ):
        pd.testing.assert_frame_equal(model.fit().summary_frame(), expected)
    incomplete_frame = frame.assign(event=frame.event.where(frame.index > 2))
    assert make_likelihood_model("cox", incomplete_frame).fit().nobs == ROW_COUNT - 3


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_predictions_with_offsets_match_statsmodels(family):
    frame, new_data = make_likelihood_data().assign(o=lambda d: np.log(d.exposure)), make_likelihood_data(1)[:5]
    new_data["o"], statsmodels_family = np.log(new_data.exposure), getattr(sm.families, family.title())()
    expected = smf.glm("count ~ a + b", frame, family=statsmodels_family, offset=frame.o).fit()
    for terms, offset in (("a + offset(log(exposure)) + b", None), ("a + b", "o"), ("a + b", frame.o)):
        model = SelectiveFS.from_formula(f"count ~ {terms}", frame, family=family, offset=offset)
        results = pickle.loads(pickle.dumps(model.fit().at_step(2)))
        assert_allclose(results.fittedvalues, expected.fittedvalues)
        new_offset = new_data.o if isinstance(offset, pd.Series) else None
        assert_allclose(results.predict(new_data, new_offset), expected.predict(new_data, offset=new_data.o))
    assert_allclose(
        results.predict(new_data, 0, which="linear"), statsmodels_family.link(expected.predict(new_data, offset=0))
    )
    with pytest.raises(ValueError, match="pass offset="):
        results.predict(new_data)
    with pytest.raises(ValueError, match="without an offset"):
        make_likelihood_model("poisson").fit().at_step(1).predict(new_data, new_data.o)


@pytest.mark.usefixtures("model_based_options")
def test_hazards_are_relative_to_means_and_ratios_are_exponentiated():
    frame = make_likelihood_data()
    results = make_likelihood_model("cox", terms="a + b + g", model_class=SelectiveStepwise).fit(criterion=0)
    X = results.model.exog
    assert_allclose(results.predict(frame), np.exp((X - X.mean(axis=0)) @ results.params))
    assert_allclose(results.predict(frame), results.fittedvalues)
    log_table, ratio_table = results.summary_frame(), results.summary_frame(exponentiate=True)
    assert_allclose(ratio_table[["coef", "ci_lower"]], np.exp(log_table[["coef", "ci_lower"]]))
    assert_allclose(ratio_table[["std_err", "z", "pvalue"]], log_table[["std_err", "z", "pvalue"]])
    assert f"{ratio_table.coef['a']:.4f}" in str(results.summary(exponentiate=True))
    expected = fit_statsmodels("cox", frame, "a + b + g")
    values, cov = expected.params[:2], expected.cov_params()[:2, :2]
    assert results.wald_test("g").statistic == pytest.approx(values @ np.linalg.solve(cov, values))


@pytest.mark.usefixtures("model_based_options")
def test_summary_notes_overdispersion():
    frame = make_likelihood_data()
    overdispersed_frame = frame.assign(count=np.random.default_rng(0).poisson(frame["count"] * 3.0))
    assert "overdispersed" in str(make_likelihood_model("poisson", overdispersed_frame).fit().summary())
    assert "overdispersed" not in str(
        make_likelihood_model("poisson", overdispersed_frame).fit(cov_type="HC3").summary()
    )
    assert "overdispersed" not in str(make_likelihood_model("poisson", offset=np.log(frame.exposure)).fit().summary())


def test_near_separation_does_not_give_spuriously_small_pvalues():
    frame = make_likelihood_data().assign(y=lambda d: 1 * (d.c > d.d))
    boundary_rows = (frame.c - frame.d).abs().nsmallest(4).index[2:]
    frame.loc[boundary_rows, "y"] = 1 - frame.y[boundary_rows]
    results = make_likelihood_model("binomial", frame, "c + d").fit().at_step(2, condition_on="active_set")
    assert results.params.abs().min() > 10
    assert (results.pvalues >= results.pvalues_naive / 2).all()
    assert results.wald_test("c = 0, d = 0").pvalue > 1e-3


def test_cv_accepts_a_single_class_fold():
    frame = make_likelihood_data()
    with suppress_selective_warnings():
        results = make_likelihood_model("binomial", model_class=SelectiveLasso).fit_cv(
            np.where(frame.y, frame.index % 2, 2)
        )
    assert results.pvalues.between(0, 1).all()


@pytest.mark.parametrize(
    ("formula", "model_options", "fit_options", "message"),
    [
        ("I(0 * y) ~ a", {"family": "binomial"}, {}, "one class only"),
        ("I(y < 5) ~ a", {"family": "binomial"}, {}, "one class only"),
        ("g ~ a", {"family": "binomial"}, {}, "two labels.*'[uvw]'"),
        ("count ~ a", {"family": "binomial"}, {}, "two labels"),
        ("I(1 / exposure) ~ a", {"family": "binomial"}, {}, "numbers of trials"),
        ("cbind(y, y - 1) ~ a", {"family": "binomial"}, {}, "not negative"),
        ("cbind(y, count) ~ a", {}, {}, "needs family='binomial'"),
        ("I(count - 1) ~ a", {"family": "poisson"}, {}, "negative counts"),
        ("I(0 * count) ~ a", {"family": "poisson"}, {}, "no events"),
        ("Surv(time, y > 1) ~ a", {}, {}, "no events"),
        ("Surv(0 * time, y) ~ a", {}, {}, "all tied"),
        ("Surv(time, y + event) ~ a", {}, {}, "status must be.*status == 2"),
        ("Surv(a, time, y) ~ b", {}, {}, "must stop after it starts"),
        ("Surv(time, y) ~ a", {"family": "poisson"}, {}, "need family='cox'"),
        ("y ~ a", {"family": "binomal"}, {}, "family must be one of"),
        ("y ~ a", {"family": sm.families.Binomial(sm.families.links.Probit())}, {}, "default link"),
        ("y ~ a", {"family": "binomial"}, {"sigma": 1}, "sigma has no meaning"),
        ("y ~ a", {"family": "binomial"}, {"use_t": True}, "use_t has no meaning"),
        ("y ~ a", {"family": "binomial", "cov": np.eye(ROW_COUNT)}, {}, "cov has no meaning"),
        ("count ~ a * offset(b)", {}, {}, "part of an interaction"),
        ("count ~ a + offset(g)", {}, {}, "one column of numbers"),
        ("count ~ a + offset(log(y))", {}, {}, "infinite values in 'the offset'"),
    ],
)
def test_invalid_response_or_family_option_raises(formula, model_options, fit_options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SelectiveFS.from_formula(formula, make_likelihood_data(), **model_options).fit(**fit_options)


def test_family_specific_features_raise_or_warn_for_other_families():
    results = SelectiveFS.from_formula("Surv(time, status == 2) ~ age + bili", load_pbc()).fit(randomize=True)
    for attribute_name in ("endog_randomized", "polyhedron", "rsquared"):
        with pytest.raises(ValueError, match="Gaussian family only"):
            getattr(results.at_step(1), attribute_name)
    with pytest.raises(ValueError, match="exponentiate is for"):
        SelectiveFS.from_formula("a ~ b", make_likelihood_data()).fit().summary(exponentiate=True)
    with pytest.warns(DataWarning, match="not all whole"):
        SelectiveFS.from_formula("exposure ~ b", make_likelihood_data(), family="poisson")
