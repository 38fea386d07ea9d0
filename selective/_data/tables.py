"""One interface to any library's data frames, and the alignment of per-row arguments with their rows.

`Table` wraps a pandas, polars or Arrow table, or a mapping of columns.

`RowMapping` records which of the user's rows are in the model. They are filtered in three steps: from all rows to
the *subset* that the user requested, to its *complete* rows, which have no missing value, and to the *used* rows,
whose weight is also nonzero. An argument such as ``weights`` may have entries for the rows after any step.

`PredictionData` holds the new rows of a prediction, with or without column names.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
lazy import polars

from selective._checks import format_name_list, format_suggestion
from selective._data.columns import as_numbers, normalize_column, suggest_read_options
from selective._data.conversion import (
    as_matrix,
    as_series,
    cast_arrow_views,
    convert_arrow_array,
    convert_labelled,
    get_library_name,
    get_type_name,
    is_columnar,
    is_vector,
)
from selective._linalg.arrays import Array, BoolArray, FloatArray, IndexArray

# The byte-order marks of UTF-8 and UTF-16, as they look when a file is decoded as something else.
_BYTE_ORDER_MARKS = ("\ufeff", "\xef\xbb\xbf", "\xff\xfe", "\xfe\xff")
_MAX_DISPLAYED_NAME_LENGTH = 60  # characters of a column name in an error message


class Table(ABC):
    """A read-only data frame whose column names are distinct strings."""

    columns: pd.Index
    index: pd.Index
    value_labelled_columns: Container[str] = ()  # the columns with value labels in an SPSS file
    uncollected_columns: Collection[str] = ()  # the columns of a lazy table that have not been computed
    may_have_totals = True  # False if the user has declared every row an observation

    def __len__(self) -> int:
        return len(self.index)

    def get_column(self, name: str) -> pd.Series:
        """Return the column `name` without import artifacts: bytes are decoded, and blank text is missing."""
        return normalize_column(self.get_raw_column(name))

    def get_raw_column(self, name: str) -> pd.Series:
        """Return the column `name` with the values that the user passed."""
        if name not in self.columns:
            raise make_unknown_column_error(name, list(self.columns))
        return self._read_column(name)

    def collect_columns(self, names: Iterable[str]) -> None:  # noqa: B027
        """Declare that the columns `names` will be read, so that a lazy table computes them in one query."""

    @abstractmethod
    def _read_column(self, name: str) -> pd.Series:
        """Return the raw column `name`, which is known to exist."""

    @abstractmethod
    def to_frame(self, names: Sequence[str]) -> pd.DataFrame:
        """Return a pandas frame of raw columns that includes at least `names`."""

    @abstractmethod
    def take_rows(self, row_indices: IndexArray) -> Table:
        """Return a table of the rows at `row_indices`."""


class _PandasTable(Table):
    """A shallow copy of a pandas frame, with its column labels as strings."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.columns = _check_column_names(frame.columns.tolist())
        self.index = frame.index
        self.value_labelled_columns = frame.attrs.get("variable_value_labels") or ()
        self.may_have_totals = bool(frame.attrs.get("has_totals", True))
        self._frame = frame.copy(deep=False)
        self._frame.columns = self.columns
        # read_spss attaches a file's whole dictionary, which pandas would copy with each column.
        self._frame.attrs = {}
        for name, dtype in zip(self.columns.tolist(), frame.dtypes.tolist(), strict=True):
            if isinstance(dtype, pd.ArrowDtype):
                self._frame[name] = cast_arrow_views(self._frame[name]).array

    def _read_column(self, name: str) -> pd.Series:
        return self._frame[name]

    def to_frame(self, names: Sequence[str]) -> pd.DataFrame:
        return self._frame

    def take_rows(self, row_indices: IndexArray) -> Table:
        return _PandasTable(self._frame.iloc[row_indices])


