"""The rules that choose each step of stepwise selection, at one response and along lines of responses.

A model is a boolean mask of terms, and a move adds or deletes one term. From each model the options are to stop
(option 0, `STOP`) and to move term j (option j + 1). Along a line ``y + t * direction``, each model's residual sum of
squares (RSS) is a quadratic in t. A quadratic is stored as its three coefficients, the constant first. Sums of squares
and costs are in units of ``|y|**2``.

By a criterion
--------------
A `Criterion` is a lack of fit plus a penalty for each degree of freedom (df). A move's cost is a quadratic with the
same sign and ordering as its change in the criterion. `CriterionStrategy` takes the lower envelope of the costs.

By significance levels
----------------------
`SignificanceStrategy` removes the term with the largest p-value, if that is at least `p_remove`. Otherwise it adds the
term with the smallest, if that is below `p_enter`. It stops rather than add the term that has just been removed.

A move's test statistic (`MoveTests`) increases with a ratio of two quadratics, whose denominator is common to all moves
from one model. So comparing moves with equal df, or a move with a critical value, only compares quadratics, and a lower
envelope gives the best move for each df. Those are then compared by their p-values, whose crossings are found
numerically.

Univariable screening
---------------------
With a `UnivariableScreen`, only the terms that are significant by themselves are candidates. Each term is tested in a
model with the `keep` columns. An interaction's model also has its margins (lower-order terms), and it is a candidate
only if they are.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from selective._design.design import Design
from selective._distributions.chi import compute_critical_values, compute_log_pvalues
from selective._linalg.arrays import BoolArray, FloatArray, IndexArray, concatenate_records
from selective._linalg.envelopes import (
    TIE_RTOL,
    EnvelopeSegments,
    allocate_quadratics,
    compute_lower_envelopes,
    find_quadratic_roots,
)
from selective._linalg.interval_sets import find_interior_points
from selective._linalg.root_finding import find_sign_changes

# These keep finite the exponential of a huge penalty, and the logarithm and reciprocal of a perfect fit's RSS.
_MAX_EXPONENT = 100
_MIN_RSS = 1e-300
# The option that ends the selection.
STOP = 0
# This keeps finite the F statistic of an addition that gives a perfect fit.
_MIN_UNEXPLAINED_FRACTION = 1e-15
# Crossings of p-values are searched in asinh(t / _ASINH_SCALE), with t in units of the norm of y. So the search is
# uniform near the data, and takes few steps to _MAX_ASINH, where y is negligible. It starts from the grid below.
_ASINH_SCALE = 0.01
_MAX_ASINH = 30.0
_INITIAL_ASINH_GRID = np.array([-12.0, -6.0, -3.0, 0.0, 3.0, 6.0, 12.0])

# Compares models with their neighbors, given the models and the indices of each one's lines.
type ComparisonFunction = Callable[[BoolArray, Sequence[IndexArray]], ModelComparison]


class ModelComparison(NamedTuple):
    """The RSS of some models, and its change by each move. Each row is for one model on one line."""

    models: BoolArray  # (model_count, term_count)
    line_counts: list[int]  # the number of consecutive rows of each model
    rss: FloatArray  # (row_count, 3)
    rss_changes: FloatArray  # (row_count, term_count, 3): what moving each term would add to the RSS
    df_changes: IndexArray  # (row_count, term_count): degrees of freedom gained; negative for a deletion
    ranks: IndexArray  # (row_count,)

    def compute_reductions(self, changes: FloatArray) -> FloatArray:
        """Convert each move's `changes` in the lack of fit to the reduction from its smaller to its larger model."""
        return np.asarray(-np.sign(self.df_changes)[..., None] * changes)


class ModelScore(NamedTuple):
    """The deviance and the criterion that are reported for a model on the observed path."""

    deviance: float
    criterion: float


