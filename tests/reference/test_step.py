"""Stepwise selection against the output of R's step(), which step.R and step_families.R stored."""

import pytest
from helpers import load_complete_cases, load_reference, parse_term_factors, suppress_selective_warnings
from numpy.testing import assert_allclose

from selective import SelectiveStepwise, datasets

DATA_LOADERS = {
    "birthwt": lambda: datasets.load_birthwt().assign(w=lambda d: 1 + d.age % 3),
    "prostate": lambda: datasets.load_prostate("all"),
    "diabetes": datasets.load_diabetes,
    "pbc": lambda: datasets.load_pbc().dropna().assign(w=lambda d: 1 / d.albumin),
}


def assert_path_matches_r(results, case):
    moves = results.moves
    expected = [({"+": "add", "-": "drop"}[move[0]], parse_term_factors(move[1:])) for move in case["moves"]]
    assert list(zip(moves.action, map(parse_term_factors, moves.term), strict=True)) == expected
    assert set(map(parse_term_factors, results.terms)) == set(map(parse_term_factors, case["terms"]))
    assert list(moves.df) == case["df"]


@pytest.mark.parametrize("case", load_reference("step"))
@pytest.mark.slow
@pytest.mark.usefixtures("model_based_options")
def test_gaussian_moves_terms_and_rss_match_r(case):
    options = {name: case[name] for name in ("direction", "start", "criterion")}
    with suppress_selective_warnings():
        model = SelectiveStepwise.from_formula(
            case["formula"], DATA_LOADERS[case["data"]](), keep=case["keep"], weights="w" if case["weights"] else None
        )
        results = model.fit(sigma=case["sigma"] or None, **options)
    assert_path_matches_r(results, case)
    moves = results.moves
    assert_allclose(moves.deviance, case["rss"][1:], rtol=1e-9)
    # R subtracts nobs from Mallows' criterion.
    assert_allclose(moves.criterion - results.nobs * (case["sigma"] > 0), case["aic"], rtol=1e-9)
    rss = (model._original_problem.row_weights * results.resid**2).sum()
    assert rss == pytest.approx(case["rss"][-1], rel=1e-9)

    # drop1's F statistic uses the selected model's variance; f_test uses the full model's.
    variance = rss / (results.nobs - len(results.variables) - 1)
    f_statistics = {
        parse_term_factors(name): results.f_test(matrix).statistic * results.scale / variance
        for name, matrix in results._selected.restrictions.items()
        if case["criterion"] == "aic" and case["direction"] == "backward"
    }
    if f_statistics:
        assert f_statistics == pytest.approx({parse_term_factors(k): v for k, v in case["naive"].items()}, rel=1e-8)


@pytest.mark.parametrize("case", load_reference("step_families"))
@pytest.mark.slow
@pytest.mark.usefixtures("model_based_options")
def test_likelihood_moves_and_deviances_match_r(case):
    data = load_complete_cases(case["data"])
    options = {name: case[name] for name in ("direction", "start", "criterion")}
    weights = 1 + data.row % 2 if case["weights"] else None
    with suppress_selective_warnings():
        model = SelectiveStepwise.from_formula(case["formula"], data, family=case["family"], weights=weights)
        results = model.fit(**options)
        assert results.pvalues.between(0, 1).all()
    assert_path_matches_r(results, case)
    assert_allclose(results.moves.criterion, case["aic"], rtol=1e-8)
    assert_allclose(results.moves.deviance, case["deviance"], rtol=1e-7, atol=1e-7)
