"""The base classes of the models, with their constructors.

Each constructor wraps its input in a *source*, an object that reads one kind of data: arrays, a formula with a frame,
a Dask frame, moments, estimates or imputations. The alternative constructors pass that source to ``__init__`` as
`endog`. The source's type determines the `ModelData` class, which supplies the selection problem to each fit.

`SelectiveModel` takes arrays or a formula. `SufficientStatisticsModel` adds the constructors for methods that can
select from sums of squares and products, without the rows.
"""

import sys
from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

from numpy.typing import ArrayLike

from selective._checks import check_count, check_flag, check_option, format_name_list
from selective._data.adapters.registry import read_results, recompute_covariance, split_imputations
from selective._data.conversion import is_dask
from selective._data.dataset import Dataset
from selective._data.estimates_source import EstimatesSource, read_estimates
from selective._data.problem import DataProblem
from selective._data.response import SurvivalArguments
from selective._data.sources import ArraySource, FormulaSource, ImputedSource, Source
from selective._data.streaming.compression import CompressedSource
from selective._data.streaming.dask_source import DaskSource
from selective._data.streaming.moments import MomentSource
from selective._data.tables import as_table
from selective._estimation.covariance import NoiseOptions, adjust_for_sampling_weights
from selective._estimation.imputation import ImputedData
from selective._estimation.model_data import CompressedData, EstimatesData, InMemoryData, ModelData, ModelOptions
from selective._linalg.arrays import FloatArray

_MISSING_OPTIONS = ("raise", "drop")
# The `ModelData` class for each type of source. The first match is used, so subclasses come first.
_DATA_CLASS_BY_SOURCE: dict[type[Any], Callable[[Any, ModelOptions], ModelData]] = {
    ImputedSource: ImputedData,
    Source: InMemoryData,
    CompressedSource: CompressedData,
    EstimatesSource: EstimatesData,
}


