"""The analyses that can follow any selection: ``get_effects``, ``report`` and ``bootstrap``.

They need only the selected columns and a method that can be rerun. So they apply to a user's own selector too, whose
`CustomResults` are defined here.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from selective._checks import check_count, check_flag, check_option
from selective._covariance.randomization import derive_seed
from selective._data.arguments import read_variables
from selective._estimation.effects import Effects
from selective._estimation.selected_model import SelectedModel
from selective._estimation.validation import PERFORMANCE_METHODS, check_can_resample, run_bootstrap
from selective._parallel import check_n_jobs
from selective._results.bootstrap import BootstrapResults
from selective._results.effects import TAILS, EffectResults
from selective._results.prediction import Predictor
from selective._results.report import ReportResults
from selective._results.validation import MAX_REPEAT_COUNT, ValidationResults, cross_validate


class PostSelectionMixin:
    """The methods that need only `_selected`: the selected columns, and the method that selected them."""

    _selected: SelectedModel
    _allows_whole_terms: ClassVar[bool] = True

    def get_effects(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        method: str = "auto",
        whole_terms: bool = True,
        tails: str = "distance",
    ) -> EffectResults:
        """Test the selected variables' effects, adjusted for all the candidates.

        The targets are the coefficients of the fit of E[endog] on every candidate, selected or
        not. Each test is conditional only on that variable's term being
        selected. A column that ``keep`` forces in has an ordinary interval. ``sigma``,
        ``randomize``, ``cov_type`` and ``use_t`` are those of the fit.

        Parameters
        ----------
        variables : str or list of str, optional
            Columns or terms of the model. By default all selected and kept columns, in its order.
        method : {"auto", "full", "firth", "extended_selection", "double_selection"}
            "full" fits all the candidates, and "firth" does so by Firth's penalized likelihood.
            "double_selection" fits, for each variable, the few that predict it or the response.
            "extended_selection" takes many more controls for a kept variable, or one that the
            others predict. "auto" is "full" if the data support it, then "firth", then "extended_selection".
            The full model must
            leave 10 degrees of freedom, or in under 50 rows five. Outside the Gaussian family it
            needs five events for each column, or 1.5 for Firth's fit, and most coefficients must
            be finite.
        whole_terms : bool, default True
            Give a row to every column of a term of which any was selected, such as each level of a
            factor. The tests are then conditional on the term being selected. After
            `SelectiveCustom`, the rows are always the chosen columns, each conditional on itself.
        tails : {"distance", "equal"}
            Equal tails also reject an estimate for lying near the limit of selection. With
            "distance" the possible estimates are ordered by their distance from the null value. Each interval
            then holds its estimate, and a term of one column has its coefficient's test.

        Returns
        -------
        EffectResults

        References
        ----------
        Liu, Markovic and Tibshirani, "More powerful post-selection inference, with application to
        the lasso".

        Belloni, Chernozhukov and Hansen (2014), for double selection.

        Examples
        --------
        >>> from selective import SelectiveStepwise
        >>> from selective.datasets import load_prostate
        >>> model = SelectiveStepwise.from_formula("lpsa ~ .", load_prostate())
        >>> model.fit(sigma=0.7).get_effects(["lweight", "age"]).conf_int().round(3)
                     0      1
        lweight  0.026  1.043
        age     -0.042  0.014
        """
        selected = self._selected.with_requested_covariance()
        columns = read_variables(variables, selected.context.problem.dataset, selected.columns)
        check_option("tails", tails, TAILS)
        whole_terms = check_flag("whole_terms", whole_terms) and self._allows_whole_terms
        effects = Effects(selected.context, selected.selection, columns, method, whole_terms)
        return EffectResults(selected, effects, tails)

    def report(
        self,
        alpha: float = 0.05,
        *,
        labels: Mapping[str, str] | None = None,
        title: str = "",
        exponentiate: bool | None = None,
        univariable: bool = True,
        digits: int = 2,
        method: str = "auto",
    ) -> ReportResults:
        """Return a paper's table of the candidates, with the selected ones' adjusted effects.

        The effects are those of `get_effects`, and for a variable in a candidate interaction those of
        `EffectResults.get_average_effect`. With over 40 terms, or more columns than rows, only the
        selected ones appear, and without univariable estimates. Three or more candidate thresholds
        of one variable, such as ``I(age > 30)``, raise a ValueError.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage of the intervals.
        labels : mapping, optional
            New names for variables, terms, levels' columns or the response, by their old ones.
            A missing label keeps the name.
        title : str, optional
            The table's title.
        exponentiate : bool, optional
            By default the estimates are ratios wherever the link is known to give them.
        univariable : bool, default True
            Also fit each term alone, beside any kept fixed effects, if the rows are available.
        digits : int, default 2
            The decimals. A row with a very short interval gets more.
        method : str, default "auto"
            As for `get_effects`.

        Returns
        -------
        ReportResults
        """
        effects = self.get_effects(method=method, whole_terms=True, tails="distance")
        return ReportResults(effects, alpha, labels, title, exponentiate, univariable, digits)

    def bootstrap(
        self, replications: int = 200, *, method: str = "cv", rng: Any = 0, n_jobs: int = 1
    ) -> BootstrapResults:
        """Repeat the whole selection on resamples, with any tuning and screening.

        Clusters, the groups of ``fit_cv`` and matched sets are drawn and held out whole. Copies of
        a row stay in its fold. A resample or a fold that fails is counted and left out.

        Parameters
        ----------
        replications : int, default 200
            The number of resamples.
        method : {"cv", "optimism"}
            How ``performance`` is corrected. "cv" cross-validates the whole selection and the
            predictions of ``predict``, in 10 folds, with one repeat for every 40 `replications`.
            "optimism" subtracts Harrell's optimism from the unpenalized refit's performance, as
            R's rms does. That corrects too little on wide data.
        rng : int, numpy.random.Generator or None, default 0
            Seeds the resamples and the folds.
        n_jobs : int, default 1
            The number of joblib's workers; -1 is all. The results are the same for any.

        Returns
        -------
        BootstrapResults
        """
        resample_count = check_count("replications", replications, 1)
        check_option("method", method, PERFORMANCE_METHODS)
        n_jobs = check_n_jobs(n_jobs)
        check_can_resample(self._selected.context, "bootstrap")
        bootstrap = run_bootstrap(self._selected, resample_count, method, derive_seed(rng), n_jobs)
        return BootstrapResults(self._selected, bootstrap)

    def validate(
        self,
        data: Any = None,
        *,
        cv: int = 10,
        repeats: int = 5,
        times: Any = None,
        rng: Any = 0,
        n_jobs: int = 1,
        groups: Any = None,
    ) -> ValidationResults:
        """Measure the discrimination and calibration of ``predict``, on new data or by cross-validation.

        Cross-validation repeats the whole selection in each fold, with any tuning and screening. Clusters, the groups
        of ``fit_cv`` and matched sets are held out whole. After imputation a subject is in the same fold in every
        frame, and the imputation is not repeated.

        Parameters
        ----------
        data : DataFrame or tuple, optional
            New rows with the response, or a pair ``(endog, exog)``. By default the fit's rows are cross-validated.
        cv : int, default 10
            The number of folds.
        repeats : int, default 5
            The number of random partitions into folds.
        times : float or array_like, optional
            For a Cox model, when to compare predicted and observed risks. By default the median event time.
        rng : int, numpy.random.Generator or None, default 0
            Seeds the folds.
        n_jobs : int, default 1
            The number of joblib's workers; -1 is all. The results are the same for any.
        groups : str or array_like, optional
            The clusters of the rows of `data`, for the intervals.

        Returns
        -------
        ValidationResults
        """
        fold_count, repeat_count = check_count("cv", cv, 2), check_count("repeats", repeats, 1, MAX_REPEAT_COUNT)
        n_jobs = check_n_jobs(n_jobs)
        if data is not None:
            return Predictor(self._selected, None, is_detached=False).validate(data, times=times, groups=groups)
        if groups is not None:
            raise ValueError("groups goes with new data. To hold clusters out whole, fit with cov_type='cluster'.")
        return cross_validate(self._selected, None, fold_count, repeat_count, times, derive_seed(rng), n_jobs)

    def get_predictor(self, *, refit: bool | None = None, shrinkage: float | str | None = None) -> Predictor:
        """Return the model's equation, which holds no row of the data and can be shared.

        Parameters
        ----------
        refit : bool, optional
            True uses the unpenalized refit, and False the lasso's penalized fit, which is the default if there is one.
        shrinkage : float or "cv", optional
            A factor for all the slopes; "cv" is the calibration slope from cross-validation, as in `validate`. The
            intercept or the baseline hazard is then refitted.

        Returns
        -------
        Predictor
        """
        return Predictor(self._selected, refit, shrinkage)


class CustomResults(EffectResults, PostSelectionMixin):
    """The effects of the variables that your own selector chose. Returned by `SelectiveCustom.fit`.

    Each test is conditional on its variable being selected, as far as a grid search shows that.
    """

    # A selector may always take the best level of a factor. Conditioning on the factor being
    # selected would then correct nothing.
    _allows_whole_terms = False
