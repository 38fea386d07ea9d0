"""Choosing the error model (`NoiseModel`) from the arguments ``sigma``, ``cov_type``, ``cov_kwds`` and ``use_t``.

The *model-based* covariance has one variance for all whitened rows: a given sigma, an estimate from the residuals, or a
likelihood's dispersion. A *sandwich* covariance (HC0 to HC3, or clustered) is estimated from the rows' residuals, and
is stored as a matrix square root. ``cov_type="auto"`` gives each estimate the larger of its model-based and its HC3
variance.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from selective._checks import check_number, check_option, format_name_list
from selective._covariance.compressed_sandwich import compute_compressed_sandwich_root
from selective._covariance.noise_model import NoiseModel, SphericalNoise, WarningSpec
from selective._covariance.sandwich import MaxVarianceNoise, SandwichNoise, SandwichRoot, compute_sandwich_root
from selective._covariance.sigma import MIN_DF_RESID, ResidualFit
from selective._data.arguments import read_group_codes
from selective._data.problem import DataProblem
from selective._design.design import MAX_MAGNITUDE, MIN_MAGNITUDE, Design
from selective._design.rows import CompressedRows
from selective._families.family import LikelihoodFamily, WorkingFit, is_integer_valued
from selective._linalg.arrays import FloatArray, IndexArray
from selective._warnings import COLLINEARITY_MESSAGE, DataWarning, SigmaWarning, get_cluster_count_cautions

# With fewer degrees of freedom, the tests are visibly too liberal.
_MIN_DF_FOR_NORMAL_TESTS = 30
_HC_TYPES = ("HC0", "HC1", "HC2", "HC3")
_COV_TYPES = ("auto", "nonrobust", *_HC_TYPES, "cluster")
_SMALL_RISK_SETS_MESSAGE = (
    "The risk sets are so small that these robust standard errors are too small. Use cov_type='HC3', "
    "or clusters that hold whole strata."
)


class NoiseOptions(NamedTuple):
    """The arguments of a fit that specify the error model. Only `use_t` has been validated."""

    sigma: Any
    cov_type: Any
    cov_kwds: Any
    use_t: bool | None  # None means wherever a t test is possible

    @property
    def is_sandwich(self) -> bool:
        """Whether `cov_type` asks for a sandwich covariance alone."""
        return not (isinstance(self.cov_type, str) and self.cov_type in ("auto", "nonrobust"))

    def resolve_auto(self, cov_type: str) -> NoiseOptions:
        """Return the options with ``"auto"`` replaced by `cov_type`. Any other covariance type is unchanged."""
        return self._replace(cov_type=cov_type) if self.cov_type == "auto" else self


def adjust_for_sampling_weights(options: NoiseOptions) -> NoiseOptions:
    """Return `options` for a model with sampling weights, which needs a sandwich covariance (HC3 by default)."""
    if options.sigma is not None:
        raise ValueError("sigma cannot go with sampling_weights, whose standard errors are robust.")
    if options.use_t and read_groups(options) is None:
        raise ValueError("use_t cannot go with sampling_weights, unless there are clusters.")
    return options if options.is_sandwich else options._replace(cov_type="HC3")


def choose_noise_model(
    problem: DataProblem, options: NoiseOptions, get_residual_fit: Callable[[], ResidualFit]
) -> NoiseModel:
    """Return the error model that `options` specify for the least-squares `problem`.

    `get_residual_fit` returns the fit whose residuals estimate the errors. It is not called if sigma is given.
    """
    clusters = _read_clusters(problem, options)
    check_option_conflicts(options, problem.error_structure)
    if options.sigma is not None:
        return SphericalNoise(sigma=_read_sigma(options.sigma), is_sigma_known=True)

    fit = get_residual_fit()
    is_sandwich = options.is_sandwich
    layout = problem.dataset.layout
    compressed = layout if isinstance(layout, CompressedRows) else None
    if problem.error_structure == "correlated" or (compressed and compressed.variances is None):
        options = options.resolve_auto("nonrobust")
    if options.use_t and not is_sandwich and not fit.is_full_model:
        raise ValueError(
            f"use_t needs sigma from the full model, which must leave at least {MIN_DF_RESID} "
            "degrees of freedom. Here there are too few rows for the columns."
        )
    use_t = options.use_t
    if use_t is None:
        use_t = clusters is not None or (fit.is_full_model and not is_sandwich)
    df = fit.df_resid if clusters is None else int(clusters.max())  # the number of clusters minus 1
    model_based = SphericalNoise(
        sigma=fit.sigma,
        residual_df=fit.df_resid,
        cautions=_collect_sigma_cautions(fit, is_sandwich, use_t),
        assumes_sparsity=not fit.is_full_model,
        df=df if use_t else None,
        residual_fit=fit,
        checks_heteroskedasticity=problem.error_structure != "correlated" and problem.dataset.row_store is None,
    )
    cov_type = options.cov_type
    if cov_type == "nonrobust":
        return model_based
    if compressed:
        root = compute_compressed_sandwich_root(compressed)
    else:
        root = compute_sandwich_root(fit, cov_type, clusters)
    return build_robust_noise(root, cov_type, clusters, model_based, fit.rank if fit.is_full_model else 0)


def choose_working_noise(
    family: LikelihoodFamily, problem: DataProblem, options: NoiseOptions, get_working_fit: Callable[[], WorkingFit]
) -> NoiseModel:
    """Return the error model that `options` specify for the working response of a likelihood `family` on `problem`.

    `get_working_fit` returns the fit whose residuals estimate the errors. It is called after `options` are validated.
    """
    clusters = _read_clusters(problem, options)
    if options.sigma is not None or (options.use_t and options.cov_type != "cluster"):
        option = "Without clusters, use_t" if options.sigma is None else "sigma"
        raise ValueError(
            f"{option} has no meaning for family={family.name!r}, "
            f"whose variances follow from its means. To estimate them, use cov_type."
        )
    options = options.resolve_auto(family.default_cov_type if is_integer_valued(family.frequency_weights) else "HC3")
    fit = get_working_fit()
    coefficient_count = len(family.y) - fit.pearson_fit.df_resid
    model_based = SphericalNoise(sigma=family.estimate_dispersion(fit.eta, coefficient_count) ** 0.5)
    if options.cov_type == "nonrobust":
        model_based.overdispersion = family.estimate_overdispersion(fit)
        return model_based
    if clusters is not None and options.use_t is not False:
        model_based.df = int(clusters.max())  # the number of clusters minus 1
    root = family.compute_sandwich_root(fit, options.cov_type, clusters)
    column_count = int(problem.design.is_eligible.sum())
    full_count = column_count if column_count < problem.design.dimension else 0
    noise = build_robust_noise(root, options.cov_type, clusters, model_based, full_count)
    if family.has_sandwich_bias(fit, noise):
        noise.cautions = [*noise.cautions, (_SMALL_RISK_SETS_MESSAGE, SigmaWarning)]
    return noise


def supports_known_sigma_tests(noise: NoiseModel) -> bool:
    """Return whether a model-based `noise` suits normal tests that take sigma as known.

    It does if sigma has at least 30 degrees of freedom, and the residuals show no unequal variances.
    """
    if not isinstance(noise, SphericalNoise) or noise.residual_fit is None:
        return False
    fit = noise.residual_fit
    has_enough_df = fit.is_full_model and fit.df_resid >= _MIN_DF_FOR_NORMAL_TESTS
    return has_enough_df and not noise.has_unequal_variances


def check_option_conflicts(options: NoiseOptions, error_structure: str) -> None:
    """Raise ValueError if `options` contradict each other, or `error_structure` (``"correlated"`` with ``cov=``)."""
    is_sandwich = options.is_sandwich
    is_sigma_known = options.sigma is not None
    if is_sandwich and (is_sigma_known or error_structure == "correlated"):
        conflicting_option = "sigma" if is_sigma_known else "cov"
        raise ValueError(
            f"cov_type={options.cov_type!r} estimates the errors' covariance, so it cannot go "
            f"with {conflicting_option}=, which states it. Weights can."
        )
    if options.use_t and (is_sigma_known or options.cov_type in _HC_TYPES):
        conflicting_option = f"cov_type={options.cov_type!r}" if is_sandwich else "a given sigma"
        raise ValueError(
            f"use_t allows for an estimated sigma or few clusters, so it cannot go with {conflicting_option}."
        )


def _read_clusters(problem: DataProblem, options: NoiseOptions) -> IndexArray | None:
    """Validate `options`, and return the cluster index of each row of `problem`; None without clusters."""
    groups = read_groups(options)
    is_clustered = options.cov_type == "cluster"
    return read_group_codes("groups", groups, problem.dataset) if is_clustered else None


def read_groups(options: NoiseOptions) -> Any:
    """Validate `cov_type` and `cov_kwds` of `options`, and return ``cov_kwds["groups"]``; None without clusters."""
    if isinstance(options.cov_type, str) and options.cov_type.lower().startswith("hac"):
        raise ValueError(
            "There is no HAC covariance, since it rejects too often after selection. Use "
            "cov_type='cluster' with groups of consecutive rows, or pass a fit of statsmodels to "
            "from_results."
        )
    cov_type = check_option("cov_type", options.cov_type, _COV_TYPES)
    keywords = {} if options.cov_kwds is None else options.cov_kwds
    if not isinstance(keywords, Mapping):
        raise TypeError(f"cov_kwds must be a dict such as {{'groups': labels}}; got {type(keywords).__name__}.")
    if cov_type != "cluster":
        if keywords:
            raise ValueError(f"cov_kwds goes with cov_type='cluster', not with {cov_type!r}.")
        return None
    if set(keywords) != {"groups"}:
        raise ValueError(
            "cov_type='cluster' needs cov_kwds={'groups': labels or a column's name}, and no "
            f"other key; got {format_name_list(keywords) or 'none'}."
        )
    return keywords["groups"]


def _read_sigma(sigma: Any) -> float:
    """Validate the user's `sigma`, and return it as a float."""
    if not isinstance(sigma, float | int | str) and np.ndim(sigma) > 0:
        raise TypeError(
            "sigma is the noise standard deviation, one number. For what GLS calls sigma, a "
            "covariance of the errors, pass cov= to the model."
        )
    value = check_number("sigma", sigma, "a positive number, or None to estimate it")
    if not MIN_MAGNITUDE < value < MAX_MAGNITUDE:
        raise ValueError(f"sigma must be positive, between {MIN_MAGNITUDE:g} and {MAX_MAGNITUDE:g}; got {sigma!r}.")
    return value


