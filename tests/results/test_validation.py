"""`validate` and `get_predictor` against R, statsmodels and scikit-learn."""

import pickle
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import load_complete_cases, load_reference, suppress_selective_warnings
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit
from sklearn.metrics import r2_score
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.stats.proportion import proportion_confint

from selective import DataWarning, SelectiveLasso, SelectiveStepwise, SeparationWarning
from selective._estimation.validation import predict_held_out

LOGISTIC_REFERENCE, *COX_REFERENCES = load_reference("validation")
RESPONSES = {"gaussian": "y", "binomial": "success", "poisson": "count", "cox": "Surv(time, event)"}
SPLINE_TERMS = "ns(x, 3) + bs(z, df=4) + poly(u, 2) + center(v) + I(w - w.mean()) + level"


def make_data(row_count=150, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((row_count, 5)), columns=list("xzuvw"))
    frame["level"] = rng.choice(list("abc"), row_count)
    frame["site"] = np.arange(row_count) // 3
    eta = 0.8 * frame.x + 0.5 * (frame.level == "b")
    frame["y"] = eta + rng.standard_normal(row_count)
    frame["success"] = 1 * (rng.random(row_count) < expit(eta))
    frame["count"] = rng.poisson(np.exp(eta))
    frame["time"] = rng.exponential(np.exp(-eta))
    frame["event"] = rng.random(row_count) < 0.7
    return frame.set_axis([f"patient {index}" for index in range(row_count)])


DATA, NEW_DATA = make_data(), make_data(200, 1)


def fit_all_terms(formula, data, **options):
    return SelectiveStepwise.from_formula(formula, data, **options).fit("backward", steps=0)


def select_model(family, data=DATA, **options):
    return SelectiveStepwise.from_formula(f"{RESPONSES[family]} ~ x + z + level", data, family=family).fit(**options)


def make_imputations(count=3):
    rng = np.random.default_rng(2)
    return [DATA.assign(x=DATA.x.mask(DATA.u > 0.8, rng.standard_normal(len(DATA)))) for _ in range(count)]


@suppress_selective_warnings()  # that the imputations are few, or equal
def select_on_imputations(family, frames, **options):
    return SelectiveStepwise.from_imputations(f"{RESPONSES[family]} ~ x + z + level", frames, family=family).fit(
        **options
    )


def recover_variance(row, unit_count, is_logit=False):
    """Return the variance that gave the interval in `row`, without its factor for few units."""
    estimate, lower, upper = row
    width = (logit(upper) - logit(lower)) * estimate * (1 - estimate) if is_logit else upper - lower
    return (width / 2 / stats.t.ppf(0.975, unit_count - 1)) ** 2 * (unit_count - 1) / unit_count


def test_logistic_measures_match_val_prob():
    data = load_complete_cases("birthwt")
    training, new = data.iloc[::2], data.iloc[1::2]
    performance = fit_all_terms("low ~ lwt + smoke + race", training, family="binomial").validate(new).performance
    assert_allclose(performance["estimate"], [LOGISTIC_REFERENCE[name] for name in performance.index], atol=1e-6)
    assert recover_variance(performance.loc["auc"], len(new), True) == pytest.approx(LOGISTIC_REFERENCE["auc_variance"])


