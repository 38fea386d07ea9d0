"""`SelectiveWinner`: the best of several arms, subgroups, cut-points, models or given estimates."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from selective._checks import check_count, check_number, check_option, check_string, format_name_list
from selective._data.conversion import is_dask
from selective._data.families import check_weights
from selective._data.response import SurvivalArguments
from selective._data.sources import FormulaSource
from selective._data.tables import Table, as_table
from selective._estimation.candidate_fits import RegressionSample
from selective._estimation.candidates import (
    ArmSet,
    CandidateEstimates,
    CandidateSet,
    EstimateSet,
    FormulaSet,
    SubgroupSet,
)
from selective._estimation.covariance import NoiseOptions
from selective._estimation.cutpoints import CutpointSet
from selective._estimation.model_data import ModelOptions, read_dataset
from selective._models.base import find_option_columns, get_formula_scope
from selective._parametric.winner import WinnerRule
from selective._results.winner import WinnerResults

# The options of the constructors that take data, with their defaults.
_DEFAULT_OPTIONS = {
    "subset": None,
    "missing": "drop",
    "family": "gaussian",
    "weights": None,
    "sampling_weights": None,
    "offset": None,
    "status": None,
    "entry": None,
    "strata": None,
    "ties": "efron",
}
# Each winner has k times the number of candidates as constraints.
_MAX_WINNER_COUNT = 100
_MAX_FORMULA_COUNT = 3000
# Two scores are tied if they differ by less than this many standard errors.
_TIE_TOLERANCE = 1e-8


class SelectiveWinner:
    """The best of several estimates, with inference that allows for having picked it.

    Build it with `from_arms`, `from_subgroups`, `from_cutpoints`, `from_formulas` or `from_estimates`. Those with data
    take ``subset``, ``missing``, ``eval_env``, ``family``, ``weights``, ``sampling_weights``, ``offset``, ``status``,
    ``entry``, ``strata`` and ``ties``, as `SelectiveLasso.from_formula` does.

    References
    ----------
    Andrews, Kitagawa and McCloskey (2024), for the hybrid interval.

    Examples
    --------
    >>> from selective import SelectiveWinner
    >>> from selective.datasets import load_birthwt
    >>> model = SelectiveWinner.from_arms("bwt ~ race", load_birthwt(), arm="race", control="white")
    >>> model.fit(by="smallest").variables
    ['black']
    """

    def __init__(self, candidates: CandidateSet) -> None:
        if not isinstance(candidates, CandidateSet):
            raise TypeError("Build a SelectiveWinner with one of its from_ constructors, such as from_arms.")
        self._candidates = candidates

    @classmethod
    def from_estimates(cls, params: Any, cov: Any, *, df: Any = None) -> Self:
        """Compare labelled estimates from any program.

        Parameters
        ----------
        params : Series or dict
            Every candidate that could have won, and nothing else.
        cov : DataFrame, array_like or Series
            Their covariance, which may be singular, for at most 3,000. A Series holds independent variances.
        df : float or array_like, optional
            The degrees of freedom for t tests: one number, or one for each estimate.

        Returns
        -------
        SelectiveWinner
        """
        return cls(EstimateSet(params, cov, df))

    @classmethod
    def from_arms(
        cls, formula: str, data: Any, *, arm: str, control: Any = None, eval_env: Any = 0, **options: Any
    ) -> Self:
        """Compare the arms of an experiment.

        Parameters
        ----------
        formula : str
            Such as ``"converted ~ arm + age"``. The terms besides `arm` are covariates.
        data : DataFrame
        arm : str
            The column whose values are the arms, even if they are numbers.
        control : scalar, optional
            The arm with which the others are compared. Without it, each candidate is an arm's own mean, on the link's
            scale, at the means of the covariates.
        eval_env, **options
            See the class.

        Returns
        -------
        SelectiveWinner
        """
        scope = get_formula_scope(eval_env)
        return cls(ArmSet(_read_sample(formula, _read_table(data), scope, options), arm, control, scope))

    @classmethod
    def from_subgroups(
        cls, formula: str, data: Any, *, treatment: str, subgroups: Sequence[str], eval_env: Any = 0, **options: Any
    ) -> Self:
        """Compare a treatment's effects within subgroups, which may overlap.

        Parameters
        ----------
        formula : str
            Such as ``"Surv(time, status) ~ trt + age"``. It is fitted to each subgroup alone.
        data : DataFrame
        treatment : str
            A term of the formula with two values. The later level, or the higher number, is compared with the other.
        subgroups : list of str
            Columns, or expressions such as ``"age > 60"``. Each of their levels is a candidate.
        eval_env, **options
            See the class.

        Returns
        -------
        SelectiveWinner
        """
        scope = get_formula_scope(eval_env)
        return cls(SubgroupSet(_read_sample(formula, _read_table(data), scope, options), treatment, subgroups, scope))

    @classmethod
    def from_cutpoints(
        cls,
        formula: str,
        data: Any,
        *,
        variable: str,
        min_fraction: float = 0.1,
        cutpoints: Sequence[float] | None = None,
        eval_env: Any = 0,
        **options: Any,
    ) -> Self:
        """Search for the cut-point c at which ``variable > c`` has the best effect.

        Parameters
        ----------
        formula : str
            Such as ``"Surv(time, status) ~ marker + age"``. The comparison replaces `variable` in it.
        data : DataFrame
        variable : str
            A numeric term of the formula.
        min_fraction : float, default 0.1
            The candidates are the observed values that leave at least this fraction of the rows on each side. Past
            about 6,000 rows they are thinned by rank, to no fewer than 50.
        cutpoints : list of float, optional
            The candidates instead, chosen without looking at the response.
        eval_env, **options
            See the class.

        Returns
        -------
        SelectiveWinner
        """
        scope = get_formula_scope(eval_env)
        sample = _read_sample(formula, _read_table(data), scope, options)
        return cls(CutpointSet(sample, variable, min_fraction, cutpoints, scope))

    @classmethod
    def from_formulas(
        cls, formulas: Sequence[str] | Mapping[str, str], data: Any, *, term: str, eval_env: Any = 0, **options: Any
    ) -> Self:
        """Compare one coefficient across several outcomes, or across several specifications.

        Parameters
        ----------
        formulas : list of str, or dict
            A dict gives each a name. Each is fitted to its own complete rows.
        data : DataFrame
        term : str
            A term or column that every formula has, with one coefficient.
        eval_env, **options
            See the class. ``family`` may be a list, with an entry for each formula.

        Returns
        -------
        SelectiveWinner
        """
        scope = get_formula_scope(eval_env)
        if not pd.api.types.is_list_like(formulas):
            raise TypeError(f"formulas must be a list of formulas, or a dict of them by name; got {formulas!r}.")
        texts = [
            check_string("Each of formulas", each)
            for each in (formulas.values() if isinstance(formulas, Mapping) else formulas)
        ]
        check_count("The number of formulas", len(texts), 1, _MAX_FORMULA_COUNT)
        families = options.get("family", "gaussian")
        families = families if isinstance(families, list | tuple) else [families] * len(texts)
        if len(families) != len(texts):
            raise ValueError(f"family has {len(families)} entries, but there are {len(texts)} formulas.")
        table = _read_table(data)
        samples = [
            _read_sample(text, table, scope, options | {"family": family})
            for text, family in zip(texts, families, strict=True)
        ]
        names = [sample.dataset.response_name for sample in samples]
        if isinstance(formulas, Mapping):
            names = list(map(str, formulas))
        elif len(set(names)) < len(names):
            names = texts
        if len(set(names)) < len(names):
            raise ValueError(f"formulas has {max(names, key=names.count)!r} more than once.")
        return cls(FormulaSet(samples, names, term, scope))

    def fit(
        self,
        k: int = 1,
        *,
        by: str = "significance",
        threshold: float | None = None,
        method: str = "hybrid",
        cov_type: str = "auto",
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> WinnerResults:
        """Pick the best candidates, and correct their estimates, intervals and p-values for that choice.

        The targets are the winners' own true values. The inference does not allow for candidates that were tried and
        left out, or for a rule that was chosen after seeing the results.

        Parameters
        ----------
        k : int, default 1
            Take the best k, as a set. At most 100.
        by : {"significance", "largest", "smallest"}
            The largest absolute z, or the largest or smallest estimate. Arms without a control need one of the latter.
        threshold : float, optional
            Report a winner only if its ordinary two-sided p-value is below this level, and allow for that too.
        method : {"hybrid", "conditional", "simultaneous"}
            "conditional" is valid for each winner, but very long in a close race. "simultaneous" covers all the
            candidates at once. "hybrid" is never much longer than either, and covers on average over who wins.
        cov_type, cov_kwds
            As for the other models, such as ``cov_type="cluster", cov_kwds={"groups": "site"}``.

        Returns
        -------
        WinnerResults
        """
        check_option("by", by, ("significance", "largest", "smallest"))
        check_option("method", method, ("hybrid", "conditional", "simultaneous"))
        if threshold is not None:
            threshold = check_number("threshold", threshold)
            if not 0 < threshold < 1:
                raise ValueError(f"threshold must be a level strictly between 0 and 1; got {threshold!r}.")
            if not self._candidates.has_null_value:
                raise ValueError("threshold needs a control, without which an arm's mean has no p-value.")
        rule = WinnerRule(check_count("k", k, 1, _MAX_WINNER_COUNT), by, threshold)
        options = NoiseOptions(sigma=None, cov_type=cov_type, cov_kwds=cov_kwds, use_t=None)
        estimates = self._candidates.estimate(options, rule)
        _check_winners(estimates, rule)
        return WinnerResults(self._candidates, estimates, rule, method)

    def __repr__(self) -> str:
        return f"<SelectiveWinner: {self._candidates.noun}s>"


def _read_table(data: Any) -> Table:
    if is_dask(data):
        raise TypeError("SelectiveWinner needs its rows in memory. Call .compute(), or use from_estimates.")
    return as_table(data, "data")


def _read_sample(formula: str, table: Table, scope: Mapping[str, Any], options: Mapping[str, Any]) -> RegressionSample:
    """Evaluate `formula` on `table`, with the user's `options`. `scope` resolves the names that are not columns."""
    if unknown_names := [name for name in options if name not in _DEFAULT_OPTIONS]:
        raise TypeError(
            f"SelectiveWinner's constructors have no option {format_name_list(unknown_names)}. They take "
            f"{format_name_list(_DEFAULT_OPTIONS, len(_DEFAULT_OPTIONS))}, and fit() takes by= and cov_type=."
        )
    options = {**_DEFAULT_OPTIONS, **options}
    source = FormulaSource(formula, table, options["subset"], scope, *find_option_columns(options))
    if not source.has_intercept(None):
        raise ValueError(f"The formula {formula!r} must keep its intercept. For the arms' own means, omit control=.")
    model_options = ModelOptions(
        intercept=None,
        standardize=True,
        keep=None,
        cov=None,
        missing=check_option("missing", options["missing"], ("raise", "drop")),
        survival=SurvivalArguments(options["status"], options["entry"], options["strata"]),
        whole_terms=True,
        group_terms=lambda dataset: None,
        **{name: options[name] for name in ("weights", "sampling_weights", "family", "offset", "ties")},
    )
    dataset, family_class, model_options = read_dataset(source, model_options)
    sample = RegressionSample(dataset, family_class, model_options.weights)
    check_weights(sample.family)
    return sample


def _check_winners(estimates: CandidateEstimates, rule: WinnerRule) -> None:
    """Raise ValueError if `estimates` are too few for `rule`, or if its last winner is tied with a loser."""
    joint = estimates.joint
    if rule.k > len(joint.values):
        raise ValueError(f"k={rule.k} is more than the number of candidates with an estimate, {len(joint.values)}.")
    scores = rule.compute_scores(joint.values, joint.errors)
    last = rule.find_best(joint.values, joint.errors)[-1]
    if rule.threshold is not None and joint.naive_pvalues[last] >= rule.threshold and rule.k == 1:
        return
    tolerance = _TIE_TOLERANCE * (1.0 if rule.by == "significance" else joint.errors[last])
    contender_count = np.count_nonzero(scores >= scores[last] - tolerance)
    if contender_count > rule.k:
        names = estimates.table.index[estimates.table["reason"] == ""][np.abs(scores - scores[last]) <= tolerance]
        raise ValueError(
            f"{format_name_list(names)} are exactly tied, so by={rule.by!r} picks no winner. Pass k={contender_count} "
            "to report them together, or leave out one if they are the same candidate."
        )
