"""The folds of a least-squares cross-validation: each one's training design and its validation rows.

The fixed columns are the unpenalized ones, such as the intercept. In each fold they are fitted to the training rows
alone, and that fit is subtracted from both the training and the validation rows. The other columns are then rescaled on
the training rows. `Folds.split_vectors` applies the same linear map to any vector, such as the direction of a line of
responses.

Tall data are compressed to the R factor of a thin QR factorization, which preserves all inner products of the columns
and the response. So the cost of solving a fold does not depend on the number of rows.
"""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from selective._design.design import SPAN_TOLERANCE, Design, PenaltyScaling, project_onto_basis, reduce_by_qr
from selective._linalg.arrays import EPS, BoolArray, FloatArray, IndexArray, compute_rounding_level, compute_row_norms
from selective._solvers.homotopy_batched import ValidationDesign

# All folds are compressed in advance if the largest has more than this many rows per column.
_MIN_COMPRESSION_RATIO = 4
# The relative rounding error that projecting out the unpenalized columns leaves in a column.
_PROJECTION_RTOL = 64 * EPS
# A unit vector in the span of the fixed columns is inestimable if its norm on the training rows is below this.
_RANK_TOLERANCE = 1e-8


class FoldSplit(NamedTuple):
    """Vectors, one per row, in the compressed training and validation coordinates of one fold."""

    training: FloatArray
    validation: FloatArray


class Folds:
    """All folds of `design`.

    Parameters
    ----------
    design : Design
        The least-squares problem on all rows.
    fold_of_row : ndarray of shape (row_count,)
        Each row's fold, from 0.
    row_weights : ndarray of shape (row_count,)
        Each row's weight. A fold's penalty is scaled by the total weight of its training rows.
    scaling : PenaltyScaling
        The scaling of the penalty on all rows.
    constant_masks : ndarray of shape (fold_count, column_count), optional
        The columns that are constant in each fold's training rows. Required only if whitening mixes the rows, and so
        hides that.
    represented_counts : ndarray of shape (row_count,), optional
        The number of observations that each row represents, if the rows are already compressed.
    """

    def __init__(
        self,
        design: Design,
        fold_of_row: IndexArray,
        row_weights: FloatArray,
        scaling: PenaltyScaling,
        constant_masks: BoolArray | None = None,
        represented_counts: IndexArray | None = None,
    ) -> None:
        self.fold_of_row = fold_of_row
        self._rows_by_fold = [np.flatnonzero(fold_of_row == fold_index) for fold_index in range(fold_of_row.max() + 1)]
        self._bases: list[FloatArray | None] = []  # each fold's Q factor, if the data are compressed in advance

        column_count = len(design.fixed_basis) + design.X.shape[1] + 1
        full_design, fold_of_compressed_row = design, fold_of_row
        if max(map(len, self._rows_by_fold)) > _MIN_COMPRESSION_RATIO * column_count:
            full_design, fold_of_compressed_row = self._compress_by_fold(design)

        self.fold_list: list[Fold] = []
        for fold_index, rows in enumerate(self._rows_by_fold):
            validation_size = len(rows) if represented_counts is None else int(represented_counts[rows].sum())
            training_size = design.observation_count - validation_size
            training_scaling = scaling._replace(total_weight=row_weights[fold_of_row != fold_index].sum())
            masked_design = full_design
            if constant_masks is not None and constant_masks[fold_index].any():
                masked_design = copy.copy(full_design)
                masked_design.X = np.where(constant_masks[fold_index], 0.0, full_design.X)
            is_validation = fold_of_compressed_row == fold_index
            self.fold_list.append(Fold(masked_design, is_validation, training_size, training_scaling))

    def _compress_by_fold(self, design: Design) -> tuple[Design, IndexArray]:
        """Return `design` with each fold's rows compressed, and the fold of each new row.

        Every training set is then a stack of small blocks, so each row is factorized only once.
        """
        blocks = []
        for rows in self._rows_by_fold:
            columns = np.hstack([design.fixed_basis.T[rows], design.X[rows]])
            compressed = reduce_by_qr(columns, design.y[rows])
            self._bases.append(compressed.orthonormal_basis)
            blocks.append(np.column_stack([compressed.X, compressed.y]))

        stacked = np.vstack(blocks)
        fixed_count = len(design.fixed_basis)
        full_design = copy.copy(design)
        full_design.fixed_basis = stacked[:, :fixed_count].T
        full_design.X = stacked[:, fixed_count:-1]
        full_design.y = stacked[:, -1]
        fold_of_row = np.arange(len(blocks)).repeat([len(block) for block in blocks])
        return full_design, fold_of_row

    def split_vectors(self, vectors: FloatArray) -> list[FoldSplit]:
        """Return each fold's training and validation parts of `vectors`, of shape (vector_count, row_count)."""
        if not self._bases:
            return [fold.split_vectors(vectors) for fold in self.fold_list]
        parts = [vectors[:, rows] for rows in self._rows_by_fold]
        blocks = list(map(project_onto_basis, parts, self._bases, strict=True))
        compressed = np.hstack(blocks)
        discarded_by_fold = map(_compute_discarded_squares, parts, blocks, self._bases, strict=True)
        folds = zip(self.fold_list, discarded_by_fold, strict=True)
        return [fold.split_vectors(compressed, discarded) for fold, discarded in folds]


