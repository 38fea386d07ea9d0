"""Translation of one factor of a formula, such as ``log(x)`` or ``C(group)``, into Python source.

Column names need not be Python identifiers, so each is replaced by a placeholder, ``_column_i_``. The *source tokens*
of an expression are its tokens after that replacement. R's operators and dotted names are then rewritten in Python,
and every remaining name is checked. Throughout, `columns` has the data's column names, and `scope` the caller's
variables.
"""

import ast
import builtins
import keyword
import re
from collections.abc import Collection, Iterator, Mapping
from tokenize import TokenError
from types import ModuleType
from typing import Any

lazy import patsy

from selective._checks import format_suggestion
from selective._data.formula.functions import CALL_ONLY_NAMES, get_builtin_scope
from selective._data.formula.terms import ExpressionFactor, Factor, format_placeholder
from selective._data.tables import make_unknown_column_error

# Anything but white space and ASCII punctuation, apart from "_" and ".".
NAME_REGEX = r"[^\s!-\-/:-@\[-^`{-~]+"
_TRIPLE_QUOTED_REGEX = "|".join(rf"{quotes}(?:[^\\]|\\.)*?{quotes}" for quotes in ('"""', "'''"))
STRING_REGEX = rf"""(?:{_TRIPLE_QUOTED_REGEX}|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_PREFIXED_STRING_REGEX = rf"(?:[rR][bB]?|[bB][rR]?|[uU])?{STRING_REGEX}"
QUOTED_NAME_REGEX = rf"`[^`]*`|Q\(\s*{_PREFIXED_STRING_REGEX}\s*\)"
# The quantifiers are possessive, since backtracking over a run of digits takes quadratic time.
_NUMBER_REGEX = r"(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?\d+)?(?![\w.])"
_TOKEN_PATTERN = re.compile(
    rf"{QUOTED_NAME_REGEX}|{_PREFIXED_STRING_REGEX}|{_NUMBER_REGEX}|{NAME_REGEX}|[=!<>]=|%in%|\S"
)
_PLACEHOLDER_PATTERN = re.compile(r"_column_(\d+)_")
# R's functions that are methods of a column here.
_R_FUNCTION_METHODS = {"mean": "mean", "median": "median", "sd": "std", "var": "var", "rank": "rank"}
_UNSUPPORTED_FUNCTION_HINTS = {
    "strata": "It can only be a term by itself.",
    "cluster": (
        "Leave it out, and call fit(cov_type='cluster', cov_kwds={'groups': 'id'}) with the name of its column."
    ),
    "Surv": "It can only be the whole response.",
    "cbind": "It can only be the whole response.",
    "rcs": "A restricted cubic spline with k knots is ns(x, df=k - 1), such as ns(x, df=3).",
    "lsp": "A linear spline is bs(x, knots=c(1, 2), degree=1).",
    "pol": "Write poly(x, 2).",
    "strat": "Write strata(group).",
    **dict.fromkeys(
        ("s", "te", "lo", "pspline"), "There are no penalized smooths. A spline of fixed size is ns(x, df=4)."
    ),
    **dict.fromkeys(
        ("frailty", "Error"),
        "For random effects, pass a mixed model to from_results. For dependent rows, call "
        "fit(cov_type='cluster', cov_kwds={'groups': 'id'}) with the name of their column.",
    ),
    **dict.fromkeys(("i", "catg"), "A factor is C(x)."),
    "lag": "Write x.shift(1), or within groups x.groupby(id).shift(1).",
}
_DOTTED_CALLS = ("as.factor", "as.numeric", "is.na")
# These change in the label too. Python would silently take R's power, ^, for exclusive or.
_TOKEN_ALIASES = {"^": "**", "as.factor": "factor"}
# Python's and, or and not have the precedence of R's &, | and !. For %in%, see _MembershipTransformer.
_R_TOKENS = {"!": "not", "%in%": "@ _in_ @", "as.numeric": "as_numeric", "is.na": "is_na"}
_R_LOGICAL_OPERATORS = {"&": "and", "|": "or"}
_R_BOOLEANS = {"T": "True", "F": "False"}
# Deep nesting raises the last two, and patsy asserts that it knows every kind of token.
_PARSE_ERRORS = (SyntaxError, TokenError, ValueError, AssertionError, RecursionError, MemoryError)
_OPERATORS = frozenset([*"+-*/^%<>&|=!", "==", "!=", "<=", ">="])
_BEFORE_OPERAND = _OPERATORS | {"(", "[", ","}
_AFTER_OPERAND = _OPERATORS | {")", "]", ","}


def parse_factor(text: str, columns: Collection[str], scope: Mapping[str, Any]) -> Factor:
    """Return the name in `columns` that `text` refers to, or else `text` translated as an expression."""
    if re.fullmatch(QUOTED_NAME_REGEX, text):
        return _resolve_quoted_column(text, columns)
    if text in columns:
        return text
    if re.fullmatch(NAME_REGEX, text):
        root_name = text.partition(".")[0]
        if root_name not in scope and root_name not in columns:
            raise make_unknown_column_error(text, list(columns))
    return _translate_expression(text, columns, scope)


def _resolve_quoted_column(token: str, columns: Collection[str]) -> str:
    """Return the name that `token` quotes with backticks or ``Q()``; raise ValueError unless it is in `columns`."""
    try:
        name = token[1:-1] if token.startswith("`") else str(ast.literal_eval(token[len("Q(") : -1].strip()))
    except SyntaxError, ValueError:
        raise ValueError(f"The string in {token} is not valid.") from None
    if name not in columns:
        raise make_unknown_column_error(name, list(columns))
    return name


def _translate_expression(text: str, columns: Collection[str], scope: Mapping[str, Any]) -> ExpressionFactor:
    """Translate the expression `text` into Python, and check that all its names are defined."""
    source_tokens, used_columns = _insert_placeholders(_TOKEN_PATTERN.findall(text), columns, scope)
    try:
        source = _join_tokens(_translate_r_tokens(source_tokens, scope))
        tree = parse_source(source)
        label = _format_expression_label(source_tokens, used_columns)
    except (*_PARSE_ERRORS, patsy.PatsyError):
        raise ValueError(
            f"{text!r} in the formula is not a valid expression. Put backticks around a column "
            "name that has spaces or symbols. R's %%, %/%, && and 1:3 are %, //, & and c(1, 2, 3)."
        ) from None
    _check_names(tree, text, columns, scope)
    return ExpressionFactor(source=source, columns=used_columns, label=label)


def _iter_token_windows(tokens: list[str]) -> Iterator[tuple[str, str, str]]:
    """Iterate over (previous, current, next) for each of `tokens`, padded with parentheses at both ends."""
    padded = ["(", *tokens, ")"]
    return zip(padded[:-2], tokens, padded[2:], strict=True)


def _insert_placeholders(
    tokens: list[str], columns: Collection[str], scope: Mapping[str, Any]
) -> tuple[list[str], tuple[str, ...]]:
    """Return `tokens` with placeholders for the names in `columns`, and those names in the placeholders' order."""
    source_tokens = []
    column_indices: dict[str, int] = {}
    for previous_token, token, next_token in _iter_token_windows(tokens):
        if re.fullmatch(QUOTED_NAME_REGEX, token):
            column, attributes = _resolve_quoted_column(token, columns), ""
        elif prefix := _match_column_prefix(previous_token, token, next_token, columns, scope):
            column, attributes = prefix, token[len(prefix) :]
        else:
            source_tokens.append(_TOKEN_ALIASES.get(token, token))
            continue
        column_index = column_indices.setdefault(column, len(column_indices))
        source_tokens.append(format_placeholder(column_index) + attributes)
    return source_tokens, tuple(column_indices)


