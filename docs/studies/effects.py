"""Measure the coverage, interval length and power of `get_effects`.

Usage: python docs/studies/effects.py [part ...] [--draws N] [--smoke]

Parts: exact, families, compared, real, treatment, wide.

Prints the tables of docs/evidence/effects.md.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import (
    MODELS,
    FamilyDesign,
    choose_size,
    compute_length_ratios,
    create_parser,
    draw_ar1_columns,
    draw_censored_times,
    draw_family_data,
    format_rate,
    format_rate_with_count,
    format_uniformity,
    get_column_index,
    make_cluster_options,
    print_table,
    run_study,
    select_cases,
)
from scipy import stats
from scipy.special import expit

from selective import SelectiveFS, SelectiveLasso, SelectiveStepwise
from selective.datasets import load_diabetes, load_prostate

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from helpers import load_complete_cases, load_reference


def draw_equicorrelated_columns(rng, n, p, correlation):
    shared = correlation**0.5 * rng.standard_normal((n, 1))
    return shared + (1 - correlation) ** 0.5 * rng.standard_normal((n, p))


def sample_effect(rng, results, beta, **options):
    """Return a random selected variable's effect and its entry of `beta`; None if none is."""
    if not results.variables:
        return None
    name = str(rng.choice(results.variables))
    return results.get_effects(name, **options), beta[get_column_index(name)]


def contains_target(results, target, alpha=0.1):
    """Return whether the first interval of `results` at level `alpha` contains `target`."""
    lower, upper = results.conf_int(alpha).iloc[0]
    return lower <= target <= upper


def make_selections(**options):
    """Map a label to (model class, fit(model, seed)), for each procedure and stopping rule."""
    stopping_rules = {
        "3 steps": lambda model, _: model.fit(3, **options).at_step(3),
        "AIC": lambda model, _: model.fit(**options).aic_stop(),
        "CV": lambda model, seed: model.fit_cv(3, rng=seed, **options),
    }
    selections = {
        f"{name}, {rule}": (model_class, fit)
        for name, model_class in MODELS.items()
        for rule, fit in stopping_rules.items()
    }
    selections["Lasso, penalty"] = (SelectiveLasso, lambda model, _: model.fit_regularized(0.1, **options))
    selections["Stepwise"] = SelectiveStepwise, lambda model, _: model.fit(**options)
    return selections


def measure_known_sigma(draw_count):
    """Measure the level and coverage for one selected variable per draw, at n=50 and p=6."""
    X = draw_ar1_columns(np.random.default_rng(0), 50, 6, 0.5)
    beta = np.array([0.4, -0.3, 0.2, 0, 0, 0])
    rows = []
    for label, (model_class, fit) in select_cases(make_selections(sigma=1).items()):
        rng = np.random.default_rng(1)
        pvalues = []
        covered = []
        for seed in range(draw_count or (4000 if "steps" in label else 500)):
            null_effect = sample_effect(rng, fit(model_class(rng.standard_normal(50), X), seed), 0 * beta)
            if null_effect:
                pvalues.append([null_effect[0].pvalues.item(), null_effect[0].pvalues_naive.item()])
            signal_effect = sample_effect(rng, fit(model_class(X @ beta + rng.standard_normal(50), X), seed), beta)
            if signal_effect:
                covered.append(contains_target(*signal_effect))
        selective_pvalues, naive_pvalues = np.transpose(pvalues)
        rows.append(
            {
                "Selection": label,
                "Level at 0.1 (draws)": format_rate_with_count(selective_pvalues <= 0.1),
                "Uniformity": format_uniformity(selective_pvalues),
                "Naive level": format_rate(naive_pvalues <= 0.1),
                "Coverage (draws)": format_rate_with_count(covered),
            }
        )
    print_table("Pure noise, and then three effects", rows)


def measure_families(draw_count):
    """Measure the coverage of method="full" for logistic, Poisson and Cox models."""
    designs = {
        "Logistic": FamilyDesign("binomial", 300, 10, 0.7),
        "Poisson": FamilyDesign("poisson", 200, 10, 0.3),
        "Cox": FamilyDesign("cox", 200, 10, 0.4),
    }
    selections = make_selections()
    rows = []
    for name, design in select_cases(designs.items()):
        row = {"Family": name}
        for label in select_cases(["Lasso, CV", "Stepwise", "FS, AIC"]):
            model_class, fit = selections[label]
            rng = np.random.default_rng(0)
            covered = []
            for seed in range(draw_count or 500):
                y, X, beta, _, options = draw_family_data(rng, design)
                sampled = sample_effect(rng, fit(model_class(y, X, **options), seed), beta, method="full")
                if sampled:
                    covered.append(contains_target(*sampled))
            row[label] = format_rate_with_count(covered)
        rows.append(row)
    print_table("Coverage of 90% intervals by the full model, p=10", rows)


