"""Sampling weights, and non-integer frequency weights."""

import numpy as np
import pandas as pd
import pytest
from helpers import RESPONSES, make_likelihood_data, suppress_selective_warnings
from numpy.testing import assert_allclose

from selective import DataWarning, SelectiveFS, SelectiveLasso, SelectiveStepwise

FAMILIES = {"gaussian": "time", **RESPONSES}
DATA = make_likelihood_data().assign(w=np.exp(np.sin(np.arange(150))))
FITS = {
    SelectiveStepwise: lambda model: model.fit(criterion="bic"),
    SelectiveFS: lambda model: model.fit(randomize=True).aic_stop(),
    SelectiveLasso: lambda model: model.fit_cv(3).get_effects(),
}


def make_model(family, model_class=SelectiveStepwise, data=DATA, **options):
    return model_class.from_formula(f"{FAMILIES[family]} ~ a + b + c", data, family=family, **options)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("model_class", FITS)
@pytest.mark.slow
def test_results_are_invariant_to_sampling_weight_scale(family, model_class):
    with suppress_selective_warnings():
        small, large = (
            FITS[model_class](make_model(family, model_class, sampling_weights=scale * DATA.w)) for scale in (1e-3, 1e5)
        )
    assert small.cov_type == "HC3"
    assert str(small.summary()) == str(large.summary())
    assert "With sampling weights the standard errors are always robust" in str(small.summary())
    assert_allclose(small.conf_int(), large.conf_int(), rtol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_equal_sampling_weights_match_hc3_and_zero_weights_drop_rows(family):
    weighted = make_model(family, sampling_weights=7.0 * (DATA.index >= 10)).fit()
    unweighted = make_model(family, data=DATA[10:]).fit(cov_type="HC3")
    pd.testing.assert_frame_equal(weighted.summary_frame(), unweighted.summary_frame(), rtol=1e-6)
    assert weighted.bic == pytest.approx(unweighted.bic)


def test_sampling_weights_combine_with_binomial_trials():
    data = DATA.assign(trials=DATA["count"] + 2, successes=DATA["count"])
    options = {"family": "binomial", "sampling_weights": "w"}
    count_model = SelectiveStepwise.from_formula("cbind(successes, 2 + 0 * a) ~ a + b", data, **options)
    proportion_model = SelectiveStepwise.from_formula(
        "I(successes / trials) ~ a + b", data, weights="trials", **options
    )
    pd.testing.assert_frame_equal(count_model.fit().summary_frame(), proportion_model.fit().summary_frame())


@pytest.mark.parametrize("family", RESPONSES)
@pytest.mark.parametrize("scale", [0.01, 1, 1e4])
def test_non_integer_weights_warn_and_match_sampling_weights_under_hc3(family, scale):
    with pytest.warns(DataWarning, match="as sampling_weights"):
        model = make_model(family, weights=scale * DATA.w)
    expected = make_model(family, sampling_weights="w").fit(steps=0).bse
    assert_allclose(model.fit(steps=0, cov_type="HC3").bse, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "options", "fit_options", "message"),
    [
        ("gaussian", {"weights": "w"}, {}, "not both"),
        ("cox", {"weights": "w"}, {}, "not both"),
        ("gaussian", {"cov": np.eye(150)}, {}, "cov cannot go with sampling_weights"),
        ("gaussian", {}, {"sigma": 1}, "sigma cannot go with sampling_weights"),
        ("gaussian", {}, {"use_t": True}, "use_t cannot go with sampling_weights"),
        ("poisson", {"sampling_weights": -DATA.w}, {}, "sampling_weights must be positive"),
        ("cox", {"sampling_weights": DATA.w.shift()}, {}, "1 of them are not, such as nan"),
    ],
)
def test_invalid_sampling_weight_options_raise(family, options, fit_options, message):
    with pytest.raises(ValueError, match=message):
        make_model(family, **{"sampling_weights": "w", **options}).fit(**fit_options)


def test_formula_dot_excludes_sampling_weight_column():
    model = SelectiveFS.from_formula("time ~ .", DATA[["time", "a", "w"]], sampling_weights="w")
    assert model.exog_names == ["a"]


@pytest.mark.parametrize("family", FAMILIES)
def test_caution_names_singleton_level(family):
    data = DATA.assign(c=np.where(DATA.index == DATA.event.idxmax(), "rare", "common"))
    with suppress_selective_warnings():
        results = make_model(family, data=data, sampling_weights="w").fit(steps=0)
        assert list(results.bse.index[results.bse.isna()]) == ["c[T.rare]"]
        assert "tests of 'c[T.rare]' are NaN" in " ".join(results.cautions)
