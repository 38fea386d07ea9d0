"""Parsing of an R-style formula into its response, offsets, strata and terms.

A *factor* is a column or an expression, and a *term* is a product of factors. `parse_formula` has four stages.

1. Tokenize the right side. A token is an operator, a parenthesis or an *atom*. An atom is ``.``, ``0``, ``1`` or the
   whole text of one factor, with its calls, subscripts and attributes.
2. Extract R's notation for survival and binomial models: ``Surv()`` or ``cbind()`` on the left, and ``strata()`` on
   the right.
3. Bound the number of design columns from below, to reject a formula that is too large before any time or memory is
   spent on its terms.
4. Expand the tokens into an ordered set of terms. The operators, from the lowest precedence::

       A + B, A - B   the terms of A, with or without those of B
       A * B          A + B + A:B
       A / B          A, and each term of B times all the factors of A
       A : B          each term of A times each term of B
       A ** k, A ^ k  all products of up to k terms of A

patsy's parser has no ``.``, takes Python names only, and recurses once for each term, which fails near a thousand
columns. This one follows the same algebra without those limits.
"""

import itertools
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from selective._checks import check_flag
from selective._data.columns import as_numbers
from selective._data.formula.terms import (
    ExpressionFactor,
    Factor,
    FormulaTemplate,
    Term,
    collect_column_names,
    format_factor_label,
    format_quoted_label,
    format_term_label,
)
from selective._data.formula.translation import NAME_REGEX, QUOTED_NAME_REGEX, STRING_REGEX, parse_factor
from selective._data.tables import Table, make_unknown_column_error
from selective._memory import check_design_size
from selective._warnings import DataWarning, warn

_OPERATOR_PATTERN = re.compile(r"\*\*|[-+*/:^()~]")
# A name, after any number of R's "!"; or only the "!", if a parenthesis follows.
_ATOM_START_PATTERN = re.compile(rf"(?:!\s*)*(?:{QUOTED_NAME_REGEX}|{NAME_REGEX}|(?<=!)(?=\())")
_MEMBERSHIP_PATTERN = re.compile(r"\s*%in%\s*c(?=\()")
_ATTRIBUTE_PATTERN = re.compile(r"\.\w+")
# Searches match quoted text as a whole, so as to skip the symbols inside it.
_QUOTED_REGEX = rf"`[^`]*`|{STRING_REGEX}"
_BRACKET_PATTERN = re.compile(rf"{_QUOTED_REGEX}|[][(){{}}]")
_BRACKET_OR_COMMA_PATTERN = re.compile(rf"{_BRACKET_PATTERN.pattern}|,")
_BRACKET_OR_TILDE_PATTERN = re.compile(rf"{_BRACKET_PATTERN.pattern}|~")
_DEPTH_CHANGE = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}
_MAX_EXCERPT_LENGTH = 200  # characters that an error quotes from the start of a formula
_MAX_TAIL_LENGTH = 40  # characters that an error quotes from the end of a formula

_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, ":": 3, "^": 4, "**": 4}
_LOWEST_PRECEDENCE = 1

_KEYWORD_PATTERN = re.compile(r"(?P<name>[\w.]+)\s*=(?!=)\s*(?P<value>.*)", re.DOTALL)
_STRATA_PATTERN = re.compile(r"strata\s*\((?P<arguments>.*)\)", re.DOTALL)
_SURV_PARAMETERS = {2: ("time", "event"), 3: ("time", "time2", "event")}  # by the number of arguments

_MAX_NESTING_DEPTH = 50  # of parentheses, so that the parser stays within Python's recursion limit
_EXPONENT_PATTERN = re.compile("[1-9][0-9]{0,8}")

_RESPONSE_CALL_PATTERN = re.compile(r"(?P<call>Surv|cbind)\s*\((?P<arguments>.*)\)", re.DOTALL)
_BASIS_PATTERN = re.compile(r"(?:bs|ns|cr|cc|poly)\([^(),]+,\s*(?:df\s*=\s*)?(?P<df>\d{1,9})\s*\)")
_CATEGORICAL_CALL_PATTERN = re.compile(r"(?:C|factor|as\.factor)\((?P<column>.*)\)")


