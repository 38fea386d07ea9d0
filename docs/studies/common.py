"""The command line, tables, rates, data generators and timers that the studies share.

A study is a mapping from names to *parts*. Each part takes `draw_count`, which is None for its
default number of draws, and prints one or more Markdown tables.
"""

import argparse
import itertools
import multiprocessing
import resource
import shutil
import signal
import subprocess
import tempfile
import time
import tracemalloc
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
lazy from scipy import stats
lazy from scipy.special import expit
lazy from sklearn.datasets import load_breast_cancer
lazy from tqdm.auto import tqdm

import selective
from selective import SelectiveFS, SelectiveLAR, SelectiveLasso

MODELS = {"FS": SelectiveFS, "LAR": SelectiveLAR, "Lasso": SelectiveLasso}
FIGURE_DIRECTORY = Path(__file__).parents[1] / "figures"

# The design of Section 6 of the paper, and the significance level of its tests.
PAPER_ROW_COUNT, PAPER_COLUMN_COUNT = 50, 100
PAPER_ALPHA = 0.1
PAPER_SUPPORT = {"x1", "x2"}

# The parsed command line, which `run_study` updates.
settings = argparse.Namespace(smoke=False, seed=0, figures=None)
# The library's warnings since the last table, by category name.
_warning_counts = Counter()


# Command line

_OPTIONAL_ARGUMENTS = {
    "--seed": {"type": int, "default": 0, "help": "seed of the generated data"},
    "--figures": {"type": Path, "help": "output directory (default: docs/figures)"},
}


def create_parser(description, *option_names):
    """Return a parser of the shared arguments, and of any `option_names` (--seed, --figures)."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="part", help="default: every part")
    parser.add_argument("--draws", type=int, help="override each part's number of draws")
    parser.add_argument(
        "--smoke",
        action="store_true",
        help="run the first design of each part, at reduced sizes, without R or subprocesses",
    )
    for name in option_names:
        parser.add_argument(name, **_OPTIONAL_ARGUMENTS[name])
    return parser


def run_study(parser, parts):
    """Parse the command line into `settings`, and run the requested entries of `parts`."""
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.parts if name not in parts]:
        parser.error(f"unknown parts {unknown}; choose from {list(parts)}")
    if arguments.draws is not None and arguments.draws < 1:
        parser.error(f"--draws must be positive, got {arguments.draws}")
    vars(settings).update({"seed": 0, "figures": None} | vars(arguments))
    selective.show_progress(False)
    if settings.smoke:
        print("Smoke run: sizes are reduced, and labels may describe the full-size designs.")
    for name in arguments.parts or parts:
        with record_warnings():
            parts[name](arguments.draws)
        print_warning_counts()


def select_cases(cases):
    """Return the iterable `cases` as a list, truncated to its first item under --smoke."""
    return list(itertools.islice(cases, 1 if settings.smoke else None))


def choose_size(full, smoke):
    """Return `smoke` under --smoke, and `full` otherwise."""
    return smoke if settings.smoke else full


# Warnings


@contextmanager
def record_warnings():
    """Count every `SelectiveWarning` by category. Other warnings follow the active filters."""
    with warnings.catch_warnings(action="always", category=selective.SelectiveWarning):
        show_warning = warnings.showwarning

        def count_or_show(message, category, *location):
            if issubclass(category, selective.SelectiveWarning):
                _warning_counts[category.__name__] += 1
            else:
                show_warning(message, category, *location)

        warnings.showwarning = count_or_show
        yield


def add_warning_counts(counts):
    """Add a subprocess's `counts`, by category name, to the recorded warnings."""
    _warning_counts.update(counts)


def pop_warning_counts():
    """Return the recorded warning counts by category name, and reset them."""
    counts = dict(_warning_counts.most_common())
    _warning_counts.clear()
    return counts


def print_warning_counts():
    """Print and reset the recorded warning counts, if there are any."""
    if counts := pop_warning_counts():
        summary = ", ".join(f"{count:,} {name}" for name, count in counts.items())
        print(f"\nWarnings: {summary}", flush=True)


# Tables and figures


