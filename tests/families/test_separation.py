"""Strong effects, and separated data whose likelihood has no finite maximizer."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from grids import make_pairwise_cases
from helpers import (
    MODEL_CLASSES,
    load_complete_cases,
    make_likelihood_data,
    make_likelihood_model,
    suppress_selective_warnings,
)
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.optimize import linprog, minimize
from scipy.stats import binom
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import train_test_split

from selective import SelectiveFS, SelectiveLAR, SelectiveLasso, SelectiveStepwise, SeparationWarning
from selective._families import batched_newton, newton
from selective._solvers.stepwise import deviances

SEPARATION_CASES = [
    ("binomial", lambda d: d.assign(y=1 * (d.c > 1)), {"c": 1}),
    ("binomial", lambda d: d.assign(y=1 * (d.c > d.d)), {"c": 1, "d": -1}),
    ("binomial", lambda d: d.assign(y=d.y * (d.g != "w")), {"g[T.w]": -1}),
    ("poisson", lambda d: d.assign(count=d["count"] * (d.g != "w")), {"g[T.w]": -1}),
    ("cox", lambda d: d.assign(event=d.event & (d.g != "w")), {"g[T.w]": -1}),
    ("cox", lambda d: d.assign(time=np.exp(d.c)), {"c": -1}),
]
FIT_CALLS = {
    "step": (SelectiveFS, lambda model, options: model.fit(**options).at_step(3)),
    "penalty": (SelectiveLasso, lambda model, options: model.fit_regularized(0.01, **options)),
    "cv": (SelectiveLasso, lambda model, options: model.fit_cv(3, **options)),
    "terms": (SelectiveStepwise, lambda model, options: model.fit(**options)),
}


@pytest.mark.parametrize(("case", "call", "randomize"), make_pairwise_cases(SEPARATION_CASES, FIT_CALLS, [False, True]))
@pytest.mark.slow
def test_separated_results_have_finite_estimates_and_unbounded_intervals(case, call, randomize):
    family, transform, expected_signs = case
    frame = transform(make_likelihood_data())
    model_class, fit = FIT_CALLS[call]
    if case is SEPARATION_CASES[-1] and call == "terms":
        # The risks of a column that orders all the times overflow before the deviance converges.
        with suppress_selective_warnings(), pytest.raises(ValueError, match="overflows floating point"):
            fit(make_likelihood_model(family, frame, "a + c + d + g", model_class), {"randomize": randomize})
        return
    with suppress_selective_warnings():
        results = fit(make_likelihood_model(family, frame, "a + c + d + g", model_class), {"randomize": randomize})
    with pytest.warns(SeparationWarning, match="no finite estimate") as caught:
        text = str(results.summary())
    assert "Firth" in text
    intervals = results.conf_int()
    for name, sign in expected_signs.items():
        assert name in results.separated and repr(name) in str(caught[0].message)
        assert sign * results.params[name] > 0
        assert intervals.loc[name, int(sign > 0)] == sign * np.inf
    assert np.isfinite(results.params).all() and results.pvalues.between(0, 1).all()
    assert results.wald_test_terms().pvalue.between(0, 1).all()
    assert np.isfinite(results.predict(frame, which="linear")).all()
    assert not np.isnan(results.get_prediction(frame[:3]).conf_int()).any()


@pytest.mark.parametrize(("family", "transform", "expected_signs"), SEPARATION_CASES)
def test_separated_path_has_finite_estimates_and_valid_pvalues(family, transform, expected_signs):
    path = make_likelihood_model(family, transform(make_likelihood_data()), "a + c + d + g").fit()
    with pytest.warns(SeparationWarning):
        frame = path.summary_frame()
    assert set(expected_signs) <= set(path.separated)
    assert np.isfinite(frame.coef).all() and frame.pvalue.between(0, 1).all()


def test_separated_rare_level_has_little_effect_on_other_estimates():
    frame = make_likelihood_data()
    rare_rows = frame.index[frame.y == 0][:3]
    frame.loc[rare_rows, "g"] = "z"
    results = make_likelihood_model("binomial", frame, "a + b + g", SelectiveStepwise).fit(criterion=0)
    with pytest.warns(SeparationWarning, match=r"'g\[T.z\]'"):
        table = results.summary_frame()
    assert results.separated == ["g[T.z]"]
    model = make_likelihood_model("binomial", frame.drop(rare_rows), "a + b + g", SelectiveStepwise)
    expected = model.fit(criterion=0).summary_frame()
    columns = ["coef", "ci_lower", "ci_upper"]
    differences = (table[columns] - expected[columns]).dropna().div(expected.std_err, axis=0)
    assert differences.shape == (4, 3) and differences.abs().max(axis=None) < 0.25


@pytest.mark.parametrize("exposed_count", [2, 3, 4, 6])
def test_separated_indicator_is_conservative_relative_to_exact_test(exposed_count):
    y = np.r_[np.ones(exposed_count), np.arange(400) % 5 == 0]
    indicator = np.arange(len(y)) < exposed_count
    noise = np.random.default_rng(0).standard_normal(len(y))
    model = SelectiveFS(y, np.column_stack([indicator, noise]), family="binomial", keep=0)
    with pytest.warns(SeparationWarning):
        pvalue = model.fit(0).at_step(0).pvalues["x1"]
    assert pvalue >= binom.pmf(exposed_count, exposed_count, 0.2)
    assert (pvalue < 0.05) == (exposed_count > 3)


@pytest.mark.usefixtures("model_based_options")
def test_firth_cox_estimate_maximizes_penalized_partial_likelihood():
    frame = make_likelihood_data().assign(w=lambda d: 1.0 * (d.g == "w"))
    frame["event"] &= frame.w == 0
    reference_model = sm.PHReg(frame.time, frame[["a", "w"]].to_numpy(), frame.event)

    def compute_loss(beta):
        return -reference_model.loglike(beta) - np.linalg.slogdet(-reference_model.hessian(beta))[1] / 2

    expected = minimize(compute_loss, np.zeros(2), method="Nelder-Mead", options={"xatol": 1e-8}).x
    results = make_likelihood_model("cox", frame, "a + w", SelectiveStepwise).fit(steps=0)
    with pytest.warns(SeparationWarning):
        assert_allclose(results.params, expected, rtol=1e-5)
    assert_allclose(results.cov_params(), np.linalg.inv(-reference_model.hessian(expected)), rtol=1e-4)


def load_separable_data(name):
    if name == "cancer":
        return load_breast_cancer(return_X_y=True)
    X, digit = load_digits(return_X_y=True)
    is_three_or_eight = np.isin(digit, [3, 8])
    return X[is_three_or_eight], 1 * (digit[is_three_or_eight] == 8)


@pytest.mark.parametrize("name", ["cancer", "digits"])
@pytest.mark.parametrize("procedure", MODEL_CLASSES)
@pytest.mark.parametrize("options", [{}, {"randomize": True}, {"rule": "1se"}], ids=str)
@pytest.mark.slow
def test_cross_validation_finds_strong_effects(name, procedure, options):
    X, new_X, y, new_y = train_test_split(*load_separable_data(name), test_size=0.3, random_state=0)
    with suppress_selective_warnings():
        results = MODEL_CLASSES[procedure](y, X, family="binomial").fit_cv(**options)
        assert roc_auc_score(new_y, results.predict(new_X, which="linear")) > 0.95


def test_summary_notes_fallback_to_lasso_pilot():
    X, y = load_separable_data("cancer")
    with suppress_selective_warnings():
        assert "at a lasso fit" in " ".join(str(SelectiveFS(y, X, family="binomial").fit(3).summary()).split())
    assert "lasso" not in str(make_likelihood_model("binomial").fit().summary())


def test_randomized_fit_with_tiny_penalty_gives_valid_pvalues():
    frame = make_likelihood_data().assign(y=lambda d: 1 * (d.c > d.d))
    model = make_likelihood_model("binomial", frame, model_class=SelectiveLasso)
    has_note = []
    for seed in range(4):
        with suppress_selective_warnings():
            results = model.fit_regularized(1e-6, randomize=True, rng=seed)
            has_note.append("has no maximum" in " ".join(str(results.summary()).split()))
        assert isinstance(results.pvalues, pd.Series) and results.pvalues.between(0, 1).all()
    assert any(has_note)


@pytest.mark.parametrize("cov_type", ["HC0", "HC3"])
@pytest.mark.usefixtures("model_based_options")
def test_robust_tests_of_level_without_events_are_conservative(cov_type):
    frame = make_likelihood_data()
    frame.loc[frame.index[frame["count"] == 0][:8], "g"] = "z"
    model = make_likelihood_model("poisson", frame, "a + g", SelectiveStepwise, keep="g")
    with suppress_selective_warnings():
        model_based = model.fit()
        robust = model.fit(cov_type=cov_type)
        assert robust.bse["g[T.z]"] >= 0.99 * model_based.bse["g[T.z]"]
        assert robust.wald_test("`g[T.z]` = 0").pvalue >= 0.9 * model_based.pvalues["g[T.z]"]


def is_separable_with_sign(X, y, column, sign):
    """Check by linear programming for a separating hyperplane with `sign` in `column`."""
    signed = sm.add_constant(X) * (2 * y - 1)[:, None]
    bounds = [(None, None)] * signed.shape[1]
    bounds[1 + column] = (0, None) if sign > 0 else (None, 0)
    return linprog(np.zeros(len(bounds)), -signed, -np.ones(len(y)), bounds=bounds).success


@pytest.mark.parametrize("seed", range(4))
def test_interval_is_unbounded_iff_data_are_separable_with_that_sign(seed):
    X = np.random.default_rng(seed).standard_normal((25, 4))
    y = 1 * (X @ [2, -1, 0.3, 0] > 0)
    with suppress_selective_warnings():
        results = SelectiveStepwise(y, X, family="binomial").fit(steps=0)
        is_unbounded = np.isinf(results.conf_int().to_numpy())
    expected = np.array([[is_separable_with_sign(X, y, j, sign) for sign in (-1, 1)] for j in range(4)])
    assert (is_unbounded == expected).all()
    undetermined = expected.all(axis=1)
    assert undetermined.any() and not undetermined.all()
    assert (results.pvalues[undetermined] == 1).all()
    assert (results.wald_test_terms().pvalue[undetermined] == 1).all()


def test_cox_intervals_are_unbounded_under_monotone_likelihood():
    x = np.arange(12.0)
    X = np.column_stack([x, np.random.default_rng(0).standard_normal(12)])
    with suppress_selective_warnings():
        results = SelectiveStepwise(20 - x, X, family="cox", status=x > 2).fit(steps=0)
        assert np.isinf(results.conf_int().to_numpy()).tolist() == [[False, True], [True, True]]


def test_plot_labels_unbounded_endpoints_as_zero_and_inf():
    frame = make_likelihood_data().assign(y=lambda d: 1 * (d.c > d.d))
    ax = Figure().subplots()
    with suppress_selective_warnings():
        make_likelihood_model("binomial", frame).fit(2).at_step(2).plot_intervals(ax=ax, exponentiate=True)
    assert {"0", "inf"} <= {text.get_text() for text in ax.texts}


def test_path_is_robust_to_one_outlier():
    """`age` has likelihood-ratio p = 0.0002, but one early event dominates the working response."""
    model = SelectiveLAR.from_formula("Surv(futime, fustat) ~ . - row", load_complete_cases("ovarian"))
    assert model.fit(1).moves.variable.tolist() == ["age"]
    assert all("age" in model.fit_cv(rng=seed).variables for seed in range(5))


def make_separated_levels():
    """Return a frame with three factors, each of which has no events at level "w"."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((300, 3)), columns=list("abc"))
    for name in "fgh":
        frame[name] = rng.choice([*"uvw"], 300, p=[0.5, 0.46, 0.04])
    is_separated = (frame[list("fgh")] == "w").any(axis=1)
    return frame.assign(y=1 * (~is_separated & (frame.a + rng.logistic(size=300) > 0)))


