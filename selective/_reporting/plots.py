"""Plots of coefficient paths, confidence intervals, cross-validation, effect curves, inclusion frequencies and reports.

matplotlib is optional, and is imported only when a plot is drawn. Each ``draw_`` function returns the figure, and they
share these parameters:

- `ax`: the axes to draw on. If None, a new figure is created.
- `scales`: if given, each coefficient is drawn for this change in its column, instead of for one unit.
- `ratio_name`: the name of an exponentiated coefficient, such as "odds ratio"; empty for plain coefficients.
- `notes`: sentences to print below the x axis.
- `alpha`: one minus the coverage of the intervals.
"""

import math
import textwrap
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
lazy from matplotlib import ticker
lazy from matplotlib.axes import Axes
lazy from matplotlib.axis import Axis
lazy from matplotlib.figure import Figure, SubFigure
lazy from matplotlib.lines import Line2D

from selective._linalg.arrays import BoolArray, FloatArray
from selective._reporting.formatting import escape_control_characters
from selective._reporting.report_rows import (
    REFERENCE,
    EstimateCells,
    ReportTable,
    format_estimate_cell,
    format_pvalue_cell,
)

_GREY = "#8c8c8c"
_BLUE = "#1f5fa8"
_RED = "#c23b22"
# The maximum number of characters in one line of a variable's name.
_MAX_LABEL_LINE_LENGTH = 30
# The approximate size of the notes' font.
_NOTE_CHARACTERS_PER_INCH = 13
_INCHES_PER_NOTE_LINE = 0.12

_SIDE_LEGEND_OPTIONS: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}

# In a path, matplotlib's colours repeat after ten lines. The next ten are dashed, the others grey.
_MAX_SOLID_LINES = 10
_MAX_LABELLED_LINES = 20
# From these sizes on, steps have no markers and the legend has a smaller font.
_MARKER_STEP_LIMIT = 30
_MIN_SMALL_FONT_LABELS = 12

# More intervals than this are set closer together, in a smaller font.
_MAX_FULL_HEIGHT_ROWS = 15
# How far the naive interval lies above its row's centre, and the selective one below.
_ROW_OFFSET = 0.16
# A naive interval over this many times the median length does not set the range drawn.
_MAX_LENGTH_RATIO = 8
# As fractions of the axis range: the margin on each side, and the space for the value of a clipped endpoint.
_INTERVAL_MARGIN = 0.08
_ANNOTATION_MARGIN = 0.17
# exp overflows a little beyond this.
_MAX_EXPONENT = 700

# An effect curve with fewer points, or with categorical ones, is drawn as separate error bars.
_MIN_LINE_POINTS = 6

_FOREST_WIDTH_INCHES = 8
_FOREST_ROW_INCHES = 0.24
_FOREST_FONT_SIZE = 9
# The approximate width of one character.
_CHARACTER_WIDTH_POINTS = 0.62 * _FOREST_FONT_SIZE
_MAX_FOREST_LABEL_LENGTH = 42
# An endpoint is clipped beyond this many times the upper quartile of the rows' largest distances from the null.
_MAX_ENDPOINT_RATIO = 4
# The margin on each side, as a fraction of the axis range.
_FOREST_MARGIN = 0.06

type _AxisTransform = Callable[[FloatArray | float], FloatArray]


def create_axes(height_inches: float, notes: Sequence[str] = (), width_inches: float = 7) -> Axes:
    """Return the axes of a new figure, whose `height_inches` is increased to fit `notes` below them."""
    try:
        # A lazy import is not allowed in a try block.
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which the 'plot' extra installs: selective-regression[plot]. "
            "Or run: pip install matplotlib"
        ) from error
    height_inches += _INCHES_PER_NOTE_LINE * len(_wrap_notes(notes, width_inches))
    _, ax = plt.subplots(figsize=(width_inches, height_inches), layout="constrained")
    return ax


