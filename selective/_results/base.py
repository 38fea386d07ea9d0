"""The base classes of results: selective p-values and confidence intervals, and their tables and plots.

Each row of a result is one estimate v'y, linear in the response y (for a likelihood, to first order). Given the
selection event and the part of y that is independent of v'y, the estimate has a normal or t distribution restricted to
its *truncation set*: the values at which the selection is unchanged. Selective p-values are tail probabilities of that
distribution, and the intervals invert them. Naive ones use the same distribution without the truncation.

Truncation sets come from parametric programming, which re-solves the selection along the line in y that changes only
the estimate. Positions on that line are *standardized*: they are in standard errors from the value that the selection
used. With ``randomize`` the selection ran on y plus noise w, so that value is v'y + v'w, and v'w is the row's
*randomization shift*.

`SelectiveTests` computes the numbers, from a subclass's estimates and conditional distribution. `BaseResults` presents
them as a frame, a summary, a table for a paper or a plot. Arrays have shape (row_count,) unless stated otherwise.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Container, Mapping, Sequence
from functools import cache, cached_property, partial
from itertools import compress
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure, SubFigure
lazy from statsmodels.iolib.summary import Summary

from selective._checks import (
    ALTERNATIVES,
    UnavailableError,
    check_alpha,
    check_count,
    check_flag,
    check_option,
    check_string,
    format_name_list,
)
from selective._data.arguments import format_row_labels, read_display_names
from selective._design.estimate import Estimate, compute_selective_errors
from selective._distributions.base import ConditionalDistribution, TruncatedDistribution, TruncationSets
from selective._distributions.truncated import make_distribution
from selective._distributions.wrappers import InfiniteEstimateDistribution, MaskedDistribution
from selective._estimation.context import FitContext
from selective._linalg.arrays import Array, BoolArray, FloatArray, IndexArray
from selective._linalg.interval_sets import intersect_sets
from selective._messages.families import HeaderEntries, describe_family
from selective._messages.selection import format_columns_by_term, make_separation_notes
from selective._notes import Note, NoteKind, get_note_texts
from selective._parametric.adaptive_truncation import (
    AdaptiveTruncatedDistribution,
    LazyTruncationSet,
    make_adaptive_distribution,
)
from selective._reporting.formatting import compute_printable_ratio
from selective._reporting.notes import (
    IntervalAdvice,
    build_header_entries,
    describe_outcome_event,
    format_tie_message,
    iter_compact_table_notes,
    iter_fit_notes,
    iter_row_notes,
    make_unit_leverage_notes,
)
from selective._reporting.plots import ColumnScales, draw_intervals
from selective._warnings import DataWarning, TieWarning, warn
lazy from selective._reporting.summaries import build_compact_summary, build_summary

# The column labels of conf_int, as in statsmodels.
_CONF_INT_COLUMNS = pd.RangeIndex(2)
# A plot standardizes if the standard deviations differ by more than this factor, which would hide some effects.
_MAX_SCALE_RATIO = 10
MAX_DIGITS = 15  # the largest `digits` of a table; a double has about this many
_DEFAULT_ALPHA = 0.05  # of the intervals that `cautions` inspects


class SummaryMetadata(NamedTuple):
    """The parts of a summary that depend on the results class."""

    title: str
    procedure: str
    header_entries: HeaderEntries  # for the header's right column
    notes: list[Note]  # before the notes that all results share


@cache
def _infer_string_dtype() -> Any:
    """Return the dtype that pandas infers for strings. It is cached because inferring it slows a small analysis."""
    return pd.Index(["text"]).dtype


class SelectiveTests(ABC):
    """Estimates with selective and naive tests. Nothing is computed until it is asked for.

    Attributes
    ----------
    alternative : str
        "one-sided" or "two-sided".
    condition_on : str
        The event that the tests are conditional on.
    """

    _names: list[str]  # the labels of the rows
    _null_values: FloatArray | float = 0.0  # each row's value under the null hypothesis
    _columns: list[int] | None = None  # each row's column of the design; None if the rows are contrasts
    _interval_alternatives: ClassVar[tuple[str, ...]] = ALTERNATIVES
    # By the name of a member that only other results classes have, what to use instead.
    _missing_member_hints: ClassVar[Mapping[str, str]] = {}

    def __init__(self, context: FitContext, condition_on: str, alternative: str) -> None:
        self._context = context
        self._problem = context.problem
        self._noise = context.noise
        self._selection_data = context.selection_data
        self.condition_on = condition_on
        self.alternative = alternative
        self._leading_columns: dict[str, IndexArray] = {}  # the columns of `summary_frame` before "coef"

    @property
    @abstractmethod
    def _estimate(self) -> Estimate:
        """The rows' estimates, with their contrast vectors v."""

    @property
    def _signs(self) -> FloatArray:
        """The direction, +1 or -1, of each row's one-sided test; 0 if it has none."""
        return np.zeros(len(self._names))

    @abstractmethod
    def _build_distribution(self) -> ConditionalDistribution:
        """Return the distribution of the estimates, conditional on the selection event."""

    @cached_property
    def model(self) -> Any:
        """The model that was fitted.

        It is a shallow copy that also names this result's rows, where ``summary_col`` looks.
        """
        model = copy.copy(self._context.model)
        model.data = SimpleNamespace(param_names=list(self._names))
        return model

    @property
    def nobs(self) -> int | None:
        """The number of rows used; None for estimates that came without it."""
        return self._problem.dataset.nobs

    @property
    def sigma(self) -> float:
        """The noise standard deviation that the tests use."""
        return self._noise.sigma

    @property
    def scale(self) -> float:
        """The noise variance, ``sigma**2``."""
        return self.sigma**2

    @property
    def cov_type(self) -> str:
        """The kind of covariance that the tests use."""
        return self._noise.cov_type

    @property
    def use_t(self) -> bool:
        """Whether the tests allow for the estimate of sigma."""
        return self._noise.df is not None

    @property
    def endog_randomized(self) -> Any:
        """The noisy response that selection saw, after a fit with ``randomize``."""
        self._require_gaussian("endog_randomized")
        if self._selection_data.added_noise is None:
            raise UnavailableError("Only a fit with randomize has a randomized response.")
        dataset = self._problem.dataset
        dataset.require_rows("endog_randomized")
        return dataset.rows.attach_index(
            dataset.y + self._problem.whitening.apply_inverse(self._selection_data.added_noise)
        )

    @property
    def separated(self) -> list[str]:
        """The rows whose unpenalized estimates diverge, so that Firth's are given. Usually none."""
        return list(compress(self._names, self._estimate.is_divergent))

    @property
    def params(self) -> pd.Series:
        """The unpenalized coefficients, in the data's units."""
        return self._make_series(self._estimate.values)

    @property
    def bse(self) -> pd.Series:
        """The standard errors, not adjusted for selection."""
        return self._make_series(self._standard_errors)

    @property
    def tvalues(self) -> pd.Series:
        """``params / bse``."""
        if not self._names:
            # summary_col can format an empty table only if it holds objects.
            return self._make_series(np.empty(0, dtype=object))
        return self._make_series(self._z_scores)

    @property
    def pvalues(self) -> pd.Series:
        """The selection-adjusted p-values."""
        return self._make_series(self._distribution.compute_pvalues(self._directions, self._null_values))

    @property
    def pvalues_naive(self) -> pd.Series:
        """The p-values that ignore the selection, for the same alternative; normal, or t."""
        z = self._z_scores
        df = self._df
        directions = self._directions
        is_one_sided = directions != 0
        statistics = np.where(is_one_sided, directions * z, np.abs(z))
        tail_probabilities = ndtr(-statistics) if df is None else stdtr(df, -statistics)
        return self._make_series(np.where(is_one_sided, tail_probabilities, 2 * tail_probabilities))

    @property
    def params_unbiased(self) -> pd.Series:
        """The estimates that are median-unbiased, given the selection."""
        return self._make_series(self._distribution.compute_median_unbiased())

    def conf_int(self, alpha: float = 0.05, *, alternative: str = "two-sided") -> pd.DataFrame:
        """Return selective confidence intervals, conditional on the same event as `pvalues`.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage of the intervals.
        alternative : {"two-sided", "one-sided"}
            A one-sided interval is unbounded in the direction of the one-sided test.

        Returns
        -------
        DataFrame
            The lower ends in column 0, and the upper ends in column 1.
        """
        alpha = check_alpha(alpha)
        check_option("alternative", alternative, self._interval_alternatives)
        if alternative == "one-sided":
            endpoints = self._sign_conditional_distribution.compute_conf_int(alpha, self._signs)
        else:
            endpoints = self._distribution.compute_conf_int(alpha, None)
        return self._make_interval_frame(endpoints)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {format_name_list(self._names) or 'no variables'}>"

    if not TYPE_CHECKING:  # with a visible __getattr__, mypy would accept any attribute

        def __getattr__(self, name: str) -> Any:
            if hint := self._missing_member_hints.get(name):
                raise UnavailableError(f"{type(self).__name__} has no attribute {name!r}. {hint}")
            # A property that raised AttributeError also arrives here, so raise its own error again.
            return object.__getattribute__(self, name)

    def _require_gaussian(self, member: str) -> None:
        """Raise `UnavailableError`, naming the attribute `member`, unless the family is Gaussian."""
        if not self._context.family.is_linear:
            raise UnavailableError(f"{member} is for the Gaussian family only.")

    @cached_property
    def _standard_errors(self) -> FloatArray:
        """The reported standard errors; NaN where the variance is undefined."""
        return np.where(self._is_variance_undefined, np.nan, self._unmasked_standard_errors)

    @cached_property
    def _unmasked_standard_errors(self) -> FloatArray:
        """The refit's standard errors, with the robust covariance's fallback where a variance is undefined."""
        return self._noise.compute_naive_errors(self._estimate)

    @cached_property
    def _is_variance_undefined(self) -> BoolArray:
        """The cached result of `_find_undefined_variances`. The first access warns about those rows."""
        is_undefined = self._find_undefined_variances()
        for note in self._make_unit_leverage_notes(is_undefined):
            warn(note.text, DataWarning)
        return is_undefined

    def _make_unit_leverage_notes(self, is_undefined: BoolArray) -> list[Note]:
        """Return a note that names the rows in the mask `is_undefined`, if there are any."""
        if not is_undefined.any():
            return []
        if self._columns is None:
            names = format_name_list(compress(self._names, is_undefined))
        else:
            names = format_columns_by_term(self._problem, compress(self._columns, is_undefined))
        return make_unit_leverage_notes(names, self._noise)

    def _find_undefined_variances(self) -> BoolArray:
        """Return a mask of the rows that have no robust variance, as they rest on observations of leverage 1."""
        return self._noise.has_unidentified_variance(self._estimate)

    @cached_property
    def _test_standard_errors(self) -> FloatArray:
        """The standard errors of the selective tests.

        For a likelihood they are those of the pilot fit, at which it was linearized, unless the refit's are far
        larger, as they are near separation.
        """
        estimate = self._estimate
        if estimate.refit_cov_root is None:
            return self._unmasked_standard_errors
        return compute_selective_errors(estimate, self._noise.compute_standard_errors(estimate))

    @cached_property
    def _test_estimates(self) -> FloatArray:
        """The estimates that the selective tests use; for a likelihood, the one-step estimates.

        Where maximum likelihood diverges, a normal approximation for the one-step estimate is anti-conservative.
        Firth's estimate, with the largest of the standard errors, is conservative, and replaces it.
        """
        estimate = self._estimate
        return np.where(estimate.is_divergent, estimate.values, estimate.test_values)

    @cached_property
    def _df(self) -> Array | None:
        """Each row's degrees of freedom; None for normal tests."""
        return self._noise.compute_df(self._estimate)

    @cached_property
    def _randomization_shifts(self) -> FloatArray:
        """The contribution v'w of the added noise to each estimate; 0 without ``randomize``."""
        return self._selection_data.compute_noise_shifts(self._estimate)

    @property
    def _z_scores(self) -> FloatArray:
        return (self._estimate.values - self._null_values) / self._standard_errors

    @property
    def _directions(self) -> FloatArray:
        """For each row, +1 or -1 for the direction of a one-sided test, or 0 for two sides."""
        if self.alternative == "one-sided":
            return self._signs
        return np.zeros_like(self._signs)

    @cached_property
    def _distribution(self) -> ConditionalDistribution:
        return self._wrap_degenerate_rows(self._build_distribution())

    @property
    def _sign_conditional_distribution(self) -> ConditionalDistribution:
        """The distribution for one-sided intervals. It conditions on `_signs`, since they come from the data."""
        return self._distribution

    def _build_truncated_distribution(self, truncation: TruncationSets) -> TruncatedDistribution:
        """Return the estimates' distribution on `truncation`, the rows' complete standardized truncation sets."""
        return make_distribution(
            self._test_estimates,
            self._test_standard_errors,
            truncation,
            self._df,
            self._randomization_shifts,
            self._selection_data.holdout_fraction,
        )

    def _build_lazy_distribution(
        self, lazy_set: LazyTruncationSet, bounds: FloatArray | None = None
    ) -> ConditionalDistribution:
        """Return the estimates' distribution on `lazy_set`, which is searched only as far as each query needs.

        `bounds`, of shape (row_count, 2), restricts each row further to one standardized interval.
        """
        return make_adaptive_distribution(
            lazy_set, self._standardized_nulls, partial(self._build_bounded_distribution, bounds)
        )

    @property
    def _standardized_nulls(self) -> FloatArray:
        """The null values, in standard errors from the estimates that the selection used."""
        return (self._null_values - self._test_estimates - self._randomization_shifts) / self._test_standard_errors

    def _build_bounded_distribution(
        self, bounds: FloatArray | None, truncation_sets: list[FloatArray]
    ) -> TruncatedDistribution:
        """Return the estimates' distribution on the intersections of `truncation_sets` with `bounds`.

        Parameters
        ----------
        bounds : ndarray of shape (row_count, 2) or None
            A standardized interval for each row.
        truncation_sets : list of ndarray of shape (interval_count, 2)
            A union of standardized intervals for each row.
        """
        if bounds is not None:
            truncation_sets = list(map(intersect_sets, truncation_sets, bounds[:, None], strict=True))
        return self._build_truncated_distribution(TruncationSets.from_intervals(truncation_sets))

    def _wrap_degenerate_rows(self, distribution: ConditionalDistribution) -> ConditionalDistribution:
        """Wrap `distribution` to give unbounded intervals for divergent estimates, and NaN for undefined variances."""
        wrapped: ConditionalDistribution = distribution
        if self._estimate.is_divergent.any():
            wrap = self._wrap_infinite_estimates
            wrapped = (
                distribution.wrap_distribution(wrap)
                if isinstance(distribution, AdaptiveTruncatedDistribution)
                else wrap(distribution)
            )
        if self._is_variance_undefined.any():
            wrapped = MaskedDistribution(wrapped, self._is_variance_undefined)
        return self._warn_if_tied(wrapped)

    def _wrap_infinite_estimates(self, distribution: ConditionalDistribution) -> InfiniteEstimateDistribution:
        return InfiniteEstimateDistribution(distribution, self._estimate.is_divergent, self._estimate.limit_signs)

    def _warn_if_tied(self, distribution: ConditionalDistribution) -> ConditionalDistribution:
        """Warn about the rows whose estimate lies on a limit of its truncation set, and return `distribution`."""
        if distribution.is_at_truncation_limit.any():
            warn(format_tie_message(list(compress(self._names, distribution.is_at_truncation_limit))), TieWarning)
        return distribution

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self._names, dtype=_infer_string_dtype() if self._names else None)

    def _make_series(self, values: Array) -> pd.Series:
        # Each gets its own view of the index, so that naming one does not name them all.
        return pd.Series(values, index=self._index.view(), copy=True)

    def _make_interval_frame(self, endpoints: FloatArray) -> pd.DataFrame:
        return pd.DataFrame(endpoints, index=self._index.view(), columns=_CONF_INT_COLUMNS.view())

    def _make_cov_frame(self, cov_root: FloatArray) -> pd.DataFrame:
        """Return ``cov_root @ cov_root.T``, labelled by row, with NaN where a variance is undefined."""
        cov_root = np.where(self._is_variance_undefined[:, None], np.nan, cov_root)
        return pd.DataFrame(cov_root @ cov_root.T, index=self._index.copy(), columns=self._index.copy())