class Criterion(ABC):
    """An information criterion for the response of `design`, with `penalty` for each degree of freedom."""

    is_completely_separated = False  # whether some model on the observed path separated all the outcomes

    def __init__(self, design: Design, penalty: float) -> None:
        self.design = design
        self.penalty = penalty

    def prepare_model(self, model: BoolArray, is_movable: BoolArray) -> None:  # noqa: B027
        """Prepare to evaluate `model`, which is on the observed path, and the moves of the terms in `is_movable`."""

    @abstractmethod
    def compute_costs(self, comparison: ModelComparison) -> FloatArray:
        """Return the cost of each move of `comparison`, with shape (row_count, term_count, 3)."""

    @abstractmethod
    def score_model(self, rss: float, rank: int) -> ModelScore:
        """Score the model last passed to `prepare_model`, given its `rank` and its `rss` in the original units."""

    def _compute_penalty(self, rank: int) -> float:
        """Return the penalty of a model of `rank`. As in R, the fixed columns count too."""
        return self.penalty * (rank + len(self.design.fixed_basis))


class LogRssCriterion(Criterion):
    """``n log(rss / n) + penalty * df``: the Gaussian criterion with an unknown sigma."""

    def compute_costs(self, comparison: ModelComparison) -> FloatArray:
        """Return ``new_rss * exp(penalty * d / n) - rss``, for a gain of d degrees of freedom.

        If the criterion changes by c, that is ``rss * (exp(c / n) - 1)``.
        """
        exponents = self.penalty * comparison.df_changes / self.design.observation_count
        growth = np.expm1(np.minimum(exponents, _MAX_EXPONENT))
        costs = np.empty_like(comparison.rss_changes)
        for power in range(3):
            changes = comparison.rss_changes[..., power]
            costs[..., power] = changes + growth * (changes + comparison.rss[:, power, None])
        return costs

    def score_model(self, rss: float, rank: int) -> ModelScore:
        n = self.design.observation_count
        lack_of_fit = n * float(np.log(max(rss, _MIN_RSS) / n))
        return ModelScore(deviance=rss, criterion=lack_of_fit + self._compute_penalty(rank))


class MallowsCriterion(Criterion):
    """``rss / sigma**2 + penalty * df``, for a known sigma."""

    def __init__(self, design: Design, penalty: float, sigma: float) -> None:
        super().__init__(design, penalty)
        self._sigma = sigma

    def compute_costs(self, comparison: ModelComparison) -> FloatArray:
        """Return ``sigma**2`` times the change in the criterion."""
        variance = (self._sigma / self.design.y_norm) ** 2
        costs = comparison.rss_changes.copy(order="K")
        costs[..., 0] += self.penalty * comparison.df_changes * variance
        return costs

    def score_model(self, rss: float, rank: int) -> ModelScore:
        return ModelScore(deviance=rss, criterion=rss / self._sigma**2 + self._compute_penalty(rank))


class StepDecision(NamedTuple):
    """The option that is chosen at one response."""

    tied_options: list[int]  # the best options, of which the first is taken
    statistic: float = np.nan  # statistic and pvalue are those of the deciding test, if there is one
    pvalue: float = np.nan


class StepStrategy(ABC):
    """A rule for choosing the next option. `criterion` scores the observed path, whether or not it chooses it."""

    # Whether the next move depends on the last one, and not only on the model.
    has_memory = False

    def __init__(self, criterion: Criterion) -> None:
        self.criterion = criterion
        # What evaluates the moves. Call its `prepare_model` for each model on the observed path.
        self.evaluator: Criterion | MoveTests = criterion

    @abstractmethod
    def choose_step(self, comparison: ModelComparison, allowed: BoolArray, last_option: int) -> StepDecision:
        """Choose at t = 0, for a `comparison` of one row, among the options in `allowed`, after `last_option`."""

    @abstractmethod
    def partition_intervals(
        self,
        comparison: ModelComparison,
        allowed: BoolArray,
        last_options: IndexArray,
        low: FloatArray,
        high: FloatArray,
    ) -> EnvelopeSegments:
        """Partition each row's interval of t by the chosen option, which is the result's `function_index`.

        `allowed` masks the options, with shape (row_count, 1 + term_count). `last_options`, `low` and `high` have one
        entry for each row of `comparison`.
        """

    def get_memory_state(self, options: IndexArray, models: BoolArray) -> IndexArray:
        """Return `options`, which led to `models`, with `STOP` for those that cannot affect the next choice."""
        return options


