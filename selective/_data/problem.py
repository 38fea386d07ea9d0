"""`DataProblem`: a least-squares `Problem` built from the user's arguments, with notes on the columns it excludes."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from selective._checks import check_flag, format_name_list
from selective._data.arguments import read_keep, read_weights_or_cov
from selective._data.dataset import Dataset
from selective._design.design import ColumnSpreads
from selective._design.problem import DependentKeepError, Problem
from selective._linalg.arrays import IndexArray
from selective._notes import Note, make_caution, make_detail
from selective._warnings import DataWarning, warn

# A note lists at most this many columns.
_MAX_LISTED_COLUMNS = 20


class DataProblem(Problem):
    """A `Problem` for `dataset`, from the unvalidated arguments `standardize`, `keep`, `weights` and `cov`.

    `keep` may name terms, which are evaluated in `scope`. The constructor warns of the columns that cannot be selected,
    being constant, duplicated or spanned by the `keep` columns. `set_aside` has their names, and `notes` the reasons.
    """

    dataset: Dataset
    # For pooled estimates, the problem of the stacked imputations that they came from.
    source_problem: DataProblem | None = None

    def __init__(
        self,
        dataset: Dataset,
        *,
        standardize: Any,
        keep: Any,
        scope: Mapping[str, Any],
        whole_terms: bool,
        weights: Any = None,
        cov: Any = None,
        block_ids: IndexArray | None = None,
    ) -> None:
        standardize = check_flag("standardize", standardize)
        self._weights_or_cov = read_weights_or_cov(weights, cov, dataset.rows)
        keep_columns = read_keep(keep, dataset, scope)
        super().__init__(dataset, standardize, keep_columns, self._weights_or_cov, whole_terms, block_ids)
        is_sampled = dataset.outcome.sampling_weights is not None
        if weights is not None or is_sampled or dataset.layout.is_weighted:
            self.error_structure = "weighted"
        else:
            self.error_structure = "" if cov is None else "correlated"

        set_aside = set(self.design.duplicate_columns).union(*self.dropped_columns)
        self.set_aside = [self.names[column] for column in sorted(set_aside)]
        self.notes: list[Note] = []
        if self.intercept_column is not None:
            name = self.names[self.intercept_column]
            self.notes.append(make_detail(f"The constant column {name!r} is the intercept."))
        for reason in self._iter_set_aside_reasons():
            self.notes.append(make_caution(f"Set aside as {reason}."))
            warn(self.notes[-1].text, DataWarning)
        if not self.design.is_eligible.any():
            raise ValueError(
                "No column is left to select from: each is constant, kept, or a combination of the kept ones."
            )

    @property
    def row_level_problem(self) -> DataProblem:
        """The problem of the stacked imputations if this one has pooled estimates; otherwise this one."""
        return self.source_problem or self

    def compute_spreads(self, columns: list[int]) -> ColumnSpreads | None:
        """Return the spreads of `columns`, or None if only estimates are known."""
        problem = self.row_level_problem
        if not problem.dataset.has_sums_of_squares:
            return None
        return problem.dataset.layout.measure_columns(problem.restore_columns(columns))

    def select_rows(self, dataset: Dataset, rows: IndexArray, block_ids: IndexArray | None) -> DataProblem:
        """Return the problem with the same options on `dataset`, which consists of this problem's rows `rows`.

        A `keep` column that is dependent on those rows, such as the dummy of an absent level, is removed from `keep`.
        """
        weights = cov = None
        if self._weights_or_cov is not None and self._weights_or_cov.ndim == 2:
            cov = self._weights_or_cov[np.ix_(rows, rows)]
        elif self._weights_or_cov is not None:
            weights = self._weights_or_cov[rows]
        keep = list(self.keep)
        while True:
            try:
                return DataProblem(
                    dataset,
                    standardize=self.standardize,
                    keep=keep,
                    scope={},
                    whole_terms=self.whole_terms,
                    weights=weights,
                    cov=cov,
                    block_ids=block_ids,
                )
            except DependentKeepError as error:
                keep.remove(error.column)

    def _iter_set_aside_reasons(self) -> Iterator[str]:
        """Yield each reason for setting columns aside, with those columns' names."""
        constant, spanned_by_keep, constant_within_blocks = self.dropped_columns
        if constant:
            yield f"constant: {self._format_names(constant)}"
        if spanned_by_keep:
            yield f"a combination of the keep columns: {self._format_names(spanned_by_keep)}"
        if constant_within_blocks:
            given_keep = ", given the keep columns" if self.keep else ""
            names = self._format_names(constant_within_blocks)
            yield f"constant within every stratum or risk set{given_keep}: {names}"
        if self.design.duplicate_columns:
            yield self._describe_duplicates()

    def _format_names(self, columns: Collection[int]) -> str:
        return format_name_list([self.names[j] for j in sorted(columns)], _MAX_LISTED_COLUMNS)

    def _describe_duplicates(self) -> str:
        pairs = [
            f"{self.names[duplicate]!r} (to {self.names[original]!r})"
            for duplicate, original in self.design.duplicate_columns.items()
        ]
        reason = "proportional to an earlier column"
        if self.has_intercept or self.keep:
            reason += " once the intercept and any keep columns are removed"
        reason += f": {', '.join(pairs[:_MAX_LISTED_COLUMNS])}"
        if len(pairs) > _MAX_LISTED_COLUMNS:
            reason += f" and {len(pairs) - _MAX_LISTED_COLUMNS:,} more"
        return reason
