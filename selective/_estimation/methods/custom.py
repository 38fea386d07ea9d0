"""Selection by the user's own function or estimator.

Such a selector can only be rerun, so each truncation set is found by a grid search: the selector is run on the
responses at points t of the line along which the tested estimate varies. The observed response is at t = 0.
Each response must be in the data's own units.

A Gaussian response is shifted. A binary outcome or a count must stay an integer in its range, so it is generated in
three steps:

1. The full model is refitted with the tested combination held at its value on the line. That changes each row's mean
   from ``mu`` to ``mu + delta``.
2. Each outcome y moves toward the bound that its mean moves toward (0, or 1 for a binary outcome), by the same fraction
   of its distance: ``y + delta * (bound - y) / (bound - mu)``. A count has no upper bound, and rises by ``delta``. This
   is linear in y, so its mean is ``mu + delta`` whatever the variance, and overdispersed counts stay overdispersed. At
   ``delta = 0`` it is y.
3. Those values are rounded by systematic sampling, with the rows sorted by their influence on the tested estimate. Each
   row's rounding is unbiased, and the errors nearly cancel in that estimate.
"""

import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.linalg import null_space

from selective._covariance.randomization import derive_seed
from selective._data.arguments_selector import BoundSelector
from selective._data.problem import DataProblem
from selective._design.collinearity import CandidateSet
from selective._estimation.backends import SurrogateProblem
from selective._estimation.context import FitContext
from selective._estimation.likelihood import LikelihoodBackend
from selective._estimation.selected_model import SelectionMethod, SelectionOutcome
from selective._families.basis import DenseBasis
from selective._families.glm import GLMFamily
from selective._families.newton import Objective, maximize_by_newton
from selective._linalg.arrays import Array, BoolArray, FloatArray, IndexArray
from selective._messages.families import HeaderEntries
from selective._notes import Note, make_caution, make_detail
from selective._parallel import map_parallel
from selective._parametric.events import SelectionEvent
from selective._parametric.grid_search import GridPoint, GridSearchEvent
from selective._progress import Progress
from selective._solvers.inclusion import InclusionQuery, InclusionSolver
from selective._warnings import DataWarning, warn

# The multiples of the golden ratio, modulo 1, are a low-discrepancy sequence.
_GOLDEN_RATIO = (1 + 5**0.5) / 2
# A selector that chooses the same columns on this many permutations of the response is assumed to ignore it.
_PERMUTATION_COUNT = 8

_GRID_SEARCH_NOTE = (
    "Where the selector would choose each variable was found by a grid search over responses. A "
    "narrow interval can be missed, so the tests are approximate."
)
_RANDOM_ROUNDING_NOTE = (
    "Those responses were rounded to integers at random (rng={}), so the results have some Monte Carlo error."
)
_UNUSED_RESPONSE_NOTE = (
    "The selector chooses the same columns when the response is shuffled. If it does not use the y "
    "that it is given, but one from outside, the tests cannot correct for it."
)
_UNUSED_WEIGHTS_NOTE = "The selector was given neither the weights nor the offset. The effects allow for them."


class ResponseGenerator(ABC):
    """Generates the response, in the data's units, at any point of a line through the observed response."""

    @abstractmethod
    def compute_response(self, point: GridPoint) -> FloatArray:
        """Return the response, of shape (row_count,), at ``point.t`` along the whitened unit ``point.direction``."""


def make_response_generator(context: FitContext) -> ResponseGenerator:
    """Return the response generator for the family of `context`."""
    if isinstance(context.backend, LikelihoodBackend):
        return _RoundedResponseGenerator(context.backend, derive_seed(context.selection_data.rng))
    return _ShiftedResponseGenerator(context.problem)


class _ShiftedResponseGenerator(ResponseGenerator):
    """Shifts a Gaussian response along the line."""

    def __init__(self, problem: DataProblem) -> None:
        self._y = problem.dataset.y
        self._whitening = problem.whitening

    def compute_response(self, point: GridPoint) -> FloatArray:
        return self._y + point.t * self._whitening.apply_inverse(point.direction)


class _ConstrainedFitPath(NamedTuple):
    """The full model's constrained fits along one direction, which all grid points on that line share."""

    eta_slope: FloatArray  # the change in the linear predictor per unit of t, at t = 0
    constraint: FloatArray  # the coefficients' combination that the line moves, of shape (rank,)
    row_order: IndexArray  # the row indices, by influence on the tested estimate
    knot_etas: dict[int, FloatArray]  # the refitted linear predictor at integer values of t