class CriterionStrategy(StepStrategy):
    """R's ``step``: make the move that lowers the criterion most, and stop when none does."""

    def choose_step(self, comparison: ModelComparison, allowed: BoolArray, last_option: int) -> StepDecision:
        return StepDecision(_find_tied_minima(self._compute_option_costs(comparison)[0, :, 0], allowed[0]))

    def partition_intervals(
        self,
        comparison: ModelComparison,
        allowed: BoolArray,
        last_options: IndexArray,
        low: FloatArray,
        high: FloatArray,
    ) -> EnvelopeSegments:
        # Reversing the last move never lowers the criterion, but near a tie it could appear to by rounding error. So
        # it is disallowed, unless it is forced, in which case stopping is not allowed.
        reversal_rows = np.flatnonzero((last_options != STOP) & allowed[:, STOP])
        allowed[reversal_rows, last_options[reversal_rows]] = False
        return compute_lower_envelopes(self._compute_option_costs(comparison), allowed, low, high)

    def _compute_option_costs(self, comparison: ModelComparison) -> FloatArray:
        """Return each option's cost, with shape (row_count, 1 + term_count, 3). Stopping costs 0."""
        row_count, term_count = comparison.df_changes.shape
        costs = allocate_quadratics(row_count, 1 + term_count)
        costs[:, 1:] = self.criterion.compute_costs(comparison)
        return costs


def _find_tied_minima(costs: FloatArray, allowed: BoolArray) -> list[int]:
    """Return the indices, in order, that tie for the minimum of `costs` among those in the mask `allowed`."""
    costs = np.where(allowed, costs, np.inf)
    min_cost = costs.min()
    return np.flatnonzero(costs <= min_cost + TIE_RTOL * abs(min_cost)).tolist()


class StatisticQuadratics(NamedTuple):
    """Quadratics in t whose ratios determine the test statistics, for each row of a `ModelComparison`."""

    numerators: FloatArray  # (row_count, term_count, 3): the reduction in the lack of fit by each term
    denominator: FloatArray  # (row_count, 3)


class MoveTests(ABC):
    """Significance tests of single additions and deletions. `criterion` scores the same models.

    The methods' array arguments broadcast together. `ratios` are values of the ratios of `StatisticQuadratics`,
    `df_changes` are positive for additions and negative for deletions, and `ranks` are those before the move.
    """

    def __init__(self, criterion: Criterion) -> None:
        self.criterion = criterion
        self.design = criterion.design

    def prepare_model(self, model: BoolArray, is_movable: BoolArray) -> None:
        """Prepare to test the moves of the terms in `is_movable` from `model`, which is on the observed path."""
        self.criterion.prepare_model(model, is_movable)

    @abstractmethod
    def compute_quadratics(self, comparison: ModelComparison) -> StatisticQuadratics:
        """Return the numerators and the denominator of the ratios, for each move of `comparison`."""

    @abstractmethod
    def compute_statistics(self, ratios: FloatArray, df_changes: IndexArray, ranks: IndexArray) -> FloatArray:
        """Convert `ratios` to the test statistics that are reported."""

    @abstractmethod
    def compute_log_pvalues(self, ratios: FloatArray, df_changes: IndexArray, ranks: IndexArray) -> FloatArray:
        """Convert `ratios` to log p-values."""

    @abstractmethod
    def compute_critical_ratios(self, level: float, df_changes: IndexArray, ranks: IndexArray) -> FloatArray:
        """Return the ratios whose p-value is `level`."""


