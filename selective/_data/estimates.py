"""Preparation of a fitted model's estimates for selection: dropping nuisance parameters, and pooling imputations.

The p remaining estimates must be finite, with a positive definite covariance.

Fits to m multiple imputations are pooled by the rules of Rubin (1987). The estimate is the mean of the m estimates.
Its covariance is their mean covariance, plus ``1 + 1 / m`` times the covariance between them. The degrees of freedom
are Barnard and Rubin's.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from selective._checks import format_name_list, format_suggestion
from selective._covariance.degrees_of_freedom import BarnardRubinDF, CoefficientDF, DegreesOfFreedom
from selective._data.adapters.fitted_model import Coefficient, FittedModel
from selective._linalg.arrays import FloatArray, IndexArray
from selective._notes import NoteKind, get_note_texts, make_caution, make_definition
from selective._warnings import DataWarning, SigmaWarning, warn

# On the scale of correlations, how far a covariance may be from symmetric.
_SYMMETRY_TOLERANCE = 1e-5
# A correlation matrix is singular if its smallest eigenvalue is at most this fraction of its largest.
_SINGULAR_RTOL = 1e-12
# With fewer degrees of freedom from the imputations alone, a standard error would change by more
# than a tenth in another set of them.
_MIN_IMPUTATION_DF = 50

_IDENTICAL_IMPUTATIONS_MESSAGE = (
    "All the imputations give the same estimates. If they are copies of one, the tests take its "
    "imputed values for real ones, and reject too often."
)


class Estimates(NamedTuple):
    """A fitted model without nuisance parameters, and the method that gives its tests' degrees of freedom."""

    fitted: FittedModel
    df_method: DegreesOfFreedom

    @classmethod
    def from_fitted(cls, fitted: FittedModel) -> Estimates:
        """Wrap `fitted`, with the degrees of freedom `fitted.df`."""
        coefficient_df = None if fitted.df is None else np.broadcast_to(fitted.df, len(fitted.params))
        return cls(fitted, CoefficientDF(fitted.cov, coefficient_df))

    def drop_model_cov(self) -> Estimates:
        """Return a copy without `fitted.model_cov`, so that selection uses the robust covariance."""
        return self._replace(fitted=replace(self.fitted, model_cov=None))


def get_param_names(fitted: FittedModel) -> list[str]:
    """Return the names of `fitted.params`."""
    return [coefficient.name for coefficient in fitted.coefficients]


def drop_nuisance(fitted: FittedModel, nuisance: Any) -> FittedModel:
    """Return `fitted` without its nuisance parameters, and validate the remaining estimates and covariance.

    Dropped are the parameters without a term, such as intercepts, and those in `nuisance`: None, or one or more names
    of coefficients or terms.
    """
    is_collection = isinstance(nuisance, Iterable) and not isinstance(nuisance, str)
    nuisance_names = [] if nuisance is None else list(nuisance) if is_collection else [nuisance]
    aliases = [_get_aliases(coefficient, fitted) for coefficient in fitted.coefficients]
    for name in nuisance_names:
        if not any(name in entry for entry in aliases):
            param_names = get_param_names(fitted)
            raise ValueError(
                f"nuisance names {name!r}, which is not a coefficient or term of the model."
                f"{format_suggestion(name, param_names)} They are {format_name_list(param_names)}."
            )
    has_term = np.array([bool(entry.factor_labels) for entry in fitted.coefficients], dtype=bool)
    is_named = np.array([not entry.isdisjoint(nuisance_names) for entry in aliases], dtype=bool)
    indices = np.flatnonzero(has_term & ~is_named)
    if len(indices) == 0:
        raise ValueError("There is nothing to select from: all are nuisance parameters.")

    reduced = _take_params(fitted, indices)
    # A term that the user has named stays in every model.
    remaining_terms = {entry.factor_labels for entry in reduced.coefficients}
    dropped_terms = [entry.factor_labels for entry in fitted.coefficients if entry.factor_labels not in remaining_terms]
    terms = [":".join(factors) for factors in dict.fromkeys(dropped_terms) if factors]
    if terms:
        note = make_definition(f"Every model is also adjusted for {format_name_list(terms)}.")
        reduced = replace(reduced, notes=[*reduced.notes, note])
    if fitted.template is not None:
        template = fitted.template._replace(fixed_terms=(*terms, *fitted.template.fixed_terms))
        reduced = replace(reduced, template=template)
    _check_params_and_cov(reduced)
    return _rescale_model_cov(reduced)


def _rescale_model_cov(fitted: FittedModel) -> FittedModel:
    """Multiply `fitted.model_cov` by the mean design effect ``tr(H V) / p``, if its scale is arbitrary.

    H is its inverse, and V is the robust covariance `fitted.cov` (Rao and Scott 1984; Lumley and Scott 2015).
    """
    if fitted.model_cov is None or not fitted.has_arbitrary_scale:
        return fitted
    root = compute_information_root(fitted.model_cov, get_param_names(fitted))
    design_effect = np.trace(root @ fitted.cov @ root.T) / len(root)
    return replace(fitted, model_cov=design_effect * fitted.model_cov, has_arbitrary_scale=False)


