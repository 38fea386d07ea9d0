"""Selection and refitting for the families that have a likelihood: generalized linear models and the Cox model.

The *working problem* at a linear predictor ``eta`` (which excludes the offset) is the weighted least-squares problem
that approximates the log-likelihood to second order there. The *pilot* is a sparse fit, by forward score tests, that
estimates the true means.
The selective tests vary the response along lines ``y + t * direction`` in the pilot's working problem.

The likelihood itself chooses the lasso's model and the steps of stepwise selection. A working problem then gives how
that choice would change along a line. The paths (forward stepwise, LAR and the lasso path) have no likelihood version,
and run on a working problem throughout.

`Refitter` reports a selected model's maximum-likelihood estimate, or Firth's under separation. The selected model's own
tests use a one-step estimate, which is linear in the pilot's residuals. Effects (`fit_slopes`) test the fit itself.

Columns are indices into the design. Coefficients are ordered as any intercept, the selected columns, and then the *keep
columns*, which are in every model.
"""

import copy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from selective._covariance.noise_model import DirectionMap, NoiseModel
from selective._covariance.randomization import SelectionData
from selective._data.problem import DataProblem
from selective._design.estimate import Estimate, LeastSquaresEstimate, RecessionCone, Refit
from selective._design.problem import Problem
from selective._design.whitening import Whitening
from selective._estimation.backends import FamilyBackend, SurrogateProblem
from selective._estimation.covariance import (
    NoiseOptions,
    build_robust_noise,
    choose_working_noise,
    make_submodel_residual_fit,
)
from selective._families.basis import Basis
from selective._families.family import LikelihoodFamily, WorkingFit
from selective._families.likelihood import Likelihood, PilotFit, fit_pilot
from selective._families.newton import LikelihoodFit, Objective, maximize_by_newton
from selective._linalg.arrays import FloatArray, IndexArray, compute_row_norms
from selective._notes import make_detail
from selective._progress import Progress
from selective._solvers.crossval.folds import Folds
from selective._solvers.crossval.penalties import compute_training_norms
from selective._solvers.paths.solver import EntryEstimates, Path, StoredEntryEstimates
from selective._solvers.proximal_newton import solve_penalized_likelihood

# The pilot's working problem is a poor approximation if the drop in its RSS is less than this fraction of the pilot's
# drop in deviance. On ordinary data the ratio is about 0.6.
_MIN_DEVIANCE_DROP_RATIO = 1 / 3
# It is also poor if one row's residual exceeds this, and makes up most of its sum of squares.
_OUTLIER_THRESHOLD = 5
# With fewer events or rows than this for each column, the pilot's working problem is never used for a path.
_MIN_EVENTS_PER_COLUMN = 5
# The lasso fit that then replaces the pilot has at least this fraction of the smallest penalty that selects nothing.
_MIN_PENALTY_FRACTION = 0.5

_LASSO_EXPANSION_NOTE = (
    "The steps were taken on a least-squares approximation to the likelihood at a lasso fit, since "
    "the effects are strong or the events are few for so many columns."
)


