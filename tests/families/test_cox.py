"""Cox models with strata, Efron ties and start-stop rows, checked against their definitions."""

import itertools
import pickle
from datetime import timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from grids import make_pairwise_cases
from helpers import MODEL_CLASSES, load_complete_cases, suppress_selective_warnings
from numpy.testing import assert_allclose
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from selective import DataWarning, SelectiveFS, SelectiveLasso, SelectiveStepwise, SeparationWarning, SigmaWarning
from selective._linalg.segment_sums import IntervalIncidence, SegmentReducer

COX_OPTIONS = list(itertools.product([False, True], [False, True], ["breslow", "efron"]))
parametrize_cox_options = pytest.mark.parametrize(("delayed_entry", "stratified", "ties"), COX_OPTIONS)


def make_survival_data(row_count=120, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((row_count, 3)), columns=list("abc"))
    start = rng.integers(0, 6, row_count)
    return data.assign(
        start=start,
        stop=start + np.ceil(5 * rng.exponential(np.exp(-0.8 * data.a))),
        event=rng.random(row_count) < 0.7,
        site=rng.choice(list("uvw"), row_count),
        w=rng.integers(1, 4, row_count),
    )


def make_model(data, delayed_entry=False, stratified=False, ties="efron", terms="a + b + c", **options):
    formula = f"Surv({'start, ' * delayed_entry}stop, event) ~ {terms}{' + strata(site)' * stratified}"
    return options.pop("model_class", SelectiveStepwise).from_formula(formula, data, ties=ties, **options)


def compute_reference_loglike(data, eta, delayed_entry, stratified, ties):
    """Compute the weighted log partial likelihood at `eta` by looping over event times."""
    start, stop, event, weights = (data[name].to_numpy() for name in ("start", "stop", "event", "w"))
    sites = data.site.to_numpy() if stratified else np.zeros(len(data))
    risks = weights * np.exp(eta)
    log_likelihood = (weights * eta)[event].sum()
    for site, time in set(zip(sites[event], stop[event], strict=True)):
        at_risk = (sites == site) & (stop >= time) & ((start < time) | (not delayed_entry))
        tied = at_risk & (stop == time) & event
        efron_fractions = np.arange(weights[tied].sum()) / weights[tied].sum() * (ties == "efron")
        log_likelihood -= np.log(risks[at_risk].sum() - efron_fractions * risks[tied].sum()).sum()
    return log_likelihood


def get_summary_text(results):
    return " ".join(str(results.summary()).split())


@pytest.mark.parametrize("seed", range(20))
def test_interval_sums_preserve_relative_accuracy_of_small_values(seed):
    rng = np.random.default_rng(seed)
    point_count = int(rng.integers(1, 150))
    starts, ends = np.sort(rng.integers(0, point_count + 1, (2, 60)), axis=0)
    incidence_matrix = (starts[:, None] <= np.arange(point_count)) & (np.arange(point_count) < ends[:, None])
    incidence = IntervalIncidence(starts, ends, rng.integers(0, starts + 1), point_count)
    by_interval, by_point = (np.exp(rng.normal(0, 50, (2, size))) for size in incidence_matrix.shape)
    assert_allclose(incidence.sum_by_point(by_interval), by_interval @ incidence_matrix, rtol=1e-13)
    assert_allclose(incidence.sum_by_interval(by_point), by_point @ incidence_matrix.T, rtol=1e-13)


@pytest.mark.parametrize("segment_count", [1, 5, 60])
def test_prefix_and_suffix_sums_restart_in_each_segment(segment_count):
    rng = np.random.default_rng(segment_count)
    labels = np.sort(rng.integers(0, segment_count, 200))
    values = np.exp(rng.normal(0, 50, (2, 200)))
    same_segment = labels[:, None] == labels
    segments = SegmentReducer(labels)
    assert_allclose(segments.compute_prefix_sums(values), values @ np.triu(same_segment), rtol=1e-13)
    assert_allclose(segments.compute_exclusive_suffix_sums(values), values @ np.tril(same_segment, -1), rtol=1e-13)