def _split_sides(text: str) -> tuple[str, str]:
    """Return the left side of the formula `text`, stripped, and its right side."""
    tilde = next(_iter_top_level_matches(_BRACKET_OR_TILDE_PATTERN, "~", text), None)
    if tilde is None or not text[: tilde.start()].strip():
        raise ValueError(f"The formula must have the form 'response ~ terms'; got {text!r}.")
    return text[: tilde.start()].strip(), text[tilde.end() :]


def _split_arguments(text: str) -> list[str]:
    """Split `text`, the argument list of a call, at its top-level commas."""
    arguments = []
    start = 0
    for comma in _iter_top_level_matches(_BRACKET_OR_COMMA_PATTERN, ",", text):
        arguments.append(text[start : comma.start()].strip())
        start = comma.end()
    arguments.append(text[start:].strip())
    return arguments


def _iter_top_level_matches(pattern: re.Pattern[str], symbol: str, text: str) -> Iterator[re.Match[str]]:
    """Yield the matches of `symbol` in `text` outside all brackets. `pattern` must match it and the brackets."""
    depth = 0
    for match in pattern.finditer(text):
        depth += _DEPTH_CHANGE.get(match[0], 0)
        if match[0] == symbol and depth == 0:
            yield match


def _tokenize_formula(text: str) -> list[str]:
    """Split `text`, the right side of a formula, into tokens."""
    tokens = []
    position = 0
    while position < len(text):
        if text[position].isspace():
            position += 1
            continue
        end = _find_token_end(text, position)
        tokens.append(text[position:end])
        position = end
    return tokens


def _format_excerpt(text: str) -> str:
    """Quote the formula `text` for an error message, truncated if it is long."""
    return repr(text.strip()[:_MAX_EXCERPT_LENGTH])


def _make_unexpected_token_error(token: str, text: str) -> ValueError:
    """Return the error for a `token` that is invalid at its position in the right side `text`."""
    return ValueError(
        f"Unexpected {token!r} in the formula's {_format_excerpt(text)}. Put "
        "backticks around a column name that has spaces or symbols, and I() around arithmetic."
    )


def _make_vertical_bar_error(text: str, position: int) -> ValueError:
    """Return the error for a ``|`` at `position` in `text`: lme4's random effects, or fixest's fixed effects."""
    names = re.findall(NAME_REGEX, text[position:])
    group = names[0] if names else "id"
    cluster_hint = f"fit(cov_type='cluster', cov_kwds={{'groups': {group!r}}})"
    fixed_effects_hint = f"add C({group}) to the formula and pass keep='C({group})'"
    if text.count("(", 0, position) > text.count(")", 0, position):
        return ValueError(
            f"The formula's {_format_excerpt(text)} asks for random effects. Fit statsmodels' mixedlm, and "
            f"pass it to from_results. Or leave them out and call {cluster_hint}. For fixed effects, "
            f"{fixed_effects_hint}. For a logical or, write I(a | b)."
        )
    return ValueError(
        f"The formula's {_format_excerpt(text)} has '|', as for absorbed fixed effects or instruments. Fit "
        f"it with pyfixest's feols, and pass that to from_results. Or {fixed_effects_hint}; then {cluster_hint} "
        "gives clustered standard errors. For a logical or, write I(a | b)."
    )


def _find_token_end(text: str, start: int) -> int:
    """Return the index just past the token that begins at `start` in `text`."""
    atom = _ATOM_START_PATTERN.match(text, start)
    if atom is not None:
        return atom.end() if atom[0] == "." else _find_atom_end(text, atom.end())
    if text[start] == "|":
        raise _make_vertical_bar_error(text, start)
    operator = _OPERATOR_PATTERN.match(text, start)
    if operator is None:
        raise _make_unexpected_token_error(text[start], text)
    return operator.end()


