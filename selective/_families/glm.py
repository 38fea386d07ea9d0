"""Generalized linear models with a canonical link: logistic and Poisson regression.

The rows are independent, so the information with respect to the linear predictor `eta` is diagonal. Its entries are the
working weights of iteratively reweighted least squares. `eta` has shape (n,), and includes any offset.
"""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.special import expit, gammaln, logit, logsumexp, xlogy

from selective._covariance.sandwich import SandwichRoot, compute_sandwich_root, estimate_overdispersion
from selective._design.whitening import DiagonalWhitening
from selective._families.concordance import compute_auc
from selective._families.family import DiagonalInformation, LikelihoodFamily, QuadraticExpansion, WorkingFit
from selective._linalg.arrays import BoolArray, FloatArray, IndexArray, compute_row_norms

# A working weight of zero would turn its row into 0 / 0.
_MIN_WORKING_WEIGHT = 1e-200

# As in glmnet, no validation row is predicted with a probability within 1e-5 of 0 or 1.
_MAX_ABS_LOGIT = -float(logit(1e-5))


class GLMFamily(LikelihoodFamily):
    """A log-likelihood that is a weighted sum over the rows."""

    max_response: ClassVar[float] = np.inf  # upper bound on y

    @abstractmethod
    def compute_derivatives(self, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each row's score and working weight at `eta`. Both include the row's prior weight."""

    @abstractmethod
    def compute_row_deviances(self, eta: FloatArray) -> FloatArray:
        """Return each row's deviance at `eta`: twice its saturated log-likelihood minus twice its log-likelihood."""

    @abstractmethod
    def compute_log_weight_derivative(self, eta: FloatArray) -> FloatArray | float:
        """Return the derivative of the logarithm of each row's working weight with respect to `eta`."""

    def compute_metrics(self, eta: FloatArray) -> dict[str, float]:
        """Return R-squared, as the fraction of the null deviance that `eta` explains."""
        offset = np.zeros(len(eta)) if self.outcome.offset is None else self.outcome.offset
        null_deviance = self.compute_deviance(self.compute_initial_intercept(offset) + offset)
        return {"r2": 1 - self.compute_deviance(eta) / null_deviance}

    @property
    def allows_saturated_model(self) -> bool:
        """True for counts, which need no residual degrees of freedom. Single trials would be separated."""
        return self.can_be_overdispersed

    @property
    def can_be_overdispersed(self) -> bool:
        """Whether the variance could be larger than the means imply."""
        return True

    def expand_loglike(self, eta: FloatArray) -> QuadraticExpansion:
        scores, working_weights = self.compute_derivatives(eta)
        return QuadraticExpansion(DiagonalInformation(np.maximum(working_weights, _MIN_WORKING_WEIGHT)), scores)

    def factor_information(
        self, eta: FloatArray, spanning_sets: Sequence[FloatArray], min_scale_ratio: float
    ) -> DiagonalWhitening:
        _, working_weights = self.compute_derivatives(eta)
        min_weight = max(min_scale_ratio**2 * working_weights.mean(), _MIN_WORKING_WEIGHT)
        return DiagonalWhitening(np.maximum(working_weights, min_weight))

    def compute_residuals(self, eta: FloatArray) -> FloatArray:
        return self.y - self.compute_mean(eta)

    def compute_firth_adjustment(self, eta: FloatArray, basis: FloatArray) -> FloatArray:
        return self.compute_firth_from_variances(eta, compute_row_norms(basis.T) ** 2)

    def compute_firth_from_variances(self, eta: FloatArray, eta_variances: FloatArray) -> FloatArray:
        """Return the gradient of Firth's penalty at `eta`, given the variances `eta_variances` of its entries."""
        leverages = self.compute_derivatives(eta)[1] * eta_variances
        return leverages * self.compute_log_weight_derivative(eta) / 2

    def compute_separation_margins(self, eta_directions: FloatArray) -> FloatArray:
        """Return `eta_directions`, signed by the scores: a separated row's score has the same sign at every fit."""
        scores, _ = self.compute_derivatives(np.zeros(len(self.y)))
        return eta_directions * np.sign(scores)

    def compute_deviance(self, eta: FloatArray) -> float:
        return float(self.compute_row_deviances(eta).sum())

    def compute_saturated_loglike(self) -> float:
        zero_eta = np.zeros(len(self.y))
        return self.compute_loglike(zero_eta) + self.compute_deviance(zero_eta) / 2

    def compute_validation_deviance(
        self, eta: FloatArray, validation_mask: BoolArray, training_family: LikelihoodFamily
    ) -> float:
        return self.select_rows(validation_mask).compute_deviance(eta[validation_mask])

    def compute_sandwich_root(self, fit: WorkingFit, cov_type: str, clusters: IndexArray | None) -> SandwichRoot:
        dispersion = self.estimate_overdispersion(fit) if cov_type == "auto" else None
        return compute_sandwich_root(fit.pearson_fit, cov_type, clusters, self.sandwich_frequencies, dispersion)

    def estimate_pearson_dispersion(self, eta: FloatArray, coefficient_count: int) -> float:
        """Return Pearson's statistic at `eta` over its degrees of freedom, for a quasi-likelihood subclass."""
        scores, working_weights = self.compute_derivatives(eta)
        return float((scores**2 / working_weights).sum()) / (self.observation_count - coefficient_count)

    def estimate_overdispersion(self, fit: WorkingFit) -> float | None:
        """Return Pearson's statistic at `fit` over its degrees of freedom; None unless it is significantly above 1."""
        df_resid = fit.pearson_fit.df_resid + (self.observation_count - len(self.y))
        has_own_dispersion = self.estimate_dispersion(fit.eta, len(self.y) - fit.pearson_fit.df_resid) != 1
        if df_resid <= 0 or has_own_dispersion or not self.can_be_overdispersed:
            return None
        return estimate_overdispersion(fit.pearson_fit.residuals, df_resid)


class Binomial(GLMFamily):
    """Logistic regression for proportions y of w trials: ``loglike = sum(w * (y * eta - log(1 + exp(eta))))``.

    Binary responses and counts of successes and failures are both represented as proportions.
    """

    name = "binomial"
    link = "logit"
    weights_are_trials = True
    clips_predictions = True
    max_response = 1.0

    def compute_loglike(self, eta: FloatArray) -> float:
        # This form of log(1 + exp(eta)) cannot overflow.
        row_loglikes = self.y * eta - np.maximum(eta, 0) - np.log1p(np.exp(-np.abs(eta)))
        return float(self.weights @ row_loglikes)

    def compute_loglike_constant(self) -> float:
        trials = self.frequency_weights
        successes = trials * self.y
        log_binomial_coefficients = gammaln(trials + 1) - gammaln(successes + 1) - gammaln(trials - successes + 1)
        return float(log_binomial_coefficients @ (self.weights / trials))

    def compute_derivatives(self, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        # Both probabilities are computed directly, since 1 - p suffers cancellation for p near 1.
        with np.errstate(over="ignore", divide="ignore"):
            odds = np.exp(eta)
            success_probability = 1 / (1 + 1 / odds)
            failure_probability = 1 / (1 + odds)
        scores = self.weights * (self.y * failure_probability - (1 - self.y) * success_probability)
        return scores, self.weights * success_probability * failure_probability

    def compute_row_deviances(self, eta: FloatArray) -> FloatArray:
        # Unlike the form in `compute_loglike`, this has no cancellation for a tiny deviance.
        linear_losses = self.y * np.maximum(-eta, 0) + (1 - self.y) * np.maximum(eta, 0)
        losses = linear_losses + np.log1p(np.exp(-np.abs(eta)))
        return 2 * self.weights * (self._saturated_row_loglikes + losses)

    @cached_property
    def _saturated_row_loglikes(self) -> FloatArray:
        return xlogy(self.y, self.y) + xlogy(1 - self.y, 1 - self.y)

    def compute_log_weight_derivative(self, eta: FloatArray) -> FloatArray:
        return expit(-eta) - expit(eta)

    def compute_metrics(self, eta: FloatArray) -> dict[str, float]:
        y = self.y
        probabilities = expit(eta)
        squared_errors = y * (1 - probabilities) ** 2 + (1 - y) * probabilities**2
        return {
            "auc": compute_auc(eta, self.weights * y, self.weights * (1 - y)),
            "brier": float(np.average(squared_errors, weights=self.weights)),
        }

    def clip_eta(self, eta: FloatArray) -> FloatArray:
        return eta.clip(-_MAX_ABS_LOGIT, _MAX_ABS_LOGIT)

    @staticmethod
    def compute_mean(eta: FloatArray) -> FloatArray:
        return expit(eta)

    def compute_mean_derivative(self, eta: FloatArray) -> FloatArray:
        return expit(eta) * expit(-eta)

    def compute_initial_intercept(self, offset: FloatArray) -> float:
        successes = self.weights @ self.y
        return float(np.log(successes / (self.weights.sum() - successes)) - offset.mean())

    @property
    def can_be_overdispersed(self) -> bool:
        """False for a 0/1 response, whose mean determines its variance."""
        return self.has_fractions

    @property
    def default_cov_type(self) -> str:
        """Model-based for a 0/1 response, whose mean determines its variance."""
        return "auto" if self.has_fractions else "nonrobust"

    @property
    def effective_event_count(self) -> float:
        """The count of the rarer outcome."""
        return float(min(self.frequency_weights @ self.y, self.frequency_weights @ (1 - self.y)))

    def estimate_dispersion(self, eta: FloatArray, coefficient_count: int) -> float:
        return 1.0

    @property
    def row_event_counts(self) -> FloatArray:
        return self.frequency_weights * self.y

    @property
    def has_fractions(self) -> bool:
        """Whether some proportion is strictly between 0 and 1."""
        return bool((self.y % 1 > 0).any())


class Poisson(GLMFamily):
    """Poisson regression for counts y with frequencies w: ``loglike = sum(w * (y * eta - exp(eta)))``."""

    name = "poisson"
    link = "log"

    def compute_loglike(self, eta: FloatArray) -> float:
        return float(self.weights @ (self.y * eta - np.exp(eta)))

    def compute_loglike_constant(self) -> float:
        return -float(self.weights @ gammaln(self.y + 1))

    def compute_derivatives(self, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        weighted_means = self.weights * np.exp(eta)
        return self.weights * self.y - weighted_means, weighted_means

    def compute_row_deviances(self, eta: FloatArray) -> FloatArray:
        y = self.y
        return 2 * self.weights * (xlogy(y, y) - y * eta - y + np.exp(eta))

    def compute_log_weight_derivative(self, eta: FloatArray) -> float:
        return 1.0

    @property
    def information_scale(self) -> float:
        return float(self.weights @ self.y)

    def compute_initial_intercept(self, offset: FloatArray) -> float:
        return float(np.log(self.weights @ self.y) - logsumexp(offset, b=self.weights))

    @property
    def default_cov_type(self) -> str:
        """HC3 alone for a 0/1 response, whose variance is smaller than the Poisson variance."""
        return "HC3" if self.is_binary else "auto"

    @property
    def is_binary(self) -> bool:
        """Whether every count is 0 or 1."""
        return bool(np.isin(self.y, (0, 1)).all())

    @property
    def effective_event_count(self) -> float:
        return float(self.frequency_weights @ self.y)

    def estimate_dispersion(self, eta: FloatArray, coefficient_count: int) -> float:
        return 1.0

    @property
    def row_event_counts(self) -> FloatArray:
        return self.frequency_weights * self.y