def print_row(*cells):
    """Print `cells` as one row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*column_names, title=None):
    """Print the header of a Markdown table, below an optional `title`."""
    if title:
        print(f"\n{title}\n")
    print_row(*column_names)
    print_row(*["---"] * len(column_names))


def print_table(title, rows):
    """Print `rows`, a list of mappings from column name to cell, and the warning counts."""
    table = pd.DataFrame(rows).fillna("")
    print_header(*table.columns, title=title)
    for cells in table.to_numpy():
        print_row(*cells)
    print_warning_counts()


def save_figure(figure, file_name):
    """Write `figure` to the --figures directory. --smoke never overwrites docs/figures."""
    if directory := settings.figures or choose_size(FIGURE_DIRECTORY, None):
        figure.savefig(directory / file_name, dpi=90)


# Level and coverage


def format_rate(indicators, digits=3):
    """Format the mean of the boolean `indicators`; the string is empty if there are none."""
    return f"{np.mean(indicators):.{digits}f}" if len(indicators) else ""


def format_rate_with_count(indicators):
    """Format the mean and the length of `indicators`, as in "0.950 (1,200)"."""
    return f"{format_rate(indicators)} ({len(indicators):,})" if len(indicators) else ""


def format_uniformity(pvalues):
    """Format the Kolmogorov-Smirnov p-value for the hypothesis that `pvalues` are uniform."""
    return f"{stats.kstest(pvalues, 'uniform').pvalue:.2f}" if len(pvalues) else ""


def format_clustered_rate(indicators, draw_indices, weights=None):
    """Format the weighted mean of `indicators`, with a standard error clustered by draw."""
    if not len(indicators):
        return ""
    indicators = np.asarray(indicators, dtype=float)
    weights = np.ones(len(indicators)) if weights is None else np.asarray(weights)
    mean = np.average(indicators, weights=weights)
    draw_totals = np.bincount(draw_indices, weights * (indicators - mean))
    return f"{mean:.3f} ({np.linalg.norm(draw_totals) / weights.sum():.3f})"


def is_covered(table, prefix="ci"):
    """Return the mask of the rows whose "target" is in the interval `prefix` ("ci" or "naive")."""
    return table["target"].between(table[f"{prefix}_lower"], table[f"{prefix}_upper"])


def format_coverage(tables):
    """Format the coverage and its standard error, given one summary frame per draw."""
    draw_indices = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    return format_clustered_rate(np.concatenate(list(map(is_covered, tables))), draw_indices)


def compute_length_ratios(table):
    """Return each selective interval's length divided by the naive interval's."""
    return (table["ci_upper"] - table["ci_lower"]) / (table["naive_upper"] - table["naive_lower"])


def sample_null_pvalue(rng, table):
    """Return a list of one random p-value whose "target" is 0; empty if there is none.

    Taking one per draw makes the p-values independent.
    """
    pvalues = table.loc[table["target"] == 0, "pvalue"]
    return pvalues.sample(min(len(pvalues), 1), random_state=rng).tolist()


def get_column_index(name):
    """Return the zero-based index of the column with the default `name` "x1", "x2", ..."""
    return int(name[1:]) - 1


def get_column_indices(names):
    """Return the zero-based indices of the columns with the default `names`."""
    return [get_column_index(name) for name in names]


def compute_targets(names, X, mean):
    """Return the least-squares coefficients of `mean` on the columns `names` of `X`."""
    return np.linalg.lstsq(X[:, get_column_indices(names)], mean, rcond=None)[0]


# Data generators


def iter_paper_draws(draw_count, signal, label, stream=0):
    """Yield (y, X, mean) for the paper's design: unit-norm columns and sigma = 1.

    The first two coefficients are `signal` and `-signal`. `stream` is added to the seed, and
    `label` names the progress bar.
    """
    rng = np.random.default_rng(settings.seed + stream)
    for _ in tqdm(range(draw_count), desc=label, leave=False, disable=None):
        X = rng.standard_normal((PAPER_ROW_COUNT, PAPER_COLUMN_COUNT))
        X /= np.linalg.norm(X, axis=0)
        mean = signal * (X[:, 0] - X[:, 1])
        yield mean + rng.standard_normal(PAPER_ROW_COUNT), X, mean


def draw_sparse_regression(n, p, seed=0, coefficient=None):
    """Return y and a Gaussian X of shape (n, p), whose first five columns have `coefficient`.

    The default `coefficient` is about five standard errors.
    """
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    total = X[:, :5].sum(axis=1)
    mean = total * 5 / np.sqrt(n) if coefficient is None else coefficient * total
    return mean + rng.standard_normal(n), X


def draw_ar1_columns(rng, n, p, correlation):
    """Return a Gaussian array of shape (n, p) whose adjacent columns have `correlation`."""
    X = rng.standard_normal((n, p))
    for j in range(1, p):
        X[:, j] = correlation * X[:, j - 1] + (1 - correlation**2) ** 0.5 * X[:, j]
    return X


def draw_factor_columns(rng, n, p, loading):
    """Return a Gaussian array of shape (n, p): unit noise plus `loading` times a common factor."""
    return rng.standard_normal((n, p)) + loading * rng.standard_normal((n, 1))


def draw_binary(rng, eta):
    """Return a 0/1 response with log odds `eta`."""
    return 1 * (rng.random(len(eta)) < expit(eta))


def draw_censored_times(rng, eta, censoring_mean=2.0):
    """Return (times, status) for log hazards `eta`, with exponential censoring."""
    event_times = rng.exponential(np.exp(-eta))
    censoring_times = rng.exponential(censoring_mean, len(eta))
    return np.minimum(event_times, censoring_times), event_times < censoring_times


def make_cluster_options(groups):
    """Return the fit options for standard errors clustered by `groups`."""
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


class FamilyDesign(NamedTuple):
    """A design whose first three coefficients are 1, -0.75 and 0.5 times `effect_size`."""

    family: str
    n: int
    p: int
    effect_size: float
    alpha: float = 0.05  # the lasso's fixed penalty
    intercept: float = 0.0
    real_columns: bool = False


@cache
def load_cancer_columns():
    """Return the standardized breast cancer data, reordered to put three columns first.

    They are the worst radius, the mean texture and the worst smoothness.
    """
    X = load_breast_cancer().data
    support = [20, 1, 24]
    X = X[:, support + [j for j in range(30) if j not in support]]
    return (X - X.mean(axis=0)) / X.std(axis=0)


def draw_family_data(rng, design):
    """Return (y, X, coefficients, means, model options) for the `FamilyDesign` `design`.

    Adjacent columns have correlation 0.4. For Cox, `means` is None and about a third of the
    times are censored.
    """
    family, n, p = design[:3]
    X = draw_ar1_columns(rng, n, p, 0.4)
    if design.real_columns:
        X = load_cancer_columns()
    beta = np.r_[design.effect_size * np.array([1, -0.75, 0.5]), np.zeros(p - 3)]
    eta = design.intercept + X @ beta
    options = {"family": family}
    if family == "cox":
        y, options["status"] = draw_censored_times(rng, eta)
        return y, X, beta, None, options
    means = expit(eta) if family == "binomial" else np.exp(eta)
    y = rng.random(n) < means if family == "binomial" else rng.poisson(means)
    return y, X, beta, means, options


# Time and memory


def time_call(call, clock=time.perf_counter):
    """Return the seconds that `call()` takes by `clock`."""
    start = clock()
    call()
    return clock() - start


def measure_best_times(*calls, seconds=3.0, min_rounds=5):
    """Return each call's minimum wall time, over at least `min_rounds` rounds and `seconds`.

    Under --smoke there is one round.
    """
    seconds, min_rounds = choose_size((seconds, min_rounds), (0, 1))
    best_times, round_count, start = np.full(len(calls), np.inf), 0, time.perf_counter()
    while round_count < min_rounds or time.perf_counter() - start < seconds:
        # Shuffle the order, so that no call always runs after the same one.
        for index in np.random.default_rng(round_count).permutation(len(calls)):
            best_times[index] = min(best_times[index], time_call(calls[index]))
        round_count += 1
    return best_times


def measure_peak_bytes(call):
    """Return the peak memory that tracemalloc records during `call()`."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def get_peak_rss_kib():
    """Return the peak resident set size of this process, in KiB on Linux."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


class Timeout(BaseException):
    """Raised by `raise_after_timeout`; a BaseException, so that the library cannot catch it."""


@contextmanager
def raise_after_timeout(seconds, cpu_time=False):
    """Raise `Timeout` after `seconds` of wall time, or of CPU time if `cpu_time`."""

    def raise_timeout(signal_number, frame):
        raise Timeout

    timer = signal.ITIMER_PROF if cpu_time else signal.ITIMER_REAL
    signal_number = signal.SIGPROF if cpu_time else signal.SIGALRM
    previous_handler = signal.signal(signal_number, raise_timeout)
    signal.setitimer(timer, seconds)
    try:
        yield
    finally:
        signal.setitimer(timer, 0)
        signal.signal(signal_number, previous_handler)


# Subprocesses


def _run_worker(function, arguments, max_bytes):
    selective.show_progress(False)
    if max_bytes:
        resource.setrlimit(resource.RLIMIT_AS, (max_bytes, max_bytes))
    with record_warnings():
        return function(*arguments), pop_warning_counts()


def run_in_subprocess(function, *arguments, max_bytes=None):
    """Return `function(*arguments)` from a new process with `max_bytes` of address space.

    Under --smoke the call runs in this process, without the limit.
    """
    if settings.smoke:
        return function(*arguments)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        value, counts = pool.submit(_run_worker, function, arguments, max_bytes).result()
    add_warning_counts(counts)
    return value


def time_in_r(frame, code, timeout=None):
    """Run the R `code` with `frame` as ``d``, and return the last number that it prints.

    Return None if Rscript is not installed, and under --smoke.
    """
    if settings.smoke or not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "data.csv")
        frame.to_csv(path, index=False)
        command = ["Rscript", "-e", f"d <- read.csv('{path}'); {code}"]
        process = subprocess.run(command, capture_output=True, check=True, timeout=timeout)
    return float(process.stdout.split()[-1])


def format_seconds(seconds):
    """Format `seconds`; the string is empty for None, which marks a skipped program."""
    return "" if seconds is None else f"{seconds:.2f} s"
