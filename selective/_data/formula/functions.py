"""The functions and constants that a formula may use without defining them.

R's functions take R's arguments, with ``_`` for ``.`` in their names. Parameter names are public, since a formula may
use them as keywords. There are two kinds of function.

*Stateful transforms*, such as `poly` and `cut`, estimate parameters from the training rows. The function itself is
the *fitter*. It is called once, on the training rows, and returns a *transform*, which is applied to the training
rows and to any new ones. Both receive all the arguments written in the formula, so a transform ignores those that
its fitter has used. Neither receives a missing value: `Interpreter` removes those rows.

*Elementwise functions*, such as ``log`` and ``ifelse``, compute each row's value from that row alone. They accept any
dtype and handle missing values themselves, so `Interpreter` calls them without converting their arguments.
"""

import builtins
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, reduce
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
lazy import patsy
lazy from scipy.interpolate import BSpline

from selective._checks import check_count, check_length, format_name_list
from selective._data.columns import CategoricalValues, as_categorical_values, get_dtype_epsilon
from selective._data.conversion import as_series
from selective._data.formula.values import as_floats, get_dtype_kind, set_missing, unwrap_to_array
from selective._linalg.arrays import Array, FloatArray
from selective._memory import check_basis_size, check_design_size

type Transform = Callable[..., Any]
type TransformFitter = Callable[..., Transform]

_SPLINE_DEGREE = 3
# As in R, cut(x, n) moves its outer edges out by this fraction of the range, to include the extremes.
_CUT_MARGIN = 0.001
# An interval's label gives its edges to three significant digits, as in R, or to as many as distinguish them.
_MIN_LABEL_DIGITS = 3
_MAX_LABEL_DIGITS = 17  # enough for any two floats

_NUMPY_NAMES = "abs ceil cos exp expm1 floor log10 log1p log2 sign sin sqrt tan tanh".split()  # noqa: SIM905
_FORMULA_CONSTANTS = {"TRUE": True, "FALSE": False, "Inf": np.inf, "NA": np.nan, "np": np, "pd": pd}


def poly(x: Any, *positional: Any, degree: Any = None, raw: bool = False) -> Transform:
    """Fit R's ``poly``: `degree` polynomials in `x`, orthonormal on the training rows and orthogonal to the constant.

    With `raw`, the columns are the powers x, x^2, ..., x^degree instead.
    """
    # R reads a further positional argument as the degree if it is a scalar, and else as a variable.
    degrees = list(positional)
    if degree is not None:
        degrees.append(degree)
    if len(degrees) > 1 or any(np.ndim(argument) > 0 for argument in positional):
        raise ValueError("it takes one variable and a degree; for two, write poly(a, 2) * poly(b, 2)")
    values = _as_numeric_column(x)
    degree = _check_column_count("degree", degrees[0] if degrees else 1, len(x))
    if raw:
        powers = np.arange(1, degree + 1)
        return lambda x, *_arguments, **_options: _as_numeric_column(x)[:, None] ** powers
    if degree >= len(np.unique(values)):
        raise ValueError("the degree must be less than the number of different values")
    return _fit_orthonormal_polynomials(values, degree)


def _fit_orthonormal_polynomials(values: FloatArray, degree: int) -> Transform:
    """Fit the orthonormal polynomials q_1, ..., q_degree to `values` by the three-term recurrence (Forsythe, 1957).

    With t the standardized values, q_{-1} = 0, q_0 = 1 / b_0 and b_0 = sqrt(n),

        b_{k+1} q_{k+1} = (t - a_k) q_k - b_k q_{k-1},

    where the shift a_k is sum(t q_k^2), and the norm b_{k+1} gives q_{k+1} unit length. New rows
    go through the same recurrence, with the training rows' a and b.
    """
    mean = values.mean()
    std = values.std()
    t = (values - mean) / std
    shifts = []
    norms = [len(values) ** 0.5]
    previous = np.zeros(len(t))
    current = np.full(len(t), 1 / norms[0])
    for k in range(degree):
        shifts.append(t @ current**2)
        unnormalized = (t - shifts[k]) * current - norms[k] * previous
        norms.append(np.linalg.norm(unnormalized))
        previous, current = current, unnormalized / norms[k + 1]

    def apply_transform(x: Any, *_arguments: Any, **_options: Any) -> FloatArray:
        t = (_as_numeric_column(x) - mean) / std
        columns = [np.zeros(len(t)), np.full(len(t), 1 / norms[0])]  # q_{-1} and q_0
        for k in range(degree):
            unnormalized = (t - shifts[k]) * columns[-1] - norms[k] * columns[-2]
            columns.append(unnormalized / norms[k + 1])
        return np.column_stack(columns[2:])

    return apply_transform


