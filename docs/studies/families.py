"""Measure selection, coverage and time for logistic, Poisson and Cox models.

Usage: python docs/studies/families.py [part ...] [--draws N] [--smoke]

Parts: coverage, wide, difficult, separable, rare_indicators, overdispersed, speed, stratified.

Prints the tables of docs/evidence/families.md. R is timed if Rscript is installed.
"""

from itertools import product

import numpy as np
import pandas as pd
from common import (
    MODELS,
    FamilyDesign,
    choose_size,
    create_parser,
    draw_family_data,
    format_rate,
    format_rate_with_count,
    format_seconds,
    get_column_indices,
    measure_best_times,
    print_table,
    run_study,
    select_cases,
    time_in_r,
)
from scipy.special import expit
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import KFold, StratifiedKFold, train_test_split
from threadpoolctl import threadpool_limits

from selective import SelectiveFS, SelectiveLasso, SelectiveStepwise

DESIGNS = {
    "Logistic, n=150, p=20": FamilyDesign("binomial", 150, 20, 1.5),
    "Poisson, n=200, p=20": FamilyDesign("poisson", 200, 20, 0.5, alpha=0.11),
    "Cox, n=200, p=20": FamilyDesign("cox", 200, 20, 0.7, alpha=0.08),
}
WIDE_DESIGNS = {"Logistic, n=300, p=400": FamilyDesign("binomial", 300, 400, 1.3, alpha=0.065)}
DIFFICULT_DESIGNS = {
    "Logistic, n=400, p=20, 5% events": FamilyDesign("binomial", 400, 20, 1.0, 0.017, intercept=-3.45),
    "Logistic, n=150, p=20, pure noise": FamilyDesign("binomial", 150, 20, 0.0),
    "Logistic, breast cancer's columns": FamilyDesign("binomial", 569, 30, 4.0, 0.02, real_columns=True),
}


def compute_family_targets(family, X, columns, beta, means):
    """Return the coefficients of the model with `columns`, fitted to the true `means`.

    For Cox, return the true `beta` if `columns` contains its support, and otherwise None.
    """
    if family == "cox":
        return beta[columns] if set(columns) >= {0, 1, 2} else None
    A = np.column_stack([np.ones(len(X)), X[:, columns]])
    coefficients = np.zeros(len(columns) + 1)
    for _ in range(60):
        fitted_means = expit(A @ coefficients) if family == "binomial" else np.exp(A @ coefficients)
        weights = fitted_means * (1 - fitted_means) if family == "binomial" else fitted_means
        step = np.linalg.solve(A.T * weights @ A, A.T @ (means - fitted_means))
        coefficients += step / max(1, np.abs(step).max())
    return coefficients[1:]


def make_selections(design):
    """Return each selection's model class, and its fit as a function of the model and a seed."""
    stepwise_options = {"direction": "forward", "criterion": "bic", "steps": 8} if design.p > 100 else {}
    event_options = {"condition_on": "active_set"}
    return {
        "FS, 5 steps": (SelectiveFS, lambda model, _: model.fit(5).at_step(5, **event_options)),
        "Lasso": (SelectiveLasso, lambda model, _: model.fit_regularized(design.alpha, **event_options)),
        "Lasso CV": (SelectiveLasso, lambda model, seed: model.fit_cv(rng=seed)),
        "Lasso CV, randomized": (SelectiveLasso, lambda model, seed: model.fit_cv(randomize=True, rng=seed)),
        "Stepwise": (SelectiveStepwise, lambda model, _: model.fit(**stepwise_options)),
    }


def evaluate_selection(design, model_class, fit, draw_count):
    """Return a table row of coverage, testing one random null and one true variable per draw."""
    rng = np.random.default_rng(0)
    indicators = {"null": [], "true": [], "naive": [], "selects_true": []}
    for seed in range(draw_count):
        y, X, beta, means, options = draw_family_data(rng, design)
        results = fit(model_class(y, X, **options), seed)
        columns = np.array(get_column_indices(results.variables), dtype=int)
        is_true = beta[columns] != 0
        indicators["selects_true"].append(is_true.any())
        target = compute_family_targets(design.family, X, list(columns), beta, means)
        for name, mask in {"null": ~is_true, "true": is_true}.items():
            if target is None or not mask.any():
                continue
            row = rng.choice(np.flatnonzero(mask))
            test = results.t_test((np.eye(len(columns))[row], target[row]))
            indicators[name].append(test.pvalue > 0.1)
            if name == "null":
                indicators["naive"].append(test.pvalues_naive.iloc[0] > 0.1)

    return {
        "Finds a true one": format_rate(indicators["selects_true"]) if design.effect_size else "",
        "Null (draws)": format_rate_with_count(indicators["null"]),
        "True (draws)": format_rate_with_count(indicators["true"]),
        "Naive, null": format_rate(indicators["naive"]),
    }


