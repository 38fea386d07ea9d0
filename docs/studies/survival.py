"""Measure coverage, level, time and memory for Cox model options and sampling weights.

Usage: python docs/studies/survival.py [part ...] [--draws N] [--smoke]

Parts: coverage, weights, clusters, speed.

Prints tables of docs/evidence/survival.md and docs/evidence/errors.md.
"""

import numpy as np
from common import (
    choose_size,
    create_parser,
    draw_ar1_columns,
    draw_censored_times,
    format_rate_with_count,
    get_column_index,
    make_cluster_options,
    measure_best_times,
    measure_peak_bytes,
    print_table,
    run_study,
    select_cases,
)
from scipy.special import expit
from threadpoolctl import threadpool_limits

from selective import SelectiveFS, SelectiveLasso, SelectiveStepwise

BETA = np.array([0.5, 0, 0, -0.5, 0, 0, 0.5, 0, 0, 0])
SUPPORT = {"x1", "x4", "x7"}
SELECTIONS = {
    "Stepwise": lambda y, X, model_options, **fit_options: SelectiveStepwise(y, X, **model_options).fit(**fit_options),
    "FS, 5 steps": lambda y, X, model_options, **fit_options: (
        SelectiveFS(y, X, **model_options).fit(5, **fit_options).at_step(5)
    ),
    "Lasso, randomized": lambda y, X, model_options, **fit_options: SelectiveLasso(
        y, X, **model_options
    ).fit_regularized(0.04, randomize=True, **fit_options),
}
CV_SELECTIONS = {
    "Lasso CV": lambda y, X, model_options, **fit_options: SelectiveLasso(y, X, **model_options).fit_cv(**fit_options),
    "FS CV": lambda y, X, model_options, **fit_options: SelectiveFS(y, X, **model_options).fit_cv(**fit_options),
}
# Cross-validated FS seldom selects a null variable, and the lasso is slow.
DRAW_COUNTS = {"Lasso CV": 200, "FS CV": 800}


def draw_tied_times(rng, n=300):
    """Return (y, X, model options) with discrete times; up to a fifth of a risk set is tied."""
    X = draw_ar1_columns(rng, n, len(BETA), 0.4)
    visits = np.ceil(rng.exponential(np.exp(-X @ BETA)) / 0.15)
    censoring_times = rng.integers(4, 12, n)
    return (np.minimum(visits, censoring_times), X, {"status": visits <= censoring_times, "ties": "efron"})


def draw_stratified(rng, stratum_count, n=300):
    """Return (y, X, model options) for strata with different hazards and column means."""
    strata = np.arange(n) % stratum_count
    stratum_effects = rng.standard_normal(stratum_count)[strata]
    X = draw_ar1_columns(rng, n, len(BETA), 0.4) + stratum_effects[:, None] / 2
    y, status = draw_censored_times(rng, X @ BETA + stratum_effects)
    return y, X, {"status": status, "strata": strata}


def draw_time_varying(rng, n=300):
    """Return start-stop data with delayed entry, and predictors that change at up to 4 visits."""
    X = draw_ar1_columns(rng, n, len(BETA), 0.4)
    start = rng.uniform(0, 0.5, n)
    episodes = []
    for _ in range(4):
        event_times = rng.exponential(np.exp(-X @ BETA))
        durations = rng.uniform(0.1, 0.5, len(X))
        stop = start + np.minimum(event_times, durations)
        status = event_times < durations
        episodes.append((stop, X, start, status))
        X = (0.8 * X + 0.6 * draw_ar1_columns(rng, len(X), len(BETA), 0.4))[~status]
        start = stop[~status]
    y, X, entry, status = map(np.concatenate, zip(*episodes, strict=True))
    return y, X, {"status": status, "entry": entry}


def sample_null_and_true(rng, results):
    """Return a random selected null and a true variable, if all the true ones are selected."""
    selected = set(results.variables)
    if not selected >= SUPPORT:
        return []
    return [str(rng.choice(sorted(names))) for names in (selected - SUPPORT, SUPPORT) if names]


def measure_coverage(draw_count):
    """Measure the coverage under ties, strata and time-varying predictors."""
    designs = {
        "Heavy ties, Efron's way": draw_tied_times,
        "5 strata": lambda rng: draw_stratified(rng, 5),
        "100 strata of 3": lambda rng: draw_stratified(rng, 100),
        "Changing predictors": draw_time_varying,
    }
    rows = []
    for name, draw_data in select_cases(designs.items()):
        for label, select in select_cases((SELECTIONS | CV_SELECTIONS).items()):
            rng = np.random.default_rng(0)
            covered = {"Null": [], "True": []}
            for seed in range(draw_count or DRAW_COUNTS.get(label, 500)):
                results = select(*draw_data(rng), rng=seed)
                for variable in sample_null_and_true(rng, results):
                    contrast = np.array(results.variables) == variable
                    lower, upper = results.t_test(1.0 * contrast).conf_int(0.1).iloc[0]
                    contains_target = lower <= BETA[get_column_index(variable)] <= upper
                    covered["True" if variable in SUPPORT else "Null"].append(contains_target)
            cells = {f"{group} (draws)": format_rate_with_count(indicators) for group, indicators in covered.items()}
            rows.append({"Design": name, "Selection": label, **cells})
    print_table("Coverage of 90% intervals, with 300 subjects and p=10", rows)


