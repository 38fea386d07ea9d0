"""Likelihood-based selection, and the deviance-corrected scores that define its truncation sets."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import (
    MODEL_CLASSES,
    RESPONSES,
    load_complete_cases,
    make_likelihood_data,
    make_likelihood_model,
    suppress_selective_warnings,
)
from numpy.testing import assert_allclose
from statsmodels.genmod.families import Poisson

from selective import SelectiveLasso, SelectiveStepwise
from selective._estimation.backends import SurrogateProblem
from selective._estimation.methods.lasso import FixedPenaltyMethod, make_lasso_backend
from selective._solvers.crossval.penalties import FoldLassoPaths
from selective._solvers.stepwise.strategies import STOP

parametrize_family = pytest.mark.parametrize("family", RESPONSES)
ALPHAS = np.r_[np.inf, np.geomspace(0.15, 0.005, 7)]


def make_check_points(truncation_set):
    """Return (t, is_inside) for points on both sides of each endpoint of `truncation_set` and on a grid."""
    endpoints = truncation_set[np.abs(truncation_set) < 100]
    points = np.r_[endpoints - 1e-6, endpoints + 1e-6, np.linspace(-6, 6, 4)]
    return [(t, ((truncation_set[:, 0] < t) & (t < truncation_set[:, 1])).any()) for t in points]


@parametrize_family
@pytest.mark.parametrize("options", [{}, {"patience": 2}, {"rule": "1se"}], ids=str)
@pytest.mark.slow
@pytest.mark.usefixtures("model_based_options")
def test_cv_truncation_set_matches_refits_with_deviance_correction(family, options):
    model = make_likelihood_model(family, make_likelihood_data(1), "a + b + c + d + g", SelectiveLasso)
    folds = np.arange(150) % 3
    with suppress_selective_warnings():
        results = model.fit_cv(folds, alphas=ALPHAS, **options)
        curve = model.fit_cv(folds, alphas=ALPHAS).cv_curve
    backend = model._data.backend
    surrogate = make_lasso_backend(results._context).make_penalty_surrogate(results.penalty, 1.0)
    total_weight = backend.family.validation_weights.sum()

    def compute_working_errors(problem):
        fold_paths = FoldLassoPaths(backend.make_folds(problem, folds), ALPHAS)
        return np.array([fold_paths.get_observed_errors(k).sum() for k in range(len(ALPHAS))]) / total_weight

    corrections = curve.deviance.to_numpy() - compute_working_errors(surrogate.problem)

    def has_same_selection(problem):
        errors = compute_working_errors(problem) + corrections
        best_index = last_index = 0
        while last_index + 1 < len(errors) and last_index - best_index < options.get("patience", 99):
            last_index += 1
            best_index = last_index if errors[last_index] < errors[best_index] - 1e-12 else best_index
        if "rule" in options:
            best_index = np.argmax(errors <= errors[best_index] + curve.std_err.iloc[best_index])
        columns = FixedPenaltyMethod(ALPHAS[best_index]).select_on_surrogate(SurrogateProblem(problem)).columns
        return ALPHAS[best_index] == results.penalty and columns == results._columns

    line_direction = surrogate.direction_map(results._estimate.contrasts[-1] / results._estimate.contrast_norms[-1])
    check_points = make_check_points(results._selected.lazy_set.search_remaining()[-1])
    assert len(check_points) > 4
    for t, is_inside in check_points:
        assert has_same_selection(surrogate.problem.add_to_response(t * line_direction)) == is_inside


@parametrize_family
@pytest.mark.parametrize("direction", ["forward", "both"])
@pytest.mark.usefixtures("model_based_options")
def test_stepwise_truncation_set_matches_refits_with_deviance_correction(family, direction):
    model = make_likelihood_model(family, make_likelihood_data(2), "a + b + c + d + g", SelectiveStepwise)
    results = model.fit(direction)
    rule = results._selection.rule
    problem = results._problem
    criterion = rule.strategy.criterion

    def compute_score(mask, y):
        columns = [j for term_index in np.flatnonzero(mask) for j in rule.scope.terms[term_index].columns]
        X = problem.design.X[:, columns]
        residuals = y - X @ np.linalg.lstsq(X, y, rcond=None)[0]
        distances = (criterion._corrections._models != mask).sum(axis=1)
        correction = criterion._corrections._corrections[distances == distances.min()].mean()
        return residuals @ residuals + correction + 2 * len(columns)

    def select_terms(y):
        mask = rule.initial_model
        while True:
            neighbors = [mask ^ flip for flip in np.eye(len(mask), dtype=bool)]
            neighbors = [neighbor for neighbor in neighbors if direction == "both" or neighbor.sum() > mask.sum()]
            best_index = np.argmin([compute_score(neighbor, y) for neighbor in [mask, *neighbors]])
            if best_index == STOP:
                return [rule.scope.terms[term_index].name for term_index in np.flatnonzero(mask)]
            mask = neighbors[best_index - 1]

    for row in (0, -1):
        line_direction = results._estimate.contrasts[row] / results._estimate.contrast_norms[row]
        for t, is_inside in make_check_points(results._selected.lazy_set.search_remaining()[row]):
            assert (set(select_terms(problem.design.y + t * line_direction)) == set(results.terms)) == is_inside


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_randomized_lasso_satisfies_kkt_conditions_for_noisy_response(family):
    model = make_likelihood_model(family, model_class=SelectiveLasso, standardize=False)
    results = model.fit_regularized(0.03, randomize=True)
    noisy_response = model.endog + model._data.backend.make_selection_likelihood(results._selection_data).objective.tilt
    slopes = results.params_penalized.to_numpy()
    eta = model.exog @ slopes
    compute_mean = model._data.backend.family.compute_mean
    for _ in range(30):
        eta += (noisy_response - compute_mean(eta)).sum() / model._data.backend.family.compute_mean_derivative(
            eta
        ).sum()
    scores = (noisy_response - compute_mean(eta)) @ model.exog / len(eta)
    assert_allclose(scores[slopes != 0], 0.03 * np.sign(slopes[slopes != 0]), rtol=1e-6)
    assert (np.abs(scores[slopes == 0]) < 0.03).all()
    assert np.abs(noisy_response - model.endog).max() > 0.1


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("low ~ age + lwt + {} + smoke + ptl + ht + ui + ftv", "binomial"),
        ("low ~ {0} + smoke + {0}:smoke + lwt + ht", "binomial"),
        ("ptl ~ age + lwt + {} + smoke + ui", "poisson"),
        ("Surv(bwt, low | (ftv > 0)) ~ age + lwt + {} + smoke + ht + ui", "cox"),
    ],
)
def test_stepwise_is_invariant_to_factor_coding(formula, family):
    births = load_complete_cases("birthwt")
    tables = []
    for race in ("race", "relevel(race, 'black')", "C(race, Sum)"):
        model = SelectiveStepwise.from_formula(formula.format(race), births, family=family)
        table = model.fit(criterion=1).wald_test_terms()
        tables.append(table.rename(lambda name, race=race: name.replace(race, "race")))
        pd.testing.assert_frame_equal(tables[-1], tables[0], rtol=1e-6)
    assert len(tables[0]) > 2


@pytest.mark.parametrize(("procedure", "randomize"), list(product(MODEL_CLASSES, [False, True])))
def test_cox_cv_selects_effects_despite_constant_column_in_training_fold(procedure, randomize):
    frame = make_likelihood_data(n=300).assign(site=[f"s{row % 5}" for row in range(300)])
    model = make_likelihood_model("cox", frame, "a + b + c + site", MODEL_CLASSES[procedure])
    with suppress_selective_warnings():
        results = model.fit_cv(groups="site", randomize=randomize)
    assert (results.params[["a", "b"]].abs() > 0.3).all()


def make_rare_level_data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((200, 3)), columns=list("abc"))
    frame["y"] = np.r_[rng.poisson(np.exp(0.3 * frame.a[:194])), 0, 0, 0, 0, 0, 4]
    frame["time"] = rng.exponential(np.exp(-0.4 * frame.a))
    return frame.assign(event=frame.y > 0, rare=1.0 * (frame.index >= 194), fold=frame.index % 5)


@pytest.mark.parametrize(("family", "response"), [("poisson", "y"), ("cox", "Surv(time, event)")])
def test_cv_curve_is_invariant_to_grid_and_row_order_with_eventless_kept_level(family, response):
    def compute_cv_curve(frame, alphas):
        formula = f"{response} ~ a + b + c + rare"
        model = SelectiveLasso.from_formula(formula, frame, family=family, keep="rare")
        return model.fit_cv("fold", alphas=alphas).cv_curve["deviance"].to_numpy()

    frame = make_rare_level_data()
    alphas = np.geomspace(0.3, 0.003, 21)
    assert_allclose(compute_cv_curve(frame, alphas)[::10], compute_cv_curve(frame[::-1], alphas[::10]), rtol=1e-8)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.usefixtures("model_based_options")
def test_cox_cv_curve_is_invariant_to_row_order_with_rare_kept_levels(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((80, 2)), columns=["a", "b"]).assign(
        g=pd.Categorical(rng.geometric(0.15, 80)),
        time=rng.integers(1, 15, 80),
        event=rng.random(80) < 0.3,
        fold=np.arange(80) % 4,
    )
    curves = []
    for rows in (frame, frame[::-1]):
        model = SelectiveLasso.from_formula("Surv(time, event) ~ a + b + g", rows, keep="g")
        with suppress_selective_warnings():
            curves.append(model.fit_cv("fold", alphas=np.geomspace(0.1, 0.005, 8)).cv_curve["deviance"])
    assert_allclose(*curves, rtol=1e-8)


def test_kept_level_without_training_events_is_fitted_on_all_rows():
    frame = make_rare_level_data()
    model = SelectiveLasso.from_formula("y ~ a + rare", frame, family="poisson", keep="rare")
    with suppress_selective_warnings():
        curve = model.fit_cv("fold", alphas=[10.0, 0.01]).cv_curve

    # At the first penalty, each prediction is a level's mean.
    deviance = 0.0
    for fold, validation_rows in frame.groupby("fold"):
        means = frame[frame.fold != fold].groupby("rare").y.mean()
        means = means.where(means > 0, frame.groupby("rare").y.mean())
        deviance += Poisson().deviance(validation_rows.y, validation_rows.rare.map(means))
    assert_allclose(curve["deviance"].iloc[0], deviance / len(frame), rtol=1e-8)


@parametrize_family
def test_default_penalty_grid_starts_above_first_knot(family):
    model = make_likelihood_model(family, make_likelihood_data(n=3000), model_class=SelectiveLasso)
    results = model.fit_cv(rule="1se", patience=2)
    max_finite_alpha = results.cv_curve.index[1]
    assert model.fit_regularized(max_finite_alpha).variables == []
    assert results.variables == ["a", "b"]