def _draw_notes(ax: Axes, notes: Sequence[str], width_inches: float = 7) -> None:
    """Draw `notes` below the label of the x axis, wrapped to `width_inches`."""
    lines = _wrap_notes(notes, width_inches)
    if lines:
        ax.annotate(
            "\n".join(lines),
            xy=(0.5, 0),
            xycoords=ax.xaxis.label,
            xytext=(0, -6),
            textcoords="offset points",
            ha="center",
            va="top",
            multialignment="left",
            fontsize="x-small",
            parse_math=False,
        )


def configure_ratio_axis(axis: Axis, low: float, high: float) -> None:
    """Label a log axis from `low` to `high` with plain numbers, among which is the ratio 1."""
    log_span = np.log(high) - np.log(low)
    if log_span < 2.3:  # a factor of 10
        ticks = np.round(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high), 12)
    elif log_span < 6:  # a factor of 400
        ticks = ticker.LogLocator(subs=(1, 2, 5), numticks=10).tick_values(low, high)
    else:
        exponents = ticker.MaxNLocator(6, integer=True).tick_values(np.log10(low), np.log10(high))
        ticks = 10.0 ** np.clip(exponents, -300, 300)
    ticks = np.union1d(ticks, [1.0])
    axis.set_major_locator(ticker.FixedLocator(ticks[(low <= ticks) & (ticks <= high)]))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def _wrap_label(name: str) -> str:
    """Wrap a long `name` over two lines, and elide its middle if it does not fit in two."""
    name = escape_control_characters(name)
    if len(name) <= _MAX_LABEL_LINE_LENGTH:
        return name
    if len(name) > 2 * _MAX_LABEL_LINE_LENGTH:
        prefix = name[:_MAX_LABEL_LINE_LENGTH]
        suffix = name[-(_MAX_LABEL_LINE_LENGTH - 1) :]
        name = f"{prefix}\N{HORIZONTAL ELLIPSIS}{suffix}"
    # Break after the last space that lets both lines fit, if there is one.
    space_index = name.rfind(" ", len(name) - _MAX_LABEL_LINE_LENGTH - 1, _MAX_LABEL_LINE_LENGTH)
    break_index = space_index + 1 if space_index >= 0 else _MAX_LABEL_LINE_LENGTH
    return f"{name[:break_index]}\n{name[break_index:]}"


def _wrap_notes(notes: Sequence[str], width_inches: float) -> list[str]:
    width = int(_NOTE_CHARACTERS_PER_INCH * width_inches) - 1
    return [line for note in notes for line in textwrap.wrap(escape_control_characters(note), width)]


class ColumnScales(NamedTuple):
    """The change in each column whose effect is drawn."""

    increments: FloatArray  # a standard deviation, or the distance between a column's only two values
    is_binary: BoolArray  # a mask of the latter


class _AxisRange(NamedTuple):
    """The range of coefficients that a plot of intervals shows."""

    low: float
    high: float
    transform: _AxisTransform  # from coefficients to what is drawn: themselves, or ratios

    def to_display_value(self, coefficient: float) -> float:
        """Return the transformed `coefficient`; a ratio that overflows or underflows becomes inf or 0."""
        if self.transform is _compute_clipped_exp and abs(coefficient) > _MAX_EXPONENT:
            return np.inf if coefficient > 0 else 0.0
        return float(self.transform(coefficient))


def draw_path(path: pd.DataFrame, title: str, ax: Axes | None, scales: ColumnScales | None) -> Figure | SubFigure:
    """Draw the coefficients in `path` against the step. It has a column for each variable, in order of entry."""
    if ax is None:
        ax = create_axes(height_inches=4.5)
    if scales is not None:
        path = path * scales.increments
    ax.axhline(0, color="black", linewidth=0.6)
    lines = []
    for entry_rank, (name, coefficients) in enumerate(path.items()):
        lines += ax.plot(path.index, coefficients, label=name, **_get_path_style(entry_rank, len(path)))
    if lines:
        _add_path_legend(ax, lines, path.columns)
    _set_integer_ticks(ax)
    ax.set(xlabel="Step", ylabel=_format_effect_label("", scales), title=title)
    return ax.figure


