"""`from_results` on linearmodels results."""

import re

import linearmodels as lm
import pytest
import statsmodels.formula.api as smf
from fitted_models import (
    assert_description,
    assert_same_inference,
    compute_jackknife_errors,
    get_candidate_names,
    get_full_table,
    get_term_coefficients,
    select_formula_by_bic,
    simulate_data,
)
from numpy.testing import assert_allclose

from selective import SelectiveStepwise
from selective._data.adapters.registry import read_results

DATA = simulate_data()
PANEL = DATA.set_index(["group", "period"])
ENTITY_CLUSTER_OPTIONS = {"cov_type": "clustered", "cluster_entity": True}
IV_FORMULA = "y ~ 1 + x + z + C(f) + [treated ~ w]"


def get_library_inference(fit):
    return [fit.params["z"], fit.std_errors["z"], fit.pvalues["z"], *fit.conf_int().loc["z"]]


def get_counts(fit):
    """Return the observation, entity and period counts in `fit.summary`."""
    pattern = r"(Observations|Entities|periods): +(\d+)"
    return {label.capitalize(): count for label, count in re.findall(pattern, str(fit.summary))}


@pytest.mark.parametrize(
    ("class_name", "formula", "options"),
    [
        ("PanelOLS", "y ~ 1 + z + x * C(f) + EntityEffects + TimeEffects", {"cov_type": "robust"}),
        ("PanelOLS", "y ~ x + z + EntityEffects", {"debiased": False}),
        ("PooledOLS", "y ~ z + f", {"cov_type": "kernel"}),
        ("RandomEffects", "y ~ 1 + x + z", {}),
        ("BetweenOLS", "y ~ 1 + x + z", {}),
        ("FirstDifferenceOLS", "y ~ x + z", {}),
        ("FamaMacBeth", "y ~ 1 + x + z", {}),
        ("IV2SLS", IV_FORMULA, {}),
        ("IV2SLS", "y ~ z + [treated ~ w] + x", {"debiased": True}),
        ("IV2SLS", "y ~ z + C(f)", {}),
        ("IV2SLS", "y ~ z + C(f) - 1", {}),
        ("IVLIML", IV_FORMULA, {}),
        ("IVGMM", IV_FORMULA, {}),
        ("IVGMMCUE", IV_FORMULA, {}),
    ],
)
def test_fit_matches_library_inference(class_name, formula, options):
    data = DATA if class_name.startswith("IV") else PANEL
    fit = getattr(lm, class_name).from_formula(formula, data).fit(**options)
    assert_same_inference(fit, "z", get_library_inference(fit))
    assert get_candidate_names(fit) == [name for name in fit.params.index if name != "Intercept"]
    assert_description(fit, get_counts(fit), fit.df_resid if fit._debiased else None, None)
    full_formula = read_results(fit).template.format_formula(list(get_term_coefficients(fit)))
    assert_allclose(getattr(lm, class_name).from_formula(full_formula, data).fit(**options).params, fit.params)


def test_selected_formula_keeps_entity_effects():
    fit = lm.PanelOLS.from_formula("y ~ 1 + x + z + C(f) + EntityEffects", PANEL).fit()
    assert get_term_coefficients(fit)["C(f)"] == ["C(f)[T.b]", "C(f)[T.c]"]
    assert select_formula_by_bic(fit) == "y ~ 1 + x + C(f) + EntityEffects"


def test_fit_without_formula_matches_library_inference():
    columns = DATA[["x", "z"]].assign(one=1.0)
    absorbing_model = lm.iv.AbsorbingLS(DATA.y, columns, absorb=DATA[["group"]].astype("category"))
    for model in (lm.IV2SLS(DATA.y, columns, None, None), absorbing_model):
        fit = model.fit()
        assert get_candidate_names(fit) == ["x", "z"]
        assert_description(fit, get_counts(fit), None, None)
        assert_same_inference(fit, "z", get_library_inference(fit))


def fit_panel(rows):
    rows = rows.set_index(["group", "period"])
    model = lm.PanelOLS.from_formula("y ~ 1 + x + z + EntityEffects", rows, weights=rows.time)
    return model.fit(**ENTITY_CLUSTER_OPTIONS)


def fit_absorbing(rows):
    absorbed = rows[["group"]].astype("category")
    model = lm.iv.AbsorbingLS(rows.y, rows[["x", "z"]], absorb=absorbed, weights=rows.time)
    return model.fit(cov_type="clustered", clusters=rows.group)


def fit_exogenous(rows):
    model = lm.IV2SLS.from_formula("y ~ 1 + x + z", rows, weights=rows.time)
    return model.fit(cov_type="clustered", clusters=rows.group, debiased=True)


