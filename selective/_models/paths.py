"""`SelectiveFS` and `SelectiveLAR`, and the base classes of the models whose path changes one column at each step."""

from collections.abc import Mapping
from typing import Any, ClassVar

from selective._checks import ALTERNATIVES, check_count, check_option
from selective._estimation.context import prepare_context
from selective._estimation.methods.crossval import CVOptions, StepCVMethod
from selective._estimation.methods.paths import fit_path
from selective._estimation.model_data import FoldArguments
from selective._estimation.selected_model import ACTIVE_SET_EVENTS, SelectedModel
from selective._models.base import SufficientStatisticsModel
from selective._results.path import PathResults
from selective._results.submodel import ActiveSetResults
from selective._solvers.paths.procedures import ForwardStepwise, LeastAngle, Procedure


class PathModel(SufficientStatisticsModel):
    """A model whose procedure adds, or drops, one column at each step."""

    _procedure: ClassVar[Procedure]

    def fit(
        self,
        steps: int | None = None,
        *,
        sigma: float | None = None,
        condition_on: str = "path",
        alternative: str = "one-sided",
        randomize: bool | float = False,
        rng: Any = 0,
        cov_type: str = "auto",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> PathResults:
        """Run the procedure, and test each variable as it enters.

        Each target is the entering variable's coefficient in the unpenalized fit of E[endog] on
        the columns that are active after that step. Each test is conditional on the moves up to
        that step, and their signs.

        For the Gaussian family these are the paper's tests: by default they assume one variance,
        and take sigma as known. With unequal variances, under 30 degrees of freedom or
        `randomize`, `cov_type` and `use_t` have their usual defaults, as they do for effects.

        Parameters
        ----------
        steps : int, optional
            How many moves to make. By default, or if the path is shorter, the whole path. A path
            that would not fit in memory stops early, with a warning.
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
        condition_on : {"path", "path+inactive"}
            The moves and their signs; or (not for the lasso) also the signs of all inactive
            variables' partial correlations, which costs power.
        alternative : {"one-sided", "two-sided"}
            One-sided tests point along the sign with which the variable enters.

        Returns
        -------
        PathResults

        References
        ----------
        Tibshirani, Taylor, Lockhart and Tibshirani (2016), "Exact Post-Selection Inference for
        Sequential Regression Procedures".

        Examples
        --------
        >>> from selective import SelectiveFS
        >>> from selective.datasets import load_prostate
        >>> model = SelectiveFS.from_formula("lpsa ~ .", load_prostate())
        >>> path = model.fit(steps=3)
        >>> path.pvalues.round(3).to_dict()
        {'lcavol': 0.0, 'lweight': 0.007, 'svi': 0.43}
        """
        procedure = self._procedure
        if condition_on in ACTIVE_SET_EVENTS:
            raise ValueError(
                f"condition_on={condition_on!r} is for one model: pass it to at_step or aic_stop. "
                f"fit takes {' or '.join(map(repr, procedure.path_events))}."
            )
        check_option("condition_on", condition_on, procedure.path_events, f" for {procedure.title}")
        check_option("alternative", alternative, ALTERNATIVES)
        max_steps = None if steps is None else check_count("steps", steps, 0)
        options = self._parse_noise_options(sigma, cov_type, cov_kwds, use_t)
        context = prepare_context(self, self._data, options, randomize, rng, is_path=True)
        return PathResults(context, fit_path(context, procedure, max_steps), condition_on, alternative)


class SteppedModel(PathModel):
    """A path model whose tuning parameter is the number of steps."""

    def fit_cv(
        self,
        folds: Any = 5,
        *,
        groups: Any = None,
        rule: str = "min",
        patience: int | str | None = "auto",
        steps: int | None = None,
        sigma: float | None = None,
        alternative: str = "two-sided",
        randomize: bool | float = False,
        rng: Any = 0,
        cov_type: str = "auto",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> ActiveSetResults:
        """Choose the number of steps by cross-validation, and test the model that results.

        The targets are the coefficients of the unpenalized fit of E[endog] on the selected
        columns. The tests are conditional on the chosen step and the selected set.

        Parameters
        ----------
        folds : int, array_like, str, splitter or list of pairs, default 5
            The number of folds, each row's fold label or their column's name, a scikit-learn
            splitter such as ``KFold``, or (train, test) positions among the rows as given. The test
            sets must partition the rows.
        groups : array_like or str, optional
            Labels, or a column's name. The rows of a group share a fold.
        rule : {"min", "1se"}
            The least held-out error, or the smallest model within one standard error of it.
        patience : int, None or "auto", default "auto"
            Stop after this many candidates in a row fail to beat the best so far; None compares
            all. "auto" is None, except for the default candidates on wide data, where it is 5: with
            ``randomize`` or a likelihood on over 100 columns, and for a likelihood that the columns
            could saturate.
        alternative : {"two-sided", "one-sided"}
            For the tests. A one-sided test points along the sign that selection saw.
        steps : int, optional
            The most steps to consider. By default, the smallest training fold's rank; forward
            stepwise on wide data stops a few steps short of it. Fewer steps are much faster.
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
        ActiveSetResults

        References
        ----------
        Le Duy and Takeuchi (2022), and Sugiyama, Le Duy and Takeuchi (2021), for conditioning on
        the selected set alone.

        Panigrahi, Fry and Taylor, "Exact selective inference with randomization", for
        ``randomize``.

        Examples
        --------
        >>> from selective import SelectiveFS
        >>> from selective.datasets import load_prostate
        >>> model = SelectiveFS.from_formula("lpsa ~ .", load_prostate())
        >>> results = model.fit_cv(steps=4, randomize=True)
        >>> results.variables
        ['lcavol', 'lweight']
        """
        check_option("alternative", alternative, ALTERNATIVES)
        max_steps = None if steps is None else check_count("steps", steps, 0)
        options = self._parse_noise_options(sigma, cov_type, cov_kwds, use_t)
        method = StepCVMethod(self._procedure, max_steps, CVOptions.from_arguments(rule, patience))
        context = prepare_context(self, self._data, options, randomize, rng, FoldArguments(folds, groups))
        return ActiveSetResults(SelectedModel.from_method(method, context), alternative)


class SelectiveFS(SteppedModel):
    """Forward stepwise regression, with inference after selection.

    Each step adds the column that lowers the residual sum of squares most. The targets are the
    coefficients of the unpenalized fit of E[endog] on the selected columns, whether or not that
    model is true. The tests are conditional on the moves and their signs; those of one model can
    be conditional on its set of columns instead.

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

    Attributes
    ----------
    formula : str or None
        The formula that the model came from.

    References
    ----------
    Tibshirani, Taylor, Lockhart and Tibshirani (2016), "Exact Post-Selection Inference for
    Sequential Regression Procedures".

    Examples
    --------
    >>> from selective import SelectiveFS
    >>> from selective.datasets import load_prostate
    >>> model = SelectiveFS.from_formula("lpsa ~ .", load_prostate())
    >>> model.fit().aic_stop("bic").variables
    ['lcavol', 'lweight', 'svi']
    """

    _procedure = ForwardStepwise()


class SelectiveLAR(SteppedModel):
    """Least angle regression, with inference after selection.

    A column enters when its correlation with the shrunken fit's residual reaches that of the
    active columns. The targets are the coefficients of the unpenalized fit of E[endog] on the
    selected columns, not the shrunken ones. The tests are conditional on the moves and their
    signs; those of one model can be conditional on its set of columns instead.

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

    Attributes
    ----------
    formula : str or None
        The formula that the model came from.

    References
    ----------
    Efron, Hastie, Johnstone and Tibshirani (2004), for the procedure.

    Tibshirani, Taylor, Lockhart and Tibshirani (2016), "Exact Post-Selection Inference for
    Sequential Regression Procedures".

    Examples
    --------
    >>> from selective import SelectiveLAR
    >>> from selective.datasets import load_prostate
    >>> model = SelectiveLAR.from_formula("lpsa ~ .", load_prostate())
    >>> model.fit(steps=3).pvalues.round(3).to_dict()
    {'lcavol': 0.0, 'lweight': 0.052, 'svi': 0.137}
    """

    _procedure = LeastAngle()