def _collect_sigma_cautions(fit: ResidualFit, is_sandwich: bool, use_t: bool) -> list[WarningSpec]:
    """Return the warnings about a sigma, or a covariance if `is_sandwich`, estimated from the residuals of `fit`."""
    if is_sandwich:
        quantity = "the covariance"
        advice = "The tests may reject too often"
    else:
        quantity = "sigma"
        advice = "The tests are exact only with a known sigma; pass sigma= if you have a better one"

    cautions: list[WarningSpec] = []
    if not fit.is_full_model:
        message = (
            f"The full model leaves fewer than {MIN_DF_RESID} degrees of freedom, so {quantity} "
            f"is estimated from a scaled lasso, which assumes a sparse signal. {advice}."
        )
        cautions.append((message, SigmaWarning))
    elif not use_t and fit.df_resid < _MIN_DF_FOR_NORMAL_TESTS:
        if not is_sandwich:
            advice += ", or leave use_t at its default to allow for the estimate"
        message = f"The estimate of {quantity} has only {fit.df_resid} degrees of freedom. {advice}."
        cautions.append((message, SigmaWarning))
    if fit.is_nearly_collinear:
        cautions.append((COLLINEARITY_MESSAGE, DataWarning))
    return cautions


def make_submodel_residual_fit(design: Design, columns: list[int], residuals: FloatArray) -> ResidualFit:
    """Describe a fit to the independent `columns` of `design`, with whitened `residuals` of shape (row_count,)."""
    return ResidualFit(design, np.array(columns, dtype=np.intp), len(columns), residuals, is_full_model=False)