def _find_atom_end(text: str, end: int) -> int:
    """Return the index past the calls, subscripts and attributes that follow the name ending at `end` in `text`."""
    while True:
        next_index = end
        if text.startswith(" ", end):
            next_index = len(text) - len(text[end:].lstrip())
        if text.startswith(("(", "["), next_index):
            end = _find_bracket_end(text, next_index)
            continue
        suffix = _ATTRIBUTE_PATTERN.match(text, end) or _MEMBERSHIP_PATTERN.match(text, end)
        if suffix is None:
            return end
        end = suffix.end()


def _find_bracket_end(text: str, start: int) -> int:
    """Return the index just past the bracket that closes the one at `start` in `text`."""
    depth = 0
    for match in _BRACKET_PATTERN.finditer(text, start):
        depth += _DEPTH_CHANGE.get(match[0], 0)
        if depth == 0:
            return match.end()
    raise ValueError(f"A bracket is never closed in the formula's {text.strip()!r}.")


class _SizeBound(NamedTuple):
    """A lower bound on the number of design columns of a subexpression."""

    column_count: int
    atoms: frozenset[str]  # the atoms in the subexpression


def _check_formula_size(tokens: list[str], dot_columns: list[str], table: Table) -> None:
    """Raise if a lower bound on the design's size is too large, since even listing a million terms takes seconds.

    This is the shunting-yard algorithm, with bounds as operands. `tokens` need not be valid, since `_Parser` reports
    syntax errors. ``.`` stands for `dot_columns`, and `table` gives the row count and the factors' level counts.
    """
    if "*" not in tokens and ":" not in tokens:
        return
    # A term that is subtracted again is listed, but its columns are never built.
    removes_terms = any(
        token == "-" and next_token not in ("0", "1") for token, next_token in itertools.pairwise(tokens)
    )
    operands: list[_SizeBound] = []
    operators: list[str] = []  # including open parentheses

    def apply_operators(min_precedence: int) -> None:
        while operators and len(operands) > 1:
            if operators[-1] == "(" or _PRECEDENCE[operators[-1]] < min_precedence:
                return
            right = operands.pop()
            left = operands.pop()
            combined = _combine_bounds(operators.pop(), left, right)
            check_design_size(combined.column_count, len(table))
            operands.append(combined)

    for previous_token, token in itertools.pairwise(["(", *tokens]):
        if token in _PRECEDENCE:
            is_unary = previous_token in _PRECEDENCE or previous_token == "("
            if is_unary:
                operands.append(_SizeBound(column_count=0, atoms=frozenset()))
            else:
                apply_operators(_PRECEDENCE[token])
            operators.append(token)
        elif token == "(":
            operators.append(token)
        elif token == ")":
            apply_operators(_LOWEST_PRECEDENCE)
            if operators:
                operators.pop()
        elif token == ".":
            operands.append(_SizeBound(column_count=len(dot_columns), atoms=frozenset(dot_columns)))
        else:
            if token.isdigit():
                column_count = 0
            elif removes_terms:
                column_count = 1
            else:
                column_count = _get_min_width(table, token)
            operands.append(_SizeBound(column_count=column_count, atoms=frozenset([token.strip("`")])))
    apply_operators(_LOWEST_PRECEDENCE)


def _combine_bounds(operator: str, left: _SizeBound, right: _SizeBound) -> _SizeBound:
    """Return the bound for ``left operator right``. If the operands share an atom, some terms may coincide."""
    if operator in ("^", "**"):
        return left
    is_disjoint = left.atoms.isdisjoint(right.atoms)
    if operator == "-":
        return left if is_disjoint else _SizeBound(column_count=0, atoms=left.atoms)
    if is_disjoint:
        total = left.column_count + right.column_count
        product = left.column_count * right.column_count
        by_operator = {"+": total, "/": total, "*": total + product, ":": product}
    else:
        larger = max(left.column_count, right.column_count)
        by_operator = {"+": larger, "/": left.column_count, "*": larger, ":": 0}
    return _SizeBound(column_count=by_operator[operator], atoms=left.atoms | right.atoms)


