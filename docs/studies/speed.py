"""Time inference relative to scikit-learn's path computation, and measure its memory.

Usage: python docs/studies/speed.py [part ...] [--draws N] [--smoke]

Parts: paths, memory, scaling, inputs, active_set, cv, cv_large, randomized.

Prints the tables of docs/evidence/performance.md.
"""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
from common import (
    MODELS,
    choose_size,
    create_parser,
    draw_sparse_regression,
    measure_best_times,
    measure_peak_bytes,
    print_header,
    print_row,
    print_warning_counts,
    run_study,
    select_cases,
    time_call,
)
from scipy.linalg import lstsq
from sklearn.linear_model import LassoCV, lars_path
from threadpoolctl import threadpool_limits

from selective import SelectiveLAR, SelectiveLasso

# Each size is (n, p, steps).
SMOKE_SIZES = [(50, 10, 3)]
LARGE_SIZES = [(1000, 20_000, 50), (500_000, 100, 20)]
SIZES = [(50, 100, 3), (500, 1000, 30), (2000, 200, 50), *LARGE_SIZES]


def compute_inference(results):
    return results.pvalues, results.conf_int()


def make_fit_call(model_class, y, X, steps):
    """Return a function that fits `steps` steps and computes the p-values and intervals."""
    return lambda: compute_inference(model_class(y, X).fit(steps=steps, sigma=1))


def make_lars_call(y, X, steps, method="lar"):
    """Return a function that standardizes `X` and runs scikit-learn's `lars_path`."""

    def run_lars_path():
        standardized = X - X.mean(axis=0)
        standardized /= np.linalg.norm(standardized, axis=0)
        return lars_path(standardized, y - y.mean(), max_iter=steps, method=method)

    return run_lars_path


def make_lower_bound_call(y, X, steps):
    """Return a function that computes X'y once per step, a lower bound on any path's time."""
    return lambda: [X.T @ y for _ in range(steps)]


def make_submodel_call(model_class, y, X, steps, **options):
    """Fit a path, and return a function that runs inference on its model at `steps`."""
    path = model_class(y, X).fit(steps=steps, sigma=1)
    return lambda: compute_inference(path.at_step(steps, **options))


def start_table(title, *names):
    """Print the warning counts of the previous table, then `title` and the header `names`."""
    print_warning_counts()
    print_header(*names, title=title)


def print_timing_row(*cells):
    """Print a table row, with thousands separators in the integer `cells`."""
    print_row(*(f"{cell:,}" if isinstance(cell, int) else cell for cell in cells))


def format_milliseconds(seconds):
    return f"{1e3 * seconds:.2f} ms" if seconds < 0.1 else f"{1e3 * seconds:,.0f} ms"


def format_ratios(values, baseline):
    return [f"{ratio:.2f}x" if ratio < 10 else f"{ratio:.0f}x" for ratio in np.divide(values, baseline)]


def time_paths(_draw_count):
    """Time the fit with inference, `at_step` and a complete path."""
    start_table("Fit, p-values and intervals", "n", "p", "Steps", "Floor", "lars_path", *MODELS)
    submodel_rows = []
    for n, p, steps in choose_size(SIZES, SMOKE_SIZES):
        y, X = draw_sparse_regression(n, p)
        fits = [make_fit_call(model_class, y, X, steps) for model_class in MODELS.values()]
        submodels = [make_submodel_call(model_class, y, X, steps) for model_class in MODELS.values()]
        lower_bound, base_seconds, *times = measure_best_times(
            make_lower_bound_call(y, X, steps), make_lars_call(y, X, steps), *fits, *submodels
        )
        print_timing_row(
            n,
            p,
            steps,
            format_milliseconds(lower_bound),
            format_milliseconds(base_seconds),
            *format_ratios(times[:3], base_seconds),
        )
        submodel_rows.append((n, p, steps, *format_ratios(times[3:], times[:3])))

    start_table("at_step with its intervals, against the fit with its own", "n", "p", "Steps", *MODELS)
    for cells in submodel_rows:
        print_timing_row(*cells)

    start_table("The whole path at n=200, p=5,000", "Procedure", "Moves", "lars_path", "Ours")
    y, X = draw_sparse_regression(*choose_size((200, 5000), (20, 30)))
    for name, model_class in MODELS.items():
        move_count = len(model_class(y, X).fit(sigma=1).moves)
        method = "lasso" if name == "Lasso" else "lar"
        base_seconds, seconds = measure_best_times(
            make_lars_call(y, X, move_count, method), make_fit_call(model_class, y, X, None)
        )
        print_timing_row(name, move_count, format_milliseconds(base_seconds), *format_ratios([seconds], base_seconds))


