"""Redundant columns, exact ties and ill-conditioned designs."""

import itertools

import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import (
    MODEL_CLASSES,
    compute_reference_tails,
    get_signed_moves,
    make_correlated_problem,
    make_ill_conditioned_problem,
    suppress_selective_warnings,
)
from numpy.testing import assert_allclose

from selective import DataWarning, SelectiveFS, TieWarning

parametrize_procedure = pytest.mark.parametrize("procedure", MODEL_CLASSES)


def make_frame(X):
    return pd.DataFrame(X, columns=list("abcdefgh"[: X.shape[1]]))


@parametrize_procedure
@pytest.mark.parametrize("shape", [(50, 5), (9, 8)])
@pytest.mark.slow
def test_constant_and_proportional_columns_are_set_aside(procedure, shape):
    y, X = make_correlated_problem(0, *shape)
    clean = make_frame(X)
    redundant = clean.assign(one=1, tenth=0.1, zero=0, twice=-2 * clean.a, warm=1.8 * clean.b + 32)
    with pytest.warns(DataWarning) as caught:
        model = MODEL_CLASSES[procedure](y, redundant)
    assert model.set_aside == ["tenth", "zero", "twice", "warm"]
    with suppress_selective_warnings():
        results, expected = model.fit(), MODEL_CLASSES[procedure](y, clean).fit()
        pd.testing.assert_frame_equal(results.summary_frame(), expected.summary_frame())
        cv_tables = (m.fit_cv(3).summary_frame() for m in (model, expected.model))
        pd.testing.assert_frame_equal(*cv_tables)
    for name in model.set_aside:
        assert repr(name) in str(results.summary())
        assert any(repr(name) in str(warning.message) for warning in caught)


def test_single_level_factor_warns():
    y, X = make_correlated_problem(0, 50, 3)
    with pytest.warns(DataWarning, match="constant: 'site'"):
        SelectiveFS(y, make_frame(X).assign(site="north"))


@parametrize_procedure
def test_collinear_columns_stay_eligible_until_spanned(procedure):
    for seed in range(8):
        y, X = make_correlated_problem(seed, 60, 3)
        frame = make_frame(X).assign(total=X[:, 0] + X[:, 1])
        frame[["u", "v", "w"]] = np.eye(3)[np.random.default_rng(seed).integers(3, size=60)]
        results = MODEL_CLASSES[procedure](y, frame).fit()
        final_results = results.at_step(len(results.moves))
        assert len(final_results.variables) == 5
        assert_allclose(final_results.fittedvalues, frame.to_numpy() @ np.linalg.pinv(frame) @ y)
        assert results.pvalues.between(0, 1, inclusive="neither").all()


def test_first_of_proportional_candidates_is_selected():
    y, X = make_correlated_problem(1, 50, 3, correlation=0)
    y = y + 9 * X[:, 0]
    frame = make_frame(X).assign(total=X[:, 0] + 5 * X[:, 1])
    for order, second in ((["a", "b", "c", "total"], "b"), (["a", "total", "c", "b"], "total")):
        results = SelectiveFS(y, frame[order]).fit()
        assert list(results.params.index[:2]) == ["a", second]


@parametrize_procedure
def test_exact_ties_select_first_column_and_give_nan(procedure):
    X = np.array(list(itertools.product([-1.0, 1.0], repeat=4)))
    y = X @ [1, 5, 2, 2] + 0.5 * X.prod(axis=1)
    with pytest.warns(TieWarning, match="step 2, 'c' with 'd'"):
        results = MODEL_CLASSES[procedure](y, make_frame(X)).fit(sigma=4)
    assert list(results.params.index) == ["b", "c", "d", "a"]
    with pytest.warns(TieWarning, match="'c', 'd' are NaN"):
        assert list(results.pvalues.isna()) == [False, True, True, False]
    assert results.pvalues.dropna().between(0, 1, inclusive="neither").all()
    assert results.conf_int().loc[["c", "d"]].isna().all(axis=None)
    assert "exact tie" in str(results.summary())
    assert results.forward_stop(0.5).step == 1
    with suppress_selective_warnings():
        comparison = results.compare_tests().drop(columns=["naive", "max_t"], errors="ignore")
        assert comparison.loc[["c", "d"]].isna().all(axis=None)
        assert np.isnan(results.at_step(2, condition_on="active_set").pvalues["c"])
        # At step 3 the active set contains both tied columns, so their entry order is irrelevant.
        assert results.at_step(3, condition_on="active_set").pvalues.notna().all()


