"""The sweep operator: the additions and deletions of many similar models, from one tableau of a nearby model.

A model is a boolean mask of terms, and a move adds or deletes one term. A term's move directions are an orthonormal
basis of what the model's span would gain or lose by that move. For a base model, let C hold the move directions of its
terms as rows, R those of the other terms, and Z the columns whose residuals R has. Its swept matrix (tableau) and the
right-hand side for a vector y are

    W = [[-C C', C Z], [Z' C', R R']],        u = [C y, R y].

Moving the terms with the columns S turns the other entries into ``W - W[:, S] H W[S]`` and ``u - W[:, S] H u[S]``,
where H is the inverse of ``W[S, S]`` (Goodnight 1979). The moved entries become -H and ``H u[S]``, up to sign. Moving
any term T next would then add ``-u[T]' W[T, T]^-1 u[T]`` to the residual sum of squares (RSS). With p columns that
costs p |S|^2 per model, where a QR factorization would cost p^3.

Along a line of responses ``y + t * direction``, u is linear in t. So each RSS is a quadratic, which is stored as three
coefficients, the constant first.

Cross products lose twice as many digits as a QR factorization, so this is valid only for well-conditioned designs.
Terms in an exact or near linear dependence are never swept: a base model agrees with its models on those terms.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from selective._linalg.arrays import SLOPE_TOLERANCE, BoolArray, FloatArray, IndexArray, iter_chunks, pack_mask
from selective._linalg.envelopes import allocate_quadratics
from selective._solvers.stepwise.scope import NULL_WEIGHT_TOLERANCE, Scope, ScopeLines
from selective._solvers.stepwise.strategies import ModelComparison

# With fewer columns, factorizing each model is as fast.
_MIN_COLUMNS = 24
# A direction with a smaller squared distance from a model's span lies in it, up to cancellation error.
_IN_SPAN_TOLERANCE = 1e-12
# The maximum sizes of the cached tableaus, and of the arrays for one batch of models.
_MAX_CACHE_FLOATS = 2**21
_MAX_BATCH_FLOATS = 2**17
# Most models occur on only one line. Any other is swept for blocks of this many lines.
_LINES_PER_BLOCK = 4
# With fewer single-line models, a separate batch for them would cost more than padding them to full blocks.
_MIN_SINGLE_LINE_MODELS = 30
# A new tableau costs about as much as this many times p^2 in the sum of the models' |S|^2.
_TABLEAU_COST = 6


class _Tableau(NamedTuple):
    """The swept matrix of a base model."""

    model: BoolArray
    swept: FloatArray  # (p + 1, p + 1): W, with a last row and column of zeros for padding indices
    rhs_map: FloatArray  # (coordinate_count, p + 1): maps a vector to u, followed by a 0
    residual_map: FloatArray  # (coordinate_count, coordinate_count - rank): maps a vector to its rotated residual
    dfs: IndexArray  # (term_count,): the degrees of freedom of each term's move
    rank: int


class SweepOperator:
    """Compares models with their neighbors by sweeping. One tableau is cached per subset of `collinear_terms`."""

    def __init__(self, scope: Scope, collinear_terms: BoolArray) -> None:
        self._scope = scope
        self._collinear_terms = collinear_terms
        self._widths = np.bincount(scope.term_of_column)
        self._tableaus: dict[bytes, _Tableau] = {}
        # A tableau's columns are sorted by their term's width (column count), so that each width is a slice.
        self._order = np.concatenate([columns.ravel() for columns in scope.columns_by_width])
        self._term_of_column = scope.term_of_column[self._order]
        ends = np.cumsum([columns.size for columns in scope.columns_by_width])
        self._width_groups = [
            (columns.shape[1], _as_slice(scope.term_of_column[columns[:, 0]]), slice(end - columns.size, end))
            for columns, end in zip(scope.columns_by_width, ends, strict=True)
        ]

    @classmethod
    def from_scope(cls, scope: Scope) -> SweepOperator | None:
        """Return an operator for `scope`, or None if that has too few columns or cannot isolate its collinear terms."""
        if len(scope.term_of_column) < _MIN_COLUMNS or scope.collinearity is None:
            return None
        return cls(scope, scope.collinearity.collinear_terms)

    def compute_changes(
        self, lines: ScopeLines, models: BoolArray, line_indices: Sequence[IndexArray]
    ) -> ModelComparison:
        """Compare each ``models[i]`` with its neighbors, on those of `lines` that ``line_indices[i]`` lists."""
        line_of_row = np.concatenate(line_indices)
        line_counts = np.array([len(model_lines) for model_lines in line_indices])
        rss = np.empty((len(line_of_row), 3))
        rss_changes = allocate_quadratics(len(line_of_row), models.shape[1])
        df_changes = np.empty(models.shape, dtype=int)
        ranks = np.empty(len(models), dtype=int)
        first_rows = line_counts.cumsum() - line_counts
        model_of_row = np.arange(len(models)).repeat(line_counts)
        for group in self._group_models(models):
            tableau = self._get_tableau(models[group], line_counts[group])
            is_toggled = models[group] != tableau.model
            df_changes[group] = np.where(models[group], -tableau.dfs, tableau.dfs)
            ranks[group] = tableau.rank - is_toggled @ np.where(tableau.model, tableau.dfs, -tableau.dfs)

            used_lines = np.unique(line_of_row[np.isin(model_of_row, group)])
            indices = used_lines.searchsorted(line_of_row)
            vectors = np.vstack([lines.y, lines.directions[used_lines]])
            rhs = vectors @ tableau.rhs_map
            residuals = vectors @ tableau.residual_map
            tableau_rss = _expand_products(residuals, residuals).sum(axis=1)

            sweep_counts = is_toggled @ self._widths
            batches = _iter_batches(first_rows[group], line_counts[group], sweep_counts, len(tableau.swept))
            for model_indices, rows in batches:
                block_rhs = rhs[np.insert(1 + indices[rows], 0, 0, axis=1)]
                rss_increments, rss_changes[rows] = self._sweep_terms(tableau, is_toggled[model_indices], block_rhs)
                rss[rows] = tableau_rss[indices[rows]] + rss_increments
        # The RSS is constant along a direction that lies in the model's span.
        rss[rss[:, 2] < _IN_SPAN_TOLERANCE, 1:] = 0.0
        rss += lines.orthogonal_rss[line_of_row]
        return ModelComparison(
            models, line_counts.tolist(), rss, rss_changes, df_changes[model_of_row], ranks[model_of_row]
        )

    def _sweep_terms(self, tableau: _Tableau, is_toggled: BoolArray, rhs: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Sweep `tableau` on the terms in which each model differs from its base model.

        Parameters
        ----------
        is_toggled : ndarray of shape (model_count, term_count)
            The terms to sweep.
        rhs : ndarray of shape (model_count, 1 + line_count, p + 1)
            u for y, and then for each direction. It is overwritten.

        Returns
        -------
        rss_increments : ndarray of shape (model_count, line_count, 3)
            Each model's RSS minus the base model's.
        rss_changes : ndarray of shape (model_count, line_count, term_count, 3)
            What moving each term next would add to the RSS.
        """
        is_swept = is_toggled[:, self._term_of_column]
        S = _pad_column_indices(is_swept)
        rows = np.arange(len(S))[:, None]
        indices = np.arange(S.shape[1])
        B = tableau.swept.take(S, axis=0)
        # B is W[S], and these are the flat indices of W[S, S] in it.
        pivot_indices = (rows * S.shape[1] + indices)[:, :, None] * B.shape[2] + S[:, None]
        pivots = B.take(pivot_indices)
        pivots[:, indices, indices] += is_swept.shape[1] == S
        inverses = np.linalg.inv(pivots)
        pivot_rhs = np.take_along_axis(rhs, S[:, None], axis=2)
        solved = pivot_rhs @ inverses
        rss_increments = -_expand_products(pivot_rhs, solved).sum(axis=2)

        # With W[S, S] replaced by the identity, the same update also covers the swept columns.
        B.reshape(-1)[pivot_indices] = np.eye(len(indices))
        rhs[rows, :, S] = 0.0
        rhs -= solved @ B
        # A slope that is only rounding error would otherwise determine the selection at large |t|.
        rhs[:, 1:] *= np.abs(rhs[:, 1:]) > SLOPE_TOLERANCE
        return rss_increments, self._compute_next_changes(tableau, is_toggled, rhs, B, inverses @ B)

    def _compute_next_changes(
        self, tableau: _Tableau, is_toggled: BoolArray, rhs: FloatArray, B: FloatArray, HB: FloatArray
    ) -> FloatArray:
        """Return ``-u[T]' W[T, T]^-1 u[T]`` for each term T, with shape (model_count, line_count, term_count, 3).

        `rhs` is u after sweeping the terms in `is_toggled`. `B` is W[S] with the identity for W[S, S], and `HB` is
        ``H @ B``. -W[T, T] is positive definite for a term of the model, and negative definite for any other. In
        `tableau` it is the identity, up to that sign.
        """
        signs = np.where(tableau.model != is_toggled, 1.0, -1.0)
        changes = allocate_quadratics(len(is_toggled), rhs.shape[1] - 1, is_toggled.shape[1])
        for width, terms, columns in self._width_groups:
            if width == 1:
                blocks = np.einsum("msp,msp->mp", B[..., columns], HB[..., columns])
                blocks += (signs * ~is_toggled)[:, terms]
                u = rhs[..., columns]
                changes[:, :, terms] = _expand_products(u, u / blocks[:, None])
                continue
            left, right, u = (_reshape_by_term(each[..., columns], width) for each in (B, HB, rhs))
            sign = signs[:, terms, None, None]
            blocks = left.swapaxes(2, 3) @ right
            blocks *= sign
            np.einsum("mtww->mtw", blocks)[...] += ~is_toggled[:, terms, None]
            products = sign * (u @ np.linalg.solve(blocks, u.swapaxes(2, 3)))
            changes[:, :, terms, 0] = products[:, None, :, 0, 0]
            changes[:, :, terms, 1] = 2 * products[:, :, 0, 1:].swapaxes(1, 2)
            changes[:, :, terms, 2] = np.einsum("mtll->mlt", products)[:, 1:]
        return changes

    def _group_models(self, models: BoolArray) -> list[IndexArray]:
        """Return the row indices of `models`, grouped by which of the collinear terms they contain."""
        if not self._collinear_terms.any():
            return [np.arange(len(models))]
        keys = np.packbits(models[:, self._collinear_terms], axis=1)
        order = np.lexsort(keys.T)
        return np.split(order, 1 + np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)))

    def _get_tableau(self, models: BoolArray, line_counts: IndexArray) -> _Tableau:
        """Return the cached tableau for `models`, or build one for their majority model if that is cheaper in total.

        The majority vote on each term, and the cost of the sweeps, are weighted by `line_counts`.
        """
        majority = 2 * line_counts @ models > line_counts.sum()
        key = pack_mask(majority[self._collinear_terms])
        tableau = self._tableaus.pop(key, None)
        column_count = len(self._scope.term_of_column)

        def compute_sweep_cost(model: BoolArray) -> float:
            return float(line_counts @ ((models != model) @ self._widths) ** 2)

        build_cost = _TABLEAU_COST * column_count**2
        if tableau is None or compute_sweep_cost(tableau.model) > compute_sweep_cost(majority) + build_cost:
            tableau = self._build_tableau(majority)
        # Reinserting the key makes the dictionary an LRU cache.
        self._tableaus[key] = tableau
        if len(self._tableaus) > 1 + _MAX_CACHE_FLOATS // (3 * column_count**2):
            del self._tableaus[next(iter(self._tableaus))]
        return tableau

    def _build_tableau(self, model: BoolArray) -> _Tableau:
        scope = self._scope
        X = scope.basis_columns
        neighborhood = scope.compute_neighborhoods(model[None], [np.eye(len(X))])[0]
        directions = neighborhood.effects
        products = directions @ X
        # Z takes the same linear combinations of each term's columns as R takes of their residuals.
        for columns in scope.columns_by_width:
            mixing = np.linalg.pinv(products[columns[:, :, None], columns[:, None]], NULL_WEIGHT_TOLERANCE)
            products[:, columns] = np.einsum("itw,twv->itv", products[:, columns], mixing)
        in_model = model[scope.term_of_column]
        cross_block = products * np.outer(in_model, ~in_model)
        swept = (directions @ directions.T) * np.where(in_model, -1.0, 1.0) * (in_model == in_model[:, None])
        return _Tableau(
            model=model,
            swept=np.pad((swept + cross_block + cross_block.T)[np.ix_(self._order, self._order)], (0, 1)),
            rhs_map=np.pad(directions[self._order].T, [(0, 0), (0, 1)]),
            residual_map=neighborhood.residuals[neighborhood.rank :].T,
            dfs=np.abs(neighborhood.df_changes),
            rank=neighborhood.rank,
        )