def measure_memory(_draw_count):
    """Measure the peak memory of a fit, for C-ordered and Fortran-ordered X."""
    start_table("Peak memory beyond X, against the size of X", "n", "p", "Order", *MODELS)
    for n, p, steps in choose_size(LARGE_SIZES, SMOKE_SIZES):
        y, X = draw_sparse_regression(n, p)
        for order in "CF":
            X = np.asarray(X, order=order)
            peaks = [measure_peak_bytes(make_fit_call(model_class, y, X, steps)) for model_class in MODELS.values()]
            print_timing_row(n, p, order, *format_ratios(peaks, X.nbytes))


def measure_scaling(_draw_count):
    """Measure the growth in time and memory when n or p grows tenfold."""
    start_table("Ten times the size, 20 steps", "From", "To", "Floor", "lars_path", *MODELS, "Memory")
    size_pairs = [
        [(500, 1000), (5000, 1000)],
        [(500, 1000), (500, 10_000)],
        [(100_000, 100), (1_000_000, 100)],
        [(1000, 10_000), (1000, 100_000)],
        [(1000, 2000), (1000, 20_000)],
    ]
    for sizes in choose_size(size_pairs, [[(30, 25), (300, 25)]]):
        calls, peaks = [], []
        for y, X in (draw_sparse_regression(*size) for size in sizes):
            fits = [make_fit_call(model_class, y, X, 20) for model_class in MODELS.values()]
            calls += [make_lower_bound_call(y, X, 20), make_lars_call(y, X, 20), *fits]
            peaks.append(max(map(measure_peak_bytes, fits)))
        times = measure_best_times(*calls, seconds=10, min_rounds=8).reshape(2, -1)
        growth = [*(times[1] / times[0]), peaks[1] / peaks[0]]
        print_timing_row(*("{:,} by {:,}".format(*size) for size in sizes), *(f"{ratio:.1f}x" for ratio in growth))


def time_inputs(_draw_count):
    """Time the overhead of `from_formula` and of estimating sigma."""
    start_table("What from_formula adds", "n", "p", "Added")
    for n, p, _ in choose_size(LARGE_SIZES, SMOKE_SIZES):
        y, X = draw_sparse_regression(n, p)
        frame = pd.DataFrame(X).add_prefix("v").assign(y=y)
        array_seconds, formula_seconds = measure_best_times(
            lambda y=y, X=X: SelectiveLAR(y, X), lambda frame=frame: SelectiveLAR.from_formula("y ~ .", frame)
        )
        print_timing_row(n, p, format_milliseconds(formula_seconds - array_seconds))

    start_table("Estimating sigma", "n", "p", "scipy.linalg.lstsq", "Ours")
    for n, p in select_cases([(67, 8), (2000, 200), (500_000, 100)]):
        y, X = draw_sparse_regression(n, p)
        base_seconds, estimated_sigma_seconds, known_sigma_seconds = measure_best_times(
            lambda y=y, X=X: lstsq(X, y),
            lambda y=y, X=X: SelectiveLAR(y, X).fit(0),
            lambda y=y, X=X: SelectiveLAR(y, X).fit(0, sigma=1),
        )
        print_timing_row(
            n,
            p,
            format_milliseconds(base_seconds),
            *format_ratios([estimated_sigma_seconds - known_sigma_seconds], base_seconds),
        )


def time_active_set(_draw_count):
    """Time inference that conditions on the active set alone."""
    start_table("at_step given the active set", "n", "p", "Steps", "lars_path", *MODELS)
    for n, p, steps in choose_size([(50, 100, 5), (200, 500, 20)], SMOKE_SIZES):
        y, X = draw_sparse_regression(n, p)
        calls = [
            make_submodel_call(model_class, y, X, steps, condition_on="active_set") for model_class in MODELS.values()
        ]
        base_seconds, *times = measure_best_times(make_lars_call(y, X, steps), *calls)
        print_timing_row(n, p, steps, format_milliseconds(base_seconds), *format_ratios(times, base_seconds))


