"""AIC and likelihood-based tests for stepwise selection, as quadratics along a line of responses.

A model is a boolean mask of terms, and a move adds or deletes one term. Selective inference reruns the selection on
the responses ``y + t * direction``, where refitting every likelihood would be too slow. It uses a surrogate
least-squares problem (the likelihood's quadratic approximation) instead, whose residual sums of squares (RSS) are
quadratics in t. Those are stored as three coefficients, the constant first, in units of ``|y|**2``.

Criterion
---------
`DevianceCriterion` is R's AIC, ``-2 loglike + penalty * df``. A model's deviance correction is its deviance minus its
surrogate RSS, both at the observed response. Its deviance at any other response is taken as the RSS there plus the
correction. So at the observed response the likelihood itself selects, and the surrogate only determines how each
deviance changes along a line, or with the noise of ``randomize``.

Only the models that the observed path compares are fitted. Any other takes the mean correction of the nearest of
those, in Hamming distance. The criterion is then still a function of the model alone, so paths that reach the same
model can merge, and it does not depend on the order of the terms.

The deviance of a completely separated model stays at its infimum along a line. Otherwise the many ties among such
models would each put the response on the boundary of its selection event. For the same reason, moves that tie under
quasi-complete separation share the first one's change in deviance.

Tests
-----
`LikelihoodTests` corrects test statistics in the same way. A move's correction is its exact statistic minus the
surrogate's. Off the observed path it is the mean correction of that move from the nearest models on the path.
"""

import numpy as np
from scipy import sparse

from selective._design.design import Design
from selective._families.likelihood import Likelihood
from selective._linalg.arrays import BoolArray, FloatArray, IndexArray, iter_chunks, pack_mask
from selective._solvers.stepwise.deviances import NeighborhoodFitter
from selective._solvers.stepwise.scope import Scope
from selective._solvers.stepwise.strategies import Criterion, KnownScaleTests, ModelComparison, ModelScore

# A move changes each Hamming distance by 1, so only this many distances, from the minimum up, can become the minimum.
_DISTANCE_COUNT = 3
LIKELIHOOD_TESTS = ("lr", "wald", "score")


class DevianceCorrections:
    """The deviance corrections of the fitted models, with nearest-neighbor interpolation to any other model.

    A model takes the mean correction of the fitted models at the minimum Hamming distance. It counts as completely
    separated only if all of those are; otherwise the separated ones are excluded from the mean.
    """

    def __init__(self, term_count: int) -> None:
        self._keys: set[bytes] = set()
        self._models = np.empty((0, term_count), dtype=bool)
        self._signs = _encode_as_signs(self._models)
        self._corrections = np.empty(0)
        self._is_separated = np.empty(0, dtype=bool)

    def add_models(self, models: BoolArray, corrections: FloatArray, is_separated: BoolArray) -> None:
        """Record the new rows of `models`, with their entries of `corrections` and `is_separated`."""
        is_new = [pack_mask(model) not in self._keys for model in models]
        self._keys.update(map(pack_mask, models))
        self._models = np.vstack([self._models, models[is_new]])
        self._signs = _encode_as_signs(self._models)
        self._corrections = np.r_[self._corrections, corrections[is_new]]
        self._is_separated = np.r_[self._is_separated, is_separated[is_new]]

    def interpolate_corrections(self, models: BoolArray) -> tuple[FloatArray, BoolArray]:
        """Return the corrections of `models` and of their neighbors, and whether each is completely separated.

        Both arrays have shape (model_count, 1 + term_count). Column 0 is for the model itself, and column ``j + 1`` for
        the model with term j added or deleted.
        """
        batches = iter_chunks(len(models), len(self._models))
        sums = np.concatenate([self._sum_over_nearest(models[batch]) for batch in batches], axis=1)
        count, total = sums[:2]
        unseparated_count, unseparated_total = sums[-2:]
        is_separated = unseparated_count == 0
        corrections = total / count
        np.divide(unseparated_total, unseparated_count, out=corrections, where=~is_separated)
        return corrections, is_separated

    def _sum_over_nearest(self, models: BoolArray) -> FloatArray:
        """Sum over the nearest fitted models, for each of `models` and each of its neighbors.

        The result has shape (summand_count, model_count, 1 + term_count). The summands are 1 and the correction and, if
        any fitted model is separated, both again for the unseparated models only.

        Moving a term reduces by 1 the distance of the fitted models that differ in that term, and increases that of the
        others by 1. So after a move the nearest are those that differ in the term and had an excess distance (over the
        minimum) of 0, or else 1, or else 2. In the last case they tie with all that had an excess of 0.
        """
        indicators, near_indices = self._group_by_distance(models)
        summands = np.array([np.ones(len(near_indices)), self._corrections[near_indices]])
        if self._is_separated.any():
            summands = np.vstack([summands, summands * ~self._is_separated[near_indices]])
        shape = (len(summands), _DISTANCE_COUNT, len(models), -1)
        totals = (indicators @ summands.T).T.reshape(shape)
        # By summand, excess distance, model and term: the sum over the fitted models that contain the term.
        near_models = self._models[near_indices]
        term_sums = np.reshape([indicators @ (summand[:, None] * near_models) for summand in summands], shape)
        first, second, third = np.where(models, totals - term_sums, term_sums).swapaxes(0, 1)
        model_sums = totals[:, 0]
        neighbor_sums = np.where(first[0] > 0, first, np.where(second[0] > 0, second, model_sums + third))
        return np.concatenate([model_sums, neighbor_sums], axis=2)

    def _group_by_distance(self, models: BoolArray) -> tuple[sparse.csr_matrix, IndexArray]:
        """Group the fitted models by how far their distance from each of `models` exceeds the minimum.

        Returns
        -------
        indicators : sparse matrix of shape (_DISTANCE_COUNT * model_count, near_count)
            Row ``excess * model_count + i`` marks the fitted models at that excess distance from model i.
        near_indices : ndarray of shape (near_count,)
            The fitted model that each column represents.
        """
        # Each term that differs lowers the agreement by 2.
        agreements = _encode_as_signs(models) @ self._signs.T
        agreement_deficits = agreements.max(axis=1, keepdims=True) - agreements
        model_indices, fitted_indices = np.divmod(
            np.flatnonzero(agreement_deficits < 2 * _DISTANCE_COUNT), len(self._models)
        )
        excess_distance = agreement_deficits[model_indices, fitted_indices].astype(np.intp) // 2
        near_indices, column_indices = np.unique(fitted_indices, return_inverse=True)
        entries = (np.ones(len(column_indices)), (excess_distance * len(models) + model_indices, column_indices))
        return sparse.csr_matrix(entries, shape=(_DISTANCE_COUNT * len(models), len(near_indices))), near_indices


