"""Effects against R's full models, hdm's published example, and an independent grid search."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, load_complete_cases, load_reference, suppress_selective_warnings
from numpy.testing import assert_allclose

from selective import SelectiveLasso, SelectiveStepwise
from selective.datasets import load_prostate

GROWTH_PATH = ROOT.parent / "shared" / "data" / "growth.csv"
COLUMNS = ["coef", "pvalue", "ci_lower", "ci_upper"]


@pytest.mark.parametrize("case", load_reference("full_models"), ids=lambda case: case["formula"][:20])
@pytest.mark.parametrize("model_class", [SelectiveStepwise, SelectiveLasso])
@pytest.mark.slow
@pytest.mark.usefixtures("model_based_options")
def test_effects_match_r_full_model(case, model_class):
    model = model_class.from_formula(case["formula"], load_complete_cases(case["data"]), family=case["family"])
    with suppress_selective_warnings():
        results = model.fit() if model_class is SelectiveStepwise else model.fit_cv()
    effects = results.get_effects()
    assert effects.method == "full" and effects.variables == results.variables
    r_names = [name.replace("[T.", "").replace("]", "") for name in effects.variables]
    assert_allclose(effects.params, [case["params"][name] for name in r_names], rtol=1e-6)
    assert_allclose(effects.bse, [case["bse"][name] for name in r_names], rtol=1e-6)


@pytest.mark.usefixtures("model_based_options")
def test_effects_match_grid_search_reference():
    results = SelectiveStepwise.from_formula("lpsa ~ .", load_prostate()).fit(sigma=0.7)
    expected = [[0.614017, 0.034783, 0.025540, 1.041556], [-0.019001, 0.951579, -0.031842, 0.013607]]
    assert_allclose(results.get_effects(["lweight", "age"]).summary_frame()[COLUMNS], expected, 1e-4)

    model = SelectiveLasso.from_formula("lpsa ~ .", load_prostate())
    with suppress_selective_warnings():
        alphas = [np.inf, 0.4, 0.2, 0.1, 0.05, 0.025]
        results = model.fit_cv(np.arange(67) % 5, alphas=alphas, sigma=0.7)
    expected = [[0.61402, 0.00879, 0.15911, 1.04396], [0.73722, 0.01773, 0.11848, 1.31216]]
    table = results.get_effects(["lweight", "svi"]).summary_frame()
    assert_allclose(table[COLUMNS], expected, atol=1e-5)


@pytest.mark.skipif(not GROWTH_PATH.exists(), reason="hdm's growth data are not shipped")
def test_double_selection_matches_hdm():
    growth = pd.read_csv(GROWTH_PATH).drop(columns="intercept")
    model = SelectiveLasso.from_formula("Outcome ~ .", growth, keep="gdpsh465")
    with suppress_selective_warnings():
        effect = model.fit_cv(cov_type="HC1").get_effects("gdpsh465", method="double_selection")
    assert effect.params.item() == pytest.approx(-0.05001, abs=1e-5)
    assert effect.bse.item() == pytest.approx(0.01579, rel=0.02)