def _get_path_style(entry_rank: int, step_count: int) -> dict[str, Any]:
    """Return the line style of the variable with this `entry_rank`, in a path of `step_count` steps."""
    if entry_rank >= _MAX_LABELLED_LINES:
        return {"color": "0.8", "linewidth": 0.8, "zorder": 1}
    return {
        "marker": "." if step_count < _MARKER_STEP_LIMIT else "",
        "linestyle": "-" if entry_rank < _MAX_SOLID_LINES else "--",
    }


def _add_path_legend(ax: Axes, lines: list[Line2D], names: pd.Index) -> None:
    """Add a legend of the first of `lines`, labelled by `names`."""
    labelled = lines[:_MAX_LABELLED_LINES]
    heading = "In order of entry"
    if len(lines) > len(labelled):
        heading += f"\n({len(lines) - len(labelled)} more in grey)"
    # A legend leaves out names that start with an underscore, so the names are set afterwards.
    placeholders = ["."] * len(labelled)
    fontsize = "small" if len(labelled) < _MIN_SMALL_FONT_LABELS else "x-small"
    legend = ax.legend(labelled, placeholders, title=heading, fontsize=fontsize, **_SIDE_LEGEND_OPTIONS)
    for text, name in zip(legend.get_texts(), names, strict=False):
        text.set(text=_wrap_label(name), parse_math=False)


def draw_intervals(
    frame: pd.DataFrame,
    alpha: float,
    ax: Axes | None,
    ratio_name: str,
    scales: ColumnScales | None,
    notes: Sequence[str],
) -> Figure | SubFigure:
    """Draw the naive and the selective interval of each row of `frame`, with ratios on a log axis.

    `frame` has the columns coef, naive_lower, naive_upper, ci_lower and ci_upper, on the linear predictor's scale.
    """
    row_count = len(frame)
    rows = np.arange(row_count)
    names = [_wrap_label(name) for name in frame.index]
    transform: _AxisTransform = _compute_clipped_exp if ratio_name else np.asarray
    if ax is None:
        ax = create_axes(_compute_figure_height(names), notes)
    _draw_notes(ax, notes)
    title = f"{100 * (1 - alpha):.10g}% confidence intervals"
    ax.set(xlabel=_format_effect_label(ratio_name, scales), title=title)
    ax.axvline(float(transform(0.0)), color="black", linewidth=0.6)
    fontsize = "medium" if row_count <= _MAX_FULL_HEIGHT_ROWS else "small"
    ax.set_yticks(rows, names, parse_math=False, fontsize=fontsize)
    if row_count == 0:
        ax.text(0.5, 0.5, "No variable was selected", ha="center", transform=ax.transAxes)
        return ax.figure

    values = frame[["coef", "naive_lower", "naive_upper", "ci_lower", "ci_upper"]].to_numpy()
    if scales is not None:
        values = values * scales.increments[:, None]
    estimates, naive, selective = values[:, 0], values[:, 1:3], values[:, 3:]
    low, high = _compute_interval_limits(estimates, naive, selective)
    axis_range = _AxisRange(low=low, high=high, transform=transform)
    _draw_bars(ax, axis_range, rows - _ROW_OFFSET, estimates, naive, _GREY, "Naive")
    _draw_bars(ax, axis_range, rows + _ROW_OFFSET, estimates, selective, _BLUE, "Selective")

    if ratio_name:
        ax.set_xscale("log")
        configure_ratio_axis(ax.xaxis, *transform(np.array([low, high])))
    annotation_margin = (high - low) * _ANNOTATION_MARGIN
    left = low - annotation_margin if (values < low).any() else low
    right = high + annotation_margin if (values > high).any() else high
    # The y axis runs downward, so that the first variable is on top.
    ax.set(xlim=transform(np.array([left, right])), ylim=(row_count - 0.4, -0.6))
    ax.legend(**_SIDE_LEGEND_OPTIONS)
    return ax.figure