def refit_noise_model(noise: NoiseModel, fit: ResidualFit) -> NoiseModel:
    """Re-estimate `noise` from the residuals of `fit`, with the same covariance type. A given sigma is unchanged."""
    if noise.is_sigma_known:
        return noise
    if fit.sigma == 0:
        raise ValueError(
            f"A regression on {fit.rank} columns leaves no residuals from which to estimate its "
            "standard errors. There are too few rows, or those columns fit the response "
            "perfectly. Pass sigma= if it is known."
        )
    model_based = SphericalNoise(sigma=fit.sigma, df=noise.df)
    if not noise.is_robust:
        return model_based
    root = compute_sandwich_root(fit, noise.cov_type, noise.clusters)
    return build_robust_noise(root, noise.cov_type, noise.clusters, model_based)


def build_robust_noise(
    root: SandwichRoot, cov_type: str, clusters: IndexArray | None, model_based: NoiseModel, column_count: int = 0
) -> NoiseModel:
    """Return `model_based` with the sandwich covariance whose square root is `root`.

    If `cov_type` is ``"auto"``, each estimate gets the larger of the two variances. `clusters` has each row's cluster
    index. `column_count` is the number of columns of the full model, or 0 without one.
    """
    if cov_type == "auto":
        return MaxVarianceNoise(**model_based.get_shared_fields(), root=root, column_count=column_count)
    noise = SandwichNoise(**model_based.get_shared_fields(), cov_type=cov_type, clusters=clusters, root=root)
    if noise.cluster_count is not None:
        messages = get_cluster_count_cautions(noise.cluster_count)
        noise.cautions = [*model_based.cautions, *((message, SigmaWarning) for message in messages)]
    return noise
