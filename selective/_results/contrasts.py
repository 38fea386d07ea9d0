"""The results of selective inference on linear functions of the mean response.

- `ContrastResults` tests each of several contrasts v'E[y] by its truncated normal or t distribution.
- `WaldResults` tests several restrictions jointly, by a truncated chi or F distribution (Loftus and Taylor, 2015).
- `PredictionResults` treats the selected model's linear predictor at each row as a contrast, and maps its interval
  through the inverse link.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from selective._checks import check_alpha, format_name_list
from selective._covariance.noise_model import NoiseModel
from selective._covariance.randomization import SelectionData
from selective._design.estimate import Estimate
from selective._distributions.base import ConditionalDistribution
from selective._estimation.context import FitContext
from selective._families.family import Family
from selective._linalg.arrays import FloatArray, IndexArray
from selective._notes import Note, NoteKind, make_definition
from selective._parametric.events import SelectionEvent
from selective._parametric.joint_tests import run_joint_tests
from selective._reporting.notes import format_tie_message
from selective._results.base import BaseResults, SummaryMetadata
from selective._warnings import TieWarning, warn


class LinearHypotheses(NamedTuple):
    """The restrictions ``matrix @ coefficients == nulls``."""

    estimate: Estimate  # of the coefficients; the intercept comes first if it is involved
    matrix: FloatArray  # (restriction_count, coefficient_count)
    nulls: FloatArray  # (restriction_count,)


@dataclass(frozen=True)
class WaldResults:
    """One selective test of several restrictions, from ``wald_test`` or ``f_test``.

    Attributes
    ----------
    statistic : float
        Wald's chi-squared statistic; or F, which is that over ``df``, from ``f_test`` and with
        ``use_t``. It is not adjusted for selection.
    df : int
        The number of restrictions.
    pvalue : float
        Allowing for the selection.
    pvalue_naive : float
        Ignoring it.

    References
    ----------
    Loftus and Taylor (2015), for selective tests of several coefficients at once.

    Examples
    --------
    >>> from selective import SelectiveFS
    >>> from selective.datasets import load_prostate
    >>> model = SelectiveFS.from_formula("lpsa ~ .", load_prostate())
    >>> test = model.fit().at_step(3).wald_test("lweight = 0, svi = 0")
    >>> print(f"{test.statistic:.1f} on {test.df} df, p = {test.pvalue:.3f}")
    19.0 on 2 df, p = 0.046
    """

    statistic: float
    df: int
    pvalue: float
    pvalue_naive: float


def compute_wald_tests(
    deviations: list[Estimate],
    noises: list[NoiseModel],
    event: SelectionEvent,
    selection_data: SelectionData,
    use_f: bool,
) -> list[WaldResults]:
    """Test that each of `deviations` has mean zero, conditional on `event`.

    Parameters
    ----------
    deviations : list of Estimate
        For each hypothesis, d = R b - r, with an entry for each restriction R b = r on the coefficients b.
    noises : list of NoiseModel
        The error covariance for each hypothesis.
    event : SelectionEvent
        The selection event.
    selection_data : SelectionData
        The response that the selection used, with any added noise.
    use_f : bool
        Whether to divide Wald's statistic ``d @ inv(cov(d)) @ d`` by the number of restrictions, which gives F.
    """
    has_variance = [
        not noise.has_unidentified_variance(deviation).any()
        for deviation, noise in zip(deviations, noises, strict=True)
    ]
    tests = run_joint_tests(deviations, noises, event, selection_data, has_variance)
    if any(np.isnan(test.pvalue) for test in compress(tests, has_variance)):
        warn(format_tie_message(["a joint test"]), TieWarning)
    results = []
    for deviation, test in zip(deviations, tests, strict=True):
        df = len(deviation.values)
        chi_squared = test.wald_norm**2
        results.append(WaldResults(chi_squared / df if use_f else chi_squared, df, test.pvalue, test.pvalue_naive))
    return results


def tabulate_term_tests(terms: list[str], tests: list[WaldResults]) -> pd.DataFrame:
    """Return a frame of `tests`, indexed by `terms`, with a column for each field of `WaldResults`."""
    columns = [field.name for field in fields(WaldResults)]
    return pd.DataFrame([vars(test) for test in tests], index=pd.Index(terms, dtype=str), columns=columns)


class ContrastResults(BaseResults):
    """Two-sided selective tests of contrasts, from ``t_test`` or ``contrast_test``.

    Besides the members below it has those of all results, with rows named ``c0``, ``c1``, ...
    Those of ``get_average_effect`` are named after the variable and the subgroup.

    Examples
    --------
    >>> from selective import SelectiveFS
    >>> from selective.datasets import load_prostate
    >>> model = SelectiveFS.from_formula("lpsa ~ .", load_prostate())
    >>> results = model.fit().at_step(3)
    >>> difference = results.t_test("lcavol - lweight = 0")
    >>> print(f"{difference.effect[0]:.3f}, p = {difference.pvalue:.3f}")
    -0.217, p = 0.496
    """

    _null_values: FloatArray

    def __init__(
        self,
        context: FitContext,
        condition_on: str,
        nulls: FloatArray,
        parent_metadata: SummaryMetadata,
        names: Sequence[str] = (),
        notes: Sequence[Note] = (),
    ) -> None:
        super().__init__(context, condition_on, "two-sided")
        self._null_values = nulls
        self._parent_metadata = parent_metadata
        self._names = list(names) or [f"c{row}" for row in range(len(nulls))]
        self._contrast_notes = notes  # if there are any, they replace the note that lists the null hypotheses

    @property
    def effect(self) -> FloatArray:
        """The estimate of each contrast."""
        return self._estimate.values.copy()

    @property
    def sd(self) -> FloatArray:
        """The standard errors, not adjusted for selection."""
        return self._standard_errors.copy()

    @property
    def pvalue(self) -> FloatArray:
        """The selective p-values; as in statsmodels, a scalar for a single contrast."""
        pvalues = self.pvalues.to_numpy(copy=True)
        return pvalues[0] if len(pvalues) == 1 else pvalues

    def __repr__(self) -> str:
        return f"<ContrastResults: {format_name_list(self._names)}>"

    def __str__(self) -> str:
        return str(self.summary())

    def _build_metadata(self) -> SummaryMetadata:
        # Adding 0.0 keeps a null of -0.0 from printing its sign.
        nulls = ", ".join(f"c{row} = {null + 0.0:g}" for row, null in enumerate(self._null_values))
        parent_cautions = [note for note in self._parent_metadata.notes if note.kind is NoteKind.CAUTION]
        return SummaryMetadata(
            title="Selective Tests of Contrasts",
            procedure=self._parent_metadata.procedure,
            header_entries=self._parent_metadata.header_entries,
            notes=[*(self._contrast_notes or [make_definition(f"Tested: {nulls}.")]), *parent_cautions],
        )


class SubmodelContrastResults(ContrastResults):
    """The contrasts `estimate` of one selected model, tested against `nulls` and all conditional on its `event`."""

    def __init__(
        self,
        context: FitContext,
        condition_on: str,
        event: SelectionEvent,
        estimate: Estimate,
        nulls: FloatArray,
        parent_metadata: SummaryMetadata,
    ) -> None:
        super().__init__(context, condition_on, nulls, parent_metadata)
        if not (estimate.contrast_norms > 0).all():
            raise ValueError("A contrast is zero, so there is nothing to test.")
        self._event = event
        self._contrasts = estimate

    @property
    def _estimate(self) -> Estimate:
        return self._contrasts

    def _build_distribution(self) -> ConditionalDistribution:
        return self._build_lazy_distribution(self._event.make_lazy_set(self._estimate, self._noise))


class PredictionBatch(NamedTuple):
    """A batch of rows to predict. Each row's contrast is as long as y, so only one batch is in memory at a time."""

    rows: IndexArray  # indices into the predictions
    build_results: Callable[[], ContrastResults]  # builds the tests of their linear predictors


