"""The table of `report()`: rows, footnotes, output formats and methods paragraph."""

import pickle

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import make_correlated_problem, make_likelihood_data, suppress_selective_warnings
from numpy.testing import assert_allclose

from selective import SelectiveFS, SelectiveLAR, SelectiveLasso, SelectiveStepwise
from selective._reporting.formatting import format_number
from selective.datasets import load_birthwt, load_prostate

matplotlib.use("agg")
BIRTHWT = load_birthwt()
DATA = make_likelihood_data()
UNIVARIABLE_COLUMNS = ["univariable", "univariable_lower", "univariable_upper", "univariable_pvalue"]


def normalize_whitespace(report):
    return " ".join(str(report).split())


def fit_birthwt(formula="low ~ . - bwt", **options):
    return SelectiveStepwise.from_formula(formula, BIRTHWT, family="binomial", **options).fit()


def test_rows_match_effects_in_formula_order():
    results = fit_birthwt("low ~ age + ns(lwt, df=2) + race + smoke + ht + ftv", keep="smoke")
    report = results.report()
    frame = report.frame
    terms = ["smoke", "age", "ns(lwt, df=2)", "race", "race", "race", "ht", "ftv"]
    assert frame["term"].tolist() == terms
    assert frame["selected"].tolist() == [term not in ("age", "ftv") for term in terms]
    effects = results.get_effects(whole_terms=True, tails="distance")
    table = effects.summary_frame(exponentiate=True)[["coef", "ci_lower", "ci_upper", "pvalue"]]
    rows = ["smoke", "race[T.black]", "race[T.other]", "ht"]
    assert_allclose(frame.loc[[0, 4, 5, 6], table.columns], table.loc[rows])
    term_pvalues = effects.wald_test_terms()["pvalue"]
    assert_allclose(frame["term_pvalue"], term_pvalues.reindex(terms))
    assert frame.loc[3, ["level", "coef"]].tolist() == ["white", 1.0]
    assert np.isnan(frame.loc[2, "coef"])
    assert normalize_whitespace(report).count("not selected") == 2
    assert str(pickle.loads(pickle.dumps(report))) == str(report)


@pytest.mark.parametrize("cov_options", [{"cov_type": "HC0"}, {}])
@pytest.mark.usefixtures("model_based_options")
def test_univariable_fits_inherit_offset_weights_and_cov_type(cov_options):
    weights = 1 + DATA.index % 3
    formula = "count ~ a + b + g + offset(log(exposure))"
    model = SelectiveFS.from_formula(formula, DATA, family="poisson", weights=weights)
    frame = model.fit(**cov_options).at_step(1).report(exponentiate=False).frame
    rows = DATA.loc[DATA.index.repeat(weights)]
    glm = smf.glm("count ~ g", rows, exposure=rows.exposure, family=sm.families.Poisson())
    univariable_results = glm.fit(tol=1e-12, **cov_options)
    expected = np.column_stack(
        [univariable_results.params, univariable_results.conf_int(), univariable_results.pvalues]
    )[1:]
    assert_allclose(frame.loc[3:, UNIVARIABLE_COLUMNS], expected, rtol=1e-6)
    assert_allclose(frame.loc[2:, ["n", "events"]], rows.groupby("g")["count"].agg(["size", "sum"]))


def test_univariable_fits_are_pooled_over_imputations():
    rng = np.random.default_rng(0)
    frames = [DATA.assign(a=DATA.a + rng.normal(0, 0.2, len(DATA))) for _ in range(10)]
    frame = SelectiveStepwise.from_imputations("count ~ a + b", frames).fit().report().frame
    univariable_results = SelectiveStepwise.from_imputations("count ~ a", frames).fit().get_effects()
    expected = univariable_results.summary_frame().loc["a", ["coef", "naive_lower", "naive_upper", "pvalue_naive"]]
    assert_allclose(frame.loc[0, UNIVARIABLE_COLUMNS].astype(float), expected, rtol=1e-6)


