"""Compare estimators of sigma for p > n by the type I error of the tests that use them.

Usage: python docs/studies/sigma.py [part ...] [--draws N] [--smoke]

Parts: estimators.

Prints a table of docs/evidence/errors.md.
"""

import numpy as np
from common import create_parser, draw_ar1_columns, print_header, print_row, run_study, select_cases
from sklearn.linear_model import LassoCV
from tqdm.auto import tqdm

from selective import SelectiveFS
from selective._covariance.sigma import refit_scaled_lasso, refit_with_backward_elimination, solve_scaled_lasso

ALPHA = 0.05
# Each is (n, p, correlation of adjacent columns, true coefficients in standard errors).
SCENARIOS = [
    (50, 100, 0.5, []),
    (50, 100, 0.5, [6, -6]),
    (50, 100, 0.8, [8, -8, 8]),
    (100, 500, 0.5, [8, -8, 8, -8, 8]),
    (30, 60, 0.5, [7]),
    (30, 60, 0.5, []),
]


def draw_data(rng, n, p, correlation, signal):
    """Return y, X with centered unit-norm columns, and the names of the true variables."""
    X = draw_ar1_columns(rng, n, p, correlation)
    X -= X.mean(axis=0)
    X /= np.linalg.norm(X, axis=0)
    support = rng.choice(p, len(signal), replace=False)
    return X[:, support] @ signal + rng.standard_normal(n), X, {f"x{j + 1}" for j in support}


def estimate_sigmas(model, y, X):
    """Return each estimator's value of sigma, by name."""
    n, design = len(y), model._original_problem.design
    scaled, columns = solve_scaled_lasso(design, design.universal_threshold)
    grid = np.abs(X.T @ y).max() / n * np.geomspace(1, 0.03, 25)
    lasso = LassoCV(alphas=grid, cv=5, tol=1e-3).fit(X, y)
    degrees = max(n - 1 - np.count_nonzero(lasso.coef_), 1)
    return {
        "True sigma": 1.0,
        "Scaled lasso": scaled,
        "Its refit": refit_with_backward_elimination(design, columns, 0.0).sigma,
        "Its pruned refit": refit_scaled_lasso(design).sigma,
        "Cross-validated lasso": np.linalg.norm(y - lasso.predict(X)) / np.sqrt(degrees),
    }


def simulate_scenario(scenario, draw_count):
    """Return, by estimator, rows of (estimate, rejects the first true null, rejects step 1)."""
    rng, records = np.random.default_rng(0), {}
    for _ in tqdm(range(draw_count), desc=str(scenario), leave=False, disable=None):
        y, X, support = draw_data(rng, *scenario)
        model = SelectiveFS(y, X)
        for name, sigma in estimate_sigmas(model, y, X).items():
            pvalues = model.fit(len(support) + 4, sigma=sigma).pvalues
            # A coefficient is exactly zero once every true variable is in the model before it.
            null_steps = [k for k in range(len(pvalues)) if support <= set(pvalues.index[:k])]
            rejects = pvalues.iloc[null_steps[0]] <= ALPHA if null_steps else np.nan
            records.setdefault(name, []).append((sigma, rejects, pvalues.iloc[0] <= ALPHA))
    return {name: np.array(rows, dtype=float) for name, rows in records.items()}


def compare_estimators(draw_count):
    """Tabulate the type I error, the median estimate and the power for each scenario."""
    print("Each cell: type I error (median estimate, power at step 1)\n")
    for index, scenario in enumerate(select_cases(SCENARIOS)):
        results = simulate_scenario(scenario, draw_count or 4000)
        if index == 0:
            print_header("n, p, correlation, true variables", *results)
        cells = [
            f"{np.nanmean(rows[:, 1]):.3f} ({np.median(rows[:, 0]):.2f}"
            + (f", {rows[:, 2].mean():.2f})" if scenario[3] else ")")
            for rows in results.values()
        ]
        print_row("{}, {}, {}, {}".format(*scenario[:3], len(scenario[3])), *cells)


PARTS = {"estimators": compare_estimators}

if __name__ == "__main__":
    run_study(create_parser(__doc__), PARTS)