class KnownScaleTests(MoveTests):
    """Tests of the reduction in RSS over ``sigma**2``, which is chi-squared or, with `residual_df`, df times F."""

    def __init__(self, criterion: Criterion, sigma: float, residual_df: float | None = None) -> None:
        super().__init__(criterion)
        self._variance = (sigma / self.design.y_norm) ** 2
        self._residual_df = None if residual_df is None else np.array(residual_df)

    def compute_quadratics(self, comparison: ModelComparison) -> StatisticQuadratics:
        denominator = np.tile([self._variance, 0.0, 0.0], (len(comparison.rss), 1))
        return StatisticQuadratics(self._compute_reductions(comparison), denominator)

    def _compute_reductions(self, comparison: ModelComparison) -> FloatArray:
        """Return the reduction in the lack of fit from each move's smaller model to its larger model."""
        return comparison.compute_reductions(comparison.rss_changes)

    def compute_statistics(self, ratios: FloatArray, df_changes: IndexArray, ranks: IndexArray) -> FloatArray:
        return ratios if self._residual_df is None else ratios / np.abs(df_changes)

    def compute_log_pvalues(self, ratios: FloatArray, df_changes: IndexArray, ranks: IndexArray) -> FloatArray:
        return compute_log_pvalues(ratios, np.abs(df_changes), self._residual_df)

    def compute_critical_ratios(self, level: float, df_changes: IndexArray, ranks: IndexArray) -> FloatArray:
        return compute_critical_values(level, np.abs(df_changes), self._residual_df)


class FTests(MoveTests):
    """Partial F tests, with the variance estimated from the larger of each move's two models.

    The denominator is the current model's RSS. So for an addition, the ratio is the fraction of it that the term
    explains.
    """

    def compute_quadratics(self, comparison: ModelComparison) -> StatisticQuadratics:
        return StatisticQuadratics(comparison.compute_reductions(comparison.rss_changes), comparison.rss)

    def compute_statistics(self, ratios: FloatArray, df_changes: IndexArray, ranks: IndexArray) -> FloatArray:
        unexplained = np.where(df_changes > 0, np.maximum(1 - ratios, _MIN_UNEXPLAINED_FRACTION), 1.0)
        return ratios / unexplained * self._compute_residual_df(df_changes, ranks) / np.abs(df_changes)

    def compute_log_pvalues(self, ratios: FloatArray, df_changes: IndexArray, ranks: IndexArray) -> FloatArray:
        dfs = np.abs(df_changes)
        statistics = dfs * self.compute_statistics(ratios, df_changes, ranks)
        return compute_log_pvalues(statistics, dfs, self._compute_residual_df(df_changes, ranks))

    def compute_critical_ratios(self, level: float, df_changes: IndexArray, ranks: IndexArray) -> FloatArray:
        residual_df = self._compute_residual_df(df_changes, ranks)
        larger_model_ratios = compute_critical_values(level, np.abs(df_changes), residual_df) / residual_df
        return np.where(df_changes > 0, larger_model_ratios / (1 + larger_model_ratios), larger_model_ratios)

    def _compute_residual_df(self, df_changes: IndexArray, ranks: IndexArray) -> IndexArray:
        return np.maximum(self.design.dimension - ranks - np.maximum(df_changes, 0), 1)


class _TestStage(NamedTuple):
    """The removal or the entry stage of a step, with its significance level."""

    level: float
    sign: int  # of the change in degrees of freedom: -1 for removal, 1 for entry


