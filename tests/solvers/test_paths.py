"""Path algorithms and their selection events, against scikit-learn and against refits."""

import tracemalloc

import numpy as np
import pytest
from helpers import (
    DATASETS,
    MODEL_CLASSES,
    compute_contrasts,
    compute_reference_tails,
    get_signed_moves,
    make_correlated_problem,
    make_dataset_model,
    parse_column_indices,
)
from numpy.testing import assert_allclose
from sklearn.linear_model import lars_path

from selective import SelectiveFS, SelectiveLAR, SelectiveLasso
from selective._solvers.paths import solver

parametrize_procedure = pytest.mark.parametrize("procedure", MODEL_CLASSES)
parametrize_shape = pytest.mark.parametrize(("n", "p"), [(30, 9), (12, 20)])
OPTIONS = [
    {"intercept": True, "standardize": True},
    {"intercept": False, "standardize": True},
    {"intercept": True, "standardize": False},
    {"intercept": False, "standardize": False},
]


def preprocess_data(y, X, intercept, standardize):
    if intercept:
        y, X = y - y.mean(), X - X.mean(axis=0)
    norms = np.linalg.norm(X, axis=0) if standardize else np.ones(X.shape[1])
    return y, X / norms, norms


def iter_entry_contrasts(results, X, intercept):
    active = []
    for step, (action, name, _) in enumerate(get_signed_moves(results), 1):
        if action == "drop":
            active.remove(name)
        else:
            active.append(name)
            yield step, compute_contrasts(X, parse_column_indices(active), intercept)[-1]


def assert_limits_are_sharp(has_same_selection, y, v, limits):
    """Assert that `has_same_selection` is true just inside each of `limits` along `v`, and false just outside."""
    for limit, side in zip(limits, (-1, 1), strict=True):
        max_step = side * 1e4 * np.linalg.norm(v) if np.isinf(limit) else limit - v @ y
        assert has_same_selection(y + 0.9999 * max_step * v / (v @ v))
        assert np.isinf(limit) or not has_same_selection(y + 1.0001 * max_step * v / (v @ v))


@parametrize_procedure
@parametrize_shape
@pytest.mark.long
def test_truncation_limits_match_refitted_path(procedure, n, p):
    drop_count = 0
    for seed in range(12 if procedure == "lasso" else 4):  # deletions are rare
        y, X = make_correlated_problem(seed, n, p, correlation=0.85)
        options = OPTIONS[seed % 4]
        results = MODEL_CLASSES[procedure](y, X, **options).fit(sigma=1)
        moves = get_signed_moves(results)
        assert moves == list(map(tuple, results.moves[["action", "variable", "sign"]].to_numpy()))
        drop_count += sum(action == "drop" for action, _, _ in moves)
        limits = results.summary_frame()[["limit_lower", "limit_upper"]].to_numpy()

        def has_same_selection(shifted_y, steps, X=X, options=options, moves=moves):
            rerun = MODEL_CLASSES[procedure](shifted_y, X, **options).fit(steps, sigma=1)
            return get_signed_moves(rerun) == moves[:steps]

        entries = iter_entry_contrasts(results, X, options["intercept"])
        for (step, v), endpoints in zip(entries, limits, strict=True):
            assert_limits_are_sharp(lambda shifted_y, step=step: has_same_selection(shifted_y, step), y, v, endpoints)
        for v in np.random.default_rng(seed).standard_normal((3, n)):
            endpoints = results.polyhedron.limits(y, v)
            assert_limits_are_sharp(lambda shifted_y: has_same_selection(shifted_y, None), y, v, endpoints)

        step = len(moves) * 2 // 3
        submodel = results.at_step(step, alternative="two-sided")
        limits = submodel.summary_frame()[["limit_lower", "limit_upper"]].to_numpy()
        contrasts = compute_contrasts(X, parse_column_indices(submodel.variables), options["intercept"])
        for v, endpoints in zip(contrasts, limits, strict=True):
            assert_limits_are_sharp(lambda shifted_y, step=step: has_same_selection(shifted_y, step), y, v, endpoints)
    assert (drop_count > 3) == (procedure == "lasso")


@pytest.mark.parametrize("procedure", ["fs", "lar"])
@parametrize_shape
def test_path_inactive_event_conditions_on_inactive_signs(procedure, n, p):
    y, X = make_correlated_problem(1, n, p)

    def compute_outcome(response, steps):
        moves = get_signed_moves(MODEL_CLASSES[procedure](response, X).fit(steps, sigma=1))
        y_centered, X_scaled, _ = preprocess_data(response, X, True, True)
        signs = []
        for step_count in range(1, len(moves)):
            active = parse_column_indices([name for _, name, _ in moves[:step_count]])
            residual = y_centered - X_scaled[:, active] @ np.linalg.pinv(X_scaled[:, active]) @ y_centered
            signs += list(np.delete(residual @ X_scaled, active) > 0)
        return moves, signs

    results = MODEL_CLASSES[procedure](y, X).fit(6, sigma=1, condition_on="path+inactive")
    limits = results.summary_frame()[["limit_lower", "limit_upper"]].to_numpy()
    for (step, v), endpoints in zip(iter_entry_contrasts(results, X, True), limits, strict=True):
        assert_limits_are_sharp(lambda r, k=step: compute_outcome(r, k) == compute_outcome(y, k), y, v, endpoints)


