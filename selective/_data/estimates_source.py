"""Estimates and their covariance as a data source: an equivalent least-squares problem.

For estimates b with the covariance V, let R'R be the inverse of V. Take X = R and y = R b, with sigma 1 and no
intercept. A submodel's residual sum of squares is then the Wald statistic of the coefficients that it omits, and its
coefficients are the Wald approximation to its refit (Lawless and Singhal 1978). Selection is a function of b alone,
so the tests are as accurate as the normal approximation to the distribution of b.

If V is robust, restricting b by V is unstable, so R'R is the model's information matrix H instead. A submodel S that
drops D then has the estimate ``b[S] + inv(H[S, S]) H[S, D] b[D]``, which for least squares is its refit, and y has
the covariance R V R'.

The module also parses the arguments of ``from_estimates`` (`read_estimates`), and recovers factors and levels from
the coefficients' names (`FittedCoding`).
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from selective._checks import UnavailableError, format_name_list
from selective._data.adapters.fitted_model import Coefficient, FactorInfo, FittedModel
from selective._data.coding import Coding, ColumnPart
from selective._data.conversion import get_type_name
from selective._data.dataset import Dataset, EmptyRowStore
from selective._data.estimates import (
    Estimates,
    add_imputation_notes,
    compute_information_root,
    drop_nuisance,
    get_param_names,
    pool_fits,
)
from selective._data.formula.terms import ExpressionFactor, Factor, Term
from selective._data.response import Outcome
from selective._data.streaming.compression import DatasetMetadata, RowCounts, build_compressed_dataset
from selective._data.streaming.moments import convert_to_floats, read_nobs
from selective._families.family import Family, Gaussian
from selective._linalg.arrays import FloatArray
from selective._linalg.qr import TSQRFactor

# What statsmodels, R and Stata call the constant, in lower case.
# The time to simulate the largest z of correlated estimates grows with the cube of their number.
_MAX_CORRELATED_COUNT = 3000
# Rounding may leave a correlation matrix this far from symmetric and positive semi-definite.
_CORRELATION_TOLERANCE = 1e-3
_INTERCEPT_NAMES = ("intercept", "(intercept)", "const", "_cons")


def read_estimates(params: Any, cov: Any, df: Any, nobs: Any) -> FittedModel:
    """Validate the arguments of ``from_estimates``, and return them as a `FittedModel`."""
    by_name = _read_series("params", params)
    names = by_name.index.tolist()
    return FittedModel(
        coefficients=[_parse_coefficient(name, names) for name in names],
        params=convert_to_floats("params", by_name),
        cov=_read_cov(cov, names),
        df=None if df is None else _read_df(df, names),
        nobs=None if nobs is None else read_nobs(nobs),
    )


def _parse_coefficient(name: str, names: list[str]) -> Coefficient:
    """Return the `Coefficient` for `name`. ``a:b`` is an interaction only if a and b are both in `names`."""
    if name.lower() in _INTERCEPT_NAMES:
        return Coefficient(name)
    # R and patsy name an interaction by its margins.
    parts = tuple(name.split(":"))
    return Coefficient(name, factor_labels=parts if set(parts) <= set(names) else (name,), column=name)


def _read_series(argument: str, values: Any) -> pd.Series:
    """Return `values` (a Series, mapping, or frame with one row or column) as a Series with unique string labels."""
    if isinstance(values, pd.DataFrame) and 1 in values.shape:
        values = values.iloc[:, 0] if values.shape[1] == 1 else values.iloc[0]
    if not isinstance(values, pd.Series | Mapping):
        raise TypeError(
            f"{argument} must be a Series or a dict, labelled by the coefficients' names; got "
            f"{get_type_name(values)}. Read a saved column with index_col=0."
        )
    series = pd.Series(values).rename(index=str)
    _check_unique_labels(argument, series.index)
    return series


def _check_unique_labels(argument: str, labels: pd.Index) -> None:
    if duplicates := [name for name, count in Counter(labels).items() if count > 1]:
        raise ValueError(f"{argument} has the label {format_name_list(duplicates)} more than once.")


def _check_labels(argument: str, labels: pd.Index, names: list[str]) -> None:
    """Raise ValueError unless the `labels` of `argument` are a permutation of `names`, the labels of ``params``."""
    _check_unique_labels(argument, labels)
    missing_labels = format_name_list(name for name in names if name not in labels)
    extra_labels = format_name_list(name for name in labels if name not in names)
    prefix = f"The labels of params and of {argument} disagree."
    if missing_labels and labels.str.isdigit().all():
        raise ValueError(f"{prefix} If the latter are row numbers, read it with index_col=0.")
    if missing_labels:
        suffix = f" Only the latter has {extra_labels}." if extra_labels else ""
        raise ValueError(f"{prefix} Only params has {missing_labels}.{suffix}")
    if extra_labels:
        raise ValueError(
            f"{prefix} Only the latter has {extra_labels}. If those are thresholds or a scale, leave "
            "them out, as by cov.loc[params.index, params.index]."
        )


def _read_cov(cov: Any, names: list[str]) -> FloatArray:
    """Return `cov` as a square array in the order of `names`, with NaN entries filled from its transpose."""
    if cov is None:
        raise ValueError("The covariance is missing. Selection needs all of it, as vcov() gives.")
    if np.ndim(cov) != 2:
        raise ValueError(
            f"cov must be the whole covariance matrix of the {len(names)} estimates; got the shape "
            f"{np.shape(cov)}. Standard errors alone do not say how the estimates depend on each "
            "other."
        )
    if isinstance(cov, pd.DataFrame):
        cov = cov.rename(index=str, columns=str)
        _check_labels("the rows of cov", cov.index, names)
        _check_labels("the columns of cov", cov.columns, names)
        matrix = convert_to_floats("cov", cov.loc[names, names])
    else:
        matrix = convert_to_floats("cov", pd.DataFrame(cov))
        if matrix.shape != (len(names), len(names)):
            raise ValueError(f"cov has the shape {matrix.shape}, but params has {len(names)}.")
    # Stata prints only one triangle.
    return np.where(np.isnan(matrix), matrix.T, matrix)


def _read_df(df: Any, names: list[str]) -> FloatArray | None:
    """Return `df` as an array in the order of `names`; None if every entry is infinite."""
    if isinstance(df, pd.Series | pd.DataFrame | Mapping):
        by_name = _read_series("df", df)
        _check_labels("df", by_name.index, names)
        df = by_name[names]
    df_values = np.asarray(df)
    is_numeric = df_values.dtype.kind in "iuf" and df_values.shape in ((), (len(names),))
    if not is_numeric or not (df_values >= 1).all():
        raise ValueError(f"df must be a number of at least 1, or one for each of the {len(names)} coefficients.")
    return None if np.isinf(df_values).all() else np.broadcast_to(df_values, len(names)).astype(float)


class FittedCoding:
    """The `Coding` of the coefficients of `fitted`, parsed from their names. It cannot build design columns."""

    def __init__(self, fitted: FittedModel) -> None:
        self.names = [coefficient.name for coefficient in fitted.coefficients]
        self._factor_infos = defaultdict(FactorInfo, fitted.factor_infos)
        self._coefficients = fitted.coefficients
        self.terms: list[Term] = [tuple(map(self._make_factor, entry.factor_labels)) for entry in fitted.coefficients]
        self._suffixes = [_parse_suffixes(coefficient) for coefficient in fitted.coefficients]

    def get_column_parts(self, column: int) -> list[ColumnPart]:
        """Return one `ColumnPart` for each factor of the design column at the index `column`."""
        coefficient = self._coefficients[column]
        suffixes = self._suffixes[column]
        if suffixes is None:
            return [ColumnPart(factor=coefficient.name, suffix="")]
        parts = [self._make_part(column, factor_index, suffix) for factor_index, suffix in enumerate(suffixes)]
        parts[-1] = parts[-1]._replace(equation=coefficient.equation)
        return parts

    def _make_part(self, column: int, factor_index: int, suffix: str) -> ColumnPart:
        """Return the part of `column` for its factor at `factor_index`, whose label is followed by `suffix`.

        The reference level is known if exactly one of the factor's levels has no column in the term.
        """
        part = ColumnPart(factor=self.terms[column][factor_index], suffix=suffix)
        levels = self._factor_infos[self._coefficients[column].factor_labels[factor_index]].levels
        level = _parse_level(suffix, levels)
        if level is None:
            return part
        coded_levels = {
            _parse_level(suffixes[factor_index], levels)
            for term, suffixes in zip(self.terms, self._suffixes, strict=True)
            if term == self.terms[column] and suffixes is not None
        }
        uncoded_levels = [other_level for other_level in levels if other_level not in coded_levels]
        return part._replace(level=level, reference=uncoded_levels[0] if len(uncoded_levels) == 1 else None)

    def _make_factor(self, label: str) -> Factor:
        variables = self._factor_infos[label].variables
        if not variables or variables == (label,):
            return label
        # With the formula parser's placeholder for its column, C(group) is recognized as categorical.
        source = label.replace(f"({variables[0]}", "(_column_0_", 1)
        return ExpressionFactor(source=source, columns=variables, label=label)


def _parse_suffixes(coefficient: Coefficient) -> tuple[str, ...] | None:
    """Return the text after each factor's label in `coefficient.column`, such as "[T.2]"; None if it does not parse."""
    pattern = ":".join(rf"{re.escape(label)}(\[.*\]|)" for label in coefficient.factor_labels)
    match = re.fullmatch(pattern, coefficient.column)
    return None if match is None else match.groups()


