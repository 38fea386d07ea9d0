"""Each combination of procedure, size rule, family, covariance and randomization fits or raises.

docs/choosing.md lists the same combinations.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import MODEL_CLASSES, suppress_selective_warnings
from matplotlib.figure import Figure

from selective import SelectiveStepwise

ROW_COUNT = 120
SIZE_RULES = {
    "step": lambda model, options: model.fit(2, **options),
    "aic": lambda model, options: model.fit(**options).aic_stop(condition_on="active_set"),
    "cv": lambda model, options: model.fit_cv(2, patience=5, **options),
    "penalty": lambda model, options: model.fit_regularized(0.05, **options),
    "terms": lambda model, options: model.fit(**options),
}
FIT_CASES = [(name, size_rule) for name in MODEL_CLASSES for size_rule in ("step", "aic", "cv")]
FIT_CASES += [("lasso", "penalty"), ("stepwise", "terms")]
RESPONSES = {"gaussian": "y", "binomial": "I(y > 0)", "poisson": "count", "cox": "Surv(time, event)"}
COVARIANCES = {
    "plain": {},
    "sigma": {"sigma": 1},
    "use_t": {"use_t": True},
    "HC3": {"cov_type": "HC3"},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": "site"}},
}


def get_expected_error(family, covariance):
    if family != "gaussian" and covariance in ("sigma", "use_t"):
        return f"{covariance} has no meaning"
    return None


def make_data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.standard_normal(ROW_COUNT), "g": rng.choice(["u", "v", "w"], ROW_COUNT)})
    eta = frame.a + (frame.g == "v")
    return frame.assign(
        y=eta + rng.standard_normal(ROW_COUNT),
        count=rng.poisson(np.exp(eta / 2)),
        time=rng.exponential(np.exp(-eta)),
        event=rng.random(ROW_COUNT) < 0.8,
        site=np.arange(ROW_COUNT) % 30,
    )


@pytest.mark.parametrize("family", RESPONSES)
@pytest.mark.parametrize(("procedure", "size_rule"), FIT_CASES)
@pytest.mark.slow
def test_unpickled_results_support_summary_frame_and_plot(procedure, size_rule, family):
    model_class = MODEL_CLASSES.get(procedure, SelectiveStepwise)
    model = model_class.from_formula(f"{RESPONSES[family]} ~ a + g", make_data(), family=family)
    ax = Figure().subplots()
    for covariance_index, (covariance, options) in enumerate(COVARIANCES.items()):
        # Non-default covariances alternate `randomize` by `case_index`, for pairwise coverage.
        case_index = covariance_index + FIT_CASES.index((procedure, size_rule)) + list(RESPONSES).index(family)
        for randomize in (False, True) if covariance == "plain" else (bool(case_index % 2),):
            options = {**options, "randomize": randomize}
            if message := get_expected_error(family, covariance):
                with pytest.raises(ValueError, match=message):
                    SIZE_RULES[size_rule](model, options)
                continue
            with suppress_selective_warnings():
                results = pickle.loads(pickle.dumps(SIZE_RULES[size_rule](model, options)))
            text, table = str(results.summary()), results.summary_frame()
            assert ("Randomized:" in text) == randomize
            assert ("Covariance:" in text) == (results.cov_type != "nonrobust")
            assert results.cov_type == options.get("cov_type", results.cov_type)
            assert ("asymptotic" in text) == (family != "gaussian" or "cov_type" in options)
            assert table.coef["a"] > 0 and table.pvalue.between(0, 1).all()
            assert (table.ci_lower < table.ci_upper).all()
            collection_count = len(ax.collections)
            results.plot_intervals(ax=ax)
            assert len(ax.collections) == collection_count + 2


@pytest.mark.parametrize("family", RESPONSES)
@pytest.mark.parametrize(("procedure", "size_rule"), FIT_CASES)
@pytest.mark.slow
def test_effects_inherit_covariance_and_randomization(procedure, size_rule, family):
    model_class = MODEL_CLASSES.get(procedure, SelectiveStepwise)
    model = model_class.from_formula(f"{RESPONSES[family]} ~ a + g", make_data(), family=family)
    supported_options = [options for name, options in COVARIANCES.items() if not get_expected_error(family, name)]
    for covariance_index, options in enumerate(supported_options):
        # Rotate the options by `case_index`: pairwise coverage without the Cartesian product.
        case_index = covariance_index + FIT_CASES.index((procedure, size_rule))
        if family != "gaussian" and case_index % 3 != list(RESPONSES).index(family) % 3:
            continue
        with suppress_selective_warnings():
            results = SIZE_RULES[size_rule](model, {**options, "randomize": bool(case_index % 2)})
        if size_rule == "step":
            results = results.at_step(2)
        effects = results.get_effects(method=["full", "double_selection"][case_index // 2 % 2])
        effects = pickle.loads(pickle.dumps(effects))
        if family == "gaussian" and size_rule in ("step", "aic") and not case_index % 2 and covariance_index in (0, 2):
            # Path results assume Gaussian errors of known variance; get_effects uses its own defaults.
            assert (effects.cov_type, effects.use_t) == ("auto", True)
        else:
            assert (effects.cov_type, effects.use_t) == (results.cov_type, results.use_t)
        assert ("Randomized:" in str(effects.summary())) == bool(case_index % 2)
        assert 0 < effects.conf_int().loc["a", 0] < effects.params["a"]
        assert effects.wald_test_terms().pvalue["a"] < 0.01
