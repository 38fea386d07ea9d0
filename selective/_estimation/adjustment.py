"""Regressions that estimate a variable's effect adjusted for all the candidates, selected or not.

An `Adjustment` decides which regression gives each effect:

- `FullModelAdjustment` fits one regression on all the candidates, and `FirthAdjustment` fits it by Firth's penalized
  likelihood (Firth 1993).
- `DoubleSelection` fits one for each term, on the few candidates that a lasso finds to predict the term or the response
  (Belloni, Chernozhukov and Hansen 2014).
- `ExtendedSelection` adds many more controls for a term that may have weak confounders.

A `Regressor` fits those regressions, by least squares or by a likelihood, and an `AdjustedRegression` holds one fit.

Columns are indices into the design. The *targets* are the columns whose effects are estimated, the *controls* are the
other columns of their regression, and the *keep columns* are in every model. For a likelihood, the *pilot* is a sparse
fit that estimates the true means, and the *working problem* is the weighted least-squares approximation at that fit.
"""

import copy
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import ClassVar, NamedTuple

import numpy as np

from selective._covariance.noise_model import NoiseModel
from selective._covariance.sigma import MIN_DF_RESID
from selective._data.problem import DataProblem
from selective._design.collinearity import Aliasing, CandidateSet, find_collinear_columns
from selective._design.design import Design
from selective._design.estimate import Estimate, LeastSquaresEstimate
from selective._design.rows import TermColumns
from selective._estimation.backends import FamilyBackend, PooledBackend, PooledSlopes
from selective._estimation.context import FitContext
from selective._estimation.covariance import make_submodel_residual_fit, refit_noise_model
from selective._estimation.likelihood import LikelihoodBackend, Refitter
from selective._families.likelihood import fit_pilot
from selective._linalg.arrays import FloatArray
from selective._linalg.interval_sets import remove_symmetric_interval
from selective._linalg.qr import ActiveSetQR
from selective._notes import Note, make_caution, make_definition, make_detail
from selective._progress import Progress
from selective._solvers.controls import (
    ControlColumns,
    ExtendedControls,
    PluginLasso,
    compute_factor_basis,
    compute_factor_loadings,
    compute_inflation,
    is_predictable,
)
from selective._solvers.inclusion import InclusionSolver

# Below this number of rows, the lasso of double selection finds hardly any control. The full model is then used with
# as few as `_MIN_SMALL_SAMPLE_DF` residual degrees of freedom.
_SMALL_SAMPLE_SIZE = 50
_MIN_SMALL_SAMPLE_DF = 5
# With fewer events per column, maximum likelihood is too biased for its usual intervals.
_MIN_EVENTS_PER_COLUMN = 5
# With fewer, double selection covers about as well as Firth's fit, and on collinear columns better.
_MIN_FIRTH_EVENTS_PER_COLUMN = 1.5
# These covariances use in-sample residuals. The other robust ones use leave-one-out residuals.
_IN_SAMPLE_COV_TYPES = ("nonrobust", "HC0", "HC1", "HC2")
# A linear combination of unit-norm columns that is this close to a span lies in it.
_SPAN_TOLERANCE = 1e-6


class RegressionOptions(NamedTuple):
    """Options of one regression. A family ignores those that do not apply to it."""

    reestimate_noise: bool = False  # estimate the error covariance from this regression's residuals, unless given
    use_firth: bool = False  # maximize Firth's penalized likelihood
    # Above 1, it multiplies estimated standard errors, which for a likelihood are at least HC3's.
    inflation: float = 1.0


