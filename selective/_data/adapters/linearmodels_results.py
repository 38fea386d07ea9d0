"""The adapter for linearmodels' single-equation panel and instrumental-variable (IV) results.

For a robust fit, the adapter recovers the equivalent least-squares problem (`WorkingRows`). That gives the
model-based covariance and, with one-way clusters, the cluster jackknife.
"""

import re
from typing import Any

import numpy as np
lazy from formulaic import Formula  # type: ignore  # linearmodels requires it

from selective._checks import format_name_list
from selective._covariance.recomputed import WorkingRows
from selective._data.adapters import fit_checks
from selective._data.adapters.fitted_model import (
    FactorInfo,
    FittedModel,
    TermInfo,
    count_clusters,
    get_factors_by_label,
    get_formula_prefix,
    make_factor_info,
)
from selective._data.formula.terms import FormulaTemplate
from selective._linalg.arrays import FloatArray, IndexArray
from selective._notes import Note, make_caution

_PANEL_MODELS = ("PanelOLS", "PooledOLS", "RandomEffects", "BetweenOLS", "FirstDifferenceOLS", "FamaMacBeth")
_SUPPORTED_MODELS = (*_PANEL_MODELS, "IV2SLS", "IVLIML", "IVGMM", "IVGMMCUE", "AbsorbingLS")
_MODELS_WITHOUT_JACKKNIFE = ("IVLIML", "IVGMM", "IVGMMCUE")  # not least squares on the projected rows
_EFFECT_NAMES = ("entity", "time", "other")
# formulaic's transforms whose state is estimated from the data. A spline given all _SPLINE_ARGUMENTS has none.
_STATEFUL_TRANSFORM_PATTERN = re.compile(r"\b(bs|cc|cr|cs|center|poly|scale|standardize)\(")
_SPLINE_ARGUMENTS = ("knots", "lower_bound", "upper_bound")
_EFFECT_TERMS = ("EntityEffects", "FixedEffects", "TimeEffects")
_IV_BLOCK_PATTERN = re.compile(r"\[([^\[]*)~.*?\]")  # "[endogenous ~ instruments]"


def read_linearmodels(results: Any) -> FittedModel:
    """Convert `results`. Raise TypeError if it is an unfitted or unsupported model."""
    if hasattr(results, "fit"):
        raise fit_checks.make_not_fitted_error(type(results).__name__)
    model = getattr(results, "model", results)
    model_name = type(model).__name__
    if model_name not in _SUPPORTED_MODELS:
        raise fit_checks.make_unsupported_error(f"{model_name} fit", f"linearmodels' {', '.join(_SUPPORTED_MODELS)}")

    names = [str(name) for name in results.params.index]
    regressors = _get_regressors(model, model_name)
    formula = getattr(model, "formula", None)
    term_info, template = _read_formula(formula, list(regressors)) if formula else (TermInfo(), None)
    coefficients = [term_info.make_coefficient(name, is_nuisance=np.ptp(regressors[name]) == 0) for name in names]

    clusters = _get_clusters(results)
    cov_type = str(results._cov_type)
    is_robust = cov_type.lower() not in ("unadjusted", "homoskedastic")
    # Fama and MacBeth's covariance comes from the periods' estimates, and has no model-based form.
    working_rows = _read_working_rows(results, model_name) if is_robust and model_name != "FamaMacBeth" else None
    model_cov = None if working_rows is None else _compute_model_cov(working_rows)
    jackknife_rows = None
    if working_rows and clusters is not None and len(clusters) == 1 and model_name not in _MODELS_WITHOUT_JACKKNIFE:
        jackknife_rows = working_rows._replace(clusters=clusters[0])
    return FittedModel(
        coefficients=coefficients,
        params=np.array(results.params, dtype=float),
        cov=np.array(results.cov, dtype=float),
        model_cov=model_cov,
        is_instrumented=hasattr(model, "endog") and model.endog.shape[1] > 0,
        working_rows=jackknife_rows,
        cluster_counts=count_clusters(clusters),
        group_counts=_count_panel_groups(results) if model_name in _PANEL_MODELS else {},
        df=float(results.df_resid) if results._debiased else None,
        df_resid=float(results.df_resid),
        nobs=int(results.nobs),
        factor_infos=_add_fingerprints(term_info, regressors),
        template=template,
        model_name=model_name,
        details=[f"{name} effects" for name in _EFFECT_NAMES if getattr(model, f"{name}_effects", 0)],
        response_name=str((model.dependent.vars if model_name in _PANEL_MODELS else model.dependent.cols)[0]),
        cov_type=cov_type if is_robust else "",
        notes=_make_absorbed_notes(model, len(names)),
    )


def _count_panel_groups(results: Any) -> dict[str, tuple[int, ...]]:
    """Return `FittedModel.group_counts` for the panel `results`."""
    return {"entities": (int(results.entity_info["total"]),), "periods": (int(results.time_info["total"]),)}


def _add_fingerprints(term_info: TermInfo, regressors: dict[str, FloatArray]) -> dict[str, FactorInfo]:
    """Return `term_info.factor_infos`, with the L1 norms of a stateful factor's `regressors` as its `transform_state`.

    Pooling must compare knots and centres between imputations, but linearmodels discards them.
    """
    factor_infos = dict(term_info.factor_infos)
    for label, factor_info in term_info.factor_infos.items():
        if _STATEFUL_TRANSFORM_PATTERN.search(label) and not all(name in label for name in _SPLINE_ARGUMENTS):
            columns = [name for name, labels in term_info.factors_by_column.items() if label in labels]
            l1_norms = [float(np.abs(regressors[name]).sum()) for name in columns]
            factor_infos[label] = factor_info._replace(transform_state=tuple(l1_norms))
    return factor_infos


