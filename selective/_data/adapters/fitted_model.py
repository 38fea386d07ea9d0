"""`FittedModel`, the library-independent record of a fitted model that every adapter returns.

The module also recovers the formula term of each design column from patsy's or formulaic's metadata (`TermInfo`).

As in patsy, a factor is any expression in a formula, such as ``C(race)`` or ``age``, and a term is a product of
factors. A "way" is one grouping variable of a multiway clustering. p is the number of parameters.
"""

import ast
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from selective._covariance.recomputed import WorkingRows
from selective._data.conversion import get_library_name
from selective._data.formula.terms import FormulaTemplate
from selective._linalg.arrays import FloatArray, IndexArray
from selective._notes import Note, make_caution
from selective._warnings import get_cluster_count_cautions

_BACKTICK_PATTERN = re.compile(r"`([^`]*)`")
_CALL_PATTERN = re.compile(r"[\w.]+\(.*\)")
# The names of contrasts and modules, which a factor's code can contain but which are not data columns.
_NON_VARIABLE_NAMES = ("Treatment", "Sum", "Poly", "Helmert", "Diff", "np", "numpy", "contr")


class Coefficient(NamedTuple):
    """The name and formula term of one parameter of a fitted model."""

    name: str  # unique within the fit, and equal to the library's name if that is unique
    # The labels of its term's factors, such as ("C(race)", "age"). Empty for a nuisance parameter.
    factor_labels: tuple[str, ...] = ()
    column: str = ""  # the name of its column in the design, such as "C(race)[T.2]:age"
    equation: str = ""  # the name of its linear predictor, if the model has several


class FactorInfo(NamedTuple):
    """The metadata that determine how a formula encodes one factor."""

    variables: tuple[str, ...] = ()  # the columns of the data that it is computed from
    levels: tuple[str, ...] = ()  # if it is categorical, as they are spelled in columns' names
    transform_state: tuple[float, ...] = ()  # values estimated from the data, such as a spline's knots


def count_clusters(clusters: IndexArray | None) -> tuple[int, ...]:
    """Return the number of distinct labels in each row of `clusters`, of shape (way_count, row_count)."""
    return () if clusters is None else tuple(len(np.unique(way)) for way in clusters)


@dataclass(frozen=True, kw_only=True)
class FittedModel:
    """The estimates of a fitted model, with their covariance and the metadata that reports need."""

    coefficients: Sequence[Coefficient]
    params: FloatArray  # (p,)
    cov: FloatArray  # (p, p); entries of nuisance parameters may be NaN
    # HC3's covariance, ordered as `cov`. None unless `cov` is a model-based one that unequal
    # variances or overdispersion would invalidate.
    hc3_cov: FloatArray | None = None
    # The inverse of the model's information, if `cov` is robust. Only selection uses it.
    model_cov: FloatArray | None = None
    # Whether the scale of `model_cov` follows the units of sampling weights or of the response.
    has_arbitrary_scale: bool = False
    is_instrumented: bool = False  # whether any regressor is endogenous
    # Set by an adapter. `recompute_covariance` consumes it, so no model stores the user's rows.
    working_rows: WorkingRows | None = None
    cluster_counts: tuple[int, ...] = ()  # of a clustered covariance, for each way
    # The sizes of other groupings of the rows, by plural noun and for each way: {"subjects": (400,)}.
    group_counts: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    working_correlation: str = ""  # the working correlation structure of a GEE
    df: FloatArray | float | None = None  # of the t tests; None if the tests are normal
    df_resid: float | None = None  # complete-data degrees of freedom for pooling, as R's mice counts them
    nobs: int | None = None  # the sum of any frequency weights
    row_count: int | None = None  # needed only if it can differ from `nobs`
    event_count: float | None = None  # of a survival model, or of a likelihood that this library fitted
    bic_nobs: float | None = None  # the sample size in BIC; by default `event_count`, or else `nobs`
    factor_infos: Mapping[str, FactorInfo] = field(default_factory=dict)  # by label
    template: FormulaTemplate | None = None  # if it came from a formula
    model_name: str = ""  # such as "MixedLM"
    details: Sequence[str] = ()  # options that a methods section reports, such as "log link"
    response_name: str = ""
    event_label: str = ""  # the value of the response that counts as an event, if that is ambiguous
    cov_type: str = ""  # the library's name for `cov`; empty if that is model-based
    ratio_name: str | None = None  # what an exponentiated coefficient is called, if that is known
    imputation_count: int = 0  # the number of fits that were pooled
    notes: Sequence[Note] = ()

    @property
    def cluster_count(self) -> int | None:
        """The smallest of `cluster_counts`; None without clusters."""
        return min(self.cluster_counts, default=None)


@dataclass(frozen=True)
class TermInfo:
    """The factor labels of each design column, and each factor's metadata. An unlisted column is its own term."""

    factors_by_column: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    factor_infos: Mapping[str, FactorInfo] = field(default_factory=dict)

    @property
    def has_intercept(self) -> bool:
        """Whether some column has no factors."""
        return () in self.factors_by_column.values()

    def make_coefficient(self, column: str, *, is_nuisance: bool = False) -> Coefficient:
        """Return the `Coefficient` of the design column named `column`. With `is_nuisance`, it has no factors."""
        factors = () if is_nuisance else self.factors_by_column.get(column, (column,))
        return Coefficient(column, factors, column)

    def get_term_labels(self, columns: Iterable[str]) -> tuple[str, ...]:
        """Return the distinct labels of the terms that `columns` belong to, excluding the intercept."""
        labels = (":".join(self.make_coefficient(column).factor_labels) for column in columns)
        return tuple(label for label in dict.fromkeys(labels) if label)

    def make_template(self, formula: str) -> FormulaTemplate:
        """Return the template of `formula`, for a library whose formulas have an intercept by default."""
        return FormulaTemplate(get_formula_prefix(formula), suffix="" if self.has_intercept else " - 1")


