"""The header entries and the notes that accompany summaries, reports and plots.

A `Note` is a caution, a definition or a detail. The first part of this module applies to every result; the part from
`make_unidentified_notes` on is for tables of effects, whose rows are coefficients adjusted for the other candidates.

`frame` is a table of coefficients, indexed by name, with the columns coef, std_err, pvalue, ci_lower, ci_upper,
naive_lower and naive_upper. `directions` has, for each of its rows, the sign of a one-sided alternative or 0 for a
two-sided one. Column indices refer to the design matrix of `problem`.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from selective._checks import format_name_list
from selective._covariance.noise_model import NoiseModel
from selective._data.formula.terms import collect_column_names
from selective._data.problem import DataProblem
from selective._estimation.context import FitContext
from selective._estimation.selected_model import is_margin
from selective._estimation.subjects import find_subjects, has_start_stop_rows
from selective._linalg.arrays import BoolArray, FloatArray
from selective._messages.covariance import (
    describe_df,
    format_covariance_label,
    format_sigma_source,
    get_covariance_notes,
)
from selective._messages.families import HeaderEntries, describe_family, describe_outcome, format_outcome_name
from selective._messages.selection import MAX_LISTED_NAMES, format_columns_by_term
from selective._notes import Note, format_count, make_caution, make_definition, make_detail

# An interval this many times as long as the naive one gets a note.
_MAX_LENGTH_RATIO = 10

# Collinearity that multiplies a standard error by more than this gets a note.
_MAX_SE_INFLATION = 3
# A note lists at most this many sets of collinear terms.
_MAX_COLLINEAR_GROUPS = 5
# An eigenvalue of a term's correlation matrix below this fraction of the largest is rounding error.
_EIGENVALUE_RTOL = 1e-13


class IntervalAdvice(NamedTuple):
    """The remedies to suggest for a confidence interval that is very long or excludes its estimate."""

    tails_hint: str  # how to get intervals that contain their estimate
    can_randomize: bool = True


def build_header_entries(
    context: FitContext,
    response: str,
    procedure: str,
    condition_on: str,
    alternative: str,
    result_entries: HeaderEntries,
) -> tuple[HeaderEntries, HeaderEntries]:
    """Return the (label, value) entries of the left and the right half of a summary's header, omitting empty values.

    `response`, `procedure`, `condition_on` and `alternative` are printed as given, and `result_entries` go on the
    right.
    """
    problem = context.problem
    description = describe_family(context.family)
    noise = context.noise
    holdout_fraction = context.selection_data.holdout_fraction
    rows = problem.dataset.rows
    left = [
        ("Dep. Variable", response),
        ("Procedure", procedure),
        ("Conditioned on", condition_on),
        ("Alternative", alternative),
        *description.describe_response(),
        ("Offset", "" if problem.dataset.outcome.offset is None else "yes"),
        *description.describe_noise(noise.sigma, format_sigma_source(noise), problem.error_structure),
        ("Weights", "" if problem.dataset.outcome.sampling_weights is None else "sampling"),
        ("Covariance", format_covariance_label(noise)),
        describe_df(noise),
        ("Randomized", f"share {holdout_fraction}, rng={context.selection_data.rng}" if holdout_fraction else ""),
    ]
    right = [
        ("No. Observations", str(problem.dataset.nobs or "")),
        *description.describe_counts(),
        ("Rows dropped", str(rows.dropped_count) if rows.dropped_count else ""),
        ("Rows of weight 0", str(rows.zero_weight_count) if rows.zero_weight_count else ""),
        ("No. Candidates", str(int(problem.design.is_eligible.sum()))),
        *result_entries,
        ("Intercept", "" if problem.has_intercept or not problem.dataset.has_sums_of_squares else "none"),
    ]
    return _drop_empty_entries(left), _drop_empty_entries(right)


def _drop_empty_entries(entries: HeaderEntries) -> HeaderEntries:
    return [(label, value) for label, value in entries if value]


def iter_row_notes(
    context: FitContext,
    frame: pd.DataFrame,
    directions: FloatArray,
    diverging: BoolArray,
    alpha: float,
    interval_advice: IntervalAdvice,
) -> Iterator[Note]:
    """Yield the notes on the intervals and tests in `frame`, whose coverage is ``1 - alpha``.

    `diverging` is the mask of the rows whose maximum-likelihood estimate is infinite.
    """
    if len(frame):
        statistic = "t" if context.noise.df else "z"
        yield make_detail(
            f"The {100 * (1 - alpha):.10g}% intervals are selective and two-sided. Standard "
            f"errors, {statistic} and the naive p-values ignore the selection."
        )
    if context.selection_data.holdout_fraction:
        yield make_definition(
            "Selection saw the response with noise added, so the model depends on the seed. "
            "Estimates are from the real response. The tests assume that only one seed was tried."
        )
        if excluded_names := _format_rows_outside_interval(frame[~diverging]):
            yield make_caution(
                f"Intervals that exclude their estimate: {excluded_names}. The selection was unlikely "
                "unless the estimate is off to one side, and the interval allows for that. "
                f"params_unbiased has an estimate that does so too. {interval_advice.tails_hint}"
            )
    else:
        yield from _iter_near_tie_notes(frame[~diverging], context, interval_advice)
    has_opposite_sign = directions * frame["coef"] < 0
    if has_opposite_sign.any():
        yield make_caution(
            "A one-sided test points along the sign that selection saw, which is opposite to "
            f"the estimate's for {format_name_list(frame.index[has_opposite_sign], MAX_LISTED_NAMES)}."
        )
    is_tied = frame["pvalue"].isna() & frame["std_err"].notna()
    if is_tied.any():
        yield make_caution(format_tie_message(list(frame.index[is_tied])))


def iter_fit_notes(context: FitContext) -> Iterator[Note]:
    """Yield the notes that apply to every result of `context`: on kept terms, dropped rows, family and covariance."""
    problem = context.problem
    rows = problem.dataset.rows
    outcome = problem.dataset.outcome
    if problem.keep:
        yield make_definition(f"In every model: {format_columns_by_term(problem, problem.keep)}.")
    if rows.dropped_count:
        yield make_detail(f"{format_count(rows.dropped_count, 'row')} with missing values dropped.")
    if rows.zero_weight_count:
        yield make_detail(f"{format_count(rows.zero_weight_count, 'row')} with a weight of zero left out.")
    if context.noise.df and context.selection_data.holdout_fraction:
        yield make_detail("Randomized t tests are approximate.")
    if outcome.sampling_weights is not None:
        yield make_definition("With sampling weights the standard errors are always robust, and by default HC3.")
    if outcome.entry is not None and context.noise.is_sandwich and not context.noise.cluster_count:
        yield make_caution("Each row counts as independent. If a subject has several, cluster by subject.")
    yield from describe_family(context.family).notes
    yield from problem.notes
    yield from get_covariance_notes(context.noise)
    for message, _ in context.noise.cautions:
        yield make_caution(message)


def describe_outcome_event(context: FitContext) -> list[str]:
    """Return any sentence on which outcome value is the event, since a ratio's direction depends on it."""
    outcome = context.problem.dataset.outcome
    if not outcome.event_label:
        return []
    return [f"The outcome is {format_outcome_name(outcome)}, and the event is {outcome.event_label}."]


