"""Stepwise selection of whole terms: by an information criterion, as R's ``step`` does, or by significance levels.

A *move* adds or removes one term. `SignificanceLevels` validates and describes the levels for entry, for removal and
for a univariable screen, and the tests that they apply to. `StepwiseMethod` configures a `StepwiseSolver` and runs it.
"""

from dataclasses import dataclass, field
from itertools import compress
from typing import Any

from selective._checks import check_number, format_name_list, parse_criterion
from selective._data.families import check_criterion
from selective._estimation.backends import FamilyBackend, SurrogateProblem
from selective._estimation.context import FitContext
from selective._estimation.likelihood import LikelihoodBackend
from selective._estimation.selected_model import SelectionMethod, SelectionOutcome
from selective._linalg.qr import ActiveSetQR
from selective._messages.families import HeaderEntries
from selective._messages.selection import format_columns_by_term, report_ties, warn_if_slow_stepwise
from selective._notes import Note, format_count, make_caution, make_definition, make_detail
from selective._parametric.events import StepwiseEvent
from selective._solvers.stepwise.likelihood import LIKELIHOOD_TESTS, DevianceCriterion, LikelihoodTests
from selective._solvers.stepwise.scope import Scope
from selective._solvers.stepwise.solver import MAX_STEPS, ParametricStepwiseSolver, StepwisePath, StepwiseSolver
from selective._solvers.stepwise.strategies import (
    Criterion,
    CriterionStrategy,
    FTests,
    KnownScaleTests,
    LogRssCriterion,
    MallowsCriterion,
    MoveTests,
    SignificanceStrategy,
    StepStrategy,
    UnivariableScreen,
)
from selective._warnings import PenaltyWarning, warn

_TEST_LABELS = {"f": "F", "lr": "likelihood-ratio", "wald": "Wald", "score": "score"}
_CYCLE_NOTE = (
    "The moves went round in a cycle until the steps ran out, so the final model is an arbitrary "
    "one of that cycle. Make p_remove larger than p_enter."
)
_COMPLETE_SEPARATION_NOTE = (
    "The selection reached a model that predicts every outcome perfectly. The likelihood cannot "
    "tell such models apart, so another order of the terms may select other variables. SelectiveLasso has no such ties."
)


@dataclass(frozen=True, kw_only=True)
class SignificanceLevels:
    """The significance levels for entry, removal and screening, each None if unused, and their tests in lower case."""

    p_enter: float | None = None
    p_remove: float | None = None
    p_screen: float | None = None
    entry_test: str = ""  # also used by the screen
    removal_test: str = ""

    @classmethod
    def from_arguments(
        cls, p_enter: Any, p_remove: Any, screen: Any, test: Any, backend: FamilyBackend
    ) -> SignificanceLevels:
        """Validate the user's `p_enter`, `p_remove`, `screen` and `test` for the data and family of `backend`."""
        p_enter = _parse_level("p_enter", p_enter)
        p_remove = _parse_level("p_remove", p_remove)
        screen = _parse_level("screen", screen)
        if p_enter is None and p_remove is None and screen is None:
            if test is not None:
                raise ValueError("test goes with p_enter, p_remove or screen; a criterion has none.")
            return cls()
        if screen is not None and not backend.original_problem.dataset.has_sums_of_squares:
            raise ValueError(
                "screen needs a fit of each term alone, which does not follow from the full "
                "model's estimates. So it cannot go with estimates, fitted models or imputations."
            )
        entry_test, removal_test = _parse_tests(test, backend)
        return cls(
            p_enter=p_enter, p_remove=p_remove, p_screen=screen, entry_test=entry_test, removal_test=removal_test
        )

    @property
    def has_step_levels(self) -> bool:
        """Whether significance levels, and not a criterion, choose the moves."""
        return self.p_enter is not None or self.p_remove is not None

    @property
    def label(self) -> str:
        """The entry and removal levels, for a summary's header."""
        levels = {"in": self.p_enter, "out": self.p_remove}
        return "p " + ", ".join(f"{direction} {p:g}" for direction, p in levels.items() if p is not None)

    def format_methods_text(self, has_known_sigma: bool) -> str:
        """Describe the rules for entry and removal. With `has_known_sigma`, an F test is called a chi-squared test."""
        parts = []
        if self.p_enter is not None:
            parts.append(f"entry at p < {self.p_enter:g} ({_format_test_name(self.entry_test, has_known_sigma)})")
        if self.p_remove is not None:
            test = _format_test_name(self.removal_test, has_known_sigma)
            parts.append(f"removal at p of {self.p_remove:g} or more ({test})")
        return "with " + " and ".join(parts)

    def format_screen_text(self, has_known_sigma: bool) -> str:
        """Describe the screen's rule. With `has_known_sigma`, an F test is called a chi-squared test."""
        return f"a univariable p < {self.p_screen:g} ({_format_test_name(self.entry_test, has_known_sigma)})"

    def make_step_tests(self, context: FitContext, criterion: Criterion) -> MoveTests:
        """Return the tests of single moves for the family of `context`, computed from the fits of `criterion`."""
        if isinstance(criterion, DevianceCriterion):
            return LikelihoodTests(criterion, context.selection_data.sigma, self.entry_test, self.removal_test)
        if not context.noise.is_sigma_known:
            return FTests(criterion)
        return KnownScaleTests(criterion, context.selection_data.sigma, context.noise.typical_df)

    def report_warnings(self, context: FitContext) -> list[Note]:
        """Warn if `p_enter` exceeds `p_remove`, and return all notes on the levels for `context`."""
        notes = []
        if self.p_enter is not None and self.p_remove is not None and self.p_enter > self.p_remove:
            text = (
                f"p_enter ({self.p_enter:g}) is above p_remove ({self.p_remove:g}), so a term can "
                "leave as soon as it has entered. The selection stops rather than add it again."
            )
            warn(text, PenaltyWarning)
            notes.append(make_caution(text))
        if context.noise.is_sandwich and (self.has_step_levels or self.p_screen is not None):
            notes += [
                make_definition("The tests that select use the model's own variances, not robust ones."),
                make_detail("To select by robust Wald tests, pass a robust fit to from_results."),
            ]
        return notes


