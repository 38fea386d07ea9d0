"""The data of the pinned calls. A factory takes a model class, and returns an unfitted model.

Random data come from `RandomState`, whose stream is the same in every NumPy release.
"""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.linalg import toeplitz

from selective.datasets import load_birthwt, load_diabetes, load_pbc, load_prostate

BIRTHWT_TERMS = "age + lwt + race + smoke + ptl + ht + ui"
COUNT_TERMS = "a + b + c + d + site"
PBC_TERMS = "age + log(bili) + albumin + sex + protime"
PBC_FORMULA = "Surv(time, status == 2) ~ age + log(bili) + albumin + C(edema) + sex + protime"
MIXED_FORMULA = "lpsa ~ lcavol * site + center(`log weight`) + I(age^2) + C(gleason > 6) + svi + lcp"
WEIGHTS = 1 + np.arange(67) % 4 / 2


def make_mixed_frame():
    """Return the prostate data with text, bools, missing values and a name with a space."""
    frame = load_prostate().rename(columns={"lweight": "log weight"})
    return frame.assign(
        site=np.resize(["north", "south", "east", "south"], 67),
        svi=frame.svi == 1,
        lcp=frame.lcp.where(frame.index % 23 != 5),
    )


def make_wide_arrays():
    rng = np.random.RandomState(0)
    X = rng.standard_normal((24, 40)) * rng.uniform(0.5, 2, 40) + rng.standard_normal((24, 1))
    return X[:, :2] @ [2.0, -1.5] + rng.standard_normal(24), X


def make_count_frame():
    rng = np.random.RandomState(1)
    frame = pd.DataFrame(rng.standard_normal((120, 4)), columns=list("abcd"))
    frame["site"] = np.resize(["north", "south", "east"], 120)
    frame["years"] = rng.uniform(0.5, 3, 120)
    frame["trials"] = rng.randint(3, 12, 120)
    eta = 0.4 * frame.a - 0.25 * frame.b + 0.4 * (frame.site == "north")
    frame["events"] = rng.poisson(frame.years * np.exp(eta))
    frame["successes"] = rng.binomial(frame.trials, 1 / (1 + np.exp(-eta)))
    return frame


def make_start_stop_frame():
    """Return pbc's first 160 patients with two rows each, and with `site` and weights `w`."""
    frame = load_pbc()[:160].assign(id=np.arange(160), site=np.arange(160) % 3)
    frame["time"] = frame.time // 60 + 2
    middle = frame.time // 2
    early = frame.assign(start=0, stop=middle, dead=False)
    late = frame.assign(start=middle, stop=frame.time, dead=frame.status == 2, bili=frame.bili + 1)
    return pd.concat([early, late], ignore_index=True).assign(w=lambda d: 1 + d.id % 7 / 5)


def make_rare_event_frame():
    frame = load_birthwt()
    return frame.assign(low=1 * (frame.bwt < 2100))


def make_imputed_frames(load, column):
    """Return four imputations of every sixth value of `column`, drawn from its other values."""
    rng = np.random.RandomState(3)
    frame = load()
    is_missing = np.arange(len(frame)) % 6 == 0
    observed = frame[column][~is_missing].dropna()
    return [
        frame.assign(**{column: np.where(is_missing, draws, frame[column])})
        for draws in rng.choice(observed, (4, len(frame)))
    ]


def make_formula_factory(formula, load, **options):
    return lambda model_class: model_class.from_formula(formula, load(), **options)


def make_prostate_factory(**options):
    return make_formula_factory("lpsa ~ .", load_prostate, **options)


def make_survey_factory(formula, load, **options):
    def load_with_weights():
        return load().assign(w=lambda d: 1 + np.arange(len(d)) % 7 / 5)

    return make_formula_factory(formula, load_with_weights, sampling_weights="w", **options)


def make_dask_factory(formula, load, **options):
    return make_formula_factory(formula, lambda: dd.from_pandas(load(), npartitions=3), **options)


def make_moments_factory(**options):
    cov = load_prostate().cov()
    return lambda model_class: model_class.from_moments("lpsa ~ .", cov, 67, **options)


def make_sparse_factory(family, n, p):
    """Return a factory for `n` by `p` data with two strong effects and a kept third column."""
    rng = np.random.RandomState(2)
    X = rng.standard_normal((n, p))
    X[:, 2] += X[:, 0] + X[:, 3]
    eta = X[:, 0] - X[:, 1] + 0.3 * X[:, 2]
    options = {"family": family, "keep": "x3"}
    if family == "gaussian":
        y = eta + rng.standard_normal(n)
    elif family == "binomial":
        y = eta + rng.logistic(size=n) > 0
    else:
        y = rng.exponential(np.exp(-eta))
        options["status"] = rng.uniform(size=n) < 0.7
    return lambda model_class: model_class(y, X, **options)


def build_frame_model(model_class):
    frame = make_mixed_frame()
    return model_class(frame.lpsa, frame.drop(columns="lpsa"), missing="drop")