def _parse_level(suffix: str, levels: tuple[str, ...]) -> str | None:
    """Return the one of `levels` that `suffix`, such as "[T.a]" or "[a]", names; None if it names none."""
    if not levels:
        # Some libraries keep no levels, but a dummy's name still shows its own.
        match = re.fullmatch(r"\[T\.(.*)\]", suffix)
        return None if match is None else match[1]
    return next((level for level in levels if suffix in (f"[T.{level}]", f"[{level}]")), None)


class EstimatesStore(EmptyRowStore):
    """The row store of estimates. Sums of squares are Wald statistics, and do not measure goodness of fit.

    `hint` is appended to the error for any feature that needs the rows.
    """

    has_means = False
    has_sums_of_squares = False
    reason = "only the estimates and their covariance were used"

    def __init__(self, hint: str) -> None:
        self._hint = hint

    def make_rows_error(self, feature_name: str) -> UnavailableError:
        return UnavailableError(f"{super().make_rows_error(feature_name)} {self._hint}")

    def make_means_error(self, feature_name: str) -> UnavailableError:
        return self.make_rows_error(feature_name)


class EstimatesSource:
    """The estimates of `fitted`, one model or a sequence to pool, without the parameters named in `nuisance`."""

    def __init__(self, fitted: FittedModel | Sequence[FittedModel], nuisance: Any) -> None:
        if isinstance(fitted, FittedModel):
            estimates = Estimates.from_fitted(drop_nuisance(fitted, nuisance))
        else:
            estimates = pool_fits([drop_nuisance(entry, nuisance) for entry in fitted])
        self.estimates = add_imputation_notes(estimates)
        fitted = estimates.fitted
        self.coding = FittedCoding(fitted)
        self.formula = None
        refit_target = "the selected variables"
        if fitted.template is not None:
            terms = dict.fromkeys(":".join(entry.factor_labels) for entry in fitted.coefficients)
            self.formula = fitted.template.format_formula(list(terms))
            refit_target = "results.formula"
        self.refit_hint = f"For that, refit {refit_target} in the program that gave the estimates."


