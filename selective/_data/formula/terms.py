"""The factors and terms of a model formula, and their labels.

A *factor*, as in patsy, is a column or an expression, and may be numeric or categorical. A *term* is a product of
factors, such as ``group:log(x)``.
"""

import keyword
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from selective._data.columns import CategoricalValues
from selective._linalg.arrays import FloatArray

type Factor = str | ExpressionFactor  # a column name, or an expression
type Term = tuple[Factor, ...]
type ValuesByFactor = dict[Factor, FloatArray | CategoricalValues]

_CATEGORICAL_SOURCE_PATTERN = re.compile(r"(C|factor)\(_column_0_[,)]")


@dataclass(frozen=True)
class ExpressionFactor:
    """A factor that is computed by Python code.

    In `source`, the placeholder ``_column_i_`` stands for ``columns[i]``. `label` is the name shown in results.
    """

    source: str
    columns: tuple[str, ...]
    label: str = field(compare=False)

    @property
    def categorical_column(self) -> str | None:
        """The column that the expression declares categorical, as ``C(g)`` does; None for any other expression."""
        return self.columns[0] if _CATEGORICAL_SOURCE_PATTERN.match(self.source) else None


def format_placeholder(column_index: int) -> str:
    """Return the identifier that stands for ``columns[column_index]`` in the source of an `ExpressionFactor`."""
    return f"_column_{column_index}_"


def format_factor_label(factor: Factor) -> str:
    """Return the name of `factor` in results."""
    return factor if isinstance(factor, str) else factor.label


def format_quoted_label(factor: Factor) -> str:
    """Return `factor` as formula text that patsy and formulaic accept too, with ``Q()`` around a non-identifier."""
    if isinstance(factor, str) and (not factor.isidentifier() or keyword.iskeyword(factor)):
        return f"Q({factor!r})"
    return format_factor_label(factor)


def format_term_label(term: Term) -> str:
    """Return the name of `term` in results, such as ``"a:b"``."""
    return ":".join(map(format_factor_label, term))


def collect_factors(terms: Iterable[Term]) -> list[Factor]:
    """Return the distinct factors of `terms`, in order of first appearance."""
    return list(dict.fromkeys(factor for term in terms for factor in term))


def collect_column_names(*factors: Factor) -> set[str]:
    """Return the names of the data columns that `factors` are computed from."""
    columns: set[str] = set()
    for factor in factors:
        columns.update([factor] if isinstance(factor, str) else factor.columns)
    return columns


class FormulaTemplate(NamedTuple):
    """A formula without its candidate terms, from which the formula of a selected model is written."""

    prefix: str  # such as "y ~ ", or "" where a library's formulas have no response
    fixed_terms: tuple[str, ...] = ()  # terms that are not candidates, such as offsets or "EntityEffects"
    suffix: str = ""  # such as " - 1", or " | state + year"
    leading_terms: tuple[str, ...] = ()  # like `fixed_terms`, but written first, such as an explicit "1"
    omitted_terms: tuple[str, ...] = ()  # terms not to be written, such as those of an IV part

    def format_formula(self, terms: Sequence[str]) -> str:
        """Return the formula of the model with the selected `terms`."""
        included_terms = [term for term in (*terms, *self.fixed_terms) if term not in self.omitted_terms]
        right_side = " + ".join([*self.leading_terms, *included_terms]) or "1"
        return self.prefix + right_side + self.suffix
