"""Measure the tests with tails="distance", the q-values and the time of `report()`.

Usage: python docs/studies/report.py [part ...] [--draws N] [--smoke]

Parts: distance, interactions, discoveries, speed.

Prints the tables of docs/evidence/report.md.
"""

import itertools

import numpy as np
import pandas as pd
from common import (
    choose_size,
    compute_length_ratios,
    create_parser,
    draw_factor_columns,
    format_rate,
    format_uniformity,
    is_covered,
    measure_best_times,
    print_row,
    run_study,
    sample_null_pvalue,
    select_cases,
)
from scipy import stats
from scipy.special import expit

from selective import SelectiveLasso, SelectiveStepwise


def measure_distance_tests(draw_count):
    """Measure tails="distance" for a four-level factor and six columns, with sigma known."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((80, 6)) + rng.normal(0, 0.6, (80, 1))).add_prefix("x")
    frame["g"] = rng.choice(list("abcd"), 80)
    targets = pd.Series({"x0": 0.4, "x1": -0.2, "g[T.b]": 0.4})
    mean = 0.4 * frame["x0"] - 0.2 * frame["x1"] + 0.4 * (frame["g"] == "b")
    selections = {
        "Lasso, alpha 0.12": lambda data, **options: SelectiveLasso.from_formula("y ~ .", data).fit_regularized(
            0.12, **options
        ),
        "Stepwise, AIC": lambda data, **options: SelectiveStepwise.from_formula("y ~ .", data).fit(**options),
    }
    for (name, select), whole_terms, randomize in select_cases(
        itertools.product(selections.items(), *[(False, True)] * 2)
    ):
        if "Stepwise" in name and not whole_terms:
            continue
        tables, null_pvalues = [], []
        for _ in range(draw_count or 1000):
            data = frame.assign(y=mean + rng.standard_normal(80))
            results = select(data, sigma=1, randomize=randomize, rng=rng.integers(2**32))
            table = results.get_effects(whole_terms=whole_terms, tails="distance").summary_frame()
            table["target"] = targets.reindex(table.index, fill_value=0.0)
            tables.append(table)
            null_pvalues += sample_null_pvalue(rng, table)
        rows = pd.concat(tables)
        print_row(
            name,
            whole_terms,
            randomize,
            f"{len(rows):,}",
            format_rate(is_covered(rows)),
            format_rate(rows.query("target == 0")["pvalue"] < 0.05),
            format_uniformity(null_pvalues),
            f"{compute_length_ratios(rows).median():.2f}",
        )


def measure_interactions(draw_count):
    """Measure the coverage of average and subgroup effects, with three candidate interactions."""
    rng = np.random.default_rng(0)
    row_count = 400
    frame = pd.DataFrame(
        {
            "trt": rng.integers(2, size=row_count),
            "sex": rng.integers(2, size=row_count),
            "age": rng.normal(60, 10, row_count),
            "stage": rng.choice(["I", "II", "III"], row_count),
        }
    )
    effect = 0.05 + 0.15 * frame["sex"] + 0.005 * (frame["age"] - 60)
    eta = frame["trt"] * effect + 0.02 * (frame["age"] - 60) + 0.3 * (frame["stage"] == "III")
    outcomes = {
        "gaussian": ("y", 1, lambda: eta + rng.standard_normal(row_count)),
        "binomial": ("y", 2, lambda: 1 * (rng.random(row_count) < expit(2 * eta))),
        "cox": ("Surv(y, status)", 1, lambda: rng.exponential(np.exp(-eta))),
    }
    for (family, (response, scale, draw)), name in select_cases(itertools.product(outcomes.items(), ("AIC", "Lasso"))):
        tables = {"average": [], "subgroup": []}
        for _ in range(draw_count or 500):
            data = frame.assign(y=draw(), status=rng.random(row_count) < 0.8)
            # Centring lets the lasso select an interaction apart from its margins.
            formula = f"{response} ~ trt * (sex + center(age) + stage)"
            if name == "AIC":
                results = SelectiveStepwise.from_formula(formula, data, family=family).fit()
            else:
                model = SelectiveLasso.from_formula(formula, data, family=family)
                results = model.fit_regularized(0.05 / scale)
            selected = [variable for variable in results.variables if variable.startswith("trt")]
            if not selected:
                continue
            effects = results.get_effects()
            subgroups = [by for by in ("sex", "stage") if any(by in variable for variable in selected)]
            for by in [None, *subgroups]:
                contrasts = effects.get_average_effect("trt", by)
                expected = effect.mean() if by is None else effect.groupby(frame[by]).mean()
                errors = contrasts.conf_int().sub(scale * np.ravel(expected), axis=0)
                z = (contrasts.params - scale * np.ravel(expected)) / contrasts.bse
                table = {"selective": errors[0] * errors[1] <= 0, "naive": z.abs() < 1.96}
                tables["average" if by is None else "subgroup"].append(pd.DataFrame(table))
        cells = []
        for frames in tables.values():
            rows = pd.concat(frames) if frames else pd.DataFrame(columns=["selective", "naive"])
            cells += [f"{len(rows):,}", format_rate(rows["selective"]), format_rate(rows["naive"])]
        print_row(f"{family}, {name}", *cells)


def measure_false_discoveries(draw_count):
    """Measure the false discovery rate and the number of true discoveries at q <= 0.1."""
    designs = [(200, 30, 0, 0.0), (200, 30, 6, 0.25), (100, 500, 0, 0.0), (100, 500, 5, 0.5)]
    for n, p, support_size, effect_size in select_cases(designs):
        rng = np.random.default_rng(0)
        false_proportions, true_counts = [], []
        for _ in range(draw_count or (400 if p < n else 200)):
            X = draw_factor_columns(rng, n, p, 0.5)
            y = effect_size * X[:, :support_size] @ (-1) ** np.arange(support_size) + rng.standard_normal(n)
            qvalues = SelectiveLasso(y, X).fit_cv().report().effects.qvalues
            is_true = [int(name[1:]) <= support_size for name in qvalues.index[qvalues <= 0.1]]
            false_proportions.append(is_true.count(False) / max(len(is_true), 1))
            true_counts.append(sum(is_true))
        print_row(
            f"{n} by {p}",
            f"{support_size} of {effect_size}",
            len(false_proportions),
            f"{np.mean(false_proportions):.3f}",
            f"{stats.sem(false_proportions):.3f}",
            f"{np.mean(true_counts):.1f}",
        )


def time_report(draw_count):
    """Time `report()` and the summary of `get_effects`, at n=1,000 with 20 terms."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((1000, choose_size(17, 6)))).add_prefix("x")
    for name in "abc":
        frame[name] = rng.choice(list("uvwz"), 1000)
    eta = 0.15 * frame.iloc[:, :6].sum(axis=1) + 0.4 * (frame["a"] == "v")
    outcomes = {
        "gaussian": ("y", {"y": eta + rng.standard_normal(1000)}),
        "binomial": ("y", {"y": 1 * (rng.random(1000) < expit(2 * eta))}),
        "cox": ("Surv(y, e)", {"y": rng.exponential(np.exp(-eta)), "e": rng.random(1000) < 0.7}),
    }
    selections = {"Stepwise": (SelectiveStepwise, "fit"), "Lasso": (SelectiveLasso, "fit_cv")}
    for (family, (response, outcome)), name in select_cases(itertools.product(outcomes.items(), selections)):
        model_class, method_name = selections[name]
        model = model_class.from_formula(f"{response} ~ .", frame.assign(**outcome), family=family)
        results = getattr(model, method_name)()
        calls = [
            lambda results=results: results.get_effects(whole_terms=True).summary(),
            lambda results=results: str(results.report()),
        ]
        effects_seconds, report_seconds = measure_best_times(*calls, min_rounds=draw_count or 3)
        print_row(f"{name}, {family}", f"{effects_seconds:.2f}", f"{report_seconds:.2f}")


PARTS = {
    "distance": measure_distance_tests,
    "interactions": measure_interactions,
    "discoveries": measure_false_discoveries,
    "speed": time_report,
}

if __name__ == "__main__":
    run_study(create_parser(__doc__), PARTS)
