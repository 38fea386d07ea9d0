"""Robust standard errors with unit leverage: singleton levels and cluster fixed effects."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import load_reference, suppress_selective_warnings
from numpy.testing import assert_allclose
from scipy import stats

from selective import DataWarning, SelectiveFS, SelectiveLAR, SelectiveLasso, SelectiveStepwise
from selective.datasets import load_birthwt

CLUSTER_OPTIONS = {"cov_type": "cluster", "cov_kwds": {"groups": "state"}}
SELECTIONS = {
    "stepwise": (SelectiveStepwise, lambda model: model.fit(**CLUSTER_OPTIONS)),
    "path": (SelectiveLAR, lambda model: model.fit(2, **CLUSTER_OPTIONS).at_step(2)),
    "steps by cv": (SelectiveFS, lambda model: model.fit_cv(**CLUSTER_OPTIONS)),
    "lar by cv": (SelectiveLAR, lambda model: model.fit_cv(**CLUSTER_OPTIONS)),
    "penalty": (SelectiveLasso, lambda model: model.fit_regularized(0.02, **CLUSTER_OPTIONS)),
    "cv": (SelectiveLasso, lambda model: model.fit_cv(alphas=[0.3, 0.1, 0.03, 0.01], **CLUSTER_OPTIONS)),
}


def load_singleton_level_data():
    """Load birthwt with a `visits` factor whose levels "x", "y" and "z" have one row each."""
    frame = load_birthwt()
    frame["visits"] = np.where(frame.ftv > 0, "some", "none").astype(object)
    frame.loc[[6, 40, 150], "visits"] = ["x", "y", "z"]
    return frame


@pytest.mark.parametrize("case", load_reference("lone_levels"), ids=lambda case: str(case["name"]))
@pytest.mark.parametrize("use_dask", [False, True])
def test_standard_errors_match_r_without_singleton_rows(case, use_dask):
    frame = load_singleton_level_data()
    if use_dask and case["family"] == "gaussian":
        frame = dd.from_pandas(frame, 3)
    model = SelectiveStepwise.from_formula(case["formula"], frame, family=case["family"])
    with pytest.warns(DataWarning, match=r"'visits\[T.x\]'.* are NaN, since no residual"):
        table = model.fit(steps=0, cov_type=case["type"]).get_effects().summary_frame()
    is_singleton = table.index.str.contains(r"T\.[xyz]")
    assert_allclose(table.std_err[~is_singleton], case["errors"], rtol=1e-6)
    assert table.loc[is_singleton, ["std_err", "pvalue", "ci_lower"]].isna().all(axis=None)
    assert table.coef.notna().all() and table.pvalue[~is_singleton].notna().all()


@pytest.mark.parametrize("response", ["bwt", "Surv(bwt, low >= 0)"])
def test_all_outputs_explain_nan_standard_errors(response):
    model = SelectiveStepwise.from_formula(f"{response} ~ lwt + visits", load_singleton_level_data())
    with suppress_selective_warnings():
        results = model.fit(steps=0, cov_type="HC3")
        for result in (results, results.get_effects()):
            assert result.bse.isna().tolist() == [False, False, True, True, True]
            assert result.wald_test_terms().pvalue.isna().to_dict() == {"lwt": False, "visits": True}
            for text in (result.summary(), result.summary_table(), result.wald_test_terms().attrs):
                assert "no residual shows" in " ".join(str(text).split())
            assert "exact tie" not in str(result.summary())
        assert results.cov_params().isna().sum().tolist() == [3, 3, 5, 5, 5]


def test_unselected_singleton_level_has_little_effect_on_standard_error():
    model = SelectiveFS.from_formula("bwt ~ lwt + ui + visits", load_singleton_level_data())
    bse = model.fit(1, cov_type="HC3").bse.item()
    expected = smf.ols("bwt ~ ui", load_singleton_level_data()).fit(cov_type="HC3").bse["ui"]
    assert bse == pytest.approx(expected, rel=0.1)


def make_panel_data(seed=0):
    rng = np.random.default_rng(seed)
    state = np.arange(150) // 6
    frame = pd.DataFrame(rng.normal(size=(150, 3)) + rng.normal(size=(25, 3))[state], columns=[*"abc"])
    eta = 0.5 * frame.a - 0.3 * frame.b + rng.normal(size=25)[state] / 2
    return frame.assign(
        state=state, year=np.arange(150) % 6, y=eta + rng.normal(size=150), k=rng.poisson(np.exp(1.5 + eta / 2))
    )


@pytest.mark.parametrize("selection", SELECTIONS)
def test_fixed_effects_match_within_transformation(selection):
    model_class, fit = SELECTIONS[selection]
    frame = make_panel_data()[4:]
    demeaned = frame - frame.groupby("state").transform("mean").assign(state=0)
    with suppress_selective_warnings():
        fixed_effects_results = fit(model_class.from_formula("y ~ a + b + c + C(state)", frame, keep="C(state)"))
        demeaned_results = fit(model_class.from_formula("y ~ a + b + c", demeaned))
        columns = ["coef", "std_err", "pvalue", "ci_lower", "ci_upper"]
        actual = fixed_effects_results.get_effects(demeaned_results.variables).summary_frame()[columns]
        assert_allclose(actual, demeaned_results.get_effects().summary_frame()[columns], rtol=1e-6)
        assert_allclose(fixed_effects_results.bse[demeaned_results.variables], demeaned_results.bse)
        assert fixed_effects_results.bse.filter(like="state").isna().all()


@pytest.mark.parametrize("selection", SELECTIONS)
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("k", "poisson")])
@pytest.mark.slow
def test_two_way_fixed_effects_standard_error_matches_jackknife(selection, response, family):
    model_class, fit = SELECTIONS[selection]
    keep = ["C(state)", "C(year)"]
    formula = f"{response} ~ a + b + c + C(state) + C(year)"
    with suppress_selective_warnings():
        effect = fit(model_class.from_formula(formula, make_panel_data(), keep=keep, family=family)).get_effects("a")
    # The jackknife, by refitting without each state.
    refit = smf.ols if family == "gaussian" else smf.poisson
    options = {} if family == "gaussian" else {"disp": 0}
    estimates = [
        refit(formula, make_panel_data().query("state != @state")).fit(**options).params["a"] for state in range(25)
    ]
    jackknife = np.linalg.norm(estimates - effect.params["a"])
    assert effect.bse["a"] == pytest.approx(jackknife, rel=1e-6 if family == "gaussian" else 0.05)
    assert effect.pvalues["a"] < 0.01


def test_unkept_cluster_dummies_give_nan_submodel_standard_errors():
    results = SelectiveFS.from_formula("y ~ a + C(state)", make_panel_data()).fit(1, **CLUSTER_OPTIONS).at_step(1)
    with pytest.warns(DataWarning, match="'a' are NaN.*named in keep"):
        assert results.bse.isna().all()
    assert results.get_effects().bse.notna().all()


@pytest.mark.parametrize("selection", SELECTIONS)
def test_use_t_derives_degrees_of_freedom_from_cluster_count(selection, monkeypatch):
    model_class, fit = SELECTIONS[selection]
    model = model_class.from_formula("y ~ a + b + c + C(state)", make_panel_data(), keep=["a", "C(state)"])
    t_results = fit(model)
    monkeypatch.setitem(CLUSTER_OPTIONS, "use_t", False)
    normal_results = fit(model)
    assert t_results.variables == normal_results.variables
    tested = [name for name in "abc" if name in t_results.variables]
    effects = t_results.get_effects(tested)
    assert_allclose(effects.bse, normal_results.get_effects(tested).bse)
    assert_allclose(effects.pvalues_naive, 2 * stats.t.sf(np.abs(effects.tvalues), 24), rtol=1e-9)
    # A kept term was not selected, so its test is the ordinary one.
    assert effects.pvalues["a"] == pytest.approx(effects.pvalues_naive["a"], rel=1e-7)
    margin = effects.conf_int().loc["a"].diff().iloc[1] / 2
    assert margin == pytest.approx(stats.t.isf(0.025, 24) * effects.bse["a"], rel=1e-7)

    def has_use_t_caution(results):
        return any("use_t=True" in text for text in results.get_effects("a").cautions)

    assert has_use_t_caution(normal_results) == ("cv" in selection)
    assert not has_use_t_caution(t_results)
