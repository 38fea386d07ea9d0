"""Measure the tests of `SelectiveCustom` after user-defined selectors.

Usage: python docs/studies/custom.py [part ...] [--draws N] [--smoke]

Parts: exact, recipes, level, seed_variation, speed.

Prints the tables of docs/evidence/custom.md. --draws sets the number of table rows to collect,
or the number of seeds.
"""

import re
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import (
    choose_size,
    create_parser,
    draw_binary,
    draw_factor_columns,
    format_rate,
    is_covered,
    print_row,
    run_study,
    select_cases,
    time_call,
)

from selective import SelectiveCustom, SelectiveLasso, SelectiveStepwise
from selective.datasets import load_birthwt, load_prostate

SLOPES = pd.Series([0.35, -0.2, 0.1, 0, 0, 0, 0, 0]).add_prefix("x")


def load_manual_selectors():
    """Execute the definitions in docs/custom.md, and return their namespace."""
    page = (Path(__file__).parent.parent / "custom.md").read_text("utf-8")
    namespace = {}
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code.partition("\nresults = ")[0], namespace)
    return namespace


def draw_columns(rng, row_count):
    return pd.DataFrame(draw_factor_columns(rng, row_count, 8, 0.5)).add_prefix("x")


def draw_gaussian(rng):
    X = draw_columns(rng, 100)
    return X, X @ SLOPES + rng.standard_normal(100)


def compare_with_exact(draw_count):
    """Wrap built-in procedures as selectors, and compare grid-search with exact p-values."""
    selections = {
        "Lasso, alpha 0.1": lambda X, y: SelectiveLasso(y, X).fit_regularized(0.1, sigma=1),
        "Stepwise, AIC": lambda X, y: SelectiveStepwise(y, X).fit(sigma=1),
    }
    for name, select in select_cases(selections.items()):
        rng = np.random.default_rng(0)
        pairs, calls = [], []

        def run_selector(X, y, select=select, calls=calls):
            calls.append(1)
            return select(X, y).variables

        while len(pairs) < (draw_count or 200):
            X, y = draw_gaussian(rng)
            X = X.iloc[:, : choose_size(8, 1)]
            grid_pvalues = SelectiveCustom(y, X, run_selector).fit(sigma=1).get_effects(tails="equal").pvalues
            pairs += zip(grid_pvalues, select(X, y).get_effects(tails="equal").pvalues, strict=True)
        grid_pvalues, exact_pvalues = np.transpose(pairs)
        is_close = np.abs(grid_pvalues - exact_pvalues) <= np.maximum(0.05 * exact_pvalues, 0.005)
        print_row(name, len(pairs), f"{is_close.mean():.3f}", f"{len(calls) / len(pairs):.0f}")


def print_coverage_row(name, selector, min_row_count):
    """Print the selective and naive coverage after `selector`, for all rows and for null rows."""
    rng = np.random.default_rng(0)
    tables = []
    while sum(map(len, tables)) < min_row_count:
        X, y = draw_gaussian(rng)
        results = SelectiveCustom(y, X, selector).fit(cov_type="nonrobust", use_t=False)
        table = results.get_effects(tails="equal").summary_frame(0.1)
        tables.append(table.assign(target=SLOPES[table.index]))
    rows = pd.concat(tables)
    cells = []
    for subset in (rows, rows.query("target == 0")):
        cells += [len(subset), *(format_rate(is_covered(subset, prefix)) for prefix in ("ci", "naive"))]
    print_row(name, *cells)


def select_by_correlation(X, y, count=3):
    """Return the indices of the columns that are the most correlated with y."""
    centered = np.asarray(X) - np.asarray(X).mean(axis=0)
    return np.argsort(-np.abs(np.asarray(y) @ centered) / np.linalg.norm(centered, axis=0))[:count]


def select_by_score(X, y):
    """Return the mask of least-squares coefficients over 1.6 null standard errors from 0."""
    centered, y = np.asarray(X) - np.asarray(X).mean(axis=0), np.asarray(y)
    inverse_gram = np.linalg.inv(centered.T @ centered)
    return np.abs(inverse_gram @ (y @ centered)) > 1.6 * y.std() * np.sqrt(np.diag(inverse_gram))


def draw_counts(rng, eta):
    return rng.poisson(np.exp(eta))


def draw_overdispersed(rng, eta):
    """Return negative binomial counts with four times Poisson's variance."""
    return rng.poisson(rng.gamma(np.exp(eta) / 3, 3))


# Each value is (response generator, intercept, slope of x0, selector, cov_type).
LEVEL_CASES = {
    "Binary, correlation": (draw_binary, 0, 0.4, select_by_correlation, "nonrobust"),
    "Binary, 20% events, score": (draw_binary, -1.4, 0.3, select_by_score, "nonrobust"),
    "Poisson, correlation": (draw_counts, 0, 0.15, select_by_correlation, "nonrobust"),
    "Overdispersed, correlation": (draw_overdispersed, 1, 0.15, select_by_correlation, "HC3"),
    "Overdispersed, score": (draw_overdispersed, 1, 0.15, select_by_score, "HC3"),
    "Overdispersed, score, auto": (draw_overdispersed, 1, 0.15, select_by_score, "auto"),
}


