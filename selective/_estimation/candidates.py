"""The sets of candidates among which `SelectiveWinner` chooses: estimates, arms, subgroups, and formulas.

A `CandidateSet` validates its arguments when it is built. For each fit it gives `CandidateEstimates`: a table of all
candidates, and the joint distribution of those that can be estimated. `cutpoints` has one more kind of set.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from selective._checks import check_string, format_name_list
from selective._data.arguments import read_keep
from selective._data.candidates import (
    MAX_ARM_COUNT,
    MAX_SUBGROUP_LEVEL_COUNT,
    find_term_columns,
    read_grouping,
    read_treatment,
)
from selective._data.estimates_source import read_candidate_estimates
from selective._estimation.candidate_fits import (
    CandidateFit,
    NotEstimableError,
    RegressionSample,
    Units,
    assign_units,
    join_fits,
)
from selective._estimation.covariance import NoiseOptions
from selective._linalg.arrays import BoolArray, FloatArray
from selective._memory import check_design_size
from selective._messages.families import describe_family, describe_outcome
from selective._notes import Note, format_count, make_caution, make_definition
from selective._parametric.winner import JointEstimates, WinnerRule
from selective._progress import Progress

# The variance, on the scale of correlations, below which two estimates count as one.
_MIN_DIFFERENCE_VARIANCE = 1e-12

type FitOutcome = CandidateFit | NotEstimableError


@dataclass
class CandidateEstimates:
    """The candidates of one fit.

    `table` has a row for each, indexed by name. Its columns are ``group`` and ``level``, which label it in a report,
    ``n``, ``events``, ``reason`` (why it cannot be estimated; otherwise empty), and any that its kind adds.
    """

    table: pd.DataFrame
    joint: JointEstimates  # of the rows without a reason, in order
    cov_types: list[str] = field(default_factory=list)  # those of the regressions
    cluster_count: int | None = None
    notes: list[Note] = field(default_factory=list)
    # A row that is not a candidate, such as the control, with the columns of `table`, and its estimate if it has one.
    reference: Mapping[str, Any] | None = None
    reference_estimate: JointEstimates | None = None


class CandidateSet(ABC):
    """The candidates, before the covariance type is known. `samples` has the data of their regressions."""

    noun: ClassVar[str]  # what one candidate is called
    samples: Sequence[RegressionSample] = ()
    definition = ""  # a sentence that says what each estimate is
    has_null_value = True  # whether 0 means no effect
    arm_labels: tuple[str, str] | None = None  # of the treated and the control rows, if each candidate has both

    @abstractmethod
    def estimate(self, options: NoiseOptions, rule: WinnerRule) -> CandidateEstimates:
        """Estimate the candidates with the covariance in `options`. `rule` will choose among them."""

    @property
    def ratio_name(self) -> str:
        """The name of an exponentiated estimate; empty unless all the regressions have the same one."""
        names = {describe_family(sample.family).ratio for sample in self.samples}
        return (names.pop() or "") if len(names) == 1 and self.has_null_value else ""

    def _collect_estimates(
        self, table: pd.DataFrame, outcomes: Sequence[FitOutcome], options: NoiseOptions, units: Units
    ) -> CandidateEstimates:
        """Join `outcomes`, one for each row of `table`, which were fitted with `options` on `units`."""
        table = table.assign(reason=["" if isinstance(each, CandidateFit) else str(each) for each in outcomes])
        fits = [each for each in outcomes if isinstance(each, CandidateFit)]
        if not fits:
            raise ValueError(f"No {self.noun} can be estimated. For {table.index[0]!r}, {table['reason'].iloc[0]}.")
        notes = []
        if any(fit.is_firth for fit in fits):
            text = "A covariate predicts some outcomes perfectly, so the fits that have it are by Firth's method."
            notes.append(make_caution(text))
        cov_types = list(dict.fromkeys(sample.resolve_cov_type(options) for sample in self.samples))
        cluster_count = units.total_count if options.cov_type == "cluster" else None
        return CandidateEstimates(table, join_fits(fits), cov_types, cluster_count, notes)

    def _fit_column(
        self,
        target: FloatArray,
        covariates: FloatArray,
        options: NoiseOptions,
        units: Units,
        mask: BoolArray | None = None,
        sample_index: int = 0,
    ) -> FitOutcome:
        """Fit `target`, of shape (row_count,), with `covariates`, on the rows `mask` of one of `samples`."""
        sample, row_units = self.samples[sample_index], units.indices[sample_index]
        rows = None if mask is None else np.flatnonzero(mask)
        try:
            problem = sample.build_problem(target[:, None].astype(float), covariates, rows)
            row_units = row_units if rows is None else row_units[rows]
            return sample.fit_targets(problem, 1, sample.resolve_cov_type(options), row_units, units.total_count)[0]
        except NotEstimableError as error:
            return error


def format_adjustment(sample: RegressionSample, columns: Sequence[int]) -> str:
    """Return ", adjusted for" and the terms of `sample` other than those of `columns`; empty if there are none."""
    names = [term.name for term in sample.dataset.terms if set(columns).isdisjoint(term.columns)]
    return f", adjusted for {format_name_list(names)}" if names else ""


class EstimateSet(CandidateSet):
    """The user's own `params`, with `cov` and `df`."""

    noun = "estimate"

    def __init__(self, params: Any, cov: Any, df: Any) -> None:
        names, *arrays = read_candidate_estimates(params, cov, df)
        self._joint = JointEstimates(*arrays)
        self._table = pd.DataFrame({"group": "", "level": names, "n": np.nan, "events": np.nan, "reason": ""}, names)

    def estimate(self, options: NoiseOptions, rule: WinnerRule) -> CandidateEstimates:
        if not (isinstance(options.cov_type, str) and options.cov_type == "auto") or options.cov_kwds is not None:
            raise ValueError("cov_type and cov_kwds cannot go with from_estimates, whose cov is used as it is.")
        return CandidateEstimates(self._table, self._joint)


