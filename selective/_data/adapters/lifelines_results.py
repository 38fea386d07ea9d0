"""The adapter for lifelines' Cox and accelerated failure time (AFT) fitters.

A parametric fitter has one linear predictor, or equation, for each parameter of its distribution. The main equation
is the one that its ``formula`` argument specifies; the others are ancillary.
"""

from typing import Any

import numpy as np

from selective._data.adapters import fit_checks
from selective._data.adapters.fitted_model import Coefficient, FittedModel, TermInfo, read_term_info
from selective._data.formula.terms import FormulaTemplate
from selective._linalg.arrays import BoolArray
from selective._notes import make_caution, make_definition

# For each class: the main equation, and the name of its exponentiated coefficients.
_FITTER_TRAITS = {
    "CoxPHFitter": ("beta_", "hazard ratio"),
    "CoxTimeVaryingFitter": ("beta_", "hazard ratio"),
    "WeibullAFTFitter": ("lambda_", "time ratio"),
    "LogNormalAFTFitter": ("mu_", "time ratio"),
    "LogLogisticAFTFitter": ("alpha_", "time ratio"),
}
_FRACTIONAL_WEIGHTS_MESSAGE = (
    "The weights are not integers, but lifelines' covariance treats them as frequencies. For "
    "sampling or propensity weights it is wrong: use from_formula with sampling_weights."
)


def read_lifelines(fitter: Any) -> FittedModel:
    """Convert `fitter`. Raise an error if it is unsupported, unfitted, penalized, robust or diverged."""
    model_name = type(fitter).__name__
    if model_name not in _FITTER_TRAITS:
        raise fit_checks.make_unsupported_error(model_name, f"lifelines' {', '.join(_FITTER_TRAITS)}")
    if not hasattr(fitter, "params_"):
        raise fit_checks.make_not_fitted_error(model_name)
    if np.any(fitter.penalizer):
        raise fit_checks.make_penalized_error(model_name)
    _check_is_not_robust(fitter, model_name)

    main_equation, ratio_name = _FITTER_TRAITS[model_name]
    term_infos = {name: read_term_info(spec) for name, spec in fitter.regressors.mappings.items()}
    std_devs = np.asarray(fitter._norm_std, dtype=float)  # of the design columns
    coefficients = _list_coefficients(fitter, main_equation, term_infos)
    params = np.array(fitter.params_, dtype=float)
    cov = np.array(fitter.variance_matrix_, dtype=float)
    # A coefficient without `factor_labels` is a nuisance parameter, such as an intercept.
    diverged = [coefficients[j] for j in np.flatnonzero(fit_checks.detect_divergence(std_devs, params, cov))]
    if diverged_names := [entry.name for entry in diverged if entry.factor_labels]:
        raise fit_checks.make_divergence_error(model_name, diverged_names)

    ancillary = sorted({entry.equation for entry in coefficients if entry.factor_labels} - {main_equation, ""})
    notes = [
        make_definition(f"Coefficients marked ({name}) are for the logarithm of that ancillary parameter.")
        for name in ancillary
    ]
    weights = np.asarray(fitter.weights, dtype=float)
    if np.any(weights % 1):
        notes.append(make_caution(_FRACTIONAL_WEIGHTS_MESSAGE))
    event_count = float(weights @ _get_event_mask(fitter))
    nobs = round(weights.sum())
    is_cox = ratio_name == "hazard ratio"
    return FittedModel(
        coefficients=coefficients,
        params=params,
        cov=cov,
        df_resid=float((event_count if is_cox else nobs) - len(params)),
        nobs=nobs,
        row_count=len(weights),
        event_count=event_count,
        group_counts=_count_subjects(fitter),
        factor_infos={label: info for entry in term_infos.values() for label, info in entry.factor_infos.items()},
        template=_build_template(term_infos[main_equation], coefficients),
        model_name=model_name,
        details=_format_details(fitter),
        response_name=_format_response(fitter),
        ratio_name="ratio" if ancillary else ratio_name,
        notes=notes,
    )


def _get_censoring(fitter: Any) -> str:
    """Return the censoring type of `fitter`: "right", "left" or "interval". CoxTimeVaryingFitter stores none."""
    return "right" if fitter._censoring_type is None else str(fitter._censoring_type.value)


