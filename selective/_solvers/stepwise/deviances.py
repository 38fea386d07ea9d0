"""Maximum-likelihood deviances of the models that stepwise selection compares.

A model is a boolean mask of the candidate terms, and its neighbors differ from it by one term. At each step
`NeighborhoodFitter` fits the current model and its neighbors, each in a well-conditioned basis of its columns
(`ModelBases`). A fit is represented by `eta`, its linear predictor without the offset, of shape (row_count,).

Under separation the maximum is not attained: `eta` diverges in some rows, the fit is marked as not converged, and the
deviance is its infimum. Newton's method is slow there, so a neighbor is warm-started from the fit of the same move
(the addition or deletion of the same term) from the previous model, which has mostly diverged in the right directions
already. A warm start changes only the number of iterations, never the deviance.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from selective._design.rows import TermColumns
from selective._families.basis import Basis, ColumnBasis, DenseBasis, MaskedBasis, SparseBasis
from selective._families.batched_newton import BATCHED_ETA_TOLERANCE, choose_batched_solver
from selective._families.family import DiagonalInformation
from selective._families.glm import GLMFamily
from selective._families.likelihood import Likelihood
from selective._families.newton import NewtonResult, maximize_by_chord_steps, maximize_by_newton
from selective._linalg.arrays import BoolArray, FloatArray, pack_mask
from selective._linalg.cholesky import compute_damped_cholesky, solve_cholesky, solve_damped
from selective._linalg.qr import ActiveSetQR

# Downdating a QR factorization by more columns than this is slower than refactorizing.
_MAX_DOWNDATES = 30
# A warm start gives separated rows this fraction of the mean information, so that they keep their eta.
_MIN_INFORMATION_FRACTION = 1e-9
# A row whose absolute linear predictor exceeds this has diverged, and its exact value is arbitrary.
_DIVERGED_ETA = 20.0
# Deviances tie if they differ by less than this multiple of the objective's `gain_tolerance`.
_TIE_TOLERANCE_FACTOR = 20
# Over successive warm starts, diverged rows can grow until the other rows lose their precision. If |eta| exceeds this,
# the model is refitted from the null fit.
_MAX_ABS_ETA = 1e4
# Two fits are distant if some row's eta, clipped to +-_MAX_INFORMATIVE_ETA, differs by more than _MAX_ETA_DISTANCE.
_MAX_ETA_DISTANCE = 5.0
_MAX_INFORMATIVE_ETA = 15.0


class ModelBases(ABC):
    """Provides a basis of each model's columns that is well conditioned, apart from any exact dependence."""

    def set_current_model(self, model: BoolArray) -> None:  # noqa: B027
        """Prepare to provide the bases of `model` and its neighbors."""

    @abstractmethod
    def get_basis(self, model: BoolArray) -> Basis:
        """Return a basis of the columns of `model` and the fixed (always included) columns."""

    @abstractmethod
    def get_gram(self, model: BoolArray, basis: Basis) -> FloatArray:
        """Return the Gram matrix, under the prior row weights, of `basis`, which is ``get_basis(model)``."""

    def fit_batch(self, models: BoolArray, warm_start: NewtonResult) -> list[FloatArray | None]:
        """Return `eta` for each row of `models` that converges quickly from `warm_start`, and None for the others."""
        return [None] * len(models)


def make_model_bases(likelihood: Likelihood, terms: list[TermColumns]) -> ModelBases:
    """Return the fastest `ModelBases` that the conditioning and sparsity of the columns of `terms` allow."""
    full_basis = likelihood.build_full_basis()
    if full_basis is None:
        return OrthonormalBases(likelihood, terms)
    if isinstance(full_basis.basis, SparseBasis):
        return SparseColumnBases(likelihood, terms, full_basis)
    return ColumnBases(likelihood, terms, full_basis)


class OrthonormalBases(ModelBases):
    """Orthonormal bases from an updated QR factorization, which are valid however collinear the columns are."""

    def __init__(self, likelihood: Likelihood, terms: list[TermColumns]) -> None:
        self._likelihood = likelihood
        self._terms = terms
        X = likelihood.problem.within_design.X
        self._span = ActiveSetQR(X, min(X.shape))

    def set_current_model(self, model: BoolArray) -> None:
        self._span = self._compute_span(model)

    def get_basis(self, model: BoolArray) -> Basis:
        return DenseBasis(self._likelihood.build_basis_rows(self._compute_span(model)))

    def get_gram(self, model: BoolArray, basis: Basis) -> FloatArray:
        return np.eye(len(basis))

    def _compute_span(self, model: BoolArray) -> ActiveSetQR:
        """Return the QR factorization of the columns of `model`, by updating a copy of the current model's."""
        tolerances = self._likelihood.problem.within_design.tolerances
        columns = [j for term in np.flatnonzero(model) for j in self._terms[term].columns]
        dropped_columns = set(self._span.active).difference(columns)
        if len(dropped_columns) > _MAX_DOWNDATES:
            span = ActiveSetQR(self._span.X, min(self._span.X.shape))
        else:
            span = self._span.copy()
            for column in dropped_columns:
                span.drop_column(column)
        # This also adds any column that was aliased with the dropped columns.
        span.add_columns(sorted(set(columns).difference(span.active)), tolerances)
        return span


