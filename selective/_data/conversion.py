"""Conversion of other libraries' arrays and columns to pandas or NumPy, without importing those libraries.

NumPy converts almost anything to an array, and silently drops its labels. So an object with row or column labels is
either converted with them, or rejected.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
lazy import pyarrow as pa

from selective._linalg.arrays import Array
from selective._memory import check_design_size

_PANDAS_TYPES = (pd.DataFrame, pd.Series, pd.Index, pd.api.extensions.ExtensionArray)
_COLUMNAR_LIBRARIES = ("polars", "pyarrow")
# Attributes by which tables, and xarray's arrays, show that they have labels.
_LABEL_ATTRIBUTES = ("columns", "column_names", "colnames", "names", "schema", "coords", "divisions")
_INTERCHANGE_METHODS = ("__dataframe__", "__arrow_c_stream__")
# The types of polars that have no one-dimensional NumPy equivalent.
_POLARS_OBJECT_TYPES = ("Int128", "UInt128", "Struct", "Array", "List")


def get_library_name(data: Any) -> str:
    """Return the top-level package that defines the type of `data`."""
    return type(data).__module__.partition(".")[0]


def get_type_name(data: Any) -> str:
    """Return the qualified name of the type of `data`, since many libraries have a "DataFrame"."""
    data_type = type(data)
    if data_type.__module__ == "builtins":
        return data_type.__qualname__
    return f"{data_type.__module__}.{data_type.__qualname__}"


def is_columnar(data: Any) -> bool:
    """Return whether `data` is from polars or Arrow, whose columns are converted one at a time."""
    return get_library_name(data) in _COLUMNAR_LIBRARIES


def is_vector(data: Any) -> bool:
    """Return whether `data` is a single column."""
    if is_columnar(data):
        return not hasattr(type(data), "columns")
    return np.ndim(data) == 1


def is_dask(data: Any) -> bool:
    """Return whether `data` is a Dask frame or series."""
    return get_library_name(data) == "dask" and hasattr(type(data), "map_partitions")


def convert_labelled(data: Any, argument_name: str) -> Any:
    """Convert `data` to pandas if it has labels that NumPy would drop; return anything else unchanged.

    pandas, polars and Arrow objects and mappings are unchanged too. Labels that cannot be converted raise a TypeError
    that names `argument_name`.
    """
    if type(data) is np.ndarray:
        return data
    names = _get_design_column_names(data)
    if names is not None:
        return pd.DataFrame(np.asarray(data), columns=list(names))
    if isinstance(data, list | tuple) and len(data) > 0 and _is_labelled_row(data[0]):
        return pd.DataFrame(list(data)).reset_index(drop=True)
    if isinstance(data, (*_PANDAS_TYPES, Mapping, np.ndarray, str)) or is_columnar(data):
        return data
    if sparse.issparse(data) or not _has_labels(data):
        return data
    if hasattr(type(data), "to_pandas"):
        return data.to_pandas()
    raise make_unsupported_type_error(data, argument_name)


def make_unsupported_type_error(data: Any, argument_name: str) -> TypeError:
    """Return the error for `data`, passed as `argument_name`, whose labels cannot be read."""
    advice = "Convert it to pandas first."
    if is_dask(data):
        advice = "Call .compute() on it first. To fit a Dask frame as it is, use from_formula."
    return TypeError(f"{argument_name} is a {get_type_name(data)}, whose labels cannot be read. {advice}")


def _get_design_column_names(data: Any) -> Sequence[str] | None:
    """Return the column names of `data` if it is a design matrix from patsy or formulaic, and otherwise None."""
    if not isinstance(data, np.ndarray) and get_library_name(data) != "formulaic":
        return None
    if isinstance(data, pd.DataFrame) or np.ndim(data) != 2:
        return None
    design_info = getattr(data, "design_info", None) or getattr(data, "model_spec", None)
    return None if design_info is None else design_info.column_names


def _is_labelled_row(row: Any) -> bool:
    is_named_tuple = isinstance(row, tuple) and hasattr(row, "_fields")
    return is_named_tuple or isinstance(row, pd.Series | Mapping)


def _has_labels(data: Any) -> bool:
    """Return whether `data`, from an unknown library, has row or column labels."""
    data_type = type(data)
    if hasattr(data_type, "coords"):
        return len(data.coords) > 0
    if hasattr(data, "__dlpack__"):  # a tensor, whose "names" are those of its axes
        return False
    attributes = _LABEL_ATTRIBUTES + _INTERCHANGE_METHODS
    # The type is checked first, since a lazy frame may compute its attributes.
    if any(hasattr(data_type, attribute) or hasattr(data, attribute) for attribute in attributes):
        return True
    index = getattr(data, "index", None)
    return index is not None and not callable(index)


def as_series(data: Any) -> pd.Series:
    """Return `data`, one column from any library, as a pandas Series."""
    if isinstance(data, pd.Series):
        return cast_arrow_views(data)
    if get_library_name(data) == "pyarrow":
        return convert_arrow_array(data)
    if get_library_name(data) == "polars":
        return pd.Series(_convert_polars_series(data), name=data.name or None)
    if isinstance(data, np.ndarray) and data.dtype.kind in "fiu":
        # pandas takes neither half precision nor a foreign byte order.
        is_half = data.dtype.char == "e"
        data = data.astype(np.float32 if is_half else data.dtype.newbyteorder("="))
    return cast_arrow_views(pd.Series(data))


def cast_arrow_views(column: pd.Series) -> pd.Series:
    """Cast a `column` of Arrow's ``string_view`` or ``binary_view``, which pandas does not support, to a plain type."""
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    plain_types = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    arrow_type = column.dtype.pyarrow_dtype
    if arrow_type not in plain_types:
        return column
    values = pd.arrays.ArrowExtensionArray(pa.array(column.array).cast(plain_types[arrow_type]))
    return pd.Series(values, column.index, name=column.name)