class Regressor(ABC):
    """Fits subsets of the columns of `problem`, for tests that use that fit's own estimates and standard errors."""

    def __init__(self, problem: DataProblem) -> None:
        self.problem = problem

    @abstractmethod
    def fit_regression(
        self, columns: list[int], noise: NoiseModel, options: RegressionOptions
    ) -> tuple[Estimate, NoiseModel]:
        """Regress the response on the linearly independent `columns` and the keep columns.

        Returns
        -------
        slopes : Estimate
            The coefficients of `columns`, then those of the keep columns.
        noise : NoiseModel
            The error model for their tests: `noise`, re-estimated if `options` asks for that.
        """

    @abstractmethod
    def supports_rank(self, rank: int, use_firth: bool = False) -> bool:
        """Return whether there are enough rows or events to fit `rank` columns besides the keep columns."""

    @abstractmethod
    def select_response_controls(self, lasso: PluginLasso) -> list[int]:
        """Return the few columns that predict the response, as controls for the targets of `lasso`."""

    def get_predictor_design(self, targets: list[int]) -> Design:
        """Return a design whose columns do not depend on the response, and in which `targets` are not keep columns."""
        return self.problem.build_design_without_keep(targets)

    def with_controls(self, controls: FloatArray) -> Regressor:
        """Return a regressor with `controls` as further keep columns; `self` if the family does not benefit.

        `controls` is whitened, and has shape (control_count, row_count).
        """
        return self


def make_regressor(backend: FamilyBackend) -> Regressor:
    """Return the regressor for the family of `backend`."""
    if isinstance(backend, LikelihoodBackend):
        return _LikelihoodRegressor(backend)
    if isinstance(backend, PooledBackend) and backend.separated_fits:
        return _SeparatedRegressor(backend)
    return _LinearRegressor(backend.working_problem)


class _LinearRegressor(Regressor):
    """Fits by least squares."""

    def fit_regression(
        self, columns: list[int], noise: NoiseModel, options: RegressionOptions
    ) -> tuple[Estimate, NoiseModel]:
        fit = LeastSquaresEstimate(self.problem, columns)
        if options.reestimate_noise:
            residual_fit = make_submodel_residual_fit(self.problem.design, columns, options.inflation * fit.residuals)
            noise = refit_noise_model(noise, residual_fit)
        return Estimate(fit.values, fit.contrasts), noise

    def supports_rank(self, rank: int, use_firth: bool = False) -> bool:
        design = self.problem.design
        residual_df = design.dimension - rank
        if use_firth:
            return False
        if self.problem.dataset.row_store is not None:
            # Double selection needs the rows, so compressed data use the full model wherever it can be fitted.
            return residual_df > 0
        if design.observation_count < _SMALL_SAMPLE_SIZE:
            return residual_df >= _MIN_SMALL_SAMPLE_DF
        return residual_df >= MIN_DF_RESID

    def select_response_controls(self, lasso: PluginLasso) -> list[int]:
        return lasso.select_for_response()

    def with_controls(self, controls: FloatArray) -> Regressor:
        return _LinearRegressor(self.problem.add_keep_columns(controls))


class _SeparatedRegressor(_LinearRegressor):
    """Least squares on pooled estimates, of which some diverge in an imputed frame."""

    def __init__(self, backend: PooledBackend) -> None:
        super().__init__(backend.working_problem)
        self._backend = backend

    def fit_regression(
        self, columns: list[int], noise: NoiseModel, options: RegressionOptions
    ) -> tuple[Estimate, NoiseModel]:
        slopes, noise = super().fit_regression(columns, noise, options)
        by_imputation = self._backend.get_imputation_slopes([*columns, *self.problem.keep])
        return PooledSlopes(slopes, by_imputation), noise


