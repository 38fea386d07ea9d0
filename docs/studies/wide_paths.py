"""Measure FS and LAR for likelihoods with strong effects and few events per column.

Usage: python docs/studies/wide_paths.py [part ...] [--draws N] [--smoke]

Parts: recall, level, level_after_cv.

Prints the table of docs/evidence/wide_paths.md.
"""

import numpy as np
from common import choose_size, create_parser, print_row, run_study, select_cases
from scipy.special import expit

from selective import SelectiveFS, SelectiveLAR

# The family, the shape of X, and the coefficient of each of the first three columns.
DESIGNS = [("cox", (100, 500), 1.0), ("binomial", (100, 90), 1.5), ("poisson", (100, 500), 1.0)]
TRUE_VARIABLES = {"x1", "x2", "x3"}


def draw_model(model_class, family, shape, effect, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=choose_size(shape, (100, 8)))
    eta = effect * X[:, :3].sum(axis=1)
    if family == "cox":
        return model_class(rng.exponential(np.exp(-eta)), X, family=family, status=np.ones(len(X)))
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, expit(eta))
    return model_class(y, X, family=family)


def measure_recall(draw_count):
    """Print the fraction of the true variables that `fit_cv` selects."""
    for design in select_cases(DESIGNS):
        for model_class in (SelectiveFS, SelectiveLAR):
            selections = [
                draw_model(model_class, *design, seed).fit_cv().variables
                for seed in range(100, 100 + (draw_count or 15))
            ]
            fraction = np.mean([len(TRUE_VARIABLES.intersection(variables)) / 3 for variables in selections])
            print_row(design, model_class.__name__, f"{fraction:.2f}")


def measure_level(draw_count):
    """Print the null rejection rate in six-step models that contain every true variable."""
    for design in select_cases(DESIGNS):
        for model_class in (SelectiveFS, SelectiveLAR):
            pvalues = []
            for seed in range(draw_count or 150):
                results = draw_model(model_class, *design, seed).fit(6).at_step(6)
                if TRUE_VARIABLES.issubset(results.variables):
                    pvalues.extend(results.pvalues.drop(list(TRUE_VARIABLES)))
            fraction = np.mean(np.less(pvalues, 0.05))
            print_row(design, model_class.__name__, f"{fraction:.3f} of {len(pvalues)}")


def measure_level_after_cv(draw_count):
    """Print the null rejection rate after LAR's `fit_cv` for Cox, with its standard error."""
    counts = []
    for seed in range(draw_count or 50):
        results = draw_model(SelectiveLAR, *DESIGNS[0], seed).fit_cv()
        if TRUE_VARIABLES.issubset(results.variables):
            pvalues = results.pvalues.drop(list(TRUE_VARIABLES))
            counts.append(((pvalues < 0.05).sum(), len(pvalues)))
    rejected, tested = np.transpose(counts)
    fraction = rejected.sum() / tested.sum()
    clustered_error = np.linalg.norm(rejected - fraction * tested) / tested.sum()
    print_row(f"{fraction:.3f} ({clustered_error:.3f}) of {tested.sum()}")


PARTS = {"recall": measure_recall, "level": measure_level, "level_after_cv": measure_level_after_cv}

if __name__ == "__main__":
    run_study(create_parser(__doc__), PARTS)