def as_matrix(values: Any, name: str) -> Array:
    """Return the argument `values` as a dense matrix, of floats if numeric. A vector is one column.

    `name` is for error messages.
    """
    if sparse.issparse(values):
        check_design_size(math.prod(values.shape[1:]), values.shape[0])
        values = values.toarray()
    values = convert_labelled(values, name)
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "biuf":
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        matrix = np.asarray(values)
        if matrix.dtype.kind in "US" and not isinstance(values, np.ndarray):
            # NumPy has turned any numbers beside the text into text as well.
            matrix = np.asarray(values, dtype=object)
    except ValueError:
        raise ValueError(f"The rows of {name} have different lengths.") from None
    if matrix.ndim not in (1, 2):
        raise ValueError(
            f"{name} must be a vector or a matrix; got {get_type_name(values)} of shape "
            f"{matrix.shape}. For a formula, use from_formula."
        )
    if matrix.dtype.kind in "biuf":
        if matrix.dtype != float:
            check_design_size(math.prod(matrix.shape[1:]), len(matrix), memory_factor=1)
        matrix = matrix.astype(float, copy=False)
    return matrix[:, None] if matrix.ndim == 1 else matrix


def convert_arrow_array(column: Any) -> pd.Series:
    """Convert the Arrow array `column` to a Series.

    The categories of an unordered dictionary are sorted, since Arrow's order depends on the order of the rows.
    """
    series = column.to_pandas()
    if isinstance(series.dtype, pd.CategoricalDtype) and not series.cat.ordered:
        return series.cat.reorder_categories(series.cat.categories.sort_values())
    return series


def _convert_polars_series(column: Any) -> Any:
    """Return the values of the polars Series `column` as a NumPy or pandas array."""
    dtype_name = type(column.dtype).__name__
    if dtype_name in ("Categorical", "Enum"):
        levels = column.dtype.categories.to_list() if dtype_name == "Enum" else None
        return pd.Categorical(column.to_list(), categories=levels)
    if dtype_name in _POLARS_OBJECT_TYPES:
        return pd.array(np.fromiter(column.to_list(), dtype=object), dtype=object)
    return column.to_numpy()