def get_formula_prefix(formula: str) -> str:
    """Return the left side of `formula` with its tilde, such as ``"y ~ "``."""
    return formula.partition("~")[0].strip() + " ~ "


def read_term_info(spec: Any) -> TermInfo:
    """Read `spec`, a patsy DesignInfo or a formulaic ModelSpec. Any other object gives an empty `TermInfo`."""
    if get_library_name(spec) == "patsy":
        return _read_design_info(spec)
    if get_library_name(spec) == "formulaic":
        return _read_model_spec(spec)
    return TermInfo()


def _read_design_info(design_info: Any) -> TermInfo:
    factors_by_column = {}
    for term, column_slice in design_info.term_slices.items():
        for column in design_info.column_names[column_slice]:
            factors_by_column[column] = tuple(factor.name() for factor in term.factors)
    factor_infos = {
        factor.name(): make_factor_info(factor.name(), info.categories or (), info.state.get("transforms"))
        for factor, info in design_info.factor_infos.items()
    }
    return TermInfo(factors_by_column, factor_infos)


def _read_model_spec(spec: Any) -> TermInfo:
    factors_by_column = {}
    factor_infos = {}
    for encoded in spec.structure:
        factors_by_label = get_factors_by_label(encoded.term)
        for column in encoded.columns:
            factors_by_column[str(column)] = tuple(factors_by_label)
        for label, factor in factors_by_label.items():
            _, state = spec.encoder_state.get(factor.expr, (None, {}))
            transform_state = {code: value for code, value in spec.transform_state.items() if code in label}
            factor_infos[label] = make_factor_info(label, state.get("categories", ()), transform_state)
    return TermInfo(factors_by_column, factor_infos)


def get_factors_by_label(term: Any) -> dict[str, Any]:
    """Return the non-literal factors of the formulaic `term`, keyed by labels that are valid in a formula."""
    factors_by_label = {}
    for factor in term.factors:
        code = factor.expr
        method = factor.eval_method.value
        if method == "lookup":
            factors_by_label[code if re.fullmatch(r"[\w.]+", code) else f"`{code}`"] = factor
        elif method == "python":
            factors_by_label[code if _is_call(code) else f"{{{code}}}"] = factor
    return factors_by_label


def _is_call(code: str) -> bool:
    return bool(_CALL_PATTERN.fullmatch(code)) and isinstance(_parse_factor(code), ast.Call)


def _parse_factor(code: str) -> ast.expr | None:
    """Parse `code`, with each name in backticks as a call of patsy's ``Q``; None on a syntax error."""
    code = _BACKTICK_PATTERN.sub(lambda name: f"Q({name[1]!r})", code)
    try:
        return ast.parse(code, mode="eval").body
    except SyntaxError:
        return None


def make_factor_info(label: str, levels: Iterable[Any] = (), transform_state: Any = None) -> FactorInfo:
    """Return the `FactorInfo` of the factor whose code is `label`. `transform_state` may be nested."""
    # formulaic takes a dot as part of a name.
    tree = None if re.fullmatch(r"[\w.]+", label) else _parse_factor(label)
    variables = [label] if tree is None else _collect_variables(tree)
    return FactorInfo(
        variables=tuple(dict.fromkeys(variables)),
        levels=tuple(str(level) for level in levels),
        transform_state=tuple(_collect_floats(transform_state)),
    )


def _collect_floats(state: Any) -> list[float]:
    """Return the floats in a stateful transform's `state`, flattening arrays, containers and patsy objects."""
    if isinstance(state, np.ndarray | float | np.floating):
        return np.ravel(state).astype(float).tolist() if np.asarray(state).dtype.kind == "f" else []
    if get_library_name(state) == "patsy":
        state = vars(state)
    if isinstance(state, Mapping):
        state = list(state.values())
    is_nested = isinstance(state, list | tuple)
    return [number for part in state for number in _collect_floats(part)] if is_nested else []


def _collect_variables(node: ast.AST) -> list[str]:
    """Return the names of the data columns that the expression `node` reads."""
    if isinstance(node, ast.Name):
        return [] if node.id in _NON_VARIABLE_NAMES else [node.id]
    if not isinstance(node, ast.Call):
        children = list(ast.iter_child_nodes(node))
    elif ast.unparse(node.func) == "Q" and isinstance(node.args[0], ast.Constant):
        return [str(node.args[0].value)]
    elif isinstance(node.func, ast.Attribute):
        children = [node.func.value, *node.args]
    else:
        children = list(node.args)  # keywords hold options, such as knots
    return [name for child in children for name in _collect_variables(child)]


def make_cluster_notes(fitted: FittedModel) -> list[Note]:
    """Return a caution if `fitted.cov` is a cluster sandwich, other than the jackknife, with few clusters."""
    if fitted.cluster_count is None or fitted.cov_type == "CRV3":
        return []
    return list(map(make_caution, get_cluster_count_cautions(fitted.cluster_count)))