@parametrize_cox_options
def test_likelihood_derivatives_and_information_factor_match_definitions(delayed_entry, stratified, ties):
    data = make_survival_data(60)
    X = data[list("abc")].to_numpy()
    beta = np.array([0.5, -0.3, 0.1])
    family = make_model(data, delayed_entry, stratified, ties, weights="w")._data.backend.family

    def compute_expected_loglike(beta):
        return compute_reference_loglike(data, X @ beta, delayed_entry, stratified, ties)

    assert family.compute_loglike(X @ beta) == pytest.approx(compute_expected_loglike(beta), rel=1e-12)
    information, scores = family.expand_loglike(X @ beta)
    gram = information.compute_gram(X.T)
    assert_allclose(scores @ X, approx_fprime(beta, compute_expected_loglike, 1e-4, centered=True), rtol=1e-6)
    assert_allclose(gram, -approx_hess(beta, compute_expected_loglike, 1e-3), atol=1e-4)
    assert_allclose(information.apply(X.T) @ X, gram, atol=1e-11)

    factor = family.factor_information(X @ beta, [X.T], 0.0)
    whitened = factor.apply(X.T)
    assert_allclose(whitened @ whitened.T, gram, atol=1e-11)
    assert_allclose(whitened @ factor.apply_inverse_transpose(scores), scores @ X, atol=1e-11)
    assert_allclose(factor.apply_transpose(factor.apply_inverse_transpose(scores)), scores, atol=1e-11)
    assert_allclose(factor.apply(factor.apply_inverse(whitened)), whitened, atol=1e-11)

    def compute_half_log_determinant(beta):
        return np.linalg.slogdet(family.expand_loglike(X @ beta).information.compute_gram(X.T))[1] / 2

    basis = np.linalg.inv(np.linalg.cholesky(gram)) @ X.T
    expected = approx_fprime(beta, compute_half_log_determinant, centered=True)
    assert_allclose(family.compute_firth_adjustment(X @ beta, basis) @ X, expected, atol=1e-7)
    # The supremum is approached when `eta` ranks events by time, all above the censored rows.
    saturated_eta = 40 * data.event * (data.stop.max() + 1 - data.stop).rank(method="dense") / 1.5
    saturated_loglike = compute_reference_loglike(data, saturated_eta.to_numpy(), delayed_entry, stratified, ties)
    assert family.compute_saturated_loglike() == pytest.approx(saturated_loglike, rel=1e-9)


def test_efron_approximation_is_accurate_for_large_frequency_weights():
    data = make_survival_data(30).assign(w=lambda rows: 5000 * rows.w)
    family = make_model(data, weights="w")._data.backend.family
    loglike_differences = [
        compute_loglike(data.a.to_numpy()) - compute_loglike(np.zeros(30))
        for compute_loglike in (
            family.compute_loglike,
            lambda eta: compute_reference_loglike(data, eta, False, False, "efron"),
        )
    ]
    assert loglike_differences[0] == pytest.approx(loglike_differences[1], rel=1e-6)


