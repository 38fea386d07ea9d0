"""Shared fixtures: model-based default options, and runtime settings for many small fits."""

import gc

import pytest
from release.upgrade import patch_previous_defaults
from threadpoolctl import threadpool_limits


@pytest.fixture
def model_based_options():
    """Default to the options that reference implementations such as R's assume.

    These are the model-based covariance, z tests, Breslow's method for ties and equal tails.
    """
    with patch_previous_defaults():
        yield


@pytest.fixture(autouse=True, scope="session")
def quick():
    # Exclude the imported libraries' objects from garbage collection passes.
    gc.freeze()
    # Use one BLAS thread: the problems are small, and pytest workers occupy all cores.
    with threadpool_limits(1):
        yield
