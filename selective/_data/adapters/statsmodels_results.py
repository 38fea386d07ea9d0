"""The adapter for statsmodels' results.

Each model class packs its regression coefficients into ``params`` differently, among nuisance parameters such as
dispersions and thresholds. `_MODEL_TRAITS` gives each supported class a function that locates its linear predictors
(`Equation`). These ``_read_*_layout`` functions take the statsmodels `model`, its parameter `names` and the
`term_info` of its formula. `read_statsmodels` then checks rank, separation and convergence, and builds the
`FittedModel`. Time series models are recognized by their state space representation, the attribute ``ssm``.
"""

import re
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from selective._checks import format_name_list
from selective._data.adapters import fit_checks
from selective._data.adapters.fitted_model import (
    Coefficient,
    FittedModel,
    TermInfo,
    count_clusters,
    get_formula_prefix,
    read_term_info,
)
from selective._data.adapters.statsmodels_covariance import compute_mixed_cov_and_df, read_working_rows
from selective._data.formula.terms import FormulaTemplate
from selective._linalg.arrays import FloatArray, IndexArray
from selective._notes import Note, make_caution, make_definition

# The name of an exponentiated coefficient, by family and link. Any other log link gives a ratio of means.
_GLM_RATIO_NAMES = {
    ("Binomial", "logit"): "odds ratio",
    ("Binomial", "log"): "risk ratio",
    ("Poisson", "log"): "rate ratio",
    ("NegativeBinomial", "log"): "rate ratio",
}
# A sandwich covariance is unreliable for a column with fewer nonzero rows than this.
_MIN_ROWS_PER_LEVEL = 3
# The values of `cov_type` that are not sandwich covariances.
_MODEL_BASED_COV_TYPES = ("nonrobust", "naive", "fixed scale", "fixed_scale", "opg", "oim", "approx")
_LEVEL_PATTERN = re.compile(r".*\[(?:T\.)?(.*)\]")  # the level in a column name such as "y[T.yes]"


class Equation(NamedTuple):
    """A linear predictor, whose coefficients are consecutive parameters."""

    start: int  # the index in `params` of its first coefficient
    design: FloatArray  # (row_count, coefficient_count)
    coefficients: Sequence[Coefficient]

    @property
    def param_slice(self) -> slice:
        """The indices of its coefficients in `params`."""
        return slice(self.start, self.start + len(self.coefficients))


class ParameterLayout(NamedTuple):
    """The linear predictors of a model. Any parameter outside them is a nuisance parameter."""

    equations: Sequence[Equation]
    notes: Sequence[Note] = ()
    external_terms: tuple[str, ...] = ()  # terms that are not in the formula


def _build_equation(
    start: int, design: Any, columns: Sequence[str], term_info: TermInfo, name: str = "", name_format: str = "{}"
) -> Equation:
    """Return the equation `name`, whose coefficients begin at the index `start` of the parameters.

    `columns` names the columns of `design`; extra names are ignored. A coefficient's name is `name_format` with its
    column's name substituted. The coefficient of a constant column is a nuisance parameter.
    """
    design = np.asarray(design, dtype=float).reshape(len(design), -1)
    is_constant = np.ptp(design, axis=0) == 0
    coefficients = []
    for column, is_nuisance in zip(columns, is_constant, strict=False):
        coefficient = term_info.make_coefficient(column, is_nuisance=is_nuisance)
        coefficient_name = name_format.replace("{}", column, 1)
        coefficients.append(coefficient._replace(name=coefficient_name, equation=name))
    return Equation(start, design, coefficients)


def _read_single_layout(model: Any, names: Sequence[str], term_info: TermInfo) -> ParameterLayout:
    return ParameterLayout([_build_equation(0, model.exog, names, term_info)])


def _read_ordered_layout(model: Any, names: Sequence[str], term_info: TermInfo) -> ParameterLayout:
    order = " < ".join(str(label) for label in model.labels)
    note = make_definition(f"A positive coefficient favours later outcomes, in the order {order}.")
    return _read_single_layout(model, names, term_info)._replace(notes=[note])


def _read_multinomial_layout(model: Any, names: Sequence[str], term_info: TermInfo) -> ParameterLayout:
    response = model.endog_names if isinstance(model.endog_names, str) else "y"
    levels = [model._ynames_map[code] for code in range(model.J)]
    levels = [re.sub(r"^(-?\d+)\.0$", r"\1", str(level)) for level in levels]
    reference, *outcomes = (f"{response}={level}" for level in levels)
    equations = [
        _build_equation(index * model.K, model.exog, names, term_info, outcome, f"{{}} ({outcome})")
        for index, outcome in enumerate(outcomes)
    ]
    note = make_definition(f"Each coefficient compares its outcome with the reference, {reference}.")
    return ParameterLayout(equations, [note])