class _LikelihoodRegressor(Regressor):
    """Fits by maximum likelihood or Firth's penalized likelihood. `problem` is the working problem at the pilot."""

    def __init__(self, backend: LikelihoodBackend) -> None:
        super().__init__(backend.working_problem)
        self._backend = backend
        self._likelihood = backend.likelihood
        self.pilot_columns = backend.pilot.columns

    def get_predictor_design(self, targets: list[int]) -> Design:
        original_problem = self._backend.original_problem
        if set(targets).isdisjoint(original_problem.keep):
            return original_problem.within_design
        return original_problem.project_within_blocks(original_problem.build_design_without_keep(targets))

    def add_propensity_scores(self, propensity_scores: FloatArray) -> _LikelihoodRegressor:
        """Return a regressor with `propensity_scores` as further keep columns.

        They have shape (score_count, row_count), and each is a combination of the columns of `get_predictor_design`.
        """
        columns = self._backend.original_problem.whitening.apply_inverse(propensity_scores)
        regressor = copy.copy(self)
        regressor.problem = self.problem.add_keep_columns(self.problem.whitening.apply(columns))
        regressor._likelihood = self._likelihood.add_keep_columns(columns)
        return regressor

    def fit_regression(
        self, columns: list[int], noise: NoiseModel, options: RegressionOptions
    ) -> tuple[Estimate, NoiseModel]:
        # A likelihood fit has its own covariance, so `noise` only sets the directions in which the tests vary y.
        refitter = Refitter(self._likelihood, self._backend.pilot.eta, self.problem, noise)
        return refitter.fit_slopes(columns, options.use_firth, options.inflation), noise

    def supports_rank(self, rank: int, use_firth: bool = False) -> bool:
        family = self._backend.family
        dimension = self.problem.design.dimension
        max_rank = dimension if family.allows_saturated_model else dimension - 1
        events_per_column = _MIN_FIRTH_EVENTS_PER_COLUMN if use_firth else _MIN_EVENTS_PER_COLUMN
        slope_count = rank + len(self.problem.keep)
        return rank <= max_rank and family.effective_event_count >= events_per_column * slope_count

    def select_response_controls(self, lasso: PluginLasso) -> list[int]:
        """Return the pilot's columns. If `lasso.is_guarded`, add those of a pilot that includes the targets."""
        columns = self._backend.pilot.columns
        new_targets = [j for j in lasso.targets if j not in (*columns, *self.problem.keep)]
        if lasso.is_guarded and new_targets:
            augmented_pilot_columns = fit_pilot(self._backend.likelihood, new_targets).columns
            columns = [j for j in dict.fromkeys([*columns, *augmented_pilot_columns]) if j not in lasso.targets]
        return lasso.truncate_controls(columns)


class AdjustedRegression:
    """A regression on `columns`, which may be linearly dependent, and on the keep columns.

    Attributes
    ----------
    columns : list of int
        The columns that have slopes: a maximal independent subset of those given, then the keep columns.
    slopes : Estimate
        One coefficient for each of `columns`.
    noise : NoiseModel
        The error model for the tests of `slopes`.
    indirect_controls : list of int
        The controls that enter only through a propensity score.
    separated_columns : list of int
        The columns whose maximum-likelihood estimates diverge, so that Firth's fit was substituted.
    dependences : list of set of int
        The sets of linearly dependent columns.
    """

    def __init__(self, regressor: Regressor, columns: list[int], noise: NoiseModel, options: RegressionOptions) -> None:
        # No attribute may refer to the design, which for double selection can be a copy of all of X.
        problem = regressor.problem
        design = problem.design
        self._collinear_columns = set().union(*problem.collinear_sets)
        independent_columns = ActiveSetQR.from_columns(design.X, columns, design.tolerances).active
        self.columns = [*independent_columns, *problem.keep]
        self.indirect_controls: list[int] = []
        self.slopes, self.noise = regressor.fit_regression(independent_columns, noise, options)
        self.separated_columns = [] if options.use_firth else list(compress(self.columns, self.slopes.is_divergent))
        aliased_columns = [column for column in columns if column not in independent_columns]
        self._aliasing = Aliasing(design, aliased_columns, self.slopes)
        self.dependences = [*problem.collinear_sets, *self._aliasing.find_collinear_sets(self.columns)]

    def count_diverging_slopes(self) -> int:
        """Return the number of diverging slopes.

        Among linearly dependent columns that number depends on their order, so the minimum is counted.
        """
        is_dependent = np.isin(self.columns, list(set().union(*self.dependences)))
        independent_count = np.count_nonzero(self.slopes.is_divergent & ~is_dependent)
        return int(independent_count) + self.slopes.compute_recession_rank(is_dependent)

    def estimate_effect(self, column: int) -> Estimate:
        """Return the coefficient of `column`, which must not be in any of `dependences`."""
        index = self.columns.index(column)
        return self.slopes.slice_values(slice(index, index + 1)).rescale_to_refit(self.noise.compute_cov_root)

    def estimate_contrasts(self, matrix: FloatArray) -> Estimate | None:
        """Return ``matrix @ coefficients``, or None unless every row is estimable.

        `matrix` has shape (contrast_count, column_count), with one column for each column of the design.
        """
        # Any principal components are numbered after the columns, and have no weight.
        slope_weights = np.pad(matrix, [(0, 0), (0, len(self.columns))])[:, self.columns]
        aliased_weights = matrix[:, self._aliasing.columns]
        involves_collinear = not self._collinear_columns.isdisjoint(np.flatnonzero(matrix.any(axis=0)))
        if involves_collinear or not all(map(self._aliasing.is_estimable, slope_weights, aliased_weights, strict=True)):
            return None
        return self.slopes.combine_linearly(slope_weights).rescale_to_refit(self.noise.compute_cov_root)

    def estimate_term_contrasts(self, term: TermColumns) -> Estimate | None:
        """Return the contrasts that are 0 if `term` has no effect; None if none of them is testable."""
        tested_columns = [column for column in term.columns if column not in self._collinear_columns]
        matrix = np.eye(len(self.columns))[np.isin(self.columns, tested_columns)]
        matrix = self._aliasing.extract_testable_restrictions(matrix, term.columns)
        if len(matrix) == 0:
            return None
        return self.slopes.combine_linearly(matrix).rescale_to_refit(self.noise.compute_cov_root)