@pytest.mark.parametrize(("cov_type", "cluster_size"), [("HC3", 1), ("cluster", 1), ("cluster", 6)])
def test_hc3_and_cluster_standard_errors_match_definitions(cov_type, cluster_size):
    data = make_survival_data().assign(unit=np.arange(120) // cluster_size)
    cov_kwds = {"groups": "unit"} if cov_type == "cluster" else None
    results = make_model(data, delayed_entry=True, ties="breslow").fit(steps=0, cov_type=cov_type, cov_kwds=cov_kwds)

    # Indexed by (event, row): fraction of the risk set's total risk, and deviation from its mean.
    X = data[list("abc")].to_numpy()
    times = data.stop[data.event].to_numpy()[:, None]
    risk_fractions = ((data.start.to_numpy() < times) & (times <= data.stop.to_numpy())) * np.exp(
        X @ results.params.to_numpy()
    )
    risk_fractions /= risk_fractions.sum(axis=1, keepdims=True)
    deviations = X - (risk_fractions @ X)[:, None]
    information = np.einsum("ei,eij,eik->jk", risk_fractions, deviations, deviations)
    expected = np.einsum("ei,eij->ij", risk_fractions, deviations)
    scores = -expected
    scores[data.event] += deviations[np.arange(len(times)), np.flatnonzero(data.event)]

    hat_root = expected / np.sqrt(np.maximum(risk_fractions.sum(axis=0), 1e-300))[:, None]
    influences = [
        np.linalg.solve(information - hat_root[rows].T @ hat_root[rows], scores[rows].sum(axis=0))
        for rows in data.groupby("unit").indices.values()
    ]
    if cov_type == "HC3":
        self_risk_fractions = (risk_fractions**2).sum(axis=0) / np.maximum(risk_fractions.sum(axis=0), 1e-300)
        influences = influences / np.sqrt(1 - np.minimum(self_risk_fractions, 0.9))[:, None]
    assert_allclose(results.bse, np.linalg.norm(influences, axis=0), rtol=1e-8)


@parametrize_cox_options
def test_score_matrix_transpose_is_its_adjoint(delayed_entry, stratified, ties):
    score_matrix = (
        make_model(make_survival_data(), delayed_entry, stratified, ties).fit(cov_type="HC3")._noise.root.score_matrix
    )
    rng = np.random.default_rng(0)
    by_unit, contrast = (rng.standard_normal(size) for size in score_matrix.shape)
    assert by_unit @ (score_matrix @ contrast) == pytest.approx((score_matrix.T @ by_unit) @ contrast)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1", "HC2", "HC3"])
def test_frequency_weights_equal_repeated_rows(cov_type):
    data = make_survival_data()
    weighted = make_model(data, True, True, weights="w").fit(steps=0, cov_type=cov_type)
    repeated = make_model(data.loc[data.index.repeat(data.w)], True, True)
    assert_allclose(weighted.bse, repeated.fit(steps=0, cov_type=cov_type).bse, rtol=1e-8)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.usefixtures("model_based_options")
def test_results_are_invariant_to_episode_splitting(ties):
    data = make_survival_data().assign(subject=np.arange(120))
    split_time = data.start + (data.stop - data.start) * 0.4
    split = pd.concat([data.assign(stop=split_time, event=False), data.assign(start=split_time)])
    tables = [
        make_model(frame, True, True, ties, model_class=SelectiveFS).fit(3).at_step(2).summary_frame()
        for frame in (data, split)
    ]
    assert_allclose(*(table[["coef", "std_err", "pvalue", "ci_lower"]] for table in tables), rtol=1e-6)


def test_stratified_matched_sets_match_conditional_logit():
    data = load_complete_cases("infert").query("stratum != 74")
    formula = "Surv(0 * case + 1, case) ~ spontaneous + induced + strata(stratum)"
    results = SelectiveStepwise.from_formula(formula, data).fit()
    expected = ConditionalLogit(data.case, data[results.variables], groups=data.stratum)
    assert_allclose(results.params, expected.fit(method="newton").params, rtol=1e-6)


@pytest.mark.parametrize(
    ("delayed_entry", "stratified", "ties"), make_pairwise_cases([False, True], [False, True], ["breslow", "efron"])
)
@pytest.mark.parametrize("model_class", MODEL_CLASSES.values())
@pytest.mark.slow
def test_cv_results_are_finite_and_invariant_to_stratum_shifts(delayed_entry, stratified, ties, model_class):
    data = make_survival_data()
    shifted = data.assign(a=data.a + 1e3 * stratified * (data.site == "u"))

    def compute_table(frame):
        model = make_model(frame, delayed_entry, stratified, ties, model_class=model_class, standardize=False, keep="c")
        results = model.fit_cv(3, randomize=True, cov_type="HC3")
        return pd.concat([results.summary_frame(), results.get_effects().summary_frame()])

    columns = ["coef", "pvalue", "ci_lower", "ci_upper"]
    with suppress_selective_warnings():
        expected = compute_table(data)[columns]
        assert np.isfinite(expected).all(axis=None)
        assert "a" in expected.index
        if stratified and model_class is not SelectiveLasso:
            assert_allclose(compute_table(shifted)[columns], expected, rtol=1e-5, atol=1e-9)


@parametrize_cox_options
def test_level_without_events_has_unbounded_interval(delayed_entry, stratified, ties):
    data = make_survival_data()
    data["flag"] = ~data.event & (data.b > 0)
    with pytest.warns(SeparationWarning):
        results = make_model(data, delayed_entry, stratified, ties, "a + flag").fit(steps=0)
        lower, upper = results.conf_int().loc["flag"]
    assert results.separated == ["flag"]
    assert lower == -np.inf and np.isfinite(upper)


def test_columns_constant_within_strata_are_set_aside():
    data = make_survival_data()
    data = data.assign(size=data.site.map({"u": 0.1, "v": 0.7, "w": 3}))
    data = data.assign(total=data.a + data.b + data["size"])
    with pytest.warns(DataWarning, match="constant within every stratum or risk set: 'size'"):
        model = make_model(data, stratified=True, terms="a + size + b + total + c")
    assert model.set_aside == ["size"]
    with suppress_selective_warnings():
        results = model.fit(steps=0)
    expected = make_model(data, stratified=True).fit(steps=0)
    assert_allclose(results.params, expected.params)
    assert results.llf == pytest.approx(expected.llf)
    with pytest.raises(ValueError, match="keep column 'size' is constant within every stratum"):
        make_model(data, stratified=True, terms="a + size", keep="size")


def test_column_constant_within_risk_sets_is_set_aside():
    data = make_survival_data()
    early = data.assign(start=0, stop=data.stop.clip(upper=5), event=data.event & (data.stop <= 5))
    episodes = pd.concat([early.assign(late=0), data.query("stop > 5").assign(start=5, late=1)])
    with pytest.warns(DataWarning, match="risk set: 'late'"):
        results = make_model(episodes, delayed_entry=True, terms="a + late").fit()
    assert_allclose(results.params, make_model(data, terms="a").fit().params)


def test_uninformative_strata_do_not_change_results():
    data = make_survival_data()
    extra = data.head(6).assign(site=["none"] * 5 + ["alone"], event=[False] * 5 + [True])
    results = make_model(pd.concat([data, extra]), stratified=True).fit()
    expected = make_model(data, stratified=True).fit()
    assert_allclose(results.params, expected.params)
    assert_allclose(results.pvalues, expected.pvalues, rtol=1e-6)
    assert "No. Strata: 5" in get_summary_text(results)
    assert (results.predict_survival(extra.head(1)) == 1).all(axis=None)


def test_array_keyword_and_formula_inputs_are_equivalent():
    data = make_survival_data().drop(columns="w")
    expected = make_model(data, True, True).fit().params
    arrays = {"status": data.event, "entry": data.start, "strata": data.site}
    names = {"status": "event", "entry": "start", "strata": "site"}
    formula = "Surv(event=event, time2=stop, time=start) ~ strata(C(site)) + ."
    for model in (
        SelectiveStepwise(data.stop, data[list("abc")], **arrays),
        SelectiveStepwise.from_formula("stop ~ .", data, **names),
        SelectiveStepwise.from_formula(formula, pl.from_pandas(data)),
    ):
        assert model.exog_names == list("abc")
        results = pickle.loads(pickle.dumps(model.fit()))
        assert_allclose(results.params, expected)

    crossed = make_model(data, terms="a + strata(site) + strata(b > 0) + b").fit(steps=0)
    joined = data.assign(site=data.site + (data.b > 0).astype(str))
    single_factor_results = make_model(joined, stratified=True, terms="a + b").fit(steps=0)
    assert_allclose(crossed.predict_survival(data, 5), single_factor_results.predict_survival(joined, 5))


def test_entry_time_can_be_a_predictor():
    assert make_model(make_survival_data(), delayed_entry=True, terms="a + start").exog_names == ["a", "start"]


@pytest.mark.parametrize("column", ["site", "start"])
def test_rows_with_missing_values_are_dropped_and_counted(column):
    data = make_survival_data()
    incomplete_data = data.assign(**{column: data[column].where(data.index >= 4)})
    results = make_model(incomplete_data, True, True).fit()
    assert_allclose(results.params, make_model(data[4:], True, True).fit().params)
    assert "4 rows with missing values dropped" in get_summary_text(results)


def test_times_that_differ_by_rounding_are_tied():
    data = make_survival_data()
    age = np.random.default_rng(0).uniform(40, 80, len(data))
    rounded = data.assign(stop=(age + data.stop / 365.25) - age, start=data.start / 365.25)
    assert rounded.stop.nunique() > data.stop.nunique()
    results, expected = (make_model(frame, True, ties="efron").fit() for frame in (rounded, data))
    assert results.llf == pytest.approx(expected.llf, rel=1e-12)
    assert_allclose(results.predict_survival(times=3 / 365.25), expected.predict_survival(times=3))
    # The tolerance is relative.
    rescaled_results = make_model(data.assign(stop=data.stop * 1e-12)).fit()
    assert rescaled_results.llf == pytest.approx(make_model(data).fit().llf)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, lambda d: d.astype(object)])
