"""Maximum-likelihood fits of many similar models at once, such as the neighbours of a model in stepwise selection.

Each model consists of a subset of the k vectors of one basis, on n rows. Small fits are dominated by NumPy's overhead,
so their Newton steps are stacked. Large ones are dominated by their information matrices, so they take chord steps,
which reuse one matrix. A model that does not converge quickly is left for the caller to fit by `maximize_by_newton`.

The gain of a step is ``step @ gradient``, the squared Newton decrement. It is negligible below the objective's
`gain_tolerance`.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from selective._families.basis import Basis
from selective._families.family import DiagonalInformation
from selective._families.glm import GLMFamily
from selective._families.likelihood import Likelihood
from selective._families.newton import NewtonResult
from selective._linalg.arrays import BoolArray, FloatArray, iter_chunks
from selective._linalg.cholesky import compute_damped_cholesky, solve_cholesky

# Convergence tolerance on a Newton step in eta. The deviance is then accurate to about its fourth power.
BATCHED_ETA_TOLERANCE = 1e-3
# Above this value of n k^2, the arithmetic outweighs the overhead.
_MAX_STACKED_COST = 150_000
# Models that need more stacked Newton steps are reported as not converged.
_MAX_STACKED_ITERATIONS = 7
# Maximum ratio of a chord step's gain to that of the previous step.
_MAX_CHORD_CONTRACTION = 0.3
# Relative ridge that makes a singular information matrix invertible.
_DAMPING = 1e-13
# Chord steps stop at this fraction of `gain_tolerance`, since Wald tests need accurate coefficients too.
_CHORD_CONVERGED_GAIN_RATIO = 1e-2
# Chord steps multiply by all columns, which is efficient only if the models contain this fraction of them on average.
_MIN_ACTIVE_FRACTION = 1 / 8


class BatchedSolver(ABC):
    """Fits models of `likelihood` made of well-conditioned vectors of `basis`, including all unpenalized ones."""

    def __init__(self, likelihood: Likelihood, basis: Basis) -> None:
        self._likelihood = likelihood
        self._objective = likelihood.objective
        self._basis = basis

    @abstractmethod
    def fit_models(self, model_masks: BoolArray, warm_start_fit: NewtonResult) -> list[FloatArray | None]:
        """Return each model's fitted linear predictor, or None where it did not converge.

        `model_masks`, of shape (model_count, k), selects each model's basis vectors. `warm_start_fit` is the fit of a
        similar model.
        """


def choose_batched_solver(likelihood: Likelihood, basis: Basis) -> BatchedSolver | None:
    """Return the solver for submodels of `basis` that suits the size and family of `likelihood`; None if none does."""
    if len(likelihood.null_eta) * len(basis) ** 2 > _MAX_STACKED_COST:
        return _ChordSolver(likelihood, basis)
    if isinstance(likelihood.family, GLMFamily):
        return _StackedNewtonSolver(likelihood, basis)
    return None


class _StackedNewtonSolver(BatchedSolver):
    """Newton's method without a line search, vectorized over generalized linear models."""

    def fit_models(self, model_masks: BoolArray, warm_start_fit: NewtonResult) -> list[FloatArray | None]:
        if not warm_start_fit.converged:
            return [None] * len(model_masks)
        objective = self._objective
        family = objective.family
        assert isinstance(family, GLMFamily)
        basis = self._basis_rows
        pair_masks = model_masks[:, :, None] & model_masks[:, None]
        identity = np.eye(len(basis))

        # The first step also projects the warm start on each model's span.
        etas = np.tile(warm_start_fit.eta, (len(model_masks), 1))
        new_etas = self._likelihood.null_eta
        off_span_eta: FloatArray | float = warm_start_fit.eta - new_etas
        with np.errstate(all="ignore"):
            for _ in range(_MAX_STACKED_ITERATIONS):
                scores, weights = family.compute_derivatives(etas + objective.offset)
                scores = scores + weights * off_span_eta
                if objective.tilt is not None:
                    scores = scores + objective.tilt
                information_matrices = (weights @ self._pair_products).reshape(pair_masks.shape)
                # A model that overshoots must not damp the others, which would seem to converge.
                information_matrices += _DAMPING * information_matrices.max(axis=(1, 2), keepdims=True) * identity
                gradients = (scores @ basis.T) * model_masks
                try:
                    steps = np.linalg.solve(np.where(pair_masks, information_matrices, identity), gradients[:, :, None])
                except np.linalg.LinAlgError:
                    return [None] * len(model_masks)
                new_etas = new_etas + steps[:, :, 0] @ basis
                has_converged = np.abs(new_etas - etas).max(axis=1) < BATCHED_ETA_TOLERANCE
                etas = new_etas
                off_span_eta = 0.0
                if has_converged.all():
                    break
        return [eta if converged else None for eta, converged in zip(etas, has_converged, strict=True)]

    @cached_property
    def _basis_rows(self) -> FloatArray:
        return self._basis.compute_eta(np.eye(len(self._basis)))

    @cached_property
    def _pair_products(self) -> FloatArray:
        """The elementwise products of all pairs of basis vectors, in shape (n, k**2)."""
        basis = self._basis_rows
        return (basis[:, None] * basis).reshape(-1, basis.shape[1]).T


