"""Measure the peak memory of default fits, and fit the largest designs within a memory limit.

Usage: python docs/studies/memory.py [part ...] [--draws N] [--smoke]

Parts: peaks, limits.

Requires Linux. Prints a table of docs/evidence/performance.md.
"""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import choose_size, create_parser, print_table, run_in_subprocess, run_study, select_cases

from selective import SelectiveLasso, SelectiveStepwise


def read_status_bytes(field):
    """Return the value of `field` in /proc/self/status, in bytes."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith(field)).split()[1])


def draw_data(n, p, family):
    """Return (y, X, model options); `family` may also be "start-stop", a Cox model with entry."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    y = X[:, 0] / 2 + rng.standard_normal(n)
    if family == "gaussian":
        return y, X, {}
    if family == "binomial":
        return y > 0, X, {"family": family}
    options = {"status": rng.random(n) < 0.7}
    if family == "start-stop":
        options |= {"entry": np.exp(y) * rng.random(n), "ties": "efron"}
    return np.exp(y), X, options


def measure_peak_ratio(model_class, n, p, family):
    """Return the peak growth of the address space during a fit and summary, over `X.nbytes`."""
    SelectiveLasso(*draw_data(500, 300, "gaussian")[:2]).fit(3).summary()  # trigger lazy imports
    y, X, options = draw_data(n, p, family)
    initial_bytes = read_status_bytes("VmSize")
    model_class(y, X, **options).fit().summary()
    return f"{(read_status_bytes('VmPeak') - initial_bytes) / X.nbytes:.1f}"


def measure_peaks(_draw_count):
    """Tabulate the peak memory of the lasso path and of stepwise selection."""
    cases = [(200_000, 25, "gaussian"), (1_200, 1_000, "gaussian"), (400, 5_000, "gaussian")]
    cases += [(50_000, 25, family) for family in ("binomial", "cox", "start-stop")]
    rows = [
        {
            "Family": family,
            "Design": f"{n:,} by {p:,}",
            "Lasso path": run_in_subprocess(measure_peak_ratio, SelectiveLasso, n, p, family),
            "Stepwise": run_in_subprocess(measure_peak_ratio, SelectiveStepwise, n, p, family) if p < 100 else "",
        }
        for n, p, family in choose_size(cases, [(200, 5, "gaussian")])
    ]
    print_table("The peak of fit().summary() beyond the data, over the size of X", rows)


def make_model_builder(model_class, n, p, family, use_formula):
    """Draw data of shape (n, p), and return a function that constructs a model on them."""
    y, X, options = draw_data(n, p, family)
    if not use_formula:
        return lambda: model_class(y, X, **options)
    frame = pd.DataFrame(X, copy=False).add_prefix("x").assign(y=y)
    return lambda: model_class.from_formula("y ~ . + x0:x1", frame, **options)


def fit_largest_design(max_bytes, model_class, n, p, family, use_formula):
    """Shrink the design by 10% until the memory check accepts it, and return its table row."""
    max_rejection_seconds = 0.0
    while True:
        build = make_model_builder(model_class, n, p, family, use_formula)
        start = time.perf_counter()
        try:
            model = build()
            break
        except ValueError:
            max_rejection_seconds = max(max_rejection_seconds, time.perf_counter() - start)
            n, p = (int(0.9 * n), p) if n > p else (n, int(0.9 * p))
            del build
    results = model.fit()
    results.summary()
    return {
        "Limit": f"{max_bytes / 2**30:g} GB",
        "Model": f"{model_class.__name__}, {family}",
        "Slowest refusal": f"{max_rejection_seconds:.2f} s",
        "Accepted": f"{n:,} by {p:,}",
        "Rows tested": str(len(results.params)),
    }


def measure_memory_limits(_draw_count):
    """Fit the largest accepted designs with 2 GB and 3 GB of address space."""
    cases = [
        (SelectiveLasso, 200_000, 50, "gaussian", False),
        (SelectiveStepwise, 200_000, 50, "gaussian", True),
        (SelectiveLasso, 1_000_000, 2, "gaussian", True),
        (SelectiveLasso, 400, 20_000, "gaussian", False),
        (SelectiveLasso, 2_500, 2_000, "gaussian", False),
        (SelectiveLasso, 300_000, 10, "binomial", True),
        (SelectiveStepwise, 300_000, 10, "binomial", True),
        (SelectiveStepwise, 300_000, 5, "cox", True),
        (SelectiveLasso, 200_000, 5, "start-stop", True),
    ]
    rows = []
    for max_bytes, scale in select_cases([(2 * 2**30, 1), (3 * 2**30, 4)]):
        for model_class, n, p, *options in choose_size(cases, [(SelectiveLasso, 200, 5, "gaussian", True)]):
            shape = (n * scale, p) if n > p else (n, p * scale)
            rows.append(
                run_in_subprocess(fit_largest_design, max_bytes, model_class, *shape, *options, max_bytes=max_bytes)
            )
    print_table("The largest designs that a limit on the address space admits", rows)


PARTS = {"peaks": measure_peaks, "limits": measure_memory_limits}

if __name__ == "__main__":
    run_study(create_parser(__doc__), PARTS)
