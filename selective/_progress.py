"""Feedback on long computations: a warning at the start, and a progress bar after a delay."""

import os
import sys
import time

lazy from tqdm.auto import tqdm

from selective._checks import check_flag
from selective._warnings import SelectiveWarning, SpeedWarning, warn

# A progress bar appears after this delay.
_DELAY_SECONDS = 2.0
# A computation that is expected to take longer than this gives a SpeedWarning.
LONG_SECONDS = 60
_FEWER_TESTS_ADVICE = (
    "The time goes with the number of variables that are tested, so name only those that you need, "
    "as in get_effects(['x1', 'x2'])."
)
_enabled = True


def show_progress(enabled: bool) -> None:
    """Turn progress bars on or off.

    A bar appears after two seconds of work, in a terminal or a notebook only. Setting the
    environment variable ``SELECTIVE_PROGRESS=0`` turns bars off too, also in worker processes.

    Parameters
    ----------
    enabled : bool
        Whether to show them.
    """
    global _enabled
    _enabled = check_flag("enabled", enabled)


def should_show_progress() -> bool:
    """Return whether bars are on, and there is a terminal or a notebook to show one in."""
    if not _enabled or os.environ.get("SELECTIVE_PROGRESS") == "0":
        return False
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):  # in a notebook
        return True
    try:
        return bool(sys.stderr.isatty())
    except AttributeError, OSError, ValueError:  # stderr is None, replaced by a logger, or closed
        return False


class Progress:
    """A context manager that counts up to `total` units of work, with a bar labelled `description` after a delay."""

    def __init__(self, description: str, total: int | None = None) -> None:
        self._description = description
        self._total = total
        self._completed_count = 0
        self._display_time = time.monotonic() + _DELAY_SECONDS
        # tqdm's `delay` defers only the display. Its constructor starts a monitor thread even if
        # disabled, and creates widgets in a notebook, which is too costly for inner loops.
        self._bar: tqdm | None = None

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *exc_info: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, count: int = 1) -> None:
        """Record `count` finished units of work."""
        self._completed_count += count
        if self._bar is not None:
            self._bar.update(count)
        elif time.monotonic() >= self._display_time:
            self._display_time = float("inf")  # decide only once
            if should_show_progress():
                self._bar = tqdm(desc=self._description, total=self._total, initial=self._completed_count, leave=False)


class DeferredWarning:
    """A warning that is emitted when a computation first starts, if ever. An empty `message` is never emitted."""

    def __init__(self, message: str = "", category: type[SelectiveWarning] = SpeedWarning) -> None:
        self._message = message
        self._category = category

    def emit_once(self) -> None:
        """Emit the warning, unless it has already been emitted."""
        if self._message:
            warn(self._message, self._category)
            self._message = ""


def warn_if_slow_inference(line_count: int, seconds_per_line: float) -> None:
    """Warn if the truncation sets along `line_count` lines, at `seconds_per_line`, exceed `LONG_SECONDS`."""
    seconds = line_count * seconds_per_line
    if seconds > LONG_SECONDS:
        minutes = "a few" if seconds < 300 else f"some {float(f'{seconds / 60:.1g}'):,.0f}"
        warn(f"These {line_count:,} tests may take {minutes} minutes. {_FEWER_TESTS_ADVICE}", SpeedWarning)