class Refitter:
    """Refits submodels of `likelihood`, with the covariance type of `noise`.

    `pilot_eta`, of shape (row_count,), is the pilot's linear predictor, and `working_problem` is built at it.
    """

    def __init__(
        self, likelihood: Likelihood, pilot_eta: FloatArray, working_problem: Problem, noise: NoiseModel
    ) -> None:
        self._likelihood = likelihood
        self._working_problem = working_problem
        self._noise = noise
        self._first_slope_index = int(working_problem.has_intercept)
        # Tilting the log-likelihood by minus the pilot's scores replaces the response by the pilot's means.
        pilot_scores = likelihood.objective.compute_expansion(pilot_eta).scores
        self._pilot_mean_objective = Objective(likelihood.family, -pilot_scores)

    def refit_model(self, columns: list[int]) -> Refit:
        """Fit the selected `columns`, the keep columns and any intercept."""
        likelihood = self._likelihood
        family = likelihood.family
        eta, model_estimate = self._fit_with_one_step(columns, likelihood.null_eta)
        estimate = self._attach_pilot_contrasts(columns, model_estimate)
        slopes = estimate.slice_values(slice(self._first_slope_index, None))
        linear_predictor = eta + likelihood.objective.offset
        residuals = family.compute_residuals(linear_predictor)
        center = np.zeros(len(slopes.values))
        if family.is_shift_invariant:
            # The origin of the linear predictor is arbitrary. As in R, it is at the columns' means.
            model_columns = [*columns, *self._working_problem.keep]
            center = likelihood.compute_column_means(model_columns)
            centered_eta = likelihood.compute_centered_eta(model_columns, slopes.values)
            linear_predictor = centered_eta + likelihood.objective.offset
        return Refit(
            slopes=slopes,
            with_intercept=partial(copy.copy, estimate),
            intercept=float(estimate.values[0]) if self._working_problem.has_intercept else 0.0,
            linear_predictor=linear_predictor,
            residuals=residuals,
            llf=likelihood.objective.compute_value(eta) + family.compute_loglike_constant(),
            spans_constant=not family.is_shift_invariant,
            column_centers=center,
        )

    def fit_slopes(self, columns: list[int], use_firth: bool, inflation: float) -> Estimate:
        """Return the slopes of `columns` and the keep columns, for tests that use no one-step estimate.

        `use_firth` maximizes Firth's penalized likelihood. If `inflation` exceeds 1, the standard errors are raised to
        at least HC3's and multiplied by it.
        """
        fit_model = self._likelihood.fit_firth if use_firth else self._likelihood.fit_model
        solution = fit_model(self._likelihood.build_span(columns), self._likelihood.null_eta)
        estimate = compute_estimate(self._likelihood, columns, solution, self._noise)
        if inflation > 1:
            estimate.refit_cov_root = inflation * self._bound_cov_root_by_hc3(columns, solution, estimate)
            if estimate.refit_model_cov_root is not None:
                estimate.refit_model_cov_root = inflation * estimate.refit_model_cov_root
        return self._attach_pilot_contrasts(columns, estimate).slice_values(slice(self._first_slope_index, None))

    def _bound_cov_root_by_hc3(self, columns: list[int], solution: LikelihoodFit, estimate: Estimate) -> FloatArray:
        """Return the covariance root of `estimate`, with each standard error raised to at least its HC3 value.

        `solution`, the fit of `columns`, omits predictors, so it does not have its family's variances.
        """
        cov_root = estimate.refit_cov_root
        assert cov_root is not None
        if self._noise.is_robust or solution.recession is not None:
            return cov_root
        hc3_estimate = compute_estimate(self._likelihood, columns, solution, replace(self._noise, cov_type="HC3"))
        error_ratios = self._noise.compute_naive_errors(hc3_estimate) / compute_row_norms(cov_root)
        return np.maximum(error_ratios, 1.0)[:, None] * cov_root

    def estimate_entries(self, path: Path) -> EntryEstimates:
        """Refit the model after each addition on `path`, and return the entering columns' estimates."""
        entry_steps = np.flatnonzero(path.changes > 0).tolist()
        active_sets = [list(path.get_active_signs(step_index + 1)) for step_index in entry_steps]
        entries = self._make_unfitted_entries(path, active_sets)
        entries.one_step_values = np.empty(len(active_sets))
        standard_errors = np.empty(len(active_sets))
        assumed_errors = np.zeros(len(active_sets))
        divergence_errors = np.zeros(len(active_sets))
        divergence_signs = np.zeros(len(active_sets))
        separated_columns: dict[int, None] = {}
        eta = self._likelihood.null_eta
        with Progress("Refitting", len(active_sets)) as progress:
            for row, (step_index, columns) in enumerate(zip(entry_steps, active_sets, strict=True)):
                if step_index > 0 and path.changes[step_index - 1] < 0:
                    # After a deletion, the previous `eta` is outside this model's span, so it is no starting value.
                    eta = self._likelihood.null_eta
                eta, estimate = self._fit_with_one_step(columns, eta)
                entering_index = self._first_slope_index + len(columns) - 1
                entries.values[row] = estimate.values[entering_index]
                entries.one_step_values[row] = estimate.test_values[entering_index]
                standard_errors[row] = self._noise.compute_naive_errors(estimate)[entering_index]
                assumed_errors[row] = estimate.assumed_errors[entering_index]
                divergence_errors[row] = estimate.recession_errors[entering_index]
                divergence_signs[row] = estimate.slice_values(slice(entering_index, entering_index + 1)).limit_signs[0]
                is_diverging = estimate.is_divergent[self._first_slope_index :]
                separated_columns |= dict.fromkeys(np.compress(is_diverging, [*columns, *self._working_problem.keep]))
                progress.advance()
        # The rows belong to different models, so only the diagonal of their covariance is meaningful.
        entries.refit_cov_root = np.diag(standard_errors)
        entries.assumed_cov_root = assumed_errors[:, None]
        entries.recession_cone = RecessionCone.from_separate_models(divergence_errors, divergence_signs)
        entries.separated = [int(column) for column in separated_columns]
        return entries

    def _make_unfitted_entries(self, path: Path, active_sets: list[list[int]]) -> EntryEstimates:
        """Return the entries of `path` with their contrasts in the pilot's working problem, before any refit.

        Each of `active_sets` is the model after one addition, with the entering column last.
        """
        if path.design.X is self._working_problem.design.X:
            return EntryEstimates(path)
        contrasts = np.empty((len(active_sets), len(path.design.y)))
        for row, columns in enumerate(active_sets):
            contrasts[row] = LeastSquaresEstimate(self._working_problem, columns).contrasts[len(columns) - 1]
        return StoredEntryEstimates(path, contrasts)

    def _attach_pilot_contrasts(self, columns: list[int], estimate: Estimate) -> Estimate:
        """Return `estimate` with the least-squares contrasts of `columns` in the pilot's working problem.

        Those give its rate of change along a line of responses.
        """
        return Estimate(
            values=estimate.values,
            contrasts=LeastSquaresEstimate(self._working_problem, columns).with_intercept().contrasts,
            refit_cov_root=estimate.refit_cov_root,
            refit_model_cov_root=estimate.refit_model_cov_root,
            assumed_cov_root=estimate.assumed_cov_root,
            one_step_values=estimate.one_step_values,
            recession_cone=estimate.recession_cone,
        )

    def _fit_with_one_step(self, columns: list[int], initial_eta: FloatArray) -> tuple[FloatArray, Estimate]:
        """Fit `columns` from `initial_eta`, and return the linear predictor and the estimate with its one-step values.

        The estimate has the contrasts of the fit's own working problem.
        """
        span = self._likelihood.build_span(columns)
        solution = self._likelihood.fit_model(span, initial_eta)
        estimate = compute_estimate(self._likelihood, columns, solution, self._noise)
        basis = self._likelihood.choose_basis(span)
        estimate.one_step_values = self._compute_one_step_estimate(columns, basis, solution.eta)
        return solution.eta, estimate

    def _compute_one_step_estimate(self, columns: list[int], basis: Basis, initial_eta: FloatArray) -> FloatArray:
        """Return the coefficients of `columns` to first order in the pilot's residuals, after any intercept.

        That is the model's fit to the pilot's means, within `basis` and from `initial_eta`, plus one Newton step. The
        refit itself is inflated by the noise that selection favoured, by more than the selection event accounts for.
        """
        eta = maximize_by_newton(self._pilot_mean_objective, basis, initial_eta).eta
        local_problem = self._likelihood.build_submodel_problem(eta, columns)
        return LeastSquaresEstimate(local_problem, list(range(len(columns)))).with_intercept().values