def _fit_columns(
    regressor: Regressor, columns: list[int], noise: NoiseModel, options: RegressionOptions
) -> AdjustedRegression:
    """Regress on `columns`, which may include keep columns."""
    return AdjustedRegression(regressor, [j for j in columns if j not in regressor.problem.keep], noise, options)


def expand_to_terms(problem: DataProblem, columns: list[int]) -> list[int]:
    """Return all eligible or kept columns of the terms of `columns`, in order of first appearance."""
    term_columns = dict.fromkeys(j for column in columns for j in problem.dataset.get_term(column).columns)
    return [j for j in term_columns if problem.design.is_eligible[j] or j in problem.keep]


class Adjustment(ABC):
    """A strategy that chooses, from `candidates`, the regression in which each effect is estimated."""

    method: ClassVar[str]  # the value of ``method=``
    title: ClassVar[str]
    methods_text: ClassVar[str]  # completes "The adjusted estimates are", for a paper
    citation: ClassVar[str] = ""

    def __init__(self, context: FitContext, candidates: CandidateSet) -> None:
        self._context = context
        self._candidates = candidates
        self._regressor = make_regressor(context.backend)

    @abstractmethod
    def fit_column_regressions(self, columns: list[int]) -> list[AdjustedRegression]:
        """Return, for each of `columns`, the regression that estimates its effect."""

    @abstractmethod
    def fit_joint_regression(self, columns: list[int]) -> AdjustedRegression:
        """Return one regression that contains all of `columns`, for a joint test or a contrast."""

    @abstractmethod
    def get_noise(self, regressions: list[AdjustedRegression]) -> NoiseModel:
        """Return the error model to report for a table whose rows come from `regressions`."""

    @abstractmethod
    def make_notes(self) -> list[Note]:
        """Return the summary's notes on how the effects were estimated."""

    def find_collinear_columns(self, column: int, regression: AdjustedRegression) -> set[int]:
        """Return `column` and the columns collinear with it; an empty set if `regression` identifies its effect."""
        return find_collinear_columns(column, regression.dependences)

    def can_test_jointly(self, columns: list[int]) -> bool:
        """Return False if `columns` are in a linear dependence that their joint regression would not detect."""
        return True

    def restrict_truncation_set(self, truncation_set: FloatArray, null_value: float) -> FloatArray:
        """Return the subset of `truncation_set`, of shape (interval_count, 2), on which the test conditions.

        `null_value` is the position on the same axis at which the estimate is 0.
        """
        return truncation_set

    def choose_inclusion_solver(self, inclusion_solver: InclusionSolver) -> InclusionSolver:
        """Return `inclusion_solver`, or a cheaper approximation to it, for computing the truncation sets."""
        return inclusion_solver


