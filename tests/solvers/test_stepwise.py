"""Stepwise selection by terms: selection event, options and validation."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import compute_uniformity_pvalue, make_correlated_problem, suppress_selective_warnings
from numpy.testing import assert_allclose

from selective import SelectiveStepwise, TieWarning
from selective._parametric import events
from selective._solvers.stepwise import solver
from selective.datasets import load_birthwt

DIRECTIONS_AND_STARTS = [("forward", None), ("backward", None), ("both", "empty"), ("both", "full")]
TERMS = {"a": [0, 1, 2], "b": ["x4", "x5"]}


def make_data(seed, n=40):
    y, X = make_correlated_problem(seed, n, 3, signal=0.4)
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(X, columns=["a", "b", "c"]).assign(g=rng.permutation(np.arange(n) % 3))
    frame["h"] = np.where(frame.g == 0, "u", rng.choice(["u", "v"], n))
    return frame.assign(y=y + frame.g * (frame.a + (frame.h == "v")) / 3, total=frame.b + frame.c)


@pytest.mark.parametrize(("direction", "start"), DIRECTIONS_AND_STARTS)
@pytest.mark.parametrize(
    ("seed", "options"), [(0, {}), (1, {"sigma": 1}), (2, {"criterion": 1, "steps": 3}), (3, {"cov_type": "HC1"})]
)
@pytest.mark.slow
def test_truncation_set_matches_refits(direction, start, seed, options):
    frame = make_data(seed)

    def run_selection(y):
        formula = "y ~ a * C(g) + b + c + total + C(g) * h"
        with suppress_selective_warnings():
            model = SelectiveStepwise.from_formula(formula, frame.assign(y=y))
            return model.fit(direction, start=start, **options)

    results = run_selection(frame.y)
    directions, step_lengths = results._noise.compute_directions(results._estimate)
    for row in {0, len(step_lengths) - 1}:
        truncation_set, line_direction = (
            results._selected.lazy_set.search_remaining()[row],
            directions[row] * step_lengths[row],
        )
        endpoints = truncation_set[np.abs(truncation_set) < 1e3]
        for t in np.r_[endpoints - 1e-6, endpoints + 1e-6, np.linspace(-8, 8, 6)]:
            is_inside = ((truncation_set[:, 0] < t) & (t < truncation_set[:, 1])).any()
            assert (run_selection(frame.y + t * line_direction).terms == results.terms) == is_inside


@pytest.mark.parametrize("intercept_prefix", ["", "0 + "])
def test_results_are_invariant_to_factor_coding(intercept_prefix):
    frame, tables = make_data(5, 80), []
    for g in ("C(g)", "C(g, Treatment(2))", "C(g, Sum)", "C(g, Helmert)"):
        with suppress_selective_warnings():
            formula = f"y ~ {intercept_prefix} h + {g} + {g}:h + {g}:a + h:a + b"
            results = SelectiveStepwise.from_formula(formula, frame).fit(criterion=1.5)
        tables.append(results.wald_test_terms().rename(lambda name, g=g: name.replace(g, "g")))
        assert any("g" in name for name in tables[-1].index)
        pd.testing.assert_frame_equal(tables[-1], tables[0], rtol=1e-7)


def test_results_match_ols_on_selected_terms():
    births = load_birthwt()
    results = SelectiveStepwise.from_formula("bwt ~ . - low", births).fit()
    assert results.terms == ["lwt", "race", "smoke", "ht", "ui"]
    ols = smf.ols("bwt ~ " + " + ".join(results.terms), births).fit()
    assert_allclose(results.params, ols.params[results.variables])
    assert_allclose(pickle.loads(pickle.dumps(results)).predict(births[:5]), ols.fittedvalues[:5])
    assert results.use_t and results.step == 3
    text = str(results.summary())
    assert text.index("\nrace ") < text.index("race[T.black]")
    assert results.wald_test("race").pvalue == pytest.approx(results.wald_test_terms().pvalue["race"])
    for name in ("age", "lwt = ftv"):
        with pytest.raises(ValueError, match="was not selected"):
            results.wald_test(name)
    frame_results = SelectiveStepwise(births.bwt, births.drop(columns=["bwt", "low"])).fit()
    assert_allclose(frame_results.pvalues, results.pvalues)


def test_array_terms_drop_aliased_column():
    y, X = make_correlated_problem(0, 60, 6)
    X[:, 3] = 2 * X[:, 0]
    results = SelectiveStepwise(y, X, terms=TERMS, keep="x6").fit(criterion=0)
    assert results.terms == ["a", "b", "x6"]
    assert results.variables == ["x1", "x2", "x3", "x5", "x6"]
    assert list(results.wald_test_terms().df) == [2, 1, 1]
    assert "other columns span them: 'x4'" in str(results.summary())
    single_term_results = SelectiveStepwise(y, X, terms={"a": [0, 4], "b": [3, 1, 2]}).fit(criterion=8)
    assert single_term_results.variables == ["x2", "x3", "x4"]
    with pytest.warns(TieWarning, match="'x1' with 'x4'"):
        assert "x4" not in SelectiveStepwise(y, X).fit("forward").terms


def test_wide_data_and_empty_selection_are_supported():
    y, X = make_correlated_problem(0, 30, 60, correlation=0, signal=3)
    results = SelectiveStepwise(y, X).fit("forward", sigma=1, criterion=10)
    assert results.terms == ["x1", "x2", "x3"] and (results.pvalues < 1e-3).all()
    with pytest.raises(ValueError, match="leaves no residual degrees of freedom"):
        SelectiveStepwise(y, X).fit()
    empty = SelectiveStepwise(y, X[:, 5:8]).fit(criterion=50, randomize=True)
    assert "No variable" in str(empty.summary()) and len(empty.wald_test_terms()) == 0


@pytest.mark.parametrize("randomize", [False, True])
@pytest.mark.long
def test_null_terms_have_uniform_joint_pvalues(randomize):
    X, pvalues = make_correlated_problem(0, 30, 6)[1], []
    for seed in range(220):
        y = np.random.default_rng(seed).standard_normal(30)
        model = SelectiveStepwise(y, X, terms=TERMS)
        results = model.fit(sigma=1, criterion=1, randomize=randomize, rng=seed)
        if multicolumn_terms := sorted(set(results.terms) & set(TERMS)):
            test = results.wald_test(multicolumn_terms[0])
            pvalues.append((test.pvalue, test.pvalue_naive))
    selective, naive = np.array(pvalues).T
    assert compute_uniformity_pvalue(selective) > 0.001 > compute_uniformity_pvalue(naive)


@pytest.mark.parametrize(
    ("model_options", "options", "message"),
    [
        ({"terms": {"a": [0, 1], "b": [1, 2]}}, {}, "'a' and 'b' overlap, in 'x2'"),
        ({"terms": {"x3": [0, 1]}}, {}, "name of a column"),
        ({"terms": {"a": []}}, {}, "no columns"),
        ({"terms": {"a": "x9"}}, {}, "term 'a' names 'x9'"),
        ({"terms": [[0, 1]]}, {}, "must map"),
        ({}, {"direction": "backward", "start": "empty"}, "no move to make"),
        ({}, {"direction": "backwards"}, "Did you mean 'backward'"),
        ({}, {"criterion": -1}, "not negative"),
        ({}, {"criterion": "cp"}, "'aic', 'bic', or a number"),
        ({}, {"use_t": True, "sigma": 1}, "cannot go with a given sigma"),
    ],
)
def test_invalid_options_raise(model_options, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SelectiveStepwise(*make_correlated_problem(0, 50, 4), **model_options).fit(**options)


def test_kept_interaction_requires_its_margins():
    with pytest.raises(ValueError, match="must hold 'b' too"):
        SelectiveStepwise.from_formula("y ~ a * b + c", make_data(0), keep=["a", "a:b"]).fit()


def test_wald_test_resolves_term_names_and_rejects_untestable_terms():
    frame = make_data(0, 80)
    model = SelectiveStepwise.from_formula("y ~ a * C(g) + poly(b, 2)", frame)
    results = model.fit(criterion=0)
    for text, name in (("poly(b,2)", "poly(b, 2)"), ("C(g) : a", "a:C(g)")):
        assert results.wald_test(text).pvalue == pytest.approx(results.wald_test_terms().pvalue[name])
    with pytest.raises(ValueError, match="margin of an interaction"):
        results.wald_test("C(g)")
    with suppress_selective_warnings():
        two_cluster_results = model.fit(criterion=0, cov_type="cluster", cov_kwds={"groups": np.arange(80) % 2})
    assert "too few clusters" in str(two_cluster_results.summary())
    with pytest.raises(ValueError, match="only a part of the term"):
        SelectiveStepwise.from_formula("y ~ a + C(g)", frame, keep="C(g)[T.1]").fit()


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {}),
        ("gaussian", {"screen": 0.5}),
        ("gaussian", {"direction": "forward", "cov_type": "HC1"}),
        ("binomial", {"direction": "backward"}),
        ("binomial", {"start": "empty", "randomize": True}),
    ],
)
def test_restricting_search_to_stopping_intervals_does_not_change_results(family, options, monkeypatch):
    frame = make_data(1, 120)
    if family == "binomial":
        frame["y"] = frame.y > frame.y.median()
    model = SelectiveStepwise.from_formula("y ~ a * C(g) + b + c + h", frame, family=family)
    calls = []
    find_stopping_intervals = solver.ParametricStepwiseSolver.find_stopping_intervals
    monkeypatch.setattr(
        solver.ParametricStepwiseSolver,
        "find_stopping_intervals",
        lambda *a: calls.append(1) or find_stopping_intervals(*a),
    )
    restricted_table = model.fit(**options).summary_frame()
    assert len(restricted_table) > 1 and calls.pop()
    monkeypatch.setattr(events, "_NONBINDING_STEPS_PER_TERM", np.inf)
    pd.testing.assert_frame_equal(restricted_table, model.fit(**options).summary_frame(), rtol=1e-9)
    assert not calls


@pytest.mark.parametrize("tails", ["equal", "distance"])
def test_smaller_initial_search_interval_does_not_change_results(tails, monkeypatch):
    model = SelectiveStepwise(*make_correlated_problem(0, 80, 10, signal=0.6))
    expected = model.fit().get_effects(tails=tails)
    expected.conf_int()  # start the search before the threshold is patched
    monkeypatch.setattr(solver, "_MIN_RESUMABLE_SECONDS", 0.0)
    actual = model.fit().get_effects(tails=tails)
    for alpha in (0.05, 1e-9):
        assert_allclose(actual.conf_int(alpha), expected.conf_int(alpha), rtol=1e-9)
        search_radii = [np.abs(effects._targets.lazy_set._search_intervals).min() for effects in (actual, expected)]
        assert (search_radii[0] < search_radii[1]) == (alpha == 0.05)
    pd.testing.assert_frame_equal(actual.summary_frame(), expected.summary_frame(), rtol=1e-9)


def test_nested_high_cardinality_factor_matches_ols():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"town": np.arange(400) % 80, "x": rng.standard_normal(400)})
    frame["region"] = frame.town % 5
    frame["y"] = frame.region + frame.x + rng.standard_normal(400)
    model = SelectiveStepwise.from_formula("y ~ C(region) + C(town) + x", frame)
    moves = model.fit(criterion=0, start="empty").moves
    region_fit = smf.ols("y ~ C(region) + x", frame).fit()
    town_fit = smf.ols("y ~ C(town) + x", frame).fit()
    assert_allclose(moves["deviance"].iloc[-1], town_fit.ssr)
    last = model.fit(criterion=4, start="empty").moves.iloc[-1]
    assert_allclose(last["deviance"], region_fit.ssr)
    assert model.fit().moves["df"].abs().tolist() == [0]