def measure_coverage(draw_count, designs=DESIGNS):
    """Print a table of coverage for each of `designs`."""
    for name, design in select_cases(designs.items()):
        design = design._replace(p=choose_size(design.p, 6))
        rows = [
            {"Design": name, "Selection": label} | evaluate_selection(design, model_class, fit, draw_count or 500)
            for label, (model_class, fit) in select_cases(make_selections(design).items())
        ]
        print_table(name, rows)


def measure_wide(draw_count):
    """Measure the coverage with more columns than rows."""
    measure_coverage(draw_count or 250, WIDE_DESIGNS)


def measure_difficult(draw_count):
    """Measure the coverage with rare events, pure noise and collinear columns."""
    measure_coverage(draw_count or 250, DIFFICULT_DESIGNS)


def measure_separable(draw_count):
    """Measure the lowest AUC on 30% of held-out rows, for nearly separable real data."""
    pixels, digits = load_digits(return_X_y=True)
    data = {"Breast cancer": load_breast_cancer(return_X_y=True)}
    for first, second in [(3, 8), (1, 7)]:
        pair = np.isin(digits, [first, second])
        data[f"Digits {first} and {second}"] = pixels[pair], 1 * (digits[pair] == second)
    calls = {"Default": {}, "`randomize`": {"randomize": True}, '`"1se"`': {"rule": "1se"}}
    rows = []
    for name, (X, y) in select_cases(data.items()):
        X = X[:, : choose_size(None, 3)]
        for procedure, model_class in select_cases(MODELS.items()):
            row = {"Data": name, "Procedure": procedure}
            for label, options in select_cases(calls.items()):
                auc_scores = []
                for seed in range(draw_count or 10):
                    split = train_test_split(X, y, test_size=0.3, random_state=seed)
                    train_X, test_X, train_y, test_y = split
                    results = model_class(train_y, train_X, family="binomial").fit_cv(**options)
                    results.summary()
                    auc_scores.append(roc_auc_score(test_y, results.predict(test_X, which="linear")))
                row[label] = f"{min(auc_scores):.3f}"
            rows.append(row)
    print_table("The lowest test AUC of fit_cv", rows)


def measure_rare_indicators(draw_count):
    """Measure the level for ten null indicators of four rows each, which often separate."""
    rows = []
    for label, (model_class, fit) in select_cases(
        make_selections(FamilyDesign("binomial", 300, 13, 1.0, alpha=0.02)).items()
    ):
        rng = np.random.default_rng(0)
        pvalues = []
        separated = []
        for seed in range(draw_count or 200):
            y, X, _, _, options = draw_family_data(rng, FamilyDesign("binomial", 300, 3, 1.0, intercept=-1.5))
            indicators = rng.permutation(300)[:, None] // 4 == np.arange(10)
            results = fit(model_class(y, np.hstack([X, indicators]), **options), seed)
            results.summary()
            pvalues += list(results.pvalues.drop(["x1", "x2", "x3"], errors="ignore"))
            separated.append(bool(results.separated))
        rejected = np.array(pvalues) <= 0.05
        rows.append(
            {
                "Selection": label,
                "Draws that separate": format_rate(separated),
                "Flags rejected (selected)": format_rate_with_count(rejected),
            }
        )
    print_table("Rare null flags, at level 0.05", rows)


def measure_overdispersed(draw_count):
    """Measure the Poisson model's level on negative binomial counts, with and without HC3."""
    rng = np.random.default_rng(0)
    outcomes = []
    for _ in range(draw_count or 2000):
        _, X, _, means, options = draw_family_data(rng, FamilyDesign("poisson", 500, 20, 0.5, intercept=1.0))
        y = rng.poisson(means * rng.gamma(2, 0.5, 500))
        model = SelectiveFS(y, X, **options)
        row = []
        for cov_type in ("nonrobust", "HC3"):
            results = model.fit(5, cov_type=cov_type).at_step(5, condition_on="active_set")
            columns = get_column_indices(results.variables)
            target = compute_family_targets("poisson", X, columns, None, means)[-1]
            row.append(results.t_test((np.eye(5)[-1], target)).pvalue <= 0.05)
        outcomes.append([*row, "overdispersed" in str(model.fit(0).summary())])
    labels = ["Level, plain", "Level, HC3", "Noted"]
    print_table(
        "Negative binomial counts, n=500", [dict(zip(labels, map(format_rate, np.transpose(outcomes)), strict=True))]
    )


