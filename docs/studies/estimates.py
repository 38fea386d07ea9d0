"""Measure the coverage and time of selection on fitted models and multiple imputations.

Usage: python docs/studies/estimates.py [part ...] [--draws N] [--smoke]

Parts: models, few_groups, robust, imputations, separation, speed.

Prints the tables of docs/evidence/estimates.md.
"""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import (
    choose_size,
    create_parser,
    draw_binary,
    draw_factor_columns,
    format_rate,
    is_covered,
    print_row,
    run_study,
    select_cases,
    time_call,
)
from scipy import signal, stats
from scipy.special import expit, softmax
from statsmodels.miscmodels.ordinal_model import OrderedModel

from selective import SelectiveStepwise

NAMES = [f"x{j}" for j in range(10)]
# Scaled so that each design has z-scores of about 4, 2.5, 2 and 1.
SLOPES = np.array([0.4, -0.25, 0.2, 0.1, 0, 0, 0, 0, 0, 0])
# With this penalty, backward selection retains a single column if its p-value is below 0.05.
PENALTY = stats.chi2.isf(0.05, 1)


def draw_columns(rng, n, groups=None):
    X = draw_factor_columns(rng, n, 10, 0.65)
    if groups is not None:
        X = (X + rng.standard_normal((groups.max() + 1, 10))[groups]) / 2**0.5
    return pd.DataFrame(X / 1.2, columns=NAMES)


def fit_negative_binomial(rng):
    X = draw_columns(rng, 200)
    y = rng.poisson(np.exp(1 + X @ SLOPES) * rng.gamma(1, 1, 200))
    return sm.NegativeBinomial(y, sm.add_constant(X)).fit(disp=0, maxiter=200), SLOPES


def fit_ordinal(rng):
    X = draw_columns(rng, 300)
    y = np.digitize(X @ SLOPES + rng.logistic(size=300), [-1, 0, 1.2])
    return OrderedModel(y, X, distr="logit").fit(method="bfgs", maxiter=500, disp=0), SLOPES


def fit_clustered_logistic(rng):
    groups = np.arange(80).repeat(6)
    X = draw_columns(rng, 480, groups)
    # A Gaussian copula keeps the logistic model true for each row.
    latent = (rng.standard_normal(80)[groups] + rng.standard_normal(480)) / 2**0.5
    y = 1 * (stats.norm.cdf(latent) < expit(X @ SLOPES))
    model = sm.Logit(y, sm.add_constant(X))
    return model.fit(disp=0, cov_type="cluster", cov_kwds={"groups": groups}), SLOPES


def fit_fixed_effects(rng):
    groups = np.arange(40).repeat(8)
    trends = np.tile(np.linspace(-1, 1, 8), 40)[:, None] * rng.standard_normal((40, 11))[groups]
    X = draw_columns(rng, 320) + trends[:, 1:]
    y = X @ SLOPES + 1.5 * (trends[:, 0] + rng.standard_normal(320))
    within = sm.OLS(y - y.groupby(groups).transform("mean"), X - X.groupby(groups).transform("mean"))
    return within.fit(cov_type="cluster", cov_kwds={"groups": groups}, use_t=True), SLOPES


def fit_mixed(rng):
    groups = np.arange(50).repeat(5)
    X = draw_columns(rng, 250, groups)
    y = X @ SLOPES + rng.standard_normal(50)[groups] + rng.standard_normal(250)
    return sm.MixedLM(y, sm.add_constant(X), groups).fit(), SLOPES


def fit_multinomial(rng):
    X = draw_columns(rng, 500)
    slopes = np.column_stack([0 * SLOPES, SLOPES, np.roll(SLOPES[:4], 1).tolist() + [0] * 6])
    y = (softmax(X.to_numpy() @ slopes, axis=1).cumsum(axis=1) < rng.random((500, 1))).sum(axis=1)
    return sm.MNLogit(y, sm.add_constant(X)).fit(disp=0), slopes[:, 1:]


