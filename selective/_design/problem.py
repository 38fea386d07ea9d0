"""The least-squares problem on which every selection procedure runs: the data, the options and the `Design`.

The fixed columns are those in every model: the intercept, if any, and then the user's keep columns. The design has the
other columns whitened, projected off the fixed ones, and scaled to unit norm. A column that is then zero, or that
duplicates an earlier one, is dropped: it keeps its index but cannot be selected.

If the likelihood does not depend on a constant within each block of rows (`RowBlocks`), such as the strata of a Cox
model, collinearity is judged after centring within the blocks.
"""

import copy
from collections.abc import Container, Set
from functools import cached_property
from itertools import compress
from typing import NamedTuple, Self

import numpy as np

from selective._checks import format_name_list
from selective._design.design import MAX_MAGNITUDE, MIN_MAGNITUDE, Design, PenaltyScaling, RowBlocks
from selective._design.rows import ModelArrays, TermColumns
from selective._linalg.arrays import FloatArray, IndexArray
from selective._linalg.qr import DependentColumnError

# A keep column is part of a linear combination if it contributes more than this fraction of the combination's norm.
_COEFFICIENT_RTOL = 1e-6


class DependentKeepError(ValueError):
    """The keep column at index `column` is a linear combination of the other fixed columns."""

    def __init__(self, message: str, column: int = -1) -> None:
        super().__init__(message)
        self.column = column


class DroppedColumns(NamedTuple):
    """The columns that cannot be selected, by cause. `Design.duplicate_columns` has the duplicates."""

    constant: Set[int] = frozenset()
    spanned_by_keep: Set[int] = frozenset()
    constant_within_blocks: Set[int] = frozenset()