class _RoundedResponseGenerator(ResponseGenerator):
    """Generates binary outcomes or counts by the three steps of the module docstring. `seed` fixes the rounding."""

    def __init__(self, backend: LikelihoodBackend, seed: int) -> None:
        family = backend.family
        assert isinstance(family, GLMFamily)
        likelihood = backend.likelihood
        span = likelihood.build_span(CandidateSet(backend.original_problem).independent_columns)
        self._family = family
        self._whitening = backend.working_problem.whitening
        self._basis = likelihood.build_basis_rows(span)
        self._eta = likelihood.fit_model(span, likelihood.null_eta).eta
        information, scores = likelihood.objective.compute_expansion(self._eta)
        self._information = information.compute_gram(self._basis)
        # With the response replaced by the fitted means, `_eta` is the maximum even if the fit is Firth's.
        self._objective = Objective(family, -scores)
        self._means = family.compute_mean(self._eta + self._objective.offset)
        self._initial_phase = np.random.default_rng(seed).random()
        self._fit_paths: dict[bytes, _ConstrainedFitPath] = {}

    def compute_response(self, point: GridPoint) -> FloatArray:
        key = point.direction.tobytes()
        if key not in self._fit_paths:
            self._fit_paths[key] = self._make_fit_path(point.direction)
        fit_path = self._fit_paths[key]
        eta = self._interpolate_eta(fit_path, point.t)
        expected_outcomes = self._compute_expected_outcomes(self._family.compute_mean(eta + self._objective.offset))
        phase = (self._initial_phase + point.draw_index * _GOLDEN_RATIO) % 1
        return _round_systematically(expected_outcomes, fit_path.row_order, phase)

    def _compute_expected_outcomes(self, new_means: FloatArray) -> FloatArray:
        """Return each row's expected outcome at `new_means`, given its observed outcome."""
        y, means, upper_bound = self._family.y, self._means, self._family.max_response
        deltas = new_means - means
        with np.errstate(all="ignore"):
            factors = np.where(deltas < 0, y / means, (1 - y / upper_bound) / (1 - means / upper_bound))
        # A factor is 0 / 0 only where an outcome and its mean are both at a bound.
        return np.clip(y + deltas * np.nan_to_num(factors, nan=1.0), 0, upper_bound)

    def _interpolate_eta(self, fit_path: _ConstrainedFitPath, t: float) -> FloatArray:
        """Return the linear predictor at `t`, between the refits at the two nearest integers."""
        lower_knot, knot_etas = int(np.floor(t)), fit_path.knot_etas
        for knot in {lower_knot, lower_knot + 1} - knot_etas.keys():
            initial_eta = self._eta + knot * fit_path.eta_slope
            free_basis = DenseBasis(null_space(fit_path.constraint[None]).T @ self._basis)
            knot_etas[knot] = maximize_by_newton(self._objective, free_basis, initial_eta, tolerance=1e-4).eta
        return (lower_knot + 1 - t) * knot_etas[lower_knot] + (t - lower_knot) * knot_etas[lower_knot + 1]

    def _make_fit_path(self, direction: FloatArray) -> _ConstrainedFitPath:
        """Return the constraint and the row order for the whitened unit vector `direction`, of shape (row_count,)."""
        whitened_basis = self._whitening.apply(self._basis)
        orthonormal_basis, r_factor = np.linalg.qr(whitened_basis.T)
        coordinates = direction @ orthonormal_basis
        coefficient_slope = np.linalg.solve(r_factor, coordinates)
        constraint = r_factor.T @ coordinates
        # Scale t to the standard error of the full fit, and not to that of the working problem.
        fit_variance = constraint @ np.linalg.solve(self._information, constraint)
        eta_slope = (fit_variance / (coordinates @ coordinates)) ** 0.5 * coefficient_slope @ self._basis
        # Ties are broken by the rows' values, so that the order of the data does not matter.
        influences = self._family.weights * eta_slope
        sort_keys = [self._eta + self._objective.offset, influences / np.abs(influences).max()]
        row_order = np.lexsort([self._family.y, *np.round(sort_keys, 9)])
        return _ConstrainedFitPath(eta_slope, constraint, row_order, {0: self._eta})


def _round_systematically(values: FloatArray, order: IndexArray, phase: float) -> FloatArray:
    """Round `values` up or down, so that their cumulative sums in `order` are off by under 1.

    Each result has its value as its mean if `phase` is uniform on [0, 1).
    """
    fractions, rounded = np.modf(values)
    rounded[order] += np.diff(np.floor(phase + fractions[order].cumsum()), prepend=0)
    return rounded


