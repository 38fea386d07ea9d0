"""Selection on estimates against rms's fastbw, and pooling against mice: see estimates.R."""

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import ROOT, load_reference, suppress_selective_warnings
from numpy.testing import assert_allclose

from selective import SelectiveStepwise

MICE_REFERENCE = load_reference("pool")[0]
TERMS = "age + sex + meal.cal + grade"


@pytest.mark.parametrize("case", load_reference("fastbw"), ids=lambda c: f"{c['model']}-{c['k']}")
def test_moves_and_coefficients_match_fastbw(case):
    slopes = [name for columns in case["terms"].values() for name in columns]
    nuisance = [name for name in case["params"] if name not in slopes]
    model = SelectiveStepwise.from_estimates(case["params"], case["cov"], nuisance=nuisance, terms=case["terms"])
    results = model.fit("backward", criterion=case["k"])
    assert results.moves["term"].tolist() == case["deleted"]
    assert_allclose(results.moves["deviance"], case["residual"], rtol=1e-6)
    expected = pd.Series(case["coefficients"], dtype=float)
    assert sorted(results.variables) == sorted(expected.index)
    assert_allclose(results.params[expected.index], expected, rtol=1e-6)
    assert_allclose(results.bse[expected.index], case["bse"], rtol=1e-6)


def load_imputed_frames():
    incomplete_data = pd.read_csv(ROOT / "tests" / "reference" / "data" / "lung.csv")
    frames = []
    for imputation in range(6):
        frame = incomplete_data.copy()
        for name, values in MICE_REFERENCE["imputed"].items():
            frame.loc[frame[name].isna(), name] = values[imputation]
        frames.append(frame.assign(grade=pd.Categorical(frame["ph.ecog"].clip(upper=2))))
    return frames


def assert_matches_mice(model, case):
    with suppress_selective_warnings():
        table = model.fit(steps=0).get_effects().summary_frame().sort_values("coef")
    columns = {"params": "coef", "bse": "std_err", "df": "df", "fmi": "fmi"}
    expected = pd.DataFrame({column: case[r_name] for r_name, column in columns.items()})
    assert_allclose(table[expected.columns], expected.sort_values("coef"), rtol=1e-6)


@pytest.mark.parametrize("case", MICE_REFERENCE["cases"], ids=lambda case: case["family"])
@pytest.mark.usefixtures("model_based_options")
def test_from_imputations_matches_mice(case):
    formula = f"{case['left']} ~ {TERMS}"
    model = SelectiveStepwise.from_imputations(formula, load_imputed_frames(), family=case["family"])
    assert_matches_mice(model, case)


@pytest.mark.parametrize(
    ("case_index", "fit"),
    [
        (0, lambda terms, frame: smf.ols(f"loss ~ {terms}", frame).fit()),
        (1, lambda terms, frame: smf.logit(f"I(1 * (loss > 5)) ~ {terms}", frame).fit(disp=0)),
    ],
)
@pytest.mark.usefixtures("model_based_options")
def test_from_results_list_matches_mice(case_index, fit):
    names = {"wt.loss": "loss", "meal.cal": "meals"}
    fits = [fit("age + sex + meals + grade", frame.rename(columns=names)) for frame in load_imputed_frames()]
    with suppress_selective_warnings():
        model = SelectiveStepwise.from_results(fits)
    assert_matches_mice(model, MICE_REFERENCE["cases"][case_index])
