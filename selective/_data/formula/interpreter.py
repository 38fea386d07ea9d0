"""An interpreter for one expression of a formula, such as ``I(x - x.mean())``.

Python's ``eval`` would give plausible but wrong numbers in two ways:

- It would recompute ``x.mean()`` on the new rows in a prediction, so that the fitted coefficient would multiply a
  different variable.
- It would evaluate ``NaN < 1`` as False, so that a row whose x is missing would stay in the fit as if x >= 1.

Both happen inside the expression, and neither shows in its final value. So the interpreter traverses the syntax tree
in post-order, and inspects the value of every node. Only syntax that it has no handler for, such as a lambda, goes to
``eval`` whole, and nothing inside that is stored.

Definitions
-----------
input
    A column of the data, or a variable in the caller's scope with one value for each row.
row-aligned
    A vector, matrix or categorical factor with one entry for each row of the data.
statistic
    A value computed from the inputs that is not row-aligned: a mean, some quantiles, a table of means by group.
transform
    A function, such as ``poly`` or ``center``, whose parameters are fitted to the training rows.
operand stack
    One `Operand` (a missing-value mask and a dtype kind) for each row-aligned value that neither another row-aligned
    value nor a statistic has consumed yet. The entries pushed during a node's evaluation are that node's operands;
    with none, the node does not depend on the inputs.
receiver
    The object before the dot in a method call.
to impute, to mask
    A function *imputes* a missing value if its result there is intended, as in ``z.fillna(0)``. It *masks* one if it
    merely gives it a result like any other value's, as in ``z.between(0, 1)``.

Propagation of missing values
-----------------------------
A value carries its own missing entries, as NaN or NA, so the task is to restore those that a node masks. The
``apply_*`` operators mask none. After a call or an attribute, the result is compared with the node's operands, and
the masked rows are set to missing (`find_masked_missing` has the rule, and `_FunctionCall.find_masked_rows` its
exceptions). The stack is needed because an operand may lie deeper than a child: in ``g.str.contains("a")``, neither
``g.str`` nor its method is row-aligned, so g is still on the stack when the call returns.

Argument dtypes
---------------
``k.pow(50)`` needs floats, or it overflows, whereas ``k.astype(str)`` needs the column's own (*native*) dtype, or it
gives "1.0" for 1. `_FunctionCall` tries the likelier conversion first, and falls back on the others.

State from the training rows
----------------------------
In training, every statistic and every fitted transform is stored in a `TransformState`, keyed by its node. New data
must be run on the same tree object, since nodes are compared by identity. A node with a stored statistic is then not
evaluated at all, and a stored transform is applied without refitting.

``x.rank()``, or a user-defined function, can depend on other rows without any statistic showing in the tree. The
interpreter only flags this possibility, after any call but a ufunc's. `Expression` then tests for the dependence,
and refuses to predict if there is one.

Example
-------
``I(x - x.mean())`` is evaluated in this order:

============  ========  ==================================  ===================
Node          Stack     In training                         On new data
============  ========  ==================================  ===================
x             x         an input: pushed                    as in training
x             x, x      an input: pushed                    skipped
x.mean        x, x      a method: its x stays on the stack  skipped
x.mean()      x         a statistic: stored, x popped       read from the state
x - x.mean()  x - mean  row-aligned: replaces its operand   as in training
I(...)        I(...)    row-aligned: replaces its operand   as in training
============  ========  ==================================  ===================
"""

import ast
import copy
import operator
import re
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from selective._data.columns import CategoricalValues
from selective._data.formula.functions import (
    Transform,
    TransformFitter,
    get_transform_fitter,
    is_elementwise_function,
    select_by_condition,
)
from selective._data.formula.values import (
    MISSING_AWARE_FUNCTIONS,
    Operand,
    apply_arithmetic,
    apply_comparison,
    apply_invert,
    apply_logical,
    apply_not,
    as_floats,
    as_native_dtype,
    as_nullable,
    expand_rows,
    find_incomplete_rows,
    find_masked_missing,
    find_missing_rows,
    get_dtype_kind,
    is_user_function,
    set_missing,
    take_rows,
    unwrap_to_series,
)
from selective._linalg.arrays import BoolArray

# Maps an argument's node and value to the value that is passed to the function.
type _Conversion = Callable[[ast.AST, Any], Any]

