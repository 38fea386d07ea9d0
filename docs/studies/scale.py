"""Time fits to Parquet files through Dask, with Dask's computation of X'X for reference.

Usage: python docs/studies/scale.py [part ...] [--draws N] [--smoke]

Parts: rows, columns, workers.

Requires Linux, and writes up to 9 GB of temporary files. Prints tables of
docs/evidence/performance.md.
"""

import tempfile
from contextlib import contextmanager
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from common import (
    choose_size,
    create_parser,
    get_peak_rss_kib,
    print_table,
    run_in_subprocess,
    run_study,
    select_cases,
    settings,
    time_call,
)

from selective import SelectiveLasso, SelectiveStepwise

VALUES_PER_PARTITION = 10_000_000


@contextmanager
def write_parquet_files(n, p):
    """Yield a temporary directory of Parquet files with `n` rows and `p` predictors.

    Adjacent columns have correlation 0.5, and the first five have effects.
    """
    rng = np.random.default_rng(0)
    partition_rows = choose_size(VALUES_PER_PARTITION // p, n // 2)
    with tempfile.TemporaryDirectory() as directory:
        for index in range(n // partition_rows):
            noise = rng.standard_normal((p + 1, partition_rows))
            X = (noise[1:] + noise[:-1]).T
            y = X[:, :5].sum(axis=1) / 100 + rng.standard_normal(partition_rows)
            frame = pd.DataFrame(X).add_prefix("x").assign(y=y)
            frame.to_parquet(Path(directory, f"{index:04}.parquet"), use_dictionary=False)
        yield directory


def compute_partition_gram(partition):
    values = partition.to_numpy()
    return values.T @ values


def compute_gram(frame):
    return sum(dask.compute(*map(dask.delayed(compute_partition_gram), frame.to_delayed())))


def summarize_stepwise(frame, **options):
    return SelectiveStepwise.from_formula("y ~ .", frame).fit(**options).summary()


CALLS = {
    "Dask's X'X": compute_gram,
    "Stepwise": summarize_stepwise,
    "Lasso, `fit_cv`": lambda frame: SelectiveLasso.from_formula("y ~ .", frame).fit_cv().summary(),
    "Stepwise, `HC3`": lambda frame: summarize_stepwise(frame, cov_type="HC3"),
}


def measure_call(name, directory, thread_count, repeat_count):
    """Format the best time of `CALLS[name]`, and its peak memory beyond the imported libraries."""
    summarize_stepwise(dd.from_pandas(pd.DataFrame({"x": [1, 3, 2] * 9, "y": range(27)}), 1))
    initial_kib = get_peak_rss_kib()
    with dask.config.set(num_workers=thread_count):
        times = [time_call(lambda: CALLS[name](dd.read_parquet(directory))) for _ in range(repeat_count)]
    peak = get_peak_rss_kib() - initial_kib
    return f"{min(times):.1f} s, {peak / 1e3:,.0f} MB"


def measure_design(n, p, thread_count=2):
    """Return a table row with the time and memory of each of `CALLS` at shape (n, p)."""
    n, p = choose_size((n, p), (200, 5))
    with write_parquet_files(n, p) as directory:
        cells = {
            name: run_in_subprocess(
                measure_call, name, directory, thread_count, 1 if "HC3" in name or settings.smoke else 2
            )
            for name in choose_size(CALLS, ["Dask's X'X", "Stepwise"])
        }
    return {"Rows": f"{n:,}", "Columns": str(p), "Threads": str(thread_count), **cells}


def measure_row_scaling(_draw_count):
    print_table("By rows", [measure_design(n, 50) for n in select_cases([2_000_000, 20_000_000])])


def measure_column_scaling(_draw_count):
    print_table("By columns", [measure_design(2_000_000, p) for p in select_cases([10, 100])])


def measure_single_thread(_draw_count):
    print_table("On one thread", [measure_design(2_000_000, 50, thread_count=1)])


PARTS = {"rows": measure_row_scaling, "columns": measure_column_scaling, "workers": measure_single_thread}

if __name__ == "__main__":
    run_study(create_parser(__doc__), PARTS)
