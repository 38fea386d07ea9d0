"""Notes and cautions in summaries, tables, frames and plots."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import suppress_selective_warnings
from matplotlib.figure import Figure

from selective import DataWarning, SelectiveFS, SelectiveLasso, SelectiveStepwise
from selective.datasets import load_birthwt


def make_data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=300), "g": rng.choice(list("abc"), 300)})
    return frame.assign(
        y=frame.x + frame.g.map({"a": 0, "b": 0.8, "c": 1.6}) + rng.normal(size=300),
        z=np.where(frame.x + rng.logistic(size=300) > 0, "case", "control"),
        k=rng.poisson(np.exp(1.5 + frame.x / 3) * rng.gamma(1, 1, 300)),
        t=rng.exponential(np.exp(-frame.x)),
        u=rng.normal(size=300),
        id=np.arange(300) % 30,
    )


def make_stepwise_model(formula, frame=None, **options):
    return SelectiveStepwise.from_formula(formula, make_data() if frame is None else frame, **options)


def normalize_whitespace(text):
    return " ".join(str(text).split())


def collect_output_texts(results):
    """Return the text of the summary, table, frame cautions, `cautions` and plot of `results`."""
    ax = Figure().subplots()
    results.plot_intervals(ax=ax)
    return [
        normalize_whitespace(results.summary()),
        normalize_whitespace(results.summary_table()),
        " ".join(results.summary_frame().attrs["cautions"]),
        " ".join(results.cautions),
        normalize_whitespace(" ".join(text.get_text() for text in ax.texts)),
    ]


def test_unselected_levels_are_pooled_with_reference():
    model = SelectiveLasso.from_formula("y ~ x + g", make_data())
    results = model.fit_regularized(0.25)
    pooled = smf.ols("y ~ x + I(1 * (g == 'c'))", make_data()).fit().params.iloc[-1]
    assert results.params["g[T.c]"] == pytest.approx(pooled)
    assert "g: c (vs a or b)" in normalize_whitespace(results.summary_table())
    assert "pooled with the reference" in normalize_whitespace(results.summary())
    assert "g: c (vs a) " in normalize_whitespace(results.get_effects().summary_table())
    path_text = normalize_whitespace(model.fit().summary_table())
    assert "g: c (vs a or b)" in path_text and "g: b (vs a) " in path_text


def test_pooled_levels_are_labeled_in_interaction_and_large_factor():
    frame = make_data().assign(y=lambda d: d.u + 3 * d.x * (d.g == "c") + 9 * (d.id == 4))
    results = SelectiveFS.from_formula("y ~ x * g + C(id)", frame).fit(2).at_step(2)
    text = normalize_whitespace(results.summary_table())
    assert "x × g: c (vs a or b)" in text and "id: 4 (vs 0 and 28 other levels)" in text


@pytest.mark.parametrize(
    ("formula", "family", "event"), [("z ~ x", "binomial", "'case'"), ("Surv(t, u > 0) ~ x", "cox", "True")]
)
def test_table_and_plot_name_event_level(formula, family, event):
    effects = make_stepwise_model(formula, family=family).fit().get_effects()
    _, table, _, _, plot = collect_output_texts(effects)
    assert f"the event is {event}" in table and f"the event is {event}" in plot
    assert "logarithms of" in table
    assert "logarithms of" not in normalize_whitespace(effects.summary_table(exponentiate=True))


def fit_overdispersed():
    return make_stepwise_model("k ~ x + u + g", family="poisson").fit()


@pytest.mark.parametrize(
    ("make_results", "phrase"),
    [
        (fit_overdispersed, "overdispersed"),
        (lambda: fit_overdispersed().get_effects(), "overdispersed"),
        (lambda: fit_overdispersed().t_test("x = 0"), "overdispersed"),
        (lambda: make_stepwise_model("y ~ x + u", keep="u").fit(), "get_effects() has their effects"),
        (lambda: make_stepwise_model("I(u * exp(x)) ~ x", keep=None).fit(steps=0), "unequal variances"),
        (lambda: make_stepwise_model("y ~ x + I(2 * x + u) + u").fit(steps=0).get_effects(), "are NaN"),
        (lambda: make_stepwise_model("y ~ x * u", keep="x").fit().get_effects(), "include interactions"),
        (lambda: make_stepwise_model("y ~ x").fit(cov_type="cluster", cov_kwds={"groups": "g"}), "3 clusters"),
        (lambda: make_stepwise_model("y ~ x + u").fit().get_effects(method="double_selection"), "is biased"),
    ],
)
@pytest.mark.usefixtures("model_based_options")
def test_caution_appears_in_every_output(make_results, phrase):
    with suppress_selective_warnings():
        assert [phrase in text for text in collect_output_texts(make_results())] == [True] * 5


@pytest.mark.usefixtures("model_based_options")
def test_joint_tests_and_predictions_include_cautions():
    results = fit_overdispersed()
    for frame in (results.wald_test_terms(), results.get_prediction().summary_frame()):
        assert "overdispersed" in " ".join(frame.attrs["cautions"])


def test_well_specified_fit_has_no_cautions():
    assert make_stepwise_model("y ~ x + g").fit().get_effects().cautions == []


def test_collinearity_warning_names_terms_not_columns():
    frame = make_data().assign(region=lambda d: (d.id // 10).astype("category"), y=lambda d: d.y + d.id)
    for formula in ("y ~ x + C(id) + region", "y ~ x + region + C(id)"):
        with suppress_selective_warnings():
            results = make_stepwise_model(formula, frame).fit("forward")
        with pytest.warns(DataWarning, match="collinear with") as warning_records:
            results.get_effects()
        (message,) = (str(warning.message) for warning in warning_records)
        assert "'C(id)'" in message and "'region'" in message and "[T." not in message


@pytest.mark.parametrize("method", ["full", "double_selection"])
def test_joint_test_of_spline_spanning_intercept_matches_centered_spline(method):
    with pytest.warns(DataWarning, match="add constraints='center'"):
        effects = make_stepwise_model("y ~ cr(x, df=4)").fit().get_effects(method=method)
    centered_effects = make_stepwise_model("y ~ cr(x, df=3, constraints='center')").fit().get_effects(method=method)
    assert centered_effects.params.notna().all()
    assert effects.wald_test_terms().statistic.item() == pytest.approx(
        centered_effects.wald_test_terms().statistic.item()
    )


def test_caution_names_separating_control_variable():
    formula = "low ~ lwt + smoke + C(ftv)"
    model = SelectiveLasso.from_formula(formula, load_birthwt(), family="binomial", keep="smoke")
    effects = model.fit_regularized(1.0).get_effects("smoke", method="full")
    assert any("C(ftv)[T.6]" in text and "Firth" in text for text in effects.cautions)
    assert not model.fit_regularized(1.0).get_effects("smoke", method="firth").cautions


def test_underflowing_ratio_is_printed_from_its_logarithm():
    frame = load_birthwt().assign(ht=lambda d: d.ht / -600)
    model = SelectiveLasso.from_formula("low ~ lwt + ht", frame, family="binomial", keep="ht")
    table = model.fit_regularized(1.0).get_effects().summary_table(exponentiate=True)
    assert table.tables[0][1][1].data == "3.1e-484"
