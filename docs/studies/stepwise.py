"""Measure the level, coverage and time of stepwise selection by terms.

Usage: python docs/studies/stepwise.py [part ...] [--draws N] [--smoke]

Parts: level, pvalues, speed, pvalues_speed.

Prints the tables of docs/evidence/stepwise.md. R's step() is timed if Rscript is installed.
"""

import itertools

import numpy as np
import pandas as pd
from common import (
    choose_size,
    create_parser,
    draw_factor_columns,
    format_coverage,
    format_rate,
    format_seconds,
    format_uniformity,
    get_column_indices,
    is_covered,
    make_cluster_options,
    measure_best_times,
    print_row,
    print_table,
    run_study,
    sample_null_pvalue,
    select_cases,
    time_in_r,
)
from scipy import stats

from selective import SelectiveStepwise

# Four terms of several columns, and three of one.
WIDTHS = [6, 3, 2, 2, 1, 1, 1]
TERMS = {f"t{k}": list(range(sum(WIDTHS[:k]), sum(WIDTHS[: k + 1]))) for k in range(len(WIDTHS))}
COLUMN_COUNT = sum(WIDTHS)


def draw_known_sigma(rng):
    X = draw_factor_columns(rng, 100, COLUMN_COUNT, 0.5)
    return X, rng.standard_normal(100), {"sigma": 1}


def draw_ten_degrees(rng):
    return (rng.standard_normal((COLUMN_COUNT + 11, COLUMN_COUNT)), rng.standard_normal(COLUMN_COUNT + 11), {})


def draw_clustered(rng):
    groups = np.arange(40).repeat(10)
    values = rng.standard_normal((40, COLUMN_COUNT + 1))[groups] + rng.standard_normal((400, COLUMN_COUNT + 1))
    return values[:, 1:], values[:, 0], make_cluster_options(groups)


def compute_naive_f_pvalue(y, X, results, name):
    """Return the p-value of R's drop1 F test for the term `name` in the selected model."""
    columns = get_column_indices(results.variables)
    full_rss, reduced_rss = (
        np.linalg.lstsq(np.column_stack([np.ones(len(y)), X[:, subset]]), y, rcond=None)[1][0]
        for subset in (columns, [j for j in columns if j not in TERMS[name]])
    )
    df, df_resid = len(TERMS[name]), len(y) - len(columns) - 1
    return stats.f.sf((reduced_rss - full_rss) / df / (full_rss / df_resid), df, df_resid)


def estimate_level(draw, names, test_count, randomize):
    """Return the level over `test_count` null draws that select a term in `names`, testing one."""
    rng, pvalues = np.random.default_rng(0), []
    while len(pvalues) < test_count:
        X, y, options = draw(rng)
        model = SelectiveStepwise(y, X, terms=TERMS)
        results = model.fit(randomize=randomize, rng=rng.integers(2**32), **options)
        if selected := sorted(set(names) & set(results.terms)):
            name = str(rng.choice(selected))
            pvalue = results.wald_test_terms().loc[name, "pvalue"]
            pvalues.append([pvalue, compute_naive_f_pvalue(y, X, results, name)])
    selective, naive = np.array(pvalues).T
    return {
        "Level": format_rate(selective <= 0.05),
        "Uniformity": format_uniformity(selective),
        "Naive F": format_rate(naive <= 0.05),
    }


def estimate_coverage(draw_count, randomize):
    """Format the coverage of 90% intervals for the selected model's coefficients."""
    rng, tables = np.random.default_rng(0), []
    for seed in range(draw_count):
        X, errors, _ = draw_known_sigma(rng)
        mean = 0.25 * X[:, [0, 6, 13]].sum(axis=1)
        model = SelectiveStepwise(mean + errors, X, terms=TERMS)
        table = model.fit(sigma=1, randomize=randomize, rng=seed + 1).summary_frame(0.1)
        selected_columns = X[:, get_column_indices(table.index)]
        tables.append(table.assign(target=np.linalg.pinv(selected_columns - selected_columns.mean(axis=0)) @ mean))
    return format_coverage(tables)