def get_outcome_notes(context: FitContext) -> list[str]:
    """Return a sentence that names the outcome of `context`, or none if its name is unknown."""
    outcome = describe_outcome(context.problem.dataset.outcome)
    return [f"The outcome is {outcome}."] if outcome else []


def describe_sample_size(context: FitContext) -> Iterator[str]:
    """Yield one sentence with the counts of rows, subjects and events of `context`, for a table without a header."""
    problem = context.problem
    rows = problem.dataset.rows
    nobs = problem.dataset.nobs
    size = f"{nobs:,}" if nobs else ""
    if problem.dataset.row_store is None and context.family.row_multiplicities.sum() != nobs:
        size = f"{context.family.row_multiplicities.sum():,.0f} in {size} rows"
    size_label = "n"
    subjects = find_subjects(context)
    if subjects is not None and len(subjects.frequencies) < len(subjects.indices):
        size = f"{format_count(subjects.count_in_rows(), 'subject')} in {nobs:,} rows"
    elif subjects is None and has_start_stop_rows(context):
        size_label = "start-stop rows"
    entries = [
        (size_label, size),
        *describe_family(context.family).describe_counts(),
        ("incomplete rows left out", f"{rows.dropped_count:,}" if rows.dropped_count else ""),
        ("rows of weight 0 left out", f"{rows.zero_weight_count:,}" if rows.zero_weight_count else ""),
    ]
    counts = "; ".join(
        f"{label.removeprefix('No. ').lower()} = {_add_thousands_separators(value)}"
        for label, value in _drop_empty_entries(entries)
    )
    if counts:
        yield f"{counts}."