def _encode_as_signs(models: BoolArray) -> FloatArray:
    return 2 * models.astype(np.float32) - 1


class DevianceCriterion(Criterion):
    """``-2 loglike / dispersion + penalty * df``, with each deviance as the surrogate RSS plus a correction.

    `design` has the response on which selection runs, which may be randomized. ``scope.design`` has the observed
    response.
    """

    def __init__(self, design: Design, penalty: float, likelihood: Likelihood, scope: Scope, dispersion: float) -> None:
        super().__init__(design, penalty)
        family = likelihood.family
        self._scope = scope
        self._dispersion = dispersion
        self.fitter = NeighborhoodFitter(likelihood, scope.terms)
        self._deviance = np.nan  # of the model last passed to prepare_model
        # Added noise breaks ties, and has to act on all models alike.
        self._is_unrandomized = design is scope.design
        null_eta = likelihood.null_eta + likelihood.objective.offset
        loglike = family.compute_loglike(null_eta) + family.compute_loglike_constant()
        # Adding this to a deviance gives -2 times the full log-likelihood.
        self._constant = -2 * loglike - family.compute_deviance(null_eta)

        self._corrections = DevianceCorrections(len(scope.terms))
        # For each model on the path with tied moves, a (term_count, term_count) mask of the pairs with equal deviance.
        self._ties: dict[bytes, BoolArray] = {}

    def prepare_model(self, model: BoolArray, is_movable: BoolArray) -> None:
        """Fit `model` and its neighbors by the terms in `is_movable`, and record their deviance corrections."""
        neighbors = (model ^ np.eye(len(model), dtype=bool))[is_movable]
        deviances = self.fitter.fit_neighborhood(model, neighbors)
        values = np.array([deviance.value for deviance in deviances])
        is_separated = np.array([deviance.is_completely_separated for deviance in deviances]) & self._is_unrandomized
        corrections = np.where(is_separated, values, values - self.compute_observed_rss(model, is_movable))
        self._deviance = float(values[0])
        self.is_completely_separated |= bool(is_separated[0])
        self._corrections.add_models(np.vstack([model, neighbors]), corrections, is_separated)
        if self._is_unrandomized and len(set(values[1:])) < len(neighbors):
            deviance_by_term = np.full(len(model), np.nan)
            deviance_by_term[is_movable] = values[1:]
            self._ties[pack_mask(model)] = deviance_by_term[:, None] == deviance_by_term

    def compute_costs(self, comparison: ModelComparison) -> FloatArray:
        """Return the dispersion times each move's change in the criterion."""
        costs = self.compute_deviance_changes(comparison)
        penalties = self._dispersion * self.penalty * comparison.df_changes
        costs[..., 0] += penalties / self.design.y_norm**2
        return costs

    def compute_deviance_changes(self, comparison: ModelComparison) -> FloatArray:
        """Return the change in deviance for each move of `comparison`, with shape (row_count, term_count, 3)."""
        interpolated = self._corrections.interpolate_corrections(comparison.models)
        corrections, is_separated = (by_model.repeat(comparison.line_counts, axis=0) for by_model in interpolated)

        varies_before = 1 - is_separated[:, :1, None]
        varies_after = 1 - is_separated[:, 1:, None]
        rss = comparison.rss[:, None]
        # This is new_rss * varies_after - rss * varies_before, rearranged to avoid cancellation.
        changes = comparison.rss_changes * varies_after + rss * (varies_after - varies_before)
        changes[..., 0] += (corrections[:, 1:] - corrections[:, :1]) / self.design.y_norm**2
        if self._ties:
            self._propagate_ties(changes, comparison)
        return changes

    def _propagate_ties(self, changes: FloatArray, comparison: ModelComparison) -> None:
        """Overwrite each move's entry of `changes` with that of the first move with the same deviance and df."""
        ends = np.cumsum(comparison.line_counts)
        for model, count, end in zip(comparison.models, comparison.line_counts, ends, strict=True):
            ties = self._ties.get(pack_mask(model))
            if ties is not None and count:
                rows = slice(end - count, end)
                df_changes = comparison.df_changes[rows.start]
                is_tied = (ties & (df_changes[:, None] == df_changes)) | np.eye(len(model), dtype=bool)
                changes[rows] = changes[rows, is_tied.argmax(axis=1)]

    def score_model(self, rss: float, rank: int) -> ModelScore:
        """Return the exact deviance and criterion at the observed response; `rss` is not used."""
        criterion = (self._deviance + self._constant) / self._dispersion + self._compute_penalty(rank)
        return ModelScore(deviance=self._deviance, criterion=criterion)

    def compute_observed_rss(self, model: BoolArray, is_movable: BoolArray) -> FloatArray:
        """Return the surrogate RSS at the observed response: of `model`, then after each move in `is_movable`."""
        scope = self._scope
        _, orthogonal_part = scope.project_vectors(scope.design.y[None])
        neighborhood = scope.get_observed_neighborhood(model, scope.design)
        y_norm_squared = scope.design.y_norm**2
        rss = y_norm_squared * (neighborhood.residuals**2).sum() + (orthogonal_part**2).sum()
        explained = y_norm_squared * np.add.reduceat(neighborhood.effects[:, 0] ** 2, scope.term_starts)
        return np.r_[rss, (rss - np.sign(neighborhood.df_changes) * explained)[is_movable]]