def _format_test_name(test: str, has_known_sigma: bool) -> str:
    """Return the name of `test` in prose. With `has_known_sigma`, the F test is a chi-squared test."""
    return "chi-squared test" if test == "f" and has_known_sigma else f"{_TEST_LABELS[test]} test"


def _parse_level(name: str, value: Any) -> float | None:
    """Validate `value`, the argument called `name`, as a significance level or None."""
    if value is None:
        return None
    requirement = "a significance level strictly between 0 and 1, such as 0.05"
    level = check_number(name, value, requirement)
    if not 0 < level < 1:
        raise ValueError(f"{name} must be {requirement}; got {value!r}.")
    return level


def _parse_tests(test: Any, backend: FamilyBackend) -> tuple[str, str]:
    """Return the tests for entry and for removal, from the user's `test` and those that `backend` supports."""
    available_tests: tuple[str, ...]
    if not backend.original_problem.dataset.has_sums_of_squares:
        available_tests = ("wald",)
        source_label = "estimates"
    elif backend.family.is_linear:
        available_tests = ("f",)
        source_label = "the Gaussian family"
    else:
        available_tests = LIKELIHOOD_TESTS
        source_label = f"family={backend.family.name!r}"
    if test is None:
        return available_tests[0], available_tests[0]
    test_pair = list(test) if isinstance(test, tuple | list) else [test, test]
    if len(test_pair) != 2 or not all(isinstance(name, str) and name.lower() in available_tests for name in test_pair):
        names_text = format_name_list("F" if name == "f" else name for name in available_tests)
        pair_text = ", or a pair of them for entry and removal" if len(available_tests) > 1 else ""
        raise ValueError(f"For {source_label}, test must be {names_text}{pair_text}; got {test!r}.")
    return test_pair[0].lower(), test_pair[1].lower()


@dataclass(frozen=True, kw_only=True)
class StepwiseOutcome(SelectionOutcome):
    """The selected terms, with the solver (`rule`) and the `path` of moves that selected them."""

    rule: StepwiseSolver
    path: StepwisePath
    levels: SignificanceLevels
    has_known_sigma: bool

    @property
    def header_entries(self) -> HeaderEntries:
        screen = self.levels.p_screen
        return [*super().header_entries, ("Screen", "" if screen is None else f"p < {screen:g}")]


