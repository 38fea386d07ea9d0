"""Repeat the simulations of Section 6 of the paper, and extend them to other selection events.

Usage: python docs/studies/calibration.py [part ...] [--draws N] [--smoke]
       [--seed S] [--figures DIR]

Parts: paths, max_t, events, cv, prediction, patience.

Prints the tables of docs/evidence/calibration.md and docs/penalties.md, and saves the figures.
"""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import (
    MODELS,
    PAPER_ALPHA,
    PAPER_COLUMN_COUNT,
    PAPER_ROW_COUNT,
    PAPER_SUPPORT,
    choose_size,
    compute_targets,
    create_parser,
    draw_sparse_regression,
    format_coverage,
    format_rate,
    format_rate_with_count,
    format_uniformity,
    get_column_indices,
    is_covered,
    iter_paper_draws,
    measure_best_times,
    print_table,
    run_study,
    save_figure,
    select_cases,
)

from selective import SelectiveFS, SelectiveLAR, SelectiveLasso


def plot_uniform_quantiles(ax, pvalues_by_label, title):
    """Draw a uniform Q-Q plot on `ax` for each entry of `pvalues_by_label`."""
    for label, pvalues in pvalues_by_label.items():
        ax.plot(np.linspace(0, 1, len(pvalues)), np.sort(pvalues), label=label)
    ax.plot([0, 1], [0, 1], color="black", linewidth=0.6)
    ax.set(title=title, xlabel="Uniform quantile", aspect="equal")


def simulate_path_tests(draw_count):
    """Return one row per draw, test and step, for the first three steps of FS and LAR."""
    records = []
    for y, X, mean in iter_paper_draws(draw_count, 5.0, "Paths"):
        for name in ("FS", "LAR"):
            for event in ("path", "path+inactive"):
                results = MODELS[name](y, X, intercept=False).fit(3, sigma=1, condition_on=event)
                table = results.summary_frame(PAPER_ALPHA).assign(test=f"{name}, {event}")
                order = list(table.index)
                table["target"] = [compute_targets(order[:k], X, mean)[-1] for k in (1, 2, 3)]
                # Score steps 1 and 2 if they add true variables, and step 3 if it is a true null.
                table["is_scored"] = [order[0] in PAPER_SUPPORT, *[set(order[:2]) == PAPER_SUPPORT] * 2]
                records.append(table)
        intervals = results.spacing_conf_int(PAPER_ALPHA)
        spacing = {"pvalue": results.spacing_test(), "ci_lower": intervals[0], "ci_upper": intervals[1]}
        records.append(table.assign(test="LAR, spacing", **spacing))
        records.append(table.assign(test="LAR, covariance", pvalue=results.covariance_test(), ci_lower=np.nan))
        naive = {"ci_lower": table.naive_lower, "ci_upper": table.naive_upper}
        records.append(table.assign(test="LAR, naive", pvalue=table.pvalue_naive, **naive))
    records = pd.concat(records, ignore_index=True)
    return records.assign(covers=is_covered(records))


def measure_paths(draw_count):
    """Tabulate and plot the power, level and coverage along the path (Sections 6.1 and 6.2)."""
    records, rows = simulate_path_tests(draw_count or 2000), []
    for test, table in records.groupby("test", sort=False):
        row, steps = {"Test": test}, dict(list(table.groupby("step")))
        for step, label in ((1, "Power, step 1"), (2, "Power, step 2"), (3, "Level, step 3")):
            row[label] = format_rate(steps[step].query("is_scored").pvalue <= PAPER_ALPHA)
        if table.ci_lower.notna().all():
            row["Coverage, steps 1 to 3"] = ", ".join(format_rate(step_table.covers) for step_table in steps.values())
        rows.append(row)
    print_table("Section 6.1 and 6.2", rows)

    figure, axes = plt.subplots(1, 3, figsize=(10, 3.3), layout="constrained")
    for step, ax in enumerate(axes, 1):
        groups = records[records.is_scored & (records.step == step)].groupby("test", sort=False)
        title = f"Step {step}: a true {'null' if step == 3 else 'variable'}"
        plot_uniform_quantiles(ax, {test: table.pvalue for test, table in groups}, title)
    axes[0].set_ylabel("p-value")
    axes[2].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    save_figure(figure, "pvalues.png")
    plt.close(figure)

    figure, axes = plt.subplots(3, figsize=(8, 6), sharex=True, layout="constrained")
    for step, ax in enumerate(axes, 1):
        table = records[(records.test == "LAR, path") & (records.step == step)][:100]
        colors = np.where(table.covers, "#1f5fa8", "#c23b22")
        ax.vlines(range(len(table)), table.ci_lower, table.ci_upper, colors=colors)
        ax.plot(table.target.to_numpy(), "k_")
        ax.set(ylim=(-25, 25), ylabel=f"Step {step}")
    axes[0].set_title("90% LAR intervals, cut at 25, with their targets; red ones miss")
    axes[2].set_xlabel("Draw")
    save_figure(figure, "coverage.png")
    plt.close(figure)


