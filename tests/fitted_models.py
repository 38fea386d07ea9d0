"""Data and assertions shared by the tests of models fitted with other libraries."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import stdtridf

from selective import SelectiveStepwise
from selective._data.adapters.registry import read_results
from selective._messages.families import describe_family


def simulate_data(n=300, seed=0):
    """Simulate `n` rows with an outcome for each family that depends on x and the factor f, but not on z."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "w"])
    data["f"] = rng.choice(["a", "b", "c"], n).astype(object)
    data["group"] = np.arange(n) // 10
    data["period"] = np.arange(n) % 10
    signal = 0.5 * data.x + 0.9 * (data.f == "b")
    data["y"] = signal + rng.normal(size=n // 10)[data.group] + rng.normal(size=n)
    latent = signal + rng.logistic(size=n)
    data["binary"] = (latent > 0).astype(int)
    data["grade"] = np.digitize(latent, [-0.5, 1.0]) + 1
    data["visits"] = rng.poisson(np.exp(0.7 + signal) * rng.gamma(3, 1 / 3, n))
    data["inflated"] = data.visits * (rng.random(n) > 0.3)
    data["time"] = rng.exponential(np.exp(-signal))
    data["event"] = (rng.random(n) < 0.8).astype(int)
    data["treated"] = data.w + rng.normal(size=n)
    # Indicator of a level with no events.
    data["rare"] = ((data.binary + data.event + data.inflated == 0) & (data.z > -1)).astype(float)
    return data


def assert_same_inference(fit, name, expected, keep=None):
    """Assert that the kept coefficient `name` has the `expected` estimate, standard error, p-value and interval."""
    model = SelectiveStepwise.from_results(fit, keep=keep or name)
    effects = model.fit(cov_type="nonrobust").get_effects(keep or name)
    actual = [effects.params[name], effects.bse[name], effects.pvalues[name]]
    assert_allclose([*actual, *effects.conf_int().loc[name]], expected, rtol=1e-6, atol=1e-12)


def get_full_table(fit, **options):
    """Return the effects of all candidates, without selection, and the `df` of each interval."""
    model = SelectiveStepwise.from_results(fit, **options)
    table = model.fit(steps=0).get_effects().summary_frame()
    return table.assign(df=stdtridf(0.975, (table.naive_upper - table.coef) / table.std_err))


def compute_jackknife_errors(estimate_params, data):
    """Return standard errors from refits by `estimate_params` that each omit one `group`."""
    params = estimate_params(data)
    refits = [estimate_params(data[data.group != group]) for group in data.group.unique()]
    return sum((refit - params) ** 2 for refit in refits) ** 0.5


def assert_description(fit, counts, df, heading):
    """Assert the summary header's `counts`, the t test's degrees of freedom (None for z), and the ratio `heading`."""
    results = SelectiveStepwise.from_results(fit).fit(steps=0)
    header = dict(re.findall(r"No\. (\w+): +(\d+(?: by \d+)?)", str(results.summary())))
    del header["Candidates"]
    assert header == {label: str(count) for label, count in counts.items()}
    noise = results._context.noise
    assert noise.typical_df == (None if df is None else pytest.approx(df))
    assert describe_family(results._context.family).ratio == heading


def get_candidate_names(fit):
    """Return the names of the coefficients that can be selected."""
    return list(SelectiveStepwise.from_results(fit).exog_names)


def get_term_coefficients(fit):
    """Map each term of `fit` to its coefficient names, after a pickle round trip of the adapter's record."""
    terms = {}
    for coefficient in pickle.loads(pickle.dumps(read_results(fit))).coefficients:
        if coefficient.factor_labels:
            terms.setdefault(":".join(coefficient.factor_labels), []).append(coefficient.name)
    return terms


def select_formula_by_bic(fit, **options):
    """Return the formula that BIC selects."""
    return SelectiveStepwise.from_results(fit, **options).fit(criterion="bic").formula
