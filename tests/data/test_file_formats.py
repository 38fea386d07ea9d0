"""Stata, SPSS and SAS files give the same results as CSV, or a warning that names the column."""

import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

from selective import DataWarning, SelectiveFS, SelectiveStepwise

SAS_ZERO = 5.397605346934028e-79


def make_survey_frame(row_count=200):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "age": rng.integers(20, 80, row_count).astype(float),
            "kids": rng.integers(0, 5, row_count).astype(float),
            "region": rng.choice(["east", "north", "south"], row_count),
            "w": rng.integers(0, 3, row_count).astype(float),
        }
    )
    frame["y"] = 1.0 * (frame.age / 30 - frame.kids / 2 + rng.standard_normal(row_count) > 0.7)
    return frame


def round_trip_frame(file_format, frame, directory, value_labels):
    """Write `frame` to `directory` in `file_format`, and read it back with pandas' defaults."""
    path = directory / f"survey.{file_format}"
    if file_format == "dta":
        frame.to_stata(path, write_index=False, value_labels=value_labels)
        return pd.read_stata(path)
    if file_format == "sav":
        pyreadstat.write_sav(frame, str(path), variable_value_labels=value_labels)
        return pd.read_spss(path)
    if file_format == "xpt":
        pyreadstat.write_xport(frame, str(path), file_format_version=5)
        return pd.read_sas(path, encoding=None)
    method_suffix = "excel" if file_format == "xlsx" else file_format
    getattr(frame, f"to_{method_suffix}")(path, **({} if file_format == "feather" else {"index": False}))
    return getattr(pd, f"read_{method_suffix}")(path)


def build_model_and_collect_warnings(frame, formula="y ~ age + kids + region"):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = SelectiveFS.from_formula(formula, frame, weights="w", family="binomial")
    messages = " ".join(str(warning.message) for warning in caught if warning.category is DataWarning)
    return model, messages


FILE_FORMATS = ["csv", "xlsx", "dta", "sav", "xpt", "parquet", "feather"]


@pytest.mark.parametrize("file_format", FILE_FORMATS)
def test_blanks_and_zeros_give_same_results_in_every_format(file_format, tmp_path):
    frame = make_survey_frame()
    frame_with_blanks = frame.assign(region=frame.region.where(frame.index >= 8, ""))
    loaded_frame = round_trip_frame(file_format, frame_with_blanks, tmp_path, {})
    original_frame = loaded_frame.copy()
    model, messages = build_model_and_collect_warnings(loaded_frame)
    results = model.fit().at_step(4)
    expected = build_model_and_collect_warnings(frame[8:])[0].fit().at_step(4)
    pd.testing.assert_frame_equal(results.summary_frame(), expected.summary_frame())
    assert ("'region' (8 of its rows)" in messages) == (file_format not in ("csv", "xlsx"))
    assert results.predict(loaded_frame)[:8].isna().all()
    assert_allclose(results.predict(loaded_frame)[8:], expected.predict(frame[8:]))
    pd.testing.assert_frame_equal(loaded_frame, original_frame)


@pytest.mark.parametrize("file_format", FILE_FORMATS)
def test_missing_value_code_warning_names_the_columns(file_format, tmp_path):
    frame = make_survey_frame().assign(w=1.0)
    frame.loc[:2, ["age", "kids"]] = [999, -9]
    labels = {"age": {999: "Refused"}, "kids": {-9: "Not asked"}}
    _, messages = build_model_and_collect_warnings(round_trip_frame(file_format, frame, tmp_path, labels))
    assert "'age'" in messages and "'kids'" in messages


@pytest.mark.parametrize("file_format", ["dta", "sav"])
def test_unused_value_label_warning_names_the_columns(file_format, tmp_path):
    loaded_frame = round_trip_frame(
        file_format, make_survey_frame(), tmp_path, {"age": {999: "Refused"}, "kids": {99: "Refused"}}
    )
    _, messages = build_model_and_collect_warnings(loaded_frame)
    assert "'age' is categorical" in messages
    assert "'kids' is categorical" in messages
    assert build_model_and_collect_warnings(loaded_frame, "y ~ C(kids) + region")[1] == ""