class _ChordSolver(BatchedSolver):
    """The chord method: every step of every model uses the information matrix at the warm start.

    Under separation, the warm start has already diverged until the remaining gain is negligible. A model that
    separates the same rows then needs no step in those directions.
    """

    def fit_models(self, model_masks: BoolArray, warm_start_fit: NewtonResult) -> list[FloatArray | None]:
        column_count = model_masks.shape[1] - len(self._likelihood.fixed_basis)
        if model_masks[:, :column_count].mean() < _MIN_ACTIVE_FRACTION:
            return [None] * len(model_masks)
        basis = self._basis
        information, scores = self._objective.compute_expansion(warm_start_fit.eta)
        information_matrix = basis.compute_information_matrix(information)
        # Each model starts from the warm start, with the coefficients outside the model set to zero.
        coefficients = self._inverse_gram @ basis.compute_inner_products(warm_start_fit.eta - self._likelihood.null_eta)
        dropped_coefficients = ~model_masks * coefficients
        gradients = basis.compute_inner_products(scores) + dropped_coefficients @ information_matrix
        # Along a direction of separation, the information is zero up to rounding.
        information_matrix += _DAMPING * information_matrix.trace() / len(basis) * np.eye(len(basis))
        tolerance = self._objective.gain_tolerance * (_CHORD_CONVERGED_GAIN_RATIO if warm_start_fit.converged else 1.0)
        fits = []
        for batch in iter_chunks(len(model_masks), len(scores) + len(information_matrix) ** 2, max_elements=2**20):
            etas = warm_start_fit.eta - basis.compute_eta(dropped_coefficients[batch])
            with np.errstate(all="ignore"):
                fits += self._run_chord_steps(model_masks[batch], information_matrix, etas, gradients[batch], tolerance)
        return fits

    @cached_property
    def _inverse_gram(self) -> FloatArray:
        gram = self._basis.compute_information_matrix(DiagonalInformation(np.ones(len(self._likelihood.null_eta))))
        return np.linalg.pinv(gram, _DAMPING, hermitian=True)

    def _run_chord_steps(
        self,
        model_masks: BoolArray,
        information_matrix: FloatArray,
        etas: FloatArray,
        gradients: FloatArray,
        gain_tolerance: float,
    ) -> list[FloatArray | None]:
        """Take chord steps until each model's gain is below `gain_tolerance`; None where it decreases too slowly.

        The starting values `etas`, of shape (model_count, n), are overwritten. `gradients`, of shape (model_count, k),
        approximates the gradients there by the quadratic expansion at the warm start.
        """
        cholesky_factors = [compute_damped_cholesky(information_matrix[mask][:, mask]) for mask in model_masks]
        fits: list[FloatArray | None] = [None] * len(model_masks)
        pending_models = np.arange(len(model_masks))
        # The first gradients are approximate, so the first step is not tested for convergence.
        previous_gains = None
        while len(pending_models):
            steps = np.zeros(gradients.shape)
            for step, gradient, model in zip(steps, gradients, pending_models, strict=True):
                step[model_masks[model]] = solve_cholesky(cholesky_factors[model], gradient[model_masks[model]])
            etas += self._basis.compute_eta(steps)
            gains = np.full(len(pending_models), np.inf)
            if previous_gains is not None:
                # A gain that overflows may have either sign.
                gains = np.abs(np.einsum("ij,ij->i", steps, gradients))
                has_converged = gains < gain_tolerance
                for index in np.flatnonzero(has_converged):
                    fits[pending_models[index]] = etas[index].copy()
                should_continue = (gains < _MAX_CHORD_CONTRACTION * previous_gains) & ~has_converged
                pending_models = pending_models[should_continue]
                etas = etas[should_continue]
                gains = gains[should_continue]
            previous_gains = gains
            scores = np.reshape([self._objective.compute_expansion(eta).scores for eta in etas], etas.shape)
            gradients = self._basis.compute_inner_products(scores)
        return fits
