"""The inputs of small-sample covariances and degrees of freedom for statsmodels' results.

`read_working_rows` returns the weighted least-squares problem that a fit solves at its estimates, from which HC3,
HAC and cluster jackknife covariances are computed.

`compute_mixed_cov_and_df` gives Satterthwaite's degrees of freedom for the fixed effects of MixedLM, whose design
is X. A group's covariance is linear in the variance parameters: ``V = sum_i theta_i A_i``. With ``W = inv(V)``, and
sums over the groups,

    C = inv(X' W X)                       the covariance of the fixed effects
    dC / dtheta_i = C F_i C               F_i = X' W A_i W X
    2 I_ij = tr(W A_i W A_j) - 2 tr(C X' W A_i W A_j W X) + tr(C F_i C F_j)

where I is REML's expected information. A variance v with the gradient g in theta has ``2 v**2 / (g' inv(I) g)``
degrees of freedom. For one coefficient these are also Kenward and Roger's (1997). lmerTest uses the observed
information, which is the same in a balanced design, but which ignores a variance that is estimated as 0.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from selective._covariance.recomputed import WorkingRows
from selective._linalg.arrays import FloatArray, IndexArray


def read_working_rows(results: Any, clusters: IndexArray | None) -> WorkingRows | None:
    """Return the weighted least-squares problem of `results`; None if its covariance is to be used unchanged.

    `clusters` has the labels of each cluster variable, with shape (way_count, row_count). The problem is returned for
    a robust GEE, one-way clusters, HAC, and a non-robust fit unless its response is binary, since the mean of a binary
    response determines its variance.
    """
    model = results.model
    if type(model).__name__ == "GEE":
        return None if results.cov_type == "naive" else _read_gee_rows(results)
    read_rows = _ROW_READERS.get(type(model).__name__)
    if read_rows is None:
        return None
    if clusters is not None:
        return read_rows(results)._replace(clusters=clusters[0]) if len(clusters) == 1 else None
    if results.cov_type.lower() == "hac":
        return read_rows(results)._replace(lag_weights=_get_lag_weights(results))
    return read_rows(results) if results.cov_type == "nonrobust" and not _is_binary(model) else None


def _get_lag_weights(results: Any) -> FloatArray:
    """Return the HAC kernel of `results` at the lags 1 to `maxlags`, whose default is Newey and West's."""
    lag_count = results.cov_kwds["maxlags"]
    if lag_count is None:
        lag_count = int(4 * (len(results.model.endog) / 100) ** (2 / 9))
    return np.asarray(results.cov_kwds["weights_func"](lag_count)[1:], dtype=float)


def _is_binary(model: Any) -> bool:
    """Return whether each row of `model` is one Bernoulli trial, or an integer number of identical ones."""
    if type(model).__name__ != "GLM":
        return type(model).__name__ in ("Logit", "Probit") and not np.any(model.endog % 1)
    return (
        type(model.family).__name__ == "Binomial"
        and bool(np.all(model.var_weights * model.n_trials == 1))
        and not (np.any(model.endog % 1) or np.any(model.freq_weights % 1))
    )


def _read_linear_rows(results: Any) -> WorkingRows:
    return WorkingRows(results.model.wexog, np.asarray(results.wresid), float(results.scale))


def _read_glm_rows(results: Any) -> WorkingRows:
    """Return the problem that iteratively reweighted least squares solves at the estimates of the GLM `results`."""
    model = results.model
    means = np.asarray(results.mu)
    sqrt_weights = np.sqrt(model.iweights * model.n_trials * model.family.weights(means))
    residuals = sqrt_weights * (model.endog - means) * model.family.link.deriv(means)
    rows = WorkingRows(sqrt_weights[:, None] * model.exog, residuals, float(results.scale))
    if np.any(model.freq_weights % 1):  # sampling weights, which do not replicate rows
        return rows
    return rows._replace(frequencies=np.maximum(model.freq_weights, 1))


def _read_discrete_rows(results: Any) -> WorkingRows:
    """Return the problem of a Newton step at the estimates of Logit, Probit or Poisson `results`."""
    model = results.model
    sqrt_weights = np.sqrt(np.abs(model.hessian_factor(results.params)))
    scores = model.score_factor(results.params)
    residuals = np.divide(scores, sqrt_weights, out=np.zeros(len(sqrt_weights)), where=sqrt_weights > 0)
    return WorkingRows(sqrt_weights[:, None] * model.exog, residuals, 1.0)


def _read_gee_rows(results: Any) -> WorkingRows | None:
    """Whiten each cluster of `results` by its working covariance V, within the span of its mean's Jacobian D.

    With the residuals e, ``D = Q R`` and ``Q' inv(V) Q = L L'``, the rows ``L' R`` and the residuals
    ``inv(L) Q' inv(V) e`` have the cluster's information and score. Their jackknife is the covariance of Mancl and
    DeRouen (2001). Return None if ``inv(V)``, times any weights, is not symmetric and positive definite.
    """
    model = results.model
    designs, residuals = [], []
    for index, (endog, exog) in enumerate(zip(model.endog_li, model.exog_li, strict=True)):
        eta = exog @ results.params
        if model.offset_li is not None:
            eta = eta + model.offset_li[index]
        means = model.family.link.inverse(eta)
        weights = np.ones(len(endog)) if model.weights is None else model.weights_li[index]
        basis, R = np.linalg.qr(model.mean_deriv(exog, eta))
        solved_basis, solved_residuals = model.cov_struct.covariance_matrix_solve(
            means, index, np.sqrt(model.family.variance(means)), (weights[:, None] * basis, weights * (endog - means))
        )
        precision = basis.T @ solved_basis
        is_symmetric = np.linalg.norm(precision - precision.T) < 1e-8 * np.linalg.norm(precision)
        if not is_symmetric or np.linalg.eigvalsh(precision)[0] <= 0:
            return None
        cholesky_factor = np.linalg.cholesky(precision)
        designs.append(cholesky_factor.T @ R)
        residuals.append(solve_triangular(cholesky_factor, basis.T @ solved_residuals, lower=True))
    clusters = np.repeat(np.arange(len(designs)), list(map(len, designs)))
    return WorkingRows(np.vstack(designs), np.concatenate(residuals), float(results.scale), clusters)