class ColumnBases(ModelBases):
    """Bases that are subsets of `full_basis`, which has a vector for each column of the full model."""

    def __init__(self, likelihood: Likelihood, terms: list[TermColumns], full_basis: ColumnBasis) -> None:
        self._full_basis = full_basis.basis
        self._batched_solver = choose_batched_solver(likelihood, full_basis.basis)
        self._gram = full_basis.basis.compute_information_matrix(DiagonalInformation(likelihood.problem.row_weights))
        self._fixed_count = len(likelihood.fixed_basis)
        term_of_column = {column: term_index for term_index, term in enumerate(terms) for column in term.columns}
        self._term_of_column = np.array([term_of_column[column] for column in full_basis.columns.tolist()])

    def get_basis(self, model: BoolArray) -> Basis:
        return self._full_basis.select_vectors(self._get_column_mask(model))

    def get_gram(self, model: BoolArray, basis: Basis) -> FloatArray:
        column_mask = self._get_column_mask(model)
        return self._gram[column_mask][:, column_mask]

    def fit_batch(self, models: BoolArray, warm_start: NewtonResult) -> list[FloatArray | None]:
        if self._batched_solver is None:
            return super().fit_batch(models, warm_start)
        return self._batched_solver.fit_models(self._get_column_mask(models), warm_start)

    def _get_column_mask(self, models: BoolArray) -> BoolArray:
        """Convert `models`, of shape (..., term_count), to masks of the full basis, of shape (..., vector_count)."""
        fixed_mask = np.ones((*models.shape[:-1], self._fixed_count), dtype=bool)
        return np.concatenate([models[..., self._term_of_column], fixed_mask], axis=-1)


class SparseColumnBases(ColumnBases):
    """Column bases in which submodels mask the current model's basis, since sparse vectors are slow to copy."""

    def set_current_model(self, model: BoolArray) -> None:
        self._current_mask = self._get_column_mask(model)
        self._current_basis = super().get_basis(model)

    def get_basis(self, model: BoolArray) -> Basis:
        column_mask = self._get_column_mask(model)
        if (column_mask & ~self._current_mask).any():
            return super().get_basis(model)
        return MaskedBasis(self._current_basis, column_mask[self._current_mask])


class WarmStart(NamedTuple):
    """An initial `eta` in a model's span, and an approximation of the information matrix there."""

    eta: FloatArray
    information_matrix: FloatArray


def predict_neighbor_etas(
    likelihood: Likelihood, warm_start_eta: FloatArray, previous_eta: FloatArray, current_eta: FloatArray
) -> list[FloatArray]:
    """Predict a neighbor's `eta`, assuming that the last move changes it as it changed the current model's.

    `previous_eta` and `current_eta` are the fits before and after the last move. `warm_start_eta` is the fit of the
    corresponding neighbor of the previous model. The most conservative prediction is first: in it, a row that had
    diverged takes the smaller in magnitude of its values after either move alone.
    """
    if not isinstance(likelihood.family, GLMFamily):
        # Row-wise extrapolation requires independent rows.
        return [warm_start_eta]
    shifted = warm_start_eta + (current_eta - previous_eta)
    offset = likelihood.objective.offset
    smaller_eta = np.where(np.abs(warm_start_eta + offset) < np.abs(current_eta + offset), warm_start_eta, current_eta)
    has_diverged = np.abs(previous_eta + offset) > _DIVERGED_ETA
    return [np.where(has_diverged, smaller_eta, shifted), shifted]


