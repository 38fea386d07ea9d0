"""Each report row estimates the contrast in its label: interactions, thresholds, levels, panels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import load_complete_cases, load_reference, suppress_selective_warnings
from numpy.testing import assert_allclose
from scipy.special import ndtr

from selective import SelectiveCustom, SelectiveFS, SelectiveLasso, SelectiveStepwise
from selective.datasets import load_birthwt

BIRTHWT = load_birthwt()
INFERENCE_COLUMNS = ["coef", "ci_lower", "ci_upper", "pvalue"]
FORMULA = "bwt ~ smoke * (age + race)"


def fit_all_terms(formula=FORMULA, data=BIRTHWT, **options):
    return SelectiveStepwise.from_formula(formula, data, **options).fit("backward", steps=0)


def normalize_whitespace(report):
    return " ".join(str(report).split())


@pytest.mark.parametrize("case", load_reference("average_effects"), ids=lambda case: case["formula"])
def test_average_effects_match_r(case):
    data = load_complete_cases(case["data"])
    weights = 1 + data["ftv"] if case["is_weighted"] else None
    model = SelectiveStepwise.from_formula(case["formula"], data, family=case["family"], weights=weights)
    effects = model.fit("backward", steps=0, cov_type="nonrobust").get_effects()
    effects = pickle.loads(pickle.dumps(effects))
    for expected in case["effects"]:
        actual = effects.get_average_effect(*expected["arguments"])
        assert_allclose(actual.params, expected["coef"], rtol=1e-6)
        assert_allclose(actual.bse, expected["bse"], rtol=1e-5)


def test_report_has_average_and_subgroup_effects():
    report = fit_all_terms().report()
    frame = report.frame.set_index("term")
    for term, arguments in {"smoke": ["smoke"], "smoke:age": ["age", "smoke"]}.items():
        expected = report.effects.get_average_effect(*arguments).summary_frame()
        assert_allclose(frame.loc[[term], INFERENCE_COLUMNS], expected[INFERENCE_COLUMNS])
    assert frame.loc["smoke:age", "level"].tolist() == ["age, in smoke = 0", "age, in smoke = 1"]
    assert frame.loc["smoke:race", "n"].tolist() == [96, 26, 67]
    assert not any("interactions of" in text for text in report.cautions)
    assert "averaged" in report.methods()


@pytest.mark.parametrize(
    "formula", ["bwt ~ (I(age - 30) + race) * smoke", "bwt ~ C(smoke, Treatment(1)) * (age + C(race, Sum))"]
)
def test_average_effect_is_independent_of_coding(formula):
    expected = fit_all_terms().get_effects().get_average_effect("race").params
    assert_allclose(fit_all_terms(formula).get_effects().get_average_effect("race").params, expected)


def test_joint_test_and_curve_of_a_margin_are_averaged():
    data = BIRTHWT.assign(centred=BIRTHWT.smoke - BIRTHWT.smoke.mean())
    model = SelectiveStepwise.from_formula("bwt ~ race * smoke", data, keep="race")
    report = model.fit(cov_type="nonrobust").report()
    expected = smf.ols("bwt ~ race * centred", data).fit().f_test("race[T.black], race[T.other]")
    assert report.frame.loc[0, "term_pvalue"] == pytest.approx(expected.pvalue)
    curves = [
        fit_all_terms(f"bwt ~ ns(lwt, df=2) * {name}", data).get_effects().get_curve("lwt", [99, 150])
        for name in ("smoke", "centred")
    ]
    assert_allclose(curves[0]["coef"], curves[1]["coef"])


def test_subgroup_effects_are_conditional_on_the_interaction():
    """In this orthogonal design, AIC selects the interaction if its |z| exceeds sqrt(2)."""
    data = pd.DataFrame({"x": np.tile([-1.0, 1.0], 50), "g": np.repeat([0, 1], 50)})
    data["y"] = data.x * np.where(data.g, 0.35, 0.05) + np.tile([1, 1, -1, -1], 25) / 10
    results = SelectiveStepwise.from_formula("y ~ x * g", data, keep=["x", "g"]).fit(sigma=1)
    effects = results.get_effects()
    slopes = effects.get_average_effect("x", by="g")
    # The slope in g = 1 varies with the other slope fixed. Their difference has an sd of 0.2.
    grid = np.linspace(-1.5, 1.5, 300_001)
    density = np.exp(-25 * grid**2) * (np.abs(grid - slopes.effect[0]) > 0.2 * np.sqrt(2))
    expected = density[np.abs(grid) >= slopes.effect[1]].sum() / density.sum()
    assert slopes.pvalue[1] == pytest.approx(expected, rel=1e-3)
    average = effects.get_average_effect("x")
    assert_allclose(average.pvalues, average.pvalues_naive)


def test_margin_of_a_selected_interaction_has_a_row_after_the_lasso():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((200, 3)), columns=["a", "b", "c"])
    data["y"] = data.a * data.b + rng.standard_normal(200)
    results = SelectiveLasso.from_formula("y ~ a * b + c", data).fit_regularized(0.4)
    assert results.variables == ["a:b"]
    frame = results.report().frame.set_index("term")
    full = smf.ols("y ~ a * b + c", data).fit().params
    assert frame.loc["a", "coef"] == pytest.approx(full["a"] + full["a:b"] * data.b.mean())
    with pytest.raises(ValueError, match="'c' was not selected"):
        results.get_effects().get_average_effect("c")


def test_average_effects_from_dask_and_imputations_match_pandas():
    dask_frame = pytest.importorskip("dask.dataframe").from_pandas(BIRTHWT, npartitions=2)
    data = dask_frame.assign(w=1 + dask_frame.ftv)
    actual, expected = (fit_all_terms(data=frame, weights="w").get_effects() for frame in (data, data.compute()))
    for arguments in [("smoke",), ("smoke", "race"), ("race", "smoke")]:
        assert_allclose(*(effects.get_average_effect(*arguments).params for effects in (actual, expected)))
    frames = [BIRTHWT.assign(age=BIRTHWT.age + shift) for shift in (-0.01, 0, 0.01)]
    with suppress_selective_warnings():
        model = SelectiveStepwise.from_imputations(FORMULA, frames)
        actual = model.fit("backward", steps=0).get_effects().get_average_effect("smoke", "race")
    expected = fit_all_terms().get_effects().get_average_effect("smoke", "race")
    assert_allclose(actual.params, expected.params)


def test_rows_without_means_state_their_baseline():
    full = smf.ols(FORMULA, BIRTHWT).fit()
    report = SelectiveStepwise.from_results(full).fit("backward", steps=0).report()
    rows = report.frame.set_index(["term", "level"])["coef"]
    assert rows["smoke", "at race = white, age = 0"] == pytest.approx(full.params["smoke"])
    expected = full.params["smoke"] + full.params["smoke:race[T.black]"]
    assert rows["smoke:race", "smoke, in race black, at age = 0"] == pytest.approx(expected)
    assert "smoke, at race = white, age = 0" in str(report)
    with pytest.raises(AttributeError, match="needs the means of 'race'"):
        report.effects.get_average_effect("smoke")


def test_effect_in_an_empty_cell_is_not_estimable():
    with suppress_selective_warnings():
        report = fit_all_terms("bwt ~ smoke * race", BIRTHWT.query("race != 'black' or smoke == 0"))
        frame = report.report().frame.set_index("term")
    assert np.isnan(frame.loc["smoke", "coef"])
    assert frame.loc["smoke:race", "coef"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["smok"], "variable must be .* Did you mean 'smoke'"),
        (["smoke", "age"], "by must be a factor or a 0/1 variable"),
        (["smoke", "smoke"], "by must differ"),
        (["smoke", ["race"]], "by must be one of"),
    ],
)
def test_average_effect_rejects_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit_all_terms().get_effects().get_average_effect(*arguments)


@pytest.mark.parametrize("use_from_results", [False, True])
def test_interaction_without_margins_names_each_comparison(use_from_results):
    data = BIRTHWT.assign(habit=np.where(BIRTHWT.smoke, "yes", "no"))
    model = SelectiveStepwise.from_formula("bwt ~ habit:race", data)
    if use_from_results:
        model = SelectiveStepwise.from_results(smf.ols("bwt ~ habit:race", data).fit())
    rows = model.fit("backward", steps=0).report().frame.set_index("level")["coef"]
    means = data.groupby(["habit", "race"])["bwt"].mean()
    expected = means["no", "other"] - means["no", "white"]
    assert rows["other vs white, in habit no"] == pytest.approx(expected)
    expected = means["yes", "black"] - means["no", "black"]
    assert rows["yes vs no, in race black"] == pytest.approx(expected)


def test_report_rejects_many_thresholds():
    formula = "bwt ~ I(lwt > 100) + I(1 * (lwt > 120)) + C(140 <= lwt)"
    with pytest.raises(ValueError, match=r"3 thresholds of 'lwt'.*from_cutpoints"):
        SelectiveFS.from_formula(formula, BIRTHWT).fit().at_step(1).report()


@pytest.mark.parametrize(
    "terms",
    [
        "lwt + I(lwt > 100) + I(lwt > 140) + I(age > 30)",
        "cut(lwt, [0, 100, 120, 140, 300])",
        " + ".join(f"I((lwt - {knot}) * (lwt > {knot}))" for knot in (100, 120, 140)),
    ],
)
def test_report_accepts_step_functions_and_hinges(terms):
    assert fit_all_terms(f"bwt ~ {terms}").report().frame["coef"].notna().all()


def test_level_chosen_by_a_custom_selector_is_conditional_on_that_choice():
    def select_best_level(X, y):
        return [(X.T @ np.asarray(y) / X.sum()).idxmax()]

    data = pd.DataFrame({"arm": np.repeat(list("abc"), 25)})
    data["y"] = np.repeat([0.5, 0.4, 0.0], 25) + np.tile(np.linspace(-1, 1, 25), 3)
    model = SelectiveCustom.from_formula("y ~ arm - 1", data, selector=select_best_level)
    results = model.fit(sigma=1)
    frame = results.report().frame
    assert frame["selected"].tolist() == [True, False, False]
    assert frame["coef"].notna().tolist() == [True, False, False]
    # The mean of arm a, with an sd of 0.2, is truncated below at the mean of arm b.
    expected = ndtr(-0.5 / 0.2) / ndtr(-0.4 / 0.2)
    assert frame.loc[0, "pvalue"] == pytest.approx(expected, rel=0.05)
    assert_allclose(frame.loc[[0], INFERENCE_COLUMNS], results.get_effects().summary_frame()[INFERENCE_COLUMNS])


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_univariable_fits_adjust_for_kept_fixed_effects(family):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"firm": np.repeat(range(10), 5), "year": np.tile(range(5), 10)})
    data["x"], data["z"] = rng.standard_normal((2, 50)) + data.firm.to_numpy() / 3
    data["y"] = rng.poisson(5 + data.firm + data.year)
    fixed_effects = "C(firm) + C(year)"
    model = SelectiveStepwise.from_formula(
        f"y ~ x + z + {fixed_effects}", data, family=family, keep=["firm", "z", "year"]
    )
    report = model.fit(cov_type="nonrobust").report(exponentiate=False)
    columns = ["univariable", "univariable_lower", "univariable_upper"]
    for name in "xz":
        formula = f"y ~ {name} + {fixed_effects}"
        full = (smf.ols if family == "gaussian" else smf.poisson)(formula, data).fit(disp=0)
        expected = [full.params[name], *full.conf_int().loc[name]]
        assert_allclose(report.frame.set_index("term").loc[name, columns].tolist(), expected, 1e-5)
    assert "with only the fixed effects of firm and year" in normalize_whitespace(report)


def test_labels_apply_to_reference_levels_and_interactions():
    results = fit_all_terms("bwt ~ race * lwt")
    labels = {"race[T.white]": "White", "race[T.black]:lwt": "Slope", "lwt": np.nan, "race": None}
    frame = results.report(labels=pd.Series(labels | {"race:lwt": "Weight"})).frame
    assert frame["term"].unique().tolist() == ["race", "lwt", "Weight"]
    assert frame["level"].tolist()[::4] == ["White", "lwt, in race White"]
    assert frame.loc[5, "level"] == "Slope"
    text = normalize_whitespace(results.summary_table(xname=labels | {"race:lwt": "Weight"}))
    assert "race: black (vs White)" in text and "Slope" in text and "Weight, race: other" in text
    assert "nan" not in text and "None" not in text
    assert "Weight[T.other]" in str(results.summary(xname={"race:lwt": "Weight"}))
    names = [None] * len(results.params)
    assert str(results.summary(xname=names)) == str(results.summary())


def test_labels_apply_to_levels_pooled_with_the_reference():
    levels = np.tile(list("abc"), 30)
    data = pd.DataFrame({"g": levels, "y": 5.0 * (levels == "b") + np.random.default_rng(0).normal(size=90)})
    results = SelectiveFS.from_formula("y ~ g", data).fit().at_step(1)
    labels = {"g[a]": "AA", "g[b]": "BB", "g[c]": "CC"}
    assert "g: BB (vs AA or CC)" in normalize_whitespace(results.summary_table(xname=labels))