def _compute_figure_height(names: list[str]) -> float:
    """Return the height in inches of a figure with one row for each of `names`."""
    uses_full_height = len(names) <= _MAX_FULL_HEIGHT_ROWS or any("\n" in name for name in names)
    row_height = 0.42 if uses_full_height else 0.25
    margin_height = 1.4
    return float(np.clip(margin_height + row_height * len(names), 2.5, 40))


def _compute_interval_limits(estimates: FloatArray, naive: FloatArray, selective: FloatArray) -> tuple[float, float]:
    """Return axis limits that contain 0, the `naive` intervals of typical length, and all values near them.

    `estimates` has shape (row_count,), and `naive` and `selective` have shape (row_count, 2).
    """
    valid_intervals = naive[~np.isnan(estimates)]
    if len(valid_intervals) == 0:
        return -1.0, 1.0
    lengths = valid_intervals[:, 1] - valid_intervals[:, 0]
    typical_intervals = valid_intervals[lengths <= _MAX_LENGTH_RATIO * np.median(lengths)]
    low = min(typical_intervals.min(), 0.0)
    high = max(typical_intervals.max(), 0.0)

    # Include every value that lies within one span of these limits.
    span = high - low
    values = np.r_[estimates, naive.ravel(), selective.ravel()]
    nearby_values = values[(values >= low - span) & (values <= high + span)]
    low = nearby_values.min(initial=low)
    high = nearby_values.max(initial=high)

    margin = _INTERVAL_MARGIN * (high - low)
    return low - margin, high + margin


def _draw_bars(
    ax: Axes,
    axis_range: _AxisRange,
    y: FloatArray,
    estimates: FloatArray,
    intervals: FloatArray,
    color: str,
    label: str,
) -> None:
    """Draw `estimates` and their `intervals`, of shape (row_count, 2), at the heights `y`.

    An endpoint outside `axis_range` is drawn as an arrow, annotated with its value.
    """
    clipped = intervals.clip(axis_range.low, axis_range.high)
    lefts, rights = axis_range.transform(clipped).T
    ax.hlines(y, lefts, rights, color=color, label=label, linewidth=2.2)
    is_inside = (axis_range.low <= estimates) & (estimates <= axis_range.high)
    ax.plot(axis_range.transform(estimates[is_inside]), y[is_inside], "o", color=color, markersize=4)

    is_clipped = (clipped != intervals) & ~np.isnan(intervals)
    for row, side in np.argwhere(is_clipped):
        endpoint = intervals[row, side]
        arrow_x = float(axis_range.transform(clipped[row, side]))
        points_left = endpoint < axis_range.low
        ax.plot(arrow_x, y[row], "<" if points_left else ">", color=color)
        # If both endpoints are clipped on the same side, only the nearer one is annotated.
        shares_arrow = clipped[row, 0] == clipped[row, 1]
        nearer_side = 1 if points_left else 0
        if shares_arrow and side != nearer_side:
            continue
        ax.annotate(
            _format_endpoint(axis_range.to_display_value(endpoint)),
            (arrow_x, y[row]),
            xytext=(-5 if points_left else 5, 0),
            textcoords="offset points",
            ha="right" if points_left else "left",
            va="center",
            color=color,
            fontsize="x-small",
        )


def _format_endpoint(value: float) -> str:
    """Format `value` with three significant digits, or with one in scientific notation."""
    text = f"{value:.3g}"
    if "e" not in text:
        return text
    return f"{value:.0e}".replace("e+0", "e").replace("e+", "e")


