"""Assigning rows to cross-validation folds.

The user gives a number of folds, a label for each row or their column's name, (train, test) pairs, or a scikit-learn
splitter. A *unit* is a set of rows that must share a fold: a group, or else a cluster.

The model uses n rows. Pairs and splitters refer to all of the user's rows, including those that the model drops.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from selective._checks import ARGUMENT_LIMITS, check_count, check_rng
from selective._data.arguments import read_group_codes
from selective._data.conversion import convert_labelled, is_dask, make_unsupported_type_error
from selective._data.dataset import Dataset
from selective._linalg.arrays import BoolArray, IndexArray


def read_folds(
    folds: Any, dataset: Dataset, rng: Any, groups: Any, clusters: IndexArray | None, classes: BoolArray | None
) -> IndexArray:
    """Return the fold of each row of `dataset`, numbered from 0, with shape (n,).

    Parameters
    ----------
    folds, rng, groups
        The user's arguments. The rows of a group share a fold.
    clusters : ndarray of shape (n,) or None
        Cluster codes. The rows of a cluster share a fold.
    classes : ndarray of shape (n,) or None
        The binary classes by which a splitter may stratify, if the family has any.
    """
    groups = convert_labelled(groups, "groups")
    if is_dask(folds):
        raise make_unsupported_type_error(folds, "folds")
    group_codes = clusters if groups is None else read_group_codes("groups", groups, dataset)
    if hasattr(folds, "get_n_splits"):
        folds = _run_splitter(folds, dataset, groups, group_codes, classes)
    if isinstance(folds, Iterator):
        folds = list(itertools.islice(folds, max(ARGUMENT_LIMITS["folds"], dataset.rows.total_count) + 1))

    if not hasattr(folds, "__len__"):
        fold_count = check_count("folds", folds, 2)
        row_folds = assign_random_folds(fold_count, len(dataset.y), group_codes, rng)
    elif _is_list_of_pairs(folds):
        check_count("folds", len(folds), 1)
        row_folds = read_group_codes("folds", _convert_splits_to_labels(folds, dataset.rows.total_count), dataset)
    else:
        row_folds = read_group_codes("folds", folds, dataset)

    check_count("folds", int(row_folds.max()) + 1, 1)
    _check_groups_not_split(clusters, row_folds, "cluster")
    _check_groups_not_split(group_codes, row_folds, "group")
    return row_folds


def assign_random_folds(fold_count: int, row_count: int, group_codes: IndexArray | None, rng: Any) -> IndexArray:
    """Assign `row_count` rows at random to `fold_count` folds of nearly equal size, and return each row's fold.

    With `group_codes`, of shape (row_count,), whole groups are assigned, and the numbers of groups are nearly equal.
    """
    unit_count = row_count if group_codes is None else int(group_codes.max()) + 1
    if fold_count > unit_count:
        unit_name = "rows" if group_codes is None else "groups"
        raise ValueError(
            f"There are more folds ({fold_count}) than {unit_name} ({unit_count}); use at most {unit_count}."
        )
    unit_folds = check_rng(rng).permutation(np.arange(unit_count) % fold_count)
    return unit_folds if group_codes is None else unit_folds[group_codes]


def _check_groups_not_split(group_codes: IndexArray | None, row_folds: IndexArray, unit_name: str) -> None:
    """Raise ValueError if rows with the same value in `group_codes` differ in `row_folds`."""
    if group_codes is None:
        return
    # One number for each pair of a unit and a fold. If no unit is split, each is in one pair.
    pair_codes = group_codes * len(row_folds) + row_folds
    if len(np.unique(pair_codes)) > group_codes.max() + 1:
        raise ValueError(f"The folds split a {unit_name}. Its rows are dependent, so they must share a fold.")


def _run_splitter(
    splitter: Any, dataset: Dataset, groups: Any, group_codes: IndexArray | None, classes: BoolArray | None
) -> list[Any]:
    """Return the (train, test) pairs of a scikit-learn `splitter` on all of the user's rows.

    The splitter gets the group labels and `classes`, but neither the predictors nor the response.
    """
    labels = None if group_codes is None else _make_splitter_groups(dataset, groups, group_codes)
    placeholder_X = np.zeros((dataset.rows.total_count, 1))
    all_classes = None
    if classes is not None:
        # The rows that are not in the model join the larger class, where they matter least.
        all_classes = np.full(dataset.rows.total_count, classes.mean() > 0.5)
        all_classes[dataset.rows.used_indices] = classes
    try:
        check_count("folds", splitter.get_n_splits(placeholder_X, all_classes, labels), 1)
        return list(splitter.split(placeholder_X, all_classes, labels))
    except (TypeError, ValueError) as error:
        name = type(splitter).__name__
        if "Stratified" in name and classes is None:
            raise ValueError(
                f"{name} reads the response, but Gaussian tests need folds that do not depend on it. Use KFold."
            ) from None
        raise ValueError(f"{name} could not split the rows: {error}") from error


def _make_splitter_groups(dataset: Dataset, groups: Any, group_codes: IndexArray) -> IndexArray:
    """Return a unit label for each of the user's rows, from `groups` if it is complete, or else `group_codes`."""
    row_count = dataset.rows.total_count
    if isinstance(groups, str) and dataset.table is not None:
        groups = dataset.table.get_column(groups)
    # With the user's own labels, the splitter gives the folds that it gives elsewhere.
    if groups is not None and np.shape(groups) == (row_count,):
        labels = np.asarray(groups)
        if not pd.isna(labels).any():
            return labels
    # Each row that is not in the model becomes a unit by itself.
    labels = -np.arange(1, row_count + 1)
    labels[dataset.rows.used_indices] = group_codes
    return labels


def _is_list_of_pairs(folds: Any) -> bool:
    return isinstance(folds, list | tuple) and len(folds) > 0 and isinstance(folds[0], list | tuple)


def _convert_splits_to_labels(pairs: Sequence[Any], row_count: int) -> IndexArray:
    """Convert (train, test) `pairs` of indices or masks to fold labels of shape (row_count,)."""
    all_rows = np.arange(row_count)
    try:
        splits = [(all_rows[np.asarray(train)], all_rows[np.asarray(test)]) for train, test in pairs]
    except IndexError, TypeError, ValueError:
        raise ValueError(
            f"folds must be a number, labels, or (train, test) pairs of positions among the {row_count} rows."
        ) from None

    labels = np.zeros(row_count, dtype=int)
    test_counts = np.zeros(row_count, dtype=int)
    for fold, (_, test) in enumerate(splits):
        labels[test] = fold
        test_counts += np.bincount(test, minlength=row_count)
    if (test_counts != 1).any():
        reason = "overlap" if test_counts.max() > 1 else "leave rows out"
        raise ValueError(
            f"The test sets in folds must hold each of the {row_count} rows as given once, but they "
            f"{reason}. Use KFold or GroupKFold."
        )
    for train, test in splits:
        if not np.array_equal(np.sort(np.r_[train, test]), all_rows):
            raise ValueError("Each training set in folds must be all the rows outside its test set.")
    return labels
