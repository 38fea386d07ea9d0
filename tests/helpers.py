"""Test problems and reference implementations shared by several test modules."""

import json
import re
import warnings
from contextlib import contextmanager
from pathlib import Path

import mpmath
import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

from selective import SelectiveFS, SelectiveLAR, SelectiveLasso, SelectiveWarning, datasets
from selective.datasets import load_diabetes, load_prostate

ROOT = Path(__file__).parent.parent
MODEL_CLASSES = {"fs": SelectiveFS, "lar": SelectiveLAR, "lasso": SelectiveLasso}
RESPONSES = {"binomial": "y", "poisson": "count", "cox": "Surv(time, event)"}
DATASETS = {"prostate": ("lpsa", load_prostate), "diabetes": ("progression", load_diabetes)}


def load_reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def load_complete_cases(name):
    """Load the complete cases of data set `name`, numbered in ``row``, as reference/common.R does."""
    path = ROOT / "tests" / "reference" / "data" / f"{name}.csv"
    frame = pd.read_csv(path) if path.exists() else getattr(datasets, f"load_{name}")()
    frame = frame.dropna().reset_index(drop=True)
    return frame.assign(row=frame.index + 1)


def parse_term_factors(name):
    """Return the set of factors in the term `name`, ignoring order and whitespace."""
    return frozenset(name.replace(" ", "").split(":"))


def make_dataset_model(procedure, dataset_name, **options):
    response, load = DATASETS[dataset_name]
    return MODEL_CLASSES[procedure].from_formula(f"{response} ~ .", load(), **options)


def make_correlated_problem(seed, n, p, correlation=0.6, signal=1.0):
    """Return y and an `n` by `p` X with unequal column scales and means, and three nonzero coefficients."""
    rng = np.random.default_rng(seed)
    shared = rng.standard_normal((n, 3)) @ rng.standard_normal((3, p)) / np.sqrt(3)
    X = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * rng.standard_normal((n, p))
    y = signal * X[:, :3] @ [1.0, -1.0, 0.5] + rng.standard_normal(n) + 3
    return y, X * rng.uniform(0.5, 3, p) + rng.normal(size=p)


def make_likelihood_data(seed=0, n=150):
    """Simulate `n` rows with a binary outcome, a count and a survival time that depend on a and b."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((n, 4)) + 1, columns=list("abcd"))
    eta, exposure = 0.8 * frame.a - 0.6 * frame.b, rng.uniform(1, 3, n)
    return frame.assign(
        y=1 * (rng.random(n) < expit(eta)),
        count=rng.poisson(exposure * np.exp(eta / 2)),
        time=np.ceil(5 * rng.exponential(np.exp(-eta))),
        event=rng.random(n) < 0.7,
        exposure=exposure,
        g=rng.choice(["u", "v", "w"], n),
    )


def make_likelihood_model(family, frame=None, terms="a + b + c + d", model_class=SelectiveFS, **options):
    frame = make_likelihood_data() if frame is None else frame
    return model_class.from_formula(f"{RESPONSES[family]} ~ {terms}", frame, family=family, **options)


def simulate_outcome(eta, family, rng):
    """Simulate an outcome of `family` at linear predictor `eta`; return it and a formula for y on all columns."""
    outcomes = {
        "binomial": 1 * (eta + rng.logistic(size=len(eta)) > 0),
        "poisson": rng.poisson(np.exp(eta)),
        "cox": rng.exponential(np.exp(-eta)),
    }
    return outcomes[family], "Surv(y, y > 0) ~ ." if family == "cox" else "y ~ ."


def make_ill_conditioned_problem(seed):
    """Return y and an X with condition number 1e7."""
    rng = np.random.default_rng(seed)
    left = np.linalg.qr(np.column_stack([np.ones(30), rng.standard_normal((30, 6))]))[0][:, 1:]
    X = left * np.geomspace(1, 1e-7, 6) @ np.linalg.qr(rng.standard_normal((6, 6)))[0]
    return left @ [3, 2, 2, 1, 1, 1] + rng.standard_normal(30), X


def get_signed_moves(results):
    """Return (action, variable, sign) for each path step, ten times faster than from `results.moves`."""
    names = results._problem.names
    return [("add" if m.change > 0 else "drop", names[m.column], m.sign) for m in results._path.moves]


def parse_column_indices(names):
    return [int(name[1:]) - 1 for name in names]


def compute_contrasts(X, columns, intercept=True):
    """Return the contrast rows whose products with y are the least-squares coefficients of `columns`."""
    X_selected = X[:, columns]
    return np.linalg.pinv(X_selected - X_selected.mean(axis=0) if intercept else X_selected)


def compute_reference_tails(observed, intervals, mean=0.0, sd=1.0):
    """Return the upper and lower tail areas of a truncated Gaussian, from 80-digit arithmetic."""
    with mpmath.workdps(80):
        x, mean, sd = map(mpmath.mpf, (observed, mean, sd))

        def compute_mass(low, high):
            if high <= low:
                return mpmath.mpf(0)
            low, high = ((end - mean) / sd / mpmath.sqrt(2) for end in (low, high))
            if low + high < 0 or low == -mpmath.inf:
                low, high = -high, -low
            return mpmath.erfc(low) - mpmath.erfc(high)

        intervals = [(mpmath.mpf(low), mpmath.mpf(high)) for low, high in intervals]
        upper_mass = sum(compute_mass(max(low, x), high) for low, high in intervals)
        lower_mass = sum(compute_mass(low, min(high, x)) for low, high in intervals)
        return float(upper_mass / (upper_mass + lower_mass)), float(lower_mass / (upper_mass + lower_mass))


def compute_uniformity_pvalue(pvalues):
    """Return the p-value of the Kolmogorov-Smirnov test of uniformity."""
    return stats.kstest(pvalues, "uniform").pvalue


@contextmanager
def suppress_selective_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SelectiveWarning)
        yield


def load_documented_selectors():
    """Execute the selector definitions in docs/custom.md and return their namespace."""
    page = (ROOT / "docs" / "custom.md").read_text("utf-8")
    namespace = {}
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code.partition("\nresults = ")[0], namespace)
    return namespace
