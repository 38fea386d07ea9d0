"""Checks of scalar arguments, and the wording that error messages share."""

import difflib
import math
import operator
import sys
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from selective._warnings import PenaltyWarning, warn

ALTERNATIVES = ("one-sided", "two-sided")
# AIC's penalty for each degree of freedom.
_AIC_PENALTY = 2.0
# The largest count, or the greatest length, of each argument. docs/data.md lists them.
ARGUMENT_LIMITS = {
    "replications": 100_000,
    "draws": 10_000_000,
    "folds": 10_000,
    "n_jobs": 1_024,
    "alphas": 10_000,
    "at": 1_000,
    "times": 1_000_000,
    "df": 1_000,
    "degree": 1_000,
    "knots": 1_000,
    "breaks": 1_000,
    "nobs": 10**15,
}
# For counts that allocate nothing, such as steps, which the data also bound.
_DEFAULT_LIMIT = 10**9


class UnavailableError(ValueError, AttributeError):
    """A member that this kind of result lacks; also an AttributeError, so ``hasattr`` works."""


class PerfectFitError(ValueError):
    """The predictors reproduce the response, so sigma cannot be estimated."""


def format_name_list(names: Iterable[object], max_count: int = 8) -> str:
    """Quote the first `max_count` of `names`, and count the others."""
    quoted = [repr(name) for name in names]
    text = ", ".join(quoted[:max_count])
    if len(quoted) > max_count:
        text += f" and {len(quoted) - max_count:,} more"
    return text


def format_suggestion(name: object, valid_names: Iterable[str]) -> str:
    """Return a sentence that suggests the closest of `valid_names` to `name`, or "" if none is close."""
    names_by_key = {option.strip().casefold(): option for option in valid_names}
    matches = difflib.get_close_matches(str(name).strip().casefold(), names_by_key, n=1)
    return f" Did you mean {names_by_key[matches[0]]!r}?" if matches else ""


def check_option(name: str, value: Any, allowed: Sequence[str], message_suffix: str = "") -> str:
    """Return `value`, the argument `name`, if it is in `allowed`. `message_suffix` follows that list in the error."""
    if isinstance(value, str) and value in allowed:
        return value
    raise ValueError(
        f"{name} must be one of {format_name_list(allowed)}{message_suffix}; got {value!r}."
        + format_suggestion(value, allowed)
    )


def check_flag(name: str, value: Any) -> bool:
    """Return `value`, the argument `name`, if it is a bool; a string such as "False" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_number(name: str, value: Any, requirement: str = "a finite number") -> float:
    """Return `value`, the argument `name`, as a finite float. An error says that it must be `requirement`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, float | Real):
        raise TypeError(f"{name} must be {requirement}; got {value!r}.")
    # math.isfinite raises OverflowError for an integer beyond the range of a float.
    if (isinstance(value, int) and abs(value) > sys.float_info.max) or not math.isfinite(value):
        raise ValueError(f"{name} must be {requirement}; got {value!r}.")
    return float(value)


def check_alpha(alpha: Any) -> float:
    """Return the significance level `alpha` as a float strictly between 0 and 1."""
    requirement = "a number strictly between 0 and 1, such as 0.05"
    level = check_number("alpha", alpha, requirement)
    if not 0 < level < 1:
        raise ValueError(f"alpha must be {requirement}; got {alpha!r}.")
    return level


def check_count(name: str, value: Any, minimum: int, maximum: int | None = None) -> int:
    """Return `value` as an int from `minimum` to `maximum`, which defaults to the limit for the argument `name`."""
    requirement = f"of at least {minimum}" if maximum is None else f"from {minimum} to {maximum}"
    if isinstance(value, bool) or not isinstance(value, int | Integral):
        raise TypeError(f"{name} must be a whole number {requirement}; got {value!r}.")
    count = int(value)
    if count < minimum or (maximum is not None and count > maximum):
        raise ValueError(f"{name} must be a whole number {requirement}; got {count}.")
    limit = ARGUMENT_LIMITS.get(name, _DEFAULT_LIMIT)
    if maximum is None and count > limit:
        raise ValueError(f"{name} must be at most {limit:,}; got {count:,}.")
    return count


def check_length(name: str, values: Any) -> None:
    """Raise ValueError if `values` is longer than the limit for `name`, without reading it."""
    length = operator.length_hint(values) if getattr(values, "ndim", 1) else 1
    if length > ARGUMENT_LIMITS[name]:
        raise ValueError(f"{name} must have at most {ARGUMENT_LIMITS[name]:,} entries; got {length:,}.")


def check_rng(rng: Any) -> np.random.Generator:
    """Return the generator for `rng`, which is a seed, a generator or None."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise ValueError(f"rng must be a non-negative whole number, a numpy Generator or None; got {rng!r}.") from error


def parse_criterion(name: str, value: Any, nobs: float) -> tuple[float, str]:
    """Return the penalty for each degree of freedom, and its label, from `value`, the argument `name`.

    `value` is a number, "aic" for 2 (Akaike, 1974), or "bic" for ``log(nobs)`` (Schwarz, 1978).
    """
    if isinstance(value, str):
        criterion = check_option(name, value.lower(), ("aic", "bic"), ", or a number")
        if criterion == "aic":
            return _AIC_PENALTY, "AIC"
        if math.isnan(nobs):
            raise ValueError("BIC needs the number of observations. Pass nobs= to from_estimates.")
        return math.log(nobs), "BIC"
    requirement = "'aic', 'bic', or a number that is not negative"
    penalty = check_number(name, value, requirement)
    if penalty < 0:
        raise ValueError(f"{name} must be {requirement}; got {value!r}.")
    if 0 < penalty < 1:
        warn(
            f"{name}={value!r} is the penalty for each degree of freedom, where AIC has 2, and not "
            "a significance level. It keeps nearly everything. For a level, pass p_enter or "
            "p_remove to SelectiveStepwise.",
            PenaltyWarning,
        )
    if penalty == _AIC_PENALTY:
        return penalty, "AIC"
    return penalty, f"AIC, penalty {penalty:.3g}"


def check_string(name: str, value: Any) -> str:
    """Return `value`, the argument `name`, if it is a string."""
    if not isinstance(value, str):
        raise TypeError(f"{name} must be text; got {value!r}.")
    return value
