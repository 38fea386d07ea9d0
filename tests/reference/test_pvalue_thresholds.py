"""Stepwise selection by p-value thresholds, against refits in R (levels.R) and published examples."""

import pandas as pd
import pytest
from helpers import ROOT, load_complete_cases, load_reference, suppress_selective_warnings
from numpy.testing import assert_allclose

from selective import SelectiveStepwise

SHARED_DATA_DIRECTORY = ROOT.parent / "shared" / "data"
# Woods, Steinour and Starke (1932), as in R's MASS.
CEMENT = {
    "x1": [7, 1, 11, 11, 7, 11, 3, 1, 2, 21, 1, 11, 10],
    "x2": [26, 29, 56, 31, 52, 55, 71, 31, 54, 47, 40, 66, 68],
    "x3": [6, 15, 8, 8, 6, 9, 17, 22, 18, 4, 23, 9, 8],
    "x4": [60, 52, 20, 47, 33, 22, 6, 44, 22, 26, 34, 12, 12],
    "y": [78.5, 74.3, 104.3, 87.6, 95.9, 109.2, 102.7, 72.5, 93.1, 115.9, 83.8, 113.3, 109.4],
}


def format_moves(results):
    signs = results.moves["action"].map({"add": "+", "drop": "-"})
    return [sign + term.replace(" ", "") for sign, term in zip(signs, results.moves["term"], strict=True)]


@pytest.mark.parametrize("case", load_reference("levels"), ids=lambda case: f"{case['data']}-{case['test']}")
@pytest.mark.usefixtures("model_based_options")
def test_moves_match_r_refits(case):
    data = load_complete_cases(case["data"])
    formula = f"{case['left']} ~ {' + '.join([*case['terms'], case.get('fixed', '1')])}"
    weights = 1 + data["row"] % 2 if case.get("weights") else None
    thresholds = {name: case[name] for name in ("p_enter", "p_remove", "screen") if case[name] != "NA"}
    with suppress_selective_warnings():
        model = SelectiveStepwise.from_formula(formula, data, family=case["family"], weights=weights)
        results = model.fit(test=case["test"], **thresholds)
    assert [term.replace(" ", "") for term in results.screened] == case["screened"]
    assert format_moves(results) == case["moves"]
    assert_allclose(results.moves["statistic"], case["statistics"], rtol=1e-4, atol=1e-6)
    assert_allclose(results.moves["pvalue"], case["pvalues"], rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "response", "family", "thresholds", "expected"),
    [
        ("cement", "y", "gaussian", (0.15, 0.15), "+x4 22.7985 +x1 108.2239 +x2 5.0259 -x4 1.8633"),
        (
            "surgical",
            "y",
            "gaussian",
            (0.1, 0.3),
            "+liver_test 43.3322 +alc_heavy 13.2076 +enzyme_test 13.5277 +pindex 17.8750 +bcs 6.7389",
        ),
        ("remission", "remiss", "binomial", (0.3, 0.35), "+li 7.9311 +temp 1.2591 +cell 1.4701"),
        (
            "myeloma",
            "Surv(Time, VStatus)",
            "cox",
            (0.25, 0.15),
            "+LogBUN 8.5164 +HGB 4.3468 +SCalc 1.8225 -SCalc 1.8125",
        ),
    ],
)
def test_moves_match_published_examples(name, response, family, thresholds, expected):
    path = SHARED_DATA_DIRECTORY / f"{name}.csv"
    if name != "cement" and not path.exists():
        pytest.skip(f"{path.name} is not distributed with the package.")
    data = CEMENT if name == "cement" else pd.read_csv(path)
    test = None if family == "gaussian" else ("score", "wald")
    options = {"ties": "breslow"} if family == "cox" else {}  # The default of SAS's PHREG.
    with suppress_selective_warnings():
        model = SelectiveStepwise.from_formula(f"{response} ~ .", data, family=family, **options)
        results = model.fit(p_enter=thresholds[0], p_remove=thresholds[1], test=test)
    assert format_moves(results) == expected.split()[::2]
    assert_allclose(results.moves["statistic"], list(map(float, expected.split()[1::2])), atol=1e-4)