def _read_zero_inflated_layout(model: Any, names: Sequence[str], term_info: TermInfo) -> ParameterLayout:
    start = model.k_inflate
    count_equation = _build_equation(start, model.exog, names[start:], term_info, "count")
    zero_equation = _build_equation(0, model.exog_infl, names, TermInfo(), "inflation")
    if not any(coefficient.factor_labels for coefficient in zero_equation.coefficients):
        return ParameterLayout([zero_equation, _build_equation(start, model.exog, names[start:], term_info)])
    matched = [
        _match_inflation_term(coefficient, values, count_equation)
        for coefficient, values in zip(zero_equation.coefficients, zero_equation.design.T, strict=True)
    ]
    external_terms = tuple(entry.name for entry in matched if entry.factor_labels == (entry.name,))
    note = make_definition("Coefficients named inflate_ are for the chance of an excess zero.")
    return ParameterLayout([zero_equation._replace(coefficients=matched), count_equation], [note], external_terms)


def _match_inflation_term(coefficient: Coefficient, values: FloatArray, count_equation: Equation) -> Coefficient:
    """Return the inflation `coefficient` with the term of the matching column of `count_equation`, if there is one.

    Columns match by name, or by their `values`, of shape (row_count,).
    """
    column = coefficient.column.removeprefix("inflate_")
    # Default names restart at x1 in each equation, so they do not identify a column.
    is_named = not re.fullmatch(r"x\d+", column)
    for other, other_values in zip(count_equation.coefficients, count_equation.design.T, strict=True):
        is_same = (is_named and other.column == column) or np.array_equal(values, other_values)
        if is_same and coefficient.factor_labels:
            return coefficient._replace(factor_labels=other.factor_labels, column=other.column)
    return coefficient


def _read_hurdle_layout(model: Any, names: Sequence[str], term_info: TermInfo) -> ParameterLayout:
    start = sum(name.startswith("zm_") for name in names)
    # HurdleCountModel.fit replaces the column names with numbers.
    columns = [str(name) for name in getattr(model.data.orig_exog, "columns", names[start:])]
    zero_equation = _build_equation(0, model.exog, columns, term_info, "hurdle", "zm_{}")
    count_equation = _build_equation(start, model.exog, columns, term_info, "count")
    note = make_definition("Coefficients named zm_ are for the chance of a count above zero.")
    return ParameterLayout([zero_equation, count_equation], [note])


def _read_time_series_layout(model: Any, names: Sequence[str], term_info: TermInfo) -> ParameterLayout:
    if model.exog is None or model.state_regression:
        raise ValueError(
            "This time series fit has no regression coefficients to select from. Fit it with "
            "exog, and leave mle_regression at True."
        )
    start = model.k_trend
    # ARIMA, unlike SARIMAX, puts its trend among the regressors.
    design = model.exog[:, start:] if hasattr(model, "_spec_arima") else model.exog
    return ParameterLayout([_build_equation(start, design, names[start:], term_info)])


class ModelTraits(NamedTuple):
    """The properties of one model class that the adapter depends on."""

    ratio_name: str | None = None  # the name of an exponentiated coefficient
    can_separate: bool = False  # whether separation can make an estimate infinite
    read_layout: Callable[[Any, Sequence[str], TermInfo], ParameterLayout] = _read_single_layout
    has_extra_params: bool = False  # parameters after the coefficients, such as a dispersion
    has_implicit_intercept: bool = False  # in thresholds or a baseline hazard, so it has no such column