def ns(x: Any, df: Any = None, knots: Any = None, intercept: bool = False, Boundary_knots: Any = None) -> Transform:
    """Fit R's ``ns``: a natural cubic spline basis in `x`. Given `df`, the knots are at evenly spaced quantiles.

    There are df = len(knots) + 1 columns, and one more with `intercept`. `Boundary_knots` defaults to the range of `x`.
    """
    check_length("knots", knots)
    values = _as_numeric_column(x)
    low, high = (values.min(), values.max()) if Boundary_knots is None else np.sort(Boundary_knots)

    df_without_knots = 2 if intercept else 1
    if knots is None:
        if df is None:
            df = df_without_knots
        knot_count = _check_column_count("df", df, len(x), minimum=df_without_knots) - df_without_knots
        probabilities = np.linspace(0, 1, knot_count + 2)[1:-1]
        knots = np.quantile(values[(values >= low) & (values <= high)], probabilities)
    elif df is not None and df != np.size(knots) + df_without_knots:
        raise ValueError("df does not fit the number of knots; give only one of them")
    knots = np.sort(np.ravel(knots))
    if low == high or ((knots <= low) | (knots >= high)).any():
        raise ValueError("the knots must lie between the boundary knots; try a smaller df")
    return _build_natural_spline_basis(knots, low, high, intercept)


def _build_natural_spline_basis(knots: FloatArray, low: float, high: float, intercept: bool) -> Transform:
    """Combine the cubic B-splines B with interior `knots` into splines that are linear outside [`low`, `high`].

    The columns are (B(u) + (x - u) B'(u)) N, where u is x clipped to [low, high], and N is an
    orthonormal basis of the vectors c with B''(low) c = B''(high) c = 0.
    """
    order = _SPLINE_DEGREE + 1
    all_knots = np.r_[[low] * order, knots, [high] * order]
    coefficients = np.eye(len(knots) + order)
    if not intercept:
        # The B-splines sum to one, so without the first they do not span the constant.
        coefficients = coefficients[:, 1:]
    basis = BSpline(all_knots, coefficients, _SPLINE_DEGREE)
    second_derivatives = basis([low, high], nu=2)
    null_space = np.linalg.qr(second_derivatives.T, mode="complete")[0][:, 2:]

    def apply_transform(x: Any, *_arguments: Any, **_options: Any) -> FloatArray:
        values = _as_numeric_column(x)
        clipped = values.clip(low, high)
        extrapolation = (values - clipped)[:, None] * basis(clipped, nu=1)
        return (basis(clipped) + extrapolation) @ null_space

    return apply_transform


def cut(x: Any, breaks: Any, labels: Any = None, include_lowest: bool = False, right: bool = True) -> Transform:
    """Fit R's ``cut``: bin `x` at `breaks`, as a categorical factor or, with ``labels=False``, as bin numbers from 1.

    With `right`, the intervals are closed on the right. `include_lowest` closes the one open outer end. A value outside
    all intervals becomes missing.
    """
    check_length("breaks", breaks)
    edges = _compute_bin_edges(x, breaks)
    interval_count = len(edges) - 1
    names: list[Any]
    if labels is None:
        names = _format_bin_labels(edges, include_lowest, right)
    elif labels is False:
        names = list(range(1, interval_count + 1))
    else:
        names = np.ravel(labels).tolist()
    if len(names) != interval_count:
        raise ValueError(f"there are {interval_count} intervals, but {len(names)} labels")

    def apply_transform(x: Any, *_arguments: Any, **_options: Any) -> FloatArray | CategoricalValues:
        values = _as_numeric_column(x)
        # 1 to interval_count are the intervals; 0 is below them all, and interval_count + 1 above.
        intervals = np.searchsorted(edges, values, side="left" if right else "right")
        if include_lowest and right:
            intervals[values == edges[0]] = 1
        elif include_lowest:
            intervals[values == edges[-1]] = interval_count
        row_names = np.array([None, *names, None], dtype=object)[intervals]
        if labels is False:
            return row_names.astype(float)
        return CategoricalValues(values=row_names, order=list(dict.fromkeys(names)))

    return apply_transform


