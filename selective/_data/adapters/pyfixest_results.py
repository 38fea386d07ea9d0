"""The adapter for pyfixest's feols, fepois and feglm.

CRV1 is pyfixest's name for the cluster sandwich, and CRV3 for the cluster jackknife. With few one-way clusters,
the adapter replaces the former by the latter.
"""

import copy
import re
import warnings
from typing import Any

import numpy as np

from selective._checks import format_name_list
from selective._data.adapters import fit_checks
from selective._data.adapters.fitted_model import (
    Coefficient,
    FactorInfo,
    FittedModel,
    TermInfo,
    get_factors_by_label,
    read_term_info,
)
from selective._data.formula.terms import FormulaTemplate
from selective._linalg.arrays import FloatArray
from selective._notes import Note, make_caution

_LINEAR_MODELS = ("Feols", "Feiv", "Fegaussian")  # these have t tests; the others have z tests
_RATIO_NAMES = {"Fepois": "rate ratio", "Felogit": "odds ratio", "Feprobit": None}
# pyfixest's jackknife refits once per cluster. With more clusters than this, CRV1 is close to it.
_MAX_JACKKNIFE_CLUSTERS = 50
_INDICATOR_PATTERN = re.compile(r"""i\([\w.]+(, ref=(['"]?)(?P<reference>[^'"=]*)\2)?\)""")


def read_pyfixest(fit: Any) -> FittedModel:
    """Convert `fit`, a single model. Raise an error if it is unsupported, not converged or separated."""
    model_name = type(fit).__name__
    if model_name == "FixestMulti":
        raise TypeError("This FixestMulti holds several models. Pass one of them, such as fit.fetch_model(0).")
    if model_name not in (*_LINEAR_MODELS, *_RATIO_NAMES):
        raise fit_checks.make_unsupported_error(model_name, "pyfixest's feols, fepois and feglm")
    # Estimators such as did2s return a Feols whose formula and tests are not the usual ones.
    if model_name in _LINEAR_MODELS and fit.model.method not in ("feols", "feglm-gaussian"):
        raise fit_checks.make_unsupported_error(f"{fit.model.method} fit", "pyfixest's feols, fepois and feglm")
    if not hasattr(fit, "coeftable"):  # absent if the model has only fixed effects
        raise ValueError(f"This {model_name} fit has no regressors to select from.")

    params = fit.coef()
    names = [str(name) for name in params.index]
    term_info = read_term_info(fit.model.model_spec["second_stage"].rhs)
    if model_name in _RATIO_NAMES:
        _check_converged(fit, names, model_name)

    coefficients, factor_infos = _read_coefficients(names, term_info)
    covariance = _compute_covariance(fit)
    is_robust = covariance.spec.vcov_type != "iid"
    return FittedModel(
        coefficients=coefficients,
        params=np.array(params, dtype=float),
        cov=np.array(covariance.vcov, dtype=float),
        model_cov=_compute_model_cov(fit) if is_robust else None,
        has_arbitrary_scale=model_name in _RATIO_NAMES and _has_arbitrary_scale(fit),
        is_instrumented=fit.model.is_iv,
        cluster_counts=_count_clusters(fit),
        group_counts={"groups": fit.fixef_counts.n_levels_by_fe},
        df=float(covariance.df_t) if model_name in _LINEAR_MODELS else None,
        df_resid=float(covariance.df_t),
        nobs=int(fit.sample_info.n_obs),
        row_count=fit.sample_info.n_rows,
        factor_infos=factor_infos,
        template=_build_template(fit, term_info),
        model_name=model_name,
        response_name=str(fit.model.depvar),
        cov_type=covariance.spec.vcov_type_detail if is_robust else "",
        ratio_name="risk ratio" if _is_risk_ratio_model(fit) else _RATIO_NAMES.get(model_name),
        notes=_make_collinearity_notes(list(fit.collinearity.dropped_coef_names)),
    )


def _read_coefficients(names: list[str], term_info: TermInfo) -> tuple[list[Coefficient], dict[str, FactorInfo]]:
    """Return the coefficients of `names`, and the factors' metadata by label.

    Each ``i(f)`` is described as a categorical factor, whose column ``f::a`` is the indicator of level a.
    """
    coefficients = [term_info.make_coefficient(name) for name in names]
    factor_infos = dict(term_info.factor_infos)
    column_by_name: dict[str, str] = {}
    for label, factor_info in term_info.factor_infos.items():
        match = _INDICATOR_PATTERN.fullmatch(label)
        if match is None:
            continue
        levels = {
            entry.name: entry.name.partition("::")[2] for entry in coefficients if entry.factor_labels == (label,)
        }
        column_by_name |= {name: f"{label}[{level}]" for name, level in levels.items()}
        reference = [] if match["reference"] is None else [match["reference"]]
        factor_infos[label] = factor_info._replace(levels=(*reference, *levels.values()))
    return [entry._replace(column=column_by_name.get(entry.name, entry.column)) for entry in coefficients], factor_infos