class ArmSet(CandidateSet):
    """The levels of the term `arm` of `sample`, each against `control`, or its own mean if that is None."""

    noun = "arm"

    def __init__(self, sample: RegressionSample, arm: Any, control: Any, scope: Mapping[str, Any]) -> None:
        dataset = sample.dataset
        self.samples = [sample]
        self.has_null_value = control is not None
        columns = find_term_columns("arm", arm, dataset, scope)
        self._covariates = np.delete(dataset.X, columns, axis=1)
        self._codes, levels = read_grouping("arm", arm, dataset, scope, MAX_ARM_COUNT)
        check_design_size(len(levels), len(dataset.y))
        counts = [np.bincount(self._codes, row_counts) for row_counts in sample.row_counts]
        labels = list(map(str, levels))
        self._table = pd.DataFrame({"group": arm, "level": labels, "n": counts[0], "events": counts[1]}, labels)
        self._degeneracies = [sample.describe_degeneracy(self._codes == code) for code in range(len(levels))]

        self._control_code = None
        adjustment = format_adjustment(sample, columns)
        if control is None:
            if sample.family.is_shift_invariant:
                raise ValueError("A Cox model has no mean for an arm. Name the arm to compare with, as control=.")
            self.definition = f"Each estimate is an arm's mean{adjustment and adjustment + ' at their means'}."
            return
        if not pd.api.types.is_scalar(control) or control not in levels:
            raise ValueError(f"control={control!r} is not a value of {arm!r}, which has {format_name_list(levels)}.")
        self._control_code = levels.index(control)
        if degeneracy := self._degeneracies[self._control_code]:
            raise ValueError(f"The control {control!r} has {degeneracy}, so no comparison with it is finite.")
        self.definition = f"Each estimate compares an arm with {control!r}{adjustment}."

    def estimate(self, options: NoiseOptions, rule: WinnerRule) -> CandidateEstimates:
        if rule.by == "significance" and self._control_code is None:
            raise ValueError("Without a control, an arm's mean has no null value. Pass by='largest' or by='smallest'.")
        (sample,) = self.samples
        units = assign_units(self.samples, options)
        candidates = [code for code in range(len(self._table)) if code != self._control_code]
        outcomes: dict[int, FitOutcome] = {
            code: NotEstimableError(f"it has {self._degeneracies[code]}")
            for code in candidates
            if self._degeneracies[code]
        }
        # In the limit of the likelihood, the rows of an arm with an infinite estimate carry no information.
        rows = np.flatnonzero(~np.isin(self._codes, list(outcomes))) if outcomes else None
        if fitted_codes := [code for code in candidates if code not in outcomes]:
            dummies = (np.array(fitted_codes)[:, None] == self._codes).astype(float).T
            covariates = self._covariates - np.average(self._covariates, axis=0, weights=sample.family.weights)
            covariates[:, np.ptp(self._covariates, axis=0) == 0] = 0.0
            row_units = units.indices[0] if rows is None else units.indices[0][rows]
            cov_type = sample.resolve_cov_type(options)
            try:
                problem = sample.build_problem(dummies, covariates, rows, has_intercept=self.has_null_value)
                fits = sample.fit_targets(
                    problem, len(fitted_codes), cov_type, row_units, units.total_count, is_alone=True
                )
            except NotEstimableError as error:
                raise ValueError(f"The regression on the arms cannot be fitted, since {error}.") from None
            outcomes |= zip(fitted_codes, fits, strict=True)
        table = self._table.iloc[candidates]
        estimates = self._collect_estimates(table, [outcomes[code] for code in candidates], options, units)
        if self._control_code is not None:
            estimates.reference = self._table.iloc[self._control_code].to_dict()
        return estimates