class BaseResults(SelectiveTests):
    """Selective tests, with their frames, summaries and plots."""

    _interval_advice = IntervalAdvice("get_effects(tails='distance') has intervals that hold their estimate.")

    @abstractmethod
    def _build_metadata(self) -> SummaryMetadata:
        """Return the summary's title, and the header entries and notes that are specific to this class."""

    @property
    def cautions(self) -> list[str]:
        """The notes that bear on whether these numbers can be trusted.

        Every table and plot has them too, and a frame has them in ``attrs["cautions"]``.
        """
        return get_note_texts(self._collect_notes(self._build_frame(_DEFAULT_ALPHA), _DEFAULT_ALPHA), NoteKind.CAUTION)

    def summary_frame(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """Return the summary's table as numbers.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage of the intervals.
        exponentiate : bool, default False
            Give odds, rate or hazard ratios. Standard errors and z stay on the log scale.

        Returns
        -------
        DataFrame
            With columns ``coef``, ``std_err``, ``z``, ``pvalue_naive``, ``pvalue``, ``ci_lower``,
            ``ci_upper``, ``naive_lower``, ``naive_upper``, ``limit_lower``, ``limit_upper`` and
            ``pieces``. The limits bound the truncation set, a union of ``pieces`` intervals.
            With ``randomize`` that is the noisy estimate's truncation set.
            For a path, the ``step`` of each entry comes first. ``attrs["cautions"]`` has the
            notes that bear on the numbers. After multiple imputation there are also ``df``, and
            ``fmi``, the fraction of missing information.
        """
        ratio_name = self._get_ratio_name(exponentiate)
        frame = self._build_frame(alpha)
        selection_values = np.where(frame["std_err"].isna(), np.nan, self._test_estimates + self._randomization_shifts)
        limits = self._distribution.truncation.summarize_limits(selection_values, self._test_standard_errors)
        frame["limit_lower"], frame["limit_upper"], frame["pieces"] = limits
        frame.attrs["cautions"] = get_note_texts(self._collect_notes(frame, alpha), NoteKind.CAUTION)
        return _convert_to_ratios(frame) if ratio_name else frame

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        yname: str | None = None,
        xname: Sequence[str] | Mapping[str, str] | None = None,
        exponentiate: bool = False,
    ) -> "Summary":
        """Return a report with the selective and the naive results side by side.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage of the intervals.
        title, yname : str, optional
            In place of the title, and of the response's name.
        xname : list or mapping, optional
            A name for each row, or new names for some variables and terms by their old ones.
        exponentiate : bool, default False
            Give odds, rate or hazard ratios. Standard errors and z stay on the log scale.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, show it in a notebook, or call ``as_html``, ``as_markdown``, ``as_csv`` or
            ``as_latex(caption=None, label=None)``.
        """
        alpha = check_alpha(alpha)
        ratio_name = self._get_ratio_name(exponentiate)
        term_tests = self._get_summary_term_tests()
        new_names = read_display_names(xname, self._names, self._problem.dataset)
        frame = self._build_frame(alpha).rename(index=new_names)
        if term_tests is not None:
            term_tests = term_tests.rename(index=new_names)

        metadata = self._metadata
        title = metadata.title if title is None else check_string("title", title)
        response = self._problem.dataset.response_name if yname is None else check_string("yname", yname)
        header = build_header_entries(
            self._context, response, metadata.procedure, self.condition_on, self.alternative, metadata.header_entries
        )
        notes = get_note_texts([*self._collect_notes(frame, alpha), *self._describe_kept_effects(alpha)])
        kept_effects = self._kept_effects
        kept_frame = None if kept_effects is None else kept_effects._build_frame(alpha).rename(index=new_names)
        if ratio_name:
            frame = _convert_to_printable_ratios(frame)
            kept_frame = None if kept_frame is None else _convert_to_printable_ratios(kept_frame)
            notes.append(f"Intervals are for the {ratio_name}s. Standard errors and z are on the log scale.")
        headings = {"coef": ratio_name or "coef", "z": "t" if self.use_t else "z"}
        is_one_sided = self._directions != 0
        return build_summary(title, header, frame, is_one_sided, alpha, notes, headings, term_tests, kept_frame)

    def summary_table(
        self,
        alpha: float = 0.05,
        *,
        title: str = "",
        xname: Sequence[str] | Mapping[str, str] | None = None,
        exponentiate: bool = False,
        digits: int = 2,
    ) -> "Summary":
        """Return a table for a paper: each estimate with its selective interval and p-value.

        A dummy is labelled with its level, and with the levels that it is compared with. The
        notes say what the numbers are, and have every caution of `summary`.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage of the intervals.
        title : str, optional
            The table's title.
        xname : list or mapping, optional
            A name for each row, or new names for some variables and terms by their old ones.
        exponentiate : bool, default False
            Give odds, rate or hazard ratios. Standard errors and z stay on the log scale.
        digits : int, default 2
            The decimals. A row with a very short interval gets more.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With the same formats as that of `summary`.
        """
        alpha = check_alpha(alpha)
        ratio_name = self._get_ratio_name(exponentiate)
        title = check_string("title", title)
        digits = check_count("digits", digits, 0, MAX_DIGITS)
        dataset = self._problem.dataset
        new_names = read_display_names(xname, self._names, dataset)
        labels = format_row_labels(self._names, self._columns, self._model_columns_by_row, dataset, new_names)
        frame = self._build_frame(alpha).set_axis(labels)
        all_notes = [*self._collect_notes(frame, alpha), *self._describe_kept_effects(alpha)]
        kept_effects = self._kept_effects
        kept_frame = None
        if kept_effects is not None:
            # A paper should print one number for a kept variable: its effect.
            frame = frame[~np.isin(self._columns or [], kept_effects._columns or [])]
            kept_labels = format_row_labels(kept_effects._names, kept_effects._columns, None, dataset, new_names)
            kept_frame = kept_effects._build_frame(alpha).set_axis(kept_labels)
        notes = [
            *iter_compact_table_notes(self._context, self._directions),
            *get_note_texts(all_notes, NoteKind.DEFINITION),
            *get_note_texts(all_notes, NoteKind.CAUTION),
        ]
        if ratio_name:
            frame = _convert_to_printable_ratios(frame)
            kept_frame = None if kept_frame is None else _convert_to_printable_ratios(kept_frame)
        elif ratio := describe_family(self._context.family).ratio:
            notes.insert(0, f"The estimates are logarithms of {ratio}s.")
        heading = (ratio_name or "estimate").capitalize()
        return build_compact_summary(title, frame, alpha, heading, digits, notes, kept_frame)

    def plot_intervals(
        self,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
        *,
        exponentiate: bool = False,
        standardize: bool | None = None,
        xname: Sequence[str] | Mapping[str, str] | None = None,
    ) -> "Figure | SubFigure":
        """Draw the naive and the selective intervals side by side.

        An interval so long that it would flatten the others is clipped, and ends in an arrow.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage of the intervals.
        exponentiate : bool, default False
            Give odds, rate or hazard ratios. Standard errors and z stay on the log scale.
        standardize : bool, optional
            Draw effects for one standard deviation of each column, not in the data's units. By
            default that is done if the standard deviations differ more than tenfold. A column
            with only two values, such as a dummy, goes from one to the other.
        xname : list or mapping, optional
            A name for each row, or new names for some variables and terms by their old ones.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        ratio_name = self._get_ratio_name(exponentiate)
        scales = self._compute_plot_scales(standardize, self._columns)
        new_names = read_display_names(xname, self._names, self._problem.dataset)
        frame = self._build_frame(alpha).rename(index=new_names)
        notes = [
            *describe_outcome_event(self._context),
            *get_note_texts(self._collect_notes(frame, alpha), NoteKind.CAUTION),
        ]
        return draw_intervals(frame, alpha, ax, ratio_name, scales, notes)

    @cached_property
    def _metadata(self) -> SummaryMetadata:
        return self._build_metadata()

    @cached_property
    def _fit_notes(self) -> list[Note]:
        return list(iter_fit_notes(self._context))

    def _collect_notes(self, frame: pd.DataFrame, alpha: float) -> list[Note]:
        """Return all notes on `frame`, the result of ``_build_frame(alpha)``. Each output filters them by kind."""
        is_divergent = self._estimate.is_divergent
        return [
            *self._estimate_notes,
            *iter_row_notes(self._context, frame, self._directions, is_divergent, alpha, self._interval_advice),
            *self._fit_notes,
        ]

    @property
    def _estimate_notes(self) -> list[Note]:
        """The notes on the selection and the estimates, which need no p-value or interval."""
        return [
            *self._metadata.notes,
            *make_separation_notes(self.separated),
            *self._make_unit_leverage_notes(self._is_variance_undefined),
        ]

    @property
    def _general_cautions(self) -> list[str]:
        """The cautions that apply to derived results too, such as joint tests and predictions."""
        return get_note_texts([*self._estimate_notes, *self._fit_notes], NoteKind.CAUTION)

    def _attach_cautions(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return a copy of `frame`, a table of joint tests, with `_general_cautions` in its ``attrs``."""
        frame = frame.copy()
        frame.attrs["cautions"] = self._general_cautions
        return frame

    @property
    def _model_columns_by_row(self) -> Sequence[Container[int]] | None:
        """For each row, the columns that it is adjusted for; None if that is all of them."""
        return None

    def _build_frame(self, alpha: float) -> pd.DataFrame:
        """Return the table of `summary_frame` at level `alpha`, without the truncation limits.

        The limits need the complete truncation sets, which can take much longer than the p-values and intervals.
        """
        endpoints = self.conf_int(alpha).to_numpy()
        estimates = self._estimate.values
        standard_errors = self._standard_errors
        df = self._df
        lower_quantile = ndtri(alpha / 2) if df is None else stdtrit(df, alpha / 2)
        margin = -lower_quantile * standard_errors
        columns = {
            **self._leading_columns,
            "coef": estimates,
            "std_err": standard_errors,
            "z": self._z_scores,
            "pvalue_naive": self.pvalues_naive.to_numpy(),
            "pvalue": self.pvalues.to_numpy(),
            "ci_lower": endpoints[:, 0],
            "ci_upper": endpoints[:, 1],
            "naive_lower": estimates - margin,
            "naive_upper": estimates + margin,
        }
        missing_information = self._noise.compute_missing_information(self._estimate)
        if missing_information is not None:
            columns |= {"df": df, "fmi": missing_information} if self.use_t else {"fmi": missing_information}
        return pd.DataFrame(columns, index=self._index.copy())

    def _compute_plot_scales(self, standardize: bool | None, columns: list[int] | None) -> ColumnScales | None:
        """Return the increment of each of `columns` for which a plot draws its effect; None for the data's units.

        `standardize` is the plot's argument, and `columns` is None if the rows are contrasts.
        """
        if standardize is not None and not check_flag("standardize", standardize):
            return None
        if columns is None and standardize:
            raise ValueError("Contrasts belong to no column, so they cannot be standardized.")
        if not columns:
            return None
        spreads = self._context.backend.original_problem.compute_spreads(columns)
        if spreads is None:
            if standardize:
                self._problem.dataset.require_rows("standardize")
            return None
        standard_deviations = spreads.standard_deviations
        if not (standardize or standard_deviations.max() > _MAX_SCALE_RATIO * standard_deviations.min()):
            return None
        increments = np.where(spreads.is_two_valued, spreads.ranges, standard_deviations)
        return ColumnScales(increments=increments, is_binary=spreads.is_two_valued)

    @cached_property
    def _kept_effects(self) -> BaseResults | None:
        """The effects of the kept variables, which summaries show in a table of their own."""
        return None

    def _describe_kept_effects(self, alpha: float) -> list[Note]:
        """Return the notes on the table of `_kept_effects`, whose intervals have coverage ``1 - alpha``."""
        return []

    def _get_summary_term_tests(self) -> pd.DataFrame | None:
        """Return the joint tests that the summary shows above the coefficients, if any."""
        return None

    def _get_ratio_name(self, exponentiate: bool) -> str:
        """Return the name of an exponentiated coefficient, such as "odds ratio"; "" unless `exponentiate`."""
        is_ratio = check_flag("exponentiate", exponentiate)
        return describe_family(self._context.family).get_ratio_name() if is_ratio else ""


def _convert_to_printable_ratios(frame: pd.DataFrame) -> pd.DataFrame:
    """Return `frame` with its coefficients and selective intervals exponentiated, as objects that cannot overflow."""
    ratios = {
        name: np.array(list(map(compute_printable_ratio, frame[name])), dtype=object)
        for name in ("coef", "ci_lower", "ci_upper")
    }
    return frame.assign(**ratios)


def _convert_to_ratios(frame: pd.DataFrame) -> pd.DataFrame:
    """Return `frame` with its coefficients, interval endpoints and truncation limits exponentiated."""
    names = [name for name in frame if name.endswith(("coef", "lower", "upper"))]
    with np.errstate(over="ignore"):
        return frame.assign(**{name: np.exp(frame[name]) for name in names})
