"""`SelectiveWinner` against mpmath, statsmodels, R and simulation."""

import pickle

import matplotlib
import matplotlib.pyplot as plt
import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import load_complete_cases, load_reference, suppress_selective_warnings
from numpy.testing import assert_allclose
from scipy import integrate, stats

from selective import DataWarning, SelectiveWinner, SigmaWarning
from selective._distributions.max_z import MaxZDistribution
from selective._estimation import cutpoints

RESPONSES = {"gaussian": "y", "binomial": "success", "poisson": "count", "cox": "Surv(time, event)"}


def make_data(row_count=300, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.standard_normal(row_count), "marker": rng.standard_normal(row_count)})
    frame["arm"] = rng.choice(list("ABCD"), row_count)
    frame["treated"] = rng.integers(2, size=row_count)
    frame["sex"] = rng.choice(["f", "m"], row_count)
    frame["site"] = rng.integers(30, size=row_count)
    frame["w"] = rng.integers(1, 4, row_count)
    eta = 0.4 * frame.x + 0.5 * (frame.arm == "C") + 0.4 * frame.treated + 0.5 * (frame.marker > 0.3) - 0.5
    frame["y"] = eta + rng.standard_normal(row_count) * (1 + frame.treated)
    frame["success"] = 1 * (rng.random(row_count) < 1 / (1 + np.exp(-eta)))
    frame["count"] = rng.poisson(np.exp(eta))
    frame["time"] = rng.exponential(np.exp(-eta))
    frame["event"] = rng.random(row_count) < 0.7
    return frame


DATA = make_data()


def build_model(kind, family="gaussian", data=DATA, **options):
    response = RESPONSES[family]
    options["family"] = family
    if kind == "arms":
        return SelectiveWinner.from_arms(f"{response} ~ arm + x", data, arm="arm", control="A", **options)
    if kind == "subgroups":
        subgroups = ["sex", "marker > 0"]
        formula = f"{response} ~ treated + x"
        return SelectiveWinner.from_subgroups(formula, data, treatment="treated", subgroups=subgroups, **options)
    if kind == "cutpoints":
        return SelectiveWinner.from_cutpoints(f"{response} ~ marker + x", data, variable="marker", **options)
    formulas = [f"{response} ~ treated{terms}" for terms in ("", " + x", " + x + arm")]
    return SelectiveWinner.from_formulas(formulas, data, term="treated", **options)


def make_estimates(seed, count=5):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((count, 3)) * rng.uniform(0.5, 2, (count, 1))  # a singular covariance
    return pd.Series(root @ rng.standard_normal(3) + rng.uniform(-4, 4, count)).rename(index=str), root @ root.T


def find_reference_intervals(params, cov, winner, k, by, threshold):
    """Locate the winner's truncation set, in standard errors, by rerunning the selection on a grid and bisecting."""
    values, errors = params.to_numpy(), np.sqrt(cov.diagonal())

    def get_outcome(shift):
        moved = values + shift * cov[winner] / errors[winner]
        scores = {"largest": moved, "smallest": -moved, "significance": np.abs(moved) / errors}[by]
        best = sorted(np.argsort(-scores)[:k])
        signs = [np.sign(moved[index]) for index in best if index != winner and by == "significance"]
        return best, signs, threshold is None or abs(moved[winner]) / errors[winner] > stats.norm.isf(threshold / 2)

    grid = np.linspace(-60, 60, 2401)
    observed = get_outcome(0)
    is_inside = np.array([get_outcome(shift) == observed for shift in grid])
    ends = [-60] * int(is_inside[0])
    for index in np.flatnonzero(np.diff(is_inside)):
        low, high = grid[index : index + 2]
        for _ in range(45):
            middle = (low + high) / 2
            low, high = (middle, high) if (get_outcome(middle) == observed) == is_inside[index] else (low, middle)
        ends.append(low)
    return np.reshape([*ends, *[60] * int(is_inside[-1])], (-1, 2))


def compute_upper_tail(z, intervals, band=np.inf):
    """Return P(T > z) in mpmath, for a standard normal T within `intervals` (as shifts from z) and within `band`."""

    def compute_mass(minimum):
        limits = [(max(z + low, minimum, -band), min(z + high, band)) for low, high in intervals]
        return sum(mpmath.ncdf(min(high, -low)) - mpmath.ncdf(min(low, -high)) for low, high in limits if low < high)

    with mpmath.workdps(40):
        return float(compute_mass(z) / compute_mass(-np.inf))


