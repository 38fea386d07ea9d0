"""Compare randomized selection with no randomization and with data splitting.

Usage: python docs/studies/randomization.py [part ...] [--draws N] [--smoke]

Parts: compare, level, wide.

Prints the tables of docs/evidence/randomization.md.
"""

import numpy as np
import pandas as pd
from common import (
    MODELS,
    PAPER_ALPHA,
    PAPER_ROW_COUNT,
    PAPER_SUPPORT,
    choose_size,
    compute_length_ratios,
    compute_targets,
    create_parser,
    draw_sparse_regression,
    format_coverage,
    format_rate,
    format_rate_with_count,
    format_uniformity,
    get_column_indices,
    iter_paper_draws,
    print_table,
    run_study,
    select_cases,
)
from scipy import stats

from selective import SelectiveLasso

HOLDOUT_FRACTION = 0.25


def make_five_step_selection(model_class):
    def select(y, X, **options):
        path = model_class(y, X, intercept=False).fit(5, sigma=1, **options)
        return path.at_step(5, condition_on="active_set")

    return select


def make_aic_selection(model_class):
    def select(y, X, **options):
        path = model_class(y, X, intercept=False).fit(5, sigma=1, **options)
        return path.aic_stop(penalty=6, condition_on="active_set")

    return select


def make_cv_selection(model_class):
    steps = {} if model_class is SelectiveLasso else {"steps": 8}
    return lambda y, X, **options: model_class(y, X, intercept=False).fit_cv(sigma=1, **steps, **options)


def select_at_penalty(y, X, **options):
    model = SelectiveLasso(y, X, intercept=False)
    return model.fit_regularized(0.3, sigma=1, condition_on="active_set", **options)


def summarize_with_targets(results, X, mean):
    """Return the summary frame of `results`, with the true coefficients in "target"."""
    table = results.summary_frame(PAPER_ALPHA)
    return table.assign(target=compute_targets(table.index, X, mean))


def summarize_data_splitting(select, y, X, mean):
    """Select on the first rows, and return a summary frame from the held-out rows.

    The targets are the coefficients of `mean` on the held-out rows.
    """
    split_index = PAPER_ROW_COUNT - round(HOLDOUT_FRACTION * PAPER_ROW_COUNT)
    names = select(y[:split_index], X[:split_index]).variables
    columns = get_column_indices(names)
    inverse = np.linalg.pinv(X[split_index:, columns])
    coef, standard_errors = inverse @ y[split_index:], np.linalg.norm(inverse, axis=1)
    margin = stats.norm.isf(PAPER_ALPHA / 2) * standard_errors
    naive_margin = stats.norm.isf(PAPER_ALPHA / 2) * np.linalg.norm(np.linalg.pinv(X[:, columns]), axis=1)
    table = {"pvalue": 2 * stats.norm.sf(abs(coef) / standard_errors), "target": inverse @ mean[split_index:]}
    intervals = {"ci_lower": coef - margin, "ci_upper": coef + margin}
    return pd.DataFrame({**table, **intervals, "naive_lower": -naive_margin, "naive_upper": naive_margin}, names)


def compare_methods(draw_count):
    """Compare coverage, length and power on the design of Section 6.1 of the paper."""
    draw_count, rows = draw_count or 1000, []
    selections = {f"{name}, 5 steps": make_five_step_selection(MODELS[name]) for name in ("FS", "LAR")}
    for label, select in select_cases({**selections, "Lasso, alpha 0.3": select_at_penalty}.items()):
        tables_by_method = {"All data": [], "Randomized": [], "Split": []}
        for seed, (y, X, mean) in enumerate(iter_paper_draws(draw_count, 5.0, label)):
            tables_by_method["All data"].append(summarize_with_targets(select(y, X), X, mean))
            tables_by_method["Randomized"].append(
                summarize_with_targets(select(y, X, randomize=HOLDOUT_FRACTION, rng=seed), X, mean)
            )
            tables_by_method["Split"].append(summarize_data_splitting(select, y, X, mean))
        for method, tables in tables_by_method.items():
            table = pd.concat(draw_table for draw_table in tables if len(draw_table))
            true_rows = table[table.index.isin(PAPER_SUPPORT)]
            rows.append(
                {
                    "Selection": label,
                    "Method": method,
                    "Coverage (s.e.)": format_coverage(tables),
                    "Median length": f"{compute_length_ratios(table).median():.2f}",
                    "Longest": f"{compute_length_ratios(table).max():,.1f}",
                    "Selected": f"{len(true_rows) / (2 * draw_count):.3f}",
                    "Power": format_rate(true_rows.pvalue <= PAPER_ALPHA),
                    "Both": f"{(true_rows.pvalue <= PAPER_ALPHA).sum() / (2 * draw_count):.3f}",
                }
            )
    print_table("Section 6.1", rows)


def measure_level(draw_count):
    """Measure the level and coverage of every randomized procedure."""
    draw_count, rows = draw_count or 1000, []
    stopping_rules = {"5 steps": make_five_step_selection, "AIC": make_aic_selection, "CV": make_cv_selection}
    selections = {
        f"{name}, {rule}": make_selection(model_class)
        for rule, make_selection in stopping_rules.items()
        for name, model_class in MODELS.items()
    }
    for label, select in select_cases({**selections, "Lasso, alpha 0.3": select_at_penalty}.items()):
        tables, null_pvalues, choice_rng = [], [], np.random.default_rng(1)
        for seed, (_, X, mean) in enumerate(iter_paper_draws(draw_count, 5.0, label), 1):
            # The errors use the same seed as `rng`, to check that the randomization is independent.
            y = mean + np.random.default_rng(seed).standard_normal(PAPER_ROW_COUNT)
            results = select(y, X, randomize=True, rng=seed)
            tables.append(table := summarize_with_targets(results, X, mean))
            if len(table):
                row = choice_rng.choice(sorted(table.index))
                null_pvalues.append(results.t_test((table.index == row, table.target[row])).pvalue)
        rows.append(
            {
                "Selection": label,
                "Coverage (s.e.)": format_coverage(tables),
                "Level (nulls)": format_rate_with_count(np.less_equal(null_pvalues, PAPER_ALPHA)),
                "Uniformity": format_uniformity(null_pvalues),
            }
        )
    print_table("Level and coverage", rows)


def measure_wide(draw_count):
    """Compare the lasso's `fit_cv` with and without randomization at n=300 and p=1,000."""
    rows = []
    alphas = choose_size(None, [1.0, 0.1, 0.01])
    for seed in range(draw_count or 3):
        model = SelectiveLasso(*draw_sparse_regression(*choose_size((300, 1000), (60, 6)), seed, coefficient=1))
        for randomize in (False, True):
            table = model.fit_cv(alphas=alphas, randomize=randomize).summary_frame()
            true_rows = table.loc[["x1", "x2", "x3", "x4", "x5"]]
            ratios = compute_length_ratios(true_rows)
            rows.append(
                {
                    "Draw": seed + 1,
                    "randomize": randomize,
                    "Selected": len(table),
                    "Lengths": f"{ratios.min():.1f} to {ratios.max():.1f}",
                    "Largest p": f"{true_rows.pvalue.max():.1g}",
                }
            )
    print_table("n=300, p=1,000", rows)


PARTS = {"compare": compare_methods, "level": measure_level, "wide": measure_wide}

if __name__ == "__main__":
    run_study(create_parser(__doc__), PARTS)