def compute_intervals_by_method(y, X, seed):
    """Return each method's 90% intervals, after the lasso with cross-validation."""
    results = SelectiveLasso(y, X).fit_cv(rng=seed)
    margin = stats.norm.isf(0.05) * results.bse
    intervals = {
        "Naive": pd.concat([results.params - margin, results.params + margin], axis=1),
        "Selected model": results.conf_int(0.1),
        "Randomized": SelectiveLasso(y, X).fit_cv(randomize=True, rng=seed).conf_int(0.1),
        "`get_effects`": results.get_effects().conf_int(0.1),
    }
    # Select on half of the rows, and fit the full model to the other half.
    order = np.random.default_rng(seed).permutation(len(y))
    selection_rows, inference_rows = np.array_split(order, 2)
    selected = SelectiveLasso(y[selection_rows], X[selection_rows]).fit_cv(rng=seed).variables
    full_model = SelectiveStepwise(y[inference_rows], X[inference_rows]).fit(steps=0)
    intervals["Splitting"] = full_model.conf_int(0.1).loc[selected]
    return intervals


def compare_methods(draw_count):
    """Compare interval methods, for coefficients of 5, -3.5 and 2.5 times 1 / sqrt(n)."""
    rng = np.random.default_rng(0)
    diabetes = load_diabetes().drop(columns="progression")
    real_columns = ((diabetes - diabetes.mean()) / diabetes.std()).to_numpy()
    designs = {
        "Independent, n=100, p=10": draw_ar1_columns(rng, 100, 10, 0.0),
        "Neighbours 0.7": draw_ar1_columns(rng, 100, 10, 0.7),
        "Diabetes' columns": real_columns,
    }
    rows = []
    for name, X in select_cases(designs.items()):
        beta = np.zeros(10)
        beta[[2, 3, 8]] = np.array([5, -3.5, 2.5]) / len(X) ** 0.5
        X, beta = choose_size((X, beta), (X[:, 2:4], beta[2:4]))
        repeat_count = draw_count or 200
        tables = {}
        for seed in range(repeat_count):
            y = X @ beta + rng.standard_normal(len(X))
            for method, intervals in compute_intervals_by_method(y, X, seed).items():
                target = beta[[get_column_index(variable) for variable in intervals.index]]
                tables.setdefault(method, []).append(np.column_stack([intervals, target]))
        naive_length = np.median(np.diff(np.vstack(tables["Naive"])[:, :2]))
        for method, table in tables.items():
            lower, upper, target = np.vstack(table).T
            is_detected = np.where(target > 0, lower > 0, upper < 0) & (target != 0)
            rows.append(
                {
                    "Design": name,
                    "Interval": method,
                    "Coverage": format_rate((lower <= target) & (target <= upper)),
                    "Length": f"{np.median(upper - lower) / naive_length:.2f}",
                    "Power": f"{is_detected.sum() / (3 * repeat_count):.2f}",
                }
            )
    print_table("90% intervals for the true coefficients", rows)


def measure_real_data(_draw_count):
    """Compare the effects' lengths and standard errors with the naive ones on real data."""
    cases = [("prostate", "gaussian", "lpsa ~ .", load_prostate())]
    for case in load_reference("full_models"):
        cases.append((case["data"], case["family"], case["formula"], load_complete_cases(case["data"])))
    rows = []
    for name, family, formula, data in select_cases(cases):
        row = {"Data": name, "Family": family}
        # The counts of absences are heavily overdispersed.
        options = {"cov_type": "HC3"} if family == "poisson" else {}
        for label, model_class in {"Lasso, CV": SelectiveLasso, "Stepwise": SelectiveStepwise}.items():
            model = model_class.from_formula(formula, data, family=family)
            results = model.fit_cv(**options) if model_class is SelectiveLasso else model.fit(**options)
            table = results.get_effects().summary_frame()
            ratios = compute_length_ratios(table)
            max_error_ratio = (table.std_err / results.bse).max()
            row[label] = f"{ratios.median():.2f}, {ratios.max():.2f}, {max_error_ratio:.1f}"
        rows.append(row)
    print_table("Median and largest length over the naive one; largest bse over the selected model's", rows)