@pytest.mark.parametrize(
    ("k", "by", "threshold"),
    [
        (1, "largest", None),
        (1, "significance", None),
        (2, "smallest", None),
        (3, "significance", 0.3),
        (1, "largest", 0.5),
    ],
)
@pytest.mark.parametrize("seed", [0, 1])
def test_conditional_method_matches_mpmath(seed, k, by, threshold):
    params, cov = make_estimates(seed)
    results = SelectiveWinner.from_estimates(params, cov).fit(k, by=by, threshold=threshold, method="conditional")
    assert results.variables
    for name, row in results.summary_frame(0.1).iterrows():
        intervals = find_reference_intervals(params, cov, int(name), k, by, threshold)
        tail = compute_upper_tail(row.z, intervals)
        assert row.pvalue == pytest.approx(2 * min(tail, 1 - tail), rel=1e-6)
        statistics = (row.coef - row[["ci_lower", "coef_unbiased", "ci_upper"]]) / row.std_err
        for z, expected in zip(statistics, (0.05, 0.5, 0.95), strict=True):
            assert abs(z) > 35 or compute_upper_tail(z, intervals) == pytest.approx(expected, rel=1e-6)


def test_hybrid_method_matches_mpmath_for_independent_estimates():
    params = pd.Series([2.6, 2.1, 0.3, -1.0]).rename(index=str)
    row = SelectiveWinner.from_estimates(params, params * 0 + 1).fit(by="largest").summary_frame().iloc[0]
    band = stats.norm.isf((1 - 0.995**0.25) / 2)
    tails = [
        compute_upper_tail(2.6 - row[name], [(-0.5, 60)], band) for name in ("ci_lower", "coef_unbiased", "ci_upper")
    ]
    assert_allclose(tails, [0.045 / 0.995 / 2, 0.5, 1 - 0.045 / 0.995 / 2], rtol=1e-6)


@pytest.mark.parametrize("method", ["hybrid", "conditional", "simultaneous"])
@pytest.mark.parametrize(("df", "threshold"), [(None, None), (12, 0.2)])
def test_interval_at_the_pvalue_ends_at_zero(method, df, threshold):
    params = pd.Series([3.4, 1.1, -0.3]).rename(index=str)
    results = SelectiveWinner.from_estimates(params, params * 0 + 1, df=df).fit(method=method, threshold=threshold)
    assert results.conf_int(results.pvalues.iloc[0]).iloc[0, 0] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("values", [[50, 1, 0], [1e8, 0, 1], [3, 3 - 1e-7, 0], [1e-4, 0, 0], [45, 44.9, 0]])
@pytest.mark.parametrize("df", [None, 4])
def test_extreme_estimates_give_finite_ordered_results(values, df):
    params = pd.Series(values, dtype=float).rename(index=str)
    row = SelectiveWinner.from_estimates(params, params * 0 + 1, df=df).fit().summary_frame().iloc[0]
    assert np.isfinite(row).all() and row.ci_lower <= row.coef_unbiased <= row.ci_upper
    assert (row.pvalue < 0.05) == (row.ci_lower > 0)


@pytest.mark.parametrize(("count", "correlation"), [(2, 0.9), (10, 0.5), (200, 0.3), (5, 0.0)])
def test_max_z_tail_matches_quadrature(count, correlation):
    distribution = MaxZDistribution(count, np.eye(count) * (1 - correlation) + correlation)
    for z in (2.0, 3.0, 4.5, 6.0):

        def compute_integrand(factor, z=z):
            tail = stats.norm.sf((z - np.array([1, -1]) * correlation**0.5 * factor) / (1 - correlation) ** 0.5).sum()
            return stats.norm.pdf(factor) * -np.expm1(count * np.log1p(-min(tail, 1 - 1e-16)))

        expected = integrate.quad(compute_integrand, -12, 12, epsabs=0, points=[-5, 0, 5])[0]
        assert distribution.compute_tail(z) == pytest.approx(expected, rel=0.04)