class _ColumnarTable(Table):
    """A polars or Arrow table. `convert_column` converts a column to pandas on its first use."""

    def __init__(self, names: Iterable[Any], index: pd.Index, convert_column: Callable[[str], pd.Series]) -> None:
        self.columns = _check_column_names(names)
        self.index = index
        self._convert_column = convert_column
        self._column_cache: dict[str, pd.Series] = {}

    def _read_column(self, name: str) -> pd.Series:
        if name not in self._column_cache:
            self._column_cache[name] = self._convert_column(name).set_axis(self.index).rename(name)
        return self._column_cache[name]

    def to_frame(self, names: Sequence[str]) -> pd.DataFrame:
        return pd.DataFrame({name: self.get_raw_column(name).array for name in names}, index=self.index)

    def take_rows(self, row_indices: IndexArray) -> Table:
        table = _ColumnarTable(
            self.columns, self.index[row_indices], lambda name: self._read_column(name).iloc[row_indices]
        )
        table.uncollected_columns = self.uncollected_columns
        return table


class _LazyPolarsTable(_ColumnarTable):
    """A lazy polars frame, of which only the columns that are used are ever computed."""

    uncollected_columns: set[str]

    def __init__(self, lazy_frame: Any) -> None:
        self.columns = _check_column_names(lazy_frame.collect_schema().names())
        self.uncollected_columns = set(self.columns)
        self._lazy_frame = lazy_frame
        self._collected: Any = None
        self._column_cache = {}
        self._convert_column = self._collect_column

    @cached_property
    def index(self) -> pd.Index:
        if self._collected is not None:
            return pd.RangeIndex(len(self._collected))
        return pd.RangeIndex(self._lazy_frame.select(polars.len()).collect().item())

    def collect_columns(self, names: Iterable[str]) -> None:
        new_names = sorted(self.uncollected_columns.intersection(names))
        if not new_names:
            return
        collected_names = [] if self._collected is None else self._collected.columns
        collected = self._lazy_frame.select(polars.selectors.by_name(*collected_names, *new_names)).collect()
        # A query need not give its rows in the same order twice.
        if collected_names and not collected.select(polars.selectors.by_name(collected_names)).equals(self._collected):
            raise ValueError(
                f"The lazy frame gave other rows when it was run again for {format_name_list(new_names)}. Sort "
                "it, or call .collect() first."
            )
        self._collected = collected
        self.uncollected_columns.difference_update(new_names)

    def _collect_column(self, name: str) -> pd.Series:
        self.collect_columns([name])
        return as_series(self._collected.get_column(name))

    def to_frame(self, names: Sequence[str]) -> pd.DataFrame:
        self.collect_columns(names)
        return super().to_frame(names)


def is_table(data: Any) -> bool:
    """Return whether `data` has named columns."""
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    if sparse.issparse(data):  # the DOK format is a dict
        return False
    return isinstance(data, Table | pd.DataFrame | pd.Series | Mapping) or is_columnar(data)


def as_table(data: Any, argument_name: str) -> Table:
    """Wrap `data`, a table or a single column from any library, as a `Table`. `argument_name` is for errors."""
    if isinstance(data, Table):
        return data
    data = convert_labelled(data, argument_name)
    if not is_table(data):
        raise _make_table_type_error(data, argument_name)
    if get_library_name(data) == "polars" and hasattr(data, "collect"):  # a lazy frame
        return _LazyPolarsTable(data)
    if isinstance(data, pd.DataFrame):
        return _PandasTable(data)
    if isinstance(data, Mapping):
        return _PandasTable(_build_frame(data))
    if isinstance(data, np.ndarray):  # a structured array
        return _PandasTable(pd.DataFrame(data))
    if hasattr(data, "get_column"):  # a polars frame
        index = pd.RangeIndex(len(data))
        return _ColumnarTable(data.columns, index, lambda name: as_series(data.get_column(name)))
    if hasattr(data, "column_names"):
        return _wrap_arrow_table(data)
    if not hasattr(data, "__len__"):  # such as Arrow's datasets and readers
        raise _make_table_type_error(data, argument_name)
    column = as_series(data)
    return _PandasTable(column.to_frame("x1" if column.name is None else column.name))