def build_imputed_model(family, imputation_count, rng, n=200):
    """Return a model on `imputation_count` proper imputations, and the true slopes.

    Three columns are missing at random in about 30% of the `n` rows.
    """
    X = draw_columns(rng, n)
    slopes = SLOPES * {"gaussian": 1, "binomial": 1.6, "poisson": 0.6, "cox": 1}[family]
    eta = X @ slopes
    if family == "cox":
        times = np.array([rng.exponential(np.exp(-eta)), rng.exponential(3, n)])
        outcome = pd.DataFrame({"y": times.min(axis=0), "event": 1 * (times[0] < times[1])})
    else:
        responses = {
            "gaussian": eta + 1.2 * rng.standard_normal(n),
            "binomial": draw_binary(rng, eta),
            "poisson": rng.poisson(np.exp(0.3 + eta)),
        }
        outcome = pd.DataFrame({"y": responses[family]})
    incomplete = ["x1", "x2", "x4"]
    is_missing = rng.random(n) < expit(X["x0"] - 1)
    complete_columns = np.column_stack([np.ones(n), outcome, X.drop(columns=incomplete)])
    A, B = complete_columns[~is_missing], X.loc[~is_missing, incomplete].to_numpy()
    inverse = np.linalg.inv(A.T @ A)
    fitted = inverse @ A.T @ B
    residuals = B - A @ fitted
    frames = []
    for _ in range(imputation_count):
        covariance = stats.invwishart.rvs(len(A) - A.shape[1], residuals.T @ residuals, random_state=rng)
        root = np.linalg.cholesky(covariance).T
        sampled_coefficients = fitted + np.linalg.cholesky(inverse) @ rng.standard_normal(fitted.shape) @ root
        frame = pd.concat([outcome, X], axis=1)
        noise = rng.standard_normal((is_missing.sum(), 3)) @ root
        frame.loc[is_missing, incomplete] = complete_columns[is_missing] @ sampled_coefficients + noise
        frames.append(frame)
    response = "Surv(y, event)" if family == "cox" else "y"
    return SelectiveStepwise.from_imputations(f"{response} ~ .", frames, family=family), slopes


def print_coverage_row(label, draw, draw_count):
    """Print the coverage and level after backward selection on the models of `draw(rng)`."""
    rng = np.random.default_rng(0)
    full, selected, error_count = [], [], 0
    for _ in range(draw_count):
        try:
            model, slopes = draw(rng)
        except ValueError:
            error_count += 1
            continue
        names = model.exog_names
        by_equation = np.reshape(slopes, (10, -1))
        targets = pd.Series([by_equation[int(name[1]), -1 if name.endswith("2)") else 0] for name in names], names)
        full_effects = model.fit(steps=0).get_effects().summary_frame()
        full.append(full_effects.assign(target=targets))
        effects = model.fit("backward", criterion=PENALTY).get_effects().summary_frame()
        selected.append(effects.assign(target=targets[effects.index]))
    full, selected = pd.concat(full), pd.concat(selected)
    nulls = selected[selected["target"] == 0]

    print_row(
        label,
        format_rate(is_covered(full, "naive")),
        format_rate(is_covered(selected)),
        format_rate(is_covered(selected, "naive")),
        format_rate(nulls["pvalue"] < 0.05),
        format_rate(nulls["pvalue_naive"] < 0.05, digits=2),
        f"{len(selected):,}",
        f"{len(nulls):,}",
        *([f"refused: {error_count}"] if error_count else []),
    )


def measure_models(draw_count):
    """Measure `from_results` on six kinds of statsmodels fits."""
    fitters = (
        fit_negative_binomial,
        fit_ordinal,
        fit_clustered_logistic,
        fit_fixed_effects,
        fit_mixed,
        fit_multinomial,
    )
    for fit_model in select_cases(fitters):

        def draw_model(rng, fit_model=fit_model):
            results, slopes = fit_model(rng)
            return SelectiveStepwise.from_results(results), slopes

        print_coverage_row(fit_model.__name__.removeprefix("fit_"), draw_model, draw_count or 600)


