"""The methods paragraph of a report: the model, the selection, the adjustment and the inference, with citations."""

from collections.abc import Iterator

from selective._covariance.noise_model import NoiseModel
from selective._estimation.effects import Effects
from selective._estimation.selected_model import SelectedModel
from selective._estimation.univariable import UnivariableFit
from selective._messages.covariance import format_covariance_label, get_covariance_notes
from selective._messages.families import describe_family
from selective._messages.selection import format_columns_by_term
from selective._notes import NoteKind, format_count, get_note_texts
from selective._reporting.notes import describe_subjects
from selective._reporting.report_rows import LayoutKind, TermLayout
from selective._version import __version__

_INCLUSION_CITATION = (
    'Liu, Markovic and Tibshirani, "More powerful post-selection inference, with application to '
    'the lasso", arXiv:1801.09037'
)


def describe_standard_errors(noise: NoiseModel) -> str:
    """Return a sentence on the standard errors that `noise` gives."""
    if noise.cov_type == "auto" or not format_covariance_label(noise):
        return " ".join(get_note_texts(get_covariance_notes(noise), NoteKind.DEFINITION))
    tests = ""
    if noise.cluster_count and noise.df:
        tests = f", and the tests are t tests on {noise.df:,.0f} degrees of freedom"
    return f"The standard errors are robust ({format_covariance_label(noise)}){tests}."


def describe_selection(selected: SelectedModel) -> str:
    """Return a sentence on the candidates, the selection method and the kept terms of `selected`."""
    context = selected.context
    problem = context.problem
    if problem.whole_terms:
        candidate_count = sum(bool(problem.design.is_eligible[term.columns].any()) for term in problem.dataset.terms)
    else:
        candidate_count = int(problem.design.is_eligible.sum())
    unit = "term" if problem.whole_terms else "column"
    sentence = (
        f"Variables were selected from {format_count(candidate_count, f'candidate {unit}')} by "
        f"{selected.method.format_methods_text(selected.selection)}"
    )
    if context.fold_seed is not None:
        sentence += f" (random folds, seed {context.fold_seed})"
    if problem.keep:
        sentence += f"; every model had {format_columns_by_term(problem, problem.keep, min_term_size=1)}"
    return sentence + "."


def describe_adjustment(effects: Effects) -> str:
    """Return a sentence on what the estimates of `effects` are adjusted for."""
    return f"The adjusted estimates are {effects.adjustment.methods_text}."


def describe_interactions(layouts: list[TermLayout]) -> Iterator[str]:
    """Yield sentences that define the rows of interactions and of their margins, if `layouts` have any."""
    contrasts = (contrast for layout in layouts for contrast in layout.contrasts)
    if any(len(contrast.comparison.factors) == 1 and not contrast.baseline for contrast in contrasts):
        yield (
            "The effect of a variable in a candidate interaction is averaged, on the scale of the "
            "linear predictor, over the sample's values of the variables that it interacts with."
        )
    if any(layout.kind is LayoutKind.SUBGROUPS for layout in layouts):
        yield "An interaction has the effect within each subgroup, and its own p-value tests whether those differ."


def format_methods_text(
    selected: SelectedModel,
    effects: Effects,
    alpha: float,
    univariable: list[UnivariableFit],
    layouts: list[TermLayout],
    univariable_model: str,
) -> str:
    """Return the methods paragraph, with citations, for the `effects` of `selected` at coverage ``1 - alpha``.

    `layouts` are those of the report's terms, and `univariable` has any univariable fits. `univariable_model`
    completes the phrase "a model of each term".
    """
    context = selected.context
    selection_data = context.selection_data
    sentences = [*describe_family(context.family).format_methods_sentences(), *describe_subjects(context)]
    if dropped_count := context.problem.dataset.rows.dropped_count:
        sentences.append(f"We left out {format_count(dropped_count, 'row')} with missing values.")
    sentences.append(describe_selection(selected))
    if selection_data.holdout_fraction:
        sentences.append(
            f"The selection saw the data with noise added, which held back {selection_data.holdout_fraction:.0%} of "
            f'the information (seed {selection_data.rng}; Panigrahi, Fry and Taylor, "Exact selective '
            'inference with randomization").'
        )
    if not effects.columns:
        sentences.append("None was selected.")
    else:
        sentences.append(describe_adjustment(effects).removesuffix(".") + effects.adjustment.citation + ".")
        sentences += describe_interactions(layouts)
        if effects.targets.estimate.is_divergent.any() or effects.separated_controls:
            sentences.append(
                "Some terms separated the outcomes, so the fit was by Firth's penalized likelihood "
                "(Firth 1993), and an interval is open where the data set no limit."
            )
        sentences += _iter_inference_sentences(selected, effects, alpha)
    if univariable:
        sentences.append(
            f"The univariable estimates are from a model of each term {univariable_model} on the "
            "same rows, with ordinary Wald intervals."
        )
        if any(each.is_separated for each in univariable):
            sentences.append("Firth's penalized likelihood was used under separation.")
    return " ".join([*sentences, f"We used the Python package selective {__version__}."])


def _iter_inference_sentences(selected: SelectedModel, effects: Effects, alpha: float) -> Iterator[str]:
    """Yield sentences on the conditioning event, the standard errors and the exactness of the tests of `effects`."""
    context = selected.context
    noise = effects.noise
    coverage = f"{100 * (1 - alpha):.10g}%"
    if not set(effects.columns).issubset(context.problem.keep):
        # After SelectiveCustom, each level of a factor has its own event.
        unit = "term" if effects.whole_terms else "column"
        yield (
            f"Two-sided p-values and {coverage} confidence intervals allow for the selection: each "
            f"is conditional on its {unit} having been selected ({_INCLUSION_CITATION}), and orders the "
            "outcomes by their distance from the null value."
        )
        if effects.inclusion_solver.is_approximate:
            yield "That condition was evaluated approximately."
    if context.problem.keep:
        yield f"The terms in every model have ordinary {coverage} Wald intervals."
    if any(len(restrictions.values) > 1 for _, restrictions, _ in effects.term_contrasts):
        yield "A term of several columns has a joint test (Loftus and Taylor 2015)."
    yield describe_standard_errors(noise)
    is_least_squares = context.family.is_linear and context.problem.dataset.has_sums_of_squares
    if not is_least_squares or noise.is_sandwich or effects.adjustment.method.endswith("_selection"):
        yield "The inference is asymptotic."
    elif noise.is_sigma_known:
        yield f"The errors were taken as Gaussian, with a known sigma of {noise.sigma:.4g}."
    else:
        yield "The errors' variance was estimated from the data, so the inference is approximate."
