"""The entry points of ``from_results``: dispatch to a library's adapter, and recompute the covariance.

The adapter is chosen by the module of the results' class, so none of the libraries is imported.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from selective._covariance.recomputed import compute_hc3_cov, compute_jackknife_cov
from selective._data.adapters import fit_checks
from selective._data.adapters.fitted_model import FittedModel, make_cluster_notes
from selective._data.adapters.lifelines_results import read_lifelines
from selective._data.adapters.linearmodels_results import read_linearmodels
from selective._data.adapters.pyfixest_results import read_pyfixest
from selective._data.adapters.statsmodels_results import read_statsmodels
from selective._data.conversion import get_library_name, get_type_name

_ADAPTERS = {
    "statsmodels": read_statsmodels,
    "lifelines": read_lifelines,
    "pyfixest": read_pyfixest,
    "linearmodels": read_linearmodels,
}
_HINTS_BY_LIBRARY = {
    "sklearn": (
        "scikit-learn's estimators have no covariance. Fit the model with statsmodels, or pass "
        "the data themselves to this class."
    ),
    "selective": (
        "It takes another library's fit of the full model. To select in another way, pass the "
        "same data to this class or to its from_formula."
    ),
}


def split_imputations(results: Any) -> list[Any] | None:
    """Return each imputation's fit if `results` is a list, a tuple or statsmodels' MICEResults; else None."""
    if type(results).__name__ == "MICEResults":
        return list(results.model.results_list)
    return list(results) if isinstance(results, list | tuple) else None


def _set_cluster_df(fitted: FittedModel) -> FittedModel:
    """Return `fitted` with ``cluster_count - 1`` degrees of freedom if it is clustered, overriding its library's."""
    if fitted.cluster_count is None:
        return fitted
    if fitted.cluster_count < 2:
        raise ValueError(f"This {fitted.model_name} fit has 1 cluster; a clustered covariance needs 2.")
    df = fitted.cluster_count - 1.0
    return replace(fitted, df=df, df_resid=df)


def read_results(results: Any) -> FittedModel:
    """Convert `results` with its library's adapter. Raise TypeError if there is none."""
    for base in type(results).__mro__:
        adapter = _ADAPTERS.get(base.__module__.partition(".")[0])
        if adapter is not None:
            return _set_cluster_df(adapter(results))
    hint = _HINTS_BY_LIBRARY.get(get_library_name(results))
    if hint is not None:
        raise TypeError(f"from_results cannot read a {type(results).__name__}. {hint}")
    supported = "fitted models of statsmodels, lifelines, pyfixest and linearmodels"
    raise fit_checks.make_unsupported_error(get_type_name(results), supported)


def recompute_covariance(fitted: FittedModel) -> FittedModel:
    """Return `fitted` without its `working_rows`, and with the small-sample covariance computed from them.

    - With `lag_weights`, `cov` becomes the HAC covariance of the HC3 influence functions, and the tests are t tests.
    - With `clusters`, `cov` becomes the cluster jackknife (CR3). A coefficient that only one cluster identifies gets
      the variance NaN.
    - Otherwise `cov` is unchanged, and `hc3_cov` is added.

    If `working_rows` is None, the only change is a caution about few clusters, where that applies.
    """
    rows = fitted.working_rows
    if rows is None:
        return replace(fitted, notes=[*fitted.notes, *make_cluster_notes(fitted)])
    fitted = replace(fitted, working_rows=None)
    basis, r_factor = np.linalg.qr(rows.design)
    contrasts = solve_triangular(r_factor, basis.T).T
    if rows.lag_weights is not None:
        # The equivalent degrees of freedom of a lag-window estimator (Blackman and Tukey 1958).
        row_count, rank = rows.design.shape
        df = float(min(row_count / (1 + 2 * np.sum(rows.lag_weights**2)), row_count - rank))
        cov_type = f"HAC with HC3 residuals, maxlags={len(rows.lag_weights)}"
        return replace(fitted, cov=compute_hc3_cov(rows, basis, contrasts), cov_type=cov_type, df=df, df_resid=df)
    if rows.clusters is None:
        return replace(fitted, hc3_cov=compute_hc3_cov(rows, basis, contrasts))
    cov_type = f"cluster jackknife, {fitted.cluster_count:,} groups"
    return replace(fitted, cov=compute_jackknife_cov(rows, basis, contrasts), cov_type=cov_type)