def describe_subjects(context: FitContext) -> list[str]:
    """Return a methods sentence on the number of subjects, if `context` has start-stop rows of known subjects."""
    subjects = find_subjects(context)
    if subjects is None:
        return []
    entry = ", with delayed entry" if subjects.has_delayed_entry else ""
    return [f"They are from {format_count(subjects.count_in_rows(), 'subject')}{entry}."]


def _add_thousands_separators(value: str) -> str:
    return f"{int(value):,}" if value.isdigit() else value


def iter_compact_table_notes(context: FitContext, directions: FloatArray) -> Iterator[str]:
    """Yield the notes that replace the header of a compact table: the event, the sample size and the kind of test."""
    yield from describe_outcome_event(context)
    yield from describe_sample_size(context)
    note = "Intervals and p-values allow for the selection of the variables."
    if directions.any():
        note += " The selected variables' p-values are one-sided."
    if format_covariance_label(context.noise) and context.noise.cov_type != "auto":
        note += f" They use a robust covariance ({format_covariance_label(context.noise)})."
    if context.noise.cluster_count and context.noise.df:
        note += f" The tests are t tests on {context.noise.df:,.0f} degrees of freedom."
    yield note


def _iter_near_tie_notes(frame: pd.DataFrame, context: FitContext, interval_advice: IntervalAdvice) -> Iterator[Note]:
    """Yield cautions on the intervals in `frame` that are very long or exclude their estimate.

    Both occur when an estimate is near a truncation limit. This applies only without ``randomize``.
    """
    lengths = frame["ci_upper"] - frame["ci_lower"]
    naive_lengths = frame["naive_upper"] - frame["naive_lower"]
    is_too_long = lengths / naive_lengths > _MAX_LENGTH_RATIO
    if is_too_long.any():
        randomization_effect = "limits the ratio to 2"
        if context.noise.df or not context.family.is_linear:
            randomization_effect = "usually keeps the ratio within about 2"
        advice = f" randomize=True {randomization_effect}, but must be chosen before looking at results."
        yield make_caution(
            f"Intervals over {_MAX_LENGTH_RATIO} times as long as the naive ones: "
            f"{format_name_list(frame.index[is_too_long])}. A slightly different estimate would have "
            "changed the selection, which leaves little evidence." + (advice if interval_advice.can_randomize else "")
        )
    if excluded_names := _format_rows_outside_interval(frame):
        advice = "; randomize=True, chosen beforehand, steadies them" if interval_advice.can_randomize else ""
        yield make_caution(
            f"Intervals that exclude their estimate: {excluded_names}. The "
            "selection was a near tie, which a small change in the data would reverse. Such "
            f"results are valid on average but unstable{advice}. {interval_advice.tails_hint}"
        )


def format_partly_selected_terms(problem: DataProblem, row_columns: Iterable[int], model_columns: Iterable[int]) -> str:
    """List the terms that have a column in `row_columns` and an eligible column outside `model_columns`."""
    reported_columns = set(row_columns)
    unselected_columns = set(np.flatnonzero(problem.design.is_eligible).tolist()).difference(model_columns)
    names = [
        term.name
        for term in problem.dataset.terms
        if not reported_columns.isdisjoint(term.columns) and not unselected_columns.isdisjoint(term.columns)
    ]
    return format_name_list(names, MAX_LISTED_NAMES)


def _format_rows_outside_interval(frame: pd.DataFrame) -> str:
    """List the rows of `frame` whose estimate lies outside their confidence interval."""
    is_outside = (frame["coef"] < frame["ci_lower"]) | (frame["coef"] > frame["ci_upper"])
    return format_name_list(frame.index[is_outside])


def make_joint_test_note(noise: NoiseModel) -> Note:
    """Return the note on why a term's joint test and its coefficient's test may disagree."""
    note = (
        "A term's test also conditions on the direction of its estimates, so for one "
        "column it differs from the coefficient's."
    )
    if noise.cluster_count is not None:
        note += " With clusters it uses Hotelling's T-squared distribution."
    return make_detail(note)