class FullModelAdjustment(Adjustment):
    """One regression on all the candidates."""

    method = "full"
    title = "full model"
    methods_text = "those of the model with all the candidates, selected or not"
    _uses_firth = False

    def fit_column_regressions(self, columns: list[int]) -> list[AdjustedRegression]:
        return [self._regression for _ in columns]

    def fit_joint_regression(self, columns: list[int]) -> AdjustedRegression:
        return self._regression

    def get_noise(self, regressions: list[AdjustedRegression]) -> NoiseModel:
        return regressions[0].noise

    def make_notes(self) -> list[Note]:
        text = "Each coefficient is the variable's effect adjusted for all the candidates, selected or not."
        return [make_definition(text)]

    @property
    def is_applicable(self) -> bool:
        """Whether there are enough rows or events for the full model, and at most half of its slopes diverge."""
        has_enough_data = self._regressor.supports_rank(len(self._candidates.independent_columns), self._uses_firth)
        if not has_enough_data or self._candidates.is_fully_aliased:
            return False
        return 2 * self._regression.count_diverging_slopes() <= len(self._regression.columns)

    def check_identifiable(self) -> None:
        """Raise ValueError if there are more candidates than the rows can identify."""
        design = self._context.problem.design
        candidate_count = len(self._candidates.columns)
        is_saturated = self._candidates.df_resid == 0 and candidate_count > design.dimension
        if is_saturated or self._candidates.is_fully_aliased:
            rows_text = f"{design.observation_count:,} rows"
            if self._candidates.df_resid:
                rows_text += f" (of which {self._candidates.df_resid:,} are combinations of the others)"
            raise ValueError(
                f"method={self.method!r} needs more rows than columns, but there are {rows_text} "
                f"for {candidate_count:,} candidates. Use method='auto'."
            )

    @cached_property
    def _regression(self) -> AdjustedRegression:
        """The fit of the full model."""
        noise = self._context.noise
        columns = self._candidates.columns
        residual_df = self._candidates.df_resid
        # Randomization noise is scaled by the selection's sigma, so the tests must then use the same sigma.
        if not noise.assumes_sparsity or self._context.selection_data.holdout_fraction or residual_df == 0:
            return AdjustedRegression(self._regressor, columns, noise, RegressionOptions(use_firth=self._uses_firth))
        # `residual_df` was too small for the selection's sigma, but it gives the same t tests as R's lm.
        is_sandwich_only = noise.clusters is not None or noise.cov_type.startswith("HC")
        noise = replace(noise, df=noise.df if is_sandwich_only else residual_df)
        return AdjustedRegression(self._regressor, columns, noise, RegressionOptions(reestimate_noise=True))


class FirthAdjustment(FullModelAdjustment):
    """The full model by Firth's penalized likelihood, which is far less biased if the events are few."""

    method = "firth"
    title = "full model, Firth"
    methods_text = f"{FullModelAdjustment.methods_text}, fitted by Firth's penalized likelihood"
    citation = " (Firth 1993)"
    _uses_firth = True

    def make_notes(self) -> list[Note]:
        text = (
            "The fit is by Firth's penalized likelihood, which is less biased than maximum "
            "likelihood where there are few events for the columns."
        )
        return [*super().make_notes(), make_definition(text)]

    def check_identifiable(self) -> None:
        self._context.problem.dataset.require_sums_of_squares("method='firth'")
        if self._context.family.is_linear:
            raise ValueError("method='firth' is for the binomial, Poisson and Cox families.")
        super().check_identifiable()


