"""`SelectiveLasso`: inference along the lasso path, at a fixed penalty, or at a cross-validated one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from selective._checks import ALTERNATIVES, check_length, check_number, check_option
from selective._data.arguments import read_column_penalties
from selective._estimation.context import prepare_context
from selective._estimation.methods.crossval import CVOptions, LassoCVMethod, parse_alphas
from selective._estimation.methods.lasso import FixedPenaltyMethod
from selective._estimation.model_data import FoldArguments
from selective._estimation.selected_model import ACTIVE_SET_EVENTS, SelectedModel
from selective._models.paths import PathModel
from selective._results.submodel import ActiveSetResults
from selective._solvers.paths.procedures import LassoPath


class SelectiveLasso(PathModel):
    """The lasso, along its path or at one penalty, with inference after selection.

    `fit` follows the path, on which variables enter and may leave again; `fit_regularized` takes a
    fixed penalty, and `fit_cv` chooses one. The targets are the coefficients of the unpenalized
    fit of E[endog] on the selected columns, not the shrunken ones. The tests are conditional on
    the path so far, or at a penalty on the selected set and, by default at a fixed one, its signs.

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

    Lee, Sun, Sun and Taylor (2016), for the lasso at a fixed penalty.

    Examples
    --------
    >>> from selective import SelectiveLasso
    >>> from selective.datasets import load_prostate
    >>> model = SelectiveLasso.from_formula("lpsa ~ .", load_prostate())
    >>> model.fit_regularized(alpha=0.2).variables
    ['lcavol', 'lweight', 'lbph', 'svi', 'pgg45']
    """

    _procedure = LassoPath()

    def fit_regularized(
        self,
        alpha: ArrayLike | Mapping[str, float],
        *,
        L1_wt: float = 1.0,
        sigma: float | None = None,
        condition_on: str = "active_set+signs",
        alternative: str | None = None,
        randomize: bool | float = False,
        rng: Any = 0,
        cov_type: str = "auto",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> ActiveSetResults:
        """Solve the lasso or the elastic net at a fixed penalty, and test its model.

        The objective is ``RSS / (2 n) + alpha * (L1_wt * |b|_1 + (1 - L1_wt) * |b|_2**2 / 2)``,
        on columns of squared norm n when ``standardize``, with weights rescaled to mean 1.

        The targets are the coefficients of the unpenalized fit of E[endog] on the selected
        columns. The tests are conditional on the selected set, and by default on its signs too.

        Parameters
        ----------
        alpha : float, array_like or mapping
            The penalty, or one for each column, in order or by name. It must not have been chosen
            by looking at the response; `fit_cv` is for that.
        L1_wt : float, default 1
            The lasso's share of the penalty, in (0, 1].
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
        condition_on : {"active_set+signs", "active_set"}
            The selected set, with or without the penalized coefficients' signs.
        alternative : {"one-sided", "two-sided"}, optional
            By default one-sided with the signs, and two-sided without.

        Returns
        -------
        ActiveSetResults

        References
        ----------
        Lee, Sun, Sun and Taylor (2016), for the lasso at a fixed penalty.

        Le Duy and Takeuchi (2022), and Sugiyama, Le Duy and Takeuchi (2021), for conditioning on
        the selected set alone.

        Examples
        --------
        >>> from selective import SelectiveLasso
        >>> from selective.datasets import load_prostate
        >>> model = SelectiveLasso.from_formula("lpsa ~ .", load_prostate())
        >>> results = model.fit_regularized(alpha=0.2)
        >>> results.pvalues.round(3).to_dict()
        {'lcavol': 0.0, 'lweight': 0.028, 'lbph': 0.838, 'svi': 0.655, 'pgg45': 0.927}
        """
        options = self._parse_noise_options(sigma, cov_type, cov_kwds, use_t)
        check_option("condition_on", condition_on, ACTIVE_SET_EVENTS)
        conditions_on_signs = condition_on == "active_set+signs"
        if alternative is None:
            alternative = "one-sided" if conditions_on_signs else "two-sided"
        check_option("alternative", alternative, ALTERNATIVES)
        l1_ratio = check_number("L1_wt", L1_wt, "a number in (0, 1]")
        if not 0 < l1_ratio <= 1:
            raise ValueError(f"L1_wt must be a number in (0, 1]; got {L1_wt!r}.")
        alphas = read_column_penalties(alpha, self.exog_names, self._original_problem.reported_columns)
        is_scalar_alpha = not isinstance(alpha, Mapping) and np.ndim(alpha) == 0
        method = FixedPenaltyMethod(float(alphas[0]) if is_scalar_alpha else alphas, l1_ratio, condition_on)
        context = prepare_context(self, self._data, options, randomize, rng)
        return ActiveSetResults(SelectedModel.from_method(method, context), alternative)

    def fit_cv(
        self,
        folds: Any = 5,
        *,
        groups: Any = None,
        rule: str = "min",
        patience: int | str | None = "auto",
        alphas: ArrayLike | None = None,
        sigma: float | None = None,
        alternative: str = "two-sided",
        randomize: bool | float = False,
        rng: Any = 0,
        cov_type: str = "auto",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> ActiveSetResults:
        """Choose the lasso's penalty by cross-validation, and test the model that results.

        The targets are the coefficients of the unpenalized fit of E[endog] on the selected
        columns. The tests are conditional on the chosen penalty and the selected set. Outside
        the Gaussian family the held-out error is the deviance, as in R's ``cv.glmnet``.
        The results' ``get_effects`` and ``report`` test the full model's coefficients instead.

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
        alphas : array_like, optional
            The positive penalties to compare, chosen without looking at the response; ``inf`` is
            the empty model. By default the empty model and 25 values that scale with sigma,
            extended upward to the penalty at which no column enters.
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
        >>> from selective import SelectiveLasso
        >>> from selective.datasets import load_prostate
        >>> model = SelectiveLasso.from_formula("lpsa ~ .", load_prostate())
        >>> results = model.fit_cv(folds=5, randomize=True)
        >>> results.pvalues[["lcavol", "lweight"]].round(3).to_dict()
        {'lcavol': 0.003, 'lweight': 0.491}
        """
        check_option("alternative", alternative, ALTERNATIVES)
        options = self._parse_noise_options(sigma, cov_type, cov_kwds, use_t)
        check_length("alphas", alphas)
        method = LassoCVMethod(parse_alphas(alphas), CVOptions.from_arguments(rule, patience))
        context = prepare_context(self, self._data, options, randomize, rng, FoldArguments(folds, groups))
        return ActiveSetResults(SelectedModel.from_method(method, context), alternative)
