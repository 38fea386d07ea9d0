"""Likelihood-based paths and stepwise selection with few events per column."""

import numpy as np
import pytest
from scipy.special import expit

from selective import SelectiveFS, SelectiveLAR, SelectiveStepwise


def make_model(model_class, family, effect, shape, seed):
    """Return a model in which x1, x2 and x3 have the coefficient `effect`."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=shape)
    eta = effect * X[:, :3].sum(axis=1)
    if family == "cox":
        return model_class(rng.exponential(np.exp(-eta)), X, family=family, status=np.ones(len(X)))
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, expit(eta))
    return model_class(y, X, family=family)


@pytest.mark.filterwarnings("ignore::selective.SelectiveWarning")
@pytest.mark.parametrize("model_class", [SelectiveFS, SelectiveLAR])
@pytest.mark.parametrize(
    ("family", "effect", "shape"), [("cox", 1, (100, 500)), ("binomial", 1.5, (100, 90)), ("poisson", 1, (100, 500))]
)
def test_cross_validation_selects_strong_effects(model_class, family, effect, shape):
    results = make_model(model_class, family, effect, shape, seed=0).fit_cv()
    assert {"x1", "x2", "x3"} <= set(results.variables)


@pytest.mark.filterwarnings("ignore::selective.SelectiveWarning")
def test_wide_cox_stepwise_raises_on_overflow_unless_steps_are_limited():
    model = make_model(SelectiveStepwise, "cox", 1, (20, 30), seed=2)
    with pytest.raises(ValueError, match=r"overflows floating point.*steps="):
        model.fit("forward")
    assert len(model.fit("forward", steps=3).variables) == 3