def _compute_clipped_exp(values: FloatArray | float) -> FloatArray:
    return np.exp(np.clip(values, -_MAX_EXPONENT, _MAX_EXPONENT))


def draw_cv(curve: pd.DataFrame, ax: Axes | None) -> Figure | SubFigure:
    """Draw the cross-validation error with its standard error, against the step or the penalty.

    `curve` is indexed by the step or the penalty, and has the columns mse or deviance, std_err and chosen.
    """
    if ax is None:
        ax = create_axes(height_inches=4.0)
    is_finite = np.isfinite(curve.index.to_numpy(dtype=float))
    finite_curve = curve[is_finite]
    column = "deviance" if "deviance" in curve else "mse"
    ax.errorbar(
        finite_curve.index, finite_curve[column], finite_curve["std_err"], marker=".", color=_BLUE, ecolor="0.8"
    )
    best = curve[curve["chosen"] & is_finite]
    ax.plot(best.index, best[column], "o", color=_RED, zorder=3, label="Chosen" if len(best) else "")
    # The empty model has an infinite penalty, so it is drawn as a horizontal line.
    for error, chosen in curve.loc[~is_finite, [column, "chosen"]].itertuples(index=False):
        label = "Empty model (chosen)" if chosen else "Empty model"
        ax.axhline(error, color=_GREY, linestyle="--", label=label)
    if curve.index.name == "alpha":
        ax.set_xscale("log" if len(finite_curve) else "linear")
    else:
        _set_integer_ticks(ax)
    metric = "squared error" if column == "mse" else "deviance"
    ax.set(xlabel=curve.index.name, ylabel=f"Held-out mean {metric}", title="Cross-validation")
    ax.legend(**_SIDE_LEGEND_OPTIONS)
    return ax.figure


def _set_integer_ticks(ax: Axes) -> None:
    """Put the ticks of a linear x axis at whole numbers."""
    cast(ticker.MaxNLocator, ax.xaxis.get_major_locator()).set_params(integer=True)


def _format_effect_label(ratio_name: str, scales: ColumnScales | None) -> str:
    label = (ratio_name or "coefficient").capitalize()
    if scales is not None:
        label += ", standardized: per SD of the column"
        if scales.is_binary.any():
            label += ",\nor between its values if it has only two"
    return label


def draw_curve(
    curve: pd.DataFrame, name: str, alpha: float, ratio_name: str, ax: Axes | None, notes: Sequence[str]
) -> Figure | SubFigure:
    """Draw the effect of the variable `name` at each of its values, with ratios on a log axis.

    `curve` is indexed by those values, and its columns are the estimate and the lower and upper limits, already
    exponentiated for a ratio. ``curve.attrs["reference"]`` is the value with which they are compared.
    """
    if ax is None:
        ax = create_axes(4.0, notes)
    is_numeric = curve.index.dtype.kind in "iuf"
    if is_numeric:
        curve = curve.sort_index()
    finite_values = curve.to_numpy()[np.isfinite(curve) & ((curve > 0) | (not ratio_name))]
    null = float(bool(ratio_name))
    low, high = finite_values.min(initial=null), finite_values.max(initial=null)
    estimates, lower, upper = curve.clip(low, high).to_numpy().T
    ax.axhline(null, color="black", linewidth=0.6)
    if is_numeric and len(curve) >= _MIN_LINE_POINTS:
        ax.fill_between(curve.index, lower, upper, color=_BLUE, alpha=0.18, linewidth=0)
        ax.plot(curve.index, estimates, color=_BLUE)
        ax.margins(x=0)
    else:
        positions = np.arange(len(curve))
        ax.vlines(positions, lower, upper, color=_BLUE, linewidth=2.2)
        ax.plot(positions, estimates, "o", color=_BLUE)
        ax.set_xticks(positions, [escape_control_characters(str(value)) for value in curve.index], parse_math=False)
        ax.set_xlim(-0.5, len(curve) - 0.5)
    if ratio_name:
        ax.set_yscale("log")
        configure_ratio_axis(ax.yaxis, low, high)

    reference = curve.attrs["reference"]
    reference_label = f"{reference:.4g}" if isinstance(reference, float) else escape_control_characters(str(reference))
    ax.set_xlabel(escape_control_characters(name), parse_math=False)
    effect_label = (ratio_name or "difference").capitalize()
    coverage = f"{100 * (1 - alpha):.10g}%"
    ax.set_ylabel(f"{effect_label} against {reference_label}\n(pointwise {coverage} CI)", parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    _draw_notes(ax, notes)
    return ax.figure


def draw_inclusion(
    frequencies: pd.Series, selected: Collection[str], resample_count: int, ax: Axes | None, notes: Sequence[str]
) -> Figure | SubFigure:
    """Draw each term's inclusion frequency in `resample_count` resamples, in blue if the term is in `selected`."""
    if ax is None:
        ax = create_axes(1.2 + 0.28 * len(frequencies), notes)
    rows = np.arange(len(frequencies))
    is_selected = frequencies.index.isin(selected)
    for mask, color, label in ((is_selected, _BLUE, "Selected"), (~is_selected, _GREY, "Not selected")):
        if mask.any():
            ax.barh(rows[mask], frequencies[mask], height=0.65, color=color, label=label)
    ax.set_yticks(rows, list(map(_wrap_label, frequencies.index)), parse_math=False)
    ax.set(xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5), xlabel=f"Share of {resample_count:,} resamples")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(**_SIDE_LEGEND_OPTIONS)
    _draw_notes(ax, notes)
    return ax.figure


