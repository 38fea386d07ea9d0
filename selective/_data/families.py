"""Resolving the `family` argument, and converting and validating the response and the weights for that family."""

import math
import re
from typing import Any

import numpy as np

from selective._checks import check_option
from selective._data.conversion import get_library_name
from selective._data.outcomes import check_survival_outcome, read_binomial, read_survival_response
from selective._data.response import Outcome, RawResponse, make_response_error, read_numeric_response
from selective._families.cox import Cox, EfronCox
from selective._families.family import Family, Gaussian, LikelihoodFamily, is_integer_valued
from selective._families.glm import Binomial, Poisson
from selective._notes import Note, make_caution
from selective._warnings import DataWarning, warn

FAMILIES: dict[str, type[Family]] = {family.name: family for family in (Gaussian, Binomial, Poisson, Cox)}

# Fewer distinct counts than this may have a common divisor by chance.
_MIN_DISTINCT_COUNTS = 8
# A response with a larger ratio of variance to mean is taken to be an amount, not a count.
_MAX_VARIANCE_TO_MEAN = 1000

# Advice for unsupported families, by a regular expression for their names in other libraries.
_ADVICE_BY_PATTERN = {
    "negativebinomial.*|negbin.*|nb[12]?|quasipoisson|zeroinflated.*|zip|hurdle": (
        "Fit that model with statsmodels, and pass it to from_results. Or use family='poisson', "
        "whose default standard errors allow for overdispersion."
    ),
    "quasibinomial|betabinomial": "Use family='binomial', which allows for overdispersion.",
    "logit|logistic|bernoulli|binary": "Logistic regression is family='binomial'.",
    "probit|cloglog": (
        "family='binomial' has the logit link. For another, fit statsmodels' GLM, and pass it to from_results."
    ),
    "normal|linear|ols|lm": "Least squares is family='gaussian', the default.",
    "gamma|tweedie|inversegaussian|lognormal": (
        "Fit statsmodels' GLM, and pass it to from_results. Or model log(y); or for ratios of "
        "means, use family='poisson'."
    ),
    "ordinal|ordered.*|polr|multinom.*|mlogit|categorical": (
        "Fit statsmodels' OrderedModel or mnlogit, and pass it to from_results. Or name one event, "
        "as in I(y > 2) ~ ., with family='binomial'."
    ),
    "coxph|survival": "For Cox's model, write Surv(time, event) ~ . or pass status=.",
    "weibull|exponential|aft": (
        "Fit that model with lifelines, and pass it to from_results. For Cox's model, write "
        "Surv(time, event) ~ . or pass status=."
    ),
}
_DEFAULT_ADVICE = "Fit that model with statsmodels, and pass it to from_results."


def _find_advice(name: str) -> str:
    """Return the advice for the unsupported family or link `name`, or "" if there is none."""
    normalized_name = re.sub(r"[\W_]", "", name).lower()
    return next((text for pattern, text in _ADVICE_BY_PATTERN.items() if re.fullmatch(pattern, normalized_name)), "")


def resolve_family(family: Any) -> type[Family]:
    """Return the class for `family`, which is a name or a statsmodels family with its default link."""
    if get_library_name(family) != "statsmodels":
        if isinstance(family, str) and family not in FAMILIES and _find_advice(family):
            raise ValueError(f"There is no family={family!r}. {_find_advice(family)}")
        return FAMILIES[check_option("family", family, tuple(FAMILIES))]
    name = type(family).__name__
    link = type(getattr(family, "link", None)).__name__.lower()
    family_class = FAMILIES.get(name.lower())
    if family_class is None or family_class.link != link:
        *others, last = (f"{registered.__name__}()" for registered in FAMILIES.values() if registered.link)
        raise ValueError(
            f"family must be {', '.join(others)} or {last} with its default link; got "
            f"{name} with the {link} link. {_find_advice(name) or _find_advice(link) or _DEFAULT_ADVICE}"
        )
    return family_class


def infer_family(response: RawResponse, requested_family: type[Family]) -> type[Family]:
    """Return `requested_family`, or Cox if that is the default, Gaussian, and `response` has survival times."""
    has_times = response.status is not None or response.entry is not None
    return Cox if requested_family is Gaussian and has_times else requested_family


def apply_ties(family: type[Family], ties: Any) -> type[Family]:
    """Return the variant of `family` for the argument `ties`, which only a Cox model takes."""
    if issubclass(family, Cox):
        return Cox if check_option("ties", ties, ("breslow", "efron")) == "breslow" else EfronCox
    if not isinstance(ties, str) or ties != "efron":
        raise ValueError(f"ties is for a Cox model's times, not for family={family.name!r}.")
    return family