@suppress_selective_warnings()
def test_path_deviances_match_fits_to_unseparated_rows(monkeypatch):
    frame = make_separated_levels()
    model = SelectiveStepwise.from_formula("y ~ .", frame, family="binomial")
    solver_calls = []
    solve = newton.solve_cholesky
    monkeypatch.setattr(newton, "solve_cholesky", lambda *args: solver_calls.append(1) or solve(*args))
    moves = model.fit("backward", criterion=40).moves
    assert len(moves) > 3
    terms = list("abcfgh")
    for term, deviance in zip(moves["term"], moves["deviance"], strict=True):
        terms.remove(term)
        rows = frame[~(frame[terms] == "w").any(axis=1)]
        formula = " + ".join(["y ~ 1", *terms])
        expected = sm.GLM.from_formula(formula, rows, family=sm.families.Binomial()).fit(tol=1e-12)
        assert deviance == pytest.approx(expected.deviance, rel=1e-10)

    accelerated_call_count = len(solver_calls)
    solver_calls.clear()
    monkeypatch.setattr(newton, "_MAX_DIVERGENT_GAIN_RATIO", 0.0)
    SelectiveStepwise.from_formula("y ~ .", frame, family="binomial").fit("backward", criterion=40)
    assert accelerated_call_count < 0.7 * len(solver_calls)