@pytest.mark.usefixtures("model_based_options")
def test_report_from_estimates_or_moments_has_only_computable_columns():
    full_results = smf.logit("low ~ age + race + smoke", BIRTHWT).fit(disp=0)
    report = SelectiveStepwise.from_results(full_results).fit().report()
    assert "Univariable" not in str(report)
    assert "Odds ratio" in str(report)
    race = report.frame.query("term == 'race'")
    assert race["level"].tolist() == ["white", "black", "other"]
    assert race["n"].isna().all()
    assert "Wald's statistics" in report.methods()

    prostate = load_prostate()
    moments_model = SelectiveLAR.from_moments("lpsa ~ .", prostate.cov(), len(prostate))
    rows_model = SelectiveLAR.from_formula("lpsa ~ .", prostate)
    actual, expected = (model.fit().at_step(2).report().frame for model in (moments_model, rows_model))
    assert_allclose(actual.iloc[:, 2:].astype(float), expected.iloc[:, 2:].astype(float), rtol=1e-6)


def test_multinomial_equations_have_distinct_labels():
    full_results = smf.mnlogit("kind ~ lwt + smoke", BIRTHWT.assign(kind=BIRTHWT.race.cat.codes)).fit(disp=0)
    frame = SelectiveStepwise.from_results(full_results).fit().report().frame
    assert frame["term"].tolist() == ["lwt", "lwt", "smoke", "smoke"]
    assert frame["level"].tolist() == ["kind=1", "kind=2"] * 2


def test_report_with_many_candidates_lists_only_selected_terms():
    y, X = make_correlated_problem(0, 200, 60)
    results = SelectiveLasso(y, X).fit_regularized(0.3)
    report = results.report()
    assert report.frame["term"].tolist() == results.variables
    assert report.frame["univariable"].isna().all()
    assert "60 candidate columns" in normalize_whitespace(report)
    assert "Only the selected" in normalize_whitespace(report)


@pytest.mark.parametrize("column_count", [3, 60])
def test_empty_selection_is_reported(column_count):
    y, X = make_correlated_problem(0, 200, column_count)
    report = SelectiveLasso(y, X).fit_regularized(100).report()
    assert "No variable was selected" in normalize_whitespace(report)
    assert not report.frame["selected"].any()
    assert "None was selected" in report.methods()
    plt.close(report.plot())


@pytest.mark.usefixtures("model_based_options")
def test_every_format_includes_cautions():
    data = DATA.assign(count=DATA["count"] * np.where(DATA.index % 5, 1, 9), a=DATA.a[3:])
    results = SelectiveStepwise.from_formula("count ~ a + b", data, family="poisson").fit()
    report = results.report()
    figure = report.plot()
    plot_text = " ".join(text.get_text() for text in figure.axes[0].texts)
    outputs = [report.as_html(), report.as_latex(), report.as_markdown(), report.as_csv(), plot_text]
    assert all("overdispersed" in text for text in [*outputs, *report.frame.attrs["cautions"][-1:]])
    assert "incomplete rows left out = 3" in normalize_whitespace(report)
    plt.close(figure)


def test_separation_in_univariable_fit_is_reported():
    with suppress_selective_warnings():
        report = fit_birthwt("low ~ lwt + C(ptl)").report()
        assert report.frame.query("level == '3'")["univariable_lower"].item() == 0
        assert "Alone, ptl can predict" in normalize_whitespace(report)


def test_labels_are_escaped():
    special_text = "=<b>&_$x$|#"
    data = BIRTHWT.assign(race=BIRTHWT.race.cat.rename_categories({"black": special_text}))
    model = SelectiveStepwise.from_formula("low ~ lwt + race", data, family="binomial", keep="lwt")
    report = model.fit().report(labels={"lwt": special_text, "low": special_text}, title=special_text)
    assert str(report).count(special_text) == 5
    assert "<b>" not in report.as_html() + report.as_markdown().replace(r"\<b\>", "")
    assert "_$" not in report.as_latex()
    assert not any(line.lstrip('" ').startswith("=") for line in report.as_csv().splitlines())
    figure = report.plot()
    figure.canvas.draw()
    assert not any(text.get_parse_math() for text in figure.axes[0].texts)
    plt.close(figure)


