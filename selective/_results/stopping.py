"""Multiple-testing rules on selective p-values: Bonferroni, Benjamini-Hochberg and ForwardStop."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from selective._checks import check_alpha


@dataclass(frozen=True)
class Selection:
    """The outcome of a stopping rule or a multiple-testing correction.

    Attributes
    ----------
    variables : list of str
        The variables that were accepted.
    step : int or None
        The move that they belong to, which can go to ``at_step``; None at a fixed penalty.

    Examples
    --------
    >>> from selective import SelectiveLAR
    >>> from selective.datasets import load_prostate
    >>> model = SelectiveLAR.from_formula("lpsa ~ .", load_prostate())
    >>> model.fit().forward_stop(alpha=0.1)
    Selection(variables=['lcavol', 'lweight', 'svi'], step=3)
    """

    variables: list[str]
    step: int | None


def select_by_bonferroni(pvalues: pd.Series, alpha: float, step: int | None) -> Selection:
    """Accept the variables whose `pvalues` are at most ``alpha / len(pvalues)``. `step` is recorded in the result."""
    is_significant = pvalues <= check_alpha(alpha) / max(len(pvalues), 1)
    return Selection(variables=list(pvalues.index[is_significant]), step=step)


def compute_bh_qvalues(pvalues: pd.Series) -> pd.Series:
    """Return the Benjamini-Hochberg adjustment of `pvalues`.

    Each is the minimum of ``m p / rank`` over the p-values at least as large, where m counts those that are not NaN.
    NaN stays NaN.
    """
    descending = pvalues.dropna().sort_values(ascending=False, kind="stable")
    test_count = len(descending)
    return (descending * test_count / np.arange(test_count, 0, -1)).cummin().reindex(pvalues.index)


def forward_stop(pvalues: ArrayLike, alpha: float = 0.1) -> int:
    """Apply the ForwardStop rule to ordered p-values.

    It controls the false discovery rate if the null p-values are independent.

    Parameters
    ----------
    pvalues : array_like
        One for each step, in order.
    alpha : float, default 0.1
        The false discovery rate.

    Returns
    -------
    int
        The last step at which the running mean of ``-log(1 - p)`` is at most alpha; 0 if none.

    Examples
    --------
    >>> forward_stop([0.001, 0.02, 0.2, 0.9])
    3
    """
    alpha = check_alpha(alpha)
    try:
        values = np.asarray(pvalues, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"pvalues must be numbers: {error}.") from error
    if values.ndim != 1 or not ((values >= 0) & (values <= 1)).all():
        raise ValueError("pvalues must be a vector of numbers from 0 to 1, with none missing.")
    steps = np.arange(1, len(values) + 1)
    with np.errstate(divide="ignore"):
        running_means = np.cumsum(-np.log1p(-values)) / steps
    return int(steps[running_means <= alpha].max(initial=0))
