"""Stepwise selection by p-values and univariable screening: selection events, calibration and validation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import (
    compute_uniformity_pvalue,
    make_correlated_problem,
    make_likelihood_model,
    suppress_selective_warnings,
)
from numpy.testing import assert_allclose
from scipy import stats

from selective import PenaltyWarning, SelectiveStepwise
from selective._distributions.chi import compute_log_pvalues
from selective.datasets import load_birthwt

FORMULA = "y ~ a * C(g) + b + poly(c, 2) + C(h)"
RULES = [
    {"p_enter": 0.2, "p_remove": 0.25},
    {"p_remove": 0.15, "sigma": 1},
    {"p_enter": 0.3, "screen": 0.4},
    {"p_enter": 0.4, "p_remove": 0.1, "sigma": 1},
    {"p_enter": 0.1, "p_remove": 0.3, "start": "full", "screen": 0.5},
    {"screen": 0.3},
    {"screen": 0.5, "direction": "backward", "sigma": 1},
]


def make_data(seed, n=50):
    y, X = make_correlated_problem(seed, n, 3, signal=0.3)
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    frame["g"] = rng.permutation(np.arange(n) % 3)
    frame["h"] = rng.permutation(np.arange(n) % 5)
    return frame.assign(y=y + 0.4 * frame.g + 0.6 * (frame.h == 1))


def contains_point(truncation_set, t):
    return ((truncation_set[:, 0] < t) & (t < truncation_set[:, 1])).any()


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "options"), list(enumerate(RULES)))
def test_truncation_sets_match_refits(seed, options):
    frame = make_data(seed)

    def run_selection(y):
        with suppress_selective_warnings():
            return SelectiveStepwise.from_formula(FORMULA, frame.assign(y=y)).fit(**options)

    def assert_matches_refits(truncation_set, direction, has_event):
        endpoints = truncation_set[np.abs(truncation_set) < 1e3]
        for t in np.r_[endpoints - 1e-6, endpoints + 1e-6, np.linspace(-8, 8, 9) + 0.01]:
            assert has_event(run_selection(frame.y + t * direction)) == contains_point(truncation_set, t)

    results = run_selection(frame.y)
    directions, step_lengths = results._noise.compute_directions(results._estimate)
    truncation_set = results._selected.lazy_set.search_remaining()[-1]
    assert_matches_refits(truncation_set, directions[-1] * step_lengths[-1], lambda rerun: rerun.terms == results.terms)

    effects = results.get_effects()
    name = effects.variables[0]
    directions, step_lengths = effects._noise.compute_directions(effects._targets.by_row[0].estimate)
    truncation_set = effects._targets.lazy_set.search_remaining()[0]
    assert_matches_refits(truncation_set, directions[0] * step_lengths[0], lambda rerun: name in rerun.variables)


@pytest.mark.slow
@pytest.mark.parametrize("screen", [None, 0.25])
@pytest.mark.long
def test_null_pvalues_are_uniform(screen):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((30, 5)) + 0.7 * rng.standard_normal((30, 1))
    pvalues = []
    while len(pvalues) < 120:
        model = SelectiveStepwise(rng.standard_normal(30), X, terms={"pair": [0, 1]})
        results = model.fit(p_enter=0.3, p_remove=0.35, screen=screen, sigma=1)
        if results.variables:
            effects = results.get_effects(results.variables[0])
            pvalues.append([series.iloc[0] for series in (results.pvalues, effects.pvalues, effects.pvalues_naive)])
    selective, effect, naive = np.transpose(pvalues)
    assert (
        min(compute_uniformity_pvalue(selective), compute_uniformity_pvalue(effect))
        > 0.001
        > compute_uniformity_pvalue(naive)
    )


@pytest.mark.parametrize("family", ["binomial", "poisson", "cox"])
@pytest.mark.parametrize("test", ["lr", "wald", ("score", "wald")])
@pytest.mark.usefixtures("model_based_options")
def test_likelihood_selection_event_contains_observed_data(family, test):
    model = make_likelihood_model(family, terms="a + b + c + d + g", model_class=SelectiveStepwise)
    results = model.fit(p_enter=0.4, p_remove=0.5, test=test, screen=0.8)
    for inference in (results, results.report().effects):
        assert inference.pvalues.between(0, 1).all()
        assert inference.pvalues["a"] < 0.01


def test_from_results_removes_terms_by_reported_t_tests():
    full = smf.ols("bwt ~ age + lwt + race + smoke + ftv", load_birthwt()).fit(cov_type="HC3", use_t=True)
    results = SelectiveStepwise.from_results(full).fit(p_remove=0.05)
    first = results.moves.iloc[0]
    assert first["term"] == full.pvalues.idxmax()
    assert first["pvalue"] == pytest.approx(full.pvalues.max())
    assert "removal at p of 0.05 or more (Wald test)" in results.report().methods()
    with pytest.raises(ValueError, match="screen needs a fit of each term alone"):
        SelectiveStepwise.from_results(full).fit(screen=0.2)


def test_screening_adjusts_for_kept_terms():
    births = load_birthwt()
    model = SelectiveStepwise.from_formula("bwt ~ age + lwt + ptl", births, keep="lwt")
    pvalue = smf.ols("bwt ~ age + lwt", births).fit().pvalues["age"]
    assert model.fit(screen=pvalue * 0.999).screened == ["age"]
    assert model.fit(screen=pvalue * 1.001).screened == []


def test_screening_out_all_terms_gives_empty_model():
    results = SelectiveStepwise.from_formula("bwt ~ age + ftv", load_birthwt()).fit(screen=0.01)
    assert (results.terms, results.screened) == ([], ["age", "ftv"])
    assert "No variable was selected" in str(results.summary())
    assert "no term had a univariable p < 0.01" in results.report().methods()


def test_screening_allows_full_start_on_wide_data():
    y, X = make_correlated_problem(0, 30, 60, correlation=0.0, signal=2)
    results = SelectiveStepwise(y, X).fit(p_remove=0.01, screen=0.02, sigma=1)
    assert {"x1", "x2"} <= set(results.terms)
    with pytest.raises(ValueError, match="no residual degrees"):
        SelectiveStepwise(y, X).fit(p_remove=0.01, screen=0.9, sigma=1)


def test_just_removed_term_does_not_reenter():
    model = SelectiveStepwise.from_estimates({"a": 1.5, "b": 1.4}, np.eye(2))
    with pytest.warns(PenaltyWarning, match="above p_remove"):
        results = model.fit(p_enter=0.2, p_remove=0.1)
    assert results.moves["action"].tolist() == ["add", "drop"]


def test_long_cycle_warns_and_stops_at_step_limit():
    cov = np.eye(4)
    cov[0, 1] = cov[1, 0] = 0.7
    params = {"a": -0.3, "b": 1.6, "c": 0.0, "d": 0.0}
    model = SelectiveStepwise.from_estimates(params, cov, terms={"g": ["b", "c", "d"]})
    with pytest.warns(PenaltyWarning) as caught:
        results = model.fit(p_enter=0.9, p_remove=0.05, steps=1001)
    assert results.moves["term"].tolist()[:5] == ["a", "g", "a", "g", "a"]
    assert "cycle" in str(caught[-1].message)
    assert (results.step, results.terms) == (1001, ["a"])
    assert results.pvalues.between(0, 1).all()


@pytest.mark.parametrize("residual_df", [None, 500.0])
def test_log_pvalues_match_closed_form_in_extreme_tails(residual_df):
    statistics = np.array([5.0, 900.0, 3000.0, 9000.0])
    actual = compute_log_pvalues(statistics, np.array(4), None if residual_df is None else np.array(residual_df))
    if residual_df is None:
        expected = -statistics / 2 + np.log1p(statistics / 2)
    else:
        beta_statistic = statistics / (residual_df + statistics)
        expected = residual_df / 2 * np.log1p(-beta_statistic) + np.log1p(residual_df / 2 * beta_statistic)
    assert_allclose(actual, expected, rtol=1e-6)
    assert actual[0] == pytest.approx(stats.f.logsf(5 / 4, 4, residual_df or 1e12), rel=1e-4)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("gaussian", {"p_enter": 5}, "p_enter must be a significance level"),
        ("gaussian", {"screen": 0}, "screen must be"),
        ("gaussian", {"p_remove": 0.1, "criterion": "aic"}, "not both"),
        ("gaussian", {"p_remove": 0.1, "test": "lr"}, "Gaussian family, test must be 'F'"),
        ("binomial", {"p_remove": 0.1, "test": "F"}, "must be 'lr', 'wald', 'score'"),
        ("binomial", {"test": "lr"}, "test goes with"),
        ("gaussian", {"p_remove": 0.1, "direction": "forward"}, "takes p_enter alone"),
        ("gaussian", {"p_enter": 0.1, "start": "full"}, "no move to make"),
    ],
)
def test_invalid_options_raise(family, options, message):
    with pytest.raises(ValueError, match=message):
        SelectiveStepwise.from_formula("low ~ age", load_birthwt(), family=family).fit(**options)