@pytest.mark.parametrize(
    ("make_results", "phrases"),
    [
        (
            lambda: fit_birthwt(keep="smoke"),
            ["logistic", "7 candidate terms", "both directions", "AIC", "every model had smoke", "asymptotic"],
        ),
        (
            lambda: SelectiveLasso.from_formula("Surv(time, event) ~ a + b + strata(g)", DATA).fit_cv(
                4, rule="1se", randomize=True, rng=7, cov_type="HC1"
            ),
            ["time until event", "strata", "4-fold", "one-standard", "seed 7", "25%", "HC1"],
        ),
        (
            lambda: SelectiveLAR.from_formula("count ~ a + b", DATA).fit(sigma=2).at_step(1),
            ["least angle", "fixed in advance at 1", "known sigma of 2"],
        ),
    ],
)
def test_methods_paragraph_describes_fit_options(make_results, phrases):
    paragraph = make_results().report().methods()
    assert [phrase for phrase in phrases if phrase not in paragraph] == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": {"agee": "Age"}}, "labels has 'agee'.*Did you mean 'age'"),
        ({"labels": ["Age"]}, "must map"),
        ({"alpha": 5}, "alpha"),
        ({"univariable": "no"}, "True or False"),
    ],
)
def test_invalid_report_options_raise(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit_birthwt().report(**options)


def test_odds_ratio_curve_uses_log_axis():
    figure = fit_birthwt("low ~ ns(lwt, df=2) + ht").report().effects.plot_curve("lwt", xname="$lb")
    axes = figure.axes[0]
    assert (axes.get_yscale(), axes.get_xlabel()) == ("log", "$lb")
    assert "Odds ratio against 121" in axes.get_ylabel()
    plt.close(figure)


def test_methods_paragraph_mentions_firth_under_separation():
    with suppress_selective_warnings():
        assert "Firth" in fit_birthwt("low ~ lwt + C(ptl)").report().methods()


def test_frequency_weights_count_as_observations():
    report = fit_birthwt("low ~ lwt + race", weights=np.full(len(BIRTHWT), 3)).report()
    assert "n = 567 in 189 rows" in normalize_whitespace(report)
    assert "567 observations in 189 rows" in report.methods()


def test_higher_order_terms_and_no_intercept_models_lack_univariable_estimates():
    frame = fit_birthwt("low ~ lwt + I(lwt**2) + smoke * race").report().frame
    univariable_terms = frame.dropna(subset="univariable")["term"].unique().tolist()
    assert univariable_terms == ["lwt", "smoke", "race"]
    assert fit_birthwt("low ~ 0 + race + lwt").report().frame["univariable"].isna().all()


@pytest.mark.parametrize("terms", ["g", "g + x"])
def test_high_cardinality_factor_skips_per_level_inference(terms):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.standard_normal(200), "g": pd.Categorical(np.arange(200) % 33)})
    frame["y"] = frame.x / 3 + (frame.g.cat.codes < 9) + rng.standard_normal(200)
    report = SelectiveLasso.from_formula(f"y ~ {terms}", frame).fit_regularized(0.08).report()
    table = report.frame.set_index("term")
    assert "_distribution" not in vars(report.effects) and "32 columns" in str(report)
    expected = report.effects.wald_test_terms()["pvalue"]
    assert_allclose(table["term_pvalue"][expected.index], expected, rtol=1e-7)


def test_kept_fixed_effects_have_one_row_and_no_collinearity_caution():
    rng = np.random.default_rng(0)
    year = np.arange(240) % 12
    frame = pd.DataFrame({"year": year, "x": year + 0.05 * rng.standard_normal(240)})
    frame["y"] = 40 * frame["x"] + rng.standard_normal(240)
    model = SelectiveStepwise.from_formula("y ~ x + C(year)", frame, keep="C(year)")
    report = model.fit().report()
    assert report.frame["term"].tolist() == ["C(year)", "x"]
    assert len(report.effects.params) == 12
    (caution,) = [text for text in report.cautions if "largely predict" in text]
    assert "predict x, which" in caution


@pytest.mark.parametrize(
    ("value", "expected"), [(-4.2e-6, "-0.000004"), (0.003, "0.003"), (2e-12, "2e-12"), (0.5, "0.50")]
)
def test_format_number_does_not_round_small_values_to_zero(value, expected):
    assert format_number(value, 2) == expected