def draw_calibration(
    tables: Mapping[str, pd.DataFrame], quantity: str, ax: Axes | None, notes: Sequence[str]
) -> Figure | SubFigure:
    """Draw the observed against the predicted `quantity`, for each of the calibration `tables` by its label."""
    if ax is None:
        ax = create_axes(5, notes, width_inches=6)
    for index, (label, table) in enumerate(tables.items()):
        color = _BLUE if index == 0 else f"C{index}"
        ax.vlines(table["predicted"], table["ci_lower"], table["ci_upper"], color=color, linewidth=1)
        ax.plot(table["predicted"], table["observed"], "o-", color=color, linewidth=0.8, label=label)
    limits = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot(limits, limits, color=_GREY, linestyle="--", linewidth=1, label="Ideal", zorder=0)
    ax.set(xlim=limits, ylim=limits, xlabel=f"Predicted {quantity}", ylabel=f"Observed {quantity}")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="upper left")
    _draw_notes(ax, notes)
    return ax.figure


def draw_cutpoints(
    curve: pd.DataFrame, winners: pd.DataFrame, name: str, table: ReportTable, ax: Axes | None, notes: Sequence[str]
) -> Figure | SubFigure:
    """Draw the effect of exceeding each cut-point of the variable `name`, and the corrected `winners`.

    `curve` and `winners` are indexed by cut-point, and their columns are the estimate and its lower and upper limits.
    `table` supplies the title and the name of the estimates.
    """
    if ax is None:
        ax = create_axes(4.2, notes)
    null = float(bool(table.ratio_name))
    estimates, lower, upper = curve.to_numpy().T
    coverage = f"{100 * (1 - table.alpha):.10g}%"
    ax.axhline(null, color="black", linewidth=0.6)
    ax.fill_between(
        curve.index, lower, upper, color=_BLUE, alpha=0.18, linewidth=0, label=f"Simultaneous {coverage} band"
    )
    ax.plot(
        curve.index,
        estimates,
        color=_BLUE,
        marker="." if len(curve) < _MARKER_STEP_LIMIT else "",
        label="Ordinary estimate",
    )
    low, high = np.nanmin([*lower, null]), np.nanmax([*upper, null])
    if len(winners):
        corrected, corrected_lower, corrected_upper = winners.clip(low, high).to_numpy().T
        ax.vlines(winners.index, corrected_lower, corrected_upper, color=_RED, linewidth=2)
        ax.plot(winners.index, corrected, "o", color=_RED, label=f"Selected, corrected ({coverage} CI)")
    if table.ratio_name:
        ax.set_yscale("log")
        configure_ratio_axis(ax.yaxis, low, high)
    ax.set_xlabel(f"Cut-point of {escape_control_characters(name)}", parse_math=False)
    ax.set_ylabel(f"{table.estimate_name.capitalize()}, above against below")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    if table.title:
        ax.set_title(escape_control_characters(table.title), parse_math=False, pad=28)
    _draw_notes(ax, notes)
    return ax.figure