def _take_params(fitted: FittedModel, indices: IndexArray) -> FittedModel:
    """Return `fitted` restricted to the parameters at `indices`, in that order."""
    df = fitted.df
    block = np.ix_(indices, indices)
    return replace(
        fitted,
        coefficients=[fitted.coefficients[index] for index in indices],
        params=fitted.params[indices],
        cov=fitted.cov[block],
        hc3_cov=None if fitted.hc3_cov is None else fitted.hc3_cov[block],
        model_cov=None if fitted.model_cov is None else fitted.model_cov[block],
        df=df[indices] if isinstance(df, np.ndarray) and df.ndim else df,
    )


def _get_aliases(coefficient: Coefficient, fitted: FittedModel) -> set[str]:
    """Return the names by which ``nuisance`` can refer to `coefficient`: its own and its term's.

    A categorical main effect such as ``C(state)`` also has the alias ``state``.
    """
    aliases = {coefficient.name, ":".join(coefficient.factor_labels)}
    if len(coefficient.factor_labels) == 1:
        factor_info = fitted.factor_infos.get(coefficient.factor_labels[0])
        if factor_info is not None and factor_info.levels and len(factor_info.variables) == 1:
            aliases.update(factor_info.variables)
    return aliases


def _check_params_and_cov(fitted: FittedModel) -> None:
    """Raise ValueError unless `fitted` has finite estimates and a finite, symmetric `cov` with a positive diagonal."""
    names = np.array(get_param_names(fitted), dtype=object)
    cov = fitted.cov
    if not np.isfinite(fitted.params).all():
        raise ValueError(
            f"There is no finite estimate for {format_name_list(names[~np.isfinite(fitted.params)])}, as "
            "when a column is collinear with others. Leave it out of the model."
        )
    is_invalid = ~(cov.diagonal() > 0) | np.isinf(cov.diagonal())
    if not is_invalid.any():
        is_invalid = np.asarray(~np.isfinite(cov).all(axis=1))
    if is_invalid.any():
        raise ValueError(
            f"There is no covariance, or no positive variance, for {format_name_list(names[is_invalid])}. The "
            "fit may have been asked for none, or have failed to invert its Hessian. A coefficient "
            "that rests on a single cluster has no clustered variance. Leave out any reference "
            "level or dropped column, merge rare levels, and name any fixed effects in nuisance=."
        )
    std_errors = np.sqrt(cov.diagonal())
    asymmetric_entries = np.argwhere(np.abs(cov - cov.T) > _SYMMETRY_TOLERANCE * np.outer(std_errors, std_errors))
    if len(asymmetric_entries):
        raise ValueError(
            f"The covariance is not symmetric, as in its entries for {format_name_list(names[asymmetric_entries[0]])}."
            " A triangle that is left out must be NaN."
        )


def compute_information_root(cov: FloatArray, names: list[str]) -> FloatArray:
    """Return R, of shape (p, p), with ``R'R = inv(cov)``. Raise ValueError unless `cov` is positive definite.

    R is the symmetric square root of the inverse correlation matrix, with its columns divided by the standard errors
    and its rows sorted by the coefficients' `names`. So the noise that ``randomize`` adds depends on neither the units
    nor the order of the coefficients.
    """
    standard_errors = np.sqrt(cov.diagonal())
    correlations = cov / np.outer(standard_errors, standard_errors)
    eigenvalues, eigenvectors = np.linalg.eigh((correlations + correlations.T) / 2)
    tolerance = _SINGULAR_RTOL * eigenvalues[-1]
    if eigenvalues[0] <= tolerance:
        loadings = np.linalg.norm(eigenvectors[:, eigenvalues <= tolerance], axis=1)
        dependent_names = [names[j] for j in np.argsort(-loadings) if loadings[j] > loadings.max() / 4]
        raise _make_singular_error(format_name_list(dependent_names), is_negative=eigenvalues[0] < -1e3 * tolerance)
    root = (eigenvectors / np.sqrt(eigenvalues)) @ eigenvectors.T / standard_errors
    return np.asarray(root[np.argsort(names)])


def _make_singular_error(dependent_names: str, is_negative: bool) -> ValueError:
    if is_negative:
        return ValueError(
            f"The covariance is not positive definite: a combination of {dependent_names} would have a "
            "negative variance. Rounded entries can cause that, and so can two-way clusters if "
            "one way has few. Use all digits, cluster one way, or name fixed effects in nuisance=."
        )
    return ValueError(
        f"The covariance is singular: a combination of {dependent_names} has no variance. Either these "
        "columns are collinear, so leave one out; or a robust covariance has too few clusters, or "
        "levels with a single row. Merge such levels, and name any fixed effects in nuisance=."
    )