@dataclass(frozen=True, kw_only=True)
class StepwiseMethod(SelectionMethod):
    """Add or remove one term at a time. If `levels` choose the moves, `criterion` is only reported."""

    direction: str  # "forward", "backward" or "both"
    starts_full: bool
    criterion: str | float  # "aic", "bic", or the penalty for each degree of freedom
    max_steps: int  # the maximum number of moves
    levels: SignificanceLevels = field(default_factory=SignificanceLevels)

    @property
    def title(self) -> str:
        return f"Stepwise, {self.direction}"

    def format_methods_text(self, selection: SelectionOutcome) -> str:
        initial_model = "full" if self.starts_full else "empty"
        direction_texts = {
            "forward": "forward selection",
            "backward": "backward elimination",
            "both": f"stepwise selection in both directions from the {initial_model} model",
        }
        step_count_text = format_count(self.max_steps, "step")
        limit_text = "" if self.max_steps == MAX_STEPS else f", in at most {step_count_text}"
        assert isinstance(selection, StepwiseOutcome)
        levels, has_known_sigma = self.levels, selection.has_known_sigma
        rule_text = f"by {selection.rule_label}"
        if levels.has_step_levels:
            rule_text = levels.format_methods_text(has_known_sigma)
        text = f"{direction_texts[self.direction]}, {rule_text}{limit_text}"
        if levels.p_screen is None:
            return text
        passed_count = int(selection.path.candidates.sum())
        screen_text = levels.format_screen_text(has_known_sigma)
        if passed_count == 0:
            return f"{text}, after a screen in which no term had {screen_text}"
        return f"{text}, among the {passed_count:,} with {screen_text}"

    def warn_if_slow(self, backend: FamilyBackend) -> None:
        """Warn if selection on `backend` will be slow. Call it before `prepare_context`, which can be slow too."""
        warn_if_slow_stepwise(backend.original_problem, backend.family, self.starts_full)

    def select_model(self, context: FitContext) -> StepwiseOutcome:
        penalty, criterion_name = parse_criterion("criterion", self.criterion, context.family.bic_sample_size)
        levels = self.levels
        scope = Scope(context.problem)
        criterion = _make_criterion(context, penalty, scope)
        strategy: StepStrategy = CriterionStrategy(criterion)
        if levels.has_step_levels:
            strategy = SignificanceStrategy(levels.make_step_tests(context, criterion), levels.p_enter, levels.p_remove)
        screen = None
        if levels.p_screen is not None:
            tests = levels.make_step_tests(context, _make_criterion(context, penalty, scope))
            screen = UnivariableScreen(tests, levels.p_screen, scope.margins)
        rule = StepwiseSolver(
            scope=scope,
            direction=self.direction,
            from_full=self.starts_full,
            strategy=strategy,
            max_steps=self.max_steps,
            can_saturate=context.family.allows_saturated_model,
            screen=screen,
        )
        if screen is not None:
            screened_columns = [j for term in compress(scope.terms, rule.candidates) for j in term.columns]
            self._check_not_saturated(context.backend, screened_columns)
        path = rule.solve_path()

        columns = [j for term in compress(scope.terms, path.model) for j in term.columns]
        independent_columns = scope.find_independent_columns(columns)
        aliased_columns = [j for j in columns if j not in independent_columns and scope.design.is_eligible[j]]
        notes = [
            *_report_term_ties(path, scope),
            *check_criterion(context.family, context.problem.dataset.outcome),
            *levels.report_warnings(context),
        ]
        if path.has_cycle:
            warn(_CYCLE_NOTE, PenaltyWarning)
            notes.append(make_caution(_CYCLE_NOTE))
        if criterion.is_completely_separated:
            notes.append(make_caution(_COMPLETE_SEPARATION_NOTE))
        if aliased_columns:
            aliased_text = format_columns_by_term(context.problem, aliased_columns)
            notes.append(make_caution(f"No coefficient, since other columns span them: {aliased_text}."))
        return StepwiseOutcome(
            columns=sorted(independent_columns),
            surrogate=SurrogateProblem(context.selection_data.problem),
            event=StepwiseEvent(rule, path),
            inclusion_solver=ParametricStepwiseSolver(rule, len(path.moves)),
            rule_label=levels.label if levels.has_step_levels else criterion_name,
            is_tuned=True,
            step=len(path.moves),
            notes=notes,
            aliased_columns=aliased_columns,
            rule=rule,
            path=path,
            levels=levels,
            has_known_sigma=context.noise.is_sigma_known,
        )

    def check_initial_model(self, backend: FamilyBackend) -> None:
        """Raise ValueError if the initial model on `backend` is saturated. After a screen, `select_model` does so."""
        if self.levels.p_screen is None:
            self._check_not_saturated(backend, list(range(len(backend.original_problem.names))))

    def _check_not_saturated(self, backend: FamilyBackend, columns: list[int]) -> None:
        """Raise ValueError if selection starts from all of `columns`, and they leave no residual degrees of freedom."""
        design = backend.original_problem.within_design
        eligible_columns = [column for column in columns if design.is_eligible[column]]
        if not self.starts_full or backend.family.allows_saturated_model or len(eligible_columns) < design.dimension:
            return
        if len(ActiveSetQR.from_columns(design.X, eligible_columns, design.tolerances).active) >= design.dimension:
            raise ValueError(
                f"The full model leaves no residual degrees of freedom: {len(eligible_columns):,} columns on "
                f"{design.observation_count:,} rows. Use start='empty', with steps= to limit the "
                "model's size."
            )


def _make_criterion(context: FitContext, penalty: float, scope: Scope) -> Criterion:
    """Return the information criterion for `context`, with `penalty` for each degree of freedom.

    Its measure of fit is the deviance for a likelihood, RSS / sigma^2 if sigma is known, and n log(RSS) otherwise.
    """
    design = context.selection_data.problem.design
    if isinstance(context.backend, LikelihoodBackend):
        dispersion = context.noise.sigma**2
        return DevianceCriterion(design, penalty, context.backend.likelihood, scope, dispersion)
    if not context.noise.is_sigma_known:
        return LogRssCriterion(design, penalty)
    return MallowsCriterion(design, penalty, context.selection_data.sigma)


def _report_term_ties(path: StepwisePath, scope: Scope) -> list[Note]:
    """Warn of the moves of `path` at which several terms of `scope` were tied, and return the notes."""
    terms = scope.terms
    tie_descriptions = [
        f"step {step}, {terms[move.term].name!r} with {format_name_list(terms[j].name for j in move.tied_terms)}"
        for step, move in enumerate(path.moves, 1)
        if move.tied_terms
    ]
    return report_ties(tie_descriptions, "term")