# Methods that are arithmetic by another name, or precede it. They are tried on floats first.
_ARITHMETIC_METHODS = re.compile(
    r"r?(add|sub|mul|div|truediv|floordiv|mod|pow)|subtract|multiply|divide|abs|diff|dot|clip"
    r"|cumsum|cumprod|prod|pct_change|quantile|interpolate|shift|groupby|pipe|transform|agg"
)
# Methods that must see float32 as it is: widened to float64, its 0.1 does not equal 0.1.
_EXACT_COMPARISON_METHODS = frozenset(
    ["eq", "ne", "lt", "le", "gt", "ge", "between", "isin", "astype", "map", "replace"]
)

_ARITHMETIC_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_COMPARISON_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_LOGICAL_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.And: operator.and_,
    ast.BitAnd: operator.and_,
    ast.Or: operator.or_,
    ast.BitOr: operator.or_,
}
# Besides arrays, the types that can be row-aligned.
_CONTAINER_TYPES = (pd.Series, pd.DataFrame, pd.Index, pd.Categorical, list, CategoricalValues)


@dataclass(frozen=True)
class _FunctionCall:
    """A call whose function and arguments have been evaluated."""

    node: ast.Call
    function: Any
    values: Mapping[ast.AST, Any]  # of the nodes evaluated so far
    row_aligned_nodes: Container[ast.AST]
    index: pd.Index  # the row labels

    @property
    def receiver(self) -> ast.AST | None:
        """The node whose method is called, or None unless it is row-aligned."""
        receiver = getattr(self.node.func, "value", None)
        return receiver if receiver in self.row_aligned_nodes else None

    def get_row_aligned_arguments(self) -> list[Any]:
        """Return the values of the row-aligned arguments."""
        arguments = _get_argument_nodes(self.node)
        return [self.values[node] for node in arguments if node in self.row_aligned_nodes]

    def call_function(self, function: Callable[..., Any], convert: _Conversion | None = None) -> Any:
        """Call `function` on this call's arguments, after applying `convert` to the row-aligned ones."""

        def get_argument_value(node: ast.expr) -> Any:
            # The columns in np.column_stack([x, z]) are converted too.
            if isinstance(node, ast.List) and all(item in self.values for item in node.elts):
                return [get_argument_value(item) for item in node.elts]
            if convert is not None and node in self.row_aligned_nodes:
                return convert(node, self.values[node])
            return self.values[node]

        keywords = {str(keyword.arg): get_argument_value(keyword.value) for keyword in self.node.keywords}
        return function(*map(get_argument_value, self.node.args), **keywords)

    def call_on_rows(self, function: Callable[..., Any], rows: BoolArray) -> Any:
        """Call `function` on this call's arguments, with the row-aligned ones restricted to the mask `rows`."""
        return self.call_function(function, lambda _node, value: take_rows(value, rows))

    def call_with_conversions(self) -> tuple[Any, list[Operand]]:
        """Try the call on floats and on native dtypes, in the likelier order, and then with missing values filled in.

        Return the first successful result, and the operands whose missing values were filled in to get it. If all three
        attempts fail, raise the error of the first.
        """
        converter = _ArgumentConverter(self.receiver, _get_callee_name(self.node))
        conversions = [converter.to_native, converter.to_floats]
        if self._should_try_floats_first():
            conversions.reverse()

        errors = []
        for convert in (*conversions, converter.to_imputed):
            try:
                result = self.call_function(self._resolve_function(convert), convert)
            except Exception as error:
                errors.append(error)
                converter.imputed_operands.clear()
            else:
                return result, converter.imputed_operands
        raise errors[0]

    def _should_try_floats_first(self) -> bool:
        method = _get_callee_name(self.node)
        if self.receiver is None or _ARITHMETIC_METHODS.fullmatch(method):
            return True
        return get_dtype_kind(self.values[self.receiver]) == "f" and method not in _EXACT_COMPARISON_METHODS

    def _resolve_function(self, convert: _Conversion) -> Any:
        """Return the function to call. A method is looked up on the receiver after `convert` is applied to that."""
        receiver = self.receiver
        if receiver is None:
            return self.function
        column = unwrap_to_series(self.values[receiver], self.index)
        return getattr(convert(receiver, column), _get_callee_name(self.node))

    def find_masked_rows(self, result: Any, operands: Sequence[Operand]) -> BoolArray:
        """Return the mask of the rows on which the row-aligned `result` masks a missing value of `operands`."""
        name = _get_callee_name(self.node)
        missing_mask = np.logical_or.reduce([operand.missing_mask for operand in operands])
        empty_mask = np.zeros_like(missing_mask)
        if not missing_mask.any() or name in MISSING_AWARE_FUNCTIONS:
            return empty_mask

        # In z.apply(lambda v: ...) or z.map(str), only the callback's syntax shows whether it handles missing values.
        callbacks = [
            node
            for node in _get_argument_nodes(self.node)
            if is_user_function(self.values[node]) or self.values[node] is str
        ]
        if callbacks:
            return empty_mask if all(map(_has_missing_aware_call, callbacks)) else missing_mask

        # A cast is never an imputation, though astype(str) turns a missing value into "nan".
        is_masked = missing_mask if name == "astype" else find_masked_missing(result, operands)
        if not is_user_function(self.function):
            return is_masked
        if _is_missing_indicator(missing_mask, result):
            is_masked = empty_mask
        return is_masked | self._find_unhandled_missing(missing_mask)

    def _find_unhandled_missing(self, missing_mask: BoolArray) -> BoolArray:
        """Return the rows of `missing_mask` that a user-defined function does not handle, tested with pandas' NA.

        Unlike NaN, NA propagates through a comparison, and raises an error if used as a condition.
        """
        try:
            result = self.call_function(self.function, lambda _node, value: as_nullable(value))
            return missing_mask & find_missing_rows(result)
        except Exception:
            return missing_mask