def _count_clusters(fit: Any) -> tuple[int, ...]:
    """Return the number of clusters of each cluster variable of `fit`. pyfixest's `G` repeats the smallest count."""
    covariance = fit.variance_covariance
    if len(covariance.G) > 1 and hasattr(fit, "_data"):
        return tuple(fit._data[name].nunique() for name in covariance.spec.clustervar)
    return (min(covariance.G),) if covariance.G else ()


def _is_risk_ratio_model(fit: Any) -> bool:
    """Return whether `fit` is a Poisson model of a 0/1 response, without an offset."""
    return (
        type(fit).__name__ == "Fepois"
        and fit.options.offset is None
        and bool(np.isin(fit.model_matrix.dependent, (0, 1)).all())
    )


def _has_arbitrary_scale(fit: Any) -> bool:
    """Return whether the GLM `fit` has weights other than frequencies, or a non-integer response."""
    has_weights = fit.options.weights is not None and fit.options.weights_type != "fweights"
    return has_weights or bool(np.any(np.asarray(fit.model_matrix.dependent) % 1))


def _compute_model_cov(fit: Any) -> FloatArray | None:
    """Return the "iid" covariance of `fit`; None if ``lean=True`` has discarded the information matrix."""
    if not hasattr(fit, "sandwich"):
        return None
    return np.array(copy.copy(fit).vcov("iid").variance_covariance.vcov, dtype=float)


def _compute_covariance(fit: Any) -> Any:
    """Return the covariance object of `fit`, with CRV3 instead of CRV1 if it has few one-way clusters."""
    covariance = fit.variance_covariance
    if (
        covariance.spec.vcov_type_detail == "CRV1"
        and len(covariance.G) == 1
        and covariance.G[0] <= _MAX_JACKKNIFE_CLUSTERS
        and fit.capabilities.crv3_inference
        and hasattr(fit, "model_matrix")
    ):
        return _compute_jackknife(fit, covariance.spec.clustervar[0])
    return covariance


def _compute_jackknife(fit: Any, cluster_name: str) -> Any:
    """Return the CRV3 covariance object of `fit`, clustered by `cluster_name`. `vcov` mutates, so `fit` is copied."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # each refit repeats the warnings of the fit
        if not fit.collinearity.dropped_coef_names:
            # pyfixest misaligns the coefficients of a refit that has dropped a column.
            warnings.filterwarnings("error", ".*collinear", UserWarning)
        try:
            return copy.copy(fit).vcov({"CRV3": cluster_name}).variance_covariance
        except (ValueError, UserWarning) as error:
            raise ValueError(
                f"This fit cannot be refitted without each cluster of {cluster_name!r}, as its "
                "jackknife needs. A coefficient that rests on a single cluster has no clustered "
                "variance. Merge rare levels, and absorb any fixed effects after the | sign."
            ) from error


def _make_collinearity_notes(names: list[str]) -> list[Note]:
    if not names:
        return []
    text = f"The fit dropped {format_name_list(map(str, names))} as collinear, so selection did not consider them."
    return [make_caution(text)]


def _check_converged(fit: Any, names: list[str], model_name: str) -> None:
    """Raise ValueError if the GLM `fit`, with the coefficients `names`, is separated or did not converge."""
    if not hasattr(fit, "model_matrix"):
        raise ValueError(
            f"This {model_name} fit has discarded its data, so it cannot be checked for separation, "
            "under which pyfixest reports a large estimate with a small robust error. Refit it "
            "with lean=False and store_data=True, or pass its estimates to from_estimates."
        )
    design = np.asarray(fit.model_matrix.independent[names], dtype=float)
    response = np.asarray(fit.model_matrix.dependent, dtype=float)
    cov = np.asarray(fit.sandwich.bread)
    if np.any(response % 1):  # the information is proportional to the units of a non-integer response
        cov = cov * response.mean()
    is_diverged = fit_checks.detect_separation(design, fit.coef().to_numpy(), cov)
    if is_diverged.any():
        raise fit_checks.make_divergence_error(model_name, [names[j] for j in np.flatnonzero(is_diverged)])
    if not fit.convergence:
        raise fit_checks.make_convergence_error(model_name)


def _build_template(fit: Any, term_info: TermInfo) -> FormulaTemplate:
    """Return the template of ``y ~ candidates + [endogenous ~ instruments] | fixed effects``."""
    model = fit.model
    template = term_info.make_template(model.formula)
    # Unlike drop_intercept, "- 1" would give a factor a column for its reference level.
    is_numeric = all(name == ":".join(factors) for name, factors in term_info.factors_by_column.items() if factors)
    if fit.options.drop_intercept and is_numeric:
        template = template._replace(suffix=" - 1")
    if model.has_fixef:
        template = template._replace(suffix=f"{template.suffix} | {model.parsed_formula.fixed_effects_key}")
    if not model.is_iv:
        return template
    first_stage = model.model_spec["first_stage"]
    endogenous = term_info.get_term_labels(read_term_info(first_stage.lhs).factors_by_column)
    instruments = [":".join(get_factors_by_label(term)) for term in model.parsed_formula.instruments]
    iv_block = f"[{' + '.join(endogenous)} ~ {' + '.join(filter(None, instruments))}]"
    return template._replace(fixed_terms=(iv_block,), omitted_terms=endogenous)