def build_estimates_dataset(fitted: FittedModel, coding: Coding, hint: str) -> Dataset:
    """Return the least-squares problem X = R and y = R b of `fitted`, as a compressed dataset.

    X has a column for each of `coding.names`, which is zero if `fitted` has no such estimate. `hint` is appended to
    the error for any feature that needs the original rows.
    """
    names = get_param_names(fitted)
    root = compute_information_root(fitted.cov, names)  # also checks that `cov` is positive definite
    if fitted.model_cov is not None:
        root = compute_information_root(fitted.model_cov, names)
    column_count = len(coding.names)
    indices = [coding.names.index(name) for name in names]
    # The columns are [1, X, y]. No model uses the constant column, which is made orthogonal to the others.
    R = np.zeros((len(root) + 1, column_count + 2))
    R[0, 0] = 1.0
    R[1:, 1 + np.array(indices)] = root
    R[1:, -1] = root @ fitted.params
    # A total weight of 1 puts the lasso's penalty on the scale of z statistics.
    r_factor = TSQRFactor(R=R, origin=np.zeros(column_count + 1), row_count=column_count + 2, total_weight=1.0)
    metadata = DatasetMetadata(
        response_name=fitted.response_name,
        design_spec=None,
        coding=coding,
        intercept=False,
        rows=RowCounts(total_count=fitted.nobs or 0),
        row_store=EstimatesStore(hint),
    )
    dataset = build_compressed_dataset([r_factor], metadata)
    dataset.template = fitted.template
    dataset.outcome.event_label = fitted.event_label
    return dataset