def fit_confounded(rng, family, n, p, is_clustered):
    """Fit FS to a draw with a kept treatment x1, of coefficient 0.5, and five confounders."""
    X = draw_ar1_columns(rng, n, p, 0.5)
    groups = np.arange(n) // 4

    def draw_errors():
        row_errors = rng.standard_normal(n)
        return (row_errors + rng.standard_normal(n)[groups]) / 2**0.5 if is_clustered else row_errors

    confounder = X[:, :5] @ (1 / np.arange(1, 6) ** 2)
    measure_treatment = 1.5 * confounder + draw_errors()
    eta = 0.5 * measure_treatment + 0.5 * confounder
    options = {"family": family, "keep": "x1"}
    if family == "cox":
        y, options["status"] = draw_censored_times(rng, eta)
    else:
        y = eta + draw_errors() if family == "gaussian" else rng.random(n) < expit(eta)
    fit_options = make_cluster_options(groups) if is_clustered else {}
    return SelectiveFS(y, np.column_stack([measure_treatment, X]), **options).fit(10, **fit_options)


def measure_treatment(draw_count):
    """Measure the coverage for a kept treatment, with that of the naive refit after BIC."""
    designs = [("gaussian", 100, 20, False), ("gaussian", 100, 200, False)]
    designs += [("gaussian", 200, 20, True), ("gaussian", 200, 200, True)]
    designs += [(family, 300, p, False) for family in ("binomial", "cox") for p in (20, 200)]
    rows = []
    for family, n, p, is_clustered in select_cases(designs):
        rng = np.random.default_rng(0)
        covered = []
        for _ in range(draw_count or 1000):
            results = fit_confounded(rng, family, n, p, is_clustered).aic_stop("bic")
            effect = results.get_effects("x1")
            naive = abs(results.params["x1"] - 0.5) <= 1.96 * results.bse["x1"]
            covered.append([contains_target(effect, 0.5, 0.05), naive])
        selective, naive = map(format_rate, np.transpose(covered))
        design = f"{family}, n={n}, p={p}" + (", 50 clusters" if is_clustered else "")
        rows.append({"Design": design, "Method": effect.method, "Coverage": selective, "Refit": naive})
    print_table("95% intervals for a kept treatment; the refit is the naive one after BIC", rows)


def measure_wide(draw_count):
    """Measure the coverage at n=100 and p=200, with five coefficients of 0.5."""
    designs = {
        "Neighbours 0.5": partial(draw_ar1_columns, correlation=0.5),
        "All 0.5": partial(draw_equicorrelated_columns, correlation=0.5),
    }
    selections = {
        "Lasso, CV": lambda y, X, seed: SelectiveLasso(y, X).fit_cv(rng=seed),
        "Lasso, penalty": lambda y, X, _: SelectiveLasso(y, X).fit_regularized(0.2),
        "FS, 5 steps": lambda y, X, _: SelectiveFS(y, X).fit(5).at_step(5),
    }
    beta = 0.5 * (np.arange(200) % 40 == 0)
    rows = []
    for name, draw_columns in select_cases(designs.items()):
        row = {"Columns": name}
        for label, fit in list(selections.items())[choose_size(0, -1) :]:
            rng = np.random.default_rng(0)
            covered = []
            for seed in range(draw_count or (400 if "CV" in label else 1000)):
                X = draw_columns(rng, 100, 200)
                sampled = sample_effect(rng, fit(X @ beta + rng.standard_normal(100), X, seed), beta)
                if sampled:
                    covered.append(contains_target(*sampled))
            row[label] = format_rate_with_count(covered)
        rows.append(row)
    print_table("Coverage of 90% intervals by double selection", rows)


PARTS = {
    "exact": measure_known_sigma,
    "families": measure_families,
    "compared": compare_methods,
    "real": measure_real_data,
    "treatment": measure_treatment,
    "wide": measure_wide,
}

if __name__ == "__main__":
    run_study(create_parser(__doc__), PARTS)
