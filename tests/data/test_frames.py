"""Irregular tables give the same results as their clean equivalent, or an error that names the cause."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from selective import DataWarning, SelectiveLAR
from selective.datasets import load_prostate


def fit_lar(frame, formula="lpsa ~ .", **options):
    return SelectiveLAR.from_formula(formula, frame, **options).fit()


def assert_same_results(actual, expected):
    assert list(actual.pvalues.index) == list(expected.pvalues.index)
    assert_allclose(actual.pvalues, expected.pvalues, rtol=1e-9)
    assert_allclose(actual.params, expected.params, rtol=1e-9)


@pytest.fixture
def clean_frame():
    return load_prostate().assign(site=np.resize(["north", "south", "east"], 67))


CONVERSIONS = {
    "bool": lambda frame: frame.astype({"svi": bool}),
    "small integers": lambda frame: frame.astype({"age": "int8", "pgg45": "uint8"}),
    "objects": lambda frame: frame.astype(object),
    "decimals": lambda frame: frame.assign(lcp=[Decimal(str(value)) for value in frame.lcp]),
    "categorical": lambda frame: frame.astype({"site": "category"}),
    "unused level": lambda frame: frame.assign(site=pd.Categorical(frame.site, ["a", "east", "north", "south"])),
    "string": lambda frame: frame.astype({"site": "string"}),
    "nullable": lambda frame: frame.astype({"svi": bool}).convert_dtypes(),
    "arrow types": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "arrow table": pa.Table.from_pandas,
    "polars": lambda frame: pl.from_arrow(pa.Table.from_pandas(frame)),
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "polars categorical": lambda frame: pl.from_pandas(frame).cast({"site": pl.Categorical}),
    "dict": lambda frame: {name: column.tolist() for name, column in frame.items()},
    "repeated index": lambda frame: frame.set_axis(np.arange(len(frame)) % 3),
    "multi-index": lambda frame: frame.set_index([frame.age.rename("i"), frame.site.rename("j")]),
}


@pytest.mark.parametrize("conversion", CONVERSIONS)
def test_results_are_independent_of_column_types(clean_frame, conversion):
    assert_same_results(fit_lar(CONVERSIONS[conversion](clean_frame)), fit_lar(clean_frame))
    formula = "lpsa ~ I(age**2) + C(gleason) + site:lcp + center(lcavol)"
    results = fit_lar(CONVERSIONS[conversion](clean_frame), formula)
    assert_same_results(results, fit_lar(clean_frame, formula))
    submodel = results.at_step(6)
    assert_allclose(submodel.predict(CONVERSIONS[conversion](clean_frame)), submodel.fittedvalues)


@pytest.mark.parametrize("conversion", ["objects", "nullable", "arrow types", "polars", "repeated index"])
def test_missing_values_of_any_dtype_are_dropped_and_reported(clean_frame, conversion):
    incomplete_frame = clean_frame.copy()
    for row, name in enumerate(["age", "site", "lpsa", "lcp", "gleason"]):
        incomplete_frame[name] = incomplete_frame[name].where(incomplete_frame.index != row)
    formula = "lpsa ~ . - gleason + C(gleason)"
    results = fit_lar(CONVERSIONS[conversion](incomplete_frame), formula)
    assert_same_results(results, fit_lar(clean_frame[5:], formula))
    assert "5 rows with missing values dropped" in str(results.summary())
    with pytest.raises(ValueError, match=r"missing values in .*'age'"):
        fit_lar(CONVERSIONS[conversion](incomplete_frame), missing="raise")


def test_constructor_accepts_frames_and_arrays(clean_frame):
    y, X = clean_frame.lpsa, clean_frame.drop(columns="lpsa")
    assert_same_results(SelectiveLAR(y, X).fit(), fit_lar(clean_frame))
    assert_same_results(SelectiveLAR(pl.Series(y), pl.from_pandas(X)).fit(), fit_lar(clean_frame))
    numeric_exog = X.drop(columns="site").to_numpy(dtype=np.float32)
    expected = SelectiveLAR(y, numeric_exog.astype(float)).fit()
    for equivalent_exog in (
        numeric_exog,
        numeric_exog.tolist(),
        numeric_exog.astype(object),
        np.asfortranarray(numeric_exog),
    ):
        assert_same_results(SelectiveLAR(y.to_numpy()[:, None], equivalent_exog).fit(), expected)
    masked = np.ma.masked_where(np.arange(numeric_exog.size).reshape(numeric_exog.shape) == 3, numeric_exog)
    assert_same_results(SelectiveLAR(y, masked, missing="drop").fit(), SelectiveLAR(y[1:], numeric_exog[1:]).fit())


def test_mutating_inputs_does_not_change_lazy_results(clean_frame):
    y, X = clean_frame.lpsa.to_numpy(copy=True), clean_frame.iloc[:, :8].to_numpy(copy=True)
    expected, results = (SelectiveLAR(y, X).fit().at_step(3) for _ in range(2))
    expected_outputs = expected.summary_frame(), expected.fittedvalues
    y[:], X[:] = 0, 0
    pd.testing.assert_frame_equal(results.summary_frame(), expected_outputs[0])
    assert_allclose(results.fittedvalues, expected_outputs[1])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([f"{i % 5},5" for i in range(67)], "mostly numbers.*decimal="),
        ([f"{i % 3 + 1} 200" for i in range(67)], "mostly numbers"),
        ([f"{i % 4}%" for i in range(67)], "mostly numbers"),
        (["?", *(str(i % 2) for i in range(66))], r"mostly numbers.*'\?'"),
        (["?", *(i % 2 for i in range(66))], "mostly numbers"),
        ([f"{i % 30 + 50} kg" for i in range(67)], "mostly numbers"),
        ([f"patient {i}" for i in range(67)], "identifier"),
        (pd.date_range("2020-01-01", periods=67), "dates"),
        ([f"2020-01-0{i % 3 + 1}" for i in range(67)], "dates"),
        ([[i] for i in range(67)], "containers"),
    ],
)
def test_ambiguous_non_numeric_columns_raise(clean_frame, values, message):
    frame = clean_frame.assign(odd=values)
    for formula in ("lpsa ~ .", "lpsa ~ age + odd", "lpsa ~ log(odd)"):
        with pytest.raises(ValueError, match=f"(?s)'odd'.*{message}.*C\\(odd\\)"):
            fit_lar(frame, formula)
    assert_same_results(fit_lar(frame, "lpsa ~ . - odd"), fit_lar(clean_frame))


def test_declared_factor_is_accepted(clean_frame):
    frame = clean_frame.assign(dose=[f"{i % 4}%" for i in range(67)])
    assert_same_results(fit_lar(frame, "lpsa ~ . + C(dose)"), fit_lar(frame, "lpsa ~ . - dose + C(dose)"))
    assert "dose[T.1 mg]" in fit_lar(frame.assign(dose=frame.dose.str.replace("%", " mg"))).params
    assert "dose[T.1%]" in fit_lar(frame.astype({"dose": "category"})).params


@pytest.mark.parametrize("name", ["Unnamed: 0", "id"])
def test_row_number_column_warns(clean_frame, name):
    frame = clean_frame.assign(**{name: np.arange(1, 68)})
    with pytest.warns(DataWarning, match=f"{name}.*row numbers"):
        fit_lar(frame)
    assert name in fit_lar(frame, f"lpsa ~ . + `{name}`").params


def make_csv_bytes(transform=lambda text: text, encoding="utf-8", **options):
    return transform(load_prostate().to_csv(index=False, **options)).encode(encoding)


FILES = {
    "byte-order mark": (make_csv_bytes(encoding="utf-8-sig"), {}, None),
    "utf-16 tabs": (make_csv_bytes(encoding="utf-16", sep="\t"), {"encoding": "utf-16", "sep": "\t"}, None),
    "semicolons": (make_csv_bytes(sep=";", decimal=","), {"sep": ";", "decimal": ","}, ({}, "sep=';'")),
    "decimal commas": (make_csv_bytes(sep=";", decimal=","), {"sep": ";", "decimal": ","}, ({"sep": ";"}, "decimal=")),
    "title": (make_csv_bytes(lambda t: "Prostate study,,,,,,,,\n" + t), {"skiprows": 1}, ({}, "skiprows")),
    "bare title": (make_csv_bytes(lambda t: "Prostate study\n" + t), {"skiprows": 1}, ({}, "skiprows")),
    "empty rows": (make_csv_bytes(lambda t: t + ",,,,,,,,\n\n,,,,,,,,\n"), {}, None),
    "missing value markers": (
        make_csv_bytes(lambda t: t + "?,?,?,?,?,?,?,?,1\n"),
        {"na_values": "?"},
        ({}, "na_values"),
    ),
    "byte-order mark as latin-1": (make_csv_bytes(encoding="utf-8-sig"), {}, ({"encoding": "latin-1"}, "byte-order")),
}


@pytest.mark.parametrize("file_format", FILES)
def test_csv_variants_are_parsed_or_error_names_the_read_option(file_format):
    content, read_options, error_case = FILES[file_format]
    assert_same_results(fit_lar(pd.read_csv(io.BytesIO(content), **read_options)), fit_lar(load_prostate()))
    if error_case:
        text = io.StringIO(content.decode(error_case[0].get("encoding", "utf-8")))
        frame = pd.read_csv(text, sep=error_case[0].get("sep", ","), on_bad_lines="skip")
        with pytest.raises((ValueError, TypeError), match=error_case[1]):
            fit_lar(frame)


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        (lambda frame: frame.assign(age=np.where(frame.index == 3, np.inf, frame.age)), "infinite values in 'age'"),
        (lambda frame: frame.assign(lpsa=np.where(frame.index == 3, -np.inf, frame.lpsa)), "infinite.*'lpsa'"),
        (lambda frame: frame.assign(empty=np.nan), "Every value is missing in 'empty'"),
        (lambda frame: frame.assign(empty=None), "Every value is missing in 'empty'"),
        (lambda frame: frame.assign(a=frame.age[:30], b=frame.age[30:]), "No rows are left"),
        (lambda frame: frame[:0], "no rows"),
        (lambda frame: frame[:1], "Too few rows"),
        (lambda frame: frame.rename(columns={"lcp": "age"}), "repeated: 'age'"),
        (lambda frame: frame.assign(lpsa=frame.site), "response 'lpsa' must be numeric"),
        (lambda frame: frame.assign(lpsa=2.5), "response is constant"),
        (lambda frame: frame.assign(age=frame.age * 1j), "'age' holds complex"),
        (lambda frame: frame.assign(age=frame.age * 1e200), "'age' has values too large"),
        (lambda frame: frame.assign(age=frame.age * 1e-200), "'age' has values too large or too small"),
        (lambda frame: frame.to_numpy(), "DataFrame"),
    ],
)
def test_invalid_frame_raises(clean_frame, transform, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_lar(transform(clean_frame))


def test_misaligned_or_incomplete_endog_and_exog_raise(clean_frame):
    y, X = clean_frame.lpsa, clean_frame[["age", "lcp"]]
    with pytest.raises(ValueError, match="indexes of exog and endog disagree"):
        SelectiveLAR(y[::-1], X)
    with pytest.raises(ValueError, match="endog has 66 rows and exog has 67"):
        SelectiveLAR(y.to_numpy()[1:], X)
    with pytest.raises(ValueError, match="response comes first"):
        SelectiveLAR(X, y)
    with pytest.raises(ValueError, match=r"missing values in 'x2'.*missing='drop'"):
        SelectiveLAR(y, X.assign(lcp=X.lcp[1:]).to_numpy())
