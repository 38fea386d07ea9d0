"""The header entries, notes and methods sentences that describe a family and its response."""

import re
from collections.abc import Sequence

import numpy as np

from selective._data.adapters.fitted_model import FittedModel
from selective._data.estimates_source import ExternalFitFamily
from selective._data.response import Outcome
from selective._design.estimate import Refit
from selective._families.cox import Cox, EfronCox
from selective._families.family import Family, Gaussian
from selective._families.glm import Binomial, Poisson
from selective._notes import Note, make_definition, make_detail

type HeaderEntries = list[tuple[str, str]]  # labels and values, for the header of a summary

# For each family: its title in a header, its name in a sentence, and that of exp(coefficient).
FAMILY_LABELS: dict[type[Family], tuple[str, str, str | None]] = {
    Gaussian: ("Gaussian", "linear regression", None),
    Binomial: ("Binomial, logit link", "logistic regression", "odds ratio"),
    Poisson: ("Poisson, log link", "Poisson regression", "rate ratio"),
    Cox: ("Cox, Breslow's ties", "Cox regression (Breslow's method for ties)", "hazard ratio"),
    EfronCox: ("Cox, Efron's ties", "Cox regression (Efron's method for ties)", "hazard ratio"),
}

_ASYMPTOTIC_NOTE = "The inference is asymptotic: it needs many events for each coefficient."
_WALD_SELECTION_NOTE = (
    "Selection used Wald's statistics from the full model, without refitting. The tests are as "
    "accurate as that model's own."
)
_MODEL_COV_SELECTION_NOTE = (
    "Selection used the model's own information, as refitting would, and the tests use the robust covariance."
)
_INSTRUMENTED_NOTE = (
    "The estimates are the full model's, since restricting a control's coefficient to 0 would make it an instrument."
)


# Keyed by a regular expression for `FittedModel.model_name`.
_MODEL_DESCRIPTIONS = {
    "OLS|Feols|Fegaussian|PooledOLS|AbsorbingLS": "a linear regression",
    "WLS": "a weighted linear regression",
    "GLS.*": "a generalized least-squares regression",
    "RLM": "a robust linear regression",
    "QuantReg": "a quantile regression",
    "GLM": "a generalized linear model",
    "GEE": "generalized estimating equations",
    "MixedLM": "a linear mixed model",
    "(Fe)?[Ll]ogit": "a logistic regression",
    "(Fe)?[Pp]robit": "a probit regression",
    "MNLogit": "a multinomial logistic regression",
    "OrderedModel": "an ordinal regression",
    "ConditionalLogit": "a conditional logistic regression",
    "ConditionalPoisson": "a conditional Poisson regression",
    "Poisson|Fepois": "a Poisson regression",
    "NegativeBinomial.*": "a negative binomial regression",
    "GeneralizedPoisson": "a generalized Poisson regression",
    "Truncated.*": "a truncated count model",
    "ZeroInflated.*": "a zero-inflated count model",
    "Hurdle.*": "a hurdle model",
    "PHReg|Cox.*": "a Cox regression",
    ".*AFTFitter": "an accelerated failure time model",
    "S?ARIMAX?": "a regression with ARIMA errors",
    "Feiv|IV.*": "an instrumental-variable regression",
    "PanelOLS|BetweenOLS|FirstDifferenceOLS|RandomEffects|FamaMacBeth": "a panel regression",
}


def describe_family(family: Family) -> FamilyDescription:
    """Return the description of `family` and its outcome."""
    return _ReportedDescription(family) if isinstance(family, ExternalFitFamily) else FamilyDescription(family)


def format_outcome_name(outcome: Outcome) -> str:
    """Return the name of `outcome` in a form that can follow "The outcome is"."""
    name = outcome.name
    return f"the variable named {name}" if name.lower() == "outcome" else name