def _as_slice(indices: IndexArray) -> IndexArray | slice:
    """Return increasing `indices` as a slice if they are consecutive, since basic indexing is faster."""
    first = int(indices[0])
    last = int(indices[-1])
    return slice(first, last + 1) if last - first + 1 == len(indices) else indices


def _iter_batches(
    first_rows: IndexArray, line_counts: IndexArray, sweep_counts: IndexArray, column_count: int
) -> Iterator[tuple[IndexArray, IndexArray]]:
    """Yield batches of blocks, where a block is a fixed number of output rows of one model.

    Model i has ``line_counts[i]`` rows from ``first_rows[i]`` on, and ``sweep_counts[i]`` columns to sweep, of the
    tableau's `column_count`. Models with similar sweep counts share a batch. Each batch is a pair: model indices of
    shape (block_count,), and row indices of shape (block_count, block_size).
    """
    by_size = np.argsort(sweep_counts)
    is_single_line = line_counts[by_size] == 1
    if not is_single_line.all() and is_single_line.sum() < _MIN_SINGLE_LINE_MODELS:
        is_single_line[:] = False
    for models, block_size in ((by_size[is_single_line], 1), (by_size[~is_single_line], _LINES_PER_BLOCK)):
        if len(models) == 0:
            continue
        runs, rows = _split_into_blocks(first_rows[models], line_counts[models], block_size)
        floats_per_block = column_count * (1 + block_size + int(sweep_counts[models].mean()))
        for batch in iter_chunks(len(runs), floats_per_block, _MAX_BATCH_FLOATS):
            yield models[runs[batch]], rows[batch]


