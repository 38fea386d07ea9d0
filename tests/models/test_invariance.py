"""Results are invariant to row order, column order, column scale, and weights versus repeated rows."""

import numpy as np
import pandas as pd
import pytest
from helpers import make_likelihood_data, suppress_selective_warnings
from numpy.testing import assert_allclose

from selective import SelectiveFS, SelectiveLAR, SelectiveLasso, SelectiveStepwise

RESPONSES = {
    "gaussian": ("z", {}),
    "binomial": ("y", {"family": "binomial"}),
    "poisson": ("count", {"family": "poisson"}),
    "cox": ("Surv(time, event)", {"ties": "breslow"}),
    "efron": ("Surv(time, event)", {"ties": "efron"}),
    "late entry": ("Surv(entry, time, event)", {"strata": "stratum"}),
}
SELECTIONS = {
    "fs, cv": (SelectiveFS, lambda model: model.fit_cv("fold")),
    "lar, cv": (SelectiveLAR, lambda model: model.fit_cv("fold")),
    "lar, aic": (SelectiveLAR, lambda model: model.fit().aic_stop()),
    "lasso, cv": (SelectiveLasso, lambda model: model.fit_cv("fold", alphas=ALPHAS)),
    "lasso, penalty": (SelectiveLasso, lambda model: model.fit_regularized(0.03)),
    "stepwise": (SelectiveStepwise, lambda model: model.fit()),
    "forward": (SelectiveStepwise, lambda model: model.fit("forward", criterion=1)),
}
ALPHAS = [np.inf, 0.2, 0.1, 0.05, 0.02, 0.01]
TERMS = ["a", "b", "c", "d", "g"]
INFERENCE_COLUMNS = ["coef", "std_err", "pvalue", "ci_lower", "ci_upper"]


def make_data():
    """Return 90 rows with many tied times, both among events and between events and censored rows."""
    frame = make_likelihood_data(2, n=90)
    rng = np.random.default_rng(0)
    return frame.assign(
        z=0.4 * frame.a - 0.3 * frame.b + rng.standard_normal(90),
        time=frame.time.clip(upper=9),
        entry=lambda d: np.floor(d.time * rng.random(90) / 2),
        stratum=np.arange(90) % 2,
        fold=np.arange(90) % 3,
        copies=rng.integers(1, 4, 90),
    )


def compute_inference_table(family, selection, frame, terms=TERMS, **options):
    """Concatenate the summary frames of the selected model and of its effects by both methods."""
    response, family_options = RESPONSES[family]
    model_class, fit = SELECTIONS[selection]
    with suppress_selective_warnings():
        formula = f"{response} ~ {' + '.join(terms)}"
        results = fit(model_class.from_formula(formula, frame, **family_options, **options))
        effects = [results.get_effects(method=method) for method in ("full", "double_selection")]
        tables = [result._build_frame(0.05)[INFERENCE_COLUMNS].sort_index() for result in (results, *effects)]
    assert len(tables[0]) > 0
    return pd.concat(tables)


def make_cases(families):
    """Return (family, selection) pairs; the Cox variants get alternate entries of `SELECTIONS`."""
    return [
        (family, selection)
        for family_index, family in enumerate(families)
        for selection_index, selection in enumerate(SELECTIONS)
        if family not in ("efron", "late entry") or (family_index + selection_index) % 2
    ]


def assert_tables_close(actual, expected):
    assert list(actual.index) == list(expected.index)
    assert_allclose(actual, expected, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(("family", "selection"), make_cases(RESPONSES))
@pytest.mark.slow
def test_results_are_invariant_to_order_and_scale(family, selection):
    frame = make_data()
    transformed = frame.sample(frac=1, random_state=0).assign(a=lambda d: 1000 * d.a + 5)
    actual = compute_inference_table(family, selection, transformed, terms=TERMS[::-1])
    actual.loc[actual.index == "a", ["coef", "std_err", "ci_lower", "ci_upper"]] *= 1000
    assert_tables_close(actual, compute_inference_table(family, selection, frame))


@pytest.mark.parametrize(("family", "selection"), make_cases(["binomial", "poisson", "cox", "late entry"]))
@pytest.mark.slow
def test_frequency_weights_match_repeated_rows(family, selection):
    frame = make_data()
    repeated = frame.loc[frame.index.repeat(frame.copies)].reset_index()
    actual = compute_inference_table(family, selection, frame, weights="copies")
    assert_tables_close(actual, compute_inference_table(family, selection, repeated))


@pytest.mark.parametrize("family", ["gaussian", "binomial", "cox"])
def test_wide_data_results_are_invariant_to_order(family):
    noise = np.random.default_rng(1).standard_normal((90, 110))
    frame = make_data().join(pd.DataFrame(noise).add_prefix("x"))
    frame = frame.assign(z=frame.z + frame.a, a=frame.a + 0.7 * frame.y)
    response, options = RESPONSES[family]
    terms = [*TERMS, *(f"x{j}" for j in range(110))]
    tables = []
    for step in (1, -1):
        formula = f"{response} ~ {' + '.join(terms[::step])}"
        with suppress_selective_warnings():
            model = SelectiveLasso.from_formula(formula, frame[::step], **options)
            tables.append(model.fit_cv("fold").get_effects().summary_frame()[INFERENCE_COLUMNS].sort_index())
    assert len(tables[0]) > 0
    assert_tables_close(*tables)