def measure_max_t(draw_count):
    """Tabulate and plot the selective and max-t tests under the global null (Section 6.3)."""
    pvalues = []
    for seed, (y, X, _) in enumerate(iter_paper_draws(draw_count or 1000, 0.0, "Max-t")):
        fit = SelectiveFS(y, X, intercept=False).fit(6, sigma=1)
        pvalues.append([fit.pvalues, fit.max_t_test(draws=999, rng=seed + 1)])
    tests = dict(zip(["Selective", "Max-t"], np.transpose(pvalues, (1, 2, 0)), strict=True))
    rows = [
        {"Test": name, **{f"Step {k}": format_rate(p <= PAPER_ALPHA) for k, p in enumerate(by_step, 1)}}
        for name, by_step in tests.items()
    ]
    print_table("Section 6.3: rejections under the global null", rows)
    figure, axes = plt.subplots(2, 3, figsize=(8, 5.5), sharey=True, layout="constrained")
    for step, ax in enumerate(axes.flat):
        plot_uniform_quantiles(ax, {name: p[step] for name, p in tests.items()}, f"Step {step + 1}")
    axes[0, 0].legend(frameon=False)
    figure.supylabel("p-value")
    save_figure(figure, "max_t.png")
    plt.close(figure)


def evaluate_selection(label, select, draw_count, null_draw_count, stream_count=1):
    """Return a table row of power, length, coverage and level for `select(y, X)`.

    The level uses `null_draw_count` draws of pure noise from each of `stream_count` seeds.
    """
    tables = []
    for y, X, mean in iter_paper_draws(draw_count, 5.0, label):
        table = select(y, X).summary_frame(PAPER_ALPHA)
        tables.append(table.assign(target=compute_targets(table.index, X, mean)))
    table = pd.concat(part for part in tables if len(part))
    null_pvalues = []
    for stream in range(stream_count):
        rng = np.random.default_rng(1)
        for y, X, _ in iter_paper_draws(null_draw_count, 0.0, label, stream):
            results = select(y, X)
            if results.variables:
                null_pvalues.append(float(results.t_test(rng.choice(sorted(results.variables))).pvalue))
    return {
        "Selection and event": label,
        "Power": format_rate(table.pvalue[table.index.isin(PAPER_SUPPORT)] <= PAPER_ALPHA),
        "Median length": f"{(table.ci_upper - table.ci_lower).median():.1f}",
        "Coverage (s.e.)": format_coverage(tables),
        "Level (nulls)": format_rate_with_count(np.less_equal(null_pvalues, PAPER_ALPHA)),
        "Uniformity": format_uniformity(null_pvalues),
    }


def compare_events(draw_count):
    """Evaluate two-sided tests for each selection rule and conditioning event."""

    def make_path_selection(model_class, rule, event):
        def select(y, X):
            path = model_class(y, X, intercept=False).fit(5, sigma=1, alternative="two-sided")
            if rule != "step 5":
                return path.aic_stop(penalty=6, condition_on=event)
            return path.at_step(5, condition_on=event)

        return select

    def make_penalty_selection(l1_weight, event):
        options = {"L1_wt": l1_weight, "sigma": 1, "condition_on": event, "alternative": "two-sided"}
        return lambda y, X: SelectiveLasso(y, X, intercept=False).fit_regularized(0.3 / l1_weight, **options)

    active_set_events = ("active_set+signs", "active_set")
    selections = {
        f"{name}, {rule}, {event}": make_path_selection(model_class, rule, event)
        for rule in ("step 5", "AIC with penalty 6")
        for name, model_class in MODELS.items()
        for event in ("path", *active_set_events)
    }
    for name, l1_weight in (("Lasso, alpha 0.3", 1.0), ("Elastic net, alpha 0.6, L1_wt 0.5", 0.5)):
        selections.update({f"{name}, {event}": make_penalty_selection(l1_weight, event) for event in active_set_events})
    draw_count = draw_count or 500
    print_table(
        "Events",
        [
            evaluate_selection(label, select, draw_count, 4 * draw_count)
            for label, select in select_cases(selections.items())
        ],
    )