@pytest.mark.slow
def test_hybrid_intervals_cover_among_ten_equal_arms():
    draws = np.random.default_rng(0).standard_normal((150, 10))
    fits = [SelectiveWinner.from_estimates(pd.Series(draw), pd.Series(np.ones(10))).fit(by="largest") for draw in draws]
    lower, upper = np.concatenate([results.conf_int() for results in fits]).T
    assert np.mean((lower < 0) & (upper > 0)) > 0.9 > np.mean(draws.max(axis=1) < 1.96)
    assert (upper - lower).max() < 1.4 * 3.92


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_arms_match_their_estimates_from_statsmodels(family, cov_type):
    glm_family = getattr(sm.families, family.title())()
    fit = smf.glm(f"{RESPONSES[family]} ~ arm + x", DATA, family=glm_family).fit(cov_type=cov_type, tol=1e-13)
    params, cov = fit.params.iloc[1:4].set_axis(list("BCD")), fit.cov_params().to_numpy()[1:4, 1:4]
    df = fit.df_resid if (family, cov_type) == ("gaussian", "nonrobust") else None
    expected = SelectiveWinner.from_estimates(params, cov, df=df).fit(2).summary_frame()
    pd.testing.assert_frame_equal(
        build_model("arms", family).fit(2, cov_type=cov_type).summary_frame(), expected, rtol=1e-4
    )


def test_default_errors_are_the_larger_of_model_based_and_hc3():
    results = build_model("subgroups").fit()
    for name, rows in {"sex: f": DATA.sex == "f", "marker > 0: no": DATA.marker <= 0}.items():
        fits = [smf.ols("y ~ treated + x", DATA[rows]).fit(cov_type=each) for each in ("nonrobust", "HC3")]
        expected = [rows.sum(), fits[0].params["treated"], max(fit.bse["treated"] for fit in fits)]
        assert_allclose(results.candidates.loc[name, ["n", "coef", "std_err"]].astype(float), expected)


def test_arm_means_are_at_the_covariates_means():
    results = SelectiveWinner.from_arms("success ~ arm + x", DATA, arm="arm", family="binomial").fit(by="largest")
    expected = (
        smf.logit("success ~ arm + x", DATA)
        .fit(disp=0)
        .predict(pd.DataFrame({"arm": list("ABCD"), "x": DATA.x.mean()}))
    )
    assert_allclose(results.report().frame["coef"][:4], expected)


def test_cox_subgroups_match_r():
    formula, subgroups = "Surv(time, status == 2) ~ trt + log(bili)", ["sex", "age > 50"]
    model = SelectiveWinner.from_subgroups(formula, load_complete_cases("pbc"), treatment="trt", subgroups=subgroups)
    candidates, expected = model.fit(cov_type="nonrobust").candidates, load_reference("winner")[-1]
    assert_allclose(candidates[["coef", "std_err"]].T, [expected["coef"], expected["std_err"]], rtol=1e-6)


def test_interaction_test_of_one_variable_matches_statsmodels():
    model = SelectiveWinner.from_subgroups(
        "success ~ treated", DATA, treatment="treated", subgroups="sex", family="binomial"
    )
    expected = smf.logit("success ~ treated * sex", DATA).fit(disp=0).pvalues.iloc[-1]
    assert_allclose(model.fit(cov_type="HC0").candidates["pvalue_interaction"], expected, rtol=0.03)


@pytest.mark.parametrize("cov_type", ["HC0", "cluster"])
def test_formulas_on_different_rows_have_the_stacked_covariance(cov_type):
    data = DATA.assign(z=(DATA.y + DATA["count"]).where(DATA.marker < 1.5))
    stacked = pd.concat([data.assign(part=0), data.assign(part=1, y=data.z).dropna()])
    X = np.column_stack([(stacked.part == part) * column for part in (0, 1) for column in (1, stacked.treated)])
    units = stacked.site.to_numpy() if cov_type == "cluster" else stacked.index.to_numpy()
    params = np.linalg.lstsq(X, stacked.y)[0]
    if cov_type == "cluster":
        influences = [np.linalg.lstsq(X[units != unit], stacked.y[units != unit])[0] - params for unit in range(30)]
    else:
        influences = (
            pd.DataFrame(np.linalg.pinv(X).T * (stacked.y.to_numpy() - X @ params)[:, None]).groupby(units).sum()
        )
    cov = (np.asarray(influences).T @ np.asarray(influences))[1::2, 1::2]
    df = 29 if cov_type == "cluster" else None
    expected = SelectiveWinner.from_estimates(pd.Series(params[1::2], ["y", "z"]), cov, df=df).fit().summary_frame()
    options = {"cov_type": cov_type, "cov_kwds": {"groups": "site"} if cov_type == "cluster" else None}
    actual = SelectiveWinner.from_formulas(["y ~ treated", "z ~ treated"], data, term="treated").fit(**options)
    pd.testing.assert_frame_equal(actual.summary_frame(), expected, rtol=1e-4)