@parametrize_shape
@pytest.mark.parametrize("options", OPTIONS)
def test_forward_stepwise_is_greedy_least_squares(n, p, options):
    y, X = make_correlated_problem(2, n, p)
    results = SelectiveFS(y, X, **options).fit(sigma=1)
    y_centered, X_scaled, norms = preprocess_data(y, X, **options)
    active = []
    for step, move in results.moves.iterrows():
        fits = {
            j: np.linalg.lstsq(X_scaled[:, [*active, j]], y_centered, rcond=None) for j in range(p) if j not in active
        }
        active.append(min(fits, key=lambda j: fits[j][1]))
        assert move["variable"] == f"x{active[-1] + 1}"
        assert_allclose(move["rss"], fits[active[-1]][1][0])
        assert_allclose(results.coef_path.iloc[step, active], fits[active[-1]][0] / norms[active])
    assert len(active) == min(p, n - options["intercept"] - 1)


@pytest.mark.parametrize("procedure", ["lar", "lasso"])
@parametrize_shape
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_knots_and_coefficients_match_kkt_conditions_and_scikit_learn(procedure, n, p):
    compared_count = 0
    for seed in range(12):
        y, X = make_correlated_problem(seed, n, p, correlation=0.85)
        results = MODEL_CLASSES[procedure](y, X, **OPTIONS[seed % 4]).fit(sigma=1)
        y_centered, X_scaled, norms = preprocess_data(y, X, **OPTIONS[seed % 4])
        path, knots = results.coef_path.to_numpy() * norms, np.r_[results.moves["knot"], 0]

        for coefficients, knot in zip(path, knots, strict=True):
            correlations, active = (y_centered - X_scaled @ coefficients) @ X_scaled, coefficients != 0
            assert np.abs(correlations).max() <= knot + 1e-9
            assert_allclose(np.abs(correlations[active]), knot, atol=1e-9)
            if procedure == "lasso":
                assert_allclose(correlations[active], knot * np.sign(coefficients[active]), atol=1e-9)

        alphas, _, expected_path = lars_path(X_scaled, y_centered, method=procedure)
        # scikit-learn deviates from the LAR path once a coefficient crosses zero.
        crossed = np.flatnonzero((path[1:] * path[:-1] < 0).any(axis=1))
        step_count = min(*(crossed[:1] + 1), len(alphas), len(knots))
        assert_allclose(knots[:step_count], alphas[:step_count] * n, atol=1e-7)
        assert_allclose(path[:step_count], expected_path.T[:step_count], atol=1e-7)
        compared_count += step_count
    assert compared_count > 12 * 5


def assert_endpoint_tail_areas(results, alpha=0.1):
    for row in results.summary_frame(alpha).itertuples():
        assert np.isfinite([row.ci_lower, row.ci_upper]).all()
        limits = [(row.limit_lower, row.limit_upper)]
        assert abs(compute_reference_tails(row.coef, limits, row.ci_lower, row.std_err)[0] - alpha / 2) < 1e-8
        assert abs(compute_reference_tails(row.coef, limits, row.ci_upper, row.std_err)[1] - alpha / 2) < 1e-8


@parametrize_procedure
@pytest.mark.parametrize("name", DATASETS)
@pytest.mark.usefixtures("model_based_options")
def test_interval_endpoints_have_nominal_tail_areas_on_real_data(procedure, name):
    model = make_dataset_model(procedure, name)
    assert_endpoint_tail_areas(model.fit())
    assert_endpoint_tail_areas(model.fit().at_step(6), alpha=0.01)


@parametrize_procedure
def test_interval_endpoints_have_nominal_tail_areas_at_500_standard_errors(procedure):
    y, X = make_correlated_problem(3, 40, 8)
    y = y + 500 * X[:, 4] / np.linalg.norm(X[:, 4] - X[:, 4].mean())
    results = MODEL_CLASSES[procedure](y, X).fit(sigma=1)
    assert results.tvalues.iloc[0] > 490
    assert_endpoint_tail_areas(results)


@parametrize_procedure
@parametrize_shape
@pytest.mark.filterwarnings("ignore::selective.SigmaWarning")
def test_results_are_invariant_to_column_order_scale_and_response_shift(procedure, n, p):
    y, X = make_correlated_problem(4, n, p)
    rng = np.random.default_rng(0)
    order, scales = rng.permutation(p), 10 ** rng.uniform(-6, 6, p) * rng.choice([-1, 1], p)
    expected = MODEL_CLASSES[procedure](y, X).fit()
    actual = MODEL_CLASSES[procedure](y + 1e3, (X * scales)[:, order]).fit()
    assert list(order[parse_column_indices(actual.moves["variable"])]) == parse_column_indices(
        expected.moves["variable"]
    )
    assert_allclose(actual.pvalues, expected.pvalues, rtol=1e-7)


