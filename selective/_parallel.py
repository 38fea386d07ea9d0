"""Running one function on many arguments, through joblib and whichever backend is active."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

lazy from joblib import Parallel, delayed, effective_n_jobs

from selective._checks import ARGUMENT_LIMITS, check_count
from selective._progress import Progress


def check_n_jobs(n_jobs: Any) -> int:
    """Return `n_jobs` as joblib takes it: a nonzero integer, where -1 means all cores."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be a number of workers, or -1 for all; got {n_jobs!r}.")
    return check_count("n_jobs", n_jobs, -ARGUMENT_LIMITS["n_jobs"])


def map_parallel[Argument, Result](
    function: Callable[[Argument], Result], arguments: Sequence[Argument], n_jobs: int, progress: Progress
) -> list[Result]:
    """Apply `function` to each of `arguments` on `n_jobs` workers, preserving order."""
    # Workers beyond the backend's cores would only consume memory.
    parallel = Parallel(min(n_jobs, effective_n_jobs(-1)), return_as="generator")
    results = []
    for result in parallel(map(delayed(function), arguments)):
        results.append(result)
        progress.advance()
    return results