_ROW_READERS = {
    "OLS": _read_linear_rows,
    "WLS": _read_linear_rows,
    "GLM": _read_glm_rows,
    "Logit": _read_discrete_rows,
    "Probit": _read_discrete_rows,
    "Poisson": _read_discrete_rows,
}


def compute_mixed_cov_and_df(results: Any) -> tuple[FloatArray, FloatArray]:
    """Return the covariance, (k, k), and degrees of freedom, (k,), of the k fixed effects of MixedLM `results`."""
    # Orthonormal columns keep X' W X well conditioned. `R_inverse` maps back to the coefficients.
    basis, R = np.linalg.qr(results.model.exog)
    R_inverse = np.linalg.inv(R)
    totals: list[Any] = [0.0] * 4
    for design, derivatives, theta, omitted_count in _iter_groups(results, basis):
        precision = np.linalg.inv(np.tensordot(theta, derivatives, 1))
        W_X = precision @ design
        W_A = precision @ derivatives
        traces = np.einsum("iab,jba->ij", W_A, W_A)
        traces[0, 0] += omitted_count / results.scale**2
        A_W_X = derivatives @ W_X
        parts = (design.T @ W_X, W_X.T @ A_W_X, A_W_X.mT[:, None] @ (precision @ A_W_X), traces)
        totals = [total + part for total, part in zip(totals, parts, strict=True)]
    # X' W X; F_i; X' W A_i W A_j W X; tr(W A_i W A_j)
    precision, first_order, second_order, traces = totals

    cov = np.linalg.inv(precision)
    C_F = cov @ first_order
    information = (traces - 2 * np.einsum("ab,ijba->ij", cov, second_order) + np.einsum("iab,jba->ij", C_F, C_F)) / 2
    scales = np.sqrt(np.outer(traces.diagonal(), traces.diagonal()))
    theta_cov = np.linalg.pinv(information / scales, rtol=1e-10, hermitian=True) / scales
    gradients = R_inverse @ C_F @ cov @ R_inverse.T
    cov = R_inverse @ cov @ R_inverse.T
    if not results.reml:
        # Maximum likelihood underestimates theta. One scoring step removes that bias, as REML does.
        step = theta_cov @ np.trace(C_F, axis1=1, axis2=2) / 2
        cov = cov + np.tensordot(step, gradients, 1)
    log_variance_gradients = np.diagonal(gradients, axis1=1, axis2=2) / cov.diagonal()
    return cov, np.maximum(2 / np.sum(log_variance_gradients * (theta_cov @ log_variance_gradients), axis=0), 1.0)


def _iter_groups(results: Any, basis: FloatArray) -> Iterator[tuple[FloatArray, FloatArray, FloatArray, int]]:
    """Yield the matrices of each group of MixedLM `results`, rotated into the span of its fixed and random designs.

    In the orthogonal complement of that span, V is the residual variance times the identity. `basis`, of shape
    (row_count, k), is an orthonormal basis of the fixed-effects design.

    Yields
    ------
    design : ndarray of shape (r, k)
        The group's rows of `basis`, rotated into r dimensions.
    derivatives : ndarray of shape (theta_count, r, r)
        The matrices A_i.
    theta : ndarray of shape (theta_count,)
        The residual variance, the free entries of the random effects' covariance, and the variance components.
    omitted_count : int
        The dimension of the orthogonal complement.
    """
    model = results.model
    cov_re = np.asarray(results.cov_re)
    is_free = np.ones_like(cov_re) if results.freepat is None else results.freepat.cov_re
    pairs = np.argwhere(np.tril((is_free != 0) | (cov_re != 0)))
    theta = np.r_[results.scale, cov_re[pairs[:, 0], pairs[:, 1]], results.vcomp]
    for index, label in enumerate(model.group_labels):
        rows = model.row_indices[label]
        blocks: list[Any] = [
            basis[rows],
            model.exog_re[rows] if model.k_re else np.empty((len(rows), 0)),
            *(component[index] for component in model.exog_vc.mats),
        ]
        blocks = [block.toarray() if sparse.issparse(block) else block for block in blocks]
        rotated = np.linalg.qr(np.hstack(blocks), mode="r")
        ends = np.cumsum([block.shape[1] for block in blocks])
        design, random_design, *components = np.split(rotated, ends[:-1], axis=1)
        derivatives = [np.eye(len(rotated))]
        for first, second in pairs:
            product = np.outer(random_design[:, first], random_design[:, second])
            derivatives.append(product if first == second else product + product.T)
        derivatives += [component @ component.T for component in components]
        yield design, np.array(derivatives), theta, len(rows) - len(rotated)
