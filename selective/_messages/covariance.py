"""The labels and notes with which summaries and reports describe the standard errors."""

import numpy as np

from selective._covariance.noise_model import NoiseModel, SphericalNoise
from selective._covariance.reported import ReportedNoise
from selective._covariance.sandwich import MaxVarianceNoise, SpikedNoise
from selective._notes import Note, make_caution, make_definition, make_detail

_HETEROSKEDASTICITY_MESSAGE = (
    "The residuals have clearly unequal variances, so these tests may reject too often. "
    "The default cov_type='auto' allows for that."
)


def format_covariance_label(noise: NoiseModel) -> str:
    """Return the name of the covariance of `noise`; empty if it is model-based."""
    if isinstance(noise, ReportedNoise):
        return format_covariance_label(noise.base_noise) or noise.label
    if noise.cov_type == "auto":
        return "max(model, HC3)"
    if noise.cluster_count is not None:
        return f"{noise.cov_type}, {noise.cluster_count:,} groups"
    return noise.cov_type if noise.is_robust else ""


def format_sigma_source(noise: NoiseModel) -> str:
    """Return where the sigma of a Gaussian model's `noise` came from."""
    if noise.is_sigma_known:
        return "given"
    if noise.assumes_sparsity:
        return "scaled lasso refit"
    return "own residuals" if noise.residual_df is None else f"full model, {noise.residual_df:,} df"


def describe_df(noise: NoiseModel) -> tuple[str, str]:
    """Return the header's label and value for the t tests of `noise`. The value is empty for z tests."""
    if not isinstance(noise, ReportedNoise):
        return "Sigma's error", "allowed for (t)" if noise.df else ""
    df = noise.coefficient_df
    limits = [] if df is None else [f"{limit:.0f}" for limit in np.quantile(df, [0, 1])]
    return "Df of t tests", " to ".join(dict.fromkeys(limits))


def get_covariance_notes(noise: NoiseModel) -> list[Note]:
    """Return the notes that define the standard errors of `noise`, and any cautions about them."""
    match noise:
        case ReportedNoise() if noise.cov_type == "auto":
            return get_covariance_notes(noise.base_noise)
        case ReportedNoise():
            text = "The standard errors are from the full model's covariance."
            return [] if noise.label else [make_definition(text)]
        case MaxVarianceNoise():
            text = "Each standard error is the larger of the model-based one and the robust one (HC3)."
            return [make_definition(text)]
        case SpikedNoise():
            text = "The covariance is the robust one (HC3), raised to the model's where it is smaller."
            return [make_definition(text)]
        case SphericalNoise():
            return _get_model_based_notes(noise)
    units = "rows" if noise.clusters is None else "clusters"
    return [make_detail(f"The tests use a robust covariance, and are asymptotic: they need many {units}.")]


def _get_model_based_notes(noise: SphericalNoise) -> list[Note]:
    notes = [make_definition("The standard errors are model-based.")]
    if noise.overdispersion is not None:
        text = (
            f"The counts are overdispersed, with {noise.overdispersion:.3g} times the family's "
            "variance, so these tests reject too often. cov_type='auto' allows for that."
        )
        notes.append(make_caution(text))
    if noise.has_unequal_variances:
        notes.append(make_caution(_HETEROSKEDASTICITY_MESSAGE))
    return notes
