"""A selection method is an immutable value; rerunning it on other rows matches a new fit."""

import dataclasses
import pickle
import warnings

import numpy as np
import pytest
from helpers import RESPONSES, make_likelihood_data, suppress_selective_warnings
from scipy.linalg import toeplitz

from selective import SelectiveFS, SelectiveLAR, SelectiveLasso, SelectiveStepwise
from selective._warnings import suppress_library_warnings
from selective.datasets import load_prostate

CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}
SELECTIONS = {
    "step": (SelectiveFS, lambda model: model.fit().at_step(3)),
    "bic": (SelectiveLAR, lambda model: model.fit(randomize=True, rng=4).aic_stop("bic")),
    "steps by cv": (SelectiveFS, lambda model: model.fit_cv("fold", **CLUSTERS)),
    "penalty": (SelectiveLasso, lambda model: model.fit_regularized(0.06, L1_wt=0.7)),
    "cv": (SelectiveLasso, lambda model: model.fit_cv("fold", patience=2)),
    "stepwise": (SelectiveStepwise, lambda model: model.fit("forward", criterion="bic")),
}
OPTIONS = {
    "gaussian": {"weights": "exposure", "keep": "c"},
    "binomial": {"sampling_weights": "exposure"},
    "poisson": {"offset": "d"},
    "cox": {"strata": "fold", "ties": "efron"},
}


def rerun_selection(selected_model, rows):
    with suppress_library_warnings():
        return selected_model.method.select_model(selected_model.context.resample_rows(rows))


def make_data():
    frame = make_likelihood_data().assign(cluster=np.arange(150) // 3, fold=np.arange(150) // 3 % 4)
    frame.loc[[5, 60], "a"] = np.nan
    return frame


def fit_selected_model(family, selection, frame):
    model_class, fit = SELECTIONS[selection]
    formula = f"{RESPONSES.get(family, 'time')} ~ a + b + c + d + g"
    with suppress_selective_warnings():
        return fit(model_class.from_formula(formula, frame, family=family, **OPTIONS[family]))._selected


@pytest.mark.parametrize("selection", SELECTIONS)
@pytest.mark.parametrize("family", OPTIONS)
@pytest.mark.slow
def test_rerun_on_resampled_rows_matches_new_fit(family, selection):
    model = pickle.loads(pickle.dumps(fit_selected_model(family, selection, make_data())))
    rows = np.random.default_rng(0).integers(148, size=148)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        actual = rerun_selection(model, rows)
    expected = fit_selected_model(family, selection, make_data().dropna().iloc[rows].reset_index()).selection
    assert actual.columns == expected.columns
    assert (actual.step, actual.penalty) == pytest.approx((expected.step, expected.penalty))
    np.testing.assert_allclose(actual.inclusion_solver.design.y, expected.inclusion_solver.design.y, atol=1e-7)


@pytest.mark.parametrize("selection", SELECTIONS)
def test_selection_method_is_immutable_and_independent_of_data(selection):
    method = fit_selected_model("gaussian", selection, make_data()).method
    assert method == fit_selected_model("binomial", selection, make_data()).method
    with pytest.raises(dataclasses.FrozenInstanceError):
        method.max_steps = 1


def test_duplicate_rows_share_their_random_fold():
    context = SelectiveFS.from_formula("lpsa ~ .", load_prostate()).fit_cv()._context
    rows = np.r_[np.arange(67), np.arange(30)]
    assert context.resample_rows(rows).fold_of_row.tolist() == context.fold_of_row[rows].tolist()


@pytest.mark.parametrize("keep", [None, "g"])
@pytest.mark.parametrize("absent_level", ["u", "w"])
def test_rerun_succeeds_when_a_level_is_absent(keep, absent_level):
    frame = make_likelihood_data()
    model = SelectiveStepwise.from_formula("y ~ a + b + c + g", frame, family="binomial", keep=keep)
    results = model.fit("forward")
    outcome = rerun_selection(results._selected, np.flatnonzero(frame.g != absent_level))
    assert [model.exog_names[column] for column in outcome.columns][:2] == ["a", "b"]


def test_rerun_subsets_covariance_and_preserves_terms():
    X = load_prostate()
    y = X.pop("lpsa")
    cov = toeplitz(0.4 ** np.arange(67))
    terms = {"pair": ["age", "lcp"]}
    full_selection = SelectiveStepwise(y, X, cov=cov, terms=terms).fit()._selected
    subset_model = SelectiveStepwise(y[::2], X[::2], cov=cov[::2, ::2], terms=terms)
    with suppress_selective_warnings():
        expected = subset_model.fit()._selection.path
    assert rerun_selection(full_selection, np.arange(0, 67, 2)).path.moves == expected.moves


def test_rerun_raises_for_model_from_moments():
    model = SelectiveStepwise.from_moments("lpsa ~ .", load_prostate().cov(), 67).fit()._selected
    with pytest.raises(ValueError, match="needs the rows"):
        rerun_selection(model, np.arange(5))