class SelectiveModel:
    """A response and its candidate predictors."""

    # Whether selection moves whole terms, such as all dummies of a factor, or single columns.
    _whole_terms: ClassVar[bool] = False

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        intercept: bool = True,
        standardize: bool = True,
        keep: Any = None,
        weights: ArrayLike | None = None,
        cov: ArrayLike | None = None,
        missing: str = "raise",
        family: Any = "gaussian",
        offset: ArrayLike | None = None,
        status: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        ties: str = "efron",
        sampling_weights: ArrayLike | None = None,
    ) -> None:
        options = ModelOptions(
            intercept=intercept,
            standardize=standardize,
            keep=keep,
            weights=weights,
            sampling_weights=sampling_weights,
            cov=cov,
            missing=check_option("missing", missing, _MISSING_OPTIONS),
            family=family,
            offset=offset,
            survival=SurvivalArguments(status=status, entry=entry, strata=strata),
            ties=ties,
            whole_terms=self._whole_terms,
            group_terms=self._group_terms,
        )
        # The other constructors pass their source in place of the arrays.
        source: Any = endog if isinstance(endog, tuple(_DATA_CLASS_BY_SOURCE)) else ArraySource(endog, exog)
        source_class = next(cls for cls in _DATA_CLASS_BY_SOURCE if isinstance(source, cls))
        self._data = _DATA_CLASS_BY_SOURCE[source_class](source, options)
        self.formula: str | None = source.formula

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        missing: str = "drop",
        eval_env: Any = 0,
        intercept: bool | None = None,
        standardize: bool = True,
        keep: Any = None,
        weights: ArrayLike | str | None = None,
        cov: ArrayLike | None = None,
        family: Any = "gaussian",
        offset: ArrayLike | str | None = None,
        status: ArrayLike | str | None = None,
        entry: ArrayLike | str | None = None,
        strata: ArrayLike | str | None = None,
        ties: str = "efron",
        sampling_weights: ArrayLike | str | None = None,
    ) -> Self:
        """Build a model from an R-style formula. A formula runs Python code, so trust its source.

        The formula lists the candidates, and is not the model that is tested. As with arrays, the
        targets are the coefficients of the selected model, and the tests are conditional on its
        selection; each way to fit says on which event. They do not allow for a formula that was
        chosen by looking at the response.

        Parameters
        ----------
        formula : str
            Such as ``"log(y) ~ . - id + I(age**2)"``; ``.`` is every column not on the left.
        data : DataFrame
            From pandas, polars or Arrow, or a dict of columns. For the Gaussian family it may be a
            Dask frame, which is read a partition at a time when the model is first fitted.
        subset : array_like, optional
            The rows to use: a mask, or index labels.
        missing : {"drop", "raise"}, default "drop"
            What to do about rows with a missing value in a term of the model.
        eval_env : int, mapping or patsy.EvalEnvironment, default 0
            Where names that are not columns are found: 0 is the caller, 1 the caller's caller.
        intercept : bool, optional
            The formula decides this, with ``- 1`` or ``+ 0``; False has the same effect.
        standardize, keep, cov, family, ties
            As for the class.
        weights, sampling_weights, offset, status, entry, strata
            As for the class, or the name of a column. The formula may have ``Surv(time, event)``,
            ``Surv(start, stop, event)``, ``strata()``, ``cbind(successes, failures)`` and
            ``offset()``.

        Returns
        -------
        model
            An instance of the class, not yet fitted.

        References
        ----------
        Wilkinson and Rogers (1973), for the notation, which patsy's documentation describes.

        Examples
        --------
        >>> from selective import SelectiveLasso
        >>> from selective.datasets import load_prostate
        >>> formula = "lpsa ~ lcavol + lweight + svi + I(age**2)"
        >>> model = SelectiveLasso.from_formula(formula, load_prostate(), keep="svi")
        >>> model.exog_names
        ['lcavol', 'lweight', 'svi', 'I(age ** 2)']
        """
        options: dict[str, Any] = {
            "intercept": intercept,
            "standardize": standardize,
            "keep": keep,
            "weights": weights,
            "cov": cov,
            "missing": missing,
            "family": family,
            "offset": offset,
            "status": status,
            "entry": entry,
            "strata": strata,
            "ties": ties,
            "sampling_weights": sampling_weights,
        }
        reserved_columns, option_columns = find_option_columns(options)
        scope = get_formula_scope(eval_env)
        source: Source | CompressedSource
        if is_dask(data):
            source = DaskSource(formula, data, subset, scope, reserved_columns)
        else:
            source = FormulaSource(formula, as_table(data, "data"), subset, scope, reserved_columns, option_columns)
        return cls(source, None, **options)

    @property
    def endog(self) -> FloatArray:
        """The response on the rows used, read-only."""
        self._original_problem.dataset.require_rows("endog")
        return _make_read_only_view(self._original_problem.dataset.y)

    @property
    def exog(self) -> FloatArray:
        """The candidate columns on the rows used, read-only."""
        self._original_problem.dataset.require_rows("exog")
        return _make_read_only_view(self._original_problem.dataset.X)

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._original_problem.dataset.response_name

    @property
    def exog_names(self) -> list[str]:
        """The names of the columns of `exog`."""
        return list(self._original_problem.names)

    @property
    def set_aside(self) -> list[str]:
        """The columns that do not compete, being constant or proportional to an earlier one."""
        return list(self._original_problem.set_aside)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._data.describe_data()}>"

    @property
    def _original_problem(self) -> DataProblem:
        """The problem on the user's data, as opposed to a likelihood's least-squares approximation."""
        return self._data.backend.original_problem

    def _group_terms(self, dataset: Dataset) -> None:
        """Regroup the columns of `dataset` into terms, in place. By default the formula's terms stay."""

    def _parse_noise_options(self, sigma: Any, cov_type: Any, cov_kwds: Any, use_t: bool | None) -> NoiseOptions:
        """Validate and collect a fit's `sigma`, `cov_type`, `cov_kwds` and `use_t`.

        This reads no data, so a fit calls it first.
        """
        use_t = None if use_t is None else check_flag("use_t", use_t)
        options = NoiseOptions(sigma=sigma, cov_type=cov_type, cov_kwds=cov_kwds, use_t=use_t)
        if self._data.has_fixed_df and use_t is False:
            raise ValueError(
                "use_t=False cannot go with estimates or imputations, whose degrees of freedom are used as they are."
            )
        if self._data.has_sampling_weights:
            options = adjust_for_sampling_weights(options)
        self._data.check_noise_options(options)
        return options


def _make_read_only_view(array: FloatArray) -> FloatArray:
    view = array.view()
    view.flags.writeable = False
    return view


def find_option_columns(options: Mapping[str, Any]) -> tuple[set[str], set[str]]:
    """Return the names of the data's columns that `options` refer to.

    Returns
    -------
    reserved_columns : set of str
        Those that ``.`` in a formula excludes.
    option_columns : set of str
        All of them.
    """

    def get_column_names(*option_names: str) -> set[str]:
        return {options[name] for name in option_names if isinstance(options.get(name), str)}

    reserved_columns = get_column_names("entry", "strata", "sampling_weights")
    return reserved_columns, reserved_columns | get_column_names("weights", "offset", "status")