def describe_outcome(outcome: Outcome) -> str:
    """Return a phrase for `outcome`, with the value that is the event."""
    survival_match = re.fullmatch(r"Surv\(.*, (?P<status>[^,()]+)\)", outcome.name)
    if survival_match is None:
        name = format_outcome_name(outcome)
        return f"{name} (event: {outcome.event_label})" if outcome.event_label else name
    event = (
        survival_match["status"]
        if outcome.event_label == "True"
        else f"{survival_match['status']} = {outcome.event_label}"
    )
    return f"the time until {event.replace('==', '=')}"


class FamilyDescription:
    """The text that describes a `family` that this library fits.

    Attributes
    ----------
    title : str
        The family's name in a header.
    ratio : str or None
        The name of an exponentiated coefficient; None if the link is the identity.
    estimator : str
        How the coefficients were estimated.
    notes : sequence of Note
        The notes on the family that every summary includes.
    """

    def __init__(self, family: Family) -> None:
        outcome = family.outcome
        assert isinstance(outcome, Outcome)
        self._family = family
        self._outcome = outcome
        self.title, self._phrase, self.ratio = FAMILY_LABELS[type(family)]
        if isinstance(family, Poisson) and outcome.offset is None and family.is_binary:
            self.ratio = "risk ratio"
        self.estimator = "least squares" if family.is_linear else "maximum likelihood"
        self.notes: Sequence[Note] = () if family.is_linear else [make_definition(_ASYMPTOTIC_NOTE)]

    def get_ratio_name(self) -> str:
        """Return `ratio` for ``exponentiate=True``, or raise ValueError if there is none."""
        if self.ratio is None:
            raise ValueError("exponentiate is for the binomial, Poisson and Cox families.")
        return self.ratio

    def format_methods_sentences(self) -> list[str]:
        """Return the sentences of a methods section on the model and the sample size."""
        family, outcome = self._family, self._outcome
        is_ungrouped = outcome.trials is None and outcome.represented_count is None
        has_weights = is_ungrouped and not np.allclose(family.frequency_weights, 1)
        options = [
            "strata" if outcome.strata is not None else "",
            "an offset" if outcome.offset is not None else "",
            "sampling weights" if outcome.sampling_weights is not None else "",
            "weights" if has_weights else "",
        ]
        rows = f"{outcome.observation_count:,} {'' if outcome.entry is None else 'start-stop '}rows"
        if outcome.represented_count is None and round(family.row_multiplicities.sum()) != outcome.observation_count:
            rows = f"{family.row_multiplicities.sum():,.0f} observations in {rows}"
        details = f", with {' and '.join(filter(None, options))}" if any(options) else ""
        return [f"We modelled {describe_outcome(outcome)} by {self._phrase} on {rows}{details}."]

    def describe_response(self) -> HeaderEntries:
        """Return the header entries that name the family and the event."""
        return [] if self._family.is_linear else [("Family", self.title), ("Event", self._outcome.event_label)]

    def describe_noise(self, sigma: float, sigma_source: str, structure: str) -> HeaderEntries:
        """Return the header entries for `sigma`, its `sigma_source`, and the errors' `structure`, such as weighted."""
        if not self._family.is_linear:
            return []
        return [("Sigma", f"{sigma:.4g}"), ("Sigma from", sigma_source), ("Errors", structure)]

    def describe_counts(self) -> HeaderEntries:
        """Return the header entries that count events, strata or groups. An empty value means not applicable."""
        event_count, strata = self._family.event_count, self._outcome.strata
        return [
            ("No. Events", "" if event_count is None else f"{event_count:.10g}"),
            ("No. Strata", "" if strata is None else str(len(np.unique(strata)))),
        ]

    def describe_fit(self, refit: Refit) -> HeaderEntries:
        """Return the entries on the goodness of fit of `refit`."""
        if self._family.is_linear:
            return [("R-squared", f"{max(refit.rsquared, 0):.3f}")]
        return [("Log-likelihood", f"{refit.llf:.2f}")]