def measure_imputations(draw_count):
    """Measure `from_imputations` for each family."""
    families = ("gaussian", "binomial", "poisson", "cox")
    for family, imputation_count in select_cases([("gaussian", 5), *((family, 20) for family in families)]):
        draw_model = partial(build_imputed_model, family, imputation_count)
        print_coverage_row(f"{family}, {imputation_count}", draw_model, draw_count or 500)


def fit_few_groups(name, rng, column_count=5):
    """Return a fit in which x0 and x1 vary only between groups, and only the last has an effect."""
    group_count = 8 if name.startswith("MixedLM") else 10
    groups = np.arange(group_count).repeat(rng.integers(8, 25, group_count))
    row_count = len(groups)
    X = rng.standard_normal((group_count, column_count))[groups]
    X[:, 2:] += rng.standard_normal((row_count, column_count - 2))
    slopes = 0.3 * np.eye(column_count)[-1]
    errors = (rng.standard_normal(group_count)[groups] + rng.standard_normal(row_count)) / 2**0.5
    X = pd.DataFrame(X).add_prefix("x")
    y, exog = X @ slopes + errors, sm.add_constant(X)
    binary = 1 * (stats.norm.cdf(errors) < expit(X @ slopes))
    counts = stats.poisson.ppf(stats.norm.cdf(errors), np.exp(1 + X @ slopes))
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    fitters = {
        "OLS": lambda: sm.OLS(y, exog).fit(**clustered),
        "Logit": lambda: sm.Logit(binary, exog).fit(disp=0, **clustered),
        "Poisson": lambda: sm.Poisson(counts, exog).fit(disp=0, **clustered),
        "GEE": lambda: sm.GEE(y, exog, groups, cov_struct=sm.cov_struct.Exchangeable()).fit(),
        "MixedLM": lambda: sm.MixedLM(y, exog, groups).fit(),
    }
    return fitters[name](), pd.Series(slopes, X.columns)


def print_few_groups_row(name, draw_count, column_count=5):
    """Print how often the kept null x0 and the selected nulls are rejected, and the coverage."""
    rng = np.random.default_rng(0)
    tables, library_pvalues = [], []
    for _ in range(draw_count):
        try:
            fit, slopes = fit_few_groups(name, rng, column_count)
            model = SelectiveStepwise.from_results(fit, keep="x0")
        except ValueError:
            continue
        table = model.fit().get_effects().summary_frame()
        tables.append(table.assign(target=slopes[table.index]))
        library_pvalues.append(np.asarray(fit.pvalues)[fit.model.exog_names.index("x0")])
    table = pd.concat(tables)
    nulls = table.drop("x0").query("target == 0")
    print_row(
        f"{name}, {column_count} columns",
        format_rate(np.less(library_pvalues, 0.05)),
        format_rate(table.loc[["x0"], "pvalue"] < 0.05),
        format_rate(nulls["pvalue"] < 0.05),
        format_rate(is_covered(table)),
        f"{len(tables):,}",
        f"{len(nulls):,}",
    )


def measure_small_cluster_counts(draw_count):
    """Measure `from_results` on fits with 8 or 10 groups."""
    default_counts = {"OLS": 400, "Logit": 300, "Poisson": 250, "GEE": 200, "MixedLM": 300}
    for name, default_count in select_cases(default_counts.items()):
        print_few_groups_row(name, draw_count or default_count)
    print_few_groups_row("OLS", draw_count or 100, column_count=9)


def fit_autocorrelated(rng, row_count):
    """Return an HAC fit whose columns and errors are AR(1), with a coefficient of 0.3."""
    series = signal.lfilter([1], [1, -0.3], rng.standard_normal((row_count, 11)), axis=0)
    X = pd.DataFrame(series[:, 1:] + 0.5 * rng.standard_normal((row_count, 1)), columns=NAMES)
    slopes = SLOPES * (200 / row_count) ** 0.5
    model = sm.OLS(X @ slopes + series[:, 0], sm.add_constant(X))
    return model.fit(cov_type="HAC", cov_kwds={"maxlags": 5}), pd.Series(slopes, NAMES)


