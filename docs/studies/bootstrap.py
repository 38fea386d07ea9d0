"""Compare the bootstrap's performance estimates with the performance on new data.

Usage: python docs/studies/bootstrap.py [part ...] [--draws N] [--smoke]

Parts: accuracy, pooling.

Prints the tables of docs/evidence/bootstrap.md.
"""

import numpy as np
import pandas as pd
from common import create_parser, print_row, run_study, select_cases
from scipy.special import expit
from sklearn.metrics import r2_score, roc_auc_score

from selective import SelectiveLasso, SelectiveStepwise
from selective._estimation.validation import predict_held_out

NEW_ROW_COUNT = 3000


def draw_linear(rng, row_count):
    X = pd.DataFrame(rng.normal(size=(row_count, 8))).add_prefix("x")
    return X.assign(y=0.3 * X.iloc[:, :3].sum(axis=1) + rng.normal(size=row_count))


def draw_factors(rng, row_count):
    levels = {name: pd.Categorical(rng.permutation(row_count) % 26) for name in "abc"}
    x = rng.normal(size=row_count)
    return pd.DataFrame(levels).assign(x=x, y=0.5 * x + rng.normal(size=row_count))


def make_logistic_sampler(column_count, effect, is_binary=False):
    """Return a sampler of a 0/1 response, on which the first three columns have `effect`."""

    def draw_logistic(rng, row_count):
        X = rng.normal(size=(row_count, column_count))
        X = np.sign(X) if is_binary else X
        y = rng.binomial(1, expit(effect * X[:, :3].sum(axis=1)))
        return pd.DataFrame(X).add_prefix("x").assign(y=y)

    return draw_logistic


def fit_backward(data):
    return SelectiveStepwise.from_formula("y ~ .", data).fit("backward")


def make_lasso_fitter(alpha):
    def fit_lasso(data):
        model = SelectiveLasso(data.y, data.drop(columns="y"), family="binomial")
        return model.fit_regularized(alpha)

    return fit_lasso


def format_means(rows):
    """Return one cell per key of `rows`: the key, its mean and its standard error."""
    frame = pd.DataFrame(rows)
    return [f"{name} {frame[name].mean():.3f} ({frame[name].sem():.3f})" for name in frame]


def measure_accuracy(draw_count):
    """Compare the CV and optimism corrections with their predictors' performance on new rows."""
    designs = [
        ("Backward AIC, 100 by 8", draw_linear, 100, fit_backward, "r2"),
        ("Three noise factors, 150 rows", draw_factors, 150, fit_backward, "r2"),
        ("Noise, 60 by 300", make_logistic_sampler(300, 0), 60, make_lasso_fitter(0.11), "auc"),
        ("Effects, 100 by 300", make_logistic_sampler(300, 1), 100, make_lasso_fitter(0.1), "auc"),
    ]
    for name, draw_data, row_count, fit_model, metric in select_cases(designs):
        score = r2_score if metric == "r2" else roc_auc_score
        rows = []
        for seed in range(draw_count or 60):
            rng = np.random.default_rng(seed)
            results = fit_model(draw_data(rng, row_count))
            test_data = draw_data(rng, NEW_ROW_COUNT)
            # One CV repeat and five resamples give the same expectation as the default counts.
            cv_scores = results.bootstrap(1, rng=rng).performance.loc[metric]
            optimism_scores = results.bootstrap(5, method="optimism", rng=rng).performance.loc[metric]
            rows.append(
                {
                    "new data": score(test_data.y, results.predict(test_data)),
                    "apparent": cv_scores["apparent"],
                    "cv": cv_scores["corrected"],
                    "refit on new data": score(test_data.y, results.predict(test_data, refit=True)),
                    "optimism": optimism_scores["corrected"],
                }
            )
        print_row(f"{name}, {metric}", *format_means(rows))


def compare_pooling(draw_count):
    """Compare three ways to compute the AUC from the same held-out predictions."""
    designs = [
        ("Noise, 60 by 5", make_logistic_sampler(5, 0), 60, 0.11),
        ("One binary predictor, 100 rows", make_logistic_sampler(1, 0.6, True), 100, 0.01),
        ("Three effects, 100 by 5", make_logistic_sampler(5, 0.5), 100, 0.05),
    ]
    for name, draw_data, row_count, alpha in select_cases(designs):
        rows = []
        for seed in range(draw_count or 100):
            rng = np.random.default_rng(seed)
            data, test_data = draw_data(rng, row_count), draw_data(rng, NEW_ROW_COUNT)
            results = make_lasso_fitter(alpha)(data)
            (held_out,) = predict_held_out(results._selected, 10, 1, rng, n_jobs=1).repeats
            y = data.y[held_out.sample.rows]
            rows.append(
                {
                    "new data": roc_auc_score(test_data.y, results.predict(test_data)),
                    "pooled": roc_auc_score(y, held_out.linear_predictor),
                    "within folds": held_out.compute_performance(results._context)["auc"],
                }
            )
        print_row(name, *format_means(rows))


PARTS = {"accuracy": measure_accuracy, "pooling": compare_pooling}

if __name__ == "__main__":
    run_study(create_parser(__doc__), PARTS)