class _ReportedDescription(FamilyDescription):
    """The text that describes a model fitted by another library, of which only the estimates are known."""

    def __init__(self, family: ExternalFitFamily) -> None:
        fitted = self._fitted = family.fitted
        self._frame_family = family.imputed_data_family
        self.title = fitted.model_name
        self.ratio = fitted.ratio_name
        self.estimator = "Wald's approximation to a refit"
        notes = [make_definition(_WALD_SELECTION_NOTE)]
        if fitted.model_cov is not None:
            notes.append(make_definition(_MODEL_COV_SELECTION_NOTE))
        if fitted.is_instrumented:
            notes.append(make_definition(_INSTRUMENTED_NOTE))
        if count := fitted.imputation_count:
            notes += [
                make_definition(f"The estimates are pooled over {count} imputations, by Rubin's rules."),
                make_detail("fmi is the fraction of a row's information that the missing values cost."),
            ]
        self.notes = [*notes, *fitted.notes]

    def get_ratio_name(self) -> str:
        """Return `ratio`, or a generic name, since the link may be unknown."""
        return self.ratio or "ratio"

    def format_methods_sentences(self) -> list[str]:
        fitted = self._fitted
        if self._frame_family is None:
            sentences = [format_model_sentence(fitted)]
        else:
            sentences = describe_family(self._frame_family).format_methods_sentences()
        if fitted.imputation_count:
            sentences.append(
                f"Missing values were imputed {fitted.imputation_count} times, and the estimates were "
                "pooled by Rubin's rules (Rubin 1987)."
            )
        statistics = "Wald's statistics"
        if fitted.cov_type:
            # Selection uses `model_cov` where there is one.
            kind = "robust" if fitted.model_cov is None else "model-based"
            statistics = f"{kind} Wald statistics"
        sentences.append(
            f"Submodels were compared by {statistics} from the full model, without refitting "
            "(Lawless and Singhal 1978)."
        )
        return sentences

    def describe_response(self) -> HeaderEntries:
        return [("Model", self._fitted.model_name), ("Event", self._fitted.event_label)]

    def describe_noise(self, sigma: float, sigma_source: str, structure: str) -> HeaderEntries:
        return [("Imputations", str(self._fitted.imputation_count or ""))]

    def describe_counts(self) -> HeaderEntries:
        fitted = self._fitted
        groups = format_group_counts(fitted)
        return [
            ("No. Rows", "" if fitted.row_count in (None, fitted.nobs) else str(fitted.row_count)),
            *((f"No. {noun.capitalize()}", count) for noun, count in groups.items()),
            ("No. Events", "" if fitted.event_count is None else f"{round(fitted.event_count, 1):.10g}"),
            ("Correlation", fitted.working_correlation),
        ]

    def describe_fit(self, refit: Refit) -> HeaderEntries:
        return []


def format_model_sentence(fitted: FittedModel) -> str:
    """Return the methods sentence for `fitted`: its model, response, sample size and non-candidate terms."""
    descriptions = (text for pattern, text in _MODEL_DESCRIPTIONS.items() if re.fullmatch(pattern, fitted.model_name))
    sentence = f"We fitted {next(descriptions, 'a model')}"
    correlation = fitted.working_correlation and f"{fitted.working_correlation} working correlation"
    if details := [text for text in (fitted.model_name, *fitted.details, correlation) if text]:
        sentence += f" ({', '.join(details)})"
    if fitted.response_name:
        sentence += f" of {fitted.response_name}"
    if fitted.event_label:
        sentence += f" (event: {fitted.event_label})"
    if fitted.row_count not in (None, fitted.nobs):
        sentence += f" on {fitted.nobs:,} observations in {fitted.row_count:,} rows"
    elif fitted.nobs:
        sentence += f" on {fitted.nobs:,} rows"
    if groups := format_group_counts(fitted):
        sentence += " from " + " and ".join(f"{count} {noun}" for noun, count in groups.items())
    template = fitted.template
    if template is not None and (template.fixed_terms or template.suffix):
        sentence += f", as {template.format_formula(['candidates'])}"
    return sentence + "."


def format_group_counts(fitted: FittedModel) -> dict[str, str]:
    """Return the group and cluster counts of `fitted` by plural noun. Two ways are formatted as "51 by 23"."""
    counts = {**fitted.group_counts, "clusters": fitted.cluster_counts}
    return {noun: " by ".join(f"{count:,}" for count in ways) for noun, ways in counts.items() if ways}
