"""`from_moments` on a covariance matrix matches `from_formula` on the underlying rows."""

import numpy as np
import pandas as pd
import pytest
from helpers import suppress_selective_warnings
from numpy.testing import assert_allclose

from selective import DataWarning, SelectiveFS, SelectiveLAR, SelectiveLasso, SelectiveStepwise
from selective.datasets import load_prostate

DATA = load_prostate()
FITS = [
    (SelectiveFS, lambda model: model.fit(use_t=True)),
    (SelectiveLAR, lambda model: model.fit().aic_stop()),
    (SelectiveLasso, lambda model: model.fit_regularized(0.1).get_effects()),
    (SelectiveStepwise, lambda model: model.fit(criterion="bic")),
    (SelectiveStepwise, lambda model: model.fit().get_effects()),
]


def assert_same_summary(actual, expected):
    frames = [results.summary_frame().iloc[:, :-3] for results in (actual, expected)]
    pd.testing.assert_frame_equal(*frames, rtol=1e-8, atol=0)


@pytest.mark.parametrize(("model_class", "fit"), FITS)
@pytest.mark.parametrize("options", [{}, {"keep": "svi", "standardize": False}], ids=str)
@pytest.mark.usefixtures("model_based_options")
def test_fit_from_moments_matches_fit_from_rows(model_class, fit, options):
    standardized = (DATA - DATA.mean()) / DATA.std()
    lower_triangle = DATA.corr().where(np.tri(9, dtype=bool))
    for moments, frame in ((DATA.cov()[::-1], DATA), (DATA.corr(), standardized), (lower_triangle, standardized)):
        actual = fit(model_class.from_moments("lpsa ~ . - lcp", moments, 67, **options))
        assert_same_summary(actual, fit(model_class.from_formula("lpsa ~ . - lcp", frame, **options)))
        assert actual.nobs == 67 and "Intercept" not in str(actual.summary())


@pytest.mark.parametrize("formula", ["lpsa ~ .", "lpsa ~ . - 1"])
@pytest.mark.usefixtures("model_based_options")
def test_means_enable_intercept_and_predictions(formula):
    actual = SelectiveStepwise.from_moments(formula, DATA.cov(), 67, means=DATA.mean()).fit()
    expected = SelectiveStepwise.from_formula(formula, DATA).fit()
    assert_same_summary(actual, expected)
    for name in ("intercept", "rsquared", "aic"):
        assert_allclose(getattr(actual, name), getattr(expected, name))
    new_data = load_prostate("test")
    assert_allclose(actual.get_prediction(new_data).conf_int(), expected.get_prediction(new_data).conf_int())


@pytest.mark.usefixtures("model_based_options")
def test_rank_deficient_moments_match_fit_from_rows():
    frame = DATA.assign(total=DATA.age + DATA.pgg45, copy=DATA.lcp * 3, flat=0.0)
    for rows in (frame, frame[::8]):
        with suppress_selective_warnings():
            actual = SelectiveLAR.from_moments("lpsa ~ .", rows.cov(), len(rows))
            expected = SelectiveLAR.from_formula("lpsa ~ .", rows)
            assert actual.set_aside == expected.set_aside
            assert_same_summary(actual.fit(5), expected.fit(5))


def make_modified_correlation(value, *entries):
    moments = DATA.corr()
    for row, column in entries:
        moments.loc[row, column] = value
    return moments


SYMMETRIC_ENTRIES = [("lcavol", "lcp"), ("lcp", "lcavol")]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"moments": make_modified_correlation(-0.9, *SYMMETRIC_ENTRIES)},
            "No data could.*semidefinite.*'lcavol'.*Pairwise",
        ),
        ({"moments": make_modified_correlation(0.5, SYMMETRIC_ENTRIES[0])}, "not symmetric.*'lcavol', 'lcp'"),
        ({"moments": make_modified_correlation(np.nan, *SYMMETRIC_ENTRIES)}, "no finite value for 'lcavol', 'lcp'"),
        ({"moments": make_modified_correlation(-1, ("age", "age"))}, "variance of 'age' is negative"),
        ({"moments": make_modified_correlation(np.nan, ("age", "age"))}, "no variance for 'age'.*ones"),
        ({"nobs": 8}, "rank 9.*at least 10 rows"),
        ({"nobs": 66.5}, "nobs must be a whole number"),
        ({"moments": DATA}, "same names on its rows and columns"),
        ({"moments": DATA.cov().to_numpy()}, "numpy.ndarray"),
        ({"formula": "lpsa ~ age:svi"}, "'age:svi' do not follow"),
        ({"formula": "log(lpsa) ~ age"}, "do not follow"),
        ({"formula": "lpsa ~ age - 1"}, "needs means="),
        ({"means": DATA.mean()[1:]}, "no finite number for 'lcavol'"),
        ({"means": DATA.mean().to_numpy()}, "by name"),
        ({"weights": np.ones(67)}, "weights needs the rows"),
        ({"offset": "age"}, "offset needs the rows"),
        ({"cov": np.ones(67)}, "cov cannot"),
        ({"family": "binomial"}, "Only the Gaussian"),
    ],
)
def test_invalid_arguments_raise(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SelectiveFS.from_moments(**{"formula": "lpsa ~ .", "moments": DATA.cov(), "nobs": 67, **arguments})


def test_members_that_require_rows_or_means_raise():
    model = SelectiveLasso.from_moments("lpsa ~ .", DATA.cov(), 67)
    results = model.fit().at_step(2)
    for call, message in (
        (model.fit_cv, "rows to hold out"),
        (lambda: model.fit(cov_type="HC3"), "each row's residual"),
        (lambda: results.resid, "fitted from moments"),
        (lambda: results.intercept, "means="),
        (lambda: results.predict(DATA), "means="),
        (lambda: results.t_test("Intercept = 0"), "means="),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(DataWarning, match="in standard deviations too"):
        SelectiveFS.from_moments("lpsa ~ .", DATA.corr(), 67, means=DATA.mean())