def make_cv_call(model_class, y, X, **options):
    return lambda: model_class(y, X).fit_cv(**options).summary()


def make_aic_call(model_class, y, X):
    return lambda: model_class(y, X).fit().aic_stop(condition_on="active_set").summary()


def time_cv(_draw_count):
    """Time cross-validation and AIC with the summary, relative to `LassoCV`."""
    start_table("With the summary, against LassoCV", "n", "p", "Call", "LassoCV", *MODELS)
    calls = {
        "fit_cv()": make_cv_call,
        "fit_cv(randomize=True)": partial(make_cv_call, randomize=True),
        "fit_cv(patience=5)": partial(make_cv_call, patience=5),
        'fit().aic_stop(condition_on="active_set")': make_aic_call,
    }
    sizes = {(50_000, 50): [0, 1, 3], (100, 200): [0, 1, 2], (300, 1000): [1, 2]}
    for (n, p), call_indices in choose_size(sizes, {(20, 5): [0]}).items():
        datasets = [draw_sparse_regression(n, p, seed, coefficient=1) for seed in range(choose_size(3, 1))]
        with threadpool_limits(1):
            base_times = [
                measure_best_times(partial(LassoCV(cv=5).fit, X, y), seconds=0, min_rounds=2)[0] for y, X in datasets
            ]
            for name, make_call in (list(calls.items())[index] for index in call_indices):
                times = [
                    [time_call(make_call(model_class, *dataset)) for dataset in datasets]
                    for model_class in MODELS.values()
                ]
                print_timing_row(
                    n,
                    p,
                    f"`{name}`",
                    format_milliseconds(np.median(base_times)),
                    *format_ratios(np.median(np.divide(times, base_times), axis=1), 1),
                )


def time_large_cv(_draw_count):
    """Measure the time and memory of the randomized lasso's `fit_cv` on large designs."""
    start_table("The lasso's fit_cv(randomize=True)", "n", "p", "LassoCV", "Ours", "Memory")
    for n, p in choose_size([(1000, 10_000), (50_000, 50), (500_000, 50)], [(20, 5)]):
        y, X = draw_sparse_regression(n, p, coefficient=1)
        call = make_cv_call(SelectiveLasso, y, X, randomize=True)
        with threadpool_limits(1):
            base_seconds = time_call(partial(LassoCV(cv=5).fit, X, y))
            tracemalloc.start()
            seconds, peak = time_call(call), tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        print_timing_row(n, p, f"{base_seconds:.1f} s", f"{seconds:.1f} s", f"{peak / 1e6:,.0f} MB")


def time_randomized(_draw_count):
    """Time each call with `randomize=True`, relative to the same call without."""
    start_table("With randomize=True, against the same call without", "Call", "n", "p", "Steps", *MODELS)

    def run_path(model, steps, **options):
        return compute_inference(model.fit(steps, **options))

    def run_active_set(model, steps, **options):
        return compute_inference(model.fit(steps, **options).at_step(steps, condition_on="active_set"))

    def run_fit_cv(model, steps, **options):
        step_options = {} if isinstance(model, SelectiveLasso) else {"steps": steps}
        return compute_inference(model.fit_cv(**step_options, **options))

    def make_call(call, model_class, y, X, steps, randomize):
        return lambda: call(model_class(y, X), steps, sigma=1, randomize=randomize)

    cases = [(run_path, size) for size in SIZES]
    cases += [(run_active_set, (50, 100, 5)), (run_active_set, (200, 500, 20)), (run_fit_cv, (100, 200, 10))]
    for call, (n, p, steps) in choose_size(cases, [(run_path, SMOKE_SIZES[0])]):
        y, X = draw_sparse_regression(n, p)
        calls = [
            make_call(call, model_class, y, X, steps, randomize)
            for randomize in (False, True)
            for model_class in MODELS.values()
        ]
        plain_times, randomized_times = measure_best_times(*calls, min_rounds=3).reshape(2, -1)
        print_timing_row(call.__name__.removeprefix("run_"), n, p, steps, *format_ratios(randomized_times, plain_times))


PARTS = {
    "paths": time_paths,
    "memory": measure_memory,
    "scaling": measure_scaling,
    "inputs": time_inputs,
    "active_set": time_active_set,
    "cv": time_cv,
    "cv_large": time_large_cv,
    "randomized": time_randomized,
}

if __name__ == "__main__":
    run_study(create_parser(__doc__), PARTS)
