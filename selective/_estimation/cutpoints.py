"""The search for a cut-point: each candidate is the coefficient of ``variable > c`` in its own regression.

Up to `_MAX_FULL_FIT_COUNT` cut-points are fitted in full, with influence functions. Beyond that only *anchors* are:
a grid that is even in the logit of the fraction of rows below c, and every winner. For the other cut-points,

- the estimate and its model-based variance come from Newton's method, started at the neighbouring cut-point's fit. The
  two models differ on a few rows, so one step usually suffices;
- the ratio of the standard error to the model-based one, and the correlations, are interpolated between anchors. Both
  vary slowly in that logit.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from selective._checks import check_number
from selective._data.candidates import read_cutpoints, read_numeric_column
from selective._design.problem import Problem
from selective._estimation.candidate_fits import CandidateFit, NotEstimableError, RegressionSample, assign_units
from selective._estimation.candidates import CandidateEstimates, CandidateSet, FitOutcome, format_adjustment
from selective._estimation.covariance import NoiseOptions
from selective._families.family import DiagonalInformation, Family, LikelihoodFamily, QuadraticExpansion
from selective._families.likelihood import Likelihood
from selective._linalg.arrays import FloatArray, IndexArray
from selective._linalg.cholesky import compute_damped_cholesky, solve_cholesky
from selective._notes import Note, make_definition
from selective._parametric.winner import JointEstimates, WinnerRule
from selective._progress import Progress

# On few rows, one row can change a robust standard error by 5%, which interpolation would miss.
_MAX_FULL_FIT_COUNT = 150
_ANCHOR_COUNT = 25
# The default cut-points are thinned so that their number times the rows is at most this, but to no fewer than so many.
_MAX_SCAN_SIZE = 3 * 10**7
_MIN_THINNED_COUNT = 50
# Newton's method stops after a step that changes no linear predictor by this much, which leaves about its square.
_ETA_TOLERANCE = 0.01
# It also stops once a step's squared length in standard errors is below this, as when a covariate separates.
_GAIN_TOLERANCE = 1e-8
_MAX_ITERATION_COUNT = 100
# A fraction of rows may fall short of `min_fraction` by this much, for rounding.
_FRACTION_TOLERANCE = 1e-12


class CutpointSet(CandidateSet):
    """The effects of ``variable > c`` in `sample`, at `cutpoints`, or else wherever each side has `min_fraction`."""

    noun = "cut-point"

    def __init__(
        self, sample: RegressionSample, variable: Any, min_fraction: Any, cutpoints: Any, scope: Mapping[str, Any]
    ) -> None:
        dataset = sample.dataset
        self.samples = [sample]
        self.variable = variable
        column = read_numeric_column("variable", variable, dataset, scope)
        self._values = dataset.X[:, column]
        self._covariates = np.delete(dataset.X, column, axis=1)
        self._order = np.argsort(self._values, kind="stable")
        self._cumulative_counts = np.pad(sample.row_counts[:, self._order].cumsum(axis=1), [(0, 0), (1, 0)])
        # A row of a Cox model that is never at risk affects no fit.
        block_ids = sample.family.compute_block_ids(dataset.outcome)
        self._informative_values = np.unique(self._values if block_ids is None else self._values[block_ids > 0])
        self._notes: list[Note] = []
        self.definition = (
            f"Each estimate compares the rows whose {variable} is above a cut-point with the others"
            f"{format_adjustment(sample, [column])}."
        )
        min_fraction = check_number("min_fraction", min_fraction)
        if not 0 < min_fraction < 0.5:
            raise ValueError(f"min_fraction must be strictly between 0 and 0.5; got {min_fraction!r}.")
        self._cutpoints = self._find_cutpoints(min_fraction) if cutpoints is None else read_cutpoints(cutpoints)

        below = self._count_below(self._cutpoints)
        above = self._cumulative_counts[:, -1:] - below
        levels = _format_cutpoints(self._cutpoints, np.union1d(self._values, self._cutpoints))
        columns = {"n": above[0], "events": above[1], "n_below": below[0], "events_below": below[1]}
        self._table = pd.DataFrame(
            {"group": variable, "level": levels, "cutpoint": self._cutpoints, **columns},
            index=[f"{variable} > {level}" for level in levels],
        )

    def estimate(self, options: NoiseOptions, rule: WinnerRule) -> CandidateEstimates:
        units = assign_units(self.samples, options)
        outcomes: dict[int, FitOutcome] = dict(self._find_degenerate_cutpoints())

        def fit_in_full(indices: IndexArray) -> None:
            for index in set(indices.tolist()) - outcomes.keys():
                outcomes[index] = self._fit_column(
                    self._values > self._cutpoints[index], self._covariates, options, units
                )

        usable = np.setdiff1d(np.arange(len(self._cutpoints)), list(outcomes))
        if len(usable) > _MAX_FULL_FIT_COUNT:
            positions = logit(self._table["n_below"].to_numpy()[usable] / self._cumulative_counts[0, -1])
            grid = np.linspace(positions[0], positions[-1], _ANCHOR_COUNT)
            anchors = np.unique(positions.searchsorted(grid).clip(max=len(usable) - 1))
            values, model_errors = self._scan_cutpoints(self._cutpoints[usable])
            fit_in_full(usable[anchors])
            # If an anchor fails, so may others, and only full fits can tell which.
            while all(isinstance(outcomes[index], CandidateFit) for index in usable[anchors]):
                anchor_fits = [outcomes[index] for index in usable[anchors]]
                estimates = self._collect_estimates(self._table.iloc[usable[anchors]], anchor_fits, options, units)
                joint = _interpolate_anchors(estimates.joint, anchors, positions, values, model_errors)
                # A near tie must not depend on the interpolation, so the runner-up is fitted in full too.
                best = rule._replace(k=rule.k + 1).find_best(joint.values, joint.errors)
                if np.isin(best, anchors).all():
                    reasons = [
                        str(each) if isinstance(each := outcomes.get(index), NotEstimableError) else ""
                        for index in range(len(self._table))
                    ]
                    notes = [*estimates.notes, *self._notes]
                    return replace(estimates, table=self._table.assign(reason=reasons), joint=joint, notes=notes)
                anchors = np.union1d(anchors, best)
                fit_in_full(usable[anchors])
        fit_in_full(usable)
        estimates = self._collect_estimates(
            self._table, [outcomes[index] for index in sorted(outcomes)], options, units
        )
        return replace(estimates, notes=[*estimates.notes, *self._notes])

    def _count_below(self, cutpoints: FloatArray) -> FloatArray:
        """Return the observations and events at or below each of `cutpoints`, of shape (2, cutpoint_count)."""
        return self._cumulative_counts[:, self._values[self._order].searchsorted(cutpoints, "right")]

    def _find_cutpoints(self, min_fraction: float) -> FloatArray:
        """Return the observed values that leave at least `min_fraction` of the observations on each side."""
        cutpoints = self._informative_values[:-1]
        fractions = self._count_below(cutpoints)[0] / self._cumulative_counts[0, -1]
        cutpoints = cutpoints[np.minimum(fractions, 1 - fractions) >= min_fraction - _FRACTION_TOLERANCE]
        if len(cutpoints) == 0:
            raise ValueError(
                f"No cut-point of {self.variable!r} leaves min_fraction={min_fraction:g} of the rows on each side, "
                "since too many share one value. Lower min_fraction, or pass cutpoints=."
            )
        max_count = max(_MAX_SCAN_SIZE // len(self._values), _MIN_THINNED_COUNT)
        text = f"The cut-points are the values that leave at least {100 * min_fraction:.10g}% of the rows on each side"
        if len(cutpoints) > max_count:
            text += f", thinned from {len(cutpoints):,} to {max_count:,} by rank"
            cutpoints = cutpoints[np.linspace(0, len(cutpoints) - 1, max_count).round().astype(np.intp)]
        self._notes.append(make_definition(f"{text}."))
        return cutpoints

    def _find_degenerate_cutpoints(self) -> dict[int, NotEstimableError]:
        """Return, by index, the reason for each cut-point that has no finite estimate or repeats an earlier split."""
        table, family = self._table, self.samples[0].family
        masks = {
            "it splits the rows as the previous one does": np.diff(
                self._informative_values.searchsorted(self._cutpoints, "right"), prepend=-1
            )
            == 0
        }
        for side, suffix in (("above", ""), ("below", "_below")):
            counts, events = table[f"n{suffix}"], table[f"events{suffix}"]
            masks[f"there are only events {side} it"] = (
                np.isclose(events, counts, rtol=1e-12) & family.weights_are_trials
            )
            masks[f"there are no events {side} it"] = np.isclose(events, 0)
            masks[f"there are no rows {side} it"] = counts == 0
        return {
            int(index): NotEstimableError(reason) for reason, mask in masks.items() for index in np.flatnonzero(mask)
        }

    def _scan_cutpoints(self, cutpoints: FloatArray) -> FloatArray:
        """Return the estimates at the increasing `cutpoints`, and their standard errors for a dispersion of 1."""
        sample = self.samples[0]
        family, offset = sample.family, sample.dataset.outcome.offset
        problem = sample.build_problem(self._values[:, None], self._covariates)
        fixed_rows = problem.whitening.apply_inverse(problem.within_design.fixed_basis)
        initial_eta = _fit_null_eta(problem, family) + (0.0 if offset is None else offset)
        # The first row is the indicator. The others are scaled like it, so that damping affects all alike.
        basis = np.vstack([self._values, fixed_rows * family.weights.sum() ** 0.5])
        coefficients, first_axis = np.zeros(len(basis)), np.eye(len(basis))[0]
        results = np.empty((2, len(cutpoints)))
        with np.errstate(all="ignore"), Progress("Cut-points", len(cutpoints)) as progress:
            for index, cutpoint in enumerate(cutpoints):
                basis[0] = self._values > cutpoint
                for _ in range(_MAX_ITERATION_COUNT):
                    information, scores = _expand_loglike(family, initial_eta + coefficients @ basis)
                    factor = compute_damped_cholesky(information.compute_gram(basis))
                    gradient = basis @ scores
                    step = solve_cholesky(factor, gradient)
                    step_size = 0.0 if family.is_linear else np.abs(step @ basis).max()
                    coefficients += step / max(step_size, 1.0)
                    if step_size < _ETA_TOLERANCE or step @ gradient < _GAIN_TOLERANCE:
                        break
                results[:, index] = coefficients[0], solve_cholesky(factor, first_axis)[0] ** 0.5
                progress.advance()
        return results


def _fit_null_eta(problem: Problem, family: Family) -> FloatArray:
    """Return a linear predictor of the keep columns of `problem`, from which Newton's method starts."""
    return Likelihood(problem, family).null_eta if isinstance(family, LikelihoodFamily) else np.zeros(len(family.y))


