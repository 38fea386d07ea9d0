"""Contrast coding of categorical factors, delegated to patsy so that dummies and their names match statsmodels'.

A *term* is a product of factors, and a *margin* of a term is a term with only some of those factors. patsy splits
each term into *blocks* of columns (its "subterms"), so that the design spans every term without structural
redundancy. It is given only the categorical part of each term, and only the levels, never the data.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
lazy import patsy

from selective._checks import format_name_list
from selective._data.columns import CategoricalValues
from selective._data.formula.terms import Factor, Term, collect_factors, format_factor_label
from selective._linalg.arrays import FloatArray

type FactorLevels = Mapping[Factor, list[Any]]  # the levels of each categorical factor
type BlockContrasts = dict[Factor, Contrast | None]  # the contrast of each factor in one block; None if numeric
type TermContrasts = dict[Term, list[BlockContrasts]]


class Contrast(NamedTuple):
    """The columns that a categorical factor contributes to a block."""

    matrix: FloatArray  # shape (level_count, column_count)
    suffixes: Sequence[str]  # such as "[T.b]", one for each column


def build_contrasts(
    terms: Sequence[Term],
    categorical: Mapping[Factor, CategoricalValues],
    levels: FactorLevels,
    *,
    intercept: bool,
    whole_terms: bool,
) -> TermContrasts:
    """Return the blocks of `terms`. A term that is absent from the result is one block of numeric factors.

    `categorical` has the contrast that the user requested for each categorical factor, and `levels` has its levels.
    With `whole_terms`, selection adds and removes whole terms, so each is coded given only its own margins.
    """
    contrasts = _encode_terms(terms, categorical, levels, intercept)
    if not whole_terms:
        return contrasts
    # patsy omits the columns that other terms span, but selection may remove those terms.
    for term in contrasts:
        has_categorical = any(factor in categorical for factor in term)
        if has_categorical and (len(term) > 1 or not intercept):
            margins = [other for other in terms if set(other) < set(term)]
            contrasts[term] = _encode_terms([*margins, term], categorical, levels, intercept)[term]
    return contrasts


def _encode_terms(
    terms: Sequence[Term], categorical: Mapping[Factor, CategoricalValues], levels: FactorLevels, intercept: bool
) -> TermContrasts:
    """Return the blocks of `terms`, coded jointly as one model."""
    # How a factor is coded depends only on the terms with the same numeric part.
    groups = defaultdict(list)
    for term in terms:
        numeric_part = frozenset(factor for factor in term if factor not in categorical)
        groups[numeric_part].append(term)
    contrasts: TermContrasts = {}
    for numeric_part, group in groups.items():
        # The intercept is the term with no factors, so its numeric part is empty.
        contrasts |= _encode_term_group(group, categorical, levels, intercept and not numeric_part)
    return contrasts


def _encode_term_group(
    terms: list[Term], categorical: Mapping[Factor, CategoricalValues], levels: FactorLevels, intercept: bool
) -> TermContrasts:
    """Return the blocks of `terms`, which all have the same numeric factors, from one call of patsy."""
    factors = [factor for factor in collect_factors(terms) if factor in categorical]
    if not factors:
        return {}
    lookup_factors = {factor: patsy.LookupFactor(f"f{i}") for i, factor in enumerate(factors)}
    sample_row = {}
    for factor, lookup_factor in lookup_factors.items():
        # The None keeps NumPy from unpacking levels that are tuples of one length.
        first_level = np.array([*levels[factor], None], dtype=object)[:1]
        contrast = categorical[factor].contrast
        sample_row[lookup_factor.name()] = patsy.builtins.C(first_level, contrast, levels[factor])
    patsy_terms = [patsy.Term([lookup_factors[factor] for factor in term if factor in categorical]) for term in terms]
    model = [patsy.INTERCEPT, *patsy_terms] if intercept else patsy_terms
    try:
        (design_info,) = patsy.design_matrix_builders([model], lambda: iter([sample_row]), 0)
    except Exception as error:
        names = format_name_list(map(format_factor_label, factors))
        raise ValueError(f"The factor {names} could not be coded: {error}") from error

    contrasts: TermContrasts = {}
    for term, patsy_term in zip(terms, patsy_terms, strict=True):
        subterms = design_info.term_codings[patsy_term]
        blocks = [_read_subterm(subterm, term, lookup_factors, levels) for subterm in subterms]
        # A block without factors is a constant, which is never a candidate.
        contrasts[term] = [block for block in blocks if block]
    return contrasts


def _read_subterm(
    subterm: patsy.SubtermInfo, term: Term, lookup_factors: Mapping[Factor, patsy.LookupFactor], levels: FactorLevels
) -> BlockContrasts:
    """Convert patsy's `subterm` to a block, and restore the numeric factors of `term`."""
    block: BlockContrasts = {}
    for factor in term:
        if factor not in lookup_factors:
            block[factor] = None
            continue
        contrast = subterm.contrast_matrices.get(lookup_factors[factor])
        if contrast is None:
            continue
        if contrast.matrix.shape[1] == 0:
            # A factor with one level gets a constant column, so that it is reported, not lost.
            block[factor] = Contrast(matrix=np.zeros((len(levels[factor]), 1)), suffixes=[""])
        else:
            block[factor] = Contrast(matrix=np.array(contrast.matrix), suffixes=contrast.column_suffixes)
    return block
