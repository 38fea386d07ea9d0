"""Converting survival and binomial responses to numeric outcomes.

A survival response has times, a status (0/1, bool, or R's 1/2), and optionally entry times and strata. A binomial
response has two labels, proportions, or counts of successes and failures. In both, an event is coded as 1. If a name or
a label suggests that the conventional coding would reverse the event, the user is asked to specify it.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from selective._checks import format_name_list
from selective._data.columns import CategoricalValues, as_categorical_values, as_numbers
from selective._data.conversion import as_series
from selective._data.response import (
    Outcome,
    RawResponse,
    is_duration,
    make_response_error,
    read_numeric_response,
    read_times,
)
from selective._linalg.arrays import FloatArray
from selective._warnings import DataWarning, warn

# Names of censoring indicators, such as CNSR, censored, os_censor and alive, but not uncensored, nor an expression.
_CENSORING_FLAG = re.compile(
    r"(?!(.*[_. ])?(not|non|un)[_. ])([\w. ]*[_. ]|is|os|pfs|dfs|rfs)?"
    r"(cnsr|cens|censor|censored|censoring|censorship|alive|survived)([_. ][\w. ]*|fl|\d*)",
    re.IGNORECASE,
)
_CAMEL_CASE_BOUNDARY = re.compile(r"(?<=[a-z])(?=[A-Z])")

# Labels of a control group: the other label is the event, whatever it is.
_CONTROL_LABEL = re.compile(r"(healthy |normal )?(controls?|ctrl|ctl)|healthy|normal|unaffected")
# Labels that usually mean the absence of the event, and its occurrence.
_NON_EVENT_LABEL = re.compile(
    r"no?|none|false|neg(ative)?|absent|benign|alive|living|surviv(ed|or|al)|censored|well"
    r"|(no|not|without) .*|non ?\w{4,}.*|.* free"
)
_EVENT_LABEL = re.compile(r"cases?|y(es)?|true|pos(itive)?|present|malignant|dead|died|death|deceased|event|diseased?")


def read_survival_response(response: RawResponse) -> Outcome:
    """Convert the times, the status and the strata of `response` to numeric arrays."""
    name = response.name
    times = read_times(name, response.values)
    is_in_days = is_duration(response.values)
    entry = None
    if response.entry is not None:
        entry = read_times("entry", response.entry)
        if is_duration(response.entry) != is_in_days:
            raise TypeError(f"In {name!r}, either both times or neither must be timedeltas.")

    if response.status is None:
        warn("No status is given, so every time counts as an event.", DataWarning)
        events, label = np.ones(len(times)), "every row"
    else:
        events, label = _read_events(response)
        _check_not_censoring_flag(response.status_name, label)
    return Outcome(
        name=name,
        y=times,
        events=events,
        event_label=label,
        entry=entry,
        is_in_days=is_in_days,
        strata=response.strata,
        stratification=response.stratification,
    )


def check_survival_outcome(outcome: Outcome) -> None:
    """Raise ValueError if `outcome` has no events, only tied times or an empty interval. Warn of negative times."""
    if outcome.events is None or not outcome.events.any():
        raise make_response_error(outcome, "has no events: every time is censored")
    # Matched sets may all have one time.
    if outcome.strata is None and (outcome.y == outcome.y[0]).all():
        raise make_response_error(
            outcome, "has times that are all tied. For whether an event occurs, use family='binomial'"
        )
    if outcome.entry is not None:
        _check_intervals(outcome, outcome.entry)
    negative_count = np.count_nonzero(outcome.y < 0)
    if negative_count:
        warn(
            f"{outcome.name!r} has negative times, on {negative_count:,} of its rows. Only their order "
            "counts, so they are the earliest. If they are errors, or codes for a missing value, "
            "correct them.",
            DataWarning,
        )


def _check_intervals(outcome: Outcome, entry: FloatArray) -> None:
    """Raise ValueError unless each time in `outcome` is later than its `entry` time."""
    empty_rows = np.flatnonzero(outcome.y <= entry)
    if len(empty_rows):
        row = empty_rows[0]
        raise make_response_error(
            outcome,
            f"must stop after it starts, but does not on {len(empty_rows):,} of its rows, such as that "
            f"from {entry[row]:g} to {outcome.y[row]:g}. Correct them, or leave them out with "
            "subset",
        )


def _read_events(response: RawResponse) -> tuple[FloatArray, str]:
    """Return the status of `response` as 1 for an event and 0 for censoring, and the label of the event's value."""
    status = response.status
    codes = _read_status_codes(status)
    distinct_codes = _find_distinct_codes(codes)
    # A subset with only 1s may be all censored, in R's coding.
    if distinct_codes == {1} and _find_distinct_codes(_read_status_codes(response.get_full_status())) == {1, 2}:
        distinct_codes = {1, 2}
    if codes is None or not (distinct_codes <= {0, 1} or distinct_codes <= {1, 2}):
        raise ValueError(
            "The status must be 0/1, bool, or R's 1/2, with the larger value for an event; got "
            f"{format_name_list(sorted(distinct_codes)) or 'labels'}. Name the event, as in "
            "Surv(time, status == 2)."
        )
    if 2 in distinct_codes:
        return codes - 1, "2"
    is_bool = pd.api.types.infer_dtype(as_series(status)) == "boolean"
    return codes, "True" if is_bool else "1"