def _expand_loglike(family: Family, eta: FloatArray) -> QuadraticExpansion:
    """Return the information and scores of `family` at `eta`; for least squares, with an error variance of 1."""
    if isinstance(family, LikelihoodFamily):
        return family.expand_loglike(eta)
    return QuadraticExpansion(DiagonalInformation(family.weights), family.weights * (family.y - eta))


def _interpolate_anchors(
    at_anchors: JointEstimates, anchors: IndexArray, positions: FloatArray, values: FloatArray, model_errors: FloatArray
) -> JointEstimates:
    """Extend `at_anchors`, the full fits at the indices `anchors`, to all `positions`.

    `values` and `model_errors` are the results of the scan there.
    """
    values = values.copy()
    values[anchors] = at_anchors.values
    errors = model_errors * np.interp(positions, positions[anchors], at_anchors.errors / model_errors[anchors])
    df = None if at_anchors.df is None else np.full(len(values), at_anchors.df[0])
    return JointEstimates(values, errors, df, at_anchors.correlations, anchors, positions)


def _format_cutpoints(cutpoints: FloatArray, values: FloatArray) -> list[str]:
    """Return each of `cutpoints` with the fewest digits, from six on, at which it splits the sorted `values` alike."""
    next_values = np.append(values, np.inf)[values.searchsorted(cutpoints, "right")]
    labels = []
    for cutpoint, next_value in zip(cutpoints.tolist(), next_values.tolist(), strict=True):
        texts = (np.format_float_positional(cutpoint, digits, fractional=False, trim="-") for digits in range(6, 18))
        labels.append(next(text for text in texts if cutpoint <= float(text) < next_value))
    return labels
