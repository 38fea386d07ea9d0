"""Error and warning messages name the cause and a supported alternative."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import make_likelihood_data, suppress_selective_warnings
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

from selective import DataWarning, PenaltyWarning, SelectiveFS, SelectiveLasso, SelectiveStepwise


def make_stepwise_model(formula, frame=None, **options):
    frame = make_likelihood_data() if frame is None else frame
    return SelectiveStepwise.from_formula(formula, frame, **options)


def collect_warning_messages(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function()
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("a ~ b + (1 | g)", {}, r"random effects.*'groups': 'g'"),
        ("a ~ b + (b || g)", {}, r"random effects.*'groups': 'g'"),
        ("a ~ b | g + y", {}, r"fixed effects.*keep='C\(g\)'"),
        ("a ~ rcs(b, 4)", {}, r"ns\(x, df=3\)"),
        ("a ~ s(b)", {}, "no penalized smooths"),
        ("Surv(time, event) ~ b + frailty(g)", {}, "cov_type='cluster'"),
        ("count ~ b", {"family": "negativebinomial"}, "family='poisson', whose default"),
        ("count ~ b", {"family": "Quasi-Poisson"}, "from_results.*overdispersion"),
        ("count ~ b", {"family": sm.families.NegativeBinomial(alpha=1)}, "from_results.*overdispersion"),
        ("y ~ b", {"family": "logit"}, "family='binomial'"),
        ("g ~ b", {"family": "multinomial"}, "mnlogit.*from_results"),
        ("exposure ~ b", {"family": sm.families.Gamma()}, r"log\(y\)"),
        ("C(y) ~ b", {}, "two labels 0, 1.*family='binomial'"),
        ("label ~ b", {}, "two labels.*family='binomial'"),
        ("g ~ b", {}, "To compare one with the others"),
    ],
)
def test_error_suggests_supported_alternative(formula, options, message):
    frame = make_likelihood_data().assign(label=lambda d: d.y.astype("category"))
    with pytest.raises((ValueError, TypeError), match=message):
        make_stepwise_model(formula, frame, **options)


def test_significance_level_passed_as_penalty_warns():
    with pytest.warns(PenaltyWarning, match="not a significance level.*p_enter"):
        make_stepwise_model("a ~ b + c").fit(criterion=0.05)
    with pytest.warns(PenaltyWarning, match="not a significance level"):
        SelectiveFS.from_formula("a ~ b + c", make_likelihood_data()).fit().aic_stop(0.1)


@pytest.mark.parametrize("response", ["I(1000 * count)", "I(count / 7)", "floor(exp(6 + a))"])
def test_poisson_aic_warns_for_non_count_response(response):
    def fit_model():
        return make_stepwise_model(f"{response} ~ b + c", family="poisson").fit(cov_type="HC3")

    (message,) = collect_warning_messages(fit_model)
    assert "AIC" in message and "units" in message
    with suppress_selective_warnings():
        assert "does not look like Poisson counts" in " ".join(fit_model().get_effects().cautions)


@pytest.mark.parametrize("lag_count", [3, 24])
def test_lagged_terms_emit_one_warning(lag_count):
    formula = "a ~ " + " + ".join(f"b.shift({lag})" for lag in range(1, lag_count + 1))
    (message,) = collect_warning_messages(lambda: make_stepwise_model(formula))
    assert f"'b.shift({lag_count})' is undefined on {lag_count} rows" in message
    assert ("24 of 150 rows are dropped" in message) == (lag_count == 24)


@pytest.mark.parametrize("status", ["code", "I(code + 0)", None])
def test_status_coding_is_inferred_before_subsetting(status):
    frame = make_likelihood_data().assign(code=lambda d: d.event + 1)
    formula, options = (f"Surv(time, {status}) ~ a", {}) if status else ("time ~ a", {})
    if status is None:
        options["status"] = frame.code.to_numpy()
    with pytest.raises(ValueError, match="no events"):
        make_stepwise_model(formula, frame, subset=frame.code == 1, **options)


def test_subset_with_status_1_counts_every_row_as_event():
    frame = make_likelihood_data().assign(code=lambda d: 1 * d.event)
    results = make_stepwise_model("Surv(time, code) ~ a", frame, subset=frame.event).fit()
    assert f"events = {frame.code.sum()}" in str(results.summary_table())


@pytest.mark.parametrize(
    ("formula", "family", "class_column"),
    [("y ~ a + b", "binomial", "y"), ("Surv(time, event) ~ a + b", "cox", "event")],
)
def test_stratified_folds_match_scikit_learn(formula, family, class_column):
    frame = make_likelihood_data()
    groups = np.arange(150) // 3
    model = SelectiveLasso.from_formula(formula, frame, family=family)
    with suppress_selective_warnings():
        for splitter, split_groups in ((StratifiedKFold(4), None), (StratifiedGroupKFold(3), groups)):
            splits = list(splitter.split(frame, frame[class_column], split_groups))
            curve = model.fit_cv(splitter, groups=split_groups).cv_curve
            assert curve.equals(model.fit_cv(splits).cv_curve)


def test_numeric_categorical_columns_emit_one_warning():
    frame = make_likelihood_data()
    for name in "bc":
        frame[name] = frame[name].round().astype("category").cat.as_ordered()
    with pytest.warns(DataWarning, match="'b' is categorical.*'c' is categorical") as caught:
        make_stepwise_model("a ~ b + c", frame)
    assert len(caught) == 1


def test_perfect_fit_error_names_the_factor_term():
    states = np.arange(120) % 30
    frame = pd.DataFrame({"y": np.sin(states), "x": np.cos(np.arange(120)), "state": states})
    with pytest.raises(ValueError, match=r"combination of 'C\(state\)': leave"):
        SelectiveLasso.from_formula("y ~ x + C(state)", frame).fit_cv()


@pytest.mark.parametrize(("formula", "heading"), [("y ~ a", "Risk ratio"), ("count ~ a", "Rate ratio")])
def test_poisson_ratio_heading_depends_on_response_type(formula, heading):
    model = SelectiveStepwise.from_formula(formula, make_likelihood_data(), family="poisson")
    assert heading in str(model.fit(cov_type="HC0").report())