class _ArgumentConverter:
    """Three conversions of a call's arguments. `imputed_operands` records the missing values that they fill in."""

    def __init__(self, receiver: ast.AST | None, function_name: str) -> None:
        self._receiver = receiver
        self._function_name = function_name
        self.imputed_operands: list[Operand] = []

    def to_native(self, node: ast.AST, value: Any) -> Any:
        """Return `value` unchanged, except that a nullable boolean argument gets False for NA, as NumPy requires."""
        is_nullable_bool = isinstance(getattr(value, "dtype", None), pd.BooleanDtype)
        if node is self._receiver or not is_nullable_bool:
            return value
        self.imputed_operands.append(Operand(missing_mask=find_missing_rows(value), kind=None))
        return value.fillna(False).astype(bool)

    def to_floats(self, node: ast.AST, value: Any) -> Any:
        """Return a numeric `value` as floats, except for bools that are used as a condition.

        Those are a method's arguments, as in ``x.where(f, 0)``, and computed ones, as in
        ``np.select([z > 1], ...)``. A column of bools in ``np.exp(f)`` is a number.
        """
        is_boolean_argument = get_dtype_kind(value) == "b" and node is not self._receiver
        is_condition = is_boolean_argument and (self._receiver is not None or not isinstance(node, ast.Name))
        return self.to_native(node, value) if is_condition else as_floats(value)

    def to_imputed(self, node: ast.AST, value: Any) -> Any:
        """Fill the missing entries of `value` with its first observed one, for a function that fails on any."""
        if not isinstance(value, pd.Series) or not value.hasnans:
            return value
        self.imputed_operands.append(Operand(missing_mask=find_missing_rows(value), kind=None))
        is_empty_numeric = value.count() == 0 and get_dtype_kind(value) != "O"
        fill_value = False if is_empty_numeric else value.dropna().iloc[0]
        filled = value.astype(object).mask(value.isna(), fill_value)
        return as_native_dtype(self._function_name, filled)


def _is_missing_indicator(missing_mask: BoolArray, result: Any) -> bool:
    """Return whether `result` is boolean and equals `missing_mask` or its complement."""
    if get_dtype_kind(result) != "b":
        return False
    return np.array_equal(result, missing_mask) or np.array_equal(result, ~missing_mask)


def _get_argument_nodes(node: ast.Call) -> list[ast.expr]:
    """Return the positional arguments of the call `node`, followed by its keyword arguments."""
    return node.args + [keyword.value for keyword in node.keywords]


def _get_callee_name(node: ast.AST) -> str:
    """Return "log" if `node` is ``log(x)`` or ``np.log(x)``, and "" if it calls nothing by name."""
    if not isinstance(node, ast.Call):
        return ""
    if isinstance(node.func, ast.Attribute):
        return node.func.attr
    return node.func.id if isinstance(node.func, ast.Name) else ""