def draw_survey_sample(rng, family, n=500):
    """Sample `n` rows with unequal probabilities, which depend partly on a null column."""
    X = draw_ar1_columns(rng, 6 * n, len(BETA), 0.4)
    inclusion_weights = np.exp(0.5 * X[:, 1] + 0.7 * rng.standard_normal(len(X)))
    rows = rng.choice(len(X), n, replace=False, p=inclusion_weights / inclusion_weights.sum())
    X = X[rows]
    eta = X @ BETA
    model_options = {"family": family, "sampling_weights": 1 / inclusion_weights[rows]}
    if family == "cox":
        y, model_options["status"] = draw_censored_times(rng, eta)
    elif family == "poisson":
        y = rng.poisson(np.exp(eta))
    else:
        y = eta + rng.standard_normal(n) if family == "gaussian" else rng.random(n) < expit(2 * eta)
    return y, X, model_options


def draw_clustered(rng, n=500, cluster_count=40):
    """Return (y, X, model options) with a shared frailty and intraclass correlation 0.5 in X."""
    groups = np.arange(n) % cluster_count
    shared = draw_ar1_columns(rng, cluster_count, len(BETA), 0.4)[groups]
    X = (shared + draw_ar1_columns(rng, n, len(BETA), 0.4)) / 2**0.5
    y, status = draw_censored_times(rng, X @ BETA * 1.5 + 0.6 * rng.standard_normal(cluster_count)[groups])
    return y, X, {"status": status}


def estimate_levels(draw_data, draw_count, **options):
    """Return the rate at which each selection, and `get_effects`, rejects selected nulls."""
    cells = {}
    for label, select in select_cases(SELECTIONS.items()):
        rng = np.random.default_rng(0)
        rejected = {label: [], "Effects": []}
        for seed in range(draw_count or 500):
            results = select(*draw_data(rng), rng=seed, **options)
            nulls = sorted(set(results.variables) - SUPPORT)
            if nulls and set(results.variables) >= SUPPORT:
                rejected[label].extend(results.pvalues[nulls] <= 0.05)
            if nulls and label == "Stepwise":
                rejected["Effects"].extend(results.get_effects(nulls).pvalues <= 0.05)
        cells |= {name: format_rate_with_count(indicators) for name, indicators in rejected.items() if indicators}
    return cells


def measure_sampling_weights(draw_count):
    """Measure the level with sampling weights, for each family."""
    rows = [
        {"Family": family, **estimate_levels(lambda rng, family=family: draw_survey_sample(rng, family), draw_count)}
        for family in select_cases(["gaussian", "binomial", "poisson", "cox"])
    ]
    print_table("Sampling weights, n=500: selected nulls rejected at 0.05 (tests)", rows)


def measure_clusters(draw_count):
    """Measure the Cox model's level with and without clustered standard errors."""
    cluster_options = make_cluster_options(np.arange(500) % 40)
    rows = [
        {"Errors": "Clustered", **estimate_levels(draw_clustered, draw_count, **cluster_options)},
        {"Errors": "Plain", **estimate_levels(draw_clustered, draw_count)},
    ]
    print_table("A Cox model with 40 clusters, n=500: selected nulls rejected at 0.05 (tests)", rows)


def make_option_cases(n):
    """Return X, status, and (times, model options, fit options) for each case, on `n` rows."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 50))
    y, status = draw_censored_times(rng, X[:, :5].sum(axis=1) / 5)
    days = np.ceil(365 * y)
    entry = y * rng.random(n)
    sites = rng.integers(0, 10, n)
    cluster_options = make_cluster_options(np.arange(n) // 100)
    cases = {
        "None": (y, {}, {}),
        "10 strata": (y, {"strata": sites}, {}),
        "Strata of 4": (y, {"strata": np.arange(n) // 4}, {}),
        "Efron's ties": (days, {"ties": "efron"}, {}),
        "Start-stop": (y, {"entry": entry}, {}),
        "All three": (days, {"entry": 365 * entry, "ties": "efron", "strata": sites}, {}),
        "Sampling weights": (y, {"sampling_weights": 0.5 + rng.random(n)}, {}),
        "Clusters of 100": (y, {}, cluster_options),
    }
    return X, status, cases


def measure_cost(y, X, status, model_options, fit_options):
    """Format the time and peak memory of ten FS steps with the summary."""

    def summarize_fit():
        return SelectiveFS(y, X, status=status, **model_options).fit(choose_size(10, 2), **fit_options).summary()

    (seconds,) = measure_best_times(summarize_fit, min_rounds=2)
    return f"{seconds:.2f} s, {measure_peak_bytes(summarize_fit) / 1e6:,.0f} MB"


def time_options(_draw_count):
    """Tabulate the time and memory of each Cox model option."""
    rows = {}
    with threadpool_limits(1):
        for n in choose_size([10_000, 100_000], [400]):
            X, status, cases = make_option_cases(n)
            for name, (y, model_options, fit_options) in select_cases(cases.items()):
                rows.setdefault(name, {"Option": name})[f"n={n:,}"] = measure_cost(
                    y, X, status, model_options, fit_options
                )
    print_table("Ten steps at p=50, with the summary: time and peak memory", list(rows.values()))


PARTS = {
    "coverage": measure_coverage,
    "weights": measure_sampling_weights,
    "clusters": measure_clusters,
    "speed": time_options,
}

if __name__ == "__main__":
    run_study(create_parser(__doc__), PARTS)