def _make_table_type_error(data: Any, argument_name: str) -> TypeError:
    return TypeError(
        f"{argument_name} must be a pandas or polars DataFrame, an Arrow table, or a dict of columns; "
        f"got {get_type_name(data)}."
    )


def _wrap_arrow_table(data: Any) -> Table:
    """Wrap the Arrow table `data`, restoring the index and the category orders if it has pandas metadata."""
    metadata = data.schema.pandas_metadata or {"index_columns": [], "columns": []}
    index_names = [name for name in metadata["index_columns"] if name in data.column_names]
    index = data.select(index_names).to_pandas().index
    if len(index) != len(data):
        index = pd.RangeIndex(len(data))
    categorical_names = {
        column["field_name"] for column in metadata["columns"] if column["pandas_type"] == "categorical"
    }
    names = [name for name in data.column_names if name not in index_names]

    def convert_column(name: str) -> pd.Series:
        return data[name].to_pandas() if name in categorical_names else convert_arrow_array(data[name])

    return _ColumnarTable(names, index, convert_column)


def _check_column_names(labels: Iterable[Any]) -> pd.Index:
    """Return `labels` as strings; raise ValueError for duplicates or a byte-order mark."""
    names = [str(label) for label in labels]
    if len(set(names)) < len(names):
        duplicates = [name for name, count in Counter(names).items() if count > 1]
        raise ValueError(f"Column names are repeated: {format_name_list(duplicates)}. Rename or drop them.")
    if names and names[0].startswith(_BYTE_ORDER_MARKS):
        raise ValueError(
            f"The first column's name, {names[0]!r}, starts with a byte-order mark, so the file "
            "was read with the wrong encoding. Use encoding='utf-8-sig' or 'utf-16'."
        )
    return pd.Index(names, dtype=object)


def _build_frame(data: Mapping[Any, Any]) -> pd.DataFrame:
    """Build a frame from the mapping of columns `data`, whose lengths and pandas indexes must agree."""
    data = {name: convert_labelled(values, f"Column {name!r}") for name, values in data.items()}
    columns = {name: as_series(values) for name, values in data.items()}
    if len({len(column) for column in columns.values()}) > 1:
        lengths = [f"{name}: {len(column)}" for name, column in columns.items()]
        raise ValueError(f"The columns have different lengths ({format_name_list(lengths)}).")
    index = None
    for name, values in data.items():
        check_same_index("the other columns", index, repr(name), values)
        if index is None:
            index = get_pandas_index(values)
    return pd.DataFrame({name: column.array for name, column in columns.items()}, index=index)


def get_pandas_index(data: Any) -> pd.Index | None:
    """Return the index of `data` if it is a pandas frame or series, and otherwise None."""
    return data.index if isinstance(data, pd.DataFrame | pd.Series) else None


def check_same_index(index_name: str, index: pd.Index | None, other_name: str, other: Any) -> None:
    """Raise ValueError if `other` has a pandas index that differs from `index`, since rows are paired by position.

    `index_name` and `other_name` describe the two in the message.
    """
    other_index = get_pandas_index(other)
    if index is not None and other_index is not None and not other_index.equals(index):
        raise ValueError(
            f"The indexes of {index_name} and {other_name} disagree, so their rows may not match. Align "
            "them with .loc or .reindex, or pass .to_numpy() to pair rows by position."
        )


def make_unknown_column_error(name: str, columns: Sequence[str]) -> ValueError:
    """Return the error for a `name` that is not in `columns`, with the likely cause."""
    column_list = format_name_list(column[:_MAX_DISPLAYED_NAME_LENGTH] for column in columns)
    return ValueError(
        f"There is no column {name!r}.{format_suggestion(name, columns)} "
        f"The columns are {column_list}.{suggest_read_options(columns)}"
    )


class _RowAlignment(NamedTuple):
    """One set of rows that an argument may have entries for."""

    row_indices: IndexArray  # the indices of this set among all rows
    used_indices: IndexArray  # the indices of the used rows within this set