def print_robust_row(label, draw_fit, draw_count):
    """Print the null rejection rates of statsmodels' full model and of the effects after AIC."""
    rng = np.random.default_rng(0)
    library_pvalues, selective_pvalues = [], []
    for _ in range(draw_count):
        fit, slopes = draw_fit(rng)
        nulls = slopes.index[slopes == 0]
        library_pvalues.extend(fit.pvalues[nulls])
        results = SelectiveStepwise.from_results(fit).fit()
        if selected_nulls := [name for name in results.variables if name in nulls]:
            selective_pvalues.extend(results.get_effects(selected_nulls).pvalues)
    print_row(
        label,
        format_rate(np.less(library_pvalues, 0.05)),
        format_rate(np.less(selective_pvalues, 0.05)),
        f"{draw_count:,}",
        f"{len(selective_pvalues):,}",
    )


def measure_robust_fits(draw_count):
    """Measure `from_results` on fits with clustered and HAC covariances."""
    print_robust_row("10 clusters", lambda rng: fit_few_groups("OLS", rng), draw_count or 500)
    print_robust_row("HAC, 500 rows", lambda rng: fit_autocorrelated(rng, 500), draw_count or 2000)


def measure_separation(draw_count):
    """Measure the coverage for a level of 15 rows in 200 that often has no events."""
    rng = np.random.default_rng(0)
    for effect in select_cases([-3, -6]):
        covered = []
        for _ in range(draw_count or 100):
            frame = pd.DataFrame({"x": rng.standard_normal(200), "rare": 1 * (np.arange(200) < 15)})
            frame["y"] = 1 * (rng.random(200) < expit(0.5 * frame.x + effect * frame.rare))
            # z is independent of the rest, so draws from its distribution are proper imputations.
            observed = np.where(rng.random(200) < 0.3, np.nan, rng.standard_normal(200))
            frames = [
                frame.assign(z=np.where(np.isnan(observed), imputed_values, observed))
                for imputed_values in rng.standard_normal((5, 200))
            ]
            results = SelectiveStepwise.from_imputations("y ~ .", frames, family="binomial").fit()
            if "rare" in results.variables:
                lower, upper = results.get_effects().conf_int().loc["rare"]
                covered.append(lower <= effect <= upper)
        print_row(effect, f"{np.mean(covered):.3f}", len(covered))


def time_selection(draw_count):
    """Time selection on fitted models and imputations, with the statsmodels fits for reference."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((1000, choose_size(30, 3)))).add_prefix("x")
    y = 1 * (rng.random(1000) < expit(0.2 * X.iloc[:, :10].sum(axis=1)))
    frames = [X.assign(x0=X["x0"] + rng.normal(0, 0.3, 1000), y=y) for _ in range(choose_size(20, 2))]

    def fit_logit(frame):
        return sm.Logit(y, sm.add_constant(frame[X.columns])).fit(disp=0)

    fits = list(map(fit_logit, frames))
    builders = {
        "from_results": lambda: SelectiveStepwise.from_results(fits[0]),
        "from_results, 20 fits": lambda: SelectiveStepwise.from_results(fits),
        "from_imputations": lambda: SelectiveStepwise.from_imputations("y ~ .", frames, family="binomial"),
    }
    calls = {"20 fits by statsmodels": lambda: list(map(fit_logit, frames))}
    for name, build in builders.items():
        calls[name] = lambda build=build: build().fit().get_effects().summary()
    for name, call in calls.items():
        seconds = [time_call(call) for _ in range(draw_count or 5)]
        print_row(name, f"{np.median(seconds):.2f}")


PARTS = {
    "models": measure_models,
    "few_groups": measure_small_cluster_counts,
    "robust": measure_robust_fits,
    "imputations": measure_imputations,
    "separation": measure_separation,
    "speed": time_selection,
}

if __name__ == "__main__":
    run_study(create_parser(__doc__), PARTS)