class SignificanceStrategy(StepStrategy):
    """Chooses moves by the p-values of `tests`. If `p_enter` or `p_remove` is None, that kind of move is disabled."""

    has_memory = True

    def __init__(self, tests: MoveTests, p_enter: float | None, p_remove: float | None) -> None:
        super().__init__(tests.criterion)
        self.evaluator = self._tests = tests
        stages = ((p_remove, -1), (p_enter, 1))
        self._stages = [_TestStage(level, sign) for level, sign in stages if level is not None]

    def choose_step(self, comparison: ModelComparison, allowed: BoolArray, last_option: int) -> StepDecision:
        if not allowed[0, STOP]:
            return StepDecision([int(allowed[0].argmax())])
        statistics = self._tests.compute_quadratics(comparison)
        for level, sign in self._stages:
            terms = np.flatnonzero(allowed[0, 1:] & (sign * comparison.df_changes[0] > 0))
            if len(terms) == 0:
                continue
            ratios = statistics.numerators[0, terms, 0] / max(statistics.denominator[0, 0], _MIN_RSS)
            test_arguments = ratios, comparison.df_changes[0, terms], comparison.ranks
            log_pvalues = self._tests.compute_log_pvalues(*test_arguments)
            tied_indices = _find_tied_minima(sign * log_pvalues, np.ones(len(terms), dtype=bool))
            pvalue = min(float(np.exp(log_pvalues[tied_indices[0]])), 1.0)
            if (pvalue < level) != (sign > 0):
                continue
            options = (terms[tied_indices] + 1).tolist()
            if sign > 0 and options[0] == last_option:
                break
            statistic = float(self._tests.compute_statistics(*test_arguments)[tied_indices[0]])
            return StepDecision(options, statistic, pvalue)
        return StepDecision([STOP])

    def partition_intervals(
        self,
        comparison: ModelComparison,
        allowed: BoolArray,
        last_options: IndexArray,
        low: FloatArray,
        high: FloatArray,
    ) -> EnvelopeSegments:
        statistics = self._tests.compute_quadratics(comparison)
        is_forced = ~allowed[:, STOP]
        segments = EnvelopeSegments(np.arange(len(low)), allowed.argmax(axis=1), low, high)
        decided = [segments.take(is_forced)]
        segments = segments.take(~is_forced)
        for stage in self._stages:
            is_movable = allowed[:, 1:] & (stage.sign * comparison.df_changes > 0)
            for df_change in np.unique(comparison.df_changes[is_movable]):
                group = is_movable & (comparison.df_changes == df_change)
                best_steps = self._find_best_steps_by_df(stage, df_change, group, statistics, comparison, segments)
                segments = self._merge_by_pvalue(stage, segments, best_steps, statistics, comparison)
            decided.append(segments.take(segments.function_index != STOP))
            segments = segments.take(segments.function_index == STOP)
        segments = concatenate_records([*decided, segments])
        is_reentry = (segments.function_index == last_options[segments.row]) & ~is_forced[segments.row]
        return segments._replace(function_index=np.where(is_reentry, STOP, segments.function_index))

    def get_memory_state(self, options: IndexArray, models: BoolArray) -> IndexArray:
        """Keep only the removals among `options`, and only if there is an entry stage that could reverse them."""
        was_added = models[np.arange(len(options)), options - 1]
        return np.where(was_added | (len(self._stages) == 1), STOP, options)

    def _find_best_steps_by_df(
        self,
        stage: _TestStage,
        df_change: int,
        group: BoolArray,
        statistics: StatisticQuadratics,
        comparison: ModelComparison,
        segments: EnvelopeSegments,
    ) -> EnvelopeSegments:
        """Partition `segments` by the best move in `group` that meets the level of `stage`; `STOP` where none does.

        `group`, of shape (row_count, term_count), masks the moves with `df_change`. The result's `row` indexes
        `segments`.
        """
        rows = segments.row
        if len(rows) == 0:
            return segments
        terms = np.flatnonzero(group.any(axis=0))
        ranks, rank_indices = np.unique(comparison.ranks[rows], return_inverse=True)
        critical = self._tests.compute_critical_ratios(stage.level, np.full(len(ranks), df_change), ranks)
        thresholds = critical[rank_indices, None] * statistics.denominator[rows]
        # Entry takes the largest numerator, and removal the smallest. The critical value competes as option STOP.
        costs = np.concatenate([thresholds[:, None], statistics.numerators[rows[:, None], terms]], axis=1)
        allowed = np.pad(group[rows[:, None], terms], [(0, 0), (1, 0)], constant_values=True)
        envelopes = compute_lower_envelopes(-stage.sign * costs, allowed, segments.start, segments.end)
        return envelopes._replace(function_index=np.r_[STOP, terms + 1][envelopes.function_index])

    def _merge_by_pvalue(
        self,
        stage: _TestStage,
        incumbents: EnvelopeSegments,
        best_steps: EnvelopeSegments,
        statistics: StatisticQuadratics,
        comparison: ModelComparison,
    ) -> EnvelopeSegments:
        """Partition by the better p-value of two moves: the best so far, in `incumbents`, and that in `best_steps`.

        ``best_steps.row`` indexes `incumbents`, and the result's `row` indexes `comparison`.
        """
        incumbent_options = incumbents.function_index[best_steps.row]
        segments = best_steps._replace(row=incumbents.row[best_steps.row])
        needs_comparison = (incumbent_options != STOP) & (segments.function_index != STOP)
        only_options = np.maximum(incumbent_options, segments.function_index)  # where either is STOP, the other
        resolved = segments._replace(function_index=only_options).take(~needs_comparison)
        if not needs_comparison.any():
            return resolved
        segments = segments.take(needs_comparison)
        options = np.sort([incumbent_options[needs_comparison], segments.function_index], axis=0)
        move_pairs = _MovePairs(
            self._tests,
            numerators=statistics.numerators[segments.row, options - 1],
            denominator=statistics.denominator[segments.row],
            df_changes=comparison.df_changes[segments.row, options - 1],
            ranks=comparison.ranks[segments.row],
        )
        pair_indices, start, end = move_pairs.split_at_crossings(segments.start, segments.end)
        differences = move_pairs.compare_pvalues(pair_indices, find_interior_points(start, end))
        best_options = np.where(stage.sign * differences < 0, options[1, pair_indices], options[0, pair_indices])
        return concatenate_records([resolved, EnvelopeSegments(segments.row[pair_indices], best_options, start, end)])