def make_unit_leverage_notes(names: str, noise: NoiseModel) -> list[Note]:
    """Return the caution that the estimates listed in `names` have no robust standard error, with the cause."""
    if noise.clusters is None:
        cause = "a row of leverage 1, as when its own level or the reference level has a single row. Merge such levels"
    else:
        cause = (
            "a column that is confined to one cluster, such as its own dummy. That is no harm in "
            "fixed effects that are named in keep"
        )
    text = (
        f"The robust standard errors and tests of {names} are NaN, since no residual shows their "
        f"variance. Each rests on {cause}."
    )
    return [make_caution(text)]


def format_tie_message(names: Sequence[str]) -> str:
    """Return the message that the results for `names` are NaN because each estimate equals a truncation limit."""
    return (
        f"The results for {format_name_list(names)} are NaN. An exact tie puts the estimate on a limit of "
        "its truncation interval, which may be a single point, so the data hold no evidence "
        "beyond the selection itself."
    )


def make_unidentified_notes(problem: DataProblem, collinear: Mapping[int, set[int]]) -> list[Note]:
    """Return a caution on any unidentified effects. `collinear` maps each one's column to those collinear with it."""
    if not collinear:
        return []
    term_by_column = {column: term.name for term in problem.dataset.terms for column in term.columns}
    term_names = format_name_list(dict.fromkeys(term_by_column[column] for column in collinear), MAX_LISTED_NAMES)
    # Each set of collinear terms is described once, starting with the term of its first row.
    groups: dict[frozenset[str], tuple[str, ...]] = {}
    for column, columns in collinear.items():
        terms = dict.fromkeys(term_by_column[j] for j in [column, *sorted(columns)] if j in term_by_column)
        groups.setdefault(frozenset(terms), tuple(terms))
    reasons = [_describe_collinear_terms(terms) for terms in list(groups.values())[:_MAX_COLLINEAR_GROUPS]]
    text = (
        f"The effects of {term_names} are NaN where a column cannot change while the other candidates "
        f"stay fixed. {' '.join(reasons)}"
    )
    return [make_caution(text)]


def _describe_collinear_terms(terms: tuple[str, ...]) -> str:
    """Return advice on a set of collinear `terms`, or on a single term whose own columns are collinear."""
    first, *others = terms
    if others:
        return f"{first!r} is collinear with {format_name_list(others)}: leave one of these terms out."
    if first.startswith(("cr(", "cc(")):
        advice = "add constraints='center' to its arguments"
    elif "include_intercept" in first or "intercept=" in first.replace(" ", ""):
        advice = "build it without an intercept"
    else:
        advice = "merge the levels that have no rows of their own, or use fewer columns"
    return (
        f"The columns of {first!r} are collinear with each other and the intercept: {advice}. Its "
        "joint test in wald_test_terms() stands."
    )


def make_partial_factor_notes(problem: DataProblem, row_columns: list[int], selected: list[int]) -> list[Note]:
    """Return a note on any terms in `row_columns` of which only some columns are `selected` or kept."""
    terms = format_partly_selected_terms(problem, row_columns, [*selected, *problem.keep])
    if problem.whole_terms or not terms:
        return []
    text = (
        f"Only some columns of {terms} were selected. The others have no row, but are held fixed, "
        "and not merged with the reference. SelectiveStepwise gives whole factors."
    )
    return [make_definition(text)]


def make_interaction_notes(problem: DataProblem, columns: list[int]) -> list[Note]:
    """Return a caution on any terms in `columns` that are a margin (lower-order term) of a candidate interaction."""
    terms = problem.dataset.terms
    interactions = [term for term in terms if len(term.factors) > 1]
    margins = [term for term in terms if is_margin(term, interactions)]
    names = [term.name for term in margins if not set(term.columns).isdisjoint(columns)]
    if not names:
        return []
    text = (
        f"The candidates include interactions of {format_name_list(names, MAX_LISTED_NAMES)}. Selected or not, "
        "they make such a term's rows the effects where the other variables in them are 0, or at "
        "their reference level. get_average_effect() averages over those variables."
    )
    return [make_caution(text)]