class ExternalFitFamily(Gaussian):
    """The family of a model of which only the estimates in `fitted` are known. They are treated as Gaussian."""

    imputed_data_family: Family | None = None  # of the first imputation, if this library fitted those

    def __init__(self, outcome: Outcome, weights: FloatArray, fitted: FittedModel) -> None:
        super().__init__(outcome, weights)
        self.fitted = fitted

    @property
    def bic_sample_size(self) -> float:
        return self.fitted.bic_nobs or self.fitted.event_count or self.fitted.nobs or math.nan

    @property
    def event_count(self) -> float | None:
        return self.fitted.event_count


def read_candidate_estimates(
    params: Any, cov: Any, df: Any
) -> tuple[list[str], FloatArray, FloatArray, FloatArray | None, FloatArray | None]:
    """Validate the arguments of ``SelectiveWinner.from_estimates``.

    Return the names, the estimates, their standard errors, their degrees of freedom, and their correlations, which are
    None if `cov` is a Series or a mapping of independent variances.
    """
    by_name = _read_series("params", params)
    names = by_name.index.tolist()
    values = convert_to_floats("params", by_name)
    if not names:
        raise ValueError("params is empty.")
    matrix = None
    if isinstance(cov, pd.Series | Mapping):
        variances_by_name = _read_series("cov", cov)
        _check_labels("cov", variances_by_name.index, names)
        variances = convert_to_floats("cov", variances_by_name[names])
    elif np.ndim(cov) == 1:
        raise TypeError("Independent variances in cov must be a Series or a dict, labelled as params is.")
    elif len(names) > _MAX_CORRELATED_COUNT:
        raise ValueError(f"With a matrix cov, params may have {_MAX_CORRELATED_COUNT:,} entries; got {len(names):,}.")
    else:
        matrix = _read_cov(cov, names)
        variances = matrix.diagonal()
    is_valid = np.isfinite(values) & (variances > 0) & np.isfinite(variances)
    if not is_valid.all():
        invalid_names = format_name_list(np.array(names, dtype=object)[~is_valid])
        raise ValueError(
            f"Each of params must be finite, with a positive variance in cov. These are not: {invalid_names}."
        )
    errors = np.sqrt(variances)
    correlations = None if matrix is None else _check_correlations(matrix / errors / errors[:, None])
    return names, values, errors, None if df is None else _read_df(df, names), correlations


def _check_correlations(correlations: FloatArray) -> FloatArray:
    """Return `correlations` made symmetric; raise ValueError unless they are a correlation matrix up to rounding."""
    if not np.allclose(correlations, correlations.T, rtol=0, atol=_CORRELATION_TOLERANCE):
        raise ValueError("cov must be symmetric, with no missing or infinite values.")
    correlations = (correlations + correlations.T) / 2
    try:
        np.linalg.cholesky(correlations + _CORRELATION_TOLERANCE * np.eye(len(correlations)))
    except np.linalg.LinAlgError:
        raise ValueError("cov is not positive semi-definite. If it was rounded, pass more digits.") from None
    return correlations.clip(-1.0, 1.0)