def _has_missing_aware_call(node: ast.AST) -> bool:
    """Return whether `node` or a descendant calls a function that detects or imputes missing values."""
    return any(_get_callee_name(descendant) in MISSING_AWARE_FUNCTIONS for descendant in ast.walk(node))


@dataclass
class TransformState:
    """The state that an expression derives from the training rows, keyed by the nodes of its syntax tree."""

    statistics: dict[ast.AST, Any] = field(default_factory=dict)
    transforms: dict[ast.AST, Transform] = field(default_factory=dict)
    # Whether a row's value might depend on other rows, in a way that is not stored above.
    may_depend_on_other_rows: bool = False
    # Whether a row-aligned value came from none of the inputs, as some_dict["u"] does. New data cannot supply it.
    has_external_rows: bool = False


class Interpreter:
    """One evaluation of a syntax tree, on the training rows or on new ones.

    Parameters
    ----------
    inputs
        The row-aligned values, by their names in the tree.
    scope
        The values of all other names.
    index
        The row labels.
    state
        Empty in training, which fills it. For new data, the one that training filled.
    fit_mask
        In training, the mask of the rows that transforms are fitted to; statistics such as ``x.mean()`` use all rows.
        None for new data.
    """

    def __init__(
        self,
        inputs: Mapping[str, Any],
        scope: Mapping[str, Any],
        index: pd.Index,
        state: TransformState,
        fit_mask: BoolArray | None,
    ) -> None:
        self._inputs = inputs
        self._scope = scope
        self._index = index
        self._state = state
        self._fit_mask = fit_mask
        self._is_training = fit_mask is not None
        self._operand_stack: list[Operand] = []
        # A call may be retried with other dtypes, so the value of every node is kept.
        self._values: dict[ast.AST, Any] = {}
        self._row_aligned_nodes: set[ast.AST] = set()

    def evaluate(self, node: ast.expr) -> Any:
        """Return the value of `node`, and update the operand stack and the transform state."""
        if node in self._state.statistics:
            value = self._state.statistics[node]
        else:
            stack_start = len(self._operand_stack)
            handler = self._HANDLERS.get(type(node), Interpreter._visit_generic)
            value = handler(self, node)
            if self._is_row_aligned(value) and not _is_name_or_literal(node):
                value = self._replace_operands(node, value, stack_start)
            elif self._is_training and len(self._operand_stack) > stack_start:
                self._store_if_statistic(node, value, stack_start)
        self._values[node] = value
        return value

    # Stack maintenance. The operands of a node are self._operand_stack[stack_start:].

    def _replace_operands(self, node: ast.expr, value: Any, stack_start: int) -> Any:
        """Replace the operands of `node` by its row-aligned `value`. Return `value`, with masked rows missing."""
        operands = self._operand_stack[stack_start:]
        if not operands:
            if self._is_training:
                self._state.has_external_rows = True
            return value
        if isinstance(node, ast.Attribute):
            # An attribute such as .cat.codes can compute anything that a method can.
            if self._is_training:
                self._state.may_depend_on_other_rows = True
            value = set_missing(value, find_masked_missing(value, operands), self._index)
        del self._operand_stack[stack_start:]
        self._push_operand(node, value)
        return value

    def _store_if_statistic(self, node: ast.expr, value: Any, stack_start: int) -> None:
        """If `value` is a statistic, store it under `node` and pop its operands. Otherwise they stay on the stack."""
        if _is_size_query(node):
            # Not stored: np.ones(len(x)) must have as many rows as the new data.
            self._state.may_depend_on_other_rows = True
        elif self._is_statistic(value):
            self._state.statistics[node] = value
            del self._operand_stack[stack_start:]

    def _push_operand(self, node: ast.expr, value: Any) -> None:
        self._row_aligned_nodes.add(node)
        self._operand_stack.append(Operand(missing_mask=find_missing_rows(value), kind=get_dtype_kind(value)))

    def _is_row_aligned(self, value: Any) -> bool:
        if isinstance(value, np.ndarray):
            return value.ndim > 0 and len(value) == len(self._index)
        return isinstance(value, _CONTAINER_TYPES) and len(value) == len(self._index)

    def _is_statistic(self, value: Any) -> bool:
        """Return whether `value` is a summary, and not an intermediate such as a bound method or a subset of rows."""
        if isinstance(value, pd.Series | pd.DataFrame):
            # Means by group are labelled by group, whereas x[x > 0] keeps the rows' labels.
            # Groups whose labels are all row labels too are missed, so predicting is refused.
            return not value.index.isin(self._index).all()
        if isinstance(value, np.ndarray):
            return len(self._index) not in value.shape
        return bool(pd.api.types.is_scalar(value))

    # One handler for each type of node.

    def _visit_name(self, node: ast.Name) -> Any:
        if node.id not in self._inputs:
            return self._scope[node.id]
        value = copy.copy(self._inputs[node.id])  # the user's code may change it in place
        self._push_operand(node, value)
        return value

    def _visit_constant(self, node: ast.Constant) -> Any:
        return node.value

    def _visit_list(self, node: ast.List) -> Any:
        if any(isinstance(item, ast.Starred) for item in node.elts):
            return self._visit_generic(node)
        return [self.evaluate(item) for item in node.elts]

    def _visit_attribute(self, node: ast.Attribute) -> Any:
        return getattr(self._evaluate_unwrapped(node.value), node.attr)

    def _visit_subscript(self, node: ast.Subscript) -> Any:
        stack_start = len(self._operand_stack)
        container = self.evaluate(node.value)
        key = self.evaluate(node.slice)
        if len(self._operand_stack) > stack_start:
            self._state.may_depend_on_other_rows = True  # as in x[::-1]
        return container[key]

    def _visit_binary_op(self, node: ast.BinOp) -> Any:
        operator_type = type(node.op)
        if operator_type not in _ARITHMETIC_OPERATORS and operator_type not in _LOGICAL_OPERATORS:
            return self._visit_generic(node)
        left = self._evaluate_unwrapped(node.left)
        right = self._evaluate_unwrapped(node.right)
        if operator_type in _LOGICAL_OPERATORS:
            return apply_logical(_LOGICAL_OPERATORS[operator_type], left, right, self._index)
        if operator_type is ast.MatMult:
            self._state.may_depend_on_other_rows = True
        return apply_arithmetic(_ARITHMETIC_OPERATORS[operator_type], left, right)

    def _visit_bool_op(self, node: ast.BoolOp) -> Any:
        """Apply ``and`` or ``or`` row by row, so with no short circuit."""
        operation = _LOGICAL_OPERATORS[type(node.op)]
        conditions = [self._evaluate_unwrapped(child) for child in node.values]
        return reduce(lambda left, right: apply_logical(operation, left, right, self._index), conditions)

    def _visit_unary_op(self, node: ast.UnaryOp) -> Any:
        operator_type = type(node.op)
        value = self._evaluate_unwrapped(node.operand)
        if operator_type in _ARITHMETIC_OPERATORS:
            return apply_arithmetic(_ARITHMETIC_OPERATORS[operator_type], value)
        if operator_type is ast.Invert:
            return apply_invert(value, self._index)
        return apply_not(value, self._index)

    def _visit_compare(self, node: ast.Compare) -> Any:
        operator_type = type(node.ops[0])
        if len(node.ops) > 1 or operator_type not in _COMPARISON_OPERATORS:
            return self._visit_generic(node)
        left = self._evaluate_unwrapped(node.left)
        right = self._evaluate_unwrapped(node.comparators[0])
        return apply_comparison(_COMPARISON_OPERATORS[operator_type], left, right, self._index)

    def _visit_call(self, node: ast.Call) -> Any:
        if _has_unpacking(node):
            return self._visit_generic(node)
        stack_start = len(self._operand_stack)
        function = self.evaluate(node.func)
        for argument in _get_argument_nodes(node):
            self.evaluate(argument)
        if function is np.where and len(node.args) == 3:
            function = select_by_condition  # np.where treats NaN in the condition as True
        call = _FunctionCall(node, function, self._values, self._row_aligned_nodes, self._index)

        fitter = get_transform_fitter(function)
        if fitter is not None:
            return self._apply_transform(call, fitter)
        if is_elementwise_function(function) or len(self._operand_stack) == stack_start:
            # Either the function handles dtypes and missing values itself, or no input reaches it.
            return call.call_function(function)

        # Of all other functions, only NumPy's ufuncs are known to work row by row.
        if not isinstance(function, np.ufunc):
            self._state.may_depend_on_other_rows = True
        result, imputed_operands = call.call_with_conversions()
        self._operand_stack.extend(imputed_operands)
        if not self._is_row_aligned(result):
            return result
        is_masked = call.find_masked_rows(result, self._operand_stack[stack_start:])
        return set_missing(result, is_masked, self._index)

    def _apply_transform(self, call: _FunctionCall, fitter: TransformFitter) -> Any:
        """Apply a transform to the complete rows of the arguments of `call`. In training, call `fitter` first."""
        columns = call.get_row_aligned_arguments()
        is_complete = ~find_incomplete_rows(columns, len(self._index))
        if self._fit_mask is not None:
            self._state.transforms[call.node] = call.call_on_rows(fitter, is_complete & self._fit_mask)
            if not columns:
                self._state.has_external_rows = True
        if not is_complete.any():
            return pd.Series(np.nan, self._index)
        result = call.call_on_rows(self._state.transforms[call.node], is_complete)
        return expand_rows(result, is_complete, self._index)

    def _visit_generic(self, node: ast.expr) -> Any:
        """Evaluate a `node` that has no handler, such as a lambda or a comprehension, with ``eval``.

        Its descendants are not inspected, so no statistic is stored. It is assumed to mask every missing value of its
        inputs, unless it calls a function such as ``isnan``.
        """
        names = {descendant.id for descendant in ast.walk(node) if isinstance(descendant, ast.Name)}
        variables = {name: self._scope[name] for name in names if name in self._scope}
        columns = {name: copy.copy(as_floats(column)) for name, column in self._inputs.items() if name in names}
        value = _evaluate_in_python(node, {**variables, **columns})
        if not columns:
            return value

        self._state.may_depend_on_other_rows = True
        is_masked = find_incomplete_rows(columns.values(), len(self._index))
        if _has_missing_aware_call(node):
            is_masked = np.zeros_like(is_masked)
        self._operand_stack.append(Operand(missing_mask=is_masked, kind=None))
        if self._is_row_aligned(value) and not isinstance(value, CategoricalValues):
            return set_missing(value, is_masked, self._index)
        return value

    def _evaluate_unwrapped(self, node: ast.expr) -> Any:
        """Evaluate `node`, converting `CategoricalValues` to a Series so that it has operators and methods."""
        return unwrap_to_series(self.evaluate(node), self._index)

    _HANDLERS: ClassVar[dict[type, Callable[..., Any]]] = {
        ast.Name: _visit_name,
        ast.Constant: _visit_constant,
        ast.List: _visit_list,
        ast.Attribute: _visit_attribute,
        ast.Subscript: _visit_subscript,
        ast.BinOp: _visit_binary_op,
        ast.BoolOp: _visit_bool_op,
        ast.UnaryOp: _visit_unary_op,
        ast.Compare: _visit_compare,
        ast.Call: _visit_call,
    }