_COUNT_TRAITS = ModelTraits("rate ratio", can_separate=True, has_extra_params=True)
_ZERO_INFLATED_TRAITS = _COUNT_TRAITS._replace(read_layout=_read_zero_inflated_layout)
_TIME_SERIES_TRAITS = ModelTraits(read_layout=_read_time_series_layout, has_extra_params=True)
_MODEL_TRAITS = {
    **dict.fromkeys(["OLS", "WLS", "GLS", "GLSAR", "RLM", "QuantReg", "GLM", "GEE"], ModelTraits()),
    "MixedLM": ModelTraits(has_extra_params=True),
    "Logit": ModelTraits("odds ratio", can_separate=True),
    "Probit": ModelTraits(can_separate=True),
    "MNLogit": ModelTraits("relative risk ratio", can_separate=True, read_layout=_read_multinomial_layout),
    "OrderedModel": ModelTraits(
        can_separate=True, read_layout=_read_ordered_layout, has_extra_params=True, has_implicit_intercept=True
    ),
    "ConditionalLogit": ModelTraits("odds ratio", can_separate=True),
    "ConditionalPoisson": ModelTraits("rate ratio", can_separate=True),
    "Poisson": _COUNT_TRAITS._replace(has_extra_params=False),
    "NegativeBinomial": _COUNT_TRAITS,
    "NegativeBinomialP": _COUNT_TRAITS,
    "GeneralizedPoisson": _COUNT_TRAITS,
    "TruncatedLFPoisson": _COUNT_TRAITS,
    "TruncatedLFNegativeBinomialP": _COUNT_TRAITS,
    "ZeroInflatedPoisson": _ZERO_INFLATED_TRAITS,
    "ZeroInflatedNegativeBinomialP": _ZERO_INFLATED_TRAITS,
    "ZeroInflatedGeneralizedPoisson": _ZERO_INFLATED_TRAITS,
    "HurdleCountModel": _COUNT_TRAITS._replace(read_layout=_read_hurdle_layout),
    "PHReg": ModelTraits("hazard ratio", can_separate=True, has_implicit_intercept=True),
    "ARIMA": _TIME_SERIES_TRAITS,
    "SARIMAX": _TIME_SERIES_TRAITS,
}


def _get_model_traits(model: Any) -> ModelTraits:
    """Return the traits of `model`. Raise TypeError for an unlisted class or a subclass, whose layout is unknown."""
    model_name = type(model).__name__
    if model_name not in _MODEL_TRAITS or not type(model).__module__.startswith("statsmodels."):
        raise _make_unknown_model_error(model_name)
    traits = _MODEL_TRAITS[model_name]
    if _is_risk_ratio_model(model):
        return traits._replace(ratio_name="risk ratio", can_separate=True)
    if model_name in ("GLM", "GEE"):
        family = type(model.family).__name__
        link = type(model.family.link).__name__.lower()
        ratio_name = _GLM_RATIO_NAMES.get((family, link), "mean ratio" if link == "log" else None)
        return ModelTraits(ratio_name, can_separate=ratio_name == "rate ratio" or family == "Binomial")
    if model_name == "OrderedModel" and getattr(model.distr, "name", "") == "logistic":
        return traits._replace(ratio_name="odds ratio")
    return traits


def _is_risk_ratio_model(model: Any) -> bool:
    """Return whether `model` is a log-linear Poisson model of a 0/1 response, without exposure."""
    family = getattr(model, "family", model)
    return (
        type(family).__name__ in ("Poisson", "ConditionalPoisson")
        and (family is model or type(family.link).__name__.lower() == "log")
        and all(getattr(model, name, None) is None for name in ("offset", "exposure"))
        and bool(np.isin(model.endog, (0, 1)).all())
    )


def _make_unknown_model_error(model_name: str) -> TypeError:
    """Return the error for a model whose parameters cannot be classified."""
    return fit_checks.make_unsupported_error(f"{model_name} fit", f"statsmodels' {', '.join(_MODEL_TRAITS)} and MICE")