class _MovePairs(NamedTuple):
    """Pairs of moves from the same model, whose p-values are to be compared along a line."""

    tests: MoveTests
    numerators: FloatArray  # (2, pair_count, 3)
    denominator: FloatArray  # (pair_count, 3)
    df_changes: IndexArray  # (2, pair_count)
    ranks: IndexArray  # (pair_count,)

    def compare_pvalues(self, pairs: IndexArray, t: FloatArray) -> FloatArray:
        """Evaluate, for indices `pairs` at `t`, a smooth function that is positive if the first p-value is smaller."""
        powers = np.column_stack([np.ones(len(t)), t, t * t])
        ratios = (self.numerators[:, pairs] * powers).sum(axis=-1)
        ratios /= np.maximum((self.denominator[pairs] * powers).sum(axis=-1), _MIN_RSS)
        log_pvalues = self.tests.compute_log_pvalues(ratios, self.df_changes[:, pairs], self.ranks[pairs])
        first, second = np.arcsinh(log_pvalues)
        return np.asarray(second - first)

    def split_at_crossings(self, low: FloatArray, high: FloatArray) -> tuple[IndexArray, FloatArray, FloatArray]:
        """Split each pair's interval (`low`, `high`) where its p-values cross. Return pair indices, starts and ends."""
        # A p-value may not be differentiable at a stationary point of its ratio.
        (c, b, a), (z, y, x) = np.moveaxis(self.numerators, -1, 0), self.denominator.T
        stationary_points = find_quadratic_roots(b * z - c * y, 2 * (a * z - c * x), a * y - b * x)
        ends = _to_asinh_scale(np.column_stack([low, high]))
        grid = np.tile(_INITIAL_ASINH_GRID, (len(low), 1))
        breakpoints = np.hstack([ends, *_to_asinh_scale(stationary_points), grid])
        breakpoints = np.sort(breakpoints.clip(ends[:, :1], ends[:, 1:]))
        pairs, interval_indices = np.nonzero(breakpoints[:, 1:] > breakpoints[:, :-1])
        crossing_pairs, roots = find_sign_changes(
            lambda pair_indices, u: self.compare_pvalues(pair_indices, _ASINH_SCALE * np.sinh(u)),
            pairs,
            breakpoints[pairs, interval_indices],
            breakpoints[pairs, interval_indices + 1],
        )

        pair_indices = np.r_[np.arange(len(low)), crossing_pairs]
        starts = np.r_[low, (_ASINH_SCALE * np.sinh(roots)).clip(low[crossing_pairs], high[crossing_pairs])]
        order = np.lexsort([starts, pair_indices])
        pair_indices = pair_indices[order]
        starts = starts[order]
        is_last = np.r_[pair_indices[1:] != pair_indices[:-1], True]
        stops = np.where(is_last, high[pair_indices], np.roll(starts, -1))
        has_length = starts < stops
        return pair_indices[has_length], starts[has_length], stops[has_length]