def test_timedeltas_are_converted_to_days(convert):
    data = make_survival_data()
    durations = data.assign(**{k: pd.to_timedelta(data[k], unit="D") for k in ("start", "stop")})
    results = make_model(convert(durations), delayed_entry=True).fit()
    expected = make_model(data, delayed_entry=True).fit()
    assert_allclose(results.params, expected.params)
    for times in (7, timedelta(weeks=1), pd.to_timedelta(["168h"])):
        assert_allclose(results.predict_survival(times=times), expected.predict_survival(times=7))
    assert results.predict_survival().index[0] == timedelta(days=expected.predict_survival().index[0])


def test_date_differences_are_accepted_and_dates_are_rejected():
    data = make_survival_data().assign(origin=pd.Timestamp("2020-01-01"))
    data["end"] = data.origin + pd.to_timedelta(data.stop, unit="D")
    results = SelectiveStepwise.from_formula("Surv(end - origin, event) ~ a + b + c", data).fit()
    assert_allclose(results.params, make_model(data).fit().params)
    with pytest.raises(TypeError, match="holds dates"):
        SelectiveStepwise.from_formula("Surv(end, event) ~ a", data)


@pytest.mark.parametrize(
    ("status", "event"), [("event", "True"), ("uncensored", "1"), ("not_censored", "1"), ("census", "2")]
)
def test_summary_reports_event_value(status, event):
    data = make_survival_data()
    data = data.assign(uncensored=1 * data.event, not_censored=1 * data.event, census=1 + data.event)
    results = SelectiveStepwise.from_formula(f"Surv(stop, {status}) ~ a", data).fit()
    assert f"Event: {event} " in get_summary_text(results)