class Fold:
    """One fold, whose training rows are projected and scaled as in a fit to them alone.

    `is_validation` masks the rows of `full_design`. Those may be compressed, so `training_size` gives the number of
    observations that the other rows represent.
    """

    design: Design  # design and scaling are those of the training rows
    validation_X: FloatArray  # like validation_y, the validation rows minus their prediction from the fixed columns

    def __init__(
        self, full_design: Design, is_validation: BoolArray, training_size: int, scaling: PenaltyScaling
    ) -> None:
        self._is_validation = is_validation
        self._is_training = ~is_validation
        fixed_basis = split_fixed_basis(full_design.fixed_basis, self._is_training).estimable
        design = _make_training_design(full_design, fixed_basis[:, self._is_training], self._is_training, training_size)

        # The training rows' basis of the fixed columns, extended to the validation rows.
        self._validation_fixed_basis = np.linalg.solve(design.fixed_factor.T, fixed_basis[:, is_validation])
        validation_y = full_design.y[is_validation] - design.fixed_y @ self._validation_fixed_basis
        validation_X = full_design.X[is_validation] - self._validation_fixed_basis.T @ design.fixed_X
        validation_X *= design.is_eligible / design.norms

        self._training_basis, design.X, design.y = reduce_by_qr(design.X, design.y)
        self._validation_basis, validation_X, validation_y = reduce_by_qr(
            validation_X, validation_y, min_rows_per_column=1
        )
        # An extra row, zero in X and y, holds the norm of what compression discards from another vector.
        self.validation_X = np.pad(validation_X, [(0, 1), (0, 0)])
        self.validation_y = np.append(validation_y, 0.0)
        self.design = design
        self.scaling = scaling._replace(norms=scaling.norms * design.norms)

    @cached_property
    def validation_design(self) -> ValidationDesign:
        """`validation_X`, prepared for predictions along many lines."""
        return ValidationDesign(self.validation_X)

    def split_vectors(self, vectors: FloatArray, discarded_squares: FloatArray | float = 0.0) -> FoldSplit:
        """Apply to each row of `vectors` the split, projection and compression that were applied to the response.

        What compression discards from the validation part adds the same error at every penalty, but not in every fold.
        That affects the one-standard-error rule, so its norm is kept as a last coordinate. `discarded_squares` is each
        vector's squared norm that an earlier compression discarded.
        """
        fixed_basis = self.design.fixed_basis
        training = vectors[:, self._is_training]
        fixed_coordinates = training @ fixed_basis.T
        training = training - fixed_coordinates @ fixed_basis
        validation = vectors[:, self._is_validation] - fixed_coordinates @ self._validation_fixed_basis
        compressed = project_onto_basis(validation, self._validation_basis)
        new_squares = _compute_discarded_squares(validation, compressed, self._validation_basis)
        return FoldSplit(
            training=project_onto_basis(training, self._training_basis),
            validation=np.column_stack([compressed, np.sqrt(discarded_squares + new_squares)]),
        )


