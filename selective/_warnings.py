"""The library's warning classes, the function that emits them, and warning texts that several packages share."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

# Frames of these packages are not the user's. functools calls cached properties.
_INTERNAL_PACKAGES = ("selective", "functools")
# Unlike the filters of the warnings module, this is local to each thread.
_IS_SUPPRESSED = ContextVar("is_suppressed", default=False)

COLLINEARITY_MESSAGE = (
    "Some columns are so nearly dependent that they count as dependent, which can change sigma "
    "and the selection. Raw powers of a variable far from zero do this: use poly(x, degree), or "
    "centre it first."
)

# With fewer clusters, a clustered standard error is imprecise.
_MIN_RELIABLE_CLUSTERS = 20


class SelectiveWarning(UserWarning):
    """Base class of every warning that the library gives."""


class DataWarning(SelectiveWarning):
    """A column was set aside, or the data or the formula may not mean what was intended."""


class SeparationWarning(DataWarning):
    """The likelihood has no maximum, so the estimates are from Firth's penalized likelihood."""


class SigmaWarning(SelectiveWarning):
    """The estimate of sigma is too rough for the tests to be close to exact."""


class TieWarning(SelectiveWarning):
    """The data sit exactly on the border between two selections."""


class PenaltyWarning(SelectiveWarning):
    """A penalty is extreme or looks like a level, or two levels work against each other."""


class SpeedWarning(SelectiveWarning):
    """The shape of the data makes a computation slow, or a whole path too large for memory."""


@contextmanager
def suppress_library_warnings() -> Iterator[None]:
    """Suppress the library's warnings within the context, for work that would repeat earlier ones."""
    with _IS_SUPPRESSED.set(True):
        yield


def warn(message: str, category: type[Warning]) -> None:
    """Emit `message` as a `category` warning, attributed to the first stack frame outside the library."""
    if _IS_SUPPRESSED.get():
        return
    frame: FrameType | None = sys._getframe()
    stacklevel = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _INTERNAL_PACKAGES:
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, category, stacklevel=stacklevel)


def get_cluster_count_cautions(cluster_count: float) -> list[str]:
    """Return a caution if `cluster_count` is too small for a clustered covariance, whichever library estimated it."""
    if cluster_count >= _MIN_RELIABLE_CLUSTERS:
        return []
    return [
        f"There are only {cluster_count:.0f} clusters. With so few, the standard errors are imprecise, and "
        "the tests can reject too often."
    ]