class SubgroupSet(CandidateSet):
    """The effect of the term `treatment` of `sample` within each level of each of `subgroups`."""

    noun = "subgroup"

    def __init__(self, sample: RegressionSample, treatment: Any, subgroups: Any, scope: Mapping[str, Any]) -> None:
        dataset = sample.dataset
        self.samples = [sample]
        self._treatment = read_treatment(treatment, dataset, scope)
        self.arm_labels = self._treatment.labels
        self._covariates = np.delete(dataset.X, self._treatment.column, axis=1)
        self.definition = (
            f"Each estimate compares {' with '.join(self.arm_labels)} in a model of that subgroup alone"
            f"{format_adjustment(sample, [self._treatment.column])}."
        )
        subgroups = [subgroups] if isinstance(subgroups, str) else subgroups
        if not pd.api.types.is_list_like(subgroups) or not (
            texts := [check_string("Each of subgroups", each) for each in subgroups]
        ):
            raise TypeError(f"subgroups must be a list of columns' names or expressions; got {subgroups!r}.")
        if len(set(texts)) < len(texts):
            raise ValueError(f"subgroups has {max(texts, key=texts.count)!r} more than once.")

        self._notes = []
        self._masks = []  # for each subgroup, its rows, and the other rows on which its variable is known
        records = {}
        for text in texts:
            codes, levels = read_grouping("subgroups", text, dataset, scope, MAX_SUBGROUP_LEVEL_COUNT)
            if missing_count := np.count_nonzero(codes < 0):
                note = (
                    f"{text!r} is missing on {format_count(missing_count, 'row')}, which are in none of its subgroups."
                )
                self._notes.append(make_definition(note))
            group = text.replace("`", "")
            for code, level in enumerate(levels):
                name, mask = f"{group}: {level}", codes == code
                self._check_subgroup(name, mask)
                self._masks.append((mask, (codes >= 0) & ~mask))
                records[name] = {"group": group, "level": str(level), **self._count_by_arm(mask)}
        self._table = pd.DataFrame.from_dict(records, orient="index")

    def estimate(self, options: NoiseOptions, rule: WinnerRule) -> CandidateEstimates:
        units = assign_units(self.samples, options)
        fits_by_mask: dict[bytes, FitOutcome] = {}

        def fit_rows(mask: BoolArray) -> FitOutcome:
            key = np.packbits(mask).tobytes()
            if key not in fits_by_mask:
                fits_by_mask[key] = self._fit_subgroup(mask, options, units)
            return fits_by_mask[key]

        pairs = []
        with Progress("Subgroups", len(self._masks)) as progress:
            for mask, complement in self._masks:
                pairs.append((fit_rows(mask), fit_rows(complement)))
                progress.advance()
        table = self._table.assign(pvalue_interaction=_test_interactions(pairs))
        first_names: dict[bytes, str] = {}
        outcomes = []
        for name, (mask, _), (fit, _) in zip(table.index, self._masks, pairs, strict=True):
            first_name = first_names.setdefault(np.packbits(mask).tobytes(), name)
            outcomes.append(fit if first_name == name else NotEstimableError(f"it has the same rows as {first_name!r}"))
        estimates = self._collect_estimates(table, outcomes, options, units)
        estimates.notes += self._notes
        all_rows = np.ones(len(self._covariates), dtype=bool)
        estimates.reference = {"group": "", "level": "Overall", **self._count_by_arm(all_rows)}
        if isinstance(overall := fit_rows(all_rows), CandidateFit):
            estimates.reference_estimate = join_fits([overall])
        return estimates

    def _check_subgroup(self, name: str, mask: BoolArray) -> None:
        """Raise ValueError if the subgroup `name`, with the rows `mask`, has one arm or no events."""
        advice = "Merge it with another level, or leave its variable out of subgroups."
        is_treated = self._treatment.is_treated[mask]
        if is_treated.all() or not is_treated.any():
            arm = self._treatment.labels[0 if is_treated[0] else 1]
            raise ValueError(f"The subgroup {name!r} has only one arm, {arm}. {advice}")
        if degeneracy := self.samples[0].describe_degeneracy(mask):
            raise ValueError(f"The subgroup {name!r} has {degeneracy}. {advice}")

    def _count_by_arm(self, mask: BoolArray) -> dict[str, float]:
        """Return the observations and events of the rows `mask`, in all and in each arm."""
        is_treated = self._treatment.is_treated
        masks = {"": mask, "_treated": mask & is_treated, "_control": mask & ~is_treated}
        return {
            name + suffix: count
            for suffix, rows in masks.items()
            for name, count in zip(("n", "events"), self.samples[0].count_rows(rows), strict=True)
        }

    def _fit_subgroup(self, mask: BoolArray, options: NoiseOptions, units: Units) -> FitOutcome:
        is_treated = self._treatment.is_treated
        for label, arm_rows in zip(self._treatment.labels, (is_treated, ~is_treated), strict=True):
            if degeneracy := self.samples[0].describe_degeneracy(mask & arm_rows):
                return NotEstimableError(f"it has {degeneracy} with {label}")
        return self._fit_column(is_treated, self._covariates, options, units, mask)