def test_negative_times_warn():
    with pytest.warns(DataWarning, match="negative times, on 1 of its rows"):
        make_model(make_survival_data().assign(stop=lambda d: d.stop.where(d.index > 0, -2.5)))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(stop, start, event) ~ a", {}, "must stop after it starts, but does not on 120"),
        ("Surv(start, start, event) ~ a", {}, "must stop after it starts"),
        ("Surv(stop, event, type='left') ~ a", {}, "Other kinds of censoring"),
        ("Surv(stop) ~ a", {}, r"must be Surv\(time, event\)"),
        ("Surv(start, stop, event) ~ a", {"entry": "start"}, "entry= cannot go with"),
        ("Surv(stop, event) ~ a + strata(site)", {"strata": "w"}, "strata= cannot go with"),
        ("Surv(stop, event) ~ a * strata(site)", {}, "added by itself"),
        ("Surv(stop, event) ~ a * (b + strata(site) + c)", {}, "added by itself"),
        ("Surv(stop, event) ~ a - strata(site)", {}, "added by itself"),
        ("Surv(stop, event) ~ a + strata()", {}, "takes only columns"),
        ("Surv(stop, event) ~ a + strata(sight)", {}, "'sight'"),
        ("Surv(stop, event) ~ strata(site)", {}, "no predictors"),
        ("Surv(stop, event) ~ a + strata(b)", {}, "No column is left"),
        ("Surv(stop, event) ~ a + cluster(site)", {}, "cov_type='cluster', cov_kwds"),
        ("Surv(stop, event) ~ a", {"ties": "exact"}, "ties must be one of"),
        ("Surv(stop, event) ~ a + strata(site)", {"family": "poisson"}, "need family='cox'"),
        ("b ~ a + strata(site)", {}, "Strata are for a Cox model"),
        ("event ~ a", {"family": "binomial", "ties": "breslow"}, "ties is for a Cox model"),
        ("w ~ a", {"family": "poisson", "entry": "start"}, "need family='cox'"),
    ],
)
def test_invalid_cox_specification_raises(formula, options, message):
    with suppress_selective_warnings(), pytest.raises(ValueError, match=message):
        SelectiveFS.from_formula(formula, make_survival_data(), **options)