@parametrize_procedure
@pytest.mark.slow
def test_binary_data_do_not_give_degenerate_pvalues(procedure):
    tie_count = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        X = np.column_stack([rng.permutation(12) % 2 for _ in range(8)])
        with suppress_selective_warnings():
            results = MODEL_CLASSES[procedure](rng.permutation(12) % 3 == 0, X).fit(sigma=0.5)
            step = min(2, len(results.moves))
            submodels = [results.at_step(step, condition_on=e) for e in ("path", "active_set")]
            pvalues = pd.concat([r.pvalues for r in (results, *submodels)])
        tie_count += pvalues.isna().sum()
        assert pvalues.dropna().between(1e-9, 1 + 1e-15).all()
        assert results.pvalues.dropna().between(1e-9, 1 - 1e-9).all()
    assert tie_count > 50


def compute_high_precision_path(y, X, procedure, sigma):
    """Return the moves and p-values of `procedure` from explicit constraint rows, using mpmath."""

    def compute_dot(a, b):
        return mpmath.fdot(a, b)

    def center_values(values):
        values = np.array([mpmath.mpf(float(value)) for value in values])
        return values - values.sum() / len(values)

    y, columns = center_values(y), [center_values(column) for column in X.T]
    columns = [column / mpmath.sqrt(compute_dot(column, column)) for column in columns]

    def compute_pseudoinverse(active):
        gram = mpmath.matrix([[compute_dot(columns[i], columns[j]) for j in active] for i in active])
        return np.array((gram**-1).tolist()) @ np.array([columns[j] for j in active])

    signs, constraint_rows, moves, pvalues = {}, [], [], []
    while True:
        duals = dict(zip(signs, compute_pseudoinverse(signs), strict=True)) if signs else {}
        equiangular = sum((signs[j] * dual for j, dual in duals.items()), 0 * y)
        candidate_moves = {}
        for j, column in enumerate(columns):
            if j not in signs:
                residual = column - sum((compute_dot(dual, column) * columns[i] for i, dual in duals.items()), 0 * y)
                for sign in (1, -1):
                    denominator = (
                        mpmath.sqrt(compute_dot(residual, residual))
                        if procedure == "fs"
                        else 1 - sign * compute_dot(column, equiangular)
                    )
                    candidate_moves["add", j, sign] = sign * residual, denominator
            elif procedure == "lasso":
                candidate_moves["drop", j, signs[j]] = (
                    -signs[j] * duals[j],
                    -signs[j] * compute_dot(duals[j], equiangular),
                )
        scores = {
            key: compute_dot(v, y) / denominator for key, (v, denominator) in candidate_moves.items() if denominator > 0
        }
        if not scores or max(scores.values()) <= 0:
            return moves, pvalues
        action, j, sign = best_move = max(scores, key=scores.get)
        best_vector = candidate_moves[best_move][0] / candidate_moves[best_move][1]
        constraint_rows += [
            best_vector,
            *(denominator * best_vector - v for key, (v, denominator) in candidate_moves.items() if key != best_move),
        ]
        moves.append((action, f"x{j + 1}", sign))
        if action == "drop":
            del signs[j]
            continue
        signs[j] = sign
        v = best_vector / mpmath.sqrt(compute_dot(best_vector, best_vector))
        steps = [
            (-compute_dot(row, y) / compute_dot(row, v)) for row in constraint_rows if abs(compute_dot(row, v)) > 1e-35
        ]
        lower = max(t for t in steps if t < 0)
        upper = min((t for t in steps if t > 0), default=mpmath.inf)
        z = compute_dot(v, y)
        pvalues.append(compute_reference_tails(z, [(z + lower, z + upper)], sd=sigma)[0])


@parametrize_procedure
@pytest.mark.parametrize("case", ["longley", 0, 1, 2, 3])
@pytest.mark.slow
def test_ill_conditioned_path_matches_high_precision_reference(procedure, case):
    if case == "longley":
        longley = sm.datasets.longley.load_pandas()
        y, X, sigma = longley.endog.to_numpy(), longley.exog.to_numpy(), 304.85
    else:
        (y, X), sigma = make_ill_conditioned_problem(case), 1.0
        assert np.linalg.cond(X) == pytest.approx(1e7, rel=0.01)
    results = MODEL_CLASSES[procedure](y, X).fit(sigma=sigma)
    with mpmath.workdps(60):
        expected_moves, expected_pvalues = compute_high_precision_path(y, X, procedure, sigma)
    assert get_signed_moves(results) == expected_moves
    assert_allclose(results.pvalues, expected_pvalues, rtol=1e-5)
