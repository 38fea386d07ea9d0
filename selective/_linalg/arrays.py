"""Array type aliases, rounding tolerances and small array utilities that the numerical packages share."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]  # where the dtype varies
type FloatArray = NDArray[np.float64]
type IndexArray = NDArray[np.intp]
type BoolArray = NDArray[np.bool_]

EPS = float(np.finfo(float).eps)
# A slope below this is 0. It allows for rounding accumulated over many coefficients or active-set updates.
SLOPE_TOLERANCE = 1e-11

# Arrays of shape (2, p) hold one row for each sign that a column could take.
SIGNS = np.array([[1.0], [-1.0]])


def compute_rounding_level(n: int) -> float:
    """Return the magnitude below which an inner product of two unit vectors of length `n` counts as zero."""
    return EPS * (256 + 4 * n**0.5)


def compute_row_norms(rows: FloatArray) -> FloatArray:
    """Return the Euclidean norms of `rows` along the last axis, without a temporary copy."""
    return np.sqrt(np.einsum("...i,...i->...", rows, rows))


def multiply_rows(vectors: FloatArray, matrix: FloatArray) -> FloatArray:
    """Return ``vectors @ matrix`` for `vectors` with few rows, without the copy of `matrix` that BLAS would make."""
    return (vectors[:, None] @ matrix)[:, 0]


def iter_chunks(count: int, item_size: int, max_elements: int = 2**18) -> Iterator[slice]:
    """Split `count` items of `item_size` elements each into slices of about `max_elements` elements."""
    chunk_size = max(1, max_elements // max(1, item_size))
    for start in range(0, count, chunk_size):
        yield slice(start, min(start + chunk_size, count))


def pack_mask(mask: BoolArray) -> bytes:
    """Return `mask` as a hashable key."""
    return np.packbits(mask).tobytes()


def concatenate_records[Record: NamedTuple](records: Sequence[Record]) -> Record:
    """Concatenate `records`, which are named tuples of arrays, field by field."""
    return records[0]._make(np.concatenate(field) for field in zip(*records, strict=True))
