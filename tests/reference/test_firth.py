"""Firth fits under separation against brglm2's output, stored by firth.R."""

import pytest
from helpers import load_complete_cases, load_reference
from numpy.testing import assert_allclose

from selective import SelectiveStepwise, SeparationWarning


@pytest.mark.parametrize("case", load_reference("firth"), ids=lambda case: case["formula"])
@pytest.mark.usefixtures("model_based_options")
def test_firth_fit_matches_brglm2(case):
    data = load_complete_cases(case["data"])
    model = SelectiveStepwise.from_formula(case["formula"], data, family=case["family"])
    results = model.fit(steps=0)
    with pytest.warns(SeparationWarning):
        params = results.params
    assert results.separated
    # R and patsy order the terms differently. The coefficients are distinct, so align by sorting.
    actual_order = params.argsort().to_numpy()
    expected_order = sorted(range(1, len(case["params"])), key=case["params"].__getitem__)
    assert_allclose(params.iloc[actual_order], [case["params"][j] for j in expected_order], rtol=1e-5, atol=1e-7)
    assert_allclose(results.bse.iloc[actual_order], [case["bse"][j] for j in expected_order], rtol=1e-5)
    assert results.intercept == pytest.approx(case["params"][0], rel=1e-5)
    assert_allclose(results.predict(data[:5]), case["fitted"], rtol=1e-5)
