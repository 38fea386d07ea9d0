"""A report's counts, univariable columns and curves against R's output, stored by report.R."""

import numpy as np
import pandas as pd
import pytest
from helpers import load_complete_cases, load_reference, suppress_selective_warnings
from numpy.testing import assert_allclose

from selective import SelectiveStepwise

CASES = load_reference("report")


def make_model(case, **options):
    formula = f"{case['left']} ~ {' + '.join(case['terms'])}"
    data = load_complete_cases(case["data"])
    return SelectiveStepwise.from_formula(formula, data, family=case["family"], **options)


@pytest.mark.parametrize("has_kept_term", [False, True])
@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['data']}-{case['family']}")
@pytest.mark.usefixtures("model_based_options")
def test_counts_and_univariable_columns_match_r(case, has_kept_term):
    results = make_model(case, keep=case["terms"][1] if has_kept_term else None).fit()
    actual = results.report(exponentiate=False).frame
    expected = pd.DataFrame(case["rows"])
    for frame in (actual, expected):
        frame.index = frame.pop("term").str.replace(" ", "") + "|" + frame.pop("level")
    assert sorted(actual.index) == sorted(expected.index)
    aligned = actual.loc[expected.index, expected.columns].where(expected.notna())
    assert_allclose(aligned, expected, rtol=1e-5)


@pytest.mark.parametrize("case", [c for c in CASES if "curve" in c], ids=lambda case: case["data"])
@pytest.mark.usefixtures("model_based_options")
def test_curve_matches_full_model_prediction_difference(case):
    expected = case["curve"]
    arguments = expected["variable"], expected["at"], expected["reference"]
    with suppress_selective_warnings():
        selected = make_model(case).fit(criterion=1).get_effects().get_curve(*arguments)
    assert_allclose(selected["coef"], expected["coef"], rtol=1e-6)
    kept = make_model(case, keep=case["terms"][-1]).fit().get_effects().get_curve(*arguments)
    assert_allclose(kept["ci_upper"] - kept["coef"], 1.959964 * np.array(expected["bse"]), rtol=1e-5)