def _order_surv_arguments(arguments: list[str]) -> list[str]:
    """Return the `arguments` of ``Surv`` in positional order, without their keywords."""
    parameters = _SURV_PARAMETERS.get(len(arguments), ())
    matches = [_KEYWORD_PATTERN.fullmatch(argument) for argument in arguments]
    keywords = {match["name"]: match["value"] for match in matches if match}
    positional = [argument for argument, match in zip(arguments, matches, strict=True) if not match]
    if len(keywords.keys() & set(parameters)) + len(positional) != len(parameters) or not parameters:
        raise ValueError(
            "The response must be Surv(time, event) or Surv(start, stop, event). Other kinds of "
            f"censoring are not supported; got Surv({', '.join(arguments)})."
        )
    return [keywords[name] if name in keywords else positional.pop(0) for name in parameters]


def _split_strata(tokens: list[str], scope: Mapping[str, Any]) -> tuple[list[str], list[str]]:
    """Return `tokens` without the calls of ``strata()``, and the arguments of those calls.

    If `scope` defines a function ``strata``, its calls are ordinary factors.
    """
    if callable(scope.get("strata")) or not any(map(_STRATA_PATTERN.fullmatch, tokens)):
        return tokens, []
    other_tokens: list[str] = []
    arguments = []
    for previous_token, token, next_token in zip(["+", *tokens], tokens, [*tokens[1:], "+"], strict=False):
        call = _STRATA_PATTERN.fullmatch(token)
        if call is None:
            other_tokens.append(token)
            continue
        in_parentheses = other_tokens.count("(") > other_tokens.count(")")
        if in_parentheses or previous_token != "+" or next_token not in ("+", "-"):
            raise ValueError(
                f"{token} must be added by itself, not taken out or part of an interaction. For an "
                "effect that differs by stratum, write x:C(group) beside strata(group)."
            )
        call_arguments = _split_arguments(call["arguments"])
        if not all(call_arguments) or any(map(_KEYWORD_PATTERN.fullmatch, call_arguments)):
            raise ValueError(f"strata() takes only columns, as in strata(site, sex); got {token}.")
        arguments += call_arguments
        # Remove the preceding plus sign.
        del other_tokens[-1:]
    return other_tokens or ["1"], arguments


class _RightHandSide(NamedTuple):
    """The parsed right side of a formula."""

    terms: list[Term]
    intercept: bool | None  # None where the formula does not say
    explicit_factors: set[Factor]  # the factors that are written out, even if only to remove them


class _TermSet(NamedTuple):
    """An ordered set of terms; ``a:b`` and ``b:a`` are the same."""

    members: dict[frozenset[Factor], Term]
    intercept: bool | None = None  # True for an explicit 1, False for a 0, and None for neither

    @classmethod
    def from_products(cls, products: Iterable[Iterable[Factor]], intercept: bool | None = None) -> _TermSet:
        """Make a term of each of `products`, dropping repeated factors and repeated terms."""
        members: dict[frozenset[Factor], Term] = {}
        for factors in products:
            term = tuple(dict.fromkeys(factors))
            members.setdefault(frozenset(term), term)
        return cls(members=members, intercept=intercept)

    @property
    def terms(self) -> list[Term]:
        return list(self.members.values())