def draw_forest(
    table: ReportTable,
    ax: Axes | None,
    notes: Sequence[str],
    count_columns: Mapping[str, list[str]] | None = None,
    pvalue_columns: Mapping[str, list[str]] | None = None,
) -> Figure | SubFigure:
    """Draw a forest plot of the adjusted estimates in `table`, with labels on the left and numbers on the right.

    `count_columns` follow the labels, and `pvalue_columns` replace the lines' own p-values. Both map a heading, of one
    or two lines, to a text for each line of `table`.
    """
    lines = table.lines
    count_columns = count_columns or {}
    if pvalue_columns is None:
        pvalue_columns = {"p": [format_pvalue_cell(line.adjusted) for line in lines]}
    width_inches = _FOREST_WIDTH_INCHES + len(count_columns) + max(len(pvalue_columns) - 1, 0)
    if ax is None:
        ax = create_axes(1.1 + _FOREST_ROW_INCHES * (len(lines) + 1), notes, width_inches)
    low, high = _compute_forest_limits([line.adjusted for line in lines], bool(table.ratio_name))
    null = float(bool(table.ratio_name))
    if table.mean_name:
        limits = np.array([line.adjusted[:3] for line in lines])
        low, high = np.nanmin(limits, initial=np.inf), np.nanmax(limits, initial=-np.inf)
        low, high, null = low - _FOREST_MARGIN * (high - low), high + _FOREST_MARGIN * (high - low), np.nan
    if table.ratio_name:
        ax.set_xscale("log")
        configure_ratio_axis(ax.xaxis, low, high)
    ax.set(xlim=(low, high), ylim=(len(lines) - 0.4, -0.6), yticks=[])
    ax.set_xlabel(table.heading, fontsize=_FOREST_FONT_SIZE)
    ax.tick_params(labelsize=_FOREST_FONT_SIZE)
    ax.spines[["left", "top", "right"]].set_visible(False)
    ax.axvline(null, color="black", linewidth=0.6)
    for row, line in enumerate(lines):
        _draw_forest_interval(ax, row, line.adjusted, (low, high), null, _RED if line.is_highlighted else _BLUE)

    labels = [("    " if line.is_level else "") + _truncate_label(line.label) for line in lines]
    estimates = [format_estimate_cell(line.adjusted, table.digits) for line in lines]
    offset = 0.0
    for heading, texts in reversed([*count_columns.items()]):
        _draw_text_column(ax, heading, texts, edge=0, offset_points=-offset - 2 * _CHARACTER_WIDTH_POINTS, ha="right")
        offset += _compute_column_width([*heading.split("\n"), *texts])
    # A heading may extend over the counts, which it lacks.
    label_widths = [
        _compute_column_width([label]) - offset * (not line.is_level and math.isnan(line.adjusted.estimate))
        for label, line in zip(labels, lines, strict=True)
    ]
    offset += max(_compute_column_width(["Variable"]), *label_widths)
    _draw_text_column(ax, "" if count_columns else "Variable", labels, edge=0, offset_points=-offset, ha="left")
    offset = 0.0
    for heading, texts in {table.heading: estimates, **pvalue_columns}.items():
        offset += _compute_column_width([*heading.split("\n"), "<0.001", *texts])
        _draw_text_column(ax, heading, texts, edge=1, offset_points=offset, ha="right")
    if table.title:
        ax.set_title(escape_control_characters(table.title), parse_math=False, pad=24)
    _draw_notes(ax, notes, width_inches)
    return ax.figure


