"""Inclusion sets of single variables, against refits of the selection along each variable's line."""

import numpy as np
import pytest
from helpers import MODEL_CLASSES, compute_uniformity_pvalue, make_correlated_problem, suppress_selective_warnings
from numpy.testing import assert_allclose

from selective import SelectiveFS, SelectiveLasso, SelectiveStepwise
from selective._distributions.base import TruncationSets
from selective._distributions.truncated import TruncatedNormal
from selective._distributions.wrappers import InfiniteEstimateDistribution
from selective._linalg import interval_sets
from selective._parametric.adaptive_truncation import LazyInclusionSet, make_adaptive_distribution

FOLDS = np.arange(30) % 3
ALPHAS = [np.inf, 0.8, 0.4, 0.2, 0.1, 0.05, 0.02]
CV_OPTIONS = {"min": {}, "1se": {"rule": "1se"}, "patience": {"patience": 2}}
CV_OPTIONS["1se, patience"] = {"rule": "1se", "patience": 3}


def fit_at_step(model, **options):
    return model.fit(4, **options).at_step(4)


def fit_by_aic(model, steps=None, rises=2, **options):
    return model.fit(steps, **options).aic_stop(rises=rises)


def fit_by_cv(model, **options):
    if isinstance(model, SelectiveLasso):
        options["alphas"] = ALPHAS
    return model.fit_cv(FOLDS, **options)


CASES = {}
for name, model_class in MODEL_CLASSES.items():
    CASES[f"{name}, step"] = model_class, fit_at_step, {}
    CASES[f"{name}, aic"] = model_class, fit_by_aic, {}
    CASES[f"{name}, aic with a limit"] = model_class, fit_by_aic, {"steps": 4, "rises": 3}
    CASES |= {f"{name}, cv {label}": (model_class, fit_by_cv, options) for label, options in CV_OPTIONS.items()}
for label, options in {
    "penalty": {"alpha": 0.1},
    "elastic net": {"alpha": 0.3, "L1_wt": 0.4},
    "penalty by column": {"alpha": [0.1, 0, np.inf, 0.05, 0.1, 0.02]},
}.items():
    CASES[label] = SelectiveLasso, SelectiveLasso.fit_regularized, options
for direction in ("both", "forward", "backward"):
    CASES[f"stepwise {direction}"] = (SelectiveStepwise, SelectiveStepwise.fit, {"direction": direction})
CASES["stepwise from empty"] = SelectiveStepwise, SelectiveStepwise.fit, {"start": "empty"}


def find_mismatches(effects, y, run_selection):
    """Return each (name, t) where a refit contradicts the inclusion set, checking near endpoints and at fixed t."""
    mismatches = []
    whitening = effects._problem.whitening
    for row, inclusion_set in enumerate(effects._targets.lazy_set.search_remaining()):
        name = effects.variables[row]
        direction, step_length = effects._effects.regressions[row].noise.compute_directions(
            effects._targets.by_row[row].estimate
        )
        line_direction = whitening.apply_inverse(direction[0] * step_length)
        endpoints = inclusion_set[np.abs(inclusion_set) < 1e3]
        for t in np.r_[endpoints - 1e-6, endpoints + 1e-6, -25, -3, 2]:
            is_inside = ((inclusion_set[:, 0] < t) & (t < inclusion_set[:, 1])).any()
            if (name in run_selection(y + t * line_direction).variables) != is_inside:
                mismatches.append((name, t))
    assert effects.variables
    return mismatches


@pytest.mark.parametrize("case_name", CASES)
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.long
def test_inclusion_sets_match_refits(case_name, seed):
    model_class, fit, options = CASES[case_name]
    y, X = make_correlated_problem(seed, 30, 6, signal=1.5)
    model_options = {"weights": np.linspace(0.5, 2, 30), "keep": "x5"} if seed else {}

    def run_selection(response):
        return fit(model_class(response, X, **model_options), sigma=1, **options)

    with suppress_selective_warnings():
        assert find_mismatches(run_selection(y).get_effects(), y, run_selection) == []