class LikelihoodTests(KnownScaleTests):
    """Likelihood-ratio, Wald or score tests of moves. `entry_test` and `removal_test` are in `LIKELIHOOD_TESTS`."""

    criterion: DevianceCriterion

    def __init__(self, criterion: DevianceCriterion, sigma: float, entry_test: str, removal_test: str) -> None:
        super().__init__(criterion, sigma)
        self._entry_test = entry_test
        self._removal_test = removal_test
        self._visited_models: list[BoolArray] = []
        self._corrections: list[FloatArray] = []  # by visited model and term; NaN for a move that was not tested

    def prepare_model(self, model: BoolArray, is_movable: BoolArray) -> None:
        test_names = np.where(model, self._removal_test, self._entry_test)
        # Wald's test needs only the larger model's fit, and the score test only the smaller's.
        needs_neighbor_fit = test_names != np.where(model, "wald", "score")
        self.criterion.prepare_model(model, is_movable & needs_neighbor_fit)
        is_tested = is_movable & (test_names != "lr")
        if not is_tested.any():
            return
        observed_rss = self.criterion.compute_observed_rss(model, is_tested)
        exact_statistics = [
            self.criterion.fitter.compute_quadratic_statistic(model, term, at_neighbor=needs_neighbor_fit[term])
            for term in np.flatnonzero(is_tested).tolist()
        ]
        corrections = np.full(len(model), np.nan)
        corrections[is_tested] = exact_statistics - np.abs(observed_rss[1:] - observed_rss[0])
        self._visited_models.append(model.copy())
        self._corrections.append(corrections)

    def _compute_reductions(self, comparison: ModelComparison) -> FloatArray:
        uses_lr = np.where(comparison.df_changes > 0, self._entry_test == "lr", self._removal_test == "lr")
        reductions = super()._compute_reductions(comparison)
        if self._visited_models:
            corrections = self._interpolate_corrections(comparison.models).repeat(comparison.line_counts, axis=0)
            reductions[..., 0] += corrections / self.design.y_norm**2
        if "lr" in (self._entry_test, self._removal_test):
            deviance_reductions = comparison.compute_reductions(self.criterion.compute_deviance_changes(comparison))
            reductions[uses_lr] = deviance_reductions[uses_lr]
        return reductions

    def _interpolate_corrections(self, models: BoolArray) -> FloatArray:
        """Return each move's correction from `models`, with shape (model_count, term_count); 0 if never tested."""
        corrections = np.array(self._corrections)
        differences = models[:, None] != np.array(self._visited_models)
        has_same_move = ~differences & ~np.isnan(corrections)
        distances = np.where(has_same_move, differences.sum(axis=2, keepdims=True), np.inf)
        is_nearest = has_same_move & (distances == distances.min(axis=1, keepdims=True))
        totals = (is_nearest * np.nan_to_num(corrections)).sum(axis=1)
        return np.asarray(totals / np.maximum(is_nearest.sum(axis=1), 1))