def _to_asinh_scale(t: FloatArray) -> FloatArray:
    return np.asarray(np.arcsinh(t / _ASINH_SCALE).clip(-_MAX_ASINH, _MAX_ASINH))


class UnivariableScreen:
    """Keeps the terms that `tests` find significant at `level`. ``margins[i, j]`` is whether j is a margin of i."""

    def __init__(self, tests: MoveTests, level: float, margins: BoolArray) -> None:
        self._tests = tests
        self._level = level
        self._margins = margins
        self._models, model_indices = np.unique(margins, axis=0, return_inverse=True)
        self._model_of_term = model_indices.ravel()
        for model_index, model in enumerate(self._models):
            tests.prepare_model(model, self._model_of_term == model_index)

    def select_candidates(self, compare: ComparisonFunction) -> BoolArray:
        """Return a mask of the terms that pass at t = 0 on the first line of `compare`."""
        return self._require_margins(self._compute_excesses(compare, 1)[0, :, 0] > 0)

    def partition_intervals(
        self, compare: ComparisonFunction, line_count: int, intervals: FloatArray
    ) -> tuple[FloatArray, BoolArray]:
        """Split the (line, low, high) rows of `intervals` where the set of candidates changes.

        Returns the new rows and their masks of candidates, with shape (interval_count, term_count).
        """
        excesses = self._compute_excesses(compare, line_count)
        tables = []
        masks = []
        for line, low, high in intervals:
            c, b, a = excesses[int(line)].T
            roots = find_quadratic_roots(c, b, a).ravel()
            breakpoints = np.unique(np.r_[low, roots[(roots > low) & (roots < high)], high])
            t = find_interior_points(breakpoints[:-1], breakpoints[1:])[:, None]
            masks.append(self._require_margins(c + t * (b + t * a) > 0))
            tables.append(np.column_stack([np.full(len(t), line), breakpoints[:-1], breakpoints[1:]]))
        return np.vstack(tables), np.vstack(masks)

    def _compute_excesses(self, compare: ComparisonFunction, line_count: int) -> FloatArray:
        """Return quadratics that are positive where a term is significant, with shape (line_count, term_count, 3)."""
        comparison = compare(self._models, [np.arange(line_count)] * len(self._models))
        statistics = self._tests.compute_quadratics(comparison)
        rows = self._model_of_term * line_count + np.arange(line_count)[:, None]
        terms = np.arange(len(self._margins))
        df_changes = comparison.df_changes[rows[0], terms]
        ranks = comparison.ranks[rows[0]]
        critical = self._tests.compute_critical_ratios(self._level, np.maximum(df_changes, 1), ranks)
        excesses = statistics.numerators[rows, terms] - critical[:, None] * statistics.denominator[rows]
        return np.asarray(excesses * (df_changes > 0)[:, None])

    def _require_margins(self, is_significant: BoolArray) -> BoolArray:
        """Return `is_significant`, of shape (..., term_count), without the terms that have an insignificant margin."""
        if not self._margins.any():
            return is_significant
        return np.asarray(is_significant & ~(~is_significant @ self._margins.T))