def pool_fits(fits: Sequence[FittedModel]) -> Estimates:
    """Pool `fits`, one for each imputation and without nuisance parameters, by Rubin's rules."""
    m = len(fits)
    if m < 2:
        raise ValueError(f"Pooling needs at least two imputations, and 20 are better; got {m}.")
    first = fits[0]
    fits = [_align_fit(fit, first, fit_number) for fit_number, fit in enumerate(fits, 1)]
    estimates = np.array([fit.params for fit in fits])
    between_cov = (1 + 1 / m) * np.atleast_2d(np.cov(estimates, rowvar=False))
    total_cov = np.mean([fit.cov for fit in fits], axis=0) + between_cov
    hc3_cov = None
    if any(fit.hc3_cov is not None for fit in fits):
        within_covs = [fit.cov if fit.hc3_cov is None else fit.hc3_cov for fit in fits]
        hc3_cov = np.mean(within_covs, axis=0) + between_cov
    model_covs = [fit.model_cov for fit in fits if fit.model_cov is not None]
    model_cov = np.mean(model_covs, axis=0) + between_cov if len(model_covs) == m else None
    complete_df = np.min([_get_complete_df(fit) for fit in fits], axis=0)

    notes = list(dict.fromkeys(note for fit in fits for note in fit.notes))
    if (estimates == first.params).all():
        warn(_IDENTICAL_IMPUTATIONS_MESSAGE, DataWarning)
        notes.append(make_caution(_IDENTICAL_IMPUTATIONS_MESSAGE))
    event_count = None if first.event_count is None else float(np.mean([fit.event_count or 0 for fit in fits]))
    fitted = replace(
        first,
        params=estimates.mean(axis=0),
        cov=total_cov,
        hc3_cov=hc3_cov,
        model_cov=model_cov,
        df=None,
        event_count=event_count,
        imputation_count=m,
        notes=notes,
    )
    return Estimates(fitted, BarnardRubinDF(total_cov, between_cov, m, np.maximum(complete_df, 1)))


def _get_complete_df(fit: FittedModel) -> FloatArray:
    """Return the complete-data degrees of freedom of each coefficient of `fit`, of shape (p,)."""
    if isinstance(fit.df, np.ndarray):
        return fit.df
    return np.full(len(fit.params), math.inf if fit.df_resid is None else fit.df_resid)


def add_imputation_notes(estimates: Estimates) -> Estimates:
    """Warn and add a caution to `estimates` if its imputations are too few for its fraction of missing information."""
    names = get_param_names(estimates.fitted)
    m = estimates.df_method.imputation_count
    fractions = estimates.df_method.compute_missing_information(np.eye(len(names)))
    if fractions is None or fractions.max() ** 2 * _MIN_IMPUTATION_DF <= m - 1:
        return estimates
    recommended_count = 10 * math.ceil(10 * fractions.max())
    text = (
        f"{m} imputations are too few, since {fractions.max():.0%} of the information on "
        f"{names[fractions.argmax()]!r} is missing. Another set of them could give quite different "
        f"results. Make about {recommended_count}."
    )
    warn(text, SigmaWarning)
    return estimates._replace(fitted=replace(estimates.fitted, notes=[*estimates.fitted.notes, make_caution(text)]))


def _get_specification(fit: FittedModel) -> dict[str, str]:
    """Return the properties of `fit` that must agree between imputations, apart from names and coding."""
    return {
        "class": fit.model_name,
        "response": fit.response_name,
        "event": fit.event_label,
        "options": ", ".join(fit.details),
        "ratio": fit.ratio_name or "",
        "working correlation": fit.working_correlation,
        "covariance": "model-based" if not fit.cov_type else "robust",
        "fixed effects or instruments": " ".join(
            [] if fit.template is None else [*sorted(fit.template.fixed_terms), fit.template.suffix]
        ).strip(),
        "definition": " ".join(get_note_texts(fit.notes, NoteKind.DEFINITION)),
    }


def _align_fit(fit: FittedModel, first: FittedModel, fit_number: int) -> FittedModel:
    """Return `fit` with its parameters in the order of `first`. Raise ValueError if they are different models.

    `fit_number` counts from 1, and identifies `fit` in the message.
    """
    prefix = f"The fits are not of one model: fit {fit_number} and the first"
    expected = _get_specification(first)
    for aspect, value in _get_specification(fit).items():
        if value != expected[aspect]:
            raise ValueError(f"{prefix} differ in {aspect}: {value!r} and {expected[aspect]!r}.")
    if fit.nobs != first.nobs:
        raise ValueError(
            f"{prefix} have {fit.nobs} and {first.nobs} rows. Do the imputed data still have missing values?"
        )
    names = get_param_names(fit)
    if unshared_names := sorted(set(names).symmetric_difference(get_param_names(first))):
        raise ValueError(f"{prefix} have labels that disagree: only one has {format_name_list(unshared_names)}.")
    recoded = [label for label, factor_info in first.factor_infos.items() if fit.factor_infos.get(label) != factor_info]
    if recoded:
        raise ValueError(
            f"{prefix} code {format_name_list(recoded)} differently, so their coefficients mean different "
            "things. State the levels, knots and bounds in the formula, and centre by one constant."
        )
    return _take_params(fit, np.array([names.index(name) for name in get_param_names(first)]))
