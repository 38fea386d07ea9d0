"""Measure the level under unequal variances, clustered errors and an estimated sigma.

Usage: python docs/studies/errors.py [part ...] [--draws N] [--smoke]

Parts: robust, student, fixed_effects, diagnostic, cost.

Prints the tables of docs/evidence/errors.md.
"""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from common import (
    choose_size,
    compute_length_ratios,
    create_parser,
    draw_sparse_regression,
    format_rate,
    make_cluster_options,
    measure_best_times,
    measure_peak_bytes,
    print_table,
    run_study,
    select_cases,
)

from selective import SelectiveFS, SelectiveLasso, SelectiveStepwise

ALPHA = 0.05


def draw_clustered(cluster_count, rng):
    """Return (y, X, fit options) for clusters of 10 rows, with intraclass correlation 0.5."""
    groups = np.arange(cluster_count).repeat(10)
    values = rng.standard_normal((cluster_count, 11))[groups] + rng.standard_normal((10 * cluster_count, 11))
    return values[:, 0], values[:, 1:], make_cluster_options(groups)


def draw_heteroscedastic(rng):
    """Return (y, X, fit options), with an error variance equal to the first lognormal column."""
    X = rng.lognormal(size=(500, 10))
    return X[:, 0] ** 0.5 * rng.standard_normal(500), X, {"cov_type": "HC3"}


def select_at_step(step, y, X, **options):
    return SelectiveFS(y, X).fit(step, **options).at_step(step, condition_on="active_set")


def select_by_aic(y, X, **options):
    return SelectiveFS(y, X).fit(**options).aic_stop(condition_on="active_set")


def select_at_penalty(y, X, **options):
    return SelectiveLasso(y, X).fit_regularized(0.25, condition_on="active_set", **options)


def estimate_level(draw, select, test_count, use_options, randomize):
    """Return the rejection rate of `test_count` null tests, one per draw with a selection.

    `use_options` passes the fit options that `draw` returns to `select`.
    """
    rng, choice_rng, rejected = np.random.default_rng(0), np.random.default_rng(1), []
    while len(rejected) < test_count:
        y, X, options = draw(rng)
        options = options if use_options else {}
        results = select(y, X, randomize=randomize, rng=choice_rng.integers(2**32), **options)
        if results.variables:
            rejected.append(choice_rng.choice(results.pvalues) <= ALPHA)
    return format_rate(rejected)


def compare_levels(draw, select, test_count, options_label):
    """Return the level without the fit options of `draw`, with them, and with randomization."""
    columns = {"Plain": (False, False), options_label: (True, False), "And randomized": (True, True)}
    return {label: estimate_level(draw, select, test_count, *flags) for label, flags in columns.items()}


def measure_robust(draw_count):
    """Measure the level with cluster-robust and HC3 standard errors."""
    designs = {
        "40 clusters of 10": partial(draw_clustered, 40),
        "20 clusters of 10": partial(draw_clustered, 20),
        "Variance follows a lognormal predictor": draw_heteroscedastic,
    }
    rows = [
        {"Errors": name, "Step": step}
        | compare_levels(draw, partial(select_at_step, step), draw_count or 4000, "With cov_type")
        for name, draw in select_cases(designs.items())
        for step in (1, 3)
    ]
    print_table("Robust errors", rows)


def measure_t_tests(draw_count):
    """Measure the level and interval length with few residual degrees of freedom."""

    def draw_noise(rng):
        return rng.standard_normal(21), rng.standard_normal((21, 10)), {"use_t": True}

    selections = {f"FS, step {step}": partial(select_at_step, step) for step in (1, 3)}
    selections |= {"Lasso, alpha 0.25": select_at_penalty, "FS, AIC": select_by_aic}
    rows = [
        {"Selection": name, **compare_levels(draw_noise, select, draw_count or 4000, "With use_t")}
        for name, select in select_cases(selections.items())
    ]
    print_table("Ten degrees of freedom", rows)

    rng, length_rows = np.random.default_rng(0), []
    for df_resid in (10, 30):
        ratios = []
        for seed in range(choose_size(300, 2)):
            y, X = rng.standard_normal(df_resid + 11), rng.standard_normal((df_resid + 11, 10))
            table = SelectiveFS(y, X).fit(5, use_t=True, randomize=True, rng=seed).summary_frame()
            ratios.append(compute_length_ratios(table).max())
        length_rows.append({"Degrees": df_resid, "Longest": f"{max(ratios):.1f}"})
    print_table("Randomized 95% intervals against the naive ones, over five steps of 300 draws", length_rows)


