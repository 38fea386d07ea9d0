"""A level without events keeps its unbounded confidence interval when imputations are pooled."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

from selective import SelectiveFS, SelectiveStepwise

pytestmark = pytest.mark.filterwarnings("ignore::selective.SelectiveWarning")


def make_frames():
    """Return 3 frames with different imputations of `x`, in which level "c" of `f` has no events."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=150), "f": np.repeat(["a", "b", "c"], [60, 60, 30])})
    frame["y"] = 1 * ((rng.random(150) < expit(frame.x)) & (frame.f != "c"))
    frame["time"] = rng.exponential(size=150)
    return [frame.assign(x=frame.x + rng.normal(0, 0.05, 150)) for _ in range(3)]


FRAMES = make_frames()
SEPARATED_LEVEL = "f[T.c]"


def select_terms(frames, **options):
    model = SelectiveStepwise.from_imputations("y ~ x + f", frames, family="binomial", **options)
    return model.fit()


@pytest.mark.parametrize(("response", "family"), [("y", "binomial"), ("y", "poisson"), ("Surv(time, y)", "cox")])
@pytest.mark.parametrize("keep", [None, "f"])
def test_separated_level_interval_is_unbounded_below(response, family, keep):
    model = SelectiveStepwise.from_imputations(f"{response} ~ x + f", FRAMES, family=family, keep=keep)
    results = pickle.loads(pickle.dumps(model.fit()))
    for table in (results, results.get_effects(), results.get_effects(tails="distance")):
        intervals = table.conf_int()
        assert intervals.loc[SEPARATED_LEVEL].iloc[0] == -np.inf
        assert np.isfinite(intervals).sum(axis=None) == intervals.size - 1
        assert table.separated == [SEPARATED_LEVEL]


def test_finite_bound_matches_single_frame_fit():
    single_frame_model = SelectiveStepwise.from_formula("y ~ x + f", FRAMES[0], family="binomial", keep="f")
    expected = single_frame_model.fit().get_effects().conf_int().loc[SEPARATED_LEVEL]
    actual = select_terms(FRAMES, keep="f").get_effects().conf_int().loc[SEPARATED_LEVEL]
    assert_allclose(actual, expected, atol=0.05)  # the pooled interval uses a t distribution with df near 140


def test_contrast_is_unbounded_only_if_it_includes_separated_level():
    effects = select_terms(FRAMES, keep="f").get_effects(tails="distance")
    assert effects.t_test(f"{SEPARATED_LEVEL} = -30").pvalues.iloc[0] == 1
    assert effects.t_test(f"f[T.b] - {SEPARATED_LEVEL}").conf_int().iloc[0, 1] == np.inf
    assert np.isfinite(effects.t_test("f[T.b] - x").conf_int()).all(axis=None)


def test_separated_reference_makes_every_level_unbounded():
    frames = [frame.assign(f=frame.f.replace({"a": "c", "c": "a"})) for frame in FRAMES]
    effects = select_terms(frames).get_effects()
    assert (effects.conf_int().loc[["f[T.b]", SEPARATED_LEVEL]].iloc[:, 1] == np.inf).all()
    assert np.isfinite(effects.t_test(f"f[T.b] - {SEPARATED_LEVEL}").conf_int()).all(axis=None)


def test_opposite_separation_directions_give_infinite_bounds():
    flipped = FRAMES[1].assign(y=FRAMES[1].y.mask(FRAMES[1].f == "c", 1))
    effects = select_terms([FRAMES[0], flipped], keep="f").get_effects()
    assert effects.conf_int().loc[SEPARATED_LEVEL].tolist() == [-np.inf, np.inf]
    assert effects.pvalues[SEPARATED_LEVEL] == 1


def test_path_interval_is_unbounded_below():
    path = SelectiveFS.from_imputations("y ~ x + f", FRAMES, family="binomial").fit()
    assert path.conf_int().loc[SEPARATED_LEVEL].iloc[0] == -np.inf


@pytest.mark.filterwarnings("ignore:Maximum Likelihood")
def test_list_of_separated_fits_raises():
    fits = [smf.logit("y ~ x + f", frame).fit(method="bfgs", disp=0) for frame in FRAMES]
    with pytest.raises(ValueError, match=r"no bound on 'f\[T.c\]'"):
        SelectiveStepwise.from_results(fits)