def _match_column_prefix(
    previous_token: str, token: str, next_token: str, columns: Collection[str], scope: Mapping[str, Any]
) -> str | None:
    """Return the longest name in `columns` that the unquoted `token` starts with, or None. A name may contain dots."""
    is_name = re.fullmatch(NAME_REGEX, token) and not re.fullmatch(_NUMBER_REGEX, token)
    is_argument_name = next_token == "="
    if not is_name or is_argument_name:
        return None
    if keyword.iskeyword(token):
        # A word such as "class" is a column only where Python's grammar has no use for it.
        is_operand = previous_token in _BEFORE_OPERAND and next_token in _AFTER_OPERAND
        return token if is_operand and token in columns else None

    parts = token.split(".")
    if next_token == "(":
        if token in _DOTTED_CALLS or isinstance(scope.get(parts[0]), ModuleType):
            return None
        # What is called is a function or a method, never a column.
        parts.pop()
    for count in range(len(parts), 0, -1):
        name = ".".join(parts[:count])
        if name and name in columns:
            return name
    return None


def _translate_r_tokens(source_tokens: list[str], scope: Mapping[str, Any]) -> list[str]:
    """Replace R's operators, dotted names and ``T``/``F`` in `source_tokens` by their Python equivalents."""
    is_python = "lambda" in source_tokens or "for" in source_tokens
    replacements = _R_TOKENS if is_python else _R_TOKENS | _R_LOGICAL_OPERATORS
    python_tokens = []
    for previous_token, token, next_token in _iter_token_windows(source_tokens):
        if next_token == "=":
            # The name of an argument, such as Boundary.knots.
            python_tokens.append(token.replace(".", "_"))
        elif previous_token == "=" and token in _R_BOOLEANS and token not in scope:
            python_tokens.append(_R_BOOLEANS[token])
        else:
            python_tokens.append(replacements.get(token, token))
    return python_tokens


