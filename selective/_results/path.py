"""The results of a forward stepwise, LAR or lasso path: one test for each variable as it enters.

The tests are those of Tibshirani, Taylor, Lockhart and Tibshirani (2016). A *move* adds or drops one variable. The
moves and signs up to a step confine the response to a polyhedron, so the entering variable's least-squares coefficient
is normal, truncated to one interval. The spacing, covariance and max-t tests are alternatives for single procedures.
`PathResults.at_step` and `PathResults.aic_stop` choose one model on the path, and test all its coefficients.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure, SubFigure

from selective._checks import ALTERNATIVES, check_alpha, check_count, check_option, check_rng
from selective._distributions.base import ConditionalDistribution
from selective._estimation.context import FitContext
from selective._estimation.methods.paths import FixedStepMethod, InformationCriterionMethod, TracedPath
from selective._estimation.selected_model import ACTIVE_SET_EVENTS, SelectedModel
from selective._linalg.arrays import FloatArray
from selective._notes import make_caution, make_definition
from selective._parametric.path_constraints import build_path_constraints, compute_entry_truncation
from selective._parametric.polyhedron import Polyhedron
from selective._parametric.step_tests import (
    compute_covariance_pvalues,
    compute_max_t_pvalues,
    make_spacing_distribution,
)
from selective._reporting.plots import draw_path
from selective._results.base import BaseResults, SummaryMetadata
from selective._results.stopping import Selection, forward_stop
from selective._results.submodel import ActiveSetResults
from selective._solvers.paths.solver import EntryEstimates


class PathResults(BaseResults):
    """A test and an interval for each variable, in the model that it has just entered.

    Each row belongs to its own submodel, so `params` is not one coefficient vector. A variable
    that enters a second time is labelled like ``s3 (2)``. Returned by a model's ``fit``.

    Examples
    --------
    >>> from selective import SelectiveLAR
    >>> from selective.datasets import load_prostate
    >>> model = SelectiveLAR.from_formula("lpsa ~ .", load_prostate())
    >>> path = model.fit(steps=3)
    >>> path.summary_frame()[["step", "coef", "pvalue_naive", "pvalue"]].round(3)
             step   coef  pvalue_naive  pvalue
    lcavol      1  0.713         0.000   0.000
    lweight     2  0.738         0.000   0.052
    svi         3  0.538         0.019   0.137
    """

    _columns: list[int]
    _missing_member_hints: ClassVar[Mapping[str, str]] = {
        name: f"A path is many models. Choose one first, as in .at_step(3).{name}() or .aic_stop().{name}()."
        for name in ("get_effects", "report")
    }

    def __init__(self, context: FitContext, traced_path: TracedPath, condition_on: str, alternative: str) -> None:
        super().__init__(context, condition_on, alternative)
        self._traced_path = traced_path
        self._path = traced_path.path
        # A deletion is a step, but has no row.
        additions = {step: move for step, move in enumerate(self._path.moves, 1) if move.change > 0}
        self._entry_steps = list(additions)
        self._columns = [move.column for move in additions.values()]
        self._names = _make_row_labels(self._columns, self._problem.names)
        self._leading_columns = {"step": np.array(self._entry_steps, dtype=int)}

    @property
    def moves(self) -> pd.DataFrame:
        """Each step's ``action``, ``variable``, ``sign``, ``rss``, ``aic`` and any ``knot``."""
        moves = self._path.moves
        rss = np.array([move.rss for move in moves])
        model_sizes = self._path.changes.cumsum()
        columns = {
            "action": ["add" if move.change > 0 else "drop" for move in moves],
            "variable": [self._problem.names[move.column] for move in moves],
            "sign": np.array([move.sign for move in moves], dtype=int),
            "rss": rss,
            "aic": rss + 2 * self._selection_data.sigma**2 * model_sizes,
        }
        if self._path.procedure.has_shrinkage:
            columns["knot"] = self._path.scores[:-1]
        return pd.DataFrame(columns, index=pd.RangeIndex(1, len(moves) + 1, name="step"))

    @property
    def coef_path(self) -> pd.DataFrame:
        """The procedure's own coefficients after each step, from step 0, in the data's units.

        For LAR and the lasso, row k is the shrunken solution at knot k + 1.
        """
        problem = self._traced_path.surrogate.problem
        steps = pd.RangeIndex(len(self._path.moves) + 1, name="step")
        names = [problem.names[column] for column in problem.reported_columns]
        coefficients = problem.convert_to_data_units(self._path.compute_coefficients())
        return pd.DataFrame(coefficients, index=steps, columns=names)

    @property
    def polyhedron(self) -> Polyhedron:
        """The responses for which the same call to ``fit`` makes the same moves and signs."""
        self._require_gaussian("polyhedron")
        self._problem.dataset.require_rows("polyhedron")
        path = self._path
        fix_inactive = self.condition_on == "path+inactive"
        constraints = build_path_constraints(path, len(path.moves), fix_inactive, path.is_complete)
        return Polyhedron(constraints.compose_with(self._problem.whitening.apply))

    def plot_path(self, ax: "Axes | None" = None, *, standardize: bool | None = None) -> "Figure | SubFigure":
        """Draw `coef_path` for the variables that enter.

        Parameters
        ----------
        standardize : bool, optional
            Draw effects for one standard deviation of each column, not in the data's units. By
            default that is done if the standard deviations differ more than tenfold. A column
            with only two values, such as a dummy, goes from one to the other.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        entered_columns = list(dict.fromkeys(self._columns))
        coefficients = self.coef_path[[self._problem.names[column] for column in entered_columns]]
        scales = self._compute_plot_scales(standardize, entered_columns)
        return draw_path(coefficients, self._path.procedure.title, ax, scales)

    def spacing_test(self, conservative: bool = False) -> pd.Series:
        """Return the p-values of the spacing test (LAR only).

        Parameters
        ----------
        conservative : bool, default False
            Use the next knot as the lower limit. This test is always one-sided; the default one
            follows the fit's ``alternative``.

        Returns
        -------
        Series
        """
        self._require_test("spacing")
        distribution = self._warn_if_tied(make_spacing_distribution(self._path, self.sigma, bool(conservative)))
        # The test statistic is a knot, which is positive whatever the sign of entry.
        is_one_sided = conservative or self.alternative == "one-sided"
        direction = 1.0 if is_one_sided else 0.0
        return self._make_series(distribution.compute_pvalues(direction))

    def spacing_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the two-sided intervals that invert the default `spacing_test` (LAR only).

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        alpha = check_alpha(alpha)
        self._require_test("spacing")
        distribution = self._warn_if_tied(make_spacing_distribution(self._path, self.sigma, False))
        # The distribution is in standard errors times the sign of entry, so converting may swap the endpoints.
        with np.errstate(all="ignore"):
            endpoints = distribution.compute_conf_int(alpha) * (self._signs * self._standard_errors)[:, None]
        return self._make_interval_frame(np.sort(endpoints))

    def covariance_test(self) -> pd.Series:
        """Return the p-values of the covariance test (LAR only), which is asymptotic.

        Returns
        -------
        Series
        """
        self._require_test("covariance")
        return self._make_series(compute_covariance_pvalues(self._path, self.sigma))

    def max_t_test(self, draws: int = 10_000, rng: Any = 0) -> pd.Series:
        """Return the p-values of the Monte Carlo max-t test (forward stepwise only).

        Parameters
        ----------
        draws : int, default 10000
            The number of simulated responses. No p-value is below ``1 / (draws + 1)``.
        rng : int, numpy.random.Generator or None, default 0
            The source of the draws.

        Returns
        -------
        Series
        """
        self._require_test("max_t")
        draw_count = check_count("draws", draws, 1)
        return self._make_series(compute_max_t_pvalues(self._path, self.sigma, draw_count, check_rng(rng)))

    def compare_tests(self) -> pd.DataFrame:
        """Return the p-values of every test that the procedure has.

        Returns
        -------
        DataFrame
            With columns ``naive`` and ``selective``, then ``max_t`` for forward stepwise, or
            ``spacing``, ``conservative_spacing`` and ``covariance`` for LAR. A fit with
            ``randomize``, ``cov_type`` or ``use_t`` has only the first two.
        """
        tests = () if self._violated_assumption else self._path.procedure.step_tests
        extra_pvalues = {}
        if "spacing" in tests:
            extra_pvalues["spacing"] = self.spacing_test()
            extra_pvalues["conservative_spacing"] = self.spacing_test(conservative=True)
        if "covariance" in tests:
            extra_pvalues["covariance"] = self.covariance_test()
        if "max_t" in tests:
            extra_pvalues["max_t"] = self.max_t_test()
        return pd.DataFrame({"naive": self.pvalues_naive, "selective": self.pvalues, **extra_pvalues})

    def forward_stop(self, alpha: float = 0.1) -> Selection:
        """Stop at the last row where the running mean of ``-log(1 - p)`` is at most alpha.

        Parameters
        ----------
        alpha : float, default 0.1
            The false discovery rate, which is guaranteed for independent p-values only.

        Returns
        -------
        Selection
            A p-value that is NaN counts as 1.
        """
        return self._select_first_rows(forward_stop(self.pvalues.fillna(1.0), alpha))

    def bonferroni(self, alpha: float = 0.05) -> Selection:
        """Stop before the first p-value above alpha divided by the number of rows.

        Parameters
        ----------
        alpha : float, default 0.05
            The family-wise error rate.

        Returns
        -------
        Selection
        """
        is_significant = self.pvalues.to_numpy() <= check_alpha(alpha) / max(len(self._entry_steps), 1)
        nonsignificant_rows = np.flatnonzero(~is_significant)
        row_count = int(nonsignificant_rows[0]) if len(nonsignificant_rows) else len(is_significant)
        return self._select_first_rows(row_count)

    def at_step(self, k: int, *, condition_on: str | None = None, alternative: str | None = None) -> ActiveSetResults:
        """Test every variable of the model that is active after k moves.

        The targets are the coefficients of the unpenalized fit of E[endog] on that model's
        columns. The tests are conditional on the first k moves and their signs, or on the
        event that ``condition_on`` names.

        Parameters
        ----------
        k : int
            The number of moves. It must not have been chosen by looking at the response.
        condition_on : {"path", "path+inactive", "active_set", "active_set+signs"}, optional
            By default, the fit's event.
        alternative : {"one-sided", "two-sided"}, optional
            By default two-sided with "active_set", and otherwise the fit's.

        Returns
        -------
        ActiveSetResults

        References
        ----------
        Tibshirani, Taylor, Lockhart and Tibshirani (2016), "Exact Post-Selection Inference for
        Sequential Regression Procedures".

        Le Duy and Takeuchi (2022), and Sugiyama, Le Duy and Takeuchi (2021), for conditioning on
        the selected set alone.

        Examples
        --------
        >>> from selective import SelectiveFS
        >>> from selective.datasets import load_prostate
        >>> model = SelectiveFS.from_formula("lpsa ~ .", load_prostate())
        >>> results = model.fit().at_step(3, condition_on="active_set")
        >>> results.pvalues.round(3).to_dict()
        {'lcavol': 0.0, 'lweight': 0.001, 'svi': 0.861}
        """
        step = check_count("The step k", k, 0, len(self._path.moves))
        method = FixedStepMethod(self._path.procedure, step, self._resolve_condition_on(condition_on))
        return self._build_submodel_results(method, alternative)

    def aic_stop(
        self,
        penalty: float | str = 2.0,
        rises: int = 2,
        *,
        condition_on: str | None = None,
        alternative: str | None = None,
    ) -> ActiveSetResults:
        """Test the model that AIC picks, conditional on that pick too.

        AIC is the refit's RSS plus ``penalty * sigma**2`` for each variable. The rule picks the
        step before the first run of rises, and otherwise the last step.

        The targets are the coefficients of the unpenalized fit of E[endog] on that model's
        columns. By default the tests are conditional on the moves and their signs through that
        run, and on each rise and fall of AIC on the way.

        Parameters
        ----------
        penalty : float or {"aic", "bic"}, default 2
            BIC's is ``log(n)``.
        rises : int, default 2
            The length of the run.
        condition_on, alternative
            As in `at_step`.

        Returns
        -------
        ActiveSetResults

        References
        ----------
        Tibshirani, Taylor, Lockhart and Tibshirani (2016), "Exact Post-Selection Inference for
        Sequential Regression Procedures".

        Examples
        --------
        >>> from selective import SelectiveFS
        >>> from selective.datasets import load_prostate
        >>> model = SelectiveFS.from_formula("lpsa ~ .", load_prostate())
        >>> results = model.fit().aic_stop("bic")
        >>> results.step, results.variables
        (3, ['lcavol', 'lweight', 'svi'])
        """
        method = InformationCriterionMethod(
            procedure=self._path.procedure,
            max_steps=self._path.max_moves,
            criterion=penalty,
            rises=check_count("rises", rises, 1),
            condition_on=self._resolve_condition_on(condition_on),
        )
        return self._build_submodel_results(method, alternative)

    def _resolve_condition_on(self, condition_on: str | None) -> str:
        """Validate `condition_on` for one model of the path. None means the fit's event."""
        if condition_on is None:
            return self.condition_on
        allowed = self._path.procedure.path_events + ACTIVE_SET_EVENTS
        return check_option("condition_on", condition_on, allowed, f" for {self._model_name}")

    def _build_submodel_results(
        self, method: FixedStepMethod | InformationCriterionMethod, alternative: str | None
    ) -> ActiveSetResults:
        """Return the results for the step that `method` chooses. If `alternative` is None, the event determines it."""
        if alternative is None:
            alternative = "two-sided" if method.condition_on == "active_set" else self.alternative
        check_option("alternative", alternative, ALTERNATIVES)
        selection = method.select_on_path(self._context, self._traced_path)
        return ActiveSetResults(SelectedModel(self._context, method, selection), alternative)

    @property
    def _model_name(self) -> str:
        return type(self._context.model).__name__

    def _require_test(self, name: str) -> None:
        """Raise ValueError unless the procedure and the fit's options allow the test `name`, such as "spacing"."""
        tests = self._path.procedure.step_tests
        if name not in tests:
            available = ", ".join(["pvalues", *(f"{test}_test" for test in tests)])
            raise ValueError(
                f"{self._model_name} has no {name}_test; it has {available}. The spacing "
                "and covariance tests belong to SelectiveLAR, and max-t to SelectiveFS."
            )
        if self._violated_assumption:
            form, option = self._violated_assumption
            advice = f"without {option}"
            if form in ("robust", "t"):
                advice = (
                    "with sigma=, or with cov_type='nonrobust' and use_t=False. The test assumes "
                    "equal variances and a known sigma, which the default does only if sigma has "
                    "30 degrees of freedom and the residuals agree"
                )
            raise ValueError(f"{name}_test has no {form} form. Use pvalues, or fit {advice}.")

    @property
    def _violated_assumption(self) -> tuple[str, str] | None:
        """The (kind of fit, option) that rules out the tests for Gaussian errors of one known variance, if any."""
        if not self._context.family.is_linear:
            return "likelihood", "family"
        if self._selection_data.holdout_fraction:
            return "randomized", "randomize"
        if self._noise.is_robust:
            return "robust", "cov_type"
        if self.use_t:
            return "t", "use_t"
        return None

    def _select_first_rows(self, row_count: int) -> Selection:
        """Return the active set and the step at which the first `row_count` rows have entered."""
        step = self._entry_steps[row_count - 1] if row_count else 0
        variables = [self._problem.names[column] for column in self._path.get_active_signs(step)]
        return Selection(variables=variables, step=step)

    @cached_property
    def _estimate(self) -> EntryEstimates:
        return self._traced_path.estimate_entries(self._context)

    @property
    def separated(self) -> list[str]:
        """The columns whose unpenalized coefficients diverge in the model of any row."""
        return [self._problem.names[column] for column in self._estimate.separated]

    @cached_property
    def _signs(self) -> FloatArray:
        return np.array([move.sign for move in self._path.moves if move.change > 0], dtype=float)

    @property
    def _model_columns_by_row(self) -> list[set[int]]:
        return [{*self._path.get_active_signs(step), *self._problem.keep} for step in self._entry_steps]

    def _build_distribution(self) -> ConditionalDistribution:
        fix_inactive = self.condition_on == "path+inactive"
        truncation = compute_entry_truncation(
            self._path, self._estimate, fix_inactive, self._noise, self._traced_path.surrogate.direction_map
        )
        return self._build_truncated_distribution(truncation)

    def _build_metadata(self) -> SummaryMetadata:
        names = self._problem.names
        path = self._path
        target_text = (
            "Each row tests a variable in the model that it has just entered, so the coefficients "
            "belong to different models. Use at_step() for one model."
        )
        notes = [make_definition(target_text)]
        drops = [f"{names[move.column]!r} at step {step}" for step, move in enumerate(path.moves, 1) if move.change < 0]
        if drops:
            notes.append(make_definition(f"Dropped from the path: {', '.join(drops)}."))
        if path.is_perfect_fit and self._problem.dataset.has_sums_of_squares:
            notes.append(make_caution("The path ends in a perfect fit, to within rounding."))
        return SummaryMetadata(
            title="Selective Inference Along the Path",
            procedure=path.procedure.title,
            header_entries=[("Steps", str(len(path.moves)))],
            notes=[*notes, *self._traced_path.notes, *self._traced_path.surrogate.notes],
        )


def _make_row_labels(columns: list[int], names: Sequence[str]) -> list[str]:
    """Label each of `columns` by its entry in `names`, with a count such as ``s3 (2)`` from its second occurrence."""
    labels = []
    entry_counts: Counter[int] = Counter()
    for column in columns:
        entry_counts[column] += 1
        label = names[column]
        if entry_counts[column] > 1:
            label += f" ({entry_counts[column]})"
            # The label must differ from every column's name.
            while label in names:
                label += "'"
        labels.append(label)
    return labels