def draw_panel(rng, max_scale=2.0):
    """Return a panel of 40 states and 8 years, with AR(1) columns and errors in each state.

    Each state's scale is uniform between 1 / `max_scale` and `max_scale`.
    """
    series = rng.standard_normal((8, 40, 6))
    for year in range(1, 8):
        series[year] = 0.7 * series[year - 1] + 0.7 * series[year]
    series *= rng.uniform(1 / max_scale, max_scale, (40, 1))
    series += rng.standard_normal((40, 6)) + rng.standard_normal((8, 1, 6))
    frame = pd.DataFrame(series.reshape(-1, 6), columns=["y", "a", "b", "c", "d", "e"])
    return frame.assign(year=np.arange(320) // 40, state=np.arange(320) % 40)


def measure_fixed_effects(draw_count):
    """Measure the level of clustered tests with kept state and year effects."""
    options = make_cluster_options("state")
    selections = {
        "FS, step 1": (SelectiveFS, lambda model: model.fit(1, **options).at_step(1), 2000),
        "Stepwise": (SelectiveStepwise, lambda model: model.fit(**options), 1000),
        "Lasso, CV": (SelectiveLasso, lambda model: model.fit_cv(**options), 6000),
        "Lasso, CV, t": (SelectiveLasso, lambda model: model.fit_cv(**options, use_t=True), 6000),
    }
    rows = []
    for max_scale, (name, (model_class, fit, default_count)) in select_cases(product((1, 2), selections.items())):
        rng = np.random.default_rng(0)
        tables = []
        for _ in range(draw_count or default_count):
            formula = "y ~ a + b + c + d + e + C(state) + C(year)"
            data = draw_panel(rng, max_scale)
            results = fit(model_class.from_formula(formula, data, keep=["C(state)", "C(year)"]))
            selected = [variable for variable in results.variables if len(variable) == 1]
            effects = results.get_effects(selected)
            tables.append(np.column_stack([effects.pvalues, effects.pvalues_naive]))
        selective, naive = np.vstack(tables).T <= 0.05
        design = {"Deviations differ": f"{max_scale**2}-fold", "Selection": name}
        rows.append({**design, "Tests": len(selective), "Level": format_rate(selective), "Naive": format_rate(naive)})
    print_table("Null effects at 0.05, with fixed effects for states and years", rows)


def measure_variance_note(draw_count):
    """Measure how often the summary reports unequal variances."""

    def make_homoscedastic_sampler(n, p, column_distribution, draw_errors):
        return lambda rng: (draw_errors(rng, n), getattr(rng, column_distribution)(size=(n, p)), {})

    def draw_normal(rng, n):
        return rng.standard_normal(n)

    designs = {
        "Equal, n=50, Gaussian columns": make_homoscedastic_sampler(50, 10, "normal", draw_normal),
        "Equal, n=500, lognormal columns": make_homoscedastic_sampler(500, 10, "lognormal", draw_normal),
        "The same, t errors on 3 degrees": make_homoscedastic_sampler(
            500, 10, "lognormal", lambda rng, n: rng.standard_t(3, n)
        ),
        "Equal, n=100, p=200": make_homoscedastic_sampler(100, 200, "normal", draw_normal),
        "Variance follows a lognormal predictor": draw_heteroscedastic,
    }
    rows = []
    for name, draw in select_cases(designs.items()):
        rng = np.random.default_rng(0)
        fits = (SelectiveFS(*draw(rng)[:2]).fit(1) for _ in range(draw_count or 2000))
        rows.append(
            {"Variances": name, "Noted": format_rate(["unequal" in str(results.summary()) for results in fits])}
        )
    print_table("The note on unequal variances", rows)


def measure_cost(_draw_count):
    """Measure the time and memory of robust covariances, relative to the model-based one."""
    y, X = draw_sparse_regression(*choose_size((500_000, 100), (500, 25)))
    groups = np.random.default_rng(0).integers(choose_size(50_000, 50), size=len(y))
    covariances = {"HC3": {"cov_type": "HC3"}, "50,000 clusters": make_cluster_options(groups)}
    rows = []
    for steps in select_cases([20, None]):

        def make_call(options, steps=steps):
            return lambda: SelectiveFS(y, X).fit(steps, **options).summary_frame()

        calls = [make_call(options) for options in ({}, *covariances.values())]
        (base_seconds, *times), (base_peak, *peaks) = (
            measure_best_times(*calls, min_rounds=1),
            map(measure_peak_bytes, calls),
        )
        rows += [
            {
                "Steps": steps or "All",
                "Covariance": name,
                "Time": f"{seconds / base_seconds:.1f}x",
                "More memory, in copies of X": f"{(peak - base_peak) / X.nbytes:.2f}",
            }
            for name, seconds, peak in zip(covariances, times, peaks, strict=True)
        ]
    print_table("n=500,000 and p=100, against the plain fit with its estimated sigma", rows)


PARTS = {
    "robust": measure_robust,
    "student": measure_t_tests,
    "fixed_effects": measure_fixed_effects,
    "diagnostic": measure_variance_note,
    "cost": measure_cost,
}

if __name__ == "__main__":
    run_study(create_parser(__doc__), PARTS)