def _join_tokens(source_tokens: list[str]) -> str:
    """Join `source_tokens` with patsy's spacing, so that labels match statsmodels'."""
    # The halves of **, //, << and >> are separate tokens. Rejoin them, except inside strings.
    string_or_split_operator = rf"({STRING_REGEX})|(?<=[*/<>]) (?=[*/<>])"
    joined = re.sub(string_or_split_operator, lambda match: match[1] or "", " ".join(source_tokens))
    # patsy puts a space before every ~, and Python takes a leading one for an indent.
    return str(patsy.EvalFactor(joined).code).lstrip()


def _format_expression_label(source_tokens: list[str], used_columns: tuple[str, ...]) -> str:
    """Return the name in results of `source_tokens`, with `used_columns` for the placeholders and R's operators."""
    # patsy spaces Python only, so ! and %in% pass through it as names.
    aliases = {"!": "_not_", "%in%": "_in_"}
    label = _join_tokens([aliases.get(token, token) for token in source_tokens])
    label = re.sub(r"\b_not_\b ?", "!", label)
    label = re.sub(r" ?\b_in_\b ?", " %in% ", label)

    def get_column_name(placeholder: re.Match[str]) -> str:
        number = int(placeholder[1])
        # The user's own text may look like a placeholder.
        return used_columns[number] if number < len(used_columns) else placeholder[0]

    return _PLACEHOLDER_PATTERN.sub(get_column_name, label)


class _MembershipTransformer(ast.NodeTransformer):
    """Rewrites ``a @ _in_ @ b``, the translation of ``a %in% b``, as a call that binds more tightly than ``*``."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        # Python reads it as (a @ _in_) @ b.
        inner = node.left
        if not (isinstance(inner, ast.BinOp) and getattr(inner.right, "id", "") == "_in_"):
            return node
        function, left = inner.right, inner.left
        in_parentheses = getattr(left, "col_offset", None) != inner.col_offset
        if isinstance(left, ast.BinOp) and not isinstance(left.op, ast.Pow) and not in_parentheses:
            # In R, x * a %in% b is x * (a %in% b).
            left.right = ast.Call(func=function, args=[left.right, node.right], keywords=[])
            return left
        return ast.Call(func=function, args=[left, node.right], keywords=[])


def parse_source(source: str) -> ast.expr:
    """Return a new syntax tree of `source`, a translated expression."""
    tree = _MembershipTransformer().visit(ast.parse(source, mode="eval"))
    return ast.fix_missing_locations(tree).body


def _check_names(tree: ast.AST, text: str, columns: Collection[str], scope: Mapping[str, Any]) -> None:
    """Raise ValueError if a name in `tree`, parsed from `text`, is not a column, in `scope`, or predefined."""
    nodes = list(ast.walk(tree))
    name_nodes = [node for node in nodes if isinstance(node, ast.Name)]
    # The arguments of lambdas and the variables of comprehensions.
    local_names = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local_names |= {node.id for node in name_nodes if isinstance(node.ctx, ast.Store)}
    called_nodes = {node.func for node in nodes if isinstance(node, ast.Call)}
    builtin_scope = get_builtin_scope()

    for node in name_nodes:
        name = node.id
        if name in local_names or name in scope or _PLACEHOLDER_PATTERN.fullmatch(name):
            continue
        is_called = node in called_nodes
        is_whole_factor = name == text.strip()
        is_builtin = name in builtin_scope and (is_called or name not in CALL_ONLY_NAMES)
        if is_builtin and not is_whole_factor:
            continue
        if is_called:
            raise _make_unknown_function_error(name)
        raise make_unknown_column_error(name, list(columns))


def _make_unknown_function_error(name: str) -> ValueError:
    """Return the error for a call of the undefined function `name`, with an alternative if one is known."""
    if name in _UNSUPPORTED_FUNCTION_HINTS:
        return ValueError(f"The formula's {name}() is not supported. {_UNSUPPORTED_FUNCTION_HINTS[name]}")
    if name in _R_FUNCTION_METHODS:
        advice = f" Use the column's method, as in x.{_R_FUNCTION_METHODS[name]}()."
    else:
        functions = get_builtin_scope().keys() - vars(builtins)
        advice = format_suggestion(name, filter(str.islower, functions))
    return ValueError(f"The formula's function {name!r} is unknown.{advice}")