def compute_estimate(
    likelihood: Likelihood, columns: list[int], solution: LikelihoodFit, noise: NoiseModel
) -> Estimate:
    """Return the coefficients of `solution`, the fit of `likelihood` on `columns`, after any intercept.

    Their covariance has the type of `noise`, and is evaluated at `solution`.
    """
    eta = solution.eta
    recession = solution.recession
    local_problem = likelihood.build_submodel_problem(eta, columns)
    whiten = local_problem.whitening.apply
    local_columns = list(range(len(columns)))
    newton_step = LeastSquaresEstimate(local_problem, local_columns).with_intercept()
    contrasts = newton_step.contrasts

    dispersion = likelihood.family.estimate_dispersion(eta + likelihood.objective.offset, len(contrasts))
    noise = replace(noise, sigma=dispersion**0.5)
    model_cov_root = noise.sigma * contrasts if noise.cov_type == "auto" else None
    if noise.is_robust:
        local_fit = _make_working_fit(likelihood, eta, columns, local_problem, working_columns=local_columns)
        score_root = likelihood.family.compute_sandwich_root(local_fit, noise.cov_type, noise.clusters)
        cov_type = "HC3" if noise.cov_type == "auto" else noise.cov_type
        noise = build_robust_noise(score_root, cov_type, noise.clusters, noise)

    # At a maximum, one more Newton step only refines the estimate. From Firth's fit it would move away from it.
    values = contrasts @ whiten(eta) if solution.is_firth else newton_step.values
    cov_root = noise.compute_cov_root(newton_step)
    assumed_root = noise.compute_assumed_cov_root(newton_step)
    recession_cone = None
    if recession is not None:
        loadings = contrasts @ whiten(recession.directions).T
        recession_cone = RecessionCone(loadings, recession.interior_direction, recession.constraint_normals)
        if noise.is_robust:
            # Separated rows have tiny residuals, which do not estimate their variance.
            cov_root = np.hstack([cov_root, loadings])
    return Estimate(
        values,
        contrasts,
        refit_cov_root=cov_root,
        refit_model_cov_root=model_cov_root,
        assumed_cov_root=assumed_root,
        recession_cone=recession_cone,
    )