class DoubleSelection(Adjustment):
    """For each term, a regression on the few candidates that predict it or the response.

    Omitting a column then biases the estimate only by the product of two small coefficients (Belloni, Chernozhukov
    and Hansen 2014). `is_fallback` is whether ``method="auto"`` chose this because no full model was applicable.
    """

    method = "double_selection"
    title = "double selection"
    methods_text = "each from a regression on controls that were chosen by double selection"
    citation = " (Belloni, Chernozhukov and Hansen 2014)"
    _assumption_text = (
        "Each coefficient estimates the variable's effect adjusted for all the candidates, "
        "from a regression on those that clearly predict it or the response. This double "
        "selection is asymptotic, and is biased if many of the others predict both a little."
    )

    def __init__(self, context: FitContext, candidates: CandidateSet, is_fallback: bool) -> None:
        super().__init__(context, candidates)
        self._is_fallback = is_fallback
        self._regression_cache: dict[tuple[int, ...], AdjustedRegression] = {}

    def fit_column_regressions(self, columns: list[int]) -> list[AdjustedRegression]:
        regressions = []
        with Progress("Selecting controls", len(columns)) as progress:
            for column in columns:
                regressions.append(self.fit_joint_regression([column]))
                progress.advance()
        return regressions

    def fit_joint_regression(self, columns: list[int]) -> AdjustedRegression:
        targets = self._find_targets(columns)
        key = tuple(targets)
        if key not in self._regression_cache:
            self._regression_cache[key] = self._select_controls_and_fit(targets, self._add_factor_controls(targets))
        return self._regression_cache[key]

    def find_collinear_columns(self, column: int, regression: AdjustedRegression) -> set[int]:
        dependences = self._candidates.find_collinear_sets(column)
        return find_collinear_columns(column, [*regression.dependences, *dependences])

    def can_test_jointly(self, columns: list[int]) -> bool:
        # The joint regression detects only the dependences that lie within the terms of `columns`.
        targets = self._find_targets(columns)
        terms = [self._context.problem.dataset.get_term(column) for column in columns]
        term_columns = {column for term in terms for column in term.columns}
        return all(
            find_collinear_columns(column, self._candidates.find_collinear_sets(column)) <= term_columns
            for column in targets
        )

    def restrict_truncation_set(self, truncation_set: FloatArray, null_value: float) -> FloatArray:
        """With more columns than rows, remove the estimates that are nearer to 0 than the observed one.

        The selection adjusts for weak predictors that the controls miss. Their bias shifts both the estimate and the
        interval in which the variable is not selected. The far end of that interval then lies near 0, and would make
        any selected estimate look extreme.
        """
        if self._candidates.is_underdetermined:
            return remove_symmetric_interval(truncation_set, null_value)
        return truncation_set

    def choose_inclusion_solver(self, inclusion_solver: InclusionSolver) -> InclusionSolver:
        # The estimates are asymptotic, so their selection event need not be exact either.
        if self._candidates.is_underdetermined:
            return inclusion_solver.make_approximation()
        return inclusion_solver.enable_early_stopping()

    def get_noise(self, regressions: list[AdjustedRegression]) -> NoiseModel:
        # The cautions about the selection's error model need not apply to those of `regressions`.
        return replace(self._base_noise, cautions=regressions[0].noise.cautions)

    def make_notes(self) -> list[Note]:
        is_linear = self._context.family.is_linear
        notes = [make_caution(self._assumption_text)]
        if self._candidates.is_underdetermined:
            firth_text = "" if is_linear else ", and the fits are by Firth's penalized likelihood"
            text = (
                "With more columns than rows, estimated standard errors are enlarged to allow for "
                f"the choice of the controls{firth_text}."
            )
            notes.append(make_definition(text))
        elif is_linear:
            text = (
                f"method='full' needs no such assumption. It leaves {self._candidates.df_resid:,} "
                "degrees of freedom here, so its intervals are longer."
            )
            notes.append(make_detail(text))
        elif self._is_fallback:
            text = (
                "The full model has too few events for its columns, or predicts the outcomes "
                "perfectly. The controls are listed in .controls."
            )
            notes.append(make_detail(text))
        max_column_count = max((len(regression.columns) for regression in self._regression_cache.values()), default=0)
        if not is_linear and not self._regressor.supports_rank(max_column_count - len(self._context.problem.keep)):
            text = (
                f"The rows say little: a regression has up to {max_column_count:,} columns, and too few events "
                "for them. Its estimate can be far too large, and a large p-value is no evidence against an effect."
            )
            notes.append(make_caution(text))
        return notes

    def _find_targets(self, columns: list[int]) -> list[int]:
        """Return the sorted columns of the terms of `columns`, so that a level is compared with the reference alone."""
        return sorted(expand_to_terms(self._context.problem, columns))

    def _select_controls_and_fit(self, targets: list[int], regressor: Regressor) -> AdjustedRegression:
        """Regress on `targets` and on the controls that predict them or the response."""
        is_wide = self._candidates.is_underdetermined
        lasso = PluginLasso(regressor.problem, targets, self._control_columns, is_wide)
        response_controls = regressor.select_response_controls(lasso)
        controls = {*response_controls, *lasso.select_for_targets()}
        columns = [*targets, *sorted(controls.difference(targets))]
        inflation = lasso.compute_se_inflation(columns, response_controls)
        options = RegressionOptions(reestimate_noise=True, use_firth=is_wide, inflation=inflation)
        return _fit_columns(regressor, columns, self._base_noise, options)

    def _add_factor_controls(self, targets: list[int]) -> Regressor:
        """Return a regressor that controls for the design's common factors (principal components), if it has any.

        They are omitted if one of `targets` is a keep column, so that the results agree with R's hdm.
        """
        problem = self._context.problem
        if len(self._factor_loadings) == 0 or not set(targets).isdisjoint(problem.keep):
            return self._regressor
        factors = compute_factor_basis(problem.design, self._factor_loadings, targets)
        return self._regressor.with_controls(factors)

    @cached_property
    def _base_noise(self) -> NoiseModel:
        """The error model whose covariance type and degrees of freedom every regression uses."""
        return self._context.noise

    @cached_property
    def _control_columns(self) -> ControlColumns:
        """The candidate controls, which the lassos of all terms share."""
        design = self._regressor.problem.design
        clusters = self._context.noise.clusters
        return ControlColumns(design, clusters, self._context.family.row_multiplicities, shared=True)

    @cached_property
    def _factor_loadings(self) -> FloatArray:
        """The loadings of the design's common factors, one row for each; empty if it has none."""
        return compute_factor_loadings(self._context.problem.design)


