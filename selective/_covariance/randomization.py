"""Randomization: Gaussian noise is added to the response before selection, to save information for inference.

Let f be `holdout_fraction`, the fraction of the information that is withheld from selection. For errors of covariance
C, the added noise has covariance ``C * f / (1 - f)``. The randomized response then has covariance ``C / (1 - f)``: it
is as informative as a fraction ``1 - f`` of the rows.
"""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from selective._checks import check_rng
from selective._covariance.noise_model import NoiseModel
from selective._design.estimate import Estimate
from selective._design.problem import Problem
from selective._linalg.arrays import FloatArray

# Separates the added noise's random stream from default_rng(seed), from which users may have simulated their errors.
_SEED_SALT = 0x5E1EC7


class SelectionData(NamedTuple):
    """The problem on which selection runs. If `holdout_fraction` is 0, its response is not randomized."""

    problem: Problem
    sigma: float  # of that problem's response
    rng: Any  # seed or generator for the folds; under randomization, the integer seed that reproduces the fit
    holdout_fraction: float = 0.0
    added_noise: FloatArray | None = None  # (n,), whitened

    def compute_noise_shifts(self, estimate: Estimate) -> FloatArray:
        """Return the change in each value of `estimate` that is due to `added_noise`."""
        if self.added_noise is None:
            return np.zeros(len(estimate.values))
        return estimate.apply_contrasts(self.added_noise)


def randomize_response(problem: Problem, noise: NoiseModel, holdout_fraction: float, rng: Any) -> SelectionData:
    """Add noise to the response of `problem`, so that `holdout_fraction` of the information is withheld.

    `noise` gives the errors' covariance, and `rng` is a seed, a generator or None. A fraction of 0 adds nothing.
    """
    if not holdout_fraction:
        return SelectionData(problem=problem, sigma=noise.sigma, rng=rng if _is_seed(rng) else check_rng(rng))

    seed = derive_seed(rng)
    generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[_SEED_SALT]))
    errors = noise.draw_errors(generator, len(problem.design.y))
    if not noise.is_sandwich:
        errors = problem.whitening.transform_draws(errors)
    errors = problem.dataset.layout.complete_noise(errors, noise.sigma, generator)
    added_noise = (holdout_fraction / (1 - holdout_fraction)) ** 0.5 * errors
    return SelectionData(
        problem=problem.add_to_response(added_noise),
        sigma=noise.sigma / (1 - holdout_fraction) ** 0.5,
        rng=seed,
        holdout_fraction=holdout_fraction,
        added_noise=added_noise,
    )


def derive_seed(rng: Any) -> int:
    """Return an integer seed that a summary can report: `rng` itself if it is one, or else a draw from `rng`."""
    return int(rng) if _is_seed(rng) else int(check_rng(rng).integers(2**32))


def _is_seed(rng: Any) -> bool:
    return isinstance(rng, Integral) and int(rng) >= 0