@parametrize_procedure
def test_dense_polyhedron_gives_same_inference(procedure):
    y, X = make_correlated_problem(5, 25, 7)
    results = MODEL_CLASSES[procedure](y, X).fit(4, sigma=1.3, alternative="two-sided")
    gamma, offset = results.polyhedron.to_dense()
    assert gamma.shape == results.polyhedron.shape
    assert (gamma @ y > offset).all()
    v = list(iter_entry_contrasts(results, X, True))[-1][1]
    dense = type(results.polyhedron)(gamma, offset)
    assert dense.pvalue(y, v, 1.3**2) == pytest.approx(results.pvalues.iloc[-1])
    assert_allclose(dense.conf_int(y, v, 1.3**2), results.conf_int().iloc[-1])


@parametrize_procedure
def test_constraint_matrix_is_not_materialized(procedure):
    y, X = make_correlated_problem(6, 500, 1000, correlation=0.2)
    tracemalloc.start()
    results = MODEL_CLASSES[procedure](y, X).fit(30, sigma=1)
    results.conf_int()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.5 * X.nbytes < 8 * np.prod(results.polyhedron.shape) / 20


def test_path_stops_at_rank_or_perfect_fit():
    y, X = make_correlated_problem(7, 30, 4)
    X_rank_deficient = np.column_stack([X, X @ np.random.default_rng(0).standard_normal((4, 6))])
    assert len(SelectiveFS(y, X_rank_deficient).fit(99, sigma=1).moves) == 4
    assert len(SelectiveLAR(y, X_rank_deficient).fit(sigma=1).moves) == 4
    for model in (SelectiveFS, SelectiveLAR, SelectiveLasso):
        results = model(2 * X[:, 1] + 5, X).fit(sigma=1)
        assert list(results.params.index) == ["x2"]
        assert "perfect fit" in str(results.summary())
        assert len(model(y, X).fit(0, sigma=1).summary_frame()) == 0


@parametrize_procedure
@pytest.mark.parametrize(("n", "p", "steps"), [(40, 300, 25), (60, 40, 45), (25, 120, 40)])
@pytest.mark.long
def test_screening_keeps_all_binding_constraints(procedure, n, p, steps):
    for seed in range(4):
        y, X = make_correlated_problem(seed, n, p, correlation=0.8, signal=seed)
        event = "path+inactive" if seed == 3 and procedure != "lasso" else "path"
        model = MODEL_CLASSES[procedure](y, X, standardize=seed != 1)
        results = model.fit(min(steps, n // 2) if procedure == "fs" else steps, sigma=1, condition_on=event)
        step_count = len(results.moves)
        submodel = results.at_step(step_count, alternative="two-sided")
        limits = submodel.summary_frame()[["limit_lower", "limit_upper"]]
        contrasts = compute_contrasts(X, parse_column_indices(submodel.variables))
        # `Polyhedron.limits` evaluates every constraint, without screening.
        expected = [submodel.polyhedron.limits(y, v) for v in contrasts]
        assert_allclose(limits, expected, rtol=1e-7, atol=1e-10)
        limits = results.summary_frame()[["limit_lower", "limit_upper"]]
        entries = iter_entry_contrasts(results, X, True)
        expected = [results.at_step(step).polyhedron.limits(y, v) for step, v in entries]
        assert_allclose(limits, expected, rtol=1e-7, atol=1e-10)


def test_forward_stepwise_stops_when_residual_is_rounding_error():
    y, X = make_correlated_problem(0, 120, 3000, correlation=0)
    results = SelectiveFS(y, X).fit(sigma=1)
    assert results.moves["rss"].iloc[-1] < 1e-15 * y.var() * len(y)
    assert results.pvalues.between(0, 1).all()


@parametrize_procedure
@pytest.mark.parametrize("correlation", [0.3, 0.95])
def test_gram_row_cache_does_not_change_results(procedure, correlation, monkeypatch):
    y, X = make_correlated_problem(8, 700, 90, correlation)
    expected = MODEL_CLASSES[procedure](y, X).fit(60, sigma=1).summary_frame()
    cache_calls, cache_gram_rows = [], solver.GramRowCache._cache_gram_rows
    monkeypatch.setattr(solver, "_MAX_CACHE_RESIDENT_SIZE", 0)
    monkeypatch.setattr(solver.GramRowCache, "_cache_gram_rows", lambda *a: cache_calls.append(cache_gram_rows(*a)))
    batched = MODEL_CLASSES[procedure](y, X).fit(60, sigma=1).summary_frame()
    assert 0 < len(cache_calls) < 15
    assert list(batched.index) == list(expected.index)
    assert_allclose(batched, expected, rtol=1e-7, atol=1e-12)
