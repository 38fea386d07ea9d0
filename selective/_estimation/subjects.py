"""The subjects of a survival model whose rows are start-stop intervals, as a report counts them.

A subject may have several rows. The clusters of the covariance, or the groups of cross-validation, identify it.
"""

from typing import NamedTuple

import numpy as np

from selective._data.response import Outcome
from selective._estimation.context import FitContext
from selective._families.partial_likelihood import compute_tie_tolerance
from selective._linalg.arrays import BoolArray, FloatArray, IndexArray


class Subjects(NamedTuple):
    """The subjects of a survival model with entry times."""

    indices: IndexArray  # (row_count,): each row's subject, numbered from 0
    frequencies: FloatArray  # (subject_count,): each subject's frequency weight
    follow_up_fractions: FloatArray  # (row_count,): each row's fraction of its subject's follow-up
    has_delayed_entry: bool  # whether some enter after the earliest entry time

    def count_in_rows(self, rows: BoolArray | slice = slice(None)) -> float:
        """Return the number of subjects that have any of `rows`."""
        return float(self.frequencies[np.unique(self.indices[rows])].sum())


def has_start_stop_rows(context: FitContext) -> bool:
    """Return whether the rows of `context`, or of its imputed frames, have entry times."""
    row_sources = context.backend.list_row_sources(context.noise)
    return any(backend.family.outcome.entry is not None for backend, _ in row_sources)


def find_subjects(context: FitContext) -> Subjects | None:
    """Return the subjects of `context`, or None if there are no entry times or nothing identifies them.

    Clusters or groups are subjects if no two rows of one overlap in time. Each row is a subject
    if no row starts when another stops.
    """
    if not has_start_stop_rows(context):
        return None
    backend, noise = context.backend.list_row_sources(context.noise)[0]
    outcome = backend.original_problem.dataset.outcome
    assert outcome.entry is not None
    labelings = [labels for labels in (noise.clusters, context.groups) if labels is not None]
    if not np.isin(outcome.entry, outcome.y).any():
        labelings.append(np.arange(len(outcome.y)))
    for subject_indices in labelings:
        order = np.lexsort((outcome.entry, subject_indices))
        is_first = np.diff(subject_indices[order], prepend=-1) > 0
        if not _has_overlap(outcome, order, is_first):
            first_rows = order[is_first]
            has_delayed_entry = bool(np.ptp(outcome.entry[first_rows]) > 0)
            durations = outcome.y - outcome.entry
            follow_up_fractions = durations / np.bincount(subject_indices, durations)[subject_indices]
            frequencies = backend.family.row_multiplicities[first_rows]
            return Subjects(subject_indices, frequencies, follow_up_fractions, has_delayed_entry)
    return None


def _has_overlap(outcome: Outcome, order: IndexArray, is_first: BoolArray) -> bool:
    """Return whether a row of `outcome` starts before the previous row of its subject stops.

    `order` sorts the rows by subject and entry time, and `is_first` marks each subject's first row in that order.
    """
    assert outcome.entry is not None
    stop_times = outcome.y[order][:-1]
    is_early = outcome.entry[order][1:] < stop_times - compute_tie_tolerance(stop_times)
    return bool((is_early & ~is_first[1:]).any())
