"""Operations on Dask frames: column selection, pickling, and a map-reduce over partitions on the user's scheduler.

Dask is optional, so it is imported lazily.
"""

import io
import uuid
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import cloudpickle
import pandas as pd
lazy import dask
lazy import dask.dataframe as dd
lazy from dask.base import get_scheduler
lazy from dask.callbacks import Callback
lazy from dask.dataframe.dask_expr._expr import are_co_aligned
lazy from distributed import as_completed

from selective._progress import Progress, should_show_progress

_SUBSET_COLUMN = "<subset>"
# The number of children of each node of the reduction tree.
_SPLIT_EVERY = 8
# The exceptions after which the unreadable partition is searched for.
_READ_ERRORS = (OSError, ValueError, TypeError, KeyError, NotImplementedError)
_TASK_KEY_PREFIX = "selective-partition"
_NOT_PICKLED_MESSAGE = (
    "This Dask frame was left out of the pickle, since its graph holds columns that the model does "
    "not use. Build the model from a frame that was read from files, or that has no other columns."
)


class DaskFrame:
    """A Dask `frame` with any added series, filtered by `subset`, a boolean Dask series or None.

    A pickle contains only `used_columns`. It omits the frame if the task graph embeds the data of any other column.
    """

    def __init__(self, frame: Any, subset: Any) -> None:
        self._frame = frame
        self._unaligned_series: dict[str, Any] = {}  # series from other frames, by column name
        self.used_columns: list[str] = []  # the columns that the model reads
        self._series_names: list[Any] = []  # the names of the columns that the series came from
        self._has_subset = subset is not None
        if self._has_subset:
            self.add_column(_SUBSET_COLUMN, subset)

    def add_column(self, name: str, series: Any) -> None:
        """Add the Dask `series` as the column `name`. A series from another frame must have the same index."""
        frame = self._frame
        self._series_names.append(series.name)
        if are_co_aligned(frame.expr, series.expr):
            self._frame = frame.assign(**{name: series})
            return
        if frame.known_divisions and series.known_divisions:
            series = series.repartition(divisions=frame.divisions, force=True)
        if series.npartitions != frame.npartitions:
            raise _make_alignment_error(name)
        self._unaligned_series[name] = series

    def select_columns(self, names: Collection[str]) -> Any:
        """Return the Dask frame of the columns `names`, filtered by the subset."""
        frame = self._frame
        if frame is None:
            raise ValueError(_NOT_PICKLED_MESSAGE)
        names = {*names, _SUBSET_COLUMN}
        missing_names = names - {*map(str, frame.columns), *self._unaligned_series, _SUBSET_COLUMN}
        if missing_names:
            raise ValueError(f"A pickled model has only its own columns, and not {min(missing_names)!r}.")
        selected_columns = [column for column in frame.columns if str(column) in names]
        if len(selected_columns) < len(frame.columns):
            # Dask reads a selection in sorted order, and copies each partition to give any other.
            frame = frame[sorted(selected_columns, key=str)]
        for name in names & self._unaligned_series.keys():
            series = self._unaligned_series[name]
            meta = frame._meta.assign(**{name: series._meta})
            frame = frame.map_partitions(_assign_series, series, name, meta=meta, enforce_metadata=False)
        return frame[frame[_SUBSET_COLUMN]] if self._has_subset else frame

    @property
    def is_shuffled(self) -> bool:
        """Whether rows move between partitions, and so may come in another order each time."""
        nodes = self.select_columns(self.used_columns).expr.lower_completely().walk()
        return any("Shuffle" in type(node).__name__ for node in nodes)

    def __getstate__(self) -> dict[str, Any]:
        # Columns that the model does not use may be large or private.
        graph = None
        if self._frame is not None:
            graph = _try_pickle_graph(self.select_columns(self.used_columns), self._series_names)
        return {"used_columns": self.used_columns, "series_names": self._series_names, "graph": graph}

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        self.used_columns = state["used_columns"]
        self._unaligned_series = {}
        self._series_names = state["series_names"]
        self._has_subset = False
        self._frame = None
        if state["graph"] is not None:
            partitions, meta, divisions = cloudpickle.loads(state["graph"])
            self._frame = dd.from_delayed(partitions, meta, divisions, verify_meta=False)


def _assign_series(partition: pd.DataFrame, series: pd.Series, name: str) -> pd.DataFrame:
    if not partition.index.equals(series.index):
        raise _make_alignment_error(name)
    return partition.assign(**{name: series.array})


def _make_alignment_error(name: str) -> ValueError:
    return ValueError(
        f"The partitions or the indexes of the data and of {name.strip('<>')} disagree, so their "
        "rows may not match. Make it a column of the same Dask frame."
    )


