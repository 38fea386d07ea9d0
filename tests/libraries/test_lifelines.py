"""`from_results` on lifelines fitters."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from fitted_models import (
    assert_description,
    assert_same_inference,
    get_candidate_names,
    get_term_coefficients,
    select_formula_by_bic,
    simulate_data,
)
from numpy.testing import assert_allclose

from selective import SelectiveStepwise
from selective._data.adapters.registry import read_results

pytestmark = pytest.mark.filterwarnings("ignore")  # lifelines warns of the invalid fits tested here

DATA = simulate_data()
INFERENCE_COLUMNS = ["coef", "se(coef)", "p", "coef lower 95%", "coef upper 95%"]
FITTERS = {
    "cox": (lifelines.CoxPHFitter, "z"),
    "spline": (lambda: lifelines.CoxPHFitter(baseline_estimation_method="spline", n_baseline_knots=2), ("beta_", "z")),
    "piecewise": (
        lambda: lifelines.CoxPHFitter(baseline_estimation_method="piecewise", breakpoints=[0.5]),
        ("beta_", "z"),
    ),
    "weibull": (lifelines.WeibullAFTFitter, ("lambda_", "z")),
    "lognormal": (lifelines.LogNormalAFTFitter, ("mu_", "z")),
    "loglogistic": (lifelines.LogLogisticAFTFitter, ("alpha_", "z")),
}


def fit_survival_model(fitter, formula="x + z + f", **options):
    return fitter.fit(DATA, "time", "event", formula=formula, **options)


@pytest.mark.parametrize("name", FITTERS)
def test_fit_matches_library_inference(name):
    make_fitter, row_label = FITTERS[name]
    fit = fit_survival_model(make_fitter())
    assert_same_inference(fit, "z", fit.summary[INFERENCE_COLUMNS].loc[row_label])
    counts = {"Observations": fit._n_examples, "Events": fit.event_observed.sum()}
    assert_description(fit, counts, None, "time ratio" if "AFT" in str(fit) else "hazard ratio")
    assert sorted(get_candidate_names(fit)) == ["f[T.b]", "f[T.c]", "x", "z"]
    assert get_term_coefficients(fit_survival_model(make_fitter(), select_formula_by_bic(fit))) == {
        "x": ["x"],
        "f": ["f[T.b]", "f[T.c]"],
    }


def test_time_varying_cox_matches_library_inference():
    data = DATA[["x", "z", "time", "event"]].assign(start=0.0)
    fit = lifelines.CoxTimeVaryingFitter().fit(data, "event", stop_col="time")
    assert_same_inference(fit, "z", fit.summary[INFERENCE_COLUMNS].loc["z"])
    assert read_results(fit).df_resid == DATA.event.sum() - 2


@pytest.mark.parametrize("strata", [None, "is_late"])
def test_start_stop_rows_count_subjects(strata):
    rows = DATA[["x", "z", "time", "event"]][:60].assign(subject=range(60))
    first_intervals = rows.assign(start=0.0, time=rows.time / 2, event=0, is_late=0)
    data = pd.concat([first_intervals, rows.assign(start=rows.time / 2, is_late=1)], ignore_index=True)
    fit = lifelines.CoxTimeVaryingFitter().fit(
        data, "event", stop_col="time", id_col="subject", formula="x + z", strata=strata
    )
    counts = {"Observations": fit._n_examples, "Subjects": 60, "Events": rows.event.sum()}
    assert_description(fit, counts, None, "hazard ratio")
    methods = SelectiveStepwise.from_results(fit).fit().report().methods()
    assert "on 120 rows from 60 subjects" in methods


@pytest.mark.parametrize("name", ["cox", "weibull"])
def test_weights_are_frequencies(name):
    data = DATA.assign(copies=1 + DATA.period % 3)
    fit = FITTERS[name][0]().fit(data, "time", "event", formula="x + z", weights_col="copies")
    event_count = data.copies @ data.event
    assert f"{data.copies.sum()} total observations" in repr(fit)
    counts = {"Observations": data.copies.sum(), "Rows": 300, "Events": event_count}
    assert_description(fit, counts, None, read_results(fit).ratio_name)
    model = SelectiveStepwise.from_results(fit)
    assert model.fit(criterion="bic").moves.equals(model.fit(criterion=np.log(event_count)).moves)


@pytest.mark.parametrize("name", ["spline", "weibull"])
def test_censored_events_are_counted(name):
    """lifelines' summary counts only exact event times, so it reports 0 events for interval-censored data."""
    data = DATA[:100].assign(low=DATA.time, high=(2 * DATA.time).where(DATA.event == 1, np.inf))
    fit = FITTERS[name][0]().fit_interval_censoring(data, "low", "high", formula="x + z")
    assert read_results(fit).event_count == data.event.sum()
    fit = FITTERS[name][0]().fit_left_censoring(data, "time", "event", formula="x + z")
    assert read_results(fit).event_count == 100