@pytest.mark.parametrize("fit_model", [fit_panel, fit_absorbing, fit_exogenous])
def test_clustered_fit_uses_jackknife_covariance(fit_model):
    rows = DATA[:50]
    table = get_full_table(fit_model(rows))
    expected = compute_jackknife_errors(lambda rows: fit_model(rows).params, rows)
    assert_allclose(table.std_err, expected[table.index], rtol=1e-6)
    assert_allclose(table.df, 4)


def test_instrumented_jackknife_holds_the_first_stage_fixed():
    fit = lm.IV2SLS.from_formula("y ~ 1 + x + [treated ~ w]", DATA).fit(cov_type="clustered", clusters=DATA.group)
    rows = DATA.assign(treated=smf.ols("treated ~ x + w", DATA).fit().fittedvalues)
    rows["y"] += fit.params["treated"] * (rows.treated - DATA.treated)
    expected = smf.ols("y ~ x + treated", rows).fit(
        cov_type="cluster-crv3", cov_kwds={"groups": DATA.group, "use_correction": False}
    )
    assert_allclose(get_full_table(fit).std_err, expected.bse[1:])


def test_clusters_bound_the_degrees_of_freedom_for_pooling():
    panel_fit = lm.PooledOLS.from_formula("y ~ x + z", PANEL).fit(**ENTITY_CLUSTER_OPTIONS, debiased=False)
    iv_fit = lm.IV2SLS.from_formula(IV_FORMULA, DATA).fit(cov_type="clustered", clusters=DATA.group)
    assert read_results(panel_fit).df_resid == read_results(iv_fit).df_resid == 29


@pytest.mark.parametrize("class_name", ["PooledOLS", "RandomEffects", "IV2SLS", "IVLIML", "IVGMM"])
def test_debiased_clustered_fit_uses_cluster_df(class_name):
    """The df is the cluster count minus 1, whereas linearmodels uses the residual df."""
    if class_name.startswith("IV"):
        model = getattr(lm, class_name).from_formula(IV_FORMULA, DATA)
        fit = model.fit(cov_type="clustered", clusters=DATA.group, debiased=True)
    else:
        fit = getattr(lm, class_name).from_formula("y ~ 1 + x + z", PANEL).fit(**ENTITY_CLUSTER_OPTIONS, debiased=True)
    assert_description(fit, {**get_counts(fit), "Clusters": 30}, 29, None)


def test_formula_keeps_a_removed_intercept_and_an_endogenous_nuisance():
    fit = lm.IV2SLS.from_formula("y ~ 0 + x + z + [treated ~ w]", DATA).fit()
    assert select_formula_by_bic(fit, nuisance="treated") == "y ~ x + [treated ~ w] - 1"
    fit = lm.PanelOLS.from_formula("y ~ x + z + EntityEffects - 1", PANEL).fit()
    assert select_formula_by_bic(fit) == "y ~ x + EntityEffects - 1"


def test_pooling_different_effects_or_knots_raises():
    fits = [
        lm.PanelOLS(PANEL.y, PANEL[["x", "z"]], **{name: True}).fit() for name in ("entity_effects", "time_effects")
    ]
    with pytest.raises(ValueError, match="'time effects' and 'entity effects'"):
        SelectiveStepwise.from_results(fits)
    frames = [DATA, DATA.assign(z=DATA.z.mask(DATA.period == 0, DATA.w))]
    fits = [lm.IV2SLS.from_formula("y ~ x + bs(z, df=5)", frame).fit() for frame in frames]
    with pytest.raises(ValueError, match=r"code 'bs\(z, df=5\)' differently"):
        SelectiveStepwise.from_results(fits)


def test_absorbed_column_is_reported_in_summary():
    data = PANEL.assign(size=DATA.group.to_numpy() ** 2.0)
    model = lm.PanelOLS.from_formula("y ~ x + size + EntityEffects", data, drop_absorbed=True)
    with pytest.warns(Warning, match="absorbed"):
        fit = model.fit()
    assert "dropped 1 of its 2 columns" in str(SelectiveStepwise.from_results(fit).fit().summary())


def test_absorbing_least_squares_candidates_exclude_absorbed_columns():
    groups = DATA[["group"]].astype("category")
    model = lm.iv.AbsorbingLS(DATA.y, DATA[["group", "z"]], absorb=groups, drop_absorbed=True)
    with pytest.warns(Warning, match="absorbed"):
        fit = model.fit()
    assert get_candidate_names(fit) == ["z"]
    assert "dropped 1 of its 2 columns" in read_results(fit).notes[0].text


def test_unfitted_and_unsupported_models_raise():
    with pytest.raises(TypeError, match="has not been fitted"):
        SelectiveStepwise.from_results(lm.IV2SLS.from_formula(IV_FORMULA, DATA))
    system_fit = lm.SUR.from_formula({"a": "y ~ x", "b": "time ~ z"}, DATA).fit()
    with pytest.raises(TypeError, match=r"SUR.*from_estimates"):
        SelectiveStepwise.from_results(system_fit)