def _compute_discarded_squares(vectors: FloatArray, compressed: FloatArray, basis: FloatArray | None) -> FloatArray:
    """Return the squared norm of each row of `vectors` outside `basis`, given its `compressed` coordinates in it."""
    if basis is None:
        return np.zeros(len(vectors))
    return compute_row_norms(vectors - compressed @ basis.T) ** 2


class FixedBasisSplit(NamedTuple):
    """Orthonormal rows that span the fixed columns, split by whether the training rows can estimate them."""

    estimable: FloatArray
    inestimable: FloatArray  # zero on the training rows, as is the indicator of a held-out cluster


def split_fixed_basis(basis: FloatArray, is_training: BoolArray) -> FixedBasisSplit:
    """Split `basis`, of shape (fixed_count, row_count), by its rank on the rows in the mask `is_training`.

    The inestimable part is fitted to the validation rows. In least squares that takes no computation, since the data
    are already orthogonal to it.
    """
    is_wide = len(basis) > is_training.sum()
    left_vectors, singular_values, _ = np.linalg.svd(basis[:, is_training], full_matrices=is_wide)
    rank = np.count_nonzero(singular_values >= _RANK_TOLERANCE)
    if rank == len(basis):
        return FixedBasisSplit(estimable=basis, inestimable=basis[:0])
    rotated = left_vectors.T @ basis
    return FixedBasisSplit(estimable=rotated[:rank], inestimable=rotated[rank:])


def _make_training_design(
    full_design: Design, fixed_basis: FloatArray, is_training: BoolArray, training_size: int
) -> Design:
    """Return the design of the rows in `is_training`, which represent `training_size` observations.

    `fixed_basis` spans the fixed columns on those rows.
    """
    _check_training_size(training_size, len(fixed_basis))

    # Centering on all rows left rounding error in the columns that are constant in this fold.
    centering_error = _PROJECTION_RTOL * full_design.unprojected_norms / full_design.norms
    raised_tolerances = np.where(full_design.tolerances > SPAN_TOLERANCE, full_design.tolerances, 0.0)
    min_tolerances = np.maximum(centering_error, raised_tolerances)
    y, X = full_design.y[is_training], full_design.X[is_training]
    design = Design(y, X, fixed_basis, overwrite=True, norm_tolerances=min_tolerances)

    # Compression hides the number of observations, and the response keeps the rounding error of the full design.
    design.dimension = training_size - len(fixed_basis)
    design.rounding_level = compute_rounding_level(training_size)
    design.y_rounding_level = max(design.y_rounding_level, full_design.y_rounding_level)
    design.residual_tolerance = max(design.residual_tolerance, full_design.residual_tolerance)
    return design


def compute_training_basis(design: Design, is_training: BoolArray) -> FloatArray:
    """Return orthonormal rows that span the fixed columns of `design` on the rows in the mask `is_training`."""
    fixed_basis = split_fixed_basis(design.fixed_basis, is_training).estimable[:, is_training]
    _check_training_size(np.count_nonzero(is_training), len(fixed_basis))
    return np.linalg.qr(fixed_basis.T)[0].T


def _check_training_size(training_size: int | np.integer, fixed_count: int) -> None:
    if training_size <= fixed_count:
        raise ValueError(
            f"A training fold has too few rows to select from: {training_size}. Use more folds, or more even ones."
        )