@dataclass(frozen=True)
class RowMapping:
    """The user's rows, and those that remain after each filter. None means that a filter removes no row."""

    total_count: int
    index: pd.Index | None = None  # the user's labels of all rows, if there are any
    subset_indices: IndexArray | None = None  # indices among all rows
    is_complete: BoolArray | None = None  # over the subset: no value is missing
    is_used: BoolArray | None = None  # over the subset: complete, and of nonzero weight

    @property
    def dropped_count(self) -> int:
        """The number of rows dropped for missing values."""
        return 0 if self.is_complete is None else int(np.count_nonzero(~self.is_complete))

    @property
    def zero_weight_count(self) -> int:
        """The number of complete rows with a weight of zero."""
        return 0 if self.is_used is None else int(np.count_nonzero(~self.is_used)) - self.dropped_count

    @property
    def used_indices(self) -> IndexArray:
        """The indices of the model's rows among all rows."""
        row_indices = np.arange(self.total_count) if self.subset_indices is None else self.subset_indices
        return row_indices if self.is_used is None else row_indices[self.is_used]

    def attach_index(self, values: FloatArray) -> Any:
        """Return `values`, one for each used row, as a labelled Series if the user's rows had labels."""
        return values if self.index is None else pd.Series(values, self.index[self.used_indices])

    def locate_used_rows(self, name: str, values: Any, length: int) -> IndexArray:
        """Return the indices of the used rows in `values`, the per-row argument `name`, which has `length` entries.

        `values` may cover all rows, the subset, its complete rows, or the used rows. Its index decides between sets of
        equal length.
        """
        alignments = [alignment for alignment in self._list_alignments() if len(alignment.row_indices) == length]
        if not alignments:
            raise ValueError(f"{name} has {length} rows, but the data have {self.total_count}.")
        values_index = get_pandas_index(values)
        if self.index is not None and values_index is not None:
            for alignment in alignments:
                if values_index.equals(self.index[alignment.row_indices]):
                    return alignment.used_indices
            check_same_index("the data", self.index[alignments[0].row_indices], name, values)
        return alignments[0].used_indices

    def _list_alignments(self) -> list[_RowAlignment]:
        """Return the alignments of all rows, the subset, its complete rows and the used rows, in that order."""
        all_rows = np.arange(self.total_count)
        subset = all_rows if self.subset_indices is None else self.subset_indices
        full_mask = np.ones(len(subset), dtype=bool)
        is_used = full_mask if self.is_used is None else self.is_used
        alignments = [_RowAlignment(row_indices=all_rows, used_indices=self.used_indices)]
        for mask in (full_mask, self.is_complete, self.is_used):
            if mask is not None:
                alignments.append(_RowAlignment(row_indices=subset[mask], used_indices=np.flatnonzero(is_used[mask])))
        return alignments


def align_vector(name: str, values: Any, rows: RowMapping) -> pd.Series:
    """Return the entries of the vector `values`, the argument `name`, for the used rows of `rows`."""
    values = convert_labelled(values, name)
    if not is_vector(values):
        raise ValueError(f"{name} must be a vector with one entry for each row.")
    column = normalize_column(as_series(values))
    return column.iloc[rows.locate_used_rows(name, values, len(column))]


def resolve_vector(name: str, argument: Any, table: Table | None, rows: RowMapping) -> pd.Series:
    """Return the column of `table` that `argument` names, or else the vector `argument` aligned with `rows`.

    Both `table` and `rows` must select the subset's rows. `name` is the argument's name, for error messages.
    """
    if not isinstance(argument, str):
        return align_vector(name, argument, rows)
    if table is None:
        raise ValueError(f"{name} can name a column only with a formula; pass the values.")
    return table.get_column(argument)


def align_numeric_vector(name: str, values: Any, rows: RowMapping) -> FloatArray:
    """Return the entries of the vector `values`, the argument `name`, for the used rows of `rows`, as floats."""
    numbers = as_numbers(name, align_vector(name, values, rows))
    if numbers is None:
        raise TypeError(f"{name} must be numbers.")
    return numbers