def make_shared_variable_notes(problem: DataProblem, columns: list[int]) -> list[Note]:
    """Return a caution on any terms in `columns` whose variable is also in another candidate, such as its square."""
    terms = [term for term in problem.dataset.terms if len(term.factors) == 1]
    variables = [collect_column_names(*term.factors) for term in terms]
    use_counts = Counter(name for names in variables for name in names)
    shared_terms = [
        term.name
        for term, names in zip(terms, variables, strict=True)
        if any(use_counts[name] > 1 for name in names) and not set(term.columns).isdisjoint(columns)
    ]
    if not shared_terms:
        return []
    text = (
        f"Other candidates are made from the same variables as {format_name_list(shared_terms, MAX_LISTED_NAMES)}. "
        "Selected or not, they are held fixed, so such a row is only a part of a variable's effect."
    )
    return [make_caution(text)]


def make_collinearity_notes(problem: DataProblem, columns: list[int], contrast_norms: FloatArray) -> list[Note]:
    """Return cautions on the `columns` whose standard errors are inflated by other terms or by a rare reference level.

    `contrast_norms`, of shape (len(columns),), has the norm of each coefficient's contrast, adjusted for the other
    terms.
    """
    within_term_norms = np.full(len(columns), np.inf)  # the contrast's norm, without any other term
    rare_reference_terms = []
    row_by_column = {column: row for row, column in enumerate(columns)}
    for term in problem.dataset.terms:
        reported_indices = [j for j, column in enumerate(term.columns) if column in row_by_column]
        if not reported_indices:
            continue
        gram = _compute_centered_gram(problem, term.columns)
        norms = np.sqrt(gram.diagonal()).clip(np.finfo(float).tiny ** 0.5)
        inverse = np.linalg.pinv(gram / np.outer(norms, norms), _EIGENVALUE_RTOL, hermitian=True)
        inflations = np.sqrt(inverse.diagonal().clip(0.0))
        rows = [row_by_column[term.columns[j]] for j in reported_indices]
        within_term_norms[rows] = (inflations / norms)[reported_indices]
        has_reference = len(term.factors) == 1 and "[T." in problem.names[term.columns[0]]
        if has_reference and inflations[reported_indices].max() > _MAX_SE_INFLATION:
            rare_reference_terms.append(term.name)
    with np.errstate(all="ignore"):
        notes = _make_inflation_notes(problem, columns, contrast_norms / within_term_norms)
    if rare_reference_terms:
        text = (
            f"The reference level of {format_name_list(rare_reference_terms, MAX_LISTED_NAMES)} is rare, which makes "
            "every comparison with it uncertain. A commoner reference gives shorter intervals."
        )
        notes.append(make_caution(text))
    return notes


def _compute_centered_gram(problem: DataProblem, columns: list[int]) -> FloatArray:
    """Return the Gram matrix of `columns` in their original scale, with only the intercept projected out."""
    design = problem.design
    projected_columns = design.X[:, columns] * (design.norms * design.is_eligible)[columns]
    kept_components = design.fixed_X[int(problem.has_intercept) :, columns]
    return np.asarray(projected_columns.T @ projected_columns + kept_components.T @ kept_components)


def _make_inflation_notes(problem: DataProblem, columns: list[int], inflations: FloatArray) -> list[Note]:
    """Return a caution on any `columns` whose factor in `inflations` exceeds `_MAX_SE_INFLATION`."""
    inflated_rows = np.flatnonzero(np.isfinite(inflations) & (inflations > _MAX_SE_INFLATION))
    if len(inflated_rows) == 0:
        return []
    names = [problem.names[columns[row]] for row in inflated_rows]
    text = (
        f"Other candidates largely predict {format_name_list(names, MAX_LISTED_NAMES)}, which makes the standard "
        f"error up to {inflations[inflated_rows].max():,.1f} times what it would be if they did not. "
        "Such an effect can be uncertain even where the variable predicts well."
    )
    return [make_caution(text)]


def make_separated_control_notes(problem: DataProblem, columns: list[int]) -> list[Note]:
    """Return a caution that the control `columns`, if any, separate the outcomes, so that Firth's method was used."""
    if not columns:
        return []
    text = (
        f"Among the controls, {format_columns_by_term(problem, columns)} can predict some outcomes "
        "perfectly, so the likelihood has no maximum. The estimates are by Firth's penalized "
        "likelihood instead."
    )
    return [make_caution(text)]
