"""Sequential tests that are specific to one procedure: spacing and covariance for LAR, max-t for forward stepwise.

All are described in Tibshirani et al. (2016). At step k the column with the largest score enters, and ``knot[k]`` is
that score: for LAR, the penalty at entry. The step adds a unit vector q_k to the span of the active columns, and
``q_k'y = omega[k] * knot[k]``, where ``omega[k]`` does not depend on y. `sigma` is the errors' standard deviation.
Every result has one entry for each step of `path`.
"""

import numpy as np

from selective._distributions.base import TruncationSets
from selective._distributions.truncated import TruncatedNormal
from selective._linalg.arrays import SIGNS, FloatArray, iter_chunks
from selective._parametric.polyhedron import run_ratio_test
from selective._progress import Progress
from selective._solvers.paths.solver import Path


def make_spacing_distribution(path: Path, sigma: float, conservative: bool) -> TruncatedNormal:
    """Return the distribution of each step's spacing statistic, ``omega[k] * knot[k] / sigma``.

    Under the null hypothesis it is standard normal, truncated to the range in which ``knot[k]`` lies between M+ and
    ``knot[k - 1]``. M+ is the largest score at which another column, with either sign, would enter instead, or 0 if
    that is larger. If `conservative`, ``knot[k + 1]`` replaces M+.
    """
    knots = path.scores[:-1]
    next_knots = path.scores[1:]
    previous_knots = np.r_[np.inf, knots][:-1]
    with np.errstate(all="ignore"):
        above = path.omegas * (previous_knots - knots)
        below = path.omegas * (knots - next_knots) if conservative else _compute_max_decrease(path)
        max_steps = np.array([above, below])
        max_steps[max_steps <= path.design.y_rounding_level] = 0.0
        return TruncatedNormal(path.q_dot_y / sigma, np.ones(len(knots)), TruncationSets(max_steps[..., None] / sigma))


def _compute_max_decrease(path: Path) -> FloatArray:
    """Return ``omega[k] * (knot[k] - M+)``: how far ``q_k'y`` can decrease before step k of `path` changes."""
    design = path.design
    max_steps = np.empty(len(path.moves))
    for step, move in enumerate(path.moves):
        denominators = path.denominators[step]
        is_alternative = denominators > 0
        # The slopes along q_k of the constraints that no alternative column and sign has a larger score.
        slopes = (denominators / move.omega - SIGNS * path.q_dot_X[step])[is_alternative]
        slack = path.slack[step][is_alternative]
        slack[slack <= design.y_rounding_level] = 0.0
        inverse_step = run_ratio_test(slack, slopes, design.rounding_level)[1]
        max_steps[step] = min(1 / inverse_step, move.q_dot_y)
    return max_steps


def compute_covariance_pvalues(path: Path, sigma: float) -> FloatArray:
    """Compare each step's covariance statistic with its limiting distribution, the standard exponential.

    The statistic is ``(omega[k] / sigma)**2 * knot[k] * (knot[k] - knot[k + 1])`` (Lockhart et
    al., 2014). A step whose knot ties with a neighbouring one gets NaN.
    """
    knots = path.scores[:-1]
    next_knots = path.scores[1:]
    with np.errstate(all="ignore"):
        scales = path.omegas / sigma
        statistics = (scales * knots) * (scales * (knots - next_knots))
        is_tied = make_spacing_distribution(path, sigma, conservative=True).is_at_truncation_limit
        return np.where(is_tied, np.nan, np.exp(-statistics))


def compute_max_t_pvalues(path: Path, sigma: float, draws: int, rng: np.random.Generator) -> FloatArray:
    """Compare each step's largest |t| with `draws` simulated values from `rng`, treating earlier steps as fixed.

    With P the projection orthogonal to the earlier steps' columns, the statistic is the largest
    ``|X_j' P y| / (sigma * |P X_j|)``, which equals ``q_k'y / sigma``. Each draw replaces ``y / sigma`` by a standard
    normal vector.
    """
    design = path.design
    exceedance_counts = np.zeros(len(path.moves))
    with Progress("Max-t draws", draws) as progress:
        for chunk in iter_chunks(draws, max(design.X.shape), max_elements=2**20):
            noise = rng.standard_normal((chunk.stop - chunk.start, len(design.y)))
            correlations = noise @ design.X
            for step, move in enumerate(path.moves):
                residual_norms = path.denominators[step, 0]  # for forward stepwise, these are |P X_j|
                scales = np.divide(1.0, residual_norms, out=np.zeros_like(residual_norms), where=residual_norms > 0)
                max_statistics = (np.abs(correlations) * scales).max(axis=1)
                exceedance_counts[step] += np.count_nonzero(max_statistics >= move.q_dot_y / sigma)
                correlations -= np.outer(noise @ move.direction, path.q_dot_X[step])
            progress.advance(len(noise))
    # Counting the data as one more draw keeps the test valid, and the p-value above 0.
    return (exceedance_counts + 1) / (draws + 1)