def time_r_call(values, call):
    """Return the best of three times of the R `call` on `values`, with columns V1, V2, ..."""
    frame = pd.DataFrame(values).rename(columns=lambda index: f"V{index + 1}")
    timing = f"cat(min(replicate(3, system.time({call})[['elapsed']])))"
    return time_in_r(frame, f"library(glmnet); library(survival); {timing}")


def time_fits(_draw_count):
    """Time the logistic lasso and Cox stepwise selection, with scikit-learn and R."""
    rng = np.random.default_rng(0)
    rows = []
    for n, p, support_size in choose_size([(2000, 500, 15), (1000, 15, 5)], [(100, 3, 2)]):
        X = rng.standard_normal((n, p))
        y = rng.random(n) < expit(0.4 * X[:, :support_size].sum(axis=1))
        peer = LogisticRegressionCV(cv=5, l1_ratios=[1], solver="liblinear", scoring="accuracy")
        with threadpool_limits(1):
            selective_seconds, peer_seconds = measure_best_times(
                lambda X=X, y=y: SelectiveLasso(y, X, family="binomial").fit_cv().summary(),
                lambda X=X, y=y, peer=peer: peer.fit(X, y),
                min_rounds=2,
            )
        call = "cv.glmnet(as.matrix(d[-1]), d$V1, family = 'binomial', nfolds = 5)"
        times = [selective_seconds, peer_seconds, time_r_call(np.column_stack([y, X]), call)]
        labels = ["Ours", "LogisticRegressionCV", "cv.glmnet"]
        rows.append(
            {"n": n, "p": p} | {label: format_seconds(seconds) for label, seconds in zip(labels, times, strict=True)}
        )
    print_table("The logistic lasso's fit_cv with its summary, beside the others' fits alone", rows)

    y, X, _, _, options = draw_family_data(rng, FamilyDesign("cox", *choose_size((2000, 20), (100, 4)), 0.7))
    with threadpool_limits(1):
        (selective_seconds,) = measure_best_times(lambda: SelectiveStepwise(y, X, **options).fit().summary())
    call = "step(coxph(Surv(V1, V2) ~ ., d, ties = 'breslow'), direction = 'both', trace = 0)"
    peer_seconds = time_r_call(np.column_stack([y, options["status"], X]), call)
    print_table(
        "Cox stepwise, n=2,000, p=20", [{"Ours": f"{selective_seconds:.2f} s", "step()": format_seconds(peer_seconds)}]
    )


def compare_fold_stratification(draw_count):
    """Measure the level after CV with plain and stratified folds, on noise with 20% events."""
    rows = []
    for family, splitter in select_cases(product(("binomial", "poisson", "cox"), (KFold, StratifiedKFold))):
        rng = np.random.default_rng(0)
        pvalues = []
        for seed in range(draw_count or 1000):
            X = rng.standard_normal((100, 5))
            events = rng.random(100) < 0.2
            y = {"binomial": events, "poisson": rng.poisson(0.22, 100), "cox": rng.random(100)}
            status = events if family == "cox" else None
            model = SelectiveLasso(y[family], X, family=family, status=status)
            folds = splitter(5, shuffle=True, random_state=seed)
            results = model.fit_cv(folds, alphas=[np.inf, 0.08, 0.05, 0.03, 0.015])
            pvalues += results.get_effects().pvalues.tolist()
        level = format_rate(np.array(pvalues) <= 0.05)
        rows.append({"Family": family, "Folds": splitter.__name__, "Tests": len(pvalues), "Level": level})
    print_table("The lasso's null effects at 0.05", rows)


PARTS = {
    "coverage": measure_coverage,
    "wide": measure_wide,
    "difficult": measure_difficult,
    "separable": measure_separable,
    "rare_indicators": measure_rare_indicators,
    "overdispersed": measure_overdispersed,
    "speed": time_fits,
    "stratified": compare_fold_stratification,
}

if __name__ == "__main__":
    run_study(create_parser(__doc__), PARTS)
