"""`SelectiveStepwise`: stepwise selection of whole terms, by an information criterion as in R, or by p-values."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from selective._checks import ALTERNATIVES, check_count, check_option
from selective._data.arguments import read_terms
from selective._data.dataset import Dataset
from selective._estimation.context import prepare_context
from selective._estimation.methods.stepwise import SignificanceLevels, StepwiseMethod
from selective._estimation.selected_model import SelectedModel
from selective._models.base import SufficientStatisticsModel
from selective._results.submodel import StepwiseResults
from selective._solvers.stepwise.solver import MAX_STEPS


class _DefaultString(str):
    """A default argument that `isinstance` distinguishes from an equal string passed by the caller."""

    __slots__ = ()


_DEFAULT_CRITERION = _DefaultString("aic")


class SelectiveStepwise(SufficientStatisticsModel):
    """Stepwise regression by AIC, BIC or p-values, with whole terms, and inference after selection.

    A factor, a spline or a polynomial moves as one, and an interaction only with its margins in
    the model. The targets are the coefficients of the unpenalized fit of E[endog] on the final
    terms. The tests are conditional on that set of terms, whatever the path to it.

    The tests are exact for Gaussian errors with a known sigma. Otherwise they are approximate, and
    by default they allow for unequal variances and for overdispersion.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The response.
    exog : array_like or DataFrame of shape (n, p)
        The candidate predictors. Array columns are named x1, x2, ...; a frame's text and
        categorical columns become dummies, which compete one by one except in SelectiveStepwise.
    intercept : bool, default True
        Whether every model has an unpenalized constant. A constant column is the intercept.
    standardize : bool, default True
        Select on columns of equal norm. Results are always in the data's own units.
    keep : str, int or list, optional
        Columns, formula terms or column positions that are in every model, unpenalized.
    weights : array_like of shape (n,), optional
        The errors have variance ``sigma**2 / weights``. Rows of weight 0 are left out.
    cov : array_like of shape (n, n), optional
        The errors have covariance ``sigma**2 * cov``.
    missing : {"raise", "drop"}, default "raise"
        What to do about rows with missing values.
    family : {"gaussian", "binomial", "poisson", "cox"}, default "gaussian"
        Or statsmodels' object for one of the first three. For all but the first the inference is
        asymptotic, and ``weights`` are numbers of trials (binomial) or frequencies.
    offset : array_like of shape (n,), optional
        A part of the linear predictor whose coefficient is 1.
    status : array_like of shape (n,), optional
        For a Cox model, which times are events and not censored: 0/1, bool, or R's 1/2.
    entry : array_like of shape (n,), optional
        For a Cox model, the time after which each row is at risk.
    strata : array_like of shape (n,), optional
        For a Cox model, labels of groups that each have a baseline hazard of their own.
    ties : {"efron", "breslow"}, default "efron"
        How a Cox model counts events at the same time. Breslow's method is biased toward 0.
    sampling_weights : array_like of shape (n,), optional
        Survey or inverse-probability weights, whose scale means nothing. The standard errors are then
        robust, and by default HC3. Rows of weight 0 are left out.
    terms : mapping, optional
        From a term's name to its columns, by name or position. A column in no term is a term by
        itself.

    Attributes
    ----------
    formula : str or None
        The formula that the model came from.

    References
    ----------
    Le Duy and Takeuchi (2022), and Sugiyama, Le Duy and Takeuchi (2021), for conditioning on
    the selected set alone.

    Loftus and Taylor (2015), for the joint test of a term.

    Examples
    --------
    >>> from selective import SelectiveStepwise
    >>> from selective.datasets import load_birthwt
    >>> model = SelectiveStepwise.from_formula("bwt ~ . - low", load_birthwt())
    >>> model.fit().terms
    ['lwt', 'race', 'smoke', 'ht', 'ui']
    """

    _whole_terms = True

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        intercept: bool = True,
        standardize: bool = True,
        keep: Any = None,
        weights: ArrayLike | None = None,
        cov: ArrayLike | None = None,
        missing: str = "raise",
        family: Any = "gaussian",
        offset: ArrayLike | None = None,
        status: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        ties: str = "efron",
        sampling_weights: ArrayLike | None = None,
        terms: Mapping[str, Any] | None = None,
    ) -> None:
        self._terms = terms
        super().__init__(
            endog,
            exog,
            intercept=intercept,
            standardize=standardize,
            keep=keep,
            weights=weights,
            cov=cov,
            missing=missing,
            family=family,
            offset=offset,
            status=status,
            entry=entry,
            strata=strata,
            ties=ties,
            sampling_weights=sampling_weights,
        )

    def fit(
        self,
        direction: str = "both",
        *,
        criterion: str | float = _DEFAULT_CRITERION,
        p_enter: float | None = None,
        p_remove: float | None = None,
        test: str | tuple[str, str] | None = None,
        screen: float | None = None,
        start: str | None = None,
        steps: int | None = None,
        sigma: float | None = None,
        alternative: str = "two-sided",
        use_t: bool | None = None,
        randomize: bool | float = False,
        rng: Any = 0,
        cov_type: str = "auto",
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> StepwiseResults:
        """Add and drop terms by a criterion or by their p-values, and test the final model.

        By default each move is the one that lowers the criterion most, until none does. The
        criterion is ``n log(RSS / n) + k df``, or with a given sigma ``RSS / sigma**2 + k df``.
        For another family it is R's AIC, ``-2 log L + k df``.

        The targets are the coefficients of the unpenalized fit of E[endog] on the final terms. The
        tests are conditional on that set of terms, and allow for every path to it.

        Parameters
        ----------
        direction : {"both", "forward", "backward"}
            Whether a move may add a term or drop one, only add, or only drop.
        criterion : {"aic", "bic"} or float
            Or the penalty k for each degree of freedom.
        p_enter, p_remove : float, optional
            In place of a criterion: drop the term with the largest p-value if that is at least
            ``p_remove``, and otherwise add the one with the smallest if that is below ``p_enter``.
            Without one of them, that move is never made. A term that has just left does not return.
        test : str or pair of str, optional
            For those p-values and the screen's: "F" for the Gaussian family, and "wald" for
            estimates. For another family "lr", the default, or "wald" or "score", or a pair of them
            for entry and removal. The screen takes the test for entry.
        screen : float, optional
            Only terms with a univariable p-value below this level are candidates. Any keep columns
            are in each of those models.
        start : {"empty", "full"}, optional
            By default empty going forward or with ``p_enter``, and otherwise full.
        steps : int, optional
            The most moves to make; by default 1,000.
        alternative : {"two-sided", "one-sided"}
            For the coefficients. A one-sided test points along the sign that selection saw.
        sigma : float, optional
            The noise standard deviation. By default it is estimated.
        randomize : bool or float, default False
            The share of the information that selection does not see, in (0, 1); True means 0.25.
            Selection then works on a noisy copy of the response, which keeps the selected model's
            intervals from growing very long. Decide on it before you look at any results.
        rng : int, numpy.random.Generator or None, default 0
            Seeds that noise, and any folds. Never try several seeds to pick among their results.
        cov_type : {"auto", "nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"}
            "auto" gives each estimate the larger of the model's variance and HC3's. It is the
            model's with `sigma` or ``cov``, for moments, and for a logistic 0/1 response. It is
            HC3's for a Poisson 0/1 response, sampling weights and fractional frequencies.
        cov_kwds : dict, optional
            For clusters, ``{"groups": labels}``, where the labels may be the name of a column.
        use_t : bool, optional
            Whether to use t tests. By default they are used if the full model estimates sigma,
            except under "HC0" to "HC3". With clusters they have one degree of freedom fewer than
            there are clusters.

        Returns
        -------
        StepwiseResults

        References
        ----------
        Le Duy and Takeuchi (2022), and Sugiyama, Le Duy and Takeuchi (2021), for conditioning on
        the selected set alone.

        Examples
        --------
        >>> from selective import SelectiveStepwise
        >>> from selective.datasets import load_prostate
        >>> model = SelectiveStepwise.from_formula("lpsa ~ .", load_prostate())
        >>> results = model.fit("forward", criterion="bic")
        >>> results.pvalues.round(3).to_dict()
        {'lcavol': 0.0, 'lweight': 0.059}
        """
        check_option("direction", direction, ("forward", "backward", "both"))
        check_option("alternative", alternative, ALTERNATIVES)
        options = self._parse_noise_options(sigma, cov_type, cov_kwds, use_t)
        levels = SignificanceLevels.from_arguments(p_enter, p_remove, screen, test, self._data.backend)
        if levels.has_step_levels:
            if not isinstance(criterion, _DefaultString):
                raise ValueError("Give criterion, or p_enter and p_remove, but not both.")
            direction = _resolve_direction(levels, direction)
        starts_empty = direction == "forward" or levels.p_enter is not None
        starts_full = _parse_start(start, direction, "empty" if starts_empty else "full") == "full"
        method = StepwiseMethod(
            direction=direction,
            starts_full=starts_full,
            criterion=criterion,
            levels=levels,
            max_steps=MAX_STEPS if steps is None else check_count("steps", steps, 0),
        )
        method.check_initial_model(self._data.backend)
        method.warn_if_slow(self._data.backend)
        data = self._data.get_wald_data() if levels.has_step_levels else self._data
        context = prepare_context(self, data, options, randomize, rng)
        return StepwiseResults(SelectedModel.from_method(method, context), alternative)

    def _group_terms(self, dataset: Dataset) -> None:
        if self._terms is not None:
            dataset.terms = read_terms(self._terms, dataset)


def _resolve_direction(levels: SignificanceLevels, direction: str) -> str:
    """Return the direction that the p-value thresholds in `levels` imply; raise ValueError if `direction` conflicts."""
    implied_direction = "backward" if levels.p_enter is None else "forward" if levels.p_remove is None else "both"
    if direction not in ("both", implied_direction):
        required_option = "p_enter" if direction == "forward" else "p_remove"
        forbidden_option = "p_remove" if direction == "forward" else "p_enter"
        raise ValueError(f"Going {direction} takes {required_option} alone, and no {forbidden_option}.")
    return implied_direction


def _parse_start(start: str | None, direction: str, default: str) -> str:
    """Return the initial model, "empty" or "full": `start` if `direction` allows it, or `default` if it is None."""
    if start is None:
        return default
    start = check_option("start", start, ("empty", "full"))
    if direction != "both" and start != default:
        raise ValueError(f"Going {direction} from the {start} model, there is no move to make.")
    return start