def _make_absorbed_notes(model: Any, retained_count: int) -> list[Note]:
    """Return a caution if `model` dropped absorbed columns and kept `retained_count`.

    The caution gives only a count, because PanelOLS stores the dropped columns' values but not their names.
    """
    if not getattr(model, "_drop_absorbed", False):
        return []
    columns = model._x if hasattr(model, "_x") else model.exog.ndarray
    if columns.shape[1] == retained_count:
        return []
    text = (
        f"The fit dropped {columns.shape[1] - retained_count} of its {columns.shape[1]} columns as absorbed "
        "by the effects, so they were not candidates for selection."
    )
    return [make_caution(text)]


def _get_regressors(model: Any, model_name: str) -> dict[str, FloatArray]:
    """Return the exogenous and endogenous columns of `model` by name, each of shape (row_count,)."""
    if model_name in _PANEL_MODELS:
        frames = [model.exog.dataframe]
    else:
        frames = [getattr(model, part).pandas for part in ("exog", "endog") if hasattr(model, part)]
    return {str(name): values.to_numpy() for frame in frames for name, values in frame.items()}


def _get_panel_estimator(results: Any) -> Any:
    """Return the covariance estimator of panel `results`, which stores the clusters and transformed data; else None."""
    return getattr(getattr(results, "_deferred_cov", None), "__self__", None)


def _get_clusters(results: Any) -> IndexArray | None:
    """Return the cluster labels, of shape (way_count, row_count); None without clusters."""
    clusters = getattr(results, "cov_config", {}).get("clusters")
    clusters = getattr(_get_panel_estimator(results), "_clusters", clusters)
    return None if clusters is None else np.asarray(clusters).reshape(len(clusters), -1).T


def _compute_model_cov(rows: WorkingRows) -> FloatArray:
    """Return the homoskedastic covariance of least squares on `rows`."""
    R_inverse = np.linalg.inv(np.linalg.qr(rows.design, mode="r"))
    return np.asarray(rows.scale * R_inverse @ R_inverse.T)


def _read_working_rows(results: Any, model_name: str) -> WorkingRows:
    """Return the least-squares problem of `results`: the design net of fixed effects, or projected on instruments."""
    model = results.model
    scale = results.s2
    if model_name in _PANEL_MODELS:
        estimator = _get_panel_estimator(results)
        design, residuals = estimator._x, estimator.eps
        # With effects nested in the clusters, `s2` does not count their degrees of freedom.
        scale = np.sum(residuals**2) / results.df_resid
    elif model_name == "AbsorbingLS":
        design, residuals = model.absorbed_exog, results.wresids
    else:
        sqrt_weights = np.sqrt(model.weights.ndarray)
        basis, _ = np.linalg.qr(sqrt_weights * np.hstack([model.exog.ndarray, model.instruments.ndarray]))
        regressors = sqrt_weights * np.hstack([model.exog.ndarray, model.endog.ndarray])
        design, residuals = basis @ (basis.T @ regressors), results.wresids
    return WorkingRows(np.asarray(design), np.ravel(residuals), float(scale))


def _read_formula(formula: str, columns: list[str]) -> tuple[TermInfo, FormulaTemplate]:
    """Match `columns` by name to the terms of `formula`, since linearmodels stores only the formula's text."""
    right_side = formula.partition("~")[2]
    iv_block = _IV_BLOCK_PATTERN.search(right_side)
    parsed: Any = Formula(_IV_BLOCK_PATTERN.sub(r"\1", right_side))
    term_factors = [get_factors_by_label(term) for term in parsed]
    factors_by_column: dict[str, tuple[str, ...]] = {"Intercept": ()} if "Intercept" in columns else {}
    for factors in filter(None, term_factors):
        pattern = ":".join(re.escape(factor.expr) + r"(\[[^\]]*\]+)?" for factor in factors.values())
        factors_by_column |= {name: tuple(factors) for name in columns if re.fullmatch(pattern, name)}
    labels = {label for factors in factors_by_column.values() for label in factors}
    term_info = TermInfo(factors_by_column, {label: make_factor_info(label) for label in sorted(labels)})
    if unmatched_columns := [name for name in columns if name not in factors_by_column]:
        raise ValueError(
            f"The columns {format_name_list(unmatched_columns)} match no term of {formula!r}. Pass the "
            "estimates and their covariance to from_estimates."
        )

    # Panel formulas, and those with instruments, have no intercept unless it is written.
    removes_intercept = all(term_factors)
    fixed_terms = [name for name in _EFFECT_TERMS if any(list(factors) == [name] for factors in term_factors)]
    endogenous: list[str] = []
    if iv_block is not None:
        fixed_terms.append(iv_block[0])
        parsed = Formula("0 + " + iv_block[1])
        endogenous = [":".join(get_factors_by_label(term)) for term in parsed]
    template = FormulaTemplate(
        get_formula_prefix(formula),
        fixed_terms=tuple(fixed_terms),
        suffix=" - 1" if removes_intercept and not term_info.has_intercept else "",
        leading_terms=("1",) if term_info.has_intercept else (),
        omitted_terms=tuple(endogenous),
    )
    return term_info, template