def _read_status_codes(status: Any) -> FloatArray | None:
    if status is None or isinstance(status, CategoricalValues):
        return None
    return as_numbers("status", as_series(status))


def _find_distinct_codes(codes: FloatArray | None) -> set[float]:
    return set() if codes is None else set(np.unique(codes[~np.isnan(codes)]).tolist())


def _check_not_censoring_flag(name: str, event_label: str) -> None:
    """Raise ValueError if the status `name` suggests that its larger value means censored."""
    if not _CENSORING_FLAG.fullmatch(_CAMEL_CASE_BOUNDARY.sub("_", name)):
        return
    low, high = {"1": (0, 1), "2": (1, 2), "True": (False, True)}[event_label]
    quoted = f"`{name}`" if " " in name else name
    raise ValueError(
        f"The status {name!r} is named like a censoring flag, so the event's value is ambiguous. "
        f"Write Surv(time, {quoted} == {low}) if {high} means censored, or "
        f"Surv(time, {quoted} == {high}) if it means an event. As an argument, pass the events "
        f"without that name: status=(df[{name!r}] == {low}).to_numpy()."
    )


def read_binomial(response: RawResponse) -> Outcome:
    """Return `response` as proportions, with their trials if it has two columns."""
    if response.failures is not None:
        return _read_binomial_counts(response)
    if isinstance(response.values, CategoricalValues):
        return _read_binomial_labels(response.name, response.values)
    return _read_binomial_column(response.name, as_series(response.values))


def _read_binomial_counts(response: RawResponse) -> Outcome:
    """Convert a `response` from ``cbind(successes, failures)`` to proportions. A row without trials is missing."""
    name = response.name
    counts = np.array([read_numeric_response(name, response.values), read_numeric_response(name, response.failures)])
    with np.errstate(all="ignore"):
        if ((counts < 0) | (counts % 1 > 0) | np.isinf(counts)).any():
            raise ValueError(f"The successes and failures in {name!r} must be whole and not negative.")
        trials = counts.sum(axis=0)
        return Outcome(name=name, y=counts[0] / trials, trials=trials)


def _read_binomial_column(name: str, column: Any) -> Outcome:
    """Read `column` as proportions if it has numbers from 0 to 1, and otherwise as two labels."""
    y = as_numbers(name, column)
    if y is None or ((y < 0) | (y > 1)).any():
        return _read_binomial_labels(name, as_categorical_values(column))
    if (y % 1 > 0).any():
        return Outcome(name=name, y=y)
    is_bool = pd.api.types.infer_dtype(column) == "boolean"
    return Outcome(name=name, y=y, event_label="True" if is_bool else "1")


def _read_binomial_labels(name: str, labels: CategoricalValues) -> Outcome:
    """Code the event level of `labels` as 1, the other level as 0, and missing values as NaN."""
    observed_labels = labels[~labels.get_missing_mask()]
    levels = observed_labels.get_levels()
    if len(levels) > 2 or not set(observed_labels.values) <= set(levels):
        raise ValueError(
            f"A binomial response has two labels, or proportions, but {name!r} has the values "
            f"{format_name_list(dict.fromkeys(observed_labels.values))}. Name the event, as in I(y == 'yes') ~ ., "
            "or give counts as cbind(successes, failures)."
        )
    if not levels:
        return Outcome(name=name, y=np.full(len(labels), np.nan))
    event = _choose_event_level(name, labels, levels) if len(levels) == 2 else levels[0]
    y = [np.nan if value is None else value == event for value in labels.values]
    return Outcome(name=name, y=np.array(y, dtype=float), event_label=repr(event))


def _choose_event_level(name: str, labels: CategoricalValues, levels: list[Any]) -> Any:
    """Return the later of two `levels`, unless their meaning contradicts that order.

    The earlier level is the event if the later is a control group and the order is merely
    alphabetical. Any other contradiction raises ValueError.
    """
    first, second = (re.sub(r"^[\W\d_]+|[\W_]+", " ", str(level)).strip().lower() for level in levels)
    if _score_event_label(first) <= _score_event_label(second):
        return levels[1]
    is_alphabetical = labels.levels is None and str(levels[0]) < str(levels[1])
    is_unambiguous = _CONTROL_LABEL.fullmatch(second) or first in ("case", "cases", "yes")
    if is_alphabetical and is_unambiguous:
        return levels[0]
    quoted = name if name.isidentifier() else f"`{name}`"
    raise ValueError(
        f"The event of {name!r} is ambiguous: the later level is {levels[1]!r}, but the labels "
        f"suggest {levels[0]!r}. Write I({quoted} == {levels[0]!r}) ~ ... or "
        f"I({quoted} == {levels[1]!r}) ~ ..., or pass that comparison as endog."
    )


def _score_event_label(label: str) -> int:
    """Return 1 if the lowercase `label` usually is an event, -1 if it usually is not, or else 0."""
    if _CONTROL_LABEL.fullmatch(label) or _NON_EVENT_LABEL.fullmatch(label):
        return -1
    return 1 if _EVENT_LABEL.fullmatch(label) else 0