@pytest.mark.parametrize("reference", COX_REFERENCES, ids=["plain", "strata", "entry"])
def test_cox_measures_match_survival(reference):
    data = load_complete_cases("pbc")
    training, new = data.iloc[::2], data.iloc[1::2]
    performance = fit_all_terms(reference["formula"].replace("%/%", "//"), training).validate(new).performance
    assert_allclose(performance["estimate"], [reference[name] for name in performance.index], atol=1e-6)
    for name in ("concordance", "slope"):
        variance = recover_variance(performance.loc[name], len(new), name == "concordance")
        assert variance == pytest.approx(reference[f"{name}_variance"], rel=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_calibration_slope_and_intercept_match_clustered_regressions(family):
    results = select_model(family)
    performance = results.validate(NEW_DATA, groups="site").performance
    eta, y = results.predict(NEW_DATA, which="linear"), NEW_DATA[RESPONSES[family]]
    glm_family = getattr(sm.families, family.title())()
    options = {"cov_type": "cluster", "cov_kwds": {"groups": NEW_DATA.site, "use_correction": False}}
    fits = {
        "slope": sm.GLM(y, sm.add_constant(eta), glm_family).fit(**options),
        "intercept": sm.GLM(y, np.ones(len(y)), glm_family, offset=eta).fit(**options),
    }
    for name, fit in fits.items():
        assert performance.loc[name, "estimate"] == pytest.approx(fit.params.iloc[-1], abs=1e-6)
        variance = recover_variance(performance.loc[name], NEW_DATA.site.nunique())
        assert variance == pytest.approx(fit.bse.iloc[-1] ** 2, rel=1e-4)


def test_counts_of_successes_validate_as_single_trials_do():
    def aggregate(frame):
        return frame.groupby("level")["success"].agg(s="sum", f=lambda y: (1 - y).sum()).reset_index()

    expected = fit_all_terms("success ~ level", DATA, family="binomial").validate(NEW_DATA)
    actual = fit_all_terms("cbind(s, f) ~ level", aggregate(DATA), family="binomial").validate(aggregate(NEW_DATA))
    assert_allclose(actual.performance, expected.performance, atol=1e-6)
    assert_allclose(actual.calibration, expected.calibration, atol=1e-6)


def test_calibration_tables_match_wilson_and_kaplan_meier():
    results = select_model("binomial")
    table = results.validate(NEW_DATA).calibration
    groups = NEW_DATA.success.groupby(pd.qcut(results.predict(NEW_DATA), 5))
    assert_allclose(table["observed"], groups.mean())
    assert_allclose(table[["ci_lower", "ci_upper"]].T, proportion_confint(groups.sum(), groups.size(), method="wilson"))

    results = select_model("cox")
    table = results.validate(NEW_DATA, times=0.3).calibration
    risks = 1 - results.predict_survival(NEW_DATA, 0.3).iloc[0]
    for (_, rows), actual in zip(NEW_DATA.groupby(pd.qcut(risks, 5)), table.itertuples(), strict=True):
        curve = SurvfuncRight(rows.time, rows.event)
        assert actual.observed == pytest.approx(1 - curve.surv_prob[curve.surv_times <= 0.3][-1])
        assert actual.predicted == pytest.approx(risks[rows.index].mean())


def test_arrays_validate_on_a_pair():
    columns = list("xzuvw")
    results = SelectiveLasso(DATA.y.to_numpy(), DATA[columns].to_numpy()).fit_cv()
    y, X = NEW_DATA.y.to_numpy(), NEW_DATA[columns].to_numpy()
    assert results.validate((y, X)).performance.loc["r2", "estimate"] == pytest.approx(r2_score(y, results.predict(X)))


@pytest.mark.parametrize("family", RESPONSES)
def test_cross_validation_agrees_with_the_bootstrap_and_is_printed(family):
    results = select_model(family)
    validation = results.validate(repeats=1)
    expected = results.bootstrap(1).performance["corrected"]
    estimates, lower, upper = validation.performance.to_numpy().T
    assert_allclose(estimates[:-1], expected)
    assert ((lower < estimates) & (estimates < upper)).all()
    assert validation.calibration["n"].sum() == pytest.approx(len(DATA))
    assert "10-fold cross-validation" in str(validation.summary())
    figure = validation.plot()
    assert_allclose(figure.axes[0].lines[0].get_ydata(), validation.calibration["observed"])
    plt.close(figure)


@pytest.mark.parametrize("family", RESPONSES)
@pytest.mark.parametrize("is_penalized", [False, True])
def test_unpickled_predictor_predicts_as_the_results_do(family, is_penalized):
    formula = f"{RESPONSES[family]} ~ {SPLINE_TERMS} + offset(0.1 * u)"
    if is_penalized:
        results = SelectiveLasso.from_formula(formula, DATA, family=family).fit_regularized(0.01)
    else:
        results = fit_all_terms(formula, DATA, family=family)
    predictor = pickle.loads(pickle.dumps(results.get_predictor()))
    new = NEW_DATA[NEW_DATA.z.between(DATA.z.min(), DATA.z.max())]
    assert_allclose(predictor.predict(new), results.predict(new), rtol=1e-5, atol=1e-8)
    pd.testing.assert_frame_equal(predictor.validate(new).performance, results.validate(new).performance)
    assert "plus the offset" in " ".join(str(predictor.summary()).split())


def test_pickled_predictor_has_no_rows_and_predicts_in_a_new_process(tmp_path):
    sizes = []
    for row_count in (3000, 150):
        data = make_data(row_count)
        formula = f"I(y > y.median()) ~ {SPLINE_TERMS} + x:C(u > 0)"
        results = fit_all_terms(formula, data, family="binomial")
        payload = pickle.dumps(results.get_predictor())
        assert b"patient" not in payload
        assert not any(np.float64(value).tobytes() in payload for value in data.iloc[0][list("xzuvwy")])
        sizes.append(len(payload))
    assert sizes[0] == pytest.approx(sizes[1], abs=50)
    (tmp_path / "input").write_bytes(pickle.dumps((payload, data.head(3))))
    code = "import pickle, sys; p, d = pickle.load(open(sys.argv[1], 'rb')); print(*pickle.loads(p).predict(d))"
    output = subprocess.check_output([sys.executable, "-c", code, tmp_path / "input"], text=True)
    assert_allclose(np.array(output.split(), float), results.predict(data.head(3)), rtol=1e-6)


def test_predictor_omits_unselected_levels_and_names_an_unseen_one():
    data = DATA.assign(clinic="clinic " + (DATA.site % 8).astype(str), y=DATA.y + 2 * (DATA.level == "b"))
    predictor = SelectiveStepwise.from_formula("y ~ x + level + clinic", data).fit(criterion="bic").get_predictor()
    assert b"clinic" not in pickle.dumps(predictor)
    with pytest.raises(ValueError, match="'level' has the value 'd'"):
        predictor.predict(NEW_DATA.assign(level="d"))


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_shrinkage_refits_the_intercept(family):
    results = select_model(family)
    params = results.get_predictor(shrinkage=0.6).params
    assert_allclose(params.iloc[1:], 0.6 * results.params, rtol=1e-6)
    offset = 0.6 * (results.predict(which="linear") - results.intercept)
    fit = sm.GLM(
        DATA[RESPONSES[family]], np.ones(len(DATA)), getattr(sm.families, family.title())(), offset=offset
    ).fit()
    assert params["Intercept"] == pytest.approx(fit.params.iloc[0], abs=1e-6)


def test_cross_validated_shrinkage_is_the_slope_and_refits_the_baseline():
    results = select_model("cox")
    predictor = results.get_predictor(shrinkage="cv")
    assert predictor.shrinkage == results.validate().performance.loc["slope", "estimate"]
    assert_allclose(predictor.validate(DATA).performance["estimate"].iloc[1:], [1 / predictor.shrinkage, 0], atol=1e-6)


def test_imputations_predict_by_the_mean_of_the_refits():
    frames = make_imputations()
    results = select_on_imputations("binomial", frames)
    params = pd.concat([smf.logit(results.formula, frame).fit(disp=0).params for frame in frames], axis=1).mean(axis=1)
    actual = results.get_predictor().params
    assert_allclose(actual, params[actual.index], rtol=1e-6)
    fit = smf.logit(results.formula, frames[0]).fit(
        start_params=params, maxiter=0, disp=0, warn_convergence=False, method="bfgs"
    )
    assert_allclose(results.predict(NEW_DATA), fit.predict(NEW_DATA), rtol=1e-6)
    pd.testing.assert_series_equal(results.predict(), sum(map(fit.predict, frames)) / 3)


@pytest.mark.parametrize("family", RESPONSES)
def test_identical_imputations_validate_as_the_data_do(family):
    options = {"direction": "backward", "steps": 0}
    expected, actual = select_model(family, **options), select_on_imputations(family, [DATA, DATA], **options)
    for arguments in ({"cv": 3, "repeats": 2}, {"data": NEW_DATA}):
        first, second = actual.validate(**arguments), expected.validate(**arguments)
        assert_allclose(first.performance, second.performance, atol=1e-6)
        assert_allclose(first.calibration, second.calibration, atol=1e-6)
    if family == "cox":
        assert_allclose(actual.predict_survival(NEW_DATA, 1), expected.predict_survival(NEW_DATA, 1), atol=1e-6)


def test_imputations_share_folds_keep_clusters_whole_and_select_within_each_fold():
    frames = make_imputations()
    results = select_on_imputations("gaussian", frames, cov_type="cluster", cov_kwds={"groups": "site"})
    results = pickle.loads(pickle.dumps(results))
    first, *others = predict_held_out(results._selected, 4, 1, np.random.default_rng(0), 1).repeats
    assert all((each.sample.rows == first.sample.rows).all() for each in others)
    folds = first.fold_indices[np.argsort(first.sample.rows)]
    assert (pd.Series(folds).groupby(DATA.site.to_numpy()).nunique() == 1).all()
    for fold in range(4):
        training = [frame[folds != fold] for frame in frames]
        refit = select_on_imputations("gaussian", training, cov_type="cluster", cov_kwds={"groups": "site"})
        assert_allclose(first.linear_predictor[first.fold_indices == fold], refit.predict(frames[0][folds == fold]))


def test_new_rows_with_missing_values_are_counted():
    results = select_model("gaussian")
    with pytest.warns(DataWarning, match="left out 2 rows"):
        actual = results.validate(NEW_DATA.assign(x=NEW_DATA.x.mask(np.arange(200) < 2)))
    assert_allclose(actual.performance, results.validate(NEW_DATA.iloc[2:]).performance)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: select_model("gaussian").validate(times=1), "times is for a Cox model"),
        (lambda: select_model("gaussian").validate(cv=1), "cv must be"),
        (lambda: select_model("gaussian").validate(groups="site"), "groups goes with new data"),
        (lambda: select_model("gaussian").validate(NEW_DATA.drop(columns="y")), "'y'"),
        (lambda: select_model("gaussian").get_predictor(shrinkage=-1), "not negative"),
        (lambda: select_model("gaussian").get_predictor(refit=False), "needs a penalized fit"),
        (lambda: select_model("binomial").validate(NEW_DATA.assign(success=1)), "one class only"),
        (
            lambda: select_model("cox", DATA.assign(event=DATA.event + 1)).validate(NEW_DATA.assign(event=1)),
            "Code both",
        ),
        (lambda: fit_all_terms("y ~ x", DATA, weights=np.ones(150)).validate(NEW_DATA), "weights came as values"),
        (lambda: fit_all_terms("y ~ I(x.rank())", DATA).get_predictor(), "depends on other rows"),
        (lambda: fit_all_terms("y ~ I(x.groupby(site).transform('mean'))", DATA).get_predictor(), "on other rows"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_predictor_names_firths_method():
    results = fit_all_terms(
        "success ~ x + level", DATA.assign(success=DATA.success * (DATA.level != "c")), family="binomial"
    )
    with pytest.warns(SeparationWarning, match="Firth"):
        assert "Firth" in str(results.get_predictor().summary())


def test_calibration_limits_of_counts_do_not_grow_with_the_spread_of_exposures():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.standard_normal(120), "exposure": rng.lognormal(5, 1.5, 120)})
    data["count"] = rng.poisson(data.exposure * np.exp(0.2 * data.x))
    table = fit_all_terms("count ~ x + offset(log(exposure))", data, family="poisson").validate(data).calibration
    poisson_widths = 2 * 1.96 * np.sqrt(table["observed"] / table["n"])
    assert_allclose(table["ci_upper"] - table["ci_lower"], poisson_widths, rtol=0.5)