def test_column_confined_to_one_cluster_has_nan_robust_standard_error():
    data = make_survival_data().assign(unit=np.arange(120) // 5, first=np.arange(120) < 5)
    model = make_model(data, terms="a + first", keep="first")
    results = model.fit(steps=0, cov_type="cluster", cov_kwds={"groups": "unit"})
    with pytest.warns(DataWarning, match=r"of 'first' are NaN.*confined to one cluster"):
        assert results.bse.isna().to_dict() == {"a": False, "first": True}


def test_predict_survival_handles_and_validates_new_data():
    data = make_survival_data()
    results = make_model(data, stratified=True).fit()
    new_data = data.head(3).set_axis(list("xyz")).assign(site=["u", None, "v"], a=[0, 0, np.nan])
    curves = results.predict_survival(new_data, [0, 4])
    assert curves.isna().all().to_dict() == {"x": False, "y": True, "z": True}
    assert curves.index.tolist() == [0, 4]
    assert curves.x[0] == 1

    X = data[list("abc")].to_numpy()
    array_results = SelectiveStepwise(data.stop, X, status=data.event, strata=data.site).fit()
    assert_allclose(array_results.predict_survival(np.zeros((1, 3)), [0, 4], strata="u"), curves[["x"]])
    with pytest.raises(ValueError, match="pass strata="):
        array_results.predict_survival(X)
    with pytest.raises(ValueError, match="no rows in the stratum 'elsewhere'"):
        results.predict_survival(new_data.assign(site="elsewhere"))
    with pytest.raises(ValueError, match="put them in exog"):
        results.predict_survival(new_data, strata="u")
    with pytest.raises(TypeError, match="times are numbers"):
        results.predict_survival(new_data, timedelta(days=1))
    with pytest.warns(DataWarning, match="Nobody was followed beyond"):
        results.predict_survival(new_data, 1e6)
    with pytest.raises(ValueError, match="is for a Cox model"):
        SelectiveStepwise.from_formula("b ~ a", data).fit().predict_survival()


def test_row_level_robust_covariance_recommends_clustering_by_subject():
    model = make_model(make_survival_data().assign(subject=np.arange(120) // 2), delayed_entry=True)
    assert "cluster by subject" in get_summary_text(model.fit(cov_type="HC0"))
    assert "by subject" not in get_summary_text(model.fit(cov_type="cluster", cov_kwds={"groups": "subject"}))


@pytest.mark.parametrize("set_size", [2, 4])
def test_robust_covariance_in_matched_sets_matches_model_based_or_warns(set_size):
    rng = np.random.default_rng(set_size)
    X = rng.standard_normal((2000, 2))
    set_labels = np.arange(2000) // set_size
    utilities = pd.Series(X[:, 0] + rng.gumbel(size=2000))
    cases = utilities == utilities.groupby(set_labels).transform("max")
    model = SelectiveStepwise(np.ones(2000), X, status=cases, strata=set_labels)
    model_based_bse = model.fit(steps=0).bse
    assert_allclose(model.fit(steps=0, cov_type="HC3").bse, model_based_bse, rtol=0.08)
    clustered_results = model.fit(steps=0, cov_type="cluster", cov_kwds={"groups": set_labels})
    assert_allclose(clustered_results.bse, model_based_bse, rtol=0.08)
    for options in ({"cov_type": "HC0"}, {"cov_type": "cluster", "cov_kwds": {"groups": X[:, 1]}}):
        with pytest.warns(SigmaWarning, match="risk sets are so small"):
            model.fit(steps=0, **options)


def test_matched_pairs_halve_degrees_of_freedom():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 40))
    arrays = (np.exp(-2 * X[:, 0] + rng.standard_normal(60)), X)
    options = {"status": np.ones(60), "strata": np.arange(60) // 2}
    with pytest.raises(ValueError, match="no residual degrees of freedom"):
        SelectiveStepwise(*arrays, **options).fit()
    with suppress_selective_warnings():
        assert "patience 5" in get_summary_text(SelectiveFS(*arrays, **options).fit_cv())


def test_fit_depends_only_on_ranks_of_times():
    data = make_survival_data()
    spread = data.assign(stop=np.random.default_rng(0).exponential(np.exp(-20 * data.a)))
    ranked = spread.assign(stop=spread.stop.rank())
    assert_allclose(make_model(spread).fit().params, make_model(ranked).fit().params)


def test_predict_survival_accepts_a_series():
    data = make_survival_data()
    results = make_model(data, stratified=True).fit()
    assert_allclose(results.predict_survival(data.iloc[3]), results.predict_survival(data[3:4]))