class SelectorRunner(InclusionSolver):
    """Runs `selector` at grid points on `n_jobs` workers, and caches the results.

    `observed_mask`, of shape (column_count,), marks the columns that it selects on the observed response.
    """

    def __init__(self, context: FitContext, selector: BoundSelector, n_jobs: int, observed_mask: BoolArray) -> None:
        super().__init__(context.problem.design)
        self._context = context
        self._selector = selector
        self._n_jobs = n_jobs
        self._observed_mask = observed_mask
        self._mask_cache: dict[tuple[bytes, float, int], BoolArray] = {}

    def find_inclusion_intervals(self, query: InclusionQuery, progress: Progress) -> list[FloatArray]:
        raise NotImplementedError("A user's selector has no exact inclusion intervals; use run_at_points.")

    def check_determinism(self) -> None:
        """Raise ValueError if rerunning the selector on the observed response selects other columns."""
        for _ in range(2):
            mask = self._selector.run_without_warnings(_cast_response(self._context, self._context.family.y))
            _check_same_selection(mask, self._observed_mask)

    def report_unused_response(self) -> list[Note]:
        """Warn, and return a note, if the selector chooses the same proper subset on every permuted response."""
        is_selected = self._observed_mask[self.design.is_eligible]
        if is_selected.all() or not is_selected.any():
            return []
        rng = np.random.default_rng(0)
        y = _cast_response(self._context, self._context.family.y)
        for _ in range(_PERMUTATION_COUNT):
            try:
                permuted_mask = self._selector.run_without_warnings(rng.permutation(y))
            except ValueError:
                return []
            if not np.array_equal(permuted_mask, self._observed_mask):
                return []
        warn(_UNUSED_RESPONSE_NOTE, DataWarning)
        return [make_caution(_UNUSED_RESPONSE_NOTE)]

    def run_at_points(self, points: list[GridPoint], bypass_cache: bool) -> list[BoolArray]:
        """Return the mask of selected columns at each of `points`.

        With `bypass_cache`, cached points are rerun too, and a different result raises ValueError.
        """
        keys = [(hashlib.blake2b(direction.tobytes()).digest(), t, draw_index) for direction, t, draw_index in points]
        pending_points = {
            key: point for key, point in zip(keys, points, strict=True) if bypass_cache or key not in self._mask_cache
        }
        responses = [
            _cast_response(self._context, self._response_generator.compute_response(point))
            for point in pending_points.values()
        ]
        with Progress("Running the selector", len(pending_points)) as progress:
            masks = map_parallel(self._selector.run_without_warnings, responses, self._n_jobs, progress)
        for key, mask in zip(pending_points, masks, strict=True):
            _check_same_selection(mask, self._mask_cache.setdefault(key, mask))
        return [self._mask_cache[key] for key in keys]

    @cached_property
    def _response_generator(self) -> ResponseGenerator:
        return make_response_generator(self._context)


@dataclass(frozen=True, kw_only=True)
class CustomOutcome(SelectionOutcome):
    """The outcome of a user's selector. It has an inclusion event for each variable, and none for the whole model."""

    inclusion_solver: SelectorRunner
    has_random_responses: bool  # whether the responses are drawn from the full model
    can_randomize: ClassVar[bool] = False

    def check_double_selection(self) -> None:
        if self.has_random_responses:
            raise ValueError(
                "For binary outcomes and counts, SelectiveCustom draws new ones from the full "
                "model. That has too few events for its columns, or predicts them perfectly. Use "
                "fewer candidates, or SelectiveLasso."
            )

    def make_inclusion_event(
        self, inclusion_solver: InclusionSolver, groups_by_line: list[list[list[int]]]
    ) -> SelectionEvent:
        return GridSearchEvent(
            inclusion_solver.design, self.inclusion_solver.run_at_points, groups_by_line, self.has_random_responses
        )

    @property
    def header_entries(self) -> HeaderEntries:
        return [("Region", "by grid search")]


@dataclass(frozen=True)
class CustomMethod(SelectionMethod):
    """Selection by the user's `selector`, a function or an estimator. `n_jobs` workers run the grid search."""

    selector: Any
    n_jobs: int

    @property
    def title(self) -> str:
        steps = [step for _, step in getattr(self.selector, "steps", [("", self.selector)])]
        names = [getattr(step, "__name__", type(step).__name__) for step in steps]
        return " + ".join(names).replace("<lambda>", "a function")

    def format_methods_text(self, selection: SelectionOutcome) -> str:
        return f"a selector of our own ({self.title}), rerun on a grid of responses for the tests"

    def select_model(self, context: FitContext) -> CustomOutcome:
        problem = context.problem
        selector = BoundSelector(self.selector, problem.dataset)
        observed_mask = selector(_cast_response(context, context.family.y))
        runner = SelectorRunner(context, selector, self.n_jobs, observed_mask)
        notes = [make_caution(_GRID_SEARCH_NOTE)]
        if not context.family.is_linear:
            notes = [make_caution(f"{_GRID_SEARCH_NOTE} {_RANDOM_ROUNDING_NOTE.format(context.selection_data.rng)}")]
        if problem.error_structure or problem.dataset.outcome.offset is not None:
            notes.append(make_detail(_UNUSED_WEIGHTS_NOTE))
        return CustomOutcome(
            columns=np.flatnonzero(observed_mask & problem.design.is_eligible).tolist(),
            surrogate=SurrogateProblem(problem),
            event=GridSearchEvent(problem.design, runner.run_at_points, [], not context.family.is_linear),
            inclusion_solver=runner,
            rule_label=self.title,
            is_tuned=True,
            notes=notes,
            has_random_responses=not context.family.is_linear,
        )


def _cast_response(context: FitContext, y: FloatArray) -> Array:
    """Return `y` as integers unless the family of `context` is Gaussian, since classifiers need integer labels."""
    return y if context.family.is_linear else y.astype(int)


def _check_same_selection(first_mask: BoolArray, second_mask: BoolArray) -> None:
    """Raise ValueError if `first_mask` and `second_mask`, from two runs on the same response, differ."""
    if not np.array_equal(first_mask, second_mask):
        raise ValueError(
            "The selector answers differently on the same data. Fix its random state, as with "
            "random_state=0 for a forest and for any shuffled folds."
        )