def _is_name_or_literal(node: ast.expr) -> bool:
    """Return whether `node` only names or lists values.

    Such a node may be as long as the data by chance, as ``c(1, 2, 3)`` is for three new rows. A name that is an input
    is row-aligned, but its handler has already pushed it.
    """
    return isinstance(node, ast.Name | ast.List | ast.Tuple) or _get_callee_name(node) == "c"


def _is_size_query(node: ast.expr) -> bool:
    """Return whether `node` is ``x.shape``, ``x.size`` or ``len(x)``."""
    if isinstance(node, ast.Attribute):
        return node.attr in ("shape", "size")
    return _get_callee_name(node) == "len"


def _has_unpacking(node: ast.Call) -> bool:
    """Return whether the call `node` has ``*arguments`` or ``**keywords``."""
    starred = any(isinstance(argument, ast.Starred) for argument in node.args)
    return starred or any(keyword.arg is None for keyword in node.keywords)


def _evaluate_in_python(node: ast.expr, variables: Mapping[str, Any]) -> Any:
    """Evaluate `node` with ``eval``, with `variables` as the globals."""
    if isinstance(node, ast.Slice | ast.Tuple):
        # A slice is valid only inside brackets, and np.s_[key] returns the key.
        node = ast.Subscript(value=ast.Name("_key_", ast.Load()), slice=node, ctx=ast.Load())
    code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
    return eval(code, {**variables, "_key_": np.s_})