def resolve_subset(subset: Any, index: pd.Index) -> IndexArray | None:
    """Return the row indices that `subset` selects from `index`: a mask, or labels or a slice as in ``.loc``."""
    if subset is None:
        return None
    if isinstance(subset, slice):
        return np.arange(len(index))[index.slice_indexer(subset.start, subset.stop, subset.step)]
    subset = convert_labelled(subset, "subset")
    if isinstance(subset, str) or not hasattr(subset, "__len__"):
        raise TypeError(f"subset must be a mask such as df['age'] > 50, or index labels; got {subset!r}.")
    entries = as_series(subset)
    if pd.api.types.infer_dtype(entries, skipna=True) != "boolean":
        return _locate_labels(entries, index)

    if len(entries) != len(index):
        raise ValueError(f"subset has {len(entries)} rows, but the data have {len(index)}.")
    check_same_index("the data", index, "subset", subset)
    if entries.isna().any():
        raise ValueError("subset has missing values. Say what they mean with .fillna(False).")
    return np.flatnonzero(entries.to_numpy(dtype=bool))


def _locate_labels(labels: pd.Series, index: pd.Index) -> IndexArray:
    """Return the indices in `index` of the user's subset `labels`; raise ValueError if they look like a 0/1 mask."""
    unknown_labels = labels[~labels.isin(index)].tolist()
    if unknown_labels:
        raise ValueError(f"subset has labels that are not in the index: {format_name_list(unknown_labels)}.")
    # With two rows, 0 and 1 may well be their labels.
    could_be_mask = len(labels) == len(index) and len(index) > 2
    if could_be_mask and labels.isin([0, 1]).all():
        raise ValueError("subset holds 0s and 1s, which would be row labels. Use .astype(bool).")
    # With a repeated index, repeated labels are what df[mask].index gives, and mean no copies.
    target_labels = labels if index.is_unique else labels.unique()
    return np.asarray(index.get_indexer_for(target_labels))


def find_nonfinite_column_sums(X: FloatArray) -> IndexArray:
    """Return the indices of the columns of `X` that may have a NaN or an infinity, in one pass and with no copy.

    Either makes a column's sum non-finite. So does overflow, so the caller must check these columns.
    """
    with np.errstate(all="ignore"):
        sums = np.ones(len(X)) @ X
    return np.flatnonzero(~np.isfinite(sums))


def check_finite(values: FloatArray, names: Sequence[str]) -> None:
    """Raise ValueError if a column of the matrix `values`, labelled by `names`, has a non-finite entry."""
    infinite_names = [names[j] for j in find_nonfinite_column_sums(values) if not np.isfinite(values[:, j]).all()]
    if infinite_names:
        raise ValueError(
            f"There are infinite values in {format_name_list(infinite_names)}, as the log of 0 or a division "
            "by 0 gives. Correct them, or set them to NaN so that they count as missing."
        )


class PredictionData(NamedTuple):
    """The new rows of a prediction: a table, or a matrix without column names."""

    values: Table | FloatArray
    rows: RowMapping  # aligns other arguments, such as an offset, with these rows

    @property
    def table(self) -> Table | None:
        """`values` if it has column names, and otherwise None."""
        return self.values if isinstance(self.values, Table) else None

    @property
    def row_labels(self) -> pd.Index | None:
        """The index of the predictions, or None for a matrix."""
        return None if self.table is None else self.table.index


def read_prediction_data(exog: Any, has_multiple_columns: bool) -> PredictionData:
    """Read the new rows `exog`. A vector is one row if the model `has_multiple_columns`, and otherwise one column."""
    exog = convert_labelled(exog, "exog")
    index = exog.index if isinstance(exog, pd.DataFrame) else None
    if isinstance(exog, pd.Series) and has_multiple_columns:
        exog = exog.to_frame().T.infer_objects()
    values: Table | Array
    if is_table(exog):
        values = as_table(exog, "exog")
    else:
        matrix = as_matrix(exog, "exog")
        values = matrix.T if np.ndim(exog) == 1 and has_multiple_columns else matrix
    return PredictionData(values=values, rows=RowMapping(total_count=len(values), index=index))