def measure_level(draw_count):
    """Print the rejection rate of true nulls at 0.05, and the coverage of 95% intervals."""
    for name in select_cases(LEVEL_CASES):
        draw_outcome, intercept, slope, selector, cov_type = LEVEL_CASES[name]
        family = "binomial" if draw_outcome is draw_binary else "poisson"
        rng = np.random.default_rng(0)
        tables = []
        while sum(map(len, tables)) < 2 * (draw_count or 700):
            X = draw_columns(rng, 200)
            y = draw_outcome(rng, intercept + slope * X["x0"])
            model = SelectiveCustom(y, X, selector, family=family)
            results = model.fit(cov_type=cov_type, rng=len(tables))
            for tails in ("distance", "equal") if results.variables else ():
                table = results.get_effects(tails=tails).summary_frame()
                tables.append(table.assign(target=slope * (table.index == "x0"), tails=tails))
        distance_rows, equal_tail_rows = (rows for _, rows in pd.concat(tables).groupby("tails"))
        nulls = distance_rows.query("target == 0")
        cells = [len(nulls), format_rate(nulls["pvalue_naive"] < 0.05)]
        for rows in (distance_rows, equal_tail_rows):
            cells.append(format_rate(rows.query("target == 0")["pvalue"] < 0.05))
        cells.append(len(distance_rows))
        for rows in (distance_rows, equal_tail_rows):
            cells.append(format_rate(is_covered(rows)))
        print_row(name, *cells)


def measure_seed_variation(draw_count):
    """Print the mean and the largest standard deviation over seeds of the selected p-values."""
    rng = np.random.default_rng(0)
    X = draw_columns(rng, 200)
    eta = 0.15 * X["x0"] - 0.1 * X["x1"]
    births = load_birthwt().drop(columns="bwt").rename(columns={"low": "y"})
    cases = {
        "birthwt, correlation": (births, "binomial", partial(select_by_correlation, count=4)),
        "birthwt, score": (births, "binomial", select_by_score),
        "Binary, correlation": (X.assign(y=draw_binary(rng, 3 * eta)), "binomial", select_by_correlation),
        "Poisson, correlation": (X.assign(y=draw_counts(rng, eta)), "poisson", select_by_correlation),
    }
    for name, (data, family, select) in select_cases(cases.items()):
        data = data.iloc[:, : choose_size(None, 3)]
        calls = []

        def run_selector(X, y, select=select, calls=calls):
            calls.append(1)
            return select(X, y)

        model = SelectiveCustom.from_formula("y ~ .", data, selector=run_selector, family=family)
        fits = [model.fit(cov_type="nonrobust", rng=seed) for seed in range(draw_count or 30)]
        cells = []
        for tails in ("distance", "equal"):
            pvalues = pd.DataFrame([fit.get_effects(tails=tails).pvalues for fit in fits])
            cells += [f"{pvalues.std().mean():.3f}", f"{pvalues.std().max():.3f}"]
        print_row(name, *cells, round(len(calls) / pvalues.size))


def measure_recipes(draw_count):
    """Measure the coverage after each example selector of docs/custom.md."""
    selectors = load_manual_selectors()
    # The adaptive lasso selects few null variables, so it needs more rows.
    row_counts = {"adaptive_lasso": 2000, "elastic_net": 300, "four_most_important": 300, "elimination": 300}
    for name, row_count in select_cases(row_counts.items()):
        print_coverage_row(name, selectors[name], draw_count or row_count)


def select_slowly(X, y):
    """Busy-wait for 0.1 s of CPU time, then select the three columns most correlated with `y`."""
    start = time.process_time()
    while time.process_time() - start < choose_size(0.1, 0):
        pass
    return X.corrwith(y).abs().nlargest(3).index


def time_parallel_jobs(draw_count):
    """Time a summary with a slow selector, on one job and on two."""
    formula = choose_size("lpsa ~ .", "lpsa ~ lcavol")
    model = SelectiveCustom.from_formula(formula, load_prostate(), selector=select_slowly)
    calls = {
        "A selector of 0.1 s, one job": lambda: model.fit().summary(),
        "The same, two jobs": lambda: model.fit(n_jobs=2).summary(),
        "Again, with the workers started": lambda: model.fit(n_jobs=2).summary(),
    }
    for name, call in select_cases(calls.items()):
        print_row(name, f"{time_call(call):.1f}")


PARTS = {
    "exact": compare_with_exact,
    "recipes": measure_recipes,
    "level": measure_level,
    "seed_variation": measure_seed_variation,
    "speed": time_parallel_jobs,
}

if __name__ == "__main__":
    run_study(create_parser(__doc__), PARTS)
