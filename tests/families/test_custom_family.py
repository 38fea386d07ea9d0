"""A custom family implemented as described in docs/architecture.md matches statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import make_likelihood_data
from numpy.testing import assert_allclose

from selective import SelectiveLasso, SelectiveStepwise
from selective._data.families import FAMILIES
from selective._families.glm import GLMFamily
from selective._messages.families import FAMILY_LABELS


class Gamma(GLMFamily):
    name = "gamma"

    def compute_loglike(self, eta):
        return float(self.weights @ (-self.y * np.exp(-eta) - eta))

    def compute_derivatives(self, eta):
        return self.weights * (self.y * np.exp(-eta) - 1), self.weights * np.ones_like(eta)

    def compute_row_deviances(self, eta):
        ratios = self.y * np.exp(-eta)
        return 2 * self.weights * (ratios - 1 - np.log(ratios))

    def compute_log_weight_derivative(self, eta):
        return 0.0

    def estimate_dispersion(self, eta, coefficient_count):
        return self.estimate_pearson_dispersion(eta, coefficient_count)

    @property
    def effective_event_count(self):
        return self.observation_count


@pytest.fixture
def data(monkeypatch):
    monkeypatch.setitem(FAMILIES, "gamma", Gamma)
    monkeypatch.setitem(FAMILY_LABELS, Gamma, ("Gamma, log link", "gamma regression", "mean ratio"))
    frame = make_likelihood_data()
    noise = np.random.default_rng(0).gamma(10, 0.1, 150)
    return frame.assign(cost=noise * np.exp(0.4 * frame.a - 0.1 * frame.b) / 100)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
@pytest.mark.parametrize("model_class", [SelectiveStepwise, SelectiveLasso])
def test_custom_gamma_family_matches_statsmodels(data, model_class, cov_type):
    formula = "cost ~ a + b + c + d"
    model = model_class.from_formula(formula, data, family="gamma")
    fit = model.fit if model_class is SelectiveStepwise else model.fit_cv
    effects = fit(cov_type=cov_type).get_effects(["a", "b"])
    family = sm.families.Gamma(sm.families.links.Log())
    expected = smf.glm(formula, data, family=family).fit(tol=1e-13)
    assert effects.method == "full"
    assert_allclose(effects.params, expected.params[["a", "b"]], rtol=1e-6)
    # The model is correctly specified, so HC0 approximates the model-based standard errors.
    assert_allclose(effects.bse, expected.bse[["a", "b"]], 1e-6 if cov_type == "nonrobust" else 0.2)


@pytest.mark.parametrize("member", ["estimate_dispersion", "effective_event_count"])
def test_dispersion_and_events_are_abstract(member):
    assert member in GLMFamily.__abstractmethods__
