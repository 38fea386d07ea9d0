"""Selection of control variables for estimating the effects of target columns, as in double selection.

The plug-in lasso
-----------------
`PluginLasso` follows R's hdm. On centred data it minimizes ``RSS + lambda * sum(psi[k] * |b[k]|)``, with::

    lambda = 2 * 1.1 * sqrt(n) * (the normal quantile at 1 - gamma / (2 p)),   gamma = 0.1 / log(n),
    psi[k]^2 = mean(x[k]^2 * e^2).

So a column enters only if its score is well beyond the noise level, even under heteroskedasticity (Belloni,
Chernozhukov and Hansen 2014). The residuals e in the penalty loadings psi are first those of the five most correlated
columns, with half the penalty, and then those of the last selection's least-squares refit. With G clusters, psi is
computed from each cluster's sum of ``x[k] * e``, and gamma is ``0.1 / log(G)``.

With more columns than rows that iteration diverges: the first selection overfits, its small residuals lower the next
penalty, and so on up to a perfect fit. The guarded rule (`is_guarded`) uses the full penalty in every iteration,
corrects the residuals for their lost degrees of freedom, and keeps the last selection whose size is at most a quarter
of the rows. It also selects for the response twice, with and without the targets in the model. Either alone is biased:
the first for null effects, and the second for nonzero effects.

Extended controls
-----------------
The plug-in penalty misses confounders that each predict a target weakly. `ExtendedControls` takes the first n / 3
columns of the target's own lasso path, which include them. The response's controls are those of its lasso at the
minimum of generalized cross-validation (GCV; Craven and Wahba 1979), which needs no folds and so does not depend on
the row order::

    prediction variance = RSS / dimension / (1 - active_count / row_rank)^2.

Common factors
--------------
A common factor is a principal component along which most candidates vary together. If there is one, every column
helps to predict every other, so no small set of controls suffices. The factor itself is then used as a control, and
the dependence that remains among the columns is sparse again.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.special import gammaincc, ndtri

from selective._design.design import Design, reduce_design
from selective._design.problem import Problem
from selective._linalg.arrays import FloatArray, IndexArray, compute_row_norms
from selective._linalg.homotopy import LassoHomotopy
from selective._linalg.qr import ActiveSetQR
from selective._solvers.lasso import LassoSolution, solve_lasso_warm_started

# The plug-in rule's constants, as in hdm.
_PENALTY_MULTIPLIER = 1.1
_GAMMA = 0.1
_INITIAL_COLUMN_COUNT = 5
_MAX_ITERATIONS = 15
# The guarded rule selects at most one control per this many rows.
_ROWS_PER_CONTROL = 4
# The extra degrees of freedom charged for each control selected for the response. With none, intervals undercover
# nonzero effects on real gene data; docs/studies/wide.py measures the coverage.
_SELECTION_DF = 2

# Limits on the number of extended controls, as fractions of the dimension.
_MAX_FRACTION_PER_TARGET = 1 / 3
_MAX_FRACTION_FOR_ALL_TARGETS = 1 / 2
_MAX_FRACTION_FOR_RESPONSE = 0.35
# The significance level of `is_predictable`. At n = 100 and p = 200, its power against 10 equal confounders that
# explain half of a column's variance is about 0.97, and each miss is likely to become a false rejection.
_PREDICTABILITY_LEVEL = 0.2
# Breakpoints within this relative distance are one tie that rounding has split.
_TIE_RTOL = 1e-8

# A factor explains at least this fraction of the candidates' variance,
_MIN_VARIANCE_FRACTION = 0.1
# and its eigenvalue is at least this multiple of the largest that independent columns would have.
_MIN_EIGENVALUE_RATIO = 2
_MAX_FACTORS = 5
# A factor within this distance of the span of the earlier ones is dropped.
_FACTOR_RANK_TOLERANCE = 1e-6


def compute_factor_loadings(design: Design) -> FloatArray:
    """Return the unit-norm loadings of the common factors of `design`, with shape (factors, p); often factors is 0."""
    X = design.X
    p = int(design.is_eligible.sum())
    is_wide = X.shape[1] > len(X)
    gram = X @ X.T if is_wide else X.T @ X
    eigenvalues, eigenvectors = eigh(gram, subset_by_index=[max(len(gram) - _MAX_FACTORS, 0), len(gram) - 1])
    # The upper edge of the Marchenko-Pastur distribution.
    null_eigenvalue = (1 + (p / design.dimension) ** 0.5) ** 2
    min_eigenvalue = max(_MIN_VARIANCE_FRACTION * p, _MIN_EIGENVALUE_RATIO * null_eigenvalue)
    leading_vectors = eigenvectors.T[eigenvalues > min_eigenvalue]
    loadings = leading_vectors @ X if is_wide else leading_vectors
    return loadings / compute_row_norms(loadings)[:, None]


def compute_factor_basis(design: Design, loadings: FloatArray, targets: list[int]) -> FloatArray:
    """Return orthonormal rows that span the factors with `loadings`, computed without the columns `targets`.

    A control that contained a target would absorb part of its effect.
    """
    loadings = loadings.copy()
    loadings[:, targets] = 0.0
    tolerances = np.full(len(loadings), _FACTOR_RANK_TOLERANCE)
    return ActiveSetQR.from_columns(design.X @ loadings.T, range(len(loadings)), tolerances).basis


class ControlColumns:
    """The candidate controls in the design `source`, and the standard deviations of their scores.

    `clusters` has each row's cluster index, and `row_counts` the number of observations that each row represents. If
    the columns are `shared` by many lasso fits, the attribute `design` is `source` reduced to fewer rows, if possible.
    """

    def __init__(self, source: Design, clusters: IndexArray | None, row_counts: FloatArray, shared: bool) -> None:
        self.source = source
        self.row_counts = row_counts
        self._clusters = clusters
        self.design, self._basis = reduce_design(source) if shared else (source, None)

    @property
    def cluster_count(self) -> float:
        """The number of clusters, or else of observations."""
        return float(self.row_counts.sum() if self._clusters is None else self._clusters.max() + 1)

    def with_design(self, source: Design) -> ControlColumns:
        """Return the candidates of `source`, a design with the same rows, clusters and row counts."""
        if source is self.source:
            return self
        return ControlColumns(source, self._clusters, self.row_counts, shared=False)

    def compute_score_deviations(self, residuals: FloatArray) -> FloatArray:
        """Return the robust standard deviation of each column's inner product with `residuals`, with shape (p,)."""
        if self._basis is not None:
            residuals = self._basis @ residuals
        if self._clusters is None:
            return np.asarray(np.sqrt(residuals**2 / self.row_counts @ self._X_squared))
        by_cluster = sparse.csr_matrix((residuals, (self._clusters, np.arange(len(residuals)))))
        return compute_row_norms((by_cluster @ self.source.X).T)

    @cached_property
    def _X_squared(self) -> FloatArray:
        return self.source.X**2