def get_formula_scope(eval_env: Any) -> Mapping[str, Any]:
    """Return the namespace that `eval_env` specifies for a formula.

    An integer `eval_env` counts stack frames, so the public constructor must call this function directly.
    """
    if isinstance(eval_env, Mapping):
        return eval_env
    if hasattr(eval_env, "namespace"):
        return eval_env.namespace
    depth = check_count("eval_env", eval_env, -1)
    if depth == -1:
        return {}
    try:
        # The two nearest frames are this function's and the constructor's.
        caller_frame = sys._getframe(depth + 2)
    except ValueError:
        raise ValueError(f"eval_env={depth} reaches beyond the outermost caller.") from None
    return ChainMap(dict(caller_frame.f_locals), caller_frame.f_globals)


class SufficientStatisticsModel(SelectiveModel):
    """A model whose selection needs only the sums of squares and products of the columns and the response."""

    @classmethod
    def from_moments(cls, formula: str, moments: Any, nobs: int, *, means: Any = None, **options: Any) -> Self:
        """Build a Gaussian model from a covariance or correlation matrix, without the rows.

        The selection, its tests and their targets are those of the rows themselves. What needs
        rows is refused: ``fit_cv``, ``cov_type``, weights, residuals and double selection.

        Parameters
        ----------
        formula : str
            With plain names and ``.`` only.
        moments : DataFrame
            Labelled on both axes, with the divisor ``nobs - 1``, and including the response. One
            triangle may be left as NaN. Correlations give standardized coefficients.
        nobs : int
            The number of complete rows from which it was computed.
        means : Series or dict, optional
            By name. Without them there is no intercept to report, and no ``predict``.
        **options
            ``keep``, ``standardize`` and ``intercept``, as for the class, and stepwise's ``terms``.

        Returns
        -------
        model
            An instance of the class, not yet fitted.

        Examples
        --------
        >>> from selective import SelectiveLAR
        >>> from selective.datasets import load_prostate
        >>> correlations = load_prostate().corr()
        >>> model = SelectiveLAR.from_moments("lpsa ~ .", correlations, nobs=67)
        >>> model.fit(3).pvalues.round(3).to_dict()
        {'lcavol': 0.0, 'lweight': 0.052, 'svi': 0.137}
        """
        source = MomentSource(formula, moments, nobs, means)
        options.setdefault("intercept", None)  # so that the formula decides
        model = cls(source, None, **options)
        # Building the backend validates the moments, and is cheap enough to do before the first fit.
        model._data.backend  # noqa: B018
        return model

    @classmethod
    def from_estimates(
        cls,
        params: Any,
        cov: Any,
        *,
        df: Any = None,
        nobs: int | None = None,
        keep: Any = None,
        nuisance: Any = None,
        **options: Any,
    ) -> Self:
        """Build a model from the estimates of any program, and their covariance.

        Selection uses Wald's statistics, and the tests are as accurate as the normal distribution of the
        estimates. Effects are these very estimates. The selected model's coefficients are Wald's
        approximation to its refit. The lasso's ``alpha`` is on the scale of z.

        Parameters
        ----------
        params : Series or dict
            The full model's estimates, by name. One named like an intercept is no candidate.
        cov : DataFrame or array_like
            Their covariance, labelled or in the same order. One triangle may be left as NaN.
        df : float or array_like, optional
            The degrees of freedom for t tests: one number, or one for each coefficient.
        nobs : int, optional
            The number of observations, which BIC needs. For survival times, give the events.
        keep : str or list of str, optional
            The coefficients that are in every model, and are tested.
        nuisance : str or list of str, optional
            Those that are in every model and are not tested, such as thresholds and dispersions.
        **options
            ``standardize``, as for the class, and stepwise's ``terms``.

        Returns
        -------
        model
            An instance of the class, not yet fitted.

        References
        ----------
        Lawless and Singhal (1978), for selection by Wald's statistics.

        Examples
        --------
        >>> from selective import SelectiveStepwise
        >>> params = {"age": 0.9, "sex": 0.1, "dose": -0.7}
        >>> cov = [[0.04, 0.01, 0.0], [0.01, 0.09, 0.0], [0.0, 0.0, 0.09]]
        >>> SelectiveStepwise.from_estimates(params, cov).fit().terms
        ['age', 'dose']
        """
        _check_estimates_options(options)
        source = EstimatesSource(read_estimates(params, cov, df, nobs), nuisance)
        return cls(source, None, keep=keep, **options)

    @classmethod
    def from_results(cls, results: Any, *, keep: Any = None, nuisance: Any = None, **options: Any) -> Self:
        """Build a model from a fit of statsmodels, lifelines, pyfixest or linearmodels.

        Fit the model with all the candidates. Its estimates are used as in `from_estimates`, and its
        formula gives the terms and their margins. A clustered fit is tested by t on one less than
        the number of clusters, with the jackknife covariance if it holds its rows. A mixed model
        has Satterthwaite's degrees of freedom. A robust covariance is used by the tests, and by
        ``p_enter`` and ``p_remove``. Any other selection uses the model's own information.

        Parameters
        ----------
        results : results, or a list of them
            A list has a fit to each imputed data set, and is pooled by Rubin's rules.
        keep : str or list of str, optional
            The coefficients or terms that are in every model, and are tested.
        nuisance : str or list of str, optional
            Those that are in every model and are not tested, such as fixed effects. Intercepts,
            thresholds, dispersions and variance components always are.
        **options
            ``standardize``, as for the class, and stepwise's ``terms``.

        Returns
        -------
        model
            An instance of the class, not yet fitted.

        Examples
        --------
        >>> import statsmodels.formula.api as smf
        >>> from selective import SelectiveStepwise
        >>> from selective.datasets import load_birthwt
        >>> full = smf.probit("low ~ age + lwt + race + smoke + ftv", load_birthwt()).fit(disp=0)
        >>> SelectiveStepwise.from_results(full).fit().formula
        'low ~ race + lwt + smoke'
        """
        _check_estimates_options(options)
        imputations = split_imputations(results)
        library_results = [results] if imputations is None else imputations
        fitted_models = [recompute_covariance(read_results(result)) for result in library_results]
        source = EstimatesSource(fitted_models[0] if imputations is None else fitted_models, nuisance)
        return cls(source, None, keep=keep, **options)

    @classmethod
    def from_imputations(
        cls, formula: str, frames: Any, subset: Any = None, *, missing: str = "raise", eval_env: Any = 0, **options: Any
    ) -> Self:
        """Build a model from multiply imputed data, to select once across all imputations.

        The full model is fitted to each frame, with the ``cov_type`` that goes to ``fit``. Its
        estimates are pooled by Rubin's rules, and then used as in `from_estimates`, except that
        the lasso's ``alpha`` means what it does on one frame.

        Parameters
        ----------
        formula : str
            As for `from_formula`. Knots, centres and levels come from all frames together.
        frames : list of DataFrame
            The completed data, with the same rows and columns in each. Impute them with the
            response and all the candidates.
        subset, eval_env
            As for `from_formula`.
        missing : {"raise", "drop"}, default "raise"
            What to do about rows that still have a missing value.
        **options
            The other options of `from_formula`, but not ``cov``.

        Returns
        -------
        model
            An instance of the class, not yet fitted.

        References
        ----------
        Barnard and Rubin (1999), for the degrees of freedom.

        Examples
        --------
        >>> import numpy as np
        >>> from statsmodels.imputation.mice import MICEData
        >>> from selective import SelectiveStepwise
        >>> from selective.datasets import load_prostate
        >>> data = load_prostate()[["lpsa", "lcavol", "lweight", "age"]].astype(float)
        >>> data.loc[data.index[::10], "lweight"] = np.nan
        >>> imputer = MICEData(data)
        >>> frames = [imputer.next_sample().copy() for _ in range(20)]
        >>> results = SelectiveStepwise.from_imputations("lpsa ~ .", frames).fit(criterion="bic")
        >>> results.terms[0]
        'lcavol'
        """
        reserved_columns, option_columns = find_option_columns(options)
        scope = get_formula_scope(eval_env)
        source = ImputedSource(formula, frames, subset, scope, reserved_columns, option_columns)
        options.setdefault("intercept", None)  # so that the formula decides
        return cls(source, None, missing=missing, **options)


def _check_estimates_options(options: dict[str, Any]) -> None:
    """Raise TypeError if `options` has a key that does not apply to a model of estimates."""
    unsupported_names = [name for name in options if name not in ("standardize", "terms")]
    if unsupported_names:
        raise TypeError(
            f"{format_name_list(unsupported_names)} cannot go with estimates. What concerns the rows or the family "
            "belongs to the fit that gave them."
        )