def build_cox_array_model(model_class):
    frame = load_pbc()[:150]
    return model_class(
        frame.time.to_numpy() // 200,
        frame[["age", "bili", "albumin", "protime"]].to_numpy(),
        family="cox",
        status=(frame.status == 2).to_numpy(),
        weights=1 + np.arange(150) % 2,
        offset=np.cos(np.arange(150)) / 4,
    )


DESIGNS = {
    "prostate": make_prostate_factory(),
    "no intercept": make_prostate_factory(intercept=False),
    "unstandardized": make_prostate_factory(standardize=False),
    "keep": make_prostate_factory(keep=["age", "lbph"]),
    "weights": make_prostate_factory(weights=WEIGHTS),
    "variances": make_prostate_factory(cov=WEIGHTS, keep="age", standardize=False),
    "cov": make_prostate_factory(cov=toeplitz(0.3 ** np.arange(67))),
    "subset": make_prostate_factory(subset=np.arange(67) % 7 > 0, weights=WEIGHTS),
    "formula": make_formula_factory(MIXED_FORMULA, make_mixed_frame),
    "frame": build_frame_model,
    "diabetes": make_formula_factory("progression ~ .", load_diabetes),
    "wide": lambda model_class: model_class(*make_wide_arrays()),
}
GAUSSIAN = {
    "prostate": make_prostate_factory(),
    "keep": make_prostate_factory(keep="age", weights=WEIGHTS),
    "factors": make_formula_factory(f"bwt ~ {BIRTHWT_TERMS} + race:smoke + poly(ftv, 2)", load_birthwt),
}
FAMILIES = {
    "binomial": make_formula_factory(f"low ~ {BIRTHWT_TERMS}", load_birthwt, family="binomial"),
    "trials": make_formula_factory(
        f"cbind(successes, trials - successes) ~ {COUNT_TERMS}", make_count_frame, family="binomial", keep="c"
    ),
    "poisson": make_formula_factory(f"events ~ {COUNT_TERMS} + offset(log(years))", make_count_frame, family="poisson"),
    "frequencies": make_formula_factory(
        f"events ~ {COUNT_TERMS}", make_count_frame, family="poisson", weights=1 + np.arange(120) % 3
    ),
    "cox": make_formula_factory(PBC_FORMULA, load_pbc),
    "cox arrays": build_cox_array_model,
}
RARE_EVENTS = make_formula_factory(f"low ~ {BIRTHWT_TERMS}", make_rare_event_frame, family="binomial")
SURVIVAL = {
    "efron": make_formula_factory(f"Surv(stop, dead) ~ {PBC_TERMS}", make_start_stop_frame, ties="efron"),
    "strata": make_formula_factory(f"{PBC_FORMULA} + strata(stage > 2)", load_pbc),
    "start-stop": make_formula_factory(f"Surv(start, stop, dead) ~ {PBC_TERMS}", make_start_stop_frame),
    "all options": make_formula_factory(
        f"Surv(start, stop, dead) ~ {PBC_TERMS} + strata(site)", make_start_stop_frame, ties="efron", keep="age"
    ),
}
SURVEYS = {
    "sampling weights, gaussian": make_survey_factory("lpsa ~ . - w", load_prostate),
    "sampling weights, binomial": make_survey_factory(f"low ~ {BIRTHWT_TERMS}", load_birthwt, family="binomial"),
    "sampling weights, cox": make_survey_factory(PBC_FORMULA, load_pbc),
}
WIDE = {
    "gaussian": DESIGNS["wide"],
    **{f"{family}, keep": make_sparse_factory(family, 60, 90) for family in ("gaussian", "binomial", "cox")},
}
COMPRESSED = {
    "dask": make_dask_factory(f"bwt ~ {BIRTHWT_TERMS}", load_birthwt),
    "dask, weights": make_dask_factory(
        "lpsa ~ . - w", lambda: load_prostate().assign(w=WEIGHTS), weights="w", keep="age"
    ),
    "moments": make_moments_factory(),
    "moments, means": make_moments_factory(means=load_prostate().mean(), keep="svi"),
}
STATSMODELS_FITS = {
    "ols": lambda: smf.ols(f"bwt ~ {BIRTHWT_TERMS}", load_birthwt()).fit(),
    "probit": lambda: smf.probit(f"low ~ {BIRTHWT_TERMS}", load_birthwt()).fit(disp=0),
    "quasi-poisson": lambda: smf.glm(f"events ~ {COUNT_TERMS}", make_count_frame(), family=sm.families.Poisson()).fit(
        scale="X2"
    ),
}
# The formula, the loader, the imputed column and the model's options.
IMPUTATIONS = {
    "gaussian": ("lpsa ~ .", load_prostate, "lweight", {}),
    "binomial": (f"low ~ {BIRTHWT_TERMS}", load_birthwt, "lwt", {"family": "binomial"}),
    "cox": (PBC_FORMULA, load_pbc, "albumin", {"missing": "drop"}),
}