def read_outcome(family: type[Family], response: RawResponse) -> Outcome:
    """Convert `response` to the arrays of `family`. Raises ValueError for components that `family` does not support."""
    if not issubclass(family, Cox):
        if response.status is not None or response.entry is not None:
            raise ValueError(f"Survival times need family='cox', not {family.name!r}.")
        if response.strata is not None:
            raise ValueError(
                f"Strata are for a Cox model, not for family={family.name!r}. To adjust for a "
                "factor, make it a candidate and name it in keep."
            )
    if issubclass(family, Binomial):
        return read_binomial(response)
    if response.failures is not None:
        raise ValueError(f"The response {response.name!r} has two columns, which needs family='binomial'.")
    if issubclass(family, Cox):
        return read_survival_response(response)
    outcome = Outcome(name=response.name, y=read_numeric_response(response.name, response.values))
    if issubclass(family, Poisson) and (outcome.y % 1 > 0).any():
        warn(
            f"The counts in {outcome.name!r} are not all whole. For rates, model the counts "
            "with an offset. Otherwise AIC and BIC depend on the outcome's units.",
            DataWarning,
        )
    return outcome


def check_outcome(family: type[Family], outcome: Outcome) -> None:
    """Raise ValueError if `family` cannot fit `outcome` on the rows used."""
    if issubclass(family, Cox):
        check_survival_outcome(outcome)
    elif issubclass(family, Binomial) and ((outcome.y == 0).all() or (outcome.y == 1).all()):
        raise make_response_error(outcome, "has one class only, on the rows used")
    elif issubclass(family, Poisson):
        if (outcome.y < 0).any():
            raise make_response_error(outcome, "has negative counts")
        if not outcome.y.any():
            raise make_response_error(outcome, "has no events: every count is 0")


def check_weights(family: Family) -> None:
    """Raise ValueError or warn if the weights of `family` are not plausible frequencies or numbers of trials."""
    if not isinstance(family, LikelihoodFamily):
        return
    counts = family.frequency_weights
    is_binomial = isinstance(family, Binomial)
    if is_binomial and (family.y % 1 > 0).any() and np.allclose(counts, 1, rtol=1e-12, atol=0):
        raise ValueError(
            "A response of proportions needs the numbers of trials, as weights. If its values "
            "are labels, name the event, as in I(y > 0) ~ ."
        )
    successes = counts * family.y
    if not is_integer_valued(counts):
        counted = "numbers of trials" if family.weights_are_trials else "frequencies"
        warn(
            f"The weights are not whole numbers, but they count as {counted}, so the selection "
            "depends on their scale. Pass survey or inverse-probability weights as "
            "sampling_weights.",
            DataWarning,
        )
    # A proportion may have been rounded to two digits.
    elif is_binomial and (np.abs(successes - successes.round()) > 0.01 * counts).any():
        warn(
            "The weights times the response are not whole numbers of successes. Binomial "
            "weights are numbers of trials; pass any other kind as sampling_weights.",
            DataWarning,
        )


def check_criterion(family: Family, outcome: Outcome) -> list[Note]:
    """Warn if AIC and BIC depend on the units of `outcome`, and return the warning as a note.

    They do if `family` is Poisson and the response holds amounts, not counts. Integers can be amounts too, as their
    common divisor or their variance shows.
    """
    if not isinstance(family, Poisson):
        return []
    is_whole = not (outcome.y % 1).any()
    if is_whole and not _is_amount(outcome):
        return []
    text = (
        f"{outcome.name!r} does not look like Poisson counts. The likelihood, and so AIC "
        "and BIC, then depend on its units, and may keep every term or none. The lasso's "
        "fit_cv does not. The tests allow for the larger variance."
    )
    # `read_outcome` has warned of values that are not whole.
    if is_whole:
        warn(text, DataWarning)
    return [make_caution(text)]


def _is_amount(outcome: Outcome) -> bool:
    """Return whether the integers in `outcome` have a common divisor, or too large a variance to be counts."""
    values = np.unique(outcome.y)
    if len(values) >= _MIN_DISTINCT_COUNTS and math.gcd(*map(int, values)) > 1:
        return True
    # With an offset, counts may differ a hundredfold by their exposure alone.
    is_spread = outcome.y.var() > _MAX_VARIANCE_TO_MEAN * outcome.y.mean()
    return bool(is_spread) and outcome.offset is None