def _make_working_fit(
    likelihood: Likelihood, eta: FloatArray, columns: list[int], working_problem: Problem, working_columns: list[int]
) -> WorkingFit:
    """Return the fit of `columns` with linear predictor `eta`, in the form that sandwich covariances need.

    `working_problem` is the working problem at `eta`, and `working_columns` are the indices of `columns` in it.
    """
    scores = likelihood.objective.compute_expansion(eta).scores
    residuals = working_problem.whitening.apply_inverse_transpose(scores)
    return WorkingFit(
        eta=eta + likelihood.objective.offset,
        whitening=working_problem.whitening,
        pearson_fit=make_submodel_residual_fit(working_problem.design, working_columns, residuals),
        get_unweighted_fit=partial(make_submodel_residual_fit, likelihood.problem.design, columns, residuals),
    )


class LikelihoodBackend(FamilyBackend):
    """The backend for any family with a likelihood. Its `working_problem` is the one at the pilot."""

    family: LikelihoodFamily

    def __init__(self, original_problem: DataProblem, family: LikelihoodFamily) -> None:
        super().__init__(original_problem, family)
        self.likelihood = Likelihood(original_problem, family)

    @cached_property
    def working_problem(self) -> DataProblem:
        return self.likelihood.build_working_problem(self.pilot.eta)

    def make_noise(self, options: NoiseOptions) -> NoiseModel:
        def make_pilot_fit() -> WorkingFit:
            eta, columns = self.pilot
            return _make_working_fit(self.likelihood, eta, columns, self.working_problem, working_columns=columns)

        return choose_working_noise(self.family, self.original_problem, options, make_pilot_fit)

    def refit_model(self, columns: list[int], noise: NoiseModel) -> Refit:
        return self._make_refitter(noise).refit_model(columns)

    def fit_coefficients(self, columns: list[int]) -> tuple[float, FloatArray, bool]:
        likelihood = self.likelihood
        solution = likelihood.fit_model(likelihood.build_span(columns), likelihood.null_eta)
        eta = solution.eta
        local_problem = likelihood.build_submodel_problem(eta, columns)
        contrasts = LeastSquaresEstimate(local_problem, list(range(len(columns)))).with_intercept().contrasts
        values = contrasts @ local_problem.whitening.apply(eta)
        intercept, slopes = (float(values[0]), values[1:]) if local_problem.has_intercept else (0.0, values)
        return intercept, slopes, solution.is_firth

    def estimate_entries(self, path: Path, noise: NoiseModel) -> EntryEstimates:
        return self._make_refitter(noise).estimate_entries(path)

    def make_surrogate(self, selection_data: SelectionData) -> SurrogateProblem:
        problem = self._lasso_working_problem
        if problem is None:
            return SurrogateProblem(selection_data.problem)
        direction_map = self.make_direction_map(problem)
        if selection_data.added_noise is not None:
            problem = problem.add_to_response(direction_map(selection_data.added_noise))
        return SurrogateProblem(problem, direction_map, notes=[make_detail(_LASSO_EXPANSION_NOTE)])

    def make_folds(self, problem: Problem, fold_of_row: IndexArray) -> Folds:
        training_masks = [fold_of_row != fold for fold in range(fold_of_row.max() + 1)]
        is_constant = np.array([compute_training_norms(self.original_problem, mask) == 0 for mask in training_masks])
        is_constant &= self.original_problem.design.is_eligible
        with np.errstate(all="ignore"):
            return Folds(problem.design, fold_of_row, problem.row_weights, problem.scaling, is_constant)

    @cached_property
    def pilot(self) -> PilotFit:
        """The sparse fit that estimates the true means."""
        return fit_pilot(self.likelihood)

    @cached_property
    def null_problem(self) -> DataProblem:
        """The working problem at the fit of the unpenalized columns alone."""
        return self.likelihood.build_working_problem(self.likelihood.null_eta)

    def make_direction_map(self, problem: Problem) -> DirectionMap:
        """Return the map of response directions from `working_problem` to another working `problem`."""
        return partial(_map_directions, self.working_problem.whitening, problem.whitening)

    def _make_refitter(self, noise: NoiseModel) -> Refitter:
        """Return a refitter whose covariances have the type of `noise`."""
        return Refitter(self.likelihood, self.pilot.eta, self.working_problem, noise)

    def make_selection_likelihood(self, selection_data: SelectionData) -> Likelihood:
        """Return the likelihood with any randomization noise of `selection_data` added to its scores."""
        if selection_data.added_noise is None:
            return self.likelihood
        # The part that the unpenalized columns span would, to first order, select nothing.
        added_noise = self.working_problem.design.project_out_fixed(selection_data.added_noise)
        return self.likelihood.with_tilt(self.working_problem.whitening.apply_transpose(added_noise))

    @cached_property
    def _lasso_working_problem(self) -> DataProblem | None:
        """The working problem at a lasso fit, if the one at the pilot would understate the effects; otherwise None.

        Strong effects leave few rows with any information at the pilot, so their Wald statistics are small (Hauck and
        Donner 1977). With few events for each column, noise columns then enter before even moderate effects, above all
        in a training fold. A shrunken fit spreads the information over more rows.
        """
        likelihood = self.likelihood
        eta, columns = self.pilot
        if not columns:
            return None
        event_count = min(self.family.effective_event_count, self.family.row_multiplicities.sum())
        has_few_events = event_count < _MIN_EVENTS_PER_COLUMN * self.original_problem.design.is_eligible.sum()
        if not has_few_events and not self._is_pilot_expansion_poor():
            return None
        design = self.null_problem.design
        dispersion = self.family.estimate_dispersion(eta + likelihood.objective.offset, len(columns) + 1)
        penalty = dispersion**0.5 * design.universal_threshold
        if has_few_events:
            # The universal penalty hardly shrinks the fit of large counts.
            penalty = max(penalty, _MIN_PENALTY_FRACTION * np.abs(design.y @ design.X).max())
        alphas = penalty / self.null_problem.scaling.compute_l1_penalties(1.0)
        return likelihood.build_working_problem(solve_penalized_likelihood(likelihood, alphas, 1.0).eta)

    def _is_pilot_expansion_poor(self) -> bool:
        """Return whether the working problem understates the pilot's fit, or has an outlier."""
        likelihood = self.likelihood
        eta, columns = self.pilot
        log_likelihood = likelihood.objective.compute_value
        deviance_drop = 2 * (log_likelihood(eta) - log_likelihood(likelihood.null_eta))
        residuals = LeastSquaresEstimate(self.working_problem, columns).residuals
        rss_drop = self.working_problem.design.y_norm**2 - residuals @ residuals
        max_residual = np.abs(residuals).max()
        has_dominant_outlier = max_residual > max(_OUTLIER_THRESHOLD, self.working_problem.design.y_norm / 2**0.5)
        return bool(rss_drop < _MIN_DEVIANCE_DROP_RATIO * deviance_drop or has_dominant_outlier)


def _map_directions(source: Whitening, target: Whitening, directions: FloatArray) -> FloatArray:
    """Map `directions` from the whitening `source` to `target`, so that they change the scores by the same amount."""
    return target.apply_inverse_transpose(source.apply_transpose(directions))