@pytest.mark.parametrize("term", ["age", "log(age)", "center(age):kids"])
@pytest.mark.parametrize("dtype", [float, "Int64"])
def test_consecutive_missing_value_codes_are_detected_in_expressions(term, dtype):
    frame = make_survey_frame().assign(w=1.0).astype({"age": dtype})
    frame.loc[:1, "age"] = [998, 999]
    assert "'age' (998, 999)" in build_model_and_collect_warnings(frame, f"y ~ {term}")[1]


@pytest.mark.parametrize("codes", [[-9], [-1, -1], [999], [9999.9], [-99, -98]])
def test_missing_value_codes_in_endog_warn(codes):
    frame = make_survey_frame()
    frame.loc[: len(codes) - 1, "age"] = codes
    with pytest.warns(DataWarning, match=f"'age' \\(.*{codes[0]}"):
        SelectiveFS(frame.age, frame[["kids"]])


def test_missing_value_code_check_has_no_false_positives():
    frame = make_survey_frame().assign(w=1.0, site=lambda d: (d.index % 12).astype("category"))
    assert build_model_and_collect_warnings(frame.assign(age=frame.age + 20), "y ~ age + site")[1] == ""
    frame.loc[0, "age"] = 999
    assert build_model_and_collect_warnings(frame, "y ~ I(age.where(age != 999, 50))")[1] == ""
    assert build_model_and_collect_warnings(frame.assign(w=frame.index > 0))[1] == ""
    assert build_model_and_collect_warnings(frame, "y ~ kids")[1] == ""


def test_blank_strings_are_missing_unless_compared_explicitly():
    frame = make_survey_frame().assign(w=1.0)
    frame.loc[:4, "region"] = ["", " ", "", "", ""]
    for column in (frame.region, frame.region.astype("category"), frame.region.str.encode("utf8")):
        for term in ("region", "C(region)", "I(region == 'east')"):
            assert len(build_model_and_collect_warnings(frame.assign(region=column), f"y ~ {term}")[0].endog) == 195
    model, messages = build_model_and_collect_warnings(frame, "y ~ I(region == '')")
    assert model.exog.sum() == 4 and len(model.endog) == 200 and messages == ""


def test_stata_missing_value_objects_are_missing(tmp_path):
    frame = make_survey_frame().assign(w=1.0)
    frame.loc[:3, "age"] = np.nan
    frame.to_stata(tmp_path / "a.dta", write_index=False)
    model, _ = build_model_and_collect_warnings(pd.read_stata(tmp_path / "a.dta", convert_missing=True))
    assert_allclose(model.exog, build_model_and_collect_warnings(frame)[0].exog)


def test_sas_zero_is_read_as_zero_in_every_argument():
    frame = make_survey_frame()
    loaded_frame = frame.replace(0.0, SAS_ZERO)
    for formula in ("y ~ C(kids) + I(kids == 0) * age", "Surv(age, y) ~ kids + strata(w)"):
        actual, expected = (SelectiveFS.from_formula(formula, data).fit() for data in (loaded_frame, frame))
        pd.testing.assert_series_equal(actual.params, expected.params)
    actual, expected = (
        SelectiveStepwise(data.y.to_numpy(), data[["age"]], family="binomial", weights=data.w.to_numpy())
        for data in (loaded_frame, frame)
    )
    assert_allclose(actual.fit().bse, expected.fit().bse)


@pytest.mark.parametrize(
    ("common_levels", "singleton_level", "is_typo"),
    [
        (["male", "female"], "femle", True),
        (["male", "female"], "M", True),
        (["yes", "no"], "yse", True),
        (["New York", "Boston"], "New Yorks", True),
        (["placebo", "active"], "placebo.", True),
        (["placebo", "active"], "unknown", False),
        (["site1", "other"], "site2", False),
        (["stage III", "none"], "stage II", False),
        (["groupA", "other"], "groupB", False),
        (["type a", "other"], "type b", False),
        (["typical", "none"], "atypical", False),
        (["AB", "O"], "A", False),
        (["grade+", "other"], "grade-", False),
    ],
)
def test_singleton_level_warns_only_if_likely_typo(common_levels, singleton_level, is_typo):
    frame = make_survey_frame().assign(w=1.0, region=[singleton_level, *np.resize(common_levels, 199)])
    messages = build_model_and_collect_warnings(frame)[1]
    assert (f"{singleton_level!r} for" in messages) == is_typo == bool(messages)