class Problem:
    """A least-squares problem, and the map from its design back to the units of the data.

    Parameters
    ----------
    dataset : ModelArrays
    standardize : bool
        Whether a penalty applies to the coefficients of standardized columns.
    keep : list of int
        The columns that are in every model.
    weights_or_cov : ndarray of shape (n,) or (n, n), or None
        The errors' inverse variances, or their covariance, up to a factor.
    whole_terms : bool
        Whether terms are selected as units, so that duplicate columns must be retained.
    block_ids : ndarray of shape (n,), or None
        Each row's block, if the likelihood does not depend on a constant within each.
    """

    design: Design
    within_design: Design  # `design` centred within the blocks, if any; decides which columns are dependent
    intercept_column: int | None  # the column that is the intercept
    dropped_columns = DroppedColumns()
    # For each column that was dropped as a combination of others, that one and those others.
    collinear_sets: list[set[int]]

    def __init__(
        self,
        dataset: ModelArrays,
        standardize: bool,
        keep: list[int],
        weights_or_cov: FloatArray | None,
        whole_terms: bool = False,
        block_ids: IndexArray | None = None,
    ) -> None:
        self.dataset = dataset
        self.names = dataset.names
        self.whole_terms = whole_terms
        self.standardize = standardize
        self.whitening = dataset.layout.build_whitening(dataset.outcome, weights_or_cov)
        self.intercept_column = _find_intercept_column(dataset)
        self.has_intercept = dataset.intercept or self.intercept_column is not None
        self.keep = [j for j in keep if j != self.intercept_column]
        self.design = self._build_design()
        self.blocks = None if block_ids is None else RowBlocks(block_ids, self.row_weights)
        self.collinear_sets = []
        if self.blocks is None:
            self._check_response()
            self.within_design = self.design
        else:
            self.within_design = self._build_within_design(self.blocks)
        if not self.within_design.is_eligible.all():
            self._drop_degenerate_columns()

    @property
    def constant_column(self) -> FloatArray:
        """The constant column, before whitening."""
        return self.dataset.layout.get_constant_column(len(self.dataset.y))

    @property
    def non_intercept_terms(self) -> list[TermColumns]:
        """The terms, without a column of ones that the user gave as the intercept."""
        return [term for term in self.dataset.terms if term.columns != [self.intercept_column]]

    @cached_property
    def row_weights(self) -> FloatArray:
        """The weight of each row, of shape (n,)."""
        return self.whitening.get_row_weights(len(self.design.y))

    @cached_property
    def scaling(self) -> PenaltyScaling:
        """The conversion of penalties to the design's unit columns."""
        return PenaltyScaling(self.design.norms, float(self.row_weights.sum()), self.standardize)

    @cached_property
    def reported_columns(self) -> list[int]:
        """All columns but the one that is the intercept."""
        return [column for column in range(len(self.names)) if column != self.intercept_column]

    def add_to_response(self, perturbation: FloatArray) -> Self:
        """Return a copy with the whitened vector `perturbation` added to the design's response."""
        perturbed = copy.copy(self)
        perturbed.design = self.design.add_to_response(perturbation)
        return perturbed

    def add_keep_columns(self, controls: FloatArray) -> Self:
        """Return a copy with the whitened `controls`, of shape (count, n), as keep columns with indices from p on."""
        y, X, fixed = self.design.restore_data()
        extended = copy.copy(self)
        extended.keep = [*self.keep, *range(len(self.names), len(self.names) + len(controls))]
        extended.design = self._rebuild_design(y, X, np.vstack([fixed, controls]))
        extended.design.tolerances = np.maximum(extended.design.tolerances, self.design.tolerances)
        return extended

    def build_design_without_keep(self, columns: list[int]) -> Design:
        """Return the design in which any keep columns among `columns` are ordinary candidates."""
        keep_indices = [index for index, column in enumerate(self.keep) if column in columns]
        if not keep_indices:
            return self.design
        keep_start = int(self.has_intercept)
        y, X, fixed = self.design.restore_data()
        for index in keep_indices:
            X[:, self.keep[index]] = fixed[keep_start + index]
        return self._rebuild_design(y, X, np.delete(fixed, keep_start + np.array(keep_indices), axis=0))

    def clear_keep(self, retained: Container[int] = ()) -> Self:
        """Return the problem in which the keep columns not in `retained` are ordinary ones."""
        columns = [column for column in self.keep if column not in retained]
        if not columns:
            return self
        problem = copy.copy(self)
        problem.design = self.build_design_without_keep(columns)
        problem.keep = [column for column in self.keep if column in retained]
        problem.scaling = self.scaling._replace(norms=problem.design.norms)
        problem.within_design = self.project_within_blocks(problem.design)
        return problem

    def project_within_blocks(self, design: Design) -> Design:
        """Return `design` within the blocks, if there are any, with duplicate columns retained."""
        return design if self.blocks is None else self.blocks.center_design(design, keep_duplicates=True)

    def restore_columns(self, columns: list[int]) -> FloatArray:
        """Return `columns` in the data's units, as rows. They come from the design, since the user's X may change."""
        design = self.design
        projected = design.X.T[columns] * design.norms[columns, None]
        fixed_part = design.fixed_X.T[columns] @ design.fixed_basis
        return self.whitening.apply_inverse(projected + fixed_part)

    def convert_to_data_units(self, coefficients: FloatArray) -> FloatArray:
        """Convert unit-column `coefficients`, of shape (..., p), to those of `reported_columns`, keep columns too."""
        design = self.design
        converted = coefficients / design.norms
        if self.keep:
            # The fixed columns fit what the others leave of the response.
            fixed_residuals = design.fixed_y - converted @ design.fixed_X.T
            fixed_coefficients = design.solve_fixed_coefficients(fixed_residuals.T).T
            converted[..., self.keep] = fixed_coefficients[..., int(self.has_intercept) :]
        return converted[..., self.reported_columns]

    def _build_design(self) -> Design:
        """Build the design from `dataset`. Raise ValueError for dependent keep columns or extreme magnitudes."""
        dataset = self.dataset
        offset = dataset.outcome.offset
        y = dataset.y if offset is None else dataset.y - offset
        fixed = self._build_fixed_columns()
        fixed_precision = dataset.precision
        if isinstance(fixed_precision, np.ndarray):
            fixed_precision = fixed_precision[self.keep].max(initial=0.0)

        # Values that overflow are reported below, by name.
        with np.errstate(all="ignore"):
            whitened_y = self.whitening.apply(y)
            whitened_X = self.whitening.apply(dataset.X.T).T
            fixed = self.whitening.apply(fixed)
            try:
                design = Design(
                    whitened_y,
                    whitened_X,
                    fixed,
                    overwrite=not np.may_share_memory(dataset.X, whitened_X),
                    keep_duplicates=self.whole_terms,
                    precision=(dataset.precision, fixed_precision),
                    observation_count=dataset.outcome.observation_count,
                )
            except DependentColumnError as error:
                column = self.keep[error.position - int(self.has_intercept)]
                raise DependentKeepError(
                    f"The keep column {self.names[column]!r} is constant or a combination of the "
                    "other keep columns. Take it out of keep.",
                    column,
                ) from None

        self._check_column_norms(design.unprojected_norms)
        if y.any() and not MIN_MAGNITUDE < np.abs(whitened_y).max() < MAX_MAGNITUDE:
            raise ValueError(_format_rescale_message("The response"))
        return design

    def _rebuild_design(self, y: FloatArray, X: FloatArray, fixed: FloatArray) -> Design:
        """Build a design from the output of `Design.restore_data` with other `fixed` columns, overwriting `X`."""
        observation_count = self.design.observation_count
        return Design(y, X, fixed, overwrite=True, keep_duplicates=True, observation_count=observation_count)

    def _check_response(self) -> None:
        if self.design.y_norm <= self.design.residual_tolerance and self.design.is_eligible.any():
            reason = "is fitted exactly by the keep columns" if self.keep else "is constant"
            raise ValueError(f"The response {reason}, so there is nothing left to explain.")

    def _build_within_design(self, blocks: RowBlocks) -> Design:
        """Return the design centred within `blocks`, or raise `DependentKeepError`."""
        try:
            return blocks.center_design(self.design, keep_duplicates=self.whole_terms)
        except DependentColumnError as error:
            column = self.keep[error.position]
            raise DependentKeepError(
                f"The keep column {self.names[column]!r} is constant within every stratum or risk set, by itself or "
                "with other keep columns, so it has no effect to estimate. Take it out of keep.",
                column,
            ) from None

    def _build_fixed_columns(self) -> FloatArray:
        """Return the intercept and the keep columns, as rows."""
        n = self.dataset.outcome.observation_count
        keep_start = int(self.has_intercept)
        fixed_count = keep_start + len(self.keep)
        if n <= fixed_count:
            raise ValueError(
                f"Too few rows: {n}. The intercept and the keep columns take {fixed_count}, "
                "and selection needs at least one more."
            )
        fixed = np.tile(self.constant_column, (fixed_count, 1))
        if self.keep:
            fixed[keep_start:] = self.dataset.X.T[self.keep]
        return fixed

    def _check_column_norms(self, norms: FloatArray) -> None:
        """Raise ValueError if the squares of `norms` would overflow or underflow. A column of zeros is allowed."""
        if norms.min() > MIN_MAGNITUDE and norms.max() < MAX_MAGNITUDE:
            return
        is_in_range = (norms > MIN_MAGNITUDE) & (norms < MAX_MAGNITUDE)
        out_of_range = np.flatnonzero(~is_in_range).tolist()
        out_of_range_names = [self.names[j] for j in out_of_range if self.dataset.X[:, j].any()]
        if out_of_range_names:
            raise ValueError(_format_rescale_message(f"Column {format_name_list(out_of_range_names)}"))

    def _drop_degenerate_columns(self) -> None:
        """Set `dropped_columns` and `collinear_sets`, and zero what is degenerate within blocks."""
        design = self.design
        design.duplicate_columns.update(self.within_design.duplicate_columns)
        constant_within_blocks = set(np.flatnonzero(design.is_eligible & ~self.within_design.is_eligible).tolist())
        constant_within_blocks -= design.duplicate_columns.keys()
        design.X[:, design.is_eligible & ~self.within_design.is_eligible] = 0.0
        design.is_eligible &= self.within_design.is_eligible

        # These lie in the span of the fixed columns, without being among them.
        zeroed = set(np.flatnonzero(~design.is_eligible).tolist()) - set(self.keep) - design.duplicate_columns.keys()
        if self.intercept_column is not None:
            zeroed.discard(self.intercept_column)

        # Without keep columns, every degenerate column is constant to within rounding.
        constant = zeroed & set(self.dataset.constant_columns) if self.keep else zeroed - constant_within_blocks
        spanned = zeroed - constant - constant_within_blocks
        self.dropped_columns = DroppedColumns(constant, spanned, constant_within_blocks)
        for column in spanned | design.duplicate_columns.keys() - self.within_design.duplicate_columns.keys():
            self.collinear_sets.append({column, *self._find_spanning_columns(column, design)})
        for column in constant_within_blocks | self.within_design.duplicate_columns.keys():
            self.collinear_sets.append({column, *self._find_spanning_columns(column, self.within_design)})

    def _find_spanning_columns(self, column: int, design: Design) -> list[int]:
        """Return the columns that `column`, which `design` dropped, is a linear combination of."""
        spanning_columns = []
        fixed_part = design.fixed_X[:, column]
        if column in design.duplicate_columns:
            original = design.duplicate_columns[column]
            spanning_columns.append(original)
            whitened = self.whitening.apply(self.dataset.X[:, column])
            multiple = whitened @ design.X[:, original] / design.norms[original]
            fixed_part = fixed_part - multiple * design.fixed_X[:, original]
        keep_slice = slice(len(fixed_part) - len(self.keep), None)
        contributions = np.abs(design.solve_fixed_coefficients(fixed_part) * design.fixed_factor.diagonal())[keep_slice]
        is_contributing = contributions > _COEFFICIENT_RTOL * self.design.unprojected_norms[column]
        return [*spanning_columns, *compress(self.keep, is_contributing)]


def _find_intercept_column(dataset: ModelArrays) -> int | None:
    """Return the first column of ones, or else the first other constant column that is not 0."""
    nonzero = [j for j, value in dataset.constant_columns.items() if value != 0]
    ones = [j for j in nonzero if dataset.constant_columns[j] == 1]
    candidates = ones or nonzero
    return candidates[0] if candidates else None


def _format_rescale_message(subject: str) -> str:
    return (
        f"{subject} has values too large or too small to square (beyond {MAX_MAGNITUDE:g} or "
        f"{MIN_MAGNITUDE:g}, after any weights). Change its units."
    )