@dataclass
class _Parser:
    """A recursive-descent parser of one right side: sums of products of interactions of powers of atoms."""

    text: str  # for error messages
    columns: Collection[str]
    scope: Mapping[str, Any]  # the caller's variables
    dot_columns: Sequence[str] = ()  # the columns that "." stands for
    row_count: int = 0  # to reject a design that would be too large
    _remaining_tokens: list[str] = field(default_factory=list)  # reversed: the next token is the last
    _explicit_factors: set[Factor] = field(default_factory=set)
    _depth: int = 0

    def parse(self, tokens: list[str]) -> _RightHandSide:
        """Expand `tokens`, the tokens of `text`, into terms."""
        self._remaining_tokens = tokens[::-1]
        term_set = self._parse_sum()
        if self._remaining_tokens:
            raise _make_unexpected_token_error(self._remaining_tokens[-1], self.text)
        return _RightHandSide(term_set.terms, term_set.intercept, self._explicit_factors)

    def _match_operator(self, *operators: str) -> str | None:
        """Consume and return the next token if it is one of `operators`; otherwise return None."""
        if self._remaining_tokens and self._remaining_tokens[-1] in operators:
            return self._remaining_tokens.pop()
        return None

    def _parse_sum(self) -> _TermSet:
        members: dict[frozenset[Factor], Term] = {}
        intercept = None
        operator: str | None = self._match_operator("+", "-") or "+"
        while operator:
            if operator == "+" and self._match_operator("-"):
                operator = "-"
            is_addition = operator == "+"
            operand = self._parse_product()
            if operand.intercept is not None:
                # "- 1" means "+ 0", and "- 0" means "+ 1".
                intercept = operand.intercept if is_addition else not operand.intercept
            for key, term in operand.members.items():
                if is_addition:
                    members.setdefault(key, term)
                elif key in members:
                    del members[key]
                else:
                    self._check_absent_term(term)
            operator = self._match_operator("+", "-")
        return _TermSet(members=members, intercept=intercept)

    def _check_absent_term(self, term: Term) -> None:
        """Raise if the subtracted `term` has a misspelt column name that happens to be a variable of the caller's."""
        for factor in term:
            if isinstance(factor, ExpressionFactor) and factor.source.isidentifier() and not factor.columns:
                raise make_unknown_column_error(factor.label, list(self.columns))

    def _parse_product(self) -> _TermSet:
        left = self._parse_interaction()
        while operator := self._match_operator("*", "/"):
            right = self._parse_interaction()
            if operator == "*":
                added = right.terms + self._build_interactions(left, right).terms
            else:
                all_factors = [itertools.chain.from_iterable(left.terms)] if left.members else []
                added = self._build_interactions(_TermSet.from_products(all_factors), right).terms
            left = _TermSet.from_products(left.terms + added)
        return left

    def _parse_interaction(self) -> _TermSet:
        left = self._parse_power()
        while self._match_operator(":"):
            left = self._build_interactions(left, self._parse_power())
        return left

    def _build_interactions(self, left: _TermSet, right: _TermSet) -> _TermSet:
        """Return ``left:right``, the product of each term of `left` with each term of `right`."""
        if any(side.intercept is False or not side.members for side in (left, right)):
            raise ValueError(
                "An interaction in the formula needs terms on both sides, not 0 or 1; see "
                f"{_format_excerpt(self.text)}."
            )
        # Each pair of terms that both sides share gives the same product twice.
        shared_count = len(left.members.keys() & right.members.keys())
        term_count = len(left.members) * len(right.members) - math.comb(shared_count, 2)
        check_design_size(term_count, self.row_count)
        pairs = itertools.product(left.terms, right.terms)
        return _TermSet.from_products(first + second for first, second in pairs)

    def _parse_power(self) -> _TermSet:
        base = self._parse_atom()
        if not self._match_operator("**", "^"):
            return base
        power = self._parse_exponent()
        terms = base.terms
        if len(terms) == 1 and power > 1:
            name = format_term_label(terms[0])
            raise ValueError(
                f"In a formula, {name}**{power} means {name} crossed with itself, which is just "
                f"{name}. For its power, write I({name}**{power})."
            )
        orders = range(1, min(power, len(terms)) + 1)
        term_count = 0
        for order in orders:
            term_count += math.comb(len(terms), order)
            check_design_size(term_count, self.row_count)
        groups = (group for order in orders for group in itertools.combinations(terms, order))
        products = (itertools.chain.from_iterable(group) for group in groups)
        return _TermSet.from_products(products, intercept=base.intercept)

    def _parse_exponent(self) -> int:
        token = self._remaining_tokens.pop() if self._remaining_tokens else ""
        if not _EXPONENT_PATTERN.fullmatch(token):
            raise ValueError(
                f"A power of terms must be a positive whole number; got {token!r} in "
                f"{_format_excerpt(self.text)}. For arithmetic, write I(x**0.5)."
            )
        return int(token)

    def _parse_atom(self) -> _TermSet:
        if not self._remaining_tokens:
            tail = f"~{self.text}".strip()[-_MAX_TAIL_LENGTH:]
            raise ValueError(f"The formula ends where a term should follow, after {tail!r}.")
        token = self._remaining_tokens.pop()
        if token == "(":
            return self._parse_parenthesized()
        if _OPERATOR_PATTERN.fullmatch(token):
            raise _make_unexpected_token_error(token, self.text)
        if token in ("0", "1"):
            return _TermSet(members={}, intercept=token == "1")
        if token == ".":
            return _TermSet(members={frozenset([name]): (name,) for name in self.dot_columns})
        # Two atoms in a row are probably one name with a space, so neither is looked up.
        if self._remaining_tokens and not _OPERATOR_PATTERN.fullmatch(self._remaining_tokens[-1]):
            raise _make_unexpected_token_error(self._remaining_tokens[-1], self.text)
        factor = parse_factor(token, self.columns, self.scope)
        self._explicit_factors.add(factor)
        return _TermSet.from_products([[factor]])

    def _parse_parenthesized(self) -> _TermSet:
        self._depth += 1
        if self._depth > _MAX_NESTING_DEPTH:
            raise ValueError(f"The formula's parentheses nest more than {_MAX_NESTING_DEPTH} deep.")
        inner = self._parse_sum()
        if not self._match_operator(")"):
            token = self._remaining_tokens[-1] if self._remaining_tokens else "("
            raise _make_unexpected_token_error(token, self.text)
        self._depth -= 1
        return inner