class ExtendedSelection(DoubleSelection):
    """Double selection with more controls, for a kept term or for a selected term that the other columns predict.

    The controls are extended along the lasso path. Any other term has the regression of `DoubleSelection`.
    """

    method = "extended_selection"
    title = "extended selection"
    methods_text = (
        "each from a regression on controls that were chosen by double selection, extended along "
        "the lasso path for a variable that is in every model or that the other candidates predict"
    )
    _assumption_text = (
        "Each coefficient estimates the variable's effect adjusted for all the candidates, from a regression on "
        "those that predict it or the response. The inference is asymptotic. It assumes that the confounders are "
        "few beside the rows, and is biased if dozens of the others predict both a little."
    )

    def make_notes(self) -> list[Note]:
        notes = super().make_notes()
        if any(regression.indirect_controls for regression in self._regression_cache.values()):
            text = (
                "A variable that is in every model, or that the other candidates predict, is "
                "adjusted by its fitted value from many controls, in a fit by Firth's penalized "
                "likelihood."
            )
            notes.append(make_definition(text))
        return notes

    @cached_property
    def _base_noise(self) -> NoiseModel:
        """The error model, with half the design's dimension as degrees of freedom: about what the controls leave.

        One value for all regressions keeps each row's test independent of the table's other rows.
        """
        context = self._context
        noise = context.noise
        if noise.is_sigma_known or not context.family.is_linear or context.noise_options.use_t is False:
            return noise
        df = max(context.problem.design.dimension // 2, 1)
        if noise.cluster_count is not None:
            df = min(df, noise.cluster_count - 1)
        return replace(noise, df=df)

    def _select_controls_and_fit(self, targets: list[int], regressor: Regressor) -> AdjustedRegression:
        if not self._needs_extension(targets, regressor):
            return super()._select_controls_and_fit(targets, regressor)
        if isinstance(regressor, _LikelihoodRegressor):
            return self._fit_extended_likelihood(targets, regressor)
        return self._fit_extended_least_squares(targets, regressor)

    def _needs_extension(self, targets: list[int], regressor: Regressor) -> bool:
        """Return whether a term of `targets` is kept, or is predicted by the other columns.

        Only the design is used, so the decision is independent of the errors.
        """
        problem = self._context.problem
        if not set(targets).isdisjoint(problem.keep):
            return True
        design = regressor.get_predictor_design([])
        terms = {tuple(self._find_targets([column])) for column in targets}
        return any(is_predictable(design, list(term), self._row_rank) for term in terms)

    def _fit_extended_least_squares(self, targets: list[int], regressor: Regressor) -> AdjustedRegression:
        """Regress on `targets` and all their controls, with sigma at least the lasso's prediction error.

        The regression's own residuals are too small, since the controls were chosen to fit them.
        The prediction error also includes the signal of the confounders that are still missed.
        """
        design = regressor.get_predictor_design(targets)
        control_selector = self._make_control_selector(design, targets)
        target_controls = control_selector.select_for_targets()
        lasso = control_selector.fit_response(target_controls)
        columns = [*targets, *sorted({*target_controls, *lasso.columns})]
        min_sigma = lasso.prediction_variance**0.5

        span = ActiveSetQR.from_columns(design.X, columns, design.tolerances)
        residuals = design.y - (span.basis @ design.y) @ span.basis
        noise_fit = make_submodel_residual_fit(design, span.active, residuals)
        noise = self._base_noise
        inflation = 1.0
        if noise.is_sigma_known:
            noise = replace(noise, sigma=max(noise.sigma, min_sigma))
        elif noise_fit.sigma > 0:
            sigma = noise_fit.sigma
            if noise.cov_type not in _IN_SAMPLE_COV_TYPES:
                sigma *= (design.dimension / noise_fit.df_resid) ** 0.5
            inflation = max(min_sigma / sigma, 1.0)
        return _fit_columns(regressor, columns, noise, RegressionOptions(reestimate_noise=True, inflation=inflation))

    def _fit_extended_likelihood(self, targets: list[int], regressor: _LikelihoodRegressor) -> AdjustedRegression:
        """Regress on `targets`, the pilot's columns, and each target's fitted values from all the controls.

        With a coefficient for each control, a likelihood's estimates inflate or diverge. In least squares those fitted
        values, or propensity scores, adjust the targets exactly as the controls do. They are fitted without the
        working weights, which depend on the response and would bias the estimate.
        """
        design = regressor.get_predictor_design(targets)
        working_design = regressor.problem.build_design_without_keep(targets)
        pilot_columns = [column for column in regressor.pilot_columns if column not in targets]
        target_controls = self._make_control_selector(design, targets).select_for_targets()
        response_controls = self._make_control_selector(working_design, targets).fit_response(target_controls).columns
        controls = sorted({*pilot_columns, *response_controls, *target_controls})

        column_count = 2 * len(targets) + len(pilot_columns)
        inflation = compute_inflation(self._observation_dimension, column_count, len(pilot_columns))
        options = RegressionOptions(use_firth=True, inflation=inflation)
        basis = ActiveSetQR.from_columns(design.X, controls, design.tolerances).basis
        target_values = design.X[:, targets]
        fitted_values = basis.T @ (basis @ target_values)
        if np.linalg.matrix_rank(target_values - fitted_values, _SPAN_TOLERANCE) < len(targets):
            # Only the controls themselves show which combinations of the targets are identified.
            return _fit_columns(regressor, [*targets, *controls], self._base_noise, options)
        tolerances = np.full(len(targets), _SPAN_TOLERANCE)
        propensity_scores = ActiveSetQR.from_columns(fitted_values, range(len(targets)), tolerances).basis
        score_regressor = regressor.add_propensity_scores(propensity_scores)
        regression = _fit_columns(score_regressor, [*targets, *pilot_columns], self._base_noise, options)
        regression.indirect_controls = controls
        return regression

    def _make_control_selector(self, design: Design, targets: list[int]) -> ExtendedControls:
        """Return the selector of extended controls for `targets` among the columns of `design`."""
        # Each kept target is an ordinary column of `design`, which frees one dimension.
        kept_count = len(set(targets).intersection(self._context.problem.keep))
        dimension = self._observation_dimension + kept_count
        return ExtendedControls(design, targets, dimension, self._row_rank + kept_count)

    @cached_property
    def _observation_dimension(self) -> int:
        """The design's dimension, with a row counted as many times as its frequency weight."""
        design = self._context.problem.design
        return design.dimension + round(self._context.family.row_multiplicities.sum()) - len(design.y)

    @cached_property
    def _row_rank(self) -> int:
        """The dimension of the space in which the columns vary. With more columns than rows, repeated rows add none."""
        candidates = self._candidates
        return len(candidates.independent_columns) if candidates.is_underdetermined else self._observation_dimension