def _test_interactions(pairs: Sequence[tuple[FitOutcome, FitOutcome]]) -> FloatArray:
    """Return the max-z p-values of the differences within `pairs` of fits; NaN where one has no estimate."""
    differences = {}
    for index, (first, second) in enumerate(pairs):
        if isinstance(first, CandidateFit) and isinstance(second, CandidateFit):
            covariance = first.error * second.error * (first.scores @ second.scores)
            variance = first.error**2 + second.error**2 - 2 * covariance
            if variance > _MIN_DIFFERENCE_VARIANCE * first.error**2:
                scores = (first.error * first.scores - second.error * second.scores) / variance**0.5
                differences[index] = CandidateFit(
                    first.value - second.value, variance**0.5, min(first.df, second.df), scores
                )
    pvalues = np.full(len(pairs), np.nan)
    if differences:
        pvalues[list(differences)] = join_fits(list(differences.values())).simultaneous_pvalues
    return pvalues


class FormulaSet(CandidateSet):
    """The coefficient of `term` in each of `samples`, which have the labels `names`."""

    noun = "model"

    def __init__(
        self, samples: Sequence[RegressionSample], names: list[str], term: Any, scope: Mapping[str, Any]
    ) -> None:
        self.samples = samples
        self._columns = []
        for name, sample in zip(names, samples, strict=True):
            try:
                columns = read_keep(check_string("term", term), sample.dataset, scope, "term")
            except ValueError as error:
                raise ValueError(f"In {name!r}: {error}") from None
            if len(columns) > 1:
                column_names = format_name_list(sample.dataset.names[column] for column in columns)
                raise ValueError(f"term={term!r} has several columns in {name!r}. Name one of {column_names}.")
            self._columns += columns
        column_names = format_name_list(
            dict.fromkeys(sample.dataset.names[column] for sample, column in zip(samples, self._columns, strict=True))
        )
        self.definition = f"Each estimate is the coefficient of {column_names} in one model, on its complete rows."
        if not self.ratio_name:
            ratios = {name: describe_family(sample.family).ratio for name, sample in zip(names, samples, strict=True)}
            for ratio in filter(None, dict.fromkeys(ratios.values())):
                model_names = format_name_list(name for name in names if ratios[name] == ratio)
                self.definition += f" For {model_names} it is a log {ratio}."
        counts = np.array([sample.row_counts.sum(axis=1) for sample in samples])
        self._table = pd.DataFrame({"group": "", "level": names, "n": counts[:, 0], "events": counts[:, 1]}, names)

    def estimate(self, options: NoiseOptions, rule: WinnerRule) -> CandidateEstimates:
        if rule.by != "significance" and len({sample.family.name for sample in self.samples}) > 1:
            raise ValueError(
                f"by={rule.by!r} cannot compare the coefficients of different families. Use 'significance'."
            )
        units = assign_units(self.samples, options)
        outcomes = []
        with Progress("Models", len(self.samples)) as progress:
            for index, (sample, column) in enumerate(zip(self.samples, self._columns, strict=True)):
                X = sample.dataset.X
                outcomes.append(
                    self._fit_column(X[:, column], np.delete(X, column, axis=1), options, units, None, index)
                )
                progress.advance()
        estimates = self._collect_estimates(self._table, outcomes, options, units)
        responses = {describe_outcome(sample.dataset.outcome) for sample in self.samples}
        if rule.by != "significance" and not self.ratio_name and len(responses) > 1:
            text = f"by={rule.by!r} compares coefficients for different responses, which must have the same unit."
            estimates.notes.append(make_caution(text))
        return estimates