def measure_level(draw_count):
    """Measure the level of tests of whole terms, and the coverage with sigma known."""
    cases = {
        "Known sigma": (draw_known_sigma, TERMS),
        "10 degrees of freedom": (draw_ten_degrees, TERMS),
        "40 clusters, the term of six columns": (draw_clustered, ["t0"]),
    }
    for name, (draw, names) in select_cases(cases.items()):
        rows = [
            {"Errors": name, "randomize": randomize}
            | estimate_level(draw, names, draw_count or 2000, randomize)
            | {
                "Coverage (s.e.)": estimate_coverage(max((draw_count or 2000) // 4, 1), randomize)
                if draw is draw_known_sigma
                else ""
            }
            for randomize in (False, True)
        ]
        print_table(name, rows)


def draw_mixed_frame(n, term_count):
    """Return `term_count` terms and y. Every fourth is a factor; the first quarter have effects."""
    rng = np.random.default_rng(0)
    columns = {
        f"v{j}": rng.choice(list("abcd"), n) if j % 4 == 3 else rng.standard_normal(n) for j in range(term_count)
    }
    signal = sum(
        values == "a" if j % 4 == 3 else values for j, values in enumerate(columns.values()) if j < term_count / 4
    )
    return pd.DataFrame(columns).assign(y=5 * signal / n**0.5 + rng.standard_normal(n))


def time_r_step(frame, start):
    """Format the time of R's step() on `frame`, from the "full" or "empty" `start`."""
    start_formula = "y ~ ." if start == "full" else "y ~ 1"
    timing = f"cat(system.time(step(lm({start_formula}, d), upper, trace = 0))[[3]])"
    return format_seconds(time_in_r(frame, f"upper <- formula(lm(y ~ ., d)); {timing}"))


def time_stepwise(_draw_count):
    """Time bidirectional selection with its summary, and R's step()."""
    rows = []
    for n, term_count in select_cases([(200, 12), (1000, 40), (20_000, 40)]):
        frame = draw_mixed_frame(n, term_count)
        for start in ("empty", "full"):

            def summarize_fit(frame=frame, start=start):
                return SelectiveStepwise.from_formula("y ~ .", frame).fit(start=start).summary()

            (seconds,) = measure_best_times(summarize_fit, seconds=1, min_rounds=2)
            times = {"Ours": f"{seconds:.2f} s", "R's step()": time_r_step(frame, start)}
            rows.append({"n": f"{n:,}", "Terms": term_count, "Start": start, **times})
    print_table("Both ways, with the summary", rows)


def draw_family_model(rng, family, n, widths, effect_size):
    """Return a model with terms of `widths` columns, and its slopes; the first four are nonzero."""
    p = sum(widths)
    X = draw_factor_columns(rng, n, p, 0.6) / 1.17
    slopes = np.pad(effect_size * np.array([1, -0.7, 0.5, 0.3]), (0, p - 4))
    eta = X @ slopes
    outcomes = {
        "gaussian": lambda: eta + rng.standard_normal(n),
        "binomial": lambda: 1 * (rng.random(n) < 1 / (1 + np.exp(-eta))),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "cox": lambda: rng.exponential(np.exp(-eta)),
    }
    ends = np.cumsum(widths)
    terms = {f"t{k}": list(range(end - widths[k], end)) for k, end in enumerate(ends)}
    status = np.ones(n) if family == "cox" else None
    return SelectiveStepwise(outcomes[family](), X, family=family, status=status, terms=terms), slopes


def measure_pvalue_selection(draw_count):
    """Measure the effects' coverage after selection by p-values, and one null test per draw."""
    effect_sizes = {"gaussian": 0.25, "binomial": 0.5, "poisson": 0.25, "cox": 0.25}
    tests = {"gaussian": None, "binomial": ("score", "wald"), "poisson": "wald", "cox": "lr"}
    for family, screen in select_cases(itertools.product(effect_sizes, (None, 0.25))):
        rng = np.random.default_rng(0)
        tables, null_pvalues = [], []
        for _ in range(draw_count or 500):
            model, slopes = draw_family_model(rng, family, 200, [1, 1, 1, 1, 1, 1, 2, 3], effect_sizes[family])
            sigma = 1 if family == "gaussian" else None
            results = model.fit(p_enter=0.15, p_remove=0.2, screen=screen, test=tests[family], sigma=sigma)
            table = results.get_effects().summary_frame(0.1)
            table["target"] = slopes[get_column_indices(table.index)]
            tables.append(table)
            null_pvalues += sample_null_pvalue(rng, table)
        rows = pd.concat(tables)
        print_row(
            family,
            tests[family] or "sigma known",
            screen or "",
            f"{len(rows):,}",
            format_rate(is_covered(rows)),
            format_rate(is_covered(rows, "naive")),
            len(null_pvalues),
            format_uniformity(null_pvalues),
        )


def time_pvalue_selection(draw_count):
    """Time selection by AIC and by p-values at 0.157, which equals AIC for one column."""
    for family in select_cases(["gaussian", "binomial", "cox"]):
        model, _ = draw_family_model(
            np.random.default_rng(0), family, 1000, choose_size([1] * 16 + [2, 2, 3, 4], [1, 1, 2]), 0.3
        )
        rules = [
            {"start": "empty"},
            {"p_enter": 0.157, "p_remove": 0.157},
            {"p_enter": 0.157, "p_remove": 0.157, "screen": 0.25},
            {"direction": "backward"},
            {"p_remove": 0.157},
        ]
        rules = select_cases(rules)
        calls = [lambda rule=rule, model=model: str(model.fit(**rule).report()) for rule in rules]
        cells = [
            f"{seconds:.2f} ({len(model.fit(**rule).terms)})"
            for seconds, rule in zip(measure_best_times(*calls, min_rounds=draw_count or 3), rules, strict=True)
        ]
        print_row(family, *cells)


PARTS = {
    "level": measure_level,
    "pvalues": measure_pvalue_selection,
    "speed": time_stepwise,
    "pvalues_speed": time_pvalue_selection,
}

if __name__ == "__main__":
    run_study(create_parser(__doc__), PARTS)