def project_warm_start(
    likelihood: Likelihood, basis: Basis, initial_etas: list[FloatArray], gram: FloatArray | None = None
) -> WarmStart:
    """Project each of `initial_etas` onto `basis`, and return the projection with the highest likelihood.

    The projection is weighted by the information at ``initial_etas[0]``. Diverged rows have almost none, so if there
    are any, pass the Gram matrix of `basis` as `gram`, which adds a ridge.
    """
    information = likelihood.objective.compute_expansion(initial_etas[0]).information
    information_matrix = basis.compute_information_matrix(information)
    targets = np.array(initial_etas)
    metric = information_matrix
    weighted = information.apply(targets)
    if gram is not None:
        whitening = likelihood.problem.whitening
        ridge = _MIN_INFORMATION_FRACTION * information_matrix.trace() / len(basis)
        metric = information_matrix + ridge * gram
        weighted = weighted + ridge * whitening.apply_transpose(whitening.apply(targets))
    factor = compute_damped_cholesky(metric)
    etas = [basis.compute_eta(solve_cholesky(factor, basis.compute_inner_products(row))) for row in weighted]
    return WarmStart(max(etas, key=likelihood.objective.compute_value), information_matrix)


class _ModelFit(NamedTuple):
    eta: FloatArray
    deviance: float
    converged: bool
    is_completely_separated: bool
    is_distant: bool = False  # whether a batched fit of the same move is unlikely to converge


class ModelDeviance(NamedTuple):
    """A model's deviance, or its infimum under separation."""

    value: float
    is_completely_separated: bool  # whether the infimum is the saturated model's deviance