def measure_cv(draw_count):
    """Compare `fit_cv` with inference that treats its penalty or step count as fixed."""

    def make_cv_selection(model_class, is_fixed):
        def select(y, X):
            model = model_class(y, X, intercept=False)
            if model_class is SelectiveLasso:
                results = model.fit_cv(sigma=1)
                fixed = model.fit_regularized(results.penalty, sigma=1, condition_on="active_set")
            else:
                results = model.fit_cv(steps=8, sigma=1)
                fixed = model.fit(results.step, sigma=1).at_step(results.step, condition_on="active_set")
            return fixed if is_fixed else results

        return select

    draw_count = draw_count or 300
    # Most null draws select nothing, so many are needed. The lasso gets fewer, being slower.
    null_draw_counts = {"FS": 30 * draw_count, "LAR": 60 * draw_count, "Lasso": 8 * draw_count}
    rows = [
        evaluate_selection(
            f"{name}, {label}",
            make_cv_selection(model_class, is_fixed),
            draw_count,
            choose_size(null_draw_counts[name], draw_count),
            stream_count=3 if (name, is_fixed) == ("LAR", False) else 1,
        )
        for name, model_class in select_cases(MODELS.items())
        for is_fixed, label in ((False, "fit_cv"), (True, "its choice taken as fixed"))
    ]
    print_table("Cross-validation", rows)


def measure_prediction(draw_count):
    """Measure the coverage of `get_prediction`, and its time for 100 rows relative to one."""
    rows, new_rows = ([], np.random.default_rng(1).standard_normal((100, PAPER_COLUMN_COUNT)) / PAPER_ROW_COUNT**0.5)
    for randomize in (False, True):
        covered = []
        for seed, (y, X, mean) in enumerate(iter_paper_draws(draw_count or 2000, 5.0, "Predictions")):
            path = SelectiveLAR(y, X, intercept=False).fit(5, sigma=1, randomize=randomize, rng=seed)
            results, row = path.at_step(5, condition_on="active_set"), new_rows[seed % 100]
            columns = get_column_indices(results.variables)
            lower, upper = results.get_prediction(row).conf_int(PAPER_ALPHA)[0]
            covered.append(lower < row[columns] @ compute_targets(results.variables, X, mean) < upper)
        one_row_seconds, hundred_row_seconds = measure_best_times(
            *(partial(summarize_predictions, results, new_rows[:row_count]) for row_count in (1, 100))
        )
        rows.append(
            {
                "randomize": randomize,
                "Coverage": format_rate(covered),
                "100 rows against 1": f"{hundred_row_seconds / one_row_seconds:.0f}x",
            }
        )
    print_table("get_prediction", rows)


def summarize_predictions(results, rows):
    return results.get_prediction(rows).summary_frame()


def measure_early_stopping(draw_count):
    """Measure how often the default `patience` selects a different model than `patience=None`."""
    rows = []
    for name, model_class in select_cases(MODELS.items()):
        changed, relative_increases = [], []
        for seed in range(draw_count or 300):
            model = model_class(*draw_sparse_regression(100, choose_size(200, 10), seed, coefficient=1))
            early_stopped, exhaustive = (
                model.fit_cv(sigma=1, randomize=True, rng=seed, patience=value).cv_curve.query("chosen")
                for value in ("auto", None)
            )
            changed.append(early_stopped.index[0] != exhaustive.index[0])
            relative_increases.append(early_stopped.mse.iloc[0] / exhaustive.mse.iloc[0] - 1)
        rows.append(
            {
                "Procedure": name,
                "Changed": format_rate(changed),
                "Mean rise in held-out error": f"{np.mean(relative_increases):.1%}",
            }
        )
    print_table("The default patience", rows)


PARTS = {
    "paths": measure_paths,
    "max_t": measure_max_t,
    "events": compare_events,
    "cv": measure_cv,
    "prediction": measure_prediction,
    "patience": measure_early_stopping,
}

if __name__ == "__main__":
    run_study(create_parser(__doc__, "--seed", "--figures"), PARTS)