def test_times_beyond_the_new_follow_up_or_in_another_unit_have_cautions():
    predictor = select_model("cox").get_predictor()
    with pytest.warns(DataWarning, match="follow-up ends before times"):
        predictor.validate(NEW_DATA.assign(time=NEW_DATA.time.clip(upper=1), event=NEW_DATA.time < 1), times=2)
    with pytest.warns(DataWarning, match="their unit"):
        predictor.validate(NEW_DATA.assign(time=NEW_DATA.time / 1e6))


def test_printed_cox_equation_gives_the_survival():
    predictor = fit_all_terms("Surv(time, event) ~ x", DATA).get_predictor()
    baseline = predictor.predict_survival(pd.DataFrame({"x": [DATA.x.mean()]}), 1).iloc[0, 0]
    assert f"S0 is {baseline:.4f} at 1." in " ".join(str(predictor.summary(1)).split())
    expected = baseline ** np.exp(predictor.params["x"] * (NEW_DATA.x - DATA.x.mean()))
    assert_allclose(predictor.predict_survival(NEW_DATA, 1).iloc[0], expected)


def test_matched_sets_have_a_concordance_and_no_risks():
    data = DATA.assign(case=DATA.y == DATA.groupby("site").y.transform("max"), time=1)
    validation = fit_all_terms("Surv(time, case) ~ x + strata(site)", data).validate(repeats=1)
    estimates = validation.performance["estimate"]
    case_values = data.x.where(data.case).groupby(data.site).transform("max")
    assert estimates["concordance"] == pytest.approx((case_values > data.x)[~data.case].mean())
    assert np.isnan(estimates["intercept"]) and validation.calibration.empty
    assert "no baseline hazard" in " ".join(str(validation.summary()).split())