class Formula(NamedTuple):
    """A parsed formula."""

    response_text: str  # the text before the tilde
    response: list[Factor]  # one factor, or the arguments of `response_function`
    response_function: str  # "Surv", "cbind" or ""
    offsets: list[ExpressionFactor]
    strata: list[Factor]
    terms: list[Term]
    intercept: bool | None  # None where the formula does not say
    implicit_columns: set[str]  # the columns that only "." brought in

    def has_intercept(self, requested: Any) -> bool:
        """Return whether the model has an intercept. `requested` is the user's ``intercept`` argument, or None."""
        if requested is None:
            return self.intercept is not False
        intercept = check_flag("intercept", requested)
        if self.intercept is not None and intercept != self.intercept:
            raise ValueError(f"intercept={requested} contradicts the formula, which decides it.")
        return intercept

    def make_template(self, intercept: bool) -> FormulaTemplate:
        """Return the formula without its candidate terms, ending in "- 1" unless `intercept`."""
        strata = [f"strata({format_quoted_label(factor)})" for factor in self.strata]
        fixed_terms = (*map(format_factor_label, self.offsets), *strata)
        return FormulaTemplate(f"{self.response_text} ~ ", fixed_terms, "" if intercept else " - 1")


def parse_formula(text: Any, table: Table, scope: Mapping[str, Any], reserved_columns: Collection[str] = ()) -> Formula:
    """Parse `text`, of the form ``response ~ terms``, against the columns of `table` and the variables in `scope`.

    ``.`` stands for all columns except `reserved_columns`, those of the response, and the strata.
    """
    if not isinstance(text, str):
        raise TypeError(f"formula must be a string such as 'y ~ .'; got {type(text).__name__}.")
    left_text, right_text = _split_sides(text)
    tokens, strata_texts = _split_strata(_tokenize_formula(right_text), scope)
    columns = dict.fromkeys(table.columns.tolist())  # an ordered set

    response_function, arguments = _split_response(left_text)
    response = [parse_factor(argument, columns, scope) for argument in arguments]
    response_columns = collect_column_names(*response)

    strata = [parse_factor(argument, columns, scope) for argument in strata_texts]
    # A column that is only cut into strata, as in strata(age > 60), may still vary within them.
    strata_columns = {factor if isinstance(factor, str) else factor.categorical_column for factor in strata}

    excluded_columns = {*response_columns, *strata_columns, *reserved_columns}
    dot_columns = [name for name in columns if name not in excluded_columns]
    _check_formula_size(tokens, dot_columns, table)
    right_side = _Parser(right_text, columns, scope, dot_columns, len(table)).parse(tokens)

    # The time of entry is known in advance, so it may be a predictor.
    entry_factors = response[:-2]
    _check_response_not_in_terms(response[len(entry_factors) :], right_side)
    # A response of several columns, such as a change from baseline, may be adjusted for one.
    if len(response_columns) == 1 or response_function == "Surv":
        _warn_derived_predictors(response_columns.difference(*map(collect_column_names, entry_factors)), right_side)
    offsets = _extract_offsets(right_side, scope)
    return Formula(
        response_text=left_text,
        response=response,
        response_function=response_function,
        offsets=sorted(offsets, key=format_factor_label),
        strata=strata,
        terms=[term for term in right_side.terms if term[0] not in offsets],
        intercept=right_side.intercept,
        implicit_columns=set(dot_columns) - right_side.explicit_factors,
    )