class PluginLasso:
    """Selects controls for the columns `targets` of `problem`, by the lasso with the plug-in penalty.

    All `candidates` except the targets are eligible, and the other `keep` columns are unpenalized. `is_guarded` selects
    the rule for wide data that the module docstring describes.
    """

    def __init__(self, problem: Problem, targets: list[int], candidates: ControlColumns, is_guarded: bool) -> None:
        design = problem.build_design_without_keep(targets)
        self._columns = candidates.with_design(design)
        self.targets = targets
        self.is_guarded = is_guarded
        self._is_eligible = design.is_eligible.copy()
        self._is_eligible[targets] = False

        self._dimension = design.dimension + round(candidates.row_counts.sum()) - len(design.y)
        self._max_controls = max(self._dimension - len(targets), 0) // _ROWS_PER_CONTROL
        gamma = _GAMMA / np.log(max(candidates.cluster_count, 2))
        self._threshold = -_PENALTY_MULTIPLIER * ndtri(gamma / (2 * max(self._is_eligible.sum(), 1)))

    def select_for_response(self) -> list[int]:
        """Return the columns that predict the response."""
        selected = self._select_controls(self._columns, self._columns.design)
        if not self.is_guarded:
            return selected
        # Without the targets in the model, columns correlated with them displace the other predictors.
        adjusted_design = self._build_design_given_targets()
        selected += self._select_controls(self._columns.with_design(adjusted_design), adjusted_design)
        return self.truncate_controls(list(dict.fromkeys(selected)))

    def compute_se_inflation(self, columns: list[int], response_controls: list[int]) -> float:
        """Return the factor on the standard errors of a regression on `columns`; 1 unless the rule is guarded.

        Selection makes the residuals too small, mainly through `response_controls`, which were chosen to reduce them.
        """
        selected_count = len(set(response_controls).difference(self.targets))
        return compute_inflation(self._dimension, len(columns), selected_count) if self.is_guarded else 1.0

    def _build_design_given_targets(self) -> Design:
        """Return the candidates and the response with the targets projected out."""
        design = self._columns.source
        target_basis = ActiveSetQR.from_columns(design.X, self.targets, design.tolerances).basis
        fixed_basis = np.vstack([design.fixed_basis, target_basis])
        return Design(
            design.y, design.X, fixed_basis, overwrite=False, keep_duplicates=True, norm_tolerances=design.tolerances
        )

    def select_for_targets(self) -> list[int]:
        """Return the columns that predict any target."""
        design = self._columns.design
        target_designs = [design.with_response(design.X[:, j]) for j in self.targets if design.is_eligible[j]]
        selections = [self._select_controls(self._columns, target_design) for target_design in target_designs]
        selected = sorted(set().union(*selections))
        if not self._is_too_large(selected):
            return selected
        # The many dummies of one factor may each have controls of their own.
        max_correlations = np.abs(design.X.T[selected] @ design.X[:, self.targets]).max(axis=1)
        return self.truncate_controls([selected[index] for index in np.argsort(-max_correlations)])

    def truncate_controls(self, columns: list[int]) -> list[int]:
        """Return the leading `columns`, up to the guarded rule's limit on the number of controls."""
        return columns[: self._max_controls] if self.is_guarded else columns

    def _select_controls(self, columns: ControlColumns, design: Design) -> list[int]:
        """Return the controls for the response of `design`, whose X is that of ``columns.design``."""
        solve_lasso = partial(self._solve_lasso, columns, design)
        correlations = np.where(self._is_eligible, np.abs(design.y @ design.X), -1.0)
        count = min(_INITIAL_COLUMN_COUNT, self._is_eligible.sum(), self._dimension // 2)
        initial_columns = _find_largest_untied(correlations, count, design.y_rounding_level)
        residuals = _compute_residuals(design, ActiveSetQR.from_columns(design.X, initial_columns, design.tolerances))
        # If the initial columns fit perfectly, their residuals give no scale for the penalty.
        if compute_row_norms(residuals) <= design.residual_tolerance + design.tolerances.max() * design.y_norm:
            residuals = design.y
        zeros = np.zeros(len(self._is_eligible))
        if not self.is_guarded:
            return self._iterate_loadings(columns, solve_lasso(residuals, self._threshold / 2, zeros))
        solution = solve_lasso(residuals * self._compute_residual_scale(initial_columns), self._threshold, zeros)
        if self._is_too_large(solution.active.tolist()):
            return self.truncate_controls(initial_columns)
        return self._iterate_loadings(columns, solution)

    def _iterate_loadings(self, columns: ControlColumns, solution: LassoSolution) -> list[int]:
        """Starting from `solution`, update the penalty loadings and reselect until the selection repeats."""
        design = solution.design
        selected: list[int] = solution.active.tolist()
        history = [selected]
        while len(history) < _MAX_ITERATIONS:
            residuals = _compute_residuals(design, solution.span[0])
            is_perfect = compute_row_norms(residuals) <= design.tolerances.max() * design.y_norm
            if not selected or is_perfect:
                break
            scaled = residuals * self._compute_residual_scale(selected)
            solution = self._solve_lasso(columns, design, scaled, self._threshold, solution.coefficients)
            next_selected = solution.active.tolist()
            if self._is_too_large(next_selected):
                break
            if next_selected in history:
                # The remaining iterations would repeat this cycle, usually of length 1: return its final state.
                cycle = history[history.index(next_selected) :]
                return cycle[(_MAX_ITERATIONS - 1 - len(history)) % len(cycle)]
            selected = next_selected
            history.append(selected)
        return selected

    def _compute_residual_scale(self, columns: list[int]) -> float:
        """Return the guarded rule's degrees-of-freedom correction for the residuals of a fit on `columns`."""
        dimension = self._dimension
        return (dimension / (dimension - len(columns))) ** 0.5 if self.is_guarded else 1.0

    def _is_too_large(self, columns: list[int]) -> bool:
        return self.is_guarded and len(columns) > self._max_controls

    def _solve_lasso(
        self, columns: ControlColumns, design: Design, residuals: FloatArray, threshold: float, warm_start: FloatArray
    ) -> LassoSolution:
        """Solve on `design` with each penalty at `threshold` standard deviations of the score, given `residuals`."""
        # A penalty of 0 would force a column in, even a dependent one.
        penalties = threshold * np.maximum(columns.compute_score_deviations(residuals), design.y_rounding_level)
        l1 = np.where(self._is_eligible & design.is_eligible, penalties, np.inf)
        return solve_lasso_warm_started(design, l1, warm_start)


def compute_inflation(dimension: int, column_count: int, selected_count: int) -> float:
    """Return the factor on the standard errors of a regression on `column_count` columns in `dimension` dimensions.

    `selected_count` of the columns were selected for their fit to the response.
    """
    effective_df = min(column_count + _SELECTION_DF * selected_count, dimension / 2)
    return float((dimension / (dimension - effective_df)) ** 0.5)


def _compute_residuals(design: Design, span: ActiveSetQR) -> FloatArray:
    """Return the least-squares residuals of ``design.y`` on the columns of `span`."""
    return design.y - (span.basis @ design.y) @ span.basis


def _find_largest_untied(values: FloatArray, count: int, tolerance: float) -> list[int]:
    """Return the indices of the `count` largest `values` in decreasing order, except ties with the first one omitted.

    Values tie if they are within `tolerance`. Dummies of rare levels often do, and rounding would choose among them.
    """
    order = np.argsort(-values)
    runner_up = values[order[count:]].max(initial=-np.inf)
    return [index for index in order[:count].tolist() if values[index] > runner_up + tolerance]


class LassoBreakpoint(NamedTuple):
    """The lasso at one breakpoint of its path."""

    columns: list[int]  # the active set on the segment that ends there
    prediction_variance: float  # by GCV


class ExtendedControls:
    """Selects many controls along lasso paths, among the eligible columns of `design` except `targets`.

    `dimension` is the number of observations less the unpenalized columns. `row_rank` is the dimension of the space in
    which the columns vary, which limits the number of controls.
    """

    def __init__(self, design: Design, targets: list[int], dimension: int, row_rank: int) -> None:
        self._design = design
        self._targets = [target for target in targets if design.is_eligible[target]]
        self._is_eligible = design.is_eligible.copy()
        self._is_eligible[targets] = False
        self._dimension = dimension
        self._row_rank = max(row_rank, 1)
        self._free_dimension = max(row_rank - len(targets), 0)

    def select_for_targets(self) -> list[int]:
        """Return the first columns of each target's lasso path, to one depth for all targets."""
        max_depth = int(_MAX_FRACTION_PER_TARGET * self._free_dimension)
        max_count = _MAX_FRACTION_FOR_ALL_TARGETS * self._free_dimension
        depths = np.full(len(self._is_eligible), np.inf)  # the smallest active-set size that includes each column
        for target in self._targets:
            for knot in self._iter_path(self._design.X[:, target], max_depth):
                depths[knot.columns] = np.minimum(depths[knot.columns], len(knot.columns))
        limit = max_depth if len(self._targets) == 1 else max_count
        first_excluded = np.sort(depths)[int(limit) :].min(initial=np.inf)
        return np.flatnonzero(depths < first_excluded).tolist()

    def fit_response(self, target_controls: list[int]) -> LassoBreakpoint:
        """Return the lasso with the smallest GCV error, for the response minus the targets' estimated effects.

        Those effects are adjusted for `target_controls`. Subtracting them makes the selection invariant to the true
        effects, so that the controls do not absorb part of them.
        """
        design = self._design
        span = ActiveSetQR.from_columns(design.X, [*self._targets, *target_controls], design.tolerances)
        slopes = span.solve_triangular(span.basis @ design.y) * np.isin(span.active, self._targets)
        response = design.y - design.X[:, span.active] @ slopes
        max_count = int(_MAX_FRACTION_FOR_RESPONSE * self._free_dimension)
        return min(self._iter_path(response, max_count), key=lambda knot: knot.prediction_variance)

    def _iter_path(self, response: FloatArray, max_count: int) -> Iterator[LassoBreakpoint]:
        """Yield the empty fit of `response`, then each breakpoint until more than `max_count` columns are active."""
        design = self._design
        norm = float(compute_row_norms(response))
        yield LassoBreakpoint([], norm**2 / self._dimension)
        if norm == 0:
            return
        penalties = np.where(self._is_eligible, 1.0, np.inf)
        solver = LassoHomotopy(design.X, penalties, design.tolerances, design.dimension)
        # The lasso of t * response at penalty 1 is t times that of response at penalty 1 / t.
        segments = solver.iter_segments(np.zeros_like(response), response / norm, np.inf)
        for segment in takewhile(lambda path_segment: len(path_segment.active) <= max_count, segments):
            if segment.end > segment.start * (1 + _TIE_RTOL):
                residuals = norm * (segment.residual[0] / segment.end + segment.residual[1])
                leverage = len(segment.active) / self._row_rank
                variance = float(residuals @ residuals) / self._dimension / (1 - leverage) ** 2
                yield LassoBreakpoint(segment.active.tolist(), variance)


def is_predictable(design: Design, term_columns: list[int], dimension: int) -> bool:
    """Test whether the other eligible columns of `design` predict any of `term_columns`.

    The statistic is the sum of the fourth powers of a column's correlations r with the others,
    which detects a few moderate correlations better than their squares or their maximum do. For
    independent Gaussian columns with m = `dimension`, r^2 is Beta(1/2, (m - 1)/2). The null
    distribution is taken as the gamma with the resulting mean and variance.
    """
    is_other = design.is_eligible.copy()
    is_other[term_columns] = False
    if not is_other.any() or dimension < 2:
        return False
    correlations = (design.X.T[term_columns] @ design.X)[:, is_other]
    mean = 3 / (dimension * (dimension + 2))
    variance = mean * 35 / ((dimension + 4) * (dimension + 6)) - mean**2
    statistic = (correlations**4).sum(axis=1).max()
    pvalue = gammaincc(is_other.sum() * mean**2 / variance, statistic * mean / variance)
    return bool(pvalue * len(term_columns) < _PREDICTABILITY_LEVEL)