def read_statsmodels(results: Any) -> FittedModel:
    """Convert `results`. Raise an error if they are unsupported, or their estimates are not approximately normal."""
    results = getattr(results, "_results", results)  # the wrapper only adds labels
    if not hasattr(results, "model"):
        if hasattr(results, "fit"):
            raise fit_checks.make_not_fitted_error(type(results).__name__)
        raise _make_unknown_model_error(type(results).__name__)
    if type(results).__name__ == "MICEResults":
        raise ValueError("These results are pooled already. Pass them alone, not in a list.")

    model = results.model
    model_name = type(model).__name__
    _check_no_penalty_or_constraint(results, model_name)
    traits = _get_model_traits(model)
    if model.endog is None:
        raise ValueError(
            f"The data were removed from this {model_name} fit, so it cannot be checked. Pass it before "
            "remove_data, or pass its params and cov_params() to from_estimates."
        )
    if model.exog is None and model_name not in ("ARIMA", "SARIMAX"):
        raise ValueError(f"This {model_name} fit has no regressors to select from.")

    # A multinomial model has a column for each equation, and its covariance is in column-major order.
    params = np.array(results.params, dtype=float).ravel(order="F")
    names = [str(name) for name in _get_param_names(model)]
    term_info = read_term_info(getattr(model.data, "model_spec", None))
    layout = traits.read_layout(model, names, term_info)
    coefficients = _list_coefficients(layout, traits, names, len(params), model_name)

    _check_ranks(model, layout, traits)
    try:
        cov = np.array(results.cov_params(), dtype=float)
    except ValueError:
        raise fit_checks.make_covariance_error(model_name) from None
    if traits.can_separate:
        _check_separation(layout, params, _compute_separation_cov(results), model_name)
    if not _has_converged(results):
        raise fit_checks.make_convergence_error(model_name)
    fixed_params = getattr(results, "fixed_params", ())
    if any(coefficient.factor_labels and coefficient.name in fixed_params for coefficient in coefficients):
        raise fit_checks.make_constrained_error(model_name)

    row_count = int(getattr(results, "nobs", len(model.exog)))
    nobs = round(getattr(model, "wnobs", row_count))
    event_count = float(np.sum(model.status)) if model_name == "PHReg" else None
    reported_df = float(getattr(results, "df_resid_inference", results.df_resid)) if results.use_t else None
    df: FloatArray | float | None = reported_df
    notes = list(layout.notes)
    if model_name == "MixedLM":
        fixed_effects = slice(model.k_fe)
        cov[fixed_effects, fixed_effects], fixed_effects_df = compute_mixed_cov_and_df(results)
        df = np.r_[fixed_effects_df, np.full(len(params) - model.k_fe, np.nan)]
        notes.append(make_definition("The t tests have Satterthwaite's degrees of freedom."))
    if model_name == "QuantReg":
        notes.append(make_definition(f"The coefficients are for the {results.q:g} quantile."))
    if cov_type := _get_robust_cov_type(results):
        notes += _make_rare_level_notes(layout)
    clusters = _get_clusters(results)
    response_name, event_label = _read_response_labels(model)
    return FittedModel(
        coefficients=coefficients,
        params=params,
        cov=cov,
        model_cov=_compute_model_cov(results) if cov_type else None,
        has_arbitrary_scale=_has_arbitrary_scale(results),
        working_rows=read_working_rows(results, clusters),
        cluster_counts=count_clusters(clusters),
        group_counts=_count_groups(model),
        working_correlation=_format_class_name(model.cov_struct) if model_name == "GEE" else "",
        df=df,
        df_resid=reported_df or float((event_count or nobs) - len(params)),
        nobs=nobs,
        row_count=row_count,
        event_count=event_count,
        factor_infos=term_info.factor_infos,
        template=_build_template(model, traits, term_info, layout),
        model_name=model_name,
        details=_format_details(results),
        response_name=response_name,
        event_label=event_label,
        cov_type=cov_type,
        ratio_name=_get_ratio_name(model, traits, coefficients),
        notes=notes,
    )


def _format_details(results: Any) -> list[str]:
    """Return `FittedModel.details` for `results`: the family, link and other options."""
    model = results.model
    details = []
    if type(model).__name__ in ("GLM", "GEE"):
        family = model.family
        details += [f"{type(family).__name__} family", f"{type(family.link).__name__.lower()} link"]
    if hasattr(getattr(model, "distr", None), "name"):
        details.append(f"{model.distr.name} errors")
    if type(model).__name__ == "RLM":
        details.append(f"{type(model.M).__name__} norm")
    if type(model).__name__ == "PHReg":
        details.append(f"{model.ties.capitalize()}'s ties")
    if hasattr(model, "ssm"):
        details.append(f"order {tuple(model.order)}")
    if type(model).__name__ == "QuantReg":
        details.append(f"quantile {results.q:g}")
    options = {"offset": "an offset", "exposure": "an exposure", "strata": "strata"}
    return details + [f"with {text}" for name, text in options.items() if getattr(model, name, None) is not None]