@pytest.mark.parametrize("case", load_reference("winner")[:-1], ids=lambda case: case["variable"])
def test_global_test_agrees_with_maxstat(case):
    data = load_complete_cases(case["data"])
    results = SelectiveWinner.from_cutpoints(case["formula"], data, variable=case["variable"]).fit()
    assert results.cutpoint == case["cutpoint"]
    log_pvalues = np.log(case["pvalues"])
    assert np.abs(np.log(results.pvalue_global) - log_pvalues).min() < np.ptp(log_pvalues)


@pytest.mark.parametrize("family", RESPONSES)
@pytest.mark.slow
def test_interpolated_cutpoints_agree_with_full_fits(family, monkeypatch):
    model = build_model("cutpoints", family, make_data(500), weights="w", min_fraction=0.34)
    actual = model.fit()
    monkeypatch.setattr(cutpoints, "_MAX_FULL_FIT_COUNT", 1000)
    expected = model.fit()
    assert actual.variables == expected.variables and len(actual.candidates) > 150
    assert_allclose([actual.params, actual.bse], [expected.params, expected.bse], rtol=1e-9)
    assert_allclose(actual.candidates["coef"], expected.candidates["coef"], atol=1e-4)
    assert_allclose(actual.candidates["std_err"], expected.candidates["std_err"], rtol=0.03)
    assert_allclose(actual.conf_int(), expected.conf_int(), atol=0.1 * expected.bse.iloc[0])
    assert actual.pvalue_global == pytest.approx(expected.pvalue_global, rel=0.2)


@pytest.mark.parametrize(
    ("kind", "family"), [("arms", "gaussian"), ("subgroups", "cox"), ("cutpoints", "binomial"), ("formulas", "poisson")]
)
def test_results_ignore_row_order_and_units_and_survive_pickling(kind, family):
    expected = build_model(kind, family).fit()
    shuffled = DATA.sample(frac=1, random_state=0).assign(x=DATA.x * 1e6 + 1e7, time=DATA.time * 365)
    actual = pickle.loads(pickle.dumps(build_model(kind, family, shuffled).fit()))
    pd.testing.assert_frame_equal(actual.summary_frame(), expected.summary_frame(), rtol=1e-4)
    assert str(actual.report()) == str(expected.report())


def test_estimates_ignore_order_signs_and_units():
    params, cov = make_estimates(3, count=8)
    expected = SelectiveWinner.from_estimates(params, cov).fit()
    scales = np.array([1, -1e3, 1, -1, 1e-4, 1, -1, 5])
    actual = SelectiveWinner.from_estimates((params * scales)[::-1], (cov * np.outer(scales, scales))[::-1, ::-1]).fit()
    assert actual.variables == expected.variables
    assert_allclose([*actual.pvalues, actual.pvalue_global], [*expected.pvalues, expected.pvalue_global], rtol=1e-3)


@pytest.mark.parametrize(("kind", "family"), [("arms", "poisson"), ("subgroups", "cox")])
def test_frequency_weights_equal_repeated_rows(kind, family):
    expected = build_model(kind, family, DATA.loc[DATA.index.repeat(DATA.w)].reset_index()).fit()
    actual = build_model(kind, family, weights="w").fit()
    pd.testing.assert_frame_equal(actual.candidates, expected.candidates, rtol=1e-4)


@pytest.mark.parametrize("family", ["binomial", "poisson", "cox"])
def test_arm_without_events_is_listed_and_leaves_the_others_unchanged(family):
    data = DATA.copy()
    data.loc[data.arm == "B", ["success", "count", "event"]] = 0, 0, False
    with pytest.warns(DataWarning, match="arm 'B' did not compete, since it has no events"):
        actual = build_model("arms", family, data).fit()
    expected = build_model("arms", family, data[data.arm != "B"]).fit()
    pd.testing.assert_frame_equal(actual.summary_frame(), expected.summary_frame(), rtol=1e-5)
    assert np.isnan(actual.candidates.loc["B", "coef"]) and "not estimable" in str(actual.report())
    assert actual.summary_frame().attrs["cautions"][0] in actual.report().cautions


def test_subgroup_with_an_infinite_estimate_is_listed():
    data = DATA.assign(success=DATA.success.where((DATA.sex == "f") | (DATA.treated == 0), 0))
    with pytest.warns(DataWarning, match="'sex: m' did not compete, since it has no events with treated = 1"):
        candidates = build_model("subgroups", "binomial", data).fit().candidates
    assert candidates["coef"].isna().tolist() == [False, True, False, False]