@pytest.mark.parametrize("case_name", ["fs, step", "lasso, cv patience", "lar, aic"])
def test_extended_selection_inclusion_sets_match_refits(case_name):
    model_class, fit, options = CASES[case_name]
    y, X = make_correlated_problem(3, 30, 27, correlation=0.2, signal=2)

    def run_selection(response):
        return fit(model_class(response, X), sigma=1, **options)

    with suppress_selective_warnings():
        results = run_selection(y)
        effects = results.get_effects(results.variables[:3])
        assert effects.method == "extended_selection"
        assert find_mismatches(effects, y, run_selection) == []


def test_robust_randomized_inclusion_sets_match_refits():
    y, X = make_correlated_problem(0, 60, 5)
    results = SelectiveFS(y, X).fit(3, cov_type="HC3", randomize=True).at_step(3)

    def run_selection(response):
        return SelectiveFS(response, X).fit(3, sigma=1).at_step(3)

    assert find_mismatches(results.get_effects(), results.endog_randomized, run_selection) == []


def test_multicolumn_term_inclusion_sets_match_refits():
    y, X = make_correlated_problem(2, 40, 6)
    terms = {"pair": ["x1", "x4"], "three": ["x2", "x5", "x6"]}

    def run_selection(response):
        return SelectiveStepwise(response, X, terms=terms).fit(use_t=False)

    assert find_mismatches(run_selection(y).get_effects(), y, run_selection) == []


@pytest.mark.parametrize("case_name", ["lasso, cv min", "fs, cv 1se", "stepwise both"])
@pytest.mark.usefixtures("model_based_options")
def test_adaptive_truncation_matches_exhaustive_search(case_name):
    model_class, fit, options = CASES[case_name]
    with suppress_selective_warnings():
        results = fit(model_class(*make_correlated_problem(0, 30, 6, signal=3)), use_t=True, **options)
    exhaustive = results.get_effects()
    exhaustive._targets.lazy_set.search_remaining()
    assert_allclose(results.get_effects().summary_frame(), exhaustive.summary_frame(), rtol=1e-6)


@pytest.mark.parametrize("case_name", ["fs, aic", "penalty", "stepwise both"])
@pytest.mark.long
def test_selective_null_pvalues_are_uniform_and_naive_are_not(case_name):
    model_class, fit, options = CASES[case_name]
    rng = np.random.default_rng(0)
    X = make_correlated_problem(0, 30, 6)[1]
    pvalues = []
    for _ in range(200):
        results = fit(model_class(rng.standard_normal(30), X), sigma=1, **options)
        if results.variables:
            effect = results.get_effects(rng.choice(results.variables).item())
            pvalues.append([effect.pvalues.item(), effect.pvalues_naive.item()])
    selective, naive = np.transpose(pvalues)
    assert compute_uniformity_pvalue(selective) > 0.01 and compute_uniformity_pvalue(naive) < 1e-3


def test_infinite_confidence_limit_does_not_extend_search():
    def compute_interval_and_radius(infinite_signs):
        # The inclusion set ends just above the estimate, so the upper confidence limit is large.
        def intersect_with_event(requested_sets):
            return [
                interval_sets.intersect_sets(requested_set, np.array([[-3.0, 0.01]]))
                for requested_set in requested_sets
            ]

        def make_truncated_normal(truncation_sets):
            return TruncatedNormal(np.ones(1), np.ones(1), TruncationSets.from_intervals(truncation_sets))

        def wrap_infinite_estimate(distribution):
            return InfiniteEstimateDistribution(distribution, infinite_signs != 0, infinite_signs)

        lazy_set = LazyInclusionSet([np.empty((0, 2))], [interval_sets.make_interval()], intersect_with_event)
        conf_int = (
            make_adaptive_distribution(lazy_set, -np.ones(1), make_truncated_normal)
            .wrap_distribution(wrap_infinite_estimate)
            .compute_conf_int(0.05)
        )
        return conf_int[0], lazy_set._search_intervals.max()

    (lower, upper), search_radius = compute_interval_and_radius(np.zeros(1))
    unbounded_conf_int, unbounded_search_radius = compute_interval_and_radius(np.ones(1))
    assert upper < np.inf and unbounded_search_radius < search_radius
    assert_allclose(unbounded_conf_int, [lower, np.inf], rtol=1e-8)
