"""The Gaussian, binomial, Poisson and Cox families, and the maximization of their likelihoods, on arrays."""
