"""The memory that this process can still allocate, and checks that a design fits in it before it is built."""

import importlib
import math
import mmap
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
lazy import resource  # absent on Windows

import pandas as pd
import psutil

MAX_COLUMNS = 1_000_000
# A Gaussian model's default fit takes at most this many times the size of its design.
GAUSSIAN_MEMORY_FACTOR = 5.0
_BYTES_PER_FLOAT = 8
# A fit also holds vectors with an entry for each row or column, as if the design had this many more of each.
_WORK_VECTOR_COUNT = 8
# For the buffers of linear algebra, and small objects.
_RESERVED_BYTES = 1.3e8
# The address space that libraries may reserve as they load under ``ulimit -v``.
_LIBRARY_ADDRESS_BYTES = 2.8e8
# This many floats are assumed to fit, without querying the operating system.
_MAX_UNCHECKED_FLOATS = 2**20
_SUMMARY_MODULE = "statsmodels.iolib.summary"
_PROC_SELF = Path("/proc/self")
_CGROUP_ROOT = Path("/sys/fs/cgroup")
# By controller (v2 has none): the limit's file, the usage's file, and the prefix in memory.stat.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def check_design_size(column_count: int, row_count: int, memory_factor: float = GAUSSIAN_MEMORY_FACTOR) -> None:
    """Raise ValueError if a design has too many columns, or `memory_factor` times its size cannot be allocated."""
    float_count = memory_factor * (column_count + _WORK_VECTOR_COUNT) * (row_count + _WORK_VECTOR_COUNT)
    if column_count > MAX_COLUMNS:
        reason = f"The limit is {MAX_COLUMNS:,} columns"
    elif not can_allocate_floats(float_count):
        reason = (
            f"Fitting it would take about {_format_gigabytes(float_count)}, and this process can have only "
            f"{_format_gigabytes(get_float_capacity())} more"
        )
        if _get_rlimit("RLIMIT_AS") < math.inf:
            reason += " under ulimit -v, of which ARROW_DEFAULT_MEMORY_POOL=system may free a GB"
    else:
        return
    raise ValueError(
        f"A design of {column_count:,} columns on {row_count:,} rows is too large. {reason}. Use fewer "
        "columns, interactions or rows."
    )


def check_basis_size(column_count: int, row_count: int) -> None:
    """Check the size of a factor's or spline's columns, which come from a square matrix of order `column_count`."""
    check_design_size(column_count, max(row_count, column_count))


def can_allocate_floats(float_count: float) -> bool:
    """Return whether `float_count` more floats can be allocated."""
    return float_count <= _MAX_UNCHECKED_FLOATS or float_count <= get_float_capacity()


def get_float_capacity() -> float:
    """Return how many more floats fit within the machine's memory and the process's limits."""
    memory_info = psutil.Process().memory_info()
    available_bytes: list[float] = [
        psutil.virtual_memory().total - memory_info.rss,
        *_iter_cgroup_free_bytes(),
        _measure_free_address_space(),
        _get_rlimit("RLIMIT_DATA") - getattr(memory_info, "data", 0),
    ]
    return max((min(available_bytes) - _RESERVED_BYTES) / _BYTES_PER_FLOAT, _MAX_UNCHECKED_FLOATS)


def _format_gigabytes(float_count: float) -> str:
    return f"{float_count * _BYTES_PER_FLOAT / 1e9:,.2f} GB"


def _get_virtual_memory_size() -> int:
    return int(psutil.Process().memory_info().vms)


def _get_rlimit(resource_name: str) -> float:
    """Return the soft limit named `resource_name`, or infinity if there is none."""
    if sys.platform == "win32":
        return math.inf
    limit, _ = resource.getrlimit(getattr(resource, resource_name))
    return math.inf if limit == resource.RLIM_INFINITY else limit


def _measure_free_address_space() -> float:
    """Return the bytes of address space left under ``ulimit -v``, once other libraries have made their reservations.

    Arrow reserves a gigabyte of addresses for pandas' first string array if it can, and else far less. statsmodels
    loads polars, which reserves as much, and aborts if too little is left. So both are triggered here, while a
    temporary mapping holds most of the free address space.
    """
    limit = _get_rlimit("RLIMIT_AS")
    spare_bytes = limit - _get_virtual_memory_size() - _LIBRARY_ADDRESS_BYTES
    if 0 < spare_bytes < math.inf:
        with suppress(OSError), mmap.mmap(-1, int(spare_bytes), flags=mmap.MAP_PRIVATE, prot=0):
            importlib.import_module(_SUMMARY_MODULE)
            pd.Index(["text"])
    return limit - _get_virtual_memory_size() if _SUMMARY_MODULE in sys.modules else spare_bytes


def _iter_cgroup_free_bytes() -> Iterator[int]:
    """Yield the bytes available in the process's cgroup and its ancestors, which psutil ignores."""
    for line in _read_text_or_empty(_PROC_SELF / "cgroup").splitlines():
        _, controller, group = line.split(":", 2)
        if controller not in _CGROUP_FILES:
            continue
        limit_file, usage_file, prefix = _CGROUP_FILES[controller]
        # Inside a container, its own cgroup may be mounted as the root.
        relative = Path(group.lstrip("/"))
        for ancestor in (relative, *relative.parents):
            directory = _CGROUP_ROOT / controller / ancestor
            limit = _read_text_or_empty(directory / limit_file).strip()
            if limit.isdigit():
                # The usage includes the page cache, which the kernel can reclaim.
                statistics = _read_text_or_empty(directory / "memory.stat")
                cache_sizes = re.findall(rf"^{prefix}(?:in)?active_file (\d+)", statistics, re.MULTILINE)
                yield int(limit) - int(_read_text_or_empty(directory / usage_file) or 0) + sum(map(int, cache_sizes))


def _read_text_or_empty(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