def _split_into_blocks(first_rows: IndexArray, counts: IndexArray, block_size: int) -> tuple[IndexArray, IndexArray]:
    """Split runs of `counts` rows, starting at `first_rows`, into blocks. Return each block's run index and rows.

    A block with fewer than `block_size` rows repeats its last row.
    """
    block_counts = -(-counts // block_size)
    runs = np.arange(len(counts)).repeat(block_counts)
    index_in_run = np.arange(len(runs)) - (block_counts.cumsum() - block_counts)[runs]
    offsets = block_size * index_in_run[:, None] + np.arange(block_size)
    return runs, first_rows[runs, None] + np.minimum(offsets, counts[runs, None] - 1)


def _reshape_by_term(rows: FloatArray, width: int) -> FloatArray:
    """View `rows`, of shape (model_count, k, term_count * width), as (model_count, term_count, k, width)."""
    return rows.reshape(*rows.shape[:2], -1, width).swapaxes(1, 2)


def _pad_column_indices(mask: BoolArray) -> IndexArray:
    """Return the true column indices of each row of `mask`, padded to equal length with ``mask.shape[1]``."""
    rows, columns = np.divmod(np.flatnonzero(mask), mask.shape[1])
    counts = np.bincount(rows, minlength=len(mask))
    padded = np.full((len(mask), max(counts.max(), 1)), mask.shape[1])
    padded[rows, np.arange(len(rows)) - (counts.cumsum() - counts)[rows]] = columns
    return padded


def _expand_products(vectors: FloatArray, others: FloatArray) -> FloatArray:
    """Expand the elementwise product of two linear functions of t as a quadratic.

    `vectors` and `others` have shape (..., 1 + line_count, k): an offset, and then a slope for each line. The result
    has shape (..., line_count, k, 3). The two cross terms are taken as equal, which holds for the sum over k if
    `others` is a symmetric matrix times `vectors`, as H u is.
    """
    offset = vectors[..., :1, :]
    slopes = vectors[..., 1:, :]
    planes = np.empty((3, *slopes.shape))
    planes[0] = offset * others[..., :1, :]
    np.multiply(2 * offset, others[..., 1:, :], out=planes[1])
    np.multiply(slopes, others[..., 1:, :], out=planes[2])
    return np.moveaxis(planes, 0, -1)