def test_cutpoints_without_an_estimate_are_listed():
    with pytest.warns(DataWarning) as records:
        results = build_model("cutpoints", cutpoints=[-9, 0.3, 0.300001, 1]).fit()
    assert len(records) == 2 and results.cutpoint in (0.3, 1)
    assert results.candidates["reason"].str.contains("no rows below|as the previous").tolist() == [
        True,
        False,
        True,
        False,
    ]


def test_few_clusters_are_warned_of():
    with pytest.warns(SigmaWarning, match="only 10 clusters"):
        build_model("arms").fit(cov_type="cluster", cov_kwds={"groups": DATA.site % 10})


def test_threshold_can_leave_no_winner():
    results = build_model("cutpoints").fit(threshold=1e-12)
    assert results.variables == [] and results.summary_frame().empty and np.isnan(results.cutpoint)
    assert "None passed" in str(results.summary()) and "No candidate was selected" in str(results.report())


@pytest.mark.parametrize("kind", ["arms", "subgroups", "cutpoints", "formulas"])
@pytest.mark.slow
def test_report_and_plot_show_the_corrected_estimate(kind):
    matplotlib.use("agg")
    results = build_model(kind, "binomial").fit()
    report = results.report()
    expected = results.summary_frame(exponentiate=True)[["coef_unbiased", "ci_lower", "ci_upper", "pvalue"]]
    assert_allclose(report.frame.query("section == 'selected'")[["coef", "ci_lower", "ci_upper", "pvalue"]], expected)
    assert "on average over which candidate wins" in report.methods()
    figure = results.plot()
    figure.canvas.draw()
    assert figure.axes[0].get_yscale() == "log" if kind == "cutpoints" else figure.axes[0].get_xscale() == "log"
    plt.close(figure)


def test_subgroup_report_has_counts_by_arm_and_escapes_labels():
    report = build_model("subgroups", "binomial").fit().report(labels={"sex": "<b>&_", "treated = 1": "Drug"})
    women = DATA.query("sex == 'f' and treated == 1").success
    assert f"{women.sum()} / {len(women)}" in str(report) and "Drug" in str(report) and "Overall" in str(report)
    assert "&lt;b&gt;&amp;_" in report.as_html() and r"\&\_" in report.as_latex()