def _compute_bin_edges(x: Any, breaks: Any) -> FloatArray:
    """Return `breaks`, sorted. A scalar is instead the number of equal intervals that cover the range of `x`."""
    if np.size(breaks) == 1:
        values = _as_numeric_column(x)
        low, high = values.min(), values.max()
        interval_count = _check_column_count("breaks", np.ravel(breaks)[0], len(x), minimum=2)
        edges = np.linspace(low, high, interval_count + 1)
        margin = (high - low) * _CUT_MARGIN
        edges[0] -= margin
        edges[-1] += margin
    else:
        edges = np.sort(np.asarray(breaks, dtype=float))
    if not (edges[1:] > edges[:-1]).all():
        raise ValueError("the breaks must all differ")
    return edges


def _format_bin_labels(edges: FloatArray, include_lowest: bool, right: bool) -> list[str]:
    """Return a label such as "(0,1.5]" for each interval between consecutive `edges`."""
    for digits in range(_MIN_LABEL_DIGITS, _MAX_LABEL_DIGITS + 1):
        # Adding zero turns -0.0 into 0.0.
        texts = [f"{edge + 0:.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(texts)) == len(texts):
            break
    template = "({},{}]" if right else "[{},{})"
    names = [template.format(low, high) for low, high in itertools.pairwise(texts)]
    if include_lowest:
        outermost = 0 if right else -1
        names[outermost] = f"[{names[outermost][1:-1]}]"
    return names


def relevel(x: Any, ref: Any) -> Transform:
    """Fit R's ``relevel``: make `ref`, a label or a position from 1, the reference level of `x`."""
    levels = _as_categorical(x).get_levels()
    reference = _resolve_reference_level(levels, ref)
    order = list(dict.fromkeys([reference, *levels]))
    return lambda x, *_arguments, **_options: replace(_as_categorical(x), order=order, levels=None)


def _resolve_reference_level(levels: list[Any], ref: Any) -> Any:
    """Return the entry of `levels` that `ref` names by label or by position from 1; raise ValueError if ambiguous."""
    by_label = [level for level in levels if level == ref or str(level) == ref]
    is_integer = isinstance(ref, Integral) and not isinstance(ref, bool)
    if is_integer and 1 <= int(ref) <= len(levels):
        by_position = levels[int(ref) - 1]
        if by_label and by_label != [by_position]:
            raise ValueError(f'ref={ref} could be a position or a level; for the level, write "{ref}"')
        return by_position
    if not by_label:
        raise ValueError(f"ref must be one of the levels, {format_name_list(levels)}; got {ref!r}")
    return by_label[0]


def as_numeric(x: Any) -> Transform:
    """Fit R's ``as.numeric``: a categorical `x` gives its levels' positions from 1, and text is parsed as numbers."""
    is_categorical = isinstance(getattr(x, "dtype", None), pd.CategoricalDtype)
    if not (isinstance(x, CategoricalValues) or is_categorical):
        if len(x) > 0 and np.isnan(_parse_numbers(x)).all():
            raise ValueError("it holds no numerals; for levels' positions, use as.numeric(factor(...))")
        return _parse_numbers
    factor = _as_categorical(x)
    levels = factor.levels or factor.order or factor.get_levels()

    def apply_transform(x: Any) -> FloatArray:
        values = _as_categorical(x).values
        positions = pd.Index(levels, dtype=object).get_indexer(values)
        unknown = values[positions < 0]
        if len(unknown) > 0:
            raise ValueError(f"{unknown[0]!r} is not among the levels, {format_name_list(levels)}")
        return positions + 1.0

    return apply_transform


_R_TRANSFORMS = {fitter.__name__: fitter for fitter in (poly, ns, cut, relevel, as_numeric)}


def get_transform_fitter(function: Any) -> TransformFitter | None:
    """Return the fitter of `function` if it is one of R's or patsy's stateful transforms, and otherwise None."""
    if any(function is fitter for fitter in _R_TRANSFORMS.values()):
        return function
    # patsy's public protocol: the function names a class that memorizes, and then transforms.
    state_class = getattr(function, "__patsy_stateful_transform__", None)
    if state_class is None:
        return None

    def fit_transform_state(*arguments: Any, **options: Any) -> Transform:
        _check_patsy_size(state_class.__name__.lower(), arguments, options)
        state = state_class()
        state.memorize_chunk(*map(as_floats, arguments), **options)
        state.memorize_finish()
        # patsy's objects refuse to be pickled, but their attributes do not.
        attributes = vars(state)

        def transform(*arguments: Any, **options: Any) -> Any:
            restored = state_class()
            vars(restored).update(attributes)
            return restored.transform(*map(as_floats, arguments), **options)

        return transform

    return fit_transform_state


def _check_patsy_size(name: str, arguments: Sequence[Any], options: Mapping[str, Any]) -> None:
    """Raise if patsy's spline `name` would give too large a basis for `arguments` and `options`, before allocation."""
    row_count = len(arguments[0]) if arguments else 0
    if name in ("bs", "cr", "cc"):
        parameters = dict(zip(("x", "df", "knots", "degree"), arguments, strict=False))
        if name != "bs":
            parameters.pop("degree", None)  # their fourth parameter is a bound
        parameters |= options
        check_length("knots", parameters.get("knots"))
        for parameter in ("df", "degree"):
            if parameters.get(parameter) is not None:
                _check_column_count(parameter, parameters[parameter], row_count, minimum=0)
    elif name == "te":
        # A tensor product has a column for each choice of one column from every basis.
        widths = [math.prod(np.shape(basis)[1:]) for basis in arguments]
        check_design_size(math.prod(widths), row_count)


def _as_categorical(data: Any) -> CategoricalValues:
    """Return `data`, of any dtype, as the values of a categorical factor."""
    return data if isinstance(data, CategoricalValues) else as_categorical_values(as_series(data))


def _parse_numbers(x: Any) -> FloatArray:
    """Return `x`, numbers or text, as floats, with NaN for text that is not a numeral."""
    numbers = pd.to_numeric(as_floats(as_series(x)), errors="coerce")
    return np.asarray(as_floats(numbers))


def _as_numeric_column(x: Any) -> FloatArray:
    """Return `x` as a float vector; raise TypeError if it is not one numeric column."""
    values = as_floats(x)
    if get_dtype_kind(values) != "f" or np.ndim(values) != 1:
        raise TypeError("it needs one column of numbers")
    return np.asarray(values)


def _check_column_count(name: str, value: Any, row_count: int, minimum: int = 1) -> int:
    """Validate and return the argument `name`, whose `value` sets a term's column count. As in R, 3.0 means 3."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    count = check_count(name, value, minimum)
    check_basis_size(count, row_count)
    return count


def _make_factor(data: Any, contrast: Any = None, levels: Any = None) -> CategoricalValues:
    """Implement ``C`` and ``factor``: declare `data` categorical, with patsy's `contrast` and `levels`."""
    factor = _as_categorical(data)
    if isinstance(levels, np.ndarray):
        levels = levels.tolist()
    elif levels is not None:
        levels = list(levels)
    return CategoricalValues(values=factor.values, order=factor.order, levels=levels, contrast=contrast)


def _get_unchanged(x: Any) -> Any:
    """Implement ``I`` and ``offset``, which only the parser interprets."""
    return x


def _compute_log(x: Any, base: Any = None) -> Any:
    """Implement R's ``log``: ln(x) / ln(base), or the natural logarithm if `base` is None."""
    natural_log = np.log(as_floats(x))
    divisor = 1 if base is None else np.log(as_floats(base))
    return natural_log / divisor


def _concatenate_values(*values: Any) -> Any:
    """Implement R's ``c``. Integers among `values` stay integers, since they may be the levels of a factor."""
    items = [item for value in values for item in np.ravel(value).tolist()]
    if any(isinstance(item, str) for item in items):
        return items  # an array would turn the numbers among them into text
    return np.array(items)


def select_by_condition(test: Any, yes: Any, no: Any) -> Any:
    """Implement R's ``ifelse``: ``np.where(test, yes, no)``, but missing where `test` is missing."""
    condition = np.asarray(as_floats(test))
    if get_dtype_kind(condition) == "O":
        raise TypeError("a condition must hold bools or numbers, not text")
    if_true = _convert_branch(yes)
    if_false = _convert_branch(no)
    if if_true.dtype.kind in "OUS" or if_false.dtype.kind in "OUS":
        # Beside text, NumPy would turn numbers and NaN into text too.
        if_true, if_false = if_true.astype(object), if_false.astype(object)
    result = np.where(condition, if_true, if_false)
    missing_mask = np.isnan(condition)
    return np.where(missing_mask, np.nan, result) if missing_mask.any() else result


def _convert_branch(value: Any) -> Array:
    """Return the branch `value` of ``ifelse`` as an array of its own dtype, or of floats if numbers are missing."""
    if isinstance(value, pd.Series) and get_dtype_kind(value) != "O" and value.hasnans:
        return np.asarray(as_floats(value))
    return np.asarray(unwrap_to_array(value))


def _make_elementwise_extremum(nan_propagating: np.ufunc, nan_ignoring: np.ufunc) -> Callable[..., Any]:
    """Make R's ``pmin`` or ``pmax``, which reduces with `nan_ignoring` if ``na_rm`` and else with `nan_propagating`."""
    return lambda *values, na_rm=False: reduce(nan_ignoring if na_rm else nan_propagating, map(as_floats, values))


def _is_member(x: Any, table: Any) -> Any:
    """Implement R's ``x %in% table``, which compares as text if either side is text.

    Unlike in R, the result is missing where `x` is, unless `table` contains NA.
    """
    factor = _as_categorical(x)
    members = _concatenate_values(unwrap_to_array(table))
    if get_dtype_epsilon(getattr(x, "dtype", None)) and get_dtype_kind(members) == "f":
        # Round the table as x was rounded, so that 0.1 matches float32's 0.1.
        members = members.astype(x.dtype).astype(float)

    index = x.index if isinstance(x, pd.Series) else None
    values = pd.Series(factor.values, index, dtype=object)
    member_texts = [str(item) for item in members]
    matches = values.isin(members) | values.astype(str).isin(member_texts)
    if np.isscalar(x):
        return matches.iloc[0]
    if pd.isna(members).any():
        return matches
    return set_missing(matches, factor.get_missing_mask(), matches.index)


def _is_na(x: Any) -> Any:
    return pd.isna(unwrap_to_array(x))


_ELEMENTWISE_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "C": _make_factor,
    "factor": _make_factor,
    "I": _get_unchanged,
    "offset": _get_unchanged,
    "log": _compute_log,
    "ifelse": select_by_condition,
    "pmin": _make_elementwise_extremum(np.minimum, np.fmin),
    "pmax": _make_elementwise_extremum(np.maximum, np.fmax),
    "is_na": _is_na,
    "_in_": _is_member,
}
# R's names are short and common, so where they are not called they are taken for misspelt columns.
# log may be passed as a value, as in x.apply(log).
CALL_ONLY_NAMES = {*_ELEMENTWISE_FUNCTIONS, *_R_TRANSFORMS, "c"} - {"log"}


def is_elementwise_function(function: Any) -> bool:
    """Return whether `function` is one of this module's elementwise functions."""
    return any(function is row_function for row_function in _ELEMENTWISE_FUNCTIONS.values())


@lru_cache(maxsize=1)
def get_builtin_scope() -> Mapping[str, Any]:
    """Return the predefined names of a formula. Later groups override earlier ones."""
    return {
        **vars(builtins),
        **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
        **{name: getattr(np, name) for name in _NUMPY_NAMES},
        **_R_TRANSFORMS,
        **_ELEMENTWISE_FUNCTIONS,
        **_FORMULA_CONSTANTS,
        "c": _concatenate_values,
        "ceiling": np.ceil,
    }
