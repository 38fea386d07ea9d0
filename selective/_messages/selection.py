"""The warnings of a selection or a refit, on ties, collinearity, separation and run time, and their notes."""

from collections.abc import Iterable, Sequence

from selective._checks import format_name_list
from selective._data.problem import DataProblem
from selective._families.family import Family
from selective._families.glm import GLMFamily
from selective._notes import Note, format_count, make_caution, make_definition
from selective._progress import LONG_SECONDS
from selective._solvers.paths.procedures import Procedure
from selective._solvers.paths.solver import Path
from selective._warnings import COLLINEARITY_MESSAGE, DataWarning, SeparationWarning, SpeedWarning, TieWarning, warn

# Maximum number of tied steps that a note describes.
_MAX_LISTED_TIES = 5
# Maximum number of variables that a note names.
MAX_LISTED_NAMES = 20


def format_columns_by_term(problem: DataProblem, columns: Iterable[int], min_term_size: int = 2) -> str:
    """List `columns` of `problem` by name. A complete term of at least `min_term_size` columns is named instead."""
    column_set = set(columns)
    names = []
    for term in problem.dataset.terms:
        if len(term.columns) >= min_term_size and column_set.issuperset(term.columns):
            names.append(term.name)
        else:
            names += [problem.names[column] for column in term.columns if column in column_set]
    return format_name_list(names, MAX_LISTED_NAMES)


def report_path_warnings(path: Path, names: Sequence[str]) -> list[Note]:
    """Warn of near collinearity, a memory limit and exact ties on `path`, and return the warnings as notes.

    `names` has the name of each column.
    """
    notes = []
    if path.has_near_collinearity:
        notes.append(make_caution(COLLINEARITY_MESSAGE))
        warn(COLLINEARITY_MESSAGE, DataWarning)
    if path.is_memory_limited:
        text = (
            f"The path stops after {format_count(len(path.moves), 'step')}, since more would not "
            "fit in memory. Their tests are the same as on the whole path. "
            "Pass steps= to set the number."
        )
        notes.append(make_definition(text))
        warn(text, SpeedWarning)
    ties = [
        f"step {step}, {names[move.column]!r} with {format_name_list(names[j] for j in move.tied_columns)}"
        for step, move in enumerate(path.moves, 1)
        if move.tied_columns
    ]
    return [*notes, *report_ties(ties, "column")]


def make_separation_notes(names: Sequence[str]) -> list[Note]:
    """Return the note on the coefficients `names`, which diverge under separation; no note if `names` is empty."""
    if not names:
        return []
    text = (
        f"Maximum likelihood has no finite estimate for {format_name_list(names, MAX_LISTED_NAMES)}, since the "
        "model predicts some outcomes perfectly. Estimates and standard errors are from Firth's "
        "penalized likelihood, which may even have the other sign. The tests of those columns are "
        "conservative, and their intervals are open on each side that the data do not limit. "
        "Merging a rare level with another can give finite estimates."
    )
    return [make_caution(text)]


def warn_of_separation(names: Sequence[str]) -> None:
    """Warn that the coefficients `names` diverge, unless `names` is empty."""
    for note in make_separation_notes(names):
        warn(note.text, SeparationWarning)


def report_ties(tie_descriptions: list[str], unit_name: str) -> list[Note]:
    """Warn of any `tie_descriptions`, and return the warning as a note. `unit_name` is "column" or "term"."""
    if not tie_descriptions:
        return []
    description = "; ".join(tie_descriptions[:_MAX_LISTED_TIES])
    if len(tie_descriptions) > _MAX_LISTED_TIES:
        description += f"; and at {len(tie_descriptions) - _MAX_LISTED_TIES} more steps"
    text = f"Exact ties went to the first {unit_name} in {unit_name} order: {description}."
    warn(text, TieWarning)
    return [make_caution(text)]


def warn_if_slow_stepwise(problem: DataProblem, family: Family, from_full: bool) -> None:
    """Warn if stepwise selection on `problem` is predicted to be slow, and name a term that dominates the columns.

    The predicted time has a part for least squares, and two for a likelihood `family`. Rare levels make the pilot use
    Firth's method, which is sparse only for a generalized linear model. If `from_full`, the search starts at the full
    model, and refits all neighbours of each model on its path.
    """
    design = problem.design
    column_count = int(design.is_eligible.sum())
    squared_rank = min(column_count, design.dimension) ** 2
    seconds = 2e-9 * column_count * squared_rank
    advice = "Offer fewer candidates, or use SelectiveLasso."
    if not (family.is_linear or isinstance(family, GLMFamily)):
        widths = [int(design.is_eligible[term.columns].sum()) for term in problem.dataset.terms]
        dummy_count = min(sum(width for width in widths if width > 1), design.dimension)
        seconds += 1.8e-8 * len(design.y) * dummy_count**2
    if from_full and not family.is_linear:
        seconds += 5e-11 * len(problem.dataset.terms) ** 2 * len(design.y) * squared_rank
        advice = "Offer fewer candidates, start with start='empty', or use SelectiveLasso."
    if seconds < LONG_SECONDS / 3:
        return
    widest_term = max(problem.dataset.terms, key=lambda term: len(term.columns))
    if len(widest_term.columns) > column_count / 2:
        advice = (
            f"The term {widest_term.name!r} has {len(widest_term.columns):,} of them. Merge its rare "
            "levels, or fit it as a fixed or random effect elsewhere, and use from_results."
        )
    warn(f"Stepwise selection on {column_count:,} columns may take minutes. {advice}", SpeedWarning)


def format_procedure_name(procedure: Procedure) -> str:
    """Return the name of `procedure` as a phrase for a sentence."""
    title = procedure.title.lower()
    return title.replace("lasso", "the lasso").replace("stepwise", "stepwise selection")