@suppress_selective_warnings()
@pytest.mark.parametrize("max_stacked_cost", [0, np.inf])
def test_neighbor_deviances_reach_infimum_with_either_solver(monkeypatch, max_stacked_cost):
    """`max_stacked_cost=0` disables stacked Newton steps, forcing chord steps as on large data."""
    frame = make_separated_levels()
    model_deviances = []
    chord_etas = []
    fit_neighborhood = deviances.NeighborhoodFitter.fit_neighborhood

    def record_neighborhood(self, model, neighbors):
        result = fit_neighborhood(self, model, neighbors)
        model_deviances.extend(zip([model.copy(), *neighbors], result, strict=True))
        return result

    def record_chord_fit(*args):
        chord_etas.append(newton.maximize_by_chord_steps(*args))
        return chord_etas[-1]

    monkeypatch.setattr(batched_newton, "_MAX_STACKED_COST", max_stacked_cost)
    monkeypatch.setattr(deviances.NeighborhoodFitter, "fit_neighborhood", record_neighborhood)
    monkeypatch.setattr(deviances, "maximize_by_chord_steps", record_chord_fit)
    SelectiveStepwise.from_formula("y ~ .", frame, family="binomial").fit(criterion=12)
    assert any(eta is not None for eta in chord_etas)
    for model, deviance in model_deviances:
        terms = list(frame.columns.drop("y")[model])
        rows = frame[~(frame[terms] == "w").any(axis=1)]
        formula = " + ".join(["y ~ 1", *terms])
        expected = sm.GLM.from_formula(formula, rows, family=sm.families.Binomial()).fit(tol=1e-12)
        assert deviance.value == pytest.approx(expected.deviance, rel=1e-10)