class NeighborhoodFitter:
    """Fits each model of a stepwise path and its neighbors, with warm starts from the previous step's fits."""

    def __init__(self, likelihood: Likelihood, terms: list[TermColumns]) -> None:
        self._likelihood = likelihood
        self._bases = make_model_bases(likelihood, terms)
        self._fits: dict[bytes, _ModelFit] = {}  # of the current model and its neighbors, by packed mask
        self._model = np.zeros(len(terms), dtype=bool)
        family = likelihood.family
        self._tie_tolerance = _TIE_TOLERANCE_FACTOR * likelihood.objective.gain_tolerance
        null_eta = likelihood.null_eta + likelihood.objective.offset
        saturated_deviance = family.compute_deviance(null_eta) - 2 * (
            family.compute_saturated_loglike() - family.compute_loglike(null_eta)
        )
        self._saturated_deviance = 0.0 if abs(saturated_deviance) < self._tie_tolerance else saturated_deviance

    def fit_neighborhood(self, model: BoolArray, neighbors: BoolArray) -> list[ModelDeviance]:
        """Make `model` the current model, and return its deviance, followed by that of each row of `neighbors`."""
        previous_fits = self._fits
        previous = previous_fits.get(pack_mask(self._model))
        last_move = model ^ self._model
        self._model = model.copy()
        self._bases.set_current_model(model)
        current = previous_fits.get(pack_mask(model))
        if current is None:
            current = self._fit_model(self._bases.get_basis(model), self._likelihood.null_eta)
        self._fits = {pack_mask(model): current}
        warm_start_fits = [previous_fits.get(pack_mask(neighbor ^ last_move)) for neighbor in neighbors]
        batch_etas = self._fit_batch(current, neighbors, warm_start_fits)
        for index, neighbor in enumerate(neighbors):
            key = pack_mask(neighbor)
            if key in previous_fits:
                self._fits[key] = previous_fits[key]
            elif index in batch_etas:
                self._fits[key] = self._make_model_fit(batch_etas[index], current.converged)
            else:
                fit = self._fit_neighbor(current, previous, neighbor, warm_start_fits[index])
                self._fits[key] = fit._replace(is_distant=_is_distant_fit(fit, current))
        return [ModelDeviance(fit.deviance, fit.is_completely_separated) for fit in self._fits.values()]

    def compute_quadratic_statistic(self, model: BoolArray, term: int, at_neighbor: bool) -> float:
        """Return the Wald or score statistic of `term`: its reduction of the deviance's quadratic expansion.

        `model` must be the current model. The expansion is at its fit or, if `at_neighbor`, at the fit with `term`
        added or deleted. The larger of the two models gives the Wald statistic, and the smaller gives the score
        statistic.
        """
        likelihood = self._likelihood
        neighbor = model ^ (np.arange(len(model)) == term)
        eta = self._fits[pack_mask(neighbor if at_neighbor else model)].eta
        information, scores = likelihood.objective.compute_expansion(eta)
        weighted_response = information.apply(eta) + scores
        explained = []
        for basis in map(self._bases.get_basis, (model, neighbor)):
            products = basis.compute_inner_products(weighted_response)
            coefficients = products
            if len(basis):
                coefficients = solve_damped(basis.compute_information_matrix(information), products)
            explained.append(float(products @ coefficients))
        return abs(explained[1] - explained[0])

    def _fit_batch(
        self, current: _ModelFit, neighbors: BoolArray, warm_start_fits: list[_ModelFit | None]
    ) -> dict[int, FloatArray]:
        """Return `eta`, by index in `neighbors`, for those that converge in a few batched steps from `current`."""
        indices = [index for index, fit in enumerate(warm_start_fits) if not (fit and fit.is_distant)]
        if current.is_completely_separated or len(indices) < 2:
            return {}
        etas = self._bases.fit_batch(neighbors[indices], NewtonResult(current.eta, current.converged))
        indexed_etas = zip(indices, etas, strict=True)
        return {index: eta for index, eta in indexed_etas if eta is not None and not _has_extreme_eta(eta)}

    def _fit_neighbor(
        self, current: _ModelFit, previous: _ModelFit | None, neighbor: BoolArray, warm_start_fit: _ModelFit | None
    ) -> _ModelFit:
        """Fit `neighbor` from the best available start.

        `current` and `previous` are the fits of the path's last two models, and `warm_start_fit` is that of the same
        move from the previous model.
        """
        is_larger = neighbor.sum() > self._model.sum()
        if is_larger and current.is_completely_separated:
            return current
        likelihood = self._likelihood
        basis = self._bases.get_basis(neighbor)
        starts = [current.eta if is_larger else likelihood.null_eta]
        if len(basis) and previous and warm_start_fit and not warm_start_fit.converged:
            initial_etas = predict_neighbor_etas(likelihood, warm_start_fit.eta, previous.eta, current.eta)
            start = project_warm_start(likelihood, basis, initial_etas, self._bases.get_gram(neighbor, basis))
            eta = maximize_by_chord_steps(likelihood.objective, basis, start.eta, start.information_matrix)
            if eta is not None and not _has_extreme_eta(eta):
                return self._make_model_fit(eta, converged=False)
            starts.append(start.eta)
        elif len(basis) and not is_larger:
            gram = None if current.converged else self._bases.get_gram(neighbor, basis)
            starts.append(project_warm_start(likelihood, basis, [current.eta], gram).eta)
        fit = self._fit_model(basis, max(starts, key=likelihood.objective.compute_value))
        if _has_extreme_eta(fit.eta):
            return self._fit_model(basis, likelihood.null_eta)
        return fit

    def _fit_model(self, basis: Basis, start: FloatArray) -> _ModelFit:
        """Fit a model from `start`, or else from the null fit. Raise ValueError if both stall.

        A stalled fit's deviance is only an upper bound, so it cannot be compared with others.
        """
        likelihood = self._likelihood
        eta, converged, stalled = maximize_by_newton(likelihood.objective, basis, start, BATCHED_ETA_TOLERANCE)
        if not stalled:
            return self._make_model_fit(eta, converged)
        if start is not likelihood.null_eta:
            return self._fit_model(basis, likelihood.null_eta)
        raise ValueError(
            f"Stepwise selection cannot compare a model with {len(basis):,} coefficients on "
            f"{likelihood.family.effective_event_count:,.0f} events: it predicts the outcomes so nearly perfectly "
            "that its fit overflows floating point (the linear predictor spans "
            f"{np.ptp(eta):,.0f}). Remove any candidate that is derived from the outcome, limit "
            "the model's size with start='empty' and steps=, or use SelectiveLasso."
        )

    def _make_model_fit(self, eta: FloatArray, converged: bool) -> _ModelFit:
        """Compute the deviance at `eta`, rounded to the saturated deviance or to another fit's if it ties with one."""
        objective = self._likelihood.objective
        with np.errstate(all="ignore"):
            deviance = objective.family.compute_deviance(eta + objective.offset)
        if not converged and deviance < self._saturated_deviance + self._tie_tolerance:
            return _ModelFit(eta, self._saturated_deviance, converged, is_completely_separated=True)
        # Models that fit equally well must tie exactly, so that the first of them wins.
        for other in self._fits.values():
            if abs(deviance - other.deviance) < self._tie_tolerance:
                deviance = other.deviance
        return _ModelFit(eta, deviance, converged, is_completely_separated=False)


def _has_extreme_eta(eta: FloatArray) -> bool:
    return bool(np.abs(eta).max() > _MAX_ABS_ETA)


def _is_distant_fit(fit: _ModelFit, current: _ModelFit) -> bool:
    """Return whether `fit` is separated and gives some row a very different information than `current` does."""
    fit_eta, current_eta = np.clip([fit.eta, current.eta], -_MAX_INFORMATIVE_ETA, _MAX_INFORMATIVE_ETA)
    return not fit.converged and bool(np.abs(fit_eta - current_eta).max() > _MAX_ETA_DISTANCE)