def _compute_forest_limits(all_cells: list[EstimateCells], is_ratio: bool) -> tuple[float, float]:
    """Return axis limits that contain the null value, the estimates in `all_cells` and all but outlying endpoints."""
    values = np.array([cells[:3] for cells in all_cells], dtype=float).reshape(-1, 3)
    with np.errstate(divide="ignore"):
        values = np.log(values) if is_ratio else values
    magnitudes = np.where(np.isfinite(values), np.abs(values), 0.0)
    max_magnitudes = magnitudes.max(axis=1, initial=0.0)
    if max_magnitudes.any():
        limit = max(_MAX_ENDPOINT_RATIO * np.quantile(max_magnitudes[max_magnitudes > 0], 0.75), magnitudes[:, 0].max())
        clipped_values = values[np.isfinite(values)].clip(-limit, limit)
        limits = np.array([clipped_values.min(initial=0.0), clipped_values.max(initial=0.0)])
    else:
        limits = np.array([-1.0, 1.0])
    limits += _FOREST_MARGIN * np.ptp(limits) * np.array([-1, 1])
    low, high = _compute_clipped_exp(limits) if is_ratio else limits
    return float(low), float(high)


def _draw_forest_interval(
    ax: Axes, row: int, cells: EstimateCells, limits: tuple[float, float], null: float, color: str
) -> None:
    """Draw `cells` at the height `row`, with arrows where it exceeds `limits`; a reference level at `null`."""
    if cells.remark == REFERENCE:
        ax.plot(null, row, "s", color=color, markerfacecolor="white", markersize=4.5, zorder=3)
    if math.isnan(cells.estimate):
        return
    low, high = limits
    ax.plot(cells.estimate, row, "s", color=color, markersize=4.5)
    ax.hlines(row, *np.clip([cells.lower, cells.upper], low, high), color=color, linewidth=1.4)
    for is_clipped, end, arrow in ((cells.lower < low, low, "<"), (cells.upper > high, high, ">")):
        if is_clipped:
            ax.plot(end, row, arrow, color=color, markersize=4.5, clip_on=False)


def _draw_text_column(ax: Axes, heading: str, texts: list[str], edge: int, offset_points: float, ha: str) -> None:
    """Draw `heading` and `texts`, aligned by `ha`, at `offset_points` from the left (`edge` 0) or right (1) edge."""
    style: dict[str, Any] = {
        "xycoords": ("axes fraction", "data"),
        "xytext": (offset_points, 0),
        "textcoords": "offset points",
        "ha": ha,
        "fontsize": _FOREST_FONT_SIZE,
        "parse_math": False,
        "annotation_clip": False,
    }
    heading = "\n".join(map(escape_control_characters, heading.split("\n")))
    ax.annotate(heading, (edge, -0.75), fontweight="bold", va="bottom", **style)
    for row, text in enumerate(texts):
        ax.annotate(text, (edge, row), va="center", **style)


def _compute_column_width(texts: list[str]) -> float:
    """Return the approximate width in points of a column of `texts`, with padding."""
    return _CHARACTER_WIDTH_POINTS * (max(map(len, texts)) + 2)


def _truncate_label(label: str) -> str:
    """Escape `label`, and elide its middle if it exceeds `_MAX_FOREST_LABEL_LENGTH`."""
    label = escape_control_characters(label)
    half = _MAX_FOREST_LABEL_LENGTH // 2
    if len(label) <= _MAX_FOREST_LABEL_LENGTH:
        return label
    return f"{label[:half]}\N{HORIZONTAL ELLIPSIS}{label[1 - half :]}"