@pytest.mark.parametrize(("start", "converges"), [(-8.0, False), (-16.0, False), (-40.0, True)])
def test_chord_steps_converge_only_after_separated_rows_diverge(start, converges):
    frame = pd.DataFrame({"y": [0, 0, *[1, 0, 0, 0] * 20], "pair": [1, 1, *[0] * 80]})
    model = SelectiveLasso.from_formula("y ~ pair", frame, family="binomial")
    likelihood = model._data.backend.likelihood
    basis = likelihood.choose_basis(likelihood.build_span([0]))
    initial_eta = np.where(frame["pair"], start, -1.09)
    information_matrix = basis.compute_information_matrix(
        likelihood.objective.compute_expansion(initial_eta).information
    )
    eta = newton.maximize_by_chord_steps(likelihood.objective, basis, initial_eta, information_matrix)
    assert (eta is not None) == converges
    if converges:
        assert_allclose(eta[2:], -np.log(3), atol=1e-6)


def test_newton_does_not_oscillate_on_rare_level():
    """From eta = -10, the maximum step takes a level with one event in two rows to eta = +10."""
    frame = pd.DataFrame({"y": [1, 0, *[1, 0, 0, 0] * 20], "pair": [1, 1, *[0] * 80]})
    model = SelectiveLasso.from_formula("y ~ pair", frame, family="binomial")
    likelihood = model._data.backend.likelihood
    basis = likelihood.choose_basis(likelihood.build_span([0]))
    fit = newton.maximize_by_newton(likelihood.objective, basis, -10.0 * frame["pair"].to_numpy())
    assert fit.converged
    assert_allclose(fit.eta, np.where(frame["pair"], 0, -np.log(3)), atol=1e-9)


def test_cox_stepwise_raises_if_a_fit_overflows():
    """`x` orders the event times perfectly, but two of its values differ by 1e-6 of its range."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"time": np.arange(1.0, 31), "died": 1, "z": rng.standard_normal(30)})

    def fit_stepwise(x):
        return SelectiveStepwise.from_formula("Surv(time, died) ~ x + z", frame.assign(x=x)).fit()

    with pytest.raises(ValueError, match=r"on 30 events.*overflows floating point"):
        fit_stepwise(-np.r_[0, 3e-5, 2:30])
    with suppress_selective_warnings():
        assert "x" in fit_stepwise(1.0 * (frame["time"] > 15)).variables


@suppress_selective_warnings()
def test_predicted_warm_starts_save_factorizations_without_changing_moves(monkeypatch):
    def fit_path():
        factorization_calls.clear()
        model = SelectiveStepwise.from_formula("y ~ .", frame, family="binomial")
        return model.fit("backward", criterion=12).moves, len(factorization_calls)

    # Each weak predictor has a nonzero effect, so dropping it changes every neighbor's fit.
    frame = make_separated_levels()
    weak_predictors = np.random.default_rng(1).standard_normal((len(frame), 8)) + 0.3 * frame[["y"]].to_numpy()
    frame = frame.join(pd.DataFrame(weak_predictors).add_prefix("x"))
    factorization_calls = []
    compute_damped_cholesky = newton.compute_damped_cholesky
    monkeypatch.setattr(
        newton,
        "compute_damped_cholesky",
        lambda matrix: factorization_calls.append(1) or compute_damped_cholesky(matrix),
    )
    moves, actual_call_count = fit_path()
    monkeypatch.setattr(deviances, "predict_neighbor_etas", lambda _, warm_start_eta, *args: [warm_start_eta])
    expected, baseline_call_count = fit_path()
    pd.testing.assert_frame_equal(moves, expected, rtol=1e-9)
    assert actual_call_count < baseline_call_count
