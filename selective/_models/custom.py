"""`SelectiveCustom`: inference on full-model coefficients after a user's own selector.

The selector is a black box, so its selection event is found by rerunning it on a grid of perturbed responses.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from selective._covariance.randomization import derive_seed
from selective._data.arguments_selector import check_selector
from selective._data.conversion import is_dask
from selective._data.sources import FormulaSource
from selective._data.tables import as_table
from selective._estimation.context import prepare_context
from selective._estimation.effects import Effects
from selective._estimation.methods.custom import CustomMethod
from selective._estimation.selected_model import SelectedModel
from selective._families.family import Family, is_integer_valued
from selective._families.glm import GLMFamily
from selective._models.base import SelectiveModel, find_option_columns, get_formula_scope
from selective._parallel import check_n_jobs
from selective._results.post_selection import CustomResults


class SelectiveCustom(SelectiveModel):
    """Any way of selecting, with tests of the selected variables' effects.

    The targets are the coefficients of the fit of E[endog] on every candidate. Each test is
    conditional on its variable being selected. To find where that is so, the selector is run on
    some 50 responses for each selected variable. So the tests are approximate.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The response.
    exog : array_like or DataFrame of shape (n, p)
        The candidate predictors. Text and categorical columns become dummies.
    selector : estimator or callable
        A scikit-learn selector or pipeline, an estimator whose nonzero ``coef_`` are its choice, or
        a function ``(X, y)`` that returns names of columns or terms, positions, a mask, or a
        mapping of names to bools. X is a frame of all the columns, any in ``keep`` too, and
        ``X.attrs["terms"]`` has each term's. An estimator is cloned, with ``random_state=0``
        wherever it was None, and no part of it may be frozen or prefitted. A function must give
        the same answer on the same data.
    **options
        As for `SelectiveLasso`, but not ``standardize``. The family is "gaussian", "binomial" or
        "poisson". The last two need one observation in each row.

    Attributes
    ----------
    formula : str or None
        The formula that the model came from.

    Examples
    --------
    >>> from selective import SelectiveCustom
    >>> from selective.datasets import load_prostate
    >>> def best_two(X, y):
    ...     return X.corrwith(y).abs().nlargest(2).index
    >>> model = SelectiveCustom.from_formula("lpsa ~ .", load_prostate(), selector=best_two)
    >>> model.fit().variables
    ['lcavol', 'svi']
    """

    def __init__(self, endog: Any, exog: Any, selector: Any, **options: Any) -> None:
        if "standardize" in options:
            raise TypeError(
                "standardize has no part here: the selector gets the columns in their own units. "
                "Put a StandardScaler before it in a pipeline."
            )
        self._selector = check_selector(selector)
        super().__init__(endog, exog, **options)
        _check_family(self._data.backend.family)

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        selector: Any,
        missing: str = "drop",
        eval_env: Any = 0,
        **options: Any,
    ) -> SelectiveCustom:
        """Build a model from an R-style formula. A formula runs Python code, so trust its source.

        Parameters
        ----------
        formula, data, subset, missing, eval_env
            As for `SelectiveLasso.from_formula`. The data must be in memory.
        selector, **options
            As for the class.

        Returns
        -------
        SelectiveCustom
        """
        if is_dask(data):
            raise ValueError("A selector needs the rows in memory. Call .compute() on the frame.")
        reserved_columns, option_columns = find_option_columns(options)
        table = as_table(data, "data")
        source = FormulaSource(formula, table, subset, get_formula_scope(eval_env), reserved_columns, option_columns)
        options.setdefault("intercept", None)  # so that the formula decides
        return cls(source, None, selector, missing=missing, **options)

    def fit(
        self,
        *,
        sigma: float | None = None,
        cov_type: str = "auto",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        rng: Any = 0,
        n_jobs: int = 1,
    ) -> CustomResults:
        """Run the selector, and test the effects of the variables that it chooses.

        Parameters
        ----------
        sigma : float, optional
            The noise standard deviation. By default it is estimated.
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
        rng : int, numpy.random.Generator or None, default 0
            Seeds the binary outcomes or counts on which the selector is rerun.
        n_jobs : int, default 1
            The number of joblib's workers for those reruns; -1 is all. The results are the same
            for any.

        Returns
        -------
        CustomResults
        """
        method = CustomMethod(self._selector, check_n_jobs(n_jobs))
        options = self._parse_noise_options(sigma, cov_type, cov_kwds, use_t)
        context = prepare_context(self, self._data, options, randomize=False, rng=derive_seed(rng))
        selection = method.select_model(context)
        selection.inclusion_solver.check_determinism()
        selection = replace(selection, notes=[*selection.notes, *selection.inclusion_solver.report_unused_response()])
        selected = SelectedModel(context, method, selection)
        return CustomResults(selected, Effects(context, selection, selected.columns, "auto"), "distance")


def _check_family(family: Family) -> None:
    """Raise ValueError unless `family` is Gaussian, or a GLM from which one outcome can be simulated for each row."""
    if family.is_linear:
        return
    if not isinstance(family, GLMFamily):
        raise ValueError(
            "SelectiveCustom has no Cox model. It reruns the selector on outcomes that are drawn "
            "from the fitted model, and Cox's says nothing of the times or their censoring. Use "
            "SelectiveLasso or SelectiveStepwise."
        )
    if not is_integer_valued(family.y) or not np.allclose(family.frequency_weights, 1):
        raise ValueError(
            "SelectiveCustom draws an outcome for each row, so each must be one observation with "
            "a whole number as its outcome. Repeat the rows in place of frequencies or trials."
        )
