"""Subject counts, ratios outside the float range, axis ticks and report text."""

import re

import mpmath
import numpy as np
import pandas as pd
import pytest
from helpers import make_likelihood_data
from matplotlib.figure import Figure

from selective import SelectiveStepwise
from selective._reporting.plots import configure_ratio_axis

FORMULA = "Surv(start, stop, event) ~ a + g"


def make_split_rows(first_start=0.0):
    """Return start-stop data for 150 subjects in 30 sites, with two rows per subject."""
    subjects = make_likelihood_data().assign(id=range(150), site=np.arange(150) % 30)
    first = subjects.assign(start=first_start, stop=subjects.time / 2, event=False)
    second = subjects.assign(start=subjects.time / 2, stop=subjects.time)
    return pd.concat([first, second], ignore_index=True)


def make_report(frame, groups):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}} if groups else {}
    return SelectiveStepwise.from_formula(FORMULA, frame).fit(**options).report()


def test_start_stop_rows_count_subjects():
    frame = make_split_rows()
    report = make_report(frame, "id")
    assert "n = 150 subjects in 300 rows" in " ".join(str(report).split())
    assert "on 300 start-stop rows. They are from 150 subjects." in report.methods()
    assert report.frame["n"].tolist() == [150, *frame.groupby("g").id.nunique()]


def test_methods_text_reports_delayed_entry():
    report = make_report(make_split_rows(first_start=np.arange(150) % 2 / 10), "id")
    assert "150 subjects, with delayed entry." in report.methods()


@pytest.mark.parametrize("groups", [None, "site"])
def test_rows_are_not_called_subjects_unless_the_clusters_identify_them(groups):
    report = make_report(make_split_rows(), groups)
    assert "Start-stop rows = 300".lower() in " ".join(str(report).split()).lower()
    assert "subjects" not in report.methods()


@pytest.mark.parametrize("scale", [1e-4, -1e-4])
def test_ratio_beyond_the_float_range_is_printed_from_its_logarithm(scale):
    frame = make_likelihood_data().assign(a=lambda rows: scale * rows.a)
    results = SelectiveStepwise.from_formula("y ~ a", frame, family="binomial").fit()
    expected = mpmath.exp(results.params["a"])
    tables = [results.summary(exponentiate=True), results.summary_table(exponentiate=True)]
    for text in map(str, [*tables, results.report()]):
        assert not re.search(r"\binf\b", text)
        printed = mpmath.mpf(re.search(r"\d\.\de[+-]\d{4}", text)[0])
        assert float(printed / expected) == pytest.approx(1, abs=0.05)


def test_every_ratio_axis_has_a_tick_at_one():
    rng = np.random.default_rng(0)
    axis = Figure().subplots().xaxis
    for log_distance_below, log_distance_above in 10 ** rng.uniform(-3, 2.8, (200, 2)):
        configure_ratio_axis(axis, np.exp(-log_distance_below), np.exp(log_distance_above))
        ticks = axis.get_major_locator()()
        assert 1 in ticks and 2 <= len(ticks) <= 9


def test_text_handles_singular_step_and_column_named_outcome():
    frame = make_likelihood_data().rename(columns={"y": "outcome"})
    results = SelectiveStepwise.from_formula("outcome ~ a + b", frame, family="binomial").fit("forward", steps=1)
    assert "at most 1 step." in results.report().methods()
    for table in (results.report(), results.summary_table()):
        assert "The outcome is the variable named outcome" in str(table)


def test_average_effect_counts_each_subject_once():
    unsplit = make_likelihood_data().assign(id=range(150), start=0.0, stop=lambda rows: rows.time)
    split = pd.concat([make_split_rows().query("b > 1"), unsplit.query("b <= 1")])
    for frame in (unsplit, split):
        model = SelectiveStepwise.from_formula("Surv(start, stop, event) ~ a * b", frame)
        effects = model.fit(steps=0, cov_type="cluster", cov_kwds={"groups": "id"}).get_effects()
        expected = effects.params["a"] + effects.params["a:b"] * unsplit.b.mean()
        assert effects.get_average_effect("a").params.iloc[0] == pytest.approx(expected)


def test_interaction_without_margins_states_null_hypothesis():
    frame = make_likelihood_data()
    within_levels = SelectiveStepwise.from_formula("count ~ g / a", frame).fit(steps=0).report()
    assert "tests that they are 0, not equal" in " ".join(str(within_levels).split())
    one_slope = SelectiveStepwise.from_formula("count ~ y:a", frame).fit(steps=0).report()
    assert "not estimable" not in str(one_slope)


def test_curve_rejects_too_many_points():
    effects = SelectiveStepwise.from_formula("count ~ a", make_likelihood_data()).fit().get_effects()
    with pytest.raises(ValueError, match="at must have at most 1,000 entries"):
        effects.get_curve("a", at=range(10**9))