def parse_terms(text: str, columns: Collection[str], scope: Mapping[str, Any]) -> list[Term]:
    """Return the terms of the right side `text`, given the data's `columns` and `scope`. ``.`` has no terms."""
    return _Parser(text, columns, scope).parse(_tokenize_formula(text)).terms


def _split_response(text: str) -> tuple[str, list[str]]:
    """Split the left side `text`, ``Surv(...)`` or ``cbind(successes, failures)``, into its name and arguments.

    Any other response gives ``("", [text])``.
    """
    match = _RESPONSE_CALL_PATTERN.fullmatch(text)
    if match is None:
        return "", [text]
    arguments = _split_arguments(match["arguments"])
    if match["call"] == "Surv":
        return "Surv", _order_surv_arguments(arguments)
    if len(arguments) != 2:
        raise ValueError(f"The response must be cbind(successes, failures); got {text!r}.")
    return "cbind", arguments


def _get_min_width(table: Table, atom: str) -> int:
    """Return a lower bound on the column count of `atom`: a spline's df, a factor's levels less one, or 1."""
    basis = _BASIS_PATTERN.fullmatch(atom)
    if basis:
        return int(basis["df"])
    categorical_call = _CATEGORICAL_CALL_PATTERN.fullmatch(atom)
    name = categorical_call["column"] if categorical_call else atom
    name = name.strip("` ")
    if name not in table.columns or name in table.uncollected_columns:
        return 1
    column = table.get_column(name)
    if not categorical_call:
        is_text = column.dtype.kind in "OU" and as_numbers(name, column) is None
        if not is_text:
            return 1
    level_count = column.dropna().astype(object).map(str).nunique()
    return max(level_count - 1, 1)


def _check_response_not_in_terms(response: list[Factor], right_side: _RightHandSide) -> None:
    for factor in response:
        if any(factor in term for term in right_side.terms):
            raise ValueError(f"The response {format_factor_label(factor)!r} is also among the predictors.")


def _warn_derived_predictors(response_columns: set[str], right_side: _RightHandSide) -> None:
    """Warn if a term of `right_side` is computed from any of `response_columns`."""
    derived = [factor for factor in right_side.explicit_factors if response_columns & collect_column_names(factor)]
    used_labels = [
        format_factor_label(factor) for factor in derived if any(factor in term for term in right_side.terms)
    ]
    if used_labels:
        warn(
            f"{min(used_labels)!r} comes from the response's own column, but the tests assume "
            "predictors that do not depend on the response's noise.",
            DataWarning,
        )


def _extract_offsets(right_side: _RightHandSide, scope: Mapping[str, Any]) -> set[ExpressionFactor]:
    """Return the calls of ``offset()`` in `right_side`, or none if `scope` defines a function of that name."""
    if callable(scope.get("offset")):
        return set()
    expressions = [factor for factor in right_side.explicit_factors if isinstance(factor, ExpressionFactor)]
    offsets = {expression for expression in expressions if expression.source.startswith("offset(")}
    for offset in offsets:
        terms_with_offset = [term for term in right_side.terms if offset in term]
        if terms_with_offset != [(offset,)]:
            raise ValueError(
                f"The offset {offset.label!r} must be added by itself, not taken out or part of an interaction."
            )
    return offsets