def _format_class_name(instance: Any) -> str:
    """Return the name of the class of `instance` as lowercase words."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", type(instance).__name__).lower()


def _count_groups(model: Any) -> dict[str, tuple[int, ...]]:
    """Return `FittedModel.group_counts` for `model`. A conditional model counts only its informative groups."""
    model_name = type(model).__name__
    if model_name == "MixedLM":
        return {"groups": (model.n_groups,)}
    if model_name.startswith("Conditional"):
        return {"groups": (model._n_groups,)}
    if model_name == "PHReg" and model.strata is not None:
        return {"strata": (model.surv.nstrat_orig,)}
    return {}


def _make_rare_level_notes(layout: ParameterLayout) -> list[Note]:
    """Return a caution for the columns of `layout` with few nonzero rows, whose variance a sandwich underestimates."""
    rare_names = [
        coefficient.name
        for equation in layout.equations
        for coefficient, column in zip(equation.coefficients, equation.design.T, strict=True)
        if coefficient.factor_labels and np.count_nonzero(column) < _MIN_ROWS_PER_LEVEL
    ]
    if not rare_names:
        return []
    text = (
        f"Fewer than {_MIN_ROWS_PER_LEVEL} rows have {format_name_list(rare_names)}, so robust standard errors "
        "can be far too small there. Merge such levels."
    )
    return [make_caution(text)]


def _get_param_names(model: Any) -> Any:
    if hasattr(model, "ssm"):
        return model.param_names
    return model.data.param_names if type(model).__name__ == "MixedLM" else model.exog_names


def _list_coefficients(
    layout: ParameterLayout, traits: ModelTraits, names: list[str], param_count: int, model_name: str
) -> list[Coefficient]:
    """Return a `Coefficient` for each of the `param_count` parameters. Those outside `layout` are nuisance parameters.

    Raise TypeError if there are such parameters and `traits` does not expect them.
    """
    coefficient_by_index = {
        index: coefficient
        for equation in layout.equations
        for index, coefficient in enumerate(equation.coefficients, equation.start)
    }
    if len(coefficient_by_index) != param_count and not (traits.has_extra_params and len(names) >= param_count):
        raise _make_unknown_model_error(f"{model_name} with further parameters, as in this")
    return [coefficient_by_index[j] if j in coefficient_by_index else Coefficient(names[j]) for j in range(param_count)]


def _check_no_penalty_or_constraint(results: Any, model_name: str) -> None:
    model = results.model
    class_names = [base.__name__ for base in (*type(results).__mro__, *type(model).__mro__)]
    # For GEE and MixedLM, the only sign of fit_regularized is the absence of an attribute that fit sets.
    unpenalized_attribute = {"GEE": "converged", "MixedLM": "freepat"}.get(model_name, "params")
    if (
        any(name.startswith(("L1", "Regularized", "Penalized")) for name in class_names)
        or getattr(results, "regularized", False)
        or getattr(model, "fe_pen", None) is not None
        or not hasattr(results, unpenalized_attribute)
    ):
        raise fit_checks.make_penalized_error(model_name)
    if hasattr(results, "results_constrained") or getattr(model, "constraint", None) is not None:
        raise fit_checks.make_constrained_error(model_name)


def _check_ranks(model: Any, layout: ParameterLayout, traits: ModelTraits) -> None:
    """Check the rank of each design in `layout`, net of the intercepts that the likelihood of `model` eliminates."""
    model_name = type(model).__name__
    for equation in layout.equations:
        design = equation.design
        if model_name.startswith("Conditional"):
            design = np.vstack([group - group[0] for group in model._exog_grp])
        elif model_name == "PHReg":
            design = np.vstack([stratum - stratum[0] for stratum in model.surv.exog_s])
        elif traits.has_implicit_intercept:
            design = design - design[0]
        fit_checks.check_rank(model_name, [coefficient.name for coefficient in equation.coefficients], design)


def _check_separation(layout: ParameterLayout, params: FloatArray, cov: FloatArray, model_name: str) -> None:
    """Raise ValueError if separation makes a coefficient in `layout` infinite. `cov` must be model-based."""
    names = []
    for equation in layout.equations:
        param_slice = equation.param_slice
        is_infinite = fit_checks.detect_separation(equation.design, params[param_slice], cov[param_slice, param_slice])
        names += [coefficient.name for coefficient in compress(equation.coefficients, is_infinite)]
    if names:
        raise fit_checks.make_divergence_error(model_name, names)


def _has_converged(results: Any) -> bool:
    retvals = getattr(results, "mle_retvals", None) or {}
    if "converged" in retvals:
        return bool(np.all(retvals["converged"]))
    if type(results).__name__ in ("PHRegResults", "ConditionalResults"):
        # These discard the optimizer's status, so require a Newton step of less than 0.1 standard errors.
        score = results.model.score(results.params)
        return bool(score @ _compute_separation_cov(results) @ score < 0.01)
    return bool(getattr(results, "converged", True))


def _compute_model_cov(results: Any) -> FloatArray:
    """Return the inverse of the information matrix of `results`, whatever its `cov_type`."""
    model = results.model
    if type(model).__name__ == "PHReg" and results.groups is not None:
        return np.linalg.inv(-model.hessian(results.params))
    if type(model).__name__ == "GEE":
        return np.array(results.cov_naive, dtype=float)
    if hasattr(model, "ssm"):
        return np.array(results.cov_params_oim, dtype=float)
    if results.normalized_cov_params is None:
        return np.array(results.cov_params(), dtype=float)
    return np.array(results.normalized_cov_params * results.scale, dtype=float)


def _has_arbitrary_scale(results: Any) -> bool:
    """Return whether the model-based covariance of `results` depends on the units of the weights or the response.

    It does with weights other than frequencies or trials, and with a non-integer response at a fixed scale.
    """
    model = results.model
    if type(model).__name__ == "PHReg" or hasattr(model, "ssm"):
        return False
    if np.any(getattr(model, "freq_weights", 1) % 1):
        return True
    if getattr(results, "scale", None) != 1:  # an estimated scale absorbs the units
        return False
    is_gee = type(model).__name__ == "GEE"
    weights = model.weights if is_gee else getattr(model, "var_weights", None)
    if weights is not None and np.any(weights != 1):
        return True
    return bool(np.any(np.round(model.endog * getattr(model, "n_trials", 1), 6) % 1))


def _compute_separation_cov(results: Any) -> FloatArray:
    """Return the model-based covariance of `results` for detecting separation, under which a sandwich stays small."""
    model = results.model
    cov = _compute_model_cov(results)
    family = type(getattr(model, "family", model)).__name__
    if family == "Poisson" and results.scale == 1 and np.any(model.endog % 1):
        # The information is proportional to the units of a non-integer response.
        return cov * np.mean(model.endog)
    return cov


def _get_clusters(results: Any) -> IndexArray | None:
    """Return the cluster labels, of shape (way_count, row_count); None without clusters."""
    model_name = type(results.model).__name__
    if model_name == "GEE":
        groups = results.model.groups
    elif model_name == "PHReg":
        groups = results.groups
    else:
        is_clustered = getattr(results, "cov_type", "").lower().startswith("cluster")
        groups = results.cov_kwds["groups"] if is_clustered else None
    return None if groups is None else np.atleast_2d(np.asarray(groups).T)


def _get_robust_cov_type(results: Any) -> str:
    """Return the name of the covariance of `results`; "" if it is model-based."""
    if type(results.model).__name__ == "PHReg":
        return "" if results.groups is None else "cluster"
    name = getattr(results, "cov_type", "nonrobust")
    return "" if name in _MODEL_BASED_COV_TYPES else {"robust": "sandwich"}.get(name, str(name))


def _read_response_labels(model: Any) -> tuple[str, str]:
    """Return the response name of `model`, and the level that counts as the event ("" unless it is categorical)."""
    names = model.endog_names
    if isinstance(names, str):
        return names, ""
    level = _LEVEL_PATTERN.fullmatch(str(names[0]))
    if level is None or type(model).__name__ not in ("GLM", "GEE"):
        return str(names[0]), ""
    # A formula gives text or booleans a column for each level, and the first counts as success.
    return names[0].rpartition("[")[0], level[1]


def _build_template(
    model: Any, traits: ModelTraits, term_info: TermInfo, layout: ParameterLayout
) -> FormulaTemplate | None:
    """Return the template of the formula of `model`; None if it has no formula."""
    formula = getattr(model, "formula", None)
    if formula is None or not term_info.factors_by_column:
        return None
    formula = formula.describe() if hasattr(formula, "describe") else str(formula)
    if traits.has_implicit_intercept:
        return FormulaTemplate(get_formula_prefix(formula))
    if type(model).__name__.startswith("Conditional"):
        return FormulaTemplate(get_formula_prefix(formula), leading_terms=("0",))  # any other form triggers a warning
    constants = [entry.column for entry in layout.equations[-1].coefficients if not entry.factor_labels]
    template = term_info.make_template(formula)
    return template._replace(leading_terms=term_info.get_term_labels(constants), omitted_terms=layout.external_terms)


def _get_ratio_name(model: Any, traits: ModelTraits, coefficients: list[Coefficient]) -> str | None:
    """Return the name of the exponentiated `coefficients`. A two-part model can mix kinds, so it has just "ratio"."""
    equations = {coefficient.equation for coefficient in coefficients if coefficient.factor_labels}
    if "inflation" in equations:
        return "ratio" if model.inflation == "logit" else None
    return "ratio" if "hurdle" in equations else traits.ratio_name
