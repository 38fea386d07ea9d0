"""Adapters that convert the fitted models of other libraries to `FittedModel`, without importing those libraries."""