def _try_pickle_graph(frame: Any, series_names: list[Any]) -> bytes | None:
    """Pickle the task graph of `frame`; None if it embeds a column that is not in `frame` or `series_names`."""
    buffer = io.BytesIO()
    pickler = _ColumnCheckingPickler(buffer, {*frame.columns, *series_names})
    divisions = frame.divisions if frame.known_divisions else None
    pickler.dump((frame.to_delayed(), frame._meta, divisions))
    return None if pickler.has_other_columns else buffer.getvalue()


class _ColumnCheckingPickler(cloudpickle.Pickler):
    """A pickler that sets `has_other_columns` if a nonempty data frame has a column outside `allowed_columns`."""

    def __init__(self, file: io.BytesIO, allowed_columns: set[Any]) -> None:
        super().__init__(file)
        self._allowed_columns = allowed_columns
        self.has_other_columns = False

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, pd.DataFrame) and len(obj) and not self._allowed_columns.issuperset(obj.columns):
            self.has_other_columns = True
            return tuple, ()  # the pickle is discarded, so the data need not be copied
        return super().reducer_override(obj)


def reduce_partitions[Part](
    frame: Any, chunk: Callable[[pd.DataFrame, int], Part], combine: Callable[[Sequence[Part]], Part], description: str
) -> Part:
    """Map `chunk` over the partitions of the Dask `frame`, and reduce the results with `combine`.

    `chunk` takes a partition and its index. The shape of the reduction tree is fixed, so rounding does not depend on
    the scheduler. Both functions must be free of side effects, because Dask reruns tasks when a worker is lost.
    `description` labels the progress bar.
    """
    chunk_task = dask.delayed(_Task(chunk))
    combine_task = dask.delayed(_Task(lambda *parts: combine([part.value for part in parts])))
    try:
        leaves = [
            chunk_task(partition, partition_index, dask_key_name=f"{_TASK_KEY_PREFIX}-{uuid.uuid4().hex}")
            for partition_index, partition in enumerate(frame.to_delayed())
        ]
        nodes = leaves
        while len(nodes) > 1:
            starts = range(0, len(nodes), _SPLIT_EVERY)
            nodes = [combine_task(*nodes[start : start + _SPLIT_EVERY]) for start in starts]
        with Progress(description, len(leaves)) as progress:
            return _compute_with_progress(nodes[0], leaves, progress).value
    except _TaskInputError as task_error:
        error_type, message = task_error.args
        raise error_type(message) from None
    except MemoryError:
        raise
    except Exception as error:
        location = _find_unreadable_partition(frame) if isinstance(error, _READ_ERRORS) else "a partition"
        raise ValueError(f"Dask could not read {location} of the data. {type(error).__name__}: {error}") from error


def _find_unreadable_partition(frame: Any) -> str:
    """Return "partition i" for the first partition of `frame` that fails to load. Readers' errors seldom name it."""
    for partition_index in range(frame.npartitions):
        try:
            dask.delayed(len)(frame.partitions[partition_index].to_delayed()[0]).compute()
        except _READ_ERRORS:
            return f"partition {partition_index}"
    return "a partition"


class _TaskInputError(Exception):
    """Carries the type and message of this library's error out of a task, to distinguish it from Dask's errors."""


class _OpaqueResult:
    """A wrapper that keeps Dask from traversing a task's result as a collection."""

    def __init__(self, value: Any) -> None:
        self.value = value


class _Task:
    """Calls `function`, and wraps its result in `_OpaqueResult` or its ValueError or TypeError in `_TaskInputError`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *arguments: Any) -> _OpaqueResult:
        try:
            return _OpaqueResult(self._function(*arguments))
        except (ValueError, TypeError) as error:
            error_type = TypeError if isinstance(error, TypeError) else ValueError
            is_chunk = isinstance(arguments[0], pd.DataFrame)
            prefix = f"In partition {arguments[1]}: " if is_chunk else ""
            raise _TaskInputError(error_type, f"{prefix}{error}") from error


def _compute_with_progress(root: Any, leaves: list[Any], progress: Progress) -> _OpaqueResult:
    """Compute the delayed `root`, and advance `progress` as each of `leaves` finishes."""
    client: Any = getattr(get_scheduler(), "__self__", None)
    if not should_show_progress():
        return root.compute()
    if not hasattr(client, "submit"):  # a local scheduler
        keys = {leaf.key for leaf in leaves}
        with Callback(posttask=lambda key, *_: progress.advance(key in keys)):
            return root.compute(optimize_graph=False)
    *leaf_futures, root_future = client.compute([*leaves, root], optimize_graph=False)
    for future in as_completed(leaf_futures):
        if future.status == "error":
            future.result()  # raises its error
        progress.advance()
    return root_future.result()