def _get_event_mask(fitter: Any) -> BoolArray:
    """Return a mask of the rows whose event occurred. `fitter.event_observed` has only those with an exact time."""
    censoring = _get_censoring(fitter)
    if censoring == "interval":
        return np.isfinite(np.asarray(fitter.upper_bound, dtype=float))
    return np.asarray(fitter.event_observed, dtype=bool) | (censoring == "left")


def _count_subjects(fitter: Any) -> dict[str, tuple[int, ...]]:
    """Return `FittedModel.group_counts` for `fitter`. lifelines' own count repeats a subject in each stratum."""
    if getattr(fitter, "id_col", None) is None:
        return {}
    return {"subjects": (fitter.event_observed.index.get_level_values(fitter.id_col).nunique(),)}


def _format_response(fitter: Any) -> str:
    if _get_censoring(fitter) == "interval":
        return f"({fitter.lower_bound_col}, {fitter.upper_bound_col}]"
    return str(getattr(fitter, "duration_col", None) or getattr(fitter, "stop_col", ""))


def _format_details(fitter: Any) -> list[str]:
    censoring = _get_censoring(fitter)
    baseline = getattr(fitter, "baseline_estimation_method", "breslow")
    details = {
        f"{baseline} baseline": baseline != "breslow",
        f"{censoring} censoring": censoring != "right",
        f"event column {fitter.event_col}": censoring != "interval" and fitter.event_col,
        "with delayed entry": getattr(fitter, "entry_col", None),
        "with strata": getattr(fitter, "strata", None),
    }
    return [text for text, applies in details.items() if applies]


def _check_is_not_robust(fitter: Any, model_name: str) -> None:
    """Raise ValueError if `fitter` has robust standard errors, since its `variance_matrix_` stays model-based."""
    if not (fitter.robust or getattr(fitter, "cluster_col", None)):
        return
    hint = "Refit it without robust=True."
    if model_name == "CoxPHFitter":
        hint = (
            'Use our own Cox model: from_formula("Surv(time, event) ~ ...", data, ties="efron"), with cov_type in fit.'
        )
    raise ValueError(
        f"This {model_name} fit has robust standard errors, but lifelines does not keep their "
        f"covariance, which selection needs. {hint}"
    )


def _list_coefficients(fitter: Any, main_equation: str, term_infos: dict[str, TermInfo]) -> list[Coefficient]:
    """Return a `Coefficient` for each of `fitter.params_`. `term_infos` is keyed by equation.

    The `equation` fields are empty if every ancillary coefficient is a nuisance parameter.
    """
    keys = [key if isinstance(key, tuple) else (main_equation, key) for key in fitter.params_.index]
    # The parametric fitters flag constant columns, in order to exempt intercepts from the penalty.
    unpenalized_mask = getattr(fitter, "_cols_to_not_penalize", None)
    is_constant = np.zeros(len(keys), dtype=bool) if unpenalized_mask is None else np.asarray(unpenalized_mask)
    coefficients = []
    for (equation, column), constant in zip(keys, is_constant, strict=True):
        is_nuisance = column == "Intercept" or bool(constant)
        coefficient = term_infos[equation].make_coefficient(str(column), is_nuisance=is_nuisance)
        name = str(column) if equation == main_equation else f"{column} ({equation})"
        coefficients.append(coefficient._replace(name=name, equation=equation))
    if all(entry.equation == main_equation for entry in coefficients if entry.factor_labels):
        return [entry._replace(equation="") for entry in coefficients]
    return coefficients


def _build_template(term_info: TermInfo, coefficients: list[Coefficient]) -> FormulaTemplate | None:
    """Return the template of the main equation, described by `term_info`; None if it has no formula."""
    if not term_info.factors_by_column:
        return None
    main_labels = term_info.get_term_labels(term_info.factors_by_column)
    labels = dict.fromkeys(":".join(entry.factor_labels) for entry in coefficients if entry.factor_labels)
    ancillary_terms = tuple(label for label in labels if label not in main_labels)
    return FormulaTemplate("", suffix="" if term_info.has_intercept else " - 1", omitted_terms=ancillary_terms)