TIED = pd.DataFrame({"arm": list("ABC") * 10, "y": np.repeat([0, 1], 15)})
ONES = pd.Series(1.0, list("ab"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SelectiveWinner.from_arms("y ~ arm", TIED, arm="arm").fit(by="largest"), "exactly tied.*k=3"),
        (lambda: SelectiveWinner.from_arms("y ~ arm", DATA, arm="arm").fit(), "by='largest'"),
        (lambda: SelectiveWinner.from_arms("y ~ arm", DATA, arm="arm", control="Z"), "control='Z' is not a value"),
        (lambda: SelectiveWinner.from_arms("y ~ arm * x", DATA, arm="arm"), "also in 'arm:x'"),
        (lambda: SelectiveWinner.from_arms("y ~ x", DATA, arm="arm"), "'arm'"),
        (lambda: SelectiveWinner.from_arms("Surv(time, event) ~ arm", DATA, arm="arm"), "control="),
        (lambda: SelectiveWinner.from_arms("y ~ arm - 1", DATA, arm="arm"), "keep its intercept"),
        (lambda: build_model("arms", data=DATA.assign(x=DATA.arm == "B")).fit(), "collinear"),
        (
            lambda: build_model("arms", "binomial", DATA.assign(success=DATA.success * (DATA.arm != "A"))),
            "control 'A' has no events",
        ),
        (lambda: build_model("arms", keep="x"), "no option 'keep'"),
        (lambda: build_model("arms").fit(4), "k=4 is more"),
        (lambda: build_model("arms").fit(threshold=5), "threshold must"),
        (lambda: build_model("arms").fit(cov_type="HC9"), "cov_type"),
        (lambda: build_model("arms").fit().report(labels={"E": "e"}), "labels has 'E'"),
        (lambda: build_model("arms").fit().summary(exponentiate=True), "exponentiate"),
        (
            lambda: build_model("subgroups", data=DATA[(DATA.sex == "f") | (DATA.treated == 1)]),
            "'sex: m' has only one arm",
        ),
        (lambda: build_model("subgroups", "cox", DATA.assign(event=DATA.sex == "f")), "'sex: m' has no events"),
        (lambda: build_model("subgroups", data=DATA.assign(sex=DATA.x)), "2 to 50 distinct values.*has 300"),
        (lambda: build_model("subgroups", data=DATA.assign(treated=DATA.w)), "must have two values; it has 3"),
        (lambda: build_model("cutpoints", data=DATA.assign(marker=DATA.treated)), "too few distinct values"),
        (lambda: build_model("cutpoints", data=DATA.assign(marker=DATA.marker.clip(1.8))), "Lower min_fraction"),
        (lambda: build_model("cutpoints", data=DATA.assign(marker=DATA.arm)), "one numeric column"),
        (lambda: SelectiveWinner.from_formulas(["y ~ x", "y ~ arm"], DATA, term="x"), "In 'y ~ arm'"),
        (lambda: SelectiveWinner.from_formulas(["y ~ arm"], DATA, term="arm"), "several columns"),
        (lambda: SelectiveWinner.from_estimates(ONES, [[1, 2], [2, 1]]), "positive semi-definite"),
        (lambda: SelectiveWinner.from_estimates(ONES, ONES - [0, 1]), "positive variance.*'b'"),
        (lambda: SelectiveWinner.from_estimates(ONES, [1, 1]), "Series"),
        (lambda: SelectiveWinner.from_estimates(ONES * [1, 2], ONES).fit(cov_type="HC3"), "from_estimates"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with suppress_selective_warnings(), pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("method", ["hybrid", "conditional", "simultaneous"])
def test_near_tie_has_a_caution_and_an_estimate_within_its_interval(method):
    results = SelectiveWinner.from_estimates({"a": 5.0, "b": 5.01, "c": 0.0}, np.eye(3)).fit(method=method)
    lower, upper = results.conf_int().iloc[0]
    assert lower <= results.params_unbiased.iloc[0] <= upper
    assert "near tie" in results.cautions[0]
    assert "near tie" in results.report().methods()
    assert not SelectiveWinner.from_estimates({"a": 3.0, "b": 5.0, "c": 0.0}, np.eye(3)).fit(method=method).cautions


def test_arms_without_a_control_have_no_pvalues():
    results = SelectiveWinner.from_arms("success ~ arm", DATA, arm="arm", family="binomial").fit(by="largest")
    assert results.summary_frame().filter(like="pvalue").isna().all(axis=None)
    assert results.candidates["pvalue"].isna().all()
    with pytest.raises(AttributeError, match="needs a control"):
        _ = results.pvalue_global


def test_subgroups_with_the_same_rows_compete_once():
    data = DATA.assign(**{"is male": DATA.sex == "m"})
    expected = SelectiveWinner.from_subgroups("y ~ treated", data, treatment="treated", subgroups=["sex"]).fit()
    model = SelectiveWinner.from_subgroups("y ~ treated", data, treatment="treated", subgroups=["sex", "`is male`"])
    with pytest.warns(DataWarning, match="'is male: .*same rows as 'sex: "):
        results = model.fit()
    pd.testing.assert_frame_equal(results.summary_frame(), expected.summary_frame())
    assert "It omits those that did not compete" in " ".join(str(results.report()).split())


def test_formulas_name_their_scales():
    formulas = {"survival": "Surv(time, event) ~ sex", "level": "y ~ sex"}
    text = SelectiveWinner.from_formulas(formulas, DATA, term="sex").fit().report().methods()
    assert "'sex[T.m]'" in text
    assert "For 'survival' it is a log hazard ratio." in text
    with pytest.warns(DataWarning, match="same unit"):
        SelectiveWinner.from_formulas(["y ~ sex", "time ~ sex"], DATA, term="sex").fit(by="largest")


@pytest.mark.parametrize("method", ["hybrid", "conditional"])
def test_normal_winner_beside_a_t_test_has_the_normal_interval(method):
    formulas = {"survival": "Surv(time, event) ~ x", "level": "marker ~ x"}
    results = SelectiveWinner.from_formulas(formulas, DATA, term="x").fit(method=method)
    assert results.variables == ["survival"]
    # The winner leads by over four standard errors, so the correction is small.
    expected = results.params.iloc[0] + np.array([-1.96, 1.96]) * results.bse.iloc[0]
    assert_allclose(results.conf_int().iloc[0], expected, atol=0.1 * results.bse.iloc[0])
    assert 0 < results.pvalues.iloc[0] < 1e-3