class PredictionResults:
    """The selected model's mean at each row, from ``get_prediction``.

    The target is that model's fit to E[endog]. It is the true mean only if the model is true.

    Attributes
    ----------
    predicted_mean : ndarray
        As from ``predict(refit=True)``.
    se_mean : ndarray
        Its standard errors, not adjusted for selection.

    Examples
    --------
    >>> from selective import SelectiveFS
    >>> from selective.datasets import load_prostate
    >>> model = SelectiveFS.from_formula("lpsa ~ .", load_prostate())
    >>> results = model.fit().at_step(2)
    >>> new_rows = load_prostate("test").head(2)
    >>> results.get_prediction(new_rows).summary_frame().round(2)
       mean  mean_se  mean_ci_lower  mean_ci_upper
    0  1.98     0.10           1.79           2.17
    1  1.08     0.17           0.74           1.42
    """

    def __init__(
        self,
        linear_predictor: FloatArray,
        batches: Sequence[PredictionBatch],
        family: Family,
        index: pd.Index | None,
        cautions: Sequence[str],
    ) -> None:
        self._cautions = cautions
        self._linear_predictor = linear_predictor
        self._batches = batches
        self._family = family
        self._index = index

        # A row in no batch is either missing, or has a prediction that involves no coefficient.
        linear_errors = np.where(np.isfinite(linear_predictor), 0.0, np.nan)
        for batch in batches:
            linear_errors[batch.rows] = batch.build_results().sd
        self.predicted_mean = self._apply_inverse_link(linear_predictor)
        self.se_mean = linear_errors * family.compute_mean_derivative(linear_predictor)  # the delta method

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        """Return the selective intervals, each of which holds by itself.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage of the intervals.

        Returns
        -------
        ndarray of shape (rows, 2)
        """
        alpha = check_alpha(alpha)
        endpoints = np.column_stack([self._linear_predictor, self._linear_predictor])
        for batch in self._batches:
            # The contrasts leave out any offset, so add each interval's distances from its estimate.
            results = batch.build_results()
            endpoints[batch.rows] += results.conf_int(alpha).to_numpy() - results.effect[:, None]
        return self._apply_inverse_link(endpoints)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the means with their intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage of the intervals.

        Returns
        -------
        DataFrame
            With columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.
        """
        table = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        frame = pd.DataFrame(table, index=self._index, columns=names)
        frame.attrs["cautions"] = list(self._cautions)
        return frame

    def _apply_inverse_link(self, linear_predictor: FloatArray) -> FloatArray:
        with np.errstate(over="ignore"):
            return self._family.compute_mean(linear_predictor)
