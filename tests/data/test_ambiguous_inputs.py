"""Parsing of event labels, censoring flags, totals rows and Arrow view types."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import make_likelihood_data, suppress_selective_warnings
from numpy.testing import assert_allclose, assert_array_equal

from selective import SelectiveFS, SelectiveStepwise
from selective.datasets import load_prostate

DATA = make_likelihood_data(n=80)
PROSTATE = load_prostate()[["lpsa", "lcavol", "lweight", "age", "pgg45"]].reset_index(drop=True)
ROW_COUNT = len(PROSTATE)


def read_events(labels, formula="group ~ a"):
    return SelectiveFS.from_formula(formula, DATA.assign(group=labels), family="binomial").endog


@pytest.mark.parametrize("dtype", ["str", "category"])
@pytest.mark.parametrize(
    ("event_label", "reference_label"),
    [
        ("case", "control"),
        ("Cases", "Controls"),
        ("AD", "healthy control"),
        ("abnormal", "normal"),
        ("case", "non-case"),
        ("Yes", "no"),
        ("1. Yes", "2. No"),
        ("yes", "no"),
        ("dead", "alive"),
        ("treated", "control"),
        ("north", "east"),
    ],
)
def test_event_level_is_inferred_from_labels(event_label, reference_label, dtype):
    labels = DATA.event.map({True: event_label, False: reference_label}).astype(dtype)
    assert_array_equal(read_events(labels), DATA.event)
    assert_array_equal(SelectiveFS(labels, DATA.a, family="binomial").endog, DATA.event)


@pytest.mark.parametrize(
    "levels",
    [
        ("died", "survived"),
        ("default", "no default"),
        ("Responder", "non-responder"),
        ("yes", "no"),
        ("tumor", "normal"),
    ],
)
def test_ambiguous_labels_error_suggests_both_codings(levels):
    labels = pd.Categorical.from_codes(DATA.event.astype(int), levels)
    with pytest.raises(ValueError, match="is ambiguous") as caught:
        read_events(labels)
    for level in levels:
        response = f"I(group == {level!r})"
        assert response in str(caught.value)
        assert_array_equal(read_events(labels, f"{response} ~ a"), labels == level)


@pytest.mark.parametrize("name", ["CNSR", "censored", "os_censor", "isCensored", "cens", "alive"])
def test_censoring_flag_error_suggests_both_codings(name):
    frame = DATA.assign(**{name: 1 - DATA.event})
    with pytest.raises(ValueError, match=rf"{name} == 0\) if 1 means censored.*{name} == 1"):
        SelectiveFS.from_formula(f"Surv(time, {name}) ~ a", frame)
    with pytest.raises(ValueError, match="to_numpy"):
        SelectiveFS(frame.time, frame.a, status=frame[name])
    expected = SelectiveFS.from_formula("Surv(time, event) ~ a", frame).fit().params
    for model in (
        SelectiveFS.from_formula(f"Surv(time, {name} == 0) ~ a", frame),
        SelectiveFS(frame.time, frame.a, status=(frame[name] == 0).to_numpy()),
    ):
        assert_allclose(model.fit().params, expected)


def append_rows(frame, *rows):
    return pd.concat([frame, pd.DataFrame(list(rows))], ignore_index=True)


@pytest.mark.parametrize(
    "rows",
    [
        [PROSTATE.sum()],
        [PROSTATE.sum().round(1)],
        [PROSTATE.mean()],
        [PROSTATE.mean().round(2)],
        [PROSTATE.sum(), PROSTATE.mean(), PROSTATE.std()],
        [PROSTATE.mean().where(PROSTATE.columns == "age", PROSTATE.sum())],
        [PROSTATE.sum(), pd.Series(np.nan, PROSTATE.columns)],
    ],
)
def test_totals_row_raises_for_formulas_frames_and_arrays(rows):
    frame = append_rows(PROSTATE, *rows)
    message = f"position {ROW_COUNT} looks like a row of totals"
    with pytest.raises(ValueError, match=message):
        SelectiveFS.from_formula("lpsa ~ lcavol + lweight + log(age) + pgg45", frame)
    with pytest.raises(ValueError, match=message):
        SelectiveFS(frame.lpsa, frame.iloc[:, 1:])
    with pytest.raises(ValueError, match=message):
        SelectiveFS(frame.lpsa.to_numpy(), frame.to_numpy()[:, 1:])


def test_totals_row_is_detected_in_shuffled_and_imputed_frames():
    frame = append_rows(PROSTATE, PROSTATE.sum()).sample(frac=1, random_state=0)
    with pytest.raises(ValueError, match=rf"df.drop\(index={ROW_COUNT}\)"):
        SelectiveFS.from_formula("lpsa ~ .", frame)
    with pytest.raises(ValueError, match="row of totals"):
        SelectiveStepwise.from_imputations("lpsa ~ .", [frame, frame])


@pytest.mark.parametrize(
    ("formula", "options"), [("d ~ a + g", {}), ("event ~ a", {"family": "binomial"}), ("Surv(time, event) ~ a", {})]
)
def test_totals_row_labelled_in_text_column_raises(formula, options):
    frame = DATA[["g", "d", "a", "time", "event"]]
    frame = append_rows(frame, {**frame.iloc[:, 1:].sum(), "g": "Total"})
    with pytest.raises(ValueError, match="is labelled 'Total' and holds"):
        SelectiveFS.from_formula(formula, frame, **options)


def test_stale_totals_row_is_detected_by_index_label():
    frame = pd.concat([PROSTATE[5:], PROSTATE.sum().to_frame("Grand total").T])
    with pytest.raises(ValueError, match="is labelled 'Grand total'"):
        SelectiveFS.from_formula("lpsa ~ .", frame)


def test_totals_row_can_be_excluded_or_declared_an_observation():
    frame = append_rows(PROSTATE, PROSTATE.sum())
    model = SelectiveFS.from_formula("lpsa ~ .", frame, subset=frame.index < ROW_COUNT)
    assert len(model.endog) == ROW_COUNT
    frame.attrs["has_totals"] = False
    assert len(SelectiveFS.from_formula("lpsa ~ .", frame).endog) == ROW_COUNT + 1
    assert len(SelectiveFS(frame.lpsa, frame.iloc[:, 1:]).endog) == ROW_COUNT + 1


FACTORIAL = pd.DataFrame(100.0 + 100 * np.indices([2] * 4).reshape(4, -1).T).add_prefix("x")
FACTORIAL.insert(0, "y", 70.0 + np.arange(16) ** 2 % 7)


@pytest.mark.parametrize(
    "frame",
    [
        append_rows(FACTORIAL, FACTORIAL.mean().round()),
        append_rows(PROSTATE, {**PROSTATE.mean(), "lpsa": 1.5}),
        append_rows(PROSTATE, 50 * PROSTATE.iloc[-1]),
        pd.DataFrame({"y": 3 * 2.0 ** np.arange(40), "x": 2.0 ** np.arange(40)}),
    ],
    ids=["centre point", "mean imputation", "outlier", "doubling"],
)
def test_observations_that_resemble_totals_are_kept(frame):
    with suppress_selective_warnings():
        assert len(SelectiveFS(frame.iloc[:, 0], frame.iloc[:, 1:]).endog) == len(frame)


@pytest.mark.parametrize("view_type", [pa.string_view(), pa.binary_view()])
def test_arrow_views_are_read_as_text(view_type):
    string_frame = DATA.assign(
        label=np.where(DATA.event, "yes", "no"),
        site=[f"site {index % 20}" for index in range(len(DATA))],
        g=DATA.g.mask(DATA.index == 3),
    )
    view_arrays = {name: pa.array(string_frame[name]).cast(view_type) for name in ("g", "label", "site")}
    view_frame = string_frame.assign(**{name: pd.arrays.ArrowExtensionArray(view_arrays[name]) for name in view_arrays})

    def compute_outputs(frame):
        formula = "label ~ a + g + I(g == 'u'):b"
        model = SelectiveFS.from_formula(formula, frame, DATA.index > 0, family="binomial")
        results = model.fit(2, cov_type="cluster", cov_kwds={"groups": frame.site}).at_step(2)
        array_model = SelectiveFS(frame.label, frame[["a", "g"]], family="binomial", missing="drop")
        return [*results.bse, *results.predict(frame), *array_model.exog.ravel(), *array_model.endog]

    with suppress_selective_warnings():
        assert_allclose(compute_outputs(view_frame), compute_outputs(string_frame))
        table = pa.table({"d": string_frame.d, "g": view_arrays["g"]})
        assert SelectiveFS.from_formula("d ~ g", table).exog_names == ["g[T.v]", "g[T.w]"]