def test_pooling_different_event_columns_raises():
    fits = [lifelines.CoxPHFitter().fit(DATA[:60], "time", event, formula="x + z") for event in ("event", "binary")]
    with pytest.raises(ValueError, match="'event column binary' and 'event column event'"):
        SelectiveStepwise.from_results(fits)


def test_fit_without_formula_uses_columns_as_candidates():
    fit = lifelines.WeibullAFTFitter().fit(DATA[["x", "z", "time", "event"]], "time", "event")
    assert get_candidate_names(fit) == ["x", "z"]
    assert read_results(fit).ratio_name == "time ratio"


def test_ancillary_coefficient_is_grouped_with_its_term():
    fit = fit_survival_model(lifelines.WeibullAFTFitter(), ancillary="z + w")
    assert get_term_coefficients(fit)["z"] == ["z", "z (rho_)"]
    assert_same_inference(
        fit, "z (rho_)", fit.summary[INFERENCE_COLUMNS].loc["rho_", "z"], keep=get_term_coefficients(fit)["z"]
    )
    assert read_results(fit).template.format_formula(["x", "w"]) == "x"
    assert "w" not in select_formula_by_bic(fit, nuisance="w")


def test_sandwich_covariance_raises_and_suggested_cox_model_matches():
    fit = fit_survival_model(lifelines.CoxPHFitter(), cluster_col="group")
    with pytest.raises(ValueError, match=r"does not keep their covariance.*our own Cox"):
        SelectiveStepwise.from_results(fit)
    cox_model = SelectiveStepwise.from_formula("Surv(time, event) ~ x + z + f", DATA, ties="efron")
    results = cox_model.fit(cov_type="cluster", cov_kwds={"groups": DATA.group})
    assert_allclose(results.get_effects().params["x"], fit.params_["x"], rtol=1e-4)


@pytest.mark.parametrize("name", ["cox", "weibull"])
def test_separation_error_names_the_coefficient(name):
    fit = fit_survival_model(FITTERS[name][0](), "x + rare")
    with pytest.raises(ValueError, match=r"no bound on 'rare'\."):
        SelectiveStepwise.from_results(fit)


def test_ill_scaled_columns_are_not_flagged_as_separation():
    fit = fit_survival_model(lifelines.CoxPHFitter(), "I(x * 1e-5) + I(z * 1e5) + {w + 1}")
    refit = fit_survival_model(
        lifelines.CoxPHFitter(), read_results(fit).template.format_formula(get_term_coefficients(fit))
    )
    assert np.allclose(refit.params_, fit.params_)


def test_penalized_unfitted_and_unsupported_fitters_raise():
    with pytest.raises(ValueError, match="penalized"):
        SelectiveStepwise.from_results(fit_survival_model(lifelines.CoxPHFitter(penalizer=0.1)))
    with pytest.raises(TypeError, match="has not been fitted"):
        SelectiveStepwise.from_results(lifelines.CoxPHFitter())
    with pytest.raises(TypeError, match="from_estimates"):
        SelectiveStepwise.from_results(lifelines.KaplanMeierFitter().fit(DATA.time))
